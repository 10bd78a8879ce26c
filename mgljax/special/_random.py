"""Uniform draws in one fused loop, equal in both precisions up to rounding."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime._rows import map_rows, one_off
from ..runtime._threefry import threefry
from ._elementary import logit
from ._fusion import stored


def _uniforms(words: Array, counter: Array, dtype: Any) -> Array:
    # JAX's own version of this generator loops through memory on a CPU, and is several times slower.
    high, low = threefry(words[-2], words[-1], counter)
    if dtype == np.float64:
        bits = (high.astype(jnp.uint64) << 20) | (low.astype(jnp.uint64) >> 12) | np.float64(1).view(np.uint64)
    else:
        bits = (high >> 9) | np.float32(1).view(np.uint32)
    return stored(jax.lax.bitcast_convert_type(bits, dtype) - (1.0 - 0.5 * float(jnp.finfo(dtype).eps)))


@jax.jit(static_argnums=(1, 2))
def random_uniforms(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws strictly inside (0, 1): the midpoints of the generator's cells."""
    return _uniforms(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape), dtype)


def _logits_at(dtype: Any, words: Array, counter: Array) -> Array:
    return logit(_uniforms(words, counter, dtype))


def host_logits(key: Array, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The draws of ``random_logits``, without a program for each shape."""
    words, counter = np.asarray(jax.random.key_data(key))[-2:, None], np.arange(math.prod(shape), dtype=np.uint32)
    with one_off():
        return np.asarray(map_rows(_logits_at, (dtype,), (words, counter))).reshape(shape)


def random_logits(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return logit(random_uniforms(key, shape, dtype))
