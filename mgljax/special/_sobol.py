"""This module makes scrambled Sobol points, in NumPy or under a trace.

The sequence is SciPy's, with the direction numbers of Joe and Kuo. It is scrambled as Owen proposed: each binary digit
is flipped at random, given the digits before it. Every point is then uniform, and the set stays evenly spread. The
flips come from a hash, as in Burley, "Practical hash-based Owen scrambling" (2020).
"""

import importlib.util
from functools import cache, lru_cache
from pathlib import Path
from typing import get_args

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import array_library, one_of
from ..base._types import AnyArray, Sampling
from ..runtime._settings import without_checks
from ..runtime._threefry import WORD_BITS, threefry

# The table of direction numbers has so many dimensions.
_MOST_DIMENSIONS = 21_201
# A product with an even number carries each bit into the higher ones only. These mix them well (Vegdahl, 2021).
_FIRST_MIXER = np.uint32(0x3D20ADEA)
_LAST_MIXERS = (np.uint32(0x05526C56), np.uint32(0x53A22864))
# Swapping the bits under each mask with their neighbours at this distance, in turn, reverses a word.
_SWAPS = ((16, 0x0000FFFF), (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555))


def _reversed_bits(words: AnyArray) -> AnyArray:
    """Return each word with its bits in the opposite order."""
    for distance, mask in _SWAPS:
        words = ((words >> np.uint32(distance)) & np.uint32(mask)) | ((words & np.uint32(mask)) << np.uint32(distance))
    return words


@cache
def _stored_table() -> tuple[np.ndarray, np.ndarray] | None:
    """Return SciPy's primitive polynomials and first direction numbers, or None if its file has moved.

    Reading the file spares the import of ``scipy.stats``, which takes longer than a whole simulation.
    """
    package = importlib.util.find_spec("scipy")
    assert package is not None
    assert package.origin is not None
    try:
        with np.load(Path(package.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
            return table["poly"].astype(np.uint32), table["vinit"].astype(np.uint32)
    except (OSError, KeyError):
        return None


def _directions_from_points(dim: int, digits: int) -> np.ndarray:
    """Return what ``_directions`` does, from SciPy's points. In their order, point 2^(k+1) - 1 is direction k."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dim, scramble=False, bits=WORD_BITS)
    sequence.random(1)
    directions = []
    for digit in range(digits):
        sequence.fast_forward((2 << digit) - 1 - sequence.num_generated)
        directions.append(sequence.random(1)[0] * 2.0**WORD_BITS)
    return np.array(directions).T.astype(np.uint32)


def _next_number(polynomial: int, numbers: list[int]) -> int:
    """Return the direction number that follows these, by Sobol's recurrence for a primitive polynomial."""
    degree = polynomial.bit_length() - 1
    following = numbers[-degree]
    for lag in range(1, degree + 1):
        if polynomial >> (degree - lag) & 1:
            following ^= numbers[-lag] << lag
    return following


@lru_cache
def _directions(dim: int, digits: int) -> np.ndarray:
    """Return the word that each binary digit of a point's number adds to each coordinate, with shape (dim, digits)."""
    table = _stored_table()
    if table is None:
        return _directions_from_points(dim, digits)
    numbers_by_coordinate = [[1] * digits]
    for polynomial, first_numbers in zip(table[0][1:dim].tolist(), table[1][1:dim].tolist(), strict=True):
        numbers = first_numbers[: polynomial.bit_length() - 1]
        while len(numbers) < digits:
            numbers.append(_next_number(polynomial, numbers))
        numbers_by_coordinate.append(numbers[:digits])
    return np.array(numbers_by_coordinate, np.uint32) << (WORD_BITS - 1 - np.arange(digits, dtype=np.uint32))


def sobol_digits(dim: int, start: int, stop: int) -> np.ndarray:
    """Return the sequence's points from ``start`` to ``stop``, unscrambled, with shape (dim, points).

    Each coordinate is a word whose lowest bit is its first binary digit, as ``scrambled`` takes it.
    """
    directions = _reversed_bits(_directions(dim, max(stop - 1, 1).bit_length()))
    # The low digits of a point's number give a table by doubling, and the high digits change only between its runs.
    low_digits = min(max(stop - start - 1, 0).bit_length(), directions.shape[1])
    table = np.zeros((dim, 1), np.uint32)
    for digit in range(low_digits):
        table = np.concatenate([table, table ^ directions[:, digit : digit + 1]], axis=1)
    first_run = start >> low_digits
    runs = []
    for run in range(first_run, max((stop - 1) >> low_digits, first_run) + 1):
        high_digits = [low_digits + digit for digit in range(run.bit_length()) if run >> digit & 1]
        runs.append(table ^ np.bitwise_xor.reduce(directions[:, high_digits], axis=1, keepdims=True))
    offset = first_run << low_digits
    return np.concatenate(runs, axis=1)[:, start - offset : stop - offset]


@without_checks
def scrambling_seeds(key: Array, shape: tuple[int, ...]) -> tuple[AnyArray, AnyArray]:
    """Return two arrays of random words of this shape. Each pair of words decides one scrambling of one coordinate."""
    key_words = jax.random.key_data(key)
    library = array_library(key_words)
    key_words = library.asarray(key_words)
    counter = library.arange(np.prod(shape), dtype=np.uint32)
    offsets, factors = threefry(key_words[:1], key_words[1:], counter)
    return offsets.reshape(shape), factors.reshape(shape) | np.uint32(1)


def scrambled(digits: AnyArray, offsets: AnyArray, factors: AnyArray) -> AnyArray:
    """Scramble ``sobol_digits`` by seeds that broadcast against them. A word w stands for (w + 1/2) / 2^32."""
    words = offsets + (digits ^ digits * _FIRST_MIXER)
    words = words * factors
    for mixer in _LAST_MIXERS:
        words = words ^ words * mixer
    return _reversed_bits(words)


def word_logits(words: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Return the logits of the points that these words stand for. A word's complement keeps the upper tail's digits."""
    return array_library(words).log((words.astype(dtype) + 0.5) / ((~words).astype(dtype) + 0.5))


def wants_sobol(sampling: Sampling) -> bool:
    """Tell whether the ``sampling`` of a ``sample`` method asks for Sobol points, after checking it."""
    one_of("sampling", sampling, get_args(Sampling))
    return sampling == "sobol"


@without_checks
def sobol_logits(key: Array, dim: int, count: int, dtype: DTypeLike) -> AnyArray:
    """Return the logits of the first points of one scrambling, with shape (dim, count). The key may be traced."""
    if dim > _MOST_DIMENSIONS:
        raise ValueError(f"Sobol points have at most {_MOST_DIMENSIONS:,} dimensions, not {dim:,}. Draw plain ones.")
    offsets, factors = scrambling_seeds(key, (dim, 1))
    return word_logits(scrambled(sobol_digits(dim, 0, count), offsets, factors), dtype)
