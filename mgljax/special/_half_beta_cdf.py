"""This module evaluates the incomplete beta function I_x(a, 1/2) without iterating, as ``_half_beta`` inverts it.

It gives Student's cdf, and the conditional cdfs of the Student and MGL copulas. The general function of ``_beta`` has
loops, and takes several times as long to compile and to run. With y = 1 - x and the depth L = -log x,

    I_x(a, 1/2) = x^a M(a, x) / M(a, 1),  where  M(a, x) = a x^-a times the integral of exp(-a t) / sqrt(1 - exp(-t))

over t > L. The recurrence M(a, x) = sqrt(y) + x M(a + 1, x) (a + 1/2) / (a + 1) raises the shape by a fixed number.
There the integrand's Taylor series in t can be integrated term by term, which is DiDonato and Morris's expansion for
a large shape. Near x = 1, where 1 - I would cancel, that complement has a power series in y.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._derivatives import with_last_partial, with_stored_partials
from ._elementary import expm1, horner, log, reciprocal, softplus
from ._fusion import stored
from ._normal import erfcx

# The Taylor series of sqrt((t / 2) / sinh(t / 2)) in t^2. Once the shape is raised by 12, the first omitted term adds
# 2e-17 to the integral.
_SINH_SERIES = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
)
_SHAPE_RISE = 12
# Beyond this depth the raised shape's share, x^12, is far below rounding. Holding its depth here prevents an overflow.
_DEEPEST_EXPANSION = 5.0
# The power series is used where (a + 4.5) L is at most 1/2. For every a, its first omitted term is then below 3e-17.
_CENTRAL_SHAPE_OFFSET = 4.5
_CENTRAL_LIMIT = 0.5
_CENTRAL_TERMS = 16


class _Shape(NamedTuple):
    """This holds what depends on the shape alone. The raised shape's integrand is exp(-rate t) S(t) / sqrt(t)."""

    rate: Array
    whole_integral: Array  # This is the integral over all t.
    coefficients: list[Array]  # These are of the polynomial in ``_expansion_coefficients``.
    ratios: tuple[Array, ...]  # These are the recurrence's (a + 1/2) / (a + 1), at a, a + 1 and so on.
    inverse_norm: Array  # This is 1 / M(a, 1).


def _expansion_coefficients(inverse_rate: Array) -> tuple[Array, list[Array]]:
    """Return what integration by parts makes of the integral of exp(-rate t) S(t) / sqrt(t) over t > L.

    S is the sum of ``_SINH_SERIES``. The result is a multiple of the same integral without S, plus
    exp(-rate L) sqrt(L) times a polynomial in L.

    Returns:
        That multiple, and the polynomial's coefficients from the constant term up.
    """
    degree = 2 * (len(_SINH_SERIES) - 1)
    coefficients = [_SINH_SERIES[-1] * inverse_rate]
    for power in reversed(range(1, degree)):
        carried = (power + 0.5) * coefficients[-1]
        total = carried if power % 2 else carried + _SINH_SERIES[power // 2]
        coefficients.append(total * inverse_rate)
    return _SINH_SERIES[0] + 0.5 * coefficients[-1], coefficients[::-1]


@jax.jit
def _prepare_shape(a: Array) -> _Shape:
    """Return all that the function needs of the shape alone."""
    rate = a + (_SHAPE_RISE - 0.25)
    inverse_rate = reciprocal(rate)
    multiple, coefficients = _expansion_coefficients(inverse_rate)
    whole_integral = multiple * jnp.sqrt(math.pi * inverse_rate)
    rises = np.arange(1, _SHAPE_RISE + 1, dtype=a.dtype).reshape(-1, *(1,) * a.ndim)
    ratios = jnp.unstack(1.0 - 0.5 * reciprocal(a[None] + rises))
    norm = math.prod(ratios, start=(a + _SHAPE_RISE) * whole_integral)
    return _Shape(rate, whole_integral, coefficients, ratios, reciprocal(norm))


def _central_series(a: Array, y: Array, first: int) -> Array:
    """Return the sum of y^k (a + 1/2)_k / (3/2)_k, in rising factorials, from k = ``first`` on and over that term."""
    total = jnp.ones_like(y)
    scaled_y = a * y
    for k in reversed(range(first, _CENTRAL_TERMS - 1)):
        total = 1.0 + (scaled_y + (k + 0.5) * y) * (total * (1.0 / (k + 1.5)))
    return total


def is_central_depth(a: Array, depth: Array) -> Array:
    """Return which rows lie so near x = 1 that the complement 1 - I is computed, in place of I."""
    return (a + _CENTRAL_SHAPE_OFFSET) * depth <= _CENTRAL_LIMIT


def _scaled_tail(a: Array, depth: Array) -> Array:
    """Return the value of ``half_beta_tail``."""
    is_central = is_central_depth(a, depth)
    shape = _prepare_shape(a)
    x = jnp.exp(-depth)
    y = -expm1(-depth)

    # The roots have an infinite slope at 0, so central rows get harmless arguments.
    held_depth = jnp.where(is_central | (depth > _DEEPEST_EXPANSION), _DEEPEST_EXPANSION, depth)
    root_y = jnp.sqrt(jnp.where(is_central, 1.0, y))
    root_depth = jnp.sqrt(held_depth)
    integral = shape.whole_integral * erfcx(jnp.sqrt(shape.rate) * root_depth)
    integral += root_depth * horner(shape.coefficients, held_depth)
    tail = (a + _SHAPE_RISE) * jnp.exp(0.25 * held_depth) * integral
    for ratio in reversed(shape.ratios):
        tail = root_y + ratio * x * tail

    complement = 2.0 * a * _central_series(a, jnp.where(is_central, y, 0.0), first=0)
    return jnp.where(is_central, complement, tail) * shape.inverse_norm


@jax.jit
def _slope_in_depth(a: Array, depth: Array) -> Array:
    """Return the slope of ``half_beta_tail``, from that of I, which is -a x^a / (M(a, 1) sqrt(y)).

    In central rows the series' first term is cancelled on paper, since what is left is divided by y.
    """
    is_central = is_central_depth(a, depth)
    inverse_norm = _prepare_shape(a).inverse_norm
    y = -expm1(-depth)
    value = half_beta_tail(a, depth)
    later_terms = _central_series(a, jnp.where(is_central, y, 0.0), first=1)
    central_slope = (a + 0.5) * (value - a * inverse_norm * later_terms * (2.0 / 3.0))
    tail_slope = a * (value - inverse_norm * reciprocal(jnp.sqrt(jnp.where(is_central, 1.0, y))))
    return stored(jnp.where(is_central, central_slope, tail_slope))


half_beta_tail = with_last_partial(with_stored_partials(_scaled_tail), _slope_in_depth)
"""Return, from a and the depth, (1 - I) / (x^a sqrt(y)) in central rows and I / x^a elsewhere. Neither underflows."""


def half_beta_logit_cdf(a: Array, log_t: Array) -> Array:
    """Return the logit of the cdf of t ~ BetaPrime(1/2, a). It equals ``beta_logit_cdf(1/2, a, log_t)``.

    The shape must be at least 1/2. Below that the cdf can be small outside the central rows, and would cancel.
    """
    depth = softplus(log_t)
    is_central = is_central_depth(a, depth)
    factor = half_beta_tail(a, depth)
    log_scale = jnp.where(is_central, 0.5 * (log_t - depth), 0.0) - a * depth
    tail_logit = log_scale + log(factor * reciprocal(1.0 - factor * jnp.exp(log_scale)))
    return jnp.where(is_central, tail_logit, -tail_logit)
