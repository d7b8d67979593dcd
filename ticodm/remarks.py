"""What a run tells its user, as records that code can sort without reading their words."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypeAlias

# A warning says that the result may be wrong, a note says what was assumed, and a reading says
# which columns of a file were read.
Kind: TypeAlias = Literal["warning", "note", "reading"]


@dataclass(frozen=True)
class Remark:
    """One or more whole sentences for the user. Code decides by `kind` and `topic` alone."""

    text: str
    kind: Kind = "note"
    topic: str | None = None  # a fixed key, for a remark that a later step must recognise


def warning(text: str) -> Remark:
    """A remark that the result may be wrong."""
    return Remark(text, "warning")


def texts(remarks: Iterable[Remark], *kinds: Kind) -> list[str]:
    """The distinct texts of the remarks of these kinds, or of all kinds, in order."""
    chosen = (remark.text for remark in remarks if not kinds or remark.kind in kinds)
    return list(dict.fromkeys(chosen))


# What a run says while it works. Python shows the warnings among these unless told otherwise.

NOTICES = logging.getLogger("ticodm")


@contextmanager
def showing_notices(say: Callable[[str], None]) -> Iterator[None]:
    """Pass every notice to `say`, and to nothing else."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    handler, level, propagate = Handler(), NOTICES.level, NOTICES.propagate
    NOTICES.addHandler(handler)
    NOTICES.setLevel(logging.INFO)
    NOTICES.propagate = False
    try:
        yield
    finally:
        NOTICES.removeHandler(handler)
        NOTICES.setLevel(level)
        NOTICES.propagate = propagate
