"""What estimating the margins by ranks adds to a copula fit's uncertainty."""

from collections.abc import Callable

import numpy as np

from ..base._checks import working_dtype
from ..likelihoods._columns import copula_columns
from ..likelihoods._copula import CopulaLikelihood
from ..margins._ranks import Ranker, unit_weight
from ..results._sample import Sample
from ..solver._bootstrap import Replicates, Resampling
from ..solver._covariance import row_scores
from ..solver._problem import Estimate, Rows


def require_rank_intervals(sample: Sample, cov: str) -> None:
    """Ranks order the rows, so an interval may hold ties but no other row's value."""
    if sample.lower is None:
        return
    used = sample.weights > 0
    for index, (lower, upper) in enumerate(zip(sample.lower[used].T, sample.values[used].T, strict=True)):
        ordered = np.sort(upper)
        slack = 1e-6 * (upper - lower)
        if np.any(np.searchsorted(ordered, upper - slack) > np.searchsorted(ordered, lower + slack, "right")):
            raise ValueError(
                f"cov={cov!r} treats the margins as ranks, but intervals in column {index} overlap other rows, as "
                "censoring at different limits does. Use fit_joint with parametric margins, or cov='sandwich'."
            )


def rank_effect(drift: np.ndarray, column: int, sample: Sample) -> np.ndarray:
    """Each row's effect on all other rows' scores through their ranks in one column (Genest, Ghoudi and Rivest).

    ``drift`` is how the scores move with that column's logit; with intervals, the lower limits' columns come first.
    Row i raises the empirical cdf at every limit above its own value, so a sorted running sum gives the effect.
    """
    u, u_lower, weights, dim = sample.values, sample.lower, sample.weights, sample.values.shape[1]
    own = u[:, column % dim]
    limit = own if u_lower is None or column >= dim else u_lower[:, column]
    moves = np.flatnonzero((limit > 0) & (limit < 1) & (weights > 0))
    order = moves[np.argsort(limit[moves])]
    ordered, below = limit[order], np.zeros((len(drift), len(order) + 1))
    np.cumsum(drift[:, order] * (weights[order] / (ordered * (1.0 - ordered))), axis=1, out=below[:, 1:])
    # An exact value's average rank moves by half for a tie; an interval's limit moves in full.
    exact = True if u_lower is None else u_lower[:, column % dim] == own
    left, right = (below[:, np.searchsorted(ordered, own, side)] for side in ("left", "right"))
    return np.asarray(np.where(exact, 0.5 * (left + right), left) / -(weights.sum() + unit_weight(weights)))


def effect_of_ranks(sample: Sample, drift: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """``rank_effect`` of all columns. ``drift`` takes a column, and 0 for its lower limit or 1 for its upper."""
    dim, sides = sample.values.shape[1], (1,) if sample.lower is None else (0, 1)
    effects = (rank_effect(drift(j, side), k * dim + j, sample) for k, side in enumerate(sides) for j in range(dim))
    return np.asarray(sum(effects))


def rank_scores(likelihood: CopulaLikelihood, coefficients: np.ndarray, rows: Rows, sample: Sample) -> np.ndarray:
    """Each row's score, plus its effect on the others' through the ranks."""
    scores = row_scores(likelihood, coefficients, rows)
    for column in range(likelihood.dim * (1 if sample.lower is None else 2)):
        scores += rank_effect(likelihood.drift(coefficients, rows, column), column, sample)
    return scores


def resampled_ranks(
    fit_to: Callable[[Rows], Estimate], rows: Rows, sample: Sample, resampling: Resampling
) -> Replicates:
    """Refit to resampled rows, ranked anew. A value that was an interval stays one."""
    rank, u, u_lower = Ranker(sample.values), sample.values, sample.lower

    def refit(counts: np.ndarray) -> Estimate:
        drawn, limits = counts > 0, rank(counts)
        upper, lower = limits.middle[drawn], None
        if u_lower is not None:
            interval, top = (u_lower < u)[drawn], np.where(u == 1, 1.0, limits.through / limits.total)
            upper, lower = (np.where(interval, own[drawn], upper) for own in (top, limits.below / limits.total))
        data = copula_columns(upper, lower, working_dtype())
        return fit_to(rows.take(drawn)._replace(data=data, weights=counts[drawn]))

    return resampling.run(refit, rows.weights, sample.clusters)
