"""This module holds the law that gives each observed value its share of the rows, and what a fit keeps of that law."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import FINITE, NON_NEGATIVE, POSITIVE, Domain, checked, warn
from ..base._links import Link
from ..base._parametric import Parameter, valid_rows
from ..base._types import Numbers, Series
from ..runtime._draws import sample_rows
from ..runtime._rows import RowArray, stays_in_jax
from ..special._elementary import far_logit, log
from ..special._random import random_logits
from ..special._singularities import Singularity
from ._empirical_table import EmpiricalTable
from ._guards import rounding_slack
from ._margin import Margin
from ._operations import Operation
from ._ranks import largest_tie, unit_weight
from ._types import BoolOrArray, FloatOrArray, ParameterValue, StartValues, Support

# A value is tied if it stands for more rows than this, which lies between 1 and 2 to be clear of rounding.
_MOST_ROWS_WITHOUT_TIE = 1.5


def _count_below(ordered: Array, y: Array, *, or_equal: bool) -> Array:
    """Return how many of the ordered values lie below each y, by a bisection of fixed length."""
    size = len(ordered)
    count = jnp.zeros(y.shape, jnp.int32)
    for bit in reversed(range(size.bit_length())):
        trial_count = jnp.minimum(count + (1 << bit), size)
        last_counted = ordered[trial_count - 1]
        is_below = last_counted <= y if or_equal else last_counted < y
        count = jnp.where(is_below, trial_count, count)
    return count


def _first_at_or_above(ordered: Array, y: Array) -> Array:
    """Return the position of the first ordered value that is at least y, or the last position if there is none."""
    return jnp.minimum(_count_below(ordered, y, or_equal=False), len(ordered) - 1)


def _tail_sums(terms: Array) -> Array:
    """Return the sum of the terms from each position on, followed by a 0 for the sum of none."""
    return jnp.concatenate([jnp.cumsum(terms[::-1])[::-1], jnp.zeros(1, terms.dtype)])


def _draw_logits(_: tuple[()], key: Array, rows: int, dtype: np.dtype[np.floating]) -> Array:
    """Draw the logits that any law turns into its draws."""
    return random_logits(key, (rows,), dtype)


def _in_order_of_values(weights: Numbers | None, values: Numbers) -> Numbers | None:
    """Return the weights, matched to the values by label if both are pandas series."""
    if weights is None or not (hasattr(weights, "iloc") and hasattr(values, "iloc")):
        return weights
    labels = cast("Series", values).index
    weight_labels = cast("Series", weights).index
    if len(labels) != len(weight_labels) or labels.equals(weight_labels):
        return weights
    # The index 0, 1, 2... may be one that was reset, and then says nothing of which rows belong together.
    has_default_index = any(np.array_equal(index, np.arange(len(index))) for index in (labels, weight_labels))
    if labels.is_unique and labels.isin(weight_labels).all() and not has_default_index:
        return cast("Series", weights).loc[labels]
    warn("Empirical's values and weights have different indexes, and are paired by position. Give them the same one.")
    return weights


class Empirical(Margin):
    """This law gives each observed value a probability in proportion to its weight.

    Its cdf at y is the sum of the weights of the values up to y, over the sum of all weights. It ends at its largest
    value, and draws nothing but those values. As the body of a ``Spliced`` law, it can have a generalised Pareto tail.
    ``Joint`` and ``Compound`` make one of a column of simulated losses.

    Args:
        values: A vector of finite values. The attribute holds the distinct ones of positive weight, in order.
        weights: A weight for each value, by default equal. None may be negative, and some must be positive. The
            attribute holds the total weight of each distinct value.

    Raises:
        ValueError: If a value or a weight is out of range, or the two are not vectors of one length.

    References:
        R's stats package, manual page "Empirical Cumulative Distribution Function". That is the case of equal
        weights, with its x as ``values``.
    """

    values: ParameterValue
    weights: ParameterValue
    links: ClassVar[dict[str, Link]] = {}

    def __init__(self, values: Numbers, weights: Numbers | None = None) -> None:
        weights = _in_order_of_values(weights, values)
        observed = np.asarray(checked("Empirical's values", values, FINITE))
        counts = np.ones(observed.shape) if weights is None else checked("Empirical's weights", weights, NON_NEGATIVE)
        if observed.ndim != 1 or np.shape(counts) != observed.shape or not np.any(counts):
            raise ValueError(
                "Empirical takes a vector of values, and as many weights of which some are positive, "
                f"but their shapes are {observed.shape} and {np.shape(counts)}."
            )
        distinct, positions = np.unique(observed[counts > 0], return_inverse=True)
        self._store(values=distinct, weights=np.bincount(positions, counts[counts > 0]).astype(observed.dtype))

    def __repr__(self) -> str:
        return f"Empirical({len(self.values):,} distinct values)"

    def _parameters(self) -> dict[str, Parameter]:
        return {"values": Parameter(FINITE, 1), "weights": Parameter(POSITIVE, 1)}

    @property
    def _value_vector(self) -> Array:
        """Return the values from row form. A likelihood holds them as NumPy's, which traced positions cannot index."""
        return jnp.asarray(self.values)[:, 0]

    @property
    def _weight_vector(self) -> Array:
        """Return the weights from row form, as a JAX array that traced positions can index."""
        return jnp.asarray(self.weights)[:, 0]

    def _table(self, values: RowArray) -> EmpiricalTable | None:
        """Return the law in row form as a table, or None if it or the values that it is asked at need its kernels."""
        if stays_in_jax((self, values)) or not valid_rows(self).all():
            return None
        return EmpiricalTable(self.values[:, 0], self.weights[:, 0])

    def _evaluate_rows(
        self, operation: Operation, domain: Domain, options: tuple[object, ...], values: RowArray
    ) -> RowArray:
        table = self._table(values)
        if table is None:
            return super()._evaluate_rows(operation, domain, options, values)
        return getattr(table, operation.kernel.__name__)(values, *options).astype(values.dtype)

    def _sample_rows(self, key: Array, n: int, dtype: np.dtype[np.floating]) -> RowArray:
        table = self._table(key)
        if table is None:
            return super()._sample_rows(key, n, dtype)
        return table.quantile_at_logit(sample_rows(_draw_logits, (), key, n, dtype))

    def _draws_from_noise(self, noise: RowArray) -> RowArray:
        table = self._table(noise)
        return super()._draws_from_noise(noise) if table is None else table.quantile_at_logit(noise)

    def support(self) -> Support:
        return self.values[0], self.values[-1]

    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        return y == y

    def _just_below(self, y: Array) -> Array:
        count = _count_below(self._value_vector, y, or_equal=False)
        return jnp.where(count > 0, self._value_vector[jnp.maximum(count - 1, 0)], -far_logit(y))

    def _kinks(self, y: Array) -> list[Singularity]:
        values = self._value_vector
        next_value = values[_first_at_or_above(values, y)]
        return [Singularity(y, y == next_value), Singularity(next_value, y == next_value)]

    def _corners(self, quantile: Array) -> list[Singularity]:
        return [Singularity(quantile, True)]

    def _jump_movers(self, above: Array) -> list[Singularity]:
        return [Singularity(self.weights, True)]

    def _step_logits(self) -> Array:
        """Return the logit of the cdf at each value."""
        weights = self.weights[:, 0]
        # Nothing lies beyond the last value, and the log of that 0 would put NaN into every reverse-mode derivative.
        all_but_last = log(jnp.cumsum(weights)[:-1]) - log(_tail_sums(weights)[1:-1])
        return jnp.concatenate([all_but_last, jnp.full(1, far_logit(weights), weights.dtype)])

    def log_density(self, y: Array) -> Array:
        values = self._value_vector
        weights = self._weight_vector
        position = _first_at_or_above(values, y)
        return jnp.where(values[position] == y, log(weights[position] / jnp.sum(weights)), -jnp.inf)

    def logit_cdf(self, y: Array) -> Array:
        count = _count_below(self._value_vector, y, or_equal=True)
        return jnp.where(count > 0, self._step_logits()[jnp.maximum(count - 1, 0)], -far_logit(y))

    def quantile_at_logit(self, z: Array) -> Array:
        return self._value_vector[_first_at_or_above(self._step_logits(), z - rounding_slack(z))]

    def upper_moment(self, order: int, y: Array) -> Array:
        values = self._value_vector
        weights = self._weight_vector
        terms = values**order * (weights / jnp.sum(weights))
        return _tail_sums(terms)[_count_below(values, y, or_equal=True)]

    def start(self, means: Array) -> StartValues:
        return ()


@dataclass(frozen=True, eq=False)
class Observed:
    """This is what a fit keeps of an empirical margin.

    Attributes:
        values: The distinct values, in order.
        counts: How many rows each value stands for.
        has_intervals: Whether a copula takes tied ranks for intervals, as ``ties="auto"`` decides.
    """

    values: np.ndarray
    counts: np.ndarray
    has_intervals: bool

    @classmethod
    def of(cls, y: np.ndarray, weights: np.ndarray, upper: float) -> "Observed":
        """Collect the values of a weighted column up to ``upper``, where a spliced law's body ends."""
        in_body = y <= upper
        law = Empirical(y[in_body].astype(np.float64), weights[in_body] / unit_weight(weights))
        unequal_weights = None if np.ptp(weights) == 0 else weights
        tied_share = largest_tie(np.where(in_body, y, np.nan), unequal_weights)
        return cls(law.values, law.weights, tied_share > 0)

    def shares(self, y: np.ndarray, drawn: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limit of each value's ranks over n + 1, which are equal unless it is an interval.

        ``drawn`` says how often each y is in a resample, which then stands in for the observed values.
        """
        values_below = np.searchsorted(self.values, y, "left")
        values_through = np.searchsorted(self.values, y, "right")
        cumulative_rows = np.append(0.0, np.cumsum(self.counts))
        rows_at_y = cumulative_rows[values_through] - cumulative_rows[values_below]
        is_interval = self.has_intervals & (rows_at_y > _MOST_ROWS_WITHOUT_TIE)
        if drawn is not None:
            is_observed = values_through > values_below
            cumulative_rows = np.cumsum(np.bincount(values_through, drawn * is_observed, len(cumulative_rows)))
        rows_below = cumulative_rows[values_below]
        rows_through = cumulative_rows[values_through]
        average_rank = 0.5 * (rows_below + rows_through + 1.0)
        lower = np.where(is_interval, rows_below, average_rank)
        upper = np.where(is_interval, rows_through, average_rank)
        rows_plus_one = cumulative_rows[-1] + 1.0
        return lower / rows_plus_one, upper / rows_plus_one

    def to_json(self) -> dict[str, Any]:
        """Return the fields as a saved file holds them."""
        return {"values": self.values.tolist(), "counts": self.counts.tolist(), "has_intervals": self.has_intervals}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Observed":
        """Read what ``to_json`` wrote. Making the law checks the values and the counts."""
        law = Empirical(np.array(stored["values"], float), np.array(stored["counts"], float))
        return cls(law.values, law.weights, bool(stored["has_intervals"]))
