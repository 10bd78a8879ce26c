"""This module holds the base of all extreme-value copulas, and the one that a user defines by a function.

Their cdf is C(u) = exp(-l(w)), where w = -log u and l is a stable tail dependence function (stdf), which is homogeneous
of order 1. l_j is its slope in w_j, and D_B l is its mixed partial in a *block* B of the coordinates. The density is

    c(u) = exp(sum_j w_j - l(w)) times the sum over partitions of the product over their blocks of |D_B l|.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base._checks import CLOSED_UNIT, FINITE, NON_NEGATIVE, as_real, checked, common_dtype, is_traced
from ...base._links import IDENTITY, Link
from ...base._parametric import Parameter, sanitised
from ...base._types import Numbers
from ...runtime._placement import follows_arrays
from ...runtime._rows import as_rows, from_rows, map_rows, to_rows
from ...special._elementary import (
    epsilon,
    expm1,
    far_logit,
    log,
    log1p,
    log_sigmoid,
    log_softplus,
    log_sum,
    logit_from_log,
)
from ...special._log_scale import at_most, log_weight
from ...special._quadrature import log_integral
from ...special._undefined import blank_rows, undefined_slope
from .._contract import LOGIT_MARGIN, log_uniform_density
from .._copula import QUADRATURE_COST, Copula
from ._partitions import log_partition_sum, membership

# A rotated cdf has 2^dim terms, and is refused above this dimension.
_MAX_ROTATED_DIM = 14
# A coordinate at u = 1 has an infinite w when it is reflected. A w of about 700, whose log this is, is as good.
_LOG_INFINITE_W = 6.6
# Users' formulas divide by w, so a vanishing entry is held at this multiple of the machine epsilon, which l cannot tell
# from 0.
_VANISHING_W = 0.01
# A user's function counts as independence where all its slopes are within this many roundings of 1.
_INDEPENDENCE_ROUNDINGS = 64

VectorFunction: TypeAlias = Callable[[Array], Array]
Family = TypeVar("Family", bound="MaxStable")


class PairPartials(NamedTuple):
    """These are the derivatives of a pair's l, as its density needs them.

    Attributes:
        log_slopes: The logs of l_1 and l_2.
        mixed_weight: A factor of |l_12| that may be 0. It stays outside the log, so that its derivative survives there.
        log_mixed: The log of the rest of |l_12|.
    """

    log_slopes: Array
    mixed_weight: Array
    log_mixed: Array


class PairDifferences(NamedTuple):
    """These are the parts of a pair's h-function and rotated cdf, each computed without a subtraction that cancels.

    Attributes:
        log_slope: The log of l_1.
        log_slope_complement: The log of 1 - l_1.
        log_excess: The log of l - w_1.
    """

    log_slope: Array
    log_slope_complement: Array
    log_excess: Array


def _singletons(dim: int) -> np.ndarray:
    """Return the bit masks of the blocks of one coordinate."""
    return 1 << np.arange(dim)


def log_or_far(x: Array) -> Array:
    """Return log x, with a constant that stands for minus infinity at 0. A caller adds any slope that x has there."""
    return jnp.where(x > 0, log(jnp.where(x > 0, x, 1.0)), -far_logit(x))


def change_from_zero(x: Array) -> Array:
    """Return zeros, which have the derivative of x where x is 0. Times a slope, they give a term of first order."""
    return jnp.where(x == 0, x, 0.0)


class MaxStable(Copula):
    """This is the base of the extreme-value families. A subclass gives l and its mixed partials.

    Its kernels take log w, of shape (coordinates, rows).
    """

    def _stdf(self, log_w: Array) -> Array:
        """Return l(w)."""
        raise NotImplementedError

    def _log_blocks(self, log_w: Array) -> Array:
        """Return log |D_B l| for every block B, by bit mask. Row 0 is not used."""
        raise NotImplementedError

    def _is_independence(self) -> Array | bool:
        """Return whether the parameters lie on a limit at which l is the sum of the w."""
        return False

    def _slopes_at_zero(self, log_w: Array) -> Array:
        """Return the slope of l in each w that is 0, beside another that is not. It is NaN where it is not known."""
        return jnp.where(jnp.asarray(self._is_independence()), jnp.ones_like(log_w), 0.0)

    def _stdf_of_weights(self, w: Array) -> Array:
        """Return l from w itself, with the one-sided derivative in an entry that is 0."""
        log_w = log_or_far(w)
        slopes = lax.stop_gradient(self)._slopes_at_zero(lax.stop_gradient(log_w))
        # Along each axis from the origin, l is that w.
        slopes = jnp.where(jnp.all(w == 0, axis=0), 1.0, slopes)
        is_known = jnp.isfinite(slopes)
        stdf = self._stdf(log_w) + jnp.sum(change_from_zero(w) * jnp.where(is_known, slopes, 0.0), axis=0)
        return undefined_slope(stdf, w, (w == 0) & ~is_known)

    def _subset_stdfs(self, log_w: Array) -> Array:
        """Return l of every subset of the coordinates, by bit mask from 1 up."""

        def subset_stdf(is_member: Array | np.ndarray) -> Array:
            return self._stdf(jnp.where(is_member[:, None], log_w, -far_logit(log_w)))

        return jax.vmap(subset_stdf)(membership(self.dim)[1:])

    @classmethod
    def prepare(cls, z: Array) -> Array:
        """Return log w."""
        return log_softplus(-z)

    def _log_cdf_partial(self, log_w: Array, marked: Array | None = None) -> Array:
        """Return the log of the cdf's mixed partial in the marked coordinates of u, and by default in all.

        ``marked`` has shape (coordinates, rows or 1). By Euler's theorem l is the sum of the w_j l_j. So w_j - w_j l_j
        comes from expm1, in place of the difference between l and the sum of the w.
        """
        log_blocks = self._log_blocks(log_w)
        w = jnp.exp(log_w)
        log_slopes = log_blocks[_singletons(self.dim)]
        if marked is None:
            return log_partition_sum(log_blocks) - jnp.sum(w * expm1(log_slopes), axis=0)
        # An unmarked coordinate drops out of the sum if its block alone is 1 and every other block that holds it is 0.
        members = membership(self.dim)
        log_neutral = np.where(members.sum(axis=1) == 1, 0.0, -far_logit(w)).astype(w.dtype)
        holds_unmarked = jnp.any(members[:, :, None] & ~marked[None], axis=1)
        log_partitions = log_partition_sum(jnp.where(holds_unmarked, log_neutral[:, None], log_blocks))
        return log_partitions - jnp.sum(w * jnp.where(marked, expm1(log_slopes), jnp.exp(log_slopes)), axis=0)

    def log_density(self, prepared: Array) -> Array:
        return self._log_cdf_partial(prepared)

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Return h as a ratio of the cdf's partials in the earlier coordinates, with and without this coordinate."""
        log_w = self.prepare(z)
        positions = jnp.arange(self.dim)

        def log_partial_of_first(count: Array) -> Array:
            kept_log_w = jnp.where((positions < count)[:, None], log_w, -far_logit(z))
            return self._log_cdf_partial(kept_log_w, (positions < index)[:, None])

        log_denominator, log_numerator = lax.map(log_partial_of_first, index + jnp.arange(2))
        # The ratio is known only to rounding, so one that reaches 1 stands for the float just below.
        return logit_from_log(jnp.minimum(log_numerator - log_denominator, -0.5 * epsilon(z)))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf. If it is rotated, a pair's is a quadrature, and any other's inclusion and exclusion."""
        if not any(reflected):
            return -self._stdf(self.prepare(z))
        if self.dim == 2:
            return super()._log_orthant(z, signs, reflected)
        if self.dim > _MAX_ROTATED_DIM:
            raise NotImplementedError(
                f"The cdf of a rotated {type(self).__name__} needs 2^dim terms, "
                f"so dim must not exceed {_MAX_ROTATED_DIM}; it is {self.dim}."
            )
        log_w = jnp.minimum(self.prepare(-z), _LOG_INFINITE_W)
        parity = (-1.0) ** membership(self.dim)[1:].sum(axis=1, keepdims=True)
        # The terms' leading ones sum to 0, so they are left out.
        probability = jnp.sum(parity.astype(z.dtype) * expm1(-self._subset_stdfs(log_w)), axis=0)
        return log(jnp.maximum(probability, jnp.finfo(z.dtype).tiny))

    def _cdf_cost(self) -> int:
        if not self._turn:
            return 1
        return QUADRATURE_COST if self.dim == 2 else 2**self.dim

    def _simplex_integral(self, log_integrand: Callable[[Self, Array], Array], like: Array) -> Array:
        """Return the integral over t in (0, 1) of exp(log_integrand(copula, log w)), at w = (t, 1 - t)."""

        def over_logits(logits: Array, copula: Self) -> Array:
            def at_node(logit: Array) -> Array:
                return log_integrand(copula, log_sigmoid(jnp.stack([logit, -logit])))

            return log_uniform_density(logits) + jax.vmap(at_node)(logits)

        return jnp.exp(log_integral(over_logits, self, like - LOGIT_MARGIN, like + LOGIT_MARGIN))

    def _kendall_tau(self, like: Array) -> Array:
        """Return the integral of t (1 - t) A'' / A for the Pickands function A. That integrand is |l_12| / l."""

        def log_integrand(copula: Self, log_w: Array) -> Array:
            log_blocks = copula._log_blocks(log_w)
            log_mixed = log_blocks[0b11]
            log_stdf = log_sum(log_w + log_blocks[1:3])  # This is Euler's theorem.
            return log_mixed - log_stdf

        return self._simplex_integral(log_integrand, like)

    def _spearman_rho(self, like: Array) -> Array:
        """Return 12 times the integral of (1 + A)^-2, less 3, for the Pickands function A."""

        def log_integrand(copula: Self, log_w: Array) -> Array:
            return -2.0 * log1p(copula._stdf(log_w))

        return 12.0 * self._simplex_integral(log_integrand, like) - 3.0

    def tail_indices(self) -> tuple[Array, Array]:
        """Return 0 for the lower tail, and 2 - l(1, 1) for the upper."""
        parameters = jax.tree.leaves(self)
        rows = max((parameter.shape[-1] for parameter in parameters), default=1)
        upper = 2.0 - self._stdf(jnp.zeros((2, rows), common_dtype(*parameters)))
        return jnp.zeros_like(upper), upper

    @follows_arrays
    def _map_weights(self, kernel: Callable[[Self, Array], Array], name: str, w: Numbers) -> Array:
        """Check a user's argument of non-negative vectors, which errors call ``name``, and run a kernel on its rows."""
        weights = checked(name, w, NON_NEGATIVE)
        if np.shape(weights)[-1:] != (self.dim,):
            raise ValueError(f"{name} must have shape (..., {self.dim}), but its shape is {np.shape(weights)}.")
        batch = self._batch_shape(**{name: weights.shape[:-1]})
        dtype = common_dtype(weights, *jax.tree.leaves(self))
        arguments = (as_rows(self, batch, dtype), to_rows(weights, batch, dtype, 1))
        return from_rows(map_rows(_on_weights, (kernel,), arguments, self.cost(self.dim)), batch)

    def stable_tail_dependence(self, w: Numbers) -> Array:
        """Return the stable tail dependence function l(w) = -log C(exp(-w)).

        For a rotated copula, it is that of the extreme-value copula beneath.

        Args:
            w: Finite values of at least 0, of shape (..., dim).

        Returns:
            One value for each row. It lies between the largest w and their sum.

        Raises:
            ValueError: If an entry is negative or not finite, or the last axis does not have the copula's dimension.
        """
        return self._map_weights(MaxStable._stdf_of_weights, "w", w)

    def pickands(self, t: Numbers) -> Array:
        """Return the Pickands dependence function A(t) = l(1 - t, t) of a bivariate copula.

        Args:
            t: Points in [0, 1], of any shape.

        Returns:
            A at each point. It lies between max(t, 1 - t) and 1, which is independence.

        Raises:
            ValueError: If a point lies outside [0, 1].
            NotImplementedError: If the copula has more than two dimensions.
        """
        if self.dim != 2:
            raise NotImplementedError(
                f"The Pickands function is bivariate, but dim is {self.dim}; use stable_tail_dependence."
            )
        points = checked("t", t, CLOSED_UNIT)
        library = jnp if is_traced(points) else np
        return self.stable_tail_dependence(library.stack([1.0 - points, points], axis=-1))


def _on_weights(kernel: Callable[[Family, Array], Array], copula: Family, w: Array) -> Array:
    """Run a kernel on rows of w, with NaN in each row whose parameters or w are bad, as they may be under a trace."""
    safe_copula, has_valid_parameters = sanitised(copula)
    is_valid_w = NON_NEGATIVE.contains(w)
    values = kernel(safe_copula, jnp.where(is_valid_w, w, 1.0))
    return blank_rows(values, has_valid_parameters & jnp.all(is_valid_w, axis=0), (copula, w))


def _with_partial(function: VectorFunction, index: int) -> VectorFunction:
    """Return a function that gives these values and then their derivatives in one coordinate."""
    return lambda w: jnp.concatenate(jax.jvp(function, (w,), (jnp.zeros_like(w).at[index].set(1.0),)))


class ExtremeValue(MaxStable):
    """This is the extreme-value copula of any stable tail dependence function l that is written in JAX.

        C(u) = exp(-l(-log u_1, ..., -log u_dim))

    The sum of the w gives independence. A pair's upper tail dependence is 2 - l(1, 1), and there is none in the lower
    tail. All 2^dim mixed partials come from nested autodiff, whose compilation grows so fast that ``dim`` is at most 8.

    Args:
        stdf: The function ``stdf(w, params)`` of one positive vector w, of length ``dim``, and a vector of parameters.
            With no ``params`` it takes w alone.
        dim: The number of coordinates, from 2 to 8.
        params: The parameters, on the last axis. Leading axes broadcast against rows.

    Raises:
        TypeError: If ``stdf`` is not a function.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 3, defines l, the copula and the Pickands function in the same way.
    """

    params: Array
    _function: Callable[..., Array]  # This is the user's stdf.
    _coordinates: tuple[int, ...]  # These are its arguments that a margin keeps, in the margin's order.
    _full_dim: int  # This is how many arguments it has.
    exchangeable = False
    max_dim = 8

    def __init__(self, stdf: Callable[..., Array], dim: int = 2, params: Numbers = ()) -> None:
        """Check and keep the function, the dimension and the parameters."""
        if not callable(stdf):
            raise TypeError(f"stdf must be a function, but it is {stdf!r}.")
        values = as_real("params", params)
        library = jnp if is_traced(values) else np
        values = library.atleast_1d(values)
        dim = self._check_dim(dim)
        self._initialise(dim, params=values, _function=stdf, _coordinates=tuple(range(dim)), _full_dim=dim)

    def _parameters(self) -> dict[str, Parameter]:
        return {"params": Parameter(FINITE, event_ndim=1)}

    def _free_links(self) -> dict[str, Link]:
        return {"params": IDENTITY}

    @classmethod
    def cost(cls, dim: int) -> int:
        return int(2**dim * dim)

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        return self._replace(dim=len(indices), _coordinates=tuple(self._coordinates[index] for index in indices))

    def _per_row(
        self, transform: Callable[[VectorFunction], VectorFunction], log_w: Array, keeps_zeros: bool = False
    ) -> tuple[Array, Array]:
        """Apply a transform of l to each row, at w scaled to a largest entry of 1, where powers cannot overflow.

        Return the results and the log of that scale. Unless ``keeps_zeros``, a vanishing entry is held just above 0.
        """
        log_scale = lax.stop_gradient(jnp.max(log_w, axis=0))
        floor = _VANISHING_W * epsilon(log_w)
        scaled_w = jnp.maximum(jnp.exp(log_w - log_scale[None]), 0.0 if keeps_zeros else floor)
        # For each of the function's arguments, this is the coordinate that fills it, or -1 if a margin has dropped it.
        arguments = tuple(range(self._full_dim))
        source = np.array([self._coordinates.index(j) if j in self._coordinates else -1 for j in arguments])

        def one_row(row_w: Array, params: Array) -> Array:
            def stdf(w: Array) -> Array:
                if self._coordinates != arguments:
                    w = jnp.where(source >= 0, w[source], floor)
                return self._function(w, params) if len(params) else self._function(w)

            return transform(stdf)(row_w)

        row_params = jnp.broadcast_to(self.params, (len(self.params), scaled_w.shape[1]))
        return jax.vmap(one_row, -1, -1)(scaled_w, row_params), log_scale

    def _stdf(self, log_w: Array) -> Array:
        scaled_stdf, log_scale = self._per_row(lambda stdf: stdf, log_w)
        return scaled_stdf * jnp.exp(log_scale)

    def _slopes_at_zero(self, log_w: Array) -> Array:
        """Differentiate at 0 itself. A slope may near its limit like a small power of w, so no positive w will do."""
        slopes, _ = self._per_row(jax.jacfwd, log_w, keeps_zeros=True)
        return slopes

    def _with_all_partials(self, stdf: VectorFunction) -> VectorFunction:
        """Return a function that gives D_B l for every block B, by bit mask."""

        def value_alone(w: Array) -> Array:
            return stdf(w)[None]

        partials: VectorFunction = value_alone
        for index in range(self.dim):
            partials = _with_partial(partials, index)
        return partials

    def _log_blocks(self, log_w: Array) -> Array:
        partials, log_scale = self._per_row(self._with_all_partials, log_w)
        sizes = membership(self.dim).sum(axis=1, keepdims=True).astype(log_w.dtype)
        # Signs alternate with the block's size; one that rounding has turned marks a negligible block.
        magnitudes = (-1.0) ** (sizes + 1) * partials
        is_negligible = magnitudes <= 0
        log_magnitudes = jnp.where(is_negligible, -far_logit(log_w), log(jnp.where(is_negligible, 1.0, magnitudes)))
        # A partial in k coordinates is homogeneous of order 1 - k, which undoes the scaling of w.
        log_factors = (1 - sizes) * log_scale[None]

        # At independence the mixed partials are 0, but their derivatives in the parameters are not.
        slope_errors = jnp.abs(partials[_singletons(self.dim)] - 1.0)
        is_independence = jnp.all(slope_errors < _INDEPENDENCE_ROUNDINGS * epsilon(log_w), axis=0)
        is_emerging = is_negligible & is_independence[None]
        zeros_with_slopes = jnp.where(is_emerging, magnitudes - lax.stop_gradient(magnitudes), 0.0)
        log_zeros = log_weight(zeros_with_slopes * jnp.exp(at_most(log_factors, math.log(far_logit(log_w)))))
        return jnp.where(is_emerging, log_zeros, log_magnitudes + log_factors)
