"""This module checks users' input at every entry point, and words the errors and warnings.

A concrete bad value raises here. A traced one cannot be seen, so kernels turn it into NaN in its own row.
"""

import inspect
import operator
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple, SupportsIndex, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from ._types import PyTree

# This is a Python float, or a NumPy or JAX array of floats. Which of them it is follows from the user's input.
Real: TypeAlias = Any
# This is numpy or jax.numpy, whose functions are called alike although their declared types differ.
ArrayLibrary: TypeAlias = Any

# These are the names of an array's axes, by their number.
_AXIS_NAMES = {1: ("row",), 2: ("row", "column"), 3: ("replicate", "row", "column")}


class UnknownName(ValueError):
    """No family or margin is registered under a name."""


class Domain(NamedTuple):
    """This describes the values that an argument may take."""

    contains: Callable[[Real], Any]  # It returns a flag for each value.
    description: str  # It completes the sentence "The argument must ...".
    example: float  # This value is in the domain, and stands in for a bad one under a trace.


POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "be positive and finite", 1.0)
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < np.inf), "be finite and not negative", 1.0)
FINITE = Domain(lambda x: abs(x) < np.inf, "be finite", 0.0)
NOT_NAN = Domain(lambda x: x == x, "be a number", 1.0)
CLOSED_UNIT = Domain(lambda x: (x >= 0) & (x <= 1), "lie in [0, 1]", 0.5)
OPEN_UNIT = Domain(lambda x: (x > 0) & (x < 1), "lie strictly between 0 and 1", 0.5)


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf is a tracer, which stands for a value inside ``jit``, ``grad`` or ``vmap``."""
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_library(*values: PyTree) -> ArrayLibrary:
    """Return NumPy for concrete values, which spares a compilation per operation, and jax.numpy for traced ones."""
    if len(values) == 1 and isinstance(values[0], np.ndarray):
        return np
    if jax.config.jax_disable_jit and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp  # A kernel that runs step by step mixes concrete JAX arrays with the tracers of its derivatives.
    return jnp if is_traced(values) else np


def matrix_product(left: Real, right: Real) -> Real:
    """Return ``left @ right``. An accelerator would round float32 factors to 10 bits unless told the precision."""
    if array_library(left, right) is np:
        return np.matmul(left, right)
    return jnp.matmul(left, right, precision="highest")


def as_real(name: str, value: object) -> Real:
    """Return an argument as floats, or raise a ``TypeError``. A Python float adopts the other values' precision."""
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must be real, but it is complex.")
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value
        with jax.numpy_dtype_promotion("standard"), jax.transfer_guard_host_to_device("allow"):
            return value * 1.0
    if type(value) in (int, float):
        return float(cast(float, value))
    if isinstance(value, list | tuple) and is_traced(value):
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(value) * 1.0
    try:
        array = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        # NumPy would turn complex numbers, times and text that holds digits into floats without a word.
        if value is None or array.dtype.kind in "cMmSU":
            raise TypeError(f"it holds {'None' if value is None else array.dtype.name}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def common_dtype(*values: Real) -> np.dtype[Any]:
    """Return float32 if every array is of single precision or less, and otherwise JAX's default float."""
    if len(values) == 1 and isinstance(values[0], np.ndarray) and values[0].dtype == np.float64:
        return working_dtype()
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.result_type(jnp.result_type(*values, 1.0), jnp.float32))


def working_dtype() -> np.dtype[Any]:
    """Return JAX's default float, in which a single fit is computed whatever the type of its data."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)


def _position(index: tuple[int, ...]) -> str:
    """Return where an entry lies, as in " at row 3, column 1", or nothing for a single number."""
    if not index:
        return ""
    if len(index) not in _AXIS_NAMES:
        return f" at index {index}"
    named_axes = zip(_AXIS_NAMES[len(index)], index, strict=True)
    return " at " + ", ".join(f"{axis} {position}" for axis, position in named_axes)


def require(name: str, value: PyTree, domain: Domain, remedy: str = "") -> None:
    """Raise a ``ValueError`` that names the first concrete value outside the domain, its place and the remedy."""
    if is_traced(value):
        return
    array = np.asarray(value)
    valid = np.asarray(domain.contains(array))
    if valid.all():
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmin(valid), valid.shape))
    bad = np.broadcast_to(array, valid.shape)[index]
    if np.isnan(bad) and index:
        remedy = "Remove or fill in the missing values."
    count = valid.size - int(valid.sum())
    in_all = f" ({count:,} such values in all)" if count > 1 else ""
    shown = "NaN" if np.isnan(bad) else bad
    raise ValueError(f"{name} must {domain.description}, but it is {shown}{_position(index)}{in_all}. {remedy}".strip())


def checked(name: str, value: object, domain: Domain, remedy: str = "") -> Real:
    """Return an argument as floats, after requiring that they lie in the domain."""
    value = as_real(name, value)
    require(name, value, domain, remedy)
    return value


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return an argument as an int of at least the minimum. A float is refused, even if it has no fraction."""
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {number}.")
    return number


def outside_caller() -> tuple[FrameType | None, int]:
    """Return the frame that called into the package, and how many of the package's frames lie below it."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mgljax":
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the line which called into the package."""
    warnings.warn(message, category, stacklevel=outside_caller()[1])


def one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise a ``ValueError`` that lists the choices, unless the value is one of them."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}.")


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape to which these named shapes broadcast, or raise a ``ValueError`` that lists them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"These shapes do not broadcast: {listing}. Give one value, or one per row.") from None
