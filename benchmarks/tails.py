"""Measure what aimed draws gain in the tail, and whether their errors are honest. This writes two tables in risk.md.

    python benchmarks/tails.py [gains] [errors] [--pal-python PATH]

A gain is the ratio of variance times warm time, for the total at 99.5%, with every option at its default. The Proteus
Actuarial Library (``pip install proteusllp-actuarial-library``) is timed if that Python, by default this one, has it.
"""

import argparse
import subprocess
import sys
import time

import numpy as np
from report import publish

import mgljax as mj
from mgljax.margins import Hurdle, Lognormal, Lomax, NegativeBinomial, Normal, Poisson, StudentT

LEVEL = 0.995
SEEDS = 40
TIMED_CALLS = 5
# One long plain run gives the variance of plain draws, and the values against which a bias would show.
LONG_RUN = 500_000
PAL_DRAWS = 100_000
# PAL's draws are independent, so they have the variance of as many plain ones, and only their time is needed.
PAL_SCRIPT = """
import sys, time
import numpy as np
from pal import config, copulas, distributions

dim, draws, calls = map(int, sys.argv[1:])
config.n_sims = draws
matrix = np.full((dim, dim), 0.4) + 0.6 * np.eye(dim)
times = []
for _ in range(calls + 1):
    start = time.perf_counter()
    lines = [distributions.LogNormal(0.0, 1.0).generate() for _ in range(dim)]
    copulas.StudentsTCopula(matrix, 4.0).apply(lines)
    total = sum(line.values for line in lines)
    total[total > np.quantile(total, 0.995)].mean()
    times.append(time.perf_counter() - start)
print(np.median(times[1:]))
"""


def t_model(dim: int) -> mj.Joint:
    return mj.Joint(mj.StudentT(0.4, 4.0, dim), [Lognormal(0.0, 1.0)] * dim)


def vine_model() -> mj.Joint:
    trees = [
        [mj.Gumbel(1.6), mj.StudentT(0.5, 4.0), mj.Clayton(1.0).rotate(180), mj.SurvivalMGL(1.0)],
        [mj.Frank(2.0), mj.Gaussian(0.2), mj.Gumbel(1.2)],
        [mj.Gaussian(0.1), mj.Frank(1.0)],
        [mj.Gaussian(-0.1)],
    ]
    return mj.Joint(mj.Vine(mj.VineStructure.d_vine(5), trees), [Lomax(3.0, 2.0)] * 5)


def runs(model: mj.Joint, seeds: int, **options: object) -> tuple[np.ndarray, float]:
    """Return each seed's VaR, its error, TVaR and its error, and the median seconds of a warm call."""
    model.total_risk(LEVEL, key=seeds, **options)
    figures = []
    seconds = []
    for seed in range(seeds):
        start = time.perf_counter()
        figures.append(model.total_risk(LEVEL, key=seed, **options))
        seconds.append(time.perf_counter() - start)
    return np.array(figures), float(np.median(seconds))


def pal_seconds(python: str, dim: int) -> float | None:
    """Return the warm seconds of PAL for a t model, or None if this Python lacks it."""
    if subprocess.run([python, "-c", "import pal"], capture_output=True, check=False).returncode:
        return None
    command = [python, "-c", PAL_SCRIPT, str(dim), str(PAL_DRAWS), str(TIMED_CALLS)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def rounded(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,g}"


def gains(pal_python: str) -> None:
    counts = mj.Joint(mj.Gaussian(0.5), [Poisson(2.0), NegativeBinomial(3.0, 0.5)])
    cases = [
        ("t copula, 3 lognormal lines", t_model(3), {}, 3),
        ("t copula, 10 lognormal lines", t_model(10), {}, 10),
        ("Vine, 5 Lomax lines", vine_model(), {}, None),
        ("10 risks of 2 counts", counts, {"copies": 10, "lines": "y1 + 1.41 * y2"}, None),
        ("60 lognormal risks", mj.Joint(None, [Lognormal(0.0, 1.0)]), {"copies": 60}, None),
    ]
    rows = []
    for name, model, options, pal_dim in cases:
        aimed, seconds = runs(model, SEEDS // 2 if options else SEEDS, **options)
        plain, plain_seconds = runs(model, TIMED_CALLS, sampling="plain", **options)
        # The errors of independent draws are exact to first order. Those of aimed draws are not taken on trust.
        ratios = np.mean(plain[:, 1::2] ** 2, axis=0) / aimed[:, ::2].var(axis=0, ddof=1)
        other_seconds = [plain_seconds, None if pal_dim is None else pal_seconds(pal_python, pal_dim)]
        cells = [f"{1000 * seconds:.0f} ms"]
        for other in other_seconds:
            if other is None:
                cells += ["-", "-"]
            else:
                cells += [f"{1000 * other:.0f} ms", " and ".join(map(rounded, ratios * other / seconds))]
        rows.append([name, *cells])
    header = ["Model", "Aimed", "Plain", "Gain for VaR and TVaR", "PAL", "Gain for VaR and TVaR"]
    publish("risk.md", "gains", header, rows)


def errors() -> None:
    lognormal = Lognormal(0.0, 1.0)
    cases = [
        ("t copula, 3 lognormal lines", t_model(3), {}),
        ("Negative dependence", mj.Joint(mj.Gaussian(-0.7), [lognormal, Lomax(3.0, 2.0)]), {}),
        ("Zeros", mj.Joint(mj.Gumbel(1.5, dim=3), [Hurdle(lognormal, zero) for zero in (0.3, 0.9, 0.99)]), {}),
        ("A count times an amount", mj.Joint(mj.Frank(-3.0), [Poisson(2.0), lognormal]), {"lines": "y1 * y2"}),
        ("Two counts", mj.Joint(mj.Clayton(1.0), [Poisson(2.0), NegativeBinomial(3.0, 0.5)]), {}),
        (
            "Two-sided, one subtracted",
            mj.Joint(mj.Gumbel(1.5), [Normal(0, 1), StudentT(0, 1, 4)]),
            {"lines": "y1 - y2"},
        ),
        ("No variance (tail index 1.25)", mj.Joint(mj.Gumbel(1.5), [Lomax(1.25, 1.0)] * 2), {}),
        ("Truncated", mj.Joint(mj.Clayton(1.0), [lognormal] * 2), {"truncated": [1.0, 2.0]}),
    ]
    rows = []
    for name, model, options in cases:
        aimed, _ = runs(model, SEEDS, **options)
        plain = np.array(model.total_risk(LEVEL, draws=LONG_RUN, sampling="plain", **options))
        spreads = aimed[:, ::2].std(axis=0, ddof=1)
        reported = np.sqrt(np.mean(aimed[:, 1::2] ** 2, axis=0))
        differences = aimed[:, ::2].mean(axis=0) - plain[::2]
        cells = [
            f"{error / spread:.2f}" if spread else "both 0" if not error else "spread 0"
            for error, spread in zip(reported, spreads, strict=True)
        ]
        cells += [
            f"{gap / error:+.1f}" if 0 < error < np.inf else "-"
            for gap, error in zip(differences, plain[1::2], strict=True)
        ]
        rows.append([name, *cells])
    header = ["Model", "VaR: error over spread", "TVaR", "VaR: gap to a plain run, in its errors", "TVaR"]
    publish("risk.md", "honesty", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["gains", "errors"])
    parser.add_argument("--pal-python", default=sys.executable)
    arguments = parser.parse_args()
    if "gains" in arguments.tables:
        gains(arguments.pal_python)
    if "errors" in arguments.tables:
        errors()
