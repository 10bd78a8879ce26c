"""Each row's log-likelihood and score, and how the score moves with the data."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime._batching import map_rows
from ._problem import Problem


def over_rows(
    kernel: Callable[..., Any],
    options: tuple[Any, ...],
    coefficients: np.ndarray,
    parts: Sequence[np.ndarray],
    cost: int,
) -> Any:
    """``kernel(*options, coefficients, table)``, with coefficients of shape (size, 1), as NumPy arrays."""
    table = np.concatenate([part.T for part in parts], dtype=coefficients.dtype)
    return jax.tree.map(np.asarray, map_rows(kernel, options, (coefficients[:, None], table), cost, quick_rows=4096))


def _values(problem: Problem, coefficients: Array, table: Array) -> Array:
    data, designs, _ = problem.split(table)
    return problem.model.log_likelihood(problem.predictors(coefficients[:, 0], designs), problem.model.prepare(data))


def _slopes(problem: Problem, moved: int, coefficients: Array, table: Array) -> Any:
    data, designs, _ = problem.split(table)

    def slopes(data: Array) -> Array:
        return problem.rows_and_slopes(problem.predictors(coefficients[:, 0], designs), problem.model.prepare(data))[1]

    def along(direction: Array) -> Any:
        return jax.jvp(slopes, (data,), (jnp.broadcast_to(direction[:, None], data.shape),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(moved, len(data), dtype=data.dtype)) if moved else slopes(data)


def by_coefficient(problem: Problem, parts: Sequence[np.ndarray], slopes: np.ndarray) -> np.ndarray:
    """From derivatives in the predictors, of shape (..., predictors, rows), to (..., coefficients, rows)."""
    designs = iter(parts[1:])
    pieces = [
        slopes[..., [index], :] * (next(designs).T if width else 1.0) for index, width in enumerate(problem.widths)
    ]
    return np.concatenate(pieces, axis=-2, dtype=np.float64)


def row_log_likelihoods(problem: Problem, coefficients: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(over_rows(_values, (problem,), coefficients, parts, problem.model.cost))


def row_scores(problem: Problem, coefficients: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Of shape (coefficients, rows)."""
    return by_coefficient(
        problem, parts, over_rows(_slopes, (problem, 0), coefficients, parts, problem.model.cost * len(problem.widths))
    )


def row_scores_and_drifts(
    problem: Problem, coefficients: np.ndarray, parts: Sequence[np.ndarray], moved: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scores, and their derivatives in each of the first ``moved`` data columns, on a new first axis."""
    slopes, drifts = over_rows(
        _slopes, (problem, moved), coefficients, parts, problem.model.cost * len(problem.widths) * moved
    )
    return by_coefficient(problem, parts, slopes), by_coefficient(problem, parts, drifts)


def influence_covariance(influences: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariance of a weighted sum of independent rows' influences, of shape (coefficients, rows)."""
    used, weights = influences[:, weights > 0], weights[weights > 0]
    centred = used - (used @ weights / weights.sum())[:, None]
    return np.asarray((centred * weights) @ centred.T)
