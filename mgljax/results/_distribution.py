"""This module holds ``DistributionFit``, the result of fitting the multivariate MGL distribution."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..copulas.families._mgl import MGL
from ..likelihoods._distribution import DistributionLikelihood
from ..likelihoods._traced import distribution_summands
from ..likelihoods._user_units import solve_distribution
from ..margins._margin import Margin
from ..margins._positive import GLMGA
from ..models._joint import Joint
from ..models._joint_law import JointLaw
from ..models._mgl_distribution import MGLDistribution
from ..runtime._rows import one_off
from ..solver._problem import Rows
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ._file import Entries, ModelDescription
from ._findings import Findings
from ._outcome import Outcome, result_fields
from ._risk import LossModel
from ._sample import Sample
from ._tail_checks import joint_findings, margin_findings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistributionFit(LossModel):
    """This is the result of ``fit_mgl_distribution``.

    Attributes:
        params: Each column's sigma, then a, then each column's b.
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended; ``message`` says it in words.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        truncated: Always False, as this fit takes no bounds.
        columns: The names of the columns.
    """

    columns: tuple[str, ...]

    def _title(self) -> str:
        return f"MGL distribution of {', '.join(self.columns)}"

    def distribution(self) -> MGLDistribution:
        """Return the fitted law.

        Returns:
            The law at the estimates, with its density, moments and conditional laws.
        """
        dim = len(self.columns)
        sigma, (a,), b = np.split(self.params, [dim, dim + 1])
        return MGLDistribution(sigma, a, b)

    def model(self) -> Joint:
        """Return the fitted law as a ``Joint``.

        Returns:
            The MGL copula with GLMGA margins, at the estimates.
        """
        return self._as_joint(None)

    def _loss_columns(self) -> tuple[str, ...]:
        return self.columns

    def _law_at(self, values: Sequence[np.ndarray], with_copula: bool = True) -> JointLaw:
        dim = len(self.columns)
        a = values[dim]
        margins: list[Margin] = [GLMGA(sigma, a, b) for sigma, b in zip(values[:dim], values[dim + 1 :], strict=True)]
        return JointLaw(MGL(1.0 / a, dim) if with_copula else None, margins, self.params.dtype)

    def _check_tails(self, sample: Sample) -> Findings:
        law = self._loss_law(None)
        with one_off():
            logits = law.logits_at(sample.values.T)
        limits = np.stack([logits, logits])
        in_margins: Findings = ()
        for index, column in enumerate(self.columns):
            in_margins += margin_findings(column, "glmga", limits[:, index], sample)
        return in_margins + joint_findings(self.columns, law, limits, sample, bool(in_margins))

    def _problem(self) -> tuple[DistributionLikelihood, Rows]:
        """Return the likelihood that the fit's coefficients maximise, and its rows."""
        sample = self._fitted.training("This")
        rows = sample.rows(np.log(sample.values, dtype=np.float64), self._fitted.terms)
        return DistributionLikelihood(len(self.columns)), rows

    def _summands(self) -> list[Summand]:
        return distribution_summands(*self._problem())

    def _profile_problem(self, position: int) -> ProfileProblem:
        likelihood, rows = self._problem()
        return ProfileProblem(
            partial(solve_distribution, likelihood), likelihood.links(), rows, self._fitted.coefficients, position
        )

    def _description(self) -> Entries:
        return {"kind": "mgl_distribution", "columns": list(self.columns)}

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        columns = tuple(map(str, entries["columns"]))
        return ModelDescription({"columns": columns}, DistributionLikelihood(len(columns)).links())


def distribution_result(outcome: Outcome, columns: tuple[str, ...]) -> DistributionFit:
    """Turn the outcome of fitting the MGL distribution into its result."""
    return DistributionFit(**result_fields(outcome), columns=columns)
