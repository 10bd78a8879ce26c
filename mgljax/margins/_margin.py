"""The interface of every univariate law, around a few elementwise kernels.

Kernels take any finite y of shape (rows,), and parameters of shape (rows,) or (1,). They carry a
probability as its logit, with ``far_logit`` for 0 and 1, so that neither tail is ever a difference.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base._checks import CLOSED_UNIT, FINITE, NOT_NAN, POSITIVE, Domain, as_key, checked, common_dtype, whole_number
from ..base._links import Link
from ..base._parametric import Parameter, Parametric
from ..runtime._batching import from_rows, map_rows, sample_rows, to_rows
from ..special._elementary import epsilon, far_logit, log_sigmoid, logit, sigmoid
from ..special._random import random_logits

_LEVEL = Domain(lambda p: (p >= 0) & (p < 1), "lie in [0, 1)", 0.5)
_COST = 4


class Margin(Parametric):
    """A univariate law: a frozen pytree whose parameters broadcast against the values it is given.

    For counts, ``logpdf`` and ``pdf`` give the probability of each value.
    """

    _links: ClassVar[dict[str, Link]]  # the fitted parameters, in the constructor's order

    def _parameters(self) -> dict[str, Parameter]:
        return {name: Parameter(POSITIVE if link.lower == 0 else FINITE) for name, link in self._links.items()}

    def _log_density(self, y: Array) -> Array:
        raise NotImplementedError

    def _logit_cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, z: Array) -> Array:
        """The least y whose cdf reaches the logit z."""
        raise NotImplementedError

    def _upper_moment(self, order: int, y: Array) -> Array:
        """E[Y^order; Y > y], infinite where it does not exist."""
        raise NotImplementedError

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _is_atom(self, y: Any) -> Any:
        """Whether the law is one of counts around y."""
        return y != y

    def _moments(self, y: Array) -> Array:
        """Per-row statistics whose means ``_start`` turns into rough parameters."""
        raise NotImplementedError

    def _start(self, means: Array) -> Sequence[Any]:
        raise NotImplementedError

    def _map(self, operation: Callable[..., Array], name: str, value: Any, domain: Domain, *options: Any) -> Array:
        value = checked(name, value, domain)
        batch, dtype = self._batch_shape(**{name: np.shape(value)}), common_dtype(value, *jax.tree.leaves(self))
        arguments = (self._as_rows(batch, dtype), to_rows(value, batch, dtype))
        return from_rows(map_rows(_guarded, (operation, domain, options), arguments, _COST), batch)

    def logpdf(self, y: ArrayLike) -> Array:
        """The log-density, which is -inf outside the support."""
        return self._map(_density, "y", y, NOT_NAN, False)

    def pdf(self, y: ArrayLike) -> Array:
        """The density."""
        return self._map(_density, "y", y, NOT_NAN, True)

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y <= y)."""
        return self._map(_probability, "y", y, NOT_NAN, sigmoid, 1)

    def sf(self, y: ArrayLike) -> Array:
        """The survival function P(Y > y), with full relative accuracy in the tail."""
        return self._map(_probability, "y", y, NOT_NAN, sigmoid, -1)

    def logcdf(self, y: ArrayLike) -> Array:
        """log P(Y <= y), finite where the probability underflows."""
        return self._map(_probability, "y", y, NOT_NAN, log_sigmoid, 1)

    def logsf(self, y: ArrayLike) -> Array:
        """log P(Y > y), finite where the probability underflows."""
        return self._map(_probability, "y", y, NOT_NAN, log_sigmoid, -1)

    def quantile(self, p: ArrayLike) -> Array:
        """The least y with P(Y <= y) >= p."""
        return self._map(_quantile, "p", p, CLOSED_UNIT, 1)

    def isf(self, p: ArrayLike) -> Array:
        """The least y with P(Y > y) <= p."""
        return self._map(_quantile, "p", p, CLOSED_UNIT, -1)

    def sample(self, key: Array | int, n: int) -> Array:
        """Draw n values by inversion, so that continuous draws are differentiable in the parameters."""
        batch, dtype = self._draw_shape(n), common_dtype(*jax.tree.leaves(self))
        return from_rows(sample_rows(_sample, self._as_rows(batch, dtype), as_key(key), n, dtype), batch)

    def moment(self, order: int) -> Array:
        """E[Y^order] for a whole order; infinite where it does not exist."""
        return self._map(_moment, "y", 0.0, FINITE, whole_number("order", order, 1))

    def mean(self) -> Array:
        """The mean; infinite where it does not exist."""
        return self.moment(1)

    def variance(self) -> Array:
        """The variance; infinite where it does not exist."""
        second, mean = self.moment(2), self.mean()
        return second - jnp.where(jnp.isinf(second), 0.0, mean) ** 2

    def value_at_risk(self, level: ArrayLike) -> Array:
        """VaR: the quantile at this level."""
        return self._map(_quantile, "level", level, CLOSED_UNIT, 1)

    def tail_value_at_risk(self, level: ArrayLike) -> Array:
        """TVaR: the mean of the VaR over all higher levels; infinite where the mean is."""
        return self._map(_tail_mean, "level", level, _LEVEL)


def _guarded(
    operation: Callable[..., Array], domain: Domain, options: tuple[Any, ...], margin: Margin, value: Array
) -> Array:
    margin, valid = margin._sanitised()
    inside = domain.contains(value)
    return jnp.where(valid & inside, operation(margin, jnp.where(inside, value, domain.example), *options), jnp.nan)


def _density(margin: Margin, y: Array, exponentiate: bool) -> Array:
    finite = jnp.isfinite(y)
    value = margin._log_density(jnp.where(finite, y, 1.0))
    possible = finite & (value > -jnp.inf)
    return jnp.where(possible, jnp.exp(value), 0.0) if exponentiate else jnp.where(possible, value, -jnp.inf)


def _probability(margin: Margin, y: Array, scale: Callable[[Array], Array], sign: int) -> Array:
    finite = jnp.isfinite(y)
    z = sign * jnp.where(finite, margin._logit_cdf(jnp.where(finite, y, 1.0)), jnp.sign(y) * far_logit(y))
    return jnp.where(z > -far_logit(z), scale(z), scale(jnp.full_like(z, -jnp.inf)))


def _quantile(margin: Margin, p: Array, sign: int) -> Array:
    inside = (p > 0) & (p < 1)
    z = sign * logit(jnp.where(inside, p, 0.5))
    lower, upper = margin._ends()
    return jnp.where(inside, margin._quantile(z), jnp.where(sign * (p - 0.5) > 0, upper, lower))


def _sample(margin: Margin, key: Array, rows: int, dtype: Any) -> Array:
    margin, valid = margin._sanitised()
    return jnp.where(valid, margin._quantile(random_logits(key, (rows,), dtype)), jnp.nan)


def _moment(margin: Margin, like: Array, order: int) -> Array:
    return margin._upper_moment(order, like + margin._ends()[0] - 1.0)


def _tail_mean(margin: Margin, level: Array) -> Array:
    """VaR + E[(Y - VaR)+] / (1 - level), which also holds where the VaR is an atom."""
    risk = _quantile(margin, level, 1)
    return risk + (margin._upper_moment(1, risk) - risk * sigmoid(-margin._logit_cdf(risk))) / (1.0 - level)


def reaches(logit_cdf: Array, z: Array) -> Array:
    """Whether a step of the cdf reaches z, allowing for rounding so that quantile(cdf(y)) is y."""
    return logit_cdf >= z - epsilon(z) * (256.0 * (1.0 + jnp.abs(z)) + jnp.minimum(2.0 * jnp.exp(z), 1e-6 / epsilon(z)))
