"""This module gives the columns and the penalties of smooth terms and random effects, once ``_knots`` has learnt them.

Every penalty is diagonal: a curve's by the choice of basis in ``_axes``, and that of random effects by nature.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import FINITE, Real, is_traced, require
from ..base._penalty import Penalty
from ..base._types import Json
from ._allowed import WIDEST_BASIS
from ._axes import Axis
from ._encoding import Coded, Numbers, one_column
from ._factors import Factor
from ._specials import SmoothCall
from ._traced import untraceable
from ._types import Level, LevelsByFactor

# A basis is worked out for this many rows at a time, so that its temporary arrays stay small.
_ROWS_AT_ONCE = 8192


class Inputs(NamedTuple):
    """This is what a smooth reads in each row.

    Attributes:
        variables: Each variable's values. For random effects it is the level's position, and -1 for an unseen level.
        multiplier: The value of ``by``, where that is a number.
        groups: The position of the level of ``by``, where that is a category or True and False.
    """

    variables: list[np.ndarray]
    multiplier: np.ndarray | None = None
    groups: np.ndarray | None = None


def _finite_column(call: SmoothCall, factor: Factor, value: Numbers | Coded) -> np.ndarray:
    """Return the value of one of a smooth's factors, which must be one column of finite numbers."""
    if isinstance(value, Coded):
        raise ValueError(
            f"{call.text} needs numbers, but {factor.label} is a category or text. For random effects write "
            f"s({factor.label}, bs='re'), and for a curve in each level s(x, by={factor.label})."
        )
    column = one_column(value, f"The term {call.text}")
    require(f"In {call.text}, {factor.label}", column, FINITE)
    return column


def inputs_of(call: SmoothCall, values: Mapping[Factor, Numbers | Coded], by_is_flag: bool) -> Inputs:
    """Return what a smooth reads from the factors' values. With ``by_is_flag``, True and False are two groups."""
    first_input = values[call.inputs[0]]
    if call.is_random and isinstance(first_input, Coded):
        variables = [first_input.codes]
    else:
        variables = [_finite_column(call, factor, values[factor]) for factor in call.inputs]
    if call.by is None:
        return Inputs(variables)
    by_value = values[call.by]
    if isinstance(by_value, Coded):
        return Inputs(variables, groups=by_value.codes)
    by_column = _finite_column(call, call.by, by_value)
    if not by_is_flag:
        return Inputs(variables, multiplier=by_column)
    if is_traced(by_column):
        raise untraceable(f"In {call.text}, {call.by.label} chooses between two curves")
    is_fraction = by_column % 1 != 0
    if is_fraction.any():
        row = is_fraction.argmax()
        raise ValueError(f"In {call.text}, {call.by.label} must be True or False, but row {row} has {by_column[row]}.")
    return Inputs(variables, groups=by_column.astype(np.intp))


def row_chunks(rows: int) -> Iterator[slice]:
    """Yield slices that cover this many rows, a few thousand at a time."""
    for start in range(0, rows, _ROWS_AT_ONCE):
        yield slice(start, start + _ROWS_AT_ONCE)


def _row_wise_kronecker(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of each column on the left with each on the right. Those on the right vary fastest."""
    products = left[:, :, None] * right[:, None]
    return products.reshape(len(left), left.shape[1] * right.shape[1])


def tensor_basis(axes: Sequence[Axis], variables: Sequence[np.ndarray]) -> np.ndarray:
    """Return in each row every product of one basis function from each axis. With one axis, that is its basis."""
    bases = (axis.basis(x) for axis, x in zip(axes, variables, strict=True))
    return reduce(_row_wise_kronecker, bases)


@dataclass(frozen=True, eq=False)
class Smooth:
    """This is one curve, surface or set of random effects. With a category as ``by``, each level has its own.

    Attributes:
        label: Its name, such as ``s(age):region[north]``.
        call: The call of ``s()`` or ``te()`` that asked for it.
        group: The position of its level of ``by``, or None if that is no category.
        axes: The spline basis of each variable. Random effects have none.
        levels: The levels of random effects.
        centres: What is taken off each function of the tensor basis, to give it a mean of 0 in the training rows.
        kept: The positions of the functions that are columns of the design.
    """

    label: str
    call: SmoothCall
    group: int | None
    axes: tuple[Axis, ...]
    levels: tuple[Level, ...]
    centres: np.ndarray
    kept: np.ndarray

    @property
    def width(self) -> int:
        """Return its number of columns."""
        return len(self.kept if self.axes else self.levels)

    @property
    def names(self) -> list[str]:
        """Return the names of its columns, which are numbered from 1, or for random effects named by level."""
        endings = range(1, self.width + 1) if self.axes else self.levels
        return [f"{self.label}[{ending}]" for ending in endings]

    @property
    def shapes(self) -> np.ndarray:
        """Return the diagonals of its penalties as rows: one for each axis, or one of ones for random effects."""
        if not self.axes:
            return np.ones((1, self.width))
        roughness_grids = np.meshgrid(*(axis.roughness for axis in self.axes), indexing="ij")
        return np.array([grid.ravel()[self.kept] for grid in roughness_grids])

    def basis(self, variables: Sequence[Real]) -> Real:
        """Return the columns of a curve or a surface, before ``by`` multiplies them."""
        centred = tensor_basis(self.axes, variables) - self.centres
        return centred[:, self.kept]

    def factor(self, inputs: Inputs) -> np.ndarray:
        """Return what multiplies the smooth in each row: the indicator of its group, the number ``by``, or 1."""
        if inputs.groups is not None:
            return np.asarray(inputs.groups == self.group, float)
        return np.ones(len(inputs.variables[0])) if inputs.multiplier is None else inputs.multiplier

    def fill(self, columns: np.ndarray, inputs: Inputs) -> None:
        """Write the smooth's values into its columns of the design, which must hold zeros."""
        multiplier = self.factor(inputs)
        if not self.axes:
            codes = inputs.variables[0]
            known_rows = np.flatnonzero(codes >= 0)
            columns[known_rows, codes[known_rows]] = multiplier[known_rows]
            return
        nonzero_rows = np.flatnonzero(multiplier)
        for chunk in row_chunks(len(nonzero_rows)):
            # Where every row is wanted, a slice picks them without a copy.
            rows = chunk if len(nonzero_rows) == len(multiplier) else nonzero_rows[chunk]
            columns[rows] = self.basis([x[rows] for x in inputs.variables]) * multiplier[rows, None]

    def traced_columns(self, inputs: Inputs) -> Array:
        """Return what ``fill`` writes, for a design that JAX is tracing."""
        columns = self.basis(inputs.variables) if self.axes else inputs.variables[0][:, None] == np.arange(self.width)
        return jnp.asarray(columns, float) * jnp.asarray(self.factor(inputs))[:, None]

    def to_json(self, calls: Sequence[SmoothCall]) -> dict[str, Json]:
        """Return the smooth as a part of a model file. Its call is given by its position among the formula's."""
        return {
            "label": self.label,
            "call": [call.text for call in calls].index(self.call.text),
            "group": self.group,
            "axes": [axis.to_json() for axis in self.axes],
            "centres": self.centres.tolist(),
            "kept": self.kept.tolist(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Json], calls: Sequence[SmoothCall], levels: LevelsByFactor) -> Self:
        """Return the smooth that ``to_json`` wrote, after checking that its parts fit together."""
        call = calls[stored["call"]]
        group = None if stored["group"] is None else int(stored["group"])
        centres = np.array(stored["centres"], float)
        kept = np.array(stored["kept"], np.intp).ravel()
        if call.is_random:
            stored_levels: Json = levels[call.inputs[0].label]
            return cls(str(stored["label"]), call, group, (), tuple(stored_levels), centres, kept)
        axes = tuple(
            Axis.from_json(entry, is_cyclic=basis == "cc")
            for entry, basis in zip(stored["axes"], call.bases, strict=True)
        )
        width = np.prod([len(axis.roughness) for axis in axes])
        if width > WIDEST_BASIS:
            raise ValueError(f"{call.text} has {width:,} columns, and the limit is {WIDEST_BASIS:,}")
        if centres.shape != (width,) or not np.all((kept >= 0) & (kept < width)):
            raise ValueError(f"the columns of {call.text} do not match its basis")
        return cls(str(stored["label"]), call, group, axes, (), centres, kept)


def with_column_slices(smooths: Sequence[Smooth], design_width: int) -> list[tuple[Smooth, slice]]:
    """Return each smooth with the slice of its columns. Smooths fill the last of a design's columns."""
    placed = []
    start = design_width - sum(smooth.width for smooth in smooths)
    for smooth in smooths:
        placed.append((smooth, slice(start, start + smooth.width)))
        start += smooth.width
    return placed


def penalty_of(smooths: Sequence[Smooth], design_width: int) -> Penalty:
    """Return the penalties of all the smooths, each padded with zeros to the design's width."""
    diagonals = []
    indicator_columns = []
    for smooth, columns in with_column_slices(smooths, design_width):
        diagonals.append(np.pad(smooth.shapes, ((0, 0), (columns.start, design_width - columns.stop))))
        if not smooth.axes:
            indicator_columns.append(columns)
    return Penalty(np.vstack(diagonals), tuple(indicator_columns))
