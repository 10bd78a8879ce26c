"""This module checks a fitted model's upper tail against its own rows: in a margin, in the copula and in the total.

A summary waits for these checks, so their kernels start in the interpreter. The draws have a fixed seed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..copulas._copula import Copula
from ..margins._exceedances import exceedance_test, survival_limits
from ..models._joint_law import JointLaw
from ..runtime._draws import as_key
from ..runtime._rows import one_off
from ..runtime._tiers import by_work
from ._findings import Findings, joint_tail_finding, margin_finding, total_finding
from ._joint_exceedances import ObservedRows, joint_tail_rejection, total_test
from ._sample import Sample, systematic_rows

# This is no seed that a user is likely to have simulated the data with.
_SEED = 0x7A11C4EC
# The draws' noise then adds a quarter to the variance of a count. The most are few enough for the interpreter.
_DRAWS_PER_ROW = 4
_LEAST_DRAWS = 2048
_MOST_DRAWS = 1 << 16
# Totals with covariates are measured from the margins' medians, in units of the way to their 99% quantiles.
_SCALE_LOGITS = np.array([0.0, np.log(99.0)])


def margin_findings(column: str, law: str, limits: np.ndarray, sample: Sample) -> Findings:
    """Check one law, given the lower and upper logit of each row's probability."""
    rejections = exceedance_test(limits, sample.weights, sample.clusters).rejections()
    return (margin_finding(column, law, rejections[0], float(sample.weights.sum())),) if rejections else ()


def _rows_to_draw(weights: np.ndarray) -> np.ndarray:
    """Return the fitted row whose covariates and bounds each draw has. Rows recur in proportion to their weights."""
    n = max(float(weights.sum()), int(np.count_nonzero(weights)))
    return systematic_rows(weights, int(np.clip(_DRAWS_PER_ROW * n, _LEAST_DRAWS, _MOST_DRAWS)))


def _observed_rows(survival: np.ndarray, sample: Sample) -> ObservedRows:
    """Return how the rows count, given their ``survival_limits`` of shape (2, dim, rows)."""
    is_step = np.all(survival[0] > survival[1], axis=0)
    return ObservedRows(sample.weights.astype(np.float64), is_step, sample.clusters)


def _joint_tail_findings(
    columns: Sequence[str], survival: np.ndarray, drawn: np.ndarray, rows: ObservedRows
) -> Findings:
    """Check how often columns are high together, with the arguments of ``joint_tail_rejection``."""
    joint = None if np.isnan(drawn).any() else joint_tail_rejection(survival, drawn, rows)
    if joint is None:
        return ()
    return (joint_tail_finding([columns[index] for index in joint.columns], joint.least, joint.level, joint.trials),)


def copula_findings(
    columns: Sequence[str],
    copula_at: Callable[[Sequence[np.ndarray]], Copula],
    parameters: Sequence[np.ndarray],
    sample: Sample,
) -> Findings:
    """Check the joint upper tail of ``copula_at(parameters)``. Each parameter is a number, or has one for each row."""
    lower = sample.values if sample.lower is None else sample.lower
    survival = 1.0 - np.array([lower.T, sample.values.T], np.float64)
    drawn_rows = _rows_to_draw(sample.weights)
    copula = copula_at([values[drawn_rows] if np.ndim(values) else values for values in parameters])
    try:
        with by_work():
            points = np.asarray(copula.sample(_SEED, len(drawn_rows)), np.float64)
    except NotImplementedError:  # A user's family need not have draws.
        return ()
    return _joint_tail_findings(columns, survival, 1.0 - points.T, _observed_rows(survival, sample))


def _among_draws(survival: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Turn ground-up survival probabilities of shape (..., dim, rows) into those among the draws of seen rows."""
    ranks = [np.searchsorted(np.sort(draws), survival[..., column, :]) for column, draws in enumerate(drawn)]
    return np.stack(ranks, axis=-2) / drawn.shape[1]


def _can_be_summed(law: JointLaw) -> bool:
    """Tell whether the columns are all amounts or all counts."""
    return len({law.is_count(column) for column in range(len(law.margins))}) == 1


def _total_findings(
    law: JointLaw, sample: Sample, rows: ObservedRows, drawn_values: np.ndarray, has_rejected_margin: bool
) -> Findings:
    """Check the sum of the columns against draws of shape (dim, draws), made at ``_rows_to_draw``."""
    totals = sample.values.T.astype(np.float64).sum(axis=0)
    drawn_totals = drawn_values.sum(axis=0)
    if law.rows > 1:
        # Any fixed scale for each row gives a valid test. Without one, only the largest risks would be tested.
        centres, highs = law.quantiles(_SCALE_LOGITS).sum(axis=0)
        spreads = np.where(highs > centres, highs - centres, 1.0)
        drawn_rows = _rows_to_draw(sample.weights)
        totals = (totals - centres) / spreads
        drawn_totals = (drawn_totals - centres[drawn_rows]) / spreads[drawn_rows]
    if np.isnan(drawn_totals).any():
        return ()
    is_censored = sample.flags.any(axis=1)
    rejections = total_test(totals, is_censored, drawn_totals, rows).rejections()
    if not rejections:
        return ()
    return (total_finding(rejections[0], float(rows.weights.sum()), bool(is_censored.any()), has_rejected_margin),)


def joint_findings(
    columns: Sequence[str], law: JointLaw, limits: np.ndarray, sample: Sample, has_rejected_margin: bool
) -> Findings:
    """Check a joint model's upper tail and its total, from one set of draws.

    Args:
        columns: The names of the columns.
        law: The ground-up law, with the parameters of the sample's rows.
        limits: The lower and upper logit of each value's ground-up probability, with shape (2, dim, rows).
        sample: The raw values.
        has_rejected_margin: Whether a margin has failed its own check, which is then the first thing to mend.

    Returns:
        What the rows reject. A model that cannot be simulated is not checked.
    """
    survival = survival_limits(limits)
    rows = _observed_rows(survival, sample)
    drawn_rows = _rows_to_draw(sample.weights)
    with one_off(), np.errstate(all="ignore"):
        try:
            if sample.truncated is not None:
                law = law.above(sample.truncated)
            law_of_draws = law.at_rows(drawn_rows, law.dtype)
            drawn_logits = law_of_draws.logits(as_key(_SEED), len(drawn_rows))
        except (NotImplementedError, ValueError):  # The family has no draws, or the bounds are exceeded too rarely.
            return ()
        drawn = 1.0 / (1.0 + np.exp(drawn_logits.astype(np.float64)))
        if law.bounds is not None:
            survival = _among_draws(survival, drawn)
            drawn = _among_draws(drawn, drawn)
        findings = _joint_tail_findings(columns, survival, drawn, rows)
        if not _can_be_summed(law):
            return findings
        drawn_values = replace(law_of_draws, bounds=None).values_at(drawn_logits)  # The logits are ground-up.
        return findings + _total_findings(law, sample, rows, drawn_values, has_rejected_margin)
