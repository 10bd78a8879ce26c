"""This module marks values and derivatives that do not exist, by NaN in their own row alone.

Copulas and margins use it under a trace, where a bad argument cannot raise an error. A plain
``where(valid, value, nan)`` has a derivative of 0 in the bad rows, which an optimiser takes for an optimum. Multiplying
by NaN instead would spoil the gradient of a shared parameter even where the caller leaves those rows out. So a change
becomes NaN only if it is not zero.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from ..base._types import PyTree
from ..runtime._primitives import unary_primitive
from ..runtime._settings import custom_jvp
from ._derivatives import Tangents

Result = TypeVar("Result")


def _times_nan_on_host(change: np.ndarray) -> np.ndarray:
    """Return ``times_nan`` by NumPy."""
    return np.where(change == 0, change, np.nan)


# This is a product with NaN, in which 0 times NaN is 0. It is its own transpose, so both modes mark the same
# derivatives.
_TIMES_NAN = unary_primitive(
    "times_nan",
    lambda change: jnp.where(change == 0, change, jnp.nan),
    _times_nan_on_host,
    None,
)
times_nan = _TIMES_NAN.bind
ad.deflinear2(_TIMES_NAN, lambda cotangent, _: [times_nan(cotangent)])


@custom_jvp
def undefined_slope(value: Array, argument: Array, where: Array) -> Array:
    """Return ``value``, whose derivative in ``argument`` is NaN wherever ``where`` holds.

    The other two broadcast against ``value``. They may have further leading axes, which list several arguments.
    """
    return value


@undefined_slope.defjvp
def _undefined_slope_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the value and its change, which is NaN in the chosen rows if the argument changes there."""
    value, argument, where = primals
    value_change, argument_change, _ = tangents
    shape = jnp.broadcast_shapes(value.shape, argument.shape, where.shape)
    chosen_changes = jnp.where(jnp.broadcast_to(where, shape), jnp.broadcast_to(argument_change, shape), 0.0)
    leading_axes = tuple(range(len(shape) - value.ndim))
    nan_marks = jnp.sum(times_nan(chosen_changes), axis=leading_axes)
    return undefined_slope(*primals), value_change + nan_marks


@custom_jvp
def _blank(value: Array, valid: Array, inputs: list[Array]) -> Array:
    """Return one array with NaN in the rows that are not valid. Only the derivative rule reads the inputs."""
    return jnp.where(jnp.broadcast_to(valid, value.shape), value, jnp.nan)


def _blank_jvp(primals: tuple[Array, Array, list[Array]], tangents: Tangents) -> tuple[Array, Array]:
    """Return the blanked value and its change, which is NaN in each row that is not valid and whose inputs change."""
    value, valid, _ = primals
    value_change, _, input_changes = tangents
    # Changes are marked before each sum, in either mode, so that two of them cannot cancel.
    row_marks = jnp.zeros(value.shape[-1:], value.dtype)
    for change in input_changes:
        if not isinstance(change, SymbolicZero):
            row_marks += jnp.sum(times_nan(change), axis=tuple(range(change.ndim - 1)))
    nan_marks = times_nan(jnp.broadcast_to(row_marks, value.shape))
    if isinstance(value_change, SymbolicZero):
        value_change = jnp.zeros_like(value)
    return _blank(*primals), jnp.where(jnp.broadcast_to(valid, value.shape), value_change, nan_marks)


_blank.defjvp(_blank_jvp, symbolic_zeros=True)


def blank_rows(result: Result, valid: Array, inputs: PyTree) -> Result:
    """Return the result with NaN in each row that is not ``valid``, and NaN for that row's derivatives.

    The result and the ``inputs`` are pytrees of arrays with the row on the last axis. The inputs are the arguments
    as the caller gave them, before harmless values took the place of bad ones.
    """
    leaves = jax.tree.leaves(inputs)
    blanked: Result = jax.tree.map(lambda value: _blank(value, valid, leaves), result)
    return blanked
