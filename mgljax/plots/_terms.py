"""This module draws what each term of a fit's formulas adds to its linear predictor, with a confidence band.

A smooth of one variable or a plain number is drawn as a curve, a smooth of more as a surface, and levels as points.
"""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base._checks import one_of
from ..formulas._smooths import Smooth
from ..results._effects import Effect
from ..results._estimates import Band, Estimates, effects_of, fitted, student_score
from ._axes import escaped, given_or_new
from ._style import BAND, REFERENCE_LINE, Style

_CURVE_POINTS = 200
_SURFACE_POINTS = 60  # along each side
_SURFACE_COLOURS = 14

# The data are shown by at most so many marks: a rug below a curve, or dots on a surface.
_MOST_MARKS = 2000
_RUG: Style = {"color": "0.2", "linewidth": 0.5}
_RUG_HEIGHT = 0.03  # This is a share of the axes' height.
_SURFACE_DOTS: Style = {"color": "0.2", "markersize": 1}

# Levels are named up to so many, and their names are turned upright if they have more characters than this in all.
_MOST_LABELS = 25
_MOST_LEVEL_CHARACTERS = 36

_MOST_PANELS = 48
_PANEL_INCHES = (4.4, 3.5)


def _band(fit: Estimates, effect: Effect, columns: np.ndarray, level: float) -> Band:
    """Return the effect with its pointwise band, at rows of the term's own design ``columns``."""
    estimate = columns @ fitted(fit).coefficients[effect.coefficients]
    # The padding gives the coefficients before the term's a weight of 0.
    errors = fitted(fit).errors_of(np.pad(columns, ((0, 0), (effect.coefficients.start, 0))))
    half_width = student_score(level, fitted(fit).df_of(effect.coefficients)) * errors
    return Band(estimate, estimate - half_width, estimate + half_width)


def _evenly_chosen(values: np.ndarray) -> np.ndarray:
    """Return the distinct rows of an array, or if there are many, an even share of them with both extremes."""
    distinct = np.unique(values, axis=0)
    chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_MARKS)).astype(int)
    return np.asarray(distinct[chosen])


def _draw_curve(ax: Axes, grid: np.ndarray, band: Band, observed: np.ndarray) -> None:
    """Draw a curve with its band, above a rug of the observed values. A band without ends fills the axes' height."""
    (curve,) = ax.plot(grid, band.estimate)
    ax.fill_between(grid, band.lower, band.upper, color=curve.get_color(), **BAND)
    is_undetermined = np.isinf(band.upper)
    if is_undetermined.any():
        ax.fill_between(grid, 0, 1, where=is_undetermined, transform=ax.get_xaxis_transform(), **BAND)
    ax.axhline(0.0, **REFERENCE_LINE)
    marks = _evenly_chosen(observed)
    if len(marks):
        opacity = min(1.0, 0.15 + 50 / len(marks))  # Many marks are faint, so that their density shows.
        ax.vlines(marks, 0.0, _RUG_HEIGHT, transform=ax.get_xaxis_transform(), alpha=opacity, **_RUG)


def _draw_points(ax: Axes, labels: Sequence[object], band: Band) -> None:
    """Draw a point with its interval for each label."""
    positions = np.arange(len(labels))
    is_crowded = len(labels) > _MOST_LABELS
    ax.vlines(positions, band.lower, band.upper, alpha=0.3 if is_crowded else 1.0)
    # An effect that the data do not determine has no estimate, and its interval has no ends.
    is_undetermined = np.isinf(band.upper)
    ax.plot(positions, np.where(is_undetermined, np.nan, band.estimate), "o", markersize=2 if is_crowded else 5)
    if is_undetermined.any():
        ax.vlines(positions[is_undetermined], 0, 1, transform=ax.get_xaxis_transform(), linestyles="dotted")
    ax.axhline(0.0, **REFERENCE_LINE)
    if not is_crowded:
        texts = [escaped(str(label)) for label in labels]
        ax.set_xticks(positions, texts, rotation=90 if sum(map(len, texts)) > _MOST_LEVEL_CHARACTERS else 0)
        ax.set_xlim(-0.5, len(labels) - 0.5)


def _draw_levels(
    ax: Axes, fit: Estimates, effect: Effect, labels: Sequence[object], columns: np.ndarray, level: float
) -> None:
    """Draw the levels' effects. If the data do not determine the baseline, they are drawn against another level."""
    band = _band(fit, effect, columns, level)
    is_determined = np.isfinite(band.upper)
    # Against itself any level is determined, so a baseline is of use only if a second one is too.
    if not is_determined.all() and is_determined.sum() < 2:
        bands_by_baseline = [_band(fit, effect, columns - baseline, level) for baseline in columns]
        determined_counts = [np.isfinite(contrast.upper).sum() for contrast in bands_by_baseline]
        if max(determined_counts) >= 2:
            best = int(np.argmax(determined_counts))
            band = bands_by_baseline[best]
            ax.set_ylabel(ax.get_ylabel() + escaped(f", against {labels[best]}"))
    _draw_points(ax, labels, band)


def _observed_variables(fit: Estimates, effect: Effect, smooth: Smooth) -> np.ndarray:
    """Return the smooth's variables in the fitted rows that it applies to. A saved model has no such rows."""
    sample = fitted(fit).sample
    design = effect.term.design
    if sample is None or sample.frame is None or design is None or design.formula is None:
        return np.empty((0, len(smooth.axes)))
    inputs = design.formula.inputs(smooth.call, sample.frame)
    applies = (smooth.factor(inputs) != 0) & (sample.weights > 0)
    return np.asarray(np.column_stack(inputs.variables)[applies])


def _draw_smooth_curve(ax: Axes, fit: Estimates, effect: Effect, smooth: Smooth, level: float) -> None:
    """Draw a smooth of one variable between its outer knots. The rug of a cyclic one is folded into one period."""
    knots = smooth.axes[0].knots
    observed = _observed_variables(fit, effect, smooth)[:, 0]
    if smooth.axes[0].is_cyclic:
        observed = knots[0] + (observed - knots[0]) % np.ptp(knots)
    grid = np.union1d(np.linspace(knots[0], knots[-1], _CURVE_POINTS), knots)
    _draw_curve(ax, grid, _band(fit, effect, smooth.basis([grid]), level), observed)
    ax.set_xlabel(escaped(smooth.call.inputs[0].label))


def _draw_surface(ax: Axes, fit: Estimates, effect: Effect, smooth: Smooth, level: float) -> None:
    """Draw a smooth of two variables in colour, hatched where its band holds 0. A third is held at its middle knot."""
    sides = [np.linspace(axis.knots[0], axis.knots[-1], _SURFACE_POINTS) for axis in smooth.axes[:2]]
    x, y = np.meshgrid(*sides)
    held_values = [float(np.median(axis.knots)) for axis in smooth.axes[2:]]
    columns = smooth.basis([x.ravel(), y.ravel(), *(np.full(x.size, value) for value in held_values)])
    estimate, lower, upper = (values.reshape(x.shape) for values in _band(fit, effect, columns, level))

    # The colours are symmetric about 0, so that white is no effect.
    largest = np.abs(estimate).max() or 1.0
    filled = ax.contourf(x, y, estimate, _SURFACE_COLOURS, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.figure.colorbar(filled, ax=ax, label=ax.get_ylabel())
    # This is how far 0 lies inside the band. It is capped, so that one finite range of levels covers it.
    depth_of_zero = np.minimum(np.minimum(upper, -lower), largest)
    if depth_of_zero.max() > 0:
        hatched = ax.contourf(x, y, depth_of_zero, [0.0, 2.0 * largest], colors="none", hatches=["//"])
        hatched.set(edgecolor="0.6", linewidth=0)
    marks = _evenly_chosen(_observed_variables(fit, effect, smooth)[:, :2])
    ax.plot(marks[:, 0], marks[:, 1], ".", scalex=False, scaley=False, **_SURFACE_DOTS)

    labels = [escaped(variable.label) for variable in smooth.call.inputs]
    held_text = "".join(f", at {labels[2]} = {value:.4g}" for value in held_values)
    ax.set(xlabel=labels[0] + held_text, ylabel=labels[1])


def _draw_random_effects(ax: Axes, fit: Estimates, effect: Effect, smooth: Smooth, level: float) -> None:
    """Draw the random effect of each level, from the least to the greatest."""
    order = np.argsort(fitted(fit).coefficients[effect.coefficients], kind="stable")
    labels = [smooth.levels[position] for position in order]
    _draw_points(ax, labels, _band(fit, effect, np.eye(smooth.width)[order], level))
    ax.set_xlabel("levels, by their effect")


def _draw_unpenalised_term(ax: Axes, fit: Estimates, effect: Effect, level: float) -> None:
    """Draw a term against its variable, if it has just one and the data are at hand, or else draw its coefficients."""
    sample = fitted(fit).sample
    design = effect.term.design
    span = effect.span
    assert design is not None
    variables = design.formula.columns_of(span.label) if design.formula else []
    if sample is None or sample.frame is None or design.formula is None or len(variables) != 1:
        names = [name.removeprefix(span.label) or name for name in design.names[span.columns]]
        _draw_levels(ax, fit, effect, names, np.eye(span.width), level)
        return

    # The fitted rows' own columns serve for any transform, even one that cannot be predicted.
    (variable,) = variables
    columns = sample.covariates[effect.term.name][:, span.columns]
    values = sample.frame[variable].reset_index(drop=True)
    distinct = values[sample.weights > 0].drop_duplicates().sort_values()
    shown = distinct.iloc[_evenly_chosen(np.arange(len(distinct)))]
    is_continuous = values.dtype.kind in "iuf" and variable not in design.formula.levels and len(distinct) > 2
    if is_continuous:
        # The curve is given a mean of 0 over the rows, like a smooth.
        centred = columns[shown.index] - sample.weights @ columns / sample.weights.sum()
        grid = shown.to_numpy(float)
        _draw_curve(ax, grid, _band(fit, effect, centred, level), observed=grid)
    else:
        _draw_levels(ax, fit, effect, list(shown), columns[shown.index], level)
    ax.set_xlabel(escaped(variable))


def _drawable_effects(fit: Estimates) -> dict[str, Effect]:
    """Return the fit's terms by name, without the intercepts, and refuse a fit that has none."""
    if not isinstance(fit, Estimates):
        raise TypeError(f"fit must be one fitted model, but it is a {type(fit).__name__}.")
    effects = {effect.name: effect for effect in effects_of(fit) if effect.span.label != "Intercept"}
    if not effects:
        raise ValueError("The fit has no terms to plot. Give it a formula, such as 's(year)'.")
    return effects


def term(fit: Estimates, name: str | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw one term on its link scale, with a pointwise band and a rug of the data.

    A surface is hatched where its band holds 0.

    Args:
        fit: A fitted model with covariates.
        name: One of the terms in ``fit.term_tests()``. By default it is the first smooth, or else the first term.
        level: The confidence level of the band.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If ``fit`` is not one fitted model.
        ValueError: If it has no terms, the name is unknown, or the level is outside (0, 1).
    """
    effects = _drawable_effects(fit)
    if name is None:
        smooth_names = [effect.name for effect in effects.values() if effect.span.smooth]
        name = smooth_names[0] if smooth_names else next(iter(effects))
    one_of("name", name, tuple(effects))
    effect = effects[name]
    smooth = effect.span.smooth

    ax = given_or_new(ax)
    ax.set_ylabel(escaped(f"effect on {effect.term.link.describe(effect.term.name)}"))
    edf_text = f", edf {effect.span.edf:.1f}" if smooth else ""
    ax.set_title(escaped(name) + edf_text, fontsize="medium")
    if smooth is None:
        _draw_unpenalised_term(ax, fit, effect, level)
    elif not smooth.axes:
        _draw_random_effects(ax, fit, effect, smooth, level)
    elif len(smooth.axes) == 1:
        _draw_smooth_curve(ax, fit, effect, smooth, level)
    else:
        _draw_surface(ax, fit, effect, smooth, level)
    return ax


def terms(fit: Estimates, names: str | Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """Draw a page with a panel for each of several terms, as ``term`` draws it.

    Args:
        fit: A fitted model with covariates.
        names: Some of the terms in ``fit.term_tests()``. By default all but the intercepts are drawn.
        level: The confidence level of the bands.

    Returns:
        The new figure.

    Raises:
        TypeError: If ``fit`` is not one fitted model.
        ValueError: If there are no terms or more than 48, a name is unknown, or the level is outside (0, 1).
    """
    effects = _drawable_effects(fit)
    if names is None:
        names = list(effects)
    names = [names] if isinstance(names, str) else list(names)
    if not 0 < len(names) <= _MOST_PANELS:
        raise ValueError(
            f"A page holds 1 to {_MOST_PANELS} terms, but there are {len(names)}. Choose some, with names=."
        )
    for name in names:
        one_of("A term", name, tuple(effects))

    # Panels stand three abreast, but four make a square.
    across = 2 if len(names) == 4 else min(len(names), 3)
    down = math.ceil(len(names) / across)
    width, height = _PANEL_INCHES
    figure = plt.figure(figsize=(width * across, height * down), layout="constrained")
    for position, name in enumerate(names, 1):
        term(fit, name, level, figure.add_subplot(down, across, position))
    return figure
