"""This module makes JAX primitives of the package's elementwise special functions.

Each use is then one equation to trace, however long the formula. XLA gets the formula, and the interpreter gets a NumPy
function or, for a function that loops, a routine: one program that all its uses share.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..base._checks import working_dtype
from ..base._types import PyTree
from ._compact_arrays import NumpyFunction, Unsupported
from ._forks import require_backend_threads
from ._host_programs import Effort, HostProgram
from ._interpreter import Translation
from ._jaxprs import PACKAGE_PREFIX, ArrayType, Parameters
from ._numpy_primitives import BUILDERS
from ._programs import RowFunction, Signature, Static, interpreted
from ._row_kernels import RowKernel
from ._settings import as_compiled
from ._tiers import compiling

# A looping special function holds a few dozen arrays per element.
_ROUTINE_COST = 2
# To a ``RowKernel``, this is the shape of a scalar that may differ between rows.
_SCALAR_PER_ROW = (2,)


def _define_value(primitive: Primitive, formula: Callable[..., PyTree]) -> None:
    """Have JAX compute a primitive by a formula, both on concrete arrays and in compiled code.

    JAX calls these rules when it runs or lowers the user's program, under the user's settings, so they lift those.
    """

    @as_compiled
    def evaluate(*arguments: Array, **parameters: object) -> PyTree:
        require_backend_threads()
        return jax.jit(formula, static_argnames=tuple(parameters))(*arguments, **parameters)

    primitive.def_impl(evaluate)
    lowering = mlir.lower_fun(as_compiled(formula), multiple_results=primitive.multiple_results)
    mlir.register_lowering(primitive, lowering)


def _define_batching(primitive: Primitive, batched: Callable[..., PyTree]) -> None:
    """Have ``vmap`` apply a primitive by ``batched(arguments, axes)``, where some argument has a batch axis."""

    def rule(*inputs: PyTree, **parameters: object) -> PyTree:
        # JAX's present table passes a description of the batch first, and its older one does not.
        *_, arguments, axes = inputs
        if any(axis is not None for axis in axes):
            return batched(arguments, axes, **parameters)
        results = primitive.bind(*arguments, **parameters)
        return results, [None] * len(results) if primitive.multiple_results else None

    # The older table is marked for deletion, after which the present one may be given its name.
    has_present_name = hasattr(batching, "fancy_primitive_batchers")
    rules = batching.fancy_primitive_batchers if has_present_name else batching.primitive_batchers
    rules[primitive] = rule


def unary_primitive(
    name: str, formula: Callable[..., Array], on_host: NumpyFunction | None, tangent: Callable[..., Array] | None
) -> Primitive:
    """Return a new primitive for an elementwise function of one array.

    Args:
        name: Its name, which is given the prefix "mgljax_".
        formula: The function in JAX. Like the next two, it takes the primitive's parameters by keyword.
        on_host: The function in NumPy, or None for the identity. The cache cannot keep a program that holds a lambda.
        tangent: The derivative rule ``tangent(change, value, x)``, or None if the caller registers one.
    """
    primitive = Primitive(PACKAGE_PREFIX + name)

    def batched(arguments: Sequence[Array], axes: Sequence[int], **parameters: object) -> tuple[Array, int]:
        return primitive.bind(*arguments, **parameters), axes[0]

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | None:
        return partial(on_host, **parameters) if on_host and parameters else on_host

    _define_value(primitive, formula)
    primitive.def_abstract_eval(lambda x, **_: x)
    _define_batching(primitive, batched)
    if tangent is not None:
        ad.defjvp2(primitive, as_compiled(tangent))
    BUILDERS[primitive.name] = build
    return primitive


def host_primitive(name: str, on_host: NumpyFunction, refusal: str) -> Primitive:
    """Return a new primitive for an elementwise function of one array that exists only in NumPy.

    A model whose kernels use it must be ``_is_host_only``. To compile or differentiate it raises a ``TypeError``.

    Args:
        name: Its name, which is given the prefix "mgljax_".
        on_host: The function, which takes the primitive's parameters by keyword.
        refusal: The message of that error.
    """

    def refuse(*arguments: object, **parameters: object) -> NoReturn:
        raise TypeError(refusal)

    primitive = unary_primitive(name, refuse, on_host, refuse)
    primitive.def_impl(lambda x, **parameters: jnp.asarray(on_host(np.asarray(x), **parameters)))
    return primitive


def broadcasting_primitive(
    name: str, formula: Callable[..., Sequence[Array]], count: Callable[..., int], jvp: Callable[..., PyTree]
) -> Primitive:
    """Return a new primitive for an elementwise function with several arguments and several results.

    The last argument and each result have the full shape. The other arguments share one shape of that rank, which
    broadcasts to it. The caller gives the interpreter a rule for the primitive.

    Args:
        name: Its name, which is given the prefix "mgljax_".
        formula: The function in JAX. Like the next two, it takes the primitive's parameters by keyword.
        count: The function that gives the number of results.
        jvp: The derivative rule ``jvp(arguments, changes)``, which returns the results and their changes.
    """
    primitive = Primitive(PACKAGE_PREFIX + name)
    primitive.multiple_results = True

    def result_types(*input_types: ArrayType, **parameters: object) -> list[ArrayType]:
        return [input_types[-1].update(weak_type=False)] * count(**parameters)

    def batched(
        arguments: Sequence[Array], axes: Sequence[int | None], **parameters: object
    ) -> tuple[Sequence[Array], list[int]]:
        *leading, last = (
            argument[None] if axis is None else jnp.moveaxis(argument, axis, 0)
            for argument, axis in zip(arguments, axes, strict=True)
        )
        full_shape = jnp.broadcast_shapes(last.shape, *(argument.shape for argument in leading))
        results = primitive.bind(*jnp.broadcast_arrays(*leading), jnp.broadcast_to(last, full_shape), **parameters)
        return results, [0] * count(**parameters)

    _define_value(primitive, formula)
    primitive.def_abstract_eval(result_types)
    ad.primitive_jvps[primitive] = as_compiled(jvp)
    _define_batching(primitive, batched)
    return primitive


@cache
def _elementwise_program(function: RowFunction, static: Static, dtype: np.dtype[Any]) -> HostProgram | None:
    """Return the interpreter's program for an elementwise function of a vector, or None if there is none."""
    return interpreted(Signature.of(function, static, (np.empty(1, dtype),)))


def run_elementwise(function: RowFunction, static: Static, x: np.ndarray) -> np.ndarray:
    """Return ``function(*static, x)`` for an elementwise JAX function and an array of any shape, by NumPy if it can."""
    program = _elementwise_program(function, static, x.dtype)
    if program is None:
        return _run_routine(function, static, True, x)[0]
    return program.code(x.size, x.reshape(-1))[0].reshape(x.shape)


@cache
def _routine_kernel(function: RowFunction, static: Static, argument_count: int, dtype: np.dtype[Any]) -> RowKernel:
    """Return the one row kernel of a routine."""
    return RowKernel(function, static, [_SCALAR_PER_ROW] * argument_count, dtype, _ROUTINE_COST, host_only=True)


def _run_routine(function: RowFunction, static: Static, may_compile: bool, *arguments: np.ndarray) -> np.ndarray:
    """Return a routine's results, one after another, for compact arrays that broadcast against each other."""
    broadcast = np.broadcast(*arguments)
    vectors = [
        (x if x.size in (1, broadcast.size) else np.broadcast_to(x, broadcast.shape)).reshape(-1) for x in arguments
    ]
    kernel = _routine_kernel(function, static, len(arguments), arguments[0].dtype)
    with nullcontext() if may_compile else compiling("never"):
        return kernel(broadcast.size, *vectors).reshape(-1, *broadcast.shape)


def routine_step(
    translation: Translation,
    function: Callable[..., Sequence[Array]],
    static: Static,
    inputs: list[int],
    positions: Sequence[int],
) -> list[int]:
    """Add the call of a routine to a translation, and return the slots of its results at these positions.

    The routine is ``function(*static, *inputs)``, a looping elementwise function that is traced once for all its uses.
    """
    if translation.compile_routines:
        translation.routines.append((_routine_kernel, function, static, len(inputs)))
    run = partial(_run_routine, function, static, translation.compile_routines)
    packed = translation.apply(run, inputs, name=(function, static))
    if not translation.compile_routines:
        program = _routine_kernel(function, static, len(inputs), working_dtype()).host_program
        if program is None:
            raise Unsupported
        calls, elements, size = program.code.effort
        translation.inner_efforts[packed] = Effort(calls, elements * translation.width(inputs), size)
    return translation.unpack(packed, positions)
