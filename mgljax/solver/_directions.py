"""This module records the directions in coefficient space that the data do not determine, for results to consult.

When a factor's level has no claims, its own predictor runs to minus infinity. If that level is the baseline, every
coefficient of the factor moves with it, and yet every other level's predictor is well determined. So what is lost is
a direction, and whether an estimate is affected is a question about a combination of coefficients.

A flat direction is of one of two kinds. Along most, the likelihood still rises towards a limit, such as a rate of 0,
and that limit is the estimate. Along a *blank* one it does not change at all, as for the size of claims in a level that
has none, and there is no estimate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..base._checks import array_library, matrix_product, working_dtype

# The search stops a little short of the limit, which tilts a flat axis by about the tolerance of the search.
# A combination is lost if more than this share of its length lies along the flat axes.
_LEAST_SHARE_IN_DOUBLE = 1e-4
_LEAST_SHARE_IN_SINGLE = 3e-3
# A combination moves along one kind of flat axes if they hold more than this share of its length along all flat axes.
_LEAST_SHARE_OF_KIND = 1e-2


class LostDirections(NamedTuple):
    """This holds the axes of the information, as columns of link-scale coefficients, split into flat and curved.

    Each axis moves the predictors by a root mean square of 1. Lengths along them therefore do not depend on how the
    factors are coded, or on the units of the covariates.
    """

    flat: np.ndarray  # Its shape is (coefficients, flat axes).
    curved: np.ndarray  # Its shape is (coefficients, curved axes).
    is_blank: np.ndarray  # It has a flag for each flat axis.
    least_share: float  # A combination is lost if its flat length exceeds this share of its curved length.

    @classmethod
    def of_axes(cls, axes: np.ndarray, is_flat: np.ndarray) -> Self | None:
        """Split the axes of a fit, or return None if none of them is flat."""
        if not is_flat.any():
            return None
        least_share = _LEAST_SHARE_IN_DOUBLE if working_dtype() == np.float64 else _LEAST_SHARE_IN_SINGLE
        return cls(axes[:, is_flat], axes[:, ~is_flat], np.zeros(is_flat.sum(), bool), least_share)

    @classmethod
    def of_coefficients(cls, undetermined: np.ndarray) -> Self:
        """Take each of these coefficients as lost by itself, which is the safe reading where no axes are known."""
        flat = np.eye(len(undetermined))[:, undetermined]
        return cls(flat, np.zeros((len(flat), 0)), np.zeros(flat.shape[1], bool), 0.0)

    @classmethod
    def side_by_side(cls, parts: Sequence[Self]) -> Self:
        """Join the directions of separate fits, whose coefficients follow one another."""
        from scipy.linalg import block_diag

        return cls(
            block_diag(*(part.flat for part in parts)),
            block_diag(*(part.curved for part in parts)),
            np.concatenate([part.is_blank for part in parts]),
            max(part.least_share for part in parts),
        )

    def of_part(self, coefficients: slice) -> Self:
        """Return the directions as some of the coefficients see them."""
        return self._replace(flat=self.flat[coefficients], curved=self.curved[coefficients])

    def with_blank(self, mixtures: np.ndarray) -> Self:
        """Turn the flat axes so that the first ones span these mixtures of them, and mark those as blank."""
        rotation = np.linalg.qr(mixtures, mode="complete")[0]
        return self._replace(flat=self.flat @ rotation, is_blank=np.arange(len(rotation)) < mixtures.shape[1])

    def affect(self, combinations: np.ndarray) -> np.ndarray:
        """Tell for each row whether that combination of the coefficients moves along a flat axis."""
        norm = array_library(combinations).linalg.norm
        along_flat = norm(matrix_product(combinations, self.flat), axis=-1)
        along_curved = norm(matrix_product(combinations, self.curved), axis=-1)
        is_affected: np.ndarray = along_flat > self.least_share * along_curved
        return is_affected

    def leave_blank(self, combinations: np.ndarray) -> np.ndarray:
        """Tell for each row whether that combination has no estimate, not even a limit."""
        return self._affect_along(combinations, self.is_blank)

    def lead_to_limit(self, combinations: np.ndarray) -> np.ndarray:
        """Tell for each row whether that combination moves along a flat axis that is not blank."""
        return self._affect_along(combinations, ~self.is_blank)

    def _affect_along(self, combinations: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
        """Tell for each row whether that combination moves along the chosen flat axes."""
        norm = array_library(combinations).linalg.norm
        moves = matrix_product(combinations, self.flat)
        is_of_kind: np.ndarray = norm(moves[..., is_chosen], axis=-1) > _LEAST_SHARE_OF_KIND * norm(moves, axis=-1)
        return self.affect(combinations) & is_of_kind


# This is one of the methods ``affect``, ``leave_blank`` and ``lead_to_limit``.
RowTest = Callable[[LostDirections, np.ndarray], np.ndarray]


def unmoved_axes(moves: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the vectors that a matrix with entries of size 1 or less sends to nearly 0."""
    squared_lengths, axes = np.linalg.eigh(moves.T @ moves)
    return np.asarray(axes[:, squared_lengths < _LEAST_SHARE_IN_SINGLE**2])
