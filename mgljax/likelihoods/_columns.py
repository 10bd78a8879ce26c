"""This module turns probabilities and their intervals into the columns of logits that a copula's likelihood reads."""

from typing import Any

import numpy as np

from ..base._checks import array_library
from ..copulas._cells import narrow_as_points
from ..solver._problem import HostOrDeviceArray
from ..special._elementary import far_logit

# A row has no interval, one, or several, and each of these kinds has its own kernel. This number stands for several.
SEVERAL_INTERVALS = 2

# A logit above this in size stands for infinity, and is not moved by a difference.
_LARGEST_MOVED_LOGIT = 1e6
_LOGIT_OF_RELATIVE_STEPS = 30.0  # Beyond this size a step grows with the logit, so that it is not lost in rounding.


def logits(u: HostOrDeviceArray) -> HostOrDeviceArray:
    """Return log(u / (1 - u)), which is infinite at 0 and 1."""
    with np.errstate(divide="ignore"):
        return array_library(u).log(u / (1.0 - u))


def logit_steps(z: np.ndarray, unit_step: float) -> np.ndarray:
    """Return the step of a central difference in each logit, given the step for one of moderate size."""
    steps = unit_step * np.maximum(1.0, np.abs(z) / _LOGIT_OF_RELATIVE_STEPS)
    return np.where(np.abs(z) < _LARGEST_MOVED_LOGIT, steps, 0.0)


def interval_limits(
    lower: HostOrDeviceArray, upper: HostOrDeviceArray, log_width: HostOrDeviceArray
) -> tuple[HostOrDeviceArray, HostOrDeviceArray, HostOrDeviceArray]:
    """Return the lower and upper logits, and a term to add to the log-likelihood.

    A narrow interval becomes its midpoint, and its log-width becomes that term. For a wide one the term is 0.
    """
    lower, upper, is_point = narrow_as_points(lower, upper)
    return lower, upper, array_library(is_point).where(is_point, log_width, 0.0)


def _limit_logits(u: HostOrDeviceArray, dtype: np.dtype[Any]) -> HostOrDeviceArray:
    """Return the logits of intervals' limits, with ``far_logit`` standing for infinity at 0 and 1."""
    library = array_library(u)
    far = far_logit(np.empty(0, dtype))
    is_on_face = (u == 0) | (u == 1)
    # The inner ``where`` keeps the logit's infinite slope out of the branch that is not taken.
    inner_logits = logits(library.where(is_on_face, 0.5, u))
    return library.where(is_on_face, library.where(u == 0, -far, far), inner_logits).astype(dtype)


def copula_columns(u: HostOrDeviceArray, u_lower: HostOrDeviceArray | None, dtype: np.dtype[Any]) -> HostOrDeviceArray:
    """Return a ``CopulaLikelihood``'s columns on the last axis, from probabilities and any lower limits of them.

    Logits are taken in the wider of the two precisions, as rounding ``u`` first would lose its upper tail.
    """
    if u_lower is None:
        wide_u = u if u.dtype.itemsize >= dtype.itemsize else u.astype(dtype)
        return logits(wide_u).astype(dtype, copy=False)
    library = array_library(u, u_lower)
    wide_dtype = np.promote_types(np.promote_types(u.dtype, u_lower.dtype), dtype)
    u = u.astype(wide_dtype)
    u_lower = u_lower.astype(wide_dtype)
    lower = _limit_logits(u_lower, dtype)
    upper = _limit_logits(u, dtype)
    log_widths = library.log(library.where(u_lower == u, 1.0, u - u_lower))
    lower, upper, terms = interval_limits(lower, upper, log_widths)
    return library.concatenate([lower, upper, terms.sum(axis=-1, keepdims=True).astype(dtype)], axis=-1)


def count_intervals(is_interval: np.ndarray) -> int:
    """Return the most intervals in any row, as 0, 1, or 2 for several, from flags of shape (rows, dim)."""
    return min(SEVERAL_INTERVALS, int(np.max(np.sum(is_interval, axis=-1), initial=0)))
