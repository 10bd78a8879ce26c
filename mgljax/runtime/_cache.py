"""This module keeps programs on disk between processes, as bytes under a key. It does not import JAX.

Whoever can write an entry can run code as its reader, so the folder is its owner's alone. Entries are written whole
and begin with a checksum; one that fails it is deleted, and then made again. ``_cache_keys`` makes the keys.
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

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32  # SHA-256
_PRIVATE_FOLDER_MODE = 0o700
_DEFAULT_MEGABYTES = 500
_BYTES_PER_MEGABYTE = 10**6
# A half-written file of this age was left by a process that died.
_ABANDONED_SECONDS = 3600
# Tidying looks at every file, which in a full folder takes longer than tracing a small program. So a process tidies
# at its first write, and then whenever it has added this share of the limit.
_UNTIDIED_SHARE = 0.01

_untidied_bytes: dict[Path, int] = {}


def cache_folder() -> Path | None:
    """Return the folder of the entries, which need not exist, or None if the cache is turned off."""
    chosen = os.environ.get("MGLJAX_CACHE")
    if chosen is None:
        import platformdirs

        return platformdirs.user_cache_path("mgljax") / "programs"
    if chosen.strip().lower() in ("", "0", "off"):
        return None
    return Path(chosen).expanduser() / "programs"


def size_limit() -> int:
    """Return the most bytes that the entries may take together."""
    text = os.environ.get("MGLJAX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().isdecimal():
        raise ValueError(f"MGLJAX_CACHE_MB must be a whole number of megabytes, but it is {text!r}.")
    return int(text) * _BYTES_PER_MEGABYTE


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns a file or folder, and nobody else can write to it."""
    if not hasattr(os, "geteuid"):  # Windows has no such owners.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_of_unusable_folder(folder: Path, cause: str) -> None:
    """Warn that nothing is kept, once for each folder and cause."""
    warnings.warn(
        f"Compiled code is not kept, as the folder {folder} {cause}. "
        "Set MGLJAX_CACHE to a folder of your own, or to nothing to do without one.",
        stacklevel=2,
    )


def usable_folder() -> Path | None:
    """Make the cache's folder and return it, or return None if it is turned off, cannot be made or is not private."""
    folder = cache_folder()
    if folder is None:
        return None
    try:
        folder.parent.mkdir(_PRIVATE_FOLDER_MODE, parents=True, exist_ok=True)
        folder.mkdir(_PRIVATE_FOLDER_MODE, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
        _warn_of_unusable_folder(folder, "can be written by other users")
    except OSError as error:
        # A read-only home is common on clusters, and only costs time. So only a folder that was asked for warns.
        if "MGLJAX_CACHE" in os.environ:
            _warn_of_unusable_folder(folder, f"cannot be made ({error.strerror})")
    return None


def _checksum(key: str, content: bytes) -> bytes:
    """Return an entry's checksum. It covers the key too, so that a renamed file fails it."""
    return hashlib.sha256(key.encode() + content).digest()


def has_entry(folder: Path, key: str) -> bool:
    """Return whether there is an entry under this key. Only reading it shows whether it is sound."""
    return os.path.isfile(folder / f"{key}{_SUFFIX}")


def read_entry(folder: Path, key: str) -> bytes | None:
    """Return an entry's content and mark it as just used, or return None. An entry that is unsound is deleted."""
    path = folder / f"{key}{_SUFFIX}"
    with suppress(OSError):
        with path.open("rb") as file:
            # The open file is checked as well, so that swapping the folder gains nothing.
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
        content = stored[_CHECKSUM_BYTES:]
        if _checksum(key, content) == stored[:_CHECKSUM_BYTES]:
            with suppress(OSError):
                os.utime(path)
            return content
        path.unlink()
    return None


def write_entry(folder: Path, key: str, content: bytes) -> None:
    """Store an entry, and at times tidy the folder. A cache that cannot be written only costs time, and is no error."""
    limit = size_limit()
    with suppress(OSError):
        write_atomically(folder / f"{key}{_SUFFIX}", _checksum(key, content) + content, is_cache=True)
        _untidied_bytes[folder] = _untidied_bytes.get(folder, limit) + len(content)
        if _untidied_bytes[folder] >= _UNTIDIED_SHARE * limit:
            _untidied_bytes[folder] = 0
            _remove_least_recently_used(folder, limit)
            _remove_abandoned_files(folder)


def _remove_least_recently_used(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most ``limit`` bytes."""
    newest_first = sorted(entries(folder).items(), key=lambda entry: -entry[1].st_mtime)
    total_bytes = 0
    for path, status in newest_first:
        total_bytes += status.st_size
        if total_bytes > limit:
            path.unlink(missing_ok=True)


def _remove_abandoned_files(folder: Path) -> None:
    """Delete the half-written files that are too old for any process to be writing them still."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
            path.unlink()


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """Return the size and times of each entry's file, by its path."""
    statuses = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # Another process has removed it.
            statuses[path] = path.stat()
    return statuses
