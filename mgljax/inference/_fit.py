"""Fit a copula, or a copula regression, to one data set."""

from typing import Any

import numpy as np

from ..base._checks import one_of
from ..copulas._registry import Family, resolve_family
from ._bootstrap import Resampling, bootstrap_fields
from ._copula_fit import Fit, copula_terms, report_batch
from ._copula_model import CopulaModel, copula_columns, count_intervals
from ._engine import solve_one
from ._estimates import common_fields, table_parts
from ._inputs import Inputs, check_probabilities, copula_covariates, gather, require_variation
from ._ranks import rank_scores, require_rank_intervals, resampled_ranks
from ._rows import influence_covariance, row_scores


def fit(
    family: str,
    u: Any,
    X: Any = None,
    u_lower: Any = None,
    weights: Any = None,
    cov: str = "hessian",
    *,
    formula: str | None = None,
    data: Any = None,
    missing: str = "raise",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit a copula family to probabilities ``u`` of shape (n, dim), by maximum likelihood.

    Args:
        family: A name from ``families()``, perhaps with a rotation ("gumbel_180") or a full matrix ("gaussian_full").
        u: An array or a data frame, such as the result of ``pseudo_obs``.
        X: Covariates of the dependence parameter, of shape (n, k). No intercept is added.
        u_lower: Where it is below ``u``, the coordinate is only known to lie in (u_lower, u].
        weights: How many times each row counts.
        cov: "hessian", "sandwich", "rank" (for rank pseudo-observations) or "bootstrap".
        formula: The covariates as a formula over the columns of ``data``, in place of ``X``.
        data: A pandas or Polars frame. ``u``, ``X``, ``u_lower`` and ``weights`` may name its columns.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        replicates, seed, progress: For the bootstrap.

    A fit that ends on a boundary or fails gives a ``FitWarning``, and says so in its ``status``.
    """
    chosen = resolve_family(family)
    inputs = copula_inputs(u, X, u_lower, weights, formula, data, missing)
    result = fit_inputs(chosen, inputs, cov, Resampling(replicates, seed, progress))
    result._warn()
    return result


def copula_inputs(u: Any, X: Any, u_lower: Any, weights: Any, formula: str | None, data: Any, missing: str) -> Inputs:
    if u is None:
        raise TypeError("u must be an array or a data frame of probabilities, but it is None.")
    inputs = gather({"u": u, "u_lower": u_lower}, {"X": copula_covariates(X, formula)}, weights, data, missing)
    upper, lower = inputs.responses["u"], inputs.responses.get("u_lower")
    check_probabilities(upper.values, None if lower is None else lower.values)
    if lower is None or np.array_equal(lower.values, upper.values):
        require_variation("u", upper)
        return inputs._replace(responses={"u": upper})
    return inputs


def fit_inputs(family: Family, inputs: Inputs, cov: str, resampling: Resampling) -> Fit:
    one_of("cov", cov, ("hessian", "sandwich", "rank", "bootstrap"))
    (u, columns), design = inputs.responses["u"], inputs.designs.get("X")
    u_lower = inputs.responses["u_lower"].values if "u_lower" in inputs.responses else None
    model = CopulaModel(
        family, u.shape[1], len(design.names) if design else 0, 0 if u_lower is None else count_intervals(u_lower < u)
    )
    problem, terms = model.problem(), copula_terms(model, design)
    inputs = inputs._replace(covariates={terms[0].name: inputs.covariates["X"]} if design else {})
    inputs.require_rows(problem.size)
    if cov in ("rank", "bootstrap"):
        require_rank_intervals(u, u_lower, cov)
    if cov == "bootstrap":
        resampling.check(inputs.weights)

    parts = table_parts(copula_columns(u, u_lower), terms, inputs.covariates, inputs.weights)
    solution = solve_one(problem, parts, inputs.dtype)
    covariance, estimated = solution.inverse_information, np.isfinite(solution.loglik)
    if cov in ("sandwich", "rank") and estimated:
        scores = (
            rank_scores(problem, solution.coefficients, parts, u, u_lower)
            if cov == "rank"
            else row_scores(problem, solution.coefficients, parts)
        )
        covariance = influence_covariance(covariance @ scores, inputs.weights)
    fields = common_fields(terms, solution, covariance, inputs, cov)
    if family.full:
        fields["params"], fields["_cov"] = (
            part[0] for part in report_batch(model, terms, solution.coefficients[None], covariance[None])
        )

    if cov == "bootstrap" and estimated:
        draws = resampled_ranks(problem, parts, u, u_lower, resampling)
        params = report_batch(model, terms, draws.coefficients, draws.inverse_information)[0]
        fields |= bootstrap_fields(params, draws.status, solution.undetermined)
    return Fit(**fields, columns=columns or tuple(f"u{j + 1}" for j in range(model.dim)), _family=family)
