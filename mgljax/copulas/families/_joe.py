"""This module holds the Joe copula. A pair uses ``_joe_transform``, and more coordinates use ``_count_frailty`` too."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import PyTree
from ...special._elementary import epsilon, log, log1p, log_sum, reciprocal
from ...special._fusion import sum_coordinates
from ...special._gamma import log_gamma, log_gamma_excess
from ...special._log_scale import at_most, excess_over, log_saturation, log_weight, mean_decay
from ._archimedean import AT_LEAST_ONE, LOG_ABOVE_ONE, Conditioning, odds_of_tau, upper_tail_of_power
from ._count_frailty import CountFrailty
from ._frailty import Box
from ._joe_transform import ExponentialScore, JoeTransform, inner_coordinate
from ._tail_cutoffs import TAIL_LENGTH

# A fit starts with theta - 1 at this multiple of tau / (1 - tau).
_START_PER_ODDS = 1.3


class Joe(CountFrailty, JoeTransform):
    """This is the Joe copula, an Archimedean family with dependence in the upper tail, in any dimension.

        C(u) = 1 - (1 - prod_j (1 - (1 - u_j)^theta))^(1/theta)

    theta = 1 is independence, and it tends to comonotonicity as theta grows. Kendall's tau is
    1 + 2 (digamma(2) - digamma(1 + 2/theta)) / (2 - theta). The upper tail dependence is 2 - 2^(1/theta), and there is
    none in the lower tail.

    Args:
        theta: The strength of dependence, at least 1. An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        vinecopulib, ``JoeBicop``, has the bivariate family with the same theta, and this formula for tau.
    """

    _finite_at_zero = True
    _factor_scores = 1

    def _parameters(self) -> dict[str, Parameter]:
        return {"theta": Parameter(AT_LEAST_ONE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_ABOVE_ONE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return [1.0 + _START_PER_ODDS * odds_of_tau(tau)]

    def log_density(self, prepared: PyTree) -> Array:
        if self.dim == 2:
            return self._log_pair_density(*prepared)
        return self._log_multivariate_density(prepared)

    def _log_pair_density(self, smaller: ExponentialScore, larger: ExponentialScore) -> Array:
        """Return the log-density of a pair, from 1 - K = (1 - v_1)(1 + rise), where v_1 is the smaller."""
        complement_ratio = jnp.exp(self.theta * (smaller.value - larger.value))  # This is (1 - v_2) / (1 - v_1).
        complement = jnp.exp(-self.theta * smaller.value)  # This is 1 - v_1.
        rise = complement_ratio * (1.0 - complement)
        return self._log_outer_density(
            smaller,
            larger,
            growth=log1p(rise),
            curvature=complement * (1.0 + rise),
            inner_cdf=1.0 - complement * (1.0 + rise),
        )

    def _log_multivariate_density(self, scores: ExponentialScore) -> Array:
        """Return the log-density relative to the smallest u, so that the terms of order theta cancel exactly."""
        theta = self.theta
        least_score = lax.stop_gradient(jnp.min(scores.value, axis=0))
        inner = inner_coordinate(theta[None], scores)
        gaps = scores.value - least_score[None]
        t = sum_coordinates(inner.x)
        # This is log((1 - K) / (1 - v)) for the smallest v, where K = exp(-t).
        growth = log_sum(inner.excess - theta[None] * gaps) + log(mean_decay(t))
        _, log_polynomial = self._derivative_polynomial(jnp.exp(-t), growth - theta * least_score, self.dim)
        log_margins = (self.dim - 1) * (log(theta) + least_score) - (theta - 1.0) * sum_coordinates(gaps)
        return log_polynomial + log_margins + (reciprocal(theta) - self.dim) * growth

    def _log_generator(self, z: Array) -> Array:
        return self._inner_at(z).log_x

    def _logit_at(self, log_t: Array) -> Array:
        return self._logit_from_inner(log_t)

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        if self.dim == 2:
            return self._joe_conditioning(self._inner_at(z[0]))
        return super()._conditioning(z, index)

    def _one_minus_alpha(self) -> Array:
        return (self.theta - 1.0) * reciprocal(self.theta)

    def _x_with_log_complement(self, log_t: Array) -> tuple[Array, Array]:
        return jnp.exp(-jnp.exp(log_t)), log_saturation(log_t)

    def _mass_factors(self) -> tuple[Array, Array]:
        """Return alpha = 1/theta and 1 - alpha.

        V has Sibuya's law: P(V > k) = Gamma(k + 1 - alpha) / (k! Gamma(1 - alpha)).
        """
        return reciprocal(self.theta), self._one_minus_alpha()

    def _log_further_mass(self, log_count: Array) -> Array:
        """Return the log of alpha Gamma(k - alpha) / (k! Gamma(2 - alpha)), for the count k."""
        alpha, one_minus_alpha = (factor[None] for factor in self._mass_factors())
        # Beyond the reciprocal of the machine epsilon, the count matters only through its log.
        count = jnp.exp(at_most(log_count, -math.log(epsilon(log_count))))
        log_count_less_alpha = log_count + log1p(-alpha * reciprocal(count))
        # This is log(Gamma(k) / Gamma(k - alpha)), without the difference of two large log-gammas.
        log_gamma_ratio = log_gamma_excess(count - alpha, alpha + 0.0 * count) + alpha * log_count_less_alpha
        return log(alpha) - log_gamma(1.0 + one_minus_alpha) - log_gamma_ratio - log_count

    def _log_last_count(self, box: Box) -> Array:
        """Return where the tail, which falls like V^(-1/theta), has no mass left.

        Exact coordinates lift the tail by powers of V, and then it is their generators that end it.
        """
        return jnp.where(
            box.exact_count > 0, jnp.inf, jnp.maximum(box.log_saturating_frailty(), 0.0) + TAIL_LENGTH * self.theta
        )

    def _log_frailties_at(self, uniforms: Array) -> Array:
        """Draw log V by inversion.

        Gautschi's inequality leaves two candidates, around the inverse of the tail's power law.
        """
        alpha, one_minus_alpha = self._mass_factors()
        log_uniforms = log(uniforms[0])
        # Both the uniform level and the tail P(V > count) are multiplied by Gamma(1 - alpha).
        log_level = log_uniforms + log_gamma(1.0 + one_minus_alpha) - log_weight(one_minus_alpha)
        log_guess = -self.theta * log_level
        # Beyond the cap every float is a whole number, so the guess needs no rounding.
        cap = -math.log(epsilon(log_guess))
        count = jnp.maximum(jnp.floor(jnp.exp(at_most(log_guess, cap))), 1.0)
        log_tail = log_gamma_excess(count, one_minus_alpha + 0.0 * count) - alpha * log(count)
        return log(count + (log_tail > log_level)) + excess_over(log_guess, cap)

    def tail_indices(self) -> tuple[float, Array]:
        return 0.0, upper_tail_of_power(self.theta)
