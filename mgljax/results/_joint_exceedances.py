"""This module compares rows with a model's draws, in their totals and in how often columns are high together.

Both tests extend that of ``margins/_exceedances.py`` to probabilities that only a simulation gives. It is all NumPy.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..margins._exceedances import SIGNIFICANCE, LevelCount, TailTest, Weighting, compare_count, tail_probabilities

# Few rows are high in two columns at once, so the levels start lower than a margin's.
_JOINT_PROBABILITIES = (0.1, 0.05, 0.01, 0.001)
# A level is tested if at least so many rows, for a joint tail, or so many draws, for a total, should exceed it.
_LEAST_EXPECTED = 5
# These tail probabilities cut each column into bins, which are narrow enough to hide little of the dependence.
_BIN_EDGES = np.union1d([0.0, *_JOINT_PROBABILITIES], np.geomspace(2e-4, 1.0, 40))
# Independence has this weight, in draws, beside the simulation. It decides only for a cell that no draw has reached.
_PRIOR_DRAWS = 1e-3


class ObservedRows(NamedTuple):
    """This says how the fitted rows count."""

    weights: np.ndarray
    is_step: np.ndarray  # It marks the rows that have only atoms and censored values; see ``Weighting.of``.
    clusters: np.ndarray | None

    def weighting(self, heights: np.ndarray) -> Weighting:
        """Return the weighting of rows that lie the further in the tail, the greater these heights are."""
        return Weighting.of(self.weights, -heights, self.is_step, self.clusters)


def _simulated_rate(successes: float | np.ndarray, trials: float | np.ndarray) -> np.ndarray:
    """Estimate a probability from draws. Half a draw of each kind keeps an unseen event from being impossible."""
    return np.asarray((successes + 0.5) / (trials + 1.0))


def total_test(totals: np.ndarray, is_censored: np.ndarray, drawn_totals: np.ndarray, rows: ObservedRows) -> TailTest:
    """Count the totals that exceed high quantiles of the drawn ones.

    A censored total is only a lower bound. Where that lies below a quantile, the model has the benefit of the doubt.
    """
    n = float(rows.weights.sum())
    draws = len(drawn_totals)
    descending = np.sort(drawn_totals)[::-1]
    weighting = rows.weighting(totals)
    counts = []
    for probability in tail_probabilities(n):
        if draws * probability < _LEAST_EXPECTED:
            break
        quantile = descending[round(draws * probability)]
        # Where totals repeat, as counts do, fewer draws than that lie strictly above the quantile.
        expected = n * float(_simulated_rate(float(np.sum(descending > quantile)), draws))
        exceeds = totals > quantile
        observed = float(np.clip(expected, rows.weights @ exceeds, rows.weights @ (exceeds | is_censored)))
        dispersion = weighting.dispersion(exceeds.astype(np.float64), expected) + n / draws
        counts.append(compare_count(probability, observed, expected, n, dispersion))
    return TailTest(tuple(counts))


class JointCount(NamedTuple):
    """This counts the rows that are high in several of some columns, among those that are high in any."""

    columns: tuple[int, ...]
    least: int  # This many of the columns must be high.
    trials: float
    level: LevelCount


def _bins_of(survival: np.ndarray) -> np.ndarray:
    """Return the bin of each tail probability. The highest values are in the first."""
    return np.searchsorted(_BIN_EDGES[1:-1], survival, side="right")


def _bin_overlaps(survival: np.ndarray) -> np.ndarray:
    """Return the share of each bin that each row's step covers, with shape (rows, bins). An exact value covers one."""
    at_least, above = survival[..., None]
    overlaps = np.diff(np.clip(_BIN_EDGES, above, at_least), axis=1) / np.diff(_BIN_EDGES)
    exact_rows = np.flatnonzero(~overlaps.any(axis=1))
    overlaps[exact_rows, _bins_of(survival[1, exact_rows])] = 1.0
    return np.asarray(overlaps)


def _chances_in_steps(survival: np.ndarray, drawn: np.ndarray, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's chances that both of two columns are high, and that either is, given each row's steps.

    The copula is taken from a histogram of its draws. The arguments are those of ``_Level`` for two columns.
    """
    widths = np.diff(_BIN_EDGES)
    first_bins, second_bins = _bins_of(drawn)
    histogram = np.bincount(first_bins * len(widths) + second_bins, minlength=len(widths) ** 2)
    masses = histogram.reshape(len(widths), -1) + _PRIOR_DRAWS * np.outer(widths, widths)
    first = _bin_overlaps(survival[:, 0])
    second = _bin_overlaps(survival[:, 1])

    def mass_in(bins: slice) -> np.ndarray:
        return np.asarray(np.sum((first[:, bins] @ masses[bins, bins]) * second[:, bins], axis=1))

    edge = int(np.searchsorted(_BIN_EDGES, probability))
    whole = mass_in(slice(None))
    both = mass_in(slice(edge)) / whole
    either = 1.0 - mass_in(slice(edge, None)) / whole
    return both, np.maximum(either, both)


class _Level:
    """This holds which values of the rows and of the draws exceed one level."""

    def __init__(self, survival: np.ndarray, drawn: np.ndarray, probability: float, rows: ObservedRows) -> None:
        """Take the rows' ``survival_limits``, of shape (2, dim, rows), and the draws' survival, (dim, draws)."""
        self._survival = survival
        self._drawn = drawn
        self._probability = probability
        self._rows = rows
        at_least, above = survival
        self._straddles = (above < probability) & (probability < at_least)
        self._is_high = (above < probability) & ~self._straddles
        self._is_draw_high = drawn < probability

    def _compared(self, columns: tuple[int, ...], least: int, several: np.ndarray, some: np.ndarray) -> JointCount:
        """Test the rows' chances of being high in several of the columns, given those of being high in some.

        Given the second count, the first hardly depends on whether the margins were known, fitted or ranked.
        """
        high_columns = self._is_draw_high[list(columns)].sum(axis=0)
        drawn_trials = int(np.count_nonzero(high_columns))
        rate = float(_simulated_rate(float(np.sum(high_columns >= least)), drawn_trials))
        weights = self._rows.weights
        trials = float(weights @ some)
        if not (trials and drawn_trials):
            return JointCount(columns, least, trials, LevelCount(self._probability, 0.0, 0.0, 0.0, sides=1))
        shares = several / np.where(some > 0, some, 1.0)
        weighting = self._rows.weighting(several + some)._replace(weights=weights * some)
        dispersion = weighting.dispersion(shares, trials * rate) + trials / drawn_trials
        count = compare_count(self._probability, float(weights @ several), trials * rate, trials, dispersion)
        return JointCount(columns, least, trials, count)

    def _pair(self, pair: tuple[int, int]) -> JointCount:
        """Test one pair. A row whose atom or censored value straddles the level counts by its chances."""
        columns = list(pair)
        both = self._is_high[columns].all(axis=0).astype(np.float64)
        either = self._is_high[columns].any(axis=0).astype(np.float64)
        is_open = self._straddles[columns].any(axis=0)
        if is_open.any():
            steps = self._survival[:, columns][..., is_open]
            both[is_open], either[is_open] = _chances_in_steps(steps, self._drawn[columns], self._probability)
        return self._compared(pair, 2, both, either)

    def _most_deviant_pair(self, columns: np.ndarray) -> tuple[int, int]:
        """Return the pair of these columns whose rows differ most from the draws, on the arcsine scale."""

        def angles(is_high: np.ndarray, weights: np.ndarray) -> np.ndarray:
            both = (is_high * weights) @ is_high.T
            either = np.diagonal(both) + np.diagonal(both)[:, None] - both
            return np.asarray(np.arcsin(np.sqrt(np.minimum(_simulated_rate(both, either), 1.0))))

        observed = angles(self._is_high[columns], self._rows.weights)
        drawn = angles(self._is_draw_high[columns], np.ones(self._drawn.shape[1]))
        firsts, seconds = np.triu_indices(len(columns), 1)
        worst = np.argmax(np.abs(observed - drawn)[firsts, seconds])
        return int(columns[firsts[worst]]), int(columns[seconds[worst]])

    def worst_pair(self) -> JointCount:
        """Return the count of the pair that the model fits worst, with the allowance for every pair."""
        has_steps = self._straddles.any(axis=1)
        pairs = [(i, j) for i, j in combinations(range(len(has_steps)), 2) if has_steps[i] or has_steps[j]]
        if np.count_nonzero(~has_steps) > 1:
            pairs.append(self._most_deviant_pair(np.flatnonzero(~has_steps)))
        worst = min(map(self._pair, pairs), key=lambda joint: joint.level.log_p_value)
        return worst._replace(level=worst.level._replace(sides=worst.level.sides * math.comb(len(has_steps), 2)))

    def most_columns(self) -> JointCount | None:
        """Return the count of rows that are high in over half of the columns, and in three or more.

        There is none for a pair, or where steps straddle the level.
        """
        dim = len(self._is_high)
        if dim == 2 or self._straddles.any():
            return None
        least = max(3, dim // 2 + 1)
        high_columns = self._is_high.sum(axis=0)
        several = (high_columns >= least).astype(np.float64)
        return self._compared(tuple(range(dim)), least, several, (high_columns > 0).astype(np.float64))


def joint_tail_rejection(survival: np.ndarray, drawn: np.ndarray, rows: ObservedRows) -> JointCount | None:
    """Return a count that rejects the joint upper tail, in most columns at once or else in a pair, or None.

    ``survival`` has the rows' ``survival_limits``, with shape (2, dim, rows). ``drawn`` has the survival probabilities
    of the model's draws, with shape (dim, draws).
    """
    n = min(float(rows.weights.sum()), drawn.shape[1])
    probabilities = [probability for probability in _JOINT_PROBABILITIES if n * probability >= _LEAST_EXPECTED]
    levels = [_Level(survival, drawn, probability, rows) for probability in probabilities]
    in_most_columns = [joint for level in levels if (joint := level.most_columns()) is not None]
    in_pairs = [level.worst_pair() for level in levels]
    significance = SIGNIFICANCE / 2 if in_most_columns else SIGNIFICANCE
    for joint_counts in (in_most_columns, in_pairs):
        by_count = {joint.level: joint for joint in joint_counts}
        rejections = TailTest(tuple(by_count)).rejections(significance)
        if rejections:
            return by_count[rejections[0]]
    return None
