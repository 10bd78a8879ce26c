"""An exact sample quantile of a stream of draws, in memory that grows as the root of their number."""

import math

import numpy as np

# The final quantile leaves a window of so many standard deviations with a chance below 1e-14.
_DEVIATIONS, _SPARE_RANKS = 10.0, 50


class Window:
    """The distinct values near one quantile, each with its count and the sums of the columns that go with it.

    Draws below the window are only counted, and those above it only summed. Later batches must be independent
    draws of the first one's law.
    """

    def __init__(self, level: float, width: int) -> None:
        self.level, self.count, self.below = level, 0, 0
        self.low, self.high = -math.inf, math.inf
        self.values, self.sums, self.above = np.empty(0), np.empty((0, 1 + width)), np.zeros(1 + width)

    def _spread(self) -> float:
        """The standard deviation of the quantile's rank."""
        return math.sqrt(self.count * self.level * (1.0 - self.level))

    def _outer_ranks(self) -> tuple[int, int]:
        reach = _DEVIATIONS * self._spread() + _SPARE_RANKS
        return math.floor(self.count * self.level - reach), math.ceil(self.count * self.level + reach)

    def add(self, values: np.ndarray, columns: np.ndarray) -> None:
        """``columns`` has shape (width, draws)."""
        self.count += len(values)
        first, last = self._outer_ranks()
        if self.count == len(values):
            ordered = np.partition(values, [max(first, 1) - 1, min(last, self.count) - 1])
            self.low = ordered[first - 1] if first >= 1 else self.low
            self.high = ordered[last - 1] if last <= self.count else self.high
        kept = np.flatnonzero(values >= self.low)
        self.below += len(values) - len(kept)
        values, rows = values[kept], np.column_stack([np.ones(len(kept)), columns[:, kept].T])
        inside = values <= self.high
        self.above += rows[~inside].sum(axis=0)
        self.values, groups = np.unique(np.concatenate([self.values, values[inside]]), return_inverse=True)
        self.sums = np.column_stack([np.bincount(groups, own) for own in np.concatenate([self.sums, rows[inside]]).T])
        self._narrow(first, last)

    def _narrow(self, first: int, last: int) -> None:
        start, stop = self._position(first), self._position(last) + 1
        self.low = self.values[start] if start else self.low
        self.high = self.values[stop - 1] if stop < len(self.values) else self.high
        self.below += int(self.sums[:start, 0].sum())
        self.above += self.sums[stop:].sum(axis=0)
        self.values, self.sums = self.values[start:stop], self.sums[start:stop]

    def _position(self, rank: float) -> int:
        """Of the least value that so many draws do not exceed. 100 * 0.07 is 7, however it rounds."""
        ranks = self.below + np.cumsum(self.sums[:, 0])
        return min(int(np.searchsorted(ranks, rank * (1.0 - 1e-15))), len(ranks) - 1)

    def _neighbours(self) -> slice:
        centre, reach = self.count * self.level, 2.0 * self._spread()
        return slice(self._position(centre - reach), self._position(centre + reach) + 1)

    def quantile(self) -> float:
        return float(self.values[self._position(self.count * self.level)])

    def quantile_error(self) -> float:
        """From the order statistics two deviations away, so no density is needed; 0 well inside an atom."""
        near = self.values[self._neighbours()]
        return 0.25 * float(near[-1] - near[0])

    def means_near(self) -> np.ndarray:
        """The columns' means given a value at the quantile."""
        sums = self.sums[self._neighbours()].sum(axis=0)
        return sums[1:] / sums[0]

    def tail(self) -> tuple[np.ndarray, float]:
        """The columns' means over the worst 1 - level of the draws, and the weight in them of one at the quantile.

        Draws that tie at the quantile share what is left of the tail equally, so the means add up to the TVaR.
        """
        position, size = self._position(self.count * self.level), self.count * (1.0 - self.level)
        beyond, tied = self.above + self.sums[position + 1 :].sum(axis=0), self.sums[position]
        weight = max(size - beyond[0], 0.0) / tied[0]
        return (beyond[1:] + weight * tied[1:]) / size, float(weight)
