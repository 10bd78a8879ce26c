"""This module gives the interpreter JAX's gather and scatter, which read and write at places that an array lists.

They are what ``x[index]`` and ``x.at[index].set(...)`` become. Each ``_build_*`` function is a ``Builder``, and runs
once, at translation. The object that it returns is called with compact arrays; see ``_compact_arrays``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import setitem

import numpy as np

from ._compact_arrays import ROWS, Builder, NumpyFunction, Shape, Unsupported, expand, fixed_lengths
from ._jaxprs import ArrayType, Parameters
from ._numpy_elementwise import integer_clamp

# As an index, this keeps a whole axis, like a colon.
_ALL = slice(None)
# These are JAX's rules for an index that is out of range. Where the promise is broken, XLA's gather clips and its
# scatter drops.
_CLIP = "CLIP"
_FILL_OR_DROP = "FILL_OR_DROP"
_MODES = (_CLIP, _FILL_OR_DROP, "PROMISE_IN_BOUNDS")


@dataclass(frozen=True, eq=False)
class _Gather:
    """This is XLA's gather as NumPy's indexing with arrays. It says where each axis of the operand gets its index.

    Attributes:
        rank: The number of the result's axes.
        batch_axes: The result's axes that run over the index vectors.
        indexed_axes: For each axis that is looked up, its entry in an index vector and its largest valid index.
        copied_axes: For each axis that is taken whole, the axis of the result that it becomes.
        fill: The result for an index that is out of range, or None if the nearest valid index is used.
    """

    rank: int
    batch_axes: list[int]
    indexed_axes: dict[int, tuple[int, int]]
    copied_axes: dict[int, int]
    fill: np.ndarray | None

    def __call__(self, x: np.ndarray, index_vectors: np.ndarray) -> np.ndarray:
        """Return the elements of x that the vectors on the last axis of ``index_vectors`` name."""
        onto_result_axes = tuple(_ALL if axis in self.batch_axes else None for axis in range(self.rank))
        index: list[int | np.ndarray] = [0] * x.ndim
        is_outside = np.zeros((1,) * self.rank, bool)
        for axis, (entry, largest) in self.indexed_axes.items():
            positions = index_vectors[..., entry % index_vectors.shape[-1]][onto_result_axes].astype(np.intp)
            index[axis] = integer_clamp(0, positions, x.shape[axis] - 1)
            is_outside = is_outside | (positions < 0) | (positions > largest)
        for axis, result_axis in self.copied_axes.items():
            shape = [-1 if position == result_axis else 1 for position in range(self.rank)]
            index[axis] = np.arange(x.shape[axis]).reshape(shape)
        gathered = x[tuple(index)]
        return gathered if self.fill is None else np.where(is_outside, self.fill, gathered)


def _axes_except(rank: int, excluded: Sequence[int]) -> list[int]:
    """Return the axes of an array of this rank that are not excluded."""
    return [axis for axis in range(rank) if axis not in excluded]


def _mode(parameters: Parameters, index_type: ArrayType) -> str:
    """Return the name of the rule for indices that are out of range. Raise ``Unsupported`` for an unknown one."""
    mode: str = parameters["mode"].name
    if mode not in _MODES or not np.can_cast(index_type.dtype, np.intp):
        raise Unsupported
    return mode


def _build_gather(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build a gather that takes, along each axis of the operand, either one element or the whole axis."""
    dimensions = parameters["dimension_numbers"]
    slice_sizes = parameters["slice_sizes"]
    shape = inputs[0].shape
    is_filled = _mode(parameters, inputs[1]) == _FILL_OR_DROP
    indexed_axes = {
        axis: (entry, shape[axis] - 1)
        for entry, axis in enumerate(dimensions.start_index_map)
        if slice_sizes[axis] == 1
    }
    sliced_axes = _axes_except(len(shape), (*dimensions.collapsed_slice_dims, *dimensions.operand_batching_dims))
    copied_axes = {
        axis: result_axis
        for axis, result_axis in zip(sliced_axes, dimensions.offset_dims, strict=True)
        if axis not in indexed_axes
    }
    if any(slice_sizes[axis] != shape[axis] for axis in copied_axes):
        raise Unsupported
    # An axis that is taken whole has only one valid start, so a start that is given for it could call for the fill.
    if not indexed_axes or (is_filled and len(indexed_axes) < len(dimensions.start_index_map)):
        raise Unsupported
    batch_axes = _axes_except(output.ndim, dimensions.offset_dims)
    for axis, position in zip(dimensions.operand_batching_dims, dimensions.start_indices_batching_dims, strict=True):
        copied_axes[axis] = batch_axes[position]
    fixed_lengths(inputs[0], list(indexed_axes))  # No row may look up another.
    fill = np.asarray(parameters["fill_value"], output.dtype) if is_filled else None
    return _Gather(output.ndim, batch_axes, indexed_axes, copied_axes, fill)


@dataclass(frozen=True, eq=False)
class _Scatter:
    """This is XLA's scatter as NumPy's assignment by index arrays, which give each update its place in the operand.

    Attributes:
        write: The function that writes updates into an array at an index, or combines them with what is there.
        shapes: The traced shapes of the operand, the index vectors and the updates.
        listing_axes: The updates' axes that run over the index vectors.
        indexed_axes: For each axis that is looked up, its entry in an index vector and its largest valid start.
        following_axes: For each axis that a window or a batch runs along, the axis of the updates that it follows.
        clips: Whether a window that would stick out is moved inside. Otherwise all of it is dropped.
    """

    write: Callable[..., object]
    shapes: list[Shape]
    listing_axes: list[int]
    indexed_axes: dict[int, tuple[int, int]]
    following_axes: dict[int, int]
    clips: bool

    def _in_full(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Expand the three inputs. If none of them differs by row they get one row, so that the result is compact."""
        row_counts = [
            length
            for array, shape in zip(arrays, self.shapes, strict=True)
            for length, traced_length in zip(array.shape, shape, strict=True)
            if traced_length == ROWS and length != 1
        ]
        return list(map(partial(expand, max(row_counts, default=1)), self.shapes, arrays))

    def __call__(self, *compact_inputs: np.ndarray) -> np.ndarray:
        """Return a copy of the operand with the updates written into it."""
        operand, index_vectors, updates = self._in_full(compact_inputs)
        onto_update_axes = tuple(_ALL if axis in self.listing_axes else None for axis in range(updates.ndim))
        positions = np.indices(updates.shape, sparse=True)
        index = [np.zeros((), np.intp)] * operand.ndim
        for axis, update_axis in self.following_axes.items():
            index[axis] = positions[update_axis]
        is_kept = np.ones(updates.shape, bool)
        for axis, (entry, largest) in self.indexed_axes.items():
            starts = index_vectors[..., entry][onto_update_axes].astype(np.intp)
            valid_starts = integer_clamp(0, starts, largest)
            index[axis] = index[axis] + valid_starts
            if not self.clips:
                is_kept &= starts == valid_starts
        result = np.array(operand, order="C")
        self.write(result, tuple(np.broadcast_to(part, updates.shape)[is_kept] for part in index), updates[is_kept])
        return result


def _build_scatter(
    write: Callable[..., object], parameters: Parameters, inputs: list[ArrayType], output: ArrayType
) -> NumpyFunction:
    """Build a scatter that takes all of the rows in each window, or gives each row its own index vectors."""
    operand, index_vectors, updates = inputs
    dimensions = parameters["dimension_numbers"]
    applies_function = write is setitem and parameters["update_jaxpr"] is not None
    has_merged_rows = any(size > ROWS for array_type in inputs for size in array_type.shape)
    if applies_function or has_merged_rows or not operand.ndim:
        raise Unsupported
    window_axes = _axes_except(operand.ndim, (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims))
    following_axes = dict(zip(window_axes, dimensions.update_window_dims, strict=True))
    indexed_axes = {}
    for entry, axis in enumerate(dimensions.scatter_dims_to_operand_dims):
        window_size = updates.shape[following_axes[axis]] if axis in following_axes else 1
        indexed_axes[axis] = (entry, operand.shape[axis] - window_size)
    listing_axes = _axes_except(updates.ndim, dimensions.update_window_dims)
    for axis, position in zip(dimensions.operand_batching_dims, dimensions.scatter_indices_batching_dims, strict=True):
        following_axes[axis] = listing_axes[position]
    # No row may write to another, and the rows may not all write to one place.
    row_axes = [axis for axis, size in enumerate(operand.shape) if size == ROWS]
    update_row_axes = {axis for axis, size in enumerate(updates.shape) if size == ROWS}
    if {following_axes.get(axis) for axis in row_axes} != update_row_axes:
        raise Unsupported
    fixed_lengths(operand, list(indexed_axes))
    clips = _mode(parameters, index_vectors) == _CLIP
    shapes = [array_type.shape for array_type in inputs]
    return _Scatter(write, shapes, listing_axes, indexed_axes, following_axes, clips)


LOOKUP_BUILDERS: dict[str, Builder] = {
    "gather": _build_gather,
    "scatter": partial(_build_scatter, setitem),
    "scatter-add": partial(_build_scatter, np.add.at),
    "scatter-sub": partial(_build_scatter, np.subtract.at),
    "scatter-mul": partial(_build_scatter, np.multiply.at),
}
