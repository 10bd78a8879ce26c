"""This module holds the programs that the interpreter makes, and runs them with NumPy on the host.

``_interpreter`` translates a trace into such a program once. What is here runs at every call, so it is kept short. A
program holds only picklable objects, which lets the cache keep it.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ..base._types import PyTree
from ._compact_arrays import NumpyFunction, Shape, expand

# A slot holds a compact array, the number of rows, a list of one step's results, or a position in such a list.
SlotValue: TypeAlias = Any
# A routine is a looping special function that is compiled once for all the programs that call it. Its record is a
# function that finds its kernel, followed by that function's arguments, all but the last, which is the dtype.
Routine: TypeAlias = tuple[Any, ...]

# glibc hands freed memory back to the system once it exceeds twice the largest block that was ever freed. Each run
# would then fault its arrays in again, which takes a tenth of its time. So one block of this size is freed, untouched.
_KEPT_BLOCK_BYTES = 16 << 20
np.empty(_KEPT_BLOCK_BYTES, np.uint8)


class Effort(NamedTuple):
    """This is an estimate of what some code costs, by which ``_tiers`` decides when to compile it.

    Attributes:
        calls: The number of NumPy's calls in one run, with each pass of a loop counted.
        elements: The number of elements that those calls work on, for each row.
        size: The number of steps in the code, with a loop's body counted once.
    """

    calls: int
    elements: int
    size: int

    def times(self, passes: int) -> "Effort":
        """Return the effort of a loop that runs this code so many times."""
        return Effort(passes * self.calls, passes * self.elements, self.size)

    @classmethod
    def total(cls, parts: Iterable["Effort"]) -> "Effort":
        """Return the effort of several pieces of code together."""
        return cls(*map(sum, zip(cls(0, 0, 0), *parts, strict=True)))


class Steps(NamedTuple):
    """This is straight-line code over numbered slots. Slot 0 holds the number of rows, and the inputs follow.

    Attributes:
        slots: What each slot holds at the start: a constant, or None.
        steps: For each step its function, what fetches its arguments from the slots, and the slot of its result.
        outputs: The slots that hold the results at the end.
        effort: What a run costs, if every input differs from row to row.
        elements_by_sources: That effort's elements, by the inputs that they come from. Bit i stands for input i.
    """

    slots: list[SlotValue]
    steps: Sequence[tuple[NumpyFunction, Callable[[list[SlotValue]], Sequence[SlotValue]], int]]
    outputs: tuple[int, ...]
    effort: Effort
    elements_by_sources: dict[int, int]

    def elements_per_row(self, inputs: Sequence[np.ndarray]) -> int:
        """Return the elements that a run works on for each row. What comes from shared inputs alone is left out."""
        by_row = sum(1 << position for position, array in enumerate(inputs) if array.shape[-1] > 1)
        return sum(elements for sources, elements in self.elements_by_sources.items() if sources & by_row)

    def __call__(self, *rows_and_inputs: SlotValue) -> list[SlotValue]:
        """Run the code, and return its results as compact arrays."""
        values = self.slots.copy()
        values[: len(rows_and_inputs)] = rows_and_inputs
        for function, fetch_arguments, result_slot in self.steps:
            values[result_slot] = function(*fetch_arguments(values))
        return [values[slot] for slot in self.outputs]


class HostProgram(NamedTuple):
    """This is a row function in the form that NumPy runs, for any number of rows.

    Attributes:
        code: The steps, from the leaves of the arguments to those of the result.
        shapes: The traced shape of each of the result's leaves.
        structure: The result's tree structure.
        routines: The compiled routines that the code calls, so that they can be compiled ahead.
    """

    code: Steps
    shapes: list[Shape]
    structure: PyTree
    routines: tuple[Routine, ...]

    def __call__(self, rows: int, *leaves: np.ndarray) -> PyTree:
        """Return the function's result, with every array at its full shape."""
        with np.errstate(all="ignore"):  # Formulas form NaN and infinities in branches that they then discard.
            results = self.code(rows, *leaves)
        # A result may be one of the inputs or of the program's constants, which a change to it must not reach.
        copies = map(np.array, results)
        return jax.tree.unflatten(self.structure, map(partial(expand, rows), self.shapes, copies))


def run_while(
    test: Steps, body: Steps, test_constant_count: int, body_constant_count: int, rows: int, *inputs: np.ndarray
) -> Sequence[np.ndarray]:
    """Run ``lax.while_loop``. The inputs are the test's constants, the body's constants and the starting state."""
    state_start = test_constant_count + body_constant_count
    test_constants = inputs[:test_constant_count]
    body_constants = inputs[test_constant_count:state_start]
    state: Sequence[np.ndarray] = inputs[state_start:]
    while True:
        is_unfinished = test(rows, *test_constants, *state)[0]
        if not np.count_nonzero(is_unfinished):
            return state
        new_state = body(rows, *body_constants, *state)
        if is_unfinished.ndim:  # Under vmap there is a test for each lane, and lanes that have ended stay put.
            masks = (
                is_unfinished.reshape(is_unfinished.shape + (1,) * (np.ndim(part) - is_unfinished.ndim))
                for part in state
            )
            new_state = list(map(np.where, masks, new_state, state))
        state = new_state


def run_scan(
    body: Steps, order: range, constant_count: int, state_count: int, rows: int, *inputs: np.ndarray
) -> Sequence[np.ndarray]:
    """Run ``lax.scan``, visiting the items in this order.

    The inputs are the body's constants, the starting state and the scanned sequences. The results are the last state,
    and then each of the body's further outputs, stacked.
    """
    constants = inputs[:constant_count]
    state: Sequence[np.ndarray] = inputs[constant_count : constant_count + state_count]
    sequences = inputs[constant_count + state_count :]
    outputs_by_index = {}
    for index in order:
        # A compact sequence has one item, which stands for all.
        items = (sequence[min(index, len(sequence) - 1)] for sequence in sequences)
        results = body(rows, *constants, *state, *items)
        state = results[:state_count]
        outputs_by_index[index] = results[state_count:]
    output_sequences = zip(*(outputs_by_index[index] for index in sorted(order)), strict=True)
    return [*state, *(np.stack(np.broadcast_arrays(*sequence)) for sequence in output_sequences)]


def run_switch(branches: list[Steps], rows: int, index: np.ndarray, *inputs: np.ndarray) -> Sequence[np.ndarray]:
    """Run ``lax.switch`` or ``lax.cond``. An index that is out of range takes the nearest branch."""
    nearest = min(max(int(index), 0), len(branches) - 1)
    return branches[nearest](rows, *inputs)
