"""Keeping two runs from writing to one folder at once."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ticodm.errors import StorageError

if sys.platform != "win32":
    import fcntl


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Lock the folder itself: that leaves no file behind, and ends with a killed process."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if sys.platform != "win32":
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError:
            pass  # Some network disks have no locks, and the first write explains a bad folder.
        yield
