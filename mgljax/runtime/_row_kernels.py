"""This module holds ``RowKernel``: one program for any number of rows, which a solver calls again and again.

A kernel starts in the interpreter, and ``_tiers`` says when it is compiled. A call with very many rows goes to the
accelerator, if there is one.

The compiled program takes one matrix, the table. Each of its columns is a row of the data, and each of its lines is one
element of one argument. The table has room for a fixed number of rows, and the program loops over the blocks of it that
are filled. A block is small enough for its intermediate arrays to stay in the first-level cache.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._accelerator import map_on_accelerator, uses_accelerator
from ._cache_keys import is_debugged
from ._compact_arrays import Shape
from ._forks import require_backend_threads
from ._fusion import fusion_boundary, in_one_loop
from ._host_programs import HostProgram
from ._jaxpr_rewrite import result_lines
from ._placement import host_processor
from ._programs import (
    ONE_CORE,
    SHARED_LOOPS,
    Compilation,
    Options,
    RowFunction,
    Signature,
    Static,
    compiled,
    interpreted,
    interpreted_block,
    is_stored,
)
from ._rows import aligned_empty, pad_rows, power_at_most, working_elements
from ._settings import compiled_if_traceable, without_checks
from ._tiers import Tier

# The highest level takes an eighth longer to compile these loops, which run no faster for it.
_OPTIMIZATION_LEVEL = ("xla_backend_optimization_level", 2)
# XLA's default order of loops lets it hand independent ones to other threads, which takes longer than short loops do.
_LOOPS_IN_TURN = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")

_FEWEST_BLOCK_ROWS = 8
_MOST_CPU_BLOCK_ROWS = 128
# Where JAX has no CPU, an accelerator runs the table. It starts each block's steps anew, so it gets few blocks.
_MOST_DEVICE_BLOCK_ROWS = 1024
# A weighted kernel computes what all its rows share once per block, and a staged one starts many loops for each. So
# their blocks are this many times longer.
_LONG_BLOCK_FACTOR = 4
# A table holds at most this many rows and this many elements, unless one block alone is larger.
_MOST_TABLE_ROWS = 4096
_MOST_TABLE_ELEMENTS = 1 << 17
# A row that works on this many elements holds a quadrature.
_INTEGRAL_COST = 32
# A solver waits for each call, so only one with this many rows is worth the round trip to an accelerator.
ACCELERATOR_ROWS = 1 << 16
# Chunks on an accelerator are sized as for at least this cost, so that so many rows fill several of them.
_LEAST_ACCELERATOR_COST = 4


def block_rows(cost: int) -> int:
    """Return the number of rows in a CPU's block, for rows that each work on ``cost`` elements."""
    rows_in_cache = power_at_most(working_elements(host_processor()) / cost)
    return max(_FEWEST_BLOCK_ROWS, min(_MOST_CPU_BLOCK_ROWS, rows_in_cache))


def _result_matrices(function: RowFunction, static: Static, *arguments: Array) -> list[Array]:
    """Return each of the function's results that is not empty, as a matrix of shape (lines, rows)."""
    rows = max(argument.shape[-1] for argument in arguments)
    results = jax.tree.leaves(function(*static, *arguments))
    return [jnp.broadcast_to(result, (*result.shape[:-1], rows)).reshape(-1, rows) for result in results if result.size]


def _stacked(function: RowFunction, static: Static, *arguments: Array) -> Array:
    """Return all the function's results as one matrix of shape (lines, rows)."""
    return jnp.concatenate(_result_matrices(function, static, *arguments))


def _block_arguments(shapes: tuple[Shape, ...], block: Array) -> list[Array]:
    """Split one block of the table into the function's arguments. One that all rows share keeps a single row."""
    arguments = []
    first_line = 0
    for *event_shape, length in shapes:
        end_line = first_line + math.prod(event_shape)
        row_limit = None if length > 1 else 1
        lines = block[first_line:end_line, :row_limit]
        arguments.append(lines.reshape(*event_shape, lines.shape[1]))
        first_line = end_line
    return arguments


def _over_blocks(
    function: RowFunction, static: Static, shapes: tuple[Shape, ...], block_size: int, staged: bool, table: Array
) -> Array:
    """Evaluate the function on each filled block of the table. This is the program that is compiled.

    The table's last line holds the number of filled blocks, since one array is quicker to pass than several.
    """

    def evaluate(start: Array) -> Array:
        block = fusion_boundary(lax.dynamic_slice_in_dim(table, start, block_size, axis=1))
        arguments = _block_arguments(shapes, block)
        lines = result_lines(partial(_result_matrices, function, static), *arguments, staged=staged)
        return jnp.stack(in_one_loop(lines))

    # Under jit, finding the results' shape and looping over the blocks share one trace.
    traced_once = jax.jit(evaluate)
    line_count = len(jax.eval_shape(traced_once, jnp.int32(0)))
    unfilled = lax.empty((line_count, table.shape[1]), table.dtype)

    def store(index: Array, results: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(results, traced_once(index * block_size), index * block_size, axis=1)

    return lax.fori_loop(jnp.int32(0), table[-1, 0].astype(jnp.int32), store, unfilled)


class RowKernel:
    """This is ``function(*static, *arguments)`` for NumPy arrays, with its results stacked to shape (lines, rows).

    Args:
        function: A row function.
        static: Its first arguments, which must be hashable and are compiled in.
        shapes: Each further argument's shape, ending in 1 if the rows always share it and in 2 otherwise.
        dtype: The type of the arguments and the results.
        cost: The number of elements that one row works on.
        chained: Whether the function is a few steps around looping special functions. NumPy then runs those
            steps for good, and only the special functions get compiled, as programs that all chained kernels share.
        weighted: Whether the first argument is a weight. It is then 0 in the rows that only fill up a block, and their
            results are kept.
        staged: Whether the function is a long chain of logarithms and exponentials, with little else to do meanwhile.
            On a CPU it then runs about twice as fast in many short loops, which take half as long again to compile.
        host_only: Whether even long calls stay on the host, because they are steps of a program that NumPy runs.

    Attributes:
        lines: The number of the table's lines.
        block: The number of rows in a block.
        capacity: The number of rows in the table. Longer data is run in pieces.
        holds_integral: Whether a row is costly enough to hold a quadrature.
    """

    def __init__(
        self,
        function: RowFunction,
        static: Static,
        shapes: Sequence[Shape],
        dtype: np.dtype[Any],
        cost: int,
        chained: bool = False,
        weighted: bool = False,
        staged: bool = False,
        host_only: bool = False,
    ) -> None:
        """Choose the sizes of the block and the table. Nothing is traced or compiled yet."""
        self.function = function
        self.static = static
        self.shapes = tuple(shapes)
        self.dtype = dtype
        self.chained = chained
        self.weighted = weighted
        self.staged = staged
        self.host_only = host_only or weighted  # A weighted kernel's sums need the table's blocks.
        self.cost = cost
        self.holds_integral = cost >= _INTEGRAL_COST
        self.lines = sum(math.prod(shape[:-1]) for shape in shapes) + 1
        host = host_processor()
        if host.is_accelerator:
            self.block = power_at_most(min(working_elements(host) / cost, _MOST_DEVICE_BLOCK_ROWS))
        else:
            self.block = block_rows(cost) * (_LONG_BLOCK_FACTOR if weighted or staged else 1)
        rows_that_fit = power_at_most(_MOST_TABLE_ELEMENTS / max(self.lines, cost))
        self.capacity = max(self.block, min(_MOST_TABLE_ROWS, rows_that_fit))
        self._per_thread = threading.local()
        self._tier = Tier(lambda: self.host_program, lambda: is_stored(*self._signature_and_options()))

    @cached_property
    def host_program(self) -> HostProgram | None:
        """Return the interpreter's program, or None if NumPy cannot run the function."""
        if self.weighted:  # Its sums run over the rows of a block, so it is traced and run for one block at a time.
            shapes = [(*event_shape, self.block if length > 1 else 1) for *event_shape, length in self.shapes]
            block = tuple(np.empty(shape, self.dtype) for shape in shapes)
            return interpreted_block(Signature.of(_stacked, (self.function, self.static), block), self.block)
        examples = tuple(np.empty(shape, self.dtype) for shape in self.shapes)
        signature = Signature.of(_stacked, (self.function, self.static), examples)
        return interpreted(signature, compile_routines=self.chained)

    def _signature_and_options(self) -> tuple[Signature, Options]:
        """Return what describes the compiled program, which takes the table."""
        table = jax.ShapeDtypeStruct((self.lines, self.capacity), self.dtype)
        static = (self.function, self.static, self.shapes, self.block, self.staged)
        signature = Signature.of(_over_blocks, static, (table,))
        # A weighted kernel works in reverse mode. That has many small steps, and the simplifier saves more in compiling
        # them than shared loops would.
        options = ONE_CORE if self.weighted else SHARED_LOOPS
        if self.staged:
            options = (*options, _LOOPS_IN_TURN)
        return signature, (*options, _OPTIMIZATION_LEVEL)

    def _compile(self) -> Callable[[np.ndarray], Array]:
        """Return the compiled program."""
        return compiled(*self._signature_and_options())

    def _route(self, rows: int, arguments: Sequence[np.ndarray]) -> HostProgram | None:
        """Return the interpreter's program if it is to run this call, and None if the compiled one is."""
        if self.chained:
            return self.host_program
        piece_rows = self.block if self.weighted else self.capacity
        return self._tier.route(rows, math.ceil(rows / piece_rows), arguments)

    def compilations(self) -> list[Compilation]:
        """Make the interpreter's programs that the first call would, and return the compilations that it needs."""
        if is_debugged(self.function, self.static):
            return []
        program = self._route(0, ())
        if program is None:
            return [self._compile]
        routines = [find_kernel(*arguments, self.dtype) for find_kernel, *arguments in program.routines]
        return [compilation for routine in routines for compilation in routine.compilations()]

    @without_checks
    def _step_by_step(self, table: np.ndarray) -> np.ndarray:
        """Do what the compiled program does without tracing, so that a user's code sees its numbers."""
        results = []
        for start in range(0, int(table[-1, 0]) * self.block, self.block):
            block = jnp.array(table[:, start : start + self.block])
            results.append(_stacked(self.function, self.static, *_block_arguments(self.shapes, block)))
        return np.concatenate(results, axis=1)

    def _program_and_table(self) -> tuple[Callable[[np.ndarray], Array], np.ndarray]:
        """Return the compiled program, and the table that this thread alone fills."""
        if not hasattr(self._per_thread, "program_and_table"):
            program = self._compile()
            table = aligned_empty((self.lines, self.capacity), self.dtype)
            self._per_thread.program_and_table = (program, table)
        return self._per_thread.program_and_table

    def _run(self, rows: int, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the results of at most ``capacity`` rows, from the table."""
        require_backend_threads()
        program: Callable[[np.ndarray], np.ndarray | Array]
        if is_debugged(self.function, self.static):
            program = self._step_by_step
            table = np.zeros((self.lines, self.capacity), self.dtype)
        else:
            program, table = self._program_and_table()

        first_line = 0
        for argument in arguments:
            line_count = len(argument) if argument.ndim > 1 else 1
            table[first_line : first_line + line_count, :rows] = argument
            first_line += line_count
        # Copies of the last row fill up the last block, as they are valid input and need no further iterations.
        block_count = (rows + self.block - 1) // self.block
        filled_rows = block_count * self.block
        table[:-1, rows:filled_rows] = table[:-1, rows - 1 : rows]
        if self.weighted:
            table[0, rows:filled_rows] = 0.0
        table[-1, 0] = block_count

        kept_rows = filled_rows if self.weighted else rows
        return np.asarray(program(table))[:, :kept_rows]

    def _interpret(self, program: HostProgram, rows: int, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the results of at most ``capacity`` rows, from the interpreter."""
        arrays = [np.asarray(argument, self.dtype) for argument in arguments]
        if not self.weighted:
            return np.asarray(program(rows, *arrays))
        results = []
        for start in range(0, rows, self.block):
            part = slice(start, start + self.block)
            weights = np.zeros(self.block, self.dtype)
            weights[: rows - start] = arrays[0][part]
            block = [array if array.shape[-1] == 1 else pad_rows(array[..., part], self.block) for array in arrays[1:]]
            results.append(program(self.block, weights, *block))
        return np.concatenate(results, axis=1)

    def _on_accelerator(self, rows: int, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the results of many rows, from the accelerator."""

        def with_declared_shape(argument: np.ndarray, shape: Shape) -> np.ndarray:
            # An argument that may differ by row is always sent so, or it would need a second program.
            array = np.asarray(argument, self.dtype).reshape(*shape[:-1], argument.shape[-1])
            return array[..., :1] if shape[-1] == 1 else np.broadcast_to(array, (*shape[:-1], rows))

        arrays = tuple(map(with_declared_shape, arguments, self.shapes))
        cost = max(self.cost, _LEAST_ACCELERATOR_COST)
        return np.asarray(map_on_accelerator(_stacked, (self.function, self.static), arrays, rows, cost))

    def __call__(self, rows: int, *arguments: np.ndarray) -> np.ndarray:
        """Return the stacked results. Each argument has at most two axes, and a last axis of ``rows`` or 1."""
        if jax.config.jax_disable_jit and self.holds_integral:
            return compiled_if_traceable(self._run_in_pieces)(rows, arguments)
        return self._run_in_pieces(rows, arguments)

    def _run_in_pieces(self, rows: int, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the results of any number of rows, a table's worth at a time."""
        debugged = is_debugged(self.function, self.static)
        if rows >= ACCELERATOR_ROWS and not (debugged or self.host_only) and uses_accelerator():
            return self._on_accelerator(rows, arguments)
        program = None if debugged else self._route(rows, arguments)
        run = self._run if program is None else partial(self._interpret, program)
        if rows <= self.capacity:
            return run(rows, arguments)
        results = []
        for start in range(0, rows, self.capacity):
            end = min(start + self.capacity, rows)
            piece = [argument if argument.shape[-1] == 1 else argument[..., start:end] for argument in arguments]
            results.append(run(end - start, piece))
        return np.concatenate(results, axis=1)
