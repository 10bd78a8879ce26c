"""predict, simulate and risk give what the library gives, for every kind of model."""

import json
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

NEW = pd.DataFrame({"x": [-1.0, 1.0], "w": [0.0, 2.0], "bound": [1.0, 20.0]})
BAND = ["estimate", "lower", "upper"]


@pytest.fixture
def claims(run):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(np.exp(generator.normal(size=(400, 3)) + generator.normal(size=(400, 1))), columns=[*"abc"])
    frame = frame.assign(x=generator.normal(size=400), w=generator.normal(size=400), holder=np.arange(400) // 4)
    frame = frame.assign(bound=generator.choice([0.2, 0.5], 400), z=frame["b"] * (frame["c"] > 1))
    frame.to_csv("claims.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    return frame


@pytest.fixture
def table(run):
    return lambda command: pd.read_csv(StringIO(run(*command.split())))


def test_a_margin_above_its_deductibles(claims, run, table):
    run(*"fit claims.csv --columns a --margins lognormal --truncated bound --where a>bound --save m.json".split())  # noqa: SIM905
    fit = mj.fit_margin("lognormal", "a", data=claims.query("a > bound"), truncated="bound")
    assert_allclose(table("predict m.json")[BAND].iloc[0], fit.predict(level=0.95))
    assert_allclose(table("predict m.json --parameter sigma")["estimate"], fit.params[1])
    assert_allclose(table("predict m.json new.csv --truncated bound")["estimate"], fit.predict(truncated=NEW["bound"]))
    draws = table("simulate m.json new.csv --truncated bound -n 200")
    assert_allclose(draws["a"], fit.simulate(0, truncated=NEW["bound"].to_numpy().repeat(200)))
    assert (draws["a"] > draws["bound"]).all()
    run("risk", "m.json", "new.csv", "--truncated", "bound", "--line", "paid = a - bound", "--output", "risk.csv")
    mean = pd.read_csv("risk.csv").set_index("measure").loc["mean"]
    assert mean["estimate"] == pytest.approx(np.sum(fit.predict(truncated=NEW["bound"]) - NEW["bound"]), rel=1e-9)


def test_a_joint_model_with_zeros_and_clusters(claims, run, table):
    options = ["--formula", "z.zero ~ x", "--formula", "a.mu ~ w", "--cluster", "holder", "--save", "m.json"]
    run(
        "fit",
        "claims.csv",
        "--columns",
        "a,z",
        "--family",
        "gaussian",
        "--margins",
        "lognormal,hurdle(lognormal)",
        *options,
    )
    laws, formulas = ["lognormal", "hurdle(lognormal)"], {"a": {"mu": "w"}, "z": {"zero": "x"}}
    fit = mj.fit_joint("gaussian", ["a", "z"], laws, margin_covariates=formulas, data=claims, cluster="holder")
    assert_allclose(table("predict m.json")[BAND].iloc[0], fit.predict(level=0.95))
    for name in ("z.zero", "a"):
        assert_allclose(
            table(f"predict m.json new.csv --parameter {name}")[BAND].T, fit.predict(NEW, 0.95, parameter=name)
        )
    assert table("simulate m.json new.csv --truncated z=0 -n 50")["z"].min() > 0
    run("risk", "m.json", "new.csv", "--layer", "20 xs 5", "--draws", 5000, "--output", "risk.csv")
    assert_allclose(
        pd.read_csv("risk.csv")["estimate"], fit.risk(0.99, NEW, 5000, layers=[(5, 20)]).to_frame()["estimate"]
    )
    run("risk", "m.json", "new.csv", "--sampling", "plain", "--draws", 5000, "--output", "risk.csv")
    plain = fit.risk(0.99, NEW, 5000, sampling="plain").to_frame()
    assert_allclose(pd.read_csv("risk.csv")["estimate"], plain["estimate"])
    assert "Predictive risk" in run("risk", "m.json", "new.csv", "--draws", 2000, "--predictive")
    with pytest.raises(RuntimeError, match="use mgljax risk"):
        run("predict", "m.json", "--truncated", "1")


def test_each_formula_of_a_copula_is_read(claims, run, table):
    u = np.asarray(mj.StudentT(0.5, 3.0).sample(0, 400))
    fit = mj.fit("student_t", u, formula={"rho": "x", "df": "w"}, data=claims)
    fit.save("m.json")
    assert_allclose(table("predict m.json new.csv --parameter df")["estimate"], fit.predict(NEW, parameter="df"))
    assert_allclose(table("predict m.json new.csv --scale tau")["estimate"], fit.predict(NEW, scale="tau"))
    with pytest.raises(RuntimeError, match="needs a margin or a joint model"):
        run("simulate", "m.json", "new.csv", "--truncated", "0.5")


@pytest.mark.parametrize("has_margins", [False, True])
def test_a_vine_gives_a_line_for_each_row_and_edge(claims, table, has_margins):
    y, options = claims[[*"abc"]], {"families": ["gaussian"], "formula": "x", "data": claims}
    fit = mj.fit_joint("vine", y, "lognormal", **options) if has_margins else mj.fit_vine(mj.pseudo_obs(y), **options)
    fit.save("m.json")
    found, expected = table("predict m.json new.csv --keep w"), fit.predict(NEW, 0.95)
    for name, frame in zip(BAND, expected, strict=True):
        assert_allclose(found.pivot(index="w", columns="edge", values=name)[frame.columns], frame)


def test_a_rejected_tail_is_reported_by_fit_and_by_risk(run, danish):
    danish.to_csv("fires.csv")
    printed = run("fit", "fires.csv", "--columns=Contents", "--margins=lognormal", "--save=model.json", "--json")
    (note,) = json.loads(printed)["notes"]
    assert "too light" in note
    assert note in run("risk", "model.json", "--draws=2000")


def test_a_model_given_by_hand(run, table):
    margins = {"a": mj.margins.Lognormal(np.array([0.0, 5.0]), 1.0), "b": mj.margins.Lognormal(0.0, 1.0)}
    model = mj.Joint(mj.Gaussian(0.5), margins)
    model.save("m.json")
    NEW.to_csv("new.csv", index=False)
    repeated = mj.Joint(model.copula, margins | {"a": mj.margins.Lognormal(np.repeat([0.0, 5.0], 3), 1.0)})
    draws = table("simulate m.json -n 3 --given b=2")
    assert draws["row"].tolist() == [1, 1, 1, 2, 2, 2]
    assert_allclose(draws[["a", "b"]], repeated.sample(0, given={"b": 2.0}))
    bounded = table("simulate m.json new.csv -n 3 --truncated a=bound")
    assert (bounded["a"] > bounded["bound"]).all()
    run(*"risk m.json new.csv --line w*a --draws 2000 --output risk.csv --plot curve.png".split())  # noqa: SIM905
    expected = model.risk(0.99, NEW, 2000, lines="w*a").to_frame()["estimate"]
    assert_allclose(pd.read_csv("risk.csv", comment="#")["estimate"].dropna(), expected)
    with pytest.raises(RuntimeError, match="given by hand"):
        run("predict", "m.json")


def test_every_file_of_risk_carries_the_notes_and_the_stress_tests(run):
    model = mj.Joint(mj.Gaussian(0.5), {"a": mj.margins.Lognormal(0.0, 1.0), "b": mj.margins.Lomax(1.5, 2.0)})
    model.save("m.json")
    report = model.risk(0.9, draws=2000, stress={"a": [0.5, 0.8]})
    command = ("risk", "m.json", "--level=0.9", "--draws=2000", "--stress", "a=0.5,0.8")
    readers = {"csv": pd.read_csv, "tsv": pd.read_table, "xlsx": pd.read_excel, "parquet": pd.read_parquet}
    for ending, read in readers.items():
        run(*command, "--output", f"risk.{ending}")
        table = read(f"risk.{ending}")
        assert_allclose(table["estimate"].astype(float), report.to_frame()["estimate"])
        assert all(table["notes"].str.contains(note, regex=False).any() for note in report.notes)
    printed = run(*command, "--json", "--plot=curve.svg", "--plot-capital=capital.svg", "--plot-stress=stress.svg")
    assert json.loads(printed)["notes"] == table["notes"].tolist()
    for name in ("curve", "capital", "stress"):
        assert "No finite variance in" in Path(f"{name}.svg").read_text()
