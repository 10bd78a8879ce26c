"""This module says how well a tail agrees with the data, for the choice of a law and of a splice's threshold.

A choice can ask for more than a warning does, since passing over a sound law costs little when others are at hand. So
beside the test of the whole tail, each of the usual VaR levels must pass a binomial test of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...margins._exceedances import TailTest, exceedance_test

# These are the tail probabilities of the 99% and the 99.5% VaR.
VAR_PROBABILITIES = (0.01, 0.005)
# This is the level of the binomial test of one VaR, as in a backtest.
_BACKTEST_SIGNIFICANCE = 0.05


class Agreement(NamedTuple):
    """This holds the test of a whole tail, and the counts at the levels that are tested one by one."""

    whole_tail: TailTest
    backtests: TailTest

    @property
    def fails_backtest(self) -> bool:
        """Tell whether some level fails its own binomial test."""
        return any(TailTest((count,)).rejections(_BACKTEST_SIGNIFICANCE) for count in self.backtests.counts)

    @property
    def shortfall(self) -> tuple[float, bool]:
        """Return a key that sorts tails which agree first, then those that fail a backtest, then the rejected ones.

        Of two rejected tails, the one with the larger p-value comes first.
        """
        if self.whole_tail.is_rejected:
            return -self.whole_tail.log_p_value, True
        return 0.0, self.fails_backtest


def agreement(limits: np.ndarray, weights: np.ndarray, probabilities: Sequence[float]) -> Agreement:
    """Test the rows' limits as ``exceedance_test`` takes them, with backtests at these tail probabilities."""
    return Agreement(exceedance_test(limits, weights), exceedance_test(limits, weights, probabilities=probabilities))
