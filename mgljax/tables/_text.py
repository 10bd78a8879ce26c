"""This module turns the bytes of a text file into a grid: it finds the encoding and the delimiter, and splits rows."""

import codecs
import csv
import re
from collections import Counter
from io import StringIO
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from ._amounts import read_amount
from ._dates import looks_like_date
from ._grids import Grid, Quoting

if TYPE_CHECKING:
    from ._body import Body

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encoding is judged from so many bytes, and the delimiter from so many lines within so many characters.
_SAMPLED_BYTES = 4096
_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 1 << 20
# So many lines of a long file are read cell by cell. A sheet looks at fewer to find its header and its decimal mark.
_HEAD_LINES = 2500

_DELIMITERS = "\t;|,"
_NAMED_DELIMITERS = {"tab": "\t", "space": " ", r"\t": "\t"}
# Decimal commas can split every line of data evenly too, so a comma must win clearly.
_COMMA_WEIGHT = 0.8
# The comma is also the default, which this small score makes it where nothing splits any line.
_COMMA_BASE_SCORE = 0.1
_QUOTED_FIELD = re.compile(r'"(?:[^"]|"")*"')
# Excel takes the delimiter from a first line such as "sep=;".
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?(?=[\r\n])')


def _wide_encoding(content: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that the first bytes show, or None if they show neither."""
    start = content[:_SAMPLED_BYTES]
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of each ASCII character is zero.
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def decode(source: str, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess, which only cells outside ASCII depend on."""
    known_encoding = encoding or _wide_encoding(content)
    try:
        return content.decode(known_encoding or "utf-8"), False
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Common ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    except UnicodeError as error:
        if known_encoding:
            raise ValueError(
                f"{source} is not valid {known_encoding} text ({error}). Give its encoding (--encoding, encoding=)."
            ) from None
        return content.decode("cp1252", "replace"), True


def _is_split_by_spaces(lines: list[str]) -> bool:
    """Return whether spaces separate the fields, as in R's write.table, and are not just part of one column's cells."""
    if len(lines) < 2:
        return False
    unquoted_header = _QUOTED_FIELD.sub("", lines[0])
    if set(unquoted_header) & set(_DELIMITERS):
        return False
    tidy_lines = (line.strip().replace('\\"', '""') for line in lines)
    header, *rows = csv.reader(tidy_lines, delimiter=" ", skipinitialspace=True)
    if not rows:
        return False
    usual_width, rows_of_usual_width = Counter(map(len, rows)).most_common(1)[0]
    # The rows have one field more than the header if each starts with a name.
    if usual_width < 2 or usual_width - len(header) not in (0, 1):
        return False
    # A quoted field with a space and another field after it settles the matter.
    if re.match(r'\s*"[^"]*" +"', lines[0]) or re.match(r'\s*"[^"]*" +[^\s,;|]', lines[1]):
        return True
    if rows_of_usual_width < len(rows):
        return False
    # A single value may have spaces in it, as "1 234" and "1 May 1990" have.
    if all(read_amount(line.strip()) or looks_like_date(line.strip()) for line in lines[1:]):
        return False
    # Two words with one number, as in "Zone 1", are likelier one cell than two.
    least_numbers = 2 if usual_width == 2 else 1
    return all(sum(cell == "NA" or read_amount(cell) is not None for cell in row) >= least_numbers for row in rows)


def _detect_delimiter(text: str) -> str:
    """Return the delimiter that splits the most lines into the same number of fields."""
    first_lines = islice(StringIO(text[:_SAMPLED_CHARACTERS], newline=None), _SAMPLED_LINES)
    lines = [line for line in first_lines if line.strip()]
    if _is_split_by_spaces(lines):
        return " "

    def score(delimiter: str) -> float:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows_by_width = Counter(len(row) for row in rows if len(row) > 1)
        agreeing_rows = max(rows_by_width.values(), default=0)
        return agreeing_rows * _COMMA_WEIGHT + _COMMA_BASE_SCORE if delimiter == "," else agreeing_rows

    return max(_DELIMITERS, key=score)


def _with_doubled_quotes(text: str) -> str:
    """Double each quotation mark within a field that has a backslash before it, as R's write.table and MySQL write."""
    return re.sub(r'\\+"', '""', text)


def _invalid_csv(source: str, line: int, error: csv.Error) -> ValueError:
    """Return the error for a line that Python's parser refuses."""
    return ValueError(
        f"{source}, line {line}: this is not valid CSV ({error}). Look for a quotation mark without its partner."
    )


class Text(NamedTuple):
    """This is a decoded text file whose delimiter is known.

    Attributes:
        source: How messages name the file.
        content: The text.
        delimiter: The separator of its fields.
        encoding_unknown: Whether its code page is a guess.
        as_ascii: The file itself, if each byte is one character of the content. Arrow then needs no copy.
    """

    source: str
    content: str
    delimiter: str
    encoding_unknown: bool
    as_ascii: bytes | None

    def grid(self) -> Grid:
        """Return all the rows, read cell by cell."""
        grid = self._empty_grid()
        try:
            self._add_rows(grid, self.content, 1)
        except ValueError:
            if '\\"' not in self.content:
                raise
            return self._replace(content=_with_doubled_quotes(self.content), as_ascii=None).grid()
        return grid

    def ends_and_body(self, footer_rows: int) -> "tuple[Grid, Body] | None":
        """Return a grid of the first and last rows, and all between them as Arrow parses them.

        The result is None unless the file is long and regular. It must then be read by ``grid``.
        """
        span = self._span_of_body(footer_rows)
        if span is None or not self._suits_arrow():
            return None
        start, stop = span
        grid = self._empty_grid()
        try:
            first_body_line = self._add_rows(grid, self.content[:start], 1)
            head_rows = len(grid.rows)
            # With many empty lines, the head would lack some of the rows that a sheet looks at.
            if head_rows <= _HEAD_LINES - _SAMPLED_LINES:
                return None
            body = self._parse_body(start, stop, len(grid.rows[-1]), first_body_line)
            if body is None or not len(body.lines):
                return None
            self._add_rows(grid, self.content[stop + 1 :], first_body_line + body.line_count)
        except ValueError:  # A cut fell within quotation marks, or reading the whole file will show the fault.
            return None
        tail_rows = len(grid.rows) - head_rows
        return (grid, body) if tail_rows > footer_rows else None

    def _empty_grid(self) -> Grid:
        """Return a grid that knows this file, but has none of its rows yet."""
        quoting = Quoting(self.content, self.delimiter) if '"' in self.content else None
        return Grid(delimiter=self.delimiter, encoding_unknown=self.encoding_unknown, quoting=quoting)

    def _add_rows(self, grid: Grid, text: str, first_line: int) -> int:
        """Add the rows of a part of the file to the grid, and return the number of the line after them."""
        if '" ' in text:
            # Strict quoting catches a quote that never closes, but refuses spaces after a closing one, so those go.
            separator = re.escape(self.delimiter)
            text = re.sub(rf'(?<=[^"{separator}\s]") +(?={separator}|\r|\n|$)', "", text)
        reader = csv.reader(StringIO(text, newline=None), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = first_line
        try:
            for row in reader:
                grid.add(line, row)
                line = first_line + reader.line_num
        except csv.Error as error:
            raise _invalid_csv(self.source, line, error) from None
        return line

    def _span_of_body(self, footer_rows: int) -> tuple[int, int] | None:
        """Return where the body starts and where its last line feed is, or None if it is shorter than the head."""
        start = 0
        for _ in range(_HEAD_LINES):
            line_end = self.content.find("\n", start)
            if line_end < 0:
                return None
            start = line_end + 1
        stop = len(self.content)
        tail_lines = _SAMPLED_LINES + min(footer_rows, _HEAD_LINES)
        for _ in range(tail_lines):
            stop = max(self.content.rfind("\n", start, stop), start)
        return None if stop - start < start else (start, stop)

    def _suits_arrow(self) -> bool:
        """Return whether Arrow would split the fields where Python does."""
        if self.delimiter == " ":
            # Arrow takes each space for a delimiter, where Python takes a run of them for one.
            return "  " not in self.content and "\n " not in self.content
        return self.delimiter in _DELIMITERS

    def _parse_body(self, start: int, stop: int, width: int, first_line: int) -> "Body | None":
        """Give Arrow this span of the text, with the line feed on either side of it."""
        from ._body import Body

        span = slice(start - 1, stop + 1)
        has_quotes = self.content.find('"', start, stop) >= 0
        content = memoryview(self.as_ascii)[span] if self.as_ascii else memoryview(self.content[span].encode())
        return Body.parse(content, has_quotes, self.delimiter, width, first_line)


def read_text(source: str, content: bytes, encoding: str | None, delimiter: str | None) -> Text:
    """Decode a text file, and settle its delimiter: the user's, else the one that it declares, else the likeliest."""
    text, encoding_unknown = decode(source, content, encoding)
    # A file may start with a byte-order mark, and end with the end-of-file character of DOS.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{source} is not a text table. The formats are CSV, TSV, xlsx and Parquet.")
    delimiter = _NAMED_DELIMITERS.get(delimiter or "", delimiter)
    if declaration := _DECLARED_DELIMITER.match(text):
        delimiter = delimiter or declaration[1]
        text = text[declaration.end() :]
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character, 'tab' or 'space', but it is {delimiter!r}.")
    try:
        delimiter = delimiter or _detect_delimiter(text)
    except csv.Error as error:
        raise _invalid_csv(source, 1, error) from None
    if delimiter == " " and '\\"' in text:
        # Before a space, as in "5\" pipe", such a mark would seem to close its field, and no error would show it.
        return Text(source, _with_doubled_quotes(text), delimiter, encoding_unknown, None)
    is_ascii = len(text) == len(content) and text.isascii() and content.isascii()
    return Text(source, text, delimiter, encoding_unknown, content if is_ascii else None)
