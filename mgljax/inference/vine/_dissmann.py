"""This module chooses a vine one tree at a time, by the method of Dissmann, Brechmann, Czado and Kurowicka (2013).

Each tree is the maximum spanning tree on the size of Kendall's tau. Its edges are fitted, and their h-functions give
the conditional probabilities that the next tree joins.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...likelihoods._vine import Values, VineLikelihood, first_values, is_worth_compiling, next_values, pair_columns
from ...results._sample import Sample
from ...runtime._progress import progress_bar
from ...vines import Edge, VineStructure
from ...vines._arcs import Arc
from ...vines._concordance import kendall_taus
from ...vines._pairing import require_edges
from ...vines._trees import inputs_of, maximum_spanning_tree, outputs_of, possible_edges
from ..selection._criteria import price_of_parameter, score
from ..selection._families import PairData
from ._edges import EdgeSelector, SelectedEdge
from ._fixed import VineFixed
from ._options import VineRules

# This exceeds the size of any tau, so edges within the conditioning columns enter a spanning tree before all others.
_CONDITIONING_BONUS = 2.0


def _tau_sizes(edges: Sequence[Edge], values: Values, weights: np.ndarray) -> np.ndarray:
    """Return the size of Kendall's tau between the two inputs of each edge. An interval is ranked by its middle."""
    nodes = list(dict.fromkeys(node for edge in edges for node in inputs_of(edge)))
    position_of = {node: position for position, node in enumerate(nodes)}
    # The tanh of half a logit is 2 u - 1, so its sum over both limits rises with the middle probability.
    middles = [values[node][0] if len(values[node]) == 1 else np.tanh(0.5 * values[node]).sum(axis=0) for node in nodes]
    pairs = np.array([[position_of[node] for node in inputs_of(edge)] for edge in edges])
    is_used = weights > 0
    return np.abs(kendall_taus(np.array(middles)[:, is_used], pairs, weights[is_used]))


def _next_tree(
    rules: VineRules, trees: Sequence[Sequence[Edge]], values: Values, weights: np.ndarray
) -> dict[Edge, float]:
    """Return the edges of the tree that follows these, each with the size of its tau if the threshold needs that."""
    if rules.structure is not None:
        edges: Sequence[Edge] = rules.structure.trees[len(trees)]
        sizes = _tau_sizes(edges, values, weights) if rules.threshold else np.ones(len(edges))
        return dict(zip(edges, sizes, strict=True))
    edges = possible_edges(trees[-1] if trees else None, len(rules.names))
    sizes = _tau_sizes(edges, values, weights)
    size_of = dict(zip(edges, sizes, strict=True))
    is_within_conditioning = np.array([{*edge[:2], *edge.given} <= rules.conditioning for edge in edges])
    spanning_tree = maximum_spanning_tree(edges, sizes + _CONDITIONING_BONUS * is_within_conditioning)
    return {edge: size_of[edge] for edge in spanning_tree}


def _select_edges(selector: EdgeSelector, tree: Mapping[Edge, float], values: Values) -> dict[Edge, SelectedEdge]:
    """Return the model of each edge. One whose tau is below the threshold is independent, and is not fitted."""
    rules = selector.rules
    pairs = {
        edge: PairData(*pair_columns(*(values[node] for node in inputs_of(edge))))
        for edge, tau_size in tree.items()
        if tau_size >= rules.threshold or rules.is_settled(edge) or selector.fixed.named_on(edge)
    }
    selected = selector.select(pairs)
    selector.advance(len(tree) - len(pairs))
    return {edge: selected.get(edge, SelectedEdge()) for edge in tree}


def _lowers_bic(tree: Mapping[Edge, SelectedEdge], weights: np.ndarray) -> bool:
    """Return whether a whole tree pays BIC's price. Among many edges some gain by chance, so AIC's is too low."""
    price = price_of_parameter("bic", weights)
    return sum(score(selected.estimate, price) for selected in tree.values()) > 0


def _conditional_values(tree: Mapping[Edge, SelectedEdge], values: Values, sample: Sample, is_compiled: bool) -> Values:
    """Return the inputs of the next tree: each edge's h-functions at its own inputs."""
    arcs: dict[Edge, Arc | None] = {}
    for edge, selected in tree.items():
        if selected.pair.is_independent:
            arcs[edge] = None
        else:
            predictors = selected.rows(sample).predictors(selected.estimate.coefficients)
            arcs[edge] = selected.pair.arc(predictors, is_compiled)
    return next_values(arcs, values, {node for edge in tree for node in outputs_of(edge)})


def select_vine(
    sample: Sample, logits: np.ndarray, rules: VineRules, progress: bool | None
) -> tuple[VineLikelihood, list[SelectedEdge]]:
    """Select a vine's trees, families and covariates.

    Args:
        sample: It gives the weights, fixed values and covariates. Those with the key "X" are offered to every edge.
        logits: The columns of a ``CopulaLikelihood``.
        rules: What the user asked for.
        progress: Whether to show a progress bar.

    Returns:
        The vine's likelihood, and the model and estimate of each edge, in the order of the structure's edges.
    """
    dim = len(rules.names)
    most_edges = sum(dim - 1 - level for level in range(rules.max_trees))
    is_compiled = is_worth_compiling(len(logits), 2 * most_edges)  # Each edge has two h-functions.
    fixed = VineFixed.of(sample.fixed, rules.names)
    if rules.structure is not None:
        fixed.require_edges(rules.structure)
    values = first_values(logits, dim)
    trees: list[list[Edge]] = []
    edges: list[SelectedEdge] = []
    with progress_bar(most_edges, "Fitting", progress, "edges") as bar:
        selector = EdgeSelector(sample, rules, fixed, bar.update)
        while len(trees) < rules.max_trees:
            tree = _select_edges(selector, _next_tree(rules, trees, values, sample.weights), values)
            if rules.stops_early and not _lowers_bic(tree, sample.weights):
                break
            trees.append(list(tree))
            edges += tree.values()
            if len(trees) < rules.max_trees:
                values = _conditional_values(tree, values, sample, is_compiled)
    order = None if rules.structure is None else rules.structure.order
    structure = VineStructure(trees, dim, order=order, names=rules.names)
    require_edges("formula", [(min(pair), max(pair)) for pair in rules.covariates_by_pair], structure)
    fixed.require_edges(structure, [selected.family for selected in edges])
    return VineLikelihood(structure, tuple(selected.pair for selected in edges)), edges
