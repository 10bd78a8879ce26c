"""This module does the work of the commands that rank models: compare, margins and cross-validate."""

import sys

from .. import diagnostics
from ..base._checks import one_of
from ..base._display import Summary
from ..diagnostics._ranking import UNPRINTED_COLUMNS, Ranking, footnotes, rounded
from ..inference._explicit import DEFAULT_CRITERION
from ..results._estimates import Estimates
from ._arguments import CompareArguments, CrossValidateArguments, MarginsArguments
from ._model_inputs import NONPARAMETRIC, Formulas, margins_option, probabilities, read_inputs
from ._parsing import fixed_values, split_list
from ._writing import check_target, emit

# So many of the best models have their estimates printed. --json and --output have those of all.
_MODELS_IN_DETAIL = 8
# This formula has only an intercept.
_CONSTANT = "1"


def _detail_lines(ranking: Ranking[Estimates], estimates: list[str]) -> list[str]:
    """Return a line with the estimates and the message of each of the best models, and of each without a fit."""
    lines = []
    for place, (name, estimate, message) in enumerate(zip(ranking.index, estimates, ranking["message"], strict=True)):
        details = [text for text in (estimate, message) if text]
        if details and (place < _MODELS_IN_DETAIL or name not in ranking.fits):
            lines.append(f"{name}: {'. '.join(details)}")
    return lines


def _emit_ranking(ranking: Ranking[Estimates], title: str, arguments: CompareArguments | MarginsArguments) -> None:
    """Print or write a ranking, and then fail if no model in it could be fitted."""
    notes = footnotes(ranking)
    table = ranking.reset_index()
    estimates = [
        ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items()) for parameters in table["estimates"]
    ]
    shown_columns = [name for name in table.columns if name not in UNPRINTED_COLUMNS]
    shown_rows = rounded(table[shown_columns]).to_numpy().tolist()
    summary = Summary.of(title, shown_columns, shown_rows, ["", *_detail_lines(ranking, estimates), *notes])
    # Only JSON can hold a model's estimates as a dict. A file's cell needs text.
    if arguments.output or not arguments.json:
        table = table.assign(estimates=estimates)
    emit(table, arguments.output, arguments.json, summary)
    if arguments.json:
        for note in notes:
            print(note, file=sys.stderr)
    if table["loglik"].isna().all():
        raise ValueError(f"No {ranking.index.name} could be fitted.")


def run_compare(arguments: CompareArguments) -> None:
    """Rank copula families on the losses' probabilities."""
    one_of("For compare, --margins", margins_option(arguments), NONPARAMETRIC)
    check_target("--output", arguments.output, [arguments.file])
    inputs = read_inputs(arguments, least_columns=2)
    ranking = diagnostics.compare(
        probabilities(inputs, arguments),
        families=split_list(arguments.families) or None,
        formula=inputs.formulas.of_copula(),
        data=inputs.frame,
        weights=arguments.weights,
        fixed=fixed_values(arguments.fixed),
        ties=arguments.ties,
        rotations=arguments.rotations,
        criterion=arguments.criterion if "criterion" in arguments.given_flags else DEFAULT_CRITERION,
    )
    _emit_ranking(ranking, inputs.title(), arguments)


def run_margins(arguments: MarginsArguments) -> None:
    """Rank univariate laws on one column."""
    check_target("--output", arguments.output, [arguments.file])
    if len(split_list(arguments.columns)) != 1:
        raise ValueError(f"margins ranks the laws of one column at a time, but --column is {arguments.columns!r}.")
    inputs = read_inputs(arguments, least_columns=1)
    ranking = diagnostics.compare_margins(
        inputs.losses[0],
        margins=split_list(arguments.margins) or None,
        covariates=inputs.formulas.main,
        censored=inputs.censored,
        truncated=inputs.truncated,
        data=inputs.frame,
        weights=arguments.weights,
        fixed=fixed_values(arguments.fixed),
        criterion=arguments.criterion,
    )
    _emit_ranking(ranking, inputs.title(), arguments)


def _candidate_formulas(text: str, losses: list[str]) -> Formulas:
    """Read one --formula of cross-validate, which holds all the formulas of one model, joined by semicolons."""
    texts = [] if text.strip() == _CONSTANT else text.split(";")
    return Formulas.read(texts, losses)


def run_cross_validate(arguments: CrossValidateArguments) -> None:
    """Rank each family with each formula by the log-likelihood of held-out rows."""
    check_target("--output", arguments.output, [arguments.file])
    losses = split_list(arguments.columns)
    candidates = [_candidate_formulas(text, losses) for text in arguments.formula or [_CONSTANT]]
    texts = [text for formulas in candidates for text in formulas.texts()]
    inputs = read_inputs(arguments, least_columns=2, candidate_formulas=texts or [_CONSTANT])
    table = diagnostics.cross_validate(
        losses,
        split_list(arguments.families),
        [formulas.of_copula() for formulas in candidates],
        data=inputs.frame,
        folds=arguments.folds,
        cluster=arguments.cluster,
        order=arguments.order,
        margins="ranks" if arguments.margins == "rank" else arguments.margins,
        weights=arguments.weights,
        fixed=fixed_values(arguments.fixed),
        ties=arguments.ties,
        seed=arguments.seed,
    ).reset_index()
    shown_columns = list(table.columns.drop("message"))
    failures = [f"{row.family!s}, {row.formula!s}: {row.message!s}" for row in table.itertuples() if row.message]
    summary = Summary.of(inputs.title(), shown_columns, table[shown_columns].to_numpy().tolist(), failures)
    emit(table, arguments.output, arguments.json, summary)
