"""What estimating the margins by ranks adds to a copula fit's uncertainty."""

from collections.abc import Sequence

import numpy as np

from ..base._checks import common_dtype
from ._bootstrap import Resampling
from ._copula_model import copula_columns
from ._engine import solve
from ._problem import Problem
from ._rows import row_scores_and_drifts
from ._solve import Solution


def require_rank_intervals(u: np.ndarray, u_lower: np.ndarray | None, cov: str) -> None:
    """Ranks order the rows, so an interval may hold ties but no other row's value."""
    if u_lower is None:
        return
    for index, (lower, upper) in enumerate(zip(u_lower.T, u.T, strict=True)):
        ordered = np.sort(upper)
        slack = 1e-6 * (upper - lower)
        if np.any(np.searchsorted(ordered, upper - slack) > np.searchsorted(ordered, lower + slack, "right")):
            raise ValueError(
                f"cov={cov!r} treats the margins as ranks, but intervals in column {index} overlap other rows, "
                "as censoring at "
                "different limits does. Use fit_joint with parametric margins, or cov='sandwich'."
            )


def rank_scores(
    problem: Problem, coefficients: np.ndarray, parts: Sequence[np.ndarray], u: np.ndarray, u_lower: np.ndarray | None
) -> np.ndarray:
    """Each row's score, plus its effect on all other rows' scores through their ranks (Genest, Ghoudi and Rivest).

    Row i raises the empirical cdf at every limit above its own value, so a sorted running sum gives that effect.
    """
    limits, dim = u if u_lower is None else np.hstack([u_lower, u]), u.shape[1]
    scores, drifts = row_scores_and_drifts(problem, coefficients, parts, limits.shape[1])
    weights = parts[-1][:, 0]
    for column, (limit, drift) in enumerate(zip(limits.T, drifts, strict=True)):
        own = u[:, column % dim]
        moves = (limit > 0) & (limit < 1) & (weights > 0)
        order = np.flatnonzero(moves)[np.argsort(limit[moves])]
        per_unit = drift[:, order] * (weights[order] / (limit[order] * (1.0 - limit[order])))
        below = np.pad(np.cumsum(per_unit, axis=1), ((0, 0), (1, 0))) / (weights.sum() + 1.0)
        # An exact value's average rank moves by half for a tie; an interval's limit moves in full.
        exact = True if u_lower is None else u_lower[:, column % dim] == own
        left, right = (below[:, np.searchsorted(limit[order], own, side)] for side in ("left", "right"))
        scores = scores - np.where(exact, 0.5 * (left + right), left)
    return scores


class Reranker:
    """The pseudo-observations of resamples, given as how often each row was drawn. It sorts only once."""

    def __init__(self, u: np.ndarray, u_lower: np.ndarray | None) -> None:
        self.u, self.u_lower, self.order = u, u_lower, np.argsort(u, axis=0)
        ordered = np.take_along_axis(u, self.order, 0)
        self.below, self.through = (
            np.stack(
                [
                    np.searchsorted(sorted_column, column, side)
                    for sorted_column, column in zip(ordered.T, u.T, strict=True)
                ],
                axis=1,
            )
            for side in ("left", "right")
        )

    def __call__(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        running = np.pad(np.cumsum(counts[:, self.order], axis=1), ((0, 0), (1, 0), (0, 0)))
        columns, total = np.arange(self.u.shape[1]), running[:, -1:] + 1.0
        below, through = running[:, self.below, columns], running[:, self.through, columns]
        middle = 0.5 * (below + through + 1.0) / total
        if self.u_lower is None:
            return middle, None
        interval = (self.u_lower < self.u) & (through > below)
        return np.where(interval, np.where(self.u == 1, 1.0, through / total), middle), np.where(
            interval, below / total, middle
        )


def resampled_ranks(
    problem: Problem, parts: Sequence[np.ndarray], u: np.ndarray, u_lower: np.ndarray | None, resampling: Resampling
) -> Solution:
    """Refit to resampled rows, ranked anew."""
    rerank = Reranker(u, u_lower)

    def source(chosen: slice) -> list[np.ndarray]:
        counts = resampling.counts(parts[-1][:, 0], chosen)
        return [copula_columns(*rerank(counts)), *(part[None] for part in parts[1:-1]), counts[..., None]]

    return solve(problem, source, resampling.replicates, len(u), common_dtype(u), progress=resampling.progress)
