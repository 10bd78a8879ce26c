"""This module runs a plan: on the host step by step, or under a trace as one loop with a branch for each family."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..base._checks import Real, is_traced
from ..base._types import PyTree
from ..copulas._pairs import PairForm
from ..runtime._programs import compile_in_parallel
from ..runtime._rows import is_short_one_off
from ..runtime._sharding import scan
from ..runtime._threads import free_cores, in_threads
from ..runtime._tiers import repeatable, repeated
from ._arcs import Arc
from ._intervals import interval_step, widened_or_point
from ._plans import Plan, Step
from ._traced_step import point_step, recomputed_step

# So few rows are quicker in NumPy than a compilation would be.
_FEW_ROWS = 16
# A stretch of rows must be long enough to be worth a thread, and short enough that its slots stay in the cache.
_LEAST_CHUNK = 1024
_LONGEST_CHUNK = 4096


class _StepKind(NamedTuple):
    """This is what the steps have in common that share a branch under a trace."""

    form: PairForm
    rows: int  # The parameters have so many rows, which is 1 if the data's rows share them.
    is_inverse: bool


class PairPlace(NamedTuple):
    """This says where an edge's parameters lie among a vine's groups of pairs, and how the edge is reflected."""

    group: int
    row: int  # This is its place within that group.
    signs: tuple[float, float]


# Pickled vines of earlier releases know the class by this name.
Seat = PairPlace


class PairGroup(NamedTuple):
    """This holds the parameters of all pairs that share a form, which is mostly to say a family."""

    form: PairForm
    lines: Real  # Its shape is (the form's lines, pairs, rows or 1).

    def transposed(self) -> "PairGroup":
        """Return the group with each pair's two coordinates swapped."""
        size, count, rows = self.lines.shape
        form, lines = self.form.transposed(self.lines.reshape(size, count * rows))
        return PairGroup(form, lines.reshape(size, count, rows))


def apply_arc(arc: Arc, is_inverse: bool, wants_cdf: bool, given: Real, target: Real) -> tuple[Real, Real]:
    """Return an arc's log-density and its conditional cdf, or 0 and the inverse of that cdf.

    Values are logits of shape (rows,), or (2, rows) if they may be intervals.
    """
    if is_inverse:
        return 0.0, arc.inverse(given, target)
    if np.ndim(given) == 1:
        return arc.conditional(given, target)
    density, limits = interval_step(arc, tuple(given), tuple(target), wants_cdf)
    return density, (jnp if is_traced(given) else np).stack(limits)


@partial(jax.jit, static_argnums=(0,))
def _branch(kind: _StepKind, signs: Array, lines: Array, given: Array, target: Array) -> tuple[Array, Array]:
    """Run one kind of step under a trace. Its parameters are the leading part of the lines."""
    arc = Arc(kind.form, lines[: kind.form.size, : kind.rows], (signs[0], signs[1]))
    density, result = apply_arc(arc, kind.is_inverse, True, given, target)
    return jnp.broadcast_to(density, given.shape[-1:]).astype(given.dtype), result.astype(given.dtype)


def _parameter_table(groups: Sequence[PairGroup], dtype: DTypeLike) -> Array:
    """Return the lines of all these groups' pairs, filled up with zeros to the shape (lines, pairs, rows or 1)."""
    most_lines = max(len(lines) for _, lines in groups)
    most_rows = max(lines.shape[2] for _, lines in groups)
    parts = []
    for _, lines in groups:
        padded = jnp.pad(jnp.asarray(lines, dtype), ((0, most_lines - len(lines)), (0, 0), (0, 0)))
        parts.append(jnp.broadcast_to(padded, (*padded.shape[:2], most_rows)))
    return jnp.concatenate(parts, axis=1)


def _scanned(
    groups: Sequence[PairGroup], pair_places: Sequence[PairPlace], plan: Plan, inputs: Array
) -> tuple[Array, Array]:
    """Run a plan under a trace, as one loop whose compiled size grows with the families and not with the edges."""
    no_density = jnp.zeros(inputs.shape[-1], inputs.dtype)
    if not plan.steps:
        return no_density, inputs[np.array(plan.outputs, int)]
    # A group that is read in both directions is in the table twice, and the two share a branch if they share a form.
    directed: dict[tuple[int, bool], PairGroup] = {}
    starts = {}
    kinds: dict[_StepKind, int] = {}  # This numbers the branches.
    numbers = []
    signs = []
    for step in plan.steps:
        place = pair_places[step.edge]
        key = place.group, step.is_reversed
        if key not in directed:
            starts[key] = sum(lines.shape[1] for _, lines in directed.values())
            directed[key] = groups[place.group].transposed() if step.is_reversed else groups[place.group]
        form, lines = directed[key]
        kind = kinds.setdefault(_StepKind(form, lines.shape[2], step.is_inverse), len(kinds))
        result = step.result if step.result >= 0 else plan.slots  # A spare slot takes results that nothing reads.
        numbers.append([kind, starts[key] + place.row, step.given, step.target, result, step.counts])
        signs.append(place.signs[:: -1 if step.is_reversed else 1])
    table = _parameter_table(list(directed.values()), inputs.dtype)
    branches = tuple(partial(_branch, kind) for kind in kinds)
    # Intervals double the variables and hold quadratures, for which reverse mode is the quicker.
    take_step = point_step if inputs.ndim == 2 else recomputed_step

    def advance(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        total, slots = state
        kind, pair, given, target, result, counts = step[0]
        lines = lax.dynamic_index_in_dim(table, pair, 1, keepdims=False)
        values = (lax.dynamic_index_in_dim(slots, slot, keepdims=False) for slot in (given, target))
        density, value = take_step(branches, kind, step[1], lines, *values)
        return (total + jnp.where(counts, density, 0.0), lax.dynamic_update_index_in_dim(slots, value, result, 0)), None

    room = jnp.zeros((plan.slots + 1 - len(inputs), *inputs.shape[1:]), inputs.dtype)
    steps: PyTree = np.array(numbers, np.uint32), np.array(signs, inputs.dtype)
    (total, slots), _ = scan(advance, (no_density, jnp.concatenate([inputs, room])), steps)
    return total, slots[np.array(plan.outputs, int)]


def _stepped(steps: Sequence[tuple[Step, Arc]], plan: Plan, inputs: np.ndarray, rows: slice) -> tuple[Real, Real]:
    """Run a plan on the host, for one stretch of the rows."""
    slots: list[Real] = [*inputs[..., rows], *[None] * (plan.slots + 1 - len(inputs))]
    total = np.zeros(slots[0].shape[-1], inputs.dtype)
    for step, arc in steps:
        values = slots[step.given], slots[step.target]
        density, slots[step.result] = apply_arc(arc.take(rows), step.is_inverse, step.result >= 0, *values)
        if step.counts:
            total += density
    return total, np.array([slots[slot] for slot in plan.outputs]).reshape(-1, *slots[0].shape)


def over_chunks(task: Callable[[slice], PyTree], rows: int, is_compiled: bool) -> PyTree:
    """Run a task on each stretch of rows, and join its results on their last axis. Only compiled work uses threads."""
    count = max(-(-rows // _LONGEST_CHUNK), min(free_cores(), rows // _LEAST_CHUNK), 1) if is_compiled else 1
    size = max(1, -(-rows // count))

    def run(start: int) -> PyTree:
        with np.errstate(all="ignore"):
            return task(slice(start, start + size))

    if count == 1:
        return run(0)
    with repeated(count):
        results = list(in_threads(run, range(0, rows, size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *results)


def earns_programs(rows: int, steps: int) -> bool:
    """Return whether a pass of so many rows and steps is worth compiling each family's kernels for."""
    return rows > _FEW_ROWS and not is_short_one_off(rows * steps)


def arc_of(groups: Sequence[PairGroup], place: PairPlace, is_compiled: bool) -> Arc:
    """Return an edge's arc from its first variable to its second."""
    return Arc(groups[place.group].form, groups[place.group].lines[:, place.row], place.signs, is_compiled)


def run_plan(
    groups: Sequence[PairGroup], pair_places: Sequence[PairPlace], plan: Plan, inputs: Real
) -> tuple[Real, Real]:
    """Return the sum of the log-densities that count, and the plan's outputs.

    The inputs are logits of shape (dim, rows), or (dim, 2, rows) for the limits of intervals.
    """
    if inputs.ndim == 3:
        inputs = (jnp if is_traced(inputs) else np).stack(widened_or_point((inputs[:, 0], inputs[:, 1])), axis=1)
    if is_traced(inputs):
        return _scanned(groups, pair_places, plan, inputs)
    rows = inputs.shape[-1]
    if not rows:
        return np.zeros(0, inputs.dtype), inputs
    is_compiled = earns_programs(rows, len(plan.steps))
    arcs = (arc_of(groups, pair_places[step.edge], is_compiled) for step in plan.steps)
    steps = [(step, arc.reversed() if step.is_reversed else arc) for step, arc in zip(plan.steps, arcs, strict=True)]
    makes_draws = any(step.is_inverse for step in plan.steps)
    with repeatable() if makes_draws else nullcontext():
        if is_compiled:
            kernels = {arc.kernel(step.is_inverse) for step, arc in steps}
            compile_in_parallel([(kernel, kernel.compilations) for kernel in kernels])
        return over_chunks(partial(_stepped, steps, plan, inputs), rows, is_compiled)
