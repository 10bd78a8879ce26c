"""This module maximises a likelihood of raw values in one step: a margin's, or a whole joint model's."""

from functools import cache

import numpy as np

from ..likelihoods._units import UnitChange
from ..results._outcome import Outcome
from ..results._sample import Deferred, Sample, Term, value_of
from ..solver._bootstrap import Replicates, Resampling, warm_start
from ..solver._covariance import influences
from ..solver._leverage import Step
from ..solver._maximum_likelihood import solve
from ..solver._problem import Estimate, RowLikelihood, Rows
from ..solver._small_sample import SmallSample
from ._covariance import CovarianceRequest, with_covariance
from ._information_matrix import warn_of_wrong_errors


def maximum_likelihood(
    likelihood: RowLikelihood,
    terms: tuple[Term, ...],
    rows: Rows,
    sample: Sample,
    covariance: CovarianceRequest,
    start: np.ndarray | None = None,
) -> Outcome:
    """Return the maximum with its covariance. Without a ``start``, the likelihood finds its own."""
    covariance.check(sample, terms)
    estimate = solve(likelihood, rows, start)

    @cache
    def steps() -> list[Step]:
        return [Step.at(likelihood, rows, estimate)]

    def row_influences(further_scores: np.ndarray) -> np.ndarray:
        return influences(estimate.cov_root, steps()[0].scores(), further_scores)

    def bootstrap(resampling: Resampling) -> Replicates:
        # A likelihood that had to be given a start cannot find one for a resample either.
        resample_start = warm_start(estimate) if start is None else estimate.coefficients
        with_smoothing_held = rows.smoothed_as(estimate)

        def refit(counts: np.ndarray) -> Estimate:
            return solve(likelihood, with_smoothing_held._replace(weights=counts), resample_start)

        return resampling.run(refit, rows.weights, sample.clusters)

    outcome = with_covariance(
        terms,
        estimate,
        sample,
        covariance,
        steps=steps,
        influences=row_influences,
        bootstrap=bootstrap,
        is_of_losses=True,
    )
    return outcome.with_notes(*warn_of_wrong_errors(likelihood, rows, terms, estimate, covariance))


def in_data_units(outcome: Outcome, change: UnitChange) -> Outcome:
    """Return an outcome in the user's units. Raw values are fitted in a unit of their own size, for accuracy."""
    if not (change.shifts or change.stretches):
        return outcome
    replicates = outcome.replicates
    if replicates is not None:
        replicates = replicates._replace(coefficients=change.coefficients(replicates.coefficients))
    fitted_coefficients = outcome.estimate.coefficients
    stored = outcome.small_sample

    def small_sample() -> np.ndarray:
        assert stored is not None
        record = SmallSample(*value_of(stored))
        shift = change.times_jacobian(fitted_coefficients, record.shift[:, None])[:, 0]
        return np.array(record._replace(shift=shift))

    fitted_moves = outcome.row_moves
    if fitted_moves is not None:
        outcome = outcome._replace(row_moves=lambda: change.times_jacobian(fitted_coefficients, fitted_moves()))
    if stored is not None:
        outcome = outcome._replace(small_sample=Deferred(small_sample))
    return outcome._replace(estimate=change.estimate(outcome.estimate), replicates=replicates)
