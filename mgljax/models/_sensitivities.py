"""This module finds the derivative of VaR and TVaR in each parameter, by the best way that the model allows.

A line whose law is known has differences of its exact figures. Otherwise the draws are differentiated, unless they
would jump. Then the figures of two nearby models, drawn with the same random numbers, are compared.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..base._display import first_few
from ..base._types import PyTree
from ..risk._groups import WeightedDraws
from ..risk._known import Known
from ..risk._means import Batch
from ..risk._order_weights import OrderWeights, jackknifed
from ..risk._results import Figure, Measure
from ..risk._sensitivities import AUTODIFF, DIFFERENCES, EXACT, MEASURES, Sensitivities, Slopes
from ..risk._tally import and_total
from ..runtime._progress import progress_bar
from ._directions import Directions
from ._ledger import Ledger

# Each step is this share of the parameter's scale. That between two sets of draws biases a derivative by about 0.3%,
# and a shorter one would let too few draws jump. That between exact figures is long enough for a Fourier transform's.
_DRAWN_STEP = 0.03
_EXACT_STEP = 1e-3
# Independent draws are dealt into so many groups, for the jackknife.
_PLAIN_GROUPS = 32
_MOST_NAMED = 5


def as_one_batch(batches: Iterable[Batch]) -> WeightedDraws:
    """Join batches of the lines' draws, and add their total. Independent draws get equal weights, and groups."""
    listed = list(batches)
    weighted = [batch for batch in listed if isinstance(batch, WeightedDraws)]
    if weighted:
        values, weights, groups = (np.concatenate([batch[field] for batch in weighted], axis=-1) for field in range(3))
        return WeightedDraws(and_total(values), weights, groups, weighted[0].group_count)
    values = np.concatenate([batch for batch in listed if isinstance(batch, np.ndarray)], axis=1)
    count = values.shape[1]
    group_count = min(_PLAIN_GROUPS, count)
    return WeightedDraws(and_total(values), np.ones(count), np.arange(count) % group_count, group_count)


class Response(ABC):
    """This says how the measured losses respond to a model's parameters.

    Attributes:
        directions: The parameters.
        levels: The levels of VaR and TVaR, as a vector.
        columns: Among the lines and their total, the position of the total, or of each line if there is none.
    """

    def __init__(self, directions: Directions, ledger: Ledger, levels: np.ndarray) -> None:
        """Keep the parameters and the levels, and choose the columns."""
        self.directions = directions
        self.levels = levels.ravel()
        self.columns = [-1] if ledger.has_sum else list(range(len(ledger.names)))

    @abstractmethod
    def known(self, model: PyTree) -> Known | None:
        """Return what is known without draws under a nearby model, or None if the figures come from draws alone."""

    @abstractmethod
    def batches(self, model: PyTree) -> Iterable[Batch]:
        """Return the draws of the lines under a nearby model, always from the same random numbers."""

    def by_autodiff(self, position: int) -> Figure | None:
        """Return one parameter's derivatives, of shape (measures, levels, columns), or None if draws would jump."""
        return None

    def _exact_figures(self, model: PyTree) -> np.ndarray:
        """Return the figures of shape (measures, levels, columns), with NaN for those that are not known."""
        known = self.known(model)
        if known is None:
            return np.full((len(MEASURES), len(self.levels), len(self.columns)), np.nan)
        is_wanted = np.isin(np.arange(len(known.laws)), np.arange(len(known.laws))[self.columns])
        known = known._replace(
            laws=tuple(law if wanted else None for law, wanted in zip(known.laws, is_wanted, strict=True))
        )
        return np.stack([known.quantiles(self.levels), known.tail_means(self.levels)])[..., self.columns]

    def by_exact_differences(self, position: int) -> np.ndarray:
        """Return one parameter's derivatives in the columns whose law is known, and NaN in the others."""
        down, up = self.directions.steps(position, _EXACT_STEP)
        before, after = (self._exact_figures(self.directions.moved(position, change)) for change in (down, up))
        # The VaR of a count is flat but for its steps, one of which may lie in between.
        is_count = (before[0] == np.round(before[0])) & (after[0] == np.round(after[0]))
        after[0] = np.where(is_count, before[0], after[0])
        return np.asarray((after - before) / (up - down))

    def _drawn_figures(self, model: PyTree) -> np.ndarray:
        """Return the figures from all the groups and without each, of shape (1 + groups, measures, levels, columns)."""
        draws = as_one_batch(self.batches(model))
        figures = []
        for losses in draws.values[self.columns]:
            weights = OrderWeights.of(losses, draws, self.levels, stays_on_atom=False)
            figures.append(weights.sums(losses[weights.positions]))
        return np.stack(figures, axis=-1)

    def by_drawn_differences(self, position: int) -> Figure:
        """Return one parameter's derivatives from the draws of two nearby models."""
        down, up = self.directions.steps(position, _DRAWN_STEP)
        before, after = (self._drawn_figures(self.directions.moved(position, change)) for change in (down, up))
        return jackknifed((after - before) / (up - down))


def _slopes(response: Response, position: int, figures: Figure, is_exact: np.ndarray) -> Slopes:
    """Return the derivatives in one parameter of these figures, of which ``is_exact`` marks the columns."""
    exists = np.isfinite(figures.estimate)
    is_drawn = exists & ~is_exact
    exact = response.by_exact_differences(position) if is_exact.any() else np.full(exists.shape, np.nan)
    drawn: Figure | None = Figure(exact, exact)
    method = AUTODIFF
    if is_drawn.any():
        drawn = response.by_autodiff(position)
    if drawn is None or not np.isfinite(drawn.estimate[is_drawn]).all():
        drawn = response.by_drawn_differences(position)
        method = DIFFERENCES
    estimates = np.where(is_exact, exact, drawn.estimate)
    # Where a figure's own draws have no variance, neither have their slopes.
    errors = np.where(is_exact, 0.0, np.where(np.isinf(figures.se), np.inf, drawn.se))
    methods = np.broadcast_to(np.where(is_exact, EXACT, method), exists.shape)
    return Slopes(np.where(exists, estimates, np.nan), np.where(exists, errors, np.nan), methods)


def _notes(names: Sequence[str], slopes: Sequence[Slopes]) -> list[str]:
    """Say what the derivatives mean, and which of them are differences."""
    notes = [
        "Each derivative holds the other parameters fixed. An elasticity is the per cent by which the figure moves "
        "for one per cent of the parameter."
    ]
    by_differences = [name for name, slope in zip(names, slopes, strict=True) if DIFFERENCES in slope.methods]
    if by_differences:
        notes.append(
            f"The derivatives in {first_few(by_differences, _MOST_NAMED)} are differences between nearby models, as "
            "their draws cannot be differentiated."
        )
    return notes


def sensitivities_of(
    response: Response, measures: Mapping[str, Measure], progress: bool | None
) -> tuple[Sensitivities, list[str]]:
    """Return the derivatives of the VaR and the TVaR among these measures, and notes on them."""
    value_at_risk = measures["VaR"]
    lines = tuple(value_at_risk.lines[column] for column in response.columns)
    shape = (len(MEASURES), len(response.levels), len(value_at_risk.lines))
    estimates = np.reshape([measures[name].estimate for name in MEASURES], shape)[..., response.columns]
    errors = np.reshape([measures[name].se for name in MEASURES], shape)[..., response.columns]
    is_exact = np.isin(lines, value_at_risk.exact)

    names = response.directions.names
    slopes = []
    with np.errstate(all="ignore"), progress_bar(len(names), "Sensitivities", progress, "parameters") as bar:
        for position in range(len(names)):
            slopes.append(_slopes(response, position, Figure(estimates, errors), is_exact))
            bar.update(1)
    result = Sensitivities(names, response.directions.values, response.levels, lines, estimates, tuple(slopes))
    return result, _notes(names, slopes)
