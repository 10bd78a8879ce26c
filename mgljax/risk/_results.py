"""This module holds what the risk functions return, and shows it as tables and data frames.

A ``Report`` holds several of ``Measure``, and a ``Measure`` holds a ``Figure`` for each line. Pickles name this module.
"""

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..base._checks import is_traced, one_of, warn
from ..base._display import Summarised, Summary, Table
from ._request import TOTAL, Stress
from ._sensitivities import Sensitivities
from ._tables import Record, long_table, report_tables

if TYPE_CHECKING:
    import pandas as pd

# These are all the measures, in the order of a report.
MEASURE_NAMES = (
    "mean",
    "VaR",
    "TVaR",
    "allocation",
    "diversification",
    "diversification share",
    "VaR diversification",
    "VaR diversification share",
    "layer loss",
    "exceedance",
    "standard deviation",
    "VaR less mean",
    "VaR allocation",
)
_SETTING_NAMES = ("level", "attachment", "limit", "threshold", "return_period")
_STRESS_COLUMNS = ("given", "given_level")
_MEANINGLESS_SUM = 'The lines {} seem to count a loss twice, so their sum means little. Give total= a line, or "sum".'


class Risk(NamedTuple):
    """This holds the VaR and the TVaR of a total loss. Each field has the shape of the levels.

    Attributes:
        value_at_risk: The least loss that is exceeded with a probability of at most 1 - level.
        value_at_risk_se: Its Monte Carlo standard error.
        tail_value_at_risk: The mean of the VaR over all higher levels.
        tail_value_at_risk_se: Its Monte Carlo standard error.
    """

    value_at_risk: np.ndarray
    value_at_risk_se: np.ndarray
    tail_value_at_risk: np.ndarray
    tail_value_at_risk_se: np.ndarray


class Figure(NamedTuple):
    """This is an estimate with its uncertainty. For a single level, layer or threshold, the fields are NumPy floats.

    Attributes:
        estimate: The value that the draws give.
        se: Its Monte Carlo standard error.
        lower: The lower limit for parameter uncertainty, or None if no interval was asked for.
        upper: The upper limit for parameter uncertainty, or None.
    """

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Summarised):
    """This is one risk measure, for each line. ``measure["total"]``, or a line's name, gives that line's ``Figure``.

    Arrays have the shape of the levels, layers or thresholds, and then an axis of lines if there are several.

    Attributes:
        name: The measure's name, such as "VaR" or "layer loss".
        lines: The names of the lines. If there are several and they have a total, the last is "total".
        draws: The number of draws behind the figures, which is 0 if none were needed.
        notes: What the figures stand for, and which of them do not exist.
        interval: The probability between the limits for parameter uncertainty, or None if there are none.
        predictive: Whether the parameters' uncertainty is mixed into the losses.
        exact: The lines whose figures come from closed forms, and so have no Monte Carlo error.
        given: Under a stress, the line that is beyond its VaR and the level of that VaR. Otherwise None.
    """

    name: str
    lines: tuple[str, ...]
    _figures: Figure  # Its arrays have shape (settings..., lines), even for one line.
    _settings: Mapping[str, np.ndarray]  # These are the levels, layers or thresholds, which broadcast to that shape.
    draws: int
    notes: tuple[str, ...] = ()
    interval: float | None = None
    predictive: bool = False
    exact: tuple[str, ...] = ()
    given: Stress | None = None
    _sum_aside: Figure | None = None  # This is the sum of lines that seem not to add up, with an axis of one line.

    def _of_lines(self, position: int | slice) -> Figure:
        """Return the figures of one line or of several. Indexing by () turns an array without axes into a float."""
        arrays = self._figures._asdict()
        return Figure(**{name: array[..., position][()] for name, array in arrays.items() if array is not None})

    def _of_all_lines(self) -> Figure:
        """Return all the figures, without the axis of lines if there is only one."""
        return self._of_lines(0 if len(self.lines) == 1 else slice(None))

    @property
    def estimate(self) -> np.ndarray:
        """Return the values, which are infinite where they need a mean that does not exist."""
        return self._of_all_lines().estimate

    @property
    def se(self) -> np.ndarray:
        """Return the Monte Carlo standard errors, which are infinite where they need a variance that does not exist."""
        return self._of_all_lines().se

    @property
    def lower(self) -> np.ndarray | None:
        """Return the lower limits for parameter uncertainty, or None if no interval was asked for."""
        return self._of_all_lines().lower

    @property
    def upper(self) -> np.ndarray | None:
        """Return the upper limits for parameter uncertainty, or None if no interval was asked for."""
        return self._of_all_lines().upper

    def __getitem__(self, line: str) -> Figure:
        """Return the figure of the line with this name. A single line also answers to "total"."""
        if line == TOTAL and self._sum_aside is not None:
            warn(_MEANINGLESS_SUM.format(", ".join(self.lines)))
            return replace(self, _figures=self._sum_aside)._of_lines(0)
        aliases = (TOTAL,) if len(self.lines) == 1 else ()
        one_of("The line", line, tuple(dict.fromkeys((*self.lines, *aliases))))
        return self._of_lines(-1 if line == TOTAL else self.lines.index(line))

    def __float__(self) -> float:
        """Return the estimate, if there is only one."""
        if self._figures.estimate.size > 1:
            raise TypeError(f"This {self.name} holds several figures. Choose one, as in measure['total'].estimate.")
        return float(self._figures.estimate.item())

    def to_frame(self) -> "pd.DataFrame":
        """Return the figures as a data frame.

        Returns:
            A row for each figure, with its measure, its line, its level, layer or threshold, its uncertainty, any
            stress, and last its measure's notes. ``attrs["notes"]`` lists each note once.
        """
        return _as_frame([self])

    def summary(self) -> Summary:
        """Return the figures as a table.

        Returns:
            Text, which a notebook shows as HTML.
        """
        return _as_summary([self])


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """This holds all the measures of one set of draws. ``report[name]`` gives any ``Measure`` that its table names.

    Attributes:
        measures: The measures by name.
    """

    measures: Mapping[str, Measure]
    _has_own_thresholds: bool = False  # This is true if the draws chose the thresholds, and not the user.
    _sensitivities: Sensitivities | None = None

    def __getitem__(self, name: str) -> Measure:
        """Return the measure with this name."""
        one_of("The measure", name, tuple(self.measures))
        return self.measures[name]

    @property
    def mean(self) -> Measure:
        """Return the expected loss."""
        return self["mean"]

    @property
    def value_at_risk(self) -> Measure:
        """Return the least loss that is exceeded with a probability of at most 1 - level."""
        return self["VaR"]

    @property
    def tail_value_at_risk(self) -> Measure:
        """Return the mean of the VaR over all higher levels."""
        return self["TVaR"]

    @property
    def allocation(self) -> Measure:
        """Return each line's Euler share of the total's TVaR."""
        return self["allocation"]

    @property
    def diversification(self) -> Measure:
        """Return the sum of the lines' TVaRs, less that of the total."""
        return self["diversification"]

    @property
    def standard_deviation(self) -> Measure:
        """Return the standard deviation of the loss, which is infinite where the law has no variance."""
        return self["standard deviation"]

    @property
    def value_at_risk_less_mean(self) -> Measure:
        """Return the VaR less the expected loss, which is the capital that the premium does not provide."""
        return self["VaR less mean"]

    @property
    def value_at_risk_allocation(self) -> Measure:
        """Return each line's Euler share of the total's VaR, which is its mean given that the total is there."""
        return self["VaR allocation"]

    def stressed(self, line: str, level: float | None = None) -> "Report":
        """Return the report of one stress test.

        Args:
            line: The line, or "total", that is given to be beyond its VaR.
            level: The level of that VaR. It may be left out if the line was stressed at only one.

        Returns:
            The ``mean``, ``value_at_risk`` and ``tail_value_at_risk`` of every line and the total, under the stress.

        Raises:
            ValueError: If the report has no such test, or has several.
        """
        stresses = dict.fromkeys(measure.given for measure in self.measures.values() if measure.given)
        matches = [stress for stress in stresses if stress.line == line and level in (None, stress.level)]
        if len(matches) != 1:
            tested = ", ".join(f"({stress.line!r}, {stress.level})" for stress in stresses)
            remedy = f"Choose one of {tested}." if tested else f"Ask for it as stress={{{line!r}: 0.99}}."
            raise ValueError(f"This report has {len(matches) or 'no'} such stress tests of {line!r}. {remedy}")
        chosen = [measure for measure in self.measures.values() if measure.given == matches[0]]
        return Report({measure.name.removeprefix("stressed "): measure for measure in chosen})

    @property
    def layer_loss(self) -> Measure:
        """Return the expected loss of each layer, if layers were asked for."""
        if "layer loss" not in self.measures:
            raise AttributeError("This report has no layers. Ask for them as layers=[(attachment, limit)].")
        return self["layer loss"]

    @property
    def exceedance(self) -> Measure:
        """Return the probability of a loss above each threshold."""
        return self["exceedance"]

    @property
    def sensitivities(self) -> "pd.DataFrame":
        """Return the derivative of VaR and TVaR in each parameter, with its error, its elasticity and its method."""
        if self._sensitivities is None:
            raise AttributeError("This report has no sensitivities. Ask for them as risk(sensitivities=True).")
        return self._sensitivities.to_frame()

    @property
    def notes(self) -> tuple[str, ...]:
        """Return the notes that say what the figures stand for, and which of them do not exist."""
        return _distinct_notes(self._listed())

    @property
    def predictive(self) -> bool:
        """Tell whether the parameters' uncertainty is mixed into the losses."""
        return next(iter(self.measures.values())).predictive

    def _listed(self) -> list[Measure]:
        """Return the measures that tables show: not a whole curve, nor what a single line would only repeat."""
        lines = next(iter(self.measures.values())).lines
        has_no_sum = len(lines) == 1 or TOTAL not in lines
        listed = []
        for name, measure in self.measures.items():
            is_curve = name == "exceedance" and self._has_own_thresholds
            needs_several_lines = measure.given is None and ("allocation" in name or "diversification" in name)
            if not is_curve and not (has_no_sum and needs_several_lines):
                listed.append(measure)
        return listed

    def to_frame(self) -> "pd.DataFrame":
        """Return the figures of the summary as a data frame.

        Returns:
            A row for each figure, with its measure, its line, its level, layer or threshold, its uncertainty, any
            stress, and last its measure's notes. ``attrs["notes"]`` lists each note once. Any sensitivities follow
            as the measures "VaR derivative" and "TVaR derivative", with further columns for their parameters.
        """
        frame = _as_frame(self._listed())
        return frame if self._sensitivities is None else self._sensitivities.appended_to(frame)

    def summary(self) -> Summary:
        """Return the figures as a table, which leaves out the default exceedance curve.

        Returns:
            Text, which a notebook shows as HTML.
        """
        return _as_summary(self._listed(), [] if self._sensitivities is None else self._sensitivities.tables())


_ReportLabels = tuple[tuple[str, ...], bool, Sensitivities | None]
_MEASURE_ARRAYS = ("_figures", "_settings", "_sum_aside")
_MEASURE_LABELS = tuple(field.name for field in fields(Measure) if field.name not in _MEASURE_ARRAYS)
jax.tree_util.register_dataclass(Measure, _MEASURE_ARRAYS, _MEASURE_LABELS)


def _flatten_report(report: Report) -> tuple[list[Measure], _ReportLabels]:
    """Return a report's measures and their names. As a dict, JAX would put them in alphabetical order."""
    return list(report.measures.values()), (tuple(report.measures), report._has_own_thresholds, report._sensitivities)


def _unflatten_report(labels: _ReportLabels, measures: Iterable[Measure]) -> Report:
    """Return the report that ``_flatten_report`` took apart."""
    names, has_own_thresholds, sensitivities = labels
    return Report(dict(zip(names, measures, strict=True)), has_own_thresholds, sensitivities)


jax.tree_util.register_pytree_node(Report, _flatten_report, _unflatten_report)


def thresholds_of(exceedance: Measure) -> np.ndarray:
    """Return the thresholds of an exceedance curve, with shape (thresholds, lines)."""
    return exceedance._settings["threshold"].reshape(-1, len(exceedance.lines))


def of_some_lines(measure: Measure, positions: Sequence[int]) -> Measure:
    """Return the measure of the lines at these positions."""

    def taken(array: np.ndarray) -> np.ndarray:
        has_lines = np.shape(array)[-1:] == (len(measure.lines),)
        return array[..., np.array(positions)] if has_lines else array

    lines = tuple(measure.lines[position] for position in positions)
    figures, settings = jax.tree.map(taken, (measure._figures, OrderedDict(measure._settings)))
    exact = tuple(line for line in measure.exact if line in lines)
    return replace(measure, lines=lines, _figures=figures, _settings=dict(settings), exact=exact)


def without_sum(measure: Measure, keeps_it_aside: bool) -> Measure:
    """Return the measure without any last line "total". Kept aside, that is given with a warning when asked for."""
    if measure.lines[-1] != TOTAL:
        return measure
    last = len(measure.lines) - 1
    aside = of_some_lines(measure, [last])._figures if keeps_it_aside else None
    return replace(of_some_lines(measure, range(last)), _sum_aside=aside)


def side_by_side(measures: Sequence[Measure]) -> Measure:
    """Return one measure with the lines of all these, which were taken at the same levels or layers."""

    def joined(*arrays: np.ndarray) -> np.ndarray:
        shapes = [measure._figures.estimate.shape for measure in measures]
        return np.concatenate(list(map(np.broadcast_to, arrays, shapes)), axis=-1)

    figures, settings = jax.tree.map(
        joined, *((measure._figures, OrderedDict(measure._settings)) for measure in measures)
    )
    return replace(
        measures[0],
        lines=tuple(line for measure in measures for line in measure.lines),
        _figures=figures,
        _settings=dict(settings),
        notes=_distinct_notes(measures),
        exact=tuple(line for measure in measures for line in measure.exact),
    )


def _records(measure: Measure) -> list[Record]:
    """Return a record for each figure. Exceedances go line by line, so that each curve stays together."""
    shape = measure._figures.estimate.shape
    indices = list(np.ndindex(shape))
    if "threshold" in measure._settings:
        indices.sort(key=lambda index: index[-1])
    arrays = {name: np.asarray(array) for name, array in measure._figures._asdict().items() if array is not None}
    records = []
    for index in indices:
        settings = {name: float(np.broadcast_to(array, shape)[index]) for name, array in measure._settings.items()}
        figures = {name: float(array[index]) for name, array in arrays.items()}
        line = measure.lines[index[-1]]
        records.append(Record(measure.name, line, settings, figures, line in measure.exact, measure.given))
    return records


def _as_frame(measures: Sequence[Measure]) -> "pd.DataFrame":
    """Return a data frame with a row for each figure of these measures, which carries its measure's notes."""
    import pandas as pd

    rows = []
    for measure in measures:
        stress = {} if measure.given is None else dict(zip(_STRESS_COLUMNS, measure.given, strict=True))
        common = {"measure": measure.name, **stress, "notes": " ".join(measure.notes)}
        rows += [{**common, "line": record.line, **record.settings, **record.figures} for record in _records(measure)]
    frame = pd.DataFrame(rows)
    order = ("measure", "line", *_SETTING_NAMES, *Figure._fields, *_STRESS_COLUMNS, "notes")
    frame = frame[[name for name in order if name in frame]]
    frame.attrs["notes"] = list(_distinct_notes(measures))
    return frame


def _distinct_notes(measures: Sequence[Measure]) -> tuple[str, ...]:
    """Return the notes of these measures, each once."""
    return tuple(dict.fromkeys(note for measure in measures for note in measure.notes))


def _as_summary(measures: Sequence[Measure], further_tables: Sequence[Table] = ()) -> Summary:
    """Return the tables of these measures, which come from the same draws."""
    if is_traced(measures):
        return Summary.of_tables(f"Traced risk figures: {', '.join(measure.name for measure in measures)}", [])
    first = measures[0]
    records = [record for measure in measures for record in _records(measure)]
    tables = [long_table(records, first.interval)] if len(measures) == 1 else report_tables(records, first.interval)
    subject = "Predictive risk" if first.predictive else "Risk"
    title = f"{subject} from {first.draws:,} draws" if first.draws else f"{subject} from closed forms"
    return Summary.of_tables(title, [*tables, *further_tables], _distinct_notes(measures))
