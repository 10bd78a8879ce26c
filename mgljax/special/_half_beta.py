"""This module finds the depth L = -log x with I_x(a, 1/2) = u, for every a and u, without iterating.

It is the hot path of the MGL and Student copulas. Two polynomials cover the whole domain, so there is no fallback and
no slow region. With q = erfcinv(u) and w = (q Gamma(a) / Gamma(a + 1/2))^2:

- in the body, w <= 2, L / w is analytic in w;
- in the tail, w > 2, with the leading term x0 = (u a B(a, 1/2))^(1/a), (L + log x0) / x0 is analytic in x0.

Both are smooth in a / (1 + a) on all of [0, 1]. So each is tabulated as a polynomial in two variables on [-1, 1]: the
"shape node" (a - 1) / (a + 1), and a "node" that stands for w or x0. The shape's axis is summed once per row, by a
matrix product, and q depends on the data alone. ``tools/make_tables.py`` computes the coefficients.
"""

import math
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..runtime._settings import custom_jvp
from ._elementary import expm1, expm1_ratio, log, log1p, log_sigmoid, reciprocal
from ._fusion import stored
from ._normal import erfc_inverse_from_log
from ._tables import TABLES

_TABLE = TABLES["half_beta"]
_NODE_TERMS = len(_TABLE["body"])
# The powers of the shape node are built in blocks of this many, which divides their number.
_POWER_BLOCK = 4
# Below this logit, erf is linear to rounding, and q may underflow.
_LINEAR_ERF_LOGIT = -40.0


class Level(NamedTuple):
    """This holds what the inverse needs of the probability u, and is computed once per data set."""

    root: Array  # This is q = erfcinv(u), of either sign.
    log_u: Array


class Inverse(NamedTuple):
    """This holds the solution, with the by-products that spare its callers a cancellation or a gamma function."""

    depth: Array  # This is L = -log x.
    in_body: Array
    body_slope: Array  # This is L / q^2, in the body alone.
    half_step: Array  # This is (Gamma(a + 1) / Gamma(a + 1/2))^2 - a, for each row.


@cache
def _coefficient_matrix(shape_order: int, dtype: DTypeLike) -> np.ndarray:
    """Return the table, differentiated so many times in the shape node, with a column for each power of that node.

    Its rows are the body's coefficients, the tail's less the body's, and lastly the gamma ratio. The cache gives one
    object to all its uses, since XLA merges equal products only where it sees the same constant.
    """
    table = np.vstack([_TABLE["body"], np.subtract(_TABLE["tail"], _TABLE["body"]), _TABLE["gamma_ratio"]])
    derivative = np.polynomial.polynomial.polyder(table, shape_order, axis=1)
    return np.pad(derivative, ((0, 0), (0, shape_order))).astype(dtype)


def _few_powers(base: Array, count: int) -> Array:
    """Return base^0, ..., base^(count - 1) along a new first axis, by binary exponentiation."""

    def factor(bit: int) -> Array:
        """Return base^(2^bit) for the exponents that have this bit, and 1 for the rest."""
        has_bit = ((np.arange(count) >> bit) % 2).astype(base.dtype)[:, None]
        return has_bit * (base ** (1 << bit))[None] + (1.0 - has_bit)

    bits = range((count - 1).bit_length())
    return stored(reduce(jnp.multiply, map(factor, bits)))


def _powers(node: Array, count: int) -> Array:
    """Return node^0, ..., node^(count - 1) along a new first axis, as the outer product of two short tables."""
    block_starts = _few_powers(node**_POWER_BLOCK, count // _POWER_BLOCK)[:, None]
    within_block = _few_powers(node, _POWER_BLOCK)[None]
    return (block_starts * within_block).reshape(count, -1)


# Nested derivatives call this function and ``_surface`` many times. Under jit each order of them is traced once.
@partial(custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _row_coefficients(shape_order: int, shape_node: Array) -> Array:
    """Return each row's polynomial coefficients, or their derivative of the given order in the shape node."""
    matrix = _coefficient_matrix(shape_order, shape_node.dtype)
    return jnp.matmul(matrix, _powers(shape_node, matrix.shape[1]), precision=lax.Precision.HIGHEST)


@_row_coefficients.defjvp
def _row_coefficients_jvp(shape_order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return the coefficients and their change, which comes from the table of the next order."""
    (shape_change,) = tangents
    return _row_coefficients(shape_order, *primals), _row_coefficients(shape_order + 1, *primals) * shape_change[None]


def _synthetic_division(coefficients: list[Array], node: Array) -> tuple[list[Array], Array]:
    """Divide a polynomial in x, given from the constant term up, by x - node. Return the quotient and the remainder."""
    horner_sums = [coefficients[-1]]
    for coefficient in reversed(coefficients[:-1]):
        horner_sums.append(horner_sums[-1] * node + coefficient)
    remainder = horner_sums.pop()
    return horner_sums[::-1], remainder


@partial(custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def _surface(shape_order: int, node_order: int, shape_node: Array, node: Array, in_tail: Array) -> Array:
    """Return a mixed partial of the body's polynomial where ``in_tail`` is 0, and of the tail's where it is 1.

    Each partial is one short chain, where autodiff would nest them.
    """
    table = _row_coefficients(shape_order, shape_node)[:, None]
    # A product picks the piece, because a select between two loads is compiled to a gather.
    coefficients = [table[k] + in_tail * table[_NODE_TERMS + k] for k in range(_NODE_TERMS)]
    for _ in range(node_order + 1):
        # Each division by (x - node) leaves the next Taylor coefficient, so the orders share their steps.
        coefficients, taylor_coefficient = _synthetic_division(coefficients, node)
    return stored(math.factorial(node_order) * taylor_coefficient, group=1 + shape_order)


@_surface.defjvp
def _surface_jvp(
    shape_order: int, node_order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Return a partial of the surface and its change, which comes from the two partials of the next order."""
    shape_change, node_change, _ = tangents
    along_shape = _surface(shape_order + 1, node_order, *primals) * shape_change[None]
    value = _surface(shape_order, node_order, *primals)
    along_node = _surface(shape_order, node_order + 1, *primals) * node_change
    return value, along_shape + along_node


def level_from_log(log_u: Array) -> Level:
    """Return what the inverse needs of the probability u, from log u."""
    return Level(erfc_inverse_from_log(log_u), log_u)


def _shape_node_and_gamma_excess(a: Array) -> tuple[Array, Array]:
    """Return the shape node, and pi ((Gamma(a + 1) / Gamma(a + 1/2))^2 - a) - 1.

    The second vanishes with a, which is a factor here, so that a small shape keeps its digits.
    """
    inverse_a_plus_one = reciprocal(1.0 + a)
    shape_node = (a - 1.0) * inverse_a_plus_one
    return shape_node, a * inverse_a_plus_one * _row_coefficients(0, shape_node)[-1]


def log_half_step_ratio(a: Array) -> Array:
    """Return log(Gamma(a) Gamma(a + 1) / Gamma(a + 1/2)^2), which costs next to nothing beside the inverse."""
    _, gamma_excess = _shape_node_and_gamma_excess(a)
    return log1p((1.0 + gamma_excess) / math.pi * reciprocal(a))


@jax.jit
def half_beta_inverse(a: Array, level: Level) -> Inverse:
    """Solve I_x(a, 1/2) = u, for an ``a`` of shape (rows,) or (1,), and levels of shape (coordinates, rows)."""
    inverse_a = reciprocal(a)
    shape_node, gamma_excess = _shape_node_and_gamma_excess(a)
    half_step = (1.0 + gamma_excess) / math.pi
    squared_gamma_ratio = stored((a + half_step) * inverse_a * inverse_a)[None]  # (Gamma(a) / Gamma(a + 1/2))^2
    log_norm = stored(0.5 * log1p(math.pi * a + gamma_excess))  # log(a B(a, 1/2))

    w = level.root * level.root * squared_gamma_ratio
    in_body = w <= _TABLE["body_limit"]
    leading_depth = -(level.log_u + log_norm[None]) * inverse_a[None]
    leading_x = jnp.exp(-leading_depth)
    # Each piece's variable is mapped to [0, 2], which is the node plus 1.
    body_span = 2.0 + 2.0 * _TABLE["body_scale"] / _TABLE["body_limit"]
    body_position = body_span * w * reciprocal(w + _TABLE["body_scale"])
    tail_position = leading_x * (2.0 / _TABLE["tail_limit"])
    node = stored(jnp.where(in_body, body_position, tail_position) - 1.0)
    tabulated = _surface(0, 0, shape_node, node, 1.0 - in_body.astype(a.dtype))
    depth = stored(jnp.where(in_body, w * tabulated, leading_depth + leading_x * tabulated))
    return Inverse(depth, in_body, squared_gamma_ratio * tabulated, half_step)


def half_beta_logit_quantile(a: Array, z: Array) -> Array:
    """Return log t at the logit z, for t ~ BetaPrime(1/2, a). It equals ``beta_logit_quantile(1/2, a, z)``.

    Here t = exp(L) - 1, so log t = L + log(1 - exp(-L)). In the body q^2 is taken out of the last log, so that the
    result stays finite where L underflows.
    """
    level = level_from_log(log_sigmoid(-z))
    inverse = half_beta_inverse(a, level)
    is_linear = z < _LINEAR_ERF_LOGIT
    linear_log_root = z + 0.5 * math.log(math.pi / 4.0)  # From erf(q) = 2 q / sqrt(pi).
    log_root = jnp.where(is_linear, linear_log_root, log(jnp.where(is_linear, 1.0, level.root)))
    tail_depth = jnp.where(inverse.in_body, 1.0, inverse.depth)
    factor = jnp.where(inverse.in_body, inverse.body_slope * expm1_ratio(-inverse.depth), -expm1(-tail_depth))
    return inverse.depth + log(factor) + jnp.where(inverse.in_body, 2.0 * log_root, 0.0)
