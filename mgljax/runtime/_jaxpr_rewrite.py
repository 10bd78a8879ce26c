"""This module replays a row kernel's trace in the form that XLA fuses best. No value changes.

It makes two rewrites. Repeated steps are merged: nested derivatives repeat their lower orders, which newer XLA does not
merge across the barriers that keep its loops apart. And a short matrix, such as the (2, rows) of a pair's coordinates,
is written out as its lines, one vector each, because each slice or concatenation of it would end a loop.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive, jaxpr_as_fun

from ._fusion import SLOW_FUNCTIONS, STORED, with_shared_loops
from ._jaxprs import (
    CALLS,
    PACKAGE_PREFIX,
    ArrayType,
    Atom,
    Equation,
    Jaxpr,
    Parameters,
    Value,
    called_jaxpr,
    open_jaxpr,
    sets_unknown_parameter,
)

# A matrix with at most this many lines is short. Each step on it is repeated for each line.
_MOST_LINES = 4
_ELEMENTWISE = frozenset(
    "abs add add_any and convert_element_type div eq exp ge gt integer_pow is_finite le lt max min mul ne neg not or "  # noqa: SIM905
    "rsqrt select_n sign sqrt square stop_gradient sub".split()
)
# No loop over the rows can be fused across one of these primitives.
_LOOP_ENDS = frozenset(("cond", "dot_general", STORED, "scan", "while"))
# Each reduction has the primitive that combines two of its terms.
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p}


class _Lines(tuple[Value, ...]):
    """This is a short matrix, held as the vectors that are its lines."""


def _fuses_into_one_loop(program: Jaxpr) -> bool:
    """Return whether a jaxpr can become one loop. Otherwise each line would have its own copy of many loops."""
    for equation in open_jaxpr(program).eqns:
        if equation.primitive.name in _LOOP_ENDS:
            return False
        if equation.primitive.name in CALLS and not _fuses_into_one_loop(called_jaxpr(equation)):
            return False
    return True


def _is_short_matrix(array_type: ArrayType) -> bool:
    """Return whether arrays of this type are worth writing out as their lines."""
    return len(array_type.shape) == 2 and 0 < array_type.shape[0] <= _MOST_LINES


def _is_elementwise(primitive: Primitive) -> bool:
    """Return whether a primitive treats each element alone, as all the package's with one result do."""
    return primitive.name in _ELEMENTWISE or (
        primitive.name.startswith(PACKAGE_PREFIX) and not primitive.multiple_results
    )


class _Replay:
    """This is one evaluation of a jaxpr under a new trace, in which no step is taken twice.

    Two steps are the same if they apply the same operation to the very same objects, so equal constants are first
    replaced by one object. With ``splits_matrices``, short matrices are held as ``_Lines`` wherever a step allows.
    """

    def __init__(self, splits_matrices: bool) -> None:
        """Begin with no step taken."""
        self.splits_matrices = splits_matrices
        self._steps: dict[Hashable, tuple[Value, tuple[Value, ...]]] = {}
        self._constants: dict[Hashable, Value] = {}

    def _once(self, operation: Hashable, compute: Callable[..., Value], *arguments: Value) -> Value:
        """Return ``compute(*arguments)``, or the result that this operation gave for these arguments before."""
        key = (operation, *map(id, arguments))
        if key not in self._steps:
            # The arguments are kept too, so that no other object takes over their ids.
            self._steps[key] = (compute(*arguments), arguments)
        return self._steps[key][0]

    def _bind(self, primitive: Primitive, parameters: Parameters, *arguments: Value) -> Value:
        """Apply a primitive, unless the same step was taken before."""
        operation = (primitive, *parameters.items())
        return self._once(operation, lambda *operands: primitive.bind(*operands, **parameters), *arguments)

    def _constant(self, value: Value) -> Value:
        """Return the one object that stands for all constants equal to this one."""
        if isinstance(value, jax.core.Tracer):
            return value
        array = np.asarray(value)
        return self._constants.setdefault((array.dtype, array.shape, array.tobytes()), value)

    def _literal(self, literal: Atom) -> Value:
        """Return the one object that stands for all literals of this type and value."""
        return self._constants.setdefault((literal.aval, np.asarray(literal.val).tobytes()), literal.val)

    def _as_array(self, value: Value) -> Value:
        """Return a value as one array, stacking it if it is held as lines."""
        if isinstance(value, _Lines):
            return self._once("stack", lambda *lines: jnp.stack(lines), *value)
        return value

    def as_lines(self, value: Value) -> Sequence[Value]:
        """Return the lines of a matrix. A scalar counts as one line."""
        if isinstance(value, _Lines):
            return value
        if not np.ndim(value):
            return [value]
        return self._once("split", lambda matrix: [matrix[index] for index in range(len(matrix))], value)

    def _broadcast_line(self, line: Value, length: int) -> Value:
        """Return a scalar or a vector as a vector of this length."""
        if np.shape(line) == (length,):
            return line
        return self._once(length, lambda short: lax.broadcast_in_dim(short, (length,), (0,) * np.ndim(short)), line)

    def _make_lines(self, equation: Equation, arguments: list[Value]) -> _Lines | None:
        """Return the lines of the short matrix that a step makes, or None if the step is not one that builds lines."""
        name = equation.primitive.name
        parameters = equation.params
        input_shape = equation.invars[0].aval.shape
        line_count, length = equation.outvars[0].aval.shape
        # An operand with a single line serves every line of the result, hence the remainders.
        if _is_elementwise(equation.primitive):
            operands = list(map(self.as_lines, arguments))
            return _Lines(
                self._bind(equation.primitive, parameters, *[lines[index % len(lines)] for lines in operands])
                for index in range(line_count)
            )
        if name == "broadcast_in_dim" and tuple(parameters["broadcast_dimensions"]) in ((), (1,), (0, 1)):
            lines = arguments[:1] if len(input_shape) < 2 else self.as_lines(arguments[0])
            return _Lines(self._broadcast_line(lines[index % len(lines)], length) for index in range(line_count))
        if name == "concatenate" and parameters["dimension"] == 0:
            return _Lines(line for argument in arguments for line in self.as_lines(argument))
        if (name == "stack" and parameters["axis"] == 0) or (name == "reshape" and input_shape == (length,)):
            return _Lines(arguments)
        return None

    def _read_lines(self, equation: Equation, lines: Sequence[Value]) -> list[Value] | None:
        """Return the results of a step that selects from or reduces a short matrix's lines, or None for any other."""
        name = equation.primitive.name
        parameters = equation.params
        input_shape = equation.invars[0].aval.shape
        output_shape = equation.outvars[0].aval.shape
        if name == "slice" and output_shape[1] == input_shape[1] and output_shape[0] and not parameters["strides"]:
            return [_Lines(lines[parameters["start_indices"][0] : parameters["limit_indices"][0]])]
        if name == "rev" and tuple(parameters["dimensions"]) == (0,):
            return [_Lines(lines[::-1])]
        if name in ("squeeze", "reshape") and input_shape == (1, *output_shape):
            return [lines[0]]
        if name == "unstack" and parameters["axis"] == 0:
            return list(lines)
        if name == "split" and parameters["axis"] == 0 and set(parameters["sizes"]) == {1}:
            return [_Lines([line]) for line in lines]
        if name in _REDUCTIONS and tuple(parameters["axes"]) == (0,):
            return [reduce(lambda total, line: self._bind(_REDUCTIONS[name], {}, total, line), lines)]
        return None

    def _line_by_line(self, equation: Equation, arguments: list[Value]) -> list[Value] | None:
        """Return a step's results if it works on short matrices and has a form for their lines, and otherwise None."""
        if _is_short_matrix(equation.outvars[0].aval):
            lines = self._make_lines(equation, arguments)
            if lines is not None:
                return [lines]
        if _is_short_matrix(equation.invars[0].aval):
            return self._read_lines(equation, self.as_lines(arguments[0]))
        return None

    def _step(self, equation: Equation, arguments: list[Value]) -> Sequence[Value]:
        """Return the results of one equation. A call is replayed in place, so that its steps are merged too."""
        primitive = equation.primitive
        if primitive.name in CALLS:
            return self.run(called_jaxpr(equation), arguments)
        if self.splits_matrices and arguments and not sets_unknown_parameter(primitive.name, equation.params):
            results = self._line_by_line(equation, arguments)
            if results is not None:
                return results
        result = self._bind(primitive, equation.params, *map(self._as_array, arguments))
        return result if primitive.multiple_results else [result]

    def run(self, program: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        """Return a jaxpr's results, each as an array or as ``_Lines``."""
        jaxpr = open_jaxpr(program)
        constants = [self._constant(value) for value in getattr(program, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Atom) -> Value:
            return self._literal(atom) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._step(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def result_lines(function: Callable[..., list[Array]], *arguments: Array, staged: bool = False) -> list[Array]:
    """Return the lines of all the matrices that ``function(*arguments)`` gives, computed in the rewritten form.

    If it is ``staged``, a loop ends after each logarithm or exponential. The replay drops custom derivative rules, so
    it must run under a trace that will not be differentiated.
    """
    program = jax.make_jaxpr(function)(*arguments)
    is_one_loop = _fuses_into_one_loop(program)

    def replayed(*inputs: Array) -> list[Array]:
        replay = _Replay(splits_matrices=is_one_loop)
        return [line for result in replay.run(program, inputs) for line in replay.as_lines(result)]

    try:
        if staged:
            return with_shared_loops(replayed, *arguments, also_stored=SLOW_FUNCTIONS)
        return replayed(*arguments) if is_one_loop else with_shared_loops(replayed, *arguments)
    except (TypeError, KeyError, ValueError):
        # Another version of JAX has given a primitive a form that the replay does not know. The trace is used as it is.
        return [line for result in jaxpr_as_fun(program)(*arguments) for line in result]
