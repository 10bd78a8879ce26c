"""This module holds what is known without draws of a year whose events have one law: its table and its moments."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial

import jax
import numpy as np

from ..base._checks import Real, array_library, is_traced, working_dtype
from ..base._types import PyTree
from ..margins._empirical import Empirical
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin
from ..margins._tabulated import TabulatedWithZeros
from ..runtime._rows import one_off
from ..runtime._settings import calls_jax
from ._aggregate import aggregate_law
from ._generating import fixed, numbers

# So many tables are kept, at 2 MB each.
_KEPT_TABLES = 32
# The error of a table is measured at these probabilities of a greater total.
_CHECKED_TAILS = np.geomspace(0.9, 1e-6, 25)
_LARGEST_WHOLE = 2.0**53
# A listed claim's value is kept as an atom if it has more than this share of the weight, and at most so many units.
_LEAST_ATOM = 1e-3
_MOST_UNITS = 1000


def _table(count: Margin, severity: Margin, points: int, spacing: float | None) -> TabulatedWithZeros:
    """Work out the table of the year's total. Claims that are whole numbers are multiples of the ``spacing``."""
    count, severity = jax.tree.map(numbers, (count, severity))
    upper = numbers(count.support()[1] * severity.support()[1])
    with one_off():
        return aggregate_law(count, severity, points, upper, spacing or 1.0, is_discrete=spacing is not None)


@partial(jax.jit, static_argnums=(2, 3))
def _traced_table(count: Margin, severity: Margin, points: int, spacing: float | None) -> TabulatedWithZeros:
    """Return the table, traced once however many methods ask for it."""
    return _table(count, severity, points, spacing)


@lru_cache(_KEPT_TABLES)
def _kept_table(
    structure: PyTree,
    contents: tuple[tuple[tuple[int, ...], bytes], ...],
    points: int,
    spacing: float | None,
    dtype: str,
) -> TabulatedWithZeros:
    """Return the table of the laws whose parameters have these shapes and bytes, in this working precision."""
    count, severity = structure.unflatten([np.frombuffer(data).reshape(shape) for shape, data in contents])
    # Inside a user's jit, concrete laws still have a table that NumPy makes once.
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return _table(count, severity, points, spacing)


@calls_jax
def total_table(count: Margin, severity: Margin, points: int, is_discrete: bool) -> TabulatedWithZeros:
    """Return the law of the year's total as a table, which can be differentiated in traced parameters."""
    spacing = whole_spacing(severity) if is_discrete else None
    if not is_traced((count, severity)):
        leaves, structure = jax.tree.flatten((count, severity))
        contents = tuple((np.shape(leaf), numbers(leaf).tobytes()) for leaf in leaves)
        return _kept_table(structure, contents, points, spacing, working_dtype().name)
    if working_dtype() != np.float64:
        raise ValueError(
            "The Fourier transform of a Compound needs double precision, so its parameters can be traced only in JAX's "
            "64-bit mode. Turn that on, or make the Compound outside jit and close over it."
        )
    return _traced_table(count, severity, points, spacing)


def table_error(fine: TabulatedWithZeros, coarse: TabulatedWithZeros) -> float:
    """Return the largest relative difference between two tables' quantiles of a total, given that it is positive."""
    with one_off():
        fine_quantiles, coarse_quantiles = (numbers(table.law.isf(_CHECKED_TAILS)) for table in (fine, coarse))
    return float(np.max(np.abs(coarse_quantiles / fine_quantiles - 1.0)))


def has_whole_values(law: Margin) -> bool:
    """Tell whether a law is one of counts, or is known to consist of whole numbers."""
    if isinstance(law, Empirical) and not is_traced(law):
        return bool(np.all(np.asarray(law.values) % 1 == 0))
    return law.discrete


def _listed(law: Margin) -> Empirical | None:
    """Return the list of values from which a law takes its own, or None if it has none."""
    inner = law.law if isinstance(law, LeftTruncated) else law
    return inner if isinstance(inner, Empirical) and not is_traced(inner) else None


def whole_spacing(law: Margin) -> float:
    """Return the greatest known divisor of a law of whole numbers, such as a million for a table of scenarios."""
    listed = _listed(law)
    if listed is None or not has_whole_values(listed) or not 0 < np.max(listed.values) < _LARGEST_WHOLE:
        return 1.0
    return float(np.gcd.reduce(np.asarray(listed.values).astype(np.int64)))


def atom_unit(law: Margin, part_of: Callable[[np.ndarray], np.ndarray], unit: float | None = None) -> float | None:
    """Return a divisor of the ``unit`` and of the chief atoms in a part of a listed claim, or None without either.

    Lattices that hold its multiples do not spread those atoms, nor their sums. Atoms rank by their part in the mean.
    """
    listed = _listed(law)
    if listed is None:
        return unit
    parts, positions = np.unique(part_of(numbers(listed.values)), return_inverse=True)
    weights = np.bincount(positions, numbers(listed.weights)) * (parts > 0)
    is_heavy = weights > _LEAST_ATOM * weights.sum()
    largest = unit or 0.0
    for atom in parts[is_heavy][np.argsort(-(weights * parts)[is_heavy], kind="stable")].tolist():
        ratio = Fraction(atom / (unit or atom)).limit_denominator(_MOST_UNITS)
        divisor = (unit or atom) / ratio.denominator
        if math.isclose(divisor * ratio.numerator, atom) and max(largest, atom) <= _MOST_UNITS * divisor:
            unit = divisor
            largest = max(largest, atom)
    return unit


def _factorial_moments(raw_moments: list[Real]) -> list[Real]:
    """Turn E[N^k] into E[N (N - 1) ... (N - k + 1)], for k from 1 on."""
    coefficients = np.ones(1)  # These are of the falling product, from the constant term up.
    moments = []
    for k in range(len(raw_moments)):
        coefficients = np.convolve(coefficients, [-k, 1.0])
        moments.append(sum(weight * raw for weight, raw in zip(coefficients[1:], raw_moments, strict=False)))
    return moments


def total_moment(count: Margin, severity: Margin, order: int) -> Real:
    """Return E[S^order] by Faa di Bruno's formula, from the count's factorial moments and Bell's polynomials."""
    of_count = [numbers(count.moment(k)) for k in range(1, order + 1)]
    of_claim = [numbers(severity.moment(k)) for k in range(1, order + 1)]
    library = array_library(of_count, of_claim)
    exists = library.isfinite(of_count[-1]) & library.isfinite(of_claim[-1])
    # An odd moment that does not exist may be -inf or undefined.
    missing = fixed(of_count[-1]) * fixed(of_claim[-1])
    of_count, of_claim = ([library.where(exists, raw, 1.0) for raw in moments] for moments in (of_count, of_claim))

    # In turn k, entry n is the sum over the partitions of n factors among k claims.
    bell: list[Real] = [1.0] + [0.0] * order
    total = 0.0
    for factorial_moment in _factorial_moments(of_count):
        bell = [
            sum(math.comb(n - 1, size - 1) * of_claim[size - 1] * bell[n - size] for size in range(1, n + 1))
            for n in range(order + 1)
        ]
        total = total + factorial_moment * bell[order]
    return library.where(exists, total, missing)
