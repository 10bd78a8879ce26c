"""This module holds the Frank copula. A pair has closed forms, and more coordinates use ``_count_frailty``.

The formulas are written in mean_decay(x) = (1 - exp(-x)) / x, so that they are smooth through theta = 0, where the
usual ones are 0 / 0.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base._checks import FINITE, NON_NEGATIVE, Domain
from ...base._links import Link
from ...base._parametric import Parameter
from ...special._elementary import (
    epsilon,
    log,
    log1p,
    log1p_ratio,
    log_add,
    log_sigmoid,
    log_softplus,
    log_sum,
    logit_from_log_log,
    polynomial,
    reciprocal,
    sigmoid,
)
from ...special._fusion import sum_coordinates
from ...special._log_scale import (
    at_least,
    at_most,
    excess_over,
    log1p_over_rate,
    log1p_scaled,
    log_saturation,
    log_weight,
    mean_decay,
)
from ...special._roots import increasing_root
from .._contract import Orthant
from ._archimedean import WEAKEST_START_TAU
from ._count_frailty import LOG_EXPONENT_CAP, CountFrailty
from ._frailty import Box

# Kendall's tau is 0.997 at this reach, which Newton's longest steps still arrive at.
_EITHER_SIGN = Link(reach=(-1200.0, 1200.0))
_POSITIVE = Link(0.0, reach=(-36.0, 12.0), flat_below=True)
# A fit starts with theta (1 - |tau|) / tau at a - b |tau| + c tau^2. These give the true limits, 9 at 0 and 4 at 1.
_START_COEFFICIENTS = (9.0, 8.056, 3.056)

# Below this theta, tau and rho come from their power series, and above it from series in exp(-theta).
_POWER_SERIES_BELOW = 2.0
# Either series reaches rounding error in this many terms.
_TERMS = 18
_ZETA_3 = 1.2020569031595942


def _even_bernoulli_terms() -> list[float]:
    """Return B_2k / (2k)! for k from 1, which are the coefficients of (x / 2) coth(x / 2), by Euler's recurrence."""
    terms = [1 / 12]
    for k in range(2, _TERMS + 1):
        convolution = sum(left * right for left, right in zip(terms, reversed(terms), strict=True))
        terms.append(-convolution / (2 * k + 1))
    return terms


# These are the coefficients of tau / theta and rho / theta, in rising powers of theta^2.
_TAU_SERIES = tuple(4 * term / (2 * k + 3) for k, term in enumerate(_even_bernoulli_terms()))
_RHO_SERIES = tuple(12 * term * (k + 1) / ((k + 2) * (2 * k + 3)) for k, term in enumerate(_even_bernoulli_terms()))


def _log_decay_rate(theta: Array) -> Array:
    """Return log(-log(1 - exp(-theta))), the log of the rate at which the frailty's masses decay."""
    return log_softplus(logit_from_log_log(log_weight(theta)))


def _gap_and_denominator(theta: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """Return |u - v|, and the root of the density's denominator, scaled by exp(theta min(u, v)) / theta.

    That root is (1 - exp(-theta)) - (1 - exp(-theta u))(1 - exp(-theta v)), whose two parts cancel at a large theta.
    Here it is a sum of two positive terms.
    """
    larger = jnp.where(u > v, u, v)
    gap = jnp.where(u > v, 1, -1) * (u - v)
    complement = 1.0 - larger
    lower_part = larger * mean_decay(theta * larger)
    upper_part = jnp.exp(-theta * gap) * complement * mean_decay(theta * complement)
    return gap, lower_part + upper_part


class Frank(CountFrailty):
    """This is the Frank copula, an Archimedean family without tail dependence, in any dimension.

        C(u) = -log(1 + prod_j (exp(-theta u_j) - 1) / (exp(-theta) - 1)^(dim - 1)) / theta

    theta = 0 is independence, and it tends to comonotonicity as theta grows. A pair is its own survival copula, and
    with a negative theta has negative dependence. Kendall's tau is 1 - 4 (1 - D_1(theta)) / theta, where D_1 is the
    first Debye function.

    Args:
        theta: The strength of dependence. A pair takes any finite value; above two dimensions it is at least 0.
            An array gives each row a value.
        dim: The number of coordinates, at least 2.

    References:
        statsmodels, ``TransfFrank`` and ``tau_frank``, have the generator and Kendall's tau in the same theta.
    """

    radially_symmetric = True
    takes_negative_dependence = True
    _finite_at_zero = True
    _finite_at_one = True
    _factor_scores = 2

    def _parameters(self) -> dict[str, Parameter]:
        above_two = NON_NEGATIVE._replace(description="be finite, and above two dimensions not negative")
        return {"theta": Parameter(FINITE if self.dim == 2 else above_two)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": _EITHER_SIGN if dim == 2 else _POSITIVE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        if dim != 2:
            tau = jnp.maximum(tau, WEAKEST_START_TAU)
        constant, linear, quadratic = _START_COEFFICIENTS
        return [tau * (constant - linear * jnp.abs(tau) + quadratic * tau * tau) / (1.0 - jnp.abs(tau))]

    def _size_and_sign(self) -> tuple[Array, Array]:
        """Return |theta| and its sign.

        A negative theta reflects the first coordinate. At 0 both forms are one function, so the derivative is right.
        """
        sign = jnp.where(self.theta < 0, -1.0, 1.0).astype(self.theta.dtype)
        return sign * self.theta, sign

    @classmethod
    def prepare(cls, z: Array) -> Array:
        """Return u for a pair, and otherwise the logits."""
        return sigmoid(z) if len(z) == 2 else z

    def log_density(self, prepared: Array) -> Array:
        theta, sign = self._size_and_sign()
        if self.dim == 2:
            first = jnp.where(sign < 0, 1.0 - prepared[0], prepared[0])
            gap, denominator = _gap_and_denominator(theta, first, prepared[1])
            return log(mean_decay(theta)) - 2.0 * log(denominator) - theta * gap
        x, log_complement = self._x_with_log_complement(log_sum(self._log_generators(prepared)))
        margin_terms = theta * sum_coordinates(sigmoid(prepared)) + (self.dim - 1) * log(mean_decay(theta))
        _, log_polynomial = self._derivative_polynomial(x, log_complement, self.dim)
        return log_polynomial - self.dim * log_complement - margin_terms

    def _level_given_zero(self, z: Array) -> Array:
        """Return the logit of h(u | 0) = (1 - exp(-theta u)) / (1 - exp(-theta)), for |theta|."""
        theta, _ = self._size_and_sign()
        below = theta * sigmoid(z)
        above = theta * sigmoid(-z)
        return z + below + log(mean_decay(below) * reciprocal(mean_decay(above)))

    def _quantile_given_zero(self, level: Array) -> Array:
        """Invert ``_level_given_zero``. Both u and 1 - u are computed, so that neither tail loses its digits."""
        theta, _ = self._size_and_sign()
        log_decay = log(mean_decay(theta))
        u_factor, u_log_scale = log1p_over_rate(theta, log_decay - log_add(-theta, -level))
        complement_factor, complement_log_scale = log1p_over_rate(theta, log_decay - log_add(-theta, level - theta))
        return log(u_factor * reciprocal(complement_factor)) + (u_log_scale - complement_log_scale)

    def _level_shift(self, given: Array) -> Array:
        """Return how far a pair's given coordinate lowers the conditional logit, which is all that it does."""
        theta, sign = self._size_and_sign()
        return theta * sigmoid(sign * given)

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        if self.dim == 2:
            return self._level_given_zero(z[1]) - self._level_shift(z[0])
        return super().conditional_logit(z, index)

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        if self.dim > 2:
            return super().inverse_rosenblatt_logits(w)
        return jnp.stack([w[0], self._quantile_given_zero(w[1] + self._level_shift(w[0]))])

    def _log_generator(self, z: Array) -> Array:
        """Return log phi, where phi(u) = -log h(u | 0)."""
        return log_softplus(-self._level_given_zero(z))

    def _logit_at(self, log_t: Array) -> Array:
        return self._quantile_given_zero(logit_from_log_log(log_t))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf. Every rotation of a pair is Frank's copula again, with either sign of theta.

        For both signs C is written as log(1 + |theta| y) / |theta| with a positive y, so that nothing cancels.
        """
        if self.dim > 2:
            return super()._log_orthant(z, signs, reflected)
        theta, sign = self._size_and_sign()
        u = sigmoid(z)
        gap, denominator = _gap_and_denominator(theta, u[0], u[1])
        log_factor_if_positive = 0.5 * theta * (u[0] + u[1] - gap) - log(denominator)
        log_factor_if_negative = theta * (u[0] - sigmoid(-z[1])) - log(mean_decay(theta))
        log_margins = sum_coordinates(log_sigmoid(z) + log(mean_decay(theta[None] * u)))
        is_negative = (sign < 0) ^ (reflected[0] != reflected[1])
        log_y = log_margins + jnp.where(is_negative, log_factor_if_negative, log_factor_if_positive)
        factor, log_scale = log1p_over_rate(theta, log_y)
        return log(factor) + log_scale

    def _small_orthant(self, z: Array) -> Orthant:
        """Return an orthant as the cdf of a rotation, which is Frank's copula again with either sign of theta.

        The rotation is one of positive dependence only in a corner of width 1 / theta, as that cdf cancels elsewhere.
        """
        theta, sign = self._size_and_sign()
        # These reflections make the dependence positive, and put the point in the lower left half of the square.
        half_turn = jnp.where(z[0] + sign * z[1] > 0, -1.0, 1.0).astype(z.dtype)
        first = half_turn * z[0]
        second = half_turn * sign * z[1]
        is_first_larger = first > second
        larger_logit = jnp.where(is_first_larger, first, second)
        smaller = sigmoid(jnp.where(is_first_larger, second, first))
        larger = sigmoid(larger_logit)
        is_across = (larger_logit > 0) | (theta * larger > 1.0)
        other = jnp.where(is_across, sigmoid(-larger_logit), larger)

        y = smaller * mean_decay(theta * smaller) * other * mean_decay(theta * other) * reciprocal(mean_decay(theta))
        y *= jnp.exp(jnp.where(is_across, theta * (smaller - larger), 0.0))
        probability = y * log1p_ratio(jnp.where(is_across, theta, -theta) * y)
        is_above_first = (half_turn < 0) ^ (is_across & is_first_larger)
        return Orthant(probability, is_above_first, (half_turn * sign < 0) ^ (is_across & ~is_first_larger))

    def _cdf_cost(self) -> int:
        return 1 if self.dim == 2 else super()._cdf_cost()

    def _one_minus_alpha(self) -> Array:
        return jnp.ones_like(self.theta)

    def _x_with_log_complement(self, log_t: Array) -> tuple[Array, Array]:
        """Return x = c exp(-t) for c = 1 - exp(-theta), and the log of 1 - x = exp(-theta) + c (1 - exp(-t))."""
        _, c = self._mass_factors()
        x = c * jnp.exp(-jnp.exp(log_t))
        return x, log1p_scaled(self.theta + log_saturation(log_t), c) - self.theta

    def _mass_factors(self) -> tuple[Array, Array]:
        """Return P(V = 1) and 1 - exp(-theta). V is logarithmic: P(V = k) = (1 - exp(-theta))^k / (k theta)."""
        return mean_decay(self.theta), self.theta * mean_decay(self.theta)

    def _log_further_mass(self, log_count: Array) -> Array:
        log_rate = _log_decay_rate(self.theta)[None]
        # This is the rate times (count - 2), from logs, as the rate may underflow where the count overflows.
        decay = jnp.exp(at_most(log_rate + log_count, LOG_EXPONENT_CAP)) * (1.0 - 2.0 * jnp.exp(-log_count))
        return log(mean_decay(self.theta))[None] - log_count - decay

    def _log_last_count(self, box: Box) -> Array:
        return self._log_gamma_cutoff() - _log_decay_rate(self.theta)

    def _log_frailties_at(self, uniforms: Array) -> Array:
        """Draw log V by Kemp's method: V is geometric, with a ratio of 1 - exp(-theta U) for a uniform U."""
        mixing, noise = uniforms
        log_waiting_time = log(-log(noise)) - _log_decay_rate(self.theta * mixing)
        # Beyond the cap every float is a whole number, so the time needs no rounding.
        cap = -math.log(epsilon(noise))
        return log1p(jnp.floor(jnp.exp(at_most(log_waiting_time, cap)))) + excess_over(log_waiting_time, cap)

    def _tau_and_rho(self) -> tuple[Array, Array]:
        """Return Kendall's tau and Spearman's rho, from the Debye functions D_1 and D_2.

        Their formulas cancel near theta = 0, so there the measures' power series take over.
        """
        theta, sign = self._size_and_sign()
        is_small = theta < _POWER_SERIES_BELOW
        small_theta = jnp.where(is_small, self.theta, 0.0)
        large_theta = at_least(theta, _POWER_SERIES_BELOW)

        inverse = reciprocal(large_theta)
        k = np.arange(1, _TERMS + 1, dtype=theta.dtype)[:, None]
        decays = jnp.exp(-k * large_theta[None]) / k
        steps = inverse[None] / k
        debye_1 = math.pi**2 / 6.0 * inverse - jnp.sum(decays * (1.0 + steps), axis=0)
        debye_2 = 4.0 * _ZETA_3 * inverse**2 - 2.0 * jnp.sum(decays * (1.0 + 2.0 * steps * (1.0 + steps)), axis=0)
        tau = 1.0 - 4.0 * inverse * (1.0 - debye_1)
        rho = 1.0 - 12.0 * inverse * (debye_1 - debye_2)
        return (
            jnp.where(is_small, small_theta * polynomial(_TAU_SERIES, small_theta * small_theta), sign * tau),
            jnp.where(is_small, small_theta * polynomial(_RHO_SERIES, small_theta * small_theta), sign * rho),
        )

    def _kendall_tau(self, like: Array) -> Array:
        return self._tau_and_rho()[0]

    def _spearman_rho(self, like: Array) -> Array:
        return self._tau_and_rho()[1]

    @classmethod
    def _tau_domain(cls, dim: int) -> Domain:
        if dim == 2:
            return Domain(lambda tau: abs(tau) < 1, "lie strictly between -1 and 1", 0.5)
        return Domain(lambda tau: (tau >= 0) & (tau < 1), "lie in [0, 1)", 0.5)

    @classmethod
    def _invert_tau(cls, tau: Array) -> Array:
        """Solve for theta on the natural scale, as the generic route's log of tau needs positive dependence."""

        def residual(theta: Array) -> Array:
            return cls._assemble(dim=2, theta=theta)._kendall_tau(tau) - tau

        return increasing_root(residual, cls.start(lax.stop_gradient(tau), 2)[0])

    def tail_indices(self) -> tuple[float, float]:
        return 0.0, 0.0
