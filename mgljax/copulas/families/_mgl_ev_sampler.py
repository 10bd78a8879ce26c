"""This module draws from MGL-EV above two dimensions, exactly, by the method of extremal functions.

The method is that of Dombry, Engelke and Oesting. Each coordinate in turn receives the points of a Poisson process, in
falling order, until none can raise its maximum. The point for coordinate i is (G_j / G_i)^a over its arrival time, with
G_i ~ Gamma(a + 1/2) and the other G_j ~ Gamma(1/2). A point that would raise an earlier coordinate is rejected, as it
has been counted already.
"""

from functools import partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from ...runtime._settings import custom_jvp
from ...runtime._sharding import fori_loop, while_loop
from ...special._elementary import log
from ...special._gamma_law import random_log_gamma, random_log_half_gamma
from ...special._random import random_uniforms

# The number of points that one coordinate needs is at most geometric with mean 1, so this bound is never reached.
_MAX_POINTS = 200


class _Process(NamedTuple):
    """This is the state of one coordinate's Poisson process, for all rows at once."""

    point_count: Array
    key: Array
    arrival_time: Array  # This is the next point's.
    log_maxima: Array


@partial(custom_jvp, nondiff_argnums=(0, 1))
def draw_log_maxima(dim: int, rows: int, key: Array, a: Array, first_arrivals: Array | None = None) -> Array:
    """Draw the logs of unit Frechet maxima, of shape (dim, rows), for a = 1/delta.

    The time of each coordinate's first point may be given, as standard exponential variables of that shape.
    """
    positions = jnp.arange(dim)[:, None]

    def waiting_time(time_key: Array) -> Array:
        return -log(random_uniforms(time_key, (rows,), a.dtype))

    def add_coordinate(index: Array, log_maxima: Array) -> Array:
        def add_point(process: _Process) -> _Process:
            next_key, time_key, current_key, remaining_key = jax.random.split(process.key, 4)
            log_g = random_log_half_gamma(remaining_key, (dim, rows), a.dtype)
            log_current_g = random_log_gamma(current_key, a + 0.5, (rows,))
            log_profile = a[None] * (log_g - log_current_g[None])
            log_point = jnp.where(positions == index, 0.0, log_profile) - log(process.arrival_time)[None]
            raises_current = log_point[index] > process.log_maxima[index]
            spares_earlier = jnp.all((positions >= index) | (log_point < process.log_maxima), axis=0)
            is_accepted = raises_current & spares_earlier
            return _Process(
                process.point_count + 1,
                next_key,
                process.arrival_time + waiting_time(time_key),
                jnp.where(is_accepted[None], jnp.maximum(process.log_maxima, log_point), process.log_maxima),
            )

        def is_unfinished(process: _Process) -> Array:
            has_points_left = process.point_count < _MAX_POINTS
            return has_points_left & jnp.any(-log(process.arrival_time) > process.log_maxima[index])

        first_key, loop_key = jax.random.split(jax.random.fold_in(key, index))
        first_arrival = waiting_time(first_key) if first_arrivals is None else first_arrivals[index]
        start = _Process(jnp.int32(0), loop_key, first_arrival, log_maxima)
        return while_loop(is_unfinished, add_point, start).log_maxima

    return fori_loop(0, dim, add_coordinate, jnp.full((dim, rows), -jnp.inf, a.dtype))


@draw_log_maxima.defjvp
def _refuse_pathwise_derivative(*_: object) -> NoReturn:
    """Raise, since a derivative that holds each acceptance fixed would be wrong on average."""
    raise NotImplementedError(
        "Above dimension 2, MGL-EV is sampled by acceptance and rejection, whose pathwise derivative is biased. "
        "For differentiable draws, apply inverse_rosenblatt to uniform noise."
    )
