"""This module gives the law of a year's largest event, from that of one event, and labels return periods.

The largest exceeds x with the probability 1 - P(1 - p), where p is an event's chance of doing so and P is the count's
generating function. So no years are drawn, and the figures are exact wherever the event's are.
"""

from dataclasses import replace

import numpy as np

from ..base._checks import Domain, checked
from ..base._types import Numbers
from ..margins._margin import Margin
from ..risk._results import Figure, Measure, side_by_side
from ..risk._treaty import CEDED, GROSS, NET, Treaty, in_bands, placed_shares, treaty_names
from ..runtime._rows import one_off
from ._generating import generating_gap

USUAL_PERIODS = (2, 5, 10, 20, 50, 100, 200, 250, 500, 1000)
OCCURRENCE_NOTE = "Occurrence figures are of the year's largest event, and aggregate ones of its sum."
PER_EVENT_NOTE = "Occurrence figures leave out aggregate deductibles, and take the reinstatements not to run out."

_PERIOD = Domain(lambda years: (years > 1) & (years < np.inf), "be a number of years above 1", 2.0)
# A count without a closed form is summed exactly over so many of its values.
_BLOCKS = 1 << 10
# The generating function is inverted between these chances of an event, which gives five digits, and then refined.
_EVENT_CHANCES = np.geomspace(1e-30, 1.0, 1 << 13)
# An error is carried through the generating function by its slope over this relative step.
_SLOPE_STEP = 1e-6


def checked_periods(periods: Numbers) -> np.ndarray:
    """Return the return periods as a vector."""
    years = np.asarray(checked("A return period", periods, _PERIOD, "For 99.5%, give 200."), np.float64).ravel()
    if not len(years):
        raise ValueError("periods is empty. Give at least one, such as 200.")
    return years


def chances_in_year(count: Margin, event_chances: np.ndarray) -> np.ndarray:
    """Return the probability that a year has an event of a kind that has each of these probabilities."""
    with one_off():
        return np.real(generating_gap(count, event_chances, _BLOCKS))


def event_chances(count: Margin, year_chances: np.ndarray) -> np.ndarray:
    """Invert ``chances_in_year``. The result is 1 where a year is less likely than that to have any event."""
    log_chances = np.log(np.maximum.accumulate(chances_in_year(count, _EVENT_CHANCES)))

    def interpolated(chances: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.interp(np.log(chances), log_chances, np.log(_EVENT_CHANCES))))

    rough = interpolated(year_chances)
    refined = rough * (rough / interpolated(chances_in_year(count, rough)))
    return np.where(rough < 1, np.minimum(refined, 1.0), 1.0)


def occurrence_exceedance(count: Margin, of_event: Measure) -> Measure:
    """Return the probabilities that the largest event exceeds the thresholds, from those that one event does."""
    chances, errors, *_ = of_event._figures
    in_year = chances_in_year(count, chances)
    lower = chances * (1.0 - _SLOPE_STEP) - np.finfo(float).eps * (chances == 0)
    slopes = (in_year - chances_in_year(count, lower)) / (chances - lower)
    return replace(of_event, _figures=Figure(in_year, errors * np.abs(slopes)))


def by_period(name: str, quantiles: Measure, periods: np.ndarray) -> Measure:
    """Return a measure of VaR under this name, with return periods in the place of its levels."""
    return replace(quantiles, name=name, _settings={"return_period": periods[:, None]})


def under_treaties(largest: Measure, treaties: tuple[Treaty, ...]) -> Measure:
    """Add to quantiles of an event's gross loss those of its ceded and net parts, which rise with it."""
    edges, shares = placed_shares(treaties)
    shares = np.minimum(shares, 1.0)  # Treaties that follow each other in one layer do not pay together.
    bands = {name: placed_shares((treaty,)) for name, treaty in zip(treaty_names(treaties), treaties, strict=True)}
    bands = (bands if len(treaties) > 1 else {}) | {CEDED: (edges, shares), NET: (edges, 1.0 - shares)}
    gross, errors, *_ = (field[:, None] for field in largest[GROSS][:2])
    parts = []
    for name, band in bands.items():
        low, estimate, high = (in_bands(*band, losses) for losses in (gross - errors, gross, gross + errors))
        if name == NET:
            estimate = estimate + np.minimum(gross, 0.0)
        exact = (name,) if GROSS in largest.exact else ()
        parts.append(replace(largest, lines=(name,), _figures=Figure(estimate, 0.5 * (high - low)), exact=exact))
    return side_by_side([largest, *parts])
