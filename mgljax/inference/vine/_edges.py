"""This module chooses the family, and perhaps the covariates, of each edge in one tree of a vine."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...copulas._registry import Family, resolve_family
from ...likelihoods._vine import PairModel
from ...results._sample import Sample, fixed_by_name
from ...solver._problem import Estimate, Rows, no_parameters
from ...vines import Edge
from .._covariates import family_taker
from .._fixed import require_taker
from ..selection._candidates import eligible_families
from ..selection._copula_data import CopulaData, CopulaProblem
from ..selection._criteria import price_of_parameter, score
from ..selection._families import PairData, select_pair_families
from ..selection._racing import Advance, select_candidates
from ..selection._spikes import is_singular, may_spike
from ._fixed import VineFixed
from ._options import VineRules

# These are the covariates that every edge is offered, for its dependence parameter.
_OFFERED = {"X": "X"}


class SelectedEdge(NamedTuple):
    """This is an edge's family with its estimate. By default it is independence."""

    family: Family = resolve_family("independence")
    estimate: Estimate = no_parameters(0.0)
    surcharge: float = 0.0  # The prior adds this to the price of the parameters.
    covariate_keys: Mapping[str, str] = {}  # This gives the sample's key for each parameter that has covariates.
    has_failed: bool = False  # No candidate could be fitted.
    is_singular: bool = False
    fixed: Mapping[str, float] = {}  # These are the values that it holds, under names such as "df" or "rho:year".

    @property
    def pair(self) -> PairModel:
        """Return the edge's part of the vine's likelihood."""
        return PairModel(self.family, tuple(name for name in self.family.links(2) if name in self.covariate_keys))

    def rows(self, sample: Sample) -> Rows:
        """Return rows that hold the edge's covariates, from which its predictors follow."""
        edge_sample = sample.with_covariates(self.covariate_keys)
        return edge_sample.rows(sample.values, edge_sample.terms(self.pair.likelihood().links()))


class _Regression(NamedTuple):
    """These are the families that are to be fitted to one edge with covariates."""

    data: CopulaData
    families: Sequence[Family]
    covariate_keys: Mapping[str, str]  # This maps "X" or a parameter to the sample's key.


class EdgeSelector(NamedTuple):
    """This fits the candidates of all edges in a tree side by side, and keeps each edge's best."""

    sample: Sample
    rules: VineRules
    fixed: VineFixed
    advance: Advance  # It is told how many more edges have finished.

    def _score(self, selected: SelectedEdge) -> float:
        """Return an edge's log-likelihood, less all that the criterion charges for it."""
        price = price_of_parameter(self.rules.criterion, self.sample.weights)
        return score(selected.estimate, price) - selected.surcharge

    def select(self, pairs: Mapping[Edge, PairData]) -> dict[Edge, SelectedEdge]:
        """Return the best model of each edge, from the two columns that it joins."""
        pairs = {
            edge: pair._replace(fixed=self.fixed.common | self.fixed.named_on(edge)) for edge, pair in pairs.items()
        }
        with_formula = {edge: keys for edge in pairs if (keys := self._required_covariates(edge))}
        selected = self._without_covariates({edge: pair for edge, pair in pairs.items() if edge not in with_formula})
        self.advance(len(with_formula))
        if "X" in self.sample.designs:
            selected |= self._gaining_by_covariates(pairs, selected)
        regressions = {}
        for edge, keys in with_formula.items():
            data = self._with_covariates(pairs[edge], keys)
            regressions[edge] = _Regression(data, self._eligible(edge, data), keys)
        selected |= self._best_regressions(regressions)
        return {
            edge: best._replace(is_singular=self._is_singular(pairs[edge], best), fixed=self._held(pairs[edge], best))
            for edge, best in selected.items()
        }

    def _required_covariates(self, edge: Edge) -> Mapping[str, str]:
        """Return the keys of the edge's own formulas, or of the offered one if a coefficient of that is fixed on it."""
        has_fixed_coefficient = any(":" in name for name in self.fixed.named_on(edge))
        offered = _OFFERED if has_fixed_coefficient and "X" in self.sample.designs else {}
        return self.rules.covariates_for(edge) or offered

    def _held(self, pair: PairData, selected: SelectedEdge) -> dict[str, float]:
        """Return those of an edge's fixed values that its selected model has."""
        if not pair.fixed:
            return {}
        sample = self._with_covariates(pair, selected.covariate_keys).sample_for(selected.family)
        return fixed_by_name(sample.terms(selected.family.links(2)))

    def _holding(self, edge: Edge, data: CopulaData) -> list[Family]:
        """Return the edge's candidates that can hold its fixed values, and that have all those named for it alone."""
        families = self.rules.families_for(edge)
        if not data.sample.fixed:
            return families
        names = self.fixed.named_on(edge).keys()
        takers = [family_taker(data.sample, family, data.covariate_keys) for family in families]
        return [
            family
            for family, taker in zip(families, takers, strict=True)
            if taker.refusal is None and names <= set(taker.names)
        ]

    def _candidates(self, edge: Edge, data: CopulaData) -> list[Family]:
        """Return what ``_holding`` does, or raise an error that says why no family is left."""
        if families := self._holding(edge, data):
            return families
        label = edge.label(self.rules.names)
        takers = [family_taker(data.sample, family, data.covariate_keys) for family in self.rules.families_for(edge)]
        require_taker(self.fixed.named_on(edge), takers, f"the families of the edge {label}")
        reason = next((taker.refusal for taker in takers if taker.refusal), "None has all of those parameters.")
        raise ValueError(f"No family of the edge {label} can hold the fixed values. {reason}")

    def _is_singular(self, pair: PairData, selected: SelectedEdge) -> bool:
        """Return whether an edge's fit is singular, as it can be under a named family or a named criterion."""
        likelihood = selected.pair.likelihood(pair.intervals)
        if not may_spike(likelihood):
            return False
        rows = selected.rows(self.sample)._replace(data=pair.logits)
        return is_singular(CopulaProblem(likelihood, rows), selected.estimate)

    def _without_covariates(self, pairs: Mapping[Edge, PairData]) -> dict[Edge, SelectedEdge]:
        """Return each edge's best family with constant parameters."""
        edges_by_candidates: dict[tuple[Family, ...], list[Edge]] = {}
        for edge, pair in pairs.items():
            candidates = self._candidates(edge, self._with_covariates(pair, {}))
            edges_by_candidates.setdefault(tuple(candidates), []).append(edge)
        selected = {}
        for families, edges in edges_by_candidates.items():
            winners = select_pair_families(
                [pairs[edge] for edge in edges], self.sample.weights, families, self.rules.criterion, self.advance
            )
            for edge, best in zip(edges, winners, strict=True):
                selected[edge] = SelectedEdge(has_failed=True) if best is None else SelectedEdge(*best)
        return selected

    def _with_covariates(self, pair: PairData, covariate_keys: Mapping[str, str]) -> CopulaData:
        """Return an edge's data with these of the sample's covariates."""
        # Of the sample's values only their number of columns is read, which is the copula's dimension.
        sample = self.sample.with_covariates(covariate_keys)._replace(
            values=self.sample.values[:, :2], fixed=pair.fixed
        )
        return CopulaData(sample, tuple(covariate_keys), pair.logits, pair.intervals)

    def _eligible(self, edge: Edge, data: CopulaData) -> list[Family]:
        """Return the edge's candidates that take its covariates. A single named family is tried whatever the sign."""
        families = self._candidates(edge, data)
        try:
            return eligible_families(data, families, families if len(families) == 1 else (), rotate=False)[0]
        except ValueError as error:
            raise ValueError(f"The edge {edge.label(self.rules.names)} has a formula. {error}") from None

    def _best_regressions(self, regressions: Mapping[Edge, _Regression]) -> dict[Edge, SelectedEdge]:
        """Return each edge's best family with its covariates."""
        candidates = [list(map(data.problem, families)) for data, families, _ in regressions.values()]
        winners = select_candidates(candidates, self.rules.criterion)
        selected = {}
        for (edge, regression), problems, best in zip(regressions.items(), candidates, winners, strict=True):
            if best is None:
                selected[edge] = SelectedEdge(has_failed=True)
                continue
            regressed = problems[regression.families.index(best.family)].likelihood.regressed
            assert isinstance(regressed, tuple)
            keys = regression.covariate_keys
            keys_by_parameter = {name: keys[name] if name in keys else keys["X"] for name in regressed}
            selected[edge] = SelectedEdge(*best, keys_by_parameter)
        return selected

    def _improvements(
        self, regressions: Mapping[Edge, _Regression], current: Mapping[Edge, SelectedEdge]
    ) -> dict[Edge, SelectedEdge]:
        """Return the best regression of each edge on which it beats the current model."""
        improvements = {}
        for edge, best in self._best_regressions(regressions).items():
            if not best.has_failed and self._score(best) > self._score(current[edge]):
                improvements[edge] = best
        return improvements

    def _gaining_by_covariates(
        self, pairs: Mapping[Edge, PairData], constant: Mapping[Edge, SelectedEdge]
    ) -> dict[Edge, SelectedEdge]:
        """Return the edges on which the criterion prefers the offered covariates, each with its best family.

        All families are tried only on edges where a few show a gain. Those few are the constant winner and the
        one-parameter families of either sign, as a dependence that changes sign looks like independence.
        """
        screening = {}
        for edge, pair in pairs.items():
            if edge not in constant:
                continue
            data = self._with_covariates(pair, _OFFERED)
            with_parameters = [family for family in self._holding(edge, data) if family.links(2)]
            few = [
                family
                for family in with_parameters
                if family == constant[edge].family
                or (family.kind.takes_negative_dependence and len(family.links(2)) == 1)
            ]
            if with_parameters:
                screening[edge] = _Regression(data, few or with_parameters, _OFFERED)
        gaining = self._improvements(screening, constant)
        remaining = {}
        for edge in gaining:
            data, tried, _ = screening[edge]
            if untried := [family for family in self._eligible(edge, data) if family not in tried]:
                remaining[edge] = _Regression(data, untried, _OFFERED)
        return gaining | self._improvements(remaining, gaining)
