"""A univariate law as a row likelihood, and the probabilities that it hands to a copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..base._links import Link
from ..margins._margin import Margin, guarded_log_density, guarded_logit_cdf
from ..margins._registry import Law
from ..runtime._rows import run_on_host
from ..solver._derivatives import MOST_FORWARD_PREDICTORS, DerivativeKernel, by_kind, derivative_kernel, with_slopes
from ..solver._problem import RowDerivatives, Task
from ..special._elementary import far_logit, log_sigmoid
from ._copula import interval_limits

_COST = 4


class _Route(NamedTuple):
    law: Law
    censored: bool

    @property
    def title(self) -> str:
        return f"the {self.law} margin"


def _margin(law: Law, predictors: Sequence[Array], log_unit: Array) -> Margin:
    etas = list(predictors)
    for power, shape in law.powers_of_unit():
        etas[power] = etas[power] - log_unit * jnp.exp(-etas[shape])
    return law.build([link.value(eta) for link, eta in zip(law.links().values(), etas, strict=True)])


def _log_likelihood(route: _Route, predictors: list[Array], data: Array) -> Array:
    """Of rows that are all censored, or all not."""
    margin, y = _margin(route.law, predictors, data[2]), data[0]
    if route.censored:
        return log_sigmoid(-guarded_logit_cdf(margin, y - margin.is_atom(y)))
    return guarded_log_density(margin, y)


def _limits(route: _Route, predictors: list[Array], data: Array) -> Array:
    margin, y = _margin(route.law, predictors, data[2]), data[0]
    interval, own = margin.is_atom(y), guarded_log_density(margin, y)
    lower = upper = guarded_logit_cdf(margin, y)
    if route.law.has_counts:
        lower = jnp.where(interval, guarded_logit_cdf(margin, y - interval), upper)
    if route.censored:
        upper, own = jnp.where(data[1] > 0, far_logit(y), upper), jnp.where(data[1] > 0, log_sigmoid(-lower), own)
    far = far_logit(y)
    return jnp.stack(interval_limits(jnp.clip(lower, -far, far), jnp.clip(upper, -far, far), own))


def _plain_limits(route: _Route, data: Array, *predictors: Array) -> Array:
    return _limits(route, list(predictors), data)


def _limits_and_slopes(route: _Route, data: Array, *predictors: Array) -> tuple[Array, Array]:
    return with_slopes(lambda etas: _limits(route, etas, data))(list(predictors))


def _statistics(law: Law, y: Array) -> Array:
    return law.template(y.dtype).start_statistics(y)


def _start(law: Law, means: Array) -> Array:
    values = law.template(means.dtype).start(means)
    links = law.links().values()
    return jnp.stack([link.linear(value + 0.0 * means[0]) for link, value in zip(links, values, strict=True)])


@dataclass(frozen=True)
class MarginLikelihood:
    """Its columns are y, a flag for the rows known only to be at least y, and ``log_unit``.

    A parameter that is a power of the currency unit has a predictor for y / unit; see ``UnitChange``.
    """

    law: Law
    censored: bool = False
    log_unit: float = 0.0

    columns, least_piece, is_costly = 3, 2048, False

    def links(self) -> dict[str, Link]:
        return self.law.links()

    def table(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        """For y of any shape, with the columns on a new last axis."""
        table = np.empty((*y.shape, self.columns))
        table[..., 0], table[..., 1], table[..., 2] = y, censored, self.log_unit
        return table

    def is_interval(self, data: np.ndarray) -> np.ndarray:
        return np.asarray(self.law.template().is_atom(data[0]) | (data[1] > 0))

    def statistics(self, data: np.ndarray) -> np.ndarray:
        return run_on_host(_statistics, (self.law,), data[0])

    def start(self, means: np.ndarray) -> np.ndarray:
        predictors = np.array(run_on_host(_start, (self.law,), means), np.float64)
        for power, shape in self.law.powers_of_unit():
            # A start that has left the range of floats is taken for that of values of size 1.
            predictors[power] = np.nan_to_num(
                predictors[power] + self.log_unit * np.exp(-predictors[shape]), False, 0, 0, 0
            )
        return predictors

    def _kernel(self, function: Any, censored: bool, chained: bool) -> DerivativeKernel:
        varying, route = (True,) * len(self.links()), _Route(self.law, censored)
        return derivative_kernel(function, route, varying, self.columns, working_dtype(), _COST, chained)

    @cached_property
    def _kernels(self) -> list[DerivativeKernel]:
        """For exact rows and censored ones.

        Most cdfs are an incomplete beta function, whose program is shared. A law with a threshold would be
        compiled anew for each, and is large.
        """
        has_threshold = self.law.upper < np.inf
        return [self._kernel(_log_likelihood, own, own or has_threshold) for own in (False, True)[: 1 + self.censored]]

    def programs(self, data: np.ndarray) -> list[Task]:
        return [(own, own.kernel.make) for own in self._kernels]

    def prepared(self, data: np.ndarray) -> np.ndarray:
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        if not self.censored:
            return self._kernels[0](predictors, data, weights, order)
        return by_kind(
            data[1].astype(int), lambda kind, *own: self._kernels[kind](*own, order), predictors, data, weights
        )

    def limits(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """The lower and upper logit of each row's probability, and the log-density that a copula leaves out."""
        return run_on_host(_plain_limits, (_Route(self.law, self.censored),), data, *predictors, cost=_COST)

    def limits_and_slopes(self, predictors: Sequence[np.ndarray], data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their derivatives, of shape (predictors, 3, rows)."""
        return run_on_host(_limits_and_slopes, (_Route(self.law, self.censored),), data, *predictors, cost=_COST)

    def limits_kernel(self) -> DerivativeKernel:
        """With their second derivatives too."""
        if len(self.links()) > MOST_FORWARD_PREDICTORS:
            raise NotImplementedError(f"method='ml' takes margins of at most {MOST_FORWARD_PREDICTORS} parameters.")
        return self._kernel(_limits, self.censored, True)
