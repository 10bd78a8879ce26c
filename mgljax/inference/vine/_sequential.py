"""This module holds the estimates of a vine whose trees and families are settled.

They are sequential: each edge is fitted to the h-functions of the edges before it. From there the whole likelihood
can be maximised, and either estimate gives each row's influence for the standard errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base._checks import working_dtype
from ...likelihoods._vine import Site, VineLikelihood, independent_log_likelihoods
from ...likelihoods._vine_derivatives import Effect, WholeVine, stepwise_influences
from ...results._vine import EdgeRecord
from ...solver._bootstrap import warm_start
from ...solver._covariance import influences, row_log_likelihoods
from ...solver._directions import LostDirections, unmoved_axes
from ...solver._leverage import Step
from ...solver._maximum_likelihood import solve
from ...solver._newton import Evaluation, Status, maximise_on_host, undetermined_coefficients
from ...solver._problem import Estimate, Rows, block_diagonal, coefficient_slices, joined, no_parameters
from ...solver._qr import weighted_triangle
from ...solver._restriction import embedded
from ..selection._criteria import is_usable

# The search for the joint maximum evaluates each edge about so many times, which decides whether compiling pays.
_JOINT_PASSES = 400


def _all_lost_directions(start: Estimate, axes: np.ndarray, is_flat: np.ndarray) -> LostDirections | None:
    """Return the directions that the sequential fit left undetermined, with the flat axes of the joint maximum."""
    held = start.lost_directions()
    every_axis = np.hstack([held.flat, axes])
    lost = LostDirections.of_axes(every_axis, np.append(np.ones(len(held.is_blank), bool), is_flat))
    if lost is None:
        return None
    return lost._replace(is_blank=np.append(held.is_blank, np.zeros(is_flat.sum(), bool)))


class VineEstimate(NamedTuple):
    """These are a vine's coefficients. Unless they are the joint maximum, each edge has its separate covariance."""

    model: VineLikelihood
    rows: Rows
    edges: Sequence[Estimate]  # These are the sequential estimates.
    whole: Estimate
    is_joint: bool = False

    @classmethod
    def stepwise(cls, model: VineLikelihood, rows: Rows, edges: Sequence[Estimate]) -> "VineEstimate":
        """Return the vine's estimate from those of its edges."""
        loglik_of_independence = float(independent_log_likelihoods(rows.data, model.structure.dim) @ rows.weights)
        return cls(model, rows, edges, joined([no_parameters(loglik_of_independence), *edges]))

    @classmethod
    def of(cls, model: VineLikelihood, rows: Rows, coefficients: np.ndarray) -> "VineEstimate":
        """Return the sequential estimate on these rows, from coefficients that are near it."""
        parts = model.coefficient_slices(rows.widths)
        starts = [no_parameters(0.0)._replace(coefficients=coefficients[part]) for part in parts]
        return cls(model, rows, starts, no_parameters(0.0)).refit(rows)

    def refit(self, rows: Rows) -> "VineEstimate":
        """Return the same kind of estimate on other rows, with the smoothing held."""
        rows = rows.smoothed_as(self.whole)
        earlier_estimates = iter(self.edges)
        estimates = []

        def fit_edge(site: Site) -> np.ndarray:
            earlier = next(earlier_estimates)
            estimate = earlier if site.pair.is_independent else solve(site.likelihood, site.rows, warm_start(earlier))
            estimates.append(estimate)
            # Later trees need finite inputs, although the failure of one edge makes the whole estimate unusable.
            return estimate.coefficients if is_usable(estimate) else earlier.coefficients

        self.model.walk(rows, fit_edge)
        sequential = self.stepwise(self.model, rows, estimates)
        return sequential.jointly() if self.is_joint and is_usable(sequential.whole) else sequential

    def _search_basis(self, penalty: np.ndarray) -> np.ndarray:
        """Return directions in the free coefficients that each move a predictor by about 1, none of them flat."""
        rows = self.rows
        total_weight = rows.weights.sum()
        flat_directions = self.whole.lost_directions().flat
        is_fixed = ~np.isnan(rows.fixed_coefficients())
        blocks = []
        for design, part in zip(rows.designs, coefficient_slices(rows.widths), strict=True):
            is_free = ~is_fixed[part]
            if design is None or not is_free.any():
                blocks.append(np.diag(1.0 * (is_free & ~self.whole.undetermined[part])))
                continue
            design_root = weighted_triangle(design[:, is_free], rows.weights / total_weight)
            penalty_root = np.diag(np.sqrt(penalty[part][is_free] / total_weight))
            triangle = np.linalg.qr(np.vstack([design_root, penalty_root]), mode="r")
            block = np.linalg.inv(triangle)
            if self.whole.undetermined[part].any():
                block = block @ unmoved_axes((triangle @ flat_directions[part][is_free]).T)
            block = embedded(block, is_free)
            # Columns of zeros keep the block square, and are taken out below.
            blocks.append(np.pad(block, ((0, 0), (0, len(block) - block.shape[1]))))
        basis = block_diagonal(blocks)
        return basis[:, basis.any(axis=0)]

    def jointly(self) -> "VineEstimate":
        """Return the maximum of the whole likelihood, with each smooth's penalty as the sequential fit chose it."""
        start = self.whole
        weights = self.rows.weights
        penalty = np.zeros(len(start.coefficients)) if start.smoothing is None else start.smoothing.penalty
        basis = self._search_basis(penalty)
        if not basis.size:
            return self
        # Newton's tolerances are for weights of about 1.
        mean_weight = float(weights.mean())

        def objective(point: np.ndarray) -> Evaluation:
            coefficients = start.coefficients + basis @ point
            vine = WholeVine(self.model, coefficients, self.rows, _JOINT_PASSES)
            penalty_gradient = penalty * coefficients
            value = vine.values @ weights - 0.5 * penalty_gradient @ coefficients
            gradient = vine.scores @ weights - penalty_gradient
            hessian = basis.T @ (vine.hessian() - np.diag(penalty)) @ basis
            return Evaluation(value / mean_weight, gradient @ basis / mean_weight, hessian / mean_weight)

        with np.errstate(all="ignore"):
            optimum = maximise_on_host(
                objective, np.zeros(basis.shape[1]), weights.sum() / mean_weight, 1.0, working_dtype()
            )
        coefficients = start.coefficients + basis @ optimum.point
        axes = basis @ optimum.axes
        loglik_of_independence = start.loglik - sum(edge.loglik for edge in self.edges)
        start_status = Status.BOUNDARY if start.undetermined.any() else Status.CONVERGED
        whole = start._replace(
            coefficients=coefficients,
            cov_root=axes * np.sqrt(np.abs(optimum.variances) / mean_weight),
            undetermined=start.undetermined | undetermined_coefficients(axes, optimum.flat),
            loglik=loglik_of_independence + float(optimum.value * mean_weight + 0.5 * penalty @ coefficients**2),
            status=max(int(optimum.status), start_status.code),
            steps=start.steps + int(optimum.steps),
            lost=_all_lost_directions(start, axes, optimum.flat),
        )
        return self._replace(whole=whole, is_joint=True)

    def steps(self) -> list[Step]:
        """Return each edge that has coefficients, as a likelihood of its own."""
        sites = [site for tree in self.model.sites(self.whole.coefficients, self.rows) for site in tree]
        return [
            Step.at(site.likelihood, site.rows, edge._replace(coefficients=site.coefficients), is_copula=True)
            for site, edge in zip(sites, self.edges, strict=True)
            if len(site.coefficients)
        ]

    def influences(self, effect_of_margins: Effect | None, further_scores: np.ndarray) -> np.ndarray:
        """Return how far each row and each further score moves each coefficient, also through the margins."""
        coefficients = self.whole.coefficients
        root = self.whole.cov_root
        with np.errstate(all="ignore"):
            if not self.is_joint:
                return stepwise_influences(self.model, coefficients, self.rows, root, effect_of_margins, further_scores)
            vine = WholeVine(self.model, coefficients, self.rows, _JOINT_PASSES)
            scores = vine.scores if effect_of_margins is None else vine.scores + effect_of_margins(vine.drift)
            return influences(root, scores, further_scores)

    def _edge_logliks(self) -> list[float]:
        """Return what each edge adds to the log-likelihood."""
        if not self.is_joint:
            return [float(edge.loglik) for edge in self.edges]
        sites = (site for tree in self.model.sites(self.whole.coefficients, self.rows) for site in tree)
        return [
            float(row_log_likelihoods(site.likelihood, site.coefficients, site.rows) @ self.rows.weights)
            for site in sites
        ]

    def records(self, failures: Sequence[bool]) -> list[EdgeRecord]:
        """Return what a result keeps of each edge, given which of them could not be fitted."""
        medians = [float(np.median(predictor)) for predictor in self.rows.predictors(self.whole.coefficients)]
        by_edge = zip(self._edge_logliks(), failures, self.model.pairs, self.model.predictor_slices, strict=True)
        return [
            EdgeRecord(loglik, has_failed, tuple(pair.likelihood().in_family_order(medians[predictors])))
            for loglik, has_failed, pair, predictors in by_edge
        ]
