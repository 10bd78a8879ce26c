"""This module does the work of the command study: it runs a preset design or the user's, and reports the results."""

from pathlib import Path
from typing import TypeVar

import pandas as pd

from ..base._checks import one_of
from ..inference import load
from ..studies import Study, StudyGrid, study
from ..studies._study import PRESETS
from ..tables import read_table
from ._arguments import StudyArguments
from ._options import LARGEST_COUNT
from ._parsing import as_number, fixed_values, numbers_by_name, split_list
from ._writing import PICTURE_FORMATS, check_target, emit, write_figure

_Item = TypeVar("_Item")

# This preset stands for all the others.
_ALL_PRESETS = "paper"
# The output's column "design" has this name for a design that is no preset.
_USERS_DESIGN = "own"


def _one_or_list(values: list[_Item]) -> _Item | list[_Item] | None:
    """Return a lone value as itself, several as their list, and None for none."""
    if len(values) == 1:
        return values[0]
    return values or None


def _sizes(flag: str, text: str | None) -> list[int]:
    """Return the numbers of rows, or the dimensions, in a flag's list."""
    sizes = [as_number(flag, item, int) for item in split_list(text)]
    if sizes and max(sizes) > LARGEST_COUNT:
        raise ValueError(f"{flag} must be at most {LARGEST_COUNT:,}, but it is {max(sizes):,}.")
    return sizes


def _limits(text: str | None) -> float | list[float] | dict[str, float] | None:
    """Return the limits in --censored-at: one for all columns, one for each, or some by their columns' names."""
    if text is not None and "=" in text:
        return numbers_by_name("--censored-at", text)
    return _one_or_list([as_number("--censored-at", item, float) for item in split_list(text)])


def _settings(arguments: StudyArguments) -> dict[str, object]:
    """Return the arguments of ``study`` that the flags give. The others are left to the preset, or to the defaults."""
    coefficients = [as_number("--beta", item, float) for item in split_list(arguments.beta)]
    settings = {
        "family": arguments.family if arguments.model is None else load(arguments.model),
        "reps": arguments.reps,
        "seed": arguments.seed,
        "fit_family": _one_or_list(split_list(arguments.fit_family)),
        "fit_margins": _one_or_list(split_list(arguments.fit_margins)),
        "fixed": fixed_values(arguments.fixed),
        "censored_at": _limits(arguments.censored_at),
        "dtype": arguments.dtype,
        "chunk_size": arguments.chunk_size,
        "beta": _one_or_list(coefficients),
        "n": _one_or_list(_sizes("--n", arguments.n)),
        "dim": _one_or_list(_sizes("--dim", arguments.dim)),
        "params": numbers_by_name("--params", arguments.params),
        "X": None if arguments.design is None else read_table(arguments.design),
    }
    # The defaults of these depend on the truth.
    settings |= {name: getattr(arguments, name) for name in arguments.given_flags & {"margins", "cov", "criterion"}}
    return {name: value for name, value in settings.items() if value is not None}


def _design_names(arguments: StudyArguments) -> list[str]:
    """Return the names of the designs to run."""
    if arguments.model is not None and (arguments.family or arguments.preset):
        raise ValueError("--model is the truth, so it goes with neither --family nor --preset.")
    if arguments.preset is None:
        if arguments.family is None and arguments.model is None:
            raise ValueError("Give a design: --preset paper, or --family and --beta, or --model.")
        return [_USERS_DESIGN]
    one_of("--preset", arguments.preset, (*PRESETS, _ALL_PRESETS))
    return list(PRESETS) if arguments.preset == _ALL_PRESETS else [arguments.preset]


def _write_plot(results: dict[str, Study | StudyGrid], path: Path) -> None:
    """Write a panel for each design: its selection rates, or else a grid's biases or a study's estimates."""
    import matplotlib.pyplot as plt

    from ..plots import study_boxes, study_curves, study_selection
    from ..plots._style import SINGLE_PLOT_SIZE

    width, height = SINGLE_PLOT_SIZE
    figure = plt.figure(figsize=(width * len(results), height), layout="constrained")
    for position, result in enumerate(results.values(), start=1):
        ax = figure.add_subplot(1, len(results), position)
        if "selected" in result.to_frame():
            study_selection(result, ax)
        elif isinstance(result, Study):
            study_boxes(result, ax)
        else:
            study_curves(result, ax=ax)
    write_figure(figure, path)


def run_study(arguments: StudyArguments) -> None:
    """Run each design, and give all their results in one table."""
    check_target("--output", arguments.output, [arguments.design, arguments.model])
    check_target("--plot", arguments.plot, [arguments.design, arguments.model], PICTURE_FORMATS)
    names = _design_names(arguments)
    settings = _settings(arguments)
    results: dict[str, Study | StudyGrid] = {}
    for name in names:
        checkpoint = arguments.checkpoint
        if checkpoint and arguments.preset:
            checkpoint = checkpoint / name
        design = dict(PRESETS.get(name, {}))
        design.update(settings)
        results[name] = study(**design, checkpoint=checkpoint)
    frames = {}
    for name, result in results.items():
        grid = StudyGrid([result]) if isinstance(result, Study) else result
        frames[name] = grid.to_frame()
    table = pd.concat(frames, names=["design"]).reset_index()
    summary = "\n\n".join(result.summary() for result in results.values())
    emit(table, arguments.output, arguments.json, summary)
    if arguments.plot is not None:
        _write_plot(results, arguments.plot)
