"""This module holds a vine once it has been selected and fitted, with what its summary and warnings say."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...base._checks import warn
from ...base._types import CovarianceKind
from ...results._estimates import FitWarning
from ...results._measures import pair_measures
from ...results._sample import Sample, Term
from ...results._vine import EdgeRecord, abridged
from ...vines import VineStructure
from ..selection._prior import criterion_in_words
from ._dissmann import select_vine
from ._edges import SelectedEdge
from ._options import VineRules
from ._sequential import VineEstimate

# A vine of more columns than this takes long enough to be worth a progress bar.
_LARGEST_QUICK_VINE = 3
# With ties, a likelihood levels off before Kendall's tau is quite 1.
_PERFECT_TAU = 0.98


def _covariate_keys(structure: VineStructure, edges: Sequence[SelectedEdge]) -> dict[str, str]:
    """Return the sample's key for each of the vine's parameters that has covariates."""
    return {
        f"{edge.label(structure.names)}.{parameter}": key
        for edge, selected in zip(structure.edges, edges, strict=True)
        for parameter, key in selected.covariate_keys.items()
    }


def _fixed_values(structure: VineStructure, edges: Sequence[SelectedEdge]) -> dict[str, float]:
    """Return the values that the edges hold, under the names of the vine's coefficients."""
    return {
        f"{edge.label(structure.names)}.{name}": value
        for edge, selected in zip(structure.edges, edges, strict=True)
        for name, value in selected.fixed.items()
    }


def _selection_notes(
    rules: VineRules, tree_count: int, edges: Sequence[SelectedEdge], has_covariates: bool
) -> tuple[str, ...]:
    """Return what a summary says of the choices that the data made, and of the edges that were left independent."""
    criterion = criterion_in_words(rules.criterion)
    dim = len(rules.names)
    given_families = rules.families_by_pair.values()
    some_edge_had_choice = any(len(families) > 1 for families in given_families) or len(given_families) < len(edges)
    choices = []
    if rules.structure is None and dim > 2:
        choices.append("trees by Kendall's tau")
    if some_edge_had_choice and len(rules.families) > 1:
        choices.append(f"families by {criterion}")
    if has_covariates:
        regressed_count = sum(bool(selected.covariate_keys) for selected in edges)
        choices.append(f"the {regressed_count} edges with covariates by {criterion}")
    notes = []
    if choices:
        notes.append(f"Chosen from the data: {', '.join(choices)}. The standard errors ignore that choice.")
    if tree_count < dim - 1:
        notes.append(f"The vine is truncated after {tree_count} of {dim - 1} trees; the rest are independent.")
    if rules.threshold:
        notes.append(f"Edges whose Kendall's tau is within {rules.threshold:g} of 0 are taken as independent.")
    return tuple(notes)


class SelectedVine(NamedTuple):
    """This is a vine that was selected and fitted tree by tree, before it has its covariance."""

    edges: list[SelectedEdge]
    sample: Sample  # Its covariates and fixed values are under the names of the vine's parameters.
    terms: tuple[Term, ...]
    estimate: VineEstimate
    is_named: bool  # No edge had a choice of family.
    selection_notes: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample, logits: np.ndarray, rules: VineRules, progress: bool | None) -> "SelectedVine":
        """Select and fit a vine to these logits, which are the columns of a ``CopulaLikelihood``."""
        sample.require_rows(max(len(family.links(2)) for family in rules.families))
        if len(rules.names) <= _LARGEST_QUICK_VINE and not progress:
            progress = False
        model, edges = select_vine(sample, logits, rules, progress)
        notes = _selection_notes(rules, len(model.structure.trees), edges, "X" in sample.designs)
        sample = sample.with_covariates(_covariate_keys(model.structure, edges))
        sample = sample._replace(fixed=_fixed_values(model.structure, edges))
        terms = sample.terms(model.links())
        estimate = VineEstimate.stepwise(model, sample.rows(logits, terms), [edge.estimate for edge in edges])
        is_named = all(len(rules.families_for(edge)) == 1 for edge in model.structure.edges)
        return cls(edges, sample, terms, estimate, is_named, notes)

    @property
    def structure(self) -> VineStructure:
        """Return the trees."""
        return self.estimate.model.structure

    @property
    def surcharge(self) -> float:
        """Return what the prior adds to the price of all edges' parameters."""
        return sum(edge.surcharge for edge in self.edges)

    def covariate_keys(self) -> dict[str, str]:
        """Return, for each of the vine's parameters that has covariates, their key in the sample that was given."""
        return _covariate_keys(self.structure, self.edges)

    def records(self) -> list[EdgeRecord]:
        """Return what a result keeps of each edge."""
        return self.estimate.records([edge.has_failed for edge in self.edges])

    def notes(self, cov: CovarianceKind) -> tuple[str, ...]:
        """Return what a summary says of the vine, under this covariance."""
        notes = []
        if len(self.structure.trees) > 1 and not self.estimate.is_joint:
            notes.append(
                "Each edge's standard errors take the earlier trees as known."
                if cov == "hessian"
                else "The standard errors allow for the earlier trees' estimates."
            )
        return (*notes, *self.selection_notes, *self._failure_notes(), *self.singular_edge_notes())

    def _labels_where(self, condition: Callable[[SelectedEdge], bool]) -> list[str]:
        """Return the labels of the edges whose selection meets a condition."""
        pairs = zip(self.structure.edges, self.edges, strict=True)
        return [edge.label(self.structure.names) for edge, selected in pairs if condition(selected)]

    def _failure_notes(self) -> tuple[str, ...]:
        """Return one note that names the edges to which no family could be fitted, or none."""
        failed = self._labels_where(lambda selected: selected.has_failed)
        if not failed:
            return ()
        return (f"No family could be fitted to these edges, which are taken as independent: {abridged(failed)}.",)

    def warn_of_failures(self) -> None:
        """Warn if some edge is independent only because no family could be fitted to it."""
        for note in self._failure_notes():
            warn(note, FitWarning)

    def singular_edge_notes(self) -> tuple[str, ...]:
        """Return one note that names the edges whose fits are singular, or none."""
        labels = self._labels_where(lambda selected: selected.is_singular)
        if not labels:
            return ()
        return (
            f"These edges are nearly singular: {abridged(labels)}. They give almost no density to regions that may be "
            "empty only by chance, so new rows may fit very badly. Take simpler families, or the default criterion.",
        )

    def perfect_edge_notes(self) -> tuple[str, ...]:
        """Return one note that names the edges which ended on a limit of perfect dependence, or none."""
        model = self.estimate.model
        rows = self.estimate.rows
        whole = self.estimate.whole
        parts = model.coefficient_slices(rows.widths)
        on_boundary = [index for index, part in enumerate(parts) if whole.undetermined[part].any()]
        if not on_boundary:
            return ()
        predictors = rows.predictors(whole.coefficients)
        labels = []
        families = []
        points = []
        for index in on_boundary:
            pair = model.pairs[index]
            by_row = np.array(np.broadcast_arrays(*map(np.atleast_1d, predictors[model.predictor_slices[index]])))
            # With covariates only some rows may reach the limit, so those with an extreme predictor are judged.
            for row in {*by_row.argmin(axis=1), *by_row.argmax(axis=1)}:
                labels.append(self.structure.edges[index].label(self.structure.names))
                families.append(pair.family)
                points.append(np.array(pair.likelihood().in_family_order(list(by_row[:, row]))))
        taus = pair_measures(families, points)[:, 0]
        perfect = dict.fromkeys(label for label, tau in zip(labels, taus, strict=True) if abs(tau) >= _PERFECT_TAU)
        if not perfect:
            return ()
        return (
            f"These edges end on a limit of perfect dependence: {abridged(list(perfect))}. One of an edge's columns "
            "is then a function of its others, as a total is of its parts. Remove that column.",
        )
