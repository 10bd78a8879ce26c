"""This module holds a column's positive values in order, from which its lower end and its threshold are chosen."""

import sys
from typing import NamedTuple

import numpy as np

from ...results._sample import Sample

# The density at the lower end is read from the spacing of so many of the least values.
_LOWEST_ROWS = 10
# The least value exceeds the true lower end by an exponential number of spacings, and so by more than this in 0.7%.
_MOST_SPACINGS = 5.0
# A lower end lies at least this share below the least value, so that the two differ in single precision too.
_LEAST_CLEARANCE = 1e-6


def roundest_between(low: float, high: float) -> float:
    """Return the number with the fewest digits between two others, and of several such the nearest to their middle."""
    middle = float(low + 0.5 * (high - low))
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, sys.float_info.dig + 1))
    return next((candidate for candidate in candidates if low <= candidate <= high), middle)


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the least of some sorted values at which their weighted cdf reaches each level."""
    cumulative_weights = np.cumsum(weights, dtype=np.float64)
    return np.asarray(values[np.searchsorted(cumulative_weights, levels * cumulative_weights[-1])])


class Amounts(NamedTuple):
    """These are the rows of one column that have a weight and a positive value, from the least to the largest."""

    values: np.ndarray
    weights: np.ndarray
    is_censored: np.ndarray
    bounds: np.ndarray  # A row was seen because its value exceeds this, which is 0 if it has no positive bound.
    positive_share: float  # This is their share of the weight of all rows.

    @classmethod
    def of(cls, sample: Sample) -> "Amounts":
        """Return the positive values of a sample of one column."""
        y = sample.values[:, 0].astype(np.float64)
        weights = sample.weights.astype(np.float64)
        rows = np.flatnonzero((y > 0) & (weights > 0))
        rows = rows[np.argsort(y[rows], kind="stable")]
        bounds = np.zeros(len(rows)) if sample.truncated is None else np.maximum(sample.truncated[rows, 0], 0.0)
        positive_share = float(weights[rows].sum() / weights.sum())
        return cls(y[rows], weights[rows], sample.flags[rows, 0], bounds.astype(np.float64), positive_share)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of the values as they were recorded."""
        return weighted_quantiles(self.values, self.weights, levels)

    def excesses(self, threshold: float) -> "Amounts":
        """Return the amounts by which values, and any bounds, exceed a threshold."""
        rows = slice(int(np.searchsorted(self.values, threshold, "right")), None)
        bounds = np.maximum(self.bounds[rows] - threshold, 0.0)
        return Amounts(self.values[rows] - threshold, self.weights[rows], self.is_censored[rows], bounds, 1.0)

    @property
    def declared_end(self) -> float:
        """Return the bound that every row had to exceed, which is 0 if some row has none."""
        return float(self.bounds.min())

    def lowest_rows(self) -> int:
        """Return how many rows show the density at the lower end. They end with a whole tie, before the last row."""
        last_value = self.values[min(_LOWEST_ROWS, len(self.values)) - 1]
        return min(int(np.searchsorted(self.values, last_value, "right")), len(self.values) - 1)

    def estimated_end(self) -> float:
        """Return the roundest number below the least value at which the values may well have been cut off.

        The least value itself would give its own row a probability of 0, and make any smaller new value impossible.
        """
        least = self.values[0]
        rows = self.lowest_rows()
        spacing = (self.values[rows] - least) / max(rows, 1)
        reach = np.clip(_MOST_SPACINGS * spacing / least, 10.0 * _LEAST_CLEARANCE, 0.5)
        return roundest_between(least * (1.0 - reach), least * (1.0 - _LEAST_CLEARANCE))
