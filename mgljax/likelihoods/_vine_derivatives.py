"""How a vine's edges depend on earlier trees and on the data: each edge's own slopes, joined by the chain rule.

An edge's slopes are central differences of its family's one program, and err by about 1e-8. Exact ones would
compile a far larger program for each family.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..solver._covariance import by_coefficient, influences, row_scores
from ..solver._problem import Rows
from ..vines._trees import Node, inputs_of, outputs_of
from ._vine import Site, VineLikelihood, first_values, is_worth_compiling, predictors_of, through_pair

# The derivative of each row's scores in a column's lower (0) or upper (1) logit. An exact value moves with side 1.
Drift = Callable[[int, int], np.ndarray]
# What estimating the margins adds to the rows' scores.
Effect = Callable[[Drift], np.ndarray]
_FIRST_ORDER_PASSES = 8


def moves_of(limits: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each limit: a step of all the limits, and its size. An exact or narrow value moves with its upper limit."""
    step = np.finfo(working_dtype()).eps ** 0.25
    sizes = np.where(np.abs(limits) < 1e6, step * np.maximum(1.0, np.abs(limits) / 30.0), 0.0)
    if len(limits) == 1:
        return [(sizes, sizes[0])]
    is_narrow, zero = limits[1] - limits[0] < 8.0 * sizes[1], np.zeros_like(sizes[0])
    lower = np.where(is_narrow, 0.0, sizes[0])
    return [(np.stack([lower, zero]), lower), (np.stack([sizes[1] * is_narrow, sizes[1]]), sizes[1])]


class _Stencil:
    """An edge's log-density and outputs, as its predictors and then the limits of its inputs move."""

    def __init__(self, site: Site, is_compiled: bool) -> None:
        self.site, self.is_compiled, self.predictors = site, is_compiled, predictors_of(site)
        step = np.full(1, np.finfo(working_dtype()).eps ** 0.25)
        self.moves = [(index, step, step) for index in range(len(self.predictors))]
        for side, limits in enumerate(site.inputs):
            self.moves += [(len(self.predictors) + side, *move) for move in moves_of(limits)]
        self.active = [index for index, (*_, size) in enumerate(self.moves) if size.any()]
        self.sizes = [np.where(size > 0, size, np.inf) for *_, size in self.moves]

    def at(self, sign: float = 0.0, *variables: int) -> np.ndarray:
        arguments = [*self.predictors, *self.site.inputs]
        for place, step, _ in (self.moves[index] for index in variables):
            arguments[place] = arguments[place] + sign * step
        arc = self.site.pair.arc(arguments[:-2], self.is_compiled)
        return np.concatenate(through_pair(arc, arguments[-2:], self.site.sides), dtype=np.float64)

    def slopes(self) -> np.ndarray:
        """Of shape (variables, results, rows)."""
        found = {k: (self.at(1.0, k) - self.at(-1.0, k)) / (2.0 * self.sizes[k]) for k in self.active}
        blank = np.zeros((1 + sum(len(self.site.inputs[side]) for side in self.site.sides), len(self.site.rows.data)))
        return np.array([found.get(k, blank) for k in range(len(self.moves))])

    def curvatures(self, pull: np.ndarray) -> np.ndarray:
        """Those of the results' sum with these weights, of shape (variables, variables, rows)."""
        centre, found = self.at(), np.zeros((len(self.moves), len(self.moves), pull.shape[1]))

        def bend(*variables: int) -> np.ndarray:
            return np.sum(pull * ((self.at(1.0, *variables) - centre) + (self.at(-1.0, *variables) - centre)), axis=0)

        own = {k: bend(k) for k in self.active}
        for k in self.active:
            found[k, k] = own[k] / self.sizes[k] ** 2
        for i, k in combinations(self.active, 2):
            found[i, k] = found[k, i] = (bend(i, k) - own[i] - own[k]) / (2.0 * self.sizes[i] * self.sizes[k])
        return found


class _Tangent(NamedTuple):
    """Slopes of some quantities in those sources that they depend on: coefficients from 0, and the data below it."""

    sources: np.ndarray
    slopes: np.ndarray  # (quantities, sources, rows)


def _source(column: int, side: int) -> int:
    return -1 - 2 * column - side


def _own_tangent(site: Site) -> _Tangent:
    count, rows = len(site.rows.designs), len(site.rows.weights)
    units = (np.broadcast_to(unit[:, None], (count, rows)) for unit in np.eye(count))
    slopes = np.array([by_coefficient(site.rows.designs, unit) for unit in units])
    return _Tangent(np.arange(site.part.start, site.part.stop), slopes.reshape(count, len(site.coefficients), rows))


def _chained(local: np.ndarray, parts: Sequence[_Tangent]) -> _Tangent:
    """Of results that have these slopes, of shape (variables, results, rows), in the parts' quantities."""
    sources = np.unique(np.concatenate([part.sources for part in parts]))
    slopes, variables = np.zeros((local.shape[1], len(sources), local.shape[2])), iter(local)
    for part in parts:
        places = np.searchsorted(sources, part.sources)
        for own, slope in zip(part.slopes, variables, strict=False):
            slopes[:, places] += slope[:, None] * own[None]
    return _Tangent(sources, slopes)


def _output_rows(site: Site) -> Iterator[tuple[Node, slice]]:
    start = 1
    for side in site.sides:
        yield outputs_of(site.edge)[side], slice(start, start := start + len(site.inputs[side]))


def _forward(
    trees: Sequence[Sequence[Site]], slopes_of: Callable[[Site], np.ndarray], with_data: bool
) -> Iterator[list[tuple[Site, list[_Tangent]]]]:
    """Each tree's dependent sites, with the tangents of their predictors and of their two inputs."""
    tangents = {}
    for site in trees[0] if trees else ():
        for node, (count, rows) in zip(inputs_of(site.edge), map(np.shape, site.inputs), strict=True):
            sources = np.array([_source(node[0], side) for side in (0, 1)[-count:] if with_data], int)
            tangents[node] = _Tangent(sources, np.repeat(np.eye(count)[:, : len(sources), None], rows, axis=2))
    for tree in trees:
        later, found = dict[Node, _Tangent](), []
        for site in tree:
            inputs = [tangents[node] for node in inputs_of(site.edge)]
            if site.pair.is_independent:
                later |= dict(zip(outputs_of(site.edge), inputs, strict=True))
                continue
            found.append((site, parts := [_own_tangent(site), *inputs]))
            local = slopes_of(site) if site.sides else np.empty(0)
            later |= {node: _chained(local[:, own], parts) for node, own in _output_rows(site)}
        yield found
        tangents = later


def _score_drifts(site: Site) -> np.ndarray:
    """Of shape (limits of the two inputs, coefficients, rows)."""
    has_limits, found = site.likelihood.intervals > 0, []
    for j, limits in enumerate(site.inputs):
        for side in (0, 1)[-len(limits) :]:
            if has_limits or side:
                found.append(site.likelihood.drift(site.coefficients, site.rows, j + 2 * side * has_limits))
            else:
                found.append(np.zeros((len(site.coefficients), limits.shape[1])))
    return np.array(found)


def stepwise_influences(
    model: VineLikelihood, coefficients: np.ndarray, rows: Rows, root: np.ndarray, effect: Effect | None
) -> np.ndarray:
    """How far each row moves each coefficient, given the roots of each edge's own inverse information.

    The estimating equations are block-triangular: a row moves earlier trees, and through them all rows' scores.
    """
    trees, weights = model.sites(coefficients, rows), rows.weights
    is_compiled = is_worth_compiling(len(weights), _FIRST_ORDER_PASSES * sum(not p.is_independent for p in model.pairs))
    moved = np.zeros((len(coefficients), len(weights)))
    for tree in _forward(trees, lambda site: _Stencil(site, is_compiled).slopes(), effect is not None):
        sites, by_data = [site for site, _ in tree if len(site.coefficients)], {}  # type: ignore[var-annotated]
        for site, (_, *inputs) in ((site, parts) for site, parts in tree if len(site.coefficients)):
            moved[site.part] = row_scores(site.likelihood, site.coefficients, site.rows)
            if any(len(own.sources) for own in inputs):
                sources, slopes = _chained(_score_drifts(site), inputs)
                moved[site.part] += slopes[:, sources >= 0] @ weights @ moved[sources[sources >= 0]]
                for place in np.flatnonzero(sources < 0):
                    by_data.setdefault(sources[place], []).append((site.part, slopes[:, place].copy()))
        if sites and effect is not None:
            span = slice(sites[0].part.start, sites[-1].part.stop)
            moved[span] += effect(_gathered(by_data, span, len(weights)))
        for site in sites:
            moved[site.part] = influences(root[site.part, site.part], moved[site.part])
    return moved


def _gathered(by_data: dict[int, list[tuple[slice, np.ndarray]]], span: slice, rows: int) -> Drift:
    def drift(column: int, side: int) -> np.ndarray:
        found = np.zeros((span.stop - span.start, rows))
        for part, slopes in by_data.get(_source(column, side), ()):
            found[part.start - span.start : part.stop - span.start] = slopes
        return found

    return drift


class WholeVine:
    """The sum of all edges' log-densities at some coefficients, with its derivatives through every tree."""

    def __init__(self, model: VineLikelihood, coefficients: np.ndarray, rows: Rows, passes: int) -> None:
        self.model, self.coefficients, self.rows, self.passes = model, coefficients, rows, passes
        self.trees = model.sites(coefficients, rows, passes)
        sites = [site for tree in self.trees for site in tree]
        is_compiled = is_worth_compiling(len(rows.weights), passes * sum(not own.pair.is_independent for own in sites))
        self.stencils = {site.edge: _Stencil(site, is_compiled) for site in sites if not site.pair.is_independent}
        self.local = {edge: stencil.slopes() for edge, stencil in self.stencils.items()}
        self.values = sum(stencil.at()[0] for stencil in self.stencils.values())
        self.scores, self.pulls = np.zeros((len(coefficients), len(rows.weights))), {}
        # How much the whole depends on each conditional value, from the last tree back.
        pulled: dict[Node, np.ndarray] = {}
        for site in reversed(sites):
            later = [
                pulled.pop(node, np.zeros_like(own))
                for node, own in zip(outputs_of(site.edge), site.inputs, strict=True)
            ]
            if not site.pair.is_independent:
                pull = self.pulls[site.edge] = np.vstack([np.ones(len(rows.weights)), *(later[k] for k in site.sides)])
                ends = np.cumsum([len(site.rows.designs), len(site.inputs[0])])
                own, *later = np.split(np.einsum("vor,or->vr", self.local[site.edge], pull), ends)
                if len(own):
                    self.scores[site.part] = by_coefficient(site.rows.designs, own)
            for node, own in zip(inputs_of(site.edge), later, strict=True):
                pulled[node] = pulled.get(node, 0.0) + own

    def hessian(self) -> np.ndarray:
        whole = np.zeros((len(self.coefficients),) * 2)
        for tree in _forward(self.trees, lambda site: self.local[site.edge], False):
            for site, parts in tree:
                bends = self.stencils[site.edge].curvatures(self.pulls[site.edge]) * self.rows.weights
                sources, bent = _chained(bends, parts)
                variables = iter(bent)
                for part in parts:
                    for slopes, own in zip(part.slopes, variables, strict=False):
                        whole[np.ix_(part.sources, sources)] += slopes @ own.T
        return whole

    def drift(self, column: int, side: int) -> np.ndarray:
        dim, data = self.model.structure.dim, self.rows.data
        limits = first_values(data, dim)[column, frozenset()]
        step, size = moves_of(limits)[-1 if side else 0]
        if not (size.any() and (side or len(limits) > 1)):
            return np.zeros_like(self.scores)
        scores = []
        for sign in (1.0, -1.0):
            moved = data.copy()
            moved[:, column : 2 * dim : dim] += sign * step.T
            scores.append(WholeVine(self.model, self.coefficients, self.rows._replace(data=moved), self.passes).scores)
        return np.asarray((scores[0] - scores[1]) / np.where(size > 0, 2.0 * size, np.inf))
