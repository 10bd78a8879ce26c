"""The first and second derivatives of logit I_x(a, b), in the shapes and in z = logit x.

They are in closed form, apart from those of the two expansions, which are carried through the same
recurrences as the value. Nested autodiff gives the same numbers from a program four times the size.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ._beta import Logit, Tail, nearer_tail, point_from_logit, prepare_shapes, recur_backwards, tail_logit
from ._elementary import reciprocal, sigmoid
from ._fusion import stored
from ._gamma import digamma_rises, trigamma

# A function and its derivatives, by the letters of the arguments that they are in: "", "a", "ab"...
Jet = dict[str, Array]
_MIRRORED = str.maketrans("ab", "ba")


def _zero_jet(like: Array, order: int) -> Jet:
    return {key: jnp.zeros_like(like) for key in ("", "a", "b", "aa", "ab", "bb") if len(key) <= order}


def _fraction(tail: Tail, order: int) -> Jet:
    """The continued fraction, whose step is t -> alpha / (beta + t)."""
    a, b, (x, y, *_) = tail.near.value, tail.far.value, tail.point

    def head(m: Array | float) -> Jet:
        """(a + m) (gap + 1 + m (1 + y)) / (a + 2 m + 1)."""
        q, drift = reciprocal(a + (2.0 * m + 1.0)), tail.gap + 1.0 + m * (1.0 + y)
        share, slope = (a + m) * q, (m + 1.0) * q * q
        first = {"": share * drift, "a": slope * drift + share * y, "b": -share * x}
        return first | {"aa": 2.0 * slope * (y - q * drift), "ab": -slope * x, "bb": jnp.zeros_like(x)}

    def step(m: Array, t: Jet) -> Jet:
        r, total, excess = reciprocal(a + (2.0 * m - 1.0)), (a + b + (m - 1.0)) * x, (b - m) * x
        mr = m * r
        p, p_a, p_aa = mr * (1.0 - mr), mr * r * (2.0 * mr - 1.0), mr * r * r * (2.0 - 6.0 * mr)
        alpha = {
            "": p * total * excess,
            "a": (p_a * total + p * x) * excess,
            "b": p * x * (total + excess),
            "aa": (p_aa * total + 2.0 * p_a * x) * excess,
            "ab": x * (p_a * (total + excess) + p * x),
            "bb": 2.0 * p * x * x,
        }
        rest = {"": m + mr * excess, "a": -mr * r * excess, "b": mr * x, "aa": 2.0 * mr * r * r * excess}
        beta, rest = head(m), rest | {"ab": -mr * r * x}
        below = {key: beta[key] + rest[key] + t[key] if key in rest else t[key] for key in t}
        inverse, new = reciprocal(below[""]), {}  # type: ignore[var-annotated]
        for key in sorted(t, key=len):
            top = alpha[key] - new[""] * below[key] if key else alpha[key]
            if len(key) == 2:
                top = top - new[key[0]] * below[key[1]] - new[key[1]] * below[key[0]]
            new[key] = top * inverse
        return new

    first, last = head(0.0), recur_backwards(step, tail.fraction_terms, _zero_jet(x, order), 1)
    return {key: first[key] + last[key] for key in last}


def _series(tail: Tail, order: int) -> Jet:
    """a times the power series."""
    a, b, x = tail.near.value, tail.far.value, tail.point.x

    def step(n: Array, t: Jet) -> Jet:
        r, share = reciprocal(a + n), x * (1.0 / n)
        own = {"": r, "a": -r * r, "aa": 2.0 * r * r * r}
        return _times_linear((n - b) * share, "b", -share, {k: t[k] + own[k] if k in own else t[k] for k in t})

    return _times_linear(a, "a", 1.0, recur_backwards(step, tail.series_terms, _zero_jet(x, order), 1))


def _times_linear(factor: Array, letter: str, slope: Array | float, jet: Jet) -> Jet:
    """The product with a factor that is linear in one shape."""
    return {
        key: factor * own + key.count(letter) * slope * jet[key.replace(letter, "", 1)]
        if letter in key
        else factor * own
        for key, own in jet.items()
    }


def _log_tail(tail: Tail, fraction: Jet, series: Jet, hazard: Array) -> Jet:
    """The derivatives of log I, which is a log kernel less log(fraction), or plus log(1 + series)."""
    a, b, point, by_series = tail.near.value, tail.far.value, tail.point, tail.by_series
    jet = {"z": hazard, "zz": hazard * (tail.gap - hazard)}
    if len(fraction) == 1:
        return jet
    inverse = reciprocal(jnp.where(by_series, 1.0 + series[""], fraction[""]))
    own = {key: jnp.where(by_series, series[key], fraction[key]) * inverse for key in fraction if key}
    sign = jnp.where(by_series, 1.0, -1.0).astype(a.dtype)
    # The series's kernel has a B(a, b) in place of B(a, b), which removes the pole at a = 0.
    starts, steps = jnp.stack([a + by_series, b]), jnp.stack([b - by_series, a])
    rises, bends = map(stored, digamma_rises(starts, (a + b)[None], steps))
    jet["a"] = point.log_x + rises[0] + sign * own["a"]
    jet["b"] = jnp.where(by_series, 0.0, point.log_y) + rises[1] + sign * own["b"]
    if "ab" in fraction:
        for key, kernel in (("aa", bends[0]), ("ab", trigamma(a + b)), ("bb", bends[1])):
            jet[key] = kernel + sign * (own[key] - own[key[0]] * own[key[1]])
        jet["az"] = hazard * jnp.where(by_series, reciprocal(a) - own["a"], own["a"])
        jet["bz"] = hazard * jnp.where(by_series, point.log_y - own["b"], own["b"])
    return jet


def _near_normal(tail: Tail, logit: Logit, keys: tuple[str, ...]) -> Jet:
    """Where both shapes are vast, they only move and scale z. The error is of order 1 / sqrt(min(a, b))."""
    inverse_a, inverse_b = reciprocal(tail.near.value), reciprocal(tail.far.value)
    offset = -0.5 * tail.gap * (inverse_a + inverse_b)
    moves: dict[str, Any] = {
        "a": (tail.point.y * offset - 1.0) * inverse_a,
        "b": (tail.point.x * offset + 1.0) * inverse_b,
        "z": 1.0,
    }
    bend = logit.slope * (tail.gap - logit.slope * (1.0 - 2.0 * sigmoid(logit.value)))
    return {key: logit.slope * moves[key] if len(key) == 1 else bend * moves[key[0]] * moves[key[1]] for key in keys}


def logit_cdf_partials(keys: tuple[str, ...], a: Array, b: Array, z: Array) -> list[Array]:
    """The value, for the key "", and the named derivatives, up to the second."""
    tail = nearer_tail(prepare_shapes(a, b), point_from_logit(z))
    order = max(len(key) for key in keys if "z" not in key)
    fraction, series = _fraction(tail, order), _series(tail, order)
    logit = tail_logit(tail, fraction[""], series[""])
    log_tail, inverse = _log_tail(tail, fraction, series, logit.hazard), reciprocal(logit.complement)
    jet = {key: log_tail[key] * inverse for key in keys[1:]}
    for key in (key for key in keys if len(key) == 2):
        jet[key] += sigmoid(logit.value) * jet[key[0]] * jet[key[1]]
    normal = _near_normal(tail, logit, keys[1:])
    jet = {"": logit.value, "z": logit.slope} | {
        key: jnp.where(tail.by_normal, normal[key], own) for key, own in jet.items() if key != "z"
    }
    mirrored = {
        "".join(sorted(key.translate(_MIRRORED))): own if key.count("z") == 1 else -own for key, own in jet.items()
    }
    return [jnp.where(tail.flipped, mirrored[key], jet[key]) for key in keys]
