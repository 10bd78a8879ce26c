"""A fitted copula or copula regression."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jax import Array

from ..base._checks import one_of, working_dtype
from ..base._parametric import batch_shape
from ..copulas._copula import Copula
from ..copulas._registry import Family, resolve_family
from ..likelihoods._copula import CopulaLikelihood, copula_columns, count_intervals
from ..runtime._rows import one_off
from ..solver._covariance import row_log_likelihoods
from ..solver._newton import Status
from ..solver._problem import Rows
from ..tables._frames import as_frame, is_tabular
from ._estimates import Band, Estimates, Identity, Outcome, draw_count, normal_score, parameter_values, result_fields
from ._sample import Sample, Term

_FEW_QUADRATURES = 512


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
        return f"{self.family} copula{' regression' if self._fitted.terms[0].design else ''} of {shown}"

    def _limits(self) -> list[str]:
        independent = (
            self._fitted.terms[0].link.flat_below
            and self._fitted.coefficients[0] < 0
            and self._fitted.terms[0].design is None
        )
        if self.status is Status.BOUNDARY and (independent or abs(self.loglik) < 1e-3):
            return [
                *super()._limits(),
                "the data look independent or negatively dependent, which a rotated or an elliptical family can fit",
            ]
        return super()._limits()

    def copula(self, X_new: Any = None) -> Copula:
        """The fitted copula. A regression's has one parameter per row of ``X_new``, by default the fitted rows."""
        return copula_of(self, parameter_values(self, X_new))

    def predict(self, X_new: Any = None, level: float | None = None, scale: str = "parameter") -> Any:
        """The dependence parameter at each row of ``X_new``, a matrix or a data frame; by default at the fitted rows.

        ``scale`` is "parameter", "link" or "tau" (Kendall's). With a ``level`` such as 0.95 the result is a
        ``Band``, made on the link scale with any other parameters held at their estimates.
        """
        one_of("scale", scale, ("parameter", "link", "tau"))
        if self._family.full:
            raise ValueError(f"{self.family} has no single dependence parameter to predict. Use params or copula().")
        index = 0 if self._fitted.terms[0].design else self._family.regressed(self.dim)
        term = self._fitted.terms[index]
        if term.design is not None:
            matrices, offsets = self._fitted.covariates(X_new)
            matrix = matrices[term.name]
            eta = matrix @ self._fitted.coefficients[: term.width] + offsets.get(term.name, 0.0)
            error = 0.0 if level is None else self._fitted.errors_of(matrix)
        else:
            rows = () if X_new is None else len(as_frame("X_new", X_new) if is_tabular(X_new) else X_new)
            eta = np.full(rows, self._fitted.coefficients[index])
            error = self.se[index] / term.link.slope(term.link.saturate(eta))
        reach = 0.0 if level is None else normal_score(level) * error
        values = np.stack([eta] if level is None else [eta, eta - reach, eta + reach])
        if scale == "parameter":
            values = term.link.natural(values)
        elif scale == "tau":
            others = list(self.params[max(self._fitted.terms[0].width, 1) - 1 :])
            distinct, positions = np.unique(term.link.value(values), return_inverse=True)
            copula = copula_of(self, [*others[:index], distinct, *others[index + 1 :]])
            with one_off() if len(distinct) <= _FEW_QUADRATURES else nullcontext():
                values = mean_over_pairs(copula, copula.kendall_tau())[positions].reshape(values.shape)
        return values[0] if level is None else Band(values[0], values[1:].min(axis=0), values[1:].max(axis=0))

    def simulate(self, key: Array | int, n: int | None = None, X_new: Any = None) -> Array:
        """Draw from the fitted copula: one point per row of covariates, or n points for a single row or none."""
        copula = self.copula(X_new)
        with one_off():
            return copula.sample(key, draw_count(n, batch_shape(copula), self.n))

    def row_logliks(self) -> np.ndarray:
        """The log-likelihood of each fitted row, before its weight."""
        likelihood, rows = copula_problem(self)
        return row_log_likelihoods(likelihood, self._fitted.coefficients, rows)

    def plot(self, seed: int = 0) -> Any:
        """A one-page diagnostic, as a matplotlib figure."""
        return plot_of(self, seed)

    @classmethod
    def _from_identity(cls, model: Mapping[str, Any], regressed: Collection[str]) -> Identity:
        columns, family = tuple(map(str, model["columns"])), resolve_family(model["family"])
        likelihood = CopulaLikelihood(
            family, len(columns), any(name in regressed for name in family.links(len(columns)))
        )
        return Identity({"columns": columns, "_family": family}, likelihood.links())

    def _identity(self) -> dict[str, Any]:
        return {"kind": "copula", "family": self.family, "columns": list(self.columns)}


def mean_over_pairs(copula: Copula, measure: Array) -> np.ndarray:
    values, dim = np.asarray(measure), copula.dim
    return values if values.ndim == len(batch_shape(copula)) else (values.sum(axis=(-2, -1)) - dim) / (dim * (dim - 1))


def plot_of(fit: Estimates, seed: int) -> Any:
    from ..plots import diagnostic_page  # the one import that points down the layers

    return diagnostic_page(fit, seed)


def copula_result(outcome: Outcome, family: Family, columns: tuple[str, ...]) -> Fit:
    return Fit(**result_fields(outcome, (family, len(columns))), columns=columns, _family=family)


def copula_of(fit: Fit, values: Sequence[Any]) -> Copula:
    """The fit's family, with a natural value or one per row for each of its terms."""
    likelihood = CopulaLikelihood(fit._family, fit.dim, fit._fitted.terms[0].design is not None)
    return fit._family.copula(likelihood.in_family_order(values), fit.dim)


def copula_problem(fit: Fit) -> tuple[CopulaLikelihood, Rows]:
    """What the fit's coefficients maximise."""
    return copula_rows(fit._family, fit._fitted.training("This"), fit._fitted.terms[0].design is not None)


def copula_rows(family: Family, sample: Sample, has_covariates: bool) -> tuple[CopulaLikelihood, Rows]:
    intervals = 0 if sample.lower is None else count_intervals(sample.lower < sample.values)
    likelihood = _shared_likelihood(family, sample.values.shape[1], has_covariates, intervals)
    data = copula_columns(sample.values, sample.lower if intervals else None, working_dtype())
    return likelihood, sample.rows(data, sample.terms(likelihood.links()))


# A likelihood remembers its kernels, which is a tenth of a small fit's time.
_shared_likelihood = cache(CopulaLikelihood)
