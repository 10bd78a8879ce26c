"""What all plots share."""

import math
from textwrap import fill
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results._estimates import Estimates, title_of
from ..runtime._rows import run_on_host
from ..special._normal import normal_quantile

REFERENCE_LINE: dict[str, Any] = {"color": "0.35", "linewidth": 1.0, "linestyle": "--"}
# Fixed, as a layout engine would draw the page twice.
PAGE_MARGINS = {"left": 0.08, "right": 0.97, "bottom": 0.06, "top": 0.86, "wspace": 0.27, "hspace": 0.27}


def ndtri(p: Any) -> np.ndarray:
    """The normal quantile. SciPy's would take longer to import than a page takes to draw."""
    inside = np.clip(np.asarray(p, np.float64), 1e-300, 1.0 - 1e-16)
    scores = run_on_host(_quantile, (), np.log(inside / (1.0 - inside)).ravel()).reshape(inside.shape)
    return np.where(p == 0, -np.inf, np.where(p == 1, np.inf, scores))


def ndtr(x: np.ndarray) -> np.ndarray:
    return np.array([0.5 * math.erfc(-value / math.sqrt(2.0)) for value in x])


def _quantile(z: Array) -> Array:
    return normal_quantile(z)


def given_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(4.8, 4.0), layout="constrained")[1] if ax is None else ax


def plain(label: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return label.replace("$", r"\$")


def name_page(figure: Figure, fit: Estimates) -> None:
    figure.suptitle(plain(f"{fill(title_of(fit), 90)}\nloglik {fit.loglik:.2f}, AIC {fit.aic:.2f}, {fit.status}"))


def dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(9000 / max(count, 1), 2, 14)), "alpha": 0.6, "linewidths": 0, "rasterized": count > 2000}


def normal_qq(ax: Axes, scores: np.ndarray, label: str | None = None) -> None:
    ax.scatter(ndtri((np.arange(len(scores)) + 0.5) / len(scores)), np.sort(scores), label=label, **dots(len(scores)))
    ax.axline((0, 0), slope=1, **REFERENCE_LINE)
    ax.set_xlabel("standard normal quantile")
