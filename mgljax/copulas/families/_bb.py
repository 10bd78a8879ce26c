"""This module holds BB1, BB6, BB7 and BB8, the bivariate Archimedean families of two parameters that Joe named.

BB1 raises Clayton's generator to a power. The other three are built on ``_joe_transform``, whose notation they use.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ...base._checks import POSITIVE, Domain
from ...base._links import LOG_DEPENDENCE, Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...special._elementary import (
    expm1,
    log,
    log1p,
    log1p_ratio,
    log_add,
    log_sigmoid,
    log_softplus,
    reciprocal,
    sigmoid,
    softplus,
)
from ...special._log_scale import (
    at_most,
    log_expm1,
    log_expm1_over_rate,
    log_log1p_over_rate,
    log_saturation,
    log_weighted_sum,
    mean_decay,
    tiny,
)
from ...special._undefined import undefined_slope
from .._contract import Orthant
from ._archimedean import (
    AT_LEAST_ONE,
    LOG_ABOVE_ONE,
    Archimedean,
    Conditioning,
    odds_of_tau,
    smaller_first,
    upper_tail_of_power,
)
from ._clayton import clayton_log_generator, clayton_logit_at
from ._joe_transform import ExponentialScore, InnerCoordinate, JoeTransform, inner_coordinate
from ._orthants import Exponents, clayton_exponents, gumbel_exponents, orthant_from_exponents, smallest_orthant

_UP_TO_ONE = Domain(lambda x: (x > 0) & (x <= 1), "lie in (0, 1]", 0.5)
# This stands for -log 0, and exceeds every logit.
_BEYOND_LOGITS = 1e8
# Below this log of y, log(1 + y) is y to rounding.
_LOG_LINEAR_BELOW = -40.0

# BB8's links reach far enough for the way to Frank to level off before either parameter is held.
_BB8_THETA_LINK = Link(1.0, reach=(-36.0, 30.0), flat_below=True)
_BB8_DELTA_LINK = Link(0.0, 1.0, (-30.0, 36.0), rate=0.5)

# Starting values split the dependence between theta and delta. For BB1 and BB6, these are their powers of
# 1 / (1 - tau). For BB7 and BB8, they are multiples of tau / (1 - tau), and BB8's delta is a constant.
_BB1_START_POWERS = (0.4, 0.55)
_BB6_START_POWERS = (0.2, 0.8)
_BB7_START_PER_ODDS = (0.8, 1.2)
_BB8_START_PER_ODDS = 6.0
_BB8_START_DELTA = 0.6


class _TwoParameters(Archimedean):
    """This is a bivariate Archimedean family in theta and delta, whose ranges a subclass gives as ``_domains``."""

    theta: Array
    delta: Array
    max_dim = 2
    _domains: tuple[Domain, Domain]

    def __init__(self, theta: Numbers, delta: Numbers) -> None:
        """Check and keep the parameters."""
        self._initialise(2, theta=theta, delta=delta)

    def _parameters(self) -> dict[str, Parameter]:
        theta_domain, delta_domain = self._domains
        return {"theta": Parameter(theta_domain), "delta": Parameter(delta_domain)}


def _power_hazard(delta: Array, log_share: Array) -> tuple[tuple[Array, Array], Array]:
    """Return what a generator of the form x^delta adds to the hazard, and the log of the relative rise of x.

    The addition is (1 - 1/delta) log(1 + share). It is returned as a weight and the log of a factor, so that its
    derivative survives at delta = 1.
    """
    log_growth = log_softplus(log_share)
    weight = (delta - 1.0) * reciprocal(delta)
    log_rise = log_expm1(log_growth - log(delta))
    return (weight, log_growth), log_rise


def _power_sum_terms(delta: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Return log(X / x_1) and the log of the product of both slopes of X = (x_1^delta + x_2^delta)^(1/delta).

    ``log_ratio`` is log(x_2 / x_1), which must not be positive, so that its power cannot overflow.
    """
    growth = log1p(jnp.exp(delta * log_ratio)) * reciprocal(delta)
    return growth, (delta - 1.0) * (log_ratio - 2.0 * growth)


class BB1(_TwoParameters):
    """This is the BB1 (Clayton-Gumbel) copula, an Archimedean pair with dependence in both tails.

        phi(u) = (u^-theta - 1)^delta,  and phi(C(u_1, u_2)) = phi(u_1) + phi(u_2)

    delta = 1 is Clayton, and theta = 0 in the limit is Gumbel. Kendall's tau is 1 - 2 / (delta (theta + 2)).
    The lower tail dependence is 2^(-1/(theta delta)), and the upper 2 - 2^(1/delta).

    Args:
        theta: The Clayton parameter, above 0. An array gives each row a value.
        delta: The Gumbel parameter, at least 1. An array gives each row a value.

    References:
        vinecopulib, ``Bb1Bicop``, has the same generator and tau, with the parameters in the same order.
    """

    _domains = POSITIVE, AT_LEAST_ONE

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_DEPENDENCE, "delta": LOG_ABOVE_ONE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        """Split 1 / (1 - tau), which is (1 + theta / 2) delta, between its two factors."""
        strength = 1.0 + odds_of_tau(tau)
        theta_power, delta_power = _BB1_START_POWERS
        return [2.0 * (strength**theta_power - 1.0), strength**delta_power]

    @classmethod
    def prepare(cls, z: Array) -> tuple[Array, Array]:
        """Return w = -log u and its log, with the larger w first."""
        ordered = smaller_first(z)
        return softplus(-ordered), log_softplus(-ordered)

    def log_density(self, prepared: tuple[Array, Array]) -> Array:
        """Return the log-density relative to the smaller u, so that the terms of order theta cancel exactly.

        Clayton's generator is x = exp(theta w) w mean_decay(theta w), which needs no division by a small theta.
        """
        w, log_w = prepared
        theta = self.theta
        delta = self.delta
        first_decay = mean_decay(theta * w[0])
        second_decay = mean_decay(theta * w[1])
        gap = theta * (w[0] - w[1])
        inverse_decay = reciprocal(first_decay)
        log_x_ratio = log_w[1] - log_w[0] - gap + log(second_decay * inverse_decay)
        growth, log_slopes = _power_sum_terms(delta, log_x_ratio)
        rise = w[0] * first_decay * expm1(growth)  # This is (X - x_1) / (1 + theta x_1).
        curvature = (theta * delta + 1.0) * w[0] + (delta - 1.0) * jnp.exp(-theta * w[0] - growth) * inverse_decay
        joint_term = (1.0 + 2.0 * theta) * rise * log1p_ratio(theta * rise)
        return w[1] - gap - joint_term + log_slopes + log(curvature + tiny(curvature)) - log_w[0]

    def _log_generator(self, z: Array) -> Array:
        return self.delta * clayton_log_generator(self.theta, z)

    def _logit_at(self, log_t: Array) -> Array:
        return clayton_logit_at(self.theta, log_t * reciprocal(self.delta))

    def _small_orthant(self, z: Array) -> Orthant:
        return orthant_from_exponents(z, clayton_exponents(self.theta, softplus(-z[0]), softplus(-z[1]), self.delta))

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return the law whose hazard is Clayton's at the risen x, plus the power's. The base is the given x^delta."""
        theta = self.theta
        log_x = clayton_log_generator(theta, z[0])
        log_power = log1p(theta)
        # This is the log of x / (1 + theta x), without the difference of two huge logs.
        log_fraction = log(mean_decay(theta * softplus(-z[0]))) + log_softplus(-z[0])

        def log_hazard(log_share: Array) -> Array:
            power_term, log_rise = _power_hazard(self.delta, log_share)
            return log_weighted_sum(log_power + log_log1p_over_rate(theta, log_fraction + log_rise), power_term)

        def log_growth_bound(log_target: Array) -> Array:
            log_rise = log_expm1(log_target - log_power + log(theta)) - log(theta) - log_fraction
            return log(self.delta) + log_softplus(log_rise)

        return Conditioning(self.delta * log_x, log_hazard, log_growth_bound)

    def _kendall_tau(self, like: Array) -> Array:
        """Return tau as one fraction, since 1 - 2 / (delta (theta + 2)) cancels near independence."""
        return (self.theta * self.delta + 2.0 * (self.delta - 1.0)) / (self.delta * (self.theta + 2.0))

    def tail_indices(self) -> tuple[Array, Array]:
        return 0.5 ** reciprocal(self.theta * self.delta), upper_tail_of_power(self.delta)


class BB6(_TwoParameters, JoeTransform):
    """This is the BB6 (Joe-Gumbel) copula, an Archimedean pair with dependence in the upper tail.

        phi(u) = (-log(1 - (1 - u)^theta))^delta,  and phi(C(u_1, u_2)) = phi(u_1) + phi(u_2)

    theta = 1 is Gumbel, and delta = 1 is Joe. 1 - tau is Joe's divided by delta. The upper tail dependence is
    2 - 2^(1/(theta delta)), and there is none in the lower tail.

    Args:
        theta: The Joe parameter, at least 1. An array gives each row a value.
        delta: The Gumbel parameter, at least 1. An array gives each row a value.

    References:
        vinecopulib, ``Bb6Bicop``, has the same generator, with the parameters in the same order.
    """

    _domains = AT_LEAST_ONE, AT_LEAST_ONE

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_ABOVE_ONE, "delta": LOG_ABOVE_ONE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        strength = 1.0 + odds_of_tau(tau)
        return [strength**power for power in _BB6_START_POWERS]

    def log_density(self, prepared: tuple[ExponentialScore, ExponentialScore]) -> Array:
        """Return the log-density, where the inner copula is Gumbel's: -log K = (x_1^delta + x_2^delta)^(1/delta)."""
        smaller, larger = prepared
        first = inner_coordinate(self.theta, smaller)
        second = inner_coordinate(self.theta, larger)
        log_x_ratio = second.excess - first.excess - self.theta * (larger.value - smaller.value)
        growth, log_slopes = _power_sum_terms(self.delta, log_x_ratio)
        joint_x = first.x * jnp.exp(growth)
        decay = mean_decay(joint_x)
        log_outer = self._log_outer_density(
            smaller,
            larger,
            growth=first.excess + growth + log(decay),
            curvature=(joint_x + (self.delta - 1.0)) * decay,
            inner_cdf=jnp.exp(-joint_x),
        )
        return log_outer + log_slopes + second.x - first.x * expm1(growth)

    def _log_generator(self, z: Array) -> Array:
        return self.delta * self._inner_at(z).log_x

    def _logit_at(self, log_t: Array) -> Array:
        return self._logit_from_inner(log_t * reciprocal(self.delta))

    def _inner_exponents(self, larger_x: Array, smaller_x: Array) -> Exponents:
        return gumbel_exponents(self.delta, larger_x, smaller_x)

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return the law whose hazard is Gumbel's plus the transform's. The base is the given x^delta."""
        given = self._inner_at(z[0])

        def log_hazard(log_share: Array) -> Array:
            power_term, log_rise = _power_hazard(self.delta, log_share)
            return log_weighted_sum(given.log_x + log_rise, power_term, self._outer_hazard(given, log_rise))

        def log_growth_bound(log_target: Array) -> Array:
            return log(self.delta) + log_softplus(log_target - given.log_x)

        return Conditioning(self.delta * given.log_x, log_hazard, log_growth_bound)

    def tail_indices(self) -> tuple[float, Array]:
        return 0.0, upper_tail_of_power(self.theta * self.delta)


class BB7(_TwoParameters, JoeTransform):
    """This is the BB7 (Joe-Clayton) copula, an Archimedean pair with one parameter for each tail.

        phi(u) = (1 - (1 - u)^theta)^-delta - 1,  and phi(C(u_1, u_2)) = phi(u_1) + phi(u_2)

    theta = 1 is Clayton, and delta = 0 in the limit is Joe. The lower tail dependence is 2^(-1/delta), and the upper
    2 - 2^(1/theta).

    Args:
        theta: The Joe parameter, at least 1. An array gives each row a value.
        delta: The Clayton parameter, above 0. An array gives each row a value.

    References:
        vinecopulib, ``Bb7Bicop``, has the same generator, with the parameters in the same order.
    """

    _domains = AT_LEAST_ONE, POSITIVE

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": LOG_ABOVE_ONE, "delta": LOG_DEPENDENCE}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        theta_per_odds, delta_per_odds = _BB7_START_PER_ODDS
        return [1.0 + theta_per_odds * odds_of_tau(tau), delta_per_odds * odds_of_tau(tau)]

    def log_density(self, prepared: tuple[ExponentialScore, ExponentialScore]) -> Array:
        """Return the log-density, where the inner copula is Clayton's: -log K = x_1 + fraction x_2, for x_1 >= x_2."""
        smaller, larger = prepared
        theta = self.theta
        delta = self.delta
        first = inner_coordinate(theta, smaller)
        second = inner_coordinate(theta, larger)
        gap = delta * (first.x - second.x)
        linear_fraction = jnp.exp(-gap) * mean_decay(delta * second.x)
        fraction = linear_fraction * log1p_ratio(delta * second.x * linear_fraction)
        x_rise = fraction * second.x
        # This is (v_1 - K) / (1 - v_1), from the excess, as its numerator and denominator may both underflow.
        odds = fraction * mean_decay(x_rise) * jnp.exp(second.excess - theta * (larger.value - smaller.value) - first.x)
        curvature = (1.0 + delta) * jnp.exp(-theta * smaller.value) * (1.0 + odds)
        log_outer = self._log_outer_density(
            smaller, larger, growth=log1p(odds), curvature=curvature, inner_cdf=jnp.exp(-first.x - x_rise)
        )
        return log_outer + second.x - gap - (1.0 + 2.0 * delta) * x_rise

    def _log_inner_generator(self, inner: InnerCoordinate) -> Array:
        """Return the log of Clayton's generator at v, which is (exp(delta x) - 1) / delta."""
        return log_expm1_over_rate(self.delta, inner.x, inner.log_x)

    def _log_generator(self, z: Array) -> Array:
        return self._log_inner_generator(self._inner_at(z))

    def _logit_at(self, log_t: Array) -> Array:
        return self._logit_from_inner(log_log1p_over_rate(self.delta, log_t))

    def _inner_exponents(self, larger_x: Array, smaller_x: Array) -> Exponents:
        return clayton_exponents(self.delta, larger_x, smaller_x)

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return the law whose hazard is Clayton's plus the transform's. The base is the given generator."""
        given = self._inner_at(z[0])
        log_delta = log(self.delta)
        log_power = log1p(self.delta)
        log_decay = log(mean_decay(self.delta * given.x))

        def log_hazard(log_share: Array) -> Array:
            log_clayton_share = log_share + log_decay + given.log_x
            log_x_rise = log_log1p_over_rate(self.delta, log_clayton_share)
            # log x may be huge, so where the rise is linear in the share, it is not added and taken away again.
            is_linear = log_clayton_share + log_power < _LOG_LINEAR_BELOW
            log_rise = jnp.where(is_linear, log_share + log_decay, log_x_rise - given.log_x)
            return log_weighted_sum(log_power + log_x_rise, self._outer_hazard(given, log_rise))

        def log_growth_bound(log_target: Array) -> Array:
            log_clayton_share = log_expm1(log_target - log_power + log_delta) - log_delta
            return log_softplus(log_clayton_share - log_decay - given.log_x)

        return Conditioning(self._log_inner_generator(given), log_hazard, log_growth_bound)

    def tail_indices(self) -> tuple[Array, Array]:
        return 0.5 ** reciprocal(self.delta), upper_tail_of_power(self.theta)


class BB8(_TwoParameters, JoeTransform):
    """This is the BB8 (Joe-Frank) copula, an Archimedean pair that leans towards the upper tail.

        phi(u) = -log((1 - (1 - delta u)^theta) / (1 - (1 - delta)^theta)),  and phi(C(u_1, u_2)) = phi(u_1) + phi(u_2)

    delta = 1 is Joe, and theta = 1 is independence. It tends to Frank as theta grows at a fixed theta delta.
    Unless delta is 1, neither tail is dependent.

    Args:
        theta: The Joe parameter, at least 1. An array gives each row a value.
        delta: The probability of the lower corner to which Joe's copula is truncated, in (0, 1]. An array gives each
            row a value.

    References:
        vinecopulib, ``Bb8Bicop``, has the same generator, with the parameters in the same order.
    """

    _domains = AT_LEAST_ONE, _UP_TO_ONE
    _finite_at_zero = True

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"theta": _BB8_THETA_LINK, "delta": _BB8_DELTA_LINK}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return [1.0 + _BB8_START_PER_ODDS * odds_of_tau(tau), _BB8_START_DELTA]

    @classmethod
    def prepare(cls, z: Array) -> tuple[Array, Array]:
        """Return u and 1 - u, with the smaller coordinate first."""
        ordered = smaller_first(z)
        return sigmoid(ordered), sigmoid(-ordered)

    @property
    def _held_delta(self) -> Array:
        """Return delta, held constant where both parameters are 1.

        At delta = 1 the formulas drop (1 - delta)^theta, whose slope is 0 unless theta is 1 too. But then the copula is
        independence for every delta.
        """
        return jnp.where((self.theta == 1) & (self.delta == 1), 1.0, self.delta)

    def _threshold_score(self) -> Array:
        """Return -log(1 - delta), the exponential score of the threshold."""
        is_finite = self.delta < 1
        return jnp.where(is_finite, -log1p(-jnp.where(is_finite, self.delta, 0.5)), _BEYOND_LOGITS)

    def log_density(self, prepared: tuple[Array, Array]) -> Array:
        """Return the log-density relative to the smaller u, so that the terms of order theta cancel exactly."""
        u, one_minus_u = prepared
        theta = self.theta
        delta = self._held_delta

        def score(index: int) -> Array:
            """Return -log(1 - delta u). As a sum of positive terms, 1 - delta u keeps its digits near 0."""
            return log1p(delta * u[index] * reciprocal(1.0 - delta + delta * one_minus_u[index] + tiny(u)))

        smaller = score(0)
        larger = score(1)
        threshold = self._threshold_score()
        inverse_mass = -reciprocal(expm1(-theta * threshold))  # This is 1 / (1 - (1 - delta)^theta).
        # (1 - delta C)^theta is (1 + rise) times (1 - delta u)^theta at the smaller u.
        relative_gap = jnp.exp(theta * (smaller - larger)) * expm1(theta * (larger - threshold))
        rise = relative_gap * expm1(-theta * smaller) * inverse_mass
        curvature = (theta - 1.0 + jnp.exp(-theta * smaller) * (1.0 + rise) + tiny(u)) * delta * inverse_mass
        return smaller - (theta - 1.0) * (larger - smaller) + (reciprocal(theta) - 2.0) * log1p(rise) + log(curvature)

    def _scaled_score(self, z: Array) -> ExponentialScore:
        """Return the exponential score of delta u, whose odds are delta / (exp(-z) + 1 - delta)."""
        scaled_logit = log(self._held_delta) - log_weighted_sum(-z, (1.0 - self._held_delta, jnp.zeros_like(z)))
        return ExponentialScore.at(scaled_logit)

    def _log_generator(self, z: Array) -> Array:
        """Return the log of phi = log(1 + ((1 - delta u)^theta - (1 - delta)^theta) / v), without the subtraction."""
        score = self._scaled_score(z)
        # The gap is theta times the distance from that score to the threshold's.
        log_gap = log(self.theta) + log_softplus(log(self.delta) + self._threshold_score() + log_sigmoid(-z))
        return log_softplus(inner_coordinate(self.theta, score).x - self.theta * score.value + log_saturation(log_gap))

    def _logit_at(self, log_t: Array) -> Array:
        """Return the logit of psi(t), by way of the logit of delta u and the gap of ``_log_generator``."""
        threshold_logit = log_expm1(log(self.theta * self._threshold_score()))  # This is the logit of v at delta.
        log_gap = log_softplus(threshold_logit + log_saturation(log_t)) - log(self.theta)
        scaled_logit = self._logit_from_inner(log_add(log_t, log_softplus(-threshold_logit)))
        # The logit of u exceeds that by -log(1 - (1 - delta) / (1 - delta u)). The gap gives this term without
        # cancellation, but loses its slope at delta = 1, where the gap is infinite and the plain form is safe.
        distance_from_one = jnp.where(self.delta < 1, 0.0, 1.0 - self._held_delta)
        scaled_odds = jnp.exp(at_most(scaled_logit, -0.5 * math.log(tiny(scaled_logit))))
        plain_ratio = distance_from_one * (1.0 + scaled_odds)
        return scaled_logit - log_saturation(log_gap) - log1p(-plain_ratio)

    def _small_orthant(self, z: Array) -> Orthant:
        """Return the orthant below or the one across. The one above is a second difference, which would cancel."""
        theta = self.theta
        delta = self.delta
        # This is 1 - delta u, as a sum of positive terms, and its score.
        complements = (1.0 - delta)[None] + delta[None] * sigmoid(-z)
        scores = log1p(delta[None] * sigmoid(z) * reciprocal(complements))
        v = -expm1(-theta[None] * scores)
        threshold = self._threshold_score()
        first_share = -v[0] * reciprocal(expm1(-theta * threshold))  # This is v_1 over the v of the threshold.
        distance_to_threshold = softplus(log(delta) + threshold + log_sigmoid(-z[1]))
        odds = -first_share * jnp.exp(theta * (scores[0] - scores[1])) * expm1(-theta * distance_to_threshold)
        below = -expm1(log1p(-first_share * v[1]) * reciprocal(theta))
        across = complements[0] * expm1(log1p(odds) * reciprocal(theta))
        return smallest_orthant(z, below * reciprocal(delta), across * reciprocal(delta), None)

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        return self._joe_conditioning(inner_coordinate(self.theta, self._scaled_score(z[0])))

    def tail_indices(self) -> tuple[float, Array]:
        """Return the tail dependence. The upper one jumps at delta = 1, and so has no derivative there."""
        upper = jnp.where(self.delta < 1, 0.0, upper_tail_of_power(self.theta))
        return 0.0, undefined_slope(upper, self.delta, (self.delta == 1) & (self.theta > 1))
