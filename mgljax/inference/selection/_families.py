"""This module fits copula families by name and picks the best, for one data set or for all pairs in a vine's tree."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...base._types import Criterion
from ...copulas._registry import Family
from ...likelihoods._copula import shared_likelihood
from ...results._sample import fixed_predictors, terms_of
from ...solver._problem import Estimate, Rows
from ._candidates import dependence_sign, suits_sign
from ._copula_data import CopulaData, CopulaProblem
from ._criteria import is_usable
from ._prior import FamilyPrior, has_prior
from ._racing import Advance, SelectedFamily, fit_candidates, select_candidates


class PairData(NamedTuple):
    """These are two columns that a vine's edge joins, as a ``CopulaLikelihood`` takes them."""

    intervals: int  # This is the most in any row: 0, 1 or 2.
    logits: np.ndarray
    fixed: Mapping[str, float] = {}  # Each family holds those of these values that it has.


def _problems(data: CopulaData, families: Sequence[Family]) -> tuple[dict[Family, CopulaProblem], dict[Family, str]]:
    """Return the problem of each family that can be fitted to the data, and the reason against each other one."""
    problems = {}
    reasons = {}
    for family in families:
        try:
            problems[family] = data.problem(family)
        except (ValueError, NotImplementedError) as error:
            reasons[family] = str(error)
    return problems, reasons


def fit_families(
    data: CopulaData, families: Sequence[Family], advance: Advance | None = None
) -> dict[Family, Estimate | str | None]:
    """Return each family's estimate, or the reason why it cannot be fitted. A family that ends in a spike has None."""
    problems, reasons = _problems(data, families)
    estimates = dict(zip(problems, fit_candidates(list(problems.values()), advance), strict=True))
    return {family: reasons[family] if family in reasons else estimates[family] for family in families}


def surcharges(
    data: CopulaData, estimates: Mapping[Family, Estimate | str | None], criterion: Criterion
) -> dict[Family, float]:
    """Return what the prior adds to the price of each usable estimate, which is 0 under a named criterion."""
    usable = {family: estimate for family, estimate in estimates.items() if is_usable(estimate)}
    if not (usable and has_prior(criterion)):
        return dict.fromkeys(usable, 0.0)
    prior = FamilyPrior(data.problem(next(iter(usable))))
    return {family: prior.surcharge(data.problem(family), estimate) for family, estimate in usable.items()}


def select_family(data: CopulaData, families: Sequence[Family], criterion: Criterion) -> SelectedFamily | str:
    """Return the best of the families, or the reason why none can be fitted."""
    problems, reasons = _problems(data, families)
    (best,) = select_candidates([list(problems.values())], criterion)
    return best or next(iter(reasons.values()), "No family could be fitted to these data. compare says why.")


def _without_covariates(family: Family, pair: PairData, weights: np.ndarray) -> CopulaProblem:
    """Return the problem in which each of the family's parameters is a constant."""
    likelihood = shared_likelihood(family, 2, (), pair.intervals)
    designs = (None,) * len(likelihood.links())
    fixed = fixed_predictors(terms_of(likelihood.links(), {}, pair.fixed)) if pair.fixed else ()
    return CopulaProblem(likelihood, Rows(pair.logits, designs, weights, fixed=fixed))


def _counting_pairs(problem_counts: Sequence[int], advance: Advance) -> Advance:
    """Return a function that is told of finished problems, and tells ``advance`` how many pairs they amount to."""
    problems_up_to_pair = np.cumsum(problem_counts)
    finished_problems = 0
    reported_pairs = 0

    def count(problems: int) -> None:
        nonlocal finished_problems, reported_pairs
        finished_problems += problems
        finished_pairs = int(np.searchsorted(problems_up_to_pair, finished_problems, "right"))
        if finished_pairs > reported_pairs:
            advance(finished_pairs - reported_pairs)
        reported_pairs = finished_pairs

    return count


def select_pair_families(
    pairs: Sequence[PairData], weights: np.ndarray, families: Sequence[Family], criterion: Criterion, advance: Advance
) -> list[SelectedFamily | None]:
    """Return the best family without covariates for each pair, or None where no family can be fitted.

    Only those that the sign of a pair's dependence allows are tried, unless it allows none. ``advance`` is told how
    many more pairs have finished.
    """
    by_sign = {sign: [family for family in families if suits_sign(family, sign)] or families for sign in (-1, 0, 1)}
    tried = [by_sign[dependence_sign(pair.logits, pair.intervals, weights)] for pair in pairs]
    candidates = [
        [_without_covariates(family, pair, weights) for family in pair_families]
        for pair, pair_families in zip(pairs, tried, strict=True)
    ]
    return select_candidates(candidates, criterion, _counting_pairs(list(map(len, tried)), advance))
