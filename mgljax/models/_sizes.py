"""This module tells how many rows a user asks of a model, for simulation, prediction and risk alike."""

from collections.abc import Sized
from typing import cast

from ..base._types import NewCovariates
from ..tables._frames import is_tabular
from ..tables._tracers import TracedTable


def count_rows(X_new: NewCovariates) -> int:
    """Return the number of rows of a frame, a dict of columns or a matrix."""
    if is_tabular(X_new):
        return len(TracedTable.of("X_new", X_new).frame)
    return len(cast(Sized, X_new))


def draw_count(n: int | None, batch: tuple[int, ...], default: float) -> int:
    """Return how many draws to make: n, or else one for each row of parameters, or else the default."""
    if n is not None:
        return n
    if batch:
        return batch[0]
    return round(default)
