"""Generating the synthetic town and writing its raw files."""

from pathlib import Path
from typing import NamedTuple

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
    TownPlaces,
    choose_modes,
    commute_across,
    count_cars,
    create_posts,
    drive_for_a_day,
    place_settlements,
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
from ticodm.support.arrays import Floats, Ints, Mask


class _Town(NamedTuple):
    """The town's zones, and the buildings that stand within them."""

    zones: gpd.GeoDataFrame
    homes: list[Building]
    wards: pd.Categorical  # of each home
    workplaces: list[Building]
    districts: pd.Categorical  # of each workplace


class _TripEnds(NamedTuple):
    """The home end, or the work end, of every commuter's trip in the town and around it."""

    zones: NDArray[np.object_]  # codes
    positions: Floats  # (commuter, 2), in metres
    is_in_town: Mask


def write_town(folder: str | Path, *, seed: int) -> None:
    """Write the raw files of the town and of its surroundings. A seed fixes every byte."""
    folder = Path(folder)
    rng = np.random.default_rng(seed)
    plan = lay_streets(rng)
    blocks = build_blocks(rng)
    town = _zoned_town(rng, blocks)
    _write_osm(folder / OSM_FILE, plan, blocks)
    _write_zones(folder / ZONES_FILE, town.zones)

    posts = create_posts(rng, town.workplaces)
    lives_at, works_at = search_for_jobs(rng, plan, town.homes, town.workplaces, posts)
    flows = pd.crosstab(town.wards[lives_at], town.districts[works_at], dropna=False)
    _write_table(folder / FLOWS_FILE, "Usual residence by place of work", "residence", flows)
    jobs = pd.DataFrame({"jobs": posts}).groupby(town.districts, observed=False).sum()
    _write_table(folder / JOBS_FILE, "Employment by place of work", "area", jobs)

    settlements = place_settlements(rng, town.zones)
    _write_zones(folder / REGION["zones"], pd.concat([town.zones, settlements.zones]))
    vacancies = posts - np.bincount(works_at, minlength=len(posts))
    starts, ends = commute_across(rng, plan, settlements, town.homes, town.workplaces, vacancies)
    home = _trip_ends(town.homes, town.wards, settlements.homes, np.r_[lives_at, starts])
    work = _trip_ends(
        town.workplaces, town.districts, settlements.workplaces, np.r_[works_at, ends]
    )
    residents = _count(home.zones, "residents")
    _write_table(folder / REGION["origins"], "Residents in work", "area", residents)
    workers = _count(work.zones, "workers")
    _write_table(folder / REGION["destinations"], "Workers by place of work", "area", workers)

    _write_modes_and_counts(rng, folder, plan, home, work)


def _zoned_town(rng: np.random.Generator, blocks: list[Block]) -> _Town:
    """Draw zones around the blocks' homes, and keep the homes and workplaces inside them."""
    buildings = [building for block in blocks for building in block.buildings]
    all_homes = [building for building in buildings if not building.sector]
    all_workplaces = [building for building in buildings if building.sector]
    zones = draw_zones(rng, _centres(all_homes))
    homes, wards = _within(all_homes, zones[zones["level"] == "ward"])
    workplaces, districts = _within(all_workplaces, zones[zones["level"] == "district"])
    return _Town(zones, homes, wards, workplaces, districts)


def _trip_ends(
    buildings: list[Building], zones: pd.Categorical, outside: TownPlaces, chosen: Ints
) -> _TripEnds:
    """One end of each trip. `chosen` indexes the town's `buildings`, then the places `outside`."""
    return _TripEnds(
        zones=np.r_[zones, outside.zones][chosen],
        positions=np.r_[_centres(buildings), outside.positions][chosen],
        is_in_town=chosen < len(buildings),
    )


def _write_modes_and_counts(
    rng: np.random.Generator, folder: Path, plan: StreetPlan, home: _TripEnds, work: _TripEnds
) -> None:
    """Write all residents by mode, and counts of a day's traffic in the town."""
    modes = choose_modes(rng, home.positions, work.positions)
    by_mode = pd.crosstab(home.zones, modes)
    _write_table(folder / MODES_FILE, "Residents by method of travel to work", "area", by_mode)

    drives = (modes == DRIVER) & (home.is_in_town | work.is_in_town)
    journeys = drive_for_a_day(rng, plan, home.positions[drives], work.positions[drives])
    counts = count_cars(rng, plan, *journeys)
    body = counts.to_csv(index=False, lineterminator="\n")
    write_text(folder / COUNTS_FILE, f'"Motor vehicles in a day"\n"{LABEL}"\n\n{body}')


def _count(zones: NDArray[np.object_], name: str) -> pd.DataFrame:
    """How often each zone's code occurs, as a table by zone with the one column `name`."""
    return pd.Series(zones).value_counts().sort_index().to_frame(name)


def _write_zones(path: Path, zones: gpd.GeoDataFrame) -> None:
    """Write zones as GeoJSON in degrees, each with a note that it is synthetic."""
    write_text(path, zones.assign(note=LABEL).to_json(drop_id=True, to_wgs84=True))


def _centres(buildings: list[Building]) -> Floats:
    """The middle of each building, (building, 2), in metres."""
    return np.array([building.corners.mean(0) for building in buildings])


def _within(
    buildings: list[Building], zones: gpd.GeoDataFrame
) -> tuple[list[Building], pd.Categorical]:
    """The buildings that stand in any of the zones, and the code of each one's zone."""
    inside = shapely.contains_xy(zones.geometry.to_numpy()[:, None], *_centres(buildings).T)
    kept = np.flatnonzero(inside.any(0))
    codes = pd.Categorical.from_codes(inside.argmax(0)[kept], zones["code"])
    return [buildings[index] for index in kept], codes


def _write_table(path: Path, title: str, label: str, table: pd.DataFrame) -> None:
    """Write a CSV file as a statistics office does: titles above it and a total row below."""
    body = table.to_csv(index_label=label, lineterminator="\n")
    totals = ",".join(map(str, table.sum()))
    write_text(path, f'"{title}"\n"{LABEL}"\n\n{body}Column Total,{totals}\n')


class _Drawing:
    """The nodes and ways of an OSM file, numbered from 1 as they are added."""

    def __init__(self) -> None:
        self.positions: list[Floats] = []
        self.node_tags: dict[int, dict[str, str]] = {}
        self.ways: list[tuple[list[int], dict[str, str]]] = []

    def add_nodes(self, positions: Floats) -> list[int]:
        """Add a node at each of `positions`, (node, 2), in metres, and return their ids."""
        first = len(self.positions) + 1
        self.positions.extend(positions)
        return list(range(first, len(self.positions) + 1))

    def add_area(self, corners: Floats, tags: dict[str, str]) -> None:
        """Add a closed way through new nodes at `corners`, in metres."""
        nodes = self.add_nodes(corners)
        self.ways.append(([*nodes, nodes[0]], tags))


def _write_osm(path: Path, plan: StreetPlan, blocks: list[Block]) -> None:
    """Write an OSM file of streets, banned turns, the river, land use, buildings and their uses."""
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
        for relation in _turn_restrictions(plan):
            writer.add_relation(relation)


def _turn_restrictions(plan: StreetPlan) -> list[Relation]:
    """An OSM relation for each banned turn. Streets and junctions have the first ids, in order."""
    way_ids = {
        frozenset((street.start, street.end)): number
        for number, street in enumerate(plan.streets, start=1)
    }
    relations = []
    for number, ((start, via, end), rule) in enumerate(BANNED_TURNS.items(), start=1):
        members = [
            ("w", way_ids[frozenset((start, via))], "from"),
            ("n", via + 1, "via"),
            ("w", way_ids[frozenset((via, end))], "to"),
        ]
        tags = {"type": "restriction", "restriction": rule}
        relations.append(Relation(id=number, members=members, tags=tags))
    return relations


def _draw(plan: StreetPlan, blocks: list[Block]) -> _Drawing:
    """The town as OSM nodes and ways: junctions and streets first, then river and blocks."""
    drawing = _Drawing()
    junctions = drawing.add_nodes(plan.junctions)
    for street in plan.streets:
        drawing.ways.append(([junctions[street.start], junctions[street.end]], street.tags))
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
