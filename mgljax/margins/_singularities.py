"""This module finds where the result of a law's method has no derivative, so that JAX gives NaN and not a wrong slope.

Each law reports its atoms, ends and jumps through ``_kinks``, ``_cut_kinks``, ``_corners`` and ``_jump_movers``. The
functions named ``in_...`` turn those into the singularities of one method. They take its result, and then the
arguments of its kernel in ``_kernels``. They run only when a derivative is taken.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base._parametric import sanitised
from ..special._elementary import epsilon, log_add, log_sigmoid, logit
from ..special._singularities import Singularity, only_in
from . import _kernels
from ._guards import guarded_log_density, guarded_logit_cdf, parameter_rows, rounding_slack

if TYPE_CHECKING:
    from ._margin import Margin

# A sample of ordinary size has no draw at levels beyond one in a million, which has this logit.
_UNSAMPLED_LOGIT = math.log(1e6)
# Where two parts of a law meet, the values that lie at such levels may span this share of the distance between the
# parts' medians. The draws' slopes then miss about that share, which is the Monte Carlo error of a thousand draws.
_WIDEST_SEAM = 0.03
# The density's limit at 0 is read at the smallest normal float to this power, which is a little clear of underflow.
_NEAR_ZERO_EXPONENT = 0.95

# These say on which side of a part of a law its neighbour lies.
BELOW = -1
ABOVE = 1


class SeamQuantiles(NamedTuple):
    """These two quantiles say how close one part of a law comes to the next part."""

    median: float | Array
    furthest: float | Array  # It is the furthest value towards the next part that a sample is likely to hold.


def seam_quantiles(part: Margin, cut: Array, side: int) -> SeamQuantiles:
    """Return a part's median, and the furthest value that it is likely to draw ``BELOW`` or ``ABOVE`` that.

    The part is taken given that it exceeds the level whose logit is ``cut``.
    """
    part, cut = lax.stop_gradient((part, cut))
    logits_given_cut = jnp.asarray([[0.0], [side * _UNSAMPLED_LOGIT]], cut.dtype)
    logits = log_add(cut[None], logits_given_cut - log_sigmoid(-cut)[None])
    rows = max(parameter_rows(part), len(cut))
    median, furthest = jax.vmap(part.quantile_at_logit)(jnp.broadcast_to(logits, (2, rows)))
    return SeamQuantiles(median, furthest)


def is_gap(lower_part: SeamQuantiles, upper_part: SeamQuantiles) -> Array:
    """Return whether draws leap from one part of a law to the next."""
    seam_width = upper_part.furthest - lower_part.furthest
    return jnp.logical_not(seam_width <= _WIDEST_SEAM * (upper_part.median - lower_part.median))


def any_rows(singularities: list[Singularity]) -> Array:
    """Return the rows that have any of these singularities."""
    rows = jnp.zeros(1, bool)
    for singularity in singularities:
        rows = rows | singularity.rows
    return rows


def is_flat_at_zero(margin: Margin, like: Array, power: int) -> Array:
    """Return whether the density over y^power vanishes as y falls to 0, in the precision of ``like``."""
    near_zero = float(jnp.finfo(like.dtype).tiny) ** _NEAR_ZERO_EXPONENT
    y = jnp.full(parameter_rows(margin), near_zero, like.dtype)
    log_density = guarded_log_density(lax.stop_gradient(margin), y)
    return log_density - power * math.log(near_zero) < math.log(epsilon(like))


def in_probability(probability: Array, margin: Margin, y: Array, *options: object) -> list[Singularity]:
    """Return where the cdf at y has no derivative."""
    return only_in(jnp.isfinite(y), margin._kinks(y) + margin._cut_kinks(y))


def in_density(density: Array, margin: Margin, y: Array, *options: object) -> list[Singularity]:
    """Return the singularities of the cdf, and y = 0 if the density starts there with a slope."""
    starts_steeply = (y == 0) & (margin.support()[0] == 0) & ~is_flat_at_zero(margin, y, 1)
    return [*in_probability(density, margin, y), Singularity(y, starts_steeply)]


def _on_corners(margin: Margin, quantile: Array, p: Array, tail: int) -> list[Singularity]:
    """Return where the level p lies on a jump or a bend of the quantile function."""
    is_interior = (p > 0) & (p < 1)
    z = tail * logit(jnp.where(is_interior, p, 0.5))
    finite_quantile = jnp.where(jnp.isfinite(quantile), quantile, 1.0)
    singularities = []
    for corner, rows in margin._corners(finite_quantile):
        if isinstance(corner, float):
            corner_logit = margin._logit_cdf_at_number(corner, z)
        else:
            corner_logit = guarded_logit_cdf(margin, corner)
        is_on_corner = is_interior & rows & (jnp.abs(corner_logit - z) <= rounding_slack(z))
        singularities += [Singularity(corner_logit, is_on_corner), Singularity(p, is_on_corner)]
    return singularities


def in_quantile(quantile: Array, margin: Margin, p: Array, tail: int) -> list[Singularity]:
    """Return where the quantile has no derivative: at the levels 0 and 1, on corners, and where a part is cut off."""
    is_at_end = ((p == 0) | (p == 1)) & jnp.logical_not(margin.is_atom(quantile))
    return [Singularity(p, is_at_end), *_on_corners(margin, quantile, p, tail), *margin._cut_kinks(quantile)]


def in_moment(moment: Array, margin: Margin, *options: object) -> list[Singularity]:
    """Return where a moment has no derivative, which is wherever any part of the law is cut off at a kink."""
    return margin._cut_kinks(jnp.full(1, jnp.inf, moment.dtype))


def in_draws(draws: Array, margin: Margin) -> list[Singularity]:
    """Return where the slopes of draws do not estimate the slope of an expectation. Parameters may be invalid."""
    safe_margin, _ = sanitised(margin)
    return safe_margin._jump_movers(jnp.full(1, -jnp.inf, draws.dtype)) + in_moment(draws, safe_margin)


def rows_with_jumps(margin: Margin, like: Array) -> Array:
    """Return the rows in which a law's draws jump, as those of a count do."""
    return any_rows(in_draws(like, margin)) | jnp.zeros(like.shape, bool)


def in_tail_mean(tail_mean: Array, margin: Margin, level: Array) -> list[Singularity]:
    """Return where TVaR has no derivative.

    It integrates the quantile function, so it bends only where that jumps or is infinite.
    """
    fixed_margin, fixed_level = lax.stop_gradient((margin, level))
    value_at_risk = _kernels.quantile(fixed_margin, fixed_level, _kernels.LOWER_TAIL)
    has_jumps = any_rows(lax.stop_gradient(margin)._jump_movers(jnp.full(1, -jnp.inf, level.dtype)))
    on_jumps = only_in(has_jumps, _on_corners(margin, value_at_risk, level, _kernels.LOWER_TAIL))
    return [Singularity(level, jnp.isinf(value_at_risk)), *on_jumps, *in_moment(tail_mean, margin)]
