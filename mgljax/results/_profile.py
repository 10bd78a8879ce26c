"""This module turns a fit's profile likelihood into intervals and curves, and holds the result ``Profile``.

The likelihood is the one that the estimate maximises: the whole model's, or that of its step in a fit by steps. Unless
that is the true likelihood of independent rows, twice its drop is not chi-squared, but a multiple of that. For one
coefficient the multiple is its true variance over that from the information, so the fit's covariance undoes it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base._checks import FINITE, checked, require
from ..base._display import Summarised, Summary
from ..base._links import domain_of
from ..base._types import Numbers
from ..solver._newton import Status
from ..solver._profile import ProfileLikelihood
from ._sample import is_fixed
from ._summary import percent_headings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._estimates import Estimates

# A fit whose coefficients lie further than so many standard errors from a likelihood's maximum did not maximise it.
_LARGEST_MOVE = 0.05
# A profile that rises above the fit by more log-likelihood than this has found another maximum.
_LEAST_GAIN = 0.01
_CURVE_POINTS = 41
_CURVE_REACH = 1.4  # A curve goes so many times as far in the signed root as its interval.
# A curve that rises to a boundary is drawn until its signed root is this small.
_ROOT_NEAR_BOUNDARY = 0.1
# On a side without an end, a curve goes so many times as far as on the other side, or as Wald's interval.
_OPEN_SIDE_STRETCH = 2.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Summarised):
    """This is the result of a fit's ``profile``: one parameter's profile likelihood, with its interval.

    Attributes:
        name: The parameter or coefficient.
        estimate: Its estimate.
        level: The interval's confidence level.
        lower: The interval's lower end. It is the end of the parameter's range if the likelihood never falls far
            enough, and NaN if the fits on the way failed.
        upper: The upper end, likewise.
        values: The values at which the parameter was held.
        loglik: The highest log-likelihood at each, less any penalty. For a fit in steps it is that of the step.
        statistic: The likelihood-ratio statistic at each, as it is compared with ``cutoff``.
        cutoff: The statistic's value at the interval's ends.
        scale: The factor on twice the drop in ``loglik``, by which it allows for the fit's covariance.
        notes: Sentences on the scaling, and on any end that is no crossing of the cutoff.
    """

    name: str
    estimate: float
    level: float
    lower: float
    upper: float
    values: np.ndarray
    loglik: np.ndarray
    statistic: np.ndarray
    cutoff: float
    scale: float
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """Return the estimate and its interval, with the notes.

        Returns:
            Text to print, which a notebook shows as HTML.
        """
        header = ["", "estimate", *percent_headings(self.level)]
        row: list[str | float] = [self.name, self.estimate, self.lower, self.upper]
        return Summary.of(f"Profile-likelihood interval of {self.name}", header, [row], list(self.notes))

    def to_frame(self) -> "pd.DataFrame":
        """Return the curve as a data frame.

        Returns:
            A row for each of ``values``, with the columns "loglik" and "statistic".
        """
        import pandas as pd

        return pd.DataFrame({"loglik": self.loglik, "statistic": self.statistic}, pd.Index(self.values, name=self.name))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic against the parameter, with the cutoff and the interval.

        Args:
            ax: The axes to draw on. By default they are new.

        Returns:
            The axes.
        """
        from ..plots import profile  # This goes against the layers, and loads matplotlib, so it is done late.

        return profile(self, ax)


def _has_profile(fit: "Estimates") -> np.ndarray:
    """Tell for each coefficient whether it is neither fixed nor penalised."""
    terms = fit._fitted.terms
    is_unpenalised = [flag for term in terms for flag in (term.design.free if term.design else [True])]
    return np.asarray(np.array(is_unpenalised, bool) & ~is_fixed(terms))


def profiled_names(fit: "Estimates") -> list[str]:
    """Return the names of the entries of ``params`` that have a profile."""
    return list(compress(fit.names, _has_profile(fit)))


class Profiler:
    """This follows the profile of one of a fit's coefficients.

    Attributes:
        scale: The factor on twice the drop in log-likelihood.
        notes: What a summary says of the interval, once that has been found.
        cautions: Those of the notes that would change the user's decision.
    """

    def __init__(self, fit: "Estimates", position: int, score_of: Callable[[float], float]) -> None:
        """Find the maximum and the scaling. ``score_of`` gives Wald's critical value for any degrees of freedom."""
        model = fit._fitted
        model.training("A profile likelihood")
        if fit.status not in (Status.CONVERGED, Status.BOUNDARY):
            raise ValueError(f"A profile likelihood needs a fit that found its optimum. {fit.message}")
        self._name = fit.names[position]
        if not _has_profile(fit)[position]:
            reason = "is fixed" if self._name in fit.fixed else "is a smooth's penalised coefficient"
            raise ValueError(f"{self._name} {reason}, so it has no profile likelihood. Name another parameter.")
        self._estimate = float(fit.params[position])
        problem = fit._profile_problem(position)
        self._profile = ProfileLikelihood(problem)
        self._link = self._profile.link
        self._require_maximum(problem.coefficients)
        self._score = score_of(float(model.allowance.df[position]))
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.scale = 1.0
        self._bias = 0.0  # It is the distance of an adjusted interval's centre from the estimate, in standard errors.
        if fit.cov_type == "hessian":
            return
        error = float(fit.se[position]) / float(self._link.slope(self._profile.estimate))
        if 0 < error < math.inf and self._profile.error < math.inf:
            self.scale = (self._profile.error / error) ** 2
            self._bias = float(model.allowance.shift[position]) / error
        else:
            self._caution(
                f"{self._name} has no finite standard error to scale its likelihood ratio by, so its interval takes "
                f"the model and any margins as known, and the rows as independent, unlike cov={fit.cov_type!r}."
            )

    def _require_maximum(self, coefficients: np.ndarray) -> None:
        """Refuse a fit whose coefficients do not maximise the likelihood, as those of a part of a model need not."""
        maximum = self._profile.maximum
        errors = np.linalg.norm(maximum.cov_root, axis=1)
        has_moved = np.abs(maximum.coefficients - coefficients) > _LARGEST_MOVE * errors
        if math.isnan(self._profile.peak) or has_moved[(errors > 0) & ~maximum.undetermined].any():
            raise ValueError(
                "These estimates do not maximise this model's own likelihood, as in a part of a model that was fitted "
                "whole. Ask the whole fit for the profile, or use Wald's intervals."
            )

    def _caution(self, note: str) -> None:
        """Record a note that deserves a warning."""
        self.notes.append(note)
        self.cautions.append(note)

    def _plain_root(self, score: float) -> float:
        """Return the likelihood's own signed root where the adjusted one has this value."""
        return (score + self._bias) / math.sqrt(self.scale)

    def _end(self, score: float) -> float:
        """Return the link-scale coefficient at which the adjusted signed root has this value."""
        return self._profile.end(self._plain_root(score))

    def interval(self) -> tuple[float, float]:
        """Return the interval's ends, and note any that is no crossing of the cutoff."""
        ends = []
        for side, score in (("lower", -self._score), ("upper", self._score)):
            eta = self._end(score)
            end = float(self._link.natural(eta))
            if math.isnan(eta):
                reached = self._link.natural(self._profile.farthest_within(self._plain_root(score)))
                self._caution(
                    f"The {side} end for {self._name} is NaN, as the fits on the way to it failed. The interval "
                    f"reaches at least as far as {reached:.4g}."
                )
            elif math.isinf(eta):
                place = "infinite" if math.isinf(end) else f"the limit of its range, {end:g}"
                self.notes.append(
                    f"The {side} end for {self._name} is {place}: the data rule out nothing on that side."
                )
            ends.append(end)
        if (gain := self._profile.highest - self._profile.peak) > _LEAST_GAIN:
            self._caution(
                f"The profile of {self._name} rises {gain:.3g} above the fit's log-likelihood, so the fit is at a "
                "local maximum, from which the interval is measured."
            )
        return ends[0], ends[1]

    def _grid(self) -> np.ndarray:
        """Return link-scale coefficients that span the interval and a little more."""
        profile = self._profile
        distances = np.abs([self._end(side * _CURVE_REACH * self._score) - profile.estimate for side in (-1, 1)])
        is_finite = np.isfinite(distances)
        if profile.error == math.inf and is_finite.sum() == 1:
            side = 1.0 if is_finite[1] else -1.0
            near_end = profile.end(side * _ROOT_NEAR_BOUNDARY)
            far_end = profile.estimate + side * distances[is_finite][0]
            return np.sort(
                np.linspace(near_end if math.isfinite(near_end) else profile.estimate, far_end, _CURVE_POINTS)
            )
        wald_distance = self._score * profile.error if profile.error < math.inf else 1.0
        open_distance = _OPEN_SIDE_STRETCH * (distances[is_finite].max() if is_finite.any() else wald_distance)
        below, above = np.where(is_finite, distances, open_distance)
        shares = np.linspace(0.0, 1.0, _CURVE_POINTS // 2 + 1)
        return np.unique(self._link.saturate(profile.estimate + np.append(-below * shares, above * shares)))

    def curve(self, level: float, values: Numbers | None) -> Profile:
        """Return the interval with the profile at these natural values, or at some that span the interval."""
        if values is not None:
            natural = np.atleast_1d(np.asarray(checked("values", values, FINITE), np.float64)).ravel()
            require(f"values of {self._name}", natural, domain_of(self._link))
        lower, upper = self.interval()
        etas = self._grid() if values is None else self._link.linear(natural)
        profile = self._profile
        loglik = np.empty(len(etas))
        roots = np.empty(len(etas))
        for index in np.argsort(np.abs(etas - profile.estimate)):  # Each fit then starts from a neighbour.
            loglik[index] = profile.loglik(float(etas[index]))
            roots[index] = profile.signed_root(float(etas[index]))
        if failures := int(np.isnan(loglik).sum()):
            self._caution(f"The profile of {self._name} is NaN at {failures} values, where no maximum was found.")
        scaling = (
            f"The likelihood ratio of {self._name} is scaled by {self.scale:.3g}, to agree with its standard error."
        )
        return Profile(
            name=self._name,
            estimate=self._estimate,
            level=float(level),
            lower=lower,
            upper=upper,
            values=self._link.natural(etas) if values is None else natural,
            loglik=loglik,
            statistic=(math.sqrt(self.scale) * roots - self._bias) ** 2,
            cutoff=self._score**2,
            scale=self.scale,
            notes=(*[scaling] * (self.scale != 1), *self.notes),
        )


class Intervals(NamedTuple):
    """These are the confidence limits of all of a fit's parameters."""

    limits: np.ndarray  # Its shape is (parameters, 2).
    notes: tuple[str, ...] = ()  # A summary says these of them.
    cautions: tuple[str, ...] = ()  # These of the notes deserve a warning.


def profile_intervals(fit: "Estimates", wald_limits: np.ndarray, score_of: Callable[[float], float]) -> Intervals:
    """Return the profile-likelihood intervals. A fixed or penalised coefficient keeps Wald's."""
    limits = wald_limits.copy()
    scaling = "" if fit.cov_type == "hessian" else ", with each ratio scaled to agree with its standard error"
    notes = [f"Intervals: profile likelihood{scaling}."]
    cautions = []
    for position in np.flatnonzero(_has_profile(fit)).tolist():
        profiler = Profiler(fit, position, score_of)
        limits[position] = profiler.interval()
        notes += profiler.notes
        cautions += profiler.cautions
    return Intervals(limits, tuple(notes), tuple(cautions))
