"""The slow work before a run's first draw: showing its progress, and saving it as it goes."""

import hashlib
import json
import sys
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ticodm.files.writing import atomic_path


class SetUp:
    """Where one run keeps the state of its set-up. With no folder, nothing is kept."""

    def __init__(
        self, folder: Path | None = None, digest: Callable[[], str] = str, *, progress: bool = False
    ) -> None:
        """`digest` gives the hash of the problem, and is called only if there is work to save."""
        self._folder = folder
        self._digest = digest
        self._progress = progress
        self._path: Path | None = None

    def resume(self, settings: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
        """The arrays that were last saved for this problem and these settings, or none.

        `settings` are JSON values, and must include a digest of the code that does the work.
        """
        if self._folder is None:
            return {}
        identity = json.dumps([self._digest(), settings], sort_keys=True)
        self._path = (
            self._folder / f"set-up-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npz"
        )
        try:
            with self._path.open("rb") as file, np.load(file) as saved:
                return dict(saved)
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):  # absent or damaged
            return {}

    def save(self, arrays: Mapping[str, Any]) -> None:
        """Replace what `resume` will find."""
        if self._path:
            with atomic_path(self._path) as scratch:
                np.savez(scratch, **arrays)

    def remove(self) -> None:
        """Delete what was saved, and its folder too if that leaves it empty."""
        if self._path:
            self._path.unlink(missing_ok=True)
            with suppress(OSError):
                self._path.parent.rmdir()

    def bar(self, title: str, unit: str, total: int | None = None, done: int = 0) -> tqdm:
        """A bar of progress, which appears only once the work has taken a few seconds."""
        return progress_bar(title, unit, total, done, is_shown=self._progress)


def progress_bar(
    title: str | None, unit: str, total: int | None, done: int, *, is_shown: bool
) -> tqdm:
    """A bar that counts in this plural `unit`, and appears only after a few seconds."""
    pause = 2 if sys.stderr.isatty() else 10  # a log wants fewer updates than a terminal
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not is_shown,
        delay=pause,
        mininterval=pause,
    )
