"""This module presents a vine as a chain of its edges' likelihoods, each on the values that earlier trees give.

A variable's conditional values are logits of shape (1, rows), or (2, rows) for the limits of intervals. An edge has two
*sides*, 0 and 1, which are its first and its second variable. Pickles of vine fits name this module's classes.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..base._links import Link
from ..copulas import Independence
from ..copulas._pairs import as_lines
from ..copulas._registry import Family
from ..runtime._programs import compile_in_parallel
from ..runtime._rows import one_off
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import HostOrDeviceArray, Rows, consecutive_slices, count_coefficients
from ..vines._arcs import Arc
from ..vines._intervals import log_mass, widened_or_point
from ..vines._passes import apply_arc, earns_programs, over_chunks
from ..vines._structure import VineStructure
from ..vines._trees import Edge, Node, inputs_of, outputs_of
from ._columns import count_intervals
from ._copula import CopulaLikelihood, shared_likelihood

# It holds the logits of each variable given a set of other variables.
Values = dict[Node, np.ndarray]


class PairModel(NamedTuple):
    """This is an edge's family, with the names of its parameters that have covariates."""

    family: Family
    regressed: tuple[str, ...] = ()

    @property
    def is_independent(self) -> bool:
        """Return whether the edge is the independence copula, which passes its values on unchanged."""
        return self.family.kind is Independence

    def likelihood(self, intervals: int = 0) -> CopulaLikelihood:
        """Return the edge's likelihood for rows with at most so many intervals."""
        return shared_likelihood(self.family, 2, self.regressed, intervals)

    def arc(self, predictors: Sequence[np.ndarray], is_compiled: bool) -> Arc:
        """Return the pair copula at these predictors, directed from the edge's first variable to its second."""
        ordered = [
            np.asarray(predictor, working_dtype()) for predictor in self.likelihood().in_family_order(predictors)
        ]
        broadcast: Sequence[HostOrDeviceArray] = np.broadcast_arrays(*ordered)
        first_sign, second_sign = self.family.signs(2).tolist()
        return Arc(*as_lines(self.family.build(broadcast, 2)), (first_sign, second_sign), is_compiled)


def first_values(data: np.ndarray, dim: int) -> Values:
    """Return the values that the first tree reads, from a ``CopulaLikelihood``'s data of shape (rows, columns)."""
    columns = np.ascontiguousarray(data.T)
    if len(columns) == dim:
        limits_by_variable = columns[:, None]
    else:
        limits_by_variable = np.stack(widened_or_point((columns[:dim], columns[dim:-1])), axis=1)
    values: Values = {}
    for variable, limits in enumerate(limits_by_variable):
        is_exact = np.array_equal(limits[0], limits[-1])
        values[variable, frozenset()] = limits[-1:] if is_exact else limits
    return values


def _log_widths(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the log-probability between each pair of logits, and 0 for an exact value."""
    return np.where(lower < upper, log_mass((lower, upper)), 0.0)


def pair_columns(first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Return a ``CopulaLikelihood``'s ``intervals`` and data for two variables' values.

    Its term to add divides by the intervals' widths, so that independence scores 0.
    """
    lower = np.stack([first[0], second[0]])
    upper = np.stack([first[-1], second[-1]])
    intervals = count_intervals((lower < upper).T)
    if not intervals:
        return 0, upper.T
    return intervals, np.vstack([lower, upper, -_log_widths(lower, upper).sum(axis=0)]).T


def independent_log_likelihoods(data: np.ndarray, dim: int) -> np.ndarray:
    """Return each row's log-likelihood under independence, from a ``CopulaLikelihood``'s data. Only intervals add."""
    if data.shape[1] == dim:
        return np.zeros(len(data))
    return np.asarray(_log_widths(data[:, :dim], data[:, dim:-1]).sum(axis=1) + data[:, -1])


def through_pair(arc: Arc, inputs: Sequence[np.ndarray], sides: Sequence[int]) -> list[np.ndarray]:
    """Return an edge's log-density, of shape (1, rows), and then its h-functions for the variables on these sides."""
    has_intervals = any(len(limits) > 1 for limits in inputs)

    def on_chunk(rows: slice) -> list[np.ndarray]:
        values = [limits[[0, -1], rows] if has_intervals else limits[0, rows] for limits in inputs]
        towards_second = arc.take(rows)
        outputs = []
        # Each direction gives the density too. If no side is wanted, one direction is run for the density alone.
        for side in sides or [1]:
            directed = towards_second if side else towards_second.reversed()
            log_density, conditional = apply_arc(directed, False, bool(sides), values[1 - side], values[side])
            outputs.append(np.atleast_2d(conditional)[-len(inputs[side]) :])
        return [log_density[None], *outputs[: len(sides)]]

    results: list[np.ndarray] = over_chunks(on_chunk, inputs[0].shape[1], arc.is_compiled)
    return results


def is_worth_compiling(rows: int, passes: int) -> bool:
    """Tell whether so many passes of the rows through an edge are worth programs. A fit's few seldom are."""
    with one_off():
        return earns_programs(rows, passes)


def next_values(arcs: Mapping[Edge, Arc | None], values: Values, wanted: Collection[Node]) -> Values:
    """Return those of a tree's outputs that are wanted, from its inputs. An arc of None stands for independence."""
    if wanted:
        kernels = {arc.kernel(False) for arc in arcs.values() if arc is not None and arc.is_compiled}
        compile_in_parallel([(kernel, kernel.compilations) for kernel in kernels])
    outputs: Values = {}
    for edge, arc in arcs.items():
        nodes = outputs_of(edge)
        inputs = [values[node] for node in inputs_of(edge)]
        sides = [side for side in (0, 1) if nodes[side] in wanted]
        if arc is not None and sides:
            conditionals = through_pair(arc, inputs, sides)[1:]
        else:
            conditionals = [inputs[side] for side in sides]
        for side, conditional in zip(sides, conditionals, strict=True):
            outputs[nodes[side]] = conditional
    return outputs


class Site(NamedTuple):
    """This is one edge of a vine on one data set, as a bivariate problem for the solver."""

    edge: Edge
    pair: PairModel
    part: slice  # Where its coefficients lie among the vine's.
    inputs: list[np.ndarray]  # The conditional values of its two variables.
    sides: list[int]  # The sides whose outputs the next tree reads.
    likelihood: CopulaLikelihood
    rows: Rows
    coefficients: np.ndarray


def predictors_of(site: Site) -> list[np.ndarray]:
    """Return an edge's predictors at its coefficients, in the precision of the kernels."""
    return [np.asarray(predictor, working_dtype()) for predictor in site.rows.predictors(site.coefficients)]


@dataclass(frozen=True)
class VineLikelihood:
    """This is a vine with a model for each edge, in the order of the structure's edges.

    Its columns are a ``CopulaLikelihood``'s, and its predictors are each edge's in turn. The solver never takes it
    whole: it fits the edges that ``walk`` visits, and ``_vine_derivatives.py`` differentiates through the trees.
    """

    structure: VineStructure
    pairs: tuple[PairModel, ...]

    @cached_property
    def predictor_slices(self) -> list[slice]:
        """Return where each edge's predictors lie."""
        return consecutive_slices([len(pair.family.links(2)) for pair in self.pairs])

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, which starts with the label of its edge."""
        return {
            f"{edge.label(self.structure.names)}.{name}": link
            for edge, pair in zip(self.structure.edges, self.pairs, strict=True)
            for name, link in pair.likelihood().links().items()
        }

    def coefficient_slices(self, widths: Sequence[int]) -> list[slice]:
        """Return where each edge's coefficients lie, given every predictor's number of covariates."""
        return consecutive_slices([count_coefficients(widths[part]) for part in self.predictor_slices])

    def earns_compilation(self, rows: Rows, passes: int) -> bool:
        """Tell whether running each dependent edge so many times on these rows is worth programs."""
        dependent_edges = sum(not pair.is_independent for pair in self.pairs)
        return is_worth_compiling(len(rows.weights), passes * dependent_edges)

    def walk(self, rows: Rows, coefficients_for: Callable[[Site], np.ndarray], passes: int = 2) -> list[list[Site]]:
        """Visit the edges tree by tree, and return each tree's sites.

        Args:
            rows: The vine's data and designs.
            coefficients_for: It gives a site, which has none yet, its coefficients. It may fit them.
            passes: How often each edge will be run in all, which decides whether to compile.
        """
        trees = self.structure.trees
        values = first_values(rows.data, self.structure.dim)
        is_compiled = self.earns_compilation(rows, passes)
        edge_models = zip(self.pairs, self.predictor_slices, self.coefficient_slices(rows.widths), strict=True)
        sites_by_tree = []
        for tree, next_tree in zip(trees, [*trees[1:], ()], strict=False):
            wanted = {node for edge in next_tree for node in inputs_of(edge)}
            sites = []
            arcs = {}
            for edge, (pair, predictors, part) in zip(tree, islice(edge_models, len(tree)), strict=False):
                inputs = [values[node] for node in inputs_of(edge)]
                sides = [side for side, node in enumerate(outputs_of(edge)) if node in wanted]
                intervals, data = pair_columns(*inputs)
                edge_rows = rows.part(predictors, data)
                site = Site(edge, pair, part, inputs, sides, pair.likelihood(intervals), edge_rows, np.empty(0))
                site = site._replace(coefficients=coefficients_for(site))
                sites.append(site)
                arcs[edge] = None if pair.is_independent else pair.arc(predictors_of(site), is_compiled)
            sites_by_tree.append(sites)
            values = next_values(arcs, values, wanted)
        return sites_by_tree

    def sites(self, coefficients: np.ndarray, rows: Rows, passes: int = 2) -> list[list[Site]]:
        """Return each tree's sites at these coefficients of the whole vine."""
        return self.walk(rows, lambda site: coefficients[site.part], passes)

    def row_gains(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Return each row's log-likelihood, less that under independence."""
        gains = np.zeros(len(rows.weights))
        for tree in self.sites(coefficients, rows):
            for site in tree:
                if not site.pair.is_independent:
                    gains += row_log_likelihoods(site.likelihood, site.coefficients, site.rows)
        return gains
