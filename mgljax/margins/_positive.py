"""This module holds laws of positive values that are simple on the log scale, among them the MGL law's margin, GLMGA.

Most give only their parameters and their starting values, and have their kernels from a base in ``_log_scale``.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..base._checks import POSITIVE, Domain
from ..base._links import IDENTITY, LOG, LOG_POWER, LOG_SHAPE, Link
from ..base._types import Numbers
from ..special._elementary import LOG_2, expm1, far_logit, log, log1p, reciprocal, sigmoid
from ..special._gamma import LOG_SQRT_2PI
from ..special._gamma_law import gamma_log_quantile, gamma_logit_cdf, log_gamma_fall, log_gamma_peak
from ..special._half_beta import half_beta_logit_quantile
from ..special._normal import normal_logit_cdf, normal_quantile
from ._log_scale import BetaPrimePower, GammaPower, MomentSplit, Positive, standard_deviation
from ._margin import Margin
from ._moment_matching import spread_at
from ._types import ParameterValue, StartValues

# The log of an exponential variable has minus Euler's constant as its mean, and this standard deviation.
_EULER = 0.5772156649015329
_LOG_EXPONENTIAL_DEVIATION = math.pi / math.sqrt(6.0)
# The log of a BetaPrime(1, 1) variable is logistic, with mean 0 and this standard deviation.
LOGISTIC_DEVIATION = math.pi / math.sqrt(3.0)


class Lognormal(Positive):
    """This is the law of Y when log Y is normal.

    Its cdf is Phi((log y - mu) / sigma) for y > 0, where Phi is the standard normal cdf. All its moments exist.

    Args:
        mu: The mean of log Y, which is any finite number.
        sigma: The standard deviation of log Y, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Log Normal (Cobb-Douglas) Distribution". Its shape is ``sigma``, and its scale is exp(mu).
    """

    mu: ParameterValue
    sigma: ParameterValue
    links: ClassVar[dict[str, Link]] = {"mu": IDENTITY, "sigma": LOG}

    def __init__(self, mu: Numbers, sigma: Numbers) -> None:
        self._store(mu=mu, sigma=sigma)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        log_variance = log1p(cv * cv)
        return {"mu": log(mean) - 0.5 * log_variance, "sigma": jnp.sqrt(log_variance)}

    def _standardised(self, x: Array) -> Array:
        """Return the standard normal value at which log Y is x."""
        return jnp.asarray(x - self.mu) * reciprocal(self.sigma)

    def _log_density_of_log(self, x: Array) -> Array:
        return -0.5 * self._standardised(x) ** 2 - log(self.sigma) - LOG_SQRT_2PI

    def _logit_cdf_of_log(self, x: Array) -> Array:
        return normal_logit_cdf(self._standardised(x))

    def _log_quantile(self, z: Array) -> Array:
        return self.mu + self.sigma * normal_quantile(z)

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Use that tilting by Y^order shifts the standard normal variable by order * sigma."""
        shift = order * self.sigma
        always = shift > 0
        log_moment = order * self.mu + 0.5 * shift * shift
        return MomentSplit(always, log_moment, normal_logit_cdf(self._standardised(x) - shift))

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        return mean, deviation


class GB2(BetaPrimePower):
    """This is the generalised beta law of the second kind, under which (Y / b)^a ~ BetaPrime(p, q).

    With B the beta function, its density for y > 0 is::

        a (y / b)^(a p) / (y B(p, q) (1 + (y / b)^a)^(p + q)).

    Moments exist below order a q. It is ``Burr`` at p = 1, ``Lomax`` at a = p = 1, and a ``GLMGA`` law at q = 1/2.

    Args:
        a: The power, which is positive.
        b: The scale, which is positive.
        p: The shape of the lower tail, which is positive.
        q: The shape of the upper tail, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        V. Goulet and M. Pigeon, the R package actuar, manual page "The Transformed Beta Distribution". Its shape1,
        shape2, shape3 and scale are ``q``, ``a``, ``p`` and ``b``.
    """

    a: ParameterValue
    b: ParameterValue
    p: ParameterValue
    q: ParameterValue
    links: ClassVar[dict[str, Link]] = {"a": LOG, "b": LOG, "p": LOG_SHAPE, "q": LOG_SHAPE}
    _beside_moments: ClassVar[dict[str, Domain]] = {"p": POSITIVE, "q": POSITIVE}

    def __init__(self, a: Numbers, b: Numbers, p: Numbers, q: Numbers) -> None:
        self._store(a=a, b=b, p=p, q=q)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        centre, spread = cls._form_with_moments(mean, cv, further["p"], further["q"])
        return {"a": reciprocal(spread), "b": jnp.exp(centre)}

    def _standard_form(self) -> tuple[Array, Array, Array, Array]:
        return log(self.b), reciprocal(self.a), self.p, self.q

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Start from the log-logistic law, which has p = q = 1."""
        return LOGISTIC_DEVIATION / deviation, jnp.exp(mean), 1.0, 1.0


class GLMGA(BetaPrimePower):
    """This is the generalised log-Moyal-gamma law, a gamma mixture of ``GlogM`` laws.

    Under it, 2 b Y^(1/sigma) ~ BetaPrime(a, 1/2). With B the beta function, its density for y > 0 is::

        (2 b)^a y^(-1/(2 sigma) - 1) / (sigma B(a, 1/2) (y^(-1/sigma) + 2 b)^(a + 1/2)).

    Its tail index is 1 / (2 sigma), and moments exist below that order. It is ``GB2(1 / sigma, (2 b)^-sigma, a, 1/2)``.

    Args:
        sigma: The weight of the upper tail, which is positive.
        a: The shape of the mixing gamma law, which is positive.
        b: The rate of the mixing gamma law, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        Z. Li, J. Beirlant and L. Yang, "A new class of copula regression models for modelling multivariate
        heavy-tailed data", section 2. Its sigma, a and b are the same as these.
    """

    sigma: ParameterValue
    a: ParameterValue
    b: ParameterValue
    links: ClassVar[dict[str, Link]] = {"sigma": LOG, "a": LOG_SHAPE, "b": LOG_POWER}
    _power_of_unit = ("b", "sigma")
    _beside_moments: ClassVar[dict[str, Domain]] = {"a": POSITIVE}

    def __init__(self, sigma: Numbers, a: Numbers, b: Numbers) -> None:
        self._store(sigma=sigma, a=a, b=b)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        centre, spread = cls._form_with_moments(mean, cv, further["a"], jnp.full_like(cv, 0.5))
        return {"sigma": spread, "b": 0.5 * jnp.exp(-centre / spread)}

    def _standard_form(self) -> tuple[Array, Array, Array, Array]:
        return -self.sigma * log(2.0 * self.b), self.sigma, self.a, jnp.full_like(self.a, 0.5)

    def _log_quantile(self, z: Array) -> Array:
        """Use that 1 / T ~ BetaPrime(1/2, a), whose quantile has a routine of its own."""
        return -self.sigma * (log(2.0 * self.b) + half_beta_logit_quantile(self.a, -z[None])[0])

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Start from a = 1, where log T has mean 2 log 2 and variance 2 pi^2 / 3."""
        sigma = deviation / (math.pi * math.sqrt(2.0 / 3.0))
        return sigma, 1.0, 2.0 * jnp.exp(-mean / sigma)


class GlogM(GammaPower):
    """This is the generalised log-Moyal law.

    Its cdf is erfc(sqrt((mu / y)^(1/sigma) / 2)) for y > 0. Its tail index is 1 / (2 sigma), and moments exist below
    that order. At sigma = 1 it is the Levy law with scale ``mu``.

    Args:
        sigma: The weight of the upper tail, which is positive.
        mu: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        Z. Li, J. Beirlant and L. Yang, "A new class of copula regression models for modelling multivariate
        heavy-tailed data", section 2. Its sigma is ``sigma``, and its theta is mu^(1/sigma).
    """

    sigma: ParameterValue
    mu: ParameterValue
    links: ClassVar[dict[str, Link]] = {"sigma": LOG, "mu": LOG}
    _direction = -1
    _gamma_shape = 0.5

    def __init__(self, sigma: Numbers, mu: Numbers) -> None:
        self._store(sigma=sigma, mu=mu)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        centre, spread = cls._form_with_moments(mean, cv)
        return {"sigma": spread, "mu": jnp.exp(centre + LOG_2 * spread)}

    def _standard_form(self) -> tuple[Array, Array]:
        return log(self.mu) - LOG_2 * self.sigma, self.sigma

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Use that log(2 G) has mean -(Euler's constant + log 2) and variance pi^2 / 2."""
        sigma = deviation * math.sqrt(2.0) / math.pi
        return sigma, jnp.exp(mean - (_EULER + LOG_2) * sigma)


class _ExponentialPower(GammaPower):
    """This is the base of the laws under which (Y / scale)^shape, or else its reciprocal, is standard exponential."""

    shape: ParameterValue
    scale: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG, "scale": LOG}

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._store(shape=shape, scale=scale)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        centre, spread = cls._form_with_moments(mean, cv)
        return {"shape": reciprocal(spread), "scale": jnp.exp(centre)}

    def _standard_form(self) -> tuple[Array, Array]:
        return log(self.scale), reciprocal(self.shape)

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        shape = _LOG_EXPONENTIAL_DEVIATION / deviation
        return shape, jnp.exp(mean + self._direction * _EULER / shape)


class Weibull(_ExponentialPower):
    """This is the Weibull law.

    Its survival function is exp(-(y / scale)^shape) for y > 0. All its moments exist. At shape 1 it is exponential.

    Args:
        shape: The power, which is positive. Below 1, the tail is heavier than an exponential one.
        scale: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Weibull Minimum Extreme Value Distribution". Its c is ``shape``, and its x is y / scale.
    """

    _direction = 1


class Frechet(_ExponentialPower):
    """This is the Frechet law, which is that of the reciprocal of a ``Weibull`` variable.

    Its cdf is exp(-(y / scale)^-shape) for y > 0. Moments exist below order ``shape``.

    Args:
        shape: The tail index, which is positive.
        scale: The scale, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Inverted Weibull Distribution". Its c is ``shape``, and its x is y / scale.
    """

    _direction = -1


class LogGamma(Margin):
    """This is the law of Y when log(1 + Y) is a gamma variable.

    Its density for y > 0 is::

        log(1 + y)^(shape - 1) (1 + y)^(-1/scale - 1) / (Gamma(shape) scale^shape).

    Moments exist below order 1 / scale. At shape 1 it is ``Lomax(1 / scale, 1)``.

    Args:
        shape: The shape of the gamma variable, which is positive.
        scale: The scale of the gamma variable, which is positive. It is not a scale of Y.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        V. Goulet and M. Pigeon, the R package actuar, manual page "The Loggamma Distribution". Its x is 1 + y, its
        shapelog is ``shape``, and its ratelog is 1 / scale.
    """

    shape: ParameterValue
    scale: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "scale": LOG}

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._store(shape=shape, scale=scale)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        """Use E[(1 + Y)^k] = (1 - k scale)^-shape, by which a ratio of the logs of two moments has no shape in it."""
        log_shifted_mean = log1p(mean)
        shifted_cv = cv * mean / (1.0 + mean)
        target = log1p(shifted_cv**2) / log_shifted_mean
        scale = spread_at(lambda s: -log1p(s * s / (1.0 - 2.0 * s)) / log1p(-s), target, jnp.full_like(cv, 0.5))
        return {"shape": -log_shifted_mean / log1p(-scale), "scale": scale}

    def _log_g(self, y: Array) -> Array:
        """Return the log of G = log(1 + Y) / scale, which is a gamma variable of scale 1."""
        return log(log1p(jnp.where(y > 0, y, 1.0))) - log(self.scale)

    def log_density(self, y: Array) -> Array:
        log_g = self._log_g(y)
        log_density_of_log_g = log_gamma_peak(self.shape) + log_gamma_fall(self.shape, log_g - log(self.shape))
        # The other terms are the log of the slope of log G in y.
        log_density = log_density_of_log_g - log_g - log(self.scale) - self.scale * jnp.exp(log_g)
        return jnp.where(y > 0, log_density, -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        return jnp.where(y > 0, gamma_logit_cdf(self.shape, self._log_g(y)), -far_logit(y))

    def quantile_at_logit(self, z: Array) -> Array:
        return expm1(self.scale * jnp.exp(gamma_log_quantile(self.shape, z)))

    def upper_moment(self, order: int, y: Array) -> Array:
        # This is the binomial expansion of ((1 + Y) - 1)^order. Tilting by (1 + Y)^k gives G the rate 1 - k scale.
        exists = order * self.scale < 1
        powers = jnp.arange(order + 1, dtype=y.dtype)[:, None]
        log_rates = log1p(-powers * jnp.where(exists, self.scale, 0.0)[None])
        shares_above = sigmoid(-gamma_logit_cdf(self.shape[None], self._log_g(y)[None] + log_rates))
        shifted_moments = jnp.exp(-self.shape[None] * log_rates) * jnp.where(y[None] > 0, shares_above, 1.0)
        moment = sum(math.comb(order, k) * (-1) ** (order - k) * shifted_moments[k] for k in range(order + 1))
        return jnp.where(exists, moment, jnp.inf)

    def start_statistics(self, y: Array) -> Array:
        return jnp.stack([log1p(y), log1p(y) ** 2])

    def start(self, means: Array) -> StartValues:
        shape = (means[0] / standard_deviation(means)) ** 2
        scale = standard_deviation(means) ** 2 / means[0]
        return shape, scale
