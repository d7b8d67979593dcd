"""The synthetic town's true trips, made by rules that none of the fitted models shares."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import Transformer
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ticodm.demo.plan import (
    BANNED_TURNS,
    BRIDGES,
    COLUMNS,
    CRS,
    RIVER_ROW,
    ROWS,
    SECTORS,
    Building,
    StreetPlan,
    junction,
)
from ticodm.support.arrays import Floats, Ints

# Who works where, by a job search that none of the fitted models describes.
#
# Each resident has a trade, which is more common in some neighbourhoods than in others. In turn,
# each goes through the open posts in that trade from the nearest by street, as they perceive it,
# and takes each with a small personal chance. Posts that are taken are gone. Distance therefore
# acts only through the order of opportunities, and the river through the detour to a bridge.

COMMUTERS = 8000
_POSTS_PER_COMMUTER = 2  # the rest go to people from out of town
_ACCEPTANCE = 1 / 400
_MISJUDGEMENT = 0.35  # standard deviation of the log of perceived distance


def create_posts(rng: np.random.Generator, workplaces: list[Building]) -> Ints:
    """The number of jobs at each workplace."""
    return rng.multinomial(COMMUTERS * _POSTS_PER_COMMUTER, shares(workplaces))


def search_for_jobs(
    rng: np.random.Generator,
    plan: StreetPlan,
    homes: list[Building],
    workplaces: list[Building],
    posts: Ints,
) -> tuple[Ints, Ints]:
    """Each commuter's home and workplace, as positions in the two lists."""
    distances = plan.distances_from(junctions(workplaces)).T[junctions(homes)]
    lives_at = rng.choice(len(homes), COMMUTERS, p=shares(homes))
    corners = np.array([home.corners[0] for home in homes])
    return lives_at, take_posts(rng, lives_at, corners, distances, sectors_of(workplaces), posts)


def take_posts(
    rng: np.random.Generator,
    lives_at: Ints,
    homes: Floats,
    distances: Floats,
    sectors: Ints,
    posts: Ints,
    acceptance: float = _ACCEPTANCE,
) -> Ints:
    """The workplace of each person in turn. `distances` are from homes to workplaces."""
    trades = _trades(rng, homes[lives_at], np.bincount(sectors, posts, len(SECTORS)))
    vacancies = posts.copy()
    works_at = np.empty_like(lives_at)
    for person, (home, trade) in enumerate(zip(lives_at, trades, strict=True)):
        options = np.flatnonzero((sectors == trade) & (vacancies > 0))
        if not len(options):
            options = np.flatnonzero(vacancies)
        choice = _accept(rng, distances[home, options] + 50, vacancies[options], acceptance)
        works_at[person] = options[choice]
        vacancies[options[choice]] -= 1
    return works_at


def junctions(buildings: list[Building]) -> Ints:
    return np.array([building.junction for building in buildings])


def sectors_of(workplaces: list[Building]) -> Ints:
    return np.array([SECTORS.index(place.sector) for place in workplaces])


def shares(buildings: list[Building]) -> Floats:
    sizes = np.array([building.size for building in buildings], dtype=float)
    return sizes / sizes.sum()


def _trades(rng: np.random.Generator, positions: Floats, jobs: Ints) -> Ints:
    waves = rng.normal(0, 1 / 700, (2, len(SECTORS)))
    leaning = 0.7 * np.sin(positions @ waves)
    return (np.log(jobs) + leaning + rng.gumbel(size=leaning.shape)).argmax(1)


def _accept(rng: np.random.Generator, distances: Floats, vacancies: Ints, acceptance: float) -> int:
    order = np.argsort(distances * rng.lognormal(0, _MISJUDGEMENT, len(distances)))
    seen = vacancies[order].cumsum()
    # Someone who turns every post down starts again from the nearest.
    declined = (rng.geometric(acceptance * rng.lognormal(0, 0.7)) - 1) % seen[-1]
    return int(order[np.searchsorted(seen, declined, side="right")])


# How the commuters travel, by a rule that the prior of the modes knows nothing of.
#
# Each takes the way that seems quickest, of those open to them: not everyone has a car or a bicycle.

DRIVER = "Car driver"
# Minutes before setting off, km/h as the crow flies, and the share of people who can use it.
_MODES = {
    DRIVER: (11, 26, 0.68),
    "Car passenger": (12, 26, 0.12),
    "Bus": (18, 14, 1.0),
    "Bicycle": (7, 10, 0.2),
    "On foot": (0, 4, 1.0),
}
_MODE_MISJUDGEMENT = 0.3  # standard deviation of the log of perceived time


def choose_modes(rng: np.random.Generator, homes: Floats, workplaces: Floats) -> NDArray[Any]:
    """The name of each commuter's mode, from the two ends of the trip in metres."""
    waits, speeds, owners = np.array(list(_MODES.values())).T
    minutes = waits + 0.06 * np.linalg.norm(workplaces - homes, axis=1)[:, None] / speeds
    minutes *= rng.lognormal(0, _MODE_MISJUDGEMENT, minutes.shape)
    minutes[rng.random(minutes.shape) > owners] = np.inf
    return np.array(list(_MODES))[minutes.argmin(1)]


# The villages and small towns around the town, and who commutes across its boundary.
#
# Their people search for jobs as the town's do, once those have theirs, and are harder to please.
# More of the town's residents search with them. Only those who settle for a post out of town are
# kept, since the town's own table already holds all who stay.

_SETTLEMENTS = 18
_NEAREST, _FURTHEST = 3500, 9000  # metres from the town's centre
_PLACES = 12  # homes, and workplaces, that stand for each settlement
_RESIDENTS, _POSTS = 14_000, 16_000
_TOWN_SEARCHERS = 8000
_ACCEPTANCE_AROUND = 1 / 1500
_DETOUR = 1.3  # of country roads, over the straight line


class Places(NamedTuple):
    """Homes or workplaces in the settlements."""

    positions: Floats
    shares: Floats
    zones: NDArray[Any]


class Settlements(NamedTuple):
    zones: gpd.GeoDataFrame
    homes: Places
    workplaces: Places


def found_settlements(rng: np.random.Generator, town: gpd.GeoDataFrame) -> Settlements:
    """Scatter them along a spiral, each with the land that is nearer to it than to the others."""
    outline = town.union_all().buffer(1, join_style="mitre")
    turns = 2.4 * np.arange(_SETTLEMENTS) + rng.uniform(0, 0.5, _SETTLEMENTS)
    reach = np.geomspace(_NEAREST, _FURTHEST, _SETTLEMENTS)
    centres = outline.centroid.coords[0] + reach[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    country = shapely.multipoints(centres).convex_hull.buffer(1200, 2)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=country, ordered=True)
    numbers = range(1, _SETTLEMENTS + 1)
    zones = gpd.GeoDataFrame(
        {
            "code": [f"S{number:02}" for number in numbers],
            "name": [f"Synthetic settlement {number}" for number in numbers],
            "level": "settlement",
        },
        geometry=[country.intersection(cell).difference(outline) for cell in cells.geoms],
        crs=town.crs,
    )
    sizes = rng.lognormal(0, 0.7, _SETTLEMENTS)

    def places(weights: Floats) -> Places:
        positions = centres.repeat(_PLACES, 0) + rng.normal(0, 200, (_SETTLEMENTS * _PLACES, 2))
        spread = weights.repeat(_PLACES) * rng.lognormal(0, 0.6, len(positions))
        return Places(positions, spread / spread.sum(), zones["code"].to_numpy().repeat(_PLACES))

    # Jobs gather in the larger settlements more than homes do.
    return Settlements(zones, places(sizes), places(sizes**1.5))


def commute_across(
    rng: np.random.Generator,
    plan: StreetPlan,
    settlements: Settlements,
    homes: list[Building],
    workplaces: list[Building],
    vacancies: Ints,
) -> tuple[Ints, Ints]:
    """The home and workplace of everyone with one out of town. The town's are numbered first."""
    _, villas, works = settlements
    starts = np.r_[plan.junctions[junctions(homes)], villas.positions]
    ends = np.r_[plan.junctions[junctions(workplaces)], works.positions]
    distances = _DETOUR * cdist(starts, ends)
    streets = plan.distances_from(junctions(workplaces)).T[junctions(homes)]
    distances[: len(homes), : len(workplaces)] = streets
    lives_at = rng.permutation(
        np.r_[
            rng.choice(len(homes), _TOWN_SEARCHERS, p=shares(homes)),
            len(homes) + rng.choice(len(villas.shares), _RESIDENTS, p=villas.shares),
        ]
    )
    sectors = np.r_[sectors_of(workplaces), rng.integers(len(SECTORS), size=len(works.shares))]
    posts = np.r_[vacancies, rng.multinomial(_POSTS, works.shares)]
    works_at = take_posts(rng, lives_at, starts, distances, sectors, posts, _ACCEPTANCE_AROUND)
    is_kept = (lives_at >= len(homes)) | (works_at >= len(workplaces))
    return lives_at[is_kept], works_at[is_kept]


# Counts of the commuters' cars, which find their way by a rule of their own.
#
# The drivers to each workplace share one view of how quick the streets are. Those from out of town
# come in by the nearest main road.

_KM_PER_HOUR = {"primary": 55, "secondary": 48, "residential": 30}
_VIEWS, _ROUTE_MISJUDGEMENT = 8, 0.25  # the second is the standard deviation of the log of a time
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
        times = np.r_[minutes * rng.lognormal(0, _ROUTE_MISJUDGEMENT, count), np.zeros(2 * nodes)]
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
