"""The synthetic town's true trips, made by rules that none of the fitted models shares.

People search for jobs, in the town and in the settlements around it. They then choose a mode, and
the cars of those who drive are counted on the streets, among all the other traffic.
"""

from typing import NamedTuple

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

DRIVER = "Car driver"

# The search for jobs in the town.
_COMMUTERS = 8000
_POSTS_PER_COMMUTER = 2  # the rest go to people from out of town
_ACCEPTANCE = 1 / 400  # the typical chance of taking a post
_MISJUDGEMENT = 0.35  # standard deviation of the log of perceived distance

# The settlements around the town.
_SETTLEMENTS = 18
_NEAREST, _FURTHEST = 3500, 9000  # metres from the town's centre
_PLACES = 12  # homes, and workplaces, that stand for each settlement
_RESIDENTS, _POSTS = 14_000, 16_000  # in all settlements together
_TOWN_SEARCHERS = 8000  # further residents of the town, who search with the settlements' people
_ACCEPTANCE_AROUND = 1 / 1500  # the typical chance of taking a post in that search
_DETOUR = 1.3  # of country roads, over the straight line

# Each mode's minutes before setting off, km/h as the crow flies, and share of people who have it.
_MODES = {
    DRIVER: (11, 26, 0.68),
    "Car passenger": (12, 26, 0.12),
    "Bus": (18, 14, 1.0),
    "Bicycle": (7, 10, 0.2),
    "On foot": (0, 4, 1.0),
}
_MODE_MISJUDGEMENT = 0.3  # standard deviation of the log of perceived time

# Driving, and counting cars.
_ATTENDANCE = 0.8  # the share of drivers who go to work on the day of the counts
_ERRANDS = 22_000  # by car, each out and back
_PLACES_WEIGHED = 3  # for each errand, of which the nearest is chosen
_PASSING = 4000  # cars that cross the town from one side to the other
_KM_PER_HOUR = {"primary": 55, "secondary": 48, "residential": 30}
_VIEWS = 8  # different perceptions of how quick the streets are
_ROUTE_MISJUDGEMENT = 0.25  # standard deviation of the log of a link's perceived time
_MISCOUNT = 0.05  # standard deviation of the log of a count
_NEAR = 300  # metres from a junction, beyond which a place is out of town
# The column and row of each site, which is on the way to the next junction north or east.
_NORTH_SOUTH = [(column, row) for column in BRIDGES for row in (RIVER_ROW, 8, 26)]
_EAST_WEST = [(column, row) for column in (7, 17, 31, 41) for row in (12, 24)]


# Who works where


def create_posts(rng: np.random.Generator, workplaces: list[Building]) -> Ints:
    """The number of jobs at each workplace, drawn in proportion to its size."""
    return rng.multinomial(_COMMUTERS * _POSTS_PER_COMMUTER, _size_shares(workplaces))


def search_for_jobs(
    rng: np.random.Generator,
    plan: StreetPlan,
    homes: list[Building],
    workplaces: list[Building],
    posts: Ints,
) -> tuple[Ints, Ints]:
    """The home and the workplace of each commuter within the town, as indices of the two lists.

    Homes are drawn in proportion to their size. `posts` is the number of jobs at each workplace.
    """
    distances = _street_distances(plan, homes, workplaces)
    lives_at = rng.choice(len(homes), _COMMUTERS, p=_size_shares(homes))
    corners = np.array([home.corners[0] for home in homes])
    works_at = _take_posts(rng, lives_at, corners, distances, _sectors_of(workplaces), posts)
    return lives_at, works_at


def _take_posts(
    rng: np.random.Generator,
    lives_at: Ints,
    homes: Floats,
    distances: Floats,
    sectors: Ints,
    posts: Ints,
    acceptance: float = _ACCEPTANCE,
) -> Ints:
    """The index of each person's workplace, by a search through intervening opportunities.

    Each person has a trade. In turn, each goes through the open posts in that trade from the
    nearest, as they perceive it, and takes each with a personal chance of about `acceptance`. Posts
    that are taken are gone. Distance therefore acts only through the order of opportunities, and
    the river through the detour to a bridge.

    `lives_at` indexes `homes`, which are positions in metres. `distances` is (home, workplace), in
    metres, and `sectors` and `posts` have a value for each workplace.
    """
    trades = _trades(rng, homes[lives_at], np.bincount(sectors, posts, len(SECTORS)))
    vacancies = posts.copy()
    works_at = np.empty_like(lives_at)
    for person, (home, trade) in enumerate(zip(lives_at, trades, strict=True)):
        options = np.flatnonzero((sectors == trade) & (vacancies > 0))
        if not len(options):
            options = np.flatnonzero(vacancies)
        choice = _accepted_workplace(
            rng, distances[home, options] + 50, vacancies[options], acceptance
        )
        works_at[person] = options[choice]
        vacancies[options[choice]] -= 1
    return works_at


def _trades(rng: np.random.Generator, positions: Floats, sector_posts: Ints) -> Ints:
    """The index of the sector that each person works in, from their home's position in metres.

    It is a logit choice in proportion to `sector_posts`, tilted by a wave across the map, so that a
    trade is more common in some neighbourhoods than in others.
    """
    waves = rng.normal(0, 1 / 700, (2, len(SECTORS)))
    leaning = 0.7 * np.sin(positions @ waves)
    return (np.log(sector_posts) + leaning + rng.gumbel(size=leaning.shape)).argmax(1)


def _accepted_workplace(
    rng: np.random.Generator, distances: Floats, vacancies: Ints, acceptance: float
) -> int:
    """The index of the workplace at which one person accepts a post.

    They see the `vacancies` in order of misjudged distance, and decline a geometric number of them.
    """
    order = np.argsort(distances * rng.lognormal(0, _MISJUDGEMENT, len(distances)))
    seen = vacancies[order].cumsum()
    # Someone who turns every post down starts again from the nearest.
    declined = (rng.geometric(acceptance * rng.lognormal(0, 0.7)) - 1) % seen[-1]
    return int(order[np.searchsorted(seen, declined, side="right")])


def _street_distances(
    plan: StreetPlan, homes: list[Building], workplaces: list[Building]
) -> Floats:
    """Metres by street, (home, workplace), between the buildings' nearest junctions."""
    return plan.distances_from(_junctions_of(workplaces)).T[_junctions_of(homes)]


def _junctions_of(buildings: list[Building]) -> Ints:
    return np.array([building.junction for building in buildings])


def _sectors_of(workplaces: list[Building]) -> Ints:
    """Each workplace's sector, as an index of `SECTORS`."""
    return np.array([SECTORS.index(place.sector) for place in workplaces])


def _size_shares(buildings: list[Building]) -> Floats:
    """Each building's share of the residents or jobs of all these buildings."""
    sizes = np.array([building.size for building in buildings], dtype=float)
    return sizes / sizes.sum()


# Who commutes across the town's boundary


class TownPlaces(NamedTuple):
    """Homes or workplaces in the settlements."""

    positions: Floats  # (place, 2), in metres
    shares: Floats  # of all the settlements' residents or jobs
    zones: NDArray[np.object_]  # the code of each place's settlement


class Settlements(NamedTuple):
    """The villages and small towns around the town: a zone for each, and their places."""

    zones: gpd.GeoDataFrame
    homes: TownPlaces
    workplaces: TownPlaces


def place_settlements(rng: np.random.Generator, town: gpd.GeoDataFrame) -> Settlements:
    """Scatter settlements along a spiral around the zones of `town`.

    Each one's zone is its Voronoi cell: the land outside the town that is nearest to it.
    """
    outline = town.union_all().buffer(1, join_style="mitre")
    angles = 2.4 * np.arange(_SETTLEMENTS) + rng.uniform(0, 0.5, _SETTLEMENTS)
    reach = np.geomspace(_NEAREST, _FURTHEST, _SETTLEMENTS)
    centres = outline.centroid.coords[0] + reach[:, None] * np.c_[np.cos(angles), np.sin(angles)]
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
    codes = zones["code"].to_numpy()
    homes = _scatter_places(rng, centres, codes, sizes)
    # Jobs gather in the larger settlements more than homes do.
    workplaces = _scatter_places(rng, centres, codes, sizes**1.5)
    return Settlements(zones, homes, workplaces)


def _scatter_places(
    rng: np.random.Generator, centres: Floats, codes: NDArray[np.object_], sizes: Floats
) -> TownPlaces:
    """Random homes or workplaces around each settlement's centre, which share out its size."""
    positions = centres.repeat(_PLACES, 0) + rng.normal(0, 200, (_SETTLEMENTS * _PLACES, 2))
    weights = sizes.repeat(_PLACES) * rng.lognormal(0, 0.6, len(positions))
    return TownPlaces(positions, weights / weights.sum(), codes.repeat(_PLACES))


def commute_across(
    rng: np.random.Generator,
    plan: StreetPlan,
    settlements: Settlements,
    homes: list[Building],
    workplaces: list[Building],
    vacancies: Ints,
) -> tuple[Ints, Ints]:
    """The home and the workplace of each commuter who has either or both out of town.

    They are indices of the town's buildings followed by the settlements' places. The settlements'
    people search for jobs as the town's do, once those have left only `vacancies`, and are harder
    to please. More of the town's residents search with them. Of these, only those who settle for a
    post out of town are kept, since the town's own table already holds all who stay.
    """
    outer_homes = settlements.homes
    outer_workplaces = settlements.workplaces
    starts = np.r_[plan.junctions[_junctions_of(homes)], outer_homes.positions]
    ends = np.r_[plan.junctions[_junctions_of(workplaces)], outer_workplaces.positions]
    distances = _DETOUR * cdist(starts, ends)
    distances[: len(homes), : len(workplaces)] = _street_distances(plan, homes, workplaces)
    from_town = rng.choice(len(homes), _TOWN_SEARCHERS, p=_size_shares(homes))
    from_outside = rng.choice(len(outer_homes.shares), _RESIDENTS, p=outer_homes.shares)
    lives_at = rng.permutation(np.r_[from_town, len(homes) + from_outside])
    outer_sectors = rng.integers(len(SECTORS), size=len(outer_workplaces.shares))
    sectors = np.r_[_sectors_of(workplaces), outer_sectors]
    posts = np.r_[vacancies, rng.multinomial(_POSTS, outer_workplaces.shares)]
    works_at = _take_posts(rng, lives_at, starts, distances, sectors, posts, _ACCEPTANCE_AROUND)
    is_kept = (lives_at >= len(homes)) | (works_at >= len(workplaces))
    return lives_at[is_kept], works_at[is_kept]


# Modes, and counts of cars


def choose_modes(rng: np.random.Generator, homes: Floats, workplaces: Floats) -> NDArray[np.str_]:
    """The name of each commuter's mode, from the trip's two ends, (commuter, 2), in metres.

    Each takes the mode that seems quickest, of those open to them: not everyone has a car or a
    bicycle. The fitted prior of the modes knows nothing of this rule.
    """
    waits, speeds, availability = np.array(list(_MODES.values())).T
    minutes = waits + 0.06 * np.linalg.norm(workplaces - homes, axis=1)[:, None] / speeds
    minutes *= rng.lognormal(0, _MODE_MISJUDGEMENT, minutes.shape)
    minutes[rng.random(minutes.shape) > availability] = np.inf
    return np.array(list(_MODES))[minutes.argmin(1)]


def drive_for_a_day(
    rng: np.random.Generator, plan: StreetPlan, homes: Floats, workplaces: Floats
) -> tuple[Floats, Floats]:
    """The start and the end, (journey, 2), of each car's journey in a day, in metres.

    `homes` and `workplaces`, (driver, 2), are those of the people who drive to work. Errands go
    from such homes to the nearest of a few such workplaces. Every journey is also made back again.
    """
    attends = rng.random(len(homes)) < _ATTENDANCE
    from_homes = rng.choice(homes, _ERRANDS)
    weighed = rng.choice(workplaces, (_ERRANDS, _PLACES_WEIGHED))
    nearest = np.linalg.norm(weighed - from_homes[:, None], axis=2).argmin(1)
    # Passing cars join two settlements, one to the west of the streets and one to the east.
    eastings = plan.junctions[:, 0]
    west, east = (
        rng.choice(homes[is_beyond], _PASSING // 2)
        for is_beyond in (homes[:, 0] < eastings.min(), homes[:, 0] > eastings.max())
    )
    starts = np.r_[homes[attends], from_homes, west]
    ends = np.r_[workplaces[attends], weighed[np.arange(_ERRANDS), nearest], east]
    return np.r_[starts, ends], np.r_[ends, starts]


def count_cars(
    rng: np.random.Generator, plan: StreetPlan, origins: Floats, destinations: Floats
) -> pd.DataFrame:
    """Traffic counts with random errors, with a row for each direction of each counting site.

    `origins` and `destinations`, (journey, 2), are the two ends of every journey in metres.
    """
    links, minutes = _drivable_links(plan)
    starts = _entry_junctions(plan, origins)
    ends = _entry_junctions(plan, destinations)
    cars = _assign_cars(rng, links, minutes, starts, ends)
    flows = dict(zip(map(tuple, links.tolist()), cars, strict=True))
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    rows = []
    for number, (column, row) in enumerate(_NORTH_SOUTH + _EAST_WEST, start=1):
        if number <= len(_NORTH_SOUTH):
            directions = "NS"
            street = junction(column, row), junction(column, row + 1)
        else:
            directions = "EW"
            street = junction(column, row), junction(column + 1, row)
        place = np.round(to_degrees.transform(*plan.junctions[list(street)].mean(0)), 6)
        for direction, link in zip(directions, (street, street[::-1]), strict=True):
            count = round(flows[link] * rng.lognormal(0, _MISCOUNT))
            screenline = f"River {direction}" if row == RIVER_ROW else ""
            rows.append((f"C{number:02}", *place, direction, screenline, count))
    names = ["station", "longitude", "latitude", "direction", "screenline", "count"]
    return pd.DataFrame(rows, columns=names)


def _drivable_links(plan: StreetPlan) -> tuple[Ints, Floats]:
    """The start and end junctions, (link, 2), and the minutes of each directed link for cars."""
    rows = []
    for street in plan.streets:
        speed = _KM_PER_HOUR.get(street.tags["highway"])
        if speed is None:
            continue
        if street.tags.get("oneway") != "-1":
            rows.append((street.start, street.end, speed))
        if street.tags.get("oneway") != "yes":
            rows.append((street.end, street.start, speed))
    links, speeds = np.hsplit(np.array(rows), [2])
    metres = np.linalg.norm(np.subtract(*plan.junctions[links.T]), axis=1)
    return links, 0.06 * metres / speeds[:, 0]


def _entry_junctions(plan: StreetPlan, places: Floats) -> Ints:
    """The junction at which a car joins or leaves the streets, for each of `places` in metres.

    It is the nearest or, for a place out of town, the nearest end of an east-west main road.
    """
    gaps, nearest = KDTree(plan.junctions).query(places)
    gates = np.array(
        [junction(side, row) for side in (0, COLUMNS - 1) for row in range(0, ROWS, 6)]
    )
    _, nearest_gate = KDTree(plan.junctions[gates]).query(places)
    return np.where(gaps < _NEAR, nearest, gates[nearest_gate])


def _assign_cars(
    rng: np.random.Generator, links: Ints, minutes: Floats, starts: Ints, ends: Ints
) -> Ints:
    """The cars on each link, when each takes the quickest route from its start to its end junction.

    Cars with the same end share one of `_VIEWS` random perceptions of the links' `minutes`.
    Dijkstra's algorithm searches a graph of turns backwards from each end.
    """
    n_links = len(links)
    n_junctions = COLUMNS * ROWS
    # The vertices are the links, then each junction as a start, then each as an end.
    first_start = n_links
    first_end = n_links + n_junctions
    turn_from, turn_to = _allowed_turns(links)
    tails = np.r_[turn_from, first_start + links[:, 0], np.arange(n_links)]
    heads = np.r_[turn_to, np.arange(n_links), first_end + links[:, 1]]
    cars = np.zeros(n_links + 2 * n_junctions, np.int64)
    for view in range(_VIEWS):
        perceived = minutes * rng.lognormal(0, _ROUTE_MISJUDGEMENT, n_links)
        times = np.r_[perceived, np.zeros(2 * n_junctions)]
        backwards = csr_array((times[heads], (heads, tails)), (len(cars),) * 2)
        has_view = (ends % _VIEWS == view) & (starts != ends)
        goals, trees = np.unique(ends[has_view], return_inverse=True)
        _, onward = dijkstra(backwards, indices=first_end + goals, return_predecessors=True)
        vertices = first_start + starts[has_view]
        while len(vertices):
            cars += np.bincount(vertices, minlength=len(cars))
            vertices = onward[trees, vertices]
            is_driving = vertices >= 0
            vertices = vertices[is_driving]
            trees = trees[is_driving]
    return cars[:n_links]


def _allowed_turns(links: Ints) -> tuple[Ints, Ints]:
    """The link before and the link after each turn that is not banned, as rows of `links`."""
    frame = pd.DataFrame(links, columns=["start", "end"]).reset_index(names="link")
    turns = frame.merge(frame, left_on="end", right_on="start", suffixes=("_in", "_out"))
    passed = pd.MultiIndex.from_frame(turns[["start_in", "end_in", "end_out"]])
    allowed = turns[~passed.isin(list(BANNED_TURNS))]
    return allowed["link_in"].to_numpy(), allowed["link_out"].to_numpy()
