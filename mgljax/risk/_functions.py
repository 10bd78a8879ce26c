"""This module holds the public functions of ``mgljax.risk``, which measure draws that are already in memory.

Each checks its arguments, states them as a ``Request``, and hands that to the ``Draws``.
"""

from typing import Literal

import numpy as np

from ..base._checks import is_traced, one_of
from ..base._types import Numbers
from ._draws import Draws, DrawsLike, MomentsLike
from ._moments import BOTH_MOMENTS
from ._request import (
    LayersLike,
    Request,
    StressLike,
    checked_layer,
    checked_levels,
    checked_stresses,
    checked_thresholds,
    full_request,
)
from ._results import Measure, Report
from ._weights import Weighting


def value_at_risk(
    draws: DrawsLike, level: Numbers = 0.99, *, weights: Numbers | None = None, weighting: Weighting = "relative"
) -> Measure:
    """Return the value at risk (VaR): the least draw that at most 1 - level of the draws exceed.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        level: One probability or several, such as 0.995.
        weights: A weight for each draw. By default the draws are equally likely.
        weighting: What the weights mean. "relative" weights are likelihood ratios up to a factor, and are divided by
            their sum. "ratios" are exact likelihood ratios, with a mean of 1, and are used as they are, which is far
            more precise for draws aimed at a tail. "counts" say how many independent draws each row stands for. With
            "probabilities", the rows are all the scenarios of a law, so the figures have no error.

    Returns:
        The VaR of each line and of the total, with its Monte Carlo error.

    Raises:
        ValueError: If a draw is not finite, a level is outside (0, 1), or fewer than 10 draws lie beyond it.

    Examples:
        >>> import mgljax as mj
        >>> float(mj.risk.value_at_risk(range(1, 1001), 0.95))
        950.0
    """
    return Draws.read(draws, weights, weighting).measure("VaR", Request(checked_levels(level)), BOTH_MOMENTS)


def tail_value_at_risk(
    draws: DrawsLike,
    level: Numbers = 0.99,
    *,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the tail value at risk (TVaR): the mean of the worst 1 - level of the draws, also where some tie.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        level: One probability or several, such as 0.995.
        moments: How many moments the law has, for all lines or by line: 0 for no mean, and 1 for no variance.
            By default both are taken as finite, with a note if the largest draws speak against that.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        The TVaR of each line and of the total, with its Monte Carlo error.

    Raises:
        ValueError: If a draw is not finite, a level is outside (0, 1), fewer than 10 draws lie beyond it, or
            ``moments`` does not match the lines.
    """
    return Draws.read(draws, weights, weighting).measure("TVaR", Request(checked_levels(level)), moments)


def value_at_risk_less_mean(
    draws: DrawsLike,
    level: Numbers = 0.99,
    *,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the value at risk less the mean, which is the capital that a premium at cost does not provide.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        level: One probability or several, such as 0.995.
        moments: How many moments the law has, as for ``tail_value_at_risk``.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        That difference for each line and for the total, with its Monte Carlo error.

    Raises:
        ValueError: As for ``tail_value_at_risk``.
    """
    request = Request(checked_levels(level), mean=True)
    return Draws.read(draws, weights, weighting).measure("VaR less mean", request, moments)


def standard_deviation(
    draws: DrawsLike,
    *,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the standard deviation of the draws' law, whose variance is a mean over all of them.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        moments: How many moments the law has, as for ``tail_value_at_risk``. With fewer than 2 the result is infinite.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        That of each line and of the total, with a Monte Carlo error that takes the fourth moment as finite.

    Raises:
        ValueError: If a draw is not finite, or ``moments`` does not match the lines.
    """
    return Draws.read(draws, weights, weighting).measure("standard deviation", Request(mean=True), moments)


def allocation(
    draws: DrawsLike,
    level: Numbers = 0.99,
    *,
    measure: Literal["TVaR", "VaR"] = "TVaR",
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return Euler's allocation: each line's mean over the worst 1 - level of the totals, or at their VaR.

    Args:
        draws: Independent losses: a matrix, frame or dict with a column for each line.
        level: One probability or several, such as 0.995.
        measure: "TVaR" or "VaR", which is allocated. For VaR, the lines are regressed on the totals near it.
        moments: How many moments the law has, as for ``tail_value_at_risk``.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        Each line's part, and last the total's TVaR or VaR, to which the parts add up.

    Raises:
        ValueError: If the measure is unknown, a draw is not finite, a level is outside (0, 1), fewer than 10 draws
            lie beyond it, or ``moments`` does not match the lines.
    """
    one_of("measure", measure, ("TVaR", "VaR"))
    if measure == "VaR":
        request = Request(checked_levels(level), mean=True)
        return Draws.read(draws, weights, weighting).measure("VaR allocation", request, BOTH_MOMENTS)
    return Draws.read(draws, weights, weighting).measure("allocation", Request(checked_levels(level)), moments)


def diversification(
    draws: DrawsLike,
    level: Numbers = 0.99,
    *,
    measure: Literal["TVaR", "VaR"] = "TVaR",
    share: bool = False,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the benefit of diversification: the sum of the lines' risks, less the risk of their total.

    Args:
        draws: Independent losses: a matrix, frame or dict with a column for each line.
        level: One probability or several, such as 0.995.
        measure: "TVaR" or "VaR", by which risk is measured.
        share: Whether to give the benefit as a fraction of the sum of the lines' risks.
        moments: How many moments the law has, as for ``tail_value_at_risk``. VaR needs none.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        The benefit at each level, with its Monte Carlo error.

    Raises:
        ValueError: If the measure is unknown, a draw is not finite, a level is outside (0, 1), fewer than 10 draws
            lie beyond it, or ``moments`` does not match the lines.
    """
    one_of("measure", measure, ("TVaR", "VaR"))
    name = "diversification share" if share else "diversification"
    if measure == "VaR":
        name = f"VaR {name}"
        moments = BOTH_MOMENTS
    return Draws.read(draws, weights, weighting).measure(name, Request(checked_levels(level)), moments)


def layer_loss(
    draws: DrawsLike,
    attachment: Numbers,
    limit: Numbers | None = None,
    *,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the expected loss of an excess layer, which is the mean of min(max(loss - attachment, 0), limit).

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        attachment: The loss at which the layer starts to pay, or several of them.
        limit: The most that the layer pays: one number, or one for each attachment. By default it is unlimited.
        moments: How many moments the law has, as for ``tail_value_at_risk``. A limited layer needs none.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        The expected loss of each layer, applied to each line and to the total, with its Monte Carlo error.

    Raises:
        ValueError: If a draw or an attachment is not finite, a limit is not positive, or the shapes do not match.
    """
    layers = checked_layer(attachment, limit)
    if moments is None and not is_traced(layers) and np.isfinite(layers).all():
        moments = BOTH_MOMENTS  # A bounded payment has every moment, however heavy the tail.
    return Draws.read(draws, weights, weighting).measure("layer loss", Request(layers=layers), moments)


def exceedance(
    draws: DrawsLike,
    thresholds: Numbers | None = None,
    *,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Measure:
    """Return the probability that a loss is greater than a threshold.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        thresholds: One loss or several. By default they make a curve, as far out as the draws reach.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        The probability at each threshold, for each line and for the total, with its Monte Carlo error.

    Raises:
        ValueError: If a draw or a threshold is not finite.
    """
    request = Request(thresholds=checked_thresholds(thresholds), curve=thresholds is None)
    return Draws.read(draws, weights, weighting).measure("exceedance", request, BOTH_MOMENTS)


def stress_test(
    draws: DrawsLike,
    line: str,
    beyond: float,
    level: Numbers = 0.99,
    *,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Report:
    """Return the mean, VaR and TVaR of every line and of the total, given that one of them is beyond its own VaR.

    Args:
        draws: Independent losses: a matrix, frame or dict with a column for each line.
        line: The name of the stressed line, or "total".
        beyond: The level of its VaR, such as 0.9. The test takes the worst 1 - beyond of its draws.
        level: One probability or several, for VaR and TVaR under the stress.
        moments: How many moments the law has, as for ``tail_value_at_risk``.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        A report with those three measures, whose errors allow for that of the stressed line's VaR.

    Raises:
        ValueError: If the line is unknown, a draw is not finite, a level is outside (0, 1), fewer than 10 of the
            stressed draws lie beyond it, or ``moments`` does not match the lines.
    """
    request = Request(checked_levels(level), stresses=checked_stresses({line: beyond}))
    return Report(Draws.read(draws, weights, weighting).measures(request, moments)).stressed(str(line))


def report(
    draws: DrawsLike,
    level: Numbers = 0.99,
    *,
    layers: LayersLike | None = None,
    thresholds: Numbers | None = None,
    stress: StressLike | None = None,
    moments: MomentsLike | None = None,
    weights: Numbers | None = None,
    weighting: Weighting = "relative",
) -> Report:
    """Return the means and all the risk measures of a set of draws.

    Args:
        draws: Independent losses: a vector, or a matrix, frame or dict with a column for each line.
        level: One probability or several, for VaR, TVaR, allocation and diversification.
        layers: The excess layers to price, as a list of pairs (attachment, limit), or one ``Layer``.
        thresholds: The losses whose probability of being exceeded is wanted. By default they make a curve.
        stress: Stress tests, such as {"total": 0.9}: each takes a line to be beyond its VaR at a level, or at several.
        moments: How many moments the law has, as for ``tail_value_at_risk``.
        weights: A weight for each draw, as for ``value_at_risk``.
        weighting: What the weights mean, as for ``value_at_risk``.

    Returns:
        The measures by name. Printed, they make a few tables.

    Raises:
        ValueError: If a draw is not finite, a level is outside (0, 1), fewer than 10 draws lie beyond it, a layer is
            not a pair with a positive limit, or ``moments`` does not match the lines.
    """
    measures = Draws.read(draws, weights, weighting).measures(full_request(level, layers, thresholds, stress), moments)
    return Report(measures, _has_own_thresholds=thresholds is None)
