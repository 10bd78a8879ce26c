"""This module draws and censors the data sets of a study whose replicates are fitted one at a time, on the host."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base._checks import Domain, as_real, checked, one_of
from ..base._parametric import batch_shape
from ..copulas._copula import Copula
from ..margins._margin import Margin
from ..runtime._draws import as_key, fold_in
from ._cell import Cell
from ._checkpoint import Identity
from ._fused_job import POOLED_ROWS, further_replicates
from ._retries import replicate_rows
from ._true_models import TrueModel, column_names, coordinate_names, described

# A column is censored at a fixed limit, at one that each row draws from a law, or with None not at all.
Limit: TypeAlias = float | Margin | None
LimitsLike: TypeAlias = Limit | Sequence[Limit] | np.ndarray | Mapping[str, Limit]

# A replicate's key has these numbered streams. The first is for covariates.
_RESPONSE_STREAM = 1
_LIMIT_STREAM = 2
_RAW_LIMIT = Domain(lambda limit: limit > -np.inf, "be a number above -inf", 1.0)
_PROBABILITY_LIMIT = Domain(lambda limit: (limit > 0) & (limit <= 1), "lie in (0, 1], as it limits probabilities", 0.5)


class DataSet(NamedTuple):
    """This is the data of one replicate, or of several that are pooled.

    Attributes:
        values: The draws, of shape (rows, columns). One that is censored has its limit in its place.
        censored: Which of them are only known to be at least that, or None if the design has no censoring.
        covariates: The covariates of a copula's dependence parameter, if there are any.
    """

    values: np.ndarray
    censored: np.ndarray | None = None
    covariates: np.ndarray | None = None


def _checked_limit(limit: object, are_probabilities: bool) -> Limit:
    """Return one column's limit, which is None if it censors nothing."""
    if limit is None or (isinstance(limit, Margin) and not batch_shape(limit)):
        return limit
    if isinstance(limit, Margin) or np.ndim(as_real("censored_at", limit)):
        raise ValueError(f"censored_at must give a column one number or one law, but it gives {limit!r}.")
    number = float(checked("censored_at", limit, _PROBABILITY_LIMIT if are_probabilities else _RAW_LIMIT))
    return None if number == (1.0 if are_probabilities else math.inf) else number


def checked_limits(censored_at: LimitsLike, columns: tuple[str, ...], are_probabilities: bool) -> tuple[Limit, ...]:
    """Return each column's limit, from one for all, a list, or a dict by column name."""
    limits: list[object]
    if isinstance(censored_at, Mapping):
        for name in censored_at:
            one_of("A column in censored_at", name, columns)
        limits = [censored_at.get(column) for column in columns]
    elif isinstance(censored_at, list | tuple) or (isinstance(censored_at, np.ndarray) and censored_at.ndim):
        limits = list(censored_at)
    else:
        limits = [censored_at] * len(columns)
    if len(limits) != len(columns):
        raise ValueError(
            f"censored_at must have one limit, or one for each of {len(columns)} columns, not {len(limits)}."
        )
    return tuple(_checked_limit(limit, are_probabilities) for limit in limits)


@dataclass(frozen=True)
class DataSource:
    """This draws a design's data sets from their numbers.

    Attributes:
        truth: A model, or the cell of a named family, whose draws are then those of the compiled step.
        rows: The sample size.
        seed: The study's seed.
        limits: Each column's limit of censoring.
    """

    truth: TrueModel | Cell
    rows: int
    seed: int
    limits: tuple[Limit, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the names of the columns."""
        return coordinate_names(self.truth.dim) if isinstance(self.truth, Cell) else column_names(self.truth)

    @property
    def is_censored(self) -> bool:
        """Return whether any column has a limit."""
        return any(limit is not None for limit in self.limits)

    def censored_at(self, limits: LimitsLike) -> "DataSource":
        """Return the source with the limits that a user has given."""
        return replace(self, limits=checked_limits(limits, self.columns, isinstance(self.truth, Cell | Copula)))

    def identity(self) -> Identity:
        """Return all that the data sets depend on."""
        if isinstance(self.truth, Cell):
            identity = self.truth.identity()
        else:
            identity = {"truth": described(self.truth), "dim": len(self.columns), "n": self.rows, "seed": self.seed}
        limits = [described(limit) if isinstance(limit, Margin) else limit for limit in self.limits]
        return identity | {"censored_at": limits}

    def _censored(self, data: DataSet, replicate: int) -> DataSet:
        """Return the data with each value that reaches its limit replaced by that limit."""
        if not self.is_censored:
            return data
        key = fold_in(fold_in(as_key(self.seed), replicate), _LIMIT_STREAM)
        limits = np.full(data.values.shape, np.inf)
        for column, limit in enumerate(self.limits):
            if limit is not None:
                limits[:, column] = (
                    limit.sample(fold_in(key, column), len(limits)) if isinstance(limit, Margin) else limit
                )
        return data._replace(values=np.minimum(data.values, limits), censored=data.values >= limits)

    def _draw(self, replicates: Sequence[int], rows: int) -> DataSet:
        """Return a cell's replicates with these numbers as one data set, or so many rows of a model."""
        if isinstance(self.truth, Cell):
            drawn = replicate_rows(self.truth, replicates)
            covariates = drawn.designs[0] if self.truth.design else None
            data = DataSet(np.exp(-np.logaddexp(0.0, -drawn.data)), covariates=covariates)
        else:
            key = fold_in(fold_in(as_key(self.seed), replicates[0]), _RESPONSE_STREAM)
            data = DataSet(np.asarray(self.truth.sample(key, rows), np.float64).reshape(rows, -1))
        return self._censored(data, replicates[0])

    def draw(self, replicate: int) -> DataSet:
        """Return the data of the replicate with this number."""
        return self._draw([replicate], self.rows)

    def pooled(self) -> DataSet:
        """Return many further rows, which are none of a study's own."""
        return self._draw(further_replicates(self.rows).tolist(), POOLED_ROWS)
