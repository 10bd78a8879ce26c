"""This module computes the linear correlation of two laws that a Gaussian or t copula joins, and inverts that.

An elliptical pair with the parameter rho = cos(angle) is (R cos(T), R cos(T - angle)), with T uniform on the circle and
R independent of it. Given R, each line is an even periodic function of T, so their covariance is a cosine series in
the angle. Its coefficients are the products of the lines' own Fourier coefficients, averaged over R. So each law is
evaluated once, for all its pairs and all values of rho. Spearman's rho is the case of uniform laws.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

# This gives a law's quantiles at an array of logits.
Quantiles: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The half circle has so many midpoints. For a smooth law the error is then below 1e-7, and for counts about 1e-4.
_ANGLES = 512
# The radius of the same rank in a normal pair is softplus(s) times this, at steps of s that start here. So the nodes
# are evenly spaced far out, and crowd towards 0, where the trapezoidal rule would otherwise lose its order.
_RADIUS_SCALE = 0.25
_RADIUS_STEP = 0.2
_FIRST_RADIUS_ARGUMENT = -9.0
# Radii are taken in blocks, until one adds less than this share to a law's variance. The last block ends at a normal
# radius of 34, whose probability is 1e-255.
_RADII_PER_BLOCK = 33
_MOST_BLOCKS = 22
_NEGLIGIBLE_SHARE = 1e-8
# The first blocks reach a probability of 1e-8, and are always taken, since a rare loss shows only there.
_LEAST_BLOCKS = 5
# Student's quantiles are held below exp of this, which matters only at degrees of freedom far below 1.
_LARGEST_LOG_RADIUS = 345.0
# Each step halves the range of the angle, which ends within 1e-12.
_BISECTIONS = 42


def _block_of_logits(block: int, df: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a coordinate's logits at a block of radii and at all angles, and the probability of each radius."""
    from scipy import special

    s = _FIRST_RADIUS_ARGUMENT + _RADIUS_STEP * (block * _RADII_PER_BLOCK + np.arange(_RADII_PER_BLOCK))
    radii = _RADIUS_SCALE * np.logaddexp(0.0, s)
    probabilities = radii * np.exp(-0.5 * radii**2) * _RADIUS_SCALE * special.expit(s) * _RADIUS_STEP
    if df is not None:
        radii = np.sqrt(df * np.expm1(np.minimum(radii**2 / df, 2.0 * _LARGEST_LOG_RADIUS)))
    # The second quarter of the circle mirrors the first.
    x = radii[:, None] * np.cos(math.pi * (np.arange(_ANGLES // 2) + 0.5) / _ANGLES)
    upper_tail = np.maximum(special.ndtr(-x) if df is None else special.stdtr(df, -x), np.finfo(float).tiny)
    z = np.log1p(-upper_tail) - np.log(upper_tail)
    return np.concatenate([z, -z[:, ::-1]], axis=1), probabilities


class CosineSeries:
    """This gives the linear correlation of any two of some laws, as a function of their copula's parameter."""

    def __init__(self, laws: list[Quantiles], df: float | None) -> None:
        """Expand each law, under the t copula with this df or, for None, the Gaussian copula."""
        self._df = df
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        self._coefficients = [self._expanded(law) for law in laws]

    def _block(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``_block_of_logits``, which all laws share."""
        if block == len(self._blocks):
            self._blocks.append(_block_of_logits(block, self._df))
        return self._blocks[block]

    def _expanded(self, law: Quantiles) -> np.ndarray:
        """Return a standardised law's Fourier coefficients at each radius, times the root of that one's probability."""
        from scipy import fft

        median = law(np.zeros(1))
        blocks = []
        root_probabilities = []
        second_moment = 0.0
        for block in range(_MOST_BLOCKS):
            z, probabilities = self._block(block)
            roots = np.sqrt(probabilities)[:, None]
            values = roots * (law(z.ravel()).reshape(z.shape) - median)
            if not np.isfinite(values).all():  # The law's quantiles have run out of digits.
                break
            blocks.append(values)
            root_probabilities.append(roots)
            second_moment += np.sum(values**2)
            if block + 1 >= _LEAST_BLOCKS and np.sum(values**2) < _NEGLIGIBLE_SHARE * second_moment:
                break
        values = np.concatenate(blocks)
        roots = np.concatenate(root_probabilities)
        centred = values - roots * np.sum(roots * values) / (_ANGLES * np.sum(roots**2))
        return np.asarray(fft.dct(centred / np.linalg.norm(centred), norm="ortho"))

    def of_pair(self, first: int, second: int) -> np.ndarray:
        """Return the coefficients of cos(0), cos(angle), cos(2 angle)... in the correlation of two of the laws."""
        radii = min(len(self._coefficients[first]), len(self._coefficients[second]))
        return np.einsum("rm,rm->m", self._coefficients[first][:radii], self._coefficients[second][:radii])


def correlations_at(series: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Return each pair's correlation at its parameter. A series is a column, and is Chebyshev's in rho."""
    return np.polynomial.chebyshev.chebval(rho, series, tensor=False)


def parameters_for(series: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the parameter at which each pair has its correlation, which rises with the parameter."""
    low = np.full(correlations.shape, -1.0)
    high = np.full(correlations.shape, 1.0)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        is_too_low = correlations_at(series, middle) < correlations
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return 0.5 * (low + high)
