"""Weights, VaR allocation, VaR less the mean, standard deviations and stress tests, on a user's own draws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj
from mgljax.risk._groups import WeightedDraws
from mgljax.risk._moments import Moments
from mgljax.risk._request import full_request
from mgljax.risk._tally import tally

MEANS = np.array([10.0, 20.0, 30.0])
COV = np.array([[4.0, 3.0, 7.0], [3.0, 9.0, 12.0], [7.0, 12.0, 19.0]])  # of the two lines and their total
SIGMAS = np.sqrt(np.diag(COV))
OPTIONS = {"level": 0.9, "layers": [(12, 20)], "thresholds": 12.0, "stress": {"y1": 0.8}}


def normal_lines(rows, seed=0, shift=0.0):
    """Normal lines whose scores are shifted, with their likelihood ratios."""
    scores = np.random.default_rng(seed).normal(size=(rows, 2)) + shift
    return MEANS[:2] + scores @ np.linalg.cholesky(COV[:2, :2]).T, np.exp(shift**2 - shift * scores.sum(axis=1))


def streamed(batches, rows):
    return tally(batches, rows, ("y1", "y2", "total"), full_request(**OPTIONS), Moments.of_lines([2, 2])).measures


def assert_within_error(measure, expected):
    assert np.all(np.abs(measure.estimate - expected) <= 4 * measure.se)
    assert np.all(measure.se < 0.03 * np.abs(expected))


@pytest.mark.parametrize("weighting", [None, "relative", "ratios"])
def test_normal_lines_have_their_closed_forms(weighting):
    draws, ratios = normal_lines(100_000, shift=0.5 * bool(weighting))
    weights = {"weights": ratios, "weighting": weighting} if weighting else {}
    report = mj.risk.report(draws, 0.99, stress={"y1": 0.8}, thresholds=0, **weights)
    z = stats.norm.ppf(0.99)
    assert_within_error(report.standard_deviation, SIGMAS)
    assert_within_error(report.value_at_risk_less_mean, z * SIGMAS)
    assert_within_error(report.value_at_risk_allocation, MEANS + z * COV[2] / SIGMAS[2])
    assert report.value_at_risk_allocation.estimate[:2].sum() == pytest.approx(report.value_at_risk.estimate[2], 1e-13)

    stressed = report.stressed("y1")
    edge = stats.norm.ppf(0.8)
    assert_within_error(stressed.mean, MEANS + stats.norm.pdf(edge) / 0.2 * COV[0] / SIGMAS[0])
    score = (stressed.value_at_risk["y2"].estimate - MEANS[1]) / SIGMAS[1]
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([-edge, -score])
    assert both / 0.2 == pytest.approx(0.01, rel=0.2)
    expected = mj.risk.tail_value_at_risk(draws[:, 0], 0.998, **weights).estimate
    assert stressed.tail_value_at_risk["y1"].estimate == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("route", ["plain", "grouped", "relative", "ratios", "counts"])
def test_errors_match_the_spread_of_repeated_runs(route):
    def measures(seed):
        draws, ratios = normal_lines(3000, seed, shift=0.0 if route in ("plain", "counts") else 0.4)
        if route == "plain":
            return streamed(np.split(draws.T, 3, axis=1), 3000)
        if route == "grouped":
            return streamed([WeightedDraws(draws.T, ratios, np.arange(3000) % 32, 32)], 3000)
        if route == "counts":
            draws, ratios = np.unique(draws.round(1), axis=0, return_counts=True)
        return mj.risk.report(draws, **OPTIONS, weights=ratios, weighting=route).measures

    runs = [measures(seed) for seed in range(100)]
    for name in runs[0]:
        spread = np.std([run[name].estimate for run in runs], axis=0)
        errors = np.sqrt(np.mean([run[name].se ** 2 for run in runs], axis=0))
        assert_allclose(errors, spread, rtol=0.3, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("decimals", [0, 8])
def test_a_stream_and_counts_give_the_same_estimates(decimals):
    draws = normal_lines(20_000)[0].round(decimals)
    distinct, counts = np.unique(draws, axis=0, return_counts=True)
    counted = mj.risk.report(distinct, **OPTIONS, weights=counts, weighting="counts")
    for name, measure in streamed(np.split(draws.T, 10, axis=1), 20_000).items():
        assert_allclose(counted[name].estimate, measure.estimate, rtol=1e-10, err_msg=name)
    assert counted.mean.draws == 20_000
    assert_allclose(counted.mean.se[:2], stats.sem(draws))


def test_scenarios_with_probabilities_are_a_whole_law():
    table = pd.DataFrame({"wind": [0, 10, 0, 50], "quake": [0, 0, 30, 50]}, index=list("abcd"))
    chances = pd.Series([0.01, 0.04, 0.05, 0.9], index=list("dcba"))
    report = mj.risk.report(table, [0.95, 0.98], stress={"total": 0.9}, weights=chances, weighting="probabilities")
    assert_allclose(report.value_at_risk["total"].estimate, [10, 30])
    assert_allclose(report.allocation.estimate, [[10, 34, 44], [25, 40, 65]])
    assert_allclose(report.value_at_risk_allocation.estimate, [[10, 0, 10], [0, 30, 30]])
    assert_allclose(report.stressed("total").mean.estimate, [10, 17, 27])
    assert not report.to_frame()["se"].any()


def test_slopes_of_the_further_measures():
    scores = np.random.default_rng(0).normal(size=(100_000, 2))
    z, edge = stats.norm.ppf([0.9, 0.8])

    def figures(theta):
        draws = scores * jnp.stack([theta[0], 1.0])
        report = mj.risk.report(draws, 0.9, stress={"total": 0.8}, weights=jnp.exp(theta[1] * scores[:, 1]))
        stressed = report.stressed("total")
        of_total = (report.standard_deviation, report.value_at_risk_less_mean, stressed.value_at_risk)
        of_line = (report.value_at_risk_allocation, stressed.mean)
        return jnp.stack(
            [*(measure.estimate[-1] for measure in of_total), *(measure.estimate[0] for measure in of_line)]
        )

    def exact(theta):
        sigma = jnp.sqrt(theta[0] ** 2 + 1)
        share = theta[0] ** 2 / sigma
        far = theta[1] + stats.norm.ppf(0.98) * sigma
        return jnp.stack([sigma, z * sigma, far, z * share, stats.norm.pdf(edge) / 0.2 * share])

    theta = np.array([2.0, 0.0])
    assert_allclose(jax.jit(jax.jacrev(figures))(theta), jax.jit(jax.jacfwd(exact))(theta), atol=0.1)


def test_frames_keep_their_rows_first_and_carry_the_notes():
    report = mj.risk.report(normal_lines(2000)[0], 0.9, stress={"y1": [0.5, 0.8]}, moments={"y1": 1})
    frame = pickle.loads(pickle.dumps(report)).to_frame()
    assert list(frame.columns) == ["measure", "line", "level", "estimate", "se", "given", "given_level", "notes"]
    assert list(frame["measure"].unique()[:4]) == ["mean", "VaR", "TVaR", "allocation"]
    assert frame.attrs["notes"] == list(report.notes)
    assert "No finite variance in y1, total" in frame.query("measure == 'TVaR'")["notes"].iloc[0]
    assert np.isinf(report.standard_deviation.estimate).tolist() == [True, False, True]
    assert len(frame.query("measure == 'stressed VaR' and given_level == 0.8")) == 3
    assert "given y1 > VaR 80%" in report.summary()
    with pytest.raises(ValueError, match=r"2 such stress tests.*\('y1', 0.5\)"):
        report.stressed("y1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(2000)}, "not negative"),
        ({"weights": np.ones(3)}, "each of the 2,000 draws"),
        ({"weights": np.zeros(2000)}, "all 0"),
        ({"weights": np.arange(2000) < 50}, "fewer than 10 draws lie beyond"),
        ({"weights": np.full(2000, 1 / 2000), "weighting": "ratios"}, "mean near 1"),
        ({"weighting": "frequency"}, "one of"),
        ({"stress": {"y3": 0.1}}, "'y1', 'y2', 'total'"),
        ({"stress": {"y1": 0.9}}, "under the stress"),
        ({"stress": {"y1": 90}}, "quantile's level"),
    ],
)
def test_bad_weights_and_stresses(options, message):
    with pytest.raises(ValueError, match=message):
        mj.risk.report(normal_lines(2000)[0], **options)


def test_bars_show_the_figures_at_the_highest_level():
    report = mj.risk.report(normal_lines(2000)[0], [0.9, 0.5], stress={"total": 0.5}, moments={"y1": 1})
    bars = {bars.get_label(): bars.datavalues for bars in mj.plots.capital(report).containers}
    assert_allclose(bars["VaR allocation"], report.value_at_risk_allocation.estimate[0])
    assert_allclose(bars["standard deviation"], [0, report.standard_deviation["y2"].estimate, 0])
    plain, stressed = mj.plots.stress(report, "TVaR", 0.5).containers
    assert_allclose(plain.datavalues, report.tail_value_at_risk.estimate[1])
    assert_allclose(stressed.datavalues, report.stressed("total").tail_value_at_risk.estimate[1])
