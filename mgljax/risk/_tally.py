"""This module finds every requested measure in one pass over batches of draws, which need not fit in memory together.

The models' methods end in ``tally``, as do plain draws in ``mgljax.risk``. Each kind of measure has an accumulator,
whose ``add`` takes a batch of shape (columns, draws). The columns are the lines, and then their total.

A batch is an array of independent and equally likely draws, or else ``WeightedDraws``. Means, tails and exceedances
have an accumulator for either kind.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ._curves import curve_thresholds, weighted_curve_thresholds
from ._finishing import RawMeasure, few_draws_notes, finished
from ._groups import GroupEstimate, WeightedDraws
from ._known import Known, known_columns, with_known
from ._means import Batch, Mean, MeansAndDeviations, values_of, with_values
from ._moments import Moments
from ._request import FEWEST_BEYOND, Request, Stress
from ._results import Figure, Measure
from ._stress import Stressed, StressedStream
from ._tail import Tail
from ._weighted_tail import WeightedTail

# Comparing each value with so many thresholds is quicker than a search, whose branches the processor cannot foresee.
_MOST_COMPARED = 64


class Tally(NamedTuple):
    """This is the result of one pass over the draws.

    Attributes:
        measures: The requested measures by name.
        reached: How many draws lie beyond each attachment ("layer loss") and each threshold ("exceedance").
    """

    measures: dict[str, Measure]
    reached: dict[str, np.ndarray]


class _LayerPayments:
    """This accumulates what each layer pays on each column, and counts the draws that reach it."""

    def __init__(self, layers: np.ndarray, width: int) -> None:
        """Start without draws, for ``width`` columns. ``layers`` has the attachment and the limit on its last axis."""
        self._layers = layers
        self._pairs = layers.reshape(-1, 2)
        self._payments = [Mean() for _ in self._pairs]
        self._reached = np.zeros((len(self._pairs), width), int)

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        values = values_of(draws)
        for position, (attachment, limit) in enumerate(self._pairs):
            self._payments[position].add(with_values(draws, np.clip(values - attachment, 0.0, limit)))
            self._reached[position] += np.count_nonzero(values > attachment, axis=1)

    @property
    def reached(self) -> np.ndarray:
        """Return the number of draws above each attachment, with shape (layers..., columns)."""
        return self._reached.reshape(*self._layers.shape[:-1], -1)

    def measure(self, count: int, names: tuple[str, ...], known: Known) -> tuple[RawMeasure, np.ndarray]:
        """Return the layers' expected losses from ``count`` draws of the named columns, and how many reach each."""
        attachments = self._layers[..., :1]
        limits = self._layers[..., 1:]
        means = _stacked([payment.figure() for payment in self._payments], self._layers.shape[:-1])
        # Where no draw arrives, the error is not 0: it is what one full loss would add.
        errors = np.where(self.reached == 0, limits / count, means.se)
        closed_forms = known.layer_losses(self._layers)
        reached = _counting_known(self.reached, closed_forms)
        settings = {"attachment": attachments, "limit": limits}
        raw = RawMeasure(
            "layer loss", Figure(means.estimate, errors), settings, few_draws_notes("a layer", reached, names)
        )
        return _with_closed_forms(raw, closed_forms), reached


class _Exceedances:
    """This counts the draws above thresholds, which have the columns on their last axis."""

    def __init__(self, thresholds: np.ndarray | None, count: int) -> None:
        """Start on ``count`` draws to come. Without thresholds, the first batch chooses those of a curve."""
        self._thresholds = thresholds
        self._count = count
        self.reached = np.zeros((), int)
        # Weighted draws also have each group's weight above each threshold, and its whole weight.
        self._weights_above = np.zeros(())
        self._group_weights = np.zeros(())

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        if isinstance(draws, WeightedDraws):
            self._add_weighted(draws)
            return
        if self._thresholds is None:
            self._thresholds = curve_thresholds(draws, self._count)
        by_column = zip(np.sort(draws, axis=1), np.moveaxis(self._thresholds, -1, 0), strict=True)
        above = [len(ordered) - ordered.searchsorted(thresholds, "right") for ordered, thresholds in by_column]
        self.reached = self.reached + np.stack(above, -1)

    def _add_weighted(self, draws: WeightedDraws) -> None:
        """Take in a batch of weighted draws."""
        if self._thresholds is None:
            self._thresholds = weighted_curve_thresholds(draws, self._count)
        by_column = zip(draws.values, np.moveaxis(self._thresholds, -1, 0), strict=True)
        counts, weights = zip(*(_above(values, thresholds, draws) for values, thresholds in by_column), strict=True)
        self.reached = self.reached + np.stack(counts, -1)
        self._weights_above = self._weights_above + np.stack(weights, -2)
        self._group_weights = self._group_weights + draws.group_weights()

    def measure(self, names: tuple[str, ...], is_curve: bool, known: Known) -> tuple[RawMeasure, np.ndarray]:
        """Return the shares and the numbers of draws above the thresholds. A curve may end in few without a note."""
        assert self._thresholds is not None
        # Where no draw or every draw exceeds a threshold, the binomial error is not 0, but that of one draw.
        share = np.clip(self.reached, 1, self._count - 1) / self._count
        figure = Figure(self.reached / self._count, np.sqrt(share * (1.0 - share) / self._count))
        if self._group_weights.ndim:
            weighted = GroupEstimate.of_mean(self._weights_above, self._group_weights).figure()
            is_one_sided = (self.reached == 0) | (self.reached == self._count)
            figure = Figure(np.minimum(weighted.estimate, 1.0), np.where(is_one_sided, figure.se, weighted.se))
        closed_forms = known.exceedances(self._thresholds)
        reached = _counting_known(self.reached, closed_forms)
        notes = () if is_curve else few_draws_notes("a threshold", reached, names)
        raw = RawMeasure("exceedance", figure, {"threshold": self._thresholds}, notes)
        return _with_closed_forms(raw, closed_forms), reached


def _bands(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the number of these rising thresholds that each value exceeds."""
    if len(thresholds) > _MOST_COMPARED:
        return thresholds.searchsorted(values)
    bands = np.zeros(len(values), np.uint8)
    for threshold in thresholds:
        bands += (values > threshold).view(np.uint8)
    return bands.astype(np.intp)


def _above(values: np.ndarray, thresholds: np.ndarray, draws: WeightedDraws) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of values above each threshold, and on a further axis each group's weight there."""
    distinct, positions = np.unique(thresholds, return_inverse=True)
    positions = positions.reshape(thresholds.shape)
    bands = _bands(values, distinct)
    band_count = len(distinct) + 1
    counts = np.bincount(bands, minlength=band_count)
    weights = np.bincount(bands * draws.group_count + draws.groups, draws.weights, band_count * draws.group_count)
    counts_from_top = np.cumsum(counts[::-1])[::-1]
    weights_from_top = np.cumsum(weights.reshape(band_count, -1)[::-1], axis=0)[::-1]
    return counts_from_top[positions + 1], weights_from_top[positions + 1]


def _stacked(figures: Sequence[Figure], shape: tuple[int, ...]) -> Figure:
    """Join the figures of several levels or layers into one, of shape (*shape, columns)."""
    estimates = np.reshape([figure.estimate for figure in figures], (*shape, -1))
    errors = np.reshape([figure.se for figure in figures], (*shape, -1))
    return Figure(estimates, errors)


def _with_closed_forms(raw: RawMeasure, known: np.ndarray) -> RawMeasure:
    """Return a measure with the known figures in their places."""
    return raw._replace(figure=with_known(raw.figure, known), is_exact=known_columns(known))


def _counting_known(reached: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the numbers of draws that reach layers or thresholds, which are enough wherever a figure is known."""
    return np.where(np.isnan(known), reached, np.maximum(reached, FEWEST_BEYOND))


def _tail_measures(
    tails: Sequence[Tail | WeightedTail],
    levels: np.ndarray,
    means: MeansAndDeviations | None,
    moments: Moments,
    known: Known,
) -> Iterator[RawMeasure]:
    """Yield each measure that has a level, over all the levels. Those of a whole report come with the ``means``."""
    known_vars = known.quantiles(levels).reshape(len(tails), -1)
    known_tvars = known.tail_means(levels).reshape(len(tails), -1)
    by_level = []
    for tail, known_var, known_tvar in zip(tails, known_vars, known_tvars, strict=True):
        estimates = tail.estimates()
        figures = estimates.with_known(known_var, known_tvar).figures()
        if means is not None:
            correlations = tail.correlations_with(means.drawn, estimates)
            figures["VaR less mean"] = _difference(figures["VaR"], means.means(), correlations)
            figures["VaR allocation"] = tail.var_allocation() if len(known.laws) > 1 else figures["VaR"]
        by_level.append(figures)

    is_exact = {
        "VaR": known_columns(known_vars),
        "TVaR": known_columns(known_tvars),
        "VaR less mean": known_columns(known_vars - known.means),
    }
    for name in by_level[0]:
        figure = _stacked([figures[name] for figures in by_level], levels.shape)
        needed = moments.of_drawn_means(known.means) if name == "VaR less mean" else None
        yield RawMeasure(name, figure, {"level": levels[..., None]}, (), is_exact.get(name), needed)


def _difference(first: Figure, second: Figure, correlations: np.ndarray) -> Figure:
    """Return the first figures less the second, whose errors have these correlations."""
    covariances = np.clip(np.nan_to_num(correlations), -1.0, 1.0) * first.se * second.se
    variances = first.se**2 + second.se**2 - 2.0 * covariances
    return Figure(first.estimate - second.estimate, np.sqrt(np.maximum(variances, 0.0)))


def _mean_measures(means: MeansAndDeviations, moments: Moments, known: Known) -> Iterator[RawMeasure]:
    """Yield the means and the standard deviations."""
    yield RawMeasure("mean", means.means(), {}, (), known_columns(known.means), moments.of_drawn_means(known.means))
    yield RawMeasure("standard deviation", means.deviations(), {}, (), known_columns(known.variances))


def _stress_measures(
    stressed: Stressed, stress: Stress, levels: np.ndarray, moments: Moments, known: Known
) -> Iterator[RawMeasure]:
    """Yield the mean, the VaR and the TVaR under a stress, for which only the stressed column's law is ``known``."""
    known_means = known.tail_means(np.array(stress.level))
    needed = moments.of_drawn_means(known_means)
    yield RawMeasure("mean", stressed.means(known_means), {}, (), known_columns(known_means), needed, stress)
    by_level = [stressed.level_figures(level, 0.0) for level in levels.flat]
    overall_levels = stress.overall_levels(levels)
    for name, closed_forms in ("VaR", known.quantiles(overall_levels)), ("TVaR", known.tail_means(overall_levels)):
        figure = _stacked([figures[name] for figures in by_level], levels.shape)
        yield _with_closed_forms(RawMeasure(name, figure, {"level": levels[..., None]}, stress=stress), closed_forms)


def in_batches(pieces: Iterable[np.ndarray], values: int = 1 << 19) -> Iterator[np.ndarray]:
    """Join short runs of draws, as a portfolio gives them, into batches of at least so many ``values``."""
    held = []
    size = 0
    for piece in pieces:
        held.append(piece)
        size += piece.size
        if size >= values:
            yield np.concatenate(held, axis=1)
            held = []
            size = 0
    if held:
        yield np.concatenate(held, axis=1)


def and_total(lines: np.ndarray) -> np.ndarray:
    """Return the lines, which run along the first axis, followed by their sum. A single line is its own total."""
    if len(lines) == 1:
        return lines
    return np.concatenate([lines, lines.sum(axis=0, keepdims=True)])


def _tail_for(draws: Batch, level: float, width: int) -> Tail | WeightedTail:
    """Return the accumulator of the measures at one level, for batches like this one."""
    return WeightedTail(level, width, draws.group_count) if isinstance(draws, WeightedDraws) else Tail(level, width)


def tally(
    batches: Iterable[Batch],
    count: int,
    names: tuple[str, ...],
    request: Request,
    moments: Moments,
    thresholds: np.ndarray | None = None,
    known: Known | None = None,
) -> Tally:
    """Return the requested measures of a stream of draws.

    Args:
        batches: The draws, in arrays of shape (lines, draws), or all as ``WeightedDraws`` with such values.
        count: The number of draws in all the batches together.
        names: The names of the lines, and then of their total.
        request: The measures that are wanted.
        moments: Which moments each line and the total have.
        thresholds: Those of an earlier tally's curve, with shape (thresholds, columns), to be used again.
        known: What closed forms give, which takes the place of the draws' figures. By default it is nothing.
    """
    width = len(names)
    known = known or Known.nothing(width)
    if request.thresholds is not None:
        thresholds = np.broadcast_to(request.thresholds[..., None], (*request.thresholds.shape, width))
    batches = iter(batches)
    first_batch = next(batches)
    means = MeansAndDeviations(known) if request.mean else None
    streams = {stress: StressedStream(stress.column(names), stress.level) for stress in request.stresses}
    tails = [] if request.levels is None else [_tail_for(first_batch, level, width) for level in request.levels.flat]
    payments = None if request.layers is None else _LayerPayments(request.layers, width)
    exceedances = _Exceedances(thresholds, count) if request.curve or thresholds is not None else None

    for batch in itertools.chain([first_batch], batches):
        with np.errstate(all="ignore"):  # Squares overflow only where there is no variance.
            draws = with_values(batch, and_total(values_of(batch)))
            for accumulator in (means, *tails, *streams.values(), payments, exceedances):
                if accumulator is not None:
                    accumulator.add(draws)  # type: ignore[arg-type]

    raw_measures: list[RawMeasure] = []
    reached = {}
    with np.errstate(all="ignore"):
        if means is not None:
            raw_measures.extend(_mean_measures(means, moments, known))
        if request.levels is not None:
            raw_measures.extend(_tail_measures(tails, request.levels, means, moments, known))
            for stress, stream in streams.items():
                of_stressed = known.of_column(stress.column(names))
                raw_measures.extend(_stress_measures(stream.stressed(), stress, request.levels, moments, of_stressed))
        if payments is not None:
            raw, reached["layer loss"] = payments.measure(count, names, known)
            raw_measures.append(raw)
        if exceedances is not None:
            raw, reached["exceedance"] = exceedances.measure(names, request.curve, known)
            raw_measures.append(raw)
        return Tally(finished(raw_measures, moments, names, count, known.has_law), reached)
