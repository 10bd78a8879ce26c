"""This module checks a request for draws from a joint law, given some columns or bounds, and then makes the draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..base._checks import one_of
from ..base._sizes import SAMPLE_ROWS, checked_size
from ..base._types import KeyLike, Numbers
from ..margins._margin import Margin
from ..runtime._draws import as_key
from ..runtime._rows import one_off
from ._bounds import check_bounds
from ._joint_law import JointLaw
from ._sizes import draw_count

# The known values, by a column's name or position. A dict is invariant in its keys, so they are Any.
GivenValues: TypeAlias = Mapping[Any, Numbers]
# It takes a name for the error's message and some values, and raises if a margin cannot have one of them.
ValueCheck: TypeAlias = Callable[[str, np.ndarray], None]


def given_by_position(given: GivenValues, columns: tuple[str, ...], dtype: np.dtype[Any]) -> dict[int, np.ndarray]:
    """Return the given values as arrays, by the position of their column."""
    known = {}
    for column, values in given.items():
        one_of("A given column", column, (*columns, *range(len(columns))))
        position = columns.index(column) if isinstance(column, str) else int(column)
        known[position] = np.asarray(values, dtype)
    return known


def require_no_atom(column: str, margin: Margin, values: np.ndarray) -> None:
    """Refuse an atom among a column's values that are given beside another column's."""
    if np.any(margin.is_atom(values)):
        raise NotImplementedError(f"{column!r} is a count or a zero, so it must be the only given column.")


def _require_within_range(column: str, margin: Margin, values: np.ndarray) -> None:
    """Refuse a given value beyond an end of its law, as of an empirical one. The copula would get a 0 or a 1."""
    given, lowest, highest = np.broadcast_arrays(np.atleast_1d(values), *margin.support())
    outside_rows = np.flatnonzero((given < lowest.astype(given.dtype)) | (given > highest.astype(given.dtype)))
    if len(outside_rows):
        row = outside_rows[0]
        raise ValueError(
            f"The given {column!r} is {given[row]:g} at row {row}, but its margin has values only from "
            f"{lowest[row]:g} to {highest[row]:g}. Give one of those, or fit a margin whose tail reaches it."
        )


class Simulation(NamedTuple):
    """This is a checked request for draws."""

    law: JointLaw  # above its bounds, if there are any
    known: Mapping[int, np.ndarray]  # the values of the given columns, by position
    draws: int

    @classmethod
    def checked(
        cls,
        law: JointLaw,
        columns: tuple[str, ...],
        n: int | None,
        *,
        known: Mapping[int, np.ndarray],
        bounds: np.ndarray | None,
        value_checks: Sequence[ValueCheck],
        default_draws: float,
    ) -> Self:
        """Return the request, after checking that its parts agree.

        Args:
            law: The ground-up law, with one set of parameters or one for each draw.
            columns: The names of its columns.
            n: The number of draws, or None for one for each row of parameters, bounds or known values.
            known: The result of ``given_by_position``.
            bounds: The result of ``read_bounds``, or None.
            value_checks: For each column, the check that its margin can have the known values.
            default_draws: The number of draws where n is None and nothing has rows.
        """
        if bounds is not None:
            law = law.above(bounds)
        for position, values in known.items():
            column = columns[position]
            value_checks[position](f"the given {column!r}", values)
            if bounds is not None:
                check_bounds(f"The given {column!r}", *np.broadcast_arrays(values, bounds[:, position]))
            if len(known) > 1:
                require_no_atom(column, law.margins[position], values)
        if len(known) == len(columns):
            raise ValueError("given must leave a column to draw.")

        shapes = law.shapes() + [values.shape for values in known.values()]
        draws = checked_size("n", draw_count(n, max(shapes), default_draws), 0, SAMPLE_ROWS, len(columns))
        if any(shape not in ((), (1,), (draws,)) for shape in shapes):
            raise ValueError(
                f"To draw {draws} rows, covariates, bounds and given values must have one row or {draws}, "
                f"but they have {max(shapes)[0]}."
            )
        for position, values in known.items():
            _require_within_range(columns[position], law.margins[position], values)
        return cls(law, known, draws)

    def run(self, key: KeyLike) -> np.ndarray:
        """Return the draws, of shape (draws, dim)."""
        with one_off():
            return self.law.draw(as_key(key), (self.draws,), self.known)
