"""This module finds every requested measure in one pass over batches of draws, which need not fit in memory together.

The functions of ``mgljax.risk`` and the models' methods all end in ``tally``. Each kind of measure has an accumulator,
whose ``add`` takes a batch of shape (columns, draws). The columns are the lines, and then their total.

A batch is an array of independent and equally likely draws, or else ``WeightedDraws``. Means, tails and exceedances
have an accumulator for either kind.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ._groups import GroupEstimate, WeightedDraws, WeightedMean
from ._moments import Moments
from ._request import FEWEST_BEYOND, TOTAL, Request
from ._results import Figure, Measure
from ._tail import Tail
from ._weighted_tail import WeightedTail

Batch: TypeAlias = np.ndarray | WeightedDraws

_CURVE_POINTS = 40
# A default exceedance curve starts no lower than this logit below the median, which is about the 5% quantile.
_CURVE_START = 3.0
# Draws that are aimed at the tail reach very far. Their curve ends at this probability, unless plain ones go further.
_CURVE_END = 1e-5
_UNDEFINED_SHARE = "A diversification share is undefined unless the lines' figures have a positive sum."


class Tally(NamedTuple):
    """This is the result of one pass over the draws.

    Attributes:
        measures: The requested measures by name.
        reached: How many draws lie beyond each attachment ("layer loss") and each threshold ("exceedance").
    """

    measures: dict[str, Measure]
    reached: dict[str, np.ndarray]


class _RawMeasure(NamedTuple):
    """This is a measure as the draws give it, before any allowance for moments that the law lacks."""

    name: str
    figure: Figure
    settings: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()


def _values_of(draws: Batch) -> np.ndarray:
    """Return a batch's losses, of shape (columns, draws)."""
    return draws.values if isinstance(draws, WeightedDraws) else draws


def _with_values(draws: Batch, values: np.ndarray) -> Batch:
    """Return the batch with other values, and with any weights and groups that it has."""
    return draws._replace(values=values) if isinstance(draws, WeightedDraws) else values


class _RunningMean:
    """This accumulates means over the last axis, with their standard errors.

    The sums are taken about the first batch's mean, so that the variance keeps its digits.
    """

    def __init__(self) -> None:
        """Start without draws."""
        self._count = 0
        self._centre = np.zeros(())
        self._sum = np.zeros(())
        self._sum_of_squares = np.zeros(())

    def add(self, values: np.ndarray) -> None:
        """Take in a batch of values."""
        if self._count == 0:
            self._centre = values.mean(axis=-1)
        deviations = values - self._centre[..., None]
        self._count += values.shape[-1]
        self._sum = self._sum + deviations.sum(axis=-1)
        self._sum_of_squares = self._sum_of_squares + np.einsum("...i,...i", deviations, deviations)

    def figure(self) -> Figure:
        """Return the means and their standard errors."""
        shift = self._sum / self._count
        variance = np.maximum(self._sum_of_squares / self._count - shift**2, 0.0)
        return Figure(self._centre + shift, np.sqrt(variance / (self._count - 1)))


class _Mean:
    """This accumulates means from batches of either kind."""

    def __init__(self) -> None:
        """Start without draws."""
        self._plain = _RunningMean()
        self._weighted: WeightedMean | None = None

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        if isinstance(draws, WeightedDraws):
            self._weighted = self._weighted or WeightedMean()
            self._weighted.add(draws)
        else:
            self._plain.add(draws)

    def figure(self) -> Figure:
        """Return the means and their standard errors."""
        return (self._weighted or self._plain).figure()


class _LayerPayments:
    """This accumulates what each layer pays on each column, and counts the draws that reach it."""

    def __init__(self, layers: np.ndarray, width: int) -> None:
        """Start without draws, for ``width`` columns. ``layers`` has the attachment and the limit on its last axis."""
        self._layers = layers
        self._pairs = layers.reshape(-1, 2)
        self._payments = [_Mean() for _ in self._pairs]
        self._reached = np.zeros((len(self._pairs), width), int)

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        values = _values_of(draws)
        for position, (attachment, limit) in enumerate(self._pairs):
            self._payments[position].add(_with_values(draws, np.clip(values - attachment, 0.0, limit)))
            self._reached[position] += np.count_nonzero(values > attachment, axis=1)

    @property
    def reached(self) -> np.ndarray:
        """Return the number of draws above each attachment, with shape (layers..., columns)."""
        return self._reached.reshape(*self._layers.shape[:-1], -1)

    def measure(self, count: int, names: tuple[str, ...]) -> _RawMeasure:
        """Return the layers' expected losses, from ``count`` draws of the named columns."""
        attachments = self._layers[..., :1]
        limits = self._layers[..., 1:]
        means = _stacked([payment.figure() for payment in self._payments], self._layers.shape[:-1])
        # Where no draw arrives, the error is not 0: it is what one full loss would add.
        errors = np.where(self.reached == 0, limits / count, means.se)
        notes = _few_draws_notes("a layer", self.reached, names)
        settings = {"attachment": attachments, "limit": limits}
        return _RawMeasure("layer loss", Figure(means.estimate, errors), settings, notes)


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
            self._thresholds = _curve_thresholds(draws, self._count)
        by_column = zip(np.sort(draws, axis=1), np.moveaxis(self._thresholds, -1, 0), strict=True)
        above = [len(ordered) - ordered.searchsorted(thresholds, "right") for ordered, thresholds in by_column]
        self.reached = self.reached + np.stack(above, -1)

    def _add_weighted(self, draws: WeightedDraws) -> None:
        """Take in a batch of weighted draws."""
        if self._thresholds is None:
            self._thresholds = _weighted_curve_thresholds(draws, self._count)
        by_column = zip(draws.values, np.moveaxis(self._thresholds, -1, 0), strict=True)
        counts, weights = zip(*(_above(values, thresholds, draws) for values, thresholds in by_column), strict=True)
        self.reached = self.reached + np.stack(counts, -1)
        self._weights_above = self._weights_above + np.stack(weights, -2)
        self._group_weights = self._group_weights + draws.group_weights()

    def measure(self, names: tuple[str, ...], is_curve: bool) -> _RawMeasure:
        """Return the shares of draws above the thresholds. A curve is meant to end in few draws, so it has no note."""
        assert self._thresholds is not None
        # Where no draw or every draw exceeds a threshold, the binomial error is not 0, but that of one draw.
        share = np.clip(self.reached, 1, self._count - 1) / self._count
        figure = Figure(self.reached / self._count, np.sqrt(share * (1.0 - share) / self._count))
        if self._group_weights.ndim:
            weighted = GroupEstimate.of_mean(self._weights_above, self._group_weights).figure()
            is_one_sided = (self.reached == 0) | (self.reached == self._count)
            figure = Figure(np.minimum(weighted.estimate, 1.0), np.where(is_one_sided, figure.se, weighted.se))
        notes = () if is_curve else _few_draws_notes("a threshold", self.reached, names)
        return _RawMeasure("exceedance", figure, {"threshold": self._thresholds}, notes)


def _above(values: np.ndarray, thresholds: np.ndarray, draws: WeightedDraws) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of values above each threshold, and on a further axis each group's weight there."""
    distinct, positions = np.unique(thresholds, return_inverse=True)
    positions = positions.reshape(thresholds.shape)
    # A value's band is the number of thresholds that it exceeds.
    bands = distinct.searchsorted(values)
    band_count = len(distinct) + 1
    counts = np.bincount(bands, minlength=band_count)
    weights = np.bincount(bands * draws.group_count + draws.groups, draws.weights, band_count * draws.group_count)
    counts_from_top = np.cumsum(counts[::-1])[::-1]
    weights_from_top = np.cumsum(weights.reshape(band_count, -1)[::-1], axis=0)[::-1]
    return counts_from_top[positions + 1], weights_from_top[positions + 1]


def _curve_levels(farthest_logit: float, zero_share: float) -> np.ndarray:
    """Return the levels of a curve's thresholds among the losses that are not zero, evenly spaced in the logit."""
    last_logit = max(farthest_logit + np.log1p(-zero_share), 0.0)
    logits = np.linspace(-min(last_logit, _CURVE_START), last_logit, _CURVE_POINTS)
    return 1.0 / (1.0 + np.exp(-logits))


def _weighted_curve_thresholds(draws: WeightedDraws, count: int) -> np.ndarray:
    """Return what ``_curve_thresholds`` does, for weighted draws."""
    draws_beyond = max(FEWEST_BEYOND * len(draws.weights) // count, 1)
    least_share = min(_CURVE_END, FEWEST_BEYOND / count)
    columns = []
    for values in draws.values:
        order = np.argsort(values)
        ordered = values[order]
        shares = np.cumsum(draws.weights[order]) / draws.weights.sum()
        zeros = int(np.searchsorted(ordered, 0.0, "right")) if ordered[0] == 0 < ordered[-1] else 0
        zero_share = min(shares[zeros - 1], 1.0) if zeros else 0.0
        farthest_share = max(1.0 - shares[max(len(shares) - draws_beyond - 1, 0)], least_share)
        levels = zero_share + (1.0 - zero_share) * _curve_levels(-np.log(farthest_share), zero_share)
        columns.append(_round_numbers(ordered[np.minimum(shares.searchsorted(levels), len(shares) - 1)]))
    return np.array(columns).T


def _curve_thresholds(draws: np.ndarray, count: int) -> np.ndarray:
    """Return round numbers near each column's quantiles, with shape (thresholds, columns).

    They are evenly spaced in the logit, as far out as this batch reaches and as leaves enough of all ``count`` draws.
    """
    farthest_logit = np.log(max(min(count / FEWEST_BEYOND, draws.shape[1]), 2.0))
    columns = []
    for ordered in np.sort(draws, axis=1):
        # Zeros are left out, as most of a curve would otherwise stand at a loss of zero.
        zeros = int(np.searchsorted(ordered, 0.0, "right")) if ordered[0] == 0 < ordered[-1] else 0
        levels = _curve_levels(farthest_logit, zeros / len(ordered))
        quantiles = ordered[zeros + (levels * (len(ordered) - zeros - 1)).astype(int)]
        columns.append(_round_numbers(quantiles))
    return np.array(columns).T


def _round_numbers(values: np.ndarray) -> list[float]:
    """Round each value to three significant digits of itself, or of the values' range if that is smaller."""
    step = 10.0 ** np.floor(np.log10(np.minimum(np.abs(values), np.ptp(values)) / 100.0))
    rounded = np.where(step > 0, np.round(values / step) * step, values)
    # Going through text turns 0.30000000000000004 into 0.3.
    return [float(f"{value:.14g}") for value in rounded]


def _few_draws_notes(target: str, reached: np.ndarray, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return a note that names the columns in which few draws reach the ``target``, if there are any."""
    fewest_by_column = reached.reshape(-1, len(names)).min(axis=0)
    rare = ", ".join(np.array(names)[fewest_by_column < FEWEST_BEYOND])
    if not rare:
        return ()
    return (f"Fewer than {FEWEST_BEYOND} draws of {rare} reach {target}, so that figure and its error are rough.",)


def _stacked(figures: Sequence[Figure], shape: tuple[int, ...]) -> Figure:
    """Join the figures of several levels or layers into one, of shape (*shape, columns)."""
    estimates = np.reshape([figure.estimate for figure in figures], (*shape, -1))
    errors = np.reshape([figure.se for figure in figures], (*shape, -1))
    return Figure(estimates, errors)


def _tail_measures(tails: Sequence[Tail | WeightedTail], levels: np.ndarray) -> Iterator[_RawMeasure]:
    """Yield each measure that has a level, over all the levels."""
    by_level = [tail.figures() for tail in tails]
    for name in by_level[0]:
        figure = _stacked([figures[name] for figures in by_level], levels.shape)
        has_undefined_share = name.endswith("share") and np.isnan(figure.estimate).any()
        notes = (_UNDEFINED_SHARE,) if has_undefined_share else ()
        yield _RawMeasure(name, figure, {"level": levels[..., None]}, notes)


def _finished(raw: _RawMeasure, moments: Moments, names: tuple[str, ...], count: int) -> Measure:
    """Return a measure with infinite or undefined figures where a moment is missing, and with notes that say so."""
    is_unlimited = raw.settings.get("limit", np.inf) == np.inf
    figure = moments.applied(raw.name, raw.figure, is_unlimited)
    keeps_estimate = np.array_equal(figure.estimate, raw.figure.estimate, equal_nan=True)
    keeps_error = np.array_equal(figure.se, raw.figure.se, equal_nan=True)
    moment_notes = [] if keeps_estimate and keeps_error else moments.notes(names)
    lines = (TOTAL,) if "diversification" in raw.name else names
    return Measure(raw.name, lines, figure, raw.settings, count, (*moment_notes, *raw.notes))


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
) -> Tally:
    """Return the requested measures of a stream of draws.

    Args:
        batches: The draws, in arrays of shape (lines, draws), or all as ``WeightedDraws`` with such values.
        count: The number of draws in all the batches together.
        names: The names of the lines, and then of their total.
        request: The measures that are wanted.
        moments: Which moments each line and the total have.
        thresholds: Those of an earlier tally's curve, with shape (thresholds, columns), to be used again.
    """
    width = len(names)
    if request.thresholds is not None:
        thresholds = np.broadcast_to(request.thresholds[..., None], (*request.thresholds.shape, width))
    batches = iter(batches)
    first_batch = next(batches)
    mean = _Mean()
    tails = [] if request.levels is None else [_tail_for(first_batch, level, width) for level in request.levels.flat]
    payments = None if request.layers is None else _LayerPayments(request.layers, width)
    exceedances = _Exceedances(thresholds, count) if request.curve or thresholds is not None else None

    for batch in itertools.chain([first_batch], batches):
        with np.errstate(all="ignore"):  # Squares overflow only where there is no variance.
            draws = _with_values(batch, and_total(_values_of(batch)))
            for accumulator in (mean, *tails, payments, exceedances):
                if accumulator is not None:
                    accumulator.add(draws)  # type: ignore[arg-type]

    raw_measures = []
    reached = {}
    with np.errstate(all="ignore"):
        if request.mean:
            raw_measures.append(_RawMeasure("mean", mean.figure(), {}))
        if request.levels is not None:
            raw_measures.extend(_tail_measures(tails, request.levels))
        if payments is not None:
            raw_measures.append(payments.measure(count, names))
            reached["layer loss"] = payments.reached
        if exceedances is not None:
            raw_measures.append(exceedances.measure(names, request.curve))
            reached["exceedance"] = exceedances.reached
        measures = {raw.name: _finished(raw, moments, names, count) for raw in raw_measures}
    return Tally(measures, reached)
