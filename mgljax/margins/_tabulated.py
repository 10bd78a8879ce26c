"""This module holds the laws that kernels see in place of one that is known only as a table, such as a compound.

The logit of the cdf is interpolated against log y by Gregory and Delbourgo's rational quadratic spline, which is
monotone, has a continuous slope, and can be inverted in closed form. Beyond the table it goes on as a straight line.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base._checks import FINITE, NOT_NAN
from ..base._links import Link
from ..base._parametric import Parameter
from ..runtime._sharding import while_loop
from ..special._elementary import far_logit, log, log_probability_between, log_sigmoid, sigmoid
from ._guards import rounding_slack
from ._margin import Margin
from ._types import ParameterValue, StartValues, Support
from ._zero_modified import _WithZeros

# A table's logits stop here, which is still short of ``far_logit`` in single precision.
LARGEST_LOGIT = 1e9
# A tail whose index is exactly the order lacks that moment, and must still lack it after rounding.
_INDEX_SLACK = 1e-6
# A table of whole numbers is read halfway between them, where it is flat.
_HALF_STEP = 0.5
# A whole number's quantile is rounded down from this far above such a point, which is clear of rounding.
_STEP_SLACK = 1e-3


def _at(column: ParameterValue, positions: Array) -> Array:
    """Return each row's entry of a column of the table. The interpreter can run this, but no slice of the rows."""
    return jnp.take_along_axis(jnp.asarray(column), positions[None], axis=0, mode="promise_in_bounds")[0]


def _count_below(ordered: ParameterValue, y: Array, *, or_equal: bool) -> Array:
    """Return how many of the ordered knots lie below each y. Written out, so long a bisection takes XLA minutes."""
    ordered, y = lax.stop_gradient((ordered, y))

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, count = state
        trial_count = jnp.minimum(count + stride, len(ordered))
        last_counted = _at(ordered, trial_count - 1)
        is_below = last_counted <= y if or_equal else last_counted < y
        return stride >> 1, jnp.where(is_below, trial_count, count)

    first_stride = jnp.int32(1 << (len(ordered).bit_length() - 1))
    return while_loop(lambda state: state[0] > 0, halve, (first_stride, jnp.zeros(y.shape, jnp.int32)))[1]


class _Segment(NamedTuple):
    """This is the piece of the spline between two knots, for each row."""

    log_start: Array
    log_width: Array
    logit_start: Array
    rise: Array
    first_slope: Array  # This and the next are relative to the chord's slope.
    last_slope: Array

    @property
    def bend(self) -> Array:
        """Return the coefficient of the denominator, which is 0 for a straight line."""
        return self.first_slope + self.last_slope - 2.0


class Tabulated(Margin):
    """This is a law of positive values whose cdf is known at many knots. It is assembled by code, unchecked.

    Attributes:
        log_values: The logs of the knots, in rising order.
        logits: The logit of the cdf at each knot.
        slopes: Its derivative in log y there.
        upper: The upper end of the support.
        discrete: Whether the values are whole numbers.
        spacing: The whole number of which they are then all multiples.
    """

    log_values: ParameterValue
    logits: ParameterValue
    slopes: ParameterValue
    upper: ParameterValue
    spacing: float
    links: ClassVar[dict[str, Link]] = {}

    def _parameters(self) -> dict[str, Parameter]:
        columns = dict.fromkeys(("log_values", "logits", "slopes"), Parameter(FINITE, 1))
        return columns | {"upper": Parameter(NOT_NAN)}

    def _segment(self, knots_before: Array) -> _Segment:
        """Return the segment that follows so many knots, or the nearest one."""
        first = jnp.clip(knots_before - 1, 0, len(self.logits) - 2)
        log_start = _at(self.log_values, first)
        log_width = _at(self.log_values, first + 1) - log_start
        logit_start = _at(self.logits, first)
        rise = _at(self.logits, first + 1) - logit_start
        per_chord = jnp.where(rise > 0, log_width / jnp.where(rise > 0, rise, 1.0), 0.0)
        relative_slopes = (_at(self.slopes, first) * per_chord, _at(self.slopes, first + 1) * per_chord)
        return _Segment(log_start, log_width, logit_start, rise, *relative_slopes)

    def _spline(self, y: Array) -> tuple[Array, Array]:
        """Return the logit of the cdf at a positive y, and its derivative in log y."""
        log_y = log(y)
        segment = self._segment(_count_below(self.log_values, log_y, or_equal=True))
        position = (log_y - segment.log_start) / segment.log_width
        is_inside = (position >= 0) & (position <= 1)
        t = jnp.where(is_inside, position, 0.5)
        cross = t * (1.0 - t)
        denominator = 1.0 + segment.bend * cross
        share = (t * t + segment.first_slope * cross) / denominator
        steepness = (segment.last_slope * t * t + 2.0 * cross + segment.first_slope * (1.0 - t) ** 2) / denominator**2
        z = segment.logit_start + segment.rise * jnp.where(is_inside, share, position)
        return z, segment.rise / segment.log_width * jnp.where(is_inside, steepness, 1.0)

    def support(self) -> Support:
        return 0.0, self.upper

    def _floor(self, y: Array) -> Array:
        """Return the greatest multiple of the spacing that does not exceed y."""
        # A compiler may divide by multiplying with the reciprocal, which can fall just short of a whole number.
        nearest = jnp.round(y / self.spacing) * self.spacing
        return jnp.where(nearest > y, nearest - self.spacing, nearest)

    def logit_cdf(self, y: Array) -> Array:
        far = far_logit(y)
        is_reached = y >= self.spacing if self.discrete else y > 0
        point = self._floor(lax.stop_gradient(y)) + _HALF_STEP * self.spacing if self.discrete else y
        z, _ = self._spline(jnp.where(is_reached, point, 1.0))
        return jnp.where(y >= self.upper, far, jnp.where(is_reached, jnp.clip(z, -far, far), -far))

    def log_density(self, y: Array) -> Array:
        is_inside = (y > 0) & (y <= self.upper)
        safe_y = jnp.where(is_inside, y, 1.0)
        if self.discrete:
            below = self.logit_cdf(safe_y - self.spacing)
            through = self.logit_cdf(safe_y)
            is_possible = is_inside & (y == self._floor(y)) & (through > below)
            return jnp.where(is_possible, log_probability_between(below, through), -jnp.inf)
        z, slope = self._spline(safe_y)
        log_density = log_sigmoid(z) + log_sigmoid(-z) + log(jnp.where(slope > 0, slope, 1.0)) - log(safe_y)
        return jnp.where(is_inside & (slope > 0), log_density, -jnp.inf)

    def quantile_at_logit(self, z: Array) -> Array:
        if self.discrete:
            z = z - rounding_slack(z)
        segment = self._segment(_count_below(self.logits, z, or_equal=False))
        share = (z - segment.logit_start) / jnp.where(segment.rise > 0, segment.rise, 1.0)
        is_inside = (share >= 0) & (share <= 1)
        s = jnp.where(is_inside, share, 0.5)
        # The position solves a quadratic, in the form that does not cancel.
        linear = segment.first_slope - s * segment.bend
        discriminant = linear * linear + 4.0 * (1.0 - linear) * s
        denominator = linear + jnp.sqrt(jnp.maximum(discriminant, np.finfo(z.dtype).tiny))
        position = jnp.where(is_inside, 2.0 * s / jnp.where(denominator > 0, denominator, 1.0), share)
        y = jnp.exp(segment.log_start + segment.log_width * position)
        if self.discrete:
            steps = jnp.ceil(lax.stop_gradient(y) / self.spacing - _HALF_STEP - _STEP_SLACK)
            y = jnp.maximum(steps, 1.0) * self.spacing
        return jnp.where(y < self.upper, y, self.upper)

    def upper_moment(self, order: int, y: Array) -> Array:
        # E[Y^k; Y > y] is y^k P(Y > y), plus the integral from y on of k x^k P(Y > x) in log x.
        log_values, logits, slopes = map(jnp.asarray, (self.log_values, self.logits, self.slopes))
        integrand = order * jnp.exp(order * log_values + log_sigmoid(-logits))
        trapezoids = 0.5 * (integrand[1:] + integrand[:-1]) * (log_values[1:] - log_values[:-1])
        spare_index = slopes[-1] - order
        is_finite = (spare_index > _INDEX_SLACK) | (logits[-1] > 0.5 * LARGEST_LOGIT)
        safe_spare_index = jnp.where(spare_index > _INDEX_SLACK, spare_index, 1.0)
        from_each_knot = lax.cumsum(jnp.concatenate([trapezoids, integrand[-1:] / safe_spare_index]), reverse=True)

        start = jnp.where(y > 0, self._floor(y) if self.discrete else y, 0.0)
        survival = sigmoid(-self.logit_cdf(start))
        knots_before = _count_below(log_values, log(jnp.where(start > 0, start, 1.0)), or_equal=True)
        following = jnp.where(start > 0, jnp.minimum(knots_before, len(logits) - 1), 0)
        at_start = start**order * survival
        mean_survival = 0.5 * (survival + sigmoid(-_at(logits, following)))
        up_to_knot = (jnp.exp(order * _at(log_values, following)) - start**order) * mean_survival
        is_beyond = knots_before == len(logits)
        integral = jnp.where(
            is_beyond, order * at_start / safe_spare_index, up_to_knot + _at(from_each_knot, following)
        )
        return jnp.where(is_finite, at_start + integral, jnp.inf)

    def start(self, means: Array) -> StartValues:
        return ()


class TabulatedWithZeros(_WithZeros):
    """This law is 0 with the probability whose logit is ``logit_zero``, and otherwise a ``Tabulated`` law."""

    law: Tabulated
    logit_zero: ParameterValue

    def _parameters(self) -> dict[str, Parameter]:
        return {"logit_zero": Parameter(FINITE)}

    def _logit_cut(self, like: Array) -> Array:
        return jnp.full(1, -far_logit(like), like.dtype)

    def _logit_edge_mass(self, like: Array) -> Array:
        return jnp.where(self.logit_zero > -LARGEST_LOGIT, self.logit_zero, -far_logit(like))

    def _log_density_ratio(self, like: Array) -> Array:
        return log_sigmoid(-self._logit_edge_mass(like))
