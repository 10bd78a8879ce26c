"""Archimedean copulas C(u) = psi(sum_j phi(u_j)).

The generator phi overflows at strong dependence, so it is carried as a log. A conditional cdf h is carried as the
log of its *depth*, -log h. Each family writes that as a sum of positive terms, so both h and 1 - h keep their digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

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
)
from ...special._log_scale import at_least, at_most, log_expm1
from ...special._roots import increasing_root
from .._copula import QUADRATURE_COST, Copula

AT_LEAST_ONE = Domain(lambda x: (x >= 1) & (x < math.inf), "be finite and at least 1", 2.0)
LOG_ABOVE_ONE = Link(1.0, reach=(-36.0, 12.0), flat_below=True)

_TAU_STEP = 1 / 16
_TAU_NODES = np.arange(-20.0, 20.0, _TAU_STEP)
_RHO_STEPS = np.arange(-11.5, 11.6, 0.25)


class Conditioning(NamedTuple):
    """A coordinate's law given those before it, in terms of its share: its generator over a base of the family's."""

    log_base: Array
    log_depth: Callable[[Array], Array]  # from the log of the share
    log_most_growth: Callable[[Array], Array]  # from the log of a depth, a bound on log(log(1 + share))

    def log_generator_at(self, level: Array) -> Array:
        """Where the conditional cdf has this logit. The depth is nearly proportional to log(1 + share)."""
        target, small = log_softplus(-level), jnp.full_like(level, math.log(epsilon(level)))
        start = jnp.minimum(target + small - self.log_depth(small), self.log_most_growth(target))
        return self.log_base + log_expm1(increasing_root(lambda own: self.log_depth(log_expm1(own)) - target, start))


def off_faces(z: Array) -> Array:
    """The logit that stands for a face of the cube is so far out that it would absorb whatever is added to it."""
    limit = epsilon(z) ** -0.4
    return at_least(at_most(z, limit), -limit)


def odds_of_tau(tau: Array) -> Array:
    """For starting values, of which none lies at independence."""
    return jnp.maximum(tau, 0.02) / (1.0 - jnp.maximum(tau, 0.02))


def upper_tail_of_power(power: Array) -> Array:
    """2 - 2^(1/power), which keeps its digits near a power of 1."""
    return 0.0 - 2.0 * expm1(LOG_2 * (1.0 - power) * reciprocal(power))


class Archimedean(Copula):
    """A subclass gives its generator, the inverse of that, its ``Conditioning`` and its density."""

    def _log_generator(self, z: Array) -> Array:
        """log phi, at logits of shape (rows,)."""
        raise NotImplementedError

    def _logit_at(self, log_t: Array) -> Array:
        """The logit of psi(t)."""
        raise NotImplementedError

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        raise NotImplementedError

    def _log_generators(self, z: Array) -> Array:
        return jax.vmap(self._log_generator)(off_faces(z))

    def _generator_with_rate(self, z: Array) -> tuple[Array, Array]:
        """log phi, and how fast it falls with the logit."""
        value: tuple[Array, Array] = jax.jvp(self._log_generators, (z,), (-jnp.ones_like(z),))
        return value

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        z = off_faces(z)
        law = self._conditioning(z, index)
        return logit_from_log_log(law.log_depth(self._log_generator(z[index]) - law.log_base))

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        def solve(z: Array, index: Array | int) -> Array:
            z = off_faces(z)
            return self._logit_at(self._conditioning(z, index).log_generator_at(z[index]))

        def replace(z: Array, index: Array) -> tuple[Array, None]:
            return jnp.where(jnp.arange(self.dim)[:, None] == index, solve(z, index)[None], z), None

        if self.dim == 2:
            return jnp.stack([w[0], solve(w, 1)])
        return scan(replace, w, jnp.arange(1, self.dim))[0]

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        if any(reflected):
            return super()._log_orthant(z, signs, reflected)
        return log_sigmoid(self._logit_at(log_sum(self._log_generators(z))))

    def _cdf_cost(self) -> int:
        return QUADRATURE_COST if self._turn or self.dim > 2 else 1

    def _kendall_tau(self, like: Array) -> Array:
        """1 + 4 times the integral of phi / phi', less the same for independence, by the trapezoid rule in logits."""
        spread = expit(_TAU_NODES) * expit(-_TAU_NODES)
        independent = (expit(_TAU_NODES) * np.logaddexp(0.0, -_TAU_NODES) * spread).astype(like.dtype)[:, None]
        rates = self._generator_with_rate(_TAU_NODES.astype(like.dtype)[:, None] + 0.0 * like[None])[1]
        return 4.0 * _TAU_STEP * jnp.sum(independent - (spread**2).astype(like.dtype)[:, None] * reciprocal(rates), 0)

    def _spearman_rho(self, like: Array) -> Array:
        """24 times the integral of C(u, v) - u v below the diagonal. Logits of u and of v / u resolve its edges."""
        z = 4.0 * np.sinh(0.25 * _RHO_STEPS)
        weights = 0.25 * np.cosh(0.25 * _RHO_STEPS) * expit(z) * expit(-z)
        u, ratio = expit(z)[:, None], expit(z)[None]
        other = np.log(u * ratio / (expit(-z)[:, None] + u * expit(-z)[None]))
        first, second, product, weights = (
            np.broadcast_to(own, other.shape).reshape(-1, 1).astype(like.dtype)
            for own in (z[:, None], other, u * u * ratio, u * np.outer(weights, weights))
        )
        log_t = log_add(*(self._log_generators(own + 0.0 * like[None]) for own in (first, second)))
        return 24.0 * jnp.sum(weights * (jnp.exp(log_sigmoid(jax.vmap(self._logit_at)(log_t))) - product), axis=0)
