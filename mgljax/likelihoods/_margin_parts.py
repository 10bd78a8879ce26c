"""This module puts a hurdle or a splice of continuous laws together from the programs of its parts.

Each row lies in one part, and depends only on that part's parameters and on the weight between the parts. So the
kernels of the plain laws serve every hurdle and every threshold, and each sees only its own rows. NumPy does the rest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..margins._law import Law
from ..margins._margin import Margin
from ..margins._pareto import GeneralisedPareto
from ..solver._derivatives import MOST_FORWARD_PREDICTORS, DerivativeKernel
from ..solver._problem import RowDerivatives, predictors_at
from ._margin_kernels import VALUE

KernelMaker: TypeAlias = Callable[[Law], DerivativeKernel]


class PartKernel(NamedTuple):
    """This is the log-density of a law or of a part of one."""

    # It is called like ``RowLikelihood.derivatives``.
    evaluate: Callable[[Sequence[np.ndarray], np.ndarray, np.ndarray, int], RowDerivatives]
    kernels: tuple[DerivativeKernel, ...]  # These are the kernels that it runs.
    size: int  # This is its number of parameters.


def _of_one_value(
    predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int
) -> RowDerivatives:
    """Return the log-probability of a part that has a single value and no parameter, as a hurdle's zero does."""
    rows = len(weights)
    return RowDerivatives(np.zeros(rows), np.zeros((0, rows)), np.zeros((0, 0, rows)))


def _joined(lower: PartKernel, upper: PartKernel, threshold: float) -> PartKernel:
    """Return the law of two parts. Its predictors are theirs, and last the logit of the lower part's weight."""
    size = lower.size + upper.size + 1

    def evaluate(predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int) -> RowDerivatives:
        rows = len(weights)
        is_lower = data[VALUE] <= threshold
        log_lower_weight = -np.logaddexp(0.0, -predictors[-1])
        log_upper_weight = -np.logaddexp(0.0, predictors[-1])
        values = np.where(is_lower, log_lower_weight, log_upper_weight)
        slopes = np.zeros((size, rows))
        slopes[-1] = np.where(is_lower, np.exp(log_upper_weight), -np.exp(log_lower_weight))
        curvatures = np.zeros((size, size, rows))
        curvatures[-1, -1] = -np.exp(log_lower_weight + log_upper_weight)
        for part, is_in_part, first in ((lower, is_lower, 0), (upper, ~is_lower, lower.size)):
            chosen = np.flatnonzero(is_in_part)
            if not len(chosen):
                continue
            positions = slice(first, first + part.size)
            of_part = part.evaluate(
                predictors_at(predictors[positions], chosen), data[:, chosen], weights[chosen], order
            )
            values[chosen] += of_part.values
            slopes[positions, chosen] = of_part.slopes
            curvatures[positions, positions, chosen] = of_part.curvatures
        return RowDerivatives(values, slopes, curvatures)

    return PartKernel(evaluate, (*lower.kernels, *upper.kernels), size)


def _truncated(whole: PartKernel, log_cdf: DerivativeKernel, upper: float) -> PartKernel:
    """Return a law given that it is at most ``upper``, for rows that all are."""

    def evaluate(predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int) -> RowDerivatives:
        # Without covariates, all rows share the probability that is kept.
        rows = max(map(len, predictors))
        at_bound = data[:, :rows].copy()
        at_bound[VALUE] = upper
        log_kept = log_cdf(predictors, at_bound, weights[:rows], order)
        return RowDerivatives(*map(np.subtract, whole.evaluate(predictors, data, weights, order), log_kept))

    return PartKernel(evaluate, (*whole.kernels, log_cdf), whole.size)


def _shifted(from_zero: PartKernel, loc: float) -> PartKernel:
    """Return the law of ``loc`` plus a value of the given law."""

    def evaluate(predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int) -> RowDerivatives:
        excesses = data.copy()
        excesses[VALUE] -= loc
        return from_zero.evaluate(predictors, excesses, weights, order)

    return from_zero._replace(evaluate=evaluate)


def density_from_parts(law: Law, whole_density: KernelMaker, log_cdf: KernelMaker) -> PartKernel:
    """Return the log-density of a law. The two functions make the kernels of any law that is not taken apart."""
    size = len(law.links())

    def density_of(part: Law) -> PartKernel:
        return density_from_parts(part, whole_density, log_cdf)

    # A user's continuous law may declare atoms, which a hurdle would have to cut off.
    is_continuous = not law.has_counts and law.kind.is_atom is Margin.is_atom
    # A kernel in reverse mode gives sums over the rows, which cannot be put together row by row.
    can_be_split = is_continuous and size <= MOST_FORWARD_PREDICTORS
    if can_be_split and law.has_extra_zeros:
        return _joined(PartKernel(_of_one_value, (), 0), density_of(law.without_zero_rule()), 0.0)
    if can_be_split and law.tail is not None and law.tail.lowest >= law.upper:
        return _joined(density_of(replace(law, tail=None)), density_of(law.tail), law.upper)
    if can_be_split and law.tail is None and law.upper < math.inf:
        whole = replace(law, upper=math.inf)
        return _truncated(density_of(whole), log_cdf(whole), law.upper)
    if law.tail is None and law.kind is GeneralisedPareto and law.loc:
        return _shifted(density_of(replace(law, loc=0.0)), law.loc)
    kernel = whole_density(law)
    return PartKernel(kernel, (kernel,), size)


def hurdle_logits(
    of_positive_part: Callable[[Sequence[np.ndarray], np.ndarray], np.ndarray],
    predictors: Sequence[np.ndarray],
    data: np.ndarray,
) -> np.ndarray:
    """Return the logits of P(Y < y) and P(Y <= y) under a hurdle, from those under its continuous law."""
    logit_zero = np.broadcast_to(predictors[-1], data.shape[1])
    logits = np.stack([np.full(len(logit_zero), -np.inf), logit_zero])
    positive = np.flatnonzero(data[VALUE] > 0)
    z = of_positive_part(predictors_at(predictors[:-1], positive), data[:, positive])
    # With G the cdf of the positive values, the odds are (the odds of zero + G) / (1 - G).
    logits[:, positive] = np.logaddexp(logit_zero[positive], -np.logaddexp(0.0, -z)) + np.logaddexp(0.0, z)
    return logits


def hurdle_means_and_quantiles(
    of_positive_part: Callable[[Sequence[np.ndarray], np.ndarray, np.ndarray], np.ndarray],
    predictors: Sequence[np.ndarray],
    data: np.ndarray,
    levels: np.ndarray | float,
) -> np.ndarray:
    """Return each row's mean and quantile under a hurdle, from those under its continuous law."""
    positive_share = np.exp(-np.logaddexp(0.0, predictors[-1]))
    is_positive = 1.0 - levels < positive_share
    levels_among_positive = np.where(is_positive, 1.0 - (1.0 - levels) / np.maximum(positive_share, 1.0 - levels), 0.5)
    means, quantiles = of_positive_part(predictors[:-1], data, levels_among_positive)
    return np.stack([positive_share * means, np.where(is_positive, quantiles, 0.0)])
