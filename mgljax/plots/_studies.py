"""Pictures of a Monte Carlo study."""

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import one_of
from ..studies._results import MEASURES, Study, StudyGrid
from ._axes import REFERENCE_LINE, given_or_new, normal_qq, plain


def study_curves(grid: StudyGrid, measure: str = "bias", ax: Axes | None = None) -> Axes:
    """A measure against n, with two Monte Carlo errors.

    The measures are "bias", "variance", "asymptotic_variance", "mse" and "coverage".
    """
    one_of("measure", measure, MEASURES)
    if not isinstance(grid, StudyGrid):
        raise TypeError("study_curves needs a grid of studies. Give study a list of values for n.")
    table, ax = grid.to_frame().reset_index().sort_values("n", kind="stable"), given_or_new(ax)
    for (dim, name), rows in table.groupby(["dim", "parameter"], sort=False):
        label = plain(str(name)) + (f", d = {dim}" if table["dim"].nunique() > 1 else "")
        ax.errorbar(
            rows["n"],
            rows[measure],
            2.0 * rows[f"{measure}_mcse"],
            marker="o",
            markersize=3,
            linewidth=1.2,
            label=label,
        )
    if measure in ("bias", "coverage"):
        ax.axhline(0.95 if measure == "coverage" else 0.0, **REFERENCE_LINE)
    else:
        ax.set_yscale("log")
    ax.set(xlabel="n", ylabel="MSE" if measure == "mse" else measure.replace("_", " "))
    ax.legend(frameon=False)
    return ax


def study_boxes(study: Study, ax: Axes | None = None) -> Axes:
    """Box plots of the converged estimates, with the true values marked."""
    ax, positions = given_or_new(ax), np.arange(1, len(study.names) + 1)
    ax.boxplot(
        study.estimates[study.converged],
        tick_labels=[plain(name) for name in study.names],
        flierprops={"markersize": 2},
    )
    ax.hlines(study.truth, positions - 0.35, positions + 0.35, **REFERENCE_LINE)
    ax.set_ylabel("estimate (dashed: the truth)")
    return ax


def study_qq(study: Study, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """A normal QQ plot of (estimate - truth) / se, for one parameter or all."""
    one_of("parameter", parameter, (None, *study.names))
    ax = given_or_new(ax)
    for name, scores in zip(study.names, ((study.estimates - study.truth) / study.se)[study.converged].T, strict=True):
        if parameter in (None, name):
            normal_qq(ax, scores, plain(name))
    ax.set_ylabel("standardised error")
    ax.legend(frameon=False)
    return ax
