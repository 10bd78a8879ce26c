"""This module turns the values of factors into the named columns of a design, in formulaic's order and with its names.

A category's indicators add up to 1, so they span the intercept. Beside an intercept the category is therefore
*reduced*: it gives up one column, that of its baseline level. The same holds within each interaction, and
``_full_rank_blocks`` works out which factors each term must reduce.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base._checks import Real, is_traced
from ..base._types import AnyArray
from ._factors import Factor
from ._levels import holds_only_numbers
from ._limits import require_few_cells, require_few_columns
from ._terms import Term
from ._transforms import Categories
from ._types import Level, Operand

# Every subset of a term's categories is visited, so their number has a limit.
_MOST_CROSSED_CATEGORIES = 10
# At prediction the subsets visited are held to this many for each fitted column, and some to spare. A subset may give
# no column, so the limit on columns would not bound the work alone.
_SUBSETS_PER_COLUMN = 4
_SPARE_SUBSETS = 64


class Numbers(NamedTuple):
    """This is the value of a factor that gives one or more columns of numbers.

    Attributes:
        columns: Each column, by what follows the factor's label in its name: "[1]" in a basis, and "" for one alone.
        redundant: The column to drop beside an intercept, if the columns together span it.
    """

    columns: dict[str, Real]
    redundant: str | None = None


class Coded(NamedTuple):
    """This is the value of a category, matched to its training levels.

    Attributes:
        codes: The position of each row's level, which is -1 for an unseen level of random effects.
        levels: The training levels.
        source: The value before it was matched, which has its contrasts.
    """

    codes: np.ndarray
    levels: tuple[Level, ...]
    source: Categories


class _Part(NamedTuple):
    """This is a factor within a product, with whether it gives up a column because a lower term spans that."""

    factor: Factor
    is_reduced: bool


class _Block(NamedTuple):
    """This is a product of factors times a number, which gives a column for each choice of one column from each."""

    parts: tuple[_Part, ...]
    scale: float


class Assembly(NamedTuple):
    """This is a design matrix, with the name of each column and the number of columns of each plain term."""

    matrix: Real
    names: tuple[str, ...]
    widths: tuple[int, ...]


def _one_per_row(values: Operand, rows: int) -> Operand:
    """Return a value for each row. A single value is repeated, and any other shape is refused."""
    if np.ndim(values) == 0:
        return np.full(rows, values)
    if np.shape(values) != (rows,):
        raise ValueError(f"it gives values of shape {np.shape(values)} for {rows:,} rows")
    return values


def _named_columns(value: Operand, rows: int, suffix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column of a vector, a matrix, a frame or a dict of such, with the ending of its name."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if not isinstance(value, dict | pd.DataFrame):
        array = np.asarray(value)
        if np.iscomplexobj(array):
            raise ValueError("it gives complex numbers")
        if array.ndim != 2:
            yield suffix, _one_per_row(array.astype(float, copy=False), rows)
            return
        keys = getattr(metadata, "column_names", None) or itertools.count()
        value = dict(zip(keys, array.T, strict=False))
    name_pattern = getattr(metadata, "format", "{name}[{field}]")
    for key, part in value.items():
        if not str(key).startswith("__"):  # Formulaic keeps its own notes under such keys.
            yield from _named_columns(part, rows, name_pattern.format(name=suffix, field=key))


def _holds_labels(value: Operand) -> bool:
    """Return whether a value is a column of text, of levels, or of objects that are not all numbers."""
    if isinstance(value, pd.Series | pd.Categorical):
        if isinstance(value, pd.Series) and value.dtype == object:
            return not holds_only_numbers(value)
        return value.dtype.kind in "OSUT"
    if isinstance(value, list | np.ndarray) and np.ndim(value) == 1:
        return pd.api.types.infer_dtype(value) == "string"
    return False


def classify(value: Operand, rows: int, is_category: bool | None = None) -> Numbers | Categories:
    """Return what a factor evaluated to as numbers or as a category.

    At prediction ``is_category`` says which it was in training, whatever its dtype is now.
    """
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind.value == "categorical" and not metadata.encoded:
        value = Categories(value.__wrapped__, None, metadata.spans_intercept, metadata.encoder)
    if not isinstance(value, Categories):
        if is_category is None:
            is_category = _holds_labels(value)
        if is_category:
            value = Categories(value)
    if isinstance(value, Categories):
        return value._replace(values=_one_per_row(value.values, rows))
    columns = dict(_named_columns(value, rows))
    if metadata is not None and metadata.spans_intercept:
        return Numbers(columns, redundant=f"[{metadata.drop_field}]")
    return Numbers(columns)


def one_column(value: Numbers | Categories, subject: str) -> np.ndarray:
    """Return the only column of a factor's value, and refuse a category or several columns."""
    if isinstance(value, Categories):
        raise ValueError(f"{subject} needs numbers, but it is given a category or text.")
    if len(value.columns) != 1:
        raise ValueError(f"{subject} needs one column of numbers, but it is given {len(value.columns)}.")
    column: np.ndarray = next(iter(value.columns.values()))
    return column


def _spans_intercept(value: Numbers | Coded) -> bool:
    """Return whether some sum of a factor's columns is constant, so that it must be reduced beside an intercept."""
    if isinstance(value, Numbers):
        return value.redundant is not None
    return bool(value.source.spans_intercept)


def _subproducts(term: Term, values: Mapping[Factor, Numbers | Coded]) -> list[tuple[_Part, ...]]:
    """Return the products that together span a term, without overlap.

    A factor that spans the intercept is its reduced self plus 1. So for two categories, a:b multiplies out to
    a:b + a + b + 1, with a and b reduced.
    """
    if sum(_spans_intercept(values[factor]) for factor in term.factors) > _MOST_CROSSED_CATEGORIES:
        raise ValueError(f"a term crosses more than {_MOST_CROSSED_CATEGORIES} categories")
    choices_by_factor: list[list[_Part | None]] = []
    for factor in term.factors:
        if _spans_intercept(values[factor]):
            choices_by_factor.append([_Part(factor, is_reduced=True), None])
        else:
            choices_by_factor.append([_Part(factor, is_reduced=False)])
    return [tuple(part for part in choice if part is not None) for choice in itertools.product(*choices_by_factor)]


def _merged(blocks: list[_Block]) -> list[_Block]:
    """Return fewer blocks with the same span.

    Where a product occurs both with and without a reduced factor, that factor takes all its columns instead.
    """
    kept: dict[frozenset[_Part], _Block] = {}
    for block in sorted(blocks, key=lambda block: len(block.parts)):
        parts = frozenset(block.parts)
        # These are the products that lack one of this block's reduced factors, each with the factor that it lacks.
        lacking = {parts - {part}: part for part in block.parts if part.is_reduced}
        if not lacking.keys() & kept.keys():
            kept[parts] = block
            continue
        lower_parts = next(candidate for candidate in kept if candidate in lacking)
        lower_block = kept.pop(lower_parts)
        restored = lacking[lower_parts]
        joined_parts = tuple(_Part(part.factor, is_reduced=False) if part == restored else part for part in block.parts)
        joined = _Block(joined_parts, block.scale * lower_block.scale)
        kept = {frozenset(merged.parts): merged for merged in _merged([*kept.values(), joined])}
    return list(kept.values())


def _too_wide_error(fitted_width: float) -> ValueError:
    """Return the error for a formula that gives more columns than it was fitted with, as an edited file may."""
    return ValueError(f"it gives more than the {fitted_width} columns that it was fitted with")


def _full_rank_blocks(
    terms: Sequence[Term], values: Mapping[Factor, Numbers | Coded], fitted_width: float
) -> Iterator[tuple[int, _Block]]:
    """Yield the blocks of each term, with its position. A term adds only what no earlier term spans, for full rank."""
    spanned: set[frozenset[_Part]] = set()
    for term_index, term in enumerate(terms):
        new_products = [parts for parts in _subproducts(term, values) if frozenset(parts) not in spanned]
        spanned.update(map(frozenset, new_products))
        if len(spanned) > _SUBSETS_PER_COLUMN * fitted_width + _SPARE_SUBSETS:
            raise _too_wide_error(fitted_width)
        for block in _merged([_Block(parts, term.scale) for parts in new_products]):
            yield term_index, block


def _contrast_table(value: Coded, is_reduced: bool) -> dict[str, np.ndarray]:
    """Return the table of a category's contrasts, with an entry for each level, in which its rows are looked up."""
    from formulaic import ModelSpec

    assert value.source.encoder is not None
    levels = pd.Series(pd.Categorical(list(value.levels), categories=list(value.levels)))
    table = value.source.encoder(
        levels, reduced_rank=is_reduced, drop_rows=[], encoder_state={}, model_spec=ModelSpec([], output="numpy")
    )
    return dict(_named_columns(table, len(levels)))


def _column_makers(value: Numbers | Coded, is_reduced: bool) -> dict[str, Callable[[], np.ndarray]]:
    """Return a function for each of a factor's columns, so that they can be counted before any is made."""
    if isinstance(value, Numbers):
        suffixes = [suffix for suffix in value.columns if not (is_reduced and suffix == value.redundant)]
        return {suffix: partial(value.columns.__getitem__, suffix) for suffix in suffixes}
    if value.source.encoder is not None:
        contrasts = _contrast_table(value, is_reduced)
        return {suffix: partial(np.take, contrast, value.codes) for suffix, contrast in contrasts.items()}
    # These are treatment contrasts, whose baseline is the first level.
    prefix = "T." if is_reduced else ""
    return {
        f"[{prefix}{level}]": partial(np.equal, value.codes, code)
        for code, level in enumerate(value.levels)
        if code > 0 or not is_reduced
    }


def _multiply_out(
    blocks: Sequence[_Block], columns_of: Callable[[_Part], list[tuple[str, np.ndarray]]], rows: int
) -> tuple[list[str], AnyArray]:
    """Return the names of the blocks' columns, and their values in an array of shape (columns, rows)."""
    names = []
    products = []
    for block in blocks:
        columns_by_part = [columns_of(part) for part in block.parts]
        # The order is reversed twice, so that the first factor varies fastest.
        for reversed_choice in itertools.product(*reversed(columns_by_part)):
            choice = reversed_choice[::-1]
            names.append(":".join(name for name, _ in choice) if choice else "Intercept")
            products.append((block.scale, [column for _, column in choice]))
    if is_traced([columns for _, columns in products]):
        ones = jnp.ones(rows)
        return names, jnp.stack([math.prod(columns, start=scale * ones) for scale, columns in products])
    transposed = np.empty((len(names), rows))
    for design_column, (scale, factor_columns) in zip(transposed, products, strict=True):
        design_column[:] = scale
        for factor_column in factor_columns:
            design_column *= factor_column
    return names, transposed


def assemble(
    terms: Sequence[Term], values: Mapping[Factor, Numbers | Coded], rows: int, fitted_width: float, smooth_width: int
) -> Assembly:
    """Return the columns of the plain terms, followed by ``smooth_width`` columns of zeros for the smooths to fill.

    ``fitted_width`` is the number of columns that the fit had, which stops an edited file from asking for a vast
    design. It is infinite for the fit itself. The columns are counted, and checked, before any is made.
    """

    @cache
    def makers_of(part: _Part) -> dict[str, Callable[[], np.ndarray]]:
        return _column_makers(values[part.factor], part.is_reduced)

    @cache
    def columns_of(part: _Part) -> list[tuple[str, np.ndarray]]:
        return [(part.factor.label + suffix, make()) for suffix, make in makers_of(part).items()]

    is_fitting = fitted_width == math.inf
    blocks = []
    term_widths = [0] * len(terms)
    plain_width = 0
    for term_index, block in _full_rank_blocks(terms, values, fitted_width):
        blocks.append(block)
        block_width = math.prod(len(makers_of(part)) for part in block.parts)
        term_widths[term_index] += block_width
        plain_width += block_width
        if plain_width > fitted_width:
            raise _too_wide_error(fitted_width)
        if is_fitting:
            require_few_columns(f"with the term {terms[term_index].label}, the design", plain_width + smooth_width)
    require_few_cells("the design", rows, plain_width + smooth_width)

    names, transposed = _multiply_out(blocks, columns_of, rows)
    if is_traced(transposed):
        return Assembly(jnp.pad(transposed.T, ((0, 0), (0, smooth_width))), tuple(names), tuple(term_widths))
    matrix = np.zeros((rows, plain_width + smooth_width))
    matrix[:, :plain_width] = transposed.T
    return Assembly(matrix, tuple(names), tuple(term_widths))
