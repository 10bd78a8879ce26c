"""This module draws the results of a Monte Carlo study of an estimator."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import one_of
from ..studies._results import MEASURES, Study, StudyGrid
from ._axes import draw_normal_qq, escaped, given_or_new
from ._style import DATA_COLOUR, REFERENCE_LINE, TRANSLUCENT, Style

_CURVE: Style = {"marker": "o", "markersize": 3, "linewidth": 1.2}
# These measures have an ideal value. The others are positive and fall with n, so they are drawn on a log scale.
_IDEAL_VALUES = {"bias": 0.0, "coverage": 0.95}
_MOST_LEVEL_CHARACTERS = 40  # Labels that are longer than this in all would run into each other.
_TRUTH_HALF_WIDTH = 0.35  # The boxes stand 1 apart.


def study_curves(
    grid: StudyGrid,
    measure: Literal["bias", "variance", "asymptotic_variance", "mse", "coverage"] = "bias",
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure of each parameter's estimates against the sample size, with bars of two Monte Carlo errors.

    Args:
        grid: The result of ``study`` with a list of values for n.
        measure: "bias", "variance", "asymptotic_variance", "mse" or "coverage".
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the measure is unknown.
        TypeError: If ``grid`` is a single study.
    """
    one_of("measure", measure, MEASURES)
    if not isinstance(grid, StudyGrid):
        raise TypeError("study_curves needs a grid of studies. Give study a list of values for n.")
    table = grid.to_frame().reset_index().sort_values("n", kind="stable")
    if "family" in table:
        table = table[table["parameter"] != ""].copy()
        table["parameter"] = table["family"] + ": " + table["parameter"]
    ax = given_or_new(ax)
    for (dim, name), rows in table.groupby(["dim", "parameter"], sort=False):
        label = escaped(str(name))
        if table["dim"].nunique() > 1:
            label += f", d = {dim}"
        ax.errorbar(rows["n"], rows[measure], 2.0 * rows[f"{measure}_mcse"], label=label, **_CURVE)
    if measure in _IDEAL_VALUES:
        ax.axhline(_IDEAL_VALUES[measure], **REFERENCE_LINE)
    else:
        ax.set_yscale("log")
    ax.set(xlabel="n", ylabel="MSE" if measure == "mse" else measure.replace("_", " "))
    ax.legend(frameon=False)
    return ax


def study_selection(study: Study | StudyGrid, ax: Axes | None = None) -> Axes:
    """Draw how often each candidate was selected, with bars of two Monte Carlo errors. A grid gives curves against n.

    Args:
        study: The result of ``study`` with a list as ``fit_family``.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the study had no list of candidates.
    """
    table = (StudyGrid([study]) if isinstance(study, Study) else study).to_frame().reset_index()
    if "selected" not in table:
        raise ValueError("study_selection needs several candidates. Give study a list as fit_family.")
    rates = table.drop_duplicates(["dim", "n", "family"]).sort_values("n", kind="stable")
    ax = given_or_new(ax)
    if isinstance(study, Study):
        names = [escaped(name) for name in rates["family"]]
        ax.barh(names, rates["selected"], xerr=2.0 * rates["selected_mcse"], color=DATA_COLOUR, alpha=TRANSLUCENT)
        ax.invert_yaxis()
        ax.set_xlabel("selection rate")
        return ax
    for (dim, name), rows in rates.groupby(["dim", "family"], sort=False):
        label = escaped(str(name)) + (f", d = {dim}" if rates["dim"].nunique() > 1 else "")
        ax.errorbar(rows["n"], rows["selected"], 2.0 * rows["selected_mcse"], label=label, **_CURVE)
    ax.set(xlabel="n", ylabel="selection rate")
    ax.legend(frameon=False)
    return ax


def study_boxes(study: Study, ax: Axes | None = None) -> Axes:
    """Draw a box plot of each parameter's converged estimates, with its true value marked.

    Args:
        study: The result of ``study`` for one sample size, or one entry of a grid.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.
    """
    ax = given_or_new(ax)
    labels = [escaped(name) for name in study.names]
    ax.boxplot(study.estimates[study.converged], tick_labels=labels, flierprops={"markersize": 2})
    if sum(map(len, labels)) > _MOST_LEVEL_CHARACTERS:
        ax.tick_params(axis="x", labelrotation=90)
    positions = np.arange(1, len(labels) + 1)
    ax.hlines(study.truth, positions - _TRUTH_HALF_WIDTH, positions + _TRUTH_HALF_WIDTH, **REFERENCE_LINE)
    ax.set_ylabel("estimate (dashed: the truth)")
    return ax


def study_qq(study: Study, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a normal QQ plot of (estimate - truth) / se, over the replicates that converged.

    Args:
        study: The result of ``study`` for one sample size, or one entry of a grid.
        parameter: The name of one parameter. By default all are drawn that are not fixed.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the parameter is unknown or fixed.
    """
    free_names = [name for name in study.names if name not in study.fits.fixed]
    one_of("parameter", parameter, (None, *free_names))
    ax = given_or_new(ax)
    is_free = np.isin(study.names, free_names)
    standardised_errors = (study.estimates - study.truth)[:, is_free] / study.se[:, is_free]
    for name, scores in zip(free_names, standardised_errors[study.converged].T, strict=True):
        if parameter in (None, name):
            draw_normal_qq(ax, scores, escaped(name))
    ax.set_ylabel("standardised error")
    ax.legend(frameon=False)
    return ax
