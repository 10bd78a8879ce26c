"""Progress bars, written to standard error."""

import sys
from typing import Any


def progress_bar(total: int, description: str, show: bool | None, unit: str = "replicates", done: int = 0) -> Any:
    """A bar to use as a context manager. With ``show=None`` it appears on terminals and in notebooks."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=done, desc=description, unit=f" {unit}", disable=not show, mininterval=0.25)
