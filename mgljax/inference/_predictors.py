"""Which of a copula's parameters have covariates."""

from collections.abc import Collection, Mapping
from typing import Any

from ..base._checks import one_of
from ..copulas._registry import Family
from ..results._copula import dependence_parameter
from ..results._sample import Sample
from ._inputs import copula_covariates


def copula_predictors(X: Any, formula: Any) -> dict[str, Any]:
    """The covariates for ``gather``. "X" stands for the dependence parameter of whichever family is fitted."""
    if not isinstance(formula, Mapping):
        return {"X": copula_covariates(X, formula)}
    return {str(name): copula_covariates(X, text) for name, text in formula.items()} or {"X": X}


def by_parameter(sample: Sample, family: Family, keys: Collection[str]) -> tuple[Sample, tuple[str, ...]]:
    """With the copula's covariates, which have these keys, under this family's names; and those names."""
    given, dim = [key for key in keys if key in sample.designs], sample.values.shape[1]
    if not given:
        return sample, ()
    usual, names = dependence_parameter(family, dim), tuple(family.links(dim))
    if given == ["X"]:
        return sample.renamed({"X": usual}), (usual,)
    for key in () if family.full else given:
        one_of(f"A parameter of {family.name} in formula", key, names)
    return sample, (usual,) if family.full else tuple(name for name in names if name in given)
