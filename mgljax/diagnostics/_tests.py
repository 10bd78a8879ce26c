"""Tests between nested and between rival models."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base._checks import FINITE, checked, one_of
from ..base._display import Summarised, Summary
from ..inference._copula import fit_sample
from ..likelihoods._units import constant_direction
from ..results._copula import copula_problem
from ..results._estimates import COVARIANCES, Estimates, fitted, precise_params
from ._arguments import as_copula_fit

_CONSTANT = "dependence does not vary with the covariates"


@dataclass(frozen=True, repr=False)
class Verdict(Summarised):
    """The result of a test. ``df`` is None where the statistic is not chi-squared."""

    name: str
    statistic: float
    p_value: float
    df: int | None = None
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """The statistic and p-value, with the hypothesis in words."""
        row = ["", self.statistic, "-" if self.df is None else str(self.df), self.p_value]
        return Summary.of(self.name, ["", "statistic", "df", "p-value"], [row], self.notes)


def _chi_squared(name: str, statistic: float, df: int, *notes: str) -> Verdict:
    from scipy.special import chdtrc

    return Verdict(name, statistic, float(chdtrc(df, statistic)), df, notes)


def _require_same_data(first: Any, second: Any) -> None:
    if not (isinstance(first, Estimates) and type(first) is type(second)):
        raise TypeError(
            "The two models must be fits of one kind, "
            f"but they are a {type(first).__name__} and a {type(second).__name__}."
        )
    same = first.n == second.n
    samples = [fitted(first).sample, fitted(second).sample]
    if same and all(one is not None for one in samples):
        own, other = ([one.weights, one.values, one.lower, one.flags] for one in samples if one is not None)
        same = all(np.array_equal(mine, theirs) for mine, theirs in zip(own, other, strict=True))  # type: ignore[arg-type]
    if not same:
        raise ValueError("The two models must be fitted to the same data, with the same weights.")


def _constant_direction(fit: Any) -> np.ndarray | None:
    """The coefficients that give a predictor of 1 in every row, if there are any."""
    if fitted(fit).terms[0].design is None:
        raise ValueError(
            "The fit has no covariates, so there is no variation in dependence to test. "
            "Give a hypothesis, or a second model."
        )
    X = fitted(fit).training("Testing for constant dependence").covariates[fitted(fit).terms[0].name]
    if (direction := constant_direction(X)) is None:
        return None
    if X.shape[1] == 1:
        raise ValueError("The fit's only covariate is a constant, so there is no variation in dependence to test.")
    return direction


def likelihood_ratio_test(fit: Any, other: Any = None) -> Verdict:
    """Test the smaller of two nested fits against the larger; or one copula regression against constant dependence.

    The chi-squared law takes the margins as known, and needs the smaller model inside the larger one's range.
    """
    hypothesis = "the smaller model holds"
    if other is None:
        fit, hypothesis = as_copula_fit(fit), _CONSTANT
        if _constant_direction(fit) is None:
            raise ValueError(
                "These covariates cannot form a constant, so constant dependence is not a special case. "
                "Add an intercept."
            )
        sample = fitted(fit).training("This test")
        other = fit_sample(copula_problem(fit)[0].family, sample.without_covariates())
        # A joint model's loglik includes its margins, which the refitted copula's does not.
        gain = float((fit.row_logliks() - other.row_logliks()) @ sample.weights)
    else:
        _require_same_data(fit, other)
        other, fit = sorted((fit, other), key=lambda model: len(model.params))
        gain = fit.loglik - other.loglik
    df = len(fit.params) - len(other.params)
    if df == 0 or not gain > -1e-4:
        raise ValueError(
            "The models are not nested: one must have more parameters, and a likelihood at least as high. "
            "Use vuong_test."
        )
    return _chi_squared("Likelihood-ratio test", max(2.0 * gain, 0.0), df, f"Hypothesis: {hypothesis}.")


def _labels(restriction: Any) -> list[str]:
    """The parameters that a pandas object names."""
    return [label for label in restriction.axes[-1] if isinstance(label, str)]


def wald_test(fit: Any, restriction: Any = None, value: Any = 0.0) -> Verdict:
    """Test ``restriction @ params == value`` with the fit's own covariance; by default, that dependence is constant.

    ``restriction`` is a matrix with one column per parameter, or the names of parameters.
    """
    size, hypothesis = len(fit.params), "the restrictions hold"
    if restriction is None:
        direction, width, hypothesis = _constant_direction(as_copula_fit(fit)), fitted(fit).terms[0].width, _CONSTANT
        matrix = np.eye(width, size)
        if direction is not None:
            pivot = np.argmax(np.abs(direction) / fit.se[:width])
            matrix = np.delete(matrix - np.outer(direction / direction[pivot], matrix[pivot]), pivot, axis=0)
    elif (
        hasattr(restriction, "iloc")
        and np.asarray(restriction).dtype.kind in "iuf"
        and (labels := _labels(restriction))
    ):
        for name in labels:
            one_of("A parameter's name", name, tuple(fit.names))
        matrix = (
            np.atleast_2d(checked("restriction", restriction, FINITE)) @ np.eye(size)[[*map(fit.names.index, labels)]]
        )
    elif np.asarray(restriction).dtype.kind in "UO":
        names = np.atleast_1d(restriction).tolist()
        for name in names:
            one_of("A parameter's name", name, tuple(fit.names))
        matrix, hypothesis = np.eye(size)[[fit.names.index(name) for name in names]], f"{', '.join(names)} = {value}"
    else:
        matrix = np.atleast_2d(checked("restriction", restriction, FINITE))
        if matrix.shape[1:] != (size,):
            raise ValueError(
                f"restriction must have {size} columns, one per parameter, but its shape is {matrix.shape}."
            )
    if np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)) < len(matrix):
        raise ValueError("The restrictions repeat one another. Remove the redundant ones.")
    if not np.isfinite(fit.se[matrix.any(axis=0)]).all():
        raise ValueError(f"A Wald test needs finite standard errors. {fit.message}")
    gap, errors = matrix @ precise_params(fit) - checked("value", value, FINITE), fitted(fit).errors_of(matrix)
    # From the covariance's root, as the covariance itself squares the condition of the covariates.
    triangle = np.linalg.qr((matrix @ fitted(fit).cov_root).T / errors, mode="r")
    statistic = float(np.sum(np.linalg.solve(triangle.T, gap / errors) ** 2))
    return _chi_squared(
        "Wald test", statistic, len(matrix), f"Hypothesis: {hypothesis}.", f"Covariance: {COVARIANCES[fit.cov_type]}"
    )


def _row_advantages(first: Any, second: Any, correction: str) -> tuple[np.ndarray, np.ndarray]:
    one_of("correction", correction, ("none", "aic", "bic"))
    _require_same_data(first, second)
    advantages, weights = first.row_logliks() - second.row_logliks(), fitted(first).training("This test").weights
    if np.ptp(advantages) < 1e-10:
        raise ValueError("The two models give every row the same likelihood, so there is nothing to choose between.")
    penalty = {"none": 0.0, "aic": 1.0, "bic": 0.5 * math.log(first.n)}[correction] * (
        len(first.params) - len(second.params)
    )
    return advantages[weights > 0] - penalty / first.n, weights[weights > 0]


def vuong_test(first: Any, second: Any, correction: str = "none") -> Verdict:
    """Vuong's test of two rival fits. A positive statistic favours the first.

    ``correction`` penalises parameters: "none", "aic" or "bic".
    """
    advantages, weights = _row_advantages(first, second, correction)
    mean = np.average(advantages, weights=weights)
    statistic = float(mean * math.sqrt(first.n / np.average((advantages - mean) ** 2, weights=weights)))
    note = (
        "Hypothesis: both are equally close to the truth. "
        f"The data lean to the {'first' if statistic > 0 else 'second'}."
    )
    return Verdict("Vuong test", statistic, math.erfc(abs(statistic) / math.sqrt(2.0)), notes=(note,))


def clarke_test(first: Any, second: Any, correction: str = "none") -> Verdict:
    """Clarke's sign test of two rival fits. The statistic counts the rows that favour the first."""
    from scipy.special import betainc

    advantages, weights = _row_advantages(first, second, correction)
    wins, losses = float(weights[advantages > 0].sum()), float(weights[advantages < 0].sum())
    p_value = min(1.0, 2.0 * float(betainc(max(wins, losses), min(wins, losses) + 1.0, 0.5)))
    return Verdict(
        "Clarke test",
        wins,
        p_value,
        notes=(f"Hypothesis: each is better in half the rows. The first is in {wins:,g} of {wins + losses:,g}.",),
    )
