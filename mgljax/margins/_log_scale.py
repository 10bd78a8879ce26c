"""This module holds the bases of the laws of positive values Y that are simple in X = log Y.

``Positive`` turns a description of X into a margin's kernels. Its two subclasses describe X as a linear function of
the log of a beta prime or a gamma variable. The laws themselves are in ``_positive``, ``_severities`` and ``_pareto``.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..special._beta_cdf import beta_logit_cdf
from ..special._beta_inverse import beta_logit_quantile
from ..special._elementary import far_logit, log, log_sigmoid, log_softplus, logit_from_log_log, reciprocal, softplus
from ..special._gamma import log_beta, log_gamma, log_gamma_excess
from ..special._gamma_law import gamma_logit_cdf
from ..special._normal import erfc_inverse_from_log, half_gamma_logit_cdf
from ._margin import Margin
from ._moment_matching import centre_and_spread
from ._types import StartValues

# A measure of a sample's spread is at least this, so that nearly equal values give finite starting values.
LEAST_START_SPREAD = 1e-8
# A log that is held near that of ``far_logit`` may pass it by this much, so that its exponential surely does too.
_PAST_FAR_LOGIT = 0.1


def standard_deviation(means: Array) -> Array:
    """Return a positive standard deviation, from the means of a variable and of its square."""
    return jnp.sqrt(jnp.maximum(means[1] - means[0] ** 2, LEAST_START_SPREAD))


def log_or_zero(y: Array) -> Array:
    """Return log y, with a harmless 0 where y is not positive."""
    return log(jnp.where(y > 0, y, 1.0))


class MomentSplit(NamedTuple):
    """This describes a moment E[Y^order], and how it is split at one value of log Y."""

    exists: Array
    log_moment: Array
    logit_share_below: Array


class Positive(Margin):
    """This is the base of the laws of positive values. A subclass describes X = log Y."""

    def _log_density_of_log(self, x: Array) -> Array:
        """Return the log-density of X at x."""
        raise NotImplementedError

    def _logit_cdf_of_log(self, x: Array) -> Array:
        """Return the logit of P(X <= x)."""
        raise NotImplementedError

    def _log_quantile(self, z: Array) -> Array:
        """Return the quantile of X at the logit z."""
        raise NotImplementedError

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Return whether E[Y^order] exists, its log, and the logit of the share of it that lies below X = x.

        That share is the cdf of the law tilted by Y^order, which is often in the same family.
        """
        raise NotImplementedError

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Return parameters under which X has about this mean and standard deviation."""
        raise NotImplementedError

    def log_density(self, y: Array) -> Array:
        x = log_or_zero(y)
        return jnp.where(y > 0, self._log_density_of_log(x) - x, -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        return jnp.where(y > 0, self._logit_cdf_of_log(log_or_zero(y)), -far_logit(y))

    def quantile_at_logit(self, z: Array) -> Array:
        return jnp.exp(self._log_quantile(z))

    def upper_moment(self, order: int, y: Array) -> Array:
        split = self._moment_split(order, log_or_zero(y))
        log_share_above = jnp.where(y > 0, log_sigmoid(-split.logit_share_below), 0.0)
        return jnp.where(split.exists, jnp.exp(split.log_moment + log_share_above), jnp.inf)

    def start_statistics(self, y: Array) -> Array:
        x = log_or_zero(y)
        return jnp.stack([x, x * x])

    def start(self, means: Array) -> StartValues:
        return self._start_from_log_moments(means[0], standard_deviation(means))


class BetaPrimePower(Positive):
    """This is the base of the laws with log Y = centre + spread * log T, for T ~ BetaPrime(p, q).

    log T is the logit of a Beta(p, q) variable.
    """

    def _standard_form(self) -> tuple[Array, Array, Array, Array]:
        """Return centre, spread, p and q in terms of the law's parameters."""
        raise NotImplementedError

    @staticmethod
    def _form_with_moments(mean: Array, cv: Array, p: Array, q: Array) -> tuple[Array, Array]:
        """Return the centre and the spread at which the law with these shapes has this mean and cv."""
        # These are the moments of T q / p, whose logs stay small at large shapes.
        centre, spread = centre_and_spread(lambda s: log_gamma_excess(p, s) + log_gamma_excess(q, -s), mean, cv, q)
        return centre - spread * log(p / q), spread

    def _log_density_of_log(self, x: Array) -> Array:
        centre, spread, p, q = self._standard_form()
        log_t = (x - centre) * reciprocal(spread)
        return -p * softplus(-log_t) - q * softplus(log_t) - log_beta(p, q) - log(spread)

    def _logit_cdf_of_log(self, x: Array) -> Array:
        centre, spread, p, q = self._standard_form()
        return beta_logit_cdf(p, q, (x - centre) * reciprocal(spread))

    def _log_quantile(self, z: Array) -> Array:
        centre, spread, p, q = self._standard_form()
        return centre + spread * beta_logit_quantile(p, q, z)

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Use that tilting by T^power gives BetaPrime(p + power, q - power)."""
        centre, spread, p, q = self._standard_form()
        exists = order * spread < q
        power = jnp.where(exists, order * spread, 0.0)
        # This is log(B(p + power, q - power) / B(p, q)), in terms that do not cancel at large shapes.
        log_t_moment = log_gamma_excess(p, power) - log_gamma_excess(q - power, power) + power * log(p / (q - power))
        log_moment = order * centre + log_t_moment
        return MomentSplit(exists, log_moment, beta_logit_cdf(p + power, q - power, (x - centre) / spread))


class GammaPower(Positive):
    """This is the base of the laws with log Y = centre + direction * spread * log G, for a gamma variable G.

    G has the scale 1 and the shape 1 or 1/2, for which its cdf is 1 - exp(-g) or erf(sqrt g).
    """

    _direction: ClassVar[int]  # It is 1 if Y rises with G, and -1 if Y falls.
    _gamma_shape: ClassVar[float] = 1.0

    def _standard_form(self) -> tuple[Array, Array]:
        """Return centre and spread in terms of the law's parameters."""
        raise NotImplementedError

    @classmethod
    def _form_with_moments(cls, mean: Array, cv: Array) -> tuple[Array, Array]:
        """Return the centre and the spread at which the law has this mean and cv."""
        shape = jnp.full_like(cv, cls._gamma_shape)
        tail_index = shape if cls._direction < 0 else None
        # These are the moments of a power of G / shape.
        centre, spread = centre_and_spread(lambda s: log_gamma_excess(shape, cls._direction * s), mean, cv, tail_index)
        return centre - cls._direction * spread * math.log(cls._gamma_shape), spread

    def _log_g(self, x: Array) -> Array:
        """Return the value of log G at which log Y is x."""
        centre, spread = self._standard_form()
        return self._direction * (x - centre) * reciprocal(spread)

    def _bounded_log_g(self, x: Array) -> Array:
        """Return log G, held at the point beyond which the logit of its cdf stands for infinity in any case."""
        return jnp.minimum(self._log_g(x), math.log(far_logit(x)) + _PAST_FAR_LOGIT)

    def _log_density_of_log(self, x: Array) -> Array:
        log_g = self._log_g(x)
        # An infinite exponential would put NaN into reverse-mode derivatives, even from a row that is left out.
        overflows = log_g > math.log(jnp.finfo(log_g.dtype).max) - 1.0
        g = jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0.0, log_g)))
        _, spread = self._standard_form()
        return self._gamma_shape * log_g - g - math.lgamma(self._gamma_shape) - log(spread)

    def _logit_cdf_of_log(self, x: Array) -> Array:
        log_g = self._bounded_log_g(x)
        gamma_logit = -logit_from_log_log(log_g) if self._gamma_shape == 1 else half_gamma_logit_cdf(log_g)
        return self._direction * gamma_logit

    def _log_quantile(self, z: Array) -> Array:
        centre, spread = self._standard_form()
        gamma_logit = self._direction * z
        if self._gamma_shape == 1:
            log_g = log_softplus(gamma_logit)
        else:
            log_g = 2.0 * log(erfc_inverse_from_log(log_sigmoid(-gamma_logit)))
        return centre + self._direction * spread * log_g

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Use that tilting by a power of G adds that power to its shape."""
        centre, spread = self._standard_form()
        tilted_shape = self._gamma_shape + order * self._direction * spread
        safe_shape = jnp.where(tilted_shape > 0, tilted_shape, 1.0)
        log_moment = order * centre + log_gamma(safe_shape) - math.lgamma(self._gamma_shape)
        logit_share_below = self._direction * gamma_logit_cdf(safe_shape, self._bounded_log_g(x))
        return MomentSplit(tilted_shape > 0, log_moment, logit_share_below)
