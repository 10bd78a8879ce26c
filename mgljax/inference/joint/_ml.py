"""This module maximises a joint model's full likelihood, from the start that the two steps of IFM give.

Under truncation the two steps are biased, so there the full likelihood also chooses the family.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...base._types import Criterion
from ...copulas._registry import Family
from ...results._outcome import Outcome
from ...solver._maximum_likelihood import solve
from ...solver._problem import Estimate
from .._maximum_likelihood import maximum_likelihood
from ..selection._candidates import eligible_families
from ..selection._criteria import best_first, is_usable, price_of_parameter, score
from ..selection._families import fit_families, surcharges
from ..selection._prior import criterion_in_words
from ._ifm import TwoSteps
from ._margins import FittedMargins
from ._problem import FullLikelihood, JointProblem

# The full likelihood is slow under truncation, so it judges only so many of the families that two steps rank best.
_SHORTLIST = 4


def _truncated_maximum(problem: JointProblem, model: FullLikelihood, steps: TwoSteps) -> Estimate:
    """Return the maximum of a truncated likelihood.

    A margin that is truncated alone may run to a boundary, from which the full likelihood cannot return. The search
    then starts again from margins that were fitted as if there were no truncation.
    """
    first = solve(model.likelihood, model.rows, steps.estimate().coefficients)
    if not first.status:
        return first
    untruncated = [replace(likelihood, truncated=False) for likelihood in problem.columns.likelihoods]
    other_steps = TwoSteps.of(problem, model, FittedMargins.fit(untruncated, problem.margins.rows))
    second = solve(model.likelihood, model.rows, other_steps.estimate().coefficients)
    return max(first, second, key=lambda estimate: (is_usable(estimate), estimate.loglik))


def _outcome_from(problem: JointProblem, model: FullLikelihood, start: Estimate) -> Outcome:
    """Return the maximum that is reached from this start, with the covariance that was asked for."""
    return maximum_likelihood(
        model.likelihood, model.terms, model.rows, model.sample, problem.covariance, start.coefficients
    )


def ml_outcome(problem: JointProblem, model: FullLikelihood, steps: TwoSteps) -> Outcome:
    """Return the maximum of the full likelihood, with the covariance that was asked for."""
    start = _truncated_maximum(problem, model, steps) if problem.columns.is_truncated else steps.estimate()
    return _outcome_from(problem, model, start)


def select_under_truncation(
    problem: JointProblem, families: Sequence[Family], criterion: Criterion
) -> tuple[Family, Outcome]:
    """Return the best family by the full likelihood, among the few that are best in two steps, with its outcome."""
    data = problem.copula_data(problem.margins)
    price = price_of_parameter(criterion, problem.columns.sample.weights)
    if problem.has_joint_bounds:
        # If no family can take the bounds, all are kept, and the first says why not.
        families = [family for family in families if family.takes_intervals(data.dim)] or families
    families, _ = eligible_families(data, families, [family for family in families if family.rotation])
    rough_estimates = fit_families(data, families)
    surcharge_of = surcharges(data, rough_estimates, criterion)
    rough_scores = {family: score(rough_estimates[family], price) - surcharge_of[family] for family in surcharge_of}
    shortlist = best_first(rough_scores)[:_SHORTLIST]
    if not shortlist:
        raise ValueError("No family could be fitted to these data. Name one, to learn why.")
    models = {}
    maxima = {}
    for family in shortlist:
        rough_estimate = rough_estimates[family]
        assert is_usable(rough_estimate)
        models[family] = problem.full_likelihood(family)
        steps = TwoSteps.of(problem, models[family], problem.margins, rough_estimate)
        maxima[family] = _truncated_maximum(problem, models[family], steps)
    # If the full likelihood fails for all of them, the first is returned with that status.
    best = best_first({family: score(maxima[family], price) - surcharge_of[family] for family in shortlist})[0]
    note = (
        f"{best.name} was chosen by the full likelihood's {criterion_in_words(criterion)} among "
        f"{', '.join(family.name for family in shortlist)}, the best of {len(rough_estimates)} families and rotations "
        "in two steps. The standard errors ignore that choice."
    )
    return best, _outcome_from(problem, models[best], maxima[best]).with_notes(note)
