"""This module decides on which device work runs, and where its results lie.

A call on an accelerator waits for a transfer each way, and each of its programs takes seconds to compile. So small,
sequential work stays on the host's CPU, by the routes of a machine that has nothing else. Only work with many rows or
replicates side by side goes to the accelerator. What the user has said comes first: JAX's default device, and the
device to which an argument is committed.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax

from ..base._parametric import Parametric
from ..base._types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# This is a ``jax.Device``, which has no declared type.
Device: TypeAlias = Any


class Processor(NamedTuple):
    """This is a device that runs the package's programs, with the name of its kind, such as "cpu" or "gpu"."""

    device: Device
    platform: str

    @property
    def is_accelerator(self) -> bool:
        """Return whether this is anything but a CPU."""
        return self.platform != "cpu"

    def memory_stats(self) -> dict[str, int] | None:
        """Return what the device reports of its memory, if anything."""
        statistics: dict[str, int] | None = self.device.memory_stats()
        return statistics

    def description(self) -> str:
        """Return all that a compiled program needs to be the same on another device."""
        return f"{self.platform} {self.device.device_kind} {self.device.id} {self.device.client.platform_version}"


class _Machine(NamedTuple):
    """This says which processor takes which work."""

    for_short_work: Processor
    for_long_work: Processor
    has_one_device: bool


def _cpus() -> list[Device]:
    """Return this process's CPU devices. There are none if ``JAX_PLATFORMS`` names only an accelerator."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


@cache
def _machine_with(backend: str, default_device: Device | str | None) -> _Machine:
    """Return the division of work under JAX's default backend and default device, which may be a platform's name."""
    cpus = _cpus()
    if default_device is None:
        default = Processor(jax.local_devices()[0], backend)
    elif isinstance(default_device, str):
        default = Processor(jax.local_devices(backend=default_device)[0], default_device)
    elif default_device in cpus:
        default = Processor(default_device, "cpu")
    else:
        default = Processor(default_device, default_device.platform if backend == "cpu" else backend)
    host = Processor(cpus[0], "cpu") if default.is_accelerator and cpus else default
    return _Machine(host, default, has_one_device=len({*cpus, *jax.local_devices()}) == 1)


def _machine() -> _Machine:
    """Return the division of work under JAX's present settings."""
    return _machine_with(jax.default_backend(), jax.config.jax_default_device)


def host_processor() -> Processor:
    """Return the processor for small or sequential work. It is a CPU, unless JAX has none."""
    return _machine().for_short_work


def default_processor() -> Processor:
    """Return the processor for batches, studies, long data and traces. It is JAX's default device."""
    return _machine().for_long_work


def study_devices() -> list[Device]:
    """Return the devices among which a study is shared: all of the default kind, or the one that the user has named."""
    default_device = jax.config.jax_default_device
    if default_device is None or isinstance(default_device, str):
        return jax.devices(default_device)
    # Several processes must agree on one mesh, although each names a device of its own.
    return [default_device] if jax.process_count() == 1 else jax.devices(default_device.platform)


def computing_on(processor: Processor) -> AbstractContextManager[object]:
    """Return a context in which JAX traces, compiles and computes for this processor."""
    # JAX keeps separate traces for each value of the setting, so it is left alone where it would change nothing.
    return nullcontext() if processor == default_processor() else jax.default_device(processor.device)


def on_host() -> AbstractContextManager[object]:
    """Return a context for making small JAX arrays, which lie on the host unless the user has named a device.

    They are not committed to it, so JAX moves them to wherever they are used.
    """
    return computing_on(host_processor()) if jax.config.jax_default_device is None else nullcontext()


def _is_concrete_array(value: object) -> bool:
    """Return whether a value is a JAX array that holds numbers, and not a tracer."""
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def is_split_among_accelerators(arrays: PyTree) -> bool:
    """Return whether any of these arrays is split among accelerators, from which it should not be gathered."""
    if not default_processor().is_accelerator:
        return False
    return any(_is_concrete_array(leaf) and not leaf.sharding.is_fully_replicated for leaf in jax.tree.leaves(arrays))


def _committed_device(arguments: Iterable[object]) -> Device | None:
    """Return the one device to which the user has committed arrays or models' parameters, if there is one."""
    leaves = jax.tree.leaves([argument for argument in arguments if isinstance(argument, jax.Array | Parametric)])
    committed = [leaf for leaf in leaves if _is_concrete_array(leaf) and leaf.committed]
    devices = {device for array in committed for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def follows_arrays(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function treat its committed arguments' device as the default, and commit its JAX results to it."""

    @wraps(function)
    def following(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        device = _committed_device((*arguments, *options.values()))
        if device is None or _machine().has_one_device:
            return function(*arguments, **options)
        with jax.default_device(device):
            result = function(*arguments, **options)
        committed: Result = jax.tree.map(
            lambda leaf: jax.device_put(leaf, device) if _is_concrete_array(leaf) else leaf, result
        )
        return committed

    return following
