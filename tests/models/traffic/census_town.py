"""A town on a grid of streets, whose true commuters and other traffic are known.

Two main roads cross in its middle, and a motorway passes to the south, with one junction. The true
flows come from NetworkX's quickest paths, at times that each of several drivers misjudges.
"""

from functools import cache
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pandas as pd

from tests.geography.maps import Map, shapes

STEPS = range(0, 3001, 500)
CORNERS = dict(zip("abcdefghi", product((0, 1000, 2000), repeat=2), strict=True))
ZONES = shapes(**{name: (x, y, x + 1000, y + 1000) for name, (x, y) in CORNERS.items()})
RESIDENTS = pd.Series([1500, 900, 1200, 700, 300, 800, 600, 500, 500], list(CORNERS))
WORKERS = pd.Series([200, 300, 200, 400, 2600, 500, 500, 800, 1500], list(CORNERS))
GATES = [(-900, 1500), (3900, 1500), (1500, 3900)]
EASTBOUND = [(-2000, -1000), (1000, -1000), (2000, -1000), (5000, -1000)]
WESTBOUND = [(x, -1040) for x, _ in EASTBOUND[::-1]]
CARS = 0.45  # each way, for a commuter
ON_MOTORWAY = 25_000  # each way
_SPEEDS = {"residential": 30, "primary": 50, "motorway": 110, "motorway_link": 60}
_DRIVERS = 6


def _ways():
    """The two ends and the class of each way."""
    for k, (a, b) in product(STEPS, pairwise(STEPS)):
        kind = "primary" if k == 1500 else "residential"
        yield from [((a, k), (b, k), kind), ((k, a), (k, b), kind)]
    junction = (1500, -900)
    edges = [(0, 1500), (3000, 1500), (1500, 3000), (1500, 0)]
    yield from ((*ends, "primary") for ends in zip(edges, [*GATES, junction], strict=True))
    for line in (EASTBOUND, WESTBOUND):
        yield from ((*ends, "motorway") for ends in pairwise(line))
        yield from [(line[1], junction, "motorway_link"), (junction, line[2], "motorway_link")]


@cache
def streets():
    """The map, and its directed graph with the `minutes` and the `kind` of each link."""
    drawn, graph = Map(), nx.DiGraph()
    for start, end, kind in _ways():
        is_one_way = kind.startswith("motorway")
        tags = {"maxspeed": str(_SPEEDS[kind]), "oneway": "yes" if is_one_way else "no"}
        drawn.way(start, end, highway=kind, **tags)
        minutes = 0.06 * np.hypot(*np.subtract(start, end)) / _SPEEDS[kind]
        links = [(start, end)] if is_one_way else [(start, end), (end, start)]
        graph.add_edges_from(links, minutes=minutes, kind=kind)
    return drawn, graph


def gravity(power):
    """(origin, destination): a doubly constrained table of the residents and the workers."""
    corners = np.array(list(CORNERS.values()))
    table = (np.linalg.norm(corners[:, None] - corners, axis=2) + 500.0) ** -power
    for _ in range(50):
        table *= (RESIDENTS.to_numpy() / table.sum(1))[:, None]
        table *= WORKERS.to_numpy() / table.sum(0)
    return pd.DataFrame(table, RESIDENTS.index, WORKERS.index)


def _nodes(place):
    """The junctions of a zone, or the one node that is given."""
    if place not in CORNERS:
        return [place]
    return list(product(*(range(k, k + 1001, 500) for k in CORNERS[place])))


@cache
def _paths():
    """Each driver's quickest paths between all the nodes."""
    rng, graph = np.random.default_rng(0), streets()[1].copy()
    paths = []
    for _ in range(_DRIVERS):
        for *_, link in graph.edges(data=True):
            link["judged"] = link["minutes"] * rng.lognormal(0, 0.15)
        paths.append(dict(nx.all_pairs_dijkstra_path(graph, weight="judged")))
    return paths


def _loaded(trips):
    """By pair of the map's node ids: the flows of some vehicles, by pair of zones or of nodes."""
    drawn, graph = streets()
    flows = dict.fromkeys(graph.edges, 0.0)
    for (origin, destination), vehicles in trips.items():
        journeys = list(product(_paths(), _nodes(origin), _nodes(destination)))
        for paths, start, end in journeys:
            for link in pairwise(paths[start][end]):
                flows[link] += vehicles / len(journeys)
    ids = [(str(drawn.ids[start]), str(drawn.ids[end])) for start, end in flows]
    return pd.Series(flows.values(), pd.MultiIndex.from_tuples(ids, names=["from_node", "to_node"]))


@cache
def true_flows():
    """By link: its `kind`, and its vehicles `to work`, `home`, `other` and along the `motorway`."""
    commuters = CARS * gravity(1.0)
    sizes = (RESIDENTS + WORKERS) * [1.3, 0.8, 1.0, 1.2, 1.1, 0.7, 1.0, 0.9, 1.2]
    local = 1.1 * gravity(2.0)
    other = (local + local.T).stack().to_dict()
    roads = [*((gate, gate) for gate in GATES), (EASTBOUND[0], WESTBOUND[-1])]
    roads.append((WESTBOUND[0], EASTBOUND[-1]))
    for (entry, exit_), vehicles in zip(roads, (3000, 1500, 2200, 1200, 1800), strict=True):
        for zone, share in (sizes / sizes.sum()).items():
            other[entry, zone] = other[zone, exit_] = vehicles * share
    other[GATES[0], GATES[1]] = other[GATES[1], GATES[0]] = 600
    passing = {(line[0], line[-1]): ON_MOTORWAY for line in (EASTBOUND, WESTBOUND)}
    kinds = {
        "to work": commuters.stack().to_dict(),
        "home": commuters.T.stack().to_dict(),
        "other": other,
        "motorway": passing,
    }
    flows = pd.DataFrame({name: _loaded(trips) for name, trips in kinds.items()})
    return flows.assign(kind=[kind for *_, kind in streets()[1].edges(data="kind")])


def all_traffic():
    """By link: the true vehicles of a day."""
    return true_flows().drop(columns="kind").sum(axis=1)


def counts_of(flows):
    """Counts with 5% of noise on both ways of a third of the roads, and on the motorway's ends."""
    rng, (drawn, _) = np.random.default_rng(1), streets()
    roads = pd.Series([min(ends) + " " + max(ends) for ends in flows.index], flows.index)
    is_counted = roads.isin(rng.permutation(roads.unique())[::3])
    for line in (EASTBOUND[:2], WESTBOUND[2:]):
        is_counted[tuple(str(drawn.ids[node]) for node in line)] = True
    counts = (flows * rng.lognormal(0, 0.05, len(flows))).round()
    return counts[is_counted].reset_index(name="count")
