"""This module fits a model of raw values again from its result, whose rows and coefficients are in the user's units.

The fit itself runs in units of the data's size, for the reasons that ``_units.py`` gives.
"""

from dataclasses import replace

import numpy as np

from ..solver._maximum_likelihood import solve
from ..solver._newton import Status
from ..solver._problem import Estimate, RowLikelihood, Rows, coefficient_slices, consecutive_slices, unusable
from ._distribution import DistributionLikelihood
from ._joint import JointLikelihood
from ._margin import MarginLikelihood
from ._margin_kernels import LOG_UNIT, VALUE
from ._units import UnitChange, in_typical_unit, in_units_of


def _solve_and_change(likelihood: RowLikelihood, rows: Rows, change: UnitChange, start: np.ndarray | None) -> Estimate:
    """Fit rows that are in the fit's units, from a start and to an estimate that are in the user's."""
    with np.errstate(all="ignore"):
        estimate = solve(likelihood, rows, None if start is None else change.undone(start))
        try:
            return change.estimate(estimate)
        except ValueError:  # It has no floating-point value in the user's unit.
            return unusable(len(estimate.coefficients), Status.FAILED.code, estimate.steps)


def solve_raw_values(likelihood: MarginLikelihood | JointLikelihood, rows: Rows, start: np.ndarray | None) -> Estimate:
    """Do what ``solve`` does, for a margin or a joint model in the user's units."""
    margins = likelihood.margins if isinstance(likelihood, JointLikelihood) else (likelihood,)
    sizes = [len(margin.links()) for margin in margins]
    predictor_parts = consecutive_slices(sizes, len(rows.designs) - sum(sizes))
    column_parts = consecutive_slices([margin.columns for margin in margins])
    data = rows.data.copy()
    in_units = []
    changes = []
    for margin, predictors, columns in zip(margins, predictor_parts, column_parts, strict=True):
        y = data[:, columns.start + VALUE]
        margin_in_unit, change = in_typical_unit(margin, y, rows.designs[predictors], rows.fixed[predictors])
        data[:, columns.start + LOG_UNIT] = margin_in_unit.log_unit
        in_units.append(margin_in_unit)
        changes.append(change)
    slices = coefficient_slices(rows.widths)
    change = UnitChange.joined(changes, [slices[predictors.start].start for predictors in predictor_parts])
    whole = replace(likelihood, margins=tuple(in_units)) if isinstance(likelihood, JointLikelihood) else in_units[0]
    return _solve_and_change(whole, in_units_of(in_units, rows._replace(data=data)), change, start)


def solve_distribution(likelihood: DistributionLikelihood, rows: Rows, start: np.ndarray | None) -> Estimate:
    """Do what ``solve`` does, for the MGL distribution on the logs of values in the user's units."""
    rows, change, log_jacobian = likelihood.in_typical_units(rows)
    estimate = _solve_and_change(likelihood, rows, change, start)
    return estimate._replace(loglik=estimate.loglik - log_jacobian)
