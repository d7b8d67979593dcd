"""What a run says while it works. Python shows the warnings among these unless told otherwise."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
