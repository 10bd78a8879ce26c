"""This module holds the independence copula, for which every operation of the contract has a closed form."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ...base._links import Link
from ...special._elementary import log_probability_between, log_sigmoid
from .._cells import Cell
from .._copula import Copula


class Independence(Copula):
    """This is the copula of independent variables, in any dimension. It has no parameter.

        C(u) = prod_j u_j

    Its density is 1. Kendall's tau, Spearman's rho and the dependence in both tails are 0.

    Args:
        dim: The number of coordinates, at least 2.

    References:
        statsmodels, ``distributions/copula/other_copulas.py``, has the same cdf and density.
    """

    radially_symmetric = True
    _finite_at_zero = True
    _finite_at_one = True
    _linear_on_faces = True
    _boxes_in_any_dim = True
    _has_rectangles = True

    def __init__(self, dim: int = 2) -> None:
        """Check and keep the dimension."""
        self._initialise(dim)

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {}

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return []

    def log_density(self, z: Array) -> Array:
        return jnp.zeros_like(z[0])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        return z[index]

    def rosenblatt_logits(self, z: Array) -> Array:
        return z

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        return w

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        return jnp.sum(log_sigmoid(z), axis=0)

    def _cdf_cost(self) -> int:
        return 1

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        """Return the log of the product of the intervals' widths. An exact coordinate has a density of 1."""
        return jnp.sum(jnp.where(cell.exact, 0.0, log_probability_between(cell.lower, cell.upper)), axis=0)

    def _kendall_tau(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def _spearman_rho(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def tail_indices(self) -> tuple[float, float]:
        return 0.0, 0.0
