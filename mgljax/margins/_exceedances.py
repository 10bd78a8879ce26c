"""This module tests a model's upper tail, by counting the rows that exceed its high quantiles. It needs only NumPy.

Each row is compared with its own fitted law, so covariates and truncation need no further care. The counts are
binomial under a model that is known. One that was fitted to the same rows follows them more closely, so the test
errs towards silence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A tail is rejected below this p-value, which allows for all its levels.
SIGNIFICANCE = 0.01
# Enough rows reject any law. A count within this factor of the expected one would change nobody's decision.
_HARMLESS_RATIO = 1.1
# This is the tail probability of the usual VaR. A note quotes the rejected level that lies nearest to it.
_USUAL_PROBABILITY = 0.005
_PROBABILITIES = (0.1, 0.05, 0.01, 0.005, *(10.0**-digits for digits in range(3, 13)))
# With this many rows, 25 are expected above the 95% quantile, and the 90% quantile belongs to the body.
_ROWS_WITHOUT_DECILE = 500
# The levels go on until so few exceedances are expected that a single one rejects the law.
_LEAST_EXPECTED = 5e-5
# The effect of weights and clusters on a count is estimated from at least this many rows.
_LEAST_ROWS_FOR_DISPERSION = 20
# A binomial tail is summed over this many standard deviations and as many further terms. The rest is below rounding.
_TERMS_PER_DEVIATION = 20
# A count that should be whole may miss by this much after weights have been divided out.
_ROUNDING = 1e-6


class LevelCount(NamedTuple):
    """This compares the exceedances of one level with those that a model expects."""

    probability: float  # The level is 1 minus this.
    observed: float  # This sums weights, and has a part of each atom or censored row that straddles the level.
    expected: float
    log_p_value: float  # This is one-sided, and for this level alone.
    sides: int  # This counts the directions, too many and too few, in which the level could have been rejected.


class TailTest(NamedTuple):
    """This holds the exceedances of several levels, from the lowest to the highest, and tests them together."""

    counts: tuple[LevelCount, ...]

    def _adjusted(self, count: LevelCount) -> float:
        """Return the log of a level's p-value, after Bonferroni's allowance for every test that could reject."""
        return min(count.log_p_value + math.log(sum(level.sides for level in self.counts)), 0.0)

    @property
    def log_p_value(self) -> float:
        """Return the log of ``p_value``, which still ranks models whose p-values underflow."""
        return min(map(self._adjusted, self.counts), default=0.0)

    @property
    def p_value(self) -> float:
        """Return one p-value for the whole tail, whether it is too light or too heavy."""
        return math.exp(self.log_p_value)

    def rejections(self, significance: float = SIGNIFICANCE) -> list[LevelCount]:
        """Return the levels that are clearly and materially wrong.

        Those that understate the risk come first, and then the nearest to the usual VaR.
        """
        rejected = [
            count
            for count in self.counts
            if self._adjusted(count) < math.log(significance)
            and not count.expected / _HARMLESS_RATIO < count.observed < count.expected * _HARMLESS_RATIO
        ]
        rejected.sort(key=lambda count: abs(math.log(count.probability / _USUAL_PROBABILITY)))
        return sorted(rejected, key=lambda count: count.observed < count.expected)

    @property
    def is_rejected(self) -> bool:
        """Tell whether the data reject the tail at some level."""
        return bool(self.rejections())


def tail_probabilities(n: float) -> list[float]:
    """Return the tail probabilities of the levels at which a sample of this size is tested."""
    probabilities = _PROBABILITIES[1:] if n >= _ROWS_WITHOUT_DECILE else _PROBABILITIES
    return [probability for probability in probabilities if n * probability >= _LEAST_EXPECTED]


def survival_limits(limits: np.ndarray) -> np.ndarray:
    """Return P(Y >= y) and P(Y > y), stacked, from the logits of P(Y < y) and P(Y <= y)."""
    return np.exp(-np.logaddexp(0.0, np.asarray(limits[:2], np.float64)))


def exceeding_shares(survival: np.ndarray, probability: float) -> np.ndarray:
    """Return how much of each row lies above the level with this tail probability, given its ``survival_limits``.

    An exact value gives 0 or 1. An atom or a censored value is spread evenly over its step of the cdf. The share
    then has the mean of a randomised count, with less variance and no seed.
    """
    at_least, above = survival
    straddles = (above < probability) & (probability < at_least)
    shares = (above < probability).astype(np.float64)
    shares[straddles] = (probability - above[straddles]) / (at_least[straddles] - above[straddles])
    return shares


def _log_binomial_tail(successes: float, trials: float, probability: float) -> float:
    """Return log P(X >= successes) for a binomial X, where ``successes`` is not far below the mean."""
    failures = trials - successes
    log_first_term = (
        math.lgamma(trials + 1)
        - math.lgamma(successes + 1)
        - math.lgamma(failures + 1)
        + successes * math.log(probability)
        + failures * math.log1p(-probability)
    )
    deviation = math.sqrt(trials * probability * (1 - probability))
    steps = np.arange(min(failures, math.ceil(_TERMS_PER_DEVIATION * (deviation + 1))))
    ratios = (failures - steps) / (successes + steps + 1) * (probability / (1 - probability))
    return min(log_first_term + math.log1p(np.cumprod(ratios).sum()), 0.0)


def compare_count(probability: float, observed: float, expected: float, n: float, dispersion: float) -> LevelCount:
    """Test a count among n rows, whose variance is ``dispersion`` times the binomial one.

    The count is taken as that of n / dispersion independent rows, and is rounded towards the expected one.
    """
    trials = max(round(n / dispersion), 1)
    rate = expected / n
    successes = min(observed / n, 1.0) * trials
    if observed > expected:
        log_p_value = _log_binomial_tail(math.floor(successes + _ROUNDING), trials, rate)
    else:
        log_p_value = _log_binomial_tail(trials - math.ceil(successes - _ROUNDING), trials, 1 - rate)
    can_be_too_few = trials * math.log1p(-rate) < math.log(SIGNIFICANCE)
    return LevelCount(probability, observed, expected, log_p_value, sides=1 + can_be_too_few)


class Weighting(NamedTuple):
    """This says how far weights and clusters make a count vary more than one of independent rows would."""

    weights: np.ndarray
    draw_weights: np.ndarray  # This is the weight of one independent draw in each row.
    highest_first: np.ndarray | None  # This orders the rows. It is None for independent draws of weight 1.
    clusters: np.ndarray | None

    @classmethod
    def of(
        cls, weights: np.ndarray, survival: np.ndarray, is_step: np.ndarray, clusters: np.ndarray | None
    ) -> "Weighting":
        """Describe rows with these survival probabilities, of which some are steps: atoms or censored values.

        Whole weights on a step count separate draws, as in a table of claim counts. A continuous law never repeats an
        exact value, so such a row is one draw whatever its weight.
        """
        are_whole = np.array_equal(weights, np.floor(weights))
        draw_weights = np.where((is_step & are_whole) | (weights == 0), 1.0, weights)
        if clusters is None and np.all(draw_weights == 1):
            return cls(weights, draw_weights, None, clusters)
        order = np.argsort(survival, kind="stable")
        return cls(weights, draw_weights, order[weights[order] > 0], clusters)

    def _dispersion_of(self, shares: np.ndarray) -> float:
        """Estimate the variance of the weighted sum of these shares, as a multiple of the binomial one."""
        count = float(self.weights @ shares)
        if count == 0:
            return 0.0
        dispersion = float((self.weights * self.draw_weights) @ shares**2) / count
        rate = count / self.weights.sum()
        if self.clusters is None or rate >= 1:
            return dispersion
        cluster_sums = np.bincount(self.clusters, self.weights * (shares - rate))
        return max(dispersion, float(cluster_sums @ cluster_sums) / (count * (1 - rate)))

    def dispersion(self, shares: np.ndarray, expected: float) -> float:
        """Return the dispersion of the rows that exceed a level, or that of the highest rows if it is larger.

        The second is what counts where too few rows exceed the level to show their dispersion.
        """
        if self.highest_first is None:
            return 1.0
        count = max(float(self.weights @ shares), expected)
        rows = int(np.searchsorted(np.cumsum(self.weights[self.highest_first]), count)) + 1
        is_highest = np.zeros(len(shares))
        is_highest[self.highest_first[: max(rows, _LEAST_ROWS_FOR_DISPERSION)]] = 1.0
        return max(self._dispersion_of(shares), self._dispersion_of(is_highest))


def exceedance_test(
    limits: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray | None = None,
    probabilities: Sequence[float] | None = None,
) -> TailTest:
    """Count the rows that exceed high quantiles of their fitted laws, and test those counts.

    ``limits`` has the logits of P(Y < y) and P(Y <= y) for each row, given that it was seen, as ``margin_limits`` and
    ``MarginLikelihood.seen_limits`` return them. ``clusters`` are numbered from 0. By default the levels' tail
    ``probabilities`` suit the size of the sample.
    """
    weights = np.asarray(weights, np.float64)
    n = float(weights.sum())
    survival = survival_limits(limits)
    weighting = Weighting.of(weights, survival.mean(axis=0), limits[0] < limits[1], clusters)
    if probabilities is None:
        probabilities = tail_probabilities(float(np.sum(weights / weighting.draw_weights)))
    counts = []
    for probability in probabilities:
        shares = exceeding_shares(survival, probability)
        expected = n * probability
        dispersion = weighting.dispersion(shares, expected)
        counts.append(compare_count(probability, float(weights @ shares), expected, n, dispersion))
    return TailTest(tuple(counts))
