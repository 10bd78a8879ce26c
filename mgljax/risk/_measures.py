"""Value at risk and tail value at risk."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import OPEN_UNIT, checked, whole_number


class Risk(NamedTuple):
    """Risk measures, each with its Monte Carlo standard error."""

    value_at_risk: Any
    value_at_risk_se: Any
    tail_value_at_risk: Any
    tail_value_at_risk_se: Any


def checked_levels(level: Any, draws: int) -> np.ndarray:
    levels = np.asarray(checked("level", level, OPEN_UNIT), np.float64)
    if whole_number("draws", draws, 1) * (1.0 - levels.max()) < 10:
        raise ValueError(f"{draws:,} draws leave fewer than 10 beyond the level {levels.max()}. Give more draws.")
    return levels


def risk_of(totals: np.ndarray, levels: np.ndarray, has_mean: bool, has_variance: bool) -> Risk:
    count = len(totals)
    spread = 2.0 * np.sqrt(levels * (1.0 - levels) / count)
    below, risk, above = np.quantile(
        totals, np.clip([levels - spread, levels, levels + spread], 0.0, 1.0), method="inverted_cdf"
    )
    infinite = np.full(levels.shape, np.inf)[()]
    if not has_mean:
        return Risk(risk, 0.25 * (above - below), infinite, infinite)
    excess = np.maximum(totals - risk[..., None], 0.0) / (1.0 - levels[..., None])
    return Risk(
        risk,
        0.25 * (above - below),
        risk + excess.mean(axis=-1),
        excess.std(axis=-1) / math.sqrt(count) if has_variance else infinite,
    )
