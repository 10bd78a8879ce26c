"""This module shares replicates among the cores, devices and processes that JAX sees."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base._types import AnyArray, PyTree
from ..runtime._accelerator import to_host
from ..runtime._placement import study_devices
from ..runtime._threads import in_threads
from ._table import Columns

# These are the numbers of some replicates, and their results.
Chunk: TypeAlias = tuple[np.ndarray, Columns]

MESH_AXIS = "replicates"
# This replicate number fills up the last chunk, and its results mean nothing.
_PADDING = -1


def study_mesh() -> Mesh | None:
    """Return the mesh of the devices that share a run, or None if there is only one."""
    devices = study_devices()
    return Mesh(np.array(devices), (MESH_AXIS,)) if len(devices) > 1 else None


def over_mesh(mesh: Mesh | None, step: Callable[[PyTree, Array], PyTree], inputs: PyTree, replicates: Array) -> PyTree:
    """Return ``step(inputs, replicates)``, with the replicates shared evenly among the devices of any mesh.

    Negative numbers at the end of a device's share are padding. Every device ends with all the results.
    """
    if mesh is None:
        return step(inputs, replicates)

    def run_and_gather(inputs: PyTree, share: Array) -> PyTree:
        return jax.tree.map(partial(lax.all_gather, axis_name=MESH_AXIS, tiled=True), step(inputs, share))

    in_specs = (PartitionSpec(), PartitionSpec(MESH_AXIS))
    sharded = jax.shard_map(run_and_gather, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(), check_vma=False)
    return sharded(inputs, replicates)


def device_chunks(
    mesh: Mesh | None,
    run_step: Callable[[AnyArray], PyTree],
    finish: Callable[[np.ndarray, PyTree], Columns],
    remaining: np.ndarray,
    per_device: int,
    side_by_side: bool,
) -> Iterator[Chunk]:
    """Run a compiled step on one chunk of replicates after another.

    Args:
        mesh: The devices, or None for the default one.
        run_step: It takes a chunk's replicate numbers, and returns their results on the devices.
        finish: It takes the numbers and the results on the host, and returns the columns.
        remaining: The numbers of the replicates to run.
        per_device: How many of them each device takes in a step.
        side_by_side: Whether a step fills an accelerator. Otherwise a lone CPU's cores each take steps of their own.
    """
    device_count = 1 if mesh is None else mesh.size
    chunk_length = per_device * device_count

    def placed(replicates: np.ndarray) -> AnyArray:
        if mesh is None:
            return replicates
        sharding = NamedSharding(mesh, PartitionSpec(MESH_AXIS))
        return jax.make_array_from_callback((chunk_length,), sharding, lambda shard: replicates[shard])

    def run_chunk(start: int) -> Chunk:
        replicates = np.full(chunk_length, _PADDING, np.int32)
        replicates[: len(remaining) - start] = remaining[start : start + chunk_length]
        # The devices take the replicates in turn, so that a short last chunk is still shared evenly.
        replicates = replicates.reshape(-1, device_count).T.ravel()
        return replicates, finish(replicates, to_host(run_step(placed(replicates))))

    starts = range(0, len(remaining), chunk_length)
    return in_threads(run_chunk, starts) if mesh is None and not side_by_side else map(run_chunk, starts)


def from_first_process(content: bytes) -> bytes:
    """Return the first process's bytes, in every process."""
    if jax.process_count() == 1:
        return content
    from jax.experimental.multihost_utils import broadcast_one_to_all

    length = int(broadcast_one_to_all(np.array(len(content))))
    # One byte more keeps the array from being empty.
    local = np.frombuffer(content[:length].ljust(length + 1), np.uint8)
    return np.asarray(broadcast_one_to_all(local), np.uint8)[:length].tobytes()


def from_all_processes(content: bytes) -> list[bytes]:
    """Return each process's bytes, in every process."""
    from jax.experimental.multihost_utils import process_allgather

    lengths = process_allgather(np.array(len(content))).tolist()
    # Each new length would cost a compilation, so it is rounded up to a power of 2.
    padded = np.frombuffer(content.ljust(1 << max(lengths).bit_length()), np.uint8)
    return [row[:length].tobytes() for row, length in zip(process_allgather(padded), lengths, strict=True)]
