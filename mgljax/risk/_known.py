"""This module holds what a model knows of its losses in closed form, which takes the place of what draws would give.

NaN stands for a figure that is not known. Columns are the lines, and then their total.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from ._results import Figure


class LineLaw(Protocol):
    """This is the whole law of one line. A method that takes a vector, or pairs, gives a value for each.

    A further last axis runs over the sets of parameters, of which a report has one.
    """

    def means(self) -> np.ndarray:
        """Return the mean."""

    def variances(self) -> np.ndarray:
        """Return the variance."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the VaR at each level."""

    def tail_means(self, levels: np.ndarray) -> np.ndarray:
        """Return the TVaR at each level."""

    def layer_losses(self, layers: np.ndarray) -> np.ndarray:
        """Return the expected loss of each pair of an attachment and a limit."""

    def exceedances(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the probability of a loss above each threshold."""


class Known(NamedTuple):
    """This holds each column's mean, variance and law, as far as they are known."""

    means: np.ndarray
    variances: np.ndarray
    laws: tuple[LineLaw | None, ...]

    @classmethod
    def nothing(cls, width: int) -> Self:
        """Return what is known of draws alone."""
        return cls(np.full(width, np.nan), np.full(width, np.nan), (None,) * width)

    @property
    def has_law(self) -> np.ndarray:
        """Mark the columns whose whole law is known."""
        return np.array([law is not None for law in self.laws])

    def _by_column(self, shape: tuple[int, ...], figures_of: Callable[[LineLaw, int], np.ndarray]) -> np.ndarray:
        """Return the figures that each known law gives for its column, with shape (*shape, columns)."""
        figures = np.full((*shape, len(self.laws)), np.nan)
        for column, law in enumerate(self.laws):
            if law is not None:
                figures[..., column] = figures_of(law, column).reshape(shape)
        return figures

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return each column's VaR at the levels."""
        return self._by_column(levels.shape, lambda law, _: law.quantiles(levels.ravel()))

    def tail_means(self, levels: np.ndarray) -> np.ndarray:
        """Return each column's TVaR at the levels."""
        return self._by_column(levels.shape, lambda law, _: law.tail_means(levels.ravel()))

    def layer_losses(self, layers: np.ndarray) -> np.ndarray:
        """Return what the layers are expected to pay on each column."""
        return self._by_column(layers.shape[:-1], lambda law, _: law.layer_losses(layers.reshape(-1, 2)))

    def exceedances(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the probabilities above thresholds that have the columns on their last axis."""
        return self._by_column(thresholds.shape[:-1], lambda law, at: law.exceedances(thresholds[..., at].ravel()))

    def of_column(self, column: int) -> Self:
        """Return only the law of one column, as that is all that stays known when this column is stressed."""
        laws: list[LineLaw | None] = [None] * len(self.laws)
        laws[column] = self.laws[column]
        return self.nothing(len(laws))._replace(laws=tuple(laws))


def with_known(figure: Figure, known: np.ndarray) -> Figure:
    """Return the figures with the known ones in their places, which have no error."""
    is_drawn = np.isnan(known)
    return Figure(np.where(is_drawn, figure.estimate, known), np.where(is_drawn, figure.se, 0.0))


def known_columns(known: np.ndarray) -> np.ndarray:
    """Mark the columns in which all the figures are known."""
    return np.asarray(~np.isnan(known).reshape(-1, known.shape[-1]).any(axis=0))
