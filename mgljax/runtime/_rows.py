"""This module runs a row function over many rows: in bounded memory, on every core, and without compiling per length.

The methods of copulas and laws come here, through ``map_rows``, which chooses between the interpreter, a compiled
program, an accelerator and the user's own trace. A row function, here called a kernel, takes arrays in row form: their
last axis is the row, and an array with a last axis of 1 is shared by all rows. Its cost is the number of elements that
one row works on.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import DTypeLike

from ..base._checks import is_traced, working_dtype
from ..base._parametric import Model, holds_host_only, map_parameters, without_labels
from ..base._types import AnyArray, Numbers, PyTree
from ._accelerator import accelerator_elements, fills_accelerator, map_on_accelerator
from ._cache_keys import is_debugged
from ._compact_arrays import Shape
from ._forks import require_backend_threads
from ._host_programs import HostProgram
from ._placement import Processor, default_processor, host_processor, is_split_among_accelerators, on_host
from ._programs import (
    ONE_CORE,
    QUICK_TO_COMPILE,
    Options,
    RowFunction,
    Signature,
    Static,
    compiled,
    interpreted,
    is_stored,
)
from ._settings import as_compiled, calls_jax
from ._sharding import over_shards, varying_alike
from ._threads import in_threads
from ._tiers import Tier, repeatable

# This is a NumPy array if it was made on the host, and a JAX array under a trace or on a mesh of accelerators.
RowArray: TypeAlias = Any

# A chunk works on this many elements, so that it stays in a CPU's cache: when compiled, and when NumPy runs it.
_CACHE_ELEMENTS = 8192
_HOST_ELEMENTS = 1 << 15
# Compiled chunks have 16, 256, 4,096, ... rows, so that few programs are compiled.
_FEW_ROWS = 16
_CHUNK_GROWTH = 16
# Under a trace, rows that fill at most this many chunks are computed at once, with no loop.
_MOST_CHUNKS_AT_ONCE = 4
# A kernel of at most this cost has few intermediate arrays.
_LIGHT_COST = 2
# A loop over a multiple of this many rows leaves no scalar remainder.
_VECTOR_ROWS = 64
# XLA reads an array that is aligned to this many bytes in place.
_ALIGNMENT_BYTES = 64
# NumPy needs up to half a second for this many elements; compiling takes a few seconds, but only once.
_WORTH_COMPILING = 1 << 20

_is_one_off = ContextVar("is_one_off", default=False)

# This primitive has no inputs. It gives a plain 0 outside any trace, without a compilation, and a tracer inside jit.
_probe = Primitive("probe")
_probe.def_impl(lambda: 0)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: jnp.int32(0), multiple_results=False))


def under_trace(arguments: PyTree) -> bool:
    """Return whether results will be tracers. Inside ``jit`` they are, even for concrete arguments."""
    return is_traced(arguments) or isinstance(_probe.bind(), jax.core.Tracer)


@contextmanager
def one_off(applies: bool = True) -> Iterator[None]:
    """Have kernels run by NumPy within this block, rather than compiled, unless the work is long.

    The choice depends on a call's size alone, so the same call always rounds the same way. With False, the block
    is exempt from an outer one.
    """
    token = _is_one_off.set(applies)
    try:
        yield
    finally:
        _is_one_off.reset(token)


def is_short_one_off(elements: int) -> bool:
    """Return whether work on so many elements is left to NumPy: it is within ``one_off``, and not worth compiling."""
    return _is_one_off.get() and elements <= _WORTH_COMPILING


def goes_to_accelerator(elements: int) -> bool:
    """Return whether ``map_rows`` sends concrete work on so many elements to an accelerator."""
    return fills_accelerator(elements) and not is_short_one_off(elements)


def stays_in_jax(arguments: PyTree) -> bool:
    """Return whether a call is left to JAX's own operations: under a trace, or on arrays split among accelerators."""
    return under_trace(arguments) or is_split_among_accelerators(arguments)


def working_elements(processor: Processor) -> int:
    """Return how many elements to process at once: a CPU's cache, or a share of an accelerator's memory."""
    return _CACHE_ELEMENTS if processor.platform == "cpu" else accelerator_elements(processor)


def power_at_most(limit: float) -> int:
    """Return the largest power of 2 that does not exceed the limit, and at least 1."""
    return 1 << max(0, math.floor(math.log2(max(limit, 1))))


def bucket(count: int, smallest: int, growth: int) -> int:
    """Return the first of smallest, smallest * growth, smallest * growth**2, ... that holds the count."""
    size = smallest
    while size < count:
        size *= growth
    return size


def aligned_empty(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """Return an unfilled array that XLA reads in place, so that the parts which stay unfilled cost nothing."""
    byte_count = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(byte_count + _ALIGNMENT_BYTES, np.uint8)
    offset = -buffer.ctypes.data % _ALIGNMENT_BYTES
    return buffer[offset : offset + byte_count].view(dtype).reshape(shape)


def _row_count(arguments: PyTree) -> int:
    """Return the number of rows to which arrays in row form broadcast."""
    lengths = {leaf.shape[-1] for leaf in jax.tree.leaves(arguments)}
    return 0 if 0 in lengths else max(lengths)


def _most_chunk_rows(processor: Processor, arguments: PyTree, cost: int) -> int:
    """Return the most rows of a chunk. Each repeats the work on a vector that all rows share, so it is no shorter."""
    shared_lengths = [len(leaf) for leaf in jax.tree.leaves(arguments) if leaf.shape[1:] == (1,)]
    return power_at_most(max([working_elements(processor), *shared_lengths]) / cost)


def pad_rows(array: AnyArray, size: int) -> RowArray:
    """Lengthen an array to ``size`` rows by repeating the last, which is valid input and needs no more iterations."""
    missing = size - array.shape[-1]
    if not missing:
        return array
    library = jnp if is_traced(array) else np
    array = library.asarray(array)  # This gathers an array that is split among devices.
    padding = library.broadcast_to(array[..., -1:], (*array.shape[:-1], missing))
    return library.concatenate([array, padding], axis=-1)


@partial(jax.jit, static_argnums=(0, 1))
def _call(kernel: RowFunction, options: Static, arguments: tuple[PyTree, ...]) -> PyTree:
    """Call a kernel on all rows at once, under ``jit``."""
    return kernel(*options, *arguments)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _map_on_device(
    kernel: RowFunction, options: Static, most_chunk_rows: int, is_heavy: bool, arguments: tuple[PyTree, ...]
) -> PyTree:
    """Call a kernel on one chunk after another, in a traced loop. The rows are spread evenly over the chunks."""
    rows = _row_count(arguments)
    chunk_count = math.ceil(rows / most_chunk_rows)
    vectors_per_chunk = math.ceil(rows / (chunk_count * _VECTOR_ROWS))
    chunk_rows = min(most_chunk_rows, vectors_per_chunk * _VECTOR_ROWS)
    leaves, structure = jax.tree.flatten(arguments)

    def in_chunks(leaf: Array) -> Array:
        padded = pad_rows(leaf, chunk_count * chunk_rows)
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], chunk_count, chunk_rows), -2, 0)

    def run(chunks: list[Array | None]) -> PyTree:
        # An array that all rows share has no chunks.
        chunk_leaves = [leaf if chunk is None else chunk for leaf, chunk in zip(leaves, chunks, strict=True)]
        return kernel(*options, *jax.tree.unflatten(structure, chunk_leaves))

    def joined(result: Array) -> Array:
        return jnp.moveaxis(result, 0, -2).reshape(*result.shape[1:-1], -1)[..., :rows]

    # Rematerialising keeps reverse mode from storing every chunk's intermediates. Light kernels have few.
    run_chunk = jax.checkpoint(run) if is_heavy else run
    results = lax.map(run_chunk, [in_chunks(leaf) if leaf.shape[-1] > 1 else None for leaf in leaves])
    return jax.tree.map(joined, results)


def _on_device(kernel: RowFunction, options: Static, chunk_rows: int, is_heavy: bool, arguments: PyTree) -> PyTree:
    """Call a kernel on one device's rows, without leaving JAX."""
    arguments = varying_alike(arguments)
    if _row_count(arguments) <= _MOST_CHUNKS_AT_ONCE * chunk_rows:
        return _call(kernel, options, arguments)
    return _map_on_device(kernel, options, chunk_rows, is_heavy, arguments)


def _on_shards(kernel: RowFunction, options: Static, chunk_rows: int, is_heavy: bool, arguments: PyTree) -> PyTree:
    """Call a kernel under a trace, with each device of a mesh working on its own rows."""
    return over_shards(partial(_on_device, kernel, options, chunk_rows, is_heavy), arguments, -1)


_jitted_on_shards = jax.jit(_on_shards, static_argnums=(0, 1, 2, 3))


def _join_chunks(chunk_results: list[PyTree], rows: int) -> PyTree:
    """Join the chunks' results along the rows, and drop any padding."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :rows], *chunk_results)


def _host_chunk_rows(cost: int) -> int:
    """Return how many rows of this cost NumPy takes at once."""
    return max(1, _HOST_ELEMENTS // cost)


def _map_on_host(
    program: HostProgram | Callable[..., PyTree], leaves: list[np.ndarray], rows: int, cost: int
) -> PyTree:
    """Call ``program(rows, *leaves)`` on one chunk after another, in this thread."""
    chunk_rows = _host_chunk_rows(cost)

    def run(start: int) -> PyTree:
        chunk = (leaf if leaf.shape[-1] == 1 else leaf[..., start : start + chunk_rows] for leaf in leaves)
        return program(min(chunk_rows, rows - start), *chunk)

    # Operations this short gain nothing from threads, which would only pass Python's global lock around.
    return _join_chunks(list(map(run, range(0, rows, chunk_rows))), rows)


@cache
def _tier(signature: Signature, compiler_options: Options) -> Tier:
    """Return the count of the interpreter's work in place of one compiled program."""
    return Tier(partial(interpreted, signature), partial(is_stored, signature, compiler_options))


def _map_in_chunks(
    kernel: RowFunction,
    options: Static,
    arguments: tuple[PyTree, ...],
    cost: int,
    chunk_rows: int,
    compiler_options: Options,
) -> PyTree:
    """Run a kernel by NumPy until compiling pays, and from then on as chunks of one length, on all cores."""
    rows = _row_count(arguments)

    def chunk_at(start: int) -> tuple[PyTree, ...]:
        *parameters, data = jax.tree.map(
            lambda leaf: leaf if leaf.shape[-1] == 1 else pad_rows(leaf[..., start : start + chunk_rows], chunk_rows),
            arguments,
        )
        # With one row nothing tells shared from per-row arrays. The last argument is the data, which is never shared.
        return (*parameters, jax.tree.map(lambda leaf: pad_rows(leaf, chunk_rows), data))

    first_chunk = chunk_at(0)
    signature = Signature.of(kernel, options, first_chunk)
    leaves = jax.tree.leaves(arguments)
    host_program = _tier(signature, compiler_options).route(rows, math.ceil(rows / _host_chunk_rows(cost)), leaves)
    if host_program is not None:
        return _map_on_host(host_program, leaves, rows, cost)
    program = compiled(signature, compiler_options)

    def run(start: int) -> PyTree:
        chunk = chunk_at(start) if start else first_chunk
        return jax.tree.map(np.asarray, program(*jax.tree.leaves(chunk)))

    return _join_chunks(list(in_threads(run, range(0, rows, chunk_rows))), rows)


@calls_jax
def _step_by_step(kernel: RowFunction, options: Static, arguments: tuple[PyTree, ...], cost: int) -> PyTree:
    """Call the kernel without tracing it, so that a user's code sees its numbers."""
    leaves, structure = jax.tree.flatten(arguments)

    def evaluate(rows: int, *chunk: AnyArray) -> PyTree:
        return kernel(*options, *jax.tree.unflatten(structure, map(jnp.asarray, chunk)))

    if under_trace(arguments):
        return evaluate(_row_count(arguments), *leaves)
    return _map_on_host(evaluate, leaves, _row_count(arguments), cost)


def _without_compiling(kernel: RowFunction, options: Static, arguments: tuple[PyTree, ...], cost: int) -> PyTree:
    """Run a kernel in the interpreter, or step by step if that refuses it."""
    program = interpreted(Signature.of(kernel, options, arguments))
    if program is None:
        return _step_by_step(kernel, options, arguments, cost)
    return _map_on_host(program, jax.tree.leaves(arguments), _row_count(arguments), cost)


def _empty_result(kernel: RowFunction, options: Static, arguments: tuple[PyTree, ...]) -> PyTree:
    """Return a kernel's result for no rows, with the shapes and types that a trace of one row gives."""
    one_row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*leaf.shape[:-1], 1), leaf.dtype), arguments)
    result_types = as_compiled(jax.eval_shape)(partial(_call, kernel, options), one_row)
    return jax.tree.map(lambda result: np.empty((*result.shape[:-1], 0), result.dtype), result_types)


def map_rows(
    kernel: RowFunction,
    options: Static,
    arguments: tuple[PyTree, ...],
    cost: int = 1,
    quick_rows: int | None = None,
) -> PyTree:
    """Return ``kernel(*options, *arguments)``, computed in chunks of rows by the route that suits the call.

    Args:
        kernel: A row function.
        options: Its static arguments.
        arguments: Its other arguments, in row form. The last is the data.
        cost: The number of elements that one row works on.
        quick_rows: Up to this many rows, by default a handful, the time to compile matters more than the time to run.

    Returns:
        The kernel's result. It holds NumPy arrays where it was computed for the host, and JAX arrays otherwise.
    """
    rows = _row_count(arguments)
    if rows == 0:
        return _empty_result(kernel, options, arguments)
    if jax.config.jax_disable_jit and is_debugged(kernel, options, jax.tree.structure(arguments)):
        return _step_by_step(kernel, options, arguments, cost)
    if stays_in_jax(arguments):
        require_backend_threads()
        most_chunk_rows = _most_chunk_rows(default_processor(), arguments, cost)
        on_shards = _on_shards if under_trace(arguments) else _jitted_on_shards
        return as_compiled(on_shards)(kernel, options, most_chunk_rows, cost > _LIGHT_COST, arguments)

    arguments = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), arguments)
    if holds_host_only(arguments):
        return _without_compiling(kernel, options, arguments, cost)
    if goes_to_accelerator(rows * cost):
        return map_on_accelerator(kernel, options, arguments, rows, cost)
    most_chunk_rows = _most_chunk_rows(host_processor(), arguments, cost)
    if is_short_one_off(rows * cost):
        program = interpreted(Signature.of(kernel, options, arguments))
        if program is not None:
            return _map_on_host(program, jax.tree.leaves(arguments), rows, cost)
    if quick_rows is None:
        quick_rows = min(_FEW_ROWS, most_chunk_rows)
    chunk_rows = min(most_chunk_rows, bucket(rows, _FEW_ROWS, _CHUNK_GROWTH))
    compiler_options = QUICK_TO_COMPILE if rows <= quick_rows else ONE_CORE
    with repeatable() if _is_one_off.get() else nullcontext():
        return _map_in_chunks(kernel, options, arguments, cost, chunk_rows, compiler_options)


@cache
def _host_program(
    kernel: RowFunction, options: Static, event_shapes: tuple[Shape, ...], dtype: np.dtype[Any]
) -> HostProgram | None:
    """Return the interpreter's program for arrays with these shapes before the rows, by a quick look-up."""
    examples = tuple(np.empty((*event_shape, 1), dtype) for event_shape in event_shapes)
    return interpreted(Signature.of(kernel, options, examples))


def run_on_host(kernel: RowFunction, options: Static, *columns: np.ndarray, cost: int = 1) -> PyTree:
    """Return ``kernel(*options, *columns)`` by NumPy, however many the rows, unless NumPy cannot run the kernel.

    This is ``map_rows`` for the steps around a fit, which never earn a program of their own.
    """
    dtype = working_dtype()
    arrays = [np.asarray(column, dtype) for column in columns]
    event_shapes = tuple(array.shape[:-1] for array in arrays)
    program = None if is_debugged(kernel, options) else _host_program(kernel, options, event_shapes, dtype)
    if program is None:
        return jax.tree.map(np.asarray, map_rows(kernel, options, tuple(arrays), cost))
    rows = max(array.shape[-1] for array in arrays)
    if rows * cost <= _HOST_ELEMENTS:
        return program(rows, *arrays)
    return _map_on_host(program, arrays, rows, cost)


def to_rows(value: Numbers, batch: Shape, dtype: DTypeLike, event_ndim: int = 0, shared: bool = False) -> RowArray:
    """Return an array in row form: its batch axes flattened into one, and put last.

    Args:
        value: An array whose shape broadcasts to the batch's, followed by the axes of one row's value.
        batch: The shape of the batch.
        dtype: The type of the result.
        event_ndim: The number of axes of one row's value, such as 1 for a point and 2 for a correlation matrix.
        shared: Whether a single value stays single, with a last axis of 1, and is not repeated for each row.
    """
    library = jnp if is_traced(value) or is_split_among_accelerators(value) else np
    array = library.asarray(value, dtype)
    event_shape = array.shape[array.ndim - event_ndim :]
    if shared and array.size == math.prod(event_shape):
        return array.reshape(*event_shape, 1)
    rows_first = library.broadcast_to(array, batch + event_shape).reshape(math.prod(batch), *event_shape)
    return library.moveaxis(rows_first, 0, -1)


def as_rows(model: Model, batch: Shape, dtype: DTypeLike) -> Model:
    """Return a model in row form: the last axis of each parameter is the row, or has length 1 if the rows share it."""
    seen = model._for_kernels()
    in_rows = map_parameters(seen, lambda value, event_ndim: to_rows(value, batch, dtype, event_ndim, shared=True))
    return without_labels(in_rows)


def from_rows(rows: AnyArray, batch: Shape) -> Array:
    """Return an array in row form as a JAX array with the batch's axes first, which undoes ``to_rows``."""
    if isinstance(rows, np.ndarray):
        # The kernel ran with this check lifted, so it is made here, on the result alone.
        if jax.config.jax_debug_nans and np.isnan(rows).any():
            raise FloatingPointError("invalid value (nan) encountered in a result of mgljax")
        with on_host():
            return jax.device_put(np.moveaxis(rows, -1, 0).reshape(batch + rows.shape[:-1]))
    return jnp.moveaxis(rows, -1, 0).reshape(batch + rows.shape[:-1])
