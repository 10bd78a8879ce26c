"""This module gives the probability generating function P(s) = E[s^N] of any law of counts, at complex s.

Both s and P(s) are carried as their distance from 1, in which a rare event's probability keeps its digits. A law whose
tail is continuous, as a splice's may be, is rounded up. Everything is NumPy for concrete values, and JAX for tracers.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from ..base._checks import ArrayLibrary, Real, array_library, is_traced
from ..margins._counts import Binomial, NegativeBinomial, Poisson
from ..margins._empirical import Empirical
from ..margins._margin import Margin
from ..margins._zero_modified import Hurdle, ZeroInflated, ZeroTruncated

TINY = float(np.finfo(np.float64).tiny)

# An empirical law of at most so many values is summed term by term.
_MOST_EXACT_TERMS = 32
# Any other law's series runs in stages, each of whose blocks is twice as long as the last's. They pass 2^30 counts.
_STAGES = 24
# The series starts at the quantile of this level, so that its shortest blocks serve a law that lies far from 0.
_NEGLIGIBLE_LEVEL = 1e-14
# It stops where the probability of a larger count is below this share of that of a positive one.
_NEGLIGIBLE_TAIL = 1e-18


def numbers(values: Real) -> Real:
    """Return a law's result in double precision, as a NumPy array unless it is traced."""
    return array_library(values).asarray(values, np.float64)


def fixed(value: Real) -> Real:
    """Return a law or a number without its derivatives."""
    return lax.stop_gradient(value) if is_traced(value) else value


def _log1p(library: ArrayLibrary, step: Real) -> Real:
    """Return log(1 + step) for a complex step. NumPy's own loses the digits of a small one."""
    real = library.real(step)
    imaginary = library.imag(step)
    excess = real * (2.0 + real) + imaginary**2
    is_small = library.abs(excess) < 0.5
    near_one = library.log1p(library.where(is_small, excess, 0.0))
    log_square = library.where(is_small, near_one, library.log((1.0 + real) ** 2 + imaginary**2 + TINY))
    is_zero = (real == -1) & (imaginary == 0)
    return 0.5 * log_square + 1j * library.arctan2(imaginary, library.where(is_zero, 1.0, 1.0 + real))


def has_closed_form(count: Margin) -> bool:
    """Tell whether the law is Poisson, negative binomial or binomial."""
    return isinstance(count, Poisson | NegativeBinomial | Binomial)


def _log_closed_form(count: Margin, gap: Real) -> Real:
    """Return log P(1 - gap), for a law that ``has_closed_form``."""
    library = array_library(count, gap)
    if isinstance(count, Poisson):
        return -numbers(count.lam) * gap
    if isinstance(count, NegativeBinomial):
        return -_log1p(library, numbers(count.phi) * numbers(count.lam) * gap) / numbers(count.phi)
    assert isinstance(count, Binomial)
    return count.trials * _log1p(library, -numbers(count.p) * gap)


class _Series(NamedTuple):
    """This is the state of the sum of P(N > k) s^k over k, before a stage whose blocks have some length L."""

    total: Real
    leading_power: Real  # s to the power of the stage's first count
    block_power: Real  # s^L
    flat_sum: Real  # the sum of s^i over i < L
    ramp_sum: Real  # the sum of s^i i / L


def _add_stage(series: _Series, tails: Real) -> _Series:
    """Add the blocks at whose ends P(N > k) is ``tails``. Within a block it is taken to be linear."""
    library = array_library(series, tails)
    power = series.block_power
    across_stage = power
    for _ in range((len(tails) - 1).bit_length() - 1):
        across_stage = across_stage * across_stage
    at_ends = library.polyval(tails[:0:-1], power)
    at_starts = tails[0] + power * at_ends - tails[-1] * across_stage
    stage_sum = at_starts * (series.flat_sum - series.ramp_sum) + at_ends * series.ramp_sum
    return _Series(
        total=series.total + series.leading_power * stage_sum,
        leading_power=series.leading_power * across_stage,
        block_power=power * power,
        flat_sum=series.flat_sum * (1.0 + power),
        ramp_sum=0.5 * (series.ramp_sum + power * (series.ramp_sum + series.flat_sum)),
    )


def _by_series(count: Margin, gap: Real, blocks: int) -> Real:
    """Return 1 - P(s) as (1 - s) times the sum of P(N > k) s^k, with so many blocks in a stage: a power of 2."""
    library = array_library(count, gap)
    least = library.floor(numbers(fixed(count).quantile(_NEGLIGIBLE_LEVEL)))
    lengths = 2.0 ** np.arange(_STAGES)[:, None]
    block_ends = least + blocks * (lengths - 1.0) + lengths * np.arange(blocks + 1)
    log_leading_power = least * _log1p(library, -gap)
    ones = library.ones_like(log_leading_power)
    series = _Series(0.0 * ones, library.exp(log_leading_power), ones - gap, ones, 0.0 * ones)
    if library is np:
        negligible = _NEGLIGIBLE_TAIL * numbers(count.sf(0.0))
        series = _Series(*map(np.array, series))
        for ends in block_ends:
            tails = numbers(count.sf(ends))
            # At most frequencies, the later terms of the series have already died away.
            is_alive = np.abs(series.leading_power) > _NEGLIGIBLE_TAIL
            advanced = _add_stage(_Series(*(field[is_alive] for field in series)), tails)
            for field, values in zip(series, advanced, strict=True):
                field[is_alive] = values
            if tails[-1] <= negligible:
                break
    else:
        series, _ = lax.scan(
            lambda state, tails: (_add_stage(state, tails), None), series, numbers(count.sf(block_ends))
        )
    return gap * series.total - library.expm1(log_leading_power)


def generating_gap(count: Margin, gap: Real, blocks: int) -> Real:
    """Return 1 - P(1 - gap). A law without a closed form is summed exactly over so many ``blocks``, then coarser."""
    library = array_library(count, gap)
    if has_closed_form(count):
        return -library.expm1(_log_closed_form(count, gap))
    if isinstance(count, Hurdle | ZeroInflated | ZeroTruncated):
        # These only scale the probabilities of the positive counts.
        return generating_gap(count.law, gap, blocks) * (numbers(count.sf(0.0)) / numbers(count.law.sf(0.0)))
    if isinstance(count, Empirical) and len(count.values) <= _MOST_EXACT_TERMS:
        log_s = _log1p(library, -gap)
        weights = numbers(count.weights)
        terms = zip(numbers(count.values), weights / weights.sum(), strict=True)
        return -sum(weight * library.expm1(value * log_s) for value, weight in terms)
    return _by_series(count, gap, blocks)


def log_chance_of_none(count: Margin, share: Real, chance_of_any: Real) -> Real:
    """Return the log-probability that no event is of a kind that has this ``share``, given its complement."""
    library = array_library(count, share)
    if has_closed_form(count):
        return library.real(_log_closed_form(count, share))
    # The complement has no digits left where the probability is tiny, but it is at least that of no event at all.
    from_complement = library.log(library.maximum(1.0 - chance_of_any, TINY))
    without_events = numbers(count.logcdf(0.0))
    return library.where((share < 1) & (from_complement > without_events), from_complement, without_events)
