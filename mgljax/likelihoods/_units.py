"""This module lets a margin be fitted in a unit of the data's size, and turns the estimate back to the user's unit.

That matters for parameters that have the data's unit or a power of it. A change of unit only shifts most predictors,
to which Newton's method is indifferent. But GLMGA's b is scale^(-1/sigma): in large units its log lies in a narrow,
curved valley with log sigma, which looks flat. And a location such as the normal law's mu has no link, so a step of 1
means nothing until it has a unit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base._links import LOG_POWER
from ..solver._problem import Estimate, Rows, Smoothing, coefficient_slices, consecutive_slices, design_widths
from ._margin import MarginLikelihood

# A shift of log b must leave the model as it is, so its covariates must give a constant to within this.
_SHIFT_TOLERANCE = 1e-9
# A fit that did not converge is blamed on the unit if the shift of log b exceeds this share of its link's reach.
_MOST_SHARE_OF_REACH = 0.9


def constant_direction(design: np.ndarray | None, tolerance: float = 1e-5) -> np.ndarray | None:
    """Return the coefficients that give a predictor of 1 in every row, or None if there are none."""
    if design is None:
        return np.ones(1)
    columns_of_ones = np.flatnonzero(np.all(design == 1, axis=0))
    if len(columns_of_ones):
        return np.eye(design.shape[1])[columns_of_ones[0]]
    lengths = np.linalg.norm(design, axis=0)
    direction = np.linalg.lstsq(design / lengths, np.ones(len(design)))[0] / lengths
    return direction if np.allclose(design @ direction, 1.0, rtol=0, atol=tolerance) else None


class _Shift(NamedTuple):
    """This says how a parameter such as GLMGA's b follows the unit: its log loses log(unit) / sigma."""

    power: slice  # The coefficients of that parameter.
    direction: np.ndarray  # How they move to add 1 to its predictor.
    shape: int  # The position of the coefficient that is log sigma.
    log_unit: float


def _displaced(part: slice, offset: int) -> slice:
    """Return a slice that lies so many places further on."""
    return slice(part.start + offset, part.stop + offset)


class UnitChange(NamedTuple):
    """This is the map from the fitted coefficients to those of the user's unit. By default it changes nothing."""

    shifts: tuple[_Shift, ...] = ()
    stretches: tuple[tuple[slice, float], ...] = ()  # Each has a location's coefficients, and the unit to multiply by.

    @classmethod
    def of(
        cls, pairs: Sequence[tuple[int, int]], designs: Sequence[np.ndarray | None], log_units: Sequence[float]
    ) -> "UnitChange":
        """Return the shifts for these positions of a power and of its sigma, each with the log of its unit.

        There are none if any would change the model: with covariates on sigma, or no constant among those of the power.
        """
        slices = coefficient_slices(design_widths(designs))
        shifts = []
        for (power, shape), log_unit in zip(pairs, log_units, strict=True):
            direction = constant_direction(designs[power], _SHIFT_TOLERANCE)
            if direction is None or designs[shape] is not None:
                return cls()
            shifts.append(_Shift(slices[power], direction, slices[shape].start, log_unit))
        return cls(tuple(shifts))

    @classmethod
    def joined(cls, changes: Sequence["UnitChange"], offsets: Sequence[int]) -> "UnitChange":
        """Return the changes of several margins as one, where each margin's coefficients start at its offset."""
        shifts = []
        stretches = []
        for change, offset in zip(changes, offsets, strict=True):
            for shift in change.shifts:
                shifts.append(shift._replace(power=_displaced(shift.power, offset), shape=shift.shape + offset))
            for part, unit in change.stretches:
                stretches.append((_displaced(part, offset), unit))
        return cls(tuple(shifts), tuple(stretches))

    def coefficients(self, fitted: np.ndarray) -> np.ndarray:
        """Return fitted coefficients, which may have leading axes, in the user's unit."""
        converted = fitted.copy()
        for power, direction, shape, log_unit in self.shifts:
            converted[..., power] -= log_unit * np.exp(-fitted[..., shape, None]) * direction
        for part, unit in self.stretches:
            converted[..., part] *= unit
        return converted

    def undone(self, coefficients: np.ndarray) -> np.ndarray:
        """Return coefficients of the user's unit in the unit of the fit."""
        shifts = tuple(shift._replace(log_unit=-shift.log_unit) for shift in self.shifts)
        stretches = tuple((part, 1.0 / unit) for part, unit in self.stretches)
        return UnitChange(shifts, stretches).coefficients(coefficients)

    def times_jacobian(self, fitted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return columns of coefficients, such as a covariance's root, in the user's unit by the delta method."""
        converted = columns.copy()
        for part, unit in self.stretches:
            converted[part] *= unit
        for power, direction, shape, log_unit in self.shifts:
            converted[power] += log_unit * np.exp(-fitted[shape]) * np.outer(direction, converted[shape])
        return converted

    def _check_range(self, fitted: Estimate) -> None:
        """Raise a ValueError if a fit did not converge because a power has no floating-point value in this unit."""
        for _, _, shape, log_unit in self.shifts:
            shift = log_unit * np.exp(-fitted.coefficients[shape])
            is_in_reach = abs(shift) < _MOST_SHARE_OF_REACH * LOG_POWER.reach[1]
            if fitted.status and not is_in_reach and abs(log_unit) > 1:
                raise ValueError(
                    "In this unit GLMGA's b, which is about y^(-1/sigma), lies beyond the range of floating-point "
                    f"numbers. Divide the values by {np.exp(log_unit):.0e}, or fit gb2, which contains this law."
                )

    def _smoothing(self, fitted: Estimate) -> Smoothing | None:
        """Return a fit's record of its penalty in the user's unit, if it has one."""
        if fitted.smoothing is None:
            return None
        penalty = fitted.smoothing.penalty.copy()
        for part, unit in self.stretches:
            penalty[part] /= unit * unit
        bias_root = self.times_jacobian(fitted.coefficients, fitted.smoothing.bias_root)
        return fitted.smoothing._replace(penalty=penalty, bias_root=bias_root)

    def estimate(self, fitted: Estimate) -> Estimate:
        """Return a whole estimate in the user's unit. A power is undetermined there if its sigma is."""
        self._check_range(fitted)
        undetermined = fitted.undetermined.copy()
        for power, direction, shape, _ in self.shifts:
            undetermined[power] |= undetermined[shape] & (direction != 0)
        lost = fitted.lost
        if lost is not None:
            lost = lost._replace(
                flat=self.times_jacobian(fitted.coefficients, lost.flat),
                curved=self.times_jacobian(fitted.coefficients, lost.curved),
            )
        return fitted._replace(
            coefficients=self.coefficients(fitted.coefficients),
            cov_root=self.times_jacobian(fitted.coefficients, fitted.cov_root),
            undetermined=undetermined,
            smoothing=self._smoothing(fitted),
            lost=lost,
        )


def typical_log(y: np.ndarray) -> float:
    """Return the mean log of the positive values."""
    return float(np.log(y[y > 0]).mean(dtype=np.float64))


def is_held(fixed: Sequence[np.ndarray], predictor: int) -> bool:
    """Tell from the ``fixed`` of some ``Rows`` whether any of a predictor's coefficients is."""
    return bool(fixed) and not np.isnan(fixed[predictor]).all()


def in_typical_unit(
    likelihood: MarginLikelihood, y: np.ndarray, designs: Sequence[np.ndarray | None], fixed: Sequence[np.ndarray] = ()
) -> tuple[MarginLikelihood, UnitChange]:
    """Return the likelihood in a unit that suits these values, where that matters and may be done, and the way back.

    The unit is the standard deviation for a law with a location, and else the geometric mean. ``designs`` and
    ``fixed`` are those of the ``Rows``. A power that is fixed in the user's unit would not be fixed in another.
    """
    law = likelihood.law
    powers = law.powers_of_unit()
    locations = law.locations()
    if not (powers or locations) or any(is_held(fixed, power) for power, _ in powers):
        return likelihood, UnitChange()
    log_unit = float(np.log(law.without_outliers(y).std(dtype=np.float64))) if locations else typical_log(y)
    change = UnitChange.of(powers, designs, [log_unit] * len(powers))
    if powers and not change.shifts:
        return likelihood, change
    slices = coefficient_slices(design_widths(designs))
    stretches = tuple((slices[location], float(np.exp(log_unit))) for location in locations)
    return replace(likelihood, log_unit=log_unit), change._replace(stretches=stretches)


def in_units_of(margins: Sequence[MarginLikelihood], rows: Rows) -> Rows:
    """Return the rows with each location's offset, fixed coefficients and held penalty in the unit of its margin.

    The margins' predictors are the last ones.
    """
    sizes = [len(margin.links()) for margin in margins]
    offsets = list(rows.offsets)
    fixed = list(rows.fixed)
    penalties = list(rows.penalties)
    for margin, part in zip(margins, consecutive_slices(sizes, len(rows.designs) - sum(sizes)), strict=True):
        unit = np.exp(margin.log_unit)
        for position in (part.start + location for location in margin.law.locations()):
            if offsets and offsets[position] is not None:
                offsets[position] = offsets[position] / unit
            if fixed:
                fixed[position] = fixed[position] / unit
            if penalties and (penalty := penalties[position]) is not None and penalty.fixed is not None:
                penalties[position] = penalty._replace(fixed=penalty.fixed * unit * unit)
    return rows._replace(offsets=tuple(offsets), penalties=tuple(penalties), fixed=tuple(fixed))
