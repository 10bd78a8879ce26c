"""This module holds a vine's operations on probabilities of shape (dim, rows), for NumPy and traced arrays alike."""

from collections.abc import Callable
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import Real, array_library, is_traced
from ..copulas._cells import finite_logit
from ..copulas._faces import without_face_slopes, without_slopes_at_minus_infinity
from ..runtime._draws import sample_rows
from ..runtime._sharding import scan
from ..special._elementary import far_logit, sigmoid
from ..special._random import random_logits
from ..special._undefined import undefined_slope
from ._intervals import log_sigmoid
from ._passes import PairGroup, PairPlace, run_plan
from ._plans import density_plan, transform_plan
from ._structure import VineStructure

# So many Sobol points give the cdf about three digits.
CDF_POINTS = 1 << 12
# A Sobol point has as many bits as a float's fraction, so that it is all but never exactly 0.
_SOBOL_BITS = 52


class VineRows(NamedTuple):
    """This is a vine in row form, as its passes need it. Its methods take logits."""

    structure: VineStructure
    groups: list[PairGroup]
    pair_places: tuple[PairPlace, ...]
    dependent: tuple[bool, ...]  # This says which edges have a copula other than independence.

    def log_density(self, z: Real) -> Real:
        """Return the log-density of each row."""
        return run_plan(self.groups, self.pair_places, density_plan(self.structure, self.dependent), z)[0]

    def transform(self, z: Real, known: int, to_levels: bool, order: tuple[int, ...] | None = None) -> Real:
        """Run ``transform_plan``, by default in the structure's order."""
        plan = transform_plan(self.structure, self.dependent, order or self.structure.order, known, to_levels)
        return run_plan(self.groups, self.pair_places, plan, z)[1]

    def levels(self, z: Real, order: tuple[int, ...] | None = None) -> Real:
        """Return the logits of the Rosenblatt transform."""
        return self.transform(z, self.structure.dim, True, order)

    def take(self, rows: Real) -> "VineRows":
        """Return the vine with the parameters of these rows."""
        groups = [
            group if group.lines.shape[2] == 1 else group._replace(lines=group.lines[..., rows])
            for group in self.groups
        ]
        return self._replace(groups=groups)


def to_logits(u: Real) -> Real:
    """Return the logits, with ``far_logit`` standing for infinity at 0 and 1."""
    if is_traced(u):
        return finite_logit(u)
    with np.errstate(divide="ignore"):
        return np.log(u / (1.0 - u)).clip(-far_logit(u), far_logit(u))


def to_probabilities(z: Real) -> Real:
    """Return the probabilities that logits stand for."""
    with np.errstate(over="ignore"):
        return sigmoid(z) if is_traced(z) else 1.0 / (1.0 + np.exp(-z))


def inside(u: Real, dtype: DTypeLike) -> Real:
    """Round probabilities towards the interior where the nearest float is 0 or 1."""
    return u.clip(np.finfo(dtype).tiny, 1.0 - np.finfo(dtype).epsneg)


def without_unsampled_slopes(vine: VineRows, value: Real) -> Real:
    """Return draws or their mean, with NaN for derivatives that would rest on draws that are too rare to be seen."""
    if not is_traced(value):
        return value
    for form, lines in vine.groups:
        size, pairs, rows = lines.shape
        shape = (pairs, *(1,) * (value.ndim - 1), rows)
        for parameter, is_unsampled in form.unsampled(lines.reshape(size, pairs * rows)):
            value = undefined_slope(value, parameter.reshape(shape), is_unsampled.reshape(shape))
    return value


def _log_density(vine: VineRows, u: Real) -> Real:
    """Return the log-density, which is -inf where a variable that some dependent edge joins is 0 or 1."""
    library = array_library(u)
    on_face = (u == 0) | (u == 1)
    if not is_traced(u) and not on_face.any():
        return vine.log_density(to_logits(u))
    value = vine.log_density(to_logits(library.where(on_face, 0.5, u)))
    joined = [variable for edge in compress(vine.structure.edges, vine.dependent) for variable in edge[:2]]
    return library.where(on_face[np.unique(np.array(joined, int))].any(axis=0), -np.inf, value)


def logpdf(vine: VineRows, u: Real) -> Real:
    """Return the log-density, with NaN for the derivatives that do not exist."""
    parameters = [group.lines for group in vine.groups if len(group.lines)]
    return without_slopes_at_minus_infinity(_log_density(vine, u), (parameters, u))


def pdf(vine: VineRows, u: Real) -> Real:
    """Return the density, with NaN for the derivatives that do not exist."""
    return without_face_slopes(array_library(u).exp(_log_density(vine, u)), u)


def _limits(vine: VineRows, lines: Real) -> tuple[Real, Real, Real]:
    """Split stacked limits into the lower and the upper ones, and return those and their logits as (dim, 2, rows)."""
    dim = vine.structure.dim
    lower = lines[:dim]
    upper = lines[dim : 2 * dim]
    return lower, upper, to_logits(array_library(lines).stack([lower, upper], axis=1))


def log_likelihood(vine: VineRows, lines: Real) -> Real:
    """Return the log-likelihood of cells, whose lower limits are followed by their upper ones on the first axis."""
    library = array_library(lines)
    lower, upper, z = _limits(vine, lines)
    widths = library.log(library.where(lower == upper, 1.0, upper - lower))
    return vine.log_density(z) + widths.sum(axis=0)


def rosenblatt(vine: VineRows, u: Real, order: tuple[int, ...], known: int, to_levels: bool) -> Real:
    """Run ``transform_plan`` on probabilities. A face stays a face, and what the pass only hands on stays exact."""
    value = to_probabilities(vine.transform(to_logits(u), known, to_levels, order))
    is_kept = np.isin(np.arange(len(u)), order[: 1 if to_levels else max(known, 1)])[:, None]
    library = array_library(u)
    return library.where(is_kept, u, without_face_slopes(library.where((u == 0) | (u == 1), u, value), u))


def interval_rosenblatt(vine: VineRows, lines: Real) -> Real:
    """Return a point of each conditional interval. After the limits, the lines hold how far up it lies."""
    levels = to_probabilities(vine.levels(_limits(vine, lines)[2]))
    return levels[:, 1] - (1.0 - lines[2 * vine.structure.dim :]) * (levels[:, 1] - levels[:, 0])


def complete(vine: VineRows, u: Real, order: tuple[int, ...], known: int, dtype: DTypeLike) -> Real:
    """Keep the first ``known`` variables of the order, and turn uniform noise in the others into conditional draws."""
    is_known = np.isin(np.arange(len(u)), order[:known])[:, None]
    drawn = without_unsampled_slopes(vine, inside(rosenblatt(vine, u, order, known, False), dtype))
    return array_library(u).where(is_known, u, drawn)


def _noise(dim: int, _: object, key: Array, rows: int, dtype: DTypeLike) -> Array:
    """Draw independent logistic variables, with the signature of a sampler that has no model."""
    return random_logits(key, (dim, rows), dtype)


@cache
def _noise_of(dim: int) -> Callable[..., Array]:
    """Return the same sampler each time for a dimension, so that its program is found again."""
    return partial(_noise, dim)


def noise_logits(key: Array, dim: int, rows: int, dtype: DTypeLike) -> Real:
    """Return independent logistic draws. They are the same inside and outside ``jit``, and so are a vine's."""
    return sample_rows(_noise_of(dim), (), key, rows, dtype)


@cache
def sobol_points(dim: int, count: int) -> np.ndarray:
    """Return a fixed scrambled Sobol sequence, with shape (dim, count)."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dim, bits=_SOBOL_BITS, rng=0).random(count).T)


def _cdf_of_row(vine: VineRows, z: Real) -> Real:
    """Return one point's cdf. Each variable in turn is drawn below its limit, and those chances multiply (Genz)."""
    library = array_library(z)
    dim = len(z)
    log_noise = library.asarray(np.log(sobol_points(dim, CDF_POINTS)), z.dtype)

    def advance(state: tuple[Real, Real], variable: Real) -> tuple[tuple[Real, Real], None]:
        log_mass, levels = state
        is_variable = (library.arange(dim) == variable)[:, None]
        drawn = library.where(is_variable, z[:, None], vine.transform(levels, 0, False))
        log_share = library.where(z[variable] < far_logit(z), log_sigmoid(vine.levels(drawn)[variable]), 0.0)
        log_level = log_share + log_noise[variable]
        level = log_level - library.log(-library.expm1(log_level))
        return (log_mass + log_share, library.where(is_variable, level[None], levels)), None

    state = library.zeros(CDF_POINTS, z.dtype), library.zeros((dim, CDF_POINTS), z.dtype)
    if is_traced(z):
        return library.exp(scan(advance, state, np.array(vine.structure.order))[0][0]).mean()
    for variable in vine.structure.order:
        state = advance(state, variable)[0]
    return np.exp(state[0]).mean()


def cdf(vine: VineRows, u: Real) -> Real:
    """Return the cdf, which is exact where a variable is 0 or all but one are 1."""
    library = array_library(u)
    smallest = u.min(axis=0)
    z = to_logits(library.where(u == 0, 0.5, u))

    def of_row(row: Real) -> Real:
        return _cdf_of_row(vine.take(library.reshape(row, 1)), z[:, row])

    rows = library.arange(u.shape[1])
    value = jax.lax.map(of_row, rows) if is_traced(u) else np.array([of_row(row) for row in rows], u.dtype)
    value = without_unsampled_slopes(vine, value)
    if is_traced(u):
        # The error of the integral must not carry it past the upper Frechet bound; the derivative stays as it is.
        value = jax.lax.stop_gradient(library.minimum(value, smallest)) + (value - jax.lax.stop_gradient(value))
    else:
        value = library.minimum(value, smallest)
    return without_face_slopes(library.where(((u < 1).sum(axis=0) <= 1) | (smallest == 0), smallest, value), u)


def last(vine: VineRows, u: Real, order: tuple[int, ...], is_inverse: bool) -> Real:
    """Return the conditional cdf of the last variable of the order, or its inverse."""
    known = len(order) - 1 if is_inverse else len(order)
    return rosenblatt(vine, u, order, known, to_levels=not is_inverse)[order[-1]]
