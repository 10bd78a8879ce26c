"""This module holds logarithms and logistic functions that vectorise, and keep both tails in every derivative.

Every row kernel is written in these, in place of JAX's own. XLA's CPU backend calls the scalar C library for a float64
``log``, at ten times the cost of ``exp``, and that call stops the whole fused loop from vectorising. These versions are
plain arithmetic. The basic ones are primitives, each with a formula for XLA, a NumPy function for the interpreter
("on host") and a derivative rule.

Where ``jnp.where`` chooses between two formulas, each is given a harmless argument in the rows that do not use it.
Otherwise an infinite slope in the discarded one would make the gradient NaN.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base._types import AnyArray
from ..runtime._primitives import unary_primitive

Elementwise = Callable[[ArrayLike], Array]

LOG_2 = math.log(2.0)

# The Pade approximant of 2 atanh(s) / s in s^2, from the top power down. It errs by 3e-17 for |s| <= 0.172.
_ATANH_NUMERATOR = tuple(c / 225225 for c in (-30318, 294910, -690690, 450450))
_ATANH_DENOMINATOR = tuple(c / 6435 for c in (35, -1260, 6930, -12012, 6435))

# For each precision: the integer type of its size, the number of bits in its mantissa, and the bits of sqrt(1/2).
_FLOAT64_LAYOUT = (jnp.int64, 52, 0x3FE6A09E667F3BCD)
_FLOAT32_LAYOUT = (jnp.int32, 23, 0x3F3504F3)

# The Taylor series of log(1 + x) / x, and the |x| below which it is used. The first omitted term is 4e-20 there.
_LOG1P_SERIES = tuple((-1.0) ** k / (k + 1) for k in range(14))
_LOG1P_SERIES_LIMIT = 0.05

# The Taylor series of (exp(x) - 1) / x, and the |x| below which ``expm1`` uses it. The first omitted term is 9e-17.
_EXPM1_SERIES = tuple(1.0 / math.factorial(k + 1) for k in range(12))
_EXPM1_SERIES_LIMIT = 0.3
# The limit is lower where the series itself is differentiated, since each derivative has one term fewer.
_EXPM1_RATIO_SERIES_LIMIT = 0.2

# Below this z, exp(z) is under 5e-18, so that log(1 + exp(z)) equals it to rounding.
_SOFTPLUS_EXPONENTIAL_LIMIT = -40.0


def epsilon(x: AnyArray) -> float:
    """Return the machine epsilon of the array's type: the distance from 1 to the next float."""
    return float(np.finfo(x.dtype).eps)


def far_logit(like: AnyArray) -> float:
    """Return a logit that stands for infinity in this type: its probability is exactly 1, and its square is finite."""
    return float(np.finfo(like.dtype).max) ** 0.25


def horner(coefficients: Sequence[float] | Sequence[Array], x: Array) -> Array:
    """Evaluate a polynomial of degree one or more, given from the constant term up, by Horner's scheme."""
    total = x * coefficients[-1] + coefficients[-2]
    for power in reversed(range(len(coefficients) - 2)):
        total = total * x + coefficients[power]
    return total


def _polynomial(x: Array, *, coefficients: tuple[float, ...]) -> Array:
    """Evaluate a polynomial of any degree. Repeated differentiation leaves one coefficient, and then none."""
    if len(coefficients) > 1:
        return horner(coefficients, x)
    return jnp.full_like(x, sum(coefficients))


def _polynomial_on_host(x: np.ndarray, *, coefficients: tuple[float, ...]) -> np.ndarray:
    """Evaluate a polynomial by Horner's scheme in NumPy, in place in one array."""
    leading_coefficient = coefficients[-1] if coefficients else 0
    total = np.full_like(x, leading_coefficient)
    for coefficient in reversed(coefficients[:-1]):
        total *= x
        total += coefficient
    return total


def _polynomial_tangent(change: Array, _: Array, x: Array, *, coefficients: tuple[float, ...]) -> Array:
    """Return the change in a polynomial that a change in x causes."""
    derivative = tuple(power * coefficient for power, coefficient in enumerate(coefficients))[1:]
    return change * polynomial(derivative, x)


_POLYNOMIAL = unary_primitive("polynomial", _polynomial, _polynomial_on_host, _polynomial_tangent)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial with constant coefficients, given from the constant term up.

    Each derivative is one more chain of Horner's scheme, where autodiff of ``horner`` would give two.
    """
    return _POLYNOMIAL.bind(x, coefficients=coefficients)


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """Write x as 2^exponent times a mantissa in [sqrt(1/2), sqrt(2)), and return the exponent and the mantissa."""
    integer_type, mantissa_bits, sqrt_half_bits = _FLOAT64_LAYOUT if x.dtype == jnp.float64 else _FLOAT32_LAYOUT
    bits = lax.bitcast_convert_type(x, integer_type)
    exponent = (bits - sqrt_half_bits) >> mantissa_bits
    mantissa = lax.bitcast_convert_type(bits - (exponent << mantissa_bits), x.dtype)
    return exponent.astype(jnp.int32).astype(x.dtype), mantissa


def _log_from_parts(x: Array, exponent: Array, mantissa_excess: Array) -> Array:
    """Return log x for x = 2^exponent (1 + f), where f is ``mantissa_excess``.

    log(1 + f) is 2 atanh(s) with s = f / (2 + f), which a Pade approximant gives. With the denominator of s cleared
    from the approximant, the one division comes last. XLA never repeats a division, so it then computes each
    logarithm, and all that leads to it, only once.
    """
    # s^2 = top / bottom.
    top = mantissa_excess * mantissa_excess
    bottom = (2.0 + mantissa_excess) * (2.0 + mantissa_excess)
    higher_powers = [bottom * bottom, bottom * bottom * bottom, (bottom * bottom) * (bottom * bottom)]

    def cleared(coefficients: tuple[float, ...]) -> Array:
        """Return a polynomial in s^2, times ``bottom`` to the power of its degree."""
        total = coefficients[0] * top + coefficients[1] * bottom
        for coefficient, power in zip(coefficients[2:], higher_powers, strict=False):
            total = total * top + coefficient * power
        return total

    denominator = cleared(_ATANH_DENOMINATOR)
    exponent_part = exponent * LOG_2 * denominator
    mantissa_part = mantissa_excess * (2.0 + mantissa_excess) * cleared(_ATANH_NUMERATOR)
    numerator = exponent_part + mantissa_part
    # The log is -inf at 0, inf at inf and NaN below 0, and the division leaves each of these as it is.
    irregular_log = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), numerator, irregular_log) / denominator


def _log(x: Array) -> Array:
    """Return log x, by arithmetic alone."""
    exponent, mantissa = _split_exponent(x)
    return _log_from_parts(x, exponent, mantissa - 1.0)


def _log1p(x: Array) -> Array:
    """Return log(1 + x). Near 0 the mantissa's excess is x itself, which has not been rounded by adding 1."""
    exponent, mantissa = _split_exponent(1.0 + x)
    return _log_from_parts(1.0 + x, exponent, jnp.where(exponent == 0, x, mantissa - 1.0))


def _expm1(x: Array) -> Array:
    """Return exp(x) - 1, by its Taylor series near 0, where the subtraction would cancel."""
    return jnp.where(jnp.abs(x) < _EXPM1_SERIES_LIMIT, x * horner(_EXPM1_SERIES, x), jnp.exp(x) - 1.0)


def _sigmoid(z: Array) -> Array:
    """Return the probability whose logit is z."""
    return 1.0 / (1.0 + jnp.exp(-z))


def sigmoid_on_host(z: np.ndarray) -> np.ndarray:
    """Return ``_sigmoid`` by NumPy."""
    return 1.0 / (1.0 + np.exp(-z))


def _softplus(z: Array) -> Array:
    """Return log(1 + exp(z)), in a form whose exponential cannot overflow."""
    return jnp.maximum(z, 0.0) + log1p(jnp.exp(-jnp.abs(z)))


def _softplus_on_host(z: np.ndarray) -> np.ndarray:
    """Return ``_softplus`` by NumPy."""
    return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))


def _logit(p: Array) -> Array:
    """Return log(p / (1 - p)). It keeps its relative accuracy around p = 1/2, where log p - log(1 - p) would cancel."""
    magnitude = log1p(jnp.abs(2.0 * p - 1.0) / jnp.minimum(p, 1.0 - p))
    return jnp.where(p < 0.5, -magnitude, magnitude)


def _logit_on_host(p: np.ndarray) -> np.ndarray:
    """Return ``_logit`` by NumPy."""
    return np.copysign(np.log1p(np.abs(2.0 * p - 1.0) / np.minimum(p, 1.0 - p)), p - 0.5)


# In each primitive below, the last argument is the derivative rule, a function of (change in x, value, x).
# XLA ends a fused loop at each division, and the stock rule for 1 / x adds two at every order. This one adds none.
reciprocal: Elementwise = unary_primitive(
    "reciprocal", lambda x: 1.0 / x, np.reciprocal, lambda change, inverse, _: -(change * inverse) * inverse
).bind
log: Elementwise = unary_primitive("log", _log, np.log, lambda change, _, x: change * reciprocal(x)).bind
log1p: Elementwise = unary_primitive("log1p", _log1p, np.log1p, lambda change, _, x: change * reciprocal(1.0 + x)).bind
expm1: Elementwise = unary_primitive("expm1", _expm1, np.expm1, lambda change, _, x: change * jnp.exp(x)).bind
# The slope p (1 - p) takes its second factor from -z, since 1 - p cancels in the upper tail.
sigmoid: Elementwise = unary_primitive(
    "sigmoid", _sigmoid, sigmoid_on_host, lambda change, p, z: change * (p * sigmoid(-z))
).bind
# This is log(1 + exp(z)), which is -log(1 - p) at the logit z of p.
softplus: Elementwise = unary_primitive(
    "softplus", _softplus, _softplus_on_host, lambda change, _, z: change * sigmoid(z)
).bind
logit: Elementwise = unary_primitive(
    "logit", _logit, _logit_on_host, lambda change, _, p: change * reciprocal(p * (1.0 - p))
).bind


def expm1_excess(x: Array) -> Array:
    """Return exp(x) - 1 - x. Near 0, where both subtractions would cancel, its Taylor series is used."""
    is_small = jnp.abs(x) < _EXPM1_RATIO_SERIES_LIMIT
    small_x = jnp.where(is_small, x, 0.0)
    series = small_x * small_x * polynomial(_EXPM1_SERIES[1:], small_x)
    return jnp.where(is_small, series, jnp.exp(x) - 1.0 - x)


def expm1_ratio(x: Array) -> Array:
    """Return (exp(x) - 1) / x. A Taylor series makes it smooth through 0, where the quotient's slope would cancel."""
    is_small = jnp.abs(x) < _EXPM1_RATIO_SERIES_LIMIT
    large_x = jnp.where(is_small, 1.0, x)
    series = polynomial(_EXPM1_SERIES, jnp.where(is_small, x, 0.0))
    return jnp.where(is_small, series, (jnp.exp(large_x) - 1.0) * reciprocal(large_x))


def log1p_ratio(x: Array) -> Array:
    """Return log(1 + x) / x. A Taylor series makes it smooth through 0, where the quotient's slope would cancel."""
    is_small = jnp.abs(x) < _LOG1P_SERIES_LIMIT
    large_x = jnp.where(is_small, 1.0, x)
    series = polynomial(_LOG1P_SERIES, jnp.where(is_small, x, 0.0))
    return jnp.where(is_small, series, log1p(large_x) * reciprocal(large_x))


def log_sigmoid(z: Array) -> Array:
    """Return log p from the logit z of p."""
    return -softplus(-z)


def log_softplus(z: Array) -> Array:
    """Return log(log(1 + exp(z))), which stays finite where the inner log underflows."""
    is_linear = z < _SOFTPLUS_EXPONENTIAL_LIMIT
    return jnp.where(is_linear, z, log(softplus(jnp.where(is_linear, 0.0, z))))


def logit_from_log_log(log_w: Array) -> Array:
    """Return the logit of p = exp(-w) from log w. Taking w out of 1 - p keeps it finite where w underflows."""
    w = jnp.exp(log_w)
    return -w - log_w - log(expm1_ratio(-w))


def logit_from_log(log_p: Array) -> Array:
    """Return the logit of p from log p, without forming 1 - p by subtraction."""
    return log_p - log(-expm1(log_p))


def log_add(first: Array, second: Array) -> Array:
    """Return log(exp(first) + exp(second)) for finite arguments."""
    larger = jnp.where(first > second, first, second)
    log_ratio = jnp.where(first > second, second - first, first - second)
    return larger + softplus(log_ratio)


def log_sum(terms: Array) -> Array:
    """Return the log of the sum of exp(terms) over the first axis. The largest is taken out, against overflow."""
    largest = lax.stop_gradient(jnp.max(terms, axis=0))
    shift = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return shift + log(jnp.sum(jnp.exp(terms - shift[None]), axis=0))


def log_probability_between(lower: Array, upper: Array) -> Array:
    """Return log(p_upper - p_lower) from the two logits.

    The difference is p_upper (1 - p_lower) (1 - exp(lower - upper)), a product that cancels in neither tail.
    """
    # Logits that round to one value mean a negligible probability; a finite log keeps gradients finite.
    least_gap = epsilon(upper) ** 2
    gap = jnp.where(upper - lower < least_gap, least_gap, upper - lower)
    return log_sigmoid(upper) + log_sigmoid(-lower) + log(-expm1(-gap))
