"""This module holds the Gaussian copula, the elliptical family whose innovations are independent standard normals."""

import math

import jax.numpy as jnp
from jax import Array

from ...base._types import Numbers
from ...special._elementary import reciprocal
from ...special._fusion import sum_coordinates
from ...special._normal import normal_logit_cdf, normal_quantile
from ...special._rectangle import Limits, finite_limits, log_rectangle
from ._correlation import matrix_times
from ._elliptical import Elliptical


class Gaussian(Elliptical):
    """This is the copula of a normal vector, with one correlation for all pairs or a full matrix R.

        c(u) = exp(-(x' R^-1 x - x' x) / 2) / sqrt(det R),  where x_j is the standard normal quantile at u_j

    A correlation of 0 is independence, and it tends to comonotonicity as rho nears 1. A pair's Kendall's tau is
    (2 / pi) asin(rho), and its Spearman's rho is (6 / pi) asin(rho / 2). Neither tail is dependent.

    Args:
        rho: The correlation of every pair, strictly between -1/(dim - 1) and 1. An array gives each row a value.
        dim: The number of coordinates. By default it is 2, or the size of ``corr``.
        corr: In place of ``rho``, a positive definite correlation matrix. Leading axes broadcast against rows.
            A data frame, or a result of ``mgljax.correlation``, may also come first, and gives the ``names``.

    Raises:
        TypeError: Unless exactly one of ``rho`` and ``corr`` is given.
        ValueError: If ``rho`` is out of range, or ``corr`` is not a correlation matrix of this dimension.

    References:
        statsmodels, ``GaussianCopula``, has the same copula and tau. Its ``corr`` stands for both of our arguments.
    """

    def __init__(self, rho: Numbers | None = None, dim: int | None = None, *, corr: Numbers | None = None) -> None:
        """Check and keep the correlation and the dimension."""
        self._initialise_correlation(rho, corr, dim)

    @classmethod
    def prepare(cls, z: Array) -> Array:
        """Return the normal scores x."""
        return normal_quantile(z)

    def log_density(self, prepared: Array) -> Array:
        x = prepared
        quadratic_form, log_determinant = self._quadratic_form(x)
        return 0.5 * (sum_coordinates(x * x) - quadratic_form - log_determinant)

    def rosenblatt_logits(self, z: Array) -> Array:
        first_level = z[:1]
        _, whitening = self._cholesky_factors()
        innovations = matrix_times(whitening, normal_quantile(z))
        return jnp.concatenate([first_level, normal_logit_cdf(innovations[1:])])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        if self.dim > 2:
            return self.rosenblatt_logits(z)[index]
        first, second = normal_quantile(z)
        rho = self._pair_correlation()
        # As a product, 1 - rho^2 keeps its digits near either limit.
        return normal_logit_cdf((second - rho * first) * reciprocal(jnp.sqrt((1.0 - rho) * (1.0 + rho))))

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        first_coordinate = w[:1]
        factor, _ = self._cholesky_factors()
        x = matrix_times(factor, normal_quantile(w))
        return jnp.concatenate([first_coordinate, normal_logit_cdf(x[1:])])

    def _invert_scores(self, scores: Array) -> Array:
        factor, _ = self._cholesky_factors()
        return normal_logit_cdf(matrix_times(factor, scores))

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        z, is_unbounded = finite_limits(lower, upper)
        return log_rectangle(self._pair_correlation(), Limits(normal_quantile(z), jnp.zeros_like(z), is_unbounded))

    def _innovation_quantile(self, earlier_count: Array, z: Array, squares: Array) -> Array:
        return normal_quantile(z)

    def _innovation_cdf(self, earlier_count: Array, x: Array, squares: Array) -> Array:
        return normal_logit_cdf(x)

    def _spearman_rho(self, like: Array) -> Array:
        return (6.0 / math.pi) * jnp.arcsin(0.5 * self._pair_correlation())

    def tail_indices(self) -> tuple[Array, Array]:
        zero = jnp.zeros_like(self._pair_correlation())
        return zero, zero
