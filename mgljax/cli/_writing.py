"""A command's results, on standard output or in a file."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..base._checks import one_of
from ..tables._export import WRITTEN_FORMATS, delimited_text, write_table
from ._streams import print_data


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(_plain(document), default=str))


def check_target(
    flag: str, target: Path | None, inputs: Sequence[Path | None], endings: tuple[str, ...] | None = WRITTEN_FORMATS
) -> None:
    """Before any work is done, so that none is lost."""
    if target is None:
        return
    if endings is not None:
        one_of(f"The ending of {flag}", target.suffix.lower(), endings)
    if target.is_dir() or not target.resolve().parent.is_dir():
        raise ValueError(f"{flag} {target} must be a file in a folder that exists.")
    if any(source is not None and source.resolve() == target.resolve() for source in inputs):
        raise ValueError(f"{flag} {target} would overwrite a file that this command uses. Choose another name.")


def emit(
    table: pd.DataFrame, arguments: SimpleNamespace, text: str | None = None, identifiers: Sequence[str] = ()
) -> None:
    """Write the file if one is asked for; print JSON, the text, or else CSV."""
    if arguments.output is not None:
        write_table(table, arguments.output, identifiers)
        print(f"Wrote {len(table):,} rows to {arguments.output}.", file=sys.stderr)
    if arguments.json:
        print_json({str(name): column.tolist() for name, column in table.items()})
    elif text is not None:
        print(text)
    elif arguments.output is None:
        print_data(delimited_text(table, identifiers=identifiers))
