"""What a user may say of each row besides its values: its cluster."""

from typing import Any

import numpy as np

from ..tables._frames import Matrix, as_frame, is_tabular, named_column


def cluster_labels(cluster: Any) -> Any:
    """A list of text holds the rows' labels here, rather than names of columns."""
    return np.array(cluster, object) if isinstance(cluster, list | tuple) else cluster


def cluster_codes(cluster: Any, frame: Any) -> Matrix:
    """A number for each label of any type, and NaN for a missing one."""
    import pandas as pd

    labels: Any = named_column("cluster", cluster, frame) if isinstance(cluster, str) else cluster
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
