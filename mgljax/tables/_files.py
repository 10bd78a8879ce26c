"""This module holds ``read_table``, which leads a file through the steps that the package's docstring lists.

It tells the formats apart, chooses among an archive's files and a workbook's sheets, and finds columns by name.
In every function, ``source`` is how messages name the file, and ``wanted`` names the columns that will be read.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..base._checks import one_of, warn, whole_number
from ..base._types import PathLike
from ._aliases import DecimalMark
from ._amounts import read_amount
from ._archives import ZIP_SIGNATURE, Member, choice_needed, read_file, unpack
from ._cells import loose
from ._frames import no_such_column
from ._grids import Grid
from ._missing import JUDGED_COLUMNS, Spelled, Spellings
from ._options import Options
from ._parquet import Parquet
from ._sheet import Sheet
from ._text import Text, read_text
from ._workbooks import workbook_grids

if TYPE_CHECKING:
    import pandas as pd

_PARQUET_SIGNATURE = b"PAR1"
# An xls workbook starts with these bytes, and so does an xlsx workbook that has a password.
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
# With a header on this line or a later one, the head of a long file might lack rows that a sheet looks at.
_LATE_HEADER_LINE = 200


class Table:
    """This is an open file, whose columns are found whatever their case and spacing.

    Attributes:
        source: How messages name the file, with its sheet or its place in an archive.
        lines: The line of the file on which each row starts.
        names: The names of the columns that have one.
    """

    def __init__(self, path: PathLike, wanted: Sequence[str], options: Options) -> None:
        """Open the file, find the table that has the wanted columns, and check its rows and the options."""
        one_of("decimal", options.decimal, (None, ".", ","))
        whole_number("skip_footer", options.skip_footer or 0, 0)
        source = str(Path(path))
        members = unpack(source, read_file(Path(path)), options.sheet)
        self._cells = _find_table(source, members, wanted, options)
        if isinstance(self._cells, Sheet):
            self._cells.check_rows()
        self.source = self._cells.source
        self.lines = self._cells.lines
        self.names = [name for name in self._cells.names if name]
        self._check_options(options)

    def _check_options(self, options: Options) -> None:
        """Refuse options that name a column which the file lacks, or that list a cell as both missing and not."""
        typed_columns = (*options.dates, *options.text, *options.numbers)
        for name in (*typed_columns, *options.missing_values.by_column, *options.not_missing.by_column):
            self._index(name)
        for name in self.names:
            contradictory = options.missing_values.of(name) & options.not_missing.of(name)
            if contradictory:
                raise ValueError(
                    f"{min(contradictory)!r} is listed both as missing and as not missing in column {name!r}. "
                    "Name the column to which each applies."
                )

    def _matches(self, name: str) -> list[int]:
        """Return the indexes of the columns with exactly this name, or else with it in another case or spacing."""
        headers = self._cells.names
        exact_matches = [index for index, header in enumerate(headers) if header == name]
        if exact_matches:
            return exact_matches
        return [index for index, header in enumerate(headers) if header and loose(header) == loose(name)]

    def __contains__(self, name: str) -> bool:
        """Return whether the file has a column of this name."""
        return bool(self._matches(name))

    def _index(self, name: str) -> int:
        """Return the index of the one column of this name, and refuse a name that has none or several."""
        matches = self._matches(name)
        if len(matches) > 1:
            raise ValueError(f"{self.source} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            remedy = "" if name.isascii() else " If they look garbled, give the encoding (--encoding, encoding=)."
            raise ValueError(no_such_column(self.source, name, self.names) + remedy)
        return matches[0]

    def row_names(self, wanted: Sequence[str]) -> list[str] | None:
        """Return the column of text, named or not, that holds the most wanted names, or None if no column is text."""
        columns = [self._cells.as_written(index).fillna("") for index in range(len(self._cells.names))]
        texts = [[str(cell).strip() for cell in column] for column in columns]
        of_names = [cells for cells in texts if any(cells) and all(read_amount(cell) is None for cell in cells)]
        wanted_names = set(map(loose, wanted))
        return max(of_names, key=lambda names: len(wanted_names & set(map(loose, names))), default=None)

    def date_columns(self) -> list[str]:
        """Return the names of the columns that hold dates."""
        return [name for index, name in enumerate(self._cells.names) if name and self._cells.is_dates(index)]

    def frame(self, names: Sequence[str]) -> "pd.DataFrame":
        """Return these columns as dates, numbers or text, under the names as they are given."""
        import pandas as pd

        columns = {name: self._cells.column(self._index(name)) for name in names}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.lines)))
        judged_names = [name for name in names if self._cells.names[self._index(name)] in self._cells.judged]
        if judged_names:
            frame.attrs[JUDGED_COLUMNS] = judged_names
        return frame

    def as_written(self, names: Sequence[str]) -> "pd.DataFrame":
        """Return these columns unconverted, as identifiers that must still match the file's when written out again."""
        import pandas as pd

        columns = {name: self._cells.as_written(self._index(name)) for name in names}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.lines)))


def _long_sheet(text: Text, wanted: Sequence[str], options: Options) -> Sheet | None:
    """Return a sheet whose middle is parsed by Arrow, or None unless the text is long and regular."""
    if (options.header_line or 0) >= _LATE_HEADER_LINE:
        return None
    ends_and_body = text.ends_and_body(options.skip_footer or 0)
    if ends_and_body is None:
        return None
    from ._long_sheet import LongSheet

    def read_whole() -> Sheet:
        return Sheet(text.source, text.grid(), wanted, options)

    ends, body = ends_and_body
    sheet = LongSheet(text.source, ends, body, wanted, options, read_whole)
    return sheet if len(sheet.names) == len(body.columns) else None


def _best_match(tables: Sequence[Sheet | Parquet], wanted: Sequence[str]) -> int | None:
    """Return the position of the table with the most wanted columns, or None if no one table has the most."""
    wanted_names = set(map(loose, wanted))
    counts = [len(wanted_names & set(map(loose, table.names))) for table in tables]
    largest_count = max(counts, default=0)
    return counts.index(largest_count) if counts.count(largest_count) == 1 else None


def _choose_sheet(source: str, grids: Mapping[str, Grid], wanted: Sequence[str], options: Options) -> Sheet:
    """Return the table in the only grid, or in that of a workbook's sheets which has the most wanted columns."""
    if not grids:
        raise ValueError(f"{source} is empty.")
    if len(grids) == 1:
        (grid,) = grids.values()
        return Sheet(source, grid, wanted, options)
    sheets = []
    for title, grid in grids.items():
        try:
            sheets.append(Sheet(f"{source}, sheet {title!r}", grid, wanted, options))
        except ValueError:
            continue  # A sheet without a table is passed over.
    best = _best_match(sheets, wanted)
    if best is None:
        raise ValueError(f"{source} has the sheets {', '.join(map(repr, grids))}. Choose one (--sheet, sheet=).")
    return sheets[best]


def _open_text(source: str, content: bytes, wanted: Sequence[str], options: Options) -> Sheet:
    """Return the table in a text file, by the quick route if the file allows it."""
    text = read_text(source, content, options.encoding, options.delimiter)
    long_sheet = _long_sheet(text, wanted, options)
    if long_sheet is not None:
        return long_sheet
    grid = text.grid()
    if not grid.rows:
        raise ValueError(f"{source} is empty.")
    return Sheet(source, grid, wanted, options)


def _open_member(member: Member, wanted: Sequence[str], options: Options) -> Sheet | Parquet:
    """Return the table in an unpacked file, whose first bytes tell its format."""
    source, _, content = member
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise ValueError(f"{source} is an old or password-protected Excel file. Save it as a plain xlsx or CSV file.")
    is_workbook = content.startswith(ZIP_SIGNATURE)
    # Within an archive, the option names either a file or a sheet of a workbook.
    if options.sheet is not None and member.name:
        if member.is_named(options.sheet):
            options = replace(options, sheet=None)
        elif not is_workbook:
            raise ValueError(f"{source} is not {options.sheet!r}, and the archive has no other file of that name.")
    elif options.sheet is not None and not is_workbook:
        warn(f"The sheet {options.sheet!r} (--sheet, sheet=) is not used, as {source} is no workbook. Leave it out.")
    if content.startswith(_PARQUET_SIGNATURE):
        return Parquet(source, content, options)
    if is_workbook:
        return _choose_sheet(source, workbook_grids(source, content, options.sheet), wanted, options)
    return _open_text(source, content, wanted, options)


def _find_table(source: str, members: Sequence[Member], wanted: Sequence[str], options: Options) -> Sheet | Parquet:
    """Open the only file, or that of an archive's files which has the wanted columns."""
    if len(members) == 1:
        return _open_member(members[0], wanted, options)
    names = [member.name for member in members]
    tables = []
    for member in members:
        try:
            tables.append(_open_member(member, wanted, options))
        except ValueError:
            # Notes are passed over, but a table that cannot be read may be the one that is meant.
            if member.is_surely_a_table():
                raise choice_needed(source, names) from None
    best = _best_match(tables, wanted)
    if best is None:
        raise choice_needed(source, names)
    return tables[best]


def _as_list(names: str | Iterable[str] | None) -> list[str]:
    """Return one name, several or none as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def read_table(
    path: PathLike,
    columns: str | Iterable[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    date_format: str | None = None,
    header_line: int | None = None,
    skip_footer: int | None = None,
    dates: str | Iterable[str] = (),
    text: str | Iterable[str] = (),
    numbers: str | Iterable[str] = (),
    missing_values: Spelled | Mapping[str, Spelled] = (),
    not_missing: Spelled | Mapping[str, Spelled] = (),
) -> "pd.DataFrame":
    """Read a CSV, TSV, xlsx or Parquet file as people save them, also compressed or in an archive.

    Most files need no option. Where a file has two readings, the error names the option that settles it.

    Args:
        path: The file. Its format is recognised by its content, whatever its name.
        columns: The columns to read, in any letter case; they keep your spelling. By default all that have a name.
        sheet: A workbook's sheet or an archive's file, by default the one that has the columns.
        encoding: A text file's encoding, such as "cp1252". UTF-8 and UTF-16 are recognised.
        delimiter: The field separator: one character, "tab" or "space". By default it is found from the first lines.
        decimal: The decimal mark, "." or ",". By default it is the one that the cells show.
        date_format: A format as for ``strptime``, or "excel" for day numbers. A workbook says whether they count from
            1904; for another file that does, give "excel1904".
        header_line: The line of the column names, from 1. By default they are looked for below any titles.
        skip_footer: How many closing rows to leave out, such as totals and notes. Give 0 to keep a last row that
            only looks like totals.
        dates: Columns to read as dates, whatever they look like.
        text: Columns to read as they are written, such as codes made of digits.
        numbers: Columns to read as numbers, although they look like codes.
        missing_values: Cells that are missing, such as "NA" or -999: a list for all columns, or a dict by column.
        not_missing: Likewise, words such as "NA" that are levels in columns of text, or "-" for a dash that is zero.

    Returns:
        A pandas frame with the index 0, 1, 2..., whose columns hold numbers, dates or text.

    Raises:
        ValueError: If the file is damaged, too large or no table, lacks a column, ends with a row of totals, or has a
            cell that cannot be read or has two readings. The message names the place and the remedy.
        OSError: If the file cannot be opened.

    Examples:
        This export has a title, semicolons, decimal commas and a row of totals.

        >>> from pathlib import Path
        >>> import mgljax as mj
        >>> lines = ["Fire claims", "Date;Loss", "30.01.1990;1.250,50", "14.02.1990;980,00", "Total;2.230,50"]
        >>> _ = Path("claims.csv").write_text("\\n".join(lines))
        >>> mj.read_table("claims.csv", ["date", "loss"], skip_footer=1)
                date    loss
        0 1990-01-30  1250.5
        1 1990-02-14   980.0
    """
    wanted = _as_list(columns)
    options = Options(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_format=date_format,
        header_line=header_line,
        skip_footer=skip_footer,
        dates=_as_list(dates),
        text=_as_list(text),
        numbers=_as_list(numbers),
        missing_values=Spellings.read(missing_values),
        not_missing=Spellings.read(not_missing),
    )
    table = Table(path, wanted, options)
    return table.frame(wanted or table.names)
