"""This module draws how far each fitted row moves a fit's estimates."""

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import one_of, whole_number
from ..results._estimates import Estimates
from ..results._influence import DISTANCE
from ._axes import escaped, given_or_new
from ._style import DATA_COLOUR, REFERENCE_LINE, Style, dots

_LABEL_OFFSET = (3, 3)  # in points
_STEM: Style = {"color": DATA_COLOUR, "linewidth": 0.8}


def influence(fit: Estimates, parameter: str | None = None, labelled: int = 5, ax: Axes | None = None) -> Axes:
    """Draw each row's Cook's distance, or its influence on one estimate, and name the rows that stand out most.

    Args:
        fit: A fitted model.
        parameter: One of ``fit.names``, whose changes are drawn in standard errors. By default the distance is drawn.
        labelled: How many rows are named by their labels.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If ``fit`` is not one fitted model.
        ValueError: If the parameter is unknown or on a boundary, or the model was loaded from a file.
    """
    if not isinstance(fit, Estimates):
        raise TypeError(f"fit must be one fitted model, but it is a {type(fit).__name__}.")
    one_of("parameter", parameter, (None, *fit.names))
    labelled = whole_number("labelled", labelled, 0)
    table = fit.influence()
    if parameter is None:
        heights = table[DISTANCE].to_numpy()
        title = "Cook's distance"
    else:
        error = fit.se[fit.names.index(parameter)]
        if not 0 < error < np.inf:
            raise ValueError(f"{parameter} has no standard error, so no row has an influence on it. Choose another.")
        heights = table[parameter].to_numpy() / error
        title = escaped(f"influence on {parameter}, in standard errors")

    ax = given_or_new(ax)
    ax.scatter(np.arange(len(heights)), heights, color=DATA_COLOUR, **dots(len(heights)))
    ax.axhline(0.0, **REFERENCE_LINE)
    largest = np.argsort(-np.abs(heights), kind="stable")[:labelled]
    ax.vlines(largest, 0.0, heights[largest], **_STEM)
    for row in largest:
        label = escaped(str(table.index[row]))
        ax.annotate(label, (row, heights[row]), _LABEL_OFFSET, textcoords="offset points", fontsize="small")
    ax.set(xlabel="row, in the order of the data", ylabel=title)
    return ax
