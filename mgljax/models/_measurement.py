"""This module measures a portfolio's risk by simulation: it chooses the numbers of draws, and runs the tallies.

The estimates come from one long run under the model's law. Limits for the uncertainty of its parameters come from
shorter runs, the replicates, under other plausible laws. Where those laws come from is the caller's business.
A predictive run instead draws the parameters afresh for each draw of the portfolio.

By default a pilot run aims the draws at the tail. Where that cannot be done, they are plain.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple, Self, TypeAlias, get_args

from jax import Array

from ..base._checks import OPEN_UNIT, checked, one_of
from ..base._sizes import REPLICATES, RISK_DRAWS, RISK_ROWS, checked_size
from ..risk._intervals import outer_rank, with_limits, with_undefined_limits
from ..risk._known import Known
from ..risk._moments import Moments
from ..risk._pilot import Goal, can_aim, can_reach, pilot_aim
from ..risk._request import Request, with_total
from ..risk._results import Measure, thresholds_of
from ..runtime._progress import progress_bar
from ._joint_law import JointLaw
from ._mixture import Mixture
from ._plug_in import PlugInCheck
from ._portfolio import Portfolio, PortfolioLayout
from ._scored import CannotAimError, score_dimension

RiskSampling: TypeAlias = Literal["aimed", "plain"]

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
# Aimed draws are by default so many, which gives even the body's figures about the precision of the usual plain draws.
# Sobol points are less even in more than a few dimensions, so it then takes twice as many.
_AIMED_DRAWS = 1 << 15
_FEW_SCORES = 4
# An aimed replicate has this part of the default, and is still more precise in the tail than a plain one.
_DRAWS_PER_REPLICATE_DRAW = 16
# Bounds weight the draws too. If they leave less than this share of the effective draws, plain draws do better.
_LEAST_EFFICIENCY = 1 / 3
# With fewer draws times risks than this, no progress bar is shown unless it is asked for.
_QUIET_WORK = 1_000_000


class Measurement(NamedTuple):
    """This is a checked plan of the simulations that answer a request for risk measures.

    A number of draws is 0 where it is left to the default, until ``plain`` or ``aimed`` settles it.
    """

    request: Request
    layout: PortfolioLayout
    draws: int  # of the main run
    interval: float | None = None  # the level of the limits for parameter uncertainty, if they are wanted
    replicates: int = 0
    replicate_draws: int = 0
    sampling: RiskSampling = "aimed"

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
        sampling: RiskSampling = "aimed",
    ) -> Self:
        """Return the plan, after checking each of these arguments."""
        one_of("sampling", sampling, get_args(RiskSampling))
        plan = cls(request, layout, _given_draws("draws", draws), sampling=sampling)
        if interval is None:
            return plan
        interval = float(checked("interval", interval, OPEN_UNIT, "For 95%, give 0.95."))
        replicates = checked_size("replicates", replicates, 1, REPLICATES)
        outer_rank(interval, replicates)  # This refuses too few replicates for the interval.
        replicate_draws = _given_draws("replicate_draws", replicate_draws)
        plan = plan._replace(interval=interval, replicates=replicates)
        return plan._with_draws(plan.draws, replicate_draws)

    @property
    def uses_closed_forms(self) -> bool:
        """Tell whether closed forms replace the draws' figures. Plain sampling gives those of the draws alone."""
        return self.sampling != "plain"

    def _with_draws(self, draws: int, replicate_draws: int) -> Self:
        """Return the plan with these numbers of draws, and refuse one that is too large."""
        all_draws = draws + self.replicates * replicate_draws
        checked_size("The number of draws times the number of risks", all_draws * self.layout.risks, 0, RISK_ROWS)
        return self._replace(draws=draws, replicate_draws=replicate_draws)

    def plain(self) -> Self:
        """Return the plan for plain draws, and refuse one that leaves too few of them beyond a level."""
        request = self.request
        risks = self.layout.risks
        fewest_draws = max(_FEWEST_DRAWS, request.draws_for(_FEWEST_DRAWS_BEYOND))
        usual_draws = max(_USUAL_DRAWS, request.draws_for(_USUAL_DRAWS_BEYOND))
        draws = request.check_draws(self.draws or max(min(usual_draws, _MAIN_BUDGET // risks), fewest_draws))
        replicate_draws = self.replicate_draws or min(draws, max(_REPLICATE_BUDGET // risks, fewest_draws))
        return self._with_draws(draws, request.check_draws(replicate_draws, "replicate_draws"))

    def aimed(self, portfolio: Portfolio, moments: Moments, key: Array) -> tuple[Self, Portfolio]:
        """Run the pilot, and return the plan for aimed draws and the portfolio that makes them.

        Raises:
            CannotAimError: If plain draws are asked for, or would do better.
        """
        if self.sampling == "plain" or not portfolio.law.can_take_scores():
            raise CannotAimError
        if not can_reach(self.request):
            raise CannotAimError
        dimension = score_dimension(portfolio.law, portfolio.risks, portfolio.mixture)
        usual_draws = _AIMED_DRAWS if dimension <= _FEW_SCORES else 2 * _AIMED_DRAWS
        draws = self.draws or usual_draws
        replicate_draws = self.replicate_draws or min(draws, usual_draws // _DRAWS_PER_REPLICATE_DRAW)
        if not (can_aim(dimension, draws) and can_aim(1, replicate_draws)):
            raise CannotAimError
        plan = self._with_draws(draws, replicate_draws)
        names = with_total(portfolio.lines.names)
        known = portfolio.closed_forms().known(False) if portfolio.uses_closed_forms else Known.nothing(len(names))
        goal = Goal(self.request, names, moments, known.has_law)
        with portfolio.route(draws):
            scored = portfolio.scored(moments, draws)
            aim, efficiency = pilot_aim(scored.losses, dimension, draws, key, goal)
        if not efficiency >= _LEAST_EFFICIENCY:
            raise CannotAimError
        return plan, portfolio._replace(aim=aim, prepared=scored)

    def _progress(self, all_draws: int, progress: bool | None) -> bool | None:
        """Return whether to show a bar for so many draws, with None to leave that to the terminal."""
        return False if progress is None and all_draws * self.layout.risks < _QUIET_WORK else progress

    def _under(self, law: JointLaw) -> Portfolio:
        """Return the portfolio under one ground-up law."""
        return self.layout.under(law)._replace(uses_closed_forms=self.uses_closed_forms)

    def run_predictive(self, law: JointLaw, key: Array, mixture: Mixture, progress: bool | None) -> dict[str, Measure]:
        """Return the measures by name, under the law's mixture over its parameters."""
        portfolio = self.layout.under(law)._replace(mixture=mixture)
        measures, _ = self._simulate(portfolio, key, None, progress, None)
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
        return self._simulate(self._under(law), key, plausible_laws, progress, mixture)

    def _simulate(
        self,
        portfolio: Portfolio,
        key: Array,
        plausible_laws: Iterable[JointLaw] | None,
        progress: bool | None,
        mixture: Mixture | None,
    ) -> tuple[dict[str, Measure], list[str]]:
        """Do the work of ``run`` with aimed draws, or with plain ones if at any point those cannot be aimed."""
        moments = portfolio.moments(with_fourth=self.request.mean)
        with suppress(CannotAimError):
            plan, aimed_portfolio = self.aimed(portfolio, moments, key)
            aimed_laws = None
            if plausible_laws is not None:
                aimed_laws, plausible_laws = itertools.tee(plausible_laws)
            return plan._tallied(aimed_portfolio, moments, key, aimed_laws, progress, mixture)
        return self.plain()._tallied(portfolio, moments, key, plausible_laws, progress, mixture)

    def _tallied(
        self,
        portfolio: Portfolio,
        moments: Moments,
        key: Array,
        plausible_laws: Iterable[JointLaw] | None,
        progress: bool | None,
        mixture: Mixture | None,
    ) -> tuple[dict[str, Measure], list[str]]:
        """Run the main tally and the replicates, whose numbers of draws are settled."""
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
                replicate = self._under(plausible_law)._replace(aim=portfolio.aim)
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


def _given_draws(name: str, draws: int | None) -> int:
    """Return a checked number of draws, or 0 for the default. A standard error needs two."""
    return 0 if draws is None else checked_size(name, draws, 2, RISK_DRAWS)


def with_notes(measures: Mapping[str, Measure], notes: Sequence[str]) -> dict[str, Measure]:
    """Return the measures, each with these notes ahead of its own."""
    return {name: replace(measure, notes=(*notes, *measure.notes)) for name, measure in measures.items()}
