"""This module finishes a study's replicates with what only a single fit has: retries, starts and robust covariances.

The fused step returns no data, so a replicate that needs any of these is drawn again from its number.
"""

from collections.abc import Iterable

import numpy as np

from ..inference._rank_effects import rank_scores
from ..inference.selection._multistart import solve_multistart
from ..results._sample import Sample
from ..runtime._placement import host_processor
from ..runtime._programs import run_compiled
from ..runtime._threads import in_threads
from ..solver._batches import as_batch_estimate, is_improved, needs_retry
from ..solver._covariance import row_scores, spread_root
from ..solver._newton import Status
from ..solver._problem import BatchEstimate, Rows
from ._cell import Cell
from ._fused_step import draw_table


def replicate_rows(cell: Cell, replicates: Iterable[int]) -> Rows:
    """Draw the replicates with these numbers again, and return them as one data set."""
    layout = cell.layout(1, host_processor())

    def rows_of(replicate: int) -> np.ndarray:
        table = run_compiled(draw_table, (cell.experiment, layout), cell.step_inputs(layout), np.int32(replicate))
        return np.asarray(table, np.float64)[:, : cell.rows].T

    pooled = np.concatenate([rows_of(replicate) for replicate in replicates])
    logits = pooled[:, : cell.dim]
    covariates = pooled[:, cell.dim : -1]
    weights = pooled[:, -1]
    designs = tuple(covariates if width else None for width in cell.experiment.problem.widths)
    return Rows(logits, designs, weights, fixed=cell.fixed_predictors)


def _robust_covariance(cell: Cell, rows: Rows, coefficients: np.ndarray, inverse_information: np.ndarray) -> np.ndarray:
    """Return one replicate's sandwich covariance. For ``cov="rank"`` its scores allow for the ranks too."""
    likelihood = cell.experiment.fitted
    coefficients = coefficients.astype(np.float64)
    if cell.cov == "rank":
        u = 1.0 / (1.0 + np.exp(-rows.data))
        sample = Sample(u, None, rows.weights, {}, {}, {}, None, 0, u.dtype, None)
        scores = rank_scores(likelihood, coefficients, rows, sample)
    else:
        scores = row_scores(likelihood, coefficients, rows)
    root = spread_root(inverse_information @ scores, rows.weights)
    return np.asarray(root @ root.T)


def finished_on_host(cell: Cell, replicates: np.ndarray, fused_estimates: BatchEstimate) -> BatchEstimate:
    """Return a chunk's final estimates, from those of the fused step. A negative replicate number is padding.

    A replicate that failed, or whose family needs several starts, is fitted again and keeps the better result. If a
    robust covariance is asked for, it takes the place of the inverse information.
    """
    estimates = BatchEstimate(*map(np.array, fused_estimates))
    likelihood = cell.experiment.fitted
    needs_refit = needs_retry(estimates.status) | likelihood.has_other_starts
    is_robust = cell.cov != "hessian"

    def finish(index: int) -> None:
        rows = replicate_rows(cell, [replicates[index]])
        if needs_refit[index]:
            refit = as_batch_estimate(solve_multistart(likelihood, rows), cell.coefficients.dtype)
            if is_improved(estimates, index, refit):
                for field, refitted_field in zip(estimates, refit, strict=True):
                    field[index] = refitted_field[0]
        if is_robust and estimates.status[index] <= Status.BOUNDARY.code:
            estimates.inverse_information[index] = _robust_covariance(
                cell, rows, estimates.coefficients[index], estimates.inverse_information[index]
            )

    unfinished = np.flatnonzero((replicates >= 0) & (needs_refit | is_robust))
    for _ in in_threads(finish, unfinished.tolist()):
        pass
    return estimates
