"""This module turns a user's pandas and Polars frames, dicts and arrays into frames and matrices of one kind.

Every fit and every prediction takes its data through here. In each function, ``name`` is the name of the user's
argument, which messages quote. pandas is imported only once a frame is met, and Polars never.
"""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base._checks import Domain, as_real, require
from ..base._labelled_array import has_picked_rows
from ..base._types import Series
from ._aliases import Index, PolarsFrame, PolarsSeries, UserInput
from ._labels import is_default, matching_columns, matching_rows, row_labels

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMES_IN_MESSAGE = 30


class Matrix(NamedTuple):
    """This holds numbers of shape (rows, columns), and the names of the columns if they have any."""

    values: np.ndarray
    names: tuple[str, ...] | None

    def matched_to(self, name: str, other: "Matrix", other_name: str, absent: np.ndarray) -> np.ndarray:
        """Return the values in the other matrix's order of columns, if both have names to match.

        A column of the other that has no partner here is taken from ``absent``, which has the shape of the result.
        """
        if not (self.names and other.names):
            return self.values
        positions = matching_columns(name, self.names, other_name, other.names)
        if positions is None:
            return self.values
        columns = [
            absent[:, column] if position is None else self.values[:, position]
            for column, position in enumerate(positions)
        ]
        return np.column_stack(columns)


def _library(value: object) -> str:
    """Return "pandas" or "polars" if the value's class or one of its bases comes from there, and otherwise ""."""
    for base in type(value).__mro__:
        package = base.__module__.partition(".")[0]
        if package in ("pandas", "polars"):
            return package
    return ""


def is_tabular(value: object) -> bool:
    """Return whether a value is a dict, or a frame or a column of pandas or Polars."""
    return isinstance(value, Mapping) or bool(_library(value))


def _are_names(value: object) -> bool:
    """Return whether a value is a list or a tuple of one or more texts."""
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(label, str) for label in value)


def names_columns(value: object) -> bool:
    """Return whether a value is the name of a column, or a list of such names."""
    return isinstance(value, str) or _are_names(value)


def _series_from_polars(column: PolarsSeries) -> Series:
    """Convert a Polars series. A type that Arrow or pandas lacks, such as Int128, gives Python's own objects."""
    import pandas as pd

    try:
        return column.to_pandas()
    except (ValueError, TypeError, NotImplementedError):
        values = column.to_list()
    # pandas may choose the type of integers only if none is missing, as it would otherwise round them to floats.
    are_complete_integers = column.dtype.is_integer() and not column.null_count()
    return pd.Series(values, name=column.name, dtype=None if are_complete_integers else object)


def _frame_from_polars(frame: PolarsFrame) -> "pd.DataFrame":
    """Convert a Polars frame, in which a column of an unusual type must not stop the use of the others."""
    import pandas as pd

    try:
        return frame.to_pandas()
    except (ValueError, TypeError, NotImplementedError):
        return pd.DataFrame({column.name: _series_from_polars(column) for column in frame.get_columns()})


def _as_series(name: str, value: UserInput) -> Series:
    """Return one value of a dict of columns as a pandas column with the default index."""
    import pandas as pd

    library = _library(value)
    if library == "polars":
        value = _frame_from_polars(value) if hasattr(value, "columns") else _series_from_polars(value)
    elif not (library or isinstance(value, list | tuple | range)):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.atleast_1d(value)
    if np.ndim(value) > 1:
        raise ValueError(f"The columns of {name} must be vectors of one length.")
    return pd.Series(value).reset_index(drop=True)


def _from_mapping(name: str, data: Mapping[UserInput, UserInput]) -> "pd.DataFrame":
    """Return a dict of columns as a frame. Each column keeps its type, and a single value stands for every row."""
    import pandas as pd

    columns = {}
    index: Index | None = None
    for label, value in in_matching_order(dict(data), f"of {name}").items():
        # The frame takes the first index that is not the default one.
        column_index = row_labels(value)
        if column_index is not None and (index is None or is_default(index)):
            index = column_index
        columns[label] = _as_series(name, value)
    lengths = {len(column) for column in columns.values()} - {1}
    if len(lengths) > 1:
        raise ValueError(f"The columns of {name} must be vectors of one length.")
    row_count = lengths.pop() if lengths else 1
    for label, column in columns.items():
        if len(column) != row_count:
            columns[label] = column.repeat(row_count).reset_index(drop=True)
    frame = pd.DataFrame(columns)
    if index is None or len(index) != row_count:
        return frame
    return frame.set_axis(index)


def _with_labels(name: str, value: UserInput) -> UserInput:
    """Return a dict that has labelled columns as a frame with their index, and anything else as it is."""
    if isinstance(value, Mapping) and any(row_labels(column) is not None for column in value.values()):
        return _from_mapping(name, value)
    return value


def _has_several_rows(value: UserInput) -> bool:
    """Return whether a value holds data for more than one row, and so has an order of rows."""
    if hasattr(value, "shape") and len(value.shape) and value.shape[0] > 1:
        return True
    return isinstance(value, list | tuple) and len(value) > 1 and not _are_names(value)


def in_matching_order(inputs: dict[str, UserInput], where: str = "") -> dict[str, UserInput]:
    """Return the inputs, with the rows of those that have labels in one order.

    Args:
        inputs: The user's arguments by name, or the columns of one argument.
        where: For columns, a phrase such as "of data" by which messages name their argument.
    """
    inputs = {name: _with_labels(name, value) for name, value in inputs.items()}
    titles = {
        name: f"column {name!r} {where}" if where else name
        for name, value in inputs.items()
        if _has_several_rows(value)
    }
    indexes = {title: row_labels(inputs[name]) for name, title in titles.items()}
    picked = [title for name, title in titles.items() if has_picked_rows(inputs[name])]
    rows_by_title = matching_rows(indexes, picked)
    for name, title in titles.items():
        if title in rows_by_title:
            inputs[name] = _take_rows(inputs[name], rows_by_title[title])
    return inputs


def _take_rows(value: UserInput, rows: np.ndarray) -> UserInput:
    """Return the rows at these positions of a pandas object or an array."""
    return value.iloc[rows] if hasattr(value, "iloc") else value[rows]


def as_frame(name: str, data: UserInput) -> "pd.DataFrame":
    """Return a frame, a column or a dict of columns as a pandas frame with the default index and text for names."""
    if not is_tabular(data):
        raise TypeError(
            f"{name} must be a pandas or Polars data frame, or a dict of columns, but it is a {type(data).__name__}."
        )
    if isinstance(data, Mapping):
        data = _from_mapping(name, data)
    elif _library(data) == "polars" and hasattr(data, "collect"):  # This is a lazy frame.
        data = data.collect()
    elif not hasattr(data, "columns"):
        data = data.to_frame()
    if _library(data) == "polars":
        data = _frame_from_polars(data)
    frame: pd.DataFrame = data if is_default(data.index) else data.reset_index(drop=True)
    if not all(type(label) is str for label in frame.columns):
        frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        repeated_name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has more than one column named {repeated_name!r}.")
    return frame


def no_such_column(name: str, column: str, available: Sequence[str]) -> str:
    """Return the message for a column that a frame or a file lacks, with the nearest name that it has."""
    close_names = get_close_matches(column, available, n=1)
    hint = f" Did you mean {close_names[0]!r}?" if close_names else ""
    return f"{name} has no column {column!r}.{hint} Its columns are {', '.join(available[:_MOST_NAMES_IN_MESSAGE])}."


def require_columns(name: str, frame: "pd.DataFrame", wanted: Sequence[str]) -> None:
    """Refuse a frame that lacks one of the wanted columns."""
    for column in wanted:
        if column not in frame.columns:
            raise ValueError(no_such_column(name, column, list(frame.columns)))


def named_column(name: str, label: str, frame: "pd.DataFrame | None") -> Series:
    """Return the column of the user's ``data`` that an argument names."""
    if frame is None:
        raise TypeError(f"{name} names a column, so give the frame that holds it as data=.")
    require_columns("data", frame, [label])
    return frame[label]


def _numbers(name: str, column: Series) -> np.ndarray:
    """Return a column as floats, with NaN for missing values. float32 stays float32."""
    try:
        # pandas would turn dates, durations and some categories into numbers without a word.
        if column.dtype.kind in "Mm" or column.dtype.name == "category":
            raise TypeError
        return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {column.name!r} of {name} must hold numbers, but it holds {column.dtype}. "
            "Categories need formula=."
        ) from None


def censoring_flags(censored: Matrix, y: Matrix) -> np.ndarray:
    """Return whether each value of y is censored. A column that a labelled ``censored`` leaves out is not."""
    has_same_rows = len(censored.values) == len(y.values)
    flags = censored.matched_to("censored", y, "y", np.zeros_like(y.values)) if has_same_rows else censored.values
    if flags.shape != y.values.shape:
        raise ValueError(f"censored must have the shape of y, {y.values.shape}, but its shape is {flags.shape}.")
    require("censored", flags, Domain(lambda flag: (flag == 0) | (flag == 1), "be true or false", 0.0))
    return np.asarray(flags == 1)


def as_matrix(name: str, value: UserInput, data: "pd.DataFrame | None" = None) -> Matrix:
    """Return an argument as a matrix, in which a vector is one column.

    With ``data``, the value may be one or more of its column names.
    """
    labels = [value] if isinstance(value, str) else value
    if _are_names(labels):
        if data is None:
            raise TypeError(f"{name} names columns, so give the frame that holds them as data=.")
        require_columns("data", data, labels)
        value = data[list(labels)]
    if _library(value) == "pandas" and value.ndim == 1:
        # This is a short cut, as a frame of one column takes a millisecond to make. That would call it 0 too.
        column_name = "0" if value.name is None else str(value.name)
        return Matrix(_numbers(name, value)[:, None], (column_name,))
    if is_tabular(value):
        frame = as_frame(name, value)
        columns = [_numbers(name, frame[label]) for label in frame.columns]
        values = np.stack(columns, axis=1) if columns else np.empty((len(frame), 0))
        return Matrix(values, tuple(frame.columns))
    array = np.asarray(as_real(name, value))
    if array.ndim not in (1, 2):
        remedy = " For many data sets at once, use fit_batch." if array.ndim == 3 else ""
        raise ValueError(f"{name} must have shape (rows, columns), but its shape is {array.shape}.{remedy}")
    if array.ndim == 1:
        array = array[:, None]
    return Matrix(array, getattr(value, "columns", None))
