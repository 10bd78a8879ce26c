"""This module writes the tables and sentences from which ``Estimates.summary`` is put together."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base._display import Table, first_few, show_number, show_p_value
from ._effects import Effect, term_tests
from ._sample import Fitted, Term, is_fixed

if TYPE_CHECKING:
    from ._estimates import Estimates

# An interval's two limits are headed by their percentiles, which lie to either side of this one.
_MEDIAN_PERCENT = 50
# Smooths that use more than this share of the rows' degrees of freedom get a note.
_LARGE_SHARE = 0.05
# With more degrees of freedom than this, Student's law widens a 95% interval by under 1%, and gets no note.
_MANY_DF = 120
_MOST_FIXED_SHOWN = 8  # A note names so many fixed values, and counts the rest.


def percent_headings(level: float) -> list[str]:
    """Return the headings of an interval's two limits, such as "2.5%" and "97.5%"."""
    reach = _MEDIAN_PERCENT * level
    return [f"{_MEDIAN_PERCENT - reach:g}%", f"{_MEDIAN_PERCENT + reach:g}%"]


def coefficient_table(
    fit: "Estimates", level: float, limits: np.ndarray, effects: Sequence[Effect], already_shown: Collection[int]
) -> Table:
    """Tabulate the estimates, without the coefficients of smooths, which say little one by one."""
    is_shown = ~np.isin(np.arange(len(fit.params)), list(already_shown))
    for effect in effects:
        is_shown[effect.coefficients] = effect.span.smooth is None
    header = ["", "estimate", "se", *percent_headings(level)]
    is_held = is_fixed(fit._fitted.terms)

    def unless_fixed(numbers: np.ndarray, text: str) -> list[str | float]:
        return [text if is_entry_held else number for number, is_entry_held in zip(numbers, is_held, strict=True)]

    columns: list[Iterable[str | float]] = [fit.names, fit.params, unless_fixed(fit.se, "fixed")]
    columns += [unless_fixed(ends, "") for ends in limits.T]
    z_values = fit.z_values
    if not np.isnan(z_values[is_shown]).all():
        header += ["z", "p-value"]
        columns.append(["" if np.isnan(z) else f"{z:.2f}" for z in z_values])
        columns.append(map(show_p_value, fit.p_values))
    rows = zip(*columns, strict=True)
    return Table(header, [row for row, is_row_shown in zip(rows, is_shown, strict=True) if is_row_shown])


def term_table(fitted: Fitted, effects: Sequence[Effect]) -> Table:
    """Tabulate the test of each term of the formulas."""
    rows: list[list[str | float]] = [
        [name, f"{test.edf:.2f}", f"{round(test.df, 1):g}", test.statistic, show_p_value(test.p_value)]
        for name, test in dict(term_tests(fitted, effects)).items()
    ]
    return Table(["term", "edf", "df", "chi-squared", "p-value"], rows)


def link_notes(terms: Sequence[Term]) -> list[str]:
    """Say on which scale and for which formula the coefficients are, if any parameter has covariates."""
    predictors = []
    for term in terms:
        if term.design is not None:
            formula = f" ~ {term.design.formula.text}" if term.design.formula else ""
            predictors.append(term.link.describe(term.name) + formula)
    return [f"Coefficients are for {'; '.join(predictors)}"] if predictors else []


def criteria_note(fit: "Estimates", effects: Sequence[Effect]) -> str:
    """Return the line with the sample size, the log-likelihood and the information criteria."""
    dropped = f" ({fit.n_dropped:,} left out for missing values)" if fit.n_dropped else ""
    edf = f"   edf {fit.edf:.2f}" if any(effect.span.smooth for effect in effects) else ""
    return f"n {fit.n:,.10g}{dropped}{edf}   loglik {show_number(fit.loglik)}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"


def fixed_notes(fixed: Mapping[str, float]) -> list[str]:
    """Say which parameters were held at given values, if any were."""
    listing = first_few([f"{name} = {value:.6g}" for name, value in fixed.items()], _MOST_FIXED_SHOWN)
    return [f"Fixed, and so taken as known and not counted in AIC and BIC: {listing}."] if fixed else []


def student_notes(fitted: Fitted) -> list[str]:
    """Say that intervals and tests allow for few degrees of freedom, if they do and that matters."""
    fewest = fitted.df_of(slice(None))
    if fewest > _MANY_DF:
        return []
    most = fitted.allowance.df[np.isfinite(fitted.allowance.df)].max()
    df = f"{fewest:,.0f}" if round(fewest) == round(most) else f"{fewest:,.0f} to {most:,.0f}"
    return [f"Intervals and tests allow for leverage, for {df} residual degrees of freedom and for a spread's bias."]


def overfitting_notes(terms: Sequence[Term], n: float) -> list[str]:
    """Caution that large smooths bias a spread which is fitted beside them.

    As in any maximum likelihood fit, the spread is estimated from residuals that the other terms have shrunk.
    """
    share = max((term.edf for term in terms if term.design and term.design.smooths), default=0.0) / n
    if len(terms) < 2 or not _LARGE_SHARE < share < 1:
        return []
    return [
        f"The smooths use {share:.0%} of the rows' degrees of freedom, so a variance that is fitted beside them "
        "can be too small by about that share, and their bands too narrow."
    ]


def describe_limit(term: Term, coefficients: np.ndarray, undetermined: np.ndarray) -> str:
    """Say in a clause how a parameter runs to a limit, given its coefficients and which of them have no optimum."""
    if term.design is None:
        limit = term.link.lower if coefficients[0] < 0 else term.link.upper
        return f"the likelihood levels off as {term.name} tends to {limit:g}"
    labels = np.array(term.design.names, object)
    for smooth, columns in term.design.smooths:
        labels[columns] = smooth.label
    names = ", ".join(dict.fromkeys(labels[undetermined]))
    return f"{term.name} runs to a limit of its range in some rows, so no finite value is best for {names}"
