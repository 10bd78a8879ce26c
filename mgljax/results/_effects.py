"""This module tests that each term of a fit's formulas is 0, and writes the summary's notes on smooths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formulas._design import Span
from ._sample import Fitted, Term, row_lengths

# Where a curve's edf passes this share of its columns, k rather than the data may set its smoothness.
_NEARLY_FULL = 0.9
# A curve with no more edf than this gets no such note, however few columns it has.
_LEAST_EDF_TO_NOTE = 3.0
# A root with rows of length 1 is singular to rounding if a pivot of its triangle is below this.
_LEAST_PIVOT = 1e-13
# Below this many degrees of freedom, a chi-squared tail is summed to 13 digits.
_MOST_SUMMED_DF = 100


class Effect(NamedTuple):
    """This is one term of one parameter's formula, such as a factor or a smooth."""

    name: str  # with the prefix that its coefficients have
    term: Term  # the parameter
    span: Span
    coefficients: slice  # among all of the fit's

    @property
    def free_positions(self) -> np.ndarray:
        """Return where those of its coefficients that are not fixed lie among all of the fit's."""
        return self.coefficients.start + np.flatnonzero(~self.term.is_fixed[self.span.columns])

    @property
    def edf(self) -> float:
        """Return the effective number of its coefficients that were fitted."""
        return self.span.edf - (self.span.width - len(self.free_positions))


class TermTest(NamedTuple):
    """This is an effect's effective degrees of freedom, and the chi-squared test that it is 0."""

    edf: float
    df: float
    statistic: float
    p_value: float


def chi_squared_tail(statistic: float, df: float) -> float:
    """Return the chance that a chi-squared variable exceeds the statistic.

    For whole degrees of freedom this is a short sum of positive terms. That spares a summary the import of SciPy's
    special functions, which takes longer than most fits.
    """
    if not (df in range(1, _MOST_SUMMED_DF) and 0.0 < statistic < math.inf):
        from scipy.special import chdtrc

        return float(chdtrc(df, statistic))
    # The gamma law's tail Q(a, x) gains x^a exp(-x) / Gamma(a + 1) as a rises by 1, from Q(0, x) or Q(1/2, x).
    x = 0.5 * statistic
    is_odd = df % 2 == 1
    first_tail = math.erfc(math.sqrt(x)) if is_odd else 0.0
    shapes = np.arange(0.5 if is_odd else 0.0, 0.5 * df)
    gains = [math.exp(shape * math.log(x) - x - math.lgamma(shape + 1.0)) for shape in shapes]
    return min(1.0, first_tail + math.fsum(gains))


def wald_tail(statistic: float, df: float, residual_df: float) -> float:
    """Return the p-value of Wald's statistic, by the F law if its covariance has finitely many degrees of freedom."""
    if math.isinf(residual_df) or not df > 0:
        return chi_squared_tail(statistic, df)
    from scipy.special import fdtrc

    return float(fdtrc(df, residual_df, statistic / df))


def wald_statistic(gaps: np.ndarray, root: np.ndarray) -> float:
    """Return Wald's statistic for the gaps between estimates and a hypothesis, from the root of their covariance.

    The covariance itself would square the condition of the covariates. The result is NaN if it is singular, as with
    fewer clusters than gaps.
    """
    errors = row_lengths(root)
    if not (np.isfinite(errors).all() and errors.all()):
        return math.nan
    triangle = np.linalg.qr(root.T / errors, mode="r")
    if len(triangle) < len(gaps) or np.abs(np.diagonal(triangle)).min() < _LEAST_PIVOT:
        return math.nan
    return float(np.sum(np.linalg.solve(triangle.T, gaps / errors) ** 2))


def _term_test(fitted: Fitted, effect: Effect) -> TermTest:
    """Return a smooth's test, which was made with the fit, or Wald's test of any other term's free coefficients."""
    span = effect.span
    free = effect.free_positions
    df = len(free) if span.fit is None else span.fit.df
    if span.fit is not None:
        statistic = span.fit.statistic
    elif span.smooth is not None or fitted.undetermined[effect.coefficients].any():
        statistic = math.nan
    else:
        statistic = wald_statistic(fitted.coefficients[free], fitted.cov_root[free])
    return TermTest(effect.edf, df, statistic, wald_tail(statistic, df, fitted.df_of(effect.coefficients)))


def term_tests(fitted: Fitted, effects: Sequence[Effect]) -> list[tuple[str, TermTest]]:
    """Return the name and the test of each effect but the intercepts, and those that are wholly fixed."""
    tested = [effect for effect in effects if effect.span.label != "Intercept" and len(effect.free_positions)]
    return [(effect.name, _term_test(fitted, effect)) for effect in tested]


def _notes_on_smooth(effect: Effect) -> list[str]:
    """Return the notes on one effect, which are none unless it is a fitted smooth."""
    smooth = effect.span.smooth
    smooth_fit = effect.span.fit
    design = effect.term.design
    if smooth is None or smooth_fit is None or design is None:
        return []
    notes = []
    if not smooth.axes:
        notes.append(f"{effect.name}: {smooth.width:,} levels, with a standard deviation of {smooth_fit.spread:.4g}.")
    elif smooth_fit.edf > max(_NEARLY_FULL * smooth.width, _LEAST_EDF_TO_NOTE):
        notes.append(f"{effect.name} uses nearly all of its {smooth.width} degrees of freedom. Try a larger k.")
    if smooth.group:  # With a curve for each level, the rest is said once, for the first.
        return notes

    for factor, axis in zip(smooth.call.inputs, smooth.axes, strict=False):
        if axis.is_cyclic:
            notes.append(
                f"In {smooth.call.label}, {factor.label} has a period of {np.ptp(axis.knots):.6g}, "
                f"from {axis.knots[0]:.6g}."
            )
    by = smooth.call.by
    if smooth.axes and smooth.group == 0 and by and not design.has_term_of(by.column):
        notes.append(f"The curves of {smooth.call.text} share one mean. To free their levels, add {by.label}.")
    return notes


def smooth_notes(effects: Sequence[Effect]) -> list[str]:
    """Return the summary's notes on smooths and random effects, each once."""
    return list(dict.fromkeys(note for effect in effects for note in _notes_on_smooth(effect)))
