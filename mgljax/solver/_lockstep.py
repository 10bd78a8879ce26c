"""This module makes many small fits take their Newton steps together, for the selection of families.

Python's time for a step exceeds that of a small kernel, so one step on arrays serves all of the fits.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..base._checks import working_dtype
from ..runtime._threads import free_cores, share_among_threads
from ..runtime._tiers import interpreted_calls
from ._newton import Evaluation, Outlook, maximise_together, undetermined_coefficients
from ._problem import Estimate


class Lane(NamedTuple):
    """This is a model without covariates, on one data set, from one start."""

    # It takes predictors of shape (parameters, 1), and gives in one vector the weighted sums of the rows' values,
    # slopes and curvatures.
    sums: Callable[[np.ndarray], np.ndarray]
    rows: int
    mean_weight: float  # The weights were divided by this.
    start: np.ndarray
    kernel_key: Hashable = None  # This is equal for lanes that call the same kernels.


# These are the keys of the lanes whose last evaluation was compiled code alone.
_compiled_keys: set[Hashable] = set()


def _sums_by_lane(lanes: Sequence[Lane], running: Sequence[int], points: np.ndarray) -> dict[int, np.ndarray]:
    """Return the running lanes' sums. Those whose kernels are compiled are shared among the free cores.

    The interpreted ones stay in one thread. NumPy's steps are so short that two threads would spend more time on
    passing Python's global lock than they save.
    """
    is_compiled = {index: lanes[index].kernel_key in _compiled_keys for index in running}
    interpreted = [index for index in running if not is_compiled[index]]
    compiled = [index for index in running if is_compiled[index]]
    waiting = iter(compiled)  # The threads share it, so that each takes the next lane when it is free.
    sums_by_lane = {}

    def work(thread_number: int) -> None:
        with np.errstate(all="ignore"):
            for index in waiting if thread_number else chain(interpreted, waiting):
                lane = lanes[index]
                calls_before = interpreted_calls()
                sums_by_lane[index] = lane.sums(points[: len(lane.start), index, None])
                if interpreted_calls() == calls_before:
                    _compiled_keys.add(lane.kernel_key)
                else:
                    _compiled_keys.discard(lane.kernel_key)

    share_among_threads(work, min(free_cores(), len(compiled) + bool(interpreted)))
    return sums_by_lane


def _evaluate(lanes: Sequence[Lane], running: Sequence[int], points: np.ndarray) -> Evaluation:
    """Evaluate the running lanes at points of shape (parameters, lanes).

    A lane with fewer parameters than the widest sits at the top of a parabola in the rest, so that they never move.
    """
    sums_by_lane = _sums_by_lane(lanes, running, points)
    width = len(points)
    values = np.zeros(len(lanes))
    gradients = np.zeros(points.shape)
    hessians = -np.eye(width)[..., None].repeat(len(lanes), 2)
    for size in range(1, width + 1):
        of_this_size = [index for index in running if len(lanes[index].start) == size]
        if of_this_size:
            sums = np.array([sums_by_lane[index] for index in of_this_size]).T
            values[of_this_size] = sums[0]
            gradients[:size, of_this_size] = sums[1 : 1 + size]
            hessians[:size, :size, of_this_size] = sums[1 + size :].reshape(size, size, -1)
    return Evaluation(values, gradients, hessians)


def solve_together(
    lanes: Sequence[Lane], should_stop: Callable[[Outlook], np.ndarray] | None = None
) -> list[Estimate | None]:
    """Find for each lane what ``solve`` finds by Newton's method.

    Args:
        lanes: The fits. Put the costly ones first, so that the threads finish each step together.
        should_stop: After each step it marks the lanes to give up. It sees log-likelihoods under the original weights.

    Returns:
        Each lane's estimate, or None for one that was given up.
    """
    sizes = [len(lane.start) for lane in lanes]
    mean_weights = np.array([lane.mean_weight for lane in lanes])
    row_counts = np.array([lane.rows for lane in lanes], float)
    starts = np.zeros((max(sizes), len(lanes)))
    for index, lane in enumerate(lanes):
        starts[: sizes[index], index] = lane.start

    def objective(points: np.ndarray, is_running: np.ndarray) -> Evaluation:
        return _evaluate(lanes, np.flatnonzero(is_running).tolist(), points)

    def lanes_to_stop(outlook: Outlook) -> np.ndarray:
        if should_stop is None:
            return np.zeros(len(lanes), bool)
        return should_stop(outlook._replace(value=outlook.value * mean_weights, gain=outlook.gain * mean_weights))

    with np.errstate(all="ignore"):
        optimum, is_given_up = maximise_together(objective, starts, row_counts, working_dtype(), lanes_to_stop)
        cov_roots = optimum.axes * np.sqrt(optimum.variances / mean_weights)[None]
    undetermined = undetermined_coefficients(optimum.axes, optimum.flat)

    def estimate_of(index: int, size: int) -> Estimate:
        # The axes are sorted by curvature, so those of the padding lie among those of the lane's parameters.
        reach_in_parameters = np.abs(optimum.axes[:size, :, index]).sum(axis=0)
        parameter_axes = np.sort(np.argsort(-reach_in_parameters)[:size])
        return Estimate(
            coefficients=optimum.point[:size, index].copy(),
            cov_root=cov_roots[:size, parameter_axes, index],
            undetermined=undetermined[:size, index],
            loglik=float(optimum.value[index] * mean_weights[index]),
            status=int(optimum.status[index]),
            steps=int(optimum.steps[index]),
        )

    return [None if is_given_up[index] else estimate_of(index, size) for index, size in enumerate(sizes)]
