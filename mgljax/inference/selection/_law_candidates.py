"""This module says what a column's values are, amounts or counts, and which laws are therefore tried on it."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...base._checks import FINITE, require
from ...margins._law import Law
from ...margins._registry import REGISTRY, resolve_law
from ._law_fits import Column, fit_laws
from ._recording import has_reporting_threshold, recording_notes

_ValueKind = Literal["real", "amounts", "counts", "binary"]

# Whole numbers with a larger median are amounts that were rounded to the currency's unit.
_LARGEST_TYPICAL_COUNT = 500
# Fewer distinct values than this are counts, as no density could stand for them.
_FEWEST_DISTINCT_AMOUNTS = 20
# Counts of events pile up at 0 and then at 1, which has at least this share of the positive ones. An amount is
# recorded in a unit so small that it is seldom just one.
_LEAST_SHARE_OF_ONES = 0.05
# From this share of ones, the unit is too coarse for a density even where there are no zeros.
_OVERWHELMING_SHARE_OF_ONES = 0.25
# Other whole numbers are counts unless a law of amounts gains this much log-likelihood, which is odds of 150 to 1.
_DECISIVE_GAIN = 5.0
_ONLY_ON_REQUEST = {
    "beta": "the values are not known to be shares of a whole",
    "binomial": "the number of trials is not known",
    "empirical": "ranks have no density to compare",
}


class LawCandidates(NamedTuple):
    """These are the laws that suit a column.

    All of them give a probability to the same values and a density to the rest, so their likelihoods compare.
    """

    laws: list[Law]
    skipped: dict[str, str]  # This has the reason against each other law.
    notes: tuple[str, ...]  # These say what was noticed of how the values were recorded.


def _treatments_of_zero(kind: _ValueKind, has_zeros: bool, bounds: np.ndarray | None) -> tuple[str, ...]:
    """Return the forms in which each law is tried, as templates for its name."""
    if kind == "amounts" and has_zeros:
        return ("hurdle({})",)
    if kind == "counts" and has_zeros:
        return ("{}", "zero_inflated({})", "hurdle({})")
    could_have_seen_zero = bounds is None or bounds.min() < 0
    if kind == "counts" and could_have_seen_zero:
        return ("{}", "zero_truncated({})")
    return ("{}",)


def _kind_at_sight(y: np.ndarray) -> _ValueKind:
    """Return what the values look like. Those that look like counts may yet prove to be rounded amounts."""
    if y.min() < 0:
        return "real"
    if np.any(y != np.floor(y)) or np.median(y[y > 0]) > _LARGEST_TYPICAL_COUNT:
        return "amounts"
    return "binary" if y.max() == 1 else "counts"


def _are_rounded_amounts(column: Column, has_zeros: bool) -> bool:
    """Tell whether whole numbers are amounts in a coarse unit, such as thousands, rather than counts.

    Where their shape leaves it open, the lognormal law is set against the negative binomial. The density of a wide law
    at a whole number is about the probability of rounding to it, so the two likelihoods compare.
    """
    amounts = column.amounts
    values, positions = np.unique(amounts.values, return_inverse=True)
    shares = np.bincount(positions, amounts.weights) / amounts.weights.sum()
    mean = shares @ values
    if len(values) < _FEWEST_DISTINCT_AMOUNTS or shares @ (values - mean) ** 2 <= mean:
        return False
    is_zero_commonest = 1.0 - amounts.positive_share > amounts.positive_share * shares.max()
    share_of_ones = shares[values == 1].sum()
    if share_of_ones >= (_LEAST_SHARE_OF_ONES if is_zero_commonest else _OVERWHELMING_SHARE_OF_ONES):
        return False
    bounds = column.sample.truncated
    laws = [
        resolve_law(_treatments_of_zero("counts", has_zeros, bounds)[-1].format("negative_binomial")),
        resolve_law(_treatments_of_zero("amounts", has_zeros, bounds)[-1].format("lognormal")),
    ]
    as_counts, as_amounts = fit_laws(laws, Column(column.name, column.sample._replace(fixed={}))).values()
    if isinstance(as_counts, str) or isinstance(as_amounts, str):
        return False
    return as_amounts.estimate.loglik > as_counts.estimate.loglik + _DECISIVE_GAIN


def _obstacle(law: Law, kind: _ValueKind) -> str | None:
    """Return why the law does not suit such values, or None if it does."""
    if kind == "binary":
        return None if law.name == "bernoulli" else "the values are all 0 or 1"
    if law.name == "bernoulli":
        return "the values are not all 0 or 1"
    if law.kind.discrete != (kind == "counts"):
        return "the values look like counts" if kind == "counts" else "the values do not look like counts"
    if kind == "real":
        return None if law.lowest < 0 else "some values are negative"
    return "no value is negative" if law.lowest < 0 else None


def _further_laws(column: Column) -> list[Law]:
    """Return the laws of amounts that the registry does not name: the splices, and those for an abrupt start."""
    laws = [resolve_law("spliced(lognormal, gpd)")]
    if has_reporting_threshold(column.amounts):
        laws.append(column.from_lower_end(resolve_law("gpd")))
    if has_reporting_threshold(column.amounts) or column.amounts.declared_end:
        laws.append(resolve_law("spliced(pareto, gpd)"))
    return laws


def _obstacle_to_ends(law: Law, column: Column) -> str | None:
    """Return why a law whose threshold or lower end the data set is not tried, or None for one that is."""
    if not (law.has_open_threshold or law.has_open_lower_end or law.loc):
        return None
    if column.sample.designs.keys() - {"zero"}:
        return "a threshold or lower end could not move with the covariates"
    if law.has_open_threshold and column.tail is None:
        return "there are too few values to choose a threshold"
    return None


def eligible_laws(column: Column) -> LawCandidates:
    """Return the laws that suit a column."""
    sample = column.sample
    require(f"column {column.name!r}", sample.values[:, 0], FINITE)
    y = sample.values[sample.weights > 0, 0]
    has_zeros = bool(np.any(y == 0))
    kind = _kind_at_sight(y)
    looks_like_counts = kind == "counts"
    if looks_like_counts and _are_rounded_amounts(column, has_zeros):
        kind = "amounts"

    skipped = {}
    for name in REGISTRY:
        if reason := _ONLY_ON_REQUEST.get(name) or _obstacle(resolve_law(name), kind):
            skipped[name] = reason
    plain_laws = [resolve_law(name) for name in REGISTRY if name not in skipped]
    notes: tuple[str, ...] = ()
    if kind == "amounts":
        plain_laws += _further_laws(column)
        notes = recording_notes(column.name, column.amounts, looks_like_counts)

    laws = []
    for law in plain_laws:
        if reason := _obstacle_to_ends(law, column):
            skipped[str(law)] = reason
            continue
        for template in _treatments_of_zero(kind, has_zeros, sample.truncated):
            laws.append(replace(resolve_law(template.format(law)), chosen_ends=law.chosen_ends))
    return LawCandidates(laws, skipped, notes)
