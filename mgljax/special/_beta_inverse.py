"""The inverse incomplete beta function for any shapes, as a map from logit p to logit x."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..runtime._interpreter import RULES, Translation
from ..runtime._primitives import broadcasting_primitive, routine_step
from ..runtime._sharding import while_loop
from ._beta import Shapes, aligned, logit_cdf_and_slope, point_from_logit, prepare_shapes
from ._beta_cdf import beta_partials, moved_arguments, total_change
from ._elementary import epsilon, expm1, log, log1p, log_sigmoid, reciprocal, sigmoid
from ._roots import bracket_midpoint

_MAX_STEPS = 120


def _start(shapes: Shapes, target: Array) -> tuple[Array, Array, Array]:
    """A first guess and a bracket. The density of logit x lies below both of its exponential tails."""
    a, b = shapes.first.value, shapes.second.value
    log_p, log_q = log_sigmoid(target), log_sigmoid(-target)
    lower = (log_p + shapes.first.log_norm) / a
    upper = -(log_q + shapes.second.log_norm) / b

    # Each tail's leading term gives x, or 1 - x; the next term says which of the two to trust.
    left, right = jnp.exp(lower), jnp.exp(-upper)
    left_error, right_error = left * (a + b) / (a + 1.0), right * (a + b) / (b + 1.0)
    left_error = jnp.where((target > 0) & (a > 1.0), jnp.inf, left_error)
    right_error = jnp.where((target < 0) & (b > 1.0), jnp.inf, right_error)
    from_left = left_error < right_error
    tail_error = jnp.minimum(left_error, right_error)
    correction = -log1p(-jnp.minimum(tail_error, 0.8))
    from_tail = jnp.where(from_left, lower + correction, upper - correction)

    # Abramowitz and Stegun 26.2.22 for the normal score, and 26.5.22 for the beta quantile.
    radius = jnp.sqrt(-2.0 * jnp.minimum(log_p, log_q))
    score = radius - (2.30753 + 0.27061 * radius) / (1.0 + radius * (0.99229 + 0.04481 * radius))
    score = jnp.where(target < 0, score, -score)
    inverse_a, inverse_b = 1.0 / jnp.maximum(2.0 * a - 1.0, 1.0), 1.0 / jnp.maximum(2.0 * b - 1.0, 1.0)
    harmonic = 2.0 / (inverse_a + inverse_b)
    excess = (score * score - 3.0) / 6.0
    shift = score * jnp.sqrt(harmonic + excess) / harmonic
    shift -= (inverse_b - inverse_a) * (excess + 5.0 / 6.0 - 2.0 / (3.0 * harmonic))
    from_normal = shapes.first.log_share - shapes.second.log_share - 2.0 * shift

    # Past the bulk of a small shape the law is a gamma tail, where log p is close to a log x.
    own, own_log_tail = jnp.where(target < 0, a, b), jnp.minimum(log_p, log_q)
    other = jnp.where(target < 0, b, a)
    decay = -own_log_tail + log(jnp.minimum(other, 1.0))
    decay = jnp.maximum(decay + (other - 1.0) * log1p(jnp.maximum(decay, 0.0)), 0.3 * jnp.maximum(other, 1.0))
    distance = decay / own + log(-expm1(-decay / own))
    from_gamma = jnp.where(target < 0, -distance, distance)

    central = jnp.minimum(a, b) > jnp.maximum(1.0, score * score / 8.0)
    guess = jnp.where(central, from_normal, jnp.where(tail_error < 0.5, from_tail, from_gamma))
    margin = 16.0 * epsilon(a)
    lower, upper = lower - margin * (1.0 + jnp.abs(lower)), upper + margin * (1.0 + jnp.abs(upper))
    return jnp.clip(guess, lower, upper), lower, upper


def _solve(a: Array, b: Array, target: Array, by_routine: bool = False) -> list[Array]:
    shapes = prepare_shapes(a, b)
    tolerance = epsilon(a)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, z, lower, upper, done = state
        point = point_from_logit(z)
        # Each step triples the digits, so the first two need few, and neither narrows the bracket nor ends the search.
        effort = jnp.where(count == 0, 0.3, jnp.where(count == 1, 0.55, 1.0)).astype(z.dtype)
        is_exact = by_routine | (count > 1)
        if by_routine:
            value, slope = beta_partials(a, b, z, 1, False).values()
        else:
            value, slope = logit_cdf_and_slope(shapes, point, effort)
        lower, upper = (
            jnp.where(is_exact & (value < target), z, lower),
            jnp.where(is_exact & (value > target), z, upper),
        )

        # Solve the exponential with the same slope and curvature: cubic, and exact in a gamma tail.
        p = sigmoid(value)
        balance = slope * (1.0 - 2.0 * p)
        bend = a * point.y - b * point.x - balance
        newton = (target - value) / slope
        reach = jnp.maximum(bend * newton, -0.9)
        step = newton * jnp.where(jnp.abs(reach) < tolerance, 1.0, log1p(reach) / reach)

        bend_rate = (a + b) * point.x * point.y + jnp.abs(bend * balance) + 2.0 * slope * slope * p * (1.0 - p)
        size, scale = jnp.abs(step), 1.0 + jnp.abs(z)
        predicted_error = size * size * size * bend_rate
        settled = ((predicted_error < 8.0 * tolerance) & (size < 1e-3 * scale)) | (size < tolerance * scale)
        inside = (z + step > lower) & (z + step < upper)
        moved = jnp.where(is_exact, bracket_midpoint(lower, upper), z)
        moved = jnp.where((settled & is_exact) | inside, z + step, moved)
        exhausted = ~(upper - lower > tolerance * scale) | jnp.isnan(value)
        return count + 1, jnp.where(done, z, moved), lower, upper, done | (is_exact & (settled | exhausted))

    start: tuple[Array, ...] = (jnp.int32(0), *_start(shapes, target), jnp.zeros(target.shape, bool))
    return [while_loop(lambda state: (state[0] < _MAX_STEPS) & ~jnp.all(state[-1]), refine, start)[1]]


def _implicit_derivative(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
    (root,), moved = _QUANTILE.bind(*primals), moved_arguments(tangents)
    target = moved.pop("z", 0.0)
    partials = beta_partials(primals[0], primals[1], root, 1, bool(moved))
    change = target - total_change(partials, "", moved) if moved else target
    return [root], [change * reciprocal(partials["z"])]


_QUANTILE = broadcasting_primitive("beta_quantile", _solve, lambda: 1, _implicit_derivative)


def _on_host(translation: Translation, _: Any, inputs: list[int], avals: list[Any]) -> list[int]:
    """The iteration is light, and the cdf's program serves for its steps."""
    if not translation.compile_routines:
        return routine_step(translation, _solve, (), inputs, [0])
    return translation.inline_function(partial(_solve, by_routine=True), inputs, avals)


RULES[_QUANTILE.name] = _on_host


def beta_logit_quantile(a: Array, b: Array, logit_p: Array) -> Array:
    """logit x with I_x(a, b) = p, from a finite logit p."""
    return _QUANTILE.bind(*aligned(a, b, logit_p))[0]
