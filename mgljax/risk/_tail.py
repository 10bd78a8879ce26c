"""VaR, TVaR, allocation and diversification at one level, from a stream of draws.

An error is the standard deviation of the estimator's influence function over the root of the number of draws.
"""

import math

import numpy as np

from ._results import Figure
from ._window import Window

_WAITING_VALUES = 1 << 20


class Tail:
    """Draws come as (columns, draws), and the last column is the total."""

    def __init__(self, level: float, width: int) -> None:
        self._level, self._width = level, width
        self._windows = [*(Window(level, 1) for _ in range(width - 1)), Window(level, width)]
        # Influences need the quantiles, so the draws that have any wait until those are well known.
        self._waiting: list[np.ndarray] = []
        size = 3 * width - 1
        self._sums, self._products = np.zeros(size), np.zeros((size, size))

    def add(self, draws: np.ndarray) -> None:
        if sum(part.size for part in self._waiting) > _WAITING_VALUES:
            self._settle()
        for j, window in enumerate(self._windows):
            window.add(draws[j], draws if window is self._windows[-1] else draws[j : j + 1])
        lows = np.array([[window.low] for window in self._windows])
        self._waiting.append(draws[:, np.any(draws >= lows, axis=0)])

    def _settle(self) -> None:
        """Add up the influences on each VaR (but for its scale), on each TVaR, and on each line's allocation."""
        total, quantiles = self._windows[-1], np.array([[window.quantile()] for window in self._windows])
        tie_weight, centres, step = total.tail()[1], total.means_near()[:-1, None], _WAITING_VALUES // len(self._sums)
        for part in self._waiting:
            for start in range(0, part.shape[1], step):
                draws = part[:, start : start + step]
                excess = np.maximum(draws - quantiles, 0.0)
                weights = np.where(draws[-1] == quantiles[-1], tie_weight, excess[-1] > 0)
                influences = np.concatenate([excess > 0, excess, weights * (draws[:-1] - centres)])
                self._sums += influences.sum(axis=1)
                self._products += influences @ influences.T
        self._waiting = []

    def figures(self) -> dict[str, Figure]:
        self._settle()
        width, count = self._width, self._windows[0].count
        cov = (self._products - np.outer(self._sums, self._sums) / count) / (count * (1.0 - self._level)) ** 2
        errors = np.sqrt(np.maximum(np.diagonal(cov), 0.0))
        quantiles = np.array([window.quantile() for window in self._windows])
        quantile_errors = np.array([window.quantile_error() for window in self._windows])
        scales = np.where(errors[:width] > 0, quantile_errors / errors[:width], 0.0)
        quantile_cov = cov[:width, :width] * np.outer(scales, scales)
        np.fill_diagonal(quantile_cov, quantile_errors**2)
        tails, own = np.array([window.tail()[0][-1] for window in self._windows]), slice(width, 2 * width)
        benefit, share = _benefit(tails, cov[own, own])
        quantile_benefit, quantile_share = _benefit(quantiles, quantile_cov)
        return {
            "VaR": Figure(quantiles, quantile_errors),
            "TVaR": Figure(tails, errors[own]),
            "allocation": Figure(self._windows[-1].tail()[0], np.append(errors[2 * width :], errors[2 * width - 1])),
            "diversification": benefit,
            "diversification share": share,
            "VaR diversification": quantile_benefit,
            "VaR diversification share": quantile_share,
        }


def _benefit(values: np.ndarray, cov: np.ndarray) -> tuple[Figure, Figure]:
    """The lines' sum less the total, as an amount and as a share of that sum."""
    total, alone = np.eye(len(values))[-1], np.ones(len(values))
    alone[-1] = len(values) == 1
    apart, together = alone @ values, values[-1]

    def figure(estimate: float, slopes: np.ndarray) -> Figure:
        return Figure(np.array([estimate]), np.sqrt(np.maximum([slopes @ cov @ slopes], 0.0)))

    share = 1.0 - together / apart if apart > 0 else math.nan
    return figure(apart - together, alone - total), figure(share, ((1.0 - share) * alone - total) / apart)
