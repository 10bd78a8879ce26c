"""A formula's training state as JSON, and what the first version of the file left unsaid."""

import ast
import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np

from ._allowed import WIDEST_BASIS
from ._columns import Column, Kind
from ._factors import Factor, dotted, name_of
from ._transforms import STATEFUL

Levels = dict[str, tuple[Any, ...] | None]  # by the label of each factor; None for numbers
_LONGEST_STATE = WIDEST_BASIS + 200  # knots, with those repeated at the ends


def encode(value: Any) -> Any:
    """Mappings become pairs, as their keys may be numbers. A level such as a date becomes the text that matches it."""
    if isinstance(value, Mapping):
        return {"pairs": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | str | None) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and "array" not in value:
        return {key: _decode(item) for key, item in value["pairs"]}
    if isinstance(value, dict | list):
        numbers = np.array(value["array"] if isinstance(value, dict) else value, float)
        if numbers.ndim > 2 or max(numbers.shape, default=0) > _LONGEST_STATE or not np.isfinite(numbers).all():
            raise ValueError("the state of a transform is too large, or is not finite")
        return numbers if isinstance(value, dict) else numbers.tolist()
    if isinstance(value, str):
        raise ValueError("the state of a transform holds text")
    return value


def _read_levels(stored: Any) -> tuple[Any, ...]:
    if not isinstance(stored, list) or not all(isinstance(level, int | float | str) for level in stored):
        raise ValueError("levels must be a list of numbers or text")
    if len(set(stored)) != len(stored):
        raise ValueError("a level is listed twice")
    return tuple(stored)


def read_levels(stored: Any, width: int | None) -> Levels:
    levels = {str(label): None if listed is None else _read_levels(listed) for label, listed in stored["pairs"]}
    if width is not None and any(len(listed or ()) > max(width + 1, WIDEST_BASIS) for listed in levels.values()):
        raise ValueError("a category has more levels than the model has coefficients")
    return levels


def write_kind(column: Column) -> dict[str, Any]:
    return {"kind": column.kind, "levels": encode(column.levels), "ordered": column.ordered}


def read_kind(stored: Any) -> Column:
    if stored["kind"] not in get_args(Kind):
        raise ValueError(f"{stored['kind']!r} is not a kind of column")
    return Column(stored["kind"], _read_levels(stored["levels"]), bool(stored["ordered"]))


def _kind_from_levels(factor: Factor, listed: tuple[Any, ...] | None) -> Column:
    if listed is None:
        return Column("number")
    numbers = not any(isinstance(level, str) for level in listed)
    if numbers and isinstance(factor.tree, ast.Call) and dotted(factor.tree.func) == "C":
        return Column("flag" if all(isinstance(level, bool) for level in listed) else "number")
    # Only a category can have put its levels out of order, and only then does its order need keeping.
    if len(set(map(type, listed))) > 1 or list(listed) == sorted(listed):
        return Column("category" if numbers else "text", listed, ordered=numbers)
    return Column("category", listed, ordered=True)


def _kind_from_use(name: str, factors: Sequence[Factor], levels: Levels) -> Column:
    texts, maybe_text = [], False
    for factor in factors:
        for node in ast.walk(factor.tree):
            parts = list(ast.iter_child_nodes(node))
            if name not in map(name_of, parts):
                continue
            constants = [part.value for part in parts if isinstance(part, ast.Constant)]
            match node:
                case ast.UnaryOp(op=ast.Invert()):
                    return Column("flag")
                case ast.Compare() if constants:
                    texts += [value for value in constants if isinstance(value, str)]
                case ast.Compare(ops=[ast.Eq() | ast.NotEq()]):
                    maybe_text = True
                case ast.BinOp(op=ast.Add()) | ast.Call():
                    maybe_text |= any(isinstance(level, str) for level in levels.get(factor.label) or ())
    return Column("unknown", tuple(dict.fromkeys(texts))) if texts or maybe_text else Column("number")


def infer_kind(name: str, factors: Sequence[Factor], levels: Levels) -> Column:
    """From the levels of a factor that is the column itself, or else from what the formula does with it."""
    own = [_kind_from_levels(factor, levels[factor.label]) for factor in factors if factor.column == name]
    if telling := [column for column in own if column.kind != "number"]:
        return telling[0]
    used = _kind_from_use(name, factors, levels)
    return own[0] if own and used.kind == "unknown" else used


def _stateful_calls(factor: Factor) -> Iterator[ast.Call]:
    return (node for node in ast.walk(factor.tree) if isinstance(node, ast.Call) and dotted(node.func) in STATEFUL)


def _first_version_keys(factor: Factor, columns: Sequence[str]) -> Iterator[tuple[str, re.Pattern[str]]]:
    """Back-ticked names were filed with underscores for other characters, and a random ending where two clashed."""
    renamed = Factor(factor.label, copy.deepcopy(factor.tree))
    ticked = [node for node in ast.walk(renamed.tree) if isinstance(node, ast.Name) and node.id.startswith("`")]
    taken = set(columns)
    for node in sorted(ticked, key=lambda node: (getattr(node, "lineno", 0), getattr(node, "col_offset", 0))):
        alias = re.sub(r"^(?=\d)|\W", "_", name_of(node) or "")
        node.id = alias + "\0" * (alias in taken)
        taken.add(alias)
    for call, old in zip(_stateful_calls(factor), _stateful_calls(renamed), strict=True):
        yield ast.unparse(call), re.compile(re.escape(ast.unparse(old)).replace("\0", "_[a-z]{10}"))


def read_state(
    stored: Any, factors: Sequence[Factor], columns: Sequence[str], first_version: bool
) -> dict[str, dict[Any, Any]]:
    """The keys are only ever compared with the formula's own calls."""
    filed, state = dict(stored["pairs"]), {}
    for factor in factors:
        keys = {key: key for key in map(ast.unparse, _stateful_calls(factor))}
        if first_version and "`" in factor.label:
            for key, pattern in _first_version_keys(factor, columns):
                if keys[key] not in filed:
                    keys[key] = next((old for old in filed if pattern.fullmatch(old) and old not in keys.values()), key)
        for key, filed_as in keys.items():
            if not isinstance(entry := _decode(filed.get(filed_as)), dict):
                raise ValueError(f"the training state of {key} is missing")
            state[key] = entry
    return state
