"""This module holds Pareto's law, its generalised form, which is the usual tail of a splice, and a lognormal blend."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..base._checks import FINITE, POSITIVE, Domain, Real
from ..base._links import IDENTITY, LOG, LOG_SHAPE, Link
from ..base._parametric import Parameter
from ..base._types import Numbers
from ..special._elementary import (
    expm1_ratio,
    far_logit,
    log,
    log1p,
    log1p_ratio,
    log_add,
    log_sigmoid,
    logit_from_log,
    reciprocal,
    sigmoid,
    softplus,
)
from ..special._normal import erfcx, normal_logit_cdf
from ..special._roots import increasing_root
from ._log_scale import LEAST_START_SPREAD, MomentSplit, Positive, standard_deviation
from ._margin import Margin
from ._moment_matching import MomentLimits
from ._types import ParameterValue, StartValues, Support

# A fit starts the shape on this rough line in the standard deviation of the log of the excess, which is 1.28 at
# shape 0 and 1.81 at shape 1.
_START_SHAPE_SLOPE = 1.2
_START_SHAPE_OFFSET = 1.3
# A positive shape gives no upper end, so every value is possible at the start.
_LEAST_START_SHAPE = 0.1
# This is the index of an upper tail that leaves the variance finite.
INDEX_WITH_VARIANCE = Domain(lambda index: (index > 2) & (index < math.inf), "be finite and exceed 2", 3.0)


class Pareto(Margin):
    """This is Pareto's law with a single parameter, of the values above ``loc``.

    Its survival function is (y / loc)^-shape for y >= loc, and moments exist below order ``shape``. Above any higher
    bound it is again Pareto's law with the same shape. It is ``GeneralisedPareto(1 / shape, loc / shape, loc)``.

    Args:
        shape: The tail index, which is positive.
        loc: The lower end, which is positive. A fit keeps it fixed.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy Reference Guide, "scipy.stats.pareto". Its b is ``shape``, and its scale is ``loc``.
    """

    shape: ParameterValue
    loc: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": LOG}

    def __init__(self, shape: Numbers, loc: Numbers = 1.0) -> None:
        self._store(shape=shape, loc=loc)

    def _parameters(self) -> dict[str, Parameter]:
        return super()._parameters() | {"loc": Parameter(POSITIVE)}

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        shape = 1.0 + jnp.sqrt(1.0 + reciprocal(cv * cv))
        return {"shape": shape, "loc": mean * (shape - 1.0) / shape}

    def support(self) -> Support:
        return self.loc, math.inf

    def _log_ratio(self, y: Array) -> Array:
        """Return log(y / loc), or 0 below the support. Going through the excess keeps the digits near ``loc``."""
        return log1p(jnp.where(y >= self.loc, y - self.loc, 0.0) * reciprocal(self.loc))

    def log_density(self, y: Array) -> Array:
        log_density = log(self.shape) - log(self.loc) - (self.shape + 1.0) * self._log_ratio(y)
        return jnp.where(y >= self.loc, log_density, -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        hazard = self.shape * self._log_ratio(y)
        positive_hazard = jnp.where(hazard > 0, hazard, 1.0)
        return jnp.where(hazard > 0, -logit_from_log(-positive_hazard), -far_logit(y))

    def quantile_at_logit(self, z: Array) -> Array:
        return self.loc * jnp.exp(softplus(z) * reciprocal(self.shape))

    def upper_moment(self, order: int, y: Array) -> Array:
        exists = self.shape > order
        tilted_shape = jnp.where(exists, self.shape - order, 1.0)
        share_above = jnp.exp(-tilted_shape * self._log_ratio(y))
        return jnp.where(exists, self.loc**order * self.shape / tilted_shape * share_above, jnp.inf)

    def start_statistics(self, y: Array) -> Array:
        return self._log_ratio(y)[None]

    def start(self, means: Array) -> StartValues:
        return [1.0 / jnp.maximum(means[0], LEAST_START_SPREAD)]


class GeneralisedPareto(Margin):
    """This is the generalised Pareto law, of the values above ``loc``.

    Its survival function is (1 + shape (y - loc) / scale)^(-1/shape) for y >= loc. At shape 0 the excess y - loc is
    exponential. At a positive shape it is ``Lomax(1 / shape, scale / shape)``, and moments exist below order
    1 / shape. A negative shape gives the upper end loc - scale / shape.

    Args:
        shape: The extreme value index, which is any finite number.
        scale: The scale of the excess, which is positive.
        loc: The lower end, which is any finite number. A fit keeps it fixed.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Generalized Pareto Distribution". Its c is ``shape``, and its x is (y - loc) / scale.
    """

    shape: ParameterValue
    scale: ParameterValue
    loc: ParameterValue
    links: ClassVar[dict[str, Link]] = {"shape": IDENTITY, "scale": LOG}
    _beside_moments: ClassVar[dict[str, Domain]] = {"loc": FINITE}
    _defaults_beside_moments: ClassVar[dict[str, float]] = {"loc": 0.0}

    def __init__(self, shape: Numbers, scale: Numbers, loc: Numbers = 0.0) -> None:
        self._store(shape=shape, scale=scale, loc=loc)

    def _parameters(self) -> dict[str, Parameter]:
        return super()._parameters() | {"loc": Parameter(FINITE)}

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        return MomentLimits(least_mean=further["loc"])

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        mean_excess = mean - further["loc"]
        shape = 0.5 * (1.0 - (mean_excess / (cv * mean)) ** 2)
        return {"shape": shape, "scale": mean_excess * (1.0 - shape)}

    def support(self) -> Support:
        is_bounded = self.shape < 0
        negative_shape = jnp.where(is_bounded, self.shape, -1.0)
        return self.loc, jnp.where(is_bounded, self.loc - self.scale / negative_shape, jnp.inf)

    def _cumulative_hazard(self, y: Array) -> tuple[Array, Array]:
        """Return -log P(Y > y), or 0 outside the support, and whether y is in the support."""
        excess = (y - self.loc) * reciprocal(self.scale)
        in_support = (excess >= 0) & (self.shape * excess > -1)
        excess = jnp.where(in_support, excess, 0.0)
        # The ratio log(1 + x) / x is smooth through shape 0, where a division by the shape is not.
        return excess * log1p_ratio(self.shape * excess), in_support

    def log_density(self, y: Array) -> Array:
        hazard, in_support = self._cumulative_hazard(y)
        return jnp.where(in_support, -log(self.scale) - (1.0 + self.shape) * hazard, -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        hazard, in_support = self._cumulative_hazard(y)
        logit_at_end = jnp.where(in_support | (y < self.loc), -far_logit(y), far_logit(y)).astype(y.dtype)
        positive_hazard = jnp.where(hazard > 0, hazard, 1.0)
        return jnp.where(hazard > 0, -logit_from_log(-positive_hazard), logit_at_end)

    def quantile_at_logit(self, z: Array) -> Array:
        # The cumulative hazard at this level is softplus(z).
        return self.loc + self.scale * softplus(z) * expm1_ratio(self.shape * softplus(z))

    def upper_moment(self, order: int, y: Array) -> Array:
        # The excess over y is again generalised Pareto, and (threshold + excess)^order is expanded binomially.
        exists = order * self.shape < 1
        threshold = jnp.where(y > self.loc, y, self.loc)
        shape = jnp.where(exists, self.shape, 0.0)
        excess_scale = self.scale + shape * (threshold - self.loc)
        conditional_moment = threshold**order
        excess_moment = 1.0
        for k in range(1, order + 1):
            excess_moment = excess_moment * k * excess_scale / (1.0 - k * shape)
            conditional_moment += float(math.comb(order, k)) * threshold ** (order - k) * excess_moment
        return jnp.where(exists, conditional_moment * sigmoid(-self.logit_cdf(y)), jnp.inf)

    def start_statistics(self, y: Array) -> Array:
        log_excess = log(jnp.where(y > self.loc, y - self.loc, 1.0))
        return jnp.stack([log_excess, log_excess * log_excess])

    def start(self, means: Array) -> StartValues:
        shape = jnp.maximum(_START_SHAPE_SLOPE * standard_deviation(means) - _START_SHAPE_OFFSET, _LEAST_START_SHAPE)
        # The mean of the log of the excess is below log(scale) by 0.58 at shape 0, and by nothing at shape 1.
        return shape, jnp.exp(means[0] + 0.5 - 0.5 * shape)


def _log_normal_mills(x: Array, rate: Array) -> Array:
    """Return log(phi(x) R(rate - x)), with phi the standard normal density and R its Mills ratio.

    R overflows at very negative arguments, so below 0 the two exponents are combined in advance.
    """
    argument = rate - x
    scaled_tail = erfcx(jnp.where(argument > 0, argument, 0.0) * math.sqrt(0.5))
    at_positive = log(scaled_tail) - 0.5 * x * x - math.log(2.0)
    log_tail = log_sigmoid(normal_logit_cdf(jnp.where(argument > 0, 0.0, -argument)))
    return jnp.where(argument > 0, at_positive, rate * (0.5 * rate - x) + log_tail)


class DoubleParetoLognormal(Positive):
    """This is the double Pareto-lognormal law, which has a lognormal centre and a power law in each tail.

    Under it, log Y = nu + tau Z + E_1 / alpha - E_2 / beta, for independent variables of which Z is standard normal
    and E_1 and E_2 are standard exponential. With s = (log y - nu) / tau, phi the standard normal density and R its
    Mills ratio, the density for y > 0 is::

        alpha beta / ((alpha + beta) y) phi(s) (R(alpha tau - s) + R(beta tau + s)).

    Moments exist below order ``alpha``. It tends to ``Lognormal(nu, tau)`` as both alpha and beta grow.

    Args:
        alpha: The index of the upper tail, which is positive.
        beta: The power of y like which the cdf falls towards 0. It is positive.
        tau: The standard deviation of the normal part of log Y, which is positive.
        nu: The mean of the normal part of log Y, which is any finite number.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Double Pareto Lognormal Distribution". Its mu is ``nu``, its sigma is ``tau``, and its
        alpha and beta are the same as these.
    """

    alpha: ParameterValue
    beta: ParameterValue
    tau: ParameterValue
    nu: ParameterValue
    links: ClassVar[dict[str, Link]] = {"alpha": LOG_SHAPE, "beta": LOG_SHAPE, "tau": LOG_SHAPE, "nu": IDENTITY}
    _beside_moments: ClassVar[dict[str, Domain]] = {"alpha": INDEX_WITH_VARIANCE, "beta": POSITIVE}

    def __init__(self, alpha: Numbers, beta: Numbers, tau: Numbers, nu: Numbers) -> None:
        self._store(alpha=alpha, beta=beta, tau=tau, nu=nu)

    @staticmethod
    def _squared_cv_of_tails(alpha: Real, beta: Real) -> Real:
        """Return the squared cv of exp(E_1 / alpha - E_2 / beta), from those of its two independent factors."""
        upper = 1.0 / (alpha * (alpha - 2.0))
        lower = 1.0 / (beta * (beta + 2.0))
        return upper + lower + upper * lower

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        least_cv = cls._squared_cv_of_tails(further["alpha"], further["beta"]) ** 0.5
        return MomentLimits(least_cv=least_cv, remedy="Its tails alone vary so much. Give a larger alpha or beta.")

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        alpha = further["alpha"]
        beta = further["beta"]
        tau_squared = log1p(cv * cv) - log1p(cls._squared_cv_of_tails(alpha, beta))
        nu = log(mean) - 0.5 * tau_squared + log1p(-reciprocal(alpha)) + log1p(reciprocal(beta))
        return {"tau": jnp.sqrt(tau_squared), "nu": nu}

    def _log_density_of_log(self, x: Array) -> Array:
        s = (x - self.nu) * reciprocal(self.tau)
        rates = jnp.stack(jnp.broadcast_arrays(self.alpha * self.tau, self.beta * self.tau))
        log_terms = _log_normal_mills(jnp.stack([s, -s]), rates)
        return log_add(*log_terms) - log(reciprocal(self.alpha) + reciprocal(self.beta))

    def _logit_cdf_of_log(self, x: Array) -> Array:
        """Write each tail as a sum of two positive terms, as E_1 / alpha - E_2 / beta is a mixture of +E and -E.

        The first axis holds the lower tail and then the upper, which is the same formula with -s and the rates swapped.
        """
        s = (x - self.nu) * reciprocal(self.tau)
        s, upper_rate, lower_rate = jnp.broadcast_arrays(s, self.alpha * self.tau, self.beta * self.tau)
        both_signs = jnp.stack([s, -s])
        # The second pair of rates is 0, at which the function gives log Phi(s) and log Phi(-s).
        rates = jnp.stack([jnp.stack([upper_rate, lower_rate]), 0.0 * both_signs])
        log_mills, log_normal_tails = _log_normal_mills(both_signs[None], rates)
        mixture_weights = jnp.stack([lower_rate, upper_rate]) * reciprocal(upper_rate + lower_rate)[None]
        # The exponential that points away from a tail takes some of the normal's probability out of it.
        log_remaining = log_normal_tails + log1p(-mixture_weights * jnp.exp(log_mills - log_normal_tails))
        log_added = log(mixture_weights[::-1]) + log_mills[::-1]
        log_tails = log_add(log_remaining, log_added)
        return log_tails[0] - log_tails[1]

    def _log_quantile(self, z: Array) -> Array:
        start = self.nu + 0.0 * z
        return increasing_root(lambda x: self._logit_cdf_of_log(x) - z, start)

    def _moment_split(self, order: int, x: Array) -> MomentSplit:
        """Use that tilting by Y^order gives another double Pareto-lognormal law."""
        exists = self.alpha > order
        tilted = self._replace(
            alpha=jnp.where(exists, self.alpha - order, 1.0), beta=self.beta + order, nu=self.nu + order * self.tau**2
        )
        log_moment = log(self.alpha / tilted.alpha * self.beta / tilted.beta) + 0.5 * order * (self.nu + tilted.nu)
        return MomentSplit(exists, log_moment, tilted._logit_cdf_of_log(x))

    def _start_from_log_moments(self, mean: Array, deviation: Array) -> StartValues:
        """Give half of the variance to the normal part, and a quarter to each exponential."""
        return 2.0 / deviation, 2.0 / deviation, math.sqrt(0.5) * deviation, mean
