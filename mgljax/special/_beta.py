"""The incomplete beta function as a map from logit x to logit I_x(a, b).

One logit holds both tails: p = sigmoid(z) and 1 - p = sigmoid(-z) each keep their relative accuracy.
The tail on x's side of the mean comes from DiDonato and Morris's continued fraction, or from the power
series where a small shape makes that tail so close to 1 that its complement would cancel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime._sharding import fori_loop
from ._derivatives import forward_differentiated
from ._elementary import epsilon, expm1, log, log1p, reciprocal
from ._fusion import stored
from ._gamma import log_beta_peak, log_gamma_increment
from ._normal import normal_logit_cdf_and_slope

_SERIES_SHAPE = 0.25
_NORMAL_SHAPE = 1e12
_NORMAL_WIDTH = 4.0
_TERMS_PER_PASS = 2
_MAX_TERMS = 100_000

Carry = TypeVar("Carry")


class Shape(NamedTuple):
    """One shape parameter, with what does not depend on x."""

    value: Array
    log_share: Array  # log(a / (a + b))
    log_norm: Array  # log(a B(a, b))


class Shapes(NamedTuple):
    first: Shape
    second: Shape
    log_peak: Array
    central_terms: Array


class Point(NamedTuple):
    x: Array
    y: Array  # 1 - x
    log_x: Array
    log_y: Array


def prepare_shapes(a: Array, b: Array) -> Shapes:
    log_share_a, log_share_b = -log1p(b * reciprocal(a)), -log1p(a * reciprocal(b))
    log_peak = log_beta_peak(a, b)
    smaller, larger = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    log_smaller = log(smaller)
    at_one, at_larger = stored(
        log_gamma_increment(jnp.stack([jnp.ones_like(a), larger]), jnp.stack([smaller, smaller]))
    )
    log_norm_smaller = jnp.where(
        smaller < _SERIES_SHAPE,
        at_one - at_larger,
        log_smaller + a * log_share_a + b * log_share_b - log_peak,
    )
    log_norm_a = log_norm_smaller + jnp.where(a < b, 0.0, log_share_a - log_share_b)
    log_norm_b = log_norm_smaller + jnp.where(a < b, log_share_b - log_share_a, 0.0)
    central_terms = 5.5 * jnp.exp(lax.stop_gradient(log_smaller) / 3.0)
    return Shapes(Shape(a, log_share_a, log_norm_a), Shape(b, log_share_b, log_norm_b), log_peak, central_terms)


def point_from_logit(z: Array) -> Point:
    below = z < 0
    odds = jnp.exp(jnp.where(below, z, -z))
    major, log_major = reciprocal(1.0 + odds), -log1p(odds)
    return Point(
        jnp.where(below, odds * major, major),
        jnp.where(below, major, odds * major),
        jnp.where(below, z + log_major, log_major),
        jnp.where(below, log_major, log_major - z),
    )


def recur_backwards(
    step: Callable[[Array, Carry], Carry], terms: Array, start: Carry, terms_per_pass: int = _TERMS_PER_PASS
) -> Carry:
    """Apply ``step(m, tail)`` for m = N, ..., 1, with N the most terms that any element needs.

    Fixing N beforehand keeps shape derivatives right at an integer b, where the value's terms vanish
    but theirs do not.
    """
    needed = jnp.max(jnp.where(terms > 0, lax.stop_gradient(terms), 0.0), initial=0.0)
    passes = jnp.ceil(jnp.minimum(needed, _MAX_TERMS) / terms_per_pass).astype(jnp.int32)

    def one_pass(done: Array, tail: Carry) -> Carry:
        top = ((passes - done) * terms_per_pass).astype(terms.dtype)
        for offset in range(terms_per_pass):
            tail = step(top - offset, tail)
        return tail

    return fori_loop(jnp.int32(0), passes, one_pass, start)


def _continued_fraction(a: Array, b: Array, point: Point, gap: Array, terms: Array) -> Array:
    """x^a y^b / (B(a, b) I_x(a, b)). Factors of size a are scaled by 1 / (a + 1) against overflow."""
    x, y = point.x, point.y
    scale = reciprocal(a + 1.0)

    def step(m: Array, tail: Array) -> Array:
        before, after = (a + (2.0 * m - 1.0)) * scale, (a + (2.0 * m + 1.0)) * scale
        previous = (a + (m - 1.0)) * scale
        coupling = m * (b - m) * x * after
        drift = (a + m) * scale * (gap + 1.0 + m * (1.0 + y))
        denominator = ((m + tail) * after + drift) * before + coupling * scale
        return previous * (previous + b * scale) * x * coupling * reciprocal(before * denominator)

    return a * scale * (gap + 1.0) + recur_backwards(step, terms, jnp.zeros_like(terms))


def _power_series(a: Array, b: Array, x: Array, terms: Array) -> Array:
    """The sum over n >= 1 of (1 - b)_n x^n / (n! (a + n))."""
    return recur_backwards(
        lambda n, tail: (n - b) * x * (1.0 / n) * (reciprocal(a + n) + tail), terms, jnp.zeros_like(terms)
    )


def _share_term(shape: Shape, log_coordinate: Array, gap: Array) -> Array:
    """a log(x / mean). Near the mean, log1p lets the two shapes' terms cancel without error."""
    relative = gap * reciprocal(shape.value)
    return shape.value * jnp.where(jnp.abs(relative) < 0.5, log1p(relative), log_coordinate - shape.log_share)


def _near_normal(a: Array, b: Array, score: Array) -> tuple[Array, Array]:
    """The skew-corrected normal limit, whose error is of order 1 / min(a, b)."""
    spread = jnp.sqrt(reciprocal(a) + reciprocal(b))
    skewness = 2.0 * (b - a) * reciprocal(a + b) * spread
    corrected = score - skewness * (score * score - 1.0) / 6.0
    value, slope = normal_logit_cdf_and_slope(corrected)
    return value, slope / spread


class Tail(NamedTuple):
    """The law mirrored, where needed, so that x lies below the mean; and how its lower tail is found."""

    flipped: Array
    near: Shape
    far: Shape
    point: Point
    log_peak: Array
    gap: Array  # a y - b x
    score: Array
    by_series: Array
    by_normal: Array
    fraction_terms: Array
    series_terms: Array


class Logit(NamedTuple):
    """Of the mirrored law."""

    value: Array
    slope: Array
    hazard: Array  # the slope of the tail's log
    complement: Array


def nearer_tail(shapes: Shapes, point: Point, effort: Array | float = 1.0) -> Tail:
    """``effort`` is the share of the digits that the expansions are to reach."""
    flipped = point.x * (shapes.second.value + 2.0) > point.y * (shapes.first.value + 2.0)
    near, far, point = jax.tree.map(
        lambda mirrored, plain: jnp.where(flipped, mirrored, plain),
        (shapes.second, shapes.first, Point(point.y, point.x, point.log_y, point.log_x)),
        (shapes.first, shapes.second, point),
    )
    a, b = near.value, far.value
    gap = a * point.y - b * point.x
    score = -gap * jnp.sqrt(reciprocal(a) + reciprocal(b))
    by_series = a < _SERIES_SHAPE
    by_normal = (jnp.minimum(a, b) > _NORMAL_SHAPE) & (jnp.abs(score) < _NORMAL_WIDTH)

    # After n terms the fraction's error is about exp(-4 sqrt(y n (n + a))), plus a slow start near the mean.
    digits = effort * (2.0 - math.log(epsilon(a)))
    target = (digits / 4.0) ** 2 / point.y
    terms = 2.0 * target / (a + jnp.sqrt(a * a + 4.0 * target))
    terms = terms + 2.0 + effort * jnp.minimum(shapes.central_terms, 12.0 + 300.0 / (score * score))
    series_terms = jnp.maximum(0.7 * digits, -digits / point.log_x)
    counts = jnp.where(by_series | by_normal, 0.0, terms), jnp.where(by_series, series_terms, 0.0)
    return Tail(flipped, near, far, point, shapes.log_peak, gap, score, by_series, by_normal, *counts)


def tail_logit(tail: Tail, fraction: Array, series: Array) -> Logit:
    """From the continued fraction, and from a times the power series."""
    _, near, far, point, log_peak, gap, score, by_series, by_normal, *_ = tail
    a, b = near.value, far.value
    log_kernel = log_peak + _share_term(near, point.log_x, -gap) + _share_term(far, point.log_y, gap)
    log_tail = jnp.where(by_series, a * point.log_x - near.log_norm + log1p(series), log_kernel - log(fraction))
    hazard = jnp.where(by_series, a * jnp.exp(b * point.log_y) * reciprocal(1.0 + series), fraction)
    complement = -expm1(log_tail)
    expanded = (log_tail - log(complement), hazard * reciprocal(complement))

    def with_normal_limit() -> tuple[Array, Array]:
        value, slope = _near_normal(a, b, score)
        return jnp.where(by_normal, value, expanded[0]), jnp.where(by_normal, slope, expanded[1])

    value, slope = lax.cond(jnp.any(by_normal), with_normal_limit, lambda: expanded)
    return Logit(value, slope, hazard, complement)


def logit_cdf_and_slope(shapes: Shapes, point: Point, effort: Array | float = 1.0) -> tuple[Array, Array]:
    """logit I_x(a, b) and its derivative in logit x, for x strictly inside (0, 1)."""
    tail = nearer_tail(shapes, point, effort)
    a, b = tail.near.value, tail.far.value
    fraction = _continued_fraction(a, b, tail.point, tail.gap, tail.fraction_terms)
    logit = tail_logit(tail, fraction, a * _power_series(a, b, tail.point.x, tail.series_terms))
    return jnp.where(tail.flipped, -logit.value, logit.value), logit.slope


@forward_differentiated
@jax.jit
def beta_logit_cdf_at(a: Array, b: Array, x: Array) -> Array:
    """logit I_x(a, b) from x itself, which spares large shapes the rounding of logit x."""
    return logit_cdf_and_slope(prepare_shapes(a, b), Point(x, 1.0 - x, log(x), log1p(-x)))[0]


def aligned(a: Array, b: Array, x: Array) -> tuple[Array, Array, Array]:
    """x at the full shape, and the shapes only at their own, so that what depends on them alone is computed once."""
    a, b = jnp.broadcast_arrays(a, b)
    full = jnp.broadcast_shapes(a.shape, jnp.shape(x))
    return lax.broadcast_to_rank(a, len(full)), lax.broadcast_to_rank(b, len(full)), jnp.broadcast_to(x, full)
