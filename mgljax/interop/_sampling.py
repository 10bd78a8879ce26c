"""Draws in the shape that probabilistic programming libraries expect."""

import math

import jax
from jax import Array

from ..base._checks import as_key, common_dtype
from ..copulas import _operations as operations
from ..copulas._copula import Copula
from ..runtime._batching import from_rows, sample_rows


def sample_with_shape(copula: Copula, key: Array, sample_shape: tuple[int, ...]) -> Array:
    """Of shape (*sample_shape, *batch_shape, dim)."""
    shape, dtype = (*sample_shape, *copula._batch_shape()), common_dtype(*jax.tree.leaves(copula))
    return from_rows(
        sample_rows(operations.sample, copula._as_rows(shape, dtype), as_key(key), math.prod(shape), dtype), shape
    )
