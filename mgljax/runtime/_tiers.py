"""This module decides when a row function leaves the NumPy interpreter for a compiled program.

A function starts in the interpreter. It is compiled once the work that it has done, or is about to do, would have paid
for that, and is loaded at once if the cache has it. Work is counted and never timed, so a script makes the same choices
each time that it runs. Its unit is one arithmetic step on one element, which NumPy does in about a nanosecond.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Literal, get_args

import numpy as np

from ._forks import has_backend_threads
from ._host_programs import Effort, HostProgram
from ._threads import shared_section

Policy = Literal["auto", "always", "never"]
_POLICIES: dict[str, Policy] = {name: name for name in get_args(Policy)}

# NumPy spends as long on starting a step as on this many elements.
_WORK_PER_CALL = 1_000
# Compiling costs this much work for any program, and so much more for each step of its code. That is about half of its
# true time, since the cache then keeps the program for later processes too.
_WORK_PER_PROGRAM = 100_000_000
_WORK_PER_COMPILED_STEP = 900_000
# Threads do not see each other's work until they have all finished, unless it comes to this many times the price.
_MOST_PRICES_UNSEEN = 4

_chosen_policy: ContextVar[Policy | None] = ContextVar("chosen_policy", default=None)
_this_thread = threading.local()
_repeats = ContextVar("repeats", default=1)
_fresh_start: ContextVar[object] = ContextVar("fresh_start", default=None)


def policy() -> Policy:
    """Return when row functions are compiled: as this block of code has chosen, or else as the user has."""
    name = _chosen_policy.get() or os.environ.get("MGLJAX_COMPILE") or "auto"
    if name not in _POLICIES:
        raise ValueError(f"MGLJAX_COMPILE must be auto, always or never, but it is {name!r}.")
    if name == "auto" and not has_backend_threads():  # After a late fork, only the interpreter can run.
        return "never"
    return _POLICIES[name]


@contextmanager
def compiling(when: Policy) -> Iterator[None]:
    """Within this block, compile "always", or "never" where the interpreter can serve, whatever has run before."""
    token = _chosen_policy.set(when)
    try:
        yield
    finally:
        _chosen_policy.reset(token)


@contextmanager
def repeatable() -> Iterator[None]:
    """Within this block, let no earlier work change the route, so that a seed always gives the same bits.

    A choice that an outer block has made stands.
    """
    with compiling(_chosen_policy.get() or ("never" if policy() == "never" else "always")):
        yield


def by_work() -> AbstractContextManager[None]:
    """Return a block in which even draws start in the interpreter, for those whose last bits nobody sees."""
    return compiling(policy())


@contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that each call of a row function within this block is one of about so many like it."""
    token = _repeats.set(_repeats.get() * max(1, times))
    try:
        yield
    finally:
        _repeats.reset(token)


@contextmanager
def afresh() -> Iterator[None]:
    """Within this block, choose routes as a new process with an empty cache would. Tests need that to stand alone."""
    token = _fresh_start.set(object())
    try:
        yield
    finally:
        _fresh_start.reset(token)


def interpreted_calls() -> int:
    """Return how many of this thread's calls the tiers have sent to the interpreter."""
    return int(getattr(_this_thread, "interpreted_calls", 0))


def price_of_compiling(effort: Effort) -> int:
    """Return the interpreter's work that pays for compiling a program of this size."""
    return _WORK_PER_PROGRAM + _WORK_PER_COMPILED_STEP * effort.size


class Tier:
    """This counts the interpreter's work on one row function, and says which route each call takes.

    Args:
        interpreted: The function that gives the interpreter's program, or None if NumPy cannot run the row function.
        is_stored: The function that tells whether the compiled program can be had without compiling.
    """

    def __init__(self, interpreted: Callable[[], HostProgram | None], is_stored: Callable[[], bool]) -> None:
        """Begin with no work done. Nothing is traced or looked up yet."""
        self._interpreted = interpreted
        self._is_stored = is_stored
        self._lock = threading.Lock()
        self._is_compiled: bool | None = None  # This is None until the cache has been asked.
        self._work = 0
        self._start: object = None
        self._section: object = None
        self._work_before_section = 0

    def route(self, rows: int, pieces: int, inputs: Sequence[np.ndarray]) -> HostProgram | None:
        """Count a call on these inputs, and return the interpreter's program, or None if the compiled one is to run.

        The interpreter would take the rows in so many pieces. With no pieces, nothing is counted.
        """
        program = self._choose(rows, pieces, inputs)
        if program is not None:
            _this_thread.interpreted_calls = interpreted_calls() + 1
        return program

    def _choose(self, rows: int, pieces: int, inputs: Sequence[np.ndarray]) -> HostProgram | None:
        """Return what ``route`` does, by the policy, the cache and the work."""
        when = policy()
        if when == "never":
            return self._interpreted()
        if self._start is not _fresh_start.get():
            self._start_afresh()
        if when == "always":
            self._is_compiled = True
        if self._is_compiled is None:
            self._is_compiled = self._is_stored()
        if self._is_compiled:
            return None
        program = self._interpreted()
        if program is None:
            self._is_compiled = True
            return None
        effort = program.code.effort
        work = pieces * effort.calls * _WORK_PER_CALL + rows * program.code.elements_per_row(inputs)
        return None if self._pays(work, price_of_compiling(effort)) else program

    def _start_afresh(self) -> None:
        """Forget the work that was done, and any compiled program."""
        with self._lock:
            self._is_compiled = False
            self._work = 0
            self._start = _fresh_start.get()

    def _pays(self, work: int, price: int) -> bool:
        """Count a call's work, and return whether the work that is done or foreseen has reached the price.

        Threads that share a job all go by the count at its start, since the order of their calls is a matter of chance.
        """
        section = shared_section()
        with self._lock:
            if section is None or section is not self._section:
                self._section = section
                self._work_before_section = self._work
            if self._work_before_section >= price or self._work >= _MOST_PRICES_UNSEEN * price:
                self._is_compiled = True
                return True
            pays = self._work_before_section + _repeats.get() * work >= price
            self._work = max(self._work, price) if pays else self._work + work
            return pays
