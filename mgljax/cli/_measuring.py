"""This module does the work of the command risk: it reads the lines, layers and portfolio, and reports the measures."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..inference import load
from ..models._compound import Compound
from ..models._lines import Lines
from ..models._occurrence import USUAL_PERIODS
from ..models._risk_methods import RiskMethods, loss_columns
from ..results._loading import model_files
from ..risk import Report
from ._arguments import RiskArguments
from ._covariates import columns_in, file_rows, terms_of, warn_of_reading_without_file
from ._parsing import as_number, bounds_of, layer_of, number_or_column, split_list
from ._writing import PICTURE_FORMATS, check_target, emit, write_figure
from ._years import total_of, treaties_of, year_of

# This matches "name = expression", but no comparison such as "a == b" or "a <= b".
_NAMED_LINE = re.compile(r"([^=<>!()`]+)=(?!=)(.+)", re.DOTALL)
# A comma before three digits that start with 0, as in 1,000, was surely meant to separate thousands.
_GROUPED_DIGITS = re.compile(r"\d,0\d\d(?!\d)")
_PERCENT_SIGN = re.compile(r"(?<=\d) ?%")


def _numbers(flag: str, text: str) -> list[float]:
    """Return the numbers in a flag's list."""
    if _GROUPED_DIGITS.search(text):
        raise ValueError(f"Commas separate the numbers of {flag}, so write {text!r} without thousands separators.")
    return [as_number(flag, item, float) for item in split_list(text)]


def _levels(flag: str, text: str) -> list[float]:
    """Return the levels in a flag's list, of which any may be a percentage, as reports print them."""
    # An exponent gives the very number that 0.995 does, which a division by 100 may miss.
    return _numbers(flag, _PERCENT_SIGN.sub("e-2", text))


def _stresses(texts: Sequence[str]) -> dict[str, list[float]]:
    """Return the levels at which each line is stressed, from texts such as "total=0.9"."""
    levels_by_line: dict[str, list[float]] = {}
    for text in texts:
        line, separator, levels = text.rpartition("=")
        if not separator:
            raise ValueError(f'--stress takes LINE=LEVEL, such as "total=0.9", not {text!r}.')
        levels_by_line.setdefault(line.strip(), []).extend(_levels("--stress", levels))
    return levels_by_line


def _lines(texts: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """Return the expression of each line of loss by its name. A line without a name is named by its expression."""
    lines = {}
    for text in texts:
        match = None if text in columns else _NAMED_LINE.fullmatch(text)
        name = (match[1] if match else text).strip()
        expression = (match[2] if match else text).strip()
        if name in lines:
            raise ValueError(f"--line gives the name {name!r} twice. Give each line its own.")
        lines[name] = expression
    return lines


def _plot_paths(arguments: RiskArguments) -> dict[str, tuple[str, Path | None]]:
    """Return the flag and the path of each picture, by the name of the function that draws it."""
    return {
        "exceedance": ("--plot", arguments.plot),
        "capital": ("--plot-capital", arguments.plot_capital),
        "stress": ("--plot-stress", arguments.plot_stress),
        "sensitivities": ("--plot-sensitivities", arguments.plot_sensitivities),
        "return_periods": ("--plot-return-periods", arguments.plot_return_periods),
    }


def _write_plots(report: Report, arguments: RiskArguments) -> None:
    """Write the pictures that the flags ask for, each with the report's notes."""
    for name, (_, path) in _plot_paths(arguments).items():
        if path is not None:
            from .. import plots

            # Axes may belong to a part of a figure, whose own figure is the whole.
            write_figure(getattr(plots, name)(report).figure.figure, path)


def _measure(model: RiskMethods, arguments: RiskArguments) -> Report:
    """Read the portfolio and the flags that describe the losses, and simulate the model's risk."""
    columns = loss_columns(model)
    lines = _lines(arguments.line or (), columns) or None
    treaties = treaties_of(arguments)
    total = total_of(arguments.total)
    makes_year = arguments.count is not None
    if makes_year:  # The year takes in the covariates and the bounds.
        model = year_of(model, arguments, lines)
    has_periods = arguments.return_periods is not None or arguments.plot_return_periods is not None
    if has_periods and not isinstance(model, Compound):
        raise ValueError('Return periods are of a year of events. Give its count, as in --count "poisson(197)".')
    bounds = {} if makes_year else bounds_of(arguments.truncated, columns)
    copies = None if arguments.copies is None else number_or_column(arguments.copies)
    flag_by_column = columns_in("--line", Lines(lines, columns).covariates)
    flag_by_column |= columns_in("--truncated", bounds.values())
    flag_by_column |= columns_in("--copies", [copies])
    rows = None if makes_year else file_rows(arguments, terms_of(model), flag_by_column=flag_by_column)
    report = model.risk(
        _levels("--level", arguments.level),
        None if rows is None else rows.covariates,
        arguments.draws,
        arguments.seed,
        lines=lines,
        copies=copies,
        truncated=bounds or None,
        total=total,
        treaties=treaties,
        layers=[layer_of("--layer", text) for text in arguments.layer or ()],
        thresholds=None if arguments.thresholds is None else _numbers("--thresholds", arguments.thresholds),
        stress=_stresses(arguments.stress or ()),
        sensitivities=arguments.sensitivities or arguments.plot_sensitivities is not None,
        predictive=arguments.predictive,
        interval=arguments.interval,
        replicates=arguments.replicates,
        replicate_draws=arguments.replicate_draws,
        sampling=arguments.sampling,
    )
    if not (has_periods and isinstance(model, Compound)):
        return report
    periods = (
        USUAL_PERIODS if arguments.return_periods is None else _numbers("--return-periods", arguments.return_periods)
    )
    by_period = model.return_periods(
        periods,
        arguments.draws,
        arguments.seed,
        treaties=treaties,
        lines=lines,
        total=total,
        sampling=arguments.sampling,
    )
    return replace(report, measures={**report.measures, **by_period.measures})


def run_risk(arguments: RiskArguments) -> None:
    """Give a saved model's measures of risk, and its plot if one is asked for."""
    files_in_use = [arguments.file, *model_files(arguments.model)]
    check_target("--output", arguments.output, files_in_use)
    for flag, path in _plot_paths(arguments).values():
        check_target(flag, path, files_in_use, PICTURE_FORMATS)
        files_in_use.append(path)
    if arguments.plot_stress is not None and not arguments.stress:
        raise ValueError('--plot-stress draws stress tests. Add one, such as --stress "total=0.9".')
    warn_of_reading_without_file(arguments)
    if arguments.interval is None:
        arguments.warn_of_unused(["replicates", "replicate_draws"], "it is for limits. Add --interval 0.95.")
    model = load(arguments.model)
    if not isinstance(model, RiskMethods):
        raise ValueError(
            f"{arguments.model} holds a copula alone, which has no losses. Fit it with laws as --margins, "
            "such as lognormal or empirical."
        )
    report = _measure(model, arguments)
    # A plot that fails does not cost the figures.
    try:
        _write_plots(report, arguments)
    finally:
        emit(report.to_frame(), arguments.output, arguments.json, report.summary())
        if arguments.json:
            print(*report.notes, sep="\n", file=sys.stderr)
