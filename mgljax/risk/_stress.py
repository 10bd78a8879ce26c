"""This module runs stress tests: it measures every column over the draws in which one column is beyond its VaR.

Those are the worst 1 - level of that column's draws, in which ties at the VaR count in part, as they do in a TVaR.
The errors allow for that of the VaR itself.
"""

import math

import numpy as np

from ..base._checks import Real, array_library
from ._estimators import Estimate, tail_means
from ._groups import WeightedDraws
from ._means import Batch
from ._ranked import Ranked
from ._results import Figure
from ._weights import Weights, held, tangent

# A stream's draws are kept this many standard deviations, and this many of the largest weights, short of the VaR.
_KEPT_DEVIATIONS = 10.0
_SPARE_DRAWS = 50


class Stressed:
    """This is the law of weighted draws, given that one column is beyond its VaR."""

    def __init__(self, values: Real, weights: Weights, column: int, level: float) -> None:
        """Take draws of shape (columns, draws), with the stressed column's position and the level of its VaR."""
        self._values = values
        self._weights = weights
        tail = 1.0 - level
        rounding = float(np.finfo(values.dtype).eps)
        edge = Ranked(values[column][None], weights).cut(tail, rounding).of_column(0)
        self._near_edge = edge.near
        self._emphasis = edge.shares / tail

        # As the draws and their weights move, those at the edge come and go, so that the tail keeps its probability.
        moves = tangent(values[column] - edge.near.value(values[column]))
        crossings = edge.near.for_value * (edge.density * moves - tangent(weights.mean(edge.shares)))
        factors = weights.value_factors * self._emphasis
        probabilities = weights.probabilities * self._emphasis + crossings / tail
        self._ranked = Ranked(values, Weights(probabilities, factors, factors, weights.draws))

    def _with_error(self, estimate: Estimate) -> Figure:
        """Return an estimate under the stress with its error, in which an extra draw pushes out one at the edge."""
        influences = held(estimate.influences)
        at_edge = self._near_edge.value(influences)[..., None]
        return Figure(estimate.value, self._weights.error(self._emphasis * (influences - at_edge)))

    def means(self, known: np.ndarray | None = None) -> Figure:
        """Return each column's mean. Any line's ``known`` mean, which is NaN for the others, enters the total's."""
        means = self._ranked.weights.mean(self._values)
        if known is None or np.isnan(known).all():
            return self._with_error(Estimate(means, self._values))
        is_drawn = np.isnan(known)
        means = np.where(is_drawn, means, known)
        influences = np.where(is_drawn[:, None], self._values, 0.0)
        if len(known) > 1:
            means[-1] = means[:-1].sum()
            influences[-1] = influences[:-1].sum(axis=0)
        return self._with_error(Estimate(means, influences))

    def level_figures(self, level: Real, rounding: float) -> dict[str, Figure]:
        """Return each column's VaR and TVaR at one level, which is known to within ``rounding``."""
        xp = array_library(self._values, self._weights, level)
        tail = 1.0 - level
        rounding += float(np.finfo(self._values.dtype).eps)
        cut = self._ranked.cut(tail, rounding)
        tvar = tail_means(self._values, cut.quantile, cut.shares, tail, self._ranked.weights)
        smooth_errors = self._with_error(Estimate(cut.quantile, cut.influences)).se
        # At an atom the VaR has no slope, but jumps if the tail's probability errs by enough.
        tail_errors = self._with_error(Estimate(tail, cut.shares)).se
        jumps = self._ranked.quantile_error(tail + rounding, tail_errors)
        return {
            "VaR": Figure(cut.quantile, xp.where(cut.near.is_atom, jumps, smooth_errors)),
            "TVaR": self._with_error(tvar),
        }


class StressedStream:
    """This keeps the draws of a stream that may end beyond one column's VaR. Of the rest, it sums the weights."""

    def __init__(self, column: int, level: float) -> None:
        """Start without draws, for the stressed column's position and the level of its VaR."""
        self._column = column
        self._level = level
        self._low = -math.inf
        self._kept: list[WeightedDraws] = []
        self._count = 0
        self._count_when_narrowed = 0
        # Each group has the sum of the weights that were dropped, and that of their squares.
        self._dropped = np.zeros((2, 1))

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        if not isinstance(draws, WeightedDraws):
            draws = WeightedDraws(draws, np.ones(draws.shape[1]), np.zeros(draws.shape[1], int), 1)
        self._count += len(draws.weights)
        self._kept.append(self._above_low(draws))
        # Narrowing sorts what is kept, so it waits until the draws have doubled.
        if self._count >= 2 * self._count_when_narrowed:
            self._count_when_narrowed = self._count
            self._narrow()

    def _above_low(self, draws: WeightedDraws) -> WeightedDraws:
        """Return the draws that are worth keeping, and add the others' weights to those dropped."""
        is_kept = draws.values[self._column] >= self._low
        dropped = draws._replace(weights=np.where(is_kept, 0.0, draws.weights))
        self._dropped = self._dropped + np.stack([dropped.group_weights(), dropped.group_sums(dropped.weights)])
        return WeightedDraws(draws.values[:, is_kept], draws.weights[is_kept], draws.groups[is_kept], draws.group_count)

    def _all_kept(self) -> WeightedDraws:
        """Return the kept draws as one batch."""
        values, weights, groups, group_counts = zip(*self._kept, strict=True)
        return WeightedDraws(np.hstack(values), np.hstack(weights), np.hstack(groups), group_counts[0])

    def _narrow(self) -> None:
        """Raise the least value that is kept, as far as the VaR and its neighbours are sure to stay above it."""
        draws = self._all_kept()
        order = np.argsort(-draws.values[self._column])
        weights = draws.weights[order]
        from_top = np.cumsum(weights)
        tail = 1.0 - self._level
        tail_weight = tail * (from_top[-1] + self._dropped[0].sum())
        squares = weights**2
        variance = squares[from_top - weights <= tail_weight].sum() + tail**2 * (squares.sum() + self._dropped[1].sum())
        reach = _KEPT_DEVIATIONS * math.sqrt(variance) + _SPARE_DRAWS * weights.max()
        last = np.searchsorted(from_top, tail_weight + reach)
        if last < len(order):
            self._low = draws.values[self._column, order[last]]
        self._kept = [self._above_low(draws)]

    def stressed(self) -> Stressed:
        """Return the law under the stress. The dropped draws of each group stand as one, below all that are kept."""
        draws = self._all_kept()
        least = draws.values.min(axis=1, keepdims=True)
        least[self._column] = np.nextafter(least[self._column], -np.inf)
        values = np.hstack([draws.values, np.repeat(least, draws.group_count, axis=1)])
        weights = np.append(draws.weights, self._dropped[0])
        factors = np.append(draws.weights, np.sqrt(self._dropped[1])) / weights.sum()
        if draws.group_count == 1:
            return Stressed(values, Weights.of(weights, "counts"), self._column, self._level)
        groups = np.append(draws.groups, np.arange(draws.group_count))
        grouped = Weights(weights / weights.sum(), factors, factors, self._count, groups, draws.group_count)
        return Stressed(values, grouped, self._column, self._level)
