"""The commands that rank models: compare, margins and cross-validate."""

import sys
from types import SimpleNamespace

from .. import diagnostics
from ..base._checks import one_of
from ..base._display import Summary
from ..diagnostics._ranking import Ranking, footnotes, rounded
from ._model_inputs import NONPARAMETRIC, Formulas, margins_option, probabilities, read_inputs
from ._reading import split_list
from ._writing import check_target, emit

_DETAILED = 8  # so many models have their estimates printed; --json and --output have all


def _emit_ranking(ranking: Ranking, title: str, arguments: SimpleNamespace) -> None:
    notes, table = footnotes(ranking), ranking.reset_index()
    shown = [name for name in table.columns if name not in ("estimates", "message")]
    estimates = [", ".join(f"{name} = {value:.4g}" for name, value in own.items()) for own in table["estimates"]]
    details = [
        f"{name}: {'. '.join(filter(None, parts))}"
        for place, (name, *parts) in enumerate(zip(ranking.index, estimates, table["message"], strict=True))
        if any(parts) and (place < _DETAILED or name not in ranking.fits)
    ]
    emit(
        table if arguments.json and not arguments.output else table.assign(estimates=estimates),
        arguments,
        Summary.of(title, shown, rounded(table[shown]).to_numpy().tolist(), ["", *details, *notes]),
    )
    if arguments.json:
        for note in notes:
            print(note, file=sys.stderr)
    if table["loglik"].isna().all():
        raise ValueError(f"No {ranking.index.name} could be fitted.")


def run_compare(arguments: SimpleNamespace) -> None:
    one_of("For compare, --margins", margins_option(arguments), NONPARAMETRIC)
    check_target("--output", arguments.output, [arguments.file])
    inputs = read_inputs(arguments, 2)
    ranking = diagnostics.compare(
        probabilities(inputs, arguments),
        families=split_list(arguments.families) or None,
        formula=inputs.formulas.of_copula(),
        data=inputs.frame,
        **{name: getattr(arguments, name) for name in ("weights", "ties", "rotations", "criterion")},
    )
    _emit_ranking(ranking, inputs.title(), arguments)


def run_margins(arguments: SimpleNamespace) -> None:
    check_target("--output", arguments.output, [arguments.file])
    if len(split_list(arguments.columns)) != 1:
        raise ValueError(f"margins ranks the laws of one column at a time, but --column is {arguments.columns!r}.")
    inputs = read_inputs(arguments, 1)
    ranking = diagnostics.compare_margins(
        inputs.losses[0],
        margins=split_list(arguments.margins) or None,
        covariates=inputs.formulas.own,
        data=inputs.frame,
        weights=arguments.weights,
        criterion=arguments.criterion,
        **inputs.marks,
    )
    _emit_ranking(ranking, inputs.title(), arguments)


def run_cross_validate(arguments: SimpleNamespace) -> None:
    check_target("--output", arguments.output, [arguments.file])
    losses = split_list(arguments.columns)
    rivals = [
        Formulas.read([] if text.strip() == "1" else text.split(";"), losses) for text in arguments.formula or ["1"]
    ]
    inputs = read_inputs(arguments, 2, [text for own in rivals for text in own.texts()] or ["1"])
    table = diagnostics.cross_validate(
        losses,
        split_list(arguments.families),
        [own.of_copula() for own in rivals],
        data=inputs.frame,
        margins=margins_option(arguments),
        **{name: getattr(arguments, name) for name in ("folds", "cluster", "order", "weights", "ties", "seed")},
    ).reset_index()
    shown = list(table.columns.drop("message"))
    failures = [f"{row.family!s}, {row.formula!s}: {row.message!s}" for row in table.itertuples() if row.message]
    emit(table, arguments, Summary.of(inputs.title(), shown, table[shown].to_numpy().tolist(), failures))
