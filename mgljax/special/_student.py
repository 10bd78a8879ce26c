"""This module holds Student's t law, in variables that cannot overflow however few the degrees of freedom.

It serves ``stdtr``, ``stdtrit`` and the Student copula. With x = df / (df + t^2), the two tails together have the
probability I_x(df / 2, 1/2). So the cdf comes from ``_half_beta_cdf``, and the quantile from ``_half_beta``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._elementary import epsilon, expm1, expm1_ratio, log, log1p, reciprocal
from ._half_beta import Level, half_beta_inverse
from ._half_beta_cdf import half_beta_tail, is_central_depth
from ._log_scale import at_most, tiny
from ._normal import log_two_sided_tail, normal_quantile


class Angle(NamedTuple):
    """This is a value of t, by the angle whose tangent is t / sqrt(df) = sine * exp(depth / 2)."""

    sine: Array  # This is t / sqrt(df + t^2).
    depth: Array  # This is log(1 + t^2 / df).


@jax.jit
def student_level(z: Array) -> Level:
    """Return what the quantile needs of the probability whose logit is z, whatever the degrees of freedom.

    The level is that of both tails together, and its root has the sign of the quantile.
    """
    return Level(normal_quantile(z) * math.sqrt(0.5), log_two_sided_tail(z))


@jax.jit
def student_angle(df: Array, level: Level) -> Angle:
    """Return the quantile, for df of shape (rows,) or (1,) and levels of shape (coordinates, rows)."""
    inverse = half_beta_inverse(0.5 * df, level)
    # The squared sine is 1 - exp(-depth). In the body the signed root is factored out of it, so that the quantile is
    # smooth through the median.
    square_over_root = inverse.body_slope * expm1_ratio(-inverse.depth)
    square = jnp.where(inverse.in_body, square_over_root, -expm1(-inverse.depth))
    signed_factor = jnp.where(inverse.in_body, level.root, jnp.sign(level.root))
    return Angle(signed_factor * jnp.sqrt(square), inverse.depth)


def _tangent_and_depth(size: Array, log_scale: Array) -> tuple[Array, Array]:
    """Return size * exp(log_scale), held where 1 is lost beside its square, and the log of 1 plus its true square."""
    largest_tangent = epsilon(size) ** -0.5
    is_far = size > largest_tangent * jnp.exp(-log_scale)
    # The scale is capped short of overflow, so that a size of 0 never meets an infinite one.
    scale = jnp.exp(at_most(jnp.where(is_far, 0.0, log_scale), -math.log(tiny(size))))
    tangent = jnp.where(is_far, largest_tangent, size * scale)
    far_depth = 2.0 * (log(jnp.where(is_far, size, 1.0)) + log_scale)
    return tangent, jnp.where(is_far, far_depth, log1p(tangent * tangent))


def student_logit_cdf(df: Array, mantissa: Array, log_scale: Array) -> Array:
    """Return the logit of the cdf at t = sqrt(df) * mantissa * exp(log_scale).

    With c = P(|T| < |t|), the logit's size is log(1 + c) - log(1 - c). In the centre c is the sine times a function
    of its square, so the result is smooth through t = 0.
    """
    half_df = 0.5 * df
    sign = jnp.where(mantissa < 0, -1.0, 1.0).astype(mantissa.dtype)
    tangent, depth = _tangent_and_depth(sign * mantissa, log_scale)
    sine = tangent * reciprocal(jnp.sqrt(1.0 + tangent * tangent))
    is_central = is_central_depth(half_df, depth)
    factor = half_beta_tail(half_df, depth)
    # The mass is c in the centre, and 1 - c elsewhere. There it may underflow, so its power of x stays a log.
    log_power = -half_df * depth
    mass = jnp.where(is_central, sine, 1.0) * factor * jnp.exp(log_power)
    numerator = jnp.where(is_central, 2.0 * mass, 2.0 - mass - factor)
    denominator = jnp.where(is_central, 1.0 - mass, factor)
    return sign * (log1p(numerator * reciprocal(denominator)) - jnp.where(is_central, 0.0, log_power))
