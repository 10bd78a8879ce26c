"""From one column of a sample and a law to a checked likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import one_of
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._units import UnitChange, in_typical_unit, in_units_of
from ..margins._law import Law
from ..results._bounds import check_bounds
from ..results._sample import Sample, Term
from ..solver._problem import Rows

SIZE = "size"  # stands for whichever parameter sets the size of a law's values
_ON_RANKS = "An empirical law has no density, so loglik, AIC and BIC compare only with those of models that share it."


def margin_predictors(law: Law | None, covariates: Any) -> dict[str, Any]:
    """The covariates for ``gather``, by parameter. A law that is yet to be chosen is None."""
    if isinstance(covariates, str):
        covariates = {SIZE: covariates}
    if covariates is not None and not isinstance(covariates, Mapping):
        raise TypeError(
            "A margin's covariates are a formula, or a dict from a parameter to a matrix or a formula, "
            f"such as {{{(law and law.size_parameter) or SIZE!r}: 'year'}}."
        )
    given = {str(name): own for name, own in (covariates or {}).items() if own is not None}
    return given if law is None else {name: given[key] for key, name in parameter_names(law, list(given)).items()}


def parameter_names(law: Law, keys: list[str]) -> dict[str, str]:
    """The law's own name for each key of its covariates."""
    links = tuple(law.links())
    if keys and not links:
        raise ValueError(f"The margin {law} has no parameter, so it takes no covariates.")
    names = {key: (law.size_parameter or key) if key == SIZE and key not in links else key for key in keys}
    for name in names.values():
        one_of(f"A parameter of {law} that takes covariates", name, links)
    if len(set(names.values())) < len(names):
        raise ValueError(f"The size of {law} is {law.size_parameter!r}, so give its covariates under one name only.")
    return names


def check_column(column: str, sample: Sample) -> None:
    """What no law could be fitted to."""
    y, used = sample.values[:, 0], np.flatnonzero(sample.weights)
    if len(used) and not y[used].any():
        raise ValueError(
            f"Column {column!r} holds only zeros, from row {used[0]} to row {used[-1]}, so it has no law to fit. "
            "Leave the column out, or add it to another."
        )
    if sample.truncated is not None:
        check_bounds(f"Column {column!r}", y, sample.truncated[:, 0])


def _check_marks(likelihood: MarginLikelihood, column: str, sample: Sample) -> None:
    law, y = likelihood.law, sample.values[:, 0]
    if law.has_extra_zeros and sample.truncated is not None and np.all(sample.truncated[sample.weights > 0] >= 0):
        raise ValueError(
            f"Every row of column {column!r} has a bound of 0 or more, so no zero could have been seen, and {law} "
            f"cannot learn their share. Fit {law.plain()}."
        )
    if law.is_empirical and likelihood.truncated:
        raise ValueError(
            f"The margin {law} is made of the values that were seen, so it cannot undo truncated= in column "
            f"{column!r}. Choose a law with parameters."
        )
    if law.is_empirical and len(hidden := np.flatnonzero(sample.flags[:, 0] & (y <= law.upper))):
        raise ValueError(
            f"An empirical law needs exact values, but column {column!r} is censored at row {hidden[0]}, at "
            f"{y[hidden[0]]:g}. Give it a tail below the limits, as in 'spliced(empirical, gpd, threshold=10)'."
        )


class MarginProblem(NamedTuple):
    """A law for one column, in a unit of the values' own size where that matters."""

    likelihood: MarginLikelihood
    change: UnitChange
    sample: Sample  # that column, with covariates under the law's own names

    @classmethod
    def of(cls, law: Law, column: str, sample: Sample) -> "MarginProblem":
        y, censored, used = sample.values[:, 0], sample.flags[:, 0], sample.weights > 0
        sample = sample.renamed(parameter_names(law, list(sample.designs)))
        law.check_values(f"column {column!r}", y)
        bounds = None if sample.truncated is None else sample.truncated[:, 0]
        _check_marks(MarginLikelihood.for_data(law, censored, bounds), column, sample)
        law.check_sample(f"Column {column!r}", y[~censored & used])
        likelihood = MarginLikelihood.for_data(law.meeting(y, sample.weights), censored, bounds)
        return cls(*in_typical_unit(likelihood, y, [sample.covariates.get(name) for name in law.links()]), sample)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.sample.terms(self.likelihood.links())

    def rows(self) -> Rows:
        values, bounds = self.sample.values[:, 0], self.sample.truncated
        table = self.likelihood.table(values, self.sample.flags[:, 0], None if bounds is None else bounds[:, 0])
        return in_units_of([self.likelihood], self.sample.rows(table, self.terms))


def margin_notes(likelihoods: list[MarginLikelihood]) -> tuple[str, ...]:
    """What a summary says of these margins."""
    notes = [_ON_RANKS] if any(own.law.is_empirical for own in likelihoods) else []
    if any(own.truncated for own in likelihoods):
        notes.append(
            "Rows were seen only above their bounds. The estimates are ground-up, and so are predictions, draws and "
            "risk figures, unless they are given truncated=."
        )
    return tuple(notes)
