"""A file that is written front to back, whole or not at all."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from ticodm.files.atomic import atomic_path


@contextmanager
def new_stream(path: Path) -> Iterator[BufferedIOBase]:
    """Compressed if the name ends in .gz, with no name or time inside, so that runs compare."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
            yield packed
