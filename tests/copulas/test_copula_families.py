"""Each family against independent values."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special, stats

import mgljax as mj

U = np.random.default_rng(2).uniform(0.05, 0.95, (64, 2))


def logistic(w, params):
    return jnp.sum(w ** params[0]) ** (1 / params[0])


def exact_mgl_logpdf(delta, u):
    a = 1 / mp.mpf(delta)
    starts = np.asarray(mj.special.logit_betaincinv(float(a), 0.5, u))
    t = [
        mp.exp(-oracles.beta_logit_quantile(a, 0.5, oracles.logit(p), start))
        for p, start in zip(u, starts, strict=True)
    ]
    constant = (len(u) - 1) * mp.loggamma(a) + mp.loggamma(a + len(u) / 2) - len(u) * mp.loggamma(a + 0.5)
    return float(constant + (a + 0.5) * sum(map(mp.log1p, t)) - (a + len(u) / 2) * mp.log1p(sum(t)))


def test_mgl_matches_the_reference_points(points):
    for point in points["mgl_logpdf"]:
        copula = (mj.SurvivalMGL if point["survival"] else mj.MGL)(point["delta"], len(point["u"]))
        assert copula.logpdf(point["u"]) == pytest.approx(point["value"], rel=1e-10, abs=1e-10)
    for point in points["mgl_cdf"]:
        copula = (mj.SurvivalMGL if point["survival"] else mj.MGL)(point["delta"], len(point["u"]))
        assert copula.cdf(point["u"]) == pytest.approx(point["value"], rel=1e-8, abs=0)
    deltas, taus = np.array([(2, 1 / 3), *((point["delta"], point["value"]) for point in points["mgl_tau"])]).T
    assert_allclose(mj.MGL(deltas).kendall_tau(), taus, rtol=1e-8)
    assert_allclose(mj.MGL.from_kendall_tau(taus).delta, deltas, rtol=1e-8)


def test_mgl_derivatives_in_delta(points):
    chosen = [point for point in points["mgl_logpdf"] if len(point["u"]) == 2 and point["survival"]]
    slope = jax.grad(lambda delta, u: mj.SurvivalMGL(delta).logpdf(u))
    first, second = jax.jit(jax.vmap(jax.value_and_grad(slope)))(
        *(np.array([point[key] for point in chosen]) for key in ("delta", "u"))
    )
    assert_allclose(first, [point["d_delta"] for point in chosen], rtol=1e-8, atol=1e-9)
    assert_allclose(second, [point["d2_delta"] for point in chosen], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dim", [2, 3, 31])
def test_mgl_logpdf_over_its_whole_range(dim):
    rng = np.random.default_rng(dim)
    delta, u = oracles.log_uniform(rng, 1e-4, 100, 90 // dim), oracles.probabilities(rng, (90 // dim, dim))
    assert_allclose(mj.MGL(delta, dim).logpdf(u), list(map(exact_mgl_logpdf, delta, u)), rtol=1e-10, atol=1e-10)


def test_inputs_that_break_other_libraries():
    assert mj.MGL(0.005).logpdf([0.3, 0.6]) == pytest.approx(-6.720136937e-05, rel=1e-8)
    assert mj.MGL(8).logpdf([0.001, 0.002]) == pytest.approx(4.523857324855, rel=1e-11)
    assert mj.Gumbel(63.3).rotate().logpdf([0.002115107, 0.002104631]) == pytest.approx(8.894364332539, rel=1e-11)
    assert mj.Gumbel(20, 3).logpdf([0.7, 0.7, 0.7]) == pytest.approx(6.150924516237, rel=1e-11)
    assert mj.StudentT(0.920266, 6.295919).cdf([0.6106837, 0.850627]) == pytest.approx(0.608161379588, abs=1e-10)
    for delta in (1e-4, 10, 100):
        draws = np.asarray(mj.MGL(delta).sample(0, 20_000))
        assert ((draws > 0) & (draws < 1)).all()
        assert stats.kstest(draws[:, 1], "uniform").pvalue > 0.001


def test_mgl_ev_matches_the_reference_points(points):
    for point in points["survival_mgl_ev"]:
        copula = mj.SurvivalMGLEV(point["delta"], len(point["u"]))
        assert copula.logpdf(point["u"]) == pytest.approx(point["logpdf"], rel=1e-8, abs=1e-8)
        assert copula.cdf(point["u"]) == pytest.approx(point["cdf"], rel=1e-8)


def test_mgl_ev_margins_are_consistent_and_max_stable():
    triple, u = mj.SurvivalMGLEV(1.0, 3), np.array([[0.3, 0.6, 0.8], [0.9, 0.2, 1.0]])
    assert_allclose(triple.stable_tail_dependence([[1, 2, 0], [1, 1, 1]]), [2.508490, 2.102658], atol=1e-6)
    assert_allclose(triple.cdf(u**3), triple.cdf(u) ** 3, rtol=1e-12)
    assert triple.cdf(u)[1] == pytest.approx(float(mj.SurvivalMGLEV(1.0).cdf(u[1, :2])), rel=1e-10)
    assert mj.SurvivalMGLEV(1.0).pickands(2 / 3) == pytest.approx(2.508490 / 3, abs=1e-6)
    limit = mj.MGL(1.0).cdf([3e-31, 8e-31]) / mj.MGL(1.0).cdf([1e-30, 1e-30])
    assert mj.MGLEV(1.0).lower_tail_limit([0.3, 0.8]) == pytest.approx(float(limit), rel=1e-8)


@pytest.mark.parametrize("dim", [3, 10])
def test_mgl_ev_from_near_independence_to_near_comonotonicity(dim):
    delta = np.array([0.01, 0.1, 0.7, 2, 6, 50])
    u = oracles.probabilities(np.random.default_rng(dim), (6, dim), 1e-20)
    logpdf, logcdf = np.array(list(map(oracles.mgl_ev_logs, delta, u))).T
    assert_allclose(mj.SurvivalMGLEV(delta, dim).logpdf(u), logpdf, rtol=1e-9, atol=1e-9)
    assert_allclose(mj.SurvivalMGLEV(delta, dim).cdf(u), np.exp(logcdf), rtol=1e-9)


def test_mgl_ev_refuses_large_dimensions():
    with pytest.raises(ValueError, match="at most 14 dimensions"):
        mj.MGLEV(1.0, 15)


def test_generic_extreme_value_route_gives_gumbel_and_mgl_ev():
    u = np.random.default_rng(0).uniform(0.05, 0.95, (8, 3))
    assert_allclose(mj.ExtremeValue(logistic, 3, [2.5]).logpdf(u), mj.Gumbel(2.5, 3).logpdf(u), atol=1e-10)
    assert_allclose(
        mj.ExtremeValue(oracles.mgl_ev_stdf, 3, [0.8]).logpdf(u), mj.SurvivalMGLEV(0.8, 3).logpdf(u), atol=1e-8
    )


def test_mgb2_contains_survival_mgl():
    assert_allclose(mj.MGB2([0.5, 0.5], 1 / 1.7).logpdf(U), mj.SurvivalMGL(1.7).logpdf(U), atol=1e-11)


@pytest.mark.parametrize(
    ("copula", "family", "rotation", "parameters"),
    [
        (mj.Gaussian(-0.6), "gaussian", 0, [-0.6]),
        (mj.StudentT(0.4, 5.0), "student", 0, [0.4, 5.0]),
        *((mj.Gumbel(2.2).rotate(degrees), "gumbel", degrees, [2.2]) for degrees in (0, 90, 270)),
    ],
)
def test_classical_families_match_pyvinecopulib(copula, family, rotation, parameters):
    peer = pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.array(parameters)[:, None])
    assert_allclose(copula.pdf(U), peer.pdf(U), rtol=1e-9)
    assert_allclose(copula.hfunc(U), peer.hfunc1(U), atol=1e-10)
    assert_allclose(copula.cdf(U), peer.cdf(U), atol=1e-10)


def test_elliptical_families_in_four_dimensions_match_scipy():
    corr, u = 0.6 ** np.abs(np.subtract.outer(range(4), range(4))), np.array([0.3, 0.8, 0.5, 0.9])
    law, x = stats.multivariate_normal(cov=corr, seed=0), special.ndtri(u)
    assert mj.Gaussian(corr=corr).logpdf(u) == pytest.approx(law.logpdf(x) - stats.norm.logpdf(x).sum(), abs=1e-12)
    assert mj.Gaussian(corr=corr).cdf(u) == pytest.approx(law.cdf(x), abs=5e-5)
    x = special.stdtrit(3.3, u)
    expected = stats.multivariate_t(shape=1.2 * np.eye(4) - 0.2, df=3.3).logpdf(x) - stats.t.logpdf(x, 3.3).sum()
    assert mj.StudentT(-0.2, 3.3, 4).logpdf(u) == pytest.approx(expected, abs=1e-11)


def test_conditional_draws_follow_h():
    copula = mj.MGL(2.0, 3)
    draws = np.asarray(copula.sample_conditional(0, 4000, [2, 0], [0.1, 0.3]))
    assert (draws[:, [2, 0]] == [0.1, 0.3]).all()
    assert stats.kstest(copula.hfunc(draws, [0, 2]), "uniform").pvalue > 0.001


@pytest.mark.parametrize("copula", [mj.MGB2([0.6, 1.4], 0.8), mj.Gumbel(2.2)])
def test_interval_likelihoods_are_differences_of_h_and_of_the_cdf(copula):
    lower = np.where(np.arange(64)[:, None] % 2 == [[1, 2]], U, 0.7 * U)
    corners = sum(
        (-1) ** sum(low) * copula.cdf(np.where(low, lower, U)) for low in itertools.product([False, True], repeat=2)
    )
    expected = np.where(lower[:, 0] == U[:, 0], copula.hfunc(U) - copula.hfunc(lower), corners)
    assert_allclose(np.exp(copula.log_likelihood(U, lower)), expected, rtol=1e-8)


def test_narrow_intervals_in_a_tail_keep_their_digits():
    copula = mj.MGL(1.5, 3)
    for width in (0.5, 1e-4, 1e-9):
        upper, lower = np.array([1e-40, 2e-40, 3e-40]), np.array([1e-40, 2e-40 * (1 - width), 3e-40 * (1 - width)])

        def density(x, upper=upper, lower=lower):
            return np.asarray(copula.pdf(lower + np.stack([0 * x[0], *x], axis=-1) * (upper - lower)))

        nodes, weights = special.roots_sh_legendre(12)
        expected = weights @ density(np.meshgrid(nodes, nodes)) @ weights * np.prod((upper - lower)[1:])
        assert copula.log_likelihood(upper, lower) == pytest.approx(np.log(expected), abs=1e-8)


def test_pathwise_gradient_of_a_tail_mean():
    def tail_mean(delta):
        totals = jnp.sort(jnp.sum(-jnp.log1p(-mj.SurvivalMGL(delta).sample(0, 1000)), axis=1))
        return totals[-50:].mean()

    value_and_slope = jax.jit(jax.value_and_grad(tail_mean))
    assert_allclose(
        value_and_slope(1.5)[1], (value_and_slope(1.5 + 1e-6)[0] - value_and_slope(1.5 - 1e-6)[0]) / 2e-6, rtol=1e-6
    )


def test_single_precision_stays_single():
    value = mj.MGL(np.float32(2)).logpdf(U.astype(np.float32))
    assert value.dtype == np.float32
    assert_allclose(value, mj.MGL(2.0).logpdf(U), atol=2e-5)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: mj.MGL(-1), ValueError, "delta must be positive"),
        (lambda: mj.Gaussian(-0.6, 3), ValueError, "between -0.5 and 1"),
        (lambda: mj.Gaussian(corr=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: mj.MGL(1).logpdf([0.1, 0.2, 0.3]), ValueError, r"shape \(..., 2\)"),
        (lambda: mj.MGL(1).cdf([[0.1, 0.2], [7, 0.3]]), ValueError, "7.0 at row 1, column 0.*pseudo_obs"),
        (lambda: mj.Gumbel(2, 3).rotate(90), ValueError, "needs dimension 2"),
        (lambda: mj.Gumbel(2, 3).log_likelihood([0.5] * 3, [0.4] * 3), NotImplementedError, "dimension 3"),
    ],
)
def test_bad_input_is_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
