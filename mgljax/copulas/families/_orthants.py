"""This module holds the closed forms from which families make a pair's small orthant, for ``copulas/_rectangles.py``.

Four orthants meet at a point with u_1 <= u_2. The one *below* has the probability C, the one *across* the diagonal has
u_1 - C, and the one *above* has 1 - u_1 - u_2 + C. The fourth is never less than the one across. Each is written so
that nothing cancels where it is the smallest. They are not logs, and the caller distrusts any that may underflow.

With w = -log u, a positively dependent pair has C = u_1 exp(-excess) = u_1 u_2 exp(overlap), for two positive numbers
whose sum is w_2. They are its *exponents*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...special._elementary import expm1, log, log1p, log1p_ratio, reciprocal, sigmoid
from ...special._log_scale import mean_decay
from .._contract import Orthant


class Exponents(NamedTuple):
    """These are log(u_1 / C) and log(C / (u_1 u_2)), each computed without the other."""

    excess: Array
    overlap: Array


def smallest_orthant(z: Array, below: Array, across: Array, above: Array | None) -> Orthant:
    """Return the smallest of a point's orthants. ``above`` is None if the family has no form for it.

    The choice reads only the one across, which shares a margin with each of the others.
    """
    is_below = (z[0] + z[1] < 0) | (above is None)
    is_across = across < 0.5 * sigmoid(jnp.where(is_below, z[0], -z[1]))
    on_diagonal = below if above is None else jnp.where(is_below, below, above)
    return Orthant(jnp.where(is_across, across, on_diagonal), ~is_across & ~is_below, is_across | ~is_below)


def orthant_from_exponents(z: Array, exponents: Exponents) -> Orthant:
    """Return the smallest orthant of a positively dependent pair."""
    first = sigmoid(z[0])
    below = first * jnp.exp(-exponents.excess)
    above = sigmoid(-z[0]) * sigmoid(-z[1]) - below * expm1(-exponents.overlap)
    return smallest_orthant(z, below, -first * expm1(-exponents.excess), above)


def power_sum_exponents(power: Array, log_ratio: Array) -> Exponents:
    """Return l - 1 and 1 + r - l, for l = (1 + r^power)^(1/power) and a ratio r of at most 1.

    These are the exponents of Gumbel's copula over w_1. The second comes from l's slopes, by Euler's theorem, so it
    keeps its digits near a power of 1.
    """
    growth = log1p(jnp.exp(power * log_ratio)) * reciprocal(power)
    first_part = expm1((1.0 - power) * growth)
    second_part = jnp.exp(log_ratio) * expm1((power - 1.0) * (log_ratio - growth))
    return Exponents(expm1(growth), -first_part - second_part)


def gumbel_exponents(theta: Array, larger_w: Array, smaller_w: Array) -> Exponents:
    """Return the exponents of Gumbel's copula."""
    excess, overlap = power_sum_exponents(theta, log(smaller_w * reciprocal(larger_w)))
    return Exponents(larger_w * excess, larger_w * overlap)


def clayton_exponents(theta: Array, larger_w: Array, smaller_w: Array, power: Array | None = None) -> Exponents:
    """Return the exponents of Clayton's copula, or with a power of its generator those of BB1.

    The generator is exp(theta w) times a *decay* w mean_decay(theta w), which needs no division by a small theta.
    """
    first_decay = larger_w * mean_decay(theta * larger_w)
    second_decay = smaller_w * mean_decay(theta * smaller_w)
    log_growth_ratio = theta * (smaller_w - larger_w)
    joint_part = expm1(theta * smaller_w)
    if power is None:
        rise = second_decay * jnp.exp(log_growth_ratio)
    else:
        of_power = power_sum_exponents(power, log_growth_ratio + log(second_decay * reciprocal(first_decay)))
        rise = first_decay * of_power.excess
        joint_part += of_power.overlap
    gain = first_decay * joint_part * reciprocal(1.0 + theta * rise)
    return Exponents(rise * log1p_ratio(theta * rise), gain * log1p_ratio(theta * gain))
