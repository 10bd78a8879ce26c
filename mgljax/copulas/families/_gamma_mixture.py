"""Copulas of the ratios t_j = G_j / Theta, with independent G_j ~ Gamma(p_j) and Theta ~ Gamma(a).

Given Theta the coordinates are independent, so any box probability is one integral over Theta. Given
some coordinates, Theta is again a gamma variable, so the next t is again a scaled beta prime.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime._sharding import scan
from ...special._beta_cdf import beta_logit_cdf
from ...special._elementary import (
    epsilon,
    expm1,
    far_logit,
    log,
    log1p,
    log_add,
    log_probability_between,
    log_sigmoid,
    sigmoid,
    softplus,
)
from ...special._fusion import stored, sum_coordinates
from ...special._gamma import log_beta_peak, log_gamma_excess
from ...special._gamma_law import log_gamma_fall, log_gamma_peak, random_log_gamma
from ...special._quadrature import PANELS, log_integral
from .._cells import Cell
from .._copula import Copula


def log_one_plus_ratios(depths: Array, deepest: Array) -> Array:
    """log(1 + sum_j t_j) from L_j = log(1 + t_j), given roughly the largest L."""
    # Past this depth the 1 and the -1's are below rounding, so shifting them too changes nothing.
    shift = lax.stop_gradient(jnp.maximum(deepest + jnp.log(epsilon(depths)) - 8.0, 0.0))
    return shift + log1p(sum_coordinates(stored(expm1(depths - shift[None]))))


def _log_rate(log_t: Array, included: Array) -> Array:
    """log(1 + the sum of the included t)."""
    depths = jnp.where(included, softplus(log_t), 0.0)
    return log_one_plus_ratios(depths, jnp.max(depths, axis=0))


def _gamma_span(shape: Array, most: Array) -> tuple[Array, Array]:
    """Limits in log(Theta / shape) outside which a gamma law, tilted up to shape ``most``, has no mass."""
    return -46.0 / shape - 10.0 / jnp.sqrt(shape), log1p((most - shape + 10.0 * jnp.sqrt(most) + 46.0) / shape)


class GammaMixture(Copula):
    """A subclass gives its shapes, and the laws of G and of G / Theta in their fastest form."""

    _finite_at_zero = True
    _boxes_in_any_dim = True

    def _shapes(self) -> tuple[Array, Array]:
        """p, of shape (dim, rows or 1), and a."""
        raise NotImplementedError

    @staticmethod
    def _ratio_quantile(p: Array, a: Array, z: Array, /) -> Array:
        """log t at the logit z, for t ~ BetaPrime(p, a)."""
        raise NotImplementedError

    @staticmethod
    def _numerator_cdf(p: Array, log_g: Array, /) -> Array:
        """The logit of the cdf of Gamma(p)."""
        raise NotImplementedError

    @staticmethod
    def _log_numerators(key: Array, p: Array, shape: tuple[int, int], /) -> Array:
        raise NotImplementedError

    def _log_ratios(self, z: Array) -> Array:
        p, a = self._shapes()
        return self._ratio_quantile(p, a[None], z)

    def _log_density_of(self, log_t: Array, included: Array) -> Array:
        """The copula density of the included coordinates."""
        p, a = self._shapes()
        p, depths = jnp.where(included, p, 0.0), jnp.where(included, softplus(log_t), 0.0)
        total = jnp.sum(p, axis=0)
        excess = log_gamma_excess(a[None], jnp.concatenate([total[None], p]))
        margins = jnp.sum((p + a[None]) * depths - excess[1:], axis=0)
        return excess[0] + margins - (a + total) * _log_rate(log_t, included)

    def log_density(self, prepared: Any) -> Array:
        return self._log_density_of(self._log_ratios(prepared), jnp.ones((1, 1), bool))

    def _conditional_shapes(self) -> tuple[Array, Array]:
        p, a = self._shapes()
        return p[1:], a[None] + jnp.cumsum(p, axis=0)[:-1]

    def rosenblatt_logits(self, z: Array) -> Array:
        log_t = self._log_ratios(z)
        if self.dim == 2:
            log_rates = softplus(log_t[:1])
        else:
            _, log_rates = scan(lambda rate, term: (log_add(rate, term),) * 2, jnp.zeros_like(z[0]), log_t[:-1])
        return jnp.concatenate([z[:1], beta_logit_cdf(*self._conditional_shapes(), log_t[1:] - log_rates)])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        return self.rosenblatt_logits(z)[index]

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        p, a = self._shapes()
        shapes = jnp.concatenate(
            [jnp.broadcast_to(a[None], (1, max(a.shape[0], p.shape[1]))), self._conditional_shapes()[1]]
        )
        log_scaled = self._ratio_quantile(p, shapes, w)
        log_t = log_scaled[1:] + jnp.cumsum(softplus(log_scaled[:-1]), axis=0)
        return jnp.concatenate([w[:1], beta_logit_cdf(p[1:], a[None], log_t)])

    def sample_logits(self, key: Array, rows: int, dtype: Any) -> Array:
        p, a = self._shapes()
        mixing_key, numerator_key = jax.random.split(key)
        log_t = (
            self._log_numerators(numerator_key, p, (self.dim, rows)) - random_log_gamma(mixing_key, a, (rows,))[None]
        )
        return beta_logit_cdf(p[:1] if self.exchangeable else p, a[None], log_t)

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        p, a = self._shapes()
        limits = jnp.stack([cell.lower, cell.upper])
        unbounded = jnp.abs(limits) >= far_logit(limits)
        log_t = jnp.where(unbounded & ~cell.exact[None], limits, jax.vmap(self._log_ratios)(limits))
        density = self._log_density_of(log_t[1], cell.exact)

        shape = a + jnp.sum(jnp.where(cell.exact, p, 0.0), axis=0)
        log_t = log_t - _log_rate(log_t[1], cell.exact)[None, None]
        if 2 in counts:
            probability = self._log_mixture(shape, log_t, cell.exact)
        else:
            own_shape = jnp.sum(jnp.where(cell.exact, 0.0, p), axis=0) + jnp.all(cell.exact, axis=0)
            own_limits = jnp.sum(jnp.where(cell.exact[None], 0.0, log_t), axis=1)
            probability = log_probability_between(*stored(beta_logit_cdf(own_shape[None], shape[None], own_limits)))
        return density + jnp.where(jnp.all(cell.exact, axis=0), 0.0, probability)

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """As a box, at half the cost: each coordinate has one limit."""
        p, a = self._shapes()

        def factors(log_y: Array, p: Array) -> Array:
            return log_sigmoid(signs[:, :, None] * self._numerator_cdf(p[:, None], log_y))

        log_t = self._log_ratios(signs * z)
        return self._integrate(factors, p, jnp.broadcast_to(a, z[0].shape), log_t, _log_rate(log_t, signs < 0))

    def _log_mixture(self, shape: Array, log_t: Array, exact: Array) -> Array:
        def factors(log_y: Array, arguments: tuple[Array, Array]) -> Array:
            p, exact = arguments
            between = log_probability_between(*stored(self._numerator_cdf(p[None, :, None], log_y)))
            return jnp.where(exact[:, None], 0.0, between)

        return self._integrate(factors, (self._shapes()[0], exact), shape, log_t, _log_rate(log_t[0], ~exact))

    def _integrate(self, factors: Any, arguments: Any, shape: Array, log_t: Array, log_rate: Array) -> Array:
        """log E[product of the factors at y = t Theta], for Theta ~ Gamma(shape).

        Lower limits cut the integrand off like exp(-t Theta), which moves its mass down by ``log_rate``.
        """

        def integrand(s: Array, packed: tuple[Any, Array, Array]) -> Array:
            arguments, shape, log_scaled = packed
            log_y = log_scaled[..., None, :] + s.reshape((1,) * (log_scaled.ndim - 1) + s.shape)
            return log_gamma_fall(shape[None], s) + sum_coordinates(stored(factors(log_y, arguments)))

        lower, upper = _gamma_span(shape, shape + jnp.sum(self._shapes()[0], axis=0))
        lower = lower - 3.0 * self.dim / shape
        log_scaled = log_t + jnp.broadcast_to(log(shape), log_t.shape)
        panels = PANELS if self.exchangeable else PANELS + 2 * min(self.dim, 16)
        integral = log_integral(integrand, (arguments, shape, log_scaled), lower - log_rate, upper - log_rate, panels)
        return log_gamma_peak(shape) + integral

    def _centred_rank(self, log_ratio: Array) -> Array:
        """P(G_j' / G_j <= ratio) - 1/2 for an independent copy G_j', of shape (2, nodes, rows)."""
        p = self._shapes()[0][:, None]
        return 0.5 * jnp.tanh(0.5 * beta_logit_cdf(p, p, log_ratio[None]))

    def _kendall_tau(self, like: Array) -> Array:
        """4 E[product of the centred ranks] over Theta / Theta', whose log is symmetric about 0."""

        def integrand(s: Array, copula: Self) -> Array:
            a = copula._shapes()[1][None]
            # log cosh(s / 2), without cancellation where a large shape confines s near 0.
            near = jnp.minimum(s, 1.0)
            log_cosh = jnp.where(
                s < 1.0, log1p(2.0 * jnp.sinh(0.25 * near) ** 2), 0.5 * s + softplus(-s) - jnp.log(2.0)
            )
            return jnp.sum(log(jnp.abs(copula._centred_rank(s)) + epsilon(s) ** 2), axis=0) - 2.0 * a * log_cosh

        a = jnp.broadcast_to(self._shapes()[1], like.shape)
        return 8.0 * jnp.exp(
            log_beta_peak(a, a) + log_integral(integrand, self, 0.0 * like, 46.0 / a + 16.0 / jnp.sqrt(a))
        )

    def _spearman_rho(self, like: Array) -> Array:
        """12 E[m_1 m_2] - 3, where m_j = E[U_j | Theta] is an integral over a second Theta."""
        a = jnp.broadcast_to(self._shapes()[1], like.shape)
        span = _gamma_span(a, a)

        def inner(other: Array, packed: tuple[Self, Array, Array]) -> Array:
            copula, s, index = packed
            rank = 0.5 + copula._centred_rank(other - s[None])[index]  # may round to just below 0
            return log_gamma_fall(copula._shapes()[1][None], other) + log(jnp.abs(rank) + epsilon(s) ** 2)

        def outer(s: Array, packed: tuple[Self, tuple[Array, Array]]) -> Array:
            copula, span = packed
            indices = jnp.arange(1 if copula.exchangeable else 2)
            means = jax.vmap(lambda index: jax.vmap(lambda s: log_integral(inner, (copula, s, index), *span))(s))(
                indices
            )
            return log_gamma_fall(copula._shapes()[1][None], s) + means[0] + means[-1]

        return 12.0 * jnp.exp(3.0 * log_gamma_peak(a) + log_integral(outer, (self, span), *span, panels=20)) - 3.0

    def tail_indices(self) -> tuple[Array, Array]:
        """The upper index is E[min_j G_j^a / E G_j^a]; either coordinate may be the smaller."""
        p, a = self._shapes()
        log_moments = log_gamma_excess(p, a[None]) / a[None] + log(p)
        upper = jnp.sum(sigmoid(beta_logit_cdf(p + a[None], p[::-1], log_moments - log_moments[::-1])), axis=0)
        return jnp.zeros_like(upper), upper
