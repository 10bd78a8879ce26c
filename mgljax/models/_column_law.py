"""This module gives the risk measures of one column from its margin's closed forms, without draws.

It runs four small row functions, of which the draws need the quantile anyway, and does the rest in NumPy.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._parametric import batch_shape
from ..margins._margin import Margin, guarded_logit_cdf
from ..runtime._rows import as_rows, one_off
from ..special._elementary import far_logit
from ..special._host_integrals import integrals
from ._count_table import map_margin, quantile_kernel, take_rows
from ._truncated_draws import logit_above

# Below minus this logit lies a probability of 4e-18, which changes no bounded payment.
_NEGLIGIBLE_LOGIT = 40.0


def _within_reach(margin: Margin, y: Array) -> Array:
    """Return y, or just below the support if it lies further below."""
    return jnp.maximum(y, margin.support()[0] - 1.0)


def _first_upper_moment(margin: Margin, y: Array) -> Array:
    """Return E[Y; Y > y]."""
    return margin.upper_moment(1, _within_reach(margin, y))


def _second_upper_moment(margin: Margin, y: Array) -> Array:
    """Return E[Y^2; Y > y]."""
    return margin.upper_moment(2, _within_reach(margin, y))


def _probability_above(z: np.ndarray) -> np.ndarray:
    """Return the probability beyond the level whose logit is z."""
    return np.asarray(np.exp(-np.logaddexp(0.0, z)))


class ColumnLaw:
    """This is a margin given that it exceeds a bound, with one set of parameters or one for each row.

    Methods take arrays of shape (points, 1 or rows), and give (points, rows). A figure that needs a partial moment is
    NaN if the law gives none.
    """

    def __init__(self, margin: Margin, bounds: np.ndarray | None, dtype: np.dtype[Any]) -> None:
        """Take the margin, and its bound in every row or in each, with -inf for none."""
        self._margin = margin
        self._rows = max(math.prod(batch_shape(margin)), 1 if bounds is None else len(bounds))
        self._dtype = dtype
        self._bounds = np.full((1, 1), -np.inf) if bounds is None else np.asarray(bounds, np.float64)[None]
        self._floors = self._logits(self._bounds) if np.any(self._bounds > -np.inf) else self._bounds
        self._kept = _probability_above(self._floors)
        # A difference that is smaller than this share of its terms has lost half of its digits.
        self._cancellation = np.sqrt(np.finfo(dtype).eps)

    @property
    def is_cut(self) -> bool:
        """Tell whether the bound leaves out any of the margin."""
        return bool(np.any(self._kept < 1))

    def _mapped(self, kernel: Callable[[Margin, Array], Array], values: np.ndarray) -> np.ndarray:
        """Apply a row function of the margin. Kernels take a large number for infinity."""
        shape = (len(values), self._rows)
        far = far_logit(np.zeros((), self._dtype))
        finite_values = np.broadcast_to(np.clip(values, -far, far), shape).astype(self._dtype)
        with one_off():
            results = map_margin(kernel, as_rows(self._margin, shape, self._dtype), finite_values.ravel())
        return results.reshape(shape).astype(np.float64)

    def _logits(self, y: np.ndarray) -> np.ndarray:
        """Return the logit of the margin's own cdf."""
        return self._mapped(guarded_logit_cdf, y)

    def _upper_moments(self, kernel: Callable[[Margin, Array], Array], y: np.ndarray) -> np.ndarray:
        """Return a partial moment above y."""
        try:
            return np.asarray(self._mapped(kernel, np.maximum(y, self._bounds)) / self._kept)
        except NotImplementedError:
            return np.full((len(y), self._rows), np.nan)

    def exceedances(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y > y)."""
        return np.where(y <= self._bounds, 1.0, _probability_above(self._logits(y)) / self._kept)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the VaR."""
        return self._mapped(quantile_kernel, logit_above(self._floors, np.log(levels) - np.log1p(-levels)))

    def tail_means(self, levels: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Return the TVaR, as the VaR plus the mean excess over it, which also holds where that is an atom."""
        excess = self._upper_moments(_first_upper_moment, quantiles) - quantiles * self.exceedances(quantiles)
        return np.asarray(quantiles + np.maximum(excess, 0.0) / (1.0 - levels))

    def _moments(self, order: int) -> np.ndarray:
        """Return each row's first or second moment, with shape (1, rows)."""
        # A law that kernels see as a table, such as a year's total, knows its own moments to more digits.
        if type(self._margin._for_kernels()) is not type(self._margin) and not self.is_cut:
            with one_off():
                return np.full((1, self._rows), float(self._margin.moment(order)))
        kernel = _first_upper_moment if order == 1 else _second_upper_moment
        return self._upper_moments(kernel, np.full((1, 1), -np.inf))

    @cached_property
    def means(self) -> np.ndarray:
        """Return each row's mean, which is infinite if it does not exist."""
        return np.asarray(self._moments(1)[0])

    @cached_property
    def variances(self) -> np.ndarray:
        """Return each row's variance, which is infinite if it does not exist."""
        squares = self._moments(2)
        variances = squares - np.where(np.isinf(squares), 0.0, self.means) ** 2
        means = self.means[None]
        return self._mended(
            variances,
            variances < self._cancellation * squares,
            lambda: (self._floors, np.maximum(self._floors, 0.0) + _NEGLIGIBLE_LOGIT),
            lambda values, entries: (values - means[entries]) ** 2,
        )[0]

    def finite_moments(self) -> int:
        """Return how many of the first two moments the law has in every row, and refuse one that does not say."""
        if np.isnan(self.means).any():
            self._margin.mean()  # This raises the error that names what the law lacks.
        return int(np.isfinite(self.means).all()) + int(np.isfinite(self.variances).all())

    def layer_losses(self, attachments: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the mean of min(max(Y - attachment, 0), limit).

        That is the difference of two mean excesses. Where those are infinite, not given or nearly equal, it is an
        integral of the quantile instead.
        """
        attachments, limits = (np.broadcast_to(ends, (len(ends), self._rows)) for ends in (attachments, limits))
        is_limited = limits < np.inf
        tops = attachments + np.where(is_limited, limits, 0.0)
        ends = np.concatenate([attachments, tops])
        beyond = self.exceedances(ends)
        moments = self._upper_moments(_first_upper_moment, ends)
        over_attachment, over_top = np.split(moments - ends * beyond, 2)
        losses = np.maximum(over_attachment - np.where(is_limited, over_top, 0.0), 0.0)

        has_digits = np.isfinite(losses) & (losses >= self._cancellation * np.abs(moments[: len(losses)]))
        in_full = np.where(is_limited, limits, 0.0) * beyond[len(losses) :]
        in_part = self._mended(
            losses - in_full,
            is_limited & ~has_digits,
            lambda: (np.maximum(self._logits(attachments), self._floors), self._logits(tops)),
            lambda values, entries: np.clip(values - attachments[entries], 0.0, limits[entries]),
        )
        return np.asarray(in_part + in_full)

    def _mended(
        self,
        figures: np.ndarray,
        is_lost: np.ndarray,
        span: Callable[[], tuple[np.ndarray, np.ndarray]],
        payment: Callable[[np.ndarray, tuple[np.ndarray, ...]], np.ndarray],
    ) -> np.ndarray:
        """Return the figures, with the mean of a payment over a span of the margin's logits for those that are lost.

        The payment is a function of values of shape (nodes, entries), and of those entries' indices.
        """
        if not is_lost.any():
            return figures
        starts, stops, kept = (np.broadcast_to(array, figures.shape) for array in (*span(), self._kept))
        starts = np.maximum(starts, -_NEGLIGIBLE_LOGIT)
        widths = np.maximum(np.minimum(stops, -np.log(np.finfo(self._dtype).tiny)) - starts, 0.0)
        margin = as_rows(self._margin, (self._rows,), self._dtype)
        points, rows = np.nonzero(is_lost)

        def integrand(z: np.ndarray, owners: np.ndarray) -> np.ndarray:
            entries = (points[owners], rows[owners])
            of_nodes = take_rows(margin, np.tile(rows[owners], len(z)))
            with one_off():
                values = map_margin(quantile_kernel, of_nodes, z.astype(self._dtype).ravel()).reshape(z.shape)
            densities = _probability_above(z) * _probability_above(-z) / kept[entries]
            return np.asarray(densities * payment(values, entries))

        mended = figures.copy()
        mended[is_lost] = integrals(integrand, starts[is_lost], widths[is_lost])
        return mended
