"""This module gives a single fit the derivatives of a pair's rows with intervals, from two small kernels.

They are the h-function and an orthant at a point. NumPy calls them only at the limits, corners and nodes that each row
needs (``copulas/_strips.py``, ``copulas/_rectangles.py``), which one program for all rows could not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base._checks import working_dtype
from ..copulas._operations import PointFunction, conditional_level, small_orthant
from ..copulas._rectangles import log_rectangles
from ..copulas._registry import Family
from ..copulas._strips import Derivatives, PairKernels, log_segments
from ..solver._derivatives import MOST_FORWARD_PREDICTORS, DerivativeKernel, derivative_kernel
from ..solver._problem import RowDerivatives, predictors_at
from ._columns import SEVERAL_INTERVALS
from ._copula_kernels import PointRoute, at_points


@dataclass(frozen=True)
class PairIntervals:
    """This evaluates an upright pair's rows that have one interval, or two.

    Attributes:
        family: The family, without its rotation.
        varying: A flag for each of its parameters that may differ from row to row.
        moving: Whether the four limits follow the parameters as variables, so that they are differentiated too.
    """

    family: Family
    varying: tuple[bool, ...]
    moving: bool

    def takes(self, kind: int) -> bool:
        """Return whether rows with so many intervals are evaluated here. The chain rule needs forward mode."""
        if len(self.varying) + 2 > MOST_FORWARD_PREDICTORS:
            return False
        return kind == 1 or (kind == SEVERAL_INTERVALS and not self.family.kind._has_rectangles)

    def _kernel(self, function: PointFunction) -> DerivativeKernel:
        """Return the kernel of a function at points."""
        return derivative_kernel(
            at_points,
            PointRoute(self.family, function),
            (*self.varying, True, True) if self.moving else self.varying,
            1 if self.moving else 3,
            working_dtype(),
            self.family.kind.cost(2),
            self.family.needs_beta(2, 0),
        )

    def first_kernel(self, kind: int) -> DerivativeKernel:
        """Return the kernel that rows with so many intervals are sure to need."""
        has_closed_form = kind == SEVERAL_INTERVALS and self.family.kind._has_orthants
        return self._kernel(small_orthant if has_closed_form else conditional_level)

    def _at_points(
        self, function: PointFunction, predictors: Sequence[np.ndarray], rows: np.ndarray, points: np.ndarray
    ) -> Derivatives:
        """Return a function's derivatives at points that belong to these rows."""
        variables = predictors_at(predictors, rows)
        if self.moving:
            variables += [points[0], points[1]]
            points = points[2:]
        return Derivatives(*self._kernel(function)(variables, points, np.ones(len(rows))))

    def kernels_at(self, predictors: Sequence[np.ndarray]) -> PairKernels:
        """Return the kernels for data whose rows have these predictors."""
        level = partial(self._at_points, conditional_level, predictors)
        orthant = partial(self._at_points, small_orthant, predictors) if self.family.kind._has_orthants else None
        return PairKernels(level, orthant, len(predictors), self.moving)

    def derivatives(
        self, kind: int, variables: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int
    ) -> RowDerivatives:
        """Return the derivatives of rows with so many intervals, as their own kernel would, whatever the order.

        The limits are the data, or the last four variables if they move.
        """
        count = len(self.varying)
        limits = np.asarray(variables[count:] if self.moving else data, working_dtype())
        kernels = self.kernels_at(variables[:count])
        return RowDerivatives(*(log_segments if kind == 1 else log_rectangles)(kernels, limits))
