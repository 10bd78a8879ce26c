"""This module holds the beta law, for shares such as a loss over its sum insured or a loss given default."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..base._checks import Real
from ..base._links import LOG_SHAPE, Link
from ..base._types import Numbers
from ..special._beta_cdf import beta_logit_cdf
from ..special._beta_inverse import beta_logit_quantile
from ..special._elementary import far_logit, log, log1p, logit, sigmoid
from ..special._gamma import log_beta
from ._margin import Margin
from ._moment_matching import MomentLimits
from ._types import ParameterValue, StartValues, Support

# The variance from which a fit starts is kept this far, as a share, from 0 and from the most that its mean allows.
_START_SHARE_MARGIN = 1e-8


def _inside(y: Array) -> tuple[Array, Array]:
    """Return whether y lies strictly between 0 and 1, and y with a harmless value where it does not."""
    is_inside = (y > 0) & (y < 1)
    return is_inside, jnp.where(is_inside, y, 0.5)


def _logit_cdf(a: Array, b: Array, y: Array) -> Array:
    """Return the logit of the cdf of the Beta(a, b) law, at any finite y."""
    is_inside, share = _inside(y)
    logit_outside = jnp.where(y > 0, far_logit(y), -far_logit(y)).astype(y.dtype)
    return jnp.where(is_inside, beta_logit_cdf(a, b, logit(share)), logit_outside)


class Beta(Margin):
    """This is the beta law, of values strictly between 0 and 1.

    With B the beta function, its density is y^(a - 1) (1 - y)^(b - 1) / B(a, b). Its mean is a / (a + b), and it is
    uniform at a = b = 1. A single formula moves log(a), and so the logit of the mean by as much.

    Args:
        a: The shape of the lower tail, which is positive.
        b: The shape of the upper tail, which is positive.

    Raises:
        ValueError: If a parameter is out of range, or their shapes do not broadcast.

    References:
        SciPy User Guide, "Beta Distribution". Its alpha and beta are ``a`` and ``b``.
    """

    a: ParameterValue
    b: ParameterValue
    links: ClassVar[dict[str, Link]] = {"a": LOG_SHAPE, "b": LOG_SHAPE}

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._store(a=a, b=b)

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        remedy = "That is the cv of a law with this mean on 0 and 1 alone. For that, use Bernoulli."
        return MomentLimits(most_mean=1.0, most_cv=abs((1.0 - mean) / mean) ** 0.5, remedy=remedy)

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        concentration = (1.0 - mean) / (mean * cv * cv) - 1.0
        return {"a": mean * concentration, "b": (1.0 - mean) * concentration}

    def support(self) -> Support:
        return 0.0, 1.0

    def log_density(self, y: Array) -> Array:
        is_inside, share = _inside(y)
        log_density = (self.a - 1.0) * log(share) + (self.b - 1.0) * log1p(-share) - log_beta(self.a, self.b)
        return jnp.where(is_inside, log_density, -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        return _logit_cdf(self.a, self.b, y)

    def quantile_at_logit(self, z: Array) -> Array:
        return sigmoid(beta_logit_quantile(self.a, self.b, z))

    def upper_moment(self, order: int, y: Array) -> Array:
        # Tilting by Y^order adds the order to a.
        moment = sigmoid(-_logit_cdf(self.a + order, self.b, y))
        for k in range(order):
            moment = moment * (self.a + k) / (self.a + self.b + k)
        return moment

    def start(self, means: Array) -> StartValues:
        # The variance is mean (1 - mean) / (a + b + 1).
        mean = means[0]
        share_of_most_variance = (means[1] - mean**2) / (mean * (1.0 - mean))
        total = 1.0 / jnp.clip(share_of_most_variance, _START_SHARE_MARGIN, 1.0 - _START_SHARE_MARGIN) - 1.0
        return mean * total, (1.0 - mean) * total
