"""This module collects the results of a run's replicates, which arrive in chunks and in any order."""

from typing import TypeAlias

import numpy as np

# These are arrays by name, each with a first axis of replicates. They hold flags, numbers or text.
Columns: TypeAlias = dict[str, np.ndarray]


def is_text(column: np.ndarray) -> bool:
    """Return whether an array holds text, either in NumPy's type of fixed width or as Python's strings."""
    return column.dtype.kind in "UO"


def _description(column: np.ndarray) -> str:
    """Say what a column holds for each replicate. All its chunks must agree in that."""
    return f"{'text' if is_text(column) else 'numbers'} of shape {column.shape[1:]}"


class ReplicateTable:
    """This holds a row for each replicate of a run.

    Attributes:
        columns: The results so far. A replicate that has given nothing for a column has 0 or empty text there.
        is_done: Whether each replicate is done.
    """

    def __init__(self, replicate_count: int) -> None:
        """Begin without any column."""
        self.columns: Columns = {}
        self.is_done = np.zeros(replicate_count, bool)

    def _column_for(self, name: str, chunk: np.ndarray) -> np.ndarray:
        """Return the column of this name, made or widened so that it can hold the chunk's values."""
        if name not in self.columns:
            shape = (len(self.is_done), *chunk.shape[1:])
            self.columns[name] = np.full(shape, "", object) if is_text(chunk) else np.zeros(shape, chunk.dtype)
        column = self.columns[name]
        if column.shape[1:] != chunk.shape[1:] or is_text(column) != is_text(chunk):
            raise ValueError(
                f"The {name} holds {_description(column)} in one replicate, and {_description(chunk)} in another. "
                "Give it one shape and type, or give each form a name of its own."
            )
        self.columns[name] = column.astype(np.promote_types(column.dtype, chunk.dtype), copy=False)
        return self.columns[name]

    def record(self, replicates: np.ndarray, columns: Columns) -> None:
        """Store these replicates' results, except for padding and for those beyond the number that is asked for."""
        is_wanted = (replicates >= 0) & (replicates < len(self.is_done))
        wanted = replicates[is_wanted]
        for name, chunk in columns.items():
            self._column_for(name, chunk)[wanted] = chunk[is_wanted]
        self.is_done[wanted] = True

    def rows(self, replicates: np.ndarray) -> Columns:
        """Return the results of the replicates with these numbers."""
        return {name: column[replicates] for name, column in self.columns.items()}
