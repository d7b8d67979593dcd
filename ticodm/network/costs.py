"""Zone-to-zone costs, in straight lines or along streets: means over homes and workplaces.

Street costs use the links and the router of assignment, so they obey the same turn bans.
No route passes through a street that is only for access.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csc_array
from scipy.spatial.distance import cdist
from shapely.ops import substring

from ticodm.errors import InputError, list_some
from ticodm.geography.area import StudyArea, fill_zero_costs, straight_costs
from ticodm.geography.facilities import Facilities
from ticodm.geography.network import Streets
from ticodm.geography.osm.road_tags import WALKING_SPEED
from ticodm.geography.settings import NetworkSettings
from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.paths import PathGraph, skim
from ticodm.network.reading import turns_at_nodes
from ticodm.network.streets import core_links
from ticodm.support.arrays import Floats, Ints, Mask

_HOMES_AT_ONCE = 256  # limits the memory of a block of straight-line distances
_SAME_SPOT = 1e-6  # metres: points closer than this differ only by rounding
_LEAVING, _PASSING, _ARRIVING = range(3)  # the stages of a route, in their order


@dataclass(frozen=True)
class ZoneCosts:
    """Positive costs, origins by destinations, labelled by id."""

    matrix: pd.DataFrame
    unit: str
    notes: tuple[str, ...] = ()


def zone_costs(area: StudyArea) -> ZoneCosts:
    """Straight-line metres between points spread over the zones."""
    note = "Costs are mean straight-line distances between points spread evenly over the zones."
    return _labelled(straight_costs(area.origins, area.destinations), area, "metres", [note])


def facility_costs(facilities: Facilities, area: StudyArea) -> ZoneCosts:
    """Straight-line metres between the sampled homes and workplaces."""
    homes = facilities.sample("home")[["x", "y"]].to_numpy()
    workplaces = facilities.sample("work")[["x", "y"]].to_numpy()
    rows = _shares(facilities, area, "home")
    columns = _shares(facilities, area, "work")
    means = np.zeros((len(area.origins), len(area.destinations)))
    for first in range(0, len(homes), _HOMES_AT_ONCE):
        some = slice(first, first + _HOMES_AT_ONCE)
        means += rows[:, some] @ (cdist(homes[some], workplaces) @ columns.T)
    note = "Costs are mean straight-line distances between the sampled homes and workplaces."
    return _labelled(means, area, "metres", [note])


def network_costs(
    streets: Streets, facilities: Facilities, area: StudyArea, settings: NetworkSettings
) -> ZoneCosts:
    """Mean metres or minutes along the best routes from the sampled homes to the workplaces.

    A route's cost includes the straight walk between each of its ends and the street.
    """
    homes = facilities.sample("home")
    workplaces = facilities.sample("work")
    places = pd.concat([homes, workplaces], ignore_index=True)
    joined = _join_places(*core_links(streets), places[["x", "y"]].to_numpy())
    notes = _check_snaps(places.assign(snap=joined.walks), settings)
    if settings.measure == "time":
        unit, link_costs = "minutes", joined.network.times
        walk_costs = joined.walks / 1000 / WALKING_SPEED * 60
    else:
        unit, link_costs = "metres", joined.lengths
        walk_costs = joined.walks
    origins = joined.loading(
        0, area.origins.index.get_indexer(homes["zone"]), homes["share"].to_numpy(), walk_costs
    )
    destinations = joined.loading(
        len(homes),
        area.destinations.index.get_indexer(workplaces["zone"]),
        workplaces["share"].to_numpy(),
        walk_costs,
    )
    shape = len(area.origins), len(area.destinations)
    if len(workplaces) < len(homes):  # one search is made from each start, so start from the fewer
        backwards = _reversed(joined.network)
        means = skim(backwards, (destinations, origins), shape[::-1], link_costs).T
    else:
        means = skim(joined.network, (origins, destinations), shape, link_costs)
    return _labelled(means, area, unit, notes)


def shortest_routes(streets: Streets, starts: Floats, ends: Floats) -> list[Floats]:
    """The shortest route from each start to its own end, as (point, xy), with the walks."""
    network, is_local = core_links(streets)
    assert network.shapes is not None
    joined = _join_places(network, is_local, np.concatenate([starts, ends]))
    trips = np.arange(len(starts))
    origins = joined.loading(0, trips, np.ones(len(trips)), joined.walks)
    destinations = joined.loading(len(trips), trips, np.ones(len(trips)), joined.walks)
    paths = PathGraph(joined.network, (origins, destinations))
    weights = paths.weights(joined.lengths)
    routes = []
    for trip in range(len(trips)):
        lines = [
            substring(network.shapes[joined.parents[piece]], *joined.spans[piece])
            for piece in paths.links_between(weights, trip, trip)
        ]
        along_streets = shapely.get_coordinates(lines)
        routes.append(np.vstack([starts[trip], along_streets, ends[trip]]))
    return routes


class _JoinedPlaces(NamedTuple):
    """A network whose links are cut into pieces at the points where places join them."""

    network: LinkNetwork  # its links are the pieces
    parents: Ints  # of each piece: the link that it was cut from
    spans: Floats  # (piece, 2): where it starts and ends, in metres along that link
    entrances: Ints  # (entrance, 2): a place, and a node at which it joins
    walks: Floats  # metres from each place to the street

    @property
    def lengths(self) -> Floats:
        """Each piece's length in metres."""
        return self.spans[:, 1] - self.spans[:, 0]

    def loading(self, first: int, zones: Ints, shares: Floats, walk_costs: Floats) -> Loading:
        """The loading of the places from number `first` on that have these `zones` and `shares`.

        `walk_costs` are those of all the places.
        """
        places, nodes = self.entrances.T
        is_chosen = (first <= places) & (places < first + len(zones))
        chosen = places[is_chosen]
        return Loading(zones, shares, chosen - first, nodes[is_chosen], walk_costs[chosen])


def _join_places(network: LinkNetwork, is_local: Mask, positions: Floats) -> _JoinedPlaces:
    """Join each place (place, xy) to the nearest point of the nearest link, and cut the link there.

    Each direction of a road gets a node of its own, so that no route can turn round at a place.
    A route may use the links that are marked `is_local` only at its start and at its end.
    """
    assert network.lengths is not None
    places, links, offsets, walks = _nearest_points(network, positions)
    at_start = offsets < _SAME_SPOT
    is_cut = ~at_start & (offsets < network.lengths[links] - _SAME_SPOT)
    nodes = np.where(at_start, network.ends[links, 0], network.ends[links, 1])
    # Places at one spot share a node, so that they reach each other even on a one-way street.
    spots = np.column_stack([links, np.round(offsets / _SAME_SPOT)]).astype(np.int64)
    cuts, cut_numbers = np.unique(spots[is_cut], axis=0, return_inverse=True)
    nodes[is_cut] = len(network.node_ids) + cut_numbers.ravel()  # (n, 1) in NumPy 2.0.0
    pieces, parents, spans = _cut_links(network, cuts[:, 0], cuts[:, 1].astype(float) * _SAME_SPOT)
    entrances = np.unique(np.column_stack([places, nodes]), axis=0)
    if is_local.any():
        pieces, originals = _without_through_routes(pieces, is_local[parents])
        parents, spans = parents[originals], spans[originals]
    return _JoinedPlaces(pieces, parents, spans, entrances, walks)


def _without_through_routes(network: LinkNetwork, is_local: Mask) -> tuple[LinkNetwork, Ints]:
    """A network in which no route passes through local links, and the original of each link.

    A local link serves the routes that start on such links, and a copy of it serves those that
    arrive from the others. Banned turns keep the two apart, so no cost is changed.
    """
    originals = np.append(np.arange(len(network)), np.flatnonzero(is_local))
    stages = np.append(np.where(is_local, _LEAVING, _PASSING), np.full(is_local.sum(), _ARRIVING))
    ends = network.ends[originals]
    turns = turns_at_nodes(ends)[["link_in", "link_out"]].to_numpy(np.int64)
    is_banned = ~np.isin(np.diff(stages[turns])[:, 0], (0, 1))
    if network.banned_turns is not None:
        codes = len(network), 1  # to give each turn one number
        is_banned |= np.isin(originals[turns] @ codes, network.banned_turns @ codes)
    staged = LinkNetwork(
        network.link_ids[originals],
        network.node_ids,
        ends,
        network.times[originals],
        banned_turns=turns[is_banned],
    )
    return staged, originals


def _nearest_points(network: LinkNetwork, positions: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Find each place's nearest point on a link with frontage, or on any link if none has it.

    Returns the place, the link and the metres along it, for every link through such a point (a
    two-way road has two), and then each place's distance in metres from its point.
    """
    assert network.shapes is not None and network.frontage is not None
    candidates = np.flatnonzero(network.frontage | ~network.frontage.any())
    lines = network.shapes[candidates]
    tree = shapely.STRtree(lines)
    points = shapely.points(positions)
    feet = shapely.get_point(shapely.shortest_line(lines[tree.nearest(points)], points), 0)
    places, touched = tree.query(feet, "dwithin", _SAME_SPOT)
    offsets = np.zeros(len(places))
    has_length = shapely.length(lines[touched]) > 0
    offsets[has_length] = shapely.line_locate_point(
        lines[touched[has_length]], feet[places[has_length]]
    )
    return places, candidates[touched], offsets, shapely.distance(points, feet)


def _cut_links(
    network: LinkNetwork, cut_links: Ints, cut_offsets: Floats
) -> tuple[LinkNetwork, Ints, Floats]:
    """Cut these links so many metres along, at new nodes that are numbered after the network's.

    Returns the network of pieces, each piece's link, and its span in metres along that link.
    """
    assert network.lengths is not None
    links = np.arange(len(network))
    new_nodes = len(network.node_ids) + np.arange(len(cut_links))
    # A piece starts at the start of each link, and at each cut.
    parents = np.append(links, cut_links)
    starts = np.append(np.zeros(len(links)), cut_offsets)
    tails = np.append(network.ends[:, 0], new_nodes)
    order = np.lexsort((starts, parents))
    parents, starts, tails = parents[order], starts[order], tails[order]
    first_pieces = np.searchsorted(parents, links)
    last_pieces = np.searchsorted(parents, links, "right") - 1
    # It ends where the next starts, unless it is the last of its link.
    finishes = np.roll(starts, -1)
    finishes[last_pieces] = network.lengths
    heads = np.roll(tails, -1)
    heads[last_pieces] = network.ends[:, 1]
    paces = network.times / np.maximum(network.lengths, _SAME_SPOT)
    turns = network.banned_turns
    if turns is not None:
        turns = np.column_stack([last_pieces[turns[:, 0]], first_pieces[turns[:, 1]]])
    pieces = LinkNetwork(
        network.link_ids[parents],
        np.append(network.node_ids, np.full(len(new_nodes), "")),
        np.column_stack([tails, heads]),
        paces[parents] * (finishes - starts),
        banned_turns=turns,
    )
    return pieces, parents, np.column_stack([starts, finishes])


def _reversed(network: LinkNetwork) -> LinkNetwork:
    """The network with every link and banned turn turned round, to search from the routes' ends."""
    turns = None if network.banned_turns is None else network.banned_turns[:, ::-1]
    return replace(network, ends=network.ends[:, ::-1], banned_turns=turns)


def _shares(facilities: Facilities, area: StudyArea, kind: str) -> csc_array:
    """The (zone, sampled facility) matrix that averages facilities to zones."""
    sample = facilities.sample(kind)
    zones = area.zones(kind).index
    cells = zones.get_indexer(sample["zone"]), np.arange(len(sample))
    return csc_array((sample["share"].to_numpy(), cells), shape=(len(zones), len(sample)))


def _check_snaps(places: pd.DataFrame, settings: NetworkSettings) -> list[str]:
    """Notes on the walks to the street (`snap`, in metres). A zone too far from one is refused."""
    nearest = places.groupby(["kind", "zone"])["snap"].min().groupby("zone").max()
    stranded = nearest[nearest > settings.max_snap]
    if len(stranded):
        raise InputError(
            f"There is no {settings.mode} route between {list_some(stranded.index)} and the other "
            f"zones: the connected streets end {stranded.min():,.0f} m or more away. Give an OSM "
            "file that joins them, widen the network's buffer or change its mode, raise its "
            "max_snap to cross the gap in a straight line, or leave these zones out."
        )
    notes = [
        f"Costs are mean {settings.mode} {settings.measure}s between the sampled homes and "
        f"workplaces, with the walk to the street ({places['snap'].median():,.0f} m at the median)."
    ]
    far = places[places["snap"] > settings.far_snap].sort_values("snap", ascending=False)
    if len(far):
        notes.append(
            f"{len(far):,} of {len(places):,} sampled facilities are over {settings.far_snap:,.0f} "
            f"m from the connected streets, the farthest {far['snap'].max():,.0f} m, in "
            f"{list_some(far['zone'].unique())}. That distance is counted as a straight walk."
        )
    return notes


def _labelled(means: Floats, area: StudyArea, unit: str, notes: list[str]) -> ZoneCosts:
    """Mean costs (origin, destination) under the zones' ids, with every zero made positive."""
    index = area.origins.index.rename("origin")
    matrix = pd.DataFrame(fill_zero_costs(means), index=index, columns=area.destinations.index)
    return ZoneCosts(matrix, unit, tuple(notes))
