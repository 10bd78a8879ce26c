"""Measure smooths: how well they recover a curve, their speed, and s(year) on the Danish fires.

Name the parts to run, from ``recovery``, ``speed`` and ``danish``; by default all. A missed target fails the script.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
from report import publish
from scipy import special
from steady_state import warming_up

import mgljax as mj

PAGE, ROWS, REPLICATES, CLUSTER_SIZE = "smooths.md", 3000, 400, 5
GRID = pd.DataFrame({"x": np.linspace(0.01, 0.99, 50)})
WIDE = " + ".join(f"s(x{index}, k=12)" for index in range(9))  # 100 coefficients


def wave(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.sin(4 * np.pi * x) * np.exp(-x)


def scores(rng: np.random.Generator, eta: np.ndarray, shared: float = 0.0) -> np.ndarray:
    """Normal pairs with a correlation of tanh(eta). A cluster's rows have this share of their variance in common."""
    common = rng.standard_normal((2, len(eta) // CLUSTER_SIZE)).repeat(CLUSTER_SIZE, axis=1)
    first, other = np.sqrt(1 - shared) * rng.standard_normal((2, len(eta))) + np.sqrt(shared) * common
    return np.column_stack([first, np.tanh(eta) * first + other / np.cosh(eta)])


def wavy_fits(rng: np.random.Generator) -> dict[str, object]:
    x = rng.uniform(size=ROWS)
    z, model = scores(rng, wave(x)), {"formula": "s(x)", "data": {"x": x}}
    alike, ids = x[::CLUSTER_SIZE].repeat(CLUSTER_SIZE), np.arange(ROWS) // CLUSTER_SIZE
    clustered, panel = special.ndtr(scores(rng, wave(alike), 0.7)), {"formula": "s(x)", "data": {"x": alike}}
    return {
        "Known margins": mj.fit("gaussian", special.ndtr(z), **model),
        "The same, `k=20`": mj.fit("gaussian", special.ndtr(z), formula="s(x, k=20)", data={"x": x}),
        'Ranks, `cov="rank"`': mj.fit("gaussian", mj.pseudo_obs(z), cov="rank", **model),
        "Lognormal margins, Godambe": mj.fit_joint("gaussian", np.exp(z), "lognormal", **model),
        "Dependent rows, ignored": mj.fit("gaussian", clustered, **panel),
        "Dependent rows, `cluster=`": mj.fit("gaussian", clustered, cluster=ids, **panel),
    }


def recovery() -> list[bool]:
    rng, truth = np.random.default_rng(0), wave(GRID["x"].to_numpy())
    found: dict[str, list[tuple[float, float, float]]] = {}
    for _ in range(REPLICATES):
        for name, fit in wavy_fits(rng).items():
            estimate, lower, upper = np.arctanh(fit.predict(GRID, level=0.95))
            covered, edf = np.mean((lower <= truth) & (truth <= upper)), fit.term_tests()["edf"].iloc[0]
            found.setdefault(name, []).append((np.mean((estimate - truth) ** 2), covered, edf))
    means = {name: np.mean(own, axis=0) for name, own in found.items()}
    rows = [[name, f"{own[0] ** 0.5:.3f}", f"{own[1]:.1%}", f"{own[2]:.1f}"] for name, own in means.items()]
    publish(PAGE, "recovery", ["Data and errors", "RMSE of atanh rho", "95% bands cover", "Mean edf"], rows)

    tests, ratios = [], []
    for _ in range(REPLICATES):
        frame = {"x": rng.uniform(size=ROWS), "region": rng.integers(30, size=ROWS)}
        u = special.ndtr(scores(rng, np.full(ROWS, 0.5)))
        tests.append(mj.fit("gaussian", u, formula="s(x) + s(region, bs='re')", data=frame).term_tests())
        curve = mj.fit("gaussian", u, formula="s(x)", data=frame)
        ratios.append((curve.edf - 1, mj.diagnostics.likelihood_ratio_test(curve).p_value < 0.05))
    rows = [
        [f"`{name}`, by `term_tests`", f"{own['edf'].median():.2f}", f"{(own['p_value'] < 0.05).mean():.1%}"]
        for name, own in pd.concat(tests).groupby("term", sort=False)
    ]
    edfs, rejected = np.transpose(ratios)
    rows.append(["`s(x)` alone, by `likelihood_ratio_test`", f"{np.median(edfs):.2f}", f"{rejected.mean():.1%}"])
    publish(PAGE, "flat", ["Term", "Median edf", "Rejected at 5%"], rows)
    covers = [0.92 <= own[1] <= 0.98 for name, own in means.items() if "ignored" not in name]
    return [means["Known margins"][0] ** 0.5 < 0.07, *covers]


def long_fit(rows: int) -> tuple[float, float]:
    """The seconds of a warm fit, and the process's peak memory in GB."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(rows, 9))).add_prefix("x")
    eta = 0.4 + sum(0.15 * np.sin((index + 1) * frame[f"x{index}"].to_numpy() + index) for index in range(8))
    u = special.ndtr(scores(rng, eta))
    with warming_up():
        mj.fit("gaussian", u[:20_000], formula="s(x0)", data=frame[:20_000])
    start = time.perf_counter()
    fit = mj.fit("gaussian", u, formula=WIDE, data=frame)
    seconds = time.perf_counter() - start
    if not (fit.converged and len(fit.params) == 100):
        raise RuntimeError(fit.message)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def speed() -> list[bool]:
    rng, events, times = np.random.default_rng(0), [], []
    frame = pd.DataFrame({"x": rng.uniform(size=1500)})
    samples = [special.ndtr(scores(rng, wave(frame["x"].to_numpy()))) for _ in range(30)]
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    with warming_up():
        mj.fit("gaussian", samples[0])
    events.clear()
    for u in samples:
        start = time.perf_counter()
        mj.fit("gaussian", u, formula="s(x)", data=frame)
        times.append(time.perf_counter() - start)
    warm, compiled = statistics.median(times), sum("backend_compile" in name for name in events)
    rows = [["1,500", "10", f"{1e3 * warm:.0f} ms, with {compiled} compilations", ""]]
    long = {}
    for count in (250_000, 500_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory = long[count] = fresh.submit(long_fit, count).result()
        rows.append([f"{count:,}", "100", f"{seconds:.1f} s", f"{memory:.1f} GB"])
    publish(PAGE, "speed", ["Rows", "Coefficients", "Time", "Peak memory of the process"], rows)
    return [warm < 0.05, not compiled, seconds < 60, memory < 3, seconds < 5 * long[250_000][0]]


def danish() -> list[bool]:
    fires, years = mj.datasets.danish(positive=True), [1980, 1985, 1990]
    u = mj.pseudo_obs(fires[["Building", "Contents"]], method="kernel", bandwidth=0.2)
    formulas = {"Constant": "1", "The paper's spline": "ns(year, knots=[1986])", "`s(year)`": "s(year)"}
    fits = {name: mj.fit("survival_mgl", u, formula=text, data=fires) for name, text in formulas.items()}
    rows = []
    for name, fit in fits.items():
        bands = zip(*fit.predict({"year": years}, level=0.95), strict=True)
        deltas = [f"{middle:.2f} ({lower:.2f}, {upper:.2f})" for middle, lower, upper in bands]
        rows.append([name, f"{fit.edf:.2f}", f"{fit.loglik:.2f}", f"{fit.aic:.2f}", *deltas])
    publish(PAGE, "danish", ["log delta", "edf", "loglik", "AIC", *(f"delta in {year}" for year in years)], rows)
    return [fit.converged for fit in fits.values()]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, speed, danish)}
    if missed := [name for name in sys.argv[1:] or parts if not all(parts[name]())]:
        sys.exit(f"A target was missed in: {', '.join(missed)}.")
