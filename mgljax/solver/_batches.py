"""This module packs many data sets into tables of a few standard shapes, and fits them by the program of ``_fused.py``.

Concrete batches go to the accelerator or are shared among the cores. A replicate that fails there is tried again as a
single fit.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..runtime._accelerator import to_host
from ..runtime._placement import Processor, default_processor
from ..runtime._programs import SHARED_LOOPS, run_compiled
from ..runtime._progress import progress_bar
from ..runtime._row_kernels import block_rows
from ..runtime._rows import aligned_empty, bucket, power_at_most, working_elements
from ..runtime._settings import as_compiled
from ..runtime._sharding import over_shards, varying_alike
from ..runtime._threads import core_count, in_threads
from ._fused import jitted_solve_tables, solve_tables
from ._fused_objective import TableProblem
from ._maximum_likelihood import solve
from ._newton import Status
from ._problem import BatchEstimate, Estimate, HostOrDeviceArray, Rows

Result = TypeVar("Result")

# On a CPU only the filled blocks cost time, so a table's capacity grows in large steps. Above the length of a long
# table it grows in steps of a quarter, which bounds the unused memory.
_CPU_LEAST_CAPACITY = 2048
_CPU_CAPACITY_GROWTH = 4
_CPU_LONG_TABLE = 1 << 17
_STEPS_PER_DOUBLING = 4
# One call on a CPU takes at most so many replicates, and so many entries in all of their tables.
_CPU_MOST_REPLICATES = 16
_CPU_MOST_TABLE_ENTRIES = 1 << 21

# On an accelerator padding costs as much as data, so the capacity always grows in steps of a quarter. They are
# multiples of the block in which a study draws its rows.
_ACCELERATOR_LEAST_STEP = 256
# A call there fits 1, 4, 16, ... replicates.
_ACCELERATOR_REPLICATES_GROWTH = 4
_TABLE_ENTRIES_PER_WORKING_ELEMENT = 64  # So many stored entries count as one element that is being worked on.


class Layout(NamedTuple):
    """This holds the shapes that a fused program is compiled for."""

    block: int  # The rows that are worked on at once.
    capacity: int  # The rows that a table has room for.
    replicates: int  # The tables that one call has room for.
    side_by_side: bool  # Whether the replicates are fitted all at once, or in turn.


def _cpu_layout(problem: TableProblem, rows: int) -> Layout:
    """Return a layout whose blocks stay in the cache, and whose replicates are fitted in turn."""
    if rows > _CPU_LONG_TABLE:
        step = power_at_most(rows) // _STEPS_PER_DOUBLING
        capacity = -(-rows // step) * step
    else:
        capacity = bucket(rows, _CPU_LEAST_CAPACITY, _CPU_CAPACITY_GROWTH)
    replicates = min(_CPU_MOST_REPLICATES, power_at_most(_CPU_MOST_TABLE_ENTRIES / capacity / problem.table_columns))
    return Layout(block_rows(problem.likelihood.cost), capacity, replicates, side_by_side=False)


def _accelerator_layout(problem: TableProblem, rows: int, replicates: int, elements: int) -> Layout:
    """Return a layout with as many replicates side by side as so many working elements hold."""
    cost = problem.likelihood.cost
    step = max(_ACCELERATOR_LEAST_STEP, power_at_most(rows) // _STEPS_PER_DOUBLING)
    capacity = -(-rows // step) * step
    block = capacity if capacity * cost <= elements else min(step, power_at_most(elements / cost))
    elements_per_replicate = max(block * cost, capacity * problem.table_columns / _TABLE_ENTRIES_PER_WORKING_ELEMENT)
    most_replicates = power_at_most(elements / elements_per_replicate)
    # Two calls of a size are better than one of the next, more than half of which would be padding.
    wanted_replicates = bucket(-(-replicates // 2), 1, _ACCELERATOR_REPLICATES_GROWTH)
    return Layout(block, capacity, min(most_replicates, wanted_replicates), side_by_side=True)


def plan(problem: TableProblem, rows: int, replicates: int = 1, processor: Processor | None = None) -> Layout:
    """Return shapes that depend on the data's size only coarsely, so that few programs are ever compiled."""
    processor = processor or default_processor()
    if processor.platform == "cpu":
        return _cpu_layout(problem, rows)
    return _accelerator_layout(problem, rows, replicates, working_elements(processor))


def over_calls(layout: Layout, task: Callable[[int], Result], starts: range) -> Iterator[Result]:
    """Yield each call's result in order. A CPU's cores share the calls, but each fills an accelerator's memory."""
    return map(task, starts) if layout.side_by_side else in_threads(task, starts)


def _in_table_order(batch: Rows) -> list[HostOrDeviceArray]:
    """Return the data, the designs and the weights, each of shape (replicates or 1, rows, columns)."""
    return [batch.data, *(design for design in batch.designs if design is not None), batch.weights[..., None]]


def _pack(problem: TableProblem, layout: Layout, batch: Rows, count: int, dtype: DTypeLike) -> np.ndarray:
    """Copy so many replicates into tables of the layout's shape. What lies beyond their last block is never read."""
    tables = aligned_empty((layout.replicates, problem.table_columns, layout.capacity), np.dtype(dtype))
    rows = batch.data.shape[1]
    column = 0
    for array in _in_table_order(batch):
        tables[:count, column : column + array.shape[2], :rows] = array.swapaxes(1, 2)
        column += array.shape[2]
    # The last block is filled up with copies of the last row, which are valid data, and have no weight.
    padding = slice(rows, -(-rows // layout.block) * layout.block)
    tables[:count, :-1, padding] = tables[:count, :-1, rows - 1 : rows]
    tables[:count, -1, padding] = 0.0
    return tables


def fused_fixed(rows: Rows, dtype: DTypeLike) -> np.ndarray | None:
    """Return the rows' fixed coefficients as a fused program takes them, which is as None if there are none."""
    return rows.fixed_coefficients().astype(dtype) if rows.fixed else None


def as_batch_estimate(estimate: Estimate, dtype: DTypeLike) -> BatchEstimate:
    """Return a single fit's estimate as that of a batch of one, in this precision."""
    return BatchEstimate(
        coefficients=np.array([estimate.coefficients], dtype),
        inverse_information=np.array([estimate.cov_root @ estimate.cov_root.T], dtype),
        undetermined=np.array([estimate.undetermined], bool),
        loglik=np.array([estimate.loglik], dtype),
        status=np.array([estimate.status], np.int32),
        steps=np.array([estimate.steps], np.int32),
    )


def _concatenate(groups: Sequence[BatchEstimate]) -> BatchEstimate:
    """Join the estimates of several groups of replicates."""
    return BatchEstimate(*map(np.concatenate, zip(*groups, strict=True)))


def needs_retry(status: np.ndarray) -> np.ndarray:
    """Tell which replicates a single fit might still rescue. An invalid one it would not."""
    return np.isin(status, (Status.FAILED.code, Status.MAX_ITERATIONS.code))


def is_improved(estimates: BatchEstimate, index: int, retried: BatchEstimate) -> bool:
    """Tell whether a batch of one should take a replicate's place: a usable fit wins, and else the higher one."""
    was_usable = estimates.status[index] <= Status.BOUNDARY.code
    is_usable = retried.status[0] <= Status.BOUNDARY.code
    if is_usable != was_usable:
        return bool(is_usable)
    return bool(retried.loglik[0] > estimates.loglik[index])


def _solve_replicate(
    solve_singly: Callable[[Rows], Estimate], batch: Rows, index: int, dtype: DTypeLike
) -> BatchEstimate:
    """Fit one replicate as a single fit. An array that the replicates share has a first axis of 1."""
    rows = batch.map(lambda array: np.asarray(array[index % len(array)], np.float64))
    return as_batch_estimate(solve_singly(rows), dtype)


def _solve_fused(
    problem: TableProblem, layout: Layout, batch: Rows, count: int, rows: int, dtype: DTypeLike
) -> BatchEstimate:
    """Fit so many replicates in one call of the fused program, and try those that fail again as single fits."""
    tables = _pack(problem, layout, batch, count, dtype)
    sizes = np.array([count, rows], np.int32)
    static = (problem, layout.block, layout.side_by_side)
    padded_estimates = run_compiled(
        solve_tables,
        static,
        tables,
        sizes,
        fused_fixed(batch, dtype),
        options=SHARED_LOOPS,
        processor=default_processor(),
    )
    estimates = BatchEstimate(*(np.array(field)[:count] for field in to_host(padded_estimates)))
    for index in np.flatnonzero(needs_retry(estimates.status)).tolist():
        retried = _solve_replicate(partial(solve, problem.likelihood), batch, index, dtype)
        if is_improved(estimates, index, retried):
            for field, retried_field in zip(estimates, retried, strict=True):
                field[index] = retried_field[0]
    return estimates


def solve_batch(
    problem: TableProblem,
    source: Callable[[slice], Rows],
    replicates: int,
    rows: int,
    dtype: DTypeLike,
    progress: bool | None = False,
    solve_singly: Callable[[Rows], Estimate] | None = None,
) -> BatchEstimate:
    """Fit many concrete data sets of one length, in groups that go to the accelerator or are shared among the cores.

    Args:
        problem: The model.
        source: It gives the rows of a slice of the replicates.
        replicates: The number of data sets.
        rows: The number of rows in each.
        dtype: The precision of the fused program and of the results.
        progress: Whether to show a bar.
        solve_singly: If given, it fits every replicate, for a model that one search does not settle.
    """
    if solve_singly is None and problem.has_many_predictors:
        solve_singly = partial(solve, problem.likelihood)
    # Single fits are sequential work, which stays on the host.
    layout = plan(problem, rows, replicates) if solve_singly is None else _cpu_layout(problem, rows)
    group_size = layout.replicates if layout.side_by_side else min(layout.replicates, -(-replicates // core_count()))

    def solve_group(first: int) -> BatchEstimate:
        count = min(group_size, replicates - first)
        batch = source(slice(first, first + count))
        if solve_singly is None:
            return _solve_fused(problem, layout, batch, count, rows, dtype)
        return _concatenate([_solve_replicate(solve_singly, batch, index, dtype) for index in range(count)])

    if replicates <= group_size:
        return solve_group(0)
    groups = []
    with progress_bar(replicates, "Fitting", progress) as bar:
        for group in over_calls(layout, solve_group, range(0, replicates, group_size)):
            groups.append(group)
            bar.update(len(group.status))
    return _concatenate(groups)


@as_compiled
def solve_traced(problem: TableProblem, batch: Rows, dtype: DTypeLike) -> BatchEstimate:
    """Make the same Newton fits inside the caller's ``jit``, where no replicate can be tried again."""
    solve_shard = partial(_solve_shard, problem, dtype, fused_fixed(batch, dtype))
    estimates: BatchEstimate = over_shards(solve_shard, batch._replace(fixed=()), 0)
    return estimates


def _solve_shard(problem: TableProblem, dtype: DTypeLike, fixed: np.ndarray | None, batch: Rows) -> BatchEstimate:
    """Pack one device's share of a traced batch as ``_pack`` does a concrete one, and fit it."""
    batch = varying_alike(batch)
    replicates, rows = batch.data.shape[:2]
    layout = plan(problem, rows, replicates)
    arrays = [
        jnp.broadcast_to(jnp.asarray(array, dtype), (replicates, *array.shape[1:])) for array in _in_table_order(batch)
    ]
    tables = jnp.concatenate(arrays, axis=2).swapaxes(1, 2)
    tables = jnp.pad(tables, ((0, 0), (0, 0), (0, -rows % layout.block)), mode="edge")
    tables = tables.at[:, -1, rows:].set(0.0)
    sizes = np.array([replicates, rows], np.int32)
    return jitted_solve_tables(problem, layout.block, layout.side_by_side, tables, sizes, fixed)
