"""This module reads and writes the file of a fitted model, which is versioned JSON with a checksum.

``Estimates.save`` chooses the model's entries, and ``_loading`` builds a result from them.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base._links import Link
from ..base._types import Json, Numbers, PathLike
from ..base._version import __version__
from ..runtime._atomic import write_atomically
from ..solver._directions import LostDirections
from ._sample import Term, designs_of

# This is a JSON object.
Entries: TypeAlias = dict[str, Json]

FORMAT = "mgljax model"
VERSION = 5
# Later formats only add entries to this one. A model is written in the oldest format that has all of its entries,
# which the most releases can read.
_PLAIN_VERSION = 3
_VERSION_OF_ENTRY = {"lost_directions": 4, "checks": 5, "is_adjusted": 5, "chosen_ends": 5}
# A larger file is refused unread, since it would be parsed whole in memory.
_MEGABYTE = 1 << 20
_LARGEST_FILE = 256 * _MEGABYTE


class ModelDescription(NamedTuple):
    """This is what a file says of which model it holds. It is no stage of a fit, and has no estimates."""

    fields: dict[str, Any]  # those that the result's class adds to ``Estimates``, as keyword arguments
    links: dict[str, Link]  # of each parameter, in the order of ``params``


def to_json(values: Numbers) -> Json:
    """Return numbers as nested lists. JSON has no infinity or NaN, so those become text."""
    array = np.asarray(values, np.float64)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def designs_to_json(terms: Sequence[Term]) -> Entries:
    """Return each regressed parameter's design, and refuse one that JSON cannot hold."""
    try:
        designs = {name: design.to_json() for name, design in designs_of(terms).items()}
        json.dumps(designs, allow_nan=False)
    except (ValueError, TypeError) as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"This model cannot be saved: {cause}. Compute such a term as a column first.") from None
    return designs


def lost_directions_to_json(lost: LostDirections) -> Entries:
    """Return the entry of format 4, which only some fits on a boundary have."""
    return {
        "flat": to_json(lost.flat),
        "curved": to_json(lost.curved),
        "is_blank": lost.is_blank.tolist(),
        "least_share": lost.least_share,
    }


def lost_directions_from_json(stored: Entries, size: int) -> LostDirections:
    """Read what ``lost_directions_to_json`` wrote, for a model with so many coefficients."""
    flat = np.array(stored["flat"], float).reshape(size, -1)
    curved = np.array(stored["curved"], float).reshape(size, -1)
    is_blank = np.array(stored["is_blank"], bool).reshape(flat.shape[1])
    return LostDirections(flat, curved, is_blank, float(stored["least_share"]))


def _checksum(entries: Json) -> str:
    """Return a hash of the model's entries that does not depend on their order or layout."""
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()


def write_model(entries: Entries, path: PathLike) -> None:
    """Write a model's entries under their header, so that the file is replaced whole or not at all."""
    document = {
        "format": FORMAT,
        "version": max(_VERSION_OF_ENTRY.get(name, _PLAIN_VERSION) for name in entries),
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
