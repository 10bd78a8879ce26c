"""This module gives the likelihood of intervals beyond two dimensions, for a family that has no formula for it.

Each row's exact coordinates are put first, and give their own density. Each interval in turn then gives its conditional
probability, and a point within it on which the next is conditioned, as in Genz's separation of variables. So one
interval takes no integral, and k of them take one of dimension k - 1.
"""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime._sharding import scan
from ..special._elementary import far_logit, log_add, log_probability_between, log_sigmoid, log_sum
from ..special._roots import increasing_root
from ._cells import Cell
from ._contract import Kernels

# An integral of dimension 1 or 2 is a product of tanh-sinh rules with so many nodes. A higher one has Sobol points.
_NODES_BY_DIMENSION = {1: 48, 2: 24}
_SOBOL_POINTS = 1 << 12
_SOBOL_BITS = 52  # As many as the fraction of a double, so that no point is 0.
# The rule's outermost nodes have this logit, beyond which lies under 1e-10 of an interval's probability.
_OUTERMOST_LOGIT = 24.0


def box_points(intervals: int) -> int:
    """Return at how many points a row with so many intervals is evaluated."""
    dimension = max(intervals - 1, 0)
    return _SOBOL_POINTS if dimension > len(_NODES_BY_DIMENSION) else _NODES_BY_DIMENSION.get(dimension, 1) ** dimension


@cache
def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the logits of a rule's points in the unit cube, of shape (points, dimension), and their log-weights."""
    if dimension not in _NODES_BY_DIMENSION:
        from scipy.stats import qmc  # It is slow to import.

        points = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=0).random(_SOBOL_POINTS)
        return np.log(points / (1.0 - points)), np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))
    reach = np.arcsinh(_OUTERMOST_LOGIT / np.pi)
    grid = np.linspace(-reach, reach, _NODES_BY_DIMENSION[dimension])
    logits = np.pi * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(0.5 * logits) ** 2
    nodes = np.array(list(itertools.product(range(len(grid)), repeat=dimension)))
    return logits[nodes], np.log(weights / weights.sum())[nodes].sum(axis=1)


def _with_coordinate(z: Array, index: Array | int, value: Array) -> Array:
    """Return the points with one coordinate replaced."""
    return jnp.where(jnp.arange(len(z))[:, None] == index, value[None], z)


def _level(copula: Kernels, z: Array, index: Array | int, value: Array) -> Array:
    """Return the logit of a coordinate's cdf at a value, given the coordinates before it."""
    is_far = jnp.abs(value) >= far_logit(value)
    point = _with_coordinate(z, index, jnp.where(is_far, 0.0, value))
    return jnp.where(is_far | (index == 0), value, copula.conditional_logit(point, jnp.maximum(index, 1)))


def _at_level(copula: Kernels, z: Array, index: Array, level: Array) -> Array:
    """Return the value at which ``_level`` has this logit."""
    if type(copula).inverse_rosenblatt_logits is Kernels.inverse_rosenblatt_logits:
        return increasing_root(lambda value: _level(copula, z, index, value) - level, level)
    return copula.inverse_rosenblatt_logits(_with_coordinate(copula.rosenblatt_logits(z), index, level))[index]


def _step(copula: Kernels, cell: Cell, z: Array, index: Array | int) -> tuple[Array, Array, Array]:
    """Return the conditional cdf's logits at both limits of a coordinate, and the log-probability between them.

    A row in which the coordinate is exact gets a harmless interval, and a log-probability of 0.
    """
    is_exact = cell.exact[index]
    limits = jnp.stack([jnp.where(is_exact, -1.0, cell.lower[index]), jnp.where(is_exact, 1.0, cell.upper[index])])
    lower, upper = jax.vmap(lambda limit: _level(copula, z, index, limit))(limits)
    return lower, upper, jnp.where(is_exact, 0.0, log_probability_between(lower, upper))


def _log_probability_at(copula: Kernels, cell: Cell, places: Array) -> Array:
    """Return the sum of the intervals' conditional log-probabilities, given points at these places within them."""

    def advance(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        z, total = state
        index, place = step
        lower, upper, log_mass = _step(copula, cell, z, index)
        log_below = log_add(log_sigmoid(lower), log_mass + log_sigmoid(place))
        log_above = log_add(log_sigmoid(-upper), log_mass + log_sigmoid(-place))
        value = jnp.where(cell.exact[index], z[index], _at_level(copula, z, index, log_below - log_above))
        return (_with_coordinate(z, index, value), total + log_mass), None

    last = copula.dim - 1
    state = jnp.where(cell.exact, cell.upper, 0.0), jnp.zeros_like(cell.upper[0])
    if len(places):
        state, _ = scan(advance, state, (jnp.arange(last - len(places), last), places[:, None]))
    z, total = state
    return total + _step(copula, cell, z, last)[2]


def log_box_by_conditioning(copula: Kernels, cell: Cell, counts: tuple[int, ...]) -> Array:
    """Return the log-density of a cell's exact coordinates, plus the conditional log-probability of the rest.

    ``counts`` are the numbers of intervals that a row may have, in rising order.
    """
    # The least likely interval comes first, which leaves the smoothest integrand.
    log_masses = log_probability_between(*lax.stop_gradient((cell.lower, cell.upper)))
    order = jnp.argsort(jnp.where(cell.exact, -jnp.inf, log_masses), axis=0)
    copula = copula._reordered(order)
    lower, upper, exact = (jnp.take_along_axis(field, order, 0) for field in (cell.lower, cell.upper, cell.exact))
    cell = Cell(lower, upper, exact, cell.log_weight)

    exact_logits = jnp.where(cell.exact, cell.upper, 0.0)
    log_density = jnp.zeros_like(cell.upper[0])
    for exact_count in (copula.dim - count for count in counts if copula.dim - count > 1):
        of_exact = copula.select_coordinates(tuple(range(exact_count)))
        value = of_exact.log_density(of_exact.prepare(exact_logits[:exact_count]))
        log_density = jnp.where(cell.exact.sum(axis=0) == exact_count, value, log_density)
    if counts[-1] == 1:
        return log_density + _log_probability_at(copula, cell, jnp.zeros(0, log_density.dtype))
    places, log_weights = (jnp.asarray(part, log_density.dtype) for part in _rule(counts[-1] - 1))
    at_points = jax.vmap(lambda point: _log_probability_at(copula, cell, point))(places)
    return log_density + log_sum(at_points + log_weights[:, None])
