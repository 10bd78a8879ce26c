"""Time warm fits to counts and to zeros under each family, as multiples of the Gaussian's time.

It needs MGLJAX_DATA. Name some families to time only those, which leaves the manual as it is. A missed target fails.
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from report import publish
from steady_state import warming_up

import mgljax as mj

# Each family may take so many times as long as the Gaussian.
TARGETS = (
    dict.fromkeys(["clayton", "frank", "gumbel", "joe", "bb1", "bb6", "bb7", "bb8"], 3)
    | {"tawn": 6}
    | dict.fromkeys(["student_t", "survival_mgl", "survival_mgl_ev", "asymmetric_mgl_ev", "mgb2"], 20)
)
WARM_RUNS = 2


def workloads() -> dict[str, Callable[[str], object]]:
    health = pd.read_csv(Path(os.environ["MGLJAX_DATA"]) / "eu_health.csv", nrows=1000)
    fires = mj.datasets.danish()

    def counts(terms: str) -> Callable[[str], object]:
        options = {"data": health, "formula": terms, "margin_covariates": terms, "method": "ml"}
        return lambda family: mj.fit_joint(family, ["num_analysis", "num_visits"], "negative_binomial", **options)

    def vine(family: str) -> object:
        lines = ["Building", "Contents", "Profits"]
        return mj.fit_joint("vine", lines, "hurdle(lognormal)", data=fires, families=[family])

    return {"Two counts": counts("age + gender"), "With `s(age)`": counts("s(age) + gender"), "Vine with zeros": vine}


def warm_seconds(fit: Callable[[str], object], family: str, clock: Callable[[], float]) -> float:
    """The least of a few runs after the first, since any one of them may hold a compilation."""
    seconds = []
    for _ in range(1 + WARM_RUNS):
        start = clock()
        fit(family)
        seconds.append(clock() - start)
    return min(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"Any of: {', '.join(TARGETS)}.")
    parser.add_argument("--cpu", action="store_true", help="Count processor time, for a machine that is busy.")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    warnings.simplefilter("ignore")  # Some families end on a limit of their range, and say so.
    fits = workloads()
    # The Gaussian is timed at its best, fully compiled. The others compile only what pays, as they do for a user.
    with warming_up():
        units = [warm_seconds(fit, "gaussian", clock) for fit in fits.values()]
    rows = [["`gaussian`", *(f"{unit:.2f} s" for unit in units), ""]]
    missed = []
    for family in arguments.families or TARGETS:
        ratios = [warm_seconds(fit, family, clock) / unit for fit, unit in zip(fits.values(), units, strict=True)]
        rows.append([f"`{family}`", *(f"{ratio:.1f}" for ratio in ratios), str(TARGETS[family])])
        print(*rows[-1], flush=True)
        if max(ratios) > TARGETS[family]:
            missed.append(family)
    if arguments.families:
        print(*rows[0])
    else:
        publish("speed.md", "intervals", ["Family", *fits, "Target"], rows)
    if missed:
        sys.exit(f"A target was missed by: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
