"""This module writes VaR and TVaR as weighted sums of the draws, so that their derivatives are sums of the draws' own.

TVaR is the mean of the draws beyond the VaR. A VaR is one draw, whose derivative would be as noisy as that draw's, so
here it is a kernel average of the quantiles at nearby levels. Errors come from the jackknife that leaves out each of
the independent groups of draws in turn.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ._groups import WeightedDraws
from ._results import Figure

# The kernel reaches this far on the logit scale of the level: for 99.5%, from 99.18% to 99.70%. Being of the fourth
# order, it is biased by less than 1e-4 on a Pareto tail of index 1.
_HALF_WIDTH = 0.5


def _kernel_cdf(x: np.ndarray) -> np.ndarray:
    """Return the integral up to x of Epanechnikov's kernel of the fourth order, (15 / 32) (3 - 10 x^2 + 7 x^4)."""
    x = np.clip(x, -1.0, 1.0)
    return np.asarray(0.5 + x * (45.0 - 50.0 * x**2 + 21.0 * x**4) / 32.0)


def _logit(p: np.ndarray) -> np.ndarray:
    """Return the logit of probabilities that rounding may have taken beyond 1."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(p) - np.log1p(-np.minimum(p, 1.0)))


def _shares(ordered: np.ndarray, weights: np.ndarray, level: float, stays_on_atom: bool) -> np.ndarray:
    """Return each draw's share in the VaR and in the TVaR, for draws in falling order. Those beyond have none."""
    tail = 1.0 - level
    chances = np.concatenate([[0.0], np.cumsum(weights)]) / weights.sum()
    distances = _logit(chances) - math.log(tail / level)
    distances = distances[: np.searchsorted(distances, _HALF_WIDTH) + 1]
    in_tvar = np.diff(np.minimum(chances[: len(distances)], tail)) / tail
    in_var = np.diff(_kernel_cdf(distances / _HALF_WIDTH))
    is_tied = ordered[: len(in_var)] == ordered[np.searchsorted(distances, 0.0) - 1]
    if stays_on_atom and np.count_nonzero(is_tied) > 1:
        tied_weights = is_tied * weights[: len(in_var)]
        in_var = tied_weights / tied_weights.sum()
    return np.stack([in_var, in_tvar])


class OrderWeights(NamedTuple):
    """This holds the draws that VaR and TVaR rest on, and their shares in each.

    Attributes:
        positions: Those draws' positions among all of them.
        shares: Their shares, of shape (1 + groups, measures, levels, those draws): first from all the groups, and
            then without each one.
    """

    positions: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, losses: np.ndarray, draws: WeightedDraws, levels: np.ndarray, stays_on_atom: bool) -> Self:
        """Return the weights for one line's losses, whose weights and groups are those of the ``draws``.

        With ``stays_on_atom``, a VaR at which draws tie, such as a limit, rests on those draws alone.
        """
        order = np.argsort(-losses, kind="stable")
        ordered = losses[order]
        groups = draws.groups[order]
        weights = draws.weights[order]
        kept_weights = (weights * (groups != left_out) for left_out in range(-1, draws.group_count))
        ragged = [[_shares(ordered, kept, level, stays_on_atom) for level in levels] for kept in kept_weights]
        count = max(shares.shape[1] for by_level in ragged for shares in by_level)
        padded = [[np.pad(shares, ((0, 0), (0, count - shares.shape[1]))) for shares in row] for row in ragged]
        return cls(order[:count], np.swapaxes(padded, 1, 2))

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Return the weighted sums of a term for each of the ``positions``, of shape (1 + groups, measures, levels).

        A term that is not finite spoils only the sums in which it has a share.
        """
        is_finite = np.isfinite(terms)
        is_spoilt = self.shares[..., ~is_finite].any(axis=-1)
        return np.where(is_spoilt, np.nan, self.shares @ np.where(is_finite, terms, 0.0))


def jackknifed(estimates: np.ndarray) -> Figure:
    """Return the estimate from all the groups, which comes first, with the error that those without each one give."""
    without_each = estimates[1:]
    return Figure(estimates[0], np.sqrt((len(without_each) - 1) * without_each.var(axis=0)))
