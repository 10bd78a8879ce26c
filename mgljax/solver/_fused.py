"""This module holds whole fits as one program on the device, for batches, studies and calls under a user's ``jit``.

The program reads a table, as ``_fused_objective.py`` describes it, in blocks of rows. One pass finds the moments and
the designs' QR factors, a second prepares the rows, and then each Newton step makes one more. The number of rows is a
run-time value, so one compiled program serves every length that fits the table.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..base._types import PyTree
from ..runtime._fusion import in_one_loop
from ..runtime._sharding import fori_loop, uninitialized
from ._fused_objective import TableProblem
from ._newton import Evaluation, Objective, Optimum, Status, maximise, undetermined_coefficients
from ._problem import BatchEstimate
from ._qr import collinearity_limit
from ._starting_values import tilted_start

# It takes the number of a block, and gives that block of the table, of shape (columns, rows in a block).
BlockReader = Callable[[Array], Array]


def blank_estimates(library: ModuleType, count: int, size: int, dtype: DTypeLike) -> BatchEstimate:
    """Return room for so many replicates' estimates of ``size`` coefficients, as zeros of NumPy or ``jax.numpy``."""
    return BatchEstimate(
        coefficients=library.zeros((count, size), dtype),
        inverse_information=library.zeros((count, size, size), dtype),
        undetermined=library.zeros((count, size), bool),
        loglik=library.zeros((count,), dtype),
        status=library.zeros((count,), np.int32),
        steps=library.zeros((count,), np.int32),
    )


def _stored_at(index: Array, stacks: PyTree, entries: PyTree) -> PyTree:
    """Return the stacks with these entries written at one index of their first axis."""
    return jax.tree.map(lambda stack, entry: lax.dynamic_update_index_in_dim(stack, entry, index, 0), stacks, entries)


class _PreparedTable(NamedTuple):
    """This holds the prepared rows, with covariates made orthonormal and weights scaled to a mean of 1."""

    blocks: PyTree  # The prepared data, the designs and the weights, each with a first axis of blocks.
    filled_blocks: Array
    to_point: Array  # The inverse of the next.
    to_coefficients: Array  # The matrix that takes the solver's coordinates to coefficients.
    start: Array
    mean_weight: Array
    lever: Array  # The largest entry of an orthonormal design, and at least 1.
    is_valid: Array  # Whether the moments are finite, some row has weight, and no covariates are collinear.

    def sum_over_blocks(self, terms: Callable[..., PyTree]) -> PyTree:
        """Return the total of ``terms(prepared, designs, weights)`` over the filled blocks."""

        @jax.jit  # It is traced once, both for its shapes and for the loop.
        def terms_of_block(index: Array) -> PyTree:
            block = jax.tree.map(lambda stack: lax.dynamic_index_in_dim(stack, index, keepdims=False), self.blocks)
            return terms(*block)

        def add_block(index: Array, total: PyTree) -> PyTree:
            new_total = jax.tree.map(jnp.add, total, terms_of_block(index))
            return list(in_one_loop(new_total)) if isinstance(new_total, list) else new_total

        shapes = jax.eval_shape(terms_of_block, jnp.int32(0))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return fori_loop(jnp.int32(0), self.filled_blocks, add_block, zeros)


def _moments_and_triangles(
    problem: TableProblem, block: int, read: BlockReader, filled_blocks: Array, dtype: DTypeLike
) -> tuple[Array, list[Array]]:
    """Pass over the table once, for all that the solver's coordinates and its start are made from.

    Returns:
        The weighted sums of a constant and of the likelihood's statistics. And for each predictor with a design X, the
        R of the weighted QR factorisation of [X, 1, statistics], whose last columns project those on the covariates.
    """
    likelihood = problem.likelihood

    def add_block(index: Array, totals: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        sums, triangles = totals
        data, designs, weights = problem.split(read(index))
        moments = jnp.concatenate([jnp.ones_like(weights)[None], likelihood.statistics(data)])
        weighted_matrices = [
            jnp.concatenate([design, moments]) * jnp.sqrt(weights)[None] for design in designs if design is not None
        ]
        new_triangles = [
            jnp.linalg.qr(jnp.concatenate([triangle, matrix.T]), mode="r")
            for triangle, matrix in zip(triangles, weighted_matrices, strict=True)
        ]
        return sums + jnp.sum(moments * weights[None], axis=1), new_triangles

    statistics_shape = jax.eval_shape(likelihood.statistics, jax.ShapeDtypeStruct((likelihood.columns, block), dtype))
    moment_count = 1 + statistics_shape.shape[0]
    zero_sums = jnp.zeros(moment_count, dtype)
    zero_triangles = [jnp.zeros((width + moment_count,) * 2, dtype) for width in problem.widths if width]
    return fori_loop(jnp.int32(0), filled_blocks, add_block, (zero_sums, zero_triangles))


def _moment_start(problem: TableProblem, means: Array, projections: list[Array]) -> Array:
    """Return the likelihood's moment estimate, tilted along the covariates. ``tilted_start`` explains the arguments."""

    def start_at(statistic_means: Array) -> Array:
        return problem.likelihood.start(statistic_means[:, None])[:, 0]

    if not any(problem.widths):
        return start_at(means[1:])
    return tilted_start(start_at(means[1:]), jax.jacfwd(start_at)(means[1:]), means, projections)


def _prepared_blocks(
    problem: TableProblem,
    read: BlockReader,
    filled_blocks: Array,
    most_blocks: int,
    to_coefficients: Array,
    mean_weight: Array,
) -> tuple[PyTree, Array]:
    """Pass over the table again, and return the ``blocks`` and the ``lever`` of a ``_PreparedTable``."""

    def prepare(index: Array) -> tuple[PyTree, list[Array | None], Array]:
        data, designs, weights = problem.split(read(index))
        orthonormal_designs = [
            None if design is None else jnp.matmul(to_coefficients[part, part].T, design, precision="highest")
            for part, design in zip(problem.coefficient_slices, designs, strict=True)
        ]
        return problem.likelihood.prepare(data), orthonormal_designs, weights / mean_weight

    def store(index: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        blocks, lever = state
        prepared, designs, weights = prepare(index)
        for design in jax.tree.leaves(designs):
            lever = jnp.maximum(lever, jnp.max(jnp.where(weights[None] > 0, jnp.abs(design), 0.0)))
        return _stored_at(index, blocks, (prepared, designs, weights)), lever

    shapes = jax.eval_shape(prepare, filled_blocks)
    room = jax.tree.map(lambda leaf: uninitialized((most_blocks, *leaf.shape), leaf.dtype), shapes)
    return fori_loop(jnp.int32(0), filled_blocks, store, (room, jnp.ones((), to_coefficients.dtype)))


def _prepare_table(
    problem: TableProblem, block: int, read: BlockReader, capacity: int, rows: Array, dtype: DTypeLike
) -> _PreparedTable:
    """Find the solver's coordinates and its start, and prepare the rows. ``solve_blocks`` explains the arguments."""
    filled_blocks = ((rows + block - 1) // block).astype(jnp.int32)
    sums, triangles = _moments_and_triangles(problem, block, read, filled_blocks, dtype)
    total_weight = sums[0]
    means = sums / total_weight

    # Each predictor keeps its covariates' rows of R, scaled so that the orthonormal covariates have a mean square of 1.
    # They hold a square triangle, and then the projections. A constant is a covariate of ones.
    remaining_triangles = iter(triangles)
    factors = [
        next(remaining_triangles)[:width] * lax.rsqrt(total_weight) if width else jnp.append(1.0, means)[None]
        for width in problem.widths
    ]
    to_point = jax.scipy.linalg.block_diag(*(factor[:, : len(factor)] for factor in factors))
    identity = jnp.eye(problem.size, dtype=dtype)
    to_coefficients = lax.linalg.triangular_solve(to_point, identity, left_side=True) if triangles else identity
    squared_remainders = jnp.diagonal(to_point) ** 2
    is_independent = squared_remainders > collinearity_limit(dtype) ** 2 * jnp.sum(to_point * to_point, axis=0)

    start = _moment_start(problem, means, [factor[:, len(factor) :] for factor in factors])
    mean_weight = total_weight / rows.astype(dtype)
    blocks, lever = _prepared_blocks(problem, read, filled_blocks, capacity // block, to_coefficients, mean_weight)
    is_valid = jnp.all(is_independent) & jnp.all(jnp.isfinite(sums)) & (total_weight > 0)
    return _PreparedTable(blocks, filled_blocks, to_point, to_coefficients, start, mean_weight, lever, is_valid)


def block_reader(tables: Array, replicate: Array | int, block: int) -> BlockReader:
    """Return the reader of one replicate's blocks, among tables of shape (replicates, columns, rows)."""
    corner = (jnp.asarray(replicate, jnp.int32), jnp.int32(0))
    return lambda index: lax.dynamic_slice(tables, (*corner, index * block), (1, tables.shape[1], block))[0]


def _maximise_with_fixed(objective: Objective, table: _PreparedTable, rows: Array, fixed: Array) -> Optimum:
    """Maximise within the plane of points whose fixed coefficients have their values. Across it the axes are 0.

    Which coefficients those are is a run-time value, so one program serves all of them.
    """
    product = partial(jnp.matmul, precision="highest")
    is_free = jnp.isnan(fixed)
    # With the free coefficients' directions first, the first columns of Q span the plane.
    order = jnp.argsort(~is_free)
    along_plane = jnp.linalg.qr(table.to_point[:, order])[0] * is_free[order][None]
    onto_plane = product(along_plane, along_plane.T)
    across_plane = jnp.eye(len(fixed), dtype=fixed.dtype) - onto_plane
    nearest_point = product(across_plane, product(table.to_point, jnp.where(is_free, 0.0, fixed)))

    def within_plane(point: Array) -> Evaluation:
        value, gradient, hessian = objective(nearest_point + product(onto_plane, point))
        # Across the plane the search sits at the top of a parabola, and so never moves.
        curvatures = product(onto_plane, product(hessian, onto_plane)) - rows * across_plane
        return Evaluation(value, product(onto_plane, gradient), curvatures)

    optimum = maximise(within_plane, table.start, rows, table.lever)
    point = nearest_point + product(onto_plane, optimum.point)
    return optimum._replace(point=point, axes=product(onto_plane, optimum.axes))


def solve_blocks(
    problem: TableProblem,
    block: int,
    read: BlockReader,
    capacity: int,
    rows: Array,
    dtype: DTypeLike,
    fixed: Array | None = None,
) -> BatchEstimate:
    """Fit one table.

    Args:
        problem: The model.
        block: The number of rows in a block.
        read: It gives the table's blocks. The rows that only fill up the last one have no weight.
        capacity: The most rows that the program has room for, which is a whole number of blocks.
        rows: The number of rows that are filled.
        dtype: The precision of the table and of the fit.
        fixed: If any coefficient is held, the value of each in that precision, with NaN for a free one.

    Returns:
        One replicate of a batch's estimate, without the first axis. It is NaN if the table is invalid or the
        likelihood is nowhere finite.
    """
    table = _prepare_table(problem, block, read, capacity, rows, dtype)

    def objective(point: Array) -> Evaluation:
        return problem.evaluation(table.sum_over_blocks(partial(problem.block_sums, point)))

    if fixed is None:
        optimum = maximise(objective, table.start, rows.astype(dtype), table.lever)
    else:
        optimum = _maximise_with_fixed(objective, table, rows.astype(dtype), fixed)
    coefficients = jnp.sum(table.to_coefficients * optimum.point[None], axis=1)
    axes = jnp.matmul(table.to_coefficients, optimum.axes, precision="highest")
    if fixed is not None:  # So far these hold only up to rounding.
        coefficients = jnp.where(jnp.isnan(fixed), coefficients, fixed)
        axes = jnp.where(jnp.isnan(fixed)[:, None], axes, 0.0)
    covariance = jnp.matmul(axes * optimum.variances[None], axes.T, precision="highest") / table.mean_weight
    is_usable = table.is_valid & (optimum.value > -jnp.inf)
    return BatchEstimate(
        coefficients=jnp.where(is_usable, coefficients, jnp.nan),
        inverse_information=jnp.where(is_usable, covariance, jnp.nan),
        undetermined=is_usable & undetermined_coefficients(axes, optimum.flat),
        loglik=jnp.where(is_usable, optimum.value * table.mean_weight, jnp.nan),
        status=jnp.where(table.is_valid, optimum.status, Status.INVALID.code),
        steps=optimum.steps,
    )


def map_replicates(
    task: Callable[[Array], BatchEstimate],
    problem: TableProblem,
    dtype: DTypeLike,
    room: int,
    count: Array,
    side_by_side: bool,
) -> BatchEstimate:
    """Run a task for the first ``count`` of ``room`` replicates. The results of the rest mean nothing.

    They run in turn, which suits a CPU's cache, or ``side_by_side``, which suits an accelerator.
    """
    if side_by_side:
        return jax.vmap(task)(jnp.minimum(jnp.arange(room, dtype=jnp.int32), count - 1))

    def store(index: Array, estimates: BatchEstimate) -> BatchEstimate:
        return _stored_at(index, estimates, task(index))

    return fori_loop(jnp.int32(0), count, store, blank_estimates(jnp, room, problem.size, dtype))


def solve_tables(
    problem: TableProblem, block: int, side_by_side: bool, tables: Array, sizes: Array, fixed: Array | None = None
) -> BatchEstimate:
    """Fit tables of shape (replicates, columns, rows). ``sizes`` holds how many replicates and rows are filled."""

    def solve_replicate(replicate: Array) -> BatchEstimate:
        read = block_reader(tables, replicate, block)
        return solve_blocks(problem, block, read, tables.shape[2], rows=sizes[1], dtype=tables.dtype, fixed=fixed)

    return map_replicates(solve_replicate, problem, tables.dtype, len(tables), sizes[0], side_by_side)


jitted_solve_tables = jax.jit(solve_tables, static_argnums=(0, 1, 2))
