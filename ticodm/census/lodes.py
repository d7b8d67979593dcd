"""The US Census Bureau's LODES files, whose census blocks are summed to larger zones.

Origin-destination (OD) files come in two parts: `main` has the jobs held by the state's own
residents, and `aux` those held by residents of other states. Residence (RAC) and workplace (WAC)
files count jobs by one end. The crosswalk says which block group, tract and county a block is in.

A block keeps the code of its census, which starts with its zones' codes of that year. Those can
change: in 2022 Connecticut's counties gave way to planning regions, which renamed all its tracts.
"""

import re
from collections.abc import Collection, Generator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.census.lodes_years import PLANNING_REGIONS
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import archive_names, open_bytes
from ticodm.files.provenance import Omission, Provenance, omission
from ticodm.files.values import Counts, Pairs, TrueFlows, unique_ids

# For each level: its column in the crosswalk, and the digits of a block's code that name it.
LEVELS = {"block-group": ("bgrp", 12), "tract": ("trct", 11), "county": ("cty", 5)}
HOME = "h_geocode"
WORK = "w_geocode"

_BLOCK_DIGITS = 15
_ROWS_PER_PIECE = 500_000
_WATER = r"\d{5}99\d{4}\d?|\d{11}0"  # such tracts and block groups have no shape on most maps
_SPECIAL = r"\d{5}98\d{4}\d?"  # tracts of parks, ports and the like, which a map may leave out
_MOST_EMPTY = 0.05  # the share of zones by which two lists of one census may differ
_MOST_GAPS = 0.01  # the share of their counties' zones that a map may lack by accident
_GET_CROSSWALK = "put the state's crosswalk (its _xwalk.csv.gz) in the folder of the LODES files"


class Crosswalk(NamedTuple):
    """A state's census blocks, and the larger zones that each lies in."""

    source: str
    blocks: pd.DataFrame  # by block: bgrp, trct and cty as integers, and any blklatdd and blklondd


@dataclass(frozen=True, eq=False)
class BlockZoning:
    """The zones that blocks are summed to. Without `links`, a zone's code starts its blocks'."""

    level: str
    zones: pd.Index
    source: str
    links: pd.Series | None = None  # the zone of each block, both as integers
    basis: str = ""  # the crosswalk that they come from, and its census
    notes: tuple[str, ...] = ()

    def of(self, blocks: pd.Series) -> np.ndarray:
        """Each block's zone as an integer: by the crosswalk if that has it, or else by code."""
        zones = self.by_code(blocks)
        if self.links is not None:
            zones = blocks.map(self.links).fillna(zones)
        return zones.to_numpy(np.int64)

    def by_code(self, blocks: pd.Series) -> pd.Series:
        """Each block's zone as an integer, from the leading digits of its own code."""
        return blocks // 10 ** (_BLOCK_DIGITS - LEVELS[self.level][1])

    def ids(self, numbers: Any) -> pd.Index:
        """Zones' integers as text ids.

        Pass all those of a file at once, so that renaming is checked.
        """
        ids = pd.Index(numbers).astype(str).str.zfill(LEVELS[self.level][1])
        if not self.joins_by_tract:
            return ids
        renamed = self._regional_codes(ids.unique())
        return ids.map(lambda zone: renamed.get(zone, zone))

    @cached_property
    def joins_by_tract(self) -> bool:
        """Whether the zones are coded by planning region, and no crosswalk has those codes."""
        linked = pd.Index([] if self.links is None else self.links.unique())
        linked = linked.astype(str).str.zfill(LEVELS[self.level][1])
        return bool(_in_regions(self.zones).any() and not _in_regions(linked).any())

    def _regional_codes(self, listed: pd.Index) -> dict[str, str]:
        """The planning-region code of each listed zone of Connecticut that has a former county's.

        The regions took over whole tracts, which kept the digits after their county's.
        """
        old = listed[listed.str.startswith("09") & ~listed.str.fullmatch(_WATER)]
        new = self.zones[_in_regions(self.zones)]
        shared = old.str[5:].intersection(new.str[5:])
        old, new = (ids[ids.str[5:].isin(shared)] for ids in (old, new))
        if len(old) and (self.level == "county" or max(len(old), len(new)) > len(shared)):
            raise InputError(
                f"The zones of {self.source} are coded by Connecticut's planning regions, and "
                "LODES blocks by its former counties. The codes alone cannot join these: "
                f"{_GET_CROSSWALK}, from the present release of LODES 8."
            )
        by_tract = dict(zip(new.str[5:], new, strict=True))
        return {zone: by_tract[zone[5:]] for zone in old}


def _in_regions(ids: pd.Index) -> np.ndarray:
    """Whether each id is coded by one of Connecticut's planning regions."""
    return ids.str[:5].isin(PLANNING_REGIONS)


def zoning_of(ids: Collection[str], source: str) -> BlockZoning | None:
    """The zoning whose codes these are, if they are all of one level."""
    for level, (_, digits) in LEVELS.items():
        if len(ids) and all(len(zone) == digits and zone.isdecimal() for zone in ids):
            return BlockZoning(level, pd.Index(sorted(set(ids))), source)
    return None


def block_headings(path: str | Path) -> list[str]:
    """The headings of a LODES file as it is served, by block. Any other file has none."""
    if not Path(path).is_file() or archive_names(path):  # a pipe can be read only once
        return []
    with open_bytes(path) as stream:
        lines = (
            stream.read(4096).decode("utf-8-sig", errors="replace").replace('"', "").splitlines()
        )
    names = lines[0].split(",") if len(lines) > 1 else [""]
    is_lodes = re.fullmatch(r"[hw]_geocode|tabblk20\d\d", names[0])
    return names if is_lodes and re.match(r"\d{14,15},", lines[1]) else []


def is_crosswalk(headings: list[str]) -> bool:
    """Whether these `block_headings` are those of a crosswalk."""
    return bool(headings) and headings[0].startswith("tabblk")


def read_crosswalk(path: str | Path) -> Crosswalk:
    """Read the codes and coordinates of a state's _xwalk.csv.gz."""
    names = block_headings(path)
    if not is_crosswalk(names):
        raise InputError(f"{path} is not a LODES crosswalk. Give a state's _xwalk.csv.gz.")
    types = dict.fromkeys([names[0], *(column for column, _ in LEVELS.values())], "int64")
    types |= {name: "float64" for name in ("blklatdd", "blklondd") if name in names}
    blocks = pd.concat(read_pieces(path, types)).set_index(names[0])
    return Crosswalk(str(path), blocks)


def state_zoning(crosswalk: Crosswalk, level: str) -> BlockZoning:
    """Every zone of the state at a level, less those that are all water."""
    source, blocks = crosswalk
    column, digits = LEVELS[level]
    links = blocks[column]
    # A few blocks have crossed a state line since their census. LODES keeps them in their state.
    by_code = blocks.index.to_series() // 10 ** (_BLOCK_DIGITS - digits)
    links = links.where(links // 10 ** (digits - 2) == by_code // 10 ** (digits - 2), by_code)
    zones = pd.Index(np.unique(links)).astype(str).str.zfill(digits)
    basis = f" by {Path(source).name}, which is of the {str(blocks.index.name)[-4:]} census"
    return BlockZoning(level, zones[~zones.str.fullmatch(_WATER)], source, links, basis)


def county_zones(zoning: BlockZoning, counties: Collection[str]) -> list[str]:
    """The zones of these counties. A former county has those that its blocks are now in."""
    zone_counties = zoning.zones.str[:5]
    former = sorted(set(counties) - set(zone_counties))
    links = pd.Series(dtype="int64") if zoning.links is None else zoning.links
    of_blocks = (links.index // 10 ** (_BLOCK_DIGITS - 5)).astype("int64")
    unknown = [code for code in former if int(code) not in of_blocks]
    if unknown:
        raise InputError(
            f"{zoning.source} has no county {list_some(unknown)}. Its counties are "
            f"{list_some(zone_counties.unique(), 12)}."
        )
    shares = pd.Series(of_blocks.isin(map(int, former))).groupby(links.to_numpy()).mean()
    shares = shares.set_axis(zoning.ids(shares.index))[lambda share: share > 0]
    if zoning.level == "county" and (shares < 1).any():
        raise InputError(
            f"County {list_some(former)} has been replaced, and its blocks are now in "
            f"{list_some(shares.index, 12)}. Give those as `county`, or use `level: tract`."
        )
    is_chosen = zone_counties.isin(counties) | zoning.zones.isin(shares.index[shares > 0.5])
    return zoning.zones[is_chosen].tolist()


def are_few(count: int, zones: Collection[str]) -> bool:
    """Whether two lists can differ by this many of these zones, and still be of one census."""
    return count <= max(_MOST_EMPTY * len(zones), 2)


def gaps_of(zones: pd.Index, listed: pd.Index) -> pd.Index:
    """The listed zones that keep `zones` from being whole counties, if they are very few.

    With more, the zones were cut to a study area on purpose.
    """
    lacking = listed[listed.str[:5].isin(zones.str[:5])].difference(zones)
    lacking = lacking[~lacking.str.fullmatch(_WATER)]
    ordinary = (~lacking.str.fullmatch(_SPECIAL)).sum()
    is_whole = ordinary <= max(_MOST_GAPS * len(zones), 1) and ordinary < len(zones)
    return lacking if is_whole else lacking[:0]


def read_lodes_flows(path: str | Path, zoning: BlockZoning, choice: Choice) -> TrueFlows:
    """The jobs by pair of zones in an OD file, with both ends in the zones.

    The origins without rows are the zones of states whose residents the file does not cover.
    """
    pairs, column = _summed(path, [HOME, WORK], zoning, choice)
    inside = pairs[HOME].isin(zoning.zones) & pairs[WORK].isin(zoning.zones)
    listed = pd.Index([*pairs[HOME].unique(), *pairs[WORK].unique()]).unique()
    _check_codes(listed, zoning, path)
    flows = pairs.loc[inside, [HOME, WORK, "value"]].reset_index(drop=True)
    flows = flows.rename(columns={HOME: "origin", WORK: "destination"})
    what = f'origins from "{HOME}", destinations from "{WORK}" and jobs from "{column}"'
    is_covered = zoning.zones.str[:2].isin(pairs[HOME].str[:2].unique())
    provenance = _reading(path, choice, what, (HOME, WORK, column), zoning, listed)
    provenance = _with_account(provenance, pairs, [HOME, WORK], zoning)
    return TrueFlows(Pairs.from_frame(provenance, flows), tuple(zoning.zones[~is_covered]))


def read_trip_ends(
    path: str | Path,
    end: str,
    zoning: BlockZoning,
    choice: Choice,
    *,
    aux: Path | None = None,
    is_open: bool = False,
) -> Counts:
    """Jobs by the zone of their HOME or WORK end, from a RAC, a WAC or an OD file.

    From an OD file they are those with both ends in the zones, unless `is_open`. The jobs of `aux`
    then count too.
    """
    ends = [name for name in (HOME, WORK) if name in block_headings(path)]
    if end not in ends:
        wanted = "residence (RAC)" if end == HOME else "workplace (WAC)"
        raise InputError(
            f"{path} has no {end}, which {choice.input} needs. Give the {wanted} file of LODES, "
            "or its origin-destination file."
        )
    jobs, column = _summed(path, ends, zoning, choice)
    covered = pd.Index(jobs[end].unique())
    _check_codes(covered, zoning, path)
    more = None if aux is None else _summed(aux, ends, zoning, choice)[0]
    if more is not None:
        jobs = pd.concat([jobs, more], ignore_index=True)
    ends_inside = [end] if is_open else ends
    inside = jobs[ends_inside].isin(set(zoning.zones)).all(axis=1)
    # A zone with no jobs has no rows, but a zone of another state is not known to have none.
    zones = zoning.zones[zoning.zones.str[:2].isin(covered.str[:2].unique())]
    counts = jobs[inside].groupby(end)["value"].sum().reindex(zones, fill_value=0)
    what = f'zones from "{end}" and jobs from "{column}"'
    what += "" if aux is None else f", together with {aux.name}"
    provenance = _reading(path, choice, what, (end, column), zoning, covered)
    if len(ends) == 2:
        note = (
            "The totals are sums of the LODES origin-destination table, and not its residence "
            "and workplace files. They leave out residents who work in another state"
            + ("." if is_open else ", and workers who live in one.")
        )
        provenance = provenance.extended(notes=[note])
    provenance = _with_account(provenance, jobs, ends_inside, zoning)
    return Counts(provenance, unique_ids(counts.index, str(path)), counts.to_numpy(float))


def aux_beside(path: str | Path) -> Path | None:
    """The other part of a `main` file, if it lies beside it under the name it was served by."""
    aux = Path(path).with_name(Path(path).name.replace("_od_main_", "_od_aux_"))
    return aux if aux != Path(path) and aux.is_file() else None


def _summed(
    path: str | Path, ends: list[str], zoning: BlockZoning, choice: Choice
) -> tuple[pd.DataFrame, str]:
    """The jobs by the zones of these ends, and the heading of the column that they come from.

    `moved` counts those that the crosswalk takes out of the zone of their block's code.
    """
    if not set(ends) <= set(block_headings(path)):
        raise InputError(
            f"{path} is not a LODES file with {' and '.join(ends)}, which {choice.input} needs."
        )
    column = value_column(path, choice.value)
    sums = []
    for piece in read_pieces(path, dict.fromkeys([*ends, column], "int64")):
        if (piece[column] < 0).any():
            raise InputError(f"{path} has a negative count of jobs. Get it again.")
        zones = {end: zoning.of(piece[end]) for end in ends}
        is_moved = np.any([zones[end] != zoning.by_code(piece[end]) for end in ends], axis=0)
        counts = {"value": piece[column], "moved": piece[column] * is_moved}
        sums.append(pd.DataFrame(zones | counts).groupby(ends).sum())
    jobs = pd.concat(sums).groupby(ends).sum().reset_index()
    return jobs.assign(**{end: zoning.ids(jobs[end]) for end in ends}), column


def value_column(path: str | Path, named: str | None) -> str:
    """The heading of the jobs in a LODES file: the one `named`, or else that of all jobs."""
    names = [name for name in block_headings(path) if name not in (HOME, WORK, "createdate")]
    wanted = ("S000", "C000") if named is None else (named.upper(),)
    matches = [name for name in names if name.upper() in wanted]
    if matches:
        return matches[0]
    if named is None and len(names) == 1:
        return names[0]
    raise InputError(f"{path} has no column {wanted[0]}. Its counts are: {list_some(names, 12)}.")


def read_pieces(
    path: str | Path, types: dict[str, str], rows: int = _ROWS_PER_PIECE
) -> Generator[pd.DataFrame, None, None]:
    """The columns in `types` of a LODES file, as frames of this many rows."""
    with open_bytes(path) as stream:
        try:
            yield from pd.read_csv(
                stream,
                usecols=list(types),
                dtype=types,
                chunksize=rows,
                encoding_errors="replace",  # in the names of places, which are not read
            )
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{path} is not a LODES file as it is served ({error}). Get it again."
            ) from error


def _check_codes(listed: pd.Index, zoning: BlockZoning, path: str | Path) -> None:
    """Refuse a file whose zones, those `listed`, are of another state or census than the zoning.

    The sign of another census is zones with no rows beside rows with no zone, in the same counties.
    """
    zones = zoning.zones[_counties(zoning.zones, zoning).isin(_counties(listed, zoning))]
    zones = zones[~zones.str.fullmatch(_WATER)]
    if zones.empty:
        raise InputError(
            f"{path} has no block in the zones of {zoning.source}, which start with "
            f"{list_some(zoning.zones, 2)}. Give the LODES file of their state. If their county "
            f"has a new code, {_GET_CROSSWALK}."
        )
    empty = zones.difference(listed)
    strays = listed[_counties(listed, zoning).isin(_counties(zones, zoning))]
    strays = strays.difference(zoning.zones)
    is_unjoined = zoning.joins_by_tract and len(empty) == len(zones)
    if is_unjoined or not are_few(min(len(empty), len(strays)), zones):
        raise InputError(
            f"{zoning.source} has zones that {path} lacks ({list_some(empty, 2)}), and lacks "
            f"zones that it has ({list_some(strays, 2)}). LODES 7 needs the zones of the 2010 "
            "census, and LODES 8 those of 2020."
        )


def _counties(ids: pd.Index, zoning: BlockZoning) -> pd.Index:
    """Each id's county.

    Connecticut is one county when its regions cannot be told from its blocks.
    """
    return ids.str[:5].where(~(ids.str.startswith("09") & zoning.joins_by_tract), "09")


def _with_account(
    provenance: Provenance, jobs: pd.DataFrame, ends: list[str], zoning: BlockZoning
) -> Provenance:
    """Add the sum of all the jobs, and those left out for one of these `ends` or moved."""
    listed = pd.Index(pd.unique(jobs[ends].to_numpy().ravel()))
    others = listed.difference(zoning.zones)
    in_state = others[others.str[:2].isin(zoning.zones.str[:2])]
    gaps = gaps_of(zoning.zones, listed) if zoning.links is None else others[:0]
    cure = f"To place such a zone at a point, {_GET_CROSSWALK}"
    kinds = {
        "other states": (others.difference(in_state), 2, None),
        "zones that are all water": (in_state[in_state.str.fullmatch(_WATER)], None, None),
        f"zones that {Path(zoning.source).name} lacks": (gaps, None, cure),
        "other zones of the state": (in_state, None, None),
    }
    omissions: list[Omission] = []
    kept = jobs
    for kind, (ids, digits, option) in kinds.items():
        is_in = kept[ends].isin(set(ids))
        amount = kept["value"][is_in.any(axis=1)].sum()
        if amount:
            names = pd.Index(pd.unique(kept[ends].to_numpy()[is_in.to_numpy()])).str[:digits]
            what = f"jobs with {'an end' if len(ends) == 2 else 'that end'} in {kind}"
            omissions.append(omission(what, names.sort_values(), amount, option=option))
        kept = kept[~is_in.any(axis=1)]
    moved = kept["moved"].sum()
    if moved:
        what = "jobs in blocks whose zone has changed its code or border since the census"
        omissions.append(omission(what, (), moved, moved_to="the zones that the crosswalk gives"))
    return replace(provenance, read=float(jobs["value"].sum()), omissions=tuple(omissions))


def _reading(
    path: str | Path,
    choice: Choice,
    what: str,
    columns: tuple[str, ...],
    zoning: BlockZoning,
    listed: pd.Index,
) -> Provenance:
    """Remarks on how blocks were joined to zones, and where a crosswalk might have joined more."""
    how = f"summed from blocks to each {zoning.level.replace('-', ' ')}{zoning.basis}"
    provenance = Provenance.from_reading(str(path), choice, f"{what}, {how}", columns)
    notes = list(zoning.notes)
    if zoning.joins_by_tract:
        notes.append(
            "The zones are coded by Connecticut's planning regions, and the blocks by its former "
            "counties. They are joined by the digits of their tracts, which did not change."
        )
    counties = zoning.zones.str[:5].unique().difference(listed.str[:5])
    counties = counties[counties.str[:2].isin(listed.str[:2])]
    if len(counties) and zoning.links is None:
        notes.append(
            f"{Path(path).name} has no block in county {list_some(counties)}. If that is a new "
            f"code, {_GET_CROSSWALK}."
        )
    return provenance.extended(notes=notes)
