"""This module puts into words what a fit's checks of its own upper tail reject, for summaries, reports and files."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

from ..base._checks import one_of
from ..base._types import Json
from ..margins._exceedances import LevelCount

Subject: TypeAlias = Literal["margin", "joint tail", "total"]

# A smaller count keeps two significant digits, since it is a sum of weights or of probabilities.
_LEAST_WHOLE_COUNT = 10


class Finding(NamedTuple):
    """This is a part of a model whose upper tail the fitted rows reject."""

    subject: Subject
    column: str | None  # It is None unless the subject is a margin.
    note: str


Findings: TypeAlias = tuple[Finding, ...]


def about(findings: Findings, subject: Subject, column: str | None = None) -> Findings:
    """Return the findings on one part of a model."""
    return tuple(finding for finding in findings if (finding.subject, finding.column) == (subject, column))


def findings_to_json(findings: Findings) -> Json:
    """Return the entry "checks" of format 5."""
    return [finding._asdict() for finding in findings]


def findings_from_json(stored: Json) -> Findings:
    """Read what ``findings_to_json`` wrote."""
    findings = []
    for entry in stored:
        one_of("the subject of its check", entry["subject"], get_args(Subject))
        column = None if entry["column"] is None else str(entry["column"])
        findings.append(Finding(cast(Subject, entry["subject"]), column, str(entry["note"])))
    return tuple(findings)


def _show_count(count: float) -> str:
    """Return a number of rows as a note gives it."""
    return f"{count:,.0f}" if count >= _LEAST_WHOLE_COUNT else f"{count:.2g}"


def _show_level(count: LevelCount) -> str:
    """Return the level of a count in percent."""
    return f"{100 * (1 - count.probability):.12g}%"


def _is_too_light(count: LevelCount) -> bool:
    """Tell whether more rows lie in the tail than the model expects."""
    return count.observed > count.expected


def margin_finding(column: str, law: str, count: LevelCount, n: float) -> Finding:
    """Describe a law whose quantile is exceeded by too many or too few of n rows."""
    if _is_too_light(count):
        verdict = "too light, and understates the risk"
        remedy = "Try a heavier tail, such as a splice with a generalised Pareto law"
    else:
        verdict = "too heavy, and overstates the risk"
        remedy = "Try a lighter tail, or censored= if a limit caps the values"
    note = (
        f"The data reject the upper tail of {law} for {column}: its {_show_level(count)} quantile is exceeded in "
        f"{_show_count(count.observed)} of {_show_count(n)} rows, where {_show_count(count.expected)} are expected. "
        f"At that level the tail is {verdict}. {remedy}; compare_margins sets each law beside the data."
    )
    return Finding("margin", column, note)


def joint_tail_finding(columns: Sequence[str], least: int, count: LevelCount, trials: float) -> Finding:
    """Describe a copula under which at least so many of these columns are high together too seldom or too often.

    ``trials`` counts the rows in which any of them is high.
    """
    if len(columns) == 2:
        any_column = f"{columns[0]} or {columns[1]}"
        several = "both do"
    else:
        any_column = f"any of the {len(columns)} columns"
        several = "all do" if least == len(columns) else f"at least {least} do"
    if _is_too_light(count):
        verdict = "more often than the copula allows. Try a family with more upper tail dependence, such as gumbel"
    else:
        verdict = "less often than the copula says. Try a family with less upper tail dependence, such as frank"
    note = (
        f"The data reject the joint upper tail: {any_column} exceeds its {_show_level(count)} quantile in "
        f"{_show_count(trials)} rows, and {several} in {_show_count(count.observed)} of them, where "
        f"{_show_count(count.expected)} are expected. Large values come together {verdict}, or covariates for the "
        "dependence; compare ranks the families."
    )
    return Finding("joint tail", None, note)


def total_finding(count: LevelCount, n: float, is_bound: bool, has_rejected_margin: bool) -> Finding:
    """Describe a sum of the columns whose quantile is exceeded by too many or too few of n rows.

    ``is_bound`` says that censored values leave the count open in the direction that would make it worse.
    """
    qualifier = ("at least " if _is_too_light(count) else "at most ") if is_bound else ""
    verdict = "understates" if _is_too_light(count) else "overstates"
    remedy = "Mend the rejected margins first" if has_rejected_margin else "Try another copula, or other margins"
    note = (
        f"The data reject the upper tail of the columns' total: its {_show_level(count)} quantile is exceeded in "
        f"{qualifier}{_show_count(count.observed)} of {_show_count(n)} rows, where {_show_count(count.expected)} are "
        f"expected. At that level the model {verdict} the total's risk. {remedy}."
    )
    return Finding("total", None, note)
