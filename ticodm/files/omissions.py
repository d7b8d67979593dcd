"""What a reader or a later step did not take as it stood."""

from collections.abc import Iterable
from typing import Any, NamedTuple

# Two kinds of omission that a later step may undo, and so must recognise.
OTHER_COLUMNS = "other columns"
BY_SUM = "totals, which equal the sum of the others"

PEOPLE = "people"  # the unit of those who make no trip, and so are not counted in trips
_MOST_NAMES = 50  # that an omission keeps
_SHOWN_NAMES = 3  # that a message lists


class Omission(NamedTuple):
    """Some rows, columns or ids of an input that are left out, or counted somewhere else."""

    what: str  # a phrase such as "zones that are not in the run"
    names: tuple[str, ...] = ()  # the first of them
    named: int = 0  # how many names there were
    amount: float | None = None  # None for what is no part of the counts, such as their total
    option: str | None = None  # if it is a guess, a sentence on the option that settles it
    moved_to: str | None = None  # where it is counted, if it is not left out
    is_rescaling: bool = False  # its amount is then below zero for what is added
    unit: str | None = None  # of the amount, if it is not that of the input

    @property
    def listed(self) -> str:
        """The first few names, as in "A, B, C and 7 more"."""
        shown = ", ".join(self.names[:_SHOWN_NAMES])
        more = self.named - _SHOWN_NAMES
        return f"{shown} and {more:,} more" if more > 0 else shown


def omission(
    what: str,
    names: Iterable[object] = (),
    amount: float | None = None,
    *,
    option: str | None = None,
    moved_to: str | None = None,
    unit: str | None = None,
) -> Omission:
    """An `Omission` that keeps the first of the distinct `names`, and their number."""
    distinct = list(dict.fromkeys(map(str, names)))
    size = None if amount is None else float(amount)
    kept = tuple(distinct[:_MOST_NAMES])
    return Omission(what, kept, len(distinct), size, option, moved_to, unit=unit)


def omissions_from_rows(rows: Iterable[Any]) -> tuple[Omission, ...]:
    """Omissions from their fields in order, as JSON stores them."""
    omissions = []
    for row in rows:
        what, names, *rest = row
        stored = Omission(what, tuple(names), *rest)
        # In a stored run whose rows have no unit, only the first word says that these are people.
        if len(row) < len(Omission._fields) and what.startswith(PEOPLE):
            stored = stored._replace(unit=PEOPLE)
        omissions.append(stored)
    return tuple(omissions)
