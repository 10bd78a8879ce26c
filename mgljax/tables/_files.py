"""Reading tables: CSV, TSV, xlsx and Parquet."""

import os
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING

from ..base._checks import one_of, whole_number
from ._grids import LARGEST_FILE, Text, read_text
from ._parquet import Parquet
from ._sheet import Options, Sheet, loose
from ._workbooks import workbook_grids

if TYPE_CHECKING:
    import pandas as pd

_LATEST_HEADER = 200


class Table:
    """An open file whose columns are found whatever their case and spacing."""

    def __init__(self, path: str | os.PathLike[str], wanted: Sequence[str], options: Options) -> None:
        one_of("decimal", options.decimal, (None, ".", ","))
        whole_number("skip_footer", options.skip_footer or 0, 0)
        path = Path(path)
        if path.stat().st_size > LARGEST_FILE:
            raise ValueError(
                f"{path} is larger than the limit of {LARGEST_FILE >> 30} GiB. "
                "Keep only the columns that you need, or load it in Python."
            )
        content = path.read_bytes()
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old or password-protected Excel file. Save it as a plain xlsx or CSV file.")
        self._cells = (
            Parquet(path, content, options)
            if content.startswith(b"PAR1")
            else _find_sheet(path, content, wanted, options)
        )
        self.source, self.lines = self._cells.source, self._cells.lines
        self.names = [name for name in self._cells.names if name]
        for name in (*options.dates, *options.text, *options.numbers):
            self._index(name)

    def _matches(self, name: str) -> list[int]:
        names = self._cells.names
        return [k for k, own in enumerate(names) if own == name] or [
            k for k, own in enumerate(names) if own and loose(own) == loose(name)
        ]

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def _index(self, name: str) -> int:
        matches = self._matches(name)
        if len(matches) > 1:
            raise ValueError(f"{self.source} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            close = get_close_matches(name, self.names, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            garbled = "" if name.isascii() else " If they look garbled, give the encoding (--encoding, encoding=)."
            raise ValueError(
                f"{self.source} has no column {name!r}.{hint} Its columns are {', '.join(self.names[:30])}.{garbled}"
            )
        return matches[0]

    def date_columns(self) -> list[str]:
        return [name for index, name in enumerate(self._cells.names) if name and self._cells.is_dates(index)]

    def frame(self, names: Sequence[str]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {name: self._cells.column(self._index(name)) for name in names}, pd.RangeIndex(len(self.lines))
        )

    def as_written(self, names: Sequence[str]) -> "pd.DataFrame":
        """Identifiers, which must still match the file's when they are written out again."""
        import pandas as pd

        return pd.DataFrame(
            {name: self._cells.as_written(self._index(name)) for name in names}, pd.RangeIndex(len(self.lines))
        )


def _long_sheet(text: Text, wanted: Sequence[str], options: Options) -> Sheet | None:
    parts = text.ends_and_body(options.skip_footer or 0) if (options.header_line or 0) < _LATEST_HEADER else None
    if parts is None:
        return None
    from ._long_sheet import LongSheet

    source = str(text.path)
    sheet = LongSheet(source, *parts, wanted, options, lambda: Sheet(source, text.grid(), wanted, options))
    return sheet if len(sheet.names) == len(parts[1].columns) else None


def _find_sheet(path: Path, content: bytes, wanted: Sequence[str], options: Options) -> Sheet:
    if content.startswith(b"PK\x03\x04"):
        grids = workbook_grids(path, content, options.sheet)
    else:
        text = read_text(path, content, options.encoding, options.delimiter)
        if (long := _long_sheet(text, wanted, options)) is not None:
            long.check_rows()
            return long
        grid = text.grid()
        grids = {"": grid} if grid.rows else {}
    if not grids:
        raise ValueError(f"{path} is empty.")
    sheets = []
    for title, grid in grids.items():
        # Among several sheets, one without a table is passed over.
        with suppress(*([ValueError] if len(grids) > 1 else [])):
            sheets.append(Sheet(f"{path}, sheet {title!r}" if len(grids) > 1 else str(path), grid, wanted, options))
    found = [len(set(map(loose, wanted)) & set(map(loose, sheet.names))) for sheet in sheets]
    if found.count(max(found, default=0)) != 1:
        raise ValueError(f"{path} has the sheets {', '.join(map(repr, grids))}. Choose one (--sheet, sheet=).")
    sheet = sheets[found.index(max(found))]
    sheet.check_rows()
    return sheet


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header_line: int | None = None,
    skip_footer: int | None = None,
    dates: Sequence[str] = (),
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> "pd.DataFrame":
    """Read a CSV, TSV, xlsx or Parquet file as people save them.

    Where it has two readings, the error names the option that settles it.

    Args:
        columns: Those to read, in any letter case; they keep your spelling. By default all that have a name.
        sheet: A workbook's sheet, by default the one that has the columns.
        encoding: Such as "cp1252". UTF-8 and UTF-16 are recognised.
        delimiter, decimal: The field separator, and "." or ",".
        date_format: As for ``strptime``, or "excel" for day numbers. A workbook says whether they count from 1904;
            for another file that does, give "excel1904".
        header_line: The line of the column names, from 1.
        skip_footer: How many closing rows to leave out, such as totals and notes.
        dates, text, numbers: Columns to read as dates, as they are written, or as numbers, whatever they look like.
    """
    wanted, dates, text, numbers = (
        [names] if isinstance(names, str) else list(() if names is None else names)
        for names in (columns, dates, text, numbers)
    )
    table = Table(
        path,
        wanted,
        Options(sheet, encoding, delimiter, decimal, date_format, header_line, skip_footer, dates, text, numbers),
    )
    return table.frame(wanted or table.names)
