"""A margin's goodness of fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, checked
from ..inference._bootstrap import Resampling
from ..inference._margin_fit import MarginFit, censoring_flags
from ..inference._margin_model import MarginModel
from ..inference._two_step import margin_limits
from ..runtime._batching import map_rows
from ._arguments import repeated_rows, require_margin_fit, values_at
from ._parametric_bootstrap import Scheme, bootstrap_p_values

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
    below, above = _log_tails(margin_limits(*fit._problem())[0], np.random.default_rng(seed))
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


def _limits(model: MarginModel, predictors: Array, data: Array) -> Array:
    return model.limits(list(predictors), data)[0]


def margin_gof(fit: MarginFit, replicates: int = 1000, seed: int = 0, progress: bool | None = None) -> "pd.DataFrame":
    """The Kolmogorov-Smirnov, Anderson-Darling and Cramer-von Mises statistics, with parametric-bootstrap p-values.

    Counts and censored values are spread at random within their step of the cdf, in the data and the replicates alike.
    """
    import pandas as pd

    require_margin_fit(fit)
    problem, coefficients, parts = fit._problem()
    rows, model = repeated_rows(fit._sample.weights), problem.model
    data = parts[0][rows]

    def simulate(key: Array, generator: np.random.Generator, count: int) -> np.ndarray:
        margin = fit._law.build(values_at(fit, np.tile(rows, count)))
        y = np.asarray(margin.sample(key, count * len(rows))).reshape(count, -1)
        if data.shape[1] == 1:
            return y[..., None]
        limits = _draw_limits(data[:, 0], data[:, 1] > 0, generator, count)
        return np.stack([np.minimum(y, limits), y >= limits], axis=-1)

    def statistics(data: np.ndarray, predictors: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        limits = map_rows(
            _limits, (model,), (predictors, data.reshape(-1, data.shape[2]).T.astype(predictors.dtype)), model.cost
        )
        return _distances(*_log_tails(np.asarray(limits), generator).reshape(2, len(data), -1))

    scheme = Scheme(
        problem,
        [part[rows] for part in parts[1:-1]],
        len(rows),
        simulate,
        statistics,
        coefficients if fit.converged else None,
    )
    observed, p_values, note = bootstrap_p_values(scheme, data, coefficients, Resampling(replicates, seed, progress))
    return pd.DataFrame(
        {"statistic": observed, "p_value": p_values, "bootstrap": note}, pd.Index(["KS", "AD", "CvM"], name="test")
    )


def _plain_sample(fit: MarginFit) -> np.ndarray:
    require_margin_fit(fit)
    sample = fit._training("Comparing quantiles")
    if any(term.design for term in fit._terms) or censoring_flags(sample.responses).any():
        raise ValueError("With covariates or censoring the data have no quantiles to compare. Use quantile_residuals.")
    return np.asarray(sample.responses["y"].values[repeated_rows(sample.weights), 0])


def quantile_pairs(fit: MarginFit) -> tuple[np.ndarray, np.ndarray]:
    """The model's quantiles at (i - 1/2) / n and the ordered data, as logs; of 1 + y where there are counts."""
    y = np.sort(_plain_sample(fit))
    quantiles, scale = (
        np.asarray(fit.margin().quantile((np.arange(len(y)) + 0.5) / len(y))),
        np.log1p if fit._law.has_counts else np.log,
    )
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
