"""This module finds, before a fit, columns that are copies or rising or falling functions of one another.

Their copula has no density, so a likelihood grows without bound, or up to whatever the ties allow. Two such columns
order every pair of rows alike, or every pair oppositely, wherever neither is tied. A few pairs of rows screen all
pairs of columns in two matrix products, and only the columns that pass are compared on all rows.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from ..base._checks import warn
from ..results._estimates import FitWarning, Result, title_of, with_warning
from ..results._sample import Sample
from ..vines._concordance import kendall_taus

_SCREENED_ROW_PAIRS = 512
_SAMPLE_SIZES_KEPT = 16
_PAIRS_FOR_SPARSE_COLUMN = 16
_COLUMNS_AT_ONCE = 256  # bounds the memory of the screen
# The screen is looser than the full comparison, by more than its sampling error.
_SCREEN_AGREEMENT = 0.97
_SCREEN_OVERLAP = 0.7
# Rounding error may swap a few neighbours. A Gaussian copula needs a correlation of 0.999999 to agree so well.
_LEAST_AGREEMENT = 0.999
# Two roundings of one quantity tie different rows, which lowers tau-b. Columns that are merely never positive
# together also order no pair of rows differently, but stay far below this.
_LEAST_TAU = 0.9
_LEAST_VARYING_ROWS = 12  # fewer rows may fall in the same order by chance
_MOST_NAMED = 6


@lru_cache(_SAMPLE_SIZES_KEPT)
def _screened_rows(rows: int) -> np.ndarray:
    """Return the two rows of each screened pair. They are kept, as seeding a generator takes a tenth of a small fit."""
    return np.random.default_rng(0).integers(rows, size=(2, _SCREENED_ROW_PAIRS))


def _screening_signs(values: np.ndarray) -> np.ndarray:
    """Return how each column orders some pairs of rows, as -1, 0 or 1, with shape (columns, pairs)."""
    first, second = _screened_rows(len(values))
    columns = values.T
    signs = np.sign(columns[:, first] - columns[:, second]).astype(np.float32, order="C")
    # Random rows say little of a column that is nearly all zeros, so some of its other rows are added.
    (sparse_columns,) = (np.abs(signs).sum(axis=1) < _PAIRS_FOR_SPARSE_COLUMN).nonzero()
    further_signs = []
    for column in sparse_columns:
        usual_value = np.median(columns[column, first])
        unusual_rows = np.flatnonzero(columns[column] != usual_value)[:_PAIRS_FOR_SPARSE_COLUMN]
        differences = columns[:, unusual_rows] - columns[:, second[: len(unusual_rows)]]
        further_signs.append(np.sign(differences).astype(np.float32))
    return np.hstack([signs, *further_signs]) if further_signs else signs


def _screened_pairs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the pairs of columns that may be perfectly dependent, each with its earlier column first."""
    signs = _screening_signs(values)
    is_untied = np.abs(signs)
    untied = is_untied.sum(axis=1)
    for start in range(0, values.shape[1], _COLUMNS_AT_ONCE):
        stop = start + _COLUMNS_AT_ONCE
        agreement = np.abs(signs[start:stop] @ signs[:stop].T)
        untied_in_both = is_untied[start:stop] @ is_untied[:stop].T
        untied_in_coarser = np.minimum(untied[start:stop, None], untied[:stop])
        passes = agreement >= _SCREEN_AGREEMENT * untied_in_both
        passes &= untied_in_both > _SCREEN_OVERLAP * untied_in_coarser
        for later, earlier in zip(*passes.nonzero(), strict=True):
            if earlier < start + later:
                yield int(earlier), int(start + later)


def _untied_pairs(group_sizes: np.ndarray) -> float:
    """Return how many pairs of rows are not tied, from the sizes of the groups of equal values."""
    sizes = group_sizes.astype(np.float64)
    return float(0.5 * (sizes.sum() ** 2 - sizes @ sizes))


def _are_perfectly_dependent(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two columns order all their rows alike, or all oppositely, apart from ties and rounding."""
    rows = len(first)
    _, first_ranks, first_sizes = np.unique(first, return_inverse=True, return_counts=True)
    _, second_ranks, second_sizes = np.unique(second, return_inverse=True, return_counts=True)
    if rows - max(first_sizes.max(), second_sizes.max()) < _LEAST_VARYING_ROWS:
        return False
    untied_in_first = _untied_pairs(first_sizes)
    untied_in_second = _untied_pairs(second_sizes)
    untied_in_either = _untied_pairs(np.unique(first_ranks * rows + second_ranks, return_counts=True)[1])
    untied_in_both = untied_in_first + untied_in_second - untied_in_either
    tau = abs(kendall_taus(np.array([first_ranks, second_ranks]), np.array([[0, 1]]), np.ones(rows))[0])
    agreement = tau * np.sqrt(untied_in_first * untied_in_second)
    is_function = agreement >= _LEAST_AGREEMENT * min(untied_in_first, untied_in_second)
    return bool(is_function or (tau >= _LEAST_TAU and agreement >= _LEAST_AGREEMENT * untied_in_both))


def perfectly_dependent_pairs(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield each column that repeats an earlier one, after the first column that it repeats."""
    repeats = set[int]()
    for earlier, later in _screened_pairs(values):
        if later not in repeats and _are_perfectly_dependent(values[:, earlier], values[:, later]):
            repeats.add(later)
            yield earlier, later


def perfect_dependence_notes(sample: Sample, names: Sequence[str]) -> tuple[str, ...]:
    """Return one note that names the perfectly dependent columns, or none if there are none."""
    values = sample.values if sample.weights.all() else sample.values[sample.weights > 0]
    if len(values) <= _LEAST_VARYING_ROWS:
        return ()
    pairs = list(islice(perfectly_dependent_pairs(values), _MOST_NAMED + 1))
    if not pairs:
        return ()
    listing = "; ".join(f"{names[earlier]!r} and {names[later]!r}" for earlier, later in pairs[:_MOST_NAMED])
    if len(pairs) > _MOST_NAMED:
        listing += "; and more"
    return (
        f"The columns {listing} are perfectly dependent: one is a copy, or a rising or falling function, of the "
        "other. No copula density describes that, so the likelihood, AIC and BIC mislead. Remove one of the two.",
    )


def with_one_warning(fit: Result, notes: Sequence[str]) -> Result:
    """Return the fit, after one warning that holds these notes and, if it did not converge, its message."""
    if not notes:
        return with_warning(fit)
    message = () if fit.converged else (fit.message,)
    warn(" ".join([f"{title_of(fit)}.", *notes, *message]), FitWarning)
    return fit
