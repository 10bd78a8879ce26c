"""This module predicts a fitted margin's mean at new rows, with a band by the delta method, for ``MarginFit``.

``_prediction`` says what it is for a predictor to be lost or blank.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from ..base._checks import Real, array_library, is_traced
from ..base._types import NewCovariates
from ..margins._law import Law
from ..margins._left_truncated import LeftTruncated
from ..models._sizes import count_rows
from ..runtime._rows import one_off
from ..solver._derivatives import with_slopes
from ._estimates import Band, Estimates, Prediction, fitted
from ._prediction import Predictors, without_blanks

# The mean's slopes are central differences, with this step in standard errors of a predictor.
_STEP = 1e-3
# A predictor that has no standard error takes this step on the link scale.
_LOST_STEP = 1e-3
# These are two link-scale values far from any limit. A smaller relative change of the mean between them is no change.
_ORDINARY_PREDICTORS = (0.5, 1.5)
_ROUNDING = 1e-9


def _mean(law: Law, etas: Real, bounds: Real | None) -> Real:
    """Return the law's mean above any bounds, for link-scale parameters on a first axis."""
    margin = law.build([link.value(eta) for link, eta in zip(law.links().values(), etas, strict=True)])
    with one_off():
        if bounds is not None:
            margin = LeftTruncated(margin, bounds)
        mean = margin.mean()
    return mean if is_traced(mean) else np.asarray(mean, np.float64)


def _lost_inputs(law: Law, predictors: Predictors, bounds: np.ndarray | None) -> np.ndarray:
    """Mark the undetermined predictors on which the mean depends, as it does not on a negative binomial's size.

    The slope cannot tell, since it vanishes at a limit. So the mean is compared at two ordinary values instead.
    """
    is_lost = predictors.undetermined()
    for index in np.flatnonzero(is_lost.reshape(len(is_lost), -1).any(axis=1)):
        means = []
        for ordinary_value in _ORDINARY_PREDICTORS:
            etas = predictors.values.copy()
            etas[index] = ordinary_value
            means.append(_mean(law, etas, bounds))
        with np.errstate(invalid="ignore"):
            is_unchanged = np.abs(means[0] - means[1]) < _ROUNDING * np.abs(means[0])
        is_lost[index] &= ~is_unchanged
    return is_lost


def _slopes(law: Law, predictors: Predictors, bounds: np.ndarray | None, is_lost: np.ndarray) -> np.ndarray:
    """Return the mean's slope in each predictor. It is 0 in one that has no error, or is undetermined but not lost."""
    etas = predictors.values
    is_undetermined = predictors.undetermined()
    slopes = np.zeros(etas.shape)
    for index in range(len(etas)):
        direction = np.zeros(etas.shape)
        direction[index] = 1.0
        step = _STEP * predictors.errors(direction)
        step = np.where(np.isfinite(step), step, 0.0)
        step = np.where(is_undetermined[index], _LOST_STEP * is_lost[index], step)
        above = _mean(law, etas + step * direction, bounds)
        below = _mean(law, etas - step * direction, bounds)
        slopes[index] = np.where(step > 0, (above - below) / (2.0 * step), 0.0)
    return slopes


def _blank_rows(predictors: Predictors, is_lost_input: Real) -> Real:
    """Tell in which rows the mean has no estimate.

    A limit decides it even beside a blank predictor: if a claim has no chance, the mean is 0 whatever its size.
    """
    is_blank = is_lost_input & predictors.blank()
    is_at_limit = is_lost_input & predictors.at_limit()
    return is_blank.any(axis=0) & ~is_at_limit.any(axis=0)


def _limits(law: Law, mean: Real, half_width: Real, has_band: Real) -> tuple[Real, Real]:
    """Return the lower and upper limits of the mean, which are the law's whole range in a row without a band.

    They are symmetric on the log scale for a positive law, and on the logit scale for one with an upper end.
    """
    library = array_library(mean, half_width)
    if law.lowest < 0:
        return library.where(has_band, mean - half_width, -np.inf), mean + half_width
    # Without an upper end, this share is 1, and the logit scale becomes the log scale.
    share_above = 1.0 - mean / law.highest
    odds_ratio = library.exp(half_width / (mean * share_above))
    lower = mean / (share_above * odds_ratio + 1.0 - share_above)
    upper = mean / (share_above * (1.0 / odds_ratio) + 1.0 - share_above)
    return library.where(has_band, lower, 0.0), library.where(has_band, upper, law.highest)


def _band_limits(
    law: Law, predictors: Predictors, bounds: Real | None, mean: Real, slopes: Real, has_band: Real, level: float
) -> tuple[Real, Real]:
    """Return the limits of the mean's band, from its slopes in the predictors."""
    library = array_library(mean)
    half_width = predictors.score(level) * predictors.errors(library.where(has_band, slopes, 0.0))
    centre = mean
    if predictors.is_biased:
        unbiased_mean = _mean(law, predictors.centres(), bounds)
        has_band = has_band & library.isfinite(unbiased_mean)
        centre = library.where(has_band, unbiased_mean, mean)
        if law.lowest >= 0:  # The band of a positive mean keeps its relative width.
            half_width = half_width * centre / mean
    return _limits(law, centre, library.where(has_band, half_width, np.inf), has_band)


def _traced_prediction(
    fit: Estimates, law: Law, predictors: Predictors, bounds: Real | None, mean: Real, level: float | None
) -> Prediction:
    """Return the mean that JAX is tracing, or its band. A constant on its boundary is held there."""
    is_lost = predictors.lost_in_formulas()
    estimate: Real = without_blanks(mean, _blank_rows(predictors, is_lost))
    if level is None:
        return cast(Prediction, estimate)
    if fitted(fit).has_lost_coefficients or fitted(fit).undetermined.sum() > 1:
        raise ValueError(
            "This fit is on a boundary, where the band of a mean is worked out row by row, which JAX cannot trace. "
            "Leave out level, or give concrete covariates outside jit."
        )
    _, slopes = with_slopes(lambda etas: _mean(law, jnp.stack(etas), bounds))(list(jnp.asarray(predictors.values)))
    slopes = jnp.where(predictors.constants_at_limit(), 0.0, slopes)
    has_band = jnp.isfinite(mean + slopes.sum(axis=0)) & slopes.any(axis=0)
    lower, upper = _band_limits(law, predictors, bounds, mean, slopes, has_band, level)
    is_bad = jnp.isnan(mean)
    return Band(estimate, without_blanks(lower, is_bad), without_blanks(upper, is_bad))


def predict_mean(
    fit: Estimates, law: Law, X_new: NewCovariates | None, bounds: Real | None, level: float | None
) -> Prediction:
    """Return the mean at each row, above one bound or one for each row; with a level, as a ``Band``."""
    if bounds is not None and len(bounds) <= 1:
        bounds = bounds[0]
    if level is not None and law.is_empirical:
        raise ValueError("An empirical law's mean has no band from the covariance, which leaves its values out.")
    if not law.links():
        shape = () if X_new is None else (count_rows(X_new),)
        return _mean(law, np.empty(0), bounds) + np.zeros(shape)

    predictors = Predictors(fit, list(law.links()), X_new)
    mean = _mean(law, predictors.values, bounds)
    if level is None and not fitted(fit).has_lost_coefficients:
        return mean[()]
    if mean.shape != predictors.values.shape[1:]:  # There is one row of parameters, and there are several bounds.
        one_row = predictors.values.reshape(-1, 1)
        predictors.values = array_library(one_row).broadcast_to(one_row, (len(predictors.terms), *mean.shape))
    if is_traced(mean):
        return _traced_prediction(fit, law, predictors, bounds, mean, level)
    is_lost = _lost_inputs(law, predictors, bounds)

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        slopes = _slopes(law, predictors, bounds, is_lost)
        # A bootstrap's replicates stop anywhere on a ridge, so their covariance cannot give a band across it.
        may_cancel = is_lost.any() and fit.cov_type != "bootstrap"
        is_on_ridge = predictors.cancel_along_ridge(slopes, is_lost) if may_cancel else np.False_
        # Off a ridge, a constant on its boundary is held there, and a formula's lost predictor opens the band.
        slopes = np.where(is_lost & ~is_on_ridge, 0.0, slopes)
        opens_band = is_lost & ~is_on_ridge & predictors.lost_in_formulas()
        is_blank = _blank_rows(predictors, opens_band)
        predictors.warn_of(opens_band, is_blank, level)
        estimate = without_blanks(mean[()], is_blank)
        if level is None:
            return estimate

        is_all_held = is_lost.any(axis=0) & ~slopes.any(axis=0)  # The band would be a point.
        has_band = np.isfinite(mean + slopes.sum(axis=0)) & ~opens_band.any(axis=0) & ~is_all_held
        lower, upper = _band_limits(law, predictors, bounds, mean, slopes, has_band, level)
        return Band(estimate, lower[()], upper[()])
