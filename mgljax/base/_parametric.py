"""This module holds the base of copulas and margins: a frozen pytree whose leaves are checked parameters.

A model is in *row form* when each parameter has the rows on its last axis, as kernels take it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import Domain, array_library, broadcast_shape, checked
from ._links import Link
from ._sizes import SAMPLE_ROWS, checked_size
from ._types import AnyArray, PyTree

# This is what JAX keeps of a model besides its leaves: their names, and the static attributes with their values.
_Structure = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]
# The parameters of these parts of a model keep their plain names: a hurdle's "mu", not its "law.mu".
_UNNAMED_PARTS = ("law", "copula")
_MOST_ENTRIES_SHOWN = 8
_DIGITS_SHOWN = 6
# These static attributes are for people. No kernel reads them.
_LABELS = ("_names", "_notes")


class Constraint(NamedTuple):
    """This is a condition on a parameter's entries together, such as the symmetry of a matrix.

    Its functions take the entries on the first axes, and allow any axes after those.
    """

    holds: Callable[[PyTree], PyTree]  # It returns a flag that has the later axes alone.
    impose: Callable[[Array, Array], Array]  # From the value and that flag, it makes one that meets the condition.


class Parameter(NamedTuple):
    """This describes the values that one of a model's parameters may take."""

    domain: Domain  # Each entry must lie in it.
    event_ndim: int = 0  # So many axes belong to one row: 0 for a number, 1 for a vector and 2 for a matrix.
    constraint: Constraint | None = None


class Parametric(ABC):
    """This is a frozen model that JAX can transform.

    Its leaves are its parameters, and those of its ``_parts``, which are models themselves. Every other attribute
    is static, so a program is compiled anew for each value of it.
    """

    _parts: ClassVar[tuple[str, ...]] = ()
    # This is true of a model whose kernels only the interpreter can run.
    _is_host_only: ClassVar[bool] = False
    # These say how a given model came about, for a report to repeat.
    _notes: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        """Register each kind of model as a pytree."""
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @abstractmethod
    def _parameters(self) -> dict[str, Parameter]:
        """Return the description of each parameter, by the name of its attribute."""

    def _free_links(self) -> dict[str, Link]:
        """Return the link of each parameter that may be estimated. The others, such as a bound, are settings."""
        return {}

    def _name_prefix(self, part: str) -> str:
        """Return what comes before the names of a part's parameters, as in a fit's "tail.shape"."""
        return "" if part in _UNNAMED_PARTS else f"{part}."

    def _flatten(self) -> tuple[list[PyTree], _Structure]:
        """Return the leaves with their names, and all that is needed to put them together again."""
        names = (*self._parts, *self._parameters())
        static = tuple(sorted((name, value) for name, value in self.__dict__.items() if name not in names))
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: _Structure, leaves: Iterable[PyTree]) -> Self:
        """Put a model together from its leaves. They are not checked, as JAX may put anything in their place."""
        names, static = structure
        return cls._assemble(**dict(static), **dict(zip(names, leaves, strict=True)))

    @classmethod
    def _assemble(cls, **attributes: object) -> Self:
        """Return an instance with these attributes, which are not checked."""
        model = object.__new__(cls)
        model.__dict__.update(attributes)
        return model

    def _replace(self, **changes: object) -> Self:
        """Return a copy with some attributes changed, which are not checked."""
        return self._assemble(**self.__dict__ | changes)

    def _for_kernels(self) -> Self:
        """Return the model that kernels see. A part whose law takes long to work out puts a table in its own place."""
        if not self._parts:
            return self
        return self._replace(**{name: getattr(self, name)._for_kernels() for name in self._parts})

    def _store(self, **attributes: object) -> None:
        """Check and keep a constructor's arguments."""
        self.__dict__.update(attributes)
        for name, parameter in self._parameters().items():
            value = checked(f"{type(self).__name__}'s {name}", attributes[name], parameter.domain)
            self.__dict__[name] = value.copy() if isinstance(value, np.ndarray) else value
        self._batch_shape()  # This refuses parameters whose shapes do not broadcast.

    def _named_values(
        self, names: tuple[str, ...], values: tuple[PyTree, ...], named: dict[str, PyTree]
    ) -> dict[str, PyTree]:
        """Return by name the positional and keyword arguments of a constructor that takes one value for each name."""
        if len(values) + len(named) != len(names) or set(named) != set(names[len(values) :]):
            raise TypeError(f"{type(self).__name__} takes the parameters {', '.join(names) or '(none)'}.")
        return dict(zip(names, values, strict=False)) | named

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse any change, which compiled programs would not see."""
        raise AttributeError(f"A {type(self).__name__} is frozen; make a new one to change {name}.")

    def _describe(self, *static: str) -> str:
        """Return the model as a call of its class, with its parameters and these static attributes."""
        with np.printoptions(threshold=_MOST_ENTRIES_SHOWN, precision=_DIGITS_SHOWN):
            shown = ", ".join(f"{name}={getattr(self, name)}" for name in (*self._parts, *self._parameters(), *static))
        return f"{type(self).__name__}({shown})"

    def __repr__(self) -> str:
        """Return the model as a call of its class."""
        return self._describe()

    def _batch_shape(self, **argument_shapes: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape to which the parameters broadcast, together with the named shapes of any arguments."""
        batches = {name: getattr(self, name)._batch_shape() for name in self._parts}
        for name, parameter in self._parameters().items():
            shape = np.shape(getattr(self, name))
            batches[name] = shape[: len(shape) - parameter.event_ndim]
        return broadcast_shape(batches | argument_shapes)

    def _draw_shape(self, n: int, **argument_shapes: tuple[int, ...]) -> tuple[int]:
        """Return the shape of n draws, after checking that the parameters and arguments are single or one per draw."""
        batch = (checked_size("n", n, 0, SAMPLE_ROWS, getattr(self, "dim", 1)),)
        if self._batch_shape(n=batch, **argument_shapes) != batch:
            raise ValueError(
                f"To draw {n} rows, parameters and given values must be single or one per row, but together "
                f"they have shape {self._batch_shape(**argument_shapes)}. Use jax.vmap for further axes."
            )
        return batch


Model = TypeVar("Model", bound=Parametric)


def batch_shape(model: Parametric) -> tuple[int, ...]:
    """Return the shape to which the parameters broadcast."""
    return model._batch_shape()


def with_notes(model: Model, notes: Iterable[str]) -> Model:
    """Return the model with these notes after its own."""
    all_notes = tuple(dict.fromkeys([*model._notes, *notes]))
    return model._replace(_notes=all_notes) if all_notes else model


def notes_of(model: Parametric) -> list[str]:
    """Return the notes of a model and of all its parts, each once."""
    notes = [note for name in model._parts for note in notes_of(getattr(model, name))]
    return list(dict.fromkeys([*model._notes, *notes]))


def without_labels(model: Model) -> Model:
    """Return the model without names and notes, so that it shares its programs with others that have different ones."""
    attributes = {name: value for name, value in model.__dict__.items() if name not in _LABELS}
    return model._assemble(**attributes | {name: without_labels(getattr(model, name)) for name in model._parts})


def holds_host_only(tree: PyTree) -> bool:
    """Return whether any model in a tree, or any part of one, has kernels that cannot be compiled."""

    def is_host_only(node: object) -> bool:
        return getattr(node, "_is_host_only", False)

    return any(map(is_host_only, jax.tree.leaves(tree, is_leaf=is_host_only)))


def map_parameters(model: Model, change: Callable[[PyTree, int], PyTree]) -> Model:
    """Return the model with each parameter changed. ``change`` takes its value, and its number of axes in one row."""
    changes = {name: map_parameters(getattr(model, name), change) for name in model._parts}
    for name, parameter in model._parameters().items():
        changes[name] = change(getattr(model, name), parameter.event_ndim)
    return model._replace(**changes)


def take_batch(model: Model, positions: AnyArray) -> Model:
    """Return the model at these positions of its flattened batch. Parameters that all rows share stay shared."""
    batch = batch_shape(model)

    def take(value: PyTree, event_ndim: int) -> PyTree:
        library = array_library(value, positions)
        event = np.shape(value)[np.ndim(value) - event_ndim :]
        if np.size(value) == math.prod(event):
            return library.reshape(value, event) if np.ndim(value) > event_ndim else value
        return library.broadcast_to(value, batch + event).reshape(-1, *event)[positions]

    return map_parameters(model, take)


def valid_rows(model: Parametric) -> PyTree:
    """Return which rows of a model in row form have good parameters. NumPy does the work for concrete values."""
    valid: AnyArray = np.ones(1, bool)
    for name in model._parts:
        valid = valid & valid_rows(getattr(model, name))
    for name, (domain, _, constraint) in model._parameters().items():
        value = getattr(model, name)
        value = array_library(value).asarray(value)
        valid = valid & _all_in_row(domain.contains(value))
        if constraint is not None:
            valid = valid & _all_in_row(constraint.holds(value))
    return valid


def _all_in_row(flags: AnyArray) -> AnyArray:
    """Return whether all flags of each row are true, where the rows are on the last axis."""
    return flags.all(axis=tuple(range(flags.ndim - 1)))


def sanitised(model: Model) -> tuple[Model, Array]:
    """Return a model in row form with harmless values in place of bad parameters, and which rows were good.

    A bad value could keep a loop from ending, or send NaN into the other rows' gradients.
    """
    valid = jnp.ones(1, bool)
    changes = {}
    for name in model._parts:
        changes[name], part_valid = sanitised(getattr(model, name))
        valid = valid & part_valid
    for name, (domain, event_ndim, constraint) in model._parameters().items():
        value = getattr(model, name)
        inside = domain.contains(value)
        changes[name] = jnp.where(inside, value, domain.example)
        valid = valid & jnp.all(inside, axis=tuple(range(event_ndim)))
        if constraint is not None:
            holds = constraint.holds(value)
            changes[name] = constraint.impose(changes[name], holds)
            valid = valid & _all_in_row(holds)
    return model._replace(**changes), valid
