"""A fitted margin's mean at new rows, with its band by the delta method."""

from typing import Any

import numpy as np

from ..margins._law import Law
from ..margins._lower_end import LeftTruncated
from ..runtime._rows import one_off
from ..tables._frames import as_frame, is_tabular
from ._estimates import Band, Estimates, normal_score
from ._prediction import Predictors

_STEP = 1e-3  # in standard errors of a predictor


def _mean(law: Law, predictors: Any, bounds: np.ndarray | None) -> np.ndarray:
    margin = law.build([link.value(eta) for link, eta in zip(law.links().values(), predictors, strict=True)])
    with one_off():
        return np.asarray((margin if bounds is None else LeftTruncated(margin, bounds)).mean(), np.float64)


def predict_mean(fit: Estimates, law: Law, new: Any, bounds: np.ndarray | None, level: float | None) -> Any:
    """The band is made on the log scale for a positive law, and on the logit scale for one with an upper end."""
    bounds = bounds if bounds is None or len(bounds) > 1 else bounds[0]
    if level is not None and law.is_empirical:
        raise ValueError("An empirical law's mean has no band from the covariance, which leaves its values out.")
    if not law.links():
        rows = () if new is None else (len(as_frame("X_new", new) if is_tabular(new) else new),)
        return _mean(law, (), bounds) + np.zeros(rows)
    predictors = Predictors(fit, list(law.links()), new)
    etas, mean = predictors.values, _mean(law, predictors.values, bounds)
    if level is None:
        return mean[()]
    if mean.shape != etas.shape[1:]:  # one row of parameters, and several bounds
        etas = predictors.values = np.broadcast_to(etas.reshape(-1, 1), (len(etas), *mean.shape))
    slopes = np.zeros(etas.shape)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for index, direction in enumerate(np.eye(len(etas)).reshape(len(etas), -1, *[1] * mean.ndim)):
            step = _STEP * predictors.errors(np.broadcast_to(direction, etas.shape))
            # A parameter on its boundary is held there, as it is in the covariance.
            step = np.where(np.isfinite(step), step, 0.0)
            up, down = (_mean(law, etas + sign * step * direction, bounds) for sign in (1.0, -1.0))
            slopes[index] = np.where(step > 0, (up - down) / (2.0 * step), 0.0)
        is_known = np.isfinite(mean + slopes.sum(axis=0))
        reach = np.where(is_known, normal_score(level) * predictors.errors(np.where(is_known, slopes, 0.0)), np.inf)
        if law.lowest < 0:
            return Band(mean[()], np.where(is_known, mean - reach, -np.inf)[()], (mean + reach)[()])
        room = 1.0 - mean / law.highest
        factor = np.exp(reach / (mean * room))
        lower, upper = (mean / (room * own + 1.0 - room) for own in (factor, 1.0 / factor))
        return Band(mean[()], np.where(is_known, lower, 0.0)[()], np.where(is_known, upper, np.inf)[()])
