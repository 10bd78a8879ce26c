"""This module computes with positive numbers that are carried as logs, because they may lie beyond a float's range.

Copula families build their generators and dependence functions from these steps. An argument ``log_x`` is the log of
the x in the function's formula.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base._types import AnyArray
from ..runtime._primitives import unary_primitive
from ._elementary import (
    Elementwise,
    epsilon,
    expm1,
    expm1_ratio,
    log,
    log1p,
    log1p_ratio,
    logit_from_log_log,
    reciprocal,
    softplus,
)

# Below this log of x, the two terms -x / 2 + 5 x^2 / 24 of the series of log(log(1 + x) / x) are exact to rounding.
_LOG_SERIES_LIMIT = -12.0
_LOG_SERIES_QUADRATIC = 5.0 / 24.0
# exp(16) is 9 million, which leaves room for a factor of a millionth.
_LOG_HEADROOM = 16.0
# Beyond this log of x, exp(-x) is below 2e-24, so that 1 - exp(-x) is 1.
_LOG_SATURATED = 4.0
# The smallest normal float to this power stands for a weight of 0. It is 1e-200 in float64, so its reciprocal, which
# is the slope of its log, is far from overflow.
_ZERO_WEIGHT_POWER = 0.65
# An exponent is capped at this share of -log(smallest normal float), just short of overflow.
_EXPONENT_RANGE_SHARE = 0.99


def tiny(like: AnyArray) -> float:
    """Return the smallest positive normal float of the array's type."""
    return float(np.finfo(like.dtype).tiny)


def dwarfing_log(like: AnyArray) -> float:
    """Return the log of a number beside which 1 is lost in this type, with room for a factor of a million."""
    return _LOG_HEADROOM - math.log(epsilon(like))


def at_most(x: Array, limit: Array | float) -> Array:
    """Return the minimum of x and the limit. At a tie x has the whole derivative, which ``jnp.minimum`` would halve."""
    return jnp.where(x > limit, limit, x)


def at_least(x: Array, limit: Array | float) -> Array:
    """Return the maximum of x and the limit. At a tie x has the whole derivative."""
    return jnp.where(x < limit, limit, x)


def excess_over(x: Array, limit: Array | float) -> Array:
    """Return what ``at_most`` cuts off.

    Subtracting the capped value from x gives the same number. But reverse mode would then add a cotangent to that of
    x and take it away again, and a huge one wipes out the rest.
    """
    return jnp.where(x > limit, x - limit, 0.0)


def shortfall_below(x: Array, limit: Array | float) -> Array:
    """Return what ``at_least`` adds, with the same care as ``excess_over``."""
    return jnp.where(x < limit, limit - x, 0.0)


def mean_decay(x: Array) -> Array:
    """Return (1 - exp(-x)) / x, the mean of exp(-t) for t between 0 and x. It is smooth through 0."""
    return expm1_ratio(-x)


def _odds_on_host(x: np.ndarray) -> np.ndarray:
    """Return ``_odds`` by NumPy."""
    return np.exp(-x) / -np.expm1(-x)


def _minus_log_saturation_on_host(x: np.ndarray) -> np.ndarray:
    """Return ``minus_log_saturation`` by NumPy."""
    return np.log1p(_odds_on_host(x))


# This is 1 / (exp(x) - 1), the odds of the probability exp(-x). It is written in exp(-x), which cannot overflow.
_odds: Elementwise = unary_primitive(
    "reciprocal_expm1",
    lambda x: jnp.exp(-x) / -expm1(-x),
    _odds_on_host,
    lambda change, odds, _: -(change * odds) * (1.0 + odds),
).bind
# This is -log(1 - exp(-x)) for x > 0, which is its own inverse. As log(1 + odds) it cancels at neither end.
minus_log_saturation: Elementwise = unary_primitive(
    "minus_log_saturation",
    lambda x: log1p(_odds(x)),
    _minus_log_saturation_on_host,
    lambda change, _, x: -change * _odds(x),
).bind


def log_saturation(log_x: Array) -> Array:
    """Return log(1 - exp(-x)), to absolute accuracy. It stays finite where x underflows."""
    capped_log_x = at_most(log_x, _LOG_SATURATED)
    return capped_log_x + log(mean_decay(jnp.exp(capped_log_x)))


def log_expm1(log_x: Array) -> Array:
    """Return log(exp(x) - 1), which is the inverse of ``log_softplus``."""
    return -logit_from_log_log(log_x)


def log1p_scaled(log_x: Array, factor: Array) -> Array:
    """Return log(1 + factor * x), for a factor that is not below a millionth where x is huge."""
    # Beyond the cap the 1 is lost, so the result rises as log x does, and x itself need not be formed.
    cap = dwarfing_log(log_x)
    return log1p(factor * jnp.exp(at_most(log_x, cap))) + excess_over(log_x, cap)


def log1p_over_rate(rate: Array, log_x: Array) -> tuple[Array, Array]:
    """Return log(1 + rate * x) / rate as a moderate factor and the log of another, which is min(x, 1).

    It is smooth through a rate of 0. x may be huge only where the rate exceeds 1.
    """
    cap = dwarfing_log(log_x)
    log_small_factor = at_most(log_x, 0.0)
    capped_log_x = at_most(log_x, cap)
    beyond_cap = excess_over(log_x, cap) * reciprocal(at_least(rate, 1.0))
    up_to_cap = jnp.exp(excess_over(capped_log_x, 0.0)) * log1p_ratio(rate * jnp.exp(capped_log_x))
    return up_to_cap + beyond_cap, log_small_factor


def log_expm1_over_rate(rate: Array, x: Array, log_x: Array) -> Array:
    """Return log((exp(rate * x) - 1) / rate), for a positive rate. The exponential is taken out, against overflow."""
    return rate * x + log(mean_decay(rate * x)) + log_x


def log_log1p_over_rate(rate: Array, log_x: Array) -> Array:
    """Return log(log(1 + rate * x) / rate), the inverse of ``log_expm1_over_rate``.

    Where rate * x is small, a series spares the slope in the rate from two terms of 1 / rate that would cancel.
    """
    log_rate = log(rate)
    log_product = log_rate + log_x
    is_small = log_product < _LOG_SERIES_LIMIT
    product = jnp.exp(at_most(log_product, _LOG_SERIES_LIMIT))
    series = log_x + product * (_LOG_SERIES_QUADRATIC * product - 0.5)
    direct = log(softplus(at_least(log_product, _LOG_SERIES_LIMIT))) - log_rate
    return jnp.where(is_small, series, direct)


def log_weight(weight: Array) -> Array:
    """Return the log of a weight. A weight of 0 is taken as a negligible one, and keeps its derivative."""
    negligible = tiny(weight) ** _ZERO_WEIGHT_POWER
    return log(jnp.where(weight > 0, weight, weight + negligible))


def log_weighted_sum(first: Array, *weighted_terms: tuple[Array, Array]) -> Array:
    """Return log(exp(first) + the sum of weight * exp(term)), for pairs (weight, term).

    It is smooth at a weight of 0, since the log of a weight enters only the shift, which is not differentiated.
    """
    shift = lax.stop_gradient(first)
    for weight, term in lax.stop_gradient(weighted_terms):
        shift = jnp.maximum(shift, term + log(weight))
    # A term can pass this limit only where its weight is 0.
    limit = -_EXPONENT_RANGE_SHARE * math.log(tiny(first))
    total = jnp.exp(first - shift)
    for weight, term in weighted_terms:
        total = total + weight * jnp.exp(at_most(term - shift, limit))
    return shift + log(total)
