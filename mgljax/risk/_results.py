"""Risk figures with their errors, as tables and frames."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base._checks import one_of
from ..base._display import Summarised, Summary
from ._request import TOTAL

if TYPE_CHECKING:
    import pandas as pd

_SETTINGS = ("level", "attachment", "limit", "threshold")


class Risk(NamedTuple):
    """Risk measures, each with its Monte Carlo standard error."""

    value_at_risk: Any
    value_at_risk_se: Any
    tail_value_at_risk: Any
    tail_value_at_risk_se: Any


class Figure(NamedTuple):
    """An estimate, its Monte Carlo standard error and, if they were asked for, limits for parameter uncertainty."""

    estimate: Any
    se: Any
    lower: Any = None
    upper: Any = None


def _shown(value: float, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else str(value)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def _label(settings: Mapping[str, float]) -> str:
    if "level" in settings:
        return f" {100 * settings['level']:.10g}%"
    if "limit" in settings:
        limit = "unlimited" if settings["limit"] == math.inf else _shown(settings["limit"], 10)
        return f" {limit} xs {_shown(settings['attachment'], 10)}"
    return f" of {_shown(settings['threshold'], 10)}" if settings else ""


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Summarised):
    """One measure for each line. ``measure["total"]``, or any other line's name, gives that line's ``Figure``.

    Arrays have the shape of the levels, layers or thresholds, and then an axis of lines if there are several.
    """

    name: str
    lines: tuple[str, ...]
    _figures: Figure  # of shape (settings..., lines)
    _settings: Mapping[str, np.ndarray]
    draws: int
    notes: tuple[str, ...] = ()
    interval: float | None = None

    def _part(self, line: int | slice) -> Figure:
        return Figure(*(None if array is None else array[..., line][()] for array in self._figures))

    def _whole(self) -> Figure:
        return self._part(0 if len(self.lines) == 1 else slice(None))

    @property
    def estimate(self) -> Any:
        """The values; infinite where they need a mean that does not exist."""
        return self._whole().estimate

    @property
    def se(self) -> Any:
        """The Monte Carlo standard errors; infinite where they need a variance that does not exist."""
        return self._whole().se

    @property
    def lower(self) -> Any:
        """The lower limits for parameter uncertainty, or None."""
        return self._whole().lower

    @property
    def upper(self) -> Any:
        """The upper limits for parameter uncertainty, or None."""
        return self._whole().upper

    def __getitem__(self, line: str) -> Figure:
        one_of("The line", line, tuple(dict.fromkeys((*self.lines, TOTAL))))
        return self._part(-1 if line == TOTAL else self.lines.index(line))

    def __float__(self) -> float:
        if self._figures.estimate.size > 1:
            raise TypeError(f"This {self.name} holds several figures. Choose one, as in measure['total'].estimate.")
        return float(self._figures.estimate.item())

    def _records(self) -> Iterator[tuple[str, dict[str, float], dict[str, float]]]:
        shape = self._figures.estimate.shape
        indices = list(np.ndindex(shape))
        for index in sorted(indices, key=lambda own: own[-1]) if "threshold" in self._settings else indices:
            settings = {name: float(np.broadcast_to(own, shape)[index]) for name, own in self._settings.items()}
            figures = {name: float(own[index]) for name, own in self._figures._asdict().items() if own is not None}
            yield self.lines[index[-1]], settings, figures

    def to_frame(self) -> "pd.DataFrame":
        """One row per figure."""
        return _frame([self])

    def summary(self) -> Summary:
        """The figures as text, which a notebook shows as HTML."""
        return _table([self])


def _frame(measures: Sequence[Measure]) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        {"measure": measure.name, "line": line, **settings, **figures}
        for measure in measures
        for line, settings, figures in measure._records()
    ]
    frame = pd.DataFrame(rows)
    return frame[[name for name in ("measure", "line", *_SETTINGS, *Figure._fields) if name in frame]]


def _notes(measures: Sequence[Measure]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for measure in measures for note in measure.notes))


def _table(measures: Sequence[Measure]) -> Summary:
    interval, rows = measures[0].interval, []
    for measure in measures:
        for line, settings, figures in measure._records():
            cells = {name: _shown(value, 2 if name == "se" else 5) for name, value in figures.items()}
            if not math.isfinite(figures["se"]):
                cells["se"] = "unbounded" if math.isfinite(figures["estimate"]) else "-"
            rows.append([measure.name + _label(settings), line, *cells.values()])
    limits = [] if interval is None else [f"{50 - 50 * interval:g}%", f"{50 + 50 * interval:g}%"]
    header = ["", "line", "estimate", "MC error", *limits]
    return Summary.of(f"Risk from {measures[0].draws:,} draws", header, rows, _notes(measures))


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """All measures of one set of draws. ``report[name]`` gives any ``Measure`` that its table names."""

    measures: Mapping[str, Measure]
    _has_own_thresholds: bool = False  # the draws chose them

    def __getitem__(self, name: str) -> Measure:
        one_of("The measure", name, tuple(self.measures))
        return self.measures[name]

    @property
    def mean(self) -> Measure:
        """The expected loss."""
        return self["mean"]

    @property
    def value_at_risk(self) -> Measure:
        """The least loss that is exceeded with a probability of at most 1 - level."""
        return self["VaR"]

    @property
    def tail_value_at_risk(self) -> Measure:
        """The mean of the VaR over all higher levels."""
        return self["TVaR"]

    @property
    def allocation(self) -> Measure:
        """Each line's Euler share of the total's TVaR."""
        return self["allocation"]

    @property
    def diversification(self) -> Measure:
        """The sum of the lines' TVaRs, less that of the total."""
        return self["diversification"]

    @property
    def layer_loss(self) -> Measure:
        """The expected loss of each layer."""
        if "layer loss" not in self.measures:
            raise AttributeError("This report has no layers. Ask for them as layers=[(attachment, limit)].")
        return self["layer loss"]

    @property
    def exceedance(self) -> Measure:
        """The probability of a loss above each threshold."""
        return self["exceedance"]

    @property
    def notes(self) -> tuple[str, ...]:
        """What the figures stand for, and which of them do not exist."""
        return _notes(self._listed())

    def _listed(self) -> list[Measure]:
        """Without a whole curve, or what a single line would only repeat."""
        one_line = len(next(iter(self.measures.values())).lines) == 1
        return [
            measure
            for name, measure in self.measures.items()
            if not (name == "exceedance" and self._has_own_thresholds)
            and not (one_line and (name == "allocation" or "diversification" in name))
        ]

    def to_frame(self) -> "pd.DataFrame":
        """One row per figure of the summary."""
        return _frame(self._listed())

    def summary(self) -> Summary:
        """The figures as text, which a notebook shows as HTML. It leaves out the default exceedance curve."""
        return _table(self._listed())


def thresholds_of(exceedance: Measure) -> np.ndarray:
    """Of shape (thresholds, lines)."""
    return exceedance._settings["threshold"].reshape(-1, len(exceedance.lines))
