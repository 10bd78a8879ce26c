"""This module reads the rows of a file at which predict, simulate and risk use a saved model."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base._sizes import SAMPLE_ROWS, checked_size
from ..base._types import Series
from ..results._estimates import Estimates, fitted
from ..results._sample import Term
from ._arguments import SavedModelArguments
from ._options import LARGEST_COUNT, READING_FLAGS
from ._reading import level_hint, open_table, read_columns, require_complete, without_nullable_types


class FileRows(NamedTuple):
    """This holds the rows of the file.

    Attributes:
        covariates: The columns that the model reads.
        kept: The columns of --keep, which are only carried through to the output, as they are written.
    """

    covariates: pd.DataFrame
    kept: pd.DataFrame

    def repeated(self, count: int) -> "FileRows":
        """Return each row so many times over, and refuse a result that would be too large."""
        row_count = len(self.covariates)
        if count * row_count > LARGEST_COUNT:
            raise ValueError(
                f"{count:,} draws for each of {row_count:,} rows are more than {LARGEST_COUNT:,}. Give a smaller --n."
            )
        numbers_per_row = 1 + self.covariates.shape[1] + self.kept.shape[1]
        checked_size("--n times the number of rows", count * row_count, 0, SAMPLE_ROWS, numbers_per_row)
        positions = np.arange(row_count).repeat(count)
        return FileRows(
            covariates=self.covariates.iloc[positions].reset_index(drop=True),
            kept=self.kept.iloc[positions].reset_index(drop=True),
        )


def warn_of_reading_without_file(arguments: SavedModelArguments) -> None:
    """Warn of flags for reading a file, where the command was given none."""
    if arguments.file is None:
        arguments.warn_of_unused(READING_FLAGS, "there is no FILE to read. Give one after MODEL.")


def columns_in(flag: str, values: Iterable[object]) -> dict[str, str]:
    """Return those of a flag's values that name columns, each with the flag, as ``file_rows`` takes them."""
    return {value: flag for value in values if isinstance(value, str)}


def _spelled_as(column: Series, levels: Iterable[object]) -> Series:
    """Return a column of text in the spelling of the model's levels.

    Reading trims text and composes its accents, which a model that was fitted in Python may not have had done.
    """
    levels_by_reading: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            reading = unicodedata.normalize("NFC", level).strip()
            levels_by_reading.setdefault(reading, []).append(level)
    # A cell that could be either of two levels is left as it is.
    spellings = {reading: matches[0] for reading, matches in levels_by_reading.items() if len(matches) == 1}
    return column.map(lambda cell: spellings.get(cell, cell))


def _require_no_columns(variables: Sequence[str], flag_by_column: Mapping[str, str], keep: Sequence[str]) -> None:
    """Refuse a command without a file if its model or one of its flags reads a column."""
    if variables:
        raise ValueError(
            "This model has covariates. "
            f"After its name, give a file with the columns {', '.join(dict.fromkeys(variables))}."
        )
    if flag_by_column:
        name, flag = next(iter(flag_by_column.items()))
        raise ValueError(f"{flag} reads the column {name!r}. After the model's name, give a file that has it.")
    if keep:
        raise ValueError("--keep copies columns from a file. Give the file after the model's name.")


def terms_of(model: object) -> Sequence[Term]:
    """Return the terms of a fit. A model given by hand has none."""
    return fitted(model).terms if isinstance(model, Estimates) else ()


def file_rows(
    arguments: SavedModelArguments,
    terms: Sequence[Term],
    keep: Sequence[str] = (),
    flag_by_column: Mapping[str, str] = {},
) -> FileRows | None:
    """Return the rows at which a model is used, or None if there is no file and the model has no design.

    Args:
        arguments: The command's flags.
        terms: The model's terms, whose variables are read.
        keep: The columns to carry through to the output.
        flag_by_column: Further columns to read, each with the flag that names it.
    """
    designs = [term.design for term in terms if term.design is not None]
    variables = [name for design in designs for name in design.variables]
    if arguments.file is None:
        _require_no_columns(variables, flag_by_column, keep)
        # A design without variables, such as an intercept alone, still needs one row.
        return FileRows(pd.DataFrame(index=[0]), pd.DataFrame(index=[0])) if designs else None

    # The model says what a column holds: a file with only the level "01" would pass for numbers.
    formulas = [design.formula for design in designs if design.formula]
    levels_by_column = {name: levels for formula in formulas for name, levels in formula.levels.items()}
    text_columns = [name for name, levels in levels_by_column.items() if any(isinstance(each, str) for each in levels)]
    matrix_columns = [name for design in designs if design.formula is None for name in design.variables]
    numeric_columns = [*matrix_columns, *(levels_by_column.keys() - text_columns)]
    known_levels = {name: tuple(str(level).strip() for level in levels_by_column[name]) for name in text_columns}

    names = [*variables, *flag_by_column]
    table = open_table(arguments.file, arguments, [*names, *keep], text_columns, numeric_columns, known_levels)
    frame = read_columns(table, arguments.date, names)
    require_complete(frame.isna(), f"Fill them in, or remove those rows.{level_hint(frame)}")
    respelled = {name: _spelled_as(frame[name], levels_by_column[name]) for name in text_columns if name in frame}
    covariates = without_nullable_types(frame.assign(**respelled)).reset_index(drop=True)
    return FileRows(covariates, table.as_written(keep))
