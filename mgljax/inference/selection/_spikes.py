"""This module recognises a spike: a fit whose dependence rests on a few rows.

The density of some families has a ridge that can close in on those rows without end. The likelihood then rises, but
new rows fit very badly, so selection passes such a fit over. The same families can also be *singular*, with almost no
density on one side of an edge. The prior charges for that, and a fit that is singular all the same says so.
"""

import math

import numpy as np

from ...likelihoods._copula import CopulaLikelihood
from ...results._estimates import Estimates, notes_of
from ...solver._problem import Estimate, Rows
from ._copula_data import CopulaProblem
from ._prior import IMAGINARY_ROWS, FamilyPrior

# Chance does not put so many rows on a ridge, however long the data are.
_ENOUGH_ROWS = 50
SPIKE_REASON = "their dependence would rest on a few rows"
SPIKE_NOTE = "The dependence rests on so few rows that chance can explain it, and new rows may fit very badly."
SINGULAR_NOTE = (
    "The fit is nearly singular: it gives almost no density to a region that may be empty only by chance, so new rows "
    "may fit very badly. Take a simpler family, or let 'auto' choose with its default criterion."
)


def may_spike(likelihood: CopulaLikelihood) -> bool:
    """Return whether the family's density has such a ridge."""
    return likelihood.family.kind._ridge_share is not None


def least_ridge_share(rows: Rows) -> float:
    """Return the smallest share of the rows that a ridge must hold if it is not to be a spike.

    The share bounds Kendall's tau, and 1 / sqrt(n) is one and a half standard errors of that.
    """
    count = max(float(np.count_nonzero(rows.weights)), float(rows.weights.sum()))
    return min(math.sqrt(count), _ENOUGH_ROWS) / count


def is_spike(problem: CopulaProblem, estimate: Estimate | None) -> bool:
    """Return whether the estimate's ridge holds too few rows to be believed."""
    ridge_share = problem.likelihood.family.kind._ridge_share
    if ridge_share is None or estimate is None:
        return False
    predictors = problem.likelihood.in_family_order(problem.rows.predictors(estimate.coefficients))
    return bool(np.mean(ridge_share(predictors)) < least_ridge_share(problem.rows))


def is_singular(problem: CopulaProblem, estimate: Estimate) -> bool:
    """Return whether the prior's few imaginary rows lose more than 1 each, and more than all real rows gain."""
    if not (may_spike(problem.likelihood) and math.isfinite(estimate.loglik)):
        return False
    loss = FamilyPrior(problem).charge_at(problem.likelihood, problem.rows.predictors(estimate.coefficients))
    return loss > max(IMAGINARY_ROWS, estimate.loglik)


def sharpness_notes(problem: CopulaProblem, estimate: Estimate) -> tuple[str, ...]:
    """Return a note if the fit is a spike or is singular, or else none."""
    if is_spike(problem, estimate):
        return (SPIKE_NOTE,)
    return (SINGULAR_NOTE,) if is_singular(problem, estimate) else ()


def singular_notes_of(fit: Estimates) -> tuple[str, ...]:
    """Return the note of a result that is singular, which its warning repeats, or else none."""
    return (SINGULAR_NOTE,) if SINGULAR_NOTE in notes_of(fit) else ()
