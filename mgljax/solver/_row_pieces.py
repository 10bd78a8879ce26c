"""This module cuts long data into pieces of rows, and shares the work on them among the cores of the host."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..runtime._accelerator import uses_accelerator
from ..runtime._row_kernels import ACCELERATOR_ROWS
from ..runtime._threads import free_cores, in_threads
from ..runtime._tiers import repeated

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_LONGEST_PIECE = 8192  # So many rows stay in the processor's cache.
# A piece for an accelerator has at least this many rows, so that its commoner kind of row goes there too.
_LEAST_ACCELERATOR_PIECE = 2 * ACCELERATOR_ROWS
# A thread takes up to this many pieces at once, as long as that leaves each core several turns to even out the load.
_MOST_PIECES_PER_TURN = 8
_LEAST_TURNS_PER_CORE = 4


def _even_pieces(rows: int, count: int) -> list[slice]:
    """Cut the rows into so many pieces of about one length."""
    size = -(-rows // count)
    return [slice(start, start + size) for start in range(0, rows, size)]


def pieces_of(rows: int, least_piece: int = _LONGEST_PIECE) -> list[slice]:
    """Cut the rows into pieces that stay in the cache, and into one for each core if each gets ``least_piece`` rows."""
    count_for_cache = -(-rows // _LONGEST_PIECE)
    count_for_cores = min(free_cores(), rows // least_piece)
    return _even_pieces(rows, max(count_for_cache, count_for_cores, 1))


def kernel_pieces(rows: int, least_piece: int) -> list[slice]:
    """Cut the rows into pieces for a likelihood's kernel: a few long ones for an accelerator, or as ``pieces_of``."""
    if rows >= _LEAST_ACCELERATOR_PIECE and uses_accelerator():
        return _even_pieces(rows, rows // _LEAST_ACCELERATOR_PIECE)
    return pieces_of(rows, least_piece)


def over_pieces(task: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Return the task's result for each piece, in their order, with the pieces shared among threads."""
    if len(pieces) == 1:
        return [task(pieces[0])]
    pieces_per_turn = max(1, min(_MOST_PIECES_PER_TURN, len(pieces) // (_LEAST_TURNS_PER_CORE * free_cores())))

    def take_turn(first: int) -> list[Result]:
        with np.errstate(all="ignore"):  # NumPy keeps this setting for each thread.
            return list(map(task, pieces[first : first + pieces_per_turn]))

    with repeated(len(pieces)):
        turns = list(in_threads(take_turn, range(0, len(pieces), pieces_per_turn)))
    return [result for results in turns for result in results]
