"""The commands predict and simulate, which work on a saved model."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..inference import DistributionFit, Fit, JointFit, MarginFit, load
from ..results._estimates import fitted
from ._covariates import FileRows, file_rows
from ._reading import as_number, split_list, split_pairs
from ._writing import check_target, emit


def _emit_beside(rows: FileRows | None, results: pd.DataFrame, arguments: SimpleNamespace) -> None:
    if rows is None:
        emit(results, arguments)
        return
    # A kept column stands for the covariate of its name, unless that is the year of a date.
    repeated = [name for name in rows.kept if name in rows.covariates and not (arguments.date and name == "year")]
    kept = rows.kept.rename(columns={name: f"{name}_kept" for name in results})
    covariates = rows.covariates.drop(columns=repeated).rename(
        columns={name: f"{name}_covariate" for name in (*results, *kept)}
    )
    emit(pd.concat([kept, covariates, results], axis=1), arguments, identifiers=list(kept.columns))


def run_predict(arguments: SimpleNamespace) -> None:
    check_target("--output", arguments.output, [arguments.file, arguments.model])
    model = load(arguments.model)
    if not isinstance(model, Fit | JointFit):
        raise ValueError(f"{arguments.model} holds no copula regression, so there is no dependence to predict.")
    rows = file_rows(arguments, fitted(model).terms[:1], split_list(arguments.keep))
    band = model.predict(None if rows is None else rows.covariates, arguments.level, arguments.scale)
    _emit_beside(
        rows, pd.DataFrame({name: np.atleast_1d(values) for name, values in band._asdict().items()}), arguments
    )


def run_simulate(arguments: SimpleNamespace) -> None:
    check_target("--output", arguments.output, [arguments.file, arguments.model])
    model = load(arguments.model)
    given = {name: as_number("--given", value) for name, value in split_pairs("--given", arguments.given).items()}
    if given and not isinstance(model, JointFit):
        raise ValueError("--given needs a joint model, fitted with laws as --margins.")
    rows = file_rows(arguments, fitted(model).terms, split_list(arguments.keep))
    count = arguments.n or (1000 if arguments.file is None else 1)
    if rows is not None:
        rows, count = rows.repeated(count), count * len(rows.covariates)
    covariates = None if rows is None else rows.covariates
    if isinstance(model, DistributionFit):
        draws = model.distribution().sample(arguments.seed, count)
    else:
        draws = model.simulate(arguments.seed, count, covariates, **({"given": given} if given else {}))
    columns = [model.column] if isinstance(model, MarginFit) else list(model.columns)
    _emit_beside(rows, pd.DataFrame(np.asarray(draws), columns=columns), arguments)
