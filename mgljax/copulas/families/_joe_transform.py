"""This module holds the construction that Joe, BB6, BB7 and BB8 share, on an inner Archimedean copula K.

    1 - C(u) = (1 - K(v))^(1/theta),  where v_j = 1 - (1 - u_j)^theta.

K is independence for Joe, Gumbel for BB6 and Clayton for BB7. BB8 is Joe's below a threshold. Throughout, x = -log v.
Where (1 - u)^theta underflows x equals it, so each log x is also kept as an excess over theta log(1 - u).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...base._types import PyTree
from ...special._elementary import (
    epsilon,
    expm1,
    log,
    log1p,
    log_softplus,
    logit_from_log_log,
    reciprocal,
    sigmoid,
    softplus,
)
from ...special._log_scale import (
    at_least,
    at_most,
    dwarfing_log,
    excess_over,
    log_weighted_sum,
    mean_decay,
    minus_log_saturation,
    shortfall_below,
    tiny,
)
from .._contract import Orthant
from ._archimedean import Archimedean, Conditioning, smaller_first
from ._orthants import Exponents, power_sum_exponents, smallest_orthant

# Below this power of the machine epsilon, v is proportional to u, and the rest of u can be carried as a log.
_FLOOR_POWER = 2.5
# ``dwarfing_log`` leaves room for a large factor. There is none beside (1 - u)^theta, so this much is taken off.
_UNUSED_LOG_ROOM = 12.0
# In an orthant, 1 - v_1 is held above this power of the least float, and (1 - v_2) / (1 - v_1) above its square.
# Below the first only their ratio matters, and below the second the orthant is too small to be trusted anyway.
_LEAST_COMPLEMENT_POWER = 0.25


class ExponentialScore(NamedTuple):
    """This is a coordinate u as the standard exponential quantile -log(1 - u), which is what the transform needs.

    Attributes:
        value: The quantile, held above a floor so that it cannot underflow.
        shortfall: The log of the factor by which it truly lies below that floor.
    """

    value: Array
    shortfall: Array

    @classmethod
    def at(cls, z: Array) -> "ExponentialScore":
        """Return the score of the coordinate with the logit z."""
        floor = _FLOOR_POWER * math.log(epsilon(z))
        return cls(softplus(at_least(z, floor)), shortfall_below(z, floor))


class InnerCoordinate(NamedTuple):
    """This is an argument v of the inner copula.

    Attributes:
        x: The value of -log v.
        excess: The difference log x - theta log(1 - u), which tends to 0 as u nears 1.
        log_x: The log of x, which stays finite where x underflows.
    """

    x: Array
    excess: Array
    log_x: Array


def inner_coordinate(theta: Array, score: ExponentialScore) -> InnerCoordinate:
    """Return v = 1 - (1 - u)^theta for a coordinate u."""
    exponent = theta * score.value
    # Beyond the cap, x is exp(-exponent) to rounding.
    cap = dwarfing_log(exponent) - _UNUSED_LOG_ROOM
    held_exponent = at_most(exponent, cap)
    held_x = minus_log_saturation(held_exponent) + score.shortfall
    excess = log(held_x) + held_exponent
    x = held_x * jnp.exp(-excess_over(exponent, cap))
    return InnerCoordinate(x, excess, excess - exponent)


class JoeTransform(Archimedean):
    """This is the outer part of the construction. A subclass gives what its inner copula K adds."""

    theta: Array

    @classmethod
    def prepare(cls, z: Array) -> PyTree:
        """Return the exponential scores. For a pair, return the smaller coordinate's and then the larger's."""
        if len(z) > 2:
            return ExponentialScore.at(z)
        smaller, larger = smaller_first(z)
        return ExponentialScore.at(smaller), ExponentialScore.at(larger)

    def _inner_at(self, z: Array) -> InnerCoordinate:
        """Return the inner copula's argument v for the coordinate with the logit z."""
        return inner_coordinate(self.theta, ExponentialScore.at(z))

    def _logit_from_inner(self, log_x: Array) -> Array:
        """Return the logit of u from log x, as the inverse of ``_inner_at``."""
        log_score = log_softplus(logit_from_log_log(log_x)) - log(self.theta)
        return -logit_from_log_log(log_score)

    def _inner_exponents(self, larger_x: Array, smaller_x: Array) -> Exponents:
        """Return the exponents of the inner copula K, which by default is independence."""
        return Exponents(smaller_x, jnp.zeros_like(smaller_x))

    def _small_orthant(self, z: Array) -> Orthant:
        """Return the smallest orthant, from K's orthants across and above as shares of 1 - v_1."""
        theta = self.theta
        first_score = softplus(z[0])
        score_gap = softplus(z[1]) - first_score
        cap = -_LEAST_COMPLEMENT_POWER * math.log(tiny(z))
        first_exponent = at_most(theta * first_score, cap)
        second_exponent = first_exponent + at_most(theta * score_gap, 2.0 * cap)
        larger_x = minus_log_saturation(first_exponent)
        excess, overlap = self._inner_exponents(larger_x, minus_log_saturation(second_exponent))
        odds = expm1(first_exponent)  # This is v_1 / (1 - v_1).
        across_share = -odds * expm1(-excess)
        above_share = jnp.exp(-second_exponent) - odds * jnp.exp(-excess) * expm1(-overlap)

        alpha = reciprocal(theta)
        complement = sigmoid(-z[0])
        rise = expm1(alpha * log1p(across_share))
        # Above the point is what there would be if K had nothing there, plus what K's own orthant adds.
        added_by_inner = (1.0 + rise) * expm1(alpha * log1p(above_share * reciprocal(1.0 + across_share)))
        above = complement * (power_sum_exponents(theta, -score_gap).overlap + added_by_inner)
        below = -expm1(alpha * log1p(-jnp.exp(-larger_x - excess)))
        return smallest_orthant(z, below, complement * rise, above)

    def _log_outer_density(
        self, smaller: ExponentialScore, larger: ExponentialScore, growth: Array, curvature: Array, inner_cdf: Array
    ) -> Array:
        """Return a pair's log-density, less log(K_1 K_2 / K) for the slopes K_j of K.

        It is written relative to the smaller coordinate, so that the terms of order theta cancel exactly.

        Args:
            smaller: The score of the smaller coordinate.
            larger: The score of the larger coordinate.
            growth: The value of log((1 - K) / (1 - v)), for the v of the smaller coordinate.
            curvature: The value of (1 - K) K K_12 / (K_1 K_2).
            inner_cdf: The value of K.
        """
        theta = self.theta
        log_margins = smaller.value - (theta - 1.0) * (larger.value - smaller.value)
        log_powers = log_margins + (reciprocal(theta) - 2.0) * growth
        return log_powers + log(theta * curvature + (theta - 1.0) * inner_cdf + tiny(curvature))

    def _outer_hazard(self, given: InnerCoordinate, log_rise: Array) -> tuple[Array, Array]:
        """Return what the transform adds to the hazard of K, where -log K is (1 + rise) times the given x.

        That is (1 - 1/theta) log((1 - K) / (1 - v)). It is returned as a weight and the log of a factor, so that its
        derivative survives at theta = 1.
        """
        # This is the log of (v - K) / (1 - v), without either subtraction.
        log_odds = log_rise + given.excess - given.x + log(mean_decay(jnp.exp(given.log_x + log_rise)))
        return (self.theta - 1.0) * reciprocal(self.theta), log_softplus(log_odds)

    def _joe_conditioning(self, given: InnerCoordinate) -> Conditioning:
        """Return the law of a pair's second coordinate where K is independence. The base is the given x."""

        def log_hazard(log_share: Array) -> Array:
            return log_weighted_sum(given.log_x + log_share, self._outer_hazard(given, log_share))

        def log_growth_bound(log_target: Array) -> Array:
            return log_softplus(log_target - given.log_x)

        return Conditioning(given.log_x, log_hazard, log_growth_bound)
