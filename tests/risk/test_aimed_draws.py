"""Draws that are aimed at the tail, against closed forms, quadrature and the draws of earlier releases."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mgljax as mj
from mgljax.copulas._operations import logits_from_scores
from mgljax.copulas._scores import ScoreMap, score_count
from mgljax.margins import Lognormal, Lomax, Normal, Poisson, StudentT
from mgljax.risk._aim import Aim
from mgljax.runtime._draws import as_key
from mgljax.runtime._rows import as_rows, one_off

LOGNORMAL = Lognormal(0.0, 1.0)
NORMAL = Normal(0.0, 1.0)
NORMAL_PAIR = mj.Joint(mj.Gaussian(-0.5), [NORMAL, NORMAL])  # Its total is standard normal too.
T_MODEL = mj.Joint(mj.StudentT(0.4, 4.0, 3), [LOGNORMAL] * 3)
FACTOR_FAMILIES = [
    mj.StudentT(0.4, 0.7, 3),
    mj.Clayton(2.0, dim=3).rotate(),
    mj.Gumbel(1.7, dim=3),
    mj.Frank(4.0, dim=3),
    mj.Joe(2.0, dim=3),
    mj.SurvivalMGL(1.5, dim=3),
]


def normal_tail_mean(level):
    return stats.norm.pdf(stats.norm.ppf(level)) / (1 - np.asarray(level))


def assert_precise(figure, expected, rtol):
    assert np.all(np.abs(figure.estimate - expected) <= 5 * figure.se)
    assert np.all(figure.se < rtol * np.abs(expected))


def test_weighted_scores_are_standard_normal_in_any_number_of_batches(monkeypatch):
    aim = Aim(np.array([[0.6, 0.8], [-1.0, 0.0]]), np.array([3.0, 2.0]), np.array([0.12, 0.2]), np.array([0.4, 0.2]))
    (whole,) = aim.batches(as_key(0), 30_001)
    assert len(whole.weights) == 30_001
    assert whole.weights.mean() == pytest.approx(1, abs=2e-3)
    assert_allclose(np.cov(whole.values, aweights=whole.weights), np.eye(2), atol=5e-3)
    assert np.mean(whole.weights * (aim.directions[0] @ whole.values > 4)) == pytest.approx(stats.norm.sf(4), rel=0.02)
    monkeypatch.setattr("mgljax.risk._aim._SCORES_AT_ONCE", 10_000)
    pieces = list(aim.batches(as_key(0), 30_001))
    assert len(pieces) > 5
    assert_allclose(np.sort(np.concatenate([piece.weights for piece in pieces])), np.sort(whole.weights))


@pytest.mark.parametrize("copula", FACTOR_FAMILIES, ids=repr)
def test_a_common_factor_gives_the_copula(copula):
    in_rows = as_rows(copula, (1,), np.float64)
    (draws,) = Aim.without_pushes(score_count(in_rows)).batches(as_key(0), 1 << 14, groups=1)
    with one_off():
        logits = ScoreMap()(in_rows, draws.values)
        far = ScoreMap()(in_rows, 4 * draws.values[:, :256])
        pure = np.asarray(in_rows._host_logits_from_scores(4 * draws.values[:, :256]))
        levels = np.asarray(copula.rosenblatt(stats.logistic.cdf(logits).T))
    assert_allclose(far, pure, rtol=1e-6, atol=1e-6)
    assert np.isfinite(far).all()
    assert max(stats.kstest(column, "uniform").statistic for column in levels.T) < 0.008


def test_draws_from_scores_have_the_derivative_of_an_expectation():
    family = mj.Gumbel
    (draws,) = Aim.without_pushes(2 + family._factor_scores).batches(as_key(0), 1 << 12, groups=1)

    def spearman_rho(theta):
        u = jax.nn.sigmoid(logits_from_scores(as_rows(family(theta), (1,), np.float64), draws.values))
        return 12 * ((u[0] - 0.5) * (u[1] - 0.5)).mean()

    with one_off():
        expected = (float(family(2.01).spearman_rho()) - float(family(1.99).spearman_rho())) / 0.02
    assert jax.jit(jax.grad(spearman_rho))(2.0) == pytest.approx(expected, rel=0.03)


def test_a_t_copula_matches_an_independent_simulation():
    # These are from a long run of importance sampling outside the package, and are good to 0.1%.
    risk = T_MODEL.total_risk(0.995)
    assert_allclose([risk.value_at_risk, risk.tail_value_at_risk], [30.69, 43.99], rtol=4e-3)


def test_errors_are_honest_and_far_smaller_than_those_of_plain_draws():
    lines = {"rising": lambda draws: np.exp(draws["y1"]), "falling": lambda draws: np.exp(-draws["y2"])}
    options = {"lines": lines, "layers": [(0.5, 1.0)], "draws": 8192}
    reports = [NORMAL_PAIR.risk(0.99, key=seed, **options) for seed in range(40)]
    plain = NORMAL_PAIR.risk(0.99, sampling="plain", **options)
    for name, least_gain in {"VaR": 4, "TVaR": 15, "allocation": 5, "mean": 3, "layer loss": 1.5}.items():
        spread = np.std([report[name].estimate for report in reports], axis=0)
        reported = np.sqrt(np.mean([report[name].se ** 2 for report in reports], axis=0))
        assert np.all(np.abs(np.log(reported / spread)) < np.log(1.5)), name
        assert np.all(least_gain * spread < plain[name].se), name
    tail_mean = np.exp(0.5) * stats.norm.sf(stats.norm.ppf(0.99) - 1) / 0.01
    assert_allclose(np.mean([report["TVaR"].estimate[:2] for report in reports], axis=0), tail_mean, rtol=5e-4)


@pytest.mark.parametrize("draws", [None, 5003])
def test_several_levels_layers_and_thresholds_far_out(draws):
    levels = [0.001, 0.5, 0.99, 1 - 1e-7]
    report = NORMAL_PAIR.risk(levels, draws=draws, layers=[(4.0, None)], thresholds=[4.5])
    assert report.value_at_risk.draws == (draws or 32_768)
    assert_allclose(report.value_at_risk["total"].estimate, stats.norm.ppf(levels), atol=0.03)
    assert_allclose(report.tail_value_at_risk["total"].estimate, normal_tail_mean(levels), atol=0.02)
    assert_precise(report.exceedance["total"], stats.norm.sf(4.5), 0.04)
    assert_precise(report.layer_loss["total"], stats.norm.pdf(4) - 4 * stats.norm.sf(4), 0.04)


def test_a_law_without_a_variance_gets_its_tvar_and_an_error():
    model = mj.Joint(None, [Lomax(1.15, 1.0)])
    report = model.risk(0.999, lines=lambda draws: draws["y1"])
    assert_precise(report.tail_value_at_risk, 0.001 ** (-1 / 1.15) * 1.15 / 0.15 - 1, 2e-3)
    assert_precise(report.mean, 1 / 0.15, 2e-3)
    assert np.isinf(report["standard deviation"].estimate)
    assert "mostly too low" not in str(report.summary())


def test_a_tail_that_even_aimed_draws_do_not_exhaust_has_no_error():
    report = mj.Joint(None, [Lomax(1.005, 1.0)]).risk(0.999, lines=lambda draws: draws["y1"])
    assert np.isinf(report.tail_value_at_risk.se)
    assert "mostly too low" in str(report.summary())


def test_a_heavy_lower_tail_leaves_the_mean_precise():
    model = mj.Joint(None, [StudentT(1.0, 1.0, 2.1)])
    assert_precise(model.risk(lines=lambda draws: draws["y1"]).mean, 1.0, 2e-3)


def test_counts_have_the_tail_of_their_sum():
    risk = mj.Joint(None, [Poisson(2.0)]).total_risk(0.999, copies=3)
    law = stats.poisson(6.0)
    assert risk.value_at_risk == law.ppf(0.999)
    assert risk.value_at_risk_se == 0
    tail_mean = law.ppf(0.999) + law.sf(np.arange(law.ppf(0.999), 100)).sum() / 0.001
    assert abs(risk.tail_value_at_risk - tail_mean) < 5 * risk.tail_value_at_risk_se < 0.03


@pytest.mark.parametrize("is_vine", [False, True])
def test_bounds_give_the_truncated_law(is_vine):
    copula = mj.Vine(mj.VineStructure.d_vine(2), [[mj.Gaussian(-0.5)]]) if is_vine else mj.Gaussian(-0.5)
    report = mj.Joint(copula, [NORMAL, NORMAL]).risk(truncated=[-0.5, 1.0], thresholds=4.0)

    def chance(least_total):
        def density(second):
            return stats.norm.pdf(second) * stats.norm.sf(max(-0.5, least_total - second), -0.5 * second, 0.75**0.5)

        return integrate.quad(density, 1.0, 12.0, points=[4.5], epsabs=0)[0]

    assert_precise(report.exceedance["total"], chance(4.0) / chance(-np.inf), 0.01)
    assert chance(report.value_at_risk["total"].estimate) / chance(-np.inf) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("options", [{"copies": 100}, {"draws": 300}, {"lines": "log(y1 + 5.5)"}], ids=str)
def test_draws_are_plain_where_they_cannot_be_aimed(options):
    options = {"draws": 2000} | options
    assert NORMAL_PAIR.total_risk(0.9, **options) == NORMAL_PAIR.total_risk(0.9, sampling="plain", **options)


def test_plain_sampling_gives_the_figures_of_earlier_releases():
    fit = mj.fit_joint("gumbel", ["Building", "Contents"], "lognormal", data=mj.datasets.danish(positive=True))
    report = fit.risk(0.99, sampling="plain")
    assert_allclose(report.tail_value_at_risk.estimate, [10.83344478, 18.94017085, 24.79564101], rtol=1e-6)


def test_mgl_ev_is_aimed_through_its_first_arrivals():
    model = mj.Joint(mj.SurvivalMGLEV(1.0, dim=3), [LOGNORMAL] * 3)
    lines = {name: lambda draws, name=name: draws[name] for name in model.columns}
    report = model.risk(0.999, draws=4096, lines=lines)
    assert_precise(report.value_at_risk["y1"], np.exp(stats.norm.ppf(0.999)), 0.02)
    assert_precise(report.value_at_risk["y3"], np.exp(stats.norm.ppf(0.999)), 0.15)
    assert_precise(report.mean, np.exp(0.5) * np.array([1, 1, 1, 3]), 0.03)


def test_an_unknown_sampling_is_refused():
    with pytest.raises(ValueError, match=r"sampling.*aimed.*plain"):
        NORMAL_PAIR.risk(sampling="sobol")
