"""This module gives each program a key for the cache, which changes with whatever could change the program.

A program of the package's own is described by the names of its functions and the values of its static arguments, so
that a later process finds it without tracing it. ``_sources`` says when such names can be trusted. Any other program is
described by its whole trace. The key adds the installation and JAX's settings to either description.
"""

import dataclasses
import hashlib
import os
import platform
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from enum import Enum
from functools import cache, partial, wraps
from types import FunctionType

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import Primitive

from ._numpy_primitives import BUILDERS
from ._settings import Arguments, Result
from ._sources import digest_describes_modules, is_package_class, is_package_function, is_patched, source_digest

# These change what the compiler makes of a trace, and not the trace itself.
_COMPILER_SETTINGS = ("jax_disable_most_optimizations", "jax_optimization_level")
# This is CPython's flag for a class that was made at run time.
_HEAP_TYPE = 1 << 9
# Only the first processor's entry in /proc/cpuinfo is wanted, and the file is long on a large machine.
_CPUINFO_CHARACTERS = 1 << 14
_PROCESSOR_FACTS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


class ForeignCode(Exception):
    """This says that a program runs code from outside the package, which its name does not pin down."""


def _processor() -> str:
    """Return the processor's model and instruction set, for which code is compiled."""
    with suppress(OSError), open("/proc/cpuinfo") as cpuinfo:
        first_entry = cpuinfo.read(_CPUINFO_CHARACTERS).partition("\n\n")[0]
        return "".join(line for line in first_entry.splitlines() if line.startswith(_PROCESSOR_FACTS))
    # Where the instruction set cannot be read, code is not shared with other machines.
    return f"{platform.processor()} {platform.node()}"


@cache
def _installation() -> str:
    """Return the package's digest, the libraries' versions and the machine, which hold for the whole process."""
    versions = (sys.version, jax.__version__, jaxlib.version.__version__, np.__version__)
    machine = (platform.machine(), _processor(), os.environ.get("XLA_FLAGS"))
    return repr((source_digest(), versions, machine))


def _class_name(kind: type) -> str:
    """Return the full name of a class of the package, Python or NumPy. Raise ``ForeignCode`` for any other."""
    is_written_in_c = not kind.__flags__ & _HEAP_TYPE
    is_standard = is_written_in_c and kind.__module__ in ("builtins", "numpy")
    if not (is_package_class(kind) or is_standard):
        raise ForeignCode
    return f"{kind.__module__}.{kind.__qualname__}"


def _function_name(function: FunctionType) -> str:
    """Return the name and place of one of the package's functions. Raise ``ForeignCode`` for any other."""
    if not is_package_function(function):
        raise ForeignCode
    module = function.__globals__["__name__"]
    code = function.__code__
    # The table of positions tells apart two lambdas on one line.
    return f"{module}.{code.co_qualname}:{code.co_firstlineno}:{zlib.crc32(code.co_linetable)}"


def describe(item: object) -> str:
    """Return a static argument as text without addresses. Raise ``ForeignCode`` if names do not pin it down."""
    if item is None or isinstance(item, np.dtype):
        return repr(item)
    if isinstance(item, str | int | float | np.generic):
        return f"{_class_name(type(item))}:{item!r}"
    if isinstance(item, type):
        return _class_name(item)
    if isinstance(item, FunctionType):
        name = _function_name(item)
        captured = [cell.cell_contents for cell in item.__closure__ or ()]
        keyword_defaults = sorted((item.__kwdefaults__ or {}).items())
        return name + describe([captured, item.__defaults__, keyword_defaults])
    # The package's elementary functions are the ``bind`` methods of primitives.
    owner = getattr(item, "__self__", None)
    if isinstance(owner, Primitive) and owner.name in BUILDERS:
        return f"{owner.name}.{item.__name__}"  # type: ignore[attr-defined]
    if type(item) is partial:
        return describe([item.func, item.args, sorted(item.keywords.items())])
    if isinstance(item, jax.tree_util.PyTreeDef):
        return describe([item.node_data(), item.children()])
    if dataclasses.is_dataclass(item):
        return describe([type(item), *(getattr(item, field.name) for field in dataclasses.fields(item))])
    if isinstance(item, tuple | list):
        return f"{_class_name(type(item))}({', '.join(map(describe, item))})"
    raise ForeignCode


_patch_was_seen = threading.Event()
_verdicts: ContextVar[list[bool] | None] = ContextVar("verdicts", default=None)


def names_describe_code() -> bool:
    """Return whether the package's names still stand for the code in the digest of its files."""
    if is_patched():
        _patch_was_seen.set()
        return False
    if _patch_was_seen.is_set():
        # JAX keeps the traces of inner functions, which would carry an undone patch into a program.
        jax.clear_caches()
        _patch_was_seen.clear()
    return digest_describes_modules()


def checks_names_once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a function check the package's code at its first look-up only. A selection makes hundreds.

    A program is still checked anew before it is stored.
    """

    @wraps(function)
    def with_one_verdict(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        outer_verdicts = _verdicts.get()
        token = _verdicts.set([] if outer_verdicts is None else outer_verdicts)
        try:
            return function(*arguments, **options)
        finally:
            _verdicts.reset(token)

    return with_one_verdict


def _names_hold() -> bool:
    """Return ``names_describe_code``, as it was first found within a call that ``checks_names_once``."""
    verdicts = _verdicts.get()
    if verdicts is None:
        return names_describe_code()
    if not verdicts:
        verdicts.append(names_describe_code())
    return verdicts[0]


def program_name(item: object) -> str | None:
    """Return the text by which a program is found without tracing it, or None if only its trace can tell."""
    try:
        name = describe(item)
    except ForeignCode:
        return None
    return name if _names_hold() else None


def is_debugged(*parts: object) -> bool:
    """Return whether a call must run step by step: it holds a user's code, and ``jax.disable_jit`` is on."""
    if not jax.config.jax_disable_jit:
        return False
    try:
        describe(parts)
    except ForeignCode:
        return True
    return is_patched()


def _trace_settings() -> list[object]:
    """Return the settings by which JAX tells its own traces apart, or all of them if it does not say which."""
    trace_context = getattr(sys.modules.get("jax._src.config"), "trace_context", jax.config.values.values)
    with jax.default_device(None):  # A compiled program's description names its device.
        return [value for value in trace_context() if value is None or isinstance(value, int | str | Enum)]


def entry_key(description: str) -> str:
    """Return the cache's key for the program so described, in this installation and under JAX's present settings."""
    settings = [*(getattr(jax.config, name, None) for name in _COMPILER_SETTINGS), *_trace_settings()]
    return hashlib.sha256(f"{_installation()} {settings} {description}".encode()).hexdigest()
