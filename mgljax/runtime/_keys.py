"""Names for programs that hold across processes, and change with whatever could change a program."""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import Primitive

_PACKAGE = __name__.partition(".")[0]
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)
_PROCESSOR_FACTS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


class ForeignCode(Exception):
    """The program runs code from outside the package, which its name does not pin down."""


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as facts:
        first = facts.read(1 << 14).partition("\n\n")[0]
        return "".join(line for line in first.splitlines() if line.startswith(_PROCESSOR_FACTS))
    # Where the instruction set cannot be read, code is not shared with other machines.
    return f"{platform.processor()} {platform.node()}"


@cache
def _installation() -> str:
    root, code = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(path for ending in ("py", "json") for path in root.rglob(f"*.{ending}")):
        code.update(path.read_bytes())
    device = jax.local_devices()[0]
    versions = (
        sys.version,
        jax.__version__,
        jaxlib.version.__version__,
        np.__version__,
        device.client.platform_version,
    )
    machine = (platform.machine(), _processor(), device.device_kind, device.id, os.environ.get("XLA_FLAGS"))
    return repr((code.hexdigest(), versions, machine))


def _own_name(item: type | FunctionType) -> str:
    if item.__module__.partition(".")[0] not in (_PACKAGE, "builtins", "numpy"):
        raise ForeignCode
    return f"{item.__module__}.{item.__qualname__}"


def describe(item: Any) -> str:
    """A static argument as text without addresses."""
    if item is None or isinstance(item, str | int | float | np.dtype | np.generic):
        return repr(item)
    if isinstance(item, type):
        return _own_name(item)
    if isinstance(item, FunctionType):
        captured = [cell.cell_contents for cell in item.__closure__ or ()]
        return f"{_own_name(item)}:{item.__code__.co_firstlineno}{describe([captured, item.__defaults__])}"
    if isinstance(primitive := getattr(item, "__self__", None), Primitive):
        return f"{primitive.name}.{item.__name__}"
    if isinstance(item, partial):
        return describe([item.func, item.args, sorted(item.keywords.items())])
    if isinstance(item, jax.tree_util.PyTreeDef):
        return describe([item.node_data(), item.children()])
    if dataclasses.is_dataclass(item):
        return describe([type(item), *(getattr(item, field.name) for field in dataclasses.fields(item))])
    if isinstance(item, tuple | list):
        return f"{_own_name(type(item))}({', '.join(map(describe, item))})"
    raise ForeignCode


def entry_key(description: str) -> str:
    settings = [getattr(jax.config, name, None) for name in _SETTINGS]
    return hashlib.sha256(f"{_installation()} {settings} {description}".encode()).hexdigest()
