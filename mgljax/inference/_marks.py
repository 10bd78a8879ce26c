"""What a user may say of each row besides its values: its cluster, and the bounds above which it was seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base._checks import Domain, require
from ..tables._frames import Matrix, as_frame, as_matrix, is_tabular, require_columns


def cluster_labels(cluster: Any) -> Any:
    """A list of text holds the rows' labels here, rather than names of columns."""
    return np.array(cluster, object) if isinstance(cluster, list | tuple) else cluster


def _column(name: str, label: str, frame: Any) -> Any:
    if frame is None:
        raise TypeError(f"{name} names a column, so give the frame that holds it as data=.")
    require_columns("data", frame, [label])
    return frame[label]


def cluster_codes(cluster: Any, frame: Any) -> Matrix:
    """A number for each label of any type, and NaN for a missing one."""
    import pandas as pd

    labels = _column("cluster", cluster, frame) if isinstance(cluster, str) else cluster
    labels = as_frame("cluster", labels) if is_tabular(labels) else np.asarray(labels)
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"cluster must hold one label per row, or name a column, but its shape is {labels.shape}.")
    codes = pd.factorize(labels.iloc[:, 0] if is_tabular(labels) else labels.ravel())[0]
    return Matrix(np.where(codes < 0, np.nan, codes)[:, None], None)


def checked_clusters(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Numbered from 0 without gaps. A row without weight joins the first."""
    used = weights > 0
    found, numbers = np.unique(codes[used], return_inverse=True)
    if len(found) < 2:
        raise ValueError(
            f"Every row from row {used.argmax()} on is in a single cluster, so there is no variation between clusters "
            "to measure. Give a column that tells policyholders or groups apart, or leave cluster out."
        )
    clusters = np.zeros(len(codes), np.intp)
    clusters[used] = numbers
    return clusters


def bounds_matrix(truncated: Any, frame: Any, response: Matrix) -> Matrix:
    """The bounds in the response's shape and order, with -inf in a column that has none."""
    rows, dim = response.values.shape
    if isinstance(truncated, Mapping):
        truncated = {
            name: _column("truncated", own, frame) if isinstance(own, str) else own for name, own in truncated.items()
        }
    is_keyed = isinstance(truncated, Mapping)
    if (
        isinstance(truncated, list | tuple)
        and len(truncated) == dim > 1
        and any(isinstance(own, str) for own in truncated)
    ):
        columns = [_column("truncated", own, frame) if isinstance(own, str) else own for own in truncated]
        truncated = dict(zip(response.names or map(str, range(dim)), columns, strict=True))
    if not is_tabular(truncated) and np.asarray(truncated).dtype.kind in "iuf" and np.shape(truncated) in ((), (dim,)):
        truncated = np.broadcast_to(truncated, (1, dim))
    elif hasattr(truncated, "iloc") and truncated.ndim == 1 and set(truncated.index) <= set(response.names or ()):
        truncated = truncated.to_frame().T
    values, names = as_matrix("truncated", truncated, frame)
    if is_keyed:
        for name in names or ():
            if name not in (response.names or ()):
                raise ValueError(f"truncated has the key {name!r}, which is not the name of a column of y.")
    given = Matrix(np.broadcast_to(values, (rows, values.shape[1])) if len(values) == 1 else values, names)
    if len(given.values) != rows:
        return given  # reported with the other lengths
    bounds = given.matched_to("truncated", response, "y", np.full((rows, dim), -np.inf))
    if bounds.shape[1] != dim:
        raise ValueError(
            f"truncated must have a bound for each of the {dim} columns of y, but its shape is {bounds.shape}. "
            "To bound only some, give a dict by column name."
        )
    require("truncated", bounds, Domain(lambda bound: ~(bound == np.inf), "be below infinity", 0.0))
    return Matrix(bounds, response.names)
