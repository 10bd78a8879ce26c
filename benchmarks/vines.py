"""Vines against pyvinecopulib, both on two threads; or with --coverage, their standard errors. Needs MGLJAX_DATA."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from report import publish
from scipy import stats
from selection import SHARED, THREADS
from steady_state import warming_up

import mgljax as mj

CONTROLS = {"selection_criterion": "aic", "num_threads": THREADS}
OUR_PROCESS = "import numpy, mgljax; mgljax.fit_vine(numpy.load({path!r}), {families}, criterion='aic')"
PEER_PROCESS = (
    "import numpy, pyvinecopulib as pv; pv.Vinecop.from_data(numpy.load({path!r}), "
    "controls=pv.FitControlsVinecop(family_set=pv.families.parametric, **{controls}))"
)
WIDE_PROCESS = """
import resource, time, numpy as np, mgljax as mj
generator = np.random.default_rng(0)
factors = generator.standard_t(5, (2000, 3)) @ generator.uniform(0.2, 1, (3, 50))
u = np.asarray(mj.pseudo_obs(factors + generator.standard_t(5, (2000, 50))))
mj.fit_vine(u[:, :12], max_trees=5, families={families})
for dim in (25, 50):
    start = time.perf_counter()
    edges = len(mj.fit_vine(u[:, :dim], max_trees=5, families={families}).structure.edges)
    print((time.perf_counter() - start) / edges)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def peer_fit(u, criterion="aic"):
    options = CONTROLS | {"selection_criterion": criterion}
    controls = pv.FitControlsVinecop(family_set=pv.families.parametric, **options)
    return pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)


def seconds(work, rounds=3):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(ours, theirs, rounds=9):
    """The median times of two calls that take turns, so that a busy machine slows both alike."""
    return np.median([[seconds(ours, 1), seconds(theirs, 1)] for _ in range(rounds)], axis=0)


def process(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, check=True, capture_output=True)


def against(name, ours, theirs, unit="s", scale=1.0):
    return [name, f"{scale * ours:.3g} {unit}", f"{scale * theirs:.3g} {unit}", f"{theirs / ours:.1f} times as fast"]


def fit_rows(stocks):
    ours, theirs = mj.fit_vine(stocks, criterion="aic").aic, peer_fit(stocks).aic(np.asfortranarray(stocks))
    yield ["AIC on `dax15.csv`, default families", f"{ours:,.1f}", f"{theirs:,.1f}", f"{ours - theirs:+.1f}"]
    for criterion in ("aic", "bic"):
        ours = theirs = 0.0
        for held in (np.arange(len(stocks)) % 3 == fold for fold in range(3)):
            ours += float(mj.fit_vine(stocks[~held], criterion=criterion).copula().logpdf(stocks[held]).sum())
            theirs += peer_fit(stocks[~held], criterion).loglik(np.asfortranarray(stocks[held]))
        name = f"Held-out log-likelihood in three folds, choosing by {criterion.upper()}"
        yield [name, f"{ours:,.1f}", f"{theirs:,.1f}", f"{ours - theirs:+.1f}"]


def speed_rows(u):
    with warming_up():
        mj.fit_vine(u, SHARED, criterion="aic")
    times = seconds(lambda: mj.fit_vine(u, SHARED, criterion="aic")), seconds(lambda: peer_fit(u))
    yield against("Selection, the same twelve families, n = 1000, d = 10, warm", *times)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/u.npy", np.asfortranarray(u))
        code = OUR_PROCESS.format(path=path, families=SHARED)
        theirs = seconds(lambda: process(PEER_PROCESS.format(path=path, controls=CONTROLS)))
        for name, rounds in (("an empty", 1), ("a filled", 3)):
            ours = seconds(lambda: process(code, MGLJAX_CACHE=f"{folder}/cache"), rounds)
            yield against(f"The same as a whole process, with {name} cache", ours, theirs)
    peer, rows = peer_fit(u), 100_000
    vine = mj.interop.from_pyvinecopulib(peer)  # ours may have parameters beyond the peer's bounds
    points = np.asfortranarray(vine.sample(0, rows))
    with warming_up():
        vine.logpdf(points)
    times = in_turns(lambda: vine.logpdf(points), lambda: peer.pdf(points, num_threads=THREADS))
    yield against("The peer's vine: log-density, per row", *times, "µs", 1e6 / rows)
    times = seconds(lambda: vine.sample(0, rows)), seconds(lambda: peer.sample(rows, num_threads=THREADS))
    yield against("Its sampling, per row", *times, "µs", 1e6 / rows)


def wide_rows():
    narrow, wide, gigabytes = map(float, process(WIDE_PROCESS.format(families=SHARED)).stdout.split())
    name = "Five trees, n = 2000: time per edge at d = 25 and 50; memory"
    yield [name, f"{1000 * narrow:.0f} ms, {1000 * wide:.0f} ms; {gigabytes:.2f} GB", "", ""]


def coverage(replicates):
    structure, params = mj.VineStructure.d_vine(4), np.array([2.0, 1.5, 0.6, 0.4, 3.0, 1.3])
    families = [["survival_mgl", "clayton", "gaussian"], ["gaussian", "frank"], ["gumbel"]]
    first = [mj.SurvivalMGL(2.0), mj.Clayton(1.5), mj.Gaussian(0.6)]
    truth = mj.Vine(structure, [first, [mj.Gaussian(0.4), mj.Frank(3.0)], [mj.Gumbel(1.3)]])
    options = {"families": families, "structure": structure}
    ways = {
        "Known margins": lambda u: mj.fit_vine(u, **options),
        "Ranks": lambda u: mj.fit_vine(mj.pseudo_obs(u), **options),
        "Fitted margins": lambda u: mj.fit_joint("vine", stats.lognorm.ppf(u, 1.0), "lognormal", **options),
        'Ranks, with `cov="hessian"`': lambda u: mj.fit_vine(mj.pseudo_obs(u), cov="hessian", **options),
    }
    samples, rows = np.asarray(truth.sample(0, 500 * replicates)).reshape(replicates, 500, 4), []
    for name, way in ways.items():
        limits = np.array([way(u).conf_int()[: len(params)] for u in samples])
        shares = ((limits[..., 0] < params) & (params < limits[..., 1])).mean(axis=0)
        rows.append([name, f"{shares.mean():.1%}", f"{shares.min():.1%}", f"{shares.max():.1%}"])
    header = [f"95% intervals, {replicates:,} replicates", "Mean coverage", "Least of the six", "Most"]
    publish("vines.md", "vine coverage", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage", type=int, nargs="?", const=1000, metavar="REPLICATES")
    replicates = parser.parse_args().coverage
    warnings.simplefilter("ignore", mj.FitWarning)
    if replicates:
        return coverage(replicates)
    stocks = pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / "dax15.csv").to_numpy()
    rows = []
    for row in chain(fit_rows(stocks), speed_rows(stocks[:1000, :10]), wide_rows()):
        print(*row, sep="; ", flush=True)
        rows.append(row)
    publish("speed.md", "vines", ["Measure", "mgljax", "pyvinecopulib", "Comparison"], rows)


if __name__ == "__main__":
    main()
