"""This module says how a vine's edges depend on earlier trees and on the data, by the chain rule through its trees.

It serves the covariance of a sequential fit, and full maximum likelihood. Each edge's derivatives in its variables come
from ``_edge_differences.py``.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..solver._covariance import by_coefficient, influences, row_scores
from ..solver._problem import Rows, consecutive_slices
from ..vines._trees import Edge, Node, inputs_of, outputs_of
from ._edge_differences import EdgeStencil, limit_steps
from ._vine import Site, VineLikelihood, first_values

# It takes a column and a limit, 0 for the lower logit and 1 for the upper, and gives the derivative of each row's
# scores in that logit. An exact value moves with its upper limit.
Drift = Callable[[int, int], np.ndarray]
# It gives what estimating the margins adds to the rows' scores, and to any further scores that move the margins.
Effect = Callable[[Drift], np.ndarray]
# For each source in the data, it holds the drift of each edge's scores, with the place of that edge's coefficients.
_DriftsBySource = dict[int, list[tuple[slice, np.ndarray]]]

_FIRST_ORDER_PASSES = 8  # An edge is run about so many times for its slopes.


class _Tangent(NamedTuple):
    """This holds the slopes of some quantities in the *sources* that they depend on.

    A source from 0 upwards is a coefficient of the vine, and a negative one is a logit of the data.
    """

    sources: np.ndarray
    slopes: np.ndarray  # Its shape is (quantities, sources, rows).


def _data_source(column: int, limit: int) -> int:
    """Return the number that stands for a column's lower (0) or upper (1) logit among the sources."""
    return -1 - 2 * column - limit


def _limits_of(values: np.ndarray) -> tuple[int, ...]:
    """Return which limits a variable's values hold: both for intervals, and else only the upper."""
    return (0, 1) if len(values) > 1 else (1,)


def _predictor_tangent(site: Site) -> _Tangent:
    """Return the slopes of an edge's predictors in its coefficients, which are its designs."""
    count = len(site.rows.designs)
    rows = len(site.rows.weights)
    unit_slopes = (np.broadcast_to(unit[:, None], (count, rows)) for unit in np.eye(count))
    slopes = np.array([by_coefficient(site.rows.designs, unit) for unit in unit_slopes])
    return _Tangent(np.arange(site.part.start, site.part.stop), slopes.reshape(count, len(site.coefficients), rows))


def _data_tangent(column: int, values: np.ndarray, with_data: bool) -> _Tangent:
    """Return the slopes of a first tree's input: 1 in each of its logits, or none if the data are no sources."""
    count, rows = values.shape
    sources = [_data_source(column, limit) for limit in _limits_of(values)] if with_data else []
    return _Tangent(np.array(sources, int), np.repeat(np.eye(count)[:, : len(sources), None], rows, axis=2))


def _chain_rule(local_slopes: np.ndarray, tangents: Sequence[_Tangent]) -> _Tangent:
    """Return the tangent of results that have these slopes, of shape (variables, results, rows).

    The variables are the quantities of the given tangents, in turn.
    """
    sources = np.unique(np.concatenate([tangent.sources for tangent in tangents]))
    _, result_count, rows = local_slopes.shape
    slopes = np.zeros((result_count, len(sources), rows))
    for tangent, variables in zip(tangents, _variable_slices(tangents), strict=True):
        places = np.searchsorted(sources, tangent.sources)
        for variable_slopes, result_slopes in zip(tangent.slopes, local_slopes[variables], strict=True):
            slopes[:, places] += result_slopes[:, None] * variable_slopes[None]
    return _Tangent(sources, slopes)


def _variable_slices(tangents: Sequence[_Tangent]) -> list[slice]:
    """Return where each tangent's quantities lie among those of all of them."""
    return consecutive_slices([len(tangent.slopes) for tangent in tangents])


def _output_slices(site: Site) -> Iterator[tuple[Node, slice]]:
    """Return each output that the next tree reads, with its place among the results, which the log-density opens."""
    nodes = [outputs_of(site.edge)[side] for side in site.sides]
    return zip(nodes, consecutive_slices([len(site.inputs[side]) for side in site.sides], start=1), strict=True)


def _forward_mode(
    trees: Sequence[Sequence[Site]], slopes_of: Callable[[Site], np.ndarray], with_data: bool
) -> Iterator[list[tuple[Site, list[_Tangent]]]]:
    """Yield each tree's dependent sites, each with the tangents of its predictors and of its two inputs.

    ``slopes_of`` gives a site's ``EdgeStencil.slopes``. With ``with_data``, the data's logits are sources too.
    """
    tangents = {}
    for site in trees[0] if trees else ():
        for node, values in zip(inputs_of(site.edge), site.inputs, strict=True):
            tangents[node] = _data_tangent(node[0], values, with_data)
    for tree in trees:
        next_tangents: dict[Node, _Tangent] = {}
        dependent_sites = []
        for site in tree:
            input_tangents = [tangents[node] for node in inputs_of(site.edge)]
            if site.pair.is_independent:
                next_tangents.update(zip(outputs_of(site.edge), input_tangents, strict=True))
                continue
            variable_tangents = [_predictor_tangent(site), *input_tangents]
            dependent_sites.append((site, variable_tangents))
            if site.sides:
                local_slopes = slopes_of(site)
                for node, results in _output_slices(site):
                    next_tangents[node] = _chain_rule(local_slopes[:, results], variable_tangents)
        yield dependent_sites
        tangents = next_tangents


def _score_drifts(site: Site) -> np.ndarray:
    """Return the derivatives of an edge's scores in its inputs, of shape (their limits, coefficients, rows)."""
    drifts = []
    for side, values in enumerate(site.inputs):
        for limit in _limits_of(values):
            if site.likelihood.intervals:
                # The likelihood's columns are the two lower logits, and then the two upper ones.
                drifts.append(site.likelihood.drift(site.coefficients, site.rows, side + 2 * limit))
            elif limit == 1:
                drifts.append(site.likelihood.drift(site.coefficients, site.rows, side))
            else:
                drifts.append(np.zeros((len(site.coefficients), values.shape[1])))
    return np.array(drifts)


def _drift_of_tree(drifts_by_source: _DriftsBySource, tree_part: slice, rows: int) -> Drift:
    """Return the drift of all of a tree's scores, whose coefficients lie in ``tree_part``, from that of each edge."""

    def drift(column: int, limit: int) -> np.ndarray:
        slopes = np.zeros((tree_part.stop - tree_part.start, rows))
        for part, edge_slopes in drifts_by_source.get(_data_source(column, limit), ()):
            slopes[part.start - tree_part.start : part.stop - tree_part.start] = edge_slopes
        return slopes

    return drift


def stepwise_influences(
    model: VineLikelihood,
    coefficients: np.ndarray,
    rows: Rows,
    root: np.ndarray,
    effect: Effect | None,
    further_scores: np.ndarray,
) -> np.ndarray:
    """Return how far each row, and then each further score, moves each coefficient of a sequential fit.

    The estimating equations are block-triangular: a row moves earlier trees, and through them all rows' scores.

    Args:
        model: The vine.
        coefficients: Its estimates.
        rows: Its data.
        root: A matrix with the root of each edge's inverse information along its diagonal.
        effect: What estimating the margins adds to the scores, or None if they are taken as known.
        further_scores: Columns of scores that belong to no row, of shape (coefficients, any).
    """
    trees = model.sites(coefficients, rows)
    is_compiled = model.earns_compilation(rows, _FIRST_ORDER_PASSES)
    # A tree's lines hold its scores until all that adds to them is known, and from then on its influences.
    row_count = len(rows.weights)
    moves = np.hstack([np.zeros((len(coefficients), row_count)), further_scores])
    for tree in _forward_mode(trees, lambda site: EdgeStencil(site, is_compiled).slopes(), effect is not None):
        fitted_sites = []
        drifts_by_source: _DriftsBySource = {}
        for site, (_, *input_tangents) in tree:
            if not len(site.coefficients):
                continue
            fitted_sites.append(site)
            moves[site.part, :row_count] = row_scores(site.likelihood, site.coefficients, site.rows)
            if any(len(tangent.sources) for tangent in input_tangents):
                sources, score_slopes = _chain_rule(_score_drifts(site), input_tangents)
                is_coefficient = sources >= 0
                moves[site.part] += score_slopes[:, is_coefficient] @ rows.weights @ moves[sources[is_coefficient]]
                for place in np.flatnonzero(~is_coefficient):
                    drifts_by_source.setdefault(sources[place], []).append((site.part, score_slopes[:, place].copy()))
        if fitted_sites and effect is not None:
            tree_part = slice(fitted_sites[0].part.start, fitted_sites[-1].part.stop)
            through_margins = effect(_drift_of_tree(drifts_by_source, tree_part, row_count))
            moves[tree_part, : through_margins.shape[1]] += through_margins
        for site in fitted_sites:
            moves[site.part] = influences(root[site.part, site.part], moves[site.part])
    return moves


class WholeVine:
    """This is the sum of all edges' log-densities at some coefficients, with its derivatives through every tree.

    Attributes:
        values: Each row's log-likelihood, less that under independence.
        scores: Each row's gradient, of shape (coefficients, rows).
    """

    def __init__(self, model: VineLikelihood, coefficients: np.ndarray, rows: Rows, passes: int) -> None:
        """Find the values and the scores. ``passes`` says how often each edge will be run in all."""
        self._model = model
        self._coefficients = coefficients
        self._rows = rows
        self._passes = passes
        self._trees = model.sites(coefficients, rows, passes)
        sites = [site for tree in self._trees for site in tree]
        is_compiled = model.earns_compilation(rows, passes)
        self._stencils = {site.edge: EdgeStencil(site, is_compiled) for site in sites if not site.pair.is_independent}
        self._local_slopes = {edge: stencil.slopes() for edge, stencil in self._stencils.items()}
        self.values = sum(stencil.at()[0] for stencil in self._stencils.values())
        self.scores, self._result_adjoints = self._reverse_mode(sites)

    def _reverse_mode(self, sites: Sequence[Site]) -> tuple[np.ndarray, dict[Edge, np.ndarray]]:
        """Go from the last tree back, and return the scores and the adjoints of each dependent edge's results.

        A quantity's *adjoint* is the derivative of the row's whole log-likelihood in it.
        """
        rows = len(self._rows.weights)
        scores = np.zeros((len(self._coefficients), rows))
        result_adjoints = {}
        value_adjoints: dict[Node, np.ndarray] = {}
        for site in reversed(sites):
            output_adjoints = [
                value_adjoints.pop(node, np.zeros_like(values))
                for node, values in zip(outputs_of(site.edge), site.inputs, strict=True)
            ]
            if site.pair.is_independent:
                input_adjoints = output_adjoints
            else:
                adjoints = np.vstack([np.ones(rows), *(output_adjoints[side] for side in site.sides)])
                result_adjoints[site.edge] = adjoints
                variable_adjoints = np.einsum("vor,or->vr", self._local_slopes[site.edge], adjoints)
                ends = np.cumsum([len(site.rows.designs), len(site.inputs[0])])
                predictor_adjoints, *input_adjoints = np.split(variable_adjoints, ends)
                if len(predictor_adjoints):
                    scores[site.part] = by_coefficient(site.rows.designs, predictor_adjoints)
            for node, adjoint in zip(inputs_of(site.edge), input_adjoints, strict=True):
                value_adjoints[node] = value_adjoints.get(node, 0.0) + adjoint
        return scores, result_adjoints

    def hessian(self) -> np.ndarray:
        """Return the Hessian of the weighted log-likelihood in the coefficients.

        Each edge adds J'CJ. There J holds its variables' slopes in the coefficients, and C the curvatures in those
        variables of its results, weighted by their adjoints.
        """
        hessian = np.zeros((len(self._coefficients), len(self._coefficients)))
        for tree in _forward_mode(self._trees, lambda site: self._local_slopes[site.edge], with_data=False):
            for site, tangents in tree:
                curvatures = self._stencils[site.edge].curvatures(self._result_adjoints[site.edge]) * self._rows.weights
                sources, products = _chain_rule(curvatures, tangents)
                for tangent, variables in zip(tangents, _variable_slices(tangents), strict=True):
                    for slopes, product in zip(tangent.slopes, products[variables], strict=True):
                        hessian[np.ix_(tangent.sources, sources)] += slopes @ product.T
        return hessian

    def drift(self, column: int, limit: int) -> np.ndarray:
        """Return the derivative of each row's scores in a column's lower (0) or upper (1) logit."""
        dim = self._model.structure.dim
        values = first_values(self._rows.data, dim)[column, frozenset()]
        step, size = limit_steps(values)[-1 if limit else 0]
        if limit not in _limits_of(values) or not size.any():
            return np.zeros_like(self.scores)

        def scores_after(sign: float) -> np.ndarray:
            data = self._rows.data.copy()
            data[:, column : 2 * dim : dim] += sign * step.T
            return WholeVine(self._model, self._coefficients, self._rows._replace(data=data), self._passes).scores

        return np.asarray((scores_after(1.0) - scores_after(-1.0)) / np.where(size > 0, 2.0 * size, np.inf))
