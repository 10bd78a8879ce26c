"""This module gives the law of a fit's parameters given its data, from which risk methods draw other plausible ones.

It is the coefficients' normal law on the link scale, widened to Student's where a spread was estimated beside them.
For a normal regression it is exact: the variance is the residuals' sum of squares over a chi-squared variable, and
the coefficients are normal given that. Each draw is a fixed function of standard normal scores, from any source.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base._types import NewCovariates
from ..solver._small_sample import SmallSample
from ._reporting import FamilyAndDim, reported_params, reported_with_jacobians
from ._sample import Covariates, Fitted, designs_of, for_each_parameter, is_constant, row_lengths, term_slices

# The log of a spread is nearly linear in its normal score, so between these scores it is interpolated to about 1e-4.
_SCORES = np.linspace(-8.0, 8.0, 257)
# A bounded constant whose error on the link scale is larger is not known to within a factor of 50.
_LARGE_LINK_ERROR = 1.0


@lru_cache
def _log_spreads(df: float) -> np.ndarray:
    """Return the quantiles at ``_SCORES`` of the log of a true spread over its estimate, which has these df."""
    from scipy.special import gammainccinv, gammaincinv, ndtr

    tail = ndtr(-np.abs(_SCORES))
    half_chi_squared = np.where(_SCORES > 0, gammaincinv(0.5 * df, tail), gammainccinv(0.5 * df, tail))
    return np.asarray(0.5 * np.log(0.5 * df / half_chi_squared))


class _Spread(NamedTuple):
    """This is an estimated spread, by whose true size the errors of some coefficients are all multiplied."""

    is_member: np.ndarray  # It marks those coefficients.
    df: float
    axis: np.ndarray  # It is the unit vector of normal scores that moves the spread.


def _scores_of(shift: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the shortest normal scores that move the coefficients by their bias, which points along their spread."""
    errors = row_lengths(root)
    errors = np.where(errors > 0, errors, np.inf)
    return np.asarray(np.linalg.lstsq(root / errors[:, None], shift / errors)[0])


class ParameterLaw(NamedTuple):
    """This is the law of a fit's link-scale coefficients."""

    fitted: Fitted
    copula: FamilyAndDim | None  # what ``result_fields`` was told of the copula
    centre: np.ndarray
    root: np.ndarray  # Its shape is (coefficients, dimension).
    spreads: tuple[_Spread, ...]

    @classmethod
    def of(cls, fitted: Fitted, copula: FamilyAndDim | None, small_sample: SmallSample) -> "ParameterLaw":
        """Return the law that a fit's covariance gives, with this allowance for a small sample."""
        _, (jacobian,) = reported_with_jacobians(fitted.terms, fitted.coefficients[None], copula)
        root = np.linalg.solve(jacobian, fitted.cov_root) * small_sample.inflation[:, None]
        # The root is 0 along known flat directions. Constants that share one still vary across it.
        is_held = fitted.held_constants & (fitted.lost is None)
        root[is_held] = 0.0
        shift = np.where(is_held, 0.0, small_sample.shift)

        blocks = np.unique(small_sample.block[np.isfinite(small_sample.df)])
        axes_of_coefficients = root.shape[1]
        root = np.pad(root, ((0, 0), (0, len(blocks))))
        spreads = []
        for index, block in enumerate(blocks):
            is_member = small_sample.block == block
            axis = _scores_of(shift[is_member], root[is_member])
            if not axis.any():  # The spread is that of a sandwich, and no coefficient holds it.
                axis[axes_of_coefficients + index] = 1.0
            spreads.append(_Spread(is_member, float(small_sample.df[is_member][0]), axis / np.linalg.norm(axis)))
        return cls(fitted, copula, fitted.coefficients + shift, root, tuple(spreads))

    @property
    def dimension(self) -> int:
        """Return how many standard normal scores one draw takes."""
        return int(self.root.shape[1])

    def coefficients(self, scores: np.ndarray) -> np.ndarray:
        """Turn standard normal scores of shape (draws, dimension) into coefficients, with a row for each draw."""
        errors = scores @ self.root.T
        for is_member, df, axis in self.spreads:
            spread_scores = scores @ axis
            log_spreads = np.interp(spread_scores, _SCORES, _log_spreads(df))[:, None]
            move = self.root[is_member] @ axis
            given_spread = errors[:, is_member] - spread_scores[:, None] * move
            # The log of a spread has a variance of 1 / (2 df), so that root brings it to the scale of a normal score.
            errors[:, is_member] = given_spread * np.exp(log_spreads) + np.sqrt(2.0 * df) * log_spreads * move
        return np.asarray(self.centre + errors)

    def is_barely_known(self) -> np.ndarray:
        """Mark the bounded constants whose error is so large that a law on the link scale is a rough picture of it."""
        terms = self.fitted.terms
        is_bounded = np.repeat([term.link.lower > -np.inf for term in terms], [max(term.width, 1) for term in terms])
        return np.asarray(is_constant(terms) & is_bounded.astype(bool) & (row_lengths(self.root) > _LARGE_LINK_ERROR))


class _UnseenEffects(NamedTuple):
    """These are the random effects of one term's levels that the fit never saw, which are drawn like its parameters."""

    parameter: str
    score_of_row: np.ndarray  # It is the position of each row's level among the normal scores.
    spreads: np.ndarray  # It is the standard deviation of each row's effect, which is 0 for a level that was seen.


class PortfolioParameters:
    """These are the parameters of a portfolio's risks, as a function of standard normal scores.

    Attributes:
        dimension: How many scores one draw takes.
    """

    def __init__(
        self, law: ParameterLaw, X_new: NewCovariates | None, covariates: Covariates, row_of_risk: np.ndarray
    ) -> None:
        """Keep the rows' covariates, which have been read from ``X_new``, and find any levels that are new in them."""
        self._law = law
        self._covariates = covariates
        self._row_of_risk = row_of_risk
        self._unseen_effects = []
        self.dimension = law.dimension
        designs = designs_of(law.fitted.terms)
        for name, new_rows in for_each_parameter(X_new, designs).items():
            for levels, spreads in designs[name].unseen_effects(new_rows):
                self._unseen_effects.append(_UnseenEffects(name, self.dimension + np.maximum(levels, 0), spreads))
                self.dimension += int(levels.max()) + 1

    def values(self, scores: np.ndarray, with_copula: bool) -> list[np.ndarray]:
        """Return each parameter on its natural scale, for all risks under the first draw, then the second, and so on.

        Without ``with_copula``, a full matrix's correlations stay partial ones, which saves a program.
        """
        terms = self._law.fitted.terms
        matrices, offsets = self._covariates
        coefficients = self._law.coefficients(scores[:, : self._law.dimension])
        params = reported_params(terms, coefficients, self._law.copula if with_copula else None)
        values = []
        for term, part in zip(terms, term_slices(terms), strict=True):
            if term.design is None:
                values.append(np.repeat(params[:, part.start], len(self._row_of_risk)))
                continue
            etas = coefficients[:, part] @ matrices[term.name].T + offsets.get(term.name, 0.0)
            for parameter, score_of_row, spreads in self._unseen_effects:
                if parameter == term.name:
                    etas += scores[:, score_of_row] * spreads
            rows = self._row_of_risk if etas.shape[1] > 1 else np.zeros_like(self._row_of_risk)
            values.append(term.link.value(etas)[:, rows].ravel())
        return values
