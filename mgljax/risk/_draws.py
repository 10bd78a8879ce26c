"""This module reads a user's draws and weights, and measures them on the host or under a trace."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, cast

import numpy as np

from ..base._checks import FINITE, NON_NEGATIVE, Domain, Real, array_library, checked, is_traced, one_of
from ..base._types import Numbers, TableLike
from ._moments import BOTH_MOMENTS, Moments, heavy_tail_notes
from ._request import TOTAL, Request, with_total
from ._results import Measure
from ._tally import and_total, tally
from ._traced import traced_measures, weighted_measures
from ._weights import WEIGHTINGS, Weighting

if TYPE_CHECKING:
    import pandas as pd

# A vector of losses, or a matrix, a data frame or a dict with a column for each line.
DrawsLike: TypeAlias = Numbers | TableLike
# How many of the first two moments are finite: one number for all lines, one for each, or a dict by line.
MomentsLike: TypeAlias = Numbers | Mapping[str, int]

_MOMENT_COUNT = Domain(lambda count: count >= 0, "be 0 (no mean), 1 (no variance) or 2", 2.0)


def _as_floats(values: Real) -> Real:
    """Return concrete values in float64. Traced ones keep their precision."""
    return values if is_traced(values) else np.asarray(values, np.float64)


def _index_of(column: object) -> "pd.Index[Any] | None":
    """Return the labels of a pandas object's rows, or None for anything else."""
    index = getattr(column, "index", None)
    return index if hasattr(index, "equals") else None


def _labelled_lines(draws: TableLike) -> tuple[tuple[str, ...], Real]:
    """Return the column names of a frame or a dict, and its values with shape (lines, draws)."""
    labels = list(draws if isinstance(draws, Mapping) else draws.columns)
    names = tuple(map(str, labels))
    with_total(names)  # This refuses a repeated name, which would select several columns below.
    columns = [draws[label] for label in labels]  # type: ignore[index]
    indexes = [index for index in map(_index_of, columns) if index is not None]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("The columns of draws have different indexes. Join them in one data frame.")
    values = [checked(f"draws[{label!r}]", column, FINITE) for label, column in zip(labels, columns, strict=True)]
    if len({np.shape(column) for column in values}) != 1 or np.ndim(values[0]) != 1:
        raise ValueError("The columns of draws must be vectors of one length.")
    return names, _as_floats(array_library(values).stack(values))


def _read_lines(draws: DrawsLike) -> tuple[tuple[str, ...], Real]:
    """Return the names of the lines, and their values with shape (lines, draws)."""
    if isinstance(draws, Mapping) or getattr(draws, "columns", None) is not None:
        return _labelled_lines(cast(TableLike, draws))
    values = _as_floats(checked("draws", draws, FINITE))
    if values.ndim == 1:
        series_name = getattr(draws, "name", None)
        return (TOTAL if series_name is None else str(series_name),), values[None]
    if values.ndim != 2 or not 0 < values.shape[1] <= len(values):
        raise ValueError(f"draws must have shape (draws,) or (draws, lines), but its shape is {values.shape}.")
    names = tuple(f"y{position + 1}" for position in range(values.shape[1]))
    return names, values.T if is_traced(values) else np.ascontiguousarray(values.T)


def _stated_moments(moments: MomentsLike | None, lines: tuple[str, ...]) -> Moments:
    """Return the moments that the user says are finite. A line of which nothing is said has both."""
    if moments is None:
        moments = BOTH_MOMENTS
    elif isinstance(moments, Mapping):
        for line in moments:
            one_of("A line in moments", line, lines)
        moments = [moments.get(line, BOTH_MOMENTS) for line in lines]
    counts = np.minimum(checked("moments", moments, _MOMENT_COUNT), BOTH_MOMENTS).astype(int)
    if counts.shape not in ((), (len(lines),)):
        raise ValueError(f"moments must be one number, or one for each of the {len(lines)} lines.")
    return Moments.of_lines(np.broadcast_to(counts, len(lines)).tolist())


def _checked_weights(weights: Numbers, draws: DrawsLike, count: int) -> Real:
    """Return one weight for each of so many draws, in their order. Labels match where both have them."""
    values = _as_floats(checked("weights", weights, NON_NEGATIVE))
    if values.shape != (count,):
        raise ValueError(f"weights must have one value for each of the {count:,} draws, not shape {values.shape}.")
    if not is_traced(values) and not values.any():
        raise ValueError("weights are all 0. Give at least one draw a positive weight.")
    of_draws = _index_of(next(iter(draws.values())) if isinstance(draws, Mapping) else draws)
    of_weights = _index_of(weights)
    if of_draws is None or of_weights is None or of_draws.equals(of_weights):
        return values
    if not (of_draws.is_unique and of_weights.is_unique and of_draws.isin(of_weights).all()):
        raise ValueError("draws and weights have different indexes. Give them the same labels, or plain arrays.")
    return values[of_weights.get_indexer(of_draws)]


class Draws(NamedTuple):
    """This holds a user's draws after their checks.

    Attributes:
        lines: The names of the lines.
        values: Their losses, of shape (lines, draws).
        weights: A weight for each draw, or None if all are equally likely.
        weighting: What the weights mean.
    """

    lines: tuple[str, ...]
    values: Real
    weights: Real | None
    weighting: Weighting

    @classmethod
    def read(cls, draws: DrawsLike, weights: Numbers | None, weighting: Weighting) -> Self:
        """Check the draws and their weights."""
        one_of("weighting", weighting, WEIGHTINGS)
        lines, values = _read_lines(draws)
        if weights is not None:
            weights = _checked_weights(weights, draws, values.shape[1])
        elif weighting == "probabilities":
            weights = np.ones(values.shape[1])
        return cls(lines, values, weights, weighting)

    def measures(self, request: Request, moments: MomentsLike | None, only: str | None = None) -> dict[str, Measure]:
        """Return the requested measures by name, or at least the ``only`` one that is wanted.

        Where no moments are stated, heavy tails are looked for and noted, unless the draws are weighted or traced.
        """
        names = with_total(self.lines)
        count = self.values.shape[1]
        if self.weights is None:
            request.check_draws(count)
        stated = _stated_moments(moments, self.lines)
        if is_traced((self.values, self.weights, request)):
            wanted = None if only is None else [only]
            return traced_measures(self.values, names, request, stated, self.weights, self.weighting, wanted)
        if self.weights is not None:
            return weighted_measures(self.values, names, request, stated, self.weights, self.weighting)
        measures = tally([self.values], count, names, request, stated).measures
        notes = heavy_tail_notes(and_total(self.values), names) if moments is None else []
        return {name: replace(measure, notes=(*measure.notes, *notes)) for name, measure in measures.items()}

    def measure(self, name: str, request: Request, moments: MomentsLike | None) -> Measure:
        """Return the one measure of this name."""
        return self.measures(request, moments, name)[name]
