"""This module inverts the incomplete beta function for any shapes, as a map from logit p to z = logit x.

A first guess from one of three approximations is refined by a third-order step like Halley's, within a bracket that
bisection falls back on. The derivatives come from the implicit function theorem, so the loop is never differentiated.
Throughout, ``target`` is logit p, q is 1 - p and y is 1 - x. Where one shape is 1/2, ``_half_beta`` is much faster.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad

from ..runtime._interpreter import RULES, Translation
from ..runtime._primitives import broadcasting_primitive, routine_step
from ..runtime._sharding import while_loop
from ._beta import Point, Shapes, aligned, logit_cdf_and_slope, point_from_logit, prepare_shapes
from ._beta_cdf import argument_changes, beta_partials, total_change
from ._elementary import epsilon, expm1, log, log1p, log_sigmoid, reciprocal, sigmoid
from ._roots import bracket_midpoint

# A power tail gives the first guess if its relative error is below this. The correction by that error is capped, so
# that it stays finite elsewhere.
_TRUSTED_TAIL_ERROR = 0.5
_LARGEST_TAIL_CORRECTION = 0.8
# The normal approximation gives it instead if both shapes exceed 1, and the squared normal score over this number.
_SQUARED_SCORE_PER_SHAPE = 8.0
# The guess at a gamma quantile is kept positive, by a floor of this share of max(shape, 1).
_LEAST_GAMMA_QUANTILE = 0.3
# The first bracket is widened by this many epsilons, since far in a tail the root is on its end up to rounding.
_BRACKET_MARGIN = 16.0

# Every loop has a bound. This one ends sooner, once all its elements are done.
_MAX_STEPS = 120
# Each step triples the digits, so the first two ask the cdf for only these shares of them.
_FIRST_EFFORT = 0.3
_SECOND_EFFORT = 0.55
# A step takes log(1 + bend). The bend is kept above this, since at -1 the fitted curve never reaches the target.
_LEAST_BEND = -0.9
# A step is the last if its predicted error is below so many epsilons, and it is short enough, relative to 1 + |z|,
# for that prediction to hold.
_ERROR_TOLERANCE = 8.0
_LONGEST_LAST_STEP = 1e-3


class _Search(NamedTuple):
    """This is the state of the iteration. All but the count have one entry for each element."""

    steps_taken: Array
    z: Array
    lower: Array
    upper: Array
    is_done: Array


def _guess_from_power_tail(a: Array, b: Array, target: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return a guess at z from a leading term, p = x^a / (a B) or q = y^b / (b B), and that term's relative error.

    The two terms give log x = ``lower`` and log y = -``upper``. The next term of each says which of them to trust.
    """
    x = jnp.exp(lower)
    y = jnp.exp(-upper)
    left_error = x * (a + b) / (a + 1.0)
    right_error = y * (a + b) / (b + 1.0)
    # Beyond the median, the term of a shape above 1 is not used.
    left_error = jnp.where((target > 0) & (a > 1.0), jnp.inf, left_error)
    right_error = jnp.where((target < 0) & (b > 1.0), jnp.inf, right_error)
    is_left_better = left_error < right_error
    error = jnp.minimum(left_error, right_error)
    correction = -log1p(-jnp.minimum(error, _LARGEST_TAIL_CORRECTION))
    return jnp.where(is_left_better, lower + correction, upper - correction), error


def _upper_normal_score(target: Array, log_smaller_tail: Array) -> Array:
    """Return the normal score that is exceeded with probability p, roughly, by Abramowitz and Stegun 26.2.22."""
    t = jnp.sqrt(-2.0 * log_smaller_tail)
    magnitude = t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t))
    return jnp.where(target < 0, magnitude, -magnitude)


def _guess_from_normal(shapes: Shapes, score: Array) -> Array:
    """Return a guess at z for shapes above 1 from the normal score, by Abramowitz and Stegun 26.5.22."""
    inverse_a = 1.0 / jnp.maximum(2.0 * shapes.a.value - 1.0, 1.0)
    inverse_b = 1.0 / jnp.maximum(2.0 * shapes.b.value - 1.0, 1.0)
    harmonic_mean = 2.0 / (inverse_a + inverse_b)
    score_term = (score * score - 3.0) / 6.0
    half_shift = score * jnp.sqrt(harmonic_mean + score_term) / harmonic_mean
    half_shift -= (inverse_b - inverse_a) * (score_term + 5.0 / 6.0 - 2.0 / (3.0 * harmonic_mean))
    return shapes.a.log_share - shapes.b.log_share - 2.0 * half_shift


def _guess_from_gamma_tail(a: Array, b: Array, target: Array, log_smaller_tail: Array) -> Array:
    """Return a guess at z past the bulk of a small shape, where the law is a gamma tail and log p is close to a log x.

    Below the median, -a log x is taken as a gamma variable of shape b. Above it, a and b change places.
    """
    tail_shape = jnp.where(target < 0, a, b)
    gamma_shape = jnp.where(target < 0, b, a)
    # The gamma tail beyond g is about g^(shape - 1) exp(-g) / Gamma(shape). One fixed-point step solves this for g.
    leading = -log_smaller_tail + log(jnp.minimum(gamma_shape, 1.0))
    gamma_quantile = leading + (gamma_shape - 1.0) * log1p(jnp.maximum(leading, 0.0))
    gamma_quantile = jnp.maximum(gamma_quantile, _LEAST_GAMMA_QUANTILE * jnp.maximum(gamma_shape, 1.0))
    distance = gamma_quantile / tail_shape + log(-expm1(-gamma_quantile / tail_shape))
    return jnp.where(target < 0, -distance, distance)


def _guess_and_bracket(shapes: Shapes, target: Array) -> tuple[Array, Array, Array]:
    """Return a first guess at z, and a lower and an upper bound for it."""
    a = shapes.a.value
    b = shapes.b.value
    log_p = log_sigmoid(target)
    log_q = log_sigmoid(-target)
    # The density of z lies below both of its exponential tails, so their quantiles bracket the root.
    lower = (log_p + shapes.a.log_norm) / a
    upper = -(log_q + shapes.b.log_norm) / b

    from_power_tail, tail_error = _guess_from_power_tail(a, b, target, lower, upper)
    score = _upper_normal_score(target, jnp.minimum(log_p, log_q))
    from_normal = _guess_from_normal(shapes, score)
    from_gamma_tail = _guess_from_gamma_tail(a, b, target, jnp.minimum(log_p, log_q))
    is_central = jnp.minimum(a, b) > jnp.maximum(1.0, score * score / _SQUARED_SCORE_PER_SHAPE)
    from_tail = jnp.where(tail_error < _TRUSTED_TAIL_ERROR, from_power_tail, from_gamma_tail)
    guess = jnp.where(is_central, from_normal, from_tail)

    margin = _BRACKET_MARGIN * epsilon(a)
    lower = lower - margin * (1.0 + jnp.abs(lower))
    upper = upper + margin * (1.0 + jnp.abs(upper))
    return jnp.clip(guess, lower, upper), lower, upper


def _third_order_step(
    a: Array, b: Array, target: Array, point: Point, value: Array, slope: Array
) -> tuple[Array, Array]:
    """Return the step in z from a point where logit I has this value and slope, and its error over its size cubed.

    The step solves the exponential curve that has the same value, slope and curvature. It converges cubically, as
    Halley's does, and is exact in a gamma tail.
    """
    cdf = sigmoid(value)
    # The curvature over the slope is that of I itself, a y - b x, less a term from taking the logit.
    logit_term = slope * (1.0 - 2.0 * cdf)
    relative_curvature = a * point.y - b * point.x - logit_term
    newton_step = (target - value) / slope
    bend = jnp.maximum(relative_curvature * newton_step, _LEAST_BEND)
    step = newton_step * jnp.where(jnp.abs(bend) < epsilon(a), 1.0, log1p(bend) / bend)

    # The fitted curve has a constant relative curvature. This bounds the slope of the true one, term by term.
    error_factor = (a + b) * point.x * point.y + jnp.abs(relative_curvature * logit_term)
    error_factor += 2.0 * slope * slope * cdf * (1.0 - cdf)
    return step, error_factor


def _refine(shapes: Shapes, target: Array, search: _Search) -> _Search:
    """Take one step, or bisect the bracket if the step would leave it."""
    a = shapes.a.value
    b = shapes.b.value
    z = search.z
    point = point_from_logit(z)
    is_first_step = search.steps_taken == 0
    later_effort = jnp.where(search.steps_taken == 1, _SECOND_EFFORT, 1.0)
    effort = jnp.where(is_first_step, _FIRST_EFFORT, later_effort).astype(z.dtype)
    # A value with fewer digits neither narrows the bracket nor ends the search.
    is_exact = search.steps_taken > 1
    value, slope = logit_cdf_and_slope(shapes, point, effort)
    lower = jnp.where(is_exact & (value < target), z, search.lower)
    upper = jnp.where(is_exact & (value > target), z, search.upper)

    step, error_factor = _third_order_step(a, b, target, point, value, slope)
    rounding = epsilon(a)
    step_size = jnp.abs(step)
    scale = 1.0 + jnp.abs(z)
    predicted_error = step_size * step_size * step_size * error_factor
    is_accurate = (predicted_error < _ERROR_TOLERANCE * rounding) & (step_size < _LONGEST_LAST_STEP * scale)
    has_converged = is_accurate | (step_size < rounding * scale)
    is_inside = (z + step > lower) & (z + step < upper)
    fallback = jnp.where(is_exact, bracket_midpoint(lower, upper), z)
    proposal = jnp.where((has_converged & is_exact) | is_inside, z + step, fallback)
    # The negation also stops at a bracket that is NaN.
    cannot_improve = ~(upper - lower > rounding * scale) | jnp.isnan(value)
    return _Search(
        steps_taken=search.steps_taken + 1,
        z=jnp.where(search.is_done, z, proposal),
        lower=lower,
        upper=upper,
        is_done=search.is_done | (is_exact & (has_converged | cannot_improve)),
    )


def _solve(a: Array, b: Array, target: Array) -> list[Array]:
    """Return the z at which logit I equals the target, as the primitive's list of one result."""

    def is_unfinished(search: _Search) -> Array:
        return (search.steps_taken < _MAX_STEPS) & ~jnp.all(search.is_done)

    shapes = prepare_shapes(a, b)
    first = _Search(jnp.int32(0), *_guess_and_bracket(shapes, target), is_done=jnp.zeros(target.shape, bool))
    last: _Search = while_loop(is_unfinished, partial(_refine, shapes, target), first)
    return [last.z]


def _implicit_derivative(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero]
) -> tuple[list[Array], list[Array]]:
    """Return the root and its change, which makes up what the shapes' changes leave of the change in the target."""
    a, b, _ = primals
    (root,) = _QUANTILE.bind(*primals)
    shape_changes = argument_changes(tangents)
    # The target stands where the cdf has z.
    shortfall = shape_changes.pop("z", 0.0)
    partials = beta_partials(a, b, root, order=1, in_shapes=bool(shape_changes))
    if shape_changes:
        shortfall = shortfall - total_change(partials, "", shape_changes)
    return [root], [shortfall * reciprocal(partials["z"])]


_QUANTILE = broadcasting_primitive("beta_quantile", _solve, lambda: 1, _implicit_derivative)


def _on_host(translation: Translation, options: dict[str, Any], inputs: list[int], _: list[ShapedArray]) -> list[int]:
    """Add the primitive to a program of the NumPy interpreter, and return the slot of its result."""
    return routine_step(translation, _solve, (), inputs, [0])


RULES[_QUANTILE.name] = _on_host


def beta_logit_quantile(a: Array, b: Array, logit_p: Array) -> Array:
    """Return logit x with I_x(a, b) = p, from a finite logit p."""
    (root,) = _QUANTILE.bind(*aligned(a, b, logit_p))
    return root
