"""Fit the multivariate MGL distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._links import LOG, LOG_SHAPE, Link
from ..margins._multivariate import MGLDistribution
from ..margins._registry import Law
from ..special._elementary import log
from ._bootstrap import Resampling
from ._estimates import Estimates, Term
from ._inputs import gather
from ._margin_fit import maximum_likelihood

_GLMGA = Law("glmga")


@dataclass(frozen=True)
class DistributionModel:
    columns: int

    @property
    def cost(self) -> int:
        return 2 * self.columns

    def links(self) -> dict[str, Link]:
        numbers = range(1, self.columns + 1)
        return {f"sigma{j}": LOG for j in numbers} | {"a": LOG_SHAPE} | {f"b{j}": LOG for j in numbers}

    def moments(self, data: Array) -> Array:
        return jnp.concatenate([log(data), log(data) ** 2])

    def start(self, means: Array) -> Array:
        sigma, a, b = _GLMGA.template()._start(means.reshape(2, -1))
        return jnp.log(jnp.concatenate([sigma, jnp.full(1, a, means.dtype), b]))

    def prepare(self, data: Array) -> Any:
        return log(data)

    def log_likelihood(self, predictors: Sequence[Array], prepared: Any) -> Array:
        values, dim = (
            [link.value(eta) for link, eta in zip(self.links().values(), predictors, strict=True)],
            self.columns,
        )
        return MGLDistribution._assemble(
            sigma=jnp.stack(values[:dim]), a=values[dim], b=jnp.stack(values[dim + 1 :]), dim=dim
        )._log_density(prepared)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributionFit(Estimates):
    """The result of ``fit_mgl_distribution``: ``params`` holds each sigma, then a, then each b."""

    columns: tuple[str, ...]

    def _title(self) -> str:
        return f"MGL distribution of {', '.join(self.columns)}"

    def distribution(self) -> MGLDistribution:
        """The fitted law."""
        sigma, a, b = np.split(self.params, [len(self.columns), len(self.columns) + 1])
        return MGLDistribution(sigma, a[0], b)

    def _identity(self) -> dict[str, Any]:
        return {"kind": "mgl_distribution", "columns": list(self.columns)}


def fit_mgl_distribution(
    y: Any,
    *,
    weights: Any = None,
    cov: str = "hessian",
    data: Any = None,
    missing: str = "raise",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> DistributionFit:
    """Fit ``MGLDistribution`` to positive values of shape (n, dim). The other arguments are those of ``fit_margin``."""
    inputs = gather({"y": y}, {}, weights, data, missing)
    values, names = inputs.responses["y"]
    columns = names or tuple(f"y{j + 1}" for j in range(values.shape[1]))
    for name, column in zip(columns, values.T, strict=True):
        _GLMGA.check_values(f"column {name!r}", column)
        _GLMGA.check_sample(f"Column {name!r}", column)
    model = DistributionModel(len(columns))
    terms = [Term(name, link, None) for name, link in model.links().items()]
    result = DistributionFit(
        **maximum_likelihood(model, terms, values, inputs, cov, Resampling(replicates, seed, progress)), columns=columns
    )
    result._warn()
    return result
