"""The commands fit and compare."""

import sys
from dataclasses import replace
from io import BytesIO
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..base._checks import FINITE, NON_NEGATIVE, OPEN_UNIT, one_of, require
from ..base._display import Summary
from ..copulas._registry import resolve_family
from ..inference import Status, fit, fit_joint
from ..margins import pseudo_obs
from ..margins._ranks import weighted_ranks
from ..results._estimates import notes_of
from ..runtime._atomic import write_atomically
from ._reading import read_losses, split_list, split_pairs
from ._writing import check_target, emit, print_json

_NONPARAMETRIC = ("ranks", "kernel", "uniform")


def _margins(arguments: SimpleNamespace) -> str:
    return "ranks" if arguments.margins == "rank" else str(arguments.margins)


def _probabilities(frame: pd.DataFrame, losses: list[str], arguments: SimpleNamespace) -> pd.DataFrame:
    values, margins = frame[losses].to_numpy(np.float64), _margins(arguments)
    require("The losses", values, FINITE)
    if margins == "uniform":
        require("With --margins uniform, the columns", values, OPEN_UNIT, "For raw losses, use --margins ranks.")
    elif arguments.weights is None:
        values = pseudo_obs(
            frame[losses].astype(float), "rank" if margins == "ranks" else "kernel", arguments.bandwidth
        )
    else:
        one_of("With --weights, --margins", margins, ("ranks", "uniform"))
        weights = frame[arguments.weights].to_numpy(np.float64)
        require("--weights", weights, NON_NEGATIVE)
        values = weighted_ranks(values, weights)
    return pd.DataFrame(values, frame.index, losses)


def _fit(arguments: SimpleNamespace) -> Any:
    losses, flags = split_list(arguments.columns), split_pairs("--censored", arguments.censored)
    frame, dropped = read_losses(arguments, losses, list(flags.values()))
    common: dict[str, Any] = {
        name: getattr(arguments, name) for name in ("formula", "weights", "replicates", "seed")
    } | {"data": frame}
    if _margins(arguments) in _NONPARAMETRIC:
        if flags or arguments.method:
            raise ValueError("--censored and --method need laws as margins, such as --margins lognormal.")
        cov = arguments.cov or ("hessian" if arguments.margins == "uniform" else "rank")
        return replace(
            fit(arguments.family, _probabilities(frame, losses, arguments), cov=cov, ties=arguments.ties, **common),
            n_dropped=dropped,
        )
    if arguments.ties != "auto":
        raise ValueError("--ties is for ranks. With laws as margins, counts and censored values are intervals already.")
    for name in flags:
        one_of("A loss in --censored", name, tuple(losses))
    laws = split_list(arguments.margins)
    censored = (
        np.column_stack([frame[flags[name]] if name in flags else np.zeros(len(frame)) for name in losses])
        if flags
        else None
    )
    joint = fit_joint(
        arguments.family,
        losses,
        laws[0] if len(laws) == 1 else laws,
        None,
        arguments.method or "ifm",
        censored=censored,
        cov=arguments.cov,
        **common,
    )
    return replace(joint, n_dropped=dropped)


def _report(result: Any, as_json: bool) -> None:
    if as_json:
        names = (
            "family",
            "names",
            "params",
            "se",
            "loglik",
            "aic",
            "bic",
            "converged",
            "status",
            "cov_type",
            "n",
            "n_dropped",
        )
        print_json({name: getattr(result, name) for name in names} | {"notes": notes_of(result)})
    else:
        print(result.summary())


def _write_files(result: Any, arguments: SimpleNamespace) -> None:
    if result.status not in (Status.CONVERGED, Status.BOUNDARY):
        raise ValueError("The fit did not converge, so no file was written.")
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.plot is not None:
        picture = BytesIO()
        result.plot(arguments.seed).savefig(picture, format=arguments.plot.suffix[1:].lower(), dpi=130)
        write_atomically(arguments.plot, picture.getvalue())


def run_fit(arguments: SimpleNamespace) -> None:
    resolve_family(arguments.family)
    check_target("--save", arguments.save, [arguments.file, arguments.plot], None)
    check_target("--plot", arguments.plot, [arguments.file], (".png", ".pdf", ".svg", ".jpg"))
    result = _fit(arguments)
    # Files come first, and a failure of either step does not cost the other.
    try:
        _write_files(result, arguments)
    finally:
        _report(result, arguments.json)


def run_compare(arguments: SimpleNamespace) -> None:
    from ..diagnostics import compare

    one_of("For compare, --margins", _margins(arguments), _NONPARAMETRIC)
    check_target("--output", arguments.output, [arguments.file])
    losses = split_list(arguments.columns)
    frame, dropped = read_losses(arguments, losses)
    u = _probabilities(frame, losses, arguments)
    table = compare(
        u,
        weights=arguments.weights,
        families=split_list(arguments.families) or None,
        formula=arguments.formula,
        data=frame,
        ties=arguments.ties,
    )
    of_ties, table = table.attrs["notes"], table.reset_index()
    shown = ["family", "loglik", "aic", "bic", "tau", "lower_tail", "upper_tail", "status"]
    estimates = [", ".join(f"{name} = {value:.4g}" for name, value in own.items()) for own in table["estimates"]]
    notes = [
        f"{family}: {'. '.join(filter(None, parts))}"
        for family, *parts in zip(table["family"], estimates, table["message"], strict=True)
    ]
    title = f"{', '.join(losses)}: {len(frame):,} rows" + (
        f" ({dropped:,} left out for missing values)" if dropped else ""
    )
    emit(
        table if arguments.json and not arguments.output else table.assign(estimates=estimates),
        arguments,
        Summary.of(title, shown, table[shown].to_numpy().tolist(), ["", *of_ties, *notes]),
    )
    if arguments.json:
        for note in of_ties:
            print(note, file=sys.stderr)
    if table["loglik"].isna().all():
        raise ValueError("No family could be fitted.")
