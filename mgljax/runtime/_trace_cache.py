"""Traced programs kept on disk, for the command line.

JAX's own cache spares the compiler but not the tracing, which is half of a repeated command's time.
"""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from ._atomic import write_atomically

_NAMED_FUNCTION = re.compile(r"<function ([\w.]+) at 0x\w+>")


@cache
def _code_version() -> str:
    sources = (path for path in sorted(Path(__file__).parents[1].rglob("*")) if path.suffix in (".py", ".json"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest() + jax.__version__


def _stored_or_traced(path: Path, function: Callable[..., Any], leaves: list[Any]) -> jax.export.Exported:
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return jax.export.deserialize(bytearray(content[32:]))
    exported = jax.export.export(jax.jit(function))(*leaves)
    # A cache that cannot be written only costs time.
    with suppress(OSError):
        content = bytes(exported.serialize())
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(content).digest() + content)
    return exported


def through_cache(function: Callable[..., Any], static_count: int) -> Callable[..., Any]:
    """The same function to ``jit``; with the cache on, its trace is read from disk where it can be."""
    folder = os.environ.get("MGLJAX_TRACE_CACHE")
    if not folder or jax.device_count() > 1:
        return function

    def cached(*arguments: Any) -> Any:
        static, (leaves, structure) = arguments[:static_count], jax.tree.flatten(arguments[static_count:])
        setting = (
            function,
            static,
            structure,
            [jax.typeof(leaf) for leaf in leaves],
            jax.config.read("jax_enable_x64"),
        )
        key = _NAMED_FUNCTION.sub(r"\1", repr((_code_version(), jax.default_backend(), setting)))
        if " at 0x" in key:  # a closure, which its name does not identify
            return function(*arguments)
        path = Path(folder, hashlib.sha256(key.encode()).hexdigest())
        return _stored_or_traced(
            path, lambda *flat: function(*static, *jax.tree.unflatten(structure, flat)), leaves
        ).call(*leaves)

    return cached
