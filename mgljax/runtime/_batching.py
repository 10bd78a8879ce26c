"""Run a kernel over many rows: in bounded memory, on every core, and without compiling per length.

A kernel takes arrays whose last axis is the row. An array with a last axis of 1 is shared by all rows.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base._checks import is_traced
from ._trace_cache import through_cache

_CACHE_ELEMENTS = 8192
_FEW_ROWS = 16
_LIGHT_COST = 2
_DRAWS_PER_KEY = 1024
_DEFAULT_DEVICE_BYTES = 8 << 30
_DEVICE_BYTES_PER_ELEMENT = 4096

# Compiles three times faster and runs several times slower.
QUICK_TO_COMPILE = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
# For work that is already shared among threads: splitting each small loop again would only add waits.
ONE_CORE = (("xla_cpu_prefer_vector_width", 512), ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def working_elements(device: Any = None) -> int:
    """How many elements to process at once: a CPU's cache, or a share of an accelerator's memory."""
    device = jax.local_devices()[0] if device is None else device
    if device.platform == "cpu":
        return _CACHE_ELEMENTS
    memory = (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)
    return max(_CACHE_ELEMENTS, int(memory) // _DEVICE_BYTES_PER_ELEMENT)


def power_at_most(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(max(limit, 1))))


def bucket(count: int, smallest: int, growth: int) -> int:
    """The first of smallest, smallest * growth, ... that holds the count."""
    while smallest < count:
        smallest *= growth
    return smallest


_probe = jax.jit(lambda: 0)


def under_trace(arguments: Any) -> bool:
    """Whether results will be tracers: inside ``jit`` they are, even for concrete arguments."""
    return is_traced(arguments) or is_traced(_probe())


def in_threads(task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Map in order over all cores. Compiled code releases the GIL, and each task keeps one core's cache.

    Only a few tasks are under way at once. JAX has a thread wait for a compilation that another has begun.
    """
    double_precision = bool(jax.config.read("jax_enable_x64"))

    def run(item: Any) -> Any:
        with jax.enable_x64(double_precision):
            return task(item)

    workers = core_count() if on_cpu() else 1
    pending: deque[Future[Any]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 4 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _row_count(arguments: Any) -> int:
    sizes = {leaf.shape[-1] for leaf in jax.tree.leaves(arguments)}
    return 0 if 0 in sizes else max(sizes)


def _pad_rows(array: Any, size: int) -> Any:
    """Repeat the last row, which is valid input and needs no more iterations than the real rows."""
    missing = size - array.shape[-1]
    if not missing:
        return array
    library = jnp if is_traced(array) else np
    return library.concatenate([array, library.broadcast_to(array[..., -1:], (*array.shape[:-1], missing))], axis=-1)


def _apply(kernel: Callable[..., Any], options: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    return kernel(*options, *arguments)


_call = jax.jit(_apply, static_argnums=(0, 1))


@cache
def compiled_with(function: Callable[..., Any], static_count: int, options: tuple[tuple[str, Any], ...]) -> Any:
    """``jit`` for concrete calls, with those of the CPU compiler's options that this XLA knows."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            _probe.lower().compile(dict([option]))
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    known = dict(filter(is_known, options)) if on_cpu() else {}
    return jax.jit(through_cache(function, static_count), static_argnums=range(static_count), compiler_options=known)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _map_on_device(
    kernel: Callable[..., Any], options: tuple[Any, ...], size: int, heavy: bool, arguments: tuple[Any, ...]
) -> Any:
    rows = _row_count(arguments)
    count = -(-rows // size)
    size = -(-rows // count)
    leaves, structure = jax.tree.flatten(arguments)

    def split(leaf: Any) -> Any:
        return jnp.moveaxis(_pad_rows(leaf, count * size).reshape(*leaf.shape[:-1], count, size), -2, 0)

    def run(pieces: list[Any]) -> Any:
        merged = [leaf if piece is None else piece for leaf, piece in zip(leaves, pieces, strict=True)]
        return kernel(*options, *jax.tree.unflatten(structure, merged))

    # Rematerialising keeps reverse mode from storing every chunk's intermediates. Light kernels have few.
    task = jax.checkpoint(run) if heavy else run
    results = lax.map(task, [split(leaf) if leaf.shape[-1] > 1 else None for leaf in leaves])
    return jax.tree.map(lambda r: jnp.moveaxis(r, 0, -2).reshape(*r.shape[1:-1], -1)[..., :rows], results)


def map_rows(
    kernel: Callable[..., Any],
    options: tuple[Any, ...],
    arguments: tuple[Any, ...],
    cost: int = 1,
    quick_rows: int | None = None,
) -> Any:
    """``kernel(*options, *arguments)``, in chunks. Options are static; cost is elements per row.

    Up to ``quick_rows``, by default a handful, the time to compile matters more than the time to run.
    The result holds NumPy arrays where it was computed for the host, and JAX arrays otherwise.
    """
    rows = _row_count(arguments)
    size = power_at_most(working_elements() / cost)
    if rows == 0:
        one_row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*leaf.shape[:-1], 1), leaf.dtype), arguments)
        shapes = jax.eval_shape(partial(_call, kernel, options), one_row)
        return jax.tree.map(lambda shape: np.empty((*shape.shape[:-1], 0), shape.dtype), shapes)
    if under_trace(arguments) or not on_cpu():
        if rows <= 4 * size:
            return _call(kernel, options, arguments)
        return _map_on_device(kernel, options, size, cost > _LIGHT_COST, arguments)

    quick = rows <= (min(_FEW_ROWS, size) if quick_rows is None else quick_rows)
    call = compiled_with(_apply, 2, QUICK_TO_COMPILE if quick else ONE_CORE)
    size = min(size, bucket(rows, _FEW_ROWS, 16))
    arguments = jax.tree.map(np.asarray, arguments)

    def chunk(start: int) -> Any:
        # With one row nothing tells shared from per-row arrays; the last argument is the data.
        *parameters, data = jax.tree.map(
            lambda a: a if a.shape[-1] == 1 else _pad_rows(a[..., start : start + size], size), arguments
        )
        return (*parameters, jax.tree.map(lambda a: _pad_rows(a, size), data))

    if rows <= size:
        return jax.tree.map(lambda r: np.asarray(r)[..., :rows], call(kernel, options, chunk(0)))

    def run(start: int) -> Any:
        return jax.tree.map(np.asarray, call(kernel, options, chunk(start)))

    # The first chunk runs alone, so that threads do not compile the same kernel side by side.
    pieces = [run(0), *in_threads(run, range(size, rows, size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :rows], *pieces)


def _draw_blocks(draw: Callable[..., Any], dtype: Any, size: int, model: Any, key_data: Any) -> Any:
    """Each column of ``key_data`` draws one block. Per-row parameters arrive as (..., size, blocks)."""

    def one_block(model: Any, key: Any) -> Any:
        return draw(model, jax.random.wrap_key_data(key, impl="threefry2x32"), size, dtype)

    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, model)
    model = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], model)
    return jax.vmap(one_block, (axes, -1), -1)(model, key_data)


@partial(jax.jit, static_argnums=1)
def _block_keys(key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(lambda index: jax.random.bits(jax.random.fold_in(key, index), (2,), np.uint32), out_axes=-1)(
        jnp.arange(count)
    )


def sample_rows(draw: Callable[..., Any], model: Any, key: jax.Array, rows: int, dtype: Any) -> Any:
    """``draw(model, key, rows, dtype)`` in blocks with their own keys, so row i never depends on the count."""
    count = max(1, -(-rows // _DRAWS_PER_KEY))
    keys = _block_keys(key, bucket(count, 1, 8))
    keys = (keys if is_traced(keys) or not on_cpu() else np.asarray(keys))[:, :count]

    def split(leaf: Any) -> Any:
        if leaf.shape[-1] <= 1:
            return (leaf if leaf.shape[-1] else np.ones((*leaf.shape[:-1], 1), dtype))[..., None]
        return _pad_rows(leaf, count * _DRAWS_PER_KEY).reshape(*leaf.shape[:-1], count, -1).swapaxes(-1, -2)

    blocks = map_rows(
        _draw_blocks,
        (draw, dtype, _DRAWS_PER_KEY),
        (jax.tree.map(split, model), keys),
        8 * _DRAWS_PER_KEY,
        quick_rows=0,
    )
    return blocks.swapaxes(-1, -2).reshape(*blocks.shape[:-2], -1)[..., :rows]


def to_rows(value: Any, batch: tuple[int, ...], dtype: Any, event_ndim: int = 0, shared: bool = False) -> Any:
    """Flatten the batch axes and put them last. With ``shared``, a single value stays single."""
    library = jnp if is_traced(value) or not on_cpu() else np
    array = library.asarray(value, dtype)
    event = array.shape[array.ndim - event_ndim :]
    if shared and array.size == math.prod(event):
        return array.reshape(*event, 1)
    return library.moveaxis(library.broadcast_to(array, batch + event).reshape(math.prod(batch), *event), 0, -1)


def from_rows(rows: Any, batch: tuple[int, ...]) -> jax.Array:
    """Undo ``to_rows``."""
    if isinstance(rows, np.ndarray):
        return jax.device_put(np.moveaxis(rows, -1, 0).reshape(batch + rows.shape[:-1]))
    return jnp.moveaxis(rows, -1, 0).reshape(batch + rows.shape[:-1])
