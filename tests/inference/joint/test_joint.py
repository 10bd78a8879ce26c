import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

N = 1000


@pytest.fixture(scope="module")
def normal():
    return np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.35], [0.35, 0.25]], N)


@pytest.fixture(scope="module")
def joint(normal):
    return mj.fit_joint("gaussian", np.exp(normal), "lognormal")


def test_two_steps_and_full_likelihood_give_the_closed_form(normal, joint):
    full, rho = mj.fit_joint("gaussian", np.exp(normal), "lognormal", method="ml"), np.corrcoef(normal.T)[0, 1]
    law = stats.multivariate_normal(normal.mean(axis=0), np.cov(normal.T, ddof=0))
    for fit in (joint, full):
        assert_allclose(
            fit.params, [rho, *np.column_stack([normal.mean(axis=0), normal.std(axis=0)]).ravel()], rtol=1e-6
        )
        assert fit.loglik == pytest.approx(law.logpdf(normal).sum() - normal.sum())
        assert fit.se[0] == pytest.approx((1 - rho**2) / np.sqrt(N), rel=0.08)
    assert_allclose(joint.logpdf(np.exp(normal)), law.logpdf(normal) - normal.sum(axis=1), rtol=1e-6)
    assert "Godambe" in joint.summary()


def test_bootstrap_agrees_with_godambe(normal, joint):
    assert_allclose(
        mj.fit_joint("gaussian", np.exp(normal), "lognormal", cov="bootstrap", replicates=200).se, joint.se, rtol=0.15
    )


def test_simulation_given_the_other_loss_and_total_risk(joint):
    rho, mu1, sigma1, mu2, sigma2 = joint.params
    second = np.log(joint.simulate(0, 4000, given={"y1": 20.0})[:, 1])
    assert (
        stats.kstest(
            second, stats.norm(mu2 + rho * sigma2 * (np.log(20) - mu1) / sigma1, sigma2 * np.sqrt(1 - rho**2)).cdf
        ).pvalue
        > 0.001
    )
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 2_000_000)
    totals = np.exp([mu1, mu2] + scores * [sigma1, sigma2]).sum(axis=1)
    risk = joint.total_risk(0.95, draws=20_000, sampling="plain")  # Aimed draws are more precise than these totals.
    assert abs(risk.value_at_risk - np.quantile(totals, 0.95)) < 4 * risk.value_at_risk_se < 2
    assert (
        abs(risk.tail_value_at_risk - totals[totals > np.quantile(totals, 0.95)].mean())
        < 4 * risk.tail_value_at_risk_se
        < 4
    )


def test_censoring_counts_and_covariates_recover_the_truth():
    rng = np.random.default_rng(1)
    x = rng.standard_normal(N)
    u = np.asarray(mj.Gaussian(np.tanh(0.6 + 0.3 * x)).sample(3, N))
    loss, limit = np.exp(1 + 0.5 * x + stats.norm.ppf(u[:, 0])), rng.choice([5.0, 20.0], N)
    frame = pd.DataFrame({"loss": np.minimum(loss, limit), "claims": stats.poisson.ppf(u[:, 1], 3), "x": x})
    censored = np.column_stack([loss >= limit, np.zeros(N, bool)])
    fit = mj.fit_joint(
        "gaussian",
        ["loss", "claims"],
        ["lognormal", "poisson"],
        formula="x",
        margin_covariates={"loss": {"mu": "x"}},
        censored=censored,
        data=frame,
    )
    assert (np.abs(fit.params - [0.6, 0.3, 1, 0.5, 1, 3]) < 3.5 * fit.se).all()
    assert fit.row_logliks().sum() == pytest.approx(fit.loglik)
    assert np.log(fit.simulate(0, 4000, {"x": 2.0})[:, 0]).mean() == pytest.approx(
        fit.params[2] + 2 * fit.params[3], abs=0.06
    )
    assert mj.diagnostics.margin_gof(fit.margin_fits[0], 30)["p_value"].min() > 0.04


def test_censored_margin_matches_scipy(normal):
    y = np.exp(normal[:, 0])
    fit = mj.fit_margin("weibull", np.minimum(y, 8), censored=y > 8)
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(np.minimum(y, 8), y > 8), floc=0)
    assert_allclose(fit.params, [shape, scale], rtol=1e-4)


@pytest.mark.parametrize(
    ("value", "message"), [(2.5, "'claims' must be a count.*2.5 at row 4"), (-1, "'claims' must be a count.*row 4")]
)
def test_values_outside_the_support_name_their_column_and_row(value, message):
    frame = pd.DataFrame(
        {"loss": np.arange(1.0, 21.0), "claims": np.where(np.arange(20) == 4, value, np.arange(20) % 5)}
    )
    with pytest.raises(ValueError, match=message):
        mj.fit_joint("gumbel", frame, ["lognormal", "poisson"])
