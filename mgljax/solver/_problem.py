"""This module says what the solver is given and what it returns: a likelihood and rows go in, and an estimate out.

A row sees the coefficients only through a few *predictors*, one for each parameter of the law, on its link scale. A
predictor is either a constant or a design matrix times its coefficients. Derivatives in the predictors therefore give
the whole gradient and Hessian, whatever the number of covariates.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..base._links import Link
from ..base._penalty import Penalty
from ..runtime._programs import Task
from ._directions import LostDirections

# A NumPy array in a fit on the host, and a JAX array in a fused program. A type checker cannot follow which it is.
HostOrDeviceArray: TypeAlias = Any

# Rows are hashed with the odd number nearest 2**64 over the golden ratio. A product carries bits only upwards, so a
# shift folds the high ones back down.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HASH_SHIFT = 29


class Rows(NamedTuple):
    """This is one data set. For a batch, each array has a first axis of replicates, or of 1 where they share it."""

    data: HostOrDeviceArray  # Its shape is (rows, the likelihood's columns).
    designs: tuple[HostOrDeviceArray, ...]  # Each predictor has a matrix (rows, covariates), or None for a constant.
    weights: HostOrDeviceArray  # Its shape is (rows,).
    # These two are empty, or have an entry or None for each predictor. Only a predictor with a design has an entry.
    offsets: tuple[HostOrDeviceArray, ...] = ()
    penalties: tuple[Penalty | None, ...] = ()
    # This is empty, or has for each predictor the values at which its coefficients are held, with NaN for a free one.
    fixed: tuple[np.ndarray, ...] = ()

    @property
    def widths(self) -> tuple[int, ...]:
        """Return each predictor's number of covariates, which is 0 for a constant."""
        return design_widths(self.designs)

    @property
    def is_penalised(self) -> bool:
        """Return whether any predictor has a penalty."""
        return any(penalty is not None for penalty in self.penalties)

    def every_penalty(self) -> list[Penalty]:
        """Return a penalty for each predictor, with an empty one where it has none."""
        penalties = self.penalties or (None,) * len(self.designs)
        return [
            penalty or Penalty(np.zeros((0, max(width, 1))))
            for penalty, width in zip(penalties, self.widths, strict=True)
        ]

    def unpenalised_coefficients(self) -> np.ndarray:
        """Return a flag for each coefficient that no penalty touches."""
        return np.concatenate([penalty.free for penalty in self.every_penalty()])

    def fixed_coefficients(self) -> np.ndarray:
        """Return the value at which each coefficient is held, or NaN for one that is free."""
        return np.concatenate(self.fixed) if self.fixed else np.full(count_coefficients(self.widths), np.nan)

    def with_fixed(self, coefficients: np.ndarray) -> "Rows":
        """Return the rows with these as their ``fixed_coefficients``."""
        by_predictor = tuple(coefficients[part] for part in coefficient_slices(self.widths))
        return self._replace(fixed=() if np.isnan(coefficients).all() else by_predictor)

    def smoothed_as(self, estimate: "Estimate") -> "Rows":
        """Return the rows with the smoothing held at this estimate's, as a resample's repeats would pass for signal."""
        return self if estimate.smoothing is None else self.with_penalty(estimate.smoothing.penalty)

    def with_penalty(self, diagonal: np.ndarray | None) -> "Rows":
        """Return the rows with the smoothing held at this diagonal of the penalty, if there is one."""
        if diagonal is None or not self.is_penalised:
            return self
        held_penalties = tuple(
            None if penalty is None else penalty._replace(fixed=diagonal[part])
            for penalty, part in zip(self.penalties, coefficient_slices(self.widths), strict=True)
        )
        return self._replace(penalties=held_penalties)

    def map(self, change: Callable[[HostOrDeviceArray], HostOrDeviceArray]) -> "Rows":
        """Return the rows with a function applied to the data, the weights, and each design and offset."""
        designs = tuple(None if design is None else change(design) for design in self.designs)
        offsets = tuple(None if offset is None else change(offset) for offset in self.offsets)
        return self._replace(data=change(self.data), designs=designs, weights=change(self.weights), offsets=offsets)

    def part(self, predictors: slice, data: HostOrDeviceArray) -> "Rows":
        """Return the same rows for the likelihood of some of the predictors, which reads these data."""
        rows = Rows(data, self.designs[predictors], self.weights, self.offsets[predictors], self.penalties[predictors])
        return rows.with_fixed(np.concatenate(self.fixed[predictors])) if self.fixed[predictors] else rows

    def take(self, chosen: slice | np.ndarray) -> "Rows":
        """Return the rows that a slice, a mask or an array of positions chooses."""
        return self.map(lambda array: array[chosen])

    def predictors(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return each predictor with its offset, of shape (rows,), or (1,) for a constant."""
        linear_parts = [
            coefficients[part] if design is None else design @ coefficients[part]
            for part, design in zip(coefficient_slices(self.widths), self.designs, strict=True)
        ]
        return with_offsets(linear_parts, self.offsets)


def with_offsets(predictors: list[np.ndarray], offsets: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """Add to each predictor its offset, if it has one."""
    if not offsets:
        return predictors
    return [
        predictor if offset is None else predictor + offset
        for predictor, offset in zip(predictors, offsets, strict=True)
    ]


def predictors_at(predictors: Sequence[np.ndarray], chosen: np.ndarray) -> list[np.ndarray]:
    """Return the predictors in the chosen rows. A constant keeps its one entry."""
    return [predictor if len(predictor) == 1 else predictor[chosen] for predictor in predictors]


class RowDerivatives(NamedTuple):
    """This holds each row's log-likelihood and its derivatives in the predictors, with the rows on the last axis.

    A last axis of 1 holds the weighted mean over the rows, which is all that a constant predictor needs.
    """

    values: np.ndarray
    slopes: np.ndarray  # Its shape is (predictors, rows).
    curvatures: np.ndarray  # Its shape is (predictors, predictors, rows).


class RowLikelihood(Protocol):
    """This is all that the solver needs of a model, on NumPy arrays.

    In every method ``data`` has shape (columns, rows), and each predictor has shape (rows,), or (1,) for a constant.
    """

    @property
    def least_piece(self) -> int:
        """Return the fewest rows that are worth a thread of their own."""

    @property
    def is_costly(self) -> bool:
        """Return whether finding repeated rows is quicker than evaluating them."""

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, in the order of the predictors."""

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs that ``derivatives`` needs for these rows, so that they can be made side by side."""

    def statistics(self, data: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return the statistics of each row whose means give the starting values, of shape (statistics, rows)."""

    def start(self, means: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return a column of starting predictors for each column of the statistics' means."""

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the data as ``derivatives`` takes them, with what depends on them alone computed once."""

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-likelihood, not yet weighted, with its derivatives in the predictors.

        At order 2 the slopes are those of each row. Below it, only their weighted sums need be right.
        """


class Smoothing(NamedTuple):
    """This says what a penalty S did to each coefficient. H is the information, V the inverse of H + S, and F = V H."""

    penalty: np.ndarray  # The diagonal of S.
    edf: np.ndarray  # The diagonal of F, which is each coefficient's effective degrees of freedom.
    test_df: np.ndarray  # The diagonal of 2 F - F F, which allows for the bias.
    # V times the root of S. Its square is the mean squared bias, which no spread of scores or of replicates shows.
    bias_root: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Smoothing":
        """Return the record for so many coefficients without a penalty."""
        return cls(np.zeros(size), np.ones(size), np.ones(size), np.zeros((size, size)))


class Estimate(NamedTuple):
    """This is the solver's answer for one data set: numbers on the link scale, with no names and no data.

    It is the first stage of a result. In ``results``, an ``Outcome`` adds those, and ``Estimates`` is what users get.
    """

    coefficients: np.ndarray  # They are on the link scale.
    # The covariance is root @ root.T. Products with the root lose half as many digits to collinear covariates.
    cov_root: np.ndarray
    undetermined: np.ndarray  # It marks the coefficients that move along a flat direction.
    loglik: float  # It holds no penalty.
    status: int  # The code of a ``Status``, which is 0 for a fit that converged.
    steps: int
    smoothing: Smoothing | None = None
    lost: LostDirections | None = None  # The flat directions, along which the covariance is 0.
    # The weighted sum of the scores' outer products near the optimum, where the search has left it at no cost.
    score_products: np.ndarray | None = None
    fixed_count: int = 0  # So many coefficients were held at given values. Their rows of the root are 0.

    def lost_directions(self) -> LostDirections:
        """Return the flat directions, also for a fit that has none or that recorded only its coefficients."""
        return self.lost or LostDirections.of_coefficients(self.undetermined)

    @property
    def edf(self) -> float:
        """Return the effective number of coefficients that were fitted."""
        count = len(self.coefficients) if self.smoothing is None else float(self.smoothing.edf.sum())
        return count - self.fixed_count


class BatchEstimate(NamedTuple):
    """This is the solver's answer for a batch: the fields of an ``Estimate``, with a first axis of replicates.

    It holds the covariance itself and not a root. A study's checkpoints store the arrays under these names.
    """

    coefficients: HostOrDeviceArray
    inverse_information: HostOrDeviceArray
    undetermined: HostOrDeviceArray
    loglik: HostOrDeviceArray
    status: HostOrDeviceArray
    steps: HostOrDeviceArray


def no_parameters(loglik: float) -> Estimate:
    """Return the estimate of a model that has nothing to fit."""
    return Estimate(np.empty(0), np.empty((0, 0)), np.empty(0, bool), loglik, status=0, steps=0)


def unusable(size: int, status: int, steps: int) -> Estimate:
    """Return the estimate of a fit that gave nothing, with NaN for each of so many coefficients."""
    return Estimate(np.full(size, np.nan), np.full((size, size), np.nan), np.zeros(size, bool), np.nan, status, steps)


def block_diagonal(squares: Sequence[np.ndarray]) -> np.ndarray:
    """Return the matrix that has these square matrices along its diagonal."""
    sizes = [len(square) for square in squares]
    matrix = np.zeros((sum(sizes), sum(sizes)))
    for part, square in zip(consecutive_slices(sizes), squares, strict=True):
        matrix[part, part] = square
    return matrix


def _joined_smoothing(parts: Sequence[Estimate]) -> Smoothing | None:
    """Return the smoothing of separate fits as one record, or None if none of them is penalised."""
    if all(part.smoothing is None for part in parts):
        return None
    smoothings = [part.smoothing or Smoothing.none(len(part.coefficients)) for part in parts]
    penalties, edfs, test_dfs, bias_roots = zip(*smoothings, strict=True)
    return Smoothing(
        np.concatenate(penalties), np.concatenate(edfs), np.concatenate(test_dfs), block_diagonal(bias_roots)
    )


def joined(parts: Sequence[Estimate]) -> Estimate:
    """Return separate fits as one estimate. Each keeps its covariance, as if the rest were known."""
    has_lost = any(part.lost for part in parts)
    return Estimate(
        coefficients=np.concatenate([part.coefficients for part in parts]),
        cov_root=block_diagonal([part.cov_root for part in parts]),
        undetermined=np.concatenate([part.undetermined for part in parts]),
        loglik=sum(part.loglik for part in parts),
        status=max(part.status for part in parts),
        steps=sum(part.steps for part in parts),
        smoothing=_joined_smoothing(parts),
        lost=LostDirections.side_by_side([part.lost_directions() for part in parts]) if has_lost else None,
        fixed_count=sum(part.fixed_count for part in parts),
    )


def consecutive_slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """Return slices of these sizes that follow one another from ``start``."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


def design_widths(designs: Sequence[HostOrDeviceArray | None]) -> tuple[int, ...]:
    """Return each design's number of covariates, which is 0 where None stands for a constant."""
    return tuple(0 if design is None else design.shape[-1] for design in designs)


def coefficient_slices(widths: Sequence[int]) -> list[slice]:
    """Return where each predictor's coefficients lie. A constant has width 0, and one coefficient."""
    return consecutive_slices([max(width, 1) for width in widths])


def count_coefficients(widths: Sequence[int]) -> int:
    """Return how many coefficients the predictors of these widths have in all."""
    return sum(max(width, 1) for width in widths)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the repeated rows of an array of shape (columns, rows), by sorting one hash of each row.

    Returns:
        The position of the first row of each kind, and for each row the number of its kind.
    """
    hashes = np.zeros(table.shape[1], np.uint64)
    for column in table:
        bits = np.asarray(column, np.float64).view(np.uint64)
        hashes = (hashes ^ (hashes >> _HASH_SHIFT) ^ bits) * _HASH_MULTIPLIER
    _, first_rows, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    has_collision = not np.array_equal(table[:, first_rows[kinds]], table, equal_nan=True)
    if has_collision:
        _, first_rows, kinds = np.unique(table, axis=1, return_index=True, return_inverse=True)
    return first_rows, kinds.ravel()
