"""This module fits several laws to one column, after the data have chosen any threshold or lower end that is open."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base._checks import FINITE, require
from ...margins._law import Law
from ...results._sample import Sample
from ...runtime._programs import compile_in_parallel
from ...runtime._threads import in_threads
from ...solver._maximum_likelihood import solve
from ...solver._problem import Estimate
from .._fixed import require_taker
from .._margin_problem import MarginProblem, law_taker
from ._amounts import Amounts
from ._racing import Advance
from ._threshold import ChosenTail, choose_tail


@dataclass(frozen=True, eq=False)
class Column:
    """This is a sample of one column, with what all laws share of it. Each of those is worked out once."""

    name: str
    sample: Sample

    @cached_property
    def amounts(self) -> Amounts:
        """Return the positive values in order."""
        require(f"column {self.name!r}", self.sample.values[:, 0], FINITE)
        return Amounts.of(self.sample)

    @cached_property
    def tail(self) -> ChosenTail | None:
        """Return the threshold of a splice, or None if the values are too few to choose one."""
        return choose_tail(self.amounts)

    def require_takers(self, laws: Sequence[Law]) -> None:
        """Refuse a fixed value that none of these laws can hold."""
        if self.sample.fixed:
            whose = f"{laws[0] if len(laws) == 1 else 'any candidate'} for column {self.name!r}"
            require_taker(self.sample.fixed, [law_taker(law, self.sample) for law in laws], whose)

    def from_lower_end(self, law: Law) -> Law:
        """Return a law that starts at the bound which all rows had to exceed, or else just below the least value."""
        if not len(self.amounts.values):
            raise ValueError(f"Column {self.name!r} has no positive value, at which {law} could start.")
        declared_end = self.amounts.declared_end
        return law.starting_at(declared_end or self.amounts.estimated_end(), is_chosen=not declared_end)

    def with_ends(self, law: Law) -> Law:
        """Return the law with any lower end and threshold that it leaves to the data."""
        if law.has_open_lower_end:
            law = self.from_lower_end(law)
        if not law.has_open_threshold:
            return law
        if self.tail is None:
            raise ValueError(
                f"Column {self.name!r} has too few distinct positive values to choose the threshold of {law}. "
                "Give one, as in threshold=20, or fit a law that is not spliced."
            )
        return law.with_chosen_threshold(self.tail.threshold)


class SolvedMargin(NamedTuple):
    """This is a law's problem on one column, with its estimate."""

    problem: MarginProblem
    estimate: Estimate


def _problem_or_reason(law: Law, column: Column) -> MarginProblem | str:
    """Return the law's problem, or the reason why it cannot be fitted to the column."""
    sample = column.sample
    if "zero" not in law.links():
        # A law without a parameter for zeros does without their covariates.
        sample = sample._replace(designs={name: design for name, design in sample.designs.items() if name != "zero"})
    try:
        problem = MarginProblem.of(column.with_ends(law), column.name, sample)
        problem.sample.require_rows(sum(int(np.sum(~term.is_fixed)) for term in problem.terms))
    except ValueError as error:
        return str(error)
    return problem


def _solved_or_reason(problem: MarginProblem | str) -> SolvedMargin | str:
    """Solve a problem, and pass on a reason that stands in its place."""
    if isinstance(problem, str):
        return problem
    estimate = solve(problem.likelihood, problem.rows())
    try:
        problem.change.estimate(estimate)
    except ValueError as error:  # The estimate cannot be expressed in the data's unit.
        return str(error)
    return SolvedMargin(problem, estimate)


def fit_laws(laws: Sequence[Law], column: Column, advance: Advance | None = None) -> dict[str, SolvedMargin | str]:
    """Return each law's fit, or the reason why there is none, by the law's name with the ends that the data chose."""
    if "zero" in column.sample.designs and not any("zero" in law.links() for law in laws):
        raise ValueError(f"There are covariates for 'zero', but none of the laws for column {column.name!r} has it.")
    column.require_takers(laws)
    problems = [_problem_or_reason(law, column) for law in laws]
    likelihoods = [problem.likelihood for problem in problems if not isinstance(problem, str)]
    compile_in_parallel(
        [task for likelihood in likelihoods for task in likelihood.programs(np.empty((likelihood.columns, 0)))]
    )
    fits = {}
    for law, fit in zip(laws, in_threads(_solved_or_reason, problems), strict=True):
        fits[str(law if isinstance(fit, str) else fit.problem.likelihood.law)] = fit
        if advance is not None:
            advance(1)
    return fits
