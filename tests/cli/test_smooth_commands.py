import json
from contextlib import redirect_stderr
from io import StringIO

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

FIT = ("fit", "fires.csv", "--columns", "Building,Contents", "--family", "gaussian")


def test_a_smooth_is_fitted_plotted_predicted_and_simulated(run, danish, tmp_path):
    fires, text = danish.assign(month=danish["Date"].dt.month), "s(year, k=5) + s(month, bs='re')"
    fires.to_csv("fires.csv", index=False)
    report = json.loads(run(*FIT, "--formula", text, "--json", "--save", "model.json", "--plot-terms", "terms.svg"))
    fit = mj.fit("gaussian", mj.pseudo_obs(fires[["Building", "Contents"]]), formula=text, data=fires, cov="rank")
    assert report["edf"] == pytest.approx(fit.edf, abs=1e-3)
    assert report["edf_by_term"] == pytest.approx(fit.edf_by_term, abs=1e-3)
    assert "s(month), edf" in (tmp_path / "terms.svg").read_text()
    new = pd.DataFrame({"year": [1975, 1985, 1999], "month": [1, 6, 12]})
    new.to_csv("new.csv", index=False)
    found = json.loads(run("predict", "model.json", "new.csv", "--json"))
    assert_allclose([found[name] for name in ("estimate", "lower", "upper")], fit.predict(new, 0.95), atol=1e-4)
    drawn = json.loads(run("simulate", "model.json", "new.csv", "--json", "--seed", 3))
    assert_allclose(drawn["Contents"], fit.simulate(3, X_new=new)[:, 1], atol=1e-4)


@pytest.mark.parametrize(
    "command", [("predict",), ("simulate",), ("risk", "--draws", 2000)], ids=lambda words: words[0]
)
@pytest.mark.filterwarnings("always:.*never saw")
def test_a_level_without_a_random_effect_is_named(run, command):
    rows = pd.DataFrame({"region": ["Coast", "Hills", "Town"] * 20, "claims": [4, 0, 1, 6, 1, 2] * 10})
    mj.fit_margin("poisson", "claims", "s(region, bs='re')", data=rows).save("model.json")
    pd.DataFrame({"region": ["COAST", "Town"]}).to_csv("new.csv", index=False)
    with redirect_stderr(StringIO()) as messages:
        run(command[0], "model.json", "new.csv", *command[1:])
    assert messages.getvalue().count("Did you mean 'Coast' for 'COAST'") == 1


def test_plotting_terms_needs_a_formula(run):
    with pytest.raises(RuntimeError, match="Give one, such as --formula"):
        run(*FIT, "--plot-terms", "terms.png")


def test_influence_is_written_by_the_lines_of_the_file(run, danish, tmp_path):
    danish.to_csv("fires.csv", index=False)
    run(*FIT, "--where", "Building > 1", "--influence", "rows.csv", "--plot-influence", "rows.svg")
    fires = danish.reset_index(drop=True).query("Building > 1")
    expected = mj.fit("gaussian", mj.pseudo_obs(fires[["Building", "Contents"]]), cov="rank").influence()
    table = pd.read_csv("rows.csv", index_col="line")
    assert table.index.tolist() == (fires.index + 2).tolist()
    assert_allclose(table, expected, atol=1e-6)
    assert (tmp_path / "rows.svg").stat().st_size
    with pytest.raises(RuntimeError):
        run(*FIT, "--influence", "fires.csv")
