"""Margins and a copula as one row likelihood, from their own kernels by the chain rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..base._links import Link
from ..copulas._registry import Family
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import RowDerivatives, Rows, Task, consecutive_slices
from ._columns import count_intervals
from ._copula import CopulaLikelihood, shared_likelihood
from ._margin import MarginLikelihood, on_distinct_rows


@dataclass(frozen=True)
class JointLikelihood:
    """Its predictors are the copula's and then each margin's, and its columns are the margins'."""

    copula: CopulaLikelihood
    margins: tuple[MarginLikelihood, ...]

    least_piece = 4096

    @classmethod
    def for_data(
        cls, family: Family, regressed: bool | tuple[str, ...], margins: Sequence[MarginLikelihood], data: np.ndarray
    ) -> Self:
        intervals = count_intervals(interval_flags(margins, data.T))
        return cls(shared_likelihood(family, len(margins), regressed, intervals), tuple(margins))

    @property
    def is_costly(self) -> bool:
        return self.copula.is_costly

    @cached_property
    def predictor_slices(self) -> list[slice]:
        return consecutive_slices([len(self.copula.links()), *(len(margin.links()) for margin in self.margins)])

    def links(self) -> dict[str, Link]:
        return self.copula.links() | {
            f"{j}.{name}": link for j, margin in enumerate(self.margins) for name, link in margin.links().items()
        }

    def margin_rows(self, rows: Rows) -> list[Rows]:
        tables = tables_of(self.margins, rows.data.T)
        return [rows.part(part, table.T) for table, part in zip(tables, self.predictor_slices[1:], strict=True)]

    def copula_rows(self, rows: Rows, limits: np.ndarray) -> Rows:
        """From each margin's ``limits``. The margins' own terms are not among these columns."""
        return rows.part(self.predictor_slices[0], copula_data(limits, self.copula.intervals).T)

    def _kinds(self, data: np.ndarray) -> list[int]:
        return np.unique(np.minimum(interval_flags(self.margins, data).sum(axis=1), 2)).tolist()

    def stepwise_programs(self, data: np.ndarray) -> list[Task]:
        """Those of the margins' own fits and of the copula's."""
        own = [task for margin in self.margins for task in margin.programs(data)]
        return own + self.copula.programs_for(self._kinds(data))

    def programs(self, data: np.ndarray) -> list[Task]:
        own = [(kernel, kernel.kernel.make) for kernel in (margin.limits_kernel() for margin in self.margins)]
        return [*own, *self.copula.programs_for(self._kinds(data), moving=True)]

    def statistics(self, data: np.ndarray) -> np.ndarray:
        return data[:0]

    def start(self, means: np.ndarray) -> np.ndarray:
        raise NotImplementedError("Full maximum likelihood starts from the two-step estimates.")

    def prepared(self, data: np.ndarray) -> np.ndarray:
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        if not self.copula.intervals:
            return self.chained(predictors, data, weights, order)
        return RowDerivatives(*on_distinct_rows(partial(self.chained, order=order), predictors, data, weights))

    def chained(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        own, *parts = self.predictor_slices
        dim, count, rows = len(self.margins), len(predictors), len(weights)
        margins = [
            margin.limits_kernel()(predictors[part], table, weights)
            for margin, part, table in zip(self.margins, parts, tables_of(self.margins, data), strict=True)
        ]
        limits = copula_data(np.stack([margin.values for margin in margins]), self.copula.intervals)
        outer = self.copula.derivatives_with_data(predictors[own], limits, weights, order)
        values = outer.values + sum(margin.values[2] for margin in margins)
        slopes, curvatures = np.empty((count, rows)), np.empty((count, count, rows))
        slopes[own], curvatures[own, own] = outer.slopes[own], outer.curvatures[own, own]
        sides = [0, 1] if self.copula.intervals else [1]
        columns = [own.stop + j + dim * np.arange(len(sides)) for j in range(dim)]
        for j, (part, inner) in enumerate(zip(parts, margins, strict=True)):
            moves, pull = inner.slopes[:, sides], outer.slopes[columns[j]]
            slopes[part] = np.einsum("psr,sr->pr", moves, pull) + inner.slopes[:, 2]
            across = np.einsum("psr,svr->pvr", moves, outer.curvatures[columns[j]])
            curvatures[part, own], curvatures[own, part] = across[:, own], across[:, own].swapaxes(0, 1)
            for other, theirs, column in zip(parts, margins, columns, strict=True):
                curvatures[part, other] = np.einsum("psr,qsr->pqr", across[:, column], theirs.slopes[:, sides])
            bend = np.einsum("pqsr,sr->pqr", inner.curvatures[:, :, sides], pull)
            curvatures[part, part] += bend + inner.curvatures[:, :, 2]
        return RowDerivatives(values, slopes, curvatures)

    def limits(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Each margin's, of shape (dim, 3, rows)."""
        parts = zip(self.margins, self.margin_rows(rows), self.coefficient_groups(rows)[1:], strict=True)
        return np.stack([margin.limits(own.predictors(coefficients[part]), own.data.T) for margin, own, part in parts])

    def row_values(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Each row's log-likelihood, from the programs of the two-step fit."""
        own, limits = coefficients[self.coefficient_groups(rows)[0]], self.limits(coefficients, rows)
        return row_log_likelihoods(self.copula, own, self.copula_rows(rows, limits)) + limits[:, 2].sum(axis=0)

    def coefficient_groups(self, rows: Rows) -> list[slice]:
        """The copula's coefficients, and each margin's."""
        return consecutive_slices([sum(max(w, 1) for w in rows.widths[part]) for part in self.predictor_slices])


def copula_data(limits: np.ndarray, intervals: int) -> np.ndarray:
    """A ``CopulaLikelihood``'s columns, on the first axis, from the margins' ``limits``."""
    lower, upper = limits[:, 0], limits[:, 1]
    return np.vstack([lower, upper, np.zeros_like(upper[0])]) if intervals else upper


def tables_of(margins: Sequence[MarginLikelihood], data: np.ndarray) -> list[np.ndarray]:
    """Each margin's columns, which lie on the first axis."""
    return [data[part] for part in consecutive_slices([margin.columns for margin in margins])]


def interval_flags(margins: Sequence[MarginLikelihood], data: np.ndarray) -> np.ndarray:
    """Of shape (rows, dim)."""
    pairs = zip(margins, tables_of(margins, data), strict=True)
    return np.column_stack([margin.is_interval(table) for margin, table in pairs])


def joint_table(
    margins: Sequence[MarginLikelihood], y: np.ndarray, censored: np.ndarray, bounds: np.ndarray | None = None
) -> np.ndarray:
    return np.hstack(
        [own.table(y[:, j], censored[:, j], None if bounds is None else bounds[:, j]) for j, own in enumerate(margins)]
    )
