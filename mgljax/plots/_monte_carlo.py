"""This module draws the values of a Monte Carlo run, for ``MonteCarlo.plot``."""

import math
from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base._checks import one_of
from ._axes import escaped
from ._style import DATA_COLOUR, REFERENCE_LINE, TRANSLUCENT

_MOST_PANELS = 12
_PANELS_PER_ROW = 3
_PANEL_INCHES = 3.0
_MOST_BINS = 50
# Whole numbers with at most so many distinct values get a bar for each, as flags and labels do.
_MOST_BARS = 12


def _is_categorical(entry: np.ndarray) -> bool:
    """Return whether an entry is drawn as the shares of its distinct values."""
    if entry.dtype.kind in "bU":
        return True
    distinct = np.unique(entry)
    is_whole = bool((distinct == np.round(distinct)).all())
    return len(distinct) <= (_MOST_BARS if is_whole else 1)


def _draw_shares(ax: Axes, entry: np.ndarray) -> None:
    """Draw the share of each distinct value, with bars of two Monte Carlo errors."""
    labels, counts = np.unique(entry, return_counts=True)
    shares = counts / len(entry)
    errors = np.sqrt(shares * (1.0 - shares) / max(len(entry) - 1, 1))
    names = [escaped(f"{label:g}" if entry.dtype.kind == "f" else str(label)) for label in labels]
    ax.barh(names, shares, xerr=2.0 * errors, color=DATA_COLOUR, alpha=TRANSLUCENT)
    ax.set_xlabel("share of replicates")


def _draw_histogram(ax: Axes, entry: np.ndarray) -> None:
    """Draw a number's histogram, with its mean."""
    bin_count = min(_MOST_BINS, math.ceil(math.sqrt(len(entry))))
    # NumPy refuses bins that are narrower than the values' rounding, unless it is given their edges.
    edges = np.linspace(entry.min(), entry.max(), bin_count + 1)
    ax.hist(entry, edges.tolist(), color=DATA_COLOUR, alpha=TRANSLUCENT)
    ax.axvline(entry.mean(), **REFERENCE_LINE)
    ax.set(xlabel="value (dashed: the mean)", ylabel="replicates")


def monte_carlo_page(entries: Mapping[str, np.ndarray], names: Sequence[str] | None) -> Figure:
    """Draw a panel for each named entry, or for the first few. The name of an array stands for all its entries."""
    shown = list(entries)[:_MOST_PANELS]
    if names:
        shown = []
        for name in [names] if isinstance(names, str) else names:
            matches = [entry for entry in entries if entry == name or entry.startswith(f"{name}[")]
            if not matches:
                one_of("A name", name, tuple(entries))
            shown += matches
    column_count = min(len(shown), _PANELS_PER_ROW)
    row_count = math.ceil(len(shown) / column_count)
    figure = plt.figure(figsize=(_PANEL_INCHES * column_count, _PANEL_INCHES * row_count), layout="constrained")
    for position, name in enumerate(shown, start=1):
        ax = figure.add_subplot(row_count, column_count, position)
        draw = _draw_shares if _is_categorical(entries[name]) else _draw_histogram
        draw(ax, entries[name])
        ax.set_title(escaped(name))
    return figure
