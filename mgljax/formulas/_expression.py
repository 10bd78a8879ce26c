"""This module has the expressions that stand outside a formula: a condition that filters rows, or a line of loss.

Their text is parsed, checked against a closed list, and interpreted by the evaluator of formulas. It is never run.
"""

import ast
import re
from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..base._types import Series
from ._allowed import NotAllowedError, NotListedError, listed_items, operands_of
from ._evaluation import Scope
from ._factors import QUOTED, dotted_name, name_of, python_factor, split_accessor, with_logic_as_words
from ._logic import has_caret_as_power, remedy_for
from ._methods import ACROSS_ROW_METHODS, DATE_PARTS, METHOD_KEYWORDS, MISSING_VALUE_METHODS, ROW_WISE_METHODS
from ._transforms import MATHS
from ._types import Operand

if TYPE_CHECKING:
    from jax import Array

# These are what a bad expression can raise while it is parsed or evaluated.
EXPRESSION_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    MemoryError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    re.error,
)
# These functions never jump.
_CONTINUOUS_MATHS = MATHS.keys() - {"where", "floor", "ceil", "tan", "arctan2"}
# These are constants, unless the data have a column of that name.
_TRUTH_NAMES = ("TRUE", "FALSE")
_KEYWORDS = "|".join(sorted({*METHOD_KEYWORDS, "a_min", "a_max", "min", "max", "dtype"}))
# This matches a lone =, but first takes in quoted text and keyword arguments, so that an = in those is left alone.
_SINGLE_EQUALS = re.compile(rf"{QUOTED}|,\s*(?:{_KEYWORDS})\s*=(?!=)|(?<![<>=!])=(?!=)", re.DOTALL)


def cause_of(error: Exception) -> str:
    """Return the reason of one of ``EXPRESSION_ERRORS``, as a clause."""
    if isinstance(error, SyntaxError):
        return error.msg
    if isinstance(error, RecursionError | MemoryError):
        return "it is too long"
    return str(error).rstrip(".")


def _filter_as_python(text: str) -> str:
    """Return a filter with ``==`` for a single ``=``. In a line that sign may be meant to give a name, so it stays."""
    doubled = _SINGLE_EQUALS.sub(lambda token: "==" if token[0] == "=" else token[0], text)
    return with_logic_as_words(doubled)


def _with_plain_levels(column: Series) -> Series:
    """Return a category that has no order as its values, so that they compare as text or numbers do."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.ordered:
        return column
    values = column.astype(object)
    return values.convert_dtypes() if column.dtype.categories.dtype.kind in "biuf" else values


class Expression:
    """This is an expression on the columns of a frame. It is checked when it is made, before there are any data.

    Args:
        text: The expression.
        is_filter: Whether it chooses among the rows of one whole frame. It may then read other rows, as
            ``x > x.mean()`` does; a comparison with a missing value is unknown; a single ``=`` stands for ``==``;
            and ``&`` and ``|`` always bind less tightly than comparisons.

    Attributes:
        columns: The columns that it reads, which the data must have.
        optional_columns: Those of TRUE and FALSE that it uses. Each is a column if the data have one of that name.
        column: The column that it is, if it does no more than name one.
        tested_for_gaps: The columns of which it asks whether they are missing.

    Raises:
        One of ``EXPRESSION_ERRORS``, which the caller words for its user with ``cause_of``.
    """

    def __init__(self, text: str, *, is_filter: bool = False) -> None:
        """Parse the text, and check it against the closed list."""
        self.columns: list[str] = []
        self.optional_columns: list[str] = []
        self.tested_for_gaps: set[str] = set()
        self._is_filter = is_filter
        source = _filter_as_python(text) if is_filter else text
        self._tree = python_factor(source, is_column=lambda name: True).tree
        self.column = name_of(self._tree)
        if has_caret_as_power(self._tree):
            raise ValueError(remedy_for(ast.BitXor))
        self._check(self._tree, asks_for_gaps=False)

    def columns_among(self, available: Container[str]) -> list[str]:
        """Return the columns that it reads in data that have these columns."""
        return [*self.columns, *(name for name in self.optional_columns if name in available)]

    def is_linear_in(self, variables: Container[str]) -> bool:
        """Return whether it is written as a constant plus multiples of these columns, whatever the others hold."""
        return self._degree(self._tree, variables) <= 1

    def _degree(self, node: ast.expr, variables: Container[str]) -> float:
        """Return a node's degree as a polynomial in these columns, or infinity if it is not written as one."""
        name = name_of(node)
        if name is not None:
            return float(name in variables)
        match node:
            case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
                return self._degree(operand, variables)
            case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
                return max(self._degree(left, variables), self._degree(right, variables))
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return self._degree(left, variables) + self._degree(right, variables)
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                return np.inf if self._degree(right, variables) else self._degree(left, variables)
        parts = (part for part in ast.walk(node) if isinstance(part, ast.expr))
        return np.inf if any((name_of(part) or "") in variables for part in parts) else 0.0

    def is_continuous_in(self, variables: Container[str]) -> bool:
        """Return whether it is written so that it cannot jump as these columns move, whatever the others hold."""
        return self._is_continuous(self._tree, variables)

    def _is_continuous(self, node: ast.expr, variables: Container[str]) -> bool:
        """Return whether a node is a column, reads none of these, or is a continuous function of such nodes."""
        if self._degree(node, variables) <= 1:
            return True
        match node:
            case ast.UnaryOp(op=ast.UAdd() | ast.USub(), operand=operand):
                arguments = [operand]
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow(), left=left, right=right):
                arguments = [left, right]
            case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]) if function in _CONTINUOUS_MATHS:
                pass
            case _:
                return False
        return all(self._is_continuous(argument, variables) for argument in arguments)

    def _scope(self, frame: pd.DataFrame, names: Iterable[str]) -> Scope:
        """Return the scope in which these columns of the frame are read."""
        columns = {name: _with_plain_levels(frame[name]).reset_index(drop=True) for name in names}
        return Scope(
            rows=len(frame),
            columns=columns,
            borrowed={},
            state={},
            closed=True,
            in_formula=False,
            missing_is_unknown=self._is_filter,
        )

    def evaluate(self, frame: pd.DataFrame) -> Operand:
        """Return the value in each row, by position, or one value for all rows."""
        with np.errstate(all="ignore"):
            return self._scope(frame, self.columns_among(frame.columns)).value(self._tree)

    def evaluate_traced(self, traced: Mapping[str, "Array"], frame: pd.DataFrame) -> Operand:
        """Return the value where some columns are traced. The frame holds the others."""
        from ._traced import TracedScope

        with np.errstate(all="ignore"):
            return TracedScope(self._scope(frame, frame.columns), traced).numbers(self._tree).columns[""]

    def _check(self, node: ast.expr, asks_for_gaps: bool) -> None:
        """Refuse what is not listed, and note the columns. ``asks_for_gaps`` holds inside a method like ``.isna()``."""
        name = name_of(node)
        if name is not None:
            noted = self.optional_columns if name in _TRUTH_NAMES else self.columns
            if name not in noted:
                noted.append(name)
            if asks_for_gaps:
                self.tested_for_gaps.add(name)
            return
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and not self._is_of_numpy(node.func):
            column, accessor = split_accessor(node.func.value)
            self._check_method(node, accessor, node.func.attr)
            self._check(column, asks_for_gaps=node.func.attr in MISSING_VALUE_METHODS)
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        else:
            parts = self._parts_of(node)
        for part in parts:
            self._check(part, asks_for_gaps)

    def _is_of_numpy(self, function: ast.Attribute) -> bool:
        """Return whether this is a function of NumPy's. A filter may also call a method of a column named np."""
        return dotted_name(function.value) == "np" and (function.attr in MATHS or not self._is_filter)

    def _check_method(self, call: ast.Call, accessor: str | None, method: str) -> None:
        """Refuse a method that is not listed. Only a filter may call one that reads other rows."""
        is_across_rows = accessor is None and method in ACROSS_ROW_METHODS
        is_listed = is_across_rows or method in ROW_WISE_METHODS[accessor]
        if not is_listed or any(keyword.arg not in METHOD_KEYWORDS for keyword in call.keywords):
            raise NotAllowedError(f"{ast.unparse(call)} is not allowed")
        if method == "isin":
            is_across_rows = any(listed_items(argument) is None for argument in call.args)
        if is_across_rows and not self._is_filter:
            raise NotAllowedError(f"{ast.unparse(call)} depends on the other rows")

    def _parts_of(self, node: ast.expr) -> list[ast.expr]:
        """Return the inputs of a node that is neither a column nor a method's call."""
        if (items := listed_items(node)) is not None:
            return items
        match node:
            case ast.Attribute(value=ast.Attribute(value=column, attr="dt"), attr=part) if part in DATE_PARTS:
                return [column]
            case ast.Subscript(value=ast.Attribute(value=column, attr="str"), slice=ast.Slice() as cut):
                return [column, *(bound for bound in (cut.lower, cut.upper, cut.step) if bound is not None)]
            case ast.Subscript(value=ast.Attribute(value=column, attr="str"), slice=position):
                return [column, position]
            case ast.Compare() if self._is_filter and not any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
                return [node.left, *node.comparators]
        try:
            return operands_of(node)
        except NotListedError:
            raise NotAllowedError(f"{ast.unparse(node)} is not allowed") from None
        except NotAllowedError:
            function = dotted_name(node.func) if isinstance(node, ast.Call) else ast.unparse(node)
            raise NotAllowedError(f"{function} has the wrong number of arguments") from None
