"""This module says what the weights of draws mean, and what follows from that for a figure's Monte Carlo error."""

from typing import Literal, NamedTuple, Self, TypeAlias

import jax
import numpy as np

from ..base._checks import Real, array_library
from ._groups import GroupEstimate, sums_by_group

Weighting: TypeAlias = Literal["relative", "ratios", "counts", "probabilities"]
WEIGHTINGS: tuple[Weighting, ...] = ("relative", "ratios", "counts", "probabilities")


def held(value: Real) -> Real:
    """Return a value without its derivatives."""
    return value if array_library(value) is np else jax.lax.stop_gradient(value)


def tangent(value: Real) -> Real:
    """Return zeros that have the derivatives of a value. Added to a figure, they change its slope and nothing else."""
    return value - held(value)


class Weights(NamedTuple):
    """This holds each draw's probability, and how the draws make a weighted mean vary.

    Each draw adds ``value_factors * value - mean_factors * mean`` to the mean's error, independently of the others.

    Attributes:
        probabilities: The probability that each draw stands for.
        value_factors: What multiplies the draw's value in its part of the error.
        mean_factors: What multiplies the weighted mean there.
        draws: How many independent draws they all stand for.
        groups: Each draw's group, if draws are independent only between groups, as those of ``WeightedDraws`` are.
        group_count: The number of those groups.
    """

    probabilities: Real
    value_factors: Real
    mean_factors: Real
    draws: Real
    groups: np.ndarray | None = None
    group_count: int = 0

    @classmethod
    def of(cls, weights: Real, weighting: Weighting) -> Self:
        """Return the weights of independent draws, or of the scenarios of a whole law, by what they mean."""
        xp = array_library(weights)
        if weighting == "ratios":
            probabilities = weights / len(weights)
            return cls(probabilities, held(probabilities), xp.full_like(weights, 1.0 / len(weights)), len(weights))
        total = weights.sum()
        probabilities = weights / total
        if weighting == "counts":
            factors = xp.sqrt(held(weights)) / held(total)
            return cls(probabilities, factors, factors, held(total))
        factors = xp.zeros_like(weights) if weighting == "probabilities" else held(probabilities)
        return cls(probabilities, factors, factors, len(weights))

    def mean(self, values: Real) -> Real:
        """Return the weighted mean over the last axis."""
        return (values * self.probabilities).sum(axis=-1)

    def error(self, values: Real) -> Real:
        """Return the standard error of that mean, which has no derivatives."""
        if self.groups is not None:
            deviations = self.probabilities * (values - self.mean(values)[..., None])
            return GroupEstimate(np.zeros(()), sums_by_group(deviations, self.groups, self.group_count)).figure().se
        parts = held(self.value_factors * values - self.mean_factors * self.mean(values)[..., None])
        return array_library(parts).sqrt((parts * parts).sum(axis=-1))

    def tail_error(self, shares: Real) -> Real:
        """Return the standard error of a tail's probability, if each draw alone is in it with its share's chance."""
        shares = held(shares)
        outside = -self.mean_factors * held(self.mean(shares))[..., None]
        inside = self.value_factors + outside
        variance = (shares * inside**2 + (1.0 - shares) * outside**2).sum(axis=-1)
        return array_library(variance).sqrt(variance)
