"""This module checks the value of an ``offset()``, which is added to a predictor without a coefficient."""

import ast

import numpy as np

from ..base._checks import POSITIVE, is_traced, require
from ._encoding import Numbers, one_column
from ._evaluation import Scope
from ._factors import Factor, dotted_name, name_of
from ._transforms import Categories

_LOGS = ("log", "log2", "log10")


def _require_positive_exposures(factor: Factor, is_finite: np.ndarray, scope: Scope) -> None:
    """Refuse the argument of a logarithm that is not positive in a row where the offset is not finite."""
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Call) and dotted_name(node.func).removeprefix("np.") in _LOGS and node.args:
            argument = node.args[0]
            column = name_of(argument)
            subject = ast.unparse(argument) if column is None else f"column {column!r}"
            with np.errstate(all="ignore"):
                exposure = np.where(is_finite, 1.0, np.asarray(scope.value(argument), float))
            remedy = "Correct the exposure, or leave out the rows that have none."
            require(f"In offset({factor.label}), {subject}", exposure, POSITIVE, remedy)


def offset_values(factor: Factor, value: Numbers | Categories, scope: Scope) -> np.ndarray:
    """Return an offset's value as one column of finite numbers. The error names a zero exposure, the usual cause."""
    term = f"offset({factor.label})"
    values = one_column(value, f"The term {term}")
    if is_traced(values):
        return values
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values
    _require_positive_exposures(factor, is_finite, scope)
    row = int(np.argmin(is_finite))
    raise ValueError(
        f"The term {term} must be finite, but it is {values[row]} at row {row}. Correct that row, or leave it out."
    )
