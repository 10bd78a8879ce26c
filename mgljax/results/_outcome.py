"""This module turns what ``inference`` found into the fields that all results share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base._types import CovarianceKind
from ..solver._bootstrap import Replicates, replicates_root
from ..solver._newton import Status
from ..solver._problem import Estimate
from ._reporting import FamilyAndDim, reported_params, reported_with_jacobians
from ._sample import Deferred, DeferredRows, Fitted, Sample, Term, is_constant, is_fixed, term_slices
from ._smoothing import penalty_root, with_smooth_fits
from ._undetermined import describe_lost_rows, lost_rows_at

# These are keyword arguments for the constructor of a result.
ResultFields: TypeAlias = dict[str, Any]

# With fewer clusters than this, the summary cautions that their standard errors tend to be too small.
_FEW_CLUSTERS = 30


class Outcome(NamedTuple):
    """This is all that ``inference`` hands over to have a result made. No result keeps it.

    It adds to the solver's ``Estimate`` the terms, the data and the covariance that the user asked for. Unlike a
    ``Fitted``, it is all on the link scale, and its covariance may still be in pieces.
    """

    terms: tuple[Term, ...]
    estimate: Estimate  # with the covariance that was asked for, unless there are replicates
    sample: Sample
    cov_type: CovarianceKind
    replicates: Replicates | None = None
    notes: tuple[str, ...] = ()
    costly_root: Callable[[], np.ndarray] | None = None  # takes the place of the estimate's, once it is needed
    small_sample: np.ndarray | Deferred | None = None  # the rows of a ``SmallSample``
    is_adjusted: bool = False  # whether the covariance allows for leverage and for few degrees of freedom
    row_moves: Callable[[], np.ndarray] | None = None  # gives each coefficient's derivative in each row's weight

    def with_notes(self, *notes: str) -> "Outcome":
        """Return the outcome with more sentences for its summary."""
        return self._replace(notes=(*self.notes, *notes))


def _beyond_reach(outcome: Outcome) -> np.ndarray:
    """Mark the coefficients of each predictor that passes its link's reach in some row."""
    sample = outcome.sample
    coefficients = outcome.estimate.coefficients
    is_beyond = np.zeros(len(coefficients), bool)
    for term, part in zip(outcome.terms, term_slices(outcome.terms), strict=True):
        if term.design is not None:
            eta = sample.covariates[term.name] @ coefficients[part] + sample.offsets.get(term.name, 0.0)
            lowest, highest = term.link.reach
            is_beyond[part] = eta.max() > highest or (eta.min() < lowest and not term.link.flat_below)
    return np.asarray(is_beyond & ~is_fixed(outcome.terms))


def _with_boundaries(outcome: Outcome) -> tuple[Status, Estimate]:
    """Return the status to report, and the estimate with its final undetermined coefficients and flat directions."""
    estimate = outcome.estimate
    status = list(Status)[estimate.status]
    undetermined = estimate.undetermined
    if status is Status.CONVERGED:
        undetermined = _beyond_reach(outcome)
        if undetermined.any():
            status = Status.BOUNDARY
    lost = estimate.lost
    if lost is not None:
        constants = is_constant(outcome.terms)
        undetermined = np.where(constants, undetermined, lost.affect(np.eye(len(undetermined))))
        if not undetermined[~constants].any() and undetermined.sum() == len(lost.is_blank):
            lost = None  # Each flat direction is one constant's own, so ``undetermined`` says it all.
    return status, estimate._replace(undetermined=undetermined, lost=lost)


def _reported_root(outcome: Outcome, jacobian: np.ndarray, copula: FamilyAndDim | None) -> np.ndarray:
    """Return a root of the reported parameters' covariance: by the delta method, or from a bootstrap's replicates."""
    estimate = outcome.estimate
    replicates = outcome.replicates
    if replicates is None:
        root = jacobian @ estimate.cov_root
    else:
        replicate_params = reported_params(outcome.terms, replicates.coefficients[replicates.usable], copula)
        is_held = (estimate.undetermined & is_constant(outcome.terms)) | is_fixed(outcome.terms)
        root = replicates_root(replicate_params, is_held)
    if estimate.smoothing is None or outcome.cov_type == "hessian":
        return root
    # The roots of two covariances, side by side, are a root of their sum. The QR decomposition makes it square again.
    if outcome.is_adjusted:  # Its allowance for leverage has restored what a cluster's own random effect hides.
        lacking_root = estimate.smoothing.bias_root
    else:
        lacking_root = penalty_root(outcome.terms, estimate.smoothing, outcome.sample)
    wide_root = np.hstack([root, jacobian @ lacking_root])
    if not np.isfinite(wide_root).all():
        return np.full_like(root, np.nan)
    return np.linalg.qr(wide_root.T, mode="r").T


def _reported_moves(outcome: Outcome, jacobian: np.ndarray) -> DeferredRows | None:
    """Return the derivatives of the reported parameters in the rows' weights, to be worked out when they are read."""
    row_moves = outcome.row_moves
    if row_moves is None:
        return None
    return DeferredRows(lambda: jacobian @ row_moves(), (len(jacobian), len(outcome.sample.weights)))


def _notes(outcome: Outcome, status: Status, fitted: Fitted) -> tuple[str, ...]:
    """Return the outcome's notes, followed by those on clusters, on the bootstrap and on undetermined rows."""
    notes = list(outcome.notes)
    if outcome.sample.clusters is not None:
        clusters = int(outcome.sample.clusters.max()) + 1
        is_too_small = clusters < _FEW_CLUSTERS and not outcome.is_adjusted
        caution = " With so few, they tend to be too small." if is_too_small else ""
        notes.append(f"The standard errors allow for dependence within {clusters:,} clusters.{caution}")
    if outcome.replicates is not None:
        notes.append(outcome.replicates.account())
    if status is Status.BOUNDARY:
        lost_rows = describe_lost_rows(lost_rows_at(fitted, None))
        if lost_rows:
            notes.append(f"{lost_rows} Predictions for any other row keep their bands.")
    return tuple(notes)


def _in_precision(params: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    """Return the parameters in the data's precision, unless one lies beyond its range."""
    limits = np.finfo(dtype)
    is_out_of_range = (params != 0) & ((abs(params) < limits.tiny) | (abs(params) > limits.max))
    return params.astype(np.float64 if is_out_of_range.any() else dtype)


def result_fields(outcome: Outcome, copula: FamilyAndDim | None = None) -> ResultFields:
    """Return the fields of ``Estimates``. ``copula`` is the single family, if any, whose terms come first."""
    costly_root = outcome.costly_root
    if costly_root is not None and outcome.estimate.smoothing is not None:  # The tests of smooths need it now.
        outcome = outcome._replace(estimate=outcome.estimate._replace(cov_root=costly_root()))
        costly_root = None
    status, estimate = _with_boundaries(outcome)
    outcome = outcome._replace(estimate=estimate)
    sample = outcome.sample

    (params,), (jacobian,) = reported_with_jacobians(outcome.terms, estimate.coefficients[None], copula)
    root = _reported_root(outcome, jacobian, copula)
    fitted = Fitted(
        with_smooth_fits(outcome.terms, estimate, root, sample),
        estimate.coefficients,
        root if costly_root is None else Deferred(lambda: jacobian @ costly_root()),
        estimate.undetermined,
        sample,
        lost=estimate.lost,
        small_sample_rows=outcome.small_sample,
        is_adjusted=outcome.is_adjusted,
        penalty=None if estimate.smoothing is None else estimate.smoothing.penalty,
        row_moves=_reported_moves(outcome, jacobian),
    )
    total_weight = float(sample.weights.sum(dtype=np.float64))
    return {
        "params": _in_precision(params, sample.dtype),
        "loglik": estimate.loglik,
        "n": int(total_weight) if total_weight.is_integer() else total_weight,
        "status": status,
        "cov_type": outcome.cov_type,
        "iterations": estimate.steps,
        "n_dropped": sample.dropped,
        "_fitted": fitted,
        "_notes": _notes(outcome, status, fitted),
    }
