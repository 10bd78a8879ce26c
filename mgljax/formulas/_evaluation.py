"""The value of a factor's syntax tree on some rows."""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..base._syntax import ARITHMETIC, COMPARISONS
from ._arithmetic import as_floats, call_exactly, combine, kind_of, widened
from ._factors import dotted, is_module, name_of, names_in
from ._transforms import FLOAT_MATHS, built_in, is_built_in, keeps_state, with_state

_OPERATORS: dict[type, Callable[..., Any]] = {
    **ARITHMETIC,
    **COMPARISONS,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, collection: item in collection,
    ast.NotIn: lambda item, collection: item not in collection,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
}


def _shape(state: Any) -> Any:
    return {key: _shape(item) for key, item in state.items()} if isinstance(state, dict) else state is None


@dataclass
class Scope:
    """All that a factor can read."""

    rows: int
    columns: Mapping[str, "pd.Series[Any]"]
    borrowed: Mapping[str, Any]
    state: dict[str, dict[Any, Any]]  # of each stateful call, by its text
    learning: bool = False
    # Parts such as x.mean(), which have no entry per row, keep their training values.
    summaries: dict[ast.AST, Any] = field(default_factory=dict)
    narrow: frozenset[str] = frozenset()  # the columns that came as float32
    unseen: Mapping[str, list[Any]] = field(default_factory=dict)
    logical_sums: bool = False  # True + True is True, as it was for models in the first version of the file
    closed: bool = False  # the formula came from a file

    def value(self, node: ast.expr) -> Any:
        if not self.learning and node in self.summaries:
            return self.summaries[node]
        result = widened(self._compute(node))
        if self.learning and not isinstance(node, ast.Constant | ast.Name) and self._is_summary(result):
            self.summaries[node] = copy.copy(result)
        return result

    def _is_summary(self, value: Any) -> bool:
        if type(value) in (list, tuple):
            return len(value) != self.rows and all(map(np.isscalar, value))
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical):
            return self.rows not in value.shape
        return bool(np.isscalar(value))

    def _look_up(self, name: str, callee: bool = False) -> Any:
        """A column called log does not hide the function, as a column cannot be called."""
        if name in self.columns and not (callee and (is_built_in(name) or name in self.borrowed)):
            return self.columns[name]
        return self.borrowed[name] if name in self.borrowed else built_in(name)

    def _compute(self, node: ast.expr) -> Any:
        if (name := name_of(node)) is not None:
            return self._look_up(name)
        match node:
            case ast.Constant():
                return node.value
            case ast.List():
                return self._items(node.elts)
            case ast.Tuple():
                return tuple(self._items(node.elts))
            case ast.BinOp():
                return self._binary(node.op, self.value(node.left), self.value(node.right))
            case ast.UnaryOp():
                operand = self.value(node.operand)
                if kind_of(operand) == "b" and np.ndim(operand):
                    operand = operand.astype(bool)  # among objects, ~True is -2
                if isinstance(node.op, ast.USub) and kind_of(operand) == "b" and not self.logical_sums:
                    return combine(operator.sub, 0, operand)
                return _OPERATORS[type(node.op)](operand)
            case ast.Compare():
                return self._compare(node)
            case ast.Attribute():
                return self._attribute(self._owner(node), node.attr)
            case ast.Call():
                return self._call(node)
        if self.closed:
            raise ValueError("a stored formula may not hold this expression")
        if isinstance(node, ast.Subscript):
            return self.value(node.value)[self.value(node.slice)]
        if isinstance(node, ast.Slice):
            return slice(*(part and self.value(part) for part in (node.lower, node.upper, node.step)))
        if isinstance(node, ast.IfExp):
            return self.value(node.body if self.value(node.test) else node.orelse)
        # What is left, such as a lambda or a comprehension, comes only from the user's own code.
        names = {name: widened(self._look_up(name, callee)) for name, callee in names_in(node)}
        names |= {f"`{name}`": value for name, value in names.items()} | {"Q": self.columns.__getitem__}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), names)

    def _items(self, nodes: list[ast.expr]) -> list[Any]:
        groups = (self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)] for node in nodes)
        return [item for group in groups for item in group]

    def _owner(self, node: ast.Attribute) -> Any:
        return built_in(dotted(node.value)) if is_module(node) else self.value(node.value)

    def _attribute(self, owner: Any, name: str) -> Any:
        if name == "cat" and any(owner is self.columns[column] for column in self.unseen):
            raise ValueError("an unseen level has no code")
        return getattr(owner, name)

    def _binary(self, op: ast.operator, left: Any, right: Any) -> Any:
        kinds = kind_of(left) + kind_of(right)
        if "O" in kinds:
            left, right = (as_floats(side) if kind_of(side) == "O" else side for side in (left, right))
            # Repeating or formatting text, or repeating a list, could exhaust the memory.
            if self.closed and not isinstance(op, ast.Add | ast.BitAnd | ast.BitOr):
                left, right = (self._numbers(side) for side in (left, right))
        if self.logical_sums and kinds == "bb" and isinstance(op, ast.Add):
            return left | right
        return combine(_OPERATORS[type(op)], left, right)

    @staticmethod
    def _numbers(value: Any) -> Any:
        if kind_of(value) != "O":
            return value
        if np.asarray(value).dtype.kind not in "biuf":
            raise TypeError("arithmetic needs numbers")
        return np.asarray(value, float)

    def _compare(self, node: ast.Compare) -> Any:
        nodes = [node.left, *node.comparators]
        sides = [self.value(side) for side in nodes]
        if any(name_of(side) in self.narrow for side in nodes):
            # The float32 nearest to 0.1 is what such a column means by 0.1.
            sides = [float(np.float32(side)) if isinstance(side, float) and side % 1 else side for side in sides]
        result: Any = True
        for op, left, right in zip(node.ops, sides, sides[1:], strict=False):
            result = result and _OPERATORS[type(op)](left, right)
        return result

    def _call(self, node: ast.Call) -> Any:
        arguments, keywords = self._items(node.args), dict[str, Any]()
        for word in node.keywords:
            keywords.update({word.arg: self.value(word.value)} if word.arg else self.value(word.value))
        name = dotted(node.func)
        if isinstance(node.func, ast.Attribute):
            owner, method = self._owner(node.func), node.func.attr
            if type(owner) in (np.ndarray, pd.Series):
                return call_exactly(lambda x, /, *a, **k: getattr(x, method)(*a, **k), [owner, *arguments], keywords)
            function = getattr(owner, method)
        else:
            function = self._look_up(name_of(node.func) or "", callee=True) if name else self.value(node.func)
        if keeps_state(function):
            return self._transform(node, function, arguments, keywords)
        if name in ("I", "C", "c"):
            return function(*arguments, **keywords)
        if name.removeprefix("np.") in FLOAT_MATHS and len(arguments) == 1:
            return function(as_floats(arguments[0]), **keywords)
        return call_exactly(function, arguments, keywords)

    def _transform(self, node: ast.Call, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        key, name = ast.unparse(node), dotted(node.func)
        if "x" in keywords and not arguments:
            arguments = [keywords.pop("x")]
        state = self.state.setdefault(key, {}) if self.learning else copy.deepcopy(self.state.get(key, {}))
        before = _shape(state)
        # The caller's own transform may want codes, so it gets whole numbers as they are.
        if arguments and (is_built_in(name) or function.__module__.startswith(("formulaic", "mgljax"))):
            arguments[0] = as_floats(arguments[0])
        result = with_state(function, name, arguments, keywords, state)
        if not self.learning and is_built_in(name) and _shape(state) != before:
            raise ValueError(f"the training state of {key} is missing")
        return result
