"""This module finds VaR, TVaR, allocation and diversification at one level, from a stream of weighted draws.

It does for ``WeightedDraws`` what ``_window`` and ``_tail`` do for independent and equally likely ones. Only the draws
near a quantile are kept, so the memory grows as the root of their number.
"""

import math

import numpy as np

from ._groups import GroupEstimate, WeightedDraws, sums_by_group
from ._means import Mean
from ._ranked import LocalLine, bandwidth
from ._results import Figure
from ._tail import TailEstimates

# A window reaches so many standard deviations of independent draws to either side of the quantile, and so many of the
# largest weights further, which allows for heavy draws that are yet to come.
_WINDOW_DEVIATIONS = 10.0
_SPARE_DRAWS = 50
# The draws within so many standard deviations of the quantile are its neighbours.
_NEIGHBOUR_DEVIATIONS = 2.0
# Evenly spread draws leave very few within their own error, so the slope of the quantile function takes so many more.
_SLOPE_DRAWS = 16
# The tail's weight grows by this share of the whole before it is looked up, so that rounding picks no other draw.
_WEIGHT_SLACK = 1e-13


class WeightedWindow:
    """This holds the draws near one quantile in falling order, with the weighted sums of some columns.

    Draws above the window are only summed, group by group. Those of one group that tie are held as one.
    """

    def __init__(self, level: float, width: int, group_count: int) -> None:
        """Start without draws. Each draw will bring ``width`` columns to be summed, of which the last is its value."""
        self._tail_share = 1.0 - level
        self._group_count = group_count
        self._low = -math.inf
        self._high = math.inf
        self._group_weights = np.zeros(group_count)
        self._squared_weights = 0.0
        self._largest_weight = 0.0
        self._values = np.empty(0)
        self._groups = np.empty(0, int)
        # The sums are those of the weights, of their squares, and then of each weighted column.
        self._sums = np.empty((2 + width, 0))
        self._sums_above = np.zeros((2 + width, group_count))
        self._weights_from_top = np.empty(0)

    def add(self, draws: WeightedDraws) -> None:
        """Take in a batch of draws. The quantile is that of their last column."""
        values = draws.values[-1]
        self._group_weights += draws.group_weights()
        self._squared_weights += float(np.sum(draws.weights**2))
        self._largest_weight = max(self._largest_weight, float(draws.weights.max()))

        kept = np.flatnonzero((values >= self._low) & (draws.weights > 0))
        weights = draws.weights[kept]
        sums = np.concatenate([[weights, weights**2], weights * draws.values[:, kept]])
        values = np.concatenate([self._values, values[kept]])
        order = np.argsort(-values)
        self._values = values[order]
        self._groups = np.concatenate([self._groups, draws.groups[kept]])[order]
        self._sums = np.concatenate([self._sums, sums], axis=1).take(order, axis=1)
        self._keep_between(self._low, self._high)
        self._narrow()
        self._merge_ties()

    def _keep_between(self, low: float, high: float) -> None:
        """Move the edges to these values, and sum the draws that then lie above the window."""
        self._low = low
        self._high = high
        start = np.count_nonzero(self._values > high)
        stop = np.count_nonzero(self._values >= low)
        self._sums_above += sums_by_group(self._sums[:, :start], self._groups[:start], self._group_count)
        self._hold(self._values[start:stop], self._groups[start:stop], self._sums[:, start:stop])

    def _hold(self, values: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
        """Make these the draws of the window."""
        self._values = values
        self._groups = groups
        self._sums = sums
        self._weights_from_top = self._sums_above[0].sum() + np.cumsum(sums[0])

    def _narrow(self) -> None:
        """Move the edges in, as far as the quantile is sure to stay between them."""
        reach = _WINDOW_DEVIATIONS * self._independent_deviation() + _SPARE_DRAWS * self._largest_weight
        first = self._position(-reach)
        last = self._position(reach)
        high = self._values[first] if first > 0 else self._high
        low = self._values[last] if last < len(self._values) - 1 else self._low
        self._keep_between(low, high)

    def _merge_ties(self) -> None:
        """Hold as one the draws of a group that tie, so that an atom takes no more memory than any other value."""
        starts_value = np.append(True, self._values[1:] != self._values[:-1])
        if starts_value.all():
            return
        labels = (np.cumsum(starts_value) - 1) * self._group_count + self._groups
        distinct, firsts, positions = np.unique(labels, return_index=True, return_inverse=True)
        self._hold(self._values[firsts], self._groups[firsts], sums_by_group(self._sums, positions, len(distinct)))

    def _tail_weight(self) -> float:
        """Return the weight of the worst 1 - level of the draws."""
        return self._tail_share * float(self._group_weights.sum())

    def _position(self, extra_weight: float = 0.0) -> int:
        """Return the position of the least value above which lies no more than the tail's weight and this much."""
        weight = self._tail_weight() + extra_weight + _WEIGHT_SLACK * self._group_weights.sum()
        return min(int(np.searchsorted(self._weights_from_top, weight, "right")), len(self._values) - 1)

    def _independent_deviation(self) -> float:
        """Return the standard deviation that the weight above the quantile would have if the draws were independent."""
        squares_above = self._sums_above[1].sum() + self._sums[1, : self._position() + 1].sum()
        squares_below = max(self._squared_weights - squares_above, 0.0)
        return math.sqrt((1.0 - self._tail_share) ** 2 * squares_above + self._tail_share**2 * squares_below)

    def _tail_sums(self) -> np.ndarray:
        """Return each group's sums over the worst 1 - level of the draws, in which ties have equal shares."""
        quantile = self._values[self._position()]
        start = np.count_nonzero(self._values > quantile)
        stop = np.count_nonzero(self._values >= quantile)
        beyond = self._sums_above + sums_by_group(self._sums[:, :start], self._groups[:start], self._group_count)
        tied = sums_by_group(self._sums[:, start:stop], self._groups[start:stop], self._group_count)
        tie_share = max(self._tail_weight() - beyond[0].sum(), 0.0) / tied[0].sum()
        return np.asarray(beyond + tie_share * tied)

    def quantile(self) -> GroupEstimate:
        """Return the least draw that at most 1 - level of the weight exceeds.

        Its error is that of the weight above it, times the slope of the quantile function, which is 0 inside an atom.
        """
        position = self._position()
        excess_weights = self._tail_sums()[0] - self._tail_share * self._group_weights
        deviation = float(GroupEstimate(np.zeros(()), excess_weights).figure().se)
        nearby = self._sums[:2, max(position - _SLOPE_DRAWS, 0) : position + _SLOPE_DRAWS + 1]
        typical_weight = np.median(nearby[1] / nearby[0])
        reach = max(_NEIGHBOUR_DEVIATIONS * deviation, min(_SLOPE_DRAWS * typical_weight, self._neighbour_reach()))
        rise = self._values[self._position(-reach)] - self._values[self._position(reach)]
        return GroupEstimate(self._values[position], excess_weights * rise / (2.0 * reach))

    def _neighbour_reach(self) -> float:
        """Return the weight of the quantile's neighbours on either side of it."""
        return _NEIGHBOUR_DEVIATIONS * self._independent_deviation()

    def means_near_quantile(self) -> GroupEstimate:
        """Return the columns' means over the quantile's neighbours, as their means given a draw at the quantile.

        The errors leave out that of the quantile itself.
        """
        reach = self._neighbour_reach()
        is_near = (self._values <= self._values[self._position(-reach)]) & (
            self._values >= self._values[self._position(reach)]
        )
        sums = sums_by_group(self._sums[:, is_near], self._groups[is_near], self._group_count)
        return GroupEstimate.of_mean(sums[2:], sums[0])

    def means_at_quantile(self) -> GroupEstimate:
        """Return the columns' means given a draw at the quantile, from their regression on the draws near it."""
        quantile = self.quantile()
        whole_weight = self._group_weights.sum()
        reach = whole_weight * bandwidth(self._tail_share, self._independent_deviation() / whole_weight)
        in_band = (self._values <= self._values[self._position(-reach)]) & (
            self._values >= self._values[self._position(reach)]
        )
        weights = self._sums[0, in_band]
        means = self._sums[2:, in_band] / weights
        near = LocalLine.of(self._values[in_band] - quantile.estimate, weights, reach)
        scatter = sums_by_group(near.for_value * near.residuals(means), self._groups[in_band], self._group_count)
        parts = scatter + near.slope(means)[:, None] * quantile.parts
        return GroupEstimate(
            np.append(near.value(means)[:-1], quantile.estimate), np.vstack([parts[:-1], quantile.parts])
        )

    def tail_means(self) -> GroupEstimate:
        """Return the columns' means over the worst 1 - level of the draws."""
        sums = self._tail_sums()
        means = sums[2:].sum(axis=1) / self._tail_weight()
        # A group with too much weight in the tail pushes out draws at the quantile.
        at_quantile = self.means_near_quantile().estimate[:, None]
        at_quantile[-1] = self._values[self._position()]
        excess_weights = sums[0] - self._tail_share * self._group_weights
        parts = sums[2:] - means[:, None] * self._tail_share * self._group_weights - at_quantile * excess_weights
        return GroupEstimate(means, parts / self._tail_weight())


class WeightedTail:
    """This holds what the measures at one level need of the weighted draws so far. The last column is the total."""

    def __init__(self, level: float, width: int, group_count: int) -> None:
        """Start without draws, for ``width`` columns."""
        self._line_windows = [WeightedWindow(level, 1, group_count) for _ in range(width - 1)]
        # The total's window carries all the columns, as the allocation needs the lines of the worst totals.
        self._total_window = WeightedWindow(level, width, group_count)

    def add(self, draws: WeightedDraws) -> None:
        """Take in a batch of draws."""
        for line, window in enumerate(self._line_windows):
            window.add(draws._replace(values=draws.values[line : line + 1]))
        self._total_window.add(draws)

    def _quantiles(self) -> GroupEstimate:
        """Return each column's VaR."""
        quantiles = [window.quantile() for window in (*self._line_windows, self._total_window)]
        return GroupEstimate(*map(np.array, zip(*quantiles, strict=True)))

    def estimates(self) -> TailEstimates:
        """Return the estimates from all the draws so far."""
        var = self._quantiles()
        allocation = self._total_window.tail_means()
        tail_means = [*(window.tail_means() for window in self._line_windows), allocation]
        tvar = GroupEstimate(
            np.array([means.estimate[-1] for means in tail_means]), np.array([means.parts[-1] for means in tail_means])
        )
        return TailEstimates(var.figure(), var.covariance(), tvar.figure(), tvar.covariance(), allocation.figure())

    def correlations_with(self, means: Mean, estimates: TailEstimates) -> np.ndarray:
        """Return the correlation of each column's VaR with its mean, over the groups."""
        of_var = self._quantiles().parts
        of_mean = means.parts()[: len(of_var)]
        return np.asarray((of_var * of_mean).sum(axis=1) / np.sqrt((of_var**2).sum(axis=1) * (of_mean**2).sum(axis=1)))

    def var_allocation(self) -> Figure:
        """Return each column's mean given that the total is at its VaR."""
        return self._total_window.means_at_quantile().figure()
