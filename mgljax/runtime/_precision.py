"""Turn on JAX's 64-bit mode without importing JAX, which the command line's help must not wait for."""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _AfterJaxLoads:
    """An import hook that sets the option as soon as JAX has loaded, and then removes itself."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # Another hook that asks every finder in turn, as this one does, would otherwise call back for ever.
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            specs = (finder.find_spec(name, path, target) for finder in sys.meta_path if hasattr(finder, "find_spec"))
            spec = next((spec for spec in specs if spec is not None), None)
        finally:
            self._searching = False
        if spec is None or spec.loader is None:
            return spec
        loader: Any = spec.loader
        load = loader.exec_module

        def load_then_configure(module: ModuleType) -> None:
            vars(loader).pop("exec_module", None)
            load(module)
            enable_double_precision()

        loader.exec_module = load_then_configure
        return spec


def _remove_hooks() -> None:
    # By module name, since reloading this module makes a new class.
    sys.meta_path[:] = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]


def enable_double_precision() -> None:
    _remove_hooks()
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxLoads())
