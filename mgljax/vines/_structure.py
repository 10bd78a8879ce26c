"""The trees of a regular vine, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..base._checks import whole_number
from ._trees import Edge, maximum_spanning_tree, peeled_order, possible_edges, without_cycles

MAX_DIM = 100
"""The most variables that a vine may have."""


def check_dim(dim: int) -> int:
    dim = whole_number("dim", dim, 2)
    if dim > MAX_DIM:
        raise ValueError(
            f"A vine has at most {MAX_DIM} variables, but this one would have {dim:,}. "
            "Leave some out, or use a family with one parameter for all pairs."
        )
    return dim


def is_listing(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def position_of(variable: Any, names: Sequence[str] | None, dim: int, place: str) -> int:
    """That of a variable which is given by name or by position."""
    if isinstance(variable, str) and names is not None and variable in names:
        return names.index(variable)
    if isinstance(variable, int | np.integer) and 0 <= variable < dim:
        return int(variable)
    known = f"{', '.join(names)}, or " if names else ""
    raise ValueError(f"{place} has the variable {variable!r}, but the variables are {known}0 to {dim - 1}.")


def _variables(edge: Any, level: int) -> list[Any]:
    if not is_listing(edge) or len(edge) < 2 or any(map(is_listing, list(edge)[:2])):
        raise ValueError(
            f"Tree {level + 1} has the edge {edge!r}, but an edge is (first, second) or (first, second, given). "
            "A structure is a list of trees, and a tree a list of edges."
        )
    return [variable for part in edge for variable in (part if is_listing(part) else [part])]


def _checked_tree(
    listed: Sequence[list[Any]], previous: Sequence[Edge] | None, dim: int, names: Sequence[str] | None
) -> tuple[Edge, ...]:
    level = 0 if previous is None else len(previous[0].given) + 1
    allowed, edges = {edge[:2]: edge.given for edge in possible_edges(previous, dim)}, []
    for variables in listed:
        text = ",".join(map(str, variables[:2])) + ("|" + ",".join(map(str, variables[2:])) if variables[2:] else "")
        place = f"The edge {text} of tree {level + 1}"
        first, second, *given = (position_of(variable, names, dim, place) for variable in variables)
        if len({first, second, *given}) < len(variables):
            raise ValueError(f"{place} has a variable twice.")
        if given and len(given) != level:
            raise ValueError(f"{place} is conditioned on {len(given)} variables, but that tree's edges are on {level}.")
        fitting = allowed.get((min(first, second), max(first, second)))
        if fitting is None or (given and tuple(sorted(given)) != fitting):
            hint = "" if fitting is None else f" {Edge(first, second, fitting).label(names)} would."
            raise ValueError(
                f"{place} does not join two edges of tree {level} that share a node (the proximity condition).{hint}"
            )
        edges.append(Edge(first, second, fitting))
    kept = without_cycles(edges)
    for index, edge in enumerate(edges):
        if index >= len(kept) or edge is not kept[index]:
            raise ValueError(f"The edge {edge.label(names)} of tree {level + 1} repeats another or closes a cycle.")
    if len(edges) < dim - 1 - level:
        missing = without_cycles([*edges, *possible_edges(previous, dim)])[len(edges)]
        raise ValueError(
            f"Tree {level + 1} of a vine on {dim} variables has {dim - 1 - level} edges, but this one has "
            f"{len(edges)}. It lacks an edge such as {missing.label(names)}."
        )
    return tuple(edges)


@dataclass(frozen=True, init=False, repr=False)
class VineStructure:
    """The trees of a regular vine on at most 100 variables; with fewer than dim - 1 trees, a truncated one.

    Each tree is a list of edges ``(first, second)`` or ``(first, second, given)``. Variables are positions from 0,
    or ``names``, which by default follow their first mention. ``order`` is that in which variables are drawn and
    transformed: by default 0, 1, 2, ... as far as the trees allow.
    """

    trees: tuple[tuple[Edge, ...], ...]
    dim: int
    order: tuple[int, ...]
    names: tuple[str, ...] | None

    def __init__(
        self,
        trees: Sequence[Sequence[Any]],
        dim: int | None = None,
        *,
        order: Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not is_listing(trees) or not all(map(is_listing, trees)):
            raise TypeError(f"A structure is a list of trees, and a tree a list of edges, but this is {trees!r}.")
        stated = len(names) if dim is None and names is not None else dim
        dim = check_dim(len(trees[0]) + 1 if stated is None and len(trees) else stated)  # type: ignore[arg-type]
        listed = [[_variables(edge, level) for edge in tree] for level, tree in enumerate(trees)]
        mentioned = list(dict.fromkeys(variable for tree in listed[:1] for edge in tree for variable in edge))
        if stated is None and mentioned:
            dim = check_dim(max(len(mentioned), 2))
        if names is None and mentioned and all(isinstance(variable, str) for variable in mentioned):
            names = mentioned
        names = None if names is None else tuple(map(str, names))
        if names is not None and not len(set(names)) == len(names) == dim:
            raise ValueError(f"A vine on {dim} variables needs {dim} distinct names, but they are {', '.join(names)}.")
        if len(listed) >= dim:
            raise ValueError(f"A vine on {dim} variables has at most {dim - 1} trees, but this one has {len(listed)}.")
        checked: list[tuple[Edge, ...]] = []
        for tree in listed:
            checked.append(_checked_tree(tree, checked[-1] if checked else None, dim, names))
        wanted = list(range(dim)) if order is None else [position_of(own, names, dim, "order") for own in order]
        if sorted(wanted) != list(range(dim)):
            raise ValueError(f"order must list each of the {dim} variables once, but it is {order}.")
        found = peeled_order(checked, wanted)
        if order is not None and found != wanted:
            raise ValueError(
                f"These trees cannot be drawn in the order {wanted}. The nearest that they allow is {found}."
            )
        vars(self).update(trees=tuple(checked), dim=dim, order=tuple(found), names=names)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.trees, self.order))

    def __repr__(self) -> str:
        lines = (
            f"  tree {t}: {'  '.join(own.label(self.names) for own in tree)}" for t, tree in enumerate(self.trees, 1)
        )
        return "\n".join([f"VineStructure on {self.dim} variables", *lines])

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """All edges, tree by tree."""
        return tuple(edge for tree in self.trees for edge in tree)

    @classmethod
    def _along(cls, order: int | Sequence[Any], is_path: bool) -> Self:
        dim = check_dim(len(order) if is_listing(order) else order)  # type: ignore[arg-type]
        own = list(order) if is_listing(order) else list(range(dim))  # type: ignore[arg-type]
        trees = [[(own[k - t if is_path else t - 1], own[k]) for k in range(t, dim)] for t in range(1, dim)]
        return cls(trees, dim, order=own)

    @classmethod
    def d_vine(cls, order: int | Sequence[Any]) -> Self:
        """The vine whose first tree is a path through these variables, or through so many."""
        return cls._along(order, True)

    @classmethod
    def c_vine(cls, order: int | Sequence[Any]) -> Self:
        """The vine whose trees are stars, with these variables as their centres in turn."""
        return cls._along(order, False)

    @classmethod
    def random(cls, dim: int, seed: int = 0) -> Self:
        """A vine of random spanning trees."""
        generator, dim, trees = np.random.default_rng(seed), check_dim(dim), []  # type: ignore[var-annotated]
        for _ in range(dim - 1):
            edges = possible_edges(trees[-1] if trees else None, dim)
            trees.append(maximum_spanning_tree(edges, generator.random(len(edges))))
        return cls(trees)

    @classmethod
    def from_matrix(cls, matrix: Any) -> Self:
        """From pyvinecopulib's matrix M, with labels from 1 and zeros in the rows of trees that are cut off.

        Edge e of tree t joins M[dim - 1 - e, e] and M[t, e], given M[:t, e].
        """
        given = np.asarray(matrix)
        if given.ndim != 2 or given.shape[0] != given.shape[1] or given.dtype.kind not in "iuf":
            raise ValueError(f"A structure matrix is a square of whole numbers, but its shape is {given.shape}.")
        dim = check_dim(len(given))
        order = np.diagonal(given[::-1])[::-1]
        if not np.isin(given, np.arange(dim + 1)).all() or sorted(order) != list(range(1, dim + 1)):
            raise ValueError(
                f"A structure matrix holds 0 to {dim}, with each of 1 to {dim} once on its antidiagonal, "
                f"but that is {order.tolist()}."
            )
        if np.tril(given[:, ::-1], -1).any():
            raise ValueError("A structure matrix has zeros below its antidiagonal, but this one does not.")
        own = given.astype(int) - 1
        depth = max((t + 1 for t in range(dim - 1) if given[t, : dim - 1 - t].any()), default=0)
        trees = [[(own[dim - 1 - e, e], own[t, e], own[:t, e]) for e in range(dim - 1 - t)] for t in range(depth)]
        try:
            return cls(trees, dim, order=(order.astype(int) - 1).tolist())
        except ValueError as error:
            raise ValueError(f"{error} (Variables count from 0 here, and from 1 in the matrix.)") from None

    @property
    def matrix(self) -> np.ndarray:
        """The matrix that ``from_matrix`` reads. It may list an edge's two variables the other way round."""
        matrix, columns = np.zeros((self.dim, self.dim), int), self.dim - 1 - np.argsort(self.order)
        matrix[self.dim - 1 - columns, columns] = np.arange(1, self.dim + 1)
        for edge in self.edges:
            last, other = sorted(edge[:2], key=lambda variable: columns[variable])
            matrix[len(edge.given), columns[last]] = other + 1
        return matrix

    def truncate(self, trees: int) -> Self:
        """With only the first so many trees."""
        return type(self)(self.trees[: whole_number("trees", trees, 0)], self.dim, order=self.order, names=self.names)

    def with_names(self, names: Sequence[str]) -> Self:
        """For columns with these names. Where it has names of its own, its variables move to their columns."""
        if len(names) != self.dim:
            raise ValueError(f"The structure has {self.dim} variables, but there are {len(names)} columns.")
        own = self.names or range(self.dim)
        trees = [[(own[edge.first], own[edge.second]) for edge in tree] for tree in self.trees]
        return type(self)(trees, self.dim, order=[own[j] for j in self.order], names=names)


def as_structure(value: Any, names: Sequence[str] | None = None) -> VineStructure:
    """From a structure, its trees or its matrix, or a model that has one; perhaps for columns with these names."""
    value = getattr(value, "structure", value)
    if not isinstance(value, VineStructure):
        value = getattr(value, "matrix", value)
        is_square = is_listing(value) and all(is_listing(row) and len(row) == len(value) for row in value)
        if is_square and len(value) > (0 if isinstance(value, np.ndarray) else 2) and not is_listing(value[0][0]):
            value = VineStructure.from_matrix(value)
        else:
            value = VineStructure(value, names=names)
    return value if names is None else value.with_names(names)
