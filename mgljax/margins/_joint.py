"""Margins joined by a copula: a law of raw values to draw from."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._parametric import batch_shape
from ..copulas import _operations as operations
from ..copulas._copula import Copula
from ..runtime._draws import fold_in, sample_rows
from ..runtime._rows import as_rows, map_rows, to_rows
from ..special._elementary import log_add, log_probability_between, log_sigmoid
from ..special._random import host_logits
from ._margin import Margin, guarded_logit_cdf

_DRAWS_AT_ONCE = 1 << 20


def _quantile(margin: Margin, z: Array) -> Array:
    return margin.quantile_at_logit(z)


def _given_logit(margin: Margin, y_and_noise: Array) -> Array:
    """The logit of a value's probability; for a count, of a uniform point within its step."""
    y, noise = y_and_noise
    lower, upper = guarded_logit_cdf(margin, y - margin.is_atom(y)), guarded_logit_cdf(margin, y)
    step = log_probability_between(lower, upper)
    below = log_add(log_sigmoid(lower), step + log_sigmoid(noise))
    return jnp.where(margin.is_atom(y), below - log_add(log_sigmoid(-upper), step + log_sigmoid(-noise)), upper)


def _completed(given: tuple[int, ...], copula: Copula, z: Array) -> Array:
    return operations.complete_logits(copula, z, given)


class JointLaw(NamedTuple):
    copula: Copula
    margins: list[Margin]
    dtype: np.dtype[Any]

    def shapes(self) -> list[tuple[int, ...]]:
        return [batch_shape(model) for model in (self.copula, *self.margins)]

    def draw(self, key: Array, batch: tuple[int, ...], known: Mapping[int, np.ndarray]) -> np.ndarray:
        """Of shape (rows, dim). The other columns are drawn given the ``known`` ones."""
        copula, dtype = as_rows(self.copula, batch, self.dtype), self.dtype
        margins = [as_rows(margin, batch, dtype) for margin in self.margins]
        if known:
            z = np.array(host_logits(key, (len(margins), *batch), dtype))
            for j, value in known.items():
                z[j] = map_rows(_given_logit, (), (margins[j], np.stack([to_rows(value, batch, dtype), z[j]])), 4)
            z = map_rows(_completed, (tuple(sorted(known)),), (copula, z), 2 * copula.cost(copula.dim))
        else:
            z = sample_rows(operations.sample_logits, copula, key, math.prod(batch), dtype)
        columns = [
            np.broadcast_to(known[j], batch) if j in known else map_rows(_quantile, (), (margin, z[j]), 4)
            for j, margin in enumerate(margins)
        ]
        return np.stack(columns, axis=1)

    def totals(self, key: Array, draws: int) -> np.ndarray:
        """Draws of the sum over the columns, and over the rows of the parameters."""
        (risks,) = max(self.shapes()) or (1,)
        step, pieces = max(1, _DRAWS_AT_ONCE // risks), []
        for start in range(0, draws, step):
            count = min(step, draws - start)
            values = self.draw(fold_in(key, start), (count, risks), {})
            pieces.append(values.reshape(count, -1).sum(axis=1, dtype=np.float64))
        return np.concatenate(pieces)

    def has_moment(self, order: int) -> bool:
        return all(np.isfinite(margin.moment(order)).all() for margin in self.margins)
