"""A TOML file gives the model that the same calls give in Python, and a mistake in it is named by its key."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mgljax as mj
from mgljax import margins as laws

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
GAMMA = '{ law = "gamma", shape = 2, scale = 1 }'
LINES = f"[lines]\na = {GAMMA}\nb = {GAMMA}\nc = {GAMMA}\n[copula]\n"
GAUSSIAN = LINES + 'family = "gaussian"\nkind = "linear"\n'
MATRIX = np.array([[1, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]])


@pytest.fixture
def described(tmp_path):
    (tmp_path / "losses.csv").write_text("Year;Loss;Weight;Gappy\n1;0;2;1\n2;1.250,5;1;\n3;-4,5;1;2\n")

    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        return mj.load(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ('law = "lognormal"\nmu = 1\nsigma = 2', laws.Lognormal(1, 2)),
        ('law = "Gamma"\nmean = 100\ncv = 0.5', laws.Gamma(4, 25)),
        ('law = "normal"\nmean = -10\nsd = 2', laws.Normal(-10, 2)),
        ('law = "student_t"\nmean = 10\ncv = 0.2\ndf = 4', laws.StudentT(10, 2**0.5, 4)),
        ('law = "log-logistic"\nmean = 3\ncv = 2', laws.Burr.from_moments(3, 2, shape=1)),
        ('law = "pareto"\nshape = 2\nloc = 5', laws.Pareto(2, 5)),
        ('law = "poisson"\nmean = 4', laws.Poisson(4)),
        ('law = "binomial"\ntrials = 5\np = 0.2', laws.Binomial(5, 0.2)),
        ('law = "hurdle(gamma)"\nshape = 2\nscale = 3\nzero = 0.25', laws.Hurdle(laws.Gamma(2, 3), 0.25)),
        (
            'law = "spliced(gamma, gpd, threshold=5)"\nbody = { shape = 2, scale = 1 }\n'
            "tail.shape = 0.3\ntail.scale = 2\nweight = 0.9",
            laws.Spliced(laws.Gamma(2, 1), laws.GeneralisedPareto(0.3, 2, 5), 5, 0.9),
        ),
        ('scipy = "fisk"\nc = 3\nscale = 10', laws.SciPyLaw("fisk", {"c": 3, "scale": 10})),
        ('file = "losses.csv"\nweights = "weight"', laws.Empirical([0, 1250.5, -4.5], [2, 1, 1])),
    ],
)
def test_a_line_has_the_law_that_python_gives(described, table, expected):
    law = described(f"[lines.loss]\n{table}").margins["loss"]
    assert repr(law) == repr(expected)
    if isinstance(law, laws.Empirical):
        assert law.mean() == expected.mean()


def test_a_line_may_be_a_saved_fit(described, tmp_path):
    fit = mj.fit_margin("lognormal", np.random.default_rng(0).lognormal(size=100))
    fit.save(tmp_path / "total.json")
    model = described('lines.fire.fit = "total.json"')
    np.testing.assert_allclose([model.margins["fire"].mu, model.margins["fire"].sigma], fit.params)
    assert "total.json is taken at its estimates" in model.summary()


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ('family = "survival_clayton"\ntheta = 2', mj.Clayton(2, dim=3).rotate(180)),
        ('family = "gumbel"\ntau = 0.5', mj.Gumbel(2, dim=3)),
        ('family = "t"\nrho = 0.5\ndf = 4', mj.StudentT(0.5, 4, dim=3)),
        ('family = "mgb2"\np = [1, 2, 3]\nq = 2', mj.MGB2([1, 2, 3], 2)),
        ('family = "independence"', mj.Independence(3)),
    ],
)
def test_a_copula_has_the_parameters(described, table, expected):
    assert repr(described(LINES + table).copula) == repr(expected)


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("matrix = [[1], [0.5, 1], [0.2, 0.1, 1]]", ""),
        ('names = ["c", "a", "b"]\nmatrix = [[100, 20, 10], [20, 100, 50], [10, 50, 100]]', ""),
        ('pairs = [["b", "a", 0.5], ["a", "c", 0.2], ["b", "c", "10%"]]', ""),
        ("pairs.a.b = 0.5\npairs.c.a = 0.2\nothers = 0.1", ""),
        ('file = "matrix.csv"', pd.DataFrame(MATRIX, [*"abc"], [*"abc"])[::-1].to_csv()),
        ('file = "matrix.csv"', "Line;A;d;B;C\nA;100%;;;\nd;0%;100%;;\nB;50%;0%;100%;\nC;20%;0%;10%;100%\n"),
        ('file = "matrix.csv"\nnot_missing = ["-"]', "a,b,c,line\n.2,.1,1,c\n1,-,-,a\n.5,1,-,b\n"),
        ('file = "matrix.csv"', "c,a,b\n1,0.2,0.1\n0.2,1,0.5\n0.1,0.5,1\n"),
    ],
)
def test_a_matrix_is_matched_to_the_lines(described, tmp_path, table, text):
    (tmp_path / "matrix.csv").write_text(text)
    np.testing.assert_allclose(described(GAUSSIAN + table).copula.corr, MATRIX)


def test_linear_correlations_may_be_those_of_the_losses(described):
    model = described(GAUSSIAN + f"margins = true\nmatrix = {MATRIX.tolist()}")
    np.testing.assert_array_equal(model.copula.corr, mj.correlation(MATRIX, "linear", margins=[laws.Gamma(2, 1)] * 3))


def test_the_manual_shows_the_example_as_it_is():
    assert (EXAMPLES / "capital.toml").read_text() in (EXAMPLES.parent / "models.md").read_text()
    model = mj.load(EXAMPLES / "capital.toml")
    means = [law.mean() for law in model.margins.values()]
    np.testing.assert_allclose(means, [120, 12 * np.pi / np.sin(np.pi / 5), 50, 8.17])


def test_others_alone_gives_every_pair(described):
    np.testing.assert_allclose(described(GAUSSIAN + "others = 0.25").copula.corr, 0.25 + 0.75 * np.eye(3))


@pytest.mark.parametrize("number", ["inf", '"unlimited"'])
def test_reinstatements_may_be_unlimited(described, number):
    text = f"count = 2\nlines.a = {GAMMA}\n[[treaties]]\nattachment = 1\nlimit = 2\nreinstatements = {number}"
    assert described(text).treaties == (mj.risk.Treaty(1, 2),)


def test_a_year_keeps_its_treaties(tmp_path):
    mj.load(EXAMPLES / "year.toml").save(tmp_path / "year.json")
    event = {"building": laws.Lognormal.from_moments(2, 2), "contents": laws.Lomax.from_moments(1, 1.5)}
    year = mj.Compound(laws.NegativeBinomial.from_moments(12, 0.4), mj.Joint(mj.Gumbel(1 / 0.7), event))
    tower = [mj.risk.Treaty(10, 20, reinstatements=1), mj.risk.Treaty(30, 50, share=0.8)]
    expected = year.risk(0.9, draws=2000, treaties=tower).mean["ceded"].estimate
    assert mj.load(tmp_path / "year.json").risk(0.9, draws=2000).mean["ceded"].estimate == pytest.approx(expected)
    np.testing.assert_allclose(mj.load(tmp_path / "year.json").sample(0, 3), year.sample(0, 3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_editors_encoding_is_read(described, encoding):
    assert described(f'lines."Schäden" = {GAMMA}\r\n', encoding).columns == ("Schäden",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"line.a = {GAMMA}", "line: this key is unknown. Did you mean 'lines'"),
        ('lines.a = { lw = "gamma" }', "lines.a.lw: this key is unknown. Did you mean 'law'"),
        ('lines.a = { law = "gama" }', "lines.a.law: There is no margin 'gama'. Did you mean 'gamma'"),
        ('lines.a = { law = "__import__(1)" }', "lines.a.law: There is no margin"),
        ('lines.a = { law = "gamma", shape = 1, scal = 1 }', "lines.a.scal: .*Did you mean 'scale'"),
        ('lines.a = { law = "gamma", shape = 1 }', "lines.a.scale: this key is missing"),
        ('lines.a = { law = "gamma", shape = -1, scale = 1 }', "lines.a.shape: Gamma's shape must be positive"),
        ('lines.a = { law = "gamma", mean = 1, cvv = 1 }', "lines.a.cvv: .*Did you mean 'cv'"),
        ('lines.a = { law = "gamma", mean = 1, cv = "20%" }', "lines.a.cv: this must be a number"),
        ('lines.a = { law = "gamma", mean = true, cv = 1 }', "lines.a.mean: .*it is true"),
        ('lines.a = { law = "gamma", mean = 1, cv = 1, shape = 2 }', "lines.a.shape: this key is unknown"),
        ('lines.a = { law = "lomax", mean = 1, cv = 0.5 }', "lines.a.cv: Lomax's cv must exceed 1"),
        ('lines.a = { law = "poisson", mean = -1 }', "lines.a.mean: "),
        ('lines.a = { law = "gamma", scipy = "gamma" }', "lines.a.scipy: this cannot stand beside law"),
        ('lines.a = { scipy = "test" }', "lines.a.scipy: scipy.stats has no univariate law"),
        ('lines.a = { scipy = "lognorm", sigma = 1 }', "lines.a.sigma: .*s, loc, scale"),
        ('lines.a = { file = "none.csv" }', "lines.a.file: .*none.csv"),
        ('lines.a = { file = "losses.csv", column = "Los" }', "lines.a.column: .*Loss"),
        ('lines.a = { file = "losses.csv", column = "Gappy" }', "lines.a.column: .*line 3: Gappy .* is missing"),
        ('lines.a = { fit = "model.toml" }', "lines.a.fit: .*not a saved mgljax model"),
        ("lines.a = 3", "lines.a: this must be a table"),
        ("[lines.a]\nlaw = gamma", "not valid TOML.*line 2.*law = gamma"),
        (LINES.removesuffix("[copula]\n"), "copula: this table is missing"),
        (LINES + 'famly = "gumbel"', "copula.famly: .*Did you mean 'family'"),
        (LINES + 'family = "gumbel"\ntheta = 0.5', "copula.theta: "),
        (LINES + 'family = "gumbel"\nmatrix = []', "copula.matrix: only the families gaussian and student_t"),
        (LINES + 'family = "gaussian"\npairs = []', "copula.kind: this key is missing"),
        (LINES + 'family = "t"\nkind = "kendall"\npairs = []', "copula.df: this key is missing"),
        (GAUSSIAN + "rho = 0.5", "copula.rho: this cannot stand beside kind.*as others"),
        (GAUSSIAN, "copula: the key matrix or pairs or file is missing"),
        (GAUSSIAN + "pairs.a.bb = 0.5", "copula.pairs: there is no line 'bb'. Did you mean 'b'"),
        (GAUSSIAN + "pairs.a.b = 0.5", "copula.pairs: a with c is missing"),
        (GAUSSIAN + "pairs.a.b = 0.5\npairs.b.a = 0.4\nothers = 0", "copula.pairs: .*a with b it has 0.5"),
        (GAUSSIAN + "pairs = []\nothers = -0.9", "copula.pairs: .*not positive definite.*repair = true"),
        (GAUSSIAN + "pairs = []\nothers = 0\nrepair = 1", "copula.repair: this must be true or false"),
        (f"lines.a = {GAMMA}\n[[treaties]]\nlimit = 1", "treaties: .*needs their number"),
        (f"count = 2\nlines.a = {GAMMA}\n[[treaties]]\nlimt = 1", r"treaties\[1\].limt: .*Did you mean 'limit'"),
        (f"count = {GAMMA}\nlines.a = {GAMMA}", "count: count must be a law of counts"),
    ],
)
def test_a_mistake_names_its_key(described, text, message):
    with pytest.raises(ValueError, match=message) as error:
        described(text)
    assert "model.toml" in str(error.value)
