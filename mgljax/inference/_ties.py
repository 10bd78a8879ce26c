"""Tied ranks, read as the intervals that they cover.

A value that fills much of a column has one average rank. As points, such rows all sit on one line of the
square, and those tied in two columns on one spot, which every family takes for strong dependence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base._checks import one_of, warn
from ..likelihoods._copula import families_for_intervals
from ..margins._ranks import largest_tie, tie_intervals
from ..results._estimates import FitWarning
from ..results._sample import Sample


class Ties(NamedTuple):
    """The columns whose ties are to be read as intervals, and those that one value fills much of."""

    columns: list[int]
    heavy: dict[int, float]  # that value's share
    names: Sequence[str]

    @classmethod
    def find(cls, sample: Sample, ties: str, names: Sequence[str]) -> "Ties":
        one_of("ties", ties, ("auto", "points", "intervals"))
        u, lower = sample.values, sample.lower
        # A column that has intervals is as its user wants it.
        exact = [j for j in range(u.shape[1]) if lower is None or np.array_equal(lower[:, j], u[:, j])]
        weights = None if sample.weights.min() == sample.weights.max() else sample.weights
        heavy = {j: share for j in exact if (share := largest_tie(u[:, j], weights))}
        return cls({"auto": list(heavy), "points": [], "intervals": exact}[ties], heavy, names)

    def _listing(self) -> str:
        return ", ".join(f"{share:.0%} of {self.names[j]}" for j, share in self.heavy.items())

    def as_intervals(self, sample: Sample) -> tuple[Sample, tuple[str, ...]]:
        """The sample to fit, and what its summary says."""
        if not self.columns:
            return sample, self.as_points() if self.heavy else ()
        lower, upper = tie_intervals(sample.values[:, self.columns], sample.weights)
        tied = (lower < upper).any(axis=0)
        if not tied.any():
            return sample, ()
        columns = np.array(self.columns)[tied]
        u, u_lower = (
            sample.values.astype(np.float64),
            np.array(sample.values if sample.lower is None else sample.lower, float),
        )
        u[:, columns], u_lower[:, columns] = upper[:, tied], lower[:, tied]
        note = f"Ties in {', '.join(self.names[j] for j in columns)} are read as the intervals that they cover"
        note += f" (one value fills {self._listing()})." if self.heavy else "."
        return sample._replace(values=u, lower=u_lower), (note,)

    def as_points(self) -> tuple[str, ...]:
        return (f"Ties are read as points, though one value fills {self._listing()}; that biases the fit.",)

    def warn_of(self, families: Sequence[str], outcome: str) -> None:
        warn(
            f"One value fills {self._listing()}, and such ties bias a fit unless they are read as intervals. "
            f"In dimension {len(self.names)}, {', '.join(families)} cannot take intervals, so {outcome}. "
            f"These can: {', '.join(families_for_intervals(len(self.names)))}.",
            FitWarning,
        )
