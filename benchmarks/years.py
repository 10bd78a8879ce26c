"""Time a million years of claims, and measure what aimed years gain. This writes two tables in years.md.

    python benchmarks/years.py [speed] [gains] [--pal-python PATH]

The Proteus Actuarial Library (``pip install proteusllp-actuarial-library``) is timed if that Python, by default this
one, has it. Each row of the first table runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import subprocess
import sys

import numpy as np
from report import publish

import mgljax as mj
from mgljax.margins import Lognormal, Poisson

LEVEL = 0.995
SEEDS = 32
# So many plain years have about the error of one run of aimed ones in the VaR, so a gap would show a bias of that size.
PLAIN_YEARS = 1 << 25
# A script defines run(), which returns the net TVaR and its error. The second call is the one that is timed.
TIMING = """
import resource, time
run()
start, processor_start = time.perf_counter(), time.process_time()
estimate, error = run()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(time.perf_counter() - start, time.process_time() - processor_start, peak, estimate, error)
"""
OUR_SCRIPT = """
import mgljax as mj
year = mj.Compound(mj.margins.Poisson(20.0), mj.margins.Lognormal(0.0, 1.5))
def run():
    report = year.risk(0.995, treaties=mj.risk.Treaty(10, 20, 2), {options})
    return report.tail_value_at_risk["net"][:2]
"""
PAL_SCRIPT = """
import numpy as np
from pal import config, contracts, distributions, frequency_severity
config.n_sims = 1_000_000
def run():
    model = frequency_severity.FrequencySeverityModel(distributions.Poisson(20.0), distributions.LogNormal(0.0, 1.5))
    claims = model.generate()
    recoveries = contracts.XoL("layer", limit=20.0, excess=10.0, premium=0.0, aggregate_limit=60.0).apply(claims)
    net = claims.aggregate().values - recoveries.recoveries.aggregate().values
    value_at_risk = np.quantile(net, 0.995)
    excess = np.maximum(net - value_at_risk, 0.0) / 0.005
    return value_at_risk + excess.mean(), excess.std() / 1000
"""


def timed_row(label: str, python: str, script: str) -> list[str]:
    output = subprocess.run([python, "-c", script + TIMING], capture_output=True, text=True, check=True).stdout
    seconds, processor_seconds, peak, estimate, error = map(float, output.split()[-5:])
    return [label, f"{seconds:.2f} s", f"{processor_seconds:.2f} s", f"{peak:,.0f} MB", f"{estimate:.2f} ± {error:.2f}"]


def speed(pal_python: str) -> None:
    options = {
        "The default": "",
        "A million aimed years": "draws=1_000_000",
        "A million plain years": "draws=1_000_000, sampling='plain'",
    }
    rows = [timed_row(label, sys.executable, OUR_SCRIPT.format(options=text)) for label, text in options.items()]
    if not subprocess.run([pal_python, "-c", "import pal"], capture_output=True, check=False).returncode:
        rows.append(timed_row("A million years of PAL", pal_python, PAL_SCRIPT))
    publish("years.md", "years", ["", "Warm", "Processor time", "Peak memory", "Net TVaR at 99.5%"], rows)


def gains() -> None:
    event = mj.Joint(mj.Gumbel(2.0), [Lognormal(0.0, 1.0), Lognormal(0.0, 1.5)])
    year = mj.Compound(Poisson(4.0), event)
    treaty = mj.risk.Treaty(10, 20, 2)
    reports = [year.risk(LEVEL, key=seed, treaties=treaty) for seed in range(SEEDS)]
    plain = year.risk(LEVEL, key=SEEDS, draws=PLAIN_YEARS, treaties=treaty, sampling="plain")
    more_years = plain.mean.draws / reports[0].mean.draws
    rows = []
    for name in ("VaR", "TVaR"):
        for line in ("gross", "ceded", "net"):
            estimates, errors = np.array([report[name][line][:2] for report in reports]).T
            spread = estimates.std(ddof=1)
            gain = more_years * (plain[name][line].se / spread) ** 2
            honesty = np.sqrt(np.mean(errors**2)) / spread
            gap_error = np.hypot(plain[name][line].se, spread / np.sqrt(SEEDS))
            distance = (estimates.mean() - plain[name][line].estimate) / gap_error
            rows.append([f"{name}, {line}", f"{float(f'{gain:.2g}'):,.0f}", f"{honesty:.2f}", f"{distance:+.1f}"])
    header = [
        "At 99.5%",
        "Variance, plain over aimed",
        "Stated error over spread",
        f"Gap to {PLAIN_YEARS / 1e6:.0f} million plain years, in errors",
    ]
    publish("years.md", "aimed years", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["speed", "gains"])
    parser.add_argument("--pal-python", default=sys.executable)
    arguments = parser.parse_args()
    if "speed" in arguments.tables:
        speed(arguments.pal_python)
    if "gains" in arguments.tables:
        gains()
