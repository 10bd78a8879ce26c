"""This module holds the gamma law on log and logit scales, for gamma margins and the copulas that mix over one.

Throughout, G is a gamma variable of scale 1. It is taken as the limit of b X / (1 - X) for X ~ Beta(shape, b) and a
vast b, so that its cdf and quantile inherit the incomplete beta function's derivatives in the shape.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ._beta_cdf import beta_logit_cdf
from ._beta_inverse import beta_logit_quantile
from ._elementary import expm1_excess, log, log_sigmoid
from ._gamma import LOG_SQRT_2PI, stirling_remainder
from ._normal import erfc_inverse_from_log
from ._random import random_logits, random_uniforms

# These values of b stand for infinity. At G = y, the relative error of the limit is about y^2 / b.
_LIMIT_SHAPE_FLOAT64 = 2.0**90
_LIMIT_SHAPE_FLOAT32 = 2.0**45


def _limit_shape(like: Array) -> float:
    """Return the second beta shape that stands for infinity in the array's type."""
    return _LIMIT_SHAPE_FLOAT64 if like.dtype == jnp.float64 else _LIMIT_SHAPE_FLOAT32


def gamma_logit_cdf(shape: Array, log_y: Array) -> Array:
    """Return the logit of P(G <= y), from log y."""
    b = _limit_shape(log_y)
    return beta_logit_cdf(shape, jnp.asarray(b, log_y.dtype), log_y - math.log(b))


def gamma_log_quantile(shape: Array, z: Array) -> Array:
    """Return the log of the quantile of G, at the probability whose logit is z."""
    b = _limit_shape(z)
    return beta_logit_quantile(shape, jnp.asarray(b, z.dtype), z) + math.log(b)


def log_half_gamma_quantile(z: Array) -> Array:
    """Return ``gamma_log_quantile`` for a shape of 1/2, where G is half a squared normal."""
    return 2.0 * log(erfc_inverse_from_log(log_sigmoid(-z)))


def log_gamma_peak(shape: Array) -> Array:
    """Return the log-density of s = log(G / shape) at its mode, 0."""
    return 0.5 * log(shape) - LOG_SQRT_2PI - stirling_remainder(shape)


def log_gamma_fall(shape: Array, s: Array) -> Array:
    """Return the log-density of s = log(G / shape), less its peak. Apart, the two do not cancel at a large shape."""
    return -shape * expm1_excess(s)


def random_log_gamma(key: Array, shape_parameter: Array, shape: tuple[int, ...]) -> Array:
    """Draw an array of log G by inversion, so that a fixed key gives a smooth function of the shape parameter."""
    return gamma_log_quantile(shape_parameter, random_logits(key, shape, shape_parameter.dtype))


def random_log_half_gamma(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw an array of log G for G ~ Gamma(1/2), which is half a squared normal, or erfcinv(u)^2 for a uniform u."""
    log_u = log(random_uniforms(key, shape, dtype))
    return 2.0 * log(erfc_inverse_from_log(log_u))
