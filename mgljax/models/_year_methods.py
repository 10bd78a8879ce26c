"""This module holds what ``Compound`` does with a year's events: its risk, its return periods and its tables."""

from dataclasses import replace
from typing import TYPE_CHECKING, get_args

import jax
import numpy as np

from ..base._checks import one_of, working_dtype
from ..base._sizes import SAMPLE_ROWS, checked_size
from ..base._types import KeyLike, Numbers
from ..margins._margin import Margin
from ..risk._request import Request, checked_thresholds
from ..risk._results import Figure, Measure, Report, of_some_lines
from ..risk._treaty import TreatiesLike, Treaty, checked_treaties, settled_names
from ..runtime._cache_keys import checks_names_once
from ..runtime._draws import as_key
from ..runtime._rows import under_trace
from ._directions import Directions
from ._given import GivenModel, given_notes, refuse_uncertainty
from ._joint import Joint
from ._joint_law import JointLaw
from ._ledger import Ledger, TotalLike
from ._lines import Line, LinesLike
from ._measurement import RiskSampling, with_notes
from ._occurrence import (
    OCCURRENCE_NOTE,
    PER_EVENT_NOTE,
    USUAL_PERIODS,
    by_period,
    checked_periods,
    event_chances,
    occurrence_exceedance,
    under_treaties,
)
from ._portfolio import PortfolioLayout
from ._risk_methods import RiskArguments
from ._sensitivities import Response
from ._year_risk import YearResponse, year_measures
from ._years import Year

if TYPE_CHECKING:
    import pandas as pd

# An event's level is at most this close to 1, where it still has three digits of its tail.
_LEAST_EVENT_CHANCE = 1e-13


class YearMethods(GivenModel):
    """This is the base of ``Compound``, whose docstring describes the attributes."""

    count: Margin
    severity: Margin | Joint
    columns: tuple[str, ...]
    _lines: tuple[tuple[str, Line], ...] | None
    _bounds: tuple[float, ...] | None
    _points: int
    treaties: tuple[Treaty, ...]

    @property
    def _given_lines(self) -> dict[str, Line] | None:
        """Return the constructor's lines by name, or None if each column is one."""
        return None if self._lines is None else dict(self._lines)

    def _loss_columns(self) -> tuple[str, ...]:
        return self.columns

    def _event_model(self) -> Joint:
        """Return the ground-up law of an event, with its columns' names."""
        return self.severity if isinstance(self.severity, Joint) else Joint(None, {self.columns[0]: self.severity})

    def _year_notes(self) -> list[str]:
        """Say which events the year counts, and what else its parts have to say."""
        bounds = zip(self.columns, self._bounds or (), strict=False)
        conditions = " and ".join(f"{column} > {bound:g}" for column, bound in bounds if bound > -np.inf)
        events = f"the count is of events with {conditions}, and so are the losses" if conditions else "ground-up"
        scope = f"Figures are for a year of independent events, with the parameters taken as true: {events}."
        return [scope, *given_notes(self, dict(zip(self.columns, self._event_model()._laws, strict=True)))]

    def _tower(self, treaties: TreatiesLike | None) -> tuple[Treaty, ...]:
        """Return a call's treaties, or if it has none, the year's own."""
        return checked_treaties(treaties) or self.treaties

    def _year(self, lines: LinesLike | None, total: TotalLike, treaties: TreatiesLike | None, *inputs: object) -> Year:
        """Return the year as the simulation takes it, unless it or any of the call's other ``inputs`` is traced."""
        if under_trace((self, inputs)):
            raise TypeError(
                "A year's events are simulated on the host, so this cannot be traced. Under jit or grad, a Compound of "
                "one law has the methods of a margin, such as value_at_risk, tail_value_at_risk and sample."
            )
        ledger = Ledger(self._given_lines if lines is None else lines, self.columns, total, self._tower(treaties))
        bounds = None if self._bounds is None else np.array([self._bounds])
        layout = PortfolioLayout.checked(self.columns, ledger, 1, X_new=None, copies=None, bounds=bounds)
        ledger.refuse_unclear_gross()
        count = JointLaw(None, [jax.device_get(self.count)], working_dtype()).at_rows(np.zeros(1, int), working_dtype())
        return Year(count, layout.under(self._event_model()._law(working_dtype())).law, ledger)

    @checks_names_once
    def _simulated(self, request: Request, arguments: RiskArguments) -> tuple[dict[str, Measure], Response | None]:
        arguments.check_flags()
        refuse_uncertainty(arguments)
        for name in ("X_new", "copies", "truncated"):
            if getattr(arguments, name) is not None:
                remedy = "Scale the count instead." if name == "copies" else "Give it to Compound itself."
                raise ValueError(f"A year's risk takes no {name}. {remedy}")
        one_of("sampling", arguments.sampling, get_args(RiskSampling))
        year = self._year(arguments.lines, arguments.total, arguments.treaties, request, arguments.key)
        layout = PortfolioLayout(self.columns, year.ledger, 1, np.zeros(1, int), None)
        notes = [*self._year_notes(), *year.ledger.notes()]
        if not any(note.startswith("The total adds counts") for note in self._notes):
            notes += layout.warn_of_mixed_units(year.event)
        measures, transform_notes = year_measures(
            year,
            self._points,
            year.ledger.simulated_request(request),
            as_key(arguments.key),
            arguments.draws,
            arguments.sampling,
            arguments.progress,
        )

        def year_of(model: YearMethods) -> Year:
            return model._year(year.ledger.given_lines, arguments.total, year.ledger.treaties)

        response = None
        if arguments.sensitivities:
            response = YearResponse(Directions.of_leaves(self), year_of, self._points, request, arguments)
        return with_notes(year.ledger.presented(measures), [*notes, *transform_notes]), response

    def _of_one_event(self, request: Request, arguments: RiskArguments) -> dict[str, Measure]:
        """Return the measures of a single event, without the note that describes it as a portfolio."""
        lines = self._given_lines if arguments.lines is None else arguments.lines
        bounds = None if self._bounds is None else np.array([self._bounds])
        measures = self._event_model()._measured(request, arguments._replace(lines=lines, truncated=bounds))
        return {name: replace(measure, notes=measure.notes[1:]) for name, measure in measures.items()}

    def return_periods(
        self,
        periods: Numbers = USUAL_PERIODS,
        draws: int | None = None,
        key: KeyLike = 0,
        *,
        treaties: TreatiesLike | None = None,
        lines: LinesLike | None = None,
        total: TotalLike = "auto",
        sampling: RiskSampling = "aimed",
        progress: bool | None = None,
    ) -> Report:
        """Return the losses that the year's sum, and its largest event, exceed once in so many years.

        These are the aggregate and the occurrence exceedance curves, AEP and OEP. A period of T years stands for the
        probability 1 / T in each year, so the aggregate figure at 200 is the VaR at 99.5%.

        Args:
            periods: The return periods in years, each above 1. By default they run from 2 to 1,000.
            draws: The number of years, and of events for the occurrence figures, wherever draws are needed.
            key: A JAX random key, or a whole number as its seed.
            treaties: A treaty or a tower, as for ``risk``. The occurrence figures leave out their aggregate terms.
            lines: How an event's columns combine, in place of the year's own lines.
            total: Which of the lines make the total, as for ``risk``.
            sampling: "aimed" or "plain", as for ``risk``.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

        Returns:
            A report of the measures "aggregate" and "occurrence", which ``mgljax.plots.return_periods`` draws.

        Raises:
            ValueError: If a period is not above 1, or as for ``risk``.
        """
        years = checked_periods(periods)
        tower = self._tower(treaties)
        arguments = RiskArguments(None, draws, key, lines, progress=progress, sampling=sampling)
        arguments = arguments._replace(total=total, treaties=tower)
        aggregate = self._measured(Request(1.0 - 1.0 / years), arguments)["VaR"]

        chances = event_chances(self.count, 1.0 / years)
        if chances.min() < _LEAST_EVENT_CHANCE:
            raise ValueError(f"An event of {years.max():g} years is too rare to measure. Give shorter periods.")
        has_event = chances < 1
        largest = self._of_one_event(Request(np.where(has_event, 1.0 - chances, 0.5)), arguments)["VaR"]
        # A year without events has a largest loss of 0.
        estimates, errors = (np.where(has_event[:, None], field, 0.0) for field in largest._figures[:2])
        largest = replace(largest, _figures=Figure(estimates, errors), _sum_aside=None)
        if tower:
            before_treaties = of_some_lines(largest, range(len(largest.lines) - len(settled_names(tower))))
            largest = under_treaties(before_treaties, tower)
        notes = (OCCURRENCE_NOTE, *[PER_EVENT_NOTE] * any(treaty._has_aggregate_terms for treaty in tower))
        occurrence = replace(by_period("occurrence", largest, years), notes=notes)
        return Report({"aggregate": by_period("aggregate", aggregate, years), "occurrence": occurrence})

    def occurrence_exceedance(
        self,
        thresholds: Numbers | None = None,
        draws: int | None = None,
        key: KeyLike = 0,
        *,
        lines: LinesLike | None = None,
        total: TotalLike = "auto",
        sampling: RiskSampling = "aimed",
    ) -> Measure:
        """Return the probability that some event of a year exceeds a threshold. ``exceedance`` gives that of the sum.

        Args:
            thresholds: One loss or several. By default they trace a whole curve.
            draws: The number of events, if any draws are needed.
            key: A JAX random key, or a whole number as its seed.
            lines: How an event's columns combine, in place of the year's own lines.
            total: Which of the lines make the total, as for ``risk``.
            sampling: "aimed" or "plain", as for ``risk``.

        Returns:
            The probabilities, by line and in total, which are exact for a line that is one column.

        Raises:
            ValueError: If a threshold is not finite, or as for ``risk``.
        """
        self._year(lines, total, None, thresholds, key)  # This refuses a trace.
        request = Request(thresholds=checked_thresholds(thresholds), curve=thresholds is None)
        arguments = RiskArguments(None, draws, key, lines, sampling=sampling)._replace(total=total)
        of_event = self._of_one_event(request, arguments)["exceedance"]
        notes = (*self._year_notes(), OCCURRENCE_NOTE, *of_event.notes)
        return replace(occurrence_exceedance(self.count, of_event), notes=notes, _sum_aside=None)

    def simulate(
        self, key: KeyLike, n: int, *, treaties: TreatiesLike | None = None, total: TotalLike = "auto"
    ) -> "pd.DataFrame":
        """Draw years plainly, event by event, and return them as a table.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of years.
            treaties: A treaty or a tower, as for ``risk``.
            total: Which of the lines make the total, as for ``risk``.

        Returns:
            A row for each year: its number of "events", the losses that ``risk`` measures, its "largest" event, and
            for each limited treaty the "reinstatements" used, in proportion to the amount.

        Raises:
            ValueError: If n is not positive or is too large, or the treaties overlap.
        """
        year = self._year(None, total, treaties, key)
        return year.year_table(as_key(key), checked_size("n", n, 1, SAMPLE_ROWS, len(year.ledger.names) + 2))

    def events(
        self, key: KeyLike, n: int, *, treaties: TreatiesLike | None = None, total: TotalLike = "auto"
    ) -> "pd.DataFrame":
        """Return the event table of the years that ``simulate`` draws with the same key and n.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of years.
            treaties: A treaty or a tower. Its aggregate terms apply to a year's events in their order.
            total: Which of the lines make the total, as for ``risk``.

        Returns:
            A row for each event: its "year", its number "event" within that, its columns and its losses.

        Raises:
            ValueError: If n is not positive, the events would not fit in memory, or the treaties overlap.
        """
        year = self._year(None, total, treaties, key)
        return year.event_table(as_key(key), checked_size("n", n, 1, SAMPLE_ROWS, 1))
