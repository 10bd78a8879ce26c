"""logit I_x(a, b) as a primitive that gives its value with all derivatives up to some order.

Differentiating it asks for the next order, so its loops are traced once however it is nested.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from ..runtime._interpreter import RULES, Translation
from ..runtime._primitives import broadcasting_primitive, routine_step
from ._beta import aligned, logit_cdf_and_slope, point_from_logit, prepare_shapes
from ._beta_partials import Jet, logit_cdf_partials
from ._fusion import stored

_ARGUMENTS = "abz"


def _keys(order: int, in_shapes: bool) -> tuple[str, ...]:
    letters = _ARGUMENTS if in_shapes else "z"
    return tuple("".join(key) for k in range(order + 1) for key in combinations_with_replacement(letters, k))


def _partials(order: int, in_shapes: bool, a: Array, b: Array, z: Array) -> list[Array]:
    keys = _keys(order, in_shapes)
    if len(keys) <= 2:
        return list(logit_cdf_and_slope(prepare_shapes(a, b), point_from_logit(z)))[: len(keys)]
    if order <= 2:
        return logit_cdf_partials(keys, a, b, z)
    jet: Jet = {}
    lower = _keys(order - 1, in_shapes)
    for letter in keys[1 : 4 if in_shapes else 2]:
        seeds = tuple(jnp.full_like(x, letter == own) for x, own in zip((a, b, z), _ARGUMENTS, strict=True))
        values, slopes = jax.jvp(partial(_partials, order - 1, in_shapes), (a, b, z), seeds)
        jet |= dict(zip(lower, values, strict=True))
        jet |= {"".join(sorted(key + letter)): own for key, own in zip(lower, slopes, strict=True)}
    return [jet[key] for key in keys]


def moved_arguments(tangents: Sequence[Any]) -> Jet:
    """Those that are perturbed alone, so that no zero tangent meets an infinite slope."""
    return {letter: own for letter, own in zip(_ARGUMENTS, tangents, strict=True) if not isinstance(own, ad.Zero)}


def total_change(jet: Jet, key: str, moved: Jet) -> Array:
    first, *others = (jet["".join(sorted(key + letter))] * tangent for letter, tangent in moved.items())
    return sum(others, first)


def _next_order(primals: Sequence[Array], tangents: Sequence[Any], *, order: int, in_shapes: bool) -> tuple[Any, Any]:
    keys, moved, (a, b, z) = _keys(order, in_shapes), moved_arguments(tangents), primals
    jet = beta_partials(a, b, z, order + 1, in_shapes or set(moved) != {"z"})
    return [jet[key] for key in keys], [total_change(jet, key, moved) for key in keys]


_CDF = broadcasting_primitive(
    "beta_cdf",
    lambda a, b, z, *, order, in_shapes: _partials(order, in_shapes, a, b, z),
    lambda order, in_shapes: len(_keys(order, in_shapes)),
    _next_order,
)


def _on_host(translation: Translation, options: dict[str, Any], inputs: list[int], _: Any) -> list[int]:
    wanted = options["order"], options["in_shapes"]
    # One compiled program serves the first two orders.
    found = (max(2, wanted[0]), True) if translation.compile_routines else wanted
    return routine_step(translation, _partials, found, inputs, list(map(_keys(*found).index, _keys(*wanted))))


RULES[_CDF.name] = _on_host


def beta_partials(a: Array, b: Array, z: Array, order: int, in_shapes: bool) -> Jet:
    results = _CDF.bind(a, b, z, order=order, in_shapes=in_shapes)
    return dict(zip(_keys(order, in_shapes), map(stored, results), strict=True))


def beta_logit_cdf(a: Array, b: Array, z: Array) -> Array:
    """logit I_x(a, b) from a finite z = logit x."""
    return _CDF.bind(*aligned(a, b, z), order=0, in_shapes=False)[0]
