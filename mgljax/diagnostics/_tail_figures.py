"""This module gives the columns of ``compare_margins`` that set each law's mean and upper tail beside the data's."""

import numpy as np

from ..base._display import show_number
from ..inference.selection._amounts import weighted_quantiles
from ..inference.selection._law_ranking import JudgedLaw
from ..inference.selection._tail_agreement import VAR_PROBABILITIES
from ..results._sample import Sample

_PERCENTS = [f"{100 * (1 - probability):g}" for probability in VAR_PROBABILITIES]
_QUANTILES = [f"var{percent}" for percent in _PERCENTS]
_EXCEEDANCES = [f"above{percent}" for percent in _PERCENTS]
_DATA_QUANTILES = [f"data_{name}" for name in _QUANTILES]
_EXPECTED_EXCEEDANCES = [f"expected{percent}" for percent in _PERCENTS]
# These have the data's unit, and may differ between laws by many powers of ten.
AMOUNT_COLUMNS = ("mean", *_QUANTILES)
LAW_COLUMNS = (*AMOUNT_COLUMNS, *_EXCEEDANCES, "tail")
DATA_COLUMNS = ("data_mean", *_DATA_QUANTILES, *_EXPECTED_EXCEEDANCES)


def law_cells(law: JudgedLaw) -> dict[str, object]:
    """Return a law's cells in the ``LAW_COLUMNS``."""
    mean, quantiles = law.mean_and_quantiles
    exceedances = [count.observed for count in law.agreement.backtests.counts[: len(VAR_PROBABILITIES)]]
    return dict(zip(LAW_COLUMNS, (mean, *map(float, quantiles), *exceedances, law.faults.verdict()), strict=True))


def data_cells(sample: Sample) -> dict[str, float]:
    """Return the cells in the ``DATA_COLUMNS``. A figure that censoring hides is NaN."""
    rows = np.flatnonzero(sample.weights > 0)
    rows = rows[np.argsort(sample.values[rows, 0])]
    values = sample.values[rows, 0].astype(np.float64)
    weights = sample.weights[rows].astype(np.float64)
    least_censored = values[sample.flags[rows, 0]].min(initial=np.inf)
    mean = np.average(values, weights=weights) if least_censored == np.inf else np.nan
    probabilities = np.array(VAR_PROBABILITIES)
    quantiles = weighted_quantiles(values, weights, 1.0 - probabilities)
    figures = (mean, *np.where(quantiles < least_censored, quantiles, np.nan), *(probabilities * weights.sum()))
    return dict(zip(DATA_COLUMNS, map(float, figures), strict=True))


def data_note(cells: dict[str, float]) -> str:
    """Return the sentence in which a printed table gives the ``data_cells``."""
    shown = {name: "unknown" if np.isnan(figure) else show_number(figure) for name, figure in cells.items()}
    observed = [f"{name} {shown[f'data_{name}']}" for name in AMOUNT_COLUMNS]
    expected = [f"{name} {cells[key]:,.6g}" for name, key in zip(_EXCEEDANCES, _EXPECTED_EXCEEDANCES, strict=True)]
    return f"The data have {', '.join(observed)}. A right law expects {', '.join(expected)}."
