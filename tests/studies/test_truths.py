import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from typer.testing import CliRunner

import mgljax as mj
from mgljax import margins
from mgljax.cli._app import app
from mgljax.margins._registry import resolve_law
from mgljax.studies._true_models import true_copula, true_law

LAW = margins.Lognormal(0.5, 0.8)
VINE = mj.Vine(
    mj.VineStructure.d_vine(["a", "b", "c"]), {("b", "a"): mj.Gaussian(-0.6), ("b", "c"): mj.Clayton(2.0).rotate(90)}
)
JOINT = mj.Joint(mj.Gaussian(0.5), {"loss": LAW, "cost": margins.Lognormal(0.0, 1.0)})


def data_of(model, replicate, rows):
    return np.asarray(model.sample(jax.random.fold_in(jax.random.fold_in(jax.random.key(0), replicate), 1), rows))


def assert_recovers(study):
    assert study.converged.all()
    assert (np.abs(study.estimates.mean(axis=0) - study.truth) < 4 * study.se.mean(axis=0) / len(study.se) ** 0.5).all()


@pytest.mark.parametrize(
    "copula",
    [
        mj.MGB2([1.0, 2.0, 3.0], 1.5),
        mj.SurvivalMGL(1.0, 3),
        mj.MGL(1.0).rotate(270),
        mj.BB1(1.5, 1.2).rotate(180),
        mj.Tawn(0.5, 0.8, 2.0),
        mj.StudentT(corr=np.array([[1.0, 0.2, 0.3], [0.2, 1.0, 0.4], [0.3, 0.4, 1.0]]), df=4.0),
    ],
)
def test_a_copula_is_read_as_the_family_that_builds_it(copula):
    family, params = true_copula(copula)
    assert repr(family.copula([np.float64(value) for value in params.values()], copula.dim)) == repr(copula)


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("hurdle(spliced(lognormal, gpd(loc=3), threshold=3))", [0.1, 0.9, 0.3, 1.5, 0.8, 0.2]),
        ("zero_truncated(negative_binomial(upper=9))", [2.0, 0.5]),
        ("zero_inflated(binomial(trials=5))", [0.4, 0.1]),
        ("bernoulli", [0.3]),
        ("pareto(loc=2)", [1.5]),
    ],
)
def test_a_margin_is_read_as_the_law_that_builds_it(text, params):
    law, values = true_law(resolve_law(text).build(params))
    assert (str(law), values) == (text, params)


def test_a_copula_gives_the_study_of_its_name_and_censoring_keeps_its_draws():
    named = mj.study("gaussian", params={"rho": 0.5}, n=400, reps=6)
    assert_array_equal(mj.study(mj.Gaussian(0.5), n=400, reps=6).estimates, named.estimates)
    untouched = mj.study(mj.Gaussian(0.5), n=400, reps=6, censored_at=1 - 1e-9)
    assert_allclose(untouched.estimates, named.estimates, rtol=1e-6)
    for options in ({}, {"margins": "ranks", "cov": "rank"}):
        censored = mj.study(mj.Gaussian(0.5), n=400, reps=6, censored_at=[0.6, None], **options)
        assert_recovers(censored)
        assert (censored.se > named.se).all()

    choice = mj.study(mj.Gaussian(0.5), n=400, reps=6, fit_family=["independence", "gaussian"])
    assert_array_equal(choice.estimates, named.estimates)
    assert choice.to_frame()["selected"].to_dict() == {("independence", ""): 0.0, ("gaussian", "rho"): 1.0}


def test_a_censored_law_has_scipys_estimates():
    study = mj.study(LAW, n=200, reps=3, censored_at=3.0)
    y = np.log(data_of(LAW, 2, 200))
    censored = stats.CensoredData.right_censored(np.minimum(y, np.log(3.0)), y >= np.log(3.0))
    assert_allclose(study.estimates[2], stats.norm.fit(censored), atol=2e-4)
    assert study.to_frame()["truth"].to_dict() == {"mu": 0.5, "sigma": 0.8}
    assert "fits of the lognormal law" in study.fits.summary()


def test_random_limits_and_a_bound_of_truncation_are_allowed_for():
    study = mj.study(LAW, n=2000, reps=8, censored_at=LAW)
    assert_recovers(study)
    assert float(study.summary().split("Censored: ")[1].split("%")[0]) == pytest.approx(50, abs=2)
    assert_recovers(mj.study(margins.LeftTruncated(LAW, 1.0), n=2000, reps=8))


def test_laws_are_selected_by_their_criterion_and_a_wrong_one_has_its_own_limit():
    grid = mj.study(LAW, n=[8, 30], reps=25, fit_family=["normal", "lognormal"])
    study = grid[1, 8]
    samples = [data_of(LAW, replicate, 8) for replicate in range(25)]
    # The laws have as many parameters, and their greatest likelihoods have closed forms.
    is_normal = np.array([np.log(y.std()) < np.log(np.log(y).std()) + np.log(y).mean() for y in samples])
    assert 0 < is_normal.sum() < 25
    assert_array_equal(study.selected, np.where(is_normal, "normal", "lognormal"))
    assert study.selection_rates["normal"] == is_normal.mean()
    assert study.to_frame()["selected_mcse"].iloc[0] == pytest.approx(stats.sem(is_normal))
    peer = stats.lognorm(0.8, scale=np.exp(0.5))
    assert_allclose(study.candidates["normal"].truth, [peer.mean(), peer.std()], rtol=0.03)
    assert_array_equal(study.truth, [0.5, 0.8])
    assert "selected by AIC" in grid.summary()
    assert pickle.loads(pickle.dumps(study)).summary() == study.summary()
    assert [bar.get_width() for bar in mj.plots.study_selection(study).patches] == list(study.selection_rates.values())
    assert mj.plots.study_selection(grid).get_legend_handles_labels()[1] == ["normal", "lognormal"]
    assert "lognormal: mu" in mj.plots.study_curves(grid).get_legend_handles_labels()[1]


def test_independence_is_a_truth_from_which_a_family_is_selected_by_chance():
    study = mj.study(mj.Independence(2), n=100, reps=20, fit_family=["independence", "gaussian"])
    # Independence has the log-likelihood 0, so AIC prefers one parameter where that gains more than 1.
    assert_array_equal(study.selected == "gaussian", np.asarray(study.candidates["gaussian"].fits.loglik) > 1)
    assert study.selection_rates["independence"] > 0.5
    assert "independence" in study.summary()


def test_a_law_of_scipys_is_a_truth():
    study = mj.study(stats.lognorm(0.5), n=400, reps=3, fit_family="lognormal")
    assert_allclose(study.truth, [0.0, 0.5], atol=0.005)
    assert_allclose(study.estimates.mean(axis=0), [0.0, 0.5], atol=0.05)


def test_a_fit_that_refuses_its_data_is_counted_and_cannot_be_selected():
    truth = margins.Normal(2.0, 1.0)
    study = mj.study(truth, n=30, reps=10, fit_family=["lognormal", "normal"], criterion="bic")
    has_negatives = [replicate for replicate in range(10) if data_of(truth, replicate, 30).min() < 0]
    assert list(study.candidates["lognormal"].failures) == has_negatives
    assert set(study.selected[has_negatives]) == {"normal"}
    assert "failed like this. ValueError: With the margin lognormal" in study.summary()


def test_a_vine_is_fitted_with_its_own_trees_and_families():
    study = mj.study(VINE, n=500, reps=4)
    assert study.to_frame()["truth"].to_dict() == {"b,a.rho": -0.6, "b,c.theta": 2.0}
    assert_recovers(study)
    u = data_of(VINE, 3, 500)
    assert_allclose(study.estimates[3, 0], mj.fit("gaussian", u[:, :2]).params[0], rtol=1e-6)


def test_a_joint_model_is_fitted_as_fit_joint_does_or_by_its_ranks():
    study = mj.study(JOINT, n=300, reps=4, censored_at={"loss": 4.0})
    y = data_of(JOINT, 1, 300)
    frame = pd.DataFrame(np.minimum(y, [4.0, np.inf]), columns=["loss", "cost"])
    fit = mj.fit_joint("gaussian", frame, "lognormal", censored=y >= [4.0, np.inf])
    assert study.names == fit.names
    assert_allclose([study.estimates[1], study.se[1]], [fit.params, fit.se], rtol=1e-6)
    assert_recovers(study)
    assert_allclose(mj.study(fit, n=50, reps=2).truth, fit.params)
    ranked = mj.study(JOINT, n=300, reps=2, margins="ranks")
    assert_allclose(ranked.estimates[1], mj.fit("gaussian", mj.pseudo_obs(y)).params, rtol=1e-6)


DESIGN = {"family": LAW, "n": 40, "seed": 3, "censored_at": 5.0, "fit_family": ["lognormal", "normal"]}


def test_a_version_two_checkpoint_opens_whole_and_is_resumed(tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "fixtures" / "study-v2", tmp_path / "run"))
    before = sorted(folder.rglob("*"))
    for changes, message in [
        ({"family": margins.Lognormal(0.5, 0.9)}, "truth is"),
        ({"censored_at": 6.0}, "censored_at is"),
        ({"fit_family": ["lognormal", "gamma"]}, "candidates is"),
        ({"fit_family": "lognormal"}, ""),
    ]:
        with pytest.raises(ValueError, match=f"different design: {message}"):
            mj.study(**DESIGN | changes, reps=6, checkpoint=folder)
    mj.study(**DESIGN, reps=4, checkpoint=folder)
    assert sorted(folder.rglob("*")) == before
    resumed = mj.study(**DESIGN, reps=6, checkpoint=folder)
    pd.testing.assert_frame_equal(resumed.to_frame(), mj.study(**DESIGN, reps=6).to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        ("vine", {}, "Give a Vine"),
        ("gamma", {}, r"margins.Gamma\(shape, scale\)"),
        (3.0, {}, "a copula, a vine, a law, a Joint or a fit"),
        (mj.Gumbel(np.array([2.0, 3.0])), {}, "one value for each parameter"),
        (LAW, {"beta": [1.0]}, "go with a family's name"),
        (VINE, {"dim": 2}, "has dimension 3"),
        (LAW, {"fit_family": "auto"}, "cannot fit 'auto'"),
        (LAW, {"fit_family": []}, "a name or a list of names"),
        (LAW, {"fit_family": ["gamma", "Gamma"]}, "names a candidate twice"),
        (LAW, {"fit_family": ["gamma", "poisson"]}, "cannot be compared with a density"),
        (LAW, {"fit_family": "poisson"}, "must be a count"),
        (LAW, {"fit_family": ["poisson", "negative_binomial"]}, "No candidate could be fitted"),
        (LAW, {"margins": "ranks"}, "For a law, margins"),
        (LAW, {"fit_margins": "gamma"}, "For one law, use fit_family"),
        (JOINT, {"margins": "known"}, "study its copula"),
        (JOINT, {"fit_margins": {"los": "gamma"}}, "A column in fit_margins"),
        (JOINT, {"censored_at": {"los": 3.0}}, "A column in censored_at"),
        (JOINT, {"censored_at": [1.0, 2.0, 3.0]}, "one for each of 2 columns"),
        (JOINT, {"censored_at": LAW, "margins": "ranks"}, "Give fixed limits"),
        (VINE, {"censored_at": 20.0}, "as it limits probabilities"),
    ],
)
def test_a_design_that_does_not_suit_its_truth_is_named(truth, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mj.study(truth, n=30, reps=2, **options)


def test_the_command_studies_a_saved_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    JOINT.save("model.json")
    flags = "--censored-at loss=4 --fit-family gaussian,independence --criterion bic --n 300 --reps 3"
    result = CliRunner().invoke(app, f"study --model model.json {flags} --output study.csv --plot rates.png".split())
    assert result.exit_code == 0, result.output
    assert "selected by BIC" in result.output
    assert "Godambe" in result.output
    table = pd.read_csv("study.csv").query("family == 'gaussian'")
    assert_allclose(table["bias"], mj.study(JOINT, n=300, reps=3, censored_at={"loss": 4.0}).to_frame()["bias"])
    assert table["selected"].tolist() == [1.0] * 5
    assert Path("rates.png").read_bytes().startswith(b"\x89PNG")
