"""This module holds the entry points ``study`` and ``paper_study``, and the paper's designs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

import jax.numpy as jnp
import numpy as np

from ..base._checks import one_of
from ..base._sizes import DIMENSION, STUDY_SIZE, SizeLimit, checked_size
from ..base._types import Numbers, PathLike
from ..copulas._registry import resolve_family
from ..results._batch import batch_result
from ..runtime._settings import calls_jax
from ..solver._problem import BatchEstimate
from ._cell import Cell, StudyCovariance, StudyCovariates, make_cell
from ._fused_job import FusedJob, pooled_fit
from ._results import Study, StudyGrid, StudyMargins
from ._run import Run, RunSize, finish_runs

# One size gives a ``Study``, and a list of sizes a ``StudyGrid``.
Size: TypeAlias = int | np.integer[Any]
Sizes: TypeAlias = Sequence[int] | np.ndarray
Precision: TypeAlias = Literal["float64", "float32"] | np.dtype[Any] | type
PaperDesign: TypeAlias = Literal["d2", "d10", "dynamic"]

# A replicate has at least an estimate, its variance, the log-likelihood and the status.
_NUMBERS_PER_REPLICATE = 4
_DEFAULT_ROWS = 1000

_PAPER_SIZES = (*range(100, 1001, 100), 1500, 2000)
# Each design is given as arguments of ``study``.
PRESETS: dict[str, dict[str, Any]] = {
    "d2": {"family": "mgl", "beta": (-0.6, 0.5, 0.2), "n": _PAPER_SIZES, "dim": 2, "reps": 1000},
    "d10": {"family": "mgl", "beta": (-0.6, 0.5, 0.2), "n": _PAPER_SIZES, "dim": 10, "reps": 1000},
    "dynamic": {
        "family": "survival_mgl",
        "beta": (-1.0, 0.1),
        # The columns are an intercept and the time t, with 50 rows at each t from 1 to 24.
        "X": np.vander(np.repeat(np.arange(1.0, 25.0), 50), 2, increasing=True),
        "reps": 2000,
    },
}


class _StudyOptions(TypedDict, total=False):
    """These are the keyword-only arguments of ``study``, which its overloads share."""

    X: StudyCovariates | None
    params: Mapping[str, float] | None
    fit_family: str | None
    margins: StudyMargins
    cov: StudyCovariance
    dtype: Precision | None
    checkpoint: PathLike | None
    chunk_size: int | None
    progress: bool | None


class _DesignChanges(_StudyOptions, total=False):
    """These are all the arguments of ``study`` but ``n`` and ``dim``, which decide the type of its result."""

    family: str
    beta: Numbers | None
    reps: int
    seed: int


def _checked_sizes(name: str, given: Size | Sizes, minimum: int, limit: SizeLimit, numbers_each: int = 0) -> list[int]:
    """Return one size or several as a list of distinct whole numbers, each checked by ``checked_size``."""
    values: Any = given if np.ndim(given) else [given]
    sizes = [checked_size(name, value, minimum, limit, numbers_each) for value in values]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"{name} must hold one or more distinct numbers, but it is {given!r}.")
    return sizes


def _checked_precision(dtype: Precision | None) -> np.dtype[Any]:
    """Return the type in which to draw and fit. float64 needs JAX's 64-bit mode."""
    default = np.dtype(jnp.result_type(float))
    precision = default if dtype is None else np.dtype(dtype)
    choices = ("float32",) if default.name == "float32" else (default.name, "float32")
    one_of("With JAX's present precision, dtype", precision.name, choices)
    return precision


def _default_rows(X: StudyCovariates | None) -> int:
    """Return the sample size for a study that gives none."""
    return _DEFAULT_ROWS if X is None or callable(X) else len(X)  # type: ignore[arg-type]


def _study_result(cell: Cell, estimates: BatchEstimate) -> Study:
    """Turn the estimates of all a cell's replicates into its result."""
    true_model = cell.experiment.true
    fitted_model = cell.experiment.fitted
    truth = cell.params
    if fitted_model != true_model:
        truth = np.asarray(batch_result(fitted_model, cell.design, pooled_fit(cell), cell.rows).params[0])
    fits = batch_result(fitted_model, cell.design, estimates, cell.rows)
    return Study(true_model.family.name, cell.rows, cell.dim, cell.margins, truth, replace(fits, cov_type=cell.cov))


# A list as n or as dim gives a grid. Each may be passed by position or by keyword, which takes four overloads.
@overload
def study(
    family: str,
    beta: Numbers | None = ...,
    n: Size | None = ...,
    dim: Size = ...,
    reps: int = ...,
    seed: int = ...,
    **options: Unpack[_StudyOptions],
) -> Study: ...
@overload
def study(
    family: str,
    beta: Numbers | None,
    n: Sizes,
    dim: Size | Sizes = ...,
    reps: int = ...,
    seed: int = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: str,
    beta: Numbers | None = ...,
    *,
    n: Sizes,
    dim: Size | Sizes = ...,
    reps: int = ...,
    seed: int = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: str,
    beta: Numbers | None,
    n: Size | None,
    dim: Sizes,
    reps: int = ...,
    seed: int = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: str,
    beta: Numbers | None = ...,
    n: Size | None = ...,
    *,
    dim: Sizes,
    reps: int = ...,
    seed: int = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@calls_jax
def study(
    family: str,
    beta: Numbers | None = None,
    n: Size | Sizes | None = None,
    dim: Size | Sizes = 2,
    reps: int = 1000,
    seed: int = 0,
    *,
    X: StudyCovariates | None = None,
    params: Mapping[str, float] | None = None,
    fit_family: str | None = None,
    margins: StudyMargins = "known",
    cov: StudyCovariance = "hessian",
    dtype: Precision | None = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study | StudyGrid:
    """Simulate data sets from a copula and fit each, on all visible devices, to measure the estimator's errors.

    Replicate i depends on ``seed`` and i alone, up to rounding.

    Args:
        family: The name of the true copula family.
        beta: The true coefficients of its dependence parameter, on the link scale. Without them there are no
            covariates, and ``params`` gives every parameter.
        n: The number of rows of each data set; by default that of ``X``, or 1,000. A list makes a grid.
        dim: The copula's dimension. A list makes a grid.
        reps: The number of replicates, that is, of data sets.
        seed: The seed of all the draws, from 0 to 2**64 - 1.
        X: A matrix of shape (n, k), or a JAX function ``X(key, n)`` that draws one for each replicate. No intercept
            is added to either. By default there is an intercept, and standard normal covariates are drawn.
        params: The parameters that ``beta`` does not cover, by name, such as ``{"df": 4}``.
        fit_family: The family to fit, by default the true one.
        margins: "known", or "ranks" to fit rank pseudo-observations.
        cov: "hessian", "sandwich", or for ranks "rank", as for ``fit``.
        dtype: "float64" or "float32"; by default JAX's.
        checkpoint: A folder in which to keep finished replicates, and from which to resume.
        chunk_size: The number of replicates per device and step; by default what suits its memory.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A ``Study``, or a ``StudyGrid`` of them if ``n`` or ``dim`` is a list. A replicate that does not converge raises
        nothing, and is counted by its status.

    Raises:
        ValueError: If a family or an option is unknown, ``beta``, ``params`` and ``X`` do not suit the family or each
            other, a size is too small or too large, or the checkpoint is damaged or belongs to another design.
        TypeError: If an argument has the wrong type, or a function given as ``X`` cannot be traced by JAX.

    Examples:
        >>> import mgljax as mj
        >>> study = mj.study("clayton", beta=[0.3, 0.2], n=200, reps=50, progress=False)
        >>> print(study.names, study.estimates.shape, study.converged.all())
        ['beta0', 'beta1'] (50, 2) True
        >>> print(study.truth, study.estimates.mean(axis=0).round(1))
        [0.3 0.2] [0.3 0.2]
    """
    true_family = resolve_family(family)
    fitted_family = resolve_family(family if fit_family is None else fit_family)
    one_of("margins", margins, ("known", "ranks"))
    fits_ranks = margins == "ranks"
    covariances = ("hessian", "sandwich", "rank") if fits_ranks else ("hessian", "sandwich")
    one_of(f"With margins={margins!r}, cov", cov, covariances)
    if not fitted_family.links(2):
        raise ValueError(f"The {fitted_family.name} copula has no parameter to study. Give another as fit_family.")
    reps, seed, chunk_size = RunSize.of(reps, seed, chunk_size, _NUMBERS_PER_REPLICATE)
    precision = _checked_precision(dtype)
    if n is None:
        n = _default_rows(X)
    is_grid = bool(np.ndim(n) or np.ndim(dim))

    # Every cell and its checkpoint are checked before any is run.
    cells = []
    runs = []
    for cell_dim in _checked_sizes("dim", dim, 2, DIMENSION):
        # A row holds its responses and its weight.
        for rows in _checked_sizes("n", n, 1, STUDY_SIZE, numbers_each=cell_dim + 1):
            cell = make_cell(
                true_family, fitted_family, beta, params or {}, X, rows, cell_dim, fits_ranks, seed, precision
            )
            subfolder = f"d{cell_dim}-n{rows}" if is_grid else ""
            folder = None if checkpoint is None else Path(checkpoint, subfolder)
            cells.append(replace(cell, cov=cov))
            runs.append(Run(FusedJob(cells[-1]), reps, folder))

    tables = finish_runs(runs, chunk_size, "Study", progress)
    studies = [_study_result(cell, BatchEstimate(**columns)) for cell, columns in zip(cells, tables, strict=True)]
    return StudyGrid(studies) if is_grid else studies[0]


@overload
def paper_study(name: PaperDesign, *, n: Size, dim: Size = ..., **changes: Unpack[_DesignChanges]) -> Study: ...
@overload
def paper_study(name: Literal["dynamic"], *, dim: Size = ..., **changes: Unpack[_DesignChanges]) -> Study: ...
@overload
def paper_study(
    name: Literal["d2", "d10"], *, n: Sizes = ..., dim: Size | Sizes = ..., **changes: Unpack[_DesignChanges]
) -> StudyGrid: ...
@overload
def paper_study(
    name: PaperDesign, *, n: Size | Sizes | None = ..., dim: Size | Sizes = ..., **changes: Unpack[_DesignChanges]
) -> Study | StudyGrid: ...
def paper_study(name: PaperDesign, **changes: object) -> Study | StudyGrid:
    """Run one of the simulation designs of the MGL paper, at full size unless it is changed.

    Args:
        name: "d2" and "d10" are MGL regressions in 2 and 10 dimensions, with beta = (-0.6, 0.5, 0.2), n from 100 to
            2,000 and 1,000 replicates. "dynamic" is survival MGL with delta = exp(-1 + 0.1 t), 50 rows at each t from
            1 to 24, and 2,000 replicates.
        **changes: Arguments of ``study`` that replace the design's, such as ``reps``.

    Returns:
        What ``study`` does: a ``StudyGrid`` for "d2" and "d10", unless one ``n`` is given, and a ``Study`` for
        "dynamic".

    Raises:
        ValueError: If the name is unknown, or ``study`` refuses a change.
    """
    one_of("The design's name", name, tuple(PRESETS))
    arguments: dict[str, Any] = PRESETS[name] | changes
    return study(**arguments)
