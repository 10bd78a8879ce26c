"""This module derives a law's densities, probabilities, quantiles, moments and TVaR from its few elementwise members.

Each function takes a law in row form whose parameters are valid, and gives the value of one of ``Margin``'s methods.
Infinite values and the levels 0 and 1 are dealt with here, so that no law has to.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from ..special._elementary import epsilon, far_logit, logit, sigmoid
from ._guards import guarded_log_density, guarded_logit_cdf

if TYPE_CHECKING:
    from ._margin import Margin

# The logit of P(Y > y) is that of P(Y <= y) with the opposite sign, so a sign says which tail is meant.
LOWER_TAIL = 1
UPPER_TAIL = -1


def density(margin: Margin, y: Array, exponentiate: bool) -> Array:
    """Return the density at y if ``exponentiate`` is true, and otherwise its log."""
    is_finite = jnp.isfinite(y)
    log_density = guarded_log_density(margin, jnp.where(is_finite, y, 1.0))
    is_possible = is_finite & (log_density > -jnp.inf)
    if exponentiate:
        return jnp.where(is_possible, jnp.exp(log_density), 0.0)
    return jnp.where(is_possible, log_density, -jnp.inf)


def probability(margin: Margin, y: Array, from_logit: Callable[[Array], Array], tail: int) -> Array:
    """Return the probability of one tail at y, or its log, as ``from_logit`` computes that from the logit."""
    is_finite = jnp.isfinite(y)
    logit_cdf = guarded_logit_cdf(margin, jnp.where(is_finite, y, 1.0))
    z = tail * jnp.where(is_finite, logit_cdf, jnp.sign(y) * far_logit(y))
    # The logit that stands for -inf becomes a true one, so that the log of a probability of 0 is -inf.
    return jnp.where(z > -far_logit(z), from_logit(z), from_logit(jnp.full_like(z, -jnp.inf)))


def quantile(margin: Margin, p: Array, tail: int) -> Array:
    """Return the value at which one tail has the probability p. At 0 and 1 that is an end of the support."""
    is_interior = (p > 0) & (p < 1)
    z = tail * logit(jnp.where(is_interior, p, 0.5))
    lower, upper = margin.support()
    interior_quantile = margin.quantile_at_logit(z)
    nearer_end = jnp.where(tail * (p - 0.5) > 0, upper, lower)
    return jnp.where(is_interior, interior_quantile, nearer_end)


def moment(margin: Margin, zeros: Array, order: int) -> Array:
    """Return E[Y^order], as the upper moment from below the support. ``zeros`` gives the rows and the precision."""
    lower = margin.support()[0]
    # Less 1, a large lower end would round to itself, and an atom there would be left out.
    below_support = jnp.maximum(lower - jnp.maximum(1.0, 2.0 * epsilon(zeros) * jnp.abs(lower)), -far_logit(zeros))
    return margin.upper_moment(order, zeros + below_support)


def tail_mean(margin: Margin, level: Array) -> Array:
    """Return TVaR as (E[Y; Y > VaR] + VaR (cdf(VaR) - level)) / (1 - level), which also holds where VaR is an atom."""
    value_at_risk = jnp.maximum(quantile(margin, level, LOWER_TAIL), -far_logit(level))
    mean_above = margin.upper_moment(1, value_at_risk)
    z = guarded_logit_cdf(margin, value_at_risk)
    # The difference is taken in the nearer tail, where both terms keep their digits.
    overshoot = jnp.where(level < 0.5, sigmoid(z) - level, (1.0 - level) - sigmoid(-z))
    mean_on_atom = jnp.where(value_at_risk > -far_logit(level), value_at_risk, 0.0) * overshoot
    # An infinite factor would put NaN into reverse-mode derivatives, even from a row that is left out.
    is_infinite = jnp.isinf(mean_above)
    finite_mean_above = jnp.where(is_infinite, 0.0, mean_above)
    return jnp.where(is_infinite, mean_above, (finite_mean_above + mean_on_atom) / (1.0 - level))
