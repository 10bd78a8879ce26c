"""This module fits a joint model by inference functions for margins (IFM): each margin alone, and then the copula.

The Godambe covariance allows for both steps, as a row moves each margin's estimate, and so every row's copula score.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...likelihoods._joint import copula_data
from ...results._outcome import Outcome
from ...results._sample import Sample, Term, fixed_by_name, is_fixed
from ...solver._bootstrap import Replicates, Resampling, warm_start
from ...solver._covariance import influences, row_scores
from ...solver._leverage import Step
from ...solver._maximum_likelihood import solve
from ...solver._problem import Estimate, consecutive_slices, joined
from .._covariance import with_covariance
from ..selection._copula_data import CopulaProblem
from ..selection._criteria import is_usable
from ..selection._multistart import solve_multistart
from ..vine._selected import SelectedVine
from ..vine._sequential import VineEstimate
from ._margins import FittedMargins
from ._problem import FullLikelihood, JointProblem


def _both_steps(copula: Estimate, margins: FittedMargins) -> Estimate:
    """Return the estimate of the whole model, in which each step's covariance takes the other steps as known."""
    return joined([copula, *margins.estimates])._replace(loglik=copula.loglik + margins.log_density)


class TwoSteps(NamedTuple):
    """These are the fitted margins, and one copula family fitted to their probabilities."""

    margins: FittedMargins
    copula_problem: CopulaProblem
    copula: Estimate

    @classmethod
    def of(
        cls, problem: JointProblem, model: FullLikelihood, margins: FittedMargins, copula: Estimate | None = None
    ) -> "TwoSteps":
        """Fit the model's copula to these margins' probabilities, unless selection has given its estimate already."""
        likelihood = model.likelihood.copula
        data = problem.copula_data(margins)
        sample = data.sample_for(likelihood.family)
        rows = sample.rows(data.logits, sample.terms(likelihood.links()))
        return cls(margins, CopulaProblem(likelihood, rows), copula or solve_multistart(likelihood, rows))

    def estimate(self) -> Estimate:
        """Return all coefficients, with the copula's first."""
        return _both_steps(self.copula, self.margins)

    def steps(self) -> list[Step]:
        """Return the likelihoods that were maximised, with the copula's first."""
        return [Step.at(*self.copula_problem, self.copula, is_copula=True), *self.margins.steps]

    def influences(self, further_scores: np.ndarray) -> np.ndarray:
        """Return how far each row, and then each further column of scores, moves each coefficient."""
        likelihood, rows = self.copula_problem
        coefficients = self.copula.coefficients
        of_margins = self.margins.influences(further_scores[len(coefficients) :])
        if not len(coefficients):
            return np.concatenate(of_margins)
        # With intervals, the likelihood's columns are all the lower limits and then all the upper ones.
        columns_per_side = likelihood.dim if likelihood.intervals else 0

        def drift(column: int, side: int) -> np.ndarray:
            return likelihood.drift(coefficients, rows, column + side * columns_per_side)

        scores = np.hstack([row_scores(likelihood, coefficients, rows), further_scores[: len(coefficients)]])
        scores += self.margins.effect(of_margins, drift)
        return np.concatenate([influences(self.copula.cov_root, scores), *of_margins])

    def copula_at(self, limits: np.ndarray) -> Estimate:
        """Return the copula's estimate on these other limits of the margins, with the smoothing held."""
        likelihood, rows = self.copula_problem
        rows = rows.smoothed_as(self.copula)._replace(data=copula_data(limits, likelihood.intervals).T)
        return solve(likelihood, rows, warm_start(self.copula))

    def refit(self, counts: np.ndarray) -> Estimate:
        """Return the estimate of both steps on a resample, in which each row is drawn so many times."""
        likelihood, rows = self.copula_problem
        margins = self.margins.refit(counts)
        resample = rows.smoothed_as(self.copula)._replace(weights=counts).take(counts > 0)
        resample = resample._replace(data=copula_data(margins.limits, likelihood.intervals).T)
        return _both_steps(solve(likelihood, resample, warm_start(self.copula)), margins)


class _VineSteps(NamedTuple):
    """These are the fitted margins, and a vine fitted to their probabilities tree by tree."""

    margins: FittedMargins
    vine: VineEstimate

    def estimate(self) -> Estimate:
        """Return all coefficients, with the vine's first."""
        return _both_steps(self.vine.whole, self.margins)

    def steps(self) -> list[Step]:
        """Return the likelihoods that were maximised, with the vine's edges first."""
        return [*self.vine.steps(), *self.margins.steps]

    def influences(self, further_scores: np.ndarray) -> np.ndarray:
        """Return how far each row, and then each further column of scores, moves each coefficient."""
        vine_scores, margin_scores = np.split(further_scores, [len(self.vine.whole.coefficients)])
        of_margins = self.margins.influences(margin_scores)
        of_vine = self.vine.influences(partial(self.margins.effect, of_margins), vine_scores)
        return np.concatenate([of_vine, *of_margins])

    def copula_at(self, limits: np.ndarray) -> Estimate:
        """Return the vine's estimate on these other limits of the margins, with the smoothing held."""
        has_intervals = self.vine.rows.data.shape[1] > len(limits)
        return self.vine.refit(self.vine.rows._replace(data=copula_data(limits, has_intervals).T)).whole

    def refit(self, counts: np.ndarray) -> Estimate:
        """Return the estimate of all steps on a resample, in which each row is drawn so many times."""
        margins = self.margins.refit(counts)
        has_intervals = self.vine.rows.data.shape[1] > len(margins.limits)
        resample = self.vine.rows._replace(weights=counts).take(counts > 0)
        resample = resample._replace(data=copula_data(margins.limits, has_intervals).T)
        return _both_steps(self.vine.refit(resample).whole, margins)


def ifm_outcome(
    problem: JointProblem, terms: tuple[Term, ...], sample: Sample, steps: TwoSteps | _VineSteps
) -> Outcome:
    """Return the estimate of the steps, with the covariance that was asked for."""

    def bootstrap(resampling: Resampling) -> Replicates:
        def refit(counts: np.ndarray) -> Estimate:
            return steps.refit(np.bincount(problem.row_kinds, counts))

        return resampling.run(refit, sample.weights, sample.clusters)

    estimate = steps.estimate()
    copula_size = len(estimate.coefficients) - sum(len(margin.coefficients) for margin in steps.margins.estimates)
    is_free = ~is_fixed(terms)[:copula_size]
    free_margin_sizes = [len(margin.coefficients) - margin.fixed_count for margin in steps.margins.estimates]

    def copula_shift(stretches: dict[int, float]) -> np.ndarray:
        parts = consecutive_slices(free_margin_sizes, int(is_free.sum()))
        by_margin = [stretches.get(part.start, 1.0) if part.stop > part.start else 1.0 for part in parts]
        stretched = steps.copula_at(steps.margins.stretched_limits(by_margin))
        if not is_usable(stretched):
            return np.zeros(is_free.sum())
        # A coefficient on a boundary has no distance to or from it.
        is_held = stretched.undetermined | estimate.undetermined[:copula_size]
        return np.where(is_held, 0.0, stretched.coefficients - estimate.coefficients[:copula_size])[is_free]

    return with_covariance(
        terms,
        estimate,
        sample,
        problem.covariance,
        steps=steps.steps,
        influences=steps.influences,
        bootstrap=bootstrap,
        row_kinds=problem.row_kinds,
        is_of_losses=True,
        copula_shift=copula_shift if is_free.any() else None,
    )


def vine_outcome(problem: JointProblem, vine: SelectedVine) -> Outcome:
    """Return the estimate of the margins and a vine that was selected on their probabilities."""
    margin_terms = problem.columns.terms
    margin_keys = {term.name: term.name for term in margin_terms}
    sample = problem.columns.sample.with_covariates(vine.covariate_keys() | margin_keys)
    sample = sample._replace(fixed=fixed_by_name((*vine.terms, *margin_terms)))
    outcome = ifm_outcome(problem, (*vine.terms, *margin_terms), sample, _VineSteps(problem.margins, vine.estimate))
    return outcome.with_notes(*vine.notes(problem.covariance.kind))
