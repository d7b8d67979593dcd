"""Generating the synthetic town and writing its raw files."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ticodm.arrays import Floats
from ticodm.demo.boundaries import draw_zones
from ticodm.demo.buildings import Building, build_blocks
from ticodm.demo.commuters import create_posts, search_for_jobs
from ticodm.demo.names import FLOWS_FILE, JOBS_FILE, LABEL, OSM_FILE, ZONES_FILE
from ticodm.demo.osm import write_osm
from ticodm.demo.streets import lay_streets
from ticodm.files.atomic import write_text


def write_town(folder: str | Path, *, seed: int) -> None:
    """Write the town's OSM file, boundaries, true flows and jobs. A seed fixes every byte."""
    folder = Path(folder)
    rng = np.random.default_rng(seed)
    plan, blocks = lay_streets(rng), build_blocks(rng)
    buildings = [building for block in blocks for building in block.buildings]
    homes = [building for building in buildings if not building.sector]
    workplaces = [building for building in buildings if building.sector]
    zones = draw_zones(rng, _centres(homes))
    homes, wards = _within(homes, zones[zones["level"] == "ward"])
    workplaces, districts = _within(workplaces, zones[zones["level"] == "district"])
    posts = create_posts(rng, workplaces)
    lives_at, works_at = search_for_jobs(rng, plan, homes, workplaces, posts)

    write_osm(folder / OSM_FILE, plan, blocks)
    write_text(folder / ZONES_FILE, zones.assign(note=LABEL).to_json(drop_id=True, to_wgs84=True))
    flows = pd.crosstab(wards[lives_at], districts[works_at], dropna=False)
    _write_table(folder / FLOWS_FILE, "Usual residence by place of work", "residence", flows)
    jobs = pd.DataFrame({"jobs": posts}).groupby(districts, observed=False).sum()
    _write_table(folder / JOBS_FILE, "Employment by place of work", "area", jobs)


def _centres(buildings: list[Building]) -> Floats:
    return np.array([building.corners.mean(0) for building in buildings])


def _within(
    buildings: list[Building], zones: gpd.GeoDataFrame
) -> tuple[list[Building], pd.Categorical]:
    """The buildings that stand in one of the zones, and its code."""
    inside = shapely.contains_xy(zones.geometry.to_numpy()[:, None], *_centres(buildings).T)
    kept = np.flatnonzero(inside.any(0))
    codes = pd.Categorical.from_codes(inside.argmax(0)[kept], zones["code"])
    return [buildings[index] for index in kept], codes


def _write_table(path: Path, title: str, label: str, table: pd.DataFrame) -> None:
    """Lay a table out as a statistics office does: titles above it and a total row below."""
    body = table.to_csv(index_label=label, lineterminator="\n")
    totals = ",".join(map(str, table.sum()))
    write_text(path, f'"{title}"\n"{LABEL}"\n\n{body}Column Total,{totals}\n')
