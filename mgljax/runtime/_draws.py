"""This module reads random keys, and runs the samplers of copulas and laws over rows.

Rows are drawn in blocks, each with a key of its own, so that row i never depends on how many rows are drawn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import array_library, is_traced, whole_number
from ..base._types import AnyArray, KeyLike, PyTree
from . import _threefry as threefry
from ._forks import require_backend_threads
from ._placement import on_host
from ._rows import bucket, map_rows, pad_rows, under_trace
from ._settings import as_compiled, without_checks
from ._threefry import WORD_BITS
from ._tiers import repeatable

# A sampler is called as ``draw(model, key, rows, dtype)``, and returns an array with the rows on its last axis.
Sampler: TypeAlias = Callable[[Any, Array, int, Any], AnyArray]

_DRAWS_PER_KEY = 1024
# A block is charged for this many elements per draw, when the blocks are cut into chunks.
_COST_PER_DRAW = 8
# Traced keys are made for 1, 8, 64, ... blocks, so that few programs are compiled.
_BLOCK_COUNT_GROWTH = 8

_SEED_BITS = 64
_SEED_BYTES = 8
_LOW_WORD_MASK = (1 << WORD_BITS) - 1
# These are the shapes of the raw keys of JAX's generators. Threefry's have two words.
_RAW_KEY_SHAPES = ((1,), (2,), (4,))
# The streams whose numbers need more than one word branch off from the stream with this number.
_LONG_NUMBERS_STREAM = 0xFFFFFFFE


def seed_words(seed: int) -> np.ndarray:
    """Return the high and the low word of ``jax.random.key(seed)``, for any seed of 64 bits."""
    if not -(1 << (_SEED_BITS - 1)) <= seed < 1 << _SEED_BITS:
        raise ValueError(f"seed must be below 2**64, and not below -2**63, but it is {seed}.")
    unsigned = seed % (1 << _SEED_BITS)
    return np.array(divmod(unsigned, 1 << WORD_BITS), np.uint32)


@without_checks
def _key_of_words(words: AnyArray) -> Array:
    """Return the typed Threefry key with these two words."""
    with on_host():
        return jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]


def _traced_seed_words(seed: Array) -> Array:
    """Return ``seed_words`` of a traced seed. ``jax.random.key`` would follow the user's choice of generator."""
    # A seed of 32 bits is extended by its sign.
    high = seed >> WORD_BITS if seed.dtype.itemsize == _SEED_BYTES else jnp.where(seed < 0, -1, 0)
    return jnp.stack([high.astype(np.uint32), seed.astype(np.uint32)])


def _threefry_words(foreign_words: AnyArray) -> AnyArray:
    """Return the two words of a Threefry key that depends on every word of another generator's key."""
    library = array_library(foreign_words)
    words = library.asarray(foreign_words)
    high = low = library.zeros(1, np.uint32)
    for index in range(len(words)):
        high, low = threefry.threefry(high, low, words[index : index + 1])
    hashed = library.concatenate([high, low])
    if len(words) != 4:
        return hashed
    # The rbg key of a seed is the seed's two words twice over, and should draw what the seed itself does.
    return library.where((words[:2] == words[2:]).all(), words[:2], hashed)


@without_checks
def as_key(key: KeyLike | np.ndarray) -> Array:
    """Return a typed Threefry key, from an integer seed or from a typed or raw key of any generator.

    Other generators draw differently under ``vmap``, and NumPy cannot run them, so they would give several streams.
    """
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        if str(key.dtype) == threefry.KEY_TYPE:
            return key
        return _key_of_words(_threefry_words(jax.random.key_data(key)))
    # Any object with a shape and a dtype passes for an array.
    given: Any = key
    shape = getattr(given, "shape", None)
    if shape in _RAW_KEY_SHAPES and given.dtype == np.uint32:
        return _key_of_words(given if len(given) == 2 else _threefry_words(given))
    if isinstance(given, int | np.integer) or (shape == () and given.dtype.kind in "iu"):
        return _key_of_words(_traced_seed_words(given) if is_traced(given) else seed_words(int(given)))
    raise TypeError(f"key must be one JAX random key or an integer seed, but it is {key!r}.")


def as_seed(seed: KeyLike) -> int:
    """Return a seed as a whole number. A JAX key, such as a replicate's, gives the seed of which it is the key."""
    dtype = getattr(seed, "dtype", np.dtype(int))
    is_raw_key = dtype == np.uint32 and np.shape(seed) in _RAW_KEY_SHAPES
    if not (is_raw_key or (isinstance(seed, Array) and jnp.issubdtype(dtype, jax.dtypes.prng_key))):
        return whole_number("seed", seed, 0)
    high, low = np.asarray(jax.random.key_data(as_key(seed))).tolist()
    return int(high << WORD_BITS | low)


def _numpy_key(key: Array) -> np.ndarray | None:
    """Return the key packed for NumPy, which spares a compilation per operation, or None if JAX must use it."""
    if under_trace(key) or not threefry.matches_jax(str(key.dtype)):
        return None
    return threefry.pack(np.asarray(jax.random.key_data(key)))


@without_checks
def fold_in(key: Array, number: int) -> Array:
    """Return the key of a numbered stream. JAX takes 32 bits of the number, so any higher bits are folded in first."""
    high_bits = number >> WORD_BITS
    if high_bits:
        branch = fold_in(fold_in(key, _LONG_NUMBERS_STREAM), high_bits)
        return fold_in(branch, number & _LOW_WORD_MASK)
    packed = _numpy_key(key)
    if packed is not None:
        return _key_of_words(threefry.unpack(threefry.fold_in(packed, number)))
    require_backend_threads()
    return jax.random.fold_in(key, number)


@partial(jax.jit, static_argnums=1)
def _traced_block_keys(key: Array, count: int) -> Array:
    """Return the words of ``count`` blocks' keys, of shape (2, count), computed by JAX."""

    def block_key(index: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), (2,), np.uint32)

    return jax.vmap(block_key, out_axes=-1)(jnp.arange(count))


def _block_keys(key: Array, count: int) -> AnyArray:
    """Return the words of ``count`` blocks' keys, of shape (2, count), computed by NumPy where it can."""
    packed = _numpy_key(key)
    if packed is not None:
        # JAX's 32 random bits at a position are the exclusive or of the two words that Threefry gives there.
        words = threefry.unpack(threefry.split((2,), threefry.fold_in(packed, np.arange(count))))
        return (words[..., 0] ^ words[..., 1]).T
    require_backend_threads()
    keys = as_compiled(_traced_block_keys)(key, bucket(count, 1, _BLOCK_COUNT_GROWTH))
    if not is_traced(keys):
        keys = np.asarray(keys)
    return keys[:, :count]


def _draw_blocks(draw: Sampler, dtype: DTypeLike, size: int, model: PyTree, block_keys: Array) -> Array:
    """Draw a block of ``size`` rows with each column of ``block_keys``, to give the shape (..., size, blocks).

    Parameters that differ between rows arrive in that shape too, and shared ones as (..., 1, 1).
    """
    if jax.config.jax_disable_jit:  # Under vmap, a user's code would not see its numbers.

        def draw_numbered_block(index: int) -> AnyArray:
            block_model = jax.tree.map(lambda leaf: leaf[..., min(index, leaf.shape[-1] - 1)], model)
            return draw(block_model, _key_of_words(block_keys[:, index]), size, dtype)

        return jnp.stack([draw_numbered_block(index) for index in range(block_keys.shape[1])], axis=-1)

    def draw_block(block_model: PyTree, words: Array) -> AnyArray:
        return draw(block_model, _key_of_words(words), size, dtype)

    mapped_axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, model)
    model = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], model)
    return jax.vmap(draw_block, in_axes=(mapped_axes, -1), out_axes=-1)(model, block_keys)  # type: ignore[return-value]


def sample_rows(draw: Sampler, model: PyTree, key: Array, rows: int, dtype: DTypeLike) -> PyTree:
    """Return ``rows`` draws of a model in row form (see ``as_rows``), with the rows on the last axis."""
    block_count = max(1, (rows + _DRAWS_PER_KEY - 1) // _DRAWS_PER_KEY)

    def in_blocks(parameter: AnyArray) -> AnyArray:
        event_shape = parameter.shape[:-1]
        if parameter.shape[-1] == 0:  # One block is drawn even for no rows, and is then discarded.
            return np.ones((*event_shape, 1, 1), dtype)
        if parameter.shape[-1] == 1:
            return parameter[..., None]
        padded = pad_rows(parameter, block_count * _DRAWS_PER_KEY)
        return padded.reshape(*event_shape, block_count, -1).swapaxes(-1, -2)

    # To ``map_rows``, each block is one row.
    arguments = (jax.tree.map(in_blocks, model), _block_keys(key, block_count))
    block_cost = _COST_PER_DRAW * _DRAWS_PER_KEY
    with repeatable():
        blocks = map_rows(_draw_blocks, (draw, dtype, _DRAWS_PER_KEY), arguments, block_cost, quick_rows=0)
    return blocks.swapaxes(-1, -2).reshape(*blocks.shape[:-2], -1)[..., :rows]
