"""This module holds what all copulas of one joint fit share: the columns, the method, and the fitted margins."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base._types import JointMethod
from ...copulas._registry import Family
from ...likelihoods._columns import count_intervals
from ...likelihoods._copula import families_for_intervals
from ...likelihoods._joint import JointLikelihood, copula_data, interval_flags
from ...likelihoods._truncation import bounded_columns, joint_likelihood
from ...likelihoods._units import in_units_of
from ...results._joint_vine import NO_BOUNDS
from ...results._sample import Sample, Term
from ...runtime._programs import compile_in_parallel
from ...solver._problem import Rows
from .._covariance import CovarianceRequest
from .._covariates import by_parameter
from ..selection._copula_data import CopulaData
from ._inputs import JointColumns
from ._margins import FittedMargins


class FullLikelihood(NamedTuple):
    """This is the likelihood of the margins and one copula family together, with its rows."""

    likelihood: JointLikelihood
    terms: tuple[Term, ...]  # The copula's come first.
    sample: Sample  # The copula's covariates are under the names of this family's parameters.
    rows: Rows


@dataclass(frozen=True, eq=False)
class JointProblem:
    """This is a joint fit before its copula is known. What it works out is kept for the next family."""

    columns: JointColumns
    method: JointMethod
    covariance: CovarianceRequest

    def __post_init__(self) -> None:
        """Refuse an empirical margin where the full likelihood is needed."""
        for name, law in zip(self.columns.names, self.columns.laws, strict=True):
            if law.is_empirical and self.method == "ml":
                cause = "truncated=" if self.columns.is_truncated else "method='ml'"
                raise ValueError(
                    f"{cause} needs the full likelihood, which the empirical margin of column {name!r} lacks. "
                    "Choose a law with parameters."
                )

    @cached_property
    def _merged(self) -> tuple[JointColumns, np.ndarray]:
        """Return the columns with each repeated row once, to which both steps are fitted, and each row's place."""
        return self.columns.with_repeats_merged()

    @property
    def row_kinds(self) -> np.ndarray:
        """Return the position of each row of the sample among the distinct rows."""
        return self._merged[1]

    @cached_property
    def table(self) -> np.ndarray:
        """Return the data of all margins side by side."""
        return self.columns.table()

    @cached_property
    def has_joint_bounds(self) -> bool:
        """Return whether some row has bounds in several columns, so that its chance of being seen needs the copula."""
        return bool(np.any(bounded_columns(self.columns.likelihoods, self.table.T).sum(axis=0) > 1))

    @cached_property
    def _is_interval(self) -> np.ndarray:
        """Return which values are intervals to a copula: zeros, counts, ties and censored values."""
        return interval_flags(self.columns.likelihoods, self.table.T)

    @cached_property
    def margins(self) -> FittedMargins:
        """Return each margin fitted alone."""
        distinct_rows = self._merged[0].margin_rows()
        return FittedMargins.fit(self.columns.likelihoods, distinct_rows, self.covariance.kind == "godambe")

    def require_margins(self) -> None:
        """Fit the margins, and raise an error if one fails, since no copula could then be chosen."""
        self.covariance.check(self.columns.sample, self.columns.terms)
        compile_in_parallel(
            [task for likelihood in self.columns.likelihoods for task in likelihood.programs(self.table.T)]
        )
        for name, estimate in zip(self.columns.names, self.margins.estimates, strict=True):
            if not np.isfinite(estimate.loglik):
                raise ValueError(f"The margin of column {name!r} could not be fitted. Choose another.")

    def require_two_steps(self) -> None:
        """Refuse a vine where the full likelihood is needed."""
        if self.columns.is_truncated:
            raise NotImplementedError(NO_BOUNDS)
        if self.method == "ml":
            raise NotImplementedError(
                "A vine and its margins are fitted in steps, so use method='ifm'. For the joint maximum of the vine "
                "alone, give the margins' probabilities to fit_vine with method='ml'."
            )

    def copula_data(self, margins: FittedMargins) -> CopulaData:
        """Return the probabilities that these margins give, as copula families are fitted to them."""
        intervals = count_intervals(self._is_interval)
        logits = copula_data(margins.limits, intervals).T
        sample = self._merged[0].sample._replace(fixed=self.columns.copula_fixed)
        return CopulaData(sample, self.columns.copula_keys, logits, intervals)

    def _require_family(self, family: Family) -> None:
        """Refuse a family that has no likelihood for this dimension, or for intervals in it."""
        dim = len(self.columns.names)
        family.check_dim(dim)
        if family.takes_intervals(dim) or not (self.has_joint_bounds or self._is_interval.any()):
            return
        names = ", ".join(np.array(self.columns.names)[self._is_interval.any(axis=0)])
        cause = f"The zeros, counts, ties or limits in {names} are intervals" if names else "Bounds are intervals"
        vine_remedy = "" if self.columns.is_truncated else " So does family='vine', with any family for each pair."
        raise NotImplementedError(
            f"{cause}, for which {family.name} has a likelihood only in dimension 2, not in dimension {dim}. "
            f"These work in any dimension: {', '.join(families_for_intervals(dim))}.{vine_remedy}"
        )

    def full_likelihood(self, family: Family) -> FullLikelihood:
        """Return the whole model with this family, or raise an error if it cannot be fitted to these data."""
        self._require_family(family)
        columns = self.columns
        sample, regressed = by_parameter(columns.sample, family, columns.copula_keys)
        likelihood = joint_likelihood(family, regressed, columns.likelihoods, self.table)
        terms = (*sample.terms(likelihood.copula.links()), *columns.terms)
        self.covariance.check(sample, terms)
        rows = in_units_of(columns.likelihoods, sample.rows(self.table, terms))
        return FullLikelihood(likelihood, terms, sample, rows)
