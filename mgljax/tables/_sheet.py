"""The table within a grid of cells: its header, its rows, and each column's type."""

import math
import re
import unicodedata
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._cells import CellError, is_missing, looks_like_date, plain, read_amount, shown_mark, to_dates, to_numbers
from ._codes import lost_as_numbers, near_twins
from ._grids import Grid

_SAMPLED_ROWS = 200
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|i alt|totale?|average|mean)\b\W*", re.IGNORECASE)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_RECALCULATE = "Open the workbook in a spreadsheet program, let it calculate, and save it"


@dataclass(frozen=True)
class Options:
    """What settles an ambiguous file. ``read_table`` describes each."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header_line: int | None = None
    skip_footer: int | None = None
    dates: Sequence[str] = ()
    text: Sequence[str] = ()
    numbers: Sequence[str] = ()
    # "text" or "numbers" by loose name: what a command knows of a column that the file may not have.
    expected: Mapping[str, str] = field(default_factory=dict)

    def kind_of(self, name: str) -> str | None:
        """What this column is declared to hold: "text", "dates" or "numbers"."""
        declared = (kind for kind in ("text", "dates", "numbers") if loose(name) in map(loose, getattr(self, kind)))
        return next(declared, self.expected.get(loose(name)))


def loose(name: str) -> str:
    """A header without its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


def _as_text(cell: Any) -> str:
    text = unicodedata.normalize("NFC", str(cell))
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def warn_of_twins(place: str, levels: Iterable[str]) -> None:
    if twins := near_twins(levels):
        warnings.warn(
            f"{place}: {twins[1]!r} differs from {twins[0]!r} only in width, case, spacing or a final full stop, "
            "but is read as another level. Correct it, or keep both as text (--text, text=).",
            stacklevel=2,
        )


def _filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _is_data(row: list[Any]) -> bool:
    return any(read_amount(cell) is not None or looks_like_date(cell) for cell in row)


class Cells(NamedTuple):
    """A column: its cells, or with ``codes`` its distinct cells in the order of their first rows."""

    values: list[Any]
    codes: np.ndarray | None = None

    def counts(self) -> list[int]:
        return [1] * len(self.values) if self.codes is None else np.bincount(self.codes).tolist()

    def first_row(self, position: int) -> int:
        return position if self.codes is None else int(np.argmax(self.codes == position))

    def by_row(self, results: Any) -> Any:
        """From one result for each of the values."""
        if self.codes is None:
            return results
        import pandas as pd

        is_text = isinstance(results, list)
        return pd.Series(results).iloc[self.codes].reset_index(drop=True) if is_text else results[self.codes]


class Sheet:
    """Columns are typed on demand, so that one which is not used cannot stop the reading."""

    def __init__(self, source: str, grid: Grid, wanted: Sequence[str], options: Options) -> None:
        self.source, self.grid, self.options = source, grid, options
        header = self._find_header({loose(name) for name in wanted})
        self.names, self._header_line = [_as_text(cell) for cell in grid.rows[header]], grid.lines[header]
        # A row of formulas without values is a row to the person who counts the footer.
        below = sorted(
            {*grid.lines[header + 1 :], *(line for line, _ in grid.uncalculated if line > self._header_line)}
        )
        last = max(below[: max(len(below) - (options.skip_footer or 0), 0)], default=self._header_line)
        end = bisect_right(grid.lines, last)
        self._row_lines, self.rows = grid.lines[header + 1 : end], grid.rows[header + 1 : end]
        self.lines = np.array(self._row_lines, np.int64)
        self._uncalculated = [place for place in grid.uncalculated if self._header_line <= place[0] <= last]
        if last == self._header_line:
            raise ValueError(f"{source} has no rows below its header, on line {self._header_line}.")
        self._width = max(index for index, name in enumerate(self.names) if name) + 1

    def _find_header(self, wanted: set[str]) -> int:
        rows = self.grid.rows[:_SAMPLED_ROWS]
        if self.options.header_line is not None:
            if self.options.header_line not in self.grid.lines:
                raise ValueError(f"Line {self.options.header_line} of {self.source} is empty, so it is not the header.")
            return self.grid.lines.index(self.options.header_line)
        found = [len(wanted & {loose(_as_text(cell)) for cell in row}) for row in rows]
        if any(found):
            return max(range(len(rows)), key=lambda index: (found[index], _filled(rows[index]) > 1))
        usual = Counter(map(_filled, rows)).most_common(1)[0][0]
        for index, row in enumerate(rows):
            if _filled(row) >= max(min(usual, 2), usual - 1) and not _is_data(row):
                return index
        raise ValueError(
            f"{self.source} has no header of column names. "
            "Add one, or give its line (--header-line, header_line=) or the delimiter (--delimiter)."
        )

    def check_rows(self) -> None:
        """A row of another length has its cells in the wrong columns, and a row of totals is no observation."""
        if not self.rows:
            self._require_values(next(index for line, index in self._uncalculated if line > self._header_line))
        for line, index in self._uncalculated:
            if line == self._header_line:
                warnings.warn(
                    f"{self.source}, line {line}: the name of column {index + 1} is a formula without a stored value, "
                    f"so that column is not read. {_RECALCULATE}.",
                    stacklevel=2,
                )
        last = next((cell for cell in self.rows[-1] if cell != ""), "")
        if self.options.skip_footer is None and isinstance(last, str) and _TOTAL.fullmatch(last):
            self._refuse_totals()
        if self.grid.delimiter is None:
            return
        for line, row in zip(self._row_lines, self.rows, strict=True):
            if len(row) < self._width or any(row[len(self.names) :]):
                raise ValueError(
                    f"{self.source}, line {line}: there are {len(row)} fields, but the header has {self._width}. "
                    "Correct the line, "
                    "give the delimiter (--delimiter, delimiter=), or leave out closing notes (--skip-footer, "
                    "skip_footer=)."
                )

    def _refuse_totals(self) -> None:
        raise ValueError(
            f"{self.source}, line {self.lines[-1]}: this looks like a row of totals. "
            "Leave it out (--skip-footer 1, skip_footer=1), or keep it with 0."
        )

    def _require_values(self, index: int) -> None:
        if lines := [line for line, own in self._uncalculated if own == index]:
            name = repr(self.names[index]) if any(self.names[index : index + 1]) else index + 1
            more = f" (so do {len(lines) - 1:,} more below it)" if len(lines) > 1 else ""
            raise ValueError(
                f"{self.source}, line {lines[0]}, column {name}: the cell holds a formula without a stored value"
                f"{more}. {_RECALCULATE}, or leave out closing rows (--skip-footer, skip_footer=)."
            )

    def _cells(self, index: int) -> Cells:
        return Cells(self._listed(index))

    def _listed(self, index: int, most: int | None = None) -> list[Any]:
        return [row[index] if index < len(row) else "" for row in self.rows[:most]]

    def is_dates(self, index: int) -> bool:
        cells = [cell for cell in self._listed(index, _SAMPLED_ROWS) if not is_missing(cell)]
        return 2 * sum(looks_like_date(cell) and read_amount(cell) is None for cell in cells) > len(cells)

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        marks = {shown_mark(read_amount(cell)) for row in self.rows[: 10 * _SAMPLED_ROWS] for cell in row} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _require_no_total(self, values: np.ndarray) -> None:
        above = np.nansum(values[:-1])
        is_total = np.count_nonzero(values[:-1]) > 5 and above and math.isclose(values[-1], above, rel_tol=1e-6)
        if is_total and self.options.skip_footer is None:
            self._refuse_totals()

    @staticmethod
    def _are_whole(values: np.ndarray) -> bool:
        return bool(np.all((values == np.floor(values)) & (np.abs(values) < 2**53)))

    def _numbers(self, column: Cells, declared: bool) -> np.ndarray | None:
        cells, marks, numbers, filled = column.values, Counter[str](), 0, 0
        read = {cell: read_amount(cell) for cell in set(cells)}
        amounts = [read[cell] for cell in cells]
        for cell, amount, count in zip(cells, amounts, column.counts(), strict=True):
            numbers += count * (amount is not None)
            filled += count * (amount is not None or not is_missing(cell))
            if shown := shown_mark(amount):
                marks[shown] += count
        if not declared and 2 * numbers < filled:
            return None
        mark = self.options.decimal or (marks.most_common(1)[0][0] if marks else self._mark_elsewhere)
        if (
            mark is None
            and self.grid.delimiter == ","
            and not any(isinstance(cell, str) and "," in plain(cell) for cell in read)
        ):
            mark = "."
        values = to_numbers(cells, amounts, mark)
        self._require_no_total(column.by_row(values))
        if self._are_whole(values):
            return values.astype(np.int64)
        with suppress(ValueError, OverflowError):  # long whole numbers keep their last digits
            return np.array([int(str(cell)) for cell in cells], np.int64)
        return values

    def _require_encoding(self, cells: list[Any]) -> None:
        if self.grid.encoding_unknown:
            for position, cell in enumerate(cells):
                if not cell.isascii():
                    raise CellError(
                        position,
                        "is not UTF-8, and code pages cannot be told apart. "
                        "Give the encoding, such as cp1252 (--encoding, encoding=)",
                    )

    def _text(self, cells: list[Any], name: str, verbatim: bool) -> list[str | None]:
        self._require_encoding(cells)
        texts = {cell: _as_text(cell) for cell in cells}
        if not verbatim:
            spellings: dict[str, str] = {}
            for cell, text in texts.items():
                if (other := spellings.setdefault(text.casefold(), text)) != text:
                    raise CellError(
                        cells.index(cell),
                        f"differs from {other!r} in letter case alone. "
                        "Correct it, or keep both as text (--text, text=)",
                    )
            warn_of_twins(f"{self.source}, column {name!r}", texts.values())
        return [texts[cell] or None for cell in cells]

    @contextmanager
    def _reading(self, index: int, column: Cells) -> Iterator[list[Any]]:
        """A column's values, with any fault in them reported by its line."""
        self._require_values(index)
        try:
            yield column.values
        except CellError as error:
            raise ValueError(
                f"{self.source}, line {self.lines[column.first_row(error.position)]}, column {self.names[index]!r}: "
                f"{column.values[error.position]!r} {error}."
            ) from None

    def text(self, index: int) -> list[str | None]:
        with self._reading(index, column := self._cells(index)) as cells:
            return column.by_row(self._text(cells, self.names[index], verbatim=False))

    def _typed(self, index: int, column: Cells) -> Any:
        name, form, cells = self.names[index], self.options.date_format, column.values
        kind = self.options.kind_of(name)
        if kind == "text":
            return self._text(cells, name, verbatim=True)
        if kind == "dates" or self.is_dates(index):
            return to_dates(cells, "excel1904" if form == "excel" and self.grid.counts_from_1904 else form)
        numbers = self._numbers(column, declared=loose(name) in map(loose, self.options.numbers))
        if numbers is None:
            return self._text(cells, name, verbatim=False)
        if kind is None and (loss := lost_as_numbers(cells, numbers)):
            warnings.warn(
                f"{self.source}, column {name!r} is read as text, because as numbers {loss}. "
                "Say which it holds (--text, text= or --numbers, numbers=).",
                stacklevel=2,
            )
            return self._text(cells, name, verbatim=True)
        return numbers

    def column(self, index: int) -> Any:
        with self._reading(index, column := self._cells(index)):
            return column.by_row(self._typed(index, column))

    def _written(self, index: int) -> list[Any]:
        pairs = zip(self._row_lines, self._listed(index), strict=True)
        return [self.grid.written.get((line, index), cell) for line, cell in pairs]

    def as_written(self, index: int) -> Any:
        """Nothing is trimmed or converted, and only an empty cell is missing."""
        import pandas as pd

        with self._reading(index, Cells(self._written(index))) as shown:
            self._require_encoding(shown)
        kinds = {type(cell) for cell in shown if cell != ""}
        typed = kinds <= {int, float} or kinds in ({datetime}, {bool})
        return pd.Series([None if cell == "" else cell if typed else str(cell) for cell in shown], dtype=object)
