"""What a reader or a later step did not take as it stood.

A reader's frame carries these as ``attrs["omissions"]``. ``attrs["read"]`` is the sum of the counts
as they were parsed, so a count that goes missing later shows even if nobody reports it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

OTHER_COLUMNS = "other columns"
_MOST_NAMES, _SHOWN_NAMES = 50, 3


class Omission(NamedTuple):
    """Some rows, columns or ids of an input that are left out, or counted somewhere else."""

    what: str  # a phrase such as "zones that are not in the run"
    names: tuple[str, ...] = ()  # the first of them
    named: int = 0  # how many names there were
    amount: float | None = None  # None for what is no part of the counts, such as their total
    option: str | None = None  # if it is a guess, a sentence on the option that settles it
    moved_to: str | None = None  # where it is counted, if it is not left out
    is_rescaling: bool = False  # its amount is then below zero for what is added

    @property
    def listed(self) -> str:
        more = self.named - _SHOWN_NAMES
        return ", ".join(self.names[:_SHOWN_NAMES]) + f" and {more:,} more" * (more > 0)


def omission(
    what: str,
    names: Iterable[object] = (),
    amount: float | None = None,
    *,
    option: str | None = None,
    moved_to: str | None = None,
) -> Omission:
    distinct = list(dict.fromkeys(map(str, names)))
    size = None if amount is None else float(amount)
    return Omission(what, tuple(distinct[:_MOST_NAMES]), len(distinct), size, option, moved_to)


def omissions_from_rows(rows: Iterable[Any]) -> tuple[Omission, ...]:
    """Omissions from their fields in order, which may have been through JSON."""
    return tuple(Omission(what, tuple(names), *rest) for what, names, *rest in rows)


def extended(
    attrs: dict[Any, Any], *, notes: Iterable[str] = (), omissions: Iterable[Omission] = ()
) -> dict[Any, Any]:
    """A frame's `attrs`, with more notes and omissions."""
    return attrs | {
        "notes": (*attrs.get("notes", ()), *notes),
        "omissions": (*attrs.get("omissions", ()), *omissions),
    }
