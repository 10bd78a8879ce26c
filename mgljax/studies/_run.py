"""This module holds the one runner of ``study`` and ``monte_carlo``, which collects, saves and resumes replicates.

A replicate is known by its number, from which alone its data is drawn. So the chunks may be cut in any way, and a run
can take up whichever replicates a checkpoint lacks. What a replicate computes is up to a ``Job``.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ..base._sizes import STUDY_SIZE, checked_size
from ..base._types import KeyLike
from ..runtime._draws import as_seed
from ..runtime._progress import progress_bar
from ..runtime._sharding import without_mesh
from ._archive import Part, packed, unpacked
from ._checkpoint import Checkpoint, Identity, changed_entries
from ._devices import Chunk, from_first_process
from ._table import Columns, ReplicateTable

_SECONDS_BETWEEN_SAVES = 1.0
_SEED_BITS = 64


class Job(Protocol):
    """This computes replicates from their numbers."""

    @property
    def checkpoint_format(self) -> int:
        """Return the number of the format in which its results are kept."""

    def identity(self) -> Identity:
        """Return all that a replicate's results depend on, by which a checkpoint knows its design."""

    def chunks(self, remaining: np.ndarray, replicate_count: int, chunk_size: int | None) -> Iterator[Chunk]:
        """Compute the remaining replicates of so many in all. Every process is given all their results."""


class RunSize(NamedTuple):
    """These are the checked arguments that ``study`` and ``monte_carlo`` share."""

    reps: int
    seed: int
    chunk_size: int | None

    @classmethod
    def of(cls, reps: int, seed: KeyLike, chunk_size: int | None, numbers_each: int) -> "RunSize":
        """Check the arguments, for replicates that each give at least so many numbers."""
        reps = checked_size("reps", reps, 1, STUDY_SIZE, numbers_each)
        seed = as_seed(seed)
        if seed >> _SEED_BITS:
            raise ValueError(f"seed must be below 2**64, but it is {seed}.")
        if chunk_size is not None:
            chunk_size = checked_size("chunk_size", chunk_size, 1, STUDY_SIZE, numbers_each)
        return cls(reps, seed, chunk_size)


def in_first_process(read: Callable[[], bytes], folder: Path) -> bytes:
    """Return in every process what the first one reads from a checkpoint, or else raise in every process."""
    message = b""
    try:
        if jax.process_index() == 0:
            message = b"+" + read()
    finally:
        # The other processes must hear of a refusal too, or they would wait for ever.
        message = from_first_process(message)
    if not message:
        raise ValueError(f"The first process refused the checkpoint {folder}; its message gives the cause.")
    return message[1:]


class Run:
    """This holds the results of one job, as far as they exist. Only the first process touches the checkpoint.

    Attributes:
        job: What is computed.
        table: The replicates' results.
        checkpoint: Where finished replicates are kept, or None if this process keeps none.
    """

    def __init__(self, job: Job, replicate_count: int, folder: Path | None) -> None:
        """Begin with the replicates that the folder holds, if one is given. Nothing is written yet."""
        self.job = job
        self.table = ReplicateTable(replicate_count)
        self.checkpoint: Checkpoint | None = None
        if folder is None:
            return
        content = in_first_process(lambda: self._resume(folder), folder)
        if jax.process_index():
            part = unpacked(content)
            self.table.record(part.replicates, part.columns)

    def _resume(self, folder: Path) -> bytes:
        """Read a checkpoint, and return its replicates as any other processes need them."""
        self.checkpoint = Checkpoint(folder, self.job.identity(), self.job.checkpoint_format)
        for replicates, columns in self.checkpoint.read():
            self.table.record(replicates, columns)
        if jax.process_count() == 1:
            return b""
        resumed = np.flatnonzero(self.table.is_done)
        return packed(Part(resumed, self.table.rows(resumed)))

    def _save(self, is_saved: np.ndarray) -> None:
        """Add the replicates that are done, and not yet saved, to any checkpoint."""
        unsaved = np.flatnonzero(self.table.is_done & ~is_saved)
        if self.checkpoint is None or not len(unsaved):
            return
        # The manifest waits for the first results, so that a function with a mistake does not claim the folder.
        if not self.checkpoint.has_begun:
            self.checkpoint.begin(changed_entries(self.checkpoint.design, self.job.identity()))
        self.checkpoint.add(unsaved, self.table.rows(unsaved))
        is_saved[unsaved] = True

    def finish(self, chunk_size: int | None, report_progress: Callable[[int], object]) -> None:
        """Compute the remaining replicates.

        After each chunk, ``report_progress`` is told how many it held. A run that is stopped still saves what is done.
        """
        is_saved = self.table.is_done.copy()
        remaining = np.flatnonzero(~is_saved).astype(np.int32)
        if not len(remaining):
            return
        last_save_time = -math.inf
        try:
            for replicates, columns in self.job.chunks(remaining, len(is_saved), chunk_size):
                self.table.record(replicates, columns)
                report_progress(int(np.sum(replicates >= 0)))
                if time.monotonic() - last_save_time > _SECONDS_BETWEEN_SAVES:
                    self._save(is_saved)
                    last_save_time = time.monotonic()
        finally:
            self._save(is_saved)


def finish_runs(runs: Sequence[Run], chunk_size: int | None, title: str, progress: bool | None) -> list[Columns]:
    """Finish these runs in turn under one progress bar, and return the results of each."""
    total = sum(len(run.table.is_done) for run in runs)
    resumed_count = sum(int(run.table.is_done.sum()) for run in runs)
    show_progress = progress if jax.process_index() == 0 else False
    with progress_bar(total, title, show_progress, done=resumed_count) as bar, without_mesh():
        for run in runs:
            run.finish(chunk_size, bar.update)
    return [run.table.columns for run in runs]
