"""This module has ``Design``, which a result keeps for each predictor, to make its covariates from new data.

It is what the rest of the package sees of formulas. It imports the modules that need pandas only when they are used, so
that a fit to plain arrays is spared them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import FINITE, Real, as_real, is_traced, require
from ..base._penalty import Penalty
from ..base._types import Json, NewCovariates
from ..tables._frames import as_frame, as_matrix, is_tabular, require_columns
from ..tables._tracers import TracedTable, holds_tracers

if TYPE_CHECKING:
    from ._formula import Formula
    from ._smooths import Smooth


class SmoothFit(NamedTuple):
    """This is what a fit found for one smooth.

    Attributes:
        edf: Its effective degrees of freedom.
        test_df: The degrees of freedom for tests, which are a little more, as they allow for the penalty's bias.
        statistic: The chi-squared statistic for the hypothesis that the smooth is 0.
        df: The degrees of freedom of that statistic.
        spread: The standard deviation of random effects, and NaN for a curve or a surface.
    """

    edf: float
    test_df: float
    statistic: float
    df: float
    spread: float


class Span(NamedTuple):
    """This is the run of a design's columns that belongs to one term.

    Attributes:
        label: The term's name.
        columns: Where its columns stand in the design.
        smooth: The smooth, if the term is one.
        fit: What the fit found for that smooth, once it is fitted.
    """

    label: str
    columns: slice
    smooth: "Smooth | None" = None
    fit: SmoothFit | None = None

    @property
    def width(self) -> int:
        """Return the term's number of columns."""
        return int(self.columns.stop - self.columns.start)

    @property
    def edf(self) -> float:
        """Return the term's effective degrees of freedom, which without a penalty are its number of columns."""
        return self.width if self.fit is None else self.fit.edf


@dataclass(frozen=True)
class Design:
    """This is the recipe for one predictor's design matrix, be it a formula or the columns of a given matrix.

    Attributes:
        names: The name of each column, and so of each coefficient.
        by_name: Whether the columns came from a frame without a formula, so that a new frame is matched by name.
        formula: The formula with its training state, if there is one.
        fits: What the fit found for each smooth. It is empty until then.
    """

    names: tuple[str, ...]
    by_name: bool = False
    formula: "Formula | None" = None
    fits: tuple[SmoothFit, ...] = ()

    @cached_property
    def smooths(self) -> "list[tuple[Smooth, slice]]":
        """Return each smooth with the slice of its columns."""
        if self.formula is None:
            return []
        from ._smooths import with_column_slices

        return with_column_slices(self.formula.smooths, len(self.names))

    @cached_property
    def penalty(self) -> Penalty | None:
        """Return the penalties of the smooths, or None if there is no smooth."""
        if not self.smooths:
            return None
        from ._smooths import penalty_of

        return penalty_of([smooth for smooth, _ in self.smooths], len(self.names))

    @property
    def free(self) -> np.ndarray:
        """Return for each column whether no penalty touches it."""
        return np.ones(len(self.names), bool) if self.penalty is None else self.penalty.free

    @property
    def edf(self) -> float:
        """Return the effective degrees of freedom of all the terms together."""
        return sum(span.edf for span in self.spans)

    @property
    def spans(self) -> list[Span]:
        """Return the terms with their columns. Without a formula, or from a file that kept none, each column is one."""
        if self.formula is None or not (self.formula.widths or self.smooths):
            return [Span(name, slice(index, index + 1)) for index, name in enumerate(self.names)]
        spans = []
        start = 0
        for term, width in zip(self.formula.parsed.terms, self.formula.widths, strict=True):
            spans.append(Span(term.label, slice(start, start + width)))
            start += width
        fits = self.fits or (None,) * len(self.smooths)
        for (smooth, columns), fit in zip(self.smooths, fits, strict=True):
            spans.append(Span(smooth.label, columns, smooth, fit))
        return [span for span in spans if span.width]

    @property
    def variables(self) -> tuple[str, ...]:
        """Return the names of the columns that a new frame must have."""
        return self.names if self.formula is None else self.formula.columns

    def has_term_of(self, column: str | None) -> bool:
        """Return whether a column of the data is a term of its own, with fixed or random effects."""
        if self.formula is None:
            return False
        parsed = self.formula.parsed
        fixed_terms = [term.factors for term in parsed.terms]
        random_terms = [call.factors for call in parsed.smooths if call.is_random]
        return any(len(factors) == 1 and factors[0].column == column for factors in fixed_terms + random_terms)

    def without(self, is_dropped: np.ndarray) -> Self:
        """Return the design without the marked columns of its curves and surfaces. Other terms keep all theirs."""
        assert self.formula is not None
        smooths = tuple(
            replace(smooth, kept=smooth.kept[~is_dropped[columns]]) if smooth.axes else smooth
            for smooth, columns in self.smooths
        )
        _, first_smooth_columns = self.smooths[0]
        plain_names = self.names[: first_smooth_columns.start]
        smooth_names = tuple(name for smooth in smooths for name in smooth.names)
        return replace(self, names=plain_names + smooth_names, formula=replace(self.formula, smooths=smooths))

    def unseen_effects(self, new: NewCovariates) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return two arrays for each set of random effects that has levels in these rows which the fit never saw.

        They are each row's number among those levels, and the standard deviation of its effect, which is 0 if seen.
        """
        if self.formula is None or not is_tabular(new):
            return []
        effects = []
        for _, _, smooth, fit in self.spans:
            if smooth is None or fit is None or smooth.axes:
                continue
            frame, traced = TracedTable.of("The new data", new)
            inputs = self.formula.inputs(smooth.call, frame, traced)
            is_unseen = inputs.variables[0] < 0
            if is_unseen.any():
                levels = self.formula.unseen_levels(smooth.call, frame)
                effects.append((levels, is_unseen * fit.spread * smooth.factor(inputs)))
        return effects

    def unseen_variance(self, new: NewCovariates) -> np.ndarray | float:
        """Return what random effects add to the predictor's variance in new rows whose level the fit never saw."""
        return sum((spreads**2 for _, spreads in self.unseen_effects(new)), 0.0)

    def matrix(self, new: NewCovariates) -> Real:
        """Return the design matrix of new rows, from a frame or from an array that already has the design's columns."""
        self._require_frame_for_offset(new)
        if is_tabular(new) and self.formula is not None:
            frame, traced = TracedTable.of("The new data", new)
            values = self.formula.matrix(frame, self.names, traced)
        elif holds_tracers(new):
            values = self._traced_matrix(new)
        elif is_tabular(new) and self.by_name:
            values = self._columns_by_name(new)
        else:
            values = as_matrix("The new covariates", new).values
            # Where the design has several columns, a vector is one row.
            if len(_shape_of(new)) == 1 and len(self.names) > 1 and self.formula is None:
                values = values.T
        if values.shape[1] != len(self.names):
            remedy = ""
            if self.formula is not None:
                remedy = f" For a formula, give a frame with the columns {', '.join(self.variables)}."
            raise ValueError(
                f"The new covariates must have the {len(self.names)} columns of the fit, "
                f"but their shape is {_shape_of(new)}.{remedy}"
            )
        self.require_finite(values)
        return values

    def _traced_matrix(self, new: NewCovariates) -> Array:
        """Return the design's own columns, from an array or a dict of columns that JAX is tracing."""
        if is_tabular(new):
            frame, traced = TracedTable.of("The new data", new)
            names = self.names if self.by_name else frame.columns
            columns = zip(names, self.matrix(frame).T, strict=True)
            return jnp.stack([traced.get(name, column) for name, column in columns], axis=1)
        values = jnp.asarray(as_real("The new covariates", new))
        # Zeros of the same shape meet the same checks, and show whether a vector is a row or a column.
        return values.reshape(self.matrix(np.zeros(values.shape)).shape)

    def _columns_by_name(self, new: NewCovariates) -> np.ndarray:
        """Return the design's columns as numbers, picked by name from a frame."""
        from ._columns import as_numbers

        frame = as_frame("The new data", new)
        require_columns("The new data", frame, self.names)
        frame = frame[list(self.names)].copy()
        for name in self.names:
            if frame[name].dtype.kind not in "biuf":
                frame[name] = as_numbers(frame[name]).to_numpy(float)
        return as_matrix("the new data", frame).values

    def offset(self, new: NewCovariates | None) -> Real | None:
        """Return what is added to the predictor in each new row, or None if the design has no offset."""
        if self.formula is None or not self.formula.parsed.offsets:
            return None
        self._require_frame_for_offset(new)
        return self.formula.offset(*TracedTable.of("The new data", new))

    def _require_frame_for_offset(self, new: NewCovariates | None) -> None:
        """Refuse a bare matrix if the formula has an offset, which would otherwise be left out in silence."""
        if self.formula is not None and self.formula.parsed.offsets and not is_tabular(new):
            raise ValueError(
                f"The formula {self.formula.text!r} has an offset, which a matrix of covariates does not hold. "
                f"Give a frame with the columns {', '.join(self.variables)}."
            )

    def require_finite(self, values: np.ndarray) -> None:
        """Refuse a design matrix that holds NaN or an infinity, naming the first such column."""
        if not (is_traced(values) or np.isfinite(values).all()):
            for name, column in zip(self.names, values.T, strict=True):
                require(f"The covariate {name!r}", column, FINITE)

    def to_json(self) -> dict[str, Json]:
        """Return the design as a part of a model file. JSON has no NaN or infinity, so those are written as text."""
        return {
            "names": list(self.names),
            "by_name": self.by_name,
            "formula": None if self.formula is None else self.formula.to_json(),
            "fits": [[value if math.isfinite(value) else str(value) for value in fit] for fit in self.fits],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Json]) -> Self:
        """Return the design that ``to_json`` wrote, in this release or an earlier one."""
        formula = None
        if stored["formula"] is not None:
            from ._formula import Formula

            formula = Formula.from_json(stored["formula"], len(stored["names"]))
        fits = tuple(SmoothFit(*map(float, numbers)) for numbers in stored.get("fits", ()))
        if fits and (formula is None or len(fits) != len(formula.smooths)):
            raise ValueError("its smooths do not match their degrees of freedom")
        return cls(tuple(map(str, stored["names"])), bool(stored["by_name"]), formula, fits)


def _shape_of(new: NewCovariates) -> tuple[int, ...]:
    """Return the shape that NumPy sees in new covariates of any type."""
    return np.shape(new)  # type: ignore[arg-type]
