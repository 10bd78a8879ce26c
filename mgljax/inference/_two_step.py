"""Inference functions for margins: each margin alone, then the copula, and the covariance of both steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..likelihoods._joint import JointLikelihood
from ..solver._bootstrap import warm_start
from ..solver._covariance import by_coefficient, influences, row_scores, spread_root
from ..solver._problem import Estimate, Rows, joined
from ..solver._single import solve


class TwoSteps(NamedTuple):
    likelihood: JointLikelihood
    rows: Rows
    margins: list[Estimate]
    limit_slopes: list[np.ndarray]  # for each margin, of shape (predictors, 3, rows); empty unless asked for
    copula_rows: Rows
    copula: Estimate
    log_density: float  # what the margins add to the copula's log-likelihood

    @classmethod
    def fit(
        cls, likelihood: JointLikelihood, rows: Rows, slopes: bool, starts: Sequence[np.ndarray | None] = ()
    ) -> "TwoSteps":
        copula_start, *margin_starts = starts or [None] * (1 + len(likelihood.margins))
        margins, limits, limit_slopes = [], [], []
        for margin, own, start in zip(likelihood.margins, likelihood.margin_rows(rows), margin_starts, strict=True):
            margins.append(solve(margin, own, start))
            arguments = own.predictors(margins[-1].coefficients), own.data.T
            found, *moves = margin.limits_and_slopes(*arguments) if slopes else [margin.limits(*arguments)]
            limits.append(found)
            limit_slopes += moves
        copula_rows, used = likelihood.copula_rows(rows, limits), rows.weights > 0
        log_density = float(sum(found[2, used] @ rows.weights[used] for found in limits))
        copula = solve(likelihood.copula, copula_rows, copula_start)
        return cls(likelihood, rows, margins, limit_slopes, copula_rows, copula, log_density)

    def estimate(self) -> Estimate:
        """With each step's own covariance, as if the others were known."""
        return joined([self.copula, *self.margins])._replace(loglik=self.copula.loglik + self.log_density)

    def godambe_root(self) -> np.ndarray:
        """A row moves each margin's estimates, and through them every row's copula score."""
        copula, weights, dim = self.likelihood.copula, self.rows.weights, len(self.margins)
        scores, own_influences = row_scores(copula, self.copula.coefficients, self.copula_rows), []
        for j, rows in enumerate(self.likelihood.margin_rows(self.rows)):
            margin = self.margins[j]
            own_influences.append(
                influences(margin.cov_root, row_scores(self.likelihood.margins[j], margin.coefficients, rows))
            )
            for side, column in ((0, j), (1, dim + j)) if copula.intervals else ((1, j),):
                moves = by_coefficient(rows.designs, np.where(weights > 0, self.limit_slopes[j][:, side], 0.0))
                drift = copula.drift(self.copula.coefficients, self.copula_rows, column)
                scores += (drift * weights) @ moves.T @ own_influences[-1]
        return spread_root(np.concatenate([influences(self.copula.cov_root, scores), *own_influences]), weights)

    def refit(self, counts: np.ndarray) -> Estimate:
        resample = self.rows._replace(weights=counts).take(counts > 0)
        starts = [warm_start(part) for part in (self.copula, *self.margins)]
        return self.fit(self.likelihood, resample, False, starts).estimate()
