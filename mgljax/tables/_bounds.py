"""The bounds above which rows are seen, in any of the forms that users have them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base._checks import Domain, require
from ._frames import Matrix, as_matrix, is_tabular, named_column


def _by_column(truncated: Any, names: tuple[str, ...]) -> Any:
    """A dict by column name, where each column has an entry of its own."""
    if hasattr(truncated, "iloc") and truncated.ndim == 1 and set(truncated.index) <= set(names):
        return truncated.to_dict()
    is_listed = isinstance(truncated, list | tuple) and len(truncated) == len(names) > 1
    if is_listed and any(own is None or isinstance(own, str) or is_tabular(own) for own in truncated):
        return dict(zip(names, truncated, strict=True))
    return truncated


def bounds_matrix(truncated: Any, frame: Any, response: Matrix) -> Matrix:
    """The bounds in the response's order of columns, with -inf for none. A single row stands for all of its rows."""
    rows, dim = response.values.shape
    names = response.names or (("y",) if dim == 1 else tuple(f"y{j + 1}" for j in range(dim)))
    truncated = _by_column(truncated, names)
    if isinstance(truncated, Mapping):
        for name in set(map(str, truncated)) - set(names):
            raise ValueError(f"truncated has the key {name!r}, but the columns of y are {', '.join(names)}.")
        given = {str(name): own for name, own in truncated.items() if own is not None}
        truncated = {name: given.get(name, -np.inf) for name in names}
        truncated |= {key: named_column("truncated", own, frame) for key, own in given.items() if isinstance(own, str)}
    elif (
        not is_tabular(truncated) and np.asarray(truncated).dtype.kind in "iuf" and np.shape(truncated) in ((), (dim,))
    ):
        truncated = np.broadcast_to(truncated, (1, dim))
    given_rows = as_matrix("truncated", truncated, frame)
    bounds = given_rows.matched_to("truncated", response, "y", np.full((len(given_rows.values), dim), -np.inf))
    if bounds.shape[1] != dim:
        raise ValueError(
            f"truncated must have a bound for each of the {dim} columns of y, but its shape is {bounds.shape}. "
            "To bound only some, give a dict by column name."
        )
    require("truncated", bounds, Domain(lambda bound: ~(bound == np.inf), "be below infinity", 0.0))
    return Matrix(np.broadcast_to(bounds, (rows, dim)) if len(bounds) == 1 else bounds, response.names)
