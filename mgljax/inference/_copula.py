"""Fit a copula, or a copula regression, to one data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base._checks import one_of
from ..copulas._registry import Family, resolve_family
from ..results._copula import Fit, copula_result, copula_rows
from ..results._estimates import Outcome, with_warning
from ..results._sample import Sample
from ..solver._bootstrap import Resampling, warm_start
from ..solver._covariance import influences, row_scores, spread_root
from ..solver._single import solve
from ._inputs import check_probabilities, gather, require_variation
from ._maximum import check_request, with_clusters
from ._predictors import by_parameter, copula_predictors
from ._ranks import rank_scores, require_rank_intervals, resampled_ranks
from ._ties import Ties

_NO_RESAMPLING = Resampling(0, 0, False)


def fit(
    family: str,
    u: Any,
    X: Any = None,
    u_lower: Any = None,
    weights: Any = None,
    cov: str = "hessian",
    *,
    formula: str | Mapping[str, str] | None = None,
    data: Any = None,
    missing: str = "raise",
    ties: str = "auto",
    cluster: Any = None,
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
        formula: The covariates as a formula over the columns of ``data``, in place of ``X``; or a dict with a
            formula for each of several parameters, such as ``{"rho": "s(x)", "df": "sector"}``.
        data: A pandas or Polars frame. ``u``, ``X``, ``u_lower`` and ``weights`` may name its columns.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        ties: "intervals" reads tied ranks as the intervals that they cover, and "points" as exact values. "auto"
            takes intervals in each column that one value fills more than a tenth of.
        cluster: A label for each row, or a column's name, such as the policyholder. The covariance then allows for
            dependence within clusters, and "hessian" becomes "sandwich".
        replicates, seed, progress: For the bootstrap.

    A fit that ends on a boundary or fails gives a ``FitWarning``, and says so in its ``status``.
    """
    chosen = resolve_family(family)
    sample = copula_sample(u, X, u_lower, weights, formula, data, missing, cluster)
    found = Ties.find(sample, ties, column_names(sample))
    if ties == "auto" and found.columns and not chosen.takes_intervals(sample.values.shape[1]):
        found.warn_of([chosen.name], "they are read as points")
        notes = found.as_points()
    else:
        sample, notes = found.as_intervals(sample)
    if cov in ("rank", "bootstrap") and u_lower is not None:
        require_rank_intervals(sample, cov)
    return with_warning(fit_sample(chosen, sample, cov, Resampling(replicates, seed, progress), notes))


def column_names(sample: Sample) -> tuple[str, ...]:
    return sample.columns or tuple(f"u{j + 1}" for j in range(sample.values.shape[1]))


def copula_sample(
    u: Any, X: Any, u_lower: Any, weights: Any, formula: Any, data: Any, missing: str, cluster: Any = None
) -> Sample:
    if u is None:
        raise TypeError("u must be an array or a data frame of probabilities, but it is None.")
    sample = gather({"u": u, "u_lower": u_lower}, copula_predictors(X, formula), weights, data, missing, cluster)
    check_probabilities(sample.values, sample.lower)
    if sample.lower is None or np.array_equal(sample.lower, sample.values):
        require_variation(sample)
        return sample._replace(lower=None)
    return sample


def fit_sample(
    family: Family,
    sample: Sample,
    cov: str = "hessian",
    resampling: Resampling = _NO_RESAMPLING,
    notes: tuple[str, ...] = (),
) -> Fit:
    one_of("cov", cov, ("hessian", "sandwich", "rank", "bootstrap"))
    cov = with_clusters(cov, sample)
    sample, regressed = by_parameter(sample, family, sample.designs)
    likelihood, rows = copula_rows(family, sample, regressed)
    terms = sample.terms(likelihood.links())
    check_request(sample, terms, cov, resampling)
    estimate, replicates = solve(likelihood, rows), None
    if cov in ("sandwich", "rank") and np.isfinite(estimate.loglik):
        at = likelihood, estimate.coefficients, rows
        scores = rank_scores(*at, sample) if cov == "rank" else row_scores(*at)
        estimate = estimate._replace(
            cov_root=spread_root(influences(estimate.cov_root, scores), rows.weights, sample.clusters)
        )
    if cov == "bootstrap" and np.isfinite(estimate.loglik):
        replicates = resampled_ranks(likelihood, rows, sample, resampling, warm_start(estimate))
    return copula_result(Outcome(terms, estimate, sample, cov, replicates, notes), family, column_names(sample))
