"""This module draws very many values of one law by inversion, several times faster than its quantile function can.

The unit interval is cut into equal cells, and the quantile is interpolated within those in which it is straight to six
digits. In the others, which hold the tails and the jumps, the law gives it itself.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from ..runtime._rows import one_off
from ._joint_law import JointLaw

_CELLS = 1 << 16
_TOLERANCE = 1e-6
# A table costs two quantiles for each cell, so it pays from about twice that many draws on.
FEWEST_TABULATED = 4 * _CELLS
# So many draws are made at once. The law is asked for the few that it must give, once in each batch.
_DRAWS_AT_ONCE = 1 << 18
# This is half the spacing of the generator's uniforms, by which they stand clear of 0 and 1.
_HALF_SPACING = 2.0**-54


def _quantiles(law: JointLaw, uniforms: np.ndarray) -> np.ndarray:
    """Return the quantiles of a law of one column, above any bound."""
    logits = np.log(uniforms + _HALF_SPACING) - np.log((1.0 - uniforms) - _HALF_SPACING)
    with one_off():
        return law.quantiles(logits)[0, :, 0]


def tabulated_draws(law: JointLaw, key: Array, draws: int) -> Iterator[np.ndarray]:
    """Yield so many independent draws of a law that has one column and one row, in batches."""
    inner = _quantiles(law, np.arange(1, 2 * _CELLS) / (2 * _CELLS))
    middles = inner[::2]
    starts = np.append(np.nan, inner[1::2])
    with np.errstate(all="ignore"):
        rises = np.diff(starts, append=np.nan)
        is_straight = np.abs(starts + 0.5 * rises - middles) <= _TOLERANCE * np.abs(middles)
    # Two equal jumps in a cell would pass for a straight line.
    is_straight &= (rises == 0) | ~np.asarray(law.margins[0].is_atom(middles))
    rises[~is_straight] = np.nan

    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for start in range(0, draws, _DRAWS_AT_ONCE):
        uniforms = generator.random(min(_DRAWS_AT_ONCE, draws - start))
        values = uniforms * _CELLS
        cells = values.astype(np.intp)
        values -= cells
        values *= rises.take(cells)
        values += starts.take(cells)
        unknown = np.flatnonzero(np.isnan(values))
        values[unknown] = _quantiles(law, uniforms[unknown])
        yield values
