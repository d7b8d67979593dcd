"""What a problem knows of the network that its trips travel on."""

from dataclasses import dataclass

from ticodm.network.links import LinkNetwork, Loading
from ticodm.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class RouteShares:
    """A user's own assignment: in each row, the share of a pair's trips that uses a link."""

    links: Ints
    cells: Ints  # row × destinations + column
    shares: Floats


@dataclass(frozen=True, eq=False)
class Stations:
    """External stations: the zones that stand for roads across the edge of the modelled area."""

    zones: tuple[str, ...]
    # (station,): the trips that enter there and leave by another station. NaN is not given.
    through: Floats | None = None


@dataclass(frozen=True, eq=False)
class Traffic:
    """A network, where the zones join it, and which of the table's trips it carries."""

    network: LinkNetwork
    loadings: tuple[Loading, Loading] | None  # of the origins and the destinations
    route_shares: RouteShares | None = None  # in place of those
    is_assigned: bool = True  # or else the network only gave the costs
    factor: float = 1.0  # vehicles for each trip, before the counts have their say
    has_factor: bool = False  # whether the user gave that
    segments: tuple[int, ...] | None = None  # those that use the network, if not all do
    has_through_trips: bool = False  # whether those between two external zones are assigned
    reports_turns: bool = False  # whether the run gives the flow of each turn at a junction
    # On the capacities, where the counts show that those are for a shorter period than the table.
    capacity_factor: float = 1.0
    pcu: Floats | None = None  # (segment,): the road space of a vehicle, in cars; None is all ones
    barred: Mask | None = None  # (segment, link): the links that each may not use; None bars none
