"""This module draws the tail concentration of the data beside that of draws from the fitted copula."""

import numpy as np
from matplotlib.axes import Axes

from ..base._checks import working_dtype
from ..copulas._copula import Copula
from ..diagnostics._arguments import FitWithCopula, as_copula_fit, spread_within, values_at
from ..margins._margin import Margin
from ..margins._real import Normal
from ..models._joint_law import JointLaw
from ..results._copula import CopulaFit, copula_of
from ..results._estimates import fitted
from ..results._sample import Sample, systematic_rows
from ..runtime._draws import as_key
from ..runtime._rows import one_off
from ._axes import given_or_new, normal_scores
from ._style import BAND, DATA_COLOUR, MODEL_COLOUR

# The model is drawn so many times for each row, within limits. The upper limit holds for the data's rows too.
_DRAWS_PER_ROW = 10
_LEAST_DRAWS = 20_480
_MOST_ROWS = 128_000

# The curve stops where so many rows lie beyond the level, but with its distance from 0 and 1 in this range.
_ROWS_BEYOND_ENDS = 5.0
_END_RANGE = (0.005, 0.1)
_CURVE_POINTS = 101
_BAND_DEVIATIONS = 1.96  # This gives a pointwise band of 95%.


def _concentration(u: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return P(both below q) / q at each level q up to the median, and P(both above q) / (1 - q) beyond it.

    With more than two columns, the pairs of neighbouring columns are pooled.
    """
    maxima = np.sort(np.maximum(u[:, :-1], u[:, 1:]), axis=None)
    minima = np.sort(np.minimum(u[:, :-1], u[:, 1:]), axis=None)
    both_below = np.searchsorted(maxima, levels, "right")
    both_above = len(minima) - np.searchsorted(minima, levels, "right")
    joint_shares = np.where(levels <= 0.5, both_below, both_above) / len(maxima)
    return np.asarray(joint_shares / np.minimum(levels, 1.0 - levels))


def _effective_rows(weights: np.ndarray) -> int:
    """Return how many equally weighted rows say as much as these. Whole weights are taken as counts."""
    if np.array_equal(weights, np.round(weights)):
        return round(weights.sum())
    return round(weights.sum() ** 2 / (weights @ weights))


def _blurred_alike(sample: Sample, draws: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the data's ranks, at random within their ties and intervals, and the model's draws with the same blur.

    That spreading weakens dependence, so the model's own curve would lie far from the points of a true model.
    """
    n = min(_effective_rows(sample.weights), _MOST_ROWS)
    rows = systematic_rows(sample.weights, n)
    upper = sample.values[rows]
    lower = upper if sample.lower is None else sample.lower[rows]
    points = spread_within(lower, upper, generator)

    ranks = np.empty(upper.shape)
    blurred = np.empty(draws.shape)
    for column, column_draws in enumerate(draws.T):
        order = np.lexsort([generator.random(n), points[:, column]])
        ranks[order, column] = np.arange(1, n + 1) / (n + 1)
        # Each row's interval or tie covers a run of ranks, and a draw takes the run of the row that has its rank.
        ordered = points[order, column]
        run_starts = np.searchsorted(ordered, lower[:, column])
        run_ends = np.searchsorted(ordered, upper[:, column], "right")
        partners = order[np.minimum((column_draws * n).astype(int), n - 1)]
        blurred[:, column] = spread_within(run_starts[partners] / n, run_ends[partners] / n, generator)
    return ranks, blurred


def _ranks_above(copula: Copula, bounds: np.ndarray, seed: int) -> np.ndarray:
    """Return the scaled ranks of one draw above each row of bounds. The margins do not matter, so they are normal."""
    margins: list[Margin] = [Normal(0.0, 1.0) for _ in range(copula.dim)]
    truncated_law = JointLaw(copula, margins, working_dtype()).above(normal_scores(bounds))
    draws = truncated_law.draw(as_key(seed), (len(bounds),), {})
    return (draws.argsort(axis=0).argsort(axis=0) + 0.5) / len(bounds)


def _model_draws(fit: CopulaFit, sample: Sample, seed: int) -> np.ndarray:
    """Return draws from the fitted copula, at the covariates of the fitted rows and above their bounds."""
    count = max(_LEAST_DRAWS, min(_DRAWS_PER_ROW * round(fit.n), _MOST_ROWS))
    rows = systematic_rows(sample.weights, count)
    copula = copula_of(fit, values_at(fit, rows))
    with one_off():
        if sample.truncated is None:
            return np.asarray(copula.sample(seed, count))
        return _ranks_above(copula, sample.truncated[rows], seed)


def tail_dependence(fit: FitWithCopula, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the data's tail concentration beside the fitted model's, whose two ends tend to the tail indices.

    Ties and intervals are spread at random, in the data and the model alike, which lowers both. A truncated model
    is drawn above the rows' bounds. The band about the model's curve is a pointwise one of about 95%.

    Args:
        fit: The result of ``fit``, ``fit_vine`` or ``fit_joint``.
        seed: The seed of the model's draws, and of the spreading.
        ax: The axes to draw on. By default they are those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If ``fit`` has no copula.
        ValueError: If the model was loaded from a file, which does not hold the data.
    """
    copula_fit = as_copula_fit(fit)
    sample = fitted(copula_fit).training("This plot")
    generator = np.random.default_rng(seed)
    ranks, draws = _blurred_alike(sample, _model_draws(copula_fit, sample, seed), generator)
    end = float(np.clip(_ROWS_BEYOND_ENDS / len(ranks), *_END_RANGE))
    levels = np.linspace(end, 1.0 - end, _CURVE_POINTS)
    model = _concentration(draws, levels)
    # Given its margin's count, the joint count is about binomial, in the data and in the draws.
    variance = np.maximum(model * (1.0 - model), 0.0) * (1.0 / len(ranks) + 1.0 / len(draws))
    half_width = _BAND_DEVIATIONS * np.sqrt(variance / np.minimum(levels, 1.0 - levels))

    ax = given_or_new(ax)
    ax.fill_between(levels, model - half_width, model + half_width, color=MODEL_COLOUR, **BAND)
    ax.plot(levels, _concentration(ranks, levels), ".", markersize=4, color=DATA_COLOUR, label="data")
    ax.plot(levels, model, color=MODEL_COLOUR, label=copula_fit.family)
    ax.set(xlabel="level q", ylabel="P(both beyond q | one is)", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False)
    return ax
