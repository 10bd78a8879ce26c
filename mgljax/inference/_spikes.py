"""Fits whose dependence rests on a few rows. A ridge of the density can close in on those without end."""

import math

import numpy as np

from ..likelihoods._copula import CopulaLikelihood
from ..solver._problem import Estimate, Rows

_ENOUGH_ROWS = 50
SPIKE_REASON = "their dependence would rest on a few rows"
SPIKE_NOTE = "The dependence rests on so few rows that chance can explain it, and new rows may fit very badly."


def may_spike(likelihood: CopulaLikelihood) -> bool:
    return likelihood.family.kind._ridge_share is not None


def least_share(rows: Rows) -> float:
    """The share bounds Kendall's tau, and 1 / sqrt(n) is one and a half standard errors of that."""
    count = max(float(np.count_nonzero(rows.weights)), float(rows.weights.sum()))
    return min(math.sqrt(count), _ENOUGH_ROWS) / count


def is_spike(likelihood: CopulaLikelihood, rows: Rows, estimate: Estimate | None) -> bool:
    share = likelihood.family.kind._ridge_share
    if share is None or estimate is None:
        return False
    return bool(np.mean(share(likelihood.in_family_order(rows.predictors(estimate.coefficients)))) < least_share(rows))
