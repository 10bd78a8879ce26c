"""Student's t law, in variables that cannot overflow however few the degrees of freedom."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._beta_cdf import beta_logit_cdf
from ._elementary import expm1, expm1_ratio, log, log1p, log_sigmoid, sigmoid
from ._fusion import stored
from ._gamma import log_gamma_excess
from ._half_beta import Level, half_beta_inverse
from ._normal import log_two_sided_tail, normal_quantile

_SERIES_LIMIT = 0.02


class Angle(NamedTuple):
    """t / sqrt(df) = sine * exp(depth / 2)."""

    sine: Array  # t / sqrt(df + t^2)
    depth: Array  # log(1 + t^2 / df)


def student_level(z: Array) -> Level:
    return Level(normal_quantile(z) * math.sqrt(0.5), log_two_sided_tail(z))


def student_angle(df: Array, level: Level) -> Angle:
    """The quantile, for df of shape (rows,) or (1,) and levels of shape (coordinates, rows)."""
    inverse = half_beta_inverse(0.5 * df, level)
    # In the body the signed root is factored out, so the quantile is smooth through the median.
    square = jnp.where(inverse.in_body, inverse.body_slope * expm1_ratio(-inverse.depth), -expm1(-inverse.depth))
    return Angle(jnp.where(inverse.in_body, level.root, jnp.sign(level.root)) * jnp.sqrt(square), inverse.depth)


def student_logit_cdf(df: Array, mantissa: Array, log_scale: Array) -> Array:
    """The logit of the cdf at t = sqrt(df) * mantissa * exp(log_scale)."""
    a = 0.5 * df
    central = jnp.abs(mantissa) * jnp.sqrt(1.0 + df) <= _SERIES_LIMIT * jnp.exp(-log_scale)
    sign = jnp.where(mantissa < 0, -1.0, 1.0).astype(mantissa.dtype)
    log_magnitude = log(jnp.where(central, 1.0, sign * mantissa)) + jnp.where(central, 0.0, log_scale)
    both_tails = stored(beta_logit_cdf(a, jnp.full_like(a, 0.5), -2.0 * log_magnitude))
    outer = sign * (log1p(sigmoid(-both_tails)) - log_sigmoid(both_tails))

    # log |t| is singular at 0, where the cdf is not: integrate the density's series instead.
    ratio = jnp.where(central, mantissa, 0.0) * jnp.exp(jnp.minimum(log_scale, 80.0))
    term = total = ratio
    for k in range(1, 6):
        term = -term * (a + k - 0.5) * ratio * ratio / k
        total = total + term / (2 * k + 1)
    signed_mass = 2.0 * total * jnp.sqrt(a / math.pi) * jnp.exp(log_gamma_excess(a, jnp.full_like(a, 0.5)))
    return jnp.where(central, log1p(2.0 * signed_mass / (1.0 - signed_mass)), outer)
