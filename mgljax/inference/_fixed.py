"""This module checks the argument ``fixed``, against one model or against the candidates of a selection.

A ``Sample`` carries the values by name, and its ``terms`` pick out those that a model has. The solver holds them.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from itertools import combinations
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..base._display import first_few
from ..base._links import Link
from ..base._parametric import Parametric, valid_rows
from ..base._types import FixedValues
from ..results._sample import Term, coefficient_names

# A value beyond its link's reach is held at the end of that, which may be only this far away, relative to 1 or more.
_NEGLIGIBLE_GAP = 1e-9
_MOST_NAMES_SHOWN = 30


def read_fixed(fixed: FixedValues | None) -> dict[str, float]:
    """Return the argument as finite numbers by name, or refuse it."""
    if fixed is None:
        return {}
    if not hasattr(fixed, "items"):
        raise TypeError(f"fixed must be a dict of values by name, such as {{'df': 4}}, but it is {fixed!r}.")
    values: dict[str, float] = {}
    for name, value in fixed.items():
        try:
            number = np.asarray(value)[()]
        except (TypeError, ValueError):  # It is a tracer, or a ragged list.
            number = None
        if not isinstance(name, str) or not isinstance(number, Real):
            raise TypeError(f"fixed takes a name and one concrete number for each, but it has {name!r}: {value!r}.")
        if not math.isfinite(number):
            raise ValueError(f"fixed[{name!r}] must be finite, but it is {number}. For a limit, fit the limit's model.")
        values[name] = float(number)
    return values


def _range_in_words(link: Link) -> str:
    """Complete "must ..." with the values between a link's limits."""
    if link.upper < math.inf:
        return f"lie strictly between {link.lower:g} and {link.upper:g}"
    return f"be above {link.lower:g}"


def _check_constant(name: str, link: Link, value: float, has_limit: Callable[[], bool]) -> None:
    """Refuse a value outside a parameter's range. ``has_limit`` tells whether the model exists at the range's end."""
    is_inside = link.lower < value < link.upper
    if not (is_inside or (value in (link.lower, link.upper) and has_limit())):
        raise ValueError(f"The fixed {name} must {_range_in_words(link)}, but it is {value:g}.")
    with np.errstate(divide="ignore"):
        eta = link.saturate(link.linear(np.float64(value)))
    nearest = float(link.natural(eta))
    if not (np.isfinite(eta) and abs(nearest - value) <= _NEGLIGIBLE_GAP * max(abs(value), 1.0)):
        raise ValueError(f"The fixed {name} is {value:g}, but a fit reaches only as far as {nearest:.10g}.")


def check_fixed_values(
    terms: Sequence[Term], fixed: Collection[str], build: Callable[[list[np.ndarray]], Parametric] | None = None
) -> None:
    """Refuse what a model cannot hold of the names in ``fixed``.

    ``build`` makes the unchecked model from a natural value for each term. With it, a parameter may be held at an end
    of its range where the model exists, as Tawn's does at a psi of 1.
    """

    def has_limit(held_term: Term) -> bool:
        values = [np.asarray(term.fixed[0] if term is held_term else term.link.value(np.float64(0))) for term in terms]
        return build is not None and bool(np.all(valid_rows(build(values))))

    for term in terms:
        if term.design is None:
            if term.fixed and term.fixed[0] is not None:
                _check_constant(term.name, term.link, term.fixed[0], partial(has_limit, term))
            continue
        names = coefficient_names([term])
        if term.name in fixed:
            raise ValueError(
                f"{term.name} has covariates, so it has no one value to fix. Leave out its formula, or fix its "
                f"coefficients: {first_few(names, _MOST_NAMES_SHOWN)}."
            )
        for name, is_refused in zip(names, term.is_fixed & ~term.design.free, strict=True):
            if is_refused:
                raise ValueError(f"{name} is a penalised coefficient, which cannot be fixed. Use an offset instead.")


def as_partial_correlations(fixed: Mapping[str, float], dim: int) -> dict[str, float]:
    """Return the values with a full matrix's entries turned into the partial correlations in which it is fitted.

    That of columns i and j, given those before i, follows from the entries among these columns. So they must be fixed.
    """
    pair_names = {pair: f"rho[{pair[0] + 1},{pair[1] + 1}]" for pair in combinations(range(dim), 2)}
    matrix = np.eye(dim)
    for (first, second), name in pair_names.items():
        matrix[first, second] = matrix[second, first] = fixed.get(name, np.nan)
    partials = {}
    for (first, second), name in pair_names.items():
        if name not in fixed or first == 0:
            continue
        columns = [*range(first + 1), second]
        if lacking := [pair_names[pair] for pair in combinations(columns, 2) if pair_names[pair] not in fixed]:
            raise ValueError(
                f"{name} can be fixed only together with {first_few(lacking, _MOST_NAMES_SHOWN)}, as its range "
                "depends on them. Any entry of the first column can be fixed alone, so put one of its columns first."
            )
        block = matrix[np.ix_(columns, columns)]
        if np.linalg.eigvalsh(block)[0] <= 0:
            raise ValueError(f"With {name} at {fixed[name]:g}, the fixed correlations are not positive definite.")
        precision = np.linalg.inv(block)
        partials[name] = float(-precision[-2, -1] / np.sqrt(precision[-2, -2] * precision[-1, -1]))
    return {**fixed, **partials}


class Taker(NamedTuple):
    """This is what one model makes of the fixed values."""

    names: tuple[str, ...]  # These are all the names that it knows.
    refusal: str | None  # This is why it cannot hold the values, if it cannot.

    @classmethod
    def of(cls, names: Iterable[str], check: Callable[[], object]) -> "Taker":
        """Describe a model that knows these names, and whose ``check`` raises a ValueError if it refuses."""
        try:
            check()
        except ValueError as error:
            return cls(tuple(names), str(error))
        return cls(tuple(names), None)


def require_taker(names: Iterable[str], takers: Sequence[Taker], whose: str, hint: str = "") -> None:
    """Refuse a name that none of the models knows, or whose value all those refuse that do.

    ``whose`` names the models in the message, and ``hint`` ends it.
    """
    for name in names:
        refusals = [taker.refusal for taker in takers if name in taker.names]
        if not refusals:
            known = [repr(known) for known in dict.fromkeys(known for taker in takers for known in taker.names)]
            choices = f"Choose among {first_few(known, _MOST_NAMES_SHOWN)}." if known else "There is none to fix."
            raise ValueError(f"fixed has {name!r}, which is no parameter of {whose}. {choices} {hint}".strip())
        if all(refusals):
            raise ValueError(refusals[0])


def candidates_notes(fixed: Mapping[str, float]) -> tuple[str, ...]:
    """Return what a selection says of the fixed values, if there are any."""
    listing = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
    return (f"Each candidate held what it has of {listing}.",) if fixed else ()
