"""This module looks up the quantiles of counts and zeros, where a ``JointLaw`` draws many from the same margin.

It also holds the two steps on a margin in row form that the table shares with ``JointLaw``.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ..base._parametric import Model
from ..margins._empirical import Empirical
from ..margins._margin import Margin, guarded_logit_cdf
from ..runtime._rows import map_rows

# This is the work of a margin's kernel for one row, in elements, by which ``map_rows`` sizes its chunks.
MARGIN_COST = 4
# A table has at most about this many entries in all, which bounds its memory.
_MOST_ENTRIES = 1 << 22
# Nor has it more than this many for each draw, since an entry costs an evaluation of the cdf.
_MOST_ENTRIES_PER_DRAW = 4
# The largest of n logistic draws lies near log n. It passes log n + 3 in about one simulation of twenty.
_BEYOND_LARGEST_DRAW = 3.0
# Few runs of aimed draws pass this logit.
_AIMED_LOGIT = 60.0
# The table's logits are clipped here, beyond any that a draw is likely to have.
_LARGEST_LOGIT = 64.0
# Each row's logits are shifted by this from the row's before, which is twice their range.
_ROW_SHIFT = 4.0 * _LARGEST_LOGIT


def quantile_kernel(margin: Margin, z: Array) -> Array:
    """Return the margin's quantile at the probability whose logit is z."""
    return margin.quantile_at_logit(z)


def map_margin(kernel: Callable[[Margin, Array], Array], margin: Margin, values: np.ndarray) -> np.ndarray:
    """Apply a kernel to a margin in row form and to values whose last axis is the row."""
    table = margin._table(values) if isinstance(margin, Empirical) else None
    if table is not None and kernel in (quantile_kernel, guarded_logit_cdf):
        return table.quantile_at_logit(values) if kernel is quantile_kernel else table.logit_cdf(values)
    return np.asarray(map_rows(kernel, (), (margin, values), MARGIN_COST))


def take_rows(model: Model, rows: np.ndarray) -> Model:
    """Return a copula or margin in row form at these rows. Parameters that all rows share stay shared."""
    taken: Model = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] == 1 else np.asarray(leaf)[..., rows], model)
    return taken


def starts_with_atom(margin: Margin) -> bool:
    """Tell whether the margin is one of counts, or starts with a mass at 0, so that a table serves."""
    return margin.discrete or bool(np.all(np.asarray(margin.support()[0]) == 0) and np.all(margin.is_atom(0.0)))


class CountTable:
    """This holds the logit of each row's cdf at 0, 1, 2..., as far as that row's draws are likely to go.

    Quantiles beyond that are found by the law itself. Of a law of amounts, the table holds only the zero. One sorted
    array holds all rows, each shifted clear of the one before, so that one search serves all draws.
    """

    def __init__(
        self, margin: Margin, rows: int, draws: int, dtype: np.dtype[np.floating], is_aimed: bool = False
    ) -> None:
        """Tabulate a margin in row form, for so many draws of each of its rows. Aimed draws go much further."""
        self._margin = margin
        far_logits = np.full(rows, _AIMED_LOGIT if is_aimed else np.log(draws * rows) + _BEYOND_LARGEST_DRAW, dtype)
        largest_counts = map_margin(quantile_kernel, margin, far_logits) if margin.discrete else np.zeros(rows)
        longest = min(_MOST_ENTRIES_PER_DRAW * draws, _MOST_ENTRIES // rows)
        self._lengths = 1 + np.fmin(largest_counts, longest).astype(int)
        self._starts = np.cumsum(self._lengths) - self._lengths

        row_of_entry = np.repeat(np.arange(rows), self._lengths)
        counts = (np.arange(len(row_of_entry)) - self._starts[row_of_entry]).astype(dtype)
        logits = np.asarray(map_margin(guarded_logit_cdf, take_rows(margin, row_of_entry), counts), np.float64)
        shifted_logits = np.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT) + _ROW_SHIFT * row_of_entry
        self._sorted_logits = np.maximum.accumulate(shifted_logits)
        self._logits_at_zero = logits[self._starts]

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at logits of shape (draws, rows)."""
        is_zero = z <= np.broadcast_to(self._logits_at_zero, z.shape[1])
        # The transpose makes the search go row by row, so that it stays in the processor's cache.
        rows, draws = np.nonzero(~is_zero.T)
        logits = z[draws, rows]
        table_rows = rows if len(self._starts) > 1 else np.zeros_like(rows)
        entries = np.searchsorted(self._sorted_logits, logits + _ROW_SHIFT * table_rows)
        positive = (entries - self._starts[table_rows]).astype(z.dtype)

        is_off_table = (positive >= self._lengths[table_rows]) | (positive < 1) | ~(np.abs(logits) < _LARGEST_LOGIT)
        if is_off_table.any():
            margin = take_rows(self._margin, table_rows[is_off_table])
            positive[is_off_table] = map_margin(quantile_kernel, margin, logits[is_off_table])
        quantiles = np.zeros_like(z)
        quantiles[draws, rows] = positive
        return quantiles
