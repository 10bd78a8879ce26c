"""Pictures of a fitted vine."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base._checks import whole_number
from ..diagnostics._arguments import as_copula_fit, typical_copula
from ..diagnostics._copula_gof import completed_points
from ..results._copula import Fit
from ..results._vine import VineFit
from ..vines._trees import inputs_of
from ._axes import plain
from ._copulas import contour, scatter

_MOST_PANELS = 60


def _as_vine_fit(fit: Any) -> VineFit:
    if not isinstance(own := as_copula_fit(fit), VineFit):
        raise TypeError(f"This plot needs a fitted vine, but the family is {own.family}.")
    if not own.structure.trees:
        raise ValueError("This vine has no trees to draw.")
    return own


def _layout(links: np.ndarray) -> np.ndarray:
    """Positions whose distances are near those along the tree, by stress majorisation."""
    count = len(links) + 1
    steps = np.where(np.eye(count), 0.0, np.inf)
    steps[tuple(links.T)] = steps[tuple(links.T[::-1])] = 1.0
    for node in range(count):
        steps = np.minimum(steps, steps[:, [node]] + steps[[node]])
    centring = np.eye(count) - 1.0 / count
    values, axes = np.linalg.eigh(-0.5 * centring @ steps**2 @ centring)
    # The jitter parts leaves that the two leading axes put in one place.
    places = axes[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])) + np.random.default_rng(0).normal(0, 0.05, (count, 2))
    weights = (1.0 - np.eye(count)) / np.maximum(steps, 1.0) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(200):
        pulls = weights * steps / np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9)
        places = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ places
    return np.asarray(places @ [[1.0, 1.0], [-1.0, 1.0]])  # along a diagonal, wide labels do not meet


def draw_tree(fit: VineFit, level: int, ax: Axes) -> Axes:
    ends = [[given | {j} for j, given in inputs_of(edge)] for edge in fit.structure.trees[level]]
    nodes = list(dict.fromkeys(node for pair in ends for node in pair))
    links = np.array([[nodes.index(node) for node in pair] for pair in ends])
    places, size = _layout(links), float(np.clip(26 / math.sqrt(len(nodes)), 5, 9))
    centred: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 3}
    for link, (_, edge) in zip(links, fit.edges.query(f"tree == {level + 1}").iterrows(), strict=True):
        ax.plot(
            *places[link].T, color="C0" if edge["tau"] >= 0 else "C3", linewidth=0.6 + 5 * abs(edge["tau"]), alpha=0.6
        )
        text = f"{edge['family']}{'*' * edge['covariates']}\n{edge['tau']:.2f}"
        ax.annotate(
            text, places[link].mean(axis=0), size=size - 1, bbox={"fc": "white", "ec": "none", "pad": 1}, **centred
        )
    for node, place in zip(nodes, places, strict=True):
        label = plain(",".join(fit.columns[j] for j in sorted(node)))
        ax.annotate(label, place, size=size, bbox={"boxstyle": "round", "fc": "0.92", "ec": "0.5"}, **centred)
    ax.set_title(f"Tree {level + 1}")
    ax.margins(0.12)
    ax.set_axis_off()
    ax.set_aspect("equal", "datalim")
    return ax


def draw_pair(pair: Fit, seed: int, ax: Axes) -> None:
    scatter(completed_points(pair, seed), "normal", ax)
    contour(typical_copula(pair), ax=ax, colors="C1")
    ax.set(xlabel=plain(pair.columns[0]), ylabel=plain(pair.columns[1]), title=pair.family)


def _panels(count: int, columns: int, inches: float) -> tuple[Figure, Sequence[Axes]]:
    rows = math.ceil(count / (columns := min(count, columns)))
    figure = plt.figure(figsize=(inches * columns, 0.9 * inches * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def vine_trees(fit: Any, trees: int = 3) -> Figure:
    """The first trees of a fitted vine, with each edge's family and Kendall's tau. A star marks covariates."""
    fit = _as_vine_fit(fit)
    count = min(whole_number("trees", trees, 1), len(fit.structure.trees))
    figure, axes = _panels(count, 3 if fit.dim < 7 else 1, float(np.clip(2.4 * math.sqrt(fit.dim), 4.5, 14)))
    for level, ax in enumerate(axes):
        draw_tree(fit, level, ax)
    return figure


def vine_pairs(fit: Any, trees: int = 1, seed: int = 0) -> Figure:
    """For each edge of the first trees: the normal scores of its conditional probabilities, and its fitted density."""
    fit = _as_vine_fit(fit)
    count = sum(map(len, fit.structure.trees[: whole_number("trees", trees, 1)]))
    if count > _MOST_PANELS:
        raise ValueError(f"{count} edges are too many for one figure. Plot some of fit.edge_fits, or fewer trees.")
    figure, axes = _panels(count, math.ceil(math.sqrt(count)) if count > 4 else count, 3.2)
    for ax, pair in zip(axes, fit.edge_fits.values(), strict=False):
        draw_pair(pair, seed, ax)
    return figure
