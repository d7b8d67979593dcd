"""Counts of the commuters' cars, which find their way by a rule of their own.

The drivers to each workplace share one view of how quick the streets are. Those from out of town
come in by the nearest main road.
"""

import numpy as np
import pandas as pd
from pyproj import Transformer
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ticodm.demo.streets import (
    BANNED_TURNS,
    BRIDGES,
    COLUMNS,
    CRS,
    RIVER_ROW,
    ROWS,
    StreetPlan,
    junction,
)
from ticodm.support.arrays import Floats, Ints

_KM_PER_HOUR = {"primary": 55, "secondary": 48, "residential": 30}
_VIEWS, _MISJUDGEMENT = 8, 0.25  # the second is the standard deviation of the log of a time
_MISCOUNT = 0.05
_NEAR = 300  # metres from a junction, beyond which a place is out of town
# The column and row of each site, which is on the way to the next junction north or east.
_NORTH_SOUTH = [(column, row) for column in BRIDGES for row in (RIVER_ROW, 8, 26)]
_EAST_WEST = [(column, row) for column in (7, 17, 31, 41) for row in (12, 24)]


def count_cars(
    rng: np.random.Generator, plan: StreetPlan, homes: Floats, workplaces: Floats
) -> pd.DataFrame:
    """Each direction of each site, from the two ends of every car's trip in metres."""
    links, minutes = _links(plan)
    cars = _drive(rng, links, minutes, _nearest(plan, homes), _nearest(plan, workplaces))
    flows = dict(zip(map(tuple, links.tolist()), cars, strict=True))
    to_degrees, rows = Transformer.from_crs(CRS, 4326, always_xy=True), []
    for number, (column, row) in enumerate(_NORTH_SOUTH + _EAST_WEST, start=1):
        is_north = number <= len(_NORTH_SOUTH)
        ends = junction(column, row), junction(column + (not is_north), row + is_north)
        place = np.round(to_degrees.transform(*plan.junctions[list(ends)].mean(0)), 6)
        for direction, link in zip("NS" if is_north else "EW", (ends, ends[::-1]), strict=True):
            count = round(flows[link] * rng.lognormal(0, _MISCOUNT))
            screenline = f"River {direction}" * (row == RIVER_ROW)
            rows.append((f"C{number:02}", *place, direction, screenline, count))
    names = ["station", "longitude", "latitude", "direction", "screenline", "count"]
    return pd.DataFrame(rows, columns=names)


def _links(plan: StreetPlan) -> tuple[Ints, Floats]:
    rows = [
        (*ends, _KM_PER_HOUR[street.tags["highway"]])
        for street in plan.streets
        for ends, against in (
            ((street.start, street.end), "-1"),
            ((street.end, street.start), "yes"),
        )
        if street.tags["highway"] in _KM_PER_HOUR and street.tags.get("oneway") != against
    ]
    links, speeds = np.hsplit(np.array(rows), [2])
    metres = np.linalg.norm(np.subtract(*plan.junctions[links.T]), axis=1)
    return links, 0.06 * metres / speeds[:, 0]


def _nearest(plan: StreetPlan, places: Floats) -> Ints:
    gaps, found = KDTree(plan.junctions).query(places)
    gates = np.array(
        [junction(side, row) for side in (0, COLUMNS - 1) for row in range(0, ROWS, 6)]
    )
    return np.where(gaps < _NEAR, found, gates[KDTree(plan.junctions[gates]).query(places)[1]])


def _drive(
    rng: np.random.Generator, links: Ints, minutes: Floats, starts: Ints, ends: Ints
) -> Ints:
    """The cars on each link. A graph of turns is searched back from each workplace."""
    count, nodes = len(links), COLUMNS * ROWS
    frame = pd.DataFrame(links, columns=["a", "b"]).reset_index()
    turns = frame.merge(frame, left_on="b", right_on="a")
    turns = turns[~pd.MultiIndex.from_frame(turns[["a_x", "b_x", "b_y"]]).isin(list(BANNED_TURNS))]
    # The vertices are the links, then each junction as a start, then each as an end.
    tails = np.r_[turns["index_x"], count + links[:, 0], np.arange(count)]
    heads = np.r_[turns["index_y"], np.arange(count), count + nodes + links[:, 1]]
    cars = np.zeros(count + 2 * nodes, np.int64)
    for view in range(_VIEWS):
        times = np.r_[minutes * rng.lognormal(0, _MISJUDGEMENT, count), np.zeros(2 * nodes)]
        graph = csr_array((times[heads], (heads, tails)), (len(cars),) * 2)
        is_own = (ends % _VIEWS == view) & (starts != ends)
        goals, trees = np.unique(ends[is_own], return_inverse=True)
        onward = dijkstra(graph, indices=count + nodes + goals, return_predecessors=True)[1]
        at = count + starts[is_own]
        while len(at):
            cars += np.bincount(at, minlength=len(cars))
            at = onward[trees, at]
            at, trees = at[at >= 0], trees[at >= 0]
    return cars[:count]
