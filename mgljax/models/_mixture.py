"""This module mixes a law over its uncertain parameters, which gives the predictive law of a portfolio.

Each draw of the portfolio has parameters of its own, which all of its risks share. The draws therefore stay
independent, and their Monte Carlo errors hold as they are. The parameters are a function of standard normal scores,
which aimed draws supply together with those of the losses.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..risk._aim import normal_scores
from ..runtime._draws import fold_in
from ..special._sobol import sobol_logits
from ._joint_law import JointLaw

# A batch has about this many values. Each has its own parameters, so it is smaller than one of a single law.
_VALUES_AT_ONCE = 1 << 18


class Mixture(NamedTuple):
    """This is the law of a portfolio's risks under any plausible parameters.

    Attributes:
        dimension: How many standard normal scores decide one set of parameters.
        risks: The number of risks.
        ground_up_law: It takes scores of shape (draws, dimension), and whether the copula is wanted. It returns a law
            with a row for every risk under the first draw, then under the second, and so on.
        bounds: The bound that each value exceeds, of shape (1 or risks, dim), or None.
    """

    dimension: int
    risks: int
    ground_up_law: Callable[[np.ndarray, bool], JointLaw]
    bounds: np.ndarray | None = None

    def of_first_scores(self, dimension: int) -> "Mixture":
        """Return the mixture over so many of the first scores, with the rest held at 0."""

        def ground_up_law(scores: np.ndarray, with_copula: bool) -> JointLaw:
            return self.ground_up_law(np.pad(scores, ((0, 0), (0, self.dimension - dimension))), with_copula)

        return self._replace(dimension=dimension, ground_up_law=ground_up_law)

    def scores(self, key: Array, draws: int, stream: int = 0) -> np.ndarray:
        """Return independent scores for so many draws. Each stream of a key has others."""
        generator = np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), stream])
        return generator.standard_normal((draws, self.dimension))

    def even_scores(self, key: Array, draws: int) -> np.ndarray:
        """Return scores at scrambled Sobol points, which are spread more evenly than independent ones."""
        if not self.dimension:
            return np.empty((draws, 0))
        return normal_scores(np.asarray(sobol_logits(key, self.dimension, draws, np.float64))).T

    def law(self, scores: np.ndarray, with_copula: bool = True) -> JointLaw:
        """Return the law of every risk under each of these draws, above its bounds."""
        law = self.ground_up_law(scores, with_copula)
        if self.bounds is not None:
            law = law.above(self.bounds if len(self.bounds) == 1 else np.tile(self.bounds, (len(scores), 1)))
        return law.at_rows(np.arange(len(scores) * self.risks), working_dtype())

    def batches(self, key: Array, draws: int, dim: int) -> Iterator[np.ndarray]:
        """Yield so many draws of the portfolio, in batches of shape (dim, draws in the batch, risks)."""
        draws_per_batch = max(1, _VALUES_AT_ONCE // (self.risks * dim))
        for start in range(0, draws, draws_per_batch):
            count = min(draws_per_batch, draws - start)
            values = self.law(self.scores(key, count, start)).draw_each_row(fold_in(key, start), count * self.risks)
            yield values.reshape(dim, count, self.risks)
