"""Which edge each of a user's entries belongs to."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..copulas import Independence
from ..copulas._copula import Copula
from ._structure import VineStructure, as_structure, is_listing, position_of


def by_pair(name: str, entries: Mapping[Any, Any], names: Sequence[str] | None, dim: int) -> dict[tuple[int, int], Any]:
    """Under the two variables that each edge joins, which no other edge of a vine does. Keys may be labels too."""
    found: dict[tuple[int, int], Any] = {}
    for key, value in entries.items():
        listed = [own.strip() for own in key.partition("|")[0].split(",")] if isinstance(key, str) else key
        if not is_listing(listed) or len(listed) < 2:
            raise ValueError(f"The keys of {name} are edges, as (first, second) or 'first,second', but one is {key!r}.")
        first, second = (
            position_of(int(own) if str(own).isdigit() and own not in (names or ()) else own, names, dim, place)
            for own, place in zip(listed[:2], [f"The edge {key!r} of {name}"] * 2, strict=True)
        )
        if first == second or {(first, second), (second, first)} & found.keys():
            raise ValueError(f"The edge {key!r} of {name} has a variable twice, or repeats another edge.")
        found[first, second] = value
    return found


def by_tree(name: str, entries: Sequence[Sequence[Any]], structure: VineStructure) -> dict[tuple[int, int], Any]:
    """The same, from a list for each of the first trees."""
    if not is_listing(entries) or not all(map(is_listing, entries)) or len(entries) > len(structure.trees):
        raise ValueError(f"{name} must be a dict by edge, or a list for each of the {len(structure.trees)} trees.")
    found: dict[tuple[int, int], Any] = {}
    for level, (tree, own) in enumerate(zip(structure.trees, entries, strict=False), 1):
        if len(own) != len(tree):
            labels = "  ".join(edge.label(structure.names) for edge in tree)
            raise ValueError(
                f"Tree {level} has {len(tree)} edges ({labels}), but {name} has {len(own)} entries for it."
            )
        found |= {(edge.first, edge.second): value for edge, value in zip(tree, own, strict=True)}
    return found


def require_edges(name: str, pairs: Sequence[tuple[int, int]], structure: VineStructure) -> None:
    present = {frozenset(edge[:2]) for edge in structure.edges}
    for pair in pairs:
        if frozenset(pair) not in present:
            label = ",".join(structure.names[j] if structure.names else str(j) for j in pair)
            raise ValueError(f"{name} has the edge {label}, which is in none of the {len(structure.trees)} trees.")


def oriented(structure: VineStructure, pairs: Collection[tuple[int, int]]) -> VineStructure:
    """With these edges in the direction in which they are given."""
    trees = [[edge[1::-1] if edge[1::-1] in pairs else edge for edge in tree] for tree in structure.trees]
    return VineStructure(trees, structure.dim, order=structure.order, names=structure.names)


def placed_pairs(structure: Any, pairs: Any) -> tuple[VineStructure, list[Copula]]:
    """The structure, with as many trees as the pairs fill and its edges in their direction; and a pair for each."""
    own = as_structure(structure)
    if isinstance(pairs, Mapping):
        found = by_pair("pairs", pairs, own.names, own.dim)
        require_edges("pairs", list(found), own)
        own = oriented(own, found)
    else:
        found = by_tree("pairs", pairs, own)
        own = own if len(pairs) == len(own.trees) else own.truncate(len(pairs))
    listed = [found[edge[:2]] if edge[:2] in found else Independence(2) for edge in own.edges]
    for edge, pair in zip(own.edges, listed, strict=True):
        if not isinstance(pair, Copula):
            raise TypeError(
                f"The edge {edge.label(own.names)} needs a copula, such as Gumbel(2.0), but it has {pair!r}."
            )
        if pair.dim != 2:
            raise ValueError(f"The edge {edge.label(own.names)} needs a copula of dimension 2, but its has {pair.dim}.")
    return own, listed
