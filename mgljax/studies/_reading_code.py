"""This module reads what a user's function does from its bytecode, whatever its place in a file.

The source would not serve: a prompt keeps none, and a file may have been edited since it was imported.
"""

import bisect
import dis
import importlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType

# Whether these appear depends on the layout of the lines, or on what else was compiled with the function.
_IDLE_OPERATIONS = frozenset(("NOP", "RESUME", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN"))
_JUMPS = frozenset((*dis.hasjrel, *dis.hasjabs))
_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME")
# The body of a class stores its own place under these names.
_PLACES = ("__firstlineno__", "__qualname__")
_LIBRARY_FOLDERS = frozenset(("site-packages", "dist-packages"))


@cache
def _is_library_file(file: str) -> bool:
    """Return whether a file belongs to Python or to an installed package."""
    path = Path(file)
    return path.is_relative_to(sysconfig.get_path("stdlib")) or not _LIBRARY_FOLDERS.isdisjoint(path.parts)


def is_library(module_name: str | None) -> bool:
    """Return whether a module is Python's, this package's or an installed one. Any other holds the user's code."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "__main__":
        return False
    # The type of Cython's functions lives in a module that has no file.
    if package == "mgljax" or package in sys.builtin_module_names or package.startswith("_cython"):
        return True
    module = sys.modules.get(package)
    location = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None)
    return location is not None and _is_library_file(location)


def _shown_constant(constant: object) -> object:
    """Return a constant of some code in a form whose text is the same in every process."""
    if isinstance(constant, CodeType):
        return operations(constant)
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def operations(code: CodeType) -> list[object]:
    """Return the code's arguments and operations, with their constants and names but without lines or docstrings."""
    instructions = [step for step in dis.get_instructions(code) if step.opname not in _IDLE_OPERATIONS]
    offsets = [instruction.offset for instruction in instructions]
    listing: list[object] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    for instruction in instructions:
        argument = instruction.argval
        if instruction.opname == "STORE_NAME" and argument in _PLACES:
            listing.pop()
        if instruction.opcode in _JUMPS:
            argument = bisect.bisect_left(offsets, argument)
        is_plain = not callable(argument) and instruction.opname != "FORMAT_VALUE"
        shown = _shown_constant(argument) if is_plain else instruction.arg
        listing.append((instruction.opname.replace("LOAD_METHOD", "LOAD_ATTR"), shown))
    return listing


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the code's instructions, with those of the functions and classes that it defines."""
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


def words_in(code: CodeType) -> list[str]:
    """Return the names and the constant texts in the code, any of which may name a module's attribute."""
    return list(dict.fromkeys(step.argval for step in _instructions(code) if isinstance(step.argval, str)))


def _imported(name: str, function: FunctionType) -> dict[str, object]:
    """Return by name a module that a function imports as it runs, unless it is missing or is a library's."""
    for candidate in (name, f"{function.__globals__.get('__package__')}.{name}".rstrip(".")):
        with suppress(ImportError, ValueError):
            specification = importlib.util.find_spec(candidate.partition(".")[0])
            if specification is None:
                continue
            if is_library(candidate) or _is_library_file(specification.origin or ""):
                return {}
            return {f"import {name}": importlib.import_module(candidate)}
    return {}


def variables_of(function: FunctionType, with_globals: bool) -> dict[str, object]:
    """Return by name what a function has from outside: its defaults, its closure, and perhaps its globals."""
    code = function.__code__
    arguments = code.co_varnames[: code.co_argcount]
    variables = dict(zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False))
    variables |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            variables[name] = cell.cell_contents
    if not with_globals:
        return variables
    for instruction in _instructions(code):
        if instruction.opname in _GLOBAL_READS and instruction.argval in function.__globals__:
            variables.setdefault(instruction.argval, function.__globals__[instruction.argval])
        elif instruction.opname == "IMPORT_NAME":
            variables |= _imported(instruction.argval, function)
    return variables | vars(function)
