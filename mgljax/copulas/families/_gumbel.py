"""This module holds the Gumbel copula, which is both an extreme-value and an Archimedean family.

Throughout, w = -log u, alpha = 1/theta, t is the sum of the w^theta, and the stable tail dependence function l is
x = t^alpha. 1 - alpha is computed as (theta - 1) / theta, which keeps its digits near independence.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._checks import Domain
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...runtime._sharding import scan
from ...special._elementary import (
    expm1,
    log,
    log1p,
    log_add,
    log_softplus,
    log_sum,
    logit_from_log,
    logit_from_log_log,
    reciprocal,
    sigmoid,
    softplus,
)
from ...special._fusion import largest_coordinate, sum_coordinates
from ...special._log_scale import (
    at_least,
    at_most,
    log_saturation,
    log_weight,
    minus_log_saturation,
    shortfall_below,
    tiny,
)
from ...special._normal import normal_logit_cdf
from ...special._random import random_uniforms
from .._contract import Orthant, pathwise_draws
from ._archimedean import AT_LEAST_ONE, LOG_ABOVE_ONE, WEAKEST_START_TAU
from ._extreme_value import MaxStable, PairDifferences, PairPartials
from ._orthants import Exponents, gumbel_exponents, orthant_from_exponents, power_sum_exponents
from ._reflected_pair import log_reflected_cdf

# Below this log of a small quantity, a result is proportional to it. The rest is added as a log, and cannot underflow.
_LOG_LINEAR_BELOW = -60.0


class Gumbel(MaxStable):
    """This is the Gumbel copula, or logistic extreme-value model, with dependence in the upper tail, in any dimension.

        C(u) = exp(-(sum_j (-log u_j)^theta)^(1/theta))

    theta = 1 is independence, and it tends to comonotonicity as theta grows. Kendall's tau is 1 - 1/theta. The upper
    tail dependence is 2 - 2^(1/theta), and there is none in the lower tail.

    Args:
        theta: The strength of dependence, at least 1. An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        vinecopulib, ``GumbelBicop``, has the bivariate family and its tau in the same theta.
    """

    theta: Array
    _has_orthants = True
    _factor_scores = 2

    def __init__(self, theta: Numbers, dim: int = 2) -> None:
        """Check and keep the parameter and the dimension."""
        self._initialise(dim, theta=theta)

    def _parameters(self) -> dict[str, Parameter]:
        return {"theta": Parameter(AT_LEAST_ONE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_ABOVE_ONE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return [1.0 / (1.0 - jnp.maximum(tau, WEAKEST_START_TAU))]

    def _stdf(self, log_w: Array) -> Array:
        return jnp.exp(log_sum(self.theta[None] * log_w) * reciprocal(self.theta))

    def _is_independence(self) -> Array:
        return self.theta == 1

    def _pair_partials(self, log_w: Array) -> PairPartials:
        """Return the slopes l_j = (w_j^theta / t)^(1 - alpha), and |l_12| = (theta - 1) l_1 l_2 / l.

        They are written relative to the larger w, so that no power overflows.
        """
        alpha = reciprocal(self.theta)
        log_ratio = self.theta * (log_w[0] - log_w[1])
        is_first_larger = log_ratio > 0
        growth = log1p(jnp.exp(jnp.where(is_first_larger, -log_ratio, log_ratio)))
        log_over_larger = [jnp.where(is_first_larger, 0.0, log_ratio), jnp.where(is_first_larger, -log_ratio, 0.0)]
        log_fractions = jnp.stack(log_over_larger) - growth[None]
        log_slopes = ((self.theta - 1.0) * alpha)[None] * log_fractions
        log_stdf = jnp.where(is_first_larger, log_w[0], log_w[1]) + alpha * growth
        return PairPartials(log_slopes, self.theta - 1.0, log_slopes[0] + log_slopes[1] - log_stdf)

    def _pair_differences(self, log_w: Array) -> PairDifferences:
        """Return the logs of l_1, of 1 - l_1 and of l - w_1, all from the growth log(t / w_1^theta)."""
        log_ratio = self.theta * (log_w[1] - log_w[0])
        one_minus_alpha = (self.theta - 1.0) * reciprocal(self.theta)
        log_growth = log_softplus(log_ratio)
        log_slope_complement = log_saturation(log_weight(one_minus_alpha) + log_growth)
        # l - w_1 is l (1 - w_1 / l). As a multiple of w_1, its slope in a tiny w_1 would be lost to cancellation.
        log_stdf = log_add(self.theta * log_w[0], self.theta * log_w[1]) * reciprocal(self.theta)
        log_rise = log_growth - log(self.theta)  # The rise is log(l / w_1).
        log_fraction = -minus_log_saturation(jnp.exp(at_least(log_rise, _LOG_LINEAR_BELOW)))
        log_excess = log_stdf + log_fraction - shortfall_below(log_rise, _LOG_LINEAR_BELOW)
        return PairDifferences(-one_minus_alpha * softplus(log_ratio), log_slope_complement, log_excess)

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        if self.dim == 2 and any(reflected):
            return log_reflected_cdf(self._pair_differences, jnp.ones((2, 1), z.dtype), z, reflected)
        return super()._log_orthant(z, signs, reflected)

    def _pair_exponents(self, log_w: Array) -> Exponents:
        """Return l - w_1 and w_1 + w_2 - l, whichever w is the larger."""
        is_first_larger = log_w[0] > log_w[1]
        larger_w = jnp.exp(jnp.where(is_first_larger, log_w[0], log_w[1]))
        log_ratio = jnp.where(is_first_larger, log_w[1] - log_w[0], log_w[0] - log_w[1])
        excess, overlap = power_sum_exponents(self.theta, log_ratio)
        return Exponents(larger_w * (excess - jnp.where(is_first_larger, 0.0, expm1(log_ratio))), larger_w * overlap)

    def _small_orthant(self, z: Array) -> Orthant:
        return orthant_from_exponents(z, gumbel_exponents(self.theta, softplus(-z[0]), softplus(-z[1])))

    def _cdf_cost(self) -> int:
        return 1 if self.dim == 2 else super()._cdf_cost()

    def _slope_power(self) -> Array:
        """Return the power of w_1 with which the first slope of l falls to 0."""
        return self.theta - 1.0

    def _ridge_width(self) -> Array:
        """Return the width of the peak of |l_12|, in log(w_1 / w_2)."""
        return 2.0 * reciprocal(self.theta)

    def _derivative_polynomial(self, x: Array, order: Array | int) -> tuple[Array, Array]:
        """Return P_k(x) / (alpha x), where (-t)^k times the k-th derivative of exp(-x) in t is exp(-x) P_k(x).

        P_k has positive coefficients, so nothing cancels. The result is each term's fraction of the sum, by rising
        power of x, and the log of the sum. The terms are rescaled after every step, so that they cannot overflow.
        """
        alpha = reciprocal(self.theta)[None]
        one_minus_alpha = ((self.theta - 1.0) * reciprocal(self.theta))[None]
        powers = jnp.arange(1, self.dim + 1, dtype=x.dtype)[:, None]

        def differentiate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            fractions, log_total = state
            lower_power = jnp.concatenate([jnp.zeros_like(fractions[:1]), fractions[:-1]])
            terms = alpha * x[None] * lower_power + (k - powers + powers * one_minus_alpha) * fractions
            total = jnp.sum(terms, axis=0)
            # The order may be traced, so the loop always runs to the end, and the later steps change nothing.
            fractions = jnp.where(k < order, terms * reciprocal(total)[None], fractions)
            log_total = log_total + jnp.where(k < order, log(total), 0.0)
            return (fractions, log_total), None

        first_fractions = jnp.broadcast_to((powers == 1).astype(x.dtype), (self.dim, len(x)))
        return scan(differentiate, (first_fractions, jnp.zeros_like(x)), powers[:-1, 0])[0]

    def log_density(self, prepared: Array) -> Array:
        """Return the log-density relative to the largest w, so that the terms of order theta cancel exactly."""
        log_w = prepared
        theta = self.theta
        log_largest = lax.stop_gradient(largest_coordinate(log_w))
        log_relative_w = log_w - log_largest[None]
        log_relative_t = log(sum_coordinates(jnp.exp(theta[None] * log_relative_w)))
        log_x = log_largest + log_relative_t * reciprocal(theta)
        x = jnp.exp(log_x)
        if self.dim == 2:
            log_polynomial = log(x + (theta - 1.0))
        else:
            log_polynomial = self._derivative_polynomial(x, self.dim)[1] + (self.dim - 1) * log(theta)
        log_jacobian = (theta - 1.0) * sum_coordinates(log_relative_w) - self.dim * (log_largest + log_relative_t)
        return sum_coordinates(jnp.exp(log_w)) - x + log_x + log_jacobian + log_polynomial

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Return h as the ratio of a derivative of exp(-x) with the new coordinate to that without.

        The coordinate's share is its w^theta over the earlier ones' t, and the growth is log(1 + share).
        """
        alpha = reciprocal(self.theta)
        log_terms = self.theta[None] * self.prepare(z)
        if self.dim == 2:
            log_t, log_new_term = log_terms
        else:
            is_earlier = (jnp.arange(self.dim) < index)[:, None]
            log_t = log_sum(jnp.where(is_earlier, log_terms, -jnp.inf))
            log_new_term = log_terms[index]
        x = jnp.exp(alpha * log_t)
        log_share = log_new_term - log_t
        # 1 - h is proportional to a share this small, so the rest is added on the logit scale.
        # The share is multiplied by x, which is huge where an earlier coordinate is 0.
        floor = _LOG_LINEAR_BELOW - lax.stop_gradient(at_least(alpha * log_t, 0.0))
        held_log_share = at_least(log_share, floor)

        # The new t is built on the larger term, since the log of a far smaller one would absorb it.
        is_larger = log_share > 0
        log_over_larger = softplus(jnp.where(is_larger, -held_log_share, held_log_share))
        growth = jnp.where(is_larger, held_log_share, 0.0) + log_over_larger
        log_new_t = jnp.where(is_larger, log_new_term, log_t) + log_over_larger

        log_ratio = self._log_polynomial_ratio(x, alpha, growth, index)
        x_rise = jnp.exp(alpha * log_new_t) * -expm1(-alpha * growth)
        # At independence both terms vanish in the cube's corner, and an infinite logit would spoil reverse mode.
        log_h = at_most(log_ratio - x_rise, -tiny(x_rise))
        return logit_from_log(log_h) + shortfall_below(log_share, floor)

    def _log_polynomial_ratio(self, x: Array, alpha: Array, growth: Array, order: Array | int) -> Array:
        """Return how much the log of P_k(x) / t^k changes as log t rises by ``growth``, for k = ``order``."""
        if self.dim == 2:
            return (alpha - 1.0) * growth
        fractions, _ = self._derivative_polynomial(x, order)
        powers = jnp.arange(1, self.dim + 1, dtype=x.dtype)[:, None]
        # Beside its highest term, P_k changes by the mean of exp(exponents). Near 1, its log comes from the change.
        exponents = -jnp.maximum(order - powers, 0.0).astype(x.dtype) * alpha[None] * growth[None]
        mean_change = jnp.sum(fractions * expm1(exponents), axis=0)
        log_mean = jnp.where(
            mean_change > -0.5,
            log1p(jnp.maximum(mean_change, -0.5)),
            log(jnp.sum(fractions * jnp.exp(exponents), axis=0)),
        )
        return jnp.asarray(order, x.dtype) * (alpha - 1.0) * growth + log_mean

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        return pathwise_draws(self, lambda copula: copula._stable_frailty_draws(key, rows, dtype))

    def _stable_frailty_draws(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw w = (E_j / V)^alpha for exponentials E_j and a positive stable frailty V."""
        uniforms = random_uniforms(key, (self.dim + 2, rows), dtype)
        log_exponentials = log(-log(uniforms[1:]))
        nearer_end = jnp.minimum(uniforms[0], 1.0 - uniforms[0])
        log_frailty_power = self._log_frailty_power(uniforms[0], nearer_end, log_exponentials[0])
        return logit_from_log_log(reciprocal(self.theta)[None] * log_exponentials[1:] - log_frailty_power[None])

    def _log_frailty_power(self, uniform: Array, nearer_end: Array, log_exponential: Array) -> Array:
        """Return alpha log V by Kanter's formula, from a uniform and an exponential variable.

        The uniform's sine is taken from its distance to the nearer end of (0, 1), where it keeps its digits.
        """
        alpha = reciprocal(self.theta)
        # The floor keeps the log of a sine finite at independence.
        one_minus_alpha = jnp.maximum((self.theta - 1.0) * alpha, jnp.finfo(uniform.dtype).eps ** 2)
        angle = math.pi * uniform
        return (
            alpha * log(jnp.sin(alpha * angle))
            + one_minus_alpha * (log(jnp.sin(one_minus_alpha * angle)) - log_exponential)
            - log(jnp.sin(math.pi * nearer_end))
        )

    def _log_factor(self, scores: Array) -> Array:
        """Return alpha log V."""
        angle_logit, exponential_logit = normal_logit_cdf(scores)
        nearer_end = sigmoid(-jnp.abs(angle_logit))
        return self._log_frailty_power(sigmoid(angle_logit), nearer_end, log_softplus(-exponential_logit))

    def _logits_given_factor(self, log_factor: Array, scores: Array) -> Array:
        log_exponentials = log_softplus(-normal_logit_cdf(scores))
        return logit_from_log_log(reciprocal(self.theta)[None] * log_exponentials - log_factor[None])

    def _kendall_tau(self, like: Array) -> Array:
        return (self.theta - 1.0) / self.theta

    @classmethod
    def _tau_domain(cls, dim: int) -> Domain:
        return Domain(lambda tau: (tau >= 0) & (tau < 1), "lie in [0, 1)", 0.5)

    @classmethod
    def _invert_tau(cls, tau: Array) -> Array:
        return 1.0 / (1.0 - tau)
