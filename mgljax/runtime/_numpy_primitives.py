"""This module finds the NumPy function for an equation in the table ``BUILDERS``, or refuses the equation.

The reductions and the random keys are here, and the other ``_numpy_*`` modules have the rest. A ``Builder`` runs once,
at translation. The function that it returns runs at each call, on compact arrays; see ``_compact_arrays``.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from . import _threefry as threefry
from ._compact_arrays import ROWS, Builder, NeedsRows, NumpyFunction, Shape, Unsupported, fixed_lengths, on_spread
from ._jaxprs import ArrayType, Equation, Parameters, sets_unknown_parameter
from ._numpy_elementwise import ELEMENTWISE_BUILDERS
from ._numpy_indexing import INDEXING_BUILDERS
from ._numpy_linalg import LINALG_BUILDERS
from ._numpy_lookups import LOOKUP_BUILDERS

# NumPy computes in these types as XLA does. With narrower floats XLA may keep more digits than the type has.
_NUMBER_TYPES = frozenset(map(np.dtype, ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")))


def _reduction(ufunc: np.ufunc, repeats_matter: bool) -> Builder:
    """Return the builder of a reduction. Repeated terms matter to a sum, which so needs its axes in full."""

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
        axes = tuple(map(int, parameters["axes"]))
        reduce = partial(ufunc.reduce, axis=axes, dtype=output.dtype)
        if repeats_matter:
            return partial(on_spread, reduce, fixed_lengths(inputs[0], axes))
        if 0 in inputs[0].shape:  # NumPy has no largest of no terms.
            raise Unsupported
        return reduce

    return build


def _accumulate_backwards(accumulate: NumpyFunction, axis: int, x: np.ndarray) -> np.ndarray:
    """Accumulate from the end of an axis."""
    return np.flip(accumulate(np.flip(x, axis)), axis)


def _accumulation(ufunc: np.ufunc) -> Builder:
    """Return the builder of a running sum, product or extreme, along an axis other than the rows."""

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
        axis = parameters["axis"]
        accumulate = partial(ufunc.accumulate, axis=axis, dtype=output.dtype)
        if parameters["reverse"]:
            accumulate = partial(_accumulate_backwards, accumulate, axis)
        return partial(on_spread, accumulate, fixed_lengths(inputs[0], [axis]))

    return build


def _position(search: Callable[..., np.ndarray], axis: int, dtype: np.dtype[Any], x: np.ndarray) -> np.ndarray:
    """Return the position that a search finds along an axis, in this type."""
    return search(x, axis).astype(dtype)


def _search(search: Callable[..., np.ndarray]) -> Builder:
    """Return the builder of the first position of an extreme along one axis. To XLA and NumPy, NaN is the extreme."""

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
        (axis,) = parameters["axes"]
        return partial(_position, search, axis, output.dtype)

    return build


def _on_keys(function: NumpyFunction, *parameter_names: str) -> Builder:
    """Return the builder of a primitive on Threefry keys. The function takes the named parameters first."""

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
        key_type = inputs[0].dtype if "key" in str(inputs[0].dtype) else output.dtype
        if not threefry.matches_jax(str(key_type)):
            raise Unsupported
        if any(size >= ROWS for size in parameters.get("shape", ())):
            raise Unsupported
        return partial(function, *(parameters[name] for name in parameter_names))

    return build


# The keys are the primitives' names. ``unary_primitive`` adds the package's own.
BUILDERS: dict[str, Builder] = {
    **ELEMENTWISE_BUILDERS,
    **INDEXING_BUILDERS,
    **LOOKUP_BUILDERS,
    **LINALG_BUILDERS,
    "reduce_sum": _reduction(np.add, repeats_matter=True),
    "reduce_prod": _reduction(np.multiply, repeats_matter=True),
    "reduce_max": _reduction(np.maximum, repeats_matter=False),
    "reduce_min": _reduction(np.minimum, repeats_matter=False),
    "reduce_and": _reduction(np.bitwise_and, repeats_matter=False),
    "reduce_or": _reduction(np.bitwise_or, repeats_matter=False),
    "cumsum": _accumulation(np.add),
    "cumprod": _accumulation(np.multiply),
    "cummax": _accumulation(np.maximum),
    "cummin": _accumulation(np.minimum),
    "argmax": _search(np.argmax),
    "argmin": _search(np.argmin),
    "random_wrap": _on_keys(threefry.pack),
    "random_unwrap": _on_keys(threefry.unpack),
    "random_split": _on_keys(threefry.split, "shape"),
    "random_fold_in": _on_keys(threefry.fold_in),
}


def _can_hold(array_type: ArrayType) -> bool:
    """Return whether the interpreter has arrays of this type, in which no axis depends on the rows but by a factor."""
    if array_type.dtype not in _NUMBER_TYPES and str(array_type.dtype) != threefry.KEY_TYPE:
        return False
    return all(size < ROWS or (size % ROWS == 0 and size < ROWS * ROWS) for size in array_type.shape)


def _empty_array(traced_shape: Shape, dtype: np.dtype[Any], *inputs: np.ndarray) -> np.ndarray:
    """Return the compact array of a shape that has no elements."""
    return np.empty([min(size, 1) for size in traced_shape], dtype)


@cache
def _build(
    primitive: Primitive,
    parameter_items: tuple[tuple[str, object], ...],
    inputs: tuple[ArrayType, ...],
    outputs: tuple[ArrayType, ...],
    splits_keys_by_counter: bool,
) -> NumpyFunction | NeedsRows | None:
    """Check and build one kind of equation. The last argument is a setting of JAX on which some builders depend."""
    name = primitive.name
    parameters = dict(parameter_items)
    if name not in BUILDERS or sets_unknown_parameter(name, parameters) or not all(map(_can_hold, inputs + outputs)):
        raise Unsupported
    if not primitive.multiple_results and not outputs[0].size:
        return partial(_empty_array, outputs[0].shape, outputs[0].dtype)
    return BUILDERS[name](parameters, list(inputs), outputs[0])


def numpy_function(equation: Equation) -> NumpyFunction | NeedsRows | None:
    """Return what a ``Builder`` gives for an equation, or raise ``Unsupported``.

    Equations that differ only in their variables get the same object, by which repeated steps are recognised.
    """
    return _build(
        equation.primitive,
        tuple(equation.params.items()),
        tuple([atom.aval for atom in equation.invars]),
        tuple([atom.aval for atom in equation.outvars]),
        jax.config.jax_threefry_partitionable,
    )
