"""This module holds the laws on the whole real line: the normal and Student's t."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import Domain, Real, is_traced
from ..base._links import IDENTITY, LOG, LOG_SHAPE, Link
from ..base._types import Numbers
from ..special._elementary import far_logit, log, log1p, reciprocal, sigmoid
from ..special._gamma import LOG_SQRT_2PI, log_gamma_excess
from ..special._normal import normal_logit_cdf, normal_quantile
from ..special._student import student_angle, student_level, student_logit_cdf
from ..special._undefined import undefined_slope
from ._margin import Margin
from ._moment_matching import MomentLimits
from ._pareto import INDEX_WITH_VARIANCE
from ._types import ParameterValue, StartValues, Support

# E[Y^2] - E[Y]^2 may cancel to nothing, so a fit's first variance is at least this many rounding errors of E[Y^2].
_LEAST_START_VARIANCE_IN_EPSILONS = 64.0
# Student's t starts from these degrees of freedom, and from a scale of this share of the standard deviation.
_START_DF = 5.0
_START_SCALE_SHARE = 0.9


def _log1p_square(t: Array, factor: Array) -> Array:
    """Return log(1 + factor t^2), also where the square overflows."""
    is_huge = (jnp.abs(t) > far_logit(t)) & (factor > 0)
    moderate_root = jnp.where(is_huge, 0.0, t) * jnp.sqrt(factor)
    huge_root = jnp.where(is_huge, jnp.abs(t) * jnp.sqrt(factor), 1.0)
    return jnp.where(is_huge, 2.0 * log(huge_root), log1p(moderate_root * moderate_root))


class _LocationScale(Margin):
    """This is the base of the laws of Y = mu + sigma T.

    A subclass describes T, whose density f has (1 + t^2 / df) f' = -(1 + 1 / df) t f. The normal law has 1 / df = 0.
    """

    mu: ParameterValue
    sigma: ParameterValue
    _location = "mu"

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        return MomentLimits(least_mean=-math.inf)

    def _log_standard_density(self, t: Array) -> Array:
        """Return the log-density of T."""
        raise NotImplementedError

    def _inverse_df(self) -> Array:
        """Return 1 / df."""
        raise NotImplementedError

    def _standardised(self, y: Array) -> Array:
        """Return the value of T at which Y is y."""
        return jnp.asarray(y - self.mu) * reciprocal(self.sigma)

    def support(self) -> Support:
        return -np.inf, np.inf

    def log_density(self, y: Array) -> Array:
        return self._log_standard_density(self._standardised(y)) - log(self.sigma)

    def upper_moment(self, order: int, y: Array) -> Array:
        # This is the binomial expansion in T, whose partial moments follow from integration by parts.
        exists = order * self._inverse_df() < 1
        is_whole_moment = y <= -far_logit(y)
        inverse_df = jnp.where(exists, self._inverse_df(), 0.0)
        t = jnp.where(is_whole_moment, 0.0, self._standardised(y))
        log_boundary_term = self._log_standard_density(t) + _log1p_square(t, inverse_df)
        boundary_term = jnp.where(is_whole_moment, 0.0, jnp.exp(log_boundary_term))
        # The entry k holds E[T^k; T > t]. That at -1 only starts the recurrence, which multiplies it by 0.
        t_moments = {-1: jnp.zeros_like(t), 0: jnp.where(is_whole_moment, 1.0, sigmoid(-self.logit_cdf(y)))}
        for k in range(1, order + 1):
            t_moments[k] = ((k - 1) * t_moments[k - 2] + boundary_term) / (1.0 - k * inverse_df)
            boundary_term = boundary_term * t
        terms = (
            float(math.comb(order, k)) * self.mu ** (order - k) * self.sigma**k * t_moments[k] for k in range(order + 1)
        )
        return jnp.where(exists, sum(terms), jnp.inf)

    def variance(self) -> Array:
        # The law is centred first, as E[Y^2] - E[Y]^2 cancels when mu is large.
        variance = self._replace(mu=0.0 * self.mu).moment(2)
        return undefined_slope(variance, self.mu, jnp.isinf(variance)) if is_traced(self.mu) else variance

    def start(self, means: Array) -> StartValues:
        least_variance = _LEAST_START_VARIANCE_IN_EPSILONS * jnp.finfo(means.dtype).eps * means[1]
        return means[0], jnp.sqrt(jnp.maximum(means[1] - means[0] ** 2, least_variance))


class Normal(_LocationScale):
    """This is the normal law.

    Its density is exp(-t^2 / 2) / (sigma sqrt(2 pi)), with t = (y - mu) / sigma. It is the limit of ``StudentT`` as
    the degrees of freedom grow.

    Args:
        mu: The mean, which is any finite number.
        sigma: The standard deviation, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Normal Distribution". Its x is (y - mu) / sigma.
    """

    links: ClassVar[dict[str, Link]] = {"mu": IDENTITY, "sigma": LOG}

    def __init__(self, mu: Numbers, sigma: Numbers) -> None:
        self._store(mu=mu, sigma=sigma)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        return {"mu": mean, "sigma": cv * jnp.abs(mean)}

    def _inverse_df(self) -> Array:
        return jnp.zeros_like(self.sigma)

    def _log_standard_density(self, t: Array) -> Array:
        return -0.5 * t * t - LOG_SQRT_2PI

    def logit_cdf(self, y: Array) -> Array:
        # The logit is about t^2 / 2, so beyond this reach it stands for infinity in any case.
        reach = 2.0 * math.sqrt(far_logit(y))
        return normal_logit_cdf(jnp.clip(self._standardised(y), -reach, reach))

    def quantile_at_logit(self, z: Array) -> Array:
        return self.mu + self.sigma * normal_quantile(z)


class StudentT(_LocationScale):
    """This is Student's t law, with a location and a scale.

    With t = (y - mu) / sigma, its density is::

        Gamma((df + 1) / 2) / (Gamma(df / 2) sigma sqrt(pi df)) (1 + t^2 / df)^(-(df + 1) / 2).

    Moments exist below order ``df``. It is Cauchy's law at df = 1, and tends to ``Normal`` as df grows.

    Args:
        mu: The median, which is any finite number.
        sigma: The scale, which is positive. The variance is sigma^2 df / (df - 2), for df > 2.
        df: The degrees of freedom, which are positive and need not be whole.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Student t Distribution". Its nu is ``df``, and its x is (y - mu) / sigma.
    """

    df: ParameterValue
    links: ClassVar[dict[str, Link]] = {"mu": IDENTITY, "sigma": LOG, "df": LOG_SHAPE}
    _beside_moments: ClassVar[dict[str, Domain]] = {"df": INDEX_WITH_VARIANCE}

    def __init__(self, mu: Numbers, sigma: Numbers, df: Numbers) -> None:
        self._store(mu=mu, sigma=sigma, df=df)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        return {"mu": mean, "sigma": cv * jnp.abs(mean) * jnp.sqrt(1.0 - 2.0 / further["df"])}

    def _inverse_df(self) -> Array:
        return reciprocal(self.df)

    def _log_standard_density(self, t: Array) -> Array:
        log_peak = log_gamma_excess(0.5 * self.df, jnp.full_like(self.df, 0.5)) - LOG_SQRT_2PI
        return log_peak - 0.5 * (self.df + 1.0) * _log1p_square(t, self._inverse_df())

    def logit_cdf(self, y: Array) -> Array:
        t_over_root_df = self._standardised(y) / jnp.sqrt(self.df)
        return student_logit_cdf(self.df, t_over_root_df, jnp.zeros_like(t_over_root_df))

    def quantile_at_logit(self, z: Array) -> Array:
        # t / sqrt(df) is the tangent of an angle, which comes as its sine and depth = -log(cosine^2).
        sine, depth = student_angle(self.df, student_level(z[None]))
        return self.mu + self.sigma * jnp.sqrt(self.df) * sine[0] * jnp.exp(0.5 * depth[0])

    def start(self, means: Array) -> StartValues:
        mean, deviation = super().start(means)
        return mean, _START_SCALE_SHARE * deviation, _START_DF
