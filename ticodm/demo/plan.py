"""The synthetic town's plan: its streets, its river, its zones and what stands in each block.

The town is laid out on a grid of (column, row) positions, one block apart, which is then bent into
map coordinates in metres.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from shapely.ops import split

from ticodm.support.arrays import Floats, Ints

COLUMNS, ROWS = 49, 37  # of junctions
RIVER_ROW = 17  # the river runs through the blocks between this row of junctions and the next
BRIDGES = (10, 24, 38)  # their columns
SECTORS = ("retail", "office", "industry", "public")
# Open sea in the Gulf of Guinea, so that no map shows a real place under the town.
CRS = "EPSG:32631"

_CORNER = np.array([497_000.0, 100_000.0])  # the south-west one, in metres
_BLOCK_METRES = 130.0
_CENTRE = np.array([22.0, 20.5])  # column and row
_FOOTBRIDGE = 17  # its column
_SQUARE = np.array([(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)])
# Where buildings can stand within a block, around an empty middle.
_PLOTS = np.array([plot for plot in product((0.22, 0.5, 0.78), repeat=2) if plot != (0.5, 0.5)])


# Streets and the river


@dataclass(frozen=True)
class Street:
    """A street between two junctions, given by their numbers, with its OSM tags."""

    start: int
    end: int
    tags: dict[str, str]


@dataclass(frozen=True)
class StreetPlan:
    """Junction positions in metres, and the streets between them."""

    junctions: Floats  # (junction, 2)
    streets: list[Street]

    def distances_from(self, sources: Ints) -> Floats:
        """Metres by street, (source, junction), by Dijkstra's algorithm with no one-way rules."""
        starts, ends = np.array([(street.start, street.end) for street in self.streets]).T
        lengths = np.linalg.norm(self.junctions[starts] - self.junctions[ends], axis=1)
        graph = coo_array((lengths, (starts, ends)), shape=(len(self.junctions),) * 2)
        return dijkstra(graph.tocsr(), directed=False, indices=sources)


def junction(column: int, row: int) -> int:
    """The number of the junction at a grid position."""
    return column * ROWS + row


# Junctions from, through and to: at the north end of the middle bridge.
BANNED_TURNS = {
    (junction(24, RIVER_ROW), junction(24, 18), junction(23, 18)): "no_left_turn",
    (junction(23, 18), junction(24, 18), junction(24, RIVER_ROW)): "no_right_turn",
}


def lay_streets(rng: np.random.Generator) -> StreetPlan:
    """Lay main roads every sixth block, with side streets that thin out away from the centre."""
    grid = np.array(list(product(range(COLUMNS), range(ROWS))), dtype=float)
    streets = []
    for column, row in product(range(COLUMNS), range(ROWS)):
        here = junction(column, row)
        if column + 1 < COLUMNS:
            tags = _east_west_tags(rng, column, row)
            if tags:
                streets.append(Street(here, junction(column + 1, row), tags))
        if row + 1 < ROWS:
            tags = _north_south_tags(column, row)
            if tags:
                streets.append(Street(here, junction(column, row + 1), tags))
    return StreetPlan(_to_metres(grid + rng.uniform(-0.06, 0.06, grid.shape)), streets)


def river() -> shapely.LineString:
    """The river's centre line, in metres."""
    columns = np.arange(-1, COLUMNS + 0.1, 0.5)
    return shapely.LineString(_to_metres(np.c_[columns, np.full_like(columns, RIVER_ROW + 0.5)]))


def _east_west_tags(rng: np.random.Generator, column: int, row: int) -> dict[str, str]:
    """The OSM tags of the street that runs east from a junction; empty if there is none."""
    if row % 6 == 0:
        return {"highway": "secondary", "maxspeed": "30 mph"}
    from_centre = np.linalg.norm((column, row) - _CENTRE)
    if from_centre < 5:
        return {"highway": "residential", "oneway": "yes" if row % 2 else "-1"}
    return {"highway": "residential"} if rng.random() > 0.2 + from_centre / 45 else {}


def _north_south_tags(column: int, row: int) -> dict[str, str]:
    """The OSM tags of the street that runs north from a junction; empty if there is none."""
    # These are never left out on land, so every junction can be reached.
    if row != RIVER_ROW:
        return {"highway": "primary" if column in BRIDGES else "residential"}
    if column in BRIDGES:
        name = ("West Bridge", "Middle Bridge", "East Bridge")[BRIDGES.index(column)]
        return {"highway": "primary", "bridge": "yes", "name": name}
    return {"highway": "footway", "bridge": "yes"} if column == _FOOTBRIDGE else {}


def _to_metres(grid: Floats) -> Floats:
    """Map coordinates in metres, (..., 2), of (column, row) positions, on a gently bent grid."""
    column, row = grid[..., 0], grid[..., 1]
    bent = [column + 0.9 * np.sin(row / 5), row + 1.8 * np.sin(column / 6)]
    return _CORNER + _BLOCK_METRES * np.stack(bent, axis=-1)


# Zones


def draw_zones(rng: np.random.Generator, homes: Floats) -> gpd.GeoDataFrame:
    """Four districts on each bank and three wards in each, with `code`, `name` and `level`.

    They are drawn around `homes`, (home, 2), in metres. Some suburbs lie outside them.
    """
    banks = sorted(split(_outline(rng), river()).geoms, key=lambda bank: bank.centroid.y)
    districts = [part for bank in banks for part in _divide(bank, homes, 4)]
    rows = []
    for number, district in enumerate(districts, start=1):
        rows.append((f"D{number}", f"Synthetic district {number}", "district", district))
        for letter, ward in zip("ABC", _divide(district, homes, 3), strict=True):
            rows.append((f"W{number}{letter}", f"Synthetic ward {number}{letter}", "ward", ward))
    return gpd.GeoDataFrame(rows, columns=["code", "name", "level", "geometry"], crs=CRS)


def _outline(rng: np.random.Generator) -> shapely.Polygon:
    """The boundary of the town's zones, in metres: an ellipse with random ripples."""
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    phases = rng.uniform(0, 2 * np.pi, 2)
    reach = 1 + 0.06 * np.sin(3 * angles + phases[0]) + 0.04 * np.sin(7 * angles + phases[1])
    grid = (24, 18) + (reach[:, None] * np.c_[19 * np.cos(angles), 13.5 * np.sin(angles)])
    return shapely.Polygon(_to_metres(grid))


def _divide(shape: shapely.Geometry, homes: Floats, parts: int) -> list[shapely.Geometry]:
    """Cut a shape into compact parts: the Voronoi cells of k-means clusters of its homes.

    Lloyd's algorithm starts from strips, ordered west to east, with equal numbers of homes.
    """
    inside = homes[shapely.contains_xy(shape, *homes.T)]
    inside = inside[np.argsort(inside[:, 0], kind="stable")]
    labels = np.arange(len(inside)) * parts // len(inside)
    for _ in range(4):
        centres = np.stack([inside[labels == part].mean(0) for part in range(parts)])
        labels = cdist(inside, centres).argmin(1)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=shape, ordered=True)
    return [shape.intersection(cell) for cell in cells.geoms]


# Blocks and buildings


@dataclass(frozen=True)
class Building:
    """A footprint with its tags, and the facts that the OSM file does not tell."""

    corners: Floats  # (4, 2), in metres
    tags: dict[str, str]
    occupant: dict[str, str]  # the tags of a point of interest inside it, if any
    sector: str  # empty for a home
    size: float  # relative number of residents or jobs
    junction: int  # the number of the nearest


@dataclass(frozen=True)
class Block:
    """The land between four junctions."""

    corners: Floats  # (4, 2), in metres
    land_use: str
    buildings: list[Building]


class _Estate(NamedTuple):
    """A round area of workplaces of one sector, with the OSM tags of its land and buildings."""

    centre: tuple[float, float]  # column and row
    radius: float  # in blocks
    sector: str
    land_use: str
    building: str


_ESTATES = (
    _Estate((22, 20.5), 2.6, "retail", "retail", "retail"),
    _Estate((27, 22), 2.2, "office", "commercial", "office"),
    _Estate((38, 27), 2.2, "office", "commercial", "office"),
    _Estate((10, 12), 2.8, "industry", "industrial", "warehouse"),
    _Estate((46, 13), 2.6, "industry", "industrial", "industrial"),
    _Estate((31, 8), 2.0, "public", "institutional", "hospital"),
    _Estate((13, 27), 1.5, "public", "education", "university"),
)
# The sector and the tags of each kind of workplace that stands among houses.
_LOCAL_JOBS = (
    ("retail", {"shop": "convenience"}),
    ("retail", {"amenity": "pub"}),
    ("public", {"amenity": "school"}),
    ("office", {"office": "company"}),
    ("industry", {"craft": "carpenter"}),
)


def build_blocks(rng: np.random.Generator) -> list[Block]:
    """Fill the blocks with estates and housing; those left over are fields."""
    blocks = []
    for corner in product(range(COLUMNS - 1), range(ROWS - 1)):
        if corner[1] == RIVER_ROW:
            continue
        block = _block(rng, np.array(corner, dtype=float))
        if block is not None:
            blocks.append(block)
    return blocks


def _block(rng: np.random.Generator, corner: Floats) -> Block | None:
    """The block north-east of a grid position, with its buildings; None if it is a field.

    It belongs to an estate if it lies in one. Otherwise it is housing, which thins out away from
    the centre.
    """
    middle = corner + 0.5
    outline = _to_metres(middle + 0.44 * _SQUARE)
    for estate in _ESTATES:
        if np.linalg.norm(middle - estate.centre) < estate.radius:
            plots = corner + _PLOTS[[0, 2, 5, 7]]
            return Block(outline, estate.land_use, [_premises(rng, plot, estate) for plot in plots])
    density = np.exp(-((np.linalg.norm(middle - _CENTRE) / 21) ** 2))
    if rng.random() > density + 0.05:
        return None
    plots = corner + rng.permutation(_PLOTS)[: 2 + rng.binomial(6, density)]
    return Block(outline, "residential", [_residential_plot(rng, plot, density) for plot in plots])


def _premises(rng: np.random.Generator, plot: Floats, estate: _Estate) -> Building:
    """A workplace at a grid position in an estate, with more jobs the more storeys it has."""
    levels = 1 if estate.sector == "industry" else int(rng.integers(1, 5))
    kind = estate.building if rng.random() < 0.6 else "yes"
    tags = {"building": kind, "building:levels": str(levels)}
    return _building(plot, 0.11, tags, {}, estate.sector, (1 + levels) * rng.lognormal(0, 0.6))


def _residential_plot(rng: np.random.Generator, plot: Floats, density: float) -> Building:
    """The building at a grid position among housing: a house, flats or a small workplace.

    `density`, from 0 far out to 1 at the centre, makes flats more likely.
    """
    if rng.random() < 0.09:
        sector, occupant = _LOCAL_JOBS[rng.integers(len(_LOCAL_JOBS))]
        size = 2 * rng.lognormal(0, 0.6)
        return _building(plot, 0.08, {"building": "yes"}, occupant, sector, size)
    if rng.random() < 0.1 * density:
        tags = {"building": "apartments", "building:levels": "3"}
        return _building(plot, 0.07, tags, {}, "", 4)
    return _building(plot, 0.05, {"building": str(rng.choice(["house", "yes"]))}, {}, "", 1)


def _building(
    plot: Floats,
    half_width: float,
    tags: dict[str, str],
    occupant: dict[str, str],
    sector: str,
    size: float,
) -> Building:
    """A building around the grid position `plot`, reaching `half_width` blocks to each side."""
    corners = _to_metres(plot + half_width * _SQUARE)
    return Building(corners, tags, occupant, sector, size, junction(*np.rint(plot).astype(int)))
