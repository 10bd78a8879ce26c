"""This module decides where the loops of a compiled CPU program end.

XLA fuses elementwise steps into loops over the rows. Left alone, it gives each result a loop that repeats all the work
leading to it. The functions here change no value: they end a loop, or make several results share one. A formula marks
the arrays at which its loops should end with ``stored``, from ``special/_fusion.py``.
"""

from collections.abc import Callable, Collection, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from ._jaxprs import Atom, Equation, Jaxpr, Value
from ._placement import Processor, default_processor, host_processor
from ._programs import ONE_CORE, SHARED_LOOPS, passes_check, run_compiled

# This is the name of the primitive behind ``stored``.
STORED = "mgljax_stored"
# This many rows give XLA both a vectorised loop and a remainder to generate.
_CHECKED_ROWS = 67
# Each of these primitives is a chain of some 70 cycles, most of which a processor spends waiting for the step before.
# In a loop that holds one after another it waits all the time. In a short loop it overlaps them for successive rows.
SLOW_FUNCTIONS = frozenset(
    ["exp", *(f"mgljax_{name}" for name in ("expm1", "log", "log1p", "minus_log_saturation", "sigmoid", "softplus"))]
)


def fusion_boundary(x: Array) -> Array:
    """Return x, computed in a loop of its own.

    Older XLA respects only the division by 1, and newer XLA only the barrier. The divisor depends on x, so that the
    compiler cannot remove the division.
    """
    return lax.optimization_barrier(x / jnp.where(x == x, jnp.ones_like(x), 2.0))


def _joint_reduction(*arrays: Array) -> Sequence[Array]:
    """Reduce arrays together over a new axis of length 1, with a function that drops the initial values."""
    initial_values = tuple(np.zeros((), array.dtype) for array in arrays)
    with_unit_axis = tuple(array[None] for array in arrays)
    return lax.optimization_barrier(lax.reduce(with_unit_axis, initial_values, lambda _, elements: elements, (0,)))


def _reduction_keeps_elements(processor: Processor) -> bool:
    """Return whether ``_joint_reduction`` gives its arrays back, both with XLA's algebraic simplifier and without.

    XLA does not define which argument of the reducing function is the element, so it might give the initial values.
    """
    arrays = np.arange(1, 2 * _CHECKED_ROWS + 1, dtype=np.float32).reshape(2, _CHECKED_ROWS)
    for options in (ONE_CORE,) if processor.is_accelerator else (ONE_CORE, SHARED_LOOPS):
        try:
            results = run_compiled(_joint_reduction, (), *arrays, options=options, processor=processor)
        except (TypeError, ValueError, NotImplementedError):  # JAX may come to refuse what it calls undefined.
            return False
        if not np.array_equal(jax.device_get(results), arrays):
            return False
    return True


def in_one_loop(arrays: Sequence[Array]) -> Sequence[Array]:
    """Return these arrays of one shape, all computed in the same loop.

    They pass through a joint reduction of one element each, which is XLA's only loop with several results. What they
    share is then computed once, and one loop compiles faster than one for each. Where XLA fails the check of that
    reduction, each array gets a loop of its own.
    """
    processors = (host_processor(), default_processor())  # The trace may be compiled for either.
    if len(arrays) > 1 and all(passes_check(_reduction_keeps_elements, processor) for processor in processors):
        return _joint_reduction(*arrays)
    return [fusion_boundary(array) for array in arrays]


def _variables(atoms: Sequence[Atom]) -> list[Atom]:
    """Return the atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed_equations(jaxpr: Jaxpr) -> list[Equation]:
    """Return the equations that lead to a result. XLA could not drop any other once it shared a loop."""
    needed_variables = set(_variables(jaxpr.outvars))
    last_first = []
    for equation in reversed(jaxpr.eqns):
        if not needed_variables.isdisjoint(equation.outvars):
            last_first.append(equation)
            needed_variables.update(_variables(equation.invars))
    return last_first[::-1]


def _stages(jaxpr: Jaxpr, loop_ends: Collection[str]) -> list[list[Equation]]:
    """Group the needed equations by their depth, the most ends of loops on any path that leads to them.

    No equation needs the end of a loop of its own stage, so those can all be computed together at the stage's end.
    """
    depths: dict[Atom, int] = {}
    by_depth: dict[int, list[Equation]] = {}
    for equation in _needed_equations(jaxpr):
        depth = max((depths.get(variable, 0) for variable in _variables(equation.invars)), default=0)
        by_depth.setdefault(depth, []).append(equation)
        result_depth = depth + 1 if equation.primitive.name in loop_ends else depth
        depths.update(dict.fromkeys(equation.outvars, result_depth))
    return [by_depth[depth] for depth in sorted(by_depth)]


def with_shared_loops(
    function: Callable[..., list[Array]], *arguments: Array, also_stored: Collection[str] = ()
) -> list[Array]:
    """Return ``function(*arguments)``, where ``stored`` arrays of one shape that do not need each other share a loop.

    A value and its derivatives are such a group. Results of the primitives in ``also_stored`` count as stored too.
    """
    program = jax.make_jaxpr(function)(*arguments)
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))
    loop_ends = {STORED, *also_stored}

    def read(atom: Atom) -> Value:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def results_of(equation: Equation) -> Sequence[Value]:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == STORED:
            return inputs
        results = equation.primitive.bind(*inputs, **equation.params)
        return results if equation.primitive.multiple_results else [results]

    for stage in _stages(jaxpr, loop_ends):
        loops: dict[Hashable, list[Atom]] = {}
        for equation in stage:
            values.update(zip(equation.outvars, results_of(equation), strict=True))
            if equation.primitive.name in loop_ends:
                (result,) = equation.outvars
                loops.setdefault((result.aval.shape, equation.params.get("group", 0)), []).append(result)
        for variables in loops.values():
            arrays = in_one_loop([jnp.asarray(values[variable]) for variable in variables])
            values.update(zip(variables, arrays, strict=True))
    return list(map(read, jaxpr.outvars))
