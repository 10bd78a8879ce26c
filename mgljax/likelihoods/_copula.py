"""This module presents a copula family as a row likelihood, for single fits, selection and the fused program alike."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np
from jax import Array

from ..base._checks import array_library, is_traced, working_dtype
from ..base._links import Link
from ..base._types import PyTree
from ..copulas._copula import QUADRATURE_COST
from ..copulas._operations import cell_log_likelihood
from ..copulas._registry import REGISTRY, Family, resolve_family
from ..runtime._programs import Task
from ..runtime._rows import run_on_host
from ..solver._covariance import difference_step, score_drift
from ..solver._derivatives import DerivativeKernel, by_kind, derivative_kernel, making_task
from ..solver._fused_objective import TableProblem
from ..solver._problem import HostOrDeviceArray, RowDerivatives, Rows
from ._columns import SEVERAL_INTERVALS, logit_steps
from ._copula_kernels import (
    CopulaRoute,
    all_starts_at_tau,
    log_likelihood,
    log_likelihood_of_moving_logits,
    log_likelihood_without_parameters,
    prepared_lines,
    start_at_tau,
)
from ._pair_intervals import PairIntervals
from ._repeated_rows import distinct_arguments

Entry = TypeVar("Entry")
# It takes the variables, the data, the weights and the order, as a ``DerivativeKernel`` does.
Evaluator = Callable[[Sequence[np.ndarray], np.ndarray, np.ndarray, int], RowDerivatives]

# A row with no interval, one or several costs so many densities. One is a difference of two h-functions, and several
# need quadrature.
_COST_BY_INTERVALS = (1, 2, 8 * QUADRATURE_COST)
_COST_WORTH_MERGING = 500  # Above this cost of a row, repeated rows are looked for.
# A thread is worth starting for this many rows times their cost, but not for fewer rows than the least piece.
_ELEMENTS_PER_THREAD = 16384
_LEAST_PIECE = 32
_LEAST_CHAINED_PIECE = 4096  # A chained kernel has NumPy's overhead for each call, whatever its cost.
_LARGEST_STARTING_CORRELATION = 0.999  # Perfect dependence would have an infinite start.


def families_for_intervals(dim: int) -> list[str]:
    """Return the names of the families that have a likelihood for intervals in this dimension."""
    return [name for name in REGISTRY if resolve_family(name).takes_intervals(dim)]


@dataclass(frozen=True)
class CopulaLikelihood:
    """This is a copula family as a ``RowLikelihood``, and as a ``TracedLikelihood``.

    Its columns are logits. With intervals they are the lower logits, the upper ones, and a term to add. Its predictors
    are the family's parameters on their link scales, with those that have covariates first.

    Attributes:
        family: The family, with its rotation.
        dim: The number of variables.
        regressed: The parameters that have covariates. True stands for the one that the family's ``regressed`` marks.
        intervals: The most intervals in any row: 0, 1, or 2 for several.
    """

    family: Family
    dim: int
    regressed: bool | tuple[str, ...] = False
    intervals: int = 0

    def __post_init__(self) -> None:
        """Refuse a dimension, covariates or intervals that the family does not take."""
        self.family.check_dim(self.dim)
        if self.has_covariates and self.family.full:
            raise ValueError(
                f"{self.family.name} takes no covariates. "
                f"Use {self.family.base}, whose one correlation can depend on them."
            )
        if self.intervals and not self.family.takes_intervals(self.dim):
            raise NotImplementedError(
                f"{self.family.name} has no likelihood for intervals in dimension {self.dim}, only in dimension 2. "
                f"These work in any dimension: {', '.join(families_for_intervals(self.dim))}."
            )

    @property
    def title(self) -> str:
        """Return the model's name as a message about compiling it gives it."""
        return f"the {self.family.name} copula"

    @property
    def has_covariates(self) -> bool:
        """Return whether any parameter has covariates."""
        return bool(self.regressed)

    @property
    def columns(self) -> int:
        """Return the number of the data's columns."""
        return 2 * self.dim + 1 if self.intervals else self.dim

    def _cost_with(self, intervals: int) -> int:
        """Return the relative work for a row that has so many intervals."""
        return self.family.kind.cost(self.dim) * _COST_BY_INTERVALS[intervals]

    @property
    def cost(self) -> int:
        """Return the relative work for the costliest kind of row."""
        return self._cost_with(self.intervals)

    @property
    def is_costly(self) -> bool:
        """Return whether finding repeated rows is quicker than evaluating them."""
        return self.intervals > 0 or self.cost > _COST_WORTH_MERGING

    @property
    def least_piece(self) -> int:
        """Return the fewest rows that are worth a thread of their own."""
        is_chained = self.family.needs_beta(self.dim, self.intervals) or self._is_made_of_points(self.intervals)
        return _LEAST_CHAINED_PIECE if is_chained else max(_LEAST_PIECE, _ELEMENTS_PER_THREAD // self.cost)

    # The order of the predictors, and the rotation.

    @cached_property
    def _regressed_positions(self) -> set[int]:
        """Return the positions, in the family's order, of the parameters that have covariates."""
        if isinstance(self.regressed, tuple):
            names = list(self.family.links(self.dim))
            return {names.index(name) for name in self.regressed}
        return {self.family.regressed(self.dim)} if self.regressed else set()

    @cached_property
    def _order(self) -> list[int]:
        """Return each predictor's position among the family's parameters. Those with covariates come first."""
        positions = range(len(self.family.links(self.dim)))
        return sorted(positions, key=lambda position: position not in self._regressed_positions)

    @cached_property
    def _is_reordered(self) -> bool:
        """Return whether the predictors are in another order than the family's parameters."""
        return self._order != sorted(self._order)

    def links(self) -> dict[str, Link]:
        """Return each parameter's link by its name, in the order of the predictors."""
        named_links = list(self.family.links(self.dim).items())
        return dict(named_links[position] for position in self._order)

    def in_family_order(self, values: Sequence[Entry]) -> list[Entry]:
        """Put one entry for each predictor into the order of the family's parameters."""
        return [values[self._order.index(position)] for position in range(len(self._order))]

    def _in_predictor_order(self, derivatives: RowDerivatives) -> RowDerivatives:
        """Put a kernel's derivatives back into the order of the predictors. Any further variables stay last."""
        if not self._is_reordered:
            return derivatives
        values, slopes, curvatures = derivatives
        order = [*self._order, *range(len(self._order), len(slopes))]
        return RowDerivatives(values, slopes[order], curvatures[np.ix_(order, order)])

    @cached_property
    def upright(self) -> Family:
        """Return the family without its rotation, which is what the kernels are made for."""
        return self.family.upright()

    @cached_property
    def _signs(self) -> np.ndarray:
        """Return -1 for each variable that the rotation reflects and 1 for the rest, of shape (dim, 1)."""
        return self.family.signs(self.dim)[:, None]

    @cached_property
    def is_reversed(self) -> bool:
        """Return whether a quarter turn changes the sign of the dependence that the kernels see."""
        return bool(np.ptp(self._signs))

    def _upright_logits(self, data: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return the logits as the upright family sees them. A reflection also swaps an interval's ends."""
        signs = self._signs.astype(data.dtype)
        if not self.intervals:
            return signs * data
        library = array_library(data)
        lower = data[: self.dim]
        upper = data[self.dim : -1]
        return library.concatenate([library.where(signs < 0, -upper, lower), library.where(signs < 0, -lower, upper)])

    # Starting values.

    def statistics(self, data: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return each row's sum of u - 1/2 in the upright family, that sum's square, and its sum of squares."""
        library = array_library(data)
        centred = 0.5 * library.tanh(0.5 * data[: 2 * self.dim])
        if self.intervals:
            centred = 0.5 * (centred[: self.dim] + centred[self.dim :])
        total = (self._signs.astype(data.dtype) * centred).sum(axis=0)
        return library.stack([total, total * total, (centred * centred).sum(axis=0)])

    def _rough_tau(self, means: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return the mean pairwise Spearman's rho, turned into Kendall's tau as for a Gaussian copula."""
        library = array_library(means)
        sum_of_variances = means[2] - means[0] ** 2 / self.dim
        sum_of_covariances = means[1] - means[0] ** 2 - sum_of_variances
        rho = sum_of_covariances / ((self.dim - 1) * sum_of_variances)
        rho = library.minimum(library.maximum(rho, -_LARGEST_STARTING_CORRELATION), _LARGEST_STARTING_CORRELATION)
        # A Gaussian copula has the correlation r = 2 sin(pi rho / 6), and tau = 2 arcsin(r) / pi.
        return 2.0 / math.pi * library.arcsin(2.0 * library.sin(math.pi / 6.0 * rho))

    def start(self, means: HostOrDeviceArray) -> HostOrDeviceArray:
        """Return a column of starting predictors for each column of the statistics' means."""
        tau = self._rough_tau(means)
        if is_traced(tau):
            predictors = start_at_tau(self.upright, self.dim, tau)
        else:
            predictors = run_on_host(start_at_tau, (self.upright, self.dim), tau)
        return predictors[np.array(self._order)]

    @cached_property
    def has_other_starts(self) -> bool:
        """Return whether the family's likelihood may have several optima, and so has several starts."""
        if not self._order:
            return False
        return len(run_on_host(all_starts_at_tau, (self.upright, self.dim), np.zeros(1))) > 1

    def starts(self, means: np.ndarray) -> np.ndarray:
        """Return ``start``, and after it on a new first axis the family's further starts."""
        if not self.has_other_starts:
            return np.asarray(self.start(means)[None], np.float64)
        predictors = run_on_host(all_starts_at_tau, (self.upright, self.dim), self._rough_tau(means))
        return np.asarray(predictors[:, self._order], np.float64)

    # Inside the fused program.

    def table_problem(self, covariates: int) -> TableProblem:
        """Return the problem of a batch whose first predictor has so many covariates, and whose rest are constants."""
        widths = tuple(covariates if index == 0 else 0 for index in range(len(self._order)))
        return TableProblem(self, widths)

    def prepare(self, data: Array) -> PyTree:
        """Return the upright limits and the term to add or, for exact rows, what the family prepares."""
        upright_logits = self._upright_logits(data)
        return (upright_logits, data[-1]) if self.intervals else self.family.kind.prepare(upright_logits)

    def log_likelihood(self, predictors: Sequence[Array], prepared: PyTree) -> Array:
        """Return each row's log-likelihood, from what ``prepare`` gave."""
        copula = self.family.build(self.in_family_order(predictors), self.dim)
        if not self.intervals:
            return copula.log_density(prepared)
        limits, added_term = prepared
        interval_counts = tuple(range(self.intervals + 1))
        return cell_log_likelihood(copula, limits[: self.dim], limits[self.dim :], interval_counts) + added_term

    # On the host, with a kernel for each kind of row. A row's kind is its number of intervals: 0, 1, or 2 for several.

    @cached_property
    def preparation(self) -> Hashable:
        """Return a key that is equal for likelihoods whose ``prepared`` data are, so that they can share them."""
        if self.intervals:
            return None
        prepare = self.family.kind.prepare
        return (getattr(prepare, "__func__", prepare), *self._signs[:, 0])

    def _prepare_exact(self, z: np.ndarray) -> np.ndarray:
        """Return the lines that the kernel of exact rows reads, from upright logits."""
        return run_on_host(prepared_lines, (CopulaRoute(self.upright, self.dim, 0),), z)

    def prepared(self, data: np.ndarray) -> np.ndarray:
        """Return the data as ``derivatives`` takes them. Data with intervals are left as they are."""
        return data if self.intervals else self._prepare_exact(self._upright_logits(data))

    def _varying_parameters(self) -> tuple[bool, ...]:
        """Return a flag for each of the family's parameters that the kernel lets differ from row to row.

        A parameter that the rows share is cheaper. So one kernel serves constants and the usual formula, and a second,
        in which every parameter varies, serves all other formulas.
        """
        count = len(self._order)
        usual = set() if self.family.full or not count else {self.family.regressed(self.dim)}
        is_usual_formula = self._regressed_positions <= usual
        return tuple(position in usual or not is_usual_formula for position in range(count))

    def _find_kernel(self, kind: int, moving: bool) -> DerivativeKernel:
        """Return the kernel for one kind of row. With ``moving``, it differentiates in the logits too."""
        logit_count = 2 * self.dim if kind else self.dim
        varying = self._varying_parameters()
        if moving:
            varying += (True,) * logit_count
            columns = 1  # The data are not read, but they tell the number of rows.
        elif kind:
            columns = logit_count
        else:
            columns = len(self._prepare_exact(np.zeros((self.dim, 1))))
        return derivative_kernel(
            log_likelihood_of_moving_logits if moving else log_likelihood,
            CopulaRoute(self.upright, self.dim, kind),
            varying,
            columns,
            working_dtype(),
            self._cost_with(kind),
            self.family.needs_beta(self.dim, kind),
        )

    @cached_property
    def _kernels(self) -> dict[Hashable, DerivativeKernel]:
        """Return the kernels that this likelihood has already looked up."""
        return {}

    def _kernel(self, kind: int, moving: bool = False) -> DerivativeKernel:
        """Return what ``_find_kernel`` does, and remember it for this precision."""
        key = (kind, moving, working_dtype())
        if key not in self._kernels:
            self._kernels[key] = self._find_kernel(kind, moving)
        return self._kernels[key]

    @cached_property
    def _pair_intervals(self) -> dict[bool, PairIntervals]:
        """Return a pair's way to its rows with intervals, with logits that are fixed and with logits that move."""
        varying = self._varying_parameters()
        return {moving: PairIntervals(self.upright, varying, moving) for moving in (False, True)}

    def _is_made_of_points(self, kind: int) -> bool:
        """Return whether NumPy makes this kind of row from a pair's values at points, and not by its own kernel."""
        return self.dim == 2 and self._pair_intervals[False].takes(kind)

    def _evaluator(self, kind: int, moving: bool = False) -> Evaluator:
        """Return what gives the derivatives of one kind of row."""
        if self._is_made_of_points(kind):
            return partial(self._pair_intervals[moving].derivatives, kind)
        return self._kernel(kind, moving)

    def _kinds(self, data: np.ndarray) -> np.ndarray:
        """Return each row's kind, for data with intervals."""
        is_interval = data[: self.dim] != data[self.dim : 2 * self.dim]
        return np.minimum(np.sum(is_interval, axis=0), SEVERAL_INTERVALS)

    def programs_for(self, kinds: Sequence[int], moving: bool = False) -> list[Task]:
        """Return the programs for these kinds of row. With ``moving``, they are those of ``derivatives_with_data``."""
        if not (self._order or moving):
            return []
        pair = self._pair_intervals[moving]
        return [
            making_task(pair.first_kernel(kind) if self._is_made_of_points(kind) else self._kernel(kind, moving))
            for kind in map(int, kinds)
        ]

    def programs(self, data: np.ndarray) -> list[Task]:
        """Return the programs for the kinds of row that these data have."""
        kinds = np.flatnonzero(np.bincount(self._kinds(data))).tolist() if self.intervals else [0]
        return self.programs_for(kinds)

    def _derivatives_of_kind(
        self, order: int, kind: int, predictors: list[np.ndarray], limits: np.ndarray, weights: np.ndarray
    ) -> RowDerivatives:
        """Evaluate rows of one kind from their upright limits. Those with several intervals are first merged."""
        kernel = self._evaluator(kind)
        if kind == 0:
            return kernel(predictors, self._prepare_exact(limits[self.dim :]), weights, order)
        if kind == 1:
            return kernel(predictors, limits, weights, order)
        distinct_predictors, distinct_limits, copy_of = distinct_arguments(predictors, limits)
        derivatives = kernel(distinct_predictors, distinct_limits, np.bincount(copy_of, weights), order)
        # A last axis of 1 holds a mean over the rows, and stays, unless there is only one distinct row.
        is_one_row = distinct_limits.shape[1] == 1
        return RowDerivatives(
            *(part[..., copy_of] if part.shape[-1] > 1 or is_one_row else part for part in derivatives)
        )

    def _without_parameters(self, data: np.ndarray) -> RowDerivatives:
        """Return the rows' values under a family with nothing to fit, with empty derivatives."""
        rows = data.shape[1]
        route = CopulaRoute(self.upright, self.dim, self.intervals)
        lines = self._upright_logits(data) if self.intervals else data
        added_term = data[-1] if self.intervals else 0.0
        values = np.broadcast_to(run_on_host(log_likelihood_without_parameters, (route,), lines), rows) + added_term
        return RowDerivatives(values, np.empty((0, rows)), np.empty((0, 0, rows)))

    def derivatives(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> RowDerivatives:
        """Return each row's log-likelihood with its derivatives in the predictors, from ``prepared`` data."""
        if not predictors:
            return self._without_parameters(data)
        if self._is_reordered:
            predictors = self.in_family_order(predictors)
        if not self.intervals:
            return self._in_predictor_order(self._kernel(0)(predictors, data, weights, order))
        evaluate = partial(self._derivatives_of_kind, order)
        values, slopes, curvatures = by_kind(
            self._kinds(data), evaluate, predictors, self._upright_logits(data), weights
        )
        return self._in_predictor_order(RowDerivatives(values + data[-1], slopes, curvatures))

    def constant_sums(self, prepared: np.ndarray, weights: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the sums that a ``Lane`` needs, for constant predictors of shape (parameters, 1)."""
        if self.intervals or self._is_reordered:
            values, slopes, curvatures = self.derivatives(list(point), prepared, weights)
            return np.asarray(np.vstack([values, slopes, *curvatures]) @ weights)
        # The kernel's lines are already in that order.
        return np.asarray(self._kernel(0).kernel(len(weights), prepared, *point) @ weights)

    # Derivatives in the data, for models and covariances in which the logits are estimates themselves.

    def _moving_derivatives_of_kind(
        self, order: int, kind: int, variables: list[np.ndarray], unused_data: np.ndarray, weights: np.ndarray
    ) -> RowDerivatives:
        """Evaluate rows of one kind, whose variables are the predictors and then the upright logits."""
        kernel = self._evaluator(kind, moving=True)
        if kind or not self.intervals:
            return kernel(variables, unused_data, weights, order)
        # Both limits of an exact value move as one, so the upper takes all of the derivative.
        count = len(variables)
        used = [*range(len(self._order)), *range(count - self.dim, count)]
        in_used = kernel([variables[index] for index in used], unused_data, weights, order)
        slopes = np.zeros((count, len(weights)))
        curvatures = np.zeros((count, count, len(weights)))
        slopes[used] = in_used.slopes
        curvatures[np.ix_(used, used)] = in_used.curvatures
        return RowDerivatives(in_used.values, slopes, curvatures)

    def _in_rotated_logits(self, upright: RowDerivatives) -> RowDerivatives:
        """Turn derivatives in the upright logits into those in the data's, by undoing ``_upright_logits``."""
        count = len(self._order)
        sides = 2 if self.intervals else 1
        signs = np.concatenate([np.ones(count), np.tile(self._signs[:, 0], sides)])
        source = np.arange(len(signs))
        other_end = np.roll(source[count:], self.dim)
        source[count:] = np.where(signs[count:] < 0, other_end, source[count:])
        slopes = signs[:, None] * upright.slopes[source]
        curvatures = np.outer(signs, signs)[..., None] * upright.curvatures[np.ix_(source, source)]
        return RowDerivatives(upright.values, slopes, curvatures)

    def derivatives_with_data(
        self, predictors: Sequence[np.ndarray], data: np.ndarray, weights: np.ndarray, order: int
    ) -> RowDerivatives:
        """Return the derivatives in the predictors and then in the columns of logits, without the term to add."""
        kinds = self._kinds(data) if self.intervals else np.zeros(len(weights), int)
        variables = [*self.in_family_order(predictors), *self._upright_logits(data)]
        upright = by_kind(kinds, partial(self._moving_derivatives_of_kind, order), variables, data[:1], weights)
        return self._in_predictor_order(self._in_rotated_logits(upright))

    def drift(self, coefficients: np.ndarray, rows: Rows, column: int) -> np.ndarray:
        """Return the derivative of each row's score in one column of logits, of shape (coefficients, rows).

        An exact value moves with its upper limit, and has no derivative in its lower one.
        """
        z = rows.data[:, column]
        step = logit_steps(z, difference_step())
        if not self.intervals:
            return score_drift(self, coefficients, rows, {column: step}, step)
        other_end = (column + self.dim) % (2 * self.dim)
        is_upper_limit = column >= self.dim
        width = np.abs(rows.data[:, other_end] - z)
        step_if_exact = step if is_upper_limit else 0.0
        # A step of at most a quarter of the width keeps an interval's ends in order.
        step = np.where(width > 0, np.minimum(step, 0.25 * width), step_if_exact)
        if not step.any():
            return np.zeros((len(coefficients), len(z)))
        return score_drift(self, coefficients, rows, {column: step, other_end: np.where(width == 0, step, 0.0)}, step)


# Equal arguments give the same likelihood, which remembers its kernels. Finding them is a tenth of a small fit's time.
shared_likelihood = cache(CopulaLikelihood)
