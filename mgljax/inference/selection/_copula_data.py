"""This module holds the data that several copula families are fitted to, and turns them into each family's problem."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...copulas._registry import Family
from ...likelihoods._copula import CopulaLikelihood, shared_likelihood
from ...results._copula import sample_columns
from ...results._sample import Sample
from ...solver._problem import Rows
from .._covariates import by_parameter, family_taker


class CopulaProblem(NamedTuple):
    """This is one family on one data set, as the solver takes it.

    Families without covariates should share one array of ``rows.data``, as work on it is then done only once.
    """

    likelihood: CopulaLikelihood
    rows: Rows


class CopulaData(NamedTuple):
    """These are the probabilities and covariates that every candidate family is fitted to."""

    sample: Sample  # It gives the weights, the covariates and the dimension.
    covariate_keys: Collection[str]  # In a joint model the sample also holds the margins' covariates.
    logits: np.ndarray  # These are the columns of a ``CopulaLikelihood``.
    intervals: int  # This is the most in any row: 0, 1, or 2 for several.

    @classmethod
    def of(cls, sample: Sample) -> "CopulaData":
        """Return the data of a sample of probabilities, all of whose covariates are the copula's."""
        logits, intervals = sample_columns(sample)
        return cls(sample, tuple(sample.designs), logits, intervals)

    @property
    def dim(self) -> int:
        """Return the number of columns that the copula joins."""
        return int(self.sample.values.shape[1])

    @property
    def given_keys(self) -> list[str]:
        """Return the keys under which the copula has covariates: "X", or the names of parameters."""
        return [key for key in self.covariate_keys if key in self.sample.designs]

    def sample_for(self, family: Family) -> Sample:
        """Return the sample with the copula's covariates under the names of this family's parameters."""
        return by_parameter(self.sample, family, self.covariate_keys)[0]

    def problem(self, family: Family) -> CopulaProblem:
        """Return the family's likelihood and rows, or raise an error if it cannot be fitted to these data."""
        sample, regressed = by_parameter(self.sample, family, self.covariate_keys)
        likelihood = shared_likelihood(family, self.dim, regressed, self.intervals)
        terms = sample.terms(likelihood.links())
        sample.require_rows(sum(term.free_count for term in terms))
        return CopulaProblem(likelihood, sample.rows(self.logits, terms))

    def obstacle(self, family: Family) -> str | None:
        """Return why the family does not suit these data, or None if it does."""
        keys = self.given_keys
        if self.dim > family.kind.max_dim:
            return f"they do not reach dimension {self.dim}"
        if self.intervals and not family.takes_intervals(self.dim):
            return f"they take no intervals in dimension {self.dim}"
        if keys and (family.full or not family.links(self.dim)):
            return "they take no covariates"
        if keys != ["X"] and not set(keys) <= set(family.links(self.dim)):
            return "they lack a parameter that the formula names"
        if self.sample.fixed and family_taker(self.sample, family, keys).refusal:
            return "they cannot hold the fixed values"
        return None

    def vine_obstacle(self) -> str | None:
        """Return why a vine does not suit these data, or None if it does."""
        names_parameters = any(key != "X" for key in self.given_keys)
        return "they lack a parameter that the formula names" if names_parameters else None
