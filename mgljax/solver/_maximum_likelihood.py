"""This module fits one data set by maximum likelihood, with or without penalties, for every single fit.

Only the likelihood's row kernel is ever compiled. All else is linear algebra on the host.
"""

import numpy as np

from ..runtime._programs import compile_in_parallel
from ..runtime._tiers import repeated
from ._directions import LostDirections
from ._host_objective import HostObjective
from ._lbfgs import maximise_with_fallback
from ._newton import Status, undetermined_coefficients
from ._penalised import PenalisedLikelihood
from ._problem import (
    Estimate,
    RowLikelihood,
    Rows,
    coefficient_slices,
    count_coefficients,
    distinct_rows,
    no_parameters,
    unusable,
)
from ._restriction import Restriction
from ._smoothing import smoothed_estimate
from ._vanishing_ridge import settle_flat_directions

# Data of more rows than this start from a pilot fit to every 31st row, which leaves two or three steps for all of them.
_LONG_DATA = 1 << 17
_PILOT_STRIDE = 31
# Merging repeated rows copies the designs twice, so penalised designs of more entries than this are left as they are.
_MOST_MERGED_ENTRIES = 1 << 24
# A fit evaluates its rows about this often: for Newton's steps alone, and with a search for the smoothing.
_TYPICAL_EVALUATIONS = 6
_PENALISED_EVALUATIONS = 24
_MOST_CONTINUATION_FITS = 40  # Fixed values are approached from the free maximum in at most so many fits.


def _with_repeats_merged(rows: Rows) -> Rows:
    """Return each distinct row once, with the weight of all its copies. Counts often repeat."""
    columns = [array.T for array in (rows.data, *rows.designs, *rows.offsets) if array is not None]
    first_rows, kinds = distinct_rows(np.vstack(columns))
    return rows.take(first_rows)._replace(weights=np.bincount(kinds, rows.weights))


def _pilot_start(likelihood: RowLikelihood, rows: Rows) -> np.ndarray | None:
    """Return the coefficients of a fit to a few percent of the rows, or None if that fit did not converge."""
    pilot = solve(likelihood, rows.take(slice(None, None, _PILOT_STRIDE)).map(np.ascontiguousarray))
    return pilot.coefficients if pilot.status == Status.CONVERGED.code else None


def _unpenalised_columns(design: np.ndarray | None, is_free: np.ndarray) -> np.ndarray | None:
    """Return a design's free columns. If it has none, a constant stands in, whose coefficient is later left out."""
    if design is None:
        return None
    return design[:, is_free] if is_free.any() else np.ones((len(design), 1))


def _unpenalised_start(likelihood: RowLikelihood, rows: Rows, mean_weight: float) -> np.ndarray:
    """Return the starting coefficients of the model in which every curve is a line, and every random effect is 0."""
    is_free = rows.unpenalised_coefficients()
    free_masks = [is_free[part] for part in coefficient_slices(rows.widths)]
    designs = tuple(map(_unpenalised_columns, rows.designs, free_masks))
    objective = HostObjective(likelihood, rows._replace(designs=designs, penalties=()), mean_weight)
    free_start = objective.to_coefficients @ objective.moment_start()
    start = np.zeros(len(is_free))
    start[is_free] = np.concatenate(
        [free_start[part][: mask.sum()] for part, mask in zip(objective.slices, free_masks, strict=True)]
    )
    return start


def _solve_penalised(likelihood: RowLikelihood, rows: Rows, mean_weight: float, start: np.ndarray | None) -> Estimate:
    """Return the penalised maximum, with the smoothing that the marginal likelihood favours."""
    coefficients = _unpenalised_start(likelihood, rows, mean_weight) if start is None else start
    model = PenalisedLikelihood(likelihood, rows, mean_weight)
    if not model.is_valid:
        return unusable(len(coefficients), Status.INVALID.code, 0)
    if not np.isfinite(coefficients).all():
        return unusable(len(coefficients), Status.FAILED.code, 0)
    return smoothed_estimate(model, model.to_point @ coefficients, is_rough=start is None)


def _solve_unpenalised(likelihood: RowLikelihood, rows: Rows, mean_weight: float, start: np.ndarray | None) -> Estimate:
    """Return the maximum, turned back from the solver's coordinates and weights to the caller's."""
    objective = HostObjective(likelihood, rows, mean_weight)
    size = len(objective.to_point)
    if not objective.is_valid:
        return unusable(size, Status.INVALID.code, 0)
    point = objective.moment_start() if start is None else objective.to_point @ start
    if not np.isfinite(point).all():
        return unusable(size, Status.FAILED.code, 0)
    optimum = maximise_with_fallback(objective, point, is_rough=start is None)
    if not optimum.value > -np.inf:
        return unusable(size, int(optimum.status), int(optimum.steps))
    axes = objective.to_coefficients @ optimum.axes
    score_products = objective.score_products()
    return Estimate(
        coefficients=objective.to_coefficients @ optimum.point,
        cov_root=axes * np.sqrt(optimum.variances / mean_weight),
        undetermined=undetermined_coefficients(axes, optimum.flat),
        loglik=float(optimum.value * mean_weight),
        status=int(optimum.status),
        steps=int(optimum.steps),
        lost=LostDirections.of_axes(axes, optimum.flat),
        score_products=None if score_products is None else score_products * mean_weight,
    )


def _without_parameters(likelihood: RowLikelihood, rows: Rows) -> Estimate:
    """Return the log-likelihood of a model that has nothing to fit, as an estimate."""
    with np.errstate(all="ignore"):
        values = likelihood.derivatives([], likelihood.prepared(rows.data.T), rows.weights, 0).values
        estimate = no_parameters(float(values @ rows.weights))
    return estimate if np.isfinite(estimate.loglik) else estimate._replace(status=Status.FAILED.code)


def _solve_restricted(likelihood: RowLikelihood, rows: Rows, start: np.ndarray | None) -> Estimate:
    """Return the maximum in the coefficients that are not fixed."""
    restriction = Restriction.of(likelihood, rows)
    free_start = None if start is None else start[restriction.is_free]
    return restriction.whole_estimate(solve(restriction.likelihood, restriction.rows, free_start))


def _by_continuation(likelihood: RowLikelihood, rows: Rows) -> Estimate | None:
    """Move the fixed coefficients in steps from their free estimates to their values, or return None if that fails."""
    free = solve(likelihood, rows._replace(fixed=()))
    if free.status > Status.BOUNDARY.code:
        return None
    target = rows.fixed_coefficients()
    reached = free.coefficients
    remaining = 1.0  # This is the share of the way that is left.
    trend = np.zeros(len(target))  # This is how the coefficients moved for each share of the way, in the last step.
    step = 0.5
    for _ in range(_MOST_CONTINUATION_FITS):
        step = min(step, remaining)
        held = target + (remaining - step) * (free.coefficients - target)
        trial = _solve_restricted(likelihood, rows.with_fixed(held), reached + step * trend)
        if trial.status > Status.BOUNDARY.code:
            step *= 0.5
        elif step == remaining:
            return trial
        else:
            trend = (trial.coefficients - reached) / step
            reached = trial.coefficients
            remaining -= step
            step *= 2.0
    return None


def _solve_with_fixed(likelihood: RowLikelihood, rows: Rows, start: np.ndarray | None) -> Estimate:
    """Return the restricted maximum. A likelihood's own start ignores what is fixed, so a failure is tried again."""
    direct = _solve_restricted(likelihood, rows, start)
    if start is not None or direct.status == Status.CONVERGED.code or direct.fixed_count == len(direct.coefficients):
        return direct
    continued = _by_continuation(likelihood, rows)
    if continued is None or (direct.status == Status.BOUNDARY.code and direct.loglik >= continued.loglik):
        return direct
    return continued


def solve(likelihood: RowLikelihood, rows: Rows, start: np.ndarray | None = None) -> Estimate:
    """Maximise a likelihood on one data set.

    Args:
        likelihood: The model.
        rows: The data, designs and weights, and any fixed coefficients. Rows without weight are left out.
        start: Coefficients near the optimum, if any are known.

    Returns:
        The maximum, with the inverse of the observed information as its covariance. With penalties it is the penalised
        maximum, with the smoothing that the marginal likelihood favours. A failure is told by the status, not raised.
    """
    if rows.fixed:
        return _solve_with_fixed(likelihood, rows, start)
    if not rows.weights.all():
        rows = rows.take(rows.weights > 0)
    size = count_coefficients(rows.widths)
    if not len(rows.weights):
        return unusable(size, Status.INVALID.code, 0)
    if not size:
        return _without_parameters(likelihood, rows)
    # Newton's tolerances are for weights of about 1. The mean is taken before merging, which is to change nothing.
    mean_weight = float(rows.weights.sum(dtype=np.float64)) / len(rows.weights)
    is_too_large_to_merge = rows.is_penalised and size * len(rows.weights) > _MOST_MERGED_ENTRIES
    if likelihood.is_costly and not is_too_large_to_merge:
        rows = _with_repeats_merged(rows)
    compile_in_parallel(likelihood.programs(rows.data.T))
    if start is None and len(rows.weights) > _LONG_DATA:
        start = _pilot_start(likelihood, rows)
    solve_rows = _solve_penalised if rows.is_penalised else _solve_unpenalised
    with np.errstate(all="ignore"), repeated(_PENALISED_EVALUATIONS if rows.is_penalised else _TYPICAL_EVALUATIONS):
        return settle_flat_directions(likelihood, rows, solve_rows(likelihood, rows, mean_weight, start))
