"""This module differentiates a portfolio's draws in one parameter after another, by autodiff in forward mode.

Each draw keeps its levels under the copula's Rosenblatt transform while the parameter moves. The mean of such slopes
is the slope of a mean, unless draws jump. Where they would, or a law is not written in JAX, no slopes are given.
"""

from functools import cached_property

import jax
import numpy as np
from jax import Array

from ..base._parametric import Model, holds_host_only
from ..copulas._copula import Copula
from ..copulas._operations import levels_of_logits, logits_from_noise
from ..margins._margin import Margin
from ..margins._singularities import in_draws, rows_with_jumps
from ..runtime._rows import as_rows, map_rows, one_off
from ..special._singularities import with_singularities
from ..vines._operations import without_unsampled_slopes
from ..vines._vine import Vine, vine_rows
from ._count_table import MARGIN_COST, take_rows
from ._joint_law import JointLaw


def _logit_slopes(copula: Copula, change: Copula, levels: Array) -> Array:
    """Return how the logits at fixed levels move with the copula. NaN marks a slope that draws cannot estimate."""

    def logits(moved: Copula) -> Array:
        z = logits_from_noise(moved, levels)
        return without_unsampled_slopes(vine_rows(moved), z) if isinstance(moved, Vine) else z

    slopes: Array = jax.jvp(logits, (copula,), (change,))[1]
    return slopes


def _quantile_slopes(margin: Margin, change: Margin, z_and_change: Array) -> Array:
    """Return how the quantiles move with the margin's parameters and their logits. NaN marks a jump that moves."""

    def quantiles(law: Margin, z: Array) -> Array:
        return with_singularities(law.quantile_at_logit(z), in_draws, law)

    z, z_change = z_and_change
    slopes: Array = jax.jvp(quantiles, (margin, z), (change, z_change))[1]
    return slopes


def _kinds(margin: Margin) -> list[type]:
    """Return the class of a law, and those of the laws inside it."""
    return [type(margin), *(kind for part in margin._parts for kind in _kinds(getattr(margin, part)))]


def _has_quantile_slopes(margin: Margin) -> bool:
    """Tell whether a law is one of amounts, and its quantile is a function of its own parameters in JAX."""
    is_tabulated = _kinds(margin._for_kernels()) != _kinds(margin)
    return not (margin.discrete or holds_host_only(margin) or is_tabulated)


def _change(moved: Model, original: Model) -> Model:
    """Return the change in each leaf. A bound of -inf has none."""
    with np.errstate(invalid="ignore"):
        change: Model = jax.tree.map(lambda new, old: np.where(new == old, 0.0, new - old), moved, original)
    return change


def _differ(moved: Copula | Margin | None, original: Copula | Margin | None) -> bool:
    """Tell whether any leaf has changed."""
    return not jax.tree.all(jax.tree.map(np.array_equal, moved, original))


class DrawSlopes:
    """This holds some draws of a portfolio, and differentiates them."""

    def __init__(self, law: JointLaw, logits: np.ndarray) -> None:
        """Keep a law that has no bounds, and the logits of its draws, of shape (dim, draws, risks)."""
        self._law = law
        self._shape = logits.shape
        self._logits = logits.reshape(len(logits), -1).astype(law.dtype)
        self._rows = np.arange(self._logits.shape[1]) % law.rows

    def _in_rows(self, part: Model) -> Model:
        """Return a copula or a margin in row form, with a row for every risk of each draw in turn."""
        return take_rows(as_rows(part, (self._law.rows,), self._law.dtype), self._rows)

    @cached_property
    def _is_smooth(self) -> list[bool]:
        """Tell for each column whether its draws are smooth functions in JAX."""
        like = np.zeros(self._law.rows, self._law.dtype)

        def is_smooth(margin: Margin) -> bool:
            if not _has_quantile_slopes(margin):
                return False
            with one_off():
                return not np.any(map_rows(rows_with_jumps, (), (as_rows(margin, like.shape, like.dtype), like)))

        return [is_smooth(margin) for margin in self._law.margins]

    @cached_property
    def _levels(self) -> np.ndarray:
        """Return the logits of the draws' Rosenblatt transform."""
        assert self._law.copula is not None
        copula = self._in_rows(self._law.copula)
        with one_off():
            return np.asarray(map_rows(levels_of_logits, (), (copula, self._logits), copula.cost(copula.dim)))

    def towards(self, moved: JointLaw, columns: set[int]) -> np.ndarray | None:
        """Return the values' slopes along the line from the law to another, or None if draws cannot show them.

        Only these ``columns`` are differentiated, and the rest have slopes of 0. The shape is that of the logits.
        """
        law = self._law
        moves_copula = _differ(moved.copula, law.copula)
        moved_columns = [
            column for column in sorted(columns) if moves_copula or _differ(moved.margins[column], law.margins[column])
        ]
        if not all(_has_quantile_slopes(law.margins[column]) for column in moved_columns):
            return None
        if moves_copula and not all(self._is_smooth[column] for column in moved_columns):
            return None

        logit_slopes = np.zeros_like(self._logits)
        if law.copula is not None and moved.copula is not None and moves_copula:
            copula = self._in_rows(law.copula)
            arguments = (copula, _change(self._in_rows(moved.copula), copula), self._levels)
            logit_slopes = np.asarray(map_rows(_logit_slopes, (), arguments, 2 * copula.cost(copula.dim)))
        slopes = np.zeros(self._logits.shape)
        for column in moved_columns:
            margin = self._in_rows(law.margins[column])
            change = _change(self._in_rows(moved.margins[column]), margin)
            z_and_change = np.stack([self._logits[column], logit_slopes[column]])
            slopes[column] = map_rows(_quantile_slopes, (), (margin, change, z_and_change), MARGIN_COST)
        return slopes.reshape(self._shape)
