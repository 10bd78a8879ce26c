"""Numbered rows of cells, and how a text file gives them."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass, field
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ._cells import INVISIBLE

if TYPE_CHECKING:
    from ._body import Body

LARGEST_FILE, MOST_CELLS = 1 << 30, 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS, _SAMPLED_LINES = "\t;|,", 200
_HEAD_LINES = 2500  # more than a sheet looks at to find its header and its decimal mark


@dataclass
class Grid:
    """Rows that are not empty. A cell is stripped text, a number or a date. A place is a line and a column index."""

    lines: list[int] = field(default_factory=list)
    rows: list[list[Any]] = field(default_factory=list)
    delimiter: str | None = None  # None for a workbook
    encoding_unknown: bool = False
    counts_from_1904: bool = False
    written: dict[tuple[int, int], str] = field(default_factory=dict)  # where the file shows more than the cell holds
    uncalculated: list[tuple[int, int]] = field(default_factory=list)  # formulas that have no stored value

    def add(self, line: int, cells: list[Any]) -> None:
        row = [cell.strip(INVISIBLE) if isinstance(cell, str) else cell for cell in cells]
        if row.count("") < len(row):
            self.lines.append(line)
            self.rows.append(row)
            if row != cells:
                self.written |= {(line, k): cell for k, cell in enumerate(cells) if row[k] and cell != row[k]}


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess, which only cells outside ASCII depend on."""
    start = content[:4096]
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8"), False
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Common ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    except UnicodeError as error:
        if encoding or marked:
            raise ValueError(
                f"{path} is not valid {encoding or marked} text ({error}). Give its encoding (--encoding, encoding=)."
            ) from None
        return content.decode("cp1252", "replace"), True


def _detect_delimiter(text: str) -> str:
    """The one that splits the most lines into the same number of fields."""
    lines = [line for line in islice(StringIO(text[: 1 << 20], newline=None), _SAMPLED_LINES) if line.strip()]

    def agreement(delimiter: str) -> float:
        widths = Counter(
            len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if len(row) > 1
        )
        # Decimal commas can split every line of data evenly too, so a comma must win clearly.
        return max(widths.values(), default=0) * (0.8 if delimiter == "," else 1.0) + 0.1 * (delimiter == ",")

    return max(_DELIMITERS, key=agreement)


class Text(NamedTuple):
    """A decoded file."""

    path: Path
    content: str
    delimiter: str
    encoding_unknown: bool
    as_ascii: bytes | None  # the file itself, if each byte is one character of the content

    def _add_rows(self, grid: Grid, text: str, first_line: int) -> int:
        """Gives the number of the line after them."""
        delimiter, line = re.escape(self.delimiter), first_line
        # Strict quoting catches a quote that never closes, so spaces after a closing one go first.
        tidy = re.sub(rf'(?<=[^"{delimiter}\s]") +(?={delimiter}|\r|\n|$)', "", text) if '" ' in text else text
        reader = csv.reader(StringIO(tidy, newline=None), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                grid.add(line, row)
                line = first_line + reader.line_num
        except csv.Error as error:
            raise _invalid(self.path, line, error) from None
        return line

    def grid(self) -> Grid:
        grid = Grid(delimiter=self.delimiter, encoding_unknown=self.encoding_unknown)
        self._add_rows(grid, self.content, 1)
        return grid

    def ends_and_body(self, footer: int) -> "tuple[Grid, Body] | None":
        """For a long, regular file: its first and last rows, and all between them."""
        text, grid = self.content, Grid(delimiter=self.delimiter, encoding_unknown=self.encoding_unknown)
        start, stop = 0, len(text)
        for _ in range(_HEAD_LINES):
            if not (start := text.find("\n", start) + 1):
                return None
        for _ in range(_SAMPLED_LINES + min(footer, _HEAD_LINES)):
            stop = max(text.rfind("\n", start, stop), start)
        if stop - start < start or self.delimiter not in _DELIMITERS:
            return None
        from ._body import Body

        try:
            line = self._add_rows(grid, text[:start], 1)
            head = len(grid.rows)
            if head <= _HEAD_LINES - _SAMPLED_LINES:
                return None
            part, is_quoted = slice(start - 1, stop + 1), text.find('"', start, stop) >= 0
            middle = memoryview(self.as_ascii)[part] if self.as_ascii else memoryview(text[part].encode())
            body = Body.parse(middle, is_quoted, self.delimiter, len(grid.rows[-1]), line)
            if body is None or not len(body.lines):
                return None
            self._add_rows(grid, text[stop + 1 :], line + body.line_count)
        except ValueError:  # a cut fell within quotation marks, or the whole file will show the fault
            return None
        return (grid, body) if len(grid.rows) - head > footer else None


def _invalid(path: Path, line: int, error: csv.Error) -> ValueError:
    return ValueError(
        f"{path}, line {line}: this is not valid CSV ({error}). Look for a quotation mark without its partner."
    )


def read_text(path: Path, content: bytes, encoding: str | None, delimiter: str | None) -> Text:
    text, unknown = _decode(path, content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table. The formats are CSV, TSV, xlsx and Parquet, uncompressed.")
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter or "", delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, or 'tab', but it is {delimiter!r}.")
    is_plain = len(text) == len(content) and text.isascii() and content.isascii()
    try:
        return Text(path, text, delimiter or _detect_delimiter(text), unknown, content if is_plain else None)
    except csv.Error as error:
        raise _invalid(path, 1, error) from None
