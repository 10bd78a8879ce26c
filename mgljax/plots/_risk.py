"""Exceedance curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..results._risk import LossModel
from ..risk import Measure, Report
from ..risk import exceedance as exceedance_of
from ._axes import given_or_new, plain

_LOG_RANGE = 30.0


def _measure(source: Any) -> Measure:
    if isinstance(source, LossModel):
        return source.exceedance()
    if isinstance(source, Report):
        return source.exceedance
    if not isinstance(source, Measure):
        return exceedance_of(source)
    if source.name != "exceedance":
        raise ValueError(
            f"This is a {source.name}, not an exceedance curve. Give the result of exceedance() or risk()."
        )
    return source


def exceedance(source: Any, ax: Axes | None = None) -> Axes:
    """P(loss > x) for each line and the total, from a model of losses, its ``risk`` or ``exceedance``, or draws.

    Bands are the limits for parameter uncertainty if there are any, and otherwise two Monte Carlo errors.
    """
    measure = _measure(source)
    table = measure.to_frame().drop_duplicates(["line", "threshold"]).sort_values("threshold", kind="stable")
    table = table[table["estimate"] > 0]
    if table.empty:
        raise ValueError("No draw exceeds any threshold, so there is no curve. Give lower thresholds, or more draws.")
    if measure.interval is None:
        table = table.assign(lower=table["estimate"] - 2.0 * table["se"], upper=table["estimate"] + 2.0 * table["se"])
    ax = given_or_new(ax)
    for line in measure.lines:
        own, is_total = table[table["line"] == line], line == measure.lines[-1]
        style: dict[str, Any] = {"color": "0.1"} if is_total else {}
        marker = "o" if len(own) < 15 else None
        (curve,) = ax.plot(own["threshold"], own["estimate"], marker=marker, markersize=3, linewidth=1.4, **style)
        curve.set_label(plain(line))
        limits = np.clip(own[["lower", "upper"]].to_numpy().T, 0.0, 1.0)
        ax.fill_between(own["threshold"], *limits, color=curve.get_color(), alpha=0.18, linewidth=0)
    least, greatest = table["threshold"].iloc[[0, -1]]
    if 0 < _LOG_RANGE * least < greatest:
        ax.set_xscale("log")
    band = "two Monte Carlo errors" if measure.interval is None else f"{100 * measure.interval:g}% for the parameters"
    ax.set(yscale="log", xlabel=f"loss (bands: {band})", ylabel="probability of a greater loss")
    ax.set_ylim(0.5 * table["estimate"].min(), min(1.2, 3.0 * table["estimate"].max()))
    # Labels are given outright, as matplotlib would hide one that starts with an underscore.
    curves = ax.get_lines()[-len(measure.lines) :]
    ax.legend(curves, [plain(line) for line in measure.lines], frameon=False, loc="lower left")
    return ax
