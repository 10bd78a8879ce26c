"""This module takes Archimedean families to any dimension, where psi(t) = E[exp(-t V)] for a positive frailty V.

Given V the coordinates are independent, so the probability of any box is one expectation of a positive product. That
avoids the 2^dim terms of inclusion and exclusion, which cancel. Clayton, Frank and Joe are such families.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ...base._types import Numbers
from ...special._elementary import epsilon, expm1, log, log_probability_between, log_softplus, log_sum, sigmoid
from ...special._fusion import stored, sum_coordinates
from ...special._log_scale import at_least, log_saturation
from ...special._normal import normal_logit_cdf
from ...special._quadrature import log_integral
from ...special._random import random_uniforms
from .._cells import Cell, orthant, reflect
from .._contract import log_uniform_density, pathwise_draws
from ._archimedean import Archimedean, off_faces

# At strong dependence the integrand is a long plateau with two sharp edges, each of which needs many panels.
_PANELS = 56

Arguments = TypeVar("Arguments")


class Box(NamedTuple):
    """This is a row of exact coordinates and intervals, on the generator's scale.

    Given V, its likelihood is V^exact_count exp(-total V), times a factor 1 - exp(-width V) for each interval.

    Attributes:
        exact_count: The number of exact coordinates.
        log_total: The log of the sum of the generators at the upper limits.
        log_widths: For each coordinate, the log of the difference between the generators at its two limits.
        exact: Which coordinates are exact.
    """

    exact_count: Array
    log_total: Array
    log_widths: Array
    exact: Array

    def log_interval_factors(self, log_v: Array) -> Array:
        """Return the log of the product of the intervals' factors, at log V of shape (nodes, rows)."""
        log_factors = log_saturation(self.log_widths[:, None] + log_v[None])
        return sum_coordinates(stored(jnp.where(self.exact[:, None], 0.0, log_factors)))

    def log_saturating_frailty(self) -> Array:
        """Return the log V from which on every interval's factor is about 1."""
        return -lax.stop_gradient(jnp.min(jnp.where(self.exact, 0.0, self.log_widths), axis=0))


def log_frailty_integral(
    log_integrand: Callable[[Array, Arguments], Array], arguments: Arguments, lower: Array, upper: Array
) -> Array:
    """Return the log of an integral over the log of a frailty. Its limits hold no mass, so they get no derivative."""
    return log_integral(log_integrand, arguments, lax.stop_gradient(lower), lax.stop_gradient(upper), _PANELS)


class Frailty(Archimedean):
    """This is an Archimedean family of one parameter, whose subclass gives draws of its frailty and means over it."""

    theta: Array
    _boxes_in_any_dim = True

    def __init__(self, theta: Numbers, dim: int = 2) -> None:
        """Check and keep the parameter and the dimension."""
        self._initialise(dim, theta=theta)

    def _log_expectation(self, box: Box) -> Array:
        """Return the log of the mean, over the frailty V, of the box's likelihood given V."""
        raise NotImplementedError

    def _draw_log_frailties(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw log V for each row."""
        return self._log_frailties_at(random_uniforms(key, (self._factor_scores, rows), dtype))

    def _log_frailties_at(self, uniforms: Array) -> Array:
        """Return log V from ``_factor_scores`` independent uniform variables for each row."""
        raise NotImplementedError

    def _log_factor(self, scores: Array) -> Array:
        return self._log_frailties_at(sigmoid(normal_logit_cdf(scores)))

    def _logits_given_factor(self, log_factor: Array, scores: Array) -> Array:
        return jax.vmap(self._logit_at)(log_softplus(-normal_logit_cdf(scores)) - log_factor[None])

    def _log_earlier_total(self, z: Array, index: Array | int) -> Array:
        """Return the log of the sum of the generators of the coordinates before ``index``."""
        is_earlier = (jnp.arange(self.dim) < index)[:, None]
        return log_sum(jnp.where(is_earlier, self._log_generators(z), -jnp.inf))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf. Above two dimensions, that of a rotated copula is the probability of a box."""
        if self.dim == 2 or not any(reflected):
            return super()._log_orthant(z, signs, reflected)
        return self._log_area(reflect(orthant(z, jnp.asarray(False)), signs))

    def _log_segment(self, cell: Cell) -> Array:
        """Return the log-likelihood of rows with one interval, as a density times a difference of h-functions."""
        if self.dim == 2:
            return super()._log_segment(cell)
        # The copula is exchangeable, so the interval changes places with the last coordinate.
        given = jnp.where(cell.exact[:-1], cell.upper[:-1], off_faces(cell.upper[-1:]))
        limits = jnp.sum(jnp.where(cell.exact[None], 0.0, jnp.stack([cell.lower, cell.upper])), axis=1)

        def level_at(limit: Array) -> Array:
            return self.conditional_logit(jnp.concatenate([given, limit[None]]), self.dim - 1)

        margin = self.select_coordinates(tuple(range(self.dim - 1)))
        log_given_density = margin.log_density(margin.prepare(given))
        return log_given_density + log_probability_between(*stored(jax.vmap(level_at)(limits)))

    def _log_area(self, cell: Cell) -> Array:
        """Return the log-likelihood of rows with several intervals, as a mean over the frailty."""
        if self.dim == 2:
            return super()._log_area(cell)
        points = jnp.where(cell.exact, cell.upper, 0.0)
        log_phi_upper = self._log_generators(cell.upper)
        log_phi_lower = self._log_generators(cell.lower)
        # The floor keeps the log finite for an exact coordinate, whose two limits are equal.
        log_phi_ratio = at_least(log_phi_lower - log_phi_upper, epsilon(log_phi_lower) ** 2)
        log_widths = log_phi_lower + log(-expm1(-log_phi_ratio))

        # Each exact coordinate brings the Jacobian |phi'(u)|.
        log_phi, rates = self._log_generators_with_rates(points)
        log_slopes = log_phi + log(rates) - log_uniform_density(points)
        log_jacobian = jnp.sum(jnp.where(cell.exact, log_slopes, 0.0), axis=0)
        exact_count = jnp.sum(cell.exact.astype(log_widths.dtype), axis=0)
        return log_jacobian + self._log_expectation(Box(exact_count, log_sum(log_phi_upper), log_widths, cell.exact))

    def sample_logits(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw a pair by inversion, and more coordinates through the frailty."""
        if self.dim == 2:
            return super().sample_logits(key, rows, dtype)
        return pathwise_draws(self, lambda copula: copula._marshall_olkin_draws(key, rows, dtype))

    def _marshall_olkin_draws(self, key: Array, rows: int, dtype: DTypeLike) -> Array:
        """Draw the logits of psi(E_j / V), for independent standard exponentials E_j."""
        frailty_key, noise_key = jax.random.split(key)
        log_exponentials = log(-log(random_uniforms(noise_key, (self.dim, rows), dtype)))
        log_frailties = self._draw_log_frailties(frailty_key, rows, dtype)
        return jax.vmap(self._logit_at)(log_exponentials - log_frailties[None])
