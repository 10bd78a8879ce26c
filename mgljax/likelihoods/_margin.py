"""A univariate law as a row likelihood, and the probabilities that it hands to a copula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..base._links import Link
from ..margins._law import Law
from ..margins._margin import Margin, guarded_log_density, guarded_logit_cdf, just_below
from ..runtime._rows import run_on_host
from ..solver._derivatives import MOST_FORWARD_PREDICTORS, DerivativeKernel, by_kind, derivative_kernel, with_slopes
from ..solver._problem import RowDerivatives, Rows, Task, distinct_rows
from ..special._elementary import far_logit, log, log_probability_between, log_sigmoid, logit
from ._columns import interval_limits

_COST, _WORTH_MERGING = 4, 64
VALUE, KIND, _UNIT, BOUND, LOW_SHARE, HIGH_SHARE = range(6)  # the columns
EXACT, _AT_LEAST, _ABOVE, _ANY = range(4)  # what a row says of its value


class _Route(NamedTuple):
    law: Law
    censored: bool

    @property
    def title(self) -> str:
        return f"the {self.law} margin"


def _margin(law: Law, predictors: Sequence[Array], data: Array) -> tuple[Margin, Array]:
    """With the values as it takes them: an empirical body is one atom at the threshold."""
    etas = list(predictors)
    for power, shape in law.powers_of_unit():
        etas[power] = etas[power] - data[_UNIT] * jnp.exp(-etas[shape])
    for location in law.locations():
        etas[location] = etas[location] * jnp.exp(data[_UNIT])
    margin = law.build([link.value(eta) for link, eta in zip(law.links().values(), etas, strict=True)])
    return margin, jnp.maximum(data[VALUE], law.upper) if law.is_empirical else data[VALUE]


def _lower_logit(margin: Margin, y: Array, kind: Array) -> Array:
    return guarded_logit_cdf(margin, jnp.where(kind == _ABOVE, y, just_below(margin, y)))


def _log_likelihood(route: _Route, predictors: list[Array], data: Array) -> Array:
    """Of rows that are all exact, or all not."""
    margin, y = _margin(route.law, predictors, data)
    return log_sigmoid(-_lower_logit(margin, y, data[KIND])) if route.censored else guarded_log_density(margin, y)


def _rank_limits(data: Array, weight: Any) -> list[Array]:
    """Of an empirical body that has this probability. It has no density, so only its weight is left to add."""
    low, high = data[LOW_SHARE], data[HIGH_SHARE]
    lower = jnp.where(low > 0, logit(weight * jnp.where(low > 0, low, high)), -far_logit(low))
    return [lower, logit(weight * high), log(weight * jnp.where(high > low, high - low, 1.0))]


def _limits(route: _Route, predictors: list[Array], data: Array) -> Array:
    law, kind, far = route.law, data[KIND], far_logit(data)
    if not predictors:
        return jnp.stack(interval_limits(*_rank_limits(data, 1.0)))
    margin, y = _margin(law, predictors, data)
    lower = upper = guarded_logit_cdf(margin, y)
    own = guarded_log_density(margin, y)
    if law.has_counts:
        lower = jnp.where(margin.is_atom(y), _lower_logit(margin, y, kind), upper)
    elif law.has_extra_zeros:
        lower = jnp.where((y == 0) & (kind != _ABOVE), -far, upper)
    if route.censored:
        lower, upper = jnp.where(kind == _ANY, -far, lower), jnp.where(kind == EXACT, upper, far)
        own = jnp.where(kind == EXACT, own, log_sigmoid(-lower))
    if law.is_empirical:
        pairs = zip(_rank_limits(data, law.links()["weight"].value(predictors[-1])), (lower, upper, own), strict=True)
        lower, upper, own = (jnp.where(y > law.upper, tail, body) for body, tail in pairs)
    return jnp.stack(interval_limits(jnp.clip(lower, -far, far), jnp.clip(upper, -far, far), own))


def _plain_limits(route: _Route, data: Array, *predictors: Array) -> Array:
    return _limits(route, list(predictors), data)


def _limits_and_slopes(route: _Route, data: Array, *predictors: Array) -> tuple[Array, Array]:
    return with_slopes(lambda etas: _limits(route, etas, data))(list(predictors))


def _given_above(cut: Array, z: Array) -> Array:
    """The logit of a probability, given that the value exceeds the one at ``cut``."""
    far = far_logit(z)
    return jnp.where(z > cut, jnp.minimum(log_probability_between(cut, z) - log_sigmoid(-z), far), -far)


def _statistics(law: Law, y: Array) -> Array:
    return law.template(y.dtype).start_statistics(y)


def _start(law: Law, means: Array) -> Array:
    values = law.template(means.dtype).start(means)
    links = law.links().values()
    return jnp.stack([link.linear(value + 0.0 * means[0]) for link, value in zip(links, values, strict=True)])


def on_distinct_rows(
    evaluate: Callable[..., Any], predictors: Sequence[np.ndarray], data: np.ndarray, *weights: np.ndarray
) -> Any:
    """``evaluate(predictors, data, *weights)``, which gives a sequence of arrays, for one row of each kind."""
    if data.shape[1] < _WORTH_MERGING:
        return evaluate(predictors, data, *weights)
    first, kinds = distinct_rows(np.vstack([data, *(eta for eta in predictors if len(eta) > 1)]))
    own = [eta if len(eta) == 1 else eta[first] for eta in predictors]
    return [part[..., kinds] for part in evaluate(own, data[:, first], *(np.bincount(kinds, w) for w in weights))]


def subtract_at(
    whole: RowDerivatives,
    chosen: np.ndarray,
    part: slice,
    evaluate: Callable[..., RowDerivatives],
    arguments: tuple[Sequence[np.ndarray], np.ndarray, np.ndarray],
) -> None:
    """Take a term that depends on a part of the predictors from the chosen rows. Bounds often repeat."""
    predictors, data, weights = arguments
    if chosen.any():
        own = [eta if len(eta) == 1 else eta[chosen] for eta in predictors[part]]
        values, slopes, curvatures = on_distinct_rows(evaluate, own, data[:, chosen], weights[chosen])
        whole.values[chosen] -= values
        whole.slopes[part, chosen] -= slopes
        whole.curvatures[part, part, chosen] -= curvatures


@dataclass(frozen=True)
class MarginLikelihood:
    """Its columns are y, whether that is exact, ``log_unit``, and the bound above which the row was seen.

    An empirical law adds the limits of y's ranks. A parameter that has the data's unit, or is a power of it, has
    a predictor for y / unit; see ``UnitChange``.
    """

    law: Law
    censored: bool = False
    log_unit: float = 0.0
    truncated: bool = False

    least_piece = 2048

    @classmethod
    def for_data(cls, law: Law, censored: np.ndarray, bounds: np.ndarray | None) -> "MarginLikelihood":
        return cls(law, bool(censored.any()), truncated=bounds is not None and bool(law.cuts_at(bounds).any()))

    @property
    def columns(self) -> int:
        return 6 if self.law.is_empirical else 4

    @property
    def is_costly(self) -> bool:
        return self.censored and self.law.has_counts

    def links(self) -> dict[str, Link]:
        return self.law.links()

    def table(self, y: np.ndarray, censored: np.ndarray, bounds: np.ndarray | None = None) -> np.ndarray:
        """For y of any shape, with the columns on a new last axis."""
        table = np.empty((*y.shape, self.columns))
        table[..., VALUE], table[..., KIND], table[..., _UNIT] = y, censored, self.log_unit
        table[..., BOUND] = -np.inf if bounds is None else np.where(self.law.cuts_at(bounds), bounds, -np.inf)
        if self.law.observed is not None:
            table[..., LOW_SHARE], table[..., HIGH_SHARE] = self.law.observed.shares(table[..., VALUE])
        return table

    def reweighted(self, rows: Rows, counts: np.ndarray) -> Rows:
        """A resample, in which an empirical law's values are ranked anew."""
        if self.law.observed is None:
            return rows._replace(weights=counts)
        data = rows.data.copy()
        data[:, LOW_SHARE], data[:, HIGH_SHARE] = self.law.observed.shares(data[:, VALUE], counts)
        return rows._replace(data=data, weights=counts)

    def offsets_in_unit(self, offsets: Sequence[np.ndarray | None]) -> tuple[np.ndarray | None, ...]:
        moved, unit = self.law.locations(), np.exp(self.log_unit)
        return tuple(own / unit if own is not None and k in moved else own for k, own in enumerate(offsets))

    def at_bounds(self, data: np.ndarray) -> np.ndarray:
        """Rows that say only that the value exceeds its bound."""
        rows, is_bound = data.copy(), data[BOUND] > -np.inf
        rows[VALUE], rows[KIND] = np.where(is_bound, data[BOUND], data[VALUE, :1]), np.where(is_bound, _ABOVE, _ANY)
        return rows

    def is_interval(self, data: np.ndarray) -> np.ndarray:
        is_atom = self._bare.template().is_atom(data[VALUE]) if self.links() else False
        if self.law.is_empirical:
            is_atom = np.where(data[VALUE] > self.law.upper, is_atom, data[LOW_SHARE] < data[HIGH_SHARE])
        return np.asarray(is_atom | (data[KIND] != EXACT))

    @cached_property
    def _bare(self) -> Law:
        """What programs are made for."""
        return replace(self.law, observed=None)

    def statistics(self, data: np.ndarray) -> np.ndarray:
        return run_on_host(_statistics, (self._bare,), self.law.without_outliers(data[VALUE]))

    def start(self, means: np.ndarray) -> np.ndarray:
        predictors = np.array(run_on_host(_start, (self._bare,), means), np.float64)
        for power, shape in self.law.powers_of_unit():
            # A start that has left the range of floats is taken for that of values of size 1.
            predictors[power] = np.nan_to_num(
                predictors[power] + self.log_unit * np.exp(-predictors[shape]), False, 0, 0, 0
            )
        predictors[self.law.locations()] *= np.exp(-self.log_unit)
        return predictors

    def _kernel(self, function: Any, censored: bool, chained: bool) -> DerivativeKernel:
        varying, route = (True,) * len(self.links()), _Route(self._bare, censored)
        return derivative_kernel(function, route, varying, self.columns, working_dtype(), _COST, chained)

    @cached_property
    def kernels(self) -> list[DerivativeKernel]:
        """For exact rows, and for the probability above a value.

        Most cdfs are an incomplete beta function, whose program is shared. A law with a threshold would be
        compiled anew for each, and is large.
        """
        has_threshold, needed = self.law.upper < np.inf, 1 + (self.censored or self.truncated)
        return [self._kernel(_log_likelihood, own, own or has_threshold) for own in (False, True)[:needed]]

    def programs(self, data: np.ndarray) -> list[Task]:
        return [(own, own.kernel.make) for own in self.kernels] if self.links() else []

    def prepared(self, data: np.ndarray) -> np.ndarray:
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        if not predictors:
            return RowDerivatives(*(np.zeros((*[0] * k, len(weights))) for k in range(3)))
        if self.censored:
            kinds = data[KIND].astype(int)
            found = by_kind(kinds, lambda kind, *own: self.kernels[kind](*own, order), predictors, data, weights)
        else:
            found = self.kernels[0](predictors, data, weights, order)
        if self.truncated:
            found, is_bound = RowDerivatives(*map(np.array, found)), data[BOUND] > -np.inf
            subtract_at(found, is_bound, slice(None), self.kernels[1], (predictors, self.at_bounds(data), weights))
        return found

    def _on_host(self, function: Any, predictors: Sequence[np.ndarray], data: np.ndarray) -> Any:
        def evaluate(etas: Sequence[np.ndarray], rows: np.ndarray) -> Any:
            found = run_on_host(function, (_Route(self._bare, self.censored),), rows, *etas, cost=_COST)
            return found if isinstance(found, tuple) else (found,)

        return on_distinct_rows(evaluate, predictors, data) if self.law.has_counts else evaluate(predictors, data)

    def limits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """The lower and upper logit of each row's ground-up probability, and the log-density that a copula omits."""
        return self._on_host(_plain_limits, predictors, data)[0]

    def limits_and_slopes(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> Sequence[np.ndarray]:
        """With their derivatives, of shape (predictors, 3, rows)."""
        if not predictors:
            return self.limits(predictors, data), np.empty((0, 3, data.shape[1]))
        return tuple(self._on_host(_limits_and_slopes, predictors, data))

    def seen_limits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """``limits``, with the logits given that each value exceeds its own bound."""
        found = self.limits(predictors, data)
        if not self.truncated:
            return found
        cut = replace(self, censored=True).limits(predictors, self.at_bounds(data))[0]
        return np.stack([*(run_on_host(_given_above, (), cut, z) for z in found[:2]), found[2]])

    def limits_kernel(self) -> DerivativeKernel:
        """With their second derivatives too."""
        if len(self.links()) > MOST_FORWARD_PREDICTORS:
            raise NotImplementedError(f"method='ml' takes margins of at most {MOST_FORWARD_PREDICTORS} parameters.")
        return self._kernel(_limits, self.censored, True)
