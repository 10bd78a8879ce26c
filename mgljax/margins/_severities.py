"""The everyday laws of claim sizes: gamma, Lomax, Burr and inverse Gaussian."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base._links import LOG, LOG_SHAPE, Link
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
from ._positive import BetaPrimePower, Positive, log_or_zero

# Gauss-Legendre with four nodes on [0, 1].
_NODES = 0.5 + 0.5 * np.array([-0.8611363115940526, -0.3399810435848563, 0.3399810435848563, 0.8611363115940526])
_WEIGHTS = 0.5 * np.array([0.3478548451374538, 0.6521451548625461, 0.6521451548625461, 0.3478548451374538])
_MILLS_SERIES = (1.0, -3.0, 15.0, -105.0, 945.0, -10395.0, 135135.0, -2027025.0)


class Gamma(Positive):
    """The gamma law, with mean shape * scale. Covariates on ``scale`` give the gamma GLM with a log link."""

    shape: Any
    scale: Any
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "scale": LOG}

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self._store(shape=shape, scale=scale)

    def _log_density_of_log(self, x: Array) -> Array:
        return log_gamma_peak(self.shape) + log_gamma_fall(self.shape, x - log(self.scale) - log(self.shape))

    def _logit_cdf_of_log(self, x: Array) -> Array:
        return gamma_logit_cdf(self.shape, x - log(self.scale))

    def _log_quantile(self, z: Array) -> Array:
        return log(self.scale) + gamma_log_quantile(self.shape, z)

    def _tilted(self, order: int, x: Array) -> tuple[Array, Array, Array]:
        log_moment = order * log(self.shape * self.scale) + log_gamma_excess(self.shape, jnp.full_like(x, order))
        return self.shape > 0, log_moment, gamma_logit_cdf(self.shape + order, x - log(self.scale))

    def start_statistics(self, y: Array) -> Array:
        return jnp.stack([y, log_or_zero(y)])

    def start(self, means: Array) -> Sequence[Any]:
        gap = jnp.maximum(log(means[0]) - means[1], 1e-8)
        shape = (3.0 - gap + jnp.sqrt((gap - 3.0) ** 2 + 24.0 * gap)) / (12.0 * gap)
        return shape, means[0] / shape


class _BurrForm(BetaPrimePower):
    """With p = 1 the incomplete beta function is elementary."""

    def _log_density_of_log(self, x: Array) -> Array:
        centre, spread, _, q = self._form()
        s = (x - centre) * reciprocal(spread)
        return log(q * reciprocal(spread)) - softplus(-s) - q * softplus(s)

    def _logit_cdf_of_log(self, x: Array) -> Array:
        centre, spread, _, q = self._form()
        return -logit_from_log_log(log(q) + log_softplus((x - centre) * reciprocal(spread)))

    def _log_quantile(self, z: Array) -> Array:
        centre, spread, _, q = self._form()
        return centre - spread * logit_from_log_log(log_softplus(z) - log(q))


class Lomax(_BurrForm):
    """Pareto II: the survival function is (1 + y / scale)^-shape. Moments exist below order ``shape``."""

    shape: Any
    scale: Any
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "scale": LOG}

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self._store(shape=shape, scale=scale)

    def _form(self) -> tuple[Array, Array, Array, Array]:
        return log(self.scale), jnp.ones_like(self.shape), jnp.ones_like(self.shape), self.shape

    def _from_log_moments(self, mean: Array, deviation: Array) -> Sequence[Any]:
        # log Y has variance pi^2 / 6 + trigamma(shape), and trigamma is about 1 / shape + 1 / shape^2.
        excess = jnp.maximum(deviation**2 - math.pi**2 / 6.0, 0.3)
        shape = (1.0 + jnp.sqrt(1.0 + 4.0 * excess)) / (2.0 * excess)
        return shape, shape * jnp.exp(mean + 0.58 - 0.58 / shape)


class Burr(_BurrForm):
    """Burr XII: the survival function is (1 + (y / scale)^power)^-shape. Moments exist below order shape * power."""

    shape: Any
    power: Any
    scale: Any
    links: ClassVar[dict[str, Link]] = {"shape": LOG_SHAPE, "power": LOG, "scale": LOG}

    def __init__(self, shape: ArrayLike, power: ArrayLike, scale: ArrayLike) -> None:
        self._store(shape=shape, power=power, scale=scale)

    def _form(self) -> tuple[Array, Array, Array, Array]:
        return log(self.scale), reciprocal(self.power), jnp.ones_like(self.shape), self.shape

    def _from_log_moments(self, mean: Array, deviation: Array) -> Sequence[Any]:
        return 1.0, math.pi / math.sqrt(3.0) / deviation, jnp.exp(mean)


def _mills(t: Array) -> Array:
    """P(Z > t) over the normal density at t, for t that is not far below 0."""
    own = math.sqrt(0.5 * math.pi) * erfcx(jnp.where(t < 0, -t, t) * math.sqrt(0.5))
    return jnp.where(t < 0, jnp.exp(0.5 * jnp.where(t < 0, t, 0.0) ** 2 + LOG_SQRT_2PI) - own, own)


def _mills_drop(t: Array, gap: Array) -> Array:
    """_mills(t) - _mills(t + gap). Over a short gap it integrates the slope, as the difference would cancel."""
    points = t[None] + gap[None] * _NODES[:, None].astype(t.dtype)
    is_far = points > 25.0
    inverse = reciprocal(jnp.where(is_far, points, 25.0)) ** 2
    falls = jnp.where(is_far, inverse * polynomial(_MILLS_SERIES, inverse), 1.0 - points * _mills(points))
    ends = _mills(jnp.stack([t, t + gap]))
    integral = gap * jnp.sum(falls * _WEIGHTS[:, None].astype(t.dtype), axis=0)
    return jnp.where(gap < 0.03 * (2.0 + t), integral, ends[0] - ends[1])


class InverseGaussian(Positive):
    """The inverse Gaussian law, with mean ``mu`` and variance mu^3 / shape."""

    mu: Any
    shape: Any
    links: ClassVar[dict[str, Link]] = {"mu": LOG, "shape": LOG}

    def __init__(self, mu: ArrayLike, shape: ArrayLike) -> None:
        self._store(mu=mu, shape=shape)

    def _score_and_root(self, x: Array) -> tuple[Array, Array]:
        """sqrt(shape / y) (y / mu - 1), and sqrt(shape / y)."""
        # Beyond this the logit stands for infinity in any case.
        reach = 1.5 * math.log(far_logit(x))
        s = jnp.clip(x - log(self.mu), -reach, reach)
        root = jnp.exp(0.5 * (log(self.shape) - log(self.mu) - s))
        return root * expm1(s), root

    def _log_density_of_log(self, x: Array) -> Array:
        return 0.5 * (log(self.shape) - x - self._score_and_root(x)[0] ** 2) - LOG_SQRT_2PI

    def _logit_cdf_of_log(self, x: Array) -> Array:
        """Either tail is the normal density at the score, times a sum or a difference of Mills ratios."""
        score, root = self._score_and_root(x)
        is_low = score < -0.5
        low, high = jnp.where(is_low, score, -1.0), jnp.where(is_low, 0.0, score)
        below = jnp.sum(_mills(jnp.stack([-low, jnp.where(is_low, low + 2.0 * root, 1.0)])), axis=0)
        log_tail = log(jnp.where(is_low, below, _mills_drop(high, 2.0 * root))) - 0.5 * score * score - LOG_SQRT_2PI
        return jnp.where(is_low, 1.0, -1.0).astype(x.dtype) * logit_from_log(log_tail)

    def _log_quantile(self, z: Array) -> Array:
        # The logit grows exponentially in log y, on which Newton's method would crawl.
        start = log(jnp.minimum(self.mu, self.shape)) + 0.0 * z
        return increasing_root(lambda x: jnp.arcsinh(self._logit_cdf_of_log(x)) - jnp.arcsinh(z), start)

    def upper_moment(self, order: int, y: Array) -> Array:
        """Weighted by its size, Y has the law of mu^2 / Y. Integration by parts gives the higher orders."""
        x = log_or_zero(y)
        before = jnp.where(y > 0, sigmoid(-self._logit_cdf_of_log(x)), 1.0)
        moment = self.mu * jnp.where(y > 0, sigmoid(self._logit_cdf_of_log(2.0 * log(self.mu) - x)), 1.0)
        for k in range(2, order + 1):
            edge = jnp.where(y > 0, jnp.exp((k - 1) * x + self._log_density_of_log(x)), 0.0)
            before, moment = moment, self.mu**2 * (((2 * k - 3) * moment + 2.0 * edge) / self.shape + before)
        return moment

    def start_statistics(self, y: Array) -> Array:
        return jnp.stack([y, reciprocal(jnp.where(y > 0, y, 1.0))])

    def start(self, means: Array) -> Sequence[Any]:
        return means[0], means[0] / jnp.maximum(means[0] * means[1] - 1.0, 1e-8)
