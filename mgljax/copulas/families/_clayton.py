"""This module holds the Clayton copula, and its generator, on which BB1 is built too."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._links import LOG_DEPENDENCE, Link
from ...special._elementary import (
    log,
    log1p,
    log1p_ratio,
    log_softplus,
    logit_from_log_log,
    reciprocal,
    softplus,
)
from ...special._fusion import sum_coordinates
from ...special._gamma import log_gamma_excess
from ...special._gamma_law import gamma_log_quantile, log_gamma_fall, log_gamma_peak, random_log_gamma
from ...special._log_scale import log_expm1, log_expm1_over_rate, log_log1p_over_rate, mean_decay
from ...special._normal import normal_logit_cdf
from .._contract import Orthant
from ._archimedean import Conditioning, odds_of_tau, off_faces, smaller_first
from ._frailty import Box, Frailty, log_frailty_integral
from ._orthants import clayton_exponents, orthant_from_exponents
from ._tail_cutoffs import TAIL_DEVIATIONS, TAIL_LENGTH

# A fit starts from this multiple of tau / (1 - tau). Inverting Kendall's tau would give 2.
_START_PER_ODDS = 1.6


def clayton_log_generator(theta: Array, z: Array) -> Array:
    """Return log((u^-theta - 1) / theta). Dividing by theta keeps the slope in theta accurate near independence."""
    return log_expm1_over_rate(theta, softplus(-z), log_softplus(-z))


def clayton_logit_at(theta: Array, log_t: Array) -> Array:
    """Return the logit of (1 + theta t)^(-1/theta), as the inverse of ``clayton_log_generator``."""
    return logit_from_log_log(log_log1p_over_rate(theta, log_t))


class Clayton(Frailty):
    """This is the Clayton copula, an Archimedean family with dependence in the lower tail, in any dimension.

        C(u) = (1 + sum_j (u_j^-theta - 1))^(-1/theta)

    It tends to independence as theta falls to 0, and to comonotonicity as theta grows. Kendall's tau is
    theta / (theta + 2). The lower tail dependence is 2^(-1/theta), and there is none in the upper tail.

    Args:
        theta: The strength of dependence, above 0. An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        Copulas.jl, ``ClaytonCopula``, has the same theta. It also takes negative values; here, negative dependence
        comes from ``rotate(90)``, which is another copula.
    """

    _finite_at_one = True
    _factor_scores = 1
    _has_gamma_factor = True

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_DEPENDENCE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return [_START_PER_ODDS * odds_of_tau(tau)]

    @classmethod
    def prepare(cls, z: Array) -> tuple[Array, Array]:
        """Return all w = -log u but the largest, and how far each lies below that.

        Above two dimensions the largest keeps its place, with zeros in both arrays.
        """
        w = softplus(-z)
        if len(w) == 2:
            smaller, larger = smaller_first(w)
            return smaller[None], (larger - smaller)[None]
        is_largest = jnp.arange(len(w))[:, None] == jnp.argmax(w, axis=0)[None]
        lesser_w = jnp.where(is_largest, 0.0, w)
        largest_w = jnp.sum(jnp.where(is_largest, w, 0.0), axis=0)
        return lesser_w, largest_w[None] - w

    def log_density(self, prepared: tuple[Array, Array]) -> Array:
        """Return the log-density relative to the smallest u, so that the terms of order theta cancel exactly."""
        w, gaps = prepared
        theta = self.theta
        # This is the sum of the other coordinates' generators, over the smallest u to the power -theta.
        share = sum_coordinates(jnp.exp(-theta[None] * gaps) * w * mean_decay(theta[None] * w))
        log_constant = sum_coordinates(log1p(np.arange(1, self.dim, dtype=w.dtype)[:, None] * theta[None]))
        # This is (1/theta + dim) log(1 + theta share), without a division by a small theta.
        joint_term = (1.0 + self.dim * theta) * share * log1p_ratio(theta * share)
        return log_constant + sum_coordinates(w) - theta * sum_coordinates(gaps) - joint_term

    def _log_generator(self, z: Array) -> Array:
        return clayton_log_generator(self.theta, z)

    def _logit_at(self, log_t: Array) -> Array:
        return clayton_logit_at(self.theta, log_t)

    def _small_orthant(self, z: Array) -> Orthant:
        return orthant_from_exponents(z, clayton_exponents(self.theta, softplus(-z[0]), softplus(-z[1])))

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return the law h = (1 + theta share)^-(index + 1/theta).

        The base is 1 plus theta times the sum of the earlier generators.
        """
        theta = self.theta
        if self.dim == 2:
            log_base = theta * softplus(-z[0])
        else:
            log_base = softplus(log(theta) + self._log_earlier_total(z, index))
        log_power = log1p(jnp.asarray(index, z.dtype) * theta)

        def log_hazard(log_share: Array) -> Array:
            return log_power + log_log1p_over_rate(theta, log_share)

        def log_growth_bound(log_target: Array) -> Array:
            return log_softplus(log_expm1(log_target - log_power + log(theta)) - log(theta))

        return Conditioning(log_base, log_hazard, log_growth_bound)

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        """Invert ``_conditioning`` in closed form. The log of each base is a running sum over the earlier levels."""
        theta = self.theta[None]
        powers = 1.0 + np.arange(self.dim, dtype=w.dtype)[:, None] * theta
        log_base_steps = softplus(-off_faces(w[:-1])) * (theta * reciprocal(powers[:-1]))
        log_bases = log_base_steps if self.dim == 2 else jnp.cumsum(log_base_steps, axis=0)
        log_scaled_hazards = log_softplus(-off_faces(w[1:])) - log(powers[1:])
        log_shares = log_expm1_over_rate(theta, jnp.exp(log_scaled_hazards), log_scaled_hazards)
        log_t = log_bases + log_shares
        return jnp.concatenate([w[:1], clayton_logit_at(theta, log_t)])

    def _draw_log_frailties(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw log V, where V / theta is Gamma(1/theta)."""
        return random_log_gamma(key, reciprocal(self.theta), (rows,)) + log(self.theta)

    def _log_factor(self, scores: Array) -> Array:
        return gamma_log_quantile(reciprocal(self.theta), normal_logit_cdf(scores[0])) + log(self.theta)

    def _log_expectation(self, box: Box) -> Array:
        """Integrate over the gamma frailty, whose shape and rate absorb the box's first two factors.

        The variable of integration is s, the log of the frailty over its mean under that tilted law.
        """

        def log_integrand(s: Array, arguments: tuple[Array, Box]) -> Array:
            shape, scaled_box = arguments
            return log_gamma_fall(shape[None], s) + scaled_box.log_interval_factors(s)

        prior_shape = reciprocal(self.theta)
        log_rate = softplus(log(self.theta) + box.log_total)
        shape = prior_shape + box.exact_count
        log_mean = log1p(box.exact_count * self.theta) - log_rate
        scaled_box = box._replace(log_widths=box.log_widths + log_mean[None])

        # A narrow interval's factor is proportional to V, and so raises the shape by up to 1.
        largest_shape = lax.stop_gradient(shape) + self.dim
        gamma_cutoff = -TAIL_LENGTH / shape - TAIL_DEVIATIONS / jnp.sqrt(shape)
        interval_cutoff = jnp.minimum(scaled_box.log_saturating_frailty(), 0.0) - TAIL_LENGTH
        lower = jnp.maximum(gamma_cutoff, interval_cutoff)
        upper = log1p((self.dim + TAIL_DEVIATIONS * jnp.sqrt(largest_shape) + TAIL_LENGTH) / shape)

        log_tilt = log_gamma_excess(prior_shape, box.exact_count) - shape * log_rate
        return log_tilt + log_gamma_peak(shape) + log_frailty_integral(log_integrand, (shape, scaled_box), lower, upper)

    def _kendall_tau(self, like: Array) -> Array:
        return self.theta / (self.theta + 2.0)

    @classmethod
    def _invert_tau(cls, tau: Array) -> Array:
        return 2.0 * tau / (1.0 - tau)

    def tail_indices(self) -> tuple[Array, float]:
        return 0.5 ** reciprocal(self.theta), 0.0
