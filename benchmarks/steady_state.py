"""Put the package into the state that repeated use leads to, in which every kernel is compiled."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock


@contextmanager
def warming_up() -> Iterator[None]:
    """Compile whatever runs within this block. It stays compiled, so later calls are timed with the defaults."""
    with mock.patch.dict(os.environ, MGLJAX_COMPILE="always"):
        yield
