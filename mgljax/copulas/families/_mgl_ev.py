"""This module holds the extreme-value limit of the survival MGL copula, and its rotation by 180 degrees.

A pair has closed forms. More coordinates use ``_mgl_ev_integral`` for the density and ``_mgl_ev_sampler`` for draws.
"""

import math
import zlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._checks import POSITIVE
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...runtime._draws import as_key, sample_rows
from ...special._beta_cdf import beta_logit_cdf
from ...special._elementary import (
    epsilon,
    expm1,
    log,
    log_add,
    log_sigmoid,
    log_softplus,
    log_sum,
    logit_from_log_log,
    reciprocal,
    sigmoid,
)
from ...special._gamma import log_beta
from ...special._log_scale import at_least, tiny
from ...special._random import host_normal_logits
from .._contract import Orthant
from .._copula import Copula
from . import _mgl_ev_integral as integral
from ._extreme_value import MaxStable, PairDifferences, PairPartials, change_from_zero, log_or_far
from ._mgl_ev_sampler import draw_log_maxima
from ._orthants import Exponents, orthant_from_exponents

# Dependence fades like 2^(-1/delta), so independence is reached long before the lower end of this reach.
_DELTA_LINK = Link(0.0, reach=(-7.0, 12.0), flat_below=True)
# A fit starts with delta on the line of this intercept and slope in tau / (1 - tau).
START_INTERCEPT = 0.3
START_PER_ODDS = 1.7
# Above two dimensions, this many of the density's operations count as one element of its cost.
_OPERATIONS_PER_ELEMENT = 16


class _MGLLimit(MaxStable):
    """This holds the kernels of survival MGL-EV, which MGL-EV shares as its rotation."""

    delta: Array
    max_dim = 14  # The density has 3^dim / 6 terms in its sum over partitions.
    _has_orthants = True

    def __init__(self, delta: Numbers, dim: int = 2) -> None:
        """Check and keep the parameter and the dimension."""
        self._initialise(dim, delta=delta)

    def _parameters(self) -> dict[str, Parameter]:
        return {"delta": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"delta": _DELTA_LINK}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return dim == 2

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array]:
        return [START_INTERCEPT + START_PER_ODDS * jnp.maximum(tau, 0.0) / (1.0 - tau)]

    @classmethod
    def cost(cls, dim: int) -> int:
        if dim == 2:
            return 4
        integrand_factors = dim * dim * integral.NODES
        partition_terms = 3**dim // 6
        return max(integrand_factors, partition_terms) // _OPERATIONS_PER_ELEMENT

    def _slope_logits(self, log_w: Array) -> Array:
        """Return the logits of a pair's two slopes of l, which are incomplete beta functions."""
        shape = (reciprocal(self.delta) + 0.5)[None]
        return beta_logit_cdf(jnp.full_like(shape, 0.5), shape, self.delta[None] * (log_w - log_w[::-1]))

    def _stdf(self, log_w: Array) -> Array:
        if self.dim > 2:
            return integral.stdf(self.delta, log_w)
        return jnp.sum(jnp.exp(log_w) * sigmoid(self._slope_logits(log_w)), axis=0)

    def _subset_stdfs(self, log_w: Array) -> Array:
        return integral.subset_stdfs(self.delta, log_w)

    def _log_blocks(self, log_w: Array) -> Array:
        """Return log |D_B l| by bit mask. Above two dimensions, w must ascend along the coordinates."""
        if self.dim > 2:
            return integral.sorted_log_blocks(self.delta, log_w)
        shape = reciprocal(self.delta) + 0.5
        logit = self.delta * (log_w[0] - log_w[1])
        # This is the slope of the incomplete beta function l_1 in the logit of its argument.
        log_beta_slope = (
            0.5 * log_sigmoid(logit) + shape * log_sigmoid(-logit) - log_beta(jnp.full_like(shape, 0.5), shape)
        )
        log_mixed = (log(self.delta) - log_w[1] + log_beta_slope)[None]
        return jnp.concatenate([jnp.zeros_like(log_mixed), log_sigmoid(self._slope_logits(log_w)), log_mixed])

    def _log_cdf_partial(self, log_w: Array, marked: Array | None = None) -> Array:
        """Sort each row for ``_log_blocks`` first, which changes nothing, as the copula is exchangeable."""
        if self.dim == 2:
            return super()._log_cdf_partial(log_w, marked)
        order = jnp.argsort(lax.stop_gradient(log_w), axis=0)
        sorted_log_w = jnp.take_along_axis(log_w, order, 0)
        return super()._log_cdf_partial(sorted_log_w, None if marked is None else marked[order, 0])

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        if self.dim > 2:
            return super().conditional_logit(z, index)
        # -log h = (l - w_1) - log l_1, with both terms kept as logs so that 1 - h never underflows.
        log_slope, log_slope_complement, log_excess = self._pair_differences(self.prepare(z))
        return logit_from_log_log(log_add(log_excess, log_softplus(log_slope_complement - log_slope)))

    def _pair_partials(self, log_w: Array) -> PairPartials:
        """Return the slopes of a pair's l, and its mixed partial, which is never 0."""
        log_blocks = self._log_blocks(log_w)
        return PairPartials(log_blocks[1:3], jnp.ones_like(self.delta), log_blocks[0b11])

    def _pair_differences(self, log_w: Array) -> PairDifferences:
        """Return the logs of l_1, of 1 - l_1 and of l - w_1, which is w_2 l_2 - w_1 (1 - l_1)."""
        first_logit, second_logit = self._slope_logits(log_w)
        log_gain = log_w[1] + log_sigmoid(second_logit)
        log_loss = log_w[0] + log_sigmoid(-first_logit)
        log_slope = log_sigmoid(first_logit)
        log_slope_complement = log_sigmoid(-first_logit)
        # Rounding must not carry the loss up to the gain.
        log_excess = log_gain + log(-expm1(jnp.minimum(log_loss - log_gain, -epsilon(log_w))))
        return PairDifferences(log_slope, log_slope_complement, log_excess)

    def _pair_exponents(self, log_w: Array) -> Exponents:
        """Return l - w_1 and w_1 + w_2 - l, from the slopes of l by Euler's theorem."""
        logits = self._slope_logits(log_w)
        w = jnp.exp(log_w)
        losses = w * sigmoid(-logits)
        return Exponents(w[1] * sigmoid(logits[1]) - losses[0], losses[0] + losses[1])

    def _small_orthant(self, z: Array) -> Orthant:
        return orthant_from_exponents(z, self._pair_exponents(self.prepare(z)))

    def _slope_power(self) -> Array:
        """Return the power of w_1 with which the first slope of l falls to 0."""
        return 0.5 * self.delta

    def _ridge_width(self) -> Array:
        """Return the width of the peak of |l_12|, in log(w_1 / w_2)."""
        return 2.0 * lax.rsqrt(self.delta * (1.0 + self.delta))

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw a pair by inversion, and more coordinates as unit Frechet maxima, whose reciprocals are w."""
        if self.dim == 2:
            return super().sample_logits(key, rows, dtype)
        return logit_from_log_log(-draw_log_maxima(self.dim, rows, key, reciprocal(self.delta)))

    def _can_take_scores(self, has_bounds: bool) -> bool:
        return self.dim == 2 or not has_bounds

    def _host_logits_from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Above two dimensions, where inversion is very slow, let the scores decide only the first arrival times.

        Those make the upper tail. The rest of the draw takes independent numbers, from a key that the scores decide.
        """
        if self.dim == 2:
            return super()._host_logits_from_scores(scores)
        first_arrivals = np.logaddexp(0.0, -host_normal_logits(scores)).astype(scores.dtype)
        key = as_key(zlib.crc32(scores.tobytes()))
        z = np.asarray(sample_rows(_draw_after_arrivals, (self, first_arrivals), key, scores.shape[1], scores.dtype))
        return np.where(np.array(self._reflected)[:, None], -z, z)

    def _log_joint_tail(self, log_w: Array) -> Array:
        """Return log(w_1 + w_2 - l(w)) as the sum of the w_j (1 - l_j), without the subtraction."""
        return log_sum(log_w + log_sigmoid(-self._slope_logits(log_w)))

    def tail_indices(self) -> tuple[Array, Array]:
        upper = jnp.exp(self._log_joint_tail(jnp.zeros((2, 1), self.delta.dtype)))
        return jnp.zeros_like(upper), upper

    def _tail_limit(self, w: Array) -> Array:
        """Return the joint tail at w, over its value at (1, 1)."""
        log_tail_dependence = self._log_joint_tail(jnp.zeros_like(w))
        # As one w falls to 0, the joint tail comes to equal it. This term of first order carries that slope.
        vanishing_w = jnp.sum(jnp.where(w[::-1] > 0, change_from_zero(w), 0.0), axis=0)
        has_zero = jnp.any(w == 0, axis=0)
        slope = jnp.exp(-jnp.where(has_zero, at_least(log_tail_dependence, math.log(tiny(w))), 0.0))
        return jnp.exp(self._log_joint_tail(log_or_far(w)) - log_tail_dependence) + vanishing_w * slope

    def lower_tail_limit(self, u: Numbers) -> Array:
        """Return the limit of C(s u) / C(s, s) as s falls to 0, for the bivariate MGL copula C. It is not a copula.

        Args:
            u: Finite values of at least 0, of shape (..., 2).

        Returns:
            For each row, (u_1 + u_2 - l(u)) / (2 - l(1, 1)), where l is ``stable_tail_dependence``.

        Raises:
            ValueError: If an entry is negative or not finite, or the last axis does not have length 2.
            NotImplementedError: If the copula has more than two dimensions.
        """
        if self.dim != 2:
            raise NotImplementedError(f"The lower-tail limit is bivariate, but dim is {self.dim}.")
        return self._map_weights(_MGLLimit._tail_limit, "u", u)


def _draw_after_arrivals(model: tuple[_MGLLimit, Array], key: Array, rows: int, dtype: DTypeLike) -> Array:
    """Draw logits in the family's own orientation, from the copula and each coordinate's first arrival time."""
    copula, first_arrivals = model
    return logit_from_log_log(-draw_log_maxima(copula.dim, rows, key, reciprocal(copula.delta), first_arrivals))


class SurvivalMGLEV(_MGLLimit):
    """This is the extreme-value copula that attracts survival MGL, with dependence in the upper tail.

        C(u) = exp(-l(-log u)),  where l(w) = E[max_j w_j G_j^a] / E[G_1^a]

    Here a = 1/delta, and the G_j ~ Gamma(1/2) are independent. For a pair, with the regularised incomplete beta
    function I and x = w_1^delta / (w_1^delta + w_2^delta), that is

        l(w) = w_1 I_x(1/2, a + 1/2) + w_2 I_{1-x}(1/2, a + 1/2).

    It tends to independence as delta falls to 0, and to comonotonicity as delta grows. It has survival MGL's upper
    tail dependence, 2 - 2 I_{1/2}(1/2, a + 1/2), and none in the lower tail.

    Args:
        delta: The strength of dependence, above 0. An array gives each row a value.
        dim: The number of coordinates, from 2 to 14.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 3, gives the pair's Pickands function in the same delta. The sum of beta functions that its appendix
        gives for more dimensions holds only for a pair, so the expectation above is used.
    """

    @classmethod
    def _twin(cls) -> type[Copula]:
        return MGLEV


class MGLEV(_MGLLimit):
    """This is the copula of 1 - U for U from ``SurvivalMGLEV``, with dependence in the lower tail.

        C(u_1, u_2) = u_1 + u_2 - 1 + exp(-l(-log(1 - u_1), -log(1 - u_2)))

    That is a pair's cdf, with the l of ``SurvivalMGLEV``. It tends to independence as delta falls to 0, and to
    comonotonicity as delta grows. It has MGL's lower tail dependence, 2 - 2 I_{1/2}(1/2, 1/delta + 1/2), and none in
    the upper tail.

    Args:
        delta: The strength of dependence, above 0. An array gives each row a value.
        dim: The number of coordinates, from 2 to 14.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 3, gives l in the same delta. What it calls the MGL-EV copula of the lower tail is not a copula, and is
        ``lower_tail_limit`` here.
    """

    _home = 180

    @classmethod
    def _twin(cls) -> type[Copula]:
        return SurvivalMGLEV
