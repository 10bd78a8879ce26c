"""This module finds VaR, TVaR, allocation and diversification at one level, from a stream of draws.

The estimates come from a ``Window`` for each column. A standard error is the standard deviation of the estimator's
influence function, over the root of the number of draws.
"""

import math

import numpy as np

from ._results import Figure
from ._window import Window

# This bounds the memory: about so many numbers wait for their influences, and so many influences are formed at once.
_VALUES_AT_ONCE = 1 << 20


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
        # The total's window carries all the columns, as the allocation needs the lines of the worst totals.
        self._total_window = Window(level, width)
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
        self._total_window.add(draws[-1], draws)
        lower_edges = np.array([[window.low] for window in self._windows])
        self._waiting.append(draws[:, np.any(draws >= lower_edges, axis=0)])

    def _sum_waiting_influences(self) -> None:
        """Add the waiting draws' influences to the sums, at the quantiles as they are now known.

        Every influence lacks its factor 1 / (1 - level). That on a VaR is only the indicator of a greater draw, as its
        scale is the density at the quantile, which is unknown.
        """
        quantiles = np.array([[window.quantile()] for window in self._windows])
        tie_weight = self._total_window.tie_weight()
        lines_at_quantile = self._total_window.means_near_quantile()[:-1, None]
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

    def figures(self) -> dict[str, Figure]:
        """Return the figures of each measure by its name, from all the draws so far."""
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

        tvar = np.array([window.tail_means()[-1] for window in self._windows])
        tvar_errors = errors[of_tvar]
        allocation_errors = np.append(errors[of_allocation], tvar_errors[-1])
        allocation = Figure(self._total_window.tail_means(), allocation_errors)
        tvar_cov = cov[of_tvar, of_tvar]
        return tail_figures(Figure(var, var_errors), var_cov, Figure(tvar, tvar_errors), tvar_cov, allocation)


def tail_figures(
    var: Figure, var_cov: np.ndarray, tvar: Figure, tvar_cov: np.ndarray, allocation: Figure
) -> dict[str, Figure]:
    """Return the measures at one level by name. The covariances are those of the columns' VaRs and of their TVaRs."""
    tvar_benefit, tvar_share = _diversification(tvar.estimate, tvar_cov)
    var_benefit, var_share = _diversification(var.estimate, var_cov)
    return {
        "VaR": var,
        "TVaR": tvar,
        "allocation": allocation,
        "diversification": tvar_benefit,
        "diversification share": tvar_share,
        "VaR diversification": var_benefit,
        "VaR diversification share": var_share,
    }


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
