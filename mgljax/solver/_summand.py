"""This module sums a row function over weighted rows in plain JAX, which can differentiate it in every array."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..base._checks import array_library, matrix_product
from ..base._types import AnyArray
from ..runtime._programs import Static
from ..runtime._rows import map_rows
from ._fused_objective import TracedLikelihood
from ._problem import HostOrDeviceArray, Rows, coefficient_slices, with_offsets


def row_values(likelihood: TracedLikelihood, predictors: list[Array], data: Array) -> Array:
    """Return each row's log-likelihood, from data of shape (columns, rows) that have not been prepared."""
    return jnp.broadcast_to(likelihood.log_likelihood(predictors, likelihood.prepare(data)), data.shape[1:])


class Summand(NamedTuple):
    """These are some rows of one kind, with the function that gives their log-likelihoods."""

    function: Callable[..., Array]  # It takes the options, the predictors, and data of shape (columns, rows).
    options: Static
    cost: int
    rows: Rows
    predictors: slice = slice(None)  # These are the ones that the function reads.

    @classmethod
    def of(cls, likelihood: TracedLikelihood, rows: Rows) -> "Summand":
        """Return these rows under a likelihood that JAX can trace."""
        return cls(row_values, (likelihood,), likelihood.cost, rows)

    def total(self, coefficients: AnyArray) -> AnyArray:
        """Return the weighted sum of the rows' log-likelihoods, given all of the model's coefficients."""
        rows = self.rows
        linear_parts: list[HostOrDeviceArray] = [
            coefficients[part] if design is None else matrix_product(design, coefficients[part])
            for part, design in zip(coefficient_slices(rows.widths), rows.designs, strict=True)
        ]
        predictors = with_offsets(linear_parts, rows.offsets)[self.predictors]
        values = map_rows(self.function, self.options, (predictors, rows.data.T), self.cost)
        total: AnyArray = array_library(values, rows.weights).sum(rows.weights * values)
        return total
