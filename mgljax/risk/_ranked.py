"""This module finds quantiles and tails by sorting weighted draws that are all in memory, in NumPy or in JAX.

Arrays have the draws on their last axis. A sample quantile is a step function of the weights and follows a single
draw, so its own derivative never settles. It is given that of the law's quantile instead, as its neighbours estimate
it: the mean slope of the draws there, and the change in the tail's probability over the density (Hong, 2009,
"Estimating quantile sensitivities", Operations Research 57).
"""

from typing import NamedTuple

import numpy as np

from ..base._checks import Real, array_library
from ._weights import Weights, held, tangent

# A quantile's error is read from the draws that lie within so many standard errors of its level.
_NEIGHBOUR_DEVIATIONS = 2.0
# A tail may exceed its probability by this share, or by a few roundings, so that ten weights of 0.1 make exactly 1.
_SUM_SLACK = 1e-10
_SUM_ROUNDINGS = 4.0
# A local line balances its bias and variance on n^(4/5) of a tail's n draws. That share of them is this power of the
# relative error of the tail's probability.
_BANDWIDTH_POWER = 0.4
# The band ends within so many standard errors, so that a stream's windows, which reach 10, are sure to hold it.
_MOST_BAND_DEVIATIONS = 8.0


def ratio_or_zero(numerator: Real, denominator: Real) -> Real:
    """Return a ratio where the denominator is positive, and elsewhere 0."""
    xp = array_library(numerator, denominator)
    is_positive = denominator > 0
    return xp.where(is_positive, numerator / xp.where(is_positive, denominator, 1.0), 0.0)


def bandwidth(tail: Real, tail_error: Real) -> Real:
    """Return the probability, on either side of a quantile, from which means given that quantile are estimated."""
    xp = array_library(tail, tail_error)
    nearer_end = xp.maximum(xp.minimum(tail, 1.0 - tail), 0.0)
    balanced = nearer_end * xp.minimum(ratio_or_zero(tail_error, nearer_end), 1.0) ** _BANDWIDTH_POWER
    return xp.minimum(balanced, _MOST_BAND_DEVIATIONS * tail_error)


class LocalLine(NamedTuple):
    """This is the weighted regression of any values on one column, among the draws near that column's quantile.

    It reproduces the column itself, so the lines' fitted values at the total's quantile add up to that quantile.

    Attributes:
        distances: Each draw's distance from the quantile.
        for_value: The weights whose sum with the values is the fitted value at the quantile.
        for_slope: The weights that give the fitted slope.
        is_atom: Whether the quantile has a probability of its own.
    """

    distances: Real
    for_value: Real
    for_slope: Real
    is_atom: Real

    @classmethod
    def of(cls, distances: Real, probabilities: Real, half_band: Real) -> "LocalLine":
        """Return the regression on draws with these probabilities, which are 0 outside the band.

        Where the draws that tie at the quantile fill half of the band, it is an atom, and they alone give the value.
        """
        xp = array_library(distances, probabilities, half_band)
        ties = xp.where(distances == 0, probabilities, 0.0)
        tied = ties.sum(axis=-1, keepdims=True)
        is_atom = tied >= xp.asarray(half_band)[..., None]
        band = ratio_or_zero(probabilities, probabilities.sum(axis=-1, keepdims=True))
        distances = xp.where(band > 0, distances, 0.0)
        centre = (band * distances).sum(axis=-1, keepdims=True)
        variance = (band * (distances - centre) ** 2).sum(axis=-1, keepdims=True)
        for_slope = ratio_or_zero(band * (distances - centre), variance)
        for_value = xp.where(is_atom, ratio_or_zero(ties, tied), band - centre * for_slope)
        return cls(distances, for_value, for_slope, is_atom[..., 0])

    def value(self, values: Real) -> Real:
        """Return the values' mean, given that the column is at its quantile."""
        return (self.for_value * values).sum(axis=-1)

    def slope(self, values: Real) -> Real:
        """Return how fast that mean grows with the quantile."""
        return (self.for_slope * values).sum(axis=-1)

    def residuals(self, values: Real) -> Real:
        """Return the values less the fitted line, which means something only within the band."""
        return values - self.value(values)[..., None] - self.slope(values)[..., None] * self.distances


class Cut(NamedTuple):
    """This is a quantile of each column, with the tail beyond it. Only ``quantile`` has derivatives.

    Attributes:
        quantile: The least draw that is exceeded with at most the tail's probability.
        error: Its standard error, which is 0 well inside an atom.
        shares: How much of each draw is in the tail. Those that tie at the quantile share what is left of it.
        influences: What each draw adds to the quantile's error, up to a constant.
        density: The density at the quantile, or 0 at an atom.
        near: The regression on the column, near its quantile.
    """

    quantile: Real
    error: Real
    shares: Real
    influences: Real
    density: Real
    near: LocalLine

    def of_column(self, column: int) -> "Cut":
        """Return the cut of one column."""
        near = LocalLine(*(field[column] for field in self.near))
        return Cut(*(field[column] for field in self[:-1]), near)  # type: ignore[call-arg]


class Ranked:
    """This holds weighted draws of shape (columns, draws), and each column in order.

    Attributes:
        values: The draws, in their given order.
        weights: Their weights.
    """

    def __init__(self, values: Real, weights: Weights) -> None:
        """Sort each column."""
        xp = array_library(values, weights)
        self.values = values
        self.weights = weights
        order = xp.argsort(held(values), axis=-1)
        self._ordered = xp.take_along_axis(held(values), order, axis=-1)
        # Sums from the top keep the digits of a small tail, and need no weight from the body.
        self._at_or_above = xp.cumsum(held(weights.probabilities)[order][:, ::-1], axis=-1)[:, ::-1]

    def largest(self, rank: int) -> Real:
        """Return each column's draw of this rank from the top, or its least if there are fewer."""
        return self._ordered[:, -min(rank, self._ordered.shape[1])]

    def quantile(self, tail: Real) -> Real:
        """Return each column's least draw that is exceeded with a probability of at most ``tail``."""
        xp = array_library(self._ordered, tail)
        slack = max(_SUM_SLACK, _SUM_ROUNDINGS * np.finfo(self._ordered.dtype).eps)
        greatest_tail = xp.maximum(xp.asarray(held(tail)), 0.0)[..., None] * (1.0 + slack)
        position = (self._at_or_above[:, 1:] > greatest_tail).sum(axis=-1, keepdims=True)
        return xp.take_along_axis(self._ordered, position, axis=-1)[:, 0]

    def quantile_error(self, tail: Real, tail_error: Real) -> Real:
        """Return the quantile's standard error from the distance between its neighbours, which needs no density."""
        reach = _NEIGHBOUR_DEVIATIONS * tail_error
        return (self.quantile(tail - reach) - self.quantile(tail + reach)) / (2.0 * _NEIGHBOUR_DEVIATIONS)

    def cut(self, tail: Real, rounding: float = 0.0) -> Cut:
        """Return each column's cut at a tail probability, which may be short of the one meant by ``rounding``."""
        weights = self.weights
        xp = array_library(self.values, weights, tail)
        values = held(self.values)
        held_tail = held(tail)
        reached = held_tail + rounding
        quantile = self.quantile(reached)
        is_beyond = values > quantile[:, None]
        is_tied = values == quantile[:, None]
        tied = held(weights.mean(is_tied))
        tie_share = xp.clip(ratio_or_zero(held_tail - held(weights.mean(is_beyond)), tied), 0.0, 1.0)
        shares = xp.where(is_tied, tie_share[:, None], is_beyond)

        tail_error = weights.tail_error(shares)
        error = self.quantile_error(reached, tail_error)
        influences = shares * ratio_or_zero(error, tail_error)[:, None]

        half_band = bandwidth(held_tail, tail_error)
        low = self.quantile(reached + half_band)
        high = self.quantile(reached - half_band)
        in_band = (values >= low[:, None]) & (values <= high[:, None])
        near = LocalLine.of(values - quantile[:, None], in_band * held(weights.probabilities), half_band)
        density = xp.where(near.is_atom, 0.0, ratio_or_zero(2.0 * half_band, high - low))

        if xp is not np:
            surplus = tangent(weights.mean(shares) - tail)
            quantile = quantile + near.value(tangent(self.values)) + ratio_or_zero(surplus, density)
        return Cut(quantile, error, shares, influences, density, near)
