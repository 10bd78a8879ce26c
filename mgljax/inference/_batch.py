"""Fit one model to many data sets."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..base._checks import FINITE, NON_NEGATIVE, array_library, as_real, common_dtype, is_traced, require
from ..base._display import Summary
from ..copulas._registry import resolve_family
from ..formulas._design import Design
from ..runtime._batching import under_trace
from ..tables._frames import as_matrix, is_tabular
from ._copula_fit import copula_terms, report_batch
from ._copula_model import CopulaModel, copula_columns, count_intervals
from ._engine import solve, solve_traced
from ._estimates import COVARIANCES, normal_score
from ._inputs import check_probabilities, require_independent_columns
from ._newton import Status
from ._solve import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class BatchFit:
    """The fields of a ``Fit``, each with a first axis of replicates. It is a pytree, so ``jit`` can return it."""

    params: Any
    se: Any
    cov: Any
    loglik: Any
    n: Any
    iterations: Any
    status_code: Any  # the position of each replicate's status in ``Status``
    family: str = field(metadata={"static": True})
    _names: tuple[str, ...] = field(metadata={"static": True})

    @property
    def names(self) -> list[str]:
        """The name of each column of ``params``."""
        return list(self._names)

    @property
    def status(self) -> np.ndarray:
        """Each replicate's status, as text."""
        return np.array([status.value for status in Status])[np.asarray(self.status_code)]

    @property
    def converged(self) -> Any:
        """Which replicates reached an optimum inside the parameters' range."""
        return self.status_code == Status.CONVERGED.code

    @property
    def aic(self) -> Any:
        """Akaike's information criterion."""
        return 2.0 * len(self._names) - 2.0 * self.loglik

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion."""
        return array_library(self.n).log(self.n) * len(self._names) - 2.0 * self.loglik

    def conf_int(self, level: float = 0.95) -> Any:
        """Wald intervals, of shape (replicates, parameters, 2)."""
        reach = normal_score(level) * self.se
        return array_library(reach).stack([self.params - reach, self.params + reach], axis=-1)

    def summary(self) -> Summary:
        """The spread of the converged estimates, and how many replicates ended in each way."""
        good = np.asarray(self.converged)
        params, se = np.asarray(self.params)[good], np.asarray(self.se)[good]
        rows = (
            list(zip(self.names, params.mean(0), params.std(0, ddof=1), se.mean(0), strict=True))
            if good.sum() > 1
            else []
        )
        notes = [f"Standard errors: {COVARIANCES['hessian']}", count_statuses(self.status)]
        return Summary.of(f"{len(good):,} fits of the {self.family} copula", ["", "mean", "sd", "mean se"], rows, notes)

    def __repr__(self) -> str:
        return (
            f"BatchFit(params={self.params!r})"
            if is_traced(self.params) or np.ndim(self.params) != 2
            else repr(self.summary())
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def count_statuses(status: np.ndarray) -> str:
    return ", ".join(f"{count:,} {kind}" for kind in Status if (count := int(np.sum(status == kind))))


def batch_result(model: CopulaModel, design: Design | None, solution: Solution, n: Any) -> BatchFit:
    terms = copula_terms(model, design)
    params, cov = report_batch(model, terms, solution.coefficients, solution.inverse_information)
    library = np if isinstance(cov, np.ndarray) else jax.numpy
    cov = library.where(solution.undetermined[:, None] & np.eye(params.shape[1], dtype=bool)[None], np.inf, cov)
    names = tuple(name for term in terms for name in (term.design.names if term.design else [term.name]))
    se, n = library.sqrt(library.diagonal(cov, axis1=1, axis2=2)), library.broadcast_to(n, solution.loglik.shape)
    return BatchFit(params, se, cov, solution.loglik, n, solution.steps, solution.status, model.family.name, names)


def _per_replicate(name: str, value: Any, shape: tuple[int, int], event_ndim: int) -> Any:
    """Of shape (replicates or 1, rows, columns)."""
    array = as_real(name, value)
    array = array if is_traced(array) else np.asarray(array)
    leading = array.shape[: array.ndim - event_ndim]
    if leading not in (shape, shape[1:]):
        columns = ", k" if event_ndim else ""
        raise ValueError(
            f"{name} must have shape ({shape[1]}{columns}) or ({shape[0]}, {shape[1]}{columns}) to match u, "
            f"but its shape is {array.shape}."
        )
    return array.reshape(-1, shape[1], array.shape[-1] if event_ndim else 1)


def fit_batch(
    family: str, u: Any, X: Any = None, u_lower: Any = None, weights: Any = None, *, progress: bool | None = False
) -> BatchFit:
    """Fit a family to each of R data sets, ``u`` of shape (R, n, dim), on all cores.

    ``X`` has shape (n, k) or (R, n, k), and ``weights`` (n,) or (R, n); the arguments are otherwise those of
    ``fit``. A replicate that fails or ends on a boundary says so in its ``status``, and spoils no other.
    The call can be traced by ``jit``; there a replicate with bad values gets the status "invalid".
    """
    upper, lower = as_real("u", u), None if u_lower is None else as_real("u_lower", u_lower)
    if np.ndim(upper) != 3 or not upper.size:
        raise ValueError(
            f"u must have shape (replicates, rows, dim), but its shape is {np.shape(upper)}. For one data set, use fit."
        )
    (replicates, rows, dim), dtype = upper.shape, common_dtype(upper)
    counts = (
        np.ones((1, rows, 1), dtype) if weights is None else _per_replicate("weights", weights, (replicates, rows), 0)
    )
    require("weights", counts[..., 0] if len(counts) > 1 else counts[0, :, 0], NON_NEGATIVE)
    design, covariates = None, []
    if X is not None:
        values, labels = as_matrix("X", X) if is_tabular(X) else (X, None)
        covariates = [_per_replicate("X", values, (replicates, rows), 1)]
        design = Design(labels or tuple(f"x{k}" for k in range(covariates[0].shape[2])))
        if len(covariates[0]) == 1 and not is_traced(covariates):
            require_independent_columns(design, covariates[0][0], np.ones(rows), dtype)
        require("X", covariates[0], FINITE)

    intervals = 0 if lower is None else 2
    if not is_traced((upper, lower)):
        upper, lower = np.asarray(upper), None if lower is None else np.asarray(lower)
        check_probabilities(upper, lower)
        intervals = 0 if lower is None else count_intervals(lower < upper)
    model = CopulaModel(resolve_family(family), dim, len(design.names) if design else 0, intervals)
    problem = model.problem()
    if rows <= max(problem.size, 2):
        raise ValueError(
            f"There are too few rows: {rows} for {problem.size} parameters. Give more data, or fit a smaller model."
        )

    def source(chosen: slice) -> list[Any]:
        others = (part if len(part) == 1 else part[chosen] for part in (*covariates, counts))
        return [copula_columns(upper[chosen], lower[chosen] if intervals and lower is not None else None), *others]

    if under_trace((upper, lower, covariates, counts)):
        solution = solve_traced(problem, source(slice(None)), replicates, rows, dtype)
    else:
        solution = solve(problem, source, replicates, rows, dtype, progress=progress)
    return batch_result(model, design, solution, counts.sum(axis=(1, 2)))
