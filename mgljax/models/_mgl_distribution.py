"""This module holds the multivariate MGL distribution, whose GLMGA margins share their mixing variable.

Its formulas are written in the ratios t_j = G_j / Theta = y_j^(-1 / sigma_j) / (2 b_j), where G_j = Z_j^2 / 2. The
private methods that take ``log_y`` work on a law in row form, with the coordinates on the first axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import NOT_NAN, POSITIVE, Domain, as_real, checked, common_dtype, is_traced, require, whole_number
from ..base._links import Link
from ..base._parametric import Parameter, Parametric, map_parameters, sanitised
from ..base._types import AnyArray, KeyLike, Numbers, PyTree, Sampling
from ..copulas._copula import QUADRATURE_COST
from ..copulas._faces import without_slopes_at_minus_infinity
from ..copulas.families._gamma_mixture import log_one_plus_ratios
from ..copulas.families._mgl import MGL, log_ratios_exceed
from ..margins._positive import GLMGA
from ..runtime._draws import as_key, sample_rows
from ..runtime._placement import follows_arrays, on_host
from ..runtime._rows import as_rows, from_rows, map_rows, to_rows
from ..runtime._settings import calls_jax, without_checks
from ..special._elementary import far_logit, log, reciprocal, softplus
from ..special._gamma import log_gamma_excess
from ..special._gamma_law import gamma_log_quantile, log_half_gamma_quantile, random_log_gamma, random_log_half_gamma
from ..special._sobol import sobol_logits, wants_sobol
from ..special._undefined import blank_rows, undefined_slope

_LOG_SQRT_PI = 0.5 * float(np.log(np.pi))
_FINITE_VARIANCE = Domain(lambda sigma: sigma < 0.25, "be below 1/4", 0.1)
_POSITIVE_WITH_FINITE_VARIANCE = _FINITE_VARIANCE._replace(
    contains=lambda sigma: (sigma > 0) & _FINITE_VARIANCE.contains(sigma)
)

Derived = TypeVar("Derived")


class MGLDistribution(Parametric):
    """This is the law of Y_j = (Theta / (b_j Z_j^2))^sigma_j, for Theta ~ Gamma(a) and independent normal Z_j.

    Its margins are ``GLMGA(sigma_j, a, b_j)`` and its copula is ``MGL(1 / a)``. The coordinates lie on the last axis
    of ``sigma``, ``b`` and each point. Any axes before that are a batch of laws.

    Args:
        sigma: Each coordinate's tail weight, which is positive. Its moments exist below the order 1 / (2 sigma).
        a: The positive shape of the shared gamma variable. The smaller it is, the stronger the dependence.
        b: Each coordinate's positive rate.

    Raises:
        ValueError: If a parameter is not positive, or ``sigma`` and ``b`` do not hold one value for each coordinate.

    Examples:
        >>> import mgljax as mj
        >>> law = mj.MGLDistribution(sigma=[0.1, 0.2], a=1.5, b=[2.0, 0.5])
        >>> print(law.mean().round(2))
        [1.1  1.73]
    """

    # Each parameter is a Python float, a NumPy or JAX array, or whatever a JAX transformation puts in a leaf.
    sigma: PyTree
    a: PyTree
    b: PyTree
    dim: int

    def __init__(self, sigma: Numbers, a: Numbers, b: Numbers) -> None:
        """Check and store the parameters."""
        sigmas = as_real("sigma", sigma)
        rates = as_real("b", b)
        if not np.ndim(sigmas) or np.shape(sigmas)[-1:] != np.shape(rates)[-1:]:
            raise ValueError(
                "sigma and b must each hold one value per coordinate, "
                f"but their shapes are {np.shape(sigmas)} and {np.shape(rates)}."
            )
        self._store(sigma=sigmas, a=a, b=rates, dim=np.shape(sigmas)[-1])

    def _parameters(self) -> dict[str, Parameter]:
        """Return each parameter's range, and whether it has an axis of coordinates."""
        return {"sigma": Parameter(POSITIVE, 1), "a": Parameter(POSITIVE), "b": Parameter(POSITIVE, 1)}

    def _free_links(self) -> dict[str, Link]:
        """Return the links of the margins' law, which has the same three parameters."""
        return GLMGA.links

    def _log_ratios(self, log_y: Array) -> Array:
        """Return log t_j."""
        return -log_y * reciprocal(self.sigma) - log(2.0 * self.b)

    def _log_density(self, log_y: Array) -> Array:
        """Return the log of the density.

        That is Gamma(a + d/2) / (Gamma(a) pi^(d/2)) (1 + sum_j t_j)^-(a + d/2) prod_j sqrt(t_j) / (sigma_j y_j).
        """
        log_t = self._log_ratios(log_y)
        log1p_t = softplus(log_t)
        half_dim = jnp.full_like(self.a, 0.5 * self.dim)
        log_constant = log_gamma_excess(self.a, half_dim) + half_dim * log(self.a) - self.dim * _LOG_SQRT_PI
        log1p_sum = log_one_plus_ratios(log1p_t, jnp.max(log1p_t, axis=0))
        log_product = jnp.sum(0.5 * log_t - log_y - log(self.sigma), axis=0)
        return log_constant + log_product - (self.a + half_dim) * log1p_sum

    def _log_cdf(self, log_y: Array) -> Array:
        """Return log P(Y <= y), which is the log of the chance that every ratio exceeds its t_j."""
        return log_ratios_exceed(self.a, jnp.maximum(self._log_ratios(log_y), -far_logit(log_y)))

    @follows_arrays
    def _at_points(self, log_kernel: Callable[..., Array], y: Numbers, cost: int, exponentiate: bool) -> Array:
        """Check the user's points, and evaluate ``_log_density`` or ``_log_cdf`` there at this cost per coordinate."""
        points = checked("y", y, NOT_NAN)
        shape = np.shape(points)
        if shape[-1:] != (self.dim,):
            raise ValueError(f"y must have shape (..., {self.dim}), but its shape is {shape}.")
        batch = self._batch_shape(y=shape[:-1])
        dtype = common_dtype(points, *jax.tree.leaves(self))
        arguments = (as_rows(self, batch, dtype), to_rows(points, batch, dtype, 1))
        return from_rows(map_rows(_guarded_kernel, (log_kernel, exponentiate), arguments, cost * self.dim), batch)

    @without_checks
    @follows_arrays
    def _derive(
        self,
        derive: Callable[["MGLDistribution", PyTree], Derived],
        values: AnyArray | None = None,
        domain: Domain = POSITIVE,
    ) -> Derived:
        """Return ``derive(law, values)``, where the values have one last axis of their own and lie in the domain.

        A result may ignore some parameters, or turn bad ones into good ones. So under a trace it is computed from
        harmless arguments, and is then made NaN in each row that had a bad one.
        """
        if not is_traced((self, values)):
            with on_host():
                return derive(MGLDistribution(self.sigma, self.a, self.b), values)
        if values is None:
            values = np.full(1, domain.example, np.float32)
        batch = self._batch_shape(values=values.shape[:-1])
        dtype = common_dtype(values, *jax.tree.leaves(self))
        law_rows = map_parameters(self, lambda value, event_ndim: to_rows(value, batch, dtype, event_ndim))
        value_rows = jnp.asarray(to_rows(values, batch, dtype, 1))
        safe_law, is_valid = sanitised(law_rows)
        is_inside = domain.contains(value_rows)
        safe_values = jnp.where(is_inside, value_rows, domain.example)
        result = derive(*jax.tree.map(lambda rows: from_rows(rows, batch), (safe_law, safe_values)))

        def blanked(array: Array) -> Array:
            rows = to_rows(array, batch, dtype, array.ndim - len(batch))
            return from_rows(blank_rows(rows, is_valid & jnp.all(is_inside, axis=0), (law_rows, value_rows)), batch)

        derived: Derived = jax.tree.map(blanked, result)
        return derived

    def logpdf(self, y: Numbers) -> Array:
        """Return the log of the density.

        Args:
            y: Points, of shape (..., dim).

        Returns:
            One value for each point, which is -inf unless all its coordinates are positive and finite.

        Raises:
            ValueError: If ``y`` has the wrong shape or holds NaN.
        """
        return self._at_points(MGLDistribution._log_density, y, cost=1, exponentiate=False)

    def pdf(self, y: Numbers) -> Array:
        """Return the density.

        Args:
            y: Points, of shape (..., dim).

        Returns:
            One value for each point.

        Raises:
            ValueError: If ``y`` has the wrong shape or holds NaN.
        """
        return self._at_points(MGLDistribution._log_density, y, cost=1, exponentiate=True)

    def cdf(self, y: Numbers) -> Array:
        """Return P(Y <= y), by quadrature over the shared gamma variable.

        Args:
            y: Points, of shape (..., dim). A coordinate of infinity is left free.

        Returns:
            One probability for each point.

        Raises:
            ValueError: If ``y`` has the wrong shape or holds NaN.
        """
        return self._at_points(MGLDistribution._log_cdf, y, cost=QUADRATURE_COST, exponentiate=True)

    @follows_arrays
    def sample(self, key: KeyLike, n: int, *, sampling: Sampling = "plain") -> Array:
        """Draw points from the law.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of points.
            sampling: "plain" for independent draws, or "sobol" for scrambled Sobol points, which are spread
                more evenly, most of all if n is a power of 2.

        Returns:
            The points, of shape (n, dim).

        Raises:
            ValueError: If n is negative, too large, or at odds with the batch shape of the parameters.
        """
        batch = self._draw_shape(n)
        dtype = common_dtype(*jax.tree.leaves(self))
        if wants_sobol(sampling):
            noise = sobol_logits(as_key(key), self.dim + 1, n, dtype)
            return from_rows(map_rows(_from_noise, (), (as_rows(self, batch, dtype), noise), self.dim), batch)
        return from_rows(sample_rows(_sample, as_rows(self, batch, dtype), as_key(key), n, dtype), batch)

    def copula(self) -> MGL:
        """Return the law's copula.

        Returns:
            The MGL copula with delta = 1 / a.
        """
        if self._batch_shape() != np.shape(self.a):  # Rows that differ in their margins alone share one copula.
            return MGL(1.0 / self.a, self.dim)
        return self._derive(lambda law, _: MGL(1.0 / law.a, law.dim))

    def _checked_coordinates(self, name: str, indices: int | Sequence[int]) -> np.ndarray:
        """Return one or more positions of coordinates as a vector, after checking that they exist and are distinct."""
        coordinates = np.array([whole_number(name, index, 0) for index in np.atleast_1d(indices).tolist()], int)
        if not len(coordinates) or len(set(coordinates)) < len(coordinates) or coordinates.max() >= self.dim:
            raise ValueError(f"{name} must name distinct coordinates from 0 to {self.dim - 1}, but it is {indices}.")
        return coordinates

    @overload
    def marginal(self, indices: int) -> GLMGA: ...

    @overload
    def marginal(self, indices: Sequence[int]) -> "MGLDistribution": ...

    def marginal(self, indices: int | Sequence[int]) -> "GLMGA | MGLDistribution":
        """Return the law of some of the coordinates.

        Args:
            indices: The position of one coordinate, or a sequence of positions.

        Returns:
            A ``GLMGA`` margin for one position, and an ``MGLDistribution`` for a sequence.

        Raises:
            ValueError: If a position is repeated or out of range.
        """
        kept = self._checked_coordinates("indices", indices)
        if np.ndim(indices) == 0:
            return self._derive(lambda law, _: GLMGA(law.sigma[..., kept[0]], law.a, law.b[..., kept[0]]))
        return self._derive(lambda law, _: MGLDistribution(law.sigma[..., kept], law.a, law.b[..., kept]))

    @calls_jax
    def conditional(self, given: int | Sequence[int], values: Numbers) -> "MGLDistribution":
        """Return the law of the other coordinates, given the values of some.

        Args:
            given: The position of the known coordinate, or a sequence of positions.
            values: Their positive values. With a sequence of positions, these lie on the last axis.

        Returns:
            The law of the other coordinates, in their order, for each set of values.

        Raises:
            ValueError: If no coordinate is left, a position is repeated or out of range, or the values are not
                positive or have the wrong shape.
        """
        coordinates = self._checked_coordinates("given", given)
        known = checked("values", values, POSITIVE)
        with on_host():
            known = jnp.asarray(known)
            if np.ndim(given) == 0:
                known = known[..., None]
        if known.shape[-1:] != coordinates.shape or len(coordinates) == self.dim:
            raise ValueError(
                f"given must leave a coordinate out, and values must have a last axis of {len(coordinates)}; "
                f"its shape is {known.shape}."
            )
        return self._derive(lambda law, known: law._conditional(coordinates, known), known)

    def _conditional(self, coordinates: np.ndarray, known: Array) -> "MGLDistribution":
        """Update Theta by Bayes' rule: each known coordinate adds 1/2 to its shape, and t_j to its rate of 1."""
        remaining = np.setdiff1d(np.arange(self.dim), coordinates)
        known, sigma, b = jnp.broadcast_arrays(known, self.sigma[..., coordinates], self.b[..., coordinates])
        posterior_rate = 1.0 + jnp.sum(known ** (-1.0 / sigma) / (2.0 * b), axis=-1, keepdims=True)
        return MGLDistribution(
            self.sigma[..., remaining],
            self.a + 0.5 * len(coordinates),
            jnp.multiply(*jnp.broadcast_arrays(self.b[..., remaining], posterior_rate)),
        )

    def conditional_mean(self, given: int | Sequence[int], values: Numbers) -> Array:
        """Return the other coordinates' means after these losses, which is the premium of experience rating.

        Args:
            given: The position of the known coordinate, or a sequence of positions.
            values: Their positive values. With a sequence of positions, these lie on the last axis.

        Returns:
            The means, with the other coordinates on the last axis.

        Raises:
            ValueError: As for ``conditional``.
        """
        return self.conditional(given, values).mean()

    @calls_jax
    def _margins(self) -> GLMGA:
        """Return all margins as one batch, with the coordinates on its last axis."""
        return GLMGA(*jnp.broadcast_arrays(self.sigma, jnp.asarray(self.a)[..., None], self.b))

    def mean(self) -> Array:
        """Return each coordinate's mean.

        Returns:
            The means, of shape (..., dim). One is infinite where its sigma is 1/2 or more.
        """
        return self._derive(lambda law, _: law._margins().mean())

    @calls_jax
    def covariance(self) -> Array:
        """Return the covariance matrix.

        Returns:
            The matrix, of shape (..., dim, dim). A variance is infinite from sigma = 1/4 on, and a covariance from 1/2.
        """
        return self._derive(lambda law, _: law._covariance())

    def _covariance(self) -> Array:
        """Return the covariance matrix, whose entries off the diagonal are E[Y_i] E[Y_j] (R - 1).

        Here R = Gamma(a) Gamma(a + sigma_i + sigma_j) / (Gamma(a + sigma_i) Gamma(a + sigma_j)). It tends to 1 as a
        grows, so its log is formed from terms that are themselves small.
        """
        margins = self._margins()
        a = margins.a[..., None]
        sigma_i = margins.sigma[..., None]
        sigma_j = margins.sigma[..., None, :]
        log_excess = log_gamma_excess(a + sigma_i, sigma_j) - log_gamma_excess(a, sigma_j)
        log_ratio = log_excess + sigma_j * jnp.log1p(sigma_i / a)

        # An infinite mean is kept out of the product, where it would make the gradient of every finite entry NaN.
        mean = margins.mean()
        has_mean = mean < jnp.inf
        finite_mean = jnp.where(has_mean, mean, 1.0)
        between = finite_mean[..., None] * finite_mean[..., None, :] * jnp.expm1(log_ratio)
        is_infinite = ~(has_mean[..., None] & has_mean[..., None, :])
        between = undefined_slope(between, between, is_infinite) + jnp.where(is_infinite, jnp.inf, 0.0)
        is_diagonal = np.broadcast_to(np.eye(self.dim, dtype=bool), between.shape)
        return jnp.where(is_diagonal, margins.variance()[..., None], between)

    @calls_jax
    def correlation(self) -> Array:
        """Return the matrix of Pearson's correlations.

        Returns:
            The matrix, of shape (..., dim, dim).

        Raises:
            ValueError: If a sigma is 1/4 or more, so that its coordinate has no variance.
        """
        require("For correlations to exist, sigma", self.sigma, _FINITE_VARIANCE, "Use copula().kendall_tau().")
        return self._derive(
            lambda law, sigma: law._replace(sigma=sigma)._correlation(), self.sigma, _POSITIVE_WITH_FINITE_VARIANCE
        )

    def _correlation(self) -> Array:
        """Return the correlation matrix of a law whose variances are finite."""
        covariance = self._covariance()
        deviation = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return covariance / (deviation[..., None] * deviation[..., None, :])


def log_density_of_logs(sigma: Array, a: Array, b: Array, log_y: Array) -> Array:
    """Return the log-density for a likelihood, from unchecked parameters in row form and the logs of the values."""
    return MGLDistribution._assemble(sigma=sigma, a=a, b=b, dim=len(log_y))._log_density(log_y)


def _guarded_kernel(log_kernel: Callable[..., Array], exponentiate: bool, law: MGLDistribution, y: Array) -> Array:
    """Evaluate ``_log_density`` or ``_log_cdf`` at any points, with its limits outside the support and NaN if bad."""
    is_cdf = log_kernel is MGLDistribution._log_cdf
    safe_law, is_valid = sanitised(law)
    is_inside = (y > 0) & (y < jnp.inf)
    log_y = jnp.where(y == jnp.inf, far_logit(y), log(jnp.where(is_inside, y, 1.0)))
    value = log_kernel(safe_law, log_y)
    is_possible = jnp.all(y > 0 if is_cdf else is_inside, axis=0)
    value = jnp.where(is_possible, value, -jnp.inf)
    if exponentiate:
        # Beside y_j = 0 the cdf grows like a power of y_j, and so does the density. Only one above 1 has a slope, of 0.
        if is_cdf:
            power = safe_law.a[None] / safe_law.sigma
        else:
            power = (safe_law.a[None] + 0.5 * (law.dim - 1)) / safe_law.sigma - 1.0
        value = jnp.exp(value)
        has_no_slope = (y == 0) & (power <= 1) & jnp.all(y >= 0, axis=0, keepdims=True)
        value = undefined_slope(value, y, has_no_slope)
    else:
        value = without_slopes_at_minus_infinity(value, (law, y))
    has_no_nan = jnp.all(y == y, axis=0)
    return blank_rows(value, is_valid & has_no_nan, (law, y))


def _sample(law: MGLDistribution, key: Array, rows: int, dtype: np.dtype[Any]) -> Array:
    """Draw from a law in row form. The gamma variables are drawn as logs, since a small shape makes them underflow."""
    safe_law, is_valid = sanitised(law)
    mixing_key, coordinates_key = jax.random.split(key)
    log_g = random_log_half_gamma(coordinates_key, (law.dim, rows), dtype)
    log_theta = random_log_gamma(mixing_key, safe_law.a, (rows,))
    return blank_rows(_losses_at(safe_law, log_g - log_theta[None]), is_valid, law)


def _from_noise(law: MGLDistribution, noise: Array) -> Array:
    """Do the work of ``_sample`` from given logistic noise, whose first line is for the mixing variable."""
    safe_law, is_valid = sanitised(law)
    log_g = log_half_gamma_quantile(noise[1:])
    log_theta = gamma_log_quantile(safe_law.a, noise[0])
    return blank_rows(_losses_at(safe_law, log_g - log_theta[None]), is_valid, law)


def _losses_at(law: MGLDistribution, log_t: Array) -> Array:
    """Return the losses at these logs of the ratios of gamma variables."""
    return jnp.exp(-law.sigma * (log_t + log(2.0 * law.b)))
