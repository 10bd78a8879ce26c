"""The conditions of --where. Their text is parsed but never run: only what is listed here can happen."""

import ast
import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..base._syntax import ARITHMETIC, COMPARISONS
from ._operators import calculate, compare, is_in, is_whole, kind_of, real, truth, unknown_where_missing


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_NAMED_COMPARISONS = {function.__name__: function for function in COMPARISONS.values()}
_FUNCTIONS = _words(
    "abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh ceil cos cosh exp expm1 floor log log10 log1p log2 "
    "sin sinh sqrt tan tanh"
)
_OF_GAPS = _words("isna isnull notna notnull fillna")
_OF_COLUMNS = _OF_GAPS | _words(
    "clip count cumsum diff duplicated max mean median min nunique quantile rank round shift std sum var"
)
_OWN_METHODS = _words("abs astype between isin") | set(_NAMED_COMPARISONS)
_TEXT_TESTS = _words("contains endswith fullmatch isalnum isalpha isdigit islower isnumeric isupper match startswith")
_OF_TEXT = _TEXT_TESTS | _words("casefold count find get len lower lstrip replace rstrip slice strip title upper")
_OF_DATES = _words("day_name month_name normalize strftime total_seconds")
_DATE_PARTS = _words(
    "day day_of_week day_of_year dayofweek dayofyear days days_in_month hour is_leap_year is_month_end is_month_start "
    "is_quarter_end is_quarter_start is_year_end is_year_start minute month quarter second weekday year"
)
_KEYWORDS = _words("case inclusive na regex")
_TYPES = {"str": str, "int": "Int64", "int64": "Int64", "float": float, "float64": float, "bool": "boolean"}
_TOKEN = re.compile(
    rf"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|,\s*(?:{"|".join(sorted(_KEYWORDS))})\s*=(?!=)"""
    r"|`(?P<name>[^`]*)`|(?<![<>=!])=(?!=)|[&|]"
)
# As words, & and | bind less tightly than the comparisons that they join.
_SPELLED = {"=": "==", "&": " and ", "|": " or "}


class Condition:
    """Checked when it is made, before any file is read."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns: list[str] = []
        self.tested_for_gaps: set[str] = set()
        self._quoted: dict[str, str] = {}
        with self._plain_errors():
            self._tree = ast.parse(_TOKEN.sub(self._as_python, text).strip(), mode="eval").body
            self._check(self._tree)

    def _as_python(self, token: re.Match[str]) -> str:
        if token["name"] is None:
            return _SPELLED.get(token[0], token[0])
        alias = f"_quoted_column_{len(self._quoted)}"
        self._quoted[alias] = token["name"]
        return f" {alias} "

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            MemoryError,
            RuntimeError,
            SyntaxError,
            TypeError,
            ValueError,
            re.error,
        ) as error:
            cause = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".") or "it is too long"
            raise ValueError(
                f"--where {self.text!r} cannot be used: {cause}. Write it like \"Building > 0 and region == 'North'\"."
            ) from None

    def _check(self, node: ast.expr | None, asks_for_gaps: bool = False) -> None:
        parts: list[Any]
        match node:
            case None | ast.Constant(value=str() | int() | float()):
                return
            case ast.Name(id=name):
                self.columns.append(self._quoted.get(name, name))
                if asks_for_gaps:
                    self.tested_for_gaps.add(self.columns[-1])
                return
            case ast.List(elts=parts) | ast.Tuple(elts=parts) | ast.Set(elts=parts) | ast.BoolOp(values=parts):
                pass
            case ast.UnaryOp(operand=operand):
                parts = [operand]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
                parts = [left, right]
            case ast.Compare(left=left, ops=ops, comparators=others) if not {ast.Is, ast.IsNot} & set(map(type, ops)):
                parts = [left, *others]
            case ast.Attribute(value=ast.Attribute(value=owner, attr="dt"), attr=name) if name in _DATE_PARTS:
                parts = [owner]
            case ast.Subscript(value=ast.Attribute(value=owner, attr="str"), slice=where):
                parts = [owner, *((where.lower, where.upper, where.step) if isinstance(where, ast.Slice) else [where])]
            case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]) if name in _FUNCTIONS:
                if len(parts) != 1 + (name == "arctan2"):  # NumPy would write its result into a further one
                    raise ValueError(f"{name} has the wrong number of arguments")
            case ast.Call(func=ast.Attribute(value=owner, attr=name), args=arguments, keywords=keywords) if (
                name in _methods_of(owner) and all(keyword.arg in _KEYWORDS for keyword in keywords)
            ):
                self._check(_column_of(owner), name in _OF_GAPS)
                parts = [*arguments, *(keyword.value for keyword in keywords)]
            case _:
                shown = re.sub(r"_quoted_column_\d+", lambda own: f"`{self._quoted.get(own[0])}`", ast.unparse(node))
                raise ValueError(f"{shown} is not allowed in a condition")
        for part in parts:
            self._check(part, asks_for_gaps)

    def holds(self, frame: pd.DataFrame) -> "pd.Series[bool]":
        """True or false for each row, or missing where a missing value leaves it open."""
        with self._plain_errors():
            result = truth(self._value(self._tree, frame))
        if not isinstance(result, pd.Series):
            raise ValueError(f"--where {self.text!r} must be a condition on columns, such as 'Building > 0'.")
        return result

    def _value(self, node: ast.expr | None, frame: pd.DataFrame) -> Any:
        def value(part: ast.expr | None) -> Any:
            return self._value(part, frame)

        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                column = frame[self._quoted.get(name, name)]
                is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered
                return column.astype(object) if is_unordered else column
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return [value(item) for item in items]
            case ast.BoolOp(op=op, values=parts):
                return reduce(operator.and_ if isinstance(op, ast.And) else operator.or_, map(truth, map(value, parts)))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return ~truth(value(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                number, factor = value(operand), -1 if isinstance(sign, ast.USub) else 1
                # A plain number is compared in its column's own precision.
                return factor * number if type(number) in (int, float) else calculate(operator.mul, factor, number)
            case ast.BinOp(left=left, op=operation, right=right):
                return calculate(ARITHMETIC[type(operation)], value(left), value(right))
            case ast.Compare(left=left, ops=ops, comparators=others):
                pairs = pairwise(map(value, [left, *others]))
                return reduce(operator.and_, (_related(op, *pair) for op, pair in zip(ops, pairs, strict=True)))
            case ast.Attribute(value=ast.Attribute(value=owner), attr=name):
                return getattr(value(owner).dt, name)
            case ast.Subscript(value=ast.Attribute(value=owner), slice=ast.Slice(lower=start, upper=end, step=step)):
                return _text(value(owner)).slice(value(start), value(end), value(step))
            case ast.Subscript(value=ast.Attribute(value=owner), slice=position):
                return _text(value(owner)).get(value(position))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return getattr(np, name)(*map(real, map(value, arguments)))
            case ast.Call(func=ast.Attribute(value=owner, attr=name), args=arguments, keywords=keywords):
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                return _method(value(_column_of(owner)), _accessor(owner), name, list(map(value, arguments)), named)
        return None


def _accessor(owner: ast.expr) -> str | None:
    return owner.attr if isinstance(owner, ast.Attribute) and owner.attr in ("str", "dt") else None


def _column_of(owner: ast.expr) -> ast.expr:
    return owner.value if isinstance(owner, ast.Attribute) and _accessor(owner) else owner


def _methods_of(owner: ast.expr) -> frozenset[str]:
    return {"str": _OF_TEXT, "dt": _OF_DATES, None: _OF_COLUMNS | _OWN_METHODS}[_accessor(owner)]


def _related(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(op, ast.In | ast.NotIn):
        return is_in(left, right) if isinstance(op, ast.In) else ~is_in(left, right)
    return compare(COMPARISONS[type(op)], left, right)


def _text(column: Any) -> Any:
    if not isinstance(column, pd.Series) or kind_of(column) != "text":
        raise ValueError(".str needs a column of text. To read digits as text, give --text")
    return column.astype(object).str


def _between(column: Any, lower: Any, upper: Any, inclusive: str = "both") -> Any:
    if inclusive not in ("both", "left", "right", "neither"):
        raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
    above = compare(operator.ge if inclusive in ("both", "left") else operator.gt, column, lower)
    return above & compare(operator.le if inclusive in ("both", "right") else operator.lt, column, upper)


def _converted(column: Any, name: str) -> Any:
    if name not in _TYPES:
        raise ValueError(f"astype takes {', '.join(map(repr, _TYPES))}")
    if _TYPES[name] == "Int64" and not is_whole(column):
        column = np.trunc(column.astype(float))
    return column.astype(_TYPES[name]).mask(column.isna())


def _method(column: Any, accessor: str | None, name: str, arguments: list[Any], named: dict[str, Any]) -> Any:
    if not isinstance(column, pd.Series):
        raise ValueError(f".{name}() needs a column before it")
    if accessor == "str":
        arguments = [tuple(own) if isinstance(own, list) else own for own in arguments]
        result = getattr(_text(column), name)(*arguments, **named)
        return unknown_where_missing(result, column) if name in _TEXT_TESTS else result
    if accessor == "dt":
        return getattr(column.dt, name)(*arguments, **named)
    if name in _NAMED_COMPARISONS:
        return compare(_NAMED_COMPARISONS[name], column, *arguments, **named)
    if name in _OWN_METHODS:
        own: dict[str, Any] = {"abs": lambda x: abs(real(x)), "astype": _converted, "between": _between, "isin": is_in}
        return own[name](column, *arguments, **named)
    can_wrap = name in ("cumsum", "diff", "sum") and is_whole(column)
    return getattr(real(column) if can_wrap else column, name)(*arguments, **named)
