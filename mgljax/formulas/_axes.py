"""This module has the basis of a smooth along one variable: cubic splines whose curvature penalty is diagonal.

A cubic spline is fixed by its values at the knots, as a continuous slope then fixes its curvatures (second
derivatives) there: ``B @ curvatures = D @ values``. Its integrated squared curvature is ``values' D' B^-1 D values``.
The basis functions are the eigenvectors of that form, from the smoothest to the roughest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..base._checks import Real, is_traced
from ..base._types import Json
from ._piecewise import PiecewisePolynomial

_DEGREE = 3
# The 6 of the cubic spline's formulas is the second derivative of t**3 at 1.
_CUBE_CURVATURE = 6.0


def _free_knot_count(knots: np.ndarray, is_cyclic: bool) -> int:
    """Return at how many knots a spline's value is free. A cyclic spline's last knot is its first."""
    return len(knots) - 1 if is_cyclic else len(knots)


def _continuity_matrices(knots: np.ndarray, is_cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return B and D, for the knots rescaled to a range of 1.

    B holds the integrals of products of the knots' hat functions, and D the changes of slope between straight lines
    through the values. A natural spline's ends have no curvature, and so have no row in either.
    """
    gaps = np.diff(knots) / (knots[-1] - knots[0])
    count = _free_knot_count(knots, is_cyclic)
    # Row j of these picks the knot at the left or the right end of gap j.
    left = np.eye(count)[: len(gaps)]
    right = np.eye(count)[np.arange(1, len(knots)) % count]
    curved_knots = slice(None) if is_cyclic else slice(1, -1)
    overlaps = ((2.0 * left + right).T * gaps) @ left + ((left + 2.0 * right).T * gaps) @ right
    slope_changes = ((left - right).T / gaps) @ (right - left)
    return overlaps[curved_knots, curved_knots] / _CUBE_CURVATURE, slope_changes[curved_knots]


@dataclass(frozen=True, eq=False)
class Axis:
    """This is a basis of cubic splines. The first is the constant and, unless the axis is cyclic, the second the line.

    Attributes:
        knots: The knots, in rising order.
        is_cyclic: Whether the splines repeat, with the range of the knots as their period. If not, they are natural.
        values: The functions' values at the knots, of shape (knots, functions).
        roughness: Each function's integrated squared curvature, as a multiple of the smallest that is not 0.
    """

    knots: np.ndarray
    is_cyclic: bool
    values: np.ndarray
    roughness: np.ndarray

    @classmethod
    def through(cls, knots: np.ndarray, is_cyclic: bool) -> Self:
        """Return the basis that has these knots."""
        overlaps, slope_changes = _continuity_matrices(knots, is_cyclic)
        count = _free_knot_count(knots, is_cyclic)
        straight_count = 1 if is_cyclic else 2
        positions = (knots[:count] - knots[0]) / (knots[-1] - knots[0])
        # The first columns span the functions without curvature, and the rest are orthogonal to those.
        orthonormal = np.linalg.qr(np.vander(positions, straight_count, increasing=True), mode="complete")[0]
        straight = orthonormal[:, :straight_count]
        curved = orthonormal[:, straight_count:]
        # The penalty's root is decomposed, as uneven knots leave the penalty no digits for its smoothest functions.
        penalty_root = np.linalg.solve(np.linalg.cholesky(overlaps), slope_changes @ curved)
        _, singular_values, singular_vectors = np.linalg.svd(penalty_root, full_matrices=False)
        # Each function has a mean square of 1 over the knots.
        values = np.hstack([straight, curved @ singular_vectors[::-1].T]) * np.sqrt(count)
        # The constant is 1, the line rises, and no sign depends on the linear algebra library.
        values *= np.where(values[-1] < 0, -1.0, 1.0)
        values[:, 0] = 1.0
        roughness = np.concatenate([np.zeros(straight_count), (singular_values[::-1] / singular_values[-1]) ** 2])
        return cls(knots, is_cyclic, values[np.arange(len(knots)) % count], roughness)

    @cached_property
    def _table(self) -> np.ndarray:
        """Return the functions' values at the knots, and below them their curvatures there."""
        overlaps, slope_changes = _continuity_matrices(self.knots, self.is_cyclic)
        free_values = self.values[: slope_changes.shape[1]]
        # The constant and the line get no curvature from rounding.
        curvatures = np.linalg.solve(overlaps, slope_changes @ free_values) * (self.roughness > 0)
        if self.is_cyclic:
            return np.vstack([self.values, curvatures, curvatures[:1]])
        no_curvature = np.zeros((1, len(self.roughness)))
        return np.vstack([self.values, no_curvature, curvatures, no_curvature])

    def basis(self, x: Real) -> Real:
        """Return the functions at x, of shape (rows, functions). Beyond the knots they go on as lines, or repeat.

        Between two knots, each adds ``a * value + (a**3 - a) * gap**2 / 6 * curvature``, where a is its weight in
        linear interpolation.
        """
        if is_traced(x):
            return PiecewisePolynomial.of(self.basis, self.knots, _DEGREE, self.is_cyclic)(x)
        knots = self.knots
        length = knots[-1] - knots[0]
        if self.is_cyclic:
            x = knots[0] + (x - knots[0]) % length
        left_knot = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
        gap = knots[left_knot + 1] - knots[left_knot]
        fraction = (x - knots[left_knot]) / gap
        rows = np.arange(len(x))
        table_weights = np.zeros((len(x), 2 * len(knots)))
        for knot, weight in ((left_knot, 1.0 - fraction), (left_knot + 1, fraction)):
            inside = np.clip(weight, 0.0, 1.0)
            # This is the weight's cube between the knots, and the cube's tangent beyond them.
            cube = inside * inside * (3.0 * weight - 2.0 * inside)
            table_weights[rows, knot] = weight
            table_weights[rows, len(knots) + knot] = (cube - weight) * (gap / length) ** 2 / _CUBE_CURVATURE
        return np.asarray(table_weights @ self._table)

    def to_json(self) -> dict[str, Json]:
        """Return the basis as a part of a model file. The formula's text says whether it is cyclic."""
        return {"knots": self.knots.tolist(), "values": self.values.tolist(), "roughness": self.roughness.tolist()}

    @classmethod
    def from_json(cls, stored: dict[str, Json], is_cyclic: bool) -> Self:
        """Return the basis that ``to_json`` wrote, after checking that its parts fit together."""
        knots = np.array(stored["knots"], float)
        values = np.array(stored["values"], float)
        roughness = np.array(stored["roughness"], float)
        count = _free_knot_count(knots, is_cyclic)
        shapes_match = knots.ndim == 1 and values.shape == (len(knots), count) and roughness.shape == (count,)
        if not (shapes_match and count >= 2 and np.all(np.diff(knots) > 0) and np.isfinite(values.sum() + knots.sum())):
            raise ValueError("the knots of a smooth do not match its basis")
        return cls(knots, is_cyclic, values, roughness)
