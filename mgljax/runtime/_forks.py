"""This module makes a forked process raise an error where it would wait for JAX for ever. It does not import JAX.

JAX's backend compiles and runs programs on threads of its own. A fork copies the backend but not its threads, so the
child would wait for them for ever. A child that was forked before the backend started makes its own, and is sound.
"""

import os
import sys
import threading
import traceback

_PACKAGE = __name__.partition(".")[0]
# JAX reports this as it begins to lower a program, which in some versions already needs its threads.
_LOWERING_EVENT = "/jax/core/compile/jaxpr_to_mlir_module_duration"


def _has_backend() -> bool:
    """Return whether JAX's backend has started, or is starting."""
    # JAX's own test takes a lock, which in a child may be held by a thread that no longer exists.
    bridge = sys.modules.get("jax._src.xla_bridge")
    is_starting = hasattr(bridge, "_backend_lock") and vars(bridge)["_backend_lock"].locked()
    return is_starting or bool(getattr(bridge, "_backends", None))


def _has_only_python_threads() -> bool:
    """Return whether Python knows every thread of this process, so that none is JAX's. Only Linux can tell."""
    try:
        return len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


class _Backend:
    """This holds what the process knows of JAX's backend.

    It is an object because a module's variable that changed would count as a patch; see ``_sources``.
    """

    lost_its_threads = False


_backend = _Backend()


def has_backend_threads() -> bool:
    """Return whether this process can compile and run a program."""
    return not _backend.lost_its_threads


def require_backend_threads() -> None:
    """Raise if this process cannot compile or run a program. Call it before handing any work to JAX's backend."""
    if not has_backend_threads():
        raise RuntimeError(
            "This process was forked after JAX had started its threads, which a fork does not copy, so the call would "
            'hang. Start workers with "spawn", as in multiprocessing.get_context("spawn").Pool(), or fork them before '
            "the first computation."
        )


def _refuse_compilation_for_package(event: str, value: float, **_: str | int) -> None:
    """Stop a stray ``jax.numpy`` operation of the package before it is compiled. The user's own are left alone."""
    if event == _LOWERING_EVENT:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
        if any(module.startswith(f"{_PACKAGE}.") for module in modules):
            require_backend_threads()


def _note_fork() -> None:
    """Record, in a child, that the backend which it inherited has no threads."""
    if _has_backend() and not _backend.lost_its_threads:
        _backend.lost_its_threads = True
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_compilation_for_package)


def watch_forks() -> None:
    """Have each forked child note whether it inherited a running backend."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
    # The package may be imported only after the fork, which then shows in the lack of JAX's threads.
    if _has_backend() and _has_only_python_threads():
        _note_fork()
