"""This module draws a risk report's figures as bars: each line's capital, and what stress tests do to it."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import one_of
from ..risk import Figure, Measure, Report
from ..risk._tables import stress_label
from ._axes import escaped, given_or_new, write_notes

# The bars of one line fill this share of the distance between lines.
GROUP_HEIGHT = 0.8
WHISKER_ERRORS = 2.0


def chosen_level(report: Report, level: float | None) -> float:
    """Return the level to draw, which by default is the report's highest."""
    levels = tuple(report.value_at_risk._settings["level"].ravel().tolist())
    if level is None:
        return float(max(levels))
    one_of("level", level, levels)
    return level


def _at_level(measure: Measure, level: float) -> Figure:
    """Return a measure's figures for each line, at one level if it has levels."""
    row = measure._settings["level"].ravel().tolist().index(level) if "level" in measure._settings else 0
    arrays = [array for array in measure._figures if array is not None]
    return Figure(*(np.reshape(array, (-1, len(measure.lines)))[row] for array in arrays))


def _draw_bars(ax: Axes, measures: Mapping[str, Measure], level: float) -> None:
    """Draw a group of bars for each line, with one bar for each measure. An infinite figure is written out."""
    first = next(iter(measures.values()))
    height = GROUP_HEIGHT / len(measures)
    for position, (label, measure) in enumerate(measures.items()):
        estimates, errors, lower, upper = _at_level(measure, level)
        places = np.arange(len(estimates)) + (position - (len(measures) - 1) / 2) * height
        is_finite = np.isfinite(estimates)
        ax.barh(places, np.where(is_finite, estimates, 0.0), height, label=escaped(label))
        for place, estimate in zip(places[~is_finite], estimates[~is_finite], strict=True):
            ax.text(0, place, " undefined" if np.isnan(estimate) else " infinite", va="center", fontsize="x-small")
        if lower is None or upper is None:
            half_widths = np.where(is_finite, WHISKER_ERRORS * errors, np.nan)
            lower, upper = estimates - half_widths, estimates + half_widths
        has_whisker = np.isfinite(lower) & np.isfinite(upper)
        ax.hlines(places[has_whisker], lower[has_whisker], upper[has_whisker], color="0.1", linewidth=1.0)
    whiskers = "two Monte Carlo errors" if first.interval is None else f"{100 * first.interval:g}% for the parameters"
    kind = "predictive loss" if first.predictive else "loss"
    ax.set_yticks(range(len(first.lines)), [escaped(line) for line in first.lines])
    ax.set(xlabel=f"{kind} (whiskers: {whiskers})", ylim=(len(first.lines) - 0.5, -0.5))
    ax.legend(frameon=False, fontsize="small")


def _bar_plot(report: Report, measures: Mapping[str, Measure], level: float, title: str, ax: Axes | None) -> Axes:
    """Draw these measures of a report, with its notes if the figure is new."""
    axes = given_or_new(ax)
    _draw_bars(axes, measures, level)
    axes.set_title(title)
    if ax is None:
        write_notes(axes, report.notes)
    return axes


def capital(
    report: Report, measure: Literal["VaR", "TVaR"] = "VaR", level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each line's mean and standard deviation, its risk on its own, and its allocated part of the total's.

    Args:
        report: The result of ``risk``.
        measure: "VaR", which also shows the VaR less the mean, or "TVaR".
        level: One of the report's levels. By default it is the highest.
        ax: The axes to draw on. By default they are those of a new figure, which also shows the report's notes.

    Returns:
        The axes.

    Raises:
        ValueError: If the report lacks the measure or the level.
    """
    one_of("measure", measure, ("VaR", "TVaR"))
    level = chosen_level(report, level)
    names = ["mean", "standard deviation", *(["VaR less mean"] if measure == "VaR" else []), measure]
    if len(report.mean.lines) > 1 and "allocation" in report.measures and "total" in report.mean.lines:
        names.append("VaR allocation" if measure == "VaR" else "allocation")
    return _bar_plot(report, {name: report[name] for name in names}, level, f"{measure} at {100 * level:g}%", ax)


def stress(
    report: Report, measure: Literal["mean", "VaR", "TVaR"] = "VaR", level: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one measure of every line and of the total, without a stress and under each of the report's.

    Args:
        report: The result of ``risk`` with ``stress``.
        measure: "mean", "VaR" or "TVaR".
        level: One of the report's levels. By default it is the highest.
        ax: The axes to draw on. By default they are those of a new figure, which also shows the report's notes.

    Returns:
        The axes.

    Raises:
        ValueError: If the report has no stress test, or lacks the measure or the level.
    """
    one_of("measure", measure, ("mean", "VaR", "TVaR"))
    level = chosen_level(report, level)
    measures = {
        "no stress" if figures.given is None else stress_label(figures.given): figures
        for figures in report.measures.values()
        if figures.name.removeprefix("stressed ") == measure
    }
    if list(measures) == ["no stress"]:
        raise ValueError('This report has no stress test. Ask for one as in risk(stress={"total": 0.9}).')
    title = "mean" if measure == "mean" else f"{measure} at {100 * level:g}%"
    return _bar_plot(report, measures, level, f"{title}, under stress", ax)
