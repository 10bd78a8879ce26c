"""This module translates a traced row function for NumPy to run, for work that is over before it could be compiled.

XLA takes about 25 ms for each loop that it generates, and a kernel has dozens or hundreds. NumPy needs a microsecond or
two per operation and thousand rows. Each equation of the trace becomes one step of a ``HostProgram``, with a function
from ``_numpy_primitives``. A primitive that holds other jaxprs, such as a loop, has one of the ``RULES`` instead.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import getitem, itemgetter
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Literal

from ..base._types import PyTree
from ._compact_arrays import ROWS, NeedsRows, NumpyFunction, Unsupported
from ._host_programs import Effort, HostProgram, Routine, SlotValue, Steps, run_scan, run_switch, run_while
from ._jaxprs import (
    CALLS,
    ArrayType,
    Atom,
    Equation,
    Jaxpr,
    Parameters,
    Traced,
    Value,
    called_jaxpr,
    open_jaxpr,
    sets_unknown_parameter,
)
from ._numpy_primitives import numpy_function

# A rule is given the translation, an equation's parameters, and its inputs' slots and types. It adds the equation's
# steps, and returns its outputs' slots.
Rule: TypeAlias = Callable[["Translation", Parameters, list[int], list[ArrayType]], list[int]]
# The keys are the primitives' names. JAX's are added at the end of this file, and the package's where they are defined.
RULES: dict[str, Rule] = {}

_ROWS_SLOT = 0
# The special functions' iterations take about this many passes.
_TYPICAL_PASSES = 6
# JAX itself can write this primitive out in its ordinary ones.
_HIGH_LEVEL_CALL = "call_hi_primitive"


class _Step(NamedTuple):
    """This is one call of a NumPy function, from some slots to another."""

    function: NumpyFunction
    inputs: tuple[int, ...]
    result: int


class Translation:
    """This is the code for one jaxpr while it is being built. It folds constants and merges repeated work on the way.

    Every value has a numbered slot of its own, and the methods take and return slots. ``finish`` renumbers them.

    Args:
        input_count: The number of the jaxpr's inputs.
        compile_routines: Whether looping special functions are left to compiled programs.
        routines: The list to which those are added. Nested translations share it.
        traced_rows: The number of rows with which the jaxpr was traced.

    Attributes:
        inputs: The slots of the jaxpr's inputs.
    """

    def __init__(self, input_count: int, compile_routines: bool, routines: list[Routine], traced_rows: int) -> None:
        """Begin with slots for the number of rows and for the inputs."""
        self.compile_routines = compile_routines
        self.routines = routines
        self.traced_rows = traced_rows
        self.inputs = list(range(1, input_count + 1))
        self._slot_count = input_count + 1
        self._steps: list[_Step] = []
        self._constants: dict[int, SlotValue] = {}
        # A key says how a value is computed, so that the same value is given the same slot.
        self._slots_by_key: dict[Hashable, int] = {}
        # A broadcast keeps its input's slot and does not make that array any larger, so a slot keeps its first type.
        self._types: dict[int, ArrayType] = {}
        # A value's sources have a bit for each input from which it is computed.
        self._sources = {slot: 1 << position for position, slot in enumerate(self.inputs)}
        # A step that runs further code, such as a loop, has that code's effort under the slot of its result.
        self.inner_efforts: dict[int, Effort] = {}

    def _new_slot(self, key: Hashable) -> int:
        """Return a fresh slot, for the value with this key."""
        slot = self._slot_count
        self._slot_count += 1
        self._slots_by_key[key] = slot
        return slot

    def _keyed_constant(self, key: Hashable, value: SlotValue) -> int:
        """Return the slot of the constant with this key, adding it if it is new."""
        if key not in self._slots_by_key:
            self._constants[self._new_slot(key)] = value
        return self._slots_by_key[key]

    def constant(self, value: SlotValue) -> int:
        """Return the slot of a constant. Equal arrays share one."""
        if isinstance(value, np.ndarray | np.generic):
            return self._keyed_constant((value.dtype, value.shape, value.tobytes()), value)
        return self._keyed_constant(id(value), value)

    def apply(self, function: NumpyFunction, inputs: Sequence[int], name: Hashable = None) -> int:
        """Return the slot of a function's result, adding a step unless it is known already or is a constant.

        ``name`` stands for the function, where equal ones are not the same object.
        """
        key = (function if name is None else name, *inputs)
        known_slot = self._slots_by_key.get(key)
        if known_slot is not None:
            return known_slot
        if all(map(self._constants.__contains__, inputs)):
            folded = self.constant(function(*(self._constants[slot] for slot in inputs)))
            self._slots_by_key[key] = folded
            return folded
        sources = 0
        for slot in inputs:
            sources |= self._sources.get(slot, 0)
        result = self._new_slot(key)
        self._sources[result] = sources
        self._steps.append(_Step(function, tuple(inputs), result))
        return result

    def unpack(self, packed: int, positions: Sequence[int]) -> list[int]:
        """Return a slot for each of these positions in the list of results that one slot holds."""
        return [
            self.apply(getitem, [packed, self._keyed_constant(("position", position), position)])
            for position in positions
        ]

    def _traced_constant(self, value: Value, array_type: ArrayType) -> int:
        """Return the slot of a jaxpr's constant. It is copied, as its owner may change it later."""
        if isinstance(value, jax.core.Tracer) or (array_type.shape and max(array_type.shape) >= ROWS):
            raise Unsupported
        return self.constant(np.array(value, array_type.dtype))

    def inline(self, program: Jaxpr, inputs: Sequence[int]) -> list[int]:
        """Add a jaxpr's equations to this code, and return the slots of its results."""
        jaxpr = open_jaxpr(program)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            slots[variable] = self._traced_constant(value, variable.aval)

        def slots_of(atoms: Sequence[Atom]) -> list[int]:
            return [
                self._traced_constant(atom.val, atom.aval) if isinstance(atom, Literal) else slots[atom]
                for atom in atoms
            ]

        for equation in jaxpr.eqns:
            outputs = self._add_equation(equation, slots_of(equation.invars))
            for variable, slot in zip(equation.outvars, outputs, strict=True):
                slots[variable] = slot
                self._types.setdefault(slot, variable.aval)
        return slots_of(jaxpr.outvars)

    def inline_function(
        self, function: Callable[..., PyTree], inputs: Sequence[int], input_types: Sequence[ArrayType]
    ) -> list[int]:
        """Trace a JAX function for inputs of these types, add it to this code, and return the slots of its results."""
        examples = [jax.ShapeDtypeStruct(input_type.shape, input_type.dtype) for input_type in input_types]
        return self.inline(jax.make_jaxpr(function)(*examples), inputs)

    def nested(self, program: Jaxpr) -> Steps:
        """Return a jaxpr as code of its own, such as the body of a loop."""
        inner = Translation(len(open_jaxpr(program).invars), self.compile_routines, self.routines, self.traced_rows)
        return inner.finish(inner.inline(program, inner.inputs))

    def _add_equation(self, equation: Equation, inputs: list[int]) -> list[int]:
        """Add one equation of any kind, and return the slots of its outputs."""
        name = equation.primitive.name
        if equation.effects:  # Printing and callbacks are left to the compiler.
            raise Unsupported
        if not equation.outvars:  # Unstacking an empty array gives nothing.
            return []
        if name in CALLS:
            return self.inline(called_jaxpr(equation), inputs)
        if name not in RULES and name != _HIGH_LEVEL_CALL:
            return self._add_numpy_step(equation, inputs)
        input_types = [atom.aval for atom in equation.invars]
        if name == _HIGH_LEVEL_CALL:
            return self.inline_function(partial(equation.primitive.to_lojax, **equation.params), inputs, input_types)
        if sets_unknown_parameter(name, equation.params):
            raise Unsupported
        return RULES[name](self, equation.params, inputs, input_types)

    def _add_numpy_step(self, equation: Equation, inputs: list[int]) -> list[int]:
        """Add an equation that one NumPy function computes, and return the slots of its outputs."""
        function = numpy_function(equation)
        if function is None:
            return inputs
        if function is np.add or function is np.multiply:
            unchanged = self._unchanged_operand(function, equation, inputs)
            if unchanged is not None:
                return [unchanged]
            inputs = sorted(inputs)  # Then x y and y x are one step.
        if isinstance(function, NeedsRows):
            result = self.apply(function.function, [_ROWS_SLOT, *inputs])
        else:
            result = self.apply(function, inputs)
        return self.unpack(result, range(len(equation.outvars))) if equation.primitive.multiple_results else [result]

    def _unchanged_operand(self, ufunc: np.ufunc, equation: Equation, inputs: list[int]) -> int | None:
        """Return the slot of x if the step is x * 1 or x + 0, in either order, and otherwise None."""
        for kept, dropped in ((0, 1), (1, 0)):
            constant = self._constants.get(inputs[dropped])
            if constant is None or np.count_nonzero(constant != ufunc.identity):
                continue
            if equation.invars[kept].aval.ndim >= constant.ndim:
                return inputs[kept]
        return None

    def width(self, slots: Sequence[int]) -> int:
        """Return the most elements that any of these slots holds for each row."""
        sizes = [math.prod(self._types[slot].shape) for slot in slots if slot in self._types]
        return max(sizes, default=0) // self.traced_rows

    def _effort(self, step: _Step) -> Effort:
        """Return what one step costs."""
        if step.result in self.inner_efforts:
            return self.inner_efforts[step.result]
        return Effort(calls=1, elements=self.width([step.result, *step.inputs]), size=1)

    def finish(self, outputs: Sequence[int]) -> Steps:
        """Return the code that computes these slots.

        Unused steps are dropped, and each slot is reused after its last reader, so that arrays stay in the processor's
        cache. Going backwards, a value takes its final slot at its last reader, and frees it at the step that makes it.
        """
        initial_values: list[SlotValue] = [None] * (len(self.inputs) + 1)
        final_slots = {slot: slot for slot in range(len(initial_values))}
        free_slots: list[int] = []

        def final_slot(slot: int) -> int:
            if slot in final_slots:
                return final_slots[slot]
            if free_slots and slot not in self._constants:
                final_slots[slot] = free_slots.pop()
            else:
                final_slots[slot] = len(initial_values)
                initial_values.append(self._constants.get(slot))
            return final_slots[slot]

        output_slots = tuple(map(final_slot, outputs))
        last_first = []
        efforts = []
        elements_by_sources: Counter[int] = Counter()
        for step in reversed(self._steps):
            if step.result in final_slots:
                efforts.append(self._effort(step))
                elements_by_sources[self._sources[step.result]] += efforts[-1].elements
                free_slots.append(final_slots[step.result])
                fetch_arguments = _fetcher([final_slot(slot) for slot in step.inputs])
                last_first.append((step.function, fetch_arguments, final_slots[step.result]))
        return Steps(initial_values, last_first[::-1], output_slots, Effort.total(efforts), dict(elements_by_sources))


def _fetcher(slots: list[int]) -> Callable[[list[SlotValue]], Sequence[SlotValue]]:
    """Return a function that gives the values of these slots as a sequence, without running any Python code."""
    if len(slots) == 1:  # Of one index, itemgetter would give the bare value.
        return itemgetter(slice(slots[0], slots[0] + 1))
    return itemgetter(*slots)


def translate(traced: Traced, compile_routines: bool, traced_rows: int = ROWS) -> HostProgram:
    """Return a traced function as a program for NumPy, or raise ``Unsupported``.

    With ``compile_routines``, looping special functions are left to compiled programs that all kernels share. A trace
    with any other number of rows than ``ROWS`` serves that number alone.
    """
    routines: list[Routine] = []
    try:
        with np.errstate(all="ignore"):  # Constants are folded on the way.
            code = Translation(0, compile_routines, routines, traced_rows).nested(traced.jaxpr)
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        # Another version of JAX has changed a primitive's form.
        raise Unsupported from error
    results, structure = jax.tree.flatten(traced.out_info)
    return HostProgram(code, [result.shape for result in results], structure, tuple(dict.fromkeys(routines)))


def _add_control_flow(
    translation: Translation, run: NumpyFunction, inputs: list[int], body: Steps, passes: int
) -> list[int]:
    """Add a loop or a switch as one step that runs a body so many times, and return a slot for each of its outputs."""
    packed = translation.apply(run, [_ROWS_SLOT, *inputs])
    translation.inner_efforts[packed] = body.effort.times(passes)
    return translation.unpack(packed, range(len(body.outputs)))


def _while_rule(translation: Translation, parameters: Parameters, inputs: list[int], _: list[ArrayType]) -> list[int]:
    """Add a ``lax.while_loop``."""
    test = translation.nested(parameters["cond_jaxpr"])
    body = translation.nested(parameters["body_jaxpr"])
    loop = partial(run_while, test, body, parameters["cond_nconsts"], parameters["body_nconsts"])
    return _add_control_flow(translation, loop, inputs, body, _TYPICAL_PASSES)


def _scan_rule(translation: Translation, parameters: Parameters, inputs: list[int], _: list[ArrayType]) -> list[int]:
    """Add a ``lax.scan`` that takes at least one step, and does not run over the rows."""
    if not 0 < parameters["length"] < ROWS:
        raise Unsupported
    # Versions of JAX differ in how they say which inputs are constants and which are the state.
    if "ft_in" in parameters:
        constant_count, state_count, _sequence_count = map(len, parameters["ft_in"].unpack())
    else:
        constant_count = parameters["num_consts"]
        state_count = parameters["num_carry"]
    body = translation.nested(parameters["jaxpr"])
    order = range(parameters["length"])
    if parameters["reverse"]:
        order = order[::-1]
    loop = partial(run_scan, body, order, constant_count, state_count)
    return _add_control_flow(translation, loop, inputs, body, len(order))


def _cond_rule(translation: Translation, parameters: Parameters, inputs: list[int], _: list[ArrayType]) -> list[int]:
    """Add a ``lax.cond`` or ``lax.switch``."""
    branches = [translation.nested(branch) for branch in parameters["branches"]]
    costliest = max(branches, key=lambda branch: branch.effort)
    return _add_control_flow(translation, partial(run_switch, branches), inputs, costliest, 1)


def _linear_solve_rule(
    translation: Translation, parameters: Parameters, inputs: list[int], _: list[ArrayType]
) -> list[int]:
    """Inline the step that differentiates a root. Its inputs are four functions' constants, and the right-hand side."""
    constant_counts = parameters["const_lengths"]
    first = constant_counts.matvec + constant_counts.vecmat
    solver_constants = inputs[first : first + constant_counts.solve]
    right_side = inputs[sum(constant_counts) :]
    return translation.inline(parameters["jaxprs"].solve, solver_constants + right_side)


RULES.update({"while": _while_rule, "scan": _scan_rule, "cond": _cond_rule, "custom_linear_solve": _linear_solve_rule})
