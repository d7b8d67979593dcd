"""The one network that trips are assigned to, whatever file it came from."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Ints, Labels, Mask
from ticodm.support.record import Record

TravelMode: TypeAlias = Literal["drive", "cycle", "walk"]


@dataclass(frozen=True, eq=False)
class Congestion(Record):
    """A link takes its free time × (1 + growth × (flow / capacity) ** power), as the BPR has it."""

    capacities: Floats  # of the whole link, for the period of the table; infinite if it has none
    growth: Floats
    powers: Floats


@dataclass(frozen=True, eq=False)
class LinkNetwork(Record):
    """Directed links, under the user's own ids. The two directions of a road may share an id."""

    link_ids: Labels
    node_ids: Labels
    ends: Ints  # (link, 2): from and to
    times: Floats  # in free flow
    time_unit: Literal["minutes"] | None = None  # None if the file does not say
    lengths: Floats | None = None
    length_unit: Literal["metres"] | None = None
    penalties: Floats | None = None  # what tolls and distance add to a link's time, in its unit
    congestion: Congestion | None = None
    kinds: Labels | None = None  # the class of road
    names: Labels | None = None  # the road's number and name
    terminal: Mask | None = None  # the nodes that no route may pass through
    banned_turns: Ints | None = None  # (turn, 2): from a link, into a link
    # For drawing, and for placing points. Without a `crs` they are in a plane of the file's own.
    positions: Floats | None = None  # (node, xy); NaN where it is not known
    shapes: NDArray[Any] | None = None  # a line for each link, from its start; else it is straight
    crs: str | None = None  # its unit is the metre
    # The zones that the file itself has, and the node of each. A zone may be listed with several.
    centroid_zones: Labels | None = None
    centroid_nodes: Ints | None = None
    mode: TravelMode = "drive"
    frontage: Mask | None = None  # the links beside which a trip can start, if the map says
    closed: Mask | None = None  # by a scenario; they are still listed, with no flow

    def __len__(self) -> int:
        return len(self.link_ids)

    @property
    def free_costs(self) -> Floats:
        """What a route minimises in free flow."""
        return self.times if self.penalties is None else self.times + self.penalties


@dataclass(frozen=True, eq=False)
class Loading(Record):
    """Where the trips of one side's zones join a network.

    A zone's trips are shared among its places, such as sampled homes. A place has one entrance or
    several, and each trip takes the one that makes its route quickest. A zone with no place is not
    assigned.
    """

    zones: Ints  # of each place, by its position in the problem
    shares: Floats  # of its zone's trips
    places: Ints  # of each entrance
    nodes: Ints  # of each entrance
    times: Floats  # between each entrance and its place, in the network's unit


@dataclass(frozen=True, eq=False)
class Assignment(Record):
    """Each round sends a share of every pair's trips by its quickest route at some link costs."""

    costs: NDArray[Any]  # (round, link), in single precision
    weights: Floats  # of each round
    gap: float | None = None  # the relative gap of an equilibrium
    is_congested: bool = False  # another table would then take other routes
