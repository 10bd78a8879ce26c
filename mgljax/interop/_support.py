"""This module holds the range of a ``Joint``'s columns, and the map from real vectors onto it that samplers need."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..base._checks import common_dtype
from ..margins._margin import has_atoms
from ..models._joint import Joint, laws_of


def columns_with_atoms(model: Joint) -> tuple[str, ...]:
    """Return the columns that may give a single value a probability."""
    return tuple(column for column, law in zip(model.columns, laws_of(model), strict=True) if has_atoms(law))


def require_no_atoms(columns: tuple[str, ...]) -> None:
    """Refuse to map real numbers onto these columns, if there are any, as a gradient cannot move between atoms."""
    if columns:
        raise NotImplementedError(
            f"No smooth map reaches the counts, zeros or other atoms of {', '.join(columns)}, so a sampler cannot "
            "move them. Give their values as observed."
        )


class Ranges(NamedTuple):
    """These are the ends of the columns' ranges, of shape (..., dim). An end may be infinite, and may be traced."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: Joint) -> Self:
        """Return the ranges of a model's margins."""
        dtype = common_dtype(*jax.tree.leaves(model))
        supports = [law.support() for law in laws_of(model)]
        ends = jnp.broadcast_arrays(*(jnp.asarray(end, dtype) for support in supports for end in support))
        return cls(jnp.stack(ends[::2], axis=-1), jnp.stack(ends[1::2], axis=-1))

    def contains(self, y: Array) -> Array:
        """Tell for each row whether all its values lie within their ranges."""
        return jnp.all((y >= self.lower) & (y <= self.upper), axis=-1)

    def _finite_ends(self) -> tuple[Array, Array, Array, Array]:
        """Return which lower and upper ends are finite, and both ends with harmless numbers for the others."""
        has_lower = jnp.isfinite(self.lower)
        has_upper = jnp.isfinite(self.upper)
        return has_lower, has_upper, jnp.where(has_lower, self.lower, 0.0), jnp.where(has_upper, self.upper, 0.0)

    def constrained(self, x: Array) -> Array:
        """Map real vectors into the ranges: by a logistic curve between two ends, and by exp beyond a single one."""
        has_lower, has_upper, lower, upper = self._finite_ends()
        # The inner choice keeps an overflow out of the derivative of a branch that is not taken.
        distance = jnp.exp(jnp.where(has_lower ^ has_upper, x, 0.0))
        between = lower + (upper - lower) * jax.nn.sigmoid(x)
        above_lower = jnp.where(has_upper, between, lower + distance)
        return jnp.where(has_lower, above_lower, jnp.where(has_upper, upper - distance, x))

    def unconstrained(self, y: Array) -> Array:
        """Invert ``constrained``."""
        has_lower, has_upper, lower, upper = self._finite_ends()
        log_from_lower = jnp.log(jnp.where(has_lower, y - lower, 1.0))
        log_from_upper = jnp.log(jnp.where(has_upper, upper - y, 1.0))
        return jnp.where(has_lower, log_from_lower - log_from_upper, jnp.where(has_upper, log_from_upper, y))

    def log_jacobian(self, x: Array) -> Array:
        """Return the log of the absolute determinant of the derivative of ``constrained``, for each row."""
        has_lower, has_upper, lower, upper = self._finite_ends()
        has_both = has_lower & has_upper
        between = jnp.log(jnp.where(has_both, upper - lower, 1.0)) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(has_both, between, jnp.where(has_lower | has_upper, x, 0.0)).sum(axis=-1)
