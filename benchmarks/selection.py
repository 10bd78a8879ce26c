"""The choice of a family on every pair of dax15.csv, against pyvinecopulib. Needs MGLJAX_DATA."""

import argparse
import itertools
import os
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from report import publish
from steady_state import warming_up

import mgljax as mj

SHARED = "independence gaussian student_t clayton gumbel frank joe bb1 bb6 bb7 bb8 tawn".split()  # noqa: SIM905
THREADS = 2


def peer_aic(u, threads=THREADS):
    controls = pv.FitControlsBicop(family_set=pv.families.parametric, selection_criterion="aic", num_threads=threads)
    return pv.Bicop.from_data(np.asfortranarray(u), controls=controls).aic(u)


def peer_over_pairs(pairs):
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda u: peer_aic(u, 1), pairs))


def timed(work):
    start = time.perf_counter()
    found = work()
    return np.array(found), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=105)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mj.FitWarning)
    stocks = pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / "dax15.csv").to_numpy()
    pairs = [stocks[:, own] for own in itertools.combinations(range(15), 2)][: arguments.pairs]
    ours = {
        '`fit("auto")`, the same twelve families': lambda u: mj.fit("auto", u, families=SHARED, criterion="aic").aic,
        "`compare`, the same twelve families": lambda u: mj.compare(u, families=SHARED, rotations=True)["aic"].min(),
        '`fit("auto")`, all families': lambda u: mj.fit("auto", u, criterion="aic").aic,
        '`fit("auto")` with its defaults': lambda u: mj.fit("auto", u).aic,
    }
    ratios, gaps, seconds = {name: [] for name in ours}, {}, {}
    with warming_up():
        for choose in ours.values():
            choose(pairs[0])
    for _ in range(arguments.rounds):
        # The peer is given the better of its two ways to use the threads.
        theirs, by_family = timed(lambda: [peer_aic(u) for u in pairs])
        peer_time = min(by_family, timed(lambda: peer_over_pairs(pairs))[1])
        for name, choose in ours.items():
            found, seconds[name] = timed(lambda choose=choose: [choose(u) for u in pairs])
            ratios[name].append(peer_time / seconds[name])
            gaps[name] = found - theirs
    rows = [
        [
            name,
            f"{1000 * seconds[name] / len(pairs):.0f} ms",
            f"{statistics.median(ratios[name]):.1f}",
            f"{gaps[name].max():+.3f}",
            f"{gaps[name].mean():+.2f}",
        ]
        for name in ours
    ]
    header = ["Call", "Per pair, warm", "Times as fast", "AIC minus the peer's: worst", "Mean"]
    publish("speed.md", "selection", header, rows)


if __name__ == "__main__":
    main()
