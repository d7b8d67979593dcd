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
from ticodm.files.provenance import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import Lookup, column_named
from ticodm.problem.constraints import Blocks
from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Ints


class Grouping(NamedTuple):
    """The groups of one side."""

    of_zones: Ints  # (zone,): the position of each zone's group in `names`
    names: tuple[str, ...]
    has_rest: bool = False  # its last group is the surroundings, of which the flows say nothing

    @property
    def names_in_flows(self) -> tuple[str, ...]:
        """The names of the groups that the flows give trips for: all but the surroundings."""
        return self.names[:-1] if self.has_rest else self.names

    def joined(self, larger: Ints) -> "Grouping":
        """The larger groups, given that of each group. One is named after its first member."""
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
    trips: csr_array  # (origin group, destination group)

    def blocks(self) -> Blocks:
        """The flows as constraints on the table of the listed zones, with no block pooled."""
        return Blocks(
            self.origins.of_zones,
            self.destinations.of_zones,
            self.origins.names,
            self.destinations.names,
            self.trips.toarray(),
        )

    def joined(self, rows: Ints, columns: Ints) -> "CoarseFlows":
        """The flows between larger groups, given the larger group of each."""
        pairs = self.trips.tocoo()
        shape = rows.max() + 1, columns.max() + 1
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
    """The coarse flows between the groups of these zones, and the origins and destinations kept.

    A side that has no totals keeps only the zones whose groups the flows have.
    """
    if pairs is None or lookup is None:
        raise InputError(
            "--coarse-flows and --groups go together: the trips between groups of zones, and the "
            "group of each zone. Give both or neither."
        )
    groupings, kept = [], []
    for end, side, is_fixed in zip(("origin", "destination"), sides, has_totals, strict=True):
        # Without totals, nothing would say how many trips the surroundings have.
        rest = _zones_without_flows(pairs, lookup, side, end, area) if any(has_totals) else set()
        grouping, ids = _group_side(
            pairs, lookup, side, end, rest, book, has_totals=is_fixed, is_open=is_open
        )
        groupings.append(grouping)
        kept.append(Side(ids, side.source))
    origins, destinations = groupings
    trips = _trips_between(pairs, origins.names_in_flows, destinations.names_in_flows, book)
    trips.resize((len(origins.names), len(destinations.names)))
    return CoarseFlows(pairs.source, origins, destinations, trips), kept[0], kept[1]


def _group_side(
    pairs: Pairs,
    lookup: Lookup,
    side: Side,
    end: str,
    rest: set[str],
    book: AccountBook,
    *,
    has_totals: bool,
    is_open: bool,
) -> tuple[Grouping, list[str]]:
    """The groups of the "origin" or the "destination" end, and the ids of the zones that are kept.

    The zones in `rest` form one last group, of which the flows say nothing.
    """
    name = Path(pairs.source).name
    at_either_end = {*pairs.origins, *pairs.destinations}
    at_this_end = getattr(pairs, f"{end}s")
    grouped = side._replace(ids=[zone for zone in side.ids if zone not in rest])
    group_of = _groups_of(lookup, grouped, end, set(at_this_end), pairs.source, book.notes)
    ids = [zone for zone in grouped.ids if has_totals or group_of[zone] in at_either_end]
    if rest:
        book.notes.append(
            f"{name} has no group for the {len(rest):,} {end}s around the area, so their trips "
            "follow from the totals."
        )
    if len(ids) < len(grouped.ids):
        book.notes.append(
            f"{len(grouped.ids) - len(ids):,} zones are left out of the {end}s, because {name} "
            "does not have their groups."
        )
    names = pd.Index(in_order({group_of[zone] for zone in ids}))
    _check_spelling(names, at_this_end, at_either_end, lookup, pairs.source)
    if is_open or not has_totals:
        _check_whole_groups(group_of, ids, names, side, is_open, book)
    places = dict(zip(ids, names.get_indexer([group_of[zone] for zone in ids]), strict=True))
    kept = [zone for zone in side.ids if zone in places or zone in rest]
    of_zones = np.array([places.get(zone, len(names)) for zone in kept], np.int64)
    return Grouping(of_zones, (*names, OUTSIDE) if rest else tuple(names), bool(rest)), kept


def _zones_without_flows(
    pairs: Pairs, lookup: Lookup, side: Side, end: str, area: Collection[str]
) -> set[str]:
    """The zones beyond the area's own groups, if the flows speak of none of them at this end."""
    inner = [zone for zone in side.ids if zone in area]
    groups = set(getattr(pairs, f"{end}s"))
    if 0 < len(inner) < len(side.ids):
        with suppress(InputError):  # it is raised again when the lookup is read for good
            group_of = _groups_of(lookup, Side(inner, side.source), end, groups, pairs.source, [])
            inner_groups = {group_of[zone] for zone in inner}
            others = {zone for zone in side.ids if group_of.get(zone) not in inner_groups}
            if groups.isdisjoint(group_of.get(zone, zone) for zone in others):
                return others
    return set()


def _check_spelling(
    names: pd.Index,
    at_this_end: pd.Index,
    at_either_end: Collection[str],
    lookup: Lookup,
    source: str,
) -> None:
    """Refuse a group that differs from one of the flows' only in case or leading zeros.

    It would silently lose its trips. `names` are the zones' groups, and the others the flows'.
    """

    def plain(group: str) -> str:
        return group.casefold().lstrip("0")

    spare = {plain(group) for group in at_this_end.difference(names)}
    missing = [group for group in names if group not in at_either_end and plain(group) in spare]
    if missing:
        groups = lookup.provenance.source
        raise unmatched(missing, source=groups, lacking=source, available=list(at_this_end))


def _check_whole_groups(
    group_of: dict[str, str],
    ids: Sequence[str],
    names: pd.Index,
    side: Side,
    is_open: bool,
    book: AccountBook,
) -> None:
    """Warn if a group has zones in the lookup that are not among `ids`, or refuse it if open.

    The totals of a closed area would show that a group lacks zones, but nothing else does.
    """
    used = set(names)
    # A lookup may stack two levels, whose census codes differ in their first letters.
    prefixes = {zone[:3] for zone in ids}
    is_coded = all(len(zone) == 9 and zone[:1].isalpha() for zone in ids)
    absent = [
        zone
        for zone in in_order(group_of.keys() - set(ids))
        if group_of[zone] in used
        and zone != group_of[zone]
        and (not is_coded or zone[:3] in prefixes)
    ]
    if not absent:
        return
    groups = list_some(dict.fromkeys(group_of[zone] for zone in absent))
    fault = f"{Path(side.source).name} lacks {list_some(absent)}, of the groups {groups}."
    if is_open:
        raise InputError(f"{fault} With --open, list every zone of a group or none.")
    book.warn(f"{fault} All the trips of those groups are given to their other zones.")


def _trips_between(
    pairs: Pairs, starts: Sequence[str], ends: Sequence[str], book: AccountBook
) -> csr_array:
    """(origin group, destination group): the flows between these groups. The book gets the rest."""
    rows = pd.Index(starts).get_indexer(pairs.origins)[pairs.rows]
    columns = pd.Index(ends).get_indexer(pairs.destinations)[pairs.columns]
    inside = (rows >= 0) & (columns >= 0)
    name = Path(pairs.source).name
    book.notes.append(
        f"{name} gives the trips from {len(starts):,} groups of origins to {len(ends):,} of "
        f"destinations: {pairs.values[inside].sum():,.0f} in all."
    )
    others = [*pairs.origins.difference(starts), *pairs.destinations.difference(ends)]
    cut = omission("groups with none of the zones", others, pairs.values[~inside].sum())
    book.leave_out("coarse_flows", cut)
    absent = len(starts) * len(ends) - inside.sum()
    if absent:
        book.notes.append(
            f"The {absent:,} pairs of groups that it leaves out are taken to have none."
        )
    values = pairs.values[inside]
    values = values if (values % 1).any() else values.astype(np.int64)
    return csr_array((values, (rows[inside], columns[inside])), (len(starts), len(ends)))


# Which group each zone is in, from a lookup of any number of columns


def _groups_of(
    lookup: Lookup, side: Side, end: str, groups: set[str], groups_source: str, notes: list[str]
) -> dict[str, str]:
    """The group of each zone of one `end`, and of the lookup's other zones of that level.

    Unless the user named them, the columns are those that hold these zones and these `groups`.
    """
    frame = lookup.frame
    source = lookup.provenance.source
    zones = set(side.ids)
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    held = [set(column.unique()) for column in columns]
    group_column = column_named(lookup, getattr(lookup.choice, end) or lookup.choice.value)
    zone_column = column_named(lookup, lookup.choice.zone)
    if zone_column is None or not zones & held[zone_column]:
        candidates = [k for k in range(len(columns)) if k != group_column]
        zone_column = max(candidates, key=lambda k: len(zones & held[k]))

    def ungrouped() -> dict[str, str]:
        notes.append(f"The {end}s are groups of the coarse flows themselves.")
        return {zone: zone for zone in side.ids}

    missing = [zone for zone in side.ids if zone not in held[zone_column]]
    if missing and zones <= groups:
        return ungrouped()
    if missing:
        available = sorted(held[zone_column])
        raise unmatched(missing, source=side.source, lacking=source, available=available)
    rows = frame[columns[zone_column].isin(zones).to_numpy()]
    if group_column is None:
        group_column = _guess_group_column(rows, zone_column, groups, lookup)
    if not rows.iloc[:, group_column].isin(groups).any():
        if zones & groups:
            return ungrouped()
        wanted = list(rows.iloc[:, group_column].unique())
        raise unmatched(wanted, source=source, lacking=groups_source, available=sorted(groups))
    members = pd.DataFrame({"zone": columns[zone_column], "group": columns[group_column]})
    members = members[(members["group"] != "") & (members["zone"] != "")].drop_duplicates()
    _check_one_group_each(members[members["zone"].isin(zones)], side, source)
    names = [_column_label(lookup, k, zones) for k in (zone_column, group_column)]
    notes.append(f"In {Path(source).name}, the {end}s are {names[0]} and their groups {names[1]}.")
    return dict(zip(members["zone"], members["group"], strict=True))


def _guess_group_column(
    rows: pd.DataFrame, zone_column: int, groups: set[str], lookup: Lookup
) -> int:
    """The column of the lookup's `rows` that puts most zones in one of the groups.

    A tie between columns that differ is refused.
    """
    others = [k for k in range(rows.shape[1]) if k != zone_column]
    hits = {k: rows.iloc[:, k].isin(groups).sum() for k in others}
    best = [k for k in others if hits[k] == max(hits.values())]
    differ = any((rows.iloc[:, k] != rows.iloc[:, best[0]]).any() for k in best)
    if differ and hits[best[0]]:
        raise InputError(
            f"{lookup.provenance.source} has several columns that could be the groups: "
            f"{list_some(rows.columns[best])}. Name one with {lookup.choice.option()}."
        )
    return best[0]


def _check_one_group_each(members: pd.DataFrame, side: Side, source: str) -> None:
    """Refuse rows of `zone` and `group` that give a zone of this side several groups, or none."""
    split = members["zone"].duplicated()
    if split.any():
        raise InputError(
            f"{source} puts {list_some(members['zone'][split].unique())} in more than one group. "
            "Each zone must lie in one: use an exact-fit or best-fit lookup."
        )
    blank = sorted(set(side.ids) - set(members["zone"]))
    if blank:
        raise InputError(f"{source} gives no group for {list_some(blank)}. Put each in one.")


def _column_label(lookup: Lookup, k: int, zones: set[str]) -> str:
    """Column `k` for a message: by its heading, or by its number if the first row holds zones."""
    has_heading = not (lookup.is_file and zones & set(lookup.frame.columns))
    return f"`{lookup.frame.columns[k]}`" if has_heading else f"column {k + 1}"
