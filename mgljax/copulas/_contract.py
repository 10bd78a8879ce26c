"""This module says what a copula family implements, and has generic routes for all that it leaves out.

Kernels see a copula in its family's own orientation, and each coordinate as the logit
z = log(u / (1 - u)). That one number carries both u and 1 - u, so a reflection is a change of sign and
loses neither tail. Coordinates lie on the first axis and rows on the last, where they vectorise; a
parameter's last axis is the row too, or 1 if the rows share it.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..base._links import Link, domain_of
from ..base._parametric import Parameter, Parametric
from ..base._types import PyTree
from ..runtime._settings import custom_jvp
from ..runtime._sharding import scan
from ..special._elementary import log_probability_between, log_sigmoid
from ..special._fusion import stored
from ..special._normal import normal_logit_cdf
from ..special._quadrature import log_integral
from ..special._random import random_logits
from ..special._roots import increasing_root
from ._cells import Cell, orthant, reflect

# A logistic tail this long holds under 1e-19 of the mass.
LOGIT_MARGIN = 44.0
# A logit of this size stands for the probability 0 or 1, and not for a point that the range of an integral must cover.
LEAST_FAR_LOGIT = 1e6
# An integral over the square has so many panels. The inner one meets the ridge along the diagonal, so it has more.
_INNER_PANELS = 20
_OUTER_PANELS = 12

Sampled = TypeVar("Sampled", bound="Kernels")


class Orthant(NamedTuple):
    """This is the probability of one of the four orthants that meet at a point, with its side of each logit."""

    probability: Array
    is_above_first: Array
    is_above_second: Array


def log_uniform_density(z: Array) -> Array:
    """Return log(du / dz), which is the log-density of a uniform variable's logit."""
    return log_sigmoid(z) + log_sigmoid(-z)


def reflected_by(turn: int, dim: int) -> tuple[bool, ...]:
    """Return which coordinates a rotation by so many degrees replaces by 1 - u."""
    return {90: (True, False), 270: (False, True)}.get(turn, (turn == 180,) * dim)


class Kernels(Parametric):
    """A family has to give the three abstract members, and if it is to be fitted, ``links`` and ``start``."""

    dim: int
    exchangeable: bool = True  # Swapping coordinates leaves the copula as it is.
    max_dim: ClassVar[float] = math.inf
    regressed: ClassVar[int] = 0  # This is the position, among the links, of the parameter that takes covariates.
    radially_symmetric: ClassVar[bool] = False  # A pair's rotation by 180 degrees is the same copula.
    takes_negative_dependence: ClassVar[bool] = False  # Its quarter turns are then not worth comparing.
    _turn: int  # The copula is rotated by so many degrees from the family's own orientation.
    # These say that the density has a finite limit where a coordinate is 0, or 1. Otherwise it is taken as 0 there.
    _finite_at_zero: ClassVar[bool] = False
    _finite_at_one: ClassVar[bool] = False
    _linear_on_faces: ClassVar[bool] = False  # The density is flat there, and each conditional cdf is its own argument.
    _boxes_in_any_dim: ClassVar[bool] = False  # The family has a likelihood for intervals beyond two dimensions.
    _has_orthants: ClassVar[bool] = False  # A pair gives ``_small_orthant``.
    _has_rectangles: ClassVar[bool] = False  # A pair has a quick way of its own to the probability of a rectangle.
    # A family that is built on a common factor draws it from so many normal scores. See ``logits_from_scores``.
    _factor_scores: ClassVar[int] = 0
    _has_gamma_factor: ClassVar[bool] = False  # That factor is smooth in its one score, and in the parameters.
    # This names a cheaper family with nearly the same likelihood, and maps its link-scale estimates to a start.
    _guide: ClassVar[tuple[str, Callable[[np.ndarray], np.ndarray]] | None] = None
    # If a sharp ridge or edge of the density may hold only some rows, this gives their share from the predictors.
    _ridge_share: ClassVar[Callable[..., np.ndarray] | None] = None

    @abstractmethod
    def log_density(self, z: PyTree) -> Array:
        """Evaluate the log-density. A family must give this.

        Args:
            z: Logits of shape (dim, rows), or whatever ``prepare`` makes of them.

        Returns:
            The log-density of the copula in each row.
        """

    @abstractmethod
    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Evaluate one coordinate's conditional cdf, given those before it. A family must give this.

        Args:
            z: Logits of shape (dim, rows).
            index: The coordinate, from 1 on. It may be traced.

        Returns:
            The logit of that cdf in each row. For a pair, the cdf is the h-function.
        """

    @abstractmethod
    def tail_indices(self) -> tuple[Array | float, Array | float]:
        """Give the tail dependence of a pair. A family must give this.

        Returns:
            The lower and the upper coefficient, each a number or one for each row.
        """

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        """Name the parameters and their ranges. A family must give this if it is to be fitted.

        Args:
            dim: The copula's dimension.

        Returns:
            Each parameter's ``Link`` by its name, in the constructor's order.

        Raises:
            NotImplementedError: If the family does not give it.
        """
        raise NotImplementedError(f"{cls.__name__} has no links, so it cannot be fitted.")

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        """Give a fit its starting values. A family must give this if it is to be fitted.

        Args:
            tau: An estimate of Kendall's tau, which may lie outside the family's range.
            dim: The copula's dimension.

        Returns:
            A rough value of each parameter, inside its range.

        Raises:
            NotImplementedError: If the family does not give it.
        """
        raise NotImplementedError(f"{cls.__name__} has no start, so it cannot be fitted.")

    @classmethod
    def other_starts(cls, tau: Array, dim: int) -> Sequence[Sequence[Array | float]]:
        """Give more starting values. A family may give this if its likelihood can have several maxima.

        Args:
            tau: An estimate of Kendall's tau.
            dim: The copula's dimension.

        Returns:
            A list of values like those of ``start``, which is empty by default.
        """
        return []

    @classmethod
    def cost(cls, dim: int) -> int:
        """Say how costly the density is, which sets how many rows are taken at once. A family may give this.

        Args:
            dim: The copula's dimension.

        Returns:
            About how many array elements one row's density works on.
        """
        return dim

    @classmethod
    def prepare(cls, z: Array) -> PyTree:
        """Work out what the density needs of the data alone, which a fit then does only once. A family may give this.

        Args:
            z: Logits of shape (dim, rows).

        Returns:
            The argument of ``log_density``: arrays with the rows on their last axis. By default it is ``z``.
        """
        return z

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        """Take the copula of some coordinates. A family that is not ``exchangeable`` must give this.

        Args:
            indices: The coordinates, in their new order.

        Returns:
            Their copula.

        Raises:
            NotImplementedError: If the family is not exchangeable, and does not give it.
        """
        if not self.exchangeable and indices != tuple(range(self.dim)):
            raise NotImplementedError(f"{type(self).__name__} is not exchangeable, so it must give select_coordinates.")
        return self._replace(dim=len(indices))

    def _reordered(self, order: Array) -> Self:
        """Return the copula with each row's coordinates in that row's order, which has shape (dim, rows)."""
        if not self.exchangeable:
            self._require_pair("likelihood for intervals")
        return self

    def _parameters(self) -> dict[str, Parameter]:
        """Return the range of each parameter, which by default is that of its link."""
        return {name: Parameter(domain_of(link)) for name, link in self.links(self.dim).items()}

    def _free_links(self) -> dict[str, Link]:
        return self.links(self.dim)

    @classmethod
    def _attributes(cls, values: Sequence[Array], dim: int) -> dict[str, PyTree]:
        """Return the model's leaves by name, from one value on the natural scale for each link."""
        return dict(zip(cls.links(dim), values, strict=True))

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        """Return whether the likelihood of rows with so many intervals needs an incomplete beta function.

        Its derivatives are then too long to be worth compiling for each likelihood, so the kernel is chained.
        """
        return False

    def _unsampled_parameters(self) -> dict[str, Array]:
        """Return, by name, the rows in which a parameter acts through draws by inversion that are too rare to be seen.

        The mean derivative of the other draws is then not that of an expectation, so it is marked as undefined.
        """
        return {}

    @property
    def _reflected(self) -> tuple[bool, ...]:
        """Return which coordinates are reflected from the family's own orientation."""
        return reflected_by(self._turn, self.dim)

    def rosenblatt_logits(self, z: Array) -> Array:
        """Evaluate ``conditional_logit`` for every coordinate. A family may give a quicker way.

        Args:
            z: Logits of shape (dim, rows).

        Returns:
            The logits of the Rosenblatt transform, in the same shape.
        """
        if self.dim == 2:
            return jnp.stack([z[0], self.conditional_logit(z, 1)])
        return jnp.concatenate([z[:1], lax.map(partial(self.conditional_logit, z), jnp.arange(1, self.dim))])

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        """Invert ``rosenblatt_logits``, by default by finding roots. A family may give a closed form.

        Args:
            w: The logits of the conditional probabilities, of shape (dim, rows).

        Returns:
            The logits of the point, in the same shape.
        """
        return self._solved_after(w, 1)

    def _completed_after(self, z: Array, known: int) -> Array:
        """Keep the first ``known`` coordinates, and turn the conditional levels in the others into coordinates."""
        if type(self).inverse_rosenblatt_logits is Kernels.inverse_rosenblatt_logits:
            # A known coordinate's level may round to 1, and could then not be turned back.
            return self._solved_after(z, known)
        levels = z[:1] if known == 1 else self.select_coordinates(tuple(range(known))).rosenblatt_logits(z[:known])
        return self.inverse_rosenblatt_logits(jnp.concatenate([levels, z[known:]]))

    def _solved_after(self, w: Array, known: int) -> Array:
        """Find the coordinates after the first ``known`` ones in turn, each as the root of its conditional cdf."""

        def solve(z: Array, index: Array) -> tuple[Array, None]:
            def with_value(value: Array) -> Array:
                return jnp.where(jnp.arange(self.dim)[:, None] == index, value[None], z)

            root = increasing_root(lambda value: self.conditional_logit(with_value(value), index) - w[index], w[index])
            return with_value(root), None

        return scan(solve, w, jnp.arange(known, self.dim))[0]

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw points, by default by inversion. A family may give a quicker way.

        Args:
            key: A JAX random key.
            rows: The number of draws.
            dtype: Their precision.

        Returns:
            Logits of shape (dim, rows).
        """
        return self.inverse_rosenblatt_logits(random_logits(key, (self.dim, rows), dtype))

    def _invert_scores(self, scores: Array) -> Array:
        """Turn independent standard normal scores, one for each coordinate, into logits by inversion."""
        return self.inverse_rosenblatt_logits(normal_logit_cdf(scores))

    def _log_factor(self, scores: Array) -> Array:
        """Return the log of the common factor, from ``_factor_scores`` independent standard normal scores."""
        raise NotImplementedError

    def _logits_given_factor(self, log_factor: Array, scores: Array) -> Array:
        """Return the logits of draws, from the log of their common factor and one more score for each coordinate."""
        raise NotImplementedError

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf at z, of the copula with the marked coordinates reflected."""
        self._require_pair("cdf")
        cell = reflect(orthant(z, jnp.asarray(False)), signs)
        return self._log_rectangle(cell.lower, cell.upper)

    def _require_pair(self, operation: str) -> None:
        """Refuse an operation whose generic route works only in two dimensions."""
        if self.dim != 2:
            raise NotImplementedError(
                f"{type(self).__name__} has no {operation} in dimension {self.dim}, only in dimension 2. "
                "MGL, survival MGL, MGB2, Clayton, Frank and Joe work in any dimension."
            )

    def _log_box(self, cell: Cell, counts: tuple[int, ...]) -> Array:
        """Return the log-density of a cell's exact coordinates, plus the conditional log-probability of the rest.

        ``counts`` are the numbers of intervals that a row may have, with 2 for several, which take a quadrature.
        """
        if not self._boxes_in_any_dim:
            self._require_pair("likelihood for intervals")
        routes = (self._log_point, self._log_segment, self._log_area)
        interval_count = jnp.minimum(jnp.sum(~cell.exact, axis=0), 2)
        value = routes[counts[0]](cell)
        for count in counts[1:]:
            value = jnp.where(interval_count == count, routes[count](cell), value)
        return value

    def _log_point(self, cell: Cell) -> Array:
        """Return the log-density in rows without an interval. The other rows get a harmless stand-in."""
        return self.log_density(self.prepare(jnp.where(jnp.all(cell.exact, axis=0)[None], cell.upper, 0.0)))

    def _log_segment(self, cell: Cell) -> Array:
        """Return, for a pair with one interval, its log-probability given the exact coordinate."""
        first_exact = cell.exact[0]
        lower, upper = (jnp.where(first_exact[None], limit, limit[::-1]) for limit in (cell.lower, cell.upper))
        return self._reversed_in(~first_exact, lambda pair: pair._log_interval(upper[0], lower[1], upper[1]))

    def _reversed_in(self, rows: Array, function: Callable[[Self], Array]) -> Array:
        """Return a function of the pair, whose two coordinates change places in the marked rows."""
        if self.exchangeable:
            return function(self)
        reversed_pair = self.select_coordinates((1, 0))
        structures = {jax.tree.structure(pair) for pair in (self, reversed_pair)}
        if len(structures) > 1:
            return jnp.where(rows, function(reversed_pair), function(self))

        def by_row(parameter: Array, of_reversed: Array) -> Array:
            # A parameter that both directions have stays shared by the rows, which is cheaper.
            return parameter if parameter is of_reversed else jnp.where(rows, of_reversed, parameter)

        return function(jax.tree.map(by_row, self, reversed_pair))

    def _small_orthant(self, z: Array) -> Orthant:
        """Return, with all its digits, a small one of the orthants at a point inside the square that has z_1 <= z_2.

        It is differentiated in forward mode only. Where it is not finite, the caller integrates instead.
        """
        raise NotImplementedError

    def _log_area(self, cell: Cell) -> Array:
        """Return, for a pair with two intervals, their log-probability. The other rows get a harmless stand-in."""
        any_exact = jnp.any(cell.exact, axis=0)[None]
        return self._log_rectangle(jnp.where(any_exact, -1.0, cell.lower), jnp.where(any_exact, 1.0, cell.upper))

    def _log_interval(self, given: Array, lower: Array, upper: Array) -> Array:
        """Return log P(lower < Z_2 <= upper | Z_1 = given)."""
        limits = jax.vmap(lambda limit: self.conditional_logit(jnp.stack([given, limit]), 1))(jnp.stack([lower, upper]))
        return log_probability_between(*stored(limits))

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        """Return the log-probability of a rectangle, by integrating the conditional probability along one side.

        All terms are positive, so tails keep the digits that a difference of four cdfs would lose.
        """

        def integrand(given: Array, arguments: tuple[Kernels, Array, Array]) -> Array:
            copula, low, high = arguments
            return log_uniform_density(given) + jax.vmap(copula._log_interval, (0, None, None))(given, low, high)

        limits = jnp.abs(jnp.concatenate([lower, upper]))
        reach = LOGIT_MARGIN + jnp.max(jnp.where(limits < LEAST_FAR_LOGIT, lax.stop_gradient(limits), 0.0), axis=0)
        start = jnp.clip(lower[0], -reach, reach)
        stop = jnp.clip(upper[0], -reach, reach)
        return log_integral(integrand, (self, lower[1], upper[1]), start, stop)

    def _square_integral(self, log_integrand: Callable[["Kernels", Array], Array], like: Array) -> Array:
        """Return the integral over the unit square of exp(log_integrand(copula, z)), for z of shape (2, rows)."""
        reach = jnp.full_like(like, LOGIT_MARGIN)

        def inner(second: Array, arguments: tuple[Kernels, Array]) -> Array:
            copula, first = arguments
            at_nodes = jax.vmap(lambda node: log_integrand(copula, jnp.stack([first, node])))
            return log_uniform_density(second) + at_nodes(second)

        def outer(first: Array, copula: Kernels) -> Array:
            inner_integral = jax.vmap(
                lambda node: log_integral(inner, (copula, node), -reach, reach, panels=_INNER_PANELS)
            )
            return log_uniform_density(first) + inner_integral(first)

        return jnp.exp(log_integral(outer, self, -reach, reach, panels=_OUTER_PANELS))

    def _kendall_tau(self, like: Array) -> Array:
        """Return a pair's Kendall's tau, as 1 - 4 times the integral of the product of both h-functions."""

        def both_conditionals(copula: Kernels, z: Array) -> Array:
            second_given_first = log_sigmoid(copula.conditional_logit(z, 1))
            first_given_second = log_sigmoid(copula.select_coordinates((1, 0)).conditional_logit(z[::-1], 1))
            return second_given_first + first_given_second

        return 1.0 - 4.0 * self._square_integral(both_conditionals, like)

    def _spearman_rho(self, like: Array) -> Array:
        """Return a pair's Spearman's rho, as 12 times the integral of (1 - u) h(v | u), less 3."""

        def weighted_conditional(copula: Kernels, z: Array) -> Array:
            return log_sigmoid(-z[0]) + log_sigmoid(copula.conditional_logit(z, 1))

        return 12.0 * self._square_integral(weighted_conditional, like) - 3.0


def pathwise_draws(copula: Sampled, draw: Callable[[Sampled], Array]) -> Array:
    """Return the logits ``draw(copula)``, differentiated as if they had been drawn by inversion.

    A sampler's own derivative may be biased, as with a whole-numbered frailty, or too heavy-tailed to average, as with
    a stable frailty near independence. Holding each draw's Rosenblatt transform fixed has neither fault.
    """
    return _at_fixed_levels(copula, draw(lax.stop_gradient(copula)))


@custom_jvp
def _at_fixed_levels(copula: Kernels, z: Array) -> Array:
    """Return the draws unchanged. Their derivative is that of points whose Rosenblatt transform is held fixed."""
    return z


@_at_fixed_levels.defjvp
def _at_fixed_levels_jvp(primals: tuple[Kernels, Array], tangents: tuple[Kernels, Array]) -> tuple[Array, Array]:
    """Return the draws, and how they move with the copula's parameters."""
    copula = primals[0]
    z = _at_fixed_levels(*primals)
    levels = copula.rosenblatt_logits(z)
    _, z_change = jax.jvp(lambda moved: moved.inverse_rosenblatt_logits(levels), (copula,), (tangents[0],))
    return z, z_change
