"""The commands predict and simulate, which work on a saved model."""

import unicodedata
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inference import DistributionFit, Fit, JointFit, MarginFit, load
from ..results._estimates import fitted
from ._options import LARGEST_COUNT
from ._reading import (
    as_number,
    open_table,
    read_columns,
    require_complete,
    split_list,
    split_pairs,
    without_nullable_types,
)
from ._writing import check_target, emit


class _Rows(NamedTuple):
    """The rows of the file: what the model reads, and what is only carried through."""

    covariates: pd.DataFrame
    kept: pd.DataFrame

    def repeated(self, count: int) -> "_Rows":
        if count * len(self.covariates) > LARGEST_COUNT:
            raise ValueError(
                f"{count:,} draws for each of {len(self.covariates):,} rows are more than {LARGEST_COUNT:,}. "
                "Give a smaller --n."
            )
        positions = np.arange(len(self.covariates)).repeat(count)
        return _Rows(*(frame.iloc[positions].reset_index(drop=True) for frame in self))


def _spelled_as(column: "pd.Series[Any]", levels: Sequence[Any]) -> "pd.Series[Any]":
    """Reading trims text and composes its accents, which a model fitted in Python may not have had done."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(unicodedata.normalize("NFC", level).strip(), []).append(level)
    return column.map(lambda cell: own[0] if len(own := spellings.get(cell, [])) == 1 else cell)


def _rows(arguments: SimpleNamespace, terms: Any) -> _Rows | None:
    designs, keep = [term.design for term in terms if term.design is not None], split_list(arguments.keep)
    names = [name for design in designs for name in design.variables]
    if arguments.file is None:
        if names:
            raise ValueError(
                "This model has covariates. "
                f"After its name, give a file with the columns {', '.join(dict.fromkeys(names))}."
            )
        if keep:
            raise ValueError("--keep copies columns from a file. Give the file after the model's name.")
        return _Rows(pd.DataFrame(index=[0]), pd.DataFrame(index=[0])) if designs else None
    # The model says what a column holds: a file with only the level "01" would pass for numbers.
    levels = {
        name: own for design in designs for name, own in (design.formula.levels if design.formula else {}).items()
    }
    text = [name for name, own in levels.items() if any(isinstance(level, str) for level in own)]
    numbers = [name for design in designs if design.formula is None for name in design.variables]
    table = open_table(arguments, [*names, *keep], text, [*numbers, *(levels.keys() - text)])
    frame = read_columns(table, arguments.date, names)
    require_complete(frame.isna(), "Fill them in, or remove those rows.")
    frame = frame.assign(**{name: _spelled_as(frame[name], levels[name]) for name in text if name in frame})
    return _Rows(without_nullable_types(frame).reset_index(drop=True), table.as_written(keep))


def _emit_beside(rows: _Rows | None, results: pd.DataFrame, arguments: SimpleNamespace) -> None:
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
    rows = _rows(arguments, fitted(model).terms[:1])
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
    rows, count = _rows(arguments, fitted(model).terms), arguments.n or (1000 if arguments.file is None else 1)
    if rows is not None:
        rows, count = rows.repeated(count), count * len(rows.covariates)
    covariates = None if rows is None else rows.covariates
    if isinstance(model, DistributionFit):
        draws = model.distribution().sample(arguments.seed, count)
    else:
        draws = model.simulate(arguments.seed, count, covariates, **({"given": given} if given else {}))
    columns = [model.column] if isinstance(model, MarginFit) else list(model.columns)
    _emit_beside(rows, pd.DataFrame(np.asarray(draws), columns=columns), arguments)
