"""This module evaluates an empirical law on concrete values, by look-ups in NumPy.

The law's kernels would be compiled anew for each number of distinct values, which takes seconds for a long column of
simulated losses. The results here are the same, to rounding.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..special._elementary import far_logit, log_sigmoid, sigmoid_on_host
from ._guards import rounding_slack
from ._kernels import LOWER_TAIL


def sums_from_each(terms: np.ndarray) -> np.ndarray:
    """Return the sum of the terms from each position on, followed by a 0 for the sum of none."""
    return np.append(np.cumsum(terms[::-1])[::-1], 0.0)


class EmpiricalTable:
    """This holds ordered values with their weights. Its methods are those of ``_kernels``, and a law's own kernels."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Keep two vectors. Sums are taken in double precision, whatever theirs is."""
        self._values = values
        self._weights = np.asarray(weights, np.float64)
        self._total = self._weights.sum()

    @cached_property
    def _weight_of_first(self) -> np.ndarray:
        """Return the weight of the first 0, 1, 2, ... values."""
        return np.append(0.0, np.cumsum(self._weights))

    @cached_property
    def _weight_after_first(self) -> np.ndarray:
        """Return the weight of the others. It is summed from the top, so that the upper tail keeps its digits."""
        return sums_from_each(self._weights)

    def _count_up_to(self, y: np.ndarray) -> np.ndarray:
        """Return how many of the values do not exceed each y."""
        return np.searchsorted(self._values, y, "right")

    def _logit_cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the logit of the cdf, which is infinite outside the support."""
        count = self._count_up_to(y)
        with np.errstate(divide="ignore"):
            return np.log(self._weight_of_first[count]) - np.log(self._weight_after_first[count])

    def logit_cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the logit of the cdf, with ``far_logit`` standing for infinity."""
        return np.clip(self._logit_cdf(y), -far_logit(y), far_logit(y)).astype(y.dtype)

    def quantile_at_logit(self, z: np.ndarray) -> np.ndarray:
        """Return the least value whose cdf reaches each logit."""
        with np.errstate(over="ignore", invalid="ignore"):
            reached = np.where(np.isfinite(z), z - rounding_slack(z), z).astype(np.float64)
        tail_weights = self._total * sigmoid_on_host(-np.abs(reached))
        is_low = reached <= 0
        positions = np.empty(z.shape, np.intp)
        positions[is_low] = np.searchsorted(self._weight_of_first[1:], tail_weights[is_low])
        positions[~is_low] = np.searchsorted(-self._weight_after_first[1:], -tail_weights[~is_low])
        return self._values[positions]

    def density(self, y: np.ndarray, exponentiate: bool) -> np.ndarray:
        """Return the probability of each y if ``exponentiate`` is true, and otherwise its log."""
        positions = np.maximum(self._count_up_to(y) - 1, 0)
        masses = np.where(self._values[positions] == y, self._weights[positions] / self._total, 0.0)
        with np.errstate(divide="ignore"):
            return masses if exponentiate else np.log(masses)

    def probability(self, y: np.ndarray, from_logit: Callable[..., object], tail: int) -> np.ndarray:
        """Return the probability of one tail at y, or its log."""
        if from_logit is log_sigmoid:
            return -np.logaddexp(0.0, -tail * self._logit_cdf(y))
        count = self._count_up_to(y)
        below = self._weight_of_first[count]
        above = self._weight_after_first[count]
        return (below if tail == LOWER_TAIL else above) / (below + above)

    def quantile(self, p: np.ndarray, tail: int) -> np.ndarray:
        """Return the value at which one tail has the probability p."""
        with np.errstate(divide="ignore"):
            return self.quantile_at_logit(tail * (np.log(p) - np.log1p(-p)))

    def moment(self, zeros: np.ndarray, order: int) -> np.ndarray:
        """Return E[Y^order] in each row."""
        with np.errstate(over="ignore"):
            return zeros + np.sum(self._values.astype(np.float64) ** order * self._weights) / self._total

    def tail_mean(self, level: np.ndarray) -> np.ndarray:
        """Return TVaR as VaR + E[max(Y - VaR, 0)] / (1 - level), which also holds where VaR is an atom."""
        value_at_risk = self.quantile(level, LOWER_TAIL)
        # The expected excess over a value is the integral of the survival function from there on.
        excesses = sums_from_each(np.diff(self._values.astype(np.float64)) * self._weight_after_first[1:-1])
        return value_at_risk + excesses[self._count_up_to(value_at_risk) - 1] / (self._total * (1.0 - level))
