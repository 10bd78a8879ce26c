"""Margins and a copula as one row likelihood, from their own kernels by the chain rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base._links import Link
from ..copulas._registry import Family
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import RowDerivatives, Rows, Task, consecutive_slices
from ._copula import CopulaLikelihood, count_intervals
from ._margin import MarginLikelihood


@dataclass(frozen=True)
class JointLikelihood:
    """Its predictors are the copula's and then each margin's, and its columns are the margins'."""

    copula: CopulaLikelihood
    margins: tuple[MarginLikelihood, ...]

    least_piece = 4096

    @classmethod
    def for_data(
        cls, family: Family, has_covariates: bool, margins: Sequence[MarginLikelihood], data: np.ndarray
    ) -> "JointLikelihood":
        intervals = count_intervals(_intervals(margins, data.T))
        return cls(CopulaLikelihood(family, len(margins), has_covariates, intervals), tuple(margins))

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
        tables = np.split(rows.data, len(self.margins), axis=1)
        return [rows.part(part, table) for table, part in zip(tables, self.predictor_slices[1:], strict=True)]

    def copula_rows(self, rows: Rows, limits: Sequence[np.ndarray]) -> Rows:
        """From each margin's ``limits``. The margins' own terms are not among these columns."""
        return rows.part(self.predictor_slices[0], self._copula_data(limits).T)

    def _copula_data(self, limits: Sequence[np.ndarray]) -> np.ndarray:
        lower, upper, _ = np.stack(limits, axis=1)
        return np.vstack([lower, upper, np.zeros_like(upper[0])]) if self.copula.intervals else upper

    def _kinds(self, data: np.ndarray) -> list[int]:
        return np.unique(np.minimum(_intervals(self.margins, data).sum(axis=1), 2)).tolist()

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
        own, *parts = self.predictor_slices
        dim, count, rows = len(self.margins), len(predictors), len(weights)
        margins = [
            margin.limits_kernel()(predictors[part], table, weights)
            for margin, part, table in zip(self.margins, parts, np.split(data, dim), strict=True)
        ]
        copula_data = self._copula_data([margin.values for margin in margins])
        outer = self.copula.derivatives_with_data(predictors[own], copula_data, weights, order)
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

    def row_values(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Each row's log-likelihood, from the programs of the two-step fit."""
        own, *others = (coefficients[part] for part in self.coefficient_groups(rows))
        limits = [
            margin.limits(part.predictors(theirs), part.data.T)
            for margin, part, theirs in zip(self.margins, self.margin_rows(rows), others, strict=True)
        ]
        return row_log_likelihoods(self.copula, own, self.copula_rows(rows, limits)) + sum(part[2] for part in limits)

    def coefficient_groups(self, rows: Rows) -> list[slice]:
        """The copula's coefficients, and each margin's."""
        return consecutive_slices([sum(max(w, 1) for w in rows.widths[part]) for part in self.predictor_slices])


def _intervals(margins: Sequence[MarginLikelihood], data: np.ndarray) -> np.ndarray:
    tables = np.split(data, len(margins))
    return np.column_stack([margin.is_interval(table) for margin, table in zip(margins, tables, strict=True)])


def joint_table(margins: Sequence[MarginLikelihood], y: np.ndarray, censored: np.ndarray) -> np.ndarray:
    return np.hstack([margin.table(y[:, j], censored[:, j]) for j, margin in enumerate(margins)])
