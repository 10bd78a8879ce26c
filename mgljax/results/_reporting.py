"""From the solver's link scale to the parameters that are reported."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..base._checks import array_library
from ..copulas._registry import Family
from ..runtime._rows import map_rows, one_off
from ._sample import Term, term_slices


def _plain_correlations(family: Family, dim: int, with_slopes: bool, values: Array) -> tuple[Array, ...]:
    convert = partial(family.from_partial, dim=dim)
    return tuple(jax.vmap(own, -1, -1)(values) for own in (convert, jax.jacfwd(convert))[: 1 + with_slopes])


def reported(
    terms: Sequence[Term], coefficients: Any, copula: tuple[Family, int] | None = None, with_slopes: bool = True
) -> tuple[Any, Any]:
    """For coefficients of shape (replicates, size): the parameters, and their Jacobians if they are wanted.

    Constants are on their natural scale, and the first terms may be those of a copula of some dimension.
    """
    library, values, slopes = array_library(coefficients), [coefficients[:, :0]], [coefficients[:, :0]]
    for term, part in zip(terms, term_slices(terms), strict=True):
        eta = coefficients[:, part]
        values.append(eta if term.design else term.link.value(eta))
        slopes.append(library.ones_like(eta) if term.design else term.link.slope(term.link.saturate(eta)))
    params, size = library.concatenate(values, axis=1), coefficients.shape[1]
    identity = np.eye(size, dtype=params.dtype)[None]
    jacobians = library.concatenate(slopes, axis=1)[:, :, None] * identity if with_slopes else None
    if copula is None or not copula[0].full:
        return params, jacobians
    with one_off():
        plain, *change = map_rows(_plain_correlations, (*copula, with_slopes), (params.T,), size ** (1 + with_slopes))
    if library is np:
        plain, change = np.asarray(plain), list(map(np.asarray, change))
    return plain.T, change[0].transpose(2, 0, 1) @ jacobians if with_slopes else None
