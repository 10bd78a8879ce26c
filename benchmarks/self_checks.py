"""Measure how often a fit's checks of itself speak, for sound models and for wrong ones."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from report import publish
from scipy import special, stats

import mgljax as mj

DATA_SETS = 60
PHRASES = {
    "A margin": "quantile is exceeded in",
    "Joint tail": "the joint upper tail",
    "Total": "the columns' total",
    "Errors": "times the Hessian's error",
}
Generator = np.random.Generator
Result = mj.MarginFit | mj.JointFit | mj.Fit | mj.VineFit


def gaussian_points(generator: Generator, n: int, rho: float = 0.5, dim: int = 2) -> np.ndarray:
    common = generator.normal(size=(n, 1))
    return special.ndtr(np.sqrt(rho) * common + np.sqrt(1 - rho) * generator.normal(size=(n, dim)))


def tail_dependent_points(generator: Generator, n: int, dim: int = 2) -> np.ndarray:
    """Draw from the survival Clayton copula with a Kendall's tau of 1/3, by its gamma frailty."""
    ratios = generator.exponential(size=(n, dim)) / generator.exponential(size=(n, 1))
    return ratios / (1 + ratios)


def by_level(law: str, draw: Callable[[Generator, int], np.ndarray], n: int, levels: int) -> Callable[..., Result]:
    """Return a fit with a factor that has no effect. Its levels are of very unequal size."""
    level = np.floor(levels * np.linspace(0, 1, n, endpoint=False) ** 2).astype(int).astype(str)
    return lambda g: mj.fit_margin(law, "y", "level", data=pd.DataFrame({"y": draw(g, n), "level": level}))


def limited_and_truncated(generator: Generator) -> Result:
    y = generator.lognormal(size=1500)
    y = y[y > 0.5]
    limits = generator.choice([3.0, 10.0, 50.0], len(y))
    return mj.fit_margin("lognormal", np.minimum(y, limits), censored=y >= limits, truncated=0.5)


def with_smooth(generator: Generator) -> Result:
    x = generator.random(500)
    return mj.fit_margin("gamma", "y", "s(x)", data={"x": x, "y": generator.gamma(1.0, np.exp(np.sin(6 * x)))})


def relative_weights(generator: Generator, n: int) -> np.ndarray:
    weights = generator.lognormal(size=n)
    return weights / weights.mean()


def joint_amounts(u: np.ndarray, limit: float = np.inf) -> Result:
    y = np.exp(special.ndtri(u))
    return mj.fit_joint("gaussian", np.minimum(y, limit), "lognormal", censored=y >= limit)


def joint_counts(u: np.ndarray, generator: Generator) -> Result:
    x = generator.normal(size=len(u))
    counts = stats.poisson.ppf(u, np.exp(0.5 * x)[:, None])
    frame = pd.DataFrame({"a": counts[:, 0], "b": counts[:, 1], "x": x})
    return mj.fit_joint("gaussian", ["a", "b"], "poisson", margin_covariates=["x", "x"], data=frame)


def joint_zeros(u: np.ndarray) -> Result:
    zero = 0.92
    y = np.exp(special.ndtri(np.maximum(u - zero, 0) / (1 - zero)))
    return mj.fit_joint("gaussian", y, "hurdle(lognormal)")


SOUND: dict[str, Callable[[Generator], Result]] = {
    "Gamma, n = 50": lambda g: mj.fit_margin("gamma", g.gamma(0.6, size=50)),
    "Gamma, n = 5,000": lambda g: mj.fit_margin("gamma", g.gamma(0.6, size=5000)),
    "Gamma, 40 unequal levels, n = 400": by_level("gamma", lambda g, n: g.gamma(0.6, size=n), 400, 40),
    "Gamma with a smooth, n = 500": with_smooth,
    "Gamma with weights, n = 500": lambda g: mj.fit_margin(
        "gamma", g.gamma(2.0, size=500), weights=relative_weights(g, 500)
    ),
    "Poisson of mean 0.1, 20 unequal levels, n = 2,000": by_level("poisson", lambda g, n: g.poisson(0.1, n), 2000, 20),
    "Lognormal with a deductible and limits, n = 1,100": limited_and_truncated,
    "Gaussian copula, n = 100": lambda g: mj.fit("gaussian", gaussian_points(g, 100)),
    "Survival Clayton on ranks, n = 2,000": lambda g: mj.fit(
        "clayton_180", mj.pseudo_obs(tail_dependent_points(g, 2000))
    ),
    "Gaussian vine of five columns, n = 1,000": lambda g: mj.fit_vine(
        gaussian_points(g, 1000, dim=5), families=["gaussian"]
    ),
    "Gaussian, lognormal margins, n = 1,000": lambda g: joint_amounts(gaussian_points(g, 1000)),
    "The same, with a limit at the 95% quantile": lambda g: joint_amounts(gaussian_points(g, 1000), 5.2),
    "Gaussian 0.9, Poisson regressions, n = 1,000": lambda g: joint_counts(gaussian_points(g, 1000, 0.9), g),
    "Gaussian, margins with 92% zeros, n = 2,000": lambda g: joint_zeros(gaussian_points(g, 2000)),
}
WRONG: dict[str, Callable[[Generator], Result]] = {
    "Gamma for lognormal values, n = 500": by_level("gamma", lambda g, n: g.lognormal(6, 1.4, n), 500, 2),
    "The same, n = 5,000": by_level("gamma", lambda g, n: g.lognormal(6, 1.4, n), 5000, 2),
    "Lognormal for gamma values, n = 500": lambda g: mj.fit_margin("lognormal", g.gamma(1.0, size=500)),
    "Poisson for twice its variance, n = 500": by_level("poisson", lambda g, n: g.negative_binomial(2, 0.5, n), 500, 2),
    "Gaussian for survival Clayton, on ranks, n = 1,000": lambda g: mj.fit(
        "gaussian", mj.pseudo_obs(tail_dependent_points(g, 1000))
    ),
    "Frank for the same": lambda g: mj.fit("frank", mj.pseudo_obs(tail_dependent_points(g, 1000))),
    "Gaussian vine of five columns for the same": lambda g: mj.fit_vine(
        tail_dependent_points(g, 1000, dim=5), families=["gaussian"]
    ),
    "Gaussian, lognormal margins, for the same": lambda g: joint_amounts(tail_dependent_points(g, 1000)),
}


def checks_of(fit: Result) -> list[str]:
    """Return the checks that this fit has."""
    if isinstance(fit, mj.JointFit):
        return ["A margin", "Joint tail", "Total"]
    tail = "A margin" if isinstance(fit, mj.MarginFit) else "Joint tail"
    return [tail, "Errors"] if fit.cov_type == "hessian" and "These are ranks" not in fit.summary() else [tail]


def speaks(check: str, summary: str) -> bool:
    lines = [line for line in summary.splitlines() if PHRASES[check] in line]
    return any(check == "Total" or PHRASES["Total"] not in line for line in lines)


def shares(fit_with: Callable[[Generator], Result]) -> list[str]:
    generator = np.random.default_rng(0)
    checks = checks_of(fit_with(generator))
    summaries = [fit_with(generator).summary() for _ in range(DATA_SETS)]
    return [
        f"{np.mean([speaks(check, summary) for summary in summaries]):.1%}" if check in checks else "-"
        for check in PHRASES
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.FitWarning)
    for name, cases in {"sound": SOUND, "wrong": WRONG}.items():
        rows = [[case, *shares(fit_with)] for case, fit_with in cases.items()]
        publish("checks.md", name, [f"A {name} model", *PHRASES], rows)
