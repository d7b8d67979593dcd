"""Mapping over threads without holding every item in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CORES = ContextVar("cores", default=1)
_MOST_AT_ONCE = 12  # a set-up has few pieces, and each may hold a whole table


@contextmanager
def using_cores(cores: int) -> Iterator[None]:
    """Let `in_parallel` use so many, in this thread."""
    token = _CORES.set(min(cores, _MOST_AT_ONCE))
    try:
        yield
    finally:
        _CORES.reset(token)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    return map_in_order(function, items, cores=_CORES.get())


def map_in_order(
    function: Callable[[Item], Result], items: Iterable[Item], *, cores: int
) -> Iterator[Result]:
    """Like `Executor.map`, but taking up only one item more than there are cores."""
    if cores == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(cores) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
