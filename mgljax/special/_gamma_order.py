"""This module sums the series for the chance that three independent gamma variables, each over its share, are in order.

For shapes a, b and k with the sum S, and shares x, y and 1 - x - y, integrating the gamma cdf's series twice gives

    P(G_a / x < G_b / y < G_k / (1 - x - y)) = Gamma(S) x^a y^b (1 - x - y)^k / (Gamma(a) Gamma(b) Gamma(k)) sum_n f_n,

    (a + b + n) f_n = (S + n - 1) (x + y) f_(n-1) + g_n,    (a + n) g_n = (S + n - 1) x g_(n-1),    g_0 = 1 / a.

All terms are positive, and they come to fall like (x + y)^n. Every factor is linear in the arguments, so derivatives
are carried through the recurrences by Leibniz's rule, in a loop that all programs share.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad

from ..runtime._interpreter import RULES, Translation
from ..runtime._primitives import broadcasting_primitive, routine_step
from ..runtime._sharding import scan, while_loop
from ._beta_partials import Jet, jet_key
from ._elementary import epsilon, reciprocal

# These are the letters of the arguments in a jet's keys. The sum of the shapes is s.
_ARGUMENTS = "absxy"
# Large shapes need about 15 times the root of their sum in terms. This is enough for any that a fit can reach.
_MOST_TERMS = 4000
# Convergence is tested after each run of so many terms. Ordinary shapes need a few runs.
_TERMS_PER_PASS = 10
# One loop, for this order of derivatives, serves the first order too.
_SHARED_ORDER = 2


class _Series(NamedTuple):
    """This is the state of the sum, after so many terms beyond the first."""

    terms_added: Array
    first_source: Jet  # This is g_n,
    second_source: Jet  # and this is the same for the order in which the first two variables change places.
    term: Jet
    total: Jet


def _keys(order: int, letters: str = _ARGUMENTS) -> tuple[str, ...]:
    """Return the keys of a jet in these arguments, by rising order."""
    return tuple("".join(key) for k in range(order + 1) for key in combinations_with_replacement(letters, k))


def _leibniz_terms(jet: Jet, key: str, letters: str) -> list[Array]:
    """Return what a factor with a slope of 1 in each of these arguments adds to a product's derivative ``key``."""
    return [jet[key[:place] + key[place + 1 :]] for place, letter in enumerate(key) if letter in letters]


def _times(jet: Jet, factor: Array, letters: str) -> Jet:
    """Multiply a jet by a factor that is the sum of these arguments and a constant."""
    return {key: sum(_leibniz_terms(jet, key, letters), factor * part) for key, part in jet.items()}


def _over(jet: Jet, divisor: Array, letters: str) -> Jet:
    """Divide a jet by such a sum, by solving Leibniz's rule for one derivative after another."""
    inverse = reciprocal(divisor)
    quotient: Jet = {}
    for key in sorted(jet, key=len):
        remainder = jet[key]
        for part in _leibniz_terms(quotient, key, letters):
            remainder = remainder - part
        quotient[key] = remainder * inverse
    return quotient


def _plus(jet: Jet, *addends: Jet) -> Jet:
    """Add jets to one that has all of their keys."""
    return {key: sum((addend[key] for addend in addends if key in addend), part) for key, part in jet.items()}


def _partials(order: int, a: Array, b: Array, s: Array, x: Array, y: Array, second_weight: Array) -> list[Array]:
    """Return the sum and the derivatives that ``_keys`` lists. They are NaN where it has not converged."""
    a, b, s, x, y, second_weight = jnp.broadcast_arrays(a, b, s, x, y, second_weight)

    def constant(value: Array, letters: str) -> Jet:
        return {key: jnp.zeros_like(value) if key else value for key in _keys(order, letters)}

    def is_unfinished(series: _Series) -> Array:
        return series.term[""] > 0.25 * epsilon(s) * series.total[""]

    def add_term(series: _Series, _: Array) -> tuple[_Series, None]:
        rise = s + series.terms_added
        index = series.terms_added + 1.0
        first = _over(_times(_times(series.first_source, rise, "s"), x, "x"), a + index, "a")
        second = _over(_times(_times(series.second_source, rise, "s"), y, "y"), b + index, "b")
        carried = _times(_times(series.term, rise, "s"), x + y, "xy")
        term = _over(_plus(carried, first, second), a + b + index, "ab")
        return _Series(index, first, second, term, _plus(series.total, term)), None

    def one_pass(series: _Series) -> _Series:
        advanced: _Series = scan(add_term, series, np.arange(_TERMS_PER_PASS))[0]
        return advanced

    first = _over(constant(jnp.ones_like(s), "asx"), a, "a")
    second = _over(constant(second_weight, "bsy"), b, "b")
    term = _over(_plus(constant(jnp.zeros_like(s), _ARGUMENTS), first, second), a + b, "ab")
    start = _Series(jnp.zeros((), s.dtype), first, second, term, term)
    series = while_loop(
        lambda series: jnp.any(is_unfinished(series)) & (series.terms_added < _MOST_TERMS), one_pass, start
    )
    is_cut_short = is_unfinished(series)
    return [jnp.where(is_cut_short, jnp.nan, series.total[key]) for key in _keys(order)]


def _jvp_by_next_order(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, order: int
) -> tuple[list[Array], list[Array]]:
    """Return the primitive's results and their changes, from one call of it at the next order."""
    jet = dict(zip(_keys(order + 1), _SERIES.bind(*primals, order=order + 1), strict=True))
    moved = zip(_ARGUMENTS, tangents, strict=False)
    changes = {letter: tangent for letter, tangent in moved if not isinstance(tangent, ad.Zero)}

    def change_in(key: str) -> Array:
        terms = [jet[jet_key(key + letter)] * change for letter, change in changes.items()]
        return sum(terms[1:], terms[0])

    return [jet[key] for key in _keys(order)], [change_in(key) for key in _keys(order)]


_SERIES = broadcasting_primitive(
    "gamma_order",
    lambda *arguments, order: _partials(order, *arguments),
    lambda order: len(_keys(order)),
    _jvp_by_next_order,
)


def _on_host(translation: Translation, options: dict[str, Any], inputs: list[int], _: list[ShapedArray]) -> list[int]:
    """Add the primitive to a program of the NumPy interpreter, and return the slots of its results."""
    order = options["order"]
    computed_order = max(order, _SHARED_ORDER) if order else 0
    return routine_step(translation, _partials, (computed_order,), inputs, range(len(_keys(order))))


RULES[_SERIES.name] = _on_host


def order_series(shapes: Array, total_shape: Array, shares: Array, in_either_order: Array) -> Array:
    """Return the sum of the f_n, or NaN if it needs too many terms.

    Args:
        shapes: The shapes a and b, stacked.
        total_shape: The sum of all three shapes.
        shares: The shares x and y, stacked.
        in_either_order: The rows that also count the order in which the first two variables change places.
    """
    arguments = jnp.broadcast_arrays(*shapes, total_shape, *shares, in_either_order.astype(shares.dtype))
    (total,) = _SERIES.bind(*arguments, order=0)
    return total
