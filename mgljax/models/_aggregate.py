"""This module finds the law of a sum of a random number of independent claims, by the fast Fourier transform.

The sum's law up to any amount depends only on the claims' law up to that amount. So one lattice need not hold both the
body and a heavy tail: each of a ladder of lattices has eight times the step of the last, and gives the cdf where the
last one ends. The ladder is placed by the sum's typical size, so it suits any unit. Its shape is fixed, so the same
code runs in NumPy and under JAX's transformations.
"""

import itertools
import math
from typing import NamedTuple, Protocol, cast

import numpy as np
from jax import lax

from ..base._checks import Real, array_library, is_traced
from ..base._types import Numbers, PyTree
from ..margins._margin import Margin
from ..margins._tabulated import LARGEST_LOGIT, Tabulated, TabulatedWithZeros
from ._generating import TINY, fixed, generating_gap, has_closed_form, log_chance_of_none, numbers

# A lattice has this many points by default, and gives at most this many knots.
USUAL_POINTS = 1 << 13
MOST_POINTS = 1 << 18
# The lattice's error in the sum's kurtosis is at most about 16 count^2 / points^3, and is kept below 0.001.
_CUBED_POINTS_PER_SQUARED_COUNT = 16_000
# A count's series has one block in a stage for so many points, so that a coarser lattice shows its error too.
_POINTS_PER_BLOCK = 32

_STEP_RATIO = 8
# So many lattices are finer than the one that holds the sum's typical size, and so many are coarser.
_FINER_LATTICES = 4
_COARSER_LATTICES = 6
# Rounding and capping the claims spoils so many points at either end of a lattice.
_SPOILT_POINTS = 2 * _STEP_RATIO
# The transform is this many times as long as the lattice, and is tilted by exp(-_TILT) over its length. What wraps
# around is then 7e-13, and rounding errors grow by no more than exp(7), to 1e-13.
_PADDING = 4
_TILT = 28.0
# So a probability keeps three digits down to the first of these, and none below the second.
_LEAST_TRUSTED = 1e-9
_NOISE = 1e-12
# The typical size comes from so many quantiles of a claim.
_SIZE_QUANTILES = 64
# After the ladder, so many knots go on to this many times its end.
_FAR_KNOTS = 512
_FAR_REACH = 1e30
# The tail's rate of decay is measured over its last fall by this factor.
_RATE_BASELINE = 3.0
# A count's tail index is read between this multiple of its typical size and twice that.
_FAR_COUNT = 1e4
# The mean count is the slope of the generating function over this distance from 1.
_SLOPE_STEP = 1e-20


class Claim(Protocol):
    """This is what the transform needs of the law of a claim, which is not negative."""

    def logsf(self, y: Numbers) -> Real:
        """Return log P(Y > y)."""

    def isf(self, p: Numbers) -> Real:
        """Return the least y with P(Y > y) <= p."""


def points_for(mean_count: float) -> int:
    """Return the default number of points of a lattice. Many claims need more, as their sum is narrow."""
    needed = (_CUBED_POINTS_PER_SQUARED_COUNT * min(mean_count, MOST_POINTS**2) ** 2) ** (1 / 3)
    return min(1 << math.ceil(math.log2(max(needed, USUAL_POINTS))), MOST_POINTS)


def _settled(values: PyTree) -> PyTree:
    """Return values that XLA must work out once. Left to fuse these long chains, it takes minutes to compile them."""
    return lax.optimization_barrier(values) if is_traced(values) else values


def _log_survival(claim: Claim, y: Real) -> Real:
    """Return log P(Y > y), with a finite number for the log of 0."""
    log_survival = _settled(numbers(claim.logsf(y)))
    return array_library(log_survival).maximum(log_survival, -LARGEST_LOGIT)


def _typical_sum(claim: Claim, positive_share: Real, typical_count: Real) -> Real:
    """Return a little more than the median of a positive sum: its largest claim's, plus the mean of those below."""
    library = array_library(claim, positive_share, typical_count)
    claims = library.maximum(typical_count * positive_share, 1.0)
    tails = (2.0 * claims) ** -np.linspace(0.0, 1.0, _SIZE_QUANTILES)
    sizes = numbers(fixed(claim).isf(positive_share * tails[1:]))
    limited_mean = library.sum(sizes * (tails[:-1] - tails[1:])) + sizes[-1] * tails[-1]
    size = claims * limited_mean + sizes[-1]
    return library.where(size > 0, size, 1.0)


def _next_lattice(masses: Real, added: Real) -> Real:
    """Move masses to the next lattice, which also has those ``added``. Both start ``_STEP_RATIO`` points below 0.

    Each is shared among four points by Lagrange's weights, which keep three moments. Rounding would lose the mean of
    many small claims, and sharing between two points would add to their variance.
    """
    u = np.arange(_STEP_RATIO) / _STEP_RATIO
    weights = (
        -u * (u - 1) * (u - 2) / 6,
        (u + 1) * (u - 1) * (u - 2) / 2,
        -(u + 1) * u * (u - 2) / 2,
        (u + 1) * u * (u - 1) / 6,
    )
    library = array_library(masses, added)
    cells = masses.reshape(-1, _STEP_RATIO)
    # The first cell starts at the point -1, and gives its first share to the point below that.
    return added + sum(
        library.pad((cells * weight).sum(axis=1), (start, len(masses) - len(cells) - start))
        for start, weight in enumerate(weights, start=_STEP_RATIO - 2)
    )


def _lattice_tails(claim: Claim, steps: Real, points: int) -> Real:
    """Return a claim's P(Y > j) - (j < 0) on each lattice, for j from -``_STEP_RATIO`` to ``points`` - 1."""
    first_new = points // _STEP_RATIO
    midpoints = np.arange(points) + 0.5
    library = array_library(claim, steps)
    edges = library.concatenate([steps[0] * midpoints, (steps[1:, None] * midpoints[first_new:]).ravel()])
    survival = library.exp(_log_survival(claim, edges))
    new_masses = library.concatenate([library.zeros(1), survival[:-1] - survival[1:]])

    finest = library.pad(new_masses[:points], (_STEP_RATIO, 0))
    added = library.pad(new_masses[points:].reshape(len(steps) - 1, -1), ((0, 0), (_STEP_RATIO + first_new, 0)))
    if library is np:
        masses = np.stack(list(itertools.accumulate(added, _next_lattice, initial=finest)))
    else:
        # Written out, the chain would be fused into one expression that repeats each lattice four times.
        coarsest, finer = lax.scan(lambda last, new: (_next_lattice(last, new), last), finest, added)
        masses = library.concatenate([finer, coarsest[None]])
    beyond = survival[points - 1 :: points - first_new, None]
    above = library.cumsum(masses[:, :_STEP_RATIO:-1], axis=1)[:, ::-1]
    return library.concatenate([-library.cumsum(masses[:, :_STEP_RATIO], axis=1), above + beyond, beyond], axis=1)


def _sum_tails(count: Margin, claim_tails: Real, points: int) -> Real:
    """Return the sum's P(S > j) on each lattice, for j from 0 to ``points`` - 1.

    Survival functions are transformed, and not masses, so that no small tail is a difference of sums.
    """
    library = array_library(count, claim_tails)
    length = _PADDING * points
    tilt = np.exp(-_TILT / length * np.arange(-_STEP_RATIO, points))
    angles = 2j * np.pi / length * np.arange(length // 2 + 1)
    one_less_z = -np.expm1(-_TILT / length - angles)
    claim_gap = library.fft.rfft(claim_tails * tilt, length) * (np.exp(_STEP_RATIO * angles) * one_less_z)
    transform = generating_gap(count, claim_gap, points // _POINTS_PER_BLOCK) / one_less_z
    return library.fft.irfft(transform, length)[:, :points] / tilt[_STEP_RATIO:]


def _trusted_parts(by_lattice: Real, points: int) -> Real:
    """Join the parts of the lattices that follow each other, thinned to ``USUAL_POINTS`` for each."""
    stride = max(points // USUAL_POINTS, 1)
    stop = points - _SPOILT_POINTS
    first = by_lattice[0, _SPOILT_POINTS:stop:stride]
    later = by_lattice[1:, stop // _STEP_RATIO + stride // 2 : stop : stride]
    return array_library(by_lattice).concatenate([first, later.ravel()])


class _Sum(NamedTuple):
    """This holds what the far tail needs to know of a sum, given that it is positive."""

    count_law: Margin
    claim: Claim
    typical_count: Real
    log_mean_count: Real
    share_of_others: Real  # It is the share of a year's positive claims that is left without one of them.
    spacing: float | None  # Claims that are whole numbers are all multiples of it.

    def _log_count_tail(self, growth: Real) -> Real:
        """Return the log of the factor by which a tail like the count's falls while its value grows by this one."""
        library = array_library(self.count_law, growth)
        if has_closed_form(self.count_law):
            return library.full_like(growth, -LARGEST_LOGIT)
        far, farther = _log_survival(fixed(self.count_law), _FAR_COUNT * self.typical_count * np.array([1.0, 2.0]))
        index = library.where(farther > math.log(TINY), (far - farther) / math.log(2.0), LARGEST_LOGIT)
        return -index * library.log(growth)

    def log_far_tail(self, knots: Real, survival: Real, last: Real) -> Real:
        """Return log P(S > x) at the knots after the ``last`` whose ``survival`` is trusted.

        One huge claim among ordinary ones explains some share of the tail there: all of it, if claims are heavy-tailed.
        That share follows the claims' own tail. The rest goes on at its exponential rate, unless the count's tail is
        heavier than that.
        """
        library = array_library(self.count_law, self.claim, knots, survival)
        possible = knots if self.spacing is None else library.floor(knots / self.spacing) * self.spacing
        end = library.maximum(possible[last], knots[0])
        amounts = library.maximum(possible, end)
        log_end = library.log(survival[last])
        earlier = library.maximum(library.argmax(survival < _RATE_BASELINE * survival[last]) - 1, 0)
        distance = library.maximum(end - possible[earlier], knots[0])
        rate = library.maximum(library.log(survival[earlier]) - log_end, _NOISE) / distance
        rate, end = _settled((rate, end))
        log_decay = library.maximum(-rate * (amounts - end), self._log_count_tail(amounts / end))

        median = library.minimum(knots[library.argmax(survival < 0.5)], end)
        other_claims = median * self.share_of_others
        log_huge_claim = _log_survival(self.claim, amounts - other_claims)
        log_share = library.minimum(self.log_mean_count + log_huge_claim[last] - log_end, -_NOISE)
        log_end, log_share, log_decay = _settled((log_end, log_share, log_decay))
        by_huge_claim = log_share + log_huge_claim - log_huge_claim[last]
        return log_end + library.logaddexp(by_huge_claim, library.log(-library.expm1(log_share)) + log_decay)


def _logits(total: _Sum, knots: Real, log_knots: Real, survival: Real) -> Real:
    """Return the logit of the cdf at all knots, from the transform's ``survival`` at the first of them."""
    library = array_library(total.count_law, total.claim, knots, survival)
    positions = np.arange(len(knots))
    is_lost = (survival < _LEAST_TRUSTED) | (positions[: len(survival)] == len(survival) - 1)
    last = library.maximum(library.argmax(is_lost), 1)
    is_early = (survival > 1.0 - _LEAST_TRUSTED) & (positions[: len(survival)] < last)
    first = library.max(library.where(is_early, positions[: len(survival)], 0))

    survival = library.pad(library.clip(survival, _NOISE, 1.0 - _NOISE), (0, _FAR_KNOTS), mode="edge")
    computed = library.log1p(-survival) - library.log(survival)
    # Below the trusted knots the cdf goes on as a power of the amount.
    first_slope = (computed[first + 1] - computed[first]) / (log_knots[first + 1] - log_knots[first])
    first_slope = _settled(first_slope)
    near_zero = computed[first] + first_slope * (log_knots - log_knots[first])
    log_far = total.log_far_tail(knots, survival, last)
    far = library.log(-library.expm1(log_far)) - log_far
    logits = library.where(positions < first, near_zero, library.where(positions > last, far, computed))
    logits = library.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT)
    if library is np:
        return np.maximum.accumulate(logits)
    # Negative weights and rounding leave ripples where the cdf is flat. Levelling them is no part of its derivative.
    return lax.cummax(lax.stop_gradient(logits)) + (logits - lax.stop_gradient(logits))


def _knot_slopes(log_knots: Real, logits: Real) -> Real:
    """Return the harmonic mean of the slopes on either side of each knot, which keeps the spline near its chords."""
    library = array_library(log_knots, logits)
    chords = library.pad(library.diff(logits) / library.diff(log_knots), 1, mode="edge")
    both = chords[:-1] + chords[1:]
    return 2.0 * chords[:-1] * chords[1:] / library.where(both > 0, both, 1.0)


def aggregate_law(
    count: Margin, claim: Claim, points: int, upper: Real, unit: float = 1.0, is_discrete: bool = False
) -> TabulatedWithZeros:
    """Return the law of the sum as a table.

    Args:
        count: The law of the number of claims.
        claim: The law of each.
        points: The number of points of each lattice, which is a power of 2.
        upper: The most that the sum can be.
        unit: Every step is this times a power of 2, so that atoms at its multiples stay on the finer lattices.
        is_discrete: Whether claims are whole numbers, and all multiples of the unit.
    """
    library = array_library(count, claim)
    count, claim = _settled((count, claim))
    positive_share = library.exp(_log_survival(claim, 0.0))
    gaps = library.stack([positive_share, library.asarray(_SLOPE_STEP)])
    positive_chance, slope_rise = _settled(
        library.real(generating_gap(count, _settled(gaps), points // _POINTS_PER_BLOCK))
    )
    positive_chance = library.maximum(positive_chance, TINY)
    logit_zero = log_chance_of_none(count, positive_share, positive_chance) - library.log(positive_chance)

    fixed_count = fixed(count)
    typical_count = numbers(fixed_count.isf(0.5 * numbers(fixed_count.sf(0.0))))
    typical_sum = _typical_sum(claim, fixed(positive_share), typical_count)
    central_step = unit * 2.0 ** library.ceil(library.log2(typical_sum / unit)) / points
    steps = central_step * float(_STEP_RATIO) ** np.arange(-_FINER_LATTICES, _COARSER_LATTICES + 1)

    sum_tails = _sum_tails(count, _lattice_tails(claim, steps, points), points)
    survival = _trusted_parts(sum_tails, points) / positive_chance
    knots = _trusted_parts(steps[:, None] * (np.arange(points) + 0.5), points)
    knots = library.concatenate([knots, knots[-1] * _FAR_REACH ** (np.arange(1, _FAR_KNOTS + 1) / _FAR_KNOTS)])
    log_knots = library.log(knots)
    log_mean_count = library.log(library.maximum(slope_rise / _SLOPE_STEP, TINY) / positive_chance)
    share_of_others = 1.0 - 1.0 / library.maximum(library.exp(log_mean_count) * positive_share, 1.0)
    typical_count, log_mean_count, share_of_others = _settled((typical_count, log_mean_count, share_of_others))
    total = _Sum(count, claim, typical_count, log_mean_count, share_of_others, unit if is_discrete else None)
    logits = _settled(_logits(total, *_settled((knots, log_knots, survival))))

    slopes = _knot_slopes(log_knots, logits)
    positive = Tabulated._assemble(
        log_values=log_knots,
        logits=logits,
        slopes=slopes,
        upper=upper,
        discrete=is_discrete,
        spacing=unit if is_discrete else 1.0,
    )
    law = TabulatedWithZeros._assemble(law=positive, logit_zero=library.clip(logit_zero, -LARGEST_LOGIT, LARGEST_LOGIT))
    return cast(TabulatedWithZeros, _settled(law))
