"""This module puts together the model of a TOML file: lines under a copula, or a year of events with its treaties."""

import dataclasses
import math
from pathlib import Path

from ...base._parametric import notes_of, with_notes
from ...models._compound import Compound
from ...models._joint import Joint
from ...risk._treaty import Treaty, checked_treaties
from ._copula import copula_of
from ._laws import Loader, count_of, law_of, saved_model
from ._section import Section

_TOP_KEYS = ("lines", "copula", "count", "severity", "treaties")


def _joint(top: Section, load: Loader) -> Joint:
    """Return the model of the file's lines and their copula."""
    lines = top.section("lines")
    if not lines.entries:
        raise top.error("lines", "there is no line. Give each a table, such as [lines.motor].")
    margins = {name: law_of(lines.section(name), name, load) for name in lines.entries}
    if len(margins) == 1 and "copula" in top:
        raise top.error("copula", "a single line has no copula.")
    if len(margins) > 1 and "copula" not in top:
        raise top.error("copula", 'this table is missing. For independent lines, give it family = "independence".')
    copula = copula_of(top.section("copula"), margins) if len(margins) > 1 else None
    with top.blamed("lines"):
        return Joint(copula, margins)


def _severity(top: Section, load: Loader) -> Joint:
    """Return the law of one event, where the file gives that in place of lines. It may be a whole joint fit."""
    if "copula" in top:
        raise top.error("copula", "a copula joins lines. Give [lines.<name>] tables in place of [severity].")
    severity = top.section("severity")
    if "fit" in severity and "column" not in severity:
        severity.allow(("fit", "column"))
        return saved_model(severity, load)
    return Joint(None, {"loss": law_of(severity, "loss", load)})


def _treaty(section: Section) -> Treaty:
    """Return the treaty that a table describes. Its limit and its reinstatements may be inf."""
    section.allow([field.name for field in dataclasses.fields(Treaty)])
    needed_terms = {key: section.number(key) for key in ("attachment", "limit")}
    amounts = {key: section.number(key) for key in ("aggregate_deductible", "share") if key in section}
    is_unlimited = section.entries.get("reinstatements", math.inf) in (math.inf, "unlimited")
    reinstatements = None if is_unlimited else section.value("reinstatements", int)
    name = section.value("name", str) if "name" in section else None
    with section.blamed():
        return Treaty(**needed_terms, **amounts, reinstatements=reinstatements, name=name)


def read_description(path: Path, load: Loader) -> Joint | Compound:
    """Return the model that a TOML file describes. ``load`` reads the saved fits that it names."""
    top = Section.of_file(path)
    top.allow(_TOP_KEYS)
    source = top.one_of_keys(("lines", "severity"), _TOP_KEYS)
    for key in ("severity", "treaties"):
        if key in top and "count" not in top:
            raise top.error(key, "this is for a year of events, and needs their number as a table [count].")
    event = _joint(top, load) if source == "lines" else _severity(top, load)
    if "count" not in top:
        return event
    count = count_of(top, load)
    with top.blamed("treaties"):
        treaties = checked_treaties([_treaty(section) for section in top.sections("treaties")])
    with top.blamed():
        # A year keeps only the law of an event that has one column, and would lose the notes.
        return with_notes(Compound(count, event, treaties=treaties), notes_of(event))
