"""This module gives one orthant of an MGB2 pair, by a series of positive terms that are elementary.

At the ratios (t_1, t_2), divide Theta, G_1 and G_2 by their *shares* c, which are 1, t_1 and t_2 over 1 + t_1 + t_2. An
orthant is then an order of the three: Theta is the largest below the point, and lies between the two G across it.
Integrating the gamma cdf's series twice gives the chance of the order i < j < k, for shapes p with the sum S, as

    Gamma(S) prod(c^p / Gamma(p)) sum_n f_n,  where  (p_i + p_j + n) f_n = (S + n - 1) (c_i + c_j) f_(n-1) + g_n
                                              and    (p_i + n) g_n = (S + n - 1) c_i g_(n-1),  with g_0 = 1 / p_i.

The terms come to fall like (1 - c_k)^n. So the largest share is put last, and that rate is at most 2/3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...runtime._sharding import while_loop
from ...special._elementary import epsilon, log, log_sum, reciprocal
from ...special._fusion import sum_coordinates
from ...special._gamma_law import log_gamma_fall, log_gamma_peak
from .._contract import Orthant

# Only large shapes need more terms than this. A quadrature is then quicker, and a NaN asks the caller for it.
_MOST_TERMS = 400


class _Series(NamedTuple):
    """This is the state of the sum, after the term with this index."""

    index: Array
    sources: Array  # These are g_n for the order i < j < k, and for j < i < k.
    term: Array
    total: Array


def _sum_of_orders(shapes: Array, shares: Array, total_shape: Array, has_both_orders: Array) -> Array:
    """Return the sum of the f_n, from the shapes and shares of i and j. In the marked rows, either may be the least."""
    joint_shape = sum_coordinates(shapes)
    joint_share = sum_coordinates(shares)

    def is_unfinished(series: _Series) -> Array:
        return series.term > 0.25 * epsilon(shares) * series.total

    def add_term(series: _Series) -> _Series:
        rise = total_shape + series.index
        index = series.index + 1.0
        sources = series.sources * (rise[None] * shares) * reciprocal(shapes + index)
        term = (rise * joint_share * series.term + sum_coordinates(sources)) * reciprocal(joint_shape + index)
        return _Series(index, sources, term, series.total + term)

    sources = jnp.where(jnp.stack([jnp.ones_like(has_both_orders), has_both_orders]), reciprocal(shapes), 0.0)
    first_term = sum_coordinates(sources) * reciprocal(joint_shape)
    start = _Series(jnp.zeros((), shares.dtype), sources, first_term, first_term)
    series = while_loop(lambda series: jnp.any(is_unfinished(series)) & (series.index < _MOST_TERMS), add_term, start)
    return jnp.where(is_unfinished(series), jnp.nan, series.total)


def ratio_orthant(p: Array, q: Array, log_t: Array) -> Orthant:
    """Return the orthant at these ratios in which the variable with the largest share is the largest of the three."""
    logs = jnp.concatenate([jnp.zeros_like(log_t[:1]), log_t])
    log_shares = logs - log_sum(logs)[None]
    shapes = jnp.stack(jnp.broadcast_arrays(q, *p))
    total_shape = sum_coordinates(shapes)
    # The constant is a ratio of gamma densities, each written about its peak, so that large shapes do not cancel.
    log_densities = log_gamma_peak(shapes) + log_gamma_fall(shapes, log_shares + log(total_shape[None] / shapes))
    log_constant = sum_coordinates(log_densities) - log_gamma_peak(total_shape)

    is_above_first = (log_t[0] > 0) & (log_t[0] > log_t[1])
    is_above_second = (log_t[1] > 0) & ~is_above_first
    is_below = ~is_above_first & ~is_above_second

    def of_lesser_two(values: Array) -> Array:
        return jnp.stack([jnp.where(is_above_first, values[2], values[1]), jnp.where(is_below, values[2], values[0])])

    total = _sum_of_orders(of_lesser_two(shapes), jnp.exp(of_lesser_two(log_shares)), total_shape, is_below)
    return Orthant(jnp.exp(log_constant + log(total)), is_above_first, is_above_second)
