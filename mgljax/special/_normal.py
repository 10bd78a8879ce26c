"""This module holds the error function and the normal law, on log and logit scales that never underflow.

The Gaussian copula, lognormal margins and ``_half_beta`` are built on it. Near 0 it uses the Taylor series of erf.
Elsewhere it uses tabulated polynomials, for the scaled function erfcx and for the inverse of erfc, so nothing iterates.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime._settings import custom_jvp
from ._derivatives import implicit_inverse
from ._elementary import LOG_2, expm1, far_logit, horner, log, log1p, polynomial, reciprocal, sigmoid, softplus
from ._fusion import stored
from ._tables import TABLES

_TWO_OVER_SQRT_PI = 2.0 / math.sqrt(math.pi)
_SQRT_2 = math.sqrt(2.0)
_SQRT_HALF_PI = math.sqrt(0.5 * math.pi)
# The Taylor series of erf(x) / x in x^2, and the x below which it is used, because 1 - erfc(x) would cancel.
_ERF_SERIES = tuple(_TWO_OVER_SQRT_PI * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(12))
_SERIES_LIMIT = 0.5
# A logit is capped this far above ``far_logit`` on the log scale, so that after rounding it still stands for infinity.
_LOG_CAP_MARGIN = 0.1


@jax.jit
def erfcx(x: Array) -> Array:
    """Return exp(x^2) erfc(x) for x >= 0, from a polynomial in (x - centre) / (x + centre), which lies in [-1, 1)."""
    table = TABLES["erfcx"]
    inverse = reciprocal(x + table["centre"])
    node = (x - table["centre"]) * inverse
    return inverse * polynomial(tuple(table["coefficients"]), node)


def _log_erfc_and_hazard(x: Array) -> tuple[Array, Array]:
    """Return log erfc(x) for x >= 0, and its hazard rate, which is minus its slope."""
    is_small = x < _SERIES_LIMIT
    small_x = jnp.where(is_small, x, 0.0)
    scaled_erfc = erfcx(x)
    from_series = log1p(-small_x * polynomial(_ERF_SERIES, small_x * small_x))
    log_erfc = jnp.where(is_small, from_series, log(scaled_erfc) - x * x)
    return log_erfc, _TWO_OVER_SQRT_PI * reciprocal(scaled_erfc)


def _log_erfc_and_slope(x: Array) -> tuple[Array, Array]:
    """Return log erfc(x) for x >= 0, and its slope."""
    log_erfc, hazard = _log_erfc_and_hazard(x)
    return log_erfc, -hazard


@jax.jit
def _solve_log_erfc(log_p: Array) -> Array:
    """Return the x >= 0 with erfc(x) = p, from one polynomial.

    With L = -log p, x sqrt(1 + L) / L is smooth in log(1 + L), and 1 to rounding beyond the table's limit.
    """
    table = TABLES["erfcinv"]
    centre = table["centre"]
    limit = table["limit"]
    coefficients = table["coefficients"]
    log_depth = jnp.minimum(log1p(-log_p), limit)
    # A ratio of linear functions maps [0, limit] to the polynomial's [-1, 1].
    node = stored((2.0 + 2.0 * centre / limit) * log_depth / (log_depth + centre) - 1.0)
    # Even and odd powers are two chains of half the length, which the processor overlaps.
    even_part = horner(coefficients[::2], node * node)
    odd_part = node * horner(coefficients[1::2], node * node)
    # Subtracting from 0.0 gives +0 at p = 1, where negation could give -0.
    return stored((even_part + odd_part) * (0.0 - log_p) / jnp.sqrt(1.0 - log_p))


erfc_inverse_from_log = implicit_inverse(_solve_log_erfc, _log_erfc_and_slope)
"""Return the x >= 0 with log erfc(x) equal to the argument."""


@jax.jit
def half_gamma_logit_cdf(log_y: Array) -> Array:
    """Return the logit of erf(sqrt y), which is the cdf of Gamma(1/2), from log y."""
    is_small = log_y < 2.0 * math.log(_SERIES_LIMIT)
    # Beyond this cap the logit is already so large that its complement is exactly 0.
    log_cap = math.log(far_logit(log_y)) + _LOG_CAP_MARGIN
    root = jnp.exp(0.5 * jnp.minimum(log_y, log_cap))
    small_root = jnp.where(is_small, root, 0.0)
    # One tail is factor * exp(log_scale): erf for a small y, and otherwise erfc. The scale alone can underflow.
    factor = jnp.where(is_small, polynomial(_ERF_SERIES, small_root * small_root), erfcx(root))
    log_scale = jnp.where(is_small, 0.5 * log_y, -root * root)
    tail_logit = log_scale + log(factor * reciprocal(1.0 - factor * jnp.exp(log_scale)))
    return jnp.where(is_small, tail_logit, -tail_logit)


@custom_jvp
def _erf(x: Array) -> Array:
    """Return erf(x) as 1 - erfc(x), for an x large enough that this does not cancel. Its slope is in closed form."""
    return 1.0 - jnp.exp(-x * x) * erfcx(x)


_erf.defjvps(lambda tangent, _, x: tangent * (_TWO_OVER_SQRT_PI * jnp.exp(-x * x)))


@jax.jit
def erf_ratio(x: Array) -> Array:
    """Return erf(x) / x for x >= 0, which is smooth at 0."""
    is_small = x < _SERIES_LIMIT
    small_x = jnp.where(is_small, x, 0.0)
    large_x = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, polynomial(_ERF_SERIES, small_x * small_x), _erf(large_x) * reciprocal(large_x))


def normal_logit_cdf_and_slope(x: Array) -> tuple[Array, Array]:
    """Return the logit of the standard normal cdf at x, and its slope.

    With c = P(|X| < |x|), the logit's size is log(1 + c) - log(1 - c). Both terms are positive, so nothing cancels.
    """
    sign = jnp.where(x < 0, -1.0, 1.0).astype(x.dtype)
    log_both_tails, hazard = _log_erfc_and_hazard(sign * x / _SQRT_2)
    central_mass = -expm1(log_both_tails)
    logit_cdf = sign * (log1p(central_mass) - log_both_tails)
    return logit_cdf, _SQRT_2 * hazard * reciprocal(1.0 + central_mass)


@custom_jvp
@jax.jit
def normal_logit_cdf(x: Array) -> Array:
    """Return the logit of the standard normal cdf at x."""
    logit_cdf, _ = normal_logit_cdf_and_slope(x)
    return logit_cdf


def _quantile_slope(x: Array, z: Array) -> Array:
    """Return the slope of the normal quantile x in the logit z: the larger tail times Mills's ratio of the smaller."""
    sign = jnp.where(x < 0, -1.0, 1.0).astype(x.dtype)
    return stored(_SQRT_HALF_PI * sigmoid(sign * z) * erfcx(sign * x * (1.0 / _SQRT_2)))


normal_logit_cdf.defjvps(lambda change, z, x: change * reciprocal(_quantile_slope(x, z)))


def log_two_sided_tail(z: Array) -> Array:
    """Return log(2 min(p, 1 - p)) from the logit z of p.

    It is log 2 - log(1 + exp|z|). That cancels near p = 1/2, where -log(1 + (exp|z| - 1) / 2) takes its place.
    """
    magnitude = jnp.where(z < 0, -z, z)
    is_central = magnitude < 1.0
    central = -log1p(0.5 * expm1(jnp.where(is_central, magnitude, 0.0)))
    return jnp.where(is_central, central, LOG_2 - softplus(magnitude))


@custom_jvp
@jax.jit
def normal_quantile(z: Array) -> Array:
    """Return the standard normal quantile at the logit z, whose size is sqrt(2) erfcinv(2 min(p, 1 - p))."""
    signed_scale = jnp.where(z < 0, -_SQRT_2, _SQRT_2).astype(z.dtype)
    return signed_scale * _solve_log_erfc(log_two_sided_tail(z))


normal_quantile.defjvps(lambda change, x, z: change * _quantile_slope(x, z))
