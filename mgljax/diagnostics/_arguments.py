"""This module reads what the diagnostics and the plots are given: data, a copula, or a fit that holds both."""

from typing import TypeAlias

import numpy as np

from ..base._checks import FINITE, require, warn
from ..base._parametric import batch_shape
from ..base._types import Numbers, TableLike
from ..copulas._copula import Copula
from ..inference._weight_scale import warn_of_weight_scale
from ..models._joint import Joint
from ..results._copula import CopulaFit, Fit, copula_of
from ..results._estimates import Estimates, FitWarning, fitted, parameter_values
from ..results._joint import JointFit
from ..results._margin import MarginFit
from ..results._vine import VineFit
from ..solver._newton import Status
from ..tables._frames import as_matrix

# The result of ``fit``, ``fit_vine`` or ``fit_joint``.
FitWithCopula: TypeAlias = CopulaFit | JointFit
# An array, a data frame or a dict, with a column for each variable.
MatrixLike: TypeAlias = Numbers | TableLike


def as_copula_fit(fit: object) -> Fit | VineFit:
    """Return a fitted copula or vine as it is, and of a joint model the part that is its copula."""
    if isinstance(fit, JointFit):
        return fit.copula_fit
    if not isinstance(fit, Fit | VineFit):
        raise TypeError(
            f"This needs the result of fit, fit_vine or fit_joint, but it was given a {type(fit).__name__}."
        )
    return fit


def require_margin_fit(fit: object) -> None:
    """Refuse anything but a fitted margin."""
    if not isinstance(fit, MarginFit):
        raise TypeError(
            "This needs the result of fit_margin, or one of a joint model's margin_fits, "
            f"but it was given a {type(fit).__name__}."
        )


def as_pair_copula(model: Copula | Joint | FitWithCopula) -> Copula:
    """Return one bivariate copula, which was given as itself, within a ``Joint``, or as a fit without covariates."""
    if isinstance(model, Joint):
        if model.copula is None:
            raise ValueError("This needs one bivariate copula, but the model has a single column.")
        model = model.copula
    copula = model if isinstance(model, Copula) else as_copula_fit(model).copula()
    if copula.dim != 2 or batch_shape(copula) not in ((), (1,)):
        raise ValueError(
            "This needs one bivariate copula, "
            f"but it has dimension {copula.dim} and parameters of shape {batch_shape(copula)}. "
            "For a regression, give fit.copula(X_new) with one row of covariates."
        )
    return copula


def as_pairs(u: MatrixLike) -> np.ndarray:
    """Return two columns of finite numbers as an array of shape (rows, 2)."""
    values = as_matrix("u", u).values
    if values.shape[1] != 2 or not len(values):
        raise ValueError(f"u must have shape (rows, 2), but its shape is {values.shape}. Choose two columns.")
    require("u", values, FINITE)
    return values


def found_optimum(fit: Estimates) -> bool:
    """Return whether a fit ended at its optimum, inside the parameters' range or on its boundary."""
    return fit.status in (Status.CONVERGED, Status.BOUNDARY)


def typical_copula(fit: CopulaFit) -> Copula:
    """Return the fitted copula. Of a regression, return that of the row with the median dependence parameter."""
    medians = [np.quantile(value, 0.5, method="nearest") for value in parameter_values(fit)]
    return copula_of(fit, medians)


def values_at(fit: CopulaFit | MarginFit, rows: np.ndarray) -> list[np.ndarray]:
    """Return each parameter's values at these fitted rows. A constant stays a single number."""
    return [value[rows] if np.ndim(value) else value for value in parameter_values(fit)]


def spread_within(
    lower: np.ndarray | None, upper: np.ndarray, generator: np.random.Generator, *copies: int
) -> np.ndarray:
    """Return uniform points within the intervals, which leaves exact values as they are.

    ``copies`` gives the lengths of leading axes, for several points in each interval. Without ``lower`` there are no
    intervals, and ``upper`` is returned.
    """
    if lower is None:
        return upper
    shares = generator.random((*copies, *upper.shape))
    return np.asarray(upper - (upper - lower) * shares, upper.dtype)


def total_and_error(values: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None) -> tuple[float, float]:
    """Return the weighted sum of a value for each row, and its standard error if rows, or clusters, are independent."""
    total = float(values @ weights)
    deviations = values - total / weights.sum()
    if clusters is None:
        variance = deviations**2 @ weights
    else:
        variance = np.sum(np.bincount(clusters, deviations * weights) ** 2)
    return total, float(np.sqrt(variance))


def clusters_of(*fits: Estimates) -> np.ndarray | None:
    """Return each row's cluster, from the first of the fits that has clusters, or else None."""
    for fit in fits:
        sample = fitted(fit).sample
        if sample is not None and sample.clusters is not None:
            return sample.clusters
    return None


def warn_of_clusters(test: str, remedy: str, *fits: Estimates) -> None:
    """Warn if any of the fits has clusters, for which the named test does not allow."""
    if clusters_of(*fits) is not None:
        message = f"{test} takes the rows as independent, so with clusters its p-value may be too small. {remedy}"
        warn(message, FitWarning)


def warn_of_weight_scale_in_test(fit: Estimates) -> None:
    """Warn if the fit's weights have a suspect scale. A saved model no longer holds them."""
    sample = fitted(fit).sample
    if sample is not None:
        warn_of_weight_scale(sample.weights, ["this test's p-value"])


def repeated_rows(weights: np.ndarray) -> np.ndarray:
    """Return each row's index as often as its weight says, and refuse weights that are not whole."""
    if np.any(weights != np.floor(weights)):
        raise ValueError("This diagnostic counts rows, so the fit's weights must be whole numbers.")
    return np.repeat(np.arange(len(weights)), weights.astype(np.int64))
