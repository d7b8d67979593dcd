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
from ticodm.network.links import reach
from ticodm.network.other_traffic import OtherTraffic
from ticodm.network.road_times import membership
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.support.clock import usual_shares
from ticodm.support.furness import furness_factors

if TYPE_CHECKING:
    from ticodm.network.loading import Gateways

SPREAD = 1.5  # set: the standard deviation of an effect whose weight is one
# Set: the through traffic of the largest gateway, as a share of the flow on a busy counted link.
_USUAL_SHARE = 0.3
# Nobody drives between gateways that are so near, as a share of the farthest two's distance.
_NEAREST = 0.25
_CARRIAGEWAYS = 200.0  # metres, within which an entry and an exit are the two ways of one road

_CROSSING_SHARE = 0.4  # set: of the local and the crossing vehicles together
_DETERRENCE = 1.5  # set: the power of the cost by which local traffic falls
_ROUNDS = 20  # of Furness's method
# Set: the weights of the effects of all such traffic, of a gateway, of a zone, and of the length.
_LEVEL, _GATEWAY, _ZONE, _LENGTH = 0.4, 0.5, 0.2, 0.2


class _Flows(NamedTuple):
    """One kind of other traffic."""

    cells: Ints  # of the table of vehicles
    seed: Floats  # (cell,)
    design: csr_array  # (cell, effect)


def main_gateways(problem: Problem) -> tuple["Gateways", "Gateways"] | None:
    """The entries and exits of a road network whose zones load by their shapes, or None.

    A network with centroids has its stations among its zones, and needs none.
    """
    import shapely

    from ticodm.network.loading import gateways

    traffic = problem.traffic
    assert traffic
    network = traffic.network
    if traffic.has_through_trips or network.mode != "drive":
        return None
    if problem.geometry is None or network.positions is None:
        return None
    origins = problem.geometry.series(problem.origins, problem.destinations)[0]
    outline = origins.iloc[problem.space.inside[0]].to_crs(network.crs).union_all()
    outline = outline if outline.area else shapely.convex_hull(outline)
    lengths = np.hypot(*np.subtract(*network.positions[network.ends.T]).T)
    usable = reach(network, np.nan_to_num(lengths))
    entries, exits = (gateways(network, usable[side], side, outline, lengths) for side in (0, 1))
    are_apart = cdist(entries.positions, exits.positions).any()
    return (entries, exits) if entries.are_main and exits.are_main and are_apart else None


def other_traffic(
    demand: Demand,
    gates: tuple["Gateways", "Gateways"] | None,
    trips: Floats,
    busy_flow: float,
    local_vehicles: float,
) -> OtherTraffic | None:
    """The traffic beside a (period, segment, origin, destination) table of `trips`, or None.

    `busy_flow` is that of a busy counted link, and sizes the seed of the through traffic.
    `local_vehicles` is the sum of the seeds of the local and the crossing traffic.
    """
    kinds = [_through(demand, gates, busy_flow)] if gates else []
    if demand.is_part_of_traffic:
        day = trips.sum((0, 1)) * (demand.per_trip > 0)
        crossing = _CROSSING_SHARE * local_vehicles if gates else 0
        kinds.append(_local(demand, day, local_vehicles - crossing))
        kinds += [_crossing(demand, gates, day, crossing)] if gates else []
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


def _through(demand: Demand, gates: tuple["Gateways", "Gateways"], busy_flow: float) -> _Flows:
    """Through traffic. It has one effect for all of it, one for each road and one for each pair."""
    entries, exits = gates
    apart = cdist(entries.positions, exits.positions)
    seed = np.outer(entries.weights, exits.weights) ** 2
    seed *= np.maximum(apart - _NEAREST * apart.max(), 0)
    seed *= _USUAL_SHARE * busy_flow / seed.sum(1).max()
    rows, columns = np.indices(seed.shape).reshape(2, -1)
    entry_roads, exit_roads = _roads(gates)
    roads = membership(np.append(entry_roads, exit_roads))
    of_roads = roads[rows] + roads[len(entry_roads) + columns]
    of_pairs = membership(np.sort([entry_roads[rows], exit_roads[columns]], 0).T @ (2**31, 1))
    design = hstack([csr_array(np.ones((seed.size, 1))), of_roads, of_pairs], "csr")
    height, width = demand.problem.shape
    return _Flows((height + rows) * demand.shape[1] + width + columns, seed.ravel(), design)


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


def _crossing(
    demand: Demand, gates: tuple["Gateways", "Gateways"], day: Floats, vehicles: float
) -> _Flows:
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
    cells, seeds, roads = [], [], []
    for side, (gate, of_gates) in enumerate(zip(gates, _roads(gates), strict=True)):
        apart = cdist(gate.positions, positions)
        pull = sizes / (apart + apart.mean() / 4)
        seeds.append((gate.weights[:, None] * pull / pull.sum(1, keepdims=True)).ravel())
        at_gates = problem.shape[side] + np.arange(len(of_gates))[:, None]
        rows, columns = (starts, at_gates) if side else (at_gates, ends)
        cells.append((rows * demand.shape[1] + columns).ravel())
        roads.append(np.repeat(of_gates, len(sizes)))
    seed = np.concatenate([part * vehicles / 2 / part.sum() for part in seeds])
    zones = np.arange(len(seed)) % len(sizes)
    effects = [
        csr_array(np.full((len(seed), 1), _LEVEL)),
        _GATEWAY * membership(np.concatenate(roads)),
        _ZONE * membership(zones),
    ]
    return _Flows(np.concatenate(cells), seed, hstack(effects, "csr"))


def _roads(gates: tuple["Gateways", "Gateways"]) -> tuple[Ints, Ints]:
    """A label for the road of each entry and of each exit, which two carriageways share."""
    entries, exits = gates
    apart = cdist(entries.positions, exits.positions)
    nearest = apart.argmin(0)
    is_paired = (apart.argmin(1)[nearest] == np.arange(len(nearest))) & (
        apart.min(0) < _CARRIAGEWAYS
    )
    return entries.nodes, np.where(is_paired, entries.nodes[nearest], exits.nodes)
