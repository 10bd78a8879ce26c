"""Work on long data in pieces of rows, shared among the cores."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..runtime._threads import free_cores, in_threads
from ._problem import collinearity_limit

Result = TypeVar("Result")
_LONGEST_PIECE, _PIECES_PER_TASK = 8192, 8


def pieces_of(rows: int, least: int = _LONGEST_PIECE) -> list[slice]:
    """Short enough to stay in the cache, and one for each core where that is worth a thread."""
    count = max(-(-rows // _LONGEST_PIECE), min(free_cores(), rows // least), 1)
    size = -(-rows // count)
    return [slice(start, start + size) for start in range(0, rows, size)]


def over_pieces(task: Callable[[Any], Result], pieces: Sequence[Any]) -> list[Result]:
    if len(pieces) == 1:
        return [task(pieces[0])]
    step = max(1, min(_PIECES_PER_TASK, len(pieces) // (4 * free_cores())))

    def run(first: int) -> list[Result]:
        with np.errstate(all="ignore"):
            return list(map(task, pieces[first : first + step]))

    return [result for results in in_threads(run, range(0, len(pieces), step)) for result in results]


def weighted_triangle(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of the rows times the roots of their weights, as a square."""
    factors = over_pieces(
        lambda part: np.linalg.qr(matrix[part] * np.sqrt(weights[part], dtype=np.float64)[:, None], mode="r"),
        pieces_of(len(matrix)),
    )
    triangle = factors[0] if len(factors) == 1 else np.linalg.qr(np.concatenate(factors), mode="r")
    missing = matrix.shape[1] - len(triangle)
    return np.pad(triangle, ((0, missing), (0, 0))) if missing else triangle


def is_full_rank(triangle: np.ndarray) -> bool:
    limits = collinearity_limit(np.float64) * np.linalg.norm(triangle, axis=0)
    return bool(np.all(np.abs(np.diagonal(triangle)) > limits))
