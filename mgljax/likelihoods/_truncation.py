"""This module extends the joint likelihood to rows that are seen only if every value exceeds its bound.

A row's likelihood is divided by its chance of being seen. With one bound that is a margin's survival probability. With
several it is the copula's probability of a *box*, which runs from each bound upwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..copulas._registry import Family
from ..runtime._programs import Task
from ..solver._problem import RowDerivatives, Rows
from ..special._elementary import far_logit
from ._columns import SEVERAL_INTERVALS, interval_limits
from ._joint import JointLikelihood, tables_of
from ._margin import MarginLikelihood, has_bound
from ._margin_kernels import LOWER, UPPER
from ._repeated_rows import subtract_term


def bounded_columns(margins: Sequence[MarginLikelihood], data: np.ndarray) -> np.ndarray:
    """Tell which values have a bound, with shape (dim, rows), from data of shape (columns, rows)."""
    return np.stack([has_bound(table) for table in tables_of(margins, data)])


@dataclass(frozen=True)
class TruncatedJointLikelihood(JointLikelihood):
    """This is a joint likelihood in which each row is conditional on having been seen."""

    @cached_property
    def _box_likelihood(self) -> JointLikelihood:
        """Return the likelihood whose value, on the data of ``_at_bounds``, is a box's log-probability."""
        margins = tuple(replace(margin, censored=True, truncated=False) for margin in self.margins)
        return JointLikelihood(replace(self.copula, intervals=SEVERAL_INTERVALS), margins)

    def _at_bounds(self, data: np.ndarray) -> list[np.ndarray]:
        """Return each margin's data for rows that say only that every value exceeds its bound."""
        tables = tables_of(self.margins, data)
        return [margin.at_bounds(table) for margin, table in zip(self.margins, tables, strict=True)]

    def _is_box(self, data: np.ndarray) -> np.ndarray:
        """Tell which rows have several bounds."""
        return np.asarray(bounded_columns(self.margins, data).sum(axis=0) > 1)

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs of the joint likelihood, and those of boxes if any row needs them."""
        programs = super().programs(data)
        if self._is_box(data).any():
            programs += self._box_likelihood.programs(np.vstack(self._at_bounds(data)))
        return programs

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return the ground-up log-likelihood less the log-probability of being seen, with its derivatives."""
        total = super().derivatives(predictors, data, weights, order)
        bound_tables = self._at_bounds(data)
        is_bounded = bounded_columns(self.margins, data)
        is_box = is_bounded.sum(axis=0) > 1
        for column, margin in enumerate(self.margins):
            if margin.truncated:
                subtract_term(
                    total,
                    margin.survival_kernel,
                    predictors,
                    bound_tables[column],
                    weights,
                    is_chosen=is_bounded[column] & ~is_box,
                    part=self.predictor_slices[1 + column],
                )
        if is_box.any():
            of_boxes = self._box_likelihood.by_chain_rule
            subtract_term(total, of_boxes, predictors, np.vstack(bound_tables), weights, is_chosen=is_box)
        return total

    def _bound_limits(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the limits of each row's box, of shape (dim, 3, rows). Its lower logits are those of the bounds."""
        censored = JointLikelihood(self.copula, tuple(replace(margin, censored=True) for margin in self.margins))
        return censored.limits(coefficients, rows._replace(data=np.vstack(self._at_bounds(rows.data.T)).T))

    def row_values(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Return each row's log-likelihood given that it was seen, from the programs of the two-step fit."""
        boxes = self._bound_limits(coefficients, rows)
        # The sum of the margins' log-survival probabilities is right for a row with at most one bound.
        log_seen = -np.logaddexp(0.0, boxes[:, LOWER]).sum(axis=0)
        is_box = self._is_box(rows.data.T)
        if is_box.any():
            log_seen[is_box] = self._box_likelihood.values_at_limits(
                coefficients, rows.take(is_box), boxes[..., is_box]
            )
        return super().row_values(coefficients, rows) - log_seen

    def _logit_within_box(
        self, coefficients: np.ndarray, rows: Rows, boxes: np.ndarray, column: int, z: np.ndarray
    ) -> np.ndarray:
        """Return the log-odds that, within each row's box, one column lies below the ground-up logit z."""
        bound_logit = boxes[column, LOWER]
        # This is the log of sigmoid(z) - sigmoid(bound_logit), without the cancellation of that difference.
        log_width = np.log(-np.expm1(bound_logit - z)) - np.logaddexp(0.0, -z) - np.logaddexp(0.0, bound_logit)
        below = boxes.copy()
        below[column] = interval_limits(bound_logit, z, log_width)
        above = boxes.copy()
        above[column] = np.broadcast_arrays(z, far_logit(z), 0.0)
        log_probability = self._box_likelihood.values_at_limits
        return log_probability(coefficients, rows, below) - log_probability(coefficients, rows, above)

    def seen_limits(self, coefficients: np.ndarray, rows: Rows, column: int) -> np.ndarray:
        """Return the lower and upper logit of a column's probabilities, given that every value exceeds its bound."""
        margin = self.margins[column]
        margin_rows = self.margin_rows(rows)[column]
        predictors = margin_rows.predictors(coefficients[self.coefficient_groups(rows)[1 + column]])
        ground_up = margin.limits(predictors, margin_rows.data.T)
        # The margin's answer stands unless another column has a bound, which tells on this one through the copula.
        seen = margin.seen_limits(predictors, margin_rows.data.T)[[LOWER, UPPER]]
        has_other_bound = np.delete(bounded_columns(self.margins, rows.data.T), column, 0).any(axis=0)
        boxes = self._bound_limits(coefficients, rows)
        for side in (LOWER, UPPER):
            z = ground_up[side]
            is_inside = has_other_bound & (z > boxes[column, LOWER]) & (z < far_logit(seen))
            if is_inside.any():
                seen[side, is_inside] = self._logit_within_box(
                    coefficients, rows.take(is_inside), boxes[..., is_inside], column, z[is_inside]
                )
        return seen


def joint_likelihood(
    family: Family, regressed: tuple[str, ...], margins: Sequence[MarginLikelihood], data: np.ndarray
) -> JointLikelihood:
    """Return the joint likelihood for a table of shape (rows, columns), which is truncated if any margin is."""
    is_truncated = any(margin.truncated for margin in margins)
    likelihood_class = TruncatedJointLikelihood if is_truncated else JointLikelihood
    return likelihood_class.for_data(family, regressed, margins, data)
