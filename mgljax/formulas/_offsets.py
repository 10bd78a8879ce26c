"""What ``offset()`` adds to a predictor."""

import ast

import numpy as np

from ..base._checks import POSITIVE, require
from ._encoding import Numbers, one_column
from ._evaluation import Scope
from ._factors import Factor, dotted, name_of
from ._transforms import Categories

_LOGS = ("log", "log2", "log10")


def offset_values(factor: Factor, value: Numbers | Categories, scope: Scope) -> np.ndarray:
    term = f"offset({factor.label})"
    values = one_column(value, f"The term {term}")
    if np.isfinite(values).all():
        return values
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Call) and dotted(node.func).removeprefix("np.") in _LOGS and node.args:
            column = name_of(node.args[0])
            subject = ast.unparse(node.args[0]) if column is None else f"column {column!r}"
            with np.errstate(all="ignore"):
                exposure = np.where(np.isfinite(values), 1.0, np.asarray(scope.value(node.args[0]), float))
            remedy = "Correct the exposure, or leave out the rows that have none."
            require(f"In {term}, {subject}", exposure, POSITIVE, remedy)
    row = int(np.argmin(np.isfinite(values)))
    raise ValueError(
        f"The term {term} must be finite, but it is {values[row]} at row {row}. Correct that row, or leave it out."
    )
