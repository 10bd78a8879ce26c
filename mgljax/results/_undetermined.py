"""This module finds and describes the rows in which the data do not determine a parameter, for a fit's warnings."""

from collections.abc import Mapping

import numpy as np

from ..base._checks import is_traced
from ..base._display import first_few
from ..base._types import NewCovariates
from ..formulas._new_levels import collecting_new_levels
from ._sample import Fitted

# A warning names at most this many parameters or rows, and counts the rest.
_MOST_SHOWN = 5


def lost_rows_at(fitted: Fitted, X_new: NewCovariates | None) -> dict[str, np.ndarray]:
    """Return ``Fitted.lost_rows`` at new covariates, which a sound fit does not even read."""
    if not fitted.has_lost_coefficients:
        return {}
    with collecting_new_levels():  # The caller has read these rows, and reported such levels.
        return fitted.lost_rows(fitted.covariates(X_new).matrices)


def describe_lost_rows(lost_rows: Mapping[str, np.ndarray]) -> str | None:
    """Name the parameters, the rows and the cause in a sentence, or return None if no row is affected."""
    if is_traced(list(lost_rows.values())):  # Nothing can be said of rows that have no values yet.
        return None
    names = [name for name, is_lost in lost_rows.items() if is_lost.any()]
    if not names:
        return None
    positions = np.flatnonzero(np.any(np.broadcast_arrays(*lost_rows.values()), axis=0))
    noun = "row" if len(positions) == 1 else "rows"
    parameters = first_few(names, _MOST_SHOWN)
    rows = first_few(positions.tolist(), _MOST_SHOWN)
    return (
        f"The data do not determine {parameters} in {noun} {rows} (counted from 0): the likelihood is flat there, "
        "as for a level with no claims, with only censored values, or with no dependence."
    )
