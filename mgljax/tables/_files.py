"""Reading and writing tables: CSV, TSV, xlsx and Parquet."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base._checks import one_of, whole_number
from ..runtime._atomic import write_atomically
from ._grids import LARGEST_FILE, MOST_CELLS, Grid, text_grid, workbook_grids
from ._sheet import FORMULA_STARTS, Options, Sheet, loose

if TYPE_CHECKING:
    import pandas as pd

WRITTEN_FORMATS = (".csv", ".tsv", ".xlsx", ".parquet")
_WORKBOOK_ROWS = (1 << 20) - 1


class _Parquet:
    def __init__(self, path: Path, content: bytes, options: Options) -> None:
        import pyarrow
        import pyarrow.parquet

        try:
            file = pyarrow.parquet.ParquetFile(BytesIO(content))
            if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
                raise ValueError(f"it holds more than the limit of {MOST_CELLS:,} cells")
            self.frame = file.read().to_pandas(date_as_object=False, ignore_metadata=True)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise ValueError(f"{path} cannot be read as Parquet: {error}.") from None
        self.source, self.options, self.names = str(path), options, list(map(str, self.frame.columns))
        self.lines = range(1, len(self.frame) + 1)

    def _as_sheet(self, index: int) -> Sheet:
        """Columns of text may hold numbers or dates, as in any other file."""
        column = self.frame.iloc[:, index]
        cells = [self.names[index], *column.astype(str).where(column.notna(), "").str.strip()]
        return Sheet(
            self.source,
            Grid(list(range(len(cells))), [[cell] for cell in cells]),
            (),
            replace(self.options, header_line=0),
        )

    def is_dates(self, index: int) -> bool:
        kind = self.frame.dtypes.iloc[index].kind
        return bool(kind == "M" or (kind == "O" and self._as_sheet(index).is_dates(0)))

    def column(self, index: int) -> Any:
        column = self.frame.iloc[:, index]
        redeclared = loose(self.names[index]) in map(loose, (*self.options.text, *self.options.dates))
        return (
            self._as_sheet(index).column(0)
            if redeclared or (column.dtype.kind == "O" and column.dtype.name != "category")
            else column
        )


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
            _Parquet(path, content, options)
            if content.startswith(b"PAR1")
            else _find_sheet(path, content, wanted, options)
        )
        self.source, self.lines = self._cells.source, self._cells.lines
        self.names = [name for name in self._cells.names if name]
        for name in (*options.dates, *options.text):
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


def _find_sheet(path: Path, content: bytes, wanted: Sequence[str], options: Options) -> Sheet:
    if content.startswith(b"PK\x03\x04"):
        grids = workbook_grids(path, content, options.sheet)
    else:
        grid = text_grid(path, content, options.encoding, options.delimiter)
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
) -> "pd.DataFrame":
    """Read a CSV, TSV, xlsx or Parquet file as people save them.

    Where it has two readings, the error names the option that settles it.

    Args:
        columns: Those to read, in any letter case; they keep your spelling. By default all that have a name.
        sheet: A workbook's sheet, by default the one that has the columns.
        encoding: Such as "cp1252". UTF-8 and UTF-16 are recognised.
        delimiter, decimal: The field separator, and "." or ",".
        date_format: As for ``strptime``, or "excel" for day numbers.
        header_line: The line of the column names, from 1.
        skip_footer: How many closing rows to leave out, such as totals and notes.
        dates, text: Columns to read as dates, or as they are written, whatever they look like.
    """
    wanted, dates, text = (
        [names] if isinstance(names, str) else list(() if names is None else names) for names in (columns, dates, text)
    )
    table = Table(
        path, wanted, Options(sheet, encoding, delimiter, decimal, date_format, header_line, skip_footer, dates, text)
    )
    return table.frame(wanted or table.names)


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell


def delimited_text(frame: "pd.DataFrame", delimiter: str = ",") -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.apply(lambda column: column.map(_defused) if column.dtype.kind == "O" else column)
    return safe.rename(columns=_defused).to_csv(sep=delimiter, index=False, lineterminator="\n")


def write_table(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    import pandas as pd

    suffix, content = Path(path).suffix.lower(), BytesIO()
    one_of("The output file's ending", suffix, WRITTEN_FORMATS)
    if suffix == ".parquet":
        frame.to_parquet(content, index=False)
    elif suffix == ".xlsx":
        if len(frame) > _WORKBOOK_ROWS:
            raise ValueError(
                f"A workbook holds at most {_WORKBOOK_ROWS:,} rows, but there are {len(frame):,}. Write CSV or Parquet."
            )
        with pd.ExcelWriter(content, engine="openpyxl") as writer:
            frame.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if isinstance(cell.value, str):
                        cell.data_type = "s"
    else:
        content.write(delimited_text(frame, "\t" if suffix == ".tsv" else ",").encode())
    write_atomically(path, content.getvalue())
