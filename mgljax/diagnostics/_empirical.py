"""The empirical copula, and its distance from a fitted one."""

from typing import Any

import numpy as np

from ..base._checks import CLOSED_UNIT, checked, one_of
from ..margins._pseudo_obs import pseudo_obs
from ..results._copula import unselected_sample
from ..tables._frames import as_matrix
from ._arguments import as_copula_fit, as_pair_copula, as_pairs, repeated_rows

_COMPARISONS_AT_ONCE = 1 << 24
_SPLINE_NODES, _LEAST_CELLS, _MOST_CELLS = 49, 200, 1000


def empirical_copula(u: Any, points: Any) -> np.ndarray:
    """The share of rows whose ranks over n + 1 are all at or below each point, of shape (..., dim)."""
    ranks, at = pseudo_obs(as_matrix("u", u).values), np.asarray(checked("points", points, CLOSED_UNIT))
    if at.shape[-1:] != ranks.shape[1:]:
        raise ValueError(
            f"points must have shape (..., {ranks.shape[1]}), like the rows of u, but its shape is {at.shape}."
        )
    flat = at.reshape(-1, ranks.shape[1])
    chunks = np.array_split(flat, 1 + len(flat) * ranks.size // _COMPARISONS_AT_ONCE)
    shares = [np.all(ranks.T[:, None] <= chunk.T[:, :, None], axis=0).mean(axis=1) for chunk in chunks]
    return np.concatenate(shares).reshape(at.shape[:-1])


def _cell_edges(ranks: np.ndarray, low: float, high: float) -> np.ndarray:
    """The empirical copula is constant between these, unless there are too many rows to follow each step."""
    steps = np.unique(ranks[(ranks > low) & (ranks < high)])
    return np.union1d(np.linspace(low, high, _LEAST_CELLS + 1), steps[:: 1 + len(steps) // _MOST_CELLS])


def regional_error(model: Any, region: tuple[float, float], u: Any = None, form: str = "rms") -> float:
    """The paper's e_A: how far a bivariate copula is from the empirical one on the square ``region``^2.

    ``model`` is a fit, or a copula with data ``u``. ``form="rms"`` is the root mean square that the paper
    defines; "tabulated" is 1e8 times the plain integral of the squared difference, which its tables print.
    """
    from scipy.interpolate import RectBivariateSpline

    one_of("form", form, ("rms", "tabulated"))
    copula, ends = as_pair_copula(model), np.asarray(checked("region", region, CLOSED_UNIT))
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"region must be a lower and a higher limit, such as (0.95, 1), but it is {region!r}.")
    if u is None:
        sample = unselected_sample(as_copula_fit(model), "Without u, regional_error")
        u = sample.values[repeated_rows(sample.weights)]
    (low, high), ranks = ends, pseudo_obs(as_pairs(u))

    # Chebyshev nodes crowd into the corners, where tail dependence puts a kink.
    nodes = np.clip(low + (high - low) * np.sin(np.linspace(0.0, np.pi / 2, _SPLINE_NODES)) ** 2, low, high)
    surface = RectBivariateSpline(
        nodes, nodes, np.asarray(copula.cdf(np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1)))
    )
    edges = [_cell_edges(column, low, high) for column in ranks.T]
    widths = [np.diff(edge) for edge in edges]
    centres = [edge[:-1] + 0.5 * width for edge, width in zip(edges, widths, strict=True)]
    counts = np.histogramdd(ranks, bins=[np.append(-1.0, centre) for centre in centres])[0]
    empirical = np.kron(counts.cumsum(axis=0).cumsum(axis=1) / len(ranks), np.ones((2, 2)))
    gauss = [
        (centre[:, None] + width[:, None] * np.array([-1, 1]) / np.sqrt(12)).ravel()
        for centre, width in zip(centres, widths, strict=True)
    ]
    integral = 0.25 * np.repeat(widths[0], 2) @ (surface(*gauss) - empirical) ** 2 @ np.repeat(widths[1], 2)
    return float(1e8 * integral if form == "tabulated" else np.sqrt(integral) / (high - low))
