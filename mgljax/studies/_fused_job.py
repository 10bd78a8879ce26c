"""This module runs a cell of a study by the compiled step, which draws and fits without leaving the device."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import jax
import numpy as np

from ..base._types import AnyArray
from ..inference.selection._multistart import solve_multistart
from ..runtime._placement import Processor, default_processor
from ..runtime._programs import SHARED_LOOPS, accepted_options, run_compiled
from ..runtime._settings import as_compiled
from ..solver._batches import as_batch_estimate
from ..solver._problem import BatchEstimate
from ._archive import ESTIMATES_FORMAT
from ._cell import Cell
from ._checkpoint import Identity
from ._devices import Chunk, device_chunks, study_mesh
from ._fused_step import step
from ._retries import finished_on_host, replicate_rows
from ._table import Columns

# A wrong family's truth is its fit to this many rows. A study's summary quotes the number.
POOLED_ROWS = 200_000


@cache
def _sharded_step(processor: Processor) -> Callable[..., BatchEstimate]:
    """Return the step for several such devices. It is left to ``jax.jit``, as the runtime's programs run on one."""
    options = None if processor.is_accelerator else accepted_options(SHARED_LOOPS)
    return as_compiled(jax.jit(step, static_argnums=(0, 1, 2), compiler_options=options))


@dataclass(frozen=True)
class FusedJob:
    """This is the ``Job`` of one cell. Its columns are the fields of the solver's ``BatchEstimate``."""

    cell: Cell
    checkpoint_format = ESTIMATES_FORMAT

    def identity(self) -> Identity:
        """Return all that a replicate's fit depends on."""
        return self.cell.identity()

    def chunks(self, remaining: np.ndarray, replicate_count: int, chunk_size: int | None) -> Iterator[Chunk]:
        """Draw and fit the remaining replicates of so many in all."""
        mesh = study_mesh()
        processor = default_processor()
        layout = self.cell.layout(replicate_count if mesh is None else math.ceil(replicate_count / mesh.size))
        static = (self.cell.experiment, layout, mesh)
        inputs = self.cell.step_inputs(layout)

        def run_step(replicates: AnyArray) -> BatchEstimate:
            if mesh is None:
                return run_compiled(step, static, inputs, replicates, options=SHARED_LOOPS, processor=processor)
            return _sharded_step(processor)(*static, inputs, replicates)

        def finish(replicates: np.ndarray, estimates: BatchEstimate) -> Columns:
            return finished_on_host(self.cell, replicates, estimates)._asdict()

        return device_chunks(mesh, run_step, finish, remaining, chunk_size or layout.replicates, layout.side_by_side)


def further_replicates(rows: int) -> np.ndarray:
    """Return the numbers of enough replicates of this size to pool. They count down, so that no study uses them."""
    return np.iinfo(np.int32).max - np.arange(math.ceil(POOLED_ROWS / rows))


def pooled_fit(cell: Cell) -> BatchEstimate:
    """Return one fit to many further replicates with known margins, to which a wrong family's estimates tend."""
    with_known_margins = replace(cell, experiment=replace(cell.experiment, fits_ranks=False))
    rows = replicate_rows(with_known_margins, further_replicates(cell.rows))
    return as_batch_estimate(solve_multistart(cell.experiment.fitted, rows), cell.coefficients.dtype)
