"""This module is the public face of every copula: it checks and broadcasts arguments around a family's kernels."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..base._checks import (
    CLOSED_UNIT,
    Domain,
    Real,
    array_library,
    as_real,
    checked,
    common_dtype,
    is_traced,
    one_of,
    require,
    whole_number,
)
from ..base._parametric import valid_rows
from ..base._sizes import DIMENSION, checked_size
from ..base._types import KeyLike, Numbers, PyTree, Sampling
from ..runtime._draws import as_key, sample_rows
from ..runtime._placement import follows_arrays
from ..runtime._rows import as_rows, from_rows, map_rows, stays_in_jax, to_rows, under_trace
from ..runtime._settings import calls_jax, compiled_if_traceable
from ..special._quadrature import NODES_PER_PANEL
from ..special._random import host_logits, host_uniforms, random_uniforms
from ..special._roots import increasing_root
from ..special._sobol import sobol_logits, wants_sobol
from ..special._undefined import blank_rows
from . import _operations as operations
from ._contract import Kernels
from ._host_cells import pair_log_likelihood

# An operation that takes a quadrature costs about so many densities.
QUADRATURE_COST = 2 * NODES_PER_PANEL
_NOT_PROBABILITIES = "Copulas take probabilities; mgljax.pseudo_obs turns raw data into them."


class Copula(Kernels):
    """This is the base of all copulas. Each is a frozen pytree whose leaves are its parameters.

    Points ``u`` have shape ``(..., dim)``, and parameters broadcast against the leading axes. Every method works under
    ``jit``, ``grad`` and ``vmap``, where a bad value gives NaN in its row in place of an error. A family of your own
    is a subclass with the members that say "A family must give this".

    Args:
        *values: The parameters, in the order of ``links``.
        dim: The number of coordinates.
        **named: The remaining parameters, by name.

    Examples:
        >>> import jax
        >>> import mgljax as mj
        >>> print(f"{mj.Gumbel(2.0).cdf([0.5, 0.5]):.4f}")
        0.3752
        >>> print(f"{jax.grad(lambda theta: mj.Gumbel(theta).kendall_tau())(2.0):.4f}")
        0.2500
    """

    _home: ClassVar[int] = 0  # This class stands at so many degrees from its family's own orientation.

    def __init__(self, *values: Numbers, dim: int = 2, **named: Numbers) -> None:
        """Check and keep the parameters."""
        names = tuple(self.links(self._check_dim(dim)))
        self._initialise(dim, **self._named_values(names, values, named))

    @classmethod
    def _assemble(cls, **attributes: object) -> Self:
        """Return an unchecked instance, which by default is not rotated from its class."""
        return super()._assemble(**{"_turn": cls._home} | attributes)

    @classmethod
    def _check_dim(cls, dim: int) -> int:
        """Return the dimension as an int, after checking that the family has it."""
        dim = checked_size("dim", dim, 2, DIMENSION)
        if dim > cls.max_dim:
            raise ValueError(
                f"{cls.__name__} supports at most {cls.max_dim} dimensions, but dim is {dim}. "
                "MGL, MGB2, Gumbel, Clayton, Frank and Joe take far more."
            )
        return dim

    def _initialise(self, dim: int, **attributes: object) -> None:
        """Check and keep a constructor's arguments."""
        self._store(**attributes, dim=self._check_dim(dim), _turn=self._home)

    def __repr__(self) -> str:
        """Return the call that makes this copula."""
        return self._describe("dim") + (f".rotate({self.rotation})" if self.rotation else "")

    @property
    def rotation(self) -> int:
        """Return the degrees by which this copula is turned from its class."""
        return (self._turn - self._home) % 360

    def _points(self, u: Numbers, name: str = "u") -> Real:
        """Return an argument as floats, after checking that it holds points of this copula."""
        u = as_real(name, u)
        if np.shape(u)[-1:] != (self.dim,):
            raise ValueError(
                f"{name} must have shape (..., {self.dim}) for a copula of dimension {self.dim}, but its shape is "
                f"{np.shape(u)}. Put coordinates on the last axis, and give the copula the matching dim."
            )
        require(name, u, CLOSED_UNIT, _NOT_PROBABILITIES)
        return u

    def _in_row_form(self, u: Real) -> tuple[tuple[int, ...], tuple[Self, Real]]:
        """Return the batch's shape, and the copula and checked points as a row kernel takes them."""
        batch = self._batch_shape(**{"rows of u": u.shape[:-1]})
        dtype = common_dtype(u, *jax.tree.leaves(self))
        return batch, (as_rows(self, batch, dtype), to_rows(u, batch, dtype, 1))

    @follows_arrays
    def _map(self, operation: Callable[..., Array], u: Real, *options: object, cost: int = 1) -> Array:
        """Apply a row kernel to checked points. ``cost`` is its work, as a multiple of the density's."""
        batch, arguments = self._in_row_form(u)
        by_row = map_rows(operations.on_points, (operation, options), arguments, cost * self.cost(self.dim))
        return from_rows(by_row, batch)

    def logpdf(self, u: Numbers) -> Array:
        """Evaluate the log-density.

        Args:
            u: Points of shape (..., dim), in [0, 1].

        Returns:
            One value for each point. On a face of the cube it is -inf, unless the family has a finite limit there.

        Raises:
            ValueError: If ``u`` has the wrong shape, or does not hold probabilities.
        """
        return self._map(operations.logpdf, self._points(u))

    def pdf(self, u: Numbers) -> Array:
        """Evaluate the density.

        Args:
            u: Points of shape (..., dim), in [0, 1].

        Returns:
            One value for each point.

        Raises:
            ValueError: If ``u`` has the wrong shape, or does not hold probabilities.
        """
        return self._map(operations.pdf, self._points(u))

    def cdf(self, u: Numbers) -> Array:
        """Evaluate the distribution function.

        Args:
            u: Points of shape (..., dim), in [0, 1].

        Returns:
            P(U <= u) for each point.

        Raises:
            ValueError: If ``u`` has the wrong shape, or does not hold probabilities.
            NotImplementedError: If the family has no cdf in this dimension.
        """
        return self._map(operations.cdf, self._points(u), cost=self._cdf_cost())

    def _cdf_cost(self) -> int:
        """Return the work of the cdf, as a multiple of the density's."""
        return QUADRATURE_COST

    @follows_arrays
    def log_likelihood(self, u: Numbers, u_lower: Numbers | None = None) -> Array:
        """Evaluate the log-likelihood of rows whose coordinates are exact, or lie in ``(u_lower, u]``.

        Args:
            u: Points of shape (..., dim), in [0, 1].
            u_lower: Lower limits of the same shape, which equal ``u`` where a coordinate is exact. By default all are.

        Returns:
            The log-density of each row's exact coordinates plus the conditional log-probability of its intervals.

        Raises:
            ValueError: If a limit is no probability, or a lower one exceeds its upper one.
            NotImplementedError: If the family has no likelihood for intervals in this dimension.
        """
        if u_lower is None:
            return self.logpdf(u)
        upper = self._points(u)
        lower = checked_lower_limits(self._points(u_lower, "u_lower"), upper)
        traced = is_traced((lower, upper))
        several = traced or bool(np.any(np.sum(np.asarray(lower) < np.asarray(upper), axis=-1) > 1))
        limits = (jnp if traced else np).concatenate([lower, upper], axis=-1)
        if several and self.dim == 2 and not self._has_rectangles and not stays_in_jax((self, limits)):
            batch, (pair, probabilities) = self._in_row_form(limits)
            return from_rows(pair_log_likelihood(jax.device_get(pair), np.asarray(probabilities)), batch)
        return self._map(operations.log_likelihood, limits, several, cost=QUADRATURE_COST if several else 4)

    def _given(self, given: int | Sequence[int]) -> tuple[int, ...]:
        """Return the coordinates that are conditioned on, after checking them."""
        indices = tuple(whole_number("given", index, 0) for index in np.atleast_1d(np.asarray(given)).tolist())
        if not 0 < len(indices) < self.dim or len(set(indices)) < len(indices) or max(indices) >= self.dim:
            raise ValueError(
                f"given must name distinct coordinates from 0 to {self.dim - 1} and leave one out, but it is {given}."
            )
        return indices

    def hfunc(self, u: Numbers, given: int | Sequence[int] = 0) -> Array:
        """Evaluate the h-function: the conditional cdf of the other coordinates, given some.

        Args:
            u: Points of shape (..., dim), in [0, 1].
            given: The position of the given coordinate, or a list of them.

        Returns:
            P(U_other <= u_other | U_given = u_given) for each point, jointly for all the other coordinates.

        Raises:
            ValueError: If ``u`` does not hold points, or ``given`` repeats a coordinate or leaves none out.
            NotImplementedError: If the family cannot condition on so many coordinates.
        """
        indices = self._given(given)
        if len(indices) == self.dim - 1:
            return self._map(operations.last_conditional, self._points(u), indices, False, cost=2)
        if len(indices) > 1 and not self._boxes_in_any_dim:
            raise NotImplementedError(
                f"In dimension {self.dim}, {type(self).__name__}.hfunc takes one given coordinate, or all but one."
            )
        return self._map(operations.joint_conditional, self._points(u), indices, cost=self._cdf_cost())

    def hinv(self, u: Numbers, given: int | Sequence[int] = 0) -> Array:
        """Invert ``hfunc`` in the one coordinate that is not given.

        Args:
            u: Points of shape (..., dim), whose coordinate that is not given holds the conditional probability.
            given: The position of the given coordinate, or a list of all but one.

        Returns:
            That coordinate's value for each point.

        Raises:
            ValueError: If ``u`` does not hold points, or ``given`` does not leave out exactly one coordinate.
        """
        indices = self._given(given)
        if len(indices) != self.dim - 1:
            raise ValueError(
                f"hinv solves for one coordinate, so in dimension {self.dim} it needs {self.dim - 1} given ones, "
                f"but given is {given}. To solve for several, use inverse_rosenblatt or sample_conditional."
            )
        return self._map(operations.last_conditional, self._points(u), indices, True, cost=2)

    def rosenblatt(self, u: Numbers) -> Array:
        """Evaluate each coordinate's conditional cdf, given those before it.

        Args:
            u: Points of shape (..., dim), in [0, 1].

        Returns:
            An array of the same shape, which under the model holds independent uniform variables.

        Raises:
            ValueError: If ``u`` has the wrong shape, or does not hold probabilities.
        """
        return self._map(operations.rosenblatt, self._points(u), False, cost=2)

    def inverse_rosenblatt(self, w: Numbers) -> Array:
        """Invert ``rosenblatt``, which turns independent uniform variables into draws.

        Args:
            w: Conditional probabilities of shape (..., dim).

        Returns:
            The points whose Rosenblatt transform is ``w``.

        Raises:
            ValueError: If ``w`` has the wrong shape, or does not hold probabilities.
        """
        return self._map(operations.rosenblatt, self._points(w, "w"), True, cost=2)

    @follows_arrays
    def sample(self, key: KeyLike, n: int, *, sampling: Sampling = "plain") -> Array:
        """Draw points, which can be differentiated in the parameters.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws. Each parameter is single, or has one value for each.
            sampling: "plain" for independent draws, or "sobol" for scrambled Sobol points by inversion, which are
                spread more evenly, most of all if n is a power of 2.

        Returns:
            An array of shape (n, dim), strictly inside the cube.

        Raises:
            ValueError: If ``n`` is negative or too large, or the parameters have another number of rows.
        """
        batch = self._draw_shape(n)
        dtype = common_dtype(*jax.tree.leaves(self))
        if wants_sobol(sampling):
            arguments = (as_rows(self, batch, dtype), sobol_logits(as_key(key), self.dim, n, dtype))
            return from_rows(map_rows(operations.sample_from_noise, (), arguments, 2 * self.cost(self.dim)), batch)
        return from_rows(sample_rows(operations.sample, as_rows(self, batch, dtype), as_key(key), n, dtype), batch)

    @calls_jax
    @follows_arrays
    def sample_conditional(self, key: KeyLike, n: int, given: int | Sequence[int], values: Numbers) -> Array:
        """Draw points some of whose coordinates are known.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws.
            given: The position of the known coordinate, or a list of them.
            values: For one position, a number or one for each draw. For several, its last axis runs over them.

        Returns:
            Whole points of shape (n, dim), whose ``given`` coordinates equal ``values``.

        Raises:
            ValueError: If ``values`` are no probabilities, or their shape does not match ``given`` and ``n``.
        """
        indices = self._given(given)
        fixed = checked("values", values, CLOSED_UNIT, _NOT_PROBABILITIES)
        dtype = common_dtype(fixed, *jax.tree.leaves(self))
        is_concrete = not under_trace((key, fixed))
        library = np if is_concrete else jnp
        fixed = library.asarray(fixed, dtype)
        if np.ndim(given) == 0:
            fixed = fixed[..., None]
        if fixed.shape[-1:] != (len(indices),):
            raise ValueError(
                f"values must have a last axis of {len(indices)}, like given, but its shape is {fixed.shape}."
            )
        batch = self._draw_shape(n, values=fixed.shape[:-1])
        noise = (host_uniforms if is_concrete else random_uniforms)(as_key(key), (*batch, self.dim), dtype)
        places = np.array([indices.index(j) if j in indices else 0 for j in range(self.dim)])
        points = library.where(np.isin(np.arange(self.dim), indices), fixed[..., places], noise)
        return self._map(operations.complete, points, indices, cost=2)

    def _draw_logits(self, key: Array, count: int, dtype: DTypeLike, given: Mapping[int, np.ndarray]) -> np.ndarray:
        """Draw logits of shape (dim, count) from a copula in row form, given some coordinates' logits."""
        if not given:
            return np.asarray(sample_rows(operations.sample_logits, self, key, count, dtype))
        z = np.array(host_logits(key, (self.dim, count), dtype))
        z[list(given)] = list(given.values())
        return np.asarray(map_rows(_completed, (tuple(sorted(given)),), (self, z), 2 * self.cost(self.dim)))

    def _can_take_scores(self, has_bounds: bool) -> bool:
        """Tell whether draws from given scores are about as quick as plain ones. Bounds always need inversion.

        They are not if the family has a sampler of its own, and would have to find a root for each of many coordinates.
        """
        has_sampler = type(self).sample_logits is not Kernels.sample_logits
        finds_roots = type(self).inverse_rosenblatt_logits is Kernels.inverse_rosenblatt_logits
        uses_factor = self._factor_scores > 0 and not has_bounds
        return self.dim == 2 or uses_factor or not (has_sampler and finds_roots)

    def _repays_compiling(self, draws: int) -> bool:
        """Tell whether a run of so many draws from scores should compile, although each of its batches is short."""
        return False

    def _host_logits_from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Run ``logits_from_scores`` on the host, for a copula in row form."""
        return np.asarray(map_rows(operations.logits_from_scores, (), (self, scores), self.cost(self.dim)))

    def _drawing_order(self, preferred: Sequence[int]) -> tuple[int, ...]:
        """Return an order in which the coordinates can be drawn in turn, as near as may be to the preferred one."""
        can_reorder = self.exchangeable or type(self).select_coordinates is not Kernels.select_coordinates
        return tuple(preferred) if can_reorder else tuple(range(self.dim))

    def _host_rosenblatt(self, z: np.ndarray, order: tuple[int, ...], is_inverse: bool) -> np.ndarray:
        """Return the Rosenblatt transform of logits in this order, or its inverse, for a copula in row form."""
        cost = 2 * self.cost(self.dim)
        return np.asarray(map_rows(operations.ordered_rosenblatt, (order, is_inverse), (self, z), cost))

    @classmethod
    def _twin(cls) -> "type[Copula] | None":
        """Return the class that stands for this one turned by 180 degrees, if there is one."""
        return None

    def rotate(self, degrees: int = 180) -> "Copula":
        """Reflect some of the coordinates.

        Args:
            degrees: 180 gives the copula of 1 - U, 90 that of (1 - U_1, U_2), and 270 that of (U_1, 1 - U_2).

        Returns:
            The rotated copula.

        Raises:
            ValueError: If the angle is another, or is a quarter turn beyond two dimensions.
        """
        check_rotation(degrees, self.dim)
        turn = (self._turn + degrees) % 360
        twin = twin_of(type(self))
        kind = twin if twin is not None and twin._home == turn else type(self)
        return kind._assemble(**{**self.__dict__, "_turn": turn})

    @follows_arrays
    def _association(self, measure: str, cost: int) -> PyTree:
        """Return a measure of association: one value if all pairs share it, and otherwise a matrix."""
        batch = self._batch_shape()
        dtype = common_dtype(*jax.tree.leaves(self))
        copula = as_rows(self, batch, dtype)
        like = to_rows(0.0, batch, dtype)  # This gives the kernel the shape and precision of its result.

        def of_pair(pair: tuple[int, int]) -> PyTree:
            return map_rows(operations.association, (measure,), (copula.select_coordinates(pair), like), cost)

        if self.exchangeable or self.dim == 2:
            return jax.tree.map(partial(from_rows, batch=batch), of_pair((0, 1)))
        pairs = list(itertools.combinations(range(self.dim), 2))
        rows, columns = np.array(pairs).T
        # Each entry of the matrix is picked from a list that holds the diagonal's 1 and then the pairs' values.
        positions = np.zeros((self.dim, self.dim), int)
        positions[rows, columns] = positions[columns, rows] = 1 + np.arange(len(pairs))

        # Each pair may be sound although the whole is not, as in a matrix that is not positive definite.
        valid = valid_rows(copula)

        def matrix(*values: Array) -> Array:
            entries = array_library(values).stack([np.ones(like.shape, dtype), *values])[positions]
            if is_traced(valid) or not valid.all():
                entries = blank_rows(entries, valid, copula)
            return from_rows(entries, batch)

        return jax.tree.map(matrix, *map(of_pair, pairs))

    @compiled_if_traceable
    def kendall_tau(self) -> Array:
        """Compute Kendall's tau.

        Returns:
            That of a pair, or a matrix where there are several pairs and they differ.
        """
        tau: Array = self._association("kendall_tau", QUADRATURE_COST)
        return tau

    @compiled_if_traceable
    def spearman_rho(self) -> Array:
        """Compute Spearman's rho.

        Returns:
            That of a pair, or a matrix where there are several pairs and they differ.
        """
        rho: Array = self._association("spearman_rho", 4 * QUADRATURE_COST**2)
        return rho

    def tail_dependence(self) -> tuple[Array, Array]:
        """Compute the coefficients of tail dependence.

        Returns:
            The lower and the upper one of a pair, or two matrices where there are several pairs and they differ.
        """
        tails: tuple[Array, Array] = self._association("tail_dependence", 2)
        return tails

    @classmethod
    @compiled_if_traceable
    def from_kendall_tau(cls, tau: Numbers, dim: int = 2) -> Self:
        """Find the member of a one-parameter family that has a given Kendall's tau.

        Args:
            tau: Kendall's tau of each pair: a number, or one for each row.
            dim: The number of coordinates.

        Returns:
            The copula.

        Raises:
            ValueError: If the family does not reach this tau.
            NotImplementedError: If the family has several parameters, or none.
        """
        dim = cls._check_dim(dim)
        if len(cls.links(dim)) != 1:
            raise NotImplementedError(f"Kendall's tau does not determine the several parameters of {cls.__name__}.")
        domain = cls._tau_domain(dim)
        tau = checked(
            f"Kendall's tau of {cls.__name__}",
            tau,
            domain,
            "For negative dependence, rotate a bivariate copula by 90 degrees.",
        )
        rows = to_rows(tau, np.shape(tau), common_dtype(tau))
        value = from_rows(map_rows(_parameter_at_tau, (cls, dim), (rows,), QUADRATURE_COST), np.shape(tau))
        return cls._assemble(dim=dim, **cls._attributes([value], dim))

    @classmethod
    def _tau_domain(cls, dim: int) -> Domain:
        """Return the values of Kendall's tau that the family reaches."""
        return Domain(lambda tau: (tau > 0) & (tau < 1), "lie strictly between 0 and 1", 0.5)

    @classmethod
    def _invert_tau(cls, tau: Array) -> Array:
        """Return the parameter at which a pair has this tau, by finding a root on the logit scale of tau."""
        (link,) = cls.links(2).values()

        def residual(eta: Array) -> Array:
            value = cls._assemble(dim=2, **cls._attributes([link.natural(eta)], 2))._kendall_tau(tau)
            return jnp.log(value / tau) - jnp.log((1.0 - value) / (1.0 - tau))

        start = cast(Array, cls.start(lax.stop_gradient(tau), 2)[0])
        return link.natural(increasing_root(residual, link.linear(start)))


def _completed(given: tuple[int, ...], copula: Copula, z: Array) -> Array:
    """Run ``complete_logits`` with its static argument first, as ``map_rows`` calls a kernel."""
    return operations.complete_logits(copula, z, given)


def draw_logits(
    copula: Copula, key: Array, count: int, dtype: DTypeLike, given: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Draw logits of shape (dim, count) from a copula in row form, given some coordinates' logits. Bad rows are NaN."""
    draws = copula._draw_logits(key, count, dtype, given)
    valid = valid_rows(copula)
    return draws if valid.all() else np.where(valid, draws, np.nan)


def twin_of(kind: type[Copula]) -> type[Copula] | None:
    """Return the class of this one's half turn, if it has one. A subclass does not inherit its parent's twin."""
    twin = kind._twin()
    return twin if twin is not None and twin._twin() is kind else None


def first_pair(copula: Copula) -> Copula:
    """Return the copula of the first two coordinates, for a copula with a single set of parameters."""
    pair = as_rows(copula, (), common_dtype(*jax.tree.leaves(copula))).select_coordinates((0, 1))
    return jax.tree.map(lambda leaf: leaf[..., 0], pair)


def _parameter_at_tau(family: type[Copula], dim: int, tau: Array) -> Array:
    """Return the parameter that gives each row's tau, with NaN where the family does not reach it."""
    domain = family._tau_domain(dim)
    valid = domain.contains(tau)
    return blank_rows(family._invert_tau(jnp.where(valid, tau, domain.example)), valid, tau)


def check_rotation(degrees: int, dim: int) -> None:
    """Refuse an angle that is no multiple of 90 degrees, or a quarter turn beyond two dimensions."""
    one_of("The rotation", degrees, (0, 90, 180, 270))
    if degrees % 180 and dim != 2:
        raise ValueError(
            f"A rotation by {degrees} degrees needs dimension 2, but dim is {dim}; only 180 degrees works in any."
        )


def checked_lower_limits(lower: Real, upper: Real) -> Real:
    """Return the lower limits. One that cannot go with its upper limit raises, or under a trace leaves [0, 1]."""
    check_intervals(lower, upper)
    if not is_traced((lower, upper)):
        return lower
    is_exact_inside = (lower == upper) & (upper > 0) & (upper < 1)
    return jnp.where((lower < upper) | is_exact_inside, lower, -1.0 - abs(lower))


def check_intervals(lower: Real, upper: Real) -> None:
    """Refuse lower limits of another shape or above their upper ones, and an exact value of 0 or 1."""
    if lower.shape != upper.shape:
        raise ValueError(f"u_lower must have the shape of u, {upper.shape}, but its shape is {lower.shape}.")
    if is_traced((lower, upper)):
        return
    lower = np.asarray(lower)
    upper = np.asarray(upper)
    require(
        "u_lower",
        lower,
        Domain(lambda x: x <= upper, "not exceed u", 0.0),
        "Where a coordinate is exact, set u_lower equal to u.",
    )
    exact_inside = Domain(
        lambda x: (lower < x) | ((x > 0) & (x < 1)), "lie strictly between 0 and 1 where it equals u_lower", 0.5
    )
    require("u", upper, exact_inside, "Only an interval may touch 0 or 1.")
