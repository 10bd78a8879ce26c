"""Measure how often 95% intervals cover the truth, and how often a 99.5% VaR is exceeded.

Name any of the studies dependence, triangles, thin_levels and risk. By default all of them run.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from report import publish
from scipy import special, stats

import mgljax as mj

ROWS, REPLICATES, RESAMPLES = 500, 1000, 100
X = np.column_stack([np.ones(ROWS), np.random.default_rng(0).standard_normal(ROWS)])
DESIGNS = {"delta 0.89": (None, [0.89]), "delta 2.76": (None, [2.76]), "slope 0.5 of log delta": (X, [0.5, 0.5])}


def fits(u: np.ndarray, covariates: np.ndarray | None, seed: int) -> dict[str, object]:
    ranks, losses = mj.pseudo_obs(u), np.exp(special.ndtri(u))
    found = {
        f"ranks, `{cov}`": mj.fit(
            "survival_mgl", ranks, covariates, cov=cov, replicates=RESAMPLES, seed=seed, progress=False
        )
        for cov in ("hessian", "rank", "bootstrap")
    }
    return found | {
        f"lognormal, `{cov}`": mj.fit_joint("survival_mgl", losses, "lognormal", covariates, cov=cov)
        for cov in ("hessian", "godambe")
    }


def dependence() -> None:
    covered: dict[str, dict[str, list[bool]]] = {}
    for design, (covariates, truth) in DESIGNS.items():
        copula, index = mj.SurvivalMGL(truth[0] if covariates is None else np.exp(covariates @ truth)), len(truth) - 1
        for seed in range(REPLICATES):
            for method, fit in fits(np.asarray(copula.sample(seed, ROWS)), covariates, seed).items():
                lower, upper = fit.conf_int()[index]
                covered.setdefault(method, {}).setdefault(design, []).append(
                    fit.converged and lower <= truth[index] <= upper
                )
    rows = [[method, *(f"{np.mean(hits):.1%}" for hits in designs.values())] for method, designs in covered.items()]
    publish("fitting.md", "coverage", ["Margins and `cov`", *DESIGNS], rows)


# Two reserve triangles of 10 by 10 cells, with a coefficient for each accident year and each development year.
YEARS, RHO, SIGMA, SHAPE, FORMULA = 10, 0.4, 0.2, 10.0, "C(ay) + C(dev)"
TRIANGLES, RISK_TRIANGLES, PORTFOLIOS = 200, 100, 100
CELLS = pd.DataFrame(np.indices((YEARS, YEARS)).reshape(2, -1).T, columns=["ay", "dev"])
IS_PAST = (CELLS["ay"] + CELLS["dev"] < YEARS).to_numpy()
LOG_SIZES = (8 + 0.05 * CELLS["ay"] - 0.5 * CELLS["dev"]).to_numpy()
BETA = np.r_[8, 0.05 * np.arange(1, YEARS), -0.5 * np.arange(1, YEARS)]
# Each law has its quantiles at a size, the ratio of its mean to that, and its true parameters.
LAWS = {
    "lognormal": (lambda u, size: size * np.exp(SIGMA * special.ndtri(u)), np.exp(SIGMA**2 / 2), np.r_[BETA, SIGMA]),
    "gamma": (lambda u, size: size * special.gammaincinv(SHAPE, u), SHAPE, np.r_[SHAPE, BETA]),
    "poisson": (lambda u, size: stats.poisson.ppf(u, size), 1.0, BETA),
}


def uniform_pairs(generator: np.random.Generator, *shape: int) -> np.ndarray:
    return special.ndtr(generator.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], shape))


def fit_triangles(law: str, seed: int, cov: str | None = None) -> mj.JointFit:
    u = uniform_pairs(np.random.default_rng(seed), IS_PAST.sum())
    a, b = LAWS[law][0](u, np.exp(LOG_SIZES[IS_PAST, None])).T
    past = CELLS[IS_PAST].assign(A=a, B=b)
    return mj.fit_joint("gaussian", ["A", "B"], law, data=past, margin_covariates=FORMULA, cov=cov)


def holds(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (lower <= truth) & (truth <= upper)


def triangle_row(law: str, cov: str | None) -> list[str]:
    _, mean_per_size, params = LAWS[law]
    future, means = CELLS[~IS_PAST], mean_per_size * np.exp(LOG_SIZES[~IS_PAST])
    intervals, bands = [], []
    for seed in range(TRIANGLES):
        fit = fit_triangles(law, seed, cov)
        intervals.append(holds(*fit.conf_int().T, np.r_[RHO, params, params]))
        bands += [holds(*fit.predict(future, 0.95, parameter=line)[1:], means) for line in "AB"]
    intervals, bands, names = np.array(intervals), np.array(bands), np.array(fit.names)
    is_slope = np.char.find(names, ":") >= 0
    is_spread = ~is_slope & (names != "rho")
    parts = (
        bands,
        bands[:, future["ay"] == YEARS - 1],
        intervals[:, is_slope],
        intervals[:, is_spread],
        intervals[:, 0],
    )
    return [f"{law}, `{cov or 'godambe'}`", *(f"{part.mean():.1%}" if part.size else "-" for part in parts)]


def triangles() -> None:
    rows = [triangle_row("lognormal", "sandwich"), *(triangle_row(law, None) for law in LAWS)]
    header = ["Law and `cov`", "Future cells' means", "The newest year's", "Coefficients", "Sigma or shape", "rho"]
    publish("fitting.md", "triangles", header, rows)


def thin_levels_row(law: str, cluster: str | None) -> list[str]:
    """Levels of 2, 5 and 20 policies, of two years each, stand beside one of 300. Clustered years depend."""
    level_of_policy = np.repeat(np.arange(4), [300, 2, 5, 20])
    book = pd.DataFrame({"policy": np.arange(len(level_of_policy)), "level": level_of_policy})
    book = pd.concat([book, book], ignore_index=True)
    shared = 0.5 if cluster else 0.0
    hits = []
    for seed in range(PORTFOLIOS):
        generator = np.random.default_rng(seed)
        of_policy = special.ndtri(uniform_pairs(generator, len(level_of_policy)))[book["policy"]]
        of_year = special.ndtri(uniform_pairs(generator, len(book)))
        u = special.ndtr(np.sqrt(shared) * of_policy + np.sqrt(1 - shared) * of_year)
        book[["A", "B"]] = LAWS[law][0](u, 20.0)
        fit = mj.fit_joint("gaussian", ["A", "B"], law, data=book, margin_covariates="C(level)", cluster=cluster)
        truth = 20.0 * LAWS[law][1]
        hits += [holds(*fit.predict({"level": [1, 2, 3]}, 0.95, parameter=line)[1:], truth) for line in "AB"]
    return [law + (", clustered by policy" if cluster else ""), *(f"{share:.1%}" for share in np.mean(hits, axis=0))]


def thin_levels() -> None:
    rows = [*(thin_levels_row(law, None) for law in LAWS), thin_levels_row("lognormal", "policy")]
    publish("fitting.md", "thin", ["Law", "4 rows", "10 rows", "40 rows"], rows)


def risk_row(law: str) -> list[str]:
    quantiles, mean_per_size, _ = LAWS[law]
    future, sizes = CELLS[~IS_PAST], np.exp(LOG_SIZES[~IS_PAST])
    run_off = quantiles(uniform_pairs(np.random.default_rng(0), 20_000, len(future)), sizes[:, None]).sum(axis=(1, 2))
    outcomes = []
    for seed in range(RISK_TRIANGLES):
        fit = fit_triangles(law, seed)
        options = {"X_new": future, "key": seed, "progress": False}
        plug_in, predictive = (
            fit.total_risk(0.995, draws=2000, predictive=is_predictive, **options) for is_predictive in (False, True)
        )
        reserve = fit.risk(0.5, draws=100, interval=0.95, replicates=39, **options).mean["total"]
        is_covered = holds(reserve.lower, reserve.upper, 2 * mean_per_size * sizes.sum())
        outcomes.append([np.mean(run_off > plug_in[0]), np.mean(run_off > predictive[0]), is_covered])
    return [law, *(f"{share:.1%}" for share in np.mean(outcomes, axis=0))]


def risk() -> None:
    header = ["Law", "Plug-in VaR exceeded", "Predictive VaR exceeded", "`interval=0.95` covers the mean"]
    publish("risk.md", "predictive", header, [risk_row("lognormal")])


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.FitWarning)
    studies = {study.__name__: study for study in (dependence, triangles, thin_levels, risk)}
    for name in sys.argv[1:] or studies:
        studies[name]()
