"""Model formulas, by formulaic, with the knots and levels of the training data kept for prediction."""

import ast
import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.utils.code import sanitize_variable_names

from ..tables._frames import require_columns
from ._allowed import MATHS, require_closed
from ._splines import ns, place_knots


def _stateful_ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    if "knots" not in _state:
        _state["knots"], _state["ends"] = place_knots(x, df, knots, intercept, boundary_knots)
    return dict(enumerate(ns(x, knots=_state["knots"], intercept=intercept, boundary_knots=_state["ends"]).T, start=1))


_OWN_NAMES = {name: getattr(np, name) for name in MATHS} | {
    "ns": stateful_transform(_stateful_ns),
    "np": np,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
}


def _callers_names() -> dict[str, Any]:
    """The variables of the code that called this package, which a formula may use."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mgljax":
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


@contextmanager
def _plain_errors(text: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as mismatch:
        unseen = str(mismatch).partition(": ")[2].partition("}")[0].lstrip("{")
        raise ValueError(
            f"The formula {text!r} was fitted without the level {unseen}, so it has no coefficient for it."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be used: {str(error).splitlines()[0]}") from None


def _parse(text: str) -> Any:
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'ns(year, df=3)', but it is {text!r}.")
    with _plain_errors(text):
        parsed = formulaic.Formula(text)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"The formula {text!r} must be a right-hand side alone, such as 'year + region'.")
    return parsed


def _factors(parsed: Any, method: Factor.EvalMethod) -> list[str]:
    return [factor.expr for term in parsed for factor in term.factors if factor.eval_method is method]


def variables_of(text: str) -> list[str]:
    """Every name that the formula reads, whether a column, a transform or a variable."""
    parsed = _parse(text)
    names = _factors(parsed, Factor.EvalMethod.LOOKUP)
    for expression in _factors(parsed, Factor.EvalMethod.PYTHON):
        aliases: dict[str, str] = {}
        for node in ast.walk(ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")):
            if isinstance(node, ast.Name):
                names.append(aliases.get(node.id, node.id))
            elif (
                isinstance(node, ast.Call)
                and ast.unparse(node.func) == "Q"
                and node.args
                and isinstance(node.args[0], ast.Constant)
            ):
                names.append(str(node.args[0].value))
    return list(dict.fromkeys(names))


def is_built_in(name: str) -> bool:
    return name in _OWN_NAMES or name in TRANSFORMS


def _with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Levels that JSON can hold and that occur, and NumPy numbers in place of nullable ones."""

    def plain(column: "pd.Series[Any]") -> "pd.Series[Any]":
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories().cat.rename_categories(
                lambda level: level if np.isscalar(level) else str(level)
            )
        if column.dtype.kind in "Mm":
            raise ValueError(
                f"Column {column.name!r} holds dates. Give the formula a number made from it, such as its year."
            )
        if column.dtype.kind in "iufb":
            return column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
        objects = column.astype(object)
        return (
            objects.astype(float)
            if pd.api.types.infer_dtype(objects) in ("integer", "floating", "mixed-integer-float", "decimal")
            else objects
        )

    return pd.DataFrame({name: plain(frame[name]) for name in frame.columns}, index=frame.index)


def _encode(value: Any) -> Any:
    """Transforms' state for JSON. Mappings become pairs, as their keys may be numbers."""
    if isinstance(value, Mapping):
        return {"pairs": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return (
            np.array(value["array"], float)
            if "array" in value
            else {key: _decode(item) for key, item in value["pairs"]}
        )
    return [_decode(item) for item in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Formula:
    text: str
    columns: tuple[str, ...]
    spec: Any
    borrowed: dict[str, Any]  # variables and functions of the caller

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame) -> tuple[Self, np.ndarray, tuple[str, ...]]:
        """The formula with its state, its matrix for this frame, and the matrix's column names."""
        names, outside = variables_of(text), _callers_names()
        columns = tuple(name for name in names if name in frame.columns)
        borrowed = {
            name: outside[name] for name in names if name in outside and name not in columns and not is_built_in(name)
        }
        require_columns("data", frame, [name for name in names if name not in borrowed and not is_built_in(name)])
        with _plain_errors(text):
            matrix = formulaic.model_matrix(
                text,
                _with_plain_columns(frame[list(columns)]),
                context=_OWN_NAMES | borrowed,
                output="numpy",
                na_action="ignore",
            )
        return (
            cls(text, columns, matrix.model_spec, borrowed),
            np.array(matrix, np.float64),
            tuple(matrix.model_spec.column_names),
        )

    def matrix(self, frame: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
        require_columns("The new data", frame, self.columns)
        for column in self.columns:
            if missing := int(frame[column].isna().sum()):
                raise ValueError(f"Column {column!r} of the new data is missing in {missing} rows.")
        with _plain_errors(self.text):
            matrix = self.spec.get_model_matrix(
                _with_plain_columns(frame[list(self.columns)]), context=_OWN_NAMES | self.borrowed
            )
        if tuple(matrix.model_spec.column_names) != names:
            raise ValueError(
                f"The formula {self.text!r} gives the columns {matrix.model_spec.column_names} here, "
                f"but was fitted with {names}."
            )
        return np.array(matrix, np.float64)

    def to_json(self) -> dict[str, Any]:
        require_closed(_factors(self.spec.formula, Factor.EvalMethod.PYTHON))
        if self.borrowed:
            raise ValueError(
                f"the formula uses the variable {next(iter(self.borrowed))!r}, which is not a column; "
                "write its value into the formula"
            )
        levels = {term: state.get("categories") for term, (_, state) in self.spec.encoder_state.items()}
        return {
            "text": self.text,
            "columns": list(self.columns),
            "state": _encode(self.spec.transform_state),
            "levels": _encode(levels),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        parsed = _parse(stored["text"])
        require_closed(_factors(parsed, Factor.EvalMethod.PYTHON))
        encoders = {
            term: (Factor.Kind.NUMERICAL, {}) if levels is None else (Factor.Kind.CATEGORICAL, {"categories": levels})
            for term, levels in _decode(stored["levels"]).items()
        }
        spec = formulaic.ModelSpec(
            parsed, transform_state=_decode(stored["state"]), encoder_state=encoders, output="numpy", na_action="ignore"
        )
        return cls(stored["text"], tuple(map(str, stored["columns"])), spec, {})
