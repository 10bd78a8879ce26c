"""This module makes the copula that the table [copula] of a TOML file describes, with the lines as its coordinates."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from ...base._checks import POSITIVE, checked
from ...base._types import Json
from ...copulas import MGB2, Copula, Gaussian, StudentT
from ...copulas._labelled_matrix import GivenMatrix, correlation_matrix, read_matrix
from ...copulas._registry import Family, resolve_family
from ...copulas.families._elliptical import Elliptical
from ...margins import Margin
from ...models._correlation import CorrelationKind, converted
from ...tables._cells import loose
from ._section import READING_OPTIONS, Section, is_number, suggestion

# A matrix comes from one of these keys, and the keys that it lists may stand beside that.
_MATRIX_SOURCES = {"matrix": ("names",), "pairs": ("others",), "file": tuple(READING_OPTIONS)}
_MATRIX_KEYS = ("kind", "repair", "margins")


def _require_line(section: Section, key: str, name: object, lines: Sequence[str]) -> None:
    """Refuse a name under this key that is not a line's."""
    if name not in lines:
        hint = suggestion(str(name), lines)
        raise section.error(key, f"there is no line {name!r}.{hint} The lines are {', '.join(lines)}.")


def _inline_matrix(section: Section, lines: Sequence[str]) -> GivenMatrix:
    """Return the matrix whose rows the table lists, in the order of its names or else of the lines."""
    names = section.value("names", list) if "names" in section else lines
    for name in names:
        _require_line(section, "names", name, lines)
    if sorted(names) != sorted(lines):
        raise section.error("names", f"this must name each of the lines {', '.join(lines)} once.")
    rows = section.value("matrix", list)
    if len(rows) != len(names) or not all(isinstance(row, list) for row in rows):
        raise section.error("matrix", f"this must have a row in brackets for each of {', '.join(names)}.")
    with section.blamed("matrix"):
        return read_matrix("The matrix", rows, tuple(names))


def _listed_pairs(section: Section) -> list[tuple[object, object, object]]:
    """Return each pair's two names and its value, from keys such as motor.property or from a list of triples."""
    pairs = section.value("pairs")
    if isinstance(pairs, dict) and all(isinstance(partners, dict) for partners in pairs.values()):
        pairs = [[first, second, value] for first, partners in pairs.items() for second, value in partners.items()]
    if not (isinstance(pairs, list) and all(isinstance(pair, list) and len(pair) == 3 for pair in pairs)):
        raise section.error("pairs", 'write each pair like motor.property = 0.25, or ["motor", "property", 0.25].')
    return [tuple(pair) for pair in pairs]


def _matrix_of_pairs(section: Section, lines: Sequence[str]) -> GivenMatrix:
    """Return the matrix that has the listed pairs, and the value of the key others for all the rest."""
    cells = np.full((len(lines), len(lines)), None, object)
    for first, second, value in _listed_pairs(section):
        for name in (first, second):
            _require_line(section, "pairs", name, lines)
        position = (lines.index(first), lines.index(second))
        if cells[position] is not None:
            raise section.error("pairs", f"{first} with {second} is given twice.")
        cells[position] = value
    is_listed = np.not_equal(cells, np.array(None))
    is_left_out = ~(is_listed | is_listed.T | np.eye(len(lines), dtype=bool))
    if "others" in section:
        cells[is_left_out] = section.number("others")
    elif is_left_out.any():
        pair, _ = GivenMatrix(cells, tuple(lines)).first_pair(is_left_out)
        raise section.error("pairs", f"{pair} is missing. Add it, or give others = 0 for all that are left out.")
    with section.blamed("pairs"):
        return read_matrix("The matrix", cells, tuple(lines))


def _matrix_in_file(section: Section, lines: Sequence[str]) -> GivenMatrix:
    """Return the lines' rows and columns of a file's matrix, which may have more. Names match in any letter case."""
    table = section.table_of_numbers(lines)
    with section.blamed("file"):
        frame = table.frame(lines)
        # Without names of their own, the rows are in the order of the columns.
        row_names = [loose(name) for name in table.row_names(lines) or table.names]
        if len(row_names) != len(frame):
            raise ValueError(f"{table.source} has {len(frame)} rows without names, but {len(row_names)} columns.")
        for line in lines:
            if row_names.count(loose(line)) != 1:
                raise ValueError(f"{table.source} must have one row {line!r}, not {row_names.count(loose(line))}.")
        rows = [row_names.index(loose(line)) for line in lines]
        return read_matrix(f"The matrix in {table.source}", frame.to_numpy()[rows], tuple(lines))


def _by_matrix(section: Section, family: Family, margins: dict[str, Margin]) -> Copula:
    """Return the Gaussian or t copula that has the table's correlations."""
    if "others" in section and not any(key in section for key in _MATRIX_SOURCES):
        section = replace(section, entries=section.entries | {"pairs": []})
    for key in ("rho", "tau"):
        if key in section:
            matrix_key = next(name for name in (*_MATRIX_SOURCES, *_MATRIX_KEYS) if name in section)
            remedy = "For one correlation of any kind in all pairs, give it as others."
            raise section.error(key, f"this cannot stand beside {matrix_key}. {remedy}")
    source = section.one_of_keys(_MATRIX_SOURCES, ("family", *_MATRIX_KEYS))
    further_names = ["df"] if issubclass(family.kind, StudentT) else []
    section.allow(("family", *further_names, source, *_MATRIX_SOURCES[source], *_MATRIX_KEYS))
    further: dict[str, Json] = {name: section.number(name) for name in further_names}
    if "kind" not in section:
        raise section.error("kind", 'this key is missing. Say if they are "kendall", "spearman" or "linear".')
    kind = section.value("kind", str).lower()
    if kind not in get_args(CorrelationKind):
        hint = suggestion(kind, get_args(CorrelationKind))
        raise section.error("kind", f'this must be "kendall", "spearman" or "linear", but it is {kind!r}.{hint}')
    readers = {"matrix": _inline_matrix, "pairs": _matrix_of_pairs, "file": _matrix_in_file}
    given = correlation_matrix(*readers[source](section, list(margins)))
    with section.blamed("df"):
        df = checked("df", further["df"], POSITIVE) if further else None
    with section.blamed(source):
        matrix = converted(given, kind, section.flag("repair"), df, margins if section.flag("margins") else None)
        return family.kind(corr=matrix, **further)


def _by_parameters(section: Section, family: Family, dim: int) -> Copula:
    """Return the copula that has the table's parameters, or its Kendall's tau."""
    kind = family.kind
    names = ["p", "q"] if issubclass(kind, MGB2) else list(kind.links(dim))
    is_elliptical = issubclass(kind, Elliptical)
    has_tau = len(names) == 1 or is_elliptical
    if has_tau and "tau" in section:
        section.allow(("family", "tau", *names[1:]))
        with section.blamed("tau"):
            member = (Gaussian if is_elliptical else kind).from_kendall_tau(section.number("tau"), dim)
        section = replace(section, entries=section.entries | {names[0]: float(getattr(member, names[0]))})
    else:
        section.allow(("family", *names, *(["tau"] if has_tau else []), *(_MATRIX_SOURCES if is_elliptical else ())))
    values: dict[str, Json] = {}
    if issubclass(kind, MGB2):
        values["p"] = section.value("p", list)
        if len(values["p"]) != dim or not all(map(is_number, values["p"])):
            raise section.error("p", f"this must have a number for each of the {dim} lines.")
    values |= {name: section.number(name) for name in names if name not in values}
    if "dim" in inspect.signature(kind).parameters:
        values["dim"] = dim
    with section.blamed():
        return kind(**values)


def copula_of(section: Section, margins: dict[str, Margin]) -> Copula:
    """Return the copula that a table describes, for these lines."""
    section.one_of_keys(("family",))
    with section.blamed("family"):
        family = resolve_family(section.value("family", str))
        family.check_dim(len(margins))
    matrix_keys = [key for key in (*_MATRIX_SOURCES, *_MATRIX_KEYS, "others") if key in section]
    if matrix_keys and not issubclass(family.kind, Elliptical):
        raise section.error(matrix_keys[0], "only the families gaussian and student_t take a matrix of correlations.")
    copula = _by_matrix(section, family, margins) if matrix_keys else _by_parameters(section, family, len(margins))
    return copula.rotate(family.rotation)
