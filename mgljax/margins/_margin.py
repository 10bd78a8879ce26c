"""The interface of every univariate law, around a few elementwise kernels.

Kernels take any finite y of shape (rows,), and parameters of shape (rows,) or (1,). They carry a
probability as its logit, with ``far_logit`` for 0 and 1, so that neither tail is ever a difference.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base._checks import CLOSED_UNIT, FINITE, NOT_NAN, Domain, checked, common_dtype, whole_number
from ..base._links import Link, domain_of
from ..base._parametric import Parameter, Parametric, sanitised
from ..runtime._draws import as_key, sample_rows
from ..runtime._rows import as_rows, from_rows, map_rows, to_rows
from ..special._elementary import epsilon, far_logit, log_sigmoid, logit, sigmoid
from ..special._random import random_logits

_LEVEL = Domain(lambda p: (p >= 0) & (p < 1), "lie in [0, 1)", 0.5)
_COST = 4


class Margin(Parametric):
    """A univariate law: a frozen pytree whose parameters broadcast against the values it is given.

    For counts, ``logpdf`` and ``pdf`` give the probability of each value. A law of your own is a subclass
    with ``links``, a dict from each parameter's name to its ``Link``, and the members marked "for a law to give".
    """

    links: ClassVar[dict[str, Link]]  # the fitted parameters, in the constructor's order
    discrete: ClassVar[bool] = False  # a law on 0, 1, 2, ...
    # A parameter that a change of unit multiplies by unit^(-1/s), and that s.
    _power_of_unit: ClassVar[tuple[str, str] | None] = None
    _location: ClassVar[str | None] = None  # a parameter that has the data's unit, and no link

    def __init__(self, *values: ArrayLike, **named: ArrayLike) -> None:
        self._store(**self._named_values(tuple(self.links), values, named))

    def _parameters(self) -> dict[str, Parameter]:
        return {name: Parameter(domain_of(link)) for name, link in self.links.items()}

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """For a law to give: the log-density, or for counts the log-probability, at values in the support."""

    @abstractmethod
    def logit_cdf(self, y: Array) -> Array:
        """For a law to give: log(P(Y <= y) / P(Y > y)), at values in the support."""

    @abstractmethod
    def quantile_at_logit(self, z: Array) -> Array:
        """For a law to give: the least y whose cdf reaches the logit z."""

    @abstractmethod
    def start(self, means: Array) -> Sequence[Any]:
        """For a law to give: rough parameters, from the means of ``start_statistics``."""

    def start_statistics(self, y: Array) -> Array:
        """Optional for a law: what ``start`` needs of each row, stacked; by default y and its square."""
        return jnp.stack([y, y * y])

    def upper_moment(self, order: int, y: Array) -> Array:
        """Optional for a law: E[Y^order; Y > y], infinite where it does not exist. Moments and TVaR need it."""
        raise NotImplementedError(f"Moments and TVaR need upper_moment, which {type(self).__name__} does not give.")

    def support(self) -> tuple[Any, Any]:
        """Optional for a law: its lower and upper end, by default 0 and infinity."""
        return 0.0, np.inf

    def is_atom(self, y: Any) -> Any:
        """Whether the law gives y a probability rather than a density, as for a count or a hurdle's zero."""
        return (y == y) & self.discrete

    def _just_below(self, y: Array) -> Array:
        """A value at which the cdf is P(Y < y)."""
        return y - self.is_atom(y)

    def _log_zero(self, like: Array) -> Array:
        """log P(Y = 0), for a law that has an atom there."""
        return guarded_log_density(self, jnp.zeros_like(like))

    def _log_density_anywhere(self, y: Array) -> Array:
        lower, upper = self.support()
        inside = (y >= lower) & (y <= upper) & ((y == jnp.floor(y)) | (not self.discrete))
        return jnp.where(inside, self.log_density(y), -jnp.inf)

    def _logit_cdf_anywhere(self, y: Array) -> Array:
        (lower, upper), far = self.support(), far_logit(y)
        below = y < lower if self.discrete else y <= lower
        harmless = jnp.where(lower + 1.0 < upper, lower + 1.0, 0.5 * (lower + upper))
        inside = jnp.where(below | (y >= upper), harmless, jnp.floor(y) if self.discrete else y)
        return jnp.where(below, -far, jnp.where(y >= upper, far, jnp.clip(self.logit_cdf(inside), -far, far)))

    def _map(self, operation: Callable[..., Array], name: str, value: Any, domain: Domain, *options: Any) -> Array:
        value = checked(name, value, domain)
        batch, dtype = self._batch_shape(**{name: np.shape(value)}), common_dtype(value, *jax.tree.leaves(self))
        arguments = (as_rows(self, batch, dtype), to_rows(value, batch, dtype))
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
        return from_rows(sample_rows(_sample, as_rows(self, batch, dtype), as_key(key), n, dtype), batch)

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


def _is_built_in(margin: Margin, member: str) -> bool:
    """The package's own kernels take any finite value, and need no guard."""
    return str(getattr(type(margin), member).__module__).startswith(f"{__package__}.")


def guarded_log_density(margin: Margin, y: Array) -> Array:
    return margin.log_density(y) if _is_built_in(margin, "log_density") else margin._log_density_anywhere(y)


def guarded_logit_cdf(margin: Margin, y: Array) -> Array:
    return margin.logit_cdf(y) if _is_built_in(margin, "logit_cdf") else margin._logit_cdf_anywhere(y)


def just_below(margin: Margin, y: Array) -> Array:
    return margin._just_below(y)


def require_margin(name: str, law: Any) -> None:
    if not isinstance(law, Margin):
        raise TypeError(f"{name} must be a margin such as mgljax.margins.Lognormal(0, 1), but it is {law!r}.")


def _guarded(
    operation: Callable[..., Array], domain: Domain, options: tuple[Any, ...], margin: Margin, value: Array
) -> Array:
    margin, valid = sanitised(margin)
    inside = domain.contains(value)
    return jnp.where(valid & inside, operation(margin, jnp.where(inside, value, domain.example), *options), jnp.nan)


def _density(margin: Margin, y: Array, exponentiate: bool) -> Array:
    finite = jnp.isfinite(y)
    value = guarded_log_density(margin, jnp.where(finite, y, 1.0))
    possible = finite & (value > -jnp.inf)
    return jnp.where(possible, jnp.exp(value), 0.0) if exponentiate else jnp.where(possible, value, -jnp.inf)


def _probability(margin: Margin, y: Array, scale: Callable[[Array], Array], sign: int) -> Array:
    finite = jnp.isfinite(y)
    z = sign * jnp.where(finite, guarded_logit_cdf(margin, jnp.where(finite, y, 1.0)), jnp.sign(y) * far_logit(y))
    return jnp.where(z > -far_logit(z), scale(z), scale(jnp.full_like(z, -jnp.inf)))


def _quantile(margin: Margin, p: Array, sign: int) -> Array:
    inside = (p > 0) & (p < 1)
    z = sign * logit(jnp.where(inside, p, 0.5))
    lower, upper = margin.support()
    return jnp.where(inside, margin.quantile_at_logit(z), jnp.where(sign * (p - 0.5) > 0, upper, lower))


def _sample(margin: Margin, key: Array, rows: int, dtype: Any) -> Array:
    margin, valid = sanitised(margin)
    return jnp.where(valid, margin.quantile_at_logit(random_logits(key, (rows,), dtype)), jnp.nan)


def _moment(margin: Margin, like: Array, order: int) -> Array:
    return margin.upper_moment(order, like + jnp.maximum(margin.support()[0] - 1.0, -far_logit(like)))


def _tail_mean(margin: Margin, level: Array) -> Array:
    """VaR + E[(Y - VaR)+] / (1 - level), which also holds where the VaR is an atom."""
    risk = jnp.maximum(_quantile(margin, level, 1), -far_logit(level))
    above = margin.upper_moment(1, risk)
    excess = (above - risk * sigmoid(-guarded_logit_cdf(margin, risk))) / (1.0 - level)
    return jnp.where(risk > -far_logit(level), risk + excess, above)


def rounding_slack(z: Array) -> Array:
    """How far rounding may have moved a logit, also one that came from a probability near 1."""
    return epsilon(z) * (256.0 * (1.0 + jnp.abs(z)) + jnp.minimum(2.0 * jnp.exp(z), 1e-6 / epsilon(z)))


def reaches(logit_cdf: Array, z: Array) -> Array:
    """Whether a step of the cdf reaches z, allowing for rounding so that quantile(cdf(y)) is y."""
    return logit_cdf >= z - rounding_slack(z)
