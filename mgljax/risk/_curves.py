"""This module chooses the thresholds of a default exceedance curve."""

import jax
import numpy as np

from ..base._checks import Real, array_library
from ._groups import WeightedDraws
from ._known import LineLaw
from ._ranked import Ranked
from ._request import FEWEST_BEYOND
from ._weights import held

_CURVE_POINTS = 40
# A default exceedance curve starts no lower than this logit below the median, which is about the 5% quantile.
_CURVE_START = 3.0
# Draws that are aimed at the tail reach very far. Their curve ends at this probability, unless plain ones go further.
_CURVE_END = 1e-5


def curve_levels(farthest_logit: float, zero_share: float) -> np.ndarray:
    """Return the levels of a curve's thresholds among the losses that are not zero, evenly spaced in the logit."""
    last_logit = max(farthest_logit + np.log1p(-zero_share), 0.0)
    logits = np.linspace(-min(last_logit, _CURVE_START), last_logit, _CURVE_POINTS)
    return 1.0 / (1.0 + np.exp(-logits))


def weighted_curve_thresholds(draws: WeightedDraws, count: int) -> np.ndarray:
    """Return what ``curve_thresholds`` does, for weighted draws."""
    draws_beyond = max(FEWEST_BEYOND * len(draws.weights) // count, 1)
    least_share = min(_CURVE_END, FEWEST_BEYOND / count)
    columns = []
    for values in draws.values:
        order = np.argsort(values)
        ordered = values[order]
        shares = np.cumsum(draws.weights[order]) / draws.weights.sum()
        zeros = int(np.searchsorted(ordered, 0.0, "right")) if ordered[0] == 0 < ordered[-1] else 0
        zero_share = min(shares[zeros - 1], 1.0) if zeros else 0.0
        farthest_share = max(1.0 - shares[max(len(shares) - draws_beyond - 1, 0)], least_share)
        levels = zero_share + (1.0 - zero_share) * curve_levels(-np.log(farthest_share), zero_share)
        columns.append(round_numbers(ordered[np.minimum(shares.searchsorted(levels), len(shares) - 1)]))
    return np.array(columns).T


def curve_thresholds(draws: np.ndarray, count: int) -> np.ndarray:
    """Return round numbers near each column's quantiles, with shape (thresholds, columns).

    They are evenly spaced in the logit, as far out as this batch reaches and as leaves enough of all ``count`` draws.
    """
    farthest_logit = np.log(max(min(count / FEWEST_BEYOND, draws.shape[1]), 2.0))
    columns = []
    for ordered in np.sort(draws, axis=1):
        # Zeros are left out, as most of a curve would otherwise stand at a loss of zero.
        zeros = int(np.searchsorted(ordered, 0.0, "right")) if ordered[0] == 0 < ordered[-1] else 0
        levels = curve_levels(farthest_logit, zeros / len(ordered))
        quantiles = ordered[zeros + (levels * (len(ordered) - zeros - 1)).astype(int)]
        columns.append(round_numbers(quantiles))
    return np.array(columns).T


def round_numbers(values: np.ndarray) -> list[float]:
    """Round each value to three significant digits of itself, or of the values' range if that is smaller."""
    step = 10.0 ** np.floor(np.log10(np.minimum(np.abs(values), np.ptp(values)) / 100.0))
    rounded = np.where(step > 0, np.round(values / step) * step, values)
    # Going through text turns 0.30000000000000004 into 0.3.
    return [float(f"{value:.14g}") for value in rounded]


def ranked_curve_thresholds(draws: Ranked) -> Real:
    """Return what ``curve_thresholds`` does, for weighted draws in memory. Under a trace they are not rounded."""
    xp = array_library(draws.values, draws.weights)
    values = held(draws.values)
    starts_at_zero = (values.min(axis=-1) == 0) & (values.max(axis=-1) > 0)
    covered = xp.where(starts_at_zero, held(draws.weights.mean(values > 0)), 1.0)
    is_among_largest = values >= draws.largest(FEWEST_BEYOND)[:, None]
    least_share = min(_CURVE_END, FEWEST_BEYOND / values.shape[1])
    farthest_share = xp.clip(held(draws.weights.mean(is_among_largest)), least_share, 0.5)
    last_logit = xp.maximum(xp.log(covered / farthest_share), 0.0)
    logits = xp.linspace(-xp.minimum(last_logit, _CURVE_START), last_logit, _CURVE_POINTS)
    tails = covered / (1.0 + xp.exp(logits))
    if xp is not np:
        return jax.lax.map(draws.quantile, tails)
    quantiles = np.array([draws.quantile(tail) for tail in tails])
    return np.array([round_numbers(column) for column in quantiles.T]).T


def law_curve_thresholds(law: LineLaw) -> np.ndarray:
    """Return what ``curve_thresholds`` does, for one line whose law is known."""
    above_negative, above_zero = law.exceedances(np.array([-np.finfo(np.float32).tiny, 0.0]))[:, 0]
    zero_share = 1.0 - above_zero if above_negative == 1 and above_zero > 0 else 0.0
    levels = zero_share + (1.0 - zero_share) * curve_levels(-np.log(_CURVE_END), zero_share)
    return np.array(round_numbers(law.quantiles(levels)[:, 0]))[:, None]
