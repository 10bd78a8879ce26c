"""A pass through a vine as a list of steps over numbered slots, of which the first hold its inputs."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ._structure import VineStructure
from ._trees import Node, inputs_of, outputs_of


class Step(NamedTuple):
    """One of an edge's two conditional cdfs, or its inverse."""

    edge: int
    is_reversed: bool  # it conditions on the edge's second variable
    is_inverse: bool
    counts: bool  # its density is a term of the vine's
    given: int
    target: int
    result: int  # -1 if only the density is wanted


class Plan(NamedTuple):
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]  # a slot for each variable, or none at all
    slots: int


def _compact(steps: Sequence[Step], outputs: Sequence[int], dim: int) -> Plan:
    """Drop the steps that nothing needs, and reuse each slot after its last reader."""
    places, free, kept = {j: j for j in range(dim)}, [], []  # type: ignore[var-annotated]

    def place(slot: int) -> int:
        if slot not in places:
            places[slot] = free.pop() if free else max(places.values()) + 1
        return places[slot]

    results = tuple(map(place, outputs))
    for step in reversed(steps):
        if step.counts or step.result in places:
            result = places.get(step.result, -1)
            free += [result] * (result >= 0)
            kept.append(step._replace(given=place(step.given), target=place(step.target), result=result))
    return Plan(tuple(kept[::-1]), results, max(places.values()) + 1)


def chains(structure: VineStructure, order: Sequence[int]) -> list[list[tuple[int, int]]]:
    """For each variable, from the first tree up: its edges to those before it, and its side of each."""
    positions, found = np.argsort(order), [[] for _ in order]  # type: ignore[var-annotated]
    for index, edge in enumerate(structure.edges):
        side = int(positions[edge.second] > positions[edge.first])
        found[edge[side]].append((index, side))  # type: ignore[index]
    return found


class _Builder:
    def __init__(self, structure: VineStructure, dependent: Sequence[bool]) -> None:
        self.edges, self.dependent, self.dim = structure.edges, dependent, structure.dim
        self.slots: dict[Node, int] = {}
        self.steps: list[Step] = []

    def add(self, index: int, side: int, is_inverse: bool = False, counts: bool = False) -> None:
        """The cdf of the edge's variable on this side. Independence hands a value on as it is."""
        inputs, output = inputs_of(self.edges[index]), outputs_of(self.edges[index])[side]
        source, goal = (output, inputs[side]) if is_inverse else (inputs[side], output)
        self.slots[goal] = self.dim + len(self.steps) if self.dependent[index] else self.slots[source]
        if self.dependent[index]:
            slots = self.slots[inputs[1 - side]], self.slots[source], self.slots[goal]
            self.steps.append(Step(index, side == 0, is_inverse, counts, *slots))

    def top(self, variable: int, chain: Sequence[tuple[int, int]]) -> Node:
        return outputs_of(self.edges[chain[-1][0]])[chain[-1][1]] if chain else (variable, frozenset())


@lru_cache(64)
def density_plan(structure: VineStructure, dependent: tuple[bool, ...]) -> Plan:
    builder = _Builder(structure, dependent)
    builder.slots = {(j, frozenset()): j for j in range(structure.dim)}
    for index in range(len(dependent)):
        builder.add(index, 0)
        builder.add(index, 1)
    # The density comes with either cdf, so it is taken from one that a later tree needs.
    read = {slot for step in builder.steps for slot in (step.given, step.target)}
    steps = []
    for first, second in zip(builder.steps[::2], builder.steps[1::2], strict=True):
        steps += [first._replace(counts=first.result in read), second._replace(counts=first.result not in read)]
    return _compact(steps, (), structure.dim)


@lru_cache(64)
def transform_plan(
    structure: VineStructure, dependent: tuple[bool, ...], order: tuple[int, ...], known: int, to_levels: bool
) -> Plan:
    """The inputs are values of the first ``known`` variables of the order, and the others' conditional levels.

    The outputs are all values, or with ``to_levels`` all levels.
    """
    builder, own_chains = _Builder(structure, dependent), chains(structure, order)
    for position, variable in enumerate(order):
        chain = own_chains[variable]
        builder.slots[builder.top(variable, chain if position >= known else ())] = variable
        for index, side in chain[::-1] if position >= known else chain:
            builder.add(index, side, is_inverse=position >= known)
        for index, side in chain:
            builder.add(index, 1 - side)
    outputs = [builder.slots[builder.top(j, chain if to_levels else ())] for j, chain in enumerate(own_chains)]
    return _compact(builder.steps, outputs, structure.dim)
