"""This module makes the uniform draws from which copulas and margins are simulated.

They come from the Threefry generator in one fused loop, and are equal in both precisions up to rounding.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..runtime._programs import RowFunction
from ..runtime._rows import map_rows, one_off
from ..runtime._threefry import threefry
from ._elementary import logit
from ._fusion import stored
from ._normal import normal_logit_cdf

# The generator gives two words of 32 bits. A float64's mantissa takes the first and the top of the second, and a
# float32's takes the top of the first.
_WORD_BITS = 32
_FLOAT64_BITS_OF_SECOND_WORD = 20
_FLOAT32_BITS_OF_FIRST_WORD = 23


def _uniforms(key_words: Array, counter: Array, dtype: DTypeLike) -> Array:
    """Return the uniform draw at each position ``counter`` of the key's stream."""
    # JAX's own version of this generator loops through memory on a CPU, and is several times slower.
    first_word, second_word = threefry(key_words[-2], key_words[-1], counter)
    # Random bits in the mantissa of 1.0 give a float in [1, 2).
    if dtype == np.float64:
        high_bits = first_word.astype(jnp.uint64) << _FLOAT64_BITS_OF_SECOND_WORD
        low_bits = second_word.astype(jnp.uint64) >> (_WORD_BITS - _FLOAT64_BITS_OF_SECOND_WORD)
        bits = high_bits | low_bits | np.float64(1).view(np.uint64)
    else:
        bits = (first_word >> (_WORD_BITS - _FLOAT32_BITS_OF_FIRST_WORD)) | np.float32(1).view(np.uint32)
    half_cell = 0.5 * float(jnp.finfo(dtype).eps)
    return stored(jax.lax.bitcast_convert_type(bits, dtype) - (1.0 - half_cell))


@jax.jit(static_argnums=(1, 2))
def random_uniforms(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw uniforms that lie strictly inside (0, 1), as they are the midpoints of the generator's cells."""
    key_words = jax.random.key_data(key)
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _uniforms(key_words, counter, dtype)


def random_logits(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw the logits of ``random_uniforms``."""
    return logit(random_uniforms(key, shape, dtype))


def _logits_at(dtype: DTypeLike, key_words: Array, counter: Array) -> Array:
    """Return the logit of the draw at each position, as a row function."""
    return logit(_uniforms(key_words, counter, dtype))


def _uniforms_at(dtype: DTypeLike, key_words: Array, counter: Array) -> Array:
    """Return the draw at each position, as a row function."""
    return _uniforms(key_words, counter, dtype)


def _host_draws(draws_at: RowFunction, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return the draws at all positions of an array of this shape, without compiling a program for each shape."""
    key_words = np.asarray(jax.random.key_data(key))[-2:, None]
    counter = np.arange(math.prod(shape), dtype=np.uint32)
    with one_off():
        return np.asarray(map_rows(draws_at, (dtype,), (key_words, counter))).reshape(shape)


def host_uniforms(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return the draws of ``random_uniforms`` as a NumPy array."""
    return _host_draws(_uniforms_at, key, shape, dtype)


def host_logits(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return the draws of ``random_logits`` as a NumPy array."""
    return _host_draws(_logits_at, key, shape, dtype)


def host_normal_logits(scores: np.ndarray) -> np.ndarray:
    """Turn standard normal scores into standard logistic ones, as a NumPy array."""
    with one_off():
        return np.asarray(map_rows(normal_logit_cdf, (), (scores.ravel(),))).reshape(scores.shape)
