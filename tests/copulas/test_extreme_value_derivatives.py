"""Derivatives of extreme-value copulas, vines and the MGL distribution, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from derivative_checks import check_derivatives, grid, over_points

import mgljax as mj

PLACES = [(0.3, 0.8), (1e-12, 1 - 1e-9), (1 - 1e-9, 1e-12), (1e-30, 3e-30), (0.9999, 0.99992)]


def jacobians(function, points):
    """Return forward and reverse mode at each point, with shape (2, points, outputs, coordinates)."""
    points = np.array(points, float)
    stacked = jax.jit(lambda x: jnp.hstack(function(x)))
    return np.array(over_points(lambda x: (jax.jacfwd(stacked)(x), jax.jacrev(stacked)(x)), points)(points))


def assert_both_modes(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, actual.shape), rtol=rtol, atol=atol)


@pytest.mark.parametrize("kind", [mj.Tawn, mj.AsymmetricMGLEV])
@pytest.mark.parametrize("side", [0, 1])
def test_slopes_in_a_share_of_zero(kind, side):
    """To first order the cdf is u_1 u_2 (1 - psi log u_j), whatever the other share and the base."""

    def operations(x):
        copula, u = kind(*x[:3]), x[3:]
        conditionals = copula.hfunc(u, side), copula.hfunc(u, 1 - side)
        measures = copula.kendall_tau(), copula.tail_dependence()[1]
        return copula.logpdf(u), copula.cdf(u), *conditionals, *measures

    shares = [(0.0, other)[:: 1 - 2 * side] for other in (0.5, 1.0)]
    points = grid(shares, [1.05, 2.5], PLACES)
    first, second = points[:, 3 + side], points[:, 4 - side]
    w, ones = -np.log(first), np.ones(len(points))
    expected = np.column_stack([w - 1, first * second * w, second * (w - 1), first * w, ones, ones])
    assert_both_modes(jacobians(operations, points)[..., side], expected)


def test_a_share_has_no_effect_where_the_copula_is_independence_without_it():
    def operations(x):
        copula = mj.Tawn(*x)
        return copula.logpdf(np.array([0.3, 0.8])), copula.kendall_tau()

    assert_both_modes(jacobians(operations, [(0, 0, 2.5), (0, 0.5, 1)]), 0.0, atol=1e-14)


def test_pickands_function_has_one_sided_slopes_at_its_ends():
    slopes = jacobians(lambda x: [mj.Tawn(0.3, 0.6, x[0]).pickands(x[1])], grid([2.5, 1.0], [0.0, 1.0]))
    assert_both_modes(slopes[:, :, 0, 1], [-0.6, 0.3, 0.0, 0.0], atol=1e-14)


def test_a_logistic_function_of_ones_own_has_the_slopes_of_gumbel_at_independence():
    def log_densities(x):
        logistic = mj.ExtremeValue(lambda w, theta: jnp.sum(w ** theta[0]) ** (1 / theta[0]), 2, x[:1])
        return logistic.logpdf(x[1:]), mj.Gumbel(x[0]).logpdf(x[1:])

    slopes = jacobians(log_densities, grid([1.0, 1.5], PLACES))[..., 0]
    assert_both_modes(slopes[..., 0], slopes[0, :, 1])


def test_slopes_on_the_faces_are_right_or_nan():
    def operations(x):
        copula, u = mj.Tawn(*x[:3]), x[3:]
        return copula.cdf(u), mj.Independence().cdf(u), copula.logpdf(u), copula.hfunc(u), copula.rosenblatt(u)[1]

    slopes = jacobians(operations, grid([(0.3, 0.6, 2.5)], [(1, 0.4), (0.4, 1), (1, 1), (0.4, 0)]))
    # Where w_j is 0, the slope of l in it is 1 - psi_j. Where it is infinite, l less w_j is (1 - psi) w of the other.
    assert_both_modes(slopes[:, :, 0, 3:], [[0.4 * 0.7, 1], [1, 0.4 * 0.4], [1, 1], [0, 0.4**0.7]], rtol=1e-8)
    assert_both_modes(slopes[:, :, 0, :3], 0.0)
    assert_both_modes(slopes[:, :, 1, 3:], [[0.4, 1], [1, 0.4], [1, 1], [0, 0.4]])
    assert np.isnan(slopes[:, :, 2]).all()
    assert np.isnan(slopes[:, 0, 3:, 3]).all()
    assert np.isnan(slopes[:, 1:, 3:, 4]).all()
    assert np.isfinite(slopes[:, :, 3:, :3]).all()


def rotated_tawn_cdf(degrees, psi1, psi2, theta, u1, u2):
    def cdf(first, second):
        w1, w2 = -mpmath.log(first), -mpmath.log(second)
        common = ((psi1 * w1) ** theta + (psi2 * w2) ** theta) ** (1 / theta)
        return mpmath.exp((psi1 - 1) * w1 + (psi2 - 1) * w2 - common)

    if degrees == 180:
        return u1 + u2 - 1 + cdf(1 - u1, 1 - u2)
    return u2 - cdf(1 - u1, u2) if degrees == 90 else u1 - cdf(u1, 1 - u2)


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_rotated_cdf_and_its_slopes_against_mpmath(degrees):
    def cdfs(x):
        return [copula.rotate(degrees).cdf(x[3:]) for copula in (mj.Tawn(*x[:3]), mj.Gumbel(x[2]))]

    def reference(point):
        """Return the value and the slopes in the three parameters."""
        with mpmath.workdps(400):
            exact, step = [mpmath.mpf(x) for x in point], mpmath.mpf(10) ** -150
            value = rotated_tawn_cdf(degrees, *exact)
            moved = ([x + step * (i == j) for j, x in enumerate(exact)] for i in range(3))
            return [float(value), *(float((rotated_tawn_cdf(degrees, *x) - value) / step) for x in moved)]

    points = grid([(0.3, 0.6), (0.0, 0.6), (0.3, 0.0), (1.0, 1.0)], [2.5], [*PLACES, (0.4, 1e-30)])
    points = np.vstack([points, grid([(0.3, 0.6), (1.0, 1.0)], [1.0], [(0.3, 0.8), (0.4, 1e-30), (1e-30, 0.4)])])
    expected, is_gumbel = np.array([reference(point) for point in points]), points[:, 0] == 1
    values, slopes = over_points(cdfs, points)(points), jacobians(cdfs, points)
    np.testing.assert_allclose(values[0], expected[:, 0], rtol=1e-12)
    np.testing.assert_allclose(values[1][is_gumbel], expected[is_gumbel, 0], rtol=1e-12)
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert_both_modes(slopes[:, :, 0, :3] / scale, expected[:, 1:] / scale, atol=1e-12)
    assert_both_modes((slopes[:, :, 1, 2:3] / scale)[:, is_gumbel], (expected[:, 3:] / scale)[is_gumbel], atol=1e-12)


def test_reverse_mode_of_a_cdf_whose_rectangle_has_a_very_long_edge():
    points = [(40.0, 0.3, 0.8), (1.0, 1 - 2.0**-30, 0.4)]
    forward, reverse = jacobians(lambda x: [mj.SurvivalMGL(x[0]).cdf(x[1:])], points)
    lengths = np.array([[[1.0, 0.3, 0.2]], [[1.0, 2.0**-30, 0.4]]])  # in u, the distance to the nearer face
    np.testing.assert_allclose(reverse * lengths, forward * lengths, rtol=1e-10, atol=1e-14)


def test_inverse_given_a_coordinate_whose_own_level_rounds_to_one():
    copula, u = mj.SurvivalMGLEV(4.0, 3), np.array([1e-3, 1 - 1e-9, 0.4])
    solved = copula.hinv(u, (0, 1))
    np.testing.assert_allclose(1 - solved, 1 - copula.hinv(u[[1, 0, 2]], (0, 1)), rtol=1e-6)
    np.testing.assert_allclose(copula.hfunc(np.append(u[:2], solved), (0, 1)), 0.4, rtol=1e-5)


def test_pathwise_gradients_of_tawn_are_unbiased_or_nan():
    """E[U_1 U_2] is (rho + 3) / 12, and the margins' means do not move."""
    draws = 10_000

    @jax.jit
    def slopes(x):
        def moments(x):
            u = mj.Tawn(*x).sample(jax.random.key(0), draws)
            return jnp.stack([u[:, 0] * u[:, 1], *u.T])

        return jax.jacfwd(moments)(x)

    undefined = {(1.0, 1.0, 20.0): [0, 1], (1.0, 0.5, 6.0): [0], (1.0, 1.0, 2.5): [0]}
    points = np.array([(0, 0.5, 2.5), (0.5, 0, 2.5), (1e-4, 1, 1.5), (0.5, 0.5, 1), (1, 0.5, 2.5), (0.3, 0.6, 3)])
    points = np.vstack([points, list(undefined)])
    rho_slopes = over_points(jax.jacfwd(lambda x: mj.Tawn(*x).spearman_rho()), points)(points)
    np.testing.assert_allclose(rho_slopes[[0, 1], [0, 1]], 1.5, rtol=1e-9)
    for point, rho_slope in zip(points, rho_slopes, strict=True):
        sampled = np.asarray(slopes(point))
        is_defined = ~np.isin(np.arange(3), undefined.get(tuple(point), []))
        assert np.isnan(sampled[..., ~is_defined]).all()
        errors = sampled.mean(axis=1) - np.outer([1 / 12, 0, 0], rho_slope)
        standard_errors = sampled.std(axis=1) / np.sqrt(draws)
        assert (standard_errors[:, is_defined] < 0.01).all()
        assert (np.abs(errors) <= 4 * standard_errors + 1e-12)[:, is_defined].all(), point


def gaussian_vine(x):
    return mj.Vine(mj.VineStructure.d_vine(3), [[mj.Gaussian(x[0]), mj.Gaussian(x[1])], [mj.Gaussian(x[2])]])


def test_a_gaussian_vine_has_the_slopes_of_the_gaussian_copula():
    def gaussian(x):
        outer = x[0] * x[1] + x[2] * jnp.sqrt((1 - x[0] ** 2) * (1 - x[1] ** 2))
        return mj.Gaussian(corr=jnp.array([[1, x[0], outer], [x[0], 1, x[1]], [outer, x[1], 1]]))

    places = [(0.5, 0.5, 0.5), (3e-30, 1e-30, 2e-30), (1e-9, 1 - 1e-9, 0.4), (1 - 2e-9, 1 - 1e-9, 1 - 3e-9)]
    points = grid([(0, 0, 0), (0.9, -0.5, 0.3)], places)
    lengths = np.minimum(points, 1 - points)[:, None] * (np.arange(6) >= 3) + (np.arange(6) < 3)
    expected = jacobians(lambda x: [gaussian(x).logpdf(x[3:])], points)[0]
    on_face = (0.9, -0.5, 0.3, 0.0, 0.5, 0.5)
    slopes = jacobians(lambda x: [gaussian_vine(x).logpdf(x[3:])], [*points, on_face])
    assert_both_modes(slopes[:, :-1] * lengths, expected * lengths, atol=1e-10)
    assert np.isnan(slopes[:, -1]).all()


def test_a_vine_marks_the_slopes_of_draws_that_miss_a_sliver():
    def draws(x):
        return mj.Vine(mj.VineStructure.d_vine(2), [[mj.Tawn(*x)]]).sample(jax.random.key(0), 2)

    slopes = jax.jit(jax.jacfwd(draws))
    for point, undefined in [((0.3, 0.6, 3), []), ((0.5, 0, 3), [1]), ((0, 0.5, 3), [0]), ((1, 0.5, 6), [0])]:
        is_nan = np.isnan(slopes(np.array(point, float))).any(axis=(0, 1))
        assert np.flatnonzero(is_nan).tolist() == undefined


def mgl_distribution(x):
    return mj.margins.MGLDistribution(x[:2], x[2], x[3:5])


def test_the_mgl_distribution_in_both_tails():
    def operations(x):
        law = mgl_distribution(x)
        return law.logpdf(x[5:]), law.cdf(x[5:]), law.conditional_mean(0, x[5]), law.covariance()

    laws = [(0.1, 0.2, 1, 1, 1), (0.05, 0.24, 0.05, 1e-3, 50), (0.2, 0.1, 300, 2, 0.5)]
    points = grid(laws, [(0.5, 3), (1e-8, 2e-8), (1e9, 2e9), (1e-6, 1e6)])
    check_derivatives(operations, points, 0.0, accuracy=1e-11, magnitude=np.array([1.0] + [0.0] * 6))


def test_the_mgl_distribution_where_its_support_starts():
    """Beside 0 the cdf is a power a / sigma of y, and the density a power (a + 1/2) / sigma - 1."""

    def operations(x):
        law = mgl_distribution(x)
        return law.logpdf(x[5:]), law.pdf(x[5:]), law.cdf(x[5:])

    slopes = jacobians(operations, grid([0.2, 0.9, 2.0], [(0.3, 1, 1, 1, 0, 2)]))
    assert np.isnan(slopes[:, :, 0]).all()
    assert_both_modes(slopes[:, :, 1:, 5], [[0, 0], [np.nan, 0], [np.nan, np.nan]])
