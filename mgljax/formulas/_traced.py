"""This module evaluates a factor that reads columns which JAX is tracing, so that a prediction has derivatives in them.

Any part of the factor that reads no traced column is left to the ordinary evaluator, and so may hold text and dates.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..base._checks import working_dtype
from ._encoding import Numbers, classify
from ._evaluation import OPERATORS, Scope
from ._factors import dotted_name, name_of, names_in
from ._piecewise import PiecewisePolynomial
from ._splines import ns
from ._transforms import MATHS, STATEFUL, apply_stateful, built_in, keeps_state
from ._types import Operand, TransformState

_CUBIC = 3
_STANDARDISATIONS = ("center", "scale", "standardize")
_REMEDY = "Give such a column as concrete values, for example by closing over it, and trace only the others."


def untraceable(cause: str) -> TypeError:
    """Return the error for what JAX cannot trace, given the cause as a clause."""
    return TypeError(f"{cause}, which JAX cannot trace. {_REMEDY}")


def _as_floats(value: Operand) -> Array:
    """Return numbers, or true and false, in the working precision."""
    return jnp.asarray(value, working_dtype())


def _truth_values(value: Operand) -> Array:
    """Return an operand of logic, and refuse numbers, whose bits may be meant."""
    flags = jnp.asarray(value)
    if flags.dtype != bool:
        raise untraceable("logic is applied to numbers")
    return flags


def _orthogonal_polynomials(x: Array, degree: int, state: TransformState) -> list[Array]:
    """Return the columns of ``poly(x)``, by the three-term recurrence that it learnt from the training rows."""
    norms = state["norms2"]
    monic = [jnp.ones_like(x), x - state["alpha"][0]]
    for power in range(1, degree):
        monic.append((x - state["alpha"][power]) * monic[-1] - norms[power] / norms[power - 1] * monic[-2])
    return [monic[power] / norms[power] ** 0.5 for power in range(1, degree + 1)]


def _transformed(
    name: str, x: Array, settings: Mapping[str, Operand], state: TransformState, on_host: Callable[[Operand], Numbers]
) -> Numbers:
    """Return a built-in stateful transform of a traced column. ``on_host`` applies it to concrete points."""
    if name in _STANDARDISATIONS:
        centred = x if state["center"] is None else x - _as_floats(state["center"])
        return Numbers({"": centred if state["scale"] is None else centred / _as_floats(state["scale"])})
    if name == "poly":
        template = on_host(np.zeros(1))
        degree = len(template.columns)
        powers = [x**power for power in range(1, degree + 1)]
        columns = powers if settings.get("raw") else _orthogonal_polynomials(x, degree, state)
    else:
        knots = np.array([*state["knots"], *state.get("ends", ())], float)
        template = on_host(knots[:1])
        is_cyclic = bool(state.get("cyclic")) and settings.get("extrapolation", "extend") == "extend"
        pieces = PiecewisePolynomial.of(
            lambda points: np.column_stack(list(on_host(points).columns.values())),
            knots,
            settings.get("degree", _CUBIC),
            is_cyclic,
        )
        columns = list(pieces(x).T)
    return template._replace(columns=dict(zip(template.columns, columns, strict=True)))


@dataclass(frozen=True)
class TracedScope:
    """This holds the traced columns by name, and the ordinary scope, in which zeros stand in for them."""

    scope: Scope
    traced: Mapping[str, Array]

    def reads_traced(self, node: ast.expr) -> bool:
        """Return whether a tree reads a traced column, other than through a summary of the training rows."""
        if node in self.scope.summaries:
            return False
        return any(name in self.traced and not is_called for name, is_called in names_in(node))

    def numbers(self, node: ast.expr) -> Numbers:
        """Return the columns of a factor."""
        try:
            value = self._value(node)
        except jax.errors.JAXTypeError:
            raise untraceable("a function reads the numbers of a traced column") from None
        if isinstance(value, Numbers):
            return value
        if np.shape(value) not in ((), (self.scope.rows,)):
            raise untraceable(f"it gives values of shape {np.shape(value)} for {self.scope.rows:,} rows")
        return Numbers({"": jnp.broadcast_to(_as_floats(value), self.scope.rows)})

    def _operand(self, node: ast.expr) -> Operand:
        """Return the value of a node that is the input of another, and so must be one column."""
        value = self._value(node)
        if not isinstance(value, Numbers):
            return value
        if list(value.columns) != [""]:
            raise untraceable(f"the basis {ast.unparse(node)} stands inside another expression")
        return value.columns[""]

    def _value(self, node: ast.expr) -> Operand:
        """Return the value of a syntax tree: an array, a constant, or the ``Numbers`` of a stateful transform."""
        if not self.reads_traced(node):
            value = self.scope.value(node)
            return value.to_numpy() if isinstance(value, pd.Series) else value
        name = name_of(node)
        if name is not None:
            column = self.traced[name]
            return column if column.dtype == bool else _as_floats(column)
        match node:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                return OPERATORS[type(node.op)](*(_truth_values(self._operand(n)) for n in (node.left, node.right)))
            case ast.BinOp() if not isinstance(node.op, ast.MatMult):
                return self._arithmetic(node)
            case ast.BoolOp():
                operation = operator.and_ if isinstance(node.op, ast.And) else operator.or_
                return reduce(operation, (_truth_values(self._operand(operand)) for operand in node.values))
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return ~_truth_values(self._operand(node.operand))
            case ast.UnaryOp():
                return OPERATORS[type(node.op)](self._number(node.operand))
            case ast.Compare() if not any(isinstance(sign, ast.Is | ast.IsNot) for sign in node.ops):
                return self._comparison_chain(node)
            case ast.Call() if not self._is_method_of_traced(node):
                return self._call(node)
        raise untraceable(f"{ast.unparse(node)} is applied to a traced column")

    def _is_method_of_traced(self, call: ast.Call) -> bool:
        """Return whether a call is that of a method of a traced value, which pandas would have had to supply."""
        return isinstance(call.func, ast.Attribute) and self.reads_traced(call.func)

    def _number(self, node: ast.expr) -> Operand:
        """Return an operand of arithmetic. A whole power stays whole, as only that has a slope at a negative base."""
        value = self._operand(node)
        if type(value) is int:
            return value
        if self.scope.logical_sums and jnp.asarray(value).dtype == bool:
            raise untraceable("a model of the first file format does arithmetic on true and false")
        return _as_floats(value)

    def _arithmetic(self, node: ast.BinOp) -> Operand:
        """Return the result of ``+``, ``-``, ``*``, ``/`` or another operator of arithmetic."""
        return OPERATORS[type(node.op)](self._number(node.left), self._number(node.right))

    def _comparison_chain(self, node: ast.Compare) -> Operand:
        """Return a comparison, or a chain of them such as ``2 < x < 8``."""

        def compare(sign: ast.cmpop, left: Operand, right: Operand) -> Operand:
            if not isinstance(sign, ast.In | ast.NotIn):
                return OPERATORS[type(sign)](left, right)
            return jnp.isin(left, _as_floats(list(right)), invert=isinstance(sign, ast.NotIn))

        sides = [self._operand(side) for side in (node.left, *node.comparators)]
        links = zip(node.ops, pairwise(sides), strict=True)
        return reduce(operator.and_, (compare(sign, left, right) for sign, (left, right) in links))

    def _call(self, node: ast.Call) -> Operand:
        """Return the result of a function: JAX's version of NumPy's, a transform, or else the user's own."""
        function = self.scope.function_of(node)
        name = "ns" if function is ns else dotted_name(node.func)
        if name == "I" and node.args:
            return self._value(node.args[0])
        arguments = [self._operand(argument) for argument in node.args]
        keywords = {keyword.arg or "": self._operand(keyword.value) for keyword in node.keywords}
        if keeps_state(function):
            return self._call_transform(node, function, name, arguments, keywords)
        numpy_name = getattr(function, "__name__", "")
        is_elementwise = isinstance(function, np.ufunc) or numpy_name in MATHS
        if is_elementwise and function is getattr(np, numpy_name, None) and hasattr(jnp, numpy_name):
            # JAX names the limits of ``clip`` without NumPy's prefix, and has no ``dtype``.
            keywords = {key.removeprefix("a_"): value for key, value in keywords.items() if key != "dtype"}
            return getattr(jnp, numpy_name)(*arguments, **keywords)
        return function(*arguments, **keywords)

    def _call_transform(
        self,
        node: ast.Call,
        function: Callable[..., Operand],
        name: str,
        arguments: list[Operand],
        keywords: dict[str, Operand],
    ) -> Numbers:
        """Return the columns of a built-in stateful transform."""
        if name not in STATEFUL or function is not built_in(name):
            raise untraceable(f"{name}() is applied to a traced column")
        x, *by_position = arguments or [keywords.pop("x" if "x" in keywords else "data")]
        state = self.scope.state[ast.unparse(node)]

        def on_host(points: np.ndarray) -> Numbers:
            arguments = [points, *by_position]
            value = apply_stateful(function, dotted_name(node.func), arguments, keywords, copy.deepcopy(state))
            numbers = classify(value, len(points), is_category=False)
            assert isinstance(numbers, Numbers)
            return numbers

        settings = dict(zip(STATEFUL[name], by_position, strict=False)) | keywords
        return _transformed(name, _as_floats(x), settings, state, on_host)
