"""This module describes a user's function or model by all that it holds and calls, as a checkpoint knows it.

The description is the same in a new process, so it holds no address, no order of a set and no line number. It follows
the user's own code, and knows a library's by name. It has an entry for each function and each of its variables, so that
a refusal can say what has changed.
"""

import dataclasses
import hashlib
import inspect
import random
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base._parametric import Parametric
from ..copulas._registry import REGISTRY as FAMILIES
from ..margins._registry import REGISTRY as LAWS
from ..results._estimates import Estimates, title_of
from ._generators import Generator
from ._reading_code import is_library, operations, variables_of, words_in

if TYPE_CHECKING:
    import pandas as pd

_PLAIN_TYPES = frozenset((type(None), bool, int, float, complex))
_DIGEST_DIGITS = 16
# A dict with more keys than this is data, and gets one entry in place of one for each key.
_MOST_NAMED_KEYS = 50
# Anything that lies deeper is known by its type alone. That keeps the reading within Python's limit of recursion.
_DEEPEST = 60
# Pickle's protocol from which every object can say how it is rebuilt.
_PICKLE_PROTOCOL = 4


def _hashed(*pieces: object) -> str:
    """Return a short text that changes with any of these bytes, or with the text of any other piece."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece if isinstance(piece, bytes) else f"{piece!a};".encode())
    return f"#{digest.hexdigest()[:_DIGEST_DIGITS]}"


def _library_name(item: object) -> str:
    """Return the name of a library's function or class, without the private modules in which it may be moved about."""
    package = (getattr(item, "__module__", None) or "").partition(".")[0]
    return f"{package}.{getattr(item, '__qualname__', '')}"


def _package_of(function: object) -> str | None:
    """Return the package of the function that is to be run, which is the user's code even if it is installed."""
    while isinstance(function, partial):
        function = function.func
    module_name = getattr(inspect.unwrap(function) if callable(function) else function, "__module__", None)
    package = (module_name or "").partition(".")[0]
    return None if package in ("mgljax", "jax", "numpy", "builtins") else package


def _attributes(item: object) -> dict[str, object]:
    """Return an object's attributes, without those that it only remembers once they have been asked for."""
    attributes = dict(getattr(item, "__dict__", {}))
    if dataclasses.is_dataclass(item):
        attributes |= {field.name: getattr(item, field.name, None) for field in dataclasses.fields(item)}
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(getattr(type(item), name, None), cached_property)
    }


def _members(kind: type) -> dict[str, object]:
    """Return a class's members, without the records that Python keeps in it, such as the line where it begins."""
    return {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }


class Fingerprint:
    """This reads a function or a model, with everything that it can reach.

    Attributes:
        entries: A number or a hash for each of the user's functions and classes, and for each of their variables.
        generators: The random generators that were met. Their states are no part of the entries, as a run sets them.
    """

    def __init__(self, name: str, item: object) -> None:
        """Read the item, whose entry gets this name."""
        self.entries: dict[str, str] = {}
        self.generators: list[Generator] = []
        self._package = _package_of(item)
        registered = (*FAMILIES.items(), *LAWS.items())
        self._registered = [(name, kind) for name, kind in registered if self._is_users(kind.__module__)]
        # Each object is kept beside its description, so that no other can take its id.
        self._described: dict[object, tuple[object, str]] = {}
        self._words: list[str] = []  # These are the words of the function that is being read.
        self._depth = 0
        self._is_in_model = False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some objects warn when they are asked how they are rebuilt.
            self._enter(name, item)

    def _is_users(self, module_name: str | None) -> bool:
        """Return whether a module's code is read, and not just named."""
        return (module_name or "").partition(".")[0] == self._package or not is_library(module_name)

    def _enter(self, name: str, item: object) -> None:
        """Give an item an entry under this name."""
        self.entries[name] = ""
        self.entries[name] = self._describe(item, name)

    def _describe_all(self, items: Iterable[object]) -> str:
        """Return one hash for these items in their order."""
        return _hashed(*(self._describe(item) for item in items))

    def _describe_parts(self, parts: Mapping[str, object], name: str | None) -> str:
        """Return a hash of named parts. If their owner has an entry, each gets its own and the hash has their names."""
        if name is None or len(parts) > _MOST_NAMED_KEYS:
            return self._describe_all([*parts, *parts.values()])
        for key, part in parts.items():
            self._enter(f"{name}.{key}", part)
        return _hashed(name, *parts)

    def _describe(self, item: object, name: str | None = None) -> str:
        """Return the text that stands for an item. ``name`` is that of its entry, if it has one."""
        if type(item) in _PLAIN_TYPES:
            return repr(np.float32(item).item() if self._is_in_model and type(item) is float else item)
        if isinstance(item, str):
            return self._describe_text(item)
        if isinstance(item, bytes | bytearray):
            return _hashed(bytes(item))
        # A module is described by the attributes that each function names.
        key = (id(item), id(self._words)) if isinstance(item, ModuleType) else (id(item), self._is_in_model)
        if key in self._described:
            return self._described[key][1]
        if self._depth > _DEEPEST:
            return _library_name(type(item))
        kept = (item, self._words)
        self._described[key] = (kept, "itself")
        self._depth += 1
        try:
            description = self._describe_code(item, name) or self._describe_data(item, name)
        except Exception:  # A lock or an open file cannot say what it holds, and anything may refuse to be read.
            description = _library_name(type(item))
        self._depth -= 1
        self._described[key] = (kept, description)
        return description

    def _describe_text(self, text: str) -> str:
        """Return a hash of a text, after reading any of the user's families and laws that it names."""
        for registered_name, kind in self._registered:
            if registered_name in text:
                self._describe(kind)
        return _hashed(str(text))

    def _define(self, name: str, content: object, variables: Mapping[str, object]) -> str:
        """Give one of the user's functions or classes its entries, and return the name of the first."""
        while name in self.entries:
            name += "'"
        self.entries[name] = _hashed(content)
        for variable, value in variables.items():
            self._enter(f"{name}.{variable}", value)
        return name

    def _describe_function(self, function: FunctionType) -> str:
        """Describe a function that is written in Python. A library's may hold the user's, as that of ``vmap`` does."""
        code = function.__code__
        if not self._is_users(function.__globals__.get("__name__")):
            is_made_by_a_call = "<locals>" in code.co_qualname
            variables = variables_of(function, with_globals=False) if is_made_by_a_call else {}
            return _hashed(_library_name(function), code.co_name, self._describe_all(variables.values()))
        outer_words = self._words
        self._words = words_in(code)
        self._describe_text(" ".join(self._words))
        name = self._define(f"{code.co_name}()", operations(code), variables_of(function, with_globals=True))
        self._words = outer_words
        return name

    def _describe_code(self, item: object, name: str | None) -> str | None:
        """Describe a function, a class or a module. For anything else return None."""
        if isinstance(item, FunctionType):
            return self._describe_function(item)
        if isinstance(item, ModuleType):
            if not self._is_users(item.__name__):
                return item.__name__
            return self._describe_parts({word: vars(item)[word] for word in self._words if word in vars(item)}, name)
        if isinstance(item, type):
            if not self._is_users(item.__module__):
                return _library_name(item)
            return self._define(f"class {item.__name__}", self._describe_all(item.__bases__), _members(item))
        if isinstance(item, partial):
            arguments = {str(position): value for position, value in enumerate(item.args)} | item.keywords
            return self._describe_parts({"function": item.func} | arguments, name)
        if isinstance(item, MethodType):
            return self._describe_parts({"function": item.__func__, "self": item.__self__}, name)
        if isinstance(item, property | cached_property):
            return self._describe(item.fget if isinstance(item, property) else item.func)
        if (callable(item) or isinstance(item, classmethod)) and not self._is_users(type(item).__module__):
            return self._describe_callable(item, name)
        return None

    def _describe_callable(self, item: object, name: str | None) -> str | None:
        """Describe a library's callable object: by the function that it wraps, as ``jax.jit`` does, or by its name."""
        wrapped = getattr(item, "__wrapped__", None) or getattr(item, "pyfunc", None)
        if wrapped is not None:
            return self._describe(wrapped, name)
        if not hasattr(item, "__name__"):
            return None
        return _hashed(_library_name(item), item.__name__, self._describe(getattr(item, "__self__", None)))

    def _describe_array(self, array: np.ndarray) -> str:
        """Return a hash of an array's type, shape and values."""
        if array.dtype.kind in "OT":
            items = array.ravel().tolist()
            is_plain = set(map(type, items)) <= _PLAIN_TYPES | {str}  # A long column of text is read at once.
            return _hashed(array.shape, items if is_plain else self._describe_all(items))
        if self._is_in_model and array.dtype.kind == "f":
            return _hashed(array.dtype.str, array.shape, array.astype(np.float32).tobytes())
        return _hashed(array.dtype.str, array.shape, array.tobytes())

    def _describe_model(self, model: Parametric | Estimates) -> str:
        """Describe a model in single precision, as the last digits of a fit differ between processes."""
        content: object = _attributes(model)
        if isinstance(model, Estimates):
            content = [title_of(model), model.names, model.params, model.loglik, model.n, model.cov_type]
        was_in_model = self._is_in_model
        self._is_in_model = True
        with np.errstate(over="ignore"):
            description = self._describe_all([type(model), content])
        self._is_in_model = was_in_model
        return description

    def _describe_data(self, item: object, name: str | None) -> str:
        """Describe anything but code."""
        if isinstance(item, np.random.Generator | np.random.RandomState | random.Random):
            self.generators.append(item)
            return "a random generator"
        if isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            return self._describe_array(np.asarray(jax.random.key_data(item)))
        if isinstance(item, np.ndarray) and hasattr(item, "__dict__"):  # A subclass may hold labels or a mask.
            return self._describe_all([np.asarray(item), vars(item)])
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            return self._describe_array(np.asarray(item))
        if isinstance(item, Parametric | Estimates):
            return self._describe_model(item)
        if isinstance(item, dict | MappingProxyType):
            are_names = all(isinstance(key, str) for key in item)
            return self._describe_parts(item, name) if are_names else self._describe_all([*item, *item.values()])
        if type(item) in (list, tuple, deque):
            return _hashed(type(item).__name__, self._describe_all(item))  # type: ignore[arg-type]
        if isinstance(item, set | frozenset):
            return _hashed(*sorted(map(self._describe, item)))
        if type(item).__module__.partition(".")[0] in ("pandas", "polars") and hasattr(item, "to_numpy"):
            return self._describe_table(cast("pd.DataFrame", item))
        is_plain_object = hasattr(item, "__dict__") and not isinstance(item, list | tuple | int | float)
        if dataclasses.is_dataclass(item) or (is_plain_object and self._is_users(type(item).__module__)):
            return _hashed(self._describe(type(item)), self._describe_parts(_attributes(item), name))
        return self._describe_as_pickled(item)

    def _describe_table(self, table: "pd.DataFrame") -> str:
        """Describe a data frame, a series or an index by its labels and values, whatever its layout in memory."""
        index = getattr(table, "index", None)
        if hasattr(type(table), "columns"):
            columns = [column for _, column in table.items()] if index is not None else list(table)
            return self._describe_all(columns)
        levels = getattr(table.dtype, "categories", None)
        return self._describe_all([getattr(table, "name", None), index, levels, table.to_numpy()])

    def _describe_as_pickled(self, item: object) -> str:
        """Describe any other object by what would rebuild it."""
        recipe = item.__reduce_ex__(_PICKLE_PROTOCOL)
        if isinstance(recipe, str):
            return recipe
        # The entries of a list or a dict come as an iterator.
        steps = [list(step) if isinstance(step, Iterator) else step for step in recipe]
        return self._describe_all([type(item), *steps])
