"""p-values from data simulated under the fitted model and fitted again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..base._checks import whole_number
from ..inference._bootstrap import Resampling, account_for, usable
from ..inference._engine import solve
from ..inference._problem import Problem
from ..runtime._progress import progress_bar

_ROWS_AT_ONCE = 1 << 17


class Scheme(NamedTuple):
    """Data sets have shape (replicates, rows, columns), and predictors (parameters, replicates * rows)."""

    problem: Problem
    covariates: Sequence[np.ndarray]
    rows: int
    simulate: Callable[[Array, np.random.Generator, int], np.ndarray]
    statistics: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]
    start: np.ndarray | None = None

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        designs = iter(self.covariates)
        parts = zip(self.problem.coefficient_slices, self.problem.widths, strict=True)
        etas = [
            coefficients[:, part] @ (next(designs).T if width else np.ones((1, self.rows))) for part, width in parts
        ]
        return np.stack(etas, dtype=coefficients.dtype).reshape(len(etas), -1)

    def refit(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        others = [*(design[None] for design in self.covariates), np.ones((1, self.rows, 1))]
        solution = solve(
            self.problem, lambda chosen: [data[chosen], *others], len(data), self.rows, data.dtype, self.start
        )
        return solution.coefficients, solution.status


def bootstrap_p_values(
    scheme: Scheme, data: np.ndarray, coefficients: np.ndarray, resampling: Resampling
) -> tuple[np.ndarray, np.ndarray, str]:
    """The observed statistics, their p-values, and a note that accounts for every replicate."""
    replicates, seed = whole_number("replicates", resampling.replicates, 1), whole_number("seed", resampling.seed, 0)
    if not np.isfinite(coefficients).all():
        raise ValueError("The fit failed, so there is no model to test.")
    generator = np.random.default_rng(seed)
    observed = scheme.statistics(data[None], scheme.predictors(coefficients[None]), generator)[0]
    step, exceeding, statuses = max(1, min(100, _ROWS_AT_ONCE // scheme.rows)), np.zeros(observed.shape), []
    with progress_bar(replicates, "Bootstrap", resampling.progress) as bar:
        for first in range(0, replicates, step):
            simulated = scheme.simulate(
                jax.random.fold_in(jax.random.key(seed), first), generator, min(step, replicates - first)
            ).astype(coefficients.dtype)
            estimates, status = scheme.refit(simulated)
            if (kept := usable(status)).any():
                exceeding += np.sum(
                    scheme.statistics(simulated[kept], scheme.predictors(estimates[kept]), generator) >= observed,
                    axis=0,
                )
            statuses.append(status)
            bar.update(len(status))
    status = np.concatenate(statuses)
    return observed, (1.0 + exceeding) / (1.0 + usable(status).sum()), account_for(status)
