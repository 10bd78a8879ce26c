"""This module presents the multivariate MGL distribution of raw values as a row likelihood, without covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..base._links import LOG, LOG_POWER, LOG_SHAPE, Link
from ..margins._registry import resolve_law
from ..models._mgl_distribution import log_density_of_logs
from ..runtime._programs import Task
from ..solver._derivatives import DerivativeKernel, derivative_kernel, making_task
from ..solver._problem import RowDerivatives, Rows
from ._margin import MarginLikelihood
from ._units import UnitChange, is_held

GLMGA_LAW = resolve_law("glmga")  # It is the law of each of the distribution's margins.
_LEAST_PIECE = 2048  # Fewer rows are not worth a thread.


class _Route(NamedTuple):
    """This is all that the kernel is compiled for, with its name for a message about compiling it."""

    dim: int
    title: str = "the MGL distribution"


def _log_likelihood(route: _Route, predictors: list[Array], log_y: Array) -> Array:
    """Return the log-density of each row, from the logs of its values."""
    log_sigma = jnp.stack(predictors[: route.dim])
    log_a = predictors[route.dim]
    log_b = jnp.stack(predictors[route.dim + 1 :])
    return log_density_of_logs(LOG.value(log_sigma), LOG_SHAPE.value(log_a), LOG_POWER.value(log_b), log_y)


@dataclass(frozen=True)
class DistributionLikelihood:
    """This is the MGL distribution in so many dimensions as a ``RowLikelihood``.

    Its columns are the logs of the values. Its predictors are each margin's sigma, the shared a, and each margin's b.
    """

    dim: int

    least_piece = _LEAST_PIECE
    is_costly = False

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, in the order of the predictors."""
        numbers = range(1, self.dim + 1)
        return {f"sigma{j}": LOG for j in numbers} | {"a": LOG_SHAPE} | {f"b{j}": LOG_POWER for j in numbers}

    def powers_of_unit(self) -> list[tuple[int, int]]:
        """Return the position of each b, which a change of unit multiplies by unit^(-1/sigma), and of its sigma."""
        return [(self.dim + 1 + j, j) for j in range(self.dim)]

    def in_typical_units(self, rows: Rows) -> tuple[Rows, UnitChange, float]:
        """Return the rows in units of each column's geometric mean, in which the starting values suit any currency.

        With them come the way back, and by how much these units raise the log-likelihood. A column whose b is fixed
        keeps its unit, as b would not be fixed in another.
        """
        powers = self.powers_of_unit()
        log_units = np.where([is_held(rows.fixed, power) for power, _ in powers], 0.0, rows.data.mean(axis=0))
        change = UnitChange.of(powers, rows.designs, log_units.tolist())
        change = change._replace(shifts=tuple(shift for shift in change.shifts if shift.log_unit))
        return rows._replace(data=rows.data - log_units), change, float(log_units.sum() * rows.weights.sum())

    def statistics(self, data: np.ndarray) -> np.ndarray:
        """Return the logs of the values, and then their squares."""
        return np.concatenate([data, data**2])

    def start(self, means: np.ndarray) -> np.ndarray:
        """Return each margin's start as a GLMGA law, with the first margin's a for all of them."""
        margin_starts = MarginLikelihood(GLMGA_LAW).start(means.reshape(2, -1))
        log_sigma, log_a, log_b = margin_starts.reshape(3, self.dim, -1)
        return np.concatenate([log_sigma, log_a[:1], log_b])

    def log_likelihood(self, predictors: list[Array], log_y: Array) -> Array:
        """Return the log-density of each row, in JAX."""
        return _log_likelihood(_Route(self.dim), predictors, log_y)

    def _kernel(self) -> DerivativeKernel:
        """Return the kernel, in which all rows share every parameter."""
        varying = (False,) * (2 * self.dim + 1)
        return derivative_kernel(
            _log_likelihood, _Route(self.dim), varying, self.dim, working_dtype(), cost=self.dim, chained=False
        )

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the one program that ``derivatives`` needs."""
        return [making_task(self._kernel())]

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the data as they are, since their logs were already taken."""
        return data

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-density with its derivatives in the predictors."""
        return self._kernel()(predictors, data, weights, order)
