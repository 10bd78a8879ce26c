"""This module does the work of the flags --profile and --plot-profile of the command fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..base._checks import one_of
from ..base._display import Summary
from ..results._estimates import Estimates
from ..results._profile import Profile, profiled_names
from ..results._summary import percent_headings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVERY_PARAMETER = "all"
_MOST_PANELS_ACROSS = 3


def profiles_of(result: Estimates, names: Sequence[str]) -> list[Profile]:
    """Return the profile of each named parameter, once. "all" stands for every one that has a profile."""
    for name in names:
        one_of("--profile", name, (*result.names, _EVERY_PARAMETER))
    wants_all = _EVERY_PARAMETER in names and _EVERY_PARAMETER not in result.names
    wanted = profiled_names(result) if wants_all else list(dict.fromkeys(names))
    if names and not wanted:
        raise ValueError("This model has no free parameter, so there is nothing for --profile.")
    return [result.profile(name) for name in wanted]


def profiles_summary(profiles: Sequence[Profile]) -> Summary:
    """Return one table of the intervals."""
    header = ["", "estimate", *percent_headings(profiles[0].level)]
    rows: list[list[str | float]] = [[curve.name, curve.estimate, curve.lower, curve.upper] for curve in profiles]
    return Summary.of(
        "Profile-likelihood intervals", header, rows, [note for curve in profiles for note in curve.notes]
    )


def profiles_report(profiles: Sequence[Profile]) -> dict[str, object]:
    """Return what --json reports of each profile, by its parameter's name."""
    return {curve.name: {key: value for key, value in vars(curve).items() if key != "name"} for curve in profiles}


def profiles_figure(profiles: Sequence[Profile]) -> "Figure":
    """Return a page with a panel for each profile."""
    import matplotlib.pyplot as plt

    from ..plots._style import SINGLE_PLOT_SIZE

    across = min(len(profiles), _MOST_PANELS_ACROSS)
    down = -(-len(profiles) // across)
    width, height = SINGLE_PLOT_SIZE
    figure = plt.figure(figsize=(across * width, down * height), layout="constrained")
    for number, curve in enumerate(profiles, 1):
        curve.plot(figure.add_subplot(down, across, number))
    return figure
