"""This module finds each row's leverage: the share of its residual that the fit takes up, for any row likelihood.

A predictor is taken as a weighted regression, as in a generalised linear model. Predictors that share their rows'
residuals, as a gamma law's shape and scale do, form a *block* and have one leverage. A hurdle has two blocks.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ._covariance import by_coefficient, derivatives_by_piece
from ._problem import Estimate, RowDerivatives, RowLikelihood, Rows, coefficient_slices
from ._qr import is_full_rank, weighted_triangle
from ._restriction import Restriction

# Above this leverage a row, or a direction within a cluster, has a coefficient of its own.
OWN_COEFFICIENT = 0.999
# A cluster whose leverages add up to less moves no standard error by 0.05%, and is taken to have none.
_LEAST_CLUSTER_LEVERAGE = 1e-3
# A curvature below this share of the median is that of a residual of 0, whose log would distort the trend.
_LEAST_CURVATURE_SHARE = 1e-8
# A direction of the covariates that holds less than this share of their length is spanned by no row that counts.
_LEAST_SINGULAR_SHARE = 1e-9

# It takes leverages, and the number of rows in the cluster of each, and gives a factor for each.
OfLeverage: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Step(NamedTuple):
    """This is one likelihood at its maximum: a whole fit, or a margin or a copula of a fit in several steps."""

    likelihood: RowLikelihood
    rows: Rows
    estimate: Estimate
    slopes: np.ndarray  # Its shape is (predictors, rows).
    curvatures: np.ndarray  # Of the same shape, it holds minus the second derivative in each predictor.
    is_coupled: np.ndarray  # It tells for each pair of predictors whether some row has a mixed derivative in them.
    is_copula: bool = False  # If so, its data are the residuals of any margins among the steps.

    @classmethod
    def at(cls, likelihood: RowLikelihood, rows: Rows, estimate: Estimate, is_copula: bool = False) -> "Step":
        """Evaluate the likelihood at its estimate. A row without weight gets derivatives of 0."""
        count = len(rows.designs)

        def pick(piece: slice, derivatives: RowDerivatives) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            is_used = rows.weights[piece] > 0
            diagonal = np.where(is_used, -np.einsum("jjr->jr", derivatives.curvatures), 0.0)
            is_coupled = np.any((derivatives.curvatures != 0) & is_used, axis=-1)
            return np.where(is_used, derivatives.slopes, 0.0), diagonal, is_coupled

        if not count:
            nothing = np.empty((0, len(rows.weights)))
            return cls(likelihood, rows, estimate, nothing, nothing, np.empty((0, 0), bool), is_copula)
        pieces = derivatives_by_piece(likelihood, estimate.coefficients, rows, 2, pick)
        slopes, curvatures, couplings = zip(*pieces, strict=True)
        return cls(
            likelihood,
            rows,
            estimate,
            np.concatenate(slopes, axis=1, dtype=np.float64),
            np.concatenate(curvatures, axis=1, dtype=np.float64),
            np.any(couplings, axis=0),
            is_copula,
        )

    def scores(self) -> np.ndarray:
        """Return the gradient of each row's log-likelihood, of shape (coefficients, rows)."""
        return by_coefficient(self.rows.designs, self.slopes)

    def without_fixed(self) -> "Step":
        """Return the step in its free coefficients alone, as a fixed one takes up nothing of any residual."""
        if not self.rows.fixed:
            return self
        restriction = Restriction.of(self.likelihood, self.rows)
        free = restriction.free_positions
        return self._replace(
            likelihood=restriction.likelihood,
            rows=restriction.rows,
            estimate=restriction.free_estimate(self.estimate),
            slopes=self.slopes[free],
            curvatures=self.curvatures[free],
            is_coupled=self.is_coupled[free][:, free],
        )

    def unmerged(self, row_kinds: np.ndarray, weights: np.ndarray) -> "Step":
        """Return the step on all the rows that its distinct ones stand for."""
        rows = self.rows.take(row_kinds)._replace(weights=weights)
        return self._replace(rows=rows, slopes=self.slopes[:, row_kinds], curvatures=self.curvatures[:, row_kinds])

    def coupled_groups(self) -> list[np.ndarray]:
        """Return the positions of the predictors in each group that mixed derivatives connect."""
        is_connected = self.is_coupled | np.eye(len(self.is_coupled), dtype=bool)
        for _ in range(len(is_connected).bit_length()):  # Each product doubles the length of the chains.
            is_connected = is_connected @ is_connected
        first_members = is_connected.argmax(axis=1) if len(is_connected) else np.empty(0, int)
        return [np.flatnonzero(first_members == first) for first in np.unique(first_members)]


def _curvature_trend(curvatures: np.ndarray, regressors: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Return the trend of the rows' curvatures in their predictors, which is log-linear, up to a factor.

    It stands in for the expected information, which it equals for Poisson, gamma and normal laws. A row's observed
    curvature will not do, as under a gamma law it grows with the value: large claims would pass for thin levels.
    """
    is_positive = curvatures > 0
    if not (regressors and is_positive.any()):
        return np.ones(len(curvatures))
    is_fitted = curvatures > _LEAST_CURVATURE_SHARE * np.median(curvatures[is_positive])
    logs = np.log(curvatures[is_fitted])
    centred = np.column_stack(regressors)
    centred = centred - np.average(centred, axis=0, weights=weights)
    lengths = np.abs(centred).max(axis=0)
    matrix = np.column_stack([np.ones(len(centred)), centred / np.where(lengths > 0, lengths, 1.0)])
    weighted = matrix[is_fitted].T * weights[is_fitted]
    coefficients = np.linalg.lstsq(weighted @ matrix[is_fitted], weighted @ logs, rcond=_LEAST_SINGULAR_SHARE)[0]
    return np.asarray(np.exp(np.clip(matrix @ coefficients, logs.min(), logs.max()) - logs.max()))


def _inverse_of(triangle: np.ndarray) -> np.ndarray:
    """Return a triangle's inverse, which is 0 along any direction that the triangle lacks."""
    if is_full_rank(triangle):
        return np.linalg.inv(triangle)
    lengths = np.linalg.norm(triangle, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return np.asarray(np.linalg.pinv(triangle / lengths, _LEAST_SINGULAR_SHARE) / lengths[:, None])


class _ClusterAxes(NamedTuple):
    """These are the eigenvalues and eigenvectors of the hat matrix within each of some clusters of one size."""

    members: np.ndarray  # Of shape (clusters, size), it holds the positions of their rows.
    axes: np.ndarray  # Its shape is (clusters, size, axes).
    leverages: np.ndarray  # Its shape is (clusters, axes).


class Regression:
    """This is one predictor as a weighted regression, whose hat matrix is Q Q'.

    Attributes:
        position: The predictor's position in its step.
        has_design: Whether it has covariates.
        information: Each row's expected curvature. It is 0 in a row that says nothing of the predictor.
        observed_share: Each row's observed curvature over that.
        residuals: Each row's slope over the root of its information, times the root of its weight.
        basis: Q, of shape (rows, coefficients).
        triangle: The T for which Q T is the design, times the roots of the rows' weights and information.
        row_leverages: The diagonal of the hat matrix, in which a row counts with its whole weight.
    """

    def __init__(self, step: Step, position: int, regressors: Sequence[np.ndarray], clusters: np.ndarray | None):
        """Describe a predictor of the step. ``regressors`` are those of its block that have covariates."""
        rows = step.rows
        part = coefficient_slices(rows.widths)[position]
        design = rows.designs[position]
        slopes = step.slopes[position]
        curvatures = step.curvatures[position]
        self.position = position
        self.has_design = design is not None
        self._clusters = clusters
        self._weights = np.asarray(rows.weights, np.float64)
        if design is None:
            design = np.ones((len(slopes), 1))
            regressors = ()

        # A zero says nothing of the size of claims, and a level without claims nothing of anything.
        is_informative = (slopes != 0) | (curvatures != 0)
        if step.estimate.undetermined.any():
            is_informative &= ~step.estimate.lost_directions().of_part(part).affect(design)
        weights = self._weights[is_informative]
        total_curvature = weights @ curvatures[is_informative]
        self.information = np.zeros(len(slopes))
        if total_curvature > 0:
            informative_regressors = [regressor[is_informative] for regressor in regressors]
            trend = _curvature_trend(curvatures[is_informative], informative_regressors, weights)
            self.information[is_informative] = trend * (total_curvature / (weights @ trend))
        divisor = np.where(self.information > 0, self.information, np.inf)
        self.observed_share = curvatures / divisor
        self.residuals = slopes * np.sqrt(self._weights / divisor)

        self.triangle = weighted_triangle(design, self._weights * self.information)
        if step.estimate.smoothing is not None:
            penalty_root = np.diag(np.sqrt(step.estimate.smoothing.penalty[part]))
            self.triangle = np.linalg.qr(np.vstack([self.triangle, penalty_root]), mode="r")
        self.basis = design @ _inverse_of(self.triangle)
        self.basis *= np.sqrt(self._weights * self.information)[:, None]
        self.row_leverages = np.minimum(np.einsum("rc,rc->r", self.basis, self.basis), 1.0)

    @cached_property
    def leverages(self) -> np.ndarray:
        """Return the leverage of each copy that a row's weight stands for, or 1 if they have their own coefficient."""
        of_one_copy = self.row_leverages / np.maximum(self._weights, 1.0)
        return np.where(self.row_leverages > OWN_COEFFICIENT, 1.0, of_one_copy)

    @cached_property
    def unit_leverages(self) -> np.ndarray:
        """Return for each row the leverage of the independent unit that it is in: itself, or its cluster."""
        if self._clusters is None:
            return self.leverages
        return np.bincount(self._clusters, self.row_leverages)[self._clusters]

    @cached_property
    def _cluster_axes(self) -> list[_ClusterAxes]:
        """Return the decomposition of each cluster that has leverage, with clusters of one size together."""
        assert self._clusters is not None
        chosen = np.flatnonzero((self.unit_leverages > _LEAST_CLUSTER_LEVERAGE) & (self._weights > 0))
        chosen = chosen[np.argsort(self._clusters[chosen], kind="stable")]
        size_of_row = np.bincount(self._clusters[chosen])[self._clusters[chosen]]
        decompositions = []
        for size in np.unique(size_of_row):
            members = chosen[size_of_row == size].reshape(-1, size)
            axes, singular_values, _ = np.linalg.svd(self.basis[members], full_matrices=False)
            decompositions.append(_ClusterAxes(members, axes, np.minimum(singular_values**2, 1.0)))
        return decompositions

    def times(self, function: OfLeverage, columns: np.ndarray) -> np.ndarray:
        """Multiply columns of shape (rows, any) by a function of each independent unit's part of the hat matrix."""
        if self._clusters is None:
            return np.asarray(function(self.leverages, np.ones(1))[:, None] * columns)
        without_leverage = function(np.zeros(1), np.ones(1))
        products = without_leverage * columns
        for members, axes, leverages in self._cluster_axes:
            sizes = np.maximum(self._weights[members], 1.0).sum(axis=1, keepdims=True)
            factors = function(leverages, sizes) - without_leverage
            products[members] += axes @ (factors[..., None] * (axes.transpose(0, 2, 1) @ columns[members]))
        return np.asarray(products)


class Block:
    """These are predictors of one step that share their rows' residuals.

    In each row or cluster they all take the leverage of the one that has most. A scale that is fitted beside many
    coefficients sees only the shrunken residuals, and a gamma law's two scores cancel only if they are scaled alike.

    Attributes:
        step: The step.
        first_coefficient: Where the step's coefficients start among those of the whole fit.
        members: The predictors.
        leader: The first of them that has the most leverage in all.
    """

    def __init__(self, step: Step, first_coefficient: int, members: list[Regression], earlier: Sequence[Regression]):
        """Join these predictors. ``earlier`` are those of other steps, whose residuals are this step's data."""
        self.step = step
        self.first_coefficient = first_coefficient
        self.members = members
        # Designs of equal width differ in their total only by rounding.
        self.leader = max(members, key=lambda member: round(member.row_leverages.sum(), 2))
        self._sources = [self.leader, *(member for member in members if member is not self.leader), *earlier]

    def coefficients_of(self, member: Regression) -> slice:
        """Return where a predictor's coefficients lie among those of the whole fit."""
        part = coefficient_slices(self.step.rows.widths)[member.position]
        return slice(self.first_coefficient + part.start, self.first_coefficient + part.stop)

    @cached_property
    def leverages(self) -> np.ndarray:
        """Return the leverage of each copy that a row stands for."""
        return np.asarray(np.max([source.leverages for source in self._sources], axis=0))

    @cached_property
    def observations(self) -> np.ndarray:
        """Return how many observations each row is for this block. One with a fractional weight is still one."""
        return np.asarray((self.leader.information > 0) * np.maximum(self.step.rows.weights, 1.0))

    @property
    def residual_df(self) -> float:
        """Return the number of observations, less what the fit takes up of them."""
        return float(self.observations @ (1.0 - self.leverages))

    @property
    def greatest_unit_leverage(self) -> float:
        """Return the most leverage that any row or cluster has."""
        return max(float(source.unit_leverages.max()) for source in self._sources)

    @cached_property
    def _source_of_row(self) -> np.ndarray:
        """Return for each row the predictor that has most leverage in its independent unit."""
        return np.asarray(np.argmax([source.unit_leverages for source in self._sources], axis=0))

    def times(self, function: OfLeverage, columns: np.ndarray) -> np.ndarray:
        """Multiply columns of shape (rows, any) by a function of each independent unit's leverage."""
        first, *later = np.flatnonzero(np.bincount(self._source_of_row))
        products = self._sources[first].times(function, columns)
        for index in later:
            is_chosen = self._source_of_row == index
            products[is_chosen] = self._sources[index].times(function, columns)[is_chosen]
        return products


def blocks_of(steps: Sequence[Step], clusters: np.ndarray | None) -> list[Block]:
    """Return the blocks of a fit whose coefficients are those of these steps, in turn."""
    groups = []
    first_coefficient = 0
    for step in steps:
        predictors = step.rows.predictors(step.estimate.coefficients)
        for positions in step.coupled_groups():
            regressors = [predictors[position] for position in positions if step.rows.designs[position] is not None]
            members = [Regression(step, position, regressors, clusters) for position in positions]
            groups.append((step, first_coefficient, members))
        first_coefficient += len(step.estimate.coefficients)
    of_margins = [member for step, _, members in groups if not step.is_copula for member in members]
    regressed = [member for member in of_margins if member.has_design]
    return [Block(step, first, members, regressed if step.is_copula else ()) for step, first, members in groups]
