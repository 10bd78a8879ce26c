"""The mixed partials of MGL-EV's stable tail dependence function, in any dimension.

Let coordinate i lead the block B, let Y ~ Gamma(a + 1/2), and put y_j = Y (w_i / w_j)^delta. Then

    |D_B l| = E[product over j in B - i of (delta / w_j) sqrt(y_j / pi) exp(-y_j),
                times the product over k outside B of erf(sqrt y_k)].

With the smallest w of a block as its leader, all blocks of one leader peak close together. They share
one trapezoidal grid, and all their sums are one matrix product.
"""

import math
from functools import reduce
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...special._elementary import far_logit, log, reciprocal
from ...special._fusion import stored
from ...special._gamma_law import log_gamma_fall, log_gamma_peak
from ...special._normal import erf_ratio
from ._partitions import membership

NODES, _EARLY_LEADERS = 96, 3


def _grid(delta: Array, dim: int) -> tuple[Array, Array]:
    """sqrt(Y) and the weights, of shape (rows or 1, nodes): even steps that widen along the left tail."""
    shape = (reciprocal(delta) + 0.5)[:, None]
    least = lax.stop_gradient(shape)
    most = least + 0.5 * dim
    right = jnp.log1p((0.5 * dim + 7.5 * jnp.sqrt(most) + 22.0) / least)
    # A block of k coordinates peaks log k to the left, but weighs only k^-a.
    left = math.log(dim) * jnp.minimum(1.0, 150.0 / least) + 22.0 / least + 6.0 / jnp.sqrt(least)
    even = jnp.minimum(NODES * 0.62 / jnp.sqrt(most + 2.0), right + left)
    fraction = ((np.arange(NODES) + 0.5) / NODES).astype(delta.dtype)[None]
    s = right - even * fraction - (right + left - even) * fraction**4
    steps = (even + 4.0 * (right + left - even) * fraction**3) / NODES
    return jnp.sqrt(shape) * jnp.exp(0.5 * s), steps * jnp.exp(log_gamma_peak(shape) + log_gamma_fall(shape, s))


def _others(dim: int) -> np.ndarray:
    return np.array([[j for j in range(dim) if j != leader] for leader in range(dim)])


def _half_log_ratios(delta: Array, log_w: Array) -> Array:
    """log sqrt(y_j / Y), of shape (rows, leader, other coordinate)."""
    return 0.5 * delta[:, None, None] * (log_w.T[:, :, None] - log_w.T[:, _others(len(log_w))])


def _root_ratios(half_log_ratios: Array) -> Array:
    # Beyond this cap erf is 1 at every node that has any weight.
    return jnp.exp(jnp.minimum(half_log_ratios, 0.2 * math.log(far_logit(half_log_ratios))))[..., None]


def _subset_sums(weights: Array, outside: Array, inside: Array, fixed: int = 0) -> Array:
    """For every subset, the weighted sum over nodes of a product that takes ``inside`` on the subset.

    The factors have shape (rows, leader, other coordinate, nodes), and the result (rows, leader, subset).
    The first ``fixed`` coordinates are outside every subset, and have no bit in its number.
    """
    weights = reduce(jnp.multiply, (outside[:, :, j] for j in range(fixed)), weights[:, None])
    outside, inside = outside[:, :, fixed:], inside[:, :, fixed:]
    pairs = [jnp.stack([outside[:, :, j], inside[:, :, j]], axis=2) for j in range(inside.shape[2])]
    half = len(pairs) // 2

    def products(factors: list[Array]) -> Array:
        """Of shape (rows, leader, subset, nodes), by halves, so that each entry costs one multiplication."""
        if len(factors) == 1:
            return factors[0]
        low, high = (stored(products(part)) for part in (factors[: len(factors) // 2], factors[len(factors) // 2 :]))
        return (high[:, :, :, None] * low[:, :, None]).reshape(*low.shape[:2], -1, low.shape[-1])

    low, high = products([weights[:, :, None] * pairs[0], *pairs[1:half]]), products(pairs[half:])
    return jnp.einsum("rihn,riln->rihl", high, low, precision="highest").reshape(*inside.shape[:2], -1)


def _erf_factors(delta: Array, log_w: Array) -> tuple[Array, Array]:
    root, weights = _grid(delta, len(log_w))
    x = root[:, None, None] * _root_ratios(_half_log_ratios(delta, log_w))
    return weights, x * erf_ratio(x)


def stdf(delta: Array, log_w: Array) -> Array:
    weights, factors = _erf_factors(delta, log_w)
    return jnp.sum(jnp.exp(log_w) * jnp.sum(weights[:, None] * jnp.prod(factors, axis=2), axis=-1).T, axis=0)


def _leader_index(dim: int) -> np.ndarray:
    """For each (subset, leader): the bit mask of the subset among the leader's other coordinates."""
    index: np.ndarray = membership(dim)[:, _others(dim)] @ (1 << np.arange(dim - 1))
    return index


def subset_stdfs(delta: Array, log_w: Array) -> Array:
    """l of every non-empty subset of the coordinates."""
    dim = len(log_w)
    weights, factors = _erf_factors(delta, log_w)
    slopes = _subset_sums(weights, jnp.ones_like(factors), stored(factors)).transpose(1, 2, 0)
    terms = jnp.exp(log_w)[None] * slopes[np.arange(dim)[None], _leader_index(dim)]
    return jnp.sum(jnp.where(membership(dim)[:, :, None], terms, 0.0), axis=1)[1:]


def sorted_log_blocks(delta: Array, log_w: Array) -> Array:
    """log |D_B l| for every bit mask B, where w ascends along the coordinates."""
    dim = len(log_w)
    root, weights = _grid(delta, dim)
    half_log_ratios = _half_log_ratios(delta, log_w)
    later = (_others(dim) > np.arange(dim)[:, None])[None]

    # For a later coordinate both factors carry sqrt(y_j / Y), which may underflow; it is kept as a log.
    root = root[:, None, None]
    x = root * _root_ratios(half_log_ratios)
    outside = stored(erf_ratio(x) * jnp.where(later[..., None], root, x))
    factors = stored(root * jnp.exp(-x * x) / math.sqrt(math.pi))
    # No block holds a coordinate before its leader, so late leaders need far fewer subsets.
    firsts = (0, _EARLY_LEADERS) if dim > 2 * _EARLY_LEADERS else (0,)
    groups = [slice(*ends) for ends in pairwise((*firsts, dim))]
    sums = [_subset_sums(weights, outside[:, own], factors[:, own], own.start) for own in groups]
    log_scales = jnp.sum(jnp.where(later, half_log_ratios, 0.0), axis=2).T

    inside = membership(dim)
    leaders = inside.argmax(axis=1)
    followers = inside & (np.arange(dim)[None] > leaders[:, None])
    masks, places, start = _leader_index(dim)[np.arange(len(inside)), leaders], np.empty(len(inside), int), 0
    for own, part in zip(groups, sums, strict=True):
        led = (leaders >= own.start) & (leaders < own.stop)
        places[led] = start + (leaders[led] - own.start) * part.shape[2] + (masks[led] >> own.start)
        start += part.shape[1] * part.shape[2]
    values = jnp.concatenate([part.reshape(len(part), -1) for part in sums], axis=1).T[places]
    negligible = values < jnp.finfo(values.dtype).tiny ** 0.48  # its square must not underflow in a Hessian
    log_values = jnp.where(negligible, -far_logit(values), log(jnp.where(negligible, 1.0, values)))
    log_factors = jnp.sum(jnp.where(followers[:, :, None], (log(delta)[None] - log_w)[None], 0.0), axis=1)
    return log_values + log_scales[leaders] + log_factors
