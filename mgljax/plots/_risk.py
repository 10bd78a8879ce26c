"""This module draws exceedance curves, which give the probability of a loss above each threshold."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..models._risk_methods import RiskMethods
from ..risk import Measure, Report
from ..risk import exceedance as exceedance_of_draws
from ..risk._draws import DrawsLike
from ._axes import escaped, given_or_new, write_notes
from ._style import Style

ExceedanceSource: TypeAlias = RiskMethods | Report | Measure | DrawsLike

_CURVE: Style = {"markersize": 3, "linewidth": 1.4}
_TOTAL_CURVE: Style = _CURVE | {"color": "0.1"}
_BAND: Style = {"alpha": 0.18, "linewidth": 0}
# A curve with fewer points than this has a marker at each.
_FEWEST_UNMARKED_POINTS = 15
# Losses are on a log scale if the greatest threshold is more than so many times the least.
_LOG_SCALE_RATIO = 30.0
# The axis of probabilities may end a little above 1, so that a curve at 1 stays clear of the frame.
_HIGHEST_TOP = 1.2


def _exceedance_measure(source: ExceedanceSource) -> Measure:
    """Return the exceedance probabilities that a model, a report, a measure or some draws give."""
    if isinstance(source, RiskMethods):
        return source.exceedance()
    if isinstance(source, Report):
        return source.exceedance
    if not isinstance(source, Measure):
        return exceedance_of_draws(source)
    if source.name != "exceedance":
        raise ValueError(
            f"This is a {source.name}, not an exceedance curve. Give the result of exceedance() or risk()."
        )
    return source


def _points(measure: Measure) -> pd.DataFrame:
    """Return the points that a log scale can show, by rising threshold, each with the limits of its band."""
    points = measure.to_frame().drop_duplicates(["line", "threshold"]).sort_values("threshold", kind="stable")
    points = points[points["estimate"] > 0]
    if points.empty:
        raise ValueError("No draw exceeds any threshold, so there is no curve. Give lower thresholds, or more draws.")
    if measure.interval is not None:
        return points
    half_width = 2.0 * points["se"]
    return points.assign(lower=points["estimate"] - half_width, upper=points["estimate"] + half_width)


def _draw_curve(ax: Axes, points: pd.DataFrame, label: str, style: Style) -> None:
    """Draw one line's curve and its band."""
    marker = "o" if len(points) < _FEWEST_UNMARKED_POINTS else None
    (curve,) = ax.plot(points["threshold"], points["estimate"], marker=marker, **style)
    curve.set_label(label)
    lower, upper = np.clip(points[["lower", "upper"]].to_numpy().T, 0.0, 1.0)
    ax.fill_between(points["threshold"], lower, upper, color=curve.get_color(), **_BAND)


def exceedance(source: ExceedanceSource, ax: Axes | None = None) -> Axes:
    """Draw P(loss > x) for each line and for the total.

    Bands are the limits for parameter uncertainty if there are any, and otherwise two Monte Carlo errors.

    Args:
        source: A model of losses, fitted or given, the result of its ``risk`` or ``exceedance``, or draws.
        ax: The axes to draw on. By default they are those of a new figure, which also shows the source's notes.

    Returns:
        The axes.

    Raises:
        ValueError: If the source is another risk measure, or no draw exceeds any threshold.
    """
    measure = _exceedance_measure(source)
    points = _points(measure)
    if ax is None:
        ax = given_or_new(ax)
        write_notes(ax, source.notes if isinstance(source, Report) else measure.notes)
    for line in measure.lines:
        style = _TOTAL_CURVE if line == measure.lines[-1] else _CURVE
        _draw_curve(ax, points[points["line"] == line], escaped(line), style)

    least, greatest = points["threshold"].iloc[[0, -1]]
    if 0 < _LOG_SCALE_RATIO * least < greatest:
        ax.set_xscale("log")
    band = "two Monte Carlo errors" if measure.interval is None else f"{100 * measure.interval:g}% for the parameters"
    kind = "predictive probability" if measure.predictive else "probability"
    ax.set(yscale="log", xlabel=f"loss (bands: {band})", ylabel=f"{kind} of a greater loss")
    ax.set_ylim(0.5 * points["estimate"].min(), min(_HIGHEST_TOP, 3.0 * points["estimate"].max()))
    # Labels are given outright, as matplotlib would hide one that starts with an underscore.
    curves = ax.get_lines()[-len(measure.lines) :]
    ax.legend(curves, [escaped(line) for line in measure.lines], frameon=False, loc="lower left")
    return ax
