"""This module gives each row's log-likelihood, score and influence, and the sandwich covariance that follows from them.

All of it is a separate step over a finished fit. ``inference/_covariance.py`` decides which covariance a fit gets.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..base._checks import working_dtype
from ..runtime._programs import compile_in_parallel
from ._problem import RowDerivatives, RowLikelihood, Rows, coefficient_slices, count_coefficients, design_widths
from ._qr import weighted_triangle
from ._row_pieces import Result, kernel_pieces, over_pieces, pieces_of


def derivatives_by_piece(
    likelihood: RowLikelihood,
    coefficients: np.ndarray,
    rows: Rows,
    order: int,
    pick: Callable[[slice, RowDerivatives], Result],
) -> list[Result]:
    """Evaluate the likelihood to this order in pieces, without weights, and return what ``pick`` takes from each."""

    def on_piece(chosen: slice) -> Result:
        piece = rows.take(chosen)
        prepared = likelihood.prepared(piece.data.T)
        weights = np.ones(len(piece.data))
        return pick(chosen, likelihood.derivatives(piece.predictors(coefficients), prepared, weights, order))

    compile_in_parallel(likelihood.programs(rows.data.T))
    with np.errstate(all="ignore"):
        return over_pieces(on_piece, kernel_pieces(len(rows.data), likelihood.least_piece))


def row_log_likelihoods(likelihood: RowLikelihood, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """Return each row's log-likelihood, not multiplied by its weight."""
    if not len(rows.data):
        return np.empty(0)
    pieces = derivatives_by_piece(likelihood, coefficients, rows, 0, lambda _, derivatives: derivatives.values)
    return np.concatenate(pieces, dtype=np.float64)


def row_slopes(likelihood: RowLikelihood, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """Return each row's slopes in the predictors, of shape (predictors, rows). A row without weight has 0."""
    pieces = derivatives_by_piece(likelihood, coefficients, rows, 2, lambda _, derivatives: derivatives.slopes)
    return np.where(rows.weights > 0, np.concatenate(pieces, axis=-1, dtype=np.float64), 0.0)


def by_coefficient(designs: Sequence[np.ndarray | None], slopes: np.ndarray) -> np.ndarray:
    """Turn derivatives of shape (predictors, rows) into those of shape (coefficients, rows), by the chain rule."""
    widths = design_widths(designs)
    scores = np.empty((count_coefficients(widths), slopes.shape[-1]))
    for part, design, predictor_slopes in zip(coefficient_slices(widths), designs, slopes, strict=True):
        np.multiply(1.0 if design is None else design.T, predictor_slopes, out=scores[part])
    return scores


def row_scores(likelihood: RowLikelihood, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the gradient of each row's log-likelihood, of shape (coefficients, rows)."""
    return by_coefficient(rows.designs, row_slopes(likelihood, coefficients, rows))


def score_drift(
    likelihood: RowLikelihood, coefficients: np.ndarray, rows: Rows, steps: Mapping[int, np.ndarray], size: np.ndarray
) -> np.ndarray:
    """Return the derivative of each row's score in its data, of shape (coefficients, rows).

    It is a central difference of the exact scores, which needs no further program and errs by about 1e-9.

    Args:
        likelihood: The model.
        coefficients: Where the scores are taken.
        rows: The data.
        steps: For each column of the data that moves, its step in each row.
        size: The length of each row's step, by which the difference is divided. A row with 0 gets a derivative of 0.
    """

    def slopes_after(sign: float) -> np.ndarray:
        data = rows.data.astype(np.float64)
        for column, step in steps.items():
            data[:, column] += sign * step
        return row_slopes(likelihood, coefficients, rows._replace(data=data))

    difference = slopes_after(1.0) - slopes_after(-1.0)
    return by_coefficient(rows.designs, difference / np.where(size > 0, 2.0 * size, np.inf))


def difference_step() -> float:
    """Return the step of a central difference at which truncation meets rounding, for arguments of size 1."""
    return float(3.0 * np.finfo(working_dtype()).eps ** (1 / 3))


def influences(cov_root: np.ndarray, *scores: np.ndarray) -> np.ndarray:
    """Return how far each row moves the coefficients: its score times the inverse information, given by its root.

    Several arrays of scores are taken side by side.
    """
    moves = np.concatenate(scores, axis=1, dtype=np.float64)
    for chosen in pieces_of(moves.shape[1]):
        moves[:, chosen] = cov_root @ (cov_root.T @ moves[:, chosen])
    return moves


def spread_root(values: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None = None) -> np.ndarray:
    """Return a root of the weighted sum of squares about the mean. For the rows' influences, that is the sandwich.

    Args:
        values: A column for each independent row, of shape (coefficients, rows).
        weights: How many times each row counts.
        clusters: The number of each row's cluster. The squares are then those of the clusters' weighted sums.

    Returns:
        A square matrix whose product with its transpose is the sum of squares. It is NaN if any value is not finite.
    """
    if not (values.size and np.isfinite(values).all()):
        return np.full((len(values), len(values)), np.nan)
    centred = values.T - values @ weights / weights.sum()
    if clusters is None:
        return weighted_triangle(centred, weights).T
    cluster_sums = np.column_stack([np.bincount(clusters, column * weights) for column in centred.T])
    return weighted_triangle(cluster_sums, np.ones(len(cluster_sums))).T
