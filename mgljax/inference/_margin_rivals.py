"""The laws that suit a column, each fitted to it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import FINITE, require
from ..margins._law import Law
from ..margins._registry import REGISTRY, resolve_law
from ..results._sample import Sample
from ..runtime._programs import side_by_side
from ..runtime._threads import in_threads
from ..solver._problem import Estimate
from ..solver._single import solve
from ._contest import is_usable, price_of_parameter, score
from ._margin_problem import MarginProblem

_LARGEST_TYPICAL_COUNT = 500  # larger whole numbers are amounts that were rounded to the currency's unit
_ON_REQUEST = {"binomial": "the number of trials is not known", "empirical": "ranks have no density to compare"}


class Rival(NamedTuple):
    problem: MarginProblem
    estimate: Estimate


class Field(NamedTuple):
    """The laws that suit a column, and the reason against each other one."""

    laws: list[Law]
    skipped: dict[str, str]


def _kind_of_values(y: np.ndarray) -> str:
    if y.min() < 0:
        return "real"
    if np.any(y != np.floor(y)) or np.median(y[y > 0]) > _LARGEST_TYPICAL_COUNT:
        return "amounts"
    return "binary" if y.max() == 1 else "counts"


def _obstacle(law: Law, kind: str, has_zeros: bool, has_bounds: bool) -> str | None:
    if kind == "binary":
        return None if law.name == "bernoulli" else "the values are all 0 or 1"
    if law.name == "bernoulli":
        return "the values are not all 0 or 1"
    if law.kind.discrete != (kind == "counts"):
        return "the values look like counts" if kind == "counts" else "the values do not look like counts"
    if kind == "real":
        return None if law.lowest < 0 else "some values are negative"
    if has_bounds and law.lowest < 0:
        return "their ground-up values would be negative"
    return "they cannot have a mass of zeros" if has_zeros and law.lowest < 0 else None


def suitable_laws(column: str, sample: Sample) -> Field:
    """All of them give a probability to the same values and a density to the rest, so their likelihoods compare."""
    require(f"column {column!r}", sample.values[:, 0], FINITE)
    y = sample.values[sample.weights > 0, 0]
    kind, has_zeros, field = _kind_of_values(y), bool(np.any(y == 0)), Field([], {})
    has_bounds = sample.truncated is not None and bool(np.any(sample.truncated > 0))
    rules: tuple[str, ...] = ("hurdle({})",) if has_zeros and kind == "amounts" else ("{}",)
    if kind == "counts" and has_zeros:
        rules = ("{}", "zero_inflated({})", "hurdle({})")
    elif kind == "counts" and (sample.truncated is None or sample.truncated.min() < 0):
        rules = ("{}", "zero_truncated({})")
    for name in REGISTRY:
        if name in _ON_REQUEST:
            field.skipped[name] = _ON_REQUEST[name]
        elif reason := _obstacle(resolve_law(name), kind, has_zeros, has_bounds):
            field.skipped[name] = reason
        else:
            field.laws.extend(resolve_law(rule.format(name)) for rule in rules)
    return field


def _for_rival(law: Law, sample: Sample) -> Sample:
    """A law without a parameter for zeros does without their covariates."""
    if "zero" in law.links():
        return sample
    return sample._replace(designs={name: own for name, own in sample.designs.items() if name != "zero"})


def fit_laws(
    laws: Sequence[Law], column: str, sample: Sample, done: Callable[[int], Any] | None = None
) -> dict[str, Rival | str]:
    """Each law's fit, or why there is none."""
    if "zero" in sample.designs and not any("zero" in law.links() for law in laws):
        raise ValueError(f"There are covariates for 'zero', but none of the laws for column {column!r} has it.")

    def problem_of(law: Law) -> MarginProblem | str:
        try:
            problem = MarginProblem.of(law, column, _for_rival(law, sample))
            problem.sample.require_rows(sum(max(term.width, 1) for term in problem.terms))
        except ValueError as error:
            return str(error)
        return problem

    def fitted(problem: MarginProblem | str) -> Rival | str:
        if isinstance(problem, str):
            return problem
        estimate = solve(problem.likelihood, problem.rows())
        try:
            problem.change.estimate(estimate)
        except ValueError as error:  # it cannot be expressed in the data's unit
            return str(error)
        return Rival(problem, estimate)

    problems, found = list(map(problem_of, laws)), {}
    usable = [own.likelihood for own in problems if not isinstance(own, str)]
    side_by_side([task for own in usable for task in own.programs(np.empty((own.columns, 0)))])
    for law, rival in zip(laws, in_threads(fitted, problems), strict=True):
        found[str(law)] = rival
        if done is not None:
            done(1)
    return found


def best_law(column: str, sample: Sample, criterion: str = "aic") -> tuple[MarginProblem, str]:
    """The one that ``compare_margins`` ranks first, and what a summary says of the choice."""
    found = fit_laws(suitable_laws(column, sample).laws, column, sample)
    usable = [own for own in found.values() if not isinstance(own, str) and is_usable(own.estimate)]
    if not usable:
        causes = [own for own in found.values() if isinstance(own, str)]
        raise ValueError(causes[0] if causes else f"No law could be fitted to column {column!r}.")
    price = price_of_parameter(criterion, sample.weights)
    best = max(usable, key=lambda own: score(own.estimate, price)).problem
    return best, (
        f"{best.likelihood.law} was chosen for {column} by {criterion.upper()} among {len(found)} "
        f"law{'s' * (len(found) > 1)}, which compare_margins lists. The standard errors ignore that choice."
    )
