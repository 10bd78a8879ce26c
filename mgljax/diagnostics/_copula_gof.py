"""A copula's goodness of fit, judged on Rosenblatt residuals."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..copulas import _operations as operations
from ..likelihoods._copula import CopulaLikelihood
from ..results._copula import Fit, copula_of, copula_problem
from ..results._estimates import fitted
from ..runtime._programs import run_compiled
from ..runtime._rows import map_rows, one_off
from ..runtime._threads import in_threads
from ..solver._batches import solve_batch
from ..solver._bootstrap import Replicates, Resampling
from ..solver._problem import Rows
from ._arguments import as_copula_fit, repeated_rows, spread_within, values_at
from ._parametric_bootstrap import Scheme, bootstrap_p_values, one_by_one
from ._tests import Verdict

_CANDIDATES, _SOBOL_POINTS, _WORTH_A_PROGRAM = 64, 2048, 500


def completed_points(fit: Fit, seed: int) -> np.ndarray:
    """The fitted rows, where one with intervals is one of 64 random points within them, chosen by its density."""
    sample = fitted(fit).training("This")
    if sample.lower is None:
        return sample.values
    generator = np.random.default_rng(seed)
    candidates = spread_within(sample.lower, sample.values, generator, _CANDIDATES)
    with one_off():
        scores = np.asarray(fit.copula().logpdf(candidates)) + generator.gumbel(size=candidates.shape[:2])
    return candidates[np.argmax(scores, axis=0), np.arange(len(sample.values))]


def rosenblatt_residuals(fit: Any, seed: int = 0) -> np.ndarray:
    """Each fitted row's Rosenblatt transform, which the right model makes independent and uniform.

    A row with intervals is first completed at random: by one of 64 points within them, chosen by its density.
    """
    fit = as_copula_fit(fit)
    points = completed_points(fit, seed)
    with one_off():
        return np.asarray(fit.copula().rosenblatt(points))


def _in_batches(likelihood: CopulaLikelihood, rows: Rows) -> Callable[[np.ndarray], Replicates]:
    problem, shared = likelihood.table_problem(rows.widths[0]), rows.map(lambda array: array[None])

    def refit(data: np.ndarray) -> Replicates:
        found = solve_batch(problem, lambda own: shared._replace(data=data[own]), len(data), data.shape[1], data.dtype)
        return Replicates(found.coefficients, found.status)

    return refit


def _transform(model: CopulaLikelihood, predictors: Array, u: Array) -> Array:
    copula = model.family.build(model.in_family_order(list(predictors)), model.dim)
    return operations.rosenblatt(copula, u, False)


@cache
def _sobol_points(dim: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dim, rng=0).random(_SOBOL_POINTS).T, np.float32, order="C")


def _counts_below(points: Array, residuals: Array, rows: Array) -> Array:
    def add(index: Array, counts: Array) -> Array:
        block = lax.dynamic_slice_in_dim(residuals, 8 * index, 8)
        for row in block:
            below = points[0] >= row[0]
            for j in range(1, len(points)):
                below &= points[j] >= row[j]
            counts += below
        return counts

    return lax.fori_loop(jnp.int32(0), (rows + 7) // 8, add, jnp.zeros(points.shape[1], jnp.int32))


def distance_from_independence(residuals: np.ndarray) -> float:
    """n times the integral of (empirical cdf - product)^2, on Sobol points, so that its cost is linear in n."""
    (rows, dim), points = residuals.shape, _sobol_points(residuals.shape[1])
    padded = np.full((max(2048, 1 << (rows - 1).bit_length()), dim), np.inf, np.float32)
    padded[:rows] = residuals
    counts = np.asarray(run_compiled(_counts_below, (), points, padded, np.int32(rows)))
    return float(rows * np.mean((counts / rows - points.prod(axis=0, dtype=np.float64)) ** 2))


def copula_gof(fit: Any, replicates: int = 1000, seed: int = 0, progress: bool | None = None) -> Verdict:
    """Test whether the fitted family could have produced the data, by parametric bootstrap.

    The statistic is the Cramer-von Mises distance of the ranks' Rosenblatt residuals from independence. In each
    simulated column, the row of a given rank takes the observed value or interval of that rank, so that
    replicates share the data's margins, ties and intervals.
    """
    fit = as_copula_fit(fit)
    model, table = copula_problem(fit)
    rows, dim, coefficients = repeated_rows(table.weights), fit.dim, fitted(fit).coefficients
    table = table.take(rows)._replace(weights=np.ones(len(rows)))
    data = table.data

    def ordered(data: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Each column's rows from least to greatest, at random within ties and intervals."""
        if data.shape[-1] > dim:
            limits = np.exp(-np.logaddexp(0.0, -data[..., : 2 * dim]))
            data = spread_within(limits[..., :dim], limits[..., dim:], generator)
        shuffles = np.column_stack([generator.permutation(len(rows)) for _ in range(dim)])
        return shuffles[np.argsort(data[..., shuffles, np.arange(dim)], axis=-2), np.arange(dim)]

    def simulate(key: Array, generator: np.random.Generator, count: int) -> np.ndarray:
        copula = copula_of(fit, values_at(fit, np.tile(rows, count)))
        drawn = np.asarray(copula.sample(key, count * len(rows))).reshape(count, -1, dim)
        source = np.empty(drawn.shape, np.int64)
        np.put_along_axis(source, np.argsort(drawn, axis=1), ordered(data, generator)[None], axis=1)
        # The term that narrow intervals add to a row moves no estimate, so it may go with any column.
        columns = np.arange(data.shape[1])
        return data[source[..., columns % dim], columns]

    def statistics(data: np.ndarray, predictors: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        u = np.empty((*data.shape[:2], dim), predictors.dtype)
        np.put_along_axis(
            u, ordered(data, generator), np.arange(1, len(rows) + 1)[None, :, None] / (len(rows) + 1), axis=1
        )
        residuals = np.asarray(map_rows(_transform, (model,), (predictors, u.reshape(-1, dim).T), 2 * model.cost))
        return np.array(list(in_threads(distance_from_independence, list(residuals.T.reshape(len(data), -1, dim)))))

    # Intervals repeat, which only a single fit makes use of, and their fused program is slow to compile.
    is_batched = not model.intervals and replicates >= _WORTH_A_PROGRAM
    start = coefficients if fit.converged else None
    scheme = Scheme(
        table, _in_batches(model, table) if is_batched else one_by_one(model, table, start), simulate, statistics
    )
    statistic, p_value, note = bootstrap_p_values(scheme, coefficients, Resampling(replicates, seed, progress))
    return Verdict(
        "Goodness of fit on Rosenblatt residuals",
        float(statistic),
        float(p_value),
        notes=(f"Hypothesis: the copula is {fit.family}.", note),
    )
