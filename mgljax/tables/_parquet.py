"""The columns of a Parquet file, which keep the types that it declares."""

from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ._codes import holds_codes
from ._grids import MOST_CELLS, Grid
from ._sheet import Options, Sheet, warn_of_twins


def _from_decimal(values: Any) -> Any:
    import pyarrow

    # By way of text, as Arrow's own conversion to floating point is not correctly rounded.
    text = values.cast(pyarrow.string())
    if values.type.scale != 0:
        return text.cast(pyarrow.float64())
    with suppress(pyarrow.ArrowInvalid):
        return text.cast(pyarrow.int64())
    return text  # an identifier, too long for any type of number


def _series(values: Any) -> Any:
    """Nullable types are used only where NumPy's would change a value."""
    import pandas as pd
    import pyarrow

    if pyarrow.types.is_decimal(values.type):
        values = _from_decimal(values)
    if values.null_count and pyarrow.types.is_boolean(values.type):
        return pd.Series(values.to_pylist(), dtype="boolean")
    column = values.to_pandas(date_as_object=False)
    if values.null_count and pyarrow.types.is_integer(values.type) and (column.abs() >= 2**53).any():
        nullable = "Int64" if pyarrow.types.is_signed_integer(values.type) else "UInt64"
        return values.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(nullable))
    return column


def _text(cell: Any) -> str:
    return "" if cell is None else cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


class Parquet:
    """Columns are converted on demand, so that one which is not used cannot stop the reading."""

    def __init__(self, path: Path, content: bytes, options: Options) -> None:
        import pyarrow
        import pyarrow.parquet

        try:
            file = pyarrow.parquet.ParquetFile(BytesIO(content))
            if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
                raise ValueError(f"it holds more than the limit of {MOST_CELLS:,} cells")
            self._table = file.read().slice(0, max(file.metadata.num_rows - (options.skip_footer or 0), 0))
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise ValueError(f"{path} cannot be read as Parquet: {error}.") from None
        self.source, self.options, self.names = str(path), options, list(self._table.column_names)
        self.lines = np.arange(1, len(self._table) + 1)

    def _as_sheet(self, index: int) -> Sheet:
        """Columns of text may hold amounts or dates, as in any other file."""
        values = self._table.column(index)
        cells = ["" if cell != cell else _text(cell).strip() for cell in values.to_pylist()]
        grid = Grid(list(range(len(cells) + 1)), [[cell] for cell in (self.names[index], *cells)])
        footer = None if self.options.skip_footer is None else 0  # it is already left out
        return Sheet(self.source, grid, (), replace(self.options, header_line=0, skip_footer=footer))

    def _is_untyped(self, index: int, column: Any) -> bool:
        import pyarrow

        is_decimal = pyarrow.types.is_decimal(self._table.column(index).type)
        return column.dtype.kind == "O" and column.dtype.name != "category" and not is_decimal

    def is_dates(self, index: int) -> bool:
        column = _series(self._table.column(index))
        return bool(column.dtype.kind == "M" or (self._is_untyped(index, column) and self._as_sheet(index).is_dates(0)))

    def column(self, index: int) -> Any:
        column, name = _series(self._table.column(index)), self.names[index]
        kind = self.options.kind_of(name)
        if kind is not None:
            is_already = column.dtype.kind in {"text": "", "dates": "M", "numbers": "iufbMm"}[kind]
            return column if is_already else self._as_sheet(index).column(0)
        if column.dtype.name == "category":
            warn_of_twins(f"{self.source}, column {name!r}", map(str, column.dropna().unique()))
        if not self._is_untyped(index, column):
            return column
        sheet = self._as_sheet(index)
        is_text = not sheet.is_dates(0) and holds_codes([row[0] for row in sheet.rows])
        return sheet.text(0) if is_text else sheet.column(0)

    def as_written(self, index: int) -> Any:
        import pandas as pd

        # Arrow's own type goes back to Parquet unchanged, and Python's objects keep every digit elsewhere.
        values = self._table.column(index)
        if str(values.type) == "string_view":  # which pandas cannot repeat
            values = values.cast("large_string")
        return pd.Series(pd.arrays.ArrowExtensionArray(values))  # type: ignore[attr-defined,unused-ignore]
