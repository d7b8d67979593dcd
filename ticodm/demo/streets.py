"""The town's plan: a bent grid of streets, a river with three bridges, and the census zones."""

from dataclasses import dataclass
from itertools import product

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from shapely.ops import split

from ticodm.support.arrays import Floats, Ints

COLUMNS, ROWS = 49, 37
CENTRE = np.array([22.0, 20.5])
RIVER_ROW = 17  # the river runs through the blocks between this row of junctions and the next
BRIDGES = (10, 24, 38)
_FOOTBRIDGE = 17
_BLOCK = 130.0
# Open sea in the Gulf of Guinea, so that no map shows a real place under the town.
CRS = "EPSG:32631"
_CORNER = np.array([497_000.0, 100_000.0])


@dataclass(frozen=True)
class Street:
    """A way between two junctions."""

    start: int
    end: int
    tags: dict[str, str]


@dataclass(frozen=True)
class StreetPlan:
    """Junction positions in metres, and the streets between them."""

    junctions: Floats
    streets: list[Street]

    def distances_from(self, sources: Ints) -> Floats:
        """Metres along the streets to every junction, ignoring one-way rules."""
        starts, ends = np.array([(street.start, street.end) for street in self.streets]).T
        lengths = np.linalg.norm(self.junctions[starts] - self.junctions[ends], axis=1)
        graph = coo_array((lengths, (starts, ends)), shape=(len(self.junctions),) * 2)
        return dijkstra(graph.tocsr(), directed=False, indices=sources)


def to_metres(grid: Floats) -> Floats:
    """Bend (column, row) positions into map coordinates."""
    column, row = grid[..., 0], grid[..., 1]
    bent = [column + 0.9 * np.sin(row / 5), row + 1.8 * np.sin(column / 6)]
    return _CORNER + _BLOCK * np.stack(bent, axis=-1)


def junction(column: int, row: int) -> int:
    """The number of the junction at a grid position."""
    return column * ROWS + row


# Junctions from, through and to: at the north end of the middle bridge.
BANNED_TURNS = {
    (junction(24, RIVER_ROW), junction(24, 18), junction(23, 18)): "no_left_turn",
    (junction(23, 18), junction(24, 18), junction(24, RIVER_ROW)): "no_right_turn",
}


def river() -> shapely.LineString:
    """The river's centre line."""
    columns = np.arange(-1, COLUMNS + 0.1, 0.5)
    return shapely.LineString(to_metres(np.c_[columns, np.full_like(columns, RIVER_ROW + 0.5)]))


def lay_streets(rng: np.random.Generator) -> StreetPlan:
    """Lay main roads every sixth block, with side streets that thin out away from the centre."""
    grid = np.array(list(product(range(COLUMNS), range(ROWS))), dtype=float)
    streets = []
    for column, row in product(range(COLUMNS), range(ROWS)):
        here = junction(column, row)
        if column + 1 < COLUMNS and (tags := _along_river(rng, column, row)):
            streets.append(Street(here, junction(column + 1, row), tags))
        if row + 1 < ROWS and (tags := _across_river(column, row)):
            streets.append(Street(here, junction(column, row + 1), tags))
    return StreetPlan(to_metres(grid + rng.uniform(-0.06, 0.06, grid.shape)), streets)


def _along_river(rng: np.random.Generator, column: int, row: int) -> dict[str, str]:
    if row % 6 == 0:
        return {"highway": "secondary", "maxspeed": "30 mph"}
    from_centre = np.linalg.norm((column, row) - CENTRE)
    if from_centre < 5:
        return {"highway": "residential", "oneway": "yes" if row % 2 else "-1"}
    return {"highway": "residential"} if rng.random() > 0.2 + from_centre / 45 else {}


def _across_river(column: int, row: int) -> dict[str, str]:
    # These are never left out on land, so every junction can be reached.
    if row != RIVER_ROW:
        return {"highway": "primary" if column in BRIDGES else "residential"}
    if column in BRIDGES:
        name = ("West Bridge", "Middle Bridge", "East Bridge")[BRIDGES.index(column)]
        return {"highway": "primary", "bridge": "yes", "name": name}
    return {"highway": "footway", "bridge": "yes"} if column == _FOOTBRIDGE else {}


def draw_zones(rng: np.random.Generator, homes: Floats) -> gpd.GeoDataFrame:
    """Zones of both levels, with `code`, `name` and `level`. Some suburbs lie outside them."""
    banks = sorted(split(_outline(rng), river()).geoms, key=lambda bank: bank.centroid.y)
    districts = [part for bank in banks for part in _divide(bank, homes, 4)]
    rows = []
    for number, district in enumerate(districts, start=1):
        rows.append((f"D{number}", f"Synthetic district {number}", "district", district))
        for letter, ward in zip("ABC", _divide(district, homes, 3), strict=True):
            rows.append((f"W{number}{letter}", f"Synthetic ward {number}{letter}", "ward", ward))
    return gpd.GeoDataFrame(rows, columns=["code", "name", "level", "geometry"], crs=CRS)


def _outline(rng: np.random.Generator) -> shapely.Polygon:
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    phases = rng.uniform(0, 2 * np.pi, 2)
    reach = 1 + 0.06 * np.sin(3 * angles + phases[0]) + 0.04 * np.sin(7 * angles + phases[1])
    grid = (24, 18) + (reach[:, None] * np.c_[19 * np.cos(angles), 13.5 * np.sin(angles)])
    return shapely.Polygon(to_metres(grid))


def _divide(shape: shapely.Geometry, homes: Floats, parts: int) -> list[shapely.Geometry]:
    """Cut a shape into compact parts around its homes, by Lloyd's method from west to east."""
    inside = homes[shapely.contains_xy(shape, *homes.T)]
    inside = inside[np.argsort(inside[:, 0], kind="stable")]
    labels = np.arange(len(inside)) * parts // len(inside)
    for _ in range(4):
        centres = np.stack([inside[labels == part].mean(0) for part in range(parts)])
        labels = cdist(inside, centres).argmin(1)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=shape, ordered=True)
    return [shape.intersection(cell) for cell in cells.geoms]
