"""This module holds the everyday laws of claim sizes: gamma, Lomax, Burr and inverse Gaussian."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import POSITIVE, Domain, Real
from ..base._links import LOG, LOG_SHAPE, Link
from ..base._types import Numbers
from ..special._elementary import (
    expm1,
    far_logit,
    log,
    log_softplus,
    logit_from_log,
    logit_from_log_log,
    polynomial,
    reciprocal,
    sigmoid,
    softplus,
)
from ..special._gamma import LOG_SQRT_2PI, log_gamma_excess
from ..special._gamma_law import gamma_log_quantile, gamma_logit_cdf, log_gamma_fall, log_gamma_peak
from ..special._normal import erfcx
from ..special._roots import increasing_root
from ._log_scale import LEAST_START_SPREAD, BetaPrimePower, MomentSplit, Positive, log_or_zero
from ._moment_matching import MomentLimits
from ._positive import LOGISTIC_DEVIATION
from ._types import ParameterValue, StartValues

# Euler's constant to two digits is enough for a starting value.
_ROUGH_EULER = 0.58
# Lomax's trigamma(shape) starts at no less than this, which keeps the shape below about 4 in a light-tailed sample.
_LEAST_START_TRIGAMMA = 0.3

# This is the Gauss-Legendre rule with four nodes on [0, 1].
_NODES = 0.5 + 0.5 * np.array([-0.8611363115940526, -0.3399810435848563, 0.3399810435848563, 0.8611363115940526])
_WEIGHTS = 0.5 * np.array([0.3478548451374538, 0.6521451548625461, 0.6521451548625461, 0.3478548451374538])
# The Mills ratio R has the slope -(1 - t R(t)), which cancels at large t. Beyond _MILLS_SERIES_FROM it comes from
# the asymptotic series of t^2 (1 - t R(t)) in 1 / t^2, whose first omitted term is there about 1e-15.
_MILLS_SERIES = (1.0, -3.0, 15.0, -105.0, 945.0, -10395.0, 135135.0, -2027025.0)
_MILLS_SERIES_FROM = 25.0
# R changes on a scale of about 2 + t. Over less than this share of that, a difference of R is found by quadrature.
_SHORT_GAP = 0.03
# Below this standardised value the inverse Gaussian's lower tail is computed, and from here on its upper tail.
_LOWER_TAIL_BELOW = -0.5
# The inverse Gaussian's log(y / mu) is held within this multiple of log(far_logit). Its logit grows exponentially in
# that, and so stands for infinity beyond it in any case.
_LOG_RATIO_REACH = 1.5


class Gamma(Positive):
    """This is the gamma law, with mean shape * scale.

    Its density is y^(shape - 1) exp(-y / scale) / (Gamma(shape) scale^shape) for y > 0. All its moments exist. At
    shape 1 it is exponential. Covariates on ``scale`` give the gamma GLM with a log link.

    Args:
        shape: The shape, which is positive. It is the reciprocal of the squared coefficient of variation.
        scale: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Gamma Distribution". Its alpha is ``shape``, and its x is y / scale.
    """

    shape: ParameterValue
    scale: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "scale": LOG}

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._store(shape=shape, scale=scale)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        return {"shape": reciprocal(cv * cv), "scale": mean * cv * cv}

    def _log_density_of_log(self, x: Array) -> Array:
        return log_gamma_peak(self.shape) + log_gamma_fall(self.shape, x - log(self.scale) - log(self.shape))

    def _logit_cdf_of_log(self, x: Array) -> Array:
        return gamma_logit_cdf(self.shape, x - log(self.scale))

    def _log_quantile(self, z: Array) -> Array:
        return log(self.scale) + gamma_log_quantile(self.shape, z)

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Use that tilting by Y^order adds the order to the shape."""
        always = self.shape > 0
        log_moment = order * log(self.shape * self.scale) + log_gamma_excess(self.shape, jnp.full_like(x, order))
        return MomentSplit(always, log_moment, gamma_logit_cdf(self.shape + order, x - log(self.scale)))

    def start_statistics(self, y: Array) -> Array:
        return jnp.stack([y, log_or_zero(y)])

    def start(self, means: Array) -> StartValues:
        # The likelihood equation is log(shape) - digamma(shape) = gap. With (3 shape + 1) / (shape (6 shape + 1))
        # for its left side it is a quadratic, and this is the positive root.
        gap = jnp.maximum(log(means[0]) - means[1], LEAST_START_SPREAD)
        shape = (3.0 - gap + jnp.sqrt((gap - 3.0) ** 2 + 24.0 * gap)) / (12.0 * gap)
        return shape, means[0] / shape


class _BurrForm(BetaPrimePower):
    """This is the case p = 1, in which the incomplete beta function is elementary: P(T > t) = (1 + t)^-q."""

    def _log_density_of_log(self, x: Array) -> Array:
        centre, spread, _, q = self._standard_form()
        log_t = (x - centre) * reciprocal(spread)
        return log(q * reciprocal(spread)) - softplus(-log_t) - q * softplus(log_t)

    def _logit_cdf_of_log(self, x: Array) -> Array:
        centre, spread, _, q = self._standard_form()
        log_cumulative_hazard = log(q) + log_softplus((x - centre) * reciprocal(spread))
        return -logit_from_log_log(log_cumulative_hazard)

    def _log_quantile(self, z: Array) -> Array:
        centre, spread, _, q = self._standard_form()
        return centre - spread * logit_from_log_log(log_softplus(z) - log(q))


class Lomax(_BurrForm):
    """This is the Lomax law, or Pareto's law of the second kind.

    Its survival function is (1 + y / scale)^-shape for y > 0. Moments exist below order ``shape``. It is ``Burr``
    with the power 1, and ``GeneralisedPareto(1 / shape, scale / shape)``.

    Args:
        shape: The tail index, which is positive.
        scale: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Pareto Second Kind (Lomax) Distribution". Its c is ``shape``, and its x is y / scale.
    """

    shape: ParameterValue
    scale: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "scale": LOG}

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._store(shape=shape, scale=scale)

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        return MomentLimits(least_cv=1.0, remedy="For a lower cv, use Pareto, Lognormal or Gamma.")

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        shape = 2.0 * cv * cv / ((cv - 1.0) * (cv + 1.0))
        return {"shape": shape, "scale": mean * (shape - 1.0)}

    def _standard_form(self) -> tuple[Array, Array, Array, Array]:
        return log(self.scale), jnp.ones_like(self.shape), jnp.ones_like(self.shape), self.shape

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        # log Y has variance pi^2 / 6 + trigamma(shape), and trigamma is about 1 / shape + 1 / shape^2.
        trigamma = jnp.maximum(deviation**2 - math.pi**2 / 6.0, _LEAST_START_TRIGAMMA)
        shape = (1.0 + jnp.sqrt(1.0 + 4.0 * trigamma)) / (2.0 * trigamma)
        # Its mean is log(scale) - Euler's constant - digamma(shape), and digamma is about log(shape) - 0.58 / shape.
        return shape, shape * jnp.exp(mean + _ROUGH_EULER - _ROUGH_EULER / shape)


class Burr(_BurrForm):
    """This is Burr's law of type XII.

    Its survival function is (1 + (y / scale)^power)^-shape for y > 0. Moments exist below order shape * power. It is
    ``Lomax`` at power 1 and log-logistic at shape 1, and it equals ``GB2(power, scale, 1, shape)``.

    Args:
        shape: The outer exponent, which is positive.
        power: The inner exponent, which is positive.
        scale: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy Reference Guide, "scipy.stats.burr12". Its c is ``power``, its d is ``shape``, and its scale is ``scale``.
    """

    shape: ParameterValue
    power: ParameterValue
    scale: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "power": LOG, "scale": LOG}
    _beside_moments: ClassVar[dict[str, Domain]] = {"shape": POSITIVE}

    def __init__(self, shape: Numbers, power: Numbers, scale: Numbers) -> None:
        self._store(shape=shape, power=power, scale=scale)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        centre, spread = cls._form_with_moments(mean, cv, jnp.ones_like(cv), further["shape"])
        return {"power": reciprocal(spread), "scale": jnp.exp(centre)}

    def _standard_form(self) -> tuple[Array, Array, Array, Array]:
        return log(self.scale), reciprocal(self.power), jnp.ones_like(self.shape), self.shape

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Start from the log-logistic law, which has the shape 1."""
        return 1.0, LOGISTIC_DEVIATION / deviation, jnp.exp(mean)


def _mills_ratio(t: Array) -> Array:
    """Return R(t), which is P(Z > t) over the standard normal density at t, for t that is not far below 0."""
    at_absolute_t = math.sqrt(0.5 * math.pi) * erfcx(jnp.where(t < 0, -t, t) * math.sqrt(0.5))
    # R(t) + R(-t) is the reciprocal of the density.
    inverse_density = jnp.exp(0.5 * jnp.where(t < 0, t, 0.0) ** 2 + LOG_SQRT_2PI)
    return jnp.where(t < 0, inverse_density - at_absolute_t, at_absolute_t)


def _mills_drop(t: Array, gap: Array) -> Array:
    """Return R(t) - R(t + gap). Over a short gap this integrates the slope, as the difference would cancel."""
    nodes = t[None] + gap[None] * _NODES[:, None].astype(t.dtype)
    uses_series = nodes > _MILLS_SERIES_FROM
    inverse_square = reciprocal(jnp.where(uses_series, nodes, _MILLS_SERIES_FROM)) ** 2
    by_series = inverse_square * polynomial(_MILLS_SERIES, inverse_square)
    rates_of_fall = jnp.where(uses_series, by_series, 1.0 - nodes * _mills_ratio(nodes))
    at_ends = _mills_ratio(jnp.stack([t, t + gap]))
    integral = gap * jnp.sum(rates_of_fall * _WEIGHTS[:, None].astype(t.dtype), axis=0)
    return jnp.where(gap < _SHORT_GAP * (2.0 + t), integral, at_ends[0] - at_ends[1])


class InverseGaussian(Positive):
    """This is the inverse Gaussian law, with mean ``mu`` and variance mu^3 / shape.

    Its density for y > 0 is::

        sqrt(shape / (2 pi y^3)) exp(-shape (y - mu)^2 / (2 mu^2 y)).

    All its moments exist. As ``mu`` grows it tends to the Levy law, ``GlogM(1, shape)``.

    Args:
        mu: The mean, which is positive.
        shape: The reciprocal of the dispersion, which is positive and has the unit of y.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        V. Goulet, the R package actuar, manual page "The Inverse Gaussian Distribution". Its mean is ``mu``, and its
        shape, which is 1 / dispersion, is ``shape``.
    """

    mu: ParameterValue
    shape: ParameterValue
    links: ClassVar[dict[str, Link]] = {"mu": LOG, "shape": LOG}

    def __init__(self, mu: Numbers, shape: Numbers) -> None:
        self._store(mu=mu, shape=shape)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        return {"mu": mean, "shape": mean / (cv * cv)}

    def _standardised_and_root(self, x: Array) -> tuple[Array, Array]:
        """Return s = sqrt(shape / y) (y / mu - 1), and the root sqrt(shape / y), at x = log y."""
        reach = _LOG_RATIO_REACH * math.log(far_logit(x))
        log_ratio = jnp.clip(x - log(self.mu), -reach, reach)
        root = jnp.exp(0.5 * (log(self.shape) - log(self.mu) - log_ratio))
        return root * expm1(log_ratio), root

    def _log_density_of_log(self, x: Array) -> Array:
        s, _ = self._standardised_and_root(x)
        return 0.5 * (log(self.shape) - x - s**2) - LOG_SQRT_2PI

    def _logit_cdf_of_log(self, x: Array) -> Array:
        """Write either tail as the normal density at s, times a sum or a difference of Mills ratios.

        That factor is R(-s) + R(s + 2 root) for the lower tail, and R(s) - R(s + 2 root) for the upper.
        """
        s, root = self._standardised_and_root(x)
        is_low = s < _LOWER_TAIL_BELOW
        # Each formula gets harmless values in the rows that use the other.
        low_s = jnp.where(is_low, s, -1.0)
        high_s = jnp.where(is_low, 0.0, s)
        lower_arguments = jnp.stack([-low_s, jnp.where(is_low, low_s + 2.0 * root, 1.0)])
        lower_factor = jnp.sum(_mills_ratio(lower_arguments), axis=0)
        upper_factor = _mills_drop(high_s, 2.0 * root)
        log_tail = log(jnp.where(is_low, lower_factor, upper_factor)) - 0.5 * s * s - LOG_SQRT_2PI
        return jnp.where(is_low, 1.0, -1.0).astype(x.dtype) * logit_from_log(log_tail)

    def _log_quantile(self, z: Array) -> Array:
        # The logit grows exponentially in log y, on which Newton's method would crawl. Its arcsinh grows linearly.
        start = log(jnp.minimum(self.mu, self.shape)) + 0.0 * z
        return increasing_root(lambda x: jnp.arcsinh(self._logit_cdf_of_log(x)) - jnp.arcsinh(z), start)

    def upper_moment(self, order: int, y: Array) -> Array:
        # Weighted by its size, Y has the law of mu^2 / Y. That gives the first order from the cdf.
        x = log_or_zero(y)
        previous_moment = jnp.where(y > 0, sigmoid(-self._logit_cdf_of_log(x)), 1.0)
        moment = self.mu * jnp.where(y > 0, sigmoid(self._logit_cdf_of_log(2.0 * log(self.mu) - x)), 1.0)
        # Integration by parts gives each higher order from the two before it.
        for k in range(2, order + 1):
            boundary_term = jnp.where(y > 0, jnp.exp((k - 1) * x + self._log_density_of_log(x)), 0.0)
            next_moment = self.mu**2 * (((2 * k - 3) * moment + 2.0 * boundary_term) / self.shape + previous_moment)
            previous_moment = moment
            moment = next_moment
        return moment

    def start_statistics(self, y: Array) -> Array:
        return jnp.stack([y, reciprocal(jnp.where(y > 0, y, 1.0))])

    def start(self, means: Array) -> StartValues:
        # These are the maximum likelihood estimates, as E[1 / Y] = 1 / mu + 1 / shape.
        return means[0], means[0] / jnp.maximum(means[0] * means[1] - 1.0, LEAST_START_SPREAD)
