"""This module follows a profile likelihood: the maximum over all other coefficients, as one is held at a value.

Each fit starts from a line through the nearest ones before it. An interval's end is sought in the *signed root* of
twice the log-likelihood that is lost, which is nearly linear in the coefficient, so a few fits find it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..base._links import IDENTITY, Link
from ._newton import Status
from ._problem import Estimate, Rows

# An end is found to within so many standard errors, which in single precision is what the rounding allows.
_TOLERANCE_IN_DOUBLE = 1e-6
_TOLERANCE_IN_SINGLE = 5e-3
_MOST_FITS = 60  # This bounds the search for one end.
# An end that lies beyond so many times the first step is taken for none.
_FARTHEST_IN_FIRST_STEPS = 4096.0
# A first step moves a bounded constant by at most this on its link scale, however large its standard error.
_LONGEST_FIRST_STEP = 2.0
# The profile has levelled off if doubling the distance moves a root that is not negligible by less than this share
# of what it lacks.
_LEVEL_SHARE = 0.01
_NEGLIGIBLE_ROOT = 0.05
# Far along a ridge the other coefficients are too large to be followed. Before such a failure, this share will do.
_LEVEL_SHARE_BEFORE_FAILURE = 0.1
# A fit that fails takes a hundred times as long as one that does not, so the search for an end stops after so many.
_MOST_FAILED_FITS = 8
# After so many fits, every other one halves the bracket, in case the secants creep.
_SECANTS_BEFORE_HALVING = 10
# A constant that has run to a limit is restarted from within this distance of 0 on its link scale.
_RESTART_REACH = 3.0
# A constant this close to the end of its link's reach has run there. That end stops the fit if a unit step back from
# it loses more than so much log-likelihood.
_NEAR_REACH = 0.01
_LEAST_LOSS_AT_REACH = 1e-3


class ProfileProblem(NamedTuple):
    """This is a likelihood with the coefficient that is to be profiled."""

    maximise: Callable[[Rows, np.ndarray | None], Estimate]  # It is called as ``solve`` is, after the likelihood.
    links: Mapping[str, Link]  # These are the likelihood's.
    rows: Rows
    coefficients: np.ndarray  # These are at or near the maximum.
    position: int
    has_own_start: bool = True  # Whether ``maximise`` can do without a start.


class _Trial(NamedTuple):
    """This is one fit on the way to an end. Both numbers are positive on either side of the estimate."""

    distance: float
    root: float  # It is NaN if the fit failed.


def _penalised_loglik(estimate: Estimate) -> float:
    """Return the value that a fit maximised, or NaN if it found no maximum."""
    if estimate.status > Status.BOUNDARY.code:
        return math.nan
    if estimate.smoothing is None:
        return estimate.loglik
    return estimate.loglik - 0.5 * float(estimate.smoothing.penalty @ estimate.coefficients**2)


def _secant(earlier: _Trial, later: _Trial, goal: float) -> float:
    """Return the distance at which the line through two trials has this root, or NaN if it never rises to it."""
    slope = (later.root - earlier.root) / (later.distance - earlier.distance)
    return later.distance + (goal - later.root) / slope if slope > 0 else math.nan


def _has_levelled_off(earlier: _Trial, later: _Trial, goal: float, share: float) -> bool:
    """Tell whether, at the slope between two trials, doubling the distance gains less than this share of the lack."""
    gain = abs(later.root - earlier.root) * earlier.distance / (later.distance - earlier.distance)
    return earlier.root > _NEGLIGIBLE_ROOT and gain < share * (goal - later.root)


class ProfileLikelihood:
    """This is the log-likelihood as a function of one link-scale coefficient, with any smoothing held.

    Attributes:
        link: The coefficient's link, which is the identity in a regression.
        maximum: The fit in which that coefficient is free.
        peak: Its log-likelihood, less any penalty.
        estimate: Its value of the coefficient.
        error: The standard error of that from the observed information, which is infinite on a boundary.
    """

    def __init__(self, problem: ProfileProblem) -> None:
        """Find the maximum."""
        self._problem = problem
        self._position = problem.position
        predictors = zip(problem.links.values(), problem.rows.widths, strict=True)
        self._links = [IDENTITY if width else link for link, width in predictors for _ in range(max(width, 1))]
        self.link = self._links[self._position]
        self._is_bounded = self.link.lower > -math.inf
        self.maximum = problem.maximise(problem.rows, problem.coefficients)
        self._rows = problem.rows.smoothed_as(self.maximum)
        self._is_constant = np.array([not width for width in self._rows.widths for _ in range(max(width, 1))])
        self.peak = _penalised_loglik(self.maximum)
        self.estimate = float(self.maximum.coefficients[self._position])
        is_undetermined = self.maximum.undetermined[self._position]
        self.error = math.inf if is_undetermined else float(np.linalg.norm(self.maximum.cov_root[self._position]))
        self._fits = {self.estimate: self.maximum}  # It holds each fit that found a maximum.

    @property
    def highest(self) -> float:
        """Return the highest log-likelihood that any fit so far has found."""
        return max(map(_penalised_loglik, self._fits.values()))

    def farthest_within(self, signed_root: float) -> float:
        """Return the farthest coefficient on that side whose fit has succeeded so far, and has a smaller root."""
        within = [value for value in self._fits if 0 <= self.signed_root(value) / signed_root < 1]
        return max(within, key=lambda value: value * signed_root, default=self.estimate)

    def _first_direction(self) -> np.ndarray:
        """Return how the coefficients follow the profiled one at the maximum: by regression, or along a flat axis."""
        axes = self.maximum.cov_root if self.error < math.inf else self.maximum.lost_directions().flat
        along = axes[self._position]
        return np.asarray(axes @ along / (along @ along))

    def _starts(self, value: float) -> Iterator[np.ndarray | None]:
        """Yield the starts to try in turn: along the path so far, from the nearest fit, and afresh."""
        nearest, *farther = sorted(self._fits, key=lambda held: abs(held - value))
        coefficients = self._fits[nearest].coefficients
        if farther:
            direction = (self._fits[farther[0]].coefficients - coefficients) / (farther[0] - nearest)
        else:
            direction = self._first_direction()
        yield coefficients + (value - nearest) * direction
        is_at_limit = self._fits[nearest].undetermined & self._is_constant
        yield np.where(is_at_limit, np.clip(coefficients, -_RESTART_REACH, _RESTART_REACH), coefficients)
        if self._problem.has_own_start:
            yield None

    def loglik(self, value: float) -> float:
        """Return the profile at a value of the coefficient, or NaN if no fit finds a maximum there."""
        if value not in self._fits:
            fixed = self._rows.fixed_coefficients()
            fixed[self._position] = value
            rows = self._rows.with_fixed(fixed)
            usable: list[Estimate] = []
            has_run_out_of_steps = False
            for start in self._starts(value):
                if start is None and has_run_out_of_steps and not usable:
                    break  # A maximum that is too far from the nearest fit is farther still from a fresh start.
                estimate = self._problem.maximise(rows, start)
                has_run_out_of_steps = estimate.status == Status.MAX_ITERATIONS.code
                if math.isnan(_penalised_loglik(estimate)):
                    continue
                usable.append(estimate)
                # A constant that starts at its limit stays there, as the likelihood is flat, so it is tried again.
                if not (estimate.undetermined & self._is_constant).any():
                    break
            if not usable:
                return math.nan
            self._fits[value] = max(usable, key=_penalised_loglik)
        return _penalised_loglik(self._fits[value])

    def signed_root(self, value: float) -> float:
        """Return the root of twice what the profile has lost at this value, with the sign of its side."""
        loss = float(np.maximum(self.peak - self.loglik(value), 0.0))
        return math.copysign(math.sqrt(2.0 * loss), value - self.estimate)

    def _first_step(self, goal: float) -> float:
        """Return Wald's distance to an end or, without a standard error, one that moves the predictor by about 1."""
        if self.error < math.inf:
            return min(goal * self.error, _LONGEST_FIRST_STEP) if self._is_bounded else goal * self.error
        columns = [column for design in self._rows.designs for column in ([1.0] if design is None else design.T)]
        return 1.0 / float(np.abs(columns[self._position]).max())

    def _is_stopped_by_reach(self, value: float) -> bool:
        """Tell whether the fit at this value would go on along a ridge, but for the end of some constant's reach."""
        if math.isnan(self.loglik(value)):
            return False
        coefficients = self._fits[value].coefficients
        fixed = self._rows.fixed_coefficients()
        fixed[self._position] = value
        lowest, highest = np.array([link.reach for link in self._links]).T
        has_run_out = np.isnan(fixed) & (np.minimum(coefficients - lowest, highest - coefficients) < _NEAR_REACH)
        if not has_run_out.any():
            return False
        stepped_back = np.where(has_run_out, np.clip(coefficients, lowest + 1.0, highest - 1.0), fixed)
        restrained = self._problem.maximise(self._rows.with_fixed(stepped_back), coefficients)
        return not self.loglik(value) - _penalised_loglik(restrained) < _LEAST_LOSS_AT_REACH

    def end(self, signed_root: float) -> float:
        """Return the coefficient at which the profile has this signed root.

        It is infinite if the profile does not fall so far on that side, as far as the links let it be followed, and
        NaN if the fits on the way fail.
        """
        value = self._crossing(signed_root)
        if math.isfinite(value) and self._is_stopped_by_reach(value):
            return math.copysign(math.inf, signed_root)
        return value

    def _crossing(self, signed_root: float) -> float:
        """Return what ``end`` does, even where only a link's reach makes the profile fall."""
        side = math.copysign(1.0, signed_root)
        goal = abs(signed_root)
        tolerance = _TOLERANCE_IN_DOUBLE if working_dtype() == np.float64 else _TOLERANCE_IN_SINGLE
        if goal < tolerance:
            return self.estimate
        distance = self._first_step(goal)
        farthest = min(side * (self.link.reach[side > 0] - self.estimate), _FARTHEST_IN_FIRST_STEPS * distance)
        is_towards_limit = self._is_bounded and self.error == math.inf and side * self.estimate > 0
        if is_towards_limit or farthest <= 0:
            return side * math.inf

        inner = previous = _Trial(0.0, 0.0)
        outer = None
        failure_count = 0
        for count in range(_MOST_FITS):
            distance = min(distance, farthest)
            trial = _Trial(distance, abs(self.signed_root(self.estimate + side * distance)))
            if abs(trial.root - goal) < tolerance:
                return self.estimate + side * distance
            secant = _secant(previous, trial, goal)
            previous = trial
            if trial.root < goal:
                is_level = distance >= 2.0 * inner.distance and _has_levelled_off(inner, trial, goal, _LEVEL_SHARE)
                if outer is None and (is_level or distance == farthest):
                    return side * math.inf
                is_before_failure = outer is not None and math.isnan(outer.root)
                if is_before_failure and _has_levelled_off(inner, trial, goal, _LEVEL_SHARE_BEFORE_FAILURE):
                    return side * math.inf
                inner = trial
            else:
                outer = trial
            failure_count += math.isnan(trial.root)
            if failure_count == _MOST_FAILED_FITS:
                return math.nan
            if outer is None:
                distance = secant if distance < secant < 2.0 * distance else 2.0 * distance
                continue
            middle = 0.5 * (inner.distance + outer.distance)
            if outer.distance - inner.distance < tolerance * middle:
                return math.nan if math.isnan(outer.root) else self.estimate + side * middle
            is_turn_to_halve = count > _SECANTS_BEFORE_HALVING and count % 2
            distance = secant if inner.distance < secant < outer.distance and not is_turn_to_halve else middle
        return math.nan
