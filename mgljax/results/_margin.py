"""A fitted univariate law."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from ..base._parametric import batch_shape
from ..likelihoods._margin import MarginLikelihood
from ..margins._joint import JointLaw
from ..margins._margin import Margin
from ..margins._registry import Law, resolve_law
from ..runtime._rows import one_off
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import Rows
from ._estimates import Identity, Outcome, draw_count, result_fields
from ._risk import LossModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginFit(LossModel):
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
        return self._law.build(self._fitted.values(self.params, X_new))

    def simulate(self, key: Array | int, n: int | None = None, X_new: Any = None) -> Array:
        """Draw from the fitted law: one value per row of covariates, or n values for a single row or none."""
        margin = self.margin(X_new)
        with one_off():
            return margin.sample(key, draw_count(n, batch_shape(margin), self.n))

    def _loss_columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _loss_law(self, X_new: Any) -> JointLaw:
        return JointLaw(None, [self.margin(X_new)], self.params.dtype)

    def row_logliks(self) -> np.ndarray:
        """The log-likelihood of each fitted row, before its weight."""
        likelihood, rows = margin_problem(self)
        return row_log_likelihoods(likelihood, self._fitted.coefficients, rows)

    @classmethod
    def _from_identity(cls, model: Mapping[str, Any], regressed: Collection[str]) -> Identity:
        law = resolve_law(model["law"])
        return Identity({"column": str(model["column"]), "_law": law}, law.links())

    def _identity(self) -> dict[str, Any]:
        return {"kind": "margin", "law": self.law, "column": self.column}


def margin_result(outcome: Outcome, law: Law, column: str) -> MarginFit:
    return MarginFit(**result_fields(outcome), column=column, _law=law)


def margin_problem(fit: MarginFit) -> tuple[MarginLikelihood, Rows]:
    """What the fit's coefficients maximise."""
    sample = fit._fitted.training("This")
    likelihood = MarginLikelihood(fit._law, bool(sample.flags.any()))
    return likelihood, sample.rows(likelihood.table(sample.values[:, 0], sample.flags[:, 0]), fit._fitted.terms)


def margin_limits(fit: MarginFit) -> np.ndarray:
    """The logits between which each fitted row's probability lies, of shape (2, rows)."""
    likelihood, rows = margin_problem(fit)
    return likelihood.limits(rows.predictors(fit._fitted.coefficients), rows.data.T)[:2]
