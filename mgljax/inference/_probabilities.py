"""The door of a copula's fit: probabilities, and what they say of their margins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..results._sample import Sample
from ._inputs import check_probabilities, gather, require_variation


def copula_sample(
    u: Any, predictors: Mapping[str, Any], u_lower: Any, weights: Any, data: Any, missing: str, cluster: Any = None
) -> Sample:
    if u is None:
        raise TypeError("u must be an array or a data frame of probabilities, but it is None.")
    sample = gather({"u": u, "u_lower": u_lower}, predictors, weights, data, missing, cluster)
    check_probabilities(sample.values, sample.lower)
    if sample.lower is None or np.array_equal(sample.lower, sample.values):
        require_variation(sample)
        return sample._replace(lower=None)
    return sample


def column_names(sample: Sample) -> tuple[str, ...]:
    return sample.columns or tuple(f"u{j + 1}" for j in range(sample.values.shape[1]))


def looks_like_ranks(sample: Sample) -> bool:
    """Average ranks are multiples of 1 / (2 (n + 1))."""
    steps = 2.0 * (len(sample.values) + sample.dropped + 1)
    scaled = steps * sample.values[:64].astype(np.float64)
    slack = min(0.1, 4.0 * steps * np.finfo(sample.values.dtype).eps + 1e-6)
    return bool(np.abs(scaled - np.round(scaled)).max() <= slack)


def ranking_notes(sample: Sample) -> tuple[str, ...]:
    """For a covariance that takes the margins as known."""
    if not looks_like_ranks(sample):
        return ()
    return ('These are ranks, and the standard errors ignore the ranking. For ones that allow for it, use cov="rank".',)
