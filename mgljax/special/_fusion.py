"""Identities that steer XLA's fusion, which otherwise repeats a long chain for each of its users."""

import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from ..runtime._primitives import unary_primitive

_LONGEST_UNROLLED_SUM = 16

# A primitive of its own, so that every tangent and batch is divided at its full shape. XLA would turn
# a division by a broadcast value into a product, which it does repeat.
_stored = unary_primitive("stored", lambda x: x / jnp.where(x == x, jnp.ones_like(x), 2.0), None, None)
_stored.def_impl(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])


def stored(x: Array) -> Array:
    """x, computed once. XLA never repeats a division, and cannot see that this one is by 1."""
    return _stored.bind(x)


def sum_coordinates(x: Array) -> Array:
    """The sum over the first axis. A fused reduction over that axis would not vectorise."""
    if len(x) > _LONGEST_UNROLLED_SUM:
        return jnp.tensordot(jnp.ones((2, len(x)), x.dtype), x, 1, precision="highest")[0]
    first, *others = jnp.unstack(x)
    return sum(others, first)
