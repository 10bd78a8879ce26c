"""pandas and Polars frames, mappings and arrays, as matrices with column names."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base._checks import as_real

if TYPE_CHECKING:
    import pandas as pd


class Matrix(NamedTuple):
    values: np.ndarray  # (rows, columns)
    names: tuple[str, ...] | None


def _library(value: Any) -> str:
    return next(
        (name for kind in type(value).__mro__ if (name := kind.__module__.partition(".")[0]) in ("pandas", "polars")),
        "",
    )


def is_tabular(value: Any) -> bool:
    return isinstance(value, Mapping) or bool(_library(value))


def as_frame(name: str, data: Any) -> "pd.DataFrame":
    """A pandas frame with a plain index and text labels."""
    import pandas as pd

    if not is_tabular(data):
        raise TypeError(
            f"{name} must be a pandas or Polars data frame, or a dict of columns, but it is a {type(data).__name__}."
        )
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(zip(data, np.broadcast_arrays(*map(np.atleast_1d, data.values())), strict=True)))
        except ValueError:
            raise ValueError(f"The columns of {name} must be vectors of one length.") from None
    elif not hasattr(data, "columns"):
        data = data.to_frame()
    if _library(data) == "polars":
        data = (data.collect() if hasattr(data, "collect") else data).to_pandas()
    frame: pd.DataFrame = data.reset_index(drop=True).rename(columns=str)
    if frame.columns.has_duplicates:
        raise ValueError(f"{name} has more than one column named {frame.columns[frame.columns.duplicated()][0]!r}.")
    return frame


def require_columns(name: str, frame: "pd.DataFrame", wanted: Sequence[str]) -> None:
    for column in wanted:
        if column not in frame.columns:
            close = get_close_matches(column, list(frame.columns), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{name} has no column {column!r}.{hint} Its columns are {', '.join(frame.columns[:30])}.")


def _numbers(name: str, column: "pd.Series[Any]") -> np.ndarray:
    try:
        if column.dtype.kind in "Mm" or column.dtype.name == "category":
            raise TypeError
        return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {column.name!r} of {name} must hold numbers, but it holds {column.dtype}. "
            "Categories need formula=."
        ) from None


def as_matrix(name: str, value: Any, data: "pd.DataFrame | None" = None) -> Matrix:
    """A vector becomes one column. With ``data``, the value may be one or more of its column names."""
    labels = [value] if isinstance(value, str) else value
    if isinstance(labels, list | tuple) and labels and all(isinstance(label, str) for label in labels):
        if data is None:
            raise TypeError(f"{name} names columns, so give the frame that holds them as data=.")
        require_columns("data", data, labels)
        value = data[list(labels)]
    if is_tabular(value):
        frame = as_frame(name, value)
        columns = [_numbers(name, frame[label]) for label in frame.columns]
        return Matrix(np.stack(columns, axis=1) if columns else np.empty((len(frame), 0)), tuple(frame.columns))
    array = np.asarray(as_real(name, value))
    if array.ndim not in (1, 2):
        remedy = " For many data sets at once, use fit_batch." if array.ndim == 3 else ""
        raise ValueError(f"{name} must have shape (rows, columns), but its shape is {array.shape}.{remedy}")
    return Matrix(array if array.ndim == 2 else array[:, None], getattr(value, "columns", None))
