"""This module notices how amounts were recorded: only above a threshold, capped, in heaps, or rounded.

No continuous law describes such things, so each gets a note that names its remedy, in Python and on the command line.
"""

import math

import numpy as np

from ...margins._law import exact_text
from ._amounts import Amounts

# With fewer rows, a thin lower tail cannot be told from none.
_FEWEST_ROWS = 50
# The lowest rows of a smooth law lie ever further apart as the sample grows, by about the root of its size, while at
# a threshold they stay about as close as in the middle. They count as close up to this many times the middle's spacing.
_SPACING_RATIO_PER_ROOT_ROW = 0.1
_LARGEST_SPACING_RATIO = 5.0
# The lowest rows must also lie within this factor of each other, as rounding alone makes values start at one step.
_WIDEST_LOWEST_ROWS = 1.4
# A heap has so many times the rows of the typical one among so many distinct values on each side of it.
_HEAP_RATIO = 5.0
_NEIGHBOURS = 5
# A heap inside the range matters from this share and number of rows. One at the top always does, as it hides the tail.
_LEAST_HEAP_SHARE = 0.03
_LEAST_HEAP_ROWS = 10
_HEAPS_NAMED = 3
# Rounding matters where its step is this share of the median, or more.
_LEAST_STEP_SHARE = 0.02
# A multiple of a step may miss by this share of itself, as decimals do in single precision.
_MULTIPLE_TOLERANCE = 2e-7


def has_reporting_threshold(amounts: Amounts) -> bool:
    """Tell whether the values start abruptly above 0 and above any declared bound, as a list of large losses does."""
    n = len(amounts.values)
    if n < _FEWEST_ROWS or amounts.declared_end > 0:
        return False
    rows = amounts.lowest_rows()
    lowest_width = math.log(amounts.values[rows] / amounts.values[0])
    middle_width = math.log(amounts.values[3 * n // 4] / amounts.values[n // 4])
    largest_ratio = min(_SPACING_RATIO_PER_ROOT_ROW * math.sqrt(n), _LARGEST_SPACING_RATIO)
    are_close = lowest_width / rows < largest_ratio * middle_width / (n / 2)
    return are_close and lowest_width < math.log(_WIDEST_LOWEST_ROWS)


def _threshold_note(column: str, amounts: Amounts) -> str:
    """Return the note on values that start abruptly."""
    end = exact_text(amounts.estimated_end())
    return (
        f"The values of {column} start abruptly above {end}, as if smaller ones were not recorded. The law is that of "
        f"the recorded values. If there is a reporting threshold or a deductible, give truncated={end} "
        f"(--truncated {end}) to fit the ground-up law."
    )


def _is_heap(tie_sizes: np.ndarray, position: int) -> bool:
    """Tell whether a distinct value has far more rows than its neighbours, which rounding alone would not give it."""
    below = tie_sizes[max(position - _NEIGHBOURS, 0) : position]
    above = tie_sizes[position + 1 : position + 1 + _NEIGHBOURS]
    return bool(tie_sizes[position] >= _HEAP_RATIO * np.median(np.concatenate([below, above])))


def _heap_notes(column: str, amounts: Amounts) -> list[str]:
    """Return the notes on exact values that very many rows share: the largest value, and any others."""
    values, tie_sizes = np.unique(amounts.values[~amounts.is_censored], return_counts=True)
    if len(values) <= _NEIGHBOURS:
        return []
    notes = []
    top = len(values) - 1
    if values[top] == amounts.values[-1] and _is_heap(tie_sizes, top):
        notes.append(
            f"{tie_sizes[top]:,} rows of {column} equal its largest value, {values[top]:,.7g}. If that is a policy "
            "limit, mark those rows with censored= (--censored and a column of flags), or the tail will be too light."
        )
    least_rows = max(_LEAST_HEAP_SHARE * len(amounts.values), _LEAST_HEAP_ROWS)
    frequent = np.flatnonzero(tie_sizes[:top] >= least_rows).tolist()
    heaps = [position for position in frequent if _is_heap(tie_sizes, position)]
    if heaps:
        named = sorted(sorted(heaps, key=lambda position: -tie_sizes[position])[:_HEAPS_NAMED])
        share = tie_sizes[named].sum() / len(amounts.values)
        notes.append(
            f"{share:.0%} of the positive values of {column} lie in heaps, at "
            f"{'; '.join(f'{value:,.7g}' for value in values[named])}, as fixed settlements do. A continuous law "
            "smooths them over, and AIC and BIC then mean little. To keep the heaps, fit the margin "
            "'spliced(empirical, gpd)' (--margins 'spliced(empirical, gpd)')."
        )
    return notes


def _rounding_step(amounts: Amounts) -> float | None:
    """Return the step to which all the values were rounded, if that is coarse enough to matter."""
    values = np.unique(amounts.values)
    if len(amounts.values) < _FEWEST_ROWS or len(values) < 2:
        return None
    step = np.diff(values).min()
    if step < _LEAST_STEP_SHARE * np.median(amounts.values):
        return None
    step = float(f"{step:.3g}")
    is_multiple = np.abs(values - step * np.round(values / step)) <= _MULTIPLE_TOLERANCE * values
    return step if is_multiple.all() else None


def recording_notes(column: str, amounts: Amounts, could_be_counts: bool) -> tuple[str, ...]:
    """Return the notes on a column of amounts. It ``could_be_counts`` if only its fits showed that it is not."""
    notes = [_threshold_note(column, amounts)] if has_reporting_threshold(amounts) else []
    notes += _heap_notes(column, amounts)
    if could_be_counts:
        notes.append(
            f"The whole numbers in {column} are taken for rounded amounts, as a law of amounts fits them far better "
            "than one of counts. Give the unrounded amounts if you have them. If they are counts, fit the margin "
            "'negative_binomial' (--margins negative_binomial)."
        )
    elif (step := _rounding_step(amounts)) is not None:
        notes.append(
            f"The values of {column} are rounded to multiples of {step:,g}, but are fitted as exact, which blurs the "
            "law of the small ones. Give the unrounded amounts if you have them."
        )
    return tuple(notes)
