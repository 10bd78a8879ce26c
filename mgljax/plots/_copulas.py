"""This module draws copulas, and data on their scale. The pages of fitted models are built from these plots."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..base._checks import CLOSED_UNIT, one_of, require
from ..copulas._copula import Copula
from ..copulas.families._extreme_value import MaxStable
from ..diagnostics._arguments import FitWithCopula, MatrixLike, as_pair_copula, as_pairs
from ..models._joint import Joint
from ..runtime._rows import one_off
from ..tables._frames import as_matrix
from ._axes import escaped, given_or_new, normal_cdf, normal_scores
from ._style import REFERENCE_LINE, Style, StyleValue, dots

Scale: TypeAlias = Literal["uniform", "normal"]
# This is a NumPy array of matplotlib's ``Axes``, as ``plt.subplots`` gives.
AxesGrid: TypeAlias = np.ndarray[Any, np.dtype[np.object_]]

_SCALES = ("uniform", "normal")
_AXIS_LETTERS = {"uniform": "u", "normal": "z"}

# A contour's grid stays off the edges of the unit square, where a density may be infinite.
_GRID_RANGES = {"uniform": (0.002, 0.998), "normal": (-3.2, 3.2)}
_GRID_POINTS = {"pdf": 120, "cdf": 50}
_DENSITY_LEVELS = {
    "uniform": [0.2, 0.5, 0.8, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0],
    "normal": [0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3],
}
_CDF_LEVELS = np.arange(1, 10) / 10
_CONTOUR_LABELS: Style = {"fontsize": 7, "fmt": "%g"}
_PICKANDS_POINTS = 201


def _heights(copula: Copula, kind: str, scale: Scale, axis: np.ndarray) -> np.ndarray:
    """Return the copula's "pdf" or "cdf" on the square grid that has this axis along both sides."""
    u = normal_cdf(axis) if scale == "normal" else axis
    with one_off():
        heights = np.asarray(getattr(copula, kind)(np.stack(np.meshgrid(u, u), axis=-1)))
    if kind == "pdf" and scale == "normal":
        # By Sklar's theorem, the density of the normal scores is the copula's times the two normal densities.
        z = np.stack(np.meshgrid(axis, axis), axis=-1)
        heights = heights * np.exp(-0.5 * np.sum(z**2, axis=-1)) / (2.0 * np.pi)
    return heights


def contour(
    copula: Copula | Joint | FitWithCopula,
    kind: Literal["pdf", "cdf"] = "pdf",
    scale: Scale | None = None,
    ax: Axes | None = None,
    **style: StyleValue,
) -> Axes:
    """Draw the contours of a bivariate copula's density or cdf.

    Args:
        copula: A bivariate copula, a ``Joint`` that has one, or a fit of one without covariates.
        kind: "pdf" or "cdf".
        scale: "uniform", or "normal" for standard normal margins. By default only a density is on the normal scale.
        ax: The axes to draw on. By default they are those of a new figure.
        **style: Further arguments of ``Axes.contour``, such as ``levels`` or ``cmap``.

    Returns:
        The axes.

    Raises:
        ValueError: If an option is unknown, or the model is not one bivariate copula.
        TypeError: If the model is neither a copula nor a fit of one.
    """
    if not scale:
        scale = "normal" if kind == "pdf" else "uniform"
    one_of("kind", kind, ("pdf", "cdf"))
    one_of("scale", scale, _SCALES)
    axis = np.linspace(*_GRID_RANGES[scale], _GRID_POINTS[kind])
    heights = _heights(as_pair_copula(copula), kind, scale, axis)

    ax = given_or_new(ax)
    defaults: Style = {"levels": _DENSITY_LEVELS[scale] if kind == "pdf" else _CDF_LEVELS, "linewidths": 1.0}
    if "cmap" not in style:  # matplotlib refuses to take both.
        defaults["colors"] = "C0"
    contours = ax.contour(axis, axis, heights, **defaults | style)
    ax.clabel(contours, **_CONTOUR_LABELS)
    letter = _AXIS_LETTERS[scale]
    ax.set(xlabel=ax.get_xlabel() or f"${letter}_1$", ylabel=ax.get_ylabel() or f"${letter}_2$", aspect="equal")
    return ax


def _on_scale(u: MatrixLike, scale: Scale) -> tuple[np.ndarray, list[str]]:
    """Return columns of probabilities as they are or as normal scores, and a label for each column."""
    one_of("scale", scale, _SCALES)
    values, names = as_matrix("u", u)
    require("u", values, CLOSED_UNIT, "mgljax.pseudo_obs turns raw data into probabilities.")
    if names:
        labels = [escaped(name) for name in names]
    else:
        labels = [f"${_AXIS_LETTERS[scale]}_{{{column + 1}}}$" for column in range(values.shape[1])]
    if scale == "normal":
        values = normal_scores(values)
    return values, labels


def scatter(u: MatrixLike, scale: Scale = "uniform", ax: Axes | None = None, **style: StyleValue) -> Axes:
    """Draw two columns of probabilities against each other.

    Args:
        u: Probabilities of shape (n, 2), such as the result of ``pseudo_obs``.
        scale: "uniform", or "normal" for their normal scores.
        ax: The axes to draw on. By default they are those of a new figure.
        **style: Further arguments of ``Axes.scatter``.

    Returns:
        The axes.

    Raises:
        ValueError: If the scale is unknown, or ``u`` is not two columns of probabilities.
    """
    as_pairs(u)  # This refuses any other number of columns.
    values, labels = _on_scale(u, scale)
    ax = given_or_new(ax)
    ax.scatter(values[:, 0], values[:, 1], **dots(len(values)) | style)
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    if scale == "uniform":
        ax.set(xlim=(0, 1), ylim=(0, 1))
    return ax


def pairs(u: MatrixLike, scale: Scale = "uniform", axes: AxesGrid | Sequence[Sequence[Axes]] | None = None) -> AxesGrid:
    """Draw every pair of columns against each other, in the lower triangle of a grid of plots.

    Args:
        u: Probabilities of shape (n, dim), such as the result of ``pseudo_obs``.
        scale: "uniform", or "normal" for their normal scores.
        axes: The axes to draw on, of shape (dim - 1, dim - 1). By default they are those of a new figure.

    Returns:
        The array of axes, of shape (dim - 1, dim - 1).

    Raises:
        ValueError: If the scale is unknown, ``u`` is not two or more columns of probabilities, or the axes have the
            wrong shape.
    """
    values, labels = _on_scale(u, scale)
    size = len(labels) - 1
    if axes is None and size:
        inches = 1 + 2 * size
        _, axes = plt.subplots(
            size, size, figsize=(inches, inches), sharex=True, sharey=True, squeeze=False, layout="constrained"
        )
    grid = np.asarray(axes)
    if not size or grid.shape != (size, size):
        raise ValueError(f"u must have at least two columns, and axes the shape ({size}, {size}).")
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        ax.scatter(values[:, column], values[:, row + 1], **dots(size * len(values)))
        ax.set(xlabel=labels[column] if row == size - 1 else "", ylabel=labels[row + 1] if column == 0 else "")
    return grid


def pickands(copula: Copula | Joint | FitWithCopula, ax: Axes | None = None, **style: StyleValue) -> Axes:
    """Draw the Pickands function of a bivariate extreme-value copula, within the triangle that bounds it.

    Args:
        copula: A bivariate extreme-value copula, a ``Joint`` that has one, or a fit of one without covariates.
        ax: The axes to draw on. By default they are those of a new figure.
        **style: Further arguments of ``Axes.plot``.

    Returns:
        The axes.

    Raises:
        TypeError: If the model is not an extreme-value copula.
        ValueError: If the model is not one bivariate copula.
    """
    model = as_pair_copula(copula)
    if not isinstance(model, MaxStable):
        raise TypeError(f"Only an extreme-value copula has a Pickands function, and {type(model).__name__} is not one.")
    ax = given_or_new(ax)
    if not ax.lines:  # Several curves on the same axes share one triangle.
        ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], **REFERENCE_LINE)
    t = np.linspace(0.0, 1.0, _PICKANDS_POINTS)
    with one_off():
        ax.plot(t, np.asarray(model.pickands(t)), **style)
    ax.set(xlabel="$t$", ylabel="$A(t)$")
    return ax
