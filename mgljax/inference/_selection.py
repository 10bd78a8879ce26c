"""Which families are worth fitting to a data set, and which of them wins."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import one_of
from ..copulas._registry import REGISTRY, Family, resolve_family
from ..copulas.families._elliptical import Elliptical
from ..likelihoods._copula import CopulaLikelihood, shared_likelihood
from ..solver._problem import Estimate, Rows
from ._contest import Entry, is_usable, price_of_parameter, run_contests, score

_CLEAR_SIGN = 2.0  # in standard errors of a rank correlation


class Choice(NamedTuple):
    """The winner among several families; None for both if none could be fitted."""

    family: Family | None
    estimate: Estimate | None
    failed: tuple[Family, ...]


def check_criterion(criterion: str) -> None:
    one_of("criterion", criterion, ("aic", "bic"))


def named_families(families: str | Sequence[str] | None, dim: int) -> list[Family]:
    """By default all that are registered, and above two dimensions the full matrices too."""
    if families is None:
        full = [f"{name}_full" for name, kind in REGISTRY.items() if dim > 2 and issubclass(kind, Elliptical)]
        families = [*REGISTRY, *full]
    chosen = list(dict.fromkeys(map(resolve_family, [families] if isinstance(families, str) else families)))
    if not chosen:
        raise ValueError("families must name at least one family.")
    return chosen


@cache
def _rotations(family: Family, dim: int) -> tuple[Family, ...]:
    if family.rotation or family.full or not family.links(dim):
        return (family,)
    turns = (0, 180) if dim > 2 else (0,) if family.kind.takes_negative_dependence else (0, 180, 90, 270)
    turned = (resolve_family(f"{family.base}_{turn}") if turn else family for turn in turns)
    return tuple(own for own in turned if own.rotation != 180 or dim > 2 or not family.kind.radially_symmetric)


def with_rotations(families: Sequence[Family], dim: int) -> list[Family]:
    """Each unrotated family's distinct rotations. Twins, such as MGL and survival MGL, share their quarter turns."""
    return list(_with_rotations(tuple(families), dim))


@lru_cache(64)
def _with_rotations(families: tuple[Family, ...], dim: int) -> tuple[Family, ...]:
    distinct = {(own.upright(), *own.signs(dim)): own for own in reversed(families)}
    for family in families:
        for own in _rotations(family, dim):
            distinct.setdefault((own.upright(), *own.signs(dim)), own)
    return tuple(dict.fromkeys([*families, *distinct.values()]))


def dependence_sign(dim: int, intervals: int, rows: Rows) -> int:
    """That of a pair's rank correlation, or 0 where it is in doubt."""
    if dim > 2:
        return 0
    u = 1.0 / (1.0 + np.exp(-np.clip(rows.data[:, :4] if intervals else rows.data, -700.0, 700.0, dtype=np.float64)))
    u = 0.5 * (u[:, :2] + u[:, 2:]) if intervals else u
    shares = rows.weights / rows.weights.sum()
    first, second = (u - shares @ u).T
    error = math.sqrt((shares @ first**2) * (shares @ second**2) * (shares @ shares))
    score = float(shares @ (first * second))
    return 0 if abs(score) <= _CLEAR_SIGN * error else 1 if score > 0 else -1


def suits_sign(family: Family, sign: int) -> bool:
    is_either = family.kind.takes_negative_dependence or not family.links(2)
    return not sign or is_either or (family.rotation % 180 == 0) == (sign > 0)


def select(
    problems: Sequence[tuple[int, Rows]],
    families: Sequence[Family],
    criterion: str = "aic",
    done: Callable[[int], Any] | None = None,
) -> list[Choice]:
    """The best family for each pair, among those that the sign of its dependence allows.

    A problem is a ``CopulaLikelihood``'s ``intervals``, and rows with its columns; any designs are ignored.
    ``done`` is told how many more pairs have finished.
    """
    by_sign = {sign: [own for own in families if suits_sign(own, sign)] or list(families) for sign in (-1, 0, 1)}
    contests = [
        [_without_covariates(family, intervals, rows) for family in by_sign[dependence_sign(2, intervals, rows)]]
        for intervals, rows in problems
    ]
    choices, ends, finished = [], np.cumsum([len(contest) for contest in contests]), [0, 0]

    def count(entries: int) -> None:
        finished[0] += entries
        pairs = int(np.searchsorted(ends, finished[0], "right"))
        if done is not None and pairs > finished[1]:
            done(pairs - finished[1])
        finished[1] = pairs

    for contest, estimates in zip(contests, run_contests(contests, criterion, count), strict=True):
        price = price_of_parameter(criterion, contest[0].rows.weights)
        found = [(entry.likelihood.family, own) for entry, own in zip(contest, estimates, strict=True) if own]
        usable = [pair for pair in found if is_usable(pair[1])]
        best = max(usable, key=lambda pair: score(pair[1], price), default=(None, None))
        choices.append(Choice(best[0], best[1], tuple(family for family, own in found if not is_usable(own))))
    return choices


def _without_covariates(family: Family, intervals: int, rows: Rows) -> Entry:
    likelihood: CopulaLikelihood = shared_likelihood(family, 2, (), intervals)
    return Entry(likelihood, Rows(rows.data, (None,) * len(likelihood.links()), rows.weights))
