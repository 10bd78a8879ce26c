"""From a command's arguments to the rows and columns that it works on."""

import re
import sys
from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..tables._files import Table
from ..tables._sheet import Options

_NAME_OR_TEXT = re.compile(
    r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])(?!(?:and|or|not|in|True|False)\b)([^\W\d]\w*)(?![\w(])"""
)


def split_list(text: str | None) -> list[str]:
    """At the commas outside brackets."""
    items, depth = [""], 0
    for character in text or "":
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def split_pairs(flag: str, text: str | None) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in split_list(text)]
    if not all(name and value for name, _, value in pairs):
        raise ValueError(f"{flag} takes NAME=VALUE pairs, separated by commas, but it is {text!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def as_number(flag: str, text: str, kind: type = float) -> float:
    try:
        return kind(text)
    except ValueError:
        raise ValueError(f"{flag} takes {'whole ' if kind is int else ''}numbers, but it has {text!r}.") from None


def _year(table: Table, chosen: str | None) -> "pd.Series[float]":
    candidates = [chosen] if chosen else table.date_columns()
    if len(candidates) != 1:
        found = f"has dates in {', '.join(candidates)}" if candidates else "has no column of dates that could give it"
        raise ValueError(f"{table.source} has no column 'year', and {found}. Name the column with --date.")
    return table.frame(candidates).iloc[:, 0].dt.year


def read_columns(arguments: SimpleNamespace, names: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The named columns, indexed by their line in the file. ``year`` may come from a column of dates."""
    settings = {
        name: getattr(arguments, name)
        for name in ("sheet", "encoding", "delimiter", "decimal", "date_format", "header_line", "skip_footer")
    }
    options = Options(**settings, dates=[arguments.date] if arguments.date else [], text=split_list(arguments.text))
    table = Table(arguments.file, names, options)
    wanted = list(dict.fromkeys([*names, *(name for name in optional if name in table)]))
    derived = [name for name in wanted if name.lower() == "year" and (arguments.date or name not in table)]
    frame = table.frame([name for name in wanted if name not in derived])
    return frame.assign(**{name: _year(table, arguments.date) for name in derived}).set_axis(list(table.lines))


def require_complete(frame: pd.DataFrame, remedy: str) -> None:
    gaps = frame.isna()
    if (rows := gaps.any(axis=1)).any():
        listing = ", ".join(f"{count:,} in {name!r}" for name, count in gaps.sum().items() if count)
        raise ValueError(
            f"Values are missing in {rows.sum():,} of {len(frame):,} rows, first on line {rows.idxmax()}: {listing}. "
            f"{remedy}"
        )


def _meets(frame: pd.DataFrame, condition: str) -> "pd.Series[bool]":
    try:
        result = frame.eval(
            re.sub(r"(?<![<>=!])=(?!=)", "==", condition), engine="python", local_dict={}, global_dict={}
        )
    except Exception as error:  # pandas passes on whatever the expression raises
        raise ValueError(
            f"--where {condition!r} cannot be used: {error}. Write it like \"Building > 0 and region == 'North'\"."
        ) from None
    if not isinstance(result, pd.Series) or result.dtype != bool:
        raise ValueError(f"--where {condition!r} must be a condition on columns, such as 'Building > 0'.")
    return result


def read_losses(
    arguments: SimpleNamespace, losses: Sequence[str], others: Sequence[str] = ()
) -> tuple[pd.DataFrame, int]:
    """The rows to fit, and how many were left out for missing values."""
    if len(set(losses)) < max(len(losses), 2):
        raise ValueError(
            f"--columns must name at least two different columns, separated by commas, but it is {arguments.columns!r}."
        )
    conditions, numeric = arguments.where or [], [*losses, *others, *filter(None, [arguments.weights])]
    variables: list[str] = []
    transforms: list[str] = []
    if arguments.formula is not None:
        from ..formulas._formula import is_built_in, variables_of

        for name in variables_of(arguments.formula):
            (transforms if is_built_in(name) else variables).append(name)
    tested = [
        match[1] or match[2]
        for condition in conditions
        for match in _NAME_OR_TEXT.finditer(condition)
        if match[1] or match[2]
    ]
    frame = read_columns(arguments, [*numeric, *variables, *tested], transforms)
    for name in numeric:
        if frame[name].dtype.kind not in "iufb":
            raise ValueError(
                f"Column {name!r} must hold numbers, but on line {frame.index[0]} it has {frame[name].iloc[0]!r}."
            )

    # A row that a filter cannot judge is kept here, so that it is reported as missing.
    kept = np.ones(len(frame), bool)
    for condition in conditions:
        kept &= _meets(frame, condition).to_numpy() | frame[tested].isna().any(axis=1).to_numpy()
    if arguments.positive:
        kept &= ~(frame[list(losses)] <= 0).any(axis=1).to_numpy()
    if not kept.any():
        raise ValueError(f"None of the {len(frame):,} rows meets the filter.")
    if not kept.all():
        print(f"The filter keeps {kept.sum():,} of {len(frame):,} rows.", file=sys.stderr)
    if not arguments.drop_missing:
        require_complete(frame[kept], "Fill them in, or leave those rows out with --drop-missing.")
    complete = frame[kept].dropna()
    return complete, int(kept.sum()) - len(complete)
