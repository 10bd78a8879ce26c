"""The command study."""

from types import SimpleNamespace
from typing import Any

import pandas as pd

from ..base._checks import one_of
from ..studies import Study, StudyGrid, study
from ..studies._study import PRESETS
from ..tables import read_table
from ._options import LARGEST_COUNT
from ._reading import as_number, split_list, split_pairs
from ._writing import check_target, emit


def _settings(arguments: SimpleNamespace) -> dict[str, Any]:
    settings = {
        name: getattr(arguments, name)
        for name in ("family", "reps", "seed", "fit_family", "margins", "cov", "dtype", "chunk_size")
    }
    for name, kind in (("beta", float), ("n", int), ("dim", int)):
        values = [as_number(f"--{name}", item, kind) for item in split_list(getattr(arguments, name))]
        if kind is int and values and max(values) > LARGEST_COUNT:
            raise ValueError(f"--{name} must be at most {LARGEST_COUNT:,}, but it is {max(values):,}.")
        settings[name] = values[0] if len(values) == 1 else values or None
    settings["params"] = {
        name: as_number("--params", value) for name, value in split_pairs("--params", arguments.params).items()
    }
    settings["X"] = None if arguments.design is None else read_table(arguments.design)
    return {name: value for name, value in settings.items() if value is not None}


def run_study(arguments: SimpleNamespace) -> None:
    check_target("--output", arguments.output, [arguments.design])
    if arguments.preset is not None:
        one_of("--preset", arguments.preset, (*PRESETS, "paper"))
    elif arguments.family is None:
        raise ValueError("Give a design: --preset paper, or --family and --beta.")
    settings, results = _settings(arguments), {}
    for name in PRESETS if arguments.preset == "paper" else [arguments.preset or "own"]:
        folder = arguments.checkpoint / name if arguments.checkpoint and arguments.preset else arguments.checkpoint
        results[name] = study(**PRESETS.get(name, {}) | settings, checkpoint=folder)
    frames = {
        name: (StudyGrid([result]) if isinstance(result, Study) else result).to_frame()
        for name, result in results.items()
    }
    emit(
        pd.concat(frames, names=["design"]).reset_index(),
        arguments,
        "\n\n".join(result.summary() for result in results.values()),
    )
