"""This module measures a year's risk: without draws as far as that goes, and for the rest by aimed or plain years."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base._sizes import RISK_DRAWS, checked_size
from ..base._types import PyTree
from ..risk._exact import exact_measures
from ..risk._known import Known
from ..risk._means import Batch
from ..risk._moments import BOTH_MOMENTS, Moments
from ..risk._pilot import Goal, can_aim, can_reach
from ..risk._request import Request, with_total
from ..risk._results import Measure, side_by_side
from ..risk._tally import tally
from ..risk._treaty import CEDED, treaty_names
from ..runtime._draws import as_key
from ..runtime._progress import progress_bar
from ._aimed_years import YEAR_SCORES, aimed_years
from ._directions import Directions
from ._measurement import RiskSampling
from ._portfolio import Portfolio
from ._risk_methods import RiskArguments
from ._scored import CannotAimError
from ._sensitivities import Response
from ._year_laws import YearLaws
from ._years import Year

# By default so many years are drawn, aimed or plain, and plain ones leave at least so many beyond the highest level.
_AIMED_YEARS = 1 << 16
_PLAIN_YEARS = 100_000
_PLAIN_YEARS_BEYOND = 100
# Years of many events are fewer, to stay within this many events, but never fewer than the numbers that follow.
_EVENT_BUDGET = 20_000_000
_FEWEST_YEARS = 1 << 11
_FEWEST_YEARS_BEYOND = 20
# With fewer events than this, no progress bar is shown unless it is asked for.
_QUIET_EVENTS = 50_000_000
# The usual count is the mean of the quantiles at so many evenly spaced levels, which exists for any law.
_COUNT_LEVELS = 64


def _moments(year: Year) -> Moments:
    """Return the moments that a year's lines have: those that both an event's and the count have, unless capped."""
    ledger = year.ledger
    of_event = Portfolio(year.event, 1, ledger).moments()
    of_count = year.count_law.columns[0].finite_moments()
    treaties = zip(treaty_names(ledger.treaties), ledger.treaties, strict=True)
    capped = [name for name, treaty in treaties if treaty.reinstatements is not None]
    if len(capped) == len(ledger.treaties) > 0:
        capped.append(CEDED)
    most = np.where(np.isin(with_total(ledger.names), capped), BOTH_MOMENTS, of_count)
    return of_event._replace(
        upper=np.minimum(of_event.upper, most),
        possible=np.minimum(of_event.possible, most),
        has_fourth=of_event.has_fourth & (most == BOTH_MOMENTS),
    )


def _without_draws(names: tuple[str, ...], request: Request, moments: Moments, known: Known) -> dict[str, Measure]:
    """Return the measures of lines whose laws are all known."""
    by_line = []
    for line, (name, law) in enumerate(zip(names, known.laws, strict=False)):
        assert law is not None
        of_line = Moments(*(np.broadcast_to(field, len(known.laws))[line : line + 1] for field in moments))
        by_line.append(exact_measures(law, (name,), request, of_line))
    return {name: side_by_side([measures[name] for measures in by_line]) for name in by_line[0]}


def _usual_count(year: Year) -> float:
    """Return about how many events a year has, and at least 1."""
    levels = (np.arange(_COUNT_LEVELS) + 0.5) / _COUNT_LEVELS
    return max(float(year.count_law.columns[0].quantiles(levels[:, None]).mean()), 1.0)


class _DrawnYears(NamedTuple):
    """This is a stream of so many years, with about so many events in all, and the moments that their errors need."""

    batches: Iterable[Batch]
    years: int
    events: float
    moments: Moments


def _drawn_years(
    year: Year, request: Request, moments: Moments, known: Known | None, key: Array, draws: int | None
) -> _DrawnYears:
    """Return a stream of years. They are plain if nothing is to be ``known`` or none can be aimed."""
    usual_count = _usual_count(year)
    affordable = int(_EVENT_BUDGET / usual_count)
    # Sobol points are the most even at a power of two.
    aimed_draws = draws or min(_AIMED_YEARS, 1 << (max(affordable, _FEWEST_YEARS).bit_length() - 1))
    if known is not None and can_aim(YEAR_SCORES, aimed_draws) and can_reach(request):
        goal = Goal(request, with_total(year.ledger.names), moments, known.has_law)
        with suppress(CannotAimError):
            batches, tamed_moments = aimed_years(year, key, aimed_draws, goal, usual_count)
            return _DrawnYears(batches, aimed_draws, aimed_draws * usual_count, tamed_moments)
    usual_years = max(_PLAIN_YEARS, request.draws_for(_PLAIN_YEARS_BEYOND))
    fewest_years = max(_FEWEST_YEARS, request.draws_for(_FEWEST_YEARS_BEYOND))
    years = request.check_draws(draws or max(min(usual_years, affordable), fewest_years))
    return _DrawnYears(year.batches(key, years), years, years * usual_count, moments)


def _simulated(
    year: Year,
    request: Request,
    moments: Moments,
    known: Known | None,
    key: Array,
    draws: int | None,
    progress: bool | None,
) -> dict[str, Measure]:
    """Return the measures from the ``_drawn_years``."""
    batches, years, events, moments = _drawn_years(year, request, moments, known, key, draws)
    is_shown = False if progress is None and events < _QUIET_EVENTS else progress
    with progress_bar(years, "Risk", is_shown, "years") as bar:

        def counted() -> Iterator[Batch]:
            for batch in batches:
                yield batch
                bar.update(batch.shape[1] if isinstance(batch, np.ndarray) else len(batch.weights))

        return tally(counted(), years, with_total(year.ledger.names), request, moments, None, known).measures


def year_measures(
    year: Year,
    points: int,
    request: Request,
    key: Array,
    draws: int | None,
    sampling: RiskSampling,
    progress: bool | None,
) -> tuple[dict[str, Measure], list[str]]:
    """Return the measures of a year's lines by name, and a note on the error of any Fourier transform.

    Args:
        year: The model.
        points: The length of the transform's lattices.
        request: The measures that are wanted.
        key: The random key.
        draws: The number of years to draw if any are needed, or None for the default.
        sampling: With "plain", all the figures come from independent years.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.
    """
    if draws is not None:
        draws = checked_size("draws", draws, 2, RISK_DRAWS)
    moments = _moments(year)
    if sampling == "plain":
        return _simulated(year, request, moments, None, key, draws, progress), []

    names = year.ledger.names
    year_laws = YearLaws(year, points)
    known = year_laws.known(moments)
    errors = {name: law.error() for name, law in zip(names, year_laws.laws, strict=True) if law is not None}
    notes = []
    if any(errors.values()):
        notes.append(
            f"What is called exact of {', '.join(errors)} is by Fourier transform, whose quantiles have a relative "
            f"error of about {max(errors.values()):.0e}."
        )
    is_joint = len(names) > 1 and (year.ledger.has_sum or year.ledger.overlap is not None or bool(request.stresses))
    if len(errors) == len(names) and not is_joint:
        return _without_draws(names, request, moments, known), notes
    return _simulated(year, request, moments, known, key, draws, progress), notes


class YearResponse(Response):
    """This is the response of a year to its parameters. The count jumps, so years are never differentiated."""

    def __init__(
        self,
        directions: Directions,
        year_of: Callable[[PyTree], Year],
        points: int,
        request: Request,
        arguments: RiskArguments,
    ) -> None:
        """Keep the function that lays out the year of a nearby ``Compound``, and what the report was asked for."""
        year = year_of(directions.leaves.model)
        assert request.levels is not None
        super().__init__(directions, year.ledger, request.levels)
        self._year_of = year_of
        self._points = points
        self._request = Request(request.levels)
        self._arguments = arguments
        self._moments = _moments(year)
        self._known = self.known(directions.leaves.model)

    def known(self, model: PyTree) -> Known | None:
        """Return what the Fourier transform says of the lines."""
        if self._arguments.sampling == "plain":
            return None
        return YearLaws(self._year_of(model), self._points).known(self._moments)

    def batches(self, model: PyTree) -> Iterable[Batch]:
        """Return the years."""
        key = as_key(self._arguments.key)
        year = self._year_of(model)
        return _drawn_years(year, self._request, self._moments, self._known, key, self._arguments.draws).batches
