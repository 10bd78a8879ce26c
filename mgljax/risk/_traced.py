"""This module measures draws under ``jit``, ``grad`` and ``vmap``, with the estimates that ``tally`` gives on the host.

An estimate comes with each draw's influence on it, from which its error follows. Errors have no derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import FINITE, NON_NEGATIVE, OPEN_UNIT, Real, common_dtype, working_dtype
from ..runtime._settings import calls_jax
from ._moments import Moments
from ._ranked import Cut, Ranked, ratio_or_zero
from ._request import FEWEST_BEYOND, TOTAL, Request
from ._results import MEASURE_NAMES, Figure, Measure
from ._weights import Weighting, Weights, held, tangent

# A default exceedance curve has so many points, and starts no lower than this logit below the median.
_CURVE_POINTS = 40
_CURVE_START = 3.0

Figures = TypeVar("Figures")


class _Estimate(NamedTuple):
    """This is an estimate for each column, with each draw's influence on it."""

    value: Array
    influences: Array

    def figure(self, weights: Weights) -> Figure:
        """Return the estimate with its standard error."""
        return Figure(self.value, weights.error(self.influences))  # type: ignore[arg-type]


def _mean_figure(values: Array, weights: Weights) -> Figure:
    """Return the means of the values, with errors that allow for the degree of freedom that a mean takes."""
    count = values.shape[-1]
    return Figure(weights.mean(values), weights.error(values) * np.sqrt(count / (count - 1)))


def _tail_means(values: Array, at_quantile: Array, shares: Array, tail: Array, weights: Weights) -> _Estimate:
    """Return the means over a tail, as their values at its edge plus the mean excess over those.

    In that form, which is Rockafellar and Uryasev's, a move of the edge changes nothing to first order.
    """
    excess = shares * (values - held(at_quantile)[:, None]) / tail
    return _Estimate(held(at_quantile) + weights.mean(excess), excess)


def _allocation(values: Array, total: Cut, tail: Array, weights: Weights) -> _Estimate:
    """Return each column's mean over the total's tail."""
    means = _tail_means(values, total.near.value(values), total.shares, tail, weights)
    # Draws that cross the edge, some in and some out, change the lines' parts but not their sum.
    crossings = total.near.band * tangent(values[-1]) * held(total.near.residuals(values))
    return means._replace(value=means.value + total.density * crossings.sum(axis=-1) / held(tail))


def _diversification(risks: _Estimate, weights: Weights) -> tuple[Figure, Figure]:
    """Return the sum of the lines' risks less the total's, as an amount and as a share of that sum."""
    lines = slice(0, max(len(risks.value) - 1, 1))  # A single line is its own total.
    sum_of_lines = risks.value[lines].sum(keepdims=True)
    on_sum = risks.influences[lines].sum(axis=0, keepdims=True)
    benefit = _Estimate(sum_of_lines - risks.value[-1], on_sum - risks.influences[-1])
    ratio = ratio_or_zero(risks.value[-1], sum_of_lines)
    on_share = (ratio * on_sum - risks.influences[-1]) / sum_of_lines
    share = _Estimate(jnp.where(sum_of_lines > 0, 1.0 - ratio, jnp.nan), on_share)
    return benefit.figure(weights), share.figure(weights)


def _level_figures(draws: Ranked, level: Array, rounding: float) -> dict[str, Figure]:
    """Return the figures of each measure that has a level, at one level."""
    values = draws.values
    weights = draws.weights
    tail = 1.0 - level
    cut = draws.cut(tail, rounding)
    tvar = _tail_means(values, cut.quantile, cut.shares, tail, weights)
    tvar_benefit, tvar_share = _diversification(tvar, weights)
    var_benefit, var_share = _diversification(_Estimate(cut.quantile, cut.influences), weights)
    figures = {
        "VaR": Figure(cut.quantile, cut.error),
        "TVaR": tvar.figure(weights),
        "allocation": _allocation(values, cut.of_column(-1), tail, weights).figure(weights),
        "diversification": tvar_benefit,
        "diversification share": tvar_share,
        "VaR diversification": var_benefit,
        "VaR diversification share": var_share,
    }
    return _undefined_unless(OPEN_UNIT.contains(level), figures)


def _layer_figure(draws: Ranked, layer: Array) -> Figure:
    """Return what one layer pays on each column. Where no draw reaches it, the error is what one full loss adds."""
    attachment, limit = layer
    excess = draws.values - attachment
    figure = _mean_figure(jnp.where(excess > limit, limit, jnp.where(excess > 0, excess, 0.0)), draws.weights)
    one_draw = _least_error(draws.weights)
    error = jnp.where((excess > 0).any(axis=-1) | (one_draw == 0), figure.se, held(limit) * one_draw)
    return _undefined_unless(FINITE.contains(attachment) & (limit > 0), figure._replace(se=error))  # type: ignore[arg-type]


def _least_error(weights: Weights) -> Array:
    """Return the error of a probability that rests on one draw of the usual weight."""
    return jnp.sum(weights.value_factors**2)


def _exceedance_figure(draws: Ranked, thresholds: Array) -> Figure:
    """Return the probability beyond one threshold in each column, with the slope that the density there gives it."""
    is_beyond = draws.values > thresholds[:, None]
    probability = draws.weights.mean(is_beyond)
    cut = draws.cut(held(probability))
    crossings = cut.density * (cut.near.value(tangent(draws.values)) - tangent(thresholds))
    is_certain = is_beyond.all(axis=-1) | ~is_beyond.any(axis=-1)
    error = jnp.where(is_certain, _least_error(draws.weights), draws.weights.error(is_beyond))
    return _undefined_unless(FINITE.contains(thresholds), Figure(probability + crossings, error))  # type: ignore[arg-type]


def _curve_thresholds(draws: Ranked) -> Array:
    """Return quantiles that are evenly spaced in the logit and leave zeros out, with shape (thresholds, columns)."""
    values = held(draws.values)
    starts_at_zero = (values.min(axis=-1) == 0) & (values.max(axis=-1) > 0)
    covered = jnp.where(starts_at_zero, held(draws.weights.mean(values > 0)), 1.0)
    last_logit = jnp.maximum(np.log(max(values.shape[1] / FEWEST_BEYOND, 2.0)) + jnp.log(covered), 0.0)
    logits = jnp.linspace(-jnp.minimum(last_logit, _CURVE_START), last_logit, _CURVE_POINTS)
    return jax.lax.map(draws.quantile, covered * jax.nn.sigmoid(-logits))  # type: ignore[no-any-return]


def _undefined_unless(is_valid: Array, figures: Figures) -> Figures:
    """Return figures that are NaN, as their derivatives are, where an input was bad."""
    return jax.tree.map(lambda field: field * jnp.where(is_valid, 1.0, jnp.nan), figures)  # type: ignore[no-any-return]


def _over_settings(figures_at: Callable[[Array], Figures], settings: Array, event_ndim: int) -> Figures:
    """Return the figures at each level, layer or threshold, of which one has ``event_ndim`` axes."""
    shape = settings.shape[: settings.ndim - event_ndim]
    if not shape:
        return figures_at(settings)
    figures = jax.lax.map(figures_at, settings.reshape(-1, *settings.shape[len(shape) :]))
    return jax.tree.map(lambda field: field.reshape(*shape, -1), figures)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnames=("flags", "weighting", "wanted"))
def _figures(
    lines: Array,
    given_weights: Array | None,
    settings: tuple[Array | None, Array | None, Array | None],
    flags: Request,
    weighting: Weighting,
    wanted: tuple[str, ...] | None,
) -> dict[str, tuple[Figure, dict[str, Array]]]:
    """Return each wanted measure's figures and settings. The request's arrays come apart from its ``flags``."""
    dtype = working_dtype()
    levels, layers, thresholds = settings
    values = lines.astype(dtype)
    if len(values) > 1:
        values = jnp.concatenate([values, values.sum(axis=0, keepdims=True)])
    given_weights = jnp.ones(values.shape[1], dtype) if given_weights is None else given_weights.astype(dtype)
    draws = Ranked(values, Weights.of(given_weights, weighting))

    measures: dict[str, tuple[Figure, dict[str, Array]]] = {}
    if flags.mean:
        measures["mean"] = _mean_figure(values, draws.weights), {}
    if levels is not None:
        at_level = partial(_level_figures, draws, rounding=float(np.finfo(levels.dtype).eps))
        for name, figure in _over_settings(at_level, levels.astype(dtype), 0).items():
            measures[name] = figure, {"level": levels[..., None]}
    if layers is not None:
        figure = _over_settings(partial(_layer_figure, draws), layers.astype(dtype), 1)
        measures["layer loss"] = figure, {"attachment": layers[..., :1], "limit": layers[..., 1:]}
    if thresholds is not None:
        thresholds = jnp.broadcast_to(thresholds.astype(dtype)[..., None], (*thresholds.shape, len(values)))
    elif flags.curve:
        thresholds = _curve_thresholds(draws)
    if thresholds is not None:
        figure = _over_settings(partial(_exceedance_figure, draws), thresholds, 1)
        measures["exceedance"] = figure, {"threshold": thresholds}

    is_valid = FINITE.contains(values).all(axis=-1)
    is_valid &= NON_NEGATIVE.contains(given_weights).all() & (given_weights.sum() > 0)
    results = {}
    for name, (figure, setting) in measures.items():
        if wanted is None or name in wanted:
            needs_all_lines = "allocation" in name or "diversification" in name
            figure = _undefined_unless(is_valid.all() if needs_all_lines else is_valid, figure)
            results[name] = jax.tree.map(lambda field: field.astype(common_dtype(lines)), figure), setting
    return results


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
    settings = (request.levels, request.layers, request.thresholds)
    flags = request._replace(levels=None, layers=None, thresholds=None)
    results = _figures(lines, weights, settings, flags, weighting, None if wanted is None else tuple(wanted))
    measures = {}
    for name in sorted(results, key=MEASURE_NAMES.index):
        figure, setting = results[name]
        figure = moments.applied(name, figure, setting.get("limit", np.inf) == np.inf)
        blank = Figure(np.zeros(len(names)), np.zeros(len(names)))
        lacks_moment = np.any(moments.applied(name, blank)[:2])
        notes = tuple(moments.notes(names)) if lacks_moment else ()
        columns = (TOTAL,) if "diversification" in name else names
        measures[name] = Measure(name, columns, figure, setting, lines.shape[1], notes)
    return measures
