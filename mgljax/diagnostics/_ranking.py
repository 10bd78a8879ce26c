"""This module holds the result of ``compare`` and ``compare_margins``: a table of models that leads to their fits.

It imports pandas, so it is itself imported only when a ranking is made. Pickles name this module.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..base._display import show_number
from ..inference.selection._criteria import best_first, penalised_loglik
from ..results._estimates import Estimates
from ._arguments import found_optimum
from ._tail_figures import AMOUNT_COLUMNS, DATA_COLUMNS

RankedFit = TypeVar("RankedFit", bound=Estimates, covariant=True)
# These are the cells of one model's row, by column.
Cells: TypeAlias = dict[str, object]
# Printing leaves out the two widest columns, and those that are the same in every row and stand in a note.
UNPRINTED_COLUMNS = ("estimates", "message", *DATA_COLUMNS)


class _Short(float):
    """This is a float that a table shows with four digits."""

    def __repr__(self) -> str:
        """Return the number with four significant digits."""
        return f"{self:.4g}"


class Ranking(pd.DataFrame, Generic[RankedFit]):
    """This is a data frame of models, best first. What pandas derives from it is a plain frame.

    Attributes:
        fits: The fitted models by name, best first.
        best: The first of them.
        skipped: The reason for each model that was not fitted.
    """

    _metadata: ClassVar[list[str]] = ["_fits"]  # pandas pickles the attributes that are named here.
    _fits: dict[str, RankedFit]

    @property
    def fits(self) -> Mapping[str, RankedFit]:
        """Return the fitted models by name, best first. Those that failed are left out."""
        return MappingProxyType(self._fits)

    @property
    def best(self) -> RankedFit:
        """Return the fitted model that ranks first."""
        if not self._fits:
            raise ValueError("No model could be fitted. The column 'message' says why.")
        return next(iter(self._fits.values()))

    @property
    def skipped(self) -> dict[str, str]:
        """Return the reason why each model that is not in the table was left out."""
        return dict(self.attrs["skipped"])

    def __repr__(self) -> str:
        """Return the table without its widest columns, followed by its notes."""
        # pandas would hide the middle columns, which are the ones that rank the models.
        shown = rounded(self).drop(columns=list(UNPRINTED_COLUMNS), errors="ignore")
        return "\n".join([shown.to_string(), *footnotes(self)])

    def _repr_html_(self) -> str | None:
        """Return the table and its notes for a notebook, unless pandas' HTML display is turned off."""
        from html import escape

        table = rounded(self)._repr_html_()  # type: ignore[operator]
        return table and table + "".join(f"<p>{escape(note)}</p>" for note in footnotes(self))


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table rounded for display, as a boundary's 1e-12 would put its whole column in scientific notation."""
    # Adding 0.0 turns -0.0 into 0.0.
    columns = {str(name): table[name].round(4) + 0.0 for name in table.select_dtypes(float)}
    columns |= {name: table[name].map(show_number) for name in AMOUNT_COLUMNS if name in table}
    return pd.DataFrame(table).assign(**columns)


def footnotes(table: pd.DataFrame) -> list[str]:
    """Return the table's notes, and a sentence for each reason why models were skipped."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in table.attrs.get("skipped", {}).items():
        names_by_reason.setdefault(reason, []).append(name)
    skips = [f"Skipped, as {reason}: {', '.join(names)}." for reason, names in names_by_reason.items()]
    return [*table.attrs.get("notes", ()), *skips]


def _common_cells(attempt: Estimates | str) -> Cells:
    """Return what every ranking shows of a fit, or of the reason why there is none."""
    if isinstance(attempt, str):
        return {"estimates": {}, "status": "failed", "message": attempt}
    return {
        "loglik": attempt.loglik,
        "aic": attempt.aic,
        "bic": attempt.bic,
        "estimates": dict(zip(attempt.names, map(_Short, attempt.params), strict=True)),
        "status": attempt.status.value,
        "message": "" if attempt.converged else attempt.message,
    }


def ranking(
    attempts: Mapping[str, RankedFit | str],
    price: float,
    *,
    index_name: str,
    columns: list[str],
    extra_cells: Mapping[str, Cells],
    skipped: Mapping[str, str],
    notes: tuple[str, ...],
    n_dropped: int,
    surcharges: Mapping[str, float] = MappingProxyType({}),
    order: Sequence[str] = (),
) -> Ranking[RankedFit]:
    """Return the table of some models, in the order by which a selection would choose. Failed fits come last.

    Args:
        attempts: Each model's fit, or the reason why it has none, by name.
        price: What the criterion charges for one parameter, in units of log-likelihood.
        index_name: What the models are, such as "family".
        columns: The table's columns. A cell that a model lacks is NaN.
        extra_cells: Cells that add to the common ones or replace them, by the model's name.
        skipped: For each model that was not tried, a reason that completes "Skipped, as ...".
        notes: Sentences to show below the table.
        n_dropped: The number of incomplete rows that were left out.
        surcharges: What a prior adds to the price of a model's parameters, by the model's name.
        order: The models that come first, if more than the criterion decides their order.
    """
    fits = {name: fit for name, fit in attempts.items() if not isinstance(fit, str) and found_optimum(fit)}
    scores = dict.fromkeys(attempts, -math.inf)
    scores |= {
        name: penalised_loglik(fit.loglik, fit.edf, price) - surcharges.get(name, 0.0) for name, fit in fits.items()
    }
    leading_names = [name for name in order if name in fits]
    names = [*leading_names, *(name for name in best_first(scores) if name not in leading_names)]

    rows = [_common_cells(attempts[name]) | extra_cells.get(name, {}) for name in names]
    cells_by_column = {column: [row.get(column, np.nan) for row in rows] for column in columns}
    table: Ranking[RankedFit] = Ranking(cells_by_column, pd.Index(names, name=index_name))
    table._fits = {name: fits[name] for name in names if scores[name] > -math.inf}
    table.attrs.update(n_dropped=n_dropped, notes=notes, skipped=dict(skipped))
    return table
