"""A column of losses and a law of SciPy's are margins, with their own quantiles and moments."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mgljax as mj
from mgljax.margins import Empirical, Hurdle, SciPyLaw
from mgljax.margins._given import as_margin

RNG = np.random.default_rng(0)
LOSSES = np.where(RNG.random(2000) < 0.3, 0.0, RNG.lognormal(size=2000) - 0.5)
LEVELS = np.array([0.01, 0.3, 0.9, 0.995])


def test_a_long_column_has_its_own_mean_var_and_tvar():
    column = np.float32(1e8 * RNG.lognormal(size=1_000_000))
    law = as_margin("losses", column)
    ordered = np.sort(column).astype(float)
    np.testing.assert_allclose(law.mean(), ordered.mean(), rtol=1e-12)
    assert law.value_at_risk(0.995) == ordered[994_999]
    np.testing.assert_allclose(law.tail_value_at_risk(0.995), ordered[995_000:].mean(), rtol=1e-12)


def test_weights_stand_for_rows_and_are_matched_by_label():
    counts = RNG.integers(0, 4, len(LOSSES))
    years = [f"year {number}" for number in range(len(LOSSES))]
    law = Empirical(pd.Series(LOSSES, years), pd.Series(counts, years).iloc[::-1])
    rows = np.repeat(LOSSES, counts)
    np.testing.assert_array_equal(law.value_at_risk(LEVELS), np.quantile(rows, LEVELS, method="inverted_cdf"))
    np.testing.assert_allclose(law.variance(), rows.var())


def test_the_look_ups_agree_with_the_kernels():
    law = Empirical([-2.0, 0.0, 1.5, 4.0], [1.0, 4.0, 2.0, 1.0])
    y = np.array([-np.inf, -2.0, -1.0, 0.0, 4.0, 9.0])
    p = np.array([0.0, 0.125, 0.3, 0.625, 0.875, 1.0])

    def results(law):
        at_values = [method(y) for method in (law.pdf, law.logpdf, law.cdf, law.sf, law.logsf)]
        return [
            *at_values,
            law.quantile(p),
            law.isf(p),
            law.tail_value_at_risk(p[:-1]),
            law.moment(2),
            law.sample(0, 9),
        ]

    for looked_up, computed in zip(results(law), jax.jit(results)(law), strict=True):
        np.testing.assert_allclose(looked_up, computed, rtol=1e-13, atol=1e-15)
    assert jax.jit(Empirical.mean)(Empirical([1e17, 3e17])) == 2e17


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(2.5, scale=1e6),
        stats.gamma(0.05),
        stats.beta(2, 0.1),
        stats.triang(0.3, -1, 4),
        stats.truncpareto(1.1, 1e9),
        stats.t(2.5, loc=1),
        stats.exponnorm(2),
        stats.poisson(4),
        stats.zipf(3.5),
        stats.skellam(3, 4),
        stats.geom(1e-7),
        stats.binom(10, 0.3, loc=0.5),
    ],
    ids=lambda law: law.dist.name,
)
def test_moments_and_quantiles_are_scipys(law):
    margin = SciPyLaw(law)
    np.testing.assert_allclose([margin.mean(), margin.variance()], law.stats("mv"), rtol=1e-7)
    np.testing.assert_allclose(margin.quantile(LEVELS), law.ppf(LEVELS), rtol=1e-9)


def test_far_tails_keep_their_digits():
    law = SciPyLaw(stats.lognorm(2.0))
    np.testing.assert_allclose(law.isf(1e-100), np.exp(-2 * special.ndtri(1e-100)), rtol=1e-12)
    np.testing.assert_allclose(law.sf(1e20), special.ndtr(-np.log(1e20) / 2), rtol=1e-12)
    levels = 1 - 2.0 ** -np.array([1, 8, 40])
    pareto = SciPyLaw(stats.pareto(1.1))
    np.testing.assert_allclose(pareto.tail_value_at_risk(levels), 11 * (1 - levels) ** (-1 / 1.1), rtol=1e-8)
    counts = SciPyLaw(stats.poisson(4)).tail_value_at_risk(LEVELS)
    np.testing.assert_allclose(counts, mj.margins.Poisson(4.0).tail_value_at_risk(LEVELS), rtol=1e-10)


def test_a_moment_that_does_not_exist_is_infinite():
    # SciPy gives this law a negative variance.
    frechet = SciPyLaw(stats.invweibull(1.5))
    np.testing.assert_allclose(frechet.mean(), special.gamma(1 / 3), rtol=1e-7)
    assert frechet.variance() == SciPyLaw(stats.fisk(2)).variance() == SciPyLaw(stats.cauchy()).mean() == np.inf


def test_many_quantiles_of_a_law_without_a_formula_are_interpolated():
    law = stats.exponnorm(2)
    p = np.linspace(1e-5, 1 - 1e-5, 1000)
    np.testing.assert_allclose(law.cdf(SciPyLaw(law).quantile(p)), p, rtol=1e-5)


def test_a_scipy_law_can_be_a_part_and_draws_as_its_twin():
    law = Hurdle(SciPyLaw(stats.gamma(2, scale=3)), 0.25)
    np.testing.assert_allclose(law.mean(), 4.5)
    twin = mj.margins.Lognormal(0.0, 1.0)
    np.testing.assert_allclose(SciPyLaw(stats.lognorm(1)).sample(3, 50), twin.sample(3, 50), rtol=1e-10)


def test_a_joint_takes_them_directly_and_saves_them(tmp_path):
    laws = {
        "column": pd.Series(LOSSES),
        "frozen": stats.gamma(2, 1, scale=3),
        "newer": 3 * stats.make_distribution(stats.gamma)(a=2) + 1,
        "normal": stats.Normal(mu=1, sigma=2),
        "table": stats.rv_discrete(values=([0.5, 7], [0.9, 0.1]))(loc=1),
    }
    model = mj.Joint(None, laws)
    model.save(tmp_path / "model.json")
    loaded = mj.load(tmp_path / "model.json")
    for copy in (loaded, pickle.loads(pickle.dumps(loaded))):
        means = [law.mean() for law in copy.margins.values()]
        np.testing.assert_allclose(means, [LOSSES.mean(), 7, 7, 1, 2.15], rtol=1e-9)
        assert jax.tree.structure(copy) == jax.tree.structure(model)
    assert '"law": "gamma"' in json.dumps(json.loads((tmp_path / "model.json").read_text()))
    assert f"ends at the largest, and has no tail beyond: column at {LOSSES.max():.7g}" in model.summary()


def test_the_default_risk_agrees_with_the_lines_own_figures():
    report = mj.Joint(mj.Gaussian(0.5), {"column": LOSSES, "frozen": stats.expon(scale=2)}).risk(0.99)
    worst = np.sort(LOSSES)[-20:]
    np.testing.assert_allclose(report.tail_value_at_risk["column"].estimate, worst.mean(), rtol=1e-9)
    np.testing.assert_allclose(report.tail_value_at_risk["frozen"].estimate, 2 * np.log(100) + 2, rtol=1e-9)
    np.testing.assert_allclose(report.mean["total"].estimate, LOSSES.mean() + 2, rtol=1e-9)
    assert any("ends at the largest" in note for note in report.notes)


def test_a_year_takes_them_directly():
    for count, severity in ((stats.poisson(3), pd.Series([0.0, 1.5, 4.5])), ([2, 4], stats.gamma(2))):
        np.testing.assert_allclose(mj.Compound(count, severity).mean(), 6.0)
    summed = mj.Compound([3], stats.gamma(2)).value_at_risk(0.995)
    np.testing.assert_allclose(summed, stats.gamma(6).ppf(0.995), rtol=1e-5)


def test_the_released_file_opens():
    model = mj.load(Path(__file__).parents[1] / "fixtures/given-sources-v6.json")
    assert model.copula.names == model.columns == ("column", "frozen")
    np.testing.assert_allclose([law.mean() for law in model.margins.values()], [1.5, 6.0])
    assert "was repaired" in model.summary()


def test_a_frame_or_named_columns_give_the_names():
    frame = pd.DataFrame({"b": LOSSES, "a": 2 * LOSSES})
    assert mj.Joint(None, frame).columns == mj.Joint(None, [frame["b"], frame["a"]]).columns == ("b", "a")


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_jax_refuses_a_scipy_law_clearly(transform):
    with pytest.raises(TypeError, match="not for gradients"):
        transform(SciPyLaw(stats.norm()).quantile)(0.3)


@pytest.mark.parametrize(
    ("law", "error", "message"),
    [
        (stats.gamma, TypeError, r"Freeze it, as in gamma\(a="),
        (stats.gamma(-1), ValueError, "out of range"),
        (stats.gamma([1, 2]), ValueError, "one value for each parameter"),
        (stats.multivariate_normal([0, 0]), TypeError, r"margins\['x'\] must be a margin"),
        ([1.0, np.nan], ValueError, r"margins\['x'\] must be finite, but it is NaN at row 1"),
        (np.ones((3, 2)), ValueError, "one column"),
        ("gamma", TypeError, "a column of losses or a frozen SciPy law"),
    ],
)
def test_what_is_no_law_is_refused(law, error, message):
    with pytest.raises(error, match=message):
        mj.Joint(None, {"x": law})


def test_only_a_named_law_is_saved_or_read(tmp_path):
    class Impostor(stats.rv_continuous):
        def _ppf(self, q):
            return q

    for law in (stats.exp(stats.Normal()), Impostor(a=0, b=1, name="uniform")()):
        with pytest.raises(ValueError, match="cannot be saved"):
            mj.Joint(None, [law]).save(tmp_path / "model.json")
    with pytest.raises(ValueError, match="no univariate law 'describe'"):
        SciPyLaw("describe")
    with pytest.raises(ValueError, match="takes s, loc, scale"):
        SciPyLaw("lognorm", {"sigma": 1})


def test_a_fit_in_place_of_a_law_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"margins\['a'\].*fit.margin\(\)"):
        mj.Joint(None, {"a": mj.fit_margin("lognormal", np.arange(1.0, 9.0))})


def test_the_end_of_a_column_of_large_losses_is_written_out():
    assert "a at 16,261,890,000." in mj.Joint(None, {"a": [0, 1.626189e10]}).summary()
