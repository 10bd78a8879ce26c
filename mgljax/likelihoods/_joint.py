"""This module joins margins and a copula into one row likelihood by Sklar's theorem, for full maximum likelihood.

The margins' kernels give their *limits* (see ``_margin_kernels.py``) with derivatives in their predictors, and the
copula's kernel gives derivatives in those limits. The chain rule between them is NumPy's work.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..base._links import Link
from ..copulas._registry import Family
from ..runtime._programs import Task
from ..solver._covariance import row_log_likelihoods
from ..solver._derivatives import making_task
from ..solver._problem import RowDerivatives, Rows, consecutive_slices, count_coefficients
from ._columns import SEVERAL_INTERVALS, count_intervals
from ._copula import CopulaLikelihood, shared_likelihood
from ._margin import MarginLikelihood
from ._margin_kernels import LOG_DENSITY, LOWER, UPPER
from ._repeated_rows import on_distinct_rows

_LEAST_PIECE = 4096  # Fewer rows are not worth a thread.


@dataclass(frozen=True)
class JointLikelihood:
    """This is a copula with its margins as a ``RowLikelihood``.

    Its predictors are the copula's and then each margin's, and its columns are each margin's in turn.
    """

    copula: CopulaLikelihood
    margins: tuple[MarginLikelihood, ...]

    least_piece = _LEAST_PIECE

    @classmethod
    def for_data(
        cls, family: Family, regressed: bool | tuple[str, ...], margins: Sequence[MarginLikelihood], data: np.ndarray
    ) -> Self:
        """Return the likelihood whose copula takes as many intervals as a table of shape (rows, columns) has."""
        intervals = count_intervals(interval_flags(margins, data.T))
        return cls(shared_likelihood(family, len(margins), regressed, intervals), tuple(margins))

    @property
    def is_costly(self) -> bool:
        """Return whether finding repeated rows is quicker than evaluating them, which the copula decides."""
        return self.copula.is_costly

    @cached_property
    def predictor_slices(self) -> list[slice]:
        """Return where the copula's predictors lie, and then where each margin's do."""
        return consecutive_slices([len(self.copula.links()), *(len(margin.links()) for margin in self.margins)])

    def coefficient_groups(self, rows: Rows) -> list[slice]:
        """Return where the copula's coefficients lie, and then where each margin's do."""
        return consecutive_slices([count_coefficients(rows.widths[part]) for part in self.predictor_slices])

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, which for a margin starts with the number of its column."""
        margin_links = {
            f"{column}.{name}": link
            for column, margin in enumerate(self.margins)
            for name, link in margin.links().items()
        }
        return self.copula.links() | margin_links

    def margin_rows(self, rows: Rows) -> list[Rows]:
        """Return the rows as each margin's likelihood takes them."""
        tables = tables_of(self.margins, rows.data.T)
        return [rows.part(part, table.T) for table, part in zip(tables, self.predictor_slices[1:], strict=True)]

    def copula_rows(self, rows: Rows, limits: np.ndarray) -> Rows:
        """Return the rows as the copula takes them, from the margins' ``limits`` but without their log-densities."""
        return rows.part(self.predictor_slices[0], copula_data(limits, self.copula.intervals).T)

    def _kinds(self, data: np.ndarray) -> list[int]:
        """Return the numbers of intervals that occur in a row: 0, 1, or 2 for several."""
        intervals_by_row = interval_flags(self.margins, data).sum(axis=1)
        return np.unique(np.minimum(intervals_by_row, SEVERAL_INTERVALS)).tolist()

    def stepwise_programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs of the two-step fit: those of each margin alone, and the copula's."""
        margin_programs = [task for margin in self.margins for task in margin.programs(data)]
        return margin_programs + self.copula.programs_for(self._kinds(data))

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs that ``derivatives`` needs for these rows."""
        margin_programs = [making_task(margin.limits_kernel()) for margin in self.margins]
        return margin_programs + self.copula.programs_for(self._kinds(data), moving=True)

    def statistics(self, data: np.ndarray) -> np.ndarray:
        """Return no statistics, since this likelihood has no start of its own."""
        return data[:0]

    def start(self, means: np.ndarray) -> np.ndarray:
        """Refuse, since the caller must give the solver a start."""
        raise NotImplementedError("Full maximum likelihood starts from the two-step estimates.")

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the data as they are, since the copula's logits change with every step."""
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-likelihood with its derivatives. Rows with intervals are costly, and so are merged."""
        if not self.copula.intervals:
            return self.by_chain_rule(predictors, data, weights, order)
        return RowDerivatives(*on_distinct_rows(partial(self.by_chain_rule, order=order), predictors, data, weights))

    def by_chain_rule(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return the derivatives of the copula's log-likelihood at the margins' limits, plus their log-densities."""
        copula_part, *margin_parts = self.predictor_slices
        tables = tables_of(self.margins, data)
        of_margins = [
            margin.limits_kernel()(predictors[part], table, weights)
            for margin, part, table in zip(self.margins, margin_parts, tables, strict=True)
        ]
        logits = copula_data(np.stack([of_margin.values for of_margin in of_margins]), self.copula.intervals)
        of_copula = self.copula.derivatives_with_data(predictors[copula_part], logits, weights, order)

        values = of_copula.values + sum(of_margin.values[LOG_DENSITY] for of_margin in of_margins)
        slopes = np.empty((len(predictors), len(weights)))
        curvatures = np.empty((len(predictors), len(predictors), len(weights)))
        slopes[copula_part] = of_copula.slopes[copula_part]
        curvatures[copula_part, copula_part] = of_copula.curvatures[copula_part, copula_part]

        # The copula's variables are its predictors, then any lower logits, and then the upper ones.
        dim = len(self.margins)
        sides = [LOWER, UPPER] if self.copula.intervals else [UPPER]
        logit_positions = [copula_part.stop + column + dim * np.arange(len(sides)) for column in range(dim)]
        logit_slopes = [of_margin.slopes[:, sides] for of_margin in of_margins]
        # In the sums, p and q run over margins' predictors, s over sides, v over the copula's variables, r over rows.
        for column, (part, of_margin) in enumerate(zip(margin_parts, of_margins, strict=True)):
            copula_slopes = of_copula.slopes[logit_positions[column]]
            through_copula = np.einsum("psr,sr->pr", logit_slopes[column], copula_slopes)
            slopes[part] = through_copula + of_margin.slopes[:, LOG_DENSITY]

            mixed = np.einsum("psr,svr->pvr", logit_slopes[column], of_copula.curvatures[logit_positions[column]])
            curvatures[part, copula_part] = mixed[:, copula_part]
            curvatures[copula_part, part] = mixed[:, copula_part].swapaxes(0, 1)
            for other_part, other_positions, other_slopes in zip(
                margin_parts, logit_positions, logit_slopes, strict=True
            ):
                curvatures[part, other_part] = np.einsum("psr,qsr->pqr", mixed[:, other_positions], other_slopes)
            through_logits = np.einsum("pqsr,sr->pqr", of_margin.curvatures[:, :, sides], copula_slopes)
            curvatures[part, part] += through_logits + of_margin.curvatures[:, :, LOG_DENSITY]
        return RowDerivatives(values, slopes, curvatures)

    def limits(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Return every margin's limits, of shape (dim, 3, rows)."""
        groups = self.coefficient_groups(rows)[1:]
        limits = [
            margin.limits(margin_rows.predictors(coefficients[group]), margin_rows.data.T)
            for margin, margin_rows, group in zip(self.margins, self.margin_rows(rows), groups, strict=True)
        ]
        return np.stack(limits)

    def values_at_limits(self, coefficients: np.ndarray, rows: Rows, limits: np.ndarray) -> np.ndarray:
        """Return each row's log-likelihood if its margins have these limits."""
        copula_coefficients = coefficients[self.coefficient_groups(rows)[0]]
        copula_values = row_log_likelihoods(self.copula, copula_coefficients, self.copula_rows(rows, limits))
        return copula_values + limits[:, LOG_DENSITY].sum(axis=0)

    def row_values(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Return each row's log-likelihood, from the programs of the two-step fit."""
        return self.values_at_limits(coefficients, rows, self.limits(coefficients, rows))


def copula_data(limits: np.ndarray, intervals: int) -> np.ndarray:
    """Return a ``CopulaLikelihood``'s columns on the first axis, from the margins' limits. The term to add is 0."""
    upper = limits[:, UPPER]
    if not intervals:
        return upper
    return np.vstack([limits[:, LOWER], upper, np.zeros_like(upper[0])])


def tables_of(margins: Sequence[MarginLikelihood], data: np.ndarray) -> list[np.ndarray]:
    """Return each margin's columns, from joint data of shape (columns, rows)."""
    return [data[part] for part in consecutive_slices([margin.columns for margin in margins])]


def interval_flags(margins: Sequence[MarginLikelihood], data: np.ndarray) -> np.ndarray:
    """Tell which values the copula sees as intervals, with shape (rows, dim), from data of shape (columns, rows)."""
    tables = tables_of(margins, data)
    return np.column_stack([margin.is_interval(table) for margin, table in zip(margins, tables, strict=True)])


def joint_table(
    margins: Sequence[MarginLikelihood], y: np.ndarray, censored: np.ndarray, bounds: np.ndarray | None = None
) -> np.ndarray:
    """Return joint data of shape (rows, columns), from values, flags and any bounds of shape (rows, dim)."""
    tables = [
        margin.table(y[:, column], censored[:, column], None if bounds is None else bounds[:, column])
        for column, margin in enumerate(margins)
    ]
    return np.hstack(tables)
