"""Writing tables: CSV, TSV, xlsx and Parquet."""

import os
import re
from collections.abc import Callable, Collection
from datetime import datetime
from decimal import Decimal
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd

from ..base._checks import one_of
from ..runtime._atomic import write_atomically
from ._sheet import FORMULA_STARTS

WRITTEN_FORMATS = (".csv", ".tsv", ".xlsx", ".parquet")
_WORKBOOK_ROWS, _WORKBOOK_DIGITS = (1 << 20) - 1, 15
_SIGNED_DIGITS = re.compile(r"[+-][\d .,/-]*")


def _mapped(column: "pd.Series[Any]", change: Callable[[Any], Any]) -> "pd.Series[Any]":
    """Unlike ``map``, this never turns whole numbers into floats to make room for a missing one."""
    cells = [None if gap else change(cell) for cell, gap in zip(column.tolist(), column.isna(), strict=True)]
    return pd.Series(cells, column.index, dtype=object)


def _is_plain(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind != "O" and not isinstance(column.dtype, pd.ArrowDtype)


def _defused(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell


def _identifier(cell: Any) -> Any:
    """A sign before digits can run nothing, and an apostrophe would stop the identifier from matching."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    return cell if isinstance(cell, str) and _SIGNED_DIGITS.fullmatch(cell) else _defused(cell)


def delimited_text(frame: pd.DataFrame, delimiter: str = ",", identifiers: Collection[str] = ()) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    for position, (name, column) in enumerate(frame.items()):
        if not _is_plain(column):
            safe.isetitem(position, _mapped(column, _identifier if name in identifiers else _defused).array)
    return safe.rename(columns=_defused).to_csv(sep=delimiter, index=False, lineterminator="\n")


def _workbook_cell(cell: Any) -> Any:
    """As text, what a spreadsheet's own types would change: long numbers and times with a zone."""
    if isinstance(cell, int | Decimal) and len(Decimal(cell).as_tuple().digits) > _WORKBOOK_DIGITS:
        return f"{Decimal(cell):f}"
    if isinstance(cell, Decimal):
        return float(cell)
    return cell.isoformat() if isinstance(cell, datetime) and cell.tzinfo is not None else cell


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) > _WORKBOOK_ROWS:
        raise ValueError(
            f"A workbook holds at most {_WORKBOOK_ROWS:,} rows, but there are {len(frame):,}. Write CSV or Parquet."
        )
    safe, content = frame.copy(deep=False), BytesIO()
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind != "f":
            safe.isetitem(position, _mapped(column, _workbook_cell).array)
    try:
        with pd.ExcelWriter(content, engine="openpyxl") as writer:
            safe.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if isinstance(cell.value, str):
                        cell.data_type = "s"
    except IllegalCharacterError:
        raise ValueError("A workbook cannot hold the control characters in this table. Write CSV or Parquet.") from None
    return content.getvalue()


def _parquet(frame: pd.DataFrame) -> bytes:
    import pyarrow
    import pyarrow.parquet

    # Without pandas' notes on the types, some of which pandas itself cannot read back.
    table, content = pyarrow.Table.from_pandas(frame, preserve_index=False), BytesIO()
    has_arrow_types = any(isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes)
    pyarrow.parquet.write_table(table.replace_schema_metadata() if has_arrow_types else table, content)
    return content.getvalue()


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str], identifiers: Collection[str] = ()) -> None:
    suffix = Path(path).suffix.lower()
    one_of("The output file's ending", suffix, WRITTEN_FORMATS)
    if suffix == ".parquet":
        content = _parquet(frame)
    elif suffix == ".xlsx":
        content = _workbook(frame)
    else:
        content = delimited_text(frame, "\t" if suffix == ".tsv" else ",", identifiers).encode()
    write_atomically(path, content)
