"""This module says which moments a loss has, and mends the figures that need one that it lacks.

Draws give a finite mean and a finite standard error even where the true ones are infinite, so ``tally`` passes every
figure through ``Moments.applied``. A tail like x^(-1/xi) has a mean if xi < 1, and a variance if xi < 1/2.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base._checks import Real, array_library
from ._results import Figure, Measure

# No estimate needs more than a mean and a variance, so moments are counted up to two.
BOTH_MOMENTS = 2

# While one variable goes far into a tail, the rest are held at each of these logits: low, median and high.
_BODY_LOGITS = (-12.0, 0.0, 12.0)
# A tail is probed at the farthest logit divided by these: one depth for each of the four terms of its growth.
_DEPTH_DIVISORS = (8.0, 4.0, 2.0, 1.0)
# A xi of exactly 1 or 1/2 lacks the moment, and must still lack it if rounding makes it a little smaller.
_XI_SLACK = 1e-6
# Aimed draws have exhausted a tail if so many of the outermost hold less than this share of the mean size.
_OUTERMOST_DRAWS = 16
_OUTERMOST_SHARE = 0.01


class Moments(NamedTuple):
    """This holds how many of the first two moments are finite, in each column: the lines, and then their total.

    Attributes:
        upper: The number that the positive part has for certain.
        lower: The number that the negative part has for certain.
        possible: The number that the positive part has at best.
        has_fourth: Whether both parts have a fourth moment, which only the error of a standard deviation needs.
        is_tamed: Whether aimed draws reach so far into the tails that their weighted means have a variance.
    """

    upper: np.ndarray
    lower: np.ndarray
    possible: np.ndarray
    has_fourth: np.ndarray | bool = True
    is_tamed: np.ndarray | bool = False

    @classmethod
    def of_lines(cls, finite: Sequence[int]) -> "Moments":
        """Return the moments of lines with light lower tails, and of their total, which has what they all have."""
        upper = np.array([*finite, min(finite)] if len(finite) > 1 else finite)
        return cls(upper, np.full_like(upper, BOTH_MOMENTS), upper)

    def of_total(self) -> "Moments":
        """Return the moments of the total alone."""
        upper, lower, possible, has_fourth, is_tamed = (np.atleast_1d(field)[-1:] for field in self)
        return Moments(upper, lower, possible, has_fourth, is_tamed)

    def tamed_by(self, values: np.ndarray, weights: np.ndarray) -> "Moments":
        """Return the moments for aimed draws like these, whose values have shape (columns, draws).

        A column is tamed if its outermost draws have next to no part in its mean, so that nothing lies beyond them.
        """
        is_tamed = np.zeros(len(values), bool)
        for column in np.flatnonzero(np.minimum(self.upper, self.lower) == 1):
            sizes = np.abs(values[column])
            outermost = np.argsort(sizes)[-_OUTERMOST_DRAWS:]
            is_tamed[column] = weights[outermost] @ sizes[outermost] < _OUTERMOST_SHARE * (weights @ sizes)
        return self._replace(is_tamed=is_tamed)

    def are_all_tamed_by(self, values: np.ndarray, weights: np.ndarray) -> bool:
        """Tell whether such draws tame every column that has a mean but no variance."""
        return bool(np.all(self.tamed_by(values, weights).is_tamed | (np.minimum(self.upper, self.lower) != 1)))

    def _for_errors(self, counts: np.ndarray) -> np.ndarray:
        """Return these numbers of moments as the errors of means need them, for which a tamed column has both."""
        return np.where(self.is_tamed & (counts == 1), BOTH_MOMENTS, counts)

    def _lacks_variance(self) -> np.ndarray:
        """Mark the columns whose variance is infinite."""
        return np.asarray(np.minimum(self.possible, self.lower) < BOTH_MOMENTS)

    def of_drawn_means(self, known_means: np.ndarray) -> "Moments":
        """Return the moments that the means need, if only the columns without a finite known one are drawn."""
        is_known = np.isfinite(known_means)
        if not is_known.any():
            return self

        def needed(counts: np.ndarray) -> np.ndarray:
            counts = np.where(is_known, BOTH_MOMENTS, counts)
            counts[-1] = max(counts[-1], counts[:-1].min(initial=BOTH_MOMENTS))
            return counts

        return Moments(needed(self.upper), needed(self.lower), needed(self.possible), is_tamed=self.is_tamed)

    def applied(self, name: str, figure: Figure, unlimited: np.ndarray | bool = True) -> Figure:
        """Return a measure's figures, without the finite numbers that draws give for infinite quantities.

        Args:
            name: The measure's name.
            figure: Its estimates and errors, with the columns on the last axis.
            unlimited: False where a figure is that of a limited layer, which needs no moment.
        """
        xp = array_library(figure, unlimited)
        if name == "VaR less mean":
            mean = self.applied("mean", figure._replace(estimate=np.zeros(len(self.upper))))
            return Figure(figure.estimate - mean.estimate, mean.se)
        if name in ("VaR", "exceedance") or name.startswith("VaR "):
            return figure
        if name == "standard deviation":
            has_error = (np.minimum(self.upper, self.lower) == BOTH_MOMENTS) & self.has_fourth
            estimate = xp.where(self._lacks_variance(), np.inf, figure.estimate)
            return Figure(estimate, xp.where(has_error, figure.se, np.inf))
        upper = self._for_errors(self.upper)
        lower = self._for_errors(self.lower)
        if name.startswith("diversification"):
            # Without a mean, this is the difference of two infinite TVaRs.
            estimate = xp.where(self.possible.min() == 0, np.nan, figure.estimate)
            return Figure(estimate, xp.where(upper.min() < BOTH_MOMENTS, np.inf, figure.se))

        estimate = xp.where(unlimited & (self.possible == 0), np.inf, figure.estimate)
        finite = upper
        if name == "allocation":
            # A line may be very negative while the total is large, so both of its tails count.
            finite = np.append(np.minimum(upper, lower)[:-1], upper[-1])
        lacks_variance = unlimited & (finite < BOTH_MOMENTS)
        if name == "mean":
            # This gives -inf, or NaN if the upper tail has no mean either.
            estimate = xp.where(self.lower == 0, estimate - np.inf, estimate)
            lacks_variance = lacks_variance | (lower < BOTH_MOMENTS)
        return Figure(estimate, xp.where(lacks_variance, np.inf, figure.se))

    def deviation_notes(self, names: Sequence[str], is_exact: np.ndarray | None) -> list[str]:
        """Return sentences that name the columns whose standard deviation is infinite, or is drawn and has no error."""
        is_infinite = self._lacks_variance()
        is_unsettled = ~is_infinite & ~((self.upper == BOTH_MOMENTS) & self.has_fourth)
        if is_exact is not None:
            is_unsettled &= ~is_exact
        templates = {
            "No finite variance in {}, so the standard deviation is infinite.": is_infinite,
            "The simulated standard deviation of {} has no standard error, for want of a fourth moment.": is_unsettled,
        }
        return [text.format(", ".join(np.array(names)[marked])) for text, marked in templates.items() if marked.any()]

    def applied_where(self, columns: Real, measure: Measure) -> Measure:
        """Return a measure to which these moments are ``applied`` in the marked columns. The marks may be traced."""
        figure = measure._figures
        name = measure.name.removeprefix("stressed ")
        lacking = self.applied(name, figure, measure._settings.get("limit", np.inf) == np.inf)
        is_marked = columns[-len(measure.lines) :]  # Diversification has only the total.
        xp = array_library(columns, figure)
        estimate = xp.where(is_marked, lacking.estimate, figure.estimate)
        return replace(measure, _figures=Figure(estimate, xp.where(is_marked, lacking.se, figure.se)))

    def notes(self, names: Sequence[str], has_law: np.ndarray) -> list[str]:
        """Return a sentence for each kind of missing moment, naming the columns that lack it.

        A column whose law is known needs no variance, as its figures have no error.
        """
        certain = np.where(has_law & (self.upper > 0), BOTH_MOMENTS, self._for_errors(self.upper))
        names_by_template: dict[str, list[str]] = {}
        for name, upper, lower, possible in zip(
            names, certain, self._for_errors(self.lower), self.possible, strict=True
        ):
            template = _note_template(upper, lower, possible)
            if template is not None:
                names_by_template.setdefault(template, []).append(name)
        return [template.format(", ".join(columns)) for template, columns in names_by_template.items()]


def _note_template(upper: int, lower: int, possible: int) -> str | None:
    """Return the note on one column's moments, with a gap for the names, or None if it has them all."""
    if possible == 0:
        return "No finite mean in {}: TVaR and unlimited layers are infinite; VaR and limited layers hold."
    if upper == 0:
        return "Perhaps no finite mean in {}, where heavy tails multiply: rely on VaR and limited layers."
    if upper == 1:
        opening = "No" if possible == 1 else "Perhaps no"
        return (
            f"{opening} finite variance in {{}}: "
            "simulated means, TVaR and unlimited layers have no standard error, settle slowly, and are mostly too low."
        )
    if lower < BOTH_MOMENTS:
        moment = "mean" if lower == 0 else "variance"
        return f"No finite {moment} in the lower tail of {{}}."
    return None


def _growth_rates(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return each column's greatest xi over the rows, for values that grow like exp(xi z) at the logit z.

    The values have shape (columns, depths, rows). Their log is matched exactly by a sum of z, sqrt(z), log(z) and a
    constant. The root and the log take up the slower growth of lognormal and gamma tails.
    """
    terms = np.column_stack([depths, np.sqrt(depths), np.log(depths), np.ones(len(depths))])
    slope_weights = np.linalg.inv(terms)[0]
    logs = np.log(values)
    xi = np.where(np.isfinite(logs).all(axis=1), np.einsum("k,ckr->cr", slope_weights, logs), 0.0)
    overflows = np.any(values == np.inf, axis=1)
    return np.where(overflows, np.inf, xi).max(axis=1)


def _finite_moments(xi: np.ndarray) -> np.ndarray:
    """Return how many of the first two moments a tail like x^(-1/xi) has."""
    has_mean = xi < 1.0 - _XI_SLACK
    has_variance = xi < 0.5 - _XI_SLACK
    return has_mean.astype(int) + has_variance


def _has_fourth_moment(xi: np.ndarray) -> np.ndarray:
    """Tell whether a tail like x^(-1/xi) has a fourth moment."""
    return xi < 0.25 - _XI_SLACK


def probed_moments(
    quantiles: Callable[[np.ndarray], np.ndarray],
    combine: Callable[[np.ndarray], np.ndarray],
    extreme_together: bool,
    reach: float,
) -> Moments:
    """Return the moments of any function of random variables, from how fast it grows far out in their tails.

    One extreme variable at a time bounds the tail from below, and all at once bound it from above.

    Args:
        quantiles: Maps logits to the variables' quantiles, of shape (variables, logits, rows).
        combine: Maps those to the losses, of shape (columns, logits, rows).
        extreme_together: Whether the variables are tail dependent, so that the upper bound is reached.
        reach: The farthest logit at which to probe.
    """
    depths = reach / np.array(_DEPTH_DIVISORS)
    probes = quantiles(np.concatenate([depths, -depths, _BODY_LOGITS]))
    upper_tails, lower_tails, bodies = np.split(probes, [len(depths), 2 * len(depths)], axis=1)

    def xi_at(variables: np.ndarray) -> np.ndarray:
        """Return the xi of each column's positive part, and below it that of its negative part."""
        losses = combine(variables)
        return np.stack([_growth_rates(losses, depths), _growth_rates(-losses, depths)])

    def xi_of_one_extreme(variable: int, tails: np.ndarray, body: int) -> np.ndarray:
        is_extreme = np.arange(len(tails))[:, None, None] == variable
        return xi_at(np.where(is_extreme, tails, bodies[:, body : body + 1]))

    with np.errstate(all="ignore"):
        cases = itertools.product(range(len(probes)), (upper_tails, lower_tails), range(len(_BODY_LOGITS)))
        xi_one_at_a_time = np.max([xi_of_one_extreme(*case) for case in cases], axis=0)
        xi_all_high = xi_at(upper_tails)
        xi_at_most = np.max([xi_one_at_a_time, xi_all_high, xi_at(lower_tails)], axis=0)
    xi_at_least = np.maximum(xi_one_at_a_time, xi_all_high) if extreme_together else xi_one_at_a_time
    return Moments(
        upper=_finite_moments(xi_at_most[0]),
        lower=_finite_moments(xi_at_most[1]),
        possible=_finite_moments(xi_at_least[0]),
        has_fourth=_has_fourth_moment(xi_at_most.max(axis=0)),
    )


def probed_fourth_moments(quantiles: Callable[[np.ndarray], np.ndarray], reach: float) -> np.ndarray:
    """Tell which variables have a fourth moment in their upper tails. The arguments are as for ``probed_moments``."""
    depths = reach / np.array(_DEPTH_DIVISORS)
    with np.errstate(all="ignore"):
        return _has_fourth_moment(_growth_rates(quantiles(depths), depths))


def heavy_tail_notes(draws: np.ndarray, names: Sequence[str]) -> list[str]:
    """Return a note for each column whose largest draws suggest an infinite mean or variance.

    Draws cannot prove a moment infinite, but Hill's estimate of xi can suggest it. Of n draws it takes the largest
    sqrt(n). ``draws`` has shape (columns, draws).
    """
    count = math.isqrt(draws.shape[1])
    notes = []
    for name, values in zip(names, draws, strict=True):
        largest = np.partition(values, -count - 1)[-count - 1 :]
        threshold = largest[0]
        xi = np.log(largest[1:] / threshold).mean() if threshold > 0 else 0.0
        # The estimate's standard error is xi / sqrt(count), and it must pass 1/2 by that much.
        if xi * (1.0 - 1.0 / math.sqrt(count)) > 0.5:
            moment = "mean" if xi >= 1 else "variance"
            doubtful = "mean, TVaR and unlimited layers" if xi >= 1 else "Monte Carlo errors of means and TVaR"
            notes.append(
                f"The largest draws of {name} suggest no finite {moment} "
                f"(tail index {1 / xi:.2f}). If so, its {doubtful} mean nothing; say what is finite with moments=."
            )
    return notes
