"""This module holds the MGL copula of Li, Beirlant and Yang, and its survival copula.

Survival MGL is the case of ``_gamma_mixture`` in which every p_j is 1/2 and a = 1/delta. The kernels are written for
it, and MGL is its rotation by 180 degrees.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ...base._checks import POSITIVE
from ...base._links import LOG_DEPENDENCE, Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...special._elementary import log1p, log_sigmoid, reciprocal, softplus
from ...special._fusion import sum_coordinates
from ...special._gamma import log_gamma_excess
from ...special._gamma_law import log_half_gamma_quantile, random_log_half_gamma
from ...special._half_beta import Level, half_beta_inverse, half_beta_logit_quantile, level_from_log
from ...special._half_beta_cdf import half_beta_logit_cdf
from ...special._normal import half_gamma_logit_cdf
from ...special._rectangle import Limits, finite_limits, log_rectangle
from .._cells import Cell
from .._copula import Copula
from ._gamma_mixture import GammaMixture, log_one_plus_ratios

# The density's constant is a product of dim / 2 factors. Up to this many are multiplied out, which spares a log-gamma.
_LONGEST_PRODUCT = 12
# A fit starts with delta at this multiple of tau / (1 - tau), and from no weaker a tau than the one below.
_START_PER_ODDS = 4.3
_WEAKEST_START_TAU = 0.01


class _HalfGammaMixture(GammaMixture):
    """This holds the kernels. As every p_j is 1/2, quantiles come from a table and G is half a squared normal."""

    delta: Array
    _has_rectangles = True

    def __init__(self, delta: Numbers, dim: int = 2) -> None:
        """Check and keep the parameter and the dimension."""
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
        return [_START_PER_ODDS * jnp.maximum(tau, _WEAKEST_START_TAU) / (1.0 - tau)]

    def _shapes(self) -> tuple[Array, Array]:
        return jnp.full((self.dim, 1), 0.5, self.delta.dtype), reciprocal(self.delta)

    @staticmethod
    def _ratio_quantile(p: Array, a: Array, z: Array) -> Array:
        """Read the table, which takes one a for all coordinates, or else once for each coordinate."""
        if len(a) == 1:
            return half_beta_logit_quantile(a[0], z)
        return jax.vmap(half_beta_logit_quantile)(a, z[:, None])[:, 0]

    def _conditional_ratio_cdf(self, log_t_over_rate: Array) -> Array:
        """Use the form without loops, as Theta's shape is above 1/2 once a coordinate is given."""
        _, shapes = self._conditional_shapes()
        return half_beta_logit_cdf(shapes, log_t_over_rate)

    @staticmethod
    def _numerator_cdf(p: Array, log_g: Array) -> Array:
        return half_gamma_logit_cdf(log_g)

    @staticmethod
    def _draw_log_numerators(key: Array, p: Array, shape: tuple[int, int]) -> Array:
        return random_log_half_gamma(key, shape, p.dtype)

    @staticmethod
    def _log_numerator_quantile(p: Array, z: Array) -> Array:
        return log_half_gamma_quantile(z)

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        """Return the log-probability of a rectangle, as that of four mirror images under a Student law.

        The roots of the two ratios are the sizes of an uncorrelated Student pair with 2 / delta degrees of freedom.
        """
        z, is_unbounded = finite_limits(lower, upper)
        a = reciprocal(self.delta)
        is_zero = is_unbounded & (z < 0)
        log_roots = 0.5 * half_beta_logit_quantile(a, z.reshape(4, -1)).reshape(2, 2, -1)
        # A limit at u = 0 is a root of 0, which takes the scale of the upper limit.
        limits = Limits(
            (~is_zero).astype(z.dtype), jnp.where(is_zero, log_roots[1:], log_roots), is_unbounded & ~is_zero
        )
        return math.log(4.0) + log_rectangle(jnp.zeros(1, z.dtype), limits, 2.0 * a)

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        """Return the log-likelihood, in which a pair of two intervals is a Student rectangle, not a mixture."""
        if self.dim > 2 or 2 not in counts:
            return super()._log_box(cell, counts)
        log_area = self._log_area(cell)
        if counts == (2,):
            return log_area
        # On the route for the other rows, a rectangle is replaced by a harmless point.
        is_area = ~jnp.any(cell.exact, axis=0)
        without_areas = cell._replace(
            lower=jnp.where(is_area[None], 0.0, cell.lower),
            upper=jnp.where(is_area[None], 0.0, cell.upper),
            exact=cell.exact | is_area[None],
        )
        return jnp.where(is_area, log_area, super()._log_box(without_areas, (0, 1)))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        if self.dim > 2:
            return super()._log_orthant(z, signs, reflected)
        # The generic route for a pair ends in ``_log_rectangle``.
        return Copula._log_orthant(self, z, signs, reflected)

    def _centred_rank(self, log_ratio: Array) -> Array:
        """Return (2 / pi) atan(sqrt(ratio)) - 1/2, without the subtraction. G' / G is a squared Cauchy variable."""
        rank = (2.0 / math.pi) * jnp.arctan(jnp.tanh(0.25 * log_ratio))
        return jnp.stack([rank, rank])

    @classmethod
    def prepare(cls, z: Array) -> tuple[Level, Array]:
        """Return what the quantile table needs of each 1 - u, and the least log(1 - u) in each row."""
        level = level_from_log(log_sigmoid(-z))
        return level, jnp.min(level.log_u, axis=0)

    def log_density(self, prepared: tuple[Level, Array]) -> Array:
        level, least_log_survival = prepared
        a = reciprocal(self.delta)
        quantiles = half_beta_inverse(a, level)
        log_constant = self._log_density_constant(a, quantiles.half_step)
        log1p_t = quantiles.depth
        # -delta log(1 - u) exceeds the largest log(1 + t) by at most log(pi (a + 1)) / (2 a), a small number.
        log_rate = log_one_plus_ratios(log1p_t, -least_log_survival * self.delta)
        return log_constant + (a + 0.5) * sum_coordinates(log1p_t) - (a + 0.5 * self.dim) * log_rate

    def _log_density_constant(self, a: Array, half_step: Array) -> Array:
        """Return log Gamma(a + dim/2) + (dim - 1) log Gamma(a) - dim log Gamma(a + 1/2), with every log a cancelled.

        Near independence the three terms are huge and their sum is tiny. ``half_step`` comes with the quantiles, and is
        (Gamma(a + 1) / Gamma(a + 1/2))^2 - a.
        """
        delta = self.delta
        half_dim = self.dim // 2
        offset = 0.5 * (self.dim % 2)
        log_constant = half_dim * log1p(half_step * delta)
        if self.dim <= 2:
            return log_constant
        # What remains is the product over k below half_dim of 1 + (k + offset) delta.
        if half_dim > _LONGEST_PRODUCT:
            log_gamma_ratio = log_gamma_excess(a + offset, jnp.full_like(a, half_dim))
            return log_constant + (log_gamma_ratio + half_dim * log1p(offset * delta))
        product_less_one = offset * delta
        for k in range(1, half_dim):
            product_less_one += (1.0 + product_less_one) * ((k + offset) * delta)
        return log_constant + log1p(product_less_one)


def log_ratios_exceed(a: Array, log_t: Array) -> Array:
    """Return log P(every G_j / Theta exceeds its t_j), for G_j ~ Gamma(1/2) and Theta ~ Gamma(a)."""

    def log_survivals(log_g: Array, p: Array) -> Array:
        return log_sigmoid(-half_gamma_logit_cdf(log_g))

    log1p_t = softplus(log_t)
    mixture = SurvivalMGL._assemble(dim=len(log_t), delta=reciprocal(a))
    log_rate = log_one_plus_ratios(log1p_t, jnp.max(log1p_t, axis=0))
    p, _ = mixture._shapes()
    return mixture._log_mean_over_theta(log_survivals, p, jnp.broadcast_to(a, log_rate.shape), log_t, log_rate)


class MGL(_HalfGammaMixture):
    """This is the MGL copula, with dependence in the lower tail, in any dimension.

    It is the copula of Theta / Z_j^2, for Theta ~ Gamma(a) with a = 1/delta, and independent standard normal Z_j. With
    I the regularised incomplete beta function, let t_j solve I_{1/(1 + t_j)}(a, 1/2) = u_j. Then, in d dimensions,

        C(u) = E[prod_j erfc(sqrt(t_j Theta))]
        c(u) = Gamma(a)^(d - 1) Gamma(a + d/2) / Gamma(a + 1/2)^d
               * prod_j (1 + t_j)^(a + 1/2) / (1 + sum_j t_j)^(a + d/2)

    It tends to independence as delta falls to 0, and to comonotonicity as delta grows. Kendall's tau is 1/3 at
    delta = 2. The lower tail dependence is 2 - 2 I_{1/2}(1/2, a + 1/2), and there is none in the upper tail.

    Args:
        delta: The strength of dependence, above 0. An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 2.2, defines the family by this cdf and density, in a = 1/delta.
    """

    _home = 180

    @classmethod
    def _twin(cls) -> type[Copula]:
        return SurvivalMGL


class SurvivalMGL(_HalfGammaMixture):
    """This is the copula of 1 - U for U from ``MGL``, with dependence in the upper tail, between large losses.

    It is the copula of Z_j^2 / Theta, for Theta ~ Gamma(a) with a = 1/delta, and independent standard normal Z_j. With
    I the regularised incomplete beta function, let t_j solve I_{1/(1 + t_j)}(a, 1/2) = 1 - u_j. Then

        C(u) = E[prod_j erf(sqrt(t_j Theta))],

    and the density is MGL's at 1 - u. It is ``MGB2`` with every p_j = 1/2 and q = a. It tends to independence as delta
    falls to 0, and to comonotonicity as delta grows. Kendall's tau is 1/3 at delta = 2. The upper tail dependence is
    2 - 2 I_{1/2}(1/2, a + 1/2), and there is none in the lower tail.

    Args:
        delta: The strength of dependence, above 0. An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 2.2, defines the family in the same delta. Where it relates it to MGB2, read q = 1/delta for q = delta.
    """

    @classmethod
    def _twin(cls) -> type[Copula]:
        return MGL
