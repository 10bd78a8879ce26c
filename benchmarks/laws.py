"""How well the automatic law fits the tail and the mean of real claims, and how often it finds a true simple law.

python benchmarks/laws.py claims, which needs MGLJAX_DATA; python benchmarks/laws.py simulated.
"""

import argparse
import os
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from report import publish
from scipy import stats

import mgljax as mj

LEVELS = np.array([0.99, 0.995])
COLUMNS = {
    "fre_motor_claims": ["ClaimAmount"],
    "be_severity": ["average"],
    "aus_auto": ["ClaimAmount"],
    "lgpif_claims": ["Claim"],
    "lgpif_policy_years": ["yAvg", "VE", "VF", "VS"],
    "eu_health": ["amt_visits"],
    "danish": ["Building", "Contents", "Profits", "Total"],
    "earth-model": ["y1"],
}
# Each true law has the names under which it may be found. Lomax's law is a generalised Pareto law.
TRUE_LAWS = {
    "Lognormal, sigma 1.5": (stats.lognorm(1.5, scale=1000), ("lognormal",)),
    "Gamma, shape 2": (stats.gamma(2.0, scale=1000), ("gamma",)),
    "Weibull, shape 0.7": (stats.weibull_min(0.7, scale=1000), ("weibull",)),
    "Lomax, shape 2": (stats.lomax(2.0, scale=1000), ("lomax", "gpd")),
    "Pareto, shape 1.5": (stats.pareto(1.5, scale=1000), ("pareto",)),
    "Pareto, shape 0.8": (stats.pareto(0.8, scale=1000), ("pareto",)),
}


def short_name(law):
    """Leave out the numbers of a law's text."""
    if law.startswith("spliced"):
        return f"{short_name(law.removeprefix('spliced(').split(',')[0])} + gpd"
    return law.split("(")[0]


def backtest(y, quantiles):
    """Count the values above each quantile, and star a count that a binomial test rejects at 5%."""
    cells = []
    for level, quantile in zip(LEVELS, quantiles, strict=True):
        count = int(np.sum(y > quantile))
        is_rejected = stats.binomtest(count, len(y), 1 - level).pvalue < 0.05
        cells.append(f"{count}*" if is_rejected else str(count))
    return ", ".join(cells)


def expected(y):
    return ", ".join(f"{len(y) * (1 - level):.0f}" for level in LEVELS)


def quantiles_of(row):
    return row[["var99", "var99.5"]].to_numpy(float)


def claims():
    table = []
    for name, columns in COLUMNS.items():
        frame = pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / f"{name}.csv")
        for column in columns:
            y = frame[column].to_numpy(float)
            y = y[y > 0]
            ranking = mj.compare_margins(y)
            best = ranking.iloc[0]
            by_aic = ranking.loc[ranking.loc[list(ranking.fits), "aic"].idxmin()]
            training, held_out = np.array_split(np.random.default_rng(0).permutation(y), 2)
            of_half = mj.compare_margins(training).iloc[0]
            row = [f"`{name}`, {column}", short_name(best.name), expected(y)]
            for law in (best, by_aic):
                row += [backtest(y, quantiles_of(law)), f"{law['mean'] / y.mean():.2f}"]
            row += [backtest(held_out, quantiles_of(of_half)), f"{of_half['mean'] / held_out.mean():.2f}"]
            print(*row, sep=" | ", flush=True)
            table.append(row)
    header = ["Column", "Law", "Expected", "Above", "Mean", "By AIC alone: above", "Mean", "Held out: above", "Mean"]
    publish("laws.md", "claims", header, table)


def simulated(sets):
    table = []
    for number, (name, (truth, names)) in enumerate(TRUE_LAWS.items()):
        for n in (200, 2000):
            winners = Counter()
            found_by_aic = 0
            errors = []
            for index in range(sets):
                ranking = mj.compare_margins(truth.rvs(n, random_state=np.random.default_rng([number, n, index])))
                winners[short_name(ranking.index[0])] += 1
                found_by_aic += short_name(ranking.loc[list(ranking.fits), "aic"].idxmin()) in names
                errors.append(abs(ranking["var99.5"].iloc[0] / truth.ppf(0.995) - 1))
            found = sum(winners[law] for law in names)
            row = [name, f"{n:,}", f"{found} of {sets}", f"{found_by_aic}", f"{np.median(errors):.0%}"]
            print(*row, dict(winners), sep=" | ", flush=True)
            table.append(row)
    header = ["True law", "Rows", "Found", "By AIC alone", "Median error of the 99.5% VaR"]
    publish("laws.md", "simulated", header, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["claims", "simulated"])
    parser.add_argument("--sets", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mj.FitWarning)
    if arguments.part == "claims":
        claims()
    else:
        simulated(arguments.sets)


if __name__ == "__main__":
    main()
