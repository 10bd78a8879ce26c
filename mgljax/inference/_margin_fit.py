"""Fit a univariate law, any of whose parameters may depend on covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from ..base._checks import Domain, one_of, require
from ..margins._margin import Margin
from ..margins._registry import Law, resolve_law
from ..tables._frames import Matrix
from ._bootstrap import Resampling, bootstrap_fields
from ._copula_fit import draw_count
from ._engine import solve, solve_one
from ._estimates import Estimates, Term, common_fields, reported, table_parts
from ._inputs import Inputs, gather
from ._margin_model import MarginModel
from ._problem import Problem
from ._rows import influence_covariance, row_log_likelihoods, row_scores
from ._solve import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginFit(Estimates):
    """The result of ``fit_margin``. A parameter with covariates is replaced, in place, by its coefficients."""

    column: str
    _law: Law

    @property
    def law(self) -> str:
        """The margin's description."""
        return str(self._law)

    def _title(self) -> str:
        return f"{self.law} margin of {self.column}"

    def margin(self, X_new: Any = None) -> Margin:
        """The fitted law. With covariates it has parameters for each row of ``X_new``, by default the fitted rows."""
        return self._law.build(self._values(X_new))

    def simulate(self, key: Array | int, n: int | None = None, X_new: Any = None) -> Array:
        """Draw from the fitted law: one value per row of covariates, or n values for a single row or none."""
        margin = self.margin(X_new)
        return margin.sample(key, draw_count(n, margin._batch_shape(), self.n))

    def _problem(self) -> tuple[Problem, np.ndarray, list[np.ndarray]]:
        """The problem that was solved, its solution and its table."""
        sample = self._training("This")
        y, flags = sample.responses["y"].values[:, 0], censoring_flags(sample.responses)[:, 0]
        model = MarginModel(self._law, bool(flags.any()))
        return (
            problem_of(model, self._terms),
            self._coefficients,
            table_parts(model.table(y, flags), self._terms, sample.covariates, sample.weights),
        )

    def row_logliks(self) -> np.ndarray:
        """The log-likelihood of each fitted row, before its weight."""
        return row_log_likelihoods(*self._problem())

    def _identity(self) -> dict[str, Any]:
        return {"kind": "margin", "law": self.law, "column": self.column}


def problem_of(model: Any, terms: Sequence[Term]) -> Problem:
    return Problem(model, tuple(term.width for term in terms))


def check_parameter_names(law: Law, covariates: Any) -> dict[str, Any]:
    if covariates is not None and not isinstance(covariates, Mapping):
        raise TypeError(
            f"A margin's covariates are a dict from a parameter to a matrix or a formula, "
            f"such as {{{next(iter(law.links()))!r}: 'year'}}."
        )
    for name in covariates or ():
        one_of(f"A parameter of {law}", name, tuple(law.links()))
    return dict(covariates or {})


def censoring_flags(responses: Mapping[str, Matrix]) -> np.ndarray:
    y = responses["y"].values
    if "censored" not in responses:
        return np.zeros(y.shape, bool)
    flags = responses["censored"].values
    if flags.shape != y.shape:
        raise ValueError(f"censored must have the shape of y, {y.shape}, but its shape is {flags.shape}.")
    require("censored", flags, Domain(lambda flag: (flag == 0) | (flag == 1), "be true or false", 0.0))
    return np.asarray(flags == 1)


def margin_model(law: Law, column: str, y: np.ndarray, censored: np.ndarray, weights: np.ndarray) -> MarginModel:
    law.check_values(f"column {column!r}", y)
    law.check_sample(f"Column {column!r}", y[~censored & (weights > 0)])
    return MarginModel(law, bool(censored.any()))


def resampled(
    problem: Problem, parts: Sequence[np.ndarray], resampling: Resampling, start: np.ndarray | None
) -> Solution:
    """Refit with bootstrap counts as the weights."""

    def source(chosen: slice) -> list[np.ndarray]:
        return [*(part[None] for part in parts[:-1]), resampling.counts(parts[-1][:, 0], chosen)[..., None]]

    dtype = parts[0].dtype if start is None else start.dtype
    return solve(problem, source, resampling.replicates, len(parts[0]), dtype, start, resampling.progress)


def warm_start(solution: Solution) -> np.ndarray | None:
    """A start for similar data. One on a boundary would stay there, as the likelihood is flat."""
    return None if solution.status else np.asarray(solution.coefficients)


def maximum_likelihood(
    model: Any,
    terms: Sequence[Term],
    table: np.ndarray,
    inputs: Inputs,
    cov: str,
    resampling: Resampling,
    start: Any = None,
) -> dict[str, Any]:
    """The fields of ``Estimates`` for a model that is fitted in one step."""
    one_of("cov", cov, ("hessian", "sandwich", "bootstrap"))
    problem, parts = (
        problem_of(model, terms),
        table_parts(table.astype(inputs.dtype), terms, inputs.covariates, inputs.weights),
    )
    inputs.require_rows(problem.size)
    if cov == "bootstrap":
        resampling.check(inputs.weights)
    solution = solve_one(problem, parts, inputs.dtype, start)
    covariance, estimated = solution.inverse_information, np.isfinite(solution.loglik)
    if cov == "sandwich" and estimated:
        covariance = influence_covariance(
            covariance @ row_scores(problem, solution.coefficients, parts), inputs.weights
        )
    fields = common_fields(terms, solution, covariance, inputs, cov)
    if cov == "bootstrap" and estimated:
        draws = resampled(problem, parts, resampling, warm_start(solution) if start is None else solution.coefficients)
        fields |= bootstrap_fields(reported(terms, draws.coefficients)[0], draws.status, solution.undetermined)
    return fields


def fit_margin(
    margin: Any,
    y: Any,
    covariates: Mapping[str, Any] | None = None,
    *,
    censored: Any = None,
    weights: Any = None,
    cov: str = "hessian",
    data: Any = None,
    missing: str = "raise",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> MarginFit:
    """Fit a univariate law to one column of raw values, by maximum likelihood.

    Args:
        margin: Text such as "glmga", "poisson(upper=20)" or "spliced(negative_binomial, gpd, threshold=20)".
        covariates: From a parameter's name to its covariates: a matrix, or a formula over ``data``.
        censored: True where the value is only known to be at least y, as at a policy limit.
        cov: "hessian", "sandwich" or "bootstrap".

    The other arguments are those of ``fit``.
    """
    law = resolve_law(margin)
    inputs = gather({"y": y, "censored": censored}, check_parameter_names(law, covariates), weights, data, missing)
    values, names = inputs.responses["y"]
    if values.shape[1] != 1:
        raise ValueError(f"y must be one column, but its shape is {values.shape}. For several, use fit_joint.")
    column, flags = names[0] if names else "y", censoring_flags(inputs.responses)[:, 0]
    model = margin_model(law, column, values[:, 0], flags, inputs.weights)
    terms = [Term(name, link, inputs.designs.get(name)) for name, link in law.links().items()]
    fields = maximum_likelihood(
        model, terms, model.table(values[:, 0], flags), inputs, cov, Resampling(replicates, seed, progress)
    )
    result = MarginFit(**fields, column=column, _law=law)
    result._warn()
    return result
