"""Check an accelerator's answers against the CPU's, and time both. The exit status is 1 if any of them disagree."""

import argparse
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import mgljax as mj

# Formulas and draws differ by rounding alone. Two searches may stop a step apart, and float32 has seven digits.
ROUNDING = 1e-9
SEARCH = 1e-5
SINGLE_PRECISION = 2e-3
WARM_RUNS = 3
REPLICATE_ROWS = 500


class Job(NamedTuple):
    """This is a call that returns an array, and the largest gap that is allowed between two devices' results."""

    title: str
    run: Callable[[], np.ndarray | jax.Array]
    tolerance: float


def jobs(rows: int, replicates: int) -> list[Job]:
    """Return one job for each route to the accelerator, and a small fit, which should not go there."""
    u = np.asarray(mj.Gumbel(1.8).sample(0, max(rows, REPLICATE_ROWS * replicates)))
    batch = u[: REPLICATE_ROWS * replicates].reshape(replicates, REPLICATE_ROWS, 2)
    u = u[:rows]
    triples = np.asarray(mj.Gumbel(1.5, 3).sample(1, rows))
    vine = mj.Vine(mj.VineStructure.d_vine(3), [[mj.Gumbel(1.5), mj.Clayton(1.0)], [mj.Gaussian(0.2)]])
    covariates = np.column_stack([np.ones(REPLICATE_ROWS), np.linspace(-1, 1, REPLICATE_ROWS)])

    def batch_fits(dtype: type) -> np.ndarray:
        fits = mj.fit_batch("gumbel", batch.astype(dtype), X=covariates)
        return np.hstack([fits.params, fits.se])

    def study() -> np.ndarray:
        return mj.study("mgl", beta=[0.2, 0.5], n=REPLICATE_ROWS, reps=replicates, progress=False).estimates

    return [
        Job("Gumbel fit, 1,000 rows (stays on the CPU)", lambda: mj.fit("gumbel", u[:1000]).params, SEARCH),
        Job(f"MGL log-density, {rows:,} rows", lambda: mj.MGL(1.0).logpdf(u), ROUNDING),
        Job(f"Vine log-density, {rows:,} rows", lambda: vine.logpdf(triples), ROUNDING),
        Job(f"Gamma quantiles, {rows:,} rows", lambda: mj.margins.Gamma(2.0, 1.0).quantile(u[:, 0]), ROUNDING),
        Job(f"Student t copula, {rows:,} draws", lambda: mj.StudentT(0.5, 4.0).sample(2, rows), ROUNDING),
        Job(f"Gumbel fit, {rows:,} rows", lambda: mj.fit("gumbel", u).params, SEARCH),
        Job(f"Gumbel batch, {replicates:,} of {REPLICATE_ROWS} rows", lambda: batch_fits(np.float64), SEARCH),
        Job("The same in float32", lambda: batch_fits(np.float32), SINGLE_PRECISION),
        Job(f"MGL study, {replicates:,} of {REPLICATE_ROWS} rows", study, SEARCH),
    ]


def timed(job: Job) -> tuple[np.ndarray, str]:
    """Return a job's result, with the seconds of its first run and of the quickest later one. All end on the host."""
    seconds = []
    for _ in range(1 + WARM_RUNS):
        start = time.perf_counter()
        result = np.asarray(job.run())
        seconds.append(time.perf_counter() - start)
    return result, f"{seconds[0]:.2f}; {min(seconds[1:]):.3f}"


def compare(job: Job, has_accelerator: bool) -> bool:
    """Print a job's line of the table, and return whether the devices agree."""
    with jax.default_device("cpu"):
        expected, cpu_seconds = timed(job)
    if not has_accelerator:
        print(f"| {job.title} | {cpu_seconds} | | |", flush=True)
        return True
    result, accelerator_seconds = timed(job)
    gap = np.max(np.abs(result - expected) / (1.0 + np.abs(expected)))
    agrees = bool(gap <= job.tolerance)  # A NaN does not agree.
    verdict = "" if agrees else f", ABOVE {job.tolerance:.0e}"
    print(f"| {job.title} | {cpu_seconds} | {accelerator_seconds} | {gap:.0e}{verdict} |", flush=True)
    return agrees


def main() -> int:
    """Run every job on both devices, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="The length of the long data.")
    parser.add_argument("--replicates", type=int, default=1000, help="The size of the batch and of the study.")
    parser.add_argument("--pretend", action="store_true", help="Run the accelerator's routes on the CPU.")
    options = parser.parse_args()
    if options.rows < 1000 or options.replicates < 1:
        parser.error("Give at least 1,000 rows and 1 replicate.")
    if "cpu" not in (jax.config.jax_platforms or "cpu"):
        parser.error("JAX_PLATFORMS hides the CPU, whose answers are needed. Unset it.")
    os.environ.update(MGLJAX_CACHE="", MGLJAX_QUIET="1")  # A first run includes its compilation.

    if options.pretend:
        jax.default_backend = lambda: "gpu"
        print("The CPU stands in for an accelerator. That checks the routes, and the times say nothing about one.")
    elif jax.default_backend() == "cpu":
        print("There is no accelerator: JAX sees only the CPU. Only that is timed, and nothing is compared.")
    print(f"JAX {jax.__version__}, {jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores\n")
    print("| Job | CPU, seconds: first; again | Accelerator | Largest gap |\n| --- | --- | --- | --- |")
    has_accelerator = jax.default_backend() != "cpu"
    agreements = [compare(job, has_accelerator) for job in jobs(options.rows, options.replicates)]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
