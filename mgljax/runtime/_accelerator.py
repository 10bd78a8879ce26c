"""This module runs a row function over long data on an accelerator, in chunks of a few standard lengths.

The chunks are sent one after another without waiting, so the device computes while the host cuts the next. Results are
read only when several chunks are under way, or all have been sent.
"""

from collections import deque

import jax
import numpy as np

from ..base._types import PyTree
from ._placement import Processor, default_processor
from ._programs import RowFunction, Signature, Static, compiled
from ._settings import without_checks
from ._tiers import policy

# A chunk has one element for so many bytes of memory. A device that reports none is taken to have 8 GiB.
_BYTES_PER_ELEMENT = 4096
_DEFAULT_BYTES = 8 << 30
# Chunks work on 2^16, 2^19, 2^22, ... elements, so that a function has at most three programs on any present device.
_LEAST_CHUNK_ELEMENTS = 1 << 16
_CHUNK_GROWTH = 8
# Only the last chunk is padded, so with this many the padding is less than a quarter of the rows.
_FEWEST_CHUNKS = 4
# The arguments and results of so many chunks may be on the device at once.
_MOST_CHUNKS_UNDER_WAY = 32


def accelerator_elements(processor: Processor) -> int:
    """Return how many elements an accelerator has the memory to work on at once."""
    memory_bytes = (processor.memory_stats() or {}).get("bytes_limit", _DEFAULT_BYTES)
    return max(1, int(memory_bytes) // _BYTES_PER_ELEMENT)


def uses_accelerator() -> bool:
    """Return whether there is an accelerator, and row functions may be compiled for it."""
    return default_processor().is_accelerator and policy() != "never"


def fills_accelerator(elements: int) -> bool:
    """Return whether work on so many elements is long enough to be sent to an accelerator, and there is one."""
    return elements >= _FEWEST_CHUNKS * _LEAST_CHUNK_ELEMENTS and uses_accelerator()


def _chunk_rows(rows: int, cost: int, processor: Processor) -> int:
    """Return the longest standard chunk that fits in memory, and of which the rows fill several."""
    most_elements = min(accelerator_elements(processor), rows * cost // _FEWEST_CHUNKS)
    elements = _LEAST_CHUNK_ELEMENTS
    while elements * _CHUNK_GROWTH <= most_elements:
        elements *= _CHUNK_GROWTH
    return max(1, elements // cost)


@without_checks
def to_host(results: PyTree) -> PyTree:
    """Start copying all these arrays to the host, and then wait for them."""
    return jax.device_get(results)


def map_on_accelerator(
    function: RowFunction, static: Static, arguments: tuple[PyTree, ...], rows: int, cost: int
) -> PyTree:
    """Return ``function(*static, *arguments)`` as NumPy arrays, for NumPy arguments in row form."""
    processor = default_processor()
    chunk_rows = _chunk_rows(rows, cost, processor)

    def cut(leaf: np.ndarray, start: int) -> np.ndarray:
        if leaf.shape[-1] == 1:
            return leaf
        if start + chunk_rows <= rows:
            return leaf[..., start : start + chunk_rows]
        # Copies of the last row fill up the last chunk, as they are valid input and need no further iterations.
        return leaf.take(np.arange(start, start + chunk_rows), axis=-1, mode="clip")

    first_chunk = jax.tree.map(lambda leaf: cut(leaf, 0), arguments)
    program = compiled(Signature.of(function, static, first_chunk), processor=processor)
    leaves = jax.tree.leaves(arguments)
    finished = []
    under_way: deque[PyTree] = deque()
    for start in range(0, rows, chunk_rows):
        under_way.append(program(*(cut(leaf, start) for leaf in leaves)))
        if len(under_way) > _MOST_CHUNKS_UNDER_WAY:
            finished.append(to_host(under_way.popleft()))
    finished.extend(to_host(list(under_way)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :rows], *finished)
