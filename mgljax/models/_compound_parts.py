"""This module reads the count and the severity of a ``Compound``, each of which may be a law, a model or a fit."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base._checks import Domain, Real, array_library, is_traced, require, warn, whole_number
from ..base._parametric import Model, batch_shape, map_parameters
from ..base._types import NewCovariates
from ..margins._empirical import Empirical
from ..margins._given import MarginLike, as_margin
from ..margins._margin import Margin
from ._bounds import BoundsLike, read_bounds
from ._joint import Joint
from ._lines import Lines, LinesLike
from ._risk_methods import Holding, RiskArguments, RiskMethods, loss_columns

CountLike: TypeAlias = int | MarginLike | RiskMethods
SeverityLike: TypeAlias = MarginLike | RiskMethods

_WHOLE = Domain(lambda values: (values >= 0) & (values == np.floor(values)), "be whole numbers, not negative", 1.0)
_GROUND_UP = (
    "The severity was fitted to events that were seen only above bounds, but the year draws ground-up events, so the "
    "count must be of all events, seen or not. If it is of the seen ones, give truncated=True. truncated=False "
    "confirms ground-up events."
)


class Severity(NamedTuple):
    """This is the law of one event.

    Attributes:
        model: The ground-up law of its one column, or of several.
        columns: Their names.
        bounds: The bound that each is given to exceed, or None.
        notes: What a fit has to say about itself.
    """

    model: Margin | Joint
    columns: tuple[str, ...]
    bounds: tuple[float, ...] | None
    notes: list[str]


def _is_fit(source: object) -> bool:
    """Tell whether this is a fitted model of losses."""
    return isinstance(source, RiskMethods) and not isinstance(source, Margin | Joint)


def _of_one_row(name: str, model: Model) -> Model:
    """Return a model without the axis of its only row, and refuse one that has several."""
    rows = math.prod(batch_shape(model))
    if rows != 1:
        raise ValueError(
            f"A year has one {name} law, but this has {rows:,} rows of parameters. For a fit with covariates, give one "
            "row of them as X_new. For many years at once, make the Compound inside jax.vmap."
        )
    if not batch_shape(model):
        return model

    def squeezed(value: Real, event_ndim: int) -> Real:
        return array_library(value).reshape(value, np.shape(value)[np.ndim(value) - event_ndim :])

    return map_parameters(model, squeezed)


def _fitted_holding(
    fit: RiskMethods, lines: LinesLike | None, X_new: NewCovariates | None, truncated: BoundsLike | None
) -> Holding:
    """Return a fit's law at the covariates, with its notes but for the first, which describes a portfolio."""
    arguments = RiskArguments(X_new, None, 0, truncated=truncated)
    holding = fit._holding(Lines(lines, loss_columns(fit)), arguments)
    return Holding(holding.law, holding.layout, holding.notes[1:])


def read_count(count: CountLike, X_new: NewCovariates | None) -> tuple[Margin, list[str]]:
    """Return the law of the number of events, and any notes of its fit."""
    notes: list[str] = []
    if isinstance(count, int | float | np.number):
        law: Margin = Empirical([float(whole_number("A fixed count", count, 1))])
    elif isinstance(count, RiskMethods) and not isinstance(count, Margin):
        if len(loss_columns(count)) > 1:
            raise ValueError(f"count must be one law, but it has the columns {', '.join(loss_columns(count))}.")
        holding = _fitted_holding(count, None, X_new, None)
        law = holding.law.margins[0]
        notes = holding.notes
    else:
        law = as_margin("count", count)
    law = _of_one_row("count", law)

    if isinstance(law, Empirical):
        require("The values of count", law.values, _WHOLE)
    elif not (law.discrete or np.all(law.is_atom(1.0))):
        raise ValueError(
            f"count must be a law of counts, such as mgljax.margins.Poisson(20), but it is {law!r}. "
            "The count comes first, and the severity second."
        )
    if not is_traced(law) and not (law.support()[0] >= 0 and law.support()[1] > 0):
        raise ValueError(f"count must never be negative, and sometimes be positive, but it is {law!r}.")
    return law, notes


def read_severity(
    severity: SeverityLike,
    name: str | None,
    lines: LinesLike | None,
    X_new: NewCovariates | None,
    truncated: BoundsLike | None,
) -> Severity:
    """Return the law of an event. ``name`` is that of a single law's column."""
    bounds = None
    notes: list[str] = []
    model: Margin | Joint
    if _is_fit(severity):
        assert isinstance(severity, RiskMethods)
        holding = _fitted_holding(severity, lines, X_new, truncated)
        columns = loss_columns(severity)
        model = Joint(holding.law.copula, dict(zip(columns, holding.law.margins, strict=True)))
        bounds = holding.layout.bounds
        notes = holding.notes
        if truncated is None and getattr(severity, "truncated", False):
            warn(_GROUND_UP)
            notes = [*notes, _GROUND_UP]
    else:
        model = severity if isinstance(severity, Joint) else as_margin("severity", severity)
        columns = model.columns if isinstance(model, Joint) else (name or "loss",)
        if truncated is True:
            raise ValueError(
                "truncated=True stands for a fit's own bounds, but the severity is no fit. Give the bounds."
            )
        if truncated is not None and truncated is not False:
            bounds = read_bounds(truncated, columns, X_new, labelled_rows=X_new)

    if name is not None and len(columns) > 1:
        raise ValueError(f"name is for a single law, but the severity has the columns {', '.join(columns)}.")
    if isinstance(model, Joint) and model.dim == 1:
        model = model._laws[0]
    if bounds is not None and len(bounds) > 1:
        raise ValueError(f"All events have the same bounds, but truncated has {len(bounds):,} rows. Give one.")
    kept_bounds = None if bounds is None else tuple(bounds[0].tolist())
    return Severity(_of_one_row("severity", model), columns if name is None else (name,), kept_bounds, notes)
