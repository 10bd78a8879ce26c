"""The functions of mj.risk under jit, grad and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

Z = stats.norm.ppf(0.95)
TAIL = stats.norm.pdf(Z) / 0.05  # a standard normal's TVaR


@pytest.fixture(scope="module")
def scores():
    return np.random.default_rng(0).normal(size=(100_000, 2))


def test_jit_gives_the_figures_of_the_host():
    def report(draws, level):
        return mj.risk.report(draws, level, layers=[(1, 2), (3, None), (99, 1)], thresholds=[0, 2], moments=2)

    traced_report = jax.jit(report)
    smooth = np.random.default_rng(1).gamma(2.0, size=(2000, 2))
    for draws in (smooth, np.floor(smooth)):
        host, traced = report(draws, [0.07, 0.99]), traced_report(draws, np.array([0.07, 0.99]))
        assert list(traced.measures) == list(host.measures)
        for name, measure in host.measures.items():
            assert_allclose(traced[name].estimate, measure.estimate, rtol=1e-11, atol=1e-12, err_msg=name)
            if draws is smooth:
                assert_allclose(traced[name].se, measure.se, rtol=0.1, err_msg=name)
        assert len(traced.to_frame()) == len(host.to_frame())


def test_derivatives_match_those_of_normal_lines(scores):
    def figures(theta):
        # The first line is scaled, and the weights move the second one's mean.
        draws = scores * jnp.stack([theta[0], 1.0])
        report = mj.risk.report(draws, 0.95, thresholds=3.0, weights=jnp.exp(theta[1] * scores[:, 1]))
        totals = [report[name]["total"].estimate for name in ("VaR", "TVaR", "exceedance")]
        return jnp.stack([*totals, report.allocation["y1"].estimate])

    def exact(theta):
        sigma = jnp.sqrt(theta[0] ** 2 + 1)
        beyond = jax.scipy.stats.norm.sf(3.0, theta[1], sigma)
        return jnp.stack([theta[1] + Z * sigma, theta[1] + TAIL * sigma, beyond, TAIL * theta[0] ** 2 / sigma])

    theta = np.array([2.0, 0.0])
    slopes = jax.jit(jax.jacrev(figures))(theta)
    expected = jax.jit(jax.jacfwd(exact))(theta)
    assert_allclose(slopes[:3], expected[:3], rtol=0.06)
    assert_allclose(slopes[3], expected[3], atol=0.04)


def test_the_slopes_of_a_tvar_match_differences(scores):
    def tvar(theta):
        draws = scores[:500, 0] + theta[0] * scores[:500, 1] ** 2
        return mj.risk.tail_value_at_risk(draws, 0.9, weights=1 + theta[1] * scores[:500, 1] ** 2, moments=2).estimate

    theta, step = np.array([0.3, 0.2]), 1e-7
    differences = [(tvar(theta + step * unit) - tvar(theta - step * unit)) / (2 * step) for unit in np.eye(2)]
    assert_allclose(jax.jit(jax.grad(tvar))(theta), differences, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacfwd(tvar))(theta), differences, rtol=1e-6)


def test_vmap_keeps_a_bad_draw_in_its_own_lane_and_float32_stays():
    draws = np.tile(np.arange(1, 1001, dtype=np.float32), (2, 1))
    draws[1, 3] = np.nan
    measure = jax.jit(jax.vmap(mj.risk.value_at_risk, (0, None)))(draws, np.float32(0.99))
    assert measure.estimate.dtype == np.float32
    assert_allclose(measure.estimate, [990, np.nan])
