"""Which of the fits that take their Newton steps together are given up."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..likelihoods._copula import CopulaLikelihood
from ..solver._newton import Outlook
from ..solver._problem import Rows
from ._spikes import least_share

# A fit is given up when this many times its forecast gain, and a margin, would still leave it behind the leader.
_DOUBT, _MARGIN, SHARE_OF_LEAD, _LEAST_STEPS = 6.0, 0.5, 0.02, 2
_SAME_HILL = 0.3  # on the link scale
_SETTLED = 0.05  # in log-likelihood still to be won


def is_hopeless(
    contests: np.ndarray, prices: np.ndarray, known: np.ndarray, outlook: Outlook, may_lead: np.ndarray
) -> np.ndarray:
    scores, leads = outlook.value - prices, known.copy()
    np.fmax.at(leads, contests[may_lead], scores[may_lead])
    lead = leads[contests]
    reach = _DOUBT * outlook.gain + _MARGIN + SHARE_OF_LEAD * np.clip(lead, 0.0, None)
    return np.asarray(scores + reach < lead)


def _is_second_best(siblings: np.ndarray, outlook: Outlook) -> np.ndarray:
    """Among the starts of one family, as pairs of lanes: all but the best two, and one that trails the other."""
    own, other = siblings
    lead = outlook.value[other] - outlook.value[own]
    is_following = np.abs(outlook.aim[:, own] - outlook.aim[:, other]).max(axis=0, initial=0.0) < _SAME_HILL
    is_behind = (outlook.steps[own] >= _LEAST_STEPS) & (_DOUBT * outlook.gain[own] + _MARGIN < lead)
    is_lower = (lead > 0) | ((lead == 0) & (own > other))
    is_third = np.bincount(own, is_lower, len(outlook.value)) > 1
    return is_third | (np.bincount(own, is_lower & (is_following | is_behind), len(outlook.value)) > 0)


class Referee:
    """``checked`` has the lanes that may not end in a spike, and ``race`` judges among families."""

    def __init__(
        self,
        siblings: np.ndarray,
        race: Callable[[Outlook, np.ndarray], np.ndarray] | None,
        checked: Mapping[int, tuple[CopulaLikelihood, Rows]],
    ) -> None:
        self.siblings, self.race, self.checked = siblings, race, list(checked)
        self.shares: dict[Any, list[int]] = {}
        for lane, (likelihood, rows) in checked.items():
            self.shares.setdefault((likelihood.family.kind._ridge_share, len(rows.designs)), []).append(lane)
        self.least = np.array([least_share(rows) for _, rows in checked.values()])

    def __call__(self, outlook: Outlook) -> np.ndarray:
        shares, may_lead = np.ones(len(outlook.value)), np.ones(len(outlook.value), bool)
        for (share, size), lanes in self.shares.items():
            shares[lanes] = share(outlook.aim[:size, lanes])
        is_spike = np.zeros(len(shares), bool)
        is_spike[self.checked] = shares[self.checked] < self.least
        # One that may yet end in a spike must not put out its rivals.
        may_lead[self.checked] = outlook.gain[self.checked] < _SETTLED
        outlook = outlook._replace(value=np.where(is_spike, -np.inf, outlook.value))
        is_out = is_spike | _is_second_best(self.siblings, outlook)
        return is_out if self.race is None else is_out | self.race(outlook, may_lead)
