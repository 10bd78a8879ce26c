"""Whether a factor that holds arbitrary Python gives each row the same value in any company."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ._encoding import Numbers
from ._transforms import Categories

REMEDY = (
    "Use a transform that keeps its training state (center(x), scale(x), poly(x, 2), ns(x, df=3), C(x)), "
    "give pd.cut fixed edges, or compute the term as a column first"
)
_LARGEST_SAMPLE = 200


def _table(value: Numbers | Categories) -> np.ndarray:
    if isinstance(value, Categories):
        return np.asarray(value.values, object)[:, None]
    return np.stack(list(value.columns.values()), axis=1)


def _telling_rows(columns: Iterable[Any], rows: int) -> list[int]:
    """The extremes are where a cap, a rank or a threshold taken from the other rows shows."""
    chosen = {0, rows // 2, rows - 1}
    for column in columns:
        values = np.asarray(column)
        values = values if values.dtype.kind in "biuf" else pd.factorize(values)[0]
        chosen |= {int(values.argmin()), int(values.argmax())}
    return sorted(chosen)


def is_row_wise(
    evaluate: Callable[[np.ndarray], Numbers | Categories], whole: Numbers | Categories, inputs: Iterable[Any]
) -> bool:
    """Compare the value on all rows with the values on a shuffled part of them, and on single rows."""
    expected = _table(whole)
    rows = len(expected)
    if isinstance(whole, Numbers):
        # Room for sums taken in another order, even in float32, but not for a shift that matters beside the spread.
        finite = np.where(np.isfinite(expected), expected, 0)
        spread, largest = np.ptp(finite, axis=0), np.abs(finite).max(axis=0)

    def agrees(chosen: np.ndarray) -> bool:
        found, wanted = _table(evaluate(chosen)), expected[chosen]
        if found.shape != wanted.shape:
            return False
        same = (found == wanted) | (pd.isna(found) & pd.isna(wanted))
        if isinstance(whole, Numbers):
            same |= abs(found - wanted) <= 1e-6 * np.minimum(abs(wanted), spread) + 1e-13 * largest
        return bool(same.all())

    def agrees_alone(row: int) -> bool:
        try:
            return agrees(np.array([row]))
        except ValueError:  # a function that fails on one row gives no wrong answer for it
            return True

    size = min(rows, max(2, min(rows // 2, _LARGEST_SAMPLE)))
    try:
        if not agrees(np.random.default_rng(0).choice(rows, size, replace=False)):
            return False
    except ValueError:
        return False
    return all(map(agrees_alone, _telling_rows([*inputs, expected[:, 0], expected[:, -1]], rows)))
