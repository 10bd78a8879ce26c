"""This module gives the density of margins joined by a copula, on the host and under a trace alike.

Each margin hands the copula the logits of its probability, and never the probability, which would round to 1. A value
that is an atom, such as a count, is the interval of its cdf's step. Everything here is in row form.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import Real, array_library, is_traced, working_dtype
from ..base._parametric import sanitised, valid_rows
from ..copulas._boxes import box_points, log_box_by_conditioning
from ..copulas._cells import Cell, narrow_as_points, reflect
from ..copulas._copula import QUADRATURE_COST, Copula
from ..copulas._host_cells import pair_cell_log_likelihood
from ..margins._margin import Margin, guarded_log_density, guarded_logit_cdf, has_atoms, just_below
from ..runtime._rows import goes_to_accelerator, map_rows, stays_in_jax
from ..special._elementary import far_logit
from ..special._singularities import with_singularities
from ..special._undefined import blank_rows
from ..vines._intervals import log_mass
from ..vines._vine import Vine, vine_rows
from ._count_table import MARGIN_COST, take_rows

# A row has no interval, one or several. This is the work of each kind, as a multiple of the copula's density.
_COST_BY_INTERVALS = (1, 4, QUADRATURE_COST)
_SEVERAL = 2


def _limits(margin: Margin, y: Array) -> Array:
    """Return the lower and the upper logit of each value, and the log-density that the copula's likelihood omits.

    An impossible value has -inf there, and a bad one NaN. Their logits are harmless stand-ins.
    """
    safe_margin, has_valid_parameters = sanitised(margin)
    is_finite = jnp.isfinite(y)
    safe_y = jnp.where(is_finite, y, 1.0)
    log_density = guarded_log_density(safe_margin, safe_y)
    is_possible = is_finite & (log_density > -jnp.inf)
    far = far_logit(y)
    lower = upper = jnp.clip(guarded_logit_cdf(safe_margin, safe_y), -far, far)
    if has_atoms(margin):
        below = jnp.clip(guarded_logit_cdf(safe_margin, just_below(safe_margin, safe_y)), -far, far)
        lower, upper, is_point = narrow_as_points(jnp.where(safe_margin.is_atom(safe_y), below, upper), upper)
        # The probability of a wide interval is part of the copula's likelihood.
        log_density = jnp.where(is_point, log_density, 0.0)
    log_density = jnp.where(is_possible, log_density, -jnp.inf)
    log_density = blank_rows(log_density, has_valid_parameters & ~jnp.isnan(y), (margin, y))
    return jnp.stack([jnp.where(is_possible, lower, 0.0), jnp.where(is_possible, upper, 0.0), log_density])


def _signs(copula: Copula, like: Real) -> Real:
    """Return a column with -1 for each reflected coordinate and 1 for the others, in the precision of ``like``."""
    return np.where(copula._reflected, -1, 1).astype(like.dtype)[:, None]


def _vanishing(copula: Copula, limits: Real) -> Real:
    """Tell which exact values lie on a face of the cube at which the copula's density has no finite limit."""
    lower = limits[:, 0]
    upper = limits[:, 1]
    z = _signs(copula, upper) * upper
    at_zero = (z <= -far_logit(z)) & (not copula._finite_at_zero)
    at_one = (z >= far_logit(z)) & (not copula._finite_at_one)
    return (lower == upper) & (at_zero | at_one)


def _vine_log_likelihood(vine: Vine, limits: Real, has_intervals: bool) -> Real:
    """Return a vine's log-likelihood. Its passes give a density per unit of each interval's width."""
    if not has_intervals:
        return vine_rows(vine).log_density(limits[:, 1])
    lower = limits[:, 0]
    upper = limits[:, 1]
    log_widths = array_library(limits).where(lower < upper, log_mass((lower, upper)), 0.0)
    return vine_rows(vine).log_density(limits) + log_widths.sum(axis=0)


def _needs_conditioning(copula: Copula) -> bool:
    """Tell whether a copula has no likelihood of its own for intervals."""
    return copula.dim > 2 and not (copula._boxes_in_any_dim or isinstance(copula, Vine))


def _most_intervals(copula: Copula) -> int:
    """Return the number of intervals from which on all rows take the same way."""
    return copula.dim if _needs_conditioning(copula) else _SEVERAL


def _log_likelihood(counts: tuple[int, ...], copula: Copula, limits: Array) -> Array:
    """Return the copula's log-likelihood, for rows that have these numbers of intervals."""
    safe_copula, is_valid = sanitised(copula)
    if isinstance(safe_copula, Vine):
        return blank_rows(_vine_log_likelihood(safe_copula, limits, any(counts)), is_valid, copula)
    lower = limits[:, 0]
    upper = limits[:, 1]
    signs = _signs(copula, upper)
    if any(counts):
        cell = reflect(Cell(lower, upper, lower == upper, jnp.zeros_like(upper[0])), signs)
        log_box = log_box_by_conditioning if _needs_conditioning(copula) else type(copula)._log_box
        value = log_box(safe_copula, cell, counts)
    else:
        value = safe_copula.log_density(safe_copula.prepare(signs * upper))
    return blank_rows(jnp.broadcast_to(value, upper.shape[1:]), is_valid, copula)


def _mapped_log_likelihood(copula: Copula, limits: Real, counts: tuple[int, ...]) -> Real:
    """Run ``_log_likelihood`` by the route that suits the call."""
    densities = box_points(counts[-1]) if _needs_conditioning(copula) else _COST_BY_INTERVALS[counts[-1]]
    return map_rows(_log_likelihood, (counts,), (copula, limits), densities * copula.cost(copula.dim))


def copula_log_density(copula: Copula, z: Array) -> Array:
    """Return the copula's log-density at traced logits of shape (dim, rows)."""
    return _mapped_log_likelihood(copula, jnp.stack([z, z], axis=1), (0,))


def _log_likelihood_on_host(copula: Copula, limits: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of concrete rows, of which each kind takes its cheapest way."""
    intervals = np.minimum(np.sum(limits[:, 0] < limits[:, 1], axis=0), _most_intervals(copula))
    values = np.empty(len(intervals), limits.dtype)
    for count in np.unique(intervals).tolist():
        rows = np.flatnonzero(intervals == count)
        part = take_rows(copula, rows)
        cells = limits[..., rows]
        stays_on_host = valid_rows(part).all() and not goes_to_accelerator(cells.size)
        if stays_on_host and isinstance(part, Vine):
            # A vine's passes on the host have programs in one precision only.
            part, cells = jax.tree.map(lambda leaf: leaf.astype(working_dtype()), (part, cells))
            values[rows] = _vine_log_likelihood(part, cells, count > 0)
        elif stays_on_host and count == _SEVERAL and part.dim == 2 and not part._has_rectangles:
            values[rows] = pair_cell_log_likelihood(part, cells[:, 0], cells[:, 1])
        else:
            values[rows] = _mapped_log_likelihood(part, cells, (count,))
    return values


def joint_log_density(copula: Copula, margins: Sequence[Margin], y: Real) -> Real:
    """Return the log-density of each row of y, which has shape (dim, rows). In atoms it is a probability."""
    by_column = [map_rows(_limits, (), (margin, y[column]), MARGIN_COST) for column, margin in enumerate(margins)]
    is_in_jax = stays_in_jax((copula, by_column))
    library = jnp if is_in_jax else np
    limits_and_densities = library.stack(by_column)
    limits = limits_and_densities[:, :2]
    log_density = limits_and_densities[:, 2].sum(axis=0)

    is_vanishing = _vanishing(copula, limits)
    limits = library.where(is_vanishing[:, None], 0.0, limits)
    if is_in_jax:
        most_intervals = min(sum(map(has_atoms, margins)), _most_intervals(copula))
        log_density = log_density + _mapped_log_likelihood(copula, limits, tuple(range(most_intervals + 1)))
    else:
        log_density = log_density + _log_likelihood_on_host(copula, limits)
    log_density = library.where(is_vanishing.any(axis=0) & ~library.isnan(log_density), -np.inf, log_density)
    if not is_traced(log_density):
        return log_density
    # This makes the derivatives NaN in the rows where the value is not finite.
    return with_singularities(log_density, lambda *_: [], copula, margins, y)
