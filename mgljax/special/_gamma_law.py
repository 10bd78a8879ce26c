"""The gamma law on log and logit scales, as the limit of b times a Beta(a, b) variable."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._beta_cdf import beta_logit_cdf
from ._beta_inverse import beta_logit_quantile
from ._elementary import expm1_excess, log
from ._gamma import LOG_SQRT_2PI, stirling_remainder
from ._normal import erfc_inverse_from_log
from ._random import random_logits, random_uniforms


def _limit_shape(like: Array) -> float:
    """The relative error of the limit is about y^2 / b."""
    return 2.0**90 if like.dtype == jnp.float64 else 2.0**45


def gamma_logit_cdf(shape: Array, log_y: Array) -> Array:
    b = _limit_shape(log_y)
    return beta_logit_cdf(shape, jnp.asarray(b, log_y.dtype), log_y - math.log(b))


def gamma_log_quantile(shape: Array, z: Array) -> Array:
    b = _limit_shape(z)
    return beta_logit_quantile(shape, jnp.asarray(b, z.dtype), z) + math.log(b)


def log_gamma_peak(shape: Array) -> Array:
    """The log-density of s = log(G / shape) at its mode, 0."""
    return 0.5 * log(shape) - LOG_SQRT_2PI - stirling_remainder(shape)


def log_gamma_fall(shape: Array, s: Array) -> Array:
    """The log-density of s = log(G / shape), less its peak."""
    return -shape * expm1_excess(s)


def random_log_gamma(key: Array, shape_parameter: Array, shape: tuple[int, ...]) -> Array:
    """log G by inversion, so that a fixed key gives a smooth function of the shape parameter."""
    return gamma_log_quantile(shape_parameter, random_logits(key, shape, shape_parameter.dtype))


def random_log_half_gamma(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """log G for G ~ Gamma(1/2), which is half a squared normal."""
    return 2.0 * log(erfc_inverse_from_log(log(random_uniforms(key, shape, dtype))))
