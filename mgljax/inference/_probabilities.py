"""This module adds to the common door what a copula's fit needs: the values must be probabilities, and may be ranks."""

from collections.abc import Mapping

import numpy as np

from ..base._checks import CLOSED_UNIT, OPEN_UNIT, require
from ..base._types import ColumnsLike, LabelsLike, MissingRule, TableLike
from ..copulas._copula import check_intervals
from ..results._sample import Sample
from ._inputs import read_sample

# Probabilities that are not ranks will not all lie on the ranks' grid in so many rows.
_ROWS_TO_RECOGNISE_RANKS = 64
# A rank may miss its grid by rounding error, but never by more than this share of the grid's spacing.
_LARGEST_ROUNDING = 0.1
# Ranks that were stored as text have lost digits beyond their precision's rounding error.
_STORAGE_ERROR = 1e-6


def check_probabilities(u: np.ndarray, u_lower: np.ndarray | None) -> None:
    """Refuse values that are not probabilities, or intervals of them, in one data set or a batch."""
    if u.shape[-1] < 2:
        raise ValueError(f"u must have shape (rows, dim) with at least two columns, but its shape is {u.shape}.")
    if not (u.min() > 0 and u.max() < 1):
        require("u", u, CLOSED_UNIT, "These look like raw data; mgljax.pseudo_obs turns them into probabilities.")
        if u_lower is None:
            require(
                "u",
                u,
                OPEN_UNIT,
                "Divide ranks by n + 1, as mgljax.pseudo_obs does, or give censored values as intervals with u_lower.",
            )
    if u_lower is not None:
        require("u_lower", u_lower, CLOSED_UNIT)
        check_intervals(u_lower, u)


def require_variation(sample: Sample) -> None:
    """Refuse a constant column of probabilities."""
    (suspects,) = (sample.values[0] == sample.values[-1]).nonzero()
    for column in suspects:
        if np.ptp(sample.values[:, column]) == 0:
            label = repr(sample.columns[column]) if sample.columns else column
            raise ValueError(f"Column {label} of u is constant, so it says nothing about dependence. Remove it.")


def copula_sample(
    u: ColumnsLike | None,
    covariates: Mapping[str, ColumnsLike | None],
    u_lower: ColumnsLike | None,
    weights: ColumnsLike | None,
    data: TableLike | None,
    missing: MissingRule,
    cluster: LabelsLike | None = None,
) -> Sample:
    """Return the checked sample of a copula's fit. It has lower limits only if some value is a true interval."""
    if u is None:
        raise TypeError("u must be an array or a data frame of probabilities, but it is None.")
    sample = read_sample({"u": u, "u_lower": u_lower}, covariates, weights, data, missing, cluster)
    check_probabilities(sample.values, sample.lower)
    if sample.lower is None or np.array_equal(sample.lower, sample.values):
        require_variation(sample)
        return sample._replace(lower=None)
    return sample


def column_names(sample: Sample) -> tuple[str, ...]:
    """Return the names of the columns of probabilities, which are u1, u2 and so on if the user gave none."""
    return sample.columns or tuple(f"u{column + 1}" for column in range(sample.values.shape[1]))


def looks_like_ranks(sample: Sample) -> bool:
    """Return whether the probabilities are multiples of 1 / (2 (n + 1)), as average ranks are."""
    grid_points = 2.0 * (len(sample.values) + sample.dropped + 1)
    on_grid = grid_points * sample.values[:_ROWS_TO_RECOGNISE_RANKS].astype(np.float64)
    rounding_error = 4.0 * grid_points * np.finfo(sample.values.dtype).eps + _STORAGE_ERROR
    return bool(np.abs(on_grid - np.rint(on_grid)).max() <= min(_LARGEST_ROUNDING, rounding_error))


def ranking_notes(sample: Sample) -> tuple[str, ...]:
    """Return what a summary says of ranks under a covariance that takes the margins as known."""
    if not looks_like_ranks(sample):
        return ()
    return ('These are ranks, and the standard errors ignore the ranking. For ones that allow for it, use cov="rank".',)
