"""This module holds the likelihood-ratio test and the Wald test, of a model against a special case of itself.

Given only a copula regression, both test whether its dependence is constant.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base._checks import FINITE, checked, one_of
from ..base._types import Numbers
from ..formulas._design import Design
from ..inference._fit_copula import fit_sample
from ..likelihoods._units import constant_direction
from ..results._copula import copula_problem
from ..results._effects import chi_squared_tail, wald_statistic, wald_tail
from ..results._estimates import COVARIANCES, Estimates, fitted, precise_params
from ..results._sample import Term, is_fixed, term_slices
from ..results._smoothing import leading_contrasts
from ..results._summary import student_notes
from ..results._vine import VineFit
from ._arguments import as_copula_fit, clusters_of, warn_of_clusters, warn_of_weight_scale_in_test
from ._tests import Verdict, require_same_data

# A matrix with a column for each parameter, a pandas object labelled by parameter, or the names of parameters.
RestrictionLike: TypeAlias = Numbers | str | Sequence[str]

_CONSTANT_DEPENDENCE = "dependence does not vary with the covariates"
# The larger model's log-likelihood may fall short of the smaller one's by this much, as neither optimum is exact.
_LOGLIK_SLACK = 1e-4
# The columns of the restrictions are scaled to a largest entry of 1. This keeps a column of zeros from giving NaN.
_LEAST_COLUMN_SCALE = 1e-300
_NEGLIGIBLE_COEFFICIENT = 1e-9  # A column with less than this in the direction of a constant has no part in it.


class _Regression(NamedTuple):
    """This is a parameter that has covariates: its term, their design, and where its coefficients lie among all."""

    term: Term
    design: Design
    coefficients: slice


def _chi_squared_verdict(name: str, statistic: float, df: float, *notes: str) -> Verdict:
    """Return the result of a test whose statistic is chi-squared under the hypothesis."""
    return Verdict(name, statistic, chi_squared_tail(statistic, df), df, notes)


def _unpenalised_width(term: Term) -> int:
    """Return the number of a term's columns that come before its smooths."""
    if term.design and term.design.smooths:
        _, first_smooth_columns = term.design.smooths[0]
        return first_smooth_columns.start
    return term.width


def _constant_direction(fit: Estimates, term: Term) -> np.ndarray | None:
    """Return the coefficients of the unpenalised columns that give a predictor of 1 in every row, if there are any."""
    width = _unpenalised_width(term)
    if width == 0:
        return None
    return constant_direction(fitted(fit).training("This test").covariates[term.name][:, :width])


def _fixes_level_or_variation(fit: Estimates, term: Term) -> bool:
    """Tell whether a predictor's fixed coefficients keep it from being any constant."""
    if not term.fixed:
        return False
    if term.fixed_values[term.is_fixed].any():
        return True
    direction = _constant_direction(fit, term)
    if direction is None:
        return False
    return bool(np.any(np.abs(direction[term.is_fixed[: len(direction)]]) > _NEGLIGIBLE_COEFFICIENT))


def _free_count(fit: Estimates) -> int:
    """Return the number of a fit's coefficients that are not fixed."""
    return len(fit.params) - len(fit.fixed)


def _regressions(fit: Estimates) -> list[_Regression]:
    """Return the parameters of a copula that have covariates, and refuse a fit whose constancy cannot be tested."""
    terms = fitted(fit).terms
    regressions = [
        _Regression(term, term.design, coefficients)
        for term, coefficients in zip(terms, term_slices(terms), strict=True)
        if term.design
    ]
    if not regressions:
        raise ValueError(
            "The fit has no covariates, so there is no variation in dependence to test. "
            "Give a hypothesis, or a second model."
        )
    regressed_terms = [regression.term for regression in regressions]
    offsets = fitted(fit).training("Testing for constant dependence").offsets
    if any(term.name in offsets for term in regressed_terms):
        raise ValueError(
            "With an offset, dependence varies whatever the coefficients. Give a hypothesis, or a second model."
        )
    if any(_fixes_level_or_variation(fit, term) for term in regressed_terms):
        raise ValueError(
            "With an intercept that is fixed, or a slope that is fixed away from 0, constant dependence is not a "
            "special case. Give a hypothesis, or a second model."
        )
    if all(np.sum(~term.is_fixed) == 1 and _constant_direction(fit, term) is not None for term in regressed_terms):
        raise ValueError("The fit's only free covariate is a constant, so there is no variation in dependence to test.")
    return regressions


def _designs(fit: Estimates) -> list[Design]:
    """Return the design of each parameter that has covariates."""
    return [term.design for term in fitted(fit).terms if term.design]


def _has_smooths(fit: Estimates) -> bool:
    """Return whether any parameter has a penalised term."""
    return any(design.smooths for design in _designs(fit))


def _test_df(fit: Estimates) -> float:
    """Return the edf, raised to what the smooths would add to twice the log-likelihood if they fitted noise alone."""
    return fit.edf + sum(smooth.test_df - smooth.edf for design in _designs(fit) for smooth in design.fits)


def _against_constant_dependence(fit: Estimates) -> tuple[Estimates, Estimates, float]:
    """Return a copula regression, the same family fitted without covariates, and the gain in log-likelihood."""
    regression = as_copula_fit(fit)
    if any(_constant_direction(regression, term) is None for term, _, _ in _regressions(regression)):
        raise ValueError(
            "These covariates cannot form a constant, so constant dependence is not a special case. Add an intercept."
        )
    if isinstance(regression, VineFit):
        raise TypeError("A vine cannot be tested alone. Give a second, smaller fit as other=, or use wald_test.")
    sample = fitted(regression).training("This test")
    likelihood, _ = copula_problem(regression)
    constant = fit_sample(likelihood.family, sample.with_covariates({}))
    # A joint model's loglik includes its margins, which the refitted copula's does not, so the rows are compared.
    gain = float((regression.row_logliks() - constant.row_logliks()) @ sample.weights)
    return regression, constant, gain


def _require_nested(larger: Estimates, smaller: Estimates, gain: float, df: float) -> None:
    """Refuse two fits whose sizes and log-likelihoods show that neither is a special case of the other."""
    slack = _LOGLIK_SLACK
    if _has_smooths(smaller):
        # Where both choose their smoothing, the larger may choose more, and so fit a little worse.
        slack += 0.5 * _test_df(smaller)
    for name, value in larger.fixed.items():
        if name in smaller.names and smaller.fixed.get(name) != value:
            raise ValueError(
                f"The models are not nested, as only the larger holds {name} at {value:g}. Use vuong_test."
            )
    has_same_size = _free_count(larger) == _free_count(smaller)
    fits_as_well = gain > -slack
    has_fewer_df = df < -0.5 and not _has_smooths(smaller)
    if has_same_size or not fits_as_well or has_fewer_df:
        raise ValueError(
            "The models are not nested: one must have more parameters, and a likelihood at least as high. "
            "Use vuong_test."
        )


def likelihood_ratio_test(fit: Estimates, other: Estimates | None = None) -> Verdict:
    """Test the smaller of two nested fits against the larger; or one copula regression against constant dependence.

    The chi-squared law takes the margins as known, and needs the smaller model inside the larger one's range. With
    smooths it is an approximation, on the difference in effective degrees of freedom, corrected for the bias.

    Args:
        fit: A fitted model.
        other: A fit of the same kind to the same data, with more or fewer free parameters, as by ``fixed``. By
            default it is the family of ``fit`` without covariates.

    Returns:
        Twice the gain in log-likelihood, with its degrees of freedom and its p-value.

    Raises:
        TypeError: If the two fits are of different kinds, or a single one is a vine or has no copula.
        ValueError: If the fits have different data or are plainly not nested, or if constant dependence is not a
            special case of a single one.
    """
    if other is None:
        hypothesis = _CONSTANT_DEPENDENCE
        larger, smaller, gain = _against_constant_dependence(fit)
    else:
        hypothesis = "the smaller model holds"
        require_same_data(fit, other)
        smaller, larger = sorted((fit, other), key=_free_count)
        gain = larger.loglik - smaller.loglik
    df = _test_df(larger) - _test_df(smaller)
    _require_nested(larger, smaller, gain, df)

    notes = [f"Hypothesis: {hypothesis}."]
    if _has_smooths(larger) or _has_smooths(smaller):
        df = max(df, 1.0)  # A term that has shrunk away would otherwise make any gain significant.
        notes.append(f"Approximate, as the data chose the smoothing: edf {larger.edf:.2f} against {smaller.edf:.2f}.")
        notes.append("For curves it rejects about twice as often as it should; term_tests() keeps its level better.")
    warn_of_clusters("likelihood_ratio_test", "wald_test allows for them.", larger, smaller)
    warn_of_weight_scale_in_test(larger)
    return _chi_squared_verdict("Likelihood-ratio test", max(2.0 * gain, 0.0), df, *notes)


def _constancy_contrasts(fit: Estimates, regression: _Regression) -> np.ndarray:
    """Return combinations of the coefficients, one in each row, that are all 0 if this predictor is constant."""
    term, design, coefficients = regression
    sample = fitted(fit).training("This test")
    cov_root = fitted(fit).cov_root[coefficients]
    contrasts = np.eye(_unpenalised_width(term), term.width)
    is_tested = ~term.is_fixed[: len(contrasts)]  # A fixed coefficient is 0 already.
    direction = _constant_direction(fit, term)
    if direction is not None:
        # A constant may have any level. The best determined coefficient fixes it, and the rest must be in proportion.
        errors = np.where(term.is_fixed, np.inf, fit.se[coefficients])
        pivot = np.argmax(np.abs(direction) / errors[: len(direction)])
        contrasts = contrasts - np.outer(direction / direction[pivot], contrasts[pivot])
        is_tested[pivot] = False
    contrasts = contrasts[is_tested]
    for span in design.spans:
        if span.smooth is not None and not span.smooth.axes:
            raise ValueError(
                f"The random effects {span.label} have no Wald test. Use term_tests(), or likelihood_ratio_test."
            )
        if span.fit is not None:
            if math.isnan(span.fit.df):
                raise ValueError(f"A Wald test needs finite standard errors. {fit.message}")
            basis = sample.covariates[term.name][:, span.columns]
            of_smooth = leading_contrasts(basis, sample.weights, cov_root[span.columns], int(span.fit.df))
            contrasts = np.vstack([contrasts, of_smooth @ np.eye(term.width)[span.columns]])
    return np.asarray(contrasts @ np.eye(len(fit.params))[coefficients])


def _constancy_matrix(fit: Estimates) -> np.ndarray:
    """Return the restrictions under which all of the copula's predictors are constant."""
    copula_fit = as_copula_fit(fit)
    matrix = np.vstack([_constancy_contrasts(copula_fit, regression) for regression in _regressions(copula_fit)])
    # In a joint model, the margins' parameters follow the copula's.
    return np.pad(matrix, ((0, 0), (0, len(fit.params) - matrix.shape[1])))


def _selection_matrix(fit: Estimates, names: Sequence[str]) -> np.ndarray:
    """Return the matrix whose rows pick out the named parameters."""
    for name in names:
        one_of("A parameter's name", name, tuple(fit.names))
    return np.eye(len(fit.params))[[fit.names.index(name) for name in names]]


def _parameter_labels(restriction: RestrictionLike) -> list[str]:
    """Return the parameters that label a pandas object of numbers, or an empty list for anything else."""
    if not hasattr(restriction, "iloc") or np.asarray(restriction).dtype.kind not in "iuf":
        return []
    return [label for label in restriction.axes[-1] if isinstance(label, str)]  # type: ignore[union-attr]


def _restriction_matrix(fit: Estimates, restriction: RestrictionLike | None, value: Numbers) -> tuple[np.ndarray, str]:
    """Return a restriction as a matrix with a column for each parameter, and the hypothesis in words."""
    size = len(fit.params)
    if restriction is None:
        return _constancy_matrix(fit), _CONSTANT_DEPENDENCE
    labels = _parameter_labels(restriction)
    if labels:
        selection = _selection_matrix(fit, labels)
        return np.atleast_2d(checked("restriction", restriction, FINITE)) @ selection, "the restrictions hold"
    if np.asarray(restriction).dtype.kind in "UO":
        names = np.atleast_1d(np.asarray(restriction)).tolist()
        return _selection_matrix(fit, names), f"{', '.join(names)} = {value}"
    matrix = np.atleast_2d(checked("restriction", restriction, FINITE))
    if matrix.shape[1:] != (size,):
        raise ValueError(f"restriction must have {size} columns, one per parameter, but its shape is {matrix.shape}.")
    return matrix, "the restrictions hold"


def wald_test(fit: Estimates, restriction: RestrictionLike | None = None, value: Numbers = 0.0) -> Verdict:
    """Test ``restriction @ params == value`` with the fit's own covariance; by default, that dependence is constant.

    Args:
        fit: A fitted model.
        restriction: A matrix with a column for each parameter, or the names of parameters. A pandas series or frame
            that is labelled by name may leave some out.
        value: What the restrictions equal under the hypothesis: one number, or one for each.

    Returns:
        The chi-squared statistic, with its degrees of freedom and its p-value.

    Raises:
        ValueError: If a name is unknown, the matrix has the wrong shape, the restrictions repeat one another or have
            no finite, regular covariance, or there is no variation in dependence to test.
        TypeError: If there is no restriction, and the fit has no copula.
    """
    matrix, hypothesis = _restriction_matrix(fit, restriction, value)
    if not matrix[:, ~is_fixed(fitted(fit).terms)].any(axis=1).all() and fit.fixed:
        raise ValueError(
            "A restriction is on fixed parameters alone, which have no error to test by. Test the free fit, or give "
            "both fits to likelihood_ratio_test."
        )
    column_scales = np.maximum(np.abs(matrix).max(axis=0), _LEAST_COLUMN_SCALE)
    if np.linalg.matrix_rank(matrix / column_scales) < len(matrix):
        raise ValueError("The restrictions repeat one another. Remove the redundant ones.")
    if not np.isfinite(fitted(fit).errors_of(matrix)).all():
        raise ValueError(f"A Wald test needs finite standard errors. {fit.message}")
    departures = matrix @ precise_params(fit) - checked("value", value, FINITE)
    statistic = wald_statistic(departures, matrix @ fitted(fit).cov_root)
    if math.isnan(statistic):
        raise ValueError(
            "The covariance of these restrictions is singular, as with too few clusters. Test fewer of them."
        )
    if clusters_of(fit) is None:  # A clustered covariance does not depend on the weights' scale.
        warn_of_weight_scale_in_test(fit)
    notes = (f"Hypothesis: {hypothesis}.", f"Covariance: {COVARIANCES[fit.cov_type]}")
    p_value = wald_tail(statistic, len(matrix), fitted(fit).df_of(matrix.any(axis=0)))
    return Verdict("Wald test", statistic, p_value, len(matrix), (*notes, *student_notes(fitted(fit))))
