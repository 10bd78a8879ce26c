"""This module joins margins by a copula, as in Sklar's theorem, into the law from which raw values are drawn.

A draw is made in two steps: the copula gives the logits z of the margins' probabilities, and each margin gives its
quantile there. Logits keep the digits of both tails, which probabilities near 1 would lose.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._parametric import batch_shape, map_parameters
from ..base._types import Numbers
from ..copulas._copula import Copula, draw_logits
from ..copulas._scores import ScoreMap, score_count
from ..margins._margin import Margin, guarded_logit_cdf, just_below
from ..runtime._draws import fold_in
from ..runtime._rows import as_rows, one_off, to_rows
from ..runtime._tiers import repeatable
from ..special._elementary import log_add, log_probability_between, log_sigmoid
from ..special._random import host_logits, host_normal_logits
from ._column_law import ColumnLaw
from ._count_table import CountTable, map_margin, quantile_kernel, starts_with_atom, take_rows
from ._truncated_draws import logit_above, logits_above, logits_above_in_turn

# A batch has about this many draws, over all of its rows, which bounds the memory of a long simulation.
_DRAWS_AT_ONCE = 1 << 18
# This is folded into the key for noise beside the copula's. It is beyond the numbers that blocks of draws fold in.
NOISE_STREAM = (1 << 31) - 1
# Each bounded column costs a draw from scores two more passes through the copula, so this many are the most.
_MOST_BOUNDED_COLUMNS = 5
# A law whose cdf is the same at 0 and here is taken to have no values between 0 and 1.
_JUST_BELOW_ONE = 0.999


def given_logit(margin: Margin, y_and_noise: Array) -> Array:
    """Return the logit of the cdf at a given value y; at an atom, of a uniform point within the cdf's step.

    The noise is standard logistic, and says where in the step that point lies.
    """
    y, noise = y_and_noise
    lower = guarded_logit_cdf(margin, just_below(margin, y))
    upper = guarded_logit_cdf(margin, y)
    log_step = log_probability_between(lower, upper)
    log_below = log_add(log_sigmoid(lower), log_step + log_sigmoid(noise))
    is_atom = margin.is_atom(y)
    log_above = log_add(log_sigmoid(-upper), log_step + log_sigmoid(-noise))
    return jnp.where(is_atom, log_below - log_above, upper)


@dataclass(frozen=True, eq=False)
class JointLaw:
    """This is the law of a row of raw values. Each parameter is shared, or has a value for each of several rows.

    Attributes:
        copula: The copula, or None for a single margin.
        margins: The law of each column.
        dtype: The precision in which draws are made.
        bounds: If the law is truncated, the bound that each value exceeds, of shape (1 or rows, dim).
    """

    copula: Copula | None
    margins: list[Margin]
    dtype: np.dtype[Any]
    bounds: np.ndarray | None = None

    def above(self, bounds: Numbers) -> Self:
        """Return the law given that every value exceeds its bound: of shape (dim,) or (rows, dim), -inf for none."""
        matrix = np.atleast_2d(np.asarray(bounds, np.float64))
        for column, margin in enumerate(self.margins):
            bound, upper_end = np.broadcast_arrays(matrix[:, column], np.asarray(margin.support()[1]))
            impossible_rows = np.flatnonzero(bound >= upper_end)
            if len(impossible_rows):
                row = impossible_rows[0]
                raise ValueError(
                    f"truncated is {bound[row]:g} at row {row}, column {column}, but that margin ends at "
                    f"{upper_end[row]:g}. Give a lower bound."
                )
        return replace(self, bounds=matrix if np.any(matrix > -np.inf) else None)

    def shapes(self) -> list[tuple[int, ...]]:
        """Return the batch shapes of the copula, of each margin, and of the bounds if they differ by row."""
        shapes = [batch_shape(model) for model in (self.copula, *self.margins) if model is not None]
        if self.bounds is not None and len(self.bounds) != 1:
            shapes.append(self.bounds.shape[:1])
        return shapes

    @property
    def rows(self) -> int:
        """Return how many sets of parameters there are."""
        return math.prod(np.broadcast_shapes(*self.shapes()))

    def at_rows(self, rows: np.ndarray, dtype: np.dtype[Any]) -> Self:
        """Return the law with the parameters of these rows, in this precision. Shared parameters stay shared."""

        def take(value: Numbers, event_ndim: int) -> np.ndarray:
            array = np.asarray(value, dtype)
            differs_by_row = array.ndim > event_ndim and len(array) > 1
            return array[rows] if differs_by_row else array

        copula = None if self.copula is None else map_parameters(self.copula, take)
        bounds = None if self.bounds is None else take(self.bounds, 1)
        margins = [map_parameters(margin, take) for margin in self.margins]
        return replace(self, copula=copula, margins=margins, dtype=dtype, bounds=bounds)

    def _map_column(self, kernel: Callable[[Margin, Array], Array], column: int, values: np.ndarray) -> np.ndarray:
        """Apply a kernel of one column's margin to values of any shape, whose last axis is the row."""
        margin = as_rows(self.margins[column], values.shape, self.dtype)
        return map_margin(kernel, margin, values.astype(self.dtype).ravel()).reshape(values.shape)

    def _floors(self) -> np.ndarray:
        """Return the logit of each margin's cdf at its bound, of shape (dim, rows), with -inf for no bound."""
        floors = np.full((len(self.margins), self.rows), -np.inf, self.dtype)
        if self.bounds is None:
            return floors
        for column, bound in enumerate(self.bounds.T):
            is_bounded = np.broadcast_to(bound > -np.inf, self.rows)
            if is_bounded.any():
                logits = self._map_column(guarded_logit_cdf, column, np.where(is_bounded, bound, 1.0))
                floors[column, is_bounded] = logits[is_bounded]
        return floors

    def copula_logits(self, key: Array, rows: np.ndarray, given: Mapping[int, np.ndarray]) -> np.ndarray:
        """Draw the copula once for each of these rows, given some columns' logits. The shape is (dim, draws).

        Every plain draw of the law passes through here.
        """
        if self.copula is None:
            return given[0][None] if given else host_logits(key, (1, len(rows)), self.dtype)
        copula = take_rows(as_rows(self.copula, (self.rows,), self.dtype), rows)
        return draw_logits(copula, key, len(rows), self.dtype, given)

    def can_take_scores(self) -> bool:
        """Tell whether draws from given scores are quick enough to be worth aiming."""
        bounded_columns = 0 if self.bounds is None else np.count_nonzero((self.bounds > -np.inf).any(axis=0))
        if bounded_columns > _MOST_BOUNDED_COLUMNS:
            return False
        return self.copula is None or self.copula._can_take_scores(bool(bounded_columns))

    def score_count(self) -> int:
        """Return how many independent standard normal scores make one draw of one row."""
        if self.copula is None or self.bounds is not None:
            return len(self.margins)
        return score_count(as_rows(self.copula, (self.rows,), self.dtype))

    def logit_function(self, draws: int) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | float]]:
        """Return the map from scores to ground-up logits, and to the log of the weight that any bounds give each draw.

        The scores have shape (``score_count``, draws), and the draws run through the rows in turn. There will be
        ``draws`` of them in all.
        """
        floors = self._floors()
        copula = None if self.copula is None else as_rows(self.copula, (self.rows,), self.dtype)
        score_map = ScoreMap()
        is_long = copula is not None and copula._repays_compiling(draws)

        def logits_at(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
            scores = scores.astype(self.dtype)
            rows = np.arange(scores.shape[1]) % self.rows
            if copula is None:
                return logit_above(floors[:, rows], host_normal_logits(scores)), 0.0
            with one_off(False) if is_long else nullcontext():
                if self.bounds is None:
                    return score_map(take_rows(copula, rows), scores), 0.0
                with repeatable():
                    return logits_above_in_turn(take_rows(copula, rows), host_normal_logits(scores), floors[:, rows])

        return logits_at

    def _draw_logits(self, key: Array, batch: tuple[int, ...], known: Mapping[int, np.ndarray]) -> np.ndarray:
        """Draw logits above the floors and given the known values, for a batch whose last axis is the row.

        The batch is flattened, so the shape is (dim, draws).
        """
        row_of_draw = np.broadcast_to(np.arange(self.rows), batch).ravel()
        if not known and self.bounds is None:
            return self.copula_logits(key, row_of_draw, {})
        floors = self._floors()[:, row_of_draw]
        floors[list(known)] = -np.inf

        def propose(key: Array, draws: np.ndarray, held_column: int | None) -> np.ndarray:
            rows = row_of_draw[draws]
            noise = host_logits(fold_in(key, NOISE_STREAM), (len(floors), len(draws)), self.dtype)
            given = {}
            for column, values in known.items():
                margin = take_rows(as_rows(self.margins[column], (self.rows,), self.dtype), rows)
                y_and_noise = np.stack([to_rows(values, batch, self.dtype)[draws], noise[column]])
                given[column] = map_margin(given_logit, margin, y_and_noise)
            if not known and held_column is not None:
                # Not every copula can be drawn given any column. Plain proposals then serve.
                with suppress(NotImplementedError):
                    held_logits = logit_above(floors[held_column, draws], noise[held_column])
                    return self.copula_logits(key, rows, {held_column: held_logits})
            return self.copula_logits(key, rows, given)

        if self.bounds is None:
            return propose(key, np.arange(len(row_of_draw)), None)
        return logits_above(propose, key, floors)

    def draw(self, key: Array, batch: tuple[int, ...], known: Mapping[int, np.ndarray]) -> np.ndarray:
        """Return draws of shape (rows, dim), in which the other columns are drawn given the ``known`` ones."""
        columns = []
        for column, z in enumerate(self._draw_logits(key, batch, known)):
            if column in known:
                columns.append(np.broadcast_to(known[column], batch))
            else:
                columns.append(self._map_column(quantile_kernel, column, z.reshape(batch)))
        return np.stack(columns, axis=1)

    def logits(self, key: Array, draws: int) -> np.ndarray:
        """Draw the logits of the ground-up probabilities, with shape (dim, draws). The law has one row, or as many."""
        return self._draw_logits(key, (draws,), {})

    def logits_at(self, values: np.ndarray) -> np.ndarray:
        """Return the logit of each margin's ground-up cdf at values of shape (dim, rows)."""
        return np.stack([self._map_column(guarded_logit_cdf, column, y) for column, y in enumerate(values)])

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Return each margin's quantiles above its bound at a vector of logits, with shape (dim, logits, rows)."""
        quantiles = [
            self._map_column(quantile_kernel, column, logit_above(floor, z[:, None]))
            for column, floor in enumerate(self._floors())
        ]
        return np.array(quantiles, np.float64)

    def above_floors(self, logits: np.ndarray) -> np.ndarray:
        """Turn ground-up logits of shape (dim, draws, rows) into those given that each value exceeds its bound."""
        if self.bounds is None:
            return logits
        floors = self._floors()[:, None]
        return np.asarray(logits + np.log(-np.expm1(floors - logits)) - np.logaddexp(0.0, floors))

    def values_at(self, logits: np.ndarray) -> np.ndarray:
        """Return each margin's quantile above its bound, at its own logit in each row. The shape is (dim, rows)."""
        return self.own_quantiles(logit_above(self._floors(), logits))

    def draw_each_row(self, key: Array, rows: int) -> np.ndarray:
        """Return one draw of each of so many rows, which have their own parameters. The shape is (dim, rows)."""
        return self.own_quantiles(self._draw_logits(key, (rows,), {}))

    def own_quantiles(self, logits: np.ndarray) -> np.ndarray:
        """Return each row's quantiles at its own ground-up logits, which have shape (dim, rows).

        One draw of a row repays no table. But most claims are 0, which the cdf tells without a search.
        """
        values = np.zeros(logits.shape)
        for column, z in enumerate(logits.astype(self.dtype)):
            margin = as_rows(self.margins[column], z.shape, self.dtype)
            searched = np.arange(len(z))
            if starts_with_atom(self.margins[column]):
                searched = np.flatnonzero(z > map_margin(guarded_logit_cdf, margin, np.zeros_like(z)))
            values[column, searched] = map_margin(quantile_kernel, take_rows(margin, searched), z[searched])
        return values

    def _count_table(self, margin: Margin, draws: int, rows: int, is_aimed: bool) -> CountTable | None:
        """Return a table for so many draws of so many rows, or None if the margin has neither counts nor zeros."""
        if not starts_with_atom(margin):
            return None
        table_rows = math.prod(batch_shape(margin))
        draws_per_row = draws * rows // table_rows
        return CountTable(as_rows(margin, (table_rows,), self.dtype), table_rows, draws_per_row, self.dtype, is_aimed)

    def quantile_function(self, draws: int, rows: int, is_aimed: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from ground-up logits to values, for so many draws in batches of shape (dim, draws, rows)."""
        tables = [self._count_table(margin, draws, rows, is_aimed) for margin in self.margins]

        def values_at(logits: np.ndarray) -> np.ndarray:
            columns = [
                self._map_column(quantile_kernel, column, z) if table is None else table.quantiles(z)
                for column, (table, z) in enumerate(zip(tables, logits, strict=True))
            ]
            return np.array(columns, np.float64)

        return values_at

    def batches(self, key: Array, draws: int, rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the logits and the values of so many draws of independent rows, in batches (dim, draws, rows).

        Without bounds, the first draws are the same however many are asked for.
        """
        values_at = self.quantile_function(draws, rows)
        draws_per_batch = max(1, _DRAWS_AT_ONCE // rows)
        for start in range(0, draws, draws_per_batch):
            batch = (min(draws_per_batch, draws - start), rows)
            logits = self._draw_logits(fold_in(key, start), batch, {}).reshape(-1, *batch)
            yield logits, values_at(logits)

    def is_bounded_below(self) -> bool:
        """Tell whether every margin has a finite lower end."""
        return all(np.isfinite(margin.support()[0]).all() for margin in self.margins)

    @cached_property
    def columns(self) -> list[ColumnLaw]:
        """Return each margin above its own bound, which is the column's law unless another column has a bound."""
        bounds = [None] * len(self.margins) if self.bounds is None else list(self.bounds.T)
        return [ColumnLaw(margin, bound, self.dtype) for margin, bound in zip(self.margins, bounds, strict=True)]

    def is_count(self, column: int) -> bool:
        """Tell whether a column holds counts.

        It also does if only the body of its law is one of counts, or if it is empirical with a least positive value
        of 1.
        """
        margin = self.margins[column]
        if margin.discrete:
            return True
        if not np.all(margin.is_atom(1.0)):
            return False
        first_row = self.at_rows(np.zeros(1, int), self.dtype)
        points = np.array([0.0, _JUST_BELOW_ONE, 1.0])
        at_zero, below_one, at_one = first_row._map_column(guarded_logit_cdf, column, points)
        return bool(at_zero == below_one < at_one)

    def is_upper_tail_dependent(self) -> bool:
        """Tell whether all columns are known to be extreme together, with a chance like that of one being so."""
        if self.copula is None or self.copula.dim != 2:
            return False
        _, upper_tail = self.copula.tail_dependence()
        return bool(np.all(np.asarray(upper_tail) > 0))
