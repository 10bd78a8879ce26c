"""This module holds ``Compound``, the law of a year with a random number of events, as a user holds it."""

from typing import ClassVar, Self, cast

import jax
import numpy as np
from jax import Array

from ..base._checks import array_library, common_dtype, is_traced, one_of, whole_number
from ..base._display import Summary, Table
from ..base._links import Link
from ..base._sizes import MOMENT_ORDER, SAMPLE_ROWS, checked_size
from ..base._types import KeyLike, NewCovariates, Sampling
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin
from ..margins._tabulated import TabulatedWithZeros
from ..margins._types import BoolOrArray, FloatOrArray, StartValues, Support
from ..risk._treaty import TreatiesLike, checked_treaties
from ..runtime._draws import as_key
from ..runtime._placement import follows_arrays
from ..runtime._rows import as_rows, from_rows, one_off
from ..runtime._settings import calls_jax
from ._aggregate import MOST_POINTS, USUAL_POINTS, points_for
from ._bounds import BoundsLike
from ._compound_law import has_whole_values, table_error, total_moment, total_table
from ._compound_parts import CountLike, SeverityLike, read_count, read_severity
from ._generating import numbers
from ._joint import Joint
from ._lines import Lines, LinesLike, named_lines
from ._year_methods import YearMethods

_FEWEST_POINTS = 1 << 10


def _checked_points(points: int | None, count: Margin) -> int:
    """Return the number of points of each lattice. The default suits the count, unless that is traced."""
    if points is None:
        if is_traced(count):
            return USUAL_POINTS
        with jax.core.eval_context(), one_off():
            return points_for(float(count.isf(0.5 * numbers(count.sf(0.0)))))
    points = whole_number("points", points, _FEWEST_POINTS)
    if points > MOST_POINTS or points & (points - 1):
        raise ValueError(f"points must be a power of 2 from {_FEWEST_POINTS:,} to {MOST_POINTS:,}, not {points:,}.")
    return points


class Compound(YearMethods, Margin):
    """This is a year of claims: the sum of a random number of independent events, which do not depend on that number.

    It is a frozen pytree whose leaves are the parameters of the count and the severity. ``risk`` measures the year,
    gross and net of any treaties. If an event has one law, which is not negative, the year's total is also a margin:
    it has every method of one, by the fast Fourier transform, and a ``Joint`` can join it to others.

    Args:
        count: The law of the number of events, a fit of one, or a fixed whole number. Where a spliced law's tail is
            continuous, it is rounded up.
        severity: The law of each event: a margin, a ``Joint``, or a fit of either, whose estimates are taken as true.
        lines: How an event's columns combine into losses, as for ``risk``. By default each column is a line.
        X_new: One row of covariates, for a count or a severity that was fitted with them.
        truncated: Bounds that every event is given to exceed, or True for the severity fit's own. The count is then
            of such events only. By default, or with False, events are ground-up and the count is of them all.
        name: The name of a single law's column. By default it is a fit's own, or "loss".
        points: The length of the transform's lattices, a power of 2. By default it is 8,192, or more for a count of
            many thousands that is not traced.
        treaties: The treaties that apply wherever a call gives none. A year that has any is no margin.

    Attributes:
        count: The law of the number of events.
        severity: The ground-up law of an event, which is a margin or a ``Joint``.
        columns: The names of an event's columns.

    Raises:
        TypeError: If the count or the severity is no law, model or fit of losses.
        ValueError: If the count is no law of counts, the parameters have several rows, or a line reads no column.

    Examples:
        >>> import mgljax as mj
        >>> year = mj.Compound(mj.margins.Poisson(20.0), mj.margins.Lognormal(0.0, 1.5))
        >>> print(f"{year.value_at_risk(0.995):.1f}")
        256.7
    """

    _parts = ("count", "severity")
    links: ClassVar[dict[str, Link]] = {}

    def __init__(
        self,
        count: CountLike,
        severity: SeverityLike,
        lines: LinesLike | None = None,
        *,
        X_new: NewCovariates | None = None,
        truncated: BoundsLike | None = None,
        name: str | None = None,
        points: int | None = None,
        treaties: TreatiesLike | None = None,
    ) -> None:
        """Check the parts, and take a fit's law at its estimates."""
        listed_lines = None if lines is None else tuple(named_lines(lines))
        count_law, count_notes = read_count(count, X_new)
        event = read_severity(severity, name, None if listed_lines is None else dict(listed_lines), X_new, truncated)
        self._store(
            count=count_law,
            severity=event.model,
            columns=event.columns,
            discrete=isinstance(event.model, Margin) and has_whole_values(event.model),
            treaties=checked_treaties(treaties),
            _lines=listed_lines,
            _bounds=event.bounds,
            _points=_checked_points(points, count_law),
            _notes=tuple(dict.fromkeys([*count_notes, *event.notes])),
        )
        Lines(self._given_lines, self.columns).read_covariates(None, np.zeros(1, int))  # This checks the lines.

    def _constructor_arguments(self) -> dict[str, object]:
        """Return the arguments from which a saved year is made again."""
        if any(callable(line) for _, line in self._lines or ()):
            raise ValueError('This year cannot be saved, as a line is a function. Write it as text, like "a + b".')
        return {
            "count": self.count,
            "severity": self.severity,
            "lines": self._given_lines,
            "truncated": None if self._bounds is None else np.array([self._bounds]),
            "name": self.columns[0] if len(self.columns) == 1 else None,
            "points": self._points,
            "treaties": self.treaties,
        }

    def __repr__(self) -> str:
        """Return the year as a call of its class."""
        return f"Compound(count={self.count!r}, severity={self.severity!r})"

    def _single_law(self) -> Margin:
        """Return the law of an event that has one column, above any bound."""
        assert isinstance(self.severity, Margin)
        return self.severity if self._bounds is None else LeftTruncated(self.severity, self._bounds[0])

    def _why_no_margin(self) -> str | None:
        """Return the reason why the year's total has no table, or None if it has one."""
        if isinstance(self.severity, Joint):
            return f"its events have several columns ({', '.join(self.columns)})"
        if self.treaties:
            return "it has treaties, and so a gross and a net total"
        if self._lines is not None and (len(self._lines) > 1 or not Lines(self._given_lines, self.columns).are_columns):
            return "its lines transform the severity"
        lowest = self._single_law().support()[0]
        return "its severity can be negative" if not is_traced(lowest) and lowest < 0 else None

    def _claim(self) -> Margin:
        """Return the law of an event's loss, and refuse a year that is no margin."""
        reason = self._why_no_margin()
        if reason is not None:
            raise TypeError(f"This Compound is no margin, as {reason}. Use its risk, sample or simulate.")
        return self._single_law()

    def _table(self, coarsening: int = 1) -> TabulatedWithZeros:
        """Return the law of the total, from lattices whose steps are so many times the usual."""
        return total_table(self.count, self._claim(), self._points // coarsening, self.discrete)

    def _for_kernels(self) -> Self:
        return cast(Self, self._table())

    def log_density(self, y: Array) -> Array:
        return as_rows(self, (1,), y.dtype).log_density(y)

    def logit_cdf(self, y: Array) -> Array:
        return as_rows(self, (1,), y.dtype).logit_cdf(y)

    def quantile_at_logit(self, z: Array) -> Array:
        return as_rows(self, (1,), z.dtype).quantile_at_logit(z)

    def upper_moment(self, order: int, y: Array) -> Array:
        return as_rows(self, (1,), y.dtype).upper_moment(order, y)

    def start(self, means: Array) -> StartValues:
        raise NotImplementedError("A Compound is not fitted as a whole. Fit its count and its severity.")

    def support(self) -> Support:
        return 0.0, self.count.support()[1] * self._claim().support()[1]

    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        return (y == 0) | ((y == y) & self.discrete)

    def sample(self, key: KeyLike, n: int, *, sampling: Sampling = "plain") -> Array:
        """Draw years. A margin inverts its cdf, which works under JAX's transformations; otherwise events are drawn.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of years.
            sampling: "plain" for independent years, or for a margin "sobol" for scrambled Sobol points.

        Returns:
            Each year's sum of each line, of shape (n, lines), or (n,) for a single line.

        Raises:
            ValueError: If n is negative or too large, or Sobol points are asked of a year that is no margin.
            TypeError: If n is not a whole number, or a year that is no margin is traced.
        """
        if self._why_no_margin() is None:
            return super().sample(key, n, sampling=sampling)
        one_of("sampling, for a year that is no margin,", sampling, ("plain",))
        year = self._replace(treaties=())._year(None, None, None, key)  # These are the sums before any treaty.
        width = len(year.ledger.names)
        years = checked_size("n", n, 0, SAMPLE_ROWS, width)
        sums = np.concatenate([np.empty((width, 0)), *year.batches(as_key(key), years)], axis=1)
        sums = sums.astype(common_dtype(*jax.tree.leaves(self)))
        return from_rows(sums[0] if width == 1 else sums, (years,))

    @calls_jax
    @follows_arrays
    def moment(self, order: int) -> Array:
        """Return a moment of the year's total about 0, which is exact if the count and the severity have theirs.

        Args:
            order: A whole number from 1 to 100.

        Returns:
            E[S^order]. It is infinite where it does not exist.

        Raises:
            ValueError: If the order is out of range.
            TypeError: If the order is not a whole number, or the year is no margin.
        """
        order = checked_size("order", order, 1, MOMENT_ORDER)
        if not is_traced(self.count) and not has_whole_values(self.count):
            return super().moment(order)  # The count's own moments are not those of its rounded values.
        try:
            moment = total_moment(self.count, self._claim(), order)
        except NotImplementedError:
            return super().moment(order)
        dtype = common_dtype(*jax.tree.leaves(self))
        return from_rows(array_library(moment).asarray(moment, dtype).reshape(1), ())

    def transform_error(self) -> float:
        """Estimate the relative error of the total's quantiles, by working them out again on lattices half as fine.

        Returns:
            The largest relative change, from the 10% level of a positive total to its 99.9999% level.

        Raises:
            TypeError: If the year is no margin.
        """
        return table_error(self._table(), self._table(coarsening=2))

    def summary(self) -> Summary:
        """Describe the count and the events, and for a margin give the total's moments and quantiles.

        Returns:
            Text, which a notebook shows as HTML.
        """
        parts = (
            self.severity._described_parts() if isinstance(self.severity, Joint) else [("each", repr(self.severity))]
        )
        notes = [f"{label}: {text}" for label, text in [("count", repr(self.count)), *parts]]
        notes += [f"line {name}: {line if isinstance(line, str) else 'a function'}" for name, line in self._lines or ()]
        notes += [f"treaty: {treaty}" for treaty in self.treaties]
        notes += self._year_notes()
        title = f"A year of events, each with {', '.join(self.columns)}"
        if self._why_no_margin() is not None:
            return Summary.of_tables(title, [], notes)
        with one_off():
            rows = [
                ("mean", self.mean()),
                ("standard deviation", np.sqrt(numbers(self.variance()))),
                ("chance of no loss", self.cdf(0.0)),
                ("VaR 99.5%", self.value_at_risk(0.995)),
                ("TVaR 99.5%", self.tail_value_at_risk(0.995)),
            ]
        notes.append(f"The Fourier transform's quantiles have a relative error of about {self.transform_error():.0e}.")
        return Summary.of_tables(title, [Table(["", "total"], [(label, float(value)) for label, value in rows])], notes)
