"""This module lists the free parameters of any model as one vector, under the names that a fit would give them.

The others, such as a bound, a lower end or the values of an empirical law, are settings and are left out.
``_unconstrain`` puts the vector on the link scale, and sensitivities are taken in it as it is.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from ..base._checks import Real, array_library, common_dtype
from ..base._links import Link
from ..base._parametric import Parametric, batch_shape
from ..base._types import PyTree
from ..copulas.families._correlation import CORRELATION_MATRIX, matrix_of_pairs
from ..vines._vine import Vine

_LEAST_SCALE_NEAR_LIMIT = 0.25


@dataclass(frozen=True, eq=False)
class Block:
    """This describes one leaf of a model whose entries are free.

    Attributes:
        link: The link of each entry, or for a correlation matrix of each partial correlation.
        rows: The leaf's leading axes, which it has if its value differs by row.
        entries: The shape of its free entries in one row. The pairs of a correlation matrix take the first axis.
        matrix_dim: The dimension of a correlation matrix, or 0 for any other leaf.
        entry_names: The name of each free entry of one row.
        model_row_axes: How many axes of rows the whole of its model has.
        unit: For a location, which has the unit of the values, the law's scale. For any other leaf it is 1.
    """

    link: Link
    rows: tuple[int, ...]
    entries: tuple[int, ...]
    matrix_dim: int
    entry_names: tuple[str, ...]
    model_row_axes: int
    unit: Real = 1.0

    @property
    def size(self) -> int:
        """Return the number of free entries, over all rows."""
        return math.prod(self.rows + self.entries)

    @property
    def names(self) -> list[str]:
        """Return the name of each free entry, with its row if the leaf has several."""
        if math.prod(self.rows) == 1:
            return list(self.entry_names)
        rows = (",".join(map(str, row)) for row in np.ndindex(self.rows))
        return [f"{name}[row {row}]" for row in rows for name in self.entry_names]

    def free_entries(self, leaf: Real) -> Real:
        """Return the leaf's free entries. Those of a correlation matrix lie above its diagonal."""
        if not self.matrix_dim:
            return leaf
        all_rows = (slice(None),) * len(self.rows)
        return leaf[(*all_rows, *np.triu_indices(self.matrix_dim, 1))]

    def scales(self, entries: np.ndarray) -> np.ndarray:
        """Return for each free entry a change that is large for it, which is one unit on the scale of its link."""
        link = self.link
        with np.errstate(divide="ignore"):
            scales = link.slope(link.linear(entries)) * np.mean(self.unit)
        # Where a limit is a model like any other, such as independence, nothing happens more quickly near it.
        return np.maximum(scales, _LEAST_SCALE_NEAR_LIMIT * link.flat_below + np.finfo(entries.dtype).tiny)

    def matrix_first(self, values: Real, axes: int) -> Real:
        """Move to the front the one axis of a matrix's pairs, or the two of the matrix itself."""
        return array_library(values).moveaxis(values, self._matrix_axes(axes), range(axes))

    def matrix_in_place(self, values: Real, axes: int) -> Real:
        """Undo ``matrix_first``."""
        return array_library(values).moveaxis(values, range(axes), self._matrix_axes(axes))

    def _matrix_axes(self, axes: int) -> range:
        """Return where those axes belong, counted from the end. In a vine, the axis of the edges follows them."""
        later_axes = len(self.entries) - 1
        return range(-later_axes - axes, -later_axes)

    def leaf(self, entries: Real) -> Real:
        """Undo ``free_entries``."""
        if not self.matrix_dim:
            return entries
        return self.matrix_in_place(matrix_of_pairs(self.matrix_first(entries, 1), self.matrix_dim), 2)


def _entry_names(name: str, event: tuple[int, ...], is_matrix: bool) -> list[str]:
    """Return the names of a parameter's free entries in one row, which are counted from 1."""
    if is_matrix:
        return [f"rho[{i + 1},{j + 1}]" for i, j in itertools.combinations(range(event[0]), 2)]
    return [name + ",".join(str(position + 1) for position in index) for index in np.ndindex(event)]


def _block(model: Parametric, name: str, prefix: str, model_row_axes: int) -> Block:
    """Describe one of a model's own free parameters."""
    parameter = model._parameters()[name]
    shape = np.shape(getattr(model, name))
    rows = shape[: len(shape) - parameter.event_ndim]
    event = shape[len(rows) :]
    is_matrix = parameter.constraint is CORRELATION_MATRIX
    if isinstance(model, Vine):
        pair_name, group = name.rsplit("_", 1)
        edges = model._edge_labels(int(group))
        names = [f"{edge}.{entry}" for entry in _entry_names(pair_name, event[:-1], is_matrix) for edge in edges]
    else:
        names = _entry_names(name, event, is_matrix)
    matrix_dim = event[0] if is_matrix else 0
    entries = (math.comb(matrix_dim, 2), *event[2:]) if is_matrix else event
    prefixed_names = tuple(prefix + entry for entry in names)
    unit = getattr(model, "sigma", 1.0) if name == getattr(model, "_location", None) else 1.0
    return Block(model._free_links()[name], rows, entries, matrix_dim, prefixed_names, model_row_axes, unit)


def _blocks(model: Parametric, prefix: str, model_row_axes: int) -> Iterator[Block | None]:
    """Yield a block for each leaf of the model, in JAX's order, with None for a setting."""
    for part in model._parts:
        yield from _blocks(getattr(model, part), prefix + model._name_prefix(part), model_row_axes)
    links = model._free_links()
    for name in model._parameters():
        yield _block(model, name, prefix, model_row_axes) if name in links else None


def _is_model(node: object) -> bool:
    """Tell whether a node of a pytree is one of the package's models."""
    return isinstance(node, Parametric)


def _blocks_of_models(models: PyTree) -> Iterator[Block | None]:
    """Yield the blocks of one model, or of several in lists and dicts, whose keys then start their names."""
    for path, model in jax.tree.leaves_with_path(models, _is_model):
        if not _is_model(model):
            raise TypeError(
                f"This takes a copula, vine, law or model, or a list or dict of them, but it was given a "
                f"{type(model).__name__}. A fit gives its own by fit.copula(), fit.margin() or fit.model()."
            )
        prefix = "".join(f"{jax.tree_util.keystr((key,), simple=True)}." for key in path)
        yield from _blocks(model, prefix, len(batch_shape(model)))


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """This holds a model, and the layout of its free parameters in a vector.

    Attributes:
        model: The model, which supplies the settings.
        leaf_blocks: For each of its leaves the block, or None if the leaf is a setting.
    """

    model: PyTree
    leaf_blocks: tuple[Block | None, ...]

    @classmethod
    def of(cls, model: PyTree) -> Self:
        """Return the free parameters of a model, or of a list or dict of models."""
        return cls(model, tuple(_blocks_of_models(model)))

    @property
    def blocks(self) -> list[Block]:
        """Return the blocks of the free leaves, in the vector's order."""
        return [block for block in self.leaf_blocks if block is not None]

    @property
    def names(self) -> tuple[str, ...]:
        """Return the name of each entry of the vector."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def size(self) -> int:
        """Return the length of the vector."""
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the precision of the model."""
        return common_dtype(*jax.tree.leaves(self.model))

    def leaves(self) -> list[Real]:
        """Return each block's leaf, as an array in the model's precision."""
        all_leaves = zip(jax.tree.leaves(self.model), self.leaf_blocks, strict=True)
        return [array_library(leaf).asarray(leaf, self.dtype) for leaf, block in all_leaves if block is not None]

    def joined(self, entries: Sequence[Real]) -> Real:
        """Return the vector that holds an array of entries for each block."""
        return array_library(entries).concatenate([np.empty(0, self.dtype), *(part.ravel() for part in entries)])

    def split(self, vector: Real) -> list[Real]:
        """Undo ``joined``. Any leading axes of the vector come before all of the model's own axes of rows."""
        leading = vector.shape[:-1]
        entries = []
        start = 0
        for block in self.blocks:
            shared_axes = (1,) * (block.model_row_axes - len(block.rows)) if leading else ()
            shape = (*leading, *shared_axes, *block.rows, *block.entries)
            entries.append(vector[..., start : start + block.size].reshape(shape))
            start += block.size
        return entries

    def with_leaves(self, leaves: Sequence[Real]) -> PyTree:
        """Return the model with a new leaf for each block, unchecked."""
        new_leaves = iter(leaves)
        old_leaves, structure = jax.tree.flatten(self.model)
        pairs = zip(old_leaves, self.leaf_blocks, strict=True)
        return jax.tree.unflatten(structure, [old if block is None else next(new_leaves) for old, block in pairs])

    def values(self) -> Real:
        """Return the vector of the model's own values."""
        return self.joined([block.free_entries(leaf) for block, leaf in zip(self.blocks, self.leaves(), strict=True)])

    def scales(self) -> np.ndarray:
        """Return for each entry of ``values`` a change that is large for it."""
        parts = zip(self.blocks, self.split(self.values()), strict=True)
        return np.asarray(self.joined([block.scales(entries) for block, entries in parts]))

    def with_values(self, vector: Real) -> PyTree:
        """Return the model that has this vector of values, unchecked."""
        return self.with_leaves([block.leaf(part) for block, part in zip(self.blocks, self.split(vector), strict=True)])
