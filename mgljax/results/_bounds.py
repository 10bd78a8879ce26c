"""The bounds above which a fitted model is asked to predict or simulate."""

from typing import Any

import numpy as np

from ..base._checks import NOT_NAN, Domain, require
from ..tables._bounds import bounds_matrix
from ..tables._frames import Matrix, as_frame, in_matching_order, is_tabular
from ..tables._labels import row_labels
from ._estimates import Estimates, fitted


def check_bounds(name: str, y: np.ndarray, bounds: np.ndarray) -> None:
    if len(unseen := bounds[y <= bounds]):
        exceeding = Domain(lambda own: own > bounds, f"exceed its bound in truncated, here {unseen[0]:.10g}", 1)
        remedy = (
            "Such a row could not have been seen. Leave it out, add the deductible to a loss that is net of it, "
            "or give the bound -inf where there is none."
        )
        require(name, y, exceeding, remedy)


def new_bounds(fit: Estimates, columns: tuple[str, ...], truncated: Any, X_new: Any) -> np.ndarray | None:
    """Of shape (1 or rows, dim), with -inf for no bound. True stands for the bounds of the fitted rows."""
    if truncated is None or truncated is False:
        return None
    if truncated is True:
        bounds = fitted(fit).training("truncated=True").truncated
        if bounds is None:
            raise ValueError("truncated=True stands for the fit's own bounds, but it had none. Give the bounds.")
        if np.all(bounds == bounds[0]):
            return np.array(bounds[:1], np.float64)
        if X_new is not None:
            raise ValueError("The fitted rows' bounds differ, so new rows need their own. Give them as truncated=.")
        return np.array(bounds, np.float64)
    sample, leader = fitted(fit).sample, X_new
    if X_new is None and sample is not None and sample.designs and sample.labels is not None:
        leader = sample.labels.to_frame()
    if (
        row_labels(leader) is not None
        and is_tabular(truncated)
        and not set(getattr(truncated, "index", "")) & {*columns}
    ):
        truncated = in_matching_order({"X_new": leader, "truncated": truncated})["truncated"]
    frame = as_frame("X_new", X_new) if _has_names(truncated) and is_tabular(X_new) else None
    bounds = bounds_matrix(truncated, frame, Matrix(np.empty((1, len(columns))), columns)).values
    require("truncated", bounds, NOT_NAN)
    return np.array(bounds, np.float64)


def _has_names(truncated: Any) -> bool:
    entries = truncated.values() if isinstance(truncated, dict) else truncated
    return isinstance(truncated, str | dict | list | tuple) and any(isinstance(own, str) for own in entries)
