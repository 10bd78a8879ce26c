"""Pack data sets into tables of a few standard shapes, and fit them on every core."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..runtime._batching import (
    ONE_CORE,
    bucket,
    compiled_with,
    core_count,
    in_threads,
    on_cpu,
    power_at_most,
    working_elements,
)
from ..runtime._progress import progress_bar
from ._newton import Status
from ._problem import Problem
from ._solve import Solution, lbfgs_start, solve_tables

_LEAST_CAPACITY = 2048
# A block of this many rows keeps its polynomial coefficients in the first-level cache.
_CPU_BLOCK, _CPU_REPLICATES, _CPU_TABLE_ELEMENTS = 128, 16, 1 << 21
_LONG_TABLE, _COSTLY_ROW = 1 << 17, 500

# Gives the replicates in a slice as arrays of shape (replicates or 1, rows, columns), in the table's order.
Source = Callable[[slice], Sequence[Any]]


class Layout(NamedTuple):
    block: int
    capacity: int
    replicates: int
    side_by_side: bool


def plan(problem: Problem, rows: int, replicates: int = 1, device: Any = None) -> Layout:
    """Shapes that depend on the data's size only coarsely, so that few programs are ever compiled."""
    elements, cost = working_elements(device), problem.model.cost
    if not (on_cpu() if device is None else device.platform == "cpu"):
        capacity = bucket(rows, 256, 2)
        block = min(capacity, power_at_most(elements / cost))
        room = power_at_most(elements / max(block * cost, capacity * problem.table_columns / 64))
        return Layout(block, capacity, min(room, bucket(replicates, 1, 8)), True)
    block = max(16, min(_CPU_BLOCK, power_at_most(elements / cost)))
    # Long tables grow in steps of a quarter, which bounds the unused memory.
    unit = power_at_most(rows) // 4
    capacity = -(-rows // unit) * unit if rows > _LONG_TABLE else bucket(rows, _LEAST_CAPACITY, 4)
    return Layout(
        block,
        capacity,
        min(_CPU_REPLICATES, power_at_most(_CPU_TABLE_ELEMENTS / capacity / problem.table_columns)),
        False,
    )


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """XLA reads an array that is aligned to 64 bytes in place, so unfilled parts cost nothing."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def _pack(
    problem: Problem, layout: Layout, parts: Sequence[np.ndarray], count: int, rows: int, dtype: Any
) -> np.ndarray:
    tables = _aligned_empty((layout.replicates, problem.table_columns, layout.capacity), dtype)
    column, end = 0, -(-rows // layout.block) * layout.block
    for part in parts:
        tables[:count, column : column + part.shape[2], :rows] = part.swapaxes(1, 2)
        column += part.shape[2]
    tables[:count, :-1, rows:end] = tables[:count, :-1, rows - 1 : rows]
    tables[:count, -1, rows:end] = 0.0
    return tables


def solve(
    problem: Problem,
    source: Source,
    replicates: int,
    rows: int,
    dtype: Any,
    start: Any = None,
    progress: bool | None = False,
) -> Solution:
    """Fit concrete data sets. Where Newton's method fails, it starts again from where L-BFGS ends."""
    layout = plan(problem, rows, replicates)
    start = np.full(problem.size, np.nan, dtype) if start is None else np.asarray(start, dtype)
    step = min(layout.replicates, -(-replicates // core_count())) if on_cpu() else layout.replicates

    def newton(tables: np.ndarray, count: int, start: Any) -> Solution:
        found = compiled_with(solve_tables, 3, ONE_CORE)(
            problem, layout.block, layout.side_by_side, tables, np.array([count, rows], np.int32), start
        )
        return Solution(*(np.array(part)[:count] for part in found))

    def after_lbfgs(tables: np.ndarray, index: int) -> Solution:
        tables[0] = tables[index]
        return newton(tables, 1, np.asarray(lbfgs_start(problem, layout.block, tables[0], np.int32(rows), start)))

    def run(first: int) -> Solution:
        count = min(step, replicates - first)
        tables = _pack(problem, layout, source(slice(first, first + count)), count, rows, dtype)
        if problem.has_many_predictors and np.isnan(start[0]):
            return concatenate([after_lbfgs(tables, index) for index in range(count)])
        solution = newton(tables, count, start)
        for index in np.flatnonzero(
            (solution.status == Status.FAILED.code) | (solution.status == Status.MAX_ITERATIONS.code)
        ):
            second = after_lbfgs(tables, int(index))
            if second.status[0] <= Status.BOUNDARY.code or second.loglik[0] > solution.loglik[index]:
                for whole, part in zip(solution, second, strict=True):
                    whole[index] = part[0]
        return solution

    if replicates <= step:
        return run(0)
    with progress_bar(replicates, "Fitting", progress) as bar:
        pieces = []
        for piece in in_threads(run, range(0, replicates, step)):
            pieces.append(piece)
            bar.update(len(piece.status))
    return concatenate(pieces)


def solve_traced(problem: Problem, parts: Sequence[Any], replicates: int, rows: int, dtype: Any) -> Solution:
    """The same Newton fits, inside the caller's own ``jit``."""
    layout = plan(problem, rows, replicates)
    table = jnp.concatenate(
        [jnp.broadcast_to(jnp.asarray(part, dtype), (replicates, *part.shape[1:])) for part in parts], axis=2
    )
    padded = jnp.pad(table.swapaxes(1, 2), ((0, 0), (0, 0), (0, -rows % layout.block)), mode="edge")
    sizes, start = np.array([replicates, rows], np.int32), np.full(problem.size, np.nan, dtype)
    solution: Solution = compiled_with(solve_tables, 3, ())(
        problem, layout.block, layout.side_by_side, padded.at[:, -1, rows:].set(0.0), sizes, start
    )
    return solution


def concatenate(pieces: Sequence[Solution]) -> Solution:
    return Solution(*map(np.concatenate, zip(*pieces, strict=True)))


def solve_one(problem: Problem, parts: Sequence[np.ndarray], dtype: Any, start: Any = None) -> Solution:
    """Fit one data set, given as arrays of shape (rows, columns)."""
    if problem.model.cost > _COSTLY_ROW:
        # Counts often repeat, and a distinct row with a weight is evaluated only once.
        distinct, positions = np.unique(np.hstack(parts[:-1]), axis=0, return_inverse=True)
        parts = [distinct, np.bincount(positions.ravel(), parts[-1][:, 0])[:, None]]
    solution = solve(problem, lambda _: [part[None] for part in parts], 1, len(parts[0]), dtype, start)
    return Solution(*(part[0] for part in solution))
