"""This module makes row kernels: programs that give each row's value with its two derivatives in the predictors.

A likelihood writes only its row function, in JAX. With few predictors the derivatives are taken in forward mode, and
with many, as for a full correlation matrix, in reverse mode.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._types import PyTree
from ..runtime._programs import Task
from ..runtime._row_kernels import RowKernel
from ._problem import RowDerivatives, predictors_at

# Above this many predictors, forward derivatives of all pairs cost more than reverse mode.
MOST_FORWARD_PREDICTORS = 12
# Up to this many predictors are differentiated pair by pair. More pairs compile slowly. A chained kernel would call its
# special functions again for each of three predictors' pairs.
_MOST_PAIRWISE_PREDICTORS = 3
_MOST_PAIRWISE_PREDICTORS_IF_CHAINED = 2

# A ``RowKernel`` is told by the last entry of an argument's shape whether all rows share it, or each has its own.
_SHARED = 1
_BY_ROW = 2

# It takes a hashable model, the predictors, and data of shape (columns, rows).
RowFunction = Callable[[Any, list[Array], Array], Array]
_OfPredictors = Callable[[list[Array]], PyTree]
_WithDerivative = Callable[[list[Array]], tuple[PyTree, PyTree]]


def with_slopes(function: _OfPredictors) -> _WithDerivative:
    """Return a function that gives this one's value and, on a new first axis, its derivative in each predictor."""

    def differentiated(predictors: list[Array]) -> tuple[PyTree, PyTree]:
        def along(direction: Array | np.ndarray) -> tuple[PyTree, PyTree]:
            tangents = [
                jnp.broadcast_to(component, predictor.shape)
                for component, predictor in zip(direction, predictors, strict=True)
            ]
            return jax.jvp(function, (predictors,), (tangents,))

        if len(predictors) == 1:
            value, slope = jax.jvp(function, (predictors,), ([jnp.ones_like(predictors[0])],))
            return value, jax.tree.map(lambda leaf: leaf[None], slope)
        return jax.vmap(along, out_axes=(None, 0))(np.eye(len(predictors), dtype=predictors[0].dtype))

    return differentiated


def _with_slope_in(index: int, function: _OfPredictors) -> _WithDerivative:
    """Return a function that gives this one's value and its derivative in one predictor."""

    def differentiated(predictors: list[Array]) -> tuple[PyTree, PyTree]:
        def of_one_predictor(predictor: Array) -> PyTree:
            return function([*predictors[:index], predictor, *predictors[index + 1 :]])

        return jax.jvp(of_one_predictor, (predictors[index],), (jnp.ones_like(predictors[index]),))

    return differentiated


def second_order(
    function: Callable[[list[Array]], Array], predictors: list[Array], chained: bool = False
) -> tuple[Array, PyTree, PyTree]:
    """Return a row function's values, slopes and curvatures, in forward mode. The derivatives may be nested lists.

    A ``chained`` function is one that NumPy will run around compiled special functions.
    """
    count = len(predictors)
    most_pairwise = _MOST_PAIRWISE_PREDICTORS_IF_CHAINED if chained else _MOST_PAIRWISE_PREDICTORS
    if not 2 <= count <= most_pairwise:
        (values, slopes), (_, curvatures) = with_slopes(with_slopes(function))(predictors)
        return values, slopes, curvatures
    # Pair by pair, nothing is differentiated in a predictor that it does not hold.
    traced_once = jax.jit(function)
    slopes = [None] * count
    curvatures = [[None] * count for _ in range(count)]
    for i, j in combinations_with_replacement(range(count), 2):
        (values, slope), (_, curvature) = _with_slope_in(j, _with_slope_in(i, traced_once))(predictors)
        slopes[i] = slope
        curvatures[i][j] = curvatures[j][i] = curvature
    return values, slopes, curvatures


def _forward_program(
    function: RowFunction, model: Hashable, chained: bool, data: Array, *predictors: Array
) -> tuple[Array, PyTree, PyTree]:
    """Call ``second_order`` with the arguments in the order in which a ``RowKernel`` passes them."""
    if jax.config.jax_disable_jit:
        # In this call without derivatives, a user's code sees plain arrays.
        function(model, list(predictors), data)
    return second_order(lambda moved: function(model, moved, data), list(predictors), chained)


class _ForwardKernel:
    """This is the kernel for few predictors. One call gives every row's value, slopes and curvatures."""

    def __init__(
        self,
        function: RowFunction,
        model: Hashable,
        varying: tuple[bool, ...],
        columns: int,
        dtype: np.dtype[Any],
        cost: int,
        chained: bool,
    ) -> None:
        """Describe the program, which is made only when it is needed. ``derivative_kernel`` explains the arguments."""
        shapes = [(columns, _BY_ROW), *((_BY_ROW if is_varying else _SHARED,) for is_varying in varying)]
        self.kernel = RowKernel(_forward_program, (function, model, chained), shapes, dtype, cost, chained)
        self._predictor_count = len(varying)

    def __call__(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's derivatives, whatever the order. Several results of a function get an axis before rows."""
        count = self._predictor_count
        rows = data.shape[1]
        lines = self.kernel(rows, data, *predictors)
        lines_per_result = 1 + count + count * count
        if len(lines) > lines_per_result:
            lines = lines.reshape(lines_per_result, -1, rows)
        slopes = lines[1 : 1 + count]
        return RowDerivatives(lines[0], slopes, lines[1 + count :].reshape(count, *slopes.shape))


def _reverse_program(
    function: RowFunction,
    model: Hashable,
    varying: tuple[bool, ...],
    weights: Array,
    data: Array,
    shared_predictors: Array,
    shared_direction: Array,
    row_predictors: Array,
    row_direction: Array,
) -> list[Array]:
    """Differentiate a block's weighted sum in reverse mode, and that gradient along one direction in forward mode.

    Returns:
        The rows' values; their slopes along the direction; the weighted gradient in the predictors that vary by row;
        its derivative along the direction; and, for the shared predictors, the block's sums of those last two.
    """

    def weighted_sum(shared: Array, by_row: Array) -> tuple[Array, Array]:
        remaining_shared = iter(shared)
        remaining_by_row = iter(by_row)
        predictors = [next(remaining_by_row if is_varying else remaining_shared) for is_varying in varying]
        values = function(model, predictors, data)
        return jnp.sum(weights * values), values

    directions = (shared_direction, jnp.broadcast_to(row_direction, row_predictors.shape))
    gradient_and_values = jax.grad(weighted_sum, (0, 1), has_aux=True)
    (gradient, values), (hessian_column, slopes) = jax.jvp(
        gradient_and_values, (shared_predictors, row_predictors), directions
    )
    shared_gradient, row_gradient = gradient
    shared_hessian_column, row_hessian_column = hessian_column
    # A kernel returns lines as long as its block, so the block's sums are folded into as few lines as hold them.
    sums = jnp.concatenate([shared_gradient, shared_hessian_column])[:, 0]
    folded_sums = jnp.pad(sums, (0, -len(sums) % len(values))).reshape(-1, len(values))
    return [values, slopes, row_gradient, row_hessian_column, folded_sums]


# ``_reverse_program`` gives two lines, the values and the slopes, and then these two derivatives.
_LEADING_LINES = 2
_GRADIENT, _HESSIAN_COLUMN = range(2)


class _ReverseKernel:
    """This is the kernel for many predictors. One call gives the gradient and one column of the Hessian."""

    def __init__(
        self,
        function: RowFunction,
        model: Hashable,
        varying: tuple[bool, ...],
        columns: int,
        dtype: np.dtype[Any],
        cost: int,
    ) -> None:
        """Describe the program, which is made only when it is needed. ``derivative_kernel`` explains the arguments."""
        self._shared = [index for index, is_varying in enumerate(varying) if not is_varying]
        self._by_row = [index for index, is_varying in enumerate(varying) if is_varying]
        shapes = [
            (_BY_ROW,),
            (columns, _BY_ROW),
            (len(self._shared), _SHARED),
            (len(self._shared), _SHARED),
            (len(self._by_row), _BY_ROW),
            (len(self._by_row), _SHARED),
        ]
        self.kernel = RowKernel(_reverse_program, (function, model, varying), shapes, dtype, cost, weighted=True)

    def _unweighted(self, lines: np.ndarray, derivative: int, weights: np.ndarray) -> np.ndarray:
        """Read the gradient or the Hessian's column from the program's lines, with an entry for each predictor.

        A predictor that varies gets each row's derivative, and a shared one gets the weighted mean over the rows.
        """
        shared_count = len(self._shared)
        by_row_count = len(self._by_row)
        width = len(weights) if by_row_count else 1
        folded_sums = lines[_LEADING_LINES + 2 * by_row_count :]
        sums = folded_sums.reshape(len(folded_sums), -1, self.kernel.block).sum(axis=1).ravel()
        weighted_by_row = lines[_LEADING_LINES + derivative * by_row_count :][:by_row_count, : len(weights)]
        result = np.empty((shared_count + by_row_count, width))
        result[self._shared] = sums[derivative * shared_count : (derivative + 1) * shared_count, None] / weights.sum()
        result[self._by_row] = (weighted_by_row / weights)[:, :width]
        return result

    def __call__(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return the rows' derivatives, from one call for each predictor at order 2, and from one call below it."""
        count = len(predictors)
        rows = len(weights)
        shared_count = len(self._shared)
        shared = np.array([predictors[index] for index in self._shared]).reshape(shared_count, 1)
        by_row = np.array([np.broadcast_to(predictors[index], rows) for index in self._by_row]).reshape(-1, rows)

        slopes = np.empty((count, rows))
        curvatures = np.zeros((count, count, rows if self._by_row and order > 1 else 1))
        for index, direction in zip(self._shared + self._by_row, np.eye(count)[:, :, None], strict=True):
            lines = self.kernel(rows, weights, data, shared, direction[:shared_count], by_row, direction[shared_count:])
            if order < 2:
                return RowDerivatives(lines[0, :rows], self._unweighted(lines, _GRADIENT, weights), curvatures)
            slopes[index] = lines[1, :rows]
            curvatures[index] = self._unweighted(lines, _HESSIAN_COLUMN, weights)
        # Between a varying and a shared predictor, only one of the two symmetric entries has come row by row.
        for index in self._by_row:
            curvatures[index] = curvatures[:, index]
        return RowDerivatives(lines[0, :rows], slopes, curvatures)


DerivativeKernel = _ForwardKernel | _ReverseKernel


@cache
def derivative_kernel(
    function: RowFunction,
    model: Hashable,
    varying: tuple[bool, ...],
    columns: int,
    dtype: np.dtype[Any],
    cost: int,
    chained: bool,
) -> DerivativeKernel:
    """Return the kernel of a row function, which is called like ``RowLikelihood.derivatives``.

    Args:
        function: It gives each row's log-likelihood.
        model: Its first argument, which holds all that the program is compiled for.
        varying: A flag for each predictor that may differ from row to row.
        columns: The number of the data's columns.
        dtype: The precision of the program.
        cost: The relative work for one row, which sets the size of a block.
        chained: Whether NumPy runs the function around compiled special functions. Reverse mode is never chained.
    """
    if len(varying) > MOST_FORWARD_PREDICTORS:
        return _ReverseKernel(function, model, varying, columns, dtype, cost)
    return _ForwardKernel(function, model, varying, columns, dtype, cost, chained)


def making_task(kernel: DerivativeKernel) -> Task:
    """Return the task that makes a kernel's program, as ``RowLikelihood.programs`` lists it."""
    return kernel, kernel.kernel.compilations


def by_kind(
    kinds: np.ndarray,
    evaluate: Callable[[int, list[np.ndarray], np.ndarray, np.ndarray], RowDerivatives],
    predictors: Sequence[np.ndarray],
    data: np.ndarray,
    weights: np.ndarray,
) -> RowDerivatives:
    """Evaluate each kind of row, such as exact or censored, with its own kernel, so that none pays for the rest.

    ``kinds`` has a small whole number for each row. ``evaluate`` takes a kind, and its predictors, data and weights.
    """
    present_kinds = np.flatnonzero(np.bincount(kinds))
    if len(present_kinds) == 1:
        return evaluate(int(present_kinds[0]), list(predictors), data, weights)
    count = len(predictors)
    rows = len(kinds)
    of_all_rows = RowDerivatives(np.empty(rows), np.empty((count, rows)), np.empty((count, count, rows)))
    for kind in present_kinds:
        chosen = np.flatnonzero(kinds == kind)
        of_kind = evaluate(int(kind), predictors_at(predictors, chosen), data[:, chosen], weights[chosen])
        for target, source in zip(of_all_rows, of_kind, strict=True):
            target[..., chosen] = source
    return of_all_rows
