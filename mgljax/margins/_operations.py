"""This module holds the row functions that ``Margin``'s methods hand to the runtime.

Each joins a kernel to its singularities. Under a JAX transformation bad input cannot raise, so a row that has any
gives NaN, and leaves the other rows and their derivatives alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import Domain
from ..base._parametric import sanitised
from ..special._random import random_logits
from ..special._singularities import Singularity, with_singularities
from . import _kernels, _singularities

if TYPE_CHECKING:
    from ._margin import Margin


class Operation(NamedTuple):
    """This is a method's kernel, with the function that finds where its result has no derivative."""

    kernel: Callable[..., Array]
    singularities: Callable[..., list[Singularity]]


DENSITY = Operation(_kernels.density, _singularities.in_density)
PROBABILITY = Operation(_kernels.probability, _singularities.in_probability)
QUANTILE = Operation(_kernels.quantile, _singularities.in_quantile)
MOMENT = Operation(_kernels.moment, _singularities.in_moment)
TAIL_MEAN = Operation(_kernels.tail_mean, _singularities.in_tail_mean)


def evaluate_rows(
    operation: Operation, domain: Domain, options: tuple[object, ...], margin: Margin, value: Array
) -> Array:
    """Evaluate an operation, with NaN in the rows of bad input, and for derivatives that do not exist.

    ``domain`` holds the good values, and ``options`` are the last arguments of the operation's two functions.
    """
    safe_margin, has_valid_parameters = sanitised(margin)
    in_domain = domain.contains(value)
    result = operation.kernel(safe_margin, jnp.where(in_domain, value, domain.example), *options)

    # This must not close over traced arrays, so it makes its own safe copies.
    def singularities(result: Array, margin: Margin, value: Array) -> list[Singularity]:
        safe_value = jnp.where(domain.contains(value), value, domain.example)
        return operation.singularities(result, sanitised(margin)[0], safe_value, *options)

    result = jnp.where(has_valid_parameters & in_domain, result, jnp.nan)
    return with_singularities(result, singularities, margin, value)


def draw_rows(margin: Margin, key: Array, rows: int, dtype: np.dtype[np.floating]) -> Array:
    """Draw one value for each row by inversion, with NaN in the rows of bad parameters."""
    return draws_from_noise(margin, random_logits(key, (rows,), dtype))


def draws_from_noise(margin: Margin, noise: Array) -> Array:
    """Do the work of ``draw_rows`` from given logistic noise."""
    safe_margin, has_valid_parameters = sanitised(margin)
    draws = safe_margin.quantile_at_logit(noise)
    draws = jnp.where(has_valid_parameters, draws, jnp.nan)
    return with_singularities(draws, _singularities.in_draws, margin)
