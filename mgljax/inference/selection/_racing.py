"""This module fits the candidate families of one data set, or of many, side by side.

Small problems take their Newton steps together. When only the winner is wanted, a family that plainly cannot win is
given up early, which is known as racing. Problems with covariates or many rows are solved one by one, on threads.
Costly families come last, and only where the cheaper ones show that they might win.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, permutations
from typing import NamedTuple

import numpy as np

from ...base._types import Criterion
from ...copulas._registry import Family
from ...runtime._programs import compile_in_parallel
from ...runtime._threads import in_threads
from ...solver._lockstep import solve_together
from ...solver._problem import Estimate
from ._copula_data import CopulaProblem
from ._criteria import is_usable, price_of_parameter, score
from ._early_stopping import SHARE_OF_BEST_SCORE, EarlyStopping, Standings
from ._lanes import cost_of_step, fits_in_lane, lanes_of
from ._multistart import better_estimate, solve_multistart
from ._prior import LARGEST_CREDIT, FamilyPrior, has_prior, price_of_search
from ._screening import Misfit, can_screen
from ._spikes import is_spike, may_spike

# This is told how many more fits have finished, as a progress bar is.
Advance = Callable[[int], object]

# Data sets are taken in groups whose problems have about so many rows in all, which bounds the memory.
_ROWS_AT_ONCE = 1 << 21
# A costly family has a cheap one of nearly the same shape as its guide. It is fitted only if the guide's score comes
# this close to the best, in log-likelihood.
_MARGIN_OF_GUIDE = 1.5


class SelectedFamily(NamedTuple):
    """This is the family that won a selection, with its estimate."""

    family: Family
    estimate: Estimate
    surcharge: float  # The prior adds this to the price of the parameters. It is 0 under a named criterion.


class _Leader(NamedTuple):
    """This is the best fit to a data set so far. By default there is none."""

    score: float = -math.inf
    position: int = 0
    selected: SelectedFamily | None = None


def _start_pairs(positions: np.ndarray) -> np.ndarray:
    """Return each ordered pair of lanes that are starts of the same problem, with shape (2, pairs)."""
    lanes_by_problem = (lanes for _, lanes in groupby(range(len(positions)), positions.tolist().__getitem__))
    pairs = [pair for lanes in lanes_by_problem for pair in permutations(lanes, 2)]
    return np.array(pairs, int).reshape(-1, 2).T


class _Race:
    """This holds the problems of several data sets in one list, and the best estimate of each problem so far."""

    def __init__(
        self, candidates: Sequence[Sequence[CopulaProblem]], criterion: Criterion | None, advance: Advance
    ) -> None:
        """Take each data set's problems. Without a criterion, every one of them is fitted to the end."""
        self._problems = [problem for problems in candidates for problem in problems]
        self._counts = [len(problems) for problems in candidates]
        self._first_positions = np.cumsum([0, *self._counts]).tolist()
        self._data_sets = np.repeat(np.arange(len(candidates)), self._counts)
        self._wants_only_winner = criterion is not None
        self._advance = advance
        self.estimates: list[Estimate | None] = [None] * len(self._problems)
        prices = [
            price_of_parameter(criterion or "aic", problems[0].rows.weights) if problems else 0.0
            for problems in candidates
        ]
        self._prices = np.array(prices)[self._data_sets]
        is_prone = np.array([may_spike(problem.likelihood) for problem in self._problems], bool)
        # A spike is rejected only if some other family can win in its place.
        has_alternative = np.bincount(self._data_sets, ~is_prone)[self._data_sets] > 0
        self._rejects_spike = is_prone & has_alternative
        self._priors: dict[int, FamilyPrior] = {}
        self._least_surcharges = np.zeros(len(self._problems))
        self._is_screened = np.zeros(len(self._problems), bool)
        if criterion is not None and has_prior(criterion):
            self._priors = {number: FamilyPrior(problems[0]) for number, problems in enumerate(candidates) if problems}
            search_prices = [price_of_search(likelihood.family, likelihood.dim) for likelihood, _ in self._problems]
            self._least_surcharges = np.array(search_prices) - LARGEST_CREDIT
            # The screen's limits are for a family that pays for all of its parameters.
            is_free = np.array([not problem.rows.fixed for problem in self._problems], bool)
            self._is_screened = is_prone & is_free & np.array(list(map(can_screen, candidates)))[self._data_sets]

    def _keep(self, position: int, estimate: Estimate | None) -> None:
        """Record an estimate, unless it is a rejected spike or the problem already has a better one."""
        problem = self._problems[position]
        if estimate is None or (self._rejects_spike[position] and is_spike(problem, estimate)):
            return
        earlier = self.estimates[position]
        self.estimates[position] = estimate if earlier is None else better_estimate(problem, earlier, estimate)

    def _highest_score(self, position: int) -> float:
        """Return the most that a problem's estimate can score, whatever the prior makes of it."""
        return float(score(self.estimates[position], self._prices[position]) - self._least_surcharges[position])

    def _leader(self, data_set: int) -> _Leader:
        """Return a data set's best fit so far, or the first of a tie. Only those that may lead are put to the prior."""
        positions = range(self._first_positions[data_set], self._first_positions[data_set + 1])
        leader = _Leader()
        for position in sorted(positions, key=lambda position: -self._highest_score(position)):
            estimate = self.estimates[position]
            if not is_usable(estimate) or self._highest_score(position) < leader.score:
                break
            problem = self._problems[position]
            surcharge = self._priors[data_set].surcharge(problem, estimate) if self._priors else 0.0
            net_score = score(estimate, self._prices[position]) - surcharge
            if (net_score, -position) > (leader.score, -leader.position):
                leader = _Leader(net_score, position, SelectedFamily(problem.likelihood.family, estimate, surcharge))
        return leader

    def _best_scores(self) -> np.ndarray:
        """Return the best score so far on each data set."""
        return np.array([self._leader(data_set).score for data_set in range(len(self._counts))])

    def _standings(self, positions: np.ndarray) -> Standings:
        """Return what early stopping needs to compare the lanes of the problems at these positions."""
        parameter_counts = [len(self._problems[position].rows.designs) for position in positions]
        charges = self._prices[positions] * parameter_counts + self._least_surcharges[positions]
        data_sets = self._data_sets[positions]

        def further_charge(lane: int, point: np.ndarray) -> float:
            likelihood = self._problems[positions[lane]].likelihood
            predictors = list(point[: parameter_counts[lane], None].copy())
            return self._priors[data_sets[lane]].charge_at(likelihood, predictors) + LARGEST_CREDIT

        return Standings(data_sets, charges, self._best_scores(), further_charge if self._priors else None)

    def _solve_singly(self, positions: Iterable[int], advance: Advance | None = None) -> None:
        """Solve these problems one by one, on threads."""
        costly_first = sorted(positions, key=lambda position: -cost_of_step(self._problems[position]))
        estimates = in_threads(lambda position: solve_multistart(*self._problems[position]), costly_first)
        for position, estimate in zip(costly_first, estimates, strict=True):
            self._keep(position, estimate)
            if advance is not None:
                advance(1)

    def _solve_together(self, starts: Mapping[int, np.ndarray | None]) -> None:
        """Solve the problems at these positions in lanes, from a given start or else from their usual ones."""
        if not starts:
            return
        positions, lanes = lanes_of(self._problems, starts)
        standings = self._standings(positions) if self._wants_only_winner else None
        spike_prone = {
            lane: self._problems[position] for lane, position in enumerate(positions) if self._rejects_spike[position]
        }
        estimates = solve_together(lanes, EarlyStopping(_start_pairs(positions), standings, spike_prone))
        for position, estimate in zip(positions, estimates, strict=True):
            self._keep(position, estimate)
        # The solver of single problems has remedies for a failure that lanes lack.
        finished = [position for position in starts if self.estimates[position] is not None]
        self._solve_singly(position for position in finished if not is_usable(self.estimates[position]))

    def _guides(self, positions: Sequence[int]) -> dict[int, tuple[int, Callable[[np.ndarray], np.ndarray]]]:
        """Return, for each problem whose guide is a candidate too, that guide's position and its map to a start."""
        # With fixed values, the two are no longer of nearly the same shape.
        positions = [position for position in positions if not self._problems[position].rows.fixed]
        position_of = {
            (self._data_sets[position], self._problems[position].likelihood.family): position for position in positions
        }
        guides = {}
        for position in positions:
            guide = self._problems[position].likelihood.family.guide()
            if guide is None:
                continue
            guide_family, to_start = guide
            guide_position = position_of.get((self._data_sets[position], guide_family))
            if guide_position is not None:
                guides[position] = (guide_position, to_start)
        return guides

    def _guided_starts(
        self, guides: Mapping[int, tuple[int, Callable[[np.ndarray], np.ndarray]]]
    ) -> dict[int, np.ndarray | None]:
        """Return a start for each guided problem that is still worth fitting, once the guides have been fitted."""
        best_scores = self._best_scores()[self._data_sets]
        starts: dict[int, np.ndarray | None] = {}
        for position, (guide_position, to_start) in guides.items():
            guide_estimate = self.estimates[guide_position]
            margin = _MARGIN_OF_GUIDE + SHARE_OF_BEST_SCORE * max(best_scores[position], 0.0)
            may_win = self._highest_score(guide_position) + margin > best_scores[position]
            if may_win or not self._wants_only_winner:
                starts[position] = to_start(guide_estimate.coefficients) if is_usable(guide_estimate) else None
        return starts

    def _solve(self, starts: Mapping[int, np.ndarray | None]) -> None:
        """Solve the problems at these positions: the large ones singly, and the rest in lanes from these starts."""
        _compile_kernels(self._problems[position] for position in starts)
        small = {position: start for position, start in starts.items() if self._is_small(position)}
        self._solve_singly((position for position in starts if position not in small), self._advance)
        self._solve_together(small)
        self._advance(len(small))

    def _solve_guides_first(self, positions: Sequence[int]) -> None:
        """Solve these problems, except for those whose guide shows that they cannot win."""
        # Under the prior a large problem has its guide too, though it keeps its own starts.
        guides = self._guides([position for position in positions if self._priors or self._is_small(position)])
        self._solve({position: None for position in positions if position not in guides})
        if guides:
            guided_starts = self._guided_starts(guides)
            self._solve(guided_starts)
            self._advance(len(guides) - len(guided_starts))

    def _is_small(self, position: int) -> bool:
        """Return whether the problem at this position is solved in lanes."""
        return fits_in_lane(self._problems[position])

    def _passing_screen(self, positions: Sequence[int]) -> Iterator[int]:
        """Yield those of these problems for which the best family so far leaves room."""
        for data_set, members in groupby(positions, self._data_sets.__getitem__):
            _, leading_position, leader = self._leader(data_set)
            misfit = None if leader is None else Misfit(self._problems[leading_position], leader.estimate)
            for position in members:
                if misfit is None or misfit.leaves_room_for(self._problems[position].likelihood.family):
                    yield position

    def run(self) -> None:
        """Fit the problems."""
        screened = np.flatnonzero(self._is_screened).tolist()
        self._solve_guides_first(np.flatnonzero(~self._is_screened).tolist())
        if screened:
            passing = list(self._passing_screen(screened))
            self._advance(len(screened) - len(passing))
            self._solve_guides_first(passing)

    def winners(self) -> list[SelectedFamily | None]:
        """Return each data set's best family."""
        return [self._leader(data_set).selected for data_set in range(len(self._counts))]


def _compile_kernels(problems: Iterable[CopulaProblem]) -> None:
    """Compile the kernels of all problems on several threads, costly ones first."""
    by_kernel = {}
    for problem in sorted(problems, key=lambda problem: -cost_of_step(problem)):
        likelihood, rows = problem
        # With intervals, the kernels that a family needs depend on the kinds of row in the data.
        by_kernel[likelihood.upright, likelihood.regressed, likelihood.intervals and id(rows.data)] = problem
    compile_in_parallel([task for likelihood, rows in by_kernel.values() for task in likelihood.programs(rows.data.T)])


def _finished_races(
    candidates: Sequence[Sequence[CopulaProblem]], criterion: Criterion | None, advance: Advance | None
) -> Iterator[_Race]:
    """Fit the data sets in groups, and yield each group's race."""
    group: list[Sequence[CopulaProblem]] = []
    rows_in_group = 0
    for number, problems in enumerate(candidates, 1):
        group.append(problems)
        rows_in_group += sum(len(problem.rows.weights) for problem in problems)
        if rows_in_group >= _ROWS_AT_ONCE or number == len(candidates):
            race = _Race(group, criterion, advance or (lambda count: None))
            race.run()
            yield race
            group = []
            rows_in_group = 0


def fit_candidates(problems: Sequence[CopulaProblem], advance: Advance | None = None) -> list[Estimate | None]:
    """Fit every candidate family of one data set to the end. One that ends in a spike has None.

    ``advance`` is told how many more problems have finished.
    """
    (race,) = _finished_races([problems], None, advance)
    return race.estimates


def select_candidates(
    candidates: Sequence[Sequence[CopulaProblem]], criterion: Criterion, advance: Advance | None = None
) -> list[SelectedFamily | None]:
    """Find the best family of each data set, giving up those that cannot win.

    Args:
        candidates: For each data set, the problem of each family.
        criterion: What the families are ranked by.
        advance: It is told how many more problems have finished.

    Returns:
        Each data set's winner, or None where no family has a usable estimate.
    """
    return [winner for race in _finished_races(candidates, criterion, advance) for winner in race.winners()]
