"""This module says which of a copula's parameters have covariates or are fixed, and checks a design."""

from collections.abc import Collection, Mapping
from itertools import compress

import numpy as np
from numpy.typing import DTypeLike

from ..base._checks import one_of
from ..base._types import ColumnsLike, FixedValues, FormulaLike
from ..copulas._registry import Family
from ..formulas._design import Design
from ..likelihoods._copula import CopulaLikelihood
from ..results._copula import dependence_parameter
from ..results._sample import Sample, coefficient_names, terms_of
from ..solver._qr import collinearity_limit, weighted_triangle
from ._fixed import Taker, as_partial_correlations, check_fixed_values, read_fixed, require_taker

# An error names an earlier column as a cause of collinearity if it makes up at least this share of the later one.
_LEAST_NAMED_SHARE = 1e-4
# A smooth's unpenalised column repeats earlier terms if they leave less than this share of its length.
_REPEATED_SHARE = 1e-9


def copula_covariates(X: ColumnsLike | None, formula: object) -> ColumnsLike | None:
    """Return whichever of ``X`` and ``formula`` was given, as ``read_sample`` takes it. There, text is a formula."""
    if X is not None and formula is not None:
        raise ValueError("Give the covariates either as X or as formula, not both.")
    if isinstance(X, str):
        return [X]
    if formula is None:
        return X
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'ns(year, df=3)', but it is {formula!r}.")
    return formula


def copula_predictors(X: ColumnsLike | None, formula: FormulaLike | None) -> dict[str, ColumnsLike | None]:
    """Return a copula's covariates by key. "X" stands for the dependence parameter of whichever family is fitted."""
    if not isinstance(formula, Mapping):
        return {"X": copula_covariates(X, formula)}
    return {str(name): copula_covariates(X, text) for name, text in formula.items()} or {"X": X}


def _covariates_by_parameter(sample: Sample, family: Family, keys: Collection[str]) -> tuple[Sample, tuple[str, ...]]:
    """Do the part of ``by_parameter`` that concerns the covariates."""
    given_keys = [key for key in keys if key in sample.designs]
    if not given_keys:
        return sample, ()
    dim = sample.values.shape[1]
    dependence = dependence_parameter(family, dim)
    if given_keys == ["X"]:
        return sample.renamed({"X": dependence}), (dependence,)
    if family.full:
        return sample, (dependence,)  # Its likelihood then says that a full matrix takes no covariates.
    parameters = tuple(family.links(dim))
    for key in given_keys:
        one_of(f"A parameter of {family.name} in formula", key, parameters)
    return sample, tuple(name for name in parameters if name in given_keys)


def _short_names(family: Family, dim: int, designs: Mapping[str, Design]) -> dict[str, str]:
    """Return the full name of each coefficient that a ``Fit`` names by its column alone, as in the usual regression."""
    links = family.links(dim)
    regressed = [name for name in links if name in designs]
    if not regressed or regressed != [dependence_parameter(family, dim)]:
        return {}
    return {column: f"{regressed[0]}:{column}" for column in designs[regressed[0]].names if column not in links}


def family_names(family: Family, dim: int, designs: Mapping[str, Design]) -> list[str]:
    """Return every name by which something of a family with these designs may be asked to be fixed."""
    links = family.links(dim)
    return [*_short_names(family, dim, designs), *coefficient_names(terms_of(links, designs, {})), *links]


def family_fixed(
    family: Family, dim: int, designs: Mapping[str, Design], fixed: Mapping[str, float]
) -> dict[str, float]:
    """Return the fixed values as this family's terms take them, and refuse any that it has but cannot hold."""
    full_names = _short_names(family, dim, designs)
    values: dict[str, float] = {}
    for name, value in fixed.items():
        full_name = full_names.get(name, name)
        if values.setdefault(full_name, value) != value:
            raise ValueError(f"fixed gives {full_name} two values, under its short and its full name. Keep one.")
    terms = terms_of(family.links(dim), designs, values)
    if family.full:
        check_fixed_values(terms, values)
        return as_partial_correlations(values, dim)
    check_fixed_values(terms, values, lambda parameters: family.copula(parameters, dim))
    return values


def by_parameter(sample: Sample, family: Family, keys: Collection[str]) -> tuple[Sample, tuple[str, ...]]:
    """Return the sample with the copula's covariates and fixed values under this family's names, and the regressed.

    ``keys`` are the keys that the copula's covariates have in the sample.
    """
    sample, regressed = _covariates_by_parameter(sample, family, keys)
    if sample.fixed:
        designs = {name: sample.designs[name] for name in regressed if name in sample.designs}
        sample = sample._replace(fixed=family_fixed(family, sample.values.shape[1], designs, sample.fixed))
    return sample, regressed


def family_taker(sample: Sample, family: Family, keys: Collection[str]) -> Taker:
    """Return what a family makes of the sample's fixed values, given the keys of the copula's covariates."""
    dim = sample.values.shape[1]
    try:
        renamed, regressed = _covariates_by_parameter(sample, family, keys)
    except ValueError as error:
        return Taker(tuple(family.links(dim)), str(error))
    designs = {name: renamed.designs[name] for name in regressed if name in renamed.designs}
    return Taker.of(family_names(family, dim, designs), lambda: family_fixed(family, dim, designs, renamed.fixed))


def batch_fixed(likelihood: CopulaLikelihood, design: Design | None, fixed: FixedValues | None) -> dict[str, float]:
    """Check the argument ``fixed`` of a batch or a study, and return it as ``batch_terms`` takes it."""
    values = read_fixed(fixed)
    if not values:
        return values
    family = likelihood.family
    designs = {} if design is None else {next(iter(likelihood.links())): design}
    taker = Taker(tuple(family_names(family, likelihood.dim, designs)), None)
    require_taker(values, [taker], f"the {family.name} copula")
    return family_fixed(family, likelihood.dim, designs, values)


def require_independent_columns(design: Design, values: np.ndarray, weights: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse covariates that are not finite, or whose unpenalised columns are collinear in their precision."""
    design.require_finite(values)
    if not design.names:
        has_offset = design.formula is not None and design.formula.parsed.offsets
        remedy = "Keep the intercept beside the offset." if has_offset else "Leave them out to fit a constant."
        raise ValueError(f"The covariates have no columns. {remedy}")
    names = design.names
    if design.penalty is not None:  # A penalty settles the coefficients that it touches.
        if not design.free.any():
            return
        names = tuple(compress(names, design.free))
        values = values[:, design.free]
    if np.count_nonzero(weights) <= len(names):
        return  # There are too few rows, which is reported as such.
    triangle = weighted_triangle(values, weights)
    lengths = np.linalg.norm(triangle, axis=0)
    is_dependent = np.abs(np.diagonal(triangle)) <= 2.0 * collinearity_limit(dtype) * lengths
    if not is_dependent.any():
        return
    index = int(is_dependent.argmax())
    if not lengths[index]:
        raise ValueError(
            f"The covariate {names[index]!r} (column {index}) is constant at 0, so it has no coefficient. Remove it."
        )
    multiples = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
    shares = np.abs(multiples) * lengths[:index] / lengths[index]
    causes = ", ".join(repr(names[earlier]) for earlier in np.flatnonzero(shares > _LEAST_NAMED_SHARE))
    constant = "constant, and so " if np.ptp(values[weights > 0, index]) == 0 else ""
    raise ValueError(
        f"The covariate {names[index]!r} (column {index}) is {constant}collinear with {causes}. "
        "Remove one of these columns."
    )


def without_repeated_columns(design: Design, values: np.ndarray, weights: np.ndarray) -> tuple[Design, np.ndarray]:
    """Drop a smooth's unpenalised columns that earlier terms span, as in x + s(x). The model stays the same."""
    is_free = design.free
    if not design.smooths or not 0 < is_free.sum() < np.count_nonzero(weights) or not np.isfinite(values.sum()):
        return design, values
    triangle = weighted_triangle(values[:, is_free], weights)
    is_repeated = np.zeros(len(is_free), bool)
    is_repeated[is_free] = np.abs(np.diagonal(triangle)) <= _REPEATED_SHARE * np.linalg.norm(triangle, axis=0)
    _, first_smooth_columns = design.smooths[0]
    is_repeated[: first_smooth_columns.start] = False
    if not is_repeated.any():
        return design, values
    return design.without(is_repeated), values.compress(~is_repeated, axis=1)
