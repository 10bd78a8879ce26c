"""This module holds what is particular to the file of a fitted model: its entries, and their versions.

``Estimates.save`` chooses the model's entries, and ``_loading`` builds a result from them.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base._links import Link
from ..base._types import PathLike
from ..models._file import Entries as Entries
from ..models._file import to_json as to_json
from ..models._file import write_file
from ..solver._directions import LostDirections
from ._sample import Term, designs_of

# Later formats only add entries to this one. A model is written in the oldest format that has all of its entries,
# which the most releases can read.
_PLAIN_VERSION = 3
_VERSION_OF_ENTRY = {"lost_directions": 4, "checks": 5, "is_adjusted": 5, "chosen_ends": 5, "fixed": 6}


class ModelDescription(NamedTuple):
    """This is what a file says of which model it holds. It is no stage of a fit, and has no estimates."""

    fields: dict[str, Any]  # those that the result's class adds to ``Estimates``, as keyword arguments
    links: dict[str, Link]  # of each parameter, in the order of ``params``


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


def write_model(entries: Entries, path: PathLike) -> None:
    """Write a fit's entries in the oldest format that has them all."""
    write_file(entries, max(_VERSION_OF_ENTRY.get(name, _PLAIN_VERSION) for name in entries), path)
