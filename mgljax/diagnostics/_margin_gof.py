"""A margin's goodness of fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, checked
from ..likelihoods._units import in_typical_unit
from ..results._estimates import fitted
from ..results._margin import MarginFit, margin_limits, margin_problem
from ..runtime._rows import one_off
from ..solver._bootstrap import Resampling
from ._arguments import repeated_rows, require_margin_fit, values_at
from ._parametric_bootstrap import Scheme, bootstrap_p_values, one_by_one

if TYPE_CHECKING:
    import pandas as pd


def _log_tails(limits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """log p and log(1 - p) for a uniform p between two logits, which are equal for an exact value."""
    lower, upper = limits[:2].astype(np.float64)
    log_shares = np.log([share := generator.random(lower.shape), 1.0 - share])
    return np.stack(
        [np.logaddexp(*(log_shares - np.logaddexp(0.0, [sign * lower, sign * upper]))) for sign in (-1.0, 1.0)]
    )


def quantile_residuals(fit: MarginFit, seed: int = 0) -> np.ndarray:
    """Normal scores of the fitted cdf at each row, drawn within the cdf's step for counts and censored values."""
    from scipy.special import ndtri_exp

    require_margin_fit(fit)
    below, above = _log_tails(margin_limits(fit), np.random.default_rng(seed))
    return np.asarray(np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above)))


def _distances(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """KS, AD and CvM, from logs of shape (replicates, rows)."""
    below, above = np.sort(below, axis=1), np.sort(above, axis=1)
    rows = below.shape[1]
    middles = (np.arange(rows) + 0.5) / rows
    gaps = np.exp(below) - middles
    return np.stack(
        [
            np.abs(gaps).max(axis=1) + 0.5 / rows,
            -rows - 2.0 * (below + above) @ middles,
            np.sum(gaps**2, axis=1) + 1.0 / (12 * rows),
        ],
        axis=1,
    )


def _draw_limits(y: np.ndarray, censored: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
    """A censored row keeps its limit; another draws one above its value, from the limits' Kaplan-Meier law."""
    limits, ties = np.unique(y[censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), limits, "right") + ties
    survival = np.append(1.0, np.cumprod(1.0 - ties / at_risk))
    levels = survival[np.searchsorted(limits, y, "right")] * generator.random((count, len(y)))
    return np.where(censored, y, np.append(limits, np.inf)[np.searchsorted(-survival[1:], -levels)])


def margin_gof(fit: MarginFit, replicates: int = 1000, seed: int = 0, progress: bool | None = None) -> "pd.DataFrame":
    """The Kolmogorov-Smirnov, Anderson-Darling and Cramer-von Mises statistics, with parametric-bootstrap p-values.

    Counts and censored values are spread at random within their step of the cdf, in the data and the replicates alike.
    """
    import pandas as pd

    require_margin_fit(fit)
    likelihood, table = margin_problem(fit)
    rows, coefficients = repeated_rows(table.weights), fitted(fit).coefficients
    table = table.take(rows)._replace(weights=np.ones(len(rows)))
    y, censored = table.data[:, 0], table.data[:, 1] > 0
    likelihood, change = in_typical_unit(likelihood, y, table.designs)
    table, coefficients = table._replace(data=likelihood.table(y, censored)), change.undone(coefficients)

    def simulate(key: Array, generator: np.random.Generator, count: int) -> np.ndarray:
        margin = likelihood.law.build(values_at(fit, np.tile(rows, count)))
        drawn = np.asarray(margin.sample(key, count * len(rows))).reshape(count, -1)
        limits = _draw_limits(y, censored, generator, count) if likelihood.censored else np.inf
        return likelihood.table(np.minimum(drawn, limits), drawn >= limits)

    def statistics(data: np.ndarray, predictors: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        limits = likelihood.limits(list(predictors), data.reshape(-1, data.shape[2]).T)
        return _distances(*_log_tails(limits, generator).reshape(2, len(data), -1))

    scheme = Scheme(table, one_by_one(likelihood, table, coefficients if fit.converged else None), simulate, statistics)
    observed, p_values, note = bootstrap_p_values(scheme, coefficients, Resampling(replicates, seed, progress))
    return pd.DataFrame(
        {"statistic": observed, "p_value": p_values, "bootstrap": note}, pd.Index(["KS", "AD", "CvM"], name="test")
    )


def _plain_sample(fit: MarginFit) -> np.ndarray:
    require_margin_fit(fit)
    sample = fitted(fit).training("Comparing quantiles")
    if any(term.design for term in fitted(fit).terms) or sample.flags.any():
        raise ValueError("With covariates or censoring the data have no quantiles to compare. Use quantile_residuals.")
    return np.asarray(sample.values[repeated_rows(sample.weights), 0])


def quantile_pairs(fit: MarginFit) -> tuple[np.ndarray, np.ndarray]:
    """The model's quantiles at (i - 1/2) / n and the ordered data, as logs; of 1 + y where there are counts."""
    y = np.sort(_plain_sample(fit))
    with one_off():
        quantiles = np.asarray(fit.margin().quantile((np.arange(len(y)) + 0.5) / len(y)))
    scale = np.log1p if margin_problem(fit)[0].law.has_counts else np.log
    return scale(quantiles), scale(y)


def qq_correlation(fit: MarginFit) -> float:
    """The correlation of the model's log quantiles with the data's."""
    return float(np.corrcoef(*quantile_pairs(fit))[0, 1])


def var_table(fit: MarginFit, levels: Any = (0.95, 0.99, 0.998)) -> "pd.DataFrame":
    """The model's value at risk beside the data's interpolated quantile, and their relative difference."""
    import pandas as pd

    at = np.atleast_1d(checked("levels", levels, OPEN_UNIT))
    table = pd.DataFrame(
        {"empirical": np.quantile(_plain_sample(fit), at), "model": np.asarray(fit.margin().value_at_risk(at))},
        pd.Index(at, name="level"),
    )
    return table.assign(relative_difference=table["model"] / table["empirical"] - 1.0)
