"""Edges, and the rules by which one tree of a vine follows from the tree before it."""

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

# A variable, and those that it is conditioned on.
Node = tuple[int, frozenset[int]]


class Edge(NamedTuple):
    """The variables ``first`` and ``second``, in the order of their copula's arguments, given some others."""

    first: int
    second: int
    given: tuple[int, ...] = ()

    def label(self, names: Sequence[str] | None = None) -> str:
        """Such as "a,b|c,d"."""
        first, second, *given = (str(j) if names is None else names[j] for j in (self.first, self.second, *self.given))
        return f"{first},{second}" + (f"|{','.join(given)}" if given else "")


def inputs_of(edge: Edge) -> tuple[Node, Node]:
    given = frozenset(edge.given)
    return (edge.first, given), (edge.second, given)


def outputs_of(edge: Edge) -> tuple[Node, Node]:
    """Each of its two variables, given the other as well."""
    return (edge.first, frozenset((edge.second, *edge.given))), (edge.second, frozenset((edge.first, *edge.given)))


def possible_edges(previous: Sequence[Edge] | None, dim: int) -> list[Edge]:
    """Those that the tree after ``previous`` may have, or for None the first tree."""
    if previous is None:
        return [Edge(*pair) for pair in combinations(range(dim), 2)]
    sharing: dict[frozenset[int], list[int]] = {}
    for edge in previous:
        for variable, given in outputs_of(edge):
            sharing.setdefault(given, []).append(variable)
    edges = (
        Edge(*pair, tuple(sorted(given))) for given, own in sharing.items() for pair in combinations(sorted(own), 2)
    )
    return sorted(edges)


def without_cycles(edges: Iterable[Edge]) -> list[Edge]:
    """Each edge of one tree that closes no cycle with those kept before it."""
    parents: dict[frozenset[int], frozenset[int]] = {}

    def root(node: frozenset[int]) -> frozenset[int]:
        while node in parents:
            parents[node], node = parents.get(parents[node], parents[node]), parents[node]
        return node

    kept = []
    for edge in edges:
        first, second = (root(given | {variable}) for variable, given in inputs_of(edge))
        if first != second:
            parents[first] = second
            kept.append(edge)
    return kept


def maximum_spanning_tree(edges: Sequence[Edge], weights: np.ndarray) -> list[Edge]:
    """Kruskal's method. Edges of weight zero count like any other."""
    return sorted(without_cycles(edges[index] for index in np.argsort(-weights, kind="stable")))


def peeled_order(trees: Sequence[Sequence[Edge]], preferred: Sequence[int], head: Collection[int] = ()) -> list[int]:
    """An order in which variables can be drawn, as near to the preferred one as can be; empty if ``head`` cannot lead.

    The last variable of such an order lies in one edge of each tree, and a vine remains without it.
    """
    edges = [(level, edge) for level, tree in enumerate(trees) for edge in tree]
    levels, members = np.array([level for level, _ in edges], int), np.zeros((len(edges), len(preferred)), int)
    for row, (_, edge) in zip(members, edges, strict=True):
        row[[edge.first, edge.second, *edge.given]] = 1
    counts, left, order = np.zeros((len(trees), len(preferred)), int), list(preferred), []
    np.add.at(counts, levels, members)
    while left:
        is_leaf, is_in_head = counts.max(axis=0, initial=0) <= 1, len(left) <= len(head)
        last = next((j for j in reversed(left) if is_leaf[j] and (is_in_head or j not in head)), None)
        if last is None:
            return []
        gone = np.flatnonzero(members[:, last])
        counts[levels[gone]] -= members[gone]
        members[gone] = 0
        left.remove(last)
        order.append(last)
    return order[::-1]
