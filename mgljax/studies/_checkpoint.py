"""This module keeps a run's design and its finished replicates in a folder, from which the run can resume.

The folder holds a manifest, in JSON, and parts, which are NumPy archives of some replicates each. Files are added, and
never changed, so a run that is killed loses only the replicates that it had not yet saved.
"""

import hashlib
import json
import math
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..base._display import first_few
from ..runtime._atomic import write_atomically
from ._archive import COLUMNS_FORMAT, ESTIMATES_FORMAT, UNREADABLE, Part, first_malformed, packed, unpacked
from ._table import Columns

# This holds all that a run's results depend on, as the entries of a JSON object.
Identity: TypeAlias = dict[str, object]

FORMAT = "mgljax study"
_MANIFEST = "study.json"
_PARTS = "replicates-*.npz"
# A part's name ends in so many random digits, so that two runs never write the same file.
_RANDOM_DIGITS = 8
_MOST_CHANGES_NAMED = 6
# A truth may come from a fit, whose last digits differ between processes.
_RELATIVE_ROUNDING = 1e-9


def _damage_error(path: Path, cause: str) -> ValueError:
    """Return the error for a checkpoint's file that cannot be trusted."""
    return ValueError(
        f"The checkpoint file {path} is damaged: {cause}. Nothing was changed; restore it, or use another folder."
    )


def _is_same(first: object, second: object) -> bool:
    """Return whether two entries of designs agree, but for the rounding of their numbers."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_RELATIVE_ROUNDING)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return first == second


def changed_entries(first: Identity, second: Identity, ignored: Collection[str] = ()) -> list[str]:
    """Return the names of the entries in which two designs differ. An ignored "a" stands for its part "a.b" too."""
    prefixes = tuple(f"{name}." for name in ignored)
    changed = [name for name in first | second if not _is_same(first.get(name), second.get(name))]
    return [name for name in changed if not f"{name}.".startswith(prefixes)]


class Checkpoint:
    """This is the folder of one run's finished replicates.

    Attributes:
        folder: The folder, which need not exist yet.
        design: The run's identity, as the manifest has it if there is one.
        version: The number of the format of its parts; see ``_archive``.
    """

    def __init__(self, folder: Path, design: Identity, version: int = ESTIMATES_FORMAT) -> None:
        """Refuse a folder that belongs to another design, before anything is written."""
        self.folder = folder
        self.design = design
        self.version = version
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"The checkpoint {folder} must be a folder, but it is a file.")
        if self.has_begun:
            self.design = self._stored_design(folder / _MANIFEST)
        elif any(folder.glob(_PARTS)):
            raise _damage_error(folder / _MANIFEST, "it is missing")

    @property
    def has_begun(self) -> bool:
        """Return whether the folder has its manifest."""
        return (self.folder / _MANIFEST).exists()

    @property
    def digest(self) -> str:
        """Return the design's hash, which each part carries too."""
        return hashlib.sha256(json.dumps(self.design, sort_keys=True).encode()).hexdigest()

    def _stored_design(self, path: Path) -> Identity:
        """Return the manifest's design. Refuse one that is damaged, is in a newer format, or is not this run's."""
        try:
            manifest = json.loads(path.read_bytes())
            if manifest["format"] != FORMAT or manifest["version"] < 1:
                raise ValueError
            is_newer = manifest["version"] > COLUMNS_FORMAT
            stored_design = dict(manifest.get("design", ()))
            working_state = [str(name) for name in manifest.get("state", ())]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise _damage_error(path, "it does not describe a study") from None
        if is_newer:
            raise ValueError(
                f"{path} has format version {manifest['version']}, "
                f"which is newer than this mgljax can read ({COLUMNS_FORMAT}). Upgrade mgljax."
            )
        changes = [
            f"{name} is {stored_design.get(name, 'the default')} there and {self.design.get(name, 'the default')} here"
            for name in changed_entries(self.design, stored_design, working_state)
        ]
        if changes:
            raise ValueError(
                f"The checkpoint {self.folder} belongs to a different design: "
                f"{first_few(changes, _MOST_CHANGES_NAMED)}. Nothing was changed; use another folder."
            )
        return stored_design

    def _read_part(self, path: Path) -> Part:
        """Return the part in a file, after checking that this design's run has written it."""
        try:
            part = unpacked(path.read_bytes(), self.version)
        except UNREADABLE:
            raise _damage_error(path, "it cannot be read") from None
        if part.digest != self.digest:
            raise _damage_error(path, "it comes from a different design")
        cause = first_malformed(part, self.version, str(self.design.get("dtype")))
        if cause is not None:
            raise _damage_error(path, cause)
        return part

    def read(self) -> Iterator[tuple[np.ndarray, Columns]]:
        """Yield each part's replicate numbers and their results. A damaged part raises a ``ValueError``."""
        for path in sorted(self.folder.glob(_PARTS)):
            part = self._read_part(path)
            yield part.replicates, part.columns

    def begin(self, working_state: Collection[str] = ()) -> None:
        """Make the folder and its manifest, unless they exist.

        ``working_state`` names the design's entries that the run itself changes, such as a function's count of its
        calls. A later run may differ in those.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.has_begun:
            return
        manifest = {"format": FORMAT, "version": self.version, "design": self.design}
        if working_state:
            manifest["state"] = list(working_state)
        write_atomically(self.folder / _MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())

    def add(self, replicates: np.ndarray, columns: Columns) -> None:
        """Write the results of the replicates with these numbers as a new part."""
        name = _PARTS.replace("*", f"{replicates[0]:09d}-{uuid.uuid4().hex[:_RANDOM_DIGITS]}")
        write_atomically(self.folder / name, packed(Part(replicates, columns, self.digest), self.version))
