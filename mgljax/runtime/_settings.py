"""This module shields the package's code from JAX settings that a user turns on to check code of their own.

The formulas rely on NumPy's rules of promotion, form NaN and infinities in branches that are then discarded, and pass
NumPy arrays to compiled programs. So those checks are lifted wherever the package's code is traced or run, and are in
force again when it returns.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import wraps
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar

import jax

from ._forks import require_backend_threads

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each option has its context manager, the value that the package's code needs, and JAX's default.
_CHECKS: dict[str, tuple[Callable[[Any], AbstractContextManager[Any]], object, object]] = {
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow", "allow"),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard", "standard"),
    "jax_debug_nans": (jax.debug_nans, False, False),
    "jax_debug_infs": (jax.debug_infs, False, False),
    "jax_check_tracer_leaks": (jax.check_tracer_leaks, False, False),
    "jax_debug_key_reuse": (jax.debug_key_reuse, False, False),
    "jax_default_matmul_precision": (jax.default_matmul_precision, "highest", None),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow", None),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow", None),
}
_read_checks = attrgetter(*_CHECKS)
_DEFAULTS = tuple(default for _, _, default in _CHECKS.values())


def without_checks(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make the function run with the user's checks lifted. Under JAX's defaults this costs about a microsecond."""

    @wraps(function)
    def shielded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        current_values = _read_checks(jax.config)
        if current_values == _DEFAULTS:
            return function(*arguments, **options)
        with ExitStack() as stack:
            for value, (set_option, needed, default) in zip(current_values, _CHECKS.values(), strict=True):
                if value not in (needed, default):
                    stack.enter_context(set_option(needed))
            return function(*arguments, **options)

    return shielded


def as_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lift the checks and ``jax.disable_jit`` too, for a function that makes or runs one of the package's programs."""
    shielded = without_checks(function)

    @wraps(function)
    def with_jit(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not jax.config.jax_disable_jit:
            return shielded(*arguments, **options)
        with jax.disable_jit(False):
            return shielded(*arguments, **options)

    return with_jit


def compiled_if_traceable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep nested or differentiated integrals compiled under ``jax.disable_jit``: step by step they take minutes.

    Only a user's code that cannot be traced, because it reads its numbers, is still run that way.
    """

    @wraps(function)
    def attempt(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if jax.config.jax_disable_jit:
            with suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError), jax.disable_jit(False):
                return function(*arguments, **options)
        return function(*arguments, **options)

    return attempt


def calls_jax(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lift the checks and refuse a broken fork, for a function that computes with JAX outside any row kernel."""
    shielded = without_checks(function)

    @wraps(function)
    def with_backend(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        require_backend_threads()
        return shielded(*arguments, **options)

    return with_backend


class custom_jvp(jax.custom_jvp):  # type: ignore[type-arg]
    """This is ``jax.custom_jvp``, with a rule that runs with the user's checks lifted.

    JAX traces a rule only when it differentiates, which may be long after the call that was shielded has returned.
    """

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        """Register the derivative rule, and return it as it was given."""
        super().defjvp(without_checks(jvp), symbolic_zeros=symbolic_zeros)
        return jvp


def result_settings() -> tuple[bool, bool]:
    """Return the settings that the package follows and that change results: precision, and how keys are split."""
    return jax.config.jax_enable_x64, jax.config.jax_threefry_partitionable


def thread_settings() -> tuple[bool, bool, object]:
    """Return the settings that a task takes into another thread: ``result_settings``, and the default device."""
    return (*result_settings(), jax.config.jax_default_device)


@contextmanager
def under_settings(settings: tuple[bool, bool, object]) -> Iterator[None]:
    """Adopt another thread's ``thread_settings``, as JAX's context managers hold for one thread alone."""
    double_precision, is_partitionable, device = settings
    with jax.enable_x64(double_precision), jax.threefry_partitionable(is_partitionable), jax.default_device(device):
        yield
