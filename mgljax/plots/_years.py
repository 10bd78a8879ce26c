"""This module draws a year's losses against their return periods."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ..models._compound import Compound
from ..risk import Report
from ._axes import escaped, given_or_new, write_notes

_PERIODS = np.geomspace(2.0, 1000.0, 28)
_LINE_STYLES = {"aggregate": "-", "occurrence": "--"}
_BAND_OPACITY = 0.18


def return_periods(source: Compound | Report, ax: Axes | None = None) -> Axes:
    """Draw each line's aggregate (AEP) and occurrence (OEP) loss by return period, within two Monte Carlo errors.

    Args:
        source: A ``Compound``, or the result of its ``return_periods``.
        ax: The axes to draw on. By default they are those of a new figure, which also shows the report's notes.

    Returns:
        The axes.

    Raises:
        ValueError: If the source has no return periods.
    """
    report = source.return_periods(_PERIODS) if isinstance(source, Compound) else source
    if not isinstance(report, Report) or "occurrence" not in report.measures:
        raise ValueError("This has no return periods. Give a Compound, or the result of its return_periods().")
    if ax is None:
        ax = given_or_new(ax)
        write_notes(ax, report.notes)
    curves = {}
    for name, line_style in _LINE_STYLES.items():
        table = report[name].to_frame().sort_values("return_period")
        for number, line in enumerate(report[name].lines):
            periods, losses, errors = table[table["line"] == line][["return_period", "estimate", "se"]].to_numpy().T
            color = f"C{number}"
            marker = "o" if len(periods) < len(_PERIODS) else None
            (curves[f"{escaped(line)}, {name}"],) = ax.plot(
                periods, losses, line_style, color=color, marker=marker, markersize=3
            )
            ax.fill_between(periods, losses - 2 * errors, losses + 2 * errors, color=color, alpha=_BAND_OPACITY, lw=0)
    ax.set(xscale="log", xlabel="return period in years", ylabel="loss")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(curves.values(), curves.keys(), frameon=False, loc="upper left")
    return ax
