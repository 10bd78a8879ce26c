"""Programs kept on disk between processes. Nothing here imports JAX.

Whoever can write an entry can run code as its reader, so the folder is its owner's alone. Entries are
written whole and carry a checksum; one that fails it is deleted, and then made again.
"""

import hashlib
import os
import stat
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

from ._atomic import PARTIAL_SUFFIX, write_atomically

_SUFFIX, _DIGEST_BYTES = ".program", 32
_DEFAULT_MEGABYTES, _ABANDONED_SECONDS = 500, 3600


def cache_folder() -> Path | None:
    """Where the entries are; None if the cache is turned off."""
    chosen = os.environ.get("MGLJAX_CACHE")
    if chosen is None:
        import platformdirs

        return platformdirs.user_cache_path("mgljax") / "programs"
    return None if chosen.strip().lower() in ("", "0", "off") else Path(chosen).expanduser() / "programs"


def size_limit() -> int:
    """In bytes."""
    text = os.environ.get("MGLJAX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().isdecimal():
        raise ValueError(f"MGLJAX_CACHE_MB must be a whole number of megabytes, but it is {text!r}.")
    return int(text) * 10**6


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


@cache
def _refuse(folder: Path, cause: str) -> None:
    warnings.warn(
        f"Compiled code is not kept, as the folder {folder} {cause}. "
        "Set MGLJAX_CACHE to a folder of your own, or to nothing to do without one.",
        stacklevel=2,
    )


def usable_folder() -> Path | None:
    folder = cache_folder()
    if folder is None:
        return None
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        _refuse(folder, "can be written by other users")
    except OSError as error:
        # A read-only home is common on clusters, and only costs time.
        if "MGLJAX_CACHE" in os.environ:
            _refuse(folder, f"cannot be made ({error.strerror})")
    return None


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read_entry(folder: Path, key: str) -> bytes | None:
    path = folder / f"{key}{_SUFFIX}"
    with suppress(OSError):
        with path.open("rb") as file:
            # The open file is checked as well, so that swapping the folder gains nothing.
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if _digest(key, stored[_DIGEST_BYTES:]) == stored[:_DIGEST_BYTES]:
            with suppress(OSError):
                os.utime(path)
            return stored[_DIGEST_BYTES:]
        path.unlink()
    return None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Then the entries that were used longest ago make room. A cache that cannot be written only costs time."""
    path, room = folder / f"{key}{_SUFFIX}", size_limit()
    with suppress(OSError):
        write_atomically(path, _digest(key, content) + content, is_cache=True)
        for entry, status in sorted(entries(folder).items(), key=lambda item: -item[1].st_mtime):
            room -= status.st_size
            if room < 0:
                entry.unlink(missing_ok=True)
        for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


def entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # another process removed it
            found[path] = path.stat()
    return found
