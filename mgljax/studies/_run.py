"""This module runs the replicates of one cell of a study in chunks, over every core, device and process.

A replicate is known by its number, from which alone its data is drawn. So the chunks may be cut in any way, and a run
can take up whichever replicates a checkpoint lacks.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base._types import PyTree
from ..inference.selection._multistart import solve_multistart
from ..runtime._accelerator import to_host
from ..runtime._placement import Processor, default_processor, study_devices
from ..runtime._programs import SHARED_LOOPS, accepted_options, run_compiled
from ..runtime._settings import as_compiled
from ..solver._batches import as_batch_estimate, over_calls
from ..solver._fused import blank_estimates
from ..solver._problem import BatchEstimate
from ._cell import Cell
from ._checkpoint import Checkpoint
from ._fused_step import MESH_AXIS, step
from ._retries import finished_on_host, replicate_rows

_SECONDS_BETWEEN_SAVES = 1.0
# A wrong family's truth is its fit to this many rows. A study's summary quotes the number.
_POOLED_ROWS = 200_000
# This replicate number fills up the last chunk, and is not fitted.
_PADDING = -1


@cache
def _sharded_step(processor: Processor) -> Callable[..., BatchEstimate]:
    """Return the step for several such devices. It is left to ``jax.jit``, as the runtime's programs run on one."""
    options = None if processor.is_accelerator else accepted_options(SHARED_LOOPS)
    return as_compiled(jax.jit(step, static_argnums=(0, 1, 2), compiler_options=options))


def _from_first_process(arrays: PyTree) -> PyTree:
    """Return the first process's version of these arrays, in every process."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return jax.tree.map(lambda shared, local: np.array(shared, local.dtype), broadcast_one_to_all(arrays), arrays)


class Run:
    """This holds the estimates of one cell, as far as they exist. Only the first process touches the checkpoint.

    Attributes:
        cell: The design.
        checkpoint: Where finished replicates are kept, or None if this process keeps none.
        estimates: The estimates of all replicates, which are blank until they are done.
        is_done: Whether each replicate is done.
    """

    def __init__(self, cell: Cell, replicate_count: int, folder: Path | None) -> None:
        """Begin with the replicates that the folder holds, if one is given. Nothing is written yet."""
        self.cell = cell
        self.checkpoint: Checkpoint | None = None
        self.estimates = blank_estimates(np, replicate_count, cell.experiment.problem.size, cell.coefficients.dtype)
        self.is_done = np.zeros(replicate_count, bool)
        if folder is not None:
            self._resume(folder)

    def _resume(self, folder: Path) -> None:
        """Read a checkpoint in the first process, and pass its replicates to the other processes."""
        is_refused = np.array(True)
        try:
            if jax.process_index() == 0:
                self.checkpoint = Checkpoint(folder, self.cell.identity())
                for replicates, estimates in self.checkpoint.read():
                    self._record(replicates, estimates)
            is_refused = np.array(False)
        finally:
            # The other processes must hear of a refusal too, or they would wait for ever.
            is_refused, self.is_done, self.estimates = _from_first_process((is_refused, self.is_done, self.estimates))
        if is_refused:
            raise ValueError(f"The first process refused the checkpoint {folder}; its message gives the cause.")

    def _record(self, replicates: np.ndarray, estimates: BatchEstimate) -> None:
        """Store these replicates' estimates, except for padding and for those beyond the number that is asked for."""
        is_wanted = (replicates >= 0) & (replicates < len(self.is_done))
        for field, new_field in zip(self.estimates, estimates, strict=True):
            field[replicates[is_wanted]] = new_field[is_wanted]
        self.is_done[replicates[is_wanted]] = True

    def _fit_chunks(self, chunk_size: int | None) -> Iterator[tuple[np.ndarray, BatchEstimate]]:
        """Fit the replicates that are not done, and yield each chunk's replicate numbers and estimates."""
        remaining = np.flatnonzero(~self.is_done).astype(np.int32)
        devices = study_devices()
        processor = default_processor()
        layout = self.cell.layout(math.ceil(len(self.is_done) / len(devices)))
        chunk_length = (chunk_size or layout.replicates) * len(devices)
        mesh = Mesh(np.array(devices), (MESH_AXIS,)) if len(devices) > 1 else None
        static = (self.cell.experiment, layout, mesh)
        inputs = self.cell.step_inputs(layout)

        def chunk_at(start: int) -> np.ndarray:
            replicates = np.full(chunk_length, _PADDING, np.int32)
            replicates[: len(remaining) - start] = remaining[start : start + chunk_length]
            # The devices take the replicates in turn, so that a short last chunk is still shared evenly.
            return replicates.reshape(-1, len(devices)).T.ravel()

        def run_step(replicates: np.ndarray) -> BatchEstimate:
            if mesh is None:
                return run_compiled(step, static, inputs, replicates, options=SHARED_LOOPS, processor=processor)
            sharding = NamedSharding(mesh, PartitionSpec(MESH_AXIS))
            sharded = jax.make_array_from_callback((chunk_length,), sharding, lambda shard: replicates[shard])
            return _sharded_step(processor)(*static, inputs, sharded)

        def fit_chunk(start: int) -> tuple[np.ndarray, BatchEstimate]:
            replicates = chunk_at(start)
            estimates = to_host(run_step(replicates))
            return replicates, finished_on_host(self.cell, replicates, estimates)

        starts = range(0, len(remaining), chunk_length)
        return over_calls(layout, fit_chunk, starts) if mesh is None else map(fit_chunk, starts)

    def finish(self, chunk_size: int | None, report_progress: Callable[[int], object]) -> BatchEstimate:
        """Fit the remaining replicates, and return the estimates of all.

        After each chunk, ``report_progress`` is told how many it held. A run that is stopped still saves what is done.
        """
        if self.checkpoint is not None:
            self.checkpoint.begin()
        is_saved = self.is_done.copy()
        last_save_time = -math.inf

        def save() -> None:
            unsaved = np.flatnonzero(self.is_done & ~is_saved)
            if self.checkpoint is not None and len(unsaved):
                self.checkpoint.add(unsaved, BatchEstimate(*(field[unsaved] for field in self.estimates)))
            is_saved[unsaved] = True

        try:
            for replicates, estimates in self._fit_chunks(chunk_size):
                self._record(replicates, estimates)
                report_progress(int(np.sum(replicates >= 0)))
                if time.monotonic() - last_save_time > _SECONDS_BETWEEN_SAVES:
                    save()
                    last_save_time = time.monotonic()
        finally:
            save()
        return self.estimates


def pooled_fit(cell: Cell) -> BatchEstimate:
    """Return one fit to many further replicates with known margins, to which a wrong family's estimates tend."""
    with_known_margins = replace(cell, experiment=replace(cell.experiment, fits_ranks=False))
    # These count down from the largest replicate number, so that they are none of the study's own.
    replicates = np.iinfo(np.int32).max - np.arange(math.ceil(_POOLED_ROWS / cell.rows))
    rows = replicate_rows(with_known_margins, replicates)
    return as_batch_estimate(solve_multistart(cell.experiment.fitted, rows), cell.coefficients.dtype)
