"""This module lets a package import its modules only when their names are first used.

Importing is a large part of the wait for a first answer, and a script uses a small part of the code.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module


def load_on_first_use(
    package: str, names_by_module: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``, given the names that each module lends to it.

    A module is named relative to the package. A package should hide these hooks from type checkers, which would
    otherwise accept any misspelt name.
    """
    homes = {name: module for module, names in names_by_module.items() for name in names}
    members = vars(sys.modules[package])

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return members.setdefault(name, getattr(import_module(homes[name], package), name))

    def list_names() -> list[str]:
        return sorted({*members, *homes})

    return load, list_names
