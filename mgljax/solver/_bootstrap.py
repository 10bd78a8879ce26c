"""This module refits a model to many resamples, on every core, with the programs that its first fit made.

A resample copies no rows: how often each row is drawn becomes its weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base._checks import Domain, require
from ..base._sizes import REPLICATES, checked_size
from ..base._types import KeyLike
from ..runtime._draws import as_seed
from ..runtime._progress import progress_bar
from ..runtime._threads import in_threads
from ..runtime._tiers import repeated
from ._covariance import spread_root
from ._newton import Status
from ._problem import Estimate

_LEAST_REPLICATES = 2  # Fewer have no spread.


class Replicates(NamedTuple):
    """This holds the estimates from a bootstrap's resamples, or from simulated data sets."""

    coefficients: np.ndarray  # Its shape is (replicates, coefficients).
    status: np.ndarray  # Each replicate has the code of a ``Status``.

    @property
    def usable(self) -> np.ndarray:
        """Return a flag for each replicate that counts. One on the boundary is an estimate like any other."""
        return np.asarray(self.status <= Status.BOUNDARY.code)

    def account(self) -> str:
        """Return a sentence that says how many replicates were kept, or raise a RuntimeError if too few were."""
        is_kept = self.usable
        if is_kept.sum() < min(_LEAST_REPLICATES, len(is_kept)):
            raise RuntimeError(f"Only {is_kept.sum()} of {len(is_kept)} bootstrap replicates could be fitted.")
        on_boundary = int(np.sum(self.status == Status.BOUNDARY.code))
        failed = np.sum(~is_kept)
        return f"{len(is_kept):,} replicates: {on_boundary} on a boundary and kept, {failed} failed and left out."


def refit_each(refit: Callable[[int], Estimate], count: int, progress: bool | None = False) -> Replicates:
    """Call ``refit`` with the number of each of so many replicates, in threads, and gather the estimates in order."""
    estimates = []
    with progress_bar(count, "Fitting", progress) as bar, repeated(count):
        for estimate in in_threads(refit, range(count)):
            estimates.append(estimate)
            bar.update()
    return Replicates(
        coefficients=np.array([estimate.coefficients for estimate in estimates]),
        status=np.array([estimate.status for estimate in estimates]),
    )


class Resampling(NamedTuple):
    """This holds the settings of a nonparametric bootstrap."""

    replicates: int
    seed: KeyLike
    progress: bool | None  # Whether to show a bar. None leaves that to ``progress_bar``.

    def check(self, weights: np.ndarray) -> None:
        """Refuse a bad number of replicates, a bad seed, or weights that do not count rows."""
        checked_size("replicates", self.replicates, _LEAST_REPLICATES, REPLICATES)
        as_seed(self.seed)
        whole_numbers = Domain(lambda weight: weight == np.floor(weight), "be whole numbers of rows", 1.0)
        require("For a bootstrap, weights", weights, whole_numbers)

    def counts(self, weights: np.ndarray, replicate: int, clusters: np.ndarray | None = None) -> np.ndarray:
        """Return how often each row is drawn. A replicate depends on the seed and on its number alone.

        ``clusters`` numbers each row's cluster from 0. Clusters are drawn whole.
        """
        generator = np.random.default_rng([as_seed(self.seed), replicate])
        if clusters is not None:
            cluster_count = int(clusters.max()) + 1
            drawn_clusters = generator.integers(cluster_count, size=cluster_count)
            return weights * np.bincount(drawn_clusters, minlength=cluster_count)[clusters]
        total_weight = weights.sum(dtype=np.float64)
        return generator.multinomial(round(total_weight), weights / total_weight).astype(np.float64)

    def run(
        self, refit: Callable[[np.ndarray], Estimate], weights: np.ndarray, clusters: np.ndarray | None = None
    ) -> Replicates:
        """Refit the model to every resample. ``refit`` takes a resample's counts as the rows' weights."""
        self.check(weights)
        return refit_each(
            lambda replicate: refit(self.counts(weights, replicate, clusters)), self.replicates, self.progress
        )


def warm_start(estimate: Estimate) -> np.ndarray | None:
    """Return a start for similar data, or None unless the fit converged.

    A start on a boundary would stay there, as the likelihood is flat.
    """
    return estimate.coefficients if estimate.status == Status.CONVERGED.code else None


def replicates_root(params: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return a root of the covariance of replicates' estimates, in which the held parameters do not vary."""
    return spread_root(np.where(is_held, 0.0, params).T, np.full(len(params), 1.0 / (len(params) - 1)))
