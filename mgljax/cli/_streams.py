"""Standard output and error that survive a narrow encoding, and a reader who leaves early."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class _Tolerant:
    """Escapes what the encoding lacks, and falls silent when nobody is reading."""

    def __init__(self, stream: TextIO, holds_results: bool) -> None:
        self._stream, self._holds_results = stream, holds_results

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # What is still buffered would fail again when Python exits.
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            # Windows reports a closed pipe as EINVAL. Any other failure, such as a full disk, has lost results.
            if self._holds_results and not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:
                raise OSError(error.errno, error.strerror, "Standard output") from None

    def write(self, text: str) -> int:
        with self._guarded():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = self._stream.encoding
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._guarded():
            self._stream.flush()

    def write_bytes(self, content: bytes) -> None:
        self.flush()
        with self._guarded():
            self._stream.buffer.write(content)


@contextmanager
def tolerant_streams() -> Iterator[None]:
    before = sys.stdout, sys.stderr
    # A stream that was closed before the start is None, and print would then send messages into the results.
    with open(os.devnull, "w", encoding="utf-8") as nowhere:
        output, messages = _Tolerant(before[0] or nowhere, True), _Tolerant(before[1] or nowhere, False)
        sys.stdout, sys.stderr = output, messages
        try:
            yield
        finally:
            sys.stdout, sys.stderr = before
            messages.flush()
            output.flush()


def print_data(text: str) -> None:
    """Data cannot be escaped as a message can, so what the encoding lacks makes all of it UTF-8."""
    stream: Any = sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        # Some encodings write a near match in place of a character, so the way back is checked too.
        fits = text.encode(encoding).decode(encoding) == text
    except UnicodeError:
        fits = False
    if fits:
        stream.write(text)
        return
    print(f"Warning: {encoding} cannot hold every character of the table, so it is written as UTF-8.", file=sys.stderr)
    (stream if isinstance(stream, _Tolerant) else _Tolerant(stream, True)).write_bytes(text.encode())
