"""Errors allow for leverage and for few degrees of freedom, and predictive risk for the parameters' uncertainty."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

YEARS, FORMULA = 10, "C(ay) + C(dev)"
CELLS = pd.DataFrame(np.indices((YEARS, YEARS)).reshape(2, -1).T, columns=["ay", "dev"])
IS_PAST = (CELLS["ay"] + CELLS["dev"] < YEARS).to_numpy()
FUTURE = CELLS[~IS_PAST]
NEXT_PAYMENT = FUTURE[FUTURE["ay"] == YEARS - 1].head(1)
LOG_SIZES = (10 + 0.05 * CELLS["ay"] - 0.5 * CELLS["dev"]).to_numpy()
DESIGN = np.column_stack([np.ones(len(CELLS)), np.eye(YEARS)[CELLS["ay"], 1:], np.eye(YEARS)[CELLS["dev"], 1:]])
RESIDUAL_DF = IS_PAST.sum() - DESIGN.shape[1]


def normal_pairs(seed, *shape):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], shape)


def triangles(seed):
    a, b = np.exp(LOG_SIZES[IS_PAST, None] + 0.2 * normal_pairs(seed, IS_PAST.sum())).T
    return CELLS[IS_PAST].assign(A=a, B=b)


def fit_triangles(frame, **options):
    return mj.fit_joint("gaussian", ["A", "B"], "lognormal", data=frame, margin_covariates=FORMULA, **options)


def least_squares(design, y):
    """Return the coefficients, the unbiased standard deviation and the inverse of X'X."""
    inverse = np.linalg.inv(design.T @ design)
    beta = inverse @ design.T @ y
    return beta, np.sqrt(np.sum((y - design @ beta) ** 2) / (len(y) - len(beta))), inverse


@pytest.fixture(scope="module")
def past():
    return triangles(0)


@pytest.fixture(scope="module")
def reserve(past):
    return fit_triangles(past)


def test_the_sandwich_of_a_linear_model_is_its_formula(past, reserve):
    design, y = DESIGN[IS_PAST], np.log(past["A"].to_numpy())
    beta, deviation, inverse = least_squares(design, y)
    leverages = np.minimum(np.einsum("ij,jk,ik->i", design, inverse, design), 1 - 1e-14)
    credibility = np.sqrt((1 - leverages) / (30 * leverages))
    variances = credibility * (y - design @ beta) ** 2 / (1 - leverages) + (1 - credibility) * deviation**2
    errors = np.sqrt(np.diag(inverse @ (design.T * variances) @ design @ inverse))
    margin = reserve.margin_fits[0]
    assert_allclose(margin.se[:-1], errors, rtol=5e-3)  # The scaled scores are centred again.
    reach = stats.t.ppf(0.975, RESIDUAL_DF) * margin.se
    assert_allclose(margin.conf_int()[:-1], beta[:, None] + np.outer(reach[:-1], [-1, 1]), atol=1e-6)
    assert_allclose(margin.p_values[1:-1], 2 * stats.t.sf(np.abs(margin.z_values[1:-1]), RESIDUAL_DF), rtol=1e-6)
    assert np.sqrt(margin.conf_int()[-1].prod()) == pytest.approx(deviation, rel=1e-6)
    test = reserve.term_tests().loc["A.mu:C(ay)"]
    assert test["p_value"] == pytest.approx(stats.f.sf(test["statistic"] / 9, 9, RESIDUAL_DF))
    assert mj.diagnostics.wald_test(reserve, reserve.names[2:11]).p_value == pytest.approx(test["p_value"])
    assert "36 residual degrees of freedom" in reserve.summary()


def test_bands_cover_on_triangles():
    truth = np.exp(LOG_SIZES[~IS_PAST] + 0.02)
    hits = []
    for seed in range(30):
        fit = fit_triangles(triangles(seed))
        bands = [fit.predict(FUTURE, 0.95, parameter=line) for line in "AB"]
        hits += [(band.lower < truth) & (truth < band.upper) for band in bands]
    assert 0.92 < np.mean(hits) < 0.98


def test_large_claims_are_not_taken_for_leverage():
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"x": generator.normal(size=3000), "y": generator.lognormal(0, 1.5, 3000)})
    adjusted, textbook = (mj.fit_margin("gamma", "y", "x", data=frame, cov=cov) for cov in ("adjusted", "sandwich"))
    assert_allclose(adjusted.se, textbook.se, rtol=3e-3)


@pytest.mark.parametrize("cov", ["sandwich", "adjusted"])
def test_a_row_with_its_own_coefficient_gets_the_variance_of_the_model(cov):
    counts = np.r_[np.random.default_rng(2).poisson(20, 199), 12]
    frame = pd.DataFrame({"y": counts, "level": np.arange(200) == 199})
    fit = mj.fit_margin("poisson", "y", "level", data=frame, cov=cov)
    dispersion = counts[:-1].var(ddof=1) / counts[:-1].mean()
    assert fit.se[1] ** 2 - fit.se[0] ** 2 == pytest.approx(dispersion / 12, rel=1e-4)
    assert ("cov='adjusted'" in fit.summary()) == (cov == "sandwich")


def test_the_only_claim_of_a_level_has_its_own_coefficient():
    generator = np.random.default_rng(3)
    y = generator.lognormal(size=400) * (generator.random(400) < 0.5)
    y[:50] = np.r_[2.0, np.zeros(49)]
    frame = pd.DataFrame({"y": y, "level": np.arange(400) < 50})
    fit = mj.fit_margin("hurdle(lognormal)", "y", {"mu": "level"}, data=frame, cov="adjusted")
    logs = np.log(y[50:][y[50:] > 0])
    band = fit.predict({"level": [True]}, 0.95, parameter="mu")
    assert band.upper - band.estimate == pytest.approx(stats.t.ppf(0.975, len(logs) - 1) * logs.std(ddof=1), rel=1e-4)


def test_weights_count_rows_also_in_thin_levels():
    frame = pd.DataFrame(np.exp(normal_pairs(4, 40)), columns=["A", "B"]).assign(level=np.arange(40) % 8)
    weights = 1 + np.arange(40) % 3
    options = {"margin_covariates": "C(level)", "formula": "level"}
    weighted = mj.fit_joint("gaussian", ["A", "B"], "lognormal", data=frame, weights=weights, **options)
    repeated = mj.fit_joint("gaussian", ["A", "B"], "lognormal", data=frame.loc[frame.index.repeat(weights)], **options)
    assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=1e-4)


def test_few_clusters_give_the_t_interval_of_their_means():
    generator = np.random.default_rng(5)
    y = generator.normal(size=(6, 1)) + generator.normal(size=(6, 40))
    fit = mj.fit_margin("normal", y.ravel(), cluster=np.arange(6).repeat(40), cov="adjusted")
    assert_allclose(fit.conf_int()[0], stats.ttest_1samp(y.mean(axis=1), 0).confidence_interval(), rtol=1e-5)


def test_a_vine_of_one_edge_has_the_errors_of_its_family(past, reserve):
    vine = mj.fit_joint("vine", ["A", "B"], "lognormal", data=past, margin_covariates=FORMULA, families=["gaussian"])
    assert_allclose(vine.conf_int(), reserve.conf_int(), rtol=1e-4, atol=1e-6)


def test_counts_with_many_coefficients_do_not_overstate_the_dependence():
    u = stats.norm.cdf(normal_pairs(6, 600))
    frame = pd.DataFrame(stats.poisson.ppf(u, 50), columns=["A", "B"]).assign(level=np.arange(600) // 10)
    plain = mj.fit_joint("gaussian", ["A", "B"], "poisson", data=frame)
    fit = mj.fit_joint("gaussian", ["A", "B"], "poisson", data=frame, margin_covariates="C(level)")
    centre = np.tanh(np.arctanh(fit.conf_int()[0]).mean())
    assert abs(centre - plain.params[0]) < 0.5 * (fit.params[0] - plain.params[0])


def test_the_allowance_survives_a_file_and_a_pickle(past, reserve, tmp_path):
    for fit in (reserve, mj.fit_margin("lognormal", "A", FORMULA, data=past)):
        fit.save(tmp_path / "model.json")
        expected = fit.total_risk(0.9, FUTURE, 200, predictive=True)
        for copy in (mj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
            assert_allclose(copy.conf_int(), fit.conf_int(), rtol=1e-12)
            assert_allclose(copy.total_risk(0.9, FUTURE, 200, predictive=True), expected, rtol=1e-9)


@pytest.mark.parametrize("rows", [8, 55])
def test_the_predictive_law_of_a_lognormal_regression_is_students(past, rows):
    columns, formula = (slice(None), FORMULA) if rows == 55 else (slice(1), None)
    frame, design = past.head(rows), DESIGN[IS_PAST][:rows, columns]
    beta, deviation, inverse = least_squares(design, np.log(frame["A"].to_numpy()))
    x = DESIGN[NEXT_PAYMENT.index[0], columns]
    law = stats.t(rows - len(beta), x @ beta, deviation * np.sqrt(1 + x @ inverse @ x))
    chances = np.array([0.9, 0.5, 0.05, 0.005])
    fit = mj.fit_margin("lognormal", "A", formula, data=frame)
    exceedance = fit.exceedance(np.exp(law.isf(chances)), NEXT_PAYMENT, 200_000, predictive=True)
    assert np.all(np.abs(exceedance.estimate - chances) < 3.5 * exceedance.se)


def test_all_risks_share_a_draw_of_the_parameters_and_the_errors_hold():
    y = np.random.default_rng(7).normal(1e4, 1e3, 12)
    fit = mj.fit_margin("normal", y)
    exact = stats.t(11, 30 * y.mean(), y.std(ddof=1) * np.sqrt(30 + 30**2 / 12)).ppf(0.95)
    risks = [fit.total_risk(0.95, draws=2000, key=key, copies=30, predictive=True) for key in range(30)]
    scores = np.array([(risk.value_at_risk - exact) / risk.value_at_risk_se for risk in risks])
    assert abs(scores.mean()) < 0.6
    assert 0.65 < scores.std() < 1.4


def test_rows_of_a_new_level_share_its_random_effect():
    generator = np.random.default_rng(8)
    frame = pd.DataFrame({"level": np.arange(600) // 10})
    frame["y"] = generator.normal(size=60)[frame["level"]] + 0.1 * generator.normal(size=600)
    fit = mj.fit_margin("normal", "y", "s(level, bs='re')", data=frame)
    spread = frame.groupby("level")["y"].mean().std()
    for levels, variance in (([100, 100], 4), ([100, 101], 2)):
        with pytest.warns(UserWarning, match="never saw"):
            mean = fit.risk(0.9, {"level": levels}, 5000, predictive=True).mean
        assert mean.se * np.sqrt(5000) == pytest.approx(spread * np.sqrt(variance), rel=0.06)


def test_a_report_says_which_kind_it_is_and_when_that_matters(reserve):
    plug_in, predictive = (reserve.risk(0.995, FUTURE, 4000, predictive=flag) for flag in (False, True))
    assert any("predictive=True" in note for note in plug_in.notes)
    assert predictive.predictive
    assert "Predictive risk" in predictive.summary()
    assert "predictive" in mj.plots.exceedance(predictive).get_ylabel()
    large = mj.fit_joint("gaussian", np.exp(normal_pairs(9, 2000)), "lognormal")
    assert not any("predictive" in note for note in large.risk(0.995, copies=10, draws=4000).notes)
    with pytest.raises(ValueError, match="count it twice"):
        reserve.risk(0.9, FUTURE, predictive=True, interval=0.95)


def test_a_full_correlation_matrix_and_zeros_are_drawn_row_by_row():
    generator = np.random.default_rng(10)
    scores = generator.multivariate_normal(np.zeros(3), [[1, 0.7, 0], [0.7, 1, -0.4], [0, -0.4, 1]], 3000)
    y = np.exp(0.5 * scores)
    for fit in (
        mj.fit_joint("gaussian_full", y, "lognormal"),
        mj.fit_margin("hurdle(lognormal)", y[:, 0] * (y[:, 1] > 1)),
    ):
        plug_in, predictive = (
            fit.risk(0.9, draws=10_000, predictive=flag).tail_value_at_risk for flag in (False, True)
        )
        assert np.all(np.abs(plug_in.estimate - predictive.estimate) < 4 * np.hypot(plug_in.se, predictive.se))
