"""This module finds the member of a family of laws that has a given mean and coefficient of variation, cv.

A law gives the row kernel ``_match_moments``, and says in ``_moment_limits`` which moments its members can have. The
checks around them are here, and so is the search that the laws without a closed form share.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import POSITIVE, Domain, Real, broadcast_shape, checked, common_dtype, is_traced, require
from ..base._types import Numbers
from ..runtime._rows import map_rows, one_off, to_rows
from ..special._elementary import epsilon, log, log1p, sigmoid
from ..special._roots import increasing_root
from ..special._undefined import blank_rows

if TYPE_CHECKING:
    from ._margin import Margin

_MEAN = Domain(lambda mean: (abs(mean) < np.inf) & (mean != 0), "be finite and not 0, to have a cv", 1.0)
# The search for a spread stays this many roundings below the one at which the variance is infinite.
_ROUNDINGS_FROM_POLE = 8.0


class MomentLimits(NamedTuple):
    """These are the limits, all exclusive, of the moments that a family's members have.

    The ``remedy`` says what to do about a cv beyond them.
    """

    least_mean: Real = 0.0
    most_mean: Real = math.inf
    least_cv: Real = 0.0
    most_cv: Real = math.inf
    remedy: str = ""


def spread_at(increasing: Callable[[Array], Array], target: Array, pole: Array | None = None) -> Array:
    """Return the spread s > 0 at which a function reaches a positive target.

    The function rises from 0 at s = 0 to infinity, which it reaches at the ``pole`` if there is one.
    """
    furthest_logit = -math.log(_ROUNDINGS_FROM_POLE * epsilon(target))

    def spread(x: Array) -> Array:
        return jnp.exp(x) if pole is None else pole * sigmoid(jnp.minimum(x, furthest_logit))

    def residual(x: Array) -> Array:
        # Near s = 0 the function is a difference that rounding can make negative.
        return log(jnp.maximum(increasing(spread(x)), jnp.finfo(x.dtype).tiny)) - log(target)

    return spread(increasing_root(residual, 0.5 * log(target)))


def centre_and_spread(
    log_moment: Callable[[Array], Array], mean: Array, cv: Array, tail_index: Array | None = None
) -> tuple[Array, Array]:
    """Return the centre and the spread at which exp(centre) T^spread has this mean and cv.

    ``log_moment(s)`` is log E[T^s], which is finite for s below any ``tail_index``.
    """
    pole = None if tail_index is None else 0.5 * tail_index
    spread = spread_at(lambda s: log_moment(2.0 * s) - 2.0 * log_moment(s), log1p(cv * cv), pole)
    return log(mean) - log_moment(spread), spread


def _matched_rows(kind: type[Margin], given: dict[str, Array]) -> dict[str, Array]:
    """Return the parameters that match the ``given`` mean, cv and further parameters, or NaN in a row where none do."""
    domains = {"mean": _MEAN, "cv": POSITIVE} | kind._beside_moments
    is_valid = jnp.ones(1, bool)
    further = {}
    for name, domain in domains.items():
        is_inside = domain.contains(given[name])
        is_valid = is_valid & is_inside
        further[name] = jnp.where(is_inside, given[name], domain.example)
    mean = further.pop("mean")
    cv = further.pop("cv")
    limits = kind._moment_limits(mean, **further)
    is_valid = is_valid & (mean > limits.least_mean) & (mean < limits.most_mean)
    is_valid = is_valid & (cv > limits.least_cv) & (cv < limits.most_cv)
    # The outer selection keeps the NaN slopes of a row without a solution from a value that all rows share.
    safe = {name: jnp.where(is_valid, given[name], domain.example) for name, domain in domains.items()}
    return blank_rows(kind._match_moments(**safe) | {name: safe[name] for name in further}, is_valid, given)


def _require_between(subject: str, value: Real, least: Real, most: Real, remedy: str = "") -> None:
    """Refuse a value that is not strictly between its limits, and give the limits of the first such row."""
    value, least, most = np.broadcast_arrays(value, least, most)
    is_inside = (value > least) & (value < most)
    if is_inside.all():
        return
    row = np.argmin(is_inside)
    description = f"exceed {least.flat[row]:.6g}"
    if most.flat[row] < math.inf:
        description = f"lie strictly between {least.flat[row]:.6g} and {most.flat[row]:.6g}"
    require(subject, value, Domain(lambda _: is_inside, description, 1.0), remedy)


def _further_parameters(kind: type[Margin], named: Mapping[str, Numbers]) -> dict[str, Real]:
    """Return the checked parameters that two moments leave open, after refusing a missing or an unknown one."""
    further = {**kind._defaults_beside_moments, **named}
    if set(further) != set(kind._beside_moments):
        wanted = " and ".join(kind._beside_moments) or "nothing else"
        raise TypeError(
            f"Beside a mean and a cv, {kind.__name__} takes {wanted}, but it was given {' and '.join(named) or 'none'}."
        )
    return {
        name: checked(f"With a mean and a cv, {kind.__name__}'s {name}", further[name], domain)
        for name, domain in kind._beside_moments.items()
    }


def matching_parameters(
    kind: type[Margin], mean: Numbers, cv: Numbers, named: Mapping[str, Numbers]
) -> dict[str, Real]:
    """Return the arguments of the constructor of the law that has this mean and cv, and the ``named`` parameters."""
    further = _further_parameters(kind, named)
    given = {"mean": checked("mean", mean, _MEAN), "cv": checked("cv", cv, POSITIVE)} | further
    batch = broadcast_shape({name: np.shape(value) for name, value in given.items()})
    if not is_traced(given):
        with np.errstate(all="ignore"):  # The limits of the cv mean nothing at a mean that is refused first.
            concrete = {name: np.asarray(value) for name, value in further.items()}
            limits = kind._moment_limits(np.asarray(given["mean"]), **concrete)
        _require_between(f"{kind.__name__}'s mean", given["mean"], limits.least_mean, limits.most_mean)
        _require_between(f"{kind.__name__}'s cv", given["cv"], limits.least_cv, limits.most_cv, limits.remedy)
    dtype = common_dtype(*given.values())
    with one_off():
        rows = map_rows(
            _matched_rows, (kind,), ({name: to_rows(value, batch, dtype) for name, value in given.items()},)
        )
    # A Python float takes the precision of the values at which the law is evaluated, as in the constructor.
    if all(type(value) is float for value in given.values()) and not is_traced(rows):
        return {name: float(value[0]) for name, value in rows.items()}
    return {name: value.reshape(batch) for name, value in rows.items()}
