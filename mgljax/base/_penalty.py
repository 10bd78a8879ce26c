"""The roughness penalties of one predictor's coefficients."""

from typing import NamedTuple

import numpy as np


class Penalty(NamedTuple):
    """The log-likelihood loses half of ``(strengths @ shapes) @ coefficients**2``: every penalty is diagonal."""

    shapes: np.ndarray  # (smoothing parameters, coefficients)
    indicators: tuple[slice, ...] = ()  # the design's last columns, in groups with at most one entry in a row
    fixed: np.ndarray | None = None  # the whole diagonal, where the strengths are not to be chosen

    @property
    def free(self) -> np.ndarray:
        """Which coefficients no penalty touches."""
        return np.asarray(~self.shapes.any(axis=0))
