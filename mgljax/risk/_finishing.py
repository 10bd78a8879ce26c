"""This module turns raw figures into measures: it allows for missing moments, and says what is exact or rough."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base._checks import is_traced
from ._moments import Moments
from ._request import FEWEST_BEYOND, TOTAL, Stress
from ._results import MEASURE_NAMES, Figure, Measure
from ._tables import stress_label

_UNDEFINED_SHARE = "A diversification share is undefined unless the lines' figures have a positive sum."


class RawMeasure(NamedTuple):
    """This is a measure as the draws and the closed forms give it, before any allowance for moments that it lacks.

    Attributes:
        name: The measure's name, without any stress.
        figure: Its estimates and errors, with the columns on the last axis.
        settings: Its levels, layers or thresholds by name.
        notes: What only it needs to have said.
        is_exact: Whether each column's figures are from closed forms, or None if none are.
        moments: Those that its figures need, if closed forms spare them some of the columns' own.
        stress: The stress under which it is taken, if any.
    """

    name: str
    figure: Figure
    settings: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()
    is_exact: np.ndarray | None = None
    moments: Moments | None = None
    stress: Stress | None = None

    @property
    def key(self) -> str:
        """Return the name under which a report holds the measure."""
        return self.name if self.stress is None else f"{self.name} given {stress_label(self.stress)}"


def few_draws_notes(target: str, reached: np.ndarray, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return a note that names the columns in which few draws reach the ``target``, if there are any."""
    fewest_by_column = reached.reshape(-1, len(names)).min(axis=0)
    rare = ", ".join(np.array(names)[fewest_by_column < FEWEST_BEYOND])
    if not rare:
        return ()
    return (f"Fewer than {FEWEST_BEYOND} draws of {rare} reach {target}, so that figure and its error are rough.",)


def _allowing_for(moments: Moments, raw: RawMeasure) -> tuple[Figure, bool]:
    """Return the figures with those mended that need a missing moment, and whether there are any such."""
    is_unlimited = raw.settings.get("limit", np.inf) == np.inf
    figure = moments.applied(raw.name, raw.figure, is_unlimited)
    if is_traced((figure, is_unlimited)):
        blank = np.zeros(len(moments.upper))
        return figure, bool(np.any(moments.applied(raw.name, Figure(blank, blank))[:2]))
    if raw.is_exact is not None:
        stands = raw.is_exact & np.isfinite(raw.figure.estimate)
        estimates = np.where(stands, raw.figure.estimate, figure.estimate)
        figure = Figure(estimates, np.where(raw.is_exact, np.where(stands, 0.0, np.inf), figure.se))
    keeps_estimate = np.array_equal(figure.estimate, raw.figure.estimate, equal_nan=True)
    return figure, not (keeps_estimate and np.array_equal(figure.se, raw.figure.se, equal_nan=True))


def _measure(raw: RawMeasure, moments: Moments, names: tuple[str, ...], count: int, has_law: np.ndarray) -> Measure:
    """Return a measure with infinite or undefined figures where a moment is missing, and with notes that say so."""
    figure, lacks_moment = _allowing_for(raw.moments or moments, raw)
    notes = []
    if lacks_moment and raw.name == "standard deviation":
        notes = moments.deviation_notes(names, raw.is_exact)
    elif lacks_moment:
        notes = moments.notes(names, has_law)
    elif raw.name.endswith("share") and not is_traced(figure) and np.isnan(figure.estimate).any():
        notes.append(_UNDEFINED_SHARE)
    lines = (TOTAL,) if "diversification" in raw.name else names
    exact = () if raw.is_exact is None else tuple(np.array(lines, object)[raw.is_exact])
    name = raw.name if raw.stress is None else f"stressed {raw.name}"
    return Measure(name, lines, figure, raw.settings, count, (*notes, *raw.notes), exact=exact, given=raw.stress)


def _listing(words: Sequence[str]) -> str:
    """Return words as a list in a sentence."""
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _exact_note(measures: Iterable[Measure]) -> str:
    """Return a sentence that says which figures are exact."""
    names_by_lines: dict[tuple[str, ...], list[str]] = {}
    for measure in measures:
        if measure.exact:
            names_by_lines.setdefault(measure.exact, []).append(measure.name)
    clauses = [
        f"the {_listing(list(dict.fromkeys(names)))} of {_listing(lines)}" for lines, names in names_by_lines.items()
    ]
    return f"Exact under the model, without Monte Carlo error: {'; '.join(clauses)}."


def finished(
    raw_measures: Iterable[RawMeasure],
    moments: Moments,
    names: tuple[str, ...],
    count: int,
    has_law: np.ndarray | None = None,
) -> dict[str, Measure]:
    """Return the measures by name, in the order of a report.

    Args:
        raw_measures: The figures.
        moments: Which moments each line and the total have.
        names: The names of the lines, and then of their total.
        count: The number of draws.
        has_law: Marks the columns whose whole law is known. By default none is.
    """
    if has_law is None:
        has_law = np.zeros(len(names), bool)
    measures = {}
    for raw in sorted(
        raw_measures, key=lambda raw: len(MEASURE_NAMES) if raw.stress else MEASURE_NAMES.index(raw.name)
    ):
        measures[raw.key] = _measure(raw, moments, names, count, has_law)
    if not any(measure.exact for measure in measures.values()):
        return measures
    note = _exact_note(measures.values()) if count else "All figures are exact under the model: none needs draws."
    return {
        key: replace(measure, notes=(*measure.notes, note)) if measure.exact else measure
        for key, measure in measures.items()
    }
