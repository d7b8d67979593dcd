"""Joining a network, its counts and any route shares to a problem's zones."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ticodm.building.counts import has_turns, with_counts
from ticodm.building.trip_ends import TripEnds
from ticodm.building.vehicle_classes import with_vehicle_classes, without_idle_uses
from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.provenance import Provenance, omission
from ticodm.files.values import Pairs
from ticodm.geography.area import fill_zero_costs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import OF_MODEL_NETWORK, CostUnit, Inputs
from ticodm.inputs.labelled import RouteShareRows
from ticodm.network.links import (
    LinkNetwork,
    Loading,
    TravelMode,
)
from ticodm.network.loading import centroid_loadings
from ticodm.network.sources import ReadNetwork
from ticodm.problem.constraints import check_size
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.problem.traffic import RouteShares, Traffic
from ticodm.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from geopandas import GeoSeries


class _Members(NamedTuple):
    """The listed zones of one side, the problem's zone that each is in, and its share of that."""

    ids: pd.Index
    zones: Ints
    shares: Floats


def without_foreign_centroids(inputs: Inputs) -> Inputs:
    """The inputs, less the network's centroids if the zones are on a map and none is among them.

    A model's network then serves as plain streets.
    """
    read = inputs.network
    has_map = inputs.zones is not None or inputs.centroids is not None
    if not (isinstance(read, ReadNetwork) and has_map) or read.network.centroid_zones is None:
        return inputs
    sides = (inputs.origins, inputs.destinations, inputs.jobs, inputs.residents)
    listed = [zone for counts in sides if counts for zone in counts.ids]
    listed += list(inputs.segments.frame.index) if inputs.segments else []
    if not listed or np.isin(listed, read.network.centroid_zones).any():
        return inputs
    others = omission(OTHER_ZONES, read.network.centroid_zones)
    network = replace(read.network, centroid_zones=None, centroid_nodes=None)
    provenance = read.provenance.extended(omissions=[others])
    return replace(inputs, network=ReadNetwork(provenance, network, read.used))


def routed_costs(
    inputs: Inputs, geometry: ZoneGeometry, ends: TripEnds, book: AccountBook
) -> tuple[Pairs, CostUnit | None] | None:
    """The least costs over the network between zones that have no centroids, and their unit.

    None means that straight lines are to serve, as the network covers only the area.
    """
    read = inputs.network
    sides = geometry.series(ends.rows.ids, ends.columns.ids)
    if inputs.area is not None and inputs.is_assigned:
        book.notes.append(
            "The network is used only around the area, so the costs are straight lines."
        )
        return None
    if not isinstance(read, ReadNetwork):
        routed = read.costs(*sides)
        book.notes += routed.provenance.notes
        return routed, "metres"
    from ticodm.building.placing import zone_loadings
    from ticodm.network.paths import skim

    shape = len(sides[0]), len(sides[1])
    loadings = zone_loadings(read.network, *sides, shape, notes=book.notes)
    times = skim(read.network, loadings, shape)
    provenance = Provenance(read.provenance.source)
    costs = Pairs.from_matrix(provenance, ends.rows.ids, ends.columns.ids, fill_zero_costs(times))
    return costs, read.network.time_unit


def centroid_costs(inputs: Inputs) -> Pairs | None:
    """Free-flow times between a network's centroids, blank within a zone. None if it has none."""
    read = inputs.network
    if not isinstance(read, ReadNetwork) or read.network.centroid_zones is None:
        return None
    from ticodm.network.paths import skim

    zones = list(dict.fromkeys(read.network.centroid_zones.tolist()))
    sides = inputs.origins or inputs.residents, inputs.destinations or inputs.jobs
    rows, columns = (len(side.ids if side else zones) for side in sides)
    check_size((rows, columns))
    times = skim(read.network, centroid_loadings(read.network, zones, zones), (len(zones),) * 2)
    np.fill_diagonal(times, np.nan)
    return Pairs.from_matrix(Provenance(read.provenance.source), zones, zones, times)


def centroid_geometry(network: LinkNetwork, ends: TripEnds) -> ZoneGeometry | None:
    """The zones as points at their centroids, or None unless the network places them all."""
    import shapely

    if network.crs is None or network.positions is None:
        return None
    points = []
    loadings = centroid_loadings(network, ends.rows.ids, ends.columns.ids)
    for side, loading in zip((ends.rows, ends.columns), loadings, strict=True):
        positions = pd.DataFrame(network.positions[loading.nodes])
        places = positions.groupby(loading.zones[loading.places]).mean()
        if len(places.dropna()) < len(side.ids):
            return None
        points.append(shapely.points(places.to_numpy()))
    return ZoneGeometry(network.crs, *points)


def with_traffic(problem: Problem, inputs: Inputs, ends: TripEnds, book: AccountBook) -> Problem:
    """The problem with its network, and with the counts among its observations."""
    for name in OF_MODEL_NETWORK:
        if name in inputs.given() and not isinstance(inputs.network, ReadNetwork):
            book.not_used(name, "it is for a TNTP, GMNS, SUMO or MATSim network")
    if inputs.pcu is not None and not inputs.is_assigned:
        book.not_used("pcu", "there are no counts, and no --assign")
    if inputs.hold_out is not None and inputs.counts is None:
        book.not_used("hold_out", "there are no counts")
    if inputs.route_shares is not None and (inputs.turns or has_turns(inputs.counts)):
        what = "--turns" if inputs.turns else "A turning count"
        raise InputError(
            f"{what} needs whole routes, but --route-shares tells only which links each pair uses. "
            "Give --network in its place."
        )
    if inputs.network is None and not inputs.is_assigned:
        _report_unassigned(inputs, book)
        return problem
    members = _members(problem, ends, 0), _members(problem, ends, 1)
    traffic = _joined_network(problem, inputs, members, book)
    if not inputs.is_assigned:
        _report_unassigned(inputs, book)
        traffic = traffic and without_idle_uses(traffic, problem.space.segments)
        return replace(problem, traffic=traffic)
    if traffic is None:
        if inputs.turns or has_turns(inputs.counts):
            raise InputError("Turns need routes. Give --network.")
        name = "--assign" if inputs.counts is None else "--counts"
        raise InputError(f"{name} needs routes. Give --network, or your own --route-shares.")
    if inputs.assign and (inputs.counts is not None or inputs.route_shares is not None):
        book.not_used("assign", "a run with counts or route shares is assigned in any case")
    elif inputs.assign and inputs.turns:
        book.not_used("assign", "a run with --turns is assigned in any case")
    traffic = replace(
        traffic,
        is_assigned=True,
        factor=_count_factor(inputs),
        has_factor=inputs.count_factor is not None,
    )
    problem = replace(problem, traffic=with_vehicle_classes(traffic, problem, inputs, book))
    return with_counts(problem, inputs, book)


def _count_factor(inputs: Inputs) -> float:
    """The user's checked --count-factor, which turns trips into counted vehicles, or else 1."""
    if inputs.count_factor is None:
        return 1.0
    factor = require_number(inputs.count_factor, "count factor")
    if not 0 < factor < np.inf:
        raise InputError(f"The count factor must be above zero, not {factor:g}.")
    return factor


def _report_unassigned(inputs: Inputs, book: AccountBook) -> None:
    """Enter in the book the options that have no use when no trips are assigned."""
    if inputs.count_factor is not None:
        book.not_used("count_factor", "there are no counts, and no --assign")
    if inputs.assign_mode is not None and not isinstance(inputs.network, ReadNetwork):
        book.not_used("assign_mode", "there are no counts, and no --assign")


def _joined_network(
    problem: Problem, inputs: Inputs, members: tuple[_Members, _Members], book: AccountBook
) -> Traffic | None:
    """The network, and how trips get onto it: by route shares, by places on a map, or by centroids.

    None means that there are no links, as when streets only give the costs.
    """
    read = inputs.network
    mode = inputs.assign_mode or "drive"
    facilities = None
    if read is not None and inputs.is_assigned and not isinstance(read, ReadNetwork):
        origins, destinations = zone_shapes(problem)
        rows, columns = problem.space.inside
        read, facilities = read.links(origins.iloc[rows], destinations.iloc[columns], mode)
        book.open("network", read.provenance)
        book.notes += facilities.notes
    if isinstance(read, ReadNetwork):
        book.measured("network", held=read.used, used=read.used)
    if inputs.route_shares is not None:
        network = read.network if read else _network_of_shares(inputs.route_shares.frame, mode)
        shares = _route_shares(inputs.route_shares, network, members, problem.shape[1], book)
        return Traffic(network, None, shares, has_through_trips=True)
    if not isinstance(read, ReadNetwork):
        return None
    if read.network.centroid_zones is None and problem.geometry:
        from ticodm.building.placing import zone_loadings

        origins, destinations = zone_shapes(problem)
        inside = problem.space.origins.internal, problem.space.destinations.internal
        loadings = zone_loadings(
            read.network, origins, destinations, inside, facilities, book.notes
        )
        return Traffic(read.network, loadings, is_assigned=False)
    loadings = _at_centroids(read, members, book)
    return Traffic(read.network, loadings, is_assigned=False, has_through_trips=True)


def _at_centroids(
    read: ReadNetwork, members: tuple[_Members, _Members], book: AccountBook
) -> tuple[Loading, Loading]:
    """The loadings of the origins and of the destinations at the network's own centroids."""
    origins, destinations = members
    starts, ends = centroid_loadings(read.network, origins.ids, destinations.ids)
    loadings = _merged_loading(starts, origins), _merged_loading(ends, destinations)
    if not (len(starts.zones) and len(ends.zones)):
        raise InputError(
            f"{read.provenance.source} has no centroid for any zone, such as "
            f"{list_some(origins.ids, 3)}. Give its nodes the ids of these zones, or give "
            "their shapes as --zones."
        )
    assert read.network.centroid_zones is not None
    others = sorted(set(read.network.centroid_zones) - {*origins.ids, *destinations.ids})
    if others:
        book.leave_out("network", omission(OTHER_ZONES, others))
    return loadings


def zone_shapes(problem: Problem) -> list["GeoSeries"]:
    """The zones of each side, with an external one as the point that its trips come from."""
    import shapely

    assert problem.geometry is not None
    sides = [side.copy() for side in problem.geometry.series(problem.origins, problem.destinations)]
    for side, points, inside in zip(
        sides, anchors(problem.geometry), problem.space.inside, strict=True
    ):
        side.iloc[inside.stop :] = shapely.points(points[inside.stop :])
    return sides


def _members(problem: Problem, ends: TripEnds, axis: int) -> _Members:
    """The listed origins (axis 0) or destinations, with shares by their totals or else sizes."""
    ids = (ends.rows, ends.columns)[axis].ids
    candidates = ends.margins[axis], (ends.residents, ends.jobs)[axis], np.ones(len(ids))
    sizes = next(values for values in candidates if values is not None) + 1e-9
    places = problem.space.sides[axis].places
    zones = np.array([places[zone] for zone in ids])
    return _Members(pd.Index(ids), zones, sizes / np.bincount(zones, sizes)[zones])


def _merged_loading(loading: Loading, members: _Members) -> Loading:
    """A loading of the listed zones as one of the problem's, where some of them are merged.

    An external zone loads at the centroids of the zones that it stands for.
    """
    zones = members.zones[loading.zones]
    shares = members.shares[loading.zones] * loading.shares
    return replace(loading, zones=zones, shares=shares / np.bincount(zones, shares)[zones])


def _link_keys(frame: pd.DataFrame) -> list[str]:
    """The columns by which rows of route shares name their links."""
    return [name for name in ("link_id", "from_node", "to_node") if name in frame]


def _network_of_shares(shares: pd.DataFrame, mode: TravelMode) -> LinkNetwork:
    """A network of the links that route shares name, of which nothing else is known."""
    links = shares[_link_keys(shares)].drop_duplicates()
    links = links.reindex(columns=["link_id", "from_node", "to_node"], fill_value="").to_numpy(str)
    nodes, ends = np.unique(links[:, 1:], return_inverse=True)
    return LinkNetwork(links[:, 0], nodes, ends.reshape(-1, 2), np.zeros(len(links)), mode=mode)


def _route_shares(
    route_shares: RouteShareRows,
    network: LinkNetwork,
    members: tuple[_Members, _Members],
    width: int,
    book: AccountBook,
) -> RouteShares:
    """The user's share of each pair's trips on each link, by the cells of a table this wide.

    Rows for other zones or links are entered in the book as left out.
    """
    frame = route_shares.frame
    source = route_shares.provenance.source
    links = _link_positions(frame, network, source)
    rows = members[0].ids.get_indexer(frame["origin"])
    columns = members[1].ids.get_indexer(frame["destination"])
    is_placed = ~np.isnan(links)
    has_zones = (rows >= 0) & (columns >= 0)
    others = [*frame["origin"][rows < 0], *frame["destination"][columns < 0]]
    option = "Give the shares for the zones and links of this run"
    book.leave_out("route_shares", omission(OTHER_ZONES, others, (~has_zones).sum(), option=option))
    absent = frame[_link_keys(frame)[0]][has_zones & ~is_placed]
    unplaced = omission("links that the network lacks", absent, len(absent), option=option)
    book.leave_out("route_shares", unplaced)
    used = is_placed & has_zones
    if not used.any():
        raise InputError(f"{source} has no share for these zones and links. Check its ids.")
    book.measured("route_shares", held=len(frame), used=used.sum())
    rows, columns = rows[used], columns[used]
    shares = frame["share"].to_numpy()[used] * members[0].shares[rows] * members[1].shares[columns]
    cells = members[0].zones[rows] * width + members[1].zones[columns]
    return RouteShares(links[used].astype(np.int64), cells, shares)


def _link_positions(frame: pd.DataFrame, network: LinkNetwork, source: str) -> Floats:
    """(row,): the position in the network of the link that each row names, or else NaN."""
    keys = _link_keys(frame)
    starts, finishes = network.node_ids[network.ends.T]
    known = pd.DataFrame({"link_id": network.link_ids, "from_node": starts, "to_node": finishes})
    known = known[keys].assign(link=np.arange(len(network)))
    ambiguous = known[known.duplicated(keys)].merge(frame[keys].drop_duplicates())
    if len(ambiguous):
        raise InputError(
            f"{source} names the link {' '.join(ambiguous[keys].iloc[0])}, which the network has "
            "more than once, as it may for the two directions of a road. Add from_node and to_node."
        )
    return frame[keys].merge(known.drop_duplicates(keys), how="left")["link"].to_numpy()
