"""This module finds VaR, TVaR, allocation and diversification at one level, from a stream of draws.

The estimates come from a ``Window`` for each column. A standard error is the standard deviation of the estimator's
influence function, over the root of the number of draws.
"""

import math
from typing import NamedTuple

import numpy as np

from ._known import with_known
from ._means import Mean
from ._results import Figure
from ._window import Window

# This bounds the memory: about so many numbers wait for their influences, and so many influences are formed at once.
_VALUES_AT_ONCE = 1 << 20


class TailEstimates(NamedTuple):
    """This holds the columns' VaRs and TVaRs at one level, each with their covariance, and the allocation."""

    var: Figure
    var_cov: np.ndarray
    tvar: Figure
    tvar_cov: np.ndarray
    allocation: Figure

    def with_known(self, var: np.ndarray, tvar: np.ndarray) -> "TailEstimates":
        """Return the estimates with the known VaRs and TVaRs, which are NaN for the other columns, in their places."""
        var_cov = np.where(np.outer(np.isnan(var), np.isnan(var)), self.var_cov, 0.0)
        tvar_cov = np.where(np.outer(np.isnan(tvar), np.isnan(tvar)), self.tvar_cov, 0.0)
        allocation = with_known(self.allocation, tvar) if len(tvar) == 1 else self.allocation
        return TailEstimates(with_known(self.var, var), var_cov, with_known(self.tvar, tvar), tvar_cov, allocation)

    def figures(self) -> dict[str, Figure]:
        """Return the figures of each measure by its name."""
        tvar_benefit, tvar_share = _diversification(self.tvar.estimate, self.tvar_cov)
        var_benefit, var_share = _diversification(self.var.estimate, self.var_cov)
        return {
            "VaR": self.var,
            "TVaR": self.tvar,
            "allocation": self.allocation,
            "diversification": tvar_benefit,
            "diversification share": tvar_share,
            "VaR diversification": var_benefit,
            "VaR diversification share": var_share,
        }


class Tail:
    """This holds what the measures at one level need of the draws so far.

    Draws come with shape (columns, draws), and the last column is the total. A draw has three groups of influences, in
    this order: on each column's VaR, on each column's TVaR, and on each line's allocation.
    """

    def __init__(self, level: float, width: int) -> None:
        """Start without draws, for ``width`` columns."""
        self._level = level
        self._width = width
        self._line_windows = [Window(level, 1) for _ in range(width - 1)]
        # The total's window carries all the columns, as allocations need the lines of the worst totals, and then their
        # squares, for the scatter of those that tie.
        self._total_window = Window(level, 2 * width)
        self._windows = [*self._line_windows, self._total_window]
        # Influences need the quantiles, so the draws that have any wait until those are well known.
        self._waiting: list[np.ndarray] = []
        influence_count = 3 * width - 1
        self._influence_sums = np.zeros(influence_count)
        self._influence_products = np.zeros((influence_count, influence_count))

    def add(self, draws: np.ndarray) -> None:
        """Take in a batch of draws."""
        if sum(batch.size for batch in self._waiting) > _VALUES_AT_ONCE:
            self._sum_waiting_influences()
        for line, window in enumerate(self._line_windows):
            window.add(draws[line], draws[line : line + 1])
        self._total_window.add(draws[-1], np.concatenate([draws, draws**2]))
        lower_edges = np.array([[window.low] for window in self._windows])
        self._waiting.append(draws[:, np.any(draws >= lower_edges, axis=0)])

    def _sum_waiting_influences(self) -> None:
        """Add the waiting draws' influences to the sums, at the quantiles as they are now known.

        Every influence lacks its factor 1 / (1 - level). That on a VaR is only the indicator of a greater draw, as its
        scale is the density at the quantile, which is unknown.
        """
        quantiles = np.array([[window.quantile()] for window in self._windows])
        tie_weight = self._total_window.tie_weight()
        lines_at_quantile = self._total_window.means_near_quantile()[: self._width - 1, None]
        step = _VALUES_AT_ONCE // len(self._influence_sums)
        for batch in self._waiting:
            for start in range(0, batch.shape[1], step):
                draws = batch[:, start : start + step]
                excess = np.maximum(draws - quantiles, 0.0)
                weights_in_tail = np.where(draws[-1] == quantiles[-1], tie_weight, excess[-1] > 0)
                on_allocation = weights_in_tail * (draws[:-1] - lines_at_quantile)
                influences = np.concatenate([excess > 0, excess, on_allocation])
                self._influence_sums += influences.sum(axis=1)
                self._influence_products += influences @ influences.T
        self._waiting = []

    def _covariance(self) -> np.ndarray:
        """Return the Monte Carlo covariance of all the estimates, in which the VaRs still lack their scales."""
        self._sum_waiting_influences()
        count = self._total_window.count
        centred_products = self._influence_products - np.outer(self._influence_sums, self._influence_sums) / count
        return centred_products / (count * (1.0 - self._level)) ** 2

    def estimates(self) -> TailEstimates:
        """Return the estimates from all the draws so far."""
        cov = self._covariance()
        errors = np.sqrt(np.maximum(np.diagonal(cov), 0.0))
        of_var = slice(0, self._width)
        of_tvar = slice(self._width, 2 * self._width)
        of_allocation = slice(2 * self._width, None)

        # The VaRs take their correlations from the influences, and their errors from the order statistics.
        var = np.array([window.quantile() for window in self._windows])
        var_errors = np.array([window.quantile_error() for window in self._windows])
        scales = np.where(errors[of_var] > 0, var_errors / errors[of_var], 0.0)
        var_cov = cov[of_var, of_var] * np.outer(scales, scales)
        np.fill_diagonal(var_cov, var_errors**2)

        parts = self._total_window.tail_means()[: self._width]
        tvar = np.array([*(window.tail_means()[0] for window in self._line_windows), parts[-1]])
        tvar_errors = errors[of_tvar]
        allocation_errors = np.append(errors[of_allocation], tvar_errors[-1])
        allocation = Figure(parts, allocation_errors)
        return TailEstimates(
            Figure(var, var_errors), var_cov, Figure(tvar, tvar_errors), cov[of_tvar, of_tvar], allocation
        )

    def correlations_with(self, means: Mean, estimates: TailEstimates) -> np.ndarray:
        """Return the correlation of each column's VaR with its mean, which is that of a draw with being in the tail."""
        mean = means.figure()
        deviations = mean.se[: self._width] * math.sqrt(self._total_window.count)
        excess = estimates.tvar.estimate - mean.estimate[: self._width]
        return np.asarray(math.sqrt((1.0 - self._level) / self._level) * excess / deviations)

    def var_allocation(self) -> Figure:
        """Return each column's mean given that the total is at its VaR, from the regression on the total near there."""
        window = self._total_window
        near, counts, sums = window.band()
        means, mean_squares = np.split(sums / counts, 2)
        # The draws that tie at one total also scatter about their own mean.
        tie_variances = np.where(counts > 1, np.maximum(mean_squares - means**2, 0.0), 0.0) / counts
        scatter = (near.for_value**2 * (near.residuals(means) ** 2 + tie_variances)).sum(axis=1)
        errors = np.sqrt(scatter + (near.slope(means) * window.quantile_error()) ** 2)
        parts = near.value(means)
        return Figure(np.append(parts[:-1], window.quantile()), np.append(errors[:-1], window.quantile_error()))


def _diversification(risks: np.ndarray, cov: np.ndarray) -> tuple[Figure, Figure]:
    """Return the sum of the lines' risks less the total's, as an amount and as a share of that sum.

    ``risks`` ends with the total's, and ``cov`` is their covariance. The errors are those of the delta method.
    """
    is_total = np.eye(len(risks))[-1]
    is_line = np.ones(len(risks))
    if len(risks) > 1:  # A single line is its own total.
        is_line[-1] = 0.0
    sum_of_lines = is_line @ risks
    total = risks[-1]

    def with_error(estimate: float, gradient: np.ndarray) -> Figure:
        return Figure(np.array([estimate]), np.sqrt(np.maximum([gradient @ cov @ gradient], 0.0)))

    share = 1.0 - total / sum_of_lines if sum_of_lines > 0 else math.nan
    share_gradient = ((1.0 - share) * is_line - is_total) / sum_of_lines
    return with_error(sum_of_lines - total, is_line - is_total), with_error(share, share_gradient)
