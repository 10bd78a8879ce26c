"""This module predicts any parameter of a fitted model at new rows, with its band. The ``predict`` methods call it.

A predictor is *lost* in a row where it moves along a direction in which the likelihood is flat. It then either runs
to a limit, which is its estimate, or is *blank* and has none. ``solver._directions`` explains both.

JAX may be tracing the covariates, so no array here is changed in place.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base._checks import Real, array_library, is_traced, matrix_product, one_of
from ..base._types import NewCovariates
from ..formulas._design import Design
from ..models._sizes import count_rows
from ..solver._directions import LostDirections, RowTest
from ..special._undefined import blank_rows
from ._estimates import Band, Estimates, Prediction, fitted, student_score, warn_of_lost_rows
from ._sample import designs_of, for_each_parameter, is_by_parameter, term_slices

# A central difference with this step on the link scale errs by about 1e-9.
_STEP = 1e-4
# Moves cancel along a ridge if less than this share of the smallest remains. A ridge is straight only in its limit.
_LEAST_REMAINDER = 1e-3


def _for_designs(X_new: NewCovariates | None, designs: Mapping[str, Design]) -> NewCovariates | None:
    """Cut a dict of covariates by parameter down to these parameters. Any other form stays as it is."""
    if not isinstance(X_new, dict):
        return X_new
    entries = {name: X_new[name] for name in designs if name in X_new}
    return entries if entries and is_by_parameter(entries, designs) else X_new


def _stacked(entries: Sequence[Real], shape: tuple[int, ...]) -> Real:
    """Return the entries on a first axis, each broadcast to the shape."""
    library = array_library(entries)
    return library.stack([library.broadcast_to(entry, shape) for entry in entries])


class Predictors:
    """These are some parameters of a fit on their link scales, at new rows or by default at the fitted ones.

    Attributes:
        terms: The parameters.
        values: Their predictors, of shape (terms, rows), or (terms,) where nothing has rows.
    """

    def __init__(self, fit: Estimates, names: list[str], X_new: NewCovariates | None) -> None:
        """Work out the predictors of the parameters with these names."""
        self._fitted = fitted(fit)
        term_by_name = {term.name: term for term in self._fitted.terms}
        self._slices = dict(zip(term_by_name, term_slices(self._fitted.terms), strict=True))
        self.terms = [term_by_name[name] for name in names]
        self._designs = designs_of(self.terms)
        self._X_new = _for_designs(X_new, self._designs)
        # Only the columns that these terms read are asked for.
        self._matrices, offsets = replace(self._fitted, terms=tuple(self.terms)).covariates(self._X_new)

        etas = []
        for name in names:
            coefficients = self._fitted.coefficients[self._slices[name]]
            if name in self._designs:
                etas.append(matrix_product(self._matrices[name], coefficients) + offsets.get(name, 0.0))
            else:
                etas.append(coefficients[0])
        shape = np.broadcast_shapes(*map(np.shape, etas)) if self._designs else self._shape_of_constants(X_new)
        self.values = _stacked(etas, shape)
        if is_traced(self.values):  # A link would hold an infinite predictor at its limit, and hide the bad row.
            self.values = blank_rows(self.values, (abs(self.values) < np.inf).all(axis=0), self.values)

    def _by_term(self, entries: Sequence[Real]) -> Real:
        """Return an array of the shape of ``values``, from one entry for each term, or one for each of its rows."""
        return _stacked(entries, self.values.shape[1:])

    def _shape_of_constants(self, X_new: NewCovariates | None) -> tuple[int, ...]:
        """Return the shape to which constants are repeated: that of the new rows, or of a regression's fitted ones."""
        if X_new is not None:
            return (count_rows(X_new),)
        if self._fitted.sample is not None and designs_of(self._fitted.terms):
            return self._fitted.sample.weights.shape
        return ()

    def constants_at_limit(self) -> Real:
        """Tell which of ``values`` belong to a constant that is on its boundary."""
        is_held = self._fitted.held_constants
        return self._by_term([is_held[self._slices[term.name]].any() for term in self.terms])

    def undetermined(self) -> Real:
        """Tell which of ``values`` move along a flat direction."""
        return self.lost_in_formulas() | self.constants_at_limit()

    def lost_in_formulas(self, test: RowTest = LostDirections.affect) -> Real:
        """Tell which of ``values`` pass this test, apart from the constants, which are held at their limits."""
        lost_rows = self._fitted.lost_rows(self._matrices, test)
        return self._by_term([lost_rows.get(term.name, False) for term in self.terms])

    def _is_location(self) -> Real:
        """Tell which of ``values`` belong to a parameter that ranges over the whole line."""
        return self._by_term([term.link.lower == -np.inf for term in self.terms])

    def blank(self) -> Real:
        """Tell which of ``values`` have no estimate.

        A location that runs off, as in a level with only censored values, has none either: it has no finite limit,
        and stops a few standard deviations away, where it could pass for an estimate.
        """
        is_blank = self.lost_in_formulas(LostDirections.leave_blank)
        if self._fitted.lost is None:  # Without the directions, sound rows may be among the lost ones.
            return is_blank
        return is_blank | (self._is_location() & self.lost_in_formulas())

    def at_limit(self) -> Real:
        """Tell which of ``values`` belong to a formula, and run to a limit of a bounded parameter."""
        return self.lost_in_formulas(LostDirections.lead_to_limit) & ~self._is_location()

    def cancel_along_ridge(self, slopes: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
        """Tell in which rows a function with these slopes is determined although the marked predictors are not.

        So it is with a Pareto law's mean, when shape and scale grow together.
        """
        flat_axes = self._fitted.lost_directions.flat
        moves = np.zeros((*slopes.shape, flat_axes.shape[1]))
        for index, term in enumerate(self.terms):
            axes = flat_axes[self._slices[term.name]]
            predictor_moves = axes[0] if term.design is None else self._matrices[term.name] @ axes
            moves[index] = (slopes[index] * is_lost[index])[..., None] * predictor_moves
        smallest_move = np.where(is_lost, np.linalg.norm(moves, axis=-1), np.inf).min(axis=0)
        return np.asarray(np.linalg.norm(moves.sum(axis=0), axis=-1) < _LEAST_REMAINDER * smallest_move)

    def warn_of(self, is_lost: np.ndarray, is_blank: np.ndarray, level: float | None) -> None:
        """Warn that a prediction rests on the lost values, and is NaN in the blank rows.

        A limit at the fitted rows, without a band, needs no more than the fit's own warning.
        """
        if is_traced((is_lost, is_blank)):
            return
        has_blank = is_blank.any()
        is_news = has_blank or level is not None or self._X_new is not None
        if self._designs and is_lost.any() and is_news:
            lost_rows = {term.name: rows for term, rows in zip(self.terms, is_lost, strict=True)}
            prediction = "NaN, unless it has a finite limit" if has_blank else "a limit"
            warn_of_lost_rows(lost_rows, f"The prediction there is {prediction}, and its band is the whole range.")

    @property
    def is_biased(self) -> bool:
        """Tell whether the fit allows for a bias, so that ``centres`` may differ from ``values``."""
        return bool(self._fitted.allowance.shift.any())

    def centres(self) -> Real:
        """Return the predictors about which bands are made: ``values``, less any bias that the fit allows for."""
        moves = []
        for term in self.terms:
            shift = self._fitted.allowance.shift[self._slices[term.name]]
            moves.append(shift[0] if term.design is None else matrix_product(self._matrices[term.name], shift))
        return self.values + self._by_term(moves)

    def score(self, level: float) -> float:
        """Return how many standard errors a band of this level reaches to each side."""
        return student_score(level, min(self._fitted.df_of(self._slices[term.name]) for term in self.terms))

    def errors(self, slopes: Real) -> Real:
        """Return the standard error of a function of the predictors that has these slopes, of ``values``' shape.

        Flat directions are held fixed, so the caller must open the band where the function depends on one.
        """
        slopes = slopes.reshape(len(self.terms), -1)
        rows = slopes.shape[1]
        last_coefficient = max(self._slices[term.name].stop for term in self.terms)
        blocks = {
            name: np.zeros((rows, part.stop - part.start))
            for name, part in self._slices.items()
            if part.stop <= last_coefficient
        }
        new_rows = for_each_parameter(self._X_new, self._designs)
        # The random effect of a level that the fit never saw has no coefficient, but it has a variance.
        unseen_variance = np.zeros(rows)
        for term, slope in zip(self.terms, slopes, strict=True):
            part = self._slices[term.name]
            if term.design is not None:
                blocks[term.name] = slope[:, None] * self._matrices[term.name]
                of_predictor = term.design.unseen_variance(new_rows[term.name]) if new_rows else 0.0
                unseen_variance = unseen_variance + slope**2 * of_predictor
            else:  # A constant's covariance is on its natural scale.
                eta = term.link.saturate(self._fitted.coefficients[part])
                blocks[term.name] = slope[:, None] / term.link.slope(eta)
        library = array_library(list(blocks.values()), unseen_variance)
        errors = self._fitted.held_errors_of(library.hstack(list(blocks.values())))
        # The inner ``where`` keeps the root's infinite slope at 0 out of the rows whose levels were all seen.
        has_unseen = unseen_variance > 0
        unseen_spread = library.sqrt(library.where(has_unseen, unseen_variance, 1.0))
        errors = library.where(has_unseen, library.hypot(errors, unseen_spread), errors)
        return errors.reshape(self.values.shape[1:])


def without_blanks(estimates: Real, is_blank: Real) -> Real:
    """Return the estimates with NaN in the blank rows, where the coefficients hold only a stand-in."""
    if is_traced(estimates):
        rows = estimates.reshape(-1)
        return blank_rows(rows, ~is_blank.reshape(-1), rows).reshape(estimates.shape)
    return np.where(is_blank, np.nan, estimates)[()] if is_blank.any() else estimates


def _with_limits(estimate: Real, centre: Real, half_width: Real) -> Real:
    """Stack estimates and their two limits on a first axis, so that one call can carry all to another scale."""
    return _stacked([estimate, centre - half_width, centre + half_width], np.shape(estimate))


def _as_band(stacked: np.ndarray, is_blank: np.ndarray) -> Band:
    """Return the band of ``_with_limits`` after a monotone function, which may have swapped the limits."""
    limits = stacked[1:]
    return Band(without_blanks(stacked[0], is_blank), limits.min(axis=0), limits.max(axis=0))


def on_link_scale(eta: Real) -> Real:
    """Return a predictor as it is, which is the ``transform`` of ``predict_parameter`` for the link scale."""
    return eta


def predict_parameter(
    fit: Estimates,
    name: str,
    X_new: NewCovariates | None,
    level: float | None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Prediction:
    """Return a monotone function of one parameter's predictor; with a level, as a ``Band`` made on the link scale.

    By default the function is the one to the parameter's natural scale.
    """
    term_by_name = {term.name: term for term in fitted(fit).terms}
    one_of("parameter", name, tuple(term_by_name))
    transform = transform or term_by_name[name].link.natural
    predictors = Predictors(fit, [name], X_new)
    is_lost = predictors.undetermined()
    is_blank = predictors.blank()[0]
    predictors.warn_of(is_lost, is_blank, level)
    if level is None:
        return without_blanks(transform(predictors.values)[0], is_blank)
    score = predictors.score(level)
    errors = predictors.errors(np.ones(predictors.values.shape))
    errors = array_library(errors, is_lost).where(is_lost[0], np.inf, errors)
    stacked = _with_limits(predictors.values[0], predictors.centres()[0], score * errors)
    return _as_band(transform(stacked), is_blank)


def predict_correlation(
    fit: Estimates,
    names: list[str],
    X_new: NewCovariates | None,
    level: float | None,
    measure: Callable[[np.ndarray], np.ndarray],
) -> Prediction:
    """Return a measure in (-1, 1) of several predictors; with a level, as a ``Band`` by the delta method on its atanh.

    ``measure`` takes the predictors on a first axis.
    """
    predictors = Predictors(fit, names, X_new)
    etas = predictors.values
    is_lost = predictors.lost_in_formulas()
    is_blank = predictors.blank().any(axis=0)
    predictors.warn_of(is_lost, is_blank, level)
    if level is None:
        return without_blanks(measure(etas), is_blank)

    # One call gives the measure at the estimate, and a step up and a step down in each predictor.
    count = len(names)
    steps = _STEP * np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
    row_axes = tuple(range(2, etas.ndim + 1))
    measures = measure(etas[:, None] + np.expand_dims(steps, row_axes))
    centre = measures[0]
    library = array_library(measures)
    above, below = library.split(measures[1:], 2)
    atanh_slopes = (above - below) / (2.0 * _STEP * (1.0 - centre**2))
    # A constant on its boundary is held there, as it is in the covariance.
    atanh_slopes = library.where(predictors.undetermined(), 0.0, atanh_slopes)
    errors = library.where(is_lost.any(axis=0), np.inf, predictors.errors(atanh_slopes))
    estimate = library.arctanh(centre)
    shift = library.sum(atanh_slopes * (predictors.centres() - etas), axis=0)
    return _as_band(library.tanh(_with_limits(estimate, estimate + shift, predictors.score(level) * errors)), is_blank)
