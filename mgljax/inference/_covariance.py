"""This module decides which covariance a fit gets, and assembles it. Every single fit passes through here.

The solver's estimate comes with the inverse of the observed information, which is the "hessian" covariance. The
"sandwich", "rank" and "godambe" covariances are all the spread of the rows' influences on the coefficients, and differ
only in what an influence allows for. The "bootstrap" refits the model to resampled rows.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, cast

import numpy as np

from ..base._types import CovarianceKind
from ..results._outcome import Outcome
from ..results._sample import Sample, Term
from ..solver._bootstrap import Replicates, Resampling
from ..solver._covariance import spread_root
from ..solver._problem import Estimate
from ._explicit import is_explicit
from ._probabilities import looks_like_ranks

# A model is fitted by maximum likelihood in one step, as margins and then a copula, or as a vine.
Estimator = Literal["ml", "ifm", "vine"]

NO_RESAMPLING = Resampling(replicates=0, seed=0, progress=False)


def _default_kind(estimator: Estimator, sample: Sample) -> CovarianceKind:
    """Return the covariance for a caller who names none. A fit in several steps must allow for the earlier ones."""
    if estimator == "ifm":
        return "godambe"
    if estimator == "vine":
        return "rank" if looks_like_ranks(sample) and sample.lower is None else "sandwich"
    return "hessian"


class CovarianceRequest(NamedTuple):
    """This is the covariance that a fit is to have, with the bootstrap's settings in case it is that."""

    kind: CovarianceKind
    resampling: Resampling = NO_RESAMPLING
    is_default: bool = True  # The caller named none.

    @classmethod
    def of(
        cls, cov: str | None, estimator: Estimator, sample: Sample, resampling: Resampling = NO_RESAMPLING
    ) -> "CovarianceRequest":
        """Return what the argument ``cov``, whose value has been checked, means for this estimator and sample."""
        is_default = not (cov and is_explicit(cov))
        kind = _default_kind(estimator, sample) if is_default else cast(CovarianceKind, str(cov))
        # The observed information knows no clusters, so with them the robust covariance takes its place.
        if kind in ("sandwich", "godambe") or (kind == "hessian" and sample.clusters is not None):
            kind = "godambe" if estimator == "ifm" else "sandwich"
        return cls(kind, resampling, is_default)

    @property
    def ranks_again(self) -> bool:
        """Return whether a copula's covariance treats its probabilities as ranks, and not as known."""
        return self.kind in ("rank", "bootstrap")

    def check(self, sample: Sample, terms: Sequence[Term] = ()) -> None:
        """Refuse too few rows for these terms, or a bootstrap that cannot be run, before any work is done."""
        sample.require_rows(sum(int(term.design.free.sum()) if term.design else 1 for term in terms))
        if self.kind == "bootstrap":
            self.resampling.check(sample.weights)


def _sandwich_root(influences: np.ndarray, sample: Sample, row_kinds: np.ndarray | None) -> np.ndarray:
    """Return a root of the covariance that the rows' influences give, summed by cluster if there are clusters."""
    if row_kinds is None:
        return spread_root(influences, sample.weights, sample.clusters)
    if sample.clusters is None:
        return spread_root(influences, np.bincount(row_kinds, sample.weights))
    return spread_root(influences[:, row_kinds], sample.weights, sample.clusters)


def with_covariance(
    terms: tuple[Term, ...],
    estimate: Estimate,
    sample: Sample,
    request: CovarianceRequest,
    *,
    influences: Callable[[], np.ndarray],
    bootstrap: Callable[[Resampling], Replicates],
    row_kinds: np.ndarray | None = None,
    is_costly: bool = False,
) -> Outcome:
    """Give an estimate the covariance that was asked for.

    Args:
        terms: The model's parameters.
        estimate: The solver's estimate, with the inverse information as its covariance.
        sample: The data, for their weights and clusters.
        request: The covariance that is wanted.
        influences: It gives how far each row moves each coefficient, with shape (coefficients, rows).
        bootstrap: It refits the model to resamples.
        row_kinds: If repeated rows were merged, the column of the influences that belongs to each row of the sample.
        is_costly: Whether the influences are worked out only when the covariance is first read.

    Returns:
        All that a result is made from.
    """
    outcome = Outcome(terms, estimate, sample, request.kind)
    if request.kind == "hessian" or not terms or not np.isfinite(estimate.loglik):
        return outcome
    if request.kind == "bootstrap":
        return outcome._replace(replicates=bootstrap(request.resampling))

    def root() -> np.ndarray:
        return _sandwich_root(influences(), sample, row_kinds)

    if is_costly:
        return outcome._replace(costly_root=root)
    return outcome._replace(estimate=estimate._replace(cov_root=root()))
