"""This module turns a problem with fixed coefficients into a smaller one without any, and its estimate back.

A fixed coefficient's column leaves its design and becomes an offset. A predictor with no free coefficient leaves the
problem, and is put back only as the likelihood's own kernel is called, so that no other program is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..base._links import Link
from ..base._penalty import Penalty
from ..runtime._programs import Task
from ._problem import Estimate, RowDerivatives, RowLikelihood, Rows, Smoothing, coefficient_slices


@dataclass(frozen=True, eq=False)
class _RestrictedLikelihood:
    """This is a ``RowLikelihood`` in some of another one's predictors.

    Its columns are the other one's, and then one for each known predictor that differs from row to row.
    """

    whole: RowLikelihood
    known: tuple[np.ndarray | None, ...]  # A known constant has its one entry here, and any other predictor None.
    free_positions: list[int]
    row_positions: list[int]  # These predictors are known, and are the last columns.

    @property
    def least_piece(self) -> int:
        """Return the fewest rows that are worth a thread of their own."""
        return self.whole.least_piece

    @property
    def is_costly(self) -> bool:
        """Return whether finding repeated rows is quicker than evaluating them."""
        return self.whole.is_costly

    def _split(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole likelihood's columns, and those of the known predictors."""
        count = len(data) - len(self.row_positions)
        return data[:count], data[count:]

    def links(self) -> dict[str, Link]:
        """Return the link of each predictor that has a free coefficient."""
        named_links = list(self.whole.links().items())
        return dict(named_links[position] for position in self.free_positions)

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the whole likelihood's programs."""
        return self.whole.programs(self._split(data)[0])

    def statistics(self, data: np.ndarray) -> np.ndarray:
        """Return the statistics of each row whose means give the starting values."""
        return np.asarray(self.whole.statistics(self._split(data)[0]))

    def start(self, means: np.ndarray) -> np.ndarray:
        """Return the starts that the free predictors would have if all were free."""
        return np.asarray(self.whole.start(means))[self.free_positions]

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the whole likelihood's prepared data, followed by the known predictors."""
        columns, known_by_row = self._split(data)
        prepared = self.whole.prepared(columns)
        return np.concatenate([prepared, known_by_row], dtype=prepared.dtype) if self.row_positions else prepared

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-likelihood with its derivatives in the free predictors."""
        prepared, known_by_row = self._split(data)
        given = dict(zip(self.free_positions + self.row_positions, [*predictors, *known_by_row], strict=True))
        every_predictor = [given[position] if value is None else value for position, value in enumerate(self.known)]
        values, slopes, curvatures = self.whole.derivatives(every_predictor, prepared, weights, order)
        free = self.free_positions
        return RowDerivatives(values, slopes[free], curvatures[free][:, free])


def _penalty_of_free(penalty: Penalty | None, is_free: np.ndarray) -> Penalty | None:
    """Return the penalty on a design's free columns. Those that are fixed come before any that it touches."""
    if penalty is None:
        return None
    dropped = int(np.sum(~is_free))
    indicators = tuple(slice(group.start - dropped, group.stop - dropped) for group in penalty.indicators)
    return Penalty(penalty.shapes[:, is_free], indicators, None if penalty.fixed is None else penalty.fixed[is_free])


def embedded(free_rows: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return an array that has a row for each free coefficient, with a row of zeros for each fixed one."""
    every_row = np.zeros((len(is_free), *free_rows.shape[1:]), free_rows.dtype)
    every_row[is_free] = free_rows
    return every_row


def embedded_square(matrix: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return a square matrix of the free coefficients, with a row and a column of zeros for each fixed one."""
    return embedded(embedded(matrix, is_free).T, is_free).T


class Restriction(NamedTuple):
    """This is the problem in the free coefficients alone."""

    likelihood: RowLikelihood
    rows: Rows
    fixed: np.ndarray  # It has each of the whole problem's coefficients, or NaN for a free one.
    free_positions: list[int]  # These predictors of the whole problem have a free coefficient.

    @classmethod
    def of(cls, likelihood: RowLikelihood, rows: Rows) -> "Restriction":
        """Take the fixed coefficients out of these rows."""
        fixed = rows.fixed_coefficients()
        count = len(rows.designs)
        designs = list(rows.designs)
        offsets = list(rows.offsets or [None] * count)
        penalties = list(rows.penalties or [None] * count)
        known: list[np.ndarray | None] = [None] * count
        is_kept = []
        for position, part in enumerate(coefficient_slices(rows.widths)):
            is_free = np.isnan(fixed[part])
            is_kept.append(bool(is_free.any()))
            design = designs[position]
            if is_free.all():
                continue
            if design is None:
                known[position] = fixed[part]
                continue
            known_part = design[:, ~is_free] @ fixed[part][~is_free]
            offsets[position] = known_part if offsets[position] is None else known_part + offsets[position]
            designs[position] = design[:, is_free]
            penalties[position] = _penalty_of_free(penalties[position], is_free)

        free_positions = list(compress(range(count), is_kept))
        row_positions = [position for position in range(count) if not is_kept[position] and known[position] is None]
        data = rows.data
        if row_positions:
            data = np.column_stack([data, *(np.asarray(offsets[position], data.dtype) for position in row_positions)])
        free_rows = Rows(
            data,
            tuple(compress(designs, is_kept)),
            rows.weights,
            tuple(compress(offsets, is_kept)),
            tuple(compress(penalties, is_kept)),
        )
        restricted = _RestrictedLikelihood(likelihood, tuple(known), free_positions, row_positions)
        return cls(restricted, free_rows, fixed, free_positions)

    @property
    def is_free(self) -> np.ndarray:
        """Return a flag for each of the whole problem's coefficients that is fitted."""
        return np.isnan(self.fixed)

    def _whole_smoothing(self, smoothing: Smoothing) -> Smoothing:
        """Return the record of a penalty, in which a fixed coefficient stands as any that no penalty touches."""
        is_free = self.is_free
        return Smoothing(
            penalty=embedded(smoothing.penalty, is_free),
            edf=embedded(smoothing.edf, is_free) + ~is_free,
            test_df=embedded(smoothing.test_df, is_free) + ~is_free,
            bias_root=embedded_square(smoothing.bias_root, is_free),
        )

    def whole_estimate(self, free: Estimate) -> Estimate:
        """Return the estimate of all coefficients, in which a fixed one has its value and no variance."""
        is_free = self.is_free
        lost = free.lost
        if lost is not None:
            lost = lost._replace(flat=embedded(lost.flat, is_free), curved=embedded(lost.curved, is_free))
        return free._replace(
            coefficients=np.where(is_free, embedded(free.coefficients, is_free), self.fixed),
            cov_root=embedded_square(free.cov_root, is_free),
            undetermined=embedded(free.undetermined, is_free),
            smoothing=None if free.smoothing is None else self._whole_smoothing(free.smoothing),
            lost=lost,
            score_products=None if free.score_products is None else embedded_square(free.score_products, is_free),
            fixed_count=int(np.sum(~is_free)),
        )

    def free_estimate(self, whole: Estimate) -> Estimate:
        """Undo ``whole_estimate``."""
        is_free = self.is_free
        square = np.ix_(is_free, is_free)
        smoothing = whole.smoothing
        if smoothing is not None:
            penalty, edf, test_df, bias_root = smoothing
            smoothing = Smoothing(penalty[is_free], edf[is_free], test_df[is_free], bias_root[square])
        lost = whole.lost
        return whole._replace(
            coefficients=whole.coefficients[is_free],
            cov_root=whole.cov_root[square],
            undetermined=whole.undetermined[is_free],
            smoothing=smoothing,
            lost=None if lost is None else lost._replace(flat=lost.flat[is_free], curved=lost.curved[is_free]),
            score_products=None,
            fixed_count=0,
        )
