"""JAX's generator, Threefry-2x32, for any array library. In NumPy a key is one 64-bit word."""

import math
from typing import Any

import jax
import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(first: Any, second: Any, counter: Any) -> tuple[Any, Any]:
    """The two random words at a counter, under the key with these two words."""
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    high, low = schedule[0] + 0 * counter, counter + schedule[1]
    for group in range(1, 6):
        for distance in _ROTATIONS[1 - group % 2]:
            high = high + low
            low = high ^ ((low << distance) | (low >> (32 - distance)))
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + np.uint32(group))
    return high, low


def matches_jax(key_type: str) -> bool:
    return key_type == "key<fry>" and jax.config.jax_threefry_partitionable


def _joined(high: Any, low: Any) -> Any:
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def pack(words: np.ndarray) -> Any:
    return _joined(words[..., 0], words[..., -1])


def unpack(keys: Any) -> np.ndarray:
    return np.stack([keys >> 32, keys], axis=-1).astype(np.uint32)


def fold_in(keys: Any, counter: Any) -> Any:
    words = unpack(keys)
    with np.errstate(over="ignore"):
        return _joined(*threefry(words[..., 0], words[..., 1], np.asarray(counter).astype(np.uint32)))


def split(shape: tuple[int, ...], keys: Any) -> Any:
    return fold_in(keys[(..., *[None] * len(shape))], np.arange(math.prod(shape)).reshape(shape))
