"""This module decides which covariance a fit gets, and assembles it. Every single fit passes through here.

The solver's estimate comes with the inverse of the observed information, which is the "hessian" covariance. The
"sandwich", "rank", "godambe" and "adjusted" covariances are all the spread of the rows' influences on the coefficients,
and differ in what an influence allows for. The last two also allow for leverage and for few degrees of freedom. The
"bootstrap" refits the model to resampled rows.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from ..base._types import CovarianceKind
from ..results._outcome import Outcome
from ..results._sample import Deferred, Sample, Term, is_fixed
from ..solver._adjusted_sandwich import ADJUSTED, TEXTBOOK, Adjustment
from ..solver._bootstrap import Replicates, Resampling
from ..solver._covariance import spread_root
from ..solver._leverage import OWN_COEFFICIENT, Block, Step, blocks_of
from ..solver._problem import Estimate
from ..solver._restriction import embedded, embedded_square
from ..solver._small_sample import CopulaShift, ErrorSource, SmallSample, small_sample
from ._explicit import is_explicit
from ._probabilities import looks_like_ranks

# A model is fitted by maximum likelihood in one step, as margins and then a copula, or as a vine.
Estimator = Literal["ml", "ifm", "vine"]
# It takes columns of scores, of shape (coefficients, any). It returns the rows' influences, followed by theirs.
Influences: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Above this leverage, a 95% interval from the textbook's sandwich covers about 85% or less.
_LARGE_LEVERAGE = 0.15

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
    is_adjusted: bool = False  # It allows for leverage and for few degrees of freedom.

    @classmethod
    def of(
        cls, cov: str | None, estimator: Estimator, sample: Sample, resampling: Resampling = NO_RESAMPLING
    ) -> "CovarianceRequest":
        """Return what the argument ``cov``, whose value has been checked, means for this estimator and sample."""
        is_default = not (cov and is_explicit(cov))
        kind = _default_kind(estimator, sample) if is_default else cast(CovarianceKind, str(cov))
        # The observed information knows no clusters, so with them the estimator's robust covariance takes its place.
        if kind == "hessian" and sample.clusters is not None:
            kind = "godambe" if estimator == "ifm" else "sandwich"
        is_adjusted = kind in ("godambe", "adjusted")
        if estimator == "ifm" and kind in ("sandwich", "adjusted"):
            kind = "godambe"
        return cls(kind, resampling, is_default, is_adjusted)

    @property
    def ranks_again(self) -> bool:
        """Return whether a copula's covariance treats its probabilities as ranks, and not as known."""
        return self.kind in ("rank", "bootstrap")

    @property
    def error_source(self) -> ErrorSource:
        """Return what the standard errors come from."""
        if self.is_adjusted:
            return "adjusted"
        return "information" if self.kind == "hessian" else "residuals"

    def check(self, sample: Sample, terms: Sequence[Term] = ()) -> None:
        """Refuse too few rows for these terms, or a bootstrap that cannot be run, before any work is done."""
        sample.require_rows(sum(term.free_count for term in terms))
        if self.kind == "bootstrap":
            self.resampling.check(sample.weights)


def _leverage_notes(blocks: Sequence[Block], request: CovarianceRequest, is_of_losses: bool) -> list[str]:
    """Return what a summary says if the textbook's sandwich meets rows with much leverage."""
    greatest = max((float(block.leverages.max()) for block in blocks), default=0.0)
    if request.is_adjusted or greatest <= _LARGE_LEVERAGE:
        return []
    note = f"Some rows have a leverage of {greatest:.2f}, as in a thin level, so the sandwich is too small for them."
    if greatest > OWN_COEFFICIENT:
        note += " One with its own coefficient would have no variance, and is given the model's."
    return [f"{note} cov='adjusted' allows for leverage." if is_of_losses else note]


def _mended_root(
    influences: Influences, adjustment: Adjustment, sample: Sample, row_kinds: np.ndarray | None
) -> np.ndarray:
    """Return a root of the sandwich with this allowance for leverage, summed by cluster if there are clusters."""
    unit_scores = adjustment.unit_scores()
    moves = influences(unit_scores)
    of_rows, of_unit_scores = np.split(moves, [moves.shape[1] - unit_scores.shape[1]], axis=1)
    weights = sample.weights
    if row_kinds is not None and sample.clusters is None:
        weights = np.bincount(row_kinds, sample.weights)
    elif row_kinds is not None:
        of_rows = of_rows[:, row_kinds]
    if not np.isfinite(moves).all():
        return spread_root(of_rows, weights, sample.clusters)
    adjustment.add_to_influences(of_rows, of_unit_scores)
    root = spread_root(of_rows, weights, sample.clusters)
    # The roots of two covariances, side by side, are a root of their sum. The QR decomposition makes it square again.
    wide_root = np.hstack([root, of_unit_scores @ adjustment.model_root()])
    wide_root = np.hstack([wide_root, adjustment.shortfall_root(wide_root)])
    return root if wide_root.shape == root.shape else np.linalg.qr(wide_root.T, mode="r").T


def with_covariance(
    terms: tuple[Term, ...],
    estimate: Estimate,
    sample: Sample,
    request: CovarianceRequest,
    *,
    steps: Callable[[], Sequence[Step]],
    influences: Influences,
    bootstrap: Callable[[Resampling], Replicates],
    row_kinds: np.ndarray | None = None,
    is_costly: bool = False,
    is_of_losses: bool = False,
    copula_shift: CopulaShift | None = None,
) -> Outcome:
    """Give an estimate the covariance that was asked for.

    Args:
        terms: The model's parameters.
        estimate: The solver's estimate, with the inverse information as its covariance.
        sample: The data, for their weights and clusters.
        request: The covariance that is wanted.
        steps: It gives the likelihoods that were maximised, in the order of their coefficients.
        influences: It gives how far each row, and then each further column of scores, moves each coefficient.
        bootstrap: It refits the model to resamples.
        row_kinds: If repeated rows were merged, the row of the steps that belongs to each row of the sample.
        is_costly: Whether the influences are worked out only when the covariance is first read.
        is_of_losses: Whether the model has losses to predict, for which it keeps its degrees of freedom.
        copula_shift: For a fit in steps, it gives the bias that the margins' shrunken residuals cause in the copula.
            It counts the free coefficients alone.

    Returns:
        All that a result is made from.
    """
    outcome = Outcome(terms, estimate, sample, request.kind)
    # Leverage and degrees of freedom are those of the free coefficients, so fixed ones are left out until the end.
    is_free = ~is_fixed(terms)
    size = int(is_free.sum())
    if not terms or not np.isfinite(estimate.loglik):
        return outcome
    if not size:
        return outcome._replace(row_moves=lambda: np.zeros((len(is_free), len(sample.weights))))

    def free_influences(further_scores: np.ndarray) -> np.ndarray:
        return influences(further_scores) if is_free.all() else influences(embedded(further_scores, is_free))[is_free]

    def every_block() -> list[Block]:
        fitted_steps = [step.without_fixed() for step in steps()]
        if row_kinds is not None and sample.clusters is not None:
            fitted_steps = [step.unmerged(row_kinds, sample.weights) for step in fitted_steps]
        is_finite = all(np.isfinite(step.slopes).all() and np.isfinite(step.curvatures).all() for step in fitted_steps)
        return blocks_of(fitted_steps, sample.clusters) if is_finite else []

    def record(blocks: Sequence[Block]) -> np.ndarray:
        record_rows = np.array(SmallSample.none(len(is_free)))
        record_rows[:, is_free] = small_sample(blocks, size, sample.clusters, request.error_source, copula_shift)
        return record_rows

    def row_moves() -> np.ndarray:
        with np.errstate(all="ignore"):  # A fit on a boundary may have scores that are not finite.
            moves = influences(np.empty((len(is_free), 0)))
        return moves if row_kinds is None else moves[:, row_kinds]

    outcome = outcome._replace(row_moves=row_moves)
    if is_of_losses:  # Only predictive risk and the file read it, unless the covariance is adjusted.
        outcome = outcome._replace(small_sample=Deferred(lambda: record(every_block())))
    if request.kind == "hessian":
        return outcome
    if request.kind == "bootstrap":
        return outcome._replace(replicates=bootstrap(request.resampling))

    # The textbook's sandwich changes only for a row with its own coefficient, which takes covariates.
    needs_leverage = request.is_adjusted or any(term.design for term in terms)
    blocks = every_block() if needs_leverage else []
    outcome = outcome.with_notes(*_leverage_notes(blocks, request, is_of_losses))
    if request.is_adjusted:
        outcome = outcome._replace(small_sample=record(blocks), is_adjusted=True)

    def root() -> np.ndarray:
        adjustment = Adjustment(blocks, size, sample.clusters, ADJUSTED if request.is_adjusted else TEXTBOOK)
        return embedded_square(_mended_root(free_influences, adjustment, sample, row_kinds), is_free)

    if is_costly:
        return outcome._replace(costly_root=root)
    return outcome._replace(estimate=estimate._replace(cov_root=root()))
