"""How many cores and how much memory a run may use, and mapping over threads within that."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from joblib import cpu_count

from ticodm.errors import InputError, require_whole

Item = TypeVar("Item")
Result = TypeVar("Result")

_OWN_GROUPS = Path("/proc/self/cgroup")  # lists the control groups that this process is in
_GROUPS = Path("/sys/fs/cgroup")
# On a large machine, the rest of the memory is more likely to be someone else's.
_MOST_WORKING_BYTES = 8e9
_MOST_AT_ONCE = 12  # threads: a set-up has few pieces, and each may hold a whole table

_CORES = ContextVar("cores", default=1)  # those of `in_parallel`


def require_memory(needed: float, subject: str, advice: str) -> None:
    """Refuse work, before it starts, if the bytes `needed` exceed the machine's memory.

    The message reads "{subject} need ... GB", so `subject` is plural, and ends with the `advice`.
    """
    memory = _installed_memory()
    if needed > memory:
        raise InputError(
            f"{subject} need {needed / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f} GB "
            f"of memory. {advice}"
        )


def memory_limit() -> float:
    """The machine's bytes, or fewer if a container or a scheduler limits the process's cgroup."""
    limits = [_installed_memory()]
    lines = []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group_path = Path(group[1:])
            for folder in (group_path, *group_path.parents):
                with suppress(OSError, ValueError):  # "max" is no limit
                    limits.append(int((_GROUPS / controllers / folder / name).read_text()))
    return min(limits)


def _installed_memory() -> float:
    """The machine's physical memory in bytes, or infinity where the system does not say."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def allowed_cores(asked: object = None) -> int:
    """The number of cores `asked` for, or else all that the process's affinity and cgroup allow."""
    return int(cpu_count()) if asked is None else require_whole(asked, "cores", least=1)


def cores_that_fit(cores: int, bytes_each: float) -> int:
    """How many of these cores can each hold `bytes_each` in half of the memory; at least one."""
    room = min(memory_limit() / 2, _MOST_WORKING_BYTES)
    return max(min(cores, int(room // bytes_each)), 1)


@contextmanager
def using_cores(cores: int) -> Iterator[None]:
    """Within this context, let `in_parallel` use up to so many cores when called in this thread."""
    token = _CORES.set(min(cores, _MOST_AT_ONCE))
    try:
        yield
    finally:
        _CORES.reset(token)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The function's result for each item, in order, on the cores that `using_cores` set."""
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
