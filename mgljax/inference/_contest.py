"""Rival copula families on one data set or many, fitted side by side."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby, permutations
from typing import Any, NamedTuple

import numpy as np

from ..likelihoods._copula import CopulaLikelihood
from ..runtime._programs import side_by_side
from ..runtime._threads import in_threads
from ..solver._lockstep import Lane, solve_together
from ..solver._newton import Status
from ..solver._problem import Estimate, Rows, distinct_rows
from ..solver._single import solve
from ._referee import SHARE_OF_LEAD, Referee, is_hopeless
from ._spikes import is_spike, may_spike

_MOST_PARAMETERS, _MOST_ROWS, _ROWS_AT_ONCE = 4, 1 << 16, 1 << 21
_MARGIN_OF_GUIDE = 1.5


class Entry(NamedTuple):
    """One family on one data set. Rivals without covariates should share their ``rows``."""

    likelihood: CopulaLikelihood
    rows: Rows


def price_of_parameter(criterion: str, weights: np.ndarray) -> float:
    """In log-likelihood."""
    return 1.0 if criterion == "aic" else 0.5 * math.log(weights.sum(dtype=np.float64))


def is_usable(estimate: Estimate | None) -> bool:
    return estimate is not None and estimate.status <= Status.BOUNDARY.code


def score(estimate: Estimate | None, price: float) -> float:
    """The log-likelihood less the price of the parameters; -inf without a usable estimate."""
    return estimate.loglik - price * estimate.edf if estimate is not None and is_usable(estimate) else -math.inf


def _better(entry: Entry, first: Estimate | None, second: Estimate | None) -> Estimate | None:
    """A later start must win by more than the solver's tolerance."""
    if first is None or second is None:
        return first or second
    if is_usable(first) != is_usable(second):
        return first if is_usable(first) else second
    if (spiked := is_spike(*entry, first)) != is_spike(*entry, second):
        return second if spiked else first
    return second if second.loglik > first.loglik + 1e-6 else first


def highest_optimum(likelihood: CopulaLikelihood, rows: Rows) -> Estimate:
    """``solve``, and for a family that may have several optima, from each of its other starts too."""
    best = solve(likelihood, rows)
    if not likelihood.has_other_starts:
        return best
    means = likelihood.statistics(rows.data.T) @ rows.weights / rows.weights.sum()
    for constants in likelihood.starts(means[:, None])[1:, :, 0]:
        best = (
            _better(Entry(likelihood, rows), best, solve(likelihood, rows, _coefficients_for(constants, rows))) or best
        )
    return best


def _coefficients_for(constants: np.ndarray, rows: Rows) -> np.ndarray:
    """Those whose predictors come nearest to these constants."""
    some = rows.take(slice(None, None, 1 + len(rows.weights) // _MOST_ROWS))
    offsets = some.offsets or [None] * len(constants)
    return np.concatenate(
        [
            [eta]
            if design is None
            else np.linalg.lstsq(design, np.full(len(design), eta) - (0.0 if offset is None else offset), rcond=1e-8)[0]
            for eta, design, offset in zip(constants, some.designs, offsets, strict=True)
        ]
    )


def _is_small(entry: Entry) -> bool:
    designs = entry.rows.designs
    is_constant = all(design is None for design in designs)
    return is_constant and 0 < len(designs) <= _MOST_PARAMETERS and 0 < len(entry.rows.weights) <= _MOST_ROWS


class _Table:
    """A data set as lanes take it, with what its rivals share computed once."""

    def __init__(self, likelihood: CopulaLikelihood, rows: Rows) -> None:
        used = rows.weights > 0
        data, weights = (rows.data.T, rows.weights) if used.all() else (rows.data[used].T, rows.weights[used])
        self.mean_weight = float(weights.mean(dtype=np.float64))
        if likelihood.intervals:
            first, kinds = distinct_rows(data)
            data, weights = data[:, first], np.bincount(kinds, weights)
        self.data, self.weights = np.ascontiguousarray(data), weights / self.mean_weight
        self._kept: dict[Any, np.ndarray] = {}

    def _once(self, key: Any, make: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def means(self, likelihood: CopulaLikelihood) -> np.ndarray:
        return self._once(
            likelihood.is_reversed, lambda: likelihood.statistics(self.data) @ self.weights / self.weights.sum()
        )

    def lane(self, likelihood: CopulaLikelihood, start: np.ndarray) -> Lane:
        def sums(point: np.ndarray) -> np.ndarray:
            # Prepared in the first step, while the other threads wait for their kernels.
            prepared = self._once(likelihood.preparation, lambda: likelihood.prepared(self.data))
            return likelihood.constant_sums(prepared, self.weights, point)

        return Lane(sums, len(self.weights), self.mean_weight, start)


def _lanes(entries: Sequence[Entry], given: Sequence[np.ndarray | None]) -> list[tuple[int, Lane]]:
    """Each with its entry's position, costly families first. An entry that is given a start has no other."""
    tables: dict[int, _Table] = {}
    kin: dict[Any, list[int]] = {}
    for index, (likelihood, rows) in enumerate(entries):
        if id(rows.data) not in tables:
            tables[id(rows.data)] = _Table(likelihood, rows)
        kin.setdefault((likelihood.upright, likelihood.dim), []).append(index)
    lanes = []
    for members in sorted(kin.values(), key=lambda own: -_effort(entries[own[0]])):
        pairs = [(entries[index].likelihood, tables[id(entries[index].rows.data)]) for index in members]
        starts = pairs[0][0].starts(np.column_stack([table.means(likelihood) for likelihood, table in pairs]))
        for index, (likelihood, table), own in zip(members, pairs, starts.transpose(2, 0, 1), strict=True):
            start = given[index]
            lanes += [(index, table.lane(likelihood, point)) for point in (own if start is None else [start])]
    return lanes


def _effort(entry: Entry) -> int:
    return entry.likelihood.cost * len(entry.rows.designs) ** 2


def _guides(entries: Sequence[Entry], chosen: Sequence[int], contests: np.ndarray) -> dict[int, tuple[int, Any]]:
    """For each entry whose family has its guide in the same contest: that entry, and the way from it to a start."""
    places = {(contests[index], entries[index].likelihood.family): index for index in chosen}
    guides = {index: own for index in chosen if (own := entries[index].likelihood.family.guide())}
    return {
        index: (places[contests[index], family], to_start)
        for index, (family, to_start) in guides.items()
        if (contests[index], family) in places
    }


def _run(
    contests: Sequence[Sequence[Entry]], criterion: str | None, done: Callable[[int], Any]
) -> list[list[Estimate | None]]:
    entries = [entry for contest in contests for entry in contest]
    numbers = np.repeat(np.arange(len(contests)), [len(contest) for contest in contests])
    found: list[Estimate | None] = [None] * len(entries)
    small = [index for index, entry in enumerate(entries) if _is_small(entry)]

    prone = np.array([may_spike(entry.likelihood) for entry in entries], bool)
    is_checked = prone & (np.bincount(numbers, ~prone)[numbers] > 0)  # a spike loses only if something else can win

    def keep(index: int, estimate: Estimate | None) -> None:
        if not (is_checked[index] and is_spike(*entries[index], estimate)):
            found[index] = _better(entries[index], found[index], estimate)

    def one_by_one(indices: Sequence[int]) -> None:
        order = sorted(indices, key=lambda index: -_effort(entries[index]))
        for index, own in zip(order, in_threads(lambda k: highest_optimum(*entries[k]), order), strict=True):
            keep(index, own)
            done(index not in small)

    price = np.array([price_of_parameter(criterion or "aic", own[0].rows.weights) if own else 0.0 for own in contests])
    prices = price[numbers] * [len(own.rows.designs) for own in entries]

    def leads() -> np.ndarray:
        known = np.full(len(contests), -np.inf)
        np.fmax.at(known, numbers, list(map(score, found, price[numbers])))
        return known

    def together(starts: Mapping[int, np.ndarray | None]) -> None:
        if not starts:
            return
        positions, lanes = zip(*_lanes([entries[index] for index in starts], list(starts.values())), strict=True)
        owners = np.array(list(starts))[list(positions)]
        groups = (group for _, group in groupby(range(len(lanes)), positions.__getitem__))
        siblings = np.array([pair for group in groups for pair in permutations(group, 2)], int).reshape(-1, 2).T
        race = None if criterion is None else partial(is_hopeless, numbers[owners], prices[owners], leads())
        checked = {lane: entries[index] for lane, index in enumerate(owners) if is_checked[index]}
        estimates = solve_together(lanes, Referee(siblings, race, checked))
        for index, own in zip(owners, estimates, strict=True):
            keep(index, own)
        one_by_one([index for index in starts if found[index] is not None and not is_usable(found[index])])

    one_by_one(sorted(set(range(len(entries))) - set(small)))
    guides = _guides(entries, small, numbers)
    together({index: None for index in small if index not in guides})
    known, guided = leads()[numbers], {}
    for index, (source, to_start) in guides.items():
        margin = _MARGIN_OF_GUIDE + SHARE_OF_LEAD * max(known[index], 0.0)
        if criterion is None or score(found[source], price[numbers[index]]) + margin > known[index]:
            guided[index] = to_start(own.coefficients) if (own := found[source]) and is_usable(own) else None
    together(guided)
    done(len(small))
    remaining = iter(found)
    return [[next(remaining) for _ in contest] for contest in contests]


def run_contests(
    contests: Sequence[Sequence[Entry]], criterion: str | None = None, done: Callable[[int], Any] | None = None
) -> list[list[Estimate | None]]:
    """The estimate of every entry. With a criterion, one that plainly cannot win its contest is given up, as None.
    So is a spike, with a criterion or without.

    ``done`` is told how many more entries have finished.
    """
    entries = sorted((entry for contest in contests for entry in contest), key=lambda entry: -_effort(entry))
    firsts = {(own.upright, own.regressed, own.intervals and id(rows.data)): Entry(own, rows) for own, rows in entries}
    side_by_side([task for own, rows in firsts.values() for task in own.programs(rows.data.T)])
    results, group, size = [], [], 0
    for number, contest in enumerate(contests, 1):
        group.append(contest)
        size += sum(len(entry.rows.weights) for entry in contest)
        if size >= _ROWS_AT_ONCE or number == len(contests):
            results += _run(group, criterion, done or (lambda count: None))
            group, size = [], 0
    return results
