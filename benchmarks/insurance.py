"""Coverage of intervals with zeros, deductibles and panels, and the speed of what insurance data need.

python benchmarks/insurance.py coverage; python benchmarks/insurance.py speed, which needs MGLJAX_DATA.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from report import publish
from scipy.special import expit, ndtr, ndtri
from steady_state import warming_up

import mgljax as mj

RHO, MU, SIGMA = 0.5, (1.0, 0.5), (1.0, 0.8)


def portfolio(generator, rows, zeros, bounds, years):
    """Drawn by NumPy alone. With several years, half of each score's variance is the policyholder's own."""
    holder = np.arange(rows) // years
    mix = np.linalg.cholesky([[1.0, RHO], [RHO, 1.0]]).T
    scores = (generator.normal(size=(rows, 2))[holder] + generator.normal(size=(rows, 2))) @ mix / np.sqrt(2.0)
    frame = pd.DataFrame({"holder": holder, "x": generator.normal(size=rows)[holder]})
    for j, name in enumerate("ab"):
        zero = (expit(-0.5 + 0.7 * frame["x"].to_numpy()), 0.3)[j] if name in zeros else 0.0
        share = np.maximum((ndtr(scores[:, j]) - zero) / (1.0 - zero), 0.0)
        frame[name] = np.exp(MU[j] + SIGMA[j] * ndtri(share))
        frame[f"{name}_bound"] = generator.choice([0.5, 1.0, 2.0], rows) / (1 + j) if name in bounds else -np.inf
    return frame[(frame["a"] > frame["a_bound"]) & (frame["b"] > frame["b_bound"])]


def covered(frame, zeros, bounds, years):
    fit = mj.fit_joint(
        "gaussian",
        ["a", "b"],
        ["hurdle(lognormal)" if name in zeros else "lognormal" for name in "ab"],
        data=frame,
        margin_covariates={"a": {"zero": "x"}} if "a" in zeros else None,
        truncated={name: f"{name}_bound" for name in bounds} or None,
        cluster="holder" if years > 1 else None,
    )
    truth = [RHO, MU[0], SIGMA[0], *[-0.5, 0.7] * ("a" in zeros), MU[1], SIGMA[1], *[0.3] * ("b" in zeros)]
    lower, upper = fit.conf_int().T
    return (lower <= truth) & (truth <= upper) & fit.converged


def coverage(sets):
    designs = {  # rows before any is lost, what the data have, and what the fit allows for
        "Zeros in both columns": (800, ("ab", "", 1), ("ab", "", 1)),
        "Deductibles on both": (1200, ("", "ab", 1), ("", "ab", 1)),
        "The same, ignored": (1200, ("", "ab", 1), ("", "", 1)),
        "Zeros, five years of each policyholder": (1500, ("ab", "", 5), ("ab", "", 5)),
        "The same, without `cluster`": (1500, ("ab", "", 5), ("ab", "", 1)),
        "Zeros in one column, a deductible on the other, five years": (2000, ("a", "b", 5), ("a", "b", 5)),
    }
    table = []
    for number, (name, (rows, data, model)) in enumerate(designs.items()):
        count, start = sets if data == model else sets // 5, time.perf_counter()
        hits = [covered(portfolio(np.random.default_rng([number, k]), rows, *data), *model) for k in range(count)]
        shares = np.mean(hits, axis=0)
        print(name, shares, f"{time.perf_counter() - start:.0f} s", flush=True)
        table.append([name, f"{count:,}", *(f"{own:.1%}" for own in (shares.mean(), shares.min(), shares.max()))])
    publish("insurance.md", "coverage", ["Data", "Data sets", "Mean of the parameters", "Lowest", "Highest"], table)


def warm(call):
    """The median of three timings after a first call, and the result."""
    with warming_up():
        result = call()
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def two_intervals(rows=20_000):
    """Every row has its own correlation and its own two intervals, so that none can be merged."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=rows)
    u = np.asarray(mj.StudentT(np.tanh(0.5 + 0.2 * x), 5.0).sample(0, rows))
    cuts = np.sort(generator.uniform(0.05, 0.98, (3, rows, 2)), axis=0)
    lower, upper = np.where(cuts < u, cuts, 0.0).max(axis=0), np.where(cuts >= u, cuts, 1.0).min(axis=0)
    seconds, fit = warm(lambda: mj.fit("student_t", upper, np.column_stack([np.ones(rows), x]), u_lower=lower))
    assert fit.converged
    return 1e6 * seconds / rows / fit.iterations


def draw(draws):
    """In a process of its own, whose peak memory is then this call's."""
    fires = mj.datasets.danish()[["Building", "Contents", "Profits"]]
    model = mj.fit_joint("survival_mgl", fires, "hurdle(lognormal)")
    model.risk(draws=1_000_000)
    start = time.perf_counter()
    model.risk(draws=draws, layers=[(10, 20)])
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def speed():
    # First, as a new process inherits the peak memory of this one.
    table = []
    for draws in (1_000_000, 1_000_000, 10_000_000):
        command = [sys.executable, __file__, "draw", "--draws", str(draws)]
        seconds, megabytes = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
        table.append([f"{draws:,}", f"{seconds:.1f} s", f"{megabytes:,.0f} MB"])
    # The first run fills the cache, and the compiler's memory would hide the draws'.
    publish("risk.md", "draws", ["Draws", "Warm", "Peak memory of the process"], table[1:])
    counts = pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / "fre_motor_counts.csv")[["TPL", "Damage"]]
    table = [
        [
            f"`fit_joint` on {len(counts):,} rows of two counts, {family}",
            f"{warm(lambda family=family: mj.fit_joint(family, counts, 'negative_binomial'))[0]:.2f} s",
        ]
        for family in ("gaussian", "survival_mgl")
    ]
    table.append(["Student t with a covariate and two intervals", f"{two_intervals():.0f} µs a row a step"])
    publish("insurance.md", "speed", ["Call", "Warm"], table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "speed", "draw"])
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10_000_000)
    arguments = parser.parse_args()
    parts = {"coverage": lambda: coverage(arguments.sets), "speed": speed, "draw": lambda: draw(arguments.draws)}
    parts[arguments.part]()


if __name__ == "__main__":
    main()
