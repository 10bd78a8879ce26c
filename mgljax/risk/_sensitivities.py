"""This module holds the derivatives of VaR and TVaR in a model's parameters, and lays them out as tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base._display import Table
from ._tables import ERROR_DIGITS, ESTIMATE_DIGITS, number_text, percent

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("VaR", "TVaR")
# These are the ways in which a derivative is found.
EXACT = "exact"
AUTODIFF = "autodiff"
DIFFERENCES = "differences"
# An elasticity is read to about a per cent of itself.
_ELASTICITY_DIGITS = 3


class Slopes(NamedTuple):
    """This holds the derivatives in one parameter. Each array has the shape (measures, levels, lines)."""

    estimates: np.ndarray
    errors: np.ndarray
    methods: np.ndarray


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """This holds the derivative of VaR and of TVaR in every parameter.

    Attributes:
        parameters: The parameters' names.
        values: Their values.
        levels: The levels of the measures, as a vector.
        lines: The total's name, or where there is none, each line's.
        figures: The measures themselves, of shape (measures, levels, lines).
        slopes: The derivatives in each parameter.
    """

    parameters: tuple[str, ...]
    values: np.ndarray
    levels: np.ndarray
    lines: tuple[str, ...]
    figures: np.ndarray
    slopes: tuple[Slopes, ...]

    def _records(self) -> list[dict[str, str | float]]:
        """Return a record for each measure, level, line and parameter, in that order."""
        records: list[dict[str, str | float]] = []
        for index in np.ndindex(self.figures.shape):
            measure, level, line = index
            figure = float(self.figures[index])
            for parameter, value, slopes in zip(self.parameters, self.values.tolist(), self.slopes, strict=True):
                estimate = float(slopes.estimates[index])
                records.append(
                    {
                        "parameter": parameter,
                        "value": value,
                        "measure": MEASURES[measure],
                        "line": self.lines[line],
                        "level": float(self.levels[level]),
                        "estimate": estimate,
                        "se": float(slopes.errors[index]),
                        "elasticity": estimate * value / figure if figure else np.nan,
                        "method": str(slopes.methods[index]),
                    }
                )
        return records

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each derivative."""
        import pandas as pd

        columns = ["parameter", "value", "measure", "line", "level", "estimate", "se", "elasticity", "method"]
        return pd.DataFrame(self._records(), columns=columns)

    def appended_to(self, figures: "pd.DataFrame") -> "pd.DataFrame":
        """Return a report's frame with the derivatives as further rows, which have the notes of its VaR."""
        import pandas as pd

        derivatives = self.to_frame()
        if derivatives.empty:
            return figures
        derivatives["measure"] += " derivative"
        derivatives["notes"] = figures.loc[figures["measure"] == "VaR", "notes"].iloc[0]
        joined = pd.concat([figures, derivatives], ignore_index=True)
        joined.attrs = figures.attrs
        return joined

    def tables(self) -> list[Table]:
        """Return a table for each level and line, with a row for each parameter and the two measures side by side."""
        rows: dict[str, dict[str, list[str]]] = {}
        for record in self._records():
            title = f"derivatives of {record['line']} at {percent(float(record['level']))}"
            parameter = str(record["parameter"])
            first_cells = [parameter, number_text(float(record["value"]), ESTIMATE_DIGITS)]
            cells = rows.setdefault(title, {}).setdefault(parameter, first_cells)
            cells.append(number_text(float(record["estimate"]), ESTIMATE_DIGITS))
            cells.append(EXACT if record["method"] == EXACT else number_text(float(record["se"]), ERROR_DIGITS))
            cells.append(number_text(float(record["elasticity"]), _ELASTICITY_DIGITS))
        headings = [heading for measure in MEASURES for heading in (measure, "MC error", "elasticity")]
        return [Table([title, "value", *headings], list(table.values())) for title, table in rows.items()]
