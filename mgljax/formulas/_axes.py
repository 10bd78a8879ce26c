"""Cubic splines of one variable, in a basis that makes their integrated squared curvature diagonal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np


def _continuity(knots: np.ndarray, is_cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    """B and D of B @ curvatures = D @ values, which hold at the knots of a spline that has a continuous slope.

    A natural spline's ends have no curvature, and a cyclic one's last knot is its first.
    """
    gaps, count = np.diff(knots) / (knots[-1] - knots[0]), len(knots) - is_cyclic
    left, right = np.eye(count)[: len(gaps)], np.eye(count)[np.arange(1, len(knots)) % count]
    inner = slice(None) if is_cyclic else slice(1, -1)
    overlaps = ((2.0 * left + right).T * gaps) @ left + ((left + 2.0 * right).T * gaps) @ right
    return overlaps[inner, inner] / 6.0, (((left - right).T / gaps) @ (right - left))[inner]


@dataclass(frozen=True, eq=False)
class Axis:
    """The first function is the constant. Unless the axis is cyclic, the second is the line."""

    knots: np.ndarray
    is_cyclic: bool
    values: np.ndarray  # (knots, functions)
    roughness: np.ndarray  # of each function

    @classmethod
    def through(cls, knots: np.ndarray, is_cyclic: bool) -> Self:
        overlaps, differences = _continuity(knots, is_cyclic)
        count, known = differences.shape[1], 1 if is_cyclic else 2
        places = (knots[:count] - knots[0]) / (knots[-1] - knots[0])
        frame = np.linalg.qr(np.vander(places, known, increasing=True), mode="complete")[0]
        # From the penalty's root, as uneven knots leave the penalty itself no digits for its smoothest functions.
        root = np.linalg.solve(np.linalg.cholesky(overlaps), differences @ frame[:, known:])
        _, sizes, turns = np.linalg.svd(root, full_matrices=False)
        values = np.hstack([frame[:, :known], frame[:, known:] @ turns[::-1].T]) * np.sqrt(count)
        # The constant is 1, the line rises, and no sign depends on the library.
        values *= np.where(values[-1] < 0, -1.0, 1.0)
        values[:, 0] = 1.0
        roughness = np.concatenate([np.zeros(known), (sizes[::-1] / sizes[-1]) ** 2])
        return cls(knots, is_cyclic, values[np.arange(len(knots)) % count], roughness)

    @cached_property
    def _table(self) -> np.ndarray:
        """The functions' values at the knots, and below them their curvatures."""
        overlaps, differences = _continuity(self.knots, self.is_cyclic)
        inner = np.linalg.solve(overlaps, differences @ self.values[: differences.shape[1]]) * (self.roughness > 0)
        ends = np.zeros((1, len(self.roughness)))
        return np.vstack([self.values, inner, inner[:1]] if self.is_cyclic else [self.values, ends, inner, ends])

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Of shape (rows, functions). Beyond the knots it goes on as a line, or repeats."""
        knots, length = self.knots, self.knots[-1] - self.knots[0]
        x = knots[0] + (x - knots[0]) % length if self.is_cyclic else x
        span = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
        gap = knots[span + 1] - knots[span]
        rising, rows = (x - knots[span]) / gap, np.arange(len(x))
        shares = np.zeros((len(x), 2 * len(knots)))
        for knot, share in ((span, 1.0 - rising), (span + 1, rising)):
            inside = np.clip(share, 0.0, 1.0)
            cube = inside * inside * (3.0 * share - 2.0 * inside)  # its tangent, outside
            shares[rows, knot], shares[rows, len(knots) + knot] = share, (cube - share) * (gap / length) ** 2 / 6.0
        return np.asarray(shares @ self._table)

    def to_json(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("knots", "values", "roughness")}

    @classmethod
    def from_json(cls, stored: dict[str, Any], is_cyclic: bool) -> Self:
        knots, values, roughness = (np.array(stored[name], float) for name in ("knots", "values", "roughness"))
        count = len(knots) - is_cyclic
        shapes = (knots.shape, values.shape, roughness.shape) == ((len(knots),), (len(knots), count), (count,))
        if not (shapes and count >= 2 and np.all(np.diff(knots) > 0) and np.isfinite(values.sum() + knots.sum())):
            raise ValueError("the knots of a smooth do not match its basis")
        return cls(knots, is_cyclic, values, roughness)
