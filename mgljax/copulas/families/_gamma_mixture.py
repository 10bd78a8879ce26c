"""This module holds what MGL and MGB2 share. They are the copulas of the ratios t_j = G_j / Theta.

The G_j ~ Gamma(p_j) and Theta ~ Gamma(a) are independent, so each t_j has the law BetaPrime(p_j, a). Given Theta the
coordinates are independent, so any box probability is one integral over Theta. Given some coordinates, Theta is again a
gamma variable: its shape rises by their p_j, and its *rate* is 1 plus their t_j. So the next t is again a scaled beta
prime. The ratios overflow at strong dependence, and are carried as log t or log(1 + t).
"""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._types import PyTree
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
from ...special._gamma_law import gamma_log_quantile, log_gamma_fall, log_gamma_peak, random_log_gamma
from ...special._normal import normal_logit_cdf
from ...special._quadrature import PANELS, log_integral
from .._cells import Cell
from .._copula import Copula
from ._tail_cutoffs import TAIL_DEVIATIONS, TAIL_LENGTH

# A sum is rescaled only once its largest term exceeds the reciprocal of the machine epsilon by this much, as a log.
_LOG_ROOM = 8.0
# For each coordinate, an integral over Theta covers this much more of the length of its exponential left tail.
_TAIL_PER_COORDINATE = 3.0
# Where the shapes differ, an integral over Theta has two more panels for each of at most this many coordinates.
_MAX_REFINING_COORDINATES = 16
# The log of a ratio of two Thetas has a standard deviation near sqrt(2 / a). It is covered to this over sqrt(a).
_RATIO_SPREAD = 16.0
# The outer of the two integrals for Spearman's rho has this many panels.
_RHO_PANELS = 20

Arguments = TypeVar("Arguments")


def log_one_plus_ratios(log1p_t: Array, largest: Array) -> Array:
    """Return log(1 + sum_j t_j) from the log(1 + t_j), given roughly the largest of those."""
    # Where there is a shift, the 1 and the -1's are below rounding, so shifting them too changes nothing.
    shift = lax.stop_gradient(jnp.maximum(largest + jnp.log(epsilon(log1p_t)) - _LOG_ROOM, 0.0))
    shifted_sum = sum_coordinates(stored(expm1(log1p_t - shift[None])))
    # Beyond 1 / epsilon the shift's room is lost to rounding, and the sum could be -1. The largest is then the answer.
    is_huge = largest > 1.0 / epsilon(log1p_t)
    return jnp.where(is_huge, largest, shift + log1p(jnp.where(is_huge, 0.0, shifted_sum)))


def _log_rate(log_t: Array, included: Array) -> Array:
    """Return log(1 + the sum of the included t), the log of Theta's rate given those coordinates."""
    log1p_t = jnp.where(included, softplus(log_t), 0.0)
    return log_one_plus_ratios(log1p_t, jnp.max(log1p_t, axis=0))


def _gamma_span(shape: Array, largest_shape: Array) -> tuple[Array, Array]:
    """Return the limits in log(Theta / shape) that hold a gamma law's mass, even if its shape rises to the largest."""
    lower = -TAIL_LENGTH / shape - TAIL_DEVIATIONS / jnp.sqrt(shape)
    upper = log1p((largest_shape - shape + TAIL_DEVIATIONS * jnp.sqrt(largest_shape) + TAIL_LENGTH) / shape)
    return lower, upper


def _log_cosh_of_half(s: Array) -> Array:
    """Return log cosh(s / 2) for s >= 0, without the cancellation near 0, to which a large shape confines s."""
    small_s = jnp.minimum(s, 1.0)
    return jnp.where(s < 1.0, log1p(2.0 * jnp.sinh(0.25 * small_s) ** 2), 0.5 * s + softplus(-s) - jnp.log(2.0))


class GammaMixture(Copula):
    """This is the copula of the ratios. A subclass gives its shapes, and the fastest forms of the laws of G and t."""

    _finite_at_zero = True
    _boxes_in_any_dim = True
    _factor_scores = 1
    _has_gamma_factor = True

    def _shapes(self) -> tuple[Array, Array]:
        """Return p, of shape (dim, rows or 1), and a."""
        raise NotImplementedError

    @staticmethod
    def _ratio_quantile(p: Array, a: Array, z: Array, /) -> Array:
        """Return log t at the logit z, for t ~ BetaPrime(p, a)."""
        raise NotImplementedError

    @staticmethod
    def _numerator_cdf(p: Array, log_g: Array, /) -> Array:
        """Return the logit of the cdf of G ~ Gamma(p)."""
        raise NotImplementedError

    @staticmethod
    def _draw_log_numerators(key: Array, p: Array, shape: tuple[int, int], /) -> Array:
        """Draw log G for G ~ Gamma(p), as an array of shape (dim, rows)."""
        raise NotImplementedError

    @staticmethod
    def _log_numerator_quantile(p: Array, z: Array) -> Array:
        """Return the log of the quantile of G ~ Gamma(p), at logits of shape (dim, rows)."""
        return gamma_log_quantile(p, z)

    def _log_ratios(self, z: Array) -> Array:
        """Return log t for every coordinate."""
        p, a = self._shapes()
        return self._ratio_quantile(p, a[None], z)

    def _log_density_of(self, log_t: Array, included: Array) -> Array:
        """Return the log-density of the copula of the included coordinates."""
        all_p, a = self._shapes()
        p = jnp.where(included, all_p, 0.0)
        log1p_t = jnp.where(included, softplus(log_t), 0.0)
        total_p = jnp.sum(p, axis=0)
        # These are log(Gamma(a + p) / Gamma(a)) without their terms p log a, which cancel exactly.
        log_gamma_ratios = log_gamma_excess(a[None], jnp.concatenate([total_p[None], p]))
        margin_terms = jnp.sum((p + a[None]) * log1p_t - log_gamma_ratios[1:], axis=0)
        return log_gamma_ratios[0] + margin_terms - (a + total_p) * _log_rate(log_t, included)

    def log_density(self, prepared: PyTree) -> Array:
        return self._log_density_of(self._log_ratios(prepared), jnp.ones((1, 1), bool))

    def _conditional_shapes(self) -> tuple[Array, Array]:
        """Return, for each coordinate after the first, its p and the shape of Theta given those before it."""
        p, a = self._shapes()
        return p[1:], a[None] + jnp.cumsum(p, axis=0)[:-1]

    def _conditional_ratio_cdf(self, log_t_over_rate: Array) -> Array:
        """Return the logit of each later coordinate's conditional cdf, from its ratio over Theta's rate."""
        return beta_logit_cdf(*self._conditional_shapes(), log_t_over_rate)

    def rosenblatt_logits(self, z: Array) -> Array:
        def add_ratio(log_rate: Array, log_ratio: Array) -> tuple[Array, Array]:
            log_rate = log_add(log_rate, log_ratio)
            return log_rate, log_rate

        log_t = self._log_ratios(z)
        if self.dim == 2:
            log_rates = softplus(log_t[:1])
        else:
            _, log_rates = scan(add_ratio, jnp.zeros_like(z[0]), log_t[:-1])
        return jnp.concatenate([z[:1], self._conditional_ratio_cdf(log_t[1:] - log_rates)])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        return self.rosenblatt_logits(z)[index]

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        """Invert in closed form. Each t is a beta prime times the rate, which it multiplies by 1 plus that variable."""
        p, a = self._shapes()
        first_shape = jnp.broadcast_to(a[None], (1, max(a.shape[0], p.shape[1])))
        _, later_shapes = self._conditional_shapes()
        log_t_over_rate = self._ratio_quantile(p, jnp.concatenate([first_shape, later_shapes]), w)
        log_t = log_t_over_rate[1:] + jnp.cumsum(softplus(log_t_over_rate[:-1]), axis=0)
        return jnp.concatenate([w[:1], beta_logit_cdf(p[1:], a[None], log_t)])

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw the ratios from their definition, which needs no inverse. Theta may underflow, so it is a log."""
        p, a = self._shapes()
        mixing_key, numerator_key = jax.random.split(key)
        log_numerators = self._draw_log_numerators(numerator_key, p, (self.dim, rows))
        log_t = log_numerators - random_log_gamma(mixing_key, a, (rows,))[None]
        return beta_logit_cdf(p[:1] if self.exchangeable else p, a[None], log_t)

    def _log_factor(self, scores: Array) -> Array:
        """Return log Theta."""
        _, a = self._shapes()
        return gamma_log_quantile(a, normal_logit_cdf(scores[0]))

    def _logits_given_factor(self, log_factor: Array, scores: Array) -> Array:
        p, a = self._shapes()
        log_t = self._log_numerator_quantile(p, normal_logit_cdf(scores)) - log_factor[None]
        return beta_logit_cdf(p[:1] if self.exchangeable else p, a[None], log_t)

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        """Return the log-density of the exact coordinates, plus the intervals' log-probability under Theta given them.

        One interval has a difference of beta cdfs for its probability, and several need an integral.
        """
        p, a = self._shapes()
        limits = jnp.stack([cell.lower, cell.upper])
        is_unbounded = jnp.abs(limits) >= far_logit(limits)
        log_t = jnp.where(is_unbounded & ~cell.exact[None], limits, jax.vmap(self._log_ratios)(limits))
        log_density = self._log_density_of(log_t[1], cell.exact)

        shape = a + jnp.sum(jnp.where(cell.exact, p, 0.0), axis=0)
        log_t_over_rate = log_t - _log_rate(log_t[1], cell.exact)[None, None]
        if 2 in counts:
            log_probability = self._log_intervals(shape, log_t_over_rate, cell.exact)
        else:
            # The sums pick out the one interval. A row without any gets a shape of 1, so that it stays finite.
            interval_p = jnp.sum(jnp.where(cell.exact, 0.0, p), axis=0) + jnp.all(cell.exact, axis=0)
            interval_limits = jnp.sum(jnp.where(cell.exact[None], 0.0, log_t_over_rate), axis=1)
            levels = stored(beta_logit_cdf(interval_p[None], shape[None], interval_limits))
            log_probability = log_probability_between(*levels)
        return log_density + jnp.where(jnp.all(cell.exact, axis=0), 0.0, log_probability)

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf as the probability of a box, at half the cost, since each coordinate has one limit."""
        p, a = self._shapes()

        def log_factors(log_g: Array, p: Array) -> Array:
            return log_sigmoid(signs[:, :, None] * self._numerator_cdf(p[:, None], log_g))

        log_t = self._log_ratios(signs * z)
        shape = jnp.broadcast_to(a, z[0].shape)
        return self._log_mean_over_theta(log_factors, p, shape, log_t, _log_rate(log_t, signs < 0))

    def _log_intervals(self, shape: Array, log_t: Array, exact: Array) -> Array:
        """Return the log-probability that the ratios lie between their limits, of shape (2, dim, rows)."""

        def log_factors(log_g: Array, arguments: tuple[Array, Array]) -> Array:
            p, is_exact = arguments
            log_between = log_probability_between(*stored(self._numerator_cdf(p[None, :, None], log_g)))
            return jnp.where(is_exact[:, None], 0.0, log_between)

        p, _ = self._shapes()
        return self._log_mean_over_theta(log_factors, (p, exact), shape, log_t, _log_rate(log_t[0], ~exact))

    def _log_mean_over_theta(
        self,
        log_factors: Callable[[Array, Arguments], Array],
        arguments: Arguments,
        shape: Array,
        log_t: Array,
        log_rate: Array,
    ) -> Array:
        """Return the log of the mean, over Theta ~ Gamma(shape), of a product with one factor for each coordinate.

        Args:
            log_factors: The function that gives the factors' logs from log(t Theta) and ``arguments``.
            arguments: All else in that function that may be differentiated.
            shape: The shape of Theta in each row.
            log_t: The limits of the ratios, with coordinates and rows on the last two axes.
            log_rate: How far the integrand's mass moves down in log Theta, as lower limits cut it off like
                exp(-t Theta).
        """

        def log_integrand(s: Array, packed: tuple[Arguments, Array, Array]) -> Array:
            """Return the log of the integrand at s = log(Theta / shape)."""
            arguments, shape, log_scaled_t = packed
            log_g = log_scaled_t[..., None, :] + s.reshape((1,) * (log_scaled_t.ndim - 1) + s.shape)
            return log_gamma_fall(shape[None], s) + sum_coordinates(stored(log_factors(log_g, arguments)))

        p, _ = self._shapes()
        lower, upper = _gamma_span(shape, shape + jnp.sum(p, axis=0))
        lower = lower - _TAIL_PER_COORDINATE * self.dim / shape
        log_scaled_t = log_t + jnp.broadcast_to(log(shape), log_t.shape)
        panels = PANELS if self.exchangeable else PANELS + 2 * min(self.dim, _MAX_REFINING_COORDINATES)
        packed = (arguments, shape, log_scaled_t)
        log_area = log_integral(log_integrand, packed, lower - log_rate, upper - log_rate, panels)
        return log_gamma_peak(shape) + log_area

    def _centred_rank(self, log_ratio: Array) -> Array:
        """Return P(G_j' / G_j <= ratio) - 1/2 for an independent copy G_j', of shape (2, nodes, rows)."""
        p = self._shapes()[0][:, None]
        return 0.5 * jnp.tanh(0.5 * beta_logit_cdf(p, p, log_ratio[None]))

    def _kendall_tau(self, like: Array) -> Array:
        """Return 4 times the mean product of the centred ranks, over the ratio of two independent Thetas.

        The log s of that ratio has a density proportional to cosh(s / 2)^(-2 a), so half the line is enough.
        """

        def log_integrand(s: Array, copula: Self) -> Array:
            a = copula._shapes()[1][None]
            log_cosh = _log_cosh_of_half(s)
            log_ranks = log(jnp.abs(copula._centred_rank(s)) + epsilon(s) ** 2)
            return jnp.sum(log_ranks, axis=0) - 2.0 * a * log_cosh

        a = jnp.broadcast_to(self._shapes()[1], like.shape)
        log_peak = log_beta_peak(a, a)
        log_area = log_integral(log_integrand, self, 0.0 * like, TAIL_LENGTH / a + _RATIO_SPREAD / jnp.sqrt(a))
        return 8.0 * jnp.exp(log_peak + log_area)

    def _spearman_rho(self, like: Array) -> Array:
        """Return 12 E[m_1 m_2] - 3, where m_j = E[U_j | Theta] is an integral over a second Theta."""
        a = jnp.broadcast_to(self._shapes()[1], like.shape)
        span = _gamma_span(a, a)

        def log_inner(second_s: Array, packed: tuple[Self, Array, Array]) -> Array:
            copula, s, index = packed
            rank = 0.5 + copula._centred_rank(second_s - s[None])[index]  # This may round to just below 0.
            return log_gamma_fall(copula._shapes()[1][None], second_s) + log(jnp.abs(rank) + epsilon(s) ** 2)

        def log_outer(s: Array, packed: tuple[Self, tuple[Array, Array]]) -> Array:
            copula, inner_span = packed

            def log_mean(index: Array) -> Array:
                return jax.vmap(lambda node: log_integral(log_inner, (copula, node, index), *inner_span))(s)

            log_means = jax.vmap(log_mean)(jnp.arange(1 if copula.exchangeable else 2))
            return log_gamma_fall(copula._shapes()[1][None], s) + log_means[0] + log_means[-1]

        # Each of the three integrals leaves out the peak of Theta's density.
        log_peaks = 3.0 * log_gamma_peak(a)
        return 12.0 * jnp.exp(log_peaks + log_integral(log_outer, (self, span), *span, panels=_RHO_PANELS)) - 3.0

    def tail_indices(self) -> tuple[Array, Array]:
        """Return 0, and the upper index E[min_j G_j^a / E G_j^a], with a term for each coordinate as the smaller."""
        p, a = self._shapes()
        log_norms = log_gamma_excess(p, a[None]) / a[None] + log(p)  # These are log(E G_j^a) / a.
        upper = jnp.sum(sigmoid(beta_logit_cdf(p + a[None], p[::-1], log_norms - log_norms[::-1])), axis=0)
        return jnp.zeros_like(upper), upper
