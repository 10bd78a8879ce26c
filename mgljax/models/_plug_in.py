"""This module estimates cheaply how much a plug-in VaR understates the risk, for want of the parameters' uncertainty.

It keeps a few of the main run's draws that lie near the VaR, and values them again under other plausible margins. The
copula's own uncertainty is left out, as it would take new draws.
"""

import math
from statistics import NormalDist

import numpy as np
from jax import Array

from ..risk._groups import WeightedDraws
from ..risk._means import Batch
from ..runtime._rows import one_off
from ._joint_law import JointLaw
from ._lines import Lines
from ._mixture import Mixture

# One draw in this many is valued again, within these limits.
_DRAWS_PER_SCENARIO = 64
_FEWEST_SCENARIOS = 16
_MOST_SCENARIOS = 512
# Scenarios times risks are kept to the first of these, which NumPy values without a compilation, unless that leaves too
# few scenarios. The second bounds the memory.
_USUAL_VALUES = 1 << 17
_MOST_VALUES = 1 << 22
# The total's quantiles come from at most about this many draws.
_MOST_TOTALS = 1 << 17
# The steepness of its tail is measured over this distance in normal scores, below the level.
_SCORE_GAP = 0.5
# The difference matters if the VaR would be exceeded this many times as often as its level says.
_MATERIAL_RATIO = 1.5


class PlugInCheck:
    """This watches a run under the estimated law, and then says how often its VaR may really be exceeded."""

    def __init__(self, level: float, draws: int, risks: int) -> None:
        """Prepare for a run of so many draws of so many risks."""
        self._level = level
        affordable = min(draws // _DRAWS_PER_SCENARIO, _MOST_SCENARIOS, _USUAL_VALUES // risks)
        scenarios = min(max(affordable, _FEWEST_SCENARIOS), draws, _MOST_VALUES // risks)
        self._pairs = max(scenarios // 2, 1)
        self._logits: list[np.ndarray] = []
        self._totals: list[np.ndarray] = []
        self._draws_seen = 0

    def add(self, logits: np.ndarray, sums: Batch) -> None:
        """Take in a batch's logits, of shape (dim, draws, risks), and its lines' sums, of shape (lines, draws)."""
        if isinstance(sums, WeightedDraws):
            logits, sums = self._resampled(logits, sums)
        if self._draws_seen < 2 * self._pairs:
            self._logits.append(logits)
        if self._draws_seen < _MOST_TOTALS:
            self._totals.append(sums.sum(axis=0))
        self._draws_seen += logits.shape[1]

    def _resampled(self, logits: np.ndarray, sums: WeightedDraws) -> tuple[np.ndarray, np.ndarray]:
        """Return as many equally likely draws, from evenly spaced points of the weighted law of the total."""
        if self._draws_seen >= _MOST_TOTALS:
            return logits, sums.values
        order = np.argsort(sums.values.sum(axis=0))
        shares = np.cumsum(sums.weights[order]) / sums.weights.sum()
        count = len(order)
        chosen = order[np.searchsorted(shares, (np.arange(count) + 0.5) / count)]
        return logits[:, chosen], sums.values[:, chosen]

    def _scenarios(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logits and the totals of the kept draws whose ranks are nearest to the level."""
        logits = np.concatenate(self._logits, axis=1)
        kept = logits.shape[1]
        count = 2 * self._pairs
        first = min(max(round(self._level * kept) - self._pairs, 0), kept - count)
        chosen = np.argpartition(totals[:kept], (first, first + count - 1))[first : first + count]
        return logits[:, chosen], totals[chosen]

    def exceedance_rate(self, law: JointLaw, lines: Lines, mixture: Mixture, key: Array) -> float:
        """Return the predictive chance of exceeding the run's VaR, or NaN if the total has an atom there."""
        totals = np.concatenate(self._totals)
        normal = NormalDist()
        score = normal.inv_cdf(self._level)
        below, value_at_risk = np.quantile(totals, [normal.cdf(score - _SCORE_GAP), self._level], method="lower")
        if not below < value_at_risk < math.inf:
            return math.nan
        logits, scenario_totals = self._scenarios(totals)

        # Two scenarios share each draw of the parameters. The product of their changes holds only what they have in
        # common, whereas a square would also hold the jumps of counts.
        scores = np.repeat(mixture.scores(key, self._pairs), 2, axis=0)
        with one_off(), np.errstate(all="ignore"):
            values = mixture.law(scores, with_copula=False).values_at(law.above_floors(logits).reshape(len(logits), -1))
            changes = lines(values.reshape(logits.shape)).sum(axis=(0, 2)) - scenario_totals
            if below > 0:  # A long tail is nearly straight in normal scores only on the log scale.
                moves = changes / np.maximum(scenario_totals, below) / math.log(value_at_risk / below)
            else:
                moves = changes / (value_at_risk - below)
            added_variance = _SCORE_GAP**2 * np.mean(moves[::2] * moves[1::2])
        return 0.5 * math.erfc(score / math.sqrt(2.0 * (1.0 + np.maximum(added_variance, 0.0))))

    def notes(self, law: JointLaw, lines: Lines, mixture: Mixture, key: Array) -> list[str]:
        """Return a note if the parameters' uncertainty matters at this level, and else none."""
        return plug_in_notes(self.exceedance_rate(law, lines, mixture, key), self._level)


def plug_in_notes(rate: float, level: float) -> list[str]:
    """Return a note if a plug-in VaR at this level is exceeded materially more often, at this predictive rate."""
    nominal_rate = 1.0 - level
    if not rate > _MATERIAL_RATIO * nominal_rate:
        return []
    rough_percent = float(f"{100 * rate:.2g}")
    return [
        "These figures take the estimated parameters as true, and here that matters: with their uncertainty, the "
        f"total's {100 * level:.10g}% VaR is exceeded roughly {rough_percent:g}% of the time, not "
        f"{100 * nominal_rate:.6g}%. Give predictive=True (--predictive on the command line) to mix it in."
    ]
