"""This module turns replicates' results into the bytes of a NumPy archive and back, for files and for other processes.

Format 1 holds the fields of the solver's ``BatchEstimate``, each under its name. Format 2 holds any columns: ``names``
lists them, and they follow as ``column0``, ``column1`` and so on, since a user's name may not suit a file.
"""

import math
import zipfile
import zlib
from io import BytesIO
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from ..solver._problem import BatchEstimate
from ._table import Columns, is_text

ESTIMATES_FORMAT = 1
COLUMNS_FORMAT = 2
# Between them, zipfile and NumPy's parser of headers raise all of these for damaged bytes.
UNREADABLE = (
    ValueError,
    KeyError,
    OSError,
    EOFError,
    TypeError,
    RuntimeError,
    OverflowError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_INTEGER_TYPES = ("int32", "int64")


class Part(NamedTuple):
    """This holds the results of some replicates.

    Attributes:
        replicates: Their numbers.
        columns: Their results.
        digest: The hash of their design, if they are kept in a checkpoint.
    """

    replicates: np.ndarray
    columns: Columns
    digest: str = ""


def packed(part: Part, version: int = COLUMNS_FORMAT) -> bytes:
    """Return a part as an archive in the format with this number."""
    arrays: dict[str, Any] = {
        name: np.ascontiguousarray(column.astype(str) if is_text(column) else column)
        for name, column in part.columns.items()
    }
    if version == COLUMNS_FORMAT:
        numbered = {f"column{position}": array for position, array in enumerate(arrays.values())}
        arrays = {"names": np.array(list(arrays), str), **numbered}
    content = BytesIO()
    np.savez(content, design=part.digest, replicates=part.replicates, **arrays)
    return content.getvalue()


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array of a part, or raise one of ``UNREADABLE`` unless it is exactly as a study writes it."""
    # A member's checksum is compared only when its end is reached, and np.load stops where the header says.
    # So the whole member is read first, and its header must then account for every byte.
    member = BytesIO(archive.read(f"{name}.npy"))
    if np.lib.format.read_magic(member) != (1, 0):
        raise ValueError
    shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
    content = member.read()
    if is_fortran_order or not dtype.isnative or len(content) != math.prod(shape) * dtype.itemsize:
        raise ValueError
    return np.frombuffer(content, dtype).reshape(shape).copy()


def unpacked(content: bytes, version: int = COLUMNS_FORMAT) -> Part:
    """Read what ``packed`` wrote, or raise one of ``UNREADABLE``. The checksums cover every array and its header."""
    with zipfile.ZipFile(BytesIO(content)) as archive:
        members = {name: name for name in BatchEstimate._fields}
        if version == COLUMNS_FORMAT:
            names = _read_array(archive, "names").tolist()
            members = {str(name): f"column{position}" for position, name in enumerate(names)}
        columns = {name: _read_array(archive, member) for name, member in members.items()}
        return Part(_read_array(archive, "replicates"), columns, str(_read_array(archive, "design")))


def _expected_estimates(part: Part, float_type: str) -> dict[str, tuple[tuple[int, ...], tuple[str, ...]]]:
    """Return the shape and the possible types of each of the solver's fields."""
    replicate_count = part.replicates.size
    coefficients = part.columns["coefficients"]
    coefficient_count = coefficients.shape[1] if coefficients.ndim > 1 else 0
    return {
        "coefficients": ((replicate_count, coefficient_count), (float_type,)),
        "inverse_information": ((replicate_count, coefficient_count, coefficient_count), (float_type,)),
        "undetermined": ((replicate_count, coefficient_count), ("bool",)),
        "loglik": ((replicate_count,), (float_type,)),
        "status": ((replicate_count,), _INTEGER_TYPES),
        "steps": ((replicate_count,), _INTEGER_TYPES),
    }


def first_malformed(part: Part, version: int, float_type: str) -> str | None:
    """Describe the first array whose shape or type is not one that a run writes, or return None if all are."""
    replicate_count = part.replicates.size
    if version == ESTIMATES_FORMAT:
        expected = _expected_estimates(part, float_type)
    else:
        expected = {
            name: ((replicate_count, *column.shape[1:]), (column.dtype.name,)) for name, column in part.columns.items()
        }
    expected["replicates"] = ((replicate_count,), _INTEGER_TYPES)
    arrays = part.columns | {"replicates": part.replicates}
    for name, (shape, types) in expected.items():
        array = arrays[name]
        if array.shape != shape or array.dtype.name not in types:
            return f"{name} holds {array.dtype} of shape {array.shape}, not {' or '.join(types)} of shape {shape}"
    return None
