"""This module does the work of the commands predict and simulate, which use a saved model."""

import math
import sys
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ..base._parametric import batch_shape, notes_of, take_batch
from ..inference import DistributionFit, Fit, JointFit, MarginFit, VineFit, load
from ..models._bounds import read_bounds
from ..models._compound import Compound
from ..models._given import GivenModel
from ..models._joint import Joint
from ..models._risk_methods import RiskMethods, loss_columns
from ..results._estimates import Band, fitted
from ..results._loading import model_files
from ..results._margin import MarginScale
from ..results._risk import LossModel
from ..results._sample import Term
from ._arguments import PredictArguments, SavedModelArguments, SimulateArguments
from ._covariates import FileRows, columns_in, file_rows, terms_of, warn_of_reading_without_file
from ._parsing import bounds_of, numbers_by_name, split_list
from ._writing import check_target, emit
from ._years import total_of, treaties_of, year_of

_Regression: TypeAlias = Fit | VineFit | MarginFit | JointFit
_SavedModel: TypeAlias = _Regression | DistributionFit | GivenModel

# Without --n, simulate makes so many draws in all if there is no file, and otherwise one for each of its rows.
_DRAWS_WITHOUT_FILE = 1000


def _emit_beside(rows: FileRows | None, results: pd.DataFrame, arguments: SavedModelArguments) -> None:
    """Print or write the results, after the kept columns and the covariates. A name that is taken gets a suffix."""
    if rows is None:
        emit(results, arguments.output, arguments.json)
        return
    # A kept column stands for the covariate of its name, unless that is the year of a date.
    repeated = [name for name in rows.kept if name in rows.covariates and not (arguments.date and name == "year")]
    kept = rows.kept.rename(columns={name: f"{name}_kept" for name in results})
    covariates = rows.covariates.drop(columns=repeated)
    covariates = covariates.rename(columns={name: f"{name}_covariate" for name in (*results, *kept)})
    table = pd.concat([kept, covariates, results], axis=1)
    emit(table, arguments.output, arguments.json, identifiers=list(kept.columns))


def _bounds(model: _SavedModel, truncated: str | None) -> dict[str, float | str]:
    """Return each loss's bound in --truncated. Without any, say so if the model was fitted to truncated losses."""
    if isinstance(model, LossModel) and model.truncated and truncated is None:
        print("These are ground-up values. Those above a bound need --truncated.", file=sys.stderr)
    if isinstance(model, RiskMethods):
        return bounds_of(truncated, loss_columns(model))
    if truncated is not None:
        raise ValueError("--truncated needs a margin or a joint model, fitted with laws as --margins.")
    return {}


def _terms_behind(model: _Regression, parameter: str | None) -> list[Term]:
    """Return the terms whose covariates a prediction of this parameter reads, so that the file needs no others."""
    terms = list(fitted(model).terms)
    named_terms = [term for term in terms if term.name == parameter]
    if named_terms:
        return named_terms
    if not isinstance(model, JointFit):
        return terms
    if parameter is not None and parameter in model.columns:
        margin_fit = model.margin_fits[model.columns.index(parameter)]
        return list(fitted(margin_fit).terms)
    return list(fitted(model.copula_fit).terms)


def _predicts_a_mean(model: _Regression, parameter: str | None) -> bool:
    """Return whether what is asked for is the mean of a loss."""
    if isinstance(model, MarginFit):
        return parameter in (None, "mean")
    return isinstance(model, JointFit) and parameter in model.columns


def run_predict(arguments: PredictArguments) -> None:
    """Give a saved model's estimate and confidence band at each row of the file."""
    check_target("--output", arguments.output, [arguments.file, arguments.model])
    warn_of_reading_without_file(arguments)
    model: _SavedModel = load(arguments.model)
    if isinstance(model, DistributionFit):
        raise ValueError(f"{arguments.model} holds no regression, so there is nothing to predict.")
    if isinstance(model, GivenModel):
        raise ValueError(
            f"{arguments.model} holds a model given by hand, which has no estimates to predict from. "
            "Use it with mgljax risk or mgljax simulate."
        )
    if arguments.truncated is not None and not isinstance(model, MarginFit):
        raise ValueError(
            "predict takes --truncated for a margin alone. For a joint model's means above its bounds, use mgljax risk."
        )
    parameter = arguments.parameter
    do_bounds_matter = _predicts_a_mean(model, parameter) or arguments.truncated is not None
    bounds = _bounds(model, arguments.truncated) if do_bounds_matter else {}
    bound_columns = columns_in("--truncated", bounds.values())
    rows = file_rows(arguments, _terms_behind(model, parameter), split_list(arguments.keep), bound_columns)
    covariates = None if rows is None else rows.covariates

    is_by_edge = not isinstance(model, MarginFit) and model.family == "vine" and parameter is None
    scale = arguments.scale
    if is_by_edge and scale == "parameter":
        scale = "tau"  # A vine's edges have only Kendall's tau in common.
        arguments.warn_of_unused(["scale"], "a vine's edges are given as tau. Name one with --parameter.")
    band: Band | Band[pd.DataFrame]
    if isinstance(model, MarginFit):
        margin_scale = cast(MarginScale, scale)  # The fit itself refuses "tau".
        band = model.predict(covariates, arguments.level, margin_scale, parameter=parameter, truncated=bounds or None)
    else:
        band = model.predict(covariates, arguments.level, scale, parameter=parameter)

    figures = {name: np.atleast_1d(values) for name, values in band._asdict().items()}
    if is_by_edge:
        # A vine's band has a column for each edge. The output has a line for each row and edge.
        estimates = pd.DataFrame(band.estimate)
        edges = np.tile(estimates.columns, len(estimates))
        figures = {"edge": edges} | {name: values.ravel() for name, values in figures.items()}
        if rows is not None:
            rows = rows.repeated(len(estimates.columns))
    _emit_beside(rows, pd.DataFrame(figures), arguments)


def _repeated_for_draws(model: Joint, rows: FileRows | None, count: int) -> tuple[Joint, int]:
    """Return the model with each row of parameters repeated for its draws, and how many such rows it had."""
    batch = batch_shape(model)
    parameter_rows = math.prod(batch)
    if parameter_rows == 1:
        return model, 1
    if rows is not None and len(rows.covariates) != parameter_rows:
        raise ValueError(
            f"The model has {parameter_rows:,} rows of parameters, but the file has {len(rows.covariates):,} rows. "
            "Give a row for each, or no file."
        )
    return take_batch(model, np.repeat(np.arange(parameter_rows), count)), parameter_rows


def _draws(
    model: _Regression | DistributionFit | Joint,
    seed: int,
    count: int,
    covariates: pd.DataFrame | None,
    given: dict[str, float],
    bounds: dict[str, float | str],
) -> np.ndarray:
    """Draw from a model, with those of the arguments that its kind takes."""
    if isinstance(model, DistributionFit):
        return np.asarray(model.distribution().sample(seed, count))
    if isinstance(model, Joint):
        matrix = read_bounds(bounds, model.columns, covariates, covariates) if bounds else None
        return np.asarray(model.sample(seed, count, given, truncated=matrix))
    if isinstance(model, JointFit):
        return np.asarray(model.simulate(seed, count, covariates, given=given or None, truncated=bounds or None))
    if isinstance(model, MarginFit):
        return np.asarray(model.simulate(seed, count, covariates, truncated=bounds or None))
    return np.asarray(model.simulate(seed, count, covariates))


def _simulate_years(model: _SavedModel, arguments: SimulateArguments) -> None:
    """Draw years or their events, from a saved year or from a model of its events."""
    if not isinstance(model, RiskMethods):
        raise ValueError(f"{arguments.model} holds a copula alone, which has no losses to make a year of.")
    if arguments.given is not None or arguments.keep is not None:
        raise ValueError("--given and --keep are for single rows, so a year takes neither.")
    if arguments.count is None and (arguments.file is not None or arguments.truncated is not None):
        raise ValueError(f"{arguments.model} holds a year, whose covariates and bounds are settled. Give neither.")
    year = model if isinstance(model, Compound) and arguments.count is None else year_of(model, arguments)
    draw = year.events if arguments.events else year.simulate
    years = arguments.n or _DRAWS_WITHOUT_FILE
    table = draw(arguments.seed, years, treaties=treaties_of(arguments), total=total_of(arguments.total))
    emit(table if arguments.events else table.reset_index(), arguments.output, arguments.json)


def run_simulate(arguments: SimulateArguments) -> None:
    """Draw from a saved model, at each row of the file if there is one."""
    check_target("--output", arguments.output, [arguments.file, *model_files(arguments.model)])
    warn_of_reading_without_file(arguments)
    model: _SavedModel = load(arguments.model)
    for note in notes_of(model) if isinstance(model, GivenModel) else ():
        print(note, file=sys.stderr)
    given = numbers_by_name("--given", arguments.given)
    if isinstance(model, Compound) or arguments.count is not None:
        _simulate_years(model, arguments)
        return
    year_flags = ["treaty", "reinstatements", "aggregate_deductible", "share", "total", "events"]
    arguments.warn_of_unused(year_flags, 'it is for a year of events. Add a count, as in --count "poisson(197)".')
    assert isinstance(model, Joint) or not isinstance(model, GivenModel)
    if given and not isinstance(model, JointFit | Joint):
        raise ValueError("--given needs a joint model, fitted with laws as --margins.")
    bounds = _bounds(model, arguments.truncated)
    bound_columns = columns_in("--truncated", bounds.values())
    rows = file_rows(arguments, terms_of(model), split_list(arguments.keep), bound_columns)
    has_rows = arguments.file is not None or (isinstance(model, Joint) and math.prod(batch_shape(model)) > 1)
    count = arguments.n or (1 if has_rows else _DRAWS_WITHOUT_FILE)
    if isinstance(model, Joint):
        model, parameter_rows = _repeated_for_draws(model, rows, count)
        if rows is None and parameter_rows > 1:
            numbers = pd.DataFrame({"row": np.arange(1, parameter_rows + 1)})
            rows = FileRows(numbers, numbers[[]])
    covariates = None
    if rows is not None:
        rows = rows.repeated(count)
        covariates = rows.covariates
        count = len(covariates)
    draws = _draws(model, arguments.seed, count, covariates, given, bounds)
    columns = [model.column] if isinstance(model, MarginFit) else list(model.columns)
    _emit_beside(rows, pd.DataFrame(draws, columns=columns), arguments)
