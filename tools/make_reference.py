"""Write ``docs/api.md`` from the public signatures and docstrings."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path
from typing import Any

import mgljax as mj

TARGET = Path(__file__).resolve().parent.parent / "docs" / "api.md"
MODULES = (mj, mj.special, mj.margins, mj.diagnostics, mj.risk, mj.plots, mj.datasets, mj.interop)


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(plain)}"


def _text(item: Any) -> str:
    text = (inspect.getdoc(item) or "").replace("``", "`").replace("Args:\n", "")
    return text.replace("\n        ", " ").replace("\n    ", "\n- ")


def _members(kind: type) -> list[str]:
    """Those that no public base class already lists."""
    listed = {name for base in (mj.Copula, mj.margins.Margin) if base in kind.__mro__[1:] for name in dir(base)}
    lines = []
    for name, member in inspect.getmembers(kind):
        is_property = isinstance(member, property | cached_property)
        if (
            name[0] != "_"
            and name not in listed
            and (is_property or inspect.isfunction(member) or inspect.ismethod(member))
        ):
            lines.append(f"- `{name if is_property else _call(name, member)}`: {' '.join(_text(member).split())}")
    fields = (
        [field.name for field in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", ())
    )
    public = ", ".join(f"`{name}`" for name in fields if name[0] != "_")
    return [f"- Fields: {public}", *lines] if public else lines


def reference() -> str:
    parts, seen = (
        ["# API reference", "Written by `tools/make_reference.py`. Names that are not listed here are private."],
        set(),
    )
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item) or item in seen:
                continue
            seen.add(item)
            is_model = inspect.isclass(item) and hasattr(item, "_parameters") and not inspect.isabstract(item)
            parts += [
                f"### {name}",
                *([f"`{_call(name, item)}`"] if is_model or not inspect.isclass(item) else []),
                _text(item),
            ]
            if inspect.isclass(item) and (members := _members(item)):
                parts.append("\n".join(members))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference(), encoding="utf-8")
