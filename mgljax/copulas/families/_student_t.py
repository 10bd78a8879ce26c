"""This module holds the Student t copula.

At a small df the Student quantile t overflows. So the kernels carry x = t / sqrt(df) as the sine of its angle atan(x),
and as ``log1p_square`` = log(1 + x^2), which is twice the log of that angle's secant. Then
x = sine * exp(log1p_square / 2), and the exponential is taken only after a shift.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base._checks import POSITIVE
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...special._beta_cdf import beta_logit_cdf
from ...special._elementary import epsilon, far_logit, log, log1p, reciprocal, sigmoid
from ...special._fusion import largest_coordinate, stored, sum_coordinates
from ...special._gamma import log_gamma_excess
from ...special._gamma_law import gamma_log_quantile
from ...special._half_beta import Level, log_half_step_ratio
from ...special._normal import normal_logit_cdf
from ...special._rectangle import Limits, finite_limits, log_rectangle
from ...special._student import student_angle, student_level, student_logit_cdf
from ._correlation import matrix_times
from ._elliptical import Elliptical

# At the upper end of this reach df is 1e13, where the copula is Gaussian for every purpose.
_DF_LINK = Link(0.0, reach=(-6.0, 30.0))
# A fit starts from these degrees of freedom.
_START_DF = 5.0
# The quadratic form is rescaled only once x^2 exceeds the reciprocal of the machine epsilon by this much, as a log.
_LOG_ROOM = 8.0
# An innovation is capped at this power of ``far_logit``. That stands for infinity, and keeps sums of squares finite.
_INNOVATION_CAP_POWER = 1.9


class StudentT(Elliptical):
    """This is the copula of a multivariate t vector, with one correlation for all pairs or a full matrix R.

    With t_j the quantile at u_j of Student's law with df degrees of freedom, and a = df / 2, its density in d
    dimensions is

        c(u) = Gamma(a + d/2) Gamma(a)^(d - 1) / (Gamma(a + 1/2)^d sqrt(det R))
               * prod_j (1 + t_j^2 / df)^(a + 1/2) / (1 + t' R^-1 t / df)^(a + d/2)

    It tends to the Gaussian copula as df grows. A pair's Kendall's tau is (2 / pi) asin(rho), whatever df is. Both
    tails have dependence 2 T(-sqrt((df + 1)(1 - rho) / (1 + rho))), where T is Student's cdf with df + 1 degrees of
    freedom, so a correlation of 0 is not independence.

    Args:
        rho: The correlation of every pair, strictly between -1/(dim - 1) and 1. An array gives each row a value.
        df: The degrees of freedom, any real number above 0. It must be given. An array gives each row a value.
        dim: The number of coordinates. By default it is 2, or the size of ``corr``.
        corr: In place of ``rho``, a positive definite correlation matrix. Leading axes broadcast against rows.
            A data frame, or a result of ``mgljax.correlation``, may also come first, and gives the ``names``.

    Raises:
        TypeError: If ``df`` is missing, or unless exactly one of ``rho`` and ``corr`` is given.
        ValueError: If a parameter is out of range, or ``corr`` is not a correlation matrix of this dimension.

    References:
        statsmodels, ``StudentTCopula``, has the same density and tau, with the same df. Its ``corr`` stands for both
        ``rho`` and ``corr``.
    """

    df: Array
    _factor_scores = 1
    _has_gamma_factor = True

    def __init__(
        self,
        rho: Numbers | None = None,
        df: Numbers | None = None,
        dim: int | None = None,
        *,
        corr: Numbers | None = None,
    ) -> None:
        """Check and keep the parameters and the dimension."""
        if df is None:
            raise TypeError("StudentT needs df, its degrees of freedom.")
        self._initialise_correlation(rho, corr, dim, df=df)

    def _parameters(self) -> dict[str, Parameter]:
        return super()._parameters() | {"df": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return super().links(dim) | {"df": _DF_LINK}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return intervals == 1

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return [*super().start(tau, dim), _START_DF]

    @classmethod
    def prepare(cls, z: Array) -> Level:
        """Return what the Student quantile needs of u, whatever df is."""
        return student_level(z)

    def log_density(self, prepared: Level) -> Array:
        a = 0.5 * self.df
        sine, log1p_square = student_angle(self.df, prepared)
        # Where there is a shift, the 1 in log(1 + form) is below rounding, so the form alone may be rescaled.
        shift = lax.stop_gradient(jnp.maximum(largest_coordinate(log1p_square) + math.log(epsilon(a)) - _LOG_ROOM, 0.0))
        scaled_form, log_determinant = self._quadratic_form(stored(sine * jnp.exp(0.5 * (log1p_square - shift[None]))))
        log_constant = self._log_gamma_terms(a) - 0.5 * log_determinant
        log_numerator = log_constant + (a + 0.5) * sum_coordinates(log1p_square)
        return log_numerator - (a + 0.5 * self.dim) * (shift + log1p(scaled_form))

    def _log_gamma_terms(self, a: Array) -> Array:
        """Return log(Gamma(a + dim/2) Gamma(a)^(dim - 1) / Gamma(a + 1/2)^dim)."""
        if self.dim == 2:
            return log_half_step_ratio(a)
        # These are log(Gamma(a + step) / Gamma(a)) without their terms step log a, which cancel exactly.
        log_joint_ratio, log_margin_ratio = log_gamma_excess(a[None], np.array([[0.5 * self.dim], [0.5]], a.dtype))
        return log_joint_ratio - self.dim * log_margin_ratio

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Return the cdf of the coordinate's innovation, which is a Student variable given the k before it.

        It has df + k degrees of freedom, and a scale that grows with the root of 1 plus their sum of squares.
        """
        sine, log1p_square = student_angle(self.df, student_level(z))
        if self.dim == 2:
            return self._pair_conditional_logit(sine, log1p_square)
        _, whitening = self._cholesky_factors()
        positions = jnp.arange(self.dim)[:, None]

        def scaled_innovations(included: Array) -> tuple[Array, Array]:
            """Return the included coordinates' innovations over exp(shift / 2), and that shift."""
            shift = lax.stop_gradient(jnp.max(jnp.where(included, log1p_square, 0.0), axis=0))
            scales = jnp.exp(0.5 * jnp.where(included, log1p_square - shift[None], 0.0))
            scaled_x = jnp.where(included, sine * scales, 0.0)
            return jnp.where(included, jnp.sum(whitening * scaled_x[None], axis=1), 0.0), shift

        # The earlier innovations have a shift to themselves, as under that of a huge new one they would underflow.
        earlier, earlier_shift = scaled_innovations(positions < index)
        with_new, new_shift = scaled_innovations(positions <= index)
        log_spread = log(jnp.exp(-earlier_shift) + jnp.sum(earlier * earlier, axis=0))
        df = self.df + jnp.asarray(index, z.dtype)
        return student_logit_cdf(df, with_new[index], 0.5 * (new_shift - earlier_shift - log_spread))

    def _pair_conditional_logit(self, sine: Array, log1p_square: Array) -> Array:
        """Return the logit of a pair's h, from the innovation (x_2 - rho x_1) / sqrt((1 - rho^2)(1 + x_1^2))."""
        first_sine, second_sine = stored(sine)
        rho = self._pair_correlation()
        log_secant_ratio = 0.5 * (log1p_square[1] - log1p_square[0])
        shift = lax.stop_gradient(jnp.maximum(log_secant_ratio, 0.0))
        residual = second_sine * jnp.exp(log_secant_ratio - shift) - rho * first_sine * jnp.exp(-shift)
        df = self.df + 1.0
        # As a product, 1 - rho^2 keeps its digits near either limit.
        innovation = stored(residual * reciprocal(jnp.sqrt((1.0 - rho) * (1.0 + rho))))
        return student_logit_cdf(df, innovation, shift)

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        """Invert in closed form. Each innovation is a Student quantile's sine, times the secants of all up to it."""
        dfs = self.df[None] + np.arange(self.dim, dtype=w.dtype)[:, None]
        sine, log1p_square = (part[:, 0] for part in jax.vmap(student_angle)(dfs, student_level(w[:, None])))
        # The first secant is kept apart, as it may be infinite.
        is_first = np.arange(self.dim)[:, None] == 0
        log_later_product = jnp.cumsum(jnp.where(is_first, 0.0, log1p_square), axis=0)
        # Each coordinate is a sum over the innovations up to its own, relative to the scale of that last one.
        is_reached = np.tri(self.dim, dtype=bool)[:, :, None]
        log_ratios = jnp.where(is_reached, log_later_product[None] - log_later_product[:, None], 0.0)
        relative_scales = jnp.exp(0.5 * log_ratios)
        factor, _ = self._cholesky_factors()
        mantissa = jnp.sum(factor * relative_scales * sine[None], axis=1)[1:]
        log_scale = 0.5 * (log1p_square[:1] + log_later_product[1:])
        return jnp.concatenate([w[:1], student_logit_cdf(self.df[None], mantissa, log_scale)])

    def _log_factor(self, scores: Array) -> Array:
        """Return the log of a chi-squared variable with df degrees of freedom."""
        return math.log(2.0) + gamma_log_quantile(0.5 * self.df, normal_logit_cdf(scores[0]))

    def _logits_given_factor(self, log_factor: Array, scores: Array) -> Array:
        """Divide a correlated normal vector by the root of the chi-squared variable."""
        cholesky_factor, _ = self._cholesky_factors()
        return student_logit_cdf(self.df[None], matrix_times(cholesky_factor, scores), -0.5 * log_factor[None])

    def _log_rectangle(self, lower: Array, upper: Array) -> Array:
        z, is_unbounded = finite_limits(lower, upper)
        corners = student_angle(self.df, student_level(z.reshape(4, -1)))
        sine, log1p_square = (part.reshape(2, 2, -1) for part in corners)
        return log_rectangle(self._pair_correlation(), Limits(sine, 0.5 * log1p_square, is_unbounded), self.df)

    def _innovation_quantile(self, earlier_count: Array, z: Array, squares: Array) -> Array:
        sine, log1p_square = student_angle(self.df + earlier_count, student_level(z))
        log_cap = _INNOVATION_CAP_POWER * math.log(far_logit(z))
        return sine * jnp.exp(jnp.minimum(0.5 * (log1p_square + log1p(squares)), log_cap))

    def _innovation_cdf(self, earlier_count: Array, x: Array, squares: Array) -> Array:
        return student_logit_cdf((self.df + earlier_count)[None], x, -0.5 * log1p(squares))

    def tail_indices(self) -> tuple[Array, Array]:
        """Return the dependence of both tails, as the incomplete beta function I_{(1 + rho)/2}((df + 1)/2, 1/2)."""
        shape = 0.5 * (self.df + 1.0)
        rho = self._pair_correlation()
        dependence = sigmoid(beta_logit_cdf(shape, jnp.full_like(shape, 0.5), log1p(rho) - log1p(-rho)))
        return dependence, dependence
