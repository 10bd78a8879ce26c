"""How one predictor's covariates are made from new data."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..base._checks import FINITE, require
from ..base._penalty import Penalty
from ..tables._frames import as_frame, as_matrix, is_tabular, require_columns

if TYPE_CHECKING:
    from ._formula import Formula
    from ._smooths import Smooth


class SmoothFit(NamedTuple):
    """What a fit found for one smooth."""

    edf: float
    test_df: float  # a little more, as it allows for the bias
    statistic: float  # chi-squared, for the hypothesis that the smooth is 0
    df: float
    spread: float  # the standard deviation of random effects


class Span(NamedTuple):
    """The columns of one term."""

    label: str
    columns: slice
    smooth: "Smooth | None" = None
    fit: SmoothFit | None = None

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    @property
    def edf(self) -> float:
        return self.width if self.fit is None else self.fit.edf


@dataclass(frozen=True)
class Design:
    names: tuple[str, ...]
    by_name: bool = False  # the columns came from a frame, so a new frame is matched to them by name
    formula: "Formula | None" = None
    fits: tuple[SmoothFit, ...] = ()  # for each smooth, once it is fitted

    @cached_property
    def smooths(self) -> "list[tuple[Smooth, slice]]":
        """Each with its columns."""
        if self.formula is None:
            return []
        from ._smooths import places_of

        return places_of(self.formula.smooths, len(self.names))

    @cached_property
    def penalty(self) -> Penalty | None:
        if not self.smooths:
            return None
        from ._smooths import penalty_of

        return penalty_of([smooth for smooth, _ in self.smooths], len(self.names))

    @property
    def free(self) -> np.ndarray:
        """Which columns no penalty touches."""
        return np.ones(len(self.names), bool) if self.penalty is None else self.penalty.free

    @property
    def edf(self) -> float:
        return sum(span.edf for span in self.spans)

    @property
    def spans(self) -> list[Span]:
        """The terms. Without a formula, or from a file that did not record them, each column is one."""
        if self.formula is None or not (self.formula.widths or self.smooths):
            return [Span(name, slice(index, index + 1)) for index, name in enumerate(self.names)]
        spans, first = [], 0
        for term, width in zip(self.formula.parsed.terms, self.formula.widths, strict=True):
            spans.append(Span(term.label, slice(first, first := first + width)))
        fits = self.fits or (None,) * len(self.smooths)
        spans += [Span(own.label, part, own, found) for (own, part), found in zip(self.smooths, fits, strict=True)]
        return [span for span in spans if span.width]

    def has_term_of(self, column: str | None) -> bool:
        """Whether this column is a term of its own, with fixed or random effects."""
        if self.formula is None:
            return False
        parsed = self.formula.parsed
        terms = [*(term.factors for term in parsed.terms), *(call.factors for call in parsed.smooths if call.is_random)]
        return any([factor.column for factor in factors] == [column] for factors in terms)

    def without(self, columns: np.ndarray) -> Self:
        """With these columns of its curves left out."""
        assert self.formula is not None
        smooths = [replace(own, kept=own.kept[~columns[part]]) if own.axes else own for own, part in self.smooths]
        names = (*self.names[: self.smooths[0][1].start], *(name for own in smooths for name in own.names))
        return replace(self, names=names, formula=replace(self.formula, smooths=tuple(smooths)))

    def unseen_variance(self, new: Any) -> np.ndarray | float:
        """What random effects add to the predictor's variance in new rows whose level the fit never saw."""
        total: np.ndarray | float = 0.0
        for _, _, smooth, found in self.spans if is_tabular(new) else ():
            if self.formula and smooth and found and not smooth.axes:
                inputs = self.formula.inputs(smooth.call, as_frame("The new data", new))
                total = total + (inputs.variables[0] < 0) * (found.spread * smooth.factor(inputs)) ** 2
        return total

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
        return {
            "names": list(self.names),
            "by_name": self.by_name,
            "formula": self.formula and self.formula.to_json(),
            "fits": [[value if math.isfinite(value) else str(value) for value in found] for found in self.fits],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        formula = None
        if stored["formula"] is not None:
            from ._formula import Formula

            formula = Formula.from_json(stored["formula"], len(stored["names"]))
        fits = tuple(SmoothFit(*map(float, found)) for found in stored.get("fits", ()))
        if fits and (formula is None or len(fits) != len(formula.smooths)):
            raise ValueError("its smooths do not match their degrees of freedom")
        return cls(tuple(map(str, stored["names"])), bool(stored["by_name"]), formula, fits)
