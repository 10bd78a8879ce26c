"""This module draws how strongly a report's VaR and TVaR respond to each parameter."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import one_of, whole_number
from ..risk import Report
from ..risk._sensitivities import MEASURES
from ._axes import escaped, given_or_new
from ._capital import GROUP_HEIGHT, WHISKER_ERRORS, chosen_level

_AXIS_LABELS = {"elasticity": "per cent for one per cent of the parameter", "derivative": "derivative"}


def sensitivities(
    report: Report,
    line: str | None = None,
    level: float | None = None,
    *,
    scale: Literal["elasticity", "derivative"] = "elasticity",
    most: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the response of VaR and TVaR to each parameter as bars, with the strongest on top.

    Args:
        report: The result of ``risk`` with ``sensitivities=True``.
        line: Where there is no total, the line to draw. By default it is the last, which under treaties is "net".
        level: One of the report's levels. By default it is the highest.
        scale: "elasticity", which has no unit but is 0 for a parameter of 0, or "derivative".
        most: So many parameters are shown at most.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes. Whiskers reach two Monte Carlo errors.

    Raises:
        AttributeError: If the report has no sensitivities.
        ValueError: If it lacks the line or the level, or the model has no parameters.
    """
    one_of("scale", scale, tuple(_AXIS_LABELS))
    most = whole_number("most", most, 1)
    table = report.sensitivities
    if table.empty:
        raise ValueError("The model has no parameters, so there is nothing to draw.")
    line = table["line"].iloc[-1] if line is None else line
    one_of("line", line, tuple(table["line"].unique()))
    level = chosen_level(report, level)
    table = table[(table["line"] == line) & (table["level"] == level)]
    names = table["parameter"].unique()
    bars = table["elasticity" if scale == "elasticity" else "estimate"].to_numpy().reshape(-1, len(names))
    with np.errstate(all="ignore"):
        whiskers = WHISKER_ERRORS * np.abs(bars * (table["se"] / table["estimate"]).to_numpy().reshape(bars.shape))
    # A bar counts up to the near end of its whisker, so that noise does not take the top place.
    strengths = np.nan_to_num(np.abs(bars)) - np.where(np.isfinite(whiskers), whiskers, 0.0)
    shown = np.argsort(-strengths.max(axis=0), kind="stable")[:most]

    axes = given_or_new(ax)
    height = GROUP_HEIGHT / len(MEASURES)
    for position, measure in enumerate(MEASURES):
        places = np.arange(len(shown)) + (position - 0.5) * height
        errors = np.where(np.isfinite(whiskers[position, shown]), whiskers[position, shown], np.nan)
        label = measure if np.isfinite(bars[position]).any() else f"{measure} (undefined)"
        axes.barh(places, np.nan_to_num(bars[position, shown]), height, xerr=errors, label=label)
    axes.axvline(0.0, color="0.3", linewidth=0.8)
    axes.set_yticks(range(len(shown)), [escaped(name) for name in names[shown]])
    left_out = f"\nThe {len(shown)} strongest of {len(names)}" if len(shown) < len(names) else ""
    title = escaped(f"What drives {line} at {100 * level:g}%{left_out}")
    axes.set(xlabel=_AXIS_LABELS[scale], ylim=(len(shown) - 0.5, -0.5), title=title)
    axes.legend(frameon=False, fontsize="small")
    return axes
