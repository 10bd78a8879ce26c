"""The multivariate MGL distribution: GLMGA margins that share their mixing variable."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base._checks import NOT_NAN, POSITIVE, Domain, as_real, checked, common_dtype, require, whole_number
from ..base._parametric import Parameter, Parametric, sanitised
from ..copulas._copula import QUADRATURE_COST
from ..copulas.families._gamma_mixture import log_one_plus_ratios
from ..copulas.families._mgl import MGL, log_ratios_exceed
from ..runtime._draws import as_key, sample_rows
from ..runtime._rows import as_rows, from_rows, map_rows, to_rows
from ..special._elementary import far_logit, log, reciprocal, softplus
from ..special._gamma import log_gamma_excess
from ..special._gamma_law import random_log_gamma, random_log_half_gamma
from ._positive import GLMGA

_LOG_SQRT_PI = 0.5 * float(np.log(np.pi))


class MGLDistribution(Parametric):
    """Y_j = (Theta / (b_j Z_j^2))^sigma_j, for Theta ~ Gamma(a) and independent normal Z_j.

    Its margins are ``GLMGA(sigma_j, a, b_j)`` and its copula is ``MGL(1 / a)``. The coordinates lie on the
    last axis of ``sigma``, ``b`` and each point.
    """

    sigma: Any
    a: Any
    b: Any
    dim: int

    def __init__(self, sigma: ArrayLike | Sequence[float], a: ArrayLike, b: ArrayLike | Sequence[float]) -> None:
        sigmas, rates = as_real("sigma", sigma), as_real("b", b)
        if not np.ndim(sigmas) or np.shape(sigmas)[-1:] != np.shape(rates)[-1:]:
            raise ValueError(
                "sigma and b must each hold one value per coordinate, "
                f"but their shapes are {np.shape(sigmas)} and {np.shape(rates)}."
            )
        self._store(sigma=sigmas, a=a, b=rates, dim=sigmas.shape[-1])

    def _parameters(self) -> dict[str, Parameter]:
        return {"sigma": Parameter(POSITIVE, 1), "a": Parameter(POSITIVE), "b": Parameter(POSITIVE, 1)}

    def _log_ratios(self, log_y: Array) -> Array:
        """log(G_j / Theta), where G_j = Z_j^2 / 2."""
        return -log_y * reciprocal(self.sigma) - log(2.0 * self.b)

    def _log_density(self, log_y: Array) -> Array:
        log_t = self._log_ratios(log_y)
        depths, half_dim = softplus(log_t), jnp.full_like(self.a, 0.5 * self.dim)
        constant = log_gamma_excess(self.a, half_dim) + half_dim * log(self.a) - self.dim * _LOG_SQRT_PI
        joint = log_one_plus_ratios(depths, jnp.max(depths, axis=0))
        return constant + jnp.sum(0.5 * log_t - log_y - log(self.sigma), axis=0) - (self.a + half_dim) * joint

    def _log_cdf(self, log_y: Array) -> Array:
        return log_ratios_exceed(self.a, jnp.maximum(self._log_ratios(log_y), -far_logit(log_y)))

    def _map(self, kernel: Callable[..., Array], y: Any, cost: int) -> Array:
        y = checked("y", y, NOT_NAN)
        if np.shape(y)[-1:] != (self.dim,):
            raise ValueError(f"y must have shape (..., {self.dim}), but its shape is {np.shape(y)}.")
        batch, dtype = self._batch_shape(y=y.shape[:-1]), common_dtype(y, *jax.tree.leaves(self))
        return from_rows(
            map_rows(
                _on_points, (kernel,), (as_rows(self, batch, dtype), to_rows(y, batch, dtype, 1)), cost * self.dim
            ),
            batch,
        )

    def logpdf(self, y: ArrayLike) -> Array:
        """The log-density."""
        return self._map(MGLDistribution._log_density, y, 1)

    def pdf(self, y: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y <= y)."""
        return jnp.exp(self._map(MGLDistribution._log_cdf, y, QUADRATURE_COST))

    def sample(self, key: Array | int, n: int) -> Array:
        """Draw n points."""
        batch, dtype = self._draw_shape(n), common_dtype(*jax.tree.leaves(self))
        return from_rows(sample_rows(_sample, as_rows(self, batch, dtype), as_key(key), n, dtype), batch)

    def copula(self) -> MGL:
        """The copula."""
        return MGL(1.0 / self.a, self.dim)

    def _indices(self, name: str, indices: int | Sequence[int]) -> np.ndarray:
        chosen = np.array([whole_number(name, index, 0) for index in np.atleast_1d(indices).tolist()], int)
        if not len(chosen) or len(set(chosen)) < len(chosen) or chosen.max() >= self.dim:
            raise ValueError(f"{name} must name distinct coordinates from 0 to {self.dim - 1}, but it is {indices}.")
        return chosen

    def marginal(self, indices: int | Sequence[int]) -> "GLMGA | MGLDistribution":
        """The law of one coordinate, or of a sequence of them."""
        chosen = self._indices("indices", indices)
        if np.ndim(indices) == 0:
            return GLMGA(self.sigma[..., chosen[0]], self.a, self.b[..., chosen[0]])
        return MGLDistribution(self.sigma[..., chosen], self.a, self.b[..., chosen])

    def conditional(self, given: int | Sequence[int], values: ArrayLike) -> "MGLDistribution":
        """The law of the other coordinates, in order. With several given, they lie on the last axis of ``values``."""
        chosen, known = self._indices("given", given), jnp.asarray(checked("values", values, POSITIVE))
        known = known[..., None] if np.ndim(given) == 0 else known
        if known.shape[-1:] != chosen.shape or len(chosen) == self.dim:
            raise ValueError(
                f"given must leave a coordinate out, and values must have a last axis of {len(chosen)}; "
                f"its shape is {known.shape}."
            )
        others = np.setdiff1d(np.arange(self.dim), chosen)
        known, sigma, b = jnp.broadcast_arrays(known, self.sigma[..., chosen], self.b[..., chosen])
        rate = 1.0 + jnp.sum(known ** (-1.0 / sigma) / (2.0 * b), axis=-1, keepdims=True)
        return MGLDistribution(
            self.sigma[..., others],
            self.a + 0.5 * len(chosen),
            jnp.multiply(*jnp.broadcast_arrays(self.b[..., others], rate)),
        )

    def conditional_mean(self, given: int | Sequence[int], values: ArrayLike) -> Array:
        """The other coordinates' means after these losses: the premium of experience rating."""
        return self.conditional(given, values).mean()

    def _margins(self) -> GLMGA:
        return GLMGA(*jnp.broadcast_arrays(self.sigma, jnp.asarray(self.a)[..., None], self.b))

    def mean(self) -> Array:
        """Each coordinate's mean; infinite where its sigma is 1/2 or more."""
        return self._margins().mean()

    def covariance(self) -> Array:
        """The covariance matrix. A variance is infinite from sigma = 1/4 on, and a covariance from 1/2."""
        margins = self._margins()
        mean, a, first, second = (
            margins.mean(),
            margins.a[..., None],
            margins.sigma[..., None],
            margins.sigma[..., None, :],
        )
        log_ratio = log_gamma_excess(a + first, second) - log_gamma_excess(a, second) + second * jnp.log1p(first / a)
        between = mean[..., None] * mean[..., None, :] * jnp.expm1(log_ratio)
        return jnp.where(
            np.broadcast_to(np.eye(self.dim, dtype=bool), between.shape), margins.variance()[..., None], between
        )

    def correlation(self) -> Array:
        """The correlation matrix, which needs every sigma below 1/4."""
        require(
            "For correlations to exist, sigma",
            self.sigma,
            Domain(lambda s: s < 0.25, "be below 1/4", 0.1),
            "Use copula().kendall_tau().",
        )
        covariance = self.covariance()
        deviation = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return covariance / (deviation[..., None] * deviation[..., None, :])


def log_density_of_logs(sigma: Array, a: Array, b: Array, log_y: Array) -> Array:
    """For a likelihood: parameters in row form, and the logs of the values."""
    return MGLDistribution._assemble(sigma=sigma, a=a, b=b, dim=len(log_y))._log_density(log_y)


def _on_points(kernel: Callable[..., Array], law: MGLDistribution, y: Array) -> Array:
    law, valid = sanitised(law)
    inside = (y > 0) & (y < jnp.inf)
    value = kernel(law, jnp.where(y == jnp.inf, far_logit(y), log(jnp.where(inside, y, 1.0))))
    possible = jnp.all(y > 0 if kernel is MGLDistribution._log_cdf else inside, axis=0)
    return jnp.where(valid & jnp.all(y == y, axis=0), jnp.where(possible, value, -jnp.inf), jnp.nan)


def _sample(law: MGLDistribution, key: Array, rows: int, dtype: Any) -> Array:
    law, valid = sanitised(law)
    mixing_key, own_key = jax.random.split(key)
    log_t = random_log_half_gamma(own_key, (law.dim, rows), dtype) - random_log_gamma(mixing_key, law.a, (rows,))[None]
    return jnp.where(valid[None], jnp.exp(-law.sigma * (log_t + log(2.0 * law.b))), jnp.nan)
