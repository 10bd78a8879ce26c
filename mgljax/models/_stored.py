"""This module writes a model given by hand as JSON, and builds it again. Reading runs nothing from the file.

A copula, a law or a model is stored as the call that makes it: the name of its class, and its constructor's arguments.
So a file holds only public names, and what is read passes the same checks as what is typed. A class can be stored if
it is registered, or exported by one of ``_PACKAGES``. Each argument of its constructor must be its attribute of that
name, unless the class gives ``_constructor_arguments``.
"""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module

import jax
import numpy as np

from ..base._checks import UnknownName, is_traced, one_of
from ..base._parametric import Parametric, with_notes
from ..base._types import Json, PathLike
from ..copulas._copula import Copula
from ..copulas._registry import REGISTRY as FAMILIES
from ..copulas.families._elliptical import Elliptical
from ..margins._registry import REGISTRY as LAWS
from ..risk._treaty import Treaty
from ..vines._structure import VineStructure
from ._file import Entries, to_json, write_file

GIVEN_KIND = "given"
_FIRST_VERSION = 6  # This format is the first that holds such a model.
# A class is named by one of these words and its own name, such as "law:lognormal" or "margins:Hurdle".
_REGISTRIES: dict[str, Mapping[str, type]] = {"family": FAMILIES, "law": LAWS}
_PACKAGES = ("margins", "vines", "risk", "models")
# Only subclasses of these are ever built from a file.
_STORED_BASES = (Parametric, VineStructure, Treaty)


def _exported(package: str, name: str) -> object:
    """Return what one of ``_PACKAGES`` exports under this name, or None."""
    module = import_module(f"..{package}", __package__)
    return getattr(module, name) if name in module.__all__ else None


def _name_of(kind: type) -> str:
    """Return the name by which a file knows a class, and refuse a class that it cannot know."""
    for registry, classes in _REGISTRIES.items():
        for name, registered in classes.items():
            if registered is kind:
                return f"{registry}:{name}"
    for package in _PACKAGES:
        if issubclass(kind, _STORED_BASES) and _exported(package, kind.__name__) is kind:
            return f"{package}:{kind.__name__}"
    raise ValueError(
        f"This model cannot be saved, as a file cannot hold its {kind.__name__}. Make a class of your own known "
        "by mgljax.register_family or mgljax.register_margin first."
    )


def _class_named(stored_name: str) -> Callable[..., object]:
    """Return the class that a file names."""
    home, _, name = stored_name.partition(":")
    if home in _REGISTRIES:
        if name not in _REGISTRIES[home]:
            raise UnknownName(f"There is no {home} {name!r}. Register it before the model is loaded.")
        return _REGISTRIES[home][name]
    kind = _exported(home, name) if home in _PACKAGES else None
    if not (isinstance(kind, type) and issubclass(kind, _STORED_BASES)):
        raise ValueError(f"it names the unknown class {stored_name!r}")
    return kind


def _arguments_of(model: object) -> dict[str, object]:
    """Return the arguments, by name, from which the model's class makes it."""
    if hasattr(model, "_constructor_arguments"):
        return dict(model._constructor_arguments())
    names = []
    for argument in inspect.signature(type(model)).parameters.values():
        if argument.kind is argument.VAR_KEYWORD and isinstance(model, Parametric):
            names += list(model._parameters())
        elif argument.kind is not argument.VAR_POSITIONAL:
            names.append(argument.name)
    for name in names:
        if not hasattr(model, name):
            kind = type(model).__name__
            raise ValueError(f"This model cannot be saved, as its {kind} has no attribute for the argument {name}.")
    return {name: getattr(model, name) for name in names}


def _written(value: object) -> Json:
    """Return a constructor's argument as JSON."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"array": to_json(value), "dtype": "float32" if value.dtype == np.float32 else "float64"}
    if isinstance(value, float) and not np.isfinite(value):
        return {"number": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_written(entry) for entry in value]
    if isinstance(value, Mapping):  # The entries of a JSON object have no order, so they are listed as pairs.
        return {"items": [[name, _written(entry)] for name, entry in value.items()]}
    stored: Entries = {"class": _name_of(type(value))}
    stored["arguments"] = {name: _written(argument) for name, argument in _arguments_of(value).items()}
    if isinstance(value, Copula) and value.rotation:
        stored["rotation"] = value.rotation
    if isinstance(value, Elliptical) and value.names:
        stored["names"] = list(value.names)
    if isinstance(value, Parametric) and value._notes:
        stored["notes"] = list(value._notes)
    return stored


def _read(stored: Json) -> object:
    """Undo ``_written``."""
    if isinstance(stored, list):
        return [_read(entry) for entry in stored]
    if not isinstance(stored, dict):
        return stored
    if "array" in stored:
        one_of("its dtype", stored["dtype"], ("float32", "float64"))
        return np.array(stored["array"], float).astype(stored["dtype"])[()]
    if "number" in stored:
        return float(stored["number"])
    if "items" in stored:
        return {name: _read(entry) for name, entry in stored["items"]}
    arguments = {name: _read(argument) for name, argument in stored["arguments"].items()}
    model = _class_named(stored["class"])(**arguments)
    if isinstance(model, Elliptical) and "names" in stored:
        model = model._named(stored["names"])
    if isinstance(model, Parametric):
        model = with_notes(model, map(str, stored.get("notes", ())))
    return model.rotate(stored["rotation"]) if isinstance(model, Copula) and "rotation" in stored else model


def write_given(model: Parametric, path: PathLike) -> None:
    """Write a model given by hand, unless its file could not be read again."""
    if is_traced(model):
        raise ValueError("A model cannot be saved inside jit, grad or vmap. Return it, and save the result.")
    stored = _written(model)
    _read(stored)  # This refuses parameters that were put out of range behind the constructor's back.
    write_file({"kind": GIVEN_KIND, "model": stored}, _FIRST_VERSION, path)


def read_given(entries: Entries) -> object:
    """Return what ``write_given`` wrote."""
    return _read(entries["model"])
