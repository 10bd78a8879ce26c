"""A safeguarded Newton's method for likelihoods, which tells an optimum from a boundary.

Coordinates are scaled so that a unit step moves a linear predictor by about 1. Each step works in the
Hessian's eigenbasis, with absolute curvatures and a box-shaped trust region. The step is written once, for
NumPy on the host and for JAX inside a fused program. On the host, many fits may lie on a last axis.
"""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime._sharding import while_loop

MAX_STEPS = 100
_FIRST_RADIUS, _LARGEST_RADIUS = 1.5, 16.0
# A standard error above 100 on a link scale, or a last step this long, marks a direction with no optimum.
_LEAST_CURVATURE, _LONG_STEP = 1e-4, 0.3


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"  # the likelihood levels off towards a limit of a parameter's range
    MAX_ITERATIONS = "max_iterations"
    FAILED = "failed"  # no finite likelihood, or no step that improves it
    INVALID = "invalid"  # bad values or collinear covariates, in one replicate of a batch

    @property
    def code(self) -> int:
        return _CODES[self]


_CODES = {status: code for code, status in enumerate(Status)}


class Evaluation(NamedTuple):
    value: Any
    gradient: Any
    hessian: Any


class Optimum(NamedTuple):
    point: Any
    value: Any
    axes: Any  # the Hessian's eigenvectors, as columns
    variances: Any  # along each axis; 0 where it is flat
    flat: Any
    status: Any
    steps: Any


class Outlook(NamedTuple):
    """Where each of several fits stands after a step."""

    steps: np.ndarray
    value: np.ndarray
    aim: np.ndarray  # its next point
    gain: np.ndarray  # what a parabola leaves to be won; infinite where the likelihood is not concave


class _State(NamedTuple):
    steps: Any
    point: Any
    best: Evaluation
    curvatures: Any
    axes: Any
    newton: Any  # the plain step, along the axes
    move: Any
    radius: Any
    stretch: Any
    decrement: Any


class _Backend(NamedTuple):
    """An array library, and how it treats single numbers, for which Python is many times quicker than NumPy."""

    arrays: Any
    choose: Callable[[Any, Any, Any], Any]
    larger: Callable[[Any, Any], Any]
    smaller: Callable[[Any, Any], Any]
    eigen: Callable[[Any], tuple[Any, Any]]  # values and vectors
    loop: Callable[..., _State]


def _host_loop(unfinished: Callable[[_State], Any], advance: Callable[[_State], _State], state: _State) -> _State:
    while unfinished(state):
        state = advance(state)
    return state


_ONE = np.ones((1, 1))
_HOST = _Backend(
    np,
    lambda condition, first, second: first if condition else second,
    max,
    min,
    lambda matrix: (matrix[0], _ONE) if len(matrix) == 1 else np.linalg.eigh(matrix),
    _host_loop,
)
_DEVICE = _Backend(
    jnp,
    lambda condition, first, second: jax.tree.map(partial(jnp.where, condition), first, second),
    jnp.maximum,
    jnp.minimum,
    lambda matrix: lax.linalg.eigh(matrix, symmetrize_input=False)[::-1],
    while_loop,
)
Objective = Callable[[Any], Evaluation]


def _maximise(backend: _Backend, objective: Objective, start: Any, rows: Any, lever: Any, precision: Any) -> Optimum:
    xp, choose, larger, smaller, eigen, loop = backend
    epsilon = float(np.finfo(precision).eps)
    # The last step, 1e-4 standard errors at most, is taken without a further evaluation.
    tolerance = 1e-8 if precision == np.float64 else 1e-4

    def advance(state: _State) -> _State:
        trial = state.point + state.move
        found = objective(trial)
        finite = abs(found.value + (found.hessian + found.gradient[None]).sum(axis=(0, 1))) < np.inf
        accepted = finite & (found.value >= state.best.value - 16.0 * epsilon * (abs(found.value) + rows))
        point, best = choose(accepted, (trial, found), (state.point, state.best))

        curvatures, axes = eigen(-best.hessian)
        slopes = (axes * best.gradient[:, None]).sum(axis=0)
        newton = slopes / xp.maximum(abs(curvatures), 1e-2 * tolerance)
        size = abs(newton)
        decrement = (slopes * newton).sum(axis=0)

        # Towards a boundary each step gains only a constant share of what is left, so long steps are stretched.
        creeping = accepted & (decrement < 1.0) & (decrement > 0.05**state.stretch * state.decrement)
        stretch = choose(creeping & (decrement < state.decrement), smaller(2.0 * state.stretch, 8.0), one)
        length = (state.move * state.move).sum(axis=0) ** 0.5
        shorter = smaller(0.3 * length, 0.6 * state.radius)  # along many axes, a step is far longer than its box
        radius = choose(accepted, larger(state.radius, smaller(2.0 * length, _LARGEST_RADIUS)), shorter)
        along = xp.where(size > _LONG_STEP, stretch * newton, newton)
        if backend is not _HOST or state.steps == 0:
            # The start often lies on the flat side of a log link, so a long first step is taken on the natural scale.
            on_natural_scale = xp.copysign(xp.log1p(size / (1.0 + size)), newton)
            along = xp.where((size > 1.0) & (state.steps == 0), on_natural_scale, along)
        along = xp.minimum(xp.maximum(along, -radius), radius)
        move = (axes * along[None]).sum(axis=1)
        return _State(state.steps + 1, point, best, curvatures, axes, newton, move, radius, stretch, decrement)

    def unfinished(state: _State) -> Any:
        # A faint slope that steepens is the foot of a hill, not a boundary.
        settled = state.decrement < choose(state.curvatures[0] < -1e-2 * tolerance, 1e-3 * tolerance, tolerance)
        return ~settled & (state.steps < MAX_STEPS) & (state.radius > 100.0 * epsilon)

    zeros, one = xp.zeros_like(start), xp.ones(start.shape[1:], start.dtype)[()]
    blank = Evaluation(-np.inf * one, zeros, xp.zeros((len(start), *start.shape), start.dtype))
    first = _State(
        np.int32(0), start, blank, zeros, blank.hessian, zeros, zeros, _FIRST_RADIUS * one, one, np.inf * one
    )
    last = loop(unfinished, advance, first)

    reached = (
        (last.decrement < 100.0 * tolerance) & (last.curvatures[0] > -_LEAST_CURVATURE) & (last.best.value > -np.inf)
    )
    flat = (last.curvatures < _LEAST_CURVATURE) | (reached & (abs(last.newton) * lever > _LONG_STEP))
    finish = xp.where(reached & ~flat, last.newton, 0.0)
    status = choose(
        reached,
        choose(flat.any(axis=0), Status.BOUNDARY.code, Status.CONVERGED.code),
        choose(last.steps < MAX_STEPS, Status.FAILED.code, Status.MAX_ITERATIONS.code),
    )
    return Optimum(
        last.point + (last.axes * finish[None]).sum(axis=1),
        last.best.value + 0.5 * (last.curvatures * finish * finish).sum(axis=0),
        last.axes,
        xp.where(flat, 0.0, 1.0 / last.curvatures),
        flat,
        xp.int32(status),
        last.steps,
    )


def maximise(objective: Objective, start: Array, rows: Array, lever: Array) -> Optimum:
    """``rows`` sets the size of the value's rounding, and ``lever`` is the most that a unit step moves a predictor."""
    return _maximise(_DEVICE, objective, start, rows, lever, start.dtype)


def maximise_on_host(objective: Objective, start: np.ndarray, rows: float, lever: float, precision: Any) -> Optimum:
    """The same, for an objective that is computed in this precision."""
    return _maximise(_HOST, objective, start, rows, lever, precision)


def _each_eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    return values.T, vectors.transpose(1, 2, 0)


def _each_chosen(condition: np.ndarray, first: Any, second: Any) -> Any:
    if not isinstance(first, tuple):
        return np.where(condition, first, second)
    return tuple.__new__(type(first), map(partial(_each_chosen, condition), first, second))


def maximise_together(
    objective: Callable[[np.ndarray, np.ndarray], Evaluation],
    starts: np.ndarray,
    rows: np.ndarray,
    precision: Any,
    is_hopeless: Callable[[Outlook], np.ndarray],
) -> tuple[Optimum, np.ndarray]:
    """For fits on a last axis: their optima, and which were given up. The objective is told which still run."""
    running, given_up = np.ones(len(rows), bool), np.zeros(len(rows), bool)

    def loop(unfinished: Callable[[_State], Any], advance: Callable[[_State], _State], state: _State) -> _State:
        while running.any():
            state = _each_chosen(running, advance(state), state)
            running[:] &= unfinished(state)
            gain = np.where(state.curvatures[0] > -_LEAST_CURVATURE, 0.5 * state.decrement, np.inf)
            given_up[:] |= running & is_hopeless(Outlook(state.steps, state.best.value, state.point + state.move, gain))
            running[:] &= ~given_up
        return state

    backend = _Backend(np, _each_chosen, np.maximum, np.minimum, _each_eigen, loop)
    return _maximise(backend, lambda points: objective(points, running), starts, rows, 1.0, precision), given_up


def undetermined_coefficients(axes: Any, flat: Any) -> Any:
    """Those that move along a flat direction, from the Hessian's axes in their own coordinates."""
    return (axes * axes * flat[None]).sum(axis=1) > 1e-5 * (axes * axes).sum(axis=1)
