"""This module holds an arc: a pair copula with a direction, from the given variable to the one whose cdf is wanted.

On NumPy arrays each family has one small program for each operation, which all edges of all vines share.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base._checks import Real, array_library, is_traced, working_dtype
from ..base._types import PyTree
from ..copulas._copula import QUADRATURE_COST
from ..copulas._pairs import (
    PairForm,
    density_and_conditional,
    inverse_conditional,
    level_at_points,
    log_area,
    orthant_at_points,
)
from ..copulas._rectangles import log_rectangles
from ..copulas._strips import Derivatives, PairKernels
from ..runtime._row_kernels import RowKernel
from ..runtime._tiers import compiling
from ..special._elementary import far_logit

# So few quadratures are over in NumPy before their program could be compiled.
_FEW_AREAS = 32
# For each kernel, this holds the number of its arguments after the parameters, and its work in densities.
_COLUMNS_AND_COSTS: dict[Callable[..., PyTree], tuple[int, int]] = {
    density_and_conditional: (2, 1),
    inverse_conditional: (2, 1),
    level_at_points: (3, 1),
    orthant_at_points: (3, 1),
    log_area: (4, QUADRATURE_COST),
}


@cache
def _kernel(
    function: Callable[..., PyTree], form: PairForm, is_shared: bool, dtype: np.dtype[np.floating]
) -> RowKernel:
    """Return the compiled program of one operation for one form, whose parameters the rows share or not."""
    columns, cost = _COLUMNS_AND_COSTS[function]
    shapes = [(form.size, 1 if is_shared else 2), *[(2,)] * columns]
    is_staged = function is density_and_conditional
    return RowKernel(function, (form,), shapes, dtype, cost * form.kind.cost(2), staged=is_staged)


def _signed(sign: Real, z: Real) -> Real:
    """Return the logits, negated if the sign is -1. A constant sign of 1 costs nothing."""
    return z if type(sign) is float and sign > 0 else sign * z


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one column of the table of each kind, and each column's kind."""
    order = np.lexsort(table)
    copies = np.empty(table.shape[1], int)
    is_new = np.append(True, np.any(np.diff(table[:, order]) != 0, axis=0))
    copies[order] = np.cumsum(is_new) - 1
    return order[is_new], copies


class Arc(NamedTuple):
    """This is a pair copula with a direction. Its methods take logits of shape (rows,).

    An argument ``where`` marks the rows that matter. The results in the other rows mean nothing.
    """

    form: PairForm
    lines: Real  # These are the parameters, of shape (numbers in all parameters, rows or 1).
    signs: tuple[Real, Real]  # Each is -1 where the given variable, or the target, is reflected.
    is_compiled: bool = True  # Otherwise NumPy runs the family's formulas.

    def reversed(self) -> "Arc":
        """Return the arc in the other direction."""
        return Arc(*self.form.transposed(self.lines), self.signs[::-1], self.is_compiled)

    def take(self, rows: slice | np.ndarray) -> "Arc":
        """Return the arc with the parameters of these rows."""
        return self if self.lines.shape[1] == 1 else self._replace(lines=self.lines[:, rows])

    def kernel(self, is_inverse: bool) -> RowKernel:
        """Return the compiled program of the h-function, or of its inverse."""
        function = inverse_conditional if is_inverse else density_and_conditional
        return _kernel(function, self.form, self.lines.shape[1] == 1, working_dtype())

    def _run(self, function: Callable[..., PyTree], *columns: Real) -> PyTree:
        """Run one of the kernels of ``copulas/_pairs.py``: traced, compiled, or by NumPy."""
        if is_traced(columns[0]):
            return function(self.form, self.lines, *columns)
        kernel = _kernel(function, self.form, self.lines.shape[1] == 1, working_dtype())
        with nullcontext() if self.is_compiled else compiling("never"):
            return kernel(len(columns[0]), self.lines, *columns)

    def _unsigned(self, z: Real) -> Real:
        """Undo the target's reflection in a result. An infinite logit becomes the finite one that stands for it."""
        far = far_logit(z)
        return _signed(self.signs[1], z.clip(-far, far))

    def conditional(self, given: Real, target: Real, where: PyTree = None) -> tuple[Real, Real]:
        """Return the log-density, and the logit of the target's conditional cdf."""
        if where is None or (not is_traced(given) and where.all()):
            columns = _signed(self.signs[0], given), _signed(self.signs[1], target)
            density, level = self._run(density_and_conditional, *columns)
            return density, self._unsigned(level)
        if is_traced(given):
            return self.conditional(jnp.where(where, given, 0.0), jnp.where(where, target, 0.0))
        results = np.zeros((2, len(where)), given.dtype)
        if where.any():
            results[:, where] = self.take(where).conditional(given[where], target[where])
        return results[0], results[1]

    def inverse(self, given: Real, level: Real) -> Real:
        """Return the target's logit at which the logit of its conditional cdf is ``level``."""
        columns = _signed(self.signs[0], given), _signed(self.signs[1], level)
        return self._unsigned(self._run(inverse_conditional, *columns)[0])

    def log_area(self, given: tuple[Real, Real], target: tuple[Real, Real], where: PyTree) -> Real:
        """Return the log-probability that both variables lie between their two limits."""
        library = array_library(where)
        limits = []
        for end, harmless in ((0, -1.0), (1, 1.0)):
            for sign, interval in zip(self.signs, (given, target), strict=True):
                # A reflection swaps an interval's limits.
                limit = library.where(sign < 0, -interval[1 - end], interval[end])
                limits.append(library.where(where, limit, harmless))
        if is_traced(where):
            return self._run(log_area, *limits)[0]
        log_areas = np.zeros(len(where), limits[0].dtype)
        if where.any():
            # Counts repeat, and an area costs several densities.
            arc = self.take(where)
            table = np.stack(limits)[:, where]
            keys = table if arc.lines.shape[1] == 1 else np.vstack([table, arc.lines])
            first, copies = _distinct(keys)
            log_areas[where] = arc.take(first)._unrotated_log_areas(table[:, first])[copies]
        return log_areas

    def _unrotated_log_areas(self, limits: np.ndarray) -> np.ndarray:
        """Return the log-probabilities of rectangles, from their two lower logits and their two upper ones."""
        if self.form.kind._has_rectangles:
            return np.asarray(self._replace(is_compiled=limits.shape[1] > _FEW_AREAS)._run(log_area, *limits)[0])

        def values_at(function: Callable[..., PyTree], rows: np.ndarray, points: np.ndarray) -> Derivatives:
            lines = np.asarray(self.take(rows)._run(function, *points))
            return Derivatives.of_no_variables(lines[0] if len(lines) == 1 else lines)

        orthant = partial(values_at, orthant_at_points) if self.form.kind._has_orthants else None
        return log_rectangles(PairKernels(partial(values_at, level_at_points), orthant), limits).values
