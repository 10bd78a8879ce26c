"""This module sums a row likelihood into the value, gradient and Hessian that a single unpenalised fit maximises.

The likelihood gives each row's derivatives in the predictors. The chain rule through the designs is NumPy's work.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ._newton import Evaluation
from ._problem import RowLikelihood, Rows, coefficient_slices, with_offsets
from ._qr import is_full_rank, weighted_triangle
from ._row_pieces import kernel_pieces, over_pieces
from ._starting_values import tilted_start

# A difference in a statistic's mean is relative to that mean plus this, so that a mean of 0 still has a step.
_LEAST_SIZE_OF_MEAN = 1e-3


class _Piece(NamedTuple):
    """This holds some rows on the last axis, with covariates made orthonormal and weights scaled to a mean of 1."""

    data: np.ndarray
    prepared: np.ndarray
    designs: list[np.ndarray | None]
    weights: np.ndarray
    offsets: list[np.ndarray | None]


def _weighted_sum(derivatives: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum over the rows on the last axis, where an axis of 1 holds their weighted mean."""
    return derivatives @ weights if derivatives.shape[-1] > 1 else derivatives[..., 0] * weights.sum()


class HostObjective:
    """This is the log-likelihood in coordinates where a unit step moves a predictor by about 1.

    Attributes:
        slices: Where each predictor's coefficients lie.
        total_weight: The sum of the weights, after they were divided by their mean.
        to_point: The triangular matrix that takes coefficients to these coordinates.
        to_coefficients: Its inverse.
        is_valid: Whether no design has collinear columns. If one has, nothing else may be used.
    """

    def __init__(self, likelihood: RowLikelihood, rows: Rows, mean_weight: float) -> None:
        """Make the covariates orthonormal, divide the weights by ``mean_weight``, and prepare the rows in pieces."""
        self.likelihood = likelihood
        widths = rows.widths
        self.slices = coefficient_slices(widths)
        self.total_weight = float(rows.weights.sum()) / mean_weight
        self._regressed = [index for index, width in enumerate(widths) if width]
        self._has_constants = not all(widths)
        self._latest_slopes: dict[int, np.ndarray] = {}  # It has each piece's, in a model without covariates.
        self._first_coefficients = [part.start for part in self.slices]

        self.to_point = np.eye(self.slices[-1].stop)
        self.is_valid = True
        for index in self._regressed:
            triangle = weighted_triangle(rows.designs[index], rows.weights) / np.sqrt(self.total_weight * mean_weight)
            self.to_point[self.slices[index], self.slices[index]] = triangle
            self.is_valid &= is_full_rank(triangle)
        self.to_coefficients = np.linalg.inv(self.to_point) if self._regressed and self.is_valid else self.to_point

        self._pieces = over_pieces(
            lambda chosen: self._piece(rows, chosen, mean_weight),
            kernel_pieces(len(rows.weights), likelihood.least_piece),
        )

    def _piece(self, rows: Rows, chosen: slice, mean_weight: float) -> _Piece:
        """Return the chosen rows as every evaluation reads them."""
        designs = [
            None if design is None else self.to_coefficients[part, part].T @ design[chosen].T
            for part, design in zip(self.slices, rows.designs, strict=True)
        ]
        # NumPy is many times slower on a transposed view, whose inner loops run over the few columns.
        data = np.ascontiguousarray(rows.data[chosen].T)
        offsets = [None if offset is None else offset[chosen] for offset in rows.offsets]
        return _Piece(data, self.likelihood.prepared(data), designs, rows.weights[chosen] / mean_weight, offsets)

    def lever(self) -> float:
        """Return the most that a unit step moves a predictor, which is the length of the longest row of a design."""
        designs = (design for piece in self._pieces for design in piece.designs if design is not None)
        return max([1.0, *(np.einsum("cr,cr->r", design, design).max() ** 0.5 for design in designs)])

    def _moments(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the means of a constant and of the rows' statistics, and their projections on each design."""

        def sums_of(piece: _Piece) -> list[np.ndarray]:
            weighted = np.concatenate([piece.weights[None], self.likelihood.statistics(piece.data) * piece.weights])
            plain_sums = weighted.sum(axis=1)[None]
            return [plain_sums, *(plain_sums if design is None else design @ weighted.T for design in piece.designs)]

        sums_by_piece = over_pieces(sums_of, self._pieces)
        means, *projections = (reduce(np.add, sums) / self.total_weight for sums in zip(*sums_by_piece, strict=True))
        return means[0], projections

    def moment_start(self) -> np.ndarray:
        """Return the point at which to start: the likelihood's moment estimate, tilted along the covariates."""
        means, projections = self._moments()
        statistic_means = means[1:]
        if not self._regressed:
            return self.likelihood.start(statistic_means[:, None])[:, 0].astype(np.float64)
        # One call gives the start at the means, and at a forward step in each of them.
        steps = np.finfo(working_dtype()).eps ** 0.5 * (np.abs(statistic_means) + _LEAST_SIZE_OF_MEAN)
        starts = self.likelihood.start(statistic_means[:, None] + np.diag(np.append(0.0, steps))[1:])
        slopes = (starts[:, 1:] - starts[:, :1]) / steps
        point = tilted_start(starts[:, 0], slopes, means, projections)
        # The coefficients take back what they can of an offset.
        for piece in self._pieces:
            for part, design, offset in zip(self.slices, piece.designs, piece.offsets, strict=False):
                if design is not None and offset is not None:
                    point[part] -= design @ (offset * piece.weights) / self.total_weight
        return point

    def _on_piece(self, point: np.ndarray, order: int, piece: _Piece) -> Evaluation:
        """Return one piece's share of the value, the gradient and the Hessian."""
        _, prepared, designs, weights, offsets = piece
        linear_parts = [
            point[part] if design is None else point[part] @ design
            for part, design in zip(self.slices, designs, strict=True)
        ]
        predictors = with_offsets(linear_parts, offsets)
        values, slopes, curvatures = self.likelihood.derivatives(predictors, prepared, weights, order)
        if not self._regressed:
            if order == 2:
                self._latest_slopes[id(piece)] = slopes
            return Evaluation(values @ weights, _weighted_sum(slopes, weights), _weighted_sum(curvatures, weights))

        gradient = np.empty(len(point))
        hessian = np.empty((len(point), len(point)))
        if self._has_constants:
            # Every predictor is first taken for a constant. The entries of those with a design are overwritten below.
            firsts = self._first_coefficients
            gradient[firsts] = _weighted_sum(slopes, weights)
            hessian[np.ix_(firsts, firsts)] = _weighted_sum(curvatures, weights)
        for i in self._regressed:
            part_i = self.slices[i]
            weighted_design = designs[i] * weights
            gradient[part_i] = weighted_design @ slopes[i]
            for j, (part_j, design_j) in enumerate(zip(self.slices, designs, strict=True)):
                if design_j is None or j <= i:
                    terms = weighted_design * curvatures[i, j]
                    block = terms.sum(axis=1, keepdims=True) if design_j is None else terms @ design_j.T
                    hessian[part_i, part_j] = block
                    hessian[part_j, part_i] = block.T
        return Evaluation(values @ weights, gradient, hessian)

    def score_products(self) -> np.ndarray | None:
        """Return the weighted sum of the scores' outer products at the latest point, for a model without covariates."""
        if not self._latest_slopes:
            return None
        products = []
        for piece in self._pieces:
            slopes = self._latest_slopes[id(piece)]
            products.append((slopes * piece.weights) @ slopes.T)
        return np.asarray(sum(products))

    def __call__(self, point: np.ndarray, order: int = 2) -> Evaluation:
        """Return the log-likelihood at a point, and its derivatives, which need be right only up to this order."""
        if len(self._pieces) == 1:
            return self._on_piece(point, order, self._pieces[0])
        evaluations = over_pieces(lambda piece: self._on_piece(point, order, piece), self._pieces)
        return Evaluation(*(reduce(np.add, shares) for shares in zip(*evaluations, strict=True)))
