"""This module runs a Python function once for each replicate, and keeps its values, its failure and its warnings.

The calls are made in turn, in the caller's thread: the function need not be safe for threads, and neither Python's
record of warnings nor the global random generators are. Several processes share the replicates.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import jax
import numpy as np

from ._archive import COLUMNS_FORMAT, Part, packed, unpacked
from ._checkpoint import Identity
from ._devices import Chunk, from_all_processes
from ._table import Columns

# A replicate gives numbers, flags, labels or arrays of them, by name. A value of None counts as left out.
Values: TypeAlias = Mapping[str, object]

# The columns hold each replicate's exception and its warnings as text, which is empty if there is none. Each of its
# values has two: the value, and whether the replicate gave it.
FAILURE = "failure"
WARNINGS = "warnings"
VALUE = "value "
GIVEN = "given "

# These exceptions are the signs of a mistake in the code, and not of unlucky data.
_MISTAKES = re.compile(r"(Name|UnboundLocal|Attribute|Type|Key|Index|Import|ModuleNotFound|NotImplemented)Error:")
# A run is given up once so many replicates have shown such a sign before any has succeeded.
_MOST_EARLY_MISTAKES = 10
# Python hides these by default, as they speak to the authors of libraries.
_HIDDEN_WARNINGS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
# An error that quotes this was given a JAX key where it wanted a seed.
_PRINTED_KEY = "dtype=key<"
GENERATOR_OF_KEY = "np.random.default_rng(jax.random.key_data(key).tolist())"
_LONGEST_MESSAGE = 500
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")


def _in_one_line(event: BaseException) -> str:
    """Return an exception or a warning as one line, which begins with its class."""
    return " ".join(f"{type(event).__name__}: {event}".split())[:_LONGEST_MESSAGE]


@contextmanager
def recorded_warnings() -> Iterator[Callable[[], str]]:
    """Show no warning within this block. It is given a function that returns the distinct ones, a line for each."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")

        def as_text() -> str:
            shown = [record.message for record in records if not issubclass(record.category, _HIDDEN_WARNINGS)]
            return "\n".join(dict.fromkeys(_in_one_line(item) for item in shown if isinstance(item, Warning)))

        yield as_text


def count_messages(texts: Iterable[str]) -> dict[str, int]:
    """Count the replicates in whose text each line occurs, from the commonest line down.

    Lines that differ only in their numbers count as one, for which the first stands.
    """
    examples: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for text, replicate_count in Counter(texts).items():
        lines = [examples.setdefault(_NUMBER.sub("0", line), line) for line in text.splitlines()]
        counts.update(dict.fromkeys(lines, replicate_count))
    return dict(counts.most_common())


def given_values(values: object) -> dict[str, object]:
    """Return what a replicate gave, without any None, after checking that it is a dict by name."""
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise TypeError(
            f"replicate must return a dict from names to values, such as {{'estimate': 0.5}}, but it gave {values!r}."
        )
    return {name: value for name, value in values.items() if value is not None}


def _as_array(name: str, value: object) -> np.ndarray:
    """Return a copy of one of a replicate's values, as an array of flags, real numbers or text."""
    try:
        array = np.array(value)
        if array.dtype.kind in "OT":
            array = np.array(array.tolist())
        if array.dtype.kind not in "biufU":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(
            f"replicate must give real numbers, flags, labels or arrays of them, but its {name!r} is of the type "
            f"{type(value).__name__}. Return the figures that you need from it, each under a name."
        ) from None
    return array


def as_columns(count: int, values: Columns, failure: str, warning_lines: str) -> Columns:
    """Return the columns of so many replicates that all gave these values, with one failure and the same warnings."""
    columns = {FAILURE: np.full(count, failure, object), WARNINGS: np.full(count, warning_lines, object)}
    for name, value in values.items():
        columns[VALUE + name] = value
        columns[GIVEN + name] = np.ones(count, bool)
    return columns


def values_in(columns: Columns) -> Columns:
    """Return the replicates' values by name. Where one was not given, it is NaN or empty text."""
    values = {}
    for name in (column.removeprefix(VALUE) for column in columns if column.startswith(VALUE)):
        value = columns[VALUE + name]
        is_given = columns[GIVEN + name]
        if value.dtype.kind in "UO":
            value = value.astype(str)
        elif not is_given.all():
            value = value.astype(value.dtype if value.dtype.kind == "f" else np.float64)
            value[~is_given] = np.nan
        values[name] = value
    return values


class HostJob:
    """This is the ``Job`` of a function from a replicate's number to its values.

    Args:
        replicate: The function.
        identity: It returns all that the function's values depend on.
        may_always_fail: Whether a run in which every replicate raises is a result, and not a mistake.
    """

    checkpoint_format = COLUMNS_FORMAT

    def __init__(
        self, replicate: Callable[[int], Values], identity: Callable[[], Identity], may_always_fail: bool = False
    ) -> None:
        """Keep the functions. Neither is called yet."""
        self._replicate = replicate
        self.identity = identity
        self._may_always_fail = may_always_fail
        self._first_error: Exception | None = None

    def call(self, replicate: int) -> Columns:
        """Run one replicate, and return its row of the table."""
        with recorded_warnings() as warning_lines:
            try:
                values = self._replicate(replicate)
            except MemoryError:
                raise  # It tells of the machine and not of the replicate, which a resumed run should try again.
            except Exception as error:
                self._first_error = self._first_error or error
                return as_columns(1, {}, _in_one_line(error), warning_lines())
        arrays = {name: _as_array(name, value)[None] for name, value in given_values(values).items()}
        return as_columns(1, arrays, "", warning_lines())

    def _calls(self, remaining: np.ndarray, called: Mapping[int, Columns]) -> Iterator[Chunk]:
        """Yield each replicate's row. In each round, every process runs one and then hears of the others'."""

        def rows(replicates: np.ndarray) -> Columns:
            if not len(replicates):
                return {}
            return called.get(int(replicates[0])) or self.call(int(replicates[0]))

        process_count = jax.process_count()
        for start in range(jax.process_index(), len(remaining) + jax.process_index(), process_count):
            replicates = remaining[start : start + 1]
            if process_count == 1:
                yield replicates, rows(replicates)
                continue
            parts = map(unpacked, from_all_processes(packed(Part(replicates, rows(replicates)))))
            yield from ((part.replicates, part.columns) for part in parts if len(part.replicates))

    def _error_after(self, failures: list[Chunk]) -> Exception:
        """Return the exception that ends a run in which these replicates failed, and none succeeded."""
        error = self._first_error or RuntimeError(failures[0][1][FAILURE][0])
        error.add_note(f"Each of the {len(failures):,} replicates that were tried failed. This is the first's error.")
        if _PRINTED_KEY in str(error):
            error.add_note(f"The key is JAX's. For NumPy and SciPy, make a generator of it: {GENERATOR_OF_KEY}.")
        return error

    def chunks(
        self,
        remaining: np.ndarray,
        replicate_count: int,
        chunk_size: int | None,
        called: Mapping[int, Columns] | None = None,
    ) -> Iterator[Chunk]:
        """Run the remaining replicates one at a time, except those whose rows ``called`` holds already.

        Failures are held back until a replicate succeeds. If none does, the first one's exception is raised.
        """
        calls = self._calls(remaining, called or {})
        if self._may_always_fail or len(remaining) < replicate_count:
            yield from calls
            return
        failures: list[Chunk] = []
        mistake_count = 0
        for replicates, columns in calls:
            failure = columns[FAILURE][0]
            if not failure:
                yield from (*failures, (replicates, columns))
                yield from calls
                return
            failures.append((replicates, columns))
            mistake_count += bool(_MISTAKES.match(failure))
            if mistake_count == _MOST_EARLY_MISTAKES:
                break
        raise self._error_after(failures)
