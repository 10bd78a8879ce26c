"""This module decides whether a user's ``replicate(key)`` is compiled or runs on the host.

What a plain call gives is right by definition. A trace can differ from that without any error: it fixes one draw of
NumPy's generator for all replicates, and it takes the ``except`` branch around a fit that cannot be traced. So the
compiled function is used only if it reproduces plain calls.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from ..base._checks import warn, working_dtype
from ..runtime._draws import as_key, fold_in
from ..runtime._tiers import by_work
from ._archive import COLUMNS_FORMAT
from ._checkpoint import Identity
from ._devices import Chunk, from_all_processes
from ._fingerprint import Fingerprint
from ._generators import Generators
from ._host_job import FAILURE, GENERATOR_OF_KEY, HostJob, Values, recorded_warnings, values_in
from ._table import Columns, is_text
from ._traced_function import TracedFunction

# The compiled function is compared with plain calls of so many replicates. One would miss a count that starts at 0.
_COMPARED_REPLICATES = 2


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two values agree but for rounding, which the end of a search for an optimum can magnify."""
    if first.shape != second.shape or is_text(first) != is_text(second):
        return False
    precisions = [float(np.finfo(value.dtype).eps) for value in (first, second) if value.dtype.kind == "f"]
    if not precisions:
        return np.array_equal(first, second)
    tolerance = max(precisions) ** (1 / 3)
    return np.allclose(first, second, rtol=tolerance, atol=tolerance**2, equal_nan=True)


def _differing_names(first: Columns, second: Columns) -> list[str]:
    """Return the names of the values in which two rows of the table differ."""
    first_values = values_in(first)
    second_values = values_in(second)
    shared = first_values.keys() & second_values.keys()
    names = first_values | second_values
    return [name for name in names if name not in shared or not _is_close(first_values[name], second_values[name])]


def _is_reproduced(called: Columns, compiled: Columns) -> bool:
    """Return whether a compiled replicate did as the plain call did. Where that raised, it can only give NaN."""
    if called[FAILURE][0]:
        return not all(np.isfinite(value).all() for value in values_in(compiled).values())
    return not _differing_names(called, compiled)


def _holds_in_all_processes(is_true: bool) -> bool:
    """Return whether something holds in every process, since all must take the same route."""
    return is_true if jax.process_count() == 1 else all(from_all_processes(b"+" if is_true else b""))


class FunctionJob:
    """This is the ``Job`` of ``monte_carlo``.

    Attributes:
        route: A sentence that says how the replicates were run. It is empty until some have been.
    """

    checkpoint_format = COLUMNS_FORMAT

    def __init__(self, replicate: Callable[[Array], Values], seed: int) -> None:
        """Find the random generators that the function holds. It is not called yet."""
        self.route = ""
        self._replicate = replicate
        self._seed = seed
        self._key = as_key(seed)
        self._generators = Generators(Fingerprint("replicate", replicate).generators)
        self._host = HostJob(self._call, self.identity)

    def identity(self) -> Identity:
        """Return the seed, the settings that change JAX's draws, and all that the function holds and calls."""
        return {
            "seed": self._seed,
            "dtype": working_dtype().name,
            "jax_threefry_partitionable": jax.config.jax_threefry_partitionable,
            **Fingerprint("replicate", self._replicate).entries,
        }

    def _call(self, replicate: int) -> Values:
        """Call the function as it stands, with the key of the replicate that has this number."""
        self._generators.seed(self._seed, replicate)
        return self._replicate(fold_in(self._key, replicate))

    def _trace(self) -> TracedFunction | str:
        """Return the traced function, or else the reason why it must run on the host."""
        if jax.config.jax_disable_jit:
            return "jax.disable_jit is on"
        states = self._generators.snapshot()
        try:
            traced = TracedFunction(self._replicate, self._seed)
        except Exception as error:
            return f"JAX cannot trace it ({type(error).__name__})"
        return traced if self._generators.snapshot() == states else "it draws from NumPy's or Python's generators"

    def _reproduces(
        self, traced: TracedFunction, called: dict[int, Columns], replicate_count: int, chunk_size: int | None
    ) -> bool:
        """Return whether the compiled function gives what these plain calls did."""
        compiled = {}
        with recorded_warnings():
            for replicates, columns in traced.chunks(np.array(list(called)), replicate_count, chunk_size):
                for position in np.flatnonzero(replicates >= 0):
                    compiled[replicates[position]] = {name: column[[position]] for name, column in columns.items()}
        return all(_is_reproduced(row, compiled[replicate]) for replicate, row in called.items())

    def _warn_unless_repeatable(self, first_row: Columns) -> None:
        """Call the first replicate again, and warn if it does not give this row once more."""
        names = _differing_names(first_row, self._host.call(0))
        if names:
            warn(
                f"replicate gave other values of {', '.join(names)} when it was called again with the same key, so the "
                f"seed does not fix them. Draw from the key, as in {GENERATOR_OF_KEY}."
            )

    def chunks(self, remaining: np.ndarray, replicate_count: int, chunk_size: int | None) -> Iterator[Chunk]:
        """Run the remaining replicates of so many in all, compiled if that gives the function's own values."""
        with self._generators.restored():
            traced = self._trace()
            reason = traced if isinstance(traced, str) else "it gives other values when JAX traces it"
            called = {}
            if _holds_in_all_processes(not isinstance(traced, str)) and not isinstance(traced, str):
                with by_work():  # Two calls do not pay for compiling a sampler.
                    called = {replicate: self._host.call(replicate) for replicate in range(_COMPARED_REPLICATES)}
                is_called = not all(row[FAILURE][0] for row in called.values())
                if _holds_in_all_processes(is_called and self._reproduces(traced, called, replicate_count, chunk_size)):
                    self.route = "The function was compiled, and ran in batches."
                    yield from traced.chunks(remaining, replicate_count, chunk_size)
                    return
            self.route = f"The function ran on the host, one replicate at a time, as {reason}."
            called = {}
            if remaining[0] == 0:
                called[0] = self._host.call(0)
                self._warn_unless_repeatable(called[0])
            yield from self._host.chunks(remaining, replicate_count, chunk_size, called)
