"""This module holds the checks and the linear algebra of the elliptical copulas' correlation matrix R.

R has one exchangeable rho off its diagonal, which gives closed forms, or else is a full matrix. Except in
``check_matrix``, which sees the user's argument, a matrix has shape (dim, dim, rows or 1).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._checks import Domain, Real, array_library, is_traced
from ...base._parametric import Constraint
from ...base._types import AnyArray, SomeArray
from ...special._elementary import log, log1p, reciprocal
from ...special._fusion import sum_coordinates

# A matrix that was computed from another has a diagonal and a symmetry that are right to a few roundings.
_ROUNDINGS_ALLOWED = 100
_SINGLE_TOLERANCE = _ROUNDINGS_ALLOWED * float(np.finfo(np.float32).eps)
# A Cholesky factorisation succeeds if no eigenvalue is below a few roundings for each coordinate.
_ROUNDINGS_OF_LEAST_EIGENVALUE = 8.0
# Up to this dimension a matrix is applied by elementwise products, and above it by a matrix product.
_LARGEST_ELEMENTWISE_DIM = 4

CORRELATION_ENTRY = Domain(lambda entry: abs(entry) <= 1 + _SINGLE_TOLERANCE, "lie in [-1, 1]", 0.0)


def least_rho(dim: int) -> float:
    """Return the negative rho at which an exchangeable matrix becomes singular."""
    return -1.0 / (dim - 1)


def rho_domain(dim: int) -> Domain:
    """Return the values of rho for which an exchangeable matrix is positive definite."""
    low = least_rho(dim)
    return Domain(lambda rho: (rho > low) & (rho < 1), f"lie strictly between {low:.6g} and 1 in dimension {dim}", 0.0)


def check_matrix(corr: AnyArray) -> None:
    """Raise a ``ValueError`` unless the last two axes hold correlation matrices. A trace shows only the shape."""
    if np.ndim(corr) < 2 or corr.shape[-1] != corr.shape[-2]:
        raise ValueError(
            f"corr must be a square matrix, but its shape is {np.shape(corr)}. For one correlation, give rho."
        )
    if is_traced(corr):
        return
    matrices = np.asarray(corr)
    tolerance = _ROUNDINGS_ALLOWED * np.finfo(matrices.dtype).eps
    if np.any(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1) - 1) > tolerance):
        raise ValueError("corr must have ones on its diagonal. Divide a covariance matrix by its standard deviations.")
    if np.any(np.abs(matrices - matrices.swapaxes(-1, -2)) > tolerance):
        raise ValueError("corr must be symmetric.")
    if not np.isfinite(matrices).all():
        return  # The check of ``CORRELATION_ENTRY`` names the entry.
    smallest = np.linalg.eigvalsh(matrices).min()
    if smallest <= 0:
        raise ValueError(
            f"corr must be positive definite, but its smallest eigenvalue is {smallest:.3g}. "
            "mgljax.correlation(corr, 'linear', repair=True) gives the nearest matrix that is."
        )


def _identity_like(corr: AnyArray) -> np.ndarray:
    """Return the identity matrix, with axes that broadcast against the rows of ``corr``."""
    row_axes = (1,) * (corr.ndim - 2)
    return np.eye(len(corr), dtype=corr.dtype).reshape(*corr.shape[:2], *row_axes)


def _is_positive_definite(corr: Real) -> AnyArray:
    """Return whether each symmetric matrix with a unit diagonal is positive definite."""
    if len(corr) == 2:
        return abs(corr[0, 1]) < 1
    if is_traced(corr):
        factors = jnp.linalg.cholesky(jnp.moveaxis(lax.stop_gradient(corr), (0, 1), (-2, -1)))
        return factors[..., -1, -1] > 0  # A failure at any pivot leaves NaN in the last.
    return np.linalg.eigvalsh(np.moveaxis(corr, (0, 1), (-2, -1)))[..., 0] > 0


def _is_correlation_matrix(corr: Real) -> AnyArray:
    """Return which matrices ``check_matrix`` would accept."""
    library = array_library(corr)
    with np.errstate(invalid="ignore", over="ignore"):
        # A matrix in single precision arrives here in double precision if the points are, but keeps its rounding.
        was_single = (corr.astype(np.float32).astype(corr.dtype) == corr).all(axis=(0, 1))
        unit_transpose = library.where(_identity_like(corr) == 1, 1.0, corr.swapaxes(0, 1))
        error = abs(corr - unit_transpose).max(axis=(0, 1))
    tolerance = _ROUNDINGS_ALLOWED * float(np.finfo(corr.dtype).eps)
    has_the_form = (error <= tolerance) | (was_single & (error <= _SINGLE_TOLERANCE))
    return has_the_form & _is_positive_definite(_as_correlation_matrix(corr, has_the_form))


def _as_correlation_matrix(corr: SomeArray, is_valid: AnyArray) -> SomeArray:
    """Return the mean of the two triangles around a diagonal of ones, or the identity in place of a bad matrix.

    So every operation has a symmetric gradient with a diagonal of zeros, and a step along it keeps the form.
    """
    identity = _identity_like(corr)
    entries = array_library(corr, is_valid).where((identity == 0) & is_valid[None, None], corr, identity)
    return 0.5 * (entries + entries.swapaxes(0, 1))


CORRELATION_MATRIX = Constraint(_is_correlation_matrix, _as_correlation_matrix)


def cholesky(corr: Array) -> Array:
    """Return the lower Cholesky factor of each row's matrix."""
    return jnp.moveaxis(jnp.linalg.cholesky(jnp.moveaxis(corr, -1, 0)), 0, -1)


def invert_triangle(factor: Array) -> Array:
    """Return the inverse of each row's lower triangular matrix."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return jax.vmap(lambda lower: jax.scipy.linalg.solve_triangular(lower, identity, lower=True), -1, -1)(factor)


def matrix_times(matrix: Array, vectors: Array) -> Array:
    """Return each row's matrix times its vector, for vectors of shape (dim, rows)."""
    is_shared = matrix.shape[-1] == 1
    if is_shared and len(matrix) > _LARGEST_ELEMENTWISE_DIM:
        return jnp.matmul(matrix[..., 0], vectors, precision="highest")
    return jnp.sum(matrix * vectors[None], axis=1)


def exchangeable_factors(rho: Array, dim: int) -> tuple[Array, Array]:
    """Return the Cholesky factor of an exchangeable matrix, and its inverse, in closed form.

    Given k earlier coordinates, the next has a regression coefficient of rho / (1 + (k - 1) rho) on each of them.
    """
    k = np.arange(dim, dtype=rho.dtype)[:, None]
    rho = rho[None]
    shrinkage = reciprocal(1.0 + (k - 1.0) * rho)
    residual_sd = jnp.sqrt((1.0 - rho) * (1.0 + k * rho) * shrinkage)
    inverse_sd = reciprocal(residual_sd)

    is_below = np.tri(dim, k=-1, dtype=bool)[:, :, None]
    is_diagonal = np.eye(dim, dtype=bool)[:, :, None]
    factor_below = (rho * (1.0 - rho) * shrinkage * inverse_sd)[None]
    factor = jnp.where(is_below, factor_below, jnp.where(is_diagonal, residual_sd[None], 0.0))
    inverse_below = -rho * shrinkage[:, None] * inverse_sd[:, None]
    inverse = jnp.where(is_below, inverse_below, jnp.where(is_diagonal, inverse_sd[None], 0.0))
    return factor, inverse


def exchangeable_form(rho: Array, x: Array) -> tuple[Array, Array]:
    """Return x' R^-1 x and log det R for an exchangeable R, from its eigenvalues 1 - rho and 1 + (dim - 1) rho.

    The quadratic form is a sum of squares, so that nothing cancels as rho nears a limit.
    """
    dim = len(x)
    mean = sum_coordinates(x) * (1.0 / dim)
    around_mean = sum_coordinates((x - mean[None]) ** 2) * reciprocal(1.0 - rho)
    along_mean = dim * mean * mean * reciprocal(1.0 + (dim - 1) * rho)
    return around_mean + along_mean, (dim - 1) * log1p(-rho) + log1p((dim - 1) * rho)


def matrix_form(corr: Array, x: Array) -> tuple[Array, Array]:
    """Return x' R^-1 x and log det R for a full matrix R."""
    factor = cholesky(corr)
    whitened = matrix_times(invert_triangle(factor), x)
    return jnp.sum(whitened**2, axis=0), 2.0 * jnp.sum(log(jnp.diagonal(factor)), axis=-1)


def _lower_triangle(stacked: Real, dim: int) -> Real:
    """Return the matrix that has these pairs (i, j), in row order, at its entries (j, i), and zeros elsewhere."""
    # Position 0 holds the zero for all other entries.
    positions = np.zeros((dim, dim), int)
    positions.T[np.triu_indices(dim, 1)] = 1 + np.arange(len(stacked))
    library = array_library(stacked)
    return library.concatenate([library.zeros_like(stacked[:1]), stacked])[positions]


def matrix_of_pairs(stacked: Real, dim: int) -> Real:
    """Return the symmetric matrix with a unit diagonal whose pairs (i, j), in row order, have these entries."""
    lower = _lower_triangle(stacked, dim)
    return lower + lower.swapaxes(0, 1) + _identity_like(lower)


def from_partial_correlations(stacked: Array, dim: int) -> Array:
    """Return the matrix whose pairs (i, j), in row order, have these correlations given the coordinates before i.

    Any values between -1 and 1 give a positive definite matrix, which is why a fit works with them.
    """
    partials = _lower_triangle(stacked, dim)
    # An entry of the Cholesky factor is its partial correlation times the root of the variance still unexplained.
    log_unexplained = jnp.log1p(-partials * partials)
    identity = _identity_like(partials)
    factor = (partials + identity) * jnp.exp(0.5 * (jnp.cumsum(log_unexplained, axis=1) - log_unexplained))
    return jnp.where(identity == 1, 1.0, jnp.einsum("ik...,jk...->ij...", factor, factor, precision="highest"))


def _least_eigenvalue(dim: int, dtype: DTypeLike) -> float:
    """Return an eigenvalue that rounding, in a matrix of this dimension, cannot turn into 0."""
    return _ROUNDINGS_OF_LEAST_EIGENVALUE * dim * float(np.finfo(dtype).eps)


def definite_matrix(stacked: Real, dim: int) -> Real:
    """Return ``from_partial_correlations``, drawn towards the identity by just enough to be definite as floats.

    Many large partial correlations together give a matrix that is singular up to rounding.
    """
    matrix = from_partial_correlations(stacked, dim)
    identity = _identity_like(matrix)
    shrunk = jnp.where(identity == 1, 1.0, (1.0 - _least_eigenvalue(dim, matrix.dtype)) * matrix)
    return shrunk if is_traced(shrunk) else np.asarray(shrunk)


def partials_of_definite_matrix(corr: Real) -> Real:
    """Invert ``definite_matrix``. A matrix that is nearer to singular than that allows is inverted as it stands."""
    library = array_library(corr)
    dim = len(corr)
    matrices = library.moveaxis(corr, (0, 1), (-2, -1))
    least = _least_eigenvalue(dim, corr.dtype)
    eigenvalues = library.linalg.eigvalsh(lax.stop_gradient(matrices) if is_traced(corr) else matrices)
    shrinkage = library.where(eigenvalues[..., :1, None] > 2.0 * least, least, 0.0).astype(corr.dtype)
    factor = library.linalg.cholesky((matrices - shrinkage * np.eye(dim, dtype=corr.dtype)) / (1.0 - shrinkage))
    # The variance still unexplained is summed from the diagonal backwards, so that it is no difference from 1.
    unexplained = library.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1]
    first, second = np.triu_indices(dim, 1)
    return library.moveaxis(factor[..., second, first] / library.sqrt(unexplained[..., second, first]), -1, 0)
