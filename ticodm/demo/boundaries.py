"""The town's census geography: 8 districts of 3 wards each, with the river as a border."""

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial.distance import cdist
from shapely.ops import split

from ticodm.arrays import Floats
from ticodm.demo.streets import CRS, river, to_metres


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
