"""This module holds Tawn and asymmetric MGL-EV, which Khoudraji's construction makes of an extreme-value pair.

From that *base* B it makes C(u) = u_1^(1 - psi_1) u_2^(1 - psi_2) B(u_1^psi_1, u_2^psi_2). The stable tail dependence
function l is the base's at psi w, plus the sum of the (1 - psi_j) w_j.

As psi_1 falls to 0, l is w_1 + w_2 - psi_1 w_1 to first order, whatever the base, unless that is independence or psi_2
is 0 too. The next term is a power of psi_1 that may be barely above 1, so no small number can stand for 0. There the
base is taken at its limit, and the derivative in psi comes from the terms that are linear in it.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._checks import CLOSED_UNIT
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...special._elementary import far_logit, log, log_softplus, logit_from_log_log, reciprocal
from ...special._fusion import sum_coordinates
from ...special._log_scale import log_weight, log_weighted_sum
from ...special._random import random_uniforms
from ...special._undefined import undefined_slope
from .._contract import Orthant, pathwise_draws
from ._archimedean import odds_of_tau, off_faces
from ._extreme_value import MaxStable, change_from_zero, log_or_far
from ._gumbel import Gumbel
from ._mgl_ev import START_INTERCEPT, START_PER_ODDS, SurvivalMGLEV
from ._orthants import Exponents, orthant_from_exponents
from ._reflected_pair import log_reflected_cdf

# A psi has the logit link, and each base's parameter a log link.
_PSI_LINK = Link(0.0, 1.0, reach=(-30.0, 36.0), flat_below=True, rate=0.5)
_THETA_LINK = Link(1.0, reach=(-36.0, 7.0), flat_below=True)
_DELTA_LINK = Link(0.0, reach=(-7.0, 8.0), flat_below=True)

# A fit starts from the first of these pairs of psi. The others lean each way, as the likelihood may have several peaks.
_SYMMETRIC_START = (0.85, 0.85)
_ASYMMETRIC_STARTS = ((0.3, 0.9), (0.9, 0.3))
# For a start, tau is taken as the base's times this power of its upper limit, and the base's is capped.
_START_LIMIT_POWER = 0.6
_STRONGEST_START_TAU = 0.85
# Tawn's estimates are held within this range of the link scale when they serve as a start, as the likelihood is flat
# near a boundary.
_GUIDE_RANGE = (-4.0, 5.0)

# The trapezoid rule for Kendall's tau has even steps in s, and its nodes are sinh(s) times the ridge's width.
_TAU_STEP = 1 / 24
_TAU_NODES = np.arange(-4.5, 4.51, _TAU_STEP)

# A psi this close to a limit decides so few rows that a derivative must not rest on finding them.
_NEAR_LIMIT = 0.02
# A sample of ordinary size has none of the draws that are rarer than this.
_UNSAMPLED = 1e-6
# If the base's slope falls like a higher power of w, the draws' derivatives in a psi of 1 are too heavy-tailed to
# average. The limit is lower for the coordinate that is given than for the one that is solved for.
_STEEPEST_IF_GIVEN = 1.0
_STEEPEST_IF_SOLVED = 2.0


def _singular_mass(predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the share of the rows on the density's ridge as the base grows strong, from the link-scale parameters.

    The limit is Marshall and Olkin's copula, whose singular mass is 1 / (1 / psi1 + 1 / psi2 - 1).
    """
    first_odds_against, second_odds_against = (np.exp(-np.maximum(eta, _PSI_LINK.reach[0])) for eta in predictors[:2])
    return np.asarray(1.0 / (1.0 + first_odds_against + second_odds_against))


class Khoudraji(MaxStable):
    """This is the construction itself. A subclass names its base, and the base's one parameter with its link.

    The base gives ``_pair_partials``, ``_pair_differences``, ``_pair_exponents``, ``_slope_power`` and
    ``_ridge_width``.
    """

    psi1: Array
    psi2: Array
    exchangeable = False
    max_dim = 2
    regressed = -1
    _has_orthants = True
    _ridge_share = staticmethod(_singular_mass)
    _base_kind: ClassVar[type[Gumbel] | type[SurvivalMGLEV]]
    _base_parameter: ClassVar[str]
    _base_link: ClassVar[Link]

    def _parameters(self) -> dict[str, Parameter]:
        base_parameters = self._base_kind._assemble(dim=2)._parameters()
        return {"psi1": Parameter(CLOSED_UNIT), "psi2": Parameter(CLOSED_UNIT)} | base_parameters

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"psi1": _PSI_LINK, "psi2": _PSI_LINK, cls._base_parameter: cls._base_link}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return cls._base_kind._needs_beta(dim, intervals)

    @classmethod
    def cost(cls, dim: int) -> int:
        return cls._base_kind.cost(dim)

    @classmethod
    def _start_at(cls, tau: Array, psi1: float, psi2: float) -> list[Array | float]:
        """Return starting values with these psi, and about this Kendall's tau.

        The upper limit of tau is that of Marshall and Olkin's copula.
        """
        tau_limit = psi1 * psi2 / (psi1 + psi2 - psi1 * psi2)
        odds = odds_of_tau(tau)
        base_tau = jnp.minimum(odds / (1.0 + odds) / tau_limit**_START_LIMIT_POWER, _STRONGEST_START_TAU)
        return [psi1, psi2, *cls._base_kind.start(base_tau, 2)]

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return cls._start_at(tau, *_SYMMETRIC_START)

    @classmethod
    def other_starts(cls, tau: Array, dim: int) -> Sequence[Sequence[Array | float]]:
        return [cls._start_at(tau, psi1, psi2) for psi1, psi2 in _ASYMMETRIC_STARTS]

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        if indices == (1, 0):
            return self._replace(psi1=self.psi2, psi2=self.psi1)
        return self._replace(dim=len(indices))

    @property
    def _base(self) -> Gumbel | SurvivalMGLEV:
        """Return the symmetric copula beneath the construction."""
        name = self._base_parameter
        return self._base_kind._assemble(dim=2, **{name: getattr(self, name)})

    def _stacked_psi(self) -> Array:
        """Return both psi. One that is 0 is held constant where the copula would be independence without it."""
        psi = jnp.stack(jnp.broadcast_arrays(self.psi1, self.psi2))
        is_zero = psi == 0
        is_independence_anyway = is_zero[::-1] | jnp.asarray(self._base._is_independence())[None]
        return jnp.where(is_zero & is_independence_anyway, 0.0, psi)

    def _swapped_in(self, rows: Array) -> Self:
        """Return the copula with its two coordinates exchanged in the marked rows."""
        return self._replace(psi1=jnp.where(rows, self.psi2, self.psi1), psi2=jnp.where(rows, self.psi1, self.psi2))

    def _stdf(self, log_w: Array) -> Array:
        psi = self._stacked_psi()
        log_psi = log_or_far(psi)
        # Where the other w is 0, l is this one for every psi, so a psi of 0 is held constant.
        psi = jnp.where((psi == 0) & (log_w[::-1] <= -far_logit(log_w)), 0.0, psi)
        return sum_coordinates((1.0 - psi) * jnp.exp(log_w)) + self._base._stdf(log_w + log_psi)

    def _slopes_at_zero(self, log_w: Array) -> Array:
        psi = self._stacked_psi()
        return 1.0 - jnp.where(psi[::-1] > 0, psi * (1.0 - self._base._slopes_at_zero(log_w)), 0.0)

    def log_density(self, prepared: Array) -> Array:
        """Return the log of exp(w_1 + w_2 - l) (l_1 l_2 + |l_12|).

        The slopes l_j = 1 - psi_j + psi_j (the base's) are kept as logs, since one may underflow where its psi is 1.
        """
        log_w = prepared
        psi = self._stacked_psi()
        log_psi = log_or_far(psi)
        base = self._base._pair_partials(log_w + log_psi)
        # This is w_1 + w_2 - l, by Euler's theorem.
        joint_tail = sum_coordinates(psi * jnp.exp(log_w) * (1.0 - jnp.exp(base.log_slopes)))
        log_slopes = log_weighted_sum(log_psi + base.log_slopes, (1.0 - psi, jnp.zeros_like(log_w)))
        log_slope_product = sum_coordinates(log_slopes)
        mixed_term = (base.mixed_weight, base.log_mixed + sum_coordinates(log_psi))
        return joint_tail + log_weighted_sum(log_slope_product, mixed_term)

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Return h from -log h = (1 - psi_2) w_2 + (the base's l less psi_1 w_1) - log l_1.

        None of these terms is negative, so nothing cancels, and both h and 1 - h keep their digits.
        """
        log_w = self.prepare(off_faces(z))
        psi = self._stacked_psi()
        log_psi = log_or_far(psi)
        base = self._base._pair_differences(log_w + log_psi)
        log_slope = log_weighted_sum(log_psi[0] + base.log_slope, (1.0 - psi[0], jnp.zeros_like(base.log_slope)))
        # This is log(-log l_1), from the odds (1 - l_1) / l_1.
        log_slope_term = log_softplus(log_psi[0] + base.log_slope_complement - log_slope)
        # At psi_1 = 0 the last two terms change by psi_1 (1 - w_1), except at u_2 = 1, where h is always 1.
        first_order = jnp.where(z[1] < far_logit(z), change_from_zero(psi[0]), 0.0) * (1.0 - jnp.exp(log_w[0]))
        log_hazard = log_weighted_sum(
            base.log_excess,
            (1.0 - psi[1], log_w[1]),
            (jnp.ones_like(log_slope_term), log_slope_term),
            (first_order, jnp.zeros_like(log_slope_term)),
        )
        return logit_from_log_log(log_hazard)

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        if any(reflected):
            return log_reflected_cdf(self._base._pair_differences, self._stacked_psi(), z, reflected)
        return super()._log_orthant(z, signs, reflected)

    def _small_orthant(self, z: Array) -> Orthant:
        log_w = self.prepare(z)
        psi = jnp.stack(jnp.broadcast_arrays(self.psi1, self.psi2))
        excess, overlap = self._base._pair_exponents(log_w + log_or_far(psi))
        return orthant_from_exponents(z, Exponents(excess + (1.0 - self.psi2) * jnp.exp(log_w[1]), overlap))

    def _cdf_cost(self) -> int:
        return 1

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        """Integrate over the second coordinate where its psi is far the smaller.

        That psi acts through a sliver of width psi_2 beside u_1 = 1, which a quadrature over u_1 would miss.
        """
        swap = self.psi2 < _NEAR_LIMIT * self.psi1
        lower = _swap_coordinates(lower, swap)
        upper = _swap_coordinates(upper, swap)
        return MaxStable._log_rectangle(self._swapped_in(swap), lower, upper)

    def _opens_empty_region(self, is_given: Array) -> Array:
        """Return, for each psi, whether it is 1 and its fall moves rare draws far from a ridge that holds the rest."""
        psi = self._stacked_psi()
        is_steep = self._base._slope_power()[None] > jnp.where(is_given, _STEEPEST_IF_GIVEN, _STEEPEST_IF_SOLVED)
        return (psi > 1.0 - _UNSAMPLED) & (psi[::-1] > 0) & is_steep

    def _unsampled_parameters(self) -> dict[str, Array]:
        """Return the rows in which a psi acts only through rare draws, at either of its limits.

        A psi of 0 acts on the other coordinate through a sliver beside the face at which its coordinate is 1.
        """
        psi = self._stacked_psi()
        is_dependent = (psi[::-1] > 0) & ~jnp.asarray(self._base._is_independence())[None]
        is_unsampled_at_one = self._opens_empty_region(is_given=jnp.ones((2, 1), bool))
        is_unsampled_at_zero = (psi < _UNSAMPLED) & is_dependent
        first_rows, second_rows = is_unsampled_at_one | is_unsampled_at_zero
        return {"psi1": first_rows, "psi2": second_rows}

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw each coordinate as the larger of two parts, and differentiate as if by inversion near a limit of psi.

        There the larger part is nearly always the same one. The rare other draws carry a fixed share of the mean
        derivative, which on the limit would be lost. The inversion is given the coordinate with the smaller psi.
        """
        z = self._draw_larger_parts(key, rows, dtype)
        psi = self._stacked_psi()
        swap = self.psi2 < self.psi1
        swapped_draws = pathwise_draws(self._swapped_in(swap), lambda _: _swap_coordinates(lax.stop_gradient(z), swap))
        by_inversion = _swap_coordinates(swapped_draws, swap)
        is_near_limit = jnp.any((psi < _NEAR_LIMIT) | (psi > 1.0 - _NEAR_LIMIT), axis=0, keepdims=True)
        draws = jnp.where(is_near_limit, by_inversion, z)
        is_unsampled = self._opens_empty_region(is_given=jnp.stack([~swap, swap]))
        return undefined_slope(draws, psi[:, None], is_unsampled[:, None])

    def _draw_larger_parts(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw each u as the larger of the base's to the power 1 / psi, and a uniform to the power 1 / (1 - psi)."""
        base_key, noise_key = jax.random.split(key)
        psi = self._stacked_psi()
        log_base_w = self.prepare(self._base.sample_logits(base_key, rows, dtype)) - log_weight(psi)
        log_independent_w = log(-log(random_uniforms(noise_key, (2, rows), dtype))) - log_weight(1.0 - psi)
        return logit_from_log_log(jnp.minimum(log_base_w, log_independent_w))

    def _kendall_tau(self, like: Array) -> Array:
        """Integrate w_1 w_2 |l_12| / l over the log of the ratio of the base's arguments, in which it peaks at 0."""
        width = lax.stop_gradient(self._base._ridge_width()) + like
        psi = self._stacked_psi()
        both_positive = jnp.all(psi > 0, axis=0)
        log_psi = log(jnp.where(both_positive[None], psi, 1.0))

        def integrand(log_ratio: Array) -> Array:
            log_base_w = jnp.stack([jnp.minimum(log_ratio, 0.0), jnp.minimum(-log_ratio, 0.0)])
            base = self._base._pair_partials(log_base_w)
            numerator = base.mixed_weight * jnp.exp(sum_coordinates(log_base_w) + base.log_mixed)
            return numerator * reciprocal(self._stdf(log_base_w - log_psi))

        nodes = np.sinh(_TAU_NODES).astype(like.dtype)[:, None] * width[None]
        jacobians = np.cosh(_TAU_NODES).astype(like.dtype)[:, None] * width[None]
        tau = _TAU_STEP * jnp.sum(jacobians * jax.vmap(integrand)(nodes), axis=0)
        # To first order, tau equals a psi that falls to 0.
        return jnp.where(both_positive, tau, sum_coordinates(change_from_zero(psi)))

    def tail_indices(self) -> tuple[Array, Array]:
        """Return 0, and 2 - l(1, 1) as the sum of psi_j times the complement of the base's slope at psi."""
        psi = self._stacked_psi()
        log_psi = log_or_far(psi)
        log_complements = [
            self._base._pair_differences(log_w).log_slope_complement for log_w in (log_psi, log_psi[::-1])
        ]
        upper = sum_coordinates(psi * jnp.exp(jnp.stack(log_complements)))
        return jnp.zeros_like(upper), upper


def _swap_coordinates(z: Array, rows: Array) -> Array:
    """Return a pair of coordinates, exchanged in the marked rows."""
    return jnp.where(rows[None], z[::-1], z)


class Tawn(Khoudraji):
    """This is Tawn's asymmetric logistic model, an extreme-value pair that is Khoudraji's construction on Gumbel.

        A(t) = (1 - psi1)(1 - t) + (1 - psi2) t + ((psi1 (1 - t))^theta + (psi2 t)^theta)^(1/theta)

    That is its Pickands function, so that C(u) = (u_1 u_2)^A(t) at t = log u_2 / log(u_1 u_2). psi1 = psi2 = 1 is
    Gumbel, and theta = 1 or a psi of 0 is independence. It tends to Marshall and Olkin's copula as theta grows. The
    upper tail dependence is psi1 + psi2 - (psi1^theta + psi2^theta)^(1/theta), and there is none in the lower tail.

    Args:
        psi1: The share of the first coordinate that follows the Gumbel copula, in [0, 1].
        psi2: The same for the second coordinate.
        theta: The Gumbel parameter, at least 1. For any parameter, an array gives each row a value.

    References:
        vinecopulib, ``TawnBicop``, has the same Pickands function, with the parameters in the same order.
    """

    theta: Array
    _base_kind = Gumbel
    _base_parameter = "theta"
    _base_link = _THETA_LINK

    def __init__(self, psi1: Numbers, psi2: Numbers, theta: Numbers) -> None:
        """Check and keep the parameters."""
        self._initialise(2, psi1=psi1, psi2=psi2, theta=theta)


def _start_from_tawn(estimates: np.ndarray) -> np.ndarray:
    """Turn Tawn's link-scale estimates into a start for asymmetric MGL-EV, with about the same tau in the base."""
    *psi_logits, log_theta_excess = np.clip(estimates, *_GUIDE_RANGE)
    # Gumbel's theta - 1 is its tau / (1 - tau).
    return np.array([*psi_logits, np.log(START_INTERCEPT + START_PER_ODDS * np.exp(log_theta_excess))])


class AsymmetricMGLEV(Khoudraji):
    """This is the asymmetric MGL-EV copula, an extreme-value pair that is Khoudraji's construction on survival MGL-EV.

        C(u) = u_1^(1 - psi1) u_2^(1 - psi2) B(u_1^psi1, u_2^psi2),  where B is ``SurvivalMGLEV(delta)``

    psi1 = psi2 = 1 is survival MGL-EV, and a psi of 0 is independence. It tends to Marshall and Olkin's copula as delta
    grows. The upper tail dependence is psi1 + psi2 - l(psi1, psi2), for the stable tail dependence function l of B,
    and there is none in the lower tail.

    Args:
        psi1: The share of the first coordinate that follows B, in [0, 1].
        psi2: The same for the second coordinate.
        delta: The strength of dependence in B, above 0. For any parameter, an array gives each row a value.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 3, gives B in the same delta.

        rscopulas, the guide to Khoudraji copulas, gives the construction. Its two shapes are psi1 and psi2, its first
        copula is B, and its second is independence here.
    """

    delta: Array
    _base_kind = SurvivalMGLEV
    _base_parameter = "delta"
    _base_link = _DELTA_LINK
    _guide = "tawn", _start_from_tawn

    def __init__(self, psi1: Numbers, psi2: Numbers, delta: Numbers) -> None:
        """Check and keep the parameters."""
        self._initialise(2, psi1=psi1, psi2=psi2, delta=delta)
