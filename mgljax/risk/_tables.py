"""This module lays out risk figures as the tables of a summary.

The main measures have a row for each figure. The rest of a report stands side by side, so that it stays short.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..base._display import Table
from ._request import Stress

_SIDE_BY_SIDE = ("standard deviation", "VaR less mean", "VaR allocation")
# These are the significant digits that a table shows of an estimate, of its error, and of what the user gave.
ESTIMATE_DIGITS = 5
ERROR_DIGITS = 2
_SETTING_DIGITS = 10
# Below this a number is written out in full. Above it, a float64 would not hold all of its digits.
_LARGEST_WRITTEN_OUT = 1e15


class Record(NamedTuple):
    """This is one figure, with all that a table says of it."""

    name: str
    line: str
    settings: dict[str, float]  # the level, layer or threshold
    figures: dict[str, float]  # the fields of a ``Figure``
    is_exact: bool
    given: Stress | None


def percent(level: float) -> str:
    """Return a level as a percentage."""
    return f"{100 * level:.{_SETTING_DIGITS}g}%"


def stress_label(stress: Stress) -> str:
    """Return a stress as text, such as "Building > VaR 99%"."""
    return f"{stress.line} > VaR {percent(stress.level)}"


def number_text(value: float, digits: int) -> str:
    """Return a number with so many significant digits, or all of its whole digits if it has more."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return str(value)
    if 10 ** (digits - 1) <= abs(value) < _LARGEST_WRITTEN_OUT:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def _row_label(name: str, settings: Mapping[str, float]) -> str:
    """Return a measure's name with its level, layer or threshold, such as "VaR 99%" or "layer loss 20 xs 5"."""
    if "level" in settings:
        return f"{name} {percent(settings['level'])}"
    if "limit" in settings:
        limit = "unlimited" if settings["limit"] == math.inf else number_text(settings["limit"], _SETTING_DIGITS)
        return f"{name} {limit} xs {number_text(settings['attachment'], _SETTING_DIGITS)}"
    if "return_period" in settings:
        return f"{name} 1 in {number_text(settings['return_period'], _SETTING_DIGITS)}"
    if "threshold" in settings:
        return f"{name} of {number_text(settings['threshold'], _SETTING_DIGITS)}"
    return name


def _cells(record: Record) -> dict[str, str]:
    """Return the text of an estimate, its error and any limits."""
    figures = record.figures
    cells = {name: number_text(value, ESTIMATE_DIGITS) for name, value in figures.items()}
    if not math.isfinite(figures["se"]):
        cells["se"] = "unbounded" if math.isfinite(figures["estimate"]) else "-"
    else:
        cells["se"] = "exact" if record.is_exact else number_text(figures["se"], ERROR_DIGITS)
    return cells


def _figure_header(interval: float | None) -> list[str]:
    """Return the headings of what follows an estimate."""
    if interval is None:
        return ["MC error"]
    median = 100 / 2
    return ["MC error", f"{median - median * interval:g}%", f"{median + median * interval:g}%"]


def long_table(records: Sequence[Record], interval: float | None) -> Table:
    """Return a table with a row for each figure."""
    rows = []
    for record in records:
        label = _row_label(record.name.removeprefix("stressed "), record.settings)
        if record.given is not None:
            label += f" given {stress_label(record.given)}"
        rows.append([label, record.line, *_cells(record).values()])
    return Table(["", "line", "estimate", *_figure_header(interval)], rows)


def _wide_table(title: str, records: Sequence[Record]) -> Table:
    """Return a table with a row for each level and line, and columns for each measure.

    A measure without a level stands in the rows of the first level.
    """
    names = list(dict.fromkeys(record.name for record in records))
    first_settings = next(record.settings for record in records if record.settings)
    cells_by_row: dict[tuple[str, str], dict[str, list[str]]] = {}
    for record in records:
        row = (_row_label("", record.settings or first_settings).strip(), record.line)
        cells_by_row.setdefault(row, {})[record.name] = list(_cells(record).values())
    blank = ["", ""]
    rows = [
        [level, line, *(cell for name in names for cell in cells.get(name, blank))]
        for (level, line), cells in cells_by_row.items()
    ]
    headings = [heading for name in names for heading in (name.removeprefix("stressed "), "MC error")]
    return Table([title, "line", *headings], rows)


def report_tables(records: Sequence[Record], interval: float | None) -> list[Table]:
    """Return the tables of a report: its main measures, the further ones, and each stress test."""
    main = []
    records_by_title: dict[str, list[Record]] = {}
    for record in records:
        if record.given is not None:
            records_by_title.setdefault(f"given {stress_label(record.given)}", []).append(record)
        elif "return_period" in record.settings:
            records_by_title.setdefault("return period", []).append(record)
        elif record.name in _SIDE_BY_SIDE:
            records_by_title.setdefault("level", []).append(record)
        else:
            main.append(record)
    tables = [long_table(main, interval)] if main else []
    if interval is not None:  # Limits would make a table too wide to read.
        return tables + [long_table(listed, interval) for listed in records_by_title.values()]
    return tables + [_wide_table(title, listed) for title, listed in records_by_title.items()]
