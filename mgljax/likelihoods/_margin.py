"""This module presents a univariate law as a row likelihood, and gives the probabilities that it hands to a copula.

``_margin_kernels.py`` has its row functions, and explains its columns and its *limits*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..base._links import Link
from ..margins._law import Law
from ..runtime._programs import Task
from ..runtime._rows import run_on_host
from ..solver._derivatives import (
    MOST_FORWARD_PREDICTORS,
    DerivativeKernel,
    RowFunction,
    by_kind,
    derivative_kernel,
    making_task,
)
from ..solver._problem import RowDerivatives, Rows
from . import _margin_kernels as row_functions
from ._margin_kernels import (
    ABOVE,
    ANY_VALUE,
    BOUND,
    EXACT,
    HIGH_SHARE,
    KIND,
    LOG_DENSITY,
    LOG_UNIT,
    LOW_SHARE,
    LOWER,
    UPPER,
    VALUE,
    MarginRoute,
)
from ._margin_parts import PartKernel, density_from_parts, hurdle_logits, hurdle_means_and_quantiles
from ._repeated_rows import on_distinct_rows, subtract_term

_ROW_COST = 4  # The relative work for one row of any law, which sets the size of a kernel's block.
_LEAST_PIECE = 2048  # Fewer rows are not worth a thread.


def has_bound(data: np.ndarray) -> np.ndarray:
    """Tell which rows of a margin's data were seen only because the value exceeds a bound."""
    return np.asarray(data[BOUND] > -np.inf)


@dataclass(frozen=True)
class MarginLikelihood:
    """This is a univariate law as a ``RowLikelihood``.

    Attributes:
        law: The law.
        censored: Whether any row says only that its value is at least y.
        log_unit: The log of the unit in which the law is fitted. A parameter that has the data's unit, or is a power
            of it, has a predictor for y / unit; see ``UnitChange``.
        truncated: Whether any row's likelihood is divided by its probability of exceeding its bound.
    """

    law: Law
    censored: bool = False
    log_unit: float = 0.0
    truncated: bool = False

    least_piece = _LEAST_PIECE

    @classmethod
    def for_data(cls, law: Law, censored: np.ndarray, bounds: np.ndarray | None) -> "MarginLikelihood":
        """Return the likelihood that these flags and bounds need. A bound below the law's support cuts nothing."""
        is_truncated = bounds is not None and bool(law.cuts_at(bounds).any())
        return cls(law, censored=bool(censored.any()), truncated=is_truncated)

    @property
    def columns(self) -> int:
        """Return the number of the data's columns."""
        last_column = HIGH_SHARE if self.law.is_empirical else BOUND
        return last_column + 1

    @property
    def is_costly(self) -> bool:
        """Return whether finding repeated rows is quicker than evaluating them, as for zeros or censored counts."""
        return self.law.has_extra_zeros or (self.censored and self.law.has_counts)

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, in the order of the predictors."""
        return self.law.links()

    def table(self, y: np.ndarray, censored: np.ndarray, bounds: np.ndarray | None = None) -> np.ndarray:
        """Return the data for values of any shape, with the columns on a new last axis."""
        table = np.empty((*y.shape, self.columns))
        table[..., VALUE] = y
        table[..., KIND] = censored  # False is EXACT, and True is AT_LEAST.
        table[..., LOG_UNIT] = self.log_unit
        table[..., BOUND] = -np.inf if bounds is None else np.where(self.law.cuts_at(bounds), bounds, -np.inf)
        if self.law.observed is not None:
            table[..., LOW_SHARE], table[..., HIGH_SHARE] = self.law.observed.shares(table[..., VALUE])
        return table

    def reweighted(self, rows: Rows, counts: np.ndarray) -> Rows:
        """Return a resample with these counts, in which an empirical law's values are ranked anew."""
        if self.law.observed is None:
            return rows._replace(weights=counts)
        data = rows.data.copy()
        data[:, LOW_SHARE], data[:, HIGH_SHARE] = self.law.observed.shares(data[:, VALUE], counts)
        return rows._replace(data=data, weights=counts)

    def at_bounds(self, data: np.ndarray) -> np.ndarray:
        """Return data whose rows say only that the value exceeds its bound.

        A row without a bound says nothing. It gets the first row's value, which is valid, and lets such rows merge.
        """
        is_bounded = has_bound(data)
        bound_data = data.copy()
        bound_data[VALUE] = np.where(is_bounded, data[BOUND], data[VALUE, :1])
        bound_data[KIND] = np.where(is_bounded, ABOVE, ANY_VALUE)
        return bound_data

    def is_interval(self, data: np.ndarray) -> np.ndarray:
        """Tell which rows a copula sees as intervals: atoms, tied ranks, and values that are not exact."""
        is_atom = self._law_without_sample.template().is_atom(data[VALUE]) if self.links() else False
        if self.law.is_empirical:
            is_atom = np.where(data[VALUE] > self.law.upper, is_atom, data[LOW_SHARE] < data[HIGH_SHARE])
        return np.asarray(is_atom | (data[KIND] != EXACT))

    @cached_property
    def _law_without_sample(self) -> Law:
        """Return the law without an empirical body's observed values, so that one program serves every sample."""
        return replace(self.law, observed=None, chosen_ends=0)

    def statistics(self, data: np.ndarray) -> np.ndarray:
        """Return the statistics of each row whose means give the starting values."""
        y = self.law.without_outliers(data[VALUE])
        return run_on_host(row_functions.start_statistics, (self._law_without_sample,), y)

    def start(self, means: np.ndarray) -> np.ndarray:
        """Return a column of starting predictors, in the unit of the fit, for each column of the statistics' means."""
        in_user_unit = run_on_host(row_functions.start_from_means, (self._law_without_sample,), means)
        predictors = np.array(in_user_unit, np.float64)
        for power, shape in self.law.powers_of_unit():
            shifted = predictors[power] + self.log_unit * np.exp(-predictors[shape])
            # A start that has left the range of floats is taken for that of values of size 1.
            predictors[power] = np.nan_to_num(shifted, nan=0, posinf=0, neginf=0)
        predictors[self.law.locations()] *= np.exp(-self.log_unit)
        return predictors

    def _kernel(self, law: Law, function: RowFunction, censored: bool, chained: bool) -> DerivativeKernel:
        """Return the kernel of a row function of this law or a part of it. Any parameter may differ by row."""
        varying = (True,) * len(law.links())
        route = MarginRoute(law, censored)
        return derivative_kernel(function, route, varying, self.columns, working_dtype(), _ROW_COST, chained)

    def _whole_density(self, law: Law) -> DerivativeKernel:
        """Return the kernel for the log-density of a law that is not taken apart.

        A law with a threshold is chained, as its program is large and would be compiled anew for each threshold.
        """
        return self._kernel(law, row_functions.log_likelihood, censored=False, chained=law.upper < np.inf)

    def _log_cdf(self, law: Law) -> DerivativeKernel:
        """Return the kernel for a law's log-probability up to a value. It is chained, as ``survival_kernel`` is."""
        return self._kernel(law, row_functions.log_cdf, censored=False, chained=True)

    @cached_property
    def _density(self) -> PartKernel:
        """Return the log-density of exact rows, with the kernels that it runs."""
        return density_from_parts(self._law_without_sample, self._whole_density, self._log_cdf)

    @cached_property
    def survival_kernel(self) -> DerivativeKernel:
        """Return the kernel for the log-probability above a value.

        It is chained, as most cdfs are an incomplete beta function, whose program is shared.
        """
        return self._kernel(self._law_without_sample, row_functions.log_likelihood, censored=True, chained=True)

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs that ``derivatives`` needs, which do not depend on the data."""
        if not self.links():
            return []
        if self.censored or self.truncated:
            return list(map(making_task, (*self._density.kernels, self.survival_kernel)))
        return list(map(making_task, self._density.kernels))

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the data as they are, since a margin computes nothing ahead."""
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-likelihood, given that it was seen, with its derivatives in the predictors."""
        if not predictors:
            rows = len(weights)
            return RowDerivatives(np.zeros(rows), np.zeros((0, rows)), np.zeros((0, 0, rows)))

        def of_kind(kind: int, predictors: list[np.ndarray], data: np.ndarray, weights: np.ndarray) -> RowDerivatives:
            evaluate = self._density.evaluate if kind == EXACT else self.survival_kernel
            return evaluate(predictors, data, weights, order)

        if self.censored:
            derivatives = by_kind(data[KIND].astype(int), of_kind, predictors, data, weights)
        else:
            derivatives = self._density.evaluate(predictors, data, weights, order)
        if self.truncated:
            derivatives = RowDerivatives(*map(np.array, derivatives))  # A kernel's results are read-only.
            bound_data = self.at_bounds(data)
            subtract_term(derivatives, self.survival_kernel, predictors, bound_data, weights, is_chosen=has_bound(data))
        return derivatives

    def _on_host(
        self, function: Callable[..., tuple[Array, ...]], predictors: Sequence[np.ndarray], data: np.ndarray
    ) -> Sequence[np.ndarray]:
        """Run a function of the limits without a kernel, and for counts only on the distinct rows."""
        route = MarginRoute(self._law_without_sample, self.censored)

        def evaluate(predictors: Sequence[np.ndarray], data: np.ndarray) -> Sequence[np.ndarray]:
            return run_on_host(function, (route,), data, *predictors, cost=_ROW_COST)

        return on_distinct_rows(evaluate, predictors, data) if self.law.has_counts else evaluate(predictors, data)

    def limits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """Return the two logits of each row's ground-up probability, and the log-density that a copula omits."""
        return self._on_host(row_functions.limits_alone, predictors, data)[0]

    def limits_and_slopes(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> Sequence[np.ndarray]:
        """Return ``limits``, and their derivatives of shape (predictors, 3, rows)."""
        if not predictors:
            return self.limits(predictors, data), np.empty((0, 3, data.shape[1]))
        return tuple(self._on_host(row_functions.limits_and_slopes, predictors, data))

    def seen_limits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """Return ``limits``, with the logits given that each value exceeds its bound."""
        ground_up = self.limits(predictors, data)
        if not self.truncated:
            return ground_up
        bound_logits = replace(self, censored=True).limits(predictors, self.at_bounds(data))[LOWER]
        lower = run_on_host(row_functions.logit_given_above, (), bound_logits, ground_up[LOWER])
        upper = run_on_host(row_functions.logit_given_above, (), bound_logits, ground_up[UPPER])
        return np.stack([lower, upper, ground_up[LOG_DENSITY]])

    @property
    def _positive_part(self) -> "MarginLikelihood":
        """Return the likelihood of a hurdle's positive values, whose programs are shorter and serve both."""
        return replace(self, law=self.law.without_zero_rule())

    def seen_logits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """Return the two logits of ``seen_limits``. Exact amounts need only the cdf, whose program is far shorter."""
        if self.censored or self.truncated or self.law.has_counts or self.law.is_empirical:
            return self.seen_limits(predictors, data)[:LOG_DENSITY]
        if self.law.has_extra_zeros:
            return hurdle_logits(self._positive_part.seen_logits, predictors, data)
        route = MarginRoute(self._law_without_sample, censored=False)
        logits = run_on_host(row_functions.logit_cdf, (route,), data, *predictors, cost=_ROW_COST)
        return np.stack([logits, logits])

    def means_and_quantiles(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, levels: np.ndarray | float
    ) -> np.ndarray:
        """Return each row's mean and its quantile at its level, given that it was seen, with shape (2, rows)."""
        if self.law.has_extra_zeros and not (self.law.has_counts or self.truncated):
            return hurdle_means_and_quantiles(self._positive_part.means_and_quantiles, predictors, data, levels)
        at_levels = data.copy()
        at_levels[VALUE] = np.log(levels) - np.log1p(-levels)
        options = (MarginRoute(self._law_without_sample, censored=False), self.truncated)

        def evaluate(predictors: Sequence[np.ndarray], data: np.ndarray) -> Sequence[np.ndarray]:
            return [run_on_host(row_functions.mean_and_quantile, options, data, *predictors, cost=_ROW_COST)]

        return on_distinct_rows(evaluate, predictors, at_levels)[0]

    def limits_kernel(self) -> DerivativeKernel:
        """Return the kernel that gives ``limits`` with their first and second derivatives, for a joint likelihood."""
        if len(self.links()) > MOST_FORWARD_PREDICTORS:
            raise NotImplementedError(f"method='ml' takes margins of at most {MOST_FORWARD_PREDICTORS} parameters.")
        return self._kernel(self._law_without_sample, row_functions.limits, self.censored, chained=True)
