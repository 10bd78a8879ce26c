"""Derivatives of ``fit_batch`` in its data, covariates and weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

ROWS = 80
RNG = np.random.default_rng(0)
U = np.array(mj.Frank(4.0).sample(0, 2 * ROWS)).reshape(2, ROWS, 2)
U[0, 0] = 1e-12
X = np.column_stack([np.ones(ROWS), 1985 + 3 * RNG.normal(size=ROWS)])
WEIGHTS = RNG.integers(1, 4, ROWS) * 1.0
pytestmark = pytest.mark.filterwarnings("ignore:.*weights")


def fields(u, X, weights):
    batch = mj.fit_batch("frank", u, X, weights=weights)
    return jnp.concatenate([batch.params.ravel(), batch.se.ravel(), batch.loglik, batch.bic])


def test_both_modes_match_differences_of_refits():
    arguments = (U, X, WEIGHTS)
    changes = (RNG.normal(size=U.shape) * U * (1 - U), RNG.normal(size=X.shape) * [0, 1], RNG.normal(size=ROWS))

    def moved(step):
        return fields(*(argument + step * change for argument, change in zip(arguments, changes, strict=True)))

    expected = (moved(1e-4) - moved(-1e-4)) / 2e-4
    values, forward = jax.jvp(fields, arguments, changes)
    assert_allclose(values, moved(0.0), rtol=1e-8)
    assert_allclose(forward, expected, rtol=1e-4)
    gradients = jax.grad(lambda *arguments: fields(*arguments) @ (1 / forward), (0, 1, 2))(*arguments)
    assert_allclose(sum(map(np.vdot, gradients, changes)), len(forward), rtol=1e-6)


def test_scaled_weights_have_closed_forms_under_jit_and_vmap():
    def scaled(factor, u):
        batch = mj.fit_batch("frank", u[None], weights=factor * WEIGHTS)
        figures = jnp.stack([batch.params[0, 0], batch.se[0, 0], batch.loglik[0]])
        return figures, figures

    slopes, values = jax.jit(jax.vmap(jax.jacfwd(scaled, has_aux=True), (None, 0)))(1.0, U)
    # The estimate stays, its error goes as the inverse root of the factor, and the log-likelihood in proportion.
    assert_allclose(slopes, values * np.array([0.0, -0.5, 1.0]), atol=1e-6)


def test_second_derivatives_match_differences_of_first_ones():
    direction = RNG.normal(size=ROWS)

    def estimate(step):
        return mj.fit_batch("frank", U[:1], weights=WEIGHTS + step * direction).params[0, 0]

    slope = jax.grad(estimate)
    assert_allclose(jax.grad(slope)(0.0), (slope(1e-3) - slope(-1e-3)) / 2e-3, rtol=1e-4)


def test_limits_of_0_and_1_leave_the_derivative_finite():
    upper = U[:1].copy()
    lower = upper.copy()
    lower[0, 1:10, 0] = 0.0
    upper[0, 10:20, 1] = 1.0

    def estimate(factor):
        def moved(u):
            return u + (factor - 1) * u * (1 - u)

        return mj.fit_batch("frank", moved(upper), u_lower=moved(lower)).params[0, 0]

    assert_allclose(jax.grad(estimate)(1.0), (estimate(1.0001) - estimate(0.9999)) / 2e-4, rtol=1e-5)


def test_a_bad_replicate_spoils_no_other():
    u = np.stack([U[1], U[1] * [1, -1] + [0, 1], np.full_like(U[1], np.nan)])

    def estimates(weights, u):
        batch = mj.fit_batch("clayton", u, weights=weights)
        return batch.params[:, 0], batch.status_code

    jacobian, codes = jax.jit(jax.jacrev(estimates, has_aux=True))(np.ones(ROWS), u)
    assert [list(mj.Status)[code].value for code in codes] == ["converged", "boundary", "invalid"]
    assert_allclose(jacobian[0], mj.fit("clayton", U[1]).influence()["theta"], atol=1e-7)
    assert np.isnan(jacobian[1:]).all()


def test_concrete_values_are_still_checked_under_grad():
    with pytest.raises(ValueError, match="weights must be finite and not negative"):
        jax.grad(lambda weights: mj.fit_batch("frank", U, weights=weights).loglik.sum())(-WEIGHTS)


@pytest.mark.parametrize(
    "fit",
    [
        lambda weights: mj.fit("frank", U[0], weights=weights),
        lambda y: mj.fit_margin("gamma", "y", data={"y": y}),
        lambda weights: mj.fit_joint("frank", U[0], "gamma", weights=weights),
        lambda weights: mj.fit_vine(U[0], weights=weights),
    ],
)
def test_a_single_fit_names_fit_batch(fit):
    with pytest.raises(TypeError, match=r"is traced by JAX.*fit_batch"):
        jax.grad(lambda values: fit(values).loglik)(WEIGHTS)
