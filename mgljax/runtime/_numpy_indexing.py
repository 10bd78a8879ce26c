"""This module gives the interpreter JAX's primitives that move elements about: reshaping, slicing, joining, sorting.

Each ``_build_*`` function is a ``Builder``, and runs once, at translation. The function beside it runs at each call, on
compact arrays; see ``_compact_arrays``. A parameter has the name that ``jax.lax`` gives it.
"""

import math
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from ._compact_arrays import (
    ROWS,
    AxisLengths,
    Builder,
    NeedsRows,
    NumpyFunction,
    Shape,
    Unsupported,
    expand,
    fixed_lengths,
    on_spread,
    spread,
    true_shape,
)
from ._jaxprs import ArrayType, Parameters

# As an index, this keeps a whole axis, like a colon.
_ALL = slice(None)


def _build_broadcast(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | None:
    """Build a broadcast, which for a compact array only adds axes of length 1."""
    kept_axes = list(parameters["broadcast_dimensions"])
    if kept_axes != sorted(kept_axes) or len(inputs) > 1:
        raise Unsupported
    index = tuple(_ALL if axis in kept_axes else None for axis in range(output.ndim))
    return itemgetter(index) if None in index else None


def _reshape_in_full(old_shape: Shape, new_shape: Shape, rows: int, x: np.ndarray) -> np.ndarray:
    """Reshape an array after expanding it. A last axis that the reshape leaves alone stays compact."""
    if old_shape[-1:] == new_shape[-1:]:
        expanded = np.broadcast_to(x, (*true_shape(rows, old_shape[:-1]), x.shape[-1]))
        return expanded.reshape(*true_shape(rows, new_shape[:-1]), -1)
    return expand(rows, old_shape, x).reshape(true_shape(rows, new_shape))


def _unit_axes_index(old_shape: Shape, new_shape: Shape) -> tuple[int | slice | None, ...]:
    """Return the index that turns one shape into another, which differs only in its axes of length 1."""
    index: list[int | slice | None] = []
    new_sizes = iter(new_shape)
    for old_size in old_shape:
        if old_size == 1:
            index.append(0)
            continue
        while next(new_sizes) == 1:
            index.append(None)
        index.append(_ALL)
    return (*index, *(None for _ in new_sizes))


def _build_reshape(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | NeedsRows:
    """Build a reshape or a squeeze. One that only drops and adds axes of length 1 keeps the array compact."""
    old_shape = inputs[0].shape
    new_shape = output.shape
    if [size for size in old_shape if size != 1] != [size for size in new_shape if size != 1]:
        return NeedsRows(partial(_reshape_in_full, old_shape, new_shape))
    return itemgetter(_unit_axes_index(old_shape, new_shape))


def _build_transpose(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a permutation of the axes."""
    return methodcaller("transpose", parameters["permutation"])


def _build_reverse(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a reversal along some axes."""
    steps = (-1 if axis in parameters["dimensions"] else 1 for axis in range(output.ndim))
    return itemgetter(tuple(slice(None, None, step) for step in steps))


def _slice(slices: dict[int, slice], x: np.ndarray) -> np.ndarray:
    """Slice some axes. Along a compact axis every slice is the same, unless it is empty."""
    for axis, wanted in slices.items():
        if x.shape[axis] != 1 or wanted.start == wanted.stop:
            x = x[(_ALL,) * axis + (wanted,)]
    return x


def _shortened_axes(operand: ArrayType, output: ArrayType) -> list[int]:
    """Return the axes that a slice shortens. Raise ``Unsupported`` if the rows are one of them."""
    axes = [axis for axis in range(output.ndim) if output.shape[axis] != operand.shape[axis]]
    return list(fixed_lengths(operand, axes))


def _build_slice(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | None:
    """Build a slice whose ends are known at translation."""
    starts = parameters["start_indices"]
    limits = parameters["limit_indices"]
    strides = parameters["strides"] or (1,) * output.ndim
    slices = {axis: slice(starts[axis], limits[axis], strides[axis]) for axis in _shortened_axes(inputs[0], output)}
    return partial(_slice, slices) if slices else None


def _dynamic_slice(sizes: AxisLengths, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    """Take a window of these sizes. As in XLA, a window that would stick out is moved inside."""
    slices = {}
    for axis, size in sizes.items():
        last_start = max(x.shape[axis] - size, 0)
        start = min(max(int(starts[axis]), 0), last_start)
        slices[axis] = slice(start, start + size)
    return _slice(slices, x)


def _build_dynamic_slice(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a slice whose start is an input."""
    return partial(_dynamic_slice, {axis: output.shape[axis] for axis in _shortened_axes(inputs[0], output)})


def _update_window(
    lengths: AxisLengths, sizes: AxisLengths, x: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    """Return a copy with a window of these sizes replaced. As in XLA, a window that would stick out is moved inside."""
    shape = list(map(max, x.shape, update.shape))
    window = [_ALL] * x.ndim
    for axis, length in lengths.items():
        shape[axis] = length
        start = min(max(int(starts[axis]), 0), length - sizes[axis])
        window[axis] = slice(start, start + sizes[axis])
    updated = np.empty(shape, x.dtype)
    updated[...] = x
    updated[tuple(window)] = update
    return updated


def _build_window_update(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the replacement of a window whose start is an input."""
    operand, update, *_ = inputs
    axes = _shortened_axes(operand, update)
    return partial(_update_window, fixed_lengths(operand, axes), fixed_lengths(update, axes))


def _split(axis: int, pieces: list[slice], x: np.ndarray) -> list[np.ndarray]:
    """Return these pieces of one axis."""
    return [_slice({axis: piece}, x) for piece in pieces]


def _build_split(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a split of one axis, other than the rows, into consecutive pieces."""
    axis = int(parameters["axis"])
    fixed_lengths(inputs[0], [axis])
    ends = [0, *accumulate(map(int, parameters["sizes"]))]
    return partial(_split, axis, [slice(start, stop) for start, stop in pairwise(ends)])


def _unstack(axis: int, length: int, x: np.ndarray) -> list[np.ndarray]:
    """Return the array at each place on an axis. A compact axis gives the same one each time."""
    return [x[(_ALL,) * axis + (index % x.shape[axis],)] for index in range(length)]


def _build_unstack(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the removal of an axis, other than the rows, that gives one output for each place on it."""
    axis = parameters["axis"]
    return partial(_unstack, axis, fixed_lengths(inputs[0], [axis])[axis])


def _join(axis: int, length: int, places: list[tuple[int | slice, ...]], *parts: np.ndarray) -> np.ndarray:
    """Put each part in its place along an axis of this length. Another axis stays compact if it is so in every part."""
    shape = list(map(max, parts[0].shape, *(part.shape for part in parts)))
    # A stack adds the axis, which the parts of a concatenation already have.
    is_concatenation = isinstance(places[0][axis], slice)
    shape[axis : axis + is_concatenation] = [length]
    joined = np.empty(shape, parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        joined[place] = part
    return joined


def _build_concatenate(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a concatenation along an axis other than the rows."""
    axis = parameters["dimension"]
    ends = [0, *accumulate(fixed_lengths(part, [axis])[axis] for part in inputs)]
    return partial(_join, axis, ends[-1], [(*(_ALL,) * axis, slice(start, stop)) for start, stop in pairwise(ends)])


def _build_stack(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a stack of the inputs along a new axis."""
    axis = parameters["axis"]
    return partial(_join, axis, len(inputs), [(*(_ALL,) * axis, index) for index in range(len(inputs))])


def _build_tile(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the repetition of a whole array along axes other than the rows."""
    repeats = tuple(parameters["reps"])
    repeated_axes = list(fixed_lengths(output, [axis for axis, count in enumerate(repeats) if count != 1]))
    return partial(on_spread, partial(np.tile, reps=repeats), fixed_lengths(inputs[0], repeated_axes))


def _pad(lengths: AxisLengths, places: tuple[slice, ...], x: np.ndarray, filling: np.ndarray) -> np.ndarray:
    """Return an array of the filling whose padded axes have these lengths, with x in these places."""
    padded = np.full([lengths.get(axis, size) for axis, size in enumerate(x.shape)], filling, x.dtype)
    padded[places] = x
    return padded


def _build_pad(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a padding around and between the elements of some axes, which is what reverse mode makes of a slice."""
    places = [_ALL] * output.ndim
    padded_axes = [axis for axis, widths in enumerate(parameters["padding_config"]) if any(widths)]
    for axis in padded_axes:
        before, after, between = parameters["padding_config"][axis]
        if min(before, after) < 0:
            raise Unsupported
        places[axis] = slice(before, output.shape[axis] - after, between + 1)
    return partial(_pad, fixed_lengths(output, padded_axes), tuple(places))


def _iota(dtype: np.dtype[Any], traced_shape: Shape, rows: int) -> np.ndarray:
    """Return 0, 1, 2, ... along the one axis of this shape that is not of length 1."""
    shape = true_shape(rows, traced_shape)
    return np.arange(math.prod(shape), dtype=dtype).reshape(shape)


def _build_iota(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | NeedsRows:
    """Build the positions along one axis. Unless it runs over the rows, they are a constant."""
    shape = tuple(size if axis == parameters["dimension"] else 1 for axis, size in enumerate(output.shape))
    if max(shape) >= ROWS:
        return NeedsRows(partial(_iota, output.dtype, shape))
    return partial(_iota, output.dtype, shape, 0)


def _sort(axis: int, lengths: AxisLengths, key_count: int, *operands: np.ndarray) -> list[np.ndarray]:
    """Sort all operands along an axis by the first ``key_count`` of them, of which the first counts most."""
    full_operands = np.broadcast_arrays(*(spread(lengths, operand) for operand in operands))
    order = np.lexsort(full_operands[:key_count][::-1], axis)
    return [np.take_along_axis(operand, order, axis) for operand in full_operands]


def _build_sort(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a stable sort along an axis other than the rows."""
    axis = parameters["dimension"]
    return partial(_sort, axis, fixed_lengths(inputs[0], [axis]), parameters["num_keys"])


INDEXING_BUILDERS: dict[str, Builder] = {
    "broadcast_in_dim": _build_broadcast,
    "reshape": _build_reshape,
    "squeeze": _build_reshape,
    "transpose": _build_transpose,
    "rev": _build_reverse,
    "slice": _build_slice,
    "dynamic_slice": _build_dynamic_slice,
    "dynamic_update_slice": _build_window_update,
    "split": _build_split,
    "unstack": _build_unstack,
    "concatenate": _build_concatenate,
    "stack": _build_stack,
    "tile": _build_tile,
    "pad": _build_pad,
    "iota": _build_iota,
    "sort": _build_sort,
}
