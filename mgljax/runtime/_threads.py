"""This module shares work among the cores of a CPU.

Threads suffice, since compiled code and the compiler both release Python's global lock. A task runs with its caller's
context variables, its default device, and those of its JAX settings that change results.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context, ContextVar, copy_context
from functools import cache
from typing import TypeVar

import jax

from ._settings import thread_settings, under_settings

Item = TypeVar("Item")
Result = TypeVar("Result")

# So many tasks for each core are submitted ahead, which bounds the memory of results that nobody has read yet.
_TASKS_AHEAD_PER_CORE = 4
_this_thread = threading.local()
_section: ContextVar[object] = ContextVar("section", default=None)


def core_count() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_cores() -> int:
    """Return how many threads new work may use. Work that is already shared among the cores is not split again."""
    if jax.config.jax_disable_jit:  # A debugger stops only in the thread that it was started from.
        return 1
    if getattr(_this_thread, "is_worker", False):
        return 1
    return core_count()


def shared_section() -> object:
    """Return an object that stands for the job which this thread shares with others, or None if it works alone."""
    return _section.get()


def _context_of_new_section() -> Context:
    """Return a copy of the caller's context variables, for the tasks of a job that threads are about to share."""
    context = copy_context()
    if shared_section() is None:
        context.run(_section.set, object())
    return context


@cache
def _pool(process_id: int, workers: int) -> ThreadPoolExecutor:
    """Return the pool with so many threads. Threads do not survive a fork, so each process has pools of its own."""
    return ThreadPoolExecutor(workers, "mgljax", lambda: setattr(_this_thread, "is_worker", True))


def share_among_threads(task: Callable[[int], object], count: int) -> None:
    """Call ``task(number)`` in up to ``count`` threads, which must divide the work among themselves.

    This thread takes part as number 0, and does not wait for any thread that has not begun by the time it is done.
    """
    settings = thread_settings()

    def run(number: int) -> None:
        with under_settings(settings):
            task(number)

    context = _context_of_new_section()
    futures = [_pool(os.getpid(), core_count()).submit(context.copy().run, run, number) for number in range(1, count)]
    was_worker = getattr(_this_thread, "is_worker", False)
    _this_thread.is_worker = True
    try:
        context.run(task, 0)
    finally:
        _this_thread.is_worker = was_worker
        for future in futures:
            if not future.cancel():
                future.result()


def in_threads(task: Callable[[Item], Result], items: Sequence[Item], spare: int = 0) -> Iterator[Result]:
    """Yield ``task(item)`` for each item in order, computed on all cores, with only a few tasks under way at once.

    ``spare`` threads keep the cores busy where tasks wait for each other's compilations.
    """
    workers = free_cores()
    if workers == 1 or len(items) == 1:
        yield from map(task, items)
        return
    settings = thread_settings()

    def run(item: Item) -> Result:
        with under_settings(settings):
            return task(item)

    context = _context_of_new_section()
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(_pool(os.getpid(), workers + spare).submit(context.copy().run, run, item))
            if len(pending) > _TASKS_AHEAD_PER_CORE * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
