"""This module accumulates means and standard deviations over batches of draws, for ``tally``."""

from typing import TypeAlias

import numpy as np

from ._groups import WeightedDraws, WeightedMean
from ._known import Known, with_known
from ._results import Figure

Batch: TypeAlias = np.ndarray | WeightedDraws


def values_of(draws: Batch) -> np.ndarray:
    """Return a batch's losses, of shape (columns, draws)."""
    return draws.values if isinstance(draws, WeightedDraws) else draws


def with_values(draws: Batch, values: np.ndarray) -> Batch:
    """Return the batch with other values, and with any weights and groups that it has."""
    return draws._replace(values=values) if isinstance(draws, WeightedDraws) else values


class _RunningMean:
    """This accumulates means over the last axis, with their standard errors.

    The sums are taken about the first batch's mean, so that the variance keeps its digits.
    """

    def __init__(self) -> None:
        """Start without draws."""
        self._count = 0
        self._centre = np.zeros(())
        self._sum = np.zeros(())
        self._sum_of_squares = np.zeros(())

    def add(self, values: np.ndarray) -> None:
        """Take in a batch of values."""
        if self._count == 0:
            self._centre = values.mean(axis=-1)
        deviations = values - self._centre[..., None]
        self._count += values.shape[-1]
        self._sum = self._sum + deviations.sum(axis=-1)
        self._sum_of_squares = self._sum_of_squares + np.einsum("...i,...i", deviations, deviations)

    def figure(self) -> Figure:
        """Return the means and their standard errors."""
        shift = self._sum / self._count
        variance = np.maximum(self._sum_of_squares / self._count - shift**2, 0.0)
        return Figure(self._centre + shift, np.sqrt(variance / (self._count - 1)))


class Mean:
    """This accumulates means from batches of either kind."""

    def __init__(self) -> None:
        """Start without draws."""
        self._plain = _RunningMean()
        self._weighted: WeightedMean | None = None

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        if isinstance(draws, WeightedDraws):
            self._weighted = self._weighted or WeightedMean()
            self._weighted.add(draws)
        else:
            self._plain.add(draws)

    def figure(self) -> Figure:
        """Return the means and their standard errors."""
        return (self._weighted or self._plain).figure()

    def parts(self) -> np.ndarray:
        """Return each group's parts in those errors, of draws that are weighted."""
        assert self._weighted is not None
        return self._weighted.estimate().parts


class MeansAndDeviations:
    """This accumulates each column's mean and variance. Lines for which those are known make the total's better.

    Attributes:
        drawn: The columns' means as the draws give them, and last that of the sum of the lines without a known one.
    """

    def __init__(self, known: Known) -> None:
        """Start without draws."""
        self._known = known
        self._lacks_mean = np.isnan(known.means[:-1])
        self._has_variance = np.isfinite(known.variances[:-1])
        self._centres: np.ndarray | None = None
        self.drawn = Mean()
        # These are the columns' squared deviations, and last the total's less those of lines with a known variance.
        self._squares = Mean()

    def add(self, draws: Batch) -> None:
        """Take in a batch of draws."""
        values = values_of(draws)
        self.drawn.add(with_values(draws, np.vstack([values, values[:-1][self._lacks_mean].sum(axis=0)])))
        if self._centres is None:
            self._centres = self.drawn.figure().estimate[:-1, None]
        squares = (values - self._centres) ** 2
        unexplained = squares[-1] - squares[:-1][self._has_variance].sum(axis=0)
        self._squares.add(with_values(draws, np.vstack([squares, unexplained])))

    def means(self) -> Figure:
        """Return the means, of which the total's is the sum of the lines'."""
        drawn = self.drawn.figure()
        figure = Figure(drawn.estimate[:-1].copy(), drawn.se[:-1].copy())
        if not self._lacks_mean.all():
            figure.estimate[-1] = drawn.estimate[-1] + self._known.means[:-1][~self._lacks_mean].sum()
            figure.se[-1] = drawn.se[-1]
        return with_known(figure, self._known.means)

    def deviations(self) -> Figure:
        """Return the standard deviations.

        The total's variance is the known ones plus what the draws add to those, unless that is less precise, as it is
        where lines offset each other.
        """
        assert self._centres is not None
        squares = self._squares.figure()
        squared_shifts = (self.drawn.figure().estimate[:-1] - self._centres[:, 0]) ** 2
        variances = squares.estimate[:-1] - squared_shifts
        errors = squares.se[:-1].copy()
        known_part = (self._known.variances + squared_shifts)[:-1][self._has_variance].sum()
        controlled = known_part + squares.estimate[-1] - squared_shifts[-1]
        if controlled > 0 and squares.se[-1] < errors[-1]:
            variances[-1] = controlled
            errors[-1] = squares.se[-1]
        deviations = np.sqrt(np.maximum(variances, 0.0))
        figure = Figure(deviations, np.where(deviations > 0, errors / (2.0 * deviations), 0.0))
        return with_known(figure, np.sqrt(self._known.variances))
