"""This module holds the laws of counts, and the base that finds their quantiles and moments."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ..base._checks import Real
from ..base._links import LOG, LOGIT, Link
from ..base._sizes import BINOMIAL_TRIALS, checked_size
from ..base._types import Numbers
from ..runtime._sharding import while_loop
from ..special._beta_cdf import beta_logit_cdf
from ..special._elementary import epsilon, far_logit, log, log1p, log_probability_between, logit, reciprocal
from ..special._gamma import log_beta, log_gamma, log_gamma_excess
from ..special._gamma_law import gamma_logit_cdf, log_gamma_fall, log_gamma_peak
from ._guards import reaches
from ._margin import Margin, start_probability
from ._moment_matching import MomentLimits
from ._types import FloatOrArray, ParameterValue, StartValues, Support

_MAX_SEARCH_STEPS = 200
# Until a count is known to be high enough, the search for a quantile multiplies its trial by about this.
_SEARCH_GROWTH = 4.0
# A sample of zeros has the mean 0, whose log no fit can start from.
_LEAST_START_MEAN = 1e-3
# A fit starts phi within these. Its moment estimate is negative in a sample whose variance is below its mean.
_START_DISPERSION_RANGE = (0.05, 20.0)
# The likelihood flattens as phi falls to 0, where the law becomes Poisson's.
_DISPERSION_LINK = Link(0.0, reach=(-36.0, 24.0), flat_below=True)


def _stirling_partitions(n: int, k: int) -> int:
    """Return the Stirling number of the second kind, which counts the partitions of n items into k groups."""
    return sum((-1) ** j * math.comb(k, j) * int((k - j) ** n) for j in range(k + 1)) // math.factorial(k)


class _Bracket(NamedTuple):
    """This is the state of the search for a quantile, which lies above ``too_low`` and at most at ``high_enough``."""

    steps: Array
    too_low: Array
    high_enough: Array


class Count(Margin):
    """This is the base of the package's laws on 0, 1, 2, ... Each has its mean as the attribute ``lam``."""

    lam: ParameterValue
    discrete = True

    def _log_mass(self, k: Array) -> Array:
        """Return log P(Y = k), for whole numbers k >= 0."""
        raise NotImplementedError

    def _logit_cdf_at_count(self, k: Array) -> Array:
        """Return the logit of P(Y <= k), for whole numbers k >= 0."""
        raise NotImplementedError

    def _size_biased(self) -> Self:
        """Return the law of Y - 1 when each outcome is weighted by Y."""
        raise NotImplementedError

    def log_density(self, y: Array) -> Array:
        k = lax.stop_gradient(y)
        is_count = (k >= 0) & (k == jnp.floor(k))
        return jnp.where(is_count, self._log_mass(jnp.where(is_count, k, 0.0)), -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        k = jnp.floor(lax.stop_gradient(jnp.maximum(y, 0.0)))
        return jnp.where(y >= 0, self._logit_cdf_at_count(k), -far_logit(y))

    def quantile_at_logit(self, z: Array) -> Array:
        # The search climbs from the mean until it has passed the quantile, and then bisects.
        law, z = lax.stop_gradient((self, z))

        def narrow(bracket: _Bracket) -> _Bracket:
            steps, too_low, high_enough = bracket
            midpoint = 0.5 * (too_low + high_enough + 1.0)
            next_climb = _SEARCH_GROWTH * (too_low + 1.0) + law.lam
            trial = jnp.floor(jnp.where(high_enough < jnp.inf, midpoint, next_climb))
            # A row that has finished tries its answer again, while the loop goes on for the rest.
            trial = jnp.where(high_enough - too_low > 1, jnp.minimum(trial, high_enough - 1.0), high_enough)
            is_enough = reaches(law._logit_cdf_at_count(trial), z)
            return _Bracket(steps + 1, jnp.where(is_enough, too_low, trial), jnp.where(is_enough, trial, high_enough))

        def is_unfinished(bracket: _Bracket) -> Array:
            steps, too_low, high_enough = bracket
            # Neighbouring floats are more than 1 apart among very large counts.
            is_wide = high_enough - too_low > 1.0 + epsilon(z) * jnp.abs(too_low)
            return (steps < _MAX_SEARCH_STEPS) & jnp.any(is_wide)

        all_counts = _Bracket(jnp.int32(0), jnp.full_like(z, -1.0), jnp.full_like(z, jnp.inf))
        return while_loop(is_unfinished, narrow, all_counts).high_enough

    def _moment_between(self, order: int, lower: Array, upper: float, log_scale: Array | float = 0.0) -> Array:
        """Return E[Y^order; lower < Y <= upper] / exp(log_scale), from the factorial moments.

        Y^order is a sum of the products Y (Y - 1) ... (Y - k + 1), with Stirling's numbers as coefficients. The share
        of such a product's mean that lies in an interval is a probability under the law size-biased k times.
        """
        biased_law = self
        factorial_moment = jnp.ones_like(lower)
        total = jnp.zeros_like(lower)
        for k in range(1, order + 1):
            factorial_moment = factorial_moment * biased_law.lam
            biased_law = biased_law._size_biased()
            if upper < math.inf:
                upper_logit = biased_law.logit_cdf(jnp.full_like(lower, upper - k))
            else:
                upper_logit = jnp.full_like(lower, far_logit(lower))
            share = jnp.exp(log_probability_between(biased_law.logit_cdf(lower - k), upper_logit) - log_scale)
            total += float(_stirling_partitions(order, k)) * factorial_moment * jnp.where(lower < upper, share, 0.0)
        return total

    def upper_moment(self, order: int, y: Array) -> Array:
        return self._moment_between(order, y, math.inf)


class Poisson(Count):
    """This is the Poisson law, whose mean and variance are both ``lam``.

    P(Y = k) = exp(-lam) lam^k / k!, for k = 0, 1, 2, ... It is the limit of ``NegativeBinomial`` as phi falls to 0.

    Args:
        lam: The mean, which is positive.

    Raises:
        ValueError: If the mean is out of range.

    References:
        SciPy User Guide, "Poisson Distribution". Its lambda is ``lam``.
    """

    links: ClassVar[dict[str, Link]] = {"lam": LOG}

    def __init__(self, lam: Numbers) -> None:
        self._store(lam=lam)

    def _log_mass(self, k: Array) -> Array:
        # This is written as a gamma density in lam, whose terms of order k log k are cancelled in advance.
        return log_gamma_peak(k + 1.0) + log_gamma_fall(k + 1.0, log(self.lam * reciprocal(k + 1.0))) - log(self.lam)

    def _log_zero(self, like: Array) -> Array:
        return -self.lam

    def _logit_cdf_at_count(self, k: Array) -> Array:
        # P(Y <= k) is the probability that a gamma variable of shape k + 1 exceeds lam.
        return -gamma_logit_cdf(k + 1.0, log(self.lam))

    def _size_biased(self) -> Self:
        return self

    def start(self, means: Array) -> StartValues:
        return [jnp.maximum(means[0], _LEAST_START_MEAN)]


class NegativeBinomial(Count):
    """This is the negative binomial law, with mean ``lam`` and variance lam + phi lam^2.

    With n = 1 / phi and p = 1 / (1 + phi lam), for k = 0, 1, 2, ...::

        P(Y = k) = Gamma(k + n) / (Gamma(n) k!) p^n (1 - p)^k.

    It is geometric at phi = 1, and tends to ``Poisson`` as phi falls to 0.

    Args:
        lam: The mean, which is positive.
        phi: The dispersion, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Negative Binomial Distribution". Its n and p are those above.
    """

    phi: ParameterValue
    links: ClassVar[dict[str, Link]] = {"lam": LOG, "phi": _DISPERSION_LINK}

    def __init__(self, lam: Numbers, phi: Numbers) -> None:
        self._store(lam=lam, phi=phi)

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        remedy = "That is the cv of Poisson counts with this mean. Use Poisson, or for less, Binomial."
        return MomentLimits(least_cv=abs(mean) ** -0.5, remedy=remedy)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        return {"lam": mean, "phi": cv * cv - reciprocal(mean)}

    def _log_mass(self, k: Array) -> Array:
        # The factor n^k is taken out of the ratio of gamma functions, so that no term grows as phi falls to 0.
        n = reciprocal(self.phi)
        return (
            log_gamma_excess(n, k)
            - log_gamma(k + 1.0)
            - k * log(self.phi + reciprocal(self.lam))
            - n * log1p(self.phi * self.lam)
        )

    def _log_zero(self, like: Array) -> Array:
        return -log1p(self.phi * self.lam) * reciprocal(self.phi)

    def _logit_cdf_at_count(self, k: Array) -> Array:
        # P(Y <= k) is the cdf of Beta(n, k + 1) at p, whose logit is -log(phi lam).
        return beta_logit_cdf(reciprocal(self.phi), k + 1.0, -log(self.phi * self.lam))

    def _size_biased(self) -> Self:
        return self._replace(lam=self.lam * (1.0 + self.phi), phi=self.phi / (1.0 + self.phi))

    def start(self, means: Array) -> StartValues:
        mean = jnp.maximum(means[0], _LEAST_START_MEAN)
        dispersion = (means[1] - mean) / mean**2 - 1.0
        return mean, jnp.clip(dispersion, *_START_DISPERSION_RANGE)


class Binomial(Count):
    """This is the law of the number of successes in a fixed number of independent trials.

    With n trials, P(Y = k) = C(n, k) p^k (1 - p)^(n - k), for k = 0, 1, ..., n. One trial gives ``Bernoulli``.

    Args:
        trials: The number of trials, which is one whole number from 1 to 2^53. A fit keeps it fixed.
        p: The probability of success in each trial, strictly between 0 and 1.

    Raises:
        ValueError: If an argument is out of range.
        TypeError: If ``trials`` is not a whole number.

    References:
        SciPy User Guide, "Binomial Distribution". Its n is ``trials``, and its p is ``p``.
    """

    p: ParameterValue
    trials: int = 1
    links: ClassVar[dict[str, Link]] = {"p": LOGIT}

    def __init__(self, trials: int, p: Numbers) -> None:
        self._store(trials=checked_size("Binomial's trials", trials, 1, BINOMIAL_TRIALS), p=p)

    def __repr__(self) -> str:
        return self._describe("trials")

    @property
    def lam(self) -> FloatOrArray:
        """Return the mean, which is ``trials`` times ``p``."""
        return self.trials * self.p

    def support(self) -> Support:
        return 0.0, float(self.trials)

    def _log_mass(self, k: Array) -> Array:
        n = self.trials
        successes = jnp.minimum(k, n)
        log_ways = -math.log(n + 1) - log_beta(successes + 1.0, n - successes + 1.0) if n > 1 else 0.0
        return jnp.where(k <= n, log_ways + successes * log(self.p) + (n - successes) * log1p(-self.p), -jnp.inf)

    def _log_zero(self, like: Array) -> Array:
        return self.trials * log1p(-self.p)

    def _logit_cdf_at_count(self, k: Array) -> Array:
        # P(Y <= k) is the cdf of Beta(n - k, k + 1) at 1 - p, and with one trial it is 1 - p itself.
        safe_k = jnp.where(k < self.trials, k, 0.0)
        logit_failure = -logit(self.p)
        z = beta_logit_cdf(self.trials - safe_k, safe_k + 1.0, logit_failure) if self.trials > 1 else logit_failure
        return jnp.where(k < self.trials, z, far_logit(k))

    def _size_biased(self) -> Self:
        return self._replace(trials=max(self.trials - 1, 0))

    def start(self, means: Array) -> StartValues:
        return [start_probability(means[0] / self.trials)]


class Bernoulli(Binomial):
    """This law is 1 with probability ``p``, and otherwise 0.

    It is ``Binomial`` with one trial. Covariates on ``p`` give logistic regression.

    Args:
        p: The probability of 1, strictly between 0 and 1.

    Raises:
        ValueError: If the probability is out of range.

    References:
        SciPy User Guide, "Bernoulli Distribution". Its p is ``p``.
    """

    def __init__(self, p: Numbers) -> None:
        self._store(p=p)

    def __repr__(self) -> str:
        return self._describe()
