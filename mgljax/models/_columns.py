"""This module names the columns of a model given by hand, and matches its copula and its data to them by name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..base._checks import NOT_NAN, Real, array_library, as_real, broadcast_shape, checked, common_dtype, warn
from ..base._parametric import Parametric
from ..base._types import Numbers, Series, TableLike
from ..copulas._copula import Copula
from ..copulas.families._elliptical import Elliptical
from ..margins._given import MarginLike, as_margin
from ..margins._margin import Margin
from ..margins._scipy_functions import is_distribution
from ..tables._aliases import UserInput
from ..tables._frames import (
    as_frame,
    as_matrix,
    in_matching_order,
    is_tabular,
    no_such_column,
    require_columns,
)
from ..vines._structure import VineStructure
from ..vines._vine import Vine

MarginsLike: TypeAlias = Sequence[MarginLike] | Mapping[str, MarginLike] | TableLike | MarginLike


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Return the names of the columns, after refusing any that is repeated."""
    if len(set(names)) < len(names):
        raise ValueError(f"The columns need distinct names, but they are {', '.join(names)}.")
    return tuple(names)


def _listed(margins: UserInput) -> MarginsLike:
    """Return a single law as a list of one, and a frame of losses or a series of laws as a dict."""
    if getattr(margins, "columns", None) is not None and not isinstance(margins, Parametric):
        _distinct(list(map(str, margins.columns)))
        return {column: margins[column] for column in margins.columns}
    is_vector = not isinstance(margins, Margin) and len(getattr(margins, "shape", ())) == 1
    if is_vector and margins.dtype == np.dtype(object):
        return dict(margins.items()) if hasattr(margins, "items") else list(margins)
    return [margins] if is_vector or isinstance(margins, Margin) or is_distribution(margins) else margins


def read_margins(margins: MarginsLike) -> tuple[tuple[str, ...] | None, list[Margin]]:
    """Return the columns' names, if the user gave any, and their checked laws."""
    margins = _listed(margins)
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


def _clash(names: tuple[str, ...], columns: tuple[str, ...]) -> str:
    """Return the sentence that sets a copula's names beside the margins'."""
    return f"The copula's variables are {', '.join(names)}, but the margins' are {', '.join(columns)}."


def refuse_unmatched_names(copula: Copula, columns: tuple[str, ...] | None) -> None:
    """Refuse named margins that are more or fewer than a copula's named variables, and say which are left over."""
    names = names_of(copula)
    if names is None or not columns:
        return
    unmatched = [name for name in (*names, *columns) if (name in names) != (name in columns)]
    raise ValueError(f"{_clash(names, columns)} Add or remove {', '.join(unmatched)}, so that both have the same.")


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
    clash = _clash(names, columns)
    if set(names) & set(columns):
        raise ValueError(f"{clash} Give them the same names.")
    warn(f"{clash} They are paired by position. Give them the same names, or the margins as a list.")
    return copula._named(columns) if isinstance(copula, Elliptical) else _renamed(copula, range(len(columns)), columns)


def _stacked_columns(y: Mapping[str, Numbers], columns: tuple[str, ...]) -> Real:
    """Return a dict of arrays, which may be traced and need only broadcast, with the columns on a last axis."""
    for column in columns:
        if column not in y:
            raise ValueError(no_such_column("y", column, list(y)))
    matched = in_matching_order({f"y[{column!r}]": y[column] for column in columns})
    values = [as_real(name, column) for name, column in matched.items()]
    library = array_library(values)
    dtype = common_dtype(*values)
    shape = broadcast_shape(dict(zip(matched, map(np.shape, values), strict=True)))
    return library.stack([library.broadcast_to(library.asarray(column, dtype), shape) for column in values], axis=-1)


def _series_values(y: Series, columns: tuple[str, ...], is_by_name: bool) -> np.ndarray:
    """Return a series as the one column of a model that has no other, and otherwise as one row."""
    values = as_matrix("y", y).values
    if len(columns) == 1:
        return values
    labels = list(getattr(y, "index", ()))
    is_named = any(isinstance(label, str) for label in labels)
    if set(columns) <= set(labels) or (is_by_name and is_named):
        return _stacked_columns(dict(zip(labels, values[:, 0], strict=True)), columns)
    return values[:, 0]


def _table_values(y: UserInput, columns: tuple[str, ...], is_by_name: bool) -> Real:
    """Return a dict, a series or a frame as an array with the columns on its last axis."""
    if isinstance(y, Mapping):
        return _stacked_columns(y, columns)
    if getattr(y, "ndim", 2) == 1 or not hasattr(y, "columns"):
        return _series_values(y, columns, is_by_name)
    frame = as_frame("y", y)
    if is_by_name or set(columns) <= set(frame.columns):
        require_columns("y", frame, columns)
        frame = frame[list(columns)]
    return as_matrix("y", frame).values


def read_points(y: Numbers | TableLike, columns: tuple[str, ...], is_by_name: bool) -> Real:
    """Return raw values of shape (..., dim). A frame must have the columns' names if the user chose them."""
    values = checked("y", _table_values(y, columns, is_by_name) if is_tabular(y) else y, NOT_NAN)
    if np.shape(values)[-1:] != (len(columns),):
        raise ValueError(
            f"y must have shape (..., {len(columns)}), with the columns {', '.join(columns)} on its last axis, "
            f"but its shape is {np.shape(values)}."
        )
    return values
