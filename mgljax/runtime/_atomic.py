"""Writing a file whole or not at all."""

import os
import stat
import sys
import uuid
from contextlib import suppress
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
_ACCESS_LIST = "system.posix_acl_access"


def _copy_access(source: Path, old: os.stat_result, descriptor: int) -> None:
    """Give the new file the old one's readers and writers, and no others."""
    if sys.platform == "win32":
        return
    # Each may be refused on its own: only root can give a file away, but any member can keep its group.
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode, same_group = old.st_mode & 0o777, os.fstat(descriptor).st_gid == old.st_gid
    if sys.platform == "linux":
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)  # inherited from the folder
        if same_group:
            with suppress(OSError):
                os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    if not same_group:
        mode &= ~0o070 | (mode & 0o007) << 3  # another group gets no more than everyone had
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)


def write_atomically(path: str | os.PathLike[str], content: bytes, is_cache: bool = False) -> None:
    """A file that is overwritten keeps its permissions. A cache's is private, and not worth waiting for the disk."""
    target = Path(path).resolve()
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        Path(path).write_bytes(content)  # a pipe or a device must not be replaced by a file
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{target.name[:48]}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    # Whoever opens a file keeps it open after a change of mode, so a replacement is private from the start.
    mode = 0o666 if old is None and not is_cache else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None and not is_cache:
                _copy_access(target, old, file.fileno())
            file.write(content)
            if not is_cache:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
