"""This module gives, in NumPy, a pair's probability of two intervals, by the cheapest way that keeps each row's digits.

A rectangle is a signed sum of the cdf at its corners. At each corner the family gives a small one of the four
*orthants* that meet there, from which the cdf differs by margins alone. Those mostly drop out of the sum before
anything is rounded, so no tail is lost. A corner on a face of the square needs no kernel, so two zeros cost one point.

What is left cancels only if the rectangle is narrow. Those rows, and all rows of a family without such a closed form,
integrate a strip along the rectangle's shorter side, in as many panels as each needs.
"""

from typing import NamedTuple

import numpy as np

from ..special._elementary import epsilon, far_logit
from ._contract import LEAST_FAR_LOGIT, LOGIT_MARGIN
from ._strips import Derivatives, PairKernels, PointKernel, log_sigmoid, log_strips, outer, summed

# A sum over corners may lose this share of its digits, which leaves 12 in double precision.
_LOST_SHARE_OF_DIGITS = 0.2
# Orthants are not logs, so a sum is not trusted below this power of the least float. There squares begin to underflow.
_LEAST_PROBABILITY_POWER = 0.25

# The limits come as the two lower logits and then the two upper ones. These are each corner's two limits, and its sign.
_FIRST_LIMITS = np.array([0, 0, 2, 2])
_SECOND_LIMITS = np.array([1, 3, 1, 3])
_CORNER_SIGNS = np.array([1.0, -1.0, -1.0, 1.0])

# A panel has Gauss-Lobatto nodes. They include its ends, where Gauss's would miss the edge of a long plateau.
_NODE_COUNT = 16
_LEGENDRE = np.polynomial.Legendre.basis(_NODE_COUNT - 1)
_NODES = np.concatenate([[-1.0], _LEGENDRE.deriv().roots().real, [1.0]])
_FRACTIONS = 0.5 * (_NODES + 1.0)
_WEIGHTS = 1.0 / (_NODE_COUNT * (_NODE_COUNT - 1) * _LEGENDRE(_NODES) ** 2)
# This matrix takes the values at the nodes to the last two Legendre coefficients of their interpolant.
_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, _NODE_COUNT - 1))[-2:]
# The rule has twice the interpolant's degree, so it errs by about the square of those. This power is on the safe side.
_ERROR_POWER = 1.5
# A panel is halved while its error exceeds so many roundings of the row's integral,
_TOLERANCE = 64.0
# and this share of the error of the row's worst panel, so that panels which hold only rounding noise wait their turn.
_SHARE_OF_WORST_ERROR = 1e-3
_MOST_PANELS = 64
# The first panels end at these distances from the logit nearest to 0. They widen as the logistic density falls.
_FIRST_BREAKS = np.array([-np.inf, -30.0, -18.0, -10.0, -5.0, -2.0, 2.0, 5.0, 10.0, 18.0, 30.0, np.inf])
# So many rows are integrated at once, which bounds the memory for their nodes' derivatives.
_ROWS_AT_ONCE = 1024


class _OrthantSum(NamedTuple):
    """This is the signed sum of one orthant at each corner of each row's rectangle."""

    total: Derivatives
    sizes: np.ndarray  # This is the sum without the signs.
    is_above: np.ndarray  # It tells on which side each orthant lies, with shape (2 coordinates, 4 corners, rows).


def _sum_orthants(kernels: PairKernels, orthant: PointKernel, limits: np.ndarray) -> _OrthantSum:
    """Return the sum over the corners, with one call of the kernel for all those that lie inside the square."""
    row_count = limits.shape[1]
    corners = np.stack([limits[_FIRST_LIMITS], limits[_SECOND_LIMITS]])
    # On a face the orthant beyond it is empty. At 1 that is the upper one.
    is_above = corners >= far_logit(limits)
    corner, row = np.nonzero(np.all(np.abs(corners) < far_logit(limits), axis=0))
    total = Derivatives.zeros(kernels.variables(4), row_count)
    sizes = np.zeros(row_count)
    if len(row):
        first, second = corners[:, corner, row]
        is_reversed = first > second
        results = orthant(row, np.stack([np.minimum(first, second), np.maximum(first, second), is_reversed]))
        sides = results.values[1:] > 0
        is_above[:, corner, row] = np.where(is_reversed, sides[::-1], sides)
        signs = np.where(sides[0] == sides[1], 1.0, -1.0) * _CORNER_SIGNS[corner]
        terms = Derivatives(*(signs * part[..., 0, :] for part in results))
        corner_limits = np.stack([_FIRST_LIMITS[corner], _SECOND_LIMITS[corner]])
        positions = kernels.positions(*np.where(is_reversed, corner_limits[::-1], corner_limits))
        total = summed(terms, positions, row, kernels.variables(4), row_count)
        sizes = np.bincount(row, np.abs(terms.values), row_count)
    return _OrthantSum(total, sizes, is_above)


def _by_corners(kernels: PairKernels, orthant: PointKernel, limits: np.ndarray) -> tuple[Derivatives, np.ndarray]:
    """Return the log of each row's sum over its corners, and whether that has kept enough digits."""
    total, sizes, is_above = _sum_orthants(kernels, orthant, limits)
    # With a_j = 1 where the orthant lies above coordinate j, C = +-orthant + a_2 u_1 + a_1 u_2 - a_1 a_2. So the
    # corners add a whole multiple of each limit's probability, and a whole number.
    signed_above = _CORNER_SIGNS[:, None] * is_above
    multiples = np.eye(4)[:, _FIRST_LIMITS] @ signed_above[1] + np.eye(4)[:, _SECOND_LIMITS] @ signed_above[0]
    whole = -np.sum(signed_above[0] * is_above[1], axis=0)
    # A probability above a half is 1 less its upper tail, and the whole numbers cancel without rounding.
    tails = np.exp(log_sigmoid(-np.abs(limits.astype(float))))
    whole = whole + np.sum(multiples * (limits > 0), axis=0)
    margins = np.where(limits > 0, -multiples, multiples) * tails
    probability = total.values + (whole + margins.sum(axis=0))
    sizes = sizes + np.abs(whole) + np.abs(margins).sum(axis=0)
    if kernels.moving:
        positions = kernels.parameters + np.arange(4)
        margin_slopes = multiples * tails * (1.0 - tails)
        total.slopes[positions] += margin_slopes
        total.curvatures[positions, positions] -= margin_slopes * np.tanh(0.5 * limits)

    slopes = total.slopes / probability
    curvatures = total.curvatures / probability - outer(slopes, slopes)
    least = np.maximum(
        sizes * epsilon(limits) ** _LOST_SHARE_OF_DIGITS, float(np.finfo(limits.dtype).tiny) ** _LEAST_PROBABILITY_POWER
    )
    is_accurate = (probability > least) & np.isfinite(curvatures).all(axis=(0, 1))
    return Derivatives(np.log(probability), slopes, curvatures), is_accurate


class _Sides(NamedTuple):
    """These are rectangles as they are integrated: along the shorter side, across the longer one."""

    rows: np.ndarray  # This is each one's row of the data.
    along: np.ndarray  # The limits have the shape (2, rectangles). These are finite, with an endless side cut short.
    across: np.ndarray
    is_reversed: np.ndarray  # The shorter side is that of the second coordinate.

    @classmethod
    def of(cls, rows: np.ndarray, limits: np.ndarray) -> "_Sides":
        """Return the sides of the rectangles in these rows, from their limits."""
        sizes = np.abs(limits)
        reach = LOGIT_MARGIN + np.max(np.where(sizes < LEAST_FAR_LOGIT, sizes, 0.0), axis=0)
        cut = np.clip(limits, -reach, reach).astype(float)
        is_reversed = cut[3] - cut[1] < cut[2] - cut[0]
        along = np.where(is_reversed, cut[1::2], cut[::2])
        return cls(rows, along, np.where(is_reversed, limits[::2], limits[1::2]), is_reversed)


class _Panels(NamedTuple):
    """These are stretches of the rectangles' shorter sides, with what the integrand is at their nodes."""

    owners: np.ndarray  # This is each panel's rectangle.
    starts: np.ndarray
    widths: np.ndarray
    log_values: np.ndarray  # The shape is (nodes, panels), after the variables in the next two.
    slopes: np.ndarray
    curvatures: np.ndarray

    @classmethod
    def evaluate(
        cls, kernels: PairKernels, sides: _Sides, owners: np.ndarray, starts: np.ndarray, widths: np.ndarray
    ) -> "_Panels":
        """Return these panels, with the log of the strip's probability times the logistic density at each node."""
        given = (starts + _FRACTIONS[:, None] * widths).ravel()
        of_node = np.tile(owners, _NODE_COUNT)
        strips = log_strips(kernels, sides.rows[of_node], given, sides.across[:, of_node], sides.is_reversed[of_node])
        log_density = log_sigmoid(given) + log_sigmoid(-given)
        strips.values[:] += log_density
        if kernels.moving:
            strips.slopes[kernels.parameters] -= np.tanh(0.5 * given)
            strips.curvatures[kernels.parameters, kernels.parameters] -= 2.0 * np.exp(log_density)
        return cls(
            owners, starts, widths, *(part.reshape(*part.shape[:-1], _NODE_COUNT, len(owners)) for part in strips)
        )

    def shares(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of each of so many rectangles' integral, and the integrand times its panel's width over it."""
        log_peaks = _largest_by_owner(self.owners, self.log_values.max(axis=0), count)
        heights = np.exp(self.log_values - log_peaks[self.owners]) * self.widths
        totals = np.bincount(self.owners, _WEIGHTS @ heights, count)
        return log_peaks + np.log(totals), heights / totals[self.owners]

    def are_rough(self, count: int, rounding: float) -> np.ndarray:
        """Return which panels are to be halved."""
        log_integrals, heights = self.shares(count)
        peaks = heights.max(axis=0)
        roughness = np.abs(_LAST_COEFFICIENTS @ heights).sum(axis=0) / peaks
        errors = np.where(peaks > 0, peaks * roughness**_ERROR_POWER, 0.0)
        # A log is itself rounded in proportion to its size.
        tolerances = rounding * (_TOLERANCE + np.abs(log_integrals))
        thresholds = np.maximum(tolerances, _SHARE_OF_WORST_ERROR * _largest_by_owner(self.owners, errors, count))
        has_room = np.bincount(self.owners, minlength=count) < _MOST_PANELS
        return np.asarray((errors > thresholds[self.owners]) & has_room[self.owners])


def _largest_by_owner(owners: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the largest of the panels' values for each of so many rectangles."""
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, owners, values)
    return largest


def _refined_panels(kernels: PairKernels, sides: _Sides) -> _Panels:
    """Return panels that resolve every rectangle's integrand. Each round halves some, with one call of the kernel."""
    start, stop = sides.along
    breaks = np.clip(np.clip(0.0, start, stop) + _FIRST_BREAKS[:, None], start, stop)
    widths = np.diff(breaks, axis=0)
    place, owners = np.nonzero(widths > 0)
    panels = _Panels.evaluate(kernels, sides, owners, breaks[place, owners], widths[place, owners])
    # The loop ends, since each round adds to the panels of a row that still has room.
    while (is_rough := panels.are_rough(len(start), epsilon(sides.across))).any():
        half_widths = 0.5 * panels.widths[is_rough]
        starts = np.concatenate([panels.starts[is_rough], panels.starts[is_rough] + half_widths])
        halves = _Panels.evaluate(kernels, sides, np.tile(panels.owners[is_rough], 2), starts, np.tile(half_widths, 2))
        parts = zip(panels, halves, strict=True)
        panels = _Panels(*(np.concatenate([old[..., ~is_rough], new], axis=-1) for old, new in parts))
    return panels


def _by_quadrature(kernels: PairKernels, sides: _Sides) -> Derivatives:
    """Return the log of each rectangle's integral. Its derivatives are those of the sum over the same panels."""
    count = len(sides.rows)
    panels = _refined_panels(kernels, sides)
    owners = panels.owners
    log_integrals, heights = panels.shares(count)
    shares = _WEIGHTS[:, None] * heights
    # A node that holds nothing may lie so far in a tail that its derivatives have overflowed.
    slopes = np.where(shares > 0, panels.slopes, 0.0)
    curvatures = np.where(shares > 0, panels.curvatures, 0.0)
    first = kernels.parameters
    start, stop = sides.along
    if kernels.moving:
        # A node lies at a fixed fraction of the side, and so moves with both of its ends.
        fractions = (panels.starts - start[owners] + _FRACTIONS[:, None] * panels.widths) / (stop - start)[owners]
        sources = [*range(first + 1), *range(first, first + 3)]
        factors = np.ones((len(sources), *fractions.shape))
        factors[first : first + 2] = 1.0 - fractions, fractions
        slopes = factors * slopes[sources]
        curvatures = outer(factors, factors) * curvatures[np.ix_(sources, sources)]

    # The log of a sum has the mean of its terms' slopes, and their mean curvature plus the covariance of their slopes.
    mean_slopes = np.zeros((len(slopes), count))
    np.add.at(mean_slopes.T, owners, np.sum(shares * slopes, axis=1).T)
    deviations = slopes - mean_slopes[:, None, owners]
    mean_curvatures = np.zeros((len(slopes), len(slopes), count))
    np.add.at(mean_curvatures.T, owners, np.sum(shares * (curvatures + outer(deviations, deviations)), axis=2).T)
    integrals = Derivatives(log_integrals, mean_slopes, mean_curvatures)
    if not kernels.moving:
        return integrals

    # Every weight is proportional to the side's length.
    log_length_slopes = np.array([[-1.0], [1.0]]) / (stop - start)
    mean_slopes[first : first + 2] += log_length_slopes
    mean_curvatures[first : first + 2, first : first + 2] -= outer(log_length_slopes, log_length_slopes)
    along = sides.is_reversed.astype(int)
    positions = kernels.positions(along, along + 2, 1 - along, 3 - along)
    return summed(integrals, positions, np.arange(count), kernels.variables(4), count)


@np.errstate(all="ignore")
def log_rectangles(kernels: PairKernels, limits: np.ndarray) -> Derivatives:
    """Return the log-likelihood of rows with two intervals, from their two lower logits and their two upper ones.

    The logits among its variables are those four.
    """
    if kernels.orthant is None:
        result = Derivatives.zeros(kernels.variables(4), limits.shape[1])
        remaining = np.arange(limits.shape[1])
    else:
        result, is_accurate = _by_corners(kernels, kernels.orthant, limits)
        remaining = np.flatnonzero(~is_accurate)
    for first in range(0, len(remaining), _ROWS_AT_ONCE):
        rows = remaining[first : first + _ROWS_AT_ONCE]
        result.put(rows, _by_quadrature(kernels, _Sides.of(rows, limits[:, rows])))
    return result
