"""This module draws independent standard normal scores that are aimed at a tail, with the weights that undo the aiming.

A model makes its losses from such scores. The draws come from a mixture. One part is left alone, which bounds the
weights. Each other part is a *push*: it changes the law of the scores along one direction only, to a log-logistic law
some way out. So a weight depends on a few projections, however many scores there are. That law's tail is much longer
than a normal one, which gives the weighted losses a variance even where the losses have only a mean.

Each part takes its draws from scrambled Sobol points, whose first and most even coordinate runs along its direction.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..special._sobol import scrambled, scrambling_seeds, sobol_digits, word_logits
from ._groups import WeightedDraws

# So many independent scramblings leave a standard error uncertain by 18%. More would each be less evenly spread.
SCRAMBLINGS = 16
# A batch has about this many scores, which bounds the memory.
_SCORES_AT_ONCE = 1 << 20
# So many ratios of densities are worked out at once, which stay in the processor's cache.
_RATIOS_AT_ONCE = 1 << 15
# The normal quantile is tabulated out to the logit of the outermost Sobol point. With so many steps, straight lines
# between them are right to 1e-7.
_FARTHEST_LOGIT = 23.0
_TABLE_STEPS = 1 << 14
# No push goes beyond this score, whose probability is 1e-57. Even a tail like x^(-1.1) has 1e-5 of its mean beyond it.
FARTHEST_SCORE = 16.0
# In single precision, such a tail would overflow beyond this one.
_FARTHEST_SCORE_FLOAT32 = 11.0
# A push has no density at or below 0, and all but none at this.
_NEAREST_SCORE = 1e-9
# The pushes have a common direction if the mean of their unit vectors is at least this long.
_COMMON_LENGTH = 0.6
# Rounding may add this much to the pushes' share of the draws.
_SHARE_SLACK = 1 / 16
# A ratio of densities is cut off at the exponential of this, where the draw's weight is 0 for every purpose.
_LARGEST_LOG_RATIO = 600.0


@cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    """Return the normal quantile at evenly spaced logits, and its rise over each step."""
    lower_logits = np.linspace(-_FARTHEST_LOGIT, 0.0, _TABLE_STEPS // 2 + 1)
    lower_half = np.array(list(map(NormalDist().inv_cdf, (1.0 / (1.0 + np.exp(-lower_logits))).tolist())))
    quantiles = np.concatenate([lower_half, -lower_half[-2::-1]])
    return quantiles, np.diff(quantiles)


def normal_scores(logits: np.ndarray) -> np.ndarray:
    """Return the standard normal quantiles at the logits of Sobol points."""
    quantiles, rises = _normal_table()
    positions = (logits + _FARTHEST_LOGIT) * (0.5 * _TABLE_STEPS / _FARTHEST_LOGIT)
    steps = positions.astype(np.intp)
    return np.asarray(quantiles.take(steps) + (positions - steps) * rises.take(steps))


def _frame(direction: np.ndarray) -> np.ndarray:
    """Return a rotation whose first column is the direction. The rest follow the axes nearest to it."""
    axes = np.eye(len(direction))[:, np.argsort(-np.abs(direction), kind="stable")[:-1]]
    frame = np.linalg.qr(np.column_stack([direction, axes]))[0]
    frame[:, 0] = direction
    return frame


class Aim(NamedTuple):
    """This is the mixture from which scores are drawn. Without pushes, it gives Sobol points of equal weight.

    Attributes:
        directions: Each push's unit vector, with shape (pushes, scores).
        centres: The median of each push's law, along its direction.
        scales: The scale of the logistic law of its log.
        shares: Each push's share of the draws. The rest are left alone.
    """

    directions: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    shares: np.ndarray

    @classmethod
    def without_pushes(cls, dimension: int) -> "Aim":
        """Return the aim that leaves so many scores alone."""
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0), np.empty(0))

    @property
    def dimension(self) -> int:
        """Return the number of scores in one draw."""
        return int(self.directions.shape[1])

    def take(self, pushes: np.ndarray) -> "Aim":
        """Return the aim with only these pushes."""
        return Aim(*(field[pushes] for field in self))

    def density_ratios(self, scores: np.ndarray) -> np.ndarray:
        """Return each push's density over the standard normal one, at scores of shape (dimension, draws)."""
        projections = np.maximum(self.directions @ scores, _NEAREST_SCORE)
        distances = np.abs(np.log(projections / self.centres[:, None])) / self.scales[:, None]
        growth = np.exp(np.minimum(0.5 * projections**2 - distances, _LARGEST_LOG_RATIO))
        divisors = projections * (1.0 + np.exp(-distances)) ** 2
        return np.asarray(growth / divisors * (math.sqrt(2.0 * math.pi) / self.scales[:, None]))

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """Return the standard normal density over the mixture's, at scores of shape (dimension, draws)."""
        pieces = np.array_split(scores, 1 + len(self.shares) * scores.shape[1] // _RATIOS_AT_ONCE, axis=1)
        pushed = np.concatenate([self.shares @ self.density_ratios(piece) for piece in pieces])
        return np.asarray(1.0 / (1.0 - self.shares.sum() + pushed))

    def for_draws(self, draws: int, groups: int) -> "Aim":
        """Return the aim with shares that give each push a whole number of draws in each group.

        That number has at most two binary digits of 1, as a Sobol set is the most even at a power of two.
        """
        wanted = np.maximum(self.shares * (draws // groups), 0.5)
        units = 2.0 ** np.maximum(np.floor(np.log2(wanted)) - 1.0, 0.0)
        counts = np.round(wanted / units) * units
        if counts.sum() * groups > (self.shares.sum() + _SHARE_SLACK) * draws:
            counts = np.floor(wanted / units) * units
        return self._replace(shares=counts * groups / draws).take(np.flatnonzero(counts))

    def batches(self, key: Array, draws: int, groups: int = SCRAMBLINGS) -> Iterator[WeightedDraws]:
        """Yield so many weighted draws of the scores, in independent groups. Every batch has its share of each push."""
        for make_batch in self.batch_makers(key, draws, groups, _SCORES_AT_ONCE):
            yield make_batch()

    def batch_makers(
        self, key: Array, draws: int, groups: int, scores_at_once: int
    ) -> list[Callable[[], WeightedDraws]]:
        """Return a function for each of the ``batches``, which any thread may call."""
        groups = min(groups, draws)
        aim = self.for_draws(draws, groups)
        push_counts = np.round(aim.shares * draws).astype(int).tolist()
        counts = [draws - sum(push_counts), *push_counts]
        offsets, factors = scrambling_seeds(key, (len(counts), self.dimension, 1, groups))
        frames = [aim._common_frame(), *map(_frame, aim.directions)]
        batch_count = -(-draws * max(self.dimension, len(counts)) // scores_at_once)

        def make_batch(batch: int) -> WeightedDraws:
            parts = []
            for part, count in enumerate(counts):
                # A part's draws go to the groups in turn, so each of its Sobol points serves all of them.
                points = -(-count // groups)
                start = points * batch // batch_count
                stop = points * (batch + 1) // batch_count
                words = scrambled(sobol_digits(self.dimension, start, stop)[..., None], offsets[part], factors[part])
                words = words.reshape(self.dimension, -1)[:, : count - start * groups]
                parts.append(frames[part] @ aim._unrotated_scores(part, np.asarray(word_logits(words, np.float64))))
            scores = np.concatenate(parts, axis=1)
            group_of_draw = np.concatenate([np.arange(part.shape[1]) % groups for part in parts])
            return WeightedDraws(scores, aim.weights(scores), group_of_draw, groups)

        return [partial(make_batch, batch) for batch in range(batch_count)]

    def _common_frame(self) -> np.ndarray:
        """Return the rotation of the draws that are left alone. Their weights change most in the pushes' direction."""
        mean_direction = self.shares @ self.directions
        length = np.linalg.norm(mean_direction)
        is_common = length > _COMMON_LENGTH * self.shares.sum()
        return _frame(mean_direction / length) if is_common else np.eye(self.dimension)

    def _unrotated_scores(self, part: int, logits: np.ndarray) -> np.ndarray:
        """Turn the logits of Sobol points into scores in a part's frame. Part 0 is left alone, and pushes follow."""
        scores = normal_scores(logits)
        if part > 0:
            farthest = FARTHEST_SCORE if working_dtype() == np.float64 else _FARTHEST_SCORE_FLOAT32
            scores[0] = np.minimum(self.centres[part - 1] * np.exp(self.scales[part - 1] * logits[0]), farthest)
        return scores
