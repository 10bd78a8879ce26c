"""This module holds the entry points ``study`` and ``paper_study``, and the paper's designs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, Unpack, cast, overload

import jax.numpy as jnp
import numpy as np

from ..base._checks import one_of
from ..base._sizes import DIMENSION, STUDY_SIZE, SizeLimit, checked_size
from ..base._types import Criterion, FixedValues, KeyLike, Numbers, PathLike
from ..inference._explicit import (
    DEFAULT_COV,
    DEFAULT_CRITERION,
    DefaultCount,
    DefaultText,
    is_explicit,
    warn_of_unused,
)
from ..inference._fixed import read_fixed
from ..inference.selection._criteria import check_criterion
from ..runtime._settings import calls_jax
from ..runtime._sharding import without_mesh
from ._cell import StudyCovariance, StudyCovariates
from ._design import CandidateFolders, StudyDesign, checked_margins, read_truth
from ._fittings import Fitting, with_selection
from ._results import Study, StudyGrid, StudyMargins
from ._run import Run, RunSize, finish_runs

if TYPE_CHECKING:
    from ._candidates import FitMargins
    from ._data_sets import LimitsLike
    from ._true_models import TruthLike

# One size gives a ``Study``, and a list of sizes a ``StudyGrid``.
Size: TypeAlias = int | np.integer[Any]
Sizes: TypeAlias = Sequence[int] | np.ndarray
Precision: TypeAlias = Literal["float64", "float32"] | np.dtype[Any] | type
PaperDesign: TypeAlias = Literal["d2", "d10", "dynamic"]

# A replicate has at least an estimate, its variance, the log-likelihood and the status.
_NUMBERS_PER_REPLICATE = 4
_DEFAULT_ROWS = 1000
# A model has its own dimension, and one of raw values has no known margins. So these defaults must be recognised.
_DEFAULT_DIM = DefaultCount(2)
_DEFAULT_MARGINS = cast(Literal["known"], DefaultText("known"))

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
    fit_family: str | Sequence[str] | None
    fit_margins: "FitMargins | None"
    fixed: FixedValues | None
    criterion: Criterion
    censored_at: "LimitsLike"
    margins: StudyMargins
    cov: StudyCovariance
    dtype: Precision | None
    checkpoint: PathLike | None
    chunk_size: int | None
    progress: bool | None


class _DesignChanges(_StudyOptions, total=False):
    """These are all the arguments of ``study`` but ``n`` and ``dim``, which decide the type of its result."""

    family: "str | TruthLike"
    beta: Numbers | None
    reps: int
    seed: KeyLike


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


def _checked_dims(dim: Size | Sizes, model_dim: int | None) -> list[int]:
    """Return the dimensions of a study's cells. A model has only its own."""
    if model_dim is None:
        return _checked_sizes("dim", dim, 2, DIMENSION)
    if is_explicit(dim) and np.ravel(dim).tolist() != [model_dim]:
        raise ValueError(f"The true model has dimension {model_dim}, but dim is {dim!r}. Leave dim out.")
    return [model_dim]


def _checked_runs(
    cells: Mapping[str, list[Fitting]], is_selecting: bool, reps: int, checkpoint: PathLike | None
) -> list[Run]:
    """Return a run for each candidate in each cell, which its subfolder names. All are checked before any writes."""
    runs = []
    shared_folders = []
    for subfolder, fittings in cells.items():
        folder = None if checkpoint is None else Path(checkpoint, subfolder)
        if folder is None or not is_selecting:
            runs += [Run(fitting.job, reps, folder) for fitting in fittings]
            continue
        folders = CandidateFolders(folder, [fitting.name for fitting in fittings])
        runs += [Run(fitting.job, reps, folders.of(fitting.name)) for fitting in fittings]
        shared_folders.append(folders)
    for folders in shared_folders:
        folders.begin()
    return runs


# A list as n or as dim gives a grid. Each may be passed by position or by keyword, which takes four overloads.
@overload
def study(
    family: "str | TruthLike",
    beta: Numbers | None = ...,
    n: Size | None = ...,
    dim: Size = ...,
    reps: int = ...,
    seed: KeyLike = ...,
    **options: Unpack[_StudyOptions],
) -> Study: ...
@overload
def study(
    family: "str | TruthLike",
    beta: Numbers | None,
    n: Sizes,
    dim: Size | Sizes = ...,
    reps: int = ...,
    seed: KeyLike = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: "str | TruthLike",
    beta: Numbers | None = ...,
    *,
    n: Sizes,
    dim: Size | Sizes = ...,
    reps: int = ...,
    seed: KeyLike = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: "str | TruthLike",
    beta: Numbers | None,
    n: Size | None,
    dim: Sizes,
    reps: int = ...,
    seed: KeyLike = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@overload
def study(
    family: "str | TruthLike",
    beta: Numbers | None = ...,
    n: Size | None = ...,
    *,
    dim: Sizes,
    reps: int = ...,
    seed: KeyLike = ...,
    **options: Unpack[_StudyOptions],
) -> StudyGrid: ...
@calls_jax
def study(
    family: "str | TruthLike",
    beta: Numbers | None = None,
    n: Size | Sizes | None = None,
    dim: Size | Sizes = _DEFAULT_DIM,
    reps: int = 1000,
    seed: KeyLike = 0,
    *,
    X: StudyCovariates | None = None,
    params: Mapping[str, float] | None = None,
    fit_family: str | Sequence[str] | None = None,
    fit_margins: "FitMargins | None" = None,
    fixed: FixedValues | None = None,
    criterion: Criterion = DEFAULT_CRITERION,
    censored_at: "LimitsLike" = None,
    margins: StudyMargins = _DEFAULT_MARGINS,
    cov: StudyCovariance = DEFAULT_COV,
    dtype: Precision | None = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study | StudyGrid:
    """Simulate data sets from a model and fit each, to measure the estimator's errors.

    Replicate i depends on ``seed`` and i alone, up to rounding. A single copula without censoring is drawn and fitted
    on all visible devices. Other designs are fitted on the host, by ``fit``, ``fit_vine``, ``fit_margin`` or
    ``fit_joint``. For any other experiment there is ``monte_carlo``.

    Args:
        family: The truth: the name of a copula family, or any copula, vine, law or ``Joint``, or a fit without
            covariates.
        beta: The true coefficients of its dependence parameter, on the link scale. Without them there are no
            covariates, and ``params`` gives every parameter.
        n: The number of rows of each data set; by default that of ``X``, or 1,000. A list makes a grid.
        dim: The dimension of a named family. A list makes a grid.
        reps: The number of replicates, that is, of data sets.
        seed: The seed of all the draws, from 0 to 2**64 - 1, or a JAX key.
        X: A matrix of shape (n, k), or a JAX function ``X(key, n)`` that draws one for each replicate. No intercept
            is added to either. By default there is an intercept, and standard normal covariates are drawn.
        params: The parameters that ``beta`` does not cover, by name, such as ``{"df": 4}``.
        fit_family: The family to fit, or for a true law the law; by default the true one. A true vine is fitted with
            its own trees and families, which "vine" names. Of a list, each is fitted, and each replicate selects one.
        fit_margins: The laws to fit to the columns of a ``Joint``, by default the true ones: one for all, a list, or a
            dict by column name.
        fixed: Values at which each fit holds parameters, by the study's ``names``, such as ``{"df": 4}``. They need
            not be the true ones. Each candidate, and each edge of a vine, holds those that it has.
        criterion: "aic" or "bic", by which a replicate selects from a list.
        censored_at: The limit at which values are censored from above, or a law from which each row draws its limit:
            one for all columns, a list with None for no limit, or a dict by column name. A copula's are probabilities.
        margins: "known", or "ranks" to fit a copula to rank pseudo-observations. If it is left out, a law or a
            ``Joint`` has "fitted".
        cov: "hessian", "sandwich", for ranks "rank", or for a ``Joint`` "godambe". If it is left out, each kind of fit
            takes its own default.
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
        TypeError: If an argument has the wrong type or does not suit the truth, or a function given as ``X`` cannot be
            traced by JAX.

    Examples:
        >>> import mgljax as mj
        >>> study = mj.study("clayton", beta=[0.3, 0.2], n=200, reps=50, progress=False)
        >>> print(study.names, study.estimates.shape, study.converged.all())
        ['beta0', 'beta1'] (50, 2) True
        >>> print(study.truth, study.estimates.mean(axis=0).round(1))
        [0.3 0.2] [0.3 0.2]
        >>> laws = mj.study(mj.margins.Gamma(2.0, 1.0), n=500, reps=10, fit_family=["gamma", "lognormal"])
        >>> laws.selection_rates
        {'gamma': 1.0, 'lognormal': 0.0}
    """
    truth, model_dim = read_truth(family, beta, params, X)
    reps, seed, chunk_size = RunSize.of(reps, seed, chunk_size, _NUMBERS_PER_REPLICATE)
    margins = checked_margins(truth, margins)
    design = StudyDesign(
        truth, fit_family, fit_margins, margins, censored_at, cov, seed, _checked_precision(dtype), read_fixed(fixed)
    )
    check_criterion(criterion)
    if is_explicit(criterion) and not design.is_selecting:
        warn_of_unused(f"criterion={criterion!r}", "there is nothing to choose. Give a list as fit_family.")
    if n is None:
        n = _default_rows(X)
    is_grid = bool(np.ndim(n) or np.ndim(dim))

    cells = {}
    for cell_dim in _checked_dims(dim, model_dim):
        # A row holds its responses and its weight.
        for rows in _checked_sizes("n", n, 1, STUDY_SIZE, numbers_each=cell_dim + 1):
            cells[f"d{cell_dim}-n{rows}" if is_grid else ""] = design.fittings(rows, cell_dim)
    runs = _checked_runs(cells, design.is_selecting, reps, checkpoint)
    tables = iter(finish_runs(runs, chunk_size, "Study", progress))

    studies = []
    with without_mesh():
        for fittings in cells.values():
            fitted = {fitting.name: fitting.read(next(tables)) for fitting in fittings}
            studies.append(with_selection(fitted, criterion) if design.is_selecting else fitted[fittings[0].name].study)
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
