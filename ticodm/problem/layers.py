"""What is known of a table by period, or by period and segment together.

A *layer* is one segment in one period. Evidence may be of any sum of layers, which is a *group*.
Arrays of layers are (period, segment), with an axis of length one if the table has no such parts.
"""

from dataclasses import dataclass

from ticodm.inputs.declaration import TripKind
from ticodm.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class LayerTotals:
    """Trip ends of groups of layers. A zone's groups sum to its margin, and bind where that does.

    Elsewhere, as with estimated trip ends or in an external zone, they only suggest its shares.
    A group is some periods of all the segments, or else some periods of one segment.
    """

    groups: Ints  # (period, segment): the group that each layer is in
    origins: Ints | None = None  # (origin, group)
    destinations: Ints | None = None  # (destination, group)

    @property
    def sides(self) -> tuple[Ints | None, Ints | None]:
        """The totals of the origins and of the destinations, indexed by the table's axis."""
        return self.origins, self.destinations


@dataclass(frozen=True, eq=False)
class KnownLayers:
    """Known cells of the table whose trips are known in every period too."""

    cells: Ints  # row × destinations + column, in rising order
    trips: Ints  # (cell, period)


@dataclass(frozen=True, eq=False)
class LayerBase:
    """An earlier or modelled table of some groups of layers, on today's zones and in any scale."""

    groups: Ints  # (period, segment): the group that each layer is in, or -1 if it is in none
    trips: Floats  # (group, origin, destination); NaN where the base does not cover a pair
    is_of_periods_only: bool = False  # it tells each segment's periods, but not the segments' odds


@dataclass(frozen=True, eq=False)
class Purpose:
    """The productions and attractions of one purpose, and when its trips go out and come back.

    With T its table from productions to attractions, period p has outward[p] T + back[p] T'. The
    origins and the destinations of its problem are therefore the same zones.
    """

    name: str
    kind: TripKind
    productions: Floats  # (zone,)
    attractions: Floats  # (zone,), with the same sum
    outward: Floats  # (period,)
    back: Floats  # (period,)


@dataclass(frozen=True, eq=False)
class Layering:
    """All that is known of the layers, apart from traffic counts and the totals by segment."""

    totals: LayerTotals | None = None
    known: KnownLayers | None = None
    base: LayerBase | None = None
    purposes: tuple[Purpose, ...] = ()
