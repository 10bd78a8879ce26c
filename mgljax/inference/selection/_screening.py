"""This module tells, without fitting them, whether the families with a ridge could win on a pair.

Tawn, asymmetric MGL-EV and MGB2 cost far more to fit than the rest, and the prior charges them more. They can pay that
only where the best simpler family plainly misfits. So the data are compared with its density on a grid, by score tests
for asymmetry and for any other smooth departure, and by a scan for a ridge. Each statistic is in units of
log-likelihood, and is about what a model that mended the departure would gain.
"""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...copulas._registry import Family
from ...solver._problem import Estimate
from ._copula_data import CopulaProblem
from ._prior import exact_log_density

# The tests look for what these families cannot do. Without them, a family with a ridge may win on any data.
_SYMMETRIC_FAMILIES = frozenset({"gumbel", "student_t", "bb1", "bb8"})

# The grid is even in normal scores, and its outer cells take the rest of the tails. Beyond a correlation of about 0.98
# it is too coarse, which looks like a misfit and so rules nothing out.
_CELLS = 48
_CELL_WIDTH = 0.16
# No cell has less mass than this, so that sums over rectangles survive the cancellation in a table of running sums.
_LEAST_MASS = 1e-10

# The tests use products of Legendre polynomials in the two columns, of these degrees.
_ASYMMETRIC_DEGREES = ((1, 2), (1, 3))
_SMOOTH_DEGREES = tuple((first, second) for first in range(1, 5) for second in range(1, 6 - first))[1:]
# They allow for errors in the margins up to this degree, and in the strength of the dependence.
_MARGINAL_DEGREE = 6
_NUISANCE_COUNT = 2 * _MARGINAL_DEGREE + 1
# Intervals can make polynomials collinear. A direction with less than this share of the largest variance is dropped.
_COLLINEAR = 1e-9
# Where intervals hide a polynomial, what is left of its score comes from rare rows and from the grid's rounding. So its
# information is raised by this share of what exact rows would give.
_LEAST_INFORMATION_SHARE = 0.01

# A ridge lies along a fixed ratio of the columns' logs. The scan tries bumps of these widths in the log of that ratio,
# one width apart, as far as this from the diagonal.
_BUMP_WIDTHS = (0.2, 0.5, 1.0)
_FARTHEST_BUMP = 2.5

# A family with a ridge must gain about 7 to win. These limits are low enough to let such gains through, and under the
# simpler family only a few samples in 100 pass any of them.
_ASYMMETRY_LIMIT = 5.3
_SMOOTH_LIMIT = 14.0
_RIDGE_LIMIT = 6.5
# The heavier tail is taken as known when the statistic that compares the two is so many standard errors from 0.
_CLEAR_TAIL = 2.0


def can_screen(problems: Sequence[CopulaProblem]) -> bool:
    """Return whether these candidates are for a pair, and include enough simpler families for the tests to be sound."""
    return {
        problem.likelihood.family.base for problem in problems if problem.likelihood.dim == 2
    } >= _SYMMETRIC_FAMILIES


class _Grid(NamedTuple):
    """This holds what depends on the grid alone. Its cells are listed row by row."""

    edges: np.ndarray  # These are the logits between one column's cells.
    middles: np.ndarray  # These are the logits of one column's cells.
    areas: np.ndarray
    polynomials: np.ndarray  # Its shape is (cells, polynomials): the nuisance ones, and then ``_SMOOTH_DEGREES``.


@cache
def _grid() -> _Grid:
    """Return the grid."""
    normal_cdf = np.vectorize(NormalDist().cdf)
    edges = normal_cdf(_CELL_WIDTH * (np.arange(1, _CELLS) - 0.5 * _CELLS))
    middles = normal_cdf(_CELL_WIDTH * (np.arange(_CELLS) + 0.5 - 0.5 * _CELLS))
    widths = np.diff(edges, prepend=0.0, append=1.0)
    legendre = np.polynomial.legendre.legvander(2.0 * middles - 1.0, _MARGINAL_DEGREE).T
    marginal = [pair for degree in range(1, _MARGINAL_DEGREE + 1) for pair in ((degree, 0), (0, degree))]
    degrees = [*marginal, (1, 1), *_SMOOTH_DEGREES]
    polynomials = np.column_stack([np.outer(legendre[first], legendre[second]).ravel() for first, second in degrees])
    return _Grid(
        edges=np.log(edges / (1.0 - edges)),
        middles=np.log(middles / (1.0 - middles)),
        areas=np.outer(widths, widths).ravel(),
        polynomials=polynomials,
    )


@cache
def _bumps(first_sign: float, second_sign: float) -> np.ndarray:
    """Return the shapes that a ridge would add to the log-density, with shape (cells, bumps), after these reflections.

    A ridge draws its rows from either side of it, and stands out most near the upper corner.
    """
    minus_logs = [np.logaddexp(0.0, -sign * _grid().middles) for sign in (first_sign, second_sign)]
    log_ratios = np.subtract.outer(*np.log(minus_logs)).ravel()
    heights = 1.0 / (1.0 + np.add.outer(*minus_logs).ravel())
    bumps = []
    for width in _BUMP_WIDTHS:
        last_step = int(_FARTHEST_BUMP / width)
        for step in range(-last_step, last_step + 1):
            squared_distances = (log_ratios / width - step) ** 2
            bumps.append(heights * (1.0 - 0.5 * squared_distances) * np.exp(-0.5 * squared_distances))
    return np.column_stack(bumps)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left.T @ right`` without BLAS, whose threads would go on spinning while the next kernels run."""
    return np.asarray(np.einsum("ij,ik->jk", left, right))


class _Rectangles(NamedTuple):
    """These are the distinct rectangles of cells in which the rows lie. An exact row lies in one cell."""

    starts: np.ndarray  # Its shape is (2, rectangles).
    stops: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, problem: CopulaProblem) -> "_Rectangles":
        """Return the rectangles of a problem's rows. An interval takes the cells whose middles it covers."""
        grid = _grid()
        lower = problem.rows.data[:, :2].T
        upper = problem.rows.data[:, 2:4].T if problem.likelihood.intervals else lower
        starts = np.searchsorted(grid.middles, lower)
        stops = np.searchsorted(grid.middles, upper)
        is_narrow = starts == stops
        starts = np.where(is_narrow, np.searchsorted(grid.edges, upper), starts)
        stops = np.where(is_narrow, starts + 1, stops)
        shape = (_CELLS + 1,) * 4
        codes, code_of_row = np.unique(np.ravel_multi_index((*starts, *stops), shape), return_inverse=True)
        limits = np.array(np.unravel_index(codes, shape))
        return cls(limits[:2], limits[2:], np.bincount(code_of_row, problem.rows.weights))

    def _corners(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """Return the four corners of the rectangles, each after its sign in a sum by inclusion and exclusion."""
        return [
            (1.0, self.stops[0], self.stops[1]),
            (-1.0, self.starts[0], self.stops[1]),
            (-1.0, self.stops[0], self.starts[1]),
            (1.0, self.starts[0], self.starts[1]),
        ]

    def sums(self, by_cell: np.ndarray) -> np.ndarray:
        """Return each rectangle's sums of values that have shape (cells, columns)."""
        running_sums = np.zeros((_CELLS + 1, _CELLS + 1, by_cell.shape[1]))
        running_sums[1:, 1:] = by_cell.reshape(_CELLS, _CELLS, -1).cumsum(axis=0).cumsum(axis=1)
        return np.sum([sign * running_sums[first, second] for sign, first, second in self._corners()], axis=0)

    def spread(self, by_rectangle: np.ndarray) -> np.ndarray:
        """Return, for each cell, the sum of the values of the rectangles that cover it."""
        steps = np.zeros((_CELLS + 1, _CELLS + 1))
        for sign, first, second in self._corners():
            np.add.at(steps, (first, second), sign * by_rectangle)
        return np.asarray(steps.cumsum(axis=0).cumsum(axis=1)[:-1, :-1].ravel())


def _cell_masses(problem: CopulaProblem, estimate: Estimate) -> np.ndarray:
    """Return the probability of each cell under a fit. A regression is taken at its median predictors."""
    grid = _grid()
    logits = np.array([np.repeat(grid.middles, _CELLS), np.tile(grid.middles, _CELLS)], problem.rows.data.dtype)
    predictors = [np.median(predictor, keepdims=True) for predictor in problem.rows.predictors(estimate.coefficients)]
    densities = np.exp(exact_log_density(problem.likelihood, predictors, logits))
    masses = np.fmax(densities * grid.areas, _LEAST_MASS)
    return np.asarray(masses / masses.sum())


def _contrast(first: int, second: int, signs: np.ndarray, swapped_sign: float) -> np.ndarray:
    """Return the coefficients of a product of polynomials, plus or minus the same with the columns swapped.

    The columns are first reflected by ``signs``, which changes the sign of a polynomial of odd degree.
    """
    coefficients = np.zeros(len(_SMOOTH_DEGREES))
    for degrees, sign in (((first, second), 1.0), ((second, first), swapped_sign)):
        coefficients[_SMOOTH_DEGREES.index(degrees)] = sign * np.prod(signs ** np.array(degrees))
    return coefficients


class Misfit:
    """This is how a pair's data depart from the best of the simpler families."""

    def __init__(self, problem: CopulaProblem, estimate: Estimate) -> None:
        """Compare the data of a problem with its fit. An interval is spread over its cells as the fit expects."""
        self._has_intervals = bool(problem.likelihood.intervals)
        self._masses = _cell_masses(problem, estimate)[:, None]
        self._rectangles = _Rectangles.of(problem)
        self._rectangle_masses = self._rectangles.sums(self._masses)
        weights = self._rectangles.weights
        self._expected = weights.sum() * self._masses
        self._observed = self._masses * self._rectangles.spread(weights / self._rectangle_masses[:, 0])[:, None]

        polynomials = _grid().polynomials
        self._nuisance_scores, self._nuisance_root = self._scores_and_root(polynomials[:, :_NUISANCE_COUNT])
        nuisance_information = _product(self._nuisance_root, self._nuisance_root)
        self._nuisance_covariance = np.linalg.pinv(nuisance_information, _COLLINEAR, hermitian=True)
        tested = polynomials[:, _NUISANCE_COUNT:]
        self._scores, root, explained = self._efficient_scores(tested)
        least_share = _LEAST_INFORMATION_SHARE if self._has_intervals else _COLLINEAR
        least_information = least_share * _product(self._expected, tested**2)[0]
        self._information = _product(root, root) - explained + np.diag(least_information)
        self._verdicts: dict[int, bool] = {}  # The families of one rotation share theirs.

    def _scores_and_root(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores for adding each of these shapes to the log-density, and a root of their information."""
        centred = shapes - _product(self._masses, shapes)
        scores = _product(self._observed, centred)[0]
        if not self._has_intervals:
            return scores, np.sqrt(self._expected) * centred
        # An interval tells less than a point, so the information comes from the rows' own scores.
        row_scores = self._rectangles.sums(self._masses * centred) / self._rectangle_masses
        return scores, np.sqrt(self._rectangles.weights)[:, None] * row_scores

    def _efficient_scores(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the scores net of the nuisance ones, a root of their gross information, and what that loses."""
        scores, root = self._scores_and_root(shapes)
        cross_information = _product(root, self._nuisance_root)
        regression = cross_information @ self._nuisance_covariance
        return scores - regression @ self._nuisance_scores, root, regression @ cross_information.T

    def _smooth_gain(self, contrasts: np.ndarray) -> float:
        """Return half of the score statistic for these combinations of the polynomials, one in each row."""
        scores = contrasts @ self._scores
        return 0.5 * float(scores @ np.linalg.solve(contrasts @ self._information @ contrasts.T, scores))

    def _ridge_gain(self, signs: np.ndarray) -> float:
        """Return half of the largest score statistic among the bumps that hold more rows than they should."""
        scores, root, explained = self._efficient_scores(_bumps(*signs))
        # The information of one more row is added, so that a single outlier is no ridge.
        informations = (root * root).sum(axis=0) - np.diag(explained) + 1.0
        return 0.5 * float(np.max(np.maximum(scores, 0.0) ** 2 / informations))

    def _has_opposite_tail(self, signs: np.ndarray) -> bool:
        """Return whether the data clearly depend more in the lower corner than in the upper, once reflected."""
        skewness = (_grid().polynomials[:, _NUISANCE_COUNT:] * _contrast(1, 2, signs, 1.0)).sum(axis=1)
        return bool(skewness @ self._observed < -_CLEAR_TAIL * np.sqrt(skewness**2 @ self._expected))

    def _has_room(self, signs: np.ndarray) -> bool:
        """Return whether any of the tests finds a departure that a family with these reflections might mend."""
        if self._has_opposite_tail(signs):
            return False
        asymmetries = np.array([_contrast(first, second, signs, -1.0) for first, second in _ASYMMETRIC_DEGREES])
        return (
            self._smooth_gain(asymmetries) > _ASYMMETRY_LIMIT
            or self._smooth_gain(np.eye(len(_SMOOTH_DEGREES))) > _SMOOTH_LIMIT
            or self._ridge_gain(signs) > _RIDGE_LIMIT
        )

    def leaves_room_for(self, family: Family) -> bool:
        """Return whether this family with a ridge, in its rotation, might gain enough to win."""
        if family.rotation not in self._verdicts:
            self._verdicts[family.rotation] = self._has_room(family.signs(2))
        return self._verdicts[family.rotation]
