"""This module gives a pair's log-likelihood of cells outside a trace, where each row can take its cheapest way."""

from functools import partial

import jax
import numpy as np
from jax import Array

from ..runtime._rows import map_rows
from ..special._elementary import far_logit
from ._cells import narrow_as_points
from ._contract import Kernels
from ._operations import PointFunction, cell_log_likelihood, conditional_level, small_orthant
from ._rectangles import log_rectangles
from ._strips import Derivatives, PairKernels


def _in_rows(pair: Kernels, rows: np.ndarray) -> Kernels:
    """Return the pair with the parameters of these rows."""
    chosen: Kernels = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] == 1 else leaf[..., rows], pair)
    return chosen


def _at_points(function: PointFunction, pair: Kernels, points: Array) -> Array:
    """Return a function of the pair, from a table of its three further arguments."""
    return function(pair, *points)


def _log_point_or_segment(pair: Kernels, limits: Array) -> Array:
    """Return the log-likelihood of rows with at most one interval."""
    return cell_log_likelihood(pair, limits[:2], limits[2:], (0, 1))


def pair_log_likelihood(pair: Kernels, probabilities: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of cells, from a pair in row form and their two lower and two upper probabilities."""
    far = far_logit(probabilities)
    with np.errstate(divide="ignore"):
        z = np.clip(np.log(probabilities / (1.0 - probabilities)), -far, far)
    lower, upper, is_point = narrow_as_points(z[:2], z[2:])
    widths = probabilities[2:] - probabilities[:2]
    log_widths = np.log(np.where(is_point & (widths > 0), widths, 1.0)).sum(axis=0)
    return np.asarray(log_widths + pair_cell_log_likelihood(pair, lower, upper))


def pair_cell_log_likelihood(pair: Kernels, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of cells from their finite logits, which are equal where a coordinate is exact."""
    dtype = upper.dtype
    is_point = lower == upper
    values = np.zeros(upper.shape[1], dtype)
    is_reflected = np.array(pair._reflected)[:, None]
    limits = np.vstack([np.where(is_reflected, -upper, lower), np.where(is_reflected, -lower, upper)])
    areas = np.flatnonzero(~is_point.any(axis=0))
    with_point = np.flatnonzero(is_point.any(axis=0))
    cost = pair.cost(2)

    def values_at(function: PointFunction, rows: np.ndarray, points: np.ndarray) -> Derivatives:
        arguments = (_in_rows(pair, areas[rows]), points.astype(dtype))
        return Derivatives.of_no_variables(np.asarray(map_rows(_at_points, (function,), arguments, cost)))

    orthant = partial(values_at, small_orthant) if pair._has_orthants else None
    values[areas] += log_rectangles(
        PairKernels(partial(values_at, conditional_level), orthant), limits[:, areas]
    ).values
    if len(with_point):
        values[with_point] += map_rows(
            _log_point_or_segment, (), (_in_rows(pair, with_point), limits[:, with_point]), 4 * cost
        )
    return values
