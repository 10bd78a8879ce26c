"""This module draws a copula's logits given that each exceeds its floor, for a ``JointLaw`` that has bounds.

A floor is the logit of a margin's cdf at its bound. Plain draws are made by rejection. Draws from given noise are
made one coordinate after another, and weighted.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array

from ..copulas._copula import Copula
from ..runtime._draws import fold_in

# A round's budget of proposals starts from the first of these and doubles up to the second, which bounds the memory.
_FEWEST_PROPOSALS = 1 << 12
_MOST_PROPOSALS = 1 << 18
# The proposals for one draw grow by this factor from round to round, as far as the budget allows.
_GROWTH = 4
# Both kinds of growth have long reached the cap by this round, so their exponents stop here.
_LAST_GROWING_ROUND = 16
# The sampler gives up on bounds that a smaller share of the proposals meets.
_LEAST_ACCEPTANCE = 1e-4
# It does so after this many proposals at a lower rate, among which the least rate would have accepted 100.
_MOST_WASTED = 100 / _LEAST_ACCEPTANCE

# It takes a key, the draw that each proposal is for, and a column to hold above its floor or None. It returns logits
# of shape (dim, proposals).
Proposal: TypeAlias = Callable[[Array, np.ndarray, int | None], np.ndarray]


def logit_above(floor: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn a standard logistic variable into one that is given to exceed the floor, by inversion."""
    return np.asarray(np.logaddexp(floor, noise + np.logaddexp(0.0, floor)))


def _proposals_per_draw(round_number: int, draws: int) -> int:
    """Return how many proposals each of so many pending draws gets in this round."""
    exponent = min(round_number, _LAST_GROWING_ROUND)
    budget = min(_FEWEST_PROPOSALS << exponent, _MOST_PROPOSALS)
    return max(min(budget // draws, _GROWTH**exponent), 1)


def logits_above(propose: Proposal, key: Array, floors: np.ndarray) -> np.ndarray:
    """Return logits that exceed the floors, which have shape (dim, draws).

    The first round makes one plain proposal for each draw. Each later one takes the pending draws whose highest floor
    is in the same column, and asks for proposals that meet that floor for certain.
    """
    logits = np.empty_like(floors)
    highest_column = floors.argmax(axis=0)
    pending = np.arange(floors.shape[1])
    round_number = 0
    wasted = 0
    while len(pending):
        if round_number == 0:
            held_column = None
            attempted = pending
        else:
            held_column = int(highest_column[pending[0]])
            attempted = pending[highest_column[pending] == held_column][:_MOST_PROPOSALS]
        draw_of_proposal = np.repeat(attempted, _proposals_per_draw(round_number, len(attempted)))
        proposals = propose(fold_in(key, round_number), draw_of_proposal, held_column)
        accepted = np.flatnonzero(np.all(proposals > floors[:, draw_of_proposal], axis=0))
        finished, first_accepted = np.unique(draw_of_proposal[accepted], return_index=True)
        logits[:, finished] = proposals[:, accepted[first_accepted]]

        wasted += len(draw_of_proposal)
        if len(accepted) > _LEAST_ACCEPTANCE * wasted:
            wasted = 0
        if wasted > _MOST_WASTED:
            raise ValueError(
                f"Fewer than 1 in {1 / _LEAST_ACCEPTANCE:,.0f} draws exceed all the bounds in truncated at once, "
                "which is too rare to simulate. Lower the bounds, or bound fewer columns."
            )
        pending = np.setdiff1d(pending, finished, assume_unique=True)
        round_number += 1
    return logits


def logits_above_in_turn(copula: Copula, noise: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn logistic noise into logits above the floors, and return them with the log of each draw's weight.

    Each coordinate is drawn above its floor, given those before it, and the chances of that multiply (Geweke,
    Hajivassiliou and Keane). The first chance is the same in every draw, so the highest floor goes first.
    """
    shares_cut = np.exp(-np.logaddexp(0.0, -floors)).mean(axis=1)
    order = copula._drawing_order(np.argsort(-shares_cut, kind="stable").tolist())
    levels = noise.copy()
    levels[order[0]] = logit_above(floors[order[0]], noise[order[0]])
    log_weights = np.zeros(noise.shape[1])
    for position, column in enumerate(order[1:], start=1):
        is_bounded = floors[column] > -np.inf
        if not is_bounded.any():
            continue
        # The first coordinate is its own level, and the coordinates after this one do not matter.
        point = np.array(levels if position == 1 else copula._host_rosenblatt(levels, order, is_inverse=True))
        point[column] = np.where(is_bounded, floors[column], 0.0)
        least_levels = np.where(is_bounded, copula._host_rosenblatt(point, order, is_inverse=False)[column], -np.inf)
        levels[column] = logit_above(least_levels, noise[column])
        log_weights -= np.logaddexp(0.0, least_levels)
    logits = copula._host_rosenblatt(levels, order, is_inverse=True)
    # The inversion's rounding must not leave a logit at its floor, where a count would be its bound.
    return np.maximum(logits, np.nextafter(floors, np.inf)), log_weights
