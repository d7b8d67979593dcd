"""Generating the synthetic town and writing its raw files."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import shapely
from numpy.typing import NDArray
from osmium.osm.mutable import Node, Relation, Way
from pyproj import Transformer

from ticodm.demo.commuters import (
    DRIVER,
    choose_modes,
    commute_across,
    count_cars,
    create_posts,
    found_settlements,
    search_for_jobs,
)
from ticodm.demo.names import (
    COUNTS_FILE,
    FLOWS_FILE,
    JOBS_FILE,
    LABEL,
    MODES_FILE,
    OSM_FILE,
    REGION,
    ZONES_FILE,
)
from ticodm.demo.plan import (
    BANNED_TURNS,
    CRS,
    Block,
    Building,
    StreetPlan,
    build_blocks,
    draw_zones,
    lay_streets,
    river,
)
from ticodm.files.writing import atomic_path, write_text
from ticodm.support.arrays import Floats


def write_town(folder: str | Path, *, seed: int) -> None:
    """Write the raw files of the town and of its surroundings. A seed fixes every byte."""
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
    _write_zones(folder / ZONES_FILE, zones)
    flows = pd.crosstab(wards[lives_at], districts[works_at], dropna=False)
    _write_table(folder / FLOWS_FILE, "Usual residence by place of work", "residence", flows)
    jobs = pd.DataFrame({"jobs": posts}).groupby(districts, observed=False).sum()
    _write_table(folder / JOBS_FILE, "Employment by place of work", "area", jobs)

    settlements = found_settlements(rng, zones)
    vacancies = posts - np.bincount(works_at, minlength=len(posts))
    starts, ends = commute_across(rng, plan, settlements, homes, workplaces, vacancies)
    _write_zones(folder / REGION["zones"], pd.concat([zones, settlements.zones]))
    residents = _count(np.r_[wards, settlements.homes.zones][np.r_[lives_at, starts]], "residents")
    _write_table(folder / REGION["origins"], "Residents in work", "area", residents)
    workers = _count(
        np.r_[districts, settlements.workplaces.zones][np.r_[works_at, ends]], "workers"
    )
    _write_table(folder / REGION["destinations"], "Workers by place of work", "area", workers)

    sources = np.r_[_centres(homes), settlements.homes.positions][np.r_[lives_at, starts]]
    targets = np.r_[_centres(workplaces), settlements.workplaces.positions][np.r_[works_at, ends]]
    modes = choose_modes(rng, sources, targets)
    by_mode = pd.crosstab(np.r_[wards, settlements.homes.zones][np.r_[lives_at, starts]], modes)
    _write_table(folder / MODES_FILE, "Residents by method of travel to work", "area", by_mode)

    in_town = np.r_[lives_at, starts] < len(homes), np.r_[works_at, ends] < len(workplaces)
    drives = (modes == DRIVER) & np.logical_or(*in_town)
    counts = count_cars(rng, plan, sources[drives], targets[drives])
    body = counts.to_csv(index=False, lineterminator="\n")
    write_text(folder / COUNTS_FILE, f'"Cars on their way to work"\n"{LABEL}"\n\n{body}')


def _count(zones: NDArray[Any], name: str) -> pd.DataFrame:
    return pd.Series(zones).value_counts().sort_index().to_frame(name)


def _write_zones(path: Path, zones: gpd.GeoDataFrame) -> None:
    write_text(path, zones.assign(note=LABEL).to_json(drop_id=True, to_wgs84=True))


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


class _Drawing:
    """Nodes and ways, numbered from 1 as they are added."""

    def __init__(self) -> None:
        self.positions: list[Floats] = []
        self.node_tags: dict[int, dict[str, str]] = {}
        self.ways: list[tuple[list[int], dict[str, str]]] = []

    def add_nodes(self, positions: Floats) -> list[int]:
        first = len(self.positions) + 1
        self.positions.extend(positions)
        return list(range(first, len(self.positions) + 1))

    def add_area(self, corners: Floats, tags: dict[str, str]) -> None:
        nodes = self.add_nodes(corners)
        self.ways.append(([*nodes, nodes[0]], tags))


def write_osm(path: Path, plan: StreetPlan, blocks: list[Block]) -> None:
    """Write streets, the river, land use, buildings and points of interest."""
    drawing = _draw(plan, blocks)
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    locations = np.column_stack(to_degrees.transform(*np.array(drawing.positions).T)).tolist()
    header = osmium.io.Header()
    header.set("generator", LABEL)
    with atomic_path(path) as partial, osmium.SimpleWriter(partial, header=header) as writer:
        for number, location in enumerate(locations, start=1):
            tags = drawing.node_tags.get(number)
            writer.add_node(Node(id=number, location=tuple(location), tags=tags))
        for number, (nodes, tags) in enumerate(drawing.ways, start=1):
            writer.add_way(Way(id=number, nodes=nodes, tags={**tags, "source": "synthetic"}))
        ways = {frozenset((s.start, s.end)): k for k, s in enumerate(plan.streets, start=1)}
        for number, ((start, via, end), rule) in enumerate(BANNED_TURNS.items(), start=1):
            first, last = (ways[frozenset((via, other))] for other in (start, end))
            members = [("w", first, "from"), ("n", via + 1, "via"), ("w", last, "to")]
            tags = {"type": "restriction", "restriction": rule}
            writer.add_relation(Relation(id=number, members=members, tags=tags))


def _draw(plan: StreetPlan, blocks: list[Block]) -> _Drawing:
    drawing = _Drawing()
    junctions = drawing.add_nodes(plan.junctions)
    drawing.ways += [([junctions[s.start], junctions[s.end]], s.tags) for s in plan.streets]
    river_nodes = drawing.add_nodes(shapely.get_coordinates(river()))
    drawing.ways.append((river_nodes, {"waterway": "river", "name": "Synthetic river"}))
    for block in blocks:
        drawing.add_area(block.corners, {"landuse": block.land_use})
        for building in block.buildings:
            drawing.add_area(building.corners, building.tags)
            if building.occupant:
                [node] = drawing.add_nodes(building.corners.mean(0, keepdims=True))
                drawing.node_tags[node] = building.occupant
    return drawing
