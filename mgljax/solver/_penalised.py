"""This module sums a row likelihood whose designs have penalised columns, for the search in ``_smoothing.py``.

Penalised columns need not be independent of each other, so they cannot be made orthonormal as in a plain fit.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..runtime._threads import free_cores
from ._design_blocks import Block, cross_products, row_forms
from ._newton import Evaluation
from ._problem import RowLikelihood, Rows, coefficient_slices, consecutive_slices, with_offsets
from ._qr import is_full_rank, weighted_triangle
from ._row_pieces import kernel_pieces, over_pieces

_MOST_HESSIAN_ENTRIES = 1 << 23  # This bounds the memory of the pieces' Hessians that are held at once.
_DIFFERENCE_STEP_POWER = 0.35  # The forward step that gives third derivatives is this power of epsilon.


class _Piece(NamedTuple):
    """This holds some rows on the last axis, with their designs as blocks in the solver's coordinates."""

    prepared: np.ndarray
    blocks: list[Block]
    weights: np.ndarray
    offsets: list[np.ndarray | None]


class PenalisedLikelihood:
    """This is the log-likelihood without its penalty, and the penalty's shapes, in the solver's coordinates.

    There the free columns are orthonormal. The penalised ones are only scaled, so that the penalties stay diagonal.

    Attributes:
        slices: Where each predictor's coefficients lie.
        mean_weight: The rows' mean weight. The weights are not divided by it here.
        total_weight: The sum of the weights.
        to_point: The matrix that takes coefficients to the solver's coordinates.
        to_coefficients: Its inverse.
        is_valid: Whether no design has collinear free columns.
        shapes: The diagonal of each penalty whose strength is to be chosen, of shape (penalties, coefficients).
        fixed: The diagonal of the penalties whose strengths are held.
        lever: The most that a unit step moves a predictor.
    """

    def __init__(self, likelihood: RowLikelihood, rows: Rows, mean_weight: float) -> None:
        """Find the solver's coordinates, and prepare the rows in pieces."""
        self.likelihood = likelihood
        self.slices = coefficient_slices(rows.widths)
        self.mean_weight = mean_weight
        self.total_weight = float(rows.weights.sum(dtype=np.float64))
        self._penalties = rows.every_penalty()
        self._is_free = rows.unpenalised_coefficients()
        self._is_regressed = [design is not None for design in rows.designs]
        self._size = len(self._is_free)

        self.to_point = np.eye(self._size)
        self.to_coefficients = np.eye(self._size)
        self.is_valid = True
        for part, design in zip(self.slices, rows.designs, strict=True):
            if design is not None:
                self._standardise(part, design, rows.weights / self.total_weight)
        self.shapes, self.fixed = self._scaled_penalties()

        self._pieces = over_pieces(
            lambda chosen: self._piece(rows.take(chosen)), kernel_pieces(len(rows.weights), likelihood.least_piece)
        )
        self.lever = max(1.0, *(block.longest_row() for piece in self._pieces for block in piece.blocks))

    def _standardise(self, part: slice, design: np.ndarray, weight_shares: np.ndarray) -> None:
        """Fill in one predictor's part of ``to_point`` and of ``to_coefficients``."""
        is_free = self._is_free[part]
        to_point = self.to_point[part, part]
        to_coefficients = self.to_coefficients[part, part]
        column_sizes = np.sqrt(np.einsum("r,rc,rc->c", weight_shares, design, design))
        # A resample may lack a level, whose column is then empty.
        column_sizes[column_sizes == 0] = column_sizes[~is_free].max(initial=0.0) or 1.0
        to_point[:] = np.diag(column_sizes)
        to_coefficients[:] = np.diag(1.0 / column_sizes)
        if is_free.any():
            free_block = np.ix_(is_free, is_free)
            triangle = weighted_triangle(design[:, is_free], weight_shares)
            self.is_valid &= is_full_rank(triangle)
            to_point[free_block] = triangle
            to_coefficients[free_block] = np.linalg.inv(triangle) if self.is_valid else triangle

    def _scaled_penalties(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``shapes`` and ``fixed`` in the solver's coordinates."""
        squared_scales = np.diagonal(self.to_coefficients) ** 2
        strength_slices = consecutive_slices([len(penalty.shapes) for penalty in self._penalties])
        shapes = np.zeros((strength_slices[-1].stop, self._size))
        fixed = np.zeros(self._size)
        for strengths, part, penalty in zip(strength_slices, self.slices, self._penalties, strict=True):
            if penalty.fixed is None:
                shapes[strengths, part] = penalty.shapes * squared_scales[part]
            else:
                fixed[part] = penalty.fixed * squared_scales[part]
        return shapes[shapes.any(axis=1)], fixed

    def _piece(self, rows: Rows) -> _Piece:
        """Return these rows as every evaluation reads them."""
        prepared = self.likelihood.prepared(rows.data.T)
        return _Piece(prepared, list(self._blocks(rows)), rows.weights, list(rows.offsets))

    def _blocks(self, rows: Rows) -> Iterator[Block]:
        """Yield for each predictor its dense columns, and then each of its groups of indicators."""
        row_count = len(rows.weights)
        for index, (part, design, penalty) in enumerate(zip(self.slices, rows.designs, self._penalties, strict=True)):
            if design is None:
                yield Block(index, part, np.ones((1, row_count)))
                continue
            dense_width = min((group.start for group in penalty.indicators), default=design.shape[1])
            if dense_width:
                dense_part = slice(part.start, part.start + dense_width)
                columns = self.to_coefficients[dense_part, dense_part].T @ design[:, :dense_width].T
                yield Block(index, dense_part, columns)
            for group in penalty.indicators:
                group_part = slice(part.start + group.start, part.start + group.stop)
                codes = (design[:, group] != 0).argmax(axis=1)
                scales = np.diagonal(self.to_coefficients)[group_part]
                entries = design[np.arange(row_count), group.start + codes] * scales[codes]
                yield Block(index, group_part, entries, codes)

    def _predictors(self, point: np.ndarray, piece: _Piece) -> list[np.ndarray]:
        """Return each predictor on a piece's rows, with its offset."""
        linear_parts = [
            np.zeros(len(piece.weights)) if is_regressed else point[part]
            for part, is_regressed in zip(self.slices, self._is_regressed, strict=True)
        ]
        for block in piece.blocks:
            if self._is_regressed[block.predictor]:
                linear_parts[block.predictor] += block.times(point)
        return with_offsets(linear_parts, piece.offsets)

    def _sum_over_pieces(self, task: Callable[[_Piece], np.ndarray]) -> np.ndarray:
        """Return the sum of a task's results, of which only a few are held at once."""
        group_size = max(free_cores(), _MOST_HESSIAN_ENTRIES // self._size**2)
        groups = (self._pieces[first : first + group_size] for first in range(0, len(self._pieces), group_size))
        return np.asarray(sum(sum(over_pieces(task, group)) for group in groups))

    def _bordered_hessian(self, point: np.ndarray, order: int, piece: _Piece) -> np.ndarray:
        """Return a piece's Hessian, with a further last row that holds its gradient and then its value."""
        prepared, blocks, weights, _ = piece
        predictors = self._predictors(point, piece)
        values, slopes, curvatures = self.likelihood.derivatives(predictors, prepared, weights, order)
        sums = np.zeros((self._size + 1, self._size + 1))
        sums[-1, -1] = values @ weights
        for block in blocks:
            sums[-1, block.part] = block.sums(slopes[block.predictor] * weights)
        if order > 1:
            for first, second in combinations_with_replacement(blocks, 2):
                products = cross_products(first, second, curvatures[first.predictor, second.predictor] * weights)
                sums[first.part, second.part] = products
                sums[second.part, first.part] = products.T
        return sums

    def __call__(self, point: np.ndarray, order: int = 2) -> Evaluation:
        """Return the log-likelihood at a point, without the penalty, and its derivatives up to this order."""
        sums = self._sum_over_pieces(lambda piece: self._bordered_hessian(point, order, piece))
        return Evaluation(value=sums[-1, -1], gradient=sums[-1, :-1], hessian=sums[:-1, :-1])

    def _trace_changes(self, point: np.ndarray, covariance: np.ndarray, step: float, piece: _Piece) -> np.ndarray:
        """Return ``step`` times the gradient of a piece's share of trace(covariance @ Hessian)."""
        prepared, blocks, weights, _ = piece
        predictors = self._predictors(point, piece)
        # Each row's covariance of the predictors. Both of a symmetric pair of entries are added to one of them.
        row_covariances = np.zeros((len(predictors), len(predictors), len(weights)))
        for first, second in combinations_with_replacement(blocks, 2):
            forms = row_forms(first, second, covariance)
            row_covariances[first.predictor, second.predictor] += forms if first is second else 2.0 * forms

        def row_traces(at_predictors: list[np.ndarray]) -> np.ndarray:
            curvatures = self.likelihood.derivatives(at_predictors, prepared, weights).curvatures
            return np.asarray((row_covariances * curvatures).sum(axis=(0, 1)))

        unmoved_traces = row_traces(predictors)
        changes = np.zeros(len(point))
        for index, predictor in enumerate(predictors):
            moved_predictors = [*predictors[:index], predictor + step, *predictors[index + 1 :]]
            row_changes = row_traces(moved_predictors) - unmoved_traces
            for block in blocks:
                if block.predictor == index:
                    changes[block.part] = block.sums(row_changes * weights)
        return changes

    def determinant_slopes(self, point: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return the gradient of half the log-determinant of the penalised information, whose inverse is given.

        The third derivatives are differences of the exact second ones, and so need no further program.
        """
        step = float(np.finfo(working_dtype()).eps ** _DIFFERENCE_STEP_POWER)
        return -0.5 / step * self._sum_over_pieces(lambda piece: self._trace_changes(point, covariance, step, piece))
