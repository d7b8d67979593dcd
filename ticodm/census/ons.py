"""Census files of England and Wales: area lookups, flows, BRES jobs and tables by category."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, as_choice
from ticodm.files.decoding import archive_names, open_bytes
from ticodm.files.ids import check_covered, ids_from_cells, is_new_in_2021, unmatched
from ticodm.files.matrices import is_matrix_format
from ticodm.files.pair_rows import (
    Kind,
    PairRows,
    check_repeats,
    checked_trips,
    drop_non_places,
    trips_in,
)
from ticodm.files.provenance import Omission, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import sheet_counts
from ticodm.files.tabular.grid import SPACES, decode_grid, read_grid
from ticodm.files.tabular.pair_columns import LongColumns, long_columns, long_ends
from ticodm.files.tabular.pairs import file_rows
from ticodm.files.tabular.sheet import Sheet, find_sheet, read_sheet
from ticodm.files.values import ENDS, Counts, Pairs, TrueFlows
from ticodm.support.arrays import Mask

Level = Literal["oa", "lsoa", "msoa", "district"]
LEVELS: tuple[Level, ...] = ("oa", "lsoa", "msoa", "district")  # finest first

_HEADINGS = {
    "oa": r"oa\d*(cd)?",
    "lsoa": r"lsoa\d*(cd)?",
    "msoa": r"msoa\d*(cd)?",
    "district": r"(lad|ltla)\d*(cd)?|district",
    "district_name": r"(lad|ltla)\d*nm|district_name",
}
_CODES = {"oa": "[EW]00", "lsoa": "[EW]01", "msoa": "[EW]02", "district": "E0[6-9]|W06"}

LARGE_BYTES = 16_000_000  # a larger table of flows is read in pieces, in bounded memory
ROWS_PER_PIECE = 250_000
_HEAD_BYTES = 100_000  # from which its columns are chosen
_MEMBER_LEVEL = re.compile(r"_(oa|lsoa|msoa|ltla)(_v\d+)?\.csv$", re.IGNORECASE)

_ELSEWHERE = "trips with neither end in the study area"

# The headings of the census's tables of people by category.
_NOMIS_HEADING = re.compile(r"(?:[^:;]+: )?(.+); measures: value", re.IGNORECASE)
_TABLE_NAME = re.compile(r"^(method (of|used to) travel|distance travelled)[^:]*: *", re.IGNORECASE)
_WHOLE = {"rural urban": "total", "rural_urban_name": "total", "measures_name": "value"}
_EDGE = "(2|5|10|20|30|40|60)km"
_BAND = re.compile(rf"less than {_EDGE}|{_EDGE} (to less than {_EDGE}|and over)", re.IGNORECASE)
_BANDS = 8  # in the whole table of distance travelled to work
_NO_DISTANCE = re.compile(r"works? mainly .*|other|does not apply", re.IGNORECASE)
_STATISTIC = re.compile(r"(total|average) distance \(km\)", re.IGNORECASE)


class AreaLookup(NamedTuple):
    """Which LSOA, MSOA and district each of the census's smallest zones lies in."""

    source: str
    frame: pd.DataFrame  # those of oa, lsoa, msoa, district and district_name that the file has
    is_2011: bool  # its codes are those of the 2011 census


def read_lookup(path: str | Path, *, year: int | None = None) -> AreaLookup:
    """Read an ONS area lookup, under any titles and with its columns in any order.

    Where it has a level's codes for two censuses, those of `year` are read, or else the first.
    """
    grid = read_grid(path)
    for top, row in enumerate(grid.cells[:30].tolist()):
        columns = _find_columns(row, year)
        if sum(level in columns for level in LEVELS) > 1:
            body = grid.cells[top + 1 :]
            break
    else:
        raise InputError(
            f"{path} is not an area lookup. It needs two or more of the headings "
            "OA11CD, LSOA11CD, MSOA11CD and LAD11CD, or the same for 2021."
        )
    names = [name for name in _HEADINGS if name in columns]
    lookup = pd.DataFrame({name: ids_from_cells(body[:, columns[name]]) for name in names})
    levels = [level for level in LEVELS if level in lookup]
    lookup = lookup[(lookup[levels] != "").all(axis=1)].drop_duplicates(ignore_index=True)
    if lookup.empty:
        raise InputError(f"{path} has no row with a code at every level. Get the lookup again.")
    return AreaLookup(str(path), lookup, is_2011="11" in row[columns[levels[0]]])


def district_zones(lookup: AreaLookup, district: str, level: Level) -> list[str]:
    """The sorted codes of one level in a district, given by its code or its name."""
    _require_level(lookup, "district")
    _require_level(lookup, level)
    labels = lookup.frame[[name for name in ("district", "district_name") if name in lookup.frame]]
    is_inside = labels.apply(lambda names: names.str.casefold() == district.casefold()).any(axis=1)
    if not is_inside.any():
        close = get_close_matches(district, pd.unique(labels.to_numpy().ravel()).tolist(), 3)
        raise InputError(
            f"{lookup.source} has no district {district!r}. "
            + (f"The nearest are {list_some(close)}. " if close else "")
            + "Use the code or name that the district had in the lookup's year."
        )
    return sorted(lookup.frame.loc[is_inside, level].unique())


def level_of(code: str) -> Level | None:
    """The level of an ONS code of England or Wales."""
    return next(
        (level for level in LEVELS if re.fullmatch(rf"({_CODES[level]})\d{{6}}", code)), None
    )


def parents(lookup: AreaLookup, level: Level) -> dict[str, str]:
    """The zone of `level` that holds each code of that level or a finer one."""
    _require_level(lookup, level)
    parent_of: dict[str, str] = {}
    for finer in LEVELS[: LEVELS.index(level) + 1]:
        if finer in lookup.frame:
            links = pd.DataFrame({"child": lookup.frame[finer], "parent": lookup.frame[level]})
            links = links.drop_duplicates()
            split = links["child"].duplicated()
            if split.any():
                raise InputError(
                    f"{lookup.source} puts {list_some(links['child'][split].unique())} in "
                    f"more than one {level}. Use an exact-fit lookup."
                )
            parent_of.update(zip(links["child"].tolist(), links["parent"].tolist(), strict=True))
    return parent_of


def _check_summable(
    codes: Collection[str], level: Level, lookup: AreaLookup | None, source: str
) -> None:
    """Refuse `codes` that the lookup lacks, unless they can simply lie outside its area."""
    code_levels = {level_of(code) for code in codes}
    coarser = [other for other in LEVELS[LEVELS.index(level) + 1 :] if other in code_levels]
    if coarser and not code_levels & set(LEVELS[: LEVELS.index(level) + 1]):
        raise InputError(
            f"{source} is by {coarser[0].upper()}, which cannot be split into {level.upper()}s. "
            "Use a finer file or a coarser level."
        )
    if lookup is None:
        finer = [other for other in LEVELS[: LEVELS.index(level)] if other in code_levels]
        if finer:
            raise InputError(
                f"{source} is by {finer[0].upper()}. Give an area lookup to sum it to "
                f"{level.upper()}s."
            )
        return
    newer = [code for code in codes if is_new_in_2021(code)]
    if newer and lookup.is_2011:
        levels = [name for name in LEVELS if name in lookup.frame]
        known = [code for name in levels for code in lookup.frame[name].unique()]
        raise unmatched(newer, source=source, lacking=lookup.source, available=known)


def _find_columns(row: list[str], year: int | None) -> dict[str, int]:
    """The position of each level's heading in a row, preferring those of the census of `year`."""
    columns: dict[str, int] = {}
    digits = "" if year is None else str(year)[2:]
    for position, heading in sorted(enumerate(row), key=lambda numbered: digits not in numbered[1]):
        for name, pattern in _HEADINGS.items():
            if re.fullmatch(pattern, heading, re.IGNORECASE):
                columns.setdefault(name, position)
    return columns


def _require_level(lookup: AreaLookup, level: str) -> None:
    """Refuse a level that is unknown, or that the lookup has no codes for."""
    if level not in LEVELS:
        raise InputError(f"Unknown level {level!r}. Choose from {list_some(LEVELS)}.")
    if level not in lookup.frame:
        raise InputError(f"{lookup.source} has no {level} codes. Use a lookup that has them.")


# Flows and jobs, summed to a level and cut to a study area


def read_flows(
    path: str | Path,
    *,
    origins: Collection[str] | None = None,
    destinations: Collection[str] | None = None,
    lookup: AreaLookup | None = None,
    origin_level: Level | None = None,
    destination_level: Level | None = None,
    column: str | Choice | None = None,
    whole: bool = True,
    partial: bool = False,
) -> TrueFlows:
    """The trips of a true table inside a study area, with an account of the rest.

    Each end is summed to its level, which the listed zones imply if it is not given, and then cut
    to those zones. People with no zone are named by their code only if they live in the study area.
    A `partial` table is expected to have no rows for some origins.
    """
    start = _make_end(origins, origin_level, lookup)
    end = _make_end(destinations, destination_level, lookup)
    finest = next((level for level in LEVELS if level in (start.level, end.level)), None)
    left_out = _LeftOut()
    read = 0.0
    kept = []
    choice = as_choice(column, "flows")
    member = _choose_member(path, finest)
    area = {*(origins or ()), *(destinations or ())}
    pieces = _flow_pieces(path, choice, member=member, kind="counts" if whole else "amounts")
    for piece in (rows.with_zones(area) for rows in pieces):
        read += piece.provenance.read or 0
        blank = piece.gap if partial else piece.blank
        if blank:
            raise InputError(
                f"{path}, {blank}: the count is missing. "
                "A true table needs every cell; write 0 for none."
            )
        kept.append(_cut(piece, start, end, left_out))
    for side in (start, end):
        if side.level is not None and side.unmapped:
            _check_summable(side.unmapped, side.level, lookup, str(path))
    if origins is not None and destinations is not None:
        needed = sorted({*destinations} - {*origins}) if partial else [*origins, *destinations]
        check_covered(needed, start.seen | end.seen, "the study area", str(path), also=origins)
    flows = pd.concat(kept)
    if flows.empty:
        raise InputError(f"{path} has no trips inside the study area. Check its zones and year.")
    if len(kept) > 1 and start.parents is None and end.parents is None:
        check_repeats(flows, str(path))
    flows = flows.groupby(ENDS, as_index=False, sort=False)["value"].sum()
    left_out.add(_ELSEWHERE, sorted(zone for zone in start.seen if not start.has(zone)), 0)
    provenance = replace(piece.provenance, read=read, heading="")
    pairs = Pairs.from_frame(provenance.extended(omissions=left_out.omissions()), flows)
    without_rows = tuple(zone for zone in origins or () if zone not in start.seen)
    # A long file leaves out a destination with no trips, but a matrix has its column.
    without_columns = tuple(zone for zone in destinations or () if zone not in end.seen)
    return TrueFlows(pairs, without_rows, without_columns if piece.is_matrix else ())


def read_jobs(
    path: str | Path,
    *,
    column: str | Choice | None = None,
    whole: bool = True,
    lookup: AreaLookup | None = None,
    level: Level | None = None,
    year: int | None = None,
) -> Counts:
    """Jobs by zone, summed to `level`. Of several years, the nearest to `year`, or the first.

    `lookup` gives each zone's parent at that level. With `whole`, fractions are refused.
    """
    sheet = read_sheet(path)
    choice = as_choice(column, "jobs")
    years = sorted(name for name in sheet.header or () if headings.is_year(name))
    if choice.value is None and len(years) > 1:
        taken = min(years, key=lambda name: abs(int(name) - (year or 0)))
        choice = choice._replace(value=taken)
        others = [k for k, name in enumerate(sheet.header or ()) if name in years and name != taken]
        option = None if year else f"Name the year with {choice.option(name='YEAR')}"
        sheet.set_aside("other years", columns=others, is_counted=False, option=option)
    return summed_to_level(sheet_counts(sheet, choice, whole=whole), lookup, level)


def summed_to_level(counts: Counts, lookup: AreaLookup | None, level: Level | None) -> Counts:
    """Counts by zone, summed to the parents that the `lookup` gives them at any `level`."""
    if level is None:
        return counts
    links = {} if lookup is None else parents(lookup, level)
    unmapped = [zone for zone in counts.ids if zone not in links]
    if unmapped:
        _check_summable(unmapped, level, lookup, counts.source)
    larger_zones = [links.get(zone, zone) for zone in counts.ids]
    return counts.with_series(counts.to_series().groupby(larger_zones).sum())


@dataclass
class _End:
    """How one end of the trips is summed and cut, and the codes seen there so far."""

    zones: Collection[str] | None
    level: Level | None
    parents: dict[str, str] | None
    seen: set[str] = field(default_factory=set)
    unmapped: set[str] = field(default_factory=set)

    def place(self, codes: pd.Series) -> tuple[pd.Index, Mask]:
        """The zone of each code, and whether it is in the study area."""
        positions, distinct = pd.factorize(codes)
        raw = distinct.tolist()
        links = self.parents or {}
        zones = [links.get(code, code) for code in raw]
        self.seen.update(zones)
        self.unmapped.update(code for code in raw if code not in links)
        inside = np.array([self.has(zone) for zone in zones], bool)
        return pd.Index(zones).take(positions), inside[positions]

    def has(self, zone: str) -> bool:
        """Whether a zone is in the study area: listed, or else in the lookup if there is one."""
        area = self.parents if self.zones is None else self.zones
        return area is None or zone in area


class _LeftOut:
    """The trips that are left out, summed by their reason over the pieces of a file."""

    def __init__(self) -> None:
        # By reason and unit: the distinct names in order, and the amount.
        self._sums: dict[tuple[str, str | None], tuple[dict[str, None], float]] = {}

    def add(
        self, what: str, names: Iterable[str], trips: float | None, unit: str | None = None
    ) -> None:
        """Count more trips, and name more zones, under the reason `what`."""
        listed, amount = self._sums.get((what, unit), ({}, 0.0))
        listed.update(dict.fromkeys(names))
        self._sums[what, unit] = listed, amount + (trips or 0)

    def omissions(self) -> list[Omission]:
        """One for each reason that has any trips."""
        return [
            omission(what, names, amount, unit=unit)
            for (what, unit), (names, amount) in self._sums.items()
            if amount
        ]


def _make_end(
    zones: Collection[str] | None, level: Level | None, lookup: AreaLookup | None
) -> _End:
    """How one end is summed and cut. Without a `level`, it is that of the zones' codes."""
    if level is None and zones is not None:
        implied = {level_of(zone) for zone in zones}
        level = implied.pop() if len(implied) == 1 else None
    links = None if lookup is None or level is None else parents(lookup, level)
    return _End(None if zones is None else set(zones), level, links)


def _cut(rows: PairRows, start: _End, end: _End, left_out: _LeftOut) -> pd.DataFrame:
    """The rows with both ends in the study area, by zone. The rest are added to `left_out`."""
    piece = rows.frame
    homes, is_resident = start.place(piece["origin"])
    residents, dropped = drop_non_places(piece.assign(home=homes)[is_resident])
    visitors, elsewhere = drop_non_places(piece[~is_resident])
    if not rows.is_matrix:
        check_repeats(residents, rows.provenance.source)
    destinations, stays = end.place(residents["destination"])
    _, arrives = end.place(visitors["destination"])
    arrives &= end.zones is not None or end.parents is not None
    for omitted in dropped:
        left_out.add(omitted.what, omitted.names, omitted.amount, omitted.unit)
    leaving = residents["value"][~stays]
    entering = visitors[arrives]
    left_out.add("trips that leave the study area", destinations[~stays].unique(), leaving.sum())
    what = "trips that enter the study area from outside"
    left_out.add(what, entering["origin"].unique(), entering["value"].sum())
    others = visitors["value"][~arrives].sum() + sum(omitted.amount or 0 for omitted in elsewhere)
    left_out.add(_ELSEWHERE, (), others)
    inside = residents.assign(origin=residents["home"], destination=destinations)[stays]
    inside = inside.drop(columns="home")
    if start.parents is None and end.parents is None:
        return inside
    return inside.groupby(ENDS, as_index=False, sort=False)["value"].sum()


# Reading a national table of flows a piece at a time


def _choose_member(path: str | Path, finest: Level | None) -> str | None:
    """Of the tables in a Census 2021 archive, the coarsest that is fine enough."""
    matches = filter(None, map(_MEMBER_LEVEL.search, archive_names(path)))
    levels = {match[1].lower().replace("ltla", "district"): match.string for match in matches}
    usable = LEVELS[: LEVELS.index(finest) + 1] if finest else ()
    return next((levels[level] for level in reversed(usable) if level in levels), None)


def _flow_pieces(
    path: str | Path, choice: Choice, *, member: str | None = None, kind: Kind = "counts"
) -> Iterator[PairRows]:
    """The rows of a file of flows: in pieces if it is large, long and plain, or else whole.

    `member` names the file to read inside a zip archive.
    """
    with open_bytes(path, member=member) as stream:
        start = stream.read(LARGE_BYTES)
    head = start[:_HEAD_BYTES].rpartition(b"\n")[0]
    if len(start) == LARGE_BYTES and head and b"\0" not in head and not is_matrix_format(head):
        sheet = find_sheet(decode_grid(head, str(path)))
        ends = long_ends(sheet, choice)
        if ends and not sheet.remarks and sheet.delimiter != SPACES:
            columns = long_columns(sheet, ends, choice, costs=False)
            for column in (k for k in columns if k is not None):
                sheet.ids(column)  # so that only the other columns are reported
            provenance = columns.provenance(sheet, choice)
            for piece in _stream(path, member, sheet, columns):
                read = trips_in(piece["value"].to_numpy())
                yield PairRows(
                    replace(provenance, read=read), checked_trips(piece, str(path), kind)
                )
            return
    yield file_rows(path, kind, choice, member=member)


def _stream(
    path: str | Path, member: str | None, head: Sheet, columns: LongColumns
) -> Iterator[pd.DataFrame]:
    """The chosen columns of a large file in pieces indexed by line. `head` is its first rows."""
    names = {int(head.positions[k]): name for name, k in columns._asdict().items() if k is not None}
    with open_bytes(path, member=member) as stream:
        try:
            for piece in pd.read_csv(
                stream,
                sep=head.delimiter,
                header=None,
                skiprows=int(head.lines[0]) - 1,
                usecols=list(names),
                dtype=str,
                na_filter=False,
                encoding_errors="replace",
                chunksize=ROWS_PER_PIECE,
                low_memory=False,
            ):
                piece.index += int(head.lines[0])
                yield _clean(piece.rename(columns=names), head)
        except pd.errors.ParserError as error:
            raise InputError(f"{path} is not a regular table ({error}). Get it again.") from error


def _clean(piece: pd.DataFrame, head: Sheet) -> pd.DataFrame:
    """A piece's text as ids and numbers, parsing each distinct text once. A total is refused."""
    cleaned = {}
    for name, texts in piece.items():
        codes, distinct = pd.factorize(texts.fillna(""))
        distinct = distinct.str.strip()
        if name == "value":
            values = pd.to_numeric(distinct.str.replace(",", ""), errors="coerce")
            cleaned[name] = values.to_numpy(float)[codes]
            continue
        ids = ids_from_cells(distinct.tolist())
        if name in ENDS and any(not zone or headings.is_total(zone) for zone in ids):
            raise InputError(
                f"{head.source} has a total or a blank id between lines {piece.index[0]} and "
                f"{piece.index[-1]}. Delete it: a file this large holds only pairs of zones."
            )
        if any("\ufffd" in zone for zone in ids):
            raise InputError(f"{head.source} has ids that are not UTF-8. Save the file as UTF-8.")
        cleaned[name] = pd.Index(ids).take(codes)
    return pd.DataFrame(cleaned).set_axis(piece.index)


# Tables of people by category, such as QS702EW, QS703EW, TS058 and TS061


def category(heading: str) -> str:
    """A heading without the name of its table and its measure."""
    match = _NOMIS_HEADING.fullmatch(heading)
    return _TABLE_NAME.sub("", match[1] if match else heading).strip()


def observations(sheet: Sheet) -> int | None:
    """The column of counts, if this is a long table from the Nomis API or the ONS website."""
    names = [re.sub(r"[\W_]", "", name.lower()) for name in sheet.header or ()]
    return next((k for k, name in enumerate(names) if name in ("obsvalue", "observation")), None)


def whole_areas(sheet: Sheet) -> Sheet:
    """The sheet without the rural, urban and percentage rows that Nomis lists beside a count."""
    for k, name in enumerate(sheet.header or ()):
        wanted = _WHOLE.get(name.lower())
        if wanted:
            is_kept = np.strings.lower(sheet.cells[:, k]) == wanted
            if not is_kept.any():
                raise InputError(
                    f"{sheet.source} has no row whose {name} is {wanted.title()}. "
                    "Get the counts for whole zones."
                )
            others = sheet.cells[~is_kept, k].tolist()
            what = "rows that give the same people in parts or as percentages"
            sheet.set_aside(what, rows=~is_kept, names=others, is_counted=False)
            sheet = sheet.rows(is_kept)
    return sheet


def is_distance_table(bands: Collection[str], others: Collection[str]) -> bool:
    """Whether these are the census's bands: all of them, or fewer beside its home workers."""
    is_whole = len(bands) == _BANDS or any(
        re.fullmatch("works? mainly .*home", name.lower()) for name in others
    )
    return is_whole and all(map(_BAND.fullmatch, bands))


def has_no_distance(name: str) -> bool:
    """Whether a category of the distance table holds people with no fixed workplace."""
    return bool(_NO_DISTANCE.fullmatch(name))


def is_distance_statistic(name: str) -> bool:
    """Whether a category of the distance table is its total or average distance, and no count."""
    return bool(_STATISTIC.fullmatch(name))
