"""This module puts together the model of a TOML file: lines under a copula, or a year of events with its treaties."""

from pathlib import Path

from ...models._joint import Joint
from ._copula import copula_of
from ._laws import Loader, law_of
from ._section import Section

_TOP_KEYS = ("lines", "copula")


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


def read_description(path: Path, load: Loader) -> Joint:
    """Return the model that a TOML file describes. ``load`` reads the saved fits that it names."""
    top = Section.of_file(path)
    top.allow(_TOP_KEYS)
    return _joint(top, load)
