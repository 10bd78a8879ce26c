"""Penalised fits, against mgcv (``tools/make_mgcv_reference.R``), the mixed model's algebra, and identities."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import mgljax as mj
from mgljax.formulas._formula import Formula

MGCV = json.loads((Path(__file__).parents[1] / "reference" / "mgcv.json").read_text())
ROWS, NEW, Z = pd.DataFrame(MGCV["rows"]), pd.DataFrame(MGCV["new"]), special.ndtri(0.975)
GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25)})
MODELS = {
    "offset": ("poisson", "count", {"lam": "s(x, k=20) + offset(log(exposure))"}),
    "by": ("poisson", "grouped", {"lam": "group + s(x, by=group)"}),
    "slope": ("poisson", "surface", {"lam": "s(x, by=z)"}),
    "cyclic_and_random": ("poisson", "seasonal", {"lam": "s(month, bs='cc', k=7) + s(region, bs='re')"}),
    "tensor": ("poisson", "surface", {"lam": "te(x, z)"}),
    "logistic": ("bernoulli", "flag", {"p": "z + s(x)"}),
    "mean_and_spread": ("normal", "level", {"mu": "s(x)", "sigma": "s(z)"}),
}


def on_link(fit, parameter, new):
    estimate, _, upper = fit.predict(new, level=0.95, scale="link", parameter=parameter)
    return estimate, (upper - estimate) / Z


def smooth_edf(fit):
    return [edf for name, edf in fit.edf_by_term.items() if "(" in name]


def wave(x):
    return 0.5 + 0.5 * np.sin(6 * x)


def pairs(eta, seed=1):
    first, other = np.random.default_rng(seed).standard_normal((2, len(eta)))
    return special.ndtr(np.column_stack([first, np.tanh(eta) * first + other / np.cosh(eta)]))


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(np.random.default_rng(0).uniform(size=(3000, 2)), columns=["x", "z"])


@pytest.fixture(scope="module")
def u(frame):
    return pairs(wave(frame["x"].to_numpy()))


@pytest.fixture(scope="module")
def fit(u, frame):
    return mj.fit("gaussian", u, formula="s(x)", data=frame)


@pytest.mark.parametrize("name", MODELS)
def test_margins_match_mgcv(name):
    """Two of the new rows lie beyond the training range."""
    fit, expected = mj.fit_margin(*MODELS[name], data=ROWS, cov="hessian"), MGCV["fits"][name]
    assert_allclose(smooth_edf(fit), expected["edf"], rtol=0, atol=1e-3)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert fit.aic == pytest.approx(2 * sum(fit.edf_by_term.values()) - 2 * fit.loglik)
    for parameter, link, se in zip(MODELS[name][2], expected["link"], expected["se"], strict=True):
        estimate, error = on_link(fit, parameter, NEW)
        assert_allclose(estimate, link, rtol=0, atol=5e-4)
        assert_allclose(error, se, rtol=2e-4)


@pytest.mark.parametrize(("law", "column"), [("gamma", "amount"), ("negative_binomial", "spread")])
def test_laws_with_a_dispersion_are_close_to_mgcv(law, column):
    """There the dispersion is chosen with the smoothing; here it is a coefficient."""
    fit, expected = mj.fit_margin(law, column, "s(x)", data=ROWS), MGCV["fits"][law]
    assert_allclose(smooth_edf(fit), expected["edf"], rtol=0, atol=0.05)
    assert np.all(np.abs(np.log(fit.predict(NEW)) - expected["link"][0]) < 0.05 * np.array(expected["se"][0]))


def test_random_effects_are_credibility_and_an_unseen_level_has_their_variance():
    rng, region = np.random.default_rng(2), np.arange(400) % 20
    y = 5e4 + 1e4 * rng.normal(size=20)[region] + 2e4 * rng.normal(size=400)
    fit = mj.fit_margin("normal", y, "s(region, bs='re')", data={"region": region})
    means = np.bincount(region, y) / 20
    within = np.sum((y - means[region]) ** 2) / 380 / 20
    between = means.var(ddof=1) - within
    with pytest.warns(UserWarning, match="never saw, in 1 of 21 rows: 20"):
        estimate, error = on_link(fit, "mu", {"region": range(21)})
    credibility = (estimate[0] - y.mean()) / (means[0] - y.mean())
    assert_allclose(estimate - y.mean(), [*(credibility * (means - y.mean())), 0], atol=0.01)
    assert credibility == pytest.approx(between / (between + within), abs=0.005)  # Bühlmann's estimate
    assert error[-1] ** 2 == pytest.approx(between + (between + within) / 20, rel=0.02)


@pytest.mark.parametrize("cov", ["hessian", "sandwich", "bootstrap"])
def test_a_change_of_unit_scales_the_bands(cov):
    model, new = "s(x) + s(region, bs='re')", NEW.assign(region=["unseen", *NEW["region"][1:]])
    small, large = (
        mj.fit_margin("normal", unit * ROWS.eval("level + seasonal"), model, data=ROWS, cov=cov, replicates=20)
        for unit in (1.0, 1e6)
    )
    with pytest.warns(UserWarning, match="never saw"):
        assert_allclose(on_link(large, "mu", new), 1e6 * np.array(on_link(small, "mu", new)), rtol=1e-5)
    assert_allclose(large.term_tests(), small.term_tests(), rtol=1e-4)


def test_a_wave_is_recovered(fit):
    estimate, error = on_link(fit, "rho", GRID)
    assert np.sqrt(np.mean((estimate - wave(GRID["x"])) ** 2)) < 0.07
    assert np.all(np.abs(estimate - wave(GRID["x"])) < 3 * error)
    assert fit.term_tests().loc["s(x)", "p_value"] < 1e-16
    assert max(test(fit).p_value for test in (mj.diagnostics.wald_test, mj.diagnostics.likelihood_ratio_test)) < 1e-16


def test_a_copulas_smoothing_maximises_the_laplace_likelihood(u, frame):
    """The criterion is written out here, with the Gaussian copula's own derivatives in atanh rho."""
    formula, X, _ = Formula.learn("s(x, k=6)", frame)
    shape, (a, b) = np.append(0.0, formula.smooths[0].shapes[0]), special.ndtri(u).T

    def penalised(log_strength):
        S, beta = np.diag(np.exp(log_strength) * shape), np.zeros(6)
        for _ in range(15):
            eta = X @ beta
            cosh, sinh = np.cosh(2 * eta), np.sinh(2 * eta)
            H = (X.T * ((a * a + b * b) * cosh - 2 * a * b * sinh - np.cosh(eta) ** -2)) @ X
            gradient = X.T @ (np.tanh(eta) - 0.5 * (a * a + b * b) * sinh + a * b * cosh)
            beta = beta + np.linalg.solve(H + S, gradient - S @ beta)
        loglik = np.sum(np.log(np.cosh(eta)) - 0.25 * (a * a + b * b) * (cosh - 1) + 0.5 * a * b * sinh)
        value = loglik + 0.5 * (4 * log_strength - beta @ S @ beta - np.linalg.slogdet(H + S)[1])
        return value, beta, np.linalg.inv(H + S), H

    best = optimize.minimize_scalar(lambda log: -penalised(log)[0], bounds=(-5, 10), method="bounded").x
    (_, beta, cov, H), fit = penalised(best), mj.fit("gaussian", u, formula="s(x, k=6)", data=frame)
    assert_allclose(fit.params, beta, atol=1e-4)
    assert_allclose(fit.se, np.sqrt(np.diagonal(cov)), rtol=1e-3)
    assert fit.edf == pytest.approx(np.trace(cov @ H), abs=1e-3)


def test_without_signal_a_curve_shrinks_to_the_line():
    """Every x has the same ten rows."""
    u = np.tile(pairs(np.full(10, 0.5)), (50, 1))
    smooth, line = (
        mj.fit("gaussian", u, formula=own, data={"x": np.arange(500) // 10}, cov="hessian") for own in ("s(x)", "x")
    )
    assert smooth.edf == pytest.approx(2, abs=1e-3)
    assert_allclose(on_link(smooth, "rho", {"x": [0, 20, 80]}), on_link(line, "rho", {"x": [0, 20, 80]}), rtol=1e-3)


@pytest.mark.parametrize("text", ["x + s(x)", "s(I(1e9 * x + 1e12))", "s(I(-x))"])
def test_the_same_model_in_other_words(fit, u, frame, text):
    other = mj.fit("gaussian", u, formula=text, data=frame)
    assert_allclose(on_link(other, "rho", GRID), on_link(fit, "rho", GRID), atol=1e-5)


def test_weights_count_as_repeated_rows(u, frame):
    counts = 1 + np.arange(len(u)) % 3
    weighted = mj.fit("gaussian", u, weights=counts, formula="s(x)", data=frame)
    repeated = mj.fit("gaussian", u.repeat(counts, 0), formula="s(x)", data={"x": frame["x"].to_numpy().repeat(counts)})
    assert_allclose(on_link(weighted, "rho", GRID), on_link(repeated, "rho", GRID), atol=1e-5)


@pytest.mark.parametrize("cov", ["sandwich", "rank", "bootstrap"])
def test_under_the_true_model_every_covariance_gives_similar_bands(fit, u, frame, cov):
    other = mj.fit("gaussian", mj.pseudo_obs(u), formula="s(x)", data=frame, cov=cov, replicates=100)
    assert_allclose(on_link(other, "rho", GRID)[1], on_link(fit, "rho", GRID)[1], rtol=0.2)


def test_clusters_of_copies_widen_the_band(u, frame):
    rows = np.arange(len(u)).repeat(4)
    model = {"formula": "s(x, k=5)", "data": {"x": frame["x"].to_numpy()[rows]}}
    naive, robust = (mj.fit("gaussian", u[rows], cov="sandwich", cluster=own, **model) for own in (None, rows))
    assert_allclose(on_link(robust, "rho", GRID)[1], 2 * on_link(naive, "rho", GRID)[1], rtol=0.02)


@pytest.mark.parametrize("cov", ["sandwich", "bootstrap"])
def test_clustering_on_the_random_factor_does_not_hide_its_uncertainty(cov):
    plain = mj.fit_margin("poisson", "seasonal", "s(region, bs='re')", data=ROWS)
    robust = mj.fit_margin(
        "poisson", "seasonal", "s(region, bs='re')", data=ROWS, cov=cov, cluster="region", replicates=50
    )
    assert np.all(robust.se[1:] > 0.8 * plain.se[1:])


@pytest.mark.parametrize("method", ["ifm", "ml"])
def test_a_joint_model_finds_each_curve(fit, u, frame, method):
    y = special.ndtri(u) + np.cos(5 * frame[["z"]].to_numpy())
    joint = mj.fit_joint("gaussian", y, "normal", formula="s(x)", margin_covariates="s(z)", data=frame, method=method)
    (estimate, error), (known, known_error) = on_link(joint, "rho", GRID), on_link(fit, "rho", GRID)
    assert np.all(np.abs(estimate - known) < known_error)
    assert_allclose(error, known_error, rtol=0.15)
    mean, spread = on_link(joint, "y2.mu", {"z": GRID["x"]})
    assert np.all(np.abs(mean - np.cos(5 * GRID["x"])) < 3 * spread)


def test_selection_counts_the_edf(fit, u, frame):
    model = {"formula": "s(x)", "data": frame, "families": ["gaussian", "frank"]}
    assert mj.compare(u, **model).loc["gaussian", "aic"] == pytest.approx(2 * fit.edf - 2 * fit.loglik, abs=1e-3)
    assert_allclose(mj.fit("auto", u, **model).params, fit.params, atol=1e-5)


def test_a_saved_model_predicts_the_same(tmp_path):
    text = "group + s(x, by=group, k=5) + s(month, bs='cc') + s(region, bs='re') + te(z, exposure, k=3)"
    fit = mj.fit_margin("poisson", "seasonal", text, data=ROWS, cov="sandwich")
    fit.save(tmp_path / "model.json")
    loaded, new = mj.load(tmp_path / "model.json"), NEW.assign(region="unseen", month=NEW["month"] + 12)
    assert loaded.summary() == fit.summary()
    with pytest.warns(UserWarning, match="never saw"):
        assert_allclose(loaded.predict(new, level=0.95), fit.predict(new, level=0.95), rtol=1e-12)
    with pytest.raises(ValueError, match="'c'"):
        loaded.predict(NEW.assign(group="c"))


def test_separation_is_a_boundary_and_has_no_test():
    with pytest.warns(mj.FitWarning, match="boundary"):
        fit = mj.fit_margin("bernoulli", 1 * (ROWS["x"] > 0.5), "s(x)", data=ROWS)
    assert fit.term_tests()["p_value"].isna().all()


def test_wisconsin_counts_by_coverage_and_entity(shared_file):
    funds = pd.read_csv(shared_file("lgpif_policy_years.csv"))
    fit = mj.fit_margin("poisson", "Freq", "s(LnCoverage) + s(Entity, bs='re')", data=funds, cluster="PolicyNum")
    assert fit.converged
    # The intercept and the line are free, so their score equations hold exactly.
    residuals = funds["Freq"] - fit.predict()
    assert_allclose([residuals.mean(), np.mean(residuals * funds["LnCoverage"])], 0, atol=1e-6)
