"""This module reads and writes the file of any model, fitted or given, which is versioned JSON with a checksum."""

import hashlib
import json
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..base._types import Json, Numbers, PathLike
from ..base._version import __version__
from ..runtime._atomic import write_atomically

# This is a JSON object.
Entries: TypeAlias = dict[str, Json]

FORMAT = "mgljax model"
VERSION = 6
# A larger file is refused unread, since it would be parsed whole in memory.
_MEGABYTE = 1 << 20
_LARGEST_FILE = 256 * _MEGABYTE


def to_json(values: Numbers) -> Json:
    """Return numbers as nested lists. JSON has no infinity or NaN, so those become text."""
    array = np.asarray(values, np.float64)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _checksum(entries: Json) -> str:
    """Return a hash of the model's entries that does not depend on their order or layout."""
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()


def write_file(entries: Entries, version: int, path: PathLike) -> None:
    """Write a model's entries under their header, so that the file is replaced whole or not at all."""
    document = {
        "format": FORMAT,
        "version": version,
        "written_by": f"mgljax {__version__}",
        "sha256": _checksum(entries),
        "model": entries,
    }
    write_atomically(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def damaged(path: PathLike, cause: str) -> ValueError:
    """Return the error for a file that is marked as a model, but does not hold a sound one."""
    return ValueError(f"{path} is damaged or has been edited, and was not loaded: {cause.rstrip('.')}.")


def read_model(path: PathLike) -> tuple[Entries, int]:
    """Return a model's entries and its format's version. The checksum shows damage; anyone can write a correct one."""
    if Path(path).stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is larger than {_LARGEST_FILE // _MEGABYTE} MB, so it is not a saved mgljax model.")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved mgljax model: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved mgljax model.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this mgljax can read ({VERSION}). "
            "Upgrade mgljax."
        )
    if not isinstance(version, int) or version < 1:
        raise damaged(path, f"its version is {version!r}")
    if _checksum(document.get("model")) != document.get("sha256"):
        raise damaged(path, "its contents do not match its checksum")
    return document["model"], version
