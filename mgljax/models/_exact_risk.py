"""This module answers a request for one line of one risk from closed forms, so that nothing is drawn.

Other plausible parameters then cost so little that many are valued at once, as the rows of one law.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ..risk._exact import exact_measures, replicated_figures
from ..risk._intervals import with_exact_limits, with_undefined_limits
from ..risk._results import Measure
from ._closed_forms import ClosedForms, ScaledLaw
from ._joint_law import JointLaw
from ._measurement import Measurement, without_mean_notes
from ._mixture import Mixture
from ._plug_in import plug_in_notes

# Each replicate that is asked for becomes so many, up to this number in all. At the default of 200, the width of a 95%
# interval then varies by under 1% with the key, where it would vary by 7%.
_SETS_PER_REPLICATE = 20
_MOST_SETS = 1 << 15
# The chance of exceeding a plug-in VaR is a mean over so many sets of parameters.
_COMPARED_SETS = 512


class ExactRisk(NamedTuple):
    """This holds the exact measures of a single line, with the plan that they answer."""

    plan: Measurement
    measures: dict[str, Measure]

    @classmethod
    def of(cls, plan: Measurement, law: JointLaw) -> Self | None:
        """Return the measures under this ground-up law, or None if any of them needs draws."""
        if not plan.uses_closed_forms or plan.layout.risks > 1 or len(plan.layout.lines.names) > 1:
            return None
        portfolio = plan.layout.under(law)
        line_law = portfolio.closed_forms().only_law()
        if line_law is None or np.isnan(line_law.means()).any():
            return None
        moments = portfolio.moments(with_fourth=False)
        return cls(plan, exact_measures(line_law, portfolio.lines.names, plan.request, moments))

    def _laws(self, mixture: Mixture, scores: np.ndarray) -> ScaledLaw | None:
        """Return the line's law under each set of scores, or None if a bound on another column bites under some."""
        return ClosedForms.of(mixture.law(scores, with_copula=False), self.plan.layout.lines, 1).only_law()

    def with_limits(self, mixture: Mixture | None, key: Array) -> tuple[dict[str, Measure], list[str]]:
        """Return the measures with any limits that the plan has, which are NaN without a mixture, and their notes."""
        interval = self.plan.interval
        if interval is None:
            return self.measures, []
        count = max(min(_SETS_PER_REPLICATE * self.plan.replicates, _MOST_SETS), self.plan.replicates)
        laws = None if mixture is None else self._laws(mixture, mixture.even_scores(key, count))
        if laws is None:
            return {name: with_undefined_limits(measure, interval) for name, measure in self.measures.items()}, []
        replicated = replicated_figures(laws, self.plan.request, self.measures, count)
        notes = [f"Limits are for parameter uncertainty: {count:,} draws of the parameters, each with exact figures."]
        notes += without_mean_notes(int(np.broadcast_to(np.isinf(laws.means()), count).sum()), count)
        return with_exact_limits(self.measures, replicated, interval), notes

    def plug_in_notes(self, mixture: Mixture, key: Array) -> list[str]:
        """Return a note if the VaR at the highest level would be exceeded much more often under the mixture."""
        levels = self.plan.request.levels
        laws = self._laws(mixture, mixture.even_scores(key, _COMPARED_SETS))
        if levels is None or laws is None:
            return []
        value_at_risk = np.max(self.measures["VaR"].estimate)
        return plug_in_notes(float(laws.exceedances(np.array([value_at_risk])).mean()), float(levels.max()))
