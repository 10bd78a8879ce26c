"""This module computes the partial moments E[Y^order; Y > y] of a SciPy law, and says which of them exist.

SciPy's own moments will not do: it has no partial ones for arrays, and for some laws it gives a finite number where
the moment is infinite. Here existence is read from the decay of the density. The body of a law is integrated over the
logit of its probability, where no density is singular, or summed if it is discrete. Its tails are integrated over y,
since SciPy knows every density far beyond where it knows the quantiles.
"""

import math
from functools import cached_property

import numpy as np

from ..special._elementary import sigmoid_on_host
from ._empirical_table import sums_from_each
from ._scipy_functions import TABLE_REACH, SciPyFunctions

_UP = 1
_DOWN = -1
# The decay of a density is read between two neighbours among these multiples of the law's width, the furthest at which
# it has not underflowed. Their squares are finite, as many of SciPy's formulas need.
_FAR_DISTANCES = 10.0 ** np.arange(2, 101, 2)
_LEAST_LOG_DENSITY = -690.0
# A moment exists if the tail index exceeds its order by more than this, which is clear of rounding.
_INDEX_ERROR = 1e-6
# The body is cut into panels of this width in logits, each with a Gauss-Legendre rule of so many nodes on [0, 1].
_PANEL_WIDTH = 0.125
_PANEL_NODES = 6
# Towards a finite end there are so many further panels of width 1, which leave out 4e-11 of the probability there.
_PANELS_TO_END = 24
# The double exponential rule on a half line has this step and reach. Its last node is near exp(520).
_HALF_LINE_STEP = 1.0 / 16.0
_HALF_LINE_REACH = (-4.0, 6.5)
# A discrete law is summed over at most so many values on each side of its median. A wider one is nearly continuous.
_MOST_TERMS = 1 << 19
_FIRST_TERMS = 1 << 8
# The sum stops sooner if the probabilities have underflowed.
_NEGLIGIBLE_LOG_MASS = -745.0


def _unit_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
    return 0.5 * (nodes + 1.0), 0.5 * weights


def _half_line_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of the double exponential rule on (0, infinity), and the logs of its weights."""
    t = np.arange(*_HALF_LINE_REACH, _HALF_LINE_STEP)
    log_nodes = 0.5 * math.pi * np.sinh(t)
    return np.exp(log_nodes), log_nodes + np.log(0.5 * math.pi * _HALF_LINE_STEP * np.cosh(t))


class SciPyMoments:
    """This integrates the powers of one law's values, and keeps what does not depend on the bound y."""

    def __init__(self, functions: SciPyFunctions) -> None:
        """Keep the law. Nothing is computed until it is asked for."""
        self._functions = functions

    @cached_property
    def _width(self) -> float:
        """Return a distance over which the law's body spreads."""
        low, high = self._functions.quantile(np.array([-2.0, 2.0]))
        return float(high - low) or 1.0

    def _end(self, side: int) -> float:
        """Return the end of the support on one side."""
        return self._functions.upper if side == _UP else self._functions.lower

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log-density far out, where a NaN is an overflow. A discrete law's is that of the nearest value."""
        functions = self._functions
        if functions.is_lattice:
            y = functions.median + np.round(y - functions.median)
        log_density = functions.log_density(y)
        return np.where(log_density < np.inf, log_density, -np.inf)

    def _tail_index(self, side: int) -> float:
        """Return the order below which one tail has moments. Its density falls like the power -(1 + index)."""
        if math.isfinite(self._end(side)):
            return math.inf
        distances = self._width * _FAR_DISTANCES
        log_densities = self._log_density(self._functions.median + side * distances)
        known = int(np.sum(np.logical_and.accumulate(log_densities > _LEAST_LOG_DENSITY)))
        if known < 2:
            return math.inf
        fall = log_densities[known - 2] - log_densities[known - 1]
        return float(fall / math.log(distances[known - 1] / distances[known - 2])) - 1.0

    @cached_property
    def _tail_indices(self) -> dict[int, float]:
        """Return the tail index on each side."""
        return {side: self._tail_index(side) for side in (_DOWN, _UP)}

    def _beyond(self, order: int, y: np.ndarray, side: int) -> np.ndarray:
        """Return the part of the moment that lies beyond each y, which is far out on that side."""
        if self._tail_indices[side] <= order + _INDEX_ERROR:
            return np.full(y.shape, side**order * math.inf)
        if math.isfinite(self._end(side)):
            z = self._functions.logit_cdf(y)
            moments = np.zeros(y.shape)
            moments[np.isfinite(z)] = self._beyond_logit(order, z[np.isfinite(z)], side)
            return moments
        nodes, log_weights = _half_line_rule()
        scale = np.maximum(np.abs(y - self._functions.median), self._width)[:, None]
        values = y[:, None] + side * scale * nodes
        log_terms = self._log_density(values) + order * np.log(np.abs(values)) + np.log(scale) + log_weights
        return np.nansum(np.sign(values) ** order * np.exp(log_terms), axis=1)

    def _between(self, order: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the part of the moment between two logits that are close together."""
        nodes, weights = _unit_rule()
        z = low[:, None] + (high - low)[:, None] * nodes
        terms = self._functions.quantile(z) ** order * sigmoid_on_host(z) * sigmoid_on_host(-z)
        return (high - low) * (terms @ weights)

    def _beyond_logit(self, order: int, z: np.ndarray, side: int) -> np.ndarray:
        """Return the part of the moment beyond each logit, which is far out on that side."""
        if not math.isfinite(self._end(side)):
            return self._beyond(order, self._functions.quantile(z), side)
        # The logit is kept, as the quantile may have rounded to the end and lost the probability beyond it.
        starts = (z[:, None] + side * np.arange(_PANELS_TO_END)).ravel()
        return side * self._between(order, starts, starts + side).reshape(-1, _PANELS_TO_END).sum(axis=1)

    def _by_panels(self, order: int, y: np.ndarray) -> np.ndarray:
        """Return the partial moments of a continuous law."""
        edges = np.arange(-TABLE_REACH, TABLE_REACH + _PANEL_WIDTH, _PANEL_WIDTH)
        above_edges = sums_from_each(self._between(order, edges[:-1], edges[1:]))
        above_edges += self._beyond_logit(order, edges[-1:], _UP)
        z = self._functions.logit_cdf(y)
        moments = np.full(y.shape, math.nan)
        in_body = np.abs(z) <= TABLE_REACH
        next_edges = np.searchsorted(edges, z[in_body])
        moments[in_body] = above_edges[next_edges] + self._between(order, z[in_body], edges[next_edges])
        is_high = z > TABLE_REACH
        moments[is_high] = self._beyond(order, y[is_high], _UP)
        is_low = z < -TABLE_REACH
        if is_low.any():
            lower_tail = self._beyond_logit(order, edges[:1], _DOWN)
            left_out = self._beyond(order, y[is_low], _DOWN) if np.isfinite(lower_tail) else 0.0
            moments[is_low] = above_edges[0] + lower_tail - left_out
        return moments

    def _furthest_term(self, side: int) -> float:
        """Return the value of a discrete law at which its sum stops on one side."""
        median = self._functions.median
        terms = _FIRST_TERMS
        while terms < _MOST_TERMS and self._log_density(np.array(median + side * terms)) > _NEGLIGIBLE_LOG_MASS:
            terms *= 2
        return median + side * min(terms, side * (self._end(side) - median))

    @cached_property
    def _summed_values(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the values over which a discrete law is summed, and their probabilities, or None if it is too wide."""
        if not self._functions.is_lattice or self._width * TABLE_REACH > _MOST_TERMS:
            return None
        values = np.arange(self._furthest_term(_DOWN), self._furthest_term(_UP) + 1.0)
        masses = np.exp(self._log_density(values))
        # At large counts SciPy's probabilities lose digits, so that they no longer add up to what its cdf says.
        before, through = self._functions.logit_cdf(np.array([values[0] - 1.0, values[-1]]))
        return values, masses * (sigmoid_on_host(through) - sigmoid_on_host(before)) / masses.sum()

    def _by_sums(self, order: int, y: np.ndarray, values: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the partial moments of a discrete law. Beyond the summed values, its tails are smooth."""
        moments = sums_from_each(values**order * masses)[np.searchsorted(values, y, "right")]
        if values[-1] < self._end(_UP):
            is_high = y > values[-1]
            moments[~is_high] += self._beyond(order, values[-1:] + 0.5, _UP)
            moments[is_high] = self._beyond(order, values[-1] + np.floor(y[is_high] - values[-1]) + 0.5, _UP)
        if values[0] > self._end(_DOWN):
            moments[y < values[0] - 1.0] += self._beyond(order, values[:1] - 0.5, _DOWN)
        return moments

    def upper_moment(self, order: int, y: np.ndarray) -> np.ndarray:
        """Return E[Y^order; Y > y] for a vector y. It is infinite wherever the upper tail lacks that moment."""
        if self._tail_indices[_UP] <= order + _INDEX_ERROR:
            return np.full(y.shape, math.inf)
        if self._summed_values is None:
            return self._by_panels(order, y)
        return self._by_sums(order, y, *self._summed_values)
