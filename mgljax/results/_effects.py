"""The terms of a fit's formulas, each with its degrees of freedom and a test that it is 0."""

import math
from typing import NamedTuple

import numpy as np

from ..formulas._design import Span
from ._sample import Fitted, Term

_NEARLY_FULL = 0.9  # of a curve's columns; beyond it, k rather than the data may set the smoothness


class Effect(NamedTuple):
    """One term of one parameter's formula."""

    name: str  # with the prefix that its coefficients have
    term: Term
    span: Span
    coefficients: slice  # among all of the fit's


class TermTest(NamedTuple):
    edf: float
    df: float
    statistic: float
    p_value: float


def chi_squared_tail(statistic: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic))


def wald_statistic(gaps: np.ndarray, root: np.ndarray) -> float:
    """From the root of the gaps' covariance, as the covariance itself squares the condition of the covariates.

    It is NaN if that is singular, as with fewer clusters than gaps.
    """
    errors = np.hypot.reduce(root, axis=1, initial=0.0)
    if not (np.isfinite(errors).all() and errors.all()):
        return math.nan
    triangle = np.linalg.qr(root.T / errors, mode="r")
    if len(triangle) < len(gaps) or np.abs(np.diagonal(triangle)).min() < 1e-13:
        return math.nan
    return float(np.sum(np.linalg.solve(triangle.T, gaps / errors) ** 2))


def term_test(fitted: Fitted, effect: Effect) -> TermTest:
    own, span = effect.coefficients, effect.span
    if span.fit is not None:
        statistic, df = span.fit.statistic, span.fit.df
    elif span.smooth is not None or fitted.undetermined[own].any():
        statistic, df = math.nan, span.width
    else:
        statistic, df = wald_statistic(fitted.coefficients[own], fitted.cov_root[own]), span.width
    return TermTest(span.edf, df, statistic, chi_squared_tail(statistic, df))


def smooth_notes(effects: list[Effect]) -> list[str]:
    notes = []
    for name, term, (_, _, smooth, found), _ in effects:
        if smooth is None or found is None or term.design is None:
            continue
        if not smooth.axes:
            notes.append(f"{name}: {smooth.width:,} levels, with a standard deviation of {found.spread:.4g}.")
        elif found.edf > max(_NEARLY_FULL * smooth.width, 3.0):
            notes.append(f"{name} uses nearly all of its {smooth.width} degrees of freedom. Try a larger k.")
        if smooth.group:
            continue
        notes += [
            f"In {smooth.call.label}, {factor.label} has a period of {np.ptp(axis.knots):.6g}, "
            f"from {axis.knots[0]:.6g}."
            for factor, axis in zip(smooth.call.inputs, smooth.axes, strict=False)
            if axis.is_cyclic
        ]
        if smooth.axes and smooth.group == 0 and (by := smooth.call.by) and not term.design.has_term_of(by.column):
            notes.append(f"The curves of {smooth.call.text} share one mean. To free their levels, add {by.label}.")
    return list(dict.fromkeys(notes))
