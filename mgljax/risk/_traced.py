"""This module measures draws that are all in memory, by sorting them: those with a user's weights, and traced ones.

A stream's ``tally`` can neither be traced, nor tell counts from likelihood ratios. For equal weights both give the
same estimates.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from ..base._checks import FINITE, NON_NEGATIVE, OPEN_UNIT, Real, array_library, common_dtype, working_dtype
from ..runtime._settings import calls_jax
from ._curves import ranked_curve_thresholds
from ._estimators import deviation_figure, exceedance_figure, layer_figure, level_figures, mean_figure
from ._finishing import RawMeasure, few_draws_notes, finished
from ._moments import Moments
from ._ranked import Ranked
from ._request import FEWEST_BEYOND, Request
from ._results import Figure, Measure
from ._stress import Stressed
from ._weights import Weighting, Weights

# This is a ``Figure``, or a dict of them.
_Figures = TypeVar("_Figures")
# These are the levels, the layers and the thresholds of a request.
_Settings: TypeAlias = tuple[Real | None, Real | None, Real | None]
# These are figures with their settings, by the position of their stress (-1 for none) and the measure's name.
_Results: TypeAlias = dict[tuple[int, str], tuple[Figure, dict[str, Real]]]

_UNSTRESSED = -1


class _Task(NamedTuple):
    """This is all that decides the work, apart from arrays."""

    request: Request  # without its levels, layers and thresholds
    names: tuple[str, ...]
    weighting: Weighting
    wanted: tuple[str, ...] | None


def _undefined_unless(is_valid: Real, figures: _Figures) -> _Figures:
    """Return figures that are NaN, as their derivatives are, where an input was bad."""
    factor = array_library(is_valid).where(is_valid, 1.0, np.nan)
    blanked: _Figures = jax.tree.map(lambda field: field * factor, figures)
    return blanked


def _over_settings(
    figures_at: Callable[[Real], _Figures], settings: Real, event_ndim: int, is_valid: Callable[[Real], Real]
) -> _Figures:
    """Return the figures at each level, layer or threshold, of which one has ``event_ndim`` axes."""

    def checked_figures(setting: Real) -> _Figures:
        return _undefined_unless(is_valid(setting), figures_at(setting))

    shape = settings.shape[: settings.ndim - event_ndim]
    if not shape:
        return checked_figures(settings)
    listed = settings.reshape(-1, *settings.shape[len(shape) :])
    if isinstance(settings, np.ndarray):
        stacked = jax.tree.map(lambda *fields: np.stack(fields), *map(checked_figures, listed))
    else:
        stacked = jax.lax.map(checked_figures, listed)
    figures: _Figures = jax.tree.map(lambda field: field.reshape(*shape, -1), stacked)
    return figures


def _is_layer(layer: Real) -> Real:
    """Tell whether a pair is a finite attachment and a positive limit."""
    return FINITE.contains(layer[0]) & (layer[1] > 0)


def _results(draws: Ranked, settings: _Settings, task: _Task) -> _Results:
    """Return the figures of every requested measure."""
    values = draws.values
    xp = array_library(values)
    levels, layers, thresholds = settings
    results: _Results = {}

    def add_levels(position: int, figures_at: Callable[..., dict[str, Figure]]) -> None:
        assert levels is not None
        at_level = partial(figures_at, rounding=float(np.finfo(levels.dtype).eps))
        for name, figure in _over_settings(at_level, levels.astype(values.dtype), 0, OPEN_UNIT.contains).items():
            results[position, name] = figure, {"level": levels[..., None]}

    if task.request.mean:
        results[_UNSTRESSED, "mean"] = mean_figure(values, draws.weights), {}
        results[_UNSTRESSED, "standard deviation"] = deviation_figure(values, draws.weights), {}
    if levels is not None:
        add_levels(_UNSTRESSED, partial(level_figures, draws))
    for position, stress in enumerate(task.request.stresses):
        stressed = Stressed(values, draws.weights, stress.column(task.names), stress.level)
        results[position, "mean"] = stressed.means(), {}
        add_levels(position, stressed.level_figures)
    if layers is not None:
        figure = _over_settings(partial(layer_figure, draws), layers.astype(values.dtype), 1, _is_layer)
        results[_UNSTRESSED, "layer loss"] = figure, {"attachment": layers[..., :1], "limit": layers[..., 1:]}
    if thresholds is not None:
        thresholds = xp.broadcast_to(thresholds.astype(values.dtype)[..., None], (*thresholds.shape, len(values)))
    elif task.request.curve:
        thresholds = ranked_curve_thresholds(draws)
    if thresholds is not None:
        figure = _over_settings(partial(exceedance_figure, draws), thresholds, 1, FINITE.contains)
        results[_UNSTRESSED, "exceedance"] = figure, {"threshold": thresholds}
    return {key: result for key, result in results.items() if task.wanted is None or key[1] in task.wanted}


def _ranked(lines: Real, weights: Real, weighting: Weighting) -> Ranked:
    """Return the lines and their total, ranked. A single line is its own total."""
    if len(lines) > 1:
        lines = array_library(lines).concatenate([lines, lines.sum(axis=0, keepdims=True)])
    return Ranked(lines, Weights.of(weights, weighting))


@partial(jax.jit, static_argnames="task")
def _traced_results(lines: Real, weights: Real | None, settings: _Settings, task: _Task) -> _Results:
    """Return the figures in the draws' precision, with NaN for those that rest on a bad draw or weight."""
    dtype = working_dtype()
    weights = jax.numpy.ones(lines.shape[1], dtype) if weights is None else weights.astype(dtype)
    draws = _ranked(lines.astype(dtype), weights, task.weighting)
    is_valid = FINITE.contains(draws.values).all(axis=-1) & NON_NEGATIVE.contains(weights).all() & (weights.sum() > 0)
    results = {}
    for (position, name), (figure, setting) in _results(draws, settings, task).items():
        needs_all_lines = position != _UNSTRESSED or "allocation" in name or "diversification" in name
        figure = _undefined_unless(is_valid.all() if needs_all_lines else is_valid, figure)
        results[position, name] = jax.tree.map(lambda field: field.astype(common_dtype(lines)), figure), setting
    return results


def _split(
    request: Request, names: tuple[str, ...], weighting: Weighting, wanted: Sequence[str] | None
) -> tuple[_Settings, _Task]:
    """Return a request's arrays, and the rest of the work's description."""
    flags = request._replace(levels=None, layers=None, thresholds=None)
    task = _Task(flags, names, weighting, None if wanted is None else tuple(wanted))
    return (request.levels, request.layers, request.thresholds), task


def _raw_measures(results: _Results, request: Request) -> list[RawMeasure]:
    """Return the results with their stresses, each of which has its mean first and then its VaR and TVaR."""
    raw_measures = []
    for position, name in sorted(results, key=lambda key: (key[0], key[1] != "mean", key[1] != "VaR")):
        stress = None if position == _UNSTRESSED else request.stresses[position]
        raw_measures.append(RawMeasure(name, *results[position, name], stress=stress))
    return raw_measures


@calls_jax
def traced_measures(
    lines: Real,
    names: tuple[str, ...],
    request: Request,
    moments: Moments,
    weights: Real | None = None,
    weighting: Weighting = "relative",
    wanted: Sequence[str] | None = None,
) -> dict[str, Measure]:
    """Return the requested measures of draws, of which any array may be traced.

    Args:
        lines: The draws, of shape (lines, draws).
        names: The names of the lines, and then of their total.
        request: The measures that are wanted.
        moments: Which moments each line and the total have.
        weights: The draws' weights, or None if they are equally likely.
        weighting: What the weights mean.
        wanted: The names of the only measures to work out. By default they are all that the request has.
    """
    results = _traced_results(lines, weights, *_split(request, names, weighting, wanted))
    return finished(_raw_measures(results, request), moments, names, lines.shape[1])


def _with_rough_note(raw: RawMeasure, draws: Ranked, counts: np.ndarray, names: tuple[str, ...]) -> RawMeasure:
    """Add a note if few draws reach a VaR, a layer or a threshold. Each row stands for its count of draws."""
    if raw.name == "VaR":
        target = "a VaR"
        edges = np.nextafter(raw.figure.estimate, -np.inf)
    elif raw.name in ("layer loss", "exceedance"):
        target = "a layer" if raw.name == "layer loss" else "a threshold"
        edges = raw.settings["attachment" if raw.name == "layer loss" else "threshold"]
    else:
        return raw
    is_beyond = draws.values > edges[..., None]
    return raw._replace(notes=few_draws_notes(target, is_beyond @ counts, names))


def weighted_measures(
    lines: np.ndarray,
    names: tuple[str, ...],
    request: Request,
    moments: Moments,
    weights: np.ndarray,
    weighting: Weighting,
) -> dict[str, Measure]:
    """Return the requested measures of concrete draws. The arguments are those of ``traced_measures``."""
    draws = _ranked(lines, weights, weighting)
    counts = weights if weighting == "counts" else (weights > 0).astype(float)
    if request.levels is not None and weighting != "probabilities":
        _require_draws_beyond(draws, counts, float(request.levels.max()))
    with np.errstate(all="ignore"):
        raw_measures = _raw_measures(_results(draws, *_split(request, names, weighting, None)), request)
        if weighting != "probabilities":
            # A curve is meant to end in few draws.
            raw_measures = [
                raw if request.curve and raw.name == "exceedance" else _with_rough_note(raw, draws, counts, names)
                for raw in raw_measures
            ]
        return finished(raw_measures, moments, names, round(draws.weights.draws))


def _require_draws_beyond(draws: Ranked, counts: np.ndarray, level: float) -> None:
    """Refuse weighted draws that cannot place the total's VaR at this level."""
    mean_ratio = draws.weights.probabilities.sum()
    if mean_ratio <= 1.0 - level:
        raise ValueError(
            f'With weighting="ratios" the weights should have a mean near 1, but it is {mean_ratio:.3g}. '
            'For weights that are known only up to a factor, use weighting="relative".'
        )
    beyond = counts[draws.values[-1] >= draws.quantile(1.0 - level)[-1]].sum()
    if beyond < FEWEST_BEYOND:
        raise ValueError(
            f"With these weights, fewer than {FEWEST_BEYOND} draws lie beyond the level {level}. Give more draws. If "
            "the rows are all the scenarios of a law, or stand for several draws each, say so with weighting=."
        )
