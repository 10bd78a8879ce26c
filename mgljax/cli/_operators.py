"""What the operators of a condition mean for columns of numbers, text and dates."""

import operator
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

Operation = Callable[[Any, Any], Any]
_DAY_AND_MONTH = re.compile(r"(0?[1-9]|1[0-2])[-/. ](0?[1-9]|1[0-2])[-/. ]\d{2,4}\b")


def kind_of(value: Any) -> str:
    if isinstance(value, pd.Series):
        kind = value.dtype.kind
        return "numbers" if kind in "iufb" else {"M": "dates", "m": "durations"}.get(kind, "text")
    kinds = {
        "text": (str,),
        "dates": (pd.Timestamp,),
        "durations": (pd.Timedelta,),
        "numbers": (int, float, np.number, np.bool_),
    }
    return next((name for name, types in kinds.items() if isinstance(value, types)), "a list")


def unknown_where_missing(result: Any, *operands: Any) -> Any:
    if not isinstance(result, pd.Series):
        return result
    result = result.astype("boolean")
    for operand in operands:
        if isinstance(operand, pd.Series):
            result = result.mask(operand.isna())
    return result


def truth(value: Any) -> Any:
    """Files give true and false as 1 and 0."""
    if isinstance(value, bool | np.bool_):
        return np.bool_(value)
    if isinstance(value, pd.Series) and kind_of(value) == "numbers" and value.dropna().isin([0, 1]).all():
        return unknown_where_missing(value != 0, value)
    raise ValueError("it must be true or false in each row")


def _date(value: Any, like: Any) -> pd.Timestamp:
    text = str(value).strip()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a day that comes first, which it then must
        try:
            date = pd.Timestamp(text)
        except ValueError:
            raise ValueError(f"{value!r} is not a date such as '1985-12-31'") from None
    if (both := _DAY_AND_MONTH.match(text)) and int(both[1]) != int(both[2]):
        warnings.warn(f"--where reads {text!r} with the month first, as {date:%Y-%m-%d}.", stacklevel=2)
    zone = like.dt.tz if isinstance(like, pd.Series) else like.tz
    return date.tz_localize(zone) if date.tz is None else date


def _matched(value: Any, other: Any, ordered: bool) -> Any:
    """The value in the other's kind, where that has one meaning."""
    own, wanted, is_column = kind_of(value), kind_of(other), isinstance(value, pd.Series)
    if wanted == "dates" and own in ("text", "numbers") and not is_column:
        if not ordered and re.fullmatch(r"\d{4}(-\d\d?)?", str(value)):
            raise ValueError(f"{value!r} is not one day. Compare the year, or give a range of dates")
        return _date(value, other)
    if wanted == "durations" and own == "text" and not is_column:
        return pd.Timedelta(value)
    if wanted == "numbers" and own == "text":
        try:
            numbers: Any = pd.to_numeric(value.astype(object) if is_column else value)
            if not is_column or numbers.nunique() == value.nunique():
                return numbers
        except ValueError:
            pass
        if is_column:
            raise ValueError(f"{value.name!r} holds text, so put quotation marks around what it is compared with")
        if ordered:
            raise ValueError(f"{value!r} is not a number")
    return value


def compare(operation: Operation, left: Any, right: Any) -> Any:
    ordered = operation not in (operator.eq, operator.ne)
    if "a list" in (kind_of(left), kind_of(right)):
        if ordered:
            raise ValueError("a list can only follow in or not in")
        found = is_in(*((right, left) if isinstance(left, list) else (left, right)))
        return found if operation is operator.eq else ~found
    return unknown_where_missing(operation(_matched(left, right, ordered), _matched(right, left, ordered)), left, right)


def is_in(value: Any, choices: Any) -> Any:
    if not isinstance(value, pd.Series) and isinstance(choices, pd.Series):
        value, choices = choices, value
    if isinstance(choices, pd.Series):
        return unknown_where_missing(value.isin(choices), value)
    nowhere = pd.Series(False, value.index) if isinstance(value, pd.Series) else np.False_
    matches = (compare(operator.eq, value, choice) for choice in (choices if isinstance(choices, list) else [choices]))
    return reduce(operator.or_, matches, nowhere)


def is_whole(value: Any) -> bool:
    return value.dtype.kind in "iub" if isinstance(value, pd.Series) else isinstance(value, int | np.integer)


def real(value: Any) -> Any:
    if kind_of(value) != "numbers":
        raise ValueError(f"arithmetic needs numbers, but here it has {kind_of(value)}")
    if not isinstance(value, pd.Series):
        return np.float64(value)
    return pd.Series(value.to_numpy(np.float64, na_value=np.nan), value.index, name=value.name)


def _exactly(operation: Operation, left: Any, right: Any, rounded: Any) -> Any:
    """In Python's integers, which neither wrap nor round."""
    if not isinstance(rounded, pd.Series):
        return operation(int(left), int(right)) if np.isfinite(rounded) else rounded
    known = np.isfinite(rounded)
    sides = (side[known].astype(object) if isinstance(side, pd.Series) else int(side) for side in (left, right))
    exact = operation(*sides)
    try:
        return exact.astype("Int64").reindex(rounded.index)
    except (OverflowError, TypeError):
        return exact.astype(float).reindex(rounded.index)


def calculate(operation: Operation, left: Any, right: Any) -> Any:
    kinds = {kind_of(left), kind_of(right)}
    if kinds <= {"dates", "durations"} or (kinds == {"text"} and operation is operator.add):
        return operation(left, right)
    result = operation(real(left), real(right))
    is_exact = is_whole(left) and is_whole(right) and operation not in (operator.truediv, operator.pow)
    return _exactly(operation, left, right, result) if is_exact else result
