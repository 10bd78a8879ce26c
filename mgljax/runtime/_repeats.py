"""Merge the repeated steps of a trace.

Nested derivatives repeat their lower orders. XLA would merge them itself, but newer releases do not look
across the barriers that keep its loops apart.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from ._interpreter import CALLS


def _replay(program: Any, inputs: Sequence[Any], done: dict[Any, Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return values[atom]
        return done.setdefault((atom.aval, np.asarray(atom.val).tobytes()), atom.val)

    for equation in jaxpr.eqns:
        primitive, parameters, arguments = equation.primitive, equation.params, list(map(read, equation.invars))
        if primitive.name in CALLS:
            results = _replay(parameters["call_jaxpr" if "call_jaxpr" in parameters else "jaxpr"], arguments, done)
        else:
            key = (primitive, *parameters.items(), *map(id, arguments))
            if key not in done:
                # The arguments are kept, so that no other object takes over their ids.
                done[key] = primitive.bind(*arguments, **parameters), arguments
            results = done[key][0] if primitive.multiple_results else [done[key][0]]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_repeats(function: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """``function(*arguments)``, under a trace that will not be differentiated."""
    program = jax.make_jaxpr(function)(*arguments)
    try:
        return _replay(program, arguments, {})
    except (TypeError, KeyError, ValueError):  # a form of primitive from another JAX
        return jaxpr_as_fun(program)(*arguments)
