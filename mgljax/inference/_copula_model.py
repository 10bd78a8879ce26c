"""A copula family as a row model, and the columns that it reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import array_library
from ..base._links import Link
from ..copulas._cells import Cell, cell_from_logits, reflect
from ..copulas._copula import QUADRATURE_COST
from ..copulas._registry import Family
from ..special._elementary import far_logit, sigmoid
from ._problem import Problem


@dataclass(frozen=True)
class CopulaModel:
    """Its columns are logits; with intervals, the lower logits, the upper ones and the intervals' log-widths."""

    family: Family
    dim: int
    covariates: int = 0
    intervals: int = 0  # the most in any row: 0, 1, or 2 for several

    def __post_init__(self) -> None:
        self.family.check_dim(self.dim)
        if self.covariates and self.family.full:
            raise ValueError(
                f"{self.family.name} takes no covariates. "
                f"Use {self.family.base}, whose one correlation can depend on them."
            )
        if self.intervals and not self.family.kind._boxes_in_any_dim:
            self.family.kind._assemble(dim=self.dim)._require_pair("likelihood for intervals")

    @property
    def columns(self) -> int:
        return self.dim * (3 if self.intervals else 1)

    @property
    def cost(self) -> int:
        return self.family.kind._cost(self.dim) * (1, 2, 8 * QUADRATURE_COST)[self.intervals]

    @property
    def _order(self) -> list[int]:
        """The family's parameters in the order of the predictors, where one with covariates comes first."""
        first = self.family.regressed(self.dim) if self.covariates else 0
        return sorted(range(len(self.family.links(self.dim))), key=lambda index: index != first)

    def links(self) -> dict[str, Link]:
        links = list(self.family.links(self.dim).items())
        return dict(links[index] for index in self._order)

    def in_family_order(self, values: Sequence[Any]) -> list[Any]:
        return [values[position] for position in np.argsort(self._order)]

    def problem(self) -> Problem:
        return Problem(self, (self.covariates, *[0] * (len(self._order) - 1)))

    def _signs(self, like: Array) -> np.ndarray:
        return self.family.signs(self.dim).astype(like.dtype)[:, None]

    def moments(self, data: Array) -> Array:
        centred = sigmoid(data[: 2 * self.dim]) - 0.5
        if self.intervals:
            centred = 0.5 * (centred[: self.dim] + centred[self.dim :])
        total = jnp.sum(self._signs(data) * centred, axis=0)
        return jnp.stack([total, total * total, jnp.sum(centred * centred, axis=0)])

    def start(self, means: Array) -> Array:
        """From the mean pairwise correlation, turned into Kendall's tau as for a Gaussian copula."""
        own = means[2] - means[0] ** 2 / self.dim
        rho = jnp.clip((means[1] - means[0] ** 2 - own) / ((self.dim - 1) * own), -0.999, 0.999)
        return self.family.start(2.0 / math.pi * jnp.arcsin(2.0 * jnp.sin(math.pi / 6.0 * rho)), self.dim)[
            np.array(self._order)
        ]

    def prepare(self, data: Array) -> Any:
        if not self.intervals:
            return self.family.kind._prepare(self._signs(data) * data)
        lower, upper, log_width = jnp.split(data, 3)
        far = far_logit(data)
        cell = cell_from_logits(jnp.maximum(lower, -far), jnp.minimum(upper, far), log_width == jnp.inf, log_width)
        return reflect(cell, jnp.asarray(self._signs(data)))

    def log_likelihood(self, predictors: Sequence[Array], prepared: Any) -> Array:
        copula = self.family.build(self.in_family_order(predictors), self.dim)
        if isinstance(prepared, Cell):
            return copula._log_box(prepared, self.intervals > 1) + prepared.log_weight
        return copula._log_density(prepared)


def logits(u: Any) -> Any:
    with np.errstate(divide="ignore"):
        return array_library(u).log(u / (1.0 - u))


def copula_columns(u: Any, u_lower: Any | None) -> Any:
    """A ``CopulaModel``'s columns, on the last axis. An infinite log-width marks an exact coordinate."""
    if u_lower is None:
        return logits(u)
    library = array_library(u, u_lower)
    log_width = library.log(library.where(u_lower == u, np.inf, u - u_lower))
    return library.concatenate([logits(u_lower), logits(u), log_width], axis=-1)


def count_intervals(is_interval: np.ndarray) -> int:
    return min(2, int(np.max(np.sum(is_interval, axis=-1), initial=0)))
