"""Root finding for increasing elementwise functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime._sharding import while_loop
from ._elementary import epsilon

_MAX_STEPS = 120


def bracket_midpoint(lower: Array, upper: Array) -> Array:
    """Arithmetic for a narrow bracket and geometric for a wide one, so that bisection crosses decades."""
    lower_weight, upper_weight = jnp.sqrt(1.0 + jnp.abs(upper)), jnp.sqrt(1.0 + jnp.abs(lower))
    total = lower_weight + upper_weight
    return lower * (lower_weight / total) + upper * (upper_weight / total)


def _newton_with_bisection(residual: Callable[[Array], Array], start: Array) -> Array:
    tolerance = epsilon(start) ** 0.75

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, lower, upper, last_size, done = state
        value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
        lower, upper = jnp.where(value < 0, x, lower), jnp.where(value > 0, x, upper)
        scale = 1.0 + jnp.abs(x)
        step = jnp.where(value == 0, 0.0, -value / slope)
        settled = jnp.abs(step) < tolerance * scale
        bracketed = jnp.isfinite(upper - lower)
        # Newton can cycle on an S-shaped function, so within a bracket its steps must keep shrinking.
        trusted = (
            (x + step > lower)
            & (x + step < upper)
            & (jnp.abs(step) < jnp.where(bracketed, 0.7 * last_size, 4.0 * scale))
        )
        fallback = jnp.where(bracketed, bracket_midpoint(lower, upper), x - 2.0 * jnp.sign(value) * scale)
        moved = jnp.where(done, x, jnp.where(settled | trusted, x + step, fallback))
        finished = done | settled | (upper - lower < epsilon(x) * scale) | jnp.isnan(value)
        return count + 1, moved, lower, upper, jnp.where(trusted, jnp.abs(step), upper - lower), finished

    infinite = jnp.full_like(start, jnp.inf)
    state: tuple[Array, ...] = (jnp.int32(0), start, -infinite, infinite, infinite, jnp.zeros(start.shape, bool))
    return while_loop(lambda state: (state[0] < _MAX_STEPS) & ~jnp.all(state[-1]), refine, state)[1]


def increasing_root(residual: Callable[[Array], Array], start: Array) -> Array:
    """The zero of each element, differentiable in whatever ``residual`` closes over."""
    root: Array = lax.custom_root(
        residual, lax.stop_gradient(start), _newton_with_bisection, lambda linear, y: y / linear(jnp.ones_like(y))
    )
    return root
