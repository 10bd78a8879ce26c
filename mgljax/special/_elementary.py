"""Logarithms and logistic functions that vectorise, and keep both tails in every derivative.

XLA's CPU backend calls the scalar C library for a float64 ``log``, at ten times the cost of ``exp``,
and that call stops the whole fused loop from vectorising. These versions are plain arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime._primitives import unary_primitive

LOG_2 = math.log(2.0)
# The Pade approximant of 2 atanh(s) / s in s^2, from the top power down. It errs by 3e-17 for |s| <= 0.172.
_ATANH_NUMERATOR = tuple(c / 225225 for c in (-30318, 294910, -690690, 450450))
_ATANH_DENOMINATOR = tuple(c / 6435 for c in (35, -1260, 6930, -12012, 6435))
_LOG1P_SERIES = tuple((-1.0) ** k / (k + 1) for k in range(14))
_EXPM1_SERIES = tuple(1.0 / math.factorial(k + 1) for k in range(12))


def horner(coefficients: Sequence[float] | Sequence[Array], x: Array) -> Array:
    """Evaluate a polynomial of degree one or more, given from the constant term up."""
    total = x * coefficients[-1] + coefficients[-2]
    for index in range(len(coefficients) - 3, -1, -1):
        total = total * x + coefficients[index]
    return total


def _polynomial(x: Array, *, coefficients: tuple[float, ...]) -> Array:
    return horner(coefficients, x) if len(coefficients) > 1 else jnp.full_like(x, sum(coefficients))


def _polynomial_on_host(x: Any, *, coefficients: tuple[float, ...]) -> Any:
    total = np.full_like(x, sum(coefficients[-1:]))
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def _polynomial_tangent(change: Array, _: Array, x: Array, *, coefficients: tuple[float, ...]) -> Array:
    return change * polynomial(tuple(power * own for power, own in enumerate(coefficients))[1:], x)


_POLYNOMIAL = unary_primitive("polynomial", _polynomial, _polynomial_on_host, _polynomial_tangent)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's scheme for constant coefficients. Each derivative is one more such chain, not two."""
    return _POLYNOMIAL.bind(x, coefficients=coefficients)


def epsilon(x: Any) -> float:
    return float(np.finfo(x.dtype).eps)


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """Write x as 2^exponent times a mantissa in [sqrt(1/2), sqrt(2))."""
    integer, width, sqrt_half_bits = (
        (jnp.int64, 52, 0x3FE6A09E667F3BCD) if x.dtype == jnp.float64 else (jnp.int32, 23, 0x3F3504F3)
    )
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - sqrt_half_bits) >> width
    mantissa = lax.bitcast_convert_type(bits - (exponent << width), x.dtype)
    return exponent.astype(jnp.int32).astype(x.dtype), mantissa


def _log_from_parts(x: Array, exponent: Array, mantissa_excess: Array) -> Array:
    """With s = f / (2 + f) cleared from the approximant, the one division comes last.

    XLA never repeats a division, so it then computes each logarithm, and all that leads to it, only once.
    """
    upper, lower = mantissa_excess * mantissa_excess, (2.0 + mantissa_excess) * (2.0 + mantissa_excess)
    powers = [lower, lower * lower, lower * lower * lower, (lower * lower) * (lower * lower)]

    def homogeneous(coefficients: tuple[float, ...]) -> Array:
        total = coefficients[0] * upper + coefficients[1] * lower
        for coefficient, power in zip(coefficients[2:], powers[1:], strict=False):
            total = total * upper + coefficient * power
        return total

    denominator = homogeneous(_ATANH_DENOMINATOR)
    numerator = exponent * LOG_2 * denominator + mantissa_excess * (2.0 + mantissa_excess) * homogeneous(
        _ATANH_NUMERATOR
    )
    irregular = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), numerator, irregular) / denominator


def _log(x: Array) -> Array:
    exponent, mantissa = _split_exponent(x)
    return _log_from_parts(x, exponent, mantissa - 1.0)


def _log1p(x: Array) -> Array:
    exponent, mantissa = _split_exponent(1.0 + x)
    return _log_from_parts(1.0 + x, exponent, jnp.where(exponent == 0, x, mantissa - 1.0))


def _expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.3, x * horner(_EXPM1_SERIES, x), jnp.exp(x) - 1.0)


def _softplus(z: Array) -> Array:
    return jnp.maximum(z, 0.0) + log1p(jnp.exp(-jnp.abs(z)))


def _logit(p: Array) -> Array:
    magnitude = log1p(jnp.abs(2.0 * p - 1.0) / jnp.minimum(p, 1.0 - p))
    return jnp.where(p < 0.5, -magnitude, magnitude)


def _sigmoid_on_host(z: Any) -> Any:
    return 1.0 / (1.0 + np.exp(-z))


def _softplus_on_host(z: Any) -> Any:
    return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))


def _logit_on_host(p: Any) -> Any:
    return np.copysign(np.log1p(np.abs(2.0 * p - 1.0) / np.minimum(p, 1.0 - p)), p - 0.5)


Elementwise = Callable[[Any], Array]

# XLA ends a fused loop at each division, and the stock rule for 1 / x adds two at every order.
reciprocal: Elementwise = unary_primitive(
    "reciprocal", lambda x: 1.0 / x, np.reciprocal, lambda change, inverse, _: -(change * inverse) * inverse
).bind
log: Elementwise = unary_primitive("log", _log, np.log, lambda change, _, x: change * reciprocal(x)).bind
log1p: Elementwise = unary_primitive("log1p", _log1p, np.log1p, lambda change, _, x: change * reciprocal(1.0 + x)).bind
expm1: Elementwise = unary_primitive("expm1", _expm1, np.expm1, lambda change, _, x: change * jnp.exp(x)).bind
sigmoid: Elementwise = unary_primitive(
    "sigmoid", lambda z: 1.0 / (1.0 + jnp.exp(-z)), _sigmoid_on_host, lambda change, p, z: change * (p * sigmoid(-z))
).bind
# log(1 + exp(z)), which is -log(1 - p) at the logit z of p.
softplus: Elementwise = unary_primitive(
    "softplus", _softplus, _softplus_on_host, lambda change, _, z: change * sigmoid(z)
).bind
# log(p / (1 - p)), with full relative accuracy around p = 1/2.
logit: Elementwise = unary_primitive(
    "logit", _logit, _logit_on_host, lambda change, _, p: change * reciprocal(p * (1.0 - p))
).bind


def expm1_excess(x: Array) -> Array:
    """exp(x) - 1 - x, accurate relative to its size near 0."""
    small = jnp.abs(x) < 0.2
    near = jnp.where(small, x, 0.0)
    return jnp.where(small, near * near * polynomial(_EXPM1_SERIES[1:], near), jnp.exp(x) - 1.0 - x)


def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through 0."""
    small = jnp.abs(x) < 0.2
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, polynomial(_EXPM1_SERIES, jnp.where(small, x, 0.0)), (jnp.exp(far) - 1.0) * reciprocal(far))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < 0.05
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, polynomial(_LOG1P_SERIES, jnp.where(small, x, 0.0)), log1p(far) * reciprocal(far))


def log_sigmoid(z: Array) -> Array:
    """log p from the logit of p."""
    return -softplus(-z)


def log_softplus(z: Array) -> Array:
    """log(log(1 + exp(z))), finite where the inner log underflows."""
    linear = z < -40.0
    return jnp.where(linear, z, log(softplus(jnp.where(linear, 0.0, z))))


def logit_from_log_log(log_w: Array) -> Array:
    """The logit of p = exp(-w), from log w."""
    w = jnp.exp(log_w)
    return -w - log_w - log(expm1_ratio(-w))


def logit_from_log(log_p: Array) -> Array:
    return log_p - log(-expm1(log_p))


def log_add(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second)) for finite arguments."""
    larger = jnp.where(first > second, first, second)
    return larger + softplus(jnp.where(first > second, second - first, first - second))


def log_sum(terms: Array) -> Array:
    """log of the sum of exp(terms) over the first axis."""
    largest = lax.stop_gradient(jnp.max(terms, axis=0))
    shift = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return shift + log(jnp.sum(jnp.exp(terms - shift[None]), axis=0))


def log_probability_between(lower: Array, upper: Array) -> Array:
    """log(p_upper - p_lower) from the two logits, without cancellation in either tail."""
    # Logits that round to one value mean a negligible probability; a finite log keeps gradients finite.
    floor = epsilon(upper) ** 2
    gap = jnp.where(upper - lower < floor, floor, upper - lower)
    return log_sigmoid(upper) + log_sigmoid(-lower) + log(-expm1(-gap))


def far_logit(like: Any) -> float:
    """A logit that stands for infinity: its probability is exactly 1, and its square is finite."""
    return float(np.finfo(like.dtype).max) ** 0.25
