"""This module judges a fitted margin by its cdf at each row: the quantile residuals, and the tests of ``margin_gof``.

Unlike the comparisons in ``_quantiles``, these allow for covariates, censoring and bounds that differ between rows.
"""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from ..base._types import KeyLike
from ..likelihoods._units import in_typical_unit, in_units_of
from ..margins._left_truncated import LeftTruncated
from ..results._estimates import fitted
from ..results._margin import MarginFit, is_selected_by_others, law_of, margin_limits, margin_problem
from ..solver._bootstrap import Resampling
from ..solver._maximum_likelihood import solve
from ._arguments import repeated_rows, require_margin_fit, values_at, warn_of_clusters
from ._parametric_bootstrap import BootstrapScheme, bootstrap_p_values, draw_limits, refit_one_by_one

if TYPE_CHECKING:
    import pandas as pd


def _log_tails(limits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return log p and log(1 - p), stacked, for a p that is uniform between each row's two limits.

    The limits are logits, of shape (2, rows), and are equal for an exact value. Both p and 1 - p are weighted means
    of their values at the limits. They are formed in logs, so that neither tail is lost.
    """
    lower, upper = limits[:2].astype(np.float64)
    share = generator.random(lower.shape)
    log_shares = np.log([share, 1.0 - share])
    log_p = np.logaddexp(*(log_shares - np.logaddexp(0.0, [-lower, -upper])))
    log_complement = np.logaddexp(*(log_shares - np.logaddexp(0.0, [lower, upper])))
    return np.stack([log_p, log_complement])


def quantile_residuals(fit: MarginFit, seed: int = 0) -> np.ndarray:
    """Return the normal score of the fitted cdf at each row, which the right model makes standard normal.

    For counts, zeros and limits, the probability is drawn within the cdf's step. For a truncated fit the cdf is that
    of the rows that could have been seen.

    Args:
        fit: The result of ``fit_margin``, or one of a joint model's ``margin_fits``.
        seed: The seed of the draws within steps.

    Returns:
        A residual for each fitted row.

    Raises:
        TypeError: If ``fit`` is not a fitted margin.
        ValueError: If the model was loaded from a file, which does not hold the data.
    """
    from scipy.special import ndtri_exp

    require_margin_fit(fit)
    log_p, log_complement = _log_tails(margin_limits(fit), np.random.default_rng(seed))
    # The score comes from the smaller tail, which has all its digits.
    sign = np.where(log_p < log_complement, 1.0, -1.0)
    return np.asarray(sign * ndtri_exp(np.minimum(log_p, log_complement)))


def _distances_from_uniform(log_p: np.ndarray, log_complement: np.ndarray) -> np.ndarray:
    """Return the KS, AD and CvM statistics, with shape (replicates, 3), from logs of shape (replicates, rows).

    These are the textbook sums over the ordered probabilities p_i and the midpoints (i - 1/2) / n.
    """
    log_p = np.sort(log_p, axis=1)
    # Sorted apart, the complements pair p_i with 1 - p_(n + 1 - i), as Anderson and Darling's sum needs.
    log_complement = np.sort(log_complement, axis=1)
    n = log_p.shape[1]
    midpoints = (np.arange(n) + 0.5) / n
    gaps = np.exp(log_p) - midpoints
    kolmogorov_smirnov = np.abs(gaps).max(axis=1) + 0.5 / n
    anderson_darling = -n - 2.0 * (log_p + log_complement) @ midpoints
    cramer_von_mises = np.sum(gaps**2, axis=1) + 1.0 / (12 * n)
    return np.stack([kolmogorov_smirnov, anderson_darling, cramer_von_mises], axis=1)


def _require_testable(fit: MarginFit) -> None:
    """Refuse a margin that is made of the data themselves, or that cannot be fitted again alone."""
    law = law_of(fit)
    if law.is_empirical:
        remedy = "" if law.tail is None else f" To test its tail, fit '{law.tail}' to the values above {law.upper:g}."
        raise ValueError(f"The margin {law} is made of the data's own values, so they cannot test it.{remedy}")
    if is_selected_by_others(fit):
        raise ValueError(
            f"The other columns' bounds also decided which values of {fit.column!r} were seen, so its margin cannot be "
            "fitted again alone. Use quantile_residuals, or copula_gof on the joint model, which tests the margins too."
        )


def margin_gof(
    fit: MarginFit, replicates: int = 1000, seed: KeyLike = 0, progress: bool | None = None
) -> "pd.DataFrame":
    """Test whether the fitted law could have produced the data, by parametric bootstrap.

    Counts, zeros and censored values are spread at random within their step of the cdf, in the data and the replicates
    alike. Replicates keep each row's covariates and bound, and the fit's smoothing.

    Args:
        fit: The result of ``fit_margin``, or one of a joint model's ``margin_fits``.
        replicates: The number of data sets to simulate and fit.
        seed: The seed of the simulation, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        A data frame with a row each for the Kolmogorov-Smirnov ("KS"), Anderson-Darling ("AD") and Cramer-von Mises
        ("CvM") tests. It has the ``statistic``, its ``p_value``, and in ``bootstrap`` an account of the replicates.

    Raises:
        TypeError: If ``fit`` is not a fitted margin.
        ValueError: If the fit failed, was loaded from a file or has weights that are not whole numbers, if the law is
            empirical, or if other columns' bounds decided which rows were seen.
    """
    import pandas as pd

    require_margin_fit(fit)
    likelihood, fitted_rows = margin_problem(fit)
    _require_testable(fit)
    warn_of_clusters("margin_gof", "Test one row of each cluster.", fit)

    sample = fitted(fit).training("This")
    repeated = repeated_rows(fitted_rows.weights)
    y = sample.values[repeated, 0]
    censored = sample.flags[repeated, 0]
    bounds = sample.truncated[repeated, 0] if sample.truncated is not None and likelihood.truncated else None
    rows = fitted_rows.take(repeated)._replace(weights=np.ones(len(repeated)))

    # Replicates are solved in a unit that is typical of the data, as the fit itself was.
    likelihood, unit_change = in_typical_unit(likelihood, y, rows.designs, rows.fixed)
    rows = in_units_of([likelihood], rows._replace(data=likelihood.table(y, censored, bounds)))
    coefficients = unit_change.undone(fitted(fit).coefficients)
    if rows.is_penalised:
        rows = rows.smoothed_as(solve(likelihood, rows, coefficients))

    def simulate(key: Array, generator: np.random.Generator, count: int) -> np.ndarray:
        margin = likelihood.law.build(values_at(fit, np.tile(repeated, count)))
        if bounds is not None:
            margin = LeftTruncated(margin, np.tile(bounds, count))
        draws = np.asarray(margin.sample(key, count * len(repeated))).reshape(count, -1)
        limits = draw_limits(y, censored, bounds, generator, count)
        return likelihood.table(np.minimum(draws, limits), draws >= limits, bounds)

    def statistics(data_sets: np.ndarray, predictors: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        limits = likelihood.seen_limits(list(predictors), data_sets.reshape(-1, data_sets.shape[2]).T)
        log_p, log_complement = _log_tails(limits, generator).reshape(2, len(data_sets), -1)
        return _distances_from_uniform(log_p, log_complement)

    refit = refit_one_by_one(likelihood, rows, coefficients if fit.converged else None)
    scheme = BootstrapScheme(rows, refit, simulate, statistics)
    observed, p_values, note = bootstrap_p_values(scheme, coefficients, Resampling(replicates, seed, progress))
    tests = pd.Index(["KS", "AD", "CvM"], name="test")
    return pd.DataFrame({"statistic": observed, "p_value": p_values, "bootstrap": note}, tests)
