"""Refusing work that cannot fit in this machine's memory, before it starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

from ticodm.errors import InputError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(needed: float, subject: str, advice: str) -> None:
    """`subject` is plural, and `needed` is in bytes."""
    if needed > (memory := _installed()):
        raise InputError(
            f"{subject} need {needed / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f} GB "
            f"of memory. {advice}"
        )


def memory_limit() -> float:
    """The machine's bytes, or fewer if a container or a scheduler limits the process's cgroup."""
    limits, lines = [_installed()], []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # "max" is no limit
                    limits.append(int((_GROUPS / controllers / folder / name).read_text()))
    return min(limits)


def _installed() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
