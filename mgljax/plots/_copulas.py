"""Pictures of copulas and of data on their scale."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..base._checks import CLOSED_UNIT, one_of, require
from ..copulas.families._extreme_value import MaxStable
from ..diagnostics._arguments import as_pair_copula, as_pairs
from ..runtime._rows import one_off
from ..tables._frames import as_matrix
from ._axes import REFERENCE_LINE, dots, given_or_new, ndtr, ndtri, plain

_SCALES = ("uniform", "normal")
_DENSITY_LEVELS = {
    "uniform": [0.2, 0.5, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0],
    "normal": [0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3],
}


def contour(copula: Any, kind: str = "pdf", scale: str | None = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Contours of a bivariate copula's "pdf" or "cdf". By default only a density is on the "normal" scale."""
    scale = scale or ("normal" if kind == "pdf" else "uniform")
    one_of("kind", kind, ("pdf", "cdf"))
    one_of("scale", scale, _SCALES)
    model, count = as_pair_copula(copula), 120 if kind == "pdf" else 50
    axis = np.linspace(-3.2, 3.2, count) if scale == "normal" else np.linspace(0.002, 0.998, count)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    levels = ndtr(axis) if scale == "normal" else axis
    with one_off():
        heights = np.asarray(getattr(model, kind)(np.stack(np.meshgrid(levels, levels), axis=-1)))
    if kind == "pdf" and scale == "normal":
        heights = heights * np.exp(-0.5 * np.sum(points**2, axis=-1)) / (2.0 * np.pi)
    ax = given_or_new(ax)
    defaults: dict[str, Any] = {
        "levels": _DENSITY_LEVELS[scale] if kind == "pdf" else np.arange(1, 10) / 10,
        "linewidths": 1.0,
        "colors": "C0",
    }
    if "cmap" in style:
        del defaults["colors"]
    ax.clabel(ax.contour(axis, axis, heights, **defaults | style), fontsize=7, fmt="%g")
    letter = "z" if scale == "normal" else "u"
    ax.set(xlabel=ax.get_xlabel() or f"${letter}_1$", ylabel=ax.get_ylabel() or f"${letter}_2$", aspect="equal")
    return ax


def _on_scale(u: Any, scale: str) -> tuple[np.ndarray, list[str]]:
    one_of("scale", scale, _SCALES)
    values, names = as_matrix("u", u)
    require("u", values, CLOSED_UNIT, "mgljax.pseudo_obs turns raw data into probabilities.")
    labels = (
        [plain(name) for name in names]
        if names
        else [f"${'z' if scale == 'normal' else 'u'}_{{{j + 1}}}$" for j in range(values.shape[1])]
    )
    return ndtri(values) if scale == "normal" else values, labels


def scatter(u: Any, scale: str = "uniform", ax: Axes | None = None, **style: Any) -> Axes:
    """Two columns of probabilities, on the "uniform" or the "normal" scale. ``style`` goes to ``Axes.scatter``."""
    as_pairs(u)
    (values, labels), ax = _on_scale(u, scale), given_or_new(ax)
    ax.scatter(values[:, 0], values[:, 1], **dots(len(values)) | style)
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    if scale == "uniform":
        ax.set(xlim=(0, 1), ylim=(0, 1))
    return ax


def pairs(u: Any, scale: str = "uniform", axes: Any = None) -> np.ndarray:
    """Every pair of columns, in the lower triangle of a (dim - 1) by (dim - 1) array of axes."""
    values, labels = _on_scale(u, scale)
    size = len(labels) - 1
    if axes is None and size:
        axes = plt.subplots(
            size, size, figsize=(1 + 2 * size,) * 2, sharex=True, sharey=True, squeeze=False, layout="constrained"
        )[1]
    if not size or np.shape(axes) != (size, size):
        raise ValueError(f"u must have at least two columns, and axes the shape ({size}, {size}).")
    grid = np.asarray(axes)
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        ax.scatter(values[:, column], values[:, row + 1], **dots(size * len(values)))
        ax.set(xlabel=labels[column] if row == size - 1 else "", ylabel="" if column else labels[row + 1])
    return grid


def pickands(copula: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """The Pickands function of a bivariate extreme-value copula, within its bounds."""
    model, t = as_pair_copula(copula), np.linspace(0.0, 1.0, 201)
    if not isinstance(model, MaxStable):
        raise TypeError(f"Only an extreme-value copula has a Pickands function, and {type(model).__name__} is not one.")
    ax = given_or_new(ax)
    if not ax.lines:
        ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], **REFERENCE_LINE)
    with one_off():
        ax.plot(t, np.asarray(model.pickands(t)), **style)
    ax.set(xlabel="$t$", ylabel="$A(t)$")
    return ax
