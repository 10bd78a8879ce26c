"""This module reads the tables of a TOML file, with errors that name the file and the key."""

import math
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from ...base._types import Json
from ...tables._aliases import ColumnKind
from ...tables._cells import loose
from ...tables._files import Table
from ...tables._missing import Spellings
from ...tables._options import Options
from ...tables._text import decode

# A description is short. A longer file is something else, and would take long to parse.
_MEGABYTE = 1 << 20
_LARGEST_FILE = 16 * _MEGABYTE
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_PLACE_OF_FAULT = re.compile(r"at line (\d+)")
_LONGEST_QUOTE = 100
# These keys of a table that names a file are options of ``read_table``, with the types of their values.
READING_OPTIONS: dict[str, type] = {
    "sheet": str,
    "encoding": str,
    "delimiter": str,
    "decimal": str,
    "header_line": int,
    "skip_footer": int,
    "missing_values": list,
    "not_missing": list,
}
_TYPE_WORDS = {str: "text in quotation marks", int: "a whole number", bool: "true or false", list: "a list in brackets"}


class DescriptionError(ValueError):
    """This says that a file does not describe a model. Its message names the place already."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice which a word is a misspelling of, or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def _shown(value: Json) -> str:
    """Return a value for a message, roughly as TOML writes it."""
    if isinstance(value, dict):
        return "a table"
    return str(value).lower() if isinstance(value, bool) else repr(value)[:_LONGEST_QUOTE]


def is_number(value: Json) -> bool:
    """Tell whether a value is a number. To Python, true and false are numbers too."""
    return isinstance(value, int | float) and not isinstance(value, bool)


@dataclass(frozen=True)
class Section:
    """This is one table of the file.

    Attributes:
        source: The file.
        path: The table's keys from the top, joined by dots, or "" for the top itself.
        entries: Its values by key.
    """

    source: Path
    path: str
    entries: dict[str, Json]

    @classmethod
    def of_file(cls, source: Path) -> "Section":
        """Parse a file, in any encoding that an editor saves."""
        if source.stat().st_size > _LARGEST_FILE:
            raise DescriptionError(f"{source} is larger than {_LARGEST_FILE // _MEGABYTE} MB, so it is no description.")
        decoded, _ = decode(str(source), source.read_bytes(), None)
        text = re.sub(r"\r\n?", "\n", decoded.removeprefix("\ufeff"))
        try:
            return cls(source, "", tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            place = _PLACE_OF_FAULT.search(str(error))
            line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
            quoted = f" The line is {line[:_LONGEST_QUOTE]!r}." if line else ""
            raise DescriptionError(
                f"{source} is not valid TOML: {error}.{quoted} Each key comes once. Put text in straight quotation "
                "marks, write numbers like 1_000.5, and use / in paths."
            ) from None

    def __contains__(self, key: str) -> bool:
        """Tell whether the table has this key."""
        return key in self.entries

    def place(self, key: str) -> str:
        """Return the whole name of a key of this table, or for "" the table's own."""
        written = key if not key or _BARE_KEY.fullmatch(key) else f'"{key}"'
        return ".".join(part for part in (self.path, written) if part)

    def error(self, key: str, message: str) -> DescriptionError:
        """Return the error for a fault in this key, or for "" in the table as a whole."""
        place = self.place(key)
        return DescriptionError(f"{self.source}, {place}: {message}" if place else f"{self.source}: {message}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Report any refusal within this block as a fault in this key, or else in the key that it names."""
        try:
            yield
        except DescriptionError:
            raise
        except OSError as error:
            raise self.error(key, f"{error.filename} cannot be read: {error.strerror}.") from None
        except (ValueError, TypeError, NotImplementedError, OverflowError) as error:
            named = re.search(r"(\w+) must ", str(error))
            culprit = named[1] if named and named[1] in self else ""
            raise self.error(key or culprit, str(error)) from None

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key than these."""
        for key in self.entries:
            if key not in keys:
                raise self.error(
                    key, f"this key is unknown.{suggestion(key, keys)} The keys here are {', '.join(keys)}."
                )

    def one_of_keys(self, keys: Collection[str], known_keys: Iterable[str] = ()) -> str:
        """Return the only one of these keys that the table has. The ``known_keys`` may stand beside it."""
        present = [key for key in keys if key in self]
        if len(present) > 1:
            raise self.error(present[1], f"this cannot stand beside {present[0]}. Give only one of {', '.join(keys)}.")
        if present:
            return present[0]
        for key in self.entries:
            if key not in known_keys and suggestion(key, keys):
                raise self.error(key, f"this key is unknown.{suggestion(key, keys)}")
        raise self.error("", f"the key {' or '.join(keys)} is missing.")

    def value(self, key: str, kind: type = object) -> Json:
        """Return the value of a key that must be there, and of this type."""
        if key not in self:
            raise self.error(key, "this key is missing.")
        value = self.entries[key]
        if kind is not object and type(value) is not kind:
            raise self.error(key, f"this must be {_TYPE_WORDS[kind]}, but it is {_shown(value)}.")
        return value

    def number(self, key: str) -> float:
        """Return the number under a key that must be there."""
        value = self.value(key)
        with self.blamed(key):
            if not is_number(value) or math.isnan(value):
                raise ValueError(f"this must be a number like 0.25, without quotes, but it is {_shown(value)}.")
            return float(value)

    def flag(self, key: str) -> bool:
        """Return whether a key is there and true."""
        return key in self and self.value(key, bool)

    def section(self, key: str) -> "Section":
        """Return the table under a key that must be there."""
        value = self.value(key)
        if not isinstance(value, dict):
            raise self.error(key, f"this must be a table, such as [{self.place(key)}], but it is {_shown(value)}.")
        return Section(self.source, self.place(key), value)

    def sections(self, key: str) -> list["Section"]:
        """Return the tables of a list, such as [[treaties]]. A single table is a list of one."""
        value = self.entries.get(key, [])
        if isinstance(value, dict):
            return [self.section(key)]
        if not (isinstance(value, list) and all(isinstance(entry, dict) for entry in value)):
            raise self.error(key, f"this must be tables, each headed [[{self.place(key)}]], but it is {_shown(value)}.")
        return [Section(self.source, f"{self.place(key)}[{number}]", entry) for number, entry in enumerate(value, 1)]

    def file(self, key: str) -> Path:
        """Return the path under a key, which is relative to the folder of the description."""
        return self.source.parent / self.value(key, str)

    def table_of_numbers(self, columns: Sequence[str]) -> Table:
        """Open the file under the key file, with any options for reading it. These columns are to hold numbers."""
        options = {key: self.value(key, kind) for key, kind in READING_OPTIONS.items() if key in self}
        with self.blamed("file"):
            options |= {key: Spellings.read(value) for key, value in options.items() if isinstance(value, list)}
            expected: dict[str, ColumnKind] = dict.fromkeys(map(loose, columns), "numbers")
            return Table(self.file("file"), columns, Options(expected=expected, **options))

    def files(self) -> Iterator[Path]:
        """Yield every path that this table or one within it names."""
        for key, value in self.entries.items():
            if key in ("file", "fit") and isinstance(value, str):
                yield self.file(key)
            elif isinstance(value, dict):
                yield from self.section(key).files()
