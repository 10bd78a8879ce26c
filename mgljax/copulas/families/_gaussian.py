"""The Gaussian copula."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...special._fusion import sum_coordinates
from ...special._normal import normal_logit_cdf, normal_quantile
from ...special._rectangle import Limits, finite_limits, log_rectangle
from ._correlation import apply
from ._elliptical import Elliptical


class Gaussian(Elliptical):
    """The copula of a normal vector, with one correlation ``rho`` for all pairs or a full matrix ``corr``.

    ``rho`` lies strictly between -1/(dim - 1) and 1. Neither tail is dependent.
    """

    def __init__(self, rho: ArrayLike | None = None, dim: int | None = None, *, corr: ArrayLike | None = None) -> None:
        self._initialise_correlation(rho, corr, dim)

    @classmethod
    def prepare(cls, z: Array) -> Array:
        return normal_quantile(z)

    def log_density(self, prepared: Any) -> Array:
        form, log_determinant = self._form(prepared)
        return 0.5 * (sum_coordinates(prepared * prepared) - form - log_determinant)

    def rosenblatt_logits(self, z: Array) -> Array:
        return jnp.concatenate([z[:1], normal_logit_cdf(apply(self._factors()[1], normal_quantile(z))[1:])])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        return self.rosenblatt_logits(z)[index]

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        return jnp.concatenate([w[:1], normal_logit_cdf(apply(self._factors()[0], normal_quantile(w))[1:])])

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        z, unbounded = finite_limits(lower, upper)
        return log_rectangle(self._pair_correlation(), Limits(normal_quantile(z), jnp.zeros_like(z), unbounded))

    def _innovation_quantile(self, earlier: Array, z: Array, squares: Array) -> Array:
        return normal_quantile(z)

    def _innovation_cdf(self, earlier: Array, x: Array, squares: Array) -> Array:
        return normal_logit_cdf(x)

    def _spearman_rho(self, like: Array) -> Array:
        return (6.0 / math.pi) * jnp.arcsin(0.5 * self._pair_correlation())

    def tail_indices(self) -> tuple[Array, Array]:
        zero = jnp.zeros_like(self._pair_correlation())
        return zero, zero
