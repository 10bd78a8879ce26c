"""This module reads a matrix of correlations as people hold it, and gives it a type that keeps its labels.

A matrix may be a triangle, be in percent, or have its rows in another order than its columns. What has two readings
is refused, and the message names the pair.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base._checks import Real, is_traced
from ..base._labelled_array import LabelledArray
from ..base._types import Numbers, TableLike

# A square array, a triangle of rows, a data frame, a dict of columns, or a dict by pair of names.
MatrixLike: TypeAlias = Numbers | TableLike
# The same while it is being told which of those it is, by attributes that no common class declares.
_Unread: TypeAlias = Any
Names: TypeAlias = tuple[str, ...]

# A matrix that was computed has a diagonal and a symmetry that are right to this many roundings.
_ROUNDINGS_ALLOWED = 100
_PERCENT = 100.0


class CorrelationMatrix(LabelledArray):
    """This is the parameter of a Gaussian or Student t copula, as ``correlation`` returns it: a NumPy array.

    Attributes:
        columns: The names of its rows and columns, or None.
        notes: What a reader of results should know, such as a repair. They reach a risk report.
        largest_change: The most by which a repair changed a correlation of the kind that was given, or else 0.
        changed_pair: The names or the positions of that pair, or None.
    """

    notes: tuple[str, ...] = ()
    largest_change: float = 0.0
    changed_pair: tuple[str | int, str | int] | None = None
    # If the matrix depends on the copula's degrees of freedom, this makes it for any of them, or refuses them.
    _for_df: "Callable[[float | None], CorrelationMatrix] | None" = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the notes and the labels with the values."""
        return correlation_matrix, (np.asarray(self), self.columns), self.__dict__

    def __setstate__(self, state: dict[str, object]) -> None:  # type: ignore[override]
        """Restore what ``__reduce__`` kept beside the values."""
        self.__dict__.update(state)

    def __str__(self) -> str:
        """Print the values with their labels, and then the notes."""
        is_labelled = self.ndim == 2 and self.columns is not None
        return "\n".join([str(self.to_frame() if is_labelled else np.asarray(self)), *self.notes])


def correlation_matrix(values: np.ndarray, names: Names | None) -> CorrelationMatrix:
    """Return a view of a square matrix with these names on both axes."""
    matrix = values.view(CorrelationMatrix)
    if names is not None:
        import pandas as pd

        matrix.row_labels = pd.Index(names)
        matrix.columns = names
    return matrix


class GivenMatrix(NamedTuple):
    """This is a symmetric matrix with ones on its diagonal, and the names of its rows and columns if it has any."""

    values: np.ndarray
    names: Names | None

    def label(self, position: int) -> str | int:
        """Return the name of a row and column, or else its position."""
        return int(position) if self.names is None else self.names[position]

    def pair(self, row: int, column: int) -> str:
        """Return the words for an entry."""
        if self.names is None:
            return f"row {row}, column {column}"
        return f"{self.names[row]} with {self.names[column]}"

    def first_pair(self, flags: np.ndarray) -> tuple[str, tuple[int, int]]:
        """Return the words for the first entry that is flagged, and its position."""
        row, column = np.argwhere(flags)[0]
        return self.pair(row, column), (row, column)


def is_labelled_matrix(value: object) -> bool:
    """Tell whether a value is a data frame, an array with column names, or a result of ``correlation``."""
    return isinstance(value, CorrelationMatrix) or getattr(value, "columns", None) is not None


def _cell_number(cell: object) -> float:
    """Return the number in a cell, such as 0.25 in "25%", or NaN if it is empty."""
    text = str(cell).strip()
    if text in ("", "-", "None", "<NA>"):
        return np.nan
    return float(text[:-1]) / _PERCENT if text.endswith("%") else float(text)


def _is_text(cell: object) -> bool:
    """Tell whether a cell holds something other than a number or a blank."""
    try:
        _cell_number(cell)
    except ValueError:
        return True
    return False


def _names(argument: str, labels: Collection[object] | None) -> Names | None:
    """Return an axis's labels as distinct text, or None if they only count 0, 1, 2..."""
    if labels is None or list(labels) == list(range(len(labels))):
        return None
    names = tuple(str(label).strip() for label in labels)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{argument} has the label {name!r} {count} times. Give each line one name of its own.")
    return names


def _cells_of_pairs(argument: str, pairs: Mapping[tuple[object, object], object]) -> tuple[np.ndarray, Names]:
    """Return the matrix that a dict by pair of names describes, with a blank wherever it says nothing."""
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"Each key of {argument} must be a pair of names, such as ('motor', 'property').")
    names = tuple(dict.fromkeys(str(name).strip() for pair in pairs for name in pair))
    cells = np.full((len(names), len(names)), None, object)
    for (first, second), value in pairs.items():
        cells[names.index(str(first).strip()), names.index(str(second).strip())] = value
    return cells, names


def _padded(argument: str, rows: Sequence[Sequence[object]]) -> np.ndarray:
    """Return rows as a rectangle. A triangle's rows grow from its first column, or shrink towards its last."""
    lengths = [len(row) for row in rows]
    size = len(rows)
    blanks = [[None] * (size - length) for length in lengths]
    if lengths == list(range(1, size + 1)):
        rows = [[*row, *blank] for row, blank in zip(rows, blanks, strict=True)]
    elif lengths == list(range(size, 0, -1)):
        rows = [[*blank, *row] for row, blank in zip(rows, blanks, strict=True)]
    elif len(set(lengths)) > 1:
        raise ValueError(f"{argument} must be square, or a triangle with its diagonal, but its rows have {lengths}.")
    return np.array(rows, object)


def _cells_and_labels(argument: str, matrix: _Unread) -> tuple[np.ndarray, Names | None, Names | None]:
    """Return the cells of any kind of matrix, and the names of its rows and of its columns."""
    if isinstance(matrix, Mapping) and matrix and all(isinstance(key, tuple) for key in matrix):
        cells, names = _cells_of_pairs(argument, matrix)
        return cells, names, names
    if isinstance(matrix, Mapping):
        import pandas as pd

        matrix = pd.DataFrame(matrix)
    if isinstance(matrix, list | tuple) and all(np.ndim(row) == 1 for row in matrix):
        return _padded(argument, matrix), None, None
    cells = np.asarray(matrix)
    if cells.ndim != 2:
        return cells, None, None
    columns = getattr(matrix, "columns", None)
    rows = matrix.row_labels if isinstance(matrix, LabelledArray) else getattr(matrix, "index", None)
    # A file that is read without an index has the rows' names in its first column.
    if cells.shape[1] == len(cells) + 1 and all(map(_is_text, cells[:, 0])):
        rows = list(cells[:, 0])
        cells = cells[:, 1:]
        columns = None if columns is None else list(columns)[1:]
    return cells, _names(argument, rows), _names(argument, columns)


def _in_order_of_columns(argument: str, cells: np.ndarray, rows: Names, columns: Names) -> np.ndarray:
    """Return the cells with the rows in the order of the columns, after refusing a name that only one of them has."""
    if set(rows) != set(columns):
        faults = [f"{name!r} has no row" for name in columns if name not in rows]
        faults += [f"{name!r} has no column" for name in rows if name not in columns]
        raise ValueError(f"The rows and the columns of {argument} need the same labels, but {' and '.join(faults)}.")
    return cells[[rows.index(name) for name in columns]]


def _numbers(argument: str, given: GivenMatrix) -> np.ndarray:
    """Return the cells as floats, with NaN for blanks."""
    if given.values.dtype.kind in "fiu":
        return given.values.astype(np.float32 if given.values.dtype == np.float32 else np.float64)
    is_text = np.vectorize(_is_text)(given.values)
    if is_text.any():
        pair, position = given.first_pair(is_text)
        raise ValueError(f"{argument} must hold numbers, but for {pair} it has {str(given.values[position])!r}.")
    return np.vectorize(_cell_number, otypes=[float])(given.values)


def _as_fractions(argument: str, given: GivenMatrix, tolerance: float) -> np.ndarray:
    """Return the values with ones on the diagonal. A diagonal of 100 shows that all are percentages."""
    values = given.values
    if np.all(np.abs(np.diagonal(values) / _PERCENT - 1.0) <= tolerance):
        values = values / _PERCENT
    is_diagonal = np.eye(len(values), dtype=bool)
    is_not_one = is_diagonal & (np.abs(values - 1.0) > tolerance)
    if is_not_one.any():
        pair, position = given.first_pair(is_not_one)
        raise ValueError(
            f"{argument} must have ones on its diagonal, but for {pair} it has {values[position]:g}. Put its rows and "
            "columns in one order, or label both. Divide a covariance matrix by its standard deviations."
        )
    is_beyond_one = np.abs(values) > 1.0 + tolerance
    if is_beyond_one.any():
        pair, position = given.first_pair(is_beyond_one)
        raise ValueError(
            f"{argument} must lie in [-1, 1], but for {pair} it has {given.values[position]:g}. "
            "For percentages, put 100 on the diagonal, or write each like '25%'."
        )
    return np.where(is_diagonal, 1.0, values)


def _mirrored(argument: str, given: GivenMatrix, tolerance: float) -> np.ndarray:
    """Return the symmetric matrix. A blank takes its mirror image's value, as does a triangle that is all zeros."""
    values = given.values
    is_below = np.tri(len(values), k=-1, dtype=bool)
    for triangle in (is_below, is_below.T):
        if np.all(values[triangle] == 0) and np.isfinite(values[triangle.T]).all():
            values = np.where(triangle, values.T, values)
    values = np.where(np.isnan(values), values.T, values)
    if np.isnan(values).any():
        pair, _ = given.first_pair(np.isnan(values))
        raise ValueError(f"{argument} has no value for {pair}. Give every pair one, which may be 0.")
    is_asymmetric = np.abs(values - values.T) > tolerance
    if is_asymmetric.any():
        pair, position = given.first_pair(is_asymmetric)
        raise ValueError(
            f"{argument} must be symmetric, but for {pair} it has {values[position]:.15g} on one side of the diagonal "
            f"and {values.T[position]:.15g} on the other. Correct one, or leave a triangle blank."
        )
    return 0.5 * (values + values.T)


def read_matrix(argument: str, matrix: MatrixLike, default_names: Names | None = None) -> GivenMatrix:
    """Return the argument of this name as a full matrix of correlations, which need not be positive definite."""
    if not hasattr(matrix, "columns") and is_traced(matrix):
        raise TypeError(f"{argument} must be concrete. Under jit or grad, give the copula its own matrix as corr=.")
    cells, rows, columns = _cells_and_labels(argument, matrix)
    positions = tuple(map(str, range(len(cells) if cells.ndim else 0)))
    if rows is not None and columns is None and set(rows) == set(positions):  # A frame without names was reordered.
        cells = _in_order_of_columns(argument, cells, rows, positions)
        rows = None
    if rows is not None and columns is not None:
        cells = _in_order_of_columns(argument, cells, rows, columns)
    if cells.ndim != 2 or not len(cells) == cells.shape[1] >= 2:
        raise ValueError(f"{argument} must be a square matrix of at least two lines, but its shape is {cells.shape}.")
    names = columns or rows or default_names
    values = _numbers(argument, GivenMatrix(cells, names))
    tolerance = _ROUNDINGS_ALLOWED * float(np.finfo(values.dtype).eps)
    values = _as_fractions(argument, GivenMatrix(values, names), tolerance)
    return GivenMatrix(_mirrored(argument, GivenMatrix(values, names), tolerance), names)


def copula_parameter(matrix: _Unread, df: Real | None) -> CorrelationMatrix:
    """Return a labelled matrix as the parameter of the t copula with this df, or for None, of the Gaussian copula."""
    if not isinstance(matrix, CorrelationMatrix):
        return correlation_matrix(*read_matrix("corr", matrix))
    if matrix._for_df is None:
        return matrix
    if is_traced(df) or (df is not None and np.ndim(df)):
        raise TypeError(
            "These correlations give another matrix for each df, so df must be one concrete number. To hold the matrix "
            "while df varies, give numpy.asarray(mgljax.correlation(..., df=...)) as corr=."
        )
    return matrix._for_df(None if df is None else float(np.asarray(df)))
