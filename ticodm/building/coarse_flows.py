"""A user's coarse flows and lookup of groups, joined to the zones."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.files.ids import in_order, unmatched
from ticodm.files.omissions import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import Lookup, column_named
from ticodm.problem.constraints import Blocks
from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Ints

# Which group each zone is in, from a lookup of any number of columns.


def groups_of(
    lookup: Lookup, side: Side, end: str, groups: set[str], groups_source: str, notes: list[str]
) -> dict[str, str]:
    """The group of each zone of one `end`, and of the lookup's other zones of that level.

    Unless the user named them, the columns are those that hold these zones and these `groups`.
    """
    frame, choice = lookup.frame, lookup.choice
    source, zones = lookup.provenance.source, set(side.ids)
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    held = [set(column.unique()) for column in columns]
    named = column_named(lookup, getattr(choice, end) or choice.value)
    candidates = [k for k in range(len(columns)) if k != named]
    place = column_named(lookup, choice.zone)
    if place is None or not zones & held[place]:
        place = max(candidates, key=lambda k: len(zones & held[k]))
    missing = [zone for zone in side.ids if zone not in held[place]]
    if missing and zones <= groups:
        notes.append(f"The {end}s are groups of the coarse flows themselves.")
        return {zone: zone for zone in side.ids}
    if missing:
        raise unmatched(missing, source=side.source, lacking=source, available=sorted(held[place]))
    own = frame[columns[place].isin(zones).to_numpy()]
    if named is None:
        named = _group_column(own, place, groups, lookup)
    if not own.iloc[:, named].isin(groups).any():
        if zones & groups:
            notes.append(f"The {end}s are groups of the coarse flows themselves.")
            return {zone: zone for zone in side.ids}
        wanted = list(own.iloc[:, named].unique())
        raise unmatched(wanted, source=source, lacking=groups_source, available=sorted(groups))
    links = pd.DataFrame({"zone": columns[place], "group": columns[named]}).drop_duplicates()
    links = links[(links["group"] != "") & (links["zone"] != "")]
    _check_links(links[links["zone"].isin(zones)], side, source)
    names = [_label(lookup, k, zones) for k in (place, named)]
    notes.append(f"In {Path(source).name}, the {end}s are {names[0]} and their groups {names[1]}.")
    return dict(zip(links["zone"], links["group"], strict=True))


def _group_column(own: pd.DataFrame, place: int, groups: set[str], lookup: Lookup) -> int:
    """The column that puts most of the zones in one of the groups."""
    others = [k for k in range(own.shape[1]) if k != place]
    hits = {k: own.iloc[:, k].isin(groups).sum() for k in others}
    best = [k for k in others if hits[k] == max(hits.values())]
    differ = any((own.iloc[:, k] != own.iloc[:, best[0]]).any() for k in best)
    if differ and hits[best[0]]:
        raise InputError(
            f"{lookup.provenance.source} has several columns that could be the groups: "
            f"{list_some(own.columns[best])}. Name one with {lookup.choice.option()}."
        )
    return best[0]


def _check_links(links: pd.DataFrame, side: Side, source: str) -> None:
    if (split := links["zone"].duplicated()).any():
        raise InputError(
            f"{source} puts {list_some(links['zone'][split].unique())} in more than one group. "
            "Each zone must lie in one: use an exact-fit or best-fit lookup."
        )
    if blank := sorted(set(side.ids) - set(links["zone"])):
        raise InputError(f"{source} gives no group for {list_some(blank)}. Put each in one.")


def _label(lookup: Lookup, k: int, zones: set[str]) -> str:
    has_heading = not (lookup.is_file and zones & set(lookup.frame.columns))
    return f"`{lookup.frame.columns[k]}`" if has_heading else f"column {k + 1}"


# A user's coarse flows and lookup of groups, joined to the zones.


class Grouping(NamedTuple):
    """The groups of one side."""

    of_zones: Ints
    names: tuple[str, ...]
    has_rest: bool = False  # its last group is the surroundings, of which the flows say nothing

    def joined(self, larger: Ints) -> "Grouping":
        """With each group in a `larger` one, which is named after its first and how many more."""
        _, firsts, counts = np.unique(larger, return_index=True, return_counts=True)
        names = (
            self.names[k] + (f" and {count - 1:,} more" if count > 1 else "")
            for k, count in zip(firsts, counts, strict=True)
        )
        return Grouping(larger[self.of_zones], tuple(names), self.has_rest)


@dataclass(frozen=True)
class CoarseFlows:
    """The trips between the groups of all the listed zones."""

    source: str
    origins: Grouping
    destinations: Grouping
    trips: csr_array

    def blocks(self) -> Blocks:
        (starts, start_names, _), (ends, end_names, _) = self.origins, self.destinations
        return Blocks(starts, ends, start_names, end_names, self.trips.toarray())

    def joined(self, rows: Ints, columns: Ints) -> "CoarseFlows":
        """The flows between larger groups, given the larger group of each."""
        pairs, shape = self.trips.tocoo(), (rows.max() + 1, columns.max() + 1)
        return replace(
            self,
            origins=self.origins.joined(rows),
            destinations=self.destinations.joined(columns),
            trips=csr_array((pairs.data, (rows[pairs.row], columns[pairs.col])), shape),
        )


def join_coarse_flows(
    pairs: Pairs | None,
    lookup: Lookup | None,
    sides: tuple[Side, Side],
    has_totals: Sequence[bool],
    book: AccountBook,
    *,
    is_open: bool,
    area: Collection[str] = (),
) -> tuple[CoarseFlows, Side, Side]:
    """The flows, and the zones: a side without totals keeps only those that the flows speak of."""
    if pairs is None or lookup is None:
        raise InputError(
            "--coarse-flows and --groups go together: the trips between groups of zones, and the "
            "group of each zone. Give both or neither."
        )
    name, listed = Path(pairs.source).name, {*pairs.origins, *pairs.destinations}
    groupings, kept, named = [], [], []
    for end, side, is_fixed in zip(("origin", "destination"), sides, has_totals, strict=True):
        own = getattr(pairs, f"{end}s")
        # Without totals, nothing would say how many trips the surroundings have.
        rest = _rest(pairs, lookup, side, end, area) if any(has_totals) else set()
        spoken = side._replace(ids=[zone for zone in side.ids if zone not in rest])
        found = groups_of(lookup, spoken, end, set(own), pairs.source, book.notes)
        ids = [zone for zone in spoken.ids if is_fixed or found[zone] in listed]
        if rest:
            book.notes.append(
                f"{name} has no group for the {len(rest):,} {end}s around the area, so their trips "
                "follow from the totals."
            )
        if len(ids) < len(spoken.ids):
            book.notes.append(
                f"{len(spoken.ids) - len(ids):,} zones are left out of the {end}s, because {name} "
                "does not have their groups."
            )
        names = pd.Index(in_order({found[zone] for zone in ids}))
        _check_spelling(names, own, listed, lookup, pairs.source)
        if is_open or not is_fixed:
            _check_whole(found, ids, names, side, is_open, book)
        places = dict(zip(ids, names.get_indexer([found[zone] for zone in ids]), strict=True))
        ids = [zone for zone in side.ids if zone in places or zone in rest]
        of_zones = np.array([places.get(zone, len(names)) for zone in ids], np.int64)
        groupings.append(Grouping(of_zones, (*names, *[OUTSIDE] * bool(rest)), bool(rest)))
        kept.append(Side(ids, side.source))
        named.append(tuple(names))
    trips = _cut(pairs, named[0], named[1], book)
    trips.resize([len(each.names) for each in groupings])
    return CoarseFlows(pairs.source, groupings[0], groupings[1], trips), kept[0], kept[1]


def _rest(pairs: Pairs, lookup: Lookup, side: Side, end: str, area: Collection[str]) -> set[str]:
    """The zones beyond the area's own groups, if the flows speak of none of them at this end."""
    inner, groups = [zone for zone in side.ids if zone in area], set(getattr(pairs, f"{end}s"))
    if 0 < len(inner) < len(side.ids):
        with suppress(InputError):  # it is raised again when the lookup is read for good
            found = groups_of(lookup, Side(inner, side.source), end, groups, pairs.source, [])
            own = {found[zone] for zone in inner}
            others = {zone for zone in side.ids if found.get(zone) not in own}
            if groups.isdisjoint(found.get(zone, zone) for zone in others):
                return others
    return set()


def _check_spelling(
    names: pd.Index, own: pd.Index, listed: Collection[str], lookup: Lookup, source: str
) -> None:
    """A group that differs from one of the flows only in case or zeros would silently lose them."""

    def plain(group: str) -> str:
        return group.casefold().lstrip("0")

    spare = {plain(group) for group in own.difference(names)}
    if missing := [group for group in names if group not in listed and plain(group) in spare]:
        groups = lookup.provenance.source
        raise unmatched(missing, source=groups, lacking=source, available=list(own))


def _check_whole(
    found: dict[str, str],
    ids: Sequence[str],
    names: pd.Index,
    side: Side,
    is_open: bool,
    book: AccountBook,
) -> None:
    """Closed totals would show that a group lacks zones; nothing else does."""
    used, kinds = set(names), {zone[:3] for zone in ids}
    # A lookup may stack two levels, whose census codes differ in their first letters.
    is_coded = all(len(zone) == 9 and zone[:1].isalpha() for zone in ids)
    absent = [
        zone
        for zone in in_order(found.keys() - set(ids))
        if found[zone] in used and zone != found[zone] and (not is_coded or zone[:3] in kinds)
    ]
    if not absent:
        return
    groups = list_some(dict.fromkeys(found[zone] for zone in absent))
    fault = f"{Path(side.source).name} lacks {list_some(absent)}, of the groups {groups}."
    if is_open:
        raise InputError(f"{fault} With --open, list every zone of a group or none.")
    book.warn(f"{fault} All the trips of those groups are given to their other zones.")


def _cut(pairs: Pairs, starts: Sequence[str], ends: Sequence[str], book: AccountBook) -> csr_array:
    rows = pd.Index(starts).get_indexer(pairs.origins)[pairs.rows]
    columns = pd.Index(ends).get_indexer(pairs.destinations)[pairs.columns]
    inside, name = (rows >= 0) & (columns >= 0), Path(pairs.source).name
    book.notes.append(
        f"{name} gives the trips from {len(starts):,} groups of origins to {len(ends):,} of "
        f"destinations: {pairs.values[inside].sum():,.0f} in all."
    )
    others = [*pairs.origins.difference(starts), *pairs.destinations.difference(ends)]
    cut = omission("groups with none of the zones", others, pairs.values[~inside].sum())
    book.leave_out("coarse_flows", cut)
    if absent := len(starts) * len(ends) - inside.sum():
        book.notes.append(
            f"The {absent:,} pairs of groups that it leaves out are taken to have none."
        )
    values = pairs.values[inside]
    values = values if (values % 1).any() else values.astype(np.int64)
    return csr_array((values, (rows[inside], columns[inside])), (len(starts), len(ends)))
