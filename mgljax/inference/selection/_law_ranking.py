"""This module ranks the laws that were fitted to one column: first by their upper tails, and then by AIC or BIC.

A likelihood is mostly that of the body, where the rows are, while a law is mostly used for its tail. So the criterion
decides only among laws that the data find no fault with.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solver._newton import Status
from ._criteria import best_first, is_usable, penalised_loglik
from ._law_fits import Column, SolvedMargin
from ._recording import has_reporting_threshold
from ._tail_agreement import VAR_PROBABILITIES, Agreement, agreement

# Beyond this multiple of the data's mean, over a third of a law's mean comes from losses that were never seen.
_LARGEST_MEAN_RATIO = 1.5
# This has the verdict and the clause for each of the ``Faults``, in their order.
_CLAUSES = {
    "rejected": "the data reject its upper tail",
    "misses VaR": "its 99% or 99.5% quantile fails a binomial test",
    "mean too large": "the data do not support so large a mean",
    "degenerate": "only at a limit of its parameters does it start as abruptly as the data",
}


class Faults(NamedTuple):
    """These count against a law, the gravest first, so that they sort laws as they stand."""

    rejection: float  # This is minus the log of the p-value of a rejected tail, and otherwise 0.
    fails_backtest: bool
    unsupported_mean: float  # This is the ratio of a mean that is too large to the data's, and otherwise 0.
    imitates_lower_end: bool

    def verdict(self) -> str:
        """Return the gravest fault in a word or two, for a table."""
        return next((verdict for verdict, fault in zip(_CLAUSES, self, strict=True) if fault), "agrees")

    def clause(self) -> str:
        """Return the gravest fault of a law that has one, as part of a sentence."""
        return _CLAUSES[self.verdict()]


@dataclass(frozen=True, eq=False)
class JudgedLaw:
    """This is a fitted law beside its data. A figure is worked out only when it is asked for."""

    solved: SolvedMargin
    column: Column

    @cached_property
    def _predictors_and_data(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the fitted predictors and the likelihood's data, in the rows that have a weight."""
        rows = self.solved.problem.rows()
        rows = rows.take(rows.weights > 0)
        return rows.predictors(self.solved.estimate.coefficients), rows.data.T

    @cached_property
    def _weights(self) -> np.ndarray:
        """Return the weights of those rows."""
        weights = self.column.sample.weights
        return np.asarray(weights[weights > 0], np.float64)

    @cached_property
    def _is_one_law(self) -> bool:
        """Tell whether all rows were drawn from the same law: there are no covariates, and any bounds are equal."""
        problem = self.solved.problem
        bounds = problem.sample.truncated
        has_one_bound = bounds is None or not problem.likelihood.truncated or bounds.min() == bounds.max()
        return bool(has_one_bound and not problem.sample.designs)

    @cached_property
    def agreement(self) -> Agreement:
        """Return the tests of the exceedances. The backtests are at the usual VaR of all rows, and of positive ones."""
        likelihood = self.solved.problem.likelihood
        probabilities = list(VAR_PROBABILITIES)
        if likelihood.law.has_extra_zeros and not likelihood.law.has_counts:
            probabilities += [probability * self.column.amounts.positive_share for probability in VAR_PROBABILITIES]
        return agreement(likelihood.seen_logits(*self._predictors_and_data), self._weights, probabilities)

    @cached_property
    def mean_and_quantiles(self) -> tuple[float, np.ndarray]:
        """Return the mean of the rows' laws, and the usual VaRs, which are NaN unless all rows have the same law."""
        likelihood = self.solved.problem.likelihood
        predictors, data = self._predictors_and_data
        levels = 1.0 - np.array(VAR_PROBABILITIES)
        if self._is_one_law:
            means, quantiles = likelihood.means_and_quantiles(predictors, data[:, [0] * len(levels)], levels)
            return float(means[0]), quantiles
        means, _ = likelihood.means_and_quantiles(predictors, data, levels[0])
        return float(np.average(means, weights=self._weights)), np.full(len(levels), np.nan)

    @property
    def _is_of_amounts(self) -> bool:
        """Tell whether this is a continuous law of positive values, perhaps with zeros."""
        law = self.solved.problem.likelihood.law
        return law.lowest >= 0 and not law.has_counts

    def _unsupported_mean(self) -> float:
        """Return the ratio of the law's mean to the data's if it is larger than they call for, and otherwise 0."""
        tail = self.column.tail
        if tail is not None and tail.has_infinite_mean:
            return 0.0
        mean, _ = self.mean_and_quantiles
        amounts = self.column.amounts
        if amounts.is_censored.any():  # The data's mean is then only a lower bound.
            return mean if mean == np.inf else 0.0
        mean_of_data = amounts.positive_share * np.average(amounts.values, weights=amounts.weights)
        return float(mean / mean_of_data) if mean > _LARGEST_MEAN_RATIO * mean_of_data else 0.0

    def _imitates_lower_end(self) -> bool:
        """Tell whether the law ran to a limit in order to start abruptly, which other candidates do outright."""
        is_on_boundary = self.solved.estimate.status == Status.BOUNDARY.code
        has_laws_with_ends = not self.column.sample.designs.keys() - {"zero"}
        return is_on_boundary and has_laws_with_ends and has_reporting_threshold(self.column.amounts)

    @cached_property
    def faults(self) -> Faults:
        """Return what the data hold against the law."""
        return Faults(
            *self.agreement.shortfall,
            unsupported_mean=self._unsupported_mean() if self._is_of_amounts else 0.0,
            imitates_lower_end=self._is_of_amounts and self._imitates_lower_end(),
        )


def heavy_count_notes(winner: JudgedLaw) -> tuple[str, ...]:
    """Return what a user can do if even the best law of counts has its tail rejected, and the values allow a splice."""
    column = winner.column
    if not (winner.solved.problem.likelihood.law.has_counts and winner.faults.rejection and column.tail):
        return ()
    return (
        f"No law of counts fits the upper tail of {column.name}. Whether its values are counts or amounts in a coarse "
        "unit, the margin 'spliced(negative_binomial, gpd)' (--margins 'spliced(negative_binomial, gpd)') gives the "
        "large ones a continuous tail of their own.",
    )


def by_criterion(fits: Mapping[str, SolvedMargin | str], column: Column, price: float) -> dict[str, JudgedLaw]:
    """Return the usable fits, best first by the criterion alone. An end that the data chose costs a parameter."""
    usable = {name: fit for name, fit in fits.items() if not isinstance(fit, str) and is_usable(fit.estimate)}
    scores = {
        name: penalised_loglik(estimate.loglik, estimate.edf + problem.likelihood.law.chosen_ends, price)
        for name, (problem, estimate) in usable.items()
    }
    return {name: JudgedLaw(usable[name], column) for name in best_first(scores)}


def by_faults(laws: Mapping[str, JudgedLaw]) -> list[str]:
    """Return the names of laws that are in the criterion's order, with those that have the lesser faults put first."""
    return sorted(laws, key=lambda name: laws[name].faults)


def best_law(laws: Mapping[str, JudgedLaw]) -> str:
    """Return the first name of ``by_faults``, and judge no more laws than that needs."""
    for name, law in laws.items():
        if not any(law.faults):
            return name
    return by_faults(laws)[0]
