import json
from functools import partial

import accuracy_regions
import jax
import jax.numpy as jnp
import make_tables
import mpmath as mp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special as scipy_special

from mgljax import special
from mgljax.runtime._threefry import threefry
from mgljax.special._half_beta import half_beta_logit_quantile
from mgljax.special._half_beta_cdf import half_beta_logit_cdf
from mgljax.special._random import random_uniforms


@pytest.mark.parametrize(("dtype", "peak", "mean"), [(np.float64, 1e-11, 3e-13), (np.float32, 5e-4, 3e-5)])
@pytest.mark.parametrize(("function", "region"), accuracy_regions.table_rows())
def test_published_accuracy(function, region, dtype, peak, mean):
    implementation = getattr(special, function)
    errors = accuracy_regions.errors(implementation, function, region, dtype, 60)
    assert len(errors) > 16
    assert errors.max() < peak
    assert errors.mean() < mean
    assert implementation(*accuracy_regions.cases(function, region, dtype, 60)[0]).dtype == dtype


@pytest.mark.parametrize(("name", "argument"), [("betainc", "x"), ("betaincinv", "p")])
def test_shape_derivatives_match_sixty_digit_values(name, argument, points):
    column = {key: np.array([point[key] for point in points[name]]) for key in points[name][0]}

    def function(shapes, x):
        return getattr(special, name)(*shapes, x)

    def gradient_twice(shapes, x):
        return (jax.grad(function)(shapes, x),) * 2

    hessian, gradient = jax.jit(jax.vmap(jax.jacfwd(gradient_twice, has_aux=True)))(
        np.column_stack([column["a"], column["b"]]), column[argument]
    )
    assert_allclose(gradient, np.column_stack([column["d_a"], column["d_b"]]), rtol=1e-9)
    assert_allclose(np.diagonal(hessian, 0, 1, 2), np.column_stack([column["d2_a"], column["d2_b"]]), rtol=1e-7)
    assert_allclose(hessian[:, 0, 1], hessian[:, 1, 0], rtol=1e-7)


def test_third_order_in_mixed_modes():
    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(lambda a: special.betainc(a, 3.0, 0.3)))))(2.0)
    assert third == pytest.approx(float(mp.diff(lambda a: mp.betainc(a, 3, 0, 0.3, regularized=True), 2, 3)), rel=1e-8)


def test_student_derivatives_invert_each_other_through_the_median():
    df, p = np.array([0.5, 3.0, 7.3, 200.0]), np.array([1e-30, 0.5, 0.9, 0.3])
    t, (t_df, t_p) = jax.jit(jax.vmap(jax.value_and_grad(special.stdtrit, (0, 1))))(df, p)
    p_df, density = jax.jit(jax.vmap(jax.grad(special.stdtr, (0, 1))))(df, t)
    assert_allclose(t_p * density, 1, rtol=1e-10)
    assert_allclose(t_df, -p_df / density, rtol=1e-9, atol=1e-15)
    assert_allclose(
        t_df,
        (scipy_special.stdtrit(df * (1 + 1e-6), p) - scipy_special.stdtrit(df * (1 - 1e-6), p)) / (2e-6 * df),
        rtol=1e-5,
        atol=1e-9,
    )


def test_inputs_that_break_other_libraries():
    assert special.betaincinv(4, 99997, 0.999995) == pytest.approx(1.947841578892e-04, rel=1e-11)
    assert special.betaincinv(*np.float32([5, 5, 0.5])) == pytest.approx(0.5, abs=1e-7)
    assert special.stdtrit(3, 1e-238) == pytest.approx(-2.225769823822e79, rel=1e-11)


def test_gradients_are_right_at_large_shapes_and_finite_at_the_ends():
    gradients = jax.jit(jax.vmap(jax.grad(special.betainc, (0, 1, 2))))(
        *np.array([[2500, 2, 0.999], [2, 3, 0], [2, 1, 1]]).T
    )
    assert_allclose(np.array(gradients)[:2, 0], [-2.050995351667e-04, 0.248503178569], rtol=1e-9)
    assert_allclose(np.array(gradients)[:, 1:], [[0, 0], [0, 0], [0, 2]])


def test_ends_are_exact():
    assert_array_equal(special.betainc(0.3, 7, [0, 1]), [0, 1])
    assert_array_equal(special.betaincinv(0.3, 7, [0, 1]), [0, 1])
    assert_array_equal(special.stdtrit(2.5, [0, 0.5, 1]), [-np.inf, 0, np.inf])


def test_complements_and_logs_stay_finite_where_values_underflow():
    log_x = float(special.log_betaincinv(0.02, 3.0, 1e-100))
    assert oracles.beta_logit_cdf(0.02, 3, float(log_x)) == pytest.approx(np.log(1e-100), rel=1e-13)
    assert special.logit_betainccinv(3.0, 0.02, 1e-100) == pytest.approx(-log_x, rel=1e-13)
    assert special.log_betaincc(2, 3000, 0.9) == pytest.approx(
        float(-oracles.beta_logit_cdf(2, 3000, oracles.logit(0.9))), rel=1e-13
    )
    assert special.betaincc(2, 30, 0.9) == pytest.approx(scipy_special.betaincc(2, 30, 0.9), rel=1e-12)
    assert special.betainccinv(2, 30, 1e-20) == pytest.approx(scipy_special.betainccinv(2, 30, 1e-20), rel=1e-12)


def test_far_shapes_are_right_and_absurd_ones_end():
    a, b, z = np.array([[1e-40, 2, -1], [1e5, 1e5, 0.01], [1e5, 0.3, 12], [3, 1e-40, 5]]).T
    logits = special.betainc_on_logits(a, b, z)
    assert_allclose(logits, [float(oracles.beta_logit_cdf(*row)) for row in zip(a, b, z, strict=True)], rtol=1e-11)
    assert_allclose(special.betaincinv_on_logits(a, b, logits), z, rtol=1e-10)
    assert_allclose(special.betaincinv([1e50, 1e50], [1e50, 3e50], 0.3), [0.5, 0.25])


def test_table_agrees_with_the_general_solver_on_both_sides_of_its_seam():
    a = np.geomspace(1e-3, 1e5, 40)
    seam = scipy_special.erfc(np.minimum(np.sqrt(2) * scipy_special.poch(a, 0.5), 20))
    p = np.vstack([seam * (1 - 1e-9), seam * (1 + 1e-9), oracles.probabilities(np.random.default_rng(0), (40, 40))])
    z = -scipy_special.logit(p)
    assert_allclose(
        jax.jit(half_beta_logit_quantile)(a, z), special.betaincinv_on_logits(0.5, a, z), rtol=1e-12, atol=1e-12
    )


def test_half_beta_cdf_and_its_slopes_match_mpmath_on_both_sides_of_its_seam():
    shapes = np.array([0.5, 0.9, 3.0, 40.0, 1e4])[:, None]
    seam = np.log(np.expm1(0.5 / (shapes + 4.5)))
    a, z = (part.ravel() for part in np.broadcast_arrays(shapes, seam + np.array([-50, -1e-9, 1e-9, 1.5, 5, 60])))

    def with_slopes(a, z):
        value, in_shape = jax.jvp(lambda moved: half_beta_logit_cdf(moved, z), (a,), (a,))
        return value, in_shape, jax.grad(lambda moved: half_beta_logit_cdf(a, moved).sum())(z)

    def exact(a, z):
        cdf, step = partial(oracles.beta_logit_cdf, mp.mpf(0.5)), mp.mpf("1e-12")
        in_shape, in_z = cdf(a * (1 + step), z) - cdf(a * (1 - step), z), cdf(a, z + step) - cdf(a, z - step)
        return [float(part) for part in (cdf(a, z), in_shape / (2 * step), in_z / (2 * step))]

    with mp.workdps(45):
        expected = np.transpose([exact(mp.mpf(shape), mp.mpf(point)) for shape, point in zip(a, z, strict=True)])
    assert_allclose(jax.jit(with_slopes)(a, z), expected, rtol=1e-14)


def test_generated_tables_are_current():
    assert make_tables.make_tables() == json.loads(make_tables.TARGET.read_text())


def test_bad_values_raise_when_concrete_and_spoil_one_lane_when_traced():
    with pytest.raises(ValueError, match=r"x must lie in \[0, 1\], but it is 1.5 at row 1"):
        special.betainc(1, 2, [0.5, 1.5])
    assert_allclose(jax.jit(special.betainc)(jnp.array([1.0, -1.0]), 1.0, 0.25), [0.25, np.nan])


def test_generator_is_jax_own_and_agrees_between_precisions():
    key = jax.random.key(7)
    high, low = threefry(*jax.random.key_data(key), jnp.arange(50, dtype=jnp.uint32))
    assert_array_equal(high ^ low, jax.random.bits(key, (50,), jnp.uint32))
    assert_allclose(random_uniforms(key, (50,), np.float32), random_uniforms(key, (50,), np.float64), atol=1e-7)


def test_closed_form_derivatives_match_mpmath_in_every_regime():
    cases = np.array(
        [
            [2.3, 4.1, -1], [2.3, 4.1, 3], [1e-4, 3, -2], [0.5, 1e-3, 4], [0.01, 0.02, 0.3], [0.2, 0.1, -3],
            [3, 2, -300], [0.5, 1e4, -10], [400, 700, -0.55], [7, 1, 0.5], [2e3, 0.3, 8],
        ]
    )  # fmt: skip

    def function(point):
        return special.betainc_on_logits(jnp.exp(point[0]), jnp.exp(point[1]), point[2])

    def exact(log_a, log_b, z):
        a, b, x = mp.exp(log_a), mp.exp(log_b), 1 / (1 + mp.exp(-z))
        return mp.log(mp.betainc(a, b, 0, x) / mp.betainc(b, a, 0, 1 / (1 + mp.exp(z))))

    points, pairs = np.column_stack([np.log(cases[:, :2]), cases[:, 2]]), np.eye(3, dtype=int)
    gradients, hessians = jax.jit(jax.vmap(lambda own: (jax.grad(function)(own), jax.hessian(function)(own))))(points)
    with mp.workdps(50):
        for point, gradient, hessian in zip(points.tolist(), gradients, hessians, strict=True):
            assert_allclose(gradient, [float(mp.diff(exact, point, tuple(i))) for i in pairs], rtol=1e-10)
            expected = np.array([[float(mp.diff(exact, point, tuple(i + j))) for i in pairs] for j in pairs])
            assert_allclose(hessian, expected, rtol=1e-9, atol=1e-12 * np.abs(gradient).max())
