"""This module carries the solver's link-scale coefficients to the parameters that are reported, with their limits.

Constants are reported on their natural scale, and regression coefficients as they are. A family with a full
correlation matrix is fitted in partial correlations, and reported in plain ones. All of it also works under a JAX
transformation, for batches of fits.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from ..base._checks import array_library, matrix_product
from ..base._links import Link
from ..base._types import AnyArray, SomeArray
from ..copulas._registry import Family
from ..runtime._rows import map_rows, one_off
from ._sample import Term, term_slices

# This is a copula's family with its dimension.
FamilyAndDim: TypeAlias = tuple[Family, int]


def _plain_correlations(family: Family, dim: int, with_jacobians: bool, values: Array) -> tuple[Array, ...]:
    """Convert each column of parameters from partial correlations, and add the conversion's Jacobians if wanted."""
    convert = partial(family.from_partial, dim=dim)
    plain = jax.vmap(convert, -1, -1)(values)
    if not with_jacobians:
        return (plain,)
    return plain, jax.vmap(jax.jacfwd(convert), -1, -1)(values)


def _from_partial(copula: FamilyAndDim, params: SomeArray, with_jacobians: bool) -> list[SomeArray]:
    """Run ``_plain_correlations`` on rows of parameters. In its results, the last axis is the row."""
    size = params.shape[1]
    cost = size**2 if with_jacobians else size
    with one_off():
        converted = map_rows(_plain_correlations, (*copula, with_jacobians), (params.T,), cost)
    if array_library(params) is np:
        converted = map(np.asarray, converted)
    return list(converted)


def _natural_values(terms: Sequence[Term], coefficients: SomeArray) -> SomeArray:
    """Put each constant through its link."""
    blocks = [coefficients[:, :0]]  # This keeps the shape for a model without parameters.
    for term, part in zip(terms, term_slices(terms), strict=True):
        eta = coefficients[:, part]
        values = eta if term.design else term.link.value(eta)
        if term.fixed:  # The way to the link scale and back has rounded them. A fit that failed keeps its NaN.
            exact_values = np.nan_to_num(term.fixed_values).astype(eta.dtype) + 0.0 * eta
            values = array_library(eta).where(term.is_fixed, exact_values, values)
        blocks.append(values)
    return array_library(coefficients).concatenate(blocks, axis=1)


def _natural_slopes(terms: Sequence[Term], coefficients: SomeArray) -> SomeArray:
    """Return the slope of each of ``_natural_values`` in its coefficient."""
    library = array_library(coefficients)
    blocks = [coefficients[:, :0]]
    for term, part in zip(terms, term_slices(terms), strict=True):
        eta = coefficients[:, part]
        blocks.append(library.ones_like(eta) if term.design else term.link.slope(term.link.saturate(eta)))
    return library.concatenate(blocks, axis=1)


def reported_params(terms: Sequence[Term], coefficients: SomeArray, copula: FamilyAndDim | None) -> SomeArray:
    """Return the reported parameters for coefficients of shape (replicates, size). The copula's terms come first."""
    params = _natural_values(terms, coefficients)
    if copula is None or not copula[0].full:
        return params
    (plain,) = _from_partial(copula, params, with_jacobians=False)
    return plain.T


def reported_with_jacobians(
    terms: Sequence[Term], coefficients: SomeArray, copula: FamilyAndDim | None
) -> tuple[SomeArray, SomeArray]:
    """Return what ``reported_params`` does, and each replicate's Jacobian of that in the coefficients."""
    params = _natural_values(terms, coefficients)
    identity = np.eye(coefficients.shape[1], dtype=params.dtype)[None]
    jacobians = _natural_slopes(terms, coefficients)[:, :, None] * identity
    if copula is None or not copula[0].full:
        return params, jacobians
    plain, conversion_jacobians = _from_partial(copula, params, with_jacobians=True)
    return plain.T, matrix_product(conversion_jacobians.transpose(2, 0, 1), jacobians)


def wald_limits(link: Link, value: "AnyArray | np.floating", half_width: AnyArray, shift: float = 0.0) -> AnyArray:
    """Return a constant's lower and upper confidence limits, on a last axis.

    They are symmetric on the link scale, to which the delta method carries the half-width, about a centre
    that lies ``shift`` from the value there.
    """
    library = array_library(half_width)
    if link.lower == -math.inf:
        return library.stack([value + shift - half_width, value + shift + half_width], axis=-1)
    with np.errstate(all="ignore"):
        eta = link.linear(value)
        link_half_width = half_width / link.slope(eta)
        is_whole_range = library.isinf(eta) | library.isinf(half_width)
        lower = library.where(is_whole_range, link.lower, link.natural(eta + shift - link_half_width))
        upper = library.where(is_whole_range, link.upper, link.natural(eta + shift + link_half_width))
        is_known = half_width == 0  # The parameter is fixed, perhaps at an end of its range.
        return library.stack([library.where(is_known, value, lower), library.where(is_known, value, upper)], axis=-1)
