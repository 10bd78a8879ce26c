"""This module finds where to aim, from a short pilot run of any losses that are a function of normal scores.

The first stage pushes each score up and down in turn, so it assumes nothing of the losses' shape. Every draw that lies
in or near a tail that matters is then given an importance, and the pushes are fitted to those draws by the EM
algorithm. A further stage draws from the fit, and goes on outwards if the tail is still beyond reach. The pilot's
draws have no part in the figures, so a poor aim costs precision and brings no bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..runtime._draws import fold_in
from ._aim import Aim
from ._moments import Moments
from ._request import Request, Stress
from ._tally import and_total

# It takes scores of shape (dimension, draws), and returns the lines' losses, with any further weight of each draw.
ScoredLosses: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | float]]

# The stages' keys have these numbers and the next ones, beyond any that a run's batches fold in.
_FIRST_STREAM = (1 << 31) - 16
_FEWEST_STAGES = 2
_MOST_STAGES = 8
# A stage has this part of the run's draws, within these limits, and at least so many for each score.
_DRAWS_PER_STAGE_DRAW = 16
_FEWEST_STAGE_DRAWS = 512
_MOST_STAGE_DRAWS = 8192
_STAGE_DRAWS_PER_SCORE = 32
# The more scores there are, the more directions the tail may lie in. Aiming stops paying at so many, or once the run
# has fewer than so many draws for each.
_MOST_SCORES = 64
_DRAWS_PER_SCORE = 128
# The stages reach a tail of one in a billion with room to spare. At 1e-13, figures are off by many errors.
_RAREST_EVENT = 1.001e9
# A tail is within reach if this share of one stage's draws lies in it.
_REACHED_SHARE = 1 / 32

# So many of the draws are left alone, which bounds the weights and keeps the body's figures precise. Sobol points make
# up for fewer draws there only while the scores are few.
_SHARE_LEFT_ALONE = 3 / 8
_SHARE_LEFT_ALONE_OF_MANY = 1 / 2
_MANY_SCORES = 16
# The total has this much of the importance, and the lines share the rest.
_TOTAL_IMPORTANCE = 2 / 3
# A line whose own figures are exact keeps this part of its importance, as its tail is still a way to a large total.
_EXACT_LINE_DISCOUNT = 0.25
# A VaR rests on the draws on both sides of it, and a TVaR on the excess. The tail itself has an importance of 1.
_NEAR_IMPORTANCE = 1.0
_EXCESS_IMPORTANCE = 0.5
# A tail that is more likely than this needs no aiming, and a threshold that is less likely than this gets none.
_COMMONEST_TAIL = 0.05
_RAREST_THRESHOLD = 1e-9
# Means and curves rest on a tail of about this probability, where nothing else is asked for.
_USUAL_TAIL = 0.005
# A lower tail is aimed at for the mean's sake if that much of it holds more than this share of the variance. The draws
# that are left alone could then give the mean a larger error than plain draws do.
_HEAVY_SHARE_OF_VARIANCE = 0.15

# A push starts with this law, which puts half of its draws beyond the 99.65% level, and a tenth beyond 99.997%.
_FIRST_CENTRE = 2.7
_FIRST_SCALE = 0.18
# No push is narrower than this, or it would miss the far tail. Losses that have a mean but no variance need more.
_LEAST_SCALE = 0.11
_LEAST_SCALE_WITHOUT_VARIANCE = 0.16
_LEAST_CENTRE = 0.5
_SCALE_PER_DEVIATION = math.sqrt(3.0) / math.pi
_EM_STEPS = 3
# The pushes towards the columns' tails start with this share, and those along the axes with the rest.
_FIRST_SHARE_OF_TAILS = 0.6
# One large Sobol set is more even than two small ones, so pushes merge from this cosine on, and tiny ones are dropped.
_MERGING_COSINE = 0.9
_LEAST_SHARE = 1 / 512
_TINY = 1e-300


class Goal(NamedTuple):
    """This is what a simulation is to measure.

    Attributes:
        request: The measures that are wanted.
        names: The names of the lines, and then of their total.
        moments: Which moments those have.
        has_law: Marks those whose own figures come from closed forms.
    """

    request: Request
    names: tuple[str, ...]
    moments: Moments
    has_law: np.ndarray

    def stresses_of(self, column: int) -> list[Stress]:
        """Return the stresses under which this column is beyond its VaR."""
        return [stress for stress in self.request.stresses if stress.column(self.names) == column]

    def column_importances(self) -> np.ndarray:
        """Return the importance of each line's tails, and then of the total's."""
        lines = range(len(self.names) - 1)
        is_exact = [self.has_law[line] and not self.stresses_of(line) for line in lines]
        of_lines = np.where(is_exact, _EXACT_LINE_DISCOUNT, 1.0) * (1.0 - _TOTAL_IMPORTANCE) / max(len(lines), 1)
        return _shares(np.append(of_lines, _TOTAL_IMPORTANCE))


def can_reach(request: Request) -> bool:
    """Tell whether the pilot's stages go as far into the tail as the request's levels."""
    return request.draws_for(1) <= _RAREST_EVENT


def can_aim(dimension: int, draws: int) -> bool:
    """Tell whether a run of so many draws of so many scores repays a pilot."""
    return dimension <= _MOST_SCORES and draws >= max(_FEWEST_STAGE_DRAWS, _DRAWS_PER_SCORE * dimension)


def _stage_draws(dimension: int, draws: int) -> int:
    """Return the size of each stage of the pilot, for a run of so many draws of so many scores."""
    usual = min(max(draws // _DRAWS_PER_STAGE_DRAW, _FEWEST_STAGE_DRAWS), _MOST_STAGE_DRAWS)
    return max(usual, _STAGE_DRAWS_PER_SCORE * dimension)


class _Column:
    """This is one column of the pilot's losses in falling order, which finds the draws that matter to its tail."""

    def __init__(self, losses: np.ndarray, weights: np.ndarray, has_mean: bool, fewest_beyond: int) -> None:
        """Sort the losses, whose weights add up to 1. A tail is within reach if it holds ``fewest_beyond`` of them."""
        self._order = np.argsort(-losses)
        self._losses = losses[self._order]
        self._weights = weights[self._order]
        self._tails = np.cumsum(self._weights)
        self._has_mean = has_mean
        self.least_tail = float(self._tails[fewest_beyond])

    def tails_above(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the probability above each threshold, but no less than that of the rarest one that is aimed at."""
        counts = np.searchsorted(-self._losses, -thresholds)
        return np.asarray(np.maximum(np.append(0.0, self._tails)[counts], _RAREST_THRESHOLD))

    def _loss_at(self, tail: float) -> float:
        """Return the loss that has a tail of this probability above it."""
        return float(self._losses[min(int(np.searchsorted(self._tails, tail)), len(self._tails) - 1)])

    def share_of_variance(self, tail: float) -> float:
        """Return the share that a tail has in the mean square about the median."""
        squares = self._weights * (self._losses - self._loss_at(0.5)) ** 2
        return float(np.nan_to_num(squares[self._tails <= tail].sum() / squares.sum()))

    def has_room_above(self) -> bool:
        """Tell whether the largest losses differ, so that there is more of the tail to be found."""
        return bool(self._losses[0] > self._loss_at(self.least_tail))

    def importances(self, tails: np.ndarray) -> np.ndarray:
        """Return each draw's importance to tails of these probabilities. They add up to 1, or are all 0."""
        reachable = np.maximum(tails, self.least_tail)
        # Tails within a factor of e of each other are served by the same draws.
        _, distinct = np.unique(np.round(np.log(reachable)), return_index=True)
        in_order = np.zeros(len(self._losses))
        for tail in reachable[distinct]:
            edge = self._loss_at(tail)
            is_beyond = self._losses > edge
            is_near = ~is_beyond & (self._losses > self._loss_at(2.0 * tail))
            in_order += _shares(self._weights * is_beyond) + _NEAR_IMPORTANCE * _shares(self._weights * is_near)
            if self._has_mean:
                in_order += _EXCESS_IMPORTANCE * _shares(self._weights * np.maximum(self._losses - edge, 0.0))
        importances = np.empty_like(in_order)
        importances[self._order] = _shares(in_order)
        return importances


def _shares(amounts: np.ndarray) -> np.ndarray:
    """Return the amounts over their sum, or zeros if that is 0 or has overflowed."""
    total = amounts.sum()
    return np.asarray(amounts / total) if 0 < total < np.inf else np.zeros_like(amounts)


def _wanted_tails(column: _Column, request: Request, stresses: list[Stress]) -> np.ndarray:
    """Return the probabilities of the upper tails of a column on which the requested figures rest."""
    tails = [np.empty(0)]
    if request.levels is not None:
        tails.append(np.minimum(1.0 - request.levels.ravel(), _COMMONEST_TAIL))
        for stress in stresses:
            tails.append(1.0 - np.append(stress.overall_levels(request.levels), stress.level))
    elif request.mean or request.curve:
        tails.append(np.array([_USUAL_TAIL]))
    if request.layers is not None:
        attachments, limits = request.layers.reshape(-1, 2).T
        reaching = column.tails_above(attachments)
        # A layer that is often reached still rests on the tail if it pays out there.
        pays_in_tail = column.tails_above(attachments + limits) < _COMMONEST_TAIL
        tails.append(np.where(pays_in_tail, np.minimum(reaching, _COMMONEST_TAIL), reaching))
    if request.thresholds is not None:
        tails.append(column.tails_above(request.thresholds.ravel()))
    wanted = np.concatenate(tails)
    return np.asarray(wanted[wanted <= _COMMONEST_TAIL])


def _importances(losses: np.ndarray, weights: np.ndarray, goal: Goal, fewest_beyond: int) -> tuple[np.ndarray, bool]:
    """Return each draw's importance to each tail that matters, and whether the total's are all within reach."""
    request, _, moments, _ = goal
    low_levels = np.empty(0) if request.levels is None else request.levels[request.levels < _COMMONEST_TAIL]
    by_tail = []
    for position, (values, importance) in enumerate(zip(losses, goal.column_importances(), strict=True)):
        upper = _Column(values, weights, bool(moments.upper[position]), fewest_beyond)
        tails = _wanted_tails(upper, request, goal.stresses_of(position))
        by_tail.append(importance * upper.importances(tails))
        is_reached = not (np.any(tails < upper.least_tail) and upper.has_room_above())
        if len(low_levels) or (request.mean and values.min() < 0):
            lower = _Column(-values, weights, bool(moments.lower[position]), fewest_beyond)
            share = lower.share_of_variance(_USUAL_TAIL)
            if len(low_levels):
                by_tail.append(importance * lower.importances(low_levels))
            elif share > _HEAVY_SHARE_OF_VARIANCE:
                by_tail.append(importance * share * lower.importances(np.array([_USUAL_TAIL])))
    return np.array(by_tail), is_reached


def _with_total_share(aim: Aim, share: float) -> Aim:
    """Return the aim with its pushes' shares scaled to add up to this one."""
    return aim._replace(shares=share * _shares(aim.shares))


def _joined(first: Aim, second: Aim, share_of_first: float) -> Aim:
    """Return the mixture of two aims."""
    first = first._replace(shares=share_of_first * first.shares)
    second = second._replace(shares=(1.0 - share_of_first) * second.shares)
    return Aim(*map(np.concatenate, zip(first, second, strict=True)))


def _along_axes(dimension: int) -> Aim:
    """Return the pushes of each score, up and down, with equal shares that add up to 1."""
    count = 2 * dimension
    directions = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    return Aim(directions, np.full(count, _FIRST_CENTRE), np.full(count, _FIRST_SCALE), np.full(count, 1.0 / count))


def _merged(aim: Aim) -> Aim:
    """Return the aim in which each push has taken the shares of the smaller ones that are much like it."""
    aim = aim.take(np.argsort(-aim.shares, kind="stable"))
    cosines = aim.directions @ aim.directions.T
    shares = _shares(aim.shares)
    kept: list[int] = []
    for push in range(len(shares)):
        if kept and cosines[push, kept].max() > _MERGING_COSINE:
            shares[kept[cosines[push, kept].argmax()]] += shares[push]
        elif shares[push] > _LEAST_SHARE:
            kept.append(push)
    return aim._replace(shares=shares).take(np.array(kept, int))


def _refitted(aim: Aim, scores: np.ndarray, importances: np.ndarray) -> Aim:
    """Take one step of the EM algorithm, towards the law of the important draws.

    A push that rests on few draws moves only part of the way, as its direction would otherwise be mostly noise.
    """
    parts = aim.shares[:, None] * aim.density_ratios(scores)
    parts *= importances / (1.0 - aim.shares.sum() + parts.sum(axis=0))
    shares = parts.sum(axis=1)
    parts /= shares[:, None] + _TINY
    effective_draws = 1.0 / (np.sum(parts**2, axis=1) + _TINY)
    trust = np.where(shares > 0, effective_draws / (effective_draws + aim.dimension + 1.0), 0.0)

    means = trust[:, None] * (parts @ scores.T) + ((1.0 - trust) * aim.centres)[:, None] * aim.directions
    directions = means / np.linalg.norm(means, axis=1, keepdims=True)
    logs = np.log(np.maximum(directions @ scores, _LEAST_CENTRE))
    mean_logs = np.sum(parts * logs, axis=1)
    deviations = np.sqrt(np.sum(parts * (logs - mean_logs[:, None]) ** 2, axis=1))
    centres = np.exp(trust * mean_logs + (1.0 - trust) * np.log(aim.centres))
    scales = trust * _SCALE_PER_DEVIATION * deviations + (1.0 - trust) * aim.scales
    return Aim(directions, centres, np.maximum(scales, _LEAST_SCALE), shares)


def _fitted(scores: np.ndarray, importances: np.ndarray, pushed_share: float) -> Aim:
    """Return pushes that match the important draws. ``importances`` has a row for each tail."""
    is_important = importances.any(axis=0)
    if not is_important.any():
        return Aim.without_pushes(len(scores))
    scores = scores[:, is_important]
    importances = importances[importances.any(axis=1)][:, is_important]
    shares = importances.sum(axis=1)
    means = importances @ scores.T / shares[:, None]
    lengths = np.linalg.norm(means, axis=1)
    centres = np.maximum(lengths, _LEAST_CENTRE)
    towards_tails = Aim(means / lengths[:, None], centres, np.full(len(means), _FIRST_SCALE), _shares(shares))
    aim = _joined(towards_tails, _along_axes(len(scores)), _FIRST_SHARE_OF_TAILS)
    for step in range(_EM_STEPS):
        aim = _refitted(_with_total_share(aim, pushed_share), scores, importances.sum(axis=0))
        if step > 0:
            aim = _merged(aim)
    return _with_total_share(aim, pushed_share)


def pilot_aim(losses: ScoredLosses, dimension: int, draws: int, key: Array, goal: Goal) -> tuple[Aim, float]:
    """Run the pilot for a simulation of so many draws.

    Args:
        losses: The model, as a function of the scores.
        dimension: The number of scores in one draw.
        draws: The number of draws of the simulation.
        key: The simulation's random key, from which the pilot takes streams of its own.
        goal: What the simulation is to measure.

    Returns:
        The aim, and the share of the effective draws that the model's own weights leave.
    """
    pushed_share = 1.0 - (_SHARE_LEFT_ALONE if dimension <= _MANY_SCORES else _SHARE_LEFT_ALONE_OF_MANY)
    size = _stage_draws(dimension, draws)
    aim = _with_total_share(_along_axes(dimension), pushed_share)
    all_stages = Aim.without_pushes(dimension)
    stages = []
    for stage in range(_MOST_STAGES):
        all_stages = _joined(all_stages, aim.for_draws(size, 1), stage / (stage + 1))
        for batch in aim.batches(fold_in(key, _FIRST_STREAM + stage), size, groups=1):
            lines, model_weights = losses(batch.values)
            stages.append((batch.values, and_total(lines), np.broadcast_to(model_weights, lines.shape[1])))
        scores, columns, model_weights = (np.concatenate(arrays, axis=-1) for arrays in zip(*stages, strict=True))
        with np.errstate(all="ignore"):  # Losses without a mean may overflow.
            aiming_weights = _shares(all_stages.weights(scores))
            weights = _shares(aiming_weights * model_weights)
            importances, is_reached = _importances(columns, weights, goal, int(_REACHED_SHARE * size))
            aim = _fitted(scores, importances, pushed_share)
        if np.any(np.minimum(goal.moments.upper, goal.moments.lower) == 1):
            aim = aim._replace(scales=np.maximum(aim.scales, _LEAST_SCALE_WITHOUT_VARIANCE))
        if not len(aim.shares) or (is_reached and stage + 1 >= _FEWEST_STAGES):
            break
    efficiency = (aiming_weights @ model_weights) ** 2 / max(aiming_weights @ model_weights**2, _TINY)
    return aim, float(efficiency)
