"""This module draws years that are aimed at the tail, as a function of a few normal scores.

Weights would degenerate if all of a year's events were pushed. So the scores decide only its count and its few largest
events, as order statistics, and the remaining events are plain draws from below those. To have an order, events come
from a pool: an aimed and weighted sample of their law, sorted by its total. Each independent group of years has a
pool of its own, so the errors that come from the groups' spread include the pools'.
"""

from collections.abc import Iterator
from functools import cache

import jax
import numpy as np
from jax import Array

from ..risk._aim import SCRAMBLINGS
from ..risk._groups import WeightedDraws
from ..risk._pilot import Goal, pilot_aim
from ..risk._request import Request, with_total
from ..runtime._draws import fold_in
from ..runtime._rows import one_off
from ..runtime._threads import in_threads
from ..special._random import host_normal_logits
from ._lines import Lines
from ._portfolio import Portfolio
from ._scored import CannotAimError
from ._years import Year, add_by_year, route

# So many of a year's largest events have a score, which is as many as it takes to use up a usual treaty.
_LARGEST_EVENTS = 4
YEAR_SCORES = 1 + _LARGEST_EVENTS

# A pool has so many events, or the second number if a year has many, whose sum then needs a more precise mean.
_POOL_EVENTS = 1 << 13
_LARGE_POOL_EVENTS = 1 << 15
_MANY_EVENTS = 1000
# The pools are aimed at the events that decide a year of the rarest level, or else of this probability.
_USUAL_TAIL = 0.005
_RAREST_EVENT = 1e-14
# Bounds weight the events too. If they leave less than this share of the effective draws, plain draws do better.
_LEAST_EFFICIENCY = 1 / 30
# An ordinary event is looked up among so many equally likely cells. The first few, in the tail, are searched instead.
_CELLS = 1 << 16
_SEARCHED_CELLS = _CELLS >> 6
# So many events are drawn at once, which stay in the processor's cache.
_EVENTS_AT_ONCE = 1 << 15
# A year with more events than this multiple of a pool's is drawn as a multinomial, whose cost is that of the pool.
_MULTINOMIAL_MULTIPLE = 8
_LARGEST_COUNT = 2.0**62
_POOL_STREAM = 2
# Scores become logits by a table of so many steps. Beyond its ends lies a probability of 1e-57.
_SCORE_STEPS = 1 << 14
_FARTHEST_SCORE = 16.0


@cache
def _logit_table() -> np.ndarray:
    """Return the logit of the normal cdf at evenly spaced scores."""
    with one_off():
        return np.asarray(host_normal_logits(np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, _SCORE_STEPS + 1)), float)


def _logits(scores: np.ndarray) -> np.ndarray:
    """Return the logit of the normal cdf at these scores, to six decimals."""
    table = _logit_table()
    positions = (np.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE) + _FARTHEST_SCORE) * (
        0.5 * _SCORE_STEPS / _FARTHEST_SCORE
    )
    steps = np.minimum(positions.astype(np.intp), _SCORE_STEPS - 1)
    below = table.take(steps)
    return np.asarray(below + (positions - steps) * (table.take(steps + 1) - below))


class _Pool:
    """This is a weighted sample of events in falling order, which stands in for their law."""

    def __init__(self, terms: np.ndarray, totals: np.ndarray, weights: np.ndarray, offset: float) -> None:
        """Sort the events' terms, of shape (terms, events). A uniform ``offset`` keeps the cells free of bias."""
        order = np.argsort(-totals)
        order = order[weights[order] > 0]
        self._terms = terms[:, order]
        self._tails = np.cumsum(weights[order] / weights.sum())
        self._event_of_cell = self._search((np.arange(_CELLS + 1) + offset) / _CELLS).astype(np.int32)

    def _search(self, tails: np.ndarray) -> np.ndarray:
        """Return the position of the event that has each of these probabilities above it."""
        return np.minimum(self._tails.searchsorted(tails, "right"), len(self._tails) - 1)

    def _terms_at(self, cells: np.ndarray) -> np.ndarray:
        """Return the terms of the events that have so many cells above them."""
        events = self._event_of_cell.take(cells.astype(np.intp))
        in_tail = np.flatnonzero(cells < _SEARCHED_CELLS)
        events[in_tail] = self._search(cells[in_tail] / _CELLS)
        return self._terms.take(events, axis=1)

    def _ordinary(self, counts: np.ndarray, tails: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the terms of each year's count of events, which lie below the level that has its tail."""
        ends = np.cumsum(counts)
        cuts = np.unique(ends.searchsorted(np.arange(0, ends[-1], _EVENTS_AT_ONCE), "right"))
        for years in map(slice, cuts, [*cuts[1:], len(counts)]):
            spans = np.repeat(_CELLS * (1.0 - tails[years]), counts[years])
            cells = _CELLS - spans * generator.random(len(spans))
            yield self._terms_at(cells)

    def sums(self, counts: np.ndarray, logits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Return the sums of the terms of years that have these counts, and these logits for their largest events."""
        sums = np.zeros((len(self._terms), len(counts)))
        log_below = np.zeros(len(counts))
        for z in logits:
            # The largest of n uniforms below some level is that level times a uniform to the power 1 / n.
            log_below -= np.log1p(np.exp(-z)) / np.maximum(counts, 1)
            sums += np.where(counts > 0, self._terms_at(-_CELLS * np.expm1(log_below)), 0.0)
            counts = np.maximum(counts - 1, 0)

        tails = -np.expm1(log_below)
        is_long = counts > _MULTINOMIAL_MULTIPLE * len(self._tails)
        for year in np.flatnonzero(is_long):
            chances = np.diff(np.maximum(self._tails, tails[year]), prepend=tails[year])
            repeats = generator.multinomial(counts[year], chances / chances.sum())
            sums[:, year] += self._terms[:, repeats > 0] @ repeats[repeats > 0]
        counts = np.where(is_long, 0, counts)
        if counts.any():
            add_by_year(sums, counts, self._ordinary(counts, tails, generator))
        return sums


def _event_request(year: Year, request: Request, usual_count: float) -> Request:
    """Return what the pools must be precise in: the events that decide a rare year, and those that reach a treaty."""
    rarest = _USUAL_TAIL if request.levels is None else min(1.0 - request.levels.max(), _USUAL_TAIL)
    tails = np.maximum(np.array([rarest, np.sqrt(rarest)]) / usual_count, _RAREST_EVENT)
    layers = [(treaty.attachment, treaty._width) for treaty in year.ledger.treaties]
    return Request(1.0 - tails, np.array(layers) if layers else None, request.thresholds, mean=True)


def _pools(year: Year, key: Array, request: Request, usual_count: float, generator: np.random.Generator) -> list[_Pool]:
    """Return a pool of events for each group of years."""
    ledger = year.ledger
    events = SCRAMBLINGS * (_POOL_EVENTS if usual_count < _MANY_EVENTS else _LARGE_POOL_EVENTS)
    one_event = Portfolio(year.event, 1, Lines(ledger.given_lines, ledger.columns))
    moments = one_event.moments(with_fourth=False)
    with route(events):
        scored = one_event.scored(moments, events)
        names = with_total(ledger.line_names)
        goal = Goal(_event_request(year, request, usual_count), names, moments, np.zeros(len(names), bool))
        aim, efficiency = pilot_aim(scored.losses, year.event.score_count(), events, key, goal)
        if not efficiency >= _LEAST_EFFICIENCY:
            raise CannotAimError
        batches = [scenarios.sums for scenarios in scored.batches(aim, key, events)]
    losses, weights, groups = (np.concatenate(arrays, axis=-1) for arrays in list(zip(*batches, strict=True))[:3])
    terms = np.array(ledger.event_terms(losses))
    totals = ledger.total_of(losses)
    members = [groups == group for group in range(SCRAMBLINGS)]
    return [_Pool(terms[:, rows], totals[rows], weights[rows], generator.random()) for rows in members]


def aimed_years(year: Year, key: Array, draws: int, goal: Goal, usual_count: float) -> Iterator[WeightedDraws]:
    """Return a stream of so many weighted years, after drawing the pools and running the pilot.

    Args:
        year: The model.
        key: The random key.
        draws: The number of years.
        goal: What the years are to measure.
        usual_count: About how many events a year has.

    Raises:
        CannotAimError: If the years must be plain.
    """
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    pools = _pools(year, fold_in(key, _POOL_STREAM), goal.request, usual_count, generator)
    with one_off():
        counts_at = year.count_law.quantile_function(draws, 1)

    generators = generator.spawn(len(pools))

    def losses(scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        with one_off():
            counts = np.ceil(counts_at(_logits(scores[:1, :, None]).astype(year.count_law.dtype))[0, :, 0])
        counts = np.minimum(counts, _LARGEST_COUNT).astype(np.int64)
        sums = np.empty((year.term_count, len(counts)))

        def add_group(group: int) -> None:
            members = np.flatnonzero(groups == group)
            sums[:, members] = pools[group].sums(counts[members], _logits(scores[1:, members]), generators[group])

        list(in_threads(add_group, range(groups.max() + 1)))
        return np.asarray(year.ledger.settled(sums))

    def pilot_losses(scores: np.ndarray) -> tuple[np.ndarray, float]:
        return losses(scores, np.zeros(scores.shape[1], int)), 1.0

    aim, _ = pilot_aim(pilot_losses, YEAR_SCORES, draws, key, goal)
    return (batch._replace(values=losses(batch.values, batch.groups)) for batch in aim.batches(key, draws))
