"""This module holds Python's cycle collector back while the package imports or traces. It does not import JAX.

Both make hundreds of thousands of objects that stay alive. The collector would search all of JAX's and pandas' objects
again and again meanwhile, which is a tenth of the wait for a first answer and frees nothing.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector within this block. One that the user or another thread has paused is left to them."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
