"""Writing files whole, one writer at a time, and never over a file that is not ticodm's."""

import gzip
import os
import sys
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import BufferedIOBase
from pathlib import Path

from ticodm.errors import InputError, StorageError, TicodmError

PARTIAL_PREFIX = ".partial-"  # of a file that is still being written


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, with its suffix, that replaces it on success."""
    target = Path(path)
    partial = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    except TicodmError:
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(
            f"Could not write {target}: {cause}. What was finished before is kept; "
            "free some space or fix the folder, then run the same command again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


@contextmanager
def new_stream(path: Path) -> Iterator[BufferedIOBase]:
    """Yield a binary stream to a file that appears whole, gzipped if its name ends in .gz.

    No name or time is stored inside, so equal runs give equal bytes.
    """
    with atomic_path(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
            yield packed


# Keeping two runs from writing to one folder at once


def hold(descriptor: int, *, shared: bool = False) -> None:
    """Lock an open file until it is closed or its process dies. BlockingIOError if it is held."""
    if sys.platform == "win32":
        raise OSError("no file locks")
    import fcntl

    fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold a lock on a folder, and refuse if another run has it. No lock file is left behind."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            hold(descriptor)
        except BlockingIOError:
            raise StorageError(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError:
            pass  # Some network disks have no locks, and the first write explains a bad folder.
        yield


# Refusing to replace an input, or a file that ticodm did not write


def check_replaceable(
    path: Path, is_own: Callable[[Path], bool], *, inputs: Iterable[object] = (), way_out: str
) -> None:
    """Refuse to write over one of the `inputs`, or over a file that ticodm did not write.

    `is_own` tells ticodm's file by its content. Of `inputs`, only paths count. `way_out` ends the
    message.
    """
    path = Path(os.path.realpath(path.parent), path.name)  # `new/..` works once `new` is made
    if not os.path.lexists(path):
        return
    for source in inputs:
        if isinstance(source, str | Path) and _is_same(path, source):
            raise InputError(f"{path} would be replaced, but it is the input {source}. {way_out}")
    if not is_replaceable(path, is_own):
        raise InputError(
            f"{path} would be replaced, but ticodm did not write it, or it has been changed since. "
            + way_out
        )


def is_replaceable(path: Path, is_own: Callable[[Path], bool]) -> bool:
    """Whether this is a plain file, and either empty or ticodm's own."""
    try:
        return path.is_file() and (path.stat().st_size == 0 or is_own(path))
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zlib.error):
        return False  # how the libraries say that it is not of the format


def first_bytes(path: Path, count: int = 1000) -> bytes:
    """The start of a file, through gzip if it is compressed."""
    with path.open("rb") as file:
        if file.peek(2).startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=file).read(count)
        return file.read(count)


def _is_same(path: Path, other: str | Path) -> bool:
    """Whether two paths lead to one existing file."""
    try:
        return path.samefile(other)
    except (OSError, ValueError):
        return False
