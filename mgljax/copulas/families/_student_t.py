"""The Student t copula."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base._checks import POSITIVE
from ...base._links import Link
from ...base._parametric import Parameter
from ...special._beta_cdf import beta_logit_cdf
from ...special._elementary import epsilon, far_logit, log, log1p, reciprocal, sigmoid
from ...special._fusion import largest_coordinate, stored, sum_coordinates
from ...special._gamma import log_gamma_excess
from ...special._half_beta import Level
from ...special._rectangle import Limits, finite_limits, log_rectangle
from ...special._student import student_angle, student_level, student_logit_cdf
from ._elliptical import Elliptical


class StudentT(Elliptical):
    """The copula of a multivariate t vector with any real ``df`` > 0; ``rho`` and ``corr`` are as for ``Gaussian``.

    Both tails have dependence 2 T_{df+1}(-sqrt((df + 1)(1 - rho) / (1 + rho))). As df grows it tends to
    the Gaussian copula. Kernels work with t / sqrt(df) as a sine and a log, so small df cannot overflow.
    """

    df: Any

    def __init__(
        self,
        rho: ArrayLike | None = None,
        df: ArrayLike | None = None,
        dim: int | None = None,
        *,
        corr: ArrayLike | None = None,
    ) -> None:
        if df is None:
            raise TypeError("StudentT needs df, its degrees of freedom.")
        self._initialise_correlation(rho, corr, dim, df=df)

    def _parameters(self) -> dict[str, Parameter]:
        return super()._parameters() | {"df": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return super().links(dim) | {"df": Link(0.0, reach=(-6.0, 30.0))}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return intervals == 1

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return [*super().start(tau, dim), 5.0]

    @classmethod
    def prepare(cls, z: Array) -> Level:
        return student_level(z)

    def log_density(self, prepared: Level) -> Array:
        a = 0.5 * self.df
        sine, depth = student_angle(self.df, prepared)
        # Past this depth the 1 in log(1 + form) is below rounding, so the form alone may be rescaled.
        shift = lax.stop_gradient(jnp.maximum(largest_coordinate(depth) + math.log(epsilon(a)) - 8.0, 0.0))
        form, log_determinant = self._form(stored(sine * jnp.exp(0.5 * (depth - shift[None]))))
        joint, single = log_gamma_excess(a[None], np.array([[0.5 * self.dim], [0.5]], a.dtype))
        constant = joint - self.dim * single - 0.5 * log_determinant
        return constant + (a + 0.5) * sum_coordinates(depth) - (a + 0.5 * self.dim) * (shift + log1p(form))

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        sine, depth = student_angle(self.df, student_level(z))
        if self.dim == 2:
            (first, second), rho = stored(sine), self._pair_correlation()
            gap = 0.5 * (depth[1] - depth[0])
            shift = lax.stop_gradient(jnp.maximum(gap, 0.0))
            excess = second * jnp.exp(gap - shift) - rho * first * jnp.exp(-shift)
            return student_logit_cdf(
                self.df + 1.0, stored(excess * reciprocal(jnp.sqrt((1.0 - rho) * (1.0 + rho)))), shift
            )
        whitening, order = self._factors()[1], jnp.arange(self.dim)[:, None]

        def whitened(included: Array) -> tuple[Array, Array]:
            shift = lax.stop_gradient(jnp.max(jnp.where(included, depth, 0.0), axis=0))
            scaled = jnp.where(included, sine * jnp.exp(0.5 * jnp.where(included, depth - shift[None], 0.0)), 0.0)
            return jnp.where(included, jnp.sum(whitening * scaled[None], axis=1), 0.0), shift

        earlier, earlier_shift = whitened(order < index)
        own, own_shift = whitened(order <= index)
        log_radius = log(jnp.exp(-earlier_shift) + jnp.sum(earlier * earlier, axis=0))
        df = self.df + jnp.asarray(index, z.dtype)
        return student_logit_cdf(df, own[index], 0.5 * (own_shift - earlier_shift - log_radius))

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        dfs = self.df[None] + np.arange(self.dim, dtype=w.dtype)[:, None]
        sine, depth = (part[:, 0] for part in jax.vmap(student_angle)(dfs, student_level(w[:, None])))
        # Each innovation is scaled by all before it. The first depth is kept apart, as it may be infinite.
        later_depth = jnp.cumsum(jnp.where(np.arange(self.dim)[:, None] == 0, 0.0, depth), axis=0)
        decay = jnp.exp(
            0.5 * jnp.where(np.tri(self.dim, dtype=bool)[:, :, None], later_depth[None] - later_depth[:, None], 0.0)
        )
        mantissa = jnp.sum(self._factors()[0] * decay * sine[None], axis=1)[1:]
        return jnp.concatenate([w[:1], student_logit_cdf(self.df[None], mantissa, 0.5 * (depth[:1] + later_depth[1:]))])

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        z, unbounded = finite_limits(lower, upper)
        sine, depth = (own.reshape(2, 2, -1) for own in student_angle(self.df, student_level(z.reshape(4, -1))))
        return log_rectangle(self._pair_correlation(), Limits(sine, 0.5 * depth, unbounded), self.df)

    def _innovation_quantile(self, earlier: Array, z: Array, squares: Array) -> Array:
        sine, depth = student_angle(self.df + earlier, student_level(z))
        # The cap stands for an infinite limit, and keeps sums of squares finite.
        return sine * jnp.exp(jnp.minimum(0.5 * (depth + log1p(squares)), 1.9 * math.log(far_logit(z))))

    def _innovation_cdf(self, earlier: Array, x: Array, squares: Array) -> Array:
        return student_logit_cdf((self.df + earlier)[None], x, -0.5 * log1p(squares))

    def tail_indices(self) -> tuple[Array, Array]:
        a, rho = 0.5 * (self.df + 1.0), self._pair_correlation()
        both = sigmoid(beta_logit_cdf(a, jnp.full_like(a, 0.5), log1p(rho) - log1p(-rho)))
        return both, both
