"""Pictures of a fitted model beside its data."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..base._checks import one_of
from ..diagnostics._arguments import as_copula_fit, spread_within, typical_copula, values_at
from ..diagnostics._copula_gof import rosenblatt_residuals
from ..diagnostics._margin_gof import quantile_pairs, quantile_residuals
from ..inference._copula_fit import Fit
from ..inference._margin_fit import MarginFit
from ..margins._pseudo_obs import pseudo_obs
from ._axes import REFERENCE_LINE, dots, given_or_new, normal_qq, plain
from ._copulas import contour, scatter

_SIMULATED_ROWS, _MOST_LEVELS = 100_000, 80


def _covariate_frame(fit: Fit) -> pd.DataFrame:
    sample, term = fit._training("This plot"), fit._terms[0]
    if term.design is None:
        raise ValueError("The fit has no covariates to plot its dependence against.")
    if term.design.formula is not None:
        return sample.frame[list(term.design.variables)]
    return pd.DataFrame(sample.covariates[term.name], columns=term.design.names)


def _profile(fit: Fit, covariate: Any) -> tuple[Any, Any, str]:
    """Positions along the axis, the covariates at each, and the axis's label."""
    frame = _covariate_frame(fit)
    design = fit._terms[0].design
    assert design is not None
    if covariate is not None and not isinstance(covariate, str):
        values = np.asarray(covariate)
        if values.shape != (len(frame),):
            raise ValueError(f"covariate must be a name, or one value for each of the {len(frame)} fitted rows.")
        positions, rows = np.unique(values, return_index=True)
        chosen = np.unique(np.linspace(0, len(rows) - 1, 4 * _MOST_LEVELS).astype(int))
        return (
            positions[chosen],
            fit._sample.covariates[fit._terms[0].name][rows[chosen]],
            str(getattr(covariate, "name", "covariate")),
        )
    if frame.columns.empty:
        return ["all rows"], np.ones((1, 1)), ""
    name = covariate or next((name for name in frame.columns if frame[name].nunique() > 1), frame.columns[0])
    one_of("covariate", name, tuple(frame.columns))
    factors = " ".join(design.names)

    def is_number(name: str) -> bool:
        return frame[name].dtype.kind in "iuf" and frame[name].nunique() > 2 and f"C({name}" not in factors

    levels = (
        np.linspace(frame[name].min(), frame[name].max(), _MOST_LEVELS)
        if is_number(name)
        else frame[name].drop_duplicates().sort_values().to_numpy()
    )
    new = pd.DataFrame(
        {
            other: levels if other == name else frame[other].median() if is_number(other) else frame[other].mode()[0]
            for other in frame.columns
        }
    )
    return levels if is_number(name) else [plain(str(level)) for level in levels], new, name


def dependence(
    fit: Any, covariate: Any = None, scale: str = "parameter", level: float = 0.95, ax: Axes | None = None, **style: Any
) -> Axes:
    """A regression's dependence parameter, or with ``scale="tau"`` Kendall's tau, and its confidence band.

    ``covariate`` is a name, with other covariates held at their median or mode; by default the first that
    varies. Where X is a basis built from one variable, give that variable's value for each fitted row.
    """
    fit = as_copula_fit(fit)
    positions, new, label = _profile(fit, covariate)
    band, ax = fit.predict(new, level, scale), given_or_new(ax)
    if isinstance(positions, list):
        ax.errorbar(
            positions,
            band.estimate,
            np.abs(np.stack([band.lower, band.upper]) - band.estimate),
            fmt="o",
            capsize=4,
            **style,
        )
    else:
        (line,) = ax.plot(positions, band.estimate, **style)
        ax.fill_between(positions, band.lower, band.upper, color=line.get_color(), alpha=0.2, linewidth=0)
    term = fit._terms[0]
    ax.set(
        xlabel=plain(label),
        ylabel={"tau": "Kendall's tau", "link": term.link.describe(term.name)}.get(scale, term.name),
    )
    return ax


def _concentration(u: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """P(both below q) / q up to the median, and P(both above q) / (1 - q) beyond, over neighbouring columns."""
    ends = np.maximum(u[:, :-1], u[:, 1:]), np.minimum(u[:, :-1], u[:, 1:])
    shares = [np.average(np.mean(ends[0] <= q if q <= 0.5 else ends[1] > q, axis=1), weights=weights) for q in levels]
    return np.asarray(shares / np.minimum(levels, 1.0 - levels))


def tail_dependence(fit: Any, seed: int = 0, ax: Axes | None = None) -> Axes:
    """The data's tail concentration beside the fitted model's, whose two ends tend to the tail indices."""
    fit = as_copula_fit(fit)
    (u, u_lower), weights = fit._observations("This plot"), fit._sample.weights
    generator, edge = np.random.default_rng(seed), min(0.1, max(0.005, 5.0 / len(u)))
    ranks = pseudo_obs(spread_within(u_lower, u, generator))
    rows = generator.choice(len(u), _SIMULATED_ROWS, p=weights / weights.sum(dtype=np.float64))
    simulated = np.asarray(fit._copula_of(values_at(fit, rows)).sample(seed, len(rows)))
    levels = np.linspace(edge, 1.0 - edge, 101)
    fitted, ax = _concentration(simulated, np.ones(len(rows)), levels), given_or_new(ax)
    # Given its margin's count, the joint count is about binomial.
    reach = 1.96 * np.sqrt(np.maximum(fitted * (1.0 - fitted), 0.0) / (fit.n * np.minimum(levels, 1.0 - levels)))
    ax.fill_between(levels, fitted - reach, fitted + reach, color="C1", alpha=0.2, linewidth=0)
    ax.plot(levels, _concentration(ranks, weights, levels), ".", markersize=4, color="C0", label="data")
    ax.plot(levels, fitted, color="C1", label=fit.family)
    ax.set(xlabel="level q", ylabel="P(both beyond q | one is)", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False)
    return ax


def qq(fit: MarginFit, ax: Axes | None = None) -> Axes:
    """A fitted margin's log quantiles against the data's."""
    (model, data), ax = quantile_pairs(fit), given_or_new(ax)
    ax.scatter(model, data, **dots(len(data)))
    ax.axline((np.median(model),) * 2, slope=1, **REFERENCE_LINE)
    ax.set(xlabel=f"log quantile of {fit.law}", ylabel=f"log {plain(fit.column)}")
    return ax


def residuals(fit: Any, seed: int = 0, ax: Axes | None = None) -> Axes:
    """A normal QQ plot of a margin's quantile residuals, or of a copula's conditional Rosenblatt residuals."""
    scores = (
        quantile_residuals(fit, seed)
        if isinstance(fit, MarginFit)
        else ndtri(rosenblatt_residuals(fit, seed)[:, 1:]).ravel()
    )
    ax = given_or_new(ax)
    normal_qq(ax, scores)
    ax.set_ylabel("residual")
    return ax


def diagnostic_page(fit: Any, seed: int = 0) -> Figure:
    """Data and density, residuals, tails, and either the dependence curve or the residuals' QQ plot."""
    fit = as_copula_fit(fit)
    u, u_lower = fit._observations("This plot")
    spread = spread_within(u_lower, u, np.random.default_rng(seed))
    figure, ((data, transformed), (tails, last)) = plt.subplots(2, 2, figsize=(9, 8.5), layout="constrained")
    figure.suptitle(plain(f"{fit._title()}\nloglik {fit.loglik:.2f}, AIC {fit.aic:.2f}, {fit.status}"))
    scatter(spread[:, :2], "normal", data).set(
        xlabel=plain(fit.columns[0]), ylabel=plain(fit.columns[1]), title="Normal scores and fitted density"
    )
    contour(typical_copula(fit)._first_pair(), ax=data, colors="C1")
    scatter(rosenblatt_residuals(fit, seed)[:, :2], ax=transformed).set(
        xlabel="first", ylabel="second, given the first", title="Rosenblatt residuals"
    )
    tail_dependence(fit, seed, tails).set_title("Tail concentration")
    if fit._terms[0].design is None:
        residuals(fit, seed, last).set_title("Conditional residuals")
    else:
        dependence(fit, ax=last).set_title("Dependence, with its 95% band")
    return figure
