"""Any parameter of a fitted model at new rows, with its band."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base._checks import one_of
from ..tables._frames import as_frame, is_tabular
from ._estimates import Band, Estimates, fitted, normal_score
from ._sample import for_each_parameter, is_by_parameter, term_slices

_STEP = 1e-4  # on the link scale, where a central difference then errs by 1e-9


class Predictors:
    """Some terms of a fit on their link scales, at new rows or by default at the fitted ones."""

    def __init__(self, fit: Estimates, names: list[str], new: Any) -> None:
        whole = fitted(fit)
        everything = {term.name: term for term in whole.terms}
        self.terms, self._fitted = [everything[name] for name in names], whole
        designs = {term.name: term.design for term in self.terms if term.design is not None}
        own = {name: new[name] for name in designs if name in new} if isinstance(new, dict) else {}
        # Only the columns that these terms read are asked for.
        only = replace(whole, terms=tuple(self.terms))
        self._new, self._designs = own if own and is_by_parameter(own, designs) else new, designs
        self._matrices, offsets = only.covariates(self._new)
        self._slices = dict(zip(everything, term_slices(whole.terms), strict=True))
        linear = [
            self._matrices[name] @ whole.coefficients[self._slices[name]] + offsets.get(name, 0.0)
            if name in designs
            else whole.coefficients[self._slices[name]][0]
            for name in names
        ]
        shapes = [np.shape(eta) for eta in linear]
        if not designs and new is not None:
            shapes.append((len(as_frame("X_new", new) if is_tabular(new) else new),))
        elif not designs and whole.sample is not None and any(term.design for term in whole.terms):
            shapes.append(whole.sample.weights.shape)
        self.values = np.stack([np.broadcast_to(eta, np.broadcast_shapes(*shapes)) for eta in linear])

    def errors(self, slopes: np.ndarray) -> np.ndarray:
        """The standard error of a function of the predictors that has these slopes in them, of ``values``' shape."""
        slopes = slopes.reshape(len(self.terms), -1)
        combinations = np.zeros((slopes.shape[1], max(self._slices[term.name].stop for term in self.terms)))
        new, unseen = for_each_parameter(self._new, self._designs), np.zeros(slopes.shape[1])
        for term, slope in zip(self.terms, slopes, strict=True):
            part = self._slices[term.name]
            if term.design is not None:
                combinations[:, part] = slope[:, None] * self._matrices[term.name]
                unseen += slope**2 * term.design.unseen_variance(new[term.name])
            else:  # a constant's covariance is on its natural scale
                eta = term.link.saturate(self._fitted.coefficients[part])
                combinations[:, part] = slope[:, None] / term.link.slope(eta)
        return np.hypot(self._fitted.errors_of(combinations), np.sqrt(unseen)).reshape(self.values.shape[1:])


def _as_band(values: np.ndarray) -> Any:
    return values[0] if len(values) == 1 else Band(values[0], values[1:].min(axis=0), values[1:].max(axis=0))


def _with_limits(centre: np.ndarray, errors: Callable[[], np.ndarray], level: float | None) -> np.ndarray:
    if level is None:
        return centre[None]
    reach = normal_score(level) * errors()
    return np.stack([centre, centre - reach, centre + reach])


def predict_parameter(
    fit: Estimates,
    name: str,
    new: Any,
    level: float | None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Any:
    """Its values, or with a level a ``Band`` made on the link scale, through a monotone function of that scale.

    By default the function is the one to the parameter's natural scale.
    """
    terms = {term.name: term for term in fitted(fit).terms}
    one_of("parameter", name, tuple(terms))
    predictors = Predictors(fit, [name], new)
    linear = _with_limits(predictors.values[0], lambda: predictors.errors(np.ones(predictors.values.shape)), level)
    return _as_band((transform or terms[name].link.natural)(linear))


def predict_correlation(
    fit: Estimates, names: list[str], new: Any, level: float | None, measure: Callable[[np.ndarray], np.ndarray]
) -> Any:
    """A measure in (-1, 1) of several predictors, with a band by the delta method on its atanh.

    ``measure`` takes the predictors on a first axis.
    """
    predictors = Predictors(fit, names, new)
    etas, count = predictors.values, len(names)
    if level is None:
        return measure(etas)
    steps = _STEP * np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
    moved = measure(etas[:, None] + steps.reshape(*steps.shape, *[1] * (etas.ndim - 1)))
    slopes = (moved[1 : 1 + count] - moved[1 + count :]) / (2.0 * _STEP * (1.0 - moved[0] ** 2))
    # A constant on its boundary is held there, as it is in the covariance.
    slices = dict(zip((term.name for term in fitted(fit).terms), term_slices(fitted(fit).terms), strict=True))
    for index, term in enumerate(predictors.terms):
        if term.design is None and fitted(fit).undetermined[slices[term.name]].any():
            slopes[index] = 0.0
    return _as_band(np.tanh(_with_limits(np.arctanh(moved[0]), lambda: predictors.errors(slopes), level)))
