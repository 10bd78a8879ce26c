"""This module names the columns of a model given by hand, and matches its copula and its data to them by name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..base._checks import NOT_NAN, Real, array_library, as_real, checked, is_traced, warn
from ..base._types import Numbers, TableLike
from ..copulas._copula import Copula
from ..copulas.families._elliptical import Elliptical
from ..margins._given import MarginLike, as_margin
from ..margins._margin import Margin
from ..margins._scipy_functions import is_distribution
from ..tables._frames import as_frame, as_matrix, is_tabular, no_such_column, require_columns
from ..vines._structure import VineStructure
from ..vines._vine import Vine

MarginsLike: TypeAlias = Sequence[MarginLike] | Mapping[str, MarginLike] | TableLike | MarginLike


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Return the names of the columns, after refusing any that is repeated."""
    if len(set(names)) < len(names):
        raise ValueError(f"The columns need distinct names, but they are {', '.join(names)}.")
    return tuple(names)


def read_margins(margins: MarginsLike) -> tuple[tuple[str, ...] | None, list[Margin]]:
    """Return the columns' names, if the user gave any, and their checked laws."""
    if isinstance(margins, Margin) or is_distribution(margins) or len(getattr(margins, "shape", ())) == 1:
        if getattr(margins, "dtype", None) == np.dtype(object):  # A series of laws is indexed by the columns' names.
            return read_margins(dict(margins.items()) if hasattr(margins, "items") else list(margins))
        name = getattr(margins, "name", None)
        return (name,) if name and isinstance(name, str) else None, [as_margin("margins", margins)]
    if getattr(margins, "columns", None) is not None:
        names = [str(column) for column in margins.columns]
        return _distinct(names), [as_margin(f"margins[{column!r}]", margins[column]) for column in margins.columns]
    if not isinstance(margins, Mapping | list | tuple):
        raise TypeError(f"margins must be a list of laws, or a dict of them by column name, but it is {margins!r}.")
    if not margins:
        raise ValueError("margins is empty. Give a law for each column.")
    labelled = dict(margins) if isinstance(margins, Mapping) else dict(enumerate(margins))
    laws = [as_margin(f"margins[{label!r}]", law) for label, law in labelled.items()]
    if isinstance(margins, Mapping):
        return _distinct(list(map(str, labelled))), laws
    series_names = [getattr(law, "name", None) if hasattr(law, "dtype") else None for law in margins]
    are_all_named = all(name and isinstance(name, str) for name in series_names) and len(set(series_names)) == len(laws)
    return tuple(map(str, series_names)) if are_all_named else None, laws


def names_of(copula: Copula | None) -> tuple[str, ...] | None:
    """Return the names that a copula gives its coordinates, if it has any."""
    if isinstance(copula, Elliptical):
        return copula.names
    return copula.structure.names if isinstance(copula, Vine) else None


def _renamed(vine: Vine, positions: Sequence[int], columns: tuple[str, ...]) -> Vine:
    """Return the vine in which each variable has moved to its new position. The edges keep their order and pairs."""
    structure = vine.structure
    trees = [[(positions[edge.first], positions[edge.second]) for edge in tree] for tree in structure.trees]
    order = [positions[variable] for variable in structure.order]
    return vine._replace(structure=VineStructure(trees, order=order, names=columns))


def matched_copula(copula: Copula, columns: tuple[str, ...]) -> Copula:
    """Return the copula with its coordinates in the order of the margins' names, if it has names too."""
    names = names_of(copula)
    if names is None or names == columns:
        return copula
    assert isinstance(copula, Vine | Elliptical)
    if set(names) == set(columns):
        if isinstance(copula, Elliptical):
            return copula._in_order(columns)
        return _renamed(copula, [columns.index(name) for name in names], columns)
    clash = f"The copula's variables are {', '.join(names)}, but the margins' are {', '.join(columns)}."
    if set(names) & set(columns):
        raise ValueError(f"{clash} Give them the same names.")
    warn(f"{clash} They are paired by position. Give them the same names, or the margins as a list.")
    return copula._named(columns) if isinstance(copula, Elliptical) else _renamed(copula, range(len(columns)), columns)


def _named_values(y: TableLike, columns: tuple[str, ...], is_by_name: bool) -> Real:
    """Return a frame or a dict as an array with the columns on its last axis."""
    if isinstance(y, Mapping) and is_traced(dict(y)):
        for column in columns:
            if column not in y:
                raise ValueError(no_such_column("y", column, list(y)))
        values = [as_real(f"y[{column!r}]", y[column]) for column in columns]
        library = array_library(values)
        return library.stack(library.broadcast_arrays(*values), axis=-1)
    if getattr(y, "ndim", 2) == 1 and len(columns) > 1:  # A series is one row.
        has_names = set(columns) <= set(getattr(y, "index", ()))
        if has_names or not is_by_name or getattr(getattr(y, "index", None), "dtype", np.dtype(int)).kind == "i":
            return as_matrix("y", y[list(columns)] if has_names else y).values[:, 0]
        require_columns("y", y.to_frame().T, columns)
    frame = as_frame("y", y)
    is_single_series = len(columns) == 1 and getattr(y, "ndim", 2) == 1
    if set(columns) <= set(frame.columns) or (is_by_name and not is_single_series):
        require_columns("y", frame, columns)
        frame = frame[list(columns)]
    return as_matrix("y", frame).values


def read_points(y: Numbers | TableLike, columns: tuple[str, ...], is_by_name: bool) -> Real:
    """Return raw values of shape (..., dim). A frame must have the columns' names if the user chose them."""
    values = checked("y", _named_values(y, columns, is_by_name) if is_tabular(y) else y, NOT_NAN)
    if np.shape(values)[-1:] != (len(columns),):
        raise ValueError(
            f"y must have shape (..., {len(columns)}), with the columns {', '.join(columns)} on its last axis, "
            f"but its shape is {np.shape(values)}."
        )
    return values
