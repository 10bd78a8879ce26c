"""This module is the door of a joint model: it reads several columns of raw values, and gives each its law."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...base._checks import one_of, warn
from ...base._types import ColumnsLike, Criterion, LabelsLike, MarginCovariates, MissingRule, SupportsArray, TableLike
from ...likelihoods._joint import interval_flags, joint_table
from ...likelihoods._margin import MarginLikelihood
from ...likelihoods._units import UnitChange, in_units_of
from ...margins._law import Law
from ...margins._margin import Margin
from ...margins._ranks import largest_tie
from ...results._estimates import FitWarning
from ...results._joint import margin_links
from ...results._margin import column_named_in, margin_sample
from ...results._sample import Sample, Term, term_slices
from ...solver._problem import Rows, distinct_rows
from ...tables._frames import as_matrix, names_columns
from .._inputs import read_sample
from .._margin_problem import margin_notes, margin_predictors, parameter_names
from ..selection._margins import law_or_auto, margin_problem

_LawName: TypeAlias = str | type[Margin]
# These arguments give one entry for all columns, or a list or series of entries, or a dict by column name.
JointMargins: TypeAlias = _LawName | Sequence[_LawName] | Mapping[str, _LawName] | SupportsArray
JointMarginCovariates: TypeAlias = str | Sequence[MarginCovariates | None] | Mapping[str, MarginCovariates | None]

# Among fewer rows, rounding alone makes one value fill much of a column.
_FEWEST_ROWS_FOR_TIES = 30


class JointColumns(NamedTuple):
    """These are the columns of a joint model with their laws. A margin's covariates have the key "column.parameter"."""

    sample: Sample
    names: tuple[str, ...]
    likelihoods: tuple[MarginLikelihood, ...]
    unit_changes: tuple[UnitChange, ...]
    copula_keys: tuple[str, ...]  # These are the keys of the copula's covariates.
    notes: tuple[str, ...]
    chosen_columns: tuple[str, ...]  # These margins were "auto".

    @property
    def has_chosen_law(self) -> bool:
        """Return whether some margin was "auto"."""
        return bool(self.chosen_columns)

    @property
    def laws(self) -> tuple[Law, ...]:
        """Return each column's law."""
        return tuple(likelihood.law for likelihood in self.likelihoods)

    @property
    def is_truncated(self) -> bool:
        """Return whether some column was seen only above a bound."""
        return any(likelihood.truncated for likelihood in self.likelihoods)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Return the parameters of all the margins."""
        return self.sample.terms(margin_links(self.names, self.laws))

    @property
    def copula_fixed(self) -> dict[str, float]:
        """Return the fixed values that belong to no margin."""
        return {name: value for name, value in self.sample.fixed.items() if not column_named_in(name, self.names)}

    def _terms_of(self, column: int) -> tuple[Term, ...]:
        """Return the parameters of one margin."""
        return self.sample.terms(margin_links([self.names[column]], [self.laws[column]]))

    def table(self) -> np.ndarray:
        """Return the data of all margins side by side, as a ``JointLikelihood`` takes them."""
        return joint_table(self.likelihoods, self.sample.values, self.sample.flags, self.sample.truncated)

    def margin_rows(self) -> list[Rows]:
        """Return the rows for fitting each margin alone."""
        sample = self.sample
        rows = []
        for column, likelihood in enumerate(self.likelihoods):
            bounds = None if sample.truncated is None else sample.truncated[:, column]
            table = likelihood.table(sample.values[:, column], sample.flags[:, column], bounds)
            rows.append(in_units_of([likelihood], sample.rows(table, self._terms_of(column))))
        return rows

    def unit_change(self, coefficient_count: int) -> UnitChange:
        """Return the way back to the data's units, for so many coefficients of which the margins' are the last."""
        sizes = [
            sum(part.stop - part.start for part in term_slices(self._terms_of(column)))
            for column in range(len(self.names))
        ]
        copula_size = coefficient_count - sum(sizes)
        return UnitChange.joined(self.unit_changes, np.cumsum([copula_size, *sizes[:-1]]).tolist())

    def with_repeats_merged(self) -> tuple["JointColumns", np.ndarray]:
        """Return the columns with each repeated row once and its weights summed, and where each row now is.

        Rows repeat often enough for this to pay only if every law has atoms, such as counts or zeros.
        """
        sample = self.sample
        if not all(law.has_atoms for law in self.laws):
            return self, np.arange(len(sample.weights))
        responses = [array for array in (sample.values, sample.censored, sample.truncated) if array is not None]
        arrays = (*responses, *sample.covariates.values(), *sample.offsets.values())
        kept, row_kinds = distinct_rows(np.vstack([array.T for array in arrays]))
        merged = sample._replace(
            values=sample.values[kept],
            censored=None if sample.censored is None else sample.censored[kept],
            truncated=None if sample.truncated is None else sample.truncated[kept],
            covariates={key: matrix[kept] for key, matrix in sample.covariates.items()},
            offsets={key: offset[kept] for key, offset in sample.offsets.items()},
            weights=np.bincount(row_kinds, sample.weights),
            clusters=None,
            labels=None,
        )
        return self._replace(sample=merged), row_kinds


def _per_column(argument: str, given: Any, names: Sequence[str]) -> list[Any]:
    """Return an argument's entry for each column, with None for a column that a dict leaves out."""
    if hasattr(given, "iloc"):  # A pandas series is read by position if its index holds whole numbers.
        given = list(given) if given.index.dtype.kind == "i" else given.to_dict()
    if isinstance(given, Mapping):
        for key in given:
            one_of(f"A key of {argument}", key, tuple(names))
        return [given.get(name) for name in names]
    if not isinstance(given, list | tuple):
        return [given] * len(names)
    if len(given) != len(names):
        raise ValueError(
            f"{argument} must have one entry for each of the {len(names)} columns of y, but it has {len(given)}."
        )
    return list(given)


def _column_names(y: Any, data: TableLike | None) -> tuple[str, ...]:
    """Return the names of the columns of y, which are y1, y2 and so on if it has none."""
    if isinstance(y, Mapping) or (hasattr(y, "iloc") and y.ndim == 2):
        return tuple(map(str, y))
    if names_columns(y) and data is not None:
        return (y,) if isinstance(y, str) else tuple(y)
    values, names = as_matrix("y", y)
    return names or tuple(f"y{column + 1}" for column in range(values.shape[1]))


def _warn_of_ties(columns: JointColumns) -> None:
    """Warn of a large tie under a continuous law. It is one point, which a copula takes for strong dependence."""
    sample = columns.sample
    is_interval = interval_flags(columns.likelihoods, columns.table().T)
    exact_values = np.where(is_interval, np.nan, sample.values)
    weights = None if np.ptp(sample.weights) == 0 else sample.weights
    for name, law, values in zip(columns.names, columns.laws, exact_values.T, strict=True):
        if len(values) < _FEWEST_ROWS_FOR_TIES or np.isnan(values).all():
            continue
        if share := largest_tie(values, weights):
            warn(
                f"One value fills {share:.0%} of column {name!r}, which the continuous margin {law} cannot describe, "
                "and that biases the dependence. Mark a policy limit with censored=, or use a law of counts, a "
                "hurdle for zeros, or the empirical margin.",
                FitWarning,
            )


def read_columns(
    responses: Mapping[str, ColumnsLike | None],
    margins: JointMargins,
    margin_covariates: JointMarginCovariates | None,
    copula_covariates: Mapping[str, ColumnsLike | None],
    weights: ColumnsLike | None,
    data: TableLike | None,
    missing: MissingRule,
    cluster: LabelsLike | None,
    criterion: Criterion,
    fixed: Mapping[str, float],
) -> JointColumns:
    """Check the arguments of ``fit_joint``, and choose the laws that are "auto".

    ``responses`` holds y, censored and truncated, and ``copula_covariates`` is as ``read_sample`` takes it.
    """
    names = _column_names(responses["y"], data)
    if len(names) < 2:
        raise ValueError(f"y must have at least two columns, but it has {len(names)}. For one, use fit_margin.")
    laws = [law_or_auto(margin) for margin in _per_column("margins", margins, names)]
    by_margin = list(map(margin_predictors, laws, _per_column("margin_covariates", margin_covariates, names)))
    all_covariates = dict(copula_covariates)
    for name, by_key in zip(names, by_margin, strict=True):
        all_covariates |= {f"{name}.{key}": covariates for key, covariates in by_key.items()}
    sample = read_sample(responses, all_covariates, weights, data, missing, cluster)._replace(fixed=fixed)
    columns = with_laws(sample, names, laws, by_margin, copula_covariates, criterion)
    _warn_of_ties(columns)
    return columns


def with_laws(
    sample: Sample,
    names: tuple[str, ...],
    laws: Sequence[Law | None],
    margin_keys: Sequence[Collection[str]],
    copula_keys: Collection[str],
    criterion: Criterion = "aic",
) -> JointColumns:
    """Give each column of a checked sample its law, or with None the best law.

    ``margin_keys`` has the keys of each margin's covariates, and ``copula_keys`` those of the copula's.
    """
    problems = []
    notes: list[str] = []
    for column, (name, law, keys) in enumerate(zip(names, laws, margin_keys, strict=True)):
        problem, choice_notes = margin_problem(law, name, margin_sample(sample, column, name, keys), criterion)
        fitted_law = problem.likelihood.law
        # A chosen law may lack the parameter for zeros, and then does without their covariates.
        used_keys = [key for key in keys if key != "zero" or fitted_law.has_extra_zeros or law is not None]
        parameters = parameter_names(fitted_law, used_keys)
        sample = sample.renamed({f"{name}.{key}": f"{name}.{parameter}" for key, parameter in parameters.items()})
        problems.append(problem)
        notes += choice_notes
    likelihoods = tuple(problem.likelihood for problem in problems)
    return JointColumns(
        sample=sample,
        names=names,
        likelihoods=likelihoods,
        unit_changes=tuple(problem.change for problem in problems),
        copula_keys=tuple(key for key in copula_keys if key in sample.designs),
        notes=(*notes, *margin_notes(likelihoods)),
        chosen_columns=tuple(name for name, law in zip(names, laws, strict=True) if law is None),
    )
