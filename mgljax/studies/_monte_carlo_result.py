"""This module holds what ``monte_carlo`` returns, and summarises it with Monte Carlo errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base._display import Summarised, Summary
from ._host_job import FAILURE, GIVEN, WARNINGS, count_messages, values_in
from ._table import Columns, is_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A summary shows at most so many rows, and so many kinds of failure and of warning.
_MOST_ROWS = 60
_MOST_MESSAGES = 5


def mean_and_error(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over a first axis of replicates, and its Monte Carlo error. Too few replicates give NaN."""
    terms = terms.astype(np.float64)
    count = len(terms)
    unknown = np.full(terms.shape[1:], np.nan)
    mean = terms.mean(axis=0) if count else unknown
    return mean, terms.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else unknown


def message_notes(verb: str, counts: Mapping[str, int]) -> list[str]:
    """Return a summary's notes on the commonest failures or warnings. ``verb`` says what the replicates did."""
    notes = [f"{count:,} {verb} like this. {message}" for message, count in list(counts.items())[:_MOST_MESSAGES]]
    if len(counts) > _MOST_MESSAGES:
        notes.append(f"Others {verb} in {len(counts) - _MOST_MESSAGES:,} more ways.")
    return notes


def _entries(name: str, value: np.ndarray) -> Columns:
    """Return a vector over the replicates for each entry of a value, under names such as "beta[0]"."""
    if value.ndim == 1:
        return {name: value}
    return {f"{name}[{','.join(map(str, index))}]": value[:, *index] for index in np.ndindex(value.shape[1:])}


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Summarised):
    """This is the result of ``monte_carlo``. Its means are over the replicates that gave the value and did not fail.

    Attributes:
        values: Each value by its name, with a first axis of replicates. Where a replicate raised or left it out, it is
            NaN, or for a label empty.
        failed: Whether each replicate raised an exception, or gave a number that is not finite.
        failures: The cause of each failure, by the replicate's number.
        warnings: How many replicates gave each warning. Those that differ only in their numbers count as one.
        seed: The seed of the replicates' keys.
    """

    values: dict[str, np.ndarray]
    failed: np.ndarray
    failures: dict[int, str]
    warnings: dict[str, int]
    seed: int
    _is_used: dict[str, np.ndarray]  # For each value, this tells which replicates count in its mean.
    _route: str = ""  # This sentence says how the replicates were run.

    @property
    def reps(self) -> int:
        """Return the number of replicates."""
        return len(self.failed)

    def _by_value(self, position: int) -> dict[str, np.ndarray]:
        """Return the means (0) or their errors (1), for every value but labels."""
        numbers = {name: value for name, value in self.values.items() if not is_text(value)}
        return {name: mean_and_error(value[self._is_used[name]])[position][()] for name, value in numbers.items()}

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """Return the mean of each value by its name. ``means_frame`` has the shares of labels too."""
        return self._by_value(0)

    @property
    def mcse(self) -> dict[str, np.ndarray]:
        """Return the Monte Carlo standard error of each mean."""
        return self._by_value(1)

    def _used_entries(self) -> Columns:
        """Return each entry of each value, in the replicates that count in its mean."""
        entries: Columns = {}
        for name, value in self.values.items():
            entries |= _entries(name, value[self._is_used[name]])
        return entries

    def _rows(self) -> dict[str, tuple[float, float, float, int]]:
        """Return the mean, its error, the standard deviation and the count of each entry, and of each label's share."""
        rows = {}
        for name, entry in self._used_entries().items():
            terms_by_row = {name: entry}
            if is_text(entry):
                terms_by_row = {f"{name} = {label}": entry == label for label in np.unique(entry)}
            for row, terms in terms_by_row.items():
                mean, error = mean_and_error(terms)
                rows[row] = (float(mean), float(error), float(error * np.sqrt(len(terms))), len(terms))
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """Return the values as a data frame, with a row for each replicate.

        Returns:
            A column for each value, or for each entry of an array, as in "beta[0]". If any replicate failed, a last
            column "failure" holds the causes, and is empty for the others.
        """
        import pandas as pd

        columns: Columns = {}
        for name, value in self.values.items():
            columns |= _entries(name, value)
        if self.failures:
            heading = FAILURE
            while heading in columns:
                heading += "_"
            columns[heading] = np.array([self.failures.get(replicate, "") for replicate in range(self.reps)], object)
        return pd.DataFrame(columns, pd.RangeIndex(self.reps, name="replicate"))

    def means_frame(self) -> "pd.DataFrame":
        """Return the means as a data frame, with a row for each number and for the share of each label.

        Returns:
            A frame with the columns mean, mcse (its Monte Carlo error), sd and replicates (how many it is taken over).
        """
        import pandas as pd

        rows = self._rows()
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="value"), ["mean", "mcse", "sd", "replicates"])

    def summary(self) -> Summary:
        """Summarise each value by its mean, the mean's Monte Carlo error and its standard deviation.

        Returns:
            The table as text, with the commonest causes of failure and the commonest warnings.
        """
        rows = [[name, *figures, f"{count:,}"] for name, (*figures, count) in self._rows().items()]
        notes = []
        if len(rows) > _MOST_ROWS:
            notes.append(f"means_frame() has {len(rows) - _MOST_ROWS:,} more rows.")
        if self.failures:
            notes.append(f"{len(self.failures):,} failed, and are left out of the means, which that may bias.")
        else:
            notes.append("None failed.")
        notes += message_notes("failed", count_messages(self.failures.values()))
        notes += message_notes("warned", self.warnings)
        if self._route:
            notes.append(self._route)
        header = ["", "mean", "Monte Carlo error", "sd", "replicates"]
        return Summary.of(f"{self.reps:,} replicates, seed {self.seed}", header, rows[:_MOST_ROWS], notes)

    def plot(self, names: list[str] | None = None) -> "Figure":
        """Draw a histogram of each number with its mean, and bars for the shares of flags and labels.

        Args:
            names: The values to draw, or columns of ``to_frame``. By default they are the first twelve columns.

        Returns:
            The figure.

        Raises:
            ValueError: If a name is unknown.
        """
        from ..plots._monte_carlo import monte_carlo_page

        return monte_carlo_page(self._used_entries(), names)


def _causes(columns: Columns, values: Columns) -> np.ndarray:
    """Return why each replicate failed: its exception, its first number that is not finite, or else ""."""
    causes = columns[FAILURE].copy()
    for name, value in values.items():
        if value.dtype.kind != "f":
            continue
        entries = value.reshape(len(value), -1)
        is_not_finite = ~np.isfinite(entries)
        for replicate in np.flatnonzero(is_not_finite.any(axis=1) & columns[GIVEN + name] & (causes == "")):
            causes[replicate] = f"{name} is not finite: it holds {entries[replicate, is_not_finite[replicate]][0]}"
    return causes


def monte_carlo_result(columns: Columns, seed: int, route: str) -> MonteCarlo:
    """Turn the table of a finished run into its result."""
    values = values_in(columns)
    causes = _causes(columns, values)
    failed = causes != ""
    return MonteCarlo(
        values=values,
        failed=failed,
        failures={replicate: str(causes[replicate]) for replicate in np.flatnonzero(failed).tolist()},
        warnings=count_messages(columns[WARNINGS]),
        seed=seed,
        _is_used={name: columns[GIVEN + name] & ~failed for name in values},
        _route=route,
    )
