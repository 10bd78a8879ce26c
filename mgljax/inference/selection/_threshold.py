"""This module chooses the threshold above which a generalised Pareto law describes a column, in NumPy alone.

A likelihood would mostly judge the body, and put the threshold wherever a heap of small claims suits it. So the tail is
fitted above each of a ladder of thresholds, and the lowest is taken whose exceedances and mean agree with the data.
That keeps as many rows as possible in the tail, and does not depend on the law of the body.
"""

import math
from typing import NamedTuple

import numpy as np

from ._amounts import Amounts, roundest_between
from ._tail_agreement import VAR_PROBABILITIES, Agreement, agreement

# The tail holds these shares of the positive values. Below the last, the usual VaR would be the body's to decide.
_TAIL_SHARES = tuple(np.geomspace(0.5, 0.02, 15))
# A tail of about 5% or more holds every level at which a law is tested, so that no misfit of the body shows there.
# Such a tail is preferred as long as its mean is within so many standard errors of the data's.
_WIDE_SHARE = 0.045
_LARGEST_TOLERATED_GAP = 2.0
# Each part of a splice needs so many exact rows, and so many distinct values among them.
_LEAST_ROWS = 20
_LEAST_DISTINCT_VALUES = 4
# A density that rises as a power up to the threshold makes log(threshold / y) exponential, with a coefficient of
# variation of 1. From there on, a lognormal body's likelihood has no maximum, and near there it is very flat.
_LARGEST_DEPTH_VARIATION = 0.95
# Beside the usual VaR, a tail must match the quantiles that leave these shares of the positive values above them.
_FURTHER_PROBABILITIES = (0.25, 0.1, 0.025, 0.001)
# At or below this shape the likelihood is not regular.
_LEAST_SHAPE = -0.5
# The search is in log(1 + largest excess * shape / scale). Each round narrows its grid to a seventh.
_SEARCH_RANGE = (-7.0, 40.0)
_SEARCH_POINTS = 14
_SEARCH_ROUNDS = 5
# A shape that exceeds 1 by so many standard errors gives odds of about 2 to 1 on an infinite mean. Asking for proof
# would force a finite mean, and with it far too low a VaR, on most small samples from a law that has none.
_ERRORS_FOR_INFINITE_MEAN = 0.5


class ChosenTail(NamedTuple):
    """This is what the largest values of a column say."""

    threshold: float
    has_infinite_mean: bool  # This tells whether the data point to a tail index below 1.


class _TailFit(NamedTuple):
    """This is the generalised Pareto law above one threshold, as the data judge it."""

    threshold: float
    share: float  # This is the tail's share of the positive values.
    shape: float
    shape_error: float
    agreement: Agreement
    mean_gap: float  # This is the distance of the splice's mean from the data's, in standard errors of the latter.


def _body_has_peak(amounts: Amounts, threshold: float) -> bool:
    """Tell whether the values up to a threshold show where their law peaks, without which a body has no estimate."""
    in_body = amounts.values <= threshold
    depths = np.log(threshold / amounts.values[in_body])
    mean = np.average(depths, weights=amounts.weights[in_body])
    variance = np.average((depths - mean) ** 2, weights=amounts.weights[in_body])
    return bool(variance < (_LARGEST_DEPTH_VARIATION * mean) ** 2)


def _thresholds(amounts: Amounts) -> list[float]:
    """Return the thresholds to try, from the lowest up. Each is a short number that lies clear of every value."""
    distinct_values = np.unique(amounts.values)
    exact_values = amounts.values[~amounts.is_censored]
    distinct_exact_values = np.unique(exact_values)
    positions = np.searchsorted(distinct_values, amounts.quantiles(1.0 - np.array(_TAIL_SHARES)))
    thresholds = []
    for position in np.unique(positions[positions < len(distinct_values) - 1]):
        below, above = distinct_values[position : position + 2]
        clearance = 0.25 * (above - below)
        threshold = roundest_between(below + clearance, above - clearance)
        body_rows = np.searchsorted(exact_values, threshold, "right")
        body_values = np.searchsorted(distinct_exact_values, threshold, "right")
        has_rows = _LEAST_ROWS <= body_rows <= len(exact_values) - _LEAST_ROWS
        if has_rows and _LEAST_DISTINCT_VALUES <= body_values <= len(distinct_exact_values) - _LEAST_DISTINCT_VALUES:
            thresholds.append(threshold)
    return [threshold for threshold in thresholds if _body_has_peak(amounts, threshold)] or thresholds


def _shape_and_scale(excesses: Amounts) -> tuple[float, float]:
    """Return the maximum likelihood estimate of a generalised Pareto law.

    For a given ratio of shape to scale the best shape is a sum over the rows, so only that ratio is searched.
    """
    exact_weights = excesses.weights * ~excesses.is_censored
    exact_total = exact_weights.sum()
    is_late = excesses.bounds > 0
    low, high = _SEARCH_RANGE
    for _ in range(_SEARCH_ROUNDS):
        grid, spacing = np.linspace(low, high, _SEARCH_POINTS, retstep=True)
        ratios = np.expm1(grid) / excesses.values[-1]
        log_terms = np.log1p(np.outer(ratios, excesses.values))
        before_entry = np.log1p(np.outer(ratios, excesses.bounds[is_late])) @ excesses.weights[is_late]
        shapes = (log_terms @ excesses.weights - before_entry) / exact_total
        with np.errstate(invalid="ignore"):  # A ratio of exactly 0 gives NaN, and is passed over.
            logliks = -exact_total * np.log(shapes / ratios) - log_terms @ exact_weights
        best = np.argmax(np.where((shapes > _LEAST_SHAPE) & np.isfinite(logliks), logliks, -np.inf))
        low = grid[best] - spacing
        high = grid[best] + spacing
    return float(shapes[best]), float(shapes[best] / ratios[best])


def _logit_limits(excesses: Amounts, shape: float, scale: float) -> np.ndarray:
    """Return the logits of P(Y < y) and P(Y <= y) for each excess, given that it was seen."""
    growth = (excesses.values - excesses.bounds) / (scale + shape * excesses.bounds)
    hazards = np.log1p(shape * growth) / shape
    logits = hazards + np.log(-np.expm1(-hazards))
    return np.stack([logits, np.where(excesses.is_censored, np.inf, logits)])


def _mean_gap(amounts: Amounts, excesses: Amounts, shape: float, scale: float) -> float:
    """Return how many standard errors of the data's total lie between it and the total that the tail expects."""
    if shape >= 1:
        return math.inf

    def mean_above(excess: np.ndarray) -> np.ndarray:
        return (excess + scale) / (1.0 - shape)

    completed = np.where(excesses.is_censored, mean_above(excesses.values), excesses.values)
    gap = excesses.weights @ (mean_above(excesses.bounds) - completed)
    # In units of the largest value, no square overflows.
    largest = amounts.values[-1]
    deviations = (amounts.values - np.average(amounts.values, weights=amounts.weights)) / largest
    return float(abs(gap) / largest / math.sqrt(amounts.weights @ deviations**2))


def _fit_above(amounts: Amounts, threshold: float) -> _TailFit:
    """Fit the tail above a threshold, and compare it with the data."""
    excesses = amounts.excesses(threshold)
    shape, scale = _shape_and_scale(excesses)
    tail_share = excesses.weights.sum() / amounts.weights.sum()
    among_all_rows = (probability / amounts.positive_share for probability in VAR_PROBABILITIES)
    probabilities = {*_FURTHER_PROBABILITIES, *VAR_PROBABILITIES, *among_all_rows}
    in_tail = [probability / tail_share for probability in probabilities if probability < tail_share]
    return _TailFit(
        threshold=threshold,
        share=tail_share,
        shape=shape,
        shape_error=(1.0 + shape) / math.sqrt(excesses.weights @ ~excesses.is_censored),
        agreement=agreement(_logit_limits(excesses, shape, scale), excesses.weights, in_tail),
        mean_gap=_mean_gap(amounts, excesses, shape, scale),
    )


def choose_tail(amounts: Amounts) -> ChosenTail | None:
    """Return the threshold that the data choose, or None if they are too few for a splice."""
    fits = [_fit_above(amounts, threshold) for threshold in _thresholds(amounts)]
    if not fits:
        return None
    best_agreement = min(fit.agreement.shortfall for fit in fits)
    fits = [fit for fit in fits if fit.agreement.shortfall == best_agreement]
    lowest = fits[0]
    # The lowest threshold has the most precise shape, and the others show that it lasts into the far tail.
    is_heavy = lowest.shape - _ERRORS_FOR_INFINITE_MEAN * lowest.shape_error > 1
    if is_heavy and np.median([fit.shape for fit in fits]) >= 1:
        return ChosenTail(lowest.threshold, has_infinite_mean=True)
    wide_fits = [fit for fit in fits if fit.share >= _WIDE_SHARE and fit.mean_gap <= _LARGEST_TOLERATED_GAP]
    # All gaps within one standard error tie, and so the lowest of those thresholds is taken.
    chosen = min(wide_fits or fits, key=lambda fit: max(fit.mean_gap, 1.0))
    return ChosenTail(chosen.threshold, has_infinite_mean=False)
