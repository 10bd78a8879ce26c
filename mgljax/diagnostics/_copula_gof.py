"""This module holds ``copula_gof``, which tests a copula's goodness of fit on its Rosenblatt residuals.

It says how a copula's replicates are drawn, fitted and measured, and ``_parametric_bootstrap`` runs them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base._types import AnyArray, KeyLike
from ..copulas import _operations as operations
from ..inference.joint._fit import fitted_again
from ..inference.vine._sequential import VineEstimate
from ..likelihoods._copula import CopulaLikelihood
from ..results._copula import Fit, copula_of, copula_problem
from ..results._estimates import fitted
from ..results._joint import JointFit
from ..results._vine import VineFit, vine_problem
from ..runtime._draws import as_key, fold_in
from ..runtime._progress import progress_bar
from ..runtime._rows import map_rows
from ..runtime._threads import in_threads
from ..solver._batches import solve_batch
from ..solver._bootstrap import Replicates, Resampling, refit_each
from ..solver._problem import Rows
from ._arguments import (
    FitWithCopula,
    as_copula_fit,
    found_optimum,
    repeated_rows,
    spread_within,
    values_at,
    warn_of_clusters,
)
from ._independence import distance_from_independence
from ._parametric_bootstrap import (
    BootstrapScheme,
    Refit,
    bootstrap_p_values,
    checked_replicates_and_seed,
    draw_limits,
    p_values_and_note,
    refit_one_by_one,
)
from ._rosenblatt import rosenblatt_residuals
from ._tests import Verdict

# From so many replicates on, it pays to compile a program that fits a whole batch of them at once.
_FEWEST_BATCHED_REPLICATES = 500
_TITLE = "Goodness of fit on Rosenblatt residuals"


class _TestedModel(NamedTuple):
    """This holds what the test needs of a model, in which a single family and a vine differ.

    Attributes:
        rows: The fitted rows, each repeated as often as its weight says.
        refit: Fits the model to each of several data sets.
        residuals: Gives the Rosenblatt transform, from the predictors and from points of shape (dim, rows).
    """

    rows: Rows
    refit: Refit
    residuals: Callable[[np.ndarray, np.ndarray], AnyArray]


def _unweighted(rows: Rows) -> Rows:
    """Return the rows, each repeated as often as its weight says, and with weights of 1."""
    repeated = repeated_rows(rows.weights)
    return rows.take(repeated)._replace(weights=np.ones(len(repeated)))


def _refit_in_batches(likelihood: CopulaLikelihood, rows: Rows) -> Refit:
    """Return a function that fits many data sets at once, which all share the covariates of these rows."""
    problem = likelihood.table_problem(rows.widths[0])
    shared_rows = rows.map(lambda array: array[None])

    def refit(data_sets: np.ndarray) -> Replicates:
        solutions = solve_batch(
            problem,
            lambda chosen: shared_rows._replace(data=data_sets[chosen]),
            len(data_sets),
            data_sets.shape[1],
            data_sets.dtype,
        )
        return Replicates(solutions.coefficients, solutions.status)

    return refit


def _rosenblatt_kernel(likelihood: CopulaLikelihood, predictors: Array, u: Array) -> Array:
    """Return the Rosenblatt transform of points of shape (dim, rows), under the copula that the predictors give."""
    copula = likelihood.family.build(likelihood.in_family_order(list(predictors)), likelihood.dim)
    return operations.rosenblatt(copula, u, False)


def _tested_family(fit: Fit, replicates: int) -> _TestedModel:
    """Return how a single family is fitted again, and how its residuals are found."""
    likelihood, rows = copula_problem(fit)
    rows = _unweighted(rows)
    is_plain_regression = bool(rows.designs) and not (rows.offsets or rows.is_penalised or any(rows.widths[1:]))
    # Intervals repeat, which only a single fit makes use of, and their fused program is slow to compile.
    needs_single_fits = likelihood.intervals or likelihood.has_other_starts
    if is_plain_regression and not needs_single_fits and replicates >= _FEWEST_BATCHED_REPLICATES:
        refit = _refit_in_batches(likelihood, rows)
    else:
        refit = refit_one_by_one(likelihood, rows, fitted(fit).coefficients if fit.converged else None)

    def residuals(predictors: np.ndarray, u: np.ndarray) -> AnyArray:
        return map_rows(_rosenblatt_kernel, (likelihood,), (predictors, u), 2 * likelihood.cost)

    return _TestedModel(rows, refit, residuals)


def _tested_vine(fit: VineFit) -> _TestedModel:
    """Return how a vine is fitted again, with its trees and families held, and how its residuals are found."""
    likelihood, rows = vine_problem(fit)
    rows = _unweighted(rows)
    terms = fitted(fit).terms
    estimate = VineEstimate.of(likelihood, rows, fitted(fit).coefficients)._replace(is_joint=fit.method == "ml")

    def refit(data_sets: np.ndarray) -> Replicates:
        return refit_each(lambda index: estimate.refit(rows._replace(data=data_sets[index])).whole, len(data_sets))

    def residuals(predictors: np.ndarray, u: np.ndarray) -> AnyArray:
        parameters = [term.link.value(eta) for term, eta in zip(terms, predictors, strict=True)]
        return copula_of(fit, parameters).rosenblatt(u.T).T

    return _TestedModel(rows, refit, residuals)


def _rank_order(data: np.ndarray, dim: int, generator: np.random.Generator) -> np.ndarray:
    """Return each variable's rows from the least to the greatest, at random within ties and intervals.

    ``data`` has shape (..., rows, columns), and holds logits. With intervals it has more than ``dim`` columns, and
    starts with those of the two limits. The result has shape (..., rows, dim).
    """
    if data.shape[-1] > dim:
        limits = np.exp(-np.logaddexp(0.0, -data[..., : 2 * dim]))
        data = spread_within(limits[..., :dim], limits[..., dim:], generator)
    variables = np.arange(dim)
    # Sorting shuffled rows breaks their ties at random.
    shuffles = np.column_stack([generator.permutation(data.shape[-2]) for _ in variables])
    return shuffles[np.argsort(data[..., shuffles, variables], axis=-2), variables]


def _rank_scheme(fit: Fit | VineFit, model: _TestedModel) -> BootstrapScheme:
    """Return the bootstrap in which the copula gives only the ranks, and the values are the observed ones."""
    rows = repeated_rows(fitted(fit).training("This").weights)
    n = len(rows)
    dim = fit.dim
    observed = model.rows.data

    def simulate(key: Array, generator: np.random.Generator, count: int) -> np.ndarray:
        copula = copula_of(fit, values_at(fit, np.tile(rows, count)))
        draws = np.asarray(copula.sample(key, count * n)).reshape(count, -1, dim)
        # Each draw is replaced by the value of the observed row that has its rank.
        source_rows = np.empty(draws.shape, np.int64)
        np.put_along_axis(source_rows, np.argsort(draws, axis=1), _rank_order(observed, dim, generator)[None], axis=1)
        # The term that narrow intervals add to a row moves no estimate, so it may go with any column.
        columns = np.arange(observed.shape[1])
        return observed[source_rows[..., columns % dim], columns]

    def statistics(data_sets: np.ndarray, predictors: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        u = np.empty((*data_sets.shape[:2], dim), predictors.dtype)
        scaled_ranks = np.arange(1, n + 1)[None, :, None] / (n + 1)
        np.put_along_axis(u, _rank_order(data_sets, dim, generator), scaled_ranks, axis=1)
        residuals = np.asarray(model.residuals(predictors, u.reshape(-1, dim).T))
        by_data_set = list(residuals.T.reshape(len(data_sets), -1, dim))
        return np.array(list(in_threads(distance_from_independence, by_data_set)))

    return BootstrapScheme(model.rows, model.refit, simulate, statistics)


def _truncated_gof(fit: JointFit, resampling: Resampling) -> Verdict:
    """Test a truncated joint model whole. Ranks say nothing of a ground-up copula, so raw values are simulated."""
    replicates, seed = checked_replicates_and_seed(resampling)
    sample = fitted(fit).training("This")
    if np.any(sample.weights != 1):
        raise ValueError("The test of a truncated model draws each row once, so repeat the rows instead of weights.")
    if not np.isfinite(fit.loglik):
        raise ValueError("The fit failed, so there is no model to test.")
    assert sample.truncated is not None
    columns = list(zip(sample.values.T, sample.flags.T, sample.truncated.T, strict=True))
    generator = np.random.default_rng(seed)
    observed = distance_from_independence(rosenblatt_residuals(fit, seed))

    exceeding = 0
    statuses = []
    with progress_bar(replicates, "Bootstrap", resampling.progress) as bar:
        for index in range(replicates):
            draws = fit.simulate(fold_in(as_key(seed), index), len(sample.values), truncated=True)
            limits = np.column_stack(
                [draw_limits(y, censored, bounds, generator, 1)[0] for y, censored, bounds in columns]
            )
            refit = fitted_again(fit, np.minimum(draws, limits), draws >= limits)
            if found_optimum(refit):
                exceeding += distance_from_independence(rosenblatt_residuals(refit, seed + 1 + index)) >= observed
            statuses.append(refit.status.code)
            bar.update()
    p_value, note = p_values_and_note(exceeding, np.array(statuses))
    hypothesis = f"Hypothesis: above the bounds, the copula is {fit.family} and the margins are the fitted laws."
    return Verdict(_TITLE, observed, float(p_value), notes=(hypothesis, note))


def copula_gof(fit: FitWithCopula, replicates: int = 1000, seed: KeyLike = 0, progress: bool | None = None) -> Verdict:
    """Test whether the fitted family could have produced the data, by parametric bootstrap.

    The statistic is the Cramer-von Mises distance of the ranks' Rosenblatt residuals from independence. In each
    simulated column, the row of a given rank takes the observed value or interval of that rank, so that
    replicates share the data's margins, ties and intervals. A truncated joint model is tested whole, margins and all.

    Args:
        fit: The result of ``fit``, ``fit_vine`` or ``fit_joint``. A vine keeps its trees and families.
        replicates: The number of data sets to simulate and fit.
        seed: The seed of the simulation, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The statistic and its p-value, with a note that accounts for every replicate.

    Raises:
        TypeError: If ``fit`` has no copula.
        ValueError: If the fit failed, was loaded from a file, or has weights that are not whole numbers. A truncated
            model must have no weights.
    """
    copula_fit = as_copula_fit(fit)
    warn_of_clusters("copula_gof", "Test one row of each cluster.", copula_fit)
    resampling = Resampling(replicates, seed, progress)
    if isinstance(fit, JointFit) and fit.truncated:
        return _truncated_gof(fit, resampling)
    if isinstance(copula_fit, VineFit):
        model = _tested_vine(copula_fit)
        name = "this vine"
    else:
        model = _tested_family(copula_fit, replicates)
        name = copula_fit.family
    scheme = _rank_scheme(copula_fit, model)
    statistic, p_value, note = bootstrap_p_values(scheme, fitted(copula_fit).coefficients, resampling)
    return Verdict(_TITLE, float(statistic), float(p_value), notes=(f"Hypothesis: the copula is {name}.", note))
