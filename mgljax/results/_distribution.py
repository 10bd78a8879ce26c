"""A fitted multivariate MGL distribution."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..likelihoods._distribution import DistributionLikelihood
from ..margins._multivariate import MGLDistribution
from ._estimates import Estimates, Identity, Outcome, result_fields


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

    @classmethod
    def _from_identity(cls, model: Mapping[str, Any], regressed: Collection[str]) -> Identity:
        columns = tuple(map(str, model["columns"]))
        return Identity({"columns": columns}, DistributionLikelihood(len(columns)).links())

    def _identity(self) -> dict[str, Any]:
        return {"kind": "mgl_distribution", "columns": list(self.columns)}


def distribution_result(outcome: Outcome, columns: tuple[str, ...]) -> DistributionFit:
    return DistributionFit(**result_fields(outcome), columns=columns)
