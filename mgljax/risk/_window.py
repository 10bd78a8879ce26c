"""This module finds an exact sample quantile of a stream of draws, in memory that grows as the root of their number.

The rank of the true quantile among n draws is binomial, so only the draws within some multiple of sqrt(n) ranks of it
can still become the sample quantile. ``Tail`` keeps such a window for each line and for the total.
"""

import math

import numpy as np

from ._ranked import LocalLine, bandwidth

# The final quantile leaves a window of so many standard deviations, and so many ranks more, with a chance below 1e-14.
_WINDOW_DEVIATIONS = 10.0
_SPARE_RANKS = 50
# The draws within so many standard deviations of the quantile's rank are its neighbours.
_NEIGHBOUR_DEVIATIONS = 2.0
# A rank shrinks by this share before it is looked up, so that 100 * 0.07 is 7, however the product rounds.
_RANK_SLACK = 1e-15


class Window:
    """This holds the distinct values near one quantile, each with its count and the sums of some columns of its draws.

    Draws below the window are only counted, and those above it only summed. Later batches must be independent
    draws of the first one's law.

    Attributes:
        level: The quantile's level.
        count: The number of draws so far.
        low: The window's lower edge. A draw at an edge is inside.
        high: Its upper edge.
    """

    def __init__(self, level: float, width: int) -> None:
        """Start without draws. Each draw will bring ``width`` columns to be summed."""
        self.level = level
        self.count = 0
        self.low = -math.inf
        self.high = math.inf
        self._count_below = 0
        self._values = np.empty(0)
        # A row of sums starts with the number of its draws, and the columns' sums follow.
        self._sums_by_value = np.empty((0, 1 + width))
        self._sums_above = np.zeros(1 + width)

    def add(self, values: np.ndarray, columns: np.ndarray) -> None:
        """Take in a batch of draws, with the columns that go with them, of shape (width, draws)."""
        self.count += len(values)
        first_rank, last_rank = self._outer_ranks()
        is_first_batch = self.count == len(values)
        if is_first_batch:
            self._set_first_edges(values, first_rank, last_rank)

        kept = np.flatnonzero(values >= self.low)
        self._count_below += len(values) - len(kept)
        values = values[kept]
        summands = np.column_stack([np.ones(len(kept)), columns[:, kept].T])
        is_inside = values <= self.high
        self._sums_above += summands[~is_inside].sum(axis=0)

        self._values, positions = np.unique(np.concatenate([self._values, values[is_inside]]), return_inverse=True)
        summands = np.concatenate([self._sums_by_value, summands[is_inside]])
        self._sums_by_value = np.column_stack([np.bincount(positions, column) for column in summands.T])
        self._narrow(first_rank, last_rank)

    def _rank_deviation(self) -> float:
        """Return the binomial standard deviation of the quantile's rank."""
        return math.sqrt(self.count * self.level * (1.0 - self.level))

    def _outer_ranks(self) -> tuple[int, int]:
        """Return the first and the last rank that the window must hold. They may lie beyond the draws."""
        reach = _WINDOW_DEVIATIONS * self._rank_deviation() + _SPARE_RANKS
        return math.floor(self.count * self.level - reach), math.ceil(self.count * self.level + reach)

    def _set_first_edges(self, values: np.ndarray, first_rank: int, last_rank: int) -> None:
        """Put the edges at these ranks of the first batch, by a partition, so that the batch is never sorted whole."""
        partitioned = np.partition(values, [max(first_rank, 1) - 1, min(last_rank, self.count) - 1])
        if first_rank >= 1:
            self.low = partitioned[first_rank - 1]
        if last_rank <= self.count:
            self.high = partitioned[last_rank - 1]

    def _narrow(self, first_rank: int, last_rank: int) -> None:
        """Move the edges in to these ranks, and add the values that drop out to those below and above."""
        start = self._position(first_rank)
        stop = self._position(last_rank) + 1
        if start > 0:
            self.low = self._values[start]
        if stop < len(self._values):
            self.high = self._values[stop - 1]
        self._count_below += int(self._sums_by_value[:start, 0].sum())
        self._sums_above += self._sums_by_value[stop:].sum(axis=0)
        self._values = self._values[start:stop]
        self._sums_by_value = self._sums_by_value[start:stop]

    def _position(self, rank: float) -> int:
        """Return the position in the window of the least value that at least ``rank`` draws do not exceed."""
        ranks = self._count_below + np.cumsum(self._sums_by_value[:, 0])
        return min(int(np.searchsorted(ranks, rank * (1.0 - _RANK_SLACK))), len(ranks) - 1)

    def _neighbours(self) -> slice:
        """Return the positions of the values that are the quantile's neighbours."""
        centre = self.count * self.level
        reach = _NEIGHBOUR_DEVIATIONS * self._rank_deviation()
        return slice(self._position(centre - reach), self._position(centre + reach) + 1)

    def quantile(self) -> float:
        """Return the least draw that at most 1 - level of the draws exceed."""
        return float(self._values[self._position(self.count * self.level)])

    def quantile_error(self) -> float:
        """Return the quantile's standard error, which is 0 well inside an atom.

        It comes from the distance between the outermost neighbours, so that no density is needed.
        """
        neighbours = self._values[self._neighbours()]
        return float(neighbours[-1] - neighbours[0]) / (2.0 * _NEIGHBOUR_DEVIATIONS)

    def means_near_quantile(self) -> np.ndarray:
        """Return the columns' means over the quantile's neighbours, as their means given a draw at the quantile."""
        sums = self._sums_by_value[self._neighbours()].sum(axis=0)
        return sums[1:] / sums[0]

    def band(self) -> tuple[LocalLine, np.ndarray, np.ndarray]:
        """Return the regression on the distinct values near the quantile, with their counts and the columns' sums."""
        centre = self.count * self.level
        reach = self.count * bandwidth(1.0 - self.level, self._rank_deviation() / self.count)
        in_band = slice(self._position(centre - reach), self._position(centre + reach) + 1)
        counts = self._sums_by_value[in_band, 0]
        near = LocalLine.of(self._values[in_band] - self.quantile(), counts, reach)
        return near, counts, self._sums_by_value[in_band, 1:].T

    def _tail_size(self) -> float:
        """Return the number of draws in the worst 1 - level of them, which need not be whole."""
        return self.count * (1.0 - self.level)

    def _sums_beyond_and_at_quantile(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of sums of the draws above the quantile, and that of the draws which equal it."""
        position = self._position(self.count * self.level)
        beyond = self._sums_above + self._sums_by_value[position + 1 :].sum(axis=0)
        return beyond, self._sums_by_value[position]

    def tie_weight(self) -> float:
        """Return the weight in the tail of one draw at the quantile.

        The draws that tie there share what is left of the tail equally, so the lines' means add up to the TVaR.
        """
        beyond, tied = self._sums_beyond_and_at_quantile()
        return float(max(self._tail_size() - beyond[0], 0.0) / tied[0])

    def tail_means(self) -> np.ndarray:
        """Return the columns' means over the worst 1 - level of the draws."""
        beyond, tied = self._sums_beyond_and_at_quantile()
        return (beyond[1:] + self.tie_weight() * tied[1:]) / self._tail_size()
