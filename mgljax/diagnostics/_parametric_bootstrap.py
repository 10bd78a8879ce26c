"""This module finds p-values from data that are simulated under the fitted model, and fitted again.

``copula_gof`` and ``margin_gof`` each say how that is done for their model, in a ``BootstrapScheme``.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..base._sizes import REPLICATES, checked_size
from ..runtime._draws import as_key, as_seed, fold_in
from ..runtime._progress import progress_bar
from ..solver._bootstrap import Replicates, Resampling, refit_each
from ..solver._maximum_likelihood import solve
from ..solver._problem import RowLikelihood, Rows

# Replicates are made in batches of at most so many rows in all, and so many replicates. A seed's draws depend on both.
_ROWS_AT_ONCE = 1 << 17
_REPLICATES_AT_ONCE = 100
# A Kaplan-Meier factor of 0 is raised to this, as rows may enter after all the earlier ones have been censored, and
# their cumulative hazards must stay finite.
_LEAST_SURVIVAL = 1e-20

# This fits the model to each of several data sets.
Refit: TypeAlias = Callable[[np.ndarray], Replicates]


class BootstrapScheme(NamedTuple):
    """This says how one model's replicates are drawn, fitted and measured.

    Data sets have shape (replicates, rows, columns), and predictors have shape (parameters, replicates * rows).

    Attributes:
        rows: The observed rows, each with a weight of 1.
        refit: Fits the model to each data set.
        simulate: Draws data sets, given a JAX key, a NumPy generator and their number.
        statistics: Gives each data set's statistics, given the data sets, their predictors and a NumPy generator.
    """

    rows: Rows
    refit: Refit
    simulate: Callable[[Array, np.random.Generator, int], np.ndarray]
    statistics: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictors of every row of every replicate, given a row of coefficients for each."""
        weights = self.rows.weights
        # Broadcasting against the weights gives a constant predictor a value for each row.
        by_replicate = [np.broadcast_arrays(weights, *self.rows.predictors(vector))[1:] for vector in coefficients]
        parameter_count = len(by_replicate[0])
        shape = (parameter_count, len(by_replicate) * len(weights))
        if parameter_count == 0:
            return np.empty(shape)
        return np.swapaxes(by_replicate, 0, 1).reshape(shape)


def refit_one_by_one(likelihood: RowLikelihood, rows: Rows, start: np.ndarray | None) -> Refit:
    """Return a function that fits data sets in turn, and so uses the programs that the fit itself made."""

    def refit(data_sets: np.ndarray) -> Replicates:
        return refit_each(lambda index: solve(likelihood, rows._replace(data=data_sets[index]), start), len(data_sets))

    return refit


def draw_limits(
    y: np.ndarray, censored: np.ndarray, bounds: np.ndarray | None, generator: np.random.Generator, count: int
) -> np.ndarray:
    """Return a censoring limit for each row of ``count`` replicates, with shape (count, rows).

    A censored row keeps its limit. Any other draws one above its value, from the Kaplan-Meier law of the limits, in
    which a row is at risk only above its truncation bound. Beyond the highest limit that was seen, it has none.
    """
    if not censored.any():
        return np.full((count, len(y)), np.inf)
    limits, censored_at_limit = np.unique(y[censored], return_counts=True)
    entered = len(y) if bounds is None else np.searchsorted(np.sort(bounds), limits)
    at_risk = entered - np.searchsorted(np.sort(y), limits, "right") + censored_at_limit
    survival_factors = np.maximum(1.0 - censored_at_limit / at_risk, _LEAST_SURVIVAL)
    cumulative_hazards = np.append(0.0, np.cumsum(-np.log(survival_factors)))

    # Given that it lies above the row's value, a limit comes after an exponential amount of further hazard.
    hazards_at_values = cumulative_hazards[np.searchsorted(limits, y, "right")]
    drawn_hazards = hazards_at_values - np.log(generator.random((count, len(y))))
    drawn_limits = np.append(limits, np.inf)[np.searchsorted(cumulative_hazards[1:], drawn_hazards)]
    return np.where(censored, y, drawn_limits)


def checked_replicates_and_seed(resampling: Resampling) -> tuple[int, int]:
    """Return the number of replicates and the seed, and refuse any that is not a suitable whole number."""
    return checked_size("replicates", resampling.replicates, 1, REPLICATES), as_seed(resampling.seed)


def p_values_and_note(exceeding: np.ndarray | int, statuses: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the p-values, and a note that accounts for every replicate.

    ``exceeding`` counts the usable replicates whose statistic is at least the observed one, and ``statuses`` has the
    code of every replicate's fit. The data count as one more replicate, so that no p-value is 0.
    """
    replicates = Replicates(np.empty(0), statuses)
    return (1.0 + exceeding) / (1.0 + replicates.usable.sum()), replicates.account()


def bootstrap_p_values(
    scheme: BootstrapScheme, coefficients: np.ndarray, resampling: Resampling
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the observed statistics, their p-values, and a note that accounts for every replicate."""
    replicates, seed = checked_replicates_and_seed(resampling)
    if not np.isfinite(coefficients).all():
        raise ValueError("The fit failed, so there is no model to test.")
    generator = np.random.default_rng(seed)
    observed = scheme.statistics(scheme.rows.data[None], scheme.predictors(coefficients[None]), generator)[0]

    batch_size = max(1, min(_REPLICATES_AT_ONCE, _ROWS_AT_ONCE // len(scheme.rows.data)))
    exceeding = np.zeros(observed.shape)
    statuses = []
    with progress_bar(replicates, "Bootstrap", resampling.progress) as bar:
        for first in range(0, replicates, batch_size):
            simulated = scheme.simulate(fold_in(as_key(seed), first), generator, min(batch_size, replicates - first))
            refits = scheme.refit(simulated)
            usable = refits.usable
            if usable.any():
                predictors = scheme.predictors(refits.coefficients[usable])
                statistics = scheme.statistics(simulated[usable], predictors, generator)
                exceeding += np.sum(statistics >= observed, axis=0)
            statuses.append(refits.status)
            bar.update(len(refits.status))
    p_values, note = p_values_and_note(exceeding, np.concatenate(statuses))
    return observed, p_values, note
