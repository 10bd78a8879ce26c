"""This module holds the entry point ``monte_carlo``, which runs a user's own experiment many times."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from jax import Array

from ..base._checks import warn
from ..base._types import KeyLike, PathLike
from ..results._estimates import FitWarning
from ..runtime._forks import require_backend_threads
from ._function_job import FunctionJob
from ._host_job import GENERATOR_OF_KEY, WARNINGS, Values
from ._monte_carlo_result import MonteCarlo, monte_carlo_result
from ._run import Run, RunSize, finish_runs

# A replicate has at least one value, and a place each for its failure and its warnings.
_NUMBERS_PER_REPLICATE = 3


def _warn_once(result: MonteCarlo, warned_count: int) -> None:
    """Give one warning in place of all those that so many replicates gave."""
    commonest, count = next(iter(result.warnings.items()))
    are_of_fits = all(message.startswith(FitWarning.__name__) for message in result.warnings)
    warn(
        f"{warned_count:,} of {result.reps:,} replicates gave warnings, which the result's warnings counts. "
        f"The commonest, in {count:,}, is like this. {commonest}",
        FitWarning if are_of_fits else UserWarning,
    )


def _never_varies(result: MonteCarlo) -> bool:
    """Return whether all replicates gave the same values, among them a fraction, which chance would not repeat."""
    if result.reps == 1 or result.failures:
        return False
    values = result.values.values()
    has_fraction = any(value.dtype.kind == "f" and (value[0] != np.round(value[0])).any() for value in values)
    return has_fraction and all((value == value[0]).all() for value in values)


def monte_carlo(
    replicate: Callable[[Array], Values],
    reps: int = 1000,
    seed: KeyLike = 0,
    checkpoint: PathLike | None = None,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Run a random experiment many times, and give its values with their means and Monte Carlo errors.

    A function that JAX can trace is compiled, and runs in batches on all visible devices. Any other, such as one that
    calls ``fit``, runs on the host. Either way replicate i depends on ``seed`` and i alone, up to rounding: its key is
    ``jax.random.fold_in(jax.random.key(seed), i)``, and NumPy's and Python's generators are seeded anew for it.

    Args:
        replicate: A function of one JAX key that returns a dict of numbers, flags, labels or arrays of them. It is
            called a few more times than there are replicates, or far fewer if it is compiled.
        reps: The number of replicates.
        seed: The seed of all the keys, from 0 to 2**64 - 1, or a JAX key.
        checkpoint: A folder in which to keep finished replicates, and from which to resume.
        chunk_size: The number of compiled replicates per device and step; by default what suits the function's size.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        The values of all replicates. One that raises, or gives a number that is not finite, is counted as failed and
        left out of the means. The replicates' warnings are counted, and one warning stands for them all.

    Raises:
        ValueError: If a size is too small or too large, a value changes its shape, no replicate gives finite values, or
            the checkpoint is damaged or belongs to another function or seed.
        TypeError: If ``replicate`` is no function, or returns anything but such a dict.
        Exception: Whatever the first replicate raised, if every replicate raises.

    Examples:
        >>> import mgljax as mj
        >>> def replicate(key):
        ...     u = mj.Clayton(2.0).sample(key, 200)
        ...     return {"both_low": (u < 0.1).all(axis=1).mean()}
        >>> result = mj.monte_carlo(replicate, reps=500, progress=False)
        >>> print(result.to_frame().shape, round(result.mean["both_low"], 2))
        (500, 1) 0.07
    """
    if not callable(replicate):
        raise TypeError(f"replicate must be a function of one random key, but it is {replicate!r}.")
    size = RunSize.of(reps, seed, chunk_size, _NUMBERS_PER_REPLICATE)
    require_backend_threads()
    job = FunctionJob(replicate, size.seed)
    run = Run(job, size.reps, None if checkpoint is None else Path(checkpoint))
    (columns,) = finish_runs([run], size.chunk_size, "Monte Carlo", progress)
    result = monte_carlo_result(columns, size.seed, job.route)
    if result.failed.all():
        raise ValueError(f"Each of the {size.reps:,} replicates failed. In the first, {result.failures[0]}.")
    if not result.values:
        raise ValueError("replicate gave no values. Return a dict such as {'estimate': 0.5}.")
    if _never_varies(result):
        warn(
            f"All {size.reps:,} replicates gave the same values, so their Monte Carlo errors are 0. If replicate sets "
            f"a seed of its own, draw from its key instead, as in model.sample(key, n) or {GENERATOR_OF_KEY}."
        )
    if result.warnings:
        _warn_once(result, int((columns[WARNINGS] != "").sum()))
    return result
