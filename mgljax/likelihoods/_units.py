"""Fitting in a unit of the data's own size, for parameters that are a power of the unit.

A change of unit only shifts most predictors, to which Newton's method is indifferent. But GLMGA's b is
scale^(-1/sigma): in large units its log lies in a narrow, curved valley with log sigma, which looks flat.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base._links import LOG_POWER
from ..solver._problem import Estimate, coefficient_slices
from ._margin import MarginLikelihood


def constant_direction(design: np.ndarray | None, tolerance: float = 1e-5) -> np.ndarray | None:
    """The coefficients that give a predictor of 1 in every row, if there are any."""
    if design is None:
        return np.ones(1)
    if len(ones := np.flatnonzero(np.all(design == 1, axis=0))):
        return np.eye(design.shape[1])[ones[0]]
    lengths = np.linalg.norm(design, axis=0)
    direction = np.linalg.lstsq(design / lengths, np.ones(len(design)))[0] / lengths
    return direction if np.allclose(design @ direction, 1.0, rtol=0, atol=tolerance) else None


class _Shift(NamedTuple):
    power: slice  # the coefficients that move
    direction: np.ndarray
    shape: int  # the coefficient that is log sigma
    log_unit: float


class UnitChange(NamedTuple):
    """From the coefficients that were fitted to those of the user's own unit."""

    shifts: tuple[_Shift, ...] = ()

    @classmethod
    def of(
        cls, pairs: Sequence[tuple[int, int]], designs: Sequence[np.ndarray | None], log_units: Sequence[float]
    ) -> "UnitChange":
        """None where a shift would change the model: with covariates on sigma, or no constant among those of b."""
        slices = coefficient_slices([0 if design is None else design.shape[1] for design in designs])
        shifts = []
        for (power, shape), log_unit in zip(pairs, log_units, strict=True):
            direction = constant_direction(designs[power], 1e-9)
            if direction is None or designs[shape] is not None:
                return cls()
            shifts.append(_Shift(slices[power], direction, slices[shape].start, log_unit))
        return cls(tuple(shifts))

    @classmethod
    def joined(cls, changes: Sequence["UnitChange"], offsets: Sequence[int]) -> "UnitChange":
        return cls(
            tuple(
                own._replace(power=slice(own.power.start + offset, own.power.stop + offset), shape=own.shape + offset)
                for change, offset in zip(changes, offsets, strict=True)
                for own in change.shifts
            )
        )

    def coefficients(self, fitted: np.ndarray) -> np.ndarray:
        """With any leading axes."""
        moved = fitted.copy()
        for power, direction, shape, log_unit in self.shifts:
            moved[..., power] -= log_unit * np.exp(-fitted[..., shape, None]) * direction
        return moved

    def undone(self, coefficients: np.ndarray) -> np.ndarray:
        return UnitChange(tuple(own._replace(log_unit=-own.log_unit) for own in self.shifts)).coefficients(coefficients)

    def estimate(self, fitted: Estimate) -> Estimate:
        coefficients = self.coefficients(fitted.coefficients)
        root, undetermined = fitted.cov_root.copy(), fitted.undetermined.copy()
        for power, direction, shape, log_unit in self.shifts:
            shift = log_unit * np.exp(-fitted.coefficients[shape])
            root[power] += shift * np.outer(direction, root[shape])
            undetermined[power] |= undetermined[shape] & (direction != 0)
            if fitted.status and not abs(shift) < 0.9 * LOG_POWER.reach[1] and abs(log_unit) > 1:
                raise ValueError(
                    "In this unit GLMGA's b, which is about y^(-1/sigma), lies beyond the range of floating-point "
                    f"numbers. Divide the values by {np.exp(log_unit):.0e}, or fit gb2, which contains this law."
                )
        return fitted._replace(coefficients=coefficients, cov_root=root, undetermined=undetermined)


def typical_log(y: np.ndarray) -> float:
    return float(np.log(y[y > 0]).mean(dtype=np.float64))


def in_typical_unit(
    likelihood: MarginLikelihood, y: np.ndarray, designs: Sequence[np.ndarray | None]
) -> tuple[MarginLikelihood, UnitChange]:
    pairs = likelihood.law.powers_of_unit()
    log_unit = typical_log(y) if pairs else 0.0
    change = UnitChange.of(pairs, designs, [log_unit] * len(pairs))
    return replace(likelihood, log_unit=log_unit) if change.shifts else likelihood, change
