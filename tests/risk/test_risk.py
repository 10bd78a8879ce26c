"""Risk figures against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

Z = stats.norm.ppf(0.99)
TAIL = stats.norm.pdf(Z) / 0.01  # a standard normal's TVaR


def scores(rows, rho, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)


def assert_within_error(measure, expected):
    rounding = 1e-13 * np.abs(expected)  # An exact figure has no other error.
    assert np.all(np.abs(measure.estimate - expected) <= 4 * measure.se + rounding)
    assert np.all(measure.se < 0.05 * np.abs(expected))


@pytest.fixture(scope="module")
def normal():
    return mj.fit_joint("gaussian", pd.DataFrame([10, 20] + [2, 3] * scores(400, 0.5), columns=["a", "b"]), "normal")


def moments(model):
    """The means and deviations of the lines and their total, and their covariances with the total."""
    rho, (mu, sigma) = model.params[0], model.params[1:].reshape(2, 2).T
    shared = sigma**2 + rho * sigma.prod()
    return np.append(mu, mu.sum()), np.append(sigma, np.sqrt(shared.sum())), np.append(shared, shared.sum())


def test_a_normal_sum(normal):
    (mu, sigma, shared), report = moments(normal), normal.risk(draws=600_000, layers=[(9, 25)], thresholds=12)
    assert_within_error(report.mean, mu)
    assert_within_error(report.value_at_risk, mu + Z * sigma)
    assert_within_error(report.tail_value_at_risk, mu + TAIL * sigma)
    assert_within_error(report.allocation, mu + TAIL * shared / sigma[2])
    assert_within_error(report.diversification, TAIL * (sigma[0] + sigma[1] - sigma[2]))
    assert report.allocation.estimate[:2].sum() == pytest.approx(report.tail_value_at_risk["total"].estimate, rel=1e-12)
    d = (np.array([[9], [34]]) - mu) / sigma
    beyond = sigma * (stats.norm.pdf(d) - d * stats.norm.sf(d))
    assert_within_error(report.layer_loss, beyond[0] - beyond[1])
    assert_allclose(report.exceedance.estimate, stats.norm.sf(12, mu, sigma), atol=2e-3)


def test_a_portfolio_is_a_sum_of_independent_rows(normal):
    mu, sigma, _ = moments(normal)
    assert_within_error(normal.risk(copies=9, draws=20_000).tail_value_at_risk, 9 * mu + 3 * TAIL * sigma)
    book = pd.DataFrame({"share": [1.0, 0.5], "count": [2, 4]})
    report = normal.risk(X_new=book, copies="count", lines="share * a", draws=20_000)
    assert_within_error(report.value_at_risk, 4 * mu[0] + np.sqrt(3) * Z * sigma[0])


def test_limits_for_the_parameters_match_the_delta_method(normal):
    figure = normal.risk(interval=0.95, replicates=400, draws=4000, lines="a").value_at_risk
    error = normal.params[2] * np.sqrt((1 + Z**2 / 2) / 400)
    assert figure.upper - figure.lower == pytest.approx(2 * 1.96 * error, rel=0.2)
    assert figure.lower < figure.estimate < figure.upper


def test_comonotone_lines_do_not_diversify():
    z = np.random.default_rng(1).normal(size=20_000)
    report = mj.risk.report({"a": np.exp(z), "b": 3 * z + 10})
    assert_allclose([float(report.diversification), float(report["VaR diversification"])], 0, atol=1e-9)
    assert_allclose(report.allocation.estimate, report.tail_value_at_risk.estimate, rtol=1e-12)


def test_independent_exponentials_sum_to_a_gamma():
    report, var = mj.risk.report(np.random.default_rng(2).exponential(size=(200_000, 3))), stats.gamma(3).ppf(0.99)
    tail = 3 * stats.gamma(4).sf(var) / 0.01
    assert_within_error(report.value_at_risk, [*[np.log(100)] * 3, var])
    assert_within_error(report.allocation, [*[tail / 3] * 3, tail])


def test_errors_match_the_spread_of_repeated_runs():
    generator = np.random.default_rng(3)
    reports = [mj.risk.report(generator.gamma(2.0, size=(5000, 2)), 0.95, layers=[(3, 2)]) for _ in range(200)]
    for name in ("mean", "VaR", "TVaR", "allocation", "diversification", "layer loss"):
        spread = np.std([own[name].estimate for own in reports], axis=0)
        assert_allclose(np.mean([own[name].se for own in reports], axis=0), spread, rtol=0.2, err_msg=name)


def test_ties_at_the_level_count_in_part():
    draws = np.repeat([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [4.0, 6.0]], [900, 60, 20, 20], axis=0)
    assert mj.risk.value_at_risk(draws, 0.95)["total"].estimate == 1
    assert_allclose(mj.risk.allocation(draws, 0.95).estimate, np.array([80 + 22.5, 120 + 7.5, 230]) / 50)


def test_count_times_severity():
    z = scores(800, -0.3)
    frame = pd.DataFrame({"count": stats.poisson(4).ppf(stats.norm.cdf(z[:, 0])), "severity": 1000 + 100 * z[:, 1]})
    model = mj.fit_joint("gaussian", frame, ["poisson", "normal"])
    rho, lam, mu, sigma = model.params
    # By Stein's lemma, each step of the count adds the normal density at it to the covariance.
    steps = stats.norm.pdf(stats.norm.isf(stats.poisson(lam).sf(np.arange(40))))
    assert_within_error(model.risk(lines="count * severity").mean, lam * mu + rho * sigma * steps.sum())
    with pytest.warns(UserWarning, match=r'adds counts \(count\).*lines="count \* severity"'):
        model.total_risk(draws=2000)


@pytest.mark.parametrize(("shape", "missing"), [(0.7, "mean"), (1.5, "variance")])
def test_missing_moments_are_named_and_not_estimated(shape, missing):
    fit = mj.fit_margin("lomax", stats.lomax(shape).rvs(3000, random_state=0))
    law = stats.lomax(fit.params[0], scale=fit.params[1])
    report = fit.risk(0.9, layers=[(1, 4), (1, np.inf)], sampling="plain")
    assert_within_error(report.value_at_risk, law.ppf(0.9))
    assert np.isinf(report.tail_value_at_risk.estimate) == (missing == "mean")
    assert np.isinf(report.tail_value_at_risk.se)
    assert np.isinf(report.layer_loss.se).tolist() == [False, True]
    assert report.layer_loss.estimate[0] == pytest.approx(law.expect(lambda y: y - 1, 1, 5) + 4 * law.sf(5), rel=0.02)
    assert f"No finite {missing}" in str(report.summary())


def test_the_plot_shows_the_exceedance_curve(normal):
    mu, sigma, _ = moments(normal)
    curves = {line.get_label(): line.get_data() for line in mj.plots.exceedance(normal).lines}
    assert_allclose(curves["total"][1], stats.norm.sf(curves["total"][0], mu[2], sigma[2]), atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 99.5}, "give 0.995"),
        ({"draws": 100}, "at least 1,000"),
        ({"layers": [(5, -1)]}, "width"),
        ({"lines": "a * c"}, "'c', which is neither"),
        ({"lines": "log(a - 10)"}, "is nan where a = "),
        ({"copies": 0}, "empty"),
        ({"truncated": True}, "had none"),
    ],
)
def test_bad_requests(normal, options, message):
    with pytest.raises(ValueError, match=message):
        normal.risk(**options)
