"""This module holds derivative rules for elementwise functions that loop, or that invert another function.

The other files of ``special`` wrap their kernels in these. In JAX's terms, the "primals" of a rule are the function's
arguments, and the "tangents" are their changes.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..base._types import PyTree
from ..runtime._settings import custom_jvp
from ._elementary import reciprocal
from ._fusion import stored

Result = TypeVar("Result")
# The tangents of a rule with symbolic zeros. Each is an array, or a ``SymbolicZero`` if its argument is held fixed.
Tangents: TypeAlias = Sequence[PyTree]


def perturbed(tangents: Tangents) -> list[int]:
    """Return the positions of the arguments that are being differentiated."""
    return [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def jvp_in(
    function: Callable[..., Result], arguments: Sequence[Array], indices: list[int], tangents: Sequence[Array]
) -> tuple[Result, Result]:
    """Return a function's value, and its change when the arguments at ``indices`` change by ``tangents``.

    The other arguments are not differentiated at all, so that no zero tangent meets an infinite slope.
    """

    def of_moved_arguments(*moved: Array) -> Result:
        replacements = dict(zip(indices, moved, strict=True))
        return function(*(replacements.get(index, argument) for index, argument in enumerate(arguments)))

    return jax.jvp(of_moved_arguments, tuple(arguments[index] for index in indices), tuple(tangents))


def _value_and_partials(
    function: Callable[..., Result], arguments: Sequence[Array], indices: list[int]
) -> tuple[Result, Result]:
    """Return an elementwise function's value, and its partials in the arguments at ``indices`` on a new first axis."""

    def along(direction: Array) -> tuple[Result, Result]:
        tangents = [
            jnp.broadcast_to(component, arguments[index].shape)
            for component, index in zip(direction, indices, strict=True)
        ]
        return jvp_in(function, arguments, indices, tangents)

    unit_directions = jnp.eye(len(indices), dtype=arguments[0].dtype)
    return jax.vmap(along, out_axes=(None, 0))(unit_directions)


def forward_differentiated(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return an elementwise function whose partials are taken in forward mode, at every order and in either mode.

    Reverse mode then sees only products with those partials. It never meets the function's ``while_loop``, and a NaN
    in a branch that ``where`` discards cannot leak into a gradient. Arguments may broadcast against each other.
    """
    wrapped = custom_jvp(function)

    def rule(primals: Sequence[Array], tangents: Tangents) -> tuple[Result, Result]:
        indices = perturbed(tangents)

        def with_partials(*arguments: Array) -> tuple[Result, Result]:
            return _value_and_partials(function, arguments, indices)

        def chain_rule(partials: Array) -> Array:
            terms = [
                partials[position] * jnp.broadcast_to(tangents[index], partials.shape[1:])
                for position, index in enumerate(indices)
            ]
            return sum(terms[1:], terms[0])

        # The partials are wrapped in their turn, which carries the rule to the next order.
        value, partials = forward_differentiated(with_partials)(*primals)
        return value, jax.tree.map(chain_rule, jax.tree.map(stored, partials))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@cache
def _plain_partial(function: Callable[..., Array], indices: tuple[int, ...]) -> Callable[..., Array]:
    """Return an elementwise function's mixed partial in the arguments at these indices, which is traced only once."""
    if not indices:
        return jax.jit(function)
    lower_order = _plain_partial(function, indices[1:])

    def mixed_partial(*arguments: Array) -> Array:
        return jvp_in(lower_order, arguments, [indices[0]], [jnp.ones_like(arguments[indices[0]])])[1]

    return jax.jit(mixed_partial)


@cache
def with_stored_partials(function: Callable[..., Array], indices: tuple[int, ...] = ()) -> Callable[..., Array]:
    """Return a long elementwise formula, or its partial at ``indices``, with each derivative computed in one piece.

    Plain autodiff hands every intermediate value on to the derivatives. XLA then gives each of those a loop of its own,
    which repeats the steps before it, so that a polynomial's code grows with the square of its degree.
    """
    wrapped = custom_jvp(lambda *arguments: stored(_plain_partial(function, indices)(*arguments)))

    def rule(primals: Sequence[Array], tangents: Tangents) -> tuple[Array, Array]:
        terms = []
        for index in perturbed(tangents):
            next_order = with_stored_partials(function, tuple(sorted((*indices, index))))
            terms.append(next_order(*primals) * tangents[index])
        return wrapped(*primals), sum(terms[1:], terms[0])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def implicit_inverse(
    solve: Callable[..., Array], value_and_slope: Callable[..., tuple[Array, Array]]
) -> Callable[..., Array]:
    """Return ``solve(*parameters, target)``, differentiated by the implicit function theorem.

    ``value_and_slope(*parameters, root)`` is the function that it inverts, with its slope in the root. The root moves
    by the change in the target, less the change that the parameters cause in the value, over that slope.
    """
    inverse = custom_jvp(solve)

    def rule(primals: Sequence[Array], tangents: Tangents) -> tuple[Array, Array]:
        root = inverse(*primals)
        arguments = (*primals[:-1], root)
        target_change = tangents[-1]
        indices = perturbed(tangents[:-1])
        if not indices:
            _, slope = value_and_slope(*arguments)
            return root, target_change * reciprocal(slope)
        parameter_changes = [tangents[index] for index in indices]
        (_, slope), (value_change, _) = jvp_in(value_and_slope, arguments, indices, parameter_changes)
        shortfall = -value_change if isinstance(target_change, SymbolicZero) else target_change - value_change
        return root, shortfall * reciprocal(slope)

    inverse.defjvp(rule, symbolic_zeros=True)
    return inverse


def with_last_partial(function: Callable[..., Array], partial: Callable[..., Array]) -> Callable[..., Array]:
    """Give a function a closed-form partial in its last argument. The other arguments go through autodiff."""
    wrapped = custom_jvp(function)

    def rule(primals: Sequence[Array], tangents: Tangents) -> tuple[Array, Array]:
        last_change = tangents[-1]
        indices = perturbed(tangents[:-1])
        if not indices:
            return wrapped(*primals), last_change * partial(*primals)
        value, change = jvp_in(function, primals, indices, [tangents[index] for index in indices])
        if isinstance(last_change, SymbolicZero):
            return value, change
        return value, change + last_change * partial(*primals)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@custom_jvp
def with_slopes_of(value: Array, twin: Array) -> Array:
    """Return ``value``, differentiated as its ``twin``, from which it differs only by rounding."""
    return value


with_slopes_of.defjvp(lambda primals, tangents: (with_slopes_of(*primals), tangents[1]))
