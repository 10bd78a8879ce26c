"""Maximum likelihood in one step, with the covariance that was asked for."""

from collections.abc import Sequence

import numpy as np

from ..base._checks import one_of
from ..likelihoods._units import UnitChange
from ..results._outcome import Outcome
from ..results._sample import Sample, Term
from ..solver._bootstrap import Resampling, warm_start
from ..solver._covariance import influences, row_scores, spread_root
from ..solver._problem import RowLikelihood, Rows
from ..solver._single import solve


def check_request(sample: Sample, terms: Sequence[Term], cov: str, resampling: Resampling) -> None:
    """Before any work is done."""
    sample.require_rows(sum(int(term.design.free.sum()) if term.design else 1 for term in terms))
    if cov == "bootstrap":
        resampling.check(sample.weights)


def with_clusters(cov: str, sample: Sample, robust: str = "sandwich") -> str:
    """The observed information knows no clusters, so with them the robust covariance takes its place."""
    return robust if cov == "hessian" and sample.clusters is not None else cov


def maximum_likelihood(
    likelihood: RowLikelihood,
    terms: tuple[Term, ...],
    rows: Rows,
    sample: Sample,
    cov: str,
    resampling: Resampling,
    start: np.ndarray | None = None,
) -> Outcome:
    one_of("cov", cov, ("hessian", "sandwich", "bootstrap"))
    cov = with_clusters(cov, sample)
    check_request(sample, terms, cov, resampling)
    estimate, replicates = solve(likelihood, rows, start), None
    if cov == "sandwich" and np.isfinite(estimate.loglik):
        scores = row_scores(likelihood, estimate.coefficients, rows)
        estimate = estimate._replace(
            cov_root=spread_root(influences(estimate.cov_root, scores), rows.weights, sample.clusters)
        )
    if cov == "bootstrap" and np.isfinite(estimate.loglik):
        near = warm_start(estimate) if start is None else estimate.coefficients
        held = rows.smoothed_as(estimate)
        replicates = resampling.run(
            lambda counts: solve(likelihood, held._replace(weights=counts), near), rows.weights, sample.clusters
        )
    return Outcome(terms, estimate, sample, cov, replicates)


def in_own_units(outcome: Outcome, change: UnitChange) -> Outcome:
    if not (change.shifts or change.stretches):
        return outcome
    draws = outcome.replicates
    moved = None if draws is None else draws._replace(coefficients=change.coefficients(draws.coefficients))
    return outcome._replace(estimate=change.estimate(outcome.estimate), replicates=moved)
