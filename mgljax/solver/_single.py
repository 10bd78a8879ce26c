"""Fit one data set. Only the likelihood's row kernel is compiled; all else is linear algebra on the host."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base._checks import working_dtype
from ..runtime._programs import side_by_side
from ..runtime._threads import free_cores, in_threads
from ._derivatives import MOST_FORWARD_PREDICTORS
from ._newton import Evaluation, Optimum, Status, maximise_on_host, undetermined_coefficients
from ._problem import Estimate, RowLikelihood, Rows, coefficient_slices, collinearity_limit, distinct_rows, with_offsets
from ._start import tilted_start

Result = TypeVar("Result")
_LONGEST_PIECE, _PIECES_PER_TASK = 8192, 8
_LBFGS_STEPS, _LONG_DATA, _PILOT_STRIDE = 500, 1 << 17, 31


def pieces_of(rows: int, least: int = _LONGEST_PIECE) -> list[slice]:
    """Short enough to stay in the cache, and one for each core where that is worth a thread."""
    count = max(-(-rows // _LONGEST_PIECE), min(free_cores(), rows // least), 1)
    size = -(-rows // count)
    return [slice(start, start + size) for start in range(0, rows, size)]


def over_pieces(task: Callable[[Any], Result], pieces: Sequence[Any]) -> list[Result]:
    if len(pieces) == 1:
        return [task(pieces[0])]
    step = max(1, min(_PIECES_PER_TASK, len(pieces) // (4 * free_cores())))

    def run(first: int) -> list[Result]:
        with np.errstate(all="ignore"):
            return list(map(task, pieces[first : first + step]))

    return [result for results in in_threads(run, range(0, len(pieces), step)) for result in results]


def weighted_triangle(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of the rows times the roots of their weights, as a square."""
    factors = over_pieces(
        lambda part: np.linalg.qr(matrix[part] * np.sqrt(weights[part], dtype=np.float64)[:, None], mode="r"),
        pieces_of(len(matrix)),
    )
    triangle = factors[0] if len(factors) == 1 else np.linalg.qr(np.concatenate(factors), mode="r")
    missing = matrix.shape[1] - len(triangle)
    return np.pad(triangle, ((0, missing), (0, 0))) if missing else triangle


class _Piece(NamedTuple):
    """Rows on the last axis, with covariates made orthonormal and weights scaled to a mean of 1."""

    data: np.ndarray
    prepared: np.ndarray
    designs: list[np.ndarray | None]
    weights: np.ndarray
    offsets: list[np.ndarray | None]


class _Objective:
    """The log-likelihood in coordinates where a unit step moves a predictor by about 1."""

    def __init__(self, likelihood: RowLikelihood, rows: Rows, mean_weight: float) -> None:
        self.likelihood, self.slices = likelihood, coefficient_slices(rows.widths)
        self.varying = [index for index, width in enumerate(rows.widths) if width]
        self.constant = [index for index, width in enumerate(rows.widths) if not width]
        self.firsts, self.total_weight = [part.start for part in self.slices], float(rows.weights.sum()) / mean_weight
        self.triangle, self.is_valid = np.eye(self.slices[-1].stop), True
        for index in self.varying:
            own = weighted_triangle(rows.designs[index], rows.weights) / np.sqrt(self.total_weight * mean_weight)
            self.triangle[self.slices[index], self.slices[index]] = own
            limits = collinearity_limit(np.float64) * np.linalg.norm(own, axis=0)
            self.is_valid &= bool(np.all(np.abs(np.diagonal(own)) > limits))
        self.inverse = np.linalg.inv(self.triangle) if self.varying and self.is_valid else self.triangle

        def prepare(part: slice) -> _Piece:
            designs = [
                None if design is None else self.inverse[own, own].T @ design[part].T
                for own, design in zip(self.slices, rows.designs, strict=True)
            ]
            data, offsets = rows.data[part].T, [None if own is None else own[part] for own in rows.offsets]
            return _Piece(data, likelihood.prepared(data), designs, rows.weights[part] / mean_weight, offsets)

        self.pieces = over_pieces(prepare, pieces_of(len(rows.weights), likelihood.least_piece))

    def lever(self) -> float:
        """The most that a unit step moves a predictor."""
        designs = (design for piece in self.pieces for design in piece.designs if design is not None)
        return max([1.0, *(max(design.max(), -design.min()) for design in designs)])

    def own_start(self) -> np.ndarray:
        def survey(piece: _Piece) -> list[np.ndarray]:
            weighted = np.vstack([piece.weights, self.likelihood.statistics(piece.data) * piece.weights])
            sums = weighted.sum(axis=1)[None]
            return [sums, *(sums if design is None else design @ weighted.T for design in piece.designs)]

        totals = [
            np.sum(own, axis=0) / self.total_weight for own in zip(*over_pieces(survey, self.pieces), strict=True)
        ]
        means, projections = totals[0][0], totals[1:]
        if not self.varying:
            return self.likelihood.start(means[1:, None])[:, 0].astype(np.float64)
        steps = np.finfo(working_dtype()).eps ** 0.5 * (np.abs(means[1:]) + 1e-3)
        starts = self.likelihood.start(means[1:, None] + np.diag(np.append(0.0, steps))[1:])
        point = tilted_start(starts[:, 0], (starts[:, 1:] - starts[:, :1]) / steps, means, projections)
        for piece in self.pieces:  # the coefficients take back what they can of an offset
            for part, design, offset in zip(self.slices, piece.designs, piece.offsets, strict=False):
                if design is not None and offset is not None:
                    point[part] -= design @ (offset * piece.weights) / self.total_weight
        return point

    def _on_piece(self, point: np.ndarray, order: int, piece: _Piece) -> Evaluation:
        _, data, designs, weights, offsets = piece
        predictors = [
            point[part] if design is None else point[part] @ design
            for part, design in zip(self.slices, designs, strict=True)
        ]
        values, slopes, curvatures = self.likelihood.derivatives(
            with_offsets(predictors, offsets), data, weights, order
        )
        sums = [own @ weights if own.shape[-1] > 1 else own[..., 0] * weights.sum() for own in (slopes, curvatures)]
        if not self.varying:
            return Evaluation(values @ weights, *sums)
        gradient, hessian = np.empty(len(point)), np.empty((len(point), len(point)))
        if self.constant:
            gradient[self.firsts], hessian[np.ix_(self.firsts, self.firsts)] = sums
        for i in self.varying:
            weighted, own = designs[i] * weights, self.slices[i]
            gradient[own] = weighted @ slopes[i]
            for j, (other, design) in enumerate(zip(self.slices, designs, strict=True)):
                if design is None or j <= i:
                    bent = weighted * curvatures[i, j]
                    hessian[own, other] = bent.sum(axis=1, keepdims=True) if design is None else bent @ design.T
                    hessian[other, own] = hessian[own, other].T
        return Evaluation(values @ weights, gradient, hessian)

    def __call__(self, point: np.ndarray, order: int = 2) -> Evaluation:
        if len(self.pieces) == 1:
            return self._on_piece(point, order, self.pieces[0])
        parts = over_pieces(lambda piece: self._on_piece(point, order, piece), self.pieces)
        return Evaluation(*(reduce(np.add, own) for own in zip(*parts, strict=True)))


def _after_lbfgs(objective: _Objective, start: np.ndarray) -> np.ndarray:
    """A point near the optimum, from gradients alone."""
    from scipy.optimize import minimize

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = objective(point, 1)
        if not np.isfinite(value + gradient.sum()):
            return 1e10, np.zeros_like(point)  # the line search needs a finite value to step back from
        return -value / objective.total_weight, -gradient / objective.total_weight

    options = {"maxiter": _LBFGS_STEPS, "ftol": 0.0, "gtol": np.finfo(working_dtype()).eps ** 0.4, "maxcor": 30}
    return np.asarray(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


def _merged(rows: Rows) -> Rows:
    """Counts often repeat, and a distinct row with a weight is evaluated only once."""
    first, kinds = distinct_rows(
        np.vstack([own.T for own in (rows.data, *rows.designs, *rows.offsets) if own is not None])
    )
    return rows.take(first)._replace(weights=np.bincount(kinds, rows.weights))


def _search(objective: _Objective, point: np.ndarray, is_rough: bool) -> Optimum:
    """Where Newton's method fails, it starts again from where L-BFGS ends."""
    scales = objective.total_weight, objective.lever(), working_dtype()
    if is_rough and len(objective.slices) > MOST_FORWARD_PREDICTORS:
        return maximise_on_host(objective, _after_lbfgs(objective, point), *scales)
    first = maximise_on_host(objective, point, *scales)
    if first.status <= Status.BOUNDARY.code:
        return first
    second = maximise_on_host(objective, _after_lbfgs(objective, point), *scales)
    return second if second.status <= Status.BOUNDARY.code or second.value > first.value else first


def _unusable(size: int, status: int, steps: int) -> Estimate:
    return Estimate(np.full(size, np.nan), np.full((size, size), np.nan), np.zeros(size, bool), np.nan, status, steps)


def _without_parameters(likelihood: RowLikelihood, rows: Rows) -> Estimate:
    values = likelihood.derivatives([], likelihood.prepared(rows.data.T), rows.weights, 0).values
    return Estimate(np.empty(0), np.empty((0, 0)), np.empty(0, bool), float(values @ rows.weights), 0, 0)


def solve(likelihood: RowLikelihood, rows: Rows, start: np.ndarray | None = None) -> Estimate:
    """The maximum, with the inverse of the observed information as its covariance."""
    rows = rows if rows.weights.all() else rows.take(rows.weights > 0)
    size = sum(max(width, 1) for width in rows.widths)
    if not len(rows.weights):
        return _unusable(size, Status.INVALID.code, 0)
    if not size:
        return _without_parameters(likelihood, rows)
    mean_weight = float(rows.weights.mean(dtype=np.float64))
    rows = _merged(rows) if likelihood.is_costly else rows
    side_by_side(likelihood.programs(rows.data.T))
    if start is None and len(rows.weights) > _LONG_DATA:
        # A fit to a few percent of the rows leaves two or three steps for all of them.
        pilot = solve(likelihood, rows.take(slice(None, None, _PILOT_STRIDE)).map(np.ascontiguousarray))
        start = None if pilot.status else pilot.coefficients
    with np.errstate(all="ignore"):
        objective = _Objective(likelihood, rows, mean_weight)
        if not objective.is_valid:
            return _unusable(size, Status.INVALID.code, 0)
        point = objective.own_start() if start is None else objective.triangle @ start
        if not np.isfinite(point).all():
            return _unusable(size, Status.FAILED.code, 0)
        optimum = _search(objective, point, start is None)
    if not optimum.value > -np.inf:
        return _unusable(size, int(optimum.status), int(optimum.steps))
    axes = objective.inverse @ optimum.axes
    return Estimate(
        objective.inverse @ optimum.point,
        axes * np.sqrt(optimum.variances / mean_weight),
        undetermined_coefficients(axes, optimum.flat),
        float(optimum.value * mean_weight),
        int(optimum.status),
        int(optimum.steps),
    )
