"""A joint model of rows that are seen only if every value exceeds its bound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..copulas._registry import Family
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import RowDerivatives, Rows, Task
from ..special._elementary import far_logit
from ._columns import interval_limits
from ._joint import JointLikelihood, tables_of
from ._margin import BOUND, MarginLikelihood, subtract_at


def bounded_columns(margins: Sequence[MarginLikelihood], data: np.ndarray) -> np.ndarray:
    """Of shape (dim, rows)."""
    return np.stack([table[BOUND] > -np.inf for table in tables_of(margins, data)])


@dataclass(frozen=True)
class TruncatedJointLikelihood(JointLikelihood):
    """Each row's likelihood is divided by its chance of being seen: a margin's with one bound, and else a box's."""

    @cached_property
    def _of_bounds(self) -> JointLikelihood:
        margins = tuple(replace(margin, censored=True, truncated=False) for margin in self.margins)
        return JointLikelihood(replace(self.copula, intervals=2), margins)

    def _at_bounds(self, data: np.ndarray) -> list[np.ndarray]:
        return [own.at_bounds(table) for own, table in zip(self.margins, tables_of(self.margins, data), strict=True)]

    def programs(self, data: np.ndarray) -> list[Task]:
        has_boxes = np.any(bounded_columns(self.margins, data).sum(axis=0) > 1)
        return super().programs(data) + (
            self._of_bounds.programs(np.vstack(self._at_bounds(data))) if has_boxes else []
        )

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        found, tables = super().derivatives(predictors, data, weights, order), self._at_bounds(data)
        is_bound = bounded_columns(self.margins, data)
        is_box = is_bound.sum(axis=0) > 1
        for margin, part, table, own in zip(self.margins, self.predictor_slices[1:], tables, is_bound, strict=True):
            if margin.truncated:
                subtract_at(found, own & ~is_box, part, margin.kernels[1], (predictors, table, weights))
        if is_box.any():
            subtract_at(found, is_box, slice(None), self._of_bounds.chained, (predictors, np.vstack(tables), weights))
        return found

    def _bound_limits(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        censored = JointLikelihood(self.copula, tuple(replace(margin, censored=True) for margin in self.margins))
        return censored.limits(coefficients, rows._replace(data=np.vstack(self._at_bounds(rows.data.T)).T))

    def _log_boxes(self, coefficients: np.ndarray, rows: Rows, limits: np.ndarray) -> np.ndarray:
        own, boxes = coefficients[self.coefficient_groups(rows)[0]], self._of_bounds
        return row_log_likelihoods(boxes.copula, own, boxes.copula_rows(rows, limits)) + limits[:, 2].sum(axis=0)

    def row_values(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        limits = self._bound_limits(coefficients, rows)
        log_seen = -np.logaddexp(0.0, limits[:, 0]).sum(axis=0)
        if (is_box := bounded_columns(self.margins, rows.data.T).sum(axis=0) > 1).any():
            log_seen[is_box] = self._log_boxes(coefficients, rows.take(is_box), limits[..., is_box])
        return super().row_values(coefficients, rows) - log_seen

    def seen_limits(self, coefficients: np.ndarray, rows: Rows, column: int) -> np.ndarray:
        """The lower and upper logit of a column's probabilities, given that every value exceeds its bound."""
        margin, own = self.margins[column], self.margin_rows(rows)[column]
        arguments = own.predictors(coefficients[self.coefficient_groups(rows)[1 + column]]), own.data.T
        found, bounds = np.array(margin.seen_limits(*arguments)[:2]), self._bound_limits(coefficients, rows)
        by_others, far = np.delete(bounded_columns(self.margins, rows.data.T), column, 0).any(axis=0), far_logit(found)
        for seen, z in zip(found, margin.limits(*arguments)[:2], strict=True):
            if not (chosen := by_others & (z > bounds[column, 0]) & (z < far)).any():
                continue
            boxes, cut, value = bounds[..., chosen], bounds[column, 0, chosen], z[chosen]
            log_width = np.log(-np.expm1(cut - value)) - np.logaddexp(0.0, -value) - np.logaddexp(0.0, cut)
            boxes[column] = interval_limits(cut, value, log_width)
            seen[chosen] = self._log_boxes(coefficients, rows.take(chosen), boxes)
            boxes[column] = np.broadcast_arrays(value, far, 0.0)
            seen[chosen] -= self._log_boxes(coefficients, rows.take(chosen), boxes)
        return found


def joint_likelihood(
    family: Family, regressed: tuple[str, ...], margins: Sequence[MarginLikelihood], data: np.ndarray
) -> JointLikelihood:
    """For a table of shape (rows, columns)."""
    kind = TruncatedJointLikelihood if any(margin.truncated for margin in margins) else JointLikelihood
    return kind.for_data(family, regressed, margins, data)
