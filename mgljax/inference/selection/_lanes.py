"""This module turns small copula problems into the lanes of ``solver/_lockstep.py``, one for each starting value."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ...likelihoods._copula import CopulaLikelihood
from ...solver._lockstep import Lane
from ...solver._problem import Rows, distinct_rows
from ._copula_data import CopulaProblem

# In a larger problem the kernel's time outweighs Python's time for a step, so stepping together gains nothing.
_MOST_PARAMETERS = 4
_MOST_ROWS = 1 << 16


def fits_in_lane(problem: CopulaProblem) -> bool:
    """Return whether the problem is small and has neither covariates nor fixed values, as a lane must."""
    if problem.rows.fixed:
        return False
    designs = problem.rows.designs
    has_covariates = any(design is not None for design in designs)
    return not has_covariates and 0 < len(designs) <= _MOST_PARAMETERS and 0 < len(problem.rows.weights) <= _MOST_ROWS


def cost_of_step(problem: CopulaProblem) -> int:
    """Return the relative cost of one row's Hessian. Costly problems start first, so that threads finish together."""
    return problem.likelihood.cost * len(problem.rows.designs) ** 2


class _SharedData:
    """This is a data set as lanes take it. What its families have in common is computed once."""

    def __init__(self, likelihood: CopulaLikelihood, rows: Rows) -> None:
        """Keep the rows that have weight. With intervals, which are costly, each repeated row is kept once."""
        columns = rows.data.T
        weights = rows.weights
        is_used = weights > 0
        if not is_used.all():
            columns = rows.data[is_used].T
            weights = weights[is_used]
        self._mean_weight = float(weights.mean(dtype=np.float64))
        if likelihood.intervals:
            representatives, kinds = distinct_rows(columns)
            columns = columns[:, representatives]
            weights = np.bincount(kinds, weights)
        self._columns = np.ascontiguousarray(columns)
        self._weights = weights / self._mean_weight
        self._mean_statistics: dict[bool, np.ndarray] = {}
        self._prepared: dict[Hashable, np.ndarray] = {}

    def mean_statistics(self, likelihood: CopulaLikelihood) -> np.ndarray:
        """Return the means that give the starting values. They depend only on whether the rotation reverses a pair."""
        if likelihood.is_reversed not in self._mean_statistics:
            totals = likelihood.statistics(self._columns) @ self._weights
            self._mean_statistics[likelihood.is_reversed] = totals / self._weights.sum()
        return self._mean_statistics[likelihood.is_reversed]

    def lane(self, likelihood: CopulaLikelihood, start: np.ndarray) -> Lane:
        """Return the lane that fits this likelihood from this start."""

        def sums(point: np.ndarray) -> np.ndarray:
            # The data are prepared in the first step, while the other threads wait for their kernels.
            preparation = likelihood.preparation
            if preparation not in self._prepared:
                self._prepared[preparation] = likelihood.prepared(self._columns)
            return likelihood.constant_sums(self._prepared[preparation], self._weights, point)

        return Lane(sums, len(self._weights), self._mean_weight, start, (likelihood.family.base, likelihood.intervals))


def lanes_of(
    problems: Sequence[CopulaProblem], starts: Mapping[int, np.ndarray | None]
) -> tuple[np.ndarray, list[Lane]]:
    """Return the position of each lane's problem, and the lanes, with costly families first.

    ``starts`` has an entry for the position of each problem that is to be fitted. A problem with a start there gets
    that one lane, and a problem with None gets a lane for each of its family's starting values.
    """
    data_by_array: dict[int, _SharedData] = {}
    shared_data: dict[int, _SharedData] = {}
    by_family: dict[Hashable, list[int]] = {}
    for position in starts:
        likelihood, rows = problems[position]
        if id(rows.data) not in data_by_array:
            data_by_array[id(rows.data)] = _SharedData(likelihood, rows)
        shared_data[position] = data_by_array[id(rows.data)]
        by_family.setdefault((likelihood.upright, likelihood.dim), []).append(position)

    positions: list[int] = []
    lanes: list[Lane] = []
    for members in sorted(by_family.values(), key=lambda members: -cost_of_step(problems[members[0]])):
        # One call gives the starting values of a family in all its rotations and on all data sets.
        means = [shared_data[position].mean_statistics(problems[position].likelihood) for position in members]
        usual_starts = problems[members[0]].likelihood.starts(np.column_stack(means)).transpose(2, 0, 1)
        for position, points in zip(members, usual_starts, strict=True):
            given_start = starts[position]
            for point in points if given_start is None else [given_start]:
                positions.append(position)
                lanes.append(shared_data[position].lane(problems[position].likelihood, point))
    return np.array(positions), lanes
