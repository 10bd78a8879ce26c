"""A fitted copula or copula regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..base._checks import one_of
from ..copulas._copula import Copula
from ..copulas._registry import Family
from ..formulas._design import Design
from ..runtime._batching import map_rows
from ..tables._frames import as_frame, is_tabular
from ._copula_model import CopulaModel, copula_columns, count_intervals
from ._estimates import Band, Estimates, Term, normal_score, reported, table_parts
from ._newton import Status
from ._problem import Problem
from ._rows import row_log_likelihoods


def copula_terms(model: CopulaModel, design: Design | None) -> tuple[Term, ...]:
    return tuple(
        Term(name, link, None if index else design) for index, (name, link) in enumerate(model.links().items())
    )


def _plain_correlations(family: Family, dim: int, values: Array) -> tuple[Array, Array]:
    convert = partial(family.from_partial, dim=dim)
    return jax.vmap(convert, -1, -1)(values), jax.vmap(jax.jacfwd(convert), -1, -1)(values)


def plain_correlations(model: CopulaModel, params: Any) -> tuple[Any, Any]:
    """For each row of partial correlations and other parameters: the reported values, and their Jacobian."""
    plain, jacobians = map_rows(_plain_correlations, (model.family, model.dim), (params.T,), params.shape[1] ** 2)
    if isinstance(params, np.ndarray):
        plain, jacobians = np.asarray(plain), np.asarray(jacobians)
    return plain.T, jacobians.transpose(2, 0, 1)


def report_batch(model: CopulaModel, terms: Sequence[Term], coefficients: Any, covariance: Any) -> tuple[Any, Any]:
    """Reported parameters and their covariances, from link-scale ones with a first axis of replicates."""
    params, slopes = reported(terms, coefficients)
    covariance = covariance * slopes[:, :, None] * slopes[:, None, :]
    if not model.family.full:
        return params, covariance
    plain, jacobians = plain_correlations(model, params)
    return plain, jacobians @ covariance @ jacobians.swapaxes(1, 2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """The result of ``fit``.

    Without covariates, ``params`` is on the natural scale in the constructor's order. With them, it holds
    the coefficients on the link scale, and then the remaining parameters.
    """

    columns: tuple[str, ...]
    _family: Family

    @property
    def family(self) -> str:
        """The family's name."""
        return self._family.name

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.columns)

    def _names_of(self, term: Term) -> Sequence[str]:
        return [term.name] if term.design is None else term.design.names

    def _title(self) -> str:
        shown = ", ".join(self.columns) if self.dim <= 4 else f"{self.dim} columns"
        return f"{self.family} copula{' regression' if self._terms[0].design else ''} of {shown}"

    def _limits(self) -> list[str]:
        independent = self._terms[0].link.flat_below and self._coefficients[0] < 0 and self._terms[0].design is None
        if self.status is Status.BOUNDARY and (independent or abs(self.loglik) < 1e-3):
            return [
                *super()._limits(),
                "the data look independent or negatively dependent, which a rotated or an elliptical family can fit",
            ]
        return super()._limits()

    def _model(self, intervals: int = 0) -> CopulaModel:
        return CopulaModel(self._family, self.dim, self._terms[0].width, intervals)

    def _copula_of(self, values: Sequence[Any]) -> Copula:
        return self._family.copula(self._model().in_family_order(values), self.dim)

    def copula(self, X_new: Any = None) -> Copula:
        """The fitted copula. A regression's has one parameter per row of ``X_new``, by default the fitted rows."""
        return self._copula_of(self._values(X_new))

    def predict(self, X_new: Any = None, level: float | None = None, scale: str = "parameter") -> Any:
        """The dependence parameter at each row of ``X_new``, a matrix or a data frame; by default at the fitted rows.

        ``scale`` is "parameter", "link" or "tau" (Kendall's). With a ``level`` such as 0.95 the result is a
        ``Band``, made on the link scale with any other parameters held at their estimates.
        """
        one_of("scale", scale, ("parameter", "link", "tau"))
        if self._family.full:
            raise ValueError(f"{self.family} has no single dependence parameter to predict. Use params or copula().")
        index = 0 if self._terms[0].design else self._family.regressed(self.dim)
        term = self._terms[index]
        if term.design is not None:
            matrix = self._design_matrices(X_new)[term.name]
            eta, part = matrix @ self.params[: term.width], slice(term.width)
            variance = np.maximum(np.sum(matrix @ self._cov[part, part] * matrix, axis=1), 0.0)
            variance = np.where(np.any(matrix[:, self._undetermined[part]] != 0, axis=1), np.inf, variance)
        else:
            rows = () if X_new is None else len(as_frame("X_new", X_new) if is_tabular(X_new) else X_new)
            eta = np.full(rows, self._coefficients[index])
            variance = self.cov[index, index] / term.link.slope(term.link.saturate(eta)) ** 2
        reach = 0.0 if level is None else normal_score(level) * np.sqrt(variance)
        values = np.stack([eta] if level is None else [eta, eta - reach, eta + reach])
        if scale == "parameter":
            values = term.link.natural(values)
        elif scale == "tau":
            others = list(self.params[max(self._terms[0].width, 1) - 1 :])
            distinct, positions = np.unique(term.link.value(values), return_inverse=True)
            copula = self._copula_of([*others[:index], distinct, *others[index + 1 :]])
            values = mean_over_pairs(copula, copula.kendall_tau())[positions].reshape(values.shape)
        return values[0] if level is None else Band(values[0], values[1:].min(axis=0), values[1:].max(axis=0))

    def simulate(self, key: Array | int, n: int | None = None, X_new: Any = None) -> Array:
        """Draw from the fitted copula: one point per row of covariates, or n points for a single row or none."""
        copula = self.copula(X_new)
        return copula.sample(key, draw_count(n, copula._batch_shape(), self.n))

    def _observations(self, purpose: str) -> tuple[np.ndarray, np.ndarray | None]:
        responses = self._training(purpose).responses
        return responses["u"].values, responses["u_lower"].values if "u_lower" in responses else None

    def _problem(self) -> tuple[Problem, np.ndarray, list[np.ndarray]]:
        """The problem that was solved, its solution and its table."""
        u, u_lower = self._observations("This")
        model = self._model(0 if u_lower is None else count_intervals(u_lower < u))
        return (
            model.problem(),
            self._coefficients,
            table_parts(copula_columns(u, u_lower), self._terms, self._sample.covariates, self._sample.weights),
        )

    def row_logliks(self) -> np.ndarray:
        """The log-likelihood of each fitted row, before its weight."""
        return row_log_likelihoods(*self._problem())

    def plot(self, seed: int = 0) -> Any:
        """A one-page diagnostic, as a matplotlib figure."""
        from ..plots import diagnostic_page

        return diagnostic_page(self, seed)

    def _identity(self) -> dict[str, Any]:
        return {"kind": "copula", "family": self.family, "columns": list(self.columns)}


def mean_over_pairs(copula: Copula, measure: Array) -> np.ndarray:
    values, dim = np.asarray(measure), copula.dim
    return (
        values if values.ndim == len(copula._batch_shape()) else (values.sum(axis=(-2, -1)) - dim) / (dim * (dim - 1))
    )


def draw_count(n: int | None, batch: tuple[int, ...], fitted_rows: float) -> int:
    return n if n is not None else batch[0] if batch else round(fitted_rows)
