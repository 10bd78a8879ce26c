"""What a family implements, and the generic routes for all that it leaves out.

Kernels see a copula in its family's own orientation, and each coordinate as the logit
z = log(u / (1 - u)). That one number carries both u and 1 - u, so a reflection is a change of sign and
loses neither tail. Coordinates lie on the first axis and rows on the last, where they vectorise; a
parameter's last axis is the row too, or 1 if the rows share it.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base._links import Link
from ..base._parametric import Parametric
from ..special._elementary import log_probability_between, log_sigmoid
from ..special._fusion import stored
from ..special._quadrature import log_integral
from ..special._random import random_logits
from ..special._roots import increasing_root
from ._cells import Cell, orthant, reflect

# A logistic tail this long holds under 1e-19 of the mass.
LOGIT_MARGIN = 44.0


def log_uniform_density(z: Array) -> Array:
    """du / dz on the log scale."""
    return log_sigmoid(z) + log_sigmoid(-z)


class Kernels(Parametric):
    """A family must give ``_parameters``, ``_log_density``, ``_rosenblatt`` and ``_tail_dependence``.

    To be fitted, it also gives ``_links`` and ``_start``.
    """

    dim: int
    _exchangeable: bool = True
    _finite_at_zero: ClassVar[bool] = False
    _boxes_in_any_dim: ClassVar[bool] = False
    _max_dim: ClassVar[float] = math.inf
    _regressed: ClassVar[int] = 0

    @classmethod
    def _links(cls, dim: int) -> dict[str, Link]:
        """Each scalar parameter's link, in the constructor's order."""
        raise NotImplementedError

    @classmethod
    def _start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        """Rough natural parameters for data with this Kendall's tau."""
        raise NotImplementedError

    @classmethod
    def _attributes(cls, values: Sequence[Array], dim: int) -> dict[str, Any]:
        """The leaves, from one natural value per link."""
        return dict(zip(cls._links(dim), values, strict=True))

    @classmethod
    def _cost(cls, dim: int) -> int:
        """About how many elements one row's density works on."""
        return dim

    @classmethod
    def _prepare(cls, z: Array) -> Any:
        """Whatever the density needs of the data alone. A fit computes it once."""
        return z

    def _log_density(self, prepared: Any) -> Array:
        raise NotImplementedError

    def _rosenblatt(self, z: Array) -> Array:
        """Each coordinate's conditional cdf given those before it, from logits to logits."""
        raise NotImplementedError

    def _tail_dependence(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _margin(self, indices: tuple[int, ...]) -> Self:
        """The copula of these coordinates, in this order."""
        return self._replace(dim=len(indices))

    def _conditional(self, z: Array, index: Array | int) -> Array:
        return self._rosenblatt(z)[index]

    def _inverse_rosenblatt(self, w: Array) -> Array:
        def solve(z: Array, index: Array) -> tuple[Array, None]:
            def with_value(value: Array) -> Array:
                return jnp.where(jnp.arange(self.dim)[:, None] == index, value[None], z)

            root = increasing_root(lambda value: self._conditional(with_value(value), index) - w[index], w[index])
            return with_value(root), None

        return lax.scan(solve, w, jnp.arange(1, self.dim))[0]

    def _sample(self, key: Array, rows: int, dtype: Any) -> Array:
        return self._inverse_rosenblatt(random_logits(key, (self.dim, rows), dtype))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """The log-cdf at z of the copula with the marked coordinates reflected."""
        self._require_pair("cdf")
        cell = reflect(orthant(z, jnp.asarray(False)), signs)
        return self._log_rectangle(cell.lower, cell.upper)

    def _require_pair(self, operation: str) -> None:
        if self.dim != 2:
            raise NotImplementedError(
                f"{type(self).__name__} has no {operation} in dimension {self.dim}, only in dimension 2. "
                "MGL, survival MGL and MGB2 work in any dimension."
            )

    def _log_box(self, cell: Cell, several: bool) -> Array:
        """The log-density of a cell's exact coordinates plus the conditional log-probability of the rest.

        ``several`` says whether any row has more than one interval, which takes a quadrature.
        """
        self._require_pair("likelihood for intervals")
        first_exact, second_exact = cell.exact
        if self._exchangeable:
            lower, upper = (jnp.where(first_exact[None], limit, limit[::-1]) for limit in (cell.lower, cell.upper))
            one_interval = self._log_interval(upper[0], lower[1], upper[1])
        else:
            one_interval = jnp.where(
                first_exact,
                self._log_interval(cell.upper[0], cell.lower[1], cell.upper[1]),
                self._margin((1, 0))._log_interval(cell.upper[1], cell.lower[0], cell.upper[0]),
            )
        both_exact = first_exact & second_exact
        density = self._log_density(self._prepare(jnp.where(both_exact[None], cell.upper, 0.0)))
        value = jnp.where(both_exact, density, one_interval)
        if not several:
            return value
        any_exact = (first_exact | second_exact)[None]
        rectangle = self._log_rectangle(jnp.where(any_exact, -1.0, cell.lower), jnp.where(any_exact, 1.0, cell.upper))
        return jnp.where(any_exact[0], value, rectangle)

    def _log_interval(self, given: Array, lower: Array, upper: Array) -> Array:
        """log P(lower < Z_2 <= upper | Z_1 = given)."""
        limits = jax.vmap(lambda limit: self._conditional(jnp.stack([given, limit]), 1))(jnp.stack([lower, upper]))
        return log_probability_between(*stored(limits))

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        """Integrate the conditional probability: all terms are positive, so tails keep their digits."""

        def integrand(given: Array, arguments: tuple[Kernels, Array, Array]) -> Array:
            copula, low, high = arguments
            return log_uniform_density(given) + jax.vmap(copula._log_interval, (0, None, None))(given, low, high)

        limits = jnp.abs(jnp.concatenate([lower, upper]))
        reach = LOGIT_MARGIN + jnp.max(jnp.where(limits < 1e6, lax.stop_gradient(limits), 0.0), axis=0)
        start, stop = jnp.clip(lower[0], -reach, reach), jnp.clip(upper[0], -reach, reach)
        return log_integral(integrand, (self, lower[1], upper[1]), start, stop)

    def _square_integral(self, log_integrand: Any, like: Array) -> Array:
        """The integral over the unit square of exp(log_integrand(copula, z)), for z of shape (2, rows)."""
        reach = jnp.full_like(like, LOGIT_MARGIN)

        def inner(second: Array, arguments: tuple[Kernels, Array]) -> Array:
            copula, first = arguments
            return log_uniform_density(second) + jax.vmap(lambda s: log_integrand(copula, jnp.stack([first, s])))(
                second
            )

        def outer(first: Array, copula: Kernels) -> Array:
            inner_integral = jax.vmap(lambda f: log_integral(inner, (copula, f), -reach, reach, panels=20))
            return log_uniform_density(first) + inner_integral(first)

        return jnp.exp(log_integral(outer, self, -reach, reach, panels=12))

    def _kendall_tau(self, like: Array) -> Array:
        def both_conditionals(copula: Kernels, z: Array) -> Array:
            return log_sigmoid(copula._conditional(z, 1)) + log_sigmoid(copula._margin((1, 0))._conditional(z[::-1], 1))

        return 1.0 - 4.0 * self._square_integral(both_conditionals, like)

    def _spearman_rho(self, like: Array) -> Array:
        def weighted_conditional(copula: Kernels, z: Array) -> Array:
            return log_sigmoid(-z[0]) + log_sigmoid(copula._conditional(z, 1))

        return 12.0 * self._square_integral(weighted_conditional, like) - 3.0
