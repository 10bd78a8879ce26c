"""This module combines the draws of a model's columns into the lines of loss whose risk is measured."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import NOT_NAN, checked
from ..base._types import NewCovariates, Numbers
from ..tables._frames import as_frame, is_tabular

if TYPE_CHECKING:
    import pandas as pd

# It takes a data frame of draws, and gives the line's loss in each.
LineFunction: TypeAlias = Callable[["pd.DataFrame"], Numbers]
# A line is a column's name, an expression such as "count * severity", or a function.
Line: TypeAlias = str | LineFunction
LinesLike: TypeAlias = Line | Iterable[Line] | Mapping[str, Line]
# Numbers are a NumPy array. Anything else keeps its pandas type, which holds a category's order.
_Covariate: TypeAlias = Union[np.ndarray, "pd.api.extensions.ExtensionArray"]

_EXAMPLE = 'such as "count * severity" or "minimum(loss, 1e6)"'
# A coefficient is read off at this value of its column. It is a power of 2, and swamps the constant's rounding.
_PROBE = 2.0**64


class LinearForm(NamedTuple):
    """This is a line as a constant plus multiples of columns. Each array has one value, or one for each risk."""

    constants: np.ndarray
    coefficients: dict[int, np.ndarray]  # by the column's position


class LineExpression:
    """This is a line that is given as text. It is interpreted within a closed list, so that nothing else can run.

    Attributes:
        text: The expression as the user wrote it.
        column: The column's name if the expression is nothing but that, as in back-ticks.
        names: The names of all the columns that it reads, among those that it has been offered.
    """

    def __init__(self, text: str) -> None:
        """Parse the text, and refuse anything outside the list."""
        from ..formulas import _expression
        from ..formulas._transforms import MATHS

        self.text = text
        try:
            self._expression = _expression.Expression(text)
        except _expression.EXPRESSION_ERRORS as error:
            raise ValueError(
                f"The line {text!r} cannot be used: {_expression.cause_of(error)}. Write arithmetic on columns, "
                f"{_EXAMPLE}, with other names in back-ticks. It may use + - * / **, comparisons, and "
                f"{', '.join(sorted(MATHS))}."
            ) from None
        self.column = self._expression.column
        self.names = tuple(self._expression.columns)

    def offer(self, available: Container[str]) -> None:
        """Make these columns known to it. TRUE and FALSE are constants unless there is a column of that name."""
        self.names = tuple(dict.fromkeys([*self.names, *self._expression.columns_among(available)]))

    def is_linear_in(self, columns: Container[str]) -> bool:
        """Tell whether it is written as a constant plus multiples of these columns."""
        return self._expression.is_linear_in(columns)

    def is_continuous_in(self, columns: Container[str]) -> bool:
        """Tell whether it is written so that it cannot jump as these columns move."""
        return self._expression.is_continuous_in(columns)

    def __call__(self, frame: "pd.DataFrame", traced: Mapping[str, Array] | None = None) -> Numbers:
        """Return the expression's value in each row of the frame, beside which there may be traced columns."""
        from ..formulas._expression import EXPRESSION_ERRORS, cause_of

        try:
            if traced is not None:
                return self._expression.evaluate_traced(traced, frame)
            return self._expression.evaluate(frame)
        except EXPRESSION_ERRORS as error:
            raise ValueError(f"The line {self.text!r} cannot be worked out: {cause_of(error)}.") from None


def named_lines(lines: LinesLike) -> list[tuple[str, object]]:
    """Return each line, still unchecked, after its name. Text is its own name, and a function is given one."""
    if isinstance(lines, Mapping):
        return [(str(name), line) for name, line in lines.items()]
    listed: list[object] = list(lines) if np.iterable(lines) and not isinstance(lines, str) else [lines]
    named: list[tuple[str, object]] = []
    for number, line in enumerate(listed, start=1):
        default_name = "loss" if len(listed) == 1 else f"line {number}"
        named.append((line if isinstance(line, str) else default_name, line))
    return named


def _require_one_for_each(name: str, losses: np.ndarray | Array, rows: int) -> None:
    """Refuse what a line gave unless it is one number for each of so many rows of draws."""
    if losses.shape != (rows,) or losses.dtype.kind not in "biuf":
        raise ValueError(
            f"The line {name!r} must give one number for each row of draws, but for {rows:,} rows "
            f"it gave {losses.dtype.name} of shape {losses.shape}."
        )


class Lines:
    """These are the lines of a portfolio, each of which is a column of the model, an expression or a function.

    Attributes:
        columns: The names of the model's columns.
        line_names: The name of each line.
        names: The names of all that is measured, to which a ``Ledger`` adds.
    """

    def __init__(self, lines: LinesLike | None, columns: Sequence[str]) -> None:
        """Check the user's lines against the model's columns. With None, each column is a line."""
        self.columns = tuple(columns)
        named = named_lines(columns if lines is None else lines)
        if not named:
            raise ValueError("lines is empty. Leave it out to take every column.")
        self.line_names = tuple(name for name, _ in named)
        self.names = self.line_names
        self._rules = [self._rule(line) for _, line in named]
        self._expressions = [rule for rule in self._rules if isinstance(rule, LineExpression)]
        self._covariate_values: dict[str, _Covariate] = {}

    def _rule(self, line: object) -> int | LineFunction:
        """Return how a line is worked out: as the column at a position, or by a function of the frame of draws."""
        if callable(line):
            return line
        if not isinstance(line, str):
            raise TypeError(f"A line must be a column's name, a function, or text {_EXAMPLE}, but one is {line!r}.")
        if line in self.columns:
            return self.columns.index(line)
        expression = LineExpression(line)
        expression.offer(self.columns)
        if not set(expression.names) & set(self.columns):
            raise ValueError(f"The line {line!r} uses none of the model's columns, {', '.join(self.columns)}.")
        if expression.column in self.columns:
            return self.columns.index(expression.column)
        return expression

    @property
    def covariates(self) -> tuple[str, ...]:
        """Return the names that expressions read which are not the model's columns, and so must be in ``X_new``."""
        names_read = dict.fromkeys(name for expression in self._expressions for name in expression.names)
        return tuple(name for name in names_read if name not in self.columns)

    @property
    def positions(self) -> list[int]:
        """Return the column's position for each line that is a plain column."""
        return [rule for rule in self._rules if isinstance(rule, int)]

    @property
    def are_columns(self) -> bool:
        """Tell whether every line is a plain column."""
        return len(self.positions) == len(self._rules)

    @property
    def are_continuous(self) -> bool:
        """Tell whether no line can jump as the columns move. A function is never taken to be continuous."""
        has_function = len(self.positions) + len(self._expressions) < len(self._rules)
        return not has_function and all(expression.is_continuous_in(self.columns) for expression in self._expressions)

    @property
    def columns_read(self) -> set[int]:
        """Return the positions of the columns that plain lines and expressions read."""
        names_read = {name for expression in self._expressions for name in expression.names}
        return {*self.positions, *(position for position, name in enumerate(self.columns) if name in names_read)}

    def read_covariates(self, X_new: NewCovariates | None, row_of_risk: np.ndarray) -> None:
        """Keep, for each risk, what expressions read beside the draws, such as its policy's deductible."""
        for expression in self._expressions:
            expression.offer(X_new if isinstance(X_new, Mapping) else getattr(X_new, "columns", ()))
        frame = as_frame("X_new", X_new) if self.covariates and is_tabular(X_new) else None
        for name in self.covariates:
            if frame is None or name not in frame:
                raise ValueError(
                    f"lines uses {name!r}, which is neither a column of the model ({', '.join(self.columns)}) "
                    "nor of X_new. Correct the name, or give a data frame that has it as X_new."
                )
            column = frame[name]
            if column.dtype.kind in "biuf":
                numbers = checked(f"X_new[{name!r}]", column.to_numpy(float, na_value=np.nan), NOT_NAN)
                self._covariate_values[name] = np.asarray(numbers)[row_of_risk]
            elif column.isna().any():
                raise ValueError(f"X_new[{name!r}] is missing at row {column.isna().argmax()}. Fill it in.")
            else:
                self._covariate_values[name] = column.array[row_of_risk]

    @property
    def covariate_rows(self) -> int:
        """Return the number of risks whose covariates have been read, or 1 if the lines read none."""
        return max(map(len, self._covariate_values.values()), default=1)

    @property
    def summed_positions(self) -> list[int]:
        """Return the column's position for each line of the total that is a plain column."""
        return self.positions

    def _for_each_draw(self, name: str, draws: int) -> _Covariate:
        """Return a covariate of the risks, repeated whole for each draw."""
        column = self._covariate_values[name]
        if isinstance(column, np.ndarray):
            return np.tile(column, draws)
        return column[np.tile(np.arange(len(column)), draws)]

    def _apply(self, name: str, function: LineFunction, values: np.ndarray) -> np.ndarray:
        """Return one line's losses, of shape (draws, risks), from its function of a frame with a row for each."""
        import pandas as pd

        _, draws, risks = values.shape
        drawn = dict(zip(self.columns, values.reshape(len(values), -1), strict=True))
        names_read = function.names if isinstance(function, LineExpression) else ()
        covariates = {column: self._for_each_draw(column, draws) for column in names_read if column not in drawn}
        with np.errstate(all="ignore"):
            losses = np.asarray(function(pd.DataFrame(drawn | covariates)))
        _require_one_for_each(name, losses, draws * risks)
        return losses.reshape(draws, risks)

    def _linear_form(self, name: str, rule: int | LineFunction) -> LinearForm | None:
        """Return one line's form, or None if it is not linear. A function is never taken to be."""
        if isinstance(rule, int):
            return LinearForm(np.zeros(1), {rule: np.ones(1)})
        if not isinstance(rule, LineExpression) or not rule.is_linear_in(self.columns):
            return None
        zeros = np.zeros((len(self.columns), 1, self.covariate_rows))
        constants = self._apply(name, rule, zeros)[0].astype(np.float64)
        coefficients = {}
        for position, column in enumerate(self.columns):
            if column in rule.names:
                probe = zeros.copy()
                probe[position] = _PROBE
                with np.errstate(invalid="ignore"):
                    coefficients[position] = (self._apply(name, rule, probe)[0] - constants) / _PROBE
        # The draws will say where such a line is not a number.
        return LinearForm(constants, coefficients) if np.isfinite(list(coefficients.values())).all() else None

    @cached_property
    def line_forms(self) -> list[LinearForm | None]:
        """Return each line's form, or None if it is not linear in the columns. Covariates must have been read."""
        return [self._linear_form(name, rule) for name, rule in zip(self.line_names, self._rules, strict=True)]

    @property
    def linear_forms(self) -> list[LinearForm | None]:
        """Return the form of all that is measured."""
        return self.line_forms

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Turn values of shape (columns, draws, risks) into losses of shape (lines, draws, risks)."""
        if len(self.positions) == len(self._rules):
            return values[self.positions]
        losses = [
            values[rule] if isinstance(rule, int) else self._apply(name, rule, values)
            for name, rule in zip(self.line_names, self._rules, strict=True)
        ]
        return np.array(losses, np.float64)

    def _apply_traced(self, name: str, function: LineFunction, values: Array) -> Array:
        """Do the work of ``_apply`` on traced values. A function gets a dict of columns, as no frame can hold them."""
        import pandas as pd

        _, draws, risks = values.shape
        drawn = dict(zip(self.columns, values.reshape(len(values), -1), strict=True))
        if isinstance(function, LineExpression):
            covariates = {
                column: self._for_each_draw(column, draws) for column in function.names if column not in drawn
            }
            losses = function(pd.DataFrame(covariates, index=range(draws * risks)), drawn)
        else:
            losses = function(cast("pd.DataFrame", drawn))
        array = jnp.asarray(losses, values.dtype)
        _require_one_for_each(name, array, draws * risks)
        return array.reshape(draws, risks)

    def traced(self, values: Array) -> Array:
        """Turn traced values of shape (columns, draws, risks) into losses of shape (lines, draws, risks)."""
        losses = [
            values[rule] if isinstance(rule, int) else self._apply_traced(name, rule, values)
            for name, rule in zip(self.line_names, self._rules, strict=True)
        ]
        return jnp.stack(losses)

    def checked(self, values: np.ndarray) -> np.ndarray:
        """Return the losses of real draws, and refuse a line that is not a number in all of them."""
        losses = Lines.__call__(self, values)
        if np.isfinite(losses).all():
            return losses
        # A column without a mean may overflow, which leaves its VaR as it is. Any other infinity is the line's fault.
        is_undefined = np.isnan(losses) | (np.isinf(losses) & np.isfinite(values).all(axis=0))
        if is_undefined.any():
            line, draw, risk = np.argwhere(is_undefined)[0]
            named_values = zip(self.columns, values[:, draw, risk], strict=True)
            where = ", ".join(f"{column} = {value:g}" for column, value in named_values)
            raise ValueError(
                f"The line {self.line_names[line]!r} is {losses[line, draw, risk]} where {where}. "
                "Make it a number for every draw, as where(count > 0, amount / count, 0) does."
            )
        return losses
