"""This module warns where standard errors from the Hessian do not hold, because the law is wrong for the data.

Under the right law the variance of the scores equals the information, so the sandwich agrees with the Hessian. This
compares the two for each coefficient, in the spirit of White's information matrix test (Econometrica 50, 1982). It
costs one more call of the kernel that the fit has used, and none for a sound model without covariates.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ..base._checks import warn
from ..results._estimates import FitWarning
from ..results._sample import Term, coefficient_names, is_constant
from ..solver._covariance import by_coefficient, row_slopes
from ..solver._newton import Status
from ..solver._problem import Estimate, RowLikelihood, Rows
from ..solver._row_pieces import pieces_of
from ._covariance import CovarianceRequest

# This is the test's size, over all coefficients.
_SIGNIFICANCE = 0.005
# With standard errors too small by this factor, a test at 5% rejects a true hypothesis 12% of the time.
_LEAST_FACTOR = 1.25
# Too large an error misleads less, and no test rests on a constant. These must be off by more.
_LEAST_MINOR_FACTOR = 1.4
# Real data seldom have a law's exact shape. So where only some of several constants are off, the summary alone says
# so, up to this factor, at which a 95% interval covers less than three times in four.
_LEAST_GRAVE_FACTOR = 1.75
# A sandwich that rests on fewer rows than this, in effect, is often too small by chance or through leverage.
_LEAST_ROWS_TO_BE_SMALL = 50


def _are_close(ratios: np.ndarray) -> bool:
    """Tell whether no ratio of variances is far enough from 1 to matter. That of a fixed coefficient is NaN."""
    return not np.any(np.abs(np.log(ratios)) > 2 * np.log(_LEAST_FACTOR))


def _is_known_to_agree(estimate: Estimate) -> bool:
    """Tell whether the scores that the search has left already show the sandwich to be close to the Hessian."""
    if estimate.score_products is None:
        return False
    cov = estimate.cov_root @ estimate.cov_root.T
    return _are_close(np.diagonal(cov @ estimate.score_products @ cov) / np.diagonal(cov))


def _variance_ratios(likelihood: RowLikelihood, rows: Rows, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Return each coefficient's sandwich variance over the Hessian's, and the squared relative error of that ratio."""
    weights = rows.weights.astype(np.float64)
    # Whole weights count separate draws. With any others, each row is one draw.
    squared_weights = weights if np.array_equal(weights, np.floor(weights)) else weights**2

    errors = np.linalg.norm(estimate.cov_root, axis=1)
    unit_root = estimate.cov_root / errors[:, None]
    slopes = row_slopes(likelihood, estimate.coefficients, rows)
    ratios = np.zeros(len(errors))
    noise = np.zeros(len(errors))
    for chosen in pieces_of(len(weights)):
        scores = by_coefficient(rows.take(chosen).designs, slopes[:, chosen])
        squared_influences = np.square(unit_root @ (estimate.cov_root.T @ scores))
        ratios += squared_influences @ weights[chosen]
        noise += np.square(squared_influences) @ squared_weights[chosen]
    if estimate.smoothing is not None:  # The Hessian's covariance has the bias of smooths too, which no score shows.
        ratios += np.square(estimate.smoothing.bias_root / errors[:, None]).sum(axis=1)
    return ratios, noise / ratios**2


def _disagreements(ratios: np.ndarray, noise: np.ndarray, terms: Sequence[Term], residual_share: float) -> np.ndarray:
    """Tell which ratios of variances are further from 1 than chance allows, and far enough to matter.

    A ratio is a sum of squares, and is taken to have the gamma law with its relative error. Its cube root is then
    nearly normal (Wilson and Hilferty). A thin level has a large relative error, and so needs a large ratio.
    """
    critical_score = -NormalDist().inv_cdf(_SIGNIFICANCE / len(ratios))
    root_variance = noise / 3**2  # A cube root has a third of the relative error.

    def scores(ratios: np.ndarray) -> np.ndarray:
        return np.asarray((np.cbrt(ratios) - 1 + root_variance) / np.sqrt(root_variance))

    least_factors = np.where(is_constant(terms), _LEAST_MINOR_FACTOR, _LEAST_FACTOR)
    is_larger = (ratios > least_factors**2) & (scores(ratios) > critical_score)
    # Fitted residuals are smaller than the true ones, by the share of the degrees of freedom that the fit has used.
    unshrunk = ratios / residual_share
    is_smaller = (unshrunk < _LEAST_MINOR_FACTOR**-2) & (scores(unshrunk) < -critical_score)
    return np.asarray(is_larger | (is_smaller & (noise < 1 / _LEAST_ROWS_TO_BE_SMALL)))


def _describe(terms: Sequence[Term], ratios: np.ndarray, disagrees: np.ndarray) -> str:
    """Say how far the standard errors are off, for the worst coefficient of a formula if there is one."""
    names = coefficient_names(terms)
    is_regressed = ~is_constant(terms)

    def gravity(index: int) -> tuple[bool, bool, float]:
        return ratios[index] > 1, is_regressed[index], abs(np.log(ratios[index]))

    worst = max(np.flatnonzero(disagrees).tolist(), key=gravity)
    consequence = "too narrow and p-values too small" if ratios[worst] > 1 else "too wide and p-values too large"
    return (
        "The standard errors take the model as right, but the data vary otherwise: the sandwich gives "
        f"{names[worst]} about {np.sqrt(ratios[worst]):.1f} times the Hessian's error, so intervals are {consequence}. "
        'Use cov="sandwich" (--cov sandwich on the command line), or a model that fits better.'
    )


def warn_of_wrong_errors(
    likelihood: RowLikelihood, rows: Rows, terms: Sequence[Term], estimate: Estimate, covariance: CovarianceRequest
) -> tuple[str, ...]:
    """Return a note if default errors from the Hessian clearly disagree with the sandwich, and warn if it matters."""
    has_optimum = estimate.status in (Status.CONVERGED.code, Status.BOUNDARY.code)
    if not (covariance.is_default and covariance.kind == "hessian" and estimate.edf and has_optimum):
        return ()
    # With a constant at its limit the two need not agree, and the fit's own message says that errors do not hold.
    if estimate.undetermined.any() and estimate.undetermined[is_constant(terms)].any():
        return ()
    with np.errstate(all="ignore"):
        if _is_known_to_agree(estimate):
            return ()
        ratios, noise = _variance_ratios(likelihood, rows, estimate)
        if _are_close(ratios):
            return ()
        n = max(float(rows.weights.sum()), int(np.count_nonzero(rows.weights)))
        disagrees = _disagreements(ratios, noise, terms, 1 - estimate.edf / n) & ~estimate.undetermined
    if not disagrees.any():
        return ()
    note = _describe(terms, ratios, disagrees)
    is_minor = is_constant(terms) & (len(terms) > 1) & (ratios < _LEAST_GRAVE_FACTOR**2)
    if not is_minor[disagrees].all():
        warn(note, FitWarning)
    return (note,)
