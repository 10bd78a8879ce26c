"""This module integrates many functions at once in NumPy, by Gauss-Legendre panels that split where they must.

It is for integrands that are row functions' results, and may have kinks or steps at unknown places.
"""

from collections.abc import Callable

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# These give the two highest terms of a panel's Legendre series, which are negligible where the integrand is smooth.
_LAST_TERMS = np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1)[:, -2:].T * _WEIGHTS
_TOLERANCE = 1e-10
# A rough panel splits into so many, at most so many times.
_PIECES = 8
_MOST_SPLITS = 9
# An integrand with more rough panels than this has countless steps, or is noisy, and splitting would not mend that.
_MOST_ROUGH_PANELS = 32


def integrals(
    integrand: Callable[[np.ndarray, np.ndarray], np.ndarray], starts: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the integral of each of several functions that are not negative, over its own interval.

    Args:
        integrand: It takes points of shape (nodes, panels) and the number of each panel's function.
        starts: Where each function's interval starts.
        widths: How long it is.
    """
    count = len(starts)
    settled = np.zeros(count)
    owners = np.arange(count)
    for splits in range(1, _MOST_SPLITS + 1):
        starts = (starts[:, None] + widths[:, None] * np.arange(_PIECES) / _PIECES).ravel()
        widths = np.repeat(widths / _PIECES, _PIECES)
        owners = np.repeat(owners, _PIECES)
        values = 0.5 * widths * integrand(starts + 0.5 * widths * (_NODES[:, None] + 1.0), owners)
        areas = _WEIGHTS @ values
        totals = settled + np.bincount(owners, areas, count)
        is_rough = np.abs(_LAST_TERMS @ values).sum(axis=0) > _TOLERANCE * totals[owners]
        is_rough &= np.bincount(owners, is_rough, count)[owners] <= _MOST_ROUGH_PANELS
        if splits == _MOST_SPLITS or not is_rough.any():
            break
        settled += np.bincount(owners, np.where(is_rough, 0.0, areas), count)
        starts, widths, owners = starts[is_rough], widths[is_rough], owners[is_rough]
    return np.asarray(totals)
