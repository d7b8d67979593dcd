"""An earlier or modelled table of the same kind of trips, in any scale and perhaps other zones."""

import re
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.pair_counts import (
    NO_INTRAZONAL,
    NOWHERE,
    compare_by_cost,
    places_of,
    pooled,
    require_trips,
    shares_of,
    without_banned,
)
from ticodm.files.ids import in_order
from ticodm.files.omissions import OTHER_COLUMNS, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.grid import parse_numbers
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import Lookup, column_named
from ticodm.problem.merging import summing
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Cells, Earlier, Poisson, Sums
from ticodm.support.arrays import Floats, Ints, Mask, frozen

# Matching the zones of a base table to those of the problem, through a user's lookup.

_OLD = {"old", "from", "base", "source", "previous", "earlier", "former", "original", "before"}
_NEW = {"new", "to", "target", "current", "today", "present", "later", "after"}
_NEARLY_AS_MANY = 0.8  # of the rows that the best pair of columns joins
_FAR_BETTER = 0.5  # times the misfit to the totals
_NAME_THEM = "--column base_zones.old=NAME and --column base_zones.new=NAME"


def read_links(lookup: Lookup, base: Pairs, problem: Problem, book: AccountBook) -> pd.DataFrame:
    """Rows of `old` and `new` zones, with the `share` of the old one if the lookup has factors."""
    old = {*base.origins, *base.destinations}
    new = {*problem.space.sides[0].places, *problem.space.sides[1].places}
    choice, source = lookup.choice, lookup.provenance.source
    is_headed = not (lookup.is_file and (old | new) & set(lookup.frame.columns))
    rows = lookup.frame.iloc[int(lookup.is_file and is_headed) :]
    labels = [
        f'"{name}"' if is_headed else f"column {k + 1}" for k, name in enumerate(lookup.frame)
    ]
    named = column_named(lookup, choice.old), column_named(lookup, choice.new)
    joins = {}
    for pair in permutations(range(len(labels)), 2):
        if all(wanted in (None, k) for wanted, k in zip(named, pair, strict=True)):
            own = rows.iloc[:, list(pair)].set_axis(["old", "new"], axis=1)
            joins[pair] = own[own["old"].isin(old) & own["new"].isin(new)].drop_duplicates()
    if not any(map(len, joins.values())):
        raise InputError(
            f"No row of {source} joins a zone of the base ({list_some(sorted(old), 3)}) to one of "
            f"this table ({list_some(sorted(new), 3)}). Give a lookup between those."
        )
    ends, doubt = _direction(joins, list(lookup.frame.columns) * is_headed, base, problem)
    reading = (
        f"In {Path(source).name}, {labels[ends[0]]} is read as the zones of the base, and "
        f"{labels[ends[1]]} as those of this table."
    )
    if doubt:
        book.warn(f"{reading} {doubt} Name the columns with {_NAME_THEM}.")
    else:
        book.notes.append(reading)
    links = rows.iloc[:, list(ends)].set_axis(["old", "new"], axis=1)
    others = [k for k in range(len(labels)) if k not in ends]
    factor = column_named(lookup, choice.value)
    candidates = others if factor is None else [factor]
    if found := _factors(rows, links, candidates, source, is_named=factor is not None):
        (factor, shares), *rivals = found.items()
        links = links.assign(share=shares)
        book.notes.append(f"Each zone of the base is shared out in proportion to {labels[factor]}.")
        if rivals:
            names, option = (labels[k] for k, _ in rivals), f"Name the factors: {choice.option()}"
            book.leave_out("base_zones", omission("other factors", names, option=option))
        others = [k for k in others if k not in found]
    if others:
        book.leave_out("base_zones", omission(OTHER_COLUMNS, (labels[k] for k in others)))
    is_used = links["old"].isin(old)
    spare = links["old"][~is_used]
    book.leave_out("base_zones", omission("zones that the base lacks", spare, len(spare)))
    book.measured("base_zones", held=len(rows), used=is_used.sum())
    _report_kept(base, links[is_used], new, book)
    return links[is_used]


def _direction(
    joins: dict[tuple[int, int], pd.DataFrame], names: list[str], base: Pairs, problem: Problem
) -> tuple[tuple[int, int], str]:
    """The columns of old and new zones: by their ids, their headings, or else the totals."""
    numbering = {k for k, name in enumerate(names) if headings.is_row_number(name)}
    others = {pair: links for pair, links in joins.items() if numbering.isdisjoint(pair)}
    if max(map(len, others.values()), default=0) >= _NEARLY_AS_MANY * max(map(len, joins.values())):
        joins = others
    best = max(joins, key=lambda pair: len(joins[pair]))
    own = set(joins[best].itertuples(index=False))
    rivals = [
        pair
        for pair, links in joins.items()
        if len(links) >= _NEARLY_AS_MANY * len(own)
        and not own.issuperset(links.itertuples(index=False))
    ]
    if not rivals:
        return best, ""
    misfits = {pair: _misfit(joins[pair], base, problem) for pair in (best, *rivals)}
    first, second = sorted(misfits, key=misfits.__getitem__)[:2]
    fitting = first if misfits[first] < _FAR_BETTER * misfits[second] else None
    signs = {pair: _forward_signs(*(names[k] for k in pair)) for pair in misfits if names}
    headed = [pair for pair, count in signs.items() if count == max(1, *signs.values())]
    if len(headed) == 1:
        is_odd = fitting not in (None, headed[0])
        return headed[0], "Read otherwise, it would fit the totals far better." * is_odd
    return fitting or best, "The ids would fit the other way round too." * (fitting is None)


def _forward_signs(first: str, second: str) -> int:
    """How many of two headings say that the first is the earlier, less those that deny it."""
    years = [re.findall(r"\d{2,4}", name) for name in (first, second)]
    if all(years) and years[0] != years[1] and len(years[0][0]) == len(years[1][0]) == 4:
        return 2 if years[0][0] < years[1][0] else -2
    words = [headings.words(name) for name in (first, second)]
    lateness = [len(each & _NEW) - len(each & _OLD) for each in words]
    return lateness[1] - lateness[0]


def _misfit(links: pd.DataFrame, base: Pairs, problem: Problem) -> float:
    """How far the base's trip ends, carried along these links, are from today's."""
    found = 0.0
    for axis, sizes in enumerate((problem.origin_sizes, problem.destination_sizes)):
        if sizes is not None:
            trips = base.trip_ends(axis).reindex(links["old"], fill_value=0).to_numpy()
            trips = trips / links.groupby("old")["new"].transform("size").to_numpy()
            places = places_of(links["new"], problem, axis) % (len(sizes) + 1)
            carried = np.bincount(places, trips, len(sizes))[problem.space.inside[axis]]
            sizes = sizes[problem.space.inside[axis]]
            found += np.abs(carried / max(carried.sum(), 1e-12) - sizes / sizes.sum()).sum()
    return found


def _report_kept(base: Pairs, links: pd.DataFrame, new: set[str], book: AccountBook) -> None:
    """A zone that the lookup lacks keeps its id. That is a guess if it seems to have a new one."""
    kept = {*base.origins, *base.destinations}.intersection(new).difference(links["old"])
    if not kept:
        return
    is_doubtful = not kept.isdisjoint(links["new"]) and new.difference(kept, links["new"])
    touches = base.origins.isin(kept)[base.rows] | base.destinations.isin(kept)[base.columns]
    found = omission(
        "zones that the lookup lacks",
        in_order(kept),
        base.values[touches].sum(),
        option="Give each a row of the lookup" if is_doubtful else None,
        moved_to="the zones with the same ids",
    )
    book.leave_out("base", found)


def _factors(
    rows: pd.DataFrame, links: pd.DataFrame, columns: list[int], source: str, *, is_named: bool
) -> dict[int, Floats]:
    """The columns that could share out each old zone, as shares. Any that sum to one come alone."""
    shares, weights, is_split = {}, {}, links["old"].duplicated(keep=False)
    for k in columns:
        values = _numbers(rows.iloc[:, k])
        is_blank = values.isna() & ~is_split  # a zone that stays whole needs no factor
        if not (values[~is_blank].between(0, np.inf, inclusive="left").all() and values.any()):
            if is_named:
                raise InputError(f"{source}: its factors must be numbers, 0 or more.")
            continue
        sums = values.groupby(links["old"]).transform("sum").mask(is_blank)
        whole = next((size for size in (1, 100) if abs(sums.median() / size - 1) < 0.02), None)
        # Row numbers, and facts about one zone, say nothing of how two overlap.
        is_idle = (values.diff()[1:] >= 1).all() and not (values % 1 > 0).any()
        is_idle |= any((values.groupby(links[end]).nunique() <= 1).all() for end in ("old", "new"))
        if whole and (is_named or is_split.any() or values.max() == whole):
            shares[k] = (values / np.maximum(sums, whole)).fillna(1).to_numpy()
        elif is_named or not is_idle:
            weights[k] = (values / sums.clip(lower=1e-300)).fillna(1).to_numpy()
    return shares or weights


def _numbers(column: pd.Series) -> pd.Series:
    """All are missing if any cell is not a number."""
    cells = column.str.rstrip("% ").to_numpy(str)
    try:
        return pd.Series(parse_numbers(cells, whole=False, delimiter=",", place=str), column.index)
    except InputError:
        return pd.Series(np.nan, column.index)


def common_zones(
    base: Pairs, links: pd.DataFrame | None, problem: Problem, axis: int
) -> tuple[csr_array, Ints]:
    """The share of each zone of the base in each group, and the group of each row or column."""
    ids, count = (base.origins, base.destinations)[axis], problem.shape[axis]
    if links is None:
        return shares_of(places_of(ids, problem, axis), count), np.arange(count)
    # A zone that the lookup does not have keeps its id.
    kept = pd.DataFrame({"old": (same := ids.difference(links["old"])), "new": same, "share": 1.0})
    own = pd.concat([links[links["old"].isin(ids)], kept[list(links)]])
    is_listed = own["new"].isin(problem.space.sides[axis].places.keys()).to_numpy()
    zones, places = ids.get_indexer(own["old"]), places_of(own["new"], problem, axis)
    if "share" in own:
        weights = own["share"].to_numpy() * (base.trip_ends(axis).to_numpy()[zones] + 1e-9)
        groups = _by_main_source(zones[is_listed], places[is_listed], weights[is_listed], count)
        placed = places != NOWHERE
        cells = zones[placed], groups[places[placed]]
        return csr_array(
            (own["share"].to_numpy()[placed], cells), (len(ids), groups.max() + 1)
        ), groups
    # Without factors nothing can be shared out, so linked zones become one.
    first = places_of([""] * len(ids), problem, axis)
    first[zones[is_listed]] = places[is_listed]
    joins = first[zones[is_listed]], places[is_listed]
    graph = coo_array((np.ones(len(joins[0])), joins), (count, count))
    groups = connected_components(graph, directed=False)[1].astype(np.int64)
    return shares_of(np.where(first == NOWHERE, NOWHERE, groups[first]), groups.max() + 1), groups


def _by_main_source(zones: Ints, places: Ints, weights: Floats, count: int) -> Ints:
    """Zones that get most of their trips from the same old zone form a group, so none chain."""
    order, sources = np.argsort(weights, kind="stable"), -1 - np.arange(count)
    sources[places[order]] = zones[order]
    return pd.factorize(sources)[0].astype(np.int64)


# An earlier or modelled table of the same kind of trips, in any scale and perhaps other zones.

_DRIFTS = (0.1, 10)
_MOST_COUNTS = 4  # for each trip of the table: any more are decimals, not counts
_MOST_STEPS = 20
_FEWEST_ZONES = 5
_MANY_ZEROS = 0.25  # set: a share of the cells
_LEAST_DETAIL = 0.5  # groups for each zone of the coarser of the two zonings


@dataclass(frozen=True, eq=False)
class BaseTable(Observation):
    """Effective counts between groups of zones: the smallest that both zonings can make."""

    borrows = "the drift of the base table"

    counts: Floats
    origin_groups: Ints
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
    """Check a user's base table, if there is one."""
    if pairs is None:
        for option, value in (("--base-zones", lookup), ("--base-drift", drift)):
            if value is not None:
                raise InputError(f"{option} needs --base. Give both or neither.")
        return []
    if drift is not None and not _DRIFTS[0] <= require_number(drift, "base drift") <= _DRIFTS[1]:
        raise InputError(f"The base drift must be from {_DRIFTS[0]} to {_DRIFTS[1]}, not {drift}.")
    pairs = replace(pairs, values=np.where(np.isnan(pairs.values), 0, pairs.values))
    pairs = pairs.checked(whole=False)
    name, notes = Path(pairs.source).name, book.notes
    links = None if lookup is None else read_links(lookup, pairs, problem, book)
    (starts, rows), (ends, columns) = (common_zones(pairs, links, problem, k) for k in (0, 1))
    advice = "If zones have changed, give a lookup as --base-zones"
    table = pooled("base", pairs, (starts, ends), problem, book, if_mismatched=advice)
    allowed = np.ones(problem.shape, bool) if problem.support is None else problem.support
    used = without_banned("base", table, summing(rows) @ allowed @ summing(columns).T > 0, book)
    book.measured("base", held=pairs.values.sum(), used=used)
    if problem.space.has_outside:
        # The last cell of an open table mirrors the trips among the listed zones.
        table[-1, -1] = table[:-1, :-1].sum()
    spread = table[np.ix_(rows, columns)]
    require_trips(spread, pairs, problem, ", or give a lookup as --base-zones")
    covered = _covered(spread, problem, allowed, name, book)
    _describe_groups(starts, rows, problem, book)
    possible = summing(rows) @ (covered & allowed) @ summing(columns).T > 0
    unit = _unit(pairs, table, possible, problem, notes)
    if drift is None:
        notes.append(
            "The base table is taken to have drifted as far as commuting did from the 2011 census "
            "to that of 2021, which was counted in a lockdown. --base-drift 2 doubles that."
        )
    notes.append(
        "The costs are taken to be unchanged since the base table, so it cancels most of any "
        "change in them. To ask what new costs would do, use `ticodm forecast` on a run with the "
        "old ones."
    )
    groups = frozen(rows), frozen(columns)
    return [BaseTable(frozen(table / unit), *groups, frozen(covered), drift and float(drift))]


def _real_trips(table: Floats, problem: Problem) -> float:
    """The last cell of an open table is a mirror, and holds no trips of its own."""
    return float(table.sum() - table[-1, -1] * problem.space.has_outside)


def _describe_groups(shares: csr_array, rows: Ints, problem: Problem, book: AccountBook) -> None:
    own = rows[problem.space.inside[0]]
    groups, sources = len(np.unique(own)), int((shares[:, np.unique(own)].sum(axis=1) > 0).sum())
    if groups < _LEAST_DETAIL * min(sources, len(own)):
        book.warn(
            f"The lookup chains {sources:,} zones of the base and {len(own):,} of this table into "
            f"{groups:,} groups, so most of the base's detail is lost. Give it a column of "
            "factors, the share of each old zone in each new one: --column base_zones=NAME."
        )
    elif shared := int((np.bincount(rows)[rows] > 1).sum()):
        book.notes.append(
            f"{shared:,} origins share their zones of the base table with others, so its trips "
            "are split among them as the model expects, and trusted less."
        )


def _covered(table: Floats, problem: Problem, allowed: Mask, name: str, book: AccountBook) -> Mask:
    """A zone with no trips at all was left out of the base, and so was an empty diagonal."""
    sides = table.any(1), table.any(0)
    covered, own = np.outer(*sides), problem.space.own_zone
    ids = problem.origins, problem.destinations
    for word, zones, inside, has_trips in zip(
        ("from", "to"), ids, problem.space.inside, sides, strict=True
    ):
        if lacking := [zones[k] for k in np.flatnonzero(~np.asarray(has_trips)[inside])]:
            book.notes.append(
                f"{name} has no trips {word} {list_some(lacking, 3)}, so they rest on the prior "
                "alone. If zones have changed, give a lookup as --base-zones."
            )
    inner = problem.space.inside
    diagonal = (own & covered & allowed)[inner].sum()
    if diagonal > 1 and not table[inner][own[inner]].any():
        reading = ", and is taken to omit them" * int(diagonal >= _FEWEST_ZONES)
        book.warn(
            f"{name} has no trips within any zone{reading}. The result will have such trips. "
            + NO_INTRAZONAL
        )
        covered &= ~own | (not reading)
    return covered


def _unit(pairs: Pairs, table: Floats, possible: Mask, problem: Problem, notes: list[str]) -> float:
    """The value that stands for one counted trip. It is in proportion to the base's scale."""
    name, total, trips = Path(pairs.source).name, table.sum(), problem.trips
    step = common_step(pairs.values)
    if step is not None and total / step <= _MOST_COUNTS * trips:
        if not np.isclose(step, 1):
            notes.append(f"All values of {name} are multiples of {step:g}, which counts as a trip.")
        return step
    # In a table that was counted and then rescaled, a row's least flow is seldom above one count.
    least = np.full(len(pairs.origins), np.inf)
    np.minimum.at(least, pairs.rows, np.where(pairs.values > 0, pairs.values, np.inf))
    # But a modelled table may have a few zeros too, so only many of them show that it was counted.
    counted = min(np.mean(table[possible] == 0) / _MANY_ZEROS, 1) ** 2 if possible.any() else 0
    unit = total / trips
    unit *= max(np.median(least[least < np.inf]) / unit, 1) ** counted
    weight = _real_trips(table, problem) / unit
    notes.append(f"{name} does not hold plain counts, so it weighs as {weight:,.0f} trips.")
    return float(unit)


def common_step(values: Floats) -> float | None:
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
