"""This module holds ``cross_validate``, which ranks copulas by how well they predict rows that they did not see.

The rows are divided into blocks. Each fold holds out one block, ranks the margins without it, and calls ``fit``.
"""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ..base._checks import FINITE, one_of, require, warn, whole_number
from ..base._types import ColumnsLike, FixedValues, FormulaLike, KeyLike, LabelsLike, MissingRule, TableLike, TieRule
from ..copulas._registry import resolve_family
from ..formulas._new_levels import collecting_new_levels
from ..inference._covariates import copula_predictors
from ..inference._fit_copula import fit
from ..inference._fixed import read_fixed, require_taker
from ..inference._inputs import read_sample
from ..inference._perfect_dependence import perfect_dependence_notes
from ..inference._probabilities import check_probabilities, column_names, require_variation
from ..inference._select_copula import copula_takers
from ..inference._ties import Ties
from ..inference._weight_scale import warn_of_weight_scale_in_fit
from ..inference.selection._candidates import Candidates, is_auto, is_vine
from ..margins._ranks import tie_intervals, weighted_ranks
from ..results._estimates import FitWarning
from ..results._sample import Sample
from ..runtime._draws import as_seed
from ..runtime._progress import progress_bar
from ..runtime._rows import one_off
from ..tables._frames import as_frame, require_columns
from ._arguments import found_optimum, total_and_error

if TYPE_CHECKING:
    import pandas as pd

_NUMBER_COLUMNS = ["loglik", "se", "difference", "difference_se"]


class _ModelName(NamedTuple):
    """This names one row of the result: a family, and its formula as text."""

    family: str
    formula: str


class _Fold(NamedTuple):
    """This holds every row's probabilities, from margins that saw the training rows alone.

    Attributes:
        training: True for the rows to which the models are fitted.
        held_out: True for the rows that they then predict.
        upper: Each row's probabilities, or the upper ends of its intervals.
        lower: The lower ends, which equal the upper ones for an exact value.
    """

    training: np.ndarray
    held_out: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


def _formula_text(formula: FormulaLike | None) -> str:
    """Return the text by which the result names a formula. Constant dependence is "1"."""
    if isinstance(formula, Mapping):
        return "; ".join(f"{name} ~ {text}" for name, text in formula.items())
    return "1" if formula is None else formula


def _chooses_family(family: str) -> bool:
    """Return whether a name stands for a selection among families, which each fold makes anew."""
    return is_auto(family) or is_vine(family)


def _models(
    families: str | Sequence[str], formulas: Sequence[FormulaLike | None]
) -> dict[_ModelName, FormulaLike | None]:
    """Return the formula of each distinct pair of a family and a formula."""
    if isinstance(families, str):
        families = [families]
    names = [name if _chooses_family(name) else resolve_family(name).name for name in families]
    pairs = itertools.product(names, formulas)
    models = {_ModelName(name, _formula_text(formula)): formula for name, formula in pairs}
    if not models:
        raise ValueError("Give at least one family and one formula; None stands for constant dependence.")
    return models


def _time_ranks(order: LabelsLike, data: TableLike | None) -> ColumnsLike:
    """Return the rank of each row's time among the distinct times. A pandas column keeps its index, to be matched."""
    import pandas as pd

    if isinstance(order, str):
        if data is None:
            raise TypeError("order names a column, so give the frame that holds it as data=.")
        frame = as_frame("data", data)
        require_columns("data", frame, [order])
        order = data[order] if isinstance(data, pd.DataFrame) else frame[order]
    times = order if isinstance(order, pd.Series | pd.DataFrame) else pd.Series(np.asarray(order))
    if times.dtype.kind not in "iufMm" and not getattr(times.dtype, "ordered", False):
        raise ValueError(f"order must hold numbers, dates or ordered categories, but it holds {times.dtype}.")
    ranks = times.rank(method="dense")
    return ranks if times is order else ranks.to_numpy()


def _all_covariates(
    formulas: Sequence[FormulaLike | None], order: LabelsLike | None, data: TableLike | None
) -> dict[str, ColumnsLike]:
    """Return all the formulas and the times as the covariates of one sample, so that every model sees the same rows."""
    texts = [text for formula in formulas for text in copula_predictors(None, formula).values() if text is not None]
    covariates = {f"formula {text!r}": text for text in texts}
    if order is not None:
        covariates["order"] = _time_ranks(order, data)
    return covariates


def _fixed_by_model(
    models: Mapping[_ModelName, FormulaLike | None], sample: Sample, fixed: Mapping[str, float]
) -> dict[_ModelName, dict[str, float]]:
    """Return those of the fixed values that each model has, and refuse any that none of them can hold."""
    if not fixed:
        return {model: {} for model in models}
    takers = {}
    for model, formula in models.items():
        keys = {key: f"formula {text!r}" for key, text in copula_predictors(None, formula).items() if text is not None}
        candidates = Candidates.of(None if is_auto(model.family) else model.family, sample)
        takers[model] = copula_takers(sample.with_covariates(keys)._replace(fixed=fixed), keys, candidates)
    require_taker(fixed, [taker for of_model in takers.values() for taker in of_model], "any of these models")
    return {
        model: {name: value for name, value in fixed.items() if any(name in taker.names for taker in of_model)}
        for model, of_model in takers.items()
    }


def _check_values(sample: Sample, are_probabilities: bool, chooses_family: bool) -> None:
    """Refuse values that no fold could fit, and give once the warnings that each fold would give."""
    require("y", sample.values, FINITE)
    if are_probabilities:
        check_probabilities(sample.values, None)
    else:
        # Raw values may lie anywhere, so a row of medians stands in for them, and only the shape is checked.
        check_probabilities(np.full(sample.values.shape[1:], 0.5), None)
    require_variation(sample)
    warn_of_weight_scale_in_fit(sample, "each fold's choice of family" if chooses_family else None)
    for note in perfect_dependence_notes(sample, column_names(sample)):
        warn(note, FitWarning)


def _random_blocks(sample: Sample, folds: int, seed: int) -> np.ndarray:
    """Return each row's block, dealt out at random. The rows of a cluster share theirs."""
    units = np.arange(len(sample.weights)) if sample.clusters is None else sample.clusters
    count = int(units.max()) + 1
    if count < folds:
        kind = "rows" if sample.clusters is None else "clusters"
        raise ValueError(f"There are only {count} {kind} for {folds} folds. Ask for fewer.")
    return np.asarray(np.random.default_rng(seed).permutation(count)[units] % folds)


def _period_blocks(times: np.ndarray, folds: int) -> np.ndarray:
    """Return each row's block, among ``folds + 1`` periods of about equal numbers of rows. No time is split."""
    _, time_of_row, rows_per_time = np.unique(times, return_inverse=True, return_counts=True)
    time_count = len(rows_per_time)
    if time_count <= folds:
        raise ValueError(f"{folds} folds in time order need {folds + 1} distinct times, but there are {time_count}.")
    later_blocks = np.arange(1, folds + 1)
    middle_rows = np.cumsum(rows_per_time) - 0.5 * rows_per_time
    first_times = np.searchsorted(middle_rows, later_blocks * len(times) / (folds + 1))
    # Every block needs a time of its own, so the times to spare before each can neither fall nor run out.
    spare_times = np.clip(np.maximum.accumulate(first_times - later_blocks), 0, time_count - folds - 1)
    return np.searchsorted(spare_times + later_blocks, time_of_row, "right")


def _fold(sample: Sample, training: np.ndarray, held_out: np.ndarray, by_ranks: bool, tied_columns: list[int]) -> _Fold:
    """Return a fold, in which all rows are placed among the training rows. Ties in these columns become intervals."""
    training_weights = sample.weights * training
    upper = weighted_ranks(sample.values, training_weights) if by_ranks else sample.values.astype(np.float64)
    lower = upper.copy()
    if tied_columns:
        lower[:, tied_columns], upper[:, tied_columns] = tie_intervals(sample.values[:, tied_columns], training_weights)
    return _Fold(training, held_out, upper, lower)


def _held_out_logliks(
    family: str, formula: FormulaLike | None, fixed: FixedValues, sample: Sample, fold: _Fold
) -> np.ndarray:
    """Fit a model to a fold's training rows, and return the log-likelihood of each of its held-out rows."""
    frame = None if formula is None else sample.frame
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # A fit on a boundary predicts like any other.
        trained = fit(
            family,
            fold.upper[fold.training],
            u_lower=fold.lower[fold.training],
            weights=sample.weights[fold.training],
            formula=formula,
            data=None if frame is None else frame[fold.training].reset_index(drop=True),
            ties="points",
            fixed=fixed,
            progress=False,
        )
    if not found_optimum(trained):
        raise ValueError(trained.message)
    # A fold is meant to meet levels that its fit never saw, or could not determine.
    with collecting_new_levels(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        copula = trained.copula(None if frame is None else frame[fold.held_out])
    upper = fold.upper[fold.held_out]
    lower = fold.lower[fold.held_out]
    with one_off():
        return np.asarray(copula.log_likelihood(upper, None if np.array_equal(lower, upper) else lower))


def _scores_table(
    logliks: Mapping[_ModelName, np.ndarray], failures: Mapping[_ModelName, str], sample: Sample, scored: np.ndarray
) -> "pd.DataFrame":
    """Return the models' total log-likelihoods over the ``scored`` rows, best first, and their paired differences."""
    import pandas as pd

    validated = {model: values[scored] for model, values in logliks.items() if model not in failures}
    if not validated:
        first_model = next(iter(logliks))
        raise ValueError(f"No model could be validated. {failures[first_model]}")
    weights = sample.weights[scored]
    clusters = None if sample.clusters is None else sample.clusters[scored]
    best = max(validated.values(), key=lambda values: values @ weights)

    rows: list[list[float | str]] = []
    for model in logliks:
        if model in failures:
            rows.append([*(np.nan for _ in _NUMBER_COLUMNS), failures[model]])
        else:
            total, total_error = total_and_error(validated[model], weights, clusters)
            difference, difference_error = total_and_error(validated[model] - best, weights, clusters)
            rows.append([total, total_error, difference, difference_error, ""])
    index = pd.MultiIndex.from_tuples([tuple(model) for model in logliks], names=["family", "formula"])
    table = pd.DataFrame(rows, index, [*_NUMBER_COLUMNS, "message"])
    table.attrs.update(n_held_out=float(weights.sum()), n_dropped=sample.dropped)
    return table.sort_values("loglik", ascending=False, kind="stable")


def cross_validate(
    y: ColumnsLike,
    families: str | Sequence[str],
    formula: FormulaLike | Sequence[FormulaLike | None] | None = None,
    *,
    data: TableLike | None = None,
    folds: int = 5,
    cluster: LabelsLike | None = None,
    order: LabelsLike | None = None,
    margins: Literal["ranks", "uniform"] = "ranks",
    weights: ColumnsLike | None = None,
    ties: TieRule = "auto",
    missing: MissingRule = "raise",
    fixed: FixedValues | None = None,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Rank copula models by the log-likelihood of rows that they were not fitted to.

    Args:
        y: Raw values or pseudo-observations, of shape (n, dim). Each fold ranks its training rows, and places the
            held-out rows among them.
        families: One name or several, as for ``fit``.
        formula: One formula or a list, each tried with every family. None stands for constant dependence.
        data: A pandas or Polars frame, whose columns the formulas and the other arguments may name.
        folds: Into how many parts the rows are divided at random.
        cluster: A label for each row, or a column's name. A cluster is held out whole.
        order: Each row's time, or a column's name. The rows are then cut into ``folds + 1`` periods, and each after
            the first is predicted from those before it.
        margins: "ranks", or "uniform" if y holds probabilities that are to be used as they are.
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        ties: "intervals" reads tied ranks as the intervals that they cover, and "points" as exact values. "auto"
            takes intervals in each column that one value fills more than a tenth of.
        missing: "raise", or "drop" to leave out, for all the models, each row that is incomplete for any of them.
        fixed: Values at which to hold parameters or coefficients, such as ``{"df": 4}``. Each model holds those that
            it has.
        seed: The seed of the division into folds, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        A data frame, best first: the held-out ``loglik`` and its ``se``, and each model's ``difference`` from the best
        with the ``difference_se`` of that paired comparison. The errors treat rows, or clusters, as independent. A
        model that fails in any fold has a ``message``, and comes last.

    Raises:
        ValueError: If a family or an option is unknown, a value is missing, there are too few rows, clusters or times
            for the folds, or every model fails.
        TypeError: If an argument has the wrong type, or names a column while there is no ``data``.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> table = mj.cross_validate(["Building", "Contents"], ["gaussian", "survival_mgl"], data=claims, folds=3)
        >>> print(list(table.index))
        [('survival_mgl', '1'), ('gaussian', '1')]
    """
    one_of("margins", margins, ("ranks", "uniform"))
    is_in_time_order = order is not None
    folds = whole_number("folds", folds, 1 if is_in_time_order else 2)
    seed = as_seed(seed)
    formulas: Sequence[FormulaLike | None] = formula if isinstance(formula, list | tuple) else [formula]  # type: ignore[list-item]
    models = _models(families, formulas)
    sample = read_sample({"y": y}, _all_covariates(formulas, order, data), weights, data, missing, cluster)
    _check_values(sample, margins == "uniform", any(_chooses_family(model.family) for model in models))
    fixed_by_model = _fixed_by_model(models, sample, read_fixed(fixed))
    tied_columns = Ties.find(sample, ties, column_names(sample)).interval_columns

    has_weight = sample.weights > 0
    if is_in_time_order:
        blocks = _period_blocks(sample.covariates["order"][:, 0], folds)
        scored = has_weight & (blocks > 0)  # Nothing comes before the first period, to predict it from.
    else:
        blocks = _random_blocks(sample, folds, seed)
        scored = has_weight

    logliks = {model: np.zeros(len(blocks)) for model in models}
    failures: dict[_ModelName, str] = {}
    with progress_bar(folds * len(models), "Validating", progress, "fits") as bar:
        for number, block in enumerate(np.unique(blocks[scored]), 1):
            may_train = blocks < block if is_in_time_order else blocks != block
            fold = _fold(sample, may_train & has_weight, scored & (blocks == block), margins == "ranks", tied_columns)
            for model, model_formula in models.items():
                if model not in failures:
                    try:
                        logliks[model][fold.held_out] = _held_out_logliks(
                            model.family, model_formula, fixed_by_model[model], sample, fold
                        )
                    except (ValueError, NotImplementedError) as error:
                        failures[model] = f"In fold {number}: {error}"
                bar.update()
    return _scores_table(logliks, failures, sample, scored)
