"""This module has ``Formula``, which runs the steps from text to a design matrix that the package's docstring lists.

It keeps the kinds, levels and knots of the training data, so that new rows get the same columns.
"""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..base._checks import Real, is_traced
from ..base._types import Json
from ..tables._frames import require_columns
from ..tables._missing import warn_of_markers
from . import _stored
from ._allowed import NotAllowedError, is_closed, require_short, require_storable
from ._columns import Column, float32_columns
from ._dates import dates_error, holds_dates
from ._encoding import Assembly, Coded, Numbers, assemble, classify
from ._evaluation import Scope
from ._factors import Factor
from ._knots import learn_smooths
from ._levels import as_python, codes_of, describe_new_levels, levels_of
from ._limits import require_few_columns, require_few_levels
from ._messages import explaining_errors, subject_for
from ._mistakes import (
    check_idle_powers,
    refuse_bare_dates,
    report_misspelt_levels,
    warn_of_bitwise_terms,
    warn_of_dates_as_text,
    warn_of_numbers_among_text,
)
from ._names import aligned_to_rows, names_read_by, parse_for_caller, resolve_names, variables_of, variables_of_caller
from ._new_levels import report_new_levels
from ._offsets import offset_values
from ._parser import parse
from ._row_wise import REMEDY, are_training_rows, is_row_wise
from ._smooths import Inputs, Smooth, inputs_of, with_column_slices
from ._specials import SmoothCall
from ._terms import Parsed
from ._traced import TracedScope, untraceable
from ._transforms import Categories, is_built_in
from ._types import Level, LevelsByFactor, Operand, TransformState

__all__ = ["Formula", "is_built_in", "variables_of"]

# These are the columns of new rows that JAX is tracing, by name. In the frame, zeros stand in for them.
TracedColumns: TypeAlias = Mapping[str, Array] | None


class _Training(NamedTuple):
    """This holds the training rows, if some factor is outside the closed list and so may depend on other rows.

    Attributes:
        frame: The training data.
        scope: The scope in which the factors were evaluated, with the caller's variables and the summaries.
        values: The training value of each such factor.
    """

    frame: pd.DataFrame
    scope: Scope
    values: dict[Factor, Numbers | Categories]


def _learn_columns(
    parsed: Parsed, frame: pd.DataFrame, row_labels: "pd.Index[Any] | None", callers_variables: Mapping[str, Operand]
) -> tuple[dict[str, Column], Scope]:
    """Return the kind of each column that a formula reads, and the scope in which its factors learn from the rows."""
    names, borrowed = resolve_names(parsed, frame, callers_variables)
    borrowed = {name: aligned_to_rows(value, row_labels) for name, value in borrowed.items()}
    refuse_bare_dates(parsed, frame)
    kinds = {}
    columns = {}
    for name in names:
        kinds[name], columns[name] = Column.learn(frame[name])
        warn_of_markers(frame[name], kinds[name].levels)
    return kinds, Scope(len(frame), columns, borrowed, state={}, learning=True, narrow=float32_columns(frame, names))


def _training_levels(value: Numbers | Categories) -> tuple[Level, ...] | None:
    """Return the levels that ``C()`` was given, or else those that the values have. Numbers have None."""
    if isinstance(value, Numbers):
        return None
    if value.levels is None:
        return levels_of(value.values)
    return tuple(map(as_python, value.levels))


def _learn_factors(
    text: str, parsed: Parsed, scope: Scope
) -> tuple[dict[Factor, Numbers | Categories], LevelsByFactor]:
    """Return the value of each factor in the training rows, and its levels. This fills the scope's state."""
    values = {}
    levels = {}
    for factor in parsed.factors:
        with explaining_errors(text, scope, factor):
            evaluated = scope.value(factor.tree)
            if holds_dates(evaluated):
                raise dates_error("the result", factor.label)
            values[factor] = classify(evaluated, scope.rows)
            levels[factor.label] = _training_levels(values[factor])
        require_few_levels(subject_for(factor, scope.columns), len(levels[factor.label] or ()))
    return values, levels


def _training_if_needed(
    frame: pd.DataFrame, scope: Scope, values: Mapping[Factor, Numbers | Categories]
) -> _Training | None:
    """Return a copy of the training rows if any factor is outside the closed list or borrows from the caller."""
    open_values = {
        factor: copy.deepcopy(value)
        for factor, value in values.items()
        if not is_closed(factor, scope.columns) or any(name in scope.borrowed for name in factor.names_read)
    }
    if not open_values:
        return None
    columns = {name: column.copy() for name, column in scope.columns.items()}
    return _Training(frame.copy(deep=False), replace(scope, columns=columns, learning=False), open_values)


@dataclass(frozen=True, eq=False)
class Formula:
    """This is a formula with all that it learnt from the training rows. ``learn`` or ``from_json`` makes one.

    Attributes:
        text: The formula as it was written.
        parsed: Its terms, smooths and offsets.
        kinds: The kind and the levels of each column that it reads, by name.
        state: What each call of a stateful transform learnt, by the call's text.
        factor_levels: The levels of each factor by its label, with None for numbers.
        training: The training rows, which are kept only if some factor is outside the closed list.
        loaded: Whether it came from a model file, so that none of its text may be run.
        logical_sums: Whether True + True is True, as it was for models in the first version of the file.
        smooths: Its curves, surfaces and random effects, in the order of their columns.
        widths: The number of columns of each plain term. Files of the first two versions lack them.
        keeps_bitwise: False only where the fit is known to have refused ``& | ^ ~`` on numbers.
    """

    text: str
    parsed: Parsed = field(repr=False)
    kinds: dict[str, Column] = field(repr=False)
    state: dict[str, TransformState] = field(repr=False)
    factor_levels: LevelsByFactor = field(repr=False)
    training: _Training | None = field(default=None, repr=False)
    loaded: bool = False
    logical_sums: bool = False
    smooths: tuple[Smooth, ...] = field(default=(), repr=False)
    widths: tuple[int, ...] = ()
    keeps_bitwise: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the names of the data's columns that the formula reads."""
        return tuple(self.kinds)

    def columns_of(self, label: str) -> list[str]:
        """Return the names of the data's columns that the plain term with this label reads."""
        factors = next((term.factors for term in self.parsed.terms if term.label == label), ())
        names_read = names_read_by(factors)
        return [name for name in self.kinds if name in names_read]

    @property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """Return the training levels of each column that holds text or a category, or that ``C()`` makes into one."""
        by_column = {name: column.levels for name, column in self.kinds.items() if column.kind in ("text", "category")}
        for factor in self.parsed.factors:
            levels = self.factor_levels.get(factor.label)
            if factor.column is not None and levels is not None:
                by_column[factor.column] = levels
        return {name: by_column[name] for name in self.kinds if name in by_column}

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, labels: "pd.Index[Any] | None" = None, weights: np.ndarray | None = None
    ) -> tuple[Self, np.ndarray, tuple[str, ...]]:
        """Return a formula with its training state, its design matrix for these rows, and the matrix's column names.

        Args:
            text: The right-hand side of a formula.
            frame: The training rows, with a plain index.
            labels: The labels that those rows had, to which a Series of the caller's is matched.
            weights: The rows' weights, with which smooths are centred. A row of weight 0 places no knot.
        """
        callers_variables = variables_of_caller()
        parsed = parse_for_caller(text, frame.columns.__contains__, callers_variables)
        kinds, scope = _learn_columns(parsed, frame, labels, callers_variables)
        values, levels = _learn_factors(text, parsed, scope)
        check_idle_powers(text, parsed, levels, is_saved=False)
        warn_of_numbers_among_text(parsed, kinds)
        warn_of_dates_as_text(parsed, kinds)
        training = _training_if_needed(frame, scope, values)
        formula = cls(text, parsed, kinds, scope.state, levels, training, keeps_bitwise=False)
        coded = formula._match_levels(values)
        if weights is None:
            weights = np.ones(len(frame))
        formula = replace(formula, smooths=formula._learn_smooths(coded, weights, callers_variables))
        matrix, names, widths = formula._assemble(coded, scope)
        return replace(formula, widths=widths), matrix, names

    def _learn_smooths(
        self, coded: Mapping[Factor, Numbers | Coded], weights: np.ndarray, callers_variables: Mapping[str, Operand]
    ) -> tuple[Smooth, ...]:
        """Return the smooths of all the calls of ``s()`` and ``te()``, with their knots placed in the training rows."""
        smooths: list[Smooth] = []
        for call in self.parsed.smooths:
            # Calls that differ only in their settings need those in their labels.
            namesakes = sum(other.label == call.label and other.by == call.by for other in self.parsed.smooths)
            label = call.text if namesakes > 1 else call.label
            inputs = self._smooth_inputs(call, coded)
            smooths += learn_smooths(call, label, inputs, self.factor_levels, weights, callers_variables)
            require_few_columns(f"With the term {call.text}, the design", sum(smooth.width for smooth in smooths))
        return tuple(smooths)

    def _smooth_inputs(self, call: SmoothCall, coded: Mapping[Factor, Numbers | Coded]) -> Inputs:
        """Return what a smooth reads, from the values of the factors."""
        by_column = None if call.by is None else self.kinds.get(call.by.column or "")
        return inputs_of(call, coded, by_is_flag=by_column is not None and by_column.kind == "flag")

    def inputs(self, call: SmoothCall, frame: pd.DataFrame, traced: TracedColumns = None) -> Inputs:
        """Return what a smooth reads in new rows."""
        values, _ = self._predict_factors(frame, call.factors, traced)
        return self._smooth_inputs(call, self._match_levels(values))

    def unseen_levels(self, call: SmoothCall, frame: pd.DataFrame) -> np.ndarray:
        """Number from 0 the levels of random effects that the fit never saw, with -1 for a row whose level it saw."""
        values, _ = self._predict_factors(frame, call.inputs[:1])
        coded = self._match_levels(values)[call.inputs[0]]
        assert isinstance(coded, Coded)
        is_unseen = coded.codes < 0
        numbers = np.full(len(is_unseen), -1)
        numbers[is_unseen] = pd.factorize(np.asarray(coded.source.values, object)[is_unseen])[0]
        return numbers

    def matrix(self, frame: pd.DataFrame, names: tuple[str, ...], traced: TracedColumns = None) -> Real:
        """Return the design matrix of new rows, whose columns must come out with the ``names`` of the fit."""
        require_columns("The new data", frame, self.columns)
        values, scope = self._predict_factors(frame, self.parsed.covariates, traced)
        coded = self._match_levels(values)
        assembly = self._assemble(coded, scope, fitted_width=len(names))
        if assembly.names != names:
            raise ValueError(
                f"The formula {self.text!r} gives the columns {assembly.names} here, but was fitted with {names}."
            )
        for factor, value in coded.items():
            if isinstance(value, Coded) and (value.codes < 0).any():
                subject = subject_for(factor, self.kinds)
                report_new_levels(describe_new_levels(subject, value.source.values, value.codes, value.levels))
        report_misspelt_levels(values, scope.unseen)
        return assembly.matrix

    def offset(self, frame: pd.DataFrame, traced: TracedColumns = None) -> Real:
        """Return the sum of the offsets in each row."""
        values, scope = self._predict_factors(frame, self.parsed.offsets, traced)
        report_misspelt_levels(values, scope.unseen)
        total = np.zeros(len(frame))
        for factor, value in values.items():
            total = total + offset_values(factor, value, scope)
        return total

    def _scope_of_new_rows(self, frame: pd.DataFrame, factors: Collection[Factor]) -> Scope:
        """Return the scope that holds the training state, and the columns of these factors in their training kinds."""
        names_read = names_read_by(factors)
        names = [name for name in self.kinds if name in names_read]
        require_columns("The new data", frame, names)
        columns = {}
        unseen = {}
        for name in names:
            missing_count = int(frame[name].isna().sum())
            if missing_count:
                raise ValueError(f"Column {name!r} of the new data is missing in {missing_count} rows.")
            columns[name], unseen_levels = self.kinds[name].conform(frame[name])
            if unseen_levels:
                unseen[name] = unseen_levels
        return Scope(
            rows=len(frame),
            columns=columns,
            borrowed=self._borrowed,
            state=self.state,
            narrow=float32_columns(frame, names),
            unseen=unseen,
            logical_sums=self.logical_sums,
            closed=self.loaded,
            keeps_bitwise=self.keeps_bitwise,
        )

    @property
    def _borrowed(self) -> Mapping[str, Operand]:
        """Return the variables and functions of the calling code that the formula uses, by name."""
        return {} if self.training is None else self.training.scope.borrowed

    def _predict_factors(
        self, frame: pd.DataFrame, factors: Collection[Factor], traced: TracedColumns = None
    ) -> tuple[dict[Factor, Numbers | Categories], Scope]:
        """Return the value of each of these factors in new rows, and the scope of those rows."""
        scope = self._scope_of_new_rows(frame, factors)
        values: dict[Factor, Numbers | Categories] = {}
        for factor in factors:
            if traced and TracedScope(scope, traced).reads_traced(factor.tree):
                values[factor] = self._predict_traced_factor(factor, scope, traced)
            elif self.training is not None and factor in self.training.values:
                values[factor] = self._predict_open_factor(factor, self.training, scope, frame)
            else:
                values[factor] = self._evaluate(factor, scope)
        return values, scope

    def _evaluate(self, factor: Factor, scope: Scope) -> Numbers | Categories:
        """Return a factor's value in a scope, as numbers or as a category according to what it was in training."""
        with explaining_errors(self.text, scope, factor):
            evaluated = scope.value(factor.tree)
            return classify(evaluated, scope.rows, is_category=self.factor_levels[factor.label] is not None)

    def _is_row_wise(self, factor: Factor, scope: Scope, value: Numbers | Categories) -> bool:
        """Return whether a factor, which has this value on all of a scope's rows, has the same on parts of them."""
        inputs = {name: scope.columns[name] for name in factor.names_read if name in scope.columns}

        def evaluate_on(rows: np.ndarray) -> Numbers | Categories:
            columns = {name: column.iloc[rows].reset_index(drop=True) for name, column in inputs.items()}
            return self._evaluate(factor, replace(scope, rows=len(rows), columns=columns, unseen={}))

        with np.errstate(all="ignore"):
            return is_row_wise(evaluate_on, value, inputs.values())

    def _predict_traced_factor(self, factor: Factor, scope: Scope, traced: Mapping[str, Array]) -> Numbers:
        """Return the value of a factor that reads a column which JAX is tracing."""
        with explaining_errors(self.text, replace(scope, unseen={}), factor):
            kinds = {self.kinds[name].kind for name in factor.names_read if name in traced and name in self.kinds}
            if self.factor_levels[factor.label] is not None or kinds & {"text", "category"}:
                raise untraceable("a traced column stands for the levels of a category")
            if self.training is not None and factor in self.training.values:
                if not self._is_row_wise(factor, self.training.scope, self.training.values[factor]):
                    raise ValueError(f"the value in a row depends on the other rows. {REMEDY}")
                scope = replace(scope, summaries=self.training.scope.summaries)
            return TracedScope(scope, traced).numbers(factor.tree)

    def _predict_open_factor(
        self, factor: Factor, training: _Training, scope: Scope, frame: pd.DataFrame
    ) -> Numbers | Categories:
        """Return the value in new rows of a factor that is outside the closed list.

        It must work row by row, both on the training rows and on the new ones. If it does not, it has a value only
        where the new rows are the training rows themselves.
        """
        training_value = training.values[factor]
        # A summary such as len(x) is state in x / len(x), but must follow the rows in np.ones(len(x)). Both are tried.
        for summaries in (training.scope.summaries, {}):
            training_scope = replace(training.scope, summaries=summaries, keeps_bitwise=self.keeps_bitwise)
            if self._is_row_wise(factor, training_scope, training_value):
                new_scope = replace(scope, summaries=summaries)
                value = self._evaluate(factor, new_scope)
                if new_scope.rows < 2 or self._is_row_wise(factor, new_scope, value):
                    return value
                break
        if are_training_rows(factor, scope, frame, training.scope, training.frame):
            return training_value
        raise ValueError(
            f"The term {factor.label} of the formula {self.text!r} cannot be predicted at new rows: its value in a row "
            f"depends on the other rows, or on something outside the frame. {REMEDY}."
        )

    def _match_levels(self, values: Mapping[Factor, Numbers | Categories]) -> dict[Factor, Numbers | Coded]:
        """Return the values of the covariates among these factors, with each category coded by its training levels."""
        coded: dict[Factor, Numbers | Coded] = {}
        for factor in self.parsed.covariates:
            value = values.get(factor)
            if isinstance(value, Categories):
                levels = self.factor_levels[factor.label] or ()
                subject = subject_for(factor, self.kinds)
                codes = codes_of(value.values, levels, subject, allow_unseen=self.parsed.is_only_random(factor))
                coded[factor] = Coded(codes, levels, value)
            elif value is not None:
                coded[factor] = value
        return coded

    def _assemble(
        self, coded: Mapping[Factor, Numbers | Coded], scope: Scope, fitted_width: float = math.inf
    ) -> Assembly:
        """Return the whole design: the columns of the plain terms, and then those of the smooths."""
        smooth_width = sum(smooth.width for smooth in self.smooths)
        with explaining_errors(self.text, scope):
            matrix, plain_names, widths = assemble(self.parsed.terms, coded, scope.rows, fitted_width, smooth_width)
        inputs_by_call = {call.text: self._smooth_inputs(call, coded) for call in self.parsed.smooths}
        has_tracers = is_traced((matrix, inputs_by_call))
        for smooth, columns in with_column_slices(self.smooths, matrix.shape[1]):
            inputs = inputs_by_call[smooth.call.text]
            if has_tracers:
                matrix = jnp.asarray(matrix).at[:, columns].set(smooth.traced_columns(inputs))
            else:
                smooth.fill(matrix[:, columns], inputs)
        smooth_names = tuple(name for smooth in self.smooths for name in smooth.names)
        return Assembly(matrix, plain_names + smooth_names, widths)

    def to_json(self) -> dict[str, Json]:
        """Return the formula as a part of a model file, or raise a ValueError if a file may not hold it."""
        try:
            require_storable(self.text, self.parsed, self.columns)
            _stored.require_same_meaning_when_loaded(self.parsed.factors, self.kinds, self._borrowed)
        except NotAllowedError as refusal:
            has_summaries = self.training is not None and self.training.scope.summaries
            hint = "; for a mean or a spread of the training rows, use center(x) or scale(x)" if has_summaries else ""
            raise ValueError(f"{refusal}{hint}") from None
        return {
            "text": self.text,
            "columns": list(self.columns),
            "kinds": [_stored.write_kind(column) for column in self.kinds.values()],
            "state": _stored.encode(dict(sorted(self.state.items()))),
            "levels": _stored.encode(self.factor_levels),
            "logical_sums": self.logical_sums,
            "smooths": [smooth.to_json(self.parsed.smooths) for smooth in self.smooths],
            "widths": list(self.widths),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Json], width: int | None = None) -> Self:
        """Return the formula that ``to_json`` wrote, in this release or an earlier one, without running any of it.

        ``width`` is the number of the design's columns, which bounds what the file may ask for.
        """
        text = stored["text"]
        columns = tuple(map(str, stored["columns"]))
        require_short(text)
        parsed = parse(text, columns.__contains__)
        require_storable(text, parsed, set(columns))
        factors = parsed.factors
        is_first_version = "kinds" not in stored
        stored_levels = _stored.read_levels(stored["levels"], width)
        levels = {factor.label: stored_levels.get(factor.label) for factor in factors}
        if is_first_version:
            names_read = names_read_by(factors)
            kinds = {name: _stored.infer_kind(name, factors, levels) for name in columns if name in names_read}
        else:
            kinds = dict(zip(columns, map(_stored.read_kind, stored["kinds"]), strict=True))
        state = _stored.read_state(stored["state"], factors, columns, is_first_version)
        logical_sums = is_first_version or bool(stored["logical_sums"])
        smooths = tuple(Smooth.from_json(entry, parsed.smooths, levels) for entry in stored.get("smooths", ()))
        widths = tuple(map(int, stored.get("widths", ())))
        stored_width = sum(widths) + sum(smooth.width for smooth in smooths)
        if (widths or smooths) and width is not None and width != stored_width:
            raise ValueError("the formula's terms do not match its columns")
        check_idle_powers(text, parsed, levels, is_saved=True)
        warn_of_bitwise_terms(parsed, kinds)
        return cls(
            text, parsed, kinds, state, levels, loaded=True, logical_sums=logical_sums, smooths=smooths, widths=widths
        )
