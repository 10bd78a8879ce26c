"""This module records the package's code as this process loaded it, for the cache's keys. It does not import JAX.

A cached program is found by the names of its functions and a digest of the package's files. That is sound only while
the loaded code is what those files say. It is not after an upgrade under a running process, whose modules load lazily
and so may be older or newer than the digest, nor after a reload or a patch.
"""

import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import FileFinder, SourceFileLoader
from itertools import chain
from operator import attrgetter
from types import FunctionType, ModuleType

from ._collector import collector_paused

_PACKAGE = __name__.partition(".")[0]
_ROOT = os.path.dirname(os.path.dirname(__file__))
_SOURCE_ENDINGS = (".py", ".json")
# These load before the record begins, and hold nothing that a program runs.
_FIRST_MODULES = (_PACKAGE, f"{_PACKAGE}.runtime", f"{_PACKAGE}.runtime._collector", __name__)

# A stamp is a file's size, times and inode, which change whenever it is written or replaced. A missing file has None.
Stamp = tuple[int, ...] | None


def _is_code(name: str, member: object) -> bool:
    """Return whether a member counts as code. Python itself adds and replaces others, such as ``__slotnames__``."""
    return not name.startswith("__") or callable(member)


class _Namespace:
    """This holds the members of a module or a class, as they were when the module had just loaded."""

    def __init__(self, owner: type | ModuleType) -> None:
        """Record the members that a module or a class has now."""
        self._live: Mapping[str, object] = vars(owner)  # This is the owner's dict itself, which shows any later change.
        self._code = {name: member for name, member in self._live.items() if _is_code(name, member)}
        self._is_class = isinstance(owner, type)
        self.members = self._live.values()

    def is_patched(self) -> bool:
        """Return whether a member has been replaced or removed since the record, or a class has gained one."""
        current = dict(self._live)
        if any(current.get(name) is not member for name, member in self._code.items()):
            return True
        # A new member of a class hides the one that it inherited.
        return self._is_class and any(_is_code(name, current[name]) for name in current.keys() - self._code.keys())


class _Record:
    """This holds the namespaces of all loaded modules and their classes."""

    def __init__(self) -> None:
        """Begin with no module loaded."""
        self.namespaces: list[_Namespace] = []
        self._unpatched_members: list[object] = []

    def is_patched(self) -> bool:
        """Return whether any namespace is patched."""
        namespaces = self.namespaces.copy()
        members = list(chain.from_iterable(map(attrgetter("members"), namespaces)))
        # Some fifteen thousand members are checked before each program is looked up. Comparing two lists of them is
        # many times quicker than a loop, and misses only a member that was replaced by an equal one.
        with suppress(TypeError, ValueError):  # The comparison of an array has no single answer.
            if members == self._unpatched_members:
                return False
        if any(map(_Namespace.is_patched, namespaces)):
            return True
        self._unpatched_members = members
        return False


_modules: dict[str, ModuleType] = {}
_reloaded: set[str] = set()
_classes: set[type] = set()
_record = _Record()
_files_read: set[tuple[str, Stamp]] = set()


def _stamp(path: str) -> Stamp:
    """Return what tells this version of a file from any other."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@contextmanager
def reading_source(path: str) -> Iterator[None]:
    """Record which version of one of the package's files is read within this block."""
    _files_read.add((path, _stamp(path)))
    yield
    _files_read.add((path, _stamp(path)))


class _RecordingLoader(SourceFileLoader):
    """This is Python's loader of source files, which also adds each module to the record."""

    def exec_module(self, module: ModuleType) -> None:
        """Run a module's code, and record its file's version, its members and its classes."""
        if module.__name__ in _modules:
            _reloaded.add(module.__name__)
        _modules[module.__name__] = module
        for folder in getattr(module, "__path__", ()):
            _record_folder(folder)
        try:
            with reading_source(self.path), collector_paused():
                super().exec_module(module)
        except BaseException:
            # A module that failed, such as for want of an optional library, may be tried again.
            del _modules[module.__name__]
            raise
        members = vars(module).values()
        classes = [member for member in members if isinstance(member, type) and member.__module__ == module.__name__]
        _classes.update(classes)
        _record.namespaces.extend([_Namespace(module), *map(_Namespace, classes)])


def _record_folder(folder: str) -> None:
    """Have the modules of one of the package's folders loaded by the recording loader. No other import changes."""
    if os.path.isfile(os.path.join(folder, "__init__.py")):
        sys.path_importer_cache[folder] = FileFinder(folder, (_RecordingLoader, [".py"]))


def record_imports() -> None:
    """Begin the record, before any module that a program could run has loaded."""
    _record_folder(_ROOT)
    _record_folder(os.path.dirname(__file__))


@cache
def _files_on_disk() -> tuple[str, frozenset[tuple[str, Stamp]]]:
    """Return the digest of the package's files, and the version of each file that went into it."""
    digest = hashlib.sha256()
    versions = set()
    paths = (os.path.join(folder, name) for folder, _, names in os.walk(_ROOT) for name in names)
    for path in sorted(path for path in paths if path.endswith(_SOURCE_ENDINGS)):
        stamp = _stamp(path)
        try:
            with open(path, "rb") as file:
                content = file.read()
        except OSError:
            continue
        digest.update(f"{path.removeprefix(_ROOT)} {len(content)} ".encode() + content)
        if stamp == _stamp(path):  # Otherwise the file changed while it was read, and no version is known.
            versions.add((path, stamp))
    return digest.hexdigest(), frozenset(versions)


def source_digest() -> str:
    """Return the digest of the package's files, as they were when it was first asked for."""
    return _files_on_disk()[0]


def digest_describes_modules() -> bool:
    """Return whether each loaded module and table was read once, from the version of its file in the digest."""
    prefix = f"{_PACKAGE}."
    loaded = [name for name in list(sys.modules) if name.startswith(prefix) and name not in _FIRST_MODULES]
    is_recorded = all(sys.modules.get(name) is _modules.get(name) for name in loaded)
    return is_recorded and not _reloaded and _files_read <= _files_on_disk()[1]


def is_patched() -> bool:
    """Return whether a member of one of the package's modules or classes has been replaced since it loaded."""
    return _record.is_patched()


def is_package_class(kind: type) -> bool:
    """Return whether the package defines a class. This goes by identity, since any class can set its ``__module__``."""
    return kind in _classes


def is_package_function(function: FunctionType) -> bool:
    """Return whether the package defines a function.

    This goes by where the code was read from, since ``functools.wraps`` copies a function's names.
    """
    module = _modules.get(function.__globals__.get("__name__", ""))
    if module is None:
        return False
    return function.__globals__ is vars(module) and function.__code__.co_filename == module.__file__
