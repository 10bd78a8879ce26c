"""This module mends the sandwich where rows have leverage, as in a reserve triangle or a thin rating level.

A fit shrinks a row's squared residual by 1 - h, for its leverage h, so that is divided out. But a variance that rests
on a few residuals is erratic, and a row with its own coefficient has none. So a row's own residual gets a credibility
Z, and the share 1 - Z of its variance comes from the model: from its information, times the dispersion of all rows.

All of it is in the coordinates of the predictors' ``Regression.basis``, where collinear covariates cost no digits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._leverage import OWN_COEFFICIENT, Block, OfLeverage, Regression

# A row that shares its coefficient with this many others is fully credible. Below it, the square-root rule keeps every
# variance as steady as one with so many degrees of freedom, at which a normal 95% interval still covers 94%.
_FULL_CREDIBILITY = 30.0
# With fewer residual degrees of freedom than this there is no dispersion to measure, and the model's own is taken.
_LEAST_RESIDUAL_DF = 0.5


def _credibility(leverages: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return Z. The model takes a cluster's rows as independent, so the larger that is, the less the model is used."""
    with np.errstate(divide="ignore"):
        fellow_rows = (1.0 - leverages) / leverages
    standard = np.maximum(_FULL_CREDIBILITY / sizes, 1.0)
    # The last bound keeps Z / (1 - h) finite, for a score that does not vanish with the residual.
    return np.asarray(np.minimum(np.minimum(np.sqrt(fellow_rows / standard), 1.0), fellow_rows))


def _residual_factor(leverages: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the root of Z / (1 - h), by which a residual is multiplied."""
    leverages = np.minimum(leverages, OWN_COEFFICIENT)
    return np.asarray(np.sqrt(_credibility(leverages, sizes) / (1.0 - leverages)))


class Rule(NamedTuple):
    """This says by what a residual is multiplied, if at all, and by what the model's standard deviation is."""

    residual_factor: OfLeverage | None
    model_factor: OfLeverage


ADJUSTED = Rule(_residual_factor, lambda leverages, sizes: np.sqrt(1.0 - _credibility(leverages, sizes)))
# This is the textbook's sandwich, with the model's variance only where that one has none.
TEXTBOOK = Rule(None, lambda leverages, _: 1.0 * (leverages > OWN_COEFFICIENT))


def _members(blocks: Sequence[Block]) -> list[tuple[Block, Regression]]:
    """Return every predictor with its block."""
    return [(block, member) for block in blocks for member in block.members]


def _design_effect(block: Block, clusters: np.ndarray, dispersion: float) -> float:
    """Return how many times more the clusters' sums of residuals vary than those of independent rows, or 1."""
    leader = block.leader
    roots = np.sqrt(block.step.rows.weights * (leader.information > 0))
    sizes = np.bincount(clusters, roots * roots)
    sizes = np.where(sizes > 0, sizes, np.inf)
    left_by_fit = leader.times(lambda leverages, _: 1.0 - leverages, roots[:, None])[:, 0]
    residual_df = np.sum(np.bincount(clusters, roots * left_by_fit) / sizes)
    if residual_df < _LEAST_RESIDUAL_DF or not dispersion > 0:
        return 1.0
    sum_of_squares = np.sum(np.bincount(clusters, roots * leader.residuals) ** 2 / sizes)
    return max(float(sum_of_squares / residual_df / dispersion), 1.0)


def _dispersion(blocks: Sequence[Block], clusters: np.ndarray | None) -> np.ndarray:
    """Return the covariance of the predictors' standardised residuals, whose diagonal is 1 if the model is right.

    It extends Pearson's estimate to several predictors, so it also holds the dependence between margins.
    """
    members = _members(blocks)
    scaled_residuals = np.zeros((len(members), len(blocks[0].leverages)))
    is_unmeasured = np.ones(len(members), bool)
    for index, (block, member) in enumerate(members):
        weights = block.step.rows.weights * (member.information > 0)
        left_by_fit = 1.0 - block.leverages
        observed_sum = weights @ member.observed_share
        if np.maximum(weights, weights > 0) @ left_by_fit > _LEAST_RESIDUAL_DF and observed_sum > 0:
            expected_sum = observed_sum * np.average(left_by_fit, weights=weights)
            scaled_residuals[index] = member.residuals / np.sqrt(expected_sum)
            is_unmeasured[index] = False
    dispersion = scaled_residuals @ scaled_residuals.T + np.diag(is_unmeasured)
    if clusters is None:
        return np.asarray(dispersion)
    variances = {member: variance for (_, member), variance in zip(members, np.diagonal(dispersion), strict=True)}
    effects = {block: _design_effect(block, clusters, variances[block.leader]) for block in blocks}
    factors = np.sqrt([effects[block] for block, _ in members])
    return np.asarray(dispersion * np.outer(factors, factors))


def _calibrated_basis(member: Regression) -> np.ndarray:
    """Return the basis with each row's information brought to the observed level of the rows that share its fit.

    Those are weighted by the squares of the hat matrix. A row with its own coefficient so gets its own curvature.
    """
    basis = member.basis
    observed = np.einsum("rc,rc->r", basis @ ((basis.T * member.observed_share) @ basis), basis)
    expected = np.einsum("rc,rc->r", basis @ (basis.T @ basis), basis)
    return np.asarray(basis * np.sqrt(np.maximum(observed, 0.0) / np.where(expected > 0, expected, np.inf))[:, None])


def _shortfall_root(block: Block, root: np.ndarray) -> np.ndarray:
    """Return the columns of ``Adjustment.shortfall_root`` for one block's constants."""
    estimate = block.step.estimate
    first = block.first_coefficient
    constants = [member for member in block.members if not member.has_design]
    spreads = [member for member in constants if member is not block.leader or block.step.is_copula]
    positions = np.array([block.coefficients_of(member).start - first for member in spreads], int)
    positions = positions[~estimate.undetermined[positions]]
    if not len(positions) or block.residual_df < _LEAST_RESIDUAL_DF:
        return np.empty((len(root), 0))
    model_root = estimate.cov_root * np.sqrt(block.observations.sum() / block.residual_df)
    # Along these axes the model gives the constants a unit variance, and the rest follow their optimum.
    axes, triangle = np.linalg.qr(model_root[positions].T)
    relative_root = np.linalg.lstsq(triangle.T, root[first + positions])[0]
    variances, directions = np.linalg.eigh(relative_root @ relative_root.T)
    model_share = np.average(1.0 - _credibility(block.leverages, np.ones(1)), weights=block.observations)
    shortfalls = model_share * np.maximum(1.0 - variances, 0.0)
    columns = np.zeros((len(root), len(positions)))
    columns[first : first + len(model_root)] = model_root @ axes @ directions * np.sqrt(shortfalls)
    return columns


class Adjustment:
    """This is what a rule changes in the sandwich of a fit."""

    def __init__(self, blocks: Sequence[Block], size: int, clusters: np.ndarray | None, rule: Rule) -> None:
        """Keep the blocks of a fit with so many coefficients. Without blocks, nothing is changed."""
        self._blocks = blocks
        self._clusters = clusters
        self._rule = rule
        self._size = size
        self._coordinates = size if blocks else 0

    def unit_scores(self) -> np.ndarray:
        """Return a column for each coordinate of the bases, with the scores that it stands for."""
        scores = np.zeros((self._size, self._coordinates))
        for block, member in _members(self._blocks):
            part = block.coefficients_of(member)
            scores[part, part] = member.triangle.T
        return scores

    def add_to_influences(self, influences: np.ndarray, unit_influences: np.ndarray) -> None:
        """Scale the rows' own residuals within their influences, in place, given those of ``unit_scores``."""
        if self._rule.residual_factor is None:
            return
        for block in self._blocks:
            weights = block.step.rows.weights
            residuals = np.column_stack([member.residuals for member in block.members])
            changes = block.times(self._rule.residual_factor, residuals) - residuals
            # An influence is that of one copy of a row, whereas the basis and the residuals each hold a weight's root.
            changes /= np.where(weights > 0, weights, np.inf)[:, None]
            for member, change in zip(block.members, changes.T, strict=True):
                moves = unit_influences[:, block.coefficients_of(member)]
                moved = np.flatnonzero(moves.any(axis=1))
                influences[moved] += moves[moved] @ (member.basis.T * change)

    def _needs_model(self, block: Block) -> bool:
        """Tell whether any row or cluster of the block takes a share of its variance from the model."""
        sizes = np.ones(1)  # This gives the least credibility, and a cluster's total is more than any of its leverages.
        greatest = np.minimum([block.greatest_unit_leverage], 1.0)
        return bool(self._rule.model_factor(greatest, sizes).any())

    def model_root(self) -> np.ndarray:
        """Return a root of the variance that the model supplies, as columns of the bases' coordinates."""
        shares: dict[Regression, tuple[np.ndarray, np.ndarray]] = {}
        for block in filter(self._needs_model, self._blocks):
            for member in block.members:
                share = block.times(self._rule.model_factor, _calibrated_basis(member))
                rows = np.flatnonzero(share.any(axis=1))
                shares[member] = (rows, share[rows])
        every_row = np.unique(np.concatenate([np.empty(0, int), *(rows for rows, _ in shares.values())]))
        if not len(every_row):
            return np.empty((self._coordinates, 0))
        columns = np.zeros((len(every_row), self._size))
        predictor_of_coefficient = np.zeros(self._size, int)
        for index, (block, member) in enumerate(_members(self._blocks)):
            part = block.coefficients_of(member)
            predictor_of_coefficient[part] = index
            if member in shares:
                rows, share = shares[member]
                columns[np.searchsorted(every_row, rows), part] = share
        dispersion = _dispersion(self._blocks, self._clusters)
        variance = dispersion[np.ix_(predictor_of_coefficient, predictor_of_coefficient)] * (columns.T @ columns)
        eigenvalues, eigenvectors = np.linalg.eigh(variance)
        return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0)))

    def shortfall_root(self, root: np.ndarray) -> np.ndarray:
        """Return columns to add to the sandwich's root, where a spread or a dependence has less than its due.

        The sandwich of such a constant rests on fourth moments, which few residuals mostly understate. So the share of
        it that is the model's to supply is held to the inverse information, on the residual degrees of freedom.
        """
        columns = [np.empty((self._size, 0))]
        if self._rule.residual_factor is not None:
            columns += [_shortfall_root(block, root) for block in filter(self._needs_model, self._blocks)]
        return np.hstack(columns)
