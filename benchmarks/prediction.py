"""How well the default choice of copula families predicts new rows. The part "vines" needs MGLJAX_DATA."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from report import publish
from scipy import special, stats

import mgljax as mj

KINDS = ["indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe", "bb1", "bb7", "tawn"]
NEW_ROWS = 4000
RIDGED = ("tawn", "asymmetric_mgl_ev", "mgb2")


def ranks(values):
    return stats.rankdata(values, axis=0) / (len(values) + 1)


def held_out_logliks(u, is_held_out):
    training = np.asfortranarray(u[~is_held_out])
    held_out = np.asfortranarray(u[is_held_out])
    ours = mj.fit_vine(training, progress=False).copula().logpdf(held_out).sum()
    return float(ours), pv.Vinecop.from_data(training).loglik(held_out)


def vine_rows(splits):
    for name in ("smi10.csv", "uranium.csv", "dax15.csv"):
        u = ranks(pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / name).to_numpy())
        thirds = np.arange(len(u)) % 3
        generator = np.random.default_rng(0)
        # The peer's time grows with the number of values, so the largest file is split fewer times.
        count = splits if u.size < 10_000 else max(1, splits // 3)
        designs = {
            "Each third, by row number": [thirds == fold for fold in range(3)],
            f"A random third (splits: {count})": [generator.permutation(thirds) == 0 for _ in range(count)],
            f"A random two thirds (splits: {count})": [generator.permutation(thirds) > 0 for _ in range(count)],
        }
        for design, masks in designs.items():
            ours, peers = np.array([held_out_logliks(u, mask) for mask in masks]).T
            margins = ours - peers
            totals = [f"{ours.sum():,.1f}", f"{peers.sum():,.1f}", f"{margins.sum():+.1f}"]
            yield [f"`{name}`", design, *totals, f"{margins.min():+.1f}"]


def random_copula(generator):
    """Return one of the peer's copulas, in any rotation, with Kendall's tau up to about 0.75 in size."""
    kind = generator.choice(KINDS)
    family = getattr(pv.BicopFamily, kind)
    tau = generator.uniform(0.05, 0.75)
    if kind == "indep":
        return pv.Bicop()
    ranges = {"bb1": [(0.2, 1.5), (1.1, 2.3)], "bb7": [(1.1, 3), (0.2, 2.5)], "tawn": [(0.3, 1), (0.6, 1), (1.5, 4)]}
    if kind in ranges:
        parameters = [generator.uniform(*limits) for limits in ranges[kind]]
    elif kind == "student":
        parameters = [np.sin(0.5 * np.pi * tau), generator.uniform(3, 8)]
    else:
        parameters = pv.Bicop(family=family).tau_to_parameters(tau).ravel()
    rotation = 0 if kind in ("gaussian", "student", "frank") else int(generator.choice([0, 90, 180, 270]))
    return pv.Bicop(family=family, rotation=rotation, parameters=np.array(parameters, float)[:, None])


def draws(copula, generator, rows):
    u = np.asfortranarray(generator.random((rows, 2)))
    u[:, 1] = copula.hinv1(u)
    return u


def shortfall(rows, seed):
    """Return the number of rows times what the chosen copula loses against the true one on a new row."""
    generator = np.random.default_rng([rows, seed])
    copula = random_copula(generator)
    chosen = mj.fit("auto", ranks(draws(copula, generator, rows))).copula()
    new_rows = draws(copula, generator, NEW_ROWS)
    true_logliks = np.log(copula.pdf(new_rows))
    is_known = np.isfinite(true_logliks)  # The peer's BB7 has no density within about 1e-6 of a corner.
    return rows * float(np.mean((true_logliks - np.asarray(chosen.logpdf(new_rows)))[is_known]))


def pair_rows(pairs):
    for rows, count in ((50, pairs), (20, pairs // 10), (200, pairs // 10)):
        shortfalls = np.array([shortfall(rows, seed) for seed in range(count)])
        summary = shortfalls.mean(), np.quantile(shortfalls, 0.99), shortfalls.max()
        yield [str(rows), f"{count:,}", *(f"{value:.1f}" for value in summary)]


def mgb2_draws(p, q, generator):
    ratios = generator.gamma(p, size=(1000, 2)) / generator.gamma(q, size=(1000, 1))
    return special.betainc(p, q, ratios / (1 + ratios))


def asymmetry_rows(samples):
    generator = np.random.default_rng(0)
    samplers = {}
    for parameters in ((0.3, 0.9, 2.0), (0.7, 1.0, 3.0), (0.4, 0.4, 4.0)):
        tawn = pv.Bicop(family=pv.BicopFamily.tawn, parameters=np.array(parameters)[:, None])
        samplers[f"`Tawn{parameters}`"] = lambda tawn=tawn: draws(tawn, generator, 1000)
    for p, q in (([0.3, 3.0], 0.8), ([0.5, 5.0], 0.5), ([0.2, 1.1], 0.9)):
        samplers[f"`MGB2({p}, {q})`"] = lambda p=p, q=q: mgb2_draws(p, q, generator)
    gumbel = pv.Bicop(family=pv.BicopFamily.gumbel, parameters=np.array([[1.5]]))
    samplers["`Gumbel(1.5)`"] = lambda: draws(gumbel, generator, 1000)
    for name, sample in samplers.items():
        chosen = [mj.fit("auto", ranks(sample())).family for _ in range(samples)]
        yield [name, f"{sum(family.startswith(RIDGED) for family in chosen)} of {samples}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["vines", "pairs", "asymmetry"])
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--pairs", type=int, default=2000)
    parser.add_argument("--samples", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mj.FitWarning)
    if "vines" in arguments.parts:
        header = ["Data", "Held out", "mgljax", "pyvinecopulib", "Difference", "In the worst split"]
        publish("choosing.md", "held-out vines", header, list(vine_rows(arguments.splits)))
    if "pairs" in arguments.parts:
        header = ["Rows", "Pairs", "Mean shortfall", "99th percentile", "Worst"]
        publish("choosing.md", "small pairs", header, list(pair_rows(arguments.pairs)))
    if "asymmetry" in arguments.parts:
        header = ["True copula", "Samples in which a family with a ridge is chosen"]
        publish("choosing.md", "asymmetry", header, list(asymmetry_rows(arguments.samples)))


if __name__ == "__main__":
    main()
