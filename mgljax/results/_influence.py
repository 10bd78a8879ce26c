"""This module tabulates how far each fitted row moves the estimates, for ``Estimates.influence``.

A row's influence is its weight times the derivative of the estimates in that weight. The robust covariances are the
spread of the same derivatives, so ``inference/_covariance.py`` hands over the function that gives them.
"""

from typing import TYPE_CHECKING

import numpy as np

from ._sample import Fitted, Sample, row_lengths, value_of

if TYPE_CHECKING:
    import pandas as pd

DISTANCE = "cook_distance"
# A combination of the estimates whose error is below this share of the largest has no variance but for rounding.
_LEAST_RELATIVE_ERROR = 1e-10


def _row_index(sample: Sample) -> "pd.Index":
    """Return the rows' labels, or else their positions among the rows that were given."""
    import pandas as pd

    if sample.labels is not None:
        return sample.labels
    return pd.RangeIndex(len(sample.weights)) if sample.positions is None else pd.Index(sample.positions)


def _cook_distances(moves: np.ndarray, root: np.ndarray, parameters: float) -> np.ndarray:
    """Return the squared length of each column of moves in the covariance that has this root, for each parameter."""
    errors = row_lengths(root)
    if not (np.isfinite(errors).all() and np.isfinite(moves).all()):
        return np.full(moves.shape[1], np.nan)
    is_free = errors > 0
    if not is_free.any():
        return np.zeros(moves.shape[1])
    # In units of the standard errors, the cut-off does not depend on the parameters' own units.
    units = errors[is_free, None]
    whitened = np.linalg.pinv(root[is_free] / units, _LEAST_RELATIVE_ERROR) @ (moves[is_free] / units)
    return np.asarray(np.sum(whitened**2, axis=0) / parameters)


def influence_table(fitted: Fitted, names: list[str]) -> "pd.DataFrame":
    """Return each row's influence on each of the reported parameters, which have these names, and its distance."""
    import pandas as pd

    sample = fitted.training("influence")
    if not names:
        return pd.DataFrame({DISTANCE: 0.0}, _row_index(sample))
    if fitted.row_moves is None:
        raise ValueError(
            "This fit does not hold its rows' scores: it failed, or it comes from the pickle of a long fit or of an "
            "earlier release. Fit it again, and call influence() before it is pickled."
        )
    weights = sample.weights
    per_weight = np.where(weights > 0, value_of(fitted.row_moves), 0.0)
    # The effects of ranks are known only up to a constant, which the mean fixes: equal weights move nothing.
    moves = (per_weight - (per_weight @ weights / weights.sum())[:, None]) * weights
    is_constant_at_limit = fitted.held_constants
    is_counted = ~is_constant_at_limit
    parameters = sum(term.edf for term in fitted.terms) - is_constant_at_limit.sum()
    distances = _cook_distances(moves[is_counted], fitted.cov_root[is_counted], parameters)
    moves[fitted.undetermined] = np.nan
    return pd.DataFrame(np.vstack([moves, distances]).T, _row_index(sample), [*names, DISTANCE])
