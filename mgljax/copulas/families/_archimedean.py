"""This module holds what all Archimedean families share. Their cdf is C(u) = psi(sum_j phi(u_j)).

The generator phi falls from infinity at u = 0 to 0 at u = 1, and psi is its inverse. phi overflows at strong
dependence, so it is carried as a log.

A conditional cdf h of U is the survival function of phi(U), so -log h is a cumulative hazard, here called the *hazard*.
Each family writes it as a sum of positive terms and returns its log, so that both h and 1 - h keep their digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base._checks import Domain
from ...base._links import Link
from ...runtime._sharding import scan
from ...special._elementary import (
    LOG_2,
    epsilon,
    expm1,
    log_add,
    log_sigmoid,
    log_softplus,
    log_sum,
    logit_from_log_log,
    reciprocal,
    sigmoid_on_host,
)
from ...special._log_scale import at_least, at_most, log_expm1
from ...special._roots import increasing_root
from .._copula import QUADRATURE_COST, Copula

AT_LEAST_ONE = Domain(lambda x: (x >= 1) & (x < math.inf), "be finite and at least 1", 2.0)
# This is the link log(theta - 1). At the lower end of its reach, theta - 1 is the rounding error of 1.
LOG_ABOVE_ONE = Link(1.0, reach=(-36.0, 12.0), flat_below=True)
# Independence lies at minus infinity on a log link's scale, so no fit starts from a weaker Kendall's tau than this.
WEAKEST_START_TAU = 0.02

# Logits are held within this power of the machine epsilon, which is 2e6 in double precision.
_LOGIT_LIMIT_POWER = -0.4
# These are the step and the logits of the trapezoid rule for Kendall's tau.
_TAU_STEP = 1 / 16
_TAU_NODES = np.arange(-20.0, 20.0, _TAU_STEP)
# The trapezoid rule for Spearman's rho has even steps in s, and its logits are 4 sinh(s / 4).
_RHO_STEP = 0.25
_RHO_NODES = np.arange(-11.5, 11.6, _RHO_STEP)


class Conditioning(NamedTuple):
    """This is the law of one coordinate given those before it.

    It is written in the coordinate's *share*: its generator phi(u), divided by a base that the family chooses.

    Attributes:
        log_base: The log of that base, which depends on the earlier coordinates.
        log_hazard: The function from the log of a share to the log of the hazard, -log h.
        log_growth_bound: A function from the log of a hazard to an upper bound on log(log(1 + share)).
    """

    log_base: Array
    log_hazard: Callable[[Array], Array]
    log_growth_bound: Callable[[Array], Array]

    def log_generator_at(self, level: Array) -> Array:
        """Return log phi at the point where the conditional cdf has the logit ``level``.

        The hazard is nearly proportional to the growth, log(1 + share), so the root is sought in the log of that.
        The search starts where the constant of proportion at a tiny share would put it.
        """
        log_target = log_softplus(-level)
        log_tiny_share = jnp.full_like(level, math.log(epsilon(level)))
        proportional_guess = log_target + log_tiny_share - self.log_hazard(log_tiny_share)
        start = jnp.minimum(proportional_guess, self.log_growth_bound(log_target))

        def residual(log_growth: Array) -> Array:
            return self.log_hazard(log_expm1(log_growth)) - log_target

        return self.log_base + log_expm1(increasing_root(residual, start))


def off_faces(z: Array) -> Array:
    """Return the logits, with those that stand for u = 0 or 1 moved in to a moderate size.

    The logit that stands for a face of the cube is so far out that it would absorb whatever is added to it.
    """
    limit = epsilon(z) ** _LOGIT_LIMIT_POWER
    return at_least(at_most(z, limit), -limit)


def smaller_first(z: Array) -> Array:
    """Return a pair of coordinates, exchanged in the rows where the first is the larger."""
    return jnp.where((z[0] > z[1])[None], z[::-1], z)


def odds_of_tau(tau: Array) -> Array:
    """Return tau / (1 - tau) for use in starting values, of which none may lie at independence."""
    return jnp.maximum(tau, WEAKEST_START_TAU) / (1.0 - jnp.maximum(tau, WEAKEST_START_TAU))


def upper_tail_of_power(power: Array) -> Array:
    """Return the tail dependence 2 - 2^(1/power), without the cancellation of its two terms near a power of 1."""
    # Subtracting from 0 gives 0 at a power of 1, where a change of sign would give -0.
    return 0.0 - 2.0 * expm1(LOG_2 * (1.0 - power) * reciprocal(power))


class Archimedean(Copula):
    """This is the base of the Archimedean families.

    A subclass gives its generator, the inverse of that, its ``Conditioning``, its density and a pair's orthants.
    """

    _has_orthants = True

    def _log_generator(self, z: Array) -> Array:
        """Return log phi(u), at logits of shape (rows,)."""
        raise NotImplementedError

    def _logit_at(self, log_t: Array) -> Array:
        """Return the logit of psi(t), as the inverse of ``_log_generator``."""
        raise NotImplementedError

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return the law of the coordinate ``index``, given the coordinates of z before it."""
        raise NotImplementedError

    def _log_generators(self, z: Array) -> Array:
        """Return log phi(u) of every coordinate, at logits of shape (coordinates, rows)."""
        return jax.vmap(self._log_generator)(off_faces(z))

    def _log_generators_with_rates(self, z: Array) -> tuple[Array, Array]:
        """Return log phi(u) of every coordinate, and the rate at which that falls with the logit."""
        return jax.jvp(self._log_generators, (z,), (-jnp.ones_like(z),))

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        z = off_faces(z)
        law = self._conditioning(z, index)
        log_share = self._log_generator(z[index]) - law.log_base
        return logit_from_log_log(law.log_hazard(log_share))

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        def solve(z: Array, index: Array | int) -> Array:
            """Return one coordinate, where z holds the coordinates before it and then its conditional level."""
            z = off_faces(z)
            return self._logit_at(self._conditioning(z, index).log_generator_at(z[index]))

        def replace_level(z: Array, index: Array) -> tuple[Array, None]:
            is_current = jnp.arange(self.dim)[:, None] == index
            return jnp.where(is_current, solve(z, index)[None], z), None

        if self.dim == 2:
            return jnp.stack([w[0], solve(w, 1)])
        return scan(replace_level, w, jnp.arange(1, self.dim))[0]

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf, which has a closed form without cancellation only if no coordinate is reflected."""
        if any(reflected):
            return super()._log_orthant(z, signs, reflected)
        return log_sigmoid(self._logit_at(log_sum(self._log_generators(z))))

    def _cdf_cost(self) -> int:
        return QUADRATURE_COST if self._turn or self.dim > 2 else 1

    def _kendall_tau(self, like: Array) -> Array:
        """Return 1 + 4 times the integral of phi / phi' over u, by the trapezoid rule in logits.

        For independence phi / phi' is u log u, and tau is 0. That is subtracted at each node, in place of adding the 1
        to an integral that would nearly cancel it.
        """

        def as_column(values: np.ndarray) -> np.ndarray:
            return values.astype(like.dtype)[:, None]

        u = sigmoid_on_host(_TAU_NODES)
        du_dz = u * sigmoid_on_host(-_TAU_NODES)
        minus_log_u = np.logaddexp(0.0, -_TAU_NODES)
        _, rates = self._log_generators_with_rates(as_column(_TAU_NODES) + 0.0 * like[None])
        integrand = as_column(u * minus_log_u * du_dz) - as_column(du_dz**2) * reciprocal(rates)
        return 4.0 * _TAU_STEP * jnp.sum(integrand, 0)

    def _spearman_rho(self, like: Array) -> Array:
        """Return 24 times the integral of C(u, v) - u v below the diagonal.

        The nodes are logits of u and of v / u, which crowd towards the triangle's edges and so resolve them.
        """
        z = 4.0 * np.sinh(0.25 * _RHO_NODES)
        weights = _RHO_STEP * np.cosh(0.25 * _RHO_NODES) * sigmoid_on_host(z) * sigmoid_on_host(-z)
        u = sigmoid_on_host(z)[:, None]
        v_over_u = sigmoid_on_host(z)[None]
        v_logits = np.log(u * v_over_u / (sigmoid_on_host(-z)[:, None] + u * sigmoid_on_host(-z)[None]))

        def as_column(grid: np.ndarray) -> np.ndarray:
            return np.broadcast_to(grid, v_logits.shape).reshape(-1, 1).astype(like.dtype)

        log_phi_u = self._log_generators(as_column(z[:, None]) + 0.0 * like[None])
        log_phi_v = self._log_generators(as_column(v_logits) + 0.0 * like[None])
        cdf = jnp.exp(log_sigmoid(jax.vmap(self._logit_at)(log_add(log_phi_u, log_phi_v))))
        areas = as_column(u * np.outer(weights, weights))
        return 24.0 * jnp.sum(areas * (cdf - as_column(u * u * v_over_u)), axis=0)
