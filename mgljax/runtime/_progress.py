"""Progress bars and notices of long compilations, written to standard error."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from types import SimpleNamespace
from typing import Any

_PATIENCE_SECONDS = 2.0


def progress_bar(total: int, description: str, show: bool | None, unit: str = "replicates", done: int = 0) -> Any:
    """A bar to use as a context manager. With ``show=None`` it appears on terminals and in notebooks."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        return nullcontext(SimpleNamespace(update=lambda count=1: None))
    from tqdm import tqdm

    return tqdm(total=total, initial=done, desc=description, unit=f" {unit}", mininterval=0.25)


class _Wait:
    """One stretch of compiling, by any number of threads."""

    def __init__(self) -> None:
        self.lock, self.is_long = threading.Lock(), False
        self.pending: list[str] = []
        self.told: set[str] = set()
        self.timer: threading.Timer | None = None

    def _tell(self) -> None:
        news = [title for title in dict.fromkeys(self.pending) if title not in self.told]
        if news and self.is_long and sys.stderr is not None and not os.environ.get("MGLJAX_QUIET"):
            from tqdm import tqdm

            with suppress(OSError, ValueError):  # a closed stream
                tqdm.write(f"mgljax: compiling {', '.join(news)} for first use...", sys.stderr)
            self.told.update(news)

    def _lose_patience(self) -> None:
        with self.lock:
            self.is_long = bool(self.pending)
            self._tell()

    def begin(self, title: str) -> None:
        with self.lock:
            if not self.pending:
                self.timer = threading.Timer(_PATIENCE_SECONDS, self._lose_patience)
                self.timer.daemon = True
                self.timer.start()
            self.pending.append(title)
            self._tell()

    def end(self, title: str) -> None:
        with self.lock:
            self.pending.remove(title)
            if not self.pending and self.timer is not None:
                self.timer.cancel()
                self.is_long, self.told = False, set()


_wait = _Wait()


@contextmanager
def announced(title: str) -> Iterator[None]:
    """Say what is being compiled, once the wait has lasted two seconds."""
    _wait.begin(title)
    try:
        yield
    finally:
        _wait.end(title)
