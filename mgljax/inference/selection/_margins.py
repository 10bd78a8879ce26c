"""This module gives a column its law: the one that the user named, or for "auto" the best of those that suit it."""

from ...base._types import Criterion
from ...margins._law import Law
from ...margins._registry import resolve_law
from ...results._sample import Sample
from ...runtime._cache_keys import checks_names_once
from .._fixed import candidates_notes
from .._margin_problem import MarginProblem, check_column
from ._candidates import is_auto
from ._criteria import first_reason, price_of_parameter
from ._law_candidates import eligible_laws
from ._law_fits import Column, fit_laws
from ._law_ranking import best_law, by_criterion, heavy_count_notes


def law_or_auto(margin: object) -> Law | None:
    """Return the law that the caller named, or None for "auto"."""
    return None if is_auto(margin) else resolve_law(margin)


@checks_names_once
def select_law(column: Column, criterion: Criterion) -> tuple[MarginProblem, tuple[str, ...]]:
    """Return the problem of the law that ``compare_margins`` ranks first, and what a summary says of that choice."""
    candidates = eligible_laws(column)
    fits = fit_laws(candidates.laws, column)
    judged_laws = by_criterion(fits, column, price_of_parameter(criterion, column.sample.weights))
    if not judged_laws:
        raise ValueError(first_reason(fits, f"No law could be fitted to column {column.name!r}."))
    best = best_law(judged_laws)
    sentences = [
        f"{best} was chosen for {column.name} by {criterion.upper()} among {len(fits)} "
        f"law{'s' * (len(fits) > 1)}, which compare_margins lists."
    ]
    if best != (passed_over := next(iter(judged_laws))):
        sentences.append(
            f"{passed_over} has a lower {criterion.upper()}, but {judged_laws[passed_over].faults.clause()}."
        )
    law = judged_laws[best].solved.problem.likelihood.law
    if law.loc and law.loc == column.amounts.declared_end:
        sentences.append("It starts at the bound in truncated, so it says nothing of the losses below that.")
    sentences += ["The standard errors ignore that choice.", *candidates_notes(column.sample.fixed)]
    return judged_laws[best].solved.problem, (
        " ".join(sentences),
        *candidates.notes,
        *heavy_count_notes(judged_laws[best]),
    )


def margin_problem(
    law: Law | None, name: str, sample: Sample, criterion: Criterion = "aic"
) -> tuple[MarginProblem, tuple[str, ...]]:
    """Return the problem of a law, or with None of the best law, and the notes that a summary gives on the choice."""
    check_column(name, sample)
    column = Column(name, sample)
    if law is None:
        return select_law(column, criterion)
    column.require_takers([law])
    return MarginProblem.of(column.with_ends(law), name, sample), ()
