"""This module says how each parameter moves a model, and how far it may be moved for a difference.

A given model's parameters are its leaves. A fit's coefficient moves a leaf in every row, and so is a *direction* in the
vector of the leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np

from ..base._checks import working_dtype
from ..base._parametric import Parametric, batch_shape, map_parameters, valid_rows
from ..base._types import PyTree
from ..runtime._rows import to_rows
from ._free_parameters import FreeParameters

# Where a step would leave a parameter's range, these shares of it are tried. After them, it goes to one side only.
_SHARES_OF_STEP = (1.0, 1 / 4, 1 / 16)


def _is_valid(models: PyTree) -> bool:
    """Tell whether every parameter of a model, or of a list of them, lies in its range."""
    for model in jax.tree.leaves(models, lambda node: isinstance(node, Parametric)):
        batch = batch_shape(model)

        def in_rows(value: PyTree, event_ndim: int, batch: tuple[int, ...] = batch) -> PyTree:
            return to_rows(value, batch, working_dtype(), event_ndim, shared=True)

        if not np.all(valid_rows(map_parameters(model, in_rows))):
            return False
    return True


@dataclass(frozen=True, eq=False)
class Directions:
    """These are the parameters in which derivatives are wanted.

    Attributes:
        leaves: The model's free leaves, in the working precision.
        names: The parameters' names.
        values: Their values.
        slopes_of: It takes a parameter's position, and gives the derivative of the vector of the leaves in it.
    """

    leaves: FreeParameters
    names: tuple[str, ...]
    values: np.ndarray
    slopes_of: Callable[[int], np.ndarray]

    @classmethod
    def of_leaves(cls, models: PyTree) -> Self:
        """Return the directions of a given model's own parameters."""
        leaves = working_leaves(models)
        positions = np.arange(leaves.size)
        return cls(leaves, leaves.names, leaves.values(), lambda position: 1.0 * (positions == position))

    @cached_property
    def _scales_of_leaves(self) -> np.ndarray:
        """Return for each leaf's entry a change that is large for it."""
        return self.leaves.scales()

    def scale(self, position: int) -> float:
        """Return a change that is large for a parameter: the least that is so for any leaf which it moves."""
        largest_rate = np.max(np.abs(self.slopes_of(position)) / self._scales_of_leaves, initial=0.0)
        return float(1.0 / largest_rate) if largest_rate else 1.0

    def moved(self, position: int, change: float) -> PyTree:
        """Return the model, unchecked, with its leaves moved along a parameter's direction."""
        vector = self.leaves.values() + change * self.slopes_of(position)
        return self.leaves.with_values(vector.astype(self.leaves.dtype))

    def steps(self, position: int, share_of_scale: float) -> tuple[float, float]:
        """Return a change of a parameter downwards and one upwards that keep the model valid. One may be 0."""
        step = share_of_scale * self.scale(position)
        for share in _SHARES_OF_STEP:
            if _is_valid([self.moved(position, -share * step), self.moved(position, share * step)]):
                return -share * step, share * step
        for share in _SHARES_OF_STEP:
            for one_sided in (share * step, -share * step):
                if _is_valid(self.moved(position, one_sided)):
                    return min(one_sided, 0.0), max(one_sided, 0.0)
        return 0.0, 0.0


def working_leaves(models: PyTree) -> FreeParameters:
    """Return the free leaves of models as NumPy arrays in the working precision, in which draws are made."""
    return FreeParameters.of(jax.tree.map(lambda leaf: np.asarray(leaf, working_dtype()), models))
