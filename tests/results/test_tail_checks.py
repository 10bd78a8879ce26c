"""These tests check that a fit says when its own rows reject its upper tail, with the right counts, and only then."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mgljax as mj
from mgljax.results._estimates import tail_notes
from mgljax.results._joint_exceedances import ObservedRows, _chances_in_steps, total_test

COLUMNS = ["Building", "Contents"]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def gaussian_scores(n, seed=0, rho=0.5, dim=2):
    generator = np.random.default_rng(seed)
    return np.sqrt(rho) * generator.normal(size=(n, 1)) + np.sqrt(1 - rho) * generator.normal(size=(n, dim))


def tail_dependent_points(n, dim=2):
    """Draw from the survival Clayton copula, by its gamma frailty."""
    generator = np.random.default_rng(1)
    ratios = generator.exponential(size=(n, dim)) / generator.exponential(size=(n, 1))
    return ratios / (1 + ratios)


def subjects(fit):
    return [finding.subject for finding in fit._findings]


@pytest.fixture(scope="module")
def rejected(danish):
    return mj.fit_joint("gaussian", COLUMNS, "lognormal", data=danish)


def test_a_margin_gives_the_count_above_scipys_quantile(danish):
    fit = mj.fit_margin("lognormal", "Contents", "year", data=danish)
    quantiles = stats.lognorm(fit.params[-1], scale=np.exp(fit.predict(parameter="mu"))).ppf(0.995)
    count = np.sum(danish["Contents"] > quantiles)
    assert "_findings" not in vars(fit)
    assert f"99.5% quantile is exceeded in {count} of 1,502 rows, where 7.5 are expected" in fit.summary()


def test_a_tail_that_is_too_heavy_is_named_so():
    fit = mj.fit_margin("lognormal", np.random.default_rng(0).gamma(1.0, size=2000), cov="hessian")
    assert "too heavy" in fit.summary()


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_the_french_claims_reject_light_tails(law, shared_file):
    claims = pd.read_csv(shared_file("fre_motor_claims.csv"))["ClaimAmount"]
    table = claims.value_counts()
    notes = tail_notes(mj.fit_margin(law, claims, cov="sandwich"))
    assert "too light" in notes[0]
    tabulated = mj.fit_margin(law, table.index.to_series(), weights=table, cov="sandwich")
    assert tail_notes(tabulated) == notes


def test_a_joint_model_reports_every_part(rejected):
    assert subjects(rejected) == ["margin", "margin", "joint tail", "total"]
    notes = tail_notes(rejected)
    assert all(note in rejected.summary() for note in notes)
    assert set(notes) <= set(rejected.risk(0.99, draws=2000).notes)
    assert [tail_notes(part) for part in (*rejected.margin_fits, rejected.copula_fit)] == [[note] for note in notes[:3]]


def test_the_notes_survive_files_and_pickles(rejected, tmp_path):
    summary = rejected.copula_fit.summary()
    rejected.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 5
    loaded = mj.load(tmp_path / "model.json")
    for copy in (loaded, pickle.loads(pickle.dumps(rejected)), pickle.loads(pickle.dumps(loaded))):
        assert copy.summary() == rejected.summary()
        assert copy.copula_fit.summary() == summary
        assert tail_notes(copy.margin_fits[1]) == tail_notes(rejected.margin_fits[1])


def test_a_file_of_format_five_keeps_its_notes():
    model = mj.load(FIXTURES / "joint-v5.json")
    assert subjects(model) == ["margin", "margin", "joint tail", "total"]
    assert "exceeded in 22 of 1,502 rows" in model.margin_fits[0].summary()


def test_only_a_chosen_copula_warns():
    u = mj.pseudo_obs(tail_dependent_points(2000))
    assert subjects(mj.fit("frank", u)) == ["joint tail"]
    assert subjects(mj.fit("clayton_180", u)) == []
    with pytest.warns(mj.FitWarning, match="reject the joint upper tail.*more often"):
        mj.fit("auto", u, families=["gaussian", "frank"])
    with pytest.warns(mj.FitWarning, match="reject the joint upper tail") as caught:
        mj.fit_joint("auto", -np.log1p(-u), "lognormal", families=["gaussian", "frank"])
    assert "upper tail of lognormal" not in str(caught[0].message)


def test_a_chosen_law_warns():
    """No law of counts has a second hump so far out."""
    counts = np.random.default_rng(0).poisson(np.repeat([3, 40], [1940, 60]))
    with pytest.warns(mj.FitWarning) as caught:
        mj.fit_margin("auto", counts)
    assert any("reject the upper tail" in str(warning.message) for warning in caught)


def test_a_copula_with_too_much_tail_dependence_is_named_so():
    u = 1 - tail_dependent_points(2000)
    assert "less often" in mj.fit("clayton_180", mj.pseudo_obs(u)).summary()


def test_a_vine_counts_the_rows_that_are_high_in_all_columns():
    u = tail_dependent_points(2000, dim=3)
    is_high = u > 0.99
    (note,) = tail_notes(mj.fit_vine(u, families=["gaussian"]))
    assert f"99% quantile in {is_high.any(axis=1).sum()} rows, and all do in {is_high.all(axis=1).sum()} of" in note


def test_sound_joint_models_are_left_alone():
    scores = gaussian_scores(3000)
    x = np.random.default_rng(1).normal(size=3000)
    frame = pd.DataFrame(np.exp(scores + x[:, None]), columns=["a", "b"]).assign(x=x)
    model = {"family": "gaussian", "y": ["a", "b"], "margins": "lognormal", "margin_covariates": ["x", "x"]}
    weights = np.random.default_rng(2).integers(0, 9, 3000)
    assert subjects(mj.fit_joint(**model, data=frame, weights=weights)) == []
    limited = frame.assign(a=np.minimum(frame["a"], 8.0))
    assert subjects(mj.fit_joint(**model, data=limited, censored=limited[["a"]] == 8.0)) == []
    seen = frame[frame["a"] > 2.0]
    assert subjects(mj.fit_joint(**model, data=seen, truncated={"a": 2.0})) == []


def test_counts_are_not_added_to_amounts():
    u = tail_dependent_points(3000)
    y = np.column_stack([stats.poisson(4).ppf(u[:, 0]), np.exp(3 * u[:, 1])])
    assert subjects(mj.fit_joint("gaussian", y, ["poisson", "lognormal"])) == ["margin", "joint tail"]


def test_a_step_that_straddles_a_level_counts_by_the_copulas_chances():
    law = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]])

    def mass(first, second):
        return law.cdf(special.ndtri([first[1], second[1]]), lower_limit=special.ndtri([first[0], second[0]]))

    whole = mass((0.02, 0.3), (0.01, 0.2))
    expected = [mass((0.02, 0.1), (0.01, 0.1)) / whole, 1 - mass((0.1, 0.3), (0.1, 0.2)) / whole]
    survival = np.array([[0.3, 0.2], [0.02, 0.01]])[..., None]
    drawn = special.ndtr(gaussian_scores(200_000, rho=0.8)).T
    assert_allclose(np.ravel(_chances_in_steps(survival, drawn, 0.1)), expected, atol=0.01)


def test_a_censored_total_counts_in_the_models_favour():
    totals, drawn = np.random.default_rng(0).exponential(size=(2, 5000))
    rows = ObservedRows(np.ones(5000), np.zeros(5000, bool), None)
    capped = np.minimum(totals, 2.0)
    assert total_test(capped, np.zeros(5000, bool), drawn, rows).is_rejected
    assert not total_test(capped, capped < totals, drawn, rows).is_rejected
