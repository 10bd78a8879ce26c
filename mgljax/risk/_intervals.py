"""This module gives risk measures their limits for parameter uncertainty.

A fit draws other plausible parameters, and measures the risk under each: these are the replicates. The limits are
order statistics of the replicates' figures.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ._request import FEWEST_BEYOND, ROUNDING_SLACK
from ._results import Measure
from ._tally import Tally

_TOO_FEW_DRAWS = (
    "Limits of the {name} are undefined where fewer than {fewest} of a replicate's draws arrive. "
    "Give more draws and replicate_draws."
)


def outer_rank(interval: float, replicates: int) -> int:
    """Return the rank, counted from either end, of the replicate that is a limit of the interval."""
    rank = math.floor(0.5 * (1.0 - interval) * (replicates + 1) + ROUNDING_SLACK)
    if rank < 1:
        needed = math.ceil(2.0 / (1.0 - interval) - 1.0 - ROUNDING_SLACK)
        raise ValueError(f"An interval of {interval:g} needs at least {needed:,} replicates, not {replicates:,}.")
    return rank


def _order_limits(replicated: np.ndarray, rank: int) -> np.ndarray:
    """Return the lower and the upper limit, stacked, of figures whose first axis runs over the replicates."""
    # An undefined replicate could lie on either side, so it counts against both limits.
    is_undefined = np.isnan(replicated)
    lower = np.sort(np.where(is_undefined, -np.inf, replicated), axis=0)[rank - 1]
    upper = np.sort(np.where(is_undefined, np.inf, replicated), axis=0)[-rank]
    return np.stack([lower, upper])


def _recentred(limits: np.ndarray, centre: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Move limits that lie about ``centre`` so that they lie about ``estimate``, wherever that is finite."""
    with np.errstate(all="ignore"):
        # A ratio keeps a positive limit positive, which a shift might not.
        is_positive = (estimate > 0) & (centre > 0) & (limits[0] >= 0)
        moved = np.where(is_positive, limits * (estimate / centre), limits + (estimate - centre))
    return np.where(np.isfinite(estimate), moved, limits)


def with_limits(main: Tally, centre: Tally, replicates: Sequence[Tally], interval: float) -> dict[str, Measure]:
    """Return the measures of ``main``, with limits for parameter uncertainty.

    The limits move with the estimate from ``centre`` to ``main``, so that they hold little Monte Carlo error.

    Args:
        main: The tally under the fitted parameters, which gives the estimates.
        centre: The tally under the fitted parameters with the replicates' random numbers, which may be fewer.
        replicates: A tally for each set of plausible parameters.
        interval: The probability between the limits.
    """
    rank = outer_rank(interval, len(replicates))
    measures = {}
    for name, measure in main.measures.items():
        replicated = np.stack([replicate.measures[name]._figures.estimate for replicate in replicates])
        limits = _order_limits(replicated, rank)
        limits = _recentred(limits, centre.measures[name]._figures.estimate, measure._figures.estimate)
        if name == "exceedance":
            limits = np.minimum(limits, 1.0)
        notes = measure.notes
        if name in centre.reached:
            is_rare = centre.reached[name] < FEWEST_BEYOND
            if is_rare.any():
                limits = np.where(is_rare & np.isfinite(limits), np.nan, limits)
                notes = (*notes, _TOO_FEW_DRAWS.format(name=name, fewest=FEWEST_BEYOND))
        figures = measure._figures._replace(lower=limits[0], upper=limits[1])
        measures[name] = replace(measure, _figures=figures, notes=notes, interval=interval)
    return measures


def with_exact_limits(
    measures: Mapping[str, Measure], replicated: Mapping[str, np.ndarray], interval: float
) -> dict[str, Measure]:
    """Return exact measures with limits, from their figures under the replicates, which run along a first axis."""
    limited = {}
    for name, measure in measures.items():
        lower, upper = _order_limits(replicated[name], outer_rank(interval, len(replicated[name])))
        limited[name] = replace(
            measure, _figures=measure._figures._replace(lower=lower, upper=upper), interval=interval
        )
    return limited


def with_undefined_limits(measure: Measure, interval: float) -> Measure:
    """Return the measure with limits of NaN, for a portfolio in which some parameter has no covariance."""
    undefined = np.full_like(measure._figures.estimate, np.nan)
    figures = measure._figures._replace(lower=undefined, upper=undefined)
    return replace(measure, _figures=figures, interval=interval)
