"""This module places the argument ``fixed`` on a vine's edges: "df" holds on all of them, and "a,b|c.df" on one."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...copulas._registry import Family
from ...results._sample import Sample
from ...vines import Edge, VineStructure
from .._covariates import family_taker
from .._fixed import Taker, require_taker


class _EdgeValue(NamedTuple):
    """This is a value that is fixed on one edge."""

    key: str  # This is the user's whole name.
    edge: Edge
    name: str  # This is the name within the edge, such as "df" or "rho:year".
    value: float


def _is_same_edge(edge: Edge, other: Edge) -> bool:
    """Tell whether two edges join the same variables given the same ones, in whatever order."""
    return set(edge[:2]) == set(other[:2]) and set(edge.given) == set(other.given)


def pair_takers(sample: Sample, families: Sequence[Family]) -> list[Taker]:
    """Return what each family makes of the sample's fixed values, on an edge without covariates."""
    pair_sample = sample._replace(values=sample.values[:, :2])
    return [family_taker(pair_sample, family, ()) for family in families]


class VineFixed(NamedTuple):
    """These are the fixed values, sorted into those for any edge and those for single ones."""

    common: dict[str, float]
    of_edges: list[_EdgeValue]

    @classmethod
    def of(cls, fixed: Mapping[str, float], columns: Sequence[str]) -> "VineFixed":
        """Sort the values by whether their names start with the label of an edge among these columns."""
        if not fixed:
            return cls({}, [])
        column = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        pattern = re.compile(rf"({column}),({column})(?:\|((?:{column})(?:,(?:{column}))*))?\.(.+)")
        common = {}
        of_edges = []
        for key, value in fixed.items():
            match = pattern.fullmatch(key)
            if match is None:
                common[key] = value
                continue
            first, second, given, name = match.groups()
            given_positions = tuple(map(columns.index, re.findall(column, given or "")))
            edge = Edge(columns.index(first), columns.index(second), given_positions)
            of_edges.append(_EdgeValue(key, edge, name, value))
        return cls(common, of_edges)

    def require_takers(self, sample: Sample, families: Sequence[Family]) -> None:
        """Refuse a value for any edge that none of these candidates can hold."""
        if self.common:
            takers = pair_takers(sample._replace(fixed=self.common), families)
            hint = "For one edge, or for a coefficient, start with the edge's label, as in 'a,b|c.rho:year'."
            require_taker(self.common, takers, "the vine's families", hint)

    def named_on(self, edge: Edge) -> dict[str, float]:
        """Return the values whose names have this edge's label."""
        return {entry.name: entry.value for entry in self.of_edges if _is_same_edge(entry.edge, edge)}

    def require_edges(self, structure: VineStructure, families: Sequence[Family] = ()) -> None:
        """Refuse an edge that the vine lacks, or with the edges' ``families`` one whose direction would matter."""
        for key, named_edge, _, _ in self.of_edges:
            places = [place for place, edge in enumerate(structure.edges) if _is_same_edge(edge, named_edge)]
            if not places:
                labels = "  ".join(edge.label(structure.names) for edge in structure.edges)
                raise ValueError(
                    f"fixed has {key!r}, but the vine's edges are: {labels}. Name one, or set them with structure=."
                )
            edge = structure.edges[places[0]]
            if families and edge.first != named_edge.first and not families[places[0]].kind.exchangeable:
                raise ValueError(
                    f"fixed has {key!r}, but that edge is {edge.label(structure.names)}, and the parameters of "
                    f"{families[places[0]].name} depend on its direction. Name it in that order."
                )
