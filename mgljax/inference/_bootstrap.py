"""Resampling rows, as weights, so that every replicate shares one table shape."""

from typing import Any, NamedTuple

import numpy as np

from ..base._checks import Domain, require, whole_number
from ._newton import Status


class Resampling(NamedTuple):
    replicates: int
    seed: int
    progress: bool | None

    def check(self, weights: np.ndarray) -> None:
        whole_number("replicates", self.replicates, 2)
        whole_number("seed", self.seed, 0)
        require(
            "For a bootstrap, weights", weights, Domain(lambda w: w == np.floor(w), "be whole numbers of rows", 1.0)
        )

    def counts(self, weights: np.ndarray, chosen: slice) -> np.ndarray:
        """How often each row is drawn. A replicate depends on the seed and its own number alone."""
        shares, total = weights / weights.sum(dtype=np.float64), round(weights.sum(dtype=np.float64))
        generators = (np.random.default_rng([self.seed, index]) for index in range(chosen.start, chosen.stop))
        return np.stack([generator.multinomial(total, shares) for generator in generators]).astype(np.float64)


def usable(status: np.ndarray) -> np.ndarray:
    """A replicate on the boundary is an estimate like any other."""
    return np.asarray(status <= Status.BOUNDARY.code)


def account_for(status: np.ndarray) -> str:
    kept, boundary = usable(status), int(np.sum(status == Status.BOUNDARY.code))
    if kept.sum() < min(2, len(kept)):
        raise RuntimeError(f"Only {kept.sum()} of {len(kept)} bootstrap replicates could be fitted.")
    return f"{len(kept):,} replicates: {boundary} on a boundary and kept, {np.sum(~kept)} failed and left out."


def bootstrap_fields(params: np.ndarray, status: np.ndarray, undetermined: np.ndarray) -> dict[str, Any]:
    """The covariance of replicates' estimates, and a note that accounts for each replicate."""
    note = account_for(status)
    covariance = np.atleast_2d(np.cov(np.where(undetermined, 0.0, params[usable(status)]), rowvar=False))
    return {"_cov": covariance.astype(params.dtype), "_notes": (note,)}
