"""Ranks of weighted rows, and tied ranks as the intervals that they cover."""

from typing import NamedTuple

import numpy as np

from ._pseudo_obs import rank_limits

_HEAVY_SHARE = 0.1
_SURVEYED = 4096


def unit_weight(weights: np.ndarray) -> float:
    """What counts as one row, so that ranks do not change with the scale of the weights."""
    return float(np.min(weights, initial=np.inf, where=weights > 0))


class RankLimits(NamedTuple):
    """The weight below each value and at or below it, in units of one row, and their total plus one."""

    below: np.ndarray
    through: np.ndarray
    total: float

    @property
    def middle(self) -> np.ndarray:
        """The average rank over n + 1."""
        return 0.5 * (self.below + self.through + 1.0) / self.total


class Ranker:
    """Ranks the columns of one data set under any weights. It sorts only once."""

    def __init__(self, values: np.ndarray) -> None:
        self.order = np.argsort(values, axis=0)
        self.below, self.through = (limit.T for limit in rank_limits(np.ascontiguousarray(values.T)))

    def __call__(self, counts: np.ndarray) -> RankLimits:
        running, columns = np.zeros((len(counts) + 1, self.order.shape[1])), np.arange(self.order.shape[1])
        np.cumsum(counts[self.order], axis=0, out=running[1:])
        return RankLimits(running[self.below, columns], running[self.through, columns], running[-1, 0] + 1.0)


def weighted_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``pseudo_obs`` of rows that count as often as their weights say."""
    return Ranker(values)(weights / unit_weight(weights)).middle


def _repeats(weights: np.ndarray) -> np.ndarray:
    """How many rows each stands for: its weight where all are whole, and otherwise one."""
    counts = weights / unit_weight(weights)
    return np.round(counts) if np.allclose(counts, np.round(counts), rtol=1e-6, atol=0) else 1.0 * (weights > 0)


def largest_tie(column: np.ndarray, weights: np.ndarray | None) -> float:
    """The share of the column that its most frequent value fills, where that is more than a tenth; else 0.

    NaN ties with nothing.
    """
    if weights is not None:
        groups = np.unique(column, return_inverse=True, equal_nan=False)[1]
        shares = np.bincount(groups, weights) / weights.sum(dtype=np.float64)
        is_tie = np.bincount(groups, _repeats(weights) * (column == column)) > 1
        share = float(np.max(shares, initial=0.0, where=is_tie))
        return share if share > _HEAVY_SHARE * (1.0 + 1e-9) else 0.0
    if len(column) > 16 * _SURVEYED:
        # A value that fills a tenth of the column fills a twentieth of these rows, short of a 10-sigma event.
        values, counts = np.unique(np.random.default_rng(0).choice(column, _SURVEYED), return_counts=True)
        share = max((np.mean(column == value) for value in values[counts > 0.5 * _HEAVY_SHARE * _SURVEYED]), default=0)
        return float(share) if share > _HEAVY_SHARE else 0.0
    ordered, reach = np.sort(column), max(1, int(_HEAVY_SHARE * len(column) + 1e-9))
    spans = ordered[reach:] == ordered[:-reach]
    if not spans.any():
        return 0.0
    heavy = np.unique(ordered[reach:][spans])
    return float(np.max(np.searchsorted(ordered, heavy, "right") - np.searchsorted(ordered, heavy))) / len(column)


def tie_intervals(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of each value's ranks over n + 1. They are equal where it has no tie."""
    rank = Ranker(values)
    limits, rows = rank(weights / unit_weight(weights)), rank(_repeats(weights))
    tied = rows.through - rows.below > 1
    lower, upper = (np.where(tied, limit / limits.total, limits.middle) for limit in limits[:2])
    return lower, upper
