"""The seed and the effects of the traffic that a table does not hold.

*Through* traffic joins two gateways, which are the main roads across the edge of a map of streets.
Beside a table of commuters there is also *local* traffic among the zones, and *crossing* traffic
between them and the gateways. Each flow shares its effects with the flow back.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, vstack
from scipy.spatial.distance import cdist

from ticodm.models.traffic.loading import Demand
from ticodm.network.other_traffic import OtherTraffic
from ticodm.network.road_times import membership
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.clock import usual_shares
from ticodm.support.furness import furness_factors

if TYPE_CHECKING:
    from ticodm.network.main_roads import MainRoads

SPREAD = 1.5  # set: the standard deviation of an effect whose weight is one
# Set: the through traffic of the largest gateway, as a share of the flow on a busy counted link.
_USUAL_SHARE = 0.3
_BUSY = 0.9  # the quantile of the counted flows that such a link has
# Nobody drives between gateways that are so near, as a share of the farthest two's distance.
_NEAREST = 0.25
_MAIN_LINE_SHARE = 0.7  # set: of the flow on a motorway or trunk road, the share that stays on it
_MAIN_STREET = 3.0  # the weight of a primary road's class, which a busy counted link is taken for

_CROSSING_SHARE = 0.4  # set: of the local and the crossing vehicles together
_THROUGH_RATIO = 0.1  # set: vehicles that pass through the streets, for each crossing vehicle
_DETERRENCE = 1.5  # set: the power of the cost by which local traffic falls
_ROUNDS = 20  # of Furness's method
# Set: the weights of the effects of all such traffic, of a gateway, of a zone, and of the length.
_LEVEL, _GATEWAY, _ZONE, _LENGTH = 0.4, 0.5, 0.2, 0.2
_MAIN_LINE = 0.3  # set: the weight of the effects on main lines


class CountedFlows(NamedTuple):
    """The whole day's vehicles at each place that has a count."""

    places: csr_array  # (place, movement): one where the place has that link or turn
    flows: Floats  # (place,)

    @property
    def busy(self) -> float:
        """The flow on a busy counted link."""
        return float(np.quantile(self.flows / self.places.sum(1), _BUSY))

    def busy_street(self, roads: "MainRoads") -> float:
        """The same among the links that are on no main line, if any of those is counted."""
        streets = np.flatnonzero(roads.weights_at(self.places) == 0)
        if not len(streets):
            return self.busy
        return CountedFlows(self.places[streets], self.flows[streets]).busy


class _Flows(NamedTuple):
    """One kind of other traffic."""

    cells: Ints  # of the table of vehicles
    seed: Floats  # (cell,)
    design: csr_array  # (cell, effect)


def roads_across_edge(problem: Problem) -> "MainRoads | None":
    """The entries and exits of a road network whose zones load by their shapes, or None.

    A network with centroids has its stations among its zones, and needs none.
    """
    import shapely

    from ticodm.network.main_roads import main_roads

    traffic = problem.traffic
    assert traffic
    network = traffic.network
    if traffic.has_through_trips or network.mode != "drive":
        return None
    if problem.geometry is None or network.positions is None:
        return None
    origins = problem.geometry.series(problem.origins, problem.destinations)[0]
    outline = origins.iloc[problem.space.inside[0]].to_crs(network.crs).union_all()
    return main_roads(network, outline if outline.area else shapely.convex_hull(outline))


def other_traffic(
    demand: Demand,
    roads: "MainRoads | None",
    trips: Floats,
    counted: CountedFlows,
    local_vehicles: float,
) -> OtherTraffic | None:
    """The traffic beside a (period, segment, origin, destination) table of `trips`, or None.

    The `counted` flows size the seed of the through traffic. `local_vehicles` is the sum of the
    seeds of the local and the crossing traffic.
    """
    crossing = _CROSSING_SHARE * local_vehicles if roads else 0
    kinds = [_through(demand, roads, counted, crossing)] if roads else []
    if roads and roads.is_main_line.any():
        kinds.append(_along_main_lines(demand, roads, counted))
    if demand.is_part_of_traffic:
        day = trips.sum((0, 1)) * (demand.per_trip > 0)
        kinds.append(_local(demand, day, local_vehicles - crossing))
        kinds += [_crossing(demand, roads, day, crossing)] if roads else []
    if not kinds:
        return None
    if demand.is_part_of_traffic:
        shares = np.zeros(demand.layer_shape)
        shares[:, -1] = usual_shares(demand.problem.space.periods)
    else:
        shares = trips.sum((2, 3)) @ demand.class_segments.T
    cells, seeds, designs = zip(*kinds, strict=True)
    design = csr_array(block_diag(designs))
    return OtherTraffic(np.concatenate(cells), np.concatenate(seeds), design, shares / shares.sum())


def _through(demand: Demand, roads: "MainRoads", counted: CountedFlows, crossing: float) -> _Flows:
    """Through traffic by way of the streets, between gateways that no main line joins.

    Its seed follows any `crossing` vehicles, or else the counts. It has one effect for all of it,
    one for each road and one for each pair of roads.
    """
    apart = cdist(roads.entries.positions, roads.exits.positions)
    seed = np.outer(*_street_weights(roads)) ** 2
    seed *= np.maximum(apart - _NEAREST * apart.max(), 0)
    seed *= ~roads.is_main_line
    if crossing:
        seed *= _THROUGH_RATIO * crossing / (seed.sum() or 1)
    else:
        seed *= _USUAL_SHARE * counted.busy_street(roads) / (seed.sum(1).max() or 1)
    rows, columns = np.nonzero(~roads.is_main_line)
    entry_roads, exit_roads = roads.labels
    by_road = membership(np.append(entry_roads, exit_roads))
    of_roads = by_road[rows] + by_road[len(entry_roads) + columns]
    overall = csr_array(np.ones((len(rows), 1)))
    design = hstack([overall, of_roads, _road_pairs(roads, rows, columns)], "csr")
    return _Flows(_gateway_cells(demand, rows, columns), seed[rows, columns], design)


def _along_main_lines(demand: Demand, roads: "MainRoads", counted: CountedFlows) -> _Flows:
    """Through traffic that keeps to motorways and trunk roads, and is most of their flow.

    It has one effect for all of it, and one for each pair of roads.
    """
    on_places = roads.weights_at(counted.places)
    per_weight = counted.busy / _MAIN_STREET
    if on_places.any():
        per_weight = np.median(counted.flows[on_places > 0] / on_places[on_places > 0])
    # Where main lines part or meet, they share the flow of the road that they have in common.
    pairs = np.minimum.outer(roads.entries.weights, roads.exits.weights) * roads.is_main_line
    rows, columns = np.nonzero(pairs)
    of_entries = roads.entries.weights[rows] / pairs.sum(1)[rows]
    of_exits = roads.exits.weights[columns] / pairs.sum(0)[columns]
    shares = np.minimum(np.minimum(of_entries, of_exits), 1)
    seed = _MAIN_LINE_SHARE * per_weight * pairs[rows, columns] * shares
    overall = csr_array(np.full((len(rows), 1), _MAIN_LINE))
    design = hstack([overall, _MAIN_LINE * _road_pairs(roads, rows, columns)], "csr")
    return _Flows(_gateway_cells(demand, rows, columns), seed, design)


def _street_weights(roads: "MainRoads") -> tuple[Floats, Floats]:
    """The relative traffic that each entry and each exit exchanges with the streets.

    For a gateway of a main line, it is no more than a main street's.
    """
    entries, exits = (
        np.where(roads.is_main_line.any(1 - side), _MAIN_STREET, gates.weights)
        * roads.serves_streets[side]
        for side, gates in enumerate((roads.entries, roads.exits))
    )
    return entries, exits


def _gateway_cells(demand: Demand, entries: Ints, exits: Ints) -> Ints:
    """The cells of the table of vehicles from these entries to these exits."""
    height, width = demand.problem.shape
    return (height + entries) * demand.shape[1] + width + exits


def _road_pairs(roads: "MainRoads", entries: Ints, exits: Ints) -> csr_array:
    """(flow, pair of roads): one where a flow joins those two roads, in either direction."""
    entry_roads, exit_roads = roads.labels
    return membership(np.sort([entry_roads[entries], exit_roads[exits]], 0).T @ (2**31, 1))


def _local(demand: Demand, day: Floats, vehicles: float) -> _Flows:
    """Local traffic: a gravity model of the ends of the `day`'s table, out and back.

    It has one effect for all of it, one for the length of its trips, and one for each zone.
    """
    problem = demand.problem
    inside = problem.space.inside
    is_local = problem.space.allowed.copy()
    if not demand.traffic.has_through_trips:  # an external zone's other traffic is crossing traffic
        is_local[inside[0].stop :] = is_local[:, inside[1].stop :] = False
    typical_cost = np.average(problem.cost, weights=day) or 1.0
    lengths = np.log(problem.cost / typical_cost + 0.2)
    deterrence = np.exp(-_DETERRENCE * lengths) * is_local
    sent, received = day.sum(1), day.sum(0)
    by_row, by_column = furness_factors(deterrence, sent, received, received, _ROUNDS)
    rows, columns = np.nonzero(is_local & np.outer(sent > 0, received > 0))
    seed = by_row[rows] * deterrence[rows, columns] * by_column[columns]
    lengths = lengths[rows, columns] - np.average(lengths[rows, columns], weights=seed)
    overall = np.column_stack([np.full(len(seed), _LEVEL), _LENGTH * lengths])
    design = hstack([csr_array(overall), _ZONE * membership(rows), _ZONE * membership(columns)])
    legs = demand.legs
    cells = np.concatenate([leg.cells[rows, columns] for leg in legs])
    seeds = np.tile(seed * vehicles / seed.sum() / len(legs), len(legs))
    return _Flows(cells, seeds, csr_array(vstack([design] * len(legs))))


def _crossing(demand: Demand, roads: "MainRoads", day: Floats, vehicles: float) -> _Flows:
    """Crossing traffic, between each gateway and the homes and the workplaces of the area's zones.

    It has one effect for all of it, one for each road and one for each zone.
    """
    from geopandas import GeoSeries

    from ticodm.problem.space import anchors

    problem = demand.problem
    assert problem.geometry
    inside = problem.space.inside
    points = np.vstack(
        [side[part] for side, part in zip(anchors(problem.geometry), inside, strict=True)]
    )
    shapes = GeoSeries.from_xy(*points.T, crs=problem.geometry.crs)
    positions = shapes.to_crs(demand.traffic.network.crs).get_coordinates().to_numpy()
    homes, workplaces = (np.arange(part.stop) for part in inside)
    sizes = np.append(day.sum(1)[homes], day.sum(0)[workplaces])
    height, width = demand.outward_shape
    starts, ends = np.append(homes, height + workplaces), np.append(width + homes, workplaces)
    cells, seeds = [], []
    for side, weights in enumerate(_street_weights(roads)):
        apart = cdist((roads.entries, roads.exits)[side].positions, positions)
        pull = sizes / (apart + apart.mean() / 4)
        seeds.append((weights[:, None] * pull / pull.sum(1, keepdims=True)).ravel())
        at_gates = problem.shape[side] + np.arange(len(weights))[:, None]
        rows, columns = (starts, at_gates) if side else (at_gates, ends)
        cells.append((rows * demand.shape[1] + columns).ravel())
    seed = np.concatenate([part * vehicles / 2 / (part.sum() or 1) for part in seeds])
    zones = np.arange(len(seed)) % len(sizes)
    effects = [
        csr_array(np.full((len(seed), 1), _LEVEL)),
        _GATEWAY * membership(np.concatenate(roads.labels).repeat(len(sizes))),
        _ZONE * membership(zones),
    ]
    return _Flows(np.concatenate(cells), seed, hstack(effects, "csr"))
