"""This module measures a portfolio's risk by simulation: it chooses the numbers of draws, and runs the tallies.

The estimates come from one long run under the model's law. Limits for the uncertainty of its parameters come from
shorter runs, the replicates, under other plausible laws. Where those laws come from is the caller's business.
A predictive run instead draws the parameters afresh for each draw of the portfolio.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from jax import Array

from ..base._checks import OPEN_UNIT, checked
from ..base._sizes import REPLICATES, RISK_ROWS, checked_size
from ..risk._intervals import outer_rank, with_limits, with_undefined_limits
from ..risk._request import Request
from ..risk._results import Measure, thresholds_of
from ..runtime._progress import progress_bar
from ._joint_law import JointLaw
from ._mixture import Mixture
from ._plug_in import PlugInCheck
from ._portfolio import Portfolio, PortfolioLayout

# By default, limits come from this many plausible laws.
DEFAULT_REPLICATES = 200
# By default the main run has this many draws, or more if these would not leave so many beyond the highest level.
_USUAL_DRAWS = 100_000
_USUAL_DRAWS_BEYOND = 100
# A large portfolio has fewer, so that draws times risks stay within these budgets, of the main run and of a replicate.
_MAIN_BUDGET = 20_000_000
_REPLICATE_BUDGET = 20_000
# But the budgets never cut a run below this many draws, or this many beyond the highest level.
_FEWEST_DRAWS = 1000
_FEWEST_DRAWS_BEYOND = 20
# With fewer draws times risks than this, no progress bar is shown unless it is asked for.
_QUIET_WORK = 1_000_000


class Measurement(NamedTuple):
    """This is a checked plan of the simulations that answer a request for risk measures."""

    request: Request
    layout: PortfolioLayout
    draws: int  # of the main run
    interval: float | None = None  # the level of the limits for parameter uncertainty, if they are wanted
    replicates: int = 0
    replicate_draws: int = 0
    uses_closed_forms: bool = True

    @classmethod
    def checked(
        cls,
        request: Request,
        layout: PortfolioLayout,
        *,
        draws: int | None,
        interval: float | None,
        replicates: int,
        replicate_draws: int | None,
    ) -> Self:
        """Return the plan, with a default for each number of draws that is None, and refuse one that is too large."""
        fewest_draws = max(_FEWEST_DRAWS, request.draws_for(_FEWEST_DRAWS_BEYOND))
        if draws is None:
            usual_draws = max(_USUAL_DRAWS, request.draws_for(_USUAL_DRAWS_BEYOND))
            draws = max(min(usual_draws, _MAIN_BUDGET // layout.risks), fewest_draws)
        plan = cls(request, layout, request.check_draws(draws))

        if interval is not None:
            interval = float(checked("interval", interval, OPEN_UNIT, "For 95%, give 0.95."))
            replicates = checked_size("replicates", replicates, 1, REPLICATES)
            outer_rank(interval, replicates)  # This refuses too few replicates for the interval.
            if replicate_draws is None:
                replicate_draws = min(plan.draws, max(_REPLICATE_BUDGET // layout.risks, fewest_draws))
            else:
                replicate_draws = request.check_draws(replicate_draws, "replicate_draws")
            plan = plan._replace(interval=interval, replicates=replicates, replicate_draws=replicate_draws)

        all_draws = plan.draws + plan.replicates * plan.replicate_draws
        checked_size("The number of draws times the number of risks", all_draws * layout.risks, 0, RISK_ROWS)
        return plan

    def _progress(self, all_draws: int, progress: bool | None) -> bool | None:
        """Return whether to show a bar for so many draws, with None to leave that to the terminal."""
        return False if progress is None and all_draws * self.layout.risks < _QUIET_WORK else progress

    def _under(self, law: JointLaw) -> Portfolio:
        """Return the portfolio under one ground-up law."""
        return self.layout.under(law)._replace(uses_closed_forms=self.uses_closed_forms)

    def run_predictive(self, law: JointLaw, key: Array, mixture: Mixture, progress: bool | None) -> dict[str, Measure]:
        """Return the measures by name, under the law's mixture over its parameters."""
        portfolio = self.layout.under(law)._replace(mixture=mixture)
        moments = portfolio.moments()
        with progress_bar(self.draws, "Risk", self._progress(self.draws, progress), "draws") as bar:
            measures = portfolio.tally(self.request, moments, key, self.draws, bar.update).measures
        return {name: replace(measure, predictive=True) for name, measure in measures.items()}

    def run(
        self,
        law: JointLaw,
        key: Array,
        plausible_laws: Iterable[JointLaw] | None,
        progress: bool | None,
        mixture: Mixture | None = None,
    ) -> tuple[dict[str, Measure], list[str]]:
        """Return the measures by name, and notes on the uncertainty of the parameters.

        Args:
            law: The model's ground-up law.
            key: The random key. All runs share it, so that they differ by their parameters and not by chance.
            plausible_laws: A law for each replicate, read one at a time. With None, any limits are undefined.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.
            mixture: If it is given, a note says when the measures under it would differ much.
        """
        portfolio = self._under(law)
        moments = portfolio.moments(with_fourth=self.request.mean)
        # The limits are placed relative to a run under the model's own law with the replicates' random numbers.
        needs_centre_run = self.replicate_draws != self.draws
        short_runs = 0 if plausible_laws is None else self.replicates + needs_centre_run
        all_draws = self.draws + short_runs * self.replicate_draws

        with progress_bar(all_draws, "Risk", self._progress(all_draws, progress), "draws") as bar:
            if mixture is None or self.request.levels is None:
                main = portfolio.tally(self.request, moments, key, self.draws, bar.update)
                notes = []
            else:
                check = PlugInCheck(float(self.request.levels.max()), self.draws, self.layout.risks)
                main = portfolio.tally(self.request, moments, key, self.draws, bar.update, watch=check.add)
                notes = check.notes(portfolio.law, portfolio.lines, mixture, key)
            if self.interval is None:
                return main.measures, notes
            if plausible_laws is None:
                measures = main.measures.items()
                return {name: with_undefined_limits(measure, self.interval) for name, measure in measures}, notes

            thresholds = thresholds_of(main.measures["exceedance"]) if self.request.curve else None
            short_run = (key, self.replicate_draws, bar.update, thresholds, self.replicates)
            centre = portfolio.tally(self.request, moments, *short_run) if needs_centre_run else main
            tallies = []
            without_mean = 0
            for plausible_law in plausible_laws:
                replicate = self._under(plausible_law)
                replicate_moments = replicate.moments(with_fourth=False)
                tallies.append(replicate.tally(self.request, replicate_moments, *short_run))
                without_mean += replicate_moments.upper.min() == 0
            return with_limits(main, centre, tallies, self.interval), [*self._limit_notes(without_mean), *notes]

    def _limit_notes(self, without_mean: int) -> list[str]:
        """Say how the limits were made, and under how many of the plausible laws a line may have no mean."""
        notes = [
            f"Limits are for parameter uncertainty: {self.replicates:,} draws of the parameters, "
            f"each with the same {self.replicate_draws:,} random numbers."
        ]
        return notes + without_mean_notes(without_mean, self.replicates)


def without_mean_notes(without_mean: int, replicates: int) -> list[str]:
    """Return a note if a line lacks a mean under any of so many draws of the parameters."""
    if not without_mean:
        return []
    return [f"Under {without_mean:,} of those {replicates:,} draws, a line has no finite mean, or may not."]


def with_notes(measures: Mapping[str, Measure], notes: Sequence[str]) -> dict[str, Measure]:
    """Return the measures, each with these notes ahead of its own."""
    return {name: replace(measure, notes=(*notes, *measure.notes)) for name, measure in measures.items()}
