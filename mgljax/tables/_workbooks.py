"""The sheets of an xlsx workbook as grids."""

import re
import warnings
import zipfile
import zlib
from datetime import date, datetime
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from ._grids import LARGEST_FILE, Grid

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_ASKS_FOR_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_LEADING_ZEROS = re.compile("00+")


def _value(value: Any) -> Any:
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    return "" if value is None else value if isinstance(value, str | int | float | datetime) else str(value)


def _format_of(cell: Any) -> str:
    try:
        return cell.number_format or ""
    except IndexError:  # a style that the workbook does not define
        return ""


def _uncalculated(xml: bytes, never_calculated: bool) -> list[tuple[int, int]]:
    """The formulas without a stored value, which openpyxl gives as empty cells."""
    from openpyxl.utils.cell import coordinate_to_tuple

    if not _FORMULA.search(xml):
        return []
    stored: dict[tuple[int, int], str | None] = {}
    line = 0
    for _, row in iterparse(BytesIO(xml)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        line, column, space = int(float(row.get("r", line + 1))), 0, row.tag.removesuffix("row")
        for cell in row.iterfind(f"{space}c"):
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            if cell.find(f"{space}f") is not None and cell.find(f"{space}is") is None:
                value = cell.findtext(f"{space}v")
                # Empty text is a result like any other.
                stored[line, column - 1] = value if cell.get("t") == "str" else value or None
        row.clear()
    # Programs that cannot calculate store 0 for every formula, and ask the spreadsheet to do so on opening.
    placeholders = never_calculated and set(stored.values()) <= {"0", None}
    return [place for place, value in stored.items() if value is None or placeholders]


def _sheet_grid(sheet: Any, uncalculated: list[tuple[int, int]]) -> Grid:
    grid = Grid(counts_from_1904=sheet.parent.epoch.year == 1904, uncalculated=uncalculated)
    sheet.reset_dimensions()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        grid.add(line, [_value(cell.value) for cell in cells])
        for index, cell in enumerate(cells):
            if type(cell.value) is int and _LEADING_ZEROS.fullmatch(_format_of(cell)):
                grid.written[line, index] = str(cell.value).zfill(len(cell.number_format) + (cell.value < 0))
    return grid


def workbook_grids(path: Path, content: bytes, sheet: str | None) -> dict[str, Grid]:
    """The named sheet, or else every visible one that holds anything. Formulas give their stored values."""
    import openpyxl

    try:
        with zipfile.ZipFile(BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            if sum(member.file_size for member in archive.infolist()) > 2 * LARGEST_FILE:
                raise ValueError(f"it unpacks to more than the limit of {2 * LARGEST_FILE >> 30} GiB")
            sheets = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True).worksheets
            never_calculated = any(
                _ASKS_FOR_CALCULATION.search(archive.read(name))
                for name in archive.namelist()
                if name.endswith("/workbook.xml")
            )
            grids = {
                own.title: _sheet_grid(own, _uncalculated(archive.read(own._worksheet_path), never_calculated))
                for own in sheets
                if (
                    own.sheet_state == "visible"
                    if sheet is None
                    else own.title.strip().lower() == sheet.strip().lower()
                )
            }
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {error}.") from None
    if sheet is not None and not grids:
        raise ValueError(f"{path} has no sheet {sheet!r}. Its sheets are {', '.join(own.title for own in sheets)}.")
    filled = {title: grid for title, grid in grids.items() if grid.rows}
    if not filled and any(grid.uncalculated for grid in grids.values()):
        raise ValueError(
            f"{path} holds only formulas without stored values. Open it in a spreadsheet program, and save it."
        )
    return filled
