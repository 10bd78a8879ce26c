"""This module takes a bivariate copula apart, so that all of a vine's pairs of one family share their programs.

A pair becomes its *form*, which is static; its *pose*, which is its rotation; and its *lines*, an array of shape
(numbers in all parameters, rows or 1). The kernels at the end are compiled once for each form.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import array_library
from ..base._parametric import Parameter
from ..base._types import PyTree
from ._contract import reflected_by
from ._copula import Copula, twin_of
from ._operations import cell_log_likelihood, conditional_level, small_orthant


class PairForm(NamedTuple):
    """This is all of a pair but its parameters' values and its rotation."""

    kind: type[Copula]
    statics: tuple[tuple[str, object], ...]  # These are the attributes that are not parameters.
    events: tuple[tuple[str, tuple[int, ...]], ...]  # This holds each parameter's name, and its shape in one row.

    @property
    def title(self) -> str:
        """Return what a notice of compilation calls the form."""
        return f"{self.kind.__name__} pairs"

    @property
    def size(self) -> int:
        """Return the number of lines."""
        return sum(math.prod(event) for _, event in self.events)

    def with_values(self, values: Mapping[str, PyTree]) -> Copula:
        """Return the unrotated pair that has these parameters, which are not checked."""
        return self.kind._assemble(**dict(self.statics), **values)

    def parameters(self) -> dict[str, Parameter]:
        """Return the range of each parameter."""
        return self.with_values({})._parameters()

    def assemble(self, lines: PyTree) -> Copula:
        """Return the unrotated pair, in row form, whose parameters are these lines."""
        values = {}
        start = 0
        for name, event in self.events:
            values[name] = lines[start : start + math.prod(event)].reshape(*event, lines.shape[-1])
            start += math.prod(event)
        return self.with_values(values)

    def unsampled(self, lines: Array) -> list[tuple[Array, Array]]:
        """Return each parameter in which draws by inversion may lack a derivative, with the rows in which they do."""
        pair = self.assemble(lines)
        return [(getattr(pair, name), rows) for name, rows in pair._unsampled_parameters().items()]

    def transposed(self, lines: PyTree) -> tuple["PairForm", PyTree]:
        """Return the form and the lines of the pair with its two coordinates swapped."""
        pair = self.assemble(lines)
        return (self, lines) if pair.exchangeable else as_lines(pair.select_coordinates((1, 0)))


class Pose(NamedTuple):
    """This says how a pair is rotated from its form, and which class it then has."""

    kind: type[Copula]
    turn: int

    @property
    def signs(self) -> tuple[float, float]:
        """Return -1 for each coordinate that is reflected, and 1 for one that is not."""
        first, second = reflected_by(self.turn, 2)
        return -1.0 if first else 1.0, -1.0 if second else 1.0

    def restore(self, form: PairForm, values: Mapping[str, PyTree]) -> Copula:
        """Return the pair in this pose that has this form and these parameters."""
        return self.kind._assemble(**dict(form.statics), **values, _turn=self.turn)


def _form(pair: Copula, events: Mapping[str, tuple[int, ...]]) -> PairForm:
    """Return a pair's form, given each parameter's shape in one row. A survival class takes the form of its twin."""
    kind = type(pair)
    if kind._home:
        kind = twin_of(kind) or kind
    statics = sorted((name, value) for name, value in vars(pair).items() if name not in (*events, "_turn"))
    return PairForm(kind, tuple(statics), tuple(events.items()))


def take_apart(pair: Copula) -> tuple[PairForm, Pose, dict[str, PyTree]]:
    """Return the form, the pose and the parameters of a pair as a user holds it, with its rows first."""
    values = {name: getattr(pair, name) for name in pair._parameters()}
    events = {}
    for name, parameter in pair._parameters().items():
        shape = np.shape(values[name])
        events[name] = shape[-parameter.event_ndim :] if parameter.event_ndim else ()
    return _form(pair, events), Pose(type(pair), pair._turn), values


def as_lines(pair: Copula) -> tuple[PairForm, PyTree]:
    """Return the form and the lines of a pair in row form, whose parameters have equally many rows."""
    values = {name: getattr(pair, name) for name in pair._parameters()}
    lines = [value.reshape(math.prod(value.shape[:-1]), value.shape[-1]) for value in values.values()]
    form = _form(pair, {name: value.shape[:-1] for name, value in values.items()})
    return form, array_library(lines).concatenate(lines) if lines else np.empty((0, 1))


def transposed(pair: Copula) -> Copula:
    """Return the copula of (U_2, U_1), for a pair with a single set of parameters."""
    form, pose, values = take_apart(pair)
    flat = np.concatenate([np.empty(0), *map(np.ravel, values.values())])
    form, lines = form.transposed(flat[:, None])
    swapped = form.assemble(lines)
    return pose._replace(turn=-pose.turn % 360).restore(form, {name: getattr(swapped, name)[..., 0] for name in values})


def density_and_conditional(form: PairForm, lines: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Return the log-density, and the logit of the second coordinate's cdf given the first."""
    pair = form.assemble(lines)
    z = jnp.stack([first, second])
    return jnp.broadcast_to(pair.log_density(pair.prepare(z)), first.shape), pair.conditional_logit(z, 1)


def inverse_conditional(form: PairForm, lines: Array, first: Array, level: Array) -> tuple[Array]:
    """Return the second coordinate's logit at which its cdf, given the first, has this logit as its level."""
    return (form.assemble(lines).inverse_rosenblatt_logits(jnp.stack([first, level]))[1],)


def log_area(form: PairForm, lines: Array, *limits: Array) -> tuple[Array]:
    """Return the log-probability of a rectangle, from its two lower limits and then its two upper ones."""
    return (cell_log_likelihood(form.assemble(lines), jnp.stack(limits[:2]), jnp.stack(limits[2:]), (2,)),)


def level_at_points(form: PairForm, lines: Array, *points: Array) -> tuple[Array]:
    """Return ``conditional_level`` for the pair of this form."""
    return (conditional_level(form.assemble(lines), *points),)


def orthant_at_points(form: PairForm, lines: Array, *points: Array) -> tuple[Array, ...]:
    """Return the lines of ``small_orthant`` for the pair of this form."""
    return tuple(small_orthant(form.assemble(lines), *points))
