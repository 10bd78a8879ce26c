"""The public names, signatures and flags as plain data. ``python tests/public_surface.py`` prints them.

Each release's output is kept in ``fixtures/``, where it is never rewritten.
"""

import dataclasses
import importlib
import inspect
import json

import typer.main

PACKAGES = "cli copulas datasets diagnostics inference interop margins plots risk special studies tables vines".split()  # noqa: SIM905


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in found
        if own.name != "self"
    ]


def members(kind):
    """Those that the package itself defines, with the parameters of each method."""
    own = {name for base in kind.__mro__ if base.__module__.startswith("mgljax") for name in vars(base)}
    found = {
        name: parameters(member) if inspect.isroutine(member := getattr(kind, name, None)) else None
        for name in sorted(own)
        if name[0] != "_"
    }
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return found | {name: None for name in fields if name[0] != "_"}


def names():
    found = {}
    for path in ("mgljax", *(f"mgljax.{name}" for name in PACKAGES)):
        module = importlib.import_module(path)
        for name in module.__all__:
            item = getattr(module, name)
            # Results are made by the library, so their constructors are private.
            is_result = dataclasses.is_dataclass(item) and any(f.name[0] == "_" for f in dataclasses.fields(item))
            is_own = not inspect.isclass(item) or getattr(item.__init__, "__module__", "").startswith("mgljax")
            found[f"{path}.{name}"] = parameters(item) if callable(item) and is_own and not is_result else None
            if inspect.isclass(item):
                found |= {f"{path}.{name}.{member}": own for member, own in members(item).items()}
    return found


def flags():
    root = typer.main.get_command(importlib.import_module("mgljax.cli._app").app)
    return {
        f"{name} {spelling}".strip(): [own.required, repr(own.default)]
        for name, command in {"": root, **root.commands}.items()
        for position, own in enumerate(command.params)
        for spelling in (own.opts if own.param_type_name == "option" else [f"argument {position}"])
    }


if __name__ == "__main__":
    sections = {"names": names(), "flags": flags()}
    lines = {
        title: ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for title, entries in sections.items()
    }
    print("{" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in lines.items()) + "}")
