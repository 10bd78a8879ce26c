"""This module turns a law and one column of a sample into a checked likelihood, for a margin alone or a joint model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base._checks import one_of
from ..base._types import ColumnsLike, MarginCovariates
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._units import UnitChange, in_typical_unit, in_units_of
from ..margins._law import Law
from ..models._bounds import check_bounds
from ..results._sample import Sample, Term, coefficient_names, fixed_predictors
from ..solver._problem import Rows
from ._fixed import Taker, check_fixed_values

SIZE = "size"  # This key stands for whichever parameter sets the size of a law's values.


def margin_predictors(law: Law | None, covariates: MarginCovariates | None) -> dict[str, ColumnsLike]:
    """Return a margin's covariates by parameter, as ``read_sample`` takes them. A law yet to be chosen is None."""
    if isinstance(covariates, str):
        covariates = {SIZE: covariates}
    if covariates is not None and not isinstance(covariates, Mapping):
        example_key = (law and law.size_parameter) or SIZE
        raise TypeError(
            "A margin's covariates are a formula, or a dict from a parameter to a matrix or a formula, "
            f"such as {{{example_key!r}: 'year'}}."
        )
    by_key = {str(key): columns for key, columns in (covariates or {}).items() if columns is not None}
    if law is None:
        return by_key
    return {name: by_key[key] for key, name in parameter_names(law, list(by_key)).items()}


def parameter_names(law: Law, keys: Sequence[str]) -> dict[str, str]:
    """Return the name of the law's parameter that each key of its covariates stands for."""
    parameters = tuple(law.links())
    if keys and not parameters:
        raise ValueError(f"The margin {law} has no parameter, so it takes no covariates.")
    names = {key: key for key in keys}
    if SIZE in keys and SIZE not in parameters and law.size_parameter:
        names[SIZE] = law.size_parameter
    for name in names.values():
        one_of(f"A parameter of {law} that takes covariates", name, parameters)
    if len(set(names.values())) < len(names):
        raise ValueError(f"The size of {law} is {law.size_parameter!r}, so give its covariates under one name only.")
    return names


def law_taker(law: Law, sample: Sample) -> Taker:
    """Return what a law makes of a column's fixed values. A coefficient may also be named by its covariates' key."""
    keys = [key for key in sample.designs if key in law.links() or (key == SIZE and law.size_parameter)]
    renamed = sample.renamed(parameter_names(law, keys))
    terms = renamed.terms(law.links())
    by_key = [f"{key}:{column}" for key in keys for column in sample.designs[key].names]
    names = [*coefficient_names(terms), *by_key, *law.links()]
    return Taker.of(names, lambda: check_fixed_values(terms, renamed.fixed, law.build))


def _bounds_of(sample: Sample) -> np.ndarray | None:
    """Return the bound that each value of a one-column sample had to exceed, if there are bounds."""
    return None if sample.truncated is None else sample.truncated[:, 0]


def check_column(column: str, sample: Sample) -> None:
    """Refuse a column that no law could be fitted to: one of zeros alone, or with values below their bounds."""
    y = sample.values[:, 0]
    used_rows = np.flatnonzero(sample.weights)
    if len(used_rows) and not y[used_rows].any():
        raise ValueError(
            f"Column {column!r} holds only zeros, from row {used_rows[0]} to row {used_rows[-1]}, so it has no law to "
            "fit. Leave the column out, or add it to another."
        )
    if (bounds := _bounds_of(sample)) is not None:
        check_bounds(f"Column {column!r}", y, bounds)


def _check_censoring_and_bounds(likelihood: MarginLikelihood, column: str, sample: Sample) -> None:
    """Refuse a law that cannot be learnt from values that were censored or truncated in this way."""
    law = likelihood.law
    if law.has_extra_zeros and sample.truncated is not None and np.all(sample.truncated[sample.weights > 0] >= 0):
        raise ValueError(
            f"Every row of column {column!r} has a bound of 0 or more, so no zero could have been seen, and {law} "
            f"cannot learn their share. Fit {law.without_zero_rule()}."
        )
    if not law.is_empirical:
        return
    if likelihood.truncated:
        raise ValueError(
            f"The margin {law} is made of the values that were seen, so it cannot undo truncated= in column "
            f"{column!r}. Choose a law with parameters."
        )
    y = sample.values[:, 0]
    censored_rows = np.flatnonzero(sample.flags[:, 0] & (y <= law.upper))
    if len(censored_rows):
        row = censored_rows[0]
        raise ValueError(
            f"An empirical law needs exact values, but column {column!r} is censored at row {row}, at "
            f"{y[row]:g}. Give it a tail below the limits, as in 'spliced(empirical, gpd, threshold=10)'."
        )


class MarginProblem(NamedTuple):
    """This is a law on one column, as the solver takes it: in a unit of the values' size, where that matters."""

    likelihood: MarginLikelihood
    change: UnitChange  # This leads back to the data's unit.
    sample: Sample  # This has that column alone, and covariates under the names of the law's parameters.

    @classmethod
    def of(cls, law: Law, column: str, sample: Sample) -> "MarginProblem":
        """Return the problem of a law on a sample of one column, or raise an error if it does not suit the values."""
        sample = sample.renamed(parameter_names(law, list(sample.designs)))
        y = sample.values[:, 0]
        is_censored = sample.flags[:, 0]
        bounds = _bounds_of(sample)
        law.check_values(f"column {column!r}", y)
        _check_censoring_and_bounds(MarginLikelihood.for_data(law, is_censored, bounds), column, sample)
        law.check_sample(f"Column {column!r}", y[~is_censored & (sample.weights > 0)])
        likelihood = MarginLikelihood.for_data(law.with_observed(y, sample.weights), is_censored, bounds)
        designs = [sample.covariates.get(name) for name in law.links()]
        terms = sample.terms(law.links())
        check_fixed_values(terms, sample.fixed, law.build)
        likelihood, change = in_typical_unit(likelihood, y, designs, fixed_predictors(terms))
        return cls(likelihood, change, sample)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Return the law's parameters, each with its covariates."""
        return self.sample.terms(self.likelihood.links())

    def rows(self) -> Rows:
        """Return the rows for the solver, in the likelihood's unit."""
        sample = self.sample
        table = self.likelihood.table(sample.values[:, 0], sample.flags[:, 0], _bounds_of(sample))
        return in_units_of([self.likelihood], sample.rows(table, self.terms))


def margin_notes(likelihoods: Sequence[MarginLikelihood]) -> tuple[str, ...]:
    """Return what a summary says of empirical margins, of ends that the data chose, and of truncation."""
    notes = []
    if any(likelihood.law.is_empirical for likelihood in likelihoods):
        notes.append(
            "An empirical law has no density, so loglik, AIC and BIC compare only with those of models that share it."
        )
    if any(likelihood.law.chosen_ends for likelihood in likelihoods):
        notes.append(
            "A threshold or lower end that the data chose counts as a parameter in AIC and BIC. The standard errors "
            "take it as known."
        )
    if any(likelihood.truncated for likelihood in likelihoods):
        notes.append(
            "Rows were seen only above their bounds. The estimates are ground-up, and so are predictions, draws and "
            "risk figures, unless they are given truncated=."
        )
    return tuple(notes)
