"""This module estimates each risk measure from ranked draws, in NumPy or in JAX, as ``tally`` does from a stream.

An estimate comes with each draw's influence on it, from which its error follows. Errors have no derivatives. The last
column of the draws is their total.
"""

from typing import NamedTuple

import numpy as np

from ..base._checks import Real, array_library
from ._ranked import Cut, LocalLine, Ranked, ratio_or_zero
from ._results import Figure
from ._weights import Weights, held, tangent

# The slope of a density takes n^(6/7) of a tail's n draws, which is this power of the tail's relative error, but no
# more than this share of them.
_SLOPE_BANDWIDTH_POWER = 2.0 / 7.0
_WIDEST_SLOPE_BAND = 0.75


class Estimate(NamedTuple):
    """This is an estimate for each column, with each draw's influence on it."""

    value: Real
    influences: Real

    def figure(self, weights: Weights) -> Figure:
        """Return the estimate with its standard error."""
        return Figure(self.value, weights.error(self.influences))


def mean_figure(values: Real, weights: Weights) -> Figure:
    """Return the means of the values, with errors that allow for the degree of freedom that a mean takes."""
    xp = array_library(values, weights)
    allowance = xp.sqrt(weights.draws / xp.maximum(weights.draws - 1.0, 1.0))
    return Figure(weights.mean(values), allowance * weights.error(values))


def deviation_figure(values: Real, weights: Weights) -> Figure:
    """Return the standard deviations of the values. That of a constant has no error, and a slope of 0."""
    xp = array_library(values, weights)
    variance = mean_figure((values - weights.mean(values)[:, None]) ** 2, weights)
    varies = variance.estimate > 0
    deviation = xp.where(varies, xp.sqrt(xp.where(varies, variance.estimate, 1.0)), 0.0)
    return Figure(deviation, ratio_or_zero(variance.se, 2.0 * held(deviation)))


def tail_means(values: Real, at_quantile: Real, shares: Real, tail: Real, weights: Weights) -> Estimate:
    """Return the means over a tail, as their values at its edge plus the mean excess over those.

    In that form, which is Rockafellar and Uryasev's, a move of the edge changes nothing to first order.
    """
    excess = shares * (values - held(at_quantile)[:, None]) / tail
    return Estimate(held(at_quantile) + weights.mean(excess), excess)


def _crossings(values: Real, total: Cut) -> Real:
    """Return zeros whose slopes are those of the columns' sums over the total's tail, as draws cross its edge.

    Some come in and some go out, which changes the lines' parts but not their sum.
    """
    moves = total.near.for_value * tangent(values[-1])
    return total.density * (moves * held(total.near.residuals(values))).sum(axis=-1)


def _allocation(values: Real, total: Cut, tail: Real, weights: Weights) -> Estimate:
    """Return each column's mean over the total's tail."""
    means = tail_means(values, total.near.value(values), total.shares, tail, weights)
    return means._replace(value=means.value + _crossings(values, total) / held(tail))


def _smooth_var_allocation(draws: Ranked, total: Cut, tail: Real) -> Real:
    """Return the VaR allocation by a kernel regression, which is smooth in the draws and so gives its derivatives.

    They hold the slope of a density, for which the band must be wider than for the allocation itself.
    """
    xp = array_library(draws.values, draws.weights, tail)
    nearer_end = xp.minimum(tail, 1.0 - tail)
    relative_error = draws.weights.tail_error(total.shares) / nearer_end
    half_band = nearer_end * xp.minimum(relative_error**_SLOPE_BANDWIDTH_POWER, _WIDEST_SLOPE_BAND)
    reach = 0.5 * (draws.quantile(tail - half_band) - draws.quantile(tail + half_band))[-1]
    distances = draws.values[-1] - total.quantile
    kernel = xp.maximum(1.0 - ratio_or_zero(distances, reach) ** 2, 0.0)
    in_band = xp.where(total.near.is_atom | (reach == 0), distances == 0, kernel)
    return LocalLine.of(distances, in_band * draws.weights.probabilities, xp.inf).value(draws.values)


def _var_allocation(draws: Ranked, total: Cut, tail: Real) -> Figure:
    """Return each column's mean given that the total is at its VaR, from the regression on the total near there."""
    xp = array_library(draws.values, total)
    values = held(draws.values)
    near = total.near
    scatter = ratio_or_zero(near.for_value, held(draws.weights.probabilities)) * near.residuals(values)
    errors = draws.weights.error(scatter + near.slope(values)[:, None] * total.influences)
    parts = near.value(values)
    if xp is not np:
        parts = parts + tangent(_smooth_var_allocation(draws, total, held(tail)))
    return Figure(xp.append(parts[:-1], total.quantile), xp.append(errors[:-1], total.error))


def _diversification(risks: Estimate, weights: Weights) -> tuple[Figure, Figure]:
    """Return the sum of the lines' risks less the total's, as an amount and as a share of that sum."""
    xp = array_library(risks)
    lines = slice(0, max(len(risks.value) - 1, 1))  # A single line is its own total.
    sum_of_lines = risks.value[lines].sum(keepdims=True)
    on_sum = risks.influences[lines].sum(axis=0, keepdims=True)
    benefit = Estimate(sum_of_lines - risks.value[-1], on_sum - risks.influences[-1])
    ratio = ratio_or_zero(risks.value[-1], sum_of_lines)
    on_share = (ratio * on_sum - risks.influences[-1]) / sum_of_lines
    share = Estimate(xp.where(sum_of_lines > 0, 1.0 - ratio, xp.nan), on_share)
    return benefit.figure(weights), share.figure(weights)


def level_figures(draws: Ranked, level: Real, rounding: float) -> dict[str, Figure]:
    """Return the figures of each measure that has a level, at one level, which is known to within ``rounding``."""
    values = draws.values
    weights = draws.weights
    tail = 1.0 - level
    cut = draws.cut(tail, rounding)
    total = cut.of_column(-1)
    tvar = tail_means(values, cut.quantile, cut.shares, tail, weights)
    tvar_benefit, tvar_share = _diversification(tvar, weights)
    var_benefit, var_share = _diversification(Estimate(cut.quantile, cut.influences), weights)
    return {
        "VaR": Figure(cut.quantile, cut.error),
        "TVaR": tvar.figure(weights),
        "allocation": _allocation(values, total, tail, weights).figure(weights),
        "diversification": tvar_benefit,
        "diversification share": tvar_share,
        "VaR diversification": var_benefit,
        "VaR diversification share": var_share,
        "VaR less mean": Estimate(cut.quantile - weights.mean(values), cut.influences - values).figure(weights),
        "VaR allocation": _var_allocation(draws, total, tail),
    }


def _least_error(weights: Weights) -> Real:
    """Return the error of a probability that rests on one draw of the usual weight."""
    return (weights.value_factors**2).sum()


def layer_figure(draws: Ranked, layer: Real) -> Figure:
    """Return what one layer pays on each column. Where no draw reaches it, the error is what one full loss adds."""
    xp = array_library(draws.values, draws.weights, layer)
    attachment, limit = layer
    excess = draws.values - attachment
    figure = mean_figure(xp.where(excess > limit, limit, xp.where(excess > 0, excess, 0.0)), draws.weights)
    one_draw = _least_error(draws.weights)
    is_unreached = (held(draws.weights.mean(excess > 0)) == 0) & (one_draw > 0)
    return figure._replace(se=xp.where(is_unreached, held(limit) * one_draw, figure.se))


def exceedance_figure(draws: Ranked, thresholds: Real) -> Figure:
    """Return the probability beyond one threshold in each column, with the slope that the density there gives it."""
    xp = array_library(draws.values, draws.weights, thresholds)
    is_beyond = draws.values > thresholds[:, None]
    probability = draws.weights.mean(is_beyond)
    if xp is not np:
        cut = draws.cut(held(probability))
        probability = probability + cut.density * (cut.near.value(tangent(draws.values)) - tangent(thresholds))
    error = draws.weights.error(is_beyond)
    is_one_sided = (probability == 0) | is_beyond.all(axis=-1)
    return Figure(probability, xp.where(is_one_sided, xp.maximum(error, _least_error(draws.weights)), error))
