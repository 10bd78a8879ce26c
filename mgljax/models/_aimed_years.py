"""This module draws years that are aimed at the tail, as a function of a few normal scores.

Weights would degenerate if all of a year's events were pushed. So the scores decide only its count and its few largest
events, as order statistics, and the remaining events are plain draws from below those. To have an order, events come
from a pool: an aimed and weighted sample of their law, sorted by its total. Each independent group of years has a
pool of its own, so the errors that come from the groups' spread include the pools'.
"""

import itertools
from collections.abc import Iterator
from functools import cache

import jax
import numpy as np
from jax import Array

from ..risk._aim import FARTHEST_SCORE, SCRAMBLINGS
from ..risk._groups import WeightedDraws
from ..risk._moments import Moments
from ..risk._pilot import Goal, pilot_aim
from ..risk._request import Request, with_total
from ..risk._tally import and_total
from ..runtime._draws import fold_in
from ..runtime._rows import one_off
from ..runtime._threads import in_threads
from ..special._random import host_normal_logits
from ._joint_law import JointLaw
from ._lines import Lines
from ._portfolio import Portfolio
from ._scored import CannotAimError
from ._truncated_draws import logit_above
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
# A search starts from a table of the probabilities that have the same exponent and so many leading binary digits.
_GUIDE_DIGITS = 8
_GUIDE_SHIFT = np.finfo(float).nmant - _GUIDE_DIGITS
_LEAST_GUIDED = 2.0**-48
_FIRST_GUIDE, _LAST_GUIDE = np.array([_LEAST_GUIDED, 1.0]).view(np.int64) >> _GUIDE_SHIFT
_GUIDE_STARTS = (np.arange(_FIRST_GUIDE, _LAST_GUIDE + 1) << _GUIDE_SHIFT).view(float)
# A batch has about this many scores, so that a long run has enough batches to share among the cores.
_SCORES_AT_ONCE = 1 << 19
# So many events are drawn at once. More would leave the processor's cache, and fewer keep threads waiting for Python.
_EVENTS_AT_ONCE = 1 << 16
# A year with more events than this multiple of a pool's is drawn as a multinomial, whose cost is that of the pool.
_MULTINOMIAL_MULTIPLE = 8
_LARGEST_COUNT = 2.0**62
_BELOW_ONE = 1.0 - 2.0**-53
_POOL_STREAM = 2
# Scores become logits by a table of so many steps. It ends where the pushes do.
_SCORE_STEPS = 1 << 14


@cache
def _logit_table() -> np.ndarray:
    """Return the logit of the normal cdf at evenly spaced scores."""
    with one_off():
        return np.asarray(host_normal_logits(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, _SCORE_STEPS + 1)), float)


@cache
def _depth_table() -> np.ndarray:
    """Return the log of minus the log of the normal cdf at the same scores, which is as smooth as the logit is."""
    return np.asarray(np.log(np.logaddexp(0.0, -_logit_table())))


def _looked_up(table: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the values of one of those tables at these scores, to six decimals."""
    positions = np.clip(scores, -FARTHEST_SCORE, FARTHEST_SCORE)
    positions += FARTHEST_SCORE
    positions *= 0.5 * _SCORE_STEPS / FARTHEST_SCORE
    steps = positions.astype(np.intp)
    positions -= steps
    positions *= np.diff(table).take(steps, mode="clip")
    return np.asarray(positions + table.take(steps, mode="clip"))


class _CountsAndDepths:
    """This turns scores into a year's count, and into minus the logs of the uniforms that decide its largest events.

    The largest event's score also decides whether there is any, and the count's score only how many there then are.
    So where events are rare, one push still leads to a large loss, which would otherwise need two at once.
    """

    def __init__(self, count_law: JointLaw, draws: int) -> None:
        """Tabulate the count's law, for a run of so many years."""
        self._dtype = count_law.dtype
        with one_off():
            self._counts_at = count_law.quantile_function(draws, 1, is_aimed=True)
            self._logit_of_none = np.asarray(count_law.logits_at(np.zeros((1, 1))), float)
        self._logits_given_any = logit_above(self._logit_of_none[0], _logit_table())

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts, and the depths with shape (largest events, years)."""
        logits = _looked_up(self._logits_given_any, scores[:1])
        with one_off():
            counts = np.ceil(self._counts_at(logits[..., None].astype(self._dtype))[0, :, 0])
        depths = np.exp(_looked_up(_depth_table(), scores[1:]))
        has_events = depths[0] < np.logaddexp(0.0, -self._logit_of_none[0])
        tails_given_any = -np.expm1(-depths[0]) * (1.0 + np.exp(self._logit_of_none[0]))
        depths[0] = -np.log1p(-np.minimum(tails_given_any, _BELOW_ONE))
        return np.where(has_events, np.clip(counts, 1.0, _LARGEST_COUNT), 0.0).astype(np.int64), depths


class _Pool:
    """This is a weighted sample of events in falling order, which stands in for their law."""

    def __init__(self, terms: np.ndarray, totals: np.ndarray, weights: np.ndarray, offset: float) -> None:
        """Sort the events' terms, of shape (terms, events). A uniform ``offset`` keeps the cells free of bias."""
        order = np.argsort(-totals)
        order = order[weights[order] > 0]
        self._terms = terms[:, order]
        self._tails = np.cumsum(weights[order] / weights.sum())
        cell_tails = (np.arange(_CELLS + 1) + offset) / _CELLS
        self._event_of_cell = np.minimum(self._tails.searchsorted(cell_tails, "right"), len(order) - 1).astype(np.int32)
        self._guide = self._tails.searchsorted(_GUIDE_STARTS, "right")
        self._guide[0] = 0  # The first entry serves all smaller probabilities too.

    def _search(self, tails: np.ndarray) -> np.ndarray:
        """Return the position of the event that has each of these probabilities above it.

        The guide gives it or the one before it for nearly all of them, several times faster than bisection does.
        """
        events = self._guide.take((tails.view(np.int64) >> _GUIDE_SHIFT) - _FIRST_GUIDE, mode="clip")
        events += self._tails.take(events, mode="clip") <= tails
        later = np.flatnonzero(self._tails.take(events, mode="clip") <= tails)
        events[later] = self._tails.searchsorted(tails[later], "right")
        return np.minimum(events, len(self._tails) - 1)

    def _terms_at(self, cells: np.ndarray) -> np.ndarray:
        """Return the terms of the events that have so many cells above them."""
        events = self._event_of_cell.take(cells.astype(np.intp), mode="clip")
        in_tail = np.flatnonzero(cells < _SEARCHED_CELLS)
        events[in_tail] = self._search(cells[in_tail] / _CELLS)
        return self._terms.take(events, axis=1, mode="clip")

    def _ordinary(self, counts: np.ndarray, tails: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the terms of each year's count of events, which lie below the level that has its tail."""
        ends = np.cumsum(counts)
        cuts = np.unique(ends.searchsorted(np.arange(0, ends[-1], _EVENTS_AT_ONCE), "right"))
        for years in map(slice, cuts, [*cuts[1:], len(counts)]):
            cells = np.repeat(_CELLS * (tails[years] - 1.0), counts[years])
            cells *= generator.random(len(cells))
            cells += _CELLS
            yield self._terms_at(cells)

    def sums(self, counts: np.ndarray, depths: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Return the sums of the terms of years that have these counts.

        The ``depths`` are minus the logs of the uniforms that decide each year's largest events, in falling order.
        """
        ranks = np.arange(len(depths))[:, None]
        # The largest of n uniforms below some level is that level times a uniform to the power 1 / n.
        depths = depths / np.maximum(counts - ranks, 1)
        tails_by_rank = -np.expm1(-np.cumsum(depths, axis=0))
        terms = self._terms_at(_CELLS * tails_by_rank.ravel()).reshape(-1, *depths.shape)
        sums: np.ndarray = terms.sum(axis=1, where=counts > ranks)

        tails = tails_by_rank[-1]
        counts = np.maximum(counts - len(depths), 0)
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


def _pools(
    year: Year, key: Array, request: Request, usual_count: float, generator: np.random.Generator
) -> tuple[list[_Pool], bool]:
    """Return a pool of events for each group of years, and whether they tame every tail that lacks a variance."""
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
    offsets = generator.random(SCRAMBLINGS)

    def pool_of(group: int) -> _Pool:
        rows = np.flatnonzero(groups == group)
        return _Pool(terms[:, rows], totals[rows], weights[rows], offsets[group])

    pools = list(in_threads(pool_of, range(SCRAMBLINGS)))
    return pools, moments.are_all_tamed_by(and_total(losses), weights)


def aimed_years(
    year: Year, key: Array, draws: int, goal: Goal, usual_count: float
) -> tuple[Iterator[WeightedDraws], Moments]:
    """Return a stream of so many weighted years and their moments, after drawing the pools and running the pilot.

    Args:
        year: The model.
        key: The random key.
        draws: The number of years.
        goal: What the years are to measure.
        usual_count: About how many events a year has.

    Raises:
        CannotAimError: If the years must be plain.
    """
    # A long run is mostly uniforms, which this generator makes quicker than NumPy's default.
    generator = np.random.Generator(np.random.SFC64(np.asarray(jax.random.key_data(key))))
    pools, are_events_tamed = _pools(year, fold_in(key, _POOL_STREAM), goal.request, usual_count, generator)
    counts_and_depths = _CountsAndDepths(year.count_law, draws)

    def losses(scores: np.ndarray, groups: np.ndarray, generators: list[np.random.Generator]) -> np.ndarray:
        counts, depths = counts_and_depths(scores)
        sums = np.empty((year.term_count, len(counts)))

        def add_group(group: int) -> None:
            members = np.flatnonzero(groups == group)
            sums[:, members] = pools[group].sums(counts[members], depths.take(members, axis=1), generators[group])

        list(in_threads(add_group, range(groups.max() + 1)))
        return np.asarray(year.ledger.settled(sums))

    pilot_generators = generator.spawn(1)

    def pilot_losses(scores: np.ndarray) -> tuple[np.ndarray, float]:
        return losses(scores, np.zeros(scores.shape[1], int), pilot_generators), 1.0

    aim, _ = pilot_aim(pilot_losses, YEAR_SCORES, draws, key, goal)
    makers = aim.batch_makers(key, draws, SCRAMBLINGS, _SCORES_AT_ONCE)
    batch_generators = generator.spawn(len(makers))

    def years_of(number: int) -> WeightedDraws:
        batch = makers[number]()
        return batch._replace(values=losses(batch.values, batch.groups, batch_generators[number].spawn(len(pools))))

    # Several batches are drawn side by side while the caller tallies. A single one shares out its groups instead.
    batches = in_threads(years_of, range(len(makers)))
    first = next(batches)
    # Years reach no further than their pools, so they alone could not show that a tail is cut short.
    moments = goal.moments.tamed_by(and_total(first.values), first.weights) if are_events_tamed else goal.moments
    return itertools.chain([first], batches), moments
