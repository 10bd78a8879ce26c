"""A univariate law as a row model, and the probabilities that it hands to a copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._links import Link
from ..margins._margin import Margin
from ..margins._registry import Law
from ..special._elementary import far_logit, log_sigmoid


@dataclass(frozen=True)
class MarginModel:
    """Its columns are y and, if any row is censored, a flag for the rows known only to be at least y."""

    law: Law
    censored: bool = False
    cost = 4

    @property
    def columns(self) -> int:
        return 1 + self.censored

    def links(self) -> dict[str, Link]:
        return self.law.links()

    def table(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return np.column_stack([y, censored][: self.columns])

    def is_interval(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return np.asarray(self.law.template()._is_atom(y) | censored)

    def moments(self, data: Array) -> Array:
        return self.law.template(data.dtype)._moments(data[0])

    def start(self, means: Array) -> Array:
        values = self.law.template(means.dtype)._start(means)
        return jnp.stack(
            [link.linear(value + 0.0 * means[0]) for link, value in zip(self.links().values(), values, strict=True)]
        )

    def prepare(self, data: Array) -> Any:
        return data

    def _margin(self, predictors: Sequence[Array]) -> Margin:
        return self.law.build([link.value(eta) for link, eta in zip(self.links().values(), predictors, strict=True)])

    def log_likelihood(self, predictors: Sequence[Array], prepared: Any) -> Array:
        margin, y = self._margin(predictors), prepared[0]
        if not self.censored:
            return margin._log_density(y)
        return jnp.where(
            prepared[1] > 0, log_sigmoid(-margin._logit_cdf(y - margin._is_atom(y))), margin._log_density(y)
        )

    def limits(self, predictors: Sequence[Array], data: Array) -> tuple[Array, Array]:
        """A ``CopulaModel``'s three columns for this coordinate, and the log-density that the copula leaves out."""
        margin, y = self._margin(predictors), data[0]
        interval = margin._is_atom(y)
        lower = upper = margin._logit_cdf(y)
        if self.law.has_counts:
            lower = (
                jnp.where(interval, margin._logit_cdf(y - 1.0), upper) if self.law.tail else margin._logit_cdf(y - 1.0)
            )
        own = margin._log_density(y)
        if self.censored:
            upper, own = jnp.where(data[1] > 0, far_logit(y), upper), jnp.where(data[1] > 0, log_sigmoid(-lower), own)
            interval = interval | (data[1] > 0)
        return jnp.stack([lower, upper, jnp.where(interval, own, jnp.inf)]), jnp.where(interval, 0.0, own)
