"""This module is the one evaluator of expressions: the factors of formulas, lines of loss, and conditions on rows.

It walks a syntax tree. What the operators mean is in ``_arithmetic``, ``_comparisons`` and ``_logic``. Text that
does not come from the user's own program has first passed a closed list, in ``_allowed`` or ``_expression``.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from ..base._checks import warn
from ..base._types import Series
from ._arithmetic import (
    as_floats,
    call_without_overflow,
    category_as_floats,
    combine,
    combine_with_gaps,
    has_rows,
    kind_of,
    widened,
)
from ._comparisons import Comparer, content_of, rounded_to_float32, with_pandas_dates
from ._dates import CALENDAR_TYPES, as_timestamps, dates_error, holds_dates
from ._factors import dotted_name, is_module_member, name_of, names_in, split_accessor
from ._logic import bitwise_warning, has_caret_as_power, is_bit_mask, is_true_or_false, remedy_for, truth_values
from ._methods import call_listed_method, call_maths_with_gaps, text_methods
from ._transforms import FLOAT_MATHS, MATHS, apply_stateful, built_in, is_built_in, keeps_state, outline_of
from ._types import Level, Operand, TransformState

OPERATORS: dict[type, Callable[..., Operand]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def _required_numbers(value: Operand) -> Operand:
    """Return numbers as they are and a list of numbers as an array, and refuse anything else."""
    if kind_of(value) != "O":
        return value
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("arithmetic needs numbers")
    return np.asarray(value, float)


def _unbound_method(name: str) -> Callable[..., Operand]:
    """Return a function that calls the method of this name on its first argument."""
    return lambda owner, /, *arguments, **keywords: getattr(owner, name)(*arguments, **keywords)


@dataclass
class Scope:
    """This holds all that an expression can read, and the rules by which ``value`` works it out.

    Attributes:
        rows: The number of rows.
        columns: The columns of the data, by name.
        borrowed: The variables and functions of the calling code that the expression uses, by name.
        state: What each call of a stateful transform has learnt, by the call's text.
        learning: Whether these are the training rows, from which ``state`` and ``summaries`` are filled.
        summaries: The training values of parts such as ``x.mean()``, which have no entry per row, by their nodes.
        narrow: The columns that came as float32.
        unseen: The values of each column that match none of its training levels.
        logical_sums: Whether True + True is True, as it was for models in the first version of the file.
        closed: Whether the text came from a file or a command line, so that none of it may be run.
        in_formula: False for a line or a condition, whose meaning no saved model depends on.
        missing_is_unknown: Whether a comparison with a missing value is neither true nor false. Columns then keep
            their dtypes, which mark the gaps.
        keeps_bitwise: Whether this may be a saved model that was fitted with ``& | ^ ~`` on the bits of numbers.
    """

    rows: int
    columns: Mapping[str, Series]
    borrowed: Mapping[str, Operand]
    state: dict[str, TransformState]
    learning: bool = False
    summaries: dict[ast.AST, Operand] = field(default_factory=dict)
    narrow: frozenset[str] = frozenset()
    unseen: Mapping[str, list[Level]] = field(default_factory=dict)
    logical_sums: bool = False
    closed: bool = False
    in_formula: bool = True
    missing_is_unknown: bool = False
    keeps_bitwise: bool = False

    def value(self, node: ast.expr) -> Operand:
        """Return the value of a syntax tree on these rows."""
        if not self.learning and node in self.summaries:
            return self.summaries[node]
        result = self._compute(node)
        if not self.missing_is_unknown:
            result = widened(result)
        if self.learning and not isinstance(node, ast.Constant | ast.Name) and self._is_summary(result):
            self.summaries[node] = copy.copy(result)
        return result

    def _is_summary(self, value: Operand) -> bool:
        """Return whether a value is data that has no entry for each row, such as a mean or a few quantiles."""
        if type(value) in (list, tuple):
            return len(value) != self.rows and all(map(np.isscalar, value))
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical):
            return self.rows not in value.shape
        return bool(np.isscalar(value)) or isinstance(value, CALENDAR_TYPES)

    def _look_up(self, name: str, is_called: bool = False) -> Operand:
        """Return what a name stands for. A column named log does not hide the function, as it cannot be called."""
        is_function = is_called and (is_built_in(name) or name in self.borrowed)
        if name in self.columns and not is_function:
            return self.columns[name]
        return self.borrowed[name] if name in self.borrowed else built_in(name)

    def _compute(self, node: ast.expr) -> Operand:
        """Return the value of a node, by the rule for its kind of syntax."""
        name = name_of(node)
        if name is not None:
            return self._look_up(name)
        match node:
            case ast.Constant():
                return node.value
            case ast.List():
                return self._values_of(node.elts)
            case ast.Tuple():
                return tuple(self._values_of(node.elts))
            case ast.Set():
                items = self._values_of(node.elts)
                return set(items) if self.in_formula else items
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                return self._logical_sign(node)
            case ast.BinOp():
                return self._arithmetic(node.op, self.value(node.left), self.value(node.right))
            case ast.BoolOp():
                return self._logical_word(node)
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return self._negation(node)
            case ast.UnaryOp():
                return self._signed(node.op, self.value(node.operand))
            case ast.Compare():
                return self._comparison_chain(node)
            case ast.Attribute():
                return self._attribute(self._owner_of(node), node.attr)
            case ast.Call():
                return self._call(node)
            case ast.Subscript() if not self.closed or split_accessor(node.value)[1] == "str":
                return self.value(node.value)[self.value(node.slice)]
            case ast.Slice():
                bounds = (node.lower, node.upper, node.step)
                return slice(*(None if bound is None else self.value(bound) for bound in bounds))
        if self.closed:
            raise ValueError("a stored formula may not hold this expression")
        if isinstance(node, ast.IfExp):
            return self.value(node.body if self.value(node.test) else node.orelse)
        return self._run_as_python(node)

    def _run_as_python(self, node: ast.expr) -> Operand:
        """Return the value of other syntax, such as a lambda or a comprehension, from the user's own code alone."""
        if has_caret_as_power(node):
            self._refuse_bitwise(node, ast.BitXor)
        variables = {name: widened(self._look_up(name, is_called)) for name, is_called in names_in(node)}
        ticked_variables = {f"`{name}`": value for name, value in variables.items()}
        namespace = variables | ticked_variables | {"Q": self.columns.__getitem__}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), namespace)

    def _values_of(self, nodes: list[ast.expr]) -> list[Operand]:
        """Return the values of a list's items or of a call's arguments, with those after a star spread out."""
        values = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values.extend(self.value(node.value))
            else:
                values.append(self.value(node))
        return values

    def _owner_of(self, node: ast.Attribute) -> Operand:
        """Return the value of what precedes the dot of an attribute."""
        return built_in(dotted_name(node.value)) if is_module_member(node) else self.value(node.value)

    def _attribute(self, owner: Operand, name: str) -> Operand:
        """Return ``owner.name``, where the accessors ``.cat``, ``.str`` and ``.dt`` have their own rules."""
        if name == "cat" and any(owner is self.columns[column] for column in self.unseen):
            raise ValueError("an unseen level has no code")
        if name == "str" and not self.in_formula:
            return text_methods(owner)
        if name == "dt" and isinstance(owner, pd.Series):
            owner = as_timestamps(owner)
        return getattr(owner, name)

    def _arithmetic(self, sign: ast.operator, left: Operand, right: Operand) -> Operand:
        """Return the result of ``+``, ``-``, ``*``, ``/`` or another operator of arithmetic."""
        operation = OPERATORS[type(sign)]
        if not self.in_formula:
            left = category_as_floats(left)
            right = category_as_floats(right)
            contents = {content_of(left), content_of(right)}
            joins_text = contents == {"text"} and operation is operator.add
            if joins_text or contents <= {"dates", "durations"}:
                return operation(left, right)
            if unusable := contents - {"numbers", "a list"}:
                raise TypeError(f"arithmetic needs numbers, but here it has {min(unusable)}")
            if self.missing_is_unknown and contents == {"numbers"}:
                return combine_with_gaps(operation, left, right)
        kinds = kind_of(left) + kind_of(right)
        if kinds == "OO" and operation is operator.sub and content_of(left) == content_of(right) == "dates":
            # Python cannot subtract a day from a time, and a formula holds times that are all at midnight as days.
            return with_pandas_dates(left) - with_pandas_dates(right)
        if "O" in kinds:
            left = category_as_floats(left)
            right = category_as_floats(right)
            # Repeating or formatting text, or repeating a list, could exhaust the memory.
            if self.closed and operation is not operator.add:
                left = _required_numbers(left)
                right = _required_numbers(right)
        if self.logical_sums and kinds == "bb" and operation is operator.add:
            return left | right
        return combine(operation, left, right)

    def _signed(self, sign: ast.unaryop, operand: Operand) -> Operand:
        """Return ``-x`` or ``+x``."""
        is_minus = isinstance(sign, ast.USub)
        if self.missing_is_unknown and type(operand) not in (int, float):
            return self._arithmetic(ast.Mult(), -1 if is_minus else 1, operand)
        if kind_of(operand) == "b" and has_rows(operand):
            operand = operand.astype(bool)
        if is_minus and kind_of(operand) == "b" and not self.logical_sums:
            # Pandas would take this minus for "not".
            return combine(operator.sub, 0, operand)
        return OPERATORS[type(sign)](operand)

    def _refuse_bitwise(self, node: ast.expr, operator_type: type) -> None:
        """Refuse logic on numbers. A model that was fitted with it must go on predicting, so that only warns."""
        # A pickle may hold ^ on numbers, but no model file ever could.
        if not self.keeps_bitwise or (self.closed and operator_type is ast.BitXor):
            raise ValueError(remedy_for(operator_type))
        warn(bitwise_warning(ast.unparse(node), operator_type))

    def _logical_sign(self, node: ast.BinOp) -> Operand:
        """Return ``a & b``, ``a | b`` or ``a ^ b``."""
        operation = OPERATORS[type(node.op)]
        left = category_as_floats(self.value(node.left))
        right = category_as_floats(self.value(node.right))
        kinds = {kind_of(left), kind_of(right)}
        are_whole = kinds <= {"b", "i"} and not self.missing_is_unknown
        if is_true_or_false(left) and is_true_or_false(right):
            if are_whole:
                # Columns of 0 and 1 give 0 and 1, which name the levels of C(a & b).
                return combine(operation, left, right)
            return operation(truth_values(left), truth_values(right))
        if self.in_formula and kinds == {"O"}:  # These are the caller's own objects, such as sets.
            return operation(left, right)
        if not are_whole:
            raise ValueError(remedy_for(type(node.op)))
        if not is_bit_mask(node.op, left, right):
            self._refuse_bitwise(node, type(node.op))
        return combine(operation, left, right)

    def _logical_word(self, node: ast.BoolOp) -> Operand:
        """Return ``a and b`` or ``a or b``, row by row."""
        is_and = isinstance(node.op, ast.And)
        operation = operator.and_ if is_and else operator.or_
        result = self.value(node.values[0])
        for operand in node.values[1:]:
            if self.in_formula and not has_rows(result):
                # A single value has Python's own meaning, as in ns(x, df=chosen or 3).
                is_decided = not result if is_and else bool(result)
                if is_decided:
                    return result
                result = self.value(operand)
            else:
                result = operation(truth_values(result), truth_values(self.value(operand)))
        return result

    def _negation(self, node: ast.UnaryOp) -> Operand:
        """Return ``not x`` or ``~x``."""
        operand = self.value(node.operand)
        is_tilde = isinstance(node.op, ast.Invert)
        if self.in_formula and not is_tilde and not has_rows(operand):
            return not operand
        if self.in_formula and is_tilde:
            if kind_of(operand) == "i":
                # This holds even for 0 and 1, as a saved model with this term has coefficients for -1 and -2.
                self._refuse_bitwise(node, ast.Invert)
                return ~operand
            if kind_of(operand) == "O" and not has_rows(operand):
                return ~operand
        if is_tilde and content_of(operand) == "numbers" and not is_true_or_false(operand):
            raise ValueError(remedy_for(ast.Invert))
        return ~truth_values(operand)

    @property
    def _comparer(self) -> Comparer:
        """Return the rules of comparison that hold in this scope."""
        return Comparer(self.in_formula, self.learning, self.missing_is_unknown)

    def _comparison_chain(self, node: ast.Compare) -> Operand:
        """Return a comparison, or a chain of them such as ``2 < x < 8``."""
        side_nodes = [node.left, *node.comparators]
        sides = [self.value(side) for side in side_nodes]
        if any(name_of(side) in self.narrow for side in side_nodes):
            sides = [rounded_to_float32(side) for side in sides]
        links = zip(node.ops, pairwise(sides), strict=True)
        return reduce(operator.and_, (self._comparison(sign, left, right) for sign, (left, right) in links))

    def _comparison(self, sign: ast.cmpop, left: Operand, right: Operand) -> Operand:
        """Return one comparison, which may also be by ``is`` or ``in``."""
        if isinstance(sign, ast.Is | ast.IsNot):
            return OPERATORS[type(sign)](left, right)
        if isinstance(sign, ast.In | ast.NotIn):
            is_listed = self._comparer.is_in(left, right)
            return is_listed if isinstance(sign, ast.In) else ~is_listed
        return self._comparer.compare(OPERATORS[type(sign)], left, right)

    def _keywords_of(self, node: ast.Call) -> dict[str, Operand]:
        """Return the values of a call's keyword arguments, with those after two stars spread out."""
        keywords = {}
        for keyword in node.keywords:
            if keyword.arg:
                keywords[keyword.arg] = self.value(keyword.value)
            else:
                keywords.update(self.value(keyword.value))
        return keywords

    def function_of(self, call: ast.Call) -> Callable[..., Operand]:
        """Return the function or the bound method that a call names."""
        if isinstance(call.func, ast.Name):
            function = self._look_up(name_of(call.func) or "", is_called=True)
        else:
            function = self.value(call.func)
        return cast(Callable[..., Operand], function)

    def _call(self, node: ast.Call) -> Operand:
        """Return the result of calling a function or a method."""
        arguments = self._values_of(node.args)
        keywords = self._keywords_of(node)
        if isinstance(node.func, ast.Attribute):
            method = node.func.attr
            if not self.in_formula and not (is_module_member(node.func) and method in MATHS):
                column, accessor = split_accessor(node.func.value)
                return call_listed_method(self._comparer, self.value(column), accessor, method, arguments, keywords)
            owner = self._owner_of(node.func)
            if type(owner) in (np.ndarray, pd.Series):
                return call_without_overflow(_unbound_method(method), [owner, *arguments], keywords)
            function = getattr(owner, method)
        else:
            function = self.function_of(node)
        if keeps_state(function):
            return self._call_transform(node, function, arguments, keywords)
        return self._call_function(dotted_name(node.func), function, arguments, keywords)

    def _call_function(
        self, name: str, function: Callable[..., Operand], arguments: list[Operand], keywords: dict[str, Operand]
    ) -> Operand:
        """Return the result of a function that keeps no state. ``name`` is what the expression calls it."""
        if name in ("I", "C", "c"):
            return function(*arguments, **keywords)
        maths_name = None if name in self.borrowed else name.removeprefix("np.")
        if self.missing_is_unknown and maths_name in MATHS:
            return call_maths_with_gaps(maths_name, arguments, keywords)
        if maths_name in FLOAT_MATHS and len(arguments) == 1:
            if holds_dates(arguments[0]):
                raise TypeError(f"{name}() needs numbers, but here it has dates, times or durations")
            return function(as_floats(arguments[0]), **keywords)
        return call_without_overflow(function, arguments, keywords)

    def _call_transform(
        self, node: ast.Call, function: Callable[..., Operand], arguments: list[Operand], keywords: dict[str, Operand]
    ) -> Operand:
        """Return the result of a stateful transform, which learns from the training rows and from no others."""
        call_text = ast.unparse(node)
        name = dotted_name(node.func)
        if "x" in keywords and not arguments:
            arguments = [keywords.pop("x")]
        # New rows get a copy of the state, so that they cannot change the model.
        state = self.state.setdefault(call_text, {}) if self.learning else copy.deepcopy(self.state.get(call_text, {}))
        outline_before = outline_of(state)
        # The caller's own transform may want codes, so it gets whole numbers as they are.
        if arguments and (is_built_in(name) or function.__module__.startswith(("formulaic", "mgljax"))):
            if name != "lag" and holds_dates(arguments[0]):
                raise dates_error(f"x of {name}()", ast.unparse(node.args[0]) if node.args else "x")
            arguments[0] = as_floats(arguments[0])
        result = apply_stateful(function, name, arguments, keywords, state)
        # A transform that has added to its state has learnt from the new rows what the file should have held.
        if not self.learning and is_built_in(name) and outline_of(state) != outline_before:
            raise ValueError(f"the training state of {call_text} is missing")
        return result
