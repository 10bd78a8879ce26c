"""Many small fits that take their Newton steps together, as Python's time for a step exceeds a small kernel's."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..runtime._threads import free_cores, in_threads
from ._newton import Evaluation, Outlook, maximise_together, undetermined_coefficients
from ._problem import Estimate, RowLikelihood


class Lane(NamedTuple):
    """A model without covariates on one data set, from one start."""

    likelihood: RowLikelihood
    prepared: np.ndarray
    weights: np.ndarray  # with a mean of 1
    mean_weight: float
    start: np.ndarray


def _evaluate(lanes: Sequence[Lane], chosen: Sequence[int], points: np.ndarray) -> Evaluation:
    """A lane with fewer parameters than the widest sits at the top of a parabola in the rest."""
    width = len(points)
    found = Evaluation(np.zeros(len(lanes)), np.zeros(points.shape), -np.eye(width)[..., None].repeat(len(lanes), 2))
    tickets = count()

    def next_lanes() -> Iterator[int]:
        while (ticket := next(tickets)) < len(chosen):
            yield chosen[ticket]

    def work(_: int) -> None:
        with np.errstate(all="ignore"):
            for index in next_lanes():
                likelihood, prepared, weights, _, start = lanes[index]
                size = len(start)
                values, slopes, curvatures = likelihood.derivatives(list(points[:size, index, None]), prepared, weights)
                found.value[index] = values @ weights
                found.gradient[:size, index] = slopes @ weights
                found.hessian[:size, :size, index] = curvatures @ weights

    for _ in in_threads(work, range(min(free_cores(), len(chosen)))):
        pass
    return found


def solve_together(
    lanes: Sequence[Lane], is_hopeless: Callable[[Outlook], np.ndarray] | None = None
) -> list[Estimate | None]:
    """What ``solve`` finds by Newton's method, for each lane; None for one that was given up as hopeless.

    Put the costly lanes first, so that the threads finish each step together.
    """
    sizes, scales = [len(lane.start) for lane in lanes], np.array([lane.mean_weight for lane in lanes])
    start = np.zeros((max(sizes), len(lanes)))
    for index, lane in enumerate(lanes):
        start[: sizes[index], index] = lane.start

    def on_own_scale(outlook: Outlook) -> np.ndarray:
        scaled = outlook._replace(value=outlook.value * scales, gain=outlook.gain * scales)
        return np.zeros(len(lanes), bool) if is_hopeless is None else is_hopeless(scaled)

    with np.errstate(all="ignore"):
        optimum, given_up = maximise_together(
            lambda points, active: _evaluate(lanes, np.flatnonzero(active).tolist(), points),
            start,
            np.array([len(lane.weights) for lane in lanes], float),
            working_dtype(),
            on_own_scale,
        )
        roots = optimum.axes * np.sqrt(optimum.variances / scales)[None]
    undetermined = undetermined_coefficients(optimum.axes, optimum.flat)

    def estimate(index: int, size: int) -> Estimate:
        own_axes = np.sort(np.argsort(-np.abs(optimum.axes[:size, :, index]).sum(axis=0))[:size])
        return Estimate(
            optimum.point[:size, index].copy(),
            roots[:size, own_axes, index],
            undetermined[:size, index],
            float(optimum.value[index] * scales[index]),
            int(optimum.status[index]),
            int(optimum.steps[index]),
        )

    return [None if given_up[index] else estimate(index, size) for index, size in enumerate(sizes)]
