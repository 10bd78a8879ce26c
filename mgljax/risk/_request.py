"""This module checks which risk measures are asked for, before any draw is made, and holds them as a ``Request``."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..base._checks import FINITE, OPEN_UNIT, Domain, array_library, checked, is_traced, one_of
from ..base._sizes import RISK_DRAWS, checked_size
from ..base._types import Numbers, SupportsArray

# A figure that rests on fewer draws than this is refused (a level) or called rough (a layer or a threshold).
FEWEST_BEYOND = 10
# This keeps a count that is whole in exact arithmetic, such as 10 / (1 - 0.9), from being rounded to its neighbour.
ROUNDING_SLACK = 1e-9
TOTAL = "total"

_FEWEST_DRAWS = 2  # A standard error needs two.
_POSITIVE_LIMIT = Domain(lambda limit: limit > 0, "be positive", 1.0)


class Layer(NamedTuple):
    """This is an excess layer, "limit xs attachment", which pays min(max(loss - attachment, 0), limit).

    Attributes:
        attachment: The loss at which the layer starts to pay.
        limit: The most that it pays, which is its width and not its top. By default it is unlimited.
    """

    attachment: float
    limit: float = math.inf


# One layer, or several pairs (attachment, limit), in which a limit of None stands for an unlimited layer.
LayersLike: TypeAlias = Layer | Iterable[Numbers | tuple[float, None]] | SupportsArray


class Stress(NamedTuple):
    """This is the condition that a line, or the total, is beyond its VaR at some level."""

    line: str
    level: float

    def column(self, names: tuple[str, ...]) -> int:
        """Return the position of the stressed line among these names. A single line also answers to "total"."""
        one_of("A line in stress", self.line, tuple(dict.fromkeys((*names, TOTAL))))
        return names.index(self.line) if self.line in names else len(names) - 1

    def overall_levels(self, levels: np.ndarray) -> np.ndarray:
        """Return the levels in the line's whole law that these levels under the stress are."""
        return np.asarray(1.0 - (1.0 - self.level) * (1.0 - levels))


# The level, or the levels, beyond whose VaR each named line or "total" is taken to be, in a test of its own.
StressLike: TypeAlias = Mapping[str, Numbers]


class Request(NamedTuple):
    """This says which measures are wanted. Arrays keep the shape that the user gave, which the results then take.

    Attributes:
        levels: The levels of VaR, TVaR, allocation and diversification, or None if these are not wanted.
        layers: The layers to price, with the attachment and the limit on the last axis, or None.
        thresholds: The losses whose probability of being exceeded is wanted, or None.
        curve: Whether that probability is wanted at thresholds that the draws suggest.
        mean: Whether the mean is wanted, and the other measures that only a whole report has.
        stresses: The stresses under which the mean, and VaR and TVaR at the levels, are wanted.
        total_only: Whether the lines' own figures may be left out.
    """

    levels: np.ndarray | None = None
    layers: np.ndarray | None = None
    thresholds: np.ndarray | None = None
    curve: bool = False
    mean: bool = False
    stresses: tuple[Stress, ...] = ()
    total_only: bool = False

    def draws_for(self, beyond: int) -> int:
        """Return how many draws it takes to leave ``beyond`` of them above the highest level, under any stress."""
        if self.levels is None or is_traced(self.levels):
            return _FEWEST_DRAWS
        rarest_stress = min((1.0 - stress.level for stress in self.stresses), default=1.0)
        return math.ceil(beyond / (rarest_stress * (1.0 - self.levels.max())) * (1.0 - ROUNDING_SLACK))

    def check_draws(self, draws: int, name: str = "draws") -> int:
        """Return the number of draws, and refuse one that is too small for the levels. ``name`` is its argument."""
        needed = self.draws_for(FEWEST_BEYOND)
        if checked_size(name, draws, _FEWEST_DRAWS, RISK_DRAWS) < needed:
            assert self.levels is not None
            condition = " under the stress" if self.stresses else ""
            raise ValueError(
                f"{draws:,} {name} leave fewer than {FEWEST_BEYOND} beyond the level {self.levels.max()}{condition}. "
                f"Give more {name}: at least {needed:,}."
            )
        return int(draws)


def _checked_numbers(name: str, value: Numbers, domain: Domain, remedy: str = "") -> np.ndarray:
    """Return an argument as a float64 array, and refuse one that is empty or leaves its domain."""
    numbers = checked(name, value, domain, remedy)
    if is_traced(numbers):
        return cast(np.ndarray, numbers)
    array = np.asarray(numbers)
    if not array.size:
        raise ValueError(f"{name} is empty. Give at least one number.")
    if array.dtype == np.float32:
        # These go by their digits, as the float32 nearest to 0.99 lies above it and would pick the next draw.
        array = array.astype(str)
    return array.astype(np.float64)


def checked_levels(level: Numbers) -> np.ndarray:
    """Return the levels as an array, and refuse any outside (0, 1)."""
    return _checked_numbers("level", level, OPEN_UNIT, "For 99.5%, give 0.995.")


def checked_thresholds(thresholds: Numbers | None) -> np.ndarray | None:
    """Return the thresholds, if there are any, as an array of finite numbers."""
    return None if thresholds is None else _checked_numbers("thresholds", thresholds, FINITE)


def checked_layer(attachment: Numbers, limit: Numbers | None) -> np.ndarray:
    """Return attachments and limits as one array, with each pair on the last axis. A limit of None is infinite."""
    attachments = _checked_numbers("attachment", attachment, FINITE)
    if limit is None:
        limit = math.inf
    limits = _checked_numbers("limit", limit, _POSITIVE_LIMIT, "It is the layer's width, not its top.")
    if attachments.shape != limits.shape and attachments.ndim and limits.ndim:
        raise ValueError(
            f"Give one limit, or one per attachment; their shapes are {limits.shape} and {attachments.shape}."
        )
    xp = array_library(attachments, limits)
    return cast(np.ndarray, xp.stack(xp.broadcast_arrays(attachments, limits), axis=-1))


def _is_pair(pair: Numbers) -> bool:
    """Tell whether this holds exactly two single values, which may be traced."""
    if isinstance(pair, list | tuple):
        return len(pair) == 2 and all(np.ndim(cast(ArrayLike, value)) == 0 for value in pair)
    return np.shape(cast(ArrayLike, pair)) == (2,)


def checked_layers(layers: LayersLike | None) -> np.ndarray | None:
    """Return one ``Layer`` as an array of shape (2,), a list of pairs as one of shape (layers, 2), or else None."""
    if layers is None:
        return None
    if isinstance(layers, Layer):
        return checked_layer(*layers)
    complaint = "layers must be a list of pairs (attachment, limit), such as [(5, 20)], but it is {}."
    if not np.iterable(layers):
        raise ValueError(complaint.format(layers))
    pairs: list[Any] = list(layers)  # The user may have given anything, which is checked below.
    if not pairs:
        return None
    if any(not _is_pair(pair) for pair in pairs):
        raise ValueError(complaint.format(pairs))
    return cast(np.ndarray, array_library(pairs).stack([checked_layer(*pair) for pair in pairs]))


def checked_stresses(stress: StressLike | None) -> tuple[Stress, ...]:
    """Return a stress for each line and each of its levels."""
    if stress is None:
        return ()
    if not isinstance(stress, Mapping):
        raise TypeError(f'stress must be a dict of levels by line, such as {{"total": 0.99}}, but it is {stress!r}.')
    stresses = []
    for line, given_levels in stress.items():
        levels = _checked_numbers(f"stress[{line!r}]", given_levels, OPEN_UNIT, "It is a quantile's level, like 0.99.")
        if is_traced(levels):
            raise TypeError(f"stress[{line!r}] names a result, so it cannot be traced. Give a plain number.")
        stresses += [Stress(str(line), float(level)) for level in levels.flat]
    return tuple(dict.fromkeys(stresses))


def full_request(
    level: Numbers, layers: LayersLike | None, thresholds: Numbers | None, stress: StressLike | None = None
) -> Request:
    """Return the request for a whole report. Without thresholds, it asks for an exceedance curve."""
    return Request(
        levels=checked_levels(level),
        layers=checked_layers(layers),
        thresholds=checked_thresholds(thresholds),
        curve=thresholds is None,
        mean=True,
        stresses=checked_stresses(stress),
    )


def with_total(lines: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of a result's columns: the lines, and then "total". A single line is its own total."""
    if len(lines) == 1:
        return lines
    if len({*lines, TOTAL}) <= len(lines):
        raise ValueError(f"Lines need distinct names other than {TOTAL!r}, their sum, but they are {', '.join(lines)}.")
    return (*lines, TOTAL)
