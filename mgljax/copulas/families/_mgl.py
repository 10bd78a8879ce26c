"""The MGL copula of Li, Beirlant and Yang, and its survival copula."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...base._checks import POSITIVE
from ...base._links import LOG_DEPENDENCE, Link
from ...base._parametric import Parameter
from ...special._elementary import log1p, log_sigmoid, reciprocal, softplus
from ...special._fusion import sum_coordinates
from ...special._gamma import log_gamma_excess
from ...special._gamma_law import random_log_half_gamma
from ...special._half_beta import Level, half_beta_inverse, half_beta_logit_quantile, level_from_log
from ...special._normal import half_gamma_logit_cdf
from ...special._rectangle import Limits, finite_limits, log_rectangle
from .._cells import Cell
from .._copula import Copula
from ._gamma_mixture import GammaMixture, log_one_plus_ratios

_LONGEST_PRODUCT = 12


class _HalfGammaMixture(GammaMixture):
    """Every p_j is 1/2 and a = 1/delta, so quantiles come from the table and G is half a squared normal."""

    delta: Any

    def __init__(self, delta: ArrayLike, dim: int = 2) -> None:
        self._initialise(dim, delta=delta)

    def _parameters(self) -> dict[str, Parameter]:
        return {"delta": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"delta": LOG_DEPENDENCE}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return intervals == 1

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return [4.3 * jnp.maximum(tau, 0.01) / (1.0 - tau)]

    def _shapes(self) -> tuple[Array, Array]:
        return jnp.full((self.dim, 1), 0.5, self.delta.dtype), reciprocal(self.delta)

    @staticmethod
    def _ratio_quantile(p: Array, a: Array, z: Array) -> Array:
        if len(a) == 1:
            return half_beta_logit_quantile(a[0], z)
        return jax.vmap(half_beta_logit_quantile)(a, z[:, None])[:, 0]

    @staticmethod
    def _numerator_cdf(p: Array, log_g: Array) -> Array:
        return half_gamma_logit_cdf(log_g)

    @staticmethod
    def _log_numerators(key: Array, p: Array, shape: tuple[int, int]) -> Array:
        return random_log_half_gamma(key, shape, p.dtype)

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        """The two ratios' roots are the sizes of an uncorrelated Student pair, with 2 / delta degrees of freedom."""
        z, unbounded = finite_limits(lower, upper)
        a, is_zero = reciprocal(self.delta), unbounded & (z < 0)
        scale = 0.5 * half_beta_logit_quantile(a, z.reshape(4, -1)).reshape(2, 2, -1)
        limits = Limits((~is_zero).astype(z.dtype), jnp.where(is_zero, scale[1:], scale), unbounded & ~is_zero)
        return math.log(4.0) + log_rectangle(jnp.zeros(1, z.dtype), limits, 2.0 * a)

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        if self.dim > 2 or 2 not in counts:
            return super()._log_box(cell, counts)
        area = self._log_area(cell)
        if counts == (2,):
            return area
        is_area = ~jnp.any(cell.exact, axis=0)
        lower, upper = (jnp.where(is_area[None], 0.0, own) for own in (cell.lower, cell.upper))
        segment = cell._replace(lower=lower, upper=upper, exact=cell.exact | is_area[None])
        return jnp.where(is_area, area, super()._log_box(segment, (0, 1)))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        return (GammaMixture if self.dim > 2 else Copula)._log_orthant(self, z, signs, reflected)

    def _centred_rank(self, log_ratio: Array) -> Array:
        rank = (2.0 / math.pi) * jnp.arctan(jnp.tanh(0.25 * log_ratio))
        return jnp.stack([rank, rank])

    @classmethod
    def prepare(cls, z: Array) -> tuple[Level, Array]:
        level = level_from_log(log_sigmoid(-z))
        return level, jnp.min(level.log_u, axis=0)

    def log_density(self, prepared: tuple[Level, Array]) -> Array:
        level, least_log_u = prepared
        delta, half_dim = self.delta, self.dim // 2
        a = reciprocal(delta)
        inverse = half_beta_inverse(a, level)

        # log Gamma(a + d/2) + (d - 1) log Gamma(a) - d log Gamma(a + 1/2), with every log a cancelled.
        constant = half_dim * log1p(inverse.half_step * delta)
        offset = 0.5 * (self.dim % 2)
        if half_dim > _LONGEST_PRODUCT:
            constant += log_gamma_excess(a + offset, jnp.full_like(a, half_dim)) + half_dim * log1p(offset * delta)
        elif self.dim > 2:
            growth = offset * delta
            for k in range(1, half_dim):
                growth += (1.0 + growth) * ((k + offset) * delta)
            constant += log1p(growth)

        # -delta log u exceeds the largest depth by at most log(pi (a + 1)) / (2 a), a small number.
        joint = log_one_plus_ratios(inverse.depth, -least_log_u * delta)
        return constant + (a + 0.5) * sum_coordinates(inverse.depth) - (a + 0.5 * self.dim) * joint


def log_ratios_exceed(a: Array, log_t: Array) -> Array:
    """log P(every G_j / Theta exceeds its t_j)."""
    depths, mixture = softplus(log_t), SurvivalMGL._assemble(dim=len(log_t), delta=reciprocal(a))

    def factors(log_g: Array, p: Array) -> Array:
        return log_sigmoid(-half_gamma_logit_cdf(log_g))

    log_rate = log_one_plus_ratios(depths, jnp.max(depths, axis=0))
    return mixture._integrate(factors, mixture._shapes()[0], jnp.broadcast_to(a, log_rate.shape), log_t, log_rate)


class MGL(_HalfGammaMixture):
    """The MGL copula, for delta > 0: the copula of Theta / Z_j^2, with Theta ~ Gamma(1/delta) and normal Z_j.

    It tends to independence as delta falls to 0 and to comonotonicity as delta grows. Its lower tail
    dependence is 2 - 2 I_{1/2}(1/2, 1/delta + 1/2), and it has no upper tail dependence.
    """

    _home = 180

    @classmethod
    def _twin(cls) -> type[Copula]:
        return SurvivalMGL


class SurvivalMGL(_HalfGammaMixture):
    """The copula of 1 - U for U from ``MGL``: dependence in the upper tail, between large losses."""

    @classmethod
    def _twin(cls) -> type[Copula]:
        return MGL
