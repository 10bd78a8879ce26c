"""Which moments a loss has, and what becomes of the figures that need one that it lacks."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ._results import Figure

_BODY = (-12.0, 0.0, 12.0)


class Moments(NamedTuple):
    """For each column, how many of the first two moments are finite."""

    upper: np.ndarray  # of the positive part, for certain
    lower: np.ndarray  # of the negative part
    possible: np.ndarray  # of the positive part, at best

    @classmethod
    def of_lines(cls, finite: Sequence[int]) -> "Moments":
        """Of lines with light lower tails, and of their total, which has what they all have."""
        upper = np.array([*finite, min(finite)] if len(finite) > 1 else finite)
        return cls(upper, np.full_like(upper, 2), upper)

    def applied(self, name: str, figure: Figure, unlimited: np.ndarray | bool = True) -> Figure:
        """A measure's figures, without the finite numbers that draws give for infinite quantities."""
        if name in ("VaR", "exceedance") or name.startswith("VaR "):
            return figure
        estimate, error, (upper, lower, possible) = figure.estimate, figure.se, self
        if name.startswith("diversification"):
            return Figure(np.where(possible.min() == 0, np.nan, estimate), np.where(upper.min() < 2, np.inf, error))
        estimate = np.where(unlimited & (possible == 0), np.inf, estimate)
        if name == "mean":
            estimate = np.where(lower == 0, estimate - np.inf, estimate)
        if name == "allocation":
            upper = np.append(np.minimum(upper, lower)[:-1], upper[-1])
        return Figure(estimate, np.where(unlimited & (upper < 2) | (name == "mean") & (lower < 2), np.inf, error))

    def notes(self, names: Sequence[str]) -> list[str]:
        groups: dict[str, list[str]] = {}
        for name, upper, lower, possible in zip(names, *self, strict=True):
            if possible == 0:
                text = "No finite mean in {}: TVaR and unlimited layers are infinite; VaR and limited layers hold."
            elif upper == 0:
                text = "Perhaps no finite mean in {}, where heavy tails multiply: rely on VaR and limited layers."
            elif upper == 1:
                text = f"{'No' if possible == 1 else 'Perhaps no'} finite variance in {{}}: " + (
                    "means, TVaR and unlimited layers have no standard error, settle slowly, and are mostly too low."
                )
            elif lower < 2:
                text = f"No finite {('mean', 'variance')[lower]} in the lower tail of {{}}."
            else:
                continue
            groups.setdefault(text, []).append(name)
        return [text.format(", ".join(own)) for text, own in groups.items()]


def _tail_indices(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The greatest xi over rows, for values (columns, depths, rows) that grow like exp(xi z) at the logit z.

    The root and the log of z take up the slower growth of lognormal and gamma tails.
    """
    slope = np.linalg.inv(np.column_stack([depths, np.sqrt(depths), np.log(depths), np.ones(4)]))[0]
    logs = np.log(values)
    indices = np.where(np.isfinite(logs).all(axis=1), np.einsum("k,ckr->cr", slope, logs), 0.0)
    return np.where(np.any(values == np.inf, axis=1), np.inf, indices).max(axis=1)


def probed_moments(
    quantiles: Callable[[np.ndarray], np.ndarray],
    combine: Callable[[np.ndarray], np.ndarray],
    extreme_together: bool,
    reach: float,
) -> Moments:
    """Of any function of the variables, from how fast it grows far out in their tails.

    ``quantiles`` maps logits to (variables, logits, rows), and ``combine`` maps that to (columns, logits, rows).
    One extreme variable at a time bounds the tail from below, and all at once bound it from above. That upper
    bound is reached if the variables are tail dependent.
    """
    depths = reach / np.array([8.0, 4.0, 2.0, 1.0])
    high, low, body = np.split(quantiles(np.concatenate([depths, -depths, _BODY])), [4, 8], axis=1)

    def indices(points: np.ndarray) -> np.ndarray:
        values = combine(points)
        return np.stack([_tail_indices(values, depths), _tail_indices(-values, depths)])

    def alone(j: int, far: np.ndarray, k: int) -> np.ndarray:
        return indices(np.where(np.arange(len(far))[:, None, None] == j, far, body[:, k : k + 1]))

    with np.errstate(all="ignore"):
        cases = itertools.product(range(len(high)), (high, low), range(len(_BODY)))
        least, together = np.max([alone(*case) for case in cases], axis=0), indices(high)
        most = np.max([least, together, indices(low)], axis=0)
    sure = np.maximum(least, together) if extreme_together else least
    upper, lower, possible = ((own < 1.0 - 1e-6).astype(int) + (own < 0.5 - 1e-6) for own in (*most, sure[0]))
    return Moments(upper, lower, possible)


def heavy_tail_notes(draws: np.ndarray, names: Sequence[str]) -> list[str]:
    """Draws cannot prove a moment infinite, but Hill's estimate from their largest values can suggest it."""
    count, notes = math.isqrt(draws.shape[1]), []
    for name, values in zip(names, draws, strict=True):
        top = np.partition(values, -count - 1)[-count - 1 :]
        index = np.log(top[1:] / top[0]).mean() if top[0] > 0 else 0.0
        if index * (1.0 - 1.0 / math.sqrt(count)) > 0.5:
            doubt = "mean, TVaR and unlimited layers" if index >= 1 else "Monte Carlo errors of means and TVaR"
            notes.append(
                f"The largest draws of {name} suggest no finite {'mean' if index >= 1 else 'variance'} "
                f"(tail index {1 / index:.2f}). If so, its {doubt} mean nothing; say what is finite with moments=."
            )
    return notes
