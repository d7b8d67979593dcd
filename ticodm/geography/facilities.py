"""Homes and workplaces: all that are known, and the sample that stands for each zone."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely
from pyproj import CRS

from ticodm.geography.store import load_shapes, save_shapes


@dataclass(frozen=True)
class Facilities:
    """One row of `table` per facility.

    kind    "home" or "work"
    zone    the origin of a home or the destination of a workplace; missing beyond the zones
    x, y    metres in `crs`
    weight  its size: floor area from OSM, or as the user's file has it
    source  "building", "poi", "landuse" or "file"; "street" or "polygon" for a stand-in
    share   the part of its zone that it stands for in the sample; 0 if it is not sampled

    `surveyed` gives, by kind, the region in which facilities beyond the zones are known.
    """

    table: pd.DataFrame
    crs: CRS
    surveyed: dict[str, shapely.Geometry]
    notes: tuple[str, ...] = ()

    def of_kind(self, kind: str) -> pd.DataFrame:
        """Every home, or every workplace."""
        return self.table[self.table["kind"] == kind]

    def sample(self, kind: str) -> pd.DataFrame:
        """The sampled homes or workplaces. Their shares sum to 1 in each zone."""
        rows = self.of_kind(kind)
        return rows[rows["share"] > 0]


def save_facilities(facilities: Facilities, path: str | Path) -> None:
    """Write the facilities as GeoParquet."""
    table = facilities.table
    points = gpd.points_from_xy(table["x"], table["y"], crs=facilities.crs)
    surveyed = {kind: region.wkb_hex for kind, region in facilities.surveyed.items()}
    facts = {"surveyed": surveyed, "notes": facilities.notes}
    save_shapes(gpd.GeoDataFrame(table, geometry=points), facts, path)


def load_facilities(path: str | Path) -> Facilities:
    """Read what `save_facilities` wrote."""
    frame, facts = load_shapes(path)
    surveyed = {kind: shapely.from_wkb(region) for kind, region in facts["surveyed"].items()}
    table = pd.DataFrame(frame.drop(columns="geometry"))
    return Facilities(table, frame.crs, surveyed, tuple(facts["notes"]))
