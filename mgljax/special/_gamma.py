"""Ratios of gamma functions, built on Stirling's remainder so that large logs never cancel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime._primitives import run_elementwise, unary_primitive
from ._elementary import log, log1p, polynomial, reciprocal
from ._fusion import stored, sum_coordinates

LOG_SQRT_2PI = 0.5 * math.log(2.0 * math.pi)
# B_2k / (2k (2k - 1)): from x = _SHIFT on, the first omitted term is below 1e-16.
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)
_SHIFT = 8


def _remainder(x: Array) -> Array:
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    shifted = low + _SHIFT
    inverse = reciprocal(jnp.where(small, shifted, x))
    series = inverse * polynomial(_STIRLING_SERIES, inverse * inverse)
    rising = math.prod(1.0 - k * inverse for k in range(2, _SHIFT)) * (1.0 - inverse)
    recurrence = (low + 0.5) * log1p(_SHIFT * reciprocal(low)) - log(rising) - _SHIFT
    return series + jnp.where(small, recurrence, 0.0)


def _remainder_derivative(x: Array, *, order: int) -> Array:
    """In closed form, which is one fused loop at every order; autodiff of the remainder gives dozens."""
    if not order:
        return _remainder(x)
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    inverse, own = reciprocal(jnp.where(small, low + _SHIFT, x)), reciprocal(low)
    coefficients = tuple(c * math.perm(2 * k + order, order) for k, c in enumerate(_STIRLING_SERIES))
    series = inverse ** (order + 1) * polynomial(coefficients, inverse * inverse)
    poles = sum((reciprocal((low + k) ** order) for k in range(1, _SHIFT)), 0.5 * (own**order + inverse**order))
    integral = log1p(_SHIFT * own) if order == 1 else (own ** (order - 1) - inverse ** (order - 1)) / (order - 1)
    return (-1) ** order * (series + jnp.where(small, math.factorial(order - 1) * (poles - integral), 0.0))


def _remainder_on_host(x: Any, *, order: int) -> Any:
    return run_elementwise(_remainder_at, (order,), x)


def _remainder_at(order: int, x: Array) -> Array:
    return _remainder_derivative(x, order=order)


_REMAINDER = unary_primitive(
    "stirling_remainder",
    _remainder_derivative,
    _remainder_on_host,
    lambda change, _, x, order: change * stored(stirling_remainder(x, order + 1)),
)


def stirling_remainder(x: Array, order: int = 0) -> Array:
    """log Gamma(x) - (x - 1/2) log x + x - log sqrt(2 pi), or its derivative of this order, for any positive x."""
    return _REMAINDER.bind(x, order=order)


def trigamma(x: Array) -> Array:
    inverse = reciprocal(x)
    return stirling_remainder(x, 2) + inverse * (1.0 + 0.5 * inverse)


def _divided_difference(coefficients: tuple[float, ...], first: Array, second: Array) -> tuple[Array, Array]:
    """P(first) and (P(first) - P(second)) / (first - second), for a polynomial given from the constant term up."""
    value, difference = coefficients[-1] * first + coefficients[-2], jnp.full_like(first, coefficients[-1])
    for coefficient in coefficients[-3::-1]:
        value, difference = value * first + coefficient, difference * second + value
    return value, difference


def digamma_rises(x: Array, y: Array, step: Array) -> tuple[Array, Array]:
    """psi(y) - psi(x) and psi'(y) - psi'(x), accurate relative to ``step``, which is y - x."""
    shifts = np.arange(_SHIFT + 1, dtype=x.dtype).reshape(-1, *(1,) * x.ndim)
    before, after = reciprocal(x[None] + shifts), reciprocal(y[None] + shifts)
    drops = step[None] * after * before
    u, v, drop = before[-1], after[-1], drops[-1]
    # In w = 1 / x, psi is -log w - w / 2 - Q(w^2), and psi' is w + w^2 / 2 + w R(w^2).
    even = (0.0, *(c * (2 * k + 1) for k, c in enumerate(_STIRLING_SERIES)))
    odd = tuple(2 * k * c for k, c in enumerate(even))
    (_, q_slope), (r, r_slope) = (_divided_difference(own, u * u, v * v) for own in (even, odd))
    first = sum_coordinates(drops[:-1]) + log1p(step * u) + drop * (0.5 + (u + v) * q_slope)
    second = sum_coordinates((drops * (before + after))[:-1]) + drop * (1.0 + r + (u + v) * (0.5 + v * r_slope))
    return first, -second


def log_gamma(x: Array) -> Array:
    return stirling_remainder(x) + (x - 0.5) * log(x) - x + LOG_SQRT_2PI


@jax.jit
def log_gamma_excess(x: Array, step: Array) -> Array:
    """log(Gamma(x + step) / (Gamma(x) x^step)), which tends to 0 as x grows."""
    leading = (x + step - 0.5) * log1p(step * reciprocal(x)) - step
    after, before = stored(stirling_remainder(jnp.stack(jnp.broadcast_arrays(x + step, x))))
    return leading + (after - before)


@jax.jit
def log_gamma_increment(x: Array, step: Array) -> Array:
    """log Gamma(x + step) - log Gamma(x) for a step of at most 1, accurate relative to that step."""
    shifted = x + _SHIFT
    before, after = reciprocal(shifted), reciprocal(shifted + step)
    value, difference = _divided_difference(_STIRLING_SERIES, before * before, after * after)
    growth = step * reciprocal(x)
    for k in range(1, _SHIFT):
        growth += (1.0 + growth) * step * reciprocal(x + k)
    leading = step * (log(shifted) - 1.0) + (shifted + step - 0.5) * log1p(step * before)
    return leading - step * before * after * (value + after * (before + after) * difference) - log1p(growth)


@jax.jit
def log_beta_peak(a: Array, b: Array) -> Array:
    """log(x^a (1 - x)^b / B(a, b)) at its maximum, x = a / (a + b)."""
    # Stacking compiles one copy of the remainder in place of three.
    total, first, second = stored(stirling_remainder(jnp.stack(jnp.broadcast_arrays(a + b, a, b))))
    return total - first - second - 0.5 * log(reciprocal(a) + reciprocal(b)) - LOG_SQRT_2PI


def log_beta(a: Array, b: Array) -> Array:
    return -a * log1p(b * reciprocal(a)) - b * log1p(a * reciprocal(b)) - log_beta_peak(a, b)
