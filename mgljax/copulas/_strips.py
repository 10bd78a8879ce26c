"""This module gives, in NumPy, a pair's probability of one interval given the other coordinate: that of a *strip*.

It is a difference of two h-functions, which a small kernel gives with their derivatives. A limit at 0 or 1 needs no
h-function, so a zero or a censored value costs one. The chain rule is NumPy's work, which keeps the trace short.

The *variables* of a result are the copula's parameters, followed by any logits that move.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..special._elementary import epsilon, far_logit


class Derivatives(NamedTuple):
    """This holds values with their first and second derivatives in some variables. Points are on the last axis."""

    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    @classmethod
    def zeros(cls, variables: int, points: int) -> Self:
        """Return the zero function of so many variables."""
        return cls(np.zeros(points), np.zeros((variables, points)), np.zeros((variables, variables, points)))

    @classmethod
    def of_no_variables(cls, values: np.ndarray) -> Self:
        """Return values alone."""
        return cls(values, np.empty((0, *values.shape)), np.empty((0, 0, *values.shape)))

    def put(self, points: np.ndarray, source: "Derivatives") -> None:
        """Overwrite the entries of these points."""
        for target, part in zip(self, source, strict=True):
            target[..., points] = part


# It takes each point's row of the data, and a table with a column for each point: two logits, and 1 if they are the
# copula's second and first coordinate, or else 0. If it has several results, they lie on the axis before the points.
PointKernel = Callable[[np.ndarray, np.ndarray], Derivatives]


class PairKernels(NamedTuple):
    """These are a pair's kernels, at the parameters that the rows of some data have.

    Attributes:
        level: The kernel of ``_operations.conditional_level``.
        orthant: The kernel of ``_operations.small_orthant``, or None if the family has no cdf in closed form.
        parameters: The number of the parameters in which the kernels differentiate.
        moving: Whether they differentiate in the two logits too.
    """

    level: PointKernel
    orthant: PointKernel | None
    parameters: int = 0
    moving: bool = False

    def variables(self, logits: int) -> int:
        """Return the number of the variables of a function that has so many logits."""
        return self.parameters + logits * self.moving

    def positions(self, *logit_positions: np.ndarray) -> np.ndarray:
        """Return each point's variables' positions in a longer list, given its logits' positions among those there."""
        points = len(logit_positions[0])
        of_parameters = np.repeat(np.arange(self.parameters)[:, None], points, axis=1)
        return np.vstack([of_parameters, self.parameters + np.stack(logit_positions)]) if self.moving else of_parameters


def outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the outer product of two gradients at each point."""
    return np.asarray(first[:, None] * second[None])


def log_sigmoid(z: np.ndarray) -> np.ndarray:
    """Return the log-probability that a logit stands for."""
    return np.asarray(np.minimum(z, 0.0) - np.log1p(np.exp(-np.abs(z))))


def summed(terms: Derivatives, positions: np.ndarray, rows: np.ndarray, variables: int, row_count: int) -> Derivatives:
    """Add up the terms by row. ``positions`` says for each term where its variables lie among those of the sum."""

    def totals(indices: np.ndarray, part: np.ndarray, *shape: int) -> np.ndarray:
        sums = np.bincount((indices * row_count + rows).ravel(), part.ravel(), int(np.prod(shape)) * row_count)
        return sums.astype(float, copy=False).reshape(*shape, row_count)

    return Derivatives(
        totals(np.zeros_like(rows), terms.values),
        totals(positions, terms.slopes, variables),
        totals(positions[:, None] * variables + positions[None], terms.curvatures, variables, variables),
    )


def _levels_at_ends(
    kernels: PairKernels, rows: np.ndarray, given: np.ndarray, ends: np.ndarray, is_reversed: np.ndarray
) -> list[Derivatives]:
    """Return the logits of the h-function at the lower ends and at the upper ones, in the variables of the strip."""
    end, strip = np.nonzero(np.abs(ends) < far_logit(ends))
    levels = [Derivatives.zeros(kernels.variables(3), len(rows)) for _ in ends]
    if len(strip):
        inner = kernels.level(rows[strip], np.stack([given[strip], ends[end, strip], is_reversed[strip]]))
    for side, level in enumerate(levels):
        # An h-function keeps 0 and 1 in place.
        level.values[:] = ends[side]
        is_on_side = end == side
        if not is_on_side.any():
            continue
        chosen = strip[is_on_side]
        positions = kernels.positions(np.zeros(1, int), np.full(1, 1 + side))
        level.values[chosen] = inner.values[is_on_side]
        level.slopes[positions, chosen] = inner.slopes[:, is_on_side]
        level.curvatures[positions[:, None], positions[None], chosen] = inner.curvatures[..., is_on_side]
    return levels


@np.errstate(all="ignore")
def log_strips(
    kernels: PairKernels, rows: np.ndarray, given: np.ndarray, ends: np.ndarray, is_reversed: np.ndarray
) -> Derivatives:
    """Return the log-probability that a coordinate lies between two ends, given the other.

    Args:
        kernels: The pair's kernels.
        rows: Each strip's row of the data.
        given: The logit of the given coordinate.
        ends: The lower and the upper logit of the interval, of shape (2, strips).
        is_reversed: Whether the given coordinate is the copula's second.

    Returns:
        The log-probabilities. The logits among their variables are the given one, the lower end and the upper end.
    """
    low, high = _levels_at_ends(kernels, rows, given, ends, is_reversed)
    # This is ``log_probability_between``: the sum of log h_high, log(1 - h_low) and log(1 - exp(-gap)).
    least_gap = epsilon(ends) ** 2
    gap = np.maximum(high.values - low.values, least_gap)
    log_below_high = log_sigmoid(high.values)
    log_above_low = log_sigmoid(-low.values)
    values = log_below_high + log_above_low + np.log(-np.expm1(-gap))

    above_high = -np.expm1(log_below_high)
    below_low = -np.expm1(log_above_low)
    gap_odds = np.where(gap > least_gap, 1.0 / np.expm1(gap), 0.0)
    gap_slopes = high.slopes - low.slopes
    slopes = above_high * high.slopes - below_low * low.slopes + gap_odds * gap_slopes
    curvatures = (above_high + gap_odds) * high.curvatures - (below_low + gap_odds) * low.curvatures
    curvatures -= outer(above_high * np.exp(log_below_high) * high.slopes, high.slopes)
    curvatures -= outer(below_low * np.exp(log_above_low) * low.slopes, low.slopes)
    curvatures -= outer(gap_odds * (1.0 + gap_odds) * gap_slopes, gap_slopes)
    return Derivatives(values, slopes, curvatures)


def log_segments(kernels: PairKernels, limits: np.ndarray) -> Derivatives:
    """Return the log-likelihood of rows with one interval, from their two lower logits and their two upper ones.

    The logits among its variables are those four. An exact value moves with its upper limit.
    """
    rows = np.arange(limits.shape[1])
    is_reversed = limits[0] != limits[2]
    target = np.where(is_reversed, 0, 1)
    given_upper = 3 - target
    ends = limits[np.stack([target, target + 2]), rows]
    strips = log_strips(kernels, rows, limits[given_upper, rows], ends, is_reversed)
    if not kernels.moving:
        return strips
    return summed(strips, kernels.positions(given_upper, target, target + 2), rows, kernels.variables(4), len(rows))
