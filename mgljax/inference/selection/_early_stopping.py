"""This module decides, after each Newton step of many fits, which of them are not worth finishing.

Each fit is a *lane* of ``solver/_lockstep.py``: one family on one data set from one start. A lane is given up if it
heads for a spike, if another start of its family does better, or if it cannot catch up with the best family.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...solver._newton import Outlook
from ._copula_data import CopulaProblem
from ._spikes import least_ridge_share

# Newton's parabola forecasts what a lane has yet to gain. Far from the maximum it can be too low, so a lane is
# given up only if so many times that forecast, plus a margin in log-likelihood, would still leave it behind.
_FORECAST_FACTOR = 6.0
_MARGIN = 0.5
# The forecast's error grows with the log-likelihood itself, so the margin grows by this share of the best score.
SHARE_OF_BEST_SCORE = 0.02
# Before this step, a start's forecast is too rough to compare it with another start of the same family.
_LEAST_STEPS = 2
# Two starts whose next points are this close, on the link scale, are climbing to the same maximum.
_SAME_MAXIMUM = 0.3
# A lane with less than this to gain, in log-likelihood, will no longer turn into a spike.
_SETTLED_GAIN = 0.05
# With less than this to gain, a lane's next point is near enough to its maximum for the prior to judge it.
_NEARLY_SETTLED_GAIN = 1.0


class Standings(NamedTuple):
    """This is what is needed to compare the lanes of different families on each data set."""

    data_sets: np.ndarray  # This holds the number of each lane's data set.
    charges: np.ndarray  # This holds the least that the criterion can charge for each lane's parameters.
    best_scores: np.ndarray  # This holds, for each data set, the best score among the fits that have finished.
    # Under a prior, this gives what a lane is charged beyond that least amount, at a point on the link scale.
    further_charge: Callable[[int, np.ndarray], float] | None = None

    def _best_scores_with(self, outlook: Outlook, is_trusted: np.ndarray) -> np.ndarray:
        """Return each data set's best score, among the finished fits and the trusted lanes."""
        scores = outlook.value - self.charges
        best_scores = self.best_scores.copy()
        if self.further_charge is None:
            np.fmax.at(best_scores, self.data_sets[is_trusted], scores[is_trusted])
            return best_scores
        # The prior takes a call of the kernel, so only each data set's leading lane is put to it.
        may_lead = is_trusted & (outlook.gain < _NEARLY_SETTLED_GAIN) & (scores > best_scores[self.data_sets])
        best_first = np.flatnonzero(may_lead)[np.argsort(-scores[may_lead])]
        data_sets, places = np.unique(self.data_sets[best_first], return_index=True)
        for data_set, lane in zip(data_sets, best_first[places], strict=True):
            score = scores[lane] - self.further_charge(lane, outlook.aim[:, lane])
            best_scores[data_set] = max(best_scores[data_set], score)
        return best_scores

    def cannot_win(self, outlook: Outlook, is_trusted: np.ndarray) -> np.ndarray:
        """Return which lanes cannot reach the best score of their data set, which only trusted lanes may set."""
        scores = outlook.value - self.charges
        best_scores = self._best_scores_with(outlook, is_trusted)
        target = best_scores[self.data_sets]
        possible_gain = _FORECAST_FACTOR * outlook.gain + _MARGIN + SHARE_OF_BEST_SCORE * np.clip(target, 0.0, None)
        return np.asarray(scores + possible_gain < target)


def _is_spare_start(start_pairs: np.ndarray, outlook: Outlook) -> np.ndarray:
    """Return which lanes are starts that their family can do without.

    Those are all but the best two, and the second if it follows the first or cannot catch up with it.
    """
    lane, other = start_pairs
    lane_count = len(outlook.value)
    deficit = outlook.value[other] - outlook.value[lane]
    distance = np.abs(outlook.aim[:, lane] - outlook.aim[:, other]).max(axis=0, initial=0.0)
    is_following = distance < _SAME_MAXIMUM
    is_far_behind = (outlook.steps[lane] >= _LEAST_STEPS) & (_FORECAST_FACTOR * outlook.gain[lane] + _MARGIN < deficit)
    is_lower = (deficit > 0) | ((deficit == 0) & (lane > other))
    is_third_or_worse = np.bincount(lane, is_lower, lane_count) > 1
    is_outdone = np.bincount(lane, is_lower & (is_following | is_far_behind), lane_count) > 0
    return is_third_or_worse | is_outdone


class EarlyStopping:
    """Called with the outlook of all lanes after a step, this returns which of them to give up."""

    def __init__(
        self, start_pairs: np.ndarray, standings: Standings | None, spike_prone: Mapping[int, CopulaProblem]
    ) -> None:
        """Prepare the rule for one set of lanes.

        Args:
            start_pairs: Each ordered pair of lanes that are starts of one problem, with shape (2, pairs).
            standings: What families are compared by. With None, every family is fitted to the end.
            spike_prone: The problem of each lane that must not end in a spike.
        """
        self._start_pairs = start_pairs
        self._standings = standings
        self._prone_lanes = list(spike_prone)
        self._least_shares = np.array([least_ridge_share(problem.rows) for problem in spike_prone.values()])
        # The lanes of one family have their ridge shares worked out in one call.
        self._lanes_by_ridge: dict[tuple[Callable[[np.ndarray], np.ndarray], int], list[int]] = {}
        for lane, (likelihood, rows) in spike_prone.items():
            ridge_share = likelihood.family.kind._ridge_share
            if ridge_share is not None:
                self._lanes_by_ridge.setdefault((ridge_share, len(rows.designs)), []).append(lane)

    def _heads_for_spike(self, outlook: Outlook) -> np.ndarray:
        """Return which lanes' next points are spikes."""
        shares = np.ones(len(outlook.value))
        for (ridge_share, parameter_count), lanes in self._lanes_by_ridge.items():
            shares[lanes] = ridge_share(outlook.aim[:parameter_count, lanes])
        is_spike = np.zeros(len(shares), bool)
        is_spike[self._prone_lanes] = shares[self._prone_lanes] < self._least_shares
        return is_spike

    def __call__(self, outlook: Outlook) -> np.ndarray:
        """Return a flag for each lane, which is true if the lane is to be given up."""
        is_spike = self._heads_for_spike(outlook)
        outlook = outlook._replace(value=np.where(is_spike, -np.inf, outlook.value))
        is_given_up = is_spike | _is_spare_start(self._start_pairs, outlook)
        if self._standings is None:
            return is_given_up
        # A lane that may yet end in a spike must not stop the other families.
        is_trusted = np.ones(len(outlook.value), bool)
        is_trusted[self._prone_lanes] = outlook.gain[self._prone_lanes] < _SETTLED_GAIN
        return is_given_up | self._standings.cannot_win(outlook, is_trusted)
