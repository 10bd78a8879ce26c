"""The sum over set partitions that an extreme-value density needs."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...special._elementary import log_sum


def membership(dim: int) -> np.ndarray:
    """Row B says which coordinates the subset with bit mask B holds."""
    return (np.arange(1 << dim)[:, None] >> np.arange(dim)[None]) % 2 == 1


@cache
def _schedule(dim: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each subset size: the blocks that hold a subset's lowest element, and where their remainders are.

    Only the whole set needs element 0, which cuts the 3^d / 2 terms to a third.
    """
    bits = membership(dim)
    position = np.zeros(1 << dim, np.int32)
    filled, schedule = 1, []
    for size in range(1, dim + 1):
        subsets = np.flatnonzero((bits.sum(axis=1) == size) & (~bits[:, 0] | (size == dim)))
        elements = 1 << np.nonzero(bits[subsets])[1].reshape(-1, size)
        blocks = elements[None, :, 0] + membership(size - 1).astype(np.int64) @ elements[:, 1:].T
        schedule.append((blocks.astype(np.int32), position[subsets[None] - blocks]))
        position[subsets] = filled + np.arange(len(subsets))
        filled += len(subsets)
    return schedule


def log_partition_sum(log_blocks: Array) -> Array:
    """log of the sum over partitions of the product of their blocks, from logs of shape (2^d, rows)."""
    sums = jnp.zeros_like(log_blocks[:1])
    for blocks, remainders in _schedule(len(log_blocks).bit_length() - 1):
        terms = log_blocks.at[blocks].get(mode="promise_in_bounds") + sums.at[remainders].get(mode="promise_in_bounds")
        sums = jnp.concatenate([sums, log_sum(terms)])
    return sums[-1]
