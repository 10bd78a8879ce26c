"""A folder that holds a study's design and its finished replicates. Files are added, and never changed."""

import hashlib
import json
import uuid
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime._atomic import write_atomically
from ..solver._problem import Solution

FORMAT, VERSION = "mgljax study", 1
_MANIFEST, _PARTS = "study.json", "replicates-*.npz"


class Checkpoint:
    def __init__(self, folder: Path, design: dict[str, Any]) -> None:
        """Refuse a folder that belongs to another design, before anything is written."""
        self.folder, self.design = folder, design
        self.digest = hashlib.sha256(json.dumps(design, sort_keys=True).encode()).hexdigest()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"The checkpoint {folder} must be a folder, but it is a file.")
        if (folder / _MANIFEST).exists():
            self._check_manifest(folder / _MANIFEST)
        elif any(folder.glob(_PARTS)):
            raise self._damaged(folder / _MANIFEST, "it is missing")

    def _damaged(self, path: Path, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint file {path} is damaged: {cause}. Nothing was changed; restore it, or use another folder."
        )

    def _check_manifest(self, path: Path) -> None:
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT or stored["version"] < 1:
                raise ValueError
            newer, design = stored["version"] > VERSION, dict(stored.get("design", ()))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise self._damaged(path, "it does not describe a study") from None
        if newer:
            raise ValueError(
                f"{path} has format version {stored['version']}, "
                f"which is newer than this mgljax can read ({VERSION}). Upgrade mgljax."
            )
        if design != self.design:
            changes = "; ".join(
                f"{key} is {design.get(key)} there and {value} here"
                for key, value in self.design.items()
                if design.get(key) != value
            )
            raise ValueError(
                f"The checkpoint {self.folder} belongs to a different design: {changes}. "
                "Nothing was changed; use another folder."
            )

    def read(self) -> Iterator[tuple[np.ndarray, Solution]]:
        """Each file's replicate numbers and results. The archive's own checksums cover every array."""
        for path in sorted(self.folder.glob(_PARTS)):
            try:
                with np.load(BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                    digest, numbers, solution = (
                        str(stored["design"]),
                        stored["replicates"],
                        Solution(*(stored[name] for name in Solution._fields)),
                    )
            except (ValueError, KeyError, OSError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile):
                raise self._damaged(path, "it cannot be read") from None
            if digest != self.digest:
                raise self._damaged(path, "it comes from a different design")
            yield numbers, solution

    def begin(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / _MANIFEST).exists():
            document = {"format": FORMAT, "version": VERSION, "design": self.design}
            write_atomically(self.folder / _MANIFEST, (json.dumps(document, indent=1) + "\n").encode())

    def add(self, numbers: np.ndarray, solution: Solution) -> None:
        content = BytesIO()
        np.savez(content, design=self.digest, replicates=numbers, **solution._asdict())
        write_atomically(
            self.folder / _PARTS.replace("*", f"{numbers[0]:09d}-{uuid.uuid4().hex[:8]}"), content.getvalue()
        )
