"""A likelihood inside one fused program, for batches, studies and calls under a user's ``jit``.

The data is one table of shape (columns, rows): the likelihood's own columns, then each predictor's
covariates, then the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..special._fusion import stored
from ._derivatives import MOST_FORWARD_PREDICTORS, with_slopes
from ._newton import Evaluation
from ._problem import RowLikelihood, coefficient_slices, consecutive_slices


class TracedLikelihood(RowLikelihood, Protocol):
    """A hashable likelihood that JAX can trace too."""

    @property
    def columns(self) -> int: ...

    @property
    def cost(self) -> int: ...

    @property
    def title(self) -> str: ...

    def prepare(self, data: Array) -> Any:
        """What depends on the data alone, which is computed once."""

    def log_likelihood(self, predictors: Sequence[Array], prepared: Any) -> Array: ...


@dataclass(frozen=True)
class TableProblem:
    likelihood: TracedLikelihood
    widths: tuple[int, ...]  # each predictor's number of covariates; 0 for a constant

    @property
    def title(self) -> str:
        return f"batched fits of {self.likelihood.title}"

    @property
    def size(self) -> int:
        return self.coefficient_slices[-1].stop

    @property
    def table_columns(self) -> int:
        return self.likelihood.columns + sum(self.widths) + 1

    @property
    def coefficient_slices(self) -> list[slice]:
        return coefficient_slices(self.widths)

    @property
    def has_many_predictors(self) -> bool:
        return len(self.widths) > MOST_FORWARD_PREDICTORS

    def split(self, table: Any) -> tuple[Any, list[Any], Any]:
        """The data, each predictor's covariates or None, and the weights."""
        designs = [
            table[part] if part.stop > part.start else None
            for part in consecutive_slices(self.widths, self.likelihood.columns)
        ]
        return table[: self.likelihood.columns], designs, table[-1]

    def predictors(self, coefficients: Array, designs: Sequence[Array | None]) -> list[Array]:
        return [
            coefficients[part] if design is None else _combine(coefficients[part], design)
            for part, design in zip(self.coefficient_slices, designs, strict=True)
        ]

    def rows_and_slopes(self, predictors: list[Array], prepared: Any) -> tuple[Array, Array]:
        return with_slopes(lambda etas: self.likelihood.log_likelihood(etas, prepared))(predictors)

    def total(self, coefficients: Array, prepared: Any, designs: Sequence[Array | None], weights: Array) -> Array:
        rows = self.likelihood.log_likelihood(self.predictors(coefficients, designs), prepared)
        return jnp.sum(jnp.where(weights > 0, weights * rows, 0.0))

    def evaluate(
        self, coefficients: Array, prepared: Any, designs: Sequence[Array | None], weights: Array
    ) -> Evaluation:
        if self.has_many_predictors:
            total = jax.value_and_grad(lambda point: self.total(point, prepared, designs, weights))
            (value, gradient), linear = jax.linearize(total, coefficients)
            directions = jnp.eye(self.size, dtype=coefficients.dtype)
            return Evaluation(
                value, gradient, lax.map(lambda direction: linear(direction)[1], directions, batch_size=16)
            )

        second_order = with_slopes(lambda etas: self.rows_and_slopes(etas, prepared))
        (rows, slopes), (_, curvatures) = second_order(self.predictors(coefficients, designs))
        value, slopes, curvatures = (
            stored(
                jnp.where(jnp.broadcast_to(weights > 0, part.shape), jnp.broadcast_to(weights, part.shape) * part, 0.0)
            )
            for part in (rows, slopes, curvatures)
        )
        if not any(self.widths):
            return Evaluation(*(_sum_rows(part) for part in (value, slopes, curvatures)))
        covariates = list(enumerate(jnp.ones_like(weights)[None] if design is None else design for design in designs))
        return Evaluation(
            _sum_rows(value),
            jnp.concatenate([jnp.sum(design * slopes[i][None], axis=1) for i, design in covariates]),
            jnp.block([[_gram(left, curvatures[i, j], right) for j, right in covariates] for i, left in covariates]),
        )


def _sum_rows(terms: Array) -> Array:
    """As a sum of two halves, which keeps the terms' own loop apart from the reduction, and vectorised."""
    first, second = jnp.split(terms, 2, axis=-1)
    return jnp.sum(first + second, axis=-1)


def _gram(left: Array, weights: Array, right: Array) -> Array:
    if len(left) * len(right) > 16:
        return jnp.matmul(left * weights[None], right.T, precision="highest")
    return jnp.sum(left[:, None] * (right * weights[None])[None], axis=-1)


def _combine(coefficients: Array, design: Array) -> Array:
    if len(design) > 8:
        return jnp.matmul(coefficients, design, precision="highest")
    return sum((coefficients[k] * design[k] for k in range(1, len(design))), coefficients[0] * design[0])
