"""This module holds the record that a user's inputs become, and the link-scale model that is fitted to it.

``inference`` reads a ``Sample`` and describes each parameter by a ``Term``. Every result then keeps both in its
``Fitted``. Released pickles name these classes and their fields, so they all stay here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard, TypeVar

import numpy as np

from ..base._checks import Real, array_library, is_traced, matrix_product, warn
from ..base._links import Link
from ..base._types import NewCovariates
from ..formulas._design import Design
from ..formulas._new_levels import reports_new_levels_once
from ..solver._directions import LostDirections, RowTest
from ..solver._problem import Rows, coefficient_slices
from ..solver._small_sample import SmallSample
from ..tables._frames import in_matching_order, is_tabular

if TYPE_CHECKING:
    import pandas as pd

# This gives each parameter that has covariates its own new rows.
CovariatesByParameter: TypeAlias = Mapping[str, NewCovariates]
_Value = TypeVar("_Value")

# A standard error below this share of its parts' has cancelled too far for a root that was taken of a covariance,
# in which the cancellation is squared.
_LEAST_UNCANCELLED_SHARE = 1e-6
# Up to so many of the rows' influences, which fill 8 MB, are worked out for a pickle, although few users read them.
_MOST_PICKLED_ENTRIES = 1 << 20


class Term(NamedTuple):
    """This is one parameter of a model: a constant, or a linear predictor behind its link."""

    name: str
    link: Link
    design: Design | None  # None for a constant
    # This is empty, or has the value at which each coefficient is held, with None for a free one. A constant's is on
    # its natural scale.
    fixed: tuple[float | None, ...] = ()

    @property
    def width(self) -> int:
        """Return the number of its columns of covariates. That is 0 for a constant, which has one coefficient."""
        return 0 if self.design is None else len(self.design.names)

    @property
    def edf(self) -> float:
        """Return the effective number of its coefficients that were fitted, in a fitted model."""
        return (1 if self.design is None else self.design.edf) - self.fixed_count

    @property
    def fixed_count(self) -> int:
        """Return how many of its coefficients are held at given values."""
        return len(self.fixed) - self.fixed.count(None)

    @property
    def fixed_values(self) -> np.ndarray:
        """Return ``fixed`` with an entry for every coefficient, which is NaN for a free one."""
        return np.array(self.fixed or [None] * max(self.width, 1), float)

    @property
    def is_fixed(self) -> np.ndarray:
        """Tell for each of its coefficients whether it is held at a given value."""
        return np.asarray(~np.isnan(self.fixed_values))

    @property
    def free_count(self) -> int:
        """Return how many of its coefficients the data alone must settle, as they are neither fixed nor penalised."""
        return (1 if self.design is None else int(self.design.free.sum())) - self.fixed_count


def coefficient_names(terms: Sequence[Term]) -> list[str]:
    """Return each coefficient's full name: that of a constant, or its parameter's and its column's, as "mu:year"."""
    return [
        name
        for term in terms
        for name in ([f"{term.name}:{column}" for column in term.design.names] if term.design else [term.name])
    ]


def terms_of(links: Mapping[str, Link], designs: Mapping[str, Design], fixed: Mapping[str, float]) -> tuple[Term, ...]:
    """Return a term for each of these parameters, with its design and its fixed values if it has any."""
    terms = []
    for name, link in links.items():
        term = Term(name, link, designs.get(name))
        values = tuple(map(fixed.get, coefficient_names([term]))) if fixed else ()
        terms.append(term._replace(fixed=values) if any(value is not None for value in values) else term)
    return tuple(terms)


def fixed_by_name(terms: Sequence[Term]) -> dict[str, float]:
    """Return the terms' fixed values, as ``terms_of`` takes them."""
    return {
        name: value
        for term in terms
        for name, value in zip(coefficient_names([term]), term.fixed, strict=False)
        if value is not None
    }


def is_fixed(terms: Sequence[Term]) -> np.ndarray:
    """Tell for each coefficient whether it is held at a given value."""
    return np.array([value is not None for term in terms for value in term.fixed or [None] * max(term.width, 1)], bool)


def fixed_predictors(terms: Sequence[Term]) -> tuple[np.ndarray, ...]:
    """Return the terms' fixed values as ``Rows`` holds them: on the link scale, and within its reach."""
    if not any(term.fixed for term in terms):
        return ()
    with np.errstate(divide="ignore"):  # A value at the end of its range is infinite there.
        return tuple(
            term.fixed_values if term.design else term.link.saturate(term.link.linear(term.fixed_values))
            for term in terms
        )


def term_slices(terms: Sequence[Term]) -> list[slice]:
    """Return where each term's coefficients lie among all of them."""
    return coefficient_slices([term.width for term in terms])


def is_constant(terms: Sequence[Term]) -> np.ndarray:
    """Tell for each coefficient whether it is a parameter without covariates."""
    return np.array([term.design is None for term in terms for _ in range(max(term.width, 1))], bool)


def designs_of(terms: Sequence[Term]) -> dict[str, Design]:
    """Return the design of each term that has covariates, by the parameter's name."""
    return {term.name: term.design for term in terms if term.design is not None}


class Covariates(NamedTuple):
    """These are the design matrices and offsets at some rows, by the name of the parameter that has them."""

    matrices: dict[str, np.ndarray]
    offsets: dict[str, np.ndarray]


def _solver_rows(data: np.ndarray, terms: Sequence[Term], covariates: Covariates, weights: np.ndarray) -> Rows:
    """Line up the covariates, penalties and fixed values with the terms, as the solver takes them."""
    matrices = tuple(covariates.matrices[term.name] if term.design else None for term in terms)
    offsets = tuple(covariates.offsets.get(term.name) for term in terms) if covariates.offsets else ()
    penalties = tuple(term.design.penalty if term.design else None for term in terms)
    return Rows(data, matrices, weights, offsets, penalties if any(penalties) else (), fixed_predictors(terms))


def require_enough_rows(rows: int, parameters: int) -> None:
    """Refuse a fit unless its rows outnumber the parameters, and are more than two."""
    if rows <= max(parameters, 2):
        raise ValueError(
            f"There are too few rows: {rows} for {parameters} parameters. Give more data, or fit a smaller model."
        )


class Sample(NamedTuple):
    """These are a user's data as checked arrays, which all have the same rows."""

    values: np.ndarray  # (rows, columns): probabilities for a copula, and otherwise raw values
    columns: tuple[str, ...] | None
    weights: np.ndarray
    designs: dict[str, Design]  # by parameter
    covariates: dict[str, np.ndarray]  # the design matrices, by parameter
    offsets: dict[str, np.ndarray]  # for the parameters that have one
    frame: "pd.DataFrame | None"  # the columns of ``data`` that formulas read
    dropped: int  # how many rows were left out for missing values
    dtype: np.dtype[Any]  # of the results
    labels: "pd.Index[Any] | None"  # the rows' index, if they had one
    lower: np.ndarray | None = None  # where it is below a probability, that is only known to lie between the two
    censored: np.ndarray | None = None  # where it is true, a raw value is only a lower bound
    truncated: np.ndarray | None = None  # a row is seen only if its raw values exceed these; -inf for no bound
    clusters: np.ndarray | None = None  # numbered from 0; rows are independent only between clusters
    positions: np.ndarray | None = None  # where the rows stood among those given, if some were left out
    fixed: Mapping[str, float] = {}  # by ``coefficient_names``; a model passes over the names that it lacks

    @property
    def flags(self) -> np.ndarray:
        """Tell for each value whether it is censored, also in a sample without censoring."""
        return np.zeros(self.values.shape, bool) if self.censored is None else self.censored

    def terms(self, links: Mapping[str, Link]) -> tuple[Term, ...]:
        """Return a term for each of these parameters, with what the sample has of its design and its fixed values."""
        return terms_of(links, self.designs, self.fixed)

    def renamed(self, names: Mapping[str, str]) -> "Sample":
        """Return the sample with some parameters' covariates under other names, given by their present ones."""

        def rename(by_parameter: Mapping[str, _Value]) -> dict[str, _Value]:
            return {names.get(name, name): value for name, value in by_parameter.items()}

        fixed = dict(self.fixed)
        for name, new_name in names.items():
            for key in self.fixed:
                if key.startswith(f"{name}:"):
                    fixed[new_name + key.removeprefix(name)] = fixed.pop(key)
        return self._replace(
            designs=rename(self.designs), covariates=rename(self.covariates), offsets=rename(self.offsets), fixed=fixed
        )

    def with_covariates(self, sources: Mapping[str, str]) -> "Sample":
        """Return the sample with covariates for these parameters only, each taken from the one that it maps to."""

        def take(by_parameter: Mapping[str, _Value]) -> dict[str, _Value]:
            return {name: by_parameter[source] for name, source in sources.items() if source in by_parameter}

        return self._replace(designs=take(self.designs), covariates=take(self.covariates), offsets=take(self.offsets))

    def rows(self, data: np.ndarray, terms: Sequence[Term]) -> Rows:
        """Return the rows for the solver, with a likelihood's columns as their data."""
        return _solver_rows(data, terms, Covariates(self.covariates, self.offsets), self.weights)

    def require_rows(self, parameters: int) -> None:
        """Refuse a sample unless its rows of positive weight outnumber the parameters, and are more than two."""
        require_enough_rows(int(np.count_nonzero(self.weights)), parameters)


class Deferred:
    """This is an array that is worked out at the first call of ``value``."""

    def __init__(self, work: Callable[[], np.ndarray]) -> None:
        """Keep the function that gives the array."""
        self.value = cache(work)

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        """Pickle the array itself, since the function may be a closure."""
        return np.asarray, (self.value(),)


class DeferredRows(Deferred):
    """This is a deferred array with a column for each row. A pickle holds None in its place if it is large."""

    def __init__(self, work: Callable[[], np.ndarray], shape: tuple[int, int]) -> None:
        """Keep the function that gives the array, and the shape that it will have."""
        super().__init__(work)
        self.shape = shape

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Pickle the array itself, unless that would make a pickle much slower and longer."""
        return super().__reduce__() if math.prod(self.shape) <= _MOST_PICKLED_ENTRIES else (type(None), ())


def value_of(array: np.ndarray | Deferred) -> np.ndarray:
    """Return an array, which may have to be worked out first."""
    return array.value() if isinstance(array, Deferred) else array


def _part_of(array: np.ndarray | Deferred, index: slice | tuple[slice, slice]) -> np.ndarray | Deferred:
    """Return a part of an array, without working that out."""
    if isinstance(array, DeferredRows):
        return DeferredRows(lambda: value_of(array)[index], array.shape)
    return Deferred(lambda: value_of(array)[index]) if isinstance(array, Deferred) else array[index]


@dataclass(frozen=True, eq=False)
class Fitted:
    """This is the link-scale model inside a result, from which predictions, bands and tests are worked out.

    Unlike the solver's ``Estimate``, it knows its terms, so that it can read new covariates, and its covariance is the
    final one. Unlike the ``Estimates`` that hold it, it is private, and knows nothing of the kind of model.

    Attributes:
        terms: The model's parameters.
        coefficients: Theirs, all on the link scale.
        root: ``cov_root``, perhaps not yet worked out.
        undetermined: Which coefficients have no optimum, as they move along a flat direction.
        sample: The training data, which a saved file leaves out.
        is_root_exact: False if the root was taken of a stored covariance.
        lost: The flat directions, where they are known.
        small_sample_rows: The rows of ``small_sample``, perhaps not yet worked out, or None if they are not known.
        is_adjusted: Whether intervals, bands and tests allow for them. Predictive risk always does.
        penalty: The diagonal of the smooths' penalty, which a saved file leaves out.
        row_moves: The derivative of each reported parameter in each row's weight, perhaps not yet worked out.
    """

    terms: tuple[Term, ...]
    coefficients: np.ndarray
    root: np.ndarray | Deferred
    undetermined: np.ndarray
    sample: Sample | None
    is_root_exact: bool = True
    lost: LostDirections | None = None
    small_sample_rows: np.ndarray | Deferred | None = None
    is_adjusted: bool = False
    penalty: np.ndarray | None = None
    row_moves: np.ndarray | Deferred | None = None

    @property
    def small_sample(self) -> SmallSample:
        """Return each coefficient's degrees of freedom, and what else a small sample does to its law."""
        if self.small_sample_rows is None:
            return SmallSample.none(len(self.coefficients))
        return SmallSample(*value_of(self.small_sample_rows))

    @property
    def allowance(self) -> SmallSample:
        """Return the part of ``small_sample`` that intervals, bands and tests allow for: all of it, or none."""
        return self.small_sample if self.is_adjusted else SmallSample.none(len(self.coefficients))

    def df_of(self, coefficients: slice | np.ndarray) -> float:
        """Return the degrees of freedom of a band or a test that rests on these coefficients: the fewest of theirs."""
        return float(self.allowance.df[coefficients].min(initial=np.inf))

    @property
    def lost_directions(self) -> LostDirections:
        """Return the flat directions. Where they are not known, each undetermined coefficient counts as one."""
        return self.lost or LostDirections.of_coefficients(self.undetermined)

    @property
    def has_lost_coefficients(self) -> bool:
        """Tell whether a flat direction moves the coefficients of some formula."""
        return bool(self.undetermined.any() and self.undetermined[~is_constant(self.terms)].any())

    @property
    def held_constants(self) -> np.ndarray:
        """Tell which coefficients are constants on a boundary. The model at that limit is taken as the true one."""
        return np.asarray(self.undetermined & is_constant(self.terms))

    def lost_rows(
        self, matrices: Mapping[str, np.ndarray], test: RowTest = LostDirections.affect
    ) -> dict[str, np.ndarray]:
        """Tell for each of these regressed parameters in which rows it moves along a flat direction.

        ``test`` can ask for one kind of direction. A parameter whose coefficients are all determined is left out.
        """
        return {
            term.name: test(self.lost_directions.of_part(part), matrices[term.name])
            for term, part in zip(self.terms, term_slices(self.terms), strict=True)
            if term.name in matrices and self.undetermined[part].any()
        }

    @property
    def cov_root(self) -> np.ndarray:
        """Return R, for which R R' is the covariance of the reported parameters: constants on their natural scale."""
        return value_of(self.root)

    def training(self, purpose: str) -> Sample:
        """Return the training data. A loaded model has none, and raises an error that starts with the purpose."""
        if self.sample is None:
            raise ValueError(f"{purpose} needs the data of the fit, which a saved model does not hold.")
        return self.sample

    def coefficients_of(self, terms: slice) -> slice:
        """Return where the coefficients of some consecutive terms lie."""
        slices = term_slices(self.terms)[terms]
        return slice(slices[0].start, slices[-1].stop) if slices else slice(0, 0)

    def part(self, terms: slice) -> "Fitted":
        """Return the model of some consecutive terms, with their part of the covariance and the whole sample."""
        kept = self.coefficients_of(terms)
        every_row = self.small_sample_rows
        undetermined = self.undetermined[kept]
        lost = self.lost.of_part(kept) if self.lost is not None and undetermined.any() else None
        return replace(
            self,
            terms=self.terms[terms],
            coefficients=self.coefficients[kept],
            root=_part_of(self.root, kept),
            undetermined=undetermined,
            lost=lost,
            small_sample_rows=None if every_row is None else _part_of(every_row, np.s_[:, kept]),
            penalty=None if self.penalty is None else self.penalty[kept],
            row_moves=None if self.row_moves is None else _part_of(self.row_moves, kept),
        )

    @reports_new_levels_once
    def covariates(self, X_new: NewCovariates | None) -> Covariates:
        """Return each regressed parameter's covariates at new rows, or with None at the fitted ones.

        A dict with an entry for each of those parameters gives each its own rows.
        """
        designs = designs_of(self.terms)
        if X_new is None and designs:
            sample = self.training("Without new covariates, this")
            fitted_offsets = {name: offset for name, offset in sample.offsets.items() if name in designs}
            return Covariates({name: sample.covariates[name] for name in designs}, fitted_offsets)
        new_rows = for_each_parameter(X_new, designs)
        matrices = {name: design.matrix(new_rows[name]) for name, design in designs.items()}
        offsets = {name: design.offset(new_rows[name]) for name, design in designs.items()}
        return Covariates(matrices, {name: offset for name, offset in offsets.items() if offset is not None})

    def rows(self, data: np.ndarray, covariates: Covariates) -> Rows:
        """Return new rows for the solver, from a likelihood's columns and covariates with as many rows, or one."""

        def for_every_row(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.broadcast_to(array, (len(data), *array.shape[1:])) for name, array in arrays.items()}

        covariates = Covariates(for_every_row(covariates.matrices), for_every_row(covariates.offsets))
        return _solver_rows(data, self.terms, covariates, np.ones(len(data)))

    def values(self, params: np.ndarray, X_new: NewCovariates | None) -> list[np.ndarray]:
        """Return each parameter on its natural scale: a constant's entry of ``params``, or one value for each row."""
        return self.values_at(params, self.covariates(X_new))

    def values_at(self, params: np.ndarray, covariates: Covariates) -> list[np.ndarray]:
        """Return what ``values`` does, for covariates that have been read."""
        matrices, offsets = covariates
        values = []
        for term, part in zip(self.terms, term_slices(self.terms), strict=True):
            if term.design is None:
                values.append(params[part][0])
            else:
                eta = matrix_product(matrices[term.name], self.coefficients[part]) + offsets.get(term.name, 0.0)
                values.append(term.link.value(eta).astype(params.dtype))
        return values

    def errors_of(self, combinations: np.ndarray) -> np.ndarray:
        """Return the standard error of each row's combination of the first parameters; infinite if it is lost."""
        errors = self.held_errors_of(combinations)
        if not self.undetermined.any():
            return errors
        first = slice(combinations.shape[1])
        has_held_constant = np.any(combinations[:, self.held_constants[first]] != 0, axis=1)
        of_coefficients = np.where(is_constant(self.terms)[first], 0.0, combinations)
        is_lost = has_held_constant | self.lost_directions.of_part(first).affect(of_coefficients)
        return np.where(is_lost, np.inf, errors)

    def held_errors_of(self, combinations: Real) -> Real:
        """Return the errors of ``errors_of`` with every flat direction held fixed, so that all are finite."""
        root = self.cov_root[: combinations.shape[1]]
        if is_traced(combinations):
            return array_library(combinations).linalg.norm(matrix_product(combinations, root), axis=1)
        errors = row_lengths(combinations @ root)
        if not self.is_root_exact:
            errors_of_parts = np.abs(combinations) @ np.linalg.norm(root, axis=1)
            if np.any(errors < _LEAST_UNCANCELLED_SHARE * errors_of_parts):
                warn(
                    "This model's file has format 1, whose covariance lost its digits to these nearly collinear "
                    "covariates. Its estimates hold, but not its bands or tests. Fit it and save it again."
                )
        return errors


def systematic_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of ``count`` rows, in which each row appears about in proportion to its weight."""
    cumulative = np.cumsum(weights, dtype=np.float64)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) * (cumulative[-1] / count))


def row_lengths(root: np.ndarray) -> np.ndarray:
    """Return the length of each row, which for the root of a covariance is each standard error.

    No squares are formed, since the variance of a parameter below 1e-154 underflows.
    """
    return np.asarray(np.hypot.reduce(root, axis=1, initial=0.0))


def for_each_parameter(X_new: NewCovariates | None, designs: Mapping[str, Design]) -> dict[str, NewCovariates]:
    """Return each regressed parameter's new rows: the same for all, or its own with the rows matched by label.

    Without new rows, the dict is empty.
    """
    if X_new is None:
        return {}
    if is_by_parameter(X_new, designs):
        return in_matching_order({name: X_new[name] for name in designs})
    return dict.fromkeys(designs, X_new)


def is_by_parameter(X_new: NewCovariates | None, designs: Mapping[str, Design]) -> TypeGuard[CovariatesByParameter]:
    """Tell whether a dict's keys are the parameters, rather than columns that happen to have their names."""
    if not (isinstance(X_new, Mapping) and designs.keys() == X_new.keys()):
        return False
    return any(is_tabular(X_new[name]) or name not in design.variables for name, design in designs.items())
