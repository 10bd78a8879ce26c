"""This module fills the cache for the command cache fill, by fitting each model to a small made-up data set.

Each fit's summary is made too, since its check of the tail has programs of its own.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ..base._sizes import DIMENSION, checked_size
from ..copulas import families
from ..copulas._registry import resolve_family
from ..diagnostics import compare
from ..inference import FitWarning, fit_margin
from ..margins import pseudo_obs
from ..margins._registry import REGISTRY, resolve_law
from ..runtime._progress import progress_bar
from ..runtime._threads import in_threads
from ..runtime._tiers import compiling
from ._arguments import CacheArguments
from ._parsing import split_list

_ROWS = 200
# The made-up losses are lognormal with these parameters. They are scaled to a law's range if it has an upper end, and
# otherwise by this factor.
_LOG_MEAN = -0.5
_LOG_DEVIATION = 0.7
_UNBOUNDED_SCALE = 3.0
# These laws are left out unless they are named.
_SKIPPED_LAWS = ("binomial", "empirical")
# So many threads beyond the number of cores keep the cores busy while tasks wait for each other's compilations.
_SPARE_THREADS = 2


def _fit_margin(name: str) -> None:
    """Fit a law to made-up values within its range."""
    law = resolve_law(name)
    upper = law.upper if law.upper < np.inf else _UNBOUNDED_SCALE + law.loc
    draws = np.random.default_rng(0).lognormal(_LOG_MEAN, _LOG_DEVIATION, _ROWS)
    y = law.loc + (upper - law.loc) * draws
    if law.has_counts:
        y = np.round(y)
    fit_margin(name, y[law.support().contains(y)]).summary()


def _fit_copula(name: str, u: np.ndarray) -> None:
    """Fit a family in each of its rotations."""
    for fit in compare(u, families=[name], progress=False).fits.values():
        fit.summary()


def fill_cache(arguments: CacheArguments) -> None:
    """Fit the named families and laws, or all if none is named, so that their compiled code is kept."""
    checked_size("--dim", arguments.dim, 2, DIMENSION, _ROWS)
    copulas = split_list(arguments.families)
    margins = split_list(arguments.margins)
    for name in copulas:
        resolve_family(name).check_dim(arguments.dim)
    if not copulas and not margins:
        copulas = list(families())
        margins = [name for name in REGISTRY if name not in _SKIPPED_LAWS]
    # The first column of the noise is added to each of the others, which makes them dependent.
    noise = np.random.default_rng(0).standard_normal((_ROWS, arguments.dim + 1))
    u = pseudo_obs(noise[:, :1] + noise[:, 1:])
    tasks: list[Callable[[], object]] = [partial(_fit_copula, name, u) for name in copulas]
    tasks += [partial(_fit_margin, name) for name in margins]
    with warnings.catch_warnings(), compiling("always"), progress_bar(len(tasks), "Compiling", None, "models") as bar:
        warnings.simplefilter("ignore", FitWarning)
        for _ in in_threads(lambda task: task(), tasks, spare=_SPARE_THREADS):
            bar.update()
