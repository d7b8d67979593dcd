"""Census flows and BRES jobs, summed to a level and cut to a study area."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.census.ons_bulk import choose_member, flow_pieces
from ticodm.census.ons_lookup import LEVELS, Level, check_summable, level_of, parents
from ticodm.errors import InputError
from ticodm.files.columns import Choice, as_choice
from ticodm.files.ids import check_covered
from ticodm.files.omissions import Omission, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import sheet_counts
from ticodm.files.tabular.non_places import drop_non_places
from ticodm.files.tabular.pairs import ENDS, check_repeats
from ticodm.files.tabular.sheet import read_sheet
from ticodm.files.tabular.unmarked_totals import with_zones
from ticodm.support.arrays import Mask

_ELSEWHERE = "trips with neither end in the study area"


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
        raw, links = distinct.tolist(), self.parents or {}
        zones = [links.get(code, code) for code in raw]
        self.seen.update(zones)
        self.unmapped.update(code for code in raw if code not in links)
        inside = np.array([self.has(zone) for zone in zones], bool)
        return pd.Index(zones).take(positions), inside[positions]

    def has(self, zone: str) -> bool:
        area = self.parents if self.zones is None else self.zones
        return area is None or zone in area


class _LeftOut:
    """The trips that are left out, summed by their reason over the pieces of a file."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[dict[str, None], float]] = {}

    def add(self, what: str, names: Iterable[str], trips: float | None) -> None:
        listed, amount = self._found.get(what, ({}, 0.0))
        listed.update(dict.fromkeys(names))
        self._found[what] = listed, amount + (trips or 0)

    def omissions(self) -> list[Omission]:
        return [omission(what, names, n) for what, (names, n) in self._found.items() if n]


def read_flows(
    path: str | Path,
    *,
    origins: Collection[str] | None = None,
    destinations: Collection[str] | None = None,
    lookup: pd.DataFrame | None = None,
    origin_level: Level | None = None,
    destination_level: Level | None = None,
    column: str | Choice | None = None,
    whole: bool = True,
    partial: bool = False,
) -> pd.DataFrame:
    """A true table as origin, destination and value, with ``attrs["omissions"]`` on the rest.

    Each end is summed to its level, which the listed zones imply if it is not given, and then cut
    to those zones. People with no zone are named by their code only if they live in the study area.
    ``attrs["unlisted"]`` has the origins for which the file has no row; `partial` expects some.
    """
    start, end = _end(origins, origin_level, lookup), _end(destinations, destination_level, lookup)
    finest = next((level for level in LEVELS if level in (start.level, end.level)), None)
    left_out, read, kept = _LeftOut(), 0.0, []
    choice, member = as_choice(column, "flows"), choose_member(path, finest)
    for piece in flow_pieces(path, choice, member=member, kind="counts" if whole else "amounts"):
        piece = with_zones(piece, {*(origins or ()), *(destinations or ())})
        attrs, read = piece.attrs, read + piece.attrs["read"]
        if blank := piece.attrs.get("gap" if partial else "blank"):
            raise InputError(
                f"{path}, {blank}: the count is missing. "
                "A true table needs every cell; write 0 for none."
            )
        kept.append(_cut(piece, start, end, left_out, str(path)))
    for side in (start, end):
        if side.level is not None and side.unmapped:
            check_summable(side.unmapped, side.level, lookup, str(path))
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
    omissions = (*attrs["omissions"], *left_out.omissions())
    flows.attrs = {"source": str(path), "notes": attrs["notes"], "read": read}
    flows.attrs["omissions"] = omissions
    flows.attrs["unlisted"] = tuple(zone for zone in origins or () if zone not in start.seen)
    # A long file leaves out a destination with no trips, but a matrix has its column.
    if attrs.get("matrix"):
        flows.attrs["no_column"] = tuple(z for z in destinations or () if z not in end.seen)
    return flows


def read_jobs(
    path: str | Path,
    *,
    column: str | Choice | None = None,
    whole: bool = True,
    lookup: pd.DataFrame | None = None,
    level: Level | None = None,
    year: int | None = None,
) -> pd.Series:
    """Jobs by zone, summed to `level`. Of several years, the nearest to `year`, or the first."""
    sheet, choice = read_sheet(path), as_choice(column, "jobs")
    years = sorted(name for name in sheet.header or () if headings.is_year(name))
    if choice.value is None and len(years) > 1:
        taken = min(years, key=lambda name: abs(int(name) - (year or 0)))
        choice = choice._replace(value=taken)
        others = [k for k, name in enumerate(sheet.header or ()) if name in years and name != taken]
        option = None if year else f"Name the year with {choice.option(name='YEAR')}"
        sheet.set_aside("other years", columns=others, is_counted=False, option=option)
    jobs = sheet_counts(sheet, choice, whole=whole)
    attrs = jobs.attrs
    if level is not None:
        links = {} if lookup is None else parents(lookup, level)
        if unmapped := [zone for zone in jobs.index if zone not in links]:
            check_summable(unmapped, level, lookup, str(path))
        jobs = jobs.groupby([links.get(zone, zone) for zone in jobs.index]).sum()
    jobs.attrs = attrs
    return jobs.rename_axis("zone")


def _end(zones: Collection[str] | None, level: Level | None, lookup: pd.DataFrame | None) -> _End:
    if level is None and zones is not None:
        implied = {level_of(zone) for zone in zones}
        level = implied.pop() if len(implied) == 1 else None
    links = None if lookup is None or level is None else parents(lookup, level)
    return _End(None if zones is None else set(zones), level, links)


def _cut(
    piece: pd.DataFrame, start: _End, end: _End, left_out: _LeftOut, source: str
) -> pd.DataFrame:
    homes, is_resident = start.place(piece["origin"])
    residents, dropped = drop_non_places(piece.assign(home=homes)[is_resident])
    visitors, elsewhere = drop_non_places(piece[~is_resident])
    check_repeats(residents, source)
    destinations, stays = end.place(residents["destination"])
    _, arrives = end.place(visitors["destination"])
    arrives &= end.zones is not None or end.parents is not None
    for each in dropped:
        left_out.add(each.what, each.names, each.amount)
    leaving, entering = residents["value"][~stays], visitors[arrives]
    left_out.add("trips that leave the study area", destinations[~stays].unique(), leaving.sum())
    what = "trips that enter the study area from outside"
    left_out.add(what, entering["origin"].unique(), entering["value"].sum())
    others = visitors["value"][~arrives].sum() + sum(each.amount or 0 for each in elsewhere)
    left_out.add(_ELSEWHERE, (), others)
    inside = residents.assign(origin=residents["home"], destination=destinations)[stays]
    inside = inside.drop(columns="home")
    if start.parents is None and end.parents is None:
        return inside
    return inside.groupby(ENDS, as_index=False, sort=False)["value"].sum()
