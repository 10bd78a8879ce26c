"""This module makes a portfolio's losses from independent standard normal scores, so that its draws can be aimed.

The scores of one draw are those of the parameters, if they are mixed in, and then each risk's. A copula turns a risk's
scores into logits by ``logits_from_scores``, and the margins turn those into values.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from ..risk._aim import Aim
from ..risk._groups import WeightedDraws
from ..risk._moments import Moments
from ._joint_law import JointLaw
from ._lines import Lines
from ._mixture import Mixture


class CannotAimError(Exception):
    """This says that a simulation must use plain draws. It never reaches the user."""


class Scenarios(NamedTuple):
    """This is one batch of aimed draws of a portfolio, at each step from the scores to the losses.

    Attributes:
        scores: Each risk's scores, of shape (``law.score_count()``, draws, risks).
        logits: The ground-up logits, of shape (dim, draws, risks).
        values: The columns' values, in the same shape.
        sums: The lines' sums over the risks, with each draw's weight and group.
    """

    scores: np.ndarray
    logits: np.ndarray
    values: np.ndarray
    sums: WeightedDraws


def score_dimension(law: JointLaw, risks: int, mixture: Mixture | None) -> int:
    """Return the number of scores in one draw of a portfolio."""
    if mixture is None:
        return risks * law.score_count()
    # Two draws show which parameters differ from draw to draw.
    return mixture.dimension + risks * mixture.law(np.zeros((2, mixture.dimension))).score_count()


class ScoredPortfolio:
    """This is a portfolio as a function of scores. Its fields are those of ``Portfolio``."""

    def __init__(
        self, law: JointLaw, risks: int, lines: Lines, mixture: Mixture | None, moments: Moments, draws: int
    ) -> None:
        """Prepare for a run of so many draws, whose lines have these moments."""
        self.law = law
        self._risks = risks
        self._lines = lines
        self._mixture = mixture
        self._has_mean = np.minimum(moments.upper, moments.lower)[: len(lines.names)] > 0
        if mixture is None:
            self._logits_at = law.logit_function(draws * risks)
            self._values_at = law.quantile_function(draws, risks, is_aimed=True)

    def _risk_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the scores of the risks, with shape (scores of one risk, draws, risks)."""
        start = 0 if self._mixture is None else self._mixture.dimension
        return scores[start:].reshape(-1, self._risks, scores.shape[1]).swapaxes(1, 2)

    def _logits_and_values(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """Return the draws' logits and values, and the weights that bounds give them."""
        risk_scores = self._risk_scores(scores)
        shape = (-1, *risk_scores.shape[1:])
        risk_scores = risk_scores.reshape(len(risk_scores), -1)
        if self._mixture is None:
            logits, log_weights = self._logits_at(risk_scores)
            weights = np.exp(np.reshape(log_weights, shape[1:]).sum(axis=1)) if np.ndim(log_weights) else 1.0
            return logits.reshape(shape), self._values_at(logits.reshape(shape)), weights
        law = self._mixture.law(scores[: self._mixture.dimension].T)
        logits, log_weights = law.logit_function(risk_scores.shape[1])(risk_scores)
        # Such weights would have to be divided by the chance of all the bounds under each draw's parameters.
        if np.any(log_weights):
            raise CannotAimError
        return logits.reshape(shape), law.own_quantiles(logits).reshape(shape), 1.0

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Return the lines' sums over the risks, of shape (lines, draws).

        Aimed draws go where plain ones never do. A line may be undefined there, as the log of a normal variable is, or
        may overflow. Plain draws then serve, and refuse the line if they too meet such a value.
        """
        with np.errstate(all="ignore"):
            sums = self._lines(values).sum(axis=2)
        if np.isfinite(sums).all():
            return np.asarray(sums)
        may_overflow = ~self._has_mean[:, None] & ~np.isfinite(values).all(axis=(0, 2))
        if np.any(np.isnan(sums) | (np.isinf(sums) & ~may_overflow)):
            raise CannotAimError
        return np.asarray(sums)

    def losses(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the lines' sums at scores of shape (dimension, draws), and the weights that bounds give them."""
        _, values, weights = self._logits_and_values(scores)
        return self._sums(values), weights

    def batches(self, aim: Aim, key: Array, draws: int) -> Iterator[Scenarios]:
        """Yield so many aimed draws. The same key gives the same scores, whatever the parameters are."""
        for batch in aim.batches(key, draws):
            logits, values, weights = self._logits_and_values(batch.values)
            sums = batch._replace(values=self._sums(values), weights=batch.weights * weights)
            yield Scenarios(self._risk_scores(batch.values), logits, values, sums)
