"""Fit a univariate law, any of whose parameters may depend on covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base._checks import one_of
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._units import UnitChange, in_typical_unit
from ..margins._registry import Law, resolve_law
from ..results._estimates import with_warning
from ..results._margin import MarginFit, margin_result
from ..solver._bootstrap import Resampling
from ._inputs import gather
from ._maximum import in_own_units, maximum_likelihood


def check_parameter_names(law: Law, covariates: Any) -> dict[str, Any]:
    if covariates is not None and not isinstance(covariates, Mapping):
        raise TypeError(
            f"A margin's covariates are a dict from a parameter to a matrix or a formula, "
            f"such as {{{next(iter(law.links()))!r}: 'year'}}."
        )
    for name in covariates or ():
        one_of(f"A parameter of {law}", name, tuple(law.links()))
    return dict(covariates or {})


def margin_likelihood(
    law: Law,
    column: str,
    y: np.ndarray,
    censored: np.ndarray,
    weights: np.ndarray,
    designs: Sequence[np.ndarray | None],
) -> tuple[MarginLikelihood, UnitChange]:
    """For checked values, and in a unit of their own size where that matters."""
    law.check_values(f"column {column!r}", y)
    law.check_sample(f"Column {column!r}", y[~censored & (weights > 0)])
    return in_typical_unit(MarginLikelihood(law, bool(censored.any())), y, designs)


def fit_margin(
    margin: Any,
    y: Any,
    covariates: Mapping[str, Any] | None = None,
    *,
    censored: Any = None,
    weights: Any = None,
    cov: str = "hessian",
    data: Any = None,
    missing: str = "raise",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> MarginFit:
    """Fit a univariate law to one column of raw values, by maximum likelihood.

    Args:
        margin: Text such as "glmga", "poisson(upper=20)" or "spliced(negative_binomial, gpd, threshold=20)".
        covariates: From a parameter's name to its covariates: a matrix, or a formula over ``data``.
        censored: True where the value is only known to be at least y, as at a policy limit.
        cov: "hessian", "sandwich" or "bootstrap".

    The other arguments are those of ``fit``.
    """
    law = resolve_law(margin)
    sample = gather({"y": y, "censored": censored}, check_parameter_names(law, covariates), weights, data, missing)
    if sample.values.shape[1] != 1:
        raise ValueError(f"y must be one column, but its shape is {sample.values.shape}. For several, use fit_joint.")
    column, values, flags = sample.columns[0] if sample.columns else "y", sample.values[:, 0], sample.flags[:, 0]
    terms = sample.terms(law.links())
    designs = [sample.covariates.get(term.name) for term in terms]
    likelihood, change = margin_likelihood(law, column, values, flags, sample.weights, designs)
    rows = sample.rows(likelihood.table(values, flags), terms)
    outcome = maximum_likelihood(likelihood, terms, rows, sample, cov, Resampling(replicates, seed, progress))
    return with_warning(margin_result(in_own_units(outcome, change), law, column))
