"""This module gives the interpreter JAX's matrix primitives: products, Cholesky factors and triangular solves.

Each ``_build_*`` function is a ``Builder``, and runs once, at translation. The function beside it runs at each call, on
compact arrays; see ``_compact_arrays``.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ._compact_arrays import AxisLengths, Builder, NumpyFunction, Unsupported, fixed_lengths, on_spread, spread
from ._jaxprs import ArrayType, Parameters

_MATRIX_AXES = (-2, -1)


def _dot(
    summed_lengths: tuple[AxisLengths, AxisLengths],
    axis_orders: tuple[list[int], list[int]],
    batch_rank: int,
    dtype: np.dtype[Any],
    left: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """Compute a general product as a batch of matrix products.

    The orders arrange the left operand's axes as (batch, free, summed), and the right one's as (batch, summed, free).
    """
    left = spread(summed_lengths[0], left).transpose(axis_orders[0])
    right = spread(summed_lengths[1], right).transpose(axis_orders[1])
    summed_rank = len(summed_lengths[0])
    term_count = math.prod(summed_lengths[0].values())
    left_matrices = left.reshape(*left.shape[:batch_rank], -1, term_count)
    right_matrices = right.reshape(*right.shape[:batch_rank], term_count, -1)
    product = np.matmul(left_matrices, right_matrices, dtype=dtype)
    free_shape = left.shape[batch_rank : left.ndim - summed_rank] + right.shape[batch_rank + summed_rank :]
    return product.reshape(product.shape[:batch_rank] + free_shape)


def _build_dot(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a product that sums over axes other than the rows, in the result's type."""
    # A precision that is no pair of levels names an algorithm, which may round the operands.
    names_algorithm = not isinstance(parameters["precision"], tuple | None)
    if names_algorithm or not all(operand.size and np.can_cast(operand.dtype, output.dtype) for operand in inputs):
        raise Unsupported
    (left_summed, right_summed), (left_batch, right_batch) = parameters["dimension_numbers"]
    left_free = [axis for axis in range(inputs[0].ndim) if axis not in (*left_summed, *left_batch)]
    right_free = [axis for axis in range(inputs[1].ndim) if axis not in (*right_summed, *right_batch)]
    axis_orders = ([*left_batch, *left_free, *left_summed], [*right_batch, *right_summed, *right_free])
    summed_lengths = (fixed_lengths(inputs[0], left_summed), fixed_lengths(inputs[1], right_summed))
    return partial(_dot, summed_lengths, axis_orders, len(left_batch), output.dtype)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return lower Cholesky factors. As in XLA, a matrix that is not positive definite gives NaN for itself alone."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim > 2:
            return np.stack([_cholesky(matrix) for matrix in matrices])
        return np.full_like(matrices, np.nan)


def _build_cholesky(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the Cholesky factorisation of a batch of matrices."""
    return partial(on_spread, _cholesky, fixed_lengths(output, _MATRIX_AXES))


def _substitute(is_lower: bool, has_unit_diagonal: bool, triangle: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Solve T x = b by substitution, for a whole batch at once. As in XLA, a zero on the diagonal gives inf or NaN."""
    size = triangle.shape[-1]
    batch_shape = np.broadcast_shapes(triangle.shape[:-2], right_side.shape[:-2])
    solution = np.empty((*batch_shape, size, right_side.shape[-1]), right_side.dtype)
    solution[...] = right_side
    for index in range(size) if is_lower else reversed(range(size)):
        current = slice(index, index + 1)
        unsolved = slice(index + 1, None) if is_lower else slice(index)
        if not has_unit_diagonal:
            solution[..., current, :] /= triangle[..., current, current]
        solution[..., unsolved, :] -= triangle[..., unsolved, current] * solution[..., current, :]
    return solution


def _solve_triangular(
    lengths: AxisLengths, triangle: np.ndarray, right_side: np.ndarray, **options: bool
) -> np.ndarray:
    """Solve T x = b or x T = b, with T or its transpose. The options are those of ``lax.linalg.triangular_solve``."""
    # Transposing the whole equation brings a matrix on the right to the left.
    is_transposed = options["transpose_a"] == options["left_side"]
    triangle = spread(lengths, triangle)
    substitute = partial(
        _substitute,
        options["lower"] != is_transposed,
        options["unit_diagonal"],
        triangle.mT if is_transposed else triangle,
    )
    return substitute(right_side) if options["left_side"] else substitute(right_side.mT).mT


def _build_triangular_solve(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the solution of a batch of triangular systems."""
    if inputs[0].ndim != inputs[1].ndim:
        raise Unsupported
    return partial(_solve_triangular, fixed_lengths(inputs[0], _MATRIX_AXES), **parameters)


LINALG_BUILDERS: dict[str, Builder] = {
    "dot_general": _build_dot,
    "cholesky": _build_cholesky,
    "triangular_solve": _build_triangular_solve,
}
