"""This module holds the steps that many plots share: making axes and pages, labelling them, and normal scores."""

import math
from collections.abc import Sequence
from textwrap import fill, wrap

import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base._display import first_few
from ..results._estimates import Estimates, title_of
from ..runtime._rows import run_on_host
from ..special._normal import normal_quantile
from ._style import PAGE_MARGINS, PAGE_SIZE, REFERENCE_LINE, SINGLE_PLOT_SIZE, dots

# Within these probabilities a logit is finite. The scores of exactly 0 and 1 are filled in afterwards.
_FINITE_LOGIT_RANGE = (1e-300, 1.0 - 1e-16)
_TITLE_WIDTH = 90  # characters
_MOST_FIXED_SHOWN = 2  # A title has room for so many fixed values, and counts the rest.
# Notes are set in so many points, at which an inch holds about so many characters and so many lines.
_NOTE_SIZE = 6
_NOTE_CHARACTERS_PER_INCH = 21
_NOTE_LINES_PER_INCH = 10


def normal_scores(p: np.ndarray) -> np.ndarray:
    """Return the standard normal quantiles of p. SciPy would take longer to import than a page takes to draw."""
    inside = np.clip(np.asarray(p, np.float64), *_FINITE_LOGIT_RANGE)
    logits = np.log(inside / (1.0 - inside))
    scores = run_on_host(_normal_quantile_kernel, (), logits.ravel()).reshape(inside.shape)
    scores = np.where(p == 1, np.inf, scores)
    return np.where(p == 0, -np.inf, scores)


def _normal_quantile_kernel(logits: Array) -> Array:
    """Return the standard normal quantiles of the probabilities that have these logits."""
    return normal_quantile(logits)


def normal_cdf(scores: np.ndarray) -> np.ndarray:
    """Return the standard normal cdf of a vector, also without SciPy."""
    return np.array([0.5 * math.erfc(-score / math.sqrt(2.0)) for score in scores])


def given_or_new(ax: Axes | None) -> Axes:
    """Return the user's axes, or else those of a new figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=SINGLE_PLOT_SIZE, layout="constrained")
    return ax


def escaped(label: str) -> str:
    """Return a user's text in a form that matplotlib does not read as mathematics."""
    return label.replace("$", r"\$")


def write_notes(ax: Axes, notes: Sequence[str]) -> None:
    """Write notes below the axes of a new figure, which grows to hold them."""
    figure = ax.figure.figure  # Axes may belong to a part of a figure, whose own figure is the whole.
    lines = [line for note in notes for line in wrap(note, int(figure.get_figwidth() * _NOTE_CHARACTERS_PER_INCH))]
    if lines:
        figure.set_figheight(figure.get_figheight() + len(lines) / _NOTE_LINES_PER_INCH)
        figure.supxlabel(escaped("\n".join(lines)), x=0.01, ha="left", fontsize=_NOTE_SIZE, color="0.25")


def new_page(fit: Estimates) -> tuple[Figure, list[Axes]]:
    """Return a page that is headed by the fit's description, and its four panels in reading order."""
    figure, panels = plt.subplots(2, 2, figsize=PAGE_SIZE, gridspec_kw=PAGE_MARGINS)
    description = fill(title_of(fit), _TITLE_WIDTH)
    fixed = first_few([f"{name} = {value:.4g}" for name, value in fit.fixed.items()], _MOST_FIXED_SHOWN)
    held = f"; fixed: {fixed}" if fixed else ""
    figure.suptitle(escaped(f"{description}\nloglik {fit.loglik:.2f}, AIC {fit.aic:.2f}, {fit.status}{held}"))
    return figure, list(panels.flat)


def draw_normal_qq(ax: Axes, scores: np.ndarray, label: str | None = None) -> None:
    """Draw the ordered scores against the standard normal quantiles at (i - 1/2) / n, with the diagonal."""
    n = len(scores)
    ax.scatter(normal_scores((np.arange(n) + 0.5) / n), np.sort(scores), label=label, **dots(n))
    ax.axline((0, 0), slope=1, **REFERENCE_LINE)
    ax.set_xlabel("standard normal quantile")
