"""Each margin fitted alone: the probabilities that it hands to a copula, and how its estimates move them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..likelihoods._margin import HIGH_SHARE, LOW_SHARE, VALUE, MarginLikelihood
from ..solver._bootstrap import warm_start
from ..solver._covariance import by_coefficient, influences, row_scores
from ..solver._problem import Estimate, Rows
from ..solver._single import solve


def _through_ranks(likelihood: MarginLikelihood, rows: Rows, side: int, z: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """A row of an empirical law raises every share above its own value, and lowers all of them a little."""
    y, low, high = rows.data[:, [VALUE, LOW_SHARE, HIGH_SHARE]].T
    in_body, share, effect = y <= likelihood.law.upper, high if side else low, np.zeros_like(drift)
    moves = in_body & (share > 0) & (rows.weights > 0)
    pulls = drift[:, moves] * (rows.weights[moves] * (1.0 + np.exp(z[moves])) / share[moves])
    values, groups = np.unique(y, return_inverse=True)
    # An equal value moves an average rank by half, an interval's upper limit in full, and its lower one not at all.
    by_tie = np.where(low == high, 0.5, side)[moves]
    for row, pull in zip(effect, pulls, strict=True):
        own, tied = (np.bincount(groups[moves], part, len(values)) for part in (pull, pull * by_tie))
        row[in_body] = (own.sum() - np.cumsum(own) + tied - pull @ share[moves])[groups[in_body]]
    return effect / rows.weights[in_body].sum()


@dataclass(frozen=True, eq=False)
class FirstStep:
    likelihoods: Sequence[MarginLikelihood]
    rows: Sequence[Rows]
    estimates: list[Estimate]
    limits: np.ndarray  # (dim, 3, rows): the lower and upper logit, and the log-density that a copula leaves out
    limit_slopes: list[np.ndarray]  # for each margin, of shape (predictors, 3, rows); empty unless asked for

    @classmethod
    def fit(
        cls,
        likelihoods: Sequence[MarginLikelihood],
        rows: Sequence[Rows],
        slopes: bool = False,
        starts: Sequence[np.ndarray | None] = (),
    ) -> "FirstStep":
        """Under truncation the limits are those above each value's own bound, and only good for a start."""
        estimates, limits, limit_slopes = [], [], []
        for margin, own, start in zip(likelihoods, rows, starts or [None] * len(rows), strict=True):
            estimates.append(solve(margin, own, start))
            arguments = own.predictors(estimates[-1].coefficients), own.data.T
            found, *moves = margin.limits_and_slopes(*arguments) if slopes else [margin.seen_limits(*arguments)]
            limits.append(found)
            limit_slopes += moves
        return cls(likelihoods, rows, estimates, np.stack(limits), limit_slopes)

    @property
    def lower(self) -> np.ndarray:
        return self.limits[:, 0]

    @property
    def upper(self) -> np.ndarray:
        return self.limits[:, 1]

    @property
    def log_density(self) -> float:
        """What the margins add to a copula's log-likelihood."""
        weights = self.rows[0].weights
        return float(self.limits[:, 2, weights > 0].sum(axis=0, dtype=np.float64) @ weights[weights > 0])

    @cached_property
    def influences(self) -> list[np.ndarray]:
        """How far each row moves each margin's coefficients."""
        return [
            influences(own.cov_root, row_scores(margin, own.coefficients, rows))
            if margin.links()
            else np.empty((0, len(rows.weights)))
            for margin, rows, own in zip(self.likelihoods, self.rows, self.estimates, strict=True)
        ]

    def effect(self, drift: Callable[[int, int], np.ndarray]) -> np.ndarray:
        """What each row adds to the sum of a copula's scores, by moving the margins.

        ``drift(column, side)`` is the derivative of each row's score in that column's lower (0) or upper (1) logit.
        An exact value moves with its upper one.
        """
        parts = []
        for j, (margin, rows) in enumerate(zip(self.likelihoods, self.rows, strict=True)):
            for side in (0, 1) if np.any(self.lower[j] < self.upper[j]) else (1,):
                own = np.where(rows.weights > 0, drift(j, side), 0.0)
                if margin.links():
                    moves = by_coefficient(rows.designs, np.where(rows.weights > 0, self.limit_slopes[j][:, side], 0.0))
                    parts.append((own * rows.weights) @ moves.T @ self.influences[j])
                if margin.law.is_empirical:
                    parts.append(_through_ranks(margin, rows, side, self.limits[j, side], own))
        return np.asarray(sum(parts))

    def refit(self, counts: np.ndarray) -> "FirstStep":
        """For a resample, which has only the rows whose count is not 0."""
        rows = [
            margin.reweighted(own.smoothed_as(estimate), counts).take(counts > 0)
            for margin, own, estimate in zip(self.likelihoods, self.rows, self.estimates, strict=True)
        ]
        return self.fit(self.likelihoods, rows, False, list(map(warm_start, self.estimates)))
