"""This module holds a margin's row functions in JAX, from which ``_margin.py`` has its kernels made.

A row's *limits* are what a margin hands to a copula: the lower and the upper logit of its probability, which are equal
for an exact value of a continuous law, and the log-density that the copula's likelihood omits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..margins._kernels import moment
from ..margins._law import Law
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin, guarded_log_density, guarded_logit_cdf, just_below
from ..solver._derivatives import with_slopes
from ..special._elementary import far_logit, log, log_probability_between, log_sigmoid, logit
from ._columns import interval_limits

# These are the data's columns: the value y, what the row says of it, the log of the unit of the fit, and the bound
# above which the row was seen. An empirical law adds the limits of y's ranks, as shares of the observed values.
VALUE, KIND, LOG_UNIT, BOUND, LOW_SHARE, HIGH_SHARE = range(6)
# A row says that the true value equals y, is at least y (it is censored), exceeds y, or may be anything.
EXACT, AT_LEAST, ABOVE, ANY_VALUE = range(4)
# These are the three lines of the limits.
LOWER, UPPER, LOG_DENSITY = range(3)


class MarginRoute(NamedTuple):
    """This is all that a margin's kernel is compiled for."""

    law: Law
    censored: bool  # Whether it takes rows that are not exact.

    @property
    def title(self) -> str:
        """Return the kernel's name as a message about compiling it gives it."""
        return f"the {self.law} margin"


def _margin_and_values(law: Law, predictors: Sequence[Array], data: Array) -> tuple[Margin, Array]:
    """Return the margin in the user's unit, and the values as it takes them.

    To the margin an empirical body is one atom at the threshold.
    """
    in_user_unit = list(predictors)
    for power, shape in law.powers_of_unit():
        in_user_unit[power] = in_user_unit[power] - data[LOG_UNIT] * jnp.exp(-in_user_unit[shape])
    for location in law.locations():
        in_user_unit[location] = in_user_unit[location] * jnp.exp(data[LOG_UNIT])
    parameters = [link.value(predictor) for link, predictor in zip(law.links().values(), in_user_unit, strict=True)]
    margin = law.build(parameters)
    y = jnp.maximum(data[VALUE], law.upper) if law.is_empirical else data[VALUE]
    return margin, y


def _lower_logit(margin: Margin, y: Array, kind: Array) -> Array:
    """Return the logit of the probability below y. It holds y's atom only if the value is known to exceed y."""
    return guarded_logit_cdf(margin, jnp.where(kind == ABOVE, y, just_below(margin, y)))


def log_likelihood(route: MarginRoute, predictors: list[Array], data: Array) -> Array:
    """Return the log-density of rows that are all exact, or the log-survival of rows of which none is."""
    margin, y = _margin_and_values(route.law, predictors, data)
    if route.censored:
        return log_sigmoid(-_lower_logit(margin, y, data[KIND]))
    return guarded_log_density(margin, y)


def logit_cdf(route: MarginRoute, data: Array, *predictors: Array) -> Array:
    """Return the logit of each value's cdf, for arguments in the order in which ``run_on_host`` passes them."""
    margin, y = _margin_and_values(route.law, predictors, data)
    return guarded_logit_cdf(margin, y)


def log_cdf(route: MarginRoute, predictors: list[Array], data: Array) -> Array:
    """Return the log of the probability up to each value, by which the density of a splice's body is divided."""
    return log_sigmoid(logit_cdf(route, data, *predictors))


def mean_and_quantile(route: MarginRoute, is_truncated: bool, data: Array, *predictors: Array) -> Array:
    """Return each row's mean and quantile, given that it was seen. In place of its value a row has a level's logit."""
    margin, z = _margin_and_values(route.law, predictors, data)
    if is_truncated:
        margin = LeftTruncated._assemble(law=margin, lower=data[BOUND])
    try:
        mean = moment(margin, jnp.zeros_like(z), 1)
    except NotImplementedError:  # A user's law need not give its moments.
        mean = jnp.full_like(z, jnp.nan)
    return jnp.stack([mean, margin.quantile_at_logit(z)])


def _rank_limits(data: Array, body_weight: Array | float) -> list[Array]:
    """Return the limits of values in an empirical body that has this probability.

    The body has no density, so only its weight, times the width of tied ranks, is left to add.
    """
    low = data[LOW_SHARE]
    high = data[HIGH_SHARE]
    # The inner ``where`` keeps the logit of 0, and its derivative, out of the branch that is not taken.
    lower = jnp.where(low > 0, logit(body_weight * jnp.where(low > 0, low, high)), -far_logit(low))
    upper = logit(body_weight * high)
    return [lower, upper, log(body_weight * jnp.where(high > low, high - low, 1.0))]


def limits(route: MarginRoute, predictors: list[Array], data: Array) -> Array:
    """Return each row's limits, of shape (3, rows). A wide interval's mass is left to the copula, and adds 0 here."""
    law = route.law
    kind = data[KIND]
    far = far_logit(data)
    if not predictors:
        return jnp.stack(interval_limits(*_rank_limits(data, 1.0)))
    margin, y = _margin_and_values(law, predictors, data)
    upper = guarded_logit_cdf(margin, y)
    log_density = guarded_log_density(margin, y)
    if law.has_counts:
        lower = jnp.where(margin.is_atom(y), _lower_logit(margin, y, kind), upper)
    elif law.has_extra_zeros:
        lower = jnp.where((y == 0) & (kind != ABOVE), -far, upper)
    else:
        lower = upper
    if route.censored:
        lower = jnp.where(kind == ANY_VALUE, -far, lower)
        upper = jnp.where(kind == EXACT, upper, far)
        log_density = jnp.where(kind == EXACT, log_density, log_sigmoid(-lower))
    if law.is_empirical:
        in_body = _rank_limits(data, law.links()["weight"].value(predictors[-1]))
        in_tail = (lower, upper, log_density)
        lower, upper, log_density = (
            jnp.where(y > law.upper, tail, body) for body, tail in zip(in_body, in_tail, strict=True)
        )
    return jnp.stack(interval_limits(jnp.clip(lower, -far, far), jnp.clip(upper, -far, far), log_density))


def limits_alone(route: MarginRoute, data: Array, *predictors: Array) -> tuple[Array]:
    """Return ``limits`` in a tuple, for arguments in the order in which ``run_on_host`` passes them."""
    return (limits(route, list(predictors), data),)


def limits_and_slopes(route: MarginRoute, data: Array, *predictors: Array) -> tuple[Array, Array]:
    """Return ``limits``, and their derivatives of shape (predictors, 3, rows)."""
    return with_slopes(lambda moved: limits(route, moved, data))(list(predictors))


def logit_given_above(bound_logit: Array, z: Array) -> Array:
    """Return the logit of the probability up to the logit z, given that the value lies above the bound."""
    far = far_logit(z)
    return jnp.where(z > bound_logit, jnp.minimum(log_probability_between(bound_logit, z) - log_sigmoid(-z), far), -far)


def start_statistics(law: Law, y: Array) -> Array:
    """Return the statistics of each value whose means give the law's starting values."""
    return law.template(y.dtype).start_statistics(y)


def start_from_means(law: Law, means: Array) -> Array:
    """Return the law's starting predictors, in the user's unit, for each column of those means."""
    values = law.template(means.dtype).start(means)
    links = law.links().values()
    # Adding 0 times a mean gives a plain number the shape and the type of the means.
    return jnp.stack([link.linear(value + 0.0 * means[0]) for link, value in zip(links, values, strict=True)])
