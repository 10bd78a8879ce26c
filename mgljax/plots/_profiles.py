"""This module draws a parameter's profile likelihood, with the interval that it gives."""

import numpy as np
from matplotlib.axes import Axes

from ..results._profile import Profile
from ._axes import escaped, given_or_new
from ._style import BAND, REFERENCE_LINE

# Positive values that span more than this ratio are drawn on a log scale.
_WIDEST_LINEAR_RATIO = 20.0


def profile(curve: Profile, ax: Axes | None = None) -> Axes:
    """Draw a profile's likelihood-ratio statistic, with the cutoff as a line and the interval shaded.

    Args:
        curve: The result of a fit's ``profile``.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Raises:
        TypeError: If ``curve`` is not a ``Profile``.
    """
    if not isinstance(curve, Profile):
        raise TypeError(f"curve must be the result of fit.profile(name), but it is a {type(curve).__name__}.")
    ax = given_or_new(ax)
    order = np.argsort(curve.values)
    values = curve.values[order]
    (line,) = ax.plot(values, curve.statistic[order])
    ax.axhline(curve.cutoff, **REFERENCE_LINE)
    ends = np.clip([curve.lower, curve.upper], values[0], values[-1])
    if not np.isnan(ends).any():
        ax.axvspan(*ends, color=line.get_color(), **BAND)
    if values[0] > 0 and values[-1] > _WIDEST_LINEAR_RATIO * values[0]:
        ax.set_xscale("log")
    ax.margins(x=0)  # An interval without an end then reaches the frame.
    ax.set_xlabel(escaped(curve.name))
    ax.set_ylabel("likelihood-ratio statistic" if curve.scale == 1 else "scaled likelihood-ratio statistic")
    ax.set_title(f"{100 * curve.level:g}% interval: {curve.lower:.4g} to {curve.upper:.4g}")
    return ax
