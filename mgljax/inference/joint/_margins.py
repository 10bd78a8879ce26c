"""This module is the first step of a joint fit: each margin is fitted alone.

It gives the probabilities that the margins hand to a copula, and how the margins' estimates move them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...likelihoods._margin import MarginLikelihood
from ...likelihoods._margin_kernels import HIGH_SHARE, LOW_SHARE, VALUE
from ...solver._bootstrap import warm_start
from ...solver._covariance import by_coefficient, influences
from ...solver._leverage import Step
from ...solver._maximum_likelihood import solve
from ...solver._problem import Estimate, Rows, consecutive_slices
from ...special._elementary import far_logit

# These are the positions on the second axis of a margin's limits.
_LOWER = 0
_UPPER = 1
_LOG_DENSITY = 2


def _effect_through_ranks(
    likelihood: MarginLikelihood, rows: Rows, side: int, logits: np.ndarray, drift: np.ndarray
) -> np.ndarray:
    """Return what each row adds to the sum of a copula's scores by moving an empirical margin.

    A row raises the empirical share at every value above its own, and lowers all shares a little. ``drift`` is the
    derivative of each row's score in its logit on this side.
    """
    y, lower_shares, upper_shares = rows.data[:, [VALUE, LOW_SHARE, HIGH_SHARE]].T
    shares = upper_shares if side == _UPPER else lower_shares
    is_in_body = y <= likelihood.law.upper  # Beyond that, a spliced law has a tail with parameters.
    can_move = is_in_body & (shares > 0) & (rows.weights > 0)
    logit_per_share = 1.0 + np.exp(logits[can_move])
    score_per_share = drift[:, can_move] * (rows.weights[can_move] * logit_per_share / shares[can_move])
    distinct_values, value_of_row = np.unique(y, return_inverse=True)
    # An equal value moves an average rank by half, an interval's upper limit in full, and its lower one not at all.
    part_of_tie = np.where(lower_shares == upper_shares, 0.5, side)[can_move]
    effect = np.zeros_like(drift)
    for coefficient, slopes in enumerate(score_per_share):
        by_value = np.bincount(value_of_row[can_move], slopes, len(distinct_values))
        through_ties = np.bincount(value_of_row[can_move], slopes * part_of_tie, len(distinct_values))
        through_larger_values = by_value.sum() - np.cumsum(by_value)
        effect_by_value = through_larger_values + through_ties - slopes @ shares[can_move]
        effect[coefficient, is_in_body] = effect_by_value[value_of_row[is_in_body]]
    return effect / rows.weights[is_in_body].sum()


@dataclass(frozen=True, eq=False)
class FittedMargins:
    """These are the margins of a joint model, each fitted alone, with their probabilities at the data."""

    likelihoods: Sequence[MarginLikelihood]
    rows: Sequence[Rows]
    estimates: list[Estimate]
    # Of shape (dim, 3, rows), this holds the lower logit, the upper logit, and the log-density that a copula omits.
    limits: np.ndarray
    # For each margin these are the limits' derivatives, of shape (predictors, 3, rows), if they were asked for.
    limit_slopes: list[np.ndarray]

    @classmethod
    def fit(
        cls,
        likelihoods: Sequence[MarginLikelihood],
        rows: Sequence[Rows],
        with_slopes: bool = False,
        starts: Sequence[np.ndarray | None] = (),
    ) -> "FittedMargins":
        """Fit each margin. Under truncation the limits are those above each value's bound, good only for a start."""
        estimates = []
        limits = []
        limit_slopes = []
        for likelihood, margin_rows, start in zip(likelihoods, rows, starts or [None] * len(rows), strict=True):
            estimate = solve(likelihood, margin_rows, start)
            predictors = margin_rows.predictors(estimate.coefficients)
            if with_slopes:
                margin_limits, slopes = likelihood.limits_and_slopes(predictors, margin_rows.data.T)
                limit_slopes.append(slopes)
            else:
                margin_limits = likelihood.seen_limits(predictors, margin_rows.data.T)
            estimates.append(estimate)
            limits.append(margin_limits)
        return cls(likelihoods, rows, estimates, np.stack(limits), limit_slopes)

    @property
    def log_density(self) -> float:
        """Return what the margins add to a copula's log-likelihood."""
        weights = self.rows[0].weights
        is_used = weights > 0
        return float(self.limits[:, _LOG_DENSITY, is_used].sum(axis=0, dtype=np.float64) @ weights[is_used])

    @cached_property
    def steps(self) -> list[Step]:
        """Return each margin's likelihood at its estimate."""
        return list(map(Step.at, self.likelihoods, self.rows, self.estimates))

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        """Return ``limit_slopes``, which are worked out now if the fit's covariance had no need of them."""
        return self.limit_slopes or [
            likelihood.limits_and_slopes(rows.predictors(estimate.coefficients), rows.data.T)[1]
            for likelihood, rows, estimate in zip(self.likelihoods, self.rows, self.estimates, strict=True)
        ]

    def influences(self, further_scores: np.ndarray) -> list[np.ndarray]:
        """Return how far each row, and then each further column of all margins' scores, moves each margin."""
        parts = consecutive_slices([len(estimate.coefficients) for estimate in self.estimates])
        return [
            influences(step.estimate.cov_root, step.scores(), further_scores[part])
            for step, part in zip(self.steps, parts, strict=True)
        ]

    def effect(self, margin_influences: Sequence[np.ndarray], drift: Callable[[int, int], np.ndarray]) -> np.ndarray:
        """Return what each column of the margins' influences adds to the sum of a copula's scores.

        ``drift(column, side)`` is the derivative of each row's score in that column's lower (0) or upper (1) logit.
        An exact value moves with its upper one.
        """
        effects = []
        for column, (likelihood, rows) in enumerate(zip(self.likelihoods, self.rows, strict=True)):
            is_used = rows.weights > 0
            has_intervals = np.any(self.limits[column, _LOWER] < self.limits[column, _UPPER])
            for side in (_LOWER, _UPPER) if has_intervals else (_UPPER,):
                score_drift = np.where(is_used, drift(column, side), 0.0)
                if likelihood.links():
                    slopes = np.where(is_used, self._slopes[column][:, side], 0.0)
                    score_per_coefficient = (score_drift * rows.weights) @ by_coefficient(rows.designs, slopes).T
                    effects.append(score_per_coefficient @ margin_influences[column])
                if likelihood.law.is_empirical:
                    of_rows = _effect_through_ranks(likelihood, rows, side, self.limits[column, side], score_drift)
                    further_count = margin_influences[column].shape[1] - len(is_used)
                    effects.append(np.pad(of_rows, ((0, 0), (0, further_count))))
        return np.asarray(sum(effects))

    def stretched_limits(self, stretches: Sequence[float]) -> np.ndarray:
        """Return ``limits`` with each margin's normal scores multiplied by its own factor."""
        from scipy.special import log_ndtr, ndtri_exp

        logits = self.limits[:, :_LOG_DENSITY].astype(np.float64)
        # Each score comes from the smaller of its two tails, which has the digits.
        scores = -np.sign(logits) * ndtri_exp(-np.logaddexp(0.0, np.abs(logits)))
        scores *= np.array(stretches)[:, None, None]
        far = float(far_logit(self.limits))
        limits = self.limits.copy()
        limits[:, :_LOG_DENSITY] = np.clip(log_ndtr(scores) - log_ndtr(-scores), -far, far)
        return limits

    def refit(self, counts: np.ndarray) -> "FittedMargins":
        """Return the margins of a resample, which has only the rows whose count is not 0."""
        resampled_rows = [
            likelihood.reweighted(rows.smoothed_as(estimate), counts).take(counts > 0)
            for likelihood, rows, estimate in zip(self.likelihoods, self.rows, self.estimates, strict=True)
        ]
        return self.fit(self.likelihoods, resampled_rows, starts=list(map(warm_start, self.estimates)))
