"""Margins and a copula as one row model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import array_library
from ..base._links import Link
from ..copulas._registry import Family
from ..margins._registry import Law
from ._copula_model import CopulaModel, count_intervals
from ._margin_model import MarginModel
from ._problem import consecutive_slices


@dataclass(frozen=True)
class JointModel:
    """Its predictors are the copula's and then each margin's, and its columns are the margins'."""

    copula: CopulaModel
    margins: tuple[MarginModel, ...]

    @classmethod
    def for_data(
        cls, family: Family, covariates: int, laws: Sequence[Law], y: np.ndarray, censored: np.ndarray
    ) -> "JointModel":
        margins = tuple(MarginModel(law, bool(flags.any())) for law, flags in zip(laws, censored.T, strict=True))
        intervals = np.column_stack([margin.is_interval(y[:, j], censored[:, j]) for j, margin in enumerate(margins)])
        return cls(CopulaModel(family, len(laws), covariates, count_intervals(intervals)), margins)

    @property
    def columns(self) -> int:
        return sum(margin.columns for margin in self.margins)

    @property
    def cost(self) -> int:
        return self.copula.cost + sum(margin.cost for margin in self.margins)

    @property
    def predictor_slices(self) -> list[slice]:
        return consecutive_slices([len(self.copula.links()), *(len(margin.links()) for margin in self.margins)])

    def links(self) -> dict[str, Link]:
        return self.copula.links() | {
            f"{j}.{name}": link for j, margin in enumerate(self.margins) for name, link in margin.links().items()
        }

    def table(self, y: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return np.hstack([margin.table(y[:, j], censored[:, j]) for j, margin in enumerate(self.margins)])

    def moments(self, data: Array) -> Array:
        return data[:0]

    def start(self, means: Array) -> Array:
        """There is none: full maximum likelihood starts from the two-step estimates."""
        return jnp.full(len(self.links()), jnp.nan, means.dtype)

    def prepare(self, data: Array) -> Any:
        return data

    def copula_data(self, limits: Sequence[Any]) -> Any:
        """The copula's columns, from each margin's three."""
        stacked = array_library(limits).stack(limits, axis=1)
        return stacked.reshape(-1, stacked.shape[-1]) if self.copula.intervals else stacked[1]

    def log_likelihood(self, predictors: Sequence[Array], prepared: Any) -> Array:
        own, *others = (predictors[part] for part in self.predictor_slices)
        columns = consecutive_slices([margin.columns for margin in self.margins])
        limits, densities = zip(
            *(
                margin.limits(etas, prepared[part])
                for margin, etas, part in zip(self.margins, others, columns, strict=True)
            ),
            strict=True,
        )
        return sum(densities, self.copula.log_likelihood(own, self.copula.prepare(self.copula_data(limits))))
