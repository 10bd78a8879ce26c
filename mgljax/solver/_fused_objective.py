"""This module sums a likelihood and its derivatives inside the fused program of ``_fused.py``.

That program serves batches, studies and calls under a user's ``jit``. Its data are one *table* of shape (columns,
rows): the likelihood's columns, then each predictor's covariates, then the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base._types import PyTree
from ..runtime._fusion import in_one_loop
from ..runtime._jaxpr_rewrite import result_lines
from ._derivatives import MOST_FORWARD_PREDICTORS, second_order
from ._newton import Evaluation
from ._problem import RowLikelihood, coefficient_slices, consecutive_slices

# With up to so many coefficients, the blocks' terms are added row by row, and summed over the rows once at the end.
_MOST_UNSUMMED_COEFFICIENTS = 4
# Up to these sizes a product is written element by element, which XLA can fuse. Above them it is a matrix product.
_MOST_ELEMENTWISE_GRAM_ENTRIES = 16
_MOST_ELEMENTWISE_COVARIATES = 8
_HESSIAN_COLUMNS_AT_ONCE = 16  # Reverse mode takes so many directions side by side, which bounds its memory.


class TracedLikelihood(RowLikelihood, Protocol):
    """This is a hashable row likelihood that JAX can trace too."""

    @property
    def columns(self) -> int:
        """Return the number of the data's columns."""

    @property
    def cost(self) -> int:
        """Return the relative work for one row, which sets the size of a block."""

    @property
    def title(self) -> str:
        """Return the model's name as a message about compiling it gives it."""

    def prepare(self, data: Array) -> PyTree:
        """Return what depends on the data alone, which is computed once."""

    def log_likelihood(self, predictors: Sequence[Array], prepared: PyTree) -> Array:
        """Return each row's log-likelihood, from what ``prepare`` gave."""


@dataclass(frozen=True)
class TableProblem:
    """This is a likelihood with the widths of its designs, which is all that a fused program is compiled for.

    In its methods a design has shape (covariates, rows), or is None for a constant.
    """

    likelihood: TracedLikelihood
    widths: tuple[int, ...]  # Each predictor's number of covariates, which is 0 for a constant.

    @property
    def title(self) -> str:
        """Return the program's name as a message about compiling it gives it."""
        return f"batched fits of {self.likelihood.title}"

    @property
    def size(self) -> int:
        """Return the number of coefficients."""
        return sum(part.stop - part.start for part in self.coefficient_slices)

    @property
    def table_columns(self) -> int:
        """Return the number of the table's columns."""
        return self.likelihood.columns + sum(self.widths) + 1

    @property
    def coefficient_slices(self) -> list[slice]:
        """Return where each predictor's coefficients lie."""
        return coefficient_slices(self.widths)

    @property
    def has_many_predictors(self) -> bool:
        """Return whether the derivatives are taken in reverse mode."""
        return len(self.widths) > MOST_FORWARD_PREDICTORS

    def split(self, table: Array) -> tuple[Array, list[Array | None], Array]:
        """Return a table's data, each predictor's design, and the weights."""
        designs = [
            table[part] if part.stop > part.start else None
            for part in consecutive_slices(self.widths, self.likelihood.columns)
        ]
        return table[: self.likelihood.columns], designs, table[-1]

    def predictors(self, coefficients: Array, designs: Sequence[Array | None]) -> list[Array]:
        """Return each predictor, of shape (rows,), or (1,) for a constant."""
        return [
            coefficients[part] if design is None else _linear_predictor(coefficients[part], design)
            for part, design in zip(self.coefficient_slices, designs, strict=True)
        ]

    def total(self, coefficients: Array, prepared: PyTree, designs: Sequence[Array | None], weights: Array) -> Array:
        """Return the weighted log-likelihood. A row without weight adds nothing, even if its value is NaN."""
        row_values = self.likelihood.log_likelihood(self.predictors(coefficients, designs), prepared)
        return jnp.sum(jnp.where(weights > 0, weights * row_values, 0.0))

    def _in_reverse_mode(
        self, coefficients: Array, prepared: PyTree, designs: Sequence[Array | None], weights: Array
    ) -> Evaluation:
        """Return a block's value, gradient and Hessian, by differentiating its total in the coefficients."""
        value_and_gradient = jax.value_and_grad(lambda point: self.total(point, prepared, designs, weights))
        (value, gradient), linearised = jax.linearize(value_and_gradient, coefficients)
        directions = jnp.eye(self.size, dtype=coefficients.dtype)
        hessian = lax.map(lambda direction: linearised(direction)[1], directions, batch_size=_HESSIAN_COLUMNS_AT_ONCE)
        return Evaluation(value, gradient, hessian)

    def _weighted_derivatives(
        self, coefficients: Array, prepared: PyTree, designs: Sequence[Array | None], weights: Array
    ) -> tuple[Array, list[Array], list[list[Array]]]:
        """Return each row's value, and its slopes and curvatures in the predictors, all times its weight."""
        predictors = self.predictors(coefficients, designs)
        rows = len(weights)

        def derivatives() -> list[Array]:
            results = second_order(lambda moved: self.likelihood.log_likelihood(moved, prepared), predictors)
            leaves = jax.tree.leaves(results)
            return [jnp.broadcast_to(leaf, (*leaf.shape[:-1], rows)).reshape(-1, rows) for leaf in leaves]

        weighted_lines = [jnp.where(weights > 0, weights * line, 0.0) for line in result_lines(derivatives)]
        values, *derivative_lines = in_one_loop(weighted_lines)
        count = len(self.widths)
        slopes, *curvatures = (derivative_lines[part] for part in consecutive_slices([count] * (1 + count)))
        return values, slopes, curvatures

    def block_sums(
        self, coefficients: Array, prepared: PyTree, designs: Sequence[Array | None], weights: Array
    ) -> Evaluation | list[Array]:
        """Return one block's share of the objective. The total over the blocks is what ``evaluation`` takes.

        A small model's share is not yet summed over the rows. It is a list with a line for the value, for each entry of
        the gradient, and for each entry of the Hessian's upper triangle.
        """
        if self.has_many_predictors:
            return self._in_reverse_mode(coefficients, prepared, designs, weights)
        values, slopes, curvatures = self._weighted_derivatives(coefficients, prepared, designs, weights)
        matrices = [jnp.ones_like(weights)[None] if design is None else design for design in designs]
        if self.size <= _MOST_UNSUMMED_COEFFICIENTS:
            columns = [(i, column) for i, matrix in enumerate(matrices) for column in matrix]
            gradient_lines = [slopes[i] * column for i, column in columns]
            hessian_lines = [
                curvatures[i][j] * left * right for (i, left), (j, right) in combinations_with_replacement(columns, 2)
            ]
            return [values, *gradient_lines, *hessian_lines]
        value = jnp.sum(values)
        gradient = jnp.concatenate([jnp.sum(matrix * slopes[i][None], axis=1) for i, matrix in enumerate(matrices)])
        hessian_blocks = [
            [_weighted_gram(left, curvatures[i][j], right) for j, right in enumerate(matrices)]
            for i, left in enumerate(matrices)
        ]
        return Evaluation(value, gradient, jnp.block(hessian_blocks))

    def evaluation(self, sums: Evaluation | list[Array]) -> Evaluation:
        """Return the objective from the total of ``block_sums`` over the blocks."""
        if isinstance(sums, Evaluation):
            return sums
        totals = jnp.sum(jnp.stack(sums), axis=1)
        upper_triangle = np.triu_indices(self.size)
        upper_lines = 1 + self.size + np.arange(len(upper_triangle[0]))
        line_of_entry = np.zeros((self.size, self.size), int)
        line_of_entry[upper_triangle] = upper_lines
        line_of_entry.T[upper_triangle] = upper_lines
        return Evaluation(totals[0], totals[1 : 1 + self.size], totals[line_of_entry])


def _weighted_gram(left: Array, weights: Array, right: Array) -> Array:
    """Return the weighted sum over the rows of the product of each left covariate with each right one."""
    if len(left) * len(right) > _MOST_ELEMENTWISE_GRAM_ENTRIES:
        return jnp.matmul(left * weights[None], right.T, precision="highest")
    return jnp.sum(left[:, None] * (right * weights[None])[None], axis=-1)


def _linear_predictor(coefficients: Array, design: Array) -> Array:
    """Return the coefficients times a design of shape (covariates, rows)."""
    if len(design) > _MOST_ELEMENTWISE_COVARIATES:
        return jnp.matmul(coefficients, design, precision="highest")
    predictor = coefficients[0] * design[0]
    for index in range(1, len(design)):
        predictor = predictor + coefficients[index] * design[index]
    return predictor
