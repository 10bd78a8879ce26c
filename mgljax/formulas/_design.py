"""How one predictor's covariates are made from new data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..base._checks import FINITE, require
from ..tables._frames import as_frame, as_matrix, is_tabular, require_columns

if TYPE_CHECKING:
    from ._formula import Formula


@dataclass(frozen=True)
class Design:
    names: tuple[str, ...]
    by_name: bool = False  # the columns came from a frame, so a new frame is matched to them by name
    formula: "Formula | None" = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that a new frame must have."""
        return self.names if self.formula is None else self.formula.columns

    def matrix(self, new: Any) -> np.ndarray:
        """From a frame, or from an array that already has the design's columns."""
        self._require_frame_for_offset(new)
        if is_tabular(new) and self.formula is not None:
            values = self.formula.matrix(as_frame("The new data", new), self.names)
        elif is_tabular(new) and self.by_name:
            from ._columns import as_numbers

            frame = as_frame("The new data", new)
            require_columns("The new data", frame, self.names)
            frame = frame[list(self.names)].copy()
            for name in self.names:
                if frame[name].dtype.kind not in "biuf":
                    frame[name] = as_numbers(frame[name]).to_numpy(float)
            values = as_matrix("the new data", frame).values
        else:
            values = as_matrix("The new covariates", new).values
            values = values.T if np.ndim(new) == 1 and len(self.names) > 1 and self.formula is None else values
        if values.shape[1] != len(self.names):
            remedy = (
                ""
                if self.formula is None
                else f" For a formula, give a frame with the columns {', '.join(self.variables)}."
            )
            raise ValueError(
                f"The new covariates must have the {len(self.names)} columns of the fit, "
                f"but their shape is {np.shape(new)}.{remedy}"
            )
        self.require_finite(values)
        return values

    def offset(self, new: Any) -> np.ndarray | None:
        """What is added to the predictor in each new row, if anything is."""
        if self.formula is None or not self.formula.parsed.offsets:
            return None
        self._require_frame_for_offset(new)
        return self.formula.offset(as_frame("The new data", new))

    def _require_frame_for_offset(self, new: Any) -> None:
        if self.formula is not None and self.formula.parsed.offsets and not is_tabular(new):
            raise ValueError(
                f"The formula {self.formula.text!r} has an offset, which a matrix of covariates does not hold. "
                f"Give a frame with the columns {', '.join(self.variables)}."
            )

    def require_finite(self, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            for name, column in zip(self.names, values.T, strict=True):
                require(f"The covariate {name!r}", column, FINITE)

    def to_json(self) -> dict[str, Any]:
        return {"names": list(self.names), "by_name": self.by_name, "formula": self.formula and self.formula.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        formula = None
        if stored["formula"] is not None:
            from ._formula import Formula

            formula = Formula.from_json(stored["formula"], len(stored["names"]))
        return cls(tuple(map(str, stored["names"])), bool(stored["by_name"]), formula)
