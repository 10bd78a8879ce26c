"""This module compiles a user's ``replicate(key)`` into a step that runs a chunk of replicates on the devices."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh

from ..base._types import AnyArray
from ..runtime._draws import seed_words
from ..runtime._jaxprs import Jaxpr, open_jaxpr
from ..runtime._placement import Processor, default_processor
from ..runtime._programs import ONE_CORE, Signature, accepted_options, compiled_anew
from ..runtime._rows import bucket, power_at_most, working_elements
from ..runtime._settings import as_compiled
from ..runtime._sharding import fori_loop
from ._devices import Chunk, device_chunks, over_mesh, study_mesh
from ._fused_step import replicate_key
from ._host_job import Values, as_columns, given_values, recorded_warnings
from ._table import Columns

# A step on a CPU works on about so many elements, or some tens of milliseconds: long beside the cost of a call, and
# short enough for the cores to share a run evenly.
_CPU_STEP_ELEMENTS = 1 << 25
_CPU_MOST_REPLICATES = 1 << 12
# A loop whose length only its data decide is taken to run so many times, as Newton's method about does.
_TYPICAL_ITERATIONS = 8
# A step on an accelerator has room for 1, 4, 16, ... replicates, so that few programs are compiled.
_ACCELERATOR_GROWTH = 4


def _work_and_widest(jaxpr: Jaxpr, known: dict[int, tuple[int, int]]) -> tuple[int, int]:
    """Return about how many elements a trace computes, and the size of its largest array.

    ``known`` keeps the answers by id, as an inner function's trace may be called in many places.
    """
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    work = 1
    widest = 1
    for equation in jaxpr.eqns:
        sizes = [math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars]
        inner = [_work_and_widest(open_jaxpr(called), known) for called in jaxprs_in_params(equation.params)]
        repeats = _TYPICAL_ITERATIONS if equation.primitive.name == "while" else equation.params.get("length", 1)
        work += sum(sizes) + sum(repeats * inner_work for inner_work, _ in inner)
        widest = max(widest, *sizes, *(inner_widest for _, inner_widest in inner), 1)
    known[id(jaxpr)] = (work, widest)
    return work, widest


class TracedFunction:
    """This is a user's function as JAX has traced it. Making one raises whatever the function does under a trace.

    Attributes:
        names: The names of its values, in its own order.
    """

    title = "the function of a Monte Carlo run"

    def __init__(self, replicate: Callable[[Array], Values], seed: int) -> None:
        """Trace the function. JAX would remember an earlier trace of it, though its globals may have changed since."""
        self.names: list[str] = []
        self._seed = seed_words(seed)
        self._programs: dict[int, Callable[[AnyArray], list[Array]]] = {}

        def values_of(seed: Array, number: Array) -> list[Array]:
            values = given_values(replicate(replicate_key(seed, number)))
            self.names = list(values)
            return [jnp.asarray(value) for value in values.values()]

        self._values_of = jax.jit(values_of)
        with recorded_warnings() as warning_lines:
            trace = self._values_of.trace(self._seed, np.int32(0))
        self._warning_lines = warning_lines()
        self._results = trace.out_info
        self._work, self._widest = _work_and_widest(open_jaxpr(trace.jaxpr), {})

    def on_one_device(self, side_by_side: bool, seed: Array, replicates: Array) -> list[Array]:
        """Run these replicates all at once, which suits an accelerator, or in turn. Negative numbers are padding."""
        if side_by_side:
            return jax.vmap(partial(self._values_of, seed))(jnp.maximum(replicates, 0))

        def store(position: Array, stacks: list[Array]) -> list[Array]:
            values = zip(stacks, self._values_of(seed, replicates[position]), strict=True)
            return [lax.dynamic_update_index_in_dim(stack, value, position, 0) for stack, value in values]

        blanks = [jnp.zeros((len(replicates), *result.shape), result.dtype) for result in self._results]
        stacks: list[Array] = fori_loop(jnp.int32(0), jnp.sum(replicates >= 0, dtype=jnp.int32), store, blanks)
        return stacks

    def _per_device(self, replicate_count: int, processor: Processor) -> int:
        """Return how many of a device's replicates one step takes."""
        if not processor.is_accelerator:
            return min(_CPU_MOST_REPLICATES, power_at_most(_CPU_STEP_ELEMENTS / self._work))
        most = power_at_most(working_elements(processor) / self._widest)
        # Two steps of a size are better than one of the next, more than half of which would be padding.
        return min(most, bucket(math.ceil(replicate_count / 2), 1, _ACCELERATOR_GROWTH))

    def _compile(self, mesh: Mesh | None, per_device: int, processor: Processor) -> Callable[[AnyArray], list[Array]]:
        """Return the step as a function of a chunk's replicate numbers."""
        static = (self, processor.is_accelerator, mesh)
        if mesh is None:
            signature = Signature.of(step, static, (self._seed, np.zeros(per_device, np.int32)))
            return partial(compiled_anew(signature, ONE_CORE, processor), self._seed)
        sharded = jax.jit(partial(step, *static), compiler_options=accepted_options(ONE_CORE) or None)
        return partial(as_compiled(sharded), self._seed)

    def chunks(self, remaining: np.ndarray, replicate_count: int, chunk_size: int | None) -> Iterator[Chunk]:
        """Run the remaining replicates of so many in all. Each counts as having given the warnings of the trace."""
        mesh = study_mesh()
        processor = default_processor()
        share = replicate_count if mesh is None else math.ceil(replicate_count / mesh.size)
        per_device = chunk_size or self._per_device(share, processor)
        if per_device not in self._programs:
            self._programs[per_device] = self._compile(mesh, per_device, processor)

        def finish(replicates: np.ndarray, values: list[np.ndarray]) -> Columns:
            return as_columns(len(replicates), dict(zip(self.names, values, strict=True)), "", self._warning_lines)

        return device_chunks(mesh, self._programs[per_device], finish, remaining, per_device, processor.is_accelerator)


def step(
    function: TracedFunction, side_by_side: bool, mesh: Mesh | None, seed: Array, replicates: Array
) -> list[Array]:
    """Return the values of the replicates with these numbers, which the devices of any mesh share."""
    values: list[Array] = over_mesh(mesh, partial(function.on_one_device, side_by_side), seed, replicates)
    return values
