"""How the table of an open area stands to the world beyond it.

Such a table has the area's zones first and then external zones. It is drawn whole, as any closed
table is, and the trips between two external zones are then left out.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ticodm.support.arrays import Ints
from ticodm.support.record import Record

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

OUTSIDE = "outside"


@dataclass(frozen=True, eq=False)
class Surroundings(Record):
    origins: int  # how many of the table's zones are the area's
    destinations: int
    # The last zone of each side is every place that was not listed. It sends as many trips as the
    # listed zones receive, and the other way round, so its own cell mirrors the trips among them.
    is_open: bool = False
    # The listed zones that each external zone stands for.
    origin_members: tuple[tuple[str, ...], ...] = ()
    destination_members: tuple[tuple[str, ...], ...] = ()
    # The same place with finer external zones, from which the expected table is summed, and the
    # zone of this table that each of its zones lies in.
    detail: "Problem | None" = None
    origin_groups: Ints | None = None
    destination_groups: Ints | None = None
