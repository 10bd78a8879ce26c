"""This module tells the columns that JAX is tracing from the concrete ones, in a dict of columns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import is_traced
from ._aliases import UserInput
from ._frames import as_frame

if TYPE_CHECKING:
    import pandas as pd


def holds_tracers(value: object) -> bool:
    """Return whether JAX is tracing an array, or any in a dict. Its keys need have no order, as a pytree's must."""
    return any(map(holds_tracers, value.values())) if isinstance(value, Mapping) else is_traced(value)


class TracedTable(NamedTuple):
    """This is a table of which JAX may be tracing some columns.

    Attributes:
        frame: All the columns, with zeros standing in for the traced ones.
        traced: The traced columns by name, each with an entry for every row.
    """

    frame: "pd.DataFrame"
    traced: dict[str, Array]

    @classmethod
    def of(cls, name: str, data: UserInput) -> "TracedTable":
        """Read the argument of this name as ``as_frame`` does."""
        if not (isinstance(data, Mapping) and holds_tracers(data)):
            return cls(as_frame(name, data), {})
        traced = {label: jnp.asarray(column) for label, column in data.items() if is_traced(column)}
        frame = as_frame(name, {**data, **{label: np.zeros(column.shape) for label, column in traced.items()}})
        return cls(frame, {str(label): jnp.broadcast_to(column, len(frame)) for label, column in traced.items()})
