"""England and Wales: the national table of 2011, and the examples that are cut from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ticodm.census.ons import read_flows, read_jobs, read_lookup
from ticodm.files.tabular.counts import read_counts
from ticodm.files.values import TrueFlows
from ticodm.inputs.reading import read_input
from ticodm.research.fitting.examples import FEWEST_ZONES, Example, MappedZones, merge_zones
from ticodm.research.fitting.true_tables import TableSet, sketch_of
from ticodm.support.arrays import Floats, Ints, Mask

# The 40 districts that the model is scored on.
DISTRICTS = (
    *("E06000004", "E06000005", "E06000007", "E06000014", "E06000016", "E06000018", "E06000021"),
    *("E06000022", "E06000025", "E06000027", "E06000029", "E06000042", "E06000047", "E06000049"),
    *("E07000011", "E07000032", "E07000065", "E07000085", "E07000093", "E07000099", "E07000100"),
    *("E07000110", "E07000111", "E07000121", "E07000126", "E07000130", "E07000170", "E07000178"),
    *("E07000179", "E07000197", "E07000238", "E08000001", "E08000006", "E08000011", "E08000019"),
    *("E08000030", "E08000032", "E08000036", "W06000002", "W06000003"),
)
NEVER_FITTED = ("E07000008", "W06000022")  # Cambridge and Newport
# No trip that starts in these is fitted on, but for the blend of small zones in any of the 40.
HELD_OUT = (*DISTRICTS, *NEVER_FITTED)
SOURCE = "england_wales"  # the name of this set of tables

_NATIONAL_CITY = "englandwales"  # so that its report says that the prior has seen it
_BRITISH_GRID = "EPSG:27700"
LONDON = "E09"  # the start of its boroughs' codes
_CONURBATIONS = 24  # examples cut out round random zones
_CONURBATION_ZONES = (80, 900)  # the fewest and the most zones in one
_SURROUNDED = 60  # districts that are fitted amid the merged rest of the country
_NEAR_ZONES = (150, 350)  # the fewest and the most zones left unmerged round one
_MERGING = (0.3, 0.6)  # the range of a merged square's side, over its distance
_GRID_SIDE = 2.0**20  # of the square that holds the whole country, in metres
_FOCUS_WEIGHT = 4.0  # of a surrounded district's own rows
_KNOWN_SHARE = 0.95  # of a merged zone's residents, for its row to be fitted on


@dataclass(frozen=True)
class Nation:
    """Commuting between all MSOAs. A row that the flows lack is unknown, and holds zeros."""

    whole: Example  # with BRES jobs, and with the totals of every row, known or not
    districts: NDArray[np.str_]  # of each zone
    held_out: tuple[str, ...] = HELD_OUT

    @cached_property
    def known(self) -> Mask:
        """(origin,): whether the table has this row."""
        return np.asarray(self.whole.table.any(1))

    @cached_property
    def fitted(self) -> Mask:
        """(origin,): whether this row is known and not held out, and so may be fitted on."""
        return self.known & ~np.isin(self.districts, self.held_out)

    @cached_property
    def sparse(self) -> csr_array:
        """The table as a sparse matrix, for sums over groups of zones."""
        return csr_array(self.whole.table)

    def closed(self, area: str, members: Mask | Ints, zoning: str = "given") -> Example:
        """The closed table among these zones, as an example named `area`."""
        return replace(self.whole.cut(members, members), area=area, zoning=zoning)

    def district(self, code: str) -> Example:
        """The closed table of the district with this code."""
        return self.closed(code, self.districts == code)

    def fitted_districts(self) -> list[Example]:
        """The closed table of each district that may be fitted on and has enough zones."""
        areas = map(self.district, np.unique(self.districts[self.fitted]).tolist())
        return [area for area in areas if min(area.table.shape) >= FEWEST_ZONES]

    def conurbations(self) -> Iterator[Example]:
        """Yield the closed tables of London and of random discs of zones that may be fitted on."""
        is_london = np.char.startswith(self.districts, LONDON) & self.fitted
        yield self.closed("London", is_london, "metropolis")
        rng = self.whole.rng("conurbations")
        centres = self.whole.origins.centres
        usable = np.flatnonzero(self.fitted)
        for middle in rng.permutation(usable)[:_CONURBATIONS]:
            count = int(np.exp(rng.uniform(*np.log(_CONURBATION_ZONES))))
            nearest = np.argsort(np.hypot(*(centres[usable] - centres[middle]).T))[:count]
            area = f"round {self.whole.origins.ids[middle]}"
            yield self.closed(area, np.sort(usable[nearest]), "conurbation")


def read_nation(
    *,
    flows: Path,
    lookup: Path,
    boundaries: Path,
    centroids: Path,
    jobs: Path,
    residents: Path | None = None,
    workers: Path | None = None,
) -> Nation:
    """Read the national table of MSOAs from the files of ONS.

    The totals of `residents` and `workers` are needed only if the flows lack some rows.
    """
    districts = read_lookup(lookup).frame.groupby("msoa")["district"].first()
    districts = districts[districts.index.str.match("[EW]02")]
    ids = districts.index.tolist()
    shapes = (
        read_input("zones", boundaries).select(ids).frame.to_crs(_BRITISH_GRID).loc[ids].to_numpy()
    )
    points = (
        read_input("zones", centroids).select(ids).frame.to_crs(_BRITISH_GRID).loc[ids].to_numpy()
    )
    zones = MappedZones(tuple(ids), shapes, shapely.get_coordinates(points))
    table = _square_table(
        read_flows(flows, origin_level="msoa", destination_level="msoa"), zones.ids
    )
    totals = table.sum(1), table.sum(0)
    if residents is not None and workers is not None:
        totals = tuple(
            read_counts(path).to_series().loc[ids].to_numpy(np.int64)
            for path in (residents, workers)
        )
    posts = read_jobs(jobs).to_series().loc[ids].to_numpy(float)
    whole = Example(
        SOURCE, table, zones, zones, posts, "whole", SOURCE, _BRITISH_GRID, totals=totals
    )
    return Nation(whole, districts.to_numpy(str))


class Lsoas(NamedTuple):
    """The table between a district's LSOAs, and the MSOA of each."""

    name: str
    example: Example
    msoas: pd.Series

    def by_msoa(self, side: Literal["origins", "destinations"]) -> Example:
        """The example with the LSOAs of one side merged into their MSOAs."""
        fine = self.example
        ids, labels = np.unique(self.msoas.to_numpy(str), return_inverse=True)
        members, zones = merge_zones(fine.origins, labels, fine.margins[0])
        centroids = None if fine.origins.centroids is None else zones.centroids
        zones = MappedZones(tuple(ids.tolist()), zones.shapes, centroids)
        if side == "origins":
            return replace(
                fine, table=members @ fine.table, origins=zones, zoning="fine from msoas"
            )
        return replace(
            fine, table=fine.table @ members.T, destinations=zones, zoning="fine to msoas"
        )


def read_lsoas(folder: Path, links: pd.DataFrame) -> Lsoas:
    """Read a district's table of LSOAs from a folder, which need not have centroids.

    `links` is ONS's lookup, which gives the MSOA and the district of each LSOA.
    """

    def read(name: str) -> gpd.GeoSeries:
        return gpd.read_parquet(folder / name).set_index("zone").to_crs(_BRITISH_GRID).geometry

    shapes = read("zones.parquet")
    centres = None
    if (folder / "centroids.parquet").exists():
        centres = shapely.get_coordinates(read("centroids.parquet").loc[shapes.index].to_numpy())
    parents = links.drop_duplicates("lsoa").set_index("lsoa").loc[shapes.index]
    zones = MappedZones(tuple(shapes.index), shapes.to_numpy(), centres)
    table = _square_table(read_flows(folder / "flows.csv.gz"), zones.ids)
    district = parents["district"].iloc[0]
    example = Example(district, table, zones, zones, None, "fine", SOURCE, _BRITISH_GRID)
    return Lsoas(folder.name, example, parents["msoa"])


def lsoas_fitted_on(tables: Sequence[Lsoas]) -> list[Example]:
    """The tables of LSOAs that the region's own networks are fitted on.

    They must have centroids, and not be held out.
    """
    return [
        table.example
        for table in tables
        if table.example.origins.centroids is not None and table.example.area not in HELD_OUT
    ]


def national_set(nation: Nation, finer: Sequence[Example] = ()) -> TableSet:
    """The examples of England and Wales that a prior is fitted on, with any `finer` ones.

    They are districts and conurbations and, if every origin total is known, districts amid merged
    surroundings and the whole country.
    """
    codes = np.unique(nation.districts[nation.fitted])
    others = [*finer, *nation.conurbations()]
    if nation.whole.margins[0].all():
        rng = nation.whole.rng("surroundings")
        squares = _Squares(nation.whole.origins)
        chosen = rng.permutation(codes)[:_SURROUNDED].tolist()
        others += [_surrounded(nation, code, squares) for code in chosen]
        labels = np.unique(nation.districts, return_inverse=True)[1]
        others.append(replace(_merged_nation(nation, labels), zoning="by district"))
        weights = nation.fitted.astype(float)
        others.append(replace(nation.whole, area=_NATIONAL_CITY, row_weights=weights))
    return TableSet(SOURCE, nation.fitted_districts(), others, sketch_of(SOURCE))


def _square_table(true_flows: TrueFlows, ids: Sequence[str]) -> NDArray[np.int32]:
    """(origin, destination): the flows among these zones, in their order."""
    flows = true_flows.pairs.to_frame()
    rows = pd.Index(ids).get_indexer(flows["origin"])
    columns = pd.Index(ids).get_indexer(flows["destination"])
    table = np.zeros((len(ids), len(ids)), np.int32)
    inside = (rows >= 0) & (columns >= 0)
    table[rows[inside], columns[inside]] = flows["value"].to_numpy()[inside]
    return table


class _Squares:
    """A quadtree of zones by their centres, which caches the merged shape of each square."""

    def __init__(self, zones: MappedZones) -> None:
        self._zones = zones
        self._centres = zones.centres
        self._unions: dict[bytes, shapely.Geometry] = {}

    def groups(
        self, members: Ints, side: float, limits: Floats
    ) -> Iterator[tuple[Ints, shapely.Geometry]]:
        """Split a square until its side is within the limit of each zone in it, in metres.

        Yield the zones of each resulting square, and their merged shape.
        """
        if len(members) == 1 or side <= limits[members].min():
            yield members, self._union(members, side)
        else:
            for quarter in self._quarters(members, side):
                yield from self.groups(quarter, side / 2, limits)

    def _quarters(self, members: Ints, side: float) -> list[Ints]:
        """The zones in each occupied quarter of the square with this side."""
        keys = (self._centres[members] // (side / 2) % 2) @ [1, 2]
        return [members[keys == key] for key in np.unique(keys)]

    def _union(self, members: Ints, side: float) -> shapely.Geometry:
        """The merged shape of a square's zones, built from those of its quarters."""
        if len(members) == 1:
            return self._zones.shapes[members[0]]
        key = members.tobytes()
        if key not in self._unions:
            parts = [self._union(quarter, side / 2) for quarter in self._quarters(members, side)]
            self._unions[key] = shapely.union_all(parts)
        return self._unions[key]


def _surrounded(nation: Nation, code: str, squares: _Squares) -> Example:
    """The whole country, with zones merged the more the farther they are from one district."""
    rng = replace(nation.whole, area=code).rng("merging")
    centres = nation.whole.origins.centres
    is_inside = nation.districts == code
    gaps = np.hypot(*(centres - centres[is_inside].mean(0)).T)
    is_near = is_inside | (gaps.argsort().argsort() < rng.uniform(*_NEAR_ZONES))
    limits = np.where(is_near, 0, gaps * rng.uniform(*_MERGING))
    groups, shapes = zip(*squares.groups(np.arange(len(gaps)), _GRID_SIDE, limits), strict=True)
    labels = np.empty(len(gaps), np.int64)
    for label, members in enumerate(groups):
        labels[members] = label
    merged = _merged_nation(nation, labels, np.array(shapes))
    assert merged.row_weights is not None
    merged.row_weights[labels[is_inside]] *= _FOCUS_WEIGHT
    return replace(merged, area=code, zoning="surrounded")


def _merged_nation(nation: Nation, labels: Ints, shapes: NDArray[Any] | None = None) -> Example:
    """The national table with the zones that share a label merged, less its held-out rows.

    Each row counts alike, whatever its size, unless too much of it may not be fitted on.
    """
    whole = nation.whole
    residents, workers = whole.margins
    members, zones = merge_zones(whole.origins, labels, residents, shapes)
    totals = members @ residents, members @ workers
    is_known = members @ (residents * nation.fitted) >= _KNOWN_SHARE * totals[0]
    return replace(
        whole,
        table=((members * nation.fitted) @ nation.sparse @ members.T).toarray(),
        origins=zones,
        destinations=zones,
        jobs=members @ whole.jobs,
        totals=totals,
        row_weights=is_known / totals[0],
    )
