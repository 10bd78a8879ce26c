"""From raw values to a joint model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base._checks import one_of, warn
from ..copulas._registry import resolve_family
from ..likelihoods._joint import JointLikelihood, joint_table
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._units import UnitChange
from ..margins._ranks import largest_tie
from ..margins._registry import resolve_law
from ..results._estimates import FitWarning, Outcome, with_warning
from ..results._joint import JointFit, joint_result, margin_links
from ..runtime._programs import side_by_side
from ..solver._bootstrap import Resampling
from ..tables._frames import as_matrix, names_columns
from ._inputs import copula_covariates, gather
from ._margin import check_parameter_names, margin_likelihood
from ._maximum import check_request, in_own_units, maximum_likelihood
from ._two_step import TwoSteps

_FEW_ROWS = 30  # among fewer, rounding alone makes such ties


def _per_column(name: str, given: Any, columns: Sequence[str], default: Any = None) -> list[Any]:
    if hasattr(given, "iloc"):
        given = list(given) if given.index.dtype.kind == "i" else given.to_dict()
    if isinstance(given, Mapping):
        for key in given:
            one_of(f"A key of {name}", key, tuple(columns))
        return [given.get(column, default) for column in columns]
    if not isinstance(given, list | tuple):
        return [given] * len(columns)
    if len(given) != len(columns):
        raise ValueError(
            f"{name} must have one entry for each of the {len(columns)} columns of y, but it has {len(given)}."
        )
    return list(given)


def _column_names(y: Any, data: Any) -> tuple[str, ...]:
    if isinstance(y, Mapping) or (hasattr(y, "iloc") and y.ndim == 2):
        return tuple(map(str, y))
    if names_columns(y) and data is not None:
        return (y,) if isinstance(y, str) else tuple(y)
    values, names = as_matrix("y", y)
    return names or tuple(f"y{j + 1}" for j in range(values.shape[1]))


def _warn_of_ties(
    margin: MarginLikelihood, column: str, values: np.ndarray, flags: np.ndarray, weights: np.ndarray
) -> None:
    """Under a continuous law equal values are one point, which a copula takes for strong dependence."""
    exact = ~margin.is_interval(np.stack([values, flags]))
    share = largest_tie(np.where(exact, values, np.nan), None if np.ptp(weights) == 0 else weights)
    if share and len(values) >= _FEW_ROWS:
        warn(
            f"One value fills {share:.0%} of column {column!r}, which the continuous margin {margin.law} cannot "
            "describe, and that biases the dependence. Mark a policy limit with censored=, or use a law of counts.",
            FitWarning,
        )


def fit_joint(
    family: str,
    y: Any,
    margins: Any,
    X: Any = None,
    method: str = "ifm",
    *,
    formula: str | None = None,
    margin_covariates: Any = None,
    censored: Any = None,
    weights: Any = None,
    cov: str | None = None,
    data: Any = None,
    missing: str = "raise",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> JointFit:
    """Fit margins and a copula to raw values ``y`` of shape (n, dim).

    Args:
        margins: One margin per column, as for ``fit_margin``: a list, a dict by column name, or one for all.
        X, formula: The covariates of the copula's dependence parameter.
        method: "ifm" fits each margin and then the copula; "ml" goes on to maximise the whole likelihood.
        margin_covariates: Per column, the ``covariates`` of ``fit_margin``: a list, or a dict by column name.
        censored: True where the value is only known to be at least y, as at a policy limit: of y's shape, or
            a frame with some of y's columns.
        cov: For "ifm": "godambe" (the default), "bootstrap", or "hessian", which ignores the first step.
            For "ml": "hessian" (the default), "sandwich" or "bootstrap".

    The other arguments are those of ``fit``.
    """
    one_of("method", method, ("ifm", "ml"))
    cov = "godambe" if method == "ifm" and cov in (None, "sandwich") else cov or "hessian"
    one_of(f"For method={method!r}, cov", cov, ("godambe" if method == "ifm" else "sandwich", "hessian", "bootstrap"))
    chosen, resampling = resolve_family(family), Resampling(replicates, seed, progress)
    columns = _column_names(y, data)
    laws = [resolve_law(margin) for margin in _per_column("margins", margins, columns)]
    covariates = {"X": copula_covariates(X, formula)}
    for column, law, given in zip(
        columns, laws, _per_column("margin_covariates", margin_covariates, columns), strict=True
    ):
        covariates |= {f"{column}.{name}": value for name, value in check_parameter_names(law, given).items()}
    sample = gather({"y": y, "censored": censored}, covariates, weights, data, missing)
    margin_parts = [
        margin_likelihood(
            law,
            column,
            values,
            flags,
            sample.weights,
            [sample.covariates.get(f"{column}.{own}") for own in law.links()],
        )
        for law, column, values, flags in zip(laws, columns, sample.values.T, sample.flags.T, strict=True)
    ]
    likelihoods, changes = zip(*margin_parts, strict=True)
    for own, column, values, flags in zip(likelihoods, columns, sample.values.T, sample.flags.T, strict=True):
        _warn_of_ties(own, column, values, flags, sample.weights)
    table = joint_table(likelihoods, sample.values, sample.flags)
    likelihood = JointLikelihood.for_data(chosen, "X" in sample.designs, likelihoods, table)
    sample = sample.renamed({"X": next(iter(likelihood.copula.links()))})
    terms = sample.terms(likelihood.copula.links() | margin_links(columns, laws))
    check_request(sample, terms, cov, resampling)

    rows = sample.rows(table, terms)
    side_by_side(likelihood.stepwise_programs(table.T) + (likelihood.programs(table.T) if method == "ml" else []))
    steps = TwoSteps.fit(likelihood, rows, slopes=cov == "godambe")
    outcome = Outcome(terms, estimate := steps.estimate(), sample, cov)
    if np.isfinite(estimate.loglik):
        if method == "ml":
            outcome = maximum_likelihood(likelihood, terms, rows, sample, cov, resampling, estimate.coefficients)
        elif cov == "godambe":
            outcome = outcome._replace(estimate=estimate._replace(cov_root=steps.godambe_root()))
        elif cov == "bootstrap":
            outcome = outcome._replace(replicates=resampling.run(steps.refit, rows.weights))
    change = UnitChange.joined(changes, [group.start for group in likelihood.coefficient_groups(rows)[1:]])
    return with_warning(joint_result(in_own_units(outcome, change), chosen, laws, columns, method))
