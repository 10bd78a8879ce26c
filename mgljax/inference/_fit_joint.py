"""From raw values to a joint model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base._checks import one_of
from ..copulas._registry import resolve_family
from ..margins._registry import resolve_law
from ..tables._frames import as_frame, as_matrix
from ._bootstrap import Resampling, bootstrap_fields
from ._copula_fit import copula_terms, plain_correlations
from ._estimates import Term, common_fields, reported
from ._inputs import copula_covariates, gather
from ._joint_fit import JointFit, margin_terms
from ._joint_model import JointModel
from ._margin_fit import censoring_flags, check_parameter_names, margin_model, maximum_likelihood
from ._two_step import TwoStep


def _per_column(name: str, given: Any, columns: Sequence[str], default: Any = None) -> list[Any]:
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
        censored: Of y's shape; true where the value is only known to be at least y, as at a policy limit.
        cov: For "ifm": "godambe" (the default), "bootstrap", or "hessian", which ignores the first step.
            For "ml": "hessian" (the default), "sandwich" or "bootstrap".

    The other arguments are those of ``fit``.
    """
    one_of("method", method, ("ifm", "ml"))
    cov = "godambe" if method == "ifm" and cov in (None, "sandwich") else cov or "hessian"
    one_of(f"For method={method!r}, cov", cov, ("godambe" if method == "ifm" else "sandwich", "hessian", "bootstrap"))
    chosen, resampling = resolve_family(family), Resampling(replicates, seed, progress)
    values, names = as_matrix("y", y, None if data is None else as_frame("data", data))
    columns = names or tuple(f"y{j + 1}" for j in range(values.shape[1]))
    laws = [resolve_law(margin) for margin in _per_column("margins", margins, columns)]
    covariates = {"X": copula_covariates(X, formula)}
    for column, law, given in zip(
        columns, laws, _per_column("margin_covariates", margin_covariates, columns), strict=True
    ):
        covariates |= {f"{column}.{name}": value for name, value in check_parameter_names(law, given).items()}
    inputs = gather({"y": y, "censored": censored}, covariates, weights, data, missing)

    values, flags, design = inputs.responses["y"].values, censoring_flags(inputs.responses), inputs.designs.get("X")
    for j, (column, law) in enumerate(zip(columns, laws, strict=True)):
        margin_model(law, column, values[:, j], flags[:, j], inputs.weights)
    model = JointModel.for_data(chosen, len(design.names) if design else 0, laws, values, flags)
    terms: list[Term] = [*copula_terms(model.copula, design), *margin_terms(columns, laws, inputs.designs)]
    inputs = inputs._replace(
        covariates={terms[0].name if name == "X" else name: matrix for name, matrix in inputs.covariates.items()}
    )
    inputs.require_rows(sum(max(term.width, 1) for term in terms))
    if cov == "bootstrap":
        resampling.check(inputs.weights)

    steps = TwoStep(model, terms, values, flags, inputs, slopes=cov == "godambe")
    solution, estimated = steps.solution, np.isfinite(steps.solution.loglik)
    if method == "ml" and estimated:
        fields = maximum_likelihood(
            model, terms, model.table(values, flags), inputs, cov, resampling, solution.coefficients
        )
    else:
        covariance = steps.godambe_covariance() if cov == "godambe" and estimated else solution.inverse_information
        fields = common_fields(terms, solution, covariance, inputs, cov)
        if cov == "bootstrap" and estimated:
            draws = steps.bootstrap(resampling)
            fields |= bootstrap_fields(reported(terms, draws.coefficients)[0], draws.status, solution.undetermined)
    if chosen.full:
        fields |= _with_plain_correlations(model, fields)
    result = JointFit(**fields, columns=columns, method=method, _family=chosen, _laws=tuple(laws))
    result._warn()
    return result


def _with_plain_correlations(model: JointModel, fields: dict[str, Any]) -> dict[str, Any]:
    own = len(model.copula.links())
    plain, jacobian = plain_correlations(model.copula, fields["params"][None, :own])
    change = np.eye(len(fields["params"]), dtype=plain.dtype)
    change[:own, :own] = jacobian[0]
    return {"params": np.concatenate([plain[0], fields["params"][own:]]), "_cov": change @ fields["_cov"] @ change.T}
