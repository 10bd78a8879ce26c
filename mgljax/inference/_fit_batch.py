"""This module holds ``fit_batch``, which fits one copula model to many data sets in one compiled program."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from ..base._checks import FINITE, NON_NEGATIVE, as_real, common_dtype, is_traced, require, warn
from ..base._types import AnyArray, FixedValues, Numbers, TableLike
from ..copulas._registry import resolve_family
from ..formulas._design import Design
from ..likelihoods._columns import copula_columns, count_intervals
from ..likelihoods._copula import CopulaLikelihood
from ..margins._ranks import largest_tie
from ..results._batch import BatchFit, batch_result, batch_terms
from ..results._estimates import FitWarning
from ..results._sample import fixed_predictors, require_enough_rows
from ..runtime._placement import follows_arrays
from ..runtime._rows import under_trace
from ..runtime._settings import as_compiled, without_checks
from ..solver._batches import solve_batch, solve_traced
from ..solver._implicit import held_unless, with_derivatives
from ..solver._newton import Status
from ..solver._problem import BatchEstimate, Rows
from ..special._undefined import undefined_slope
from ..tables._frames import as_matrix, in_matching_order, is_tabular
from ._covariates import batch_fixed, require_independent_columns
from ._probabilities import check_probabilities
from ._weight_scale import STANDARD_ERRORS, warn_of_weight_scale
from .selection._multistart import solve_multistart


class _BatchArrays(NamedTuple):
    """These are the checked arguments. Each has a first axis of replicates, or of 1 if they share it."""

    upper: AnyArray
    lower: AnyArray | None
    covariates: AnyArray | None
    weights: AnyArray

    def rows(self, likelihood: CopulaLikelihood, dtype: np.dtype[np.floating], chosen: slice = slice(None)) -> Rows:
        """Return the rows of the chosen replicates, as the solver takes them."""
        upper, lower, covariates, weights = jax.tree.map(lambda array: array[chosen] if len(array) > 1 else array, self)
        logits = copula_columns(upper, lower if likelihood.intervals else None, dtype)
        # Only the first predictor, which is the dependence parameter, can have covariates.
        return Rows(logits, (covariates, *[None] * (len(likelihood.links()) - 1)), weights)


def _without_derivatives(array: AnyArray) -> AnyArray:
    """Return an array's value alone. Outside ``jit`` and ``vmap`` that is concrete, even under ``grad``."""
    value = lax.stop_gradient(array) if is_traced(array) else array
    return value if is_traced(value) else np.asarray(value)


@as_compiled
@partial(jax.jit, static_argnums=(0, 1, 2))
def _differentiable_result(
    likelihood: CopulaLikelihood,
    design: Design | None,
    fixed_items: tuple[tuple[str, float], ...],
    arrays: _BatchArrays,
    solved: BatchEstimate,
) -> BatchFit:
    """Return the result as a function of the arrays. A replicate that has not converged has NaN for its derivatives.

    Such a replicate is cut off at both ends, or its NaN would reach an array that it shares with the others.
    """
    dtype = solved.coefficients.dtype
    is_converged = solved.status == Status.CONVERGED.code
    hold = partial(held_unless, is_converged)
    batch = jax.tree.map(hold, arrays).rows(likelihood, dtype).map(lambda array: array.astype(dtype))
    estimate = with_derivatives(likelihood, batch, solved)
    estimate = estimate._replace(
        coefficients=hold(estimate.coefficients),
        inverse_information=hold(estimate.inverse_information),
        loglik=hold(estimate.loglik),
    )
    result = batch_result(likelihood, design, estimate, arrays.weights.sum(axis=1), dict(fixed_items))

    # Each replicate's mark is 0, and changes by NaN if that replicate has not converged and its arrays change.
    marks = jnp.zeros_like(solved.loglik)
    for array in jax.tree.leaves(arrays):
        marks = undefined_slope(marks, jnp.moveaxis(array, 0, -1).astype(dtype), ~is_converged)

    def marked(field: AnyArray) -> AnyArray:
        other_axes = range(1, field.ndim)
        return undefined_slope(hold(field), *(jnp.expand_dims(array, other_axes) for array in (marks, ~is_converged)))

    return replace(
        result, params=marked(result.params), se=marked(result.se), cov=marked(result.cov), loglik=marked(result.loglik)
    )


def _warn_of_ties(u: np.ndarray) -> None:
    """Warn of a large tie. The first replicate stands for all, as sorting each would take longer than fitting it."""
    for column, values in enumerate(u[0].T):
        if share := largest_tie(values, None):
            warn(
                f"One value fills {share:.0%} of column {column}, and such ties bias a fit to ranks. "
                "Give the intervals that they cover with u_lower, or use fit, which does so itself.",
                FitWarning,
            )
            return


def _per_replicate(name: str, value: Numbers | TableLike, replicates: int, rows: int, has_columns: bool) -> AnyArray:
    """Return an argument with shape (replicates, rows, columns), or with a first axis of 1 if they all share it."""
    array = as_real(name, value)
    if not is_traced(array):
        array = np.asarray(array)
    leading_shape = array.shape[:-1] if has_columns else array.shape
    if leading_shape not in ((replicates, rows), (rows,)):
        columns = ", k" if has_columns else ""
        raise ValueError(
            f"{name} must have shape ({rows}{columns}) or ({replicates}, {rows}{columns}) to match u, "
            f"but its shape is {array.shape}."
        )
    return array.reshape(-1, rows, array.shape[-1] if has_columns else 1)


def _checked_weights(weights: Numbers | None, replicates: int, rows: int, dtype: DTypeLike) -> AnyArray:
    """Return the weights with shape (replicates, rows), or (1, rows) if they are shared."""
    if weights is None:
        return np.ones((1, rows), dtype)
    counts = _per_replicate("weights", weights, replicates, rows, has_columns=False)[..., 0]
    values = _without_derivatives(counts)
    require("weights", values if len(values) > 1 else values[0], NON_NEGATIVE)
    if not is_traced(counts):
        # The first replicate stands for all, as it does for ties.
        warn_of_weight_scale(np.asarray(counts[0]), [STANDARD_ERRORS])
    return counts


def _checked_covariates(
    X: Numbers | TableLike, replicates: int, rows: int, dtype: DTypeLike
) -> tuple[Design, AnyArray]:
    """Return the design, and its matrix for each replicate or for all."""
    values, names = as_matrix("X", X) if is_tabular(X) else (X, None)
    matrices = _per_replicate("X", values, replicates, rows, has_columns=True)
    design = Design(names or tuple(f"x{column}" for column in range(matrices.shape[2])))
    numbers = _without_derivatives(matrices)
    if len(numbers) == 1 and not is_traced(numbers):
        require_independent_columns(design, np.asarray(numbers[0]), np.ones(rows), dtype)
    require("X", numbers, FINITE)
    return design, matrices


@without_checks
@follows_arrays
def fit_batch(
    family: str,
    u: Numbers,
    X: Numbers | TableLike | None = None,
    u_lower: Numbers | None = None,
    weights: Numbers | None = None,
    *,
    fixed: FixedValues | None = None,
    progress: bool | None = False,
) -> BatchFit:
    """Fit a copula family to each of R data sets, on all cores.

    The call can be traced by ``jit``. There a replicate with bad values gets the status "invalid", and a family
    that may have several maxima is fitted from its first start alone.

    The estimates, their errors and the log-likelihood have derivatives in ``u``, ``u_lower``, ``X`` and ``weights``,
    in both modes and to second order. They are NaN for a replicate that has not converged, and for no other.

    Args:
        family: A name from ``families()``, perhaps with a rotation or a full matrix.
        u: Probabilities of shape (R, n, dim).
        X: Covariates of the dependence parameter, of shape (n, k) or (R, n, k). No intercept is added.
        u_lower: Where it is below ``u``, the coordinate is only known to lie in (u_lower, u].
        weights: How many times each row counts, of shape (n,) or (R, n).
        fixed: Values at which to hold parameters or coefficients in every replicate, by their ``names`` in the fit,
            such as ``{"df": 4}``.
        progress: Whether to show a progress bar. With None, a terminal or a notebook shows one.

    Returns:
        The estimates of all replicates. One that fails or ends on a boundary says so in its ``status``, and spoils
        no other.

    Raises:
        ValueError: If the family is unknown or has no parameter, a shape is wrong, ``u`` does not hold
            probabilities, or there are too few rows.

    Examples:
        >>> import mgljax as mj
        >>> u = mj.Clayton(2.0).sample(0, 20 * 500).reshape(20, 500, 2)
        >>> fits = mj.fit_batch("clayton", u)
        >>> print(fits.params.shape, round(float(fits.params.mean())))
        (20, 1) 2
    """
    upper = as_real("u", u)
    lower = None if u_lower is None else as_real("u_lower", u_lower)
    if np.ndim(upper) != 3 or not upper.size:
        raise ValueError(
            f"u must have shape (replicates, rows, dim), but its shape is {np.shape(upper)}. For one data set, use fit."
        )
    replicates, rows, dim = upper.shape
    dtype = common_dtype(upper)
    X, weights = in_matching_order({"X": X, "weights": weights}).values()
    counts = _checked_weights(weights, replicates, rows, dtype)
    design, covariates = (None, None) if X is None else _checked_covariates(X, replicates, rows, dtype)

    arrays = _BatchArrays(upper, lower, covariates, counts)
    constants = jax.tree.map(_without_derivatives, arrays)
    if is_traced((constants.upper, constants.lower)):
        intervals = 0 if lower is None else 2  # Traced limits cannot be inspected, so any row may hold several.
    else:
        check_probabilities(constants.upper, constants.lower)
        intervals = 0 if lower is None else count_intervals(constants.lower < constants.upper)
        if not intervals:
            _warn_of_ties(constants.upper)

    likelihood = CopulaLikelihood(resolve_family(family), dim, design is not None, intervals)
    if not likelihood.links():
        raise ValueError(f"The {likelihood.family.name} copula has no parameter to fit to a batch. Choose another.")
    problem = likelihood.table_problem(len(design.names) if design else 0)
    fixed_values = batch_fixed(likelihood, design, fixed)
    held = fixed_predictors(batch_terms(likelihood, design, fixed_values))
    require_enough_rows(rows, problem.size - len(fixed_values))

    def rows_of(chosen: slice) -> Rows:
        return constants.rows(likelihood, dtype, chosen)._replace(fixed=held)

    if under_trace(constants):
        solution = solve_traced(problem, rows_of(slice(None)), dtype)
    else:
        solve_singly = partial(solve_multistart, likelihood) if likelihood.has_other_starts else None
        solution = solve_batch(problem, rows_of, replicates, rows, dtype, progress, solve_singly)
    if not is_traced(arrays):
        return batch_result(likelihood, design, solution, counts.sum(axis=1), fixed_values)
    result: BatchFit = _differentiable_result(likelihood, design, tuple(fixed_values.items()), arrays, solution)
    return result
