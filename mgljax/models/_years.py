"""This module simulates years plainly: it draws each year's count, and then every one of its events.

Events stream through in batches that ignore where a year ends, so memory is bounded however many a year has.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from ..base._sizes import RISK_ROWS, SAMPLE_ROWS, checked_size
from ..risk._treaty import settled_names, treaty_names
from ..runtime._draws import fold_in
from ..runtime._rows import one_off
from ..runtime._tiers import repeatable
from ._joint_law import JointLaw
from ._ledger import Ledger
from ._lines import Lines
from ._quantile_table import FEWEST_TABULATED, tabulated_draws

if TYPE_CHECKING:
    import pandas as pd

# Up to so many events, NumPy is done before a compiler would be.
_SHORT_RUN = 1 << 19
# The counts take their keys from the first of these streams, and the events from the second.
_COUNT_STREAM = 0
_EVENT_STREAM = 1


def route(events: float) -> AbstractContextManager[None]:
    """Return the block in which so many events are drawn, by NumPy if they are few and else compiled."""
    return one_off() if events <= _SHORT_RUN else repeatable()


def add_by_year(
    totals: np.ndarray, counts: np.ndarray, batches: Iterable[Iterable[np.ndarray]], largest: np.ndarray | None = None
) -> None:
    """Add the terms of events to the totals of their years, which have these counts.

    Args:
        totals: The sums so far, of shape (terms, years).
        counts: The number of each year's events.
        batches: The events of all the years in turn, with a vector for each term.
        largest: If it is given, one more term follows, and this keeps its maximum in each year.
    """
    years = np.flatnonzero(counts)
    ends = np.cumsum(counts[years])
    starts = ends - counts[years]
    position = 0
    for batch in batches:
        terms = list(batch)
        stop = position + len(terms[0])
        touched = slice(ends.searchsorted(position, "right"), starts.searchsorted(stop))
        cuts = np.maximum(starts[touched] - position, 0)
        rows = years[touched]
        for total, term in zip(totals, terms, strict=False):
            total[rows] += np.add.reduceat(term, cuts)
        if largest is not None:
            largest[rows] = np.fmax(largest[rows], np.maximum.reduceat(terms[-1], cuts))
        position = stop


class Year(NamedTuple):
    """This is a year as the simulation takes it.

    Attributes:
        count_law: The law of the number of events, as that of one column.
        event: The law of an event's columns, with any bounds.
        ledger: How those make the losses that are measured.
    """

    count_law: JointLaw
    event: JointLaw
    ledger: Ledger

    @property
    def term_count(self) -> int:
        """Return the number of an event's terms."""
        return len(self.ledger.event_terms(np.zeros((len(self.ledger.line_names), 1))))

    def _counts(self, key: Array, years: int) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the counts of one batch of years after another, each with the key of its events."""
        batches = self.count_law.batches(fold_in(key, _COUNT_STREAM), years, 1)
        for number in range(years):
            # Counts are looked up in a table, so there is never enough work to repay a compilation.
            with one_off():
                batch = next(batches, None)
            if batch is None:
                return
            counts = np.ceil(batch[1][0, :, 0])
            checked_size("The number of events", int(min(counts.sum(), np.finfo(float).max)), 0, RISK_ROWS)
            yield counts.astype(np.int64), fold_in(fold_in(key, _EVENT_STREAM), number)

    def _losses(self, key: Array, events: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the columns' values and the lines' losses of so many events, each with the events on the last axis."""
        if self.event.copula is None and events >= FEWEST_TABULATED:
            batches = (values[None, :, None] for values in tabulated_draws(self.event, key, events))
        else:
            batches = (values for _, values in self.event.batches(key, max(events, 1), 1) if events)
        for values in batches:
            yield values[..., 0], Lines.checked(self.ledger, values)[..., 0]

    def _sums(self, counts: np.ndarray, key: Array, largest: np.ndarray | None = None) -> np.ndarray:
        """Return the sums of the events' terms in years that have these counts, and keep their largest totals."""

        def terms(losses: np.ndarray) -> list[np.ndarray]:
            return self.ledger.event_terms(losses) + ([] if largest is None else [self.ledger.total_of(losses)])

        events = int(counts.sum())
        sums = np.zeros((self.term_count, len(counts)))
        with route(events):
            add_by_year(sums, counts, (terms(losses) for _, losses in self._losses(key, events)), largest)
        return sums

    def batches(self, key: Array, years: int) -> Iterator[np.ndarray]:
        """Yield all that is measured of so many years, in batches of shape (lines, years)."""
        for counts, event_key in self._counts(key, years):
            yield self.ledger.settled(self._sums(counts, event_key))

    def year_table(self, key: Array, years: int) -> "pd.DataFrame":
        """Return a row for each year, with its count, its losses, its largest event and the reinstatements used."""
        import pandas as pd

        treaties = self.ledger.treaties
        labels = [f"{name} reinstatements" for name in treaty_names(treaties)] if treaties[1:] else ["reinstatements"]
        parts = []
        for counts, event_key in self._counts(key, years):
            largest = np.where(counts > 0, -np.inf, 0.0)
            sums = self._sums(counts, event_key, largest)
            columns = [("events", counts), *self.ledger.labelled(self.ledger.settled(sums))]
            if self.ledger.has_total:
                columns.append(("largest", largest))
            for label, treaty, layer_sums in zip(labels, treaties, sums[len(sums) - len(treaties) :], strict=False):
                if treaty._width < np.inf:
                    most = np.inf if treaty.reinstatements is None else treaty.reinstatements
                    columns.append((label, np.minimum(treaty._recovered(layer_sums) / treaty._width, most)))
            parts.append(_frame(columns))
        return pd.concat(parts, ignore_index=True).rename_axis("year")

    def event_table(self, key: Array, years: int) -> "pd.DataFrame":
        """Return a row for each event of the years that ``year_table`` draws. Treaties pay in the events' order."""
        import pandas as pd

        ledger = self.ledger
        batches = list(self._counts(key, years))
        counts = np.concatenate([batch_counts for batch_counts, _ in batches])
        checked_size("The number of events", int(counts.sum()), 0, SAMPLE_ROWS, len(ledger.columns) + len(ledger.names))
        drawn = [(np.empty((len(ledger.columns), 0)), np.empty((len(ledger.line_names), 0)))]
        for batch_counts, event_key in batches:
            with route(batch_counts.sum()):
                drawn += self._losses(event_key, int(batch_counts.sum()))
        values, losses = (np.concatenate(arrays, axis=1) for arrays in zip(*drawn, strict=True))
        year = np.repeat(np.arange(years), counts)
        number = np.arange(len(year)) - np.repeat(np.cumsum(counts) - counts, counts)

        terms = np.array(ledger.event_terms(losses))
        results = ledger.settled(terms)
        if any(treaty._has_aggregate_terms for treaty in ledger.treaties):
            so_far = ledger.settled(pd.DataFrame(terms.T).groupby(year).cumsum().to_numpy().T)
            under_treaties = slice(-len(settled_names(ledger.treaties)), None)
            results[under_treaties] = (so_far - np.where(number > 0, np.roll(so_far, 1, axis=1), 0.0))[under_treaties]
        measured = ledger.labelled(results)
        unnamed = [pair for pair in zip(ledger.columns, values, strict=True) if pair[0] not in dict(measured)]
        return _frame([("year", year), ("event", number), *unnamed, *measured])


def _frame(columns: list[tuple[str, np.ndarray]]) -> "pd.DataFrame":
    """Return these named columns as a data frame, and refuse a name that two of them have."""
    import pandas as pd

    names = [name for name, _ in columns]
    if len(set(names)) < len(names):
        raise ValueError(f"The table's columns would be {', '.join(names)}. Rename the line that repeats, by lines=.")
    return pd.DataFrame(dict(columns))
