"""A base table: earlier or modelled trips of the same kind, in any scale and perhaps other zones.

A lookup says which of the base's old zones overlap which of the problem's new ones. The base is
then counted between groups of zones that both zonings can make.
"""

import re
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.pair_counts import (
    NO_INTRAZONAL,
    NOWHERE,
    account_for_forbidden,
    compare_by_cost,
    places_of,
    require_trips,
    rezoned_trips,
    whole_shares,
)
from ticodm.files.ids import in_order
from ticodm.files.provenance import OTHER_COLUMNS, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.grid import parse_numbers
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import Lookup, column_named
from ticodm.problem.merging import summing
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Cells, Earlier, Poisson, Sums
from ticodm.support.arrays import Floats, Ints, Mask, frozen

_DRIFTS = (0.1, 10)  # the least and the most that a user may give, as multiples of the usual
_MOST_COUNTS = 4  # for each trip of the table: any more are decimals, not counts
_MOST_STEPS = 20  # into which the least gap between two values may be cut, to find a common step
_FEWEST_ZONES = 5  # that must all lack intrazonal trips, to show that those were left out
_MANY_ZEROS = 0.25  # set: the share of empty cells that shows a table to have been counted
_LEAST_DETAIL = 0.5  # groups for each zone of the coarser of the two zonings, before a warning

# Words in the headings of a lookup's columns of old and of new zones.
_OLD = {"old", "from", "base", "source", "previous", "earlier", "former", "original", "before"}
_NEW = {"new", "to", "target", "current", "today", "present", "later", "after"}
_NEARLY_AS_MANY = 0.8  # of the rows that the best pair of columns joins
_FAR_BETTER = 0.5  # times the misfit to the totals
_NAME_THEM = "--column base_zones.old=NAME and --column base_zones.new=NAME"

_Columns: TypeAlias = tuple[int, int]  # the positions of a lookup's old zones and of its new ones


@dataclass(frozen=True, eq=False)
class BaseTable(Observation):
    """A base table as effective counts, between the smallest groups that both zonings can make."""

    borrows = "the drift of the base table"

    counts: Floats  # (origin group, destination group)
    origin_groups: Ints  # the group of each row of the table
    destination_groups: Ints
    covered: Mask  # the cells of the table that it speaks of
    drift: float | None = None  # as a multiple of the usual, if the user said

    def describe(self, problem: Problem) -> str:
        return f"a base table that counts as {_real_trips(self.counts, problem):,.0f} trips"

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        counts, _ = self.cells.share_out(self.counts, table)
        return compare_by_cost(problem, counts, table, self.covered)

    def sums(self, problem: Problem) -> list[Sums]:
        return [Sums(self.cells, self.counts, Poisson(), Earlier(self.drift))]

    @property
    def cells(self) -> Cells:
        """The cells that it counts: this table's own, if each group is one zone in its order."""
        groups = self.origin_groups, self.destination_groups
        is_zoned_alike = all(np.array_equal(side, np.arange(len(side))) for side in groups)
        return Cells(self.covered, None if is_zoned_alike else groups)


def observe_base(
    pairs: Pairs | None,
    lookup: Lookup | None,
    drift: float | None,
    problem: Problem,
    book: AccountBook,
) -> list[BaseTable]:
    """The user's base table as a list of one observation, or of none if it was not given.

    `lookup` (--base-zones) relates its zones to today's. `drift` (--base-drift) scales how far the
    pattern may have changed since, where 1 is commuting's change from 2011 to 2021.
    """
    if pairs is None:
        for option, value in (("--base-zones", lookup), ("--base-drift", drift)):
            if value is not None:
                raise InputError(f"{option} needs --base. Give both or neither.")
        return []
    if drift is not None and not _DRIFTS[0] <= require_number(drift, "base drift") <= _DRIFTS[1]:
        raise InputError(f"The base drift must be from {_DRIFTS[0]} to {_DRIFTS[1]}, not {drift}.")
    pairs = replace(pairs, values=np.where(np.isnan(pairs.values), 0, pairs.values))
    pairs = pairs.checked(whole=False)
    overlaps = None if lookup is None else _read_overlaps(lookup, pairs, problem, book)
    origin_shares, origin_groups = _common_zones(pairs, overlaps, problem, 0)
    destination_shares, destination_groups = _common_zones(pairs, overlaps, problem, 1)

    def any_by_group(cells: Mask) -> Mask:
        """(origin group, destination group): whether any of these cells lies in it."""
        return summing(origin_groups) @ cells @ summing(destination_groups).T > 0

    advice = "If zones have changed, give a lookup as --base-zones"
    shares = origin_shares, destination_shares
    table = rezoned_trips("base", pairs, shares, problem, book, if_mismatched=advice)
    used = account_for_forbidden("base", table, any_by_group(problem.space.allowed), book)
    book.measured("base", held=pairs.values.sum(), used=used)
    if problem.space.has_outside:
        # The last cell of an open table mirrors the trips among the listed zones.
        table[-1, -1] = table[:-1, :-1].sum()
    by_cell = table[np.ix_(origin_groups, destination_groups)]
    require_trips(by_cell, pairs, problem, ", or give a lookup as --base-zones")
    covered = _covered_cells(by_cell, problem, Path(pairs.source).name, book)
    _report_groups(origin_shares, origin_groups, problem, book)
    possible = any_by_group(covered & problem.space.allowed)
    counts = table / _value_of_one_trip(pairs, table, possible, problem, book.notes)
    if drift is None:
        book.notes.append(
            "The base table is taken to have drifted as far as commuting did from the 2011 census "
            "to that of 2021, which was counted in a lockdown. --base-drift 2 doubles that."
        )
    book.notes.append(
        "The costs are taken to be unchanged since the base table, so it cancels most of any "
        "change in them. To ask what new costs would do, use `ticodm forecast` on a run with the "
        "old ones."
    )
    groups = frozen(origin_groups), frozen(destination_groups)
    return [BaseTable(frozen(counts), *groups, frozen(covered), drift and float(drift))]


def parts_on_zones(pairs: Pairs, parts: Floats, lookup: Lookup | None, problem: Problem) -> Floats:
    """(part, origin, destination): the (pair, part) trips of the base, on the problem's zones.

    Zones that share a zone of the base share its trips by their sizes. A pair that the problem's
    `BaseTable` does not cover is NaN.
    """
    base = problem.observation(BaseTable)
    assert base is not None
    book = AccountBook(Inputs(base_zones=lookup))  # all is said already of the parts' sum
    overlaps = None if lookup is None else _read_overlaps(lookup, pairs, problem, book)
    shares = [_common_zones(pairs, overlaps, problem, axis)[0] for axis in (0, 1)]
    groups = base.origin_groups, base.destination_groups
    within = []
    for members, sizes in zip(
        groups, (problem.origin_sizes, problem.destination_sizes), strict=True
    ):
        weights = np.ones(len(members)) if sizes is None else sizes + 1e-9
        within.append(weights / np.bincount(members, weights)[members])
    spread = np.where(base.covered, np.outer(*within), np.nan)
    tables = np.empty((parts.shape[1], *problem.shape))
    for k, values in enumerate(parts.T):
        part = replace(pairs, values=values)
        table = rezoned_trips("base", part, (shares[0], shares[1]), problem, book)
        if problem.space.has_outside:
            table[-1, -1] = table[:-1, :-1].sum()
        tables[k] = table[np.ix_(*groups)] * spread
    return tables


def _real_trips(table: Floats, problem: Problem) -> float:
    """The sum of a table, less the cell of `outside` to itself, which only mirrors other trips."""
    mirrored = table[-1, -1] if problem.space.has_outside else 0
    return float(table.sum() - mirrored)


def _report_groups(shares: csr_array, groups: Ints, problem: Problem, book: AccountBook) -> None:
    """Note if origins share a group, and warn if the groups lose most of the base's detail.

    `shares` is (origin of the base, group), and `groups` has the group of each row of the table.
    """
    internal_groups = np.unique(groups[problem.space.inside[0]])
    old_zones = int((shares[:, internal_groups].sum(axis=1) > 0).sum())
    new_zones = problem.space.origins.internal
    sharing = int((np.bincount(groups)[groups] > 1).sum())
    if len(internal_groups) < _LEAST_DETAIL * min(old_zones, new_zones):
        book.warn(
            f"The lookup chains {old_zones:,} zones of the base and {new_zones:,} of this table "
            f"into {len(internal_groups):,} groups, so most of the base's detail is lost. Give it "
            "a column of factors, the share of each old zone in each new one: "
            "--column base_zones=NAME."
        )
    elif sharing:
        book.notes.append(
            f"{sharing:,} origins share their zones of the base table with others, so its trips "
            "are split among them as the model expects, and trusted less."
        )


def _covered_cells(table: Floats, problem: Problem, name: str, book: AccountBook) -> Mask:
    """(origin, destination): the cells that the base counts, from the trips of their groups.

    A zone with no trips at all is taken to have been left out, and so is a long empty diagonal.
    """
    has_trips = table.any(1), table.any(0)
    inside = problem.space.inside
    for axis, direction in enumerate(("from", "to")):
        ids = problem.space.sides[axis].ids
        lacking = [ids[k] for k in np.flatnonzero(~np.asarray(has_trips[axis])[inside[axis]])]
        if lacking:
            book.notes.append(
                f"{name} has no trips {direction} {list_some(lacking, 3)}, so they rest on the "
                "prior alone. If zones have changed, give a lookup as --base-zones."
            )
    covered = np.outer(*has_trips)
    intrazonal = problem.space.own_zone
    diagonal_cells = (intrazonal & covered & problem.space.allowed)[inside].sum()
    if diagonal_cells > 1 and not table[inside][intrazonal[inside]].any():
        reading = ""
        if diagonal_cells >= _FEWEST_ZONES:
            reading = ", and is taken to omit them"
            covered &= ~intrazonal
        book.warn(
            f"{name} has no trips within any zone{reading}. The result will have such trips. "
            + NO_INTRAZONAL
        )
    return covered


def _value_of_one_trip(
    pairs: Pairs, table: Floats, possible: Mask, problem: Problem, notes: list[str]
) -> float:
    """The value in the base that stands for one counted trip, in proportion to the base's scale.

    It is the values' common step if they have one. Otherwise the base weighs at most as many trips
    as the problem has. `table` and the `possible` cells are (origin group, destination group).
    """
    name = Path(pairs.source).name
    total = table.sum()
    step = _common_step(pairs.values)
    if step is not None and total / step <= _MOST_COUNTS * problem.trips:
        if not np.isclose(step, 1):
            notes.append(f"All values of {name} are multiples of {step:g}, which counts as a trip.")
        return step
    # In a table that was counted and then rescaled, a row's least flow is seldom above one count.
    least = np.full(len(pairs.origins), np.inf)
    np.minimum.at(least, pairs.rows, np.where(pairs.values > 0, pairs.values, np.inf))
    # But a modelled table may have a few zeros too, so only many of them show that it was counted.
    counted = min(np.mean(table[possible] == 0) / _MANY_ZEROS, 1) ** 2 if possible.any() else 0
    unit = total / problem.trips
    unit *= max(np.median(least[least < np.inf]) / unit, 1) ** counted
    weight = _real_trips(table, problem) / unit
    notes.append(f"{name} does not hold plain counts, so it weighs as {weight:,.0f} trips.")
    return float(unit)


def _common_step(values: Floats) -> float | None:
    """The largest number of which all the values are whole multiples, if there is a plain one."""
    distinct = np.unique(np.append(values, 0))
    gaps = np.diff(distinct)
    smallest = gaps[gaps > 1e-9 * distinct[-1]].min()
    for parts in range(1, _MOST_STEPS + 1):
        # The largest value gives the step more exactly than the smallest gap does.
        step = distinct[-1] / np.round(distinct[-1] * parts / smallest)
        if np.abs(distinct / step - np.round(distinct / step)).max() < 0.01:
            return float(step)
    return None


# Grouping the old and the new zones


def _common_zones(
    base: Pairs, overlaps: pd.DataFrame | None, problem: Problem, axis: int
) -> tuple[csr_array, Ints]:
    """Groups of origins (axis 0) or of destinations that both the base and the table can make.

    Returns the (zone of the base, group) shares, and the group of each row or column of the table.
    `overlaps` are those of `_read_overlaps`. With none, each zone of the table is a group.
    """
    ids = (base.origins, base.destinations)[axis]
    count = problem.shape[axis]
    if overlaps is None:
        return whole_shares(places_of(ids, problem, axis), count), np.arange(count)
    # A zone that the lookup does not have keeps its id.
    unchanged = ids.difference(overlaps["old"])
    kept = pd.DataFrame({"old": unchanged, "new": unchanged, "share": 1.0})
    overlaps = pd.concat([overlaps[overlaps["old"].isin(ids)], kept[list(overlaps)]])
    is_listed = overlaps["new"].isin(problem.space.sides[axis].places.keys()).to_numpy()
    old_zones = ids.get_indexer(overlaps["old"])
    places = places_of(overlaps["new"], problem, axis)
    if "share" in overlaps:
        shares = overlaps["share"].to_numpy()
        trips = shares * (base.trip_ends(axis).to_numpy()[old_zones] + 1e-9)
        groups = _by_main_source(old_zones[is_listed], places[is_listed], trips[is_listed], count)
        is_placed = places != NOWHERE
        cells = old_zones[is_placed], groups[places[is_placed]]
        return csr_array((shares[is_placed], cells), (len(ids), groups.max() + 1)), groups
    # Without factors nothing can be shared out, so zones that overlap become one.
    one_place = places_of([""] * len(ids), problem, axis)  # of each old zone; at first, unlisted
    one_place[old_zones[is_listed]] = places[is_listed]
    joins = one_place[old_zones[is_listed]], places[is_listed]
    graph = coo_array((np.ones(len(joins[0])), joins), (count, count))
    groups = connected_components(graph, directed=False)[1].astype(np.int64)
    old_groups = np.where(one_place == NOWHERE, NOWHERE, groups[one_place])
    return whole_shares(old_groups, groups.max() + 1), groups


def _by_main_source(old_zones: Ints, places: Ints, trips: Floats, count: int) -> Ints:
    """A group for each of `count` places, which those with the same main old zone share.

    The arrays have an item for each overlap. The main old zone is the one that gives a place most
    trips, so groups cannot chain. A place that overlaps none is a group by itself.
    """
    order = np.argsort(trips, kind="stable")
    sources = -1 - np.arange(count)
    sources[places[order]] = old_zones[order]
    return pd.factorize(sources)[0].astype(np.int64)


# Reading the lookup


def _read_overlaps(
    lookup: Lookup, base: Pairs, problem: Problem, book: AccountBook
) -> pd.DataFrame:
    """The lookup as rows of an `old` zone and a `new` one, with the old one's `share` if given.

    Columns that the user did not name are guessed, and the book says how.
    """
    old_ids = {*base.origins, *base.destinations}
    new_ids = {*problem.space.origins.places, *problem.space.destinations.places}
    is_headed = not (lookup.is_file and (old_ids | new_ids) & set(lookup.frame.columns))
    rows = lookup.frame.iloc[int(lookup.is_file and is_headed) :]
    labels = [
        f'"{name}"' if is_headed else f"column {k + 1}" for k, name in enumerate(lookup.frame)
    ]
    joins = _joins_by_columns(lookup, rows, old_ids, new_ids)
    names = list(lookup.frame.columns) if is_headed else []
    columns, doubt = _choose_zone_columns(joins, names, base, problem)
    reading = (
        f"In {Path(lookup.provenance.source).name}, {labels[columns[0]]} is read as the zones of "
        f"the base, and {labels[columns[1]]} as those of this table."
    )
    if doubt:
        book.warn(f"{reading} {doubt} Name the columns with {_NAME_THEM}.")
    else:
        book.notes.append(reading)
    overlaps = _with_shares(lookup, rows, columns, labels, book)
    is_used = overlaps["old"].isin(old_ids)
    spare = overlaps["old"][~is_used]
    book.leave_out("base_zones", omission("zones that the base lacks", spare, len(spare)))
    book.measured("base_zones", held=len(rows), used=is_used.sum())
    _report_kept_ids(base, overlaps[is_used], new_ids, book)
    return overlaps[is_used]


def _old_and_new(rows: pd.DataFrame, columns: _Columns) -> pd.DataFrame:
    """Two columns of a lookup, headed `old` and `new`."""
    return rows.iloc[:, list(columns)].set_axis(["old", "new"], axis=1)


def _joins_by_columns(
    lookup: Lookup, rows: pd.DataFrame, old_ids: set[str], new_ids: set[str]
) -> dict[_Columns, pd.DataFrame]:
    """For each pair of columns that the user's choice allows, the rows that join known ids."""
    old_column = column_named(lookup, lookup.choice.old)
    new_column = column_named(lookup, lookup.choice.new)
    joins = {}
    for old, new in permutations(range(rows.shape[1]), 2):
        if old_column in (None, old) and new_column in (None, new):
            overlaps = _old_and_new(rows, (old, new))
            is_known = overlaps["old"].isin(old_ids) & overlaps["new"].isin(new_ids)
            joins[old, new] = overlaps[is_known].drop_duplicates()
    if not any(map(len, joins.values())):
        raise InputError(
            f"No row of {lookup.provenance.source} joins a zone of the base "
            f"({list_some(sorted(old_ids), 3)}) to one of this table "
            f"({list_some(sorted(new_ids), 3)}). Give a lookup between those."
        )
    return joins


def _choose_zone_columns(
    joins: dict[_Columns, pd.DataFrame], names: list[str], base: Pairs, problem: Problem
) -> tuple[_Columns, str]:
    """The columns of old and new zones, and a sentence on any doubt about them, or "".

    They are chosen by how many ids they join, then by their headings (`names`, if there are any),
    and then by how well they carry the base's trip ends to today's.
    """
    numbering = {k for k, name in enumerate(names) if headings.is_row_number(name)}
    unnumbered = {pair: rows for pair, rows in joins.items() if numbering.isdisjoint(pair)}
    most_rows = max(map(len, joins.values()))
    if max(map(len, unnumbered.values()), default=0) >= _NEARLY_AS_MANY * most_rows:
        joins = unnumbered
    best = max(joins, key=lambda pair: len(joins[pair]))
    best_rows = set(joins[best].itertuples(index=False))
    rivals = [
        pair
        for pair, rows in joins.items()
        if len(rows) >= _NEARLY_AS_MANY * len(best_rows)
        and not best_rows.issuperset(rows.itertuples(index=False))
    ]
    if not rivals:
        return best, ""
    misfits = {pair: _trip_end_misfit(joins[pair], base, problem) for pair in (best, *rivals)}
    first, second = sorted(misfits, key=misfits.__getitem__)[:2]
    by_totals = first if misfits[first] < _FAR_BETTER * misfits[second] else None
    signs = {pair: _forward_signs(names[pair[0]], names[pair[1]]) for pair in misfits if names}
    by_headings = [pair for pair, count in signs.items() if count == max(1, *signs.values())]
    if len(by_headings) == 1:
        if by_totals in (None, by_headings[0]):
            return by_headings[0], ""
        return by_headings[0], "Read otherwise, it would fit the totals far better."
    if by_totals is None:
        return best, "The ids would fit the other way round too."
    return by_totals, ""


def _forward_signs(first: str, second: str) -> int:
    """How many of two headings say that the first is the earlier, less those that deny it."""
    years = [re.findall(r"\d{2,4}", name) for name in (first, second)]
    if all(years) and years[0] != years[1] and len(years[0][0]) == len(years[1][0]) == 4:
        return 2 if years[0][0] < years[1][0] else -2
    words = [headings.words(name) for name in (first, second)]
    lateness = [len(heading & _NEW) - len(heading & _OLD) for heading in words]
    return lateness[1] - lateness[0]


def _trip_end_misfit(overlaps: pd.DataFrame, base: Pairs, problem: Problem) -> float:
    """How far the base's trip ends are from today's, if each old zone's are split evenly.

    It is the sum of the absolute differences in the zones' shares, over the sides that have sizes.
    """
    misfit = 0.0
    for axis, sizes in enumerate((problem.origin_sizes, problem.destination_sizes)):
        if sizes is None:
            continue
        inside = problem.space.inside[axis]
        trips = base.trip_ends(axis).reindex(overlaps["old"], fill_value=0).to_numpy()
        parts = overlaps.groupby("old")["new"].transform("size").to_numpy()
        places = places_of(overlaps["new"], problem, axis) % (len(sizes) + 1)  # NOWHERE goes last
        carried = np.bincount(places, trips / parts, len(sizes))[inside]
        today = sizes[inside]
        misfit += np.abs(carried / max(carried.sum(), 1e-12) - today / today.sum()).sum()
    return misfit


def _with_shares(
    lookup: Lookup, rows: pd.DataFrame, columns: _Columns, labels: list[str], book: AccountBook
) -> pd.DataFrame:
    """The `old` and `new` columns of a lookup, and a `share` if another column holds factors.

    The columns that are left unused are entered in the book, by their `labels`.
    """
    overlaps = _old_and_new(rows, columns)
    others = [k for k in range(len(labels)) if k not in columns]
    named = column_named(lookup, lookup.choice.value)
    candidates = others if named is None else [named]
    source = lookup.provenance.source
    factors = _factor_columns(rows, overlaps, candidates, source, is_named=named is not None)
    if factors:
        chosen, *rivals = factors
        overlaps = overlaps.assign(share=factors[chosen])
        book.notes.append(f"Each zone of the base is shared out in proportion to {labels[chosen]}.")
        if rivals:
            option = f"Name the factors: {lookup.choice.option()}"
            names = [labels[k] for k in rivals]
            book.leave_out("base_zones", omission("other factors", names, option=option))
    unused = [labels[k] for k in others if k not in factors]
    if unused:
        book.leave_out("base_zones", omission(OTHER_COLUMNS, unused))
    return overlaps


def _factor_columns(
    rows: pd.DataFrame, overlaps: pd.DataFrame, columns: list[int], source: str, *, is_named: bool
) -> dict[int, Floats]:
    """The columns that could share out the old zones, each as the (row,) shares that it gives.

    If any sum to 1 or 100 within an old zone, only those are returned. Others are weights, such as
    the people or the area in each overlap.
    """
    shares, weights = {}, {}
    is_split = overlaps["old"].duplicated(keep=False)
    for k in columns:
        values = _as_numbers(rows.iloc[:, k])
        is_blank = values.isna() & ~is_split  # a zone that stays whole needs no factor
        if not (values[~is_blank].between(0, np.inf, inclusive="left").all() and values.any()):
            if is_named:
                raise InputError(f"{source}: its factors must be numbers, 0 or more.")
            continue
        sums = values.groupby(overlaps["old"]).transform("sum").mask(is_blank)
        whole = next((size for size in (1, 100) if abs(sums.median() / size - 1) < 0.02), None)
        # Row numbers, and facts about one zone, say nothing of how two overlap.
        is_numbering = (values.diff()[1:] >= 1).all() and not (values % 1 > 0).any()
        is_of_one_zone = any(
            (values.groupby(overlaps[zoning]).nunique() <= 1).all() for zoning in ("old", "new")
        )
        if whole and (is_named or is_split.any() or values.max() == whole):
            shares[k] = (values / np.maximum(sums, whole)).fillna(1).to_numpy()
        elif is_named or not (is_numbering or is_of_one_zone):
            weights[k] = (values / sums.clip(lower=1e-300)).fillna(1).to_numpy()
    return shares or weights


def _as_numbers(column: pd.Series) -> pd.Series:
    """A column of text as numbers, less any percent signs. All are NaN if one is not a number."""
    cells = column.str.rstrip("% ").to_numpy(str)
    try:
        return pd.Series(parse_numbers(cells, whole=False, delimiter=",", place=str), column.index)
    except InputError:
        return pd.Series(np.nan, column.index)


def _report_kept_ids(
    base: Pairs, overlaps: pd.DataFrame, new_ids: set[str], book: AccountBook
) -> None:
    """Enter in the book the zones of the base that the lookup lacks, which keep their ids.

    That is a guess if the lookup gives such an id to another zone while a new zone has no old one.
    """
    kept = {*base.origins, *base.destinations}.intersection(new_ids).difference(overlaps["old"])
    if not kept:
        return
    is_doubtful = not kept.isdisjoint(overlaps["new"]) and new_ids.difference(kept, overlaps["new"])
    touches = base.origins.isin(kept)[base.rows] | base.destinations.isin(kept)[base.columns]
    moved = omission(
        "zones that the lookup lacks",
        in_order(kept),
        base.values[touches].sum(),
        option="Give each a row of the lookup" if is_doubtful else None,
        moved_to="the zones with the same ids",
    )
    book.leave_out("base", moved)
