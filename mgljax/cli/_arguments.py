"""This module holds the typed records in which a command's declaration hands its flags to the code that does the work.

An attribute is the flag of the same name, and the flag's help says what it means.

A flag that chooses among words is declared to typer as plain text, so that a wrong word gets the library's message and
not typer's. Here it has the type that the library asks for. That type says which words are right; it is the library
that refuses the others.
"""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

if TYPE_CHECKING:
    from ..base._types import CovarianceKind, Criterion, PredictionScale, TieRule


def _is_on_command_line(context: typer.Context, name: str) -> bool:
    """Return whether the user gave this flag, even if at its default."""
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


class Arguments:
    """This holds the flags of one run of a command. Each subclass lists those of one command, or of several.

    Attributes:
        given_flags: The names of the flags that the user gave. It is empty unless the command takes its ``context``.
    """

    json: bool

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        """Take a command's ``locals()``. Call this before the import of the module that does the work."""
        # That import may load matplotlib, which is to write files and open no window.
        os.environ.setdefault("MPLBACKEND", "Agg")
        vars(self).update(parameters)
        vars(self).update(parameters.get("reading", {}))
        self.given_flags: set[str] = set()
        context = parameters.get("context")
        if context is not None:
            self.given_flags = {name for name in context.params if _is_on_command_line(context, name)}

    def warn_of_unused(self, names: Iterable[str], reason: str) -> None:
        """Warn of each of these flags that the user gave. ``reason`` completes "as ...", and ends with the remedy."""
        for name in names:
            if name in self.given_flags:
                warnings.warn(f"--{name.replace('_', '-')} is not used, as {reason}", stacklevel=2)


class ReadingArguments(Arguments):
    """This holds the flags for reading a file, which ``reads_a_file`` adds to a command."""

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date: str | None
    date_format: str | None
    header_line: int | None
    skip_footer: int | None
    text: str | None
    numbers: str | None
    missing_values: str | None
    not_missing: str | None


class DataArguments(ReadingArguments):
    """This holds the flags of the commands that fit models to a file. Those with a default are not in every one."""

    file: Path
    columns: str
    formula: list[str] | None
    fixed: list[str] | None
    weights: str | None
    where: list[str] | None
    positive: bool
    drop_missing: bool
    censored: str | None = None
    truncated: str | None = None
    cluster: str | None = None
    order: str | None = None


class CopulaArguments(DataArguments):
    """This holds the flags by which fit and compare turn losses into probabilities, and choose a family."""

    margins: str
    bandwidth: float
    ties: "TieRule"
    families: str | None
    criterion: "Criterion"


class FitArguments(CopulaArguments):
    """This holds the flags of the command fit."""

    family: str
    max_trees: str | None
    threshold: float
    conditioning: str | None
    method: Literal["ifm", "stepwise", "ml"] | None
    cov: "CovarianceKind | None"
    replicates: int
    seed: int
    save: Path | None
    plot: Path | None
    plot_terms: Path | None
    profile: list[str] | None
    plot_profile: Path | None
    influence: Path | None
    plot_influence: Path | None


class CompareArguments(CopulaArguments):
    """This holds the flags of the command compare."""

    rotations: bool
    output: Path | None


class MarginsArguments(DataArguments):
    """This holds the flags of the command margins."""

    margins: str | None
    criterion: "Criterion"
    output: Path | None


class CrossValidateArguments(DataArguments):
    """This holds the flags of the command cross-validate."""

    families: str
    folds: int
    margins: Literal["ranks", "rank", "uniform"]
    ties: "TieRule"
    seed: int
    output: Path | None


class SavedModelArguments(ReadingArguments):
    """This holds the flags of the commands that use a saved model, at the covariates in an optional file."""

    model: Path
    file: Path | None
    truncated: str | None
    output: Path | None


class PredictArguments(SavedModelArguments):
    """This holds the flags of the command predict."""

    scale: "PredictionScale"
    parameter: str | None
    level: float
    keep: str | None


class YearArguments(SavedModelArguments):
    """This holds the flags by which simulate and risk make a year of events, and apply treaties."""

    count: str | None
    treaty: list[str] | None
    reinstatements: int | None
    aggregate_deductible: float
    share: float
    total: str | None


class SimulateArguments(YearArguments):
    """This holds the flags of the command simulate."""

    n: int | None
    given: str | None
    events: bool
    keep: str | None
    seed: int


class RiskArguments(YearArguments):
    """This holds the flags of the command risk."""

    level: str
    line: list[str] | None
    layer: list[str] | None
    thresholds: str | None
    stress: list[str] | None
    copies: str | None
    draws: int | None
    predictive: bool
    interval: float | None
    replicates: int
    replicate_draws: int | None
    sampling: Literal["aimed", "plain"]
    seed: int
    plot: Path | None
    plot_capital: Path | None
    plot_stress: Path | None
    sensitivities: bool
    plot_sensitivities: Path | None
    return_periods: str | None
    plot_return_periods: Path | None


class StudyArguments(Arguments):
    """This holds the flags of the command study."""

    preset: str | None
    family: str | None
    beta: str | None
    params: str | None
    n: str | None
    dim: str | None
    reps: int | None
    seed: int
    design: Path | None
    model: Path | None
    fit_family: str | None
    fixed: list[str] | None
    fit_margins: str | None
    criterion: "Criterion"
    censored_at: str | None
    margins: Literal["known", "ranks", "fitted"]
    cov: Literal["hessian", "sandwich", "rank", "godambe"]
    plot: Path | None
    dtype: Literal["float64", "float32"] | None
    checkpoint: Path | None
    chunk_size: int | None
    output: Path | None


class CacheArguments(Arguments):
    """This holds the flags of the command cache."""

    action: str
    families: str | None
    margins: str | None
    dim: int
