"""This module draws from a copula or a ``Joint`` in the shape that NumPyro and TensorFlow Probability expect."""

import math

import jax
import numpy as np
from jax import Array

from ..base._checks import common_dtype
from ..base._parametric import batch_shape, take_batch
from ..base._sizes import SAMPLE_ROWS, checked_size
from ..copulas import _operations as operations
from ..copulas._copula import Copula
from ..models._joint import Joint
from ..runtime._draws import as_key, sample_rows
from ..runtime._rows import as_rows, from_rows


def sample_with_shape(copula: Copula, key: Array, sample_shape: tuple[int, ...]) -> Array:
    """Return independent draws of shape (*sample_shape, *batch_shape, dim)."""
    shape = (*sample_shape, *batch_shape(copula))
    dtype = common_dtype(*jax.tree.leaves(copula))
    rows = checked_size("The number of draws", math.prod(shape), 0, SAMPLE_ROWS, copula.dim)
    copula_by_row = as_rows(copula, shape, dtype)
    draws = sample_rows(operations.sample, copula_by_row, as_key(key), rows, dtype)
    return from_rows(draws, shape)


def sample_joint_with_shape(model: Joint, key: Array, sample_shape: tuple[int, ...]) -> Array:
    """Return independent draws of raw values, of shape (*sample_shape, *batch_shape, dim)."""
    batch = batch_shape(model)
    rows = checked_size("The number of draws", math.prod(sample_shape + batch), 0, SAMPLE_ROWS, model.dim)
    if batch:
        model = take_batch(model, np.tile(np.arange(math.prod(batch)), math.prod(sample_shape)))
    return model.sample(key, rows).reshape(*sample_shape, *batch, model.dim)
