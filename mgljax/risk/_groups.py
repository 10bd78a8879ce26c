"""This module holds weighted draws that come in independent groups, and finds errors from the groups' spread.

The draws within a group may depend on each other, as the points of one scrambling of a Sobol sequence do. Every
estimate is that of all the groups together, with the weights scaled to add up to 1. To first order its error is a sum
of independent parts, one for each group, and their spread gives the standard error.
"""

from typing import NamedTuple, Self

import numpy as np

from ._results import Figure

# Independent draws are dealt into so many groups, which leaves their standard errors uncertain by about 2%.
_DEALT_GROUPS = 1024


class WeightedDraws(NamedTuple):
    """This is one batch of weighted draws, as a model yields them to ``tally``.

    The groups must be independent and about equally large. A batch may hold any of them, but with its weights it must
    be a fair sample of the whole law, and not one stratum. Only the weights' ratios matter.

    Attributes:
        values: The losses, of shape (columns, draws).
        weights: Each draw's weight, which is not negative.
        groups: Each draw's group, counted from 0.
        group_count: The number of groups in all the batches together, which is at least 2.
    """

    values: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    group_count: int

    @classmethod
    def independent(cls, values: np.ndarray, weights: np.ndarray) -> Self:
        """Return independent draws as the only batch. They are dealt at random, as their order may not be."""
        group_count = min(len(weights), _DEALT_GROUPS)
        groups = np.random.default_rng(0).permutation(len(weights)) % group_count
        return cls(values, weights, groups, group_count)

    def group_weights(self) -> np.ndarray:
        """Return the sum of each group's weights."""
        return np.bincount(self.groups, self.weights, self.group_count)

    def group_sums(self, terms: np.ndarray) -> np.ndarray:
        """Return each group's weighted sums of terms of shape (..., draws), with shape (..., groups)."""
        return sums_by_group(terms * self.weights, self.groups, self.group_count)


def sums_by_group(terms: np.ndarray, groups: np.ndarray, group_count: int) -> np.ndarray:
    """Return each group's sums of terms of shape (..., draws), with shape (..., groups)."""
    sums = np.zeros((*terms.shape[:-1], group_count))
    for index in np.ndindex(terms.shape[:-1]):
        sums[index] = np.bincount(groups, terms[index], group_count)
    return sums


class GroupEstimate(NamedTuple):
    """This is an estimate with each group's part in its error.

    A function of several estimates has the parts that the chain rule gives, so their correlation is allowed for.

    Attributes:
        estimate: The value from all the groups together.
        parts: Each group's weighted sum of the estimate's influence function, on a further last axis. They add up to 0.
    """

    estimate: np.ndarray
    parts: np.ndarray

    @classmethod
    def of_mean(cls, sums: np.ndarray, weights: np.ndarray) -> Self:
        """Return a weighted mean, from each group's weighted sums, of shape (..., groups), and its sum of weights."""
        total_weight = weights.sum()
        mean = sums.sum(axis=-1) / total_weight
        return cls(mean, (sums - mean[..., None] * weights) / total_weight)

    def covariance(self) -> np.ndarray:
        """Return the Monte Carlo covariance of a vector of estimates."""
        group_count = self.parts.shape[-1]
        return np.asarray(self.parts @ self.parts.T * group_count / (group_count - 1))

    def figure(self) -> Figure:
        """Return the estimate and its standard error."""
        group_count = self.parts.shape[-1]
        variance = np.sum(self.parts**2, axis=-1) * group_count / (group_count - 1)
        return Figure(self.estimate, np.sqrt(variance))


class WeightedMean:
    """This accumulates weighted means over the last axis, group by group."""

    def __init__(self) -> None:
        """Start without draws."""
        self._sums = np.zeros(())
        self._weights = np.zeros(())

    def add(self, draws: WeightedDraws) -> None:
        """Take in a batch of draws."""
        self._sums = self._sums + draws.group_sums(draws.values)
        self._weights = self._weights + draws.group_weights()

    def estimate(self) -> GroupEstimate:
        """Return the means, with each group's part in their errors."""
        return GroupEstimate.of_mean(self._sums, self._weights)

    def figure(self) -> Figure:
        """Return the means and their standard errors."""
        return self.estimate().figure()
