"""This module checks what a user asks of a vine, and places it on the vine's edges before selection begins."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from ...base._checks import CLOSED_UNIT, checked, whole_number
from ...base._types import ColumnsLike, Criterion, FormulaLike, PairKey, SupportsArray, VineFormulaLike
from ...copulas._registry import Family, resolve_family
from ...vines import Edge, VineStructure
from ...vines._pairing import by_pair, by_tree, oriented, require_edges
from ...vines._structure import as_structure, check_dim, is_listing, position_of
from .._covariates import copula_covariates
from .._explicit import DEFAULT_CRITERION, warn_of_unused
from ..selection._candidates import named_families, with_rotations
from ..selection._criteria import check_criterion

# An edge is given one exact name, or a list of candidates.
_EdgeFamilies: TypeAlias = str | Sequence[str]
# A vine is given the candidates of every edge, or a list for each tree, or a dict by edge.
VineFamilies: TypeAlias = _EdgeFamilies | Sequence[Sequence[_EdgeFamilies]] | Mapping[PairKey, _EdgeFamilies]
# A structure may also be given by its trees or its matrix.
StructureLike: TypeAlias = VineStructure | SupportsArray | Sequence[Sequence[object]]
MaxTrees: TypeAlias = int | Literal["auto"] | None


def _key_of_formula(text: str) -> str:
    """Return the key that a formula's covariates have in the sample. Error messages quote it."""
    return f"the formula {text!r}"


def _by_parameter(formula: FormulaLike) -> dict[str, str]:
    """Return an edge's formulas by parameter, with "X" for its dependence parameter."""
    if isinstance(formula, Mapping):
        return {str(name): text for name, text in formula.items()}
    return {"X": formula}


def vine_predictors(X: ColumnsLike | None, formula: VineFormulaLike | None) -> dict[str, ColumnsLike | None]:
    """Return a vine's covariates as ``read_sample`` takes them. Edges that share a formula share its columns."""
    if not isinstance(formula, Mapping):
        return {"X": copula_covariates(X, formula)}
    if not formula:
        return {"X": copula_covariates(X, None)}
    texts = (text for edge_formula in formula.values() for text in _by_parameter(edge_formula).values())
    return {_key_of_formula(text): copula_covariates(X, text) for text in texts}


def _pair_candidates(names: _EdgeFamilies | None) -> list[Family]:
    """Return the named families, or by default all, each with its rotations."""
    families = named_families(names, 2)
    for family in families:
        if family.full:
            raise ValueError(f"A pair has no full matrix, so give {family.base} in place of {family.name}.")
    return with_rotations(families, 2)


def _pair_of(edge: Edge) -> frozenset[int]:
    """Return the two variables that an edge joins. A vine has at most one edge for each such pair."""
    return frozenset(edge[:2])


class VineRules(NamedTuple):
    """These are the checked options, for data whose columns are known."""

    names: tuple[str, ...]
    structure: VineStructure | None  # With None, the data choose the trees.
    max_trees: int
    stops_early: bool  # Selection ends at the first tree that does not lower the BIC.
    threshold: float
    criterion: Criterion
    conditioning: frozenset[int]
    families: list[Family]  # These are the candidates of an edge that has none of its own.
    families_by_pair: dict[frozenset[int], list[Family]]
    covariates_by_pair: dict[frozenset[int], dict[str, str]]  # Each maps "X" or a parameter to the sample's key.

    def families_for(self, edge: Edge) -> list[Family]:
        """Return the edge's candidates."""
        return self.families_by_pair.get(_pair_of(edge), self.families)

    def every_family(self) -> list[Family]:
        """Return the families that are candidates on some edge."""
        edges = () if self.structure is None else self.structure.edges
        return list(dict.fromkeys(family for edge in edges for family in self.families_for(edge))) or self.families

    def covariates_for(self, edge: Edge) -> dict[str, str]:
        """Return the sample's key for each parameter to which the user gave a formula on this edge."""
        return self.covariates_by_pair.get(_pair_of(edge), {})

    def is_settled(self, edge: Edge) -> bool:
        """Return whether the edge was given one family or a formula of its own, which a threshold leaves alone."""
        pair = _pair_of(edge)
        return pair in self.covariates_by_pair or len(self.families_by_pair.get(pair, ())) == 1

    def uses_criterion(self, has_covariates: bool) -> bool:
        """Return whether some edge has a choice of families, or of taking the covariates that all are offered."""
        if self.structure is None:
            return has_covariates or len(self.families) > 1
        return has_covariates or any(len(self.families_for(edge)) > 1 for edge in self.structure.edges)

    def choice(self, has_covariates: bool) -> str | None:
        """Return what AIC or BIC will choose, in words, or None if they choose nothing."""
        if self.uses_criterion(has_covariates):
            return "the choice of each edge's model"
        return "the number of trees" if self.stops_early else None


class VineOptions(NamedTuple):
    """These are the arguments of ``fit_vine`` that shape the model, as the user gave them."""

    families: VineFamilies | None = None
    criterion: Criterion = DEFAULT_CRITERION
    formula: VineFormulaLike | None = None
    structure: StructureLike | None = None
    max_trees: MaxTrees = None
    threshold: float = 0.0
    conditioning: Sequence[str | int] = ()

    @property
    def shapes_trees(self) -> bool:
        """Return whether an option was given that means something only to a vine."""
        has_limits = self.max_trees is not None or bool(self.threshold)
        return self.structure is not None or has_limits or len(self.conditioning) > 0

    def _families_by_edge(self, structure: VineStructure | None) -> dict[tuple[int, int], _EdgeFamilies] | None:
        """Return the families that were given for single edges, or None if they are candidates for all edges."""
        families: Any = self.families  # A checker cannot tell a list of names from a list of lists.
        is_by_tree = is_listing(families) and any(map(is_listing, families))
        if not (isinstance(families, Mapping) or is_by_tree):
            return None
        if structure is None:
            raise ValueError("Families for single edges need the structure that has those edges. Give structure= too.")
        if isinstance(families, Mapping):
            return by_pair("families", families, structure.names, structure.dim)
        return by_tree("families", families, structure)

    def rules(self, names: tuple[str, ...]) -> VineRules:
        """Check the options against columns with these names, and return them as selection reads them."""
        check_criterion(self.criterion)
        dim = check_dim(len(names))
        VineStructure([], dim, names=names)  # This checks the names.
        structure = None if self.structure is None else as_structure(self.structure, names)
        max_trees = dim - 1 if structure is None else len(structure.trees)
        stops_early = self.max_trees == "auto"
        if not (self.max_trees is None or stops_early):
            max_trees = min(max_trees, whole_number('max_trees, unless it is "auto",', self.max_trees, 0))

        families_by_edge = self._families_by_edge(structure)
        if families_by_edge is not None and structure is not None:
            require_edges("families", list(families_by_edge), structure)
            structure = oriented(structure, families_by_edge)
        formulas = by_pair("formula", self.formula, names, dim) if isinstance(self.formula, Mapping) else {}
        if structure is not None:
            require_edges("formula", list(formulas), structure.truncate(max_trees))
        conditioning = [self.conditioning] if isinstance(self.conditioning, str) else self.conditioning
        if len(conditioning) and structure is not None:
            raise ValueError("conditioning steers the choice of trees, so it cannot go with a given structure.")

        common_families = self.families if families_by_edge is None else None
        rules = VineRules(
            names=names,
            structure=structure,
            max_trees=max_trees,
            stops_early=stops_early,
            threshold=float(checked("threshold", self.threshold, CLOSED_UNIT)),
            criterion=self.criterion,
            conditioning=frozenset(position_of(column, names, dim, "conditioning") for column in conditioning),
            families=_pair_candidates(common_families),  # type: ignore[arg-type]
            families_by_pair={
                frozenset(pair): [resolve_family(given)] if isinstance(given, str) else _pair_candidates(given)
                for pair, given in (families_by_edge or {}).items()
            },
            covariates_by_pair={
                frozenset(pair): {name: _key_of_formula(text) for name, text in _by_parameter(formula).items()}
                for pair, formula in formulas.items()
            },
        )
        if rules.threshold and structure is not None and all(map(rules.is_settled, structure.edges)):
            warn_of_unused(
                f"threshold={rules.threshold:g}",
                "every edge has one named family or its own formula. Give lists of candidates, or leave it out.",
            )
        return rules
