"""Every requested measure, in one pass over batches of draws."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ._moments import Moments
from ._request import FEWEST_BEYOND, TOTAL, Request
from ._results import Figure, Measure
from ._tail import Tail

_CURVE_POINTS = 40


class Tally(NamedTuple):
    measures: dict[str, Measure]
    reached: dict[str, np.ndarray]  # how many draws lie beyond each attachment or threshold


class _Means:
    """Of the last axis, with sums taken about the first batch's mean, so that the variance keeps its digits."""

    def __init__(self) -> None:
        self._count, self._centre, self._sum, self._squares = 0, np.zeros(()), np.zeros(()), np.zeros(())

    def add(self, values: np.ndarray) -> None:
        self._centre = self._centre if self._count else values.mean(axis=-1)
        deviations = values - self._centre[..., None]
        self._count += values.shape[-1]
        self._sum = self._sum + deviations.sum(axis=-1)
        self._squares = self._squares + np.einsum("...i,...i", deviations, deviations)

    def figure(self) -> Figure:
        shift = self._sum / self._count
        variance = np.maximum(self._squares / self._count - shift**2, 0.0)
        return Figure(self._centre + shift, np.sqrt(variance / (self._count - 1)))


def _curve_thresholds(draws: np.ndarray, count: int) -> np.ndarray:
    """Round numbers near each column's quantiles, evenly spaced in the logit as far out as the draws reach."""
    reach = np.log(max(min(count / FEWEST_BEYOND, draws.shape[1]), 2.0))
    columns = []
    for values in np.sort(draws, axis=1):
        # Most of a curve would otherwise stand at a loss of zero.
        zeros = int(np.searchsorted(values, 0.0, "right")) if values[0] == 0 < values[-1] else 0
        depth = max(reach + np.log1p(-zeros / len(values)), 0.0)
        levels = 1.0 / (1.0 + np.exp(-np.linspace(-min(depth, 3.0), depth, _CURVE_POINTS)))
        points = values[zeros + (levels * (len(values) - zeros - 1)).astype(int)]
        step = 10.0 ** np.floor(np.log10(np.minimum(np.abs(points), np.ptp(points)) / 100.0))
        rounded = np.where(step > 0, np.round(points / step) * step, points)
        columns.append([float(f"{point:.14g}") for point in rounded])
    return np.array(columns).T


def _stacked(figures: list[Figure], shape: tuple[int, ...]) -> Figure:
    estimates, errors, *_ = zip(*figures, strict=True)
    return Figure(np.reshape(estimates, (*shape, -1)), np.reshape(errors, (*shape, -1)))


def in_batches(pieces: Iterable[np.ndarray], values: int = 1 << 19) -> Iterator[np.ndarray]:
    """Join short runs of draws, as a portfolio gives them."""
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        size += piece.size
        if size >= values:
            yield np.concatenate(held, axis=1)
            held, size = [], 0
    if held:
        yield np.concatenate(held, axis=1)


def and_total(lines: np.ndarray) -> np.ndarray:
    """With the sum over the first axis after the lines, unless there is only one."""
    return lines if len(lines) == 1 else np.concatenate([lines, lines.sum(axis=0, keepdims=True)])


def tally(
    batches: Iterable[np.ndarray],
    count: int,
    names: tuple[str, ...],
    request: Request,
    moments: Moments,
    thresholds: np.ndarray | None = None,
) -> Tally:
    """Batches have shape (lines, draws). ``thresholds`` are those of an earlier tally, one set per column."""
    width, (levels, layers, given, has_curve, has_mean) = len(names), request
    if given is not None:
        thresholds = np.broadcast_to(given[..., None], (*given.shape, width))
    tails = [Tail(level, width) for level in (() if levels is None else levels.flat)]
    spans = np.empty((0, 2)) if layers is None else layers.reshape(-1, 2)
    mean, payments = _Means(), [_Means() for _ in spans]
    attached, exceeded = np.zeros((len(spans), width), int), np.zeros((), int)
    for batch in batches:
        with np.errstate(all="ignore"):  # squares overflow only where there is no variance
            draws = and_total(batch)
            mean.add(draws)
            for tail in tails:
                tail.add(draws)
            for k, (attachment, limit) in enumerate(spans):
                payments[k].add(np.clip(draws - attachment, 0.0, limit))
                attached[k] += np.count_nonzero(draws > attachment, axis=1)
            if thresholds is None and has_curve:
                thresholds = _curve_thresholds(draws, count)
            if thresholds is not None:
                pairs = zip(np.sort(draws, axis=1), np.moveaxis(thresholds, -1, 0), strict=True)
                exceeded = exceeded + np.stack([len(own) - own.searchsorted(at, "right") for own, at in pairs], -1)

    measures, reached = {}, {}

    def keep(name: str, figure: Figure, settings: dict[str, np.ndarray], *notes: str) -> None:
        checked = moments.applied(name, figure, settings.get("limit", np.inf) == np.inf)
        changed = not all(np.array_equal(*pair, equal_nan=True) for pair in zip(checked[:2], figure, strict=False))
        lines = (TOTAL,) if "diversification" in name else names
        if name.endswith("share") and np.isnan(figure.estimate).any():
            notes = (*notes, "A diversification share is undefined unless the lines' figures have a positive sum.")
        measures[name] = Measure(name, lines, checked, settings, count, (*moments.notes(names) * changed, *notes))

    with np.errstate(all="ignore"):
        if has_mean:
            keep("mean", mean.figure(), {})
        if levels is not None:
            found = [tail.figures() for tail in tails]
            for name in found[0]:
                keep(name, _stacked([own[name] for own in found], levels.shape), {"level": levels[..., None]})
        if layers is not None:
            reached["layer loss"] = hits = attached.reshape(*layers.shape[:-1], width)
            estimate, error, *_ = _stacked([own.figure() for own in payments], layers.shape[:-1])
            # Where no draw arrives, the error is not 0: it is what one full loss would add.
            figure = Figure(estimate, np.where(hits == 0, layers[..., 1:] / count, error))
            settings = {"attachment": layers[..., :1], "limit": layers[..., 1:]}
            keep("layer loss", figure, settings, *_few_draws("a layer", hits, names))
        if thresholds is not None:
            reached["exceedance"] = exceeded
            some = np.clip(exceeded, 1, count - 1) / count
            figure = Figure(exceeded / count, np.sqrt(some * (1.0 - some) / count))
            notes = [] if has_curve else _few_draws("a threshold", exceeded, names)
            keep("exceedance", figure, {"threshold": thresholds}, *notes)
    return Tally(measures, reached)


def _few_draws(target: str, hits: np.ndarray, names: tuple[str, ...]) -> list[str]:
    rare = ", ".join(np.array(names)[hits.reshape(-1, len(names)).min(axis=0) < FEWEST_BEYOND])
    text = f"Fewer than {FEWEST_BEYOND} draws of {rare} reach {target}, so that figure and its error are rough."
    return [text] if rare else []
