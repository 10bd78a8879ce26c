"""This module finds the correlation matrix that is nearest to a symmetric one, in the sum of squared differences.

The method is Higham's: project in turn onto the positive definite matrices and onto those with a unit diagonal, with
Dykstra's correction, without which the result would be a correlation matrix but not the nearest.
"""

import numpy as np

# The nearest matrix is singular, and a copula needs a density. This bound on the eigenvalues moves an entry by about as
# much, and leaves a Cholesky factor in single precision.
_LEAST_EIGENVALUE = 1e-6
# Convergence is linear, and takes some hundreds of steps for a large matrix that is far from definite.
_MOST_STEPS = 10_000
_TOLERANCE = 1e-11


def _with_bounded_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Return the nearest symmetric matrix whose eigenvalues are at least the bound."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ eigenvectors.T


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """Return the nearest positive definite matrix with ones on its diagonal."""
    # The correction is kept within the matrix. The second projection changes only the diagonal, so that alone moves.
    corrected = np.array(matrix, np.float64)
    for _ in range(_MOST_STEPS):
        definite = _with_bounded_eigenvalues(corrected)
        shortfall = 1.0 - np.diagonal(definite)
        if np.abs(shortfall).max() < _TOLERANCE:
            break
        corrected += np.diag(shortfall)
    # Scaling, unlike setting the diagonal, keeps the matrix definite.
    scales = np.sqrt(np.diagonal(definite))
    nearest = 0.5 * (definite + definite.T) / np.outer(scales, scales)
    np.fill_diagonal(nearest, 1.0)
    return nearest
