"""This module runs ``logits_from_scores`` on the host, for a simulation that brings its own normal scores."""

import math

import jax
import numpy as np

from ..base._parametric import valid_rows
from ..runtime._rows import map_rows, one_off
from . import _operations as operations
from ._copula import Copula

# A gamma quantile costs as much as the rest of a draw of several coordinates. Where each row needs its own, the
# construction is quicker than inversion only from this dimension on.
_LEAST_DIM_FOR_UNSHARED_GAMMA = 8
# A shared gamma factor is tabulated out to this score, with this step. Cubics through the table are right to 1e-7.
_TABLE_REACH = 20.0
_TABLE_STEP = 1 / 32


def _is_shared(copula: Copula) -> bool:
    """Tell whether all the rows of a copula in row form have the same parameters."""
    return all(leaf.shape[-1] == 1 for leaf in jax.tree.leaves(copula))


def score_count(copula: Copula) -> int:
    """Return how many scores one draw of a copula in row form should take, and so how ``logits_from_scores`` makes it.

    A pair is inverted, as it then takes the fewest scores, and its first coordinate is exactly as even as they are.
    """
    is_costly = copula._has_gamma_factor and not _is_shared(copula) and copula.dim < _LEAST_DIM_FOR_UNSHARED_GAMMA
    return copula.dim if copula.dim == 2 or is_costly else copula.dim + copula._factor_scores


def _factor_table(copula: Copula, dtype: np.dtype[np.floating]) -> np.ndarray:
    """Return the log of the common factor at evenly spaced scores, from one step below the reach to two above it."""
    steps = round(2.0 * _TABLE_REACH / _TABLE_STEP)
    scores = _TABLE_STEP * np.arange(-1, steps + 3) - _TABLE_REACH
    with one_off():
        return np.asarray(map_rows(operations.log_factor, (), (copula, scores[None].astype(dtype))), np.float64)


def _looked_up(table: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the log of the common factor at each score, from the cubic through its four nearest entries."""
    positions = (np.asarray(scores, np.float64) + _TABLE_REACH) / _TABLE_STEP
    steps = positions.astype(np.intp)
    fraction = positions - steps
    before, start, end, after = (table.take(steps + offset) for offset in range(4))
    bend = (2.0 - fraction) * (before - 2.0 * start + end) + (1.0 + fraction) * (start - 2.0 * end + after)
    return np.asarray(start + fraction * (end - start - (1.0 - fraction) * bend / math.factorial(3)), scores.dtype)


class ScoreMap:
    """This turns batches of scores into the logits of one copula. It keeps the table of a shared gamma factor."""

    def __init__(self) -> None:
        """Start without a table."""
        self._table: np.ndarray | None = None

    def __call__(self, copula: Copula, scores: np.ndarray) -> np.ndarray:
        """Return logits of shape (dim, draws), for the copula in row form at the batch's rows. Bad rows are NaN."""
        has_shared_gamma = len(scores) > copula.dim and copula._has_gamma_factor and _is_shared(copula)
        if has_shared_gamma and np.abs(scores[0]).max() <= _TABLE_REACH:
            if self._table is None:
                self._table = _factor_table(copula, scores.dtype)
            arguments = (copula, _looked_up(self._table, scores[0]), scores[1:])
            logits = np.asarray(map_rows(operations.logits_given_factor, (), arguments, copula.dim))
        else:
            logits = copula._host_logits_from_scores(scores)
        valid = valid_rows(copula)
        return logits if valid.all() else np.where(valid, logits, np.nan)
