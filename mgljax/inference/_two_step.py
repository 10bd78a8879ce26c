"""Inference functions for margins: each margin alone, then the copula, and the covariance of both steps."""

from typing import NamedTuple

import numpy as np

from ..likelihoods._joint import copula_data
from ..solver._bootstrap import warm_start
from ..solver._covariance import influences, row_scores
from ..solver._problem import Estimate, joined
from ..solver._single import solve
from ._contest import Entry
from ._first_step import FirstStep
from ._vine_estimates import VineEstimate


def _both(copula: Estimate, margins: FirstStep) -> Estimate:
    """With each step's own covariance, as if the others were known."""
    return joined([copula, *margins.estimates])._replace(loglik=copula.loglik + margins.log_density)


class TwoSteps(NamedTuple):
    margins: FirstStep
    entry: Entry  # the copula, on the margins' probabilities
    copula: Estimate

    def estimate(self) -> Estimate:
        return _both(self.copula, self.margins)

    def influences(self) -> np.ndarray:
        """Of each row on all coefficients. It moves each margin's estimates, and so every row's copula score."""
        (likelihood, rows), coefficients = self.entry, self.copula.coefficients
        if not len(coefficients):
            return np.concatenate(self.margins.influences)

        def drift(column: int, side: int) -> np.ndarray:
            return likelihood.drift(coefficients, rows, column + likelihood.dim * side * (likelihood.intervals > 0))

        scores = row_scores(likelihood, coefficients, rows) + self.margins.effect(drift)
        return np.concatenate([influences(self.copula.cov_root, scores), *self.margins.influences])

    def refit(self, counts: np.ndarray) -> Estimate:
        (likelihood, rows), margins = self.entry, self.margins.refit(counts)
        data = copula_data(margins.limits, likelihood.intervals).T
        resample = rows.smoothed_as(self.copula)._replace(weights=counts).take(counts > 0)._replace(data=data)
        return _both(solve(likelihood, resample, warm_start(self.copula)), margins)


class VineSteps(NamedTuple):
    """The same, where the second step is a vine's trees in turn."""

    margins: FirstStep
    vine: VineEstimate

    def estimate(self) -> Estimate:
        return _both(self.vine.whole, self.margins)

    def influences(self) -> np.ndarray:
        return np.concatenate([self.vine.influences(self.margins.effect), *self.margins.influences])

    def refit(self, counts: np.ndarray) -> Estimate:
        rows, margins = self.vine.rows, self.margins.refit(counts)
        data = copula_data(margins.limits, rows.data.shape[1] > len(margins.limits)).T
        resample = rows._replace(weights=counts).take(counts > 0)._replace(data=data)
        return _both(self.vine.refit(resample).whole, margins)
