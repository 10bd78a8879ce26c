"""A table of rival models that leads to their fits."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pandas as pd


class _Short(float):
    """A float that a table shows with four digits."""

    def __repr__(self) -> str:
        return f"{self:.4g}"


class Ranking(pd.DataFrame):
    """A data frame of models, best first. What pandas derives from it is a plain frame.

    ``fits`` maps each name to its fitted model, ``best`` is the winner, and ``skipped`` gives the reason for each
    model that was not fitted.
    """

    _metadata: ClassVar[list[str]] = ["_fits"]
    _fits: dict[str, Any]

    @property
    def fits(self) -> Mapping[str, Any]:
        """The fitted models by name, best first."""
        return MappingProxyType(self._fits)

    @property
    def best(self) -> Any:
        """The winning model."""
        if not self._fits:
            raise ValueError("No model could be fitted. The column 'message' says why.")
        return next(iter(self._fits.values()))

    @property
    def skipped(self) -> dict[str, str]:
        """Why each of the other models was left out."""
        return dict(self.attrs["skipped"])

    def __repr__(self) -> str:
        # pandas would hide the middle columns, which are the ones that rank the models.
        shown = rounded(self).drop(columns=["estimates", "message"], errors="ignore")
        return "\n".join([shown.to_string(), *footnotes(self)])

    def _repr_html_(self) -> str | None:
        from html import escape

        table = rounded(self)._repr_html_()  # type: ignore[operator]
        return table and table + "".join(f"<p>{escape(note)}</p>" for note in footnotes(self))


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """For display: a boundary's 1e-12 would put its whole column in scientific notation."""
    return pd.DataFrame(table).assign(**{str(name): table[name].round(4) + 0.0 for name in table.select_dtypes(float)})


def footnotes(table: pd.DataFrame) -> list[str]:
    """The table's notes, and what it skipped by reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in table.attrs.get("skipped", {}).items():
        by_reason.setdefault(reason, []).append(name)
    skips = (f"Skipped, as {reason}: {', '.join(names)}." for reason, names in by_reason.items())
    return [*table.attrs.get("notes", ()), *skips]


def fit_columns(fit: Any) -> dict[str, Any]:
    """What every ranking shows of a fit."""
    return {
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "estimates": dict(zip(fit.names, map(_Short, fit.params), strict=True)),
        "status": fit.status.value,
        "message": "" if fit.converged else fit.message,
    }


def failure_columns(message: str) -> dict[str, Any]:
    return {"estimates": {}, "status": "failed", "message": message}


def ranking(
    kind: str,
    rows: Mapping[str, Mapping[str, Any]],
    columns: list[str],
    fits: Mapping[str, Any],
    criterion: str = "aic",
    *,
    skipped: Mapping[str, str],
    notes: tuple[str, ...] = (),
    n_dropped: int = 0,
) -> Ranking:
    """``kind`` names the index. A reason for skipping completes "Skipped, as ...". Failed fits come last."""
    scores = {
        name: row[criterion] if row["status"] in ("converged", "boundary") else np.inf for name, row in rows.items()
    }
    names = sorted(rows, key=scores.__getitem__)
    cells = {column: [rows[name].get(column, np.nan) for name in names] for column in columns}
    table = Ranking(cells, pd.Index(names, name=kind))
    table._fits = {name: fits[name] for name in names if scores[name] < np.inf}
    table.attrs.update(n_dropped=n_dropped, notes=notes, skipped=dict(skipped))
    return table
