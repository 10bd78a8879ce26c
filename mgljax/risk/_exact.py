"""This module measures a single line whose whole law is known, for which nothing needs to be drawn.

The last axis of every figure runs over the law's sets of parameters. A report has one, and its limits come from many.
"""

from collections.abc import Iterator

import numpy as np

from ._curves import law_curve_thresholds
from ._finishing import RawMeasure, finished
from ._known import LineLaw
from ._moments import Moments
from ._request import Request
from ._results import Figure, Measure, thresholds_of


def _exact(name: str, estimates: np.ndarray, settings: dict[str, np.ndarray]) -> RawMeasure:
    """Return a measure without errors."""
    return RawMeasure(name, Figure(estimates, np.zeros_like(estimates)), settings, is_exact=np.ones(1, bool))


def _level_measures(law: LineLaw, request: Request, levels: np.ndarray) -> Iterator[RawMeasure]:
    """Yield the measures that have a level. A single line is its own total, and does not diversify."""
    settings = {"level": levels[..., None]}

    def var_and_tvar(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return law.quantiles(at.ravel()).reshape(*at.shape, -1), law.tail_means(at.ravel()).reshape(*at.shape, -1)

    var, tvar = var_and_tvar(levels)
    yield _exact("VaR", var, settings)
    yield _exact("TVaR", tvar, settings)
    yield _exact("allocation", tvar, settings)
    for name, risks in ("diversification", tvar), ("VaR diversification", var):
        yield _exact(name, risks - risks, settings)
        yield _exact(f"{name} share", np.where(risks > 0, risks - risks, np.nan), settings)
    if request.mean:
        yield _exact("VaR less mean", var - law.means(), settings)
        yield _exact("VaR allocation", var, settings)
    for stress in request.stresses:
        yield _exact("mean", law.tail_means(np.array([stress.level]))[0], {})._replace(stress=stress)
        for name, risks in zip(("VaR", "TVaR"), var_and_tvar(stress.overall_levels(levels)), strict=True):
            yield _exact(name, risks, settings)._replace(stress=stress)


def _raw_measures(law: LineLaw, request: Request, curve: np.ndarray | None) -> Iterator[RawMeasure]:
    """Yield the requested measures, with exceedances at the thresholds of any ``curve``."""
    if request.mean:
        yield _exact("mean", law.means(), {})
        yield _exact("standard deviation", np.sqrt(law.variances()), {})
    if request.levels is not None:
        yield from _level_measures(law, request, request.levels)
    if (layers := request.layers) is not None:
        losses = law.layer_losses(layers.reshape(-1, 2)).reshape(*layers.shape[:-1], -1)
        yield _exact("layer loss", losses, {"attachment": layers[..., :1], "limit": layers[..., 1:]})
    thresholds = curve if request.thresholds is None else request.thresholds[..., None]
    if thresholds is not None:
        probabilities = law.exceedances(thresholds.ravel()).reshape(*thresholds.shape[:-1], -1)
        yield _exact("exceedance", probabilities, {"threshold": thresholds})


def exact_measures(law: LineLaw, names: tuple[str, ...], request: Request, moments: Moments) -> dict[str, Measure]:
    """Return the requested measures by name, for a law with one set of parameters."""
    for stress in request.stresses:
        stress.column(names)  # This refuses an unknown line.
    with np.errstate(all="ignore"):
        curve = law_curve_thresholds(law) if request.curve else None
        return finished(_raw_measures(law, request, curve), moments, names, 0, np.ones(1, bool))


def replicated_figures(
    laws: LineLaw, request: Request, measures: dict[str, Measure], sets: int
) -> dict[str, np.ndarray]:
    """Return the figures of these measures under each of so many sets of parameters, which run along the first axis."""
    curve = thresholds_of(measures["exceedance"]) if request.curve else None
    with np.errstate(all="ignore"):
        raw_measures = list(_raw_measures(laws, request, curve))
    # A law without estimated parameters gives one figure for all the sets.
    by_set = {raw.key: np.moveaxis(raw.figure.estimate, -1, 0)[..., None] for raw in raw_measures}
    return {key: np.broadcast_to(figures, (sets, *figures.shape[1:])) for key, figures in by_set.items()}
